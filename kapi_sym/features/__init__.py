"""This package finds where a solution will be sharp, and sets the kernel spacings that those places need.

A *feature* is a place that needs finer kernels than the rest of the domain. The package adds features to a `Graded`
distribution, which is the rule that places the kernels. Its *lattice* is a tensor product of one graded set of centres
for each axis, whose *base spacing* applies far from all features. It holds these kinds of feature:

- A *layer* is a value of one coordinate, towards which the spacing along that axis shrinks.
- A *peak* is a point with nested, ever finer lattices round it. Its *core* is the radius of the finest, in spacings.
- A *curve* is a curved layer in 2D. Its kernels lie on level sets of a function that vanishes on the curve.
- A *wedge* is a singular corner in 2D. Its kernels are Gaussians in (log r, angle).
- A *split* is a box in which the tiles are halved.

Distributions are immutable, so a function named `with_...` returns a changed copy.

Read `initial_distribution` first. Before any solve, it collects the features of the differential operator (in
`operator/`), of the known functions (in `data/`), and of the geometry. Then read `refinement`, which adds features
where the residual of a trial is large. `spacing` turns target spacings into layers.
"""
