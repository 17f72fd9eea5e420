"""Scenarios as values of one model, so that they all share its compiled program.

Each pulse that some scenario limits gets two hidden parameters, the first and the last time at which it may fire. Each
named quantity that some scenario rewrites chooses its formula by one more.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pulsevax.model.algebra import add, apply, div, mul, sub
from pulsevax.model.arrays import Pool
from pulsevax.model.definition import At, Change, Definition, Every, Parameter, Pulse, Scenario, Trigger, When
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, TIME, Expr, Number, Param
from pulsevax.model.model import resolve

BASE = Scenario("base", "the model as written", ())
BEFORE_START, NEVER = Number(-1), Number(1e300)  # times that no run reaches
_WHICH = Param("the scenario")  # its position, from 1
_SLACK = 1e-13  # relative: a firing that differs from a limit only by rounding is at the limit


def without_pulses(name: str, pulses: Sequence[str]) -> Scenario:
    """The scenario in which these pulses are off."""
    changes = tuple(Change("until", (pulse,), (BEFORE_START,)) for pulse in pulses)
    return Scenario(name, ", ".join(f"{pulse} off" for pulse in pulses), changes)


@lru_cache(maxsize=16)
def with_switches(definition: Definition, scenarios: tuple[Scenario, ...]) -> Definition:
    """The compact definition that is each of these scenarios under its `scenario_settings`, and otherwise the base."""
    changes = [(k, change) for k, scenario in enumerate(scenarios, 1) for change in scenario.changes]
    limited = dict.fromkeys(change.names[0] for _, change in changes if change.kind in ("from", "until"))
    hidden = {_WHICH: Number(0)} if any(change.kind == "formula" for _, change in changes) else {}
    for name in limited:
        hidden |= {_limit("from", name): BEFORE_START, _limit("until", name): NEVER}
    if not hidden:
        return definition
    for k, change in changes:
        if change.kind == "formula":
            definition = _rewritten(definition, change, apply("==", _WHICH, k))

    def switched(pulse: Pulse) -> Pulse:
        name = pulse.declared_name
        if name not in limited:
            return pulse
        return replace(pulse, trigger=_between(pulse.trigger, _limit("from", name), _limit("until", name)))

    added = (Parameter(leaf.name, value, None, "", definition.states[0].place) for leaf, value in hidden.items())
    return replace(
        definition, parameters=(*definition.parameters, *added), pulses=tuple(map(switched, definition.pulses))
    )


def scenario_settings(
    definition: Definition, scenarios: Sequence[Scenario], scenario: Scenario, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """`settings`, which may hold arrays, after the changes of one of the scenarios. `definition` has their switches."""
    result = dict(settings)
    for change in scenario.changes:
        if change.kind == "formula":
            result[_WHICH.name] = scenarios.index(scenario) + 1.0
        elif change.kind != "text":
            formulas = Formulas(change.values)
            known = resolve(definition, result) if formulas.leaves else {}
            names = change.names if change.kind == "value" else [_limit(change.kind, change.names[0]).name]
            result.update(zip(names, formulas(known.__getitem__), strict=True))
    return result


def _limit(side: str, pulse: str) -> Param:
    return Param(f"{pulse} {side}")


def _rewritten(definition: Definition, change: Change, chosen: Expr) -> Definition:
    """The definition in which a named quantity has the change's formula wherever `chosen` holds."""
    (name,), new = change.names, definition.expand(change.values[0])
    if change.places:
        size = len(definition.elements[name])
        new, chosen = Pool(new, change.places, size), mul(chosen, Pool(ONE, change.places, size))
    quantities = (
        replace(q, value=apply("if", chosen, new, q.value)) if q.name == name else q for q in definition.quantities
    )
    return replace(definition, quantities=tuple(quantities))


def _between(trigger: Trigger, first: Expr, last: Expr) -> Trigger:
    """The trigger without its firings before the time `first` and after the time `last`. The others do not move."""
    first, last = mul(first, 1 - _SLACK), mul(last, 1 + _SLACK)

    def inside(time: Expr) -> Expr:
        return apply("and", apply(">=", time, first), apply("<=", time, last))

    match trigger:
        case At(times):
            return At(tuple(apply("if", inside(time), time, NEVER) for time in times))
        case Every(period, start, end):
            skipped = apply("max", apply("neg", apply("floor", div(sub(start, first), period))), 0)
            return Every(period, add(start, mul(skipped, period)), apply("min", end, last) if end else last)
        case When(condition, delay):
            return replace(trigger, condition=apply("and", condition, inside(add(TIME, delay) if delay else TIME)))
