"""Minus the log-likelihood, its gradient and the Fisher information, in the coordinates of the search."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from pulsevax.model.sensitivity_equations import has_moving_events
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.differences import central_jacobian
from pulsevax.numerics.student import student_limit
from pulsevax.studies.fit.data import Data
from pulsevax.studies.fit.noise import NegativeBinomial, Noise
from pulsevax.studies.fit.predictor import Predictor
from pulsevax.studies.fit.space import SearchCoordinates, SearchRange

ROUGH, FINE = 1e-6, 1e-8  # tolerances: for finding the valleys, and for the best fit
AVERAGED = 100  # times looser where a run integrates over its past, at a cost that grows as the square of its steps
LEVEL = 0.95  # of every interval
# Exact and differenced derivatives must agree within these shares of the largest derivative and of the largest mean.
SLOPE_MISMATCH, MEAN_MISMATCH = 1e-2, 1e-4


class ScoredPoints(NamedTuple):
    """Points of the search, each with its cost, the gradient of the cost and the Fisher information."""

    u: Floats  # a row for each point: the estimated values, then the noise's own
    cost: Floats  # infinite where the model cannot be run
    gradient: Floats
    information: Floats

    def take(self, chosen: Any) -> "ScoredPoints":
        """The points that an index or a mask chooses."""
        return ScoredPoints(*(field[chosen] for field in self))

    def put(self, chosen: Any, others: "ScoredPoints") -> None:
        """Overwrite the chosen points with `others`, in place."""
        for field, other in zip(self, others, strict=True):
            field[chosen] = other


class Likelihood:
    """The cost of the data under the model, which is minus the log-likelihood, at many points at once.

    A point `u` is a row in the coordinates of `space`: the `size` estimated values, and then any of the noise's own.
    Where the model cannot be run, the cost is infinite and nothing is raised. `obstacle` says why derivatives come from
    differences, and is empty if they are exact.
    """

    def __init__(self, predictor: Predictor, data: Data, noise: type[Noise], ranges: Sequence[SearchRange]) -> None:
        self.predictor, self.size = predictor, len(ranges)
        self.rough, self.fine = (rtol * (AVERAGED if predictor.averaged else 1) for rtol in (ROUGH, FINE))
        self.noises, self._spans = [noise(column.values, self.fine) for column in data.columns], data.spans
        self.space = SearchCoordinates([*ranges, *(noise.extra for noise in self.noises if noise.extra)])
        self.rows, self.scales = self._spans[-1].stop, noise.scales * len(self.noises)
        self.obstacle = predictor.equations.obstacle

    def threshold(self) -> float:
        """The rise in cost at the end of an interval. Where a scale is estimated, it is that of the F test."""
        if not self.scales:
            return NormalDist().inv_cdf((1 + LEVEL) / 2) ** 2 / 2
        spare = max(1, self.rows - self.size - self.scales + 1)
        return float(self.rows / 2 * math.log1p(student_limit(spare, LEVEL) ** 2 / spare))

    def series(self, u: Floats, mean: Floats) -> Iterator[tuple[Noise, Floats, Any]]:
        """For each series: its noise, its columns of `mean`, and the noise's own value at each point."""
        extras = self.space.values(u)[:, self.size :]
        for j, (noise, span) in enumerate(zip(self.noises, self._spans, strict=True)):
            yield noise, mean[:, span], extras[:, j : j + 1]

    def means(self, u: Floats, rtol: float, derivatives: bool = False) -> Floats:
        """The model's values for the data, as an array over points, the value and any derivatives, and rows."""
        return self.predictor(self.space.values(u)[:, : self.size], rtol, derivatives)

    def cost(self, u: Floats, rtol: float) -> Floats:
        with np.errstate(all="ignore"):
            cost = sum(noise.cost(*rest) for noise, *rest in self.series(u, self.means(u, rtol)[:, 0]))
        return np.where(np.isfinite(cost), cost, np.inf)

    def loosest_tolerance(self, u: Floats, error: float) -> float:
        """The loosest tolerance that gives the cost at these points within `error`."""
        exact = self.cost(u, self.fine)
        for rtol in (self.rough, self.rough / 10):
            if np.allclose(self.cost(u, rtol), exact, rtol=0, atol=error):
                return rtol
        return self.fine

    def jacobian(self, u: Floats, rtol: float) -> tuple[Floats, Floats]:
        """The means, and their derivatives as an array over points, coordinates and rows."""
        if self.obstacle:
            return self.differences(u, rtol)
        found = self.means(u, rtol, derivatives=True)
        return found[:, 0], found[:, 1:] * self.space.slopes(u)[:, : self.size, None]

    def differences(self, u: Floats, rtol: float) -> tuple[Floats, Floats]:
        """The same as `jacobian`, from central differences, or one-sided ones next to a bound or a failure."""
        bounds = self.space.lo, self.space.hi
        means, jacobian, _ = central_jacobian(lambda x: self.means(x, rtol), u, self.size, math.sqrt(rtol), bounds)
        return means, jacobian.mT

    def check_gradients(self, u: Floats) -> None:
        """Fall back on differences for good if the exact derivatives disagree with them at this point.

        Only events that move need the test: they can coincide in ways that the sensitivity equations miss.
        """
        if self.obstacle or not has_moving_events(self.predictor.equations.sensitive.system):
            return
        with np.errstate(all="ignore"):
            (mean, exact), (_, rough) = self.jacobian(u, self.fine), self.differences(u, self.fine)
            allowed = SLOPE_MISMATCH * np.abs(rough).max(axis=2) + MEAN_MISMATCH * np.abs(mean).max()
            if (np.abs(exact - rough).max(axis=2) > allowed).any():
                self.obstacle = "an estimated value moves a jump that the sensitivity equations do not follow"

    def at(self, u: Floats, rtol: float) -> ScoredPoints:
        """The cost at each point, with its gradient and the Fisher information."""
        size, (count, width) = self.size, u.shape
        cost, gradient, information = np.zeros(count), np.zeros((count, width)), np.zeros((count, width, width))
        with np.errstate(all="ignore"):
            means, jacobian = self.jacobian(u, rtol)
            for j, (noise, mean, extra) in enumerate(self.series(u, means)):
                slopes = jacobian[:, :, self._spans[j]]
                weighted = slopes / noise.variance(mean, extra)[:, None]
                cost += noise.cost(mean, extra)
                gradient[:, :size] += (weighted @ (mean - noise.y)[:, :, None])[:, :, 0]
                information[:, :size, :size] += weighted @ slopes.transpose(0, 2, 1)
                if isinstance(noise, NegativeBinomial):
                    own, stretch = noise.of_dispersion(mean, extra), self.space.slopes(u)[:, size + j]
                    gradient[:, size + j] = own.slope * stretch
                    information[:, size + j, size + j] = own.information * stretch**2
            failed = ~np.isfinite(cost + gradient.sum(axis=1) + information.sum(axis=(1, 2)))
        if failed.any():
            cost[failed], gradient[failed], information[failed] = np.inf, 0, 0
        return ScoredPoints(u, cost, gradient, information)
