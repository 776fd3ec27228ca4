"""The equations on a layout of kernels, and the solvers of the resulting systems.

Read `trial` first, which is the interface to the two steady solvers. They share `newton` and `pencil`. The one in
`steady` uses least squares, on the points of `collocation` and the `rows` there. The one in `separable` uses Galerkin's
method on boxes. `ansatz` holds the sums of Gaussians that represent a solution, and `transient` provides the spatial
part of a time-dependent solve.

These terms are used throughout:

- A *kernel* is a Gaussian. A *layout* gives the centres and widths of the kernels on one patch.
- A *material* is a part of the domain in which the equations are smooth. It may be cut into *tiles* to save work.
  A *cell* is a material or a tile, and a *patch* is a cell together with its basis functions.
- A *family* is a set of kernels that are Gaussians in curvilinear coordinates, its *chart*. The other kernels of a
  patch are Cartesian.
- A *statement* is a group of equations that hold at the same points: the PDEs, one boundary condition, the interface
  conditions between two patches, or an integral constraint.
- *Jets* are the values of the unknowns and of their derivatives, usually as an array (unknown, derivative, point).
  A tuple `derivatives` lists the multi-indices along its second axis. The first of a program's is the value itself.
- `owners` gives the index of the patch that holds each point.
- `shrinks` gives a factor for each point, which is normally 1. A smaller factor means that the point stands for one
  that is so much nearer to a corner, where floating-point coordinates could not tell it from the corner.
"""
