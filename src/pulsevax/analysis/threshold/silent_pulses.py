"""Pulses on conditions of the uninfected that stop firing, and so have no say in the long run.

A run of the hosts shows whether they come to rest with no more firings. If so, the firings that there were are given
fixed times, and the threshold is that of an ordinary timetable, which is exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pulsevax.analysis.periodic.equations import Jacobian, equations_of
from pulsevax.analysis.runs import begin
from pulsevax.analysis.threshold.disease_free import MOST_STEPS, DiseaseFreeState, long_run_origin
from pulsevax.analysis.threshold.linear import Linearisation
from pulsevax.analysis.threshold.problem import ThresholdProblem
from pulsevax.model.definition import At, When
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import TIME, Number, walk
from pulsevax.model.memory import memory
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

MOST_FIRINGS = 50  # after so many, the pulses are taken to go on for ever
MOST_PERIODS = 1e6  # of the schedule, in the run
DOUBLINGS = 30  # of the stretch over which the hosts must stay as they are
AT_REST = 1e-6  # relative; the most that they may move over such a stretch
SAME_STATE = 1e-4  # relative; between where the run has come to and the state that the timetable leads to
Timetable = tuple[tuple[str, tuple[float, ...]], ...]  # each pulse's name, and all the times at which it fires


@dataclass(frozen=True, eq=False)
class Silence:
    """A problem whose `when` pulses have been given their times, and the hosts as a run left them."""

    problem: ThresholdProblem
    reached: Mapping[str, float]

    def ends_at(self, state: DiseaseFreeState) -> bool:
        """Whether the run had come to this state. If not, it was only slow, and a condition may yet turn true."""
        if not (samples := state.samples):
            return not self.reached
        return _agree(np.array([samples[name][-1] for name in self.reached]), [*self.reached.values()], SAME_STATE)


def find_silence(problem: ThresholdProblem) -> Silence | None:
    """The problem with a timetable for its conditions, or None if it has none or they may go on firing."""
    hosts, values = problem.linear.hosts, problem.values
    triggers = {k: jump.trigger for k, jump in enumerate(hosts.jumps) if isinstance(jump.trigger, When)}
    if not (triggers and hosts.variables) or TIME in walk(hosts.conditions):
        return None
    schedule = problem.with_linearisation(
        _timed(problem.linear, tuple((hosts.jumps[k].name, ()) for k in triggers))
    ).schedule
    if not schedule.repeats:
        return None
    # The hosts must stay at rest for longer than any delay, lag or gap could hold a firing back.
    waits = [wait for when in triggers.values() for wait in (when.delay, when.gap) if wait]
    longest = schedule.reach + sum(constants([memory(hosts.conditions).reach, *waits], values))
    unit = schedule.period or 1.0
    spans = unit * np.ceil(8 + longest / unit) * 2.0 ** np.arange(DOUBLINGS)
    ends = long_run_origin(schedule) + spans[spans < MOST_PERIODS * min(schedule.periods, default=np.inf)]
    if len(ends) < 2:
        return None
    run = begin(hosts, values, ends[-1], problem.effort.rtol / 100, ends)
    for k in range(1, len(ends)):
        while len(run.rows) <= k:
            run.advance(200)
            if run.failed or run.steps > MOST_STEPS or sum(map(len, run.firings.values())) > MOST_FIRINGS:
                return None
        before, after = run.rows[k - 1 : k + 1, 1:]
        if all(t < ends[k - 1] for times in run.firings.values() for t in times) and _agree(before, after, AT_REST):
            timetable = tuple((hosts.jumps[j].name, tuple(run.firings[j])) for j in triggers)
            reached = dict(zip(hosts.labels, after.tolist(), strict=True))
            return Silence(problem.with_linearisation(_timed(problem.linear, timetable)), reached)
    return None


def _agree(a: Floats, b: Floats | list[float], share: float) -> bool:
    """Whether two states agree, each number on its own scale unless it is all but zero beside the others."""
    return bool(np.allclose(a, b, rtol=share, atol=share * 1e-3 * np.abs(a).max()))


@lru_cache(maxsize=64)
def _timed(linear: Linearisation, timetable: Timetable) -> Linearisation:
    """The linearisation with these times in the place of those pulses' conditions. A pulse with none is left out."""
    times, infected = dict(timetable), linear.system.infected

    def change(system: System) -> System:
        jumps = []
        for jump in system.jumps:
            if not isinstance(jump.trigger, When) or jump.name not in times:
                jumps.append(jump)
            elif times[jump.name]:  # like any pulse that ends, it is not applied to the infected
                values = {name: value for name, value in jump.values.items() if name not in infected}
                jumps.append(replace(jump, trigger=At(tuple(map(Number, times[jump.name]))), values=values))
        return System(system.variables, tuple(jumps))

    return with_systems_changed(linear, change)


def with_systems_changed(linear: Linearisation, change: Callable[[System], System]) -> Linearisation:
    """The linearisation with a change made to the pulses of each of its systems."""

    def rebuilt(block: Jacobian) -> Jacobian:
        unknowns, equations = {linear.equations.unknowns[i] for i in block.members}, equations_of(system)
        return Jacobian(equations, [i for i, unknown in enumerate(equations.unknowns) if unknown in unknowns])

    system, hosts, uninfected = map(change, (linear.system, linear.hosts, linear.uninfected))
    return replace(linear, system=system, hosts=hosts, uninfected=uninfected, blocks=tuple(map(rebuilt, linear.blocks)))
