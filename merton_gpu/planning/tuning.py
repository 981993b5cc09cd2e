"""Every number in the guesses of this folder, and where it comes from.

    Derived   It follows from the method.
    Fitted    Set so that guesses meet what the random contracts of benchmarks/contracts.py needed.
    Chosen    A margin or a guard, where anything near it would do.

`python -m benchmarks.guesses` measures the guesses against what was needed, and `--set NAME=VALUE` tries another value.
Most of these change the running time, and move a price only within `tol`: the error estimate catches a guess that is
too low. But the slacks, `JUMP_DIFFERENCE`, `SERIES_SHARE` and the numbers that say which kinks count size parts of the
error budget that comparing levels cannot see. After changing one of those, run the sweeps of benchmarks/accuracy.py.
"""

from typing import NamedTuple

# Which kinks there are.

COUNT_DEVIATIONS, SPARE_COUNTS = 7.0, 8.0
"""Chosen. Jump counts are listed to this many of their deviations from the mean, and this many more."""
NEGLIGIBLE_WEIGHT = 1e-3
"""Chosen. A kink with less than this share of the tolerance as its weight is left out."""
WIDEST_KINK = 1.2
"""Fitted. The price grows like eˣ, so it is never smoother than this."""
SHARE_OF_DISTANCE = 0.15
"""Fitted. A kink that lies further away than its width asks only for a spacing of this share of the distance."""
FURTHEST_LEAN = 3.0
"""Chosen. In ln(s₁/s₂), the longest distance over which a curved kink is looked at."""
BERMUDAN_WEIGHT = 0.05
"""Fitted. The kink that a date makes, for each unit of price and of √(time to the next date)."""
THIN_LAW = 0.4
"""Chosen. With equal deviations, a normal law then counts as lying on a line from a correlation of ±0.92."""
THIN_LAW_STRENGTH, THIN_LAW_FADING = 0.07, 0.3
"""Fitted. Of the sharp line that such a law draws, and of its fading with the squared distance along it."""
FINEST_DETAIL = 0.3
"""Chosen. Detail narrower than this times tolerance / weight cannot move the price by the tolerance."""

# Which frame is cheapest.

LARGEST_SHEAR = 3.0
"""Chosen. Beyond it, z₁^shear costs more nodes than the mixed term does."""
COST_OF_QUADRATURE_POINT = 0.4
"""Fitted. In steps without jumps."""
COST_OF_LATER_SHEAR = 0.04
"""Chosen. It settles near ties: unsheared, linear payoffs are exact, and the diffusion's shear has no mixed term."""
RIPPLING_CORRELATION, COST_OF_RIPPLES, JUMPS_THAT_DAMP = 0.85, 60.0, 6.0
"""Fitted. The squared correlation from which the sweeps hardly damp the kinks' ripples; what each unit beyond costs;
and the number of jumps that halves that."""
FEWEST_NODES, FEWEST_STEPS = 32, 8
"""Chosen. On smaller levels the errors do not yet fall at their orders."""
MOST_NODES_COMPARED = 1e6
"""Chosen, so that a hopeless frame still has a finite cost."""
LEAST_ASPECT = 0.5
"""Derived. An axis that needs fewer nodes still gets about this share of the other's."""
LARGEST_JUMP_STEP = 0.5
"""Derived. Adams–Bashforth is stable up to this λΔt."""
LONGEST_STEP = 1.5
"""Derived. Graded steps are from one to two times the mean."""
ROUGH_EXTENT = 5.0
"""Fitted. While frames are compared, a grid is taken to reach this many times as far as its furthest kink."""

# How many nodes.

TRUNCATION_SHARE = 0.05
"""Chosen. Of the tolerance, for the domain's edges together."""
SPACE_ERROR = 0.003
"""Fitted. A kink's error is this times weight · spacing⁴ / width³."""
MARGIN = 3.0
"""Chosen. Space and time share the tolerance, and their estimates carry a safety factor."""
CONVECTED_ERROR = 0.25
"""Fitted. What a kink's error grows by for each of its widths that convection carries it."""
VARIANCE_OFFSET, TILT_OFFSET = 2.5, 0.5
"""Fitted. The squared distance of a term's mass from the centre grows by these times its variance and its square."""
GROWING_SHEAR_ERROR = 4.0
"""Fitted. How much more the error in z₁^shear weighs if the payoff is unbounded."""
COARSEST_STEP = 0.3
"""Chosen. In ξ: neighbouring cells differ by this much at most."""
WIDEST_CONCENTRATION, CONCENTRATION_RATIO = 0.5, 0.75
"""Chosen. The search for the concentration width starts from this share of the domain, in steps of this ratio."""
RIDGE_VARIANCE, NARROWEST_RIDGE_WIDTH = 0.25, 0.02
"""Fitted. The share of the variance across a ridge that the concentration width covers, and the least of that width."""
FLAT_EXTENT, FLAT_WIDTH = 5e-3, 0.2
"""Chosen. Nothing moves along an axis whose extent is below this share of the sharpest kink, or of this width."""
LEAST_WIDTHS, LEAST_EXTENT, LEAST_OF_OTHER_SIDE = 0.5, 0.1, 0.1
"""Chosen. For the Greeks, each side spans this many of the sharpest kink's widths, up to this extent; and this share
of the other side."""
USUAL_TOLERANCE = 1e-5
"""Derived: the default. The factors for early exercise are stated at it."""
EARLY_NODES, EARLY_NODES_POWER = 1.3, 1 / 8
"""Fitted. An exercise boundary is resolved to a lower order: this many times the nodes, growing with this power."""
PROBE_WIDTHS, PROBE_EXTENT, AMERICAN_PROBE = 0.5, 0.15, 0.3
"""Chosen. Probes lie this many of the sharpest kink's widths away, within this share of the extent. An American
price's error swings from cell to cell, so probes at this share of that see it as well."""
AMERICAN_WIDTH = 0.5
"""Fitted. An exercise boundary's error is greatest where it passes the spot, so the grid is this much narrower."""
RIDGE_WIDTH, RIDGE_END_WIDTH, RIDGE_END_OFFSET, RIDGE_END_LIFE = 0.15, 0.45, 0.6, 0.4
"""Fitted. A ridge's end makes an error of second order, so the grid is densest there. In deviations of the diffusion:
the concentration width across the ridge; that along it; and how far into the money the end lies, this share of the
life from today."""
RIDGE_NODES, RIDGE_PROBE = 0.9, 0.4
"""Fitted: such a grid needs this share of the nodes. Chosen: its probes go this share of the way to the ridge."""
RIDGE_IN_REACH, RIDGE_DIFFUSES = 2.5, 0.2
"""Chosen. That is done within this many deviations of the spot, if the diffusion makes this share of one."""

# How many steps.

GROWING_TIME_ERROR, BOUNDED_TIME_ERROR = 0.003, 0.0003
"""Fitted. Of the convection that is left to the explicit jumps, which shows in the linear parts of the price."""
KINK_WAVENUMBER = 1.45
"""Fitted. Over a kink's width, the wave that carries its error."""
KINK_TIME_ERROR, MOVING_KINK_TIME_ERROR, KINK_FADING = 0.0005, 0.01, 0.2
"""Fitted. Of a kink at rest; for the squared rate at which it changes; and of its fading with the squared distance."""
EARLY_STEPS, EARLY_STEPS_POWER, EARLY_GROWTH_ERROR = 3.0, 1 / 6, 50.0
"""With early exercise the error that is estimated falls as steps⁻². The power is derived, as 1/2 − 1/3; the
factors, on the steps and on the convection's error, are fitted."""
EASING, EASING_FOR_ZOOM = 2.5, 1.0
"""Fitted. The power with which an American option's last steps shorten, and what each tenfold zoom adds to it."""
PROJECTIONS, ZOOMED_PROJECTIONS = 2, 4
"""Fitted. In a step of an American option, and when zoomed. With an odd number, long steps diverge on a ridge."""
FINE_RELAXATION = 1.45
"""Fitted. With this on the finer pass alone, its splitting error is about a quarter of the coarser's, and extrapolation
removes most of it. A ridge's stiffness suits one relaxation only."""
JUMP_STRIDE, RIDGE_JUMP_STRIDE, FEW_JUMPS = 2, 3, 4.0
"""Fitted. So many of an American's steps share a jump product, or with a ridge, if it expects fewer jumps than this."""

# The first levels, and the next.


class FirstLevels(NamedTuple):
    nodes: float
    """Times the guess."""
    nodes_per_step: float
    """Too few steps leave ripples from the kinks."""
    period_power: float
    """A period's steps fall with this power of the number of periods."""
    least_growth: float
    """Levels any closer differ by less than their errors swing."""


FIRST_LEVELS = {
    "SMOOTH": FirstLevels(1.0, 8.0, 1.0, 1.0),
    "DATED": FirstLevels(1.0, 6.0, 0.2, 1.3),
    "BARRIER": FirstLevels(1.0, 5.0, 0.2, 1.3),
    "CALLABLE": FirstLevels(1.0, 5.0, 0.2, 1.3),
    "CALLABLE_ALIGNED": FirstLevels(1.0, 5.0, 0.2, 1.3),
    "BERMUDAN": FirstLevels(1.0, 2.5, 0.7, 1.3),
    "AMERICAN": FirstLevels(0.9, 3.0, 0.5, 1.2),
    "ALIGNED": FirstLevels(1.7, 3.0, 0.5, 1.3),
    "RIDGE": FirstLevels(0.85, 2.2, 0.5, 1.3),
    "CROSSED_RIDGE": FirstLevels(1.0, 2.2, 0.5, 1.3),
}
"""Fitted, for each `Regularity`."""
MOST_FIRST_NODES, MOST_FIRST_STEPS = 192, 128
"""Chosen. A larger guess is first put to the test at this size."""
NARROW_KINK, NARROWEST_KINK_SHARE = 0.02, 0.1
"""Fitted, on Europeans near expiry. Below this width the plan's tolerance falls with it, down to this share."""
REGION_NODES = 0.95
"""Fitted. The guess for a region counts every kink as near, and is too high by this."""
EXTRAPOLATED_NODES, EXTRAPOLATED_POWER = 1.9, 0.75
"""Fitted. A price that is extrapolated in space needs this factor and power of the guess."""
SQUARE_ASPECT, FLAT_NODES = 0.3, 24
"""Chosen. A grid is square unless an axis needs less than this share of the other's nodes. One along which nothing
moves has this many, for the Greeks."""
SHORT_MATURITY, SHORT_NODES_PER_STEP = 0.25, 2.5
"""Fitted. Theta shows the kinks' ripples most at a short maturity, being divided by it."""
ZOOMED_NODES, ZOOMED_NODES_POWER, ZOOMED_NODES_PER_STEP = 50.0, 0.15, 2.0
"""Fitted, on spots beside an exercise boundary. The nodes grow with this power of the zoom."""
GROWTH_POWER = 0.6
"""Fitted. The estimate overstates the error, so a level grows by (the ratio that it asks for) to this power."""
LEAST_LATER_GROWTH = 1.3
"""Chosen. After one further level has fallen short, the errors are not falling at their order."""
MOST_NODE_GROWTH, MOST_STEP_GROWTH = 2.0, 4.0
"""Chosen. No estimate is followed further than this."""
WIDE_AMERICAN_STEPS = 32
"""Fitted. From this many steps, an American's last two levels are two rungs apart in time."""

# Barriers, triggers and dividends.

NARROWEST_SMOOTHING, LEAST_SMOOTHING = 1e-3, 0.05
"""Chosen. No grid is made for a narrower deviation than this, or than this share of what the jumps add."""
SPOT_WIDTH, TRIGGER_WIDTH, BARRIER_WIDTH = 0.85, 2.1, 0.4
"""Fitted. Concentration widths, in deviations of the diffusion: over the life, between a trigger's dates, and over the
life at a continuous barrier."""
CALLED_WIDTH = 1.2
"""Fitted. In place of `TRIGGER_WIDTH` if the issuer may call. Cutting within two cells of the kink that a call has just
made leaves an error in proportion to the square of the cell there."""
DISTINCT_WIDTHS, MOST_POINTS = 1.1, 8
"""Chosen. A concentration point is left out if a sharper one gives it cells within this many times its own."""
NEAR_LEVEL, DIVIDENDS_RESOLVED, DEEPEST_CENTRE = 5.0, 4, 2.0
"""Chosen. A level is near within this many deviations. Only the first few dividends get concentration points, and the
main one follows them this far down."""
RIDGE_DIVIDENDS, BELOW_DIVIDENDS = 0.35, 0.35
"""Chosen, as shares of the domain's lower half. A grid is sheared for a ridge only if the dividends cannot take all
within the first. Otherwise it goes as far as the second below the least of them."""
NODES_PER_XI = 8.5
"""Fitted, at the usual tolerance."""
PERIOD_POWER, LAST_PERIOD = 0.4, 2
"""Fitted. A period's steps grow with this power of its length. The last has this many times more, for the Greeks."""
DAMPED_PERIOD = 8.0
"""Chosen. Graded steps damp a period's own ripples, up to this many times the length that the cells suit."""

# Stepping by exponentials.

USUAL_NODES, MOST_STIFFNESS, MOST_PIECES = 48, 300.0, 24.0
"""Fitted: the fewest nodes on the finest of the first levels. Chosen: ADI takes over if on so many √(ΛΔt) exceeds the
second on average, or if convection or the jumps would cut a period into more pieces than the third."""
SERIES_SHARE, JUMP_SERIES_SHARES = 0.12, 5.0
"""Chosen. Of the tolerance, for what the polynomials leave out on the coarsest level; it halves from level to level.
The jumps' series may leave out so many times that."""
SLACKS, SLACK_DISTANCE, LARGEST_WAVE = (1, 8, 64, 1024), 0.04, 6e-3
"""Fitted. A polynomial's error may be so many times larger if today is the second times as many periods away; but it
is at most the third."""
QUADRATURE_STIFFNESS = 4.5
"""Chosen. The adjoint has a point in time for each so much of √(ΛΔt), which is about two cells of diffusion."""
JUMP_DIFFERENCE = 0.3
"""Fitted. The value's kth difference across a jump is this, times the jump's relative size to the power k."""
FEWEST_SHARING, LONGEST_SHARING = 12, 0.03
"""Chosen. So many periods in a row may share their jumps, if none is longer than this in years or in expected jumps."""
JUMP_INTERVALS, FEWEST_JUMP_INTERVALS, SPANS_IN_A_LIFE = 0.3, 4, 4
"""Fitted: the intervals between jump products, over √(λT / tol). Chosen: the fewest on the finest of the first levels;
and a span longer than this part of the life has more in proportion."""
EXPONENTIAL_NODES, CORNER_POWER, CASH_POWER = 4.7, 0.22, 0.06
"""Fitted. The first levels have the first times √(the guess) nodes; at a corner over 1 − ρ² to the second power; and
times 1 + (the sum of the dates' cash) to the third."""
LEVEL_RATIO, LEAST_GROWTH = 1.4, 1.2
"""Fitted. Of the nodes of the first levels, and of later ones. Coarser grids are too uneven to show the order."""
CORNER_WIDTH, SPOT_NARROWING = 0.2, 0.3
"""Across the corner of two levels the diffusion is σ√(1 − ρ²). Chosen: their widths follow it down to this share.
Fitted: that at the spot follows with this power."""
LOCAL_NODES, LOCAL_STEPS = 1.16, 0.8
"""Fitted, under a local volatility. Its wings lengthen the grid, so the first levels have this many times the nodes.
The splitting's error is the lesser, so a later level's steps grow by this share of the square of its nodes."""
