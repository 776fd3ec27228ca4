"""Values, integrals and extrema of expressions of an approximate solution."""
