"""This module refines a layout until two layouts agree. Steady problems and eigenproblems both use it.

The method is residual-based adaptive refinement. Each round solves on one layout, judges the result, and chooses the
next layout. The difference between two layouts, of which one is finer everywhere, estimates the error. The search has
converged when that estimate meets `tol`.

The trial history labels each layout with the step that made it:

- "start" is the first layout.
- "refine" adds or sharpens features where the residual peaks.
- "split" halves the tiles in which the residual stays high.
- "finer" reduces every spacing, so that the layout can be compared with the previous one.
- "coarser" enlarges every spacing, for a cheap comparison with a layout whose residual is already below `tol`.

A round is *promising* if its iteration converged and its residual is small enough for a comparison to confirm it.
The rules that end a search without convergence are in `stopping`.
"""

import math
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, Protocol, TypeVar

from kapi_sym.discretization.separable.validation import GridValidatedField
from kapi_sym.discretization.steady.least_squares import CollocatedField
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import ValidatedField
from kapi_sym.features.refinement import refine_locally, split_tiles
from kapi_sym.features.separable.edges import with_singular_edges
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.lattice_steps import LatticeSteps
from kapi_sym.search.stopping import check_curve_spacings, has_stalled

# A layout is confirmed by comparison with one whose spacings are smaller by this factor.
FINER_COMPARISON_FACTOR = 1.2
# A step has not helped if it leaves more than this fraction of the residual or the error.
NO_PROGRESS_RATIO = 0.7

# This ends a search that neither converges nor stalls.
_MAX_ROUNDS = 40
# A layout whose residual is below tol is compared with one that is coarser by at least this factor. That costs about a
# fifth as much as a finer one.
_COARSER_COMPARISON_FACTOR = 1.15
# If a finer layout leaves less than this fraction of the residual, then no local feature is holding it back.
_GOOD_PROGRESS_RATIO = 0.5
# In 1D, local refinement is abandoned only in rounds whose number is a multiple of this.
_ROUNDS_PER_LOCAL_ATTEMPT = 3
# A residual of this many times tol is too large for `FINER_COMPARISON_FACTOR` to mend, so a larger factor is used.
_LARGE_RESIDUAL_FACTOR = 1e3


class Verdict(Protocol):
    """What the loop needs to know of the verdict on a round."""

    @property
    def error(self) -> float:
        """The estimated relative error."""

    @property
    def converged(self) -> bool:
        """Whether the round has passed every check."""


_Result = TypeVar("_Result")
_Verdict = TypeVar("_Verdict", bound=Verdict)


class Round(NamedTuple, Generic[_Result]):
    """The result of solving on one layout."""

    step: str  # The label of the step that made the layout.
    graded: Graded
    result: _Result
    worst: ValidatedField  # The part of the result whose residual steers refinement: the solution, or the worst mode.
    is_promising: bool
    iteration_converged: bool = True


class Assessment(NamedTuple, Generic[_Verdict]):
    """The verdict on one round."""

    verdict: _Verdict
    graded: Graded  # A search that starts from this distribution reaches the same verdict again.
    misfit: float  # Further rounds must lower this figure, or else the search has stalled.


class RefinementLoop(ABC, Generic[_Result, _Verdict]):
    """Refines until two layouts agree. A subclass says how to solve on a layout and how to judge the results.

    The subclass keeps the best result, which therefore survives a spent budget or Ctrl-C.
    """

    task: Task
    # A layout whose residual is below this many times tol is likely to be confirmed by a coarser one.
    coarser_comparison_residual = 1.0

    @abstractmethod
    def solve(self, step: str, graded: Graded, start: Round[_Result] | None) -> Round[_Result] | None:
        """Solve on a layout, starting from an earlier round if there is one. Return None if the solve fails."""

    @abstractmethod
    def judge(self, current: Round[_Result], previous: Round[_Result] | None) -> _Verdict:
        """Judge a round that has no layout to be compared with. The verdict is never converged."""

    @abstractmethod
    def compare(self, coarse: Round[_Result], fine: Round[_Result]) -> _Verdict:
        """Judge the finer of two rounds by its difference from the coarser."""

    @abstractmethod
    def difference(self, earlier: Round[_Result], later: Round[_Result]) -> float:
        """Return the largest relative difference between the results of two rounds."""

    @abstractmethod
    def offer(self, verdict: _Verdict) -> None:
        """Keep a verdict if it is the best so far."""

    def finish_round(self, current: Round[_Result], assessment: Assessment[_Verdict]) -> bool:
        """Take the final verdict on a round, and return whether it ends the search."""
        self.offer(assessment.verdict)
        return assessment.verdict.converged

    def refine(self, graded: Graded) -> None:
        """Refine a distribution until the result converges or a stopping rule applies."""
        step = "start"
        previous: Round[_Result] | None = None
        misfits: list[float] = []
        self._lattice_steps = LatticeSteps()
        for round_number in range(1, _MAX_ROUNDS + 1):
            current = self.solve(step, graded, previous)
            if current is None:
                return
            if previous is not None and graded.is_separable:
                self._lattice_steps.measure(
                    previous.worst.residual, current.worst.residual, self.difference(previous, current)
                )
            assessment = self.assess(previous, current)
            misfits.append(assessment.misfit)
            if self.finish_round(current, assessment) or has_stalled(misfits, self.task.tuning.stall_rounds):
                return
            step, graded = self.choose_next_layout(previous, current, round_number)
            check_curve_spacings(self.task, graded)
            if graded.is_separable:
                graded, exclusions = with_singular_edges(self.task, graded)
                self.task = self.task.replace(exclusions=exclusions)
            previous = current

    def assess(self, previous: Round[_Result] | None, current: Round[_Result]) -> Assessment[_Verdict]:
        """Judge a round. It can converge only if it is promising, and agrees with a coarser layout."""
        if not current.is_promising:
            return Assessment(self.judge(current, previous), current.graded, current.worst.residual)
        if previous is not None and current.step == "finer":
            verdict = self.compare(previous, current)
            return Assessment(verdict, previous.graded, verdict.error)
        verdict = self.judge(current, previous)
        is_accurate = current.worst.residual < self.coarser_comparison_residual * self.task.tol
        if isinstance(current.worst, GridValidatedField):
            is_accurate = self._lattice_steps.expects_coarser_to_confirm(current.worst)
        if is_accurate and not self.task.tuning.is_1d:  # In 1D a finer layout is cheap enough.
            self.offer(verdict)  # The result must survive if the budget runs out in the next solve.
            verdict = self._confirm_with_coarser(current) or verdict
        # A promising round has no misfit until a finer layout has been compared with it.
        return Assessment(verdict, current.graded, math.inf)

    def _confirm_with_coarser(self, current: Round[_Result]) -> _Verdict | None:
        """Return a converged verdict if a coarser layout confirms the round, and otherwise None.

        A disagreement says little, since the coarser layout may be at fault. The search then goes on as it would have.
        """
        coarse = self.solve("coarser", _coarsen_for_comparison(current.graded), current)
        if coarse is None or not coarse.iteration_converged:
            return None
        verdict = self.compare(coarse, current)
        return verdict if verdict.converged else None

    def choose_next_layout(
        self, previous: Round[_Result] | None, current: Round[_Result], round_number: int
    ) -> tuple[str, Graded]:
        """Return the label and the distribution of the next round.

        The first of these steps that applies is taken: local refinement, splitting tiles, and refinement everywhere.
        """
        tol = self.task.tol
        if isinstance(current.worst, GridValidatedField):
            refined = self._lattice_steps.refined(current.worst)
            return ("finer", current.graded.finer(FINER_COMPARISON_FACTOR)) if refined is None else ("refine", refined)
        assert isinstance(current.worst, CollocatedField)
        needs_only_confirmation = current.is_promising
        harmless_residual = tol
        if previous is not None and self._small_residuals_disagree(previous, current):
            # A residual then does more harm than is usual, so even one below tol is worth refining.
            harmless_residual = 0.0
            needs_only_confirmation = current.worst.residual < _GOOD_PROGRESS_RATIO * previous.worst.residual
        if not needs_only_confirmation:
            if self._should_refine_locally(previous, current, round_number):
                sharpened = refine_locally(current.graded, current.worst, harmless_residual)
                if sharpened is not None:
                    return "refine", sharpened
            if self._should_split_tiles(previous, current):
                split = split_tiles(current.graded, current.worst, harmless_residual)
                if split is not None:
                    return "split", split
        if current.worst.residual >= _LARGE_RESIDUAL_FACTOR * tol:
            return "finer", current.graded.finer(self.task.tuning.refinement_factor)
        return "finer", current.graded.finer(FINER_COMPARISON_FACTOR)

    def _small_residuals_disagree(self, previous: Round[_Result], current: Round[_Result]) -> bool:
        """Return whether two promising layouts have just been compared without converging, in 2D or 3D."""
        if current.step != "finer" or self.task.tuning.is_1d:
            return False
        return current.is_promising and previous.is_promising

    def _should_refine_locally(
        self, previous: Round[_Result] | None, current: Round[_Result], round_number: int
    ) -> bool:
        """Return whether to add or sharpen features, which goes on for as long as it helps."""
        if not _local_step_failed(previous, current):
            return True
        # In 1D trials are cheap, and a thin layer may need a few rounds before its residual falls.
        return self.task.tuning.is_1d and round_number % _ROUNDS_PER_LOCAL_ATTEMPT != 0

    def _should_split_tiles(self, previous: Round[_Result] | None, current: Round[_Result]) -> bool:
        """Return whether to halve tiles. That is not done in 1D, or straight after a split that failed to help."""
        if self.task.tuning.is_1d:
            return False
        return not (current.step == "split" and _local_step_failed(previous, current))


def _local_step_failed(previous: Round[_Result] | None, current: Round[_Result]) -> bool:
    """Return whether this round refined locally or split tiles, and the residual hardly fell."""
    if previous is None or current.step not in ("refine", "split"):
        return False
    return current.worst.residual > NO_PROGRESS_RATIO * previous.worst.residual


def _coarsen_for_comparison(graded: Graded) -> Graded:
    """Return a slightly coarser distribution, which has at least one spacing fewer along each axis.

    A fixed small factor would not do: on an axis with only a few spacings, rounding would give the same number again.
    """
    factor = _COARSER_COMPARISON_FACTOR
    if graded.is_separable:  # It loses a ghost kernel on every segment.
        return graded.finer(1 / factor)
    for axis, ends in enumerate(graded.geometry.box):
        count = graded.density(axis).between(*ends)
        whole_count = math.ceil(count - 1e-6)  # This is how `Density` rounds it.
        factor = max(factor, count / max(whole_count - 1, 0.5))
    return graded.finer(1 / factor)
