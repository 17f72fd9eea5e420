"""R0 over the plane of two parameters, as finely as a few seconds allow."""

import time
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.measures import parse_measure
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.linear import linearise
from pulsevax.analysis.threshold.problem import ROUGH
from pulsevax.engine.run import batch_width
from pulsevax.errors import ComputationError, PulsevaxError
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.present.report.scales import AxisRange
from pulsevax.studies.evaluate import evaluate

SIDE = 33  # one more than a power of two, so that each coarser grid is part of the next
SECONDS = 1.5  # of processor time for whole grids, so that a busy machine draws the same map
FULL_FACTOR = 2  # times as long is allowed if that gives every point of the finest grid
BOUNDARY_FACTOR = 3  # times as long is allowed in all, for finer points along the boundary alone
CLEARANCE = 0.25  # of the spread of log R0 over a cell: a corner so near to 0 may have the boundary bulge past it
LEVELS = (0.25, 0.5, 1.0, 2.0, 4.0)  # of R0, between the shades
SHADES = ("#5fb0a5", "#93cdc3", "#cde8e2", "#fbe6d4", "#f3c19b", "#e59866")
_SAMPLED = 12  # safe points that are checked for the hosts' collapse, besides the four outermost


@dataclass(frozen=True)
class R0Map:
    """R0 on a grid over two parameters, with notes for the reader on anything that makes it less than exact."""

    x: Floats
    y: Floats
    R0: Floats  # (y, x); NaN where it was not found, or where the hosts die out
    notes: tuple[str, ...]

    @property
    def shade(self) -> Floats:
        """log2 R0, which interpolates well, kept finite."""
        return np.log2(np.clip(self.R0, 2.0**-10, 2.0**10))


def default_axes(model: Model) -> list[str]:
    """Up to two parameters to map: the controls first, then the transmission parameters, then any others."""
    names = (*model.controls, *compact_of(model).transmission, *model.parameters)
    return [name for name in dict.fromkeys(names) if name in model.parameters][:2]


def compute_r0_map(model: Model, across: AxisRange, up: AxisRange, seconds: float = SECONDS) -> R0Map:
    """Find R0 on ever finer grids over the two ranges, each of which gives the guesses for the next.

    Once a whole grid would take longer than `seconds`, only the cells along the boundary R0 = 1 are divided.
    """
    linearise(model, in_loops=True)  # a model without a threshold has one fault, not one at each point
    measure, width = parse_measure(model, "R0"), batch_width(len(model.states))
    x, y = np.meshgrid(across.spaced(SIDE), up.spaced(SIDE))
    R0, new, computed = np.full((3, 3), np.nan), np.ones((3, 3), bool), np.zeros((SIDE, SIDE), bool)
    estimated, reason, whole, spent, timed = False, "", 3, 0.0, 0
    while True:
        grid = _grid(len(R0))
        while new.any():
            began, settings = time.thread_time(), {across.name: x[grid][new], up.name: y[grid][new]}
            found = evaluate(model, settings, [measure], width=width, guess=R0[new])
            R0[new], estimated = found.values["R0"], estimated or bool(found.estimated.any())
            reason = reason or next(iter(found.reasons[1:]), "")
            if len(R0) > 3:  # the first grid's time is mostly compiling
                spent, timed = spent + time.thread_time() - began, timed + int(new.sum())
            # The boundary may have turned out to cross other cells than the interpolation said.
            computed[grid] |= new
            new = _beside_boundary(R0, 0.0) & ~computed[grid]
        if len(R0) == SIDE:
            break
        finer, each = _divided(R0), spent / max(timed, 1)
        new = ~computed[_grid(len(finer))]
        can_finish = spent + each * (SIDE**2 - R0.size) <= FULL_FACTOR * seconds
        if whole == len(R0) and (can_finish or spent + each * new.sum() <= seconds):
            whole = len(finer)
        elif spent + each * (new := new & _beside_boundary(finer, CLEARANCE)).sum() > BOUNDARY_FACTOR * seconds:
            break
        R0 = finer
    x, y = x[grid], y[grid]
    if np.isnan(R0).all():
        raise ComputationError("no-map", f"R0 could not be found at any point of the map: {reason}")
    notes = []
    if failed := int(np.isnan(R0).sum()):
        notes.append(f"Grey: R0 could not be found at {failed} of {R0.size} points ({reason}).")
    if (lost := _collapsed(model, {across.name: x, up.name: y}, R0)).any():
        R0[lost] = np.nan
        notes.append("Grey: R0 is below 1, but the hosts die out even without the infection, or may do.")
    if estimated:
        notes.append("Some values are long-run estimates, so the boundary is approximate.")
    if len(x) <= SIDE // 2:
        notes.append(f"This model is slow, so the map has only {len(x)} by {len(x)} points and its boundary is rough.")
    if whole < len(x):
        notes.append(f"Away from the boundary, R0 is interpolated between {whole} by {whole} points.")
    return R0Map(x[0], y[:, 0], R0, tuple(notes))


def _grid(side: int) -> tuple[slice, slice]:
    """Where a grid with so many points a side lies in the finest one."""
    return np.s_[:: (SIDE - 1) // (side - 1), :: (SIDE - 1) // (side - 1)]


def _divided(R0: Floats) -> Floats:
    """The grid with each cell divided in four, and R0 interpolated at the new points."""
    with np.errstate(divide="ignore", invalid="ignore"):
        finer: Floats = np.exp(_with_midpoints(_with_midpoints(np.log(R0)).T).T)
    finer[::2, ::2] = R0
    return finer


def _beside_boundary(R0: Floats, clearance: float) -> NDArray[np.bool_]:
    """The corners of each cell that the boundary may cross, or that has a corner without a finite, positive R0.

    To be clear of the boundary, all of a cell's log R0 must be further from 0 than this share of their spread.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(R0)
        corners = np.array([logs[:-1, :-1], logs[:-1, 1:], logs[1:, :-1], logs[1:, 1:]])
        lowest, highest = corners.min(axis=0), corners.max(axis=0)
        clear = np.maximum(lowest, -highest) > clearance * (highest - lowest)
    beside = np.zeros(R0.shape, bool)
    for i, j in product(range(2), repeat=2):
        beside[i : len(clear) + i, j : len(clear) + j] |= ~clear
    return beside


def _with_midpoints(rows: Floats) -> Floats:
    return np.insert(rows, np.arange(1, len(rows)), (rows[:-1] + rows[1:]) / 2, axis=0)


def _collapsed(model: Model, axes: dict[str, Floats], R0: Floats) -> NDArray[np.bool_]:
    """Mark the points at which R0 is below 1 but the hosts die out.

    The check is slow, so it is made at every such point only if it finds a collapse in a sample of them.
    """

    def collapses(i: int, j: int) -> bool:
        with suppress(PulsevaxError):
            return bool(Invasion(model.with_values({k: v[i, j] for k, v in axes.items()}), ROUGH).collapsed)
        return False

    lost, points = np.zeros(R0.shape, bool), np.argwhere(R0 < 1)
    if not len(points):
        return lost
    leanings = points @ np.array([[1, 1, -1, -1], [1, -1, 1, -1]])  # collapse sets in towards a corner
    sample = {*leanings.argmax(axis=0).tolist(), *range(0, len(points), -(-len(points) // _SAMPLED))}
    sampled, nobody = [collapses(*points[k]) for k in sample], R0 < 1e-9
    if any(sampled) and sampled == [nobody[tuple(points[k])] for k in sample]:
        return nobody  # under mass action R0 itself tells, since there is no one left to infect
    if any(sampled):
        deadline = time.thread_time() + BOUNDARY_FACTOR * SECONDS
        for i, j in points:
            lost[i, j] = time.thread_time() > deadline or collapses(i, j)
    return lost
