"""Marching in adaptive space-time slabs, carrying each slab's error forward to estimate the error at all times."""

import math
import time as clock

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.errors import ProblemError
from kapi_sym.kernels.graded import Graded
from kapi_sym.numerics.budget import Exhausted
from kapi_sym.numerics.field import Blend, Clipped, Field, Function, Patch
from kapi_sym.numerics.task import Exclusion, Task
from kapi_sym.numerics.trial import Trial
from kapi_sym.results.solution import Solution
from kapi_sym.search import onset, verdict
from kapi_sym.search.data import with_peak
from kapi_sym.search.following import following
from kapi_sym.search.journal import Journal
from kapi_sym.search.onset import Shock, at_time
from kapi_sym.search.patches import cuts_along
from kapi_sym.search.singularities import singularities
from kapi_sym.search.slabs import Slab, sharpened, solve_slab, with_duration
from kapi_sym.search.start import base_distribution, derive

_SETTLING = 1e-3  # the share of the time span left out of the promise after a jump in the data
_FORCED = 0.03  # the share of that in which slabs are accepted whatever their error
_DEAR_KERNELS = 1500
_MOST_PASSES = 3
_MOST_REJECTIONS = 30


class Stopped(Exception):
    """The march cannot go on; the arguments are the status and the reason."""


class March:
    """One pass over the time span, with each slab held to a local tolerance."""

    def __init__(
        self, journal: Journal, task: Task, local: float, expected: Array | None, wrt: tuple[str, ...]
    ) -> None:
        self.journal, self.task, self.local, self.wrt = journal, task, local, wrt
        self.time = time = task.instance.geometry.time or 0
        self.now, self.end = task.box[time]
        self.base = base_distribution(task.instance, local)
        for point in singularities(
            task.instance, np.empty((0, len(task.box))), local, task.boxes, self.base.spacing_at
        ).unmatched:
            self.base = with_peak(self.base, point, task.instance.geometry.lengths[task.instance.geometry.space] / 100)
        whole = derive(task.instance, task.boxes, local, None, self.base)
        self.probes = whole.probes
        self.expected = onset.expected_magnitudes(task, whole.graded, whole.probes) if expected is None else expected
        self.duration = (self.end - self.now) / (1 if len(task.box) == 1 else 8)
        self.settling = _SETTLING * (self.end - self.now)
        self.fields: list[Field] = []
        self.tangents: list[list[Field]] = [[] for _ in wrt]
        self.carried: Function | None = None  # the estimated error in the last slab
        self.errors = self.sizes = np.zeros(len(task.instance.problem.unknowns))
        self.last: Trial | None = None
        self.graded = self.base
        self.residual, self.sharpen, self.attempted = 0.0, 1.0, False
        self.exclusions: list[Exclusion] = []
        self.notes: list[str] = []
        self.kinks: list[Shock] = []

    def run(self) -> None:
        for stop in cuts_along(self.task.instance, self.time)[1:]:
            self._until(float(stop))

    def _until(self, stop: float) -> None:
        """Over a stretch of time in which the data is smooth, though it may jump at the start."""
        began, settling = self.now, self.settling
        task = self._slab_task(stop, self.local)
        if self.fields:
            start, probes, shocks = self._following(self.base, self.last, began, self.local), self.probes[:0], []
        else:
            start, probes, shocks = onset.with_initial_data(task, self.base, self.time)
        shocks += onset.boundary_mismatch(task, self.time, began)
        self.kinks = []
        if shocks:
            # An error made at age t fades like t, and more slowly if it changes the amount of what diffuses.
            first = min(3 * self.local, 1e-3) * (1 if all(shock.on_boundary for shock in shocks) else 0.01)
            self.duration = max(settling * first, 1e4 * np.spacing(began))
            self._exclude(task, shocks, settling)
        while self.now < stop:
            age = self.now - began
            slack = settling / max(age, self.duration) if shocks and age < settling else 1.0
            # Later slabs may amplify an error, so a cheap slab takes the extra digit that it can afford.
            kernels = len(self.fields[-1].patches[0].centers) if self.fields else 0
            slack *= min(max((kernels / _DEAR_KERNELS) ** 2, 0.15), 1) if len(task.box) > 1 and not self.kinks else 1
            self._advance(
                stop,
                min(self.local * slack, max(3e-3, self.local)),
                start if not age or (shocks and age < _FORCED * settling) else None,
                probes,
                shocks if age < settling else [],
                age,
            )
            probes = probes[:0]

    def _advance(
        self, stop: float, tol: float, start: Graded | None, probes: Array, shocks: list[Shock], age: float
    ) -> None:
        """Solve the next slab, shortening it or sharpening its kernels until it passes."""
        spatial = start or self._following(self.base, self.last, self.now, tol)
        shortened: tuple[float, float] | None = None  # the duration and excess before the last shortening
        for attempt in range(_MOST_REJECTIONS):
            left = stop - self.now
            duration = left / math.ceil(left / self.duration - 0.1) if left > self.duration else left
            if duration < 1e3 * np.spacing(abs(self.now)):
                break
            task = self._slab_task(stop if duration == left else self.now + duration, tol)
            plain = onset.with_shocks(
                task, with_duration(spatial, self.time, duration), shocks + self.kinks, self.time, max(age, duration)
            )
            graded, seen, *_ = derive(task.instance, task.boxes, tol, None, plain)
            counts = [each.density(self.time).between(*task.box[self.time]) for each in (graded, plain)]
            if counts[0] > 2.5 * counts[1] and len(task.box) > 1:
                self.duration = duration / 2  # the data has detail in time, which shorter slabs hold more cheaply
                continue
            self.journal.context = f"{task.instance.geometry.names[self.time]} = {self.now:.6g}"
            task = task.replace(probes=np.vstack([seen, probes, self.probes]))
            result = solve_slab(
                self.journal, task, graded, self._guess(task), bool(shocks) and age < _FORCED * self.settling
            )
            if isinstance(result, Slab):
                self._accept(result, promised=not shocks)
                room = 1 / max(result.excess, result.coarse.residual / verdict.RESIDUAL_MARGIN / tol, 1e-9)
                growth = 1.0 if shortened else float(np.clip((room / 3) ** (1 / 7), 1.05, 2.0))
                self.duration = max(
                    duration * growth,
                    (4 if shocks and age < _FORCED * self.settling else 1.5) * (age + duration)
                    if (shocks or self.kinks) and not (age and attempt)
                    else 0,
                )
                self.kinks = [] if age > 30 * self.settling else self.kinks
                self.sharpen = max(1.0, self.sharpen / 1.07) if room > 10 else self.sharpen
                return
            trial, excess = result
            self.attempted = self.attempted or trial is not None
            if trial and not age and attempt and (kinks := onset.kink_at(trial, graded)):
                # The error falls only like a small power of the duration, and the layer narrows with it.
                self.kinks, self.duration = sorted({*self.kinks, *kinks}), duration / float(np.clip(3 * excess, 4, 100))
                continue
            wider = self._following(spatial, trial, task.box[self.time, 1], tol) if trial and attempt < 4 else spatial
            if trial and len(task.box) > 1 and shortened and excess > 0.5 * shortened[1]:  # so time was not at fault
                self.duration, shortened = 0.9 * shortened[0], None
                self.sharpen = min(1.15 * self.sharpen, 2.0)
                spatial = sharpened(spatial, trial)
            elif excess < 100 and self._count(wider) > 1.08 * self._count(spatial):
                spatial, shortened = wider, None
            else:
                self.duration, shortened = (
                    duration * float(np.clip((2 * excess) ** (-1 / 6), 0.25, 0.7)),
                    (duration, excess),
                )
        if self.journal.failure and not (self.fields or self.attempted):
            raise self.journal.undefined(self.task)
        raise Stopped(
            verdict.DIVERGED, "no slab, however short, could be resolved: the solution may blow up or form a shock"
        )

    def _count(self, graded: Graded) -> float:
        return graded.with_axis(self.time, self.base.axes[self.time]).size(self.task.boxes)

    def _slab_task(self, end: float, tol: float) -> Task:
        return self.task.replace(
            boxes=[at_time(box, self.time, self.now, end) for box in self.task.boxes], tol=tol, earlier=self.fields[-1] if self.fields else None,
            least_magnitudes=np.maximum(self.expected, self.sizes),
        )  # fmt: skip

    def _guess(self, task: Task) -> Function:
        return (
            Clipped(self.fields[-1], at_time(task.box, self.time, self.now, self.now))
            if self.fields
            else onset.Initial(task.instance)
        )

    def _following(self, graded: Graded, trial: Trial | None, moment: float, tol: float) -> Graded:
        if trial is None or len(self.task.box) == 1:
            return graded
        box = at_time(self.task.box, self.time, moment, moment)
        return following(graded, trial.field, box, trial.measured, max(tol / 3, trial.residual / 10), self.sharpen)

    def _accept(self, slab: Slab, promised: bool) -> None:
        coarse, fine = slab.coarse, slab.fine
        if slab.singular:
            self.last = fine
            raise Stopped(
                verdict.NOT_UNIQUE, "a slab leaves a function free; add the missing initial or boundary condition"
            )
        parts: list[tuple[float, Function]] = [(slab.share, fine.field), (-slab.share, coarse.field)]
        if self.carried is not None:
            parts.append((1.0, fine.response(np.zeros(fine.system.rows.count), self.carried)))
        self.carried = Blend(parts)
        points = fine.points[self.task.replace(exclusions=tuple(self.exclusions)).promised(fine.points)]
        flat = self.task.instance.program.derivatives[:1]
        self.errors = np.maximum(self.errors, np.abs(self.carried.jets(points, flat)[:, 0]).max(axis=1, initial=0))
        self.sizes = np.maximum(self.sizes, np.abs(fine.values).max(axis=1))
        self.residual = max(self.residual, fine.residual if promised else 0.0)
        for name, tangents in zip(self.wrt, self.tangents, strict=True):
            tangents.append(fine.sensitivity(name, tangents[-1] if tangents else None))
        self.fields.append(fine.field)
        self.last, self.graded, self.now = fine, slab.graded, fine.task.box[self.time, 1]

    def _exclude(self, task: Task, shocks: list[Shock], settling: float) -> None:
        names = task.instance.geometry.names
        for shock in shocks:
            place, radii = np.zeros(len(names)), np.full(len(names), np.inf)
            place[[shock.axis, self.time]] = shock.place, self.now
            radii[[shock.axis, self.time]] = (
                12 * onset.diffusion_length(task, shock, self.time, settling),
                1.5 * settling,
            )
            self.exclusions.append(Exclusion(place, radii))
            self.notes.append(
                f"the data jumps at {names[shock.axis]} = {shock.place:.6g}, {names[self.time]} = {self.now:.6g}; within "
                f"{radii[shock.axis]:.3g} of it and for a time of {radii[self.time]:.3g}, tol is not promised"
            )

    @property
    def error(self) -> float:
        assert self.last is not None
        return largest(self.errors / verdict.magnitudes(self.sizes, self.last.natural, self.errors, self.task.tol))


def march(journal: Journal, task: Task, wrt: tuple[str, ...]) -> tuple[Solution, list[Field], bool]:
    settings = task.instance.problem.settings
    if (
        settings.distribution != "graded"
        or settings.bounds
        or settings.hyperparameters
        or settings.curriculum
        or settings.shrink
    ):
        raise ProblemError(
            "solver: marching places its own kernels; remove the distribution, bounds, hyperparameters, curriculum and shrink, or remove time from the domain"
        )
    local, expected = max(task.tol / (30 if len(task.box) == 1 else 1), 1e-13), None
    done: March | None = None
    status, reason = verdict.UNDER_RESOLVED, ""
    for _ in range(_MOST_PASSES):
        current = March(journal, task, local, expected, wrt)
        try:
            current.run()
        except Stopped as stop:
            status, reason = stop.args
        except (Exhausted, MemoryError) as spent:
            reason = f"{spent or 'the memory ran out'}; raise it or loosen tol"
        except KeyboardInterrupt:
            if not (done or current.fields):
                raise
            reason = "interrupted"
        if reason:
            break
        done = current if done is None or current.error < done.error else done
        if done.error <= task.tol or local <= 1e-13:
            break
        local, expected = max(local * max(0.3 * task.tol / current.error, 1e-4), 1e-13), current.sizes
    interrupted = reason == "interrupted"
    if done is None:
        return (
            _solution(
                journal,
                _unfinished(current),
                status,
                f"stopped at {task.instance.geometry.names[current.time]} = {current.now:.6g}, and later times are NaN: {reason}",
                math.inf,
            ),
            [],
            interrupted,
        )
    converged = done.error <= task.tol
    reason = (
        ""
        if converged
        else reason
        or "errors grow with time faster than shorter slabs reduce them; shorten the time span or loosen tol"
    )
    tangents = [_joined(task, fields) for fields in done.tangents]
    return (
        _solution(journal, done, verdict.CONVERGED if converged else verdict.UNDER_RESOLVED, reason, done.error),
        tangents,
        interrupted,
    )


def _unfinished(current: March) -> March:
    """Cover the times that were never reached with a slab of NaN, so that nothing there passes for an answer."""
    task = current._slab_task(current.end, current.local)
    patches = [Patch(box, box.mean(axis=1)[None], np.diff(box).T) for box in task.boxes]
    current.fields.append(
        Field(task.instance, patches, [np.full(patch.size(task.instance), np.nan) for patch in patches])
    )
    return current


def _joined(task: Task, fields: list[Field]) -> Field:
    return Field(
        task.instance,
        [p for field in fields for p in field.patches],
        [c for field in fields for c in field.coefficients],
    )


def _solution(journal: Journal, result: March, status: str, reason: str, error: float) -> Solution:
    return Solution(
        result.task.instance.problem, _joined(result.task, result.fields), status, error, result.residual,
        reason and f"{status}: {reason}", result.notes, result.graded.values(), journal.history, (), clock.perf_counter() - journal.started,
    )  # fmt: skip
