"""Gives the gradient, divergence and Laplacian in Cartesian, polar, axisymmetric and spherical coordinates.

These are orthogonal coordinates q_i with scale factors h_i, so the standard formulas apply:

    (grad f)_i = (1/h_i) df/dq_i
    div v = sum_i [(1/h_i) dv_i/dq_i + v_i div(e_i)],   where div(e_i) = (1/h_i) sum_{j != i} (1/h_j) dh_j/dq_i

The components v_i are physical components, along the unit vectors e_i. The first spatial coordinate is the radius. An
angle of symmetry, along which nothing varies, is not among the problem's coordinates, but its scale factor counts.
"""

from collections.abc import Callable, Sequence

import sympy as sp

from kapi_sym.errors import ProblemError, describe_unknown_choice
from kapi_sym.unsupported import Unsupported, refusal

# The spatial coordinates that each system expects, as a message describes them.
_EXPECTED_COORDINATES = {"polar": "r or (r, angle)", "axisymmetric": "(r, z)", "spherical": "r or (r, polar angle)"}
RADIUS_NAMES = ("r", "rho", "ρ", "radius")
# The angles of symmetry contribute this factor to a volume, by their number: none, a circle or a sphere.
_FULL_ANGLES = (1, 2 * sp.pi, 4 * sp.pi)

Derivative = Callable[[sp.Expr, sp.Symbol], sp.Expr]


class CoordinateSystem:
    """Provides the vector operators of one coordinate system.

    Attributes:
        name: "polar", "axisymmetric" or "spherical", or None for Cartesian coordinates.
        space: The symbols of the spatial coordinates.
        angle: The coordinate that is an angle, or None if there is none.
        scales: The scale factor h of each spatial coordinate.
    """

    def __init__(self, name: str | None, space: Sequence[sp.Symbol], derivative: Derivative) -> None:
        """Set up the scale factors. `derivative(e, x)` must return the total derivative of e with respect to x."""
        if name is not None:
            _require_valid_system(name, [x.name for x in space])
        self.name = name
        self.space = space
        self._derivative = derivative
        self.angle = space[1] if name in ("polar", "spherical") and len(space) == 2 else None
        self.scales = {x: space[0] if x == self.angle else sp.S.One for x in space}
        self._symmetry_scales: list[sp.Expr] = []  # These are the scale factors of the angles of symmetry.
        if name == "spherical" and self.angle:
            self._symmetry_scales = [space[0] * sp.sin(self.angle)]
        elif name == "spherical":
            self._symmetry_scales = [space[0], space[0]]
        elif name and not self.angle:
            self._symmetry_scales = [space[0]]

    @property
    def is_cartesian(self) -> bool:
        return self.name is None

    @property
    def measure(self) -> sp.Expr:
        """Return the volume element, integrated over the angles of symmetry. For a sphere it is 4*pi*r**2."""
        return sp.Mul(*self.scales.values(), *self._symmetry_scales) * _FULL_ANGLES[len(self._symmetry_scales)]

    def gradient_component(self, scalar: sp.Expr, x: sp.Symbol) -> sp.Expr:
        """Return the derivative with respect to arc length along the coordinate `x`."""
        return self._derivative(scalar, x) / self.scales[x]

    def divergence(self, vector: Sequence[sp.Expr]) -> sp.Expr:
        terms = [
            self.gradient_component(component, x) + self._unit_vector_divergence(x) * component
            for component, x in zip(vector, self.space, strict=True)
        ]
        return sp.Add(*terms)

    def laplacian(self, scalar: sp.Expr) -> sp.Expr:
        return self.divergence([self.gradient_component(scalar, x) for x in self.space])

    def vector_laplacian(self, vector: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
        """Return the Laplacian of a vector in curvilinear coordinates.

        It is the scalar Laplacian of each component, plus curvature terms that arise because the unit vectors turn.
        """
        r = self.space[0]
        laplacians = list(map(self.laplacian, vector))
        symmetry_count = len(self._symmetry_scales)
        if self.angle is None:
            return laplacians[0] - symmetry_count * vector[0] / r**2, *laplacians[1:]
        radial, angular = vector
        cotangent = r * self._unit_vector_divergence(self.angle)  # It is cot(angle) if spherical, and 0 if polar.
        angular_divergence = self._derivative(angular, self.angle) + cotangent * angular
        radial_curvature = (1 + symmetry_count) * radial + 2 * angular_divergence
        angular_curvature = 2 * self._derivative(radial, self.angle) - (1 + cotangent**2) * angular
        return laplacians[0] - radial_curvature / r**2, laplacians[1] + angular_curvature / r**2

    def normal_derivative(self, scalar: sp.Expr, normals: Sequence[sp.Expr], order: int) -> sp.Expr:
        """Return the derivative of the given order along the straight line in the direction of the normal."""
        if not order:
            return scalar
        if self.angle and order > 2:
            raise ProblemError(refusal(Unsupported.ANGLE_WITH_THIRD_NORMAL_DERIVATIVE))
        terms = [
            normal * self.normal_derivative(self.gradient_component(scalar, x), normals, order - 1)
            for normal, x in zip(normals, self.space, strict=True)
        ]
        derivative = sp.Add(*terms)
        if self.angle and order == 2:
            # The angular entry of the Hessian has the curvature term (1/r) df/dr.
            r = self.space[0]
            derivative += normals[1] ** 2 * self.gradient_component(scalar, r) / r
        return derivative

    def _unit_vector_divergence(self, x: sp.Symbol) -> sp.Expr:
        """Return the divergence of the unit vector along the coordinate `x`."""
        other_scales = [scale for other, scale in self.scales.items() if other != x] + self._symmetry_scales
        return sp.Add(*(scale.diff(x) / scale for scale in other_scales)) / self.scales[x]


def _require_valid_system(name: object, space: list[str]) -> None:
    """Refuse an unknown system, a wrong number of spatial coordinates, or a radius that is named second."""
    if not isinstance(name, str) or name not in _EXPECTED_COORDINATES:
        raise ProblemError(f"domain.system: {describe_unknown_choice('system', name, _EXPECTED_COORDINATES)}")
    if len(space) > 2:
        raise ProblemError(refusal(Unsupported.SYSTEM_ABOVE_2D, f"domain.system: {name} in ({', '.join(space)})"))
    is_swapped = len(space) == 2 and space[1].lower() in RADIUS_NAMES and space[0].lower() not in RADIUS_NAMES
    if not space or is_swapped:
        raise ProblemError(
            f"domain.system: the spatial coordinates of the {name} system are {_EXPECTED_COORDINATES[name]}, in that "
            f"order, and these are ({', '.join(space)}); reorder them, declare the time, or remove system and write "
            "the operators out"
        )
