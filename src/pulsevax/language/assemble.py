"""Building the typed definition from the outline, statement by statement."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from pulsevax.errors import Place
from pulsevax.language.actions import (
    Claims,
    changed_by,
    covers_nothing,
    efficacy_names,
    flows_of,
    listed_places,
    period_of,
    pulses_of,
    stays_of,
)
from pulsevax.language.declare import Outline
from pulsevax.language.fields import Axes, filled, spread, union
from pulsevax.language.resolve import Kind, Resolver
from pulsevax.language.syntax import Binding, Token, fault, postorder
from pulsevax.model.algebra import total
from pulsevax.model.arrays import Pool
from pulsevax.model.definition import Compartment, Definition, Equation, Parameter, Quantity, stem
from pulsevax.model.expr import Expr


class ArrayDefinition(NamedTuple):
    """A definition in which each declaration of a stratified parameter or state is still one, with array values."""

    definition: Definition  # its named quantities in file order
    covers: dict[Place, list[int]]  # the elements that each such declaration, or history, is for
    histories: list[Quantity]  # of stratified states


def assemble(outline: Outline, resolve: Resolver) -> ArrayDefinition:
    """Resolve every statement of the outline, and gather the results into a definition."""
    # An undeclared state is best reported at its equation or flow, before any expression trips over it.
    _check_dynamics(outline, resolve)
    resolve.meaning = _meanings(outline, resolve)
    resolve.scaled = cache(lambda: outline.users_of(name.text for name in outline.roles["transmission"]))
    covers: dict[Place, list[int]] = {}
    for binding, axes in _pieces(outline.tables, resolve, covers):
        field = resolve.field(binding.value, axes)
        name = binding.name.text
        resolve.blocks[name] = replace(resolve.blocks[name], fixed=filled(field, union(axes)))
    pasts = []
    for binding in outline.histories:
        resolve.declared_as("state", binding.name, "a history")
    for b, axes in _pieces(outline.histories, resolve, covers, history=True):
        past = resolve.restricted(b.value, f"the history of '{b.name.text}'", "history", axes)
        pasts.append(Quantity(resolve.defined_name(b.name.text), spread(past, union(axes)), "", b.name.place))
    plain = {past.name: past.value for past in pasts if past.name not in resolve.sizes}
    parameters = [_parameter(b, axes, resolve) for b, axes in _pieces(outline.bindings["parameter"], resolve, covers)]
    states = [_state(b, axes, plain, resolve) for b, axes in _pieces(outline.bindings["state"], resolve, covers)]
    definition = Definition(
        title=outline.title,
        origin=outline.origin,
        text=outline.text,
        parameters=tuple(parameters),
        states=tuple(states),
        quantities=tuple(_quantities(outline.bindings["named quantity"], resolve)),
        equations=tuple(_equations(outline, resolve)),
        flows=tuple(flow for transfer in outline.transfers for flow in flows_of(transfer, resolve)),
        stays=tuple(stays_of(outline.stay_lines, resolve)),
        pulses=tuple(pulse for block in outline.pulses for pulse in pulses_of(block, outline, resolve)),
        infected=_role(outline, "infected", "state", resolve),
        transmission=_role(outline, "transmission", "parameter", resolve),
        controls=_role(outline, "control", "parameter", resolve),
        dates=tuple(binding.name.text for binding in outline.bindings["parameter"] if _is_dated(binding)),
        efficacy=efficacy_names(outline, resolve),
        period=period_of(outline.period.value, "the period", resolve) if outline.period else None,
        requirements=tuple(resolve.requirements),
        blocks=tuple(block for block in resolve.blocks.values() if block.size > 1 and not block.fixed),
        stratified=tuple(resolve.blocks.values()),
        indices=tuple(outline.indices.values()),
        calendar=outline.calendar,
        files=tuple(resolve.data.files.items()),
    )
    return ArrayDefinition(definition, covers, [past for past in pasts if past.name not in plain])


def _check_dynamics(outline: Outline, resolve: Resolver) -> None:
    """Refuse an equation or flow of something that is not a state, and a state that has both."""
    lines = {resolve.declared_as("state", r.state, "an equation"): r.state.line.number for r in outline.rates}
    for end in (end for flow in outline.transfers + outline.stay_lines for end in changed_by(flow)):
        if resolve.declared_as("state", end, "a flow") in lines:
            message = f"'{end.text}' has both an equation, on line {lines[end.text]}, and a flow"
            hint = "move this flow into the equation, or write the equation as flows; in a pulse, indent the flow"
            raise fault("equation-and-flow", end, message, hint)


def _pieces(
    bindings: list[Binding], resolve: Resolver, covers: dict[Place, list[int]], history: bool = False
) -> Iterator[tuple[Binding, Axes]]:
    """Each declaration, with its variables in force. Those of one stratified name must cover each element once."""
    what = "the history of '{}'" if history else "'{}'"
    claims = Claims(resolve, what, "declare each stratum once, as in [0] and [a in 1..84]")
    for binding in bindings:
        name = binding.name
        if not name.strata and name.text not in resolve.blocks:
            yield binding, ()
            continue
        with resolve.scope.statement([name], whole=history) as axes:
            if not covers_nothing(axes, name):
                covers[name.place] = resolve.scope.places(name, axes).tolist()
                claims.add(name, covers[name.place])
                yield binding, axes
    for name in () if history else (b.name for b in bindings if b.name.strata):
        owners = claims.owners.get(name.text, {})
        if len(owners) < resolve.scope.size(name.text):
            missing = next(element for k, element in enumerate(resolve.elements(name.text)) if k not in owners)
            raise fault("bad-index", name, f"'{missing}' has no value", "declare every stratum, in one line or several")


def _role(outline: Outline, role: str, kind: Kind, resolve: Resolver) -> tuple[str, ...]:
    """The names that `infected`, `transmission` or `control` lists, each once and checked to be of this kind."""
    names: list[str] = []
    for name in outline.roles[role]:
        if name.text in outline.constants:
            hint = "multiply it by a parameter of its own, and name that here"
            raise fault("wrong-kind", name, f"'{name.text}' comes from a file, and cannot be varied", hint)
        named = role == "infected" and outline.kinds.get(name.text) == "named quantity"
        if named and name.text in outline.users_of(["an integral"]):
            continue  # a class that is an integral of the infected states vanishes with them
        resolve.declared_as(kind, name, f"'{role}'")
        names += [resolve.defined_name(name.text)] if kind == "state" and not name.strata else _elements(name, resolve)
    found = dict.fromkeys(names)
    return tuple(name for name in found if name == stem(name) or stem(name) not in found)


def _elements(name: Token, resolve: Resolver) -> list[str]:
    with resolve.scope.statement([name], whole=True) as axes:
        places = [] if covers_nothing(axes, name) else resolve.scope.places(name, axes).tolist()
        return [resolve.elements(name.text)[k] for k in places]


def _is_dated(binding: Binding) -> bool:
    """Whether a declaration has a date for its value, for one in its list, or for a bound."""
    values = binding.value.args if binding.value.kind == "list" else (binding.value,)
    return any(node.kind == "date" for node in (*values, *(binding.bounds or ())))


def _parameter(binding: Binding, axes: Axes, resolve: Resolver) -> Parameter:
    name = resolve.defined_name(binding.name.text)
    value = resolve.restricted(binding.value, f"parameter '{name}'", shape=axes)
    bounds = None
    if binding.bounds:
        lo, hi = (resolve.restricted(bound, f"a bound of '{name}'", shape=axes) for bound in binding.bounds)
        own = resolve.left_side(binding.name, axes)
        resolve.require("bad-bounds", f"the lower bound of '{name}'", lo, "<=", hi, binding.bounds[0])
        resolve.require("bad-bounds", f"the upper bound of '{name}'", hi, ">=", lo, binding.bounds[1])
        resolve.require("out-of-bounds", f"'{name}'", own, ">=", lo, binding.value)
        resolve.require("out-of-bounds", f"'{name}'", own, "<=", hi, binding.value)
        bounds = (spread(lo, union(axes)), spread(hi, union(axes)))
    return Parameter(name, spread(value, union(axes)), bounds, binding.description, binding.name.place)


def _state(binding: Binding, axes: Axes, histories: dict[str, Expr], resolve: Resolver) -> Compartment:
    name = resolve.defined_name(binding.name.text)
    initial = resolve.restricted(binding.value, f"the initial value of '{name}'", "initial", axes)
    return Compartment(name, spread(initial, union(axes)), histories.get(name), binding.description, binding.name.place)


def _meanings(outline: Outline, resolve: Resolver) -> Callable[[str], Expr | None]:
    """What gives an integral the formula of a named quantity that reads no state, whichever is declared first."""
    closed = cache(lambda: outline.users_of(binding.name.text for binding in outline.bindings["state"]))

    @cache
    def meaning(name: str) -> Expr | None:
        bindings = [b for b in outline.bindings["named quantity"] if b.name.text == stem(name)]
        used = (node.token.text for binding in bindings for node in postorder(binding.value))
        if stem(name) in closed() or not outline.users_of([stem(name)]).isdisjoint(used):  # a cycle is reported later
            return None
        with resolve.aside():
            return next(_quantities(bindings, resolve)).value

    return meaning


def _quantities(bindings: list[Binding], resolve: Resolver) -> Iterator[Quantity]:
    """The named quantities. One that is declared in parts, stratum by stratum, becomes their sum."""
    parts: dict[str, list[Quantity]] = {}
    for binding, axes in _pieces(bindings, resolve, {}):
        name, field = binding.name, resolve.field(binding.value, axes)
        value = field.expr
        if size := resolve.sizes.get(name.text):
            places = listed_places(resolve, name, resolve.scope.places(name, axes))
            value = Pool(spread(field, union(axes)), places, size) if places else filled(field, union(axes))
        parts.setdefault(name.text, []).append(
            Quantity(resolve.defined_name(name.text), value, binding.description, name.place)
        )
    for first, *rest in parts.values():
        yield replace(first, value=total(part.value for part in (first, *rest))) if rest else first


def _equations(outline: Outline, resolve: Resolver) -> Iterator[Equation]:
    claims = Claims(resolve, "the equation for '{}'", "put all its terms in one equation")
    for state, node in outline.rates:
        with resolve.scope.statement([state]) as axes:
            if not covers_nothing(axes, state):
                places = resolve.scope.places(state, axes)
                claims.add(state, places.tolist())
                rate = spread(resolve.field(node), union(axes))
                yield Equation(
                    resolve.defined_name(state.text), rate, state.place, listed_places(resolve, state, places)
                )
