"""Rows and a layout to coefficients and residuals. Knows nothing of searching."""
