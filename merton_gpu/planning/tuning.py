"""Every number in the guesses of this folder, below its formula and with where it comes from.

    Derived   It follows from the method.
    Fitted    Set so that guesses meet what seeded random contracts needed.
    Chosen    A margin or a guard, where anything near it would do.

`python -m benchmarks.guesses` measures the guesses against what was needed, and `--set NAME=VALUE` tries another value.
A fitted number stays only if some book costs more without it. Most of these change the running time, and move a price
only within `tol`: the error estimate catches a guess that is too low. But those marked "budget" size errors that
comparing levels cannot see. After changing one of those, run the sweeps of benchmarks/accuracy.py. Lengths are in ln s,
times in maturities, and `tol` is relative to the scale.
"""

from typing import NamedTuple

USUAL_TOLERANCE = 1e-5  # Derived: the default. Factors that depend on tol are stated at it.
# An option is planned for tol · clip(width / NARROW_KINK, NARROWEST_KINK_SHARE, 1), if its kink is so narrow.
NARROW_KINK = 0.02  # Fitted, on Europeans near expiry.
NARROWEST_KINK_SHARE = 0.1  # Fitted.

# THE KINKS. Jump counts are listed within COUNT_DEVIATIONS √(λT) + SPARE_COUNTS of λT, and a kink counts if its
# weight is above NEGLIGIBLE_WEIGHT · tol.
COUNT_DEVIATIONS = 7.0  # Chosen; budget.
SPARE_COUNTS = 8.0  # Chosen; budget.
NEGLIGIBLE_WEIGHT = 1e-3  # Chosen; budget.
# width = min(hypot(deviation, SHARE_OF_DISTANCE · distance), WIDEST_KINK), and ≥ FINEST_DETAIL · tol / weight.
SHARE_OF_DISTANCE = 0.15  # Fitted; budget.
WIDEST_KINK = 1.2  # Fitted. The price grows like eˣ, so it is never smoother.
FINEST_DETAIL = 0.3  # Chosen.
FURTHEST_ALONG_KINK = 3.0  # Chosen. In ln(s₁ / s₂), the longest stretch of a curved kink that is looked at.
# A Bermudan date's kink has the weight BERMUDAN_WEIGHT · price · √(time to the next date).
BERMUDAN_WEIGHT = 0.05  # Fitted.
# A covariance is nearly singular if σ₁σ₂√(1 − ρ²) < NEARLY_SINGULAR · min(σ)². It then draws a sharp line of the
# strength LINE_STRENGTH · exp(−LINE_FADING · (distance along it / its length)²).
NEARLY_SINGULAR = 0.4  # Chosen: with equal deviations, from a correlation of ±0.92.
LINE_STRENGTH = 0.07  # Fitted; budget.
LINE_FADING = 0.3  # Fitted; budget.

# THE DOMAIN. Its edges together cost TRUNCATION_SHARE · tol. For the Greeks each side spans at least
# max(min(LEAST_WIDTHS · narrowest width, LEAST_EXTENT), LEAST_OF_OTHER_SIDE · the other side).
TRUNCATION_SHARE = 0.05  # Chosen.
LEAST_WIDTHS = 0.5  # Chosen.
LEAST_EXTENT = 0.1  # Chosen.
LEAST_OF_OTHER_SIDE = 0.1  # Chosen.
# Probes lie min(PROBE_WIDTHS · narrowest width, PROBE_EXTENT · extent) away, times AMERICAN_PROBE for an American,
# whose error swings from cell to cell.
PROBE_WIDTHS = 0.5  # Chosen.
PROBE_EXTENT = 0.15  # Chosen.
PROBE_TO_LEVEL = 0.3  # Chosen. It goes at most this share of the way to a trigger that is not near.
AMERICAN_PROBE = 0.3  # Chosen.

# THE SHEAR. A frame costs nodes · steps · (1 + COST_OF_LATER_SHEAR · its place in the list)
# · (1 + COST_OF_QUADRATURE_POINT · points) · (1 + COST_OF_RIPPLES · (ρ² − RIPPLING)⁺).
COST_OF_LATER_SHEAR = 0.04  # Chosen. It settles near ties for the simpler frame.
COST_OF_QUADRATURE_POINT = 0.4  # Fitted.
COST_OF_RIPPLES = 60.0  # Fitted.
RIPPLING = 0.85  # Fitted. From here the sweeps hardly damp the kinks' ripples.
LARGEST_SHEAR = 3.0  # Chosen. Beyond it, z₁^shear costs more nodes than the mixed term does.
# In that cost a grid reaches ROUGH_EXTENT times as far as its furthest kink, and has n × max(the other's guess,
# LEAST_ASPECT · n) nodes, n being at most MOST_NODES_COMPARED. Its longest step is LONGEST_STEP times the mean.
ROUGH_EXTENT = 5.0  # Fitted.
LEAST_ASPECT = 0.5  # Derived from the ladder.
MOST_NODES_COMPARED = 1e6  # Chosen, so that a hopeless frame still has a finite cost.
LONGEST_STEP = 1.5  # Derived: graded steps are from one to two times the mean.

# THE NODES OF A SHEARED FRAME. With w the concentration width, they are the fewest for which
#     tol = MARGIN · SPACE_ERROR · Δξ⁴ Σ weight / width³ · (1 + CONVECTED_ERROR · convected / width) · (w² + offset²)²,
#     offset² = mean² + VARIANCE_OFFSET · variance + TILT_OFFSET · variance²,      Δξ ≤ COARSEST_STEP.
MARGIN = 3.0  # Chosen. Space and time share the tolerance, and their estimates carry a safety factor.
SPACE_ERROR = 0.003  # Fitted.
CONVECTED_ERROR = 0.25  # Fitted.
VARIANCE_OFFSET = 2.5  # Fitted.
TILT_OFFSET = 0.5  # Fitted.
COARSEST_STEP = 0.3  # Chosen.
# The search tries w = WIDEST_CONCENTRATION · extent · CONCENTRATION_RATIOᵏ.
WIDEST_CONCENTRATION = 0.5  # Chosen.
CONCENTRATION_RATIO = 0.75  # Chosen.
# Nothing moves along an axis whose extent is below FLAT_EXTENT · min(narrowest width, FLAT_WIDTH).
FLAT_EXTENT = 5e-3  # Chosen.
FLAT_WIDTH = 0.2  # Chosen.
# With early exercise, nodes × EARLY_NODES · (USUAL_TOLERANCE / tol)^EARLY_NODES_POWER. An American's w is
# AMERICAN_WIDTH times as wide, since its error is greatest where the boundary passes the spot.
EARLY_NODES = 1.3  # Fitted.
EARLY_NODES_POWER = 1 / 8  # Fitted.
AMERICAN_WIDTH = 0.5  # Fitted.

# A RIDGE. Across it w ≤ max(√(ridge² + RIDGE_VARIANCE · variance / (1 + λT)), NARROWEST_RIDGE_WIDTH · the first w).
RIDGE_VARIANCE = 0.25  # Fitted.
NARROWEST_RIDGE_WIDTH = 0.02  # Fitted.
# Its end makes an error of second order, so the grid is densest there if it is within RIDGE_IN_REACH deviations, of
# which the diffusion σ makes the share RIDGE_DIFFUSES. Then w = RIDGE_WIDTH · σ across and RIDGE_END_WIDTH · σ along,
# the end lies RIDGE_END_OFFSET · σ into the money at the time RIDGE_END_LIFE, the nodes are RIDGE_NODES times as many,
# and the probes go at most RIDGE_PROBE of the way to the ridge.
RIDGE_IN_REACH = 2.5  # Chosen.
RIDGE_DIFFUSES = 0.2  # Chosen.
RIDGE_WIDTH = 0.15  # Fitted.
RIDGE_END_WIDTH = 0.45  # Fitted.
RIDGE_END_OFFSET = 0.6  # Fitted.
RIDGE_END_LIFE = 0.4  # Fitted.
RIDGE_NODES = 0.9  # Fitted.
RIDGE_PROBE = 0.4  # Chosen.
# A frame is sheared for a ridge only if Σ dividends / spot < exp(RIDGE_DIVIDENDS · x_min).
RIDGE_DIVIDENDS = 0.35  # Chosen.

# THE STEPS OF A SHEARED FRAME. With c the convection that is left to the explicit jumps, and r the rate at which a wave
# of the wavenumber KINK_WAVENUMBER / width changes, tol · steps³ / MARGIN is
#     (GROWING_TIME_ERROR or BOUNDED_TIME_ERROR) Σ amount · (c² + c⁴)
#     + Σ weight · width · (KINK_TIME_ERROR + MOVING_KINK_TIME_ERROR · r²) · exp(−KINK_FADING · (distance / width)²).
GROWING_TIME_ERROR = 0.003  # Fitted.
BOUNDED_TIME_ERROR = 0.0003  # Fitted.
KINK_WAVENUMBER = 1.45  # Fitted.
KINK_TIME_ERROR = 0.0005  # Fitted.
MOVING_KINK_TIME_ERROR = 0.01  # Fitted.
KINK_FADING = 0.2  # Fitted.
# With early exercise, steps × EARLY_STEPS · (USUAL_TOLERANCE / tol)^(1/2 − 1/3); and tol · steps² is at least
# EARLY_GROWTH_ERROR times the first factor above times Σ amount · |c|³.
EARLY_STEPS = 3.0  # Fitted.
EARLY_GROWTH_ERROR = 50.0  # Fitted.
LARGEST_JUMP_STEP = 0.5  # Derived: Adams–Bashforth is stable up to this λΔt.

# AN AMERICAN'S STEPS shorten with the power EASING − log₁₀(zoom). Each has PROJECTIONS, or ZOOMED_PROJECTIONS; with an
# odd number, long steps diverge on a ridge. If λT < FEW_JUMPS, so many as the stride share a jump product.
EASING = 2.5  # Fitted.
PROJECTIONS = 2  # Fitted.
ZOOMED_PROJECTIONS = 4  # Fitted.
FEW_JUMPS = 4.0  # Fitted.
JUMP_STRIDE = 2  # Fitted.
RIDGE_JUMP_STRIDE = 3  # Fitted.
FINE_RELAXATION = 1.45  # Fitted. The finer pass then has a quarter of the coarser's splitting error. Not on a ridge.

# AN ASSET'S OWN AXIS. Its deviation is σ = max(diffusion, LEAST_SMOOTHING · with the jumps, NARROWEST_SMOOTHING).
LEAST_SMOOTHING = 0.05  # Chosen.
NARROWEST_SMOOTHING = 1e-3  # Chosen.
# w = SPOT_WIDTH · σ · narrowing^SPOT_NARROWING at the spot, BARRIER_WIDTH · σ · narrowing at a continuous barrier, and
# (TRIGGER_WIDTH or CALLED_WIDTH) · σ(between its dates) · narrowing at a trigger. Across the corner of two levels
# narrowing = max(√(1 − ρ²), CORNER_WIDTH), and otherwise it is 1.
SPOT_WIDTH = 0.85  # Fitted.
SPOT_NARROWING = 0.3  # Fitted.
BARRIER_WIDTH = 0.4  # Fitted.
TRIGGER_WIDTH = 2.1  # Fitted.
CALLED_WIDTH = 1.2  # Fitted. If the issuer may call: a cut beside a call's kink leaves an error of second order.
SKEW_WIDTH = 0.4  # Fitted. Under a skew, another w at the spot is this share of the distance over which σ changes.
CORNER_WIDTH = 0.2  # Chosen.
DISTINCT_WIDTHS = 1.1  # Chosen. A point is left out if a sharper one gives it cells within so many times its own.
NEAR_LEVEL = 5.0  # Chosen; budget. A level is near within so many deviations.
DIVIDENDS_RESOLVED = 4  # Chosen. Only so many get concentration points.
DEEPEST_CENTRE = 2.0  # Chosen. The main point follows the dividends this far down.
BELOW_DIVIDENDS = 0.35  # Chosen. If they can take all, the grid goes BELOW_DIVIDENDS · x_min below the least of them.
# nodes = NODES_PER_XI · (length in ξ) / √points · (USUAL_TOLERANCE / tol)^¼.
NODES_PER_XI = 8.5  # Fitted.
# A period has (length / typical length)^PERIOD_POWER shares of the steps, and the last LAST_PERIOD times more, for the
# Greeks. It starts with damping steps if it is over DAMPED_PERIOD times as long as the cells suit.
PERIOD_POWER = 0.4  # Fitted.
LAST_PERIOD = 2  # Fitted.
DAMPED_PERIOD = 8.0  # Chosen.


# THE LADDER. Its first levels have finest / LEVEL_RATIOᵏ nodes, with finest = clip(`nodes` · guess, FEWEST_NODES,
# MOST_FIRST_NODES), and clip(finest / `nodes_per_step`, FEWEST_STEPS, MOST_FIRST_STEPS) / shares^`period_power` steps.
class Ladder(NamedTuple):
    nodes: float
    nodes_per_step: float  # Too few steps leave ripples from the kinks.
    period_power: float
    least_growth: float  # Levels any closer differ by less than their errors swing.


LADDERS = (  # Fitted, for each `Regularity`.
    Ladder(1.0, 8.0, 1.0, 1.0),  # SMOOTH
    Ladder(1.0, 6.0, 0.2, 1.3),  # DATED
    Ladder(1.0, 5.0, 0.2, 1.3),  # BARRIER
    Ladder(1.0, 5.0, 0.2, 1.3),  # CALLABLE
    Ladder(1.0, 5.0, 0.2, 1.3),  # CALLABLE_ALIGNED
    Ladder(1.0, 2.5, 0.7, 1.3),  # BERMUDAN
    Ladder(0.9, 3.0, 0.5, 1.2),  # AMERICAN
    Ladder(1.7, 3.0, 0.5, 1.3),  # ALIGNED
    Ladder(0.85, 2.2, 0.5, 1.3),  # RIDGE
    Ladder(1.0, 2.2, 0.5, 1.3),  # CROSSED_RIDGE
)
LEVEL_RATIO = 1.6  # Chosen.
FEWEST_NODES = 32  # Chosen. On smaller levels the errors do not yet fall at their orders.
FEWEST_STEPS = 8  # Chosen, likewise.
MOST_FIRST_NODES = 192  # Chosen. A larger guess is first put to the test at this size.
MOST_FIRST_STEPS = 128  # Chosen, likewise.
# A price that is extrapolated in space needs at most EXTRAPOLATED_NODES · finest^EXTRAPOLATED_POWER.
EXTRAPOLATED_NODES = 1.9  # Fitted.
EXTRAPOLATED_POWER = 0.75  # Fitted.
SQUARE_ASPECT = 0.3  # Chosen. An axis whose guess is below this share of the largest gets half the nodes.
FLAT_NODES = 24  # Chosen. For the Greeks along an axis on which nothing moves.
# Up to SHORT_MATURITY years `nodes_per_step` is SHORT_NODES_PER_STEP, as theta then shows the ripples most.
SHORT_MATURITY = 0.25  # Fitted.
SHORT_NODES_PER_STEP = 2.5  # Fitted.
WIDE_AMERICAN_STEPS = 32  # Fitted. From so many steps, an American's last two levels are two rungs apart in time.
# After a zoom, finest ≥ ZOOMED_NODES / zoom^ZOOMED_NODES_POWER, with ZOOMED_NODES_PER_STEP.
ZOOMED_NODES = 50.0  # Fitted, on spots beside an exercise boundary.
ZOOMED_NODES_POWER = 0.15  # Fitted.
ZOOMED_NODES_PER_STEP = 2.0  # Fitted.
# The estimate overstates the error, so a level grows by clip(what it asks for^GROWTH_POWER, `least_growth`,
# MOST_NODE_GROWTH). From the fifth level on the least is LEAST_LATER_GROWTH.
GROWTH_POWER = 0.6  # Fitted.
LEAST_LATER_GROWTH = 1.3  # Chosen.
MOST_NODE_GROWTH = 2.0  # Chosen.
MOST_STEP_GROWTH = 4.0  # Chosen.


# EXPONENTIALS. Their levels are EXPONENTIAL_RATIO apart, and grow by LEAST_GROWTH at least, from
#     finest = max(`nodes` · guess^`of_guess` · (10 USUAL_TOLERANCE / tol)^`of_tol` / narrowing^(2 CORNER_POWER)
#                  · min(periods, MOST_PAYING)^(PAYING_POWER · min(cash, 1)), `fewest`),
# times LOCAL_NODES under a skew, or else CALLABLE_NODES if the issuer may call. A skew raises the wide guess's
# `fewest` too.
class Guess(NamedTuple):
    nodes: float
    of_guess: float
    of_tol: float
    fewest: int


WIDE_GUESS = Guess(4.7, 0.5, 0.1, 48)  # Fitted.
TIGHT_GUESS = Guess(6.1, 0.3, 0.15, 32)  # Fitted, for two assets on an unsheared grid.
EXPONENTIAL_RATIO = 1.42  # Fitted. Coarser grids are too uneven to show the order.
LEAST_GROWTH = 1.2  # Fitted.
CORNER_POWER = 0.21  # Fitted.
PAYING_POWER = 0.11  # Fitted. Each date that pays cash adds the error of its step.
MOST_PAYING = 60  # Chosen.
# If it pays no cash, a claim on two assets loses value to its levels as their deviation σ grows. So the tight guess is
# times min(USUAL_DEVIATION / σ, 1)^(SURVIVAL_POWER · (1 − cash)⁺).
USUAL_DEVIATION = 0.25  # Fitted.
SURVIVAL_POWER = 0.3  # Fitted.
LOCAL_NODES = 1.35  # Fitted. The wings lengthen the grid.
LESSER_LOCAL_NODES = 1.15  # Fitted. In its place in the tight guess, if the claim pays less than its scale in cash.
CALLABLE_NODES = 1.3  # Fitted.
REGION_NODES = 1.25  # Fitted. It multiplies the tight guess for a surface, which is not extrapolated.
# ADI takes over if on USUAL_NODES the mean √(ΛΔt) exceeds MOST_STIFFNESS, or a period needs over MOST_PIECES steps.
USUAL_NODES = 48  # Chosen.
MOST_STIFFNESS = 300.0  # Chosen.
MOST_PIECES = 24.0  # Chosen.
# A span has max(JUMP_INTERVALS √(λT / tol) / max(spans, SPANS_IN_A_LIFE), FEWEST_JUMP_INTERVALS) intervals between
# jump products, and more in proportion if it is longer than 1 / SPANS_IN_A_LIFE. They grow as the square of the nodes.
JUMP_INTERVALS = 0.3  # Fitted.
SPANS_IN_A_LIFE = 4  # Chosen.
FEWEST_JUMP_INTERVALS = 4  # Chosen.
# FEWEST_SHARING periods in a row may share their jumps, if none is over LONGEST_SHARING in years or in expected jumps.
FEWEST_SHARING = 12  # Chosen.
LONGEST_SHARING = 0.03  # Chosen.
LIKE_LENGTHS = 0.05  # Chosen. They share only with those whose lengths, and whose neighbours', agree to this share.
# The polynomials may leave out ε = SERIES_SHARE · tol / 2^level. Short waves decay before today, so a period that is
# over f · DECAY_PERIODS of its lengths from today may leave min(f ε, LARGEST_WAVE), f being one of DECAY_FACTORS.
SERIES_SHARE = 0.12  # Chosen.
DECAY_FACTORS = 8.0, 64.0, 1024.0  # Chosen.
DECAY_PERIODS = 0.04  # Fitted; budget.
LARGEST_WAVE = 6e-3  # Fitted; budget.
# The jumps' series stops where JUMP_DIFFERENCE · (λδ · relative size of a jump)ᵏ / k! ≤ JUMP_SERIES_SHARES · ε δ.
JUMP_DIFFERENCE = 0.3  # Fitted; budget.
JUMP_SERIES_SHARES = 5.0  # Chosen.
SPLIT_RESOLUTION = 0.11  # Derived. The share of a period before the first of three Gauss points, as on a third level.
QUADRATURE_STIFFNESS = 4.5  # Chosen. The adjoint has √(ΛΔt) / this points in a period: one for two cells of diffusion.
