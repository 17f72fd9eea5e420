"""The long run of two cycles that are out of step, as an average over the phases between them.

One run meets those phases only as fast as the cycles drift apart, which takes a thousand years if pulses every 1.001
years meet a yearly season. Here the season is moved instead, and each phase has a run of its own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsevax.analysis.threshold.burn_in import NEGLIGIBLE, SPANS, TIGHTER, distance, rescaled
from pulsevax.analysis.threshold.lanes import (
    MOVED_PERIOD,
    SAME_PERIOD,
    SEASON_SHIFT,
    PointSet,
    can_restart,
    with_season_shift,
)
from pulsevax.analysis.threshold.periods import common_periods, durations, timing_of
from pulsevax.numerics.arrays import Floats

RTOL = 1e-6  # to which the hosts at a phase have forgotten their start; that of the runs which go on from them
LOCKED_CYCLES, LOCKED_DRIFT = 8, 0.02  # two cycles all but lock if, after at most so many, they are this share apart
CHECKED_PHASES = np.arange(4) / 4  # at which hosts that cannot restart must be seen to forget their start


class Phasing(NamedTuple):
    """How each point's long run is an average over phases. Each field is NaN at a point where it is not."""

    season: Floats  # the period of what is moved: the terms in t, and any pulses that keep step with them
    cycle: Floats  # the common period of the other pulses
    moved_period: Floats  # the value of MOVED_PERIOD: `season` if any pulse is moved, and otherwise 0
    moves_hosts: Floats  # 1 if the hosts depend on the phase, and otherwise 0


def phasing_of(points: PointSet) -> Phasing:
    """Split the periods of each point into two groups that each have a common period, where that serves the average.

    Hosts that depend on the phase are costly to find at each, so they are not averaged if all repeats. Growth jumps at
    a phase where two pulses pass each other, so those are averaged only if they pass too slowly for one long run.
    """
    timing, count = timing_of(points.system, points.declared), len(points)
    pulses, seasons = (durations(part, points.values, count) for part in (timing.pulses, timing.seasons))
    with np.errstate(all="ignore"):
        season, shortest = common_periods(seasons), np.where(pulses > 0, pulses, np.inf).min(axis=1, initial=np.inf)
        season = np.where(season == 0, shortest, season)
        ratios = season[:, None] / pulses
        moved = np.isnan(common_periods(pulses))[:, None] & (np.abs(ratios - ratios.round()) < SAME_PERIOD)
        cycle, any_moved = common_periods(np.where(moved, 0, pulses)), moved.any(axis=1)
        turns = np.outer(cycle / season, np.arange(1, LOCKED_CYCLES + 1))
        locked = (np.abs(turns - turns.round()) < LOCKED_DRIFT).any(axis=1)
    moves_hosts = any_moved | timing_of(points.hosts, points.declared).timed
    sound = (cycle > 0) & np.where(any_moved, locked, common_periods(seasons) > 0)
    sound &= np.isnan(points.period) | (~moves_hosts & can_restart(points.hosts))
    return Phasing(*(np.where(sound, x, np.nan) for x in (season, cycle, season * any_moved, moves_hosts)))


def hosts_at_phases(points: PointSet, cycle: Floats) -> Floats:
    """The states at ORIGIN of hosts that have long had each point's SEASON_SHIFT; NaN if their start still shows.

    They are run up to that moment from ever longer before it, always from the `states` that the points have.
    """
    members, least = points.system.places(points.population), NEGLIGIBLE * np.abs(points.states).max(axis=1)[:, None]
    states, left = np.full_like(points.states, np.nan), np.arange(len(points))
    for span in (SPANS[0] // 2, *SPANS):
        some = points.only(left)
        some = some.with_values({SEASON_SHIFT: some.values[SEASON_SHIFT] - span * cycle[left]})
        rows = some.run(some.hosts, some.states, cycle[left], [span], RTOL / TIGHTER)
        end = rescaled(rows, some.states, members)[:, 0]
        settled, states[left] = distance(states[left], end, least[left]) < TIGHTER * RTOL, end
        if not len(left := left[~settled & np.isfinite(end).all(axis=1)]):
            break
    states[left] = np.nan
    return states


def with_lead_by_phases(points: PointSet) -> PointSet:
    """The points whose hosts, which cannot restart, forget their start at every phase; each with the `lead` for that.

    Two runs that end at one phase must agree, though one is twice as long as the other.
    """
    if not len(points):
        return points
    phasing, phases = phasing_of(points), len(CHECKED_PHASES)
    lead, left = np.full(len(points), np.nan), np.flatnonzero(phasing.season > 0)
    hosts, before = with_season_shift(points.hosts), np.full((len(left), phases, len(points.hosts.labels)), np.nan)
    reach = durations([timing_of(points.hosts, points.declared).reach], points.values, len(points))[:, 0]
    members = hosts.places(points.population)
    for span in SPANS:
        if not len(left):
            break
        each = np.repeat(left, phases)
        season, cycle = phasing.season[each], phasing.cycle[each]
        shift = (np.tile(CHECKED_PHASES, len(left)) * season - span * cycle) % season
        some = points.only(each).with_values({SEASON_SHIFT: shift, MOVED_PERIOD: phasing.moved_period[each]})
        rows = some.batch(hosts, cycle, [0, span], RTOL / TIGHTER).paths
        least = NEGLIGIBLE * np.abs(rows[:, 0]).max(axis=1).reshape(-1, phases, 1)
        end = rescaled(rows[:, 1:], rows[:, 0], members).reshape(before.shape)
        length = span * phasing.cycle[left]
        settled = (distance(before, end, least) < TIGHTER * RTOL).all(axis=1)
        settled &= length > 2 * points.lead[left] + 4 * reach[left]
        lead[left[settled]] = length[settled]
        going = ~settled & np.isfinite(end).all(axis=(1, 2))
        left, before = left[going], end[going]
    return replace(points, lead=lead).only(np.isfinite(lead))
