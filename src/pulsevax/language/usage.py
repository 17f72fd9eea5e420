"""Things that are declared or written, yet have no effect."""

from collections.abc import Iterable
from dataclasses import replace

from pulsevax.errors import Place
from pulsevax.language.declare import Outline
from pulsevax.language.dependence import formulas
from pulsevax.language.impulses import incremented
from pulsevax.language.indices import numeric_values
from pulsevax.language.resolve import Resolver
from pulsevax.language.syntax import Token, fault, located
from pulsevax.model.definition import At, Definition, Flow, When, stem
from pulsevax.model.expr import COMPARISONS, TIME, Apply, Expr, Named, Param, State, is_constant, walk
from pulsevax.model.kernels import stage_count
from pulsevax.numerics.graphs import reachable

# These can hold one value over a stretch of time, so that `floor(t) == 3` is true for more than an instant.
_CAN_BE_FLAT = frozenset({*COMPARISONS, "and", "or", "not", "floor", "if", "min", "max"})


def check_usage(definition: Definition, outline: Outline, resolver: Resolver) -> Definition:
    """The definition with a warning for each thing that has no effect. An unused `transmission` is an error."""
    dynamics = [root for root, _ in formulas(definition)]
    dynamics += [stay.duration for stay in definition.stays]
    used = _parameters(definition, dynamics)
    for name in outline.roles["transmission"]:
        if name.text not in used:
            hint = "use it in the term for new infections, or name the parameter that scales that term"
            raise fault("unused-transmission", name, f"no equation, flow or pulse uses '{name.text}'", hint)
    warnings = _instants(definition, resolver.equalities) + _lagged_constants(definition, resolver.lagged)
    warnings += _idle_conditions(definition) + _pulses_between_strata(definition)
    warnings += _stray_increments(definition, dynamics)
    used |= _parameters(definition, [*_settings(definition), *(outcome.value for outcome in definition.outcomes)])
    for text, name in {name.text: name for name in outline.roles["control"]}.items():
        if text not in used:
            warnings.append(located(name.place, f"the control '{text}' has no effect, because the model never uses it"))
    for item, index in resolver.scope.inferred:
        if outline.kinds.get(item.first) == "parameter" and numeric_values(index):
            message = f"in a subscript '{item.first}' runs over every '{index.name}', whatever the parameter's value"
            warnings.append(located(item.token.place, message))
    return replace(definition, warnings=tuple(dict.fromkeys([*resolver.data.warnings, *warnings])))


def _parameters(definition: Definition, roots: list[Expr]) -> set[str]:
    """The parameters that the roots use, directly or not, without their subscripts."""
    return {stem(node.name) for node in reached(definition, roots) if isinstance(node, Param)}


def _instants(definition: Definition, equalities: list[tuple[Expr, Place]]) -> list[str]:
    """A warning for each test in a rate that holds only at an instant, such as `t == 0.5`."""
    moving: set[Expr] = {TIME}

    def moves(root: Expr) -> bool:
        return any(node in moving for node in walk([root], _can_be_flat))

    for quantity in definition.quantities:
        if moves(quantity.value):
            moving.add(Named(quantity.name))
    rates = reached(definition, [*(e.rate for e in definition.equations), *(f.amount for f in definition.flows)])
    message = (
        "this term does nothing: '==' holds only for an instant, and a rate that lasts no time changes no state. "
        "For a sudden change, write a pulse: 'pulse NAME at TIME:' or 'pulse NAME every PERIOD:'"
    )
    return [located(place, message) for test, place in equalities if test in rates and any(map(moves, test.children))]


def _idle_conditions(definition: Definition) -> list[str]:
    """A warning for each `when` whose condition never changes, or holds only for an instant."""
    warnings = []
    for pulse in definition.pulses:
        if isinstance(pulse.trigger, When):
            test = definition.expand(pulse.trigger.condition)
            if is_constant(test):
                warnings.append(located(pulse.place, "this pulse never fires: its condition never changes"))
            elif isinstance(test, Apply) and test.op == "==" and not any(map(_can_be_flat, walk(test.args))):
                message = "'==' holds only for an instant, and can be missed: use '>=' for a rise to that level"
                warnings.append(located(pulse.place, message + ", or '<=' for a fall"))
    return warnings


def _stray_increments(definition: Definition, dynamics: list[Expr]) -> list[str]:
    """A warning for each `ΔS = ...` outside a pulse that nothing reads, which has more likely lost its indent."""
    changes = [q for q in definition.quantities if incremented(q.name) in definition.sizes]
    read = reached(definition, dynamics) if changes else set()
    return [
        located(q.place, f"outside a pulse, '{q.name}' is only a named quantity: indent it to change {q.name[1:]}")
        for q in changes
        if Named(q.name) not in read
    ]


def _pulses_between_strata(definition: Definition) -> list[str]:
    """A warning for each pulse that moves people within a state that has a stay, and leaves open if it goes on."""
    timed = {stay.source for stay in definition.stays if stage_count(stay.duration) != 1}
    return [
        located(
            move.place,
            f"those whom pulse '{pulse.name}' moves between strata of {move.source} start a new stay, as after a "
            "booster. End the line with 'restarting' to confirm that, or with 'continuing' if their stay goes on",
        )
        for pulse in definition.pulses
        for move in pulse.actions
        if isinstance(move, Flow) and move.source == move.target and move.source in timed and move.continuing is None
        if not pulse.further_round_of
    ]


def _can_be_flat(node: Expr) -> bool:
    return isinstance(node, Apply) and node.op in _CAN_BE_FLAT


def _lagged_constants(definition: Definition, lagged: list[Token]) -> list[str]:
    """A warning for each `k(t - 1)` with a constant k: it is valid, but more likely a product that lacks its `*`."""
    varying: set[Expr] = {TIME, *map(State, definition.sizes)}
    for quantity in definition.quantities:
        if not varying.isdisjoint(walk([quantity.value])):
            varying.add(Named(quantity.name))
    names = {stem(node.name) for node in varying if isinstance(node, State | Named)}
    return [
        located(name.place, f"'{name.text}' is constant, so a lag does nothing to it. A product is '{name.text}*(...)'")
        for name in lagged
        if name.text not in names
    ]


def _settings(definition: Definition) -> list[Expr]:
    """The initial values, histories and schedules."""
    roots = [definition.period, *(root for state in definition.states for root in (state.initial, state.history))]
    for trigger in (pulse.trigger for pulse in definition.pulses):
        if not isinstance(trigger, When):
            roots += trigger.times if isinstance(trigger, At) else (trigger.period, trigger.start, trigger.end)
    return [root for root in roots if root]


def reached(definition: Definition, roots: Iterable[Expr]) -> set[Expr]:
    """Every node that the roots use, directly or through named quantities and parameters."""
    meanings: dict[Expr, Expr] = {Named(quantity.name): quantity.value for quantity in definition.quantities}
    meanings.update((Param(parameter.name), parameter.value) for parameter in definition.parameters)
    return reachable(roots, lambda node: [meanings[node]] if node in meanings else node.children)
