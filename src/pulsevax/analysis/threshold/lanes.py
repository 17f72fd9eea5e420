"""A system at many points of parameter space, run side by side in the lanes of the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.analysis.schedule import is_endless
from pulsevax.analysis.threshold.periods import columns, common_periods, durations, timing_of
from pulsevax.engine.run import Batch
from pulsevax.model.algebra import add, apply, div, mul, sub
from pulsevax.model.definition import Every
from pulsevax.model.expr import ONE, TIME, ZERO, Expr, Kernel, Param, reads_past, walk
from pulsevax.model.system import System, Variable, history_weight, past_of, start_of
from pulsevax.numerics.arrays import Floats

ORIGIN = Param("the time from which the long run is counted")
SEASON_SHIFT = Param("the time by which the terms in t are ahead of the pulses")
MOVED_PERIOD = Param("the period whose pulses move with the terms in t")  # and those that divide it; 0 for none
UNSHIFTED: Mapping[Expr, float] = {SEASON_SHIFT: 0.0, MOVED_PERIOD: 0.0}  # the model as it is written
SAME_PERIOD = 1e-9  # a ratio of periods that is so near a whole number is one
DUE = 1e-10  # of its period: a pulse that the rounding of ORIGIN puts so long before the start fires at the start
MOST_STEPS = 300_000  # of one run; a point that needs more is solved by itself
MOST_IN_LANES = 120  # states that are written out; more take too long to compile for lanes, and run one at a time
_BY_POINT = ("places", "period", "states", "lead")  # the fields of a PointSet that have an entry for each point


@lru_cache(maxsize=64)
def from_origin(system: System) -> System:
    """The system with its clock started at ORIGIN, which must be later than all that happens only once.

    Hidden states too take their start from the values, so that it can go on from any state that a run has reached.
    Its runs also need the values in UNSHIFTED, or others in their place.
    """

    def restarting(v: Variable) -> Variable:
        if v.name in system.bookkeeping:  # these follow the start of the state whose books they keep
            return v
        return replace(v, initial=v.inputs(start_of), history=v.inputs(past_of))

    def later(every: Every) -> Every:
        margin = mul(DUE, every.period)
        first = sub(apply("mod", add(sub(every.start, add(ORIGIN, _shift_of(every))), margin), every.period), margin)
        return replace(every, start=apply("if", apply(">", first, margin), first, ZERO))

    jumps = (replace(j, trigger=later(t)) for j in system.jumps if isinstance(t := j.trigger, Every) and is_endless(t))
    ends = (jump for jump in system.jumps if jump.ends_a_stay)  # a run times these by its own history
    moved = System(tuple(map(restarting, system.variables)), (*ends, *jumps))
    return moved.substituted({TIME: add(TIME, add(ORIGIN, SEASON_SHIFT))})


@lru_cache(maxsize=64)
def with_season_shift(system: System) -> System:
    """The system with its season ahead by SEASON_SHIFT, for runs that begin at t = 0."""

    def moved(every: Every) -> Every:
        return replace(every, start=add(every.start, apply("mod", sub(ZERO, _shift_of(every)), every.period)))

    jumps = (
        replace(j, trigger=moved(t)) if isinstance(t := j.trigger, Every) and is_endless(t) else j for j in system.jumps
    )
    return System(system.variables, tuple(jumps)).substituted({TIME: add(TIME, SEASON_SHIFT)})


def _shift_of(every: Every) -> Expr:
    """SEASON_SHIFT if these pulses move with the season, and otherwise 0."""
    ratio = div(MOVED_PERIOD, every.period)
    whole = apply("<", apply("mod", add(ratio, SAME_PERIOD), ONE), mul(2.0, SAME_PERIOD))
    return apply("if", apply("and", whole, apply(">", MOVED_PERIOD, ZERO)), SEASON_SHIFT, ZERO)


@lru_cache(maxsize=64)
def can_restart(hosts: System) -> bool:
    """Whether the present state and the time are all that a run of the hosts needs to go on."""
    starts = [variable.initial for variable in hosts.variables]
    return not hosts.conditions and not any(map(reads_past, walk([*hosts.expressions, *starts])))


@lru_cache(maxsize=64)
def _gains_by_lanes(system: System) -> bool:
    """A single run takes a register's worth of strata or of a kernel's terms at a time, and compiles much sooner."""
    averages = any(isinstance(node, Kernel) for node in walk(system.rates))
    return not (system.stratified or averages or len(system.labels) > MOST_IN_LANES)


@dataclass(frozen=True, eq=False)
class PointSet:
    """Points that share one system. Each value is a number, or an array with an entry for each point.

    Hosts that can restart are in the `states` at the time that the value ORIGIN gives. Others must be run from t = 0
    as they are written, and reach their long run after the time `lead`.
    """

    system: System
    hosts: System  # the part of `system` that the rest does not influence, and whose periodic state is wanted
    values: Mapping[Expr, Any]
    places: Indices  # in the caller's list of points
    period: Floats  # of the whole system; 0 where nothing depends on time, and NaN where nothing repeats
    states: Floats  # over points and the labels of `system`; all but the hosts are zero
    lead: Floats
    width: int  # the number of lanes
    declared: Expr | None  # the period that the model states for its terms in t
    population: frozenset[str] = frozenset()  # the hosts that may grow or shrink for ever, so that only shares settle

    @staticmethod
    def of(
        system: System,
        hosts: System,
        values: Mapping[Expr, Any],
        chosen: Indices,
        width: int,
        declared: Expr | None = None,
    ) -> "PointSet | None":
        """The chosen points at their initial states; None if a term in t has no known period."""
        timing, count = timing_of(system, declared), len(chosen)
        if not timing.repeats:
            return None
        values = {ORIGIN: 0.0, **UNSHIFTED, **_at(values, chosen)}
        period = common_periods(durations([*timing.pulses, *timing.seasons], values, count))
        states = np.zeros((count, len(system.labels)))
        for variable in hosts.variables if can_restart(hosts) else ():  # one number may stand for all its strata
            states[:, system.places([variable.name])] = columns([variable.initial], values, count)
        width = width if _gains_by_lanes(system) else 1
        return PointSet(system, hosts, values, chosen, period, states, np.zeros(count), width, declared)

    def __len__(self) -> int:
        return len(self.places)

    def only(self, chosen: NDArray[Any]) -> "PointSet":
        """The points picked by a mask or by their positions, which may repeat."""
        arrays: dict[str, Any] = {name: getattr(self, name)[chosen] for name in _BY_POINT}
        return replace(self, values=_at(self.values, chosen), **arrays)

    def joined(self, other: "PointSet") -> "PointSet":
        """These points and then the others. Both must have been picked from one set."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        arrays: dict[str, Any] = {n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in _BY_POINT}
        values = {
            node: np.concatenate([np.broadcast_to(value, len(self)), np.broadcast_to(other.values[node], len(other))])
            for node, value in self.values.items()
            if np.ndim(value) or np.ndim(other.values[node])
        }
        return replace(self, values={**self.values, **values}, **arrays)

    def with_values(self, more: Mapping[Expr, Any]) -> "PointSet":
        return replace(self, values={**self.values, **more})

    def periods_of(self, system: System) -> Floats:
        """A row for each point with the periods of the pulses and seasons of this part of the system."""
        timing = timing_of(system, self.declared)
        return durations([*timing.pulses, *timing.seasons], self.values, len(self))

    def starts(self, start: Floats, places: Sequence[int]) -> dict[Expr, Any]:
        """The values with which the states at these places begin from, and have always been at, their `start`."""
        labels = self.system.labels
        values: dict[Expr, Any] = {}
        numbers = start[0, places].tolist() if len(start) == 1 else start.T[places]  # plain numbers are quicker
        for place, number in zip(places, numbers, strict=True):
            values[start_of(labels[place])] = values[past_of(labels[place])] = number
            values[history_weight(labels[place])] = 0.0
        return values

    def batch(self, system: System, unit: Floats, times: Sequence[float], rtol: float) -> Batch:
        """The finished runs of a system as it stands, with rows at these multiples of each point's `unit` of time."""
        return Batch(
            system, self.values, len(self), times[-1], rtol, np.array(times, dtype=float),
            width=self.width, time_unit=unit, few_rows=True, max_steps=MOST_STEPS,
        ).finish()  # fmt: skip

    def run(self, system: System, start: Floats, unit: Floats, times: Sequence[float], rtol: float) -> Floats:
        """Run the hosts or the whole system from `start` at the time ORIGIN.

        Returns an array over points, these multiples of each point's `unit` of time, and all states. It is NaN for a
        run that failed.
        """
        places = self.system.places(system.names)
        batch = self.with_values(self.starts(start, places)).batch(from_origin(system), unit, times, rtol)
        rows = np.zeros((len(self), len(times), start.shape[1]))
        rows[..., places] = batch.paths
        rows[~batch.done | batch.unsure] = np.nan
        return rows


def _at(values: Mapping[Expr, Any], chosen: NDArray[Any]) -> dict[Expr, Any]:
    return {node: value[chosen] if getattr(value, "ndim", 0) else value for node, value in values.items()}
