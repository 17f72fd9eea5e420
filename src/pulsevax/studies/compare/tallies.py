"""What a comparison adds up, and the one system that does so in every scenario."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pulsevax.analysis.outlook.cases import infections
from pulsevax.errors import InputError, suggest
from pulsevax.language.usage import reached
from pulsevax.model.campaigns import campaign_pulses
from pulsevax.model.counters import Counter, system_with_counters
from pulsevax.model.definition import Definition, Index, Scenario, stem
from pulsevax.model.doses import dose_gains
from pulsevax.model.expr import ZERO, Named, Param, State
from pulsevax.model.lowering import as_written, choose_layout
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.model.outcomes import Accrual, accrual, cells_of, in_layout, pooled_counters
from pulsevax.model.scenarios import BASE, scenario_settings, with_switches, without_pulses

DOSES, CASES, NO_CAMPAIGNS = "doses", "cases", "no_campaigns"
Parts = list[tuple[Accrual, Sequence[int]]]


class Tally(NamedTuple):
    """One outcome, or the doses: the indices by which it is split, and where its totals are among all of them."""

    name: str
    indices: tuple[Index, ...]
    columns: slice


def scenarios_to_compare(model: Model) -> tuple[Scenario, ...]:
    """The declared scenarios and then the base. A model that declares none is compared with having no campaigns."""
    definition = compact_of(model)
    if definition.scenarios:
        return (*definition.scenarios, BASE)
    pulses = (definition.pulses[k] for k in campaign_pulses(model))
    if names := list(dict.fromkeys(pulse.declared_name for pulse in pulses)):
        return (without_pulses(NO_CAMPAIGNS, names), BASE)
    hint = "add a line such as 'scenario none: sia off' or 'scenario high: coverage = 0.95'"
    raise InputError("no-scenario", "the model has no scenario, and no campaign to leave out", hint)


class ScenarioSystem:
    """A model with a switch for each scenario and counters for its `tallies`, split by the indices named in `by`.

    `system` is run with the values of `model` under `settings`, and `places` are those of the counters in its states.
    `given` is the model without the switches.
    `outcomes` names the tallies that are to be averted. Without declared outcomes, that is the new infections.
    """

    def __init__(self, model: Model, by: Sequence[str]) -> None:
        self.given, self.scenarios = model, scenarios_to_compare(model)
        self.model = Model(with_switches(compact_of(model), self.scenarios), settings_of(model))
        self._layout = layout = choose_layout(compact_of(self.model))
        known = {index.name: index for index in layout.indices}
        for name in (name for name in by if name not in known):
            raise InputError("bad-option", f"the model has no index '{name:.60}'", suggest(name, ["year", *known]))
        self._by = tuple(known[name] for name in by)
        found = self._declared() or {CASES: self._infections()}
        self.outcomes = tuple(found)
        if DOSES not in found and DOSES not in layout.sizes and (doses := self._doses()):
            found[DOSES] = doses
        self.tallies: dict[str, Tally] = {}
        counters: list[Counter] = []
        start = 0
        for name, (indices, parts) in found.items():
            size = math.prod(len(index.labels) for index in indices)
            counters += pooled_counters(layout, f"total of {name}", parts, size)
            self.tallies[name] = Tally(name, indices, slice(start, start := start + size))
        names = [counter.name for counter in counters]
        self.system = system_with_counters(as_written(layout), counters)
        self.places = self.system.places(names)
        if layout.sizes.get(DOSES) == 1:  # the model counts them itself
            self.tallies[DOSES] = Tally(DOSES, (), slice(start, start + 1))
            self.places.append(self.system.offset[DOSES])
        for index in self._by:
            if not any(index in self.tallies[name].indices for name in self.outcomes):
                hint = f"give one a subscript, as in 'outcome cases[k in {index.name}] = (S[k] -> I[k])'"
                raise InputError("bad-option", f"no outcome has strata of '{index.name}'", hint)

    def settings(self, name: str, drawn: Mapping[str, Any]) -> dict[str, Any]:
        """What is set on `model` in the scenario of this name, if these values have been drawn."""
        scenario = next(own for own in self.scenarios if own.name == name)
        given = {**settings_of(self.model), **drawn}
        return scenario_settings(compact_of(self.model), self.scenarios, scenario, given)

    def differ_only_in_doses(self, first: str, second: str) -> bool:
        """Whether what one scenario averts against another can be put down to the doses that are counted.

        It cannot if they differ in their flows or their start, as in routine coverage, unless the model counts its own.
        """
        definition = compact_of(self.given)
        if DOSES in (*self.outcomes, *definition.sizes):
            return True
        ours, theirs = (
            set(next(own for own in self.scenarios if own.name == name).changes) for name in (first, second)
        )
        changed = {name for change in ours ^ theirs if change.kind in ("value", "formula") for name in change.names}
        starts = [root for state in definition.states for root in (State(state.name), state.initial)]
        used = reached(definition, [*definition.rates.values(), *(stay.duration for stay in definition.stays), *starts])
        return changed.isdisjoint(node.name for node in used if isinstance(node, Param | Named | State))

    def _kept(self, *shapes: Sequence[Index]) -> tuple[Index, ...]:
        return tuple(index for index in self._by if all(index in shape for shape in shapes))

    def _declared(self) -> dict[str, tuple[tuple[Index, ...], Parts]]:
        found = {}
        for outcome in self._layout.outcomes:
            cells = cells_of(outcome.indices, kept := self._kept(outcome.indices))
            values = in_layout(self._layout, outcome.value, len(cells))
            found[outcome.name] = kept, _with_cells([accrual(self._layout, value) for value in values], cells)
        return found

    def _infections(self) -> tuple[tuple[Index, ...], Parts]:
        found = infections(self.model, self._layout) if self._layout.infected else []
        if not found:
            hint = "add a line such as 'outcome cases = (S -> I)'"
            raise InputError("no-outcome", "the model has no outcome, and no new infections to count instead", hint)
        shapes = {stem(name): _shape(self._layout, stem(name)) for name, _ in found}
        kept = self._kept(*shapes.values())
        cells: dict[str, Sequence[int]] = {name: cells_of(shape, kept) for name, shape in shapes.items()}
        for block in (block for block in self._layout.stratified if block.name in shapes):
            cells.update(zip(block.elements, ((cell,) for cell in cells[block.name]), strict=True))
        return kept, [(own, cells[name]) for name, own in found]

    def _doses(self) -> tuple[tuple[Index, ...], Parts] | None:
        layout = self._layout
        if not layout.infected or not (gains := dose_gains(self.model)):
            return None
        kept: tuple[Index, ...] = ()
        for index in self._by:
            try:
                gains, kept = dose_gains(self.model, (*kept, index)), (*kept, index)
            except InputError:  # the vaccinated lack this index
                continue
        cells = range(math.prod(len(index.labels) for index in kept))
        jumps = {jump.name: k for k, jump in enumerate(as_written(layout).jumps) if not jump.ends_a_stay}
        amounts = {jumps[layout.pulses[k].name]: in_layout(layout, gain, len(cells)) for k, gain in gains.items()}
        rows = zip(*amounts.values(), strict=True)
        return kept, _with_cells([Accrual(ZERO, dict(zip(amounts, row, strict=True))) for row in rows], cells)


def _shape(definition: Definition, name: str) -> tuple[Index, ...]:
    return next((block.indices for block in definition.stratified if block.name == name), ())


def _with_cells(accruals: Sequence[Accrual], cells: Sequence[int]) -> Parts:
    """One array with all the cells, or each of its elements with its own."""
    if len(accruals) == 1:
        return [(accruals[0], cells)]
    return [(own, (cell,)) for own, cell in zip(accruals, cells, strict=True)]
