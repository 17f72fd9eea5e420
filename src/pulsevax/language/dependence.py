"""What depends on what: the order of named quantities, loops, and values that must not vary."""

from collections.abc import Iterable
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from pulsevax.errors import InputError, Place
from pulsevax.language import limits
from pulsevax.language.resolve import Dependence, Restriction
from pulsevax.language.syntax import Node, fault, postorder
from pulsevax.model.algebra import rebuild, shift
from pulsevax.model.arrays import Series
from pulsevax.model.definition import Definition, Flow, Quantity, When, stem
from pulsevax.model.expr import TIME, Delayed, Expr, Lagged, Named, Param, State, fold, reads_past, walk
from pulsevax.model.values import loop_error

_STATE, _TIME, _LAG, _KERNEL = "the state", "time", "a past value", "an average over the past"
_SERIES = "time, through a series"  # which an initial value reads at t = 0
_FORBIDDEN: dict[Dependence, tuple[str, ...]] = {
    "constant": (_STATE, _TIME, _SERIES, _LAG, _KERNEL),
    "initial": (_LAG, _KERNEL, _TIME),
    "history": (_STATE, _KERNEL),
}
_REMEDIES: dict[Dependence, str] = {
    "constant": "use only numbers and parameters here",
    "initial": "use only numbers, parameters and other states, which stand for their values at t = 0",
    "history": "use only numbers, parameters and t; to share a value with a state, declare it as a parameter",
}


def order_quantities(definition: Definition) -> Definition:
    """The definition with each named quantity after those that it uses, and otherwise in file order."""
    declared = [
        *((q.name, q.value, q.place) for q in definition.quantities),
        *((p.name, p.value, p.place) for p in definition.parameters),
        *((s.name, s.initial, s.place) for s in definition.states),
    ]
    # The elements of a stratified parameter or state may use each other; `Model` finds the loops among those.
    arrays = {block.name for block in definition.blocks if block.kind != "quantity"}
    declared = [entry for entry in declared if entry[0] not in arrays]
    uses = {name: [n.name for n in walk([v]) if isinstance(n, Param | State | Named)] for name, v, _ in declared}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        raise loop_error(error.args[1][:0:-1], {name: place for name, _, place in declared}) from None
    # Depth first, because TopologicalSorter's own order would scatter quantities that the author put together.
    waiting = {quantity.name: quantity for quantity in definition.quantities}
    ordered = []
    stack = [(name, False) for name in reversed(waiting)]
    while stack:
        name, ready = stack.pop()
        if name in waiting and ready:
            ordered.append(waiting.pop(name))
        elif name in waiting:
            stack += [(name, True), *((used, False) for used in reversed(uses[name]))]
    return replace(definition, quantities=tuple(ordered))


def check_dependence(definition: Definition, restrictions: Iterable[Restriction]) -> None:
    """Raise an InputError at the first name that makes a restricted expression depend on what it may not."""
    traits: dict[str, set[str]] = {"t": {_TIME}} | {stem(state.name): {_STATE} for state in definition.states}
    for quantity in definition.quantities:
        found = {trait for node in walk([quantity.value], _is_series) for trait in _traits(node, traits)}
        traits.setdefault(stem(quantity.name), set()).update(found)
    for restriction in restrictions:
        # From the left, so that `S(t - 1)` is blamed and not the t inside it.
        for node in sorted(postorder(restriction.node), key=lambda n: (n.token.line.number, n.token.start)):
            found = _typed_traits(node, traits)
            if trait := next((trait for trait in _FORBIDDEN[restriction.allowed] if trait in found), None):
                name, hint = node.token.text, _REMEDIES[restriction.allowed]
                if restriction.subject.startswith("parameter"):
                    hint += "; for a value that varies, drop the word 'parameter' to make it a named quantity"
                message = f"{restriction.subject} cannot depend on {trait}"
                raise fault(
                    restriction.code, node.token, message + ("" if name == "t" else f", as '{name}' does"), hint
                )


def _is_series(node: Expr) -> bool:
    return isinstance(node, Series)


def _traits(node: Expr, known: dict[str, set[str]]) -> set[str]:
    """What a resolved node itself depends on: the state, time or the past."""
    if isinstance(node, State | Named):
        return known[stem(node.name)]
    if isinstance(node, Lagged | Delayed):
        return {_LAG if isinstance(node, Lagged) else _KERNEL}
    return {_TIME} if node is TIME else {_SERIES} if _is_series(node) else set()


def _typed_traits(node: Node, known: dict[str, set[str]]) -> set[str]:
    """What a node as typed depends on, so that an error can point at it."""
    if node.kind == "file":
        return {_SERIES} if node.token.text == "series" else set()
    if node.kind == "kernel":
        return {_LAG if node.token.text == "fixed" else _KERNEL}
    if node.kind == "call" and node.token.text in known and node.args[0].kind != "name":
        return {_LAG, *known[node.token.text]}
    return known.get(node.token.text, set()) if node.kind in ("name", "call") else set()


def formulas(definition: Definition) -> list[tuple[Expr, Place]]:
    """The right sides of the equations, flows and pulses, and the conditions and clauses of `when`."""
    actions = [*definition.flows, *(action for pulse in definition.pulses for action in pulse.actions)]
    waiting = [(pulse.trigger, pulse.place) for pulse in definition.pulses if isinstance(pulse.trigger, When)]
    return [
        *((equation.rate, equation.place) for equation in definition.equations),
        *((part, place) for when, place in waiting for part in (*when.conditions, when.delay, when.gap) if part),
        *((action.amount if isinstance(action, Flow) else action.value, action.place) for action in actions),
    ]


def check_expansion(definition: Definition, histories: Iterable[Quantity] = ()) -> None:
    """Refuse lags upon lags that multiply out of hand: thirty lines with two lags each make a billion terms."""
    roots = [*((q.value, q.place) for q in definition.quantities), *formulas(definition)]
    roots += [(state.history, state.place) for state in definition.states if state.history]
    roots += [(history.value, history.place) for history in histories]
    roots += [(outcome.value, outcome.place) for outcome in definition.outcomes]
    pasts = [node for node in walk(root for root, _ in roots) if reads_past(node)]
    if all(isinstance(node.children[0], State) for node in pasts):
        return
    known: dict[Expr, Expr] = {}
    terms = 0

    def write_out(node: Expr, children: list[Expr]) -> Expr:
        nonlocal terms
        if node not in known:
            terms += sum(1 for _ in walk(children[:1])) if reads_past(node) else 0
            if terms > limits.LAGGED_TERMS:
                hint = "lag the states themselves, not quantities that hold lags of their own"
                raise limits.exceeded("too many terms once lags are written out", limits.LAGGED_TERMS, hint, place)
            try:
                known[node] = shift(*children) if isinstance(node, Lagged) else rebuild(node, children)
            except InputError as error:
                raise InputError(error.code, error.message, error.hint, place) from None
        return known[node]

    for i, (root, place) in enumerate(roots):  # noqa: B007 (write_out reports the place)
        [value] = fold([root], write_out)
        if i < len(definition.quantities):
            known[Named(definition.quantities[i].name)] = value
