"""The return map of a system with levels, whose fixed points are its cycles.

Every lap finds its own events, so differences between laps allow for the way in which their times move. The eigenvalues
of the map's derivative are therefore the Floquet multipliers that saltation matrices give.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pulsevax.analysis.levels.flow import INSTANT, Leg, LevelFlow, Moment
from pulsevax.analysis.levels.profile import LapProfile
from pulsevax.analysis.periodic.spectrum import Spectrum
from pulsevax.errors import PulsevaxError
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.graphs import strong_components

RTOL = 1e-11  # of a lap
DIFFERENCE = 2e-5  # of a coordinate's scale; the noise of a lap and the curvature then cost about 1e-8 each
SHORTER = (1, 0.05, 0.002)  # shares of that, for a cycle so near a border that a displaced lap has other events
NOISE = 1e-7  # a multiplier that is smaller, or nearer to 1 in size, is so within its error
TRACE = 1e-40  # of its scale: so little of an absent state follows the linearised equations
LONGEST_LAP, MOST_LEGS = 4, 2000  # times the expected period, and legs; a lap that takes more does not return
MOST_ITERATIONS, LONGEST_UPDATE = 16, 2.0  # of Newton's method; the latter in units of the scales
MOST_SETBACKS = 1  # iterations that make the mismatch larger
OVER = 1e-10  # of a lap: a rest with less to go is over, and what is left is rounding
SMALLEST_SCALE = 1e-6  # of the largest state, for one that is all but zero


class NoReturn(Exception):
    """A lap has failed, or has not come back to its section in the same way."""


class Mark(NamedTuple):
    """A kind of crossing: of which level, to which side, and whether a pulse heeds it."""

    level: int
    side: float
    heeded: bool


def mark_of(leg: Leg) -> Mark | None:
    """The crossing with which a leg starts, if any."""
    crossed = leg.start.crossed
    return Mark(crossed[0], leg.start.sides[crossed[0]], leg.heeded) if crossed else None


def memory_of(moment: Moment) -> list[tuple[bool, bool, int]]:
    """What the alarms remember, apart from times."""
    return [(alarm.armed, alarm.cleared, len(alarm.waiting)) for alarm in moment.alarms]


def scales_of(legs: Sequence[Leg]) -> Floats:
    """Each state's greatest size along the legs."""
    sizes = np.max([np.abs(leg.rows[:, 1:]).max(axis=0) for leg in legs], axis=0)
    return np.maximum(sizes, SMALLEST_SCALE * (sizes.max() or 1))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Section:
    """Where laps start and end, and the coordinates of the moments there.

    A lap ends at the `count`-th crossing of the kind `mark`, or with no mark after that many periods of the schedule.
    The coordinates are the `free` states, some as logarithms; the times that the alarms have left; and, at a mark under
    a schedule, the phase. The other states are `absent`, are `flags` that keep their values, or follow from
    the conserved totals and from the level.
    """

    like: Moment  # which has what the alarms remember, and a guess at the state that the level fixes
    mark: Mark | None
    count: int
    periods: int  # of the schedule, in a lap; 0 if there is no schedule
    logged: tuple[int, ...]
    absent: tuple[int, ...]
    flags: tuple[int, ...]
    balancing: tuple[int, ...]  # a state for each conserved total, and then each state that is the sum of its stages
    pinned: int | None  # the state that the level fixes; None if it fixes the phase, or there is no mark
    sizes: Floats  # of the states
    duration: float  # of a lap, roughly

    @cached_property
    def free(self) -> list[int]:
        return [i for i in range(len(self.sizes)) if i not in (*self.absent, *self.flags, *self.balancing, self.pinned)]

    @cached_property
    def logs(self) -> list[int]:
        """The coordinates that are logarithms."""
        return [k for k, i in enumerate(self.free) if i in self.logged]

    @property
    def has_phase(self) -> bool:
        return bool(self.mark and self.periods)

    @cached_property
    def scales(self) -> Floats:
        """The size of a large change in each coordinate."""
        timers = sum(1 + len(alarm.waiting) for alarm in self.like.alarms)
        scales = np.array([*self.sizes[self.free], *[self.duration / self.count] * timers, *[1.0] * self.has_phase])
        scales[self.logs] = 1
        return scales

    def encode(self, flow: LevelFlow, moment: Moment) -> Floats:
        """The coordinates of a moment on the section."""
        timers = [time for alarm in moment.alarms for time in (alarm.rest, *alarm.waiting)]
        z = np.array([*moment.x[self.free], *timers, *([moment.t / flow.period % 1] if self.has_phase else [])])
        flagged = any(moment.x[i] != self.like.x[i] for i in self.flags)
        if flagged or memory_of(moment) != memory_of(self.like) or not (z[self.logs] > 0).all():
            raise NoReturn
        z[self.logs] = np.log(z[self.logs])
        return z

    def decode(self, flow: LevelFlow, z: Floats, invaders: Floats | None = None) -> Moment:
        """The moment with these coordinates, and with the absent states at 0 or as `invaders` gives them."""
        x, own, timers = self.like.x.copy(), z[: len(self.free)].copy(), iter(z[len(self.free) :].tolist())
        own[self.logs] = np.exp(own[self.logs].clip(max=700))
        x[self.free], x[list(self.absent)] = own, 0 if invaders is None else invaders
        alarms = tuple(
            alarm._replace(
                rest=rest if (rest := next(timers)) > OVER * self.duration else 0.0,
                waiting=tuple(next(timers) for _ in alarm.waiting),
            )
            for alarm in self.like.alarms
        )
        t = flow.origin + (z[-1] % 1 * flow.period if self.has_phase else 0)
        balance(flow, x, self.balancing)
        if not self.mark:
            return Moment(t, x, flow.sides_at(t * (1 - INSTANT), x), alarms, (), t * (1 - INSTANT))
        self._put_on_level(flow, t, x, self.mark.level)
        found, crossed = flow.sides_at(t, x), self.like.crossed
        sides = tuple(self.like.sides[k] if k in crossed else side for k, side in enumerate(found))
        return Moment(t, x, sides, alarms, crossed, t)

    def _put_on_level(self, flow: LevelFlow, t: float, x: Floats, level: int) -> None:
        """Move the pinned state by the secant method."""
        i, before = self.pinned, None
        for _ in range(MOST_ITERATIONS):
            height, size = (part[level] for part in flow.heights(t, x, self.like.sides))
            if i is None or abs(height) <= 1e-15 * size or (before and abs(x[i] - before[0]) <= 1e-14 * abs(x[i])):
                return
            if before and height == before[1]:
                break
            step = height * (x[i] - before[0]) / (height - before[1]) if before else 1e-6 * (x[i] or self.sizes[i])
            before = x[i], height
            x[i] -= step
            balance(flow, x, self.balancing)
        if not abs(height) <= 1e-12 * size:
            raise NoReturn

    def lap(self, flow: LevelFlow, start: Moment, rtol: float = RTOL) -> list[Leg]:
        """The legs from a moment on the section until it has come back `count` times."""
        legs: list[Leg] = []
        count, until = 0, math.inf if self.mark else start.t + self.count * flow.period
        try:
            for leg in flow.legs(start, rtol, 2 * self.duration, until):
                if legs and self.mark and mark_of(leg) == self.mark and (count := count + 1) == self.count:
                    return legs
                if len(legs) > MOST_LEGS or (self.mark and leg.start.t - start.t > LONGEST_LAP * self.duration):
                    raise NoReturn
                legs.append(leg)
        except PulsevaxError:
            raise NoReturn from None
        return legs

    def mismatch(self, flow: LevelFlow, z: Floats) -> tuple[Floats, list[Leg]]:
        """By how much a lap from these coordinates misses them, and its legs."""
        legs = self.lap(flow, self.decode(flow, z))
        miss = self.encode(flow, legs[-1].end) - z
        if self.has_phase:
            miss[-1] = sum(leg.duration for leg in legs) / flow.period - self.periods
        if not np.isfinite(miss).all() or (self.mark and mark_of(legs[0]) != self.mark):
            raise NoReturn
        return miss, legs


def constraints(flow: LevelFlow) -> Floats:
    """Rows of weights whose sum with the states is fixed: the conserved totals, and each state less its stages."""
    system = flow.system
    rows = [*flow.laws]
    for name in filter(system.stages_of, system.names):
        rows.append(np.zeros(len(system.names)))
        rows[-1][system.places(system.stages_of(name))], rows[-1][system.position[name]] = -1, 1
    return np.reshape(rows, (-1, len(system.names)))


def balance(flow: LevelFlow, x: Floats, balancing: Sequence[int]) -> None:
    """Set these states, in place, so that the `constraints` hold."""
    if balancing:
        rows, places = constraints(flow), list(balancing)
        if len(rows) != len(places):
            raise NoReturn
        x[places], totals = 0, np.zeros(len(rows))
        totals[: len(flow.laws)] = flow.laws @ flow.settled.x if len(flow.laws) else 0
        x[places] = np.linalg.solve(rows[:, places], totals - rows @ x)


def firings_in(legs: Sequence[Leg]) -> Counter[int]:
    """How often each jump fires."""
    return Counter(k for leg in legs for k in leg.fired)


def slope(miss_at: Callable[[float], tuple[Floats, list[Leg]]], step: float, like: Sequence[Leg]) -> Floats:
    """The derivative of a mismatch by central differences, from laps that have the same firings as `like`."""
    for share in SHORTER:
        try:
            (ahead, first), (behind, second) = miss_at(share * step), miss_at(-share * step)
        except NoReturn:
            continue
        if firings_in(first) == firings_in(second) == firings_in(like):
            return (ahead - behind) / (2 * share * step)
    raise NoReturn


@dataclass(frozen=True, eq=False)
class LevelCycle:
    """A lap from the coordinates `z` of a section. It is a cycle once its `miss` is negligible."""

    flow: LevelFlow
    section: Section
    z: Floats
    miss: Floats
    legs: list[Leg]

    @staticmethod
    def at(flow: LevelFlow, section: Section, z: Floats) -> "LevelCycle":
        return LevelCycle(flow, section, z, *section.mismatch(flow, z))

    @property
    def period(self) -> float:
        return self.section.periods * self.flow.period or sum(leg.duration for leg in self.legs)

    def recentred(self) -> "LevelCycle":
        """The same cycle, on a section whose guesses and scales are its own."""
        section = replace(self.section, like=self.legs[0].start, sizes=scales_of(self.legs), duration=self.period)
        return replace(self, section=section)

    @cached_property
    def derivative(self) -> Floats:
        """That of the mismatch with respect to the coordinates. It raises NoReturn at a border."""
        section, flow, z = self.section, self.flow, self.z
        columns, resting = -np.eye(len(z)), len(section.free)
        idle = []  # a rest that is over has no effect
        for alarm in self.legs[0].start.alarms:
            idle += [resting] if alarm.rest <= 0 else []
            resting += 1 + len(alarm.waiting)
        for k in (k for k in range(len(z)) if k not in idle):
            unit = np.eye(len(z))[k]
            step = DIFFERENCE * section.scales[k]
            columns[:, k] = slope(lambda h, unit=unit: section.mismatch(flow, z + h * unit), step, self.legs)  # type: ignore[misc]
        return columns

    @cached_property
    def invasion(self) -> Floats:
        """The matrix by which one lap multiplies a trace of the absent states."""
        section, absent = self.section, list(self.section.absent)
        trace, columns = TRACE * section.sizes.max(), []
        for unit in np.eye(
            len(absent)
        ):  # with a little of each, or one that starts at 0 would be followed less closely
            start = section.decode(self.flow, self.z, trace * (unit + 1e-14))
            columns.append(section.lap(self.flow, start)[-1].end.x[absent] / trace)
        return np.reshape(columns, (len(absent), len(absent))).T

    @cached_property
    def spectrum(self) -> Spectrum:
        """The Floquet exponents. Conserved totals and a free phase each add one of 0, as they do in collocation."""
        section, scales, period = self.section, self.section.scales, self.period
        own = np.linalg.eigvals(self.derivative * scales / scales[:, None] + np.eye(len(scales)))
        own = own[np.argsort(-np.abs(own))]
        trivial = len(self.flow.laws) + (not section.periods)
        # The alarms' times add multipliers beyond those of the states, which are 0 unless the times carry over.
        wanted = len(section.free) + (section.pinned is not None) - (not section.periods)
        found = [(m if abs(m) > NOISE else 0, section.free) for k, m in enumerate(own) if k < wanted or abs(m) > NOISE]
        feeds = {i: np.flatnonzero(row).tolist() for i, row in enumerate(self._links)}
        for block in map(sorted, strong_components(feeds)):
            members = [section.absent[i] for i in block]
            found += [(m, members) for m in np.linalg.eigvals(self.invasion[np.ix_(block, block)])]
        rates = np.array([complex(math.log(abs(m)) if m else -math.inf, np.angle(m)) for m, _ in found], dtype=complex)
        rates = rates.real / period + 1j * (rates.imag / period)
        order = np.lexsort((-rates.imag, -rates.real))
        everything = np.append(rates, np.zeros(trivial))
        everything = everything[np.lexsort((-everything.imag, -everything.real))]
        return Spectrum(everything, rates[order], [found[k][1] for k in order], period, NOISE / period)

    @property
    def _links(self) -> Floats:
        """Which absent states each of them reads."""
        system, absent = self.flow.system, self.section.absent
        names = [system.names[i] for i in absent]
        return np.array([[float(other in system.inputs[name]) for other in names] for name in names])

    @cached_property
    def from_phase_zero(self) -> list[Leg]:
        """The legs of one period from the start of one of the schedule's; or from the section, with no schedule."""
        if not self.section.has_phase:
            return self.legs
        flow, start = self.flow, self.legs[0].start
        *_, last = flow.legs(start, RTOL, self.period, flow.origin + flow.period)
        return list(flow.legs(last.end, RTOL, self.period, last.end.t + self.period))

    @property
    def end_state(self) -> Floats:
        """The states at the end of one of the schedule's periods; or at the section, with no schedule."""
        if not self.section.has_phase:
            return self.legs[0].start.x
        *_, last = self.flow.legs(self.legs[0].start, RTOL, self.period, self.flow.origin + self.flow.period)
        return last.end.x

    @cached_property
    def profile(self) -> LapProfile:
        return LapProfile(self.flow, self.legs)

    @property
    def error(self) -> float:
        """An estimate of the relative error of the states."""
        scales = self.section.scales
        inverse = np.linalg.pinv(self.derivative * scales / scales[:, None])
        return float(np.max(np.abs(inverse) @ (np.abs(self.miss) / scales + RTOL), initial=RTOL))


def solved(cycle: LevelCycle, tolerance: float = 1e-10) -> LevelCycle:
    """The fixed point that Newton's method finds from this lap. It raises NoReturn if there is none."""
    scales, matrix, before, setbacks = cycle.section.scales, None, math.inf, 0
    for _ in range(MOST_ITERATIONS):
        size = float(np.abs(cycle.miss / scales).max(initial=0))
        if size <= RTOL / 100:
            return cycle
        if size > 100 * RTOL and (setbacks := setbacks + (size > before)) > MOST_SETBACKS:
            break
        if matrix is None or size > 0.05 * before:
            matrix = cycle.derivative * scales / scales[:, None]
        update, before = np.linalg.lstsq(matrix, -cycle.miss / scales, rcond=NOISE / 10)[0], size
        if (length := float(np.abs(update).max())) < tolerance:
            if size < 100 * tolerance:
                return cycle
            break
        cycle = LevelCycle.at(cycle.flow, cycle.section, cycle.z + update * scales * min(1, LONGEST_UPDATE / length))
        if size < RTOL and length < 1e-6:  # the noise of a lap, magnified by a multiplier near 1
            return cycle
    raise NoReturn
