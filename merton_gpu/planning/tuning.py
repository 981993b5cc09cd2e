"""Every number in the guesses of this folder, and where it comes from.

    Derived   It follows from the method.
    Fitted    Set so that guesses meet what the random contracts of benchmarks/contracts.py needed.
    Chosen    A margin or a guard, where anything near it would do.

`python -m benchmarks.guesses` measures the guesses against what was needed, and `--set NAME=VALUE` tries another value.
A guess that is too low is caught by the error estimate, so all but the last group affect only the running time.
"""

# Which kinks there are.

COUNT_DEVIATIONS, SPARE_COUNTS = 7.0, 8.0
"""Chosen. Jump counts are listed to this many of their deviations from the mean, and this many more."""
NEGLIGIBLE_STAKE = 1e-3
"""Chosen. A kink with less than this share of the tolerance at stake is left out."""
WIDEST_KINK = 1.2
"""Fitted. The price grows like eˣ, so it is never smoother than this."""
SHARE_OF_DISTANCE = 0.15
"""Fitted. A kink that lies further away than its blur asks only for a spacing of this share of the distance."""
FURTHEST_LEAN = 3.0
"""Chosen. In ln(s₁/s₂), the longest stretch over which a curved kink is looked at."""
BERMUDAN_STAKE = 0.05
"""Fitted. The kink that a date makes, for each unit of price and of √(time to the next date)."""
THIN_LAW = 0.4
"""Chosen. With equal deviations, a normal law then counts as lying on a line from a correlation of ±0.92."""
STREAK_STRENGTH, STREAK_FADING = 0.07, 0.3
"""Fitted. Of the streak that such a law draws, and of its fading with the squared distance along it."""
FINEST_DETAIL = 0.3
"""Chosen. Detail narrower than this times tolerance / stake cannot move the price by the tolerance."""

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
ROUGH_REACH = 5.0
"""Fitted. While frames are compared, a grid is taken to reach this many times as far as its furthest kink."""

# How many nodes.

SPACE_ERROR = 0.003
"""Fitted. A kink's error is this times stake · spacing⁴ / width³."""
MARGIN = 3.0
"""Derived. Space and time share the tolerance, and their estimates carry a safety factor of 1.5."""
CARRIED_ERROR = 0.25
"""Fitted. What a kink's error grows by for each of its widths that convection carries it."""
VARIANCE_REACH, TILT_REACH = 2.5, 0.5
"""Fitted. The squared distance of a term's mass from the centre grows by these times its variance and its square."""
GROWING_SHEAR_ERROR = 4.0
"""Fitted. How much more the error in z₁^shear weighs if the payoff is unbounded."""
COARSEST_STEP = 0.3
"""Chosen. In ξ: neighbouring cells differ by this much at most."""
WIDEST_CORE, CORE_SHRINKAGE = 0.5, 0.75
"""Chosen. The search for the core starts from this share of the reach, and takes steps of this ratio."""
RIDGE_CORE_VARIANCE, NARROWEST_RIDGE_CORE = 0.25, 0.02
"""Fitted. The share of the variance across a ridge that the core covers, and its least share of the widest core."""
FLAT_REACH, FLAT_WIDTH = 5e-3, 0.2
"""Chosen. Nothing moves along an axis whose reach is below this share of the sharpest kink, or of this width."""
LEAST_WIDTHS, LEAST_REACH, LEAST_OF_OTHER_SIDE = 0.5, 0.1, 0.1
"""Chosen. For the Greeks, each side spans this many of the sharpest kink's widths, up to this reach; and this share
of the other side."""
USUAL_TOLERANCE = 1e-5
"""Derived: the default. The factors for early exercise are stated at it."""
EARLY_NODES, EARLY_NODES_POWER = 1.3, 1 / 8
"""Fitted. An exercise boundary is resolved to a lower order: this many times the nodes, growing with this power."""
PROBE_WIDTHS, PROBE_REACH, AMERICAN_PROBE = 0.5, 0.15, 0.3
"""Chosen. Probes lie this many of the sharpest kink's widths away, within this share of the reach. An American
price's error swings from cell to cell, so probes at this share of that see it as well."""
AMERICAN_CORE = 0.5
"""Fitted. An exercise boundary's error is greatest where it passes the spot, so the core is this share of a kink's."""
RIDGE_CORE, RIDGE_END_CORE, RIDGE_END_OFFSET, RIDGE_END_LIFE = 0.15, 0.45, 0.6, 0.4
"""Fitted. A ridge's end makes an error of second order, so the grid is densest there. In deviations of the diffusion:
the core across the ridge; that along it; and how far into the money the end lies, this share of the life from today."""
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
EASING, EASING_FOR_FOCUS = 2.5, 1.0
"""Fitted. The power with which an American option's last steps shorten, and what each tenfold focus adds to it."""
PROJECTIONS, FOCUSED_PROJECTIONS = 2, 4
"""Fitted. In a step of an American option, and under focus. With an odd number, long steps diverge on a ridge."""
FINE_RELAXATION = 1.45
"""Fitted. With this on the finer pass alone, its splitting error is about a quarter of the coarser's, and extrapolation
removes most of it. A ridge's stiffness suits one relaxation only."""
JUMP_STRIDE, RIDGE_JUMP_STRIDE, FEW_JUMPS = 2, 3, 4.0
"""Fitted. So many of an American's steps share a jump product, or with a ridge, if it expects fewer jumps than this."""

# The first levels, and the next.

MOST_FIRST_NODES, MOST_FIRST_STEPS = 192, 128
"""Chosen. A larger guess is first put to the test at this size."""
NARROW_KINK, NARROWEST_KINK_SHARE = 0.02, 0.1
"""Fitted, on Europeans near expiry. Below this width the plan's tolerance falls with it, down to this share."""
REGION_NODES = 0.85
"""Fitted. The guess for a region counts every kink as near, and is too high by this."""
TWO_LEVEL_NODES, THREE_LEVEL_NODES, THREE_LEVEL_POWER = 48, 2.1, 0.75
"""Fitted. Beyond the first, a European price takes three levels, the finest with this factor and power of the guess."""
ALIGNED_NODES = 1.7
"""Fitted. Along a line of nodes an exercise boundary's errors do not average out, and two levels can agree by chance.
Such an American takes three, the finest with this many times the guess."""
SQUARE_ASPECT = 0.3
"""Chosen. A grid is square unless an axis needs less than this share of the other's nodes."""
NODES_PER_STEP, RIPPLED_NODES_PER_STEP, AMERICAN_NODES_PER_STEP, SHORT_MATURITY = 8.0, 2.5, 3.0, 0.25
"""Fitted. Too few steps leave ripples from the kinks. They last longest after a Bermudan date, and theta shows them
most at a short maturity, being divided by it."""
RIDGE_NODES_PER_STEP = 2.2
"""Fitted. A ridge's error in time is the larger, and a first level with fewer steps is mostly wasted."""
STEPS_PER_DATE = 1.5
"""Derived. The coarser level, a rung below, then still has a step for each date."""
FOCUSED_NODES, FOCUSED_NODES_POWER, FOCUSED_NODES_PER_STEP = 50.0, 0.15, 2.0
"""Fitted, on spots beside an exercise boundary. The nodes grow with this power of the focus."""
MOST_NODE_GROWTH, MOST_STEP_GROWTH = 2.0, 4.0
"""Chosen. No estimate is followed further than this."""
LEAST_AMERICAN_GROWTH, AMERICAN_GROWTH_POWER, WIDE_AMERICAN_STEPS = 1.3, 0.6, 48
"""Fitted. American levels any closer differ by less than their errors swing. Their estimates are gloomy, and followed
to this power. From this many steps, the first two levels are two rungs apart in time."""
LEAST_OBLIQUE_GROWTH = 1.2
"""Fitted. One rung is enough for a boundary that crosses the grid obliquely, as its errors swing less."""

# Claims: what has levels, dates or curves.

STEP_TOLERANCE, DIGITAL_NODES = 0.1, 0.6
"""Chosen. A step is planned for as a kink at this share of the tolerance, which overstates its nodes by the second."""
ONE_WAY = 0.6
"""Derived, with a margin. A path that must also come back goes half as far for the same likelihood."""
NARROWEST_STEP, LEAST_BLUR = 1e-3, 0.05
"""Chosen. No grid is made for a narrower blur than this, or than this share of what the jumps add."""
SPOT_CORE, DATE_CORE, WALL_CORE = 0.8, 2.0, 0.4
"""Fitted. In deviations of the diffusion: over the life, between a level's dates, and over the life at a wall."""
NEAR_LEVEL, DROPS_FOCUSED, DEEPEST_FOCUS = 5.0, 4, 2.0
"""Chosen. A level is near within this many deviations. Only the first few dividends get foci, and the spot's
follows them this far down."""
RIDGE_DROPS, BELOW_DROPS = 0.35, 0.35
"""Chosen, as shares of the reach. A grid is sheared for a ridge only if the dividends cannot take all within the
first. Otherwise it goes as far as the second below the least of them."""
STAGED_NODES, STAGED_STEPS, FEWEST_STAGED_STEPS = 8.5, 10.0, 2
"""Fitted. The nodes for each unit of ξ, and the steps of a lone stretch; both at the usual tolerance."""
STAGED_STEPS_POWER, STRETCH_POWER, LAST_STRETCH, STAGED_GRADING = 0.2, 0.4, 2, 1.0
"""Fitted. A stretch's steps fall with this power of the number of stretches, and grow with this power of its length.
The last has this many times more, for the Greeks. Chosen: the grading of the steps within a stretch."""
DAMPED_STRETCH = 8.0
"""Chosen. Graded steps damp a stretch's own ripples, up to this many times the length that the cells suit."""
DATED_ORDER, WALLED_ORDER, EARLY_ORDER, CROSSED_RIDGE_ORDER = 4.0, 3.0, 2.0, 1.0
"""Measured: the most that the error is believed to fall by. These four enter the error estimate."""

# What comparing levels would miss. These enter the error estimate, so `benchmarks.accuracy` judges them.

UNRESOLVED_ERROR = 11 / 90
"""Derived. Smoothing leaves this share of a spacing on a kink that nothing blurs."""
CONVECTION_PHASE_ERROR = 1 / 30
"""Derived. Five-point differences move a wave too slowly by this times (ωh)⁴."""
JUMP_PHASE_ERROR = 1 / 200
"""Derived. Six-point interpolation misses a wave by at most 5/1024 of (ωh)⁶, in each jump."""
COARSEST_WAVE, LOST_PHASE, OPPOSITE_PHASE = 10.0, 0.5, 2.0
"""Chosen: a cap on ωh, and the phase error from which levels agree on a wrong wave. Derived: the most that costs."""
UNRESOLVED_GREEK, GREEK_REACH, SHARPEST_GREEK = 0.05, 2.0, 0.01
"""Fitted, on Europeans near expiry: the share of a kink's Greeks that is missed, for each unit of (spacing / width)⁴.
Derived: the cells over which that spreads. Chosen: a kink counts as at least this share of a cell wide."""
END_OF_KINK, END_OVERTONES = 2.0, 5.0
"""Fitted, on two baskets with jumps of fixed size. A price below the first times strike / ω does not blur a wave in
the other, and with its overtones that wave is the second times as high."""
TRAIL_LENGTH, TRAIL_WAVE, TRAIL_BEND = 8 / 3, 2.0, 0.3
"""Derived: five-point differences carry waves at −5/3 to 1 times their speed, backwards from about this ωh. Chosen:
twice what one contract showed, the trail's bend for each unit of stake / √(spacing · length)."""
