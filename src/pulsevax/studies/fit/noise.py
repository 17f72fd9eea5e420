"""How data scatter about the model: each kind's likelihood, and what scoring needs of it.

Means have a row for each point and a column for each value of one series.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pulsevax.errors import InputError, suggest
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.fit.space import SearchRange

LEAST_MEAN = 1e-9  # of a count, so that a model without cases is very unlikely rather than impossible
LARGEST_MEAN = 1e15  # of a count that is drawn; beyond it, Poisson noise is too small to show
LEAST_SD = 100  # times the solver's error: a closer fit would measure only that
FIRST_DISPERSION = 0.3  # generous, so that the search is not at first held by a few large counts
DISPERSIONS = 1e-6, 1e3  # from as good as Poisson to more scatter than any series that can be fitted


class Noise(ABC):
    """The distribution of one series of observed `values` about the model's means, which are accurate to `rtol`.

    In each method `extra` is a column with the noise's own estimated value at each point, if it has an `extra` range.
    """

    name: str
    scales: int  # how many values of its own it estimates, which count against the data and in the AIC
    extra: SearchRange | None = None  # of such a value, if the search must find it

    def __init__(self, values: Floats, rtol: float) -> None:
        self.y = values

    @abstractmethod
    def variance(self, mean: Floats, extra: Any) -> Floats:
        """The variance of each observation, in a shape that broadcasts against `mean`. It is never 0."""

    @abstractmethod
    def cost(self, mean: Floats, extra: Any) -> Floats:
        """Minus the log-likelihood at each point, with its constant terms."""

    def scale(self, mean: Floats, extra: Any) -> dict[str, float]:
        """The noise's own estimates at the first point, by the names that users see."""
        return {}

    def spread(self, mean: Floats, extra: Any) -> Floats:
        """One number for each point, which is all that `later_variance` and `draw` need of the fit to the data."""
        return np.zeros(len(mean))

    def later_variance(self, mean: Floats, spread: Floats) -> Floats:
        """The variance of reports that are not among the data, in a shape that broadcasts against `mean`."""
        return self.variance(mean, spread)

    @abstractmethod
    def draw(self, mean: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        """A new report about each of a flat array of means, each with the `spread` of its own point."""


class Normal(Noise):
    """Least squares. The variance is the mean squared residual, so it needs no coordinate of its own."""

    name, scales = "normal", 1

    def __init__(self, values: Floats, rtol: float) -> None:
        super().__init__(values, rtol)
        self._floor = (LEAST_SD * rtol) ** 2 * (float(np.mean(values**2)) or 1.0)
        self._are_counts = bool(((values >= 0) & (values % 1 == 0)).all())

    def variance(self, mean: Floats, extra: Any) -> Floats:
        return np.asarray(((self.y - mean) ** 2).sum(axis=1, keepdims=True) / len(self.y) + self._floor)

    def cost(self, mean: Floats, extra: Any) -> Floats:
        return np.asarray(len(self.y) / 2 * (np.log(2 * math.pi * self.variance(mean, extra)[:, 0]) + 1))

    def scale(self, mean: Floats, extra: Any) -> dict[str, float]:
        return {"sd": math.sqrt(self.variance(mean, extra)[0, 0])}

    def spread(self, mean: Floats, extra: Any) -> Floats:
        return self.variance(mean, extra)[:, 0]

    def later_variance(self, mean: Floats, spread: Floats) -> Floats:
        return spread

    def draw(self, mean: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        """The sd is not known, and integrating it out gives Student's t. If the data are counts, none is below 0."""
        reports = mean + np.sqrt(spread) * random.standard_t(len(self.y), len(mean))
        return np.maximum(reports, 0) if self._are_counts else reports


class Poisson(Noise):
    """Counts whose variance is their mean."""

    name, scales = "poisson", 0

    def __init__(self, values: Floats, rtol: float) -> None:
        super().__init__(values, rtol)
        self._constant = sum(math.lgamma(y + 1) for y in values)

    def variance(self, mean: Floats, extra: Any) -> Floats:
        return np.abs(mean) + LEAST_MEAN

    def cost(self, mean: Floats, extra: Any) -> Floats:
        mu = np.maximum(mean, 0) + LEAST_MEAN
        return np.asarray((np.abs(mean) - self.y * np.log(mu)).sum(axis=1) + self._constant)

    def draw(self, mean: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return np.where(mean > LARGEST_MEAN, mean, random.poisson(mean.clip(0, LARGEST_MEAN)))


class DispersionScore(NamedTuple):
    """The derivative of the cost by the dispersion at each point, and the Fisher information about it."""

    slope: Floats
    information: Floats


class NegativeBinomial(Poisson):
    """The variance is mean + dispersion·mean². The dispersion is 1/size, and is orthogonal to the mean."""

    name, scales = "negbin", 1

    def __init__(self, values: Floats, rtol: float) -> None:
        super().__init__(values, rtol)
        self.extra = SearchRange(FIRST_DISPERSION, 1 / (1 + float(values.mean())), *DISPERSIONS, True, True, True)

    def variance(self, mean: Floats, extra: Any) -> Floats:
        mu = np.abs(mean) + LEAST_MEAN
        return np.asarray(mu + extra * mu**2)

    def cost(self, mean: Floats, extra: Any) -> Floats:
        from scipy.special import gammaln

        y, mu, size = self.y, np.maximum(mean, 0) + LEAST_MEAN, 1 / extra
        terms = gammaln(size) - gammaln(y + size) + (y + size) * np.log1p(extra * np.abs(mean)) - y * np.log(extra * mu)
        return np.asarray(terms.sum(axis=1) + self._constant)

    def of_dispersion(self, mean: Floats, extra: Any) -> DispersionScore:
        """The score of the dispersion.

        The information is that of a normal with this variance. It only steers steps, and no interval rests on it.
        """
        from scipy.special import digamma

        y, mu, size = self.y, np.abs(mean) + LEAST_MEAN, 1 / extra
        by_size = digamma(y + size) - digamma(size) - np.log1p(extra * mu) + (mu - y) / (size + mu)
        return DispersionScore((by_size * size**2).sum(axis=1), ((mu / (1 + extra * mu)) ** 2).sum(axis=1) / 2)

    def scale(self, mean: Floats, extra: Any) -> dict[str, float]:
        return {"size": 1 / float(extra[0, 0])}

    def spread(self, mean: Floats, extra: Any) -> Floats:
        return np.asarray(extra[:, 0])

    def draw(self, mean: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return super().draw(mean * random.gamma(1 / spread, spread), spread, random)


KINDS: dict[str, type[Noise]] = {kind.name: kind for kind in (Normal, Poisson, NegativeBinomial)}


def noise_named(name: object) -> type[Noise]:
    """The kind of noise that a user's name stands for, however it is spelled."""
    plain = "".join(filter(str.isalpha, str(name).lower()))
    plain = {"negativebinomial": "negbin", "nbinom": "negbin", "gaussian": "normal"}.get(plain, plain)
    if plain not in KINDS:
        raise InputError("bad-option", f"there is no noise {name!r:.60}", suggest(plain, KINDS))
    return KINDS[plain]
