"""The search for an eigenproblem: refine for the worst mode, until two layouts agree on every one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.steady.pencil import Mode, Pencil
from kapi_sym.discretization.task import Task
from kapi_sym.features.initial_distribution import initial_distribution
from kapi_sym.features.operator.spectral_bounds import outline
from kapi_sym.features.refinement import refined, with_splits
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.adaptive import CONFIRMING, confirming_coarser, has_stalled
from kapi_sym.search.shifts import SPARE, Wanted, wanted_modes
from kapi_sym.search.steady import prepare
from kapi_sym.verdict import estimate
from kapi_sym.verdict.criteria import RESIDUAL_MARGIN
from kapi_sym.verdict.spectra import absolute_errors, mode_errors, value_errors
from kapi_sym.verdict.trial_log import TrialLog

_SPACINGS_A_MODE = 2.5  # along each axis, with which a first layout shows that many modes at all
_MOST_ROUNDS = 25
_IN_VAIN = 0.7  # a local refinement that leaves this share of the residual has not helped
_SURELY = 20  # times tol: a layout with a smaller residual is likely to be confirmed by a coarser one
_MOVED = 0.3  # of its size: the operator is read again at an eigenvalue that is so far from those it was read at
_READABLE = 0.03  # a mode with a larger residual has no eigenvalue to trust


class Found(NamedTuple):
    modes: list[Mode]  # the wanted ones in order, and then some to spare
    graded: Graded
    wanted: int
    shift: complex
    error: float = math.inf
    value_errors: Sequence[float] = ()  # absolute, once it has been compared with another layout

    @property
    def worst(self) -> Mode:
        return max(self.modes[: self.wanted], key=lambda mode: mode.residual)


class SpectrumSearch:
    """Leaves its best result in `best`, so that it is there however the run ends."""

    def __init__(self, trial_log: TrialLog, task: Task, count: int, near: complex | None) -> None:
        self.trial_log, self.count = trial_log, count
        self.best: Found | None = None
        # The operator is read once it is known where the wanted eigenvalues lie; at zero it may have far shorter waves.
        self.task, graded = prepare(task, None, with_operator=False)
        while _spacings(graded) < _SPACINGS_A_MODE ** len(task.box) * (count + SPARE):
            graded = graded.replace(axes=tuple(axis._replace(spacing=axis.spacing / 1.1) for axis in graded.axes))
        self._read_at: list[complex] = []
        self.graded = graded.within(task.budget.kernels, task.boxes)
        self._pencil: Pencil | None = Pencil(self.task, self.task.lay_out(self.graded))
        shape = outline(self._pencil.fitted)
        self.wanted = Wanted(count, 0.0 if near is None and not shape.direction else near, shape)
        self._shift = self.wanted.first_shift

    def run(self) -> None:
        tol, tuned = self.task.tol, self.task.tuning
        starts = [self._shift, *self.wanted.outline.outliers] if self.wanted.near is None else [self.wanted.near]
        graded = self._with_operator(self.graded, starts).within(self.task.budget.kernels, self.task.boxes)
        step, before, misfits = "start", None, list[float]()
        while len(misfits) < _MOST_ROUNDS and not has_stalled(misfits or [1.0], tuned.patience):
            now = self._solve(step, graded)
            worst = now.worst
            if promising := worst.residual <= RESIDUAL_MARGIN * tol:
                if before and step == "finer":
                    now = self._judged(before, now)
                elif worst.residual < _SURELY * tol and not tuned.cheap_trials:
                    self._offer(now)
                    now = self._judged(self._solve("coarser", confirming_coarser(graded)), now)
            self._offer(now)
            if now.error <= tol:
                return
            misfits.append(now.error if promising else worst.residual)
            in_vain = before is not None and step != "finer" and worst.residual > _IN_VAIN * before.worst.residual
            values = [mode.value for mode in now.modes[: self.count] if mode.residual < _READABLE]
            step, graded = "refine", graded if promising else self._with_operator(graded, values[:1] + values[-1:])
            if graded.values() == now.graded.values():
                local = None if promising or in_vain else refined(graded, worst, tol)
                local = local or (
                    None if promising or in_vain or tuned.cheap_trials else with_splits(graded, worst, tol)
                )
                step, graded = (
                    ("refine", local)
                    if local
                    else ("finer", graded.finer(CONFIRMING if promising else tuned.coarse_step))
                )
            before = now

    def sketch(self) -> None:
        """One layout, to look at."""
        self._offer(self._solve("last resort", self.graded))

    def _solve(self, step: str, graded: Graded) -> Found:
        self.task.budget.check_kernels(graded.size(self.task.boxes) / 4)
        pencil = (
            self._pencil
            if self._pencil and graded.values() == self.graded.values()
            else Pencil(self.task, self.task.lay_out(graded))
        )
        self._pencil = None
        modes, self._shift = wanted_modes(pencil, self.wanted, self._shift)
        found = Found(modes, graded, self.count, self._shift)
        # Finer layouts of the same features hide no lower mode.
        if self.wanted.near is None and found.worst.residual < _READABLE:
            self.wanted = self.wanted._replace(outline=self.wanted.outline._replace(least=math.inf))
        self.trial_log.note(self.task, step, graded.values(), pencil.placed.kernels, found.worst.residual)
        return found

    def _judged(self, coarse: Found, fine: Found) -> Found:
        before, now = (np.array([mode.value for mode in each.modes]) for each in (coarse, fine))
        errors = [
            *value_errors(before, now, self.count, self.task.tol),
            *mode_errors(coarse.modes, fine.modes[: self.count]),
        ]
        share = estimate.share_of_fine(coarse.worst, fine.worst, self.task.tuning.least_fine_share)
        error = share * float(np.nan_to_num(errors, nan=np.inf).max())
        return fine._replace(error=error, value_errors=absolute_errors(before, now, self.count).tolist())

    def _offer(self, found: Found) -> None:
        if self.best is None or found.error <= self.task.tol or found.worst.residual <= self.best.worst.residual:
            self.best = found

    def _with_operator(self, graded: Graded, values: Sequence[complex]) -> Graded:
        """The waves and layers that the operator has at these eigenvalues."""
        problem = self.task.instance.problem
        for value in values:
            if all(abs(value - known) > _MOVED * abs(value) for known in self._read_at):
                self._read_at.append(value)
                own = problem.with_parameters({problem.structure.eigenvalue: value if value.imag else value.real})
                graded = initial_distribution(Instance.of(own), self.task.cells, self.task.tol, None, graded).graded
        return graded


def _spacings(graded: Graded) -> float:
    return math.prod(graded.density(axis).between(*ends) for axis, ends in enumerate(graded.geometry.box))
