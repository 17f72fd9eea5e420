"""Reading the time in `x(t - lag)`."""

from collections.abc import Iterable

from pulsevax.language.syntax import Node, fault, postorder
from pulsevax.model.definition import Definition, Requirement
from pulsevax.model.expr import Named, State, Time, is_constant, walk


def lag_terms(call: Node, kind: str | None) -> list[tuple[bool, Node]]:
    """The terms of the lag, each with whether it is taken from t; those that are come first. None for `x(t)`.

    The time is a sum of which one term is t, in whatever order and brackets. `kind` is what x is.
    """
    name = call.token
    product = f"write '{name.text}*(...)' for a product"
    if kind not in ("state", "named quantity"):
        if kind and len(call.args) == 1 and _is_time(call.args[0]):
            product = f"a parameter is constant: write '{name.text}' alone, or make it a named quantity"
        raise fault("missing-operator", name, f"'{name.text}' is not a function, and has no past", product)
    usage = f"write '{name.text}(t - lag)' for a past value"
    if len(call.args) != 1:
        raise fault("bad-lag", call, f"'{name.text}' takes one time", f"{usage}, with decimal points")
    (time,) = call.args
    if time.kind in ("number", "date"):
        hint = f"{usage}; for a value at t = 0, declare a parameter and use it in both places"
        raise fault("bad-lag", call, f"'{name.text}' cannot be read at a fixed time", hint)
    timed: set[int] = set()
    for node in postorder(time):
        if _is_time(node) or any(id(argument) in timed for argument in node.args):
            timed.add(id(node))
    if not timed:
        raise fault("missing-operator", name, f"'{name.text}' is not a function", f"{product}, or {usage}")
    terms, stack = [], [(False, time)]
    while stack:
        minus, part = stack.pop()
        if part.kind == "binary" and part.token.type == "PLUS" and id(part) in timed:
            stack += [(minus != (part.token.text == "-"), part.args[1]), (minus, part.args[0])]
        else:
            terms.append((minus, part))
    now = next((i for i, (minus, part) in enumerate(terms) if _is_time(part) and not minus), None)
    if now is None:
        hint = f"{usage}; the lag may vary, so the value at t/2 is '{name.text}(t - t/2)'"
        raise fault("variable-lag", time, "this time is not written as t less a lag", hint)
    del terms[now]
    if terms and not any(minus for minus, _ in terms):
        raise fault("negative-lag", time, "this time lies in the future", usage)
    return sorted(terms, key=lambda term: not term[0])


def known_in_advance(definition: Definition, requirements: Iterable[Requirement]) -> tuple[Requirement, ...]:
    """The requirements without those on lags that vary, whose sign is checked wherever they are read."""

    def varies(need: Requirement) -> bool:
        may_vary = any(isinstance(node, Named | State | Time) for node in walk([need.value]))
        return may_vary and not is_constant(definition.expand(need.value))

    return tuple(need for need in requirements if need.code != "negative-lag" or not varies(need))


def _is_time(node: Node) -> bool:
    while node.kind == "unary" and node.token.text == "+":
        node = node.args[0]
    return node.kind == "name" and node.token.text == "t" and not node.token.strata
