"""The derivatives of a measure of a run: by the sensitivity equations where they apply, and else by differences.

The equations know nothing of kinks, such as a pulse that is about to pass the end of the run. So their derivatives are
checked, all at once, against one difference along a direction that moves every value. If that fails, the values are
halved and each half is checked, until those at fault are left alone and get differences of their own.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from pulsevax.analysis.measures import Measure, finished_run, measured, measured_system
from pulsevax.analysis.response.peak import time_of_peak
from pulsevax.analysis.runs import hidden_switches, unsettled_conditions
from pulsevax.analysis.schedule import GOLDEN
from pulsevax.engine.interface import Observable
from pulsevax.engine.run import Batch
from pulsevax.errors import ComputationError, PulsevaxError
from pulsevax.model.expr import Apply, Expr, Param, State, walk
from pulsevax.model.functions import JUMPS, KINKS
from pulsevax.model.model import Model, compact_of, resolve, settings_of, values_of
from pulsevax.model.sensitivity_equations import (
    MOMENT,
    MOMENT_SHARE,
    Directions,
    derivatives_in,
    has_moving_events,
    sensitivity_obstacle,
    with_sensitivities,
)
from pulsevax.model.system import run_values, start_of
from pulsevax.numerics.differences import SIGNIFICANT, Reading, Slope, slope

RTOL = 1e-12  # of runs
GOAL = 3e-7  # for the error of an elasticity
EXACT_RTOLS = 1e-11, 1e-10  # of the sensitivity equations: the answer, and a second run that shows its error
TOGETHER = 2  # derivatives in one run; more would save few steps, and take longer to compile
STEP_FACTOR, SPARE_STEPS = 30, 20_000  # beyond so many more steps than a plain run, one with derivatives is given up
LOOSEST_CHECK = 1e-5  # in the elasticity: a difference with a larger error confirms nothing


class OutcomeResponse:
    """A measure of a run, as a function of each parameter and initial state in `varied`.

    `here` is its reading at the model's own values. Its noise is found by repeating the run at other tolerances.
    """

    estimate, method = False, None

    def __init__(self, model: Model, measure: Measure, until: float) -> None:
        self._model, self._measure, self._until = model, measure, until
        self.varied = {**model.parameters, **model.states}
        value, run = finished_run(model, measure, until, RTOL)
        others = (measured(model, measure, until, RTOL * factor) for factor in (0.3, 2))
        self.here = Reading(value, max(RTOL * abs(value), *(abs(other - value) for other in others)), abs(value))
        self._measuring, self._steps = measured_system(compact_of(model), (measure,)), run.steps
        self.warnings = [*hidden_switches(self._measuring.system), *unsettled_conditions(run)]

    def slopes(self) -> dict[str, Slope]:
        """The derivative by each value."""
        exact, smooth = self._exact()
        found = self._confirmed(exact, list(exact), smooth)
        return {name: found.get(name) or self._by_differences(name, x) for name, x in self.varied.items()}

    def _at(self, values: Mapping[str, float]) -> Reading:
        value = measured(self._model.with_values(values), self._measure, self._until, RTOL)
        return Reading(value, RTOL * abs(value), abs(value))

    def _by_differences(self, name: str, x: float) -> Slope:
        return slope(lambda x: self._at({name: x}), x, self.here, GOAL, signed=name not in self._model.states)

    def _exact(self) -> tuple[dict[str, Slope], bool]:
        """The derivatives that the sensitivity equations give, unchecked; and whether the model is free of kinks.

        A value of 0 has no scale on which to be checked with the others, and is left out.
        """
        model, system, (observable,) = self._model, self._measuring.system, self._measuring.observables
        definition, held = compact_of(model), frozenset(settings_of(model))
        values = run_values(definition, values_of(model)) | {MOMENT: MOMENT_SHARE * self._until}
        leaves = {name: start_of(name) if name in model.states else Param(name) for name, x in self.varied.items() if x}
        if not leaves or not self.here.size or definition.endemic:  # no formula gives an endemic start
            return {}, False
        directions = Directions(definition, list(leaves.values()), held, TOGETHER)
        obstacle = partial(sensitivity_obstacle, system, observed=[observable.value])
        if obstacle(set[Expr]().union(*directions.moved)):
            pairs = () if obstacle(()) else zip(leaves.items(), directions.moved, strict=True)
            if not (leaves := {name: leaf for (name, leaf), moved in pairs if not obstacle(moved)}):
                return {}, False
            directions = Directions(definition, list(leaves.values()), held, TOGETHER)
        end: float | None = self._until
        if observable.kind == "peak":  # at its top, a peak changes as the value at that fixed time does
            end = time_of_peak(system, values, observable.value, self._until, self.here.value, RTOL)
        if not end:
            return {}, False
        sensitive = with_sensitivities(system, directions.slots)
        roots = [observable.value, *derivatives_in(sensitive, system, [observable.value], directions.slots)]
        run = partial(
            Batch, sensitive, directions.inputs(values, 1), directions.passes, end, columns=0,
            observables=tuple(Observable("final", root) for root in roots),
            max_steps=STEP_FACTOR * self._steps + SPARE_STEPS,
        )  # fmt: skip
        try:
            fine, coarse = (directions.gathered(run(rtol).finish().observed)[0, 1:] for rtol in EXACT_RTOLS)
        except ComputationError:  # the stored past is too large
            return {}, False
        span = self._until if self._measure.kind == "mean" else 1
        found = {}
        for name, value, other in zip(leaves, (fine / span).tolist(), (coarse / span).tolist(), strict=True):
            scale = max(abs(value), self.here.size / abs(self.varied[name]))
            if (error := 2 * abs(value - other) + EXACT_RTOLS[1] * scale) <= GOAL * scale:
                found[name] = Slope(0.0, error + abs(value)) if abs(value) <= error else Slope(value, error)
        formulas = [*(p.value for p in definition.parameters), *(state.initial for state in definition.states)]
        nodes = walk([*sensitive.expressions, *roots, *definition.expand_all(formulas)])
        kinked = any(isinstance(node, Apply) and node.op in (*JUMPS, *KINKS, "if") for node in nodes)
        return found, not (kinked or has_moving_events(sensitive))

    def _confirmed(self, exact: Mapping[str, Slope], names: Sequence[str], smooth: bool) -> dict[str, Slope]:
        """Those of these derivatives that differences confirm. Unless `smooth`, a slight kink may hide in the error."""
        if not names:
            return {}
        # Each value moves in proportion to itself; and less if it matters much, so that it does not hide the others.
        # The weights are in no round ratio, so that two faults do not cancel.
        shifts = {}
        for k, name in enumerate(names):
            x, steepness = self.varied[name], abs(exact[name].value or 0)
            shifts[name] = (0.5 + k * GOLDEN % 0.5) * x / max(1, steepness * abs(x) / self.here.size)
        expected = math.fsum((exact[name].value or 0) * shift for name, shift in shifts.items())
        margin = math.fsum(exact[name].error * abs(shift) for name, shift in shifts.items())
        found = self._along(shifts)
        miss = math.inf if found.value is None else abs(found.value - expected)
        if found.error < LOOSEST_CHECK * self.here.size and miss <= SIGNIFICANT * (found.error + margin):
            hidden = 0 if smooth else found.error + miss
            return {name: exact[name]._replace(error=exact[name].error + hidden / abs(shifts[name])) for name in names}
        if not (half := len(names) // 2):
            return {}
        return self._confirmed(exact, names[:half], smooth) | self._confirmed(exact, names[half:], smooth)

    def _along(self, shifts: Mapping[str, float]) -> Slope:
        """The slope as all these values move at these rates. There is none if either side is closed."""
        definition, settings, closed = compact_of(self._model), settings_of(self._model), []
        nodes = {name: State(name) if name in self._model.states else Param(name) for name in shifts}

        def at(s: float) -> Reading:
            try:
                moved = resolve(definition, settings, {name: (s - 1) * shift for name, shift in shifts.items()})
                return self._at({name: float(moved[nodes[name]]) for name in shifts})
            except PulsevaxError:
                closed.append(s)
                raise

        found = slope(at, 1.0, self.here, GOAL)
        return Slope(None, math.inf) if closed else found
