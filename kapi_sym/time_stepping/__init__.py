"""Integrates time-dependent problems by the method of lines, with Radau IIA collocation in time.

Each unknown is a sum of kernels in space, and the kernels' coefficients are polynomials in time on each step. The
terms are those of Hairer and Wanner, Solving Ordinary Differential Equations II.

Read `run.py` first. It holds the loop over the steps of one run, which is one integration over the whole time span.

    driver.py       repeats the run at tighter tolerances until two runs agree (`comparison.py`)
    stepper.py      solves one step, by the simplified Newton iteration of `stages.py` and `jacobian.py`
    state.py        what one step hands to the next; `record.py` stores the accepted steps
    forcing.py      the breakpoints and narrow features of the known data
    interval.py     the times of steps and stages between two breakpoints, in floating point
    diagnosis.py    the message for a run that can take no further step
    control/        error estimates and step size control
    layout/         adaptation of the kernels between steps
    initial/        consistent initial values, and incompatible initial data

These terms are used throughout the package:

    local tolerance     the relative error that one run allows in one step; `task.tol` is the user's tolerance
    scale               the size that an unknown's error is relative to (`control/magnitudes.py`)
    row                 one equation or condition at one collocation point
    order in time       the number of time derivatives, as an array index; 0 is the value itself
    jets                derivatives of the unknowns at the collocation points, as an array of shape
                        (order in time, stage, unknown, spatial derivative, point); spatial derivative 0 is the value
    layout              the set of kernels in use, which a `Space` holds; an ODE has the single basis function 1
    differential        said of an unknown that has a time derivative in the equations; the others are algebraic
    sensitivity         the derivative of the solution by a parameter
"""
