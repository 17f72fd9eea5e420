"""`outcome` statements, and the flows and outcomes that they and measures may name."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pulsevax.errors import InputError, suggest
from pulsevax.language.actions import Claims, covers_nothing
from pulsevax.language.fields import Field, count, filled, laid_out, table, union
from pulsevax.language.indices import find_shapes
from pulsevax.language.resolve import Resolver
from pulsevax.language.syntax import Binding, Node, Token, fault
from pulsevax.model.algebra import add
from pulsevax.model.arrays import ARRAYS, ConstantArray, Pool, Stack
from pulsevax.model.definition import Block, Definition, Flow, OutcomeRate, Stay, stem
from pulsevax.model.expr import Apply, Expr, Number, fold
from pulsevax.model.outcomes import Ends, Moved, flowing, matches, pulsed_flows

if TYPE_CHECKING:
    from pulsevax.language.declare import Outline


class FlowReader:
    """Gives a resolver the meaning of `(S -> E)` and of the names of outcomes. It sets itself as its `reads_flows`."""

    def __init__(self, definition: Definition, resolve: Resolver) -> None:
        self._definition, self._resolve = definition.compact or definition, resolve
        self.outcomes = {outcome.name: outcome for outcome in definition.outcomes}
        resolve.reads_flows = self

    def __call__(self, node: Node) -> Field | None:
        """The rate that a node stands for, or None if it is neither a flow nor an outcome."""
        if node.kind == "flow":
            return self._flow(node)
        name, scope = node.token, self._resolve.scope
        if node.kind != "name" or name.text not in self.outcomes or name.text in scope.variables:
            return None
        outcome = self.outcomes[name.text]
        if outcome.indices:
            scope.shapes[name.text] = outcome.indices
        if (size := scope.size(name.text)) > 1 and self._positions(name) is None:
            self._require_no_variable(name)
            return Field(Pool(outcome.value, (0,) * size, 1))
        return scope.read(name, outcome.value) if size > 1 or name.strata else Field(outcome.value)

    def _positions(self, name: Token) -> Field | None:
        """Which stratum a name stands for at each value of the variables, or None if it stands for all together."""
        scope = self._resolve.scope
        try:
            return scope.read(name, table(np.arange(scope.size(name.text))))
        except InputError:
            if name.strata:
                raise
            return None

    def _require_no_variable(self, name: Token) -> None:
        """Beside a variable over the same strata, the total of them all is more likely a forgotten subscript."""
        scope = self._resolve.scope
        for variable, axis in scope.variables.items():
            if axis.index in scope.shapes.get(name.text, ()):
                hint = f"give it a subscript with '{variable}', or write sum(...) round it for all the strata together"
                raise fault("bad-index", name, f"it is not clear which strata of '{name.text}' are meant", hint)

    def _flow(self, node: Node) -> Field:
        definition, resolve = self._definition, self._resolve
        names = [end.token if end.kind == "name" else None for end in node.args]
        for name in filter(None, names):
            resolve.declared_as("state", name, "a flow")
        fields = [name and self._positions(name) for name in names]
        axes = union(*(field.axes for field in fields if field))
        for name in filter(None, names) if not any(field and field.axes for field in fields) else ():
            if not name.strata:
                self._require_no_variable(name)
        sides: list[Sequence[str | None]] = []
        for end, field in zip(names, fields, strict=True):
            if end and field:
                assert isinstance(field.expr, ConstantArray | Number)
                positions = field.expr.values if isinstance(field.expr, ConstantArray) else field.expr.value
                elements = resolve.elements(end.text)
                sides.append([elements[int(k)] for k in laid_out(positions, field.axes, axes)])
            else:
                sides.append([end.text if end else None] * count(axes))
        wanted: list[Ends] = list(zip(sides[0], sides[1], strict=True))
        sudden: list[Flow | Stay] = [*definition.stays, *(flow for own in pulsed_flows(definition) for flow in own)]
        amount = flowing(definition, definition.flows, wanted)
        if any(matches(definition, move, wanted) for move in sudden):
            leaves = tuple(Moved(_arrow(*ends), ends) for ends in wanted)
            amount = add(amount, Stack(leaves) if axes else leaves[0])
        elif not any(matches(definition, flow, wanted) for flow in definition.flows):
            raise _no_such_flow(node, wanted[0], [*definition.flows, *sudden])
        return Field(amount, axes, tuple(gap for field in fields if field for gap in field.gaps))


def _arrow(source: str | None, target: str | None) -> str:
    return f"{source or ''} -> {target or ''}".strip()


def _no_such_flow(node: Node, ends: Ends, moves: Sequence[Flow | Stay]) -> InputError:
    known = dict.fromkeys(_arrow(*(end and stem(end) for end in (move.source, move.target))) for move in moves)
    hint = "the model is written with equations: write the rate itself, such as beta*S*I"
    hint = suggest(_arrow(*ends), known) if known else hint
    return fault("unknown-name", node, f"the model has no flow {_arrow(*ends)}", hint)


def require_countable(value: Expr, where: Node) -> None:
    """Refuse a formula that is not linear in those whom pulses and stays move: they may all move at one instant."""

    def holds_moves(node: Expr, inner: list[bool]) -> bool:
        op = node.op if isinstance(node, Apply) else None
        linear = op in ("+", "-", "neg") or isinstance(node, ARRAYS) or (op == "*" and not all(inner))
        if any(inner) and not (linear or (op == "/" and not inner[1]) or (op == "if" and not inner[0])):
            message = "a pulse or a stay moves people this way, so the flow can only be weighted and added up"
            raise fault("bad-outcome", where, message, "write a sum of terms such as fatality*(E -> I)")
        return isinstance(node, Moved) or any(inner)

    fold([value], holds_moves)


def with_outcomes(definition: Definition, outline: "Outline", resolve: Resolver) -> Definition:
    """The definition with its outcomes. Each may use those above it, and may be declared in parts."""
    reader = FlowReader(definition, resolve)
    others = [binding for group in outline.bindings.values() for binding in group]
    shapes = find_shapes([b for b in (*outline.tables, *others, *outline.outcomes) if b.name.strata], outline.indices)
    parts: dict[str, list[Binding]] = {}
    for binding in outline.outcomes:
        parts.setdefault(binding.name.text, []).append(binding)
    for name, bindings in parts.items():
        indices, first = shapes.get(name, ()), bindings[0]
        if indices:
            resolve.scope.shapes[name], resolve.blocks[name] = indices, Block(name, "quantity", indices)
        size, value = resolve.scope.size(name), None
        claims = Claims(resolve, "outcome '{}'", "declare each stratum once")
        for binding in bindings:
            with resolve.scope.statement([binding.name]) as axes:
                if covers_nothing(axes, binding.name):
                    continue
                places = resolve.scope.places(binding.name, axes).tolist()
                claims.add(binding.name, places)
                part = filled(resolve.field(binding.value), union(axes))
                require_countable(part, binding.value)
                part = part if places == list(range(size)) else Pool(part, tuple(places), size)
                value = add(value, part) if value else part
        reader.outcomes[name] = OutcomeRate(name, value or Number(0), indices, first.description, first.name.place)
    resolve.reads_flows = None
    return replace(definition, outcomes=tuple(reader.outcomes.values()))
