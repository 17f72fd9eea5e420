"""The choice between shooting and collocation, by what each can do and by its cost.

Collocation costs tens of milliseconds for each solution of a small system, and grows with the cube of the states, or
of the points that a kernel reads. Shooting costs a compilation, and then a few runs for each solution.
"""

from collections.abc import Iterable

import numpy as np

from pulsevax.analysis.dynamics.following import END_MARGIN
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.dynamics.shooting.search import choose_healing
from pulsevax.analysis.dynamics.totals import conservation_laws
from pulsevax.analysis.levels.system import LevelSystem, jumping_switches, levels_of, obstacle_in, switches_in
from pulsevax.analysis.runs import Values
from pulsevax.errors import InputError
from pulsevax.model.definition import When
from pulsevax.model.expr import Delayed, Dwelling, walk
from pulsevax.model.narrow import features_of

FEW_STATES = 24  # up to here, collocation finds one orbit in about the time that shooting takes to compile
MOST_COLLOCATED = 100  # states; with more, collocation is too slow to be tried after shooting has fallen short
_INSTEAD = "use simulate or sweep; a gamma distribution of whole shape, or fewer strata, may serve instead"


def is_affordable_in_collocation(reduced: ReducedSystem) -> bool:
    """Whether collocation is worth trying for what shooting could not settle."""
    return len(reduced.system.labels) <= MOST_COLLOCATED


def levels_in(reduced: ReducedSystem, tried: Iterable[Values]) -> LevelSystem | None:
    """Return the system taken apart at its levels, or None if it has none at these values or no map can follow them.

    Where no map can, a pulse on a condition raises an InputError. A switch is left to collocation, and so to
    `quiet.require_no_crossing`.
    """
    if not (reduced.complete.conditions or switches_in(reduced.system)):
        return None
    system = reduced.written_out().complete
    if not (obstacle := obstacle_in(system)):
        switches = jumping_switches(system, tried)
        levels = levels_of(system, switches)
        return levels if levels.sides else None
    for pulse in reduced.definition.pulses:
        if system.conditions and isinstance(pulse.trigger, When):
            message = f"pulse '{pulse.name}' fires on a condition, and orbits with such pulses are not found {obstacle}"
            raise InputError("not-applicable", message, _INSTEAD, pulse.place)
    return None


def period_map_for_orbit(reduced: ReducedSystem) -> PeriodMap | None:
    """Return the map with which to shoot for the attractor, or None if collocation is the method."""
    averages = any(isinstance(node, Delayed | Dwelling) for node in walk(reduced.system.expressions))
    costly = averages or len(reduced.system.labels) > FEW_STATES
    return _if_able(PeriodMap(reduced)) if costly else None


def period_map_for_branches(reduced: ReducedSystem, name: str, lo: float, hi: float) -> PeriodMap | None:
    """Return the map with which to shoot along a parameter, or None if collocation is the method."""
    try:  # shooting takes the whole range on trust, whereas collocation has the model check each value
        for share in (END_MARGIN, 0.5, 1 - END_MARGIN):
            reduced.model.with_values({name: lo + share * (hi - lo)})
    except InputError:
        return None
    return _if_able(PeriodMap(reduced, name, lo, hi)) if reduced.schedule.periods else None


def _if_able(period_map: PeriodMap) -> PeriodMap | None:
    """The map, ready for use, if shooting can solve its system.

    That takes a period, within which the pulses keep their order; an infection, whose troughs are the only deep ones;
    rates without jumps at conditions on the states; totals that the initial state fixes; and a short memory.
    """
    reduced, system, schedules = period_map.reduced, period_map.system, period_map.schedules
    if not (all(schedule.period for schedule in schedules) and system.infected) or features_of(system).steps_in_states:
        return None
    if len({tuple(jump for _, jump in schedule.events if jump >= 0) for schedule in schedules}) > 1:
        return None
    if len(laws := reduced.conservation_laws):
        there = conservation_laws(system, period_map.values(period_map.lo + 0.4 * period_map.span))
        if any(schedule.settled for schedule in schedules) or there.shape != laws.shape or not np.allclose(there, laws):
            return None
    return period_map if not period_map.remembers or choose_healing(period_map) else None
