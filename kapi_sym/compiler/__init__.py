"""Turns a problem into linearised equations, and into compiled code that evaluates derivatives of Gaussian kernels.

Nothing here knows where the kernels are placed or how the equations are solved. Read `program.py` first. There are two
independent halves:

- The equations. `program.py` groups them into statements, `statement.py` evaluates a statement's residuals and their
  linearisation, and `linearize.py` derives the alternatives to Newton's linearisation.
- The kernels. `gaussian.py` differentiates one Gaussian, `source.py` writes loops over points and kernels, `native.py`
  compiles the loops, and `assembly.py` calls them on NumPy arrays.

`loops.py` compiles small loops that are written in this package, such as those of a time step.

The folder `export/` writes both halves as standalone Python or C.
"""
