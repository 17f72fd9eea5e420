"""Doses and campaigns, counted by counters added to the model: over a run, or per unit time in the long run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pulsevax.analysis.measures import Measure
from pulsevax.analysis.runs import Values, run
from pulsevax.analysis.schedule import find_schedule, is_endless
from pulsevax.analysis.threshold.disease_free import SampledState, following, periodic_state
from pulsevax.analysis.threshold.first_cases import has_no_inflow, starts_of_first_cases
from pulsevax.analysis.threshold.lanes import PointSet, can_restart
from pulsevax.analysis.threshold.linear import hosts_and_first_cases, without_infection
from pulsevax.analysis.threshold.problem import CAREFUL
from pulsevax.analysis.threshold.shooting import RTOL, on_attractor
from pulsevax.analysis.threshold.trend import Trend, find_trend, is_conserved
from pulsevax.errors import InputError, PulsevaxError
from pulsevax.model.algebra import apply, sub
from pulsevax.model.campaigns import campaign_pulses
from pulsevax.model.counters import Counter, change_in_pulse, definition_with_counters
from pulsevax.model.doses import vaccinations
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, TIME, Expr, State, reads_past, walk
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import Model, compact_of, resolve, settings_of, values_of
from pulsevax.model.system import System, run_values, start_of
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.evaluate import evaluate
from pulsevax.studies.plan.dose_rules import dose_rules

COUNTS = ("doses", "doses_to_immune", "immunised", "campaigns")
LONG_RUN = 500  # periods to settle, and as many to count, where the schedule never repeats
OFF_BEAT = 1e-3 * np.pi  # of a period: so that no pulse falls on an end of the span that is counted


class DoseCounter:
    """Counts the doses and campaigns of a model at many sets of values.

    With `until` a count is a total over a run to that time. Without it, it is an average per unit of time in the long
    run and without infection, so pulses that come to an end are left out. If the model has a state that bears a
    count's name, the growth of that state is the count. `names` lists the counts that the model has, and `unsure`
    says whether any run has met a condition that bounds could not settle.
    """

    def __init__(self, model: Model, until: float | None) -> None:
        self._until, self._definition = until, compact_of(model)
        self._own = [name for name in COUNTS if name in model.states]
        found = vaccinations(model)
        self._vaccinates = bool(found)
        self._vaccinations = [vaccination for vaccination in found if self._is_counted(vaccination.place)]
        self._counters = {name: name for name in self._own}  # the state that holds each count
        self._model = model
        if self._vaccinations:
            self._counters = {name: self._counters.get(name, f"count of {name}") for name in COUNTS}
            self._model = Model(definition_with_counters(compact_of(model), self._added(model)), settings_of(model))
        self.names, self.unsure = tuple(self._counters), False

    def require(self, name: str) -> None:
        """Raise an error that says why, unless the model has this count."""
        if name in self.names:
            return
        if self._vaccinates:
            message = f"the campaigns come to an end, so '{name}' is 0 in the long run"
            raise InputError("bad-option", message, "count over a run, as in --until 20 or until=20")
        hint = f"write the cost from the parameters, or add a state '{name}' that counts it"
        raise InputError("no-campaign", f"no pulse vaccinates a susceptible state, so '{name}' is unknown", hint)

    @property
    def rules(self) -> tuple[str, ...]:
        """How doses are counted, in words, for the reader to check."""
        if "doses" in self._own:
            return ("the model's own state 'doses'",)
        return dose_rules(self._definition, self._vaccinations)

    def warnings(self) -> Iterator[str]:
        if self._trend:
            yield "the population may grow or shrink for ever, so long-run counts are for one of its initial size"
        if "doses" not in self._own and any(vaccination.omits_immune for vaccination in self._vaccinations):
            yield "no state holds the immune, so doses given to them are not counted; add one, or a state 'doses'"

    def _is_counted(self, pulse: int) -> bool:
        return self._until is not None or is_endless(self._definition.pulses[pulse].trigger)

    def _added(self, model: Model) -> list[Counter]:
        """A counter for each count that the model does not keep itself, in terms of its stratified states."""
        gains: dict[str, dict[int, Expr]] = {name: {} for name in COUNTS}
        definition = self._definition
        for k in filter(self._is_counted, campaign_pulses(model)):
            delivery = definition.pulses[k].delivery
            gains["campaigns"][k] = apply("==", delivery.done, 0) if delivery else ONE  # on a round's first day
        for vaccination in self._vaccinations:
            k = vaccination.place
            gains["doses"][k], gains["immunised"][k] = vaccination.doses(), vaccination.immunised
            gains["doses_to_immune"][k] = vaccination.doses_to_immune
            if "doses" in self._own:
                own = change_in_pulse(definition, definition.pulses[k], "doses")
                gains["doses_to_immune"][k] = sub(definition.expand(own), gains["immunised"][k])
        return [Counter(self._counters[name], gains=own) for name, own in gains.items() if name not in self._own]

    def at(
        self,
        settings: Mapping[str, Floats],
        width: int,
        rtol: float,
        also: Sequence[Measure] = (),
        failures: list[str] | None = None,
    ) -> dict[str, Floats]:
        """Each count at points that the model allows, or NaN where it cannot be found.

        A `width` of 1 asks for the exact method, and a greater one for lanes. The measures in `also` share the run.
        The error of a point that has no long-run count is added to `failures`, or raised if there is no such list.
        """
        definition, size = compact_of(self._model), len(next(iter(settings.values())))
        values = self._values(resolve(definition, {**settings_of(self._model), **settings}))
        if self._until is not None:
            measures = [Measure(name, "final", State(counter)) for name, counter in self._counters.items()]
            outcomes = evaluate(self._model, settings, [*measures, *also], self._until, rtol, width)
            ends, self.unsure = outcomes.values, self.unsure or bool(outcomes.unsure.any())
            return dict(ends) | {
                name: ends[name] - values[start_of(counter)] for name, counter in self._counters.items()
            }
        found = np.full((size, len(self.names)), np.nan)
        if width > 1:
            with np.errstate(all="ignore"):
                self._in_lanes(values, width, found)
        for k in np.flatnonzero(np.isnan(found).any(axis=1)):
            try:
                model = self._model.with_values({name: column[k] for name, column in settings.items()})
                found[k] = self._per_unit_time(self._values(values_of(model)))
            except PulsevaxError as error:
                if failures is None:
                    raise
                failures.append(error.message)
        return dict(zip(self.names, found.T, strict=True))

    @cached_property
    def _system(self) -> System:
        """The counters and what they depend on, without new infections. A closed population keeps its first cases."""
        definition = choose_layout(compact_of(self._model))
        whole = lower(definition)
        system = whole.rewritten(without_infection(whole.expressions, whole.infected))
        system = system.only(system.upstream(self._counters.values()))
        if whole.infected and has_no_inflow(self._hosts_of(system), self._values(values_of(self._model))):
            system = hosts_and_first_cases(self._model, definition)
        return system.only(system.upstream(self._counters.values()))

    @cached_property
    def _hosts(self) -> System:
        return self._hosts_of(self._system)

    def _hosts_of(self, system: System) -> System:
        """The system without the counters, and with the same list of jumps."""
        counters = set(self._counters.values())
        jumps = (replace(j, values={k: e for k, e in j.values.items() if k not in counters}) for j in system.jumps)
        return System(tuple(v for v in system.variables if v.name not in counters), tuple(jumps))

    def _values(self, resolved: Mapping[Expr, Any]) -> dict[Expr, Any]:
        definition = compact_of(self._model)
        values = run_values(definition, resolved)
        return values | starts_of_first_cases(definition, values)

    @cached_property
    def _trend(self) -> Trend | None:
        """The population, if it grows or shrinks for ever. Counts are then for one of its initial size."""
        hosts, values = self._hosts, self._values(values_of(self._model))
        trend = find_trend(hosts, values) if self._until is None and self.names and can_restart(hosts) else None
        return None if trend and is_conserved(hosts, values, trend) else trend

    @cached_property
    def _columns(self) -> list[int]:
        return [self._system.offset[counter] for counter in self._counters.values()]

    def _in_lanes(self, values: Values, width: int, found: Floats) -> None:
        if any(map(reads_past, walk(self._system.expressions))):
            return
        system, hosts = following(self._system, self._trend), following(self._hosts, self._trend)
        # Between pulses, hosts without a season take so few steps that compiling for lanes would never be repaid.
        width = width if hosts.clock.periods or hosts.clock.switches else 1
        points = PointSet.of(system, hosts, values, np.arange(len(found)), width)
        if not points:
            return
        members = system.places(population := self._trend.names if self._trend else frozenset())
        first_size = points.states[:, members].sum(axis=1)
        if len(points := on_attractor(points.only(np.isfinite(points.period) & can_restart(hosts)), population)):
            start, span = points.states.copy(), np.where(points.period > 0, points.period, 1)
            start[:, members] *= (first_size[points.places] / start[:, members].sum(axis=1))[:, None]
            found[points.places] = points.run(system, start, span, [1], RTOL)[:, 0, self._columns] / span[:, None]

    def _per_unit_time(self, values: Values) -> Floats:
        system, declared = self._system, self._definition.period
        schedule = find_schedule(system, values, declared and self._definition.expand(declared))
        gains = [
            [system.rates[system.position[counter]]]
            + [sub(jump.values.get(counter, State(counter)), State(counter)) for jump in system.jumps]
            for counter in self._counters.values()
        ]
        state = periodic_state(self._hosts, values, schedule, CAREFUL, system.stratified, self._trend)
        if isinstance(state, SampledState):
            span = schedule.period or 1.0
            start, end = run(*state.continued(system), np.array([0, span]), RTOL)[:, self._columns]
            return np.asarray((end - start) / span)
        if state is None or any(reads_past(node) for row in gains for node in walk(row)):
            if schedule.repeats:
                return self._gain(system, values, schedule.settled, schedule.period or 1.0, (64, 256, 2048, 16384))
            return self._gain(system, values, schedule.settled, LONG_RUN * max(schedule.periods, default=1.0), (2,))
        mesh = state.attractor.cycle.mesh
        known: dict[Expr, object] = {**values, TIME: mesh.origin + mesh.phases}
        known |= {State(name): mesh.present(row) for name, row in state.samples.items()}
        weights = [mesh.shares, *((mesh.jump == k) / (mesh.degree * mesh.cuts[-1]) for k in range(len(system.jumps)))]
        terms = (zip(Formulas(row)(lambda leaf: known.get(leaf, 0.0)), weights, strict=True) for row in gains)
        return np.array([sum(np.sum(gain * weight) for gain, weight in row) for row in terms])

    def _gain(self, system: System, values: Values, start: float, span: float, tries: Sequence[int]) -> Floats:
        """The gain per unit time over the last of so many spans, once it is the same as over one half as late."""
        for cycles in tries:
            times = start + span * (np.array([cycles / 2 - 1, cycles / 2, cycles - 1, cycles]) + OFF_BEAT)
            early, _, late = np.diff(run(system, values, times, RTOL)[:, self._columns], axis=0) / span
            if np.allclose(early, late, rtol=1e-5, atol=0):  # the error of the later is then about its square
                break
        return np.asarray(late)
