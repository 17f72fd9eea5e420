"""The one evaluator of many points. It works on the calling thread, and no point affects another."""

import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.measures import Measure, MeasuredSystem, measured_system
from pulsevax.analysis.runs import UNSETTLED, unsettled_conditions
from pulsevax.analysis.threshold.problem import SOLVER_NAMES
from pulsevax.engine.interface import Status
from pulsevax.engine.run import NO_TIMES, Batch
from pulsevax.errors import ComputationError, PulsevaxError
from pulsevax.model.definition import Definition, Role
from pulsevax.model.expr import Expr, state_names
from pulsevax.model.model import Model, compact_of, resolve, settings_of
from pulsevax.model.system import System, run_values
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.validity import broken_requirements, too_many_firings

Indices = NDArray[np.intp]
_DECIMAL = re.compile(r"(?<![\w.])-?\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]?\d+)")
_MOST_ROW_NUMBERS = 4_000_000  # that one batch writes, where only a few of the states are kept
_building = threading.Lock()  # threads that want the same system must get the same object, to share its program


@dataclass(frozen=True)
class Outcomes:
    """What was found at each point. A value that could not be found is NaN, and the point has a reason."""

    values: Mapping[str, Floats]  # by the measure's text
    reason: NDArray[np.int32]  # an index into `reasons`: the point's first fault
    reasons: tuple[str, ...]  # the first is empty, for the points that have none
    solver: NDArray[np.int8]  # of the threshold, as an index into SOLVER_NAMES; -1 where there is none
    unsure: NDArray[np.bool_]  # where a run met a condition that bounds could not settle
    paths: Floats  # (points, times, the model's states)

    @property
    def estimated(self) -> NDArray[np.bool_]:
        """Where the threshold is a long-run estimate."""
        return np.equal(self.solver, SOLVER_NAMES.index("long-run average"))

    def doubts(self, what: str) -> list[str]:
        """A warning if some of these points, which the user knows as `what`, met a condition that was not settled."""
        count = int(self.unsure.sum())
        return [f"at {count:,} of {len(self.unsure):,} {what} {UNSETTLED}"] if count else []

    @property
    def method(self) -> str:
        """The names of the solvers that gave the thresholds, joined by commas."""
        return ", ".join(sorted(name for k, name in enumerate(SOLVER_NAMES) if (self.solver == k).any()))


def evaluate(
    model: Model,
    settings: Mapping[str, Floats],
    measures: Sequence[Measure],
    until: float | None = None,
    rtol: float = 1e-8,
    width: int = 1,
    times: Floats | None = None,
    guess: Floats | None = None,
) -> Outcomes:
    """Take the measures at each point, and with `times`, which must rise, the states at those times too.

    `settings` holds arrays of equal length, by name of parameter or initial state. A `guess` of R0 at each point saves
    runs. The other arguments are taken as checked.
    """
    table = _OutcomeTable(model, len(next(iter(settings.values()))), measures, 0 if times is None else len(times))
    definition = compact_of(model)
    values = resolve(definition, {**settings_of(model), **settings})
    extra = tuple(need for measure in measures for need in measure.requirements)
    for where, reason in broken_requirements(definition, extra, values):
        table.fail(where, reason)
    valid = np.flatnonzero(table.reason == 0)
    for measure in (measure for measure in measures if measure.follows_R):
        assert until is not None
        _fill_effective_R(table, model, run_values(definition, values), valid, measure, until, rtol)
    followed = tuple(measure for measure in measures if measure.needs_run and not measure.follows_R)
    if followed or times is not None:
        assert until is not None
        _RunMeasures(model, followed, until, rtol, width, times).fill(table, run_values(definition, values))
    if valid.size and (asked := [measure for measure in measures if not measure.needs_run]):
        _fill_thresholds(
            table, model, _at(settings, valid), valid, asked, width, rtol, guess if guess is None else guess[valid]
        )
    return Outcomes(table.values, table.reason, tuple(table.codes), table.solver, table.unsure, table.paths)


def evaluate_paths(
    model: Model,
    system: System,
    places: Sequence[int],
    settings: Mapping[str, Any],
    count: int,
    times: Floats,
    rtol: float,
    width: int,
) -> Outcomes:
    """Some numbers of a system that was made from the model, at the rising `times` and at each of `count` points.

    `settings` holds all that is set: numbers, and arrays with one for each point.
    """
    table, definition, until = _OutcomeTable(model, count, (), 0), compact_of(model), float(times[-1])
    table.paths = np.full((count, len(times), len(places)), np.nan)
    resolved = resolve(definition, settings)
    values = run_values(definition, resolved)
    for where, reason in (*broken_requirements(definition, (), resolved), *too_many_firings(system, values, until)):
        table.fail(where, reason)
    chosen = np.flatnonzero(table.reason == 0)
    at_once = width * max(1, _MOST_ROW_NUMBERS // (width * len(times) * len(system.labels)))
    runs = _RunMeasures(model, (), until, rtol, width, times, places)
    for start in range(0, len(chosen), at_once):
        runs.run(table, MeasuredSystem(system, (), ()), values, chosen[start : start + at_once])
    return Outcomes({}, table.reason, tuple(table.codes), table.solver, table.unsure, table.paths)


class _OutcomeTable:
    """The outcomes while they are being filled in. Every value starts as NaN."""

    def __init__(self, model: Model, points: int, measures: Sequence[Measure], times: int) -> None:
        self.values = {measure.text: np.full(points, np.nan) for measure in measures}
        self.reason = np.zeros(points, np.int32)
        self.codes = {"": 0}
        self.solver, self.unsure = np.full(points, -1, np.int8), np.zeros(points, bool)
        self.paths = np.full((points, times, len(model.states)), np.nan)

    def fail(self, where: Any, reason: str) -> None:
        """Give this reason to the points, chosen by mask or by index, that have none yet."""
        so_far = self.reason[where]
        if not so_far.all():
            self.reason[where] = np.where(so_far, so_far, self.codes.setdefault(reason, len(self.codes)))


def _at(values: Mapping[Any, Any], chosen: Indices) -> dict[Any, Any]:
    """The values at the chosen points. One that is the same for all points stays a single number."""
    return {key: value[chosen] if getattr(value, "ndim", 0) else value for key, value in values.items()}


def _fill_effective_R(
    table: _OutcomeTable,
    model: Model,
    values: Mapping[Expr, Any],
    valid: Indices,
    measure: Measure,
    until: float,
    rtol: float,
) -> None:
    from pulsevax.analysis.outlook.over_span import effective_R_over

    for k in valid:
        try:
            found, run = effective_R_over(model, _at(values, k), measure.kind, measure.span.within(until), rtol)
        except PulsevaxError as error:
            table.fail([k], _DECIMAL.sub("...", error.message))
        else:
            table.values[measure.text][k] = found
            table.unsure[k] |= any(unsettled_conditions(run))


def _fill_thresholds(
    table: _OutcomeTable,
    model: Model,
    settings: Mapping[str, Floats],
    valid: Indices,
    asked: Sequence[Measure],
    width: int,
    rtol: float,
    guess: Floats | None,
) -> None:
    from pulsevax.analysis.threshold.batch import thresholds

    kinds = [cast(Literal["R0", "growth_rate"], measure.kind) for measure in asked]
    found = thresholds(model, settings, list(dict.fromkeys(kinds)), width, rtol, guess)
    table.solver[valid] = found.methods
    for k, reason in found.reasons.items():
        table.fail(valid[k : k + 1], _DECIMAL.sub("...", reason.partition("\n")[0]))
    for measure, kind in zip(asked, kinds, strict=True):
        table.values[measure.text][valid] = found.values[kind]
        table.fail(valid[np.isnan(found.values[kind])], f"{kind} cannot be found")


@lru_cache(maxsize=64)
def _trimmed(definition: Definition, measures: tuple[Measure, ...]) -> MeasuredSystem:
    """The measured system without the states that no measure depends on."""
    whole = measured_system(definition, measures)
    system = whole.system
    wanted = state_names(*(observable.value for observable in whole.observables))
    wanted |= set(system.with_role(Role.COUNTER))  # some only steer the steps
    return whole._replace(system=system.only(system.upstream(wanted or system.names[:1])))


@dataclass(frozen=True)
class _RunMeasures:
    """The part of an evaluation that needs runs: `fill` makes one for each point that has no fault yet."""

    model: Model
    measures: tuple[Measure, ...]
    until: float
    rtol: float
    width: int
    times: Floats | None
    places: Sequence[int] | None = None  # of the states that are kept; by default the model's own

    def fill(self, table: _OutcomeTable, values: Mapping[Expr, Any]) -> None:
        definition = compact_of(self.model)
        with _building:
            measuring = (_trimmed if self.times is None else measured_system)(definition, self.measures)
        for where, reason in too_many_firings(measuring.system, values, self.until):
            table.fail(where, reason)
        if (chosen := np.flatnonzero(table.reason == 0)).size:
            self.run(table, measuring, values, chosen)

    def run(self, table: _OutcomeTable, measuring: MeasuredSystem, values: Mapping[Expr, Any], chosen: Indices) -> None:
        """Make the runs of the chosen points, and enter what they give in the table."""
        own = values if len(chosen) == len(table.reason) else _at(values, chosen)
        kept = len(self.model.states) if self.places is None else max(self.places) + 1
        times, columns = (NO_TIMES, 0) if self.times is None else (self.times, kept)
        try:
            batch = Batch(
                measuring.system, own, len(chosen), self.until, self.rtol, times,
                width=self.width, columns=columns, observables=measuring.observables,
            ).finish()  # fmt: skip
        except ComputationError as error:
            # A run that needs too much memory stops its whole job. Halving finds it, and saves the others.
            if len(chosen) == 1:
                table.fail(chosen, _DECIMAL.sub("...", error.message))
            else:
                for half in np.array_split(chosen, 2):
                    self.run(table, measuring, values, half)
            return
        status, done, table.unsure[chosen] = batch.status, batch.done, batch.unsure | table.unsure[chosen]
        if not done.all():
            table.fail(chosen[status == Status.TOO_MANY_STEPS.value], "the run would take too many steps")
            table.fail(chosen[status == Status.ENDLESS.value], "a pulse on a condition fires endlessly")
            table.fail(chosen[status == Status.NEGATIVE_LAG.value], "a lag turns negative")
            table.fail(chosen[~done], "the run broke down: a state grows without bound, or a rate is not a number")
        for measure, found in measuring.read(batch.observed, self.until).items():
            if not (finite := np.isfinite(found)).all():
                table.fail(chosen[~finite], f"{measure.text} is not a finite number")
                found = np.where(finite, found, np.nan)
            table.values[measure.text][chosen] = found
        if self.times is not None:
            table.paths[chosen] = batch.paths if self.places is None else batch.paths[:, :, self.places]
