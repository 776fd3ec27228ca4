"""Defines the thresholds that several folders share, so that each has one value and one reason."""

# The status "converged" claims that the true error is at most this multiple of tol.
ERROR_BOUND_FACTOR = 10

# A number that is at most this multiple of its own error estimate cannot be told from zero.
NOISE_FACTOR = 5

# Two numbers whose relative difference is below this differ only by the rounding error of a long calculation.
ROUNDING = 1e-12

# Where one place or one line must stand for a whole range, it is taken at this fraction of the range. A round fraction
# could lie on a line of symmetry, where a term vanishes.
GENERIC_FRACTION = 0.37

# Where several lines must stand for a whole range, they are taken at these fractions. They are uneven for that reason.
GENERIC_FRACTIONS = (0.23, 0.52, 0.81)
