"""This package finds the length scales and the eigenvalue bounds that the differential operator implies.

Most of it is frozen-coefficient analysis: the coefficients are held at their values at one point, and an exponential is
substituted for the solution. Read `characteristics` first, and then `axis_targets`, which turns its roots into kernel
spacings. `determinants` does the algebra, and `singular_ends` treats an end such as r = 0.

For eigenproblems, `spectral_bounds` estimates where the spectrum begins, from `dispersion` and `outliers`.
`natural_scales` stands alone, and finds lengths and sizes by dimensional analysis.
"""
