"""Sums over the past entries to a stay, as operators on a mesh.

Collocation has one unknown for the entries to each stratum, and one for the hazard of each exposure. In an element of
flow such an unknown is a rate, and in a pulse it is the amount that the pulse adds.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.averages import Convolution, gauss
from pulsevax.analysis.periodic.mesh import Indices, Mesh, Stencil, basis
from pulsevax.analysis.periodic.stay_kernel import StayKernel
from pulsevax.model.algebra import total
from pulsevax.model.expr import ZERO, Dwelling, DwellingKind, Expr, State
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.graphs import reachable
from pulsevax.numerics.periods import SAME_PHASE

ROUGH_PAST = 1e-7  # of the weight: what first guesses at characteristic roots leave out
HAZARD_NODES = 96  # of the quadrature over past hazards, for those guesses
NEGLIGIBLE_PAST = 1e-11  # of the weight: what is left out when a stay is laid out over earlier periods


@dataclass(frozen=True, eq=False)
class Increment(Expr):
    """The unknown that holds the changes of `counter`, a state that keeps the books of a stay."""

    counter: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.counter,)


@dataclass(frozen=True, eq=False)
class Contribution(Dwelling):
    """The part of a `Dwelling` that entered in the stratum `origin`. It is linear in those entries.

    With `by_hazard` it is no value, but stands in a Jacobian for the part's derivative by the exposure's hazard.
    """

    origin: int
    flowing: bool  # whether anyone enters there between pulses
    by_hazard: bool

    @property
    def unknown(self) -> Increment:
        return Increment(self.sojourn.exposure if self.by_hazard else self.sojourn.entries[self.origin])


def contributions(node: Dwelling, system: System) -> Expr:
    """The node as a sum over the strata from which people can have reached its own."""
    sojourn = node.sojourn
    origins = reachable([node.stratum], lambda k: [source for source, target in sojourn.moves if target == k])
    parts = []
    for k in sorted(origins):
        if isinstance(counter := sojourn.entries[k], State):
            flowing = system.rates[system.position[counter.name]] is not ZERO
            parts.append(Contribution(sojourn, node.kind, node.stratum, k, flowing, False))
    return total(parts)


class StayOperator:
    """One stay on one mesh, under one course of its `hazard`, which is given at every point or is None."""

    def __init__(self, kernel: StayKernel, mesh: Mesh, hazard: Floats | None, layouts: dict[Any, Convolution]) -> None:
        """`layouts` is a cache, to be shared by the operators of this stay and mesh."""
        self.kernel, self._mesh, self.hazard, self._layouts = kernel, mesh, hazard, layouts
        self._tables: dict[tuple[Any, ...], tuple[Floats, Floats]] = {}
        self._stencils: dict[tuple[Any, ...], Stencil] = {}
        self._shift, self._slack = 0.0, 4 * SAME_PHASE * mesh.period
        self.mean_hazard = (
            0.0 if hazard is None else float(self._exposure[-1] / mesh.period if mesh.period else hazard[0])
        )

    @cached_property
    def _integrals(self) -> Floats:
        """For each element, the matrix that takes the hazard at its points to the exposure since its start."""
        mesh, m = self._mesh, self._mesh.degree
        integrals = mesh.widths[:, None, None] * np.linalg.inv(basis(m).derivative[:, 1:])
        integrals[mesh.jump[::m] >= 0, :, -1] = 1
        return integrals

    @cached_property
    def _exposure(self) -> Floats:
        """The cumulative hazard at each point, since the start of the period."""
        assert self.hazard is not None
        within = np.einsum("epq,eq->ep", self._integrals, self.hazard.reshape(-1, self._mesh.degree))
        return (within + np.append(0, within[:-1, -1].cumsum())[:, None]).ravel()  # type: ignore[no-any-return]

    def _exposure_since(self, columns: Indices, rows: Indices) -> Floats:
        """The exposure from each column, which may lie in the period before, to its row."""
        if self.hazard is None:
            return np.zeros(columns.shape)
        turns, places = np.divmod(columns, self._mesh.size)
        return self._exposure[rows] - (self._exposure[places] + turns * self._exposure[-1])  # type: ignore[no-any-return]

    def transform(self, leaf: Contribution, shift: complex, entries: Floats) -> Any:
        """The factor by which the leaf follows its unknown, where that goes as exp(shift * t) about a steady state."""
        matrix = self.kernel.transform(leaf.kind, shift, self.mean_hazard, leaf.by_hazard)
        return matrix[leaf.stratum, leaf.origin] * (entries.mean() if leaf.by_hazard else 1)

    def ages(self, leaf: Contribution, entries: Floats) -> tuple[Floats, Floats]:
        """About an equilibrium: the ages at which the leaf reads its unknown, and roughly the weight of each."""
        kernel, reach = self.kernel, self.kernel.last if self.kernel.bounded else self.reach(ROUGH_PAST)
        ages, matrices = kernel.quadrature(leaf.kind, self.mean_hazard, kernel.mean / 2 or math.inf)
        weights = matrices[:, leaf.stratum, leaf.origin]
        if leaf.by_hazard:  # the hazard of each age takes from all who are older
            nodes, shares = gauss(HAZARD_NODES)
            older = np.append(weights[::-1].cumsum()[::-1], 0)[np.searchsorted(ages, reach * nodes)]
            return reach * nodes, -older * reach * shares * entries.mean()
        return (ages[ages <= reach], weights[ages <= reach]) if reach else (np.zeros(1), weights.sum(keepdims=True))

    def stencil(self, leaf: Contribution, shift: float, unwound: bool, entries: Floats) -> Stencil:
        """The operator that gives the leaf from its unknown. Only a derivative by the hazard reads `entries`."""
        mesh = self._mesh
        if not mesh.period:
            return Stencil(mesh.present.columns, np.full((1, 1), self.transform(leaf, shift, entries)))
        if shift != self._shift:
            self._shift, self._tables, self._stencils = shift, {}, {}
        if leaf.by_hazard or (leaf, unwound) not in self._stencils:
            self._stencils[leaf, unwound] = self._built(leaf, unwound, entries)
        return self._stencils[leaf, unwound]

    def _built(self, leaf: Contribution, unwound: bool, entries: Floats) -> Stencil:
        mesh, kernel = self._mesh, self.kernel
        edges = kernel.edges(self._shift + self.mean_hazard)
        sharp = not kernel.density and leaf.kind != "present"
        if sharp:
            edges = np.array([0, kernel.last])
        if (key := edges.tobytes()) not in self._layouts:
            self._layouts[key] = Convolution(mesh, edges)
        layout = self._layouts[key]
        count = math.floor((edges[-1] + self._slack) / mesh.period) + 1
        if unwound and not kernel.bounded:
            count = min(count, int(self.reach(NEGLIGIBLE_PAST) / mesh.period) + 1)
        earliest = max(0, count - 2) if sharp and not (unwound and leaf.by_hazard) else 0
        parts = [range(k, k + 1) for k in range(earliest, count)] if unwound else [range(earliest, count)]
        columns, weights, older = [], [], np.zeros(mesh.size)
        for wraps in reversed(parts):
            masses = self._weights(leaf, layout, wraps, float(edges[-1]), entries if leaf.by_hazard else None)
            if leaf.by_hazard:
                beyond = older if unwound else masses[1].sum(axis=(1, 2))
                weights.append(self._by_hazard(layout, masses[0], beyond))
                older = older + masses[0].sum(axis=(1, 2))
            else:
                weights.append(masses[0])
            columns.append(layout.columns - (wraps.start * mesh.size if unwound else 0))
        if leaf.flowing and kernel.density and len(parts) == 1:
            return Stencil(columns[0].reshape(mesh.size, -1), weights[0].reshape(mesh.size, -1), layout.used)
        return _trimmed(np.hstack(columns).reshape(mesh.size, -1), np.hstack(weights).reshape(mesh.size, -1))

    def reach(self, share: float) -> float:
        """The age beyond which only this share of those present lies."""
        ages, weights = self.kernel.quadrature("present", self.mean_hazard)
        sizes = np.abs(weights).sum(axis=(1, 2))
        return float(ages[sizes[::-1].cumsum()[::-1] > share * sizes.sum()].max(initial=0))

    def _wound(self, kind: DwellingKind, key: Any, ages: Floats, wraps: range, reach: float, slack: Any = 0.0) -> Any:
        """`StayKernel.wound`, which serves every pair of strata."""
        if (kind, key, wraps) not in self._tables:
            rates = self._shift, self.mean_hazard
            found = self.kernel.wound(kind, ages, self._mesh.period, wraps, rates, reach, slack)
            self._tables[kind, key, wraps] = found
        return self._tables[kind, key, wraps]

    def _weights(
        self, leaf: Contribution, layout: Convolution, wraps: range, reach: float, entries: Floats | None
    ) -> NDArray[Any]:
        """The weights on the layout's columns of what entered so many periods back, as an array of one.

        Given the `entries`, they are instead the survivors themselves, spread over the points at which they entered;
        and then those again, each times its number of whole periods back.
        """
        mesh, m, kernel = self._mesh, self._mesh.degree, self.kernel
        result = np.zeros((1 if entries is None else 2, *layout.columns.shape))
        pair, rates = (..., leaf.stratum, leaf.origin), (self._shift, self.mean_hazard)
        if leaf.flowing and (kernel.density or leaf.kind == "present"):
            exposure = None
            if self.hazard is not None:
                exposure = self._exposure, self._exposure_since(layout.columns[..., -1], np.arange(mesh.size)[:, None])
            tables = kernel.table(leaf.kind, layout.ages.tobytes(), mesh.period, wraps, rates, reach)
            for into, table in zip(result, tables, strict=False):
                into += layout.weights(table.reshape(*layout.ages.shape, *table.shape[1:])[pair], exposure, entries)
        elif leaf.flowing and leaf.kind == "leaving":
            self._add_lagged(result, leaf, layout, wraps, entries)
        if (kernel.density or leaf.kind != "leaving") and len(mesh.flowing) < len(mesh.widths):
            rows, back, ages, slack = self._cohorts(layout, leaf.kind)
            columns = layout.columns[rows, back, -1]
            factors = np.exp(-self._exposure_since(columns, rows)) * (
                1 if entries is None else entries[columns % mesh.size]
            )
            for into, table in zip(result, self._wound(leaf.kind, "pulse", ages, wraps, reach, slack), strict=False):
                into[rows, back, m - 1] += table[pair] * factors
            if leaf.kind == "leaving" and not (wraps.start or kernel.bounded) and leaf.stratum == leaf.origin:
                result[0, rows, back, m - 1] += self._missed(rows, ages) * factors
        return result

    def _cohorts(self, layout: Convolution, kind: DwellingKind) -> tuple[Indices, Indices, Floats, Floats]:
        """Each row with each pulse in the period before it: how many elements back, its age, and the side to take."""
        mesh, count = self._mesh, len(self._mesh.widths)
        firsts = layout.columns[:, :count, 0]
        depths = layout.depths * ((mesh.jump >= 0) | (kind != "due"))
        rows, back = np.nonzero((mesh.jump[firsts % mesh.size] >= 0) & (np.arange(firsts.shape[1]) < depths[:, None]))
        turns, places = np.divmod(firsts[rows, back], mesh.size)
        ages = (mesh.phases[rows] - mesh.phases[places] - turns * mesh.period).clip(0)
        # A point of flow lies before any pulse at its time. One of a pulse lies after the stays that end then.
        return rows, back, ages, np.where(mesh.jump[rows] < 0, self._slack, -self._slack)

    def _missed(self, rows: Indices, ages: Floats) -> Floats:
        """The outflow that the points of the element just after a pulse miss, spread evenly over that element.

        A density may be infinite at age 0, and then no element is narrow enough for its points to find all its weight.
        """
        mesh, kernel, m = self._mesh, self.kernel, self._mesh.degree
        widths = mesh.span[rows]
        first = (widths > 0) & (ages <= widths * (1 + 1e-6)) & (widths < 1e-3 * kernel.mean)
        missed = np.zeros(len(rows))
        if not first.any():
            return missed
        seen = kernel.weight("leaving", widths[first, None] * basis(m).nodes, kernel.last) @ basis(m).weights
        missed[first] = (kernel.ended_by(widths[first]) / widths[first] - seen).clip(0)
        return missed

    def _add_lagged(
        self, result: Floats, leaf: Contribution, layout: Convolution, wraps: range, entries: Floats | None
    ) -> None:
        """Those who end a fixed stay are those who entered one length ago."""
        mesh, kernel, m = self._mesh, self.kernel, self._mesh.degree
        turns = max(0, math.ceil((kernel.last - self._slack / 2) / mesh.period) - 1)
        if turns not in wraps:
            return
        reading, rows = mesh.reading(mesh.phases - (kernel.last - turns * mesh.period)), np.arange(mesh.size)
        if ("lasting",) not in self._tables:
            length = np.array(kernel.last)
            matrix = kernel.decayed(np.ones(()), length, self._shift) * kernel.thinning(length[None])[0]
            self._tables[("lasting",)] = matrix, matrix
        exposure = (reading.weights * self._exposure_since(reading.columns, rows[:, None])).sum(axis=1)
        shares = self._tables[("lasting",)][0][leaf.stratum, leaf.origin]
        shares = shares * np.exp(-exposure - turns * mesh.period * self.mean_hazard)
        shares *= 1 if entries is None else reading(entries)
        back = (rows // m - reading.columns[:, 0] // m).clip(0, result.shape[2] - 1)
        for into, factor in zip(result, (1, turns), strict=False):
            into[rows, back] += factor * shares[:, None] * reading.weights

    def _by_hazard(self, layout: Convolution, masses: Floats, beyond: Floats) -> Floats:
        """The change in the survivors for a change in the hazard at each column: it takes from all who had entered.

        `masses` are the survivors by where they entered, and `beyond` those who went through the whole period too.
        """
        mesh, m, count = self._mesh, self._mesh.degree, len(self._mesh.widths)
        rows, masses = np.arange(mesh.size), masses.copy()
        if masses.shape[1] > count:
            masses[rows, count, rows % m] += beyond
        integrals = self._integrals[layout.columns[..., 0] // m % count]
        entered = masses.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]
        ends = integrals[:, :, -1].copy()
        ends[:, 0] = integrals[rows, 0, rows % m]
        return np.einsum("rep,repq->req", masses, integrals) - entered[..., None] * ends  # type: ignore[no-any-return]


def _trimmed(columns: Indices, weights: Floats) -> Stencil:
    """The stencil without the columns that no row reads, as most are when a stay has one length or only pulses."""
    used = weights != 0
    width = max(1, int(used.sum(axis=1).max()))
    order = np.argsort(~used, axis=1, kind="stable")[:, :width]
    present = np.arange(len(columns))[:, None]
    kept = np.where(np.take_along_axis(used, order, axis=1), np.take_along_axis(columns, order, axis=1), present)
    return Stencil(kept, np.take_along_axis(weights, order, axis=1))
