"""The long run of the hosts at many points, found by running them until they no longer change.

It needs no matrix, and finds the very attractor that the initial state leads to. So it serves many strata, hosts that
read their past or wait for conditions, populations that grow, and hosts that never repeat.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.threshold.lanes import ORIGIN, PointSet, can_restart
from pulsevax.analysis.threshold.periods import common_periods, durations, timing_of
from pulsevax.analysis.threshold.probing import turnover
from pulsevax.model.definition import When
from pulsevax.model.memory import memory
from pulsevax.numerics.arrays import Floats

ONE_OFFS_RTOL = 1e-10  # of the run through all that happens only once
TIGHTER = 10  # a burn-in's tolerance is so many times finer than that of the state which it finds
FIRST_SPAN, GROWTH = 16, 2  # units of time in the first stretch, and the factor by which each outlasts the one before
MOST_STRETCHES = 12  # of runs that go on from one another; 65,000 units in all
SPANS = tuple(FIRST_SPAN * GROWTH**k for k in range(MOST_STRETCHES))
LEADS = (2**8, 2**11, 2**14)  # units of time in each try, for runs that must begin at t = 0
LEAD_CHECKS = 11  # times in each of those at which the hosts are looked at, each a factor of the root of 2 apart
NEGLIGIBLE = 1e-6  # of the largest host; a smaller one is compared on that scale
VANISHED = 1e-12  # of the largest host, now or at the start; a smaller one is on its way to zero
OFF_BEAT = 0.618  # of a unit: hosts without a period must agree at such a time too, or they may be in a cycle


def host_units(points: PointSet) -> Floats:
    """The period of the hosts alone; or else their longest cycle; or else the time in which the fastest turns over."""
    periods = points.periods_of(points.hosts)
    unit = np.fmax(common_periods(periods), periods.max(axis=1, initial=0))
    if unit.all():
        return np.asarray(unit)
    states = points.states if can_restart(points.hosts) else np.ones_like(points.states)
    rate = turnover(points.system, points.hosts.names, points.values, states)
    return np.where(unit > 0, unit, 1 / np.where((rate > 0) & (rate < np.inf), rate, 1))


def after_one_offs(points: PointSet) -> PointSet:
    """The points with their ORIGIN, or their `lead`, just after all that happens only once."""
    timing = timing_of(points.system, points.declared)
    settled = durations(timing.moments, points.values, len(points)).max(axis=1, initial=0)
    if not settled.any():
        return points
    unit, reach = host_units(points), durations([timing.reach], points.values, len(points))[:, 0]
    origin = np.where(settled > 0, unit * (np.floor((settled + reach) / unit) + 1), 0)
    if not can_restart(points.hosts):
        return replace(points, lead=origin)
    states, late = points.states.copy(), np.flatnonzero(origin)
    if points.hosts.names:  # so short a run does not repay compiling for lanes
        ends = replace(points.only(late), width=1).batch(points.hosts, origin[late], [1], ONE_OFFS_RTOL).paths[:, 0]
        states[late[:, None], points.system.places(points.hosts.names)] = ends
    return replace(points.with_values({ORIGIN: origin}), states=states).only(np.isfinite(states.sum(axis=1)))


def burnt_in(points: PointSet, population: frozenset[str], rtol: float) -> PointSet:
    """The points whose hosts settle, with their `states` on the attractor, or with the `lead` that takes them there.

    Of a `population` only the shares need settle. Its equations must be homogeneous. `rtol` is the most that
    the hosts may still have to move.
    """
    if not len(points):
        return points
    repeats = np.isfinite(common_periods(points.periods_of(points.hosts)))
    if not can_restart(points.hosts):
        return _with_lead(points.only(repeats), population, rtol)
    return _until_repeating(points.only(repeats), population, rtol).joined(
        _until_forgotten(points.only(~repeats), population, rtol)
    )


def _is_constant(points: PointSet) -> NDArray[np.bool_]:
    """Where nothing in the hosts' equations depends on time in the long run."""
    return np.asarray(~points.periods_of(points.hosts).any(axis=1))


def distance(a: Floats, b: Floats, least: Floats) -> Floats:
    """The greatest relative difference between states along the last axis. `least` is a size too small to matter."""
    sizes = np.abs(b) + NEGLIGIBLE * np.maximum(np.abs(b).max(axis=-1, keepdims=True), least) + 1e-300
    return np.asarray((np.abs(a - b) / sizes).max(axis=-1))


def rescaled(rows: Floats, start: Floats, members: list[int]) -> Floats:
    """The rows of each point, with the population at these places brought back to the size that it has in `start`."""
    if members:
        rows[..., members] *= (start[:, members].sum(axis=1)[:, None] / rows[..., members].sum(axis=2))[..., None]
    return rows


def _closing_in(moved: Floats, before: Floats) -> Floats:
    """How far there is still to go, after moving this far in a stretch that was GROWTH times the one `before`."""
    return np.where(moved < 0.1 * before, moved * np.minimum(1, 10 * moved / before), moved)


def _until_repeating(points: PointSet, population: frozenset[str], rtol: float) -> PointSet:
    """Run ever longer stretches of whole periods, each from where the last ended."""
    if not len(points):
        return points
    unit, members = host_units(points), points.system.places(population)
    states, size = points.states.copy(), np.abs(points.states).max(axis=1, keepdims=True)
    found, left, before = np.zeros(len(points), dtype=bool), np.arange(len(points)), np.zeros(len(points))
    constant = _is_constant(points)
    for span in SPANS:
        start, least = states[left], NEGLIGIBLE * size[left]
        rows = points.only(left).run(points.hosts, start, unit[left], [span - 1, span - OFF_BEAT, span], rtol / TIGHTER)
        previous, between, end = rescaled(rows, start, members).transpose(1, 0, 2)
        moved = distance(start, end, least)
        cycling = distance(np.where(constant[left, None], between, previous), end, least) > rtol + moved / 10
        settled = _closing_in(moved, before[left]) < rtol
        states[left], before[left], found[left] = end, np.minimum(moved, 1), settled & ~cycling
        if not len(left := left[~settled & np.isfinite(moved)]):
            break
    states[np.abs(states) < VANISHED * np.maximum(size, np.abs(states).max(axis=1, keepdims=True))] = 0
    return replace(points, states=states).only(found)


def _until_forgotten(points: PointSet, population: frozenset[str], rtol: float) -> PointSet:
    """Hosts that never repeat have settled once they are where they would be if they had started later."""
    if not len(points):
        return points
    unit, members = host_units(points), points.system.places(population)
    states, least = points.states.copy(), NEGLIGIBLE * np.abs(points.states).max(axis=1, keepdims=True)
    found, left, origin = np.zeros(len(points), dtype=bool), np.arange(len(points)), points.values[ORIGIN] + 0 * unit
    for span in SPANS:
        some, start = points.only(left).with_values({ORIGIN: origin[left]}), points.states[left]
        both = [some.run(points.hosts, x, unit[left], [span], rtol / TIGHTER) for x in (states[left], start)]
        end, afresh = rescaled(np.concatenate(both, axis=1), start, members).transpose(1, 0, 2)
        apart = distance(afresh, end, least[left])
        states[left], found[left] = end, (apart < rtol) & (span > FIRST_SPAN)  # at first the two are one run
        origin[left] += span * unit[left]
        if not len(left := left[~found[left] & np.isfinite(apart)]):
            break
    return replace(points.with_values({ORIGIN: origin}), states=states).only(found)


def _with_lead(points: PointSet, population: frozenset[str], rtol: float) -> PointSet:
    """Find how long hosts that cannot restart take to repeat, in runs from t = 0 of a few lengths."""
    if not len(points):
        return points
    hosts, period = points.hosts, host_units(points)
    # They must stay as they are for longer than any lag, delay or gap could hold a change back.
    waits = [
        wait for j in hosts.jumps if isinstance(j.trigger, When) for wait in (j.trigger.delay, j.trigger.gap) if wait
    ]
    hidden = durations([memory(hosts.expressions + hosts.conditions).reach, *waits], points.values, len(points))
    constant, members = _is_constant(points), hosts.places(population)
    earliest = points.lead + 4 * hidden.sum(axis=1)
    lead, left = np.full(len(points), np.nan), np.arange(len(points))
    for length in LEADS:
        ends = np.round(length / np.sqrt(2) ** np.arange(LEAD_CHECKS))[::-1]
        times = [0, *np.column_stack([ends - 1, ends - OFF_BEAT, ends]).ravel()]
        rows = points.only(left).batch(hosts, period[left], times, rtol / TIGHTER).paths
        least = NEGLIGIBLE * np.abs(rows[:, :1]).max(axis=2, keepdims=True)
        rows = rescaled(rows[:, 1:], rows[:, 0], members)
        previous, between, end = rows[:, 0::3], rows[:, 1::3], rows[:, 2::3]
        # A check passes if the hosts are then as they are at the last, which must itself repeat.
        near = distance(end, end[:, -1:], least) < 3 * rtol
        near &= distance(np.where(constant[left, None, None], between, previous), end, least) < 3 * rtol
        near &= ends * period[left, None] >= earliest[left, None]
        lasting = np.logical_and.accumulate(near[:, ::-1], axis=1)[:, ::-1]
        settled = lasting[:, -2]
        lead[left[settled]] = (ends[lasting.argmax(axis=1)] * period[left])[settled]
        if not len(left := left[~settled & np.isfinite(end[:, -1]).all(axis=1)]):
            break
    return replace(points, lead=lead).only(np.isfinite(lead))
