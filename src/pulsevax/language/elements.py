"""Declaring stratified parameters and states element by element.

Whatever is worked out before a run (values, bounds, histories, schedules, requirements) is left without arrays or
named quantities, so that it means the same in the compact and the flat form of a model.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from pulsevax.errors import Place
from pulsevax.language import limits
from pulsevax.language.assemble import ArrayDefinition
from pulsevax.model.arrays import Pool, Product, size_of
from pulsevax.model.definition import At, Compartment, Definition, Every, Parameter, Pulse, Requirement, When, flatten
from pulsevax.model.expr import Expr, Param, fold
from pulsevax.model.flatten import scalars


def _spelt_out(definition: Definition, roots: Iterable[tuple[Expr | None, Place]]) -> dict[Expr, list[Expr]]:
    """The elements of each root."""
    places = {root: place for root, place in roots if root}
    expanded = dict(zip(places, definition.expand_all(list(places)), strict=True))
    sizes = {name: len(elements) for name, elements in definition.elements.items()}
    work: dict[Expr, int] = {}

    def visit(node: Expr, inner: list[int]) -> int:
        size = size_of(node, inner, sizes)
        work[node] = max(size, *inner) if isinstance(node, Pool | Product) else size
        return size

    fold(list(expanded.values()), visit)
    if sum(work.values()) > limits.SPELT_OUT:
        place = places[max(places, key=lambda root: work[expanded[root]])]
        hint = "drop the word 'parameter' from a large formula, to make it a named quantity"
        raise limits.exceeded("too many terms in the values of stratified names", limits.SPELT_OUT, hint, place)
    return dict(zip(expanded, scalars(list(expanded.values()), definition.elements), strict=True))


def _single_requirements(needs: Sequence[Requirement], parts: dict[Expr, list[Expr]]) -> tuple[Requirement, ...]:
    """A requirement for each distinct element of those that are arrays."""
    found = []
    for need in needs:
        size = max(len(parts[need.value]), len(parts[need.bound]))
        for value, bound in dict.fromkeys(zip(*(_all(parts[s], size) for s in (need.value, need.bound)), strict=True)):
            subject = f"'{value.name}'" if need.code == "out-of-bounds" and isinstance(value, Param) else need.subject
            found.append(replace(need, subject=subject, value=value, bound=bound))
    return tuple(found)


def _sides_of(needs: Iterable[Requirement]) -> list[tuple[Expr | None, Place]]:
    return [(side, need.place) for need in needs for side in (need.value, need.bound)]


def in_form_of(
    definition: Definition, value: Expr, needs: Sequence[Requirement]
) -> tuple[Expr, tuple[Requirement, ...]]:
    """A free-standing expression and its requirements, for the compact or the flat form of a model."""
    if definition.blocks:
        return value, _single_requirements(needs, _spelt_out(definition, _sides_of(needs)))
    elements = {b.name: b.elements for b in definition.stratified if b.kind != "parameter"}
    roots = [value, *(side for need in needs for side in (need.value, need.bound))]
    parts = dict(zip(roots, scalars(roots, elements), strict=True))
    return parts[value][0], _single_requirements(needs, parts)


def declare_elements(definition: Definition, draft: ArrayDefinition) -> Definition:
    """The definition with a parameter or state for each stratum, and with its constant formulas free of arrays."""
    roots = _sides_of(definition.requirements)  # these include every bound, period and pulse time that was typed
    roots += [(history.value, history.place) for history in draft.histories]
    roots += [(root, p.place) for p in definition.parameters for root in (p.value, *(p.bounds or ()))]
    roots += [(root, state.place) for state in definition.states for root in (state.initial, state.history)]
    parts = _spelt_out(definition, roots)
    names = {block.name: block.elements for block in definition.blocks if block.kind != "quantity"}

    def spread(name: str, place: Place, *values: Expr) -> Iterable[tuple[str, tuple[Expr, ...]]]:
        own = [names[name][k] for k in draft.covers[place]] if name in names else [name]
        return zip(own, zip(*(_all(parts[value], len(own)) for value in values), strict=True), strict=True)

    def one(root: Expr | None) -> Expr | None:
        return root and parts.get(root, [root])[0]

    def pulse(old: Pulse) -> Pulse:
        match old.trigger:
            case At(times):
                return replace(old, trigger=At(tuple(one(time) or time for time in times)))
            case Every(period, start, end):
                return replace(old, trigger=Every(parts[period][0], parts[start][0], one(end)))
            case When(_, delay, _, gap):
                return replace(old, trigger=replace(old.trigger, delay=one(delay), gap=one(gap)))
        return old

    parameters = {
        name: Parameter(name, value, (ends[0], ends[1]) if ends else None, p.description, p.place)
        for p in definition.parameters
        for name, (value, *ends) in spread(p.name, p.place, p.value, *p.bounds or ())
    }
    pasts = {name: value for h in draft.histories for name, (value,) in spread(h.name, h.place, h.value)}
    states = {
        name: Compartment(name, value, pasts.get(name) or one(s.history), s.description, s.place)
        for s in definition.states
        for name, (value,) in spread(s.name, s.place, s.initial)
    }
    own_parameters = dict.fromkeys(p.name for p in definition.parameters)
    own_states = dict.fromkeys(s.name for s in definition.states)
    definition = replace(
        definition,
        parameters=tuple(parameters[element] for name in own_parameters for element in names.get(name, [name])),
        states=tuple(states[element] for name in own_states for element in names.get(name, [name])),
        pulses=tuple(map(pulse, definition.pulses)),
        period=one(definition.period),
        requirements=_single_requirements(definition.requirements, parts),
    )
    # Without a stratified name there may still be a sum over an index, and nothing else would write it out.
    return definition if definition.blocks else replace(flatten(definition), compact=None)


def _all(items: list[Expr], size: int) -> list[Expr]:
    """The elements of an array of this size, where a single number stands for all of them."""
    return items if len(items) > 1 else items * size
