"""This module has the optimisers that choose hyperparameters: random search and Bayesian optimisation.

Both work on the unit cube, which each `Hyperparameter` maps to its range. The Bayesian one maximises the expected
improvement of a Gaussian process (Jones, Schonlau and Welch, 1998).

No other module imports scikit-optimize, and this one does so only when it first fits a model.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.kernels.layout import Hyperparameter

# Before any model is fitted, a Latin hypercube is sampled. It has this many points more than it has dimensions, up to
# the maximum.
_EXTRA_INITIAL_POINTS = 3
_MAX_INITIAL_POINTS = 10

# The expected improvement is first evaluated at this many uniform points, and at a cloud round the best point so far.
_UNIFORM_CANDIDATES = 500
_CLOUD_CANDIDATES = 125
# These are the scales of that cloud, and of the smaller ones that follow round the best candidate. They are fractions
# of the cube's side.
_FIRST_CLOUD_SCALE = 0.2
_LATER_CLOUD_SCALES = (0.1, 0.02)
# Each step within a cloud is shortened by a log-uniform factor between this and 1.
_MIN_STEP_FACTOR = 0.03
# Improvements below this many standard deviations of the loss are not sought.
_MIN_IMPROVEMENT = 1e-3

# The covariance function is fitted again when the number of points has grown by this factor.
_REFIT_GROWTH = 1.33
# These are the starting values and the bounds for that fit. The losses have unit variance, and the cube has unit sides.
_LENGTH_SCALE = 0.5
_LENGTH_SCALE_BOUNDS = (0.01, 100)
_VARIANCE_BOUNDS = (0.01, 1000)
_NOISE_VARIANCE = 1e-3
_NOISE_VARIANCE_BOUNDS = (1e-7, 1)


class Optimizer(Protocol):
    """Anything built as `Optimizer(hyperparameters, seed)` with these two methods can be given as `optimizer=`."""

    def ask(self) -> Mapping[str, float]:
        """Return a value for each hyperparameter. In a batch, this is called several times before any `tell`."""
        ...

    def tell(self, values: Mapping[str, float], loss: float) -> None:
        """Record the loss of a trial. It is the logarithm of the residual, or infinity if the trial failed."""
        ...


class RandomSearch:
    """Draws every point uniformly from the unit cube."""

    def __init__(self, hyperparameters: Sequence[Hyperparameter], seed: int) -> None:
        self.hyperparameters = hyperparameters
        self.random = np.random.default_rng(seed)

    def ask(self) -> dict[str, float]:
        """Return random values of the hyperparameters."""
        return self._values_at(self.random.random(len(self.hyperparameters)))

    def tell(self, values: Mapping[str, float], loss: float) -> None:
        """Do nothing, since random search does not learn."""

    def _values_at(self, point: Array) -> dict[str, float]:
        """Return the values of the hyperparameters, by name, at a point of the unit cube."""
        pairs = zip(self.hyperparameters, point, strict=True)
        return {hyperparameter.name: hyperparameter.value(coordinate) for hyperparameter, coordinate in pairs}


class BayesianSearch(RandomSearch):
    """Chooses points by expected improvement, with scikit-optimize's Gaussian process.

    Fitting the length scales of the process is most of the cost, so that is done only when the data has grown by a
    third.
    """

    def __init__(self, hyperparameters: Sequence[Hyperparameter], seed: int) -> None:
        super().__init__(hyperparameters, seed)
        count = min(len(hyperparameters) + _EXTRA_INITIAL_POINTS, _MAX_INITIAL_POINTS)
        strata = self.random.permuted(np.tile(np.arange(count), (len(hyperparameters), 1)), axis=1).T
        self._initial_points = list((strata + self.random.random(strata.shape)) / count)
        self._points: list[Array] = []
        self._losses: list[float] = []
        self._pending_points: list[Array] = []  # These have been asked for, and their losses are not yet known.
        self._covariance: Any = None
        self._points_at_last_fit = 0

    def ask(self) -> dict[str, float]:
        """Return the next values to try. They are random until there are two different finite losses to model."""
        if self._initial_points:
            point = self._initial_points.pop()
        elif len({loss for loss in self._losses if np.isfinite(loss)}) < 2:
            point = self.random.random(len(self.hyperparameters))
        else:
            point = self._maximize_expected_improvement()
        self._pending_points.append(point)
        return self._values_at(point)

    def tell(self, values: Mapping[str, float], loss: float) -> None:
        """Record the loss of a trial, which is taken to be the oldest one that is pending."""
        point = [hyperparameter.share(values[hyperparameter.name]) for hyperparameter in self.hyperparameters]
        self._points.append(np.array(point))
        self._losses.append(loss)
        self._pending_points = self._pending_points[1:]

    def _maximize_expected_improvement(self) -> Array:
        """Return the best of many random candidates, which are drawn in ever smaller clouds round the best so far."""
        from skopt.acquisition import gaussian_ei

        losses = self._standardized_losses()
        points = np.array(self._points + self._pending_points)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = self._fit_model(points, losses)

            def best_of(candidates: Array) -> Array:
                improvements = gaussian_ei(candidates, model, losses.min(), xi=_MIN_IMPROVEMENT)
                return candidates[improvements.argmax()]

            best_point = points[losses.argmin()]
            uniform = self.random.random((_UNIFORM_CANDIDATES, len(best_point)))
            chosen = best_of(np.vstack([uniform, self._draw_cloud(best_point, _FIRST_CLOUD_SCALE)]))
            for scale in _LATER_CLOUD_SCALES:
                chosen = best_of(np.vstack([chosen, self._draw_cloud(chosen, scale)]))
        return chosen

    def _standardized_losses(self) -> Array:
        """Return the losses of the finished and then the pending trials, with zero mean and unit variance.

        A failed trial counts as the worst so far. A pending one counts as average, which keeps a batch spread out.
        """
        losses = np.array(self._losses)
        finite = losses[np.isfinite(losses)]
        losses = np.where(np.isfinite(losses), losses, finite.max())
        losses = np.append(losses, [finite.mean()] * len(self._pending_points))
        return (losses - losses.mean()) / losses.std()

    def _draw_cloud(self, center: Array, scale: float) -> Array:
        """Return random points (candidate, hyperparameter) of the cube, at many distances from `center`."""
        normal = self.random.normal(size=(_CLOUD_CANDIDATES, len(center)))
        shortening = _MIN_STEP_FACTOR ** self.random.random((_CLOUD_CANDIDATES, 1))
        steps = scale * normal * shortening
        return np.clip(center + 2 * steps, 0, 1)

    def _fit_model(self, points: Array, losses: Array) -> Any:
        """Return a Gaussian process with a Matern 5/2 covariance, conditioned on the losses."""
        from skopt.learning import GaussianProcessRegressor
        from skopt.learning.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

        if len(losses) >= _REFIT_GROWTH * self._points_at_last_fit:
            matern = Matern(np.full(points.shape[1], _LENGTH_SCALE), _LENGTH_SCALE_BOUNDS, nu=2.5)
            white_noise = WhiteKernel(_NOISE_VARIANCE, _NOISE_VARIANCE_BOUNDS)
            self._covariance = ConstantKernel(1.0, _VARIANCE_BOUNDS) * matern + white_noise
            self._points_at_last_fit = len(losses)
            self._covariance = GaussianProcessRegressor(self._covariance, random_state=0).fit(points, losses).kernel_
        # The covariance is a sum, whose terms `k1` and `k2` are the signal and the noise.
        noise = self._covariance.k2.noise_level
        return GaussianProcessRegressor(self._covariance.k1, alpha=noise, optimizer=None).fit(points, losses)


def make_optimizer(choice: Any, hyperparameters: Sequence[Hyperparameter], seed: int) -> Optimizer:
    """Return the optimiser for `choice`, which is a name, a class or other factory, or an optimiser that is ready."""
    if hasattr(choice, "ask") and not isinstance(choice, type):
        return choice
    factory = choice
    if isinstance(choice, str):
        factory = {"bayes": BayesianSearch, "random": RandomSearch}[choice]
    return factory(hyperparameters, seed)
