"""Runs of a periodically forced system over whole periods, many at once and from any states."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.shooting.memoryless import EASY_PACE, FULL_PACE, Memoryless, can_imitate
from pulsevax.analysis.periodic.attractor import with_relative_accuracy
from pulsevax.analysis.periodic.formulation import self_reproducing
from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import Schedule
from pulsevax.engine.fixed_values import FixedValues
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.run import Batch, batch_width
from pulsevax.model.algebra import add, apply, div, mul, sub
from pulsevax.model.arrays import Stack
from pulsevax.model.definition import At, EndOfStay, Every, Role, Trigger
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Expr, Kernel, Param, reads_past, walk
from pulsevax.model.memory import memory
from pulsevax.model.model import settings_of
from pulsevax.model.narrow import features_of
from pulsevax.model.sensitivity_equations import dependent_inputs
from pulsevax.model.system import System, Variable, history_weight, past_of, start_of
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import SAME_PHASE

RESUMED = Param("whether the run starts in the long run")
ORIGIN = Param("the time at which the run starts")
LAG_COST, KERNEL_COST = 2, 10  # the factors by which a lag, or a sum over the past, slows a step
FAITHFUL = 30  # tolerances, by which an imitation may differ after two periods: a few times a true run's own error
MOST_STEPS_IN_PERIOD = 50_000  # a run from a wild guess is given up after so many
MOST_RECORDED, MOST_RECORDED_NUMBERS = 20_000, 2e7  # steps of a run that is to be replayed, and those times its states
MOST_EXPLICIT_STEPS = 2000  # in a period, for an imitation: its stages are too mildly stiff for the implicit method
REPLAY_SLACK = 1e3  # times the tolerance of the recorded run: a replayed step is shortened only if it errs by more


def _resumable(trigger: Trigger) -> Trigger:
    """The same trigger, which in a RESUMED run has fired for ever if it is endless, and otherwise never fires."""
    if isinstance(trigger, Every):
        period, start = trigger.period, trigger.start
        phase = apply("max", 0, sub(start, mul(period, apply("floor", add(div(start, period), SAME_PHASE)))))
        return replace(trigger, start=apply("if", RESUMED, math.inf if trigger.end else phase, start))
    if isinstance(trigger, At) and not isinstance(trigger, EndOfStay):
        return At(tuple(apply("if", RESUMED, math.inf, time) for time in trigger.times))
    return trigger


def _start(variable: Variable) -> Expr:
    """What holds a state's value, or those of all its strata, at the start of a RESUMED run."""
    return Stack(tuple(map(start_of, variable.elements))) if variable.elements else start_of(variable.name)


@lru_cache(maxsize=16)
def _resumable_system(system: System, shifted: bool) -> System:
    """The system whose runs can also start from any states, at the start of a period in the long run."""
    variables = []
    for v in system.variables:
        follows = v.name in system.bookkeeping
        variables.append(v if follows else replace(v, initial=apply("if", RESUMED, _start(v), v.initial)))
    resumable = System(tuple(variables), tuple(replace(j, trigger=_resumable(j.trigger)) for j in system.jumps))
    if shifted:
        resumable = resumable.substituted({TIME: add(TIME, ORIGIN)})
    return resumable if system.stratified else with_relative_accuracy(resumable, self_reproducing(system))


@lru_cache(maxsize=16)
def _imitation_of(system: System) -> Memoryless | None:
    return Memoryless(system) if can_imitate(system) else None


class PeriodMap:
    """Runs of a model at any values of its parameter `name`, between `lo` and `hi`. One program serves them all.

    Times are counted in periods of the schedule, which may differ from value to value. Without a name, the value of the
    parameter means nothing.

    A system that reads its past is started with a constant one, which is wrong. So it is run for a `healing` time, in
    which it forgets that, before its states are read: the implicit equation-free method. Other systems need none.

    Attributes
    ----------
    work
        The steps that all runs have taken so far, each times `step_cost`.
    spared
        The work of the true runs that were not needed, because one run both sampled a cycle and confirmed it.
    has_imitation
        Whether its kernels and stays can be imitated by ordinary differential equations, which run far faster.
    can_replay
        Whether runs are to repeat the steps of another. That pays along a branch of a system that runs in one lane.
        Sums over the past adapt in more ways than by their steps, so it would not rid them of noise.
    step_cost
        The cost of a step, where that of one state of an ordinary differential equation is 1.
    """

    def __init__(self, reduced: ReducedSystem, name: str = "", lo: float = 0, hi: float = 1) -> None:
        self.reduced, self.system, self.name = reduced, reduced.system, name
        self.lo, self.hi, self.span = lo, hi, hi - lo
        self.healing, self.work, self.spared = 0.0, 0.0, 0.0
        nodes = list(walk(self.system.expressions))
        self.remembers, averages = any(map(reads_past, nodes)), any(isinstance(node, Kernel) for node in nodes)
        self.step_cost = len(self.system.labels) * (KERNEL_COST if averages else LAG_COST if self.remembers else 1)
        self._leaf = start_of(name) if name in reduced.model.states else Param(name)
        held = frozenset(settings_of(reduced.model))
        moving = dependent_inputs(reduced.definition, [self._leaf], held) if name else {}
        self._moving, self._formulas = list(moving), Formulas(list(moving.values()))
        self.schedule: Callable[[float], Schedule] = lru_cache(maxsize=64)(
            lambda value: reduced.schedule_at(self.values(value)) if name else reduced.schedule
        )
        self.schedules = [self.schedule(lo + share * self.span) for share in (0.013, 0.51, 0.987)]
        self._shifted = any(schedule.settled for schedule in self.schedules)
        if len(set(self.schedules)) == 1:
            self.schedule = lambda _: self.schedules[0]
        hidden = self.system.with_role(*(role for role in Role if role is not Role.DECLARED))
        unread: dict[Expr, float] = {start_of(self.system.labels[i]): 0.0 for i in self.system.places(hidden)}
        self._fixed = FixedValues({**unread, **reduced.values})
        self._starts, self._pasts = (list(map(leaf, self.system.labels)) for leaf in (start_of, past_of))
        offsets, sizes = self.system.offset, self.system.sizes
        self._arrays = [
            (_start(v) if sizes[v.name] > 1 else self._starts[offsets[v.name]], offsets[v.name], sizes[v.name])
            for v in self.system.variables
        ]
        self._no_history: dict[Expr, Any] = dict.fromkeys(map(history_weight, self.system.labels), 0.0)
        self._resumable = _resumable_system(self.system, self._shifted)
        self._imitation = _imitation_of(self._resumable) if averages else None  # a plain lag is as quick as stages
        self.has_imitation, self._pace = self._imitation is not None, FULL_PACE
        ends_on_rows = bool(memory(self.system.expressions).lags) or not (
            self.remembers or features_of(self.system).in_states
        )
        self.can_replay = bool(name) and self.system.stratified and not averages and ends_on_rows
        # Sums over the past gain nothing from lanes. Plain lags do, but not in the lone runs that one orbit takes.
        self._in_lanes = not (self.system.stratified or averages or (self.remembers and not name))

    def _changes(self, parameter: Floats | float) -> dict[Expr, Any]:
        """The parameter, at one value or several, and all the values that follow from it."""
        values = self.reduced.values
        moved = self._formulas(lambda leaf: parameter if leaf is self._leaf else values[leaf])
        return dict(zip(self._moving, moved, strict=True))

    def values(self, parameter: float) -> Values:
        """The values for a run at this value of the parameter."""
        return {**self.reduced.values, **self._changes(parameter)}

    def period(self, parameter: float) -> float:
        """The period of the schedule, or NaN if it has none at this value."""
        return self.schedule(parameter).period or math.nan

    def settling(self, parameter: float) -> int:
        """The number of periods after which nothing that happens only once is felt."""
        schedule = self.schedule(parameter)
        return math.ceil((schedule.settled + schedule.reach) / (schedule.period or 1) + 1e-9) if schedule.settled else 0

    def run(
        self,
        parameters: Floats,
        starts: Floats | None,
        times: Sequence[float] | Floats,
        rtol: float,
        imitated: bool = False,
    ) -> Floats:
        """Return the states at these rising times, as an array over runs, times and states; NaN for a failed run.

        Each run has a value of the parameter, and a row of `starts`: its states just before a period of the long run
        begins. Without `starts`, the runs are the model's own, from t = 0. With `imitated`, they are of the imitation
        without memory, if there is one, and it is for the caller to ask whether that `is_faithful`.
        """
        imitation = self._imitation if imitated else None
        if not (finished := self._batch(parameters, starts, times, rtol, imitation)):
            return np.full((len(parameters), len(times), len(self.system.labels)), np.nan)
        batch, values = finished
        return imitation.states(batch.paths, values) if imitation else batch.paths

    def _batch(
        self,
        parameters: Floats,
        starts: Floats | None,
        times: Sequence[float] | Floats,
        rtol: float,
        imitation: Memoryless | None = None,
        records: bool = False,
        replay: bool = False,
    ) -> tuple[Batch, dict[Expr, Any]] | None:
        """The finished runs and the values that they were given, or None if the schedule has no period."""
        system, listed = self.system, parameters.tolist()
        same = len(set(listed)) == 1
        values, distinct = self._changes(listed[0] if same else parameters), listed[:1] if same else listed
        periods = np.array([self.period(value) for value in distinct])
        if not np.isfinite(periods).all():
            return None
        values[RESUMED], values[ORIGIN] = float(starts is not None), 0.0
        if starts is not None:
            values.update(self._start_values(starts))
            if self._shifted:
                origins = periods * [self.settling(value) for value in distinct]
                values[ORIGIN] = float(origins[0]) if same else origins
        if imitation:
            values |= imitation.inputs({**self.reduced.values, **values}, self._pace)
            system = imitation.system
        most_recorded = min(MOST_RECORDED, MOST_RECORDED_NUMBERS // len(system.labels))
        batch = Batch(
            system if imitation else self._resumable,
            values,
            len(listed),
            times[-1],
            rtol,
            np.asarray(times, dtype=float),
            width=batch_width(len(system.labels)) if imitation or self._in_lanes else 1,
            time_unit=float(periods[0]) if same else periods,
            few_rows=True,
            fixed=self._fixed,
            max_steps=most_recorded if records else MOST_STEPS_IN_PERIOD * math.ceil(times[-1]) + len(times),
            records=records,
            replay=replay,
        )
        if imitation:
            batch.stay_explicit_for(MOST_EXPLICIT_STEPS * times[-1])
        batch.finish()
        self.work += float(batch.steps.sum()) * (len(system.labels) if imitation else self.step_cost)
        return batch, values

    def _start_values(self, starts: Floats) -> dict[Expr, Any]:
        """The values that start a run from each row of states, which it has also had throughout its past."""
        columns = starts[0].tolist() if len(starts) == 1 else starts.T
        if self.remembers:
            return self._no_history | dict(zip(self._starts + self._pasts, [*columns, *columns], strict=True))
        # Strata are given as whole arrays, since gathering them one by one takes a good part of a short run.
        return {
            start: starts.T[first : first + size] if size > 1 else columns[first] for start, first, size in self._arrays
        }

    def is_faithful(self, parameter: float, start: Floats | None, rtol: float) -> bool:
        """Return whether there is an imitation, and it follows a true run from this start about as well as one can."""
        if not self.has_imitation or (start is not None and not np.isfinite(start).all()):
            return False
        starts, first = (None, self.settling(parameter)) if start is None else (start[None], 0)
        times = [first + 1, first + 2]
        true, imitated = (self.run(np.array([parameter]), starts, times, rtol, flag)[0] for flag in (False, True))
        return bool(np.allclose(imitated, true, rtol=FAITHFUL * rtol, atol=1e-280))

    def choose_pace(self, parameter: float, starts: Floats, rtol: float) -> None:
        """Let the imitation go at its easy pace, if runs from these starts show that nothing is lost by it."""
        parameters, misses = np.full(len(starts), parameter), []
        true = self.run(parameters, starts, [1], rtol)
        for self._pace in (FULL_PACE, EASY_PACE):
            imitated = self.run(parameters, starts, [1], rtol, imitated=True)
            misses.append(np.max(np.abs(imitated - true) / (np.abs(true) + 1e-280)))
        self._pace = EASY_PACE if misses[1] <= max(misses[0], FAITHFUL * rtol) else FULL_PACE

    def explore(self, parameters: Floats, starts: Floats | None, times: Floats, rtol: float) -> Floats:
        """As `run`, for long runs that are to reach an attractor. Each is imitated if that is faithful where it ends.

        Without a parameter to scan, it matters which attractor is reached, so it must be faithful at the start too.
        """
        origins = [None] if starts is None else list(starts)
        if not self.has_imitation or not (self.name or all(self.is_faithful(0, start, rtol) for start in origins)):
            return self.run(parameters, starts, times, rtol)
        paths = self.run(parameters, starts, times, rtol, imitated=True)
        ends = zip(parameters.tolist(), paths[:, -1], strict=True)
        if again := [k for k, (value, end) in enumerate(ends) if not self.is_faithful(value, end, rtol)]:
            paths[again] = self.run(parameters[again], None if starts is None else starts[again], times, rtol)
        return paths

    def ends(
        self, parameters: Floats, starts: Floats, multiple: int, rtol: float, imitated: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the states of each run once it has healed, and so many periods later."""
        if not self.healing:
            return starts, self.run(parameters, starts, [multiple], rtol, imitated)[:, 0]
        paths = self.run(parameters, starts, [self.healing, self.healing + multiple], rtol, imitated)
        return paths[:, 0], paths[:, 1]

    def step_ends(self, parameter: Floats, start: Floats, times: Floats, rtol: float) -> Floats | None:
        """Return the times at which the steps end in one `run`, with its `times`; or None if it fails or is long."""
        finished = self._batch(parameter, start, times, rtol, records=True)
        if not finished or not finished[0].done[0]:
            return None
        ends = finished[0].step_ends / self.period(float(parameter[0]))
        return np.union1d(ends[(ends > 0) & (np.abs(ends[:, None] / times - 1).min(axis=1) > SAME_TIME)], times)

    def replayed(self, parameters: Floats, starts: Floats, times: Floats, step_ends: Floats, rtol: float) -> Floats:
        """As `run`, by runs that take the steps that `step_ends` gave for these times and this tolerance."""
        if not (finished := self._batch(parameters, starts, step_ends, REPLAY_SLACK * rtol, replay=True)):
            return np.full((len(parameters), len(times), len(self.system.labels)), np.nan)
        return finished[0].paths[:, np.searchsorted(step_ends, times)]
