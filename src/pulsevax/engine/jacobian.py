"""The Jacobian of a system's rates as a sparse matrix, with a few formulas however many strata there are.

The rates are cut into *parts* wherever elements move between strata. Within a part every operator acts element by
element, so its slopes are arrays too. Each entry of the Jacobian is then a product of elements of those slopes, and
which elements they are is data.

A sum that many rates read, such as a population or a force of infection, would fill a whole block of the matrix. It
becomes an unknown of its own instead, whose row says how it depends on the others.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pulsevax.model.algebra import add, apply, div, gradients, mul, rebuild, sub, substitute
from pulsevax.model.arrays import Pool, Product, Stack, Take, sizes_of
from pulsevax.model.clock import read_inside
from pulsevax.model.expr import (
    ONE,
    TIME,
    ZERO,
    Apply,
    Dwelling,
    Expr,
    Lagged,
    State,
    fold,
    is_constant,
    reads_past,
    walk,
)
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Ints

# The shares of a lag and of the time that make up the step of a difference in the past. It is far above their rounding.
LAG_STEP, LAG_STEP_IN_TIME = 1e-7, 1e-11

LEAST_SAVING = 1.5  # a sum becomes an unknown only if that makes its entries so many times fewer


@dataclass(frozen=True)
class Entries:
    """Entries of a sparse matrix. Those at one place add up."""

    rows: Ints
    columns: Ints
    factors: Ints  # a line for each entry: the elements of the slopes whose product it is

    def taken(self, places: Ints) -> "Entries":
        """The matrix whose row i is row places[i] of this one."""
        order = np.argsort(self.rows, kind="stable")
        first, stop = (np.searchsorted(self.rows[order], places, side) for side in ("left", "right"))
        rows = np.repeat(np.arange(len(places)), stop - first)
        chosen = order[np.arange(len(rows)) + (stop - np.cumsum(stop - first))[rows]]
        return Entries(rows, self.columns[chosen], self.factors[chosen])

    def moved(self, places: Ints) -> "Entries":
        """The matrix to whose row places[i] row i of this one is added."""
        return Entries(places[self.rows], self.columns, self.factors)

    def times(self, elements: Ints) -> "Entries":
        """The matrix with row i multiplied by element elements[i] of the slopes."""
        return Entries(self.rows, self.columns, np.column_stack([self.factors, elements[self.rows]]))


def _unknowns(first: int, count: int) -> Entries:
    return Entries(np.arange(count), np.arange(first, first + count), np.empty((count, 0), dtype=np.int64))


def _added(terms: Sequence[Entries]) -> Entries:
    if len(terms) <= 1:
        return terms[0] if terms else _unknowns(0, 0)
    rows, columns = np.concatenate([term.rows for term in terms]), np.concatenate([term.columns for term in terms])
    factors, first = np.zeros((len(rows), max(term.factors.shape[1] for term in terms)), dtype=np.int64), 0
    for term in terms:
        factors[first : first + len(term.rows), : term.factors.shape[1]] = term.factors
        first += len(term.rows)
    return Entries(rows, columns, factors)


def _worth_an_unknown(terms: float, readers: float) -> bool:
    """Whether a sum of so many terms, which is read in so many places, is better kept as an unknown."""
    return terms * readers > LEAST_SAVING * (terms + readers)


class Jacobian:
    """The derivatives of the rates by the present states. Lagged values and averages over the past count as given.

    There are `size` unknowns: the states, and then the sums. The `entries` in a state's row are the derivatives of its
    rate, and those in a sum's row are the derivatives of the sum. `slopes` has the formulas that they are made of, each
    with the places of its elements in one list of `elements` numbers. The first of those is always 1.
    """

    def __init__(self, system: System) -> None:
        self._system, rates = system, read_inside(system.rates)
        self.size, self.elements = len(system.labels), 1
        self.slopes: dict[Expr, range] = {ONE: range(1)}
        self._parts = _parts(rates)
        counted = list(walk([*rates, *(slope for part in self._parts.values() for _, slope in part)]))
        self._count = dict(zip(counted, sizes_of(counted, system.sizes), strict=True))
        self._readers = Counter[Expr]()  # how many elements read each part's own
        for node, part in self._parts.items():
            for source, _ in part:
                self._readers[source] += self._terms_in(node)
        for name, rate in zip(system.names, rates, strict=True):
            self._readers[rate] += system.sizes[name]
        self._rows: list[Entries] = []
        self._derivatives: dict[Expr, Entries] = {}
        for node in self._parts:
            self._derivatives[node] = self._shared(node, self._derivative(node))
        for name, rate in zip(system.names, rates, strict=True):
            self._rows.append(self._read(rate, system.sizes[name]).moved(np.array(system.places([name]))))
        self.entries = _added(self._rows)

    def _terms_in(self, node: Expr) -> int:
        """How many times the node reads an element of one of its sources."""
        if isinstance(node, Pool):
            return len(node.places)
        if isinstance(node, Product):
            return self._count[node.matrix]
        return 1 if isinstance(node, Stack) else self._count[node]

    def _read(self, node: Expr, count: int) -> Entries:
        """The derivatives of `count` elements of a part, where a single number stands for all of them."""
        entries = self._derivatives.get(node) or _added([])
        return entries.taken(np.zeros(count, dtype=np.int64)) if self._count[node] == 1 < count else entries

    def _scaled(self, entries: Entries, slope: Expr, count: int) -> Entries:
        if slope is ONE or not len(entries.rows):
            return entries
        if slope not in self.slopes:
            self.slopes[slope] = range(self.elements, self.elements + self._count[slope])
            self.elements += self._count[slope]
        places = self.slopes[slope]
        return entries.times(np.arange(count) % len(places) + places.start)

    def _derivative(self, node: Expr) -> Entries:
        count = self._count[node]
        match node:
            case State(name):
                return _unknowns(self._system.offset[name], count)
            case Stack(elements):
                return _added([self._read(element, 1).moved(np.array([k])) for k, element in enumerate(elements)])
            case Take(operand, places):
                return self._read(operand, max(places) + 1).taken(np.array(places))
            case Pool(operand, places):
                return self._read(operand, len(places)).moved(np.array(places))
            case Product(matrix, operand, rows):
                columns = self._count[matrix] // rows
                sums, terms = np.divmod(np.arange(rows * columns), columns)
                return self._scaled(self._read(operand, columns).taken(terms), matrix, rows * columns).moved(sums)
        return _added([self._scaled(self._read(source, count), slope, count) for source, slope in self._parts[node]])

    def _shared(self, node: Expr, entries: Entries) -> Entries:
        """What the readers of a part see of it: its derivatives, or new unknowns that have those as their rows."""
        count = self._count[node]
        if not _worth_an_unknown(len(entries.rows) / count, self._readers[node] / count):
            return entries
        first, self.size = self.size, self.size + count
        self._rows.append(entries.moved(np.arange(first, self.size)))
        return _unknowns(first, count)


def _parts(rates: Sequence[Expr]) -> dict[Expr, list[tuple[Expr, Expr]]]:
    """The parts of the rates, sources first. Each has the parts that it reads, and its slope by each of those."""
    nodes = list(walk(rates, reads_past))
    parents = Counter(child for node in nodes if not reads_past(node) for child in node.children)
    sources: dict[Expr, frozenset[Expr]] = {}  # of each node that varies with the states: the ends that it reads
    ends: dict[Expr, Expr] = {}  # the nodes at which parts end, each with a state that stands in for it
    formulas: dict[Expr, Expr] = {}  # each node in terms of those states

    def visit(node: Expr, children: list[Expr]) -> Expr:
        formulas[node] = node if reads_past(node) else rebuild(node, children)
        read = frozenset().union(*(sources.get(child, ()) for child in node.children))
        if isinstance(node, Apply) and not _worth_an_unknown(len(read), parents[node]):
            sources[node] = read
            return formulas[node]
        if read or isinstance(node, State) or reads_past(node):
            sources[node] = frozenset([node])
            return ends.setdefault(node, State(f"part {len(ends)}"))
        return node

    fold(rates, visit, reads_past)
    wanted = {*rates, *ends, *(c for n in ends if isinstance(n, Stack | Take | Pool | Product) for c in n.children)}
    elementwise = [node for node in nodes if node in wanted and isinstance(node, Apply)]
    found = dict(zip(elementwise, gradients([formulas[node] for node in elementwise]), strict=True))
    restored = {stand_in: node for node, stand_in in ends.items()}
    slopes = iter(substitute([slope for gradient in found.values() for slope in gradient.values()], restored))
    inner = {node: [(restored[source], next(slopes)) for source in gradient] for node, gradient in found.items()}
    parts: dict[Expr, list[tuple[Expr, Expr]]] = {}
    for node in filter(wanted.__contains__, nodes):
        if reads_past(node):
            present = _through_the_present(node)
            parts |= {state: [] for state, _ in present if state not in parts} | {node: present}
        elif sources.get(node):
            parts[node] = inner[node] if node in inner else [(child, ONE) for child in node.children]
    return parts


def _through_the_present(node: Expr) -> list[tuple[Expr, Expr]]:
    """The present states on which a term that reads the past depends, each with the slope of the term by it."""
    if isinstance(node, Lagged) and not is_constant(node.lag):
        # A state moves the time that is read. The slope of the past is taken forwards, as a step will read it.
        gap = add(mul(LAG_STEP, node.lag), mul(LAG_STEP_IN_TIME, add(TIME, LAG_STEP)))
        slope = div(sub(node, Lagged(node.operand, sub(node.lag, gap))), gap)
        return [(leaf, mul(slope, rate)) for leaf, rate in gradients([node.lag])[0].items() if isinstance(leaf, State)]
    if isinstance(node, Lagged) and isinstance(node.operand, State):
        slope = apply("if", node.lag, ZERO, ONE)
        return [] if slope is ZERO else [(node.operand, slope)]
    if isinstance(node, Dwelling) and isinstance(node.sojourn.exposure, State):
        return [(node.sojourn.exposure, mul(-1, node))]  # it is in proportion to exp(-exposure)
    return []
