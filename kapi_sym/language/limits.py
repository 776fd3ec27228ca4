"""Limits on input, far above real use, that keep a refusal quick."""

FILE_BYTES = 1 << 20
TABLE_BYTES = 256 << 20
EXPRESSION_CHARACTERS = 50_000
NESTING = 50
EXPANDED_DEPTH = 100
EXPANDED_NODES = 50_000
BRANCHES = 256  # of the Piecewise expressions inside one condition
DERIVATIVE_ORDER = 12
DERIVED_NODES = 8_000  # distinct parts that all the derivatives in one expression, or in the definitions, may add
DERIVED_PER_GIVEN = 20  # more of those for each part that was typed, so that a long text is not refused for its length
JUMPS = 100_000  # along one coordinate
EXPONENT = 1000
NUMBER_BITS = 4096
POLYNOMIAL_DEGREE = 100
COORDINATES = 8
UNKNOWNS = 100
POLYGON_VERTICES = 200
TABLE_ROWS = 1_000_000
