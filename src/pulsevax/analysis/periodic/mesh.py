"""One period cut into elements, each with a polynomial through Radau points.

The period is cut at pulses, at switches and at their first echoes, and round narrow features. Elements that prove rough
are split. An echo is the time at which a lag brings a jump back as a jump in a derivative.

A pulse is an element of no length, so the values before and after it are both unknowns and every operator treats pulses
and flow alike. A mesh without a period has a single point, and describes an equilibrium.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pulsevax.analysis.schedule import WIDEST_STAYS, Schedule, ScheduledEvent
from pulsevax.errors import ComputationError
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import SAME_PHASE

Indices = NDArray[np.intp]
MOST_ELEMENTS = 20_000  # a solution that needs more is refused as too fine, before it exhausts the memory
MOST_ECHOES = 400  # in one generation; they multiply with several lags, so later ones are left to refinement
MOST_GENERATIONS = 8  # each pass through a lag smooths a jump by one derivative, so later echoes do not show
FEW_PER_PULSE = 40  # elements; a mesh that is too large with fewer than this for each pulse has too many pulses
LOCAL = 0.01  # of the period: roughness that is confined to less has a cause at that time
SIMULATE = "look at a long simulation instead"
NARROWEST = 1e3 * SAME_PHASE  # of the period: a narrower element is not split, or its ends would count as one time


@dataclass(frozen=True)
class Basis:
    """Polynomials on [0, 1], given by their values at the Radau points, of which the last is 1."""

    nodes: Floats
    weights: Floats
    derivative: Floats  # (m, 1 + m): at the nodes, from the values at 0 and at the nodes
    tail: Floats  # (2, m): the two highest Legendre coefficients, from the values at the nodes
    _barycentric: Floats

    def at(self, x: Floats) -> Floats:
        """The weights, along a new last axis, that interpolate to x."""
        gaps = x[..., None] - self.nodes
        gaps[gaps == 0] = 1e-200
        terms = np.divide(self._barycentric, gaps, out=gaps)
        terms *= 1 / (terms @ np.ones(len(self.nodes)))[..., None]
        return terms


@cache
def basis(m: int) -> Basis:
    """Return the basis with `m` Radau points."""
    roots = np.sort(legendre.legroots([0] * (m - 1) + [-1, 1]).real)
    nodes = np.append((roots[:-1] + 1) / 2, 1.0)
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, m - 1))
    points = np.append(0.0, nodes)
    gaps = points[:, None] - points + np.eye(m + 1)
    products = gaps.prod(axis=1)
    derivative = products[:, None] / products / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    return Basis(nodes, coefficients[0], derivative[1:], coefficients[-2:], nodes / products[1:])


@dataclass(frozen=True)
class Stencil:
    """A linear operator on the values at a mesh's points, such as a lag or a derivative. Call it to apply it.

    Row i of the result is the sum of `weights[i]` times the values at `columns[i]`. A negative column counts back into
    earlier periods. Where short rows are padded with zeros, `used` has the flat indices of the other entries.
    """

    columns: Indices
    weights: NDArray[Any]
    used: Indices | None = None

    def __call__(self, values: Floats) -> Floats:
        return np.einsum("ij,ij->i", self.weights, values.take(self.columns, mode="wrap"))  # type: ignore[no-any-return]

    @cached_property
    def entries(self) -> tuple[Indices, Indices, NDArray[Any]]:
        """The row, the column and the weight of each entry that is no padding."""
        rows, used = np.arange(len(self.columns)).repeat(self.columns.shape[1]), self.used
        columns, weights = self.columns.ravel(), self.weights.ravel()
        return (rows, columns, weights) if used is None else (rows[used], columns[used], weights[used])


@dataclass(frozen=True, eq=False)
class Mesh:
    """The elements of one period, and the points in them at which a solution is stored.

    Each element has `degree` points, of which the last is its right end, and points are numbered in order of time. The
    last point of all is the moment before the period starts again, ahead of any pulse then. A mesh never changes:
    methods that refine it return a new one.
    """

    period: float  # 0 for an equilibrium
    origin: float  # the time at which it starts
    cuts: Floats  # rising from 0 to the period
    events: tuple[ScheduledEvent, ...]
    echoes: Floats  # likely places of roughness, the likeliest first
    degree: int

    @staticmethod
    def still(origin: float) -> "Mesh":
        """Return the one-point mesh of an equilibrium, whose terms in t are read at the time `origin`."""
        return Mesh(0.0, origin, np.array([0.0, 1.0]), (), np.empty(0), 1)

    @staticmethod
    def over(schedule: Schedule, degree: int, cycles: int = 1, period: float | None = None) -> "Mesh":
        """The coarsest mesh over some cycles of the schedule, or over any period if the schedule is constant."""
        base = period or schedule.period
        calm = schedule.settled + (schedule.reach if schedule.settled else 0)
        if base is None:
            return Mesh.still(2 * calm + 1)
        whole = cycles * base
        events = tuple((phase + n * base, k) for n in range(cycles) for phase, k in schedule.events)
        generations = [np.array([phase for phase, _ in events])]
        while schedule.lags and len(generations) < MOST_GENERATIONS and 0 < len(generations[-1]) <= MOST_ECHOES:
            generations.append(_distinct(schedule.echoes(generations[-1], whole), whole))
        cuts = _merged(_merged(np.array([0.0, whole]), generations[0]), np.concatenate([[], *generations[1:2]]))
        if schedule.periods and not events:
            cuts = np.linspace(0, whole, 1 + 2 * round(whole / min(schedule.periods)))
        if schedule.cuts:
            narrow = np.add.outer(base * np.arange(cycles), schedule.cuts).ravel()
            # A state can carry a feature into the past.
            delays = [0, *schedule.lags[: schedule.fixed][: MOST_ECHOES // len(schedule.cuts)]]
            cuts = _merged(cuts, np.add.outer(delays, narrow).ravel() % whole)
        if schedule.widest < whole:
            if whole / schedule.widest > MOST_ELEMENTS:
                cause = (
                    f"the period of {whole:.6g} spans too many stays as short as {schedule.widest / WIDEST_STAYS:.3g}"
                )
                raise too_fine(cause, "check the unit of the stay, or give it a gamma distribution of whole shape")
            pieces = np.ceil(np.diff(cuts) / schedule.widest).astype(int)
            cuts = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), cuts)
        origin = whole * math.ceil(calm / whole + 1e-9) if calm else 0.0
        pulses = tuple(event for event in events if event[1] >= 0)
        return Mesh(whole, origin, cuts, pulses, np.concatenate([[], *generations[2:]]), degree)

    @cached_property
    def _elements(self) -> tuple[Floats, Floats, Indices]:
        """The start, the width and the jump (-1 for none) of each element, in order of time."""
        times = np.array([time for time, _ in self.events])
        starts = np.append(self.cuts[np.searchsorted(self.cuts, times - 2 * SAME_PHASE * self.period)], self.cuts[:-1])
        order = np.argsort(starts, kind="stable")
        widths = np.append(np.zeros(len(times)), np.diff(self.cuts))
        jumps = np.array([k for _, k in self.events] + [-1] * (len(self.cuts) - 1), dtype=np.intp)
        return starts[order], widths[order], jumps[order]

    @property
    def starts(self) -> Floats:
        return self._elements[0]

    @property
    def widths(self) -> Floats:
        return self._elements[1]

    @cached_property
    def flowing(self) -> Indices:
        """The elements that are not pulses."""
        return np.flatnonzero(self._elements[2] < 0)

    @cached_property
    def jump(self) -> Indices:
        """For each point, the jump that it is the outcome of, or -1."""
        return np.repeat(self._elements[2], self.degree)

    @property
    def size(self) -> int:
        return len(self.jump)

    @cached_property
    def phases(self) -> Floats:
        """For each point, its time since the origin."""
        return (self.starts[:, None] + self.widths[:, None] * basis(self.degree).nodes).ravel()

    @cached_property
    def span(self) -> Floats:
        """For each point, the length of its element."""
        return np.repeat(self.widths, self.degree)

    @cached_property
    def shares(self) -> Floats:
        """The weights that average over the period."""
        return (self.widths[:, None] * basis(self.degree).weights).ravel() / self.cuts[-1]  # type: ignore[no-any-return]

    @cached_property
    def present(self) -> Stencil:
        """The state that a right side reads: a pulse reads the one before it."""
        points = np.arange(self.size)
        columns = np.where(self.jump < 0, points, points - points % self.degree - 1)
        return Stencil(columns[:, None], np.ones((self.size, 1)))

    @cached_property
    def change(self) -> Stencil:
        """The derivative times the element's length; at a pulse, the jump."""
        m, points = self.degree, np.arange(self.size)
        if not self.period:
            return Stencil(points[:, None], np.zeros((1, 1)))
        jump = np.hstack([-np.ones((m, 1)), np.eye(m)])
        weights = np.where((self.jump < 0)[:, None], basis(m).derivative[points % m], jump[points % m])
        return Stencil((points - points % m)[:, None] + np.arange(-1, m), weights)

    def reading(self, phases: Floats, side: Indices | int = -1) -> Stencil:
        """Interpolation to these times since the origin; at a jump, to the value before it, or after if side is 1."""
        if not self.period:
            return Stencil(np.zeros((len(phases), 1), dtype=np.intp), np.ones((len(phases), 1)))
        wraps, keys = np.divmod(phases + side * 4 * SAME_PHASE * self.period, self.period)
        element = self.flowing[np.clip(np.searchsorted(self.cuts, keys) - 1, 0, len(self.flowing) - 1)]
        x = (phases - wraps * self.period - self.starts[element]) / self.widths[element]
        first = element * self.degree + wraps.astype(np.intp) * self.size
        return Stencil(first[:, None] + np.arange(self.degree), basis(self.degree).at(x))

    def roughness(self, values: NDArray[Any]) -> Floats:
        """For each row of `values` and each element, about how far its polynomial is from the truth."""
        blocks = values.reshape(len(values), len(self.widths), self.degree)
        return np.abs(blocks @ basis(self.degree).tail.T).max(axis=2)  # type: ignore[no-any-return]

    def refined(self, excess: Floats) -> "Mesh | None":
        """Return a mesh in which the rough elements are split, or None if there is none to split.

        `excess` is each element's error divided by the tolerance. An element is split at the echoes that it holds,
        since those are the likely cause, and otherwise evenly.
        """
        rough = np.flatnonzero(~(excess <= 1) & (self.widths > NARROWEST * self.period))
        if not len(rough):
            return None
        new: list[float] = []
        for start, width, error in zip(self.starts[rough], self.widths[rough], excess[rough], strict=True):
            inside = self.echoes[np.abs(self.echoes - start - width / 2) < width * 0.4999]
            pieces = 2 if error < 2.0**self.degree else 3 if error < 3.0**self.degree else 4
            new += list(inside[: pieces - 1]) or [start + width * k / pieces for k in range(1, pieces)]
        if len(self.cuts) + len(new) > MOST_ELEMENTS:
            raise self._too_rough(rough)
        return self.with_cuts(new)

    def _too_rough(self, rough: Indices) -> ComputationError:
        """The error for a mesh that cannot be refined further, with the cause that its rough elements suggest."""
        width = float(np.median(self.widths[rough]))
        if len(self.events) * FEW_PER_PULSE > len(self.widths):
            cause = f"the schedule repeats only after {len(self.events)} pulses"
            return too_fine(cause, "give the pulses and seasons periods that divide one another")
        if self.widths[rough].sum() < LOCAL * self.period:
            cause = f"the solution is not smooth near t = {self.origin + np.median(self.starts[rough]):.6g}"
            return too_fine(cause, "look for a rate that jumps or has no slope there, as at a condition on a state")
        cause = f"the solution changes within {width:.2g}, and repeats only after {self.period:.6g}"
        return too_fine(
            cause, f"if no process is meant to be so fast, check the units of the rates; otherwise {SIMULATE}"
        )

    def repeated(self, cycles: int) -> "Mesh":
        """Return this mesh laid end to end so many times, for a solution with a multiple of its period."""
        if cycles * len(self.widths) > MOST_ELEMENTS:
            raise too_fine(f"a delay or a cycle spans {cycles} periods", SIMULATE)
        offsets = self.period * np.arange(cycles)
        cuts = np.append(np.add.outer(offsets, self.cuts[:-1]), cycles * self.period)
        events = tuple((time + offset, k) for offset in offsets.tolist() for time, k in self.events)
        return Mesh(
            cycles * self.period, self.origin, cuts, events, np.add.outer(self.echoes, offsets).ravel(), self.degree
        )

    def with_cuts(self, more: Sequence[float] | Floats) -> "Mesh":
        return replace(self, cuts=_merged(self.cuts, np.asarray(more)))


def too_fine(cause: str, hint: str) -> ComputationError:
    """Return the error for a problem that would need too large a mesh."""
    return ComputationError("too-fine", f"one period cannot be resolved, because {cause}", hint)


def unique(values: NDArray[Any]) -> NDArray[Any]:
    """As numpy.unique, which on first use imports masked arrays and would add a twentieth to the time of a verdict."""
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])] if len(values) else values


def _distinct(times: Floats, period: float) -> Floats:
    """Return the times in order, without those that repeat another to within rounding."""
    times = np.sort(times)
    return times[np.append(True, times[1:] - times[:-1] > SAME_PHASE * period)] if len(times) else times


def _merged(cuts: Floats, more: Floats) -> Floats:
    """The cuts, with those of `more` that are not already among them."""
    more = _distinct(more, cuts[-1])
    near = SAME_PHASE * cuts[-1]
    fresh = np.searchsorted(cuts, more - near) == np.searchsorted(cuts, more + near, side="right")
    return np.sort(np.append(cuts, more[fresh]))
