"""The derivatives of R0 and of the growth rate.

They are extrapolated differences, which show a kink or a jump for what it is. Each displaced model is cheap: under
collocation it is a perturbation of the eigenvalue, and otherwise all of them go through the lanes together.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from graphlib import TopologicalSorter

import numpy as np

from pulsevax.analysis.measures import Measure
from pulsevax.analysis.schedule import GOLDEN
from pulsevax.analysis.threshold.collocation import ROUNDING, Collocation
from pulsevax.analysis.threshold.diagnostics import threshold_warnings
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.perturbation import Perturbation
from pulsevax.analysis.threshold.power_iteration import LongRunAverage
from pulsevax.analysis.threshold.problem import CAREFUL, SOLVER_NAMES
from pulsevax.analysis.threshold.select import threshold_width
from pulsevax.errors import ComputationError, InputError
from pulsevax.model.expr import Param, walk
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.model.sensitivity_equations import times_of
from pulsevax.numerics.differences import SIGNIFICANT, Reading, Slope, slope, slopes_together
from pulsevax.numerics.graphs import reachable

GOAL = 1e-7  # for the error of an elasticity
# A difference magnifies errors, so the polynomials are finer than for R0 itself. Long runs are many, and so shorter.
FINE = replace(CAREFUL, degree=14, tolerance=1e-8, steps=2e4, rtol=1e-7)
LANES_RTOL = FINE.tolerance / 10  # as for the runs of a single model at that effort
IDLE_STEP = 0.003  # relative: about the first step of a difference in lanes


class _Unlocked(Exception):
    """A small change destroys the common period."""


class _Inexact(Exception):
    """A small change leaves no exact threshold for another reason: it switches on a season, say."""


class ThresholdResponse:
    """R0 or the growth rate, as a function of each parameter in `varied`.

    `here` is its reading at the model's own values. `estimate` becomes true once any value has come from long runs.
    """

    def __init__(self, model: Model, measure: Measure) -> None:
        self._model, self._measure = model, measure
        self.varied = dict(model.parameters)
        self._invasion = invasion = Invasion(model, FINE)
        self._perturbation = Perturbation(invasion)
        self.estimate, self.method = not invasion.exact, invasion.method
        value, noise = invasion.quick_R0 if measure.kind == "R0" else invasion.growth_rate_with_error
        self.here = Reading(value, noise, abs(value))
        if not math.isfinite(value):
            hint = "check that the infected recover or die, and that 'transmission' covers every route"
            if value < 0:
                hint = "a pulse removes all the infected, which no small change alters; let it remove less than all"
            raise ComputationError("not-finite", f"{measure.text} is {value}, so it has no slope", hint)
        self.warnings = threshold_warnings(invasion)
        if self.estimate:
            self.warnings.append("the elasticities are estimates too, taken over wide steps: mind their errors")
        elif measure.kind == "R0":
            self.here = self.here._replace(noise=invasion.R0_with_error()[1])
        else:
            # The growth rate is a difference of rates, and has their rounding errors however small it is.
            size = abs(value) + abs(invasion.excess(2.0))
            size = size if math.isfinite(size) else self.here.size
            finer = Invasion(model, replace(FINE, degree=FINE.degree + 4)).growth_rate
            self.here = Reading(value, max(noise, 2 * abs(finer - value) + ROUNDING * size), size)
        definition, settings = compact_of(model), settings_of(model)
        formulas = {p.name: definition.expand(p.value) for p in definition.parameters if p.name not in settings}
        self._uses = {
            name: [node.name for node in walk([formulas[name]]) if isinstance(node, Param)] if name in formulas else []
            for name in self.varied
        }

    def slopes(self) -> dict[str, Slope]:
        """The derivative by each parameter."""
        found: dict[str, Slope] = {}
        if not isinstance(self._invasion.solver, Collocation):
            for names in self._independent_groups():
                found |= self._in_lanes(names)
        return {name: found.get(name) or self._slope(name, x) for name, x in self.varied.items()}

    def _varying(self, name: str, exact: bool) -> Callable[[float], Reading]:
        """Return the measure as a function of one parameter. If `exact`, it raises where the threshold is not exact."""
        model = self._still_transmitting(name)
        periods = self._invasion.schedule.periods

        def at(x: float) -> Reading:
            invasion = Invasion(model.with_values({name: x}), FINE)
            if exact and not invasion.exact:
                unlocked = not invasion.schedule.repeats and len(invasion.schedule.periods) == len(periods)
                raise _Unlocked if unlocked else _Inexact
            read = self._perturbation.R0 if self._measure.kind == "R0" else self._perturbation.growth_rate
            value, noise = read(invasion)
            return Reading(value, noise, abs(value))

        return at

    def _slope(self, name: str, x: float) -> Slope:
        """Return the derivative in the parameter `name`, whose value is `x`; from long runs only if need be."""
        try:
            return slope(self._varying(name, self._invasion.exact), x, self.here, GOAL)
        except _Unlocked:
            reason = "no derivative, because two periods are locked together and the least change breaks the lock"
            return Slope(None, math.inf, reason)
        except _Inexact:
            self.estimate = True
            wide = self.here._replace(noise=max(self.here.noise, 10 * FINE.rtol * self.here.size))
            found = slope(self._varying(name, False), x, wide, GOAL)
            return found._replace(remark=found.remark or "an estimate from long runs, since a change leaves no period")

    def _still_transmitting(self, name: str) -> Model:
        """Return the model with `name` declared a transmission parameter, if it follows from one.

        Such a parameter scales new infections, and must go on doing so once it is set to a number.
        """
        definition = compact_of(self._model)
        leaders = reachable([name], self._uses.__getitem__)
        if name in definition.transmission or leaders.isdisjoint(definition.transmission):
            return self._model
        return Model(replace(definition, transmission=(*definition.transmission, name)), settings_of(self._model))

    def _independent_groups(self) -> list[list[str]]:
        """Parameters that can be set in one batch, because none of them follows from another."""
        depth: dict[str, int] = {}
        groups: dict[int, list[str]] = defaultdict(list)
        for name in TopologicalSorter(self._uses).static_order():
            depth[name] = 1 + max((depth[used] for used in self._uses[name]), default=0)
            if self._still_transmitting(name) is self._model:
                groups[depth[name]].append(name)
        return list(groups.values())

    def _in_lanes(self, names: Sequence[str]) -> dict[str, Slope]:
        """The derivatives that lanes can find. A parameter whose change alters the kind of threshold is left out."""
        from pulsevax.analysis.threshold.batch import thresholds  # which collocation starts sooner without

        model, kind = self._model, self._measure.kind
        if (width := threshold_width(model, 4 * len(self.varied))) == 1:
            return {}

        def solved_at(points: Sequence[Mapping[str, float]]) -> list[Reading | None]:
            settings = {name: np.array([point.get(name, self.varied[name]) for point in points]) for name in names}
            found = thresholds(model, settings, [kind], width, LANES_RTOL, np.full(len(points), self.here.value))
            rows = zip(found.values[kind].tolist(), found.errors[kind].tolist(), found.methods.tolist(), strict=True)
            return [
                Reading(value, noise, self.here.size)
                if method >= 0 and (SOLVER_NAMES[method] == LongRunAverage.name) != self._invasion.exact
                else None
                for value, noise, method in rows
            ]

        def read(points: Sequence[tuple[str, float]]) -> list[Reading | InputError | None]:
            refused = {point: error for point in points if (error := self._refusal(dict([point])))}
            allowed = [point for point in points if point not in refused]
            found = dict(zip(allowed, solved_at([dict([point]) for point in allowed]), strict=True)) if allowed else {}
            return [refused.get(point) or found[point] for point in points]

        # Setting all these parameters must not change what counts as a new infection.
        (here,) = solved_at([{}])
        if not here or not abs(here.value - self.here.value) <= SIGNIFICANT * (here.noise + self.here.noise):
            return {}
        idle = self._without_effect(names, here, solved_at)
        return idle | slopes_together(read, {name: self.varied[name] for name in names if name not in idle}, here, GOAL)

    def _without_effect(
        self,
        names: Sequence[str],
        here: Reading,
        solved_at: Callable[[Sequence[Mapping[str, float]]], list[Reading | None]],
    ) -> dict[str, Slope]:
        """Slopes of 0 for the parameters that only say how the hosts start, if the hosts forget that.

        They are tried all at once, by steps in no round ratio, so that two effects do not cancel.
        """
        system = self._invasion.linear.system
        times = [time for jump in system.jumps for time in times_of(jump.trigger)]
        read = {
            node.name for node in walk([*system.expressions, *system.conditions, *times]) if isinstance(node, Param)
        }
        used = reachable(read & self._uses.keys(), self._uses.__getitem__)
        steps = {name: IDLE_STEP * (1 + k * GOLDEN % 1) * self.varied[name] for k, name in enumerate(names)}
        if not (steps := {name: step for name, step in steps.items() if step and name not in used}):
            return {}
        points = [{name: self.varied[name] + side * step for name, step in steps.items()} for side in (1, -1)]
        if any(map(self._refusal, points)):
            return {}
        if not all(found and abs(found.value - here.value) <= here.noise for found in solved_at(points)):
            return {}
        return {name: Slope(0.0, 3 * here.noise / abs(step)) for name, step in steps.items()}

    def _refusal(self, values: Mapping[str, float]) -> InputError | None:
        """Why the model does not allow these values, if it does not."""
        try:
            self._model.with_values(values)
        except InputError as error:
            return error
        return None
