"""This package describes a domain in plain numbers: its shapes, its boundary and its parts. It does not use SymPy.

Read `domain` first. Its `Geometry` is the object that the rest of the solver receives.

- `solids` has the shapes, and `outline` traces the boundary of a 2D combination of them.
- `contours` traces curves that are given as the zeros of a function.
- `cells` cuts a domain into materials and tiles, and finds the one that contains a point.
- `sites` says where each condition applies.
- `samples`, `arrangement` and `components` serve the checks that are made before a solve.
- `systems` handles polar, axisymmetric and spherical coordinates.

Points are the rows of an array. A "spatial point" has the spatial coordinates only, without the time.
"""
