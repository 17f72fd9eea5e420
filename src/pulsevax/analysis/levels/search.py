"""The cycle that a run of a system with levels approaches."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pulsevax.analysis.levels.flow import Leg, LevelFlow, Moment
from pulsevax.analysis.levels.return_map import (
    LevelCycle,
    Mark,
    NoReturn,
    Section,
    balance,
    firings_in,
    mark_of,
    memory_of,
    scales_of,
    solved,
)
from pulsevax.analysis.levels.system import as_if_timed
from pulsevax.analysis.periodic.attractor import unbounded
from pulsevax.analysis.periodic.formulation import staying_at_zero
from pulsevax.engine.error_control import purely_relative
from pulsevax.numerics.arrays import Floats

RUN_RTOL = 1e-8  # of the run, which need only come near
FIRST_LEGS, LONGEST_RUN = 24, 3000  # the run is looked at after so many legs, and each time that they have doubled
LONGEST_ORDER = 32  # returns to the section in one cycle
QUIET_STEPS, QUIET_TIME = 4000, 1e15  # without a crossing, after which a run that nothing forces has left the levels
NEAR = 0.05  # of the scales: a run that comes back so near may be approaching a cycle
CLOSING = 0.97  # and if that takes several returns, it must come nearer by this factor in each lap
SAME = 1e-6  # of the scales: it is on the cycle
LINEAR = 0.2  # a run is in the reach of a cycle if the derivative there predicts its last lap to within this share
PATIENT = 300  # legs, after which that is enough, however far away the cycle is
FADED = 1e-4  # of the largest state: one that is smaller and keeps falling may be dying out
RUNAWAY = 1e15  # times their initial size: states that have grown so far are unbounded
MOST_TRIES = 3  # orders that are tried at each look
SEPARATION = 1e-6  # of the scales, between two runs that are kept close to find a Lyapunov exponent
LYAPUNOV_LEGS, FEWEST_LAPS, BATCHES = 500, 110, 10  # the length of each, and the batches that give its error


def section_at(flow: LevelFlow, legs: Sequence[Leg], mark: Mark | None, count: int, absent: Sequence[int]) -> Section:
    """The section for laps like these legs, at their end."""
    system, like, sizes = flow.system, legs[-1].end, scales_of(legs)
    duration = sum(leg.duration for leg in legs)
    flags, absent = tuple(flow.levels.flags), [i for i in absent if i not in flow.levels.flags]
    relative = system.places(purely_relative(system))
    logged = tuple(i for i in relative if i not in absent and min(leg.rows[:, 1 + i].min() for leg in legs) > 0)
    summed = [system.position[name] for name in system.names if system.stages_of(name)]
    weights, balancing = flow.laws * np.abs(like.x), list[int]()
    weights[:, [*absent, *summed]] = 0
    for row in weights:  # by elimination, with the largest part of each total as its pivot
        balancing.append(pivot := int(np.abs(row).argmax()))
        if not row[pivot]:
            raise NoReturn
        weights -= np.outer(weights[:, pivot] / row[pivot], row.copy())
    balancing += summed
    pinned = None
    if mark:

        def height(i: int, share: float) -> float:
            x = like.x.copy()
            x[i] += share * (x[i] if i in logged else sizes[i])
            balance(flow, x, balancing)
            return float(flow.heights(like.t, x, like.sides)[0][mark.level])

        effects = {
            i: abs(height(i, 1e-6) - height(i, 0)) for i in range(len(sizes)) if i not in (*absent, *flags, *balancing)
        }
        if not effects.get(pinned := max(effects, key=effects.__getitem__, default=0)):
            raise NoReturn
    periods = max(1, round(duration / flow.period)) if flow.period else 0
    return Section(like, mark, count, periods, logged, tuple(absent), flags, tuple(balancing), pinned, sizes, duration)


class CycleSearch:
    """Runs a system from a moment, and looks for the cycle that it approaches.

    Attributes
    ----------
    moment
        Where the run has come to.
    is_quiet
        Whether nothing forces the system, and it has long crossed no level.
    repellers
        The unstable cycles that were met on the way.
    """

    def __init__(self, flow: LevelFlow, start: Moment | None = None) -> None:
        self.flow, self.moment, self.is_quiet = flow, start or flow.start, False
        self.repellers: list[LevelCycle] = []
        self._legs: list[Leg] = []
        self._count, self._size = 0, float(np.abs(self.moment.x).max()) or 1.0
        self._source = self._run()

    def _run(self) -> Iterator[Leg]:
        flow = self.flow
        yield from flow.legs(self.moment, RUN_RTOL, flow.origin, flow.origin)
        if not flow.period:
            yield from flow.legs(self.moment, RUN_RTOL, max(flow.schedule.periods, default=1.0))
        while True:
            yield from flow.legs(
                self.moment, RUN_RTOL, flow.period, flow.period * (round(self.moment.t / flow.period) + 1)
            )

    def find(self, longest: int = LONGEST_RUN) -> LevelCycle | None:
        """The cycle; or None if the run `is_quiet`, or has met none within so many legs. It may be called again.

        The cycle is unstable only if the run is exactly on it. A ComputationError says if the run fails.
        """
        while self._count < longest:
            if not self._go_on(max(FIRST_LEGS, self._count)):
                return None
            if cycle := self._look():
                return cycle
        return None

    def _go_on(self, count: int) -> bool:
        """Add so many legs of the long run, and keep only those. Return False if the run falls quiet first."""
        self._legs, self.is_quiet, steps = [], False, 0
        for leg in self._source:
            self.moment = leg.end
            if np.abs(leg.end.x).max() > RUNAWAY * self._size:
                raise unbounded([self.flow.system.names[int(np.abs(leg.end.x).argmax())]])
            if leg.start.t < self.flow.origin:
                continue
            self._legs.append(leg)
            busy = leg.end.crossed or leg.fired or any(alarm.rest or alarm.waiting for alarm in leg.end.alarms)
            steps = 0 if busy or self.flow.schedule.periods else steps + len(leg.rows)
            self._count += not steps
            if steps > QUIET_STEPS or leg.duration > QUIET_TIME:
                self.is_quiet = True
                return False
            if not steps and len(self._legs) >= count:
                break
        return True

    def _returns(self) -> tuple[Mark | None, list[int]]:
        """The best mark for a section, and the legs that start on that section."""
        flow, legs = self.flow, self._legs
        of_states = flow.levels.of_states
        marks = Counter(m for m in map(mark_of, legs[len(legs) // 2 :]) if m and m.level in of_states)
        heeded = [mark for mark in marks if mark.heeded]
        if heeded or (marks and not flow.period):
            mark = min(heeded or marks, key=lambda m: (m.level, -m.side))
            return mark, [k for k, leg in enumerate(legs) if mark_of(leg) == mark]
        phases = [leg.start.t / flow.period for leg in legs] if flow.period else []
        return None, [k for k, phase in enumerate(phases) if abs(phase - round(phase)) < 1e-14 * phase]

    def _dying(self, moments: Sequence[Moment]) -> list[list[int]]:
        """The sets of states that may be absent in the end, given moments that are a lap apart."""
        system, x = self.flow.system, np.abs([moment.x for moment in moments])
        names, choices = purely_relative(system), []
        falling = (np.diff(x, axis=0) < 0).all(axis=0) & (x[-1] < FADED * x.max())
        for gone in (falling | (x[-1] == 0), x[-1] == 0):
            candidates = {name for name in names if gone[system.position[name]]}
            choices.append(system.places(staying_at_zero(as_if_timed(system), candidates)))
        return choices[:1] if choices[0] == choices[1] else choices

    def _look(self) -> LevelCycle | None:
        (mark, starts), legs, tries = self._returns(), self._legs, 0
        for count in range(1, min(LONGEST_ORDER, (len(starts) - 1) // 2) + 1):
            first, middle, last = starts[-1 - 2 * count :: count]
            lap, moments = legs[middle:last], [legs[k].start for k in (first, middle, last)]
            if firings_in(lap) != firings_in(legs[first:middle]) or memory_of(moments[1]) != memory_of(moments[2]):
                continue
            sizes = scales_of(lap)
            earlier, change = np.abs(np.diff([m.x for m in moments], axis=0) / (sizes + FADED * sizes.max())).max(
                axis=1
            )
            if change > NEAR or (count > 1 and change > max(CLOSING * earlier, SAME)):
                continue
            for absent in self._dying(moments):
                with suppress(NoReturn, np.linalg.LinAlgError):
                    section = section_at(self.flow, lap, mark, count, absent)
                    before, now = (section.encode(self.flow, moment) for moment in moments[1:])
                    if np.abs(_apart(section, now, before)).max(initial=0) > NEAR:
                        continue
                    tries += 1
                    cycle = solved(LevelCycle.at(self.flow, section, now))
                    if self._approaches(cycle, before, now):
                        return _shortest(cycle).recentred()
            if tries >= MOST_TRIES:
                break
        return None

    def _approaches(self, cycle: LevelCycle, before: Floats, now: Floats) -> bool:
        """Whether the run, which went from `before` to `now` in its last lap, will end on this cycle."""
        section, scales = cycle.section, cycle.section.scales
        away, moved = _apart(section, before, cycle.z), _apart(section, now, before)
        distance = np.abs(away).max(initial=0)
        if cycle.spectrum.unstable:
            self.repellers.append(cycle.recentred())
            return distance < SAME and self._count > PATIENT and not self.moment.x[list(section.absent)].any()
        surprise = np.abs(moved - cycle.derivative @ (away * scales) / scales).max(initial=0)
        foreseen = surprise <= LINEAR * np.abs(moved).max(initial=0)
        return bool(distance < SAME or (foreseen and (distance < NEAR or self._count > PATIENT)))

    def centre(self) -> LevelCycle | None:
        """A cycle of one return in the midst of the run, which may be unstable."""
        mark, starts = self._returns()
        for first, last in zip(starts[-4:-1], starts[-3:], strict=False) if len(starts) > 3 else ():
            with suppress(NoReturn, np.linalg.LinAlgError):
                lap = self._legs[first:last]
                section = section_at(self.flow, lap, mark, 1, self._dying([lap[-1].end] * 2)[-1])
                middle = np.mean([section.encode(self.flow, self._legs[k].start) for k in (first, last)], axis=0)
                return solved(LevelCycle.at(self.flow, section, middle)).recentred()
        return None

    def lyapunov_exponent(self) -> tuple[float, float]:
        """The largest exponent across the flow and its standard error, from two runs that are kept close.

        It raises NoReturn if the run does not keep coming back to a section.
        """
        flow, (mark, starts) = self.flow, self._returns()
        if len(starts) < 2:
            raise NoReturn
        legs = self._legs[starts[0] : starts[-1]]
        section = section_at(flow, legs, mark, 1, self._dying([legs[-1].end] * 2)[-1])
        section = replace(section, duration=float(np.diff([self._legs[k].start.t for k in starts]).max()))
        direction: Floats = np.empty(0)
        moment, growths, times = section.like, [], []
        laps = max(FEWEST_LAPS, LYAPUNOV_LEGS * (len(starts) - 1) // len(legs))
        for _ in range(laps):
            here = replace(section, like=moment)
            z = here.encode(flow, moment)
            if len(direction) != len(z):
                direction = np.where(np.arange(len(z)) < len(here.free), 1.0, 0.0)
                direction[-1] += here.has_phase
            lap = here.lap(flow, here.decode(flow, z))
            moment, there = lap[-1].end, replace(section, like=lap[-1].end)
            with suppress(NoReturn):  # the two runs may fall on either side of a border
                other = here.lap(flow, here.decode(flow, z + SEPARATION * direction * here.scales))
                apart = _apart(there, there.encode(flow, other[-1].end), there.encode(flow, moment))
                if firings_in(other) == firings_in(lap) and (size := float(np.linalg.norm(apart))):
                    direction = apart / size
                    growths.append(math.log(size / SEPARATION))
                    times.append(sum(leg.duration for leg in lap))
        if len(growths) < laps / 2:
            raise NoReturn
        batches = zip(*(np.array_split(row[BATCHES:], BATCHES) for row in (growths, times)), strict=True)
        rates = [growth.sum() / time.sum() for growth, time in batches]
        return sum(growths[BATCHES:]) / sum(times[BATCHES:]), float(np.std(rates, ddof=1)) / math.sqrt(BATCHES)


def _apart(section: Section, a: Floats, b: Floats) -> Floats:
    """The difference of two sets of coordinates, in units of the scales."""
    difference = (a - b) / section.scales
    if section.has_phase:
        difference[-1] -= round(difference[-1])
    return difference


def after_returns(cycle: LevelCycle, count: int) -> Floats:
    """How far the cycle is from its start after so many returns to its section, in units of the scales."""
    section = replace(cycle.section, count=count)
    end = section.lap(cycle.flow, cycle.legs[0].start)[-1].end
    return _apart(section, section.encode(cycle.flow, end), cycle.z)


def _shortest(cycle: LevelCycle) -> LevelCycle:
    """The cycle itself, or the shorter one that it goes round several times."""
    section = cycle.section
    for parts in range(section.count, 1, -1):
        if section.count % parts == 0 == section.periods % parts:
            with suppress(NoReturn):
                if np.abs(after_returns(cycle, section.count // parts)).max(initial=0) < SAME:
                    shorter = replace(section, count=section.count // parts, periods=section.periods // parts)
                    return solved(LevelCycle.at(cycle.flow, shorter, cycle.z))
    return cycle
