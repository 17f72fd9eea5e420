"""A system at many points of parameter space, run side by side in the lanes of the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.equations import Jacobian
from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.analysis.schedule import SAME_PHASE, is_endless
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.engine.run import Batch
from pulsevax.model.algebra import add, apply, sub
from pulsevax.model.clock import read_clock
from pulsevax.model.definition import Every
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Expr, Param, State, Time, reads_past, walk
from pulsevax.model.system import System, past_of, start_of
from pulsevax.numerics.arrays import Floats

ORIGIN = Param("the time from which the long run is counted")
MOST_PULSES = 400  # in one period; with more, a run of several periods costs more than collocation


@lru_cache(maxsize=64)
def from_origin(system: System) -> System:
    """The system with its clock started at ORIGIN, which must be later than all that happens only once.

    Hidden states too take their start from the values, so that it can go on from any state that a run has reached.
    """
    variables = (replace(v, initial=v.inputs(start_of), history=v.inputs(past_of)) for v in system.variables)
    jumps = (
        replace(jump, trigger=replace(every, start=apply("mod", sub(every.start, ORIGIN), every.period)))
        for jump in system.jumps
        if isinstance(every := jump.trigger, Every) and is_endless(every)
    )
    ends = (jump for jump in system.jumps if jump.ends_a_stay)  # a run times these by its own history
    return System(tuple(variables), (*ends, *jumps)).substituted({TIME: add(TIME, ORIGIN)})


def can_restart(hosts: System) -> bool:
    """Whether the present state and the time are all that a run of the hosts needs to go on."""
    starts = [variable.initial for variable in hosts.variables]
    return not hosts.conditions and not any(map(reads_past, walk([*hosts.expressions, *starts])))


@dataclass(frozen=True, eq=False)
class PointSet:
    """Points that share one system. Each value is a number, or an array with an entry for each point."""

    system: System
    hosts: System  # the part of `system` that the rest does not influence, and whose periodic state is wanted
    values: Mapping[Expr, Any]
    places: Indices  # in the caller's list of points
    period: Floats  # 0 where nothing depends on time
    states: Floats  # over points and the states of `system`; all but the hosts are zero
    width: int  # the number of lanes

    @staticmethod
    def of(system: System, hosts: System, values: Mapping[Expr, Any], chosen: Indices, width: int) -> "PointSet | None":
        """Those of the chosen points whose periods all divide the longest; None if lanes cannot take the system."""
        clock = read_clock(system.expressions)
        triggers = [*(jump.trigger for jump in system.jumps), *clock.switches]
        if not (all(map(is_endless, triggers)) and clock.repeats and can_restart(hosts)):
            return None
        if clock.hidden or system.stratified or system.sojourns:
            return None
        values = _at(values, chosen)
        lengths = [trigger.period for trigger in triggers if isinstance(trigger, Every)] + list(clock.periods)
        periods = _columns(Formulas(lengths)(values.__getitem__), len(chosen))
        period = periods.max(axis=1, initial=0)
        ratios = period[:, None] / periods
        divide = (np.abs(ratios - ratios.round()) < SAME_PHASE * ratios).all(axis=1)
        states = np.zeros((len(chosen), len(system.names)))
        starts = Formulas([variable.initial for variable in hosts.variables])(values.__getitem__)
        states[:, [system.position[name] for name in hosts.names]] = _columns(starts, len(chosen))
        points = PointSet(system, hosts, values, chosen, period, states, width)
        return points.only(divide & (ratios.sum(axis=1) < MOST_PULSES))

    def __len__(self) -> int:
        return len(self.places)

    def only(self, chosen: NDArray[Any]) -> "PointSet":
        """The points picked by a mask or by their positions."""
        values, places = _at(self.values, chosen), self.places[chosen]
        return replace(self, values=values, places=places, period=self.period[chosen], states=self.states[chosen])

    def run(
        self,
        system: System,
        start: Floats,
        unit: Floats,
        times: Sequence[float],
        rtol: float,
        more: Mapping[Expr, Any] | None = None,
    ) -> Floats:
        """Run the hosts, the whole system or a variant of it from `start`, with `more` values if it needs them.

        Returns an array over points, these multiples of each point's `unit` of time, and all states. It is NaN for a
        run that failed.
        """
        places = [self.system.position[name] for name in system.names]
        values = {**self.values, ORIGIN: 0.0, **(more or {})}
        for name, place in zip(system.names, places, strict=True):
            values[start_of(name)] = values[past_of(name)] = start[:, place]
        batch = Batch(
            from_origin(system), values, len(self), times[-1], rtol, np.array(times, dtype=float),
            width=self.width, time_unit=unit, few_rows=True,
        ).finish()  # fmt: skip
        rows = np.zeros((len(self), len(times), start.shape[1]))
        rows[..., places] = batch.paths
        rows[~batch.done] = np.nan
        return rows

    def mean_coefficients(self, jacobian: Jacobian, states: Floats, times: Floats, scale: float) -> Floats:
        """The means of the Jacobian's entries over samples of a period. A pulse counts per unit of time.

        `states` is an array over points, samples and states, and `times` one over points and samples.
        """

        def leaf(node: Expr) -> Any:
            if isinstance(node, Time) or node is SCALE:
                return scale if node is SCALE else times
            if reads_past(node):
                return Formulas(node.children[:1])(leaf)[0]
            if isinstance(node, State):
                return states[..., self.system.position[node.name]]
            return self.values[node][:, None] if np.ndim(self.values[node]) else self.values[node]

        means = np.zeros((len(self), len(jacobian.entries)))
        for (phase, entry), value in zip(jacobian.table.places, jacobian.table.formulas(leaf), strict=True):
            trigger = self.system.jumps[phase].trigger if phase >= 0 else None
            spread = value / Formulas([trigger.period])(leaf)[0] if isinstance(trigger, Every) else value
            means[:, entry] += np.broadcast_to(spread, times.shape).mean(axis=1)
        return means


def _at(values: Mapping[Expr, Any], chosen: NDArray[Any]) -> dict[Expr, Any]:
    return {node: value[chosen] if np.ndim(value) else value for node, value in values.items()}


def _columns(values: Sequence[Any], count: int) -> Floats:
    table = np.empty((count, len(values)))
    for k, value in enumerate(values):
        table[:, k] = value
    return table
