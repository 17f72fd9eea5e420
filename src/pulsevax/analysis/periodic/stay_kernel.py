"""What becomes of those who enter a stay without stages, as functions of their age in it, at given values."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.averages import KEPT_KERNELS, MOST_PANELS, MOST_WRAPS, KernelDensity, gauss
from pulsevax.analysis.periodic.mesh import unique
from pulsevax.analysis.runs import Values
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import DwellingKind, Expr, Kernel, Sojourn
from pulsevax.model.kernels import span
from pulsevax.numerics.arrays import Floats

NODES = 16  # of the Gauss rule on each panel
PANEL_E_FOLDS = 6.0  # the most by which the density, or the thinning and the shift together, change across a panel
LOST_E_FOLDS = 45.0  # entries that other losses have thinned by so much are left out
YOUNG, SLIGHT = 0.01, 1e-5  # of the mean, and of the weight; below both, a panel's error is under 1e-13 of the whole
SERIES_TERMS = 14  # of a matrix exponential whose norm is at most a half, for an error below rounding


def _tail_rate(duration: Expr, values: Values) -> float:
    """The rate at which the last of a cohort leave: 0 for a heavy tail, and infinite if it beats any exponential."""
    if not isinstance(duration, Kernel) or duration.edges:
        return math.inf
    first, second = constants(duration.args, values)
    if duration.family == "gamma":
        return first / second
    return 0.0 if duration.family == "lognormal" or first < 1 else 1 / second if first == 1 else math.inf


class StayKernel:
    """The weights that a `Sojourn` gives to the entries of each past age, apart from its exposure.

    A weight is a number, the stay's own survival or density, times a matrix for the constant losses and the moves. A
    `shift` multiplies it by exp(-shift * age), which is how it acts on a solution that grows at that rate, and is also
    how a further constant hazard acts. Nothing here is a difference of survivals, so tails keep their accuracy.
    """

    def __init__(self, sojourn: Sojourn, values: Values) -> None:
        duration = sojourn.duration
        self.density = KernelDensity(duration, values) if isinstance(duration, Kernel) else None
        self.first, self.mean, self.last = constants(span(duration), values)
        self.bounded = bool(sojourn.edges)
        self.tail_rate = _tail_rate(duration, values)
        self._losses = np.array(constants(sojourn.losses, values))
        self._moves = np.zeros((len(self._losses),) * 2)
        for (source, target), rate in zip(sojourn.moves, constants(sojourn.rates, values), strict=True):
            self._moves[target, source] += rate
        self._mixing = bool(sojourn.moves)
        self.least_loss = float((self._losses - self._moves.sum(axis=0)).min())
        self._fastest = float(np.abs(self._losses).max())
        self._ladder = lru_cache(maxsize=8)(self._ladder_to)
        self._grid = lru_cache(maxsize=8)(self._grid_on)
        self.transform = lru_cache(maxsize=8)(self._transform)
        self.edges, self.table = lru_cache(KEPT_KERNELS)(self._edges), lru_cache(maxsize=8)(self._table)

    def _ladder_to(self, last: float) -> tuple[Floats, Floats]:
        """Ages from 0 to `last` between which the density is smooth, and the chance of outlasting each."""
        if not self.density:
            return np.array([0, last]), np.ones(2)
        ages = self.density.edges_to(last)
        if not self.bounded:
            levels = np.log(self.density(ages).clip(1e-300))
            pieces = np.ceil(np.abs(np.diff(levels)) / PANEL_E_FOLDS).clip(1).astype(int)
            ages = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), ages)
        ages = unique(np.append(0, ages))
        return ages, np.append(np.cumsum(self._mass(ages[:-1], ages[1:])[::-1])[::-1], 0)

    def _mass(self, young: Floats, old: Floats) -> Floats:
        nodes, weights = gauss(8)
        width = old - young
        masses: Floats = (self._density_at(young[..., None] + width[..., None] * nodes) @ weights) * width
        return masses

    def _density_at(self, ages: Floats) -> Floats:
        """It may be infinite at 0, so the slight weight below the age `first` is spread evenly."""
        assert self.density
        head = self.density.head / self.first if self.first else 0.0
        return np.where(ages < self.first, head, self.density(ages.clip(self.first)))

    def _edges(self, shift: complex = 0) -> Floats:
        """Panels on which the weights are smooth. They depend on the shift only in steps, so that grids are reused."""
        decay = shift.real + self.least_loss
        last = float(self.density.edges(min(decay, 0))[-1]) if self.density else self.last
        ages, survival = self._ladder(last)
        if not self.bounded:  # the many rungs near age 0 hold so little weight that fewer will do
            ended = np.where(ages < YOUNG * self.mean, survival[0] - survival, 1)
            needed = (ended > SLIGHT) | ((ended > SLIGHT**2) & (np.arange(len(ages)) % 2 == 0))
            ages = ages[needed | (ages == 0)]
        if decay * (last - self.first * self.bounded) > LOST_E_FOLDS:
            ages = ages[: np.searchsorted(ages, self.mean + LOST_E_FOLDS / decay) + 1]
        pace = abs(shift) + self._fastest
        if pace * np.diff(ages).max(initial=0) <= PANEL_E_FOLDS:
            return ages
        widest = max(2.0 ** math.floor(math.log2(PANEL_E_FOLDS / pace)), ages[-1] / MOST_PANELS)
        pieces = np.ceil(np.diff(ages) / widest).astype(int)
        # Where even so many panels are too wide, the weight lies at the youngest ages.
        young = PANEL_E_FOLDS / pace * 2.0 ** np.arange(max(0, math.ceil(math.log2(widest * pace / PANEL_E_FOLDS))))
        even = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), ages)
        return unique(np.append(even, young[young < ages[-1]]))

    def weight(self, kind: DwellingKind, ages: Floats, reach: float, slack: Floats | float = 0.0) -> Floats:
        """The stay's own part of the weight, up to the age `reach`. At a jump it is taken at the age less `slack`."""
        side = ages - slack
        if not self.density:
            return np.where(np.abs(ages - self.last) <= np.abs(slack) if kind == "due" else side < self.last, 1.0, 0.0)
        if kind == "leaving":
            density = self._density_at(side if self.bounded else ages)
            return np.where(side < reach, density, 0)
        rungs, survival = self._ladder(max(reach, self.last))
        above = np.searchsorted(rungs, ages, side="right").clip(max=len(rungs) - 1)
        return np.where(ages < reach, survival[above] + self._mass(ages.clip(max=rungs[-1]), rungs[above]), 0)

    def ended_by(self, ages: Floats) -> Floats:
        """The chance that the stay is no longer than these ages, accurate where it is small."""
        rungs = self._ladder(self.last)[0]
        below = np.searchsorted(rungs, ages, side="right") - 1
        ended: Floats = np.append(0, self._mass(rungs[:-1], rungs[1:]).cumsum())[below]
        return ended + self._mass(rungs[below], ages)

    def thinning(self, ages: Floats) -> Floats:
        """The matrix at each age, on two new last axes, without the factor exp(-least_loss * age) that all share."""
        losses = self._losses - self.least_loss
        if not self._mixing:
            return np.exp(-ages[..., None, None] * losses) * np.eye(len(losses))  # type: ignore[no-any-return]
        # Shifted so that no entry is negative, and then scaled and squared, it keeps every entry's relative accuracy.
        fastest = max(float(losses.max()), 1e-300)
        halvings = np.ceil(np.log2((2 * fastest * ages).clip(1)))
        steps = (ages / 2**halvings)[..., None, None]
        positive, identity = self._moves + np.diag(fastest - losses), np.eye(len(losses))
        result = identity + 0 * steps
        for k in range(SERIES_TERMS, 0, -1):
            result = identity + (result @ positive) * (steps / k)
        result *= np.exp(-fastest * steps)
        for k in range(int(halvings.max(initial=0))):
            result[halvings > k] = result[halvings > k] @ result[halvings > k]
        return result  # type: ignore[no-any-return]

    def decayed(self, weights: NDArray[Any], ages: Floats, shift: complex) -> NDArray[Any]:
        """The weights with the shift and the shared loss, where those alone might overflow."""
        with np.errstate(all="ignore"):
            return np.exp(np.log(weights) - (shift + self.least_loss) * ages)  # type: ignore[no-any-return]

    def _grid_on(self, kind: DwellingKind, panels: bytes) -> tuple[Floats, Floats, Floats]:
        edges, (nodes, weights) = np.frombuffer(panels), gauss(NODES)
        ages = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        shares = (np.diff(edges)[:, None] * weights).ravel() * self.weight(kind, ages, edges[-1])
        if not (self.density or kind == "present"):
            ages, shares = np.array([self.last]), np.ones(1)
        return ages, shares, self.thinning(ages)

    def quadrature(self, kind: DwellingKind, shift: complex, longest: float = math.inf) -> tuple[Floats, NDArray[Any]]:
        """Ages, and a matrix of weights for each, that sum entries which come at a steady rate.

        No panel is much wider than `longest`.
        """
        edges = self.edges(shift)
        if edges[-1] > longest:
            edges = unique(np.append(edges, np.arange(0, edges[-1], max(longest, edges[-1] / MOST_PANELS))))
        ages, shares, matrices = self._grid(kind, edges.tobytes())
        with np.errstate(invalid="ignore"):
            return ages, self.decayed(shares, ages, shift)[:, None, None] * matrices

    def _transform(
        self, kind: DwellingKind, shift: complex, hazard: float = 0, by_hazard: bool = False
    ) -> NDArray[Any]:
        """The Laplace transform of the weights, under a further constant `hazard`.

        With `by_hazard`, it is instead their response to a change in that hazard which goes as exp(shift * t).
        """
        if not by_hazard:
            with np.errstate(all="ignore"):  # a negative shift may lift a long tail to infinity
                return self.quadrature(kind, shift + hazard)[1].sum(axis=0)  # type: ignore[no-any-return]
        edges = unique(np.append(self.edges(shift + hazard), self.edges(hazard)))
        ages, shares, matrices = self._grid(kind, edges.tobytes())
        with np.errstate(all="ignore"):
            exposed = np.expm1(-shift * ages) / shift if shift else -ages
            return np.einsum("a,aij->ij", self.decayed(shares, ages, hazard) * exposed, matrices)  # type: ignore[no-any-return]

    def _table(
        self, kind: DwellingKind, ages: bytes, period: float, wraps: range, rates: tuple[float, float], reach: float
    ) -> tuple[Floats, Floats]:
        """`wound`, at ages that many meshes share."""
        return self.wound(kind, np.frombuffer(ages), period, wraps, rates, reach)

    def wound(
        self,
        kind: DwellingKind,
        ages: Floats,
        period: float,
        wraps: range,
        rates: tuple[float, float],
        reach: float,
        slack: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """The sum of the weights at these ages plus each number k of periods in `wraps`, and the sum of k times them.

        `rates` are the shift, and the mean hazard of the exposure, which is applied here only to the whole periods.
        """
        shift, hazard = rates
        turns, counts = np.arange(wraps.start, wraps.stop, dtype=float), np.ones(len(wraps))
        if len(wraps) > MOST_WRAPS and not self.bounded:  # so far out, the sum over periods is all but an integral
            cuts = (self.edges(shift + hazard) / period).clip(MOST_WRAPS - 0.5)
            nodes, weights = gauss(NODES)
            far = np.diff(cuts := unique(cuts))[:, None]
            turns = np.append(turns[:MOST_WRAPS], cuts[:-1, None] + far * nodes)
            counts = np.append(counts[:MOST_WRAPS], far * weights)
        size = len(self._losses)
        sums = np.zeros((2, ages.size, size * size))
        flat, side = ages.reshape(-1, 1), np.broadcast_to(slack, ages.shape).reshape(-1, 1)
        for part in np.array_split(np.arange(len(turns)), 1 + len(turns) * ages.size // 2**18):
            older = flat + period * turns[part]
            weights = self.decayed(self.weight(kind, older, reach, side), older, shift)
            weights *= counts[part] * np.exp(-hazard * period * turns[part])
            matrices = self.thinning(period * turns[part]).reshape(len(part), size * size)
            sums += [weights @ matrices, (weights * turns[part]) @ matrices]
        both = self.thinning(ages) @ sums.reshape(2, *ages.shape, size, size)
        return both[0], both[1]
