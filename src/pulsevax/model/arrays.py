"""Expressions over strata. Their values are flat arrays, so a model's size does not grow with its strata.

A stratified state or named quantity is one node with one value for each stratum. Operators act on each element in
turn, and mix arrays of one size with single numbers. The nodes here make arrays and move elements about.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pulsevax.model.expr import ZERO, Expr, Named, Number, Sojourn, State, fold


@dataclass(frozen=True, eq=False)
class ConstantArray(Expr):
    """An array of literal numbers, such as a table from a file."""

    values: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Stack(Expr):
    """An array of single numbers."""

    elements: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.elements


@dataclass(frozen=True, eq=False)
class Take(Expr):
    """Element i is element places[i] of an array. With one place, the result is a single number."""

    operand: Expr
    places: tuple[int, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)


@dataclass(frozen=True, eq=False)
class Pool(Expr):
    """Starting from `size` zeros, element i of the operand is added at places[i]. The operand may be one number."""

    operand: Expr
    places: tuple[int, ...]
    size: int

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)


@dataclass(frozen=True, eq=False)
class Product(Expr):
    """A constant matrix, row after row, times an array."""

    matrix: Expr
    operand: Expr
    rows: int

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.matrix, self.operand)


@dataclass(frozen=True, eq=False)
class Series(Expr):
    """Known values at rising times, read at `time`; before the first and after the last, those hold.

    Between two times it is the straight line; or, if `stepped`, each value holds from its own time until the next.
    """

    time: Expr
    times: tuple[float, ...]
    values: tuple[float, ...]
    stepped: bool

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.time,)


ARRAYS = ConstantArray | Stack | Take | Pool | Product


def size_of(node: Expr, inner: Sequence[int], sizes: Mapping[str, int]) -> int:
    """The number of elements, given those of the children and of the stratified names. 1 is a single number."""
    match node:
        case State(name) | Named(name):
            return sizes.get(name, 1)
        case ConstantArray(items) | Stack(items) | Take(_, items):
            return len(items)
        case Pool(_, _, size) | Product(_, _, size):
            return size
        case Sojourn():
            return inner[2]  # that of its entries
    return max(inner, default=1)


def sizes_of(roots: Sequence[Expr], sizes: Mapping[str, int]) -> list[int]:
    """The number of elements of each root, given those of the stratified names."""
    return fold(roots, lambda node, inner: size_of(node, inner, sizes))


def literal(values: Iterable[float]) -> Expr:
    """Numbers as an array, or as a single number if they are all the same."""
    items = tuple(map(float, values))
    return Number(items[0]) if len(set(items)) == 1 else ConstantArray(items)


def stacked(elements: Sequence[Expr]) -> Expr:
    """Single numbers as an array, or as one of them if they are all the same."""
    return elements[0] if len(set(elements)) == 1 else Stack(tuple(elements))


def picked(array: Expr, places: Iterable[int], sizes: Mapping[str, int]) -> Expr:
    """These elements of an array, given the sizes of the stratified names. A single number stays as it is."""
    chosen, (size,) = tuple(map(int, places)), sizes_of([array], sizes)
    if size == 1 or chosen == tuple(range(size)):
        return array
    match array:
        case ConstantArray(values):
            return literal(values[place] for place in chosen)
        case Stack(elements) if len(chosen) == 1:
            return elements[chosen[0]]
        case Take(operand, inner):
            return Take(operand, tuple(inner[place] for place in chosen))
    return Take(array, chosen)


def pooled(amounts: Expr, places: Iterable[int], size: int) -> Expr:
    """An array of `size` elements, with each amount added at its place. A single amount is added at every place."""
    chosen = tuple(map(int, places))
    if amounts is ZERO or not chosen:
        return ZERO
    return amounts if chosen == tuple(range(size)) else Pool(amounts, chosen, size)
