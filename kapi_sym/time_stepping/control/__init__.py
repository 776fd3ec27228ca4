"""Estimates the errors of one time step, and chooses the size of the next.

Read `step_size.py` first, which is the step size controller, and then `local_error.py`, which gives it its input.

    magnitudes.py   the scales that errors are relative to
    defects.py      what happens between the stages: pulses of the data, and switches that the solution crosses
    pulses.py       recognises data that can have no such pulses
    damping.py      checks the damping steps after a jump at a Dirichlet wall
    poles.py        rejects a step that jumps across a pole of the equations
    growth.py       limits the step size for growing modes, whose rates `instability.py` estimates by the methods of
                    `dispersion.py` and `propagator.py`; `conservation.py` recognises equations that have none
    time_budget.py  gives up early on a run that is far too slow
"""
