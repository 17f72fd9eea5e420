"""Kernel averages of functions on a mesh."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pulsevax.analysis.periodic.mesh import SIMULATE, Indices, Mesh, Stencil, basis, too_fine, unique
from pulsevax.analysis.runs import Values
from pulsevax.model.evaluate import Formulas, constants
from pulsevax.model.expr import Expr, Kernel, Param, walk
from pulsevax.model.kernels import AGE, heavy_tail, shape
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import SAME_PHASE

MOST_WRAPS = 2000  # summed one by one when a kernel is wound round the period; the rest is integrated
MOST_NUMBERS = 6e7  # in one working array, which is then about 500 MB
_TABLE = 16  # terms of the wound kernel's polynomial on each panel
NEGLIGIBLE_TAIL = 1e-14  # about the weight that may lie beyond the last panel, once a shift has lifted the tail
MOST_PANELS = 2000  # of equal width, however fast the shifted density varies
PANEL_E_FOLDS = 12  # the most that a shift may change the exponent across one panel, for its Gauss rule to hold
UNWOUND_TAIL = 1e-11  # the weight that is left out when a kernel is laid out over earlier periods
KEPT_KERNELS = 32  # and as many tables of each; searches and branches meet the same ones again and again
N = TypeVar("N", bound=Expr)
T = TypeVar("T")


@lru_cache(maxsize=8)
def gauss(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss-Legendre quadrature on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class KernelDensity:
    """The probability density of a delay, at given values. Call it with ages to evaluate it.

    It is integrated between the ages `first` and `last`, and `head` is the weight below `first`. A `shift` multiplies
    it by exp(-shift * age), which is how it acts on a solution that grows at that rate. `heavy` says that its tail is
    slower than any exponential.
    """

    def __init__(self, kernel: Kernel, values: Values) -> None:
        profile = shape(kernel)
        self._formula, self._values = Formulas([profile.density]), values
        self.first, self.last, self.head, self._ratio, self._width, self.mean, heavy = constants(
            [profile.first, profile.last, profile.head, profile.ratio, profile.width, profile.mean, heavy_tail(kernel)],
            values,
        )
        self._bounded = bool(kernel.edges)
        self.heavy = bool(heavy)
        self.edges, self.edges_to = lru_cache(KEPT_KERNELS)(self._edges), lru_cache(KEPT_KERNELS)(self._edges_to)
        self.wound = lru_cache(KEPT_KERNELS)(self._wound)
        self._whole_weight = lru_cache(1)(lambda: self.quadrature()[1].sum())

    def __call__(self, ages: Floats, shift: complex = 0) -> NDArray[Any]:
        (density,) = self._formula(lambda leaf: ages if leaf is AGE else self._values[leaf])
        with np.errstate(all="ignore"):
            return np.exp(np.log(density) - shift * ages) if shift else density + 0 * ages  # type: ignore[no-any-return]

    def _edges(self, shift: complex = 0) -> Floats:
        """Panels on which it is smooth. A negative shift lifts the tail, so they then reach further."""
        last = self.last
        if shift.real < 0 and not (self._bounded or self.heavy):
            for _ in range(4):
                if not self(np.array([last]), shift.real)[0] > NEGLIGIBLE_TAIL / last:
                    break
                last += last - self.first
        return self.edges_to(last)

    def _edges_to(self, last: float) -> Floats:
        edges = [self.first]
        while edges[-1] < last:
            edges.append(min(last, edges[-1] * self._ratio + self._width))
        return np.array(edges)

    def quadrature(
        self, shift: complex = 0, after: float = 0, longest: float = math.inf
    ) -> tuple[Floats, NDArray[Any]]:
        """Ages and weights that integrate against it, from `after` on, in panels no wider than `longest`."""
        edges = self.edges(shift)
        longest = max(min(longest, PANEL_E_FOLDS / abs(shift) if shift else math.inf), edges[-1] / MOST_PANELS)
        edges = unique(np.append(edges, np.arange(edges[0], edges[-1], min(longest, edges[-1])))).clip(after)
        nodes, weights = gauss(_TABLE)
        ages = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        with np.errstate(all="ignore"):  # a negative shift may lift a long tail to infinity
            shares = (np.diff(edges)[:, None] * weights).ravel() * self(ages, shift)
        return np.append(self.first, ages), np.append(0 if after else self.head, shares)

    def reach(self) -> float:
        """Return the age beyond which only the share UNWOUND_TAIL of the weight lies."""
        ages, weights = self.quadrature()
        return float(ages[np.searchsorted(np.cumsum(weights), weights.sum() * (1 - UNWOUND_TAIL))])

    def transform(self, shift: complex) -> Any:
        """Return the Laplace transform at `shift`, normalised to be exactly 1 at 0."""
        with np.errstate(all="ignore"):
            return self.quadrature(shift)[1].sum() / self._whole_weight() if shift else 1.0

    def _wound(self, table: bytes, period: float, shift: float, wraps: range) -> Floats:
        """The sum of the density at the ages of a `Convolution` plus each whole number of periods in `wraps`."""
        ages, last = np.frombuffer(table).reshape(-1, _TABLE), self.edges(shift)[-1]
        older = ages[..., None] + period * np.arange(wraps.start, min(wraps.stop, MOST_WRAPS))
        total: Floats = np.where((older > self.first) & (older < last), self(older, shift), 0).sum(axis=-1)
        if wraps.stop > MOST_WRAPS:  # by the midpoint rule, read backwards
            seam = (MOST_WRAPS - 0.5) * period
            edge = ages * self(seam + ages / 2, shift) * (seam > self.first)
            total += (self.quadrature(shift, after=seam)[1].sum() - edge) / period
        return total


def at_values(kind: Callable[[N, Values], T], node: N, values: Values) -> T:
    """`kind(node, values)`, shared with earlier problems in which the node's own parameters had the same values."""
    return _shared(kind, node, tuple(float(values[name]) for name in _parameters(node)))  # type: ignore[no-any-return]


@lru_cache(maxsize=KEPT_KERNELS)
def _parameters(node: Expr) -> list[Expr]:
    return [part for part in walk([node]) if isinstance(part, Param)]


@lru_cache(maxsize=KEPT_KERNELS)
def _shared(kind: Callable[[Any, Values], Any], node: Expr, numbers: tuple[float, ...]) -> Any:
    return kind(node, dict(zip(_parameters(node), numbers, strict=True)))


class Convolution:
    """The quadrature of one kernel over one period of the past, for each point of a mesh.

    Its panels end at the kernel's `edges` and at every element's, so jumps in the past cost no accuracy. `columns` has,
    for each point, the points of its own element and of each before it, of which only the first `depths` can have any
    weight. A kernel is given by its values at the `ages`.
    """

    def __init__(self, mesh: Mesh, edges: Floats) -> None:
        self._mesh = mesh
        period, m, count = mesh.period, mesh.degree, len(mesh.widths)
        self.wraps = math.ceil(edges[-1] / period)
        self.panels = unique(np.append(edges % period, [0, min(period, edges[-1])]))
        self.ages = self.panels[:-1, None] + np.diff(self.panels)[:, None] * gauss(_TABLE)[0]
        own = np.arange(mesh.size) // m
        self._starts = np.append(mesh.starts - period, mesh.starts)
        earliest = mesh.phases - self.panels[-1] - 8 * SAME_PHASE * period  # with any pulse at that very age
        self.depths = (own + count + 1 - np.searchsorted(self._starts, earliest, side="right")).clip(max=count) + 1
        depth = int(self.depths.max())
        if mesh.size * depth * m > MOST_NUMBERS:
            cause = f"a delay or a stay spans too many of the {count} pieces that a period needs"
            raise too_fine(cause, SIMULATE)
        self.columns = (own[:, None] - np.arange(depth))[..., None] * m + np.arange(m)

    @cached_property
    def used(self) -> Indices:
        """The flat indices of the `columns` that can have weight."""
        _, depth, m = self.columns.shape
        return np.flatnonzero((np.arange(depth) < self.depths[:, None]).repeat(m))

    def weights(
        self, kernel: Floats, exposure: tuple[Floats, Floats] | None = None, factors: Floats | None = None
    ) -> Floats:
        """The weights on the `columns` for a kernel, times the function that has the values `factors` on the mesh.

        An `exposure` thins it. That is a cumulative hazard at each point, and for each point and element of its
        `columns`, the rise since that element's end.
        """
        from pulsevax.engine.element_moments import element_moments  # most models need no LLVM for a threshold

        mesh = self._mesh
        to_series = _to_legendre(mesh.degree)
        if exposure:
            levels = exposure[0].reshape(-1, mesh.degree)
            exposure = (levels - levels[:, -1:]) @ to_series.T, exposure[1]
        if factors is not None:
            factors = factors.reshape(-1, mesh.degree) @ to_series.T
        fit, to_powers = _fit()
        ends, table = np.append(self._starts, mesh.period), (self.panels, (kernel @ fit) @ to_powers)
        moments = element_moments(mesh.phases, ends, self.columns.shape, table, exposure, factors)
        return (moments.reshape(-1, mesh.degree) @ to_series).reshape(moments.shape)

    def stencil(self, density: KernelDensity, shift: float, wraps: range) -> Stencil:
        """The part of the kernel that lies so many periods back, laid on the latest period."""
        mesh = self._mesh
        weights = self.weights(density.wound(self.ages.tobytes(), mesh.period, shift, wraps))
        if not wraps.start:  # the head is read at the point itself, or at a pulse just before its time
            own = np.arange(mesh.size) // mesh.degree
            back = (
                own
                - np.append(mesh.flowing[-1] - len(mesh.widths), mesh.flowing)[
                    np.searchsorted(mesh.flowing, own, side="right")
                ]
            )
            place = np.where(back, -1, np.arange(mesh.size) % mesh.degree)
            weights[np.arange(mesh.size), back, place] += density.head
        return Stencil(self.columns.reshape(mesh.size, -1), weights.reshape(mesh.size, -1), self.used)


@lru_cache(maxsize=8)
def _to_legendre(degree: int) -> Floats:
    """The matrix that takes the values at an element's points to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * basis(degree).nodes - 1, degree - 1))  # type: ignore[return-value]


@lru_cache(maxsize=1)
def _fit() -> tuple[Floats, Floats]:
    """What takes values at the Gauss nodes to Legendre coefficients, and those to powers. As one, they lose digits."""
    powers = np.zeros((_TABLE, _TABLE))
    powers[0, 0] = powers[1, 1] = 1
    for k in range(2, _TABLE):
        powers[k] = ((2 * k - 1) * np.roll(powers[k - 1], 1) - (k - 1) * powers[k - 2]) / k
    return np.linalg.inv(legendre.legvander(2 * gauss(_TABLE)[0] - 1, _TABLE - 1)).T, powers  # type: ignore[return-value]
