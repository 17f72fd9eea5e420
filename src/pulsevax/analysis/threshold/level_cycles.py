"""Pulses on conditions of the uninfected that go on firing, and so make the infection-free cycle.

The hosts' return map gives that cycle, and so the time of each firing. A trace of infection does not move those times,
and where it is zero its rates do not jump at them. So the threshold is that of an ordinary timetable, which is exact.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pulsevax.analysis.levels.flow import LevelFlow
from pulsevax.analysis.levels.return_map import LevelCycle
from pulsevax.analysis.levels.search import CycleSearch
from pulsevax.analysis.levels.system import as_if_timed, jumping_switches, levels_of, obstacle_in
from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.threshold.disease_free import DiseaseFreeState, starting_at
from pulsevax.analysis.threshold.linear import Linearisation
from pulsevax.analysis.threshold.problem import ThresholdProblem
from pulsevax.analysis.threshold.silent_pulses import with_systems_changed
from pulsevax.errors import ComputationError
from pulsevax.model.definition import Every, When
from pulsevax.model.expr import Expr, Param
from pulsevax.model.system import Jump, System

CYCLE = Param("the period of the infection-free cycle")
LONGEST_RUN = 700  # legs of the run that looks for the cycle
SAME_STATE = 1e-4  # relative; between the cycle and the state that its timetable leads to
LEAST_SWING = 1e-7  # relative; pulses that move the hosts by less come so close together that their times are lost


@dataclass(frozen=True, eq=False)
class Recurrence:
    """A problem whose `when` pulses fire at the times of a cycle, and the hosts at the end of its period."""

    problem: ThresholdProblem
    reached: Mapping[str, float]
    period: float

    def ends_at(self, state: DiseaseFreeState) -> bool:
        """Whether this is the cycle. Once their times are fixed, pulses may fail to hold the hosts to it."""
        if not (state.period and abs(state.period / self.period - 1) < SAME_STATE):
            return False
        found, wanted = np.array([(row[-1], self.reached[name]) for name, row in state.samples.items()]).T
        return bool(np.allclose(found, wanted, rtol=SAME_STATE, atol=SAME_STATE * 1e-3 * np.abs(wanted).max()))


def find_recurrence(problem: ThresholdProblem) -> Recurrence | None:
    """The problem with a repeating timetable for its conditions, or None if the hosts are not seen to have a cycle.

    Raises ComputationError if the firings crowd together without end.
    """
    linear, values = problem.linear, problem.values
    if not (linear.hosts.conditions and linear.hosts.variables) or obstacle_in(linear.hosts):
        return None
    hosts = _with_their_totals(linear, frozenset(_conserved(problem)))
    levels = levels_of(hosts, jumping_switches(hosts, [values]))
    flow = LevelFlow(levels, values, problem.declared_period, merging=False)
    try:
        cycle = CycleSearch(flow).find(LONGEST_RUN) if flow.schedule.repeats and levels.sides else None
    except ComputationError as failure:
        if failure.code == "endless-firing":
            raise
        return None
    if not cycle or cycle.spectrum.unstable:
        return None
    error = cycle.error / _swing(cycle)
    legs, times = cycle.from_phase_zero, dict[Expr, float]({CYCLE: cycle.period})
    starts = np.cumsum([0, *(leg.duration for leg in legs)]).tolist()
    firings = [
        (k, start) for leg, start in zip(legs, starts, strict=False) for k in leg.fired if k in dict(levels.waiting)
    ]
    times |= {_time_of(n): start for n, (_, start) in enumerate(firings)}
    timed = _repeating(linear, tuple(hosts.jumps[k].name for k, _ in firings))
    reached = dict(zip(hosts.labels, legs[0].start.x.tolist(), strict=True))
    values = {**starting_at(hosts, values, legs[0].start.x), **times}
    return Recurrence(problem.with_linearisation(timed, values, error), reached, cycle.period)


def _conserved(problem: ThresholdProblem) -> list[str]:
    """The uninfected states that are part of a conserved total."""
    everyone = as_if_timed(problem.linear.uninfected)
    if len(everyone.names) == len(problem.linear.hosts.names) or obstacle_in(everyone):
        return []
    laws = equations_of(everyone).invariants(problem.values, np.ones(len(everyone.names)))
    return [name for name, weights in zip(everyone.names, laws.T, strict=True) if weights.any()]


@lru_cache(maxsize=32)
def _with_their_totals(linear: Linearisation, conserved: frozenset[str]) -> System:
    """The hosts and these other states, which would not forget a start that did not match that of the hosts."""
    if conserved.issubset(linear.hosts.names):
        return linear.hosts
    kept = linear.uninfected.upstream(conserved.union(linear.hosts.names))
    variables = tuple(variable for variable in linear.uninfected.variables if variable.name in kept)
    own = {jump.name: jump for jump in linear.uninfected.only(kept).jumps}
    return System(variables, tuple({**{jump.name: jump for jump in linear.hosts.jumps}, **own}.values()))


def _swing(cycle: LevelCycle) -> float:
    """The greatest share of its size by which a host moves. A ComputationError says if that is too little."""
    lowest, _, highest = cycle.profile.statistics()
    swing = float(((highest - lowest) / cycle.section.sizes).max())
    if swing <= LEAST_SWING:
        message = f"without infection the pulses on conditions crowd together, and fire every {cycle.period:.3g}"
        raise ComputationError("endless-firing", message, "make the pulse move the state well clear of its condition")
    return swing


def _time_of(n: int) -> Param:
    return Param(f"the time of firing {n} in the infection-free cycle")


@lru_cache(maxsize=64)
def _repeating(linear: Linearisation, firings: tuple[str, ...]) -> Linearisation:
    """The linearisation in which the `when` pulses fire in this order in each CYCLE, after any timed ones."""

    def change(system: System) -> System:
        waiting = {jump.name: jump for jump in system.jumps if isinstance(jump.trigger, When)}
        jumps: list[Jump] = [jump for jump in system.jumps if not isinstance(jump.trigger, When)]
        for n, name in enumerate(firings):
            jumps += [replace(waiting[name], trigger=Every(CYCLE, _time_of(n), None))] if name in waiting else []
        # A pulse that moves only the other uninfected is not in the cycle, and still waits for its condition.
        known = {jump.name for jump in linear.hosts.jumps}
        return System(system.variables, (*jumps, *(jump for name, jump in waiting.items() if name not in known)))

    return with_systems_changed(linear, change)
