"""This package turns hyperparameters into kernel centres and widths, and into collocation and validation points.

It does not use SymPy, and knows nothing of the equations. A kernel is a Gaussian. A layout is the kernels and points on
one cell of the domain. A distribution is a rule that makes a layout from a few named hyperparameters.

Read `layout` first, then `density` for the kernels along one axis. Then read `graded_parameters`, which describes the
default distribution, and `graded`, which lays it out.

- `peaks`, `curves` and `wedges` add kernels at narrow features: points, curved layers and singular corners.
- `charts` has the coordinates that the last two use, and `levels` fits those coordinates to a curve.
- `corners` has exact singular functions, which join the kernels as extra basis functions.
- `tiling` cuts a cell into tiles, and `naming` names the graded distribution's hyperparameters.
- `lattice` spaces the kernels along an axis during time integration.
- `grid` and `sampling` make the collocation and validation points.
- `paper` has the distributions of the KAPI-ELM paper.
- `tuning` has the settings that depend on the dimension.

Three more terms recur. The spacing is the distance between neighbouring kernels, and a kernel's width is `kappa` times
the spacing. The lattice is the tensor product of the kernels along each axis. Ghost kernels lie outside the domain, and
make the sum accurate up to the boundary.
"""
