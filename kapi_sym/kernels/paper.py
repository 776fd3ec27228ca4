"""This module has the distributions of the KAPI-ELM paper, with the errata of docs/paper.md applied.

The source is Dwivedi, Srinivasan, Sigovan and Sixou, "Kernel-Adaptive PI-ELMs for Forward and Inverse Problems in PDEs
with Sharp Gradients". The hyperparameters have the paper's names. Widths and spreads are fractions of the box's sides.

- `Uniform` is the baseline of the physics-informed extreme learning machine (PI-ELM).
- `Mixture` adds kernels that are drawn from normal distributions.
- `Wall` is the layout for the lid-driven cavity.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.layout import Hyperparameter, Layout, reflect_into_box

# For each dimension, these are the baseline's kernels per axis and their width. The paper gives those for 1D and 2D.
_BASELINES = {1: (750, 0.0133), 2: (20, 0.2), 3: (9, 0.4)}
_OTHER_BASELINE = (4, 0.8)
# This is the paper's eta. A component's standard deviation is eta*tau, or a third of that in 1D.
_ETA = 0.1
# In 1D, a component has f times this many kernels. The first number is for a single component, the second for several.
_SINGLE_COMPONENT_SIZE_1D = 1050
_MULTIPLE_COMPONENT_SIZE_1D = 1500
# The cavity layout has w1 times this many Chebyshev-Lobatto points per axis.
_MAX_CAVITY_POINTS = 30


def _baseline(dimension: int) -> tuple[int, float]:
    """Return the baseline's number of kernels per axis, and their width."""
    return _BASELINES.get(dimension, _OTHER_BASELINE)


def _uniform_layout(box: Array, count: int, width: float) -> Layout:
    """Return `count` evenly spaced kernels per axis, all of one width, on a grid with twice as many cells per axis."""
    centers = cartesian_product(np.linspace(low, high, count) for low, high in box)
    return Layout(centers, np.tile(width * np.diff(box)[:, 0], (len(centers), 1)), grid=Grid.uniform(box, 2 * count))


@dataclass(frozen=True, eq=False)
class Uniform:
    """The PI-ELM baseline: an even lattice of kernels with one width. It is fixed unless the user gives it bounds."""

    geometry: Geometry

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        count, width = _baseline(len(self.geometry.names))
        return [Hyperparameter("count", count, count, log=True), Hyperparameter("width", width, width, log=True)]

    def layout(self, values: Mapping[str, float], box: Array) -> Layout:
        return _uniform_layout(box, max(round(values["count"]), 2), values["width"])


class _ComponentNames(NamedTuple):
    """The names of one mixture component's hyperparameters."""

    fraction: str  # f, which sets the number of kernels
    means: list[str]  # mu, for each axis
    spread: str  # tau
    width_exponent: str  # lambda


@dataclass(frozen=True, eq=False)
class Mixture:
    """The baseline, plus components whose kernel centres are drawn from normal distributions.

    A component has a fraction f of a fixed number of kernels, a mean mu, a spread tau and a width exponent lambda.
    With u drawn uniformly from [0, 1/2] for each kernel, its width is

        baseline width / max(u * nu**(-(1 + lambda)/ln(10)), 1)

    Each such kernel brings two collocation points: its centre, and one more draw from the same distribution.
    """

    geometry: Geometry
    components: int
    stiffness: float | None  # the paper's nu; None makes it one more hyperparameter
    seed: int

    def _names(self, component: int) -> _ComponentNames:
        """Return a component's names. They carry its number and the coordinate only where there are several."""
        number = str(component + 1) if self.components > 1 else ""
        coordinates = self.geometry.names
        means = [f"mu{number}_{name}" for name in coordinates] if len(coordinates) > 1 else [f"mu{number}"]
        return _ComponentNames(f"f{number}", means, f"tau{number}", f"lambda{number}")

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        found = []
        if self.stiffness is None:
            found.append(Hyperparameter("stiffness", 1e-5, 1e-1, log=True))
        for component in range(self.components):
            names = self._names(component)
            found.append(Hyperparameter(names.fraction, 0.5, 1.0))
            found.append(Hyperparameter(names.spread, 0.01, 0.5, log=True))
            found.append(Hyperparameter(names.width_exponent, 0.5, 1.0))
            for name, (low, high) in zip(names.means, self.geometry.box, strict=True):
                found.append(Hyperparameter(name, low, high))
        return found

    def _max_component_size(self, dimension: int) -> int:
        """Return the number of kernels in a component whose f is 1."""
        if dimension > 1:
            count, _ = _baseline(dimension)
            return int(count**dimension)
        return _SINGLE_COMPONENT_SIZE_1D if self.components == 1 else _MULTIPLE_COMPONENT_SIZE_1D

    def layout(self, values: Mapping[str, float], box: Array) -> Layout:
        dimension = len(box)
        lengths = np.diff(box)[:, 0]
        count, width = _baseline(dimension)
        base = _uniform_layout(box, count, width)
        centers, widths, points = [base.centers], [base.widths], []
        for component in range(self.components):
            names = self._names(component)
            size = round(values[names.fraction] * self._max_component_size(dimension))
            # The draws are the same in every trial, so that the loss is a function of the hyperparameters alone.
            normal_draws = np.random.default_rng([self.seed, component, 0]).normal(size=(size, 2, dimension))
            uniform_draws = np.random.default_rng([self.seed, component, 1]).uniform(0, 0.5, (size, 1))
            deviation = _ETA * values[names.spread] / (3 if dimension == 1 else 1) * lengths
            drawn = np.array([values[name] for name in names.means]) + deviation * normal_draws
            # The paper prints this exponent without ln(10), and then no layer is resolved.
            exponent = -(1 + values[names.width_exponent]) / math.log(10)
            sharpness = (self.stiffness or values["stiffness"]) ** exponent
            centers.append(drawn[:, 0])
            widths.append(width * lengths / np.maximum(sharpness * uniform_draws, 1))
            points.append(reflect_into_box(drawn.reshape(-1, dimension), box))
        return Layout(np.vstack(centers), np.vstack(widths), np.vstack(points), base.grid)


@dataclass(frozen=True, eq=False)
class Wall:
    """The paper's cavity layout, in which the centres and the collocation points are Chebyshev-Lobatto points.

    w1 sets the number of collocation points per axis. w2 is the ratio of kernels to interior points in 2D. A kernel's
    width is w4 + w3 times its distance from the nearest wall.
    """

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return [Hyperparameter("w1", 0.5, 1.0), *(Hyperparameter(f"w{k}", 0.1, 0.5) for k in (2, 3, 4))]

    def layout(self, values: Mapping[str, float], box: Array) -> Layout:
        points_per_axis = max(math.floor(_MAX_CAVITY_POINTS * values["w1"]), 4)
        kernels_per_axis = max(math.floor(math.sqrt(values["w2"]) * (points_per_axis - 2)), 2)
        unit_centers = cartesian_product([(1 - np.cos(np.linspace(0, np.pi, kernels_per_axis))) / 2] * len(box))
        to_wall = np.minimum(unit_centers, 1 - unit_centers).min(axis=1, keepdims=True)
        # These edges put each cell's middle on an interior Chebyshev-Lobatto point.
        angle = np.pi / (points_per_axis - 1)
        unit_edges = (1 - np.cos((np.arange(1, points_per_axis - 2) + 0.5) * angle) / np.cos(angle / 2)) / 2
        grid = Grid(tuple(np.concatenate([[low], low + (high - low) * unit_edges, [high]]) for low, high in box))
        lengths = np.diff(box)[:, 0]
        return Layout(box[:, 0] + lengths * unit_centers, (values["w4"] + values["w3"] * to_wall) * lengths, grid=grid)
