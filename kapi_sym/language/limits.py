"""Sets the limits on the size of a user's input.

They are far above what real problems need. Their purpose is that oversized input is refused quickly, before it can take
a great deal of time or memory.
"""

FILE_BYTES = 1 << 20  # This limits the size of a problem file.
TABLE_BYTES = 256 << 20  # This limits the size of a data file.
TABLE_ROWS = 1_000_000

EXPRESSION_CHARACTERS = 50_000  # This limits the length of one text.
NESTING = 50  # This limits how deeply brackets, calls, signs and powers are nested in a text.
# These limit the depth and the number of nodes of an expression, once definitions and derivatives are written out.
EXPANDED_DEPTH = 100
EXPANDED_NODES = 50_000
BRANCHES = 256  # This limits the comparisons that one condition yields when each Piecewise in it is split into cases.
VECTOR_COMPONENTS = 1000  # This limits the entries of a vector, including those of nested vectors.
MIN_MAX_ARGUMENTS = 20  # This limits the arguments of one call of Min or Max.

DERIVATIVE_ORDER = 12
# All the derivatives in one expression, or in all the definitions, may together add this many distinct nodes.
DERIVED_NODES = 8_000
# They may add this many more for each node that was given, so that a long text is not refused merely for its length.
DERIVED_PER_GIVEN = 20

EXPONENT = 1000  # This limits the magnitude of a numerical exponent in a power.
NUMBER_BITS = 4096  # This limits the numerator and the denominator of an exact number.
DECIMAL_EXPONENT = 400  # This limits the power of ten in a number. Double precision ends at about 308.
POLYNOMIAL_DEGREE = 100  # This limits the order of a special function, such as the n of legendre(n, x).

JUMPS = 100_000  # This limits the discontinuities along one coordinate.
COORDINATES = 8
UNKNOWNS = 100
POLYGON_VERTICES = 200
