"""Approximately inverts the Jacobian of the stage equations of a Radau step, without factorising it.

In the eigenvectors of Radau's differentiation matrix the stages decouple into one steady problem for each *shift*, in
which d/dt is replaced by that number (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
Each is inverted approximately, with the pressure first (`pressure`). Every other unknown is inverted in its separable
modes (`modes`), or by finite differences (`separable.differences`), which suit any coefficients and any union of boxes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.separable.diagonalization import SeparableFit
from kapi_sym.discretization.separable.differences import Differences
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.operator import Operator
from kapi_sym.discretization.separable.space import Slot
from kapi_sym.discretization.separable_in_time.modes import ModalInverse, Modes, groups_of
from kapi_sym.discretization.separable_in_time.pressure import PressureInverse
from kapi_sym.linalg.kronecker import along, any_across, outer_product

# The modes are used if the coefficients differ from theirs by less than this factor. Multigrid in 3D is dearer.
_MAX_MISFIT = {2: 8.0, 3: 30.0}
# Finite differences that were factorised for a step size within this ratio of the actual one are used again.
_REUSE_SIZE_RATIO = 1.4
# Multigrid is rougher to begin with, and dearer to set up.
_REUSE_SIZE_RATIO_3D = 2.5


class Shifts(NamedTuple):
    """The shifts of one step, and the matrices between them and the stages. A real problem has one of each pair."""

    values: Array
    from_stages: Array
    to_stages: Array
    is_real: bool

    @classmethod
    def of(cls, scheme: Radau, signed_size: float, is_real: bool) -> "Shifts":
        """Return the shifts of a step."""
        count = scheme.stages // 2 + 1 if is_real else scheme.stages
        to_stages = scheme.vectors[:, :count].copy()
        if is_real:
            to_stages[:, :-1] *= 2  # Each complex shift also stands for its conjugate.
        return cls(scheme.shifts[:count] / signed_size, scheme.inverse[:count], to_stages, is_real)

    def decouple(self, by_stage: Array) -> Array:
        """Return an array (stage, ...) as (shift, ...)."""
        if not self.is_real:
            return along(self.from_stages, by_stage, 0)
        # The product is kept real, by taking each complex number as two real ones.
        flat = by_stage.reshape(len(by_stage), -1).T
        rows = [(flat @ np.c_[row.real, row.imag]).view(complex) for row in self.from_stages]
        return np.reshape(rows, (-1, *by_stage.shape[1:]))

    def couple(self, by_shift: Array) -> Array:
        """Invert `decouple`."""
        if not self.is_real:
            return along(self.to_stages, by_shift, 0)
        return along(
            np.c_[self.to_stages.real, -self.to_stages.imag], np.concatenate([by_shift.real, by_shift.imag]), 0
        )


def _suits_modes(linearization: Linearization, unknown: int) -> bool:
    """Return whether the separable modes of an unknown are a better preconditioner than finite differences."""
    model = linearization.model
    if model.continuities[unknown] > 1:
        return True
    galerkin = linearization.galerkin
    is_free, is_fixed = (linearization.space.split(mask)[unknown] for mask in (galerkin.is_free, galerkin.is_fixed))
    is_in_modes = outer_product([any_across(is_free, axis) for axis in range(is_free.ndim)])
    # The modes of the bounding box serve a union of boxes too, but in 2D an exact factorisation is cheap and safer.
    if (is_in_modes & is_fixed).any() or (model.dimension == 2 and not model.blocks.inside.all()):
        return False

    def sizes(slot: Slot) -> list[Array]:
        terms = [term for term in linearization.terms if term.grid.normal_axis is None and term.trial == slot]
        return [np.abs(term.coefficient) for term in terms if term.test.unknown == unknown]

    leading = [sizes(model.along(unknown, axis, 2)) for axis in range(model.dimension)]
    capacity = sizes(model.along(unknown, 0, 0)._replace(in_time=max(model.own_orders[unknown], 1)))
    misfit = max(map(_contrast, [*leading, capacity]))
    if misfit > 1 and model.instance.program.has_constant_jacobian and len(galerkin.boxes) == 1:
        fit = SeparableFit(linearization, unknown)  # The modes follow whatever is separable and does not change.
        misfit = max(fit.leading_misfit, _contrast([values / outer_product(fit.mass_weights) for values in capacity]))
    return misfit < _MAX_MISFIT[min(model.dimension, 3)]


def _contrast(sizes: list[Array]) -> float:
    """Return the ratio of the largest to the smallest entry of some arrays, or 1 if there are none."""
    if not sizes:
        return 1.0
    return float(max(values.max() for values in sizes) / max(min(values.min() for values in sizes), 1e-300))


def _rotated(solve: Differences, rotation: complex, right: Array) -> Array:
    return rotation * solve(right)


class Preconditioner:
    """The approximate inverse on one layout. Call `prepare` before applying it."""

    def __init__(self, linearization: Linearization) -> None:
        self._space = space = linearization.space
        self._is_free = linearization.galerkin.is_free
        self._is_real = linearization.model.instance.program.real
        self._groups = groups_of(linearization)
        self._modes: dict[int, Modes] = {}  # by the first unknown of each group
        self._differenced: list[int] = []
        pressures = [unknown for unknown, continuity in enumerate(space.continuities) if continuity == 0]
        self._pressures = [PressureInverse(linearization, unknown) for unknown in pressures]
        self.discard_differences()
        self.linearize(linearization)

    @property
    def has_factorizations(self) -> bool:
        """Whether a new step size or a new linearisation is costly."""
        return bool(self._differenced)

    def linearize(self, linearization: Linearization) -> None:
        """Adopt the linearisation about another state."""
        self._linearization = linearization
        self._modal = []
        for group in self._groups:
            if group[0] in self._differenced:
                continue
            if all(
                _suits_modes(linearization, unknown)
                for unknown in group
                if unknown == group[0] or linearization.model.half_orders[unknown].any()
            ):
                if group[0] not in self._modes:
                    self._modes[group[0]] = Modes(linearization, group)
                self._modal.append(ModalInverse(linearization, self._modes[group[0]]))
            else:
                self._differenced += group
                self.discard_differences()
        pressures = [pressure.unknown for pressure in self._pressures]
        terms = [term for term in linearization.terms if term.trial.unknown in pressures]
        self._gradient = Operator(self._space, [term for term in terms if term.test.unknown not in pressures])
        self._prepared_for: tuple[int, float] | None = None

    def discard_differences(self) -> None:
        """Make the next `prepare` build the finite differences anew. Until then they outlast `linearize`."""
        self._prepared_for = None
        self._differences_for = (0, 1.0)
        self._differences: dict[int, list[Callable[[Array], Array]]] = {}

    def prepare(self, scheme: Radau, signed_size: float) -> None:
        """Make ready for steps of this size. Raise `LinAlgError` if a shifted system is singular."""
        if self._prepared_for == (scheme.stages, signed_size):
            return
        self._shifts = Shifts.of(scheme, signed_size, self._is_real)
        for inverse in self._modal:
            inverse.set_shifts(self._shifts.values)
        stages, size = self._differences_for
        ratio = _REUSE_SIZE_RATIO if len(self._space.axes) == 2 else _REUSE_SIZE_RATIO_3D
        if stages != scheme.stages or not 1 / ratio < signed_size / size < ratio:
            self._differences.clear()  # Their memory is released before the next ones are built.
            self._differences = {unknown: self._factorize(unknown) for unknown in self._differenced}
            self._differences_for = scheme.stages, signed_size
        self._prepared_for = scheme.stages, signed_size

    def _factorize(self, unknown: int) -> list[Callable[[Array], Array]]:
        """Return the finite differences of one unknown, for each shift. Multigrid takes one real shift for all."""
        is_free = self._space.split(self._is_free)[unknown]
        is_singular = any(condition.unknown == unknown for condition in self._linearization.scalar_conditions)

        def differences(shift: complex) -> Differences:
            return Differences(self._linearization.shifted(shift), unknown, is_free, is_singular)

        shifts = self._shifts.values
        order = self._linearization.model.own_orders[unknown]
        if is_free.ndim > 2 or not order:
            modulus = float(np.abs(shifts).mean() * np.sign(shifts[0].real))
            of_modulus = differences(modulus)
            # That is right for short waves, and has the wrong phase for long ones. Half the error goes to each.
            rotations = (modulus / shifts) ** (order / 2)
            return [partial(_rotated, of_modulus, rotation) for rotation in rotations]
        return [differences(shift if shift.imag else shift.real) for shift in shifts.astype(complex).tolist()]

    def __call__(self, residuals: Array) -> Array:
        """Return the approximate solution (stage, degree of freedom) for residuals that are zero where it is fixed."""
        shifts = self._shifts
        result = np.zeros_like(residuals)
        results = self._space.split(result)
        if self._pressures:
            for pressure in self._pressures:
                tensors = self._space.split(residuals)[pressure.unknown]
                inertial = shifts.decouple(pressure.inertial(tensors))
                results[pressure.unknown][:] = pressure.viscous(tensors) + shifts.couple((inertial.T * shifts.values).T)
            result *= self._is_free
            residuals = (residuals - [self._gradient(stage) for stage in result]) * self._is_free
        rights = self._space.split(residuals)
        for inverse in self._modal:
            members = list(enumerate(inverse.unknowns))
            amplitudes = inverse.solve(
                [shifts.decouple(inverse.to_modes(k, rights[unknown])) for k, unknown in members]
            )
            for k, unknown in members:
                results[unknown][:] = inverse.from_modes(k, shifts.couple(amplitudes[k]))
        for unknown, by_shift in self._differences.items():
            pairs = zip(by_shift, shifts.decouple(rights[unknown]), shifts.values, strict=True)
            solved = [
                solve(right.real if shifts.is_real and not shift.imag else right) for solve, right, shift in pairs
            ]
            results[unknown][:] = shifts.couple(np.array(solved))
        result *= self._is_free
        return result
