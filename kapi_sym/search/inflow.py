"""Faces through which a marched problem takes in more than its conditions say.

Short slabs would hide this: they continue the present state analytically, and two layouts agree on that.
"""

import numpy as np

from kapi_sym.compiler.statement import Inputs
from kapi_sym.numerics.trial import Trial
from kapi_sym.search.operator import Operator

_SUSPECT_GAIN = 100.0  # a slab with all its conditions amplifies errors only a few times


def open_face(trial: Trial) -> str | None:
    """What is missing, if more modes decay inwards from some face than it has conditions."""
    instance, box = trial.task.instance, trial.task.box
    geometry, program, time = instance.geometry, instance.program, instance.geometry.time
    if trial.gain < _SUSPECT_GAIN or geometry.region is not None or program.constraints or time is None:
        return None
    if any(not site.face and set(dict(site.fixed)) - {time} for site in instance.sites):
        return None  # a condition elsewhere may stand in for the face's
    rates = np.zeros(len(box))
    rates[time] = 1 / np.ptp(box[time])
    for axis in sorted(set(geometry.space) - set(geometry.periodic)):
        for end, inward in zip(box[axis], (1, -1), strict=True):
            point = np.where(np.arange(len(box)) == axis, end, box.mean(axis=1))[None]
            jets = trial.field.jets(point, program.derivatives)
            if not np.isfinite(program.interior.evaluate(Inputs(point, instance.values, jets))[1]).all():
                continue  # at a singular end, staying finite is a condition
            roots = Operator(instance, box, trial.field).roots(point, axis, rates)
            # A mode gone within a billionth of the length comes from a coefficient that is zero but for rounding.
            needed = ((-inward * roots.real > 0.1 * np.abs(roots)) & (np.abs(roots) * np.ptp(box[axis]) < 1e9)).sum()
            given = sum(
                len(statement.residuals)
                for statement, site in zip(program.conditions, instance.sites, strict=True)
                if site.covers(geometry, instance.sites, point[:, geometry.space])[0]
            )
            if given < needed:
                face = f"{geometry.names[axis]} = {end:.6g}"
                return (
                    f"the equations take {needed} boundary condition(s) at {face} and there are {given}; add the rest"
                )
    return None
