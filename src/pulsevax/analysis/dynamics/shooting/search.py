"""The cycles that long runs are heading for."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pulsevax.analysis.dynamics.branch_point import SEEDS
from pulsevax.analysis.dynamics.shooting.coordinates import Coordinates, Marks, infected_marks
from pulsevax.analysis.dynamics.shooting.fixed_point import ROUGH, SHARP, CycleEquations, FixedPoint, fixed_point
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.periodic.attractor import (
    CAPTURED,
    FADING_FALL,
    FADING_LEVEL,
    GUESS_RTOL,
    NEAR,
    REPEATS,
    RUN_GROWTH,
)
from pulsevax.analysis.periodic.run_tail import CLOSE, MOST_PERIODS, repeats_after
from pulsevax.numerics.arrays import Floats

FIRST_RUN = 2 * MOST_PERIODS + 8  # periods: enough to show the longest cycle twice, after the first upheaval
# Periods in one run, where it can be resumed. Over many more, the engine would change to its implicit method in a
# trough between epidemics. A batch then starts that run again and keeps to that method, so it loses far more than it
# gains.
PIECE = 8
SCAN_RTOL = 1e-6  # of runs that are only to reach some attractor, no matter which
WORTH_SOLVING = 0.02  # a run that misses its own return by more is chaotic, or will be nearer when it is longer
PATIENCE = 3  # a run's last states are a worse guess than a branch's tangent gives
HEALING_TIMES = (0.25, 0.35, 0.5, 1.0, 2.0)  # in periods; with a longer memory, collocation is the cheaper method
LEAST_HEALING = 0.1  # in periods; branches take so many runs that a time as short as the memory is tried first
HEALING_LAGS = 20  # the modes that a lag adds lose about an e-fold, or more, in each length of it
HEALED = 3e-8  # relative; the most by which a cycle may then fail to repeat


def tails(
    period_map: PeriodMap,
    parameters: Floats,
    starts: Floats | None,
    longest: int,
    settled: Callable[[int], bool],
    rtol: float = SCAN_RTOL,
    imitated: bool = False,
) -> Iterator[tuple[int, Floats]]:
    """Yield the number of each run, with its states at the start of each of its last 2 * MOST_PERIODS + 1 periods.

    The runs that are not `settled` by then are made ever longer, up to the `longest` number of periods. A run
    that fails is dropped. Of those of one length, the ones with the shortest cycles come first. `starts` is as for
    `PeriodMap.run`, and so is `imitated`, with which nothing is checked against true runs.
    """
    left, length, done = np.arange(len(parameters)), FIRST_RUN, 0
    first = max(map(period_map.settling, parameters.tolist()), default=0) if starts is None else 0
    paths = np.empty((0, 0, 0))
    while len(left) and length <= longest:
        if period_map.remembers:
            times = first + np.arange(length - 2 * MOST_PERIODS, length + 1.0)
            run = partial(period_map.run, imitated=True) if imitated else period_map.explore
            paths = run(parameters[left], None if starts is None else starts[left], times, rtol)
        else:  # runs go on from where they were
            pieces = [paths] if done else [period_map.run(parameters, starts, first + np.arange(1.0, PIECE + 1), rtol)]
            for _ in range(done or PIECE, length, PIECE):
                later = period_map.run(parameters[left], pieces[-1][:, -1], np.arange(1.0, PIECE + 1), rtol)
                pieces = [*pieces[-2 * MOST_PERIODS // PIECE :], later]
            paths, done = np.concatenate(pieces, axis=1)[:, -2 * MOST_PERIODS - 1 :], length
        sound = np.isfinite(paths).all(axis=(1, 2))
        yield from sorted(
            zip(left[sound].tolist(), paths[sound], strict=True), key=lambda pair: apparent_multiple(pair[1])
        )
        going = sound & ~np.array([settled(k) for k in left.tolist()])
        left, paths, length = left[going], paths[going], length * RUN_GROWTH


def apparent_multiple(tail: Floats) -> float:
    """The number of periods after which a run seems to repeat, or infinity."""
    return max(repeats_after(tail.T / (np.abs(tail).max(axis=0)[:, None] + 1e-300)), default=math.inf)


def dying_out(period_map: PeriodMap, tail: Floats) -> Marks:
    """Which of the infected are gone from the end of a run, or seem to be going."""
    earlier, later = np.abs(tail[:MOST_PERIODS]).max(axis=0), np.abs(tail[-MOST_PERIODS:]).max(axis=0)
    falling = (later < FADING_FALL * earlier) | (np.diff(tail, axis=0) < 0).all(axis=0)
    return np.asarray(infected_marks(period_map) & ((tail[-1] == 0) | (falling & (later < FADING_LEVEL * later.max()))))


def cycles_near(
    period_map: PeriodMap, parameter: float, tail: Floats, within: float = CLOSE, estimated: bool = False
) -> Iterator[FixedPoint]:
    """Yield the cycles that Newton's method finds where a run returns `within` a distance, stable or not.

    `estimated` is as for `CycleEquations`.
    """
    dying, gone = dying_out(period_map, tail), infected_marks(period_map) & (tail[-1] == 0)
    for absent in [dying, gone] if (dying != gone).any() else [gone]:
        coordinates = Coordinates(period_map, np.abs(tail[-MOST_PERIODS:]).max(axis=0), absent)
        if not np.isfinite(samples := coordinates.encode(tail)).all():
            continue
        for multiple in (k for k, miss in repeats_after(samples.T).items() if miss < within):
            equations = CycleEquations(coordinates, multiple, estimated)
            if found := fixed_point(
                equations, equations.point(samples[-multiple:], parameter), patience=PATIENCE if multiple == 1 else 1
            ):
                yield shortest_form(found)


def centre(period_map: PeriodMap, parameter: float, tail: Floats, estimated: bool = False) -> FixedPoint | None:
    """Return the cycle of one period that a run circles, however unstable it is, or None."""
    coordinates = Coordinates(period_map, np.abs(tail).max(axis=0), infected_marks(period_map) & (tail[-1] == 0))
    equations, samples = CycleEquations(coordinates, 1, estimated), coordinates.encode(tail)
    if not np.isfinite(samples).all():
        return None
    returns = np.abs(np.diff(samples, axis=0)).max(axis=1)
    guesses = samples.mean(axis=0), coordinates.encode(tail.mean(axis=0)), *samples[np.argsort(returns)[:2]]
    cycles = (fixed_point(equations, equations.point(guess[None], parameter), patience=PATIENCE) for guess in guesses)
    return next(filter(None, cycles), None)


def visits(cycle: FixedPoint) -> Floats:
    """The states at the start of each period of a cycle, as rows."""
    period_map, multiple = cycle.equations.map, cycle.equations.multiple
    times = multiple * math.ceil(period_map.healing / multiple) + np.arange(1.0, multiple + 1)
    return np.asarray(period_map.run(np.array([cycle.parameter]), cycle.start[None], times, 1e-10)[0])


def healed_rows(cycle: FixedPoint) -> Floats:
    """The states at which each segment of a cycle is read, once its run has healed."""
    equations, parameters = cycle.equations, np.full(len(cycle.starts), cycle.parameter)
    return equations.map.run(parameters, cycle.starts, [equations.map.healing], ROUGH.rtol, equations.estimated)[:, 0]


def shortest_form(cycle: FixedPoint) -> FixedPoint:
    """The same cycle over the fewest periods in which it repeats."""
    equations, coordinates, multiple = cycle.equations, cycle.equations.coordinates, cycle.equations.multiple
    if multiple == 1:
        return cycle
    if equations.map.healing and equations.segments == multiple:  # a run for each period is shorter than one of all
        rows = equations.rows(cycle.point)
        points, healed = rows[:, :-1], equations.ends(rows, ROUGH.rtol)[0]
    else:
        points = healed = coordinates.encode(visits(cycle))
    for fewer in range(1, multiple):
        if multiple % fewer == 0 and np.abs(healed[fewer - 1] - healed[-1]).max(initial=0) < REPEATS:
            shorter = CycleEquations(coordinates, fewer, equations.estimated)
            return fixed_point(shorter, shorter.point(points, cycle.parameter)) or cycle
    return cycle


def distances(coordinates: Coordinates, points: Floats, tail: Floats) -> Floats:
    """How far each row of a tail is from the nearest of these rows of unknowns."""
    gaps = np.abs(coordinates.encode(tail)[:, None] - points).max(axis=2, initial=0)
    return np.asarray(np.nan_to_num(gaps, nan=np.inf).min(axis=1))


def is_heading_for(cycle: FixedPoint, tail: Floats) -> bool:
    """Return whether a run is converging to this stable cycle, and not merely passing near it.

    It must be very near already, or have closed in about as fast as the slowest mode predicts.
    """
    coordinates = cycle.equations.coordinates
    gaps = distances(coordinates, coordinates.encode(visits(cycle)), tail)
    before, now = gaps[:MOST_PERIODS].max(), gaps[-MOST_PERIODS:].max()
    passed = MOST_PERIODS * cycle.period / cycle.equations.multiple
    promised = min(0.7, math.exp(cycle.spectrum.slowest * passed / 2))
    return bool(now < CAPTURED or (now < NEAR / 4 and now < promised * before))


def attractor(period_map: PeriodMap, longest: int) -> tuple[FixedPoint | None, Floats | None]:
    """Return the stable cycle that the model reaches from its initial state within so many periods, or None.

    The tail of the longest run that succeeded comes with it.
    """
    tail = None
    for _, tail in tails(period_map, np.zeros(1), None, longest, lambda _: False, GUESS_RTOL):
        for cycle in cycles_near(period_map, 0, tail, WORTH_SOLVING):
            if cycle.spectrum.slowest < -cycle.spectrum.margin and is_heading_for(cycle, tail):
                return cycle, tail
    return None, tail


def choose_healing(period_map: PeriodMap) -> bool:
    """Give the map a time in which runs forget how their past began, and return whether there is a short one.

    It is tested on a cycle with infection, if a run leads to one: solved with that time, the cycle must go on
    repeating.
    """
    shortest = max(
        max([s.reach, *(HEALING_LAGS * lag for lag in s.lags)]) / (s.period or 1) for s in period_map.schedules
    )
    if not (choices := [healing for healing in HEALING_TIMES if healing >= shortest]):
        return False
    untested = min(2 * choices[0], choices[-1])
    if period_map.name and shortest < HEALING_TIMES[0]:
        choices.insert(0, max(shortest, LEAST_HEALING))
    for share in sorted(SEEDS, key=lambda share: abs(share - 0.5)) if period_map.name else [0.0]:
        value = period_map.lo + share * period_map.span
        for _, tail in tails(period_map, np.array([value]), None, FIRST_RUN, lambda _: True):
            tried, endemic = False, not dying_out(period_map, tail)[infected_marks(period_map)].all()
            estimated = endemic and period_map.is_faithful(value, tail[-1], SCAN_RTOL)
            if estimated and period_map.name:
                by_infection = np.argsort(tail[:, infected_marks(period_map)].sum(axis=1))
                period_map.choose_pace(value, tail[by_infection[[0, -1]]], ROUGH.rtol)
            for healing in choices * endemic:
                period_map.healing = healing
                rough = centre(period_map, value, tail, estimated) or next(cycles_near(period_map, value, tail), None)
                if rough:
                    cycle, tried = fixed_point(rough.equations.twin(False), rough.point, SHARP, near=rough), True
                    if cycle and cycle.error(SHARP.rtol) < HEALED:
                        # One orbit is wanted far more closely. Beyond the longest of the choices, though, healing
                        # would erase the cycle's own modes, and give false multipliers in their place.
                        period_map.healing = healing if period_map.name else min(2 * healing, choices[-1])
                        return True
            if tried:
                return False
    period_map.healing = untested  # with no cycle to test it on
    return True
