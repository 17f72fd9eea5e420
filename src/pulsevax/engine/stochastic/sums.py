"""A stratified model written out stratum by stratum, except for its sums over strata, which stay matrices.

Written out in full, a contact matrix between n places would take n² terms. Here each row of such a sum gets a name, and
the formulas read it as they read a state. So every formula is short, and those of different strata have one shape.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.engine.stochastic.templates import Templates
from pulsevax.model.algebra import apply, div, mul, rebuild, substitute
from pulsevax.model.arrays import Pool, Product, Stack, Take, sizes_of
from pulsevax.model.definition import Assignment, Definition, Flow, Pulse, When, flatten
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, TIME, ZERO, Apply, Expr, Param, State, fold, is_constant, walk
from pulsevax.model.flatten import element_at, scalars
from pulsevax.model.intervals import Interval, enclose
from pulsevax.numerics.arrays import Floats

MOST_WRITTEN_OUT = 12  # terms in all the rows of a sum; so few cost less as formulas than as a matrix
LEAST_TEMPLATED = 13  # strata of a flow; fewer are soon written out, and then each is simplified by itself
Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """A constant sparse matrix times some formulas: entry k adds its weight times `columns[k]` to `rows[k]`."""

    results: tuple[State, ...]  # the name of each row
    operands: tuple[Expr, ...]  # the formula of each column, which may read the results of earlier sums
    rows: Indices
    columns: Indices
    weights: tuple[Expr, ...]  # constant arrays or numbers, each for an equal run of the entries

    def entries(self, values: Mapping[Expr, Any]) -> Floats:
        """The weight of each entry, at these values of the parameters."""
        each = len(self.rows) // len(self.weights)
        parts = Formulas(self.weights)(values.__getitem__)
        return np.concatenate([np.broadcast_to(np.ravel(part), each) for part in parts])


class NamedSums:
    """The sums that have been taken out of a model's formulas, and what can be asked of formulas that read them.

    `flat` is the model's flat definition, with those sums as names and with named quantities written out. The rates of
    its flows over many strata are elements of `templates`.
    """

    def __init__(self, definition: Definition) -> None:
        self.definition, self._elements = definition, definition.elements
        self._sums: list[WeightedSum] = []
        self._constants: dict[Expr, list[Param]] = {}
        self._needs: dict[tuple[Expr, ...], list[WeightedSum]] = {}
        self._named: dict[Expr, Expr] = {}
        self.templates = Templates(self._elements)
        self.flat = self._flattened(definition) if definition.blocks else definition

    def _flattened(self, definition: Definition) -> Definition:
        def shortened(root: Expr) -> Expr:
            return self._shortened(definition.expand(root))

        def action(old: Flow | Assignment) -> Flow | Assignment:
            if isinstance(old, Flow):
                return replace(old, amount=shortened(old.amount))
            return replace(old, value=shortened(old.value))

        def pulse(old: Pulse) -> Pulse:
            trigger = old.trigger.mapped(shortened) if isinstance(old.trigger, When) else old.trigger
            return replace(old, trigger=trigger, actions=tuple(map(action, old.actions)))

        flows = tuple(new for flow in definition.flows for new in self._by_stratum(flow, shortened(flow.amount)))
        stays = tuple(replace(stay, duration=definition.expand(stay.duration)) for stay in definition.stays)
        pulses = tuple(map(pulse, definition.pulses))
        return replace(flatten(replace(definition, quantities=(), flows=(), stays=stays, pulses=pulses)), flows=flows)

    def _by_stratum(self, flow: Flow, amount: Expr) -> list[Flow]:
        """A flow for each stratum, at this shortened amount."""
        size, template = self._size(amount), None
        # Moves that may carry a stay are examined one by one, and so are the bounds on a sum that reads the time.
        carrying = flow.source == flow.target and any(stay.source == flow.source for stay in self.definition.stays)
        timed = any(self.reads_time(weighted.operands) for weighted in self.needed([amount]))
        if size >= LEAST_TEMPLATED and not (carrying or timed):
            template = self.templates.of(amount, size)
        if template is None:
            (amounts,) = scalars([amount], self._elements)
        else:
            amounts = [self.templates.element(template, k) for k in range(size)]
        ends = [
            [self._elements[name][k] for k in places]
            if places and name in self._elements
            else self._elements.get(name, [name])
            for name, places in ((flow.source or "", flow.sources), (flow.target or "", flow.targets))
        ]
        count = max(size, *map(len, ends))
        sources, targets = (own if len(own) > 1 else [*own] * count for own in ends)
        return [
            Flow(source or None, target or None, element_at(amounts, k), flow.place, continuing=flow.continuing)
            for k, (source, target) in enumerate(zip(sources, targets, strict=True))
        ]

    def _shortened(self, root: Expr) -> Expr:
        """An expression over strata, with names in the place of its long sums."""

        def visit(node: Expr, children: list[Expr]) -> Expr:
            if not self._is_long(node):
                return rebuild(node, children) if children else node
            if node not in self._named:
                assert isinstance(node, Pool | Product)
                names = self._take_out(node)
                self._named[node] = Stack(tuple(names)) if len(names) > 1 else names[0]
            return self._named[node]

        return fold([root], visit, self._is_long)[0]

    def _size(self, array: Expr) -> int:
        return sizes_of([array], {name: len(items) for name, items in self._elements.items()})[0]

    def _is_long(self, node: Expr) -> bool:
        if isinstance(node, Pool):
            return len(node.places) > max(MOST_WRITTEN_OUT, 2 * len(set(node.places)))
        return isinstance(node, Product) and (node in self._named or self._size(node.matrix) > MOST_WRITTEN_OUT)

    def _take_out(self, node: Pool | Product) -> Sequence[Expr]:
        """Record a sum, and return the names of its rows."""
        size = node.size if isinstance(node, Pool) else node.rows
        if is_constant(node):
            self._constants[node] = [Param(f"constant sum {len(self._constants)}[{k}]") for k in range(size)]
            return self._constants[node]
        if isinstance(node, Product):
            weights, operand, count = node.matrix, node.operand, self._size(node.matrix) // size
            rows, columns = np.repeat(np.arange(size), count), np.tile(np.arange(count), size)
        else:
            (weights, operand), rows = constant_factor(node.operand), np.array(node.places)
            columns = np.arange(len(rows))
            if isinstance(operand, Take) and len(operand.places) > 1:
                columns = np.array(operand.places)
                operand = operand.operand
        (items,) = scalars([self._shortened(operand)], self._elements)
        used, columns = np.unique(columns, return_inverse=True)
        return self._add(size, [element_at(items, k) for k in used], rows, columns, (weights,))

    def _add(
        self, size: int, operands: Sequence[Expr], rows: Indices, columns: Indices, weights: tuple[Expr, ...]
    ) -> tuple[State, ...]:
        results = tuple(State(f"sum {len(self._sums)}[{k}]") for k in range(size))
        self._sums.append(WeightedSum(results, tuple(operands), rows, columns, weights))
        return results

    def needed(self, roots: Sequence[Expr]) -> list[WeightedSum]:
        """The sums that these formulas read, directly or not, each after those that it reads itself."""
        if (key := tuple(roots)) not in self._needs:
            read, found = self.templates.names_in(walk(roots) if self._sums else ()), []
            for weighted in reversed(self._sums):
                if not read.isdisjoint(result.name for result in weighted.results):
                    found.append(weighted)
                    read |= self.templates.names_in(walk(weighted.operands))
            self._needs[key] = found[::-1]
        return self._needs[key]

    def with_operands(self, roots: Sequence[Expr]) -> list[Expr]:
        """The formulas, and those of the columns of every sum that they need."""
        return [*roots, *(operand for weighted in self.needed(roots) for operand in weighted.operands)]

    def states_read(self, roots: Sequence[Expr]) -> set[str]:
        """The names of all that the formulas depend on, the model's own states among them."""
        return self.templates.names_in(walk(self.with_operands(roots)))

    def reads_time(self, roots: Sequence[Expr]) -> bool:
        return TIME in walk(self.with_operands(roots))

    def bounds(self, roots: Sequence[Expr], known: Mapping[Expr, Interval]) -> list[Interval]:
        """Bounds on each formula, given those on the `known` nodes. The bounds on a sum are further sums."""
        known = dict(known)
        for weighted in self.needed(roots):
            lows, highs = zip(*enclose(weighted.operands, known), strict=True)
            if lows != highs:
                rows = np.tile(weighted.rows, 2)
                columns = np.concatenate([weighted.columns, weighted.columns + len(lows)])
                signed = tuple(apply(op, part, 0) for op in ("max", "min") for part in weighted.weights)
                ends = [
                    self._add(len(weighted.results), x, rows, columns, signed) for x in (lows + highs, highs + lows)
                ]
                known.update(zip(weighted.results, map(Interval, *ends), strict=True))
        return enclose(roots, known)

    def without(self, roots: Sequence[Expr], states: Sequence[str]) -> list[Expr]:
        """The formulas where these states are empty, simplified."""
        known: dict[Expr, Expr] = {State(name): ZERO for name in states}
        for weighted in self.needed(roots):
            remains = np.array([operand is not ZERO for operand in substitute(weighted.operands, known)])
            terms = np.bincount(weighted.rows, remains[weighted.columns], len(weighted.results))
            known.update((name, ZERO) for name, count in zip(weighted.results, terms, strict=True) if not count)
        return substitute([self.templates.written_out(root) for root in roots], known)

    def parameters(self, values: Mapping[Expr, Any]) -> dict[Expr, Any]:
        """The model's values, with those of the sums and the columns that are constant."""
        found = dict(values)
        arrays = Formulas(list(self._constants))(values.__getitem__)
        for names, array in zip(self._constants.values(), arrays, strict=True):
            found.update(zip(names, np.ravel(array).tolist(), strict=True))
        return found | self.templates.constants(found)

    def evaluate(self, roots: Sequence[Expr], values: Mapping[Expr, Any], points: int = 1) -> Floats:
        """The formulas in NumPy, a row for each. A state or the time may have a value for each of several points.

        Elements of templates can be evaluated only at one point.
        """
        known = self.parameters(values)

        def rows_of(formulas: Sequence[Expr]) -> Floats:
            table = np.empty((len(formulas), points))
            for row, value in zip(table, Formulas(formulas)(known.__getitem__), strict=True):
                row[:] = value
            return table

        for weighted in self.needed(roots):
            entries, size = weighted.entries(known), len(weighted.results)
            with np.errstate(all="ignore"):
                sums = [
                    np.bincount(weighted.rows, entries * x[weighted.columns], size)
                    for x in rows_of(weighted.operands).T
                ]
            known.update(zip(weighted.results, np.transpose(sums), strict=True))
        for column in filter(self.templates.members.__contains__, walk(roots)):
            known[column] = np.vstack([known[State(name)] for name in self.templates.members[column]])
        return rows_of(roots)


def constant_factor(term: Expr) -> tuple[Expr, Expr]:
    """A product as its constant factor and the rest."""
    factor: Expr = ONE
    while isinstance(term, Apply) and term.op in ("*", "/"):
        left, right = term.args
        if is_constant(right):
            factor, term = (mul if term.op == "*" else div)(factor, right), left
        elif term.op == "*" and is_constant(left):
            factor, term = mul(factor, left), right
        else:
            break
    return factor, term
