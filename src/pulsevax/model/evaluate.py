"""One evaluator for every kind of number: floats and arrays here, machine code and SymPy through their own tables."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pulsevax.errors import InputError
from pulsevax.model.arrays import ARRAYS, ConstantArray, Pool, Product, Series, Stack, Take
from pulsevax.model.expr import Apply, Expr, Number, Op, reads_past, walk
from pulsevax.model.functions import FUNCTIONS

# By operator; and by class for the other nodes with a value of their own, which get the node as a first argument.
Operations = Mapping[Op | type[Expr], Callable[..., Any]]
_ITEMS: WeakKeyDictionary[Expr, Any] = WeakKeyDictionary()


def _lgamma(x: float) -> float:
    return math.lgamma(x) if 0 < x < 1e300 else math.nan


def _only_in_runs(*_: Any) -> Any:
    message = "this analysis cannot follow an integral whose kernel changes with time, as survival through states does"
    hint = "use simulate; or write the class with flows and a stay, as in 'E ->: d*E' and 'E -> I after tau'"
    raise InputError("bad-integral", message, hint)


def _rows(array: Any, count: int) -> Any:
    """Arrays over strata have the shape (elements, points), so that they mix with values that vary by point."""
    return array if np.ndim(array) == 2 else np.broadcast_to(array, (count, np.size(array)))


def _single(rows: Any) -> Any:
    """The rows as they are, or without the axis of strata if there is only one."""
    return rows if len(rows) > 1 else rows[0, 0] if rows.size == 1 else rows[0]


def _items(node: ConstantArray | Take | Pool) -> Any:
    """The node's values or places as a read-only array. Making one takes far longer than using it, so it is kept."""
    if (items := _ITEMS.get(node)) is None:
        items = np.array(node.values, dtype=float) if isinstance(node, ConstantArray) else np.array(node.places)
        items.flags.writeable, _ITEMS[node] = False, items
    return items


def _stack(_: Stack, *elements: Any) -> Any:
    plain = set(map(type, elements)) <= {float, np.float64}
    return _single(np.array(elements if plain else np.broadcast_arrays(*elements)).reshape(len(elements), -1))


def _pool(node: Pool, operand: Any) -> Any:
    if isinstance(operand, float):
        operand = np.full((len(node.places), 1), operand)
    rows = _rows(operand, len(node.places))
    if rows.shape == (len(node.places), 1):
        return _single(np.bincount(_items(node), rows[:, 0], node.size)[:, None])
    result = np.zeros((node.size, rows.shape[1]))
    np.add.at(result, _items(node), rows)
    return _single(result)


def _product(node: Product, matrix: Any, operand: Any) -> Any:
    weights = matrix.reshape(node.rows, -1, matrix.shape[1])
    return _single((weights * _rows(operand, weights.shape[1])).sum(axis=1))


def _series(node: Series, time: Any) -> Any:
    if node.stepped:
        return np.array(node.values)[(np.searchsorted(node.times, time, side="right") - 1).clip(0)]
    return np.interp(time, node.times, node.values)


NUMPY: Operations = {
    ConstantArray: lambda node: _single(_items(node)[:, None].copy()),
    Stack: _stack,
    Take: lambda node, operand: _single(operand.take(_items(node), axis=0)) if np.ndim(operand) == 2 else operand,
    Pool: _pool,
    Product: _product,
    Series: _series,
    Apply: lambda node, *args: node.op(*args),  # a `profiles.Statistic`, which is its own operation
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": np.power,
    "neg": operator.neg,
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
    ">": lambda a, b: np.greater(a, b) * 1.0,
    ">=": lambda a, b: np.greater_equal(a, b) * 1.0,
    "==": lambda a, b: np.equal(a, b) * 1.0,
    "!=": lambda a, b: np.not_equal(a, b) * 1.0,
    "and": lambda a, b: np.logical_and(a, b) * 1.0,
    "or": lambda a, b: np.logical_or(a, b) * 1.0,
    "not": lambda a: np.logical_not(a) * 1.0,
    "since": _only_in_runs,
    "asin": np.arcsin,
    "lgamma": np.vectorize(_lgamma, otypes=[float]),
    **{name: function.numpy for name, function in FUNCTIONS.items()},
}


class Formulas:
    """Expressions put in order once, to be evaluated many times.

    The caller gives the value of each of `leaves`: parameters, states, time, and whole lagged or delayed terms.
    """

    def __init__(self, roots: Sequence[Expr], given: Callable[[Expr], bool] = reads_past) -> None:
        nodes = list(walk(roots, given))
        slot = {node: i for i, node in enumerate(nodes)}
        self._numbers = [(slot[n], n.value) for n in nodes if isinstance(n, Number)]
        self._steps: list[tuple[int, Any, list[int]]] = []
        self._nodes: list[Expr] = []  # kept after the values, for the operations that need the node itself
        for n in nodes:
            if isinstance(n, Apply) and isinstance(n.op, str) and not given(n):
                self._steps.append((slot[n], n.op, [slot[a] for a in n.args]))
            elif isinstance(n, ARRAYS | Series | Apply) and not given(n):
                self._steps.append((slot[n], type(n), [len(nodes) + len(self._nodes), *(slot[a] for a in n.children)]))
                self._nodes.append(n)
        inner = {step[0] for step in self._steps}
        self._leaves = [(i, n) for i, n in enumerate(nodes) if i not in inner and not isinstance(n, Number)]
        self._roots = [slot[root] for root in roots]
        self._size = len(nodes)

    @property
    def leaves(self) -> list[Expr]:
        """The nodes whose values the caller must give."""
        return [node for _, node in self._leaves]

    def over(self, operations: Operations, number: Callable[[float], Any], leaf: Callable[[Expr], Any]) -> list[Any]:
        """The value of each root in any kind of number, given its operations and how to make literals and leaves."""
        values: list[Any] = [*[None] * self._size, *self._nodes]
        for i, value in self._numbers:
            values[i] = number(value)
        for i, node in self._leaves:
            values[i] = leaf(node)
        for i, op, args in self._steps:
            if len(args) == 2:  # most are, and this is twice as quick
                values[i] = operations[op](values[args[0]], values[args[1]])
            else:
                values[i] = operations[op](*map(values.__getitem__, args))
        return [values[i] for i in self._roots]

    def __call__(self, leaf: Callable[[Expr], Any]) -> list[Any]:
        """Evaluate over floats or arrays. A value that does not exist is NaN or infinite, without a warning."""
        if not self._steps:
            return self.over(NUMPY, float, leaf)
        with np.errstate(all="ignore"):
            return self.over(NUMPY, float, leaf)


def constants(roots: Sequence[Expr], values: Mapping[Expr, float]) -> list[float]:
    """The values of expressions whose leaves are all in `values`."""
    return [float(value) for value in Formulas(roots)(values.__getitem__)]
