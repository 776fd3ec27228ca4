"""The narrow features of the known functions: sources, coefficients and boundary data."""
