"""The stated limits. docs/accuracy.md lists them for users."""

VOLATILITY = 5.0
RATE = 1.0
QUANTO = 1.0
"""A correlation times the volatility of an exchange rate."""
JUMP_MEAN = 5.0
JUMP_VOL = 3.0
JUMP_INTENSITY = 1e6
EXPECTED_JUMPS = 2000.0
MATURITY = 100.0
AMOUNT = 6e90
EXERCISE_DATES = 2000
DATES = 5000
"""In a barrier's or a note's schedule."""
PILLARS, DIVIDENDS = 500, 500
PARTICIPATION, SPREADS = 20.0, (-0.25, 0.25)
CALLABLE_WITH_MEMORY = 130
"""Observations. Each count of missed coupons is a layer, so the work grows as their square."""
SCENARIOS, HORIZON = 10_000, 260
"""Of a file, or of a history; and the business days that each of a history's may span."""
KNOTS, LEAST_LOCAL_VOL = 1000, 1e-3
"""In a row of a local volatility, whose logarithm is interpolated."""
TABLES_KEPT = 1024
"""With what is derived from each: a year's scenarios of three assets."""
LEVEL, SHARE_PAID = 5.0, 2.0
"""A note's levels, and its bonus or missed coupons. More is surely a percentage."""
PAYMENT_LAG = 1.0

FEWEST_NODES = 8
NODES = 2048
STEPS = 100_000
MESH_POINTS = 2**22
"""Points of the default jump mesh. Past this the direct quadrature takes over."""

REFINED_NODES = 1024
REFINED_WORK = 6e9
"""Cost of one refinement level, in node updates: about half a minute on one core."""
FIRST_ORDER_WORK = 6e8
"""Where ten times the work would only halve the error."""
GREEK_LEVELS, GREEK_STALLS, GREEK_WORK = 8, 3, 1.5e9
"""Once the price is met: how many more levels the Greeks may ask for, how many of those may fail to help, and the cost
of each."""
FIRST_GREEK_LEVELS, FIRST_GREEK_WORK = 3, 8e7
"""The same in a first attempt, which ends at a level that fails to help."""
BOUNDARY_WORK = 1.5e8
"""For the Greeks of a spot that may lie on either side of an exercise boundary, which no level may be able to tell."""
ADJOINT_WORK = 1e9
"""Of the level for a sensitivity that is in doubt. Its adjoint takes several passes."""
WORK_ON_THREE, GREEK_WORK_ON_THREE = 3.0, 8.0
"""On three assets those costs may be so many times as large, since each level costs several times the last."""

FIELD_LENGTH = 32_767
"""Characters in one cell of a book: what a spreadsheet cell holds."""
COLUMNS = 1000
QUOTES, JACOBIAN = 250_000, 30_000_000
"""In a calibration; and quotes times unknowns in that of Merton's model, which fits all at once."""

RULES, NAMES = 100, 200
"""Of one product. The names are those of its parameters and its state."""
EXPRESSION_LENGTH, EXPRESSION_DEPTH = 1000, 40
CASES = 5000
"""The terms into which one date's rules expand."""
STATES = 300
"""On one date. Each is a layer to solve."""
TRANSITIONS = 400_000
"""The terms of all dates and states together, of which like dates count once."""
FORMULAS = 300
"""Different payments and weights that are no cash inside a box. Each is a field."""
CHOICES_TODAY = 4
SHARE_OF_A_RULE = 1e12
TERM_FILE = 2**20
"""In bytes."""
