"""Running a system from one event to the next, with all that it remembers in plain view.

A run of the engine keeps its alarms to itself and always begins at t = 0. A return map must start from any moment, with
any firings still to come. So here the engine runs only the smooth legs, and the rules of `When` apply between them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pulsevax.analysis.levels.system import LEG_START, SLIDING, LevelSystem, as_if_timed, for_schedule
from pulsevax.analysis.periodic.attractor import initial_state, typical_sizes
from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.runs import Values, firing_times, require_success
from pulsevax.analysis.schedule import find_schedule, is_endless
from pulsevax.engine.run import Run
from pulsevax.errors import ComputationError
from pulsevax.language.printing import expression_text
from pulsevax.model.definition import Every
from pulsevax.model.evaluate import Formulas, constants
from pulsevax.model.expr import TIME, ZERO, Expr
from pulsevax.model.system import start_of
from pulsevax.numerics.arrays import Floats

INSTANT = 1e-12  # of the time: events that are closer happen together
PLAINLY = 1e-9  # relative; a state that is further from a level is on the side on which it seems to be
SETTLING_RTOL = 1e-12  # of the run through pulses that may change a conserved total
MOST_AT_ONCE = 1000  # firings at one instant
MOST_STEPS = 20_000  # of one leg, which is then cut short
MOST_HASTY = 12  # legs in a row that each end within their first step and move no state; the states are then stuck


class AlarmState(NamedTuple):
    """What one `when` pulse remembers. Times count from the present."""

    armed: bool = True
    cleared: bool = False  # a `when` pulse has made the condition false during the present rest
    rest: float = 0.0  # what is left of its gap
    waiting: tuple[float, ...] = ()  # the firings to come


@dataclass(frozen=True, eq=False)
class Moment:
    """All that decides a system's future, at an instant at which it has yet to act."""

    t: float
    x: Floats
    sides: tuple[float, ...]
    alarms: tuple[AlarmState, ...]
    crossed: tuple[int, ...] = ()  # the levels that have just been crossed; `sides` has their new sides
    timed_until: float = -math.inf  # timed pulses up to this time have fired


class Leg(NamedTuple):
    """What a system did at one moment, and its smooth motion from there to the next."""

    start: Moment
    fired: tuple[int, ...]  # the jumps, in order
    heeded: bool  # whether an alarm was raised, or is only put off
    sides: tuple[float, ...]
    rows: Floats  # the time since the start, and the states, after each step
    end: Moment

    @property
    def duration(self) -> float:
        return float(self.rows[-1, 0])


class LevelFlow:
    """A system with levels, at one set of values. `declared` and `merging` are as for `find_schedule`."""

    def __init__(self, levels: LevelSystem, values: Values, declared: Expr | None, merging: bool = True) -> None:
        self.levels, self.system, self.values = levels, levels.system, values
        self.schedule = schedule = find_schedule(for_schedule(self.system), values, declared, merging=merging)
        self.period = schedule.period or 0.0
        # The long run starts here, at the start of a period if there is one.
        self.origin = self.period * (schedule.settled // self.period + 1) if self.period else 2 * schedule.settled
        self._waits = [constants([when.delay or ZERO, when.gap or ZERO], values) for _, when in levels.waiting]
        self._series: list[tuple[int, float, float]] = []
        self._once: list[tuple[int, Floats]] = []
        for k, jump in enumerate(self.system.jumps):
            if isinstance(jump.trigger, Every) and is_endless(jump.trigger):
                start, period = constants([jump.trigger.start, jump.trigger.period], values)
                self._series += [(k, start, period)] if 0 < period < math.inf and math.isfinite(start) else []
            elif len(times := firing_times(jump.trigger, values, 2 * schedule.settled + 1)):
                self._once.append((k, times))
        self._starts = [start_of(name) for name in self.system.names]
        self._truths: dict[tuple[float, ...], list[bool]] = {}

    @cached_property
    def start(self) -> Moment:
        """The moment t = 0."""
        return self.starting_at(initial_state(self.system, self.values))

    def starting_at(self, x: Floats) -> Moment:
        """The moment t = 0, with these states. They may start on a level, and slide along it."""
        sides = self.sides_at(0.0, x)
        on_level = tuple(np.flatnonzero(self.heights(0.0, x, sides)[0] == 0).tolist())
        return Moment(0.0, x, self._slid(0.0, x, sides, on_level), (AlarmState(),) * len(self._waits), (), -1e-300)

    @cached_property
    def settled(self) -> Moment:
        """A moment after all that happens only once, from which the conserved totals can be read."""
        legs = self.legs(self.start, SETTLING_RTOL, self.origin, self.origin) if self.schedule.settled else ()
        return [self.start, *(leg.end for leg in legs)][-1]

    @cached_property
    def laws(self) -> Floats:
        """Rows of weights whose sum with the states is changed neither by the rates nor by a pulse that goes on."""
        return equations_of(as_if_timed(self.system)).invariants(self.values, typical_sizes(self.start.x))

    @cached_property
    def pull(self) -> float:
        """A rate like the system's own, at which collocation may draw the states to a level along which they slide."""
        start = self.start
        rates = np.abs(self.evaluate(self.levels.leg(None)[1], 0.0, start.x, start.sides))
        return float(np.nan_to_num(rates.sum() / typical_sizes(start.x).sum())) or 1.0

    def evaluate(self, formulas: Formulas, t: float | Floats, x: Floats, sides: tuple[float, ...]) -> list[Any]:
        """The formulas in this state, or in these columns of states."""
        own = dict(zip((*self.levels.states, TIME, *self.levels.sides), (*x, t, *sides), strict=True))
        return formulas(lambda leaf: own[leaf] if leaf in own else self.values[leaf])

    def heights(self, t: float, x: Floats, sides: tuple[float, ...]) -> tuple[Floats, Floats]:
        """How far the state is above each level, and the size of the two things that are compared."""
        both = np.array(self.evaluate(self.levels.levels, t, x, sides), dtype=float)
        return both[::2] - both[1::2], np.abs(both[::2]) + np.abs(both[1::2])

    def sides_at(
        self, t: float, x: Floats, known: tuple[float, ...] | None = None, unmoved: Floats | None = None
    ) -> tuple[float, ...]:
        """The side of each level. One that is `known` stands if the state is on the level, at the height `unmoved`."""
        sides = known or (1.0,) * len(self.levels.sides)
        for _ in sides:  # one comparison may hold another
            heights, sizes = self.heights(t, x, sides)
            found = np.where(np.where(self.levels.strict, heights > 0, heights >= 0), 1.0, -1.0)
            if known:
                stays = (np.abs(heights) <= PLAINLY * sizes) if unmoved is None else heights == unmoved
                found = np.where(stays | ((unmoved is None) & np.equal(known, SLIDING)), known, found)
            if sides == (sides := tuple(found.tolist())):
                break
        return sides

    def legs(self, moment: Moment, rtol: float, span: float, until: float = math.inf) -> Iterator[Leg]:
        """Yield the legs from this moment on, up to the time `until`. None is longer than `span`, or than all before.

        A ComputationError says if the run fails, or if the states are held on a level and cannot slide along it.
        """
        hasty, began = 0, moment.t
        while moment.t < until * (1 - INSTANT):
            leg = self._leg(moment, rtol, max(span, moment.t - began), until)
            yield leg
            moment, switching = leg.end, [k for k in leg.end.crossed if k in self.levels.in_rates]
            still = len(leg.rows) <= 3 and np.allclose(leg.rows[0, 1:], leg.rows[-1, 1:], rtol=1e-6, atol=1e-12)
            if (hasty := hasty + 1 if switching and still else 0) > MOST_HASTY:
                raise _stuck(self.levels.comparisons[switching[0]], moment.t)

    def _next_timed(self, after: float) -> tuple[float, list[int]]:
        """The first time beyond `after` at which timed pulses fire, and those pulses in order."""
        times = [
            (k, start + period * max(0, math.floor((after - start) / period) + 1)) for k, start, period in self._series
        ]
        times += [(k, float(own[own > after][0])) for k, own in self._once if own[-1] > after]
        first = min((time for _, time in times), default=math.inf)
        return first, sorted(k for k, time in times if time <= first * (1 + INSTANT))

    def holding(self, sides: tuple[float, ...]) -> list[bool]:
        """For each `when` pulse, whether its condition holds on these sides, and then whether it is rearmed there."""
        if sides not in self._truths:
            self._truths[sides] = [bool(x) for x in self.evaluate(self.levels.tests, 0.0, self.start.x, sides)]
        return self._truths[sides]

    def _jumped(self, k: int, t: float, x: Floats, sides: tuple[float, ...]) -> tuple[Floats, tuple[float, ...]]:
        (places, formulas), new, later = self.levels.jumps[k], x.copy(), t * (1 + INSTANT)
        new[places] = self.evaluate(formulas, t, x, sides)
        return new, self.sides_at(later, new, sides, self.heights(later, x, sides)[0])

    def _act(self, moment: Moment) -> tuple[Moment, list[int], bool]:
        """Fire all that is due, as `ReactivePulses` does. Return what is left, the jumps, and `Leg.heeded`."""
        t, x, alarms, timed_until = moment.t, moment.x, list(moment.alarms), moment.timed_until
        held = self.holding(tuple(-s if k in moment.crossed else s for k, s in enumerate(moment.sides)))
        held = [True] * len(held) if timed_until < 0 else held  # being true at t = 0 is not turning true
        sides, (time, due) = self.sides_at(t * (1 + INSTANT), x, moment.sides), self._next_timed(timed_until)
        fired, heeded, pulsed = due if time <= t * (1 + INSTANT) else [], False, False
        for k in fired:
            x, sides = self._jumped(k, t, x, sides)
        timed_until = time * (1 + 2 * INSTANT) + 1e-300 if fired else max(timed_until, 0.0)
        while True:
            holds = self.holding(sides)
            for n, alarm in enumerate(alarms):
                alarms[n], raised = self._observed(n, alarm, held[2 * n], holds[2 * n], holds[2 * n + 1], pulsed)
                heeded |= raised or (alarms[n].cleared and holds[2 * n] and not held[2 * n])
            first = next((n for n, alarm in enumerate(alarms) if alarm.waiting and alarm.waiting[0] <= 0), None)
            if first is None:
                sides = self._slid(t, x, sides, moment.crossed if not fired else ())
                return Moment(t, x, sides, tuple(alarms), (), timed_until), fired, heeded
            fired.append(k := self.levels.waiting[first][0])
            if len(fired) > MOST_AT_ONCE:
                message = f"pulse '{self.system.jumps[k].name}' fires endlessly at t = {t:.10g}"
                raise ComputationError("endless-firing", message, "add 'rearm when' or 'at most every' to it")
            alarms[first] = alarms[first]._replace(waiting=alarms[first].waiting[1:])
            (x, sides), held, pulsed = self._jumped(k, t, x, sides), holds, True

    def _slid(self, t: float, x: Floats, sides: tuple[float, ...], crossed: tuple[int, ...]) -> tuple[float, ...]:
        """The sides once the states have begun to slide along a level that they have just reached, or have left one."""
        found = list(sides)
        for k in (k for k in self.levels.in_rates if k in crossed or sides[k] == SLIDING):
            up, down = self.evaluate(self.levels.departures(k), t * (1 + INSTANT), x, sides)
            if min(up, down) < 0 >= max(up, down):
                found[k] = SLIDING
            elif sides[k] == SLIDING:
                found[k] = 1.0 if up > 0 else -1.0
            if found[k] == SLIDING and (found.count(SLIDING) > 1 or self.levels.sides[k] in self.levels.tests.leaves):
                raise _stuck(self.levels.comparisons[k], t)
        return tuple(found)

    def _observed(
        self, n: int, alarm: AlarmState, held: bool, holds: bool, rearms: bool, pulsed: bool
    ) -> tuple[AlarmState, bool]:
        """The alarm after a look at its conditions, and whether it was raised. See `Alarm.observe`."""
        when, (delay, gap), (armed, cleared, rest, waiting) = self.levels.waiting[n][1], self._waits[n], alarm
        armed |= rearms and not waiting
        ready = armed and rest <= 0
        raised = ready and holds and (cleared or not held)
        cleared = not ready and (cleared or (pulsed and held and not holds))
        if raised:
            return AlarmState(not when.rearm, cleared, gap, (*waiting, delay)), True
        return AlarmState(armed, cleared, rest, waiting), False

    def _leg(self, start: Moment, rtol: float, span: float, until: float) -> Leg:
        now, fired, heeded = self._act(start)
        timers = [left for alarm in now.alarms for left in (alarm.rest, *alarm.waiting) if left > 0]
        stop = min(self._next_timed(now.timed_until)[0], until)
        length = max(min(span, stop - now.t, *timers), 1e-100)
        values = {**self.values, LEG_START: now.t}
        values.update(zip((*self._starts, *self.levels.sides), (*now.x.tolist(), *now.sides), strict=True))
        sliding, count = sliding_level(now.sides), len(now.sides)
        run = Run(self.levels.leg(sliding)[0], values, length, rtol, every_step=True)
        while not (run.advance(MOST_STEPS) or any(run.firings.values()) or run.steps >= MOST_STEPS):
            pass
        crossed, rows = tuple(k for k, times in run.firings.items() if times), run.rows
        if crossed:
            rows = rows[: np.searchsorted(rows[:, 0], run.firings[crossed[0]][0]) + 1]
        else:
            require_success(run)
        rows = np.vstack([[0, *now.x], rows[rows[:, 0] > 0]])
        passed = float(rows[-1, 0])

        def left(time: float) -> float:
            return time - passed if time - passed > INSTANT * time else 0.0

        alarms = tuple(a._replace(rest=left(a.rest), waiting=tuple(map(left, a.waiting))) for a in now.alarms)
        sides = [-side if k in crossed else side for k, side in enumerate(now.sides)]
        if sliding is not None and max(crossed, default=0) >= count:
            sides[sliding], crossed = 1.0 if count in crossed else -1.0, tuple(k for k in crossed if k < count)
        t = stop if passed == stop - now.t else now.t + passed
        end = replace(now, t=t, x=rows[-1, 1:], sides=tuple(sides), alarms=alarms, crossed=crossed)
        return Leg(start, tuple(fired), heeded, now.sides, rows, end)


def sliding_level(sides: tuple[float, ...]) -> int | None:
    """The level along which the states slide, if any."""
    return sides.index(SLIDING) if SLIDING in sides else None


def _stuck(comparison: Expr, t: float) -> ComputationError:
    """The error for states that are held on a level in a way that does not say how they move."""
    message = (
        f"at t = {t:.6g} the states are held on the level of '{expression_text(comparison)}', where another switch or "
        "a pulse acts too or they cross ever faster, so the model does not say how they go on"
    )
    return ComputationError("sliding", message, "smooth the switch, as in (1 + tanh((I - level)/width))/2")
