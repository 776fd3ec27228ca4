"""This package finds the narrow features of the known functions: the sources, the coefficients and the boundary data.

Read `chebyshev_scan` first, which measures the kernel spacing that functions need along a line. Then read `detection`,
which chooses the lines in a box and recognises peaks.

- `known_terms` extracts the known functions from a problem, and adds their features to a distribution.
- `fronts` finds curved fronts in 2D.
- `boundary_segments` and `boundary_data` scan the boundary.
- `streamlines` follows a feature of the inflow data into the domain.
"""
