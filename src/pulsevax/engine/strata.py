"""Expressions over strata as loops, so that the code does not grow with the number of strata."""

from collections.abc import Callable, Mapping, Sequence

from pulsevax.engine.lanes import Cells, Element, Lanes
from pulsevax.engine.staged import Real
from pulsevax.engine.transfers import Transfer, diagonal_reader, transfer_of, write_transfer
from pulsevax.model.arrays import Pool, Product, Stack, Take, size_of
from pulsevax.model.evaluate import Formulas, Operations
from pulsevax.model.expr import Expr, State, walk
from pulsevax.model.system import System

LONGEST_SHORT_ROW = 64  # a matrix with longer rows is used as it is given; laying it out afresh would gain little


class ArrayWriter:
    """Writes the code for expressions whose values are arrays over strata, several strata to an instruction.

    Operators on elements are fused into one loop. So are shifts, such as ageing. Only the results of other operations
    that move elements about, such as sums and products with a matrix, are kept in memory;
    the constructor writes the code for those.
    """

    def __init__(
        self,
        lanes: Lanes,
        system: System,
        roots: Sequence[Expr],
        varying: set[Expr],
        y: Cells,
        single: Callable[[Expr, Mapping[Expr, Real]], Real],
        operations: Operations,
        given: Mapping[Expr, Cells],
    ) -> None:
        """`single` evaluates an expression that is one number, given the numbers already taken from arrays.

        `given` has the values of the nodes that read the past. States that it lacks are read from `y`.
        """
        self._lanes, self._varying, self._single, self._operations = lanes, varying, single, operations
        self._size: dict[Expr, int] = {}
        self._stored: dict[Expr, Cells] = {}
        self._scalars: dict[Expr, Real] = {}
        for node in walk(roots):
            self._size[node] = size_of(node, [self._size[child] for child in node.children], system.sizes)
            if node in lanes.extents and lanes.extents[node][1] > 1:
                self._stored[node], self._size[node] = lanes.extents[node]
        self._readers: dict[Expr, Element] = {}  # of the arrays that are worked out where they are needed
        nodes, needed = list(walk(roots, lambda node: node not in varying or node in given)), set(roots)
        transfers: dict[Expr, Transfer] = {}
        for node in reversed(nodes):
            if node in needed and node in varying and node not in given:
                if isinstance(node, Take | Pool) or (isinstance(node, Product) and self._is_small(node)):
                    transfers[node] = transfer_of(node, self._size, varying, given.__contains__)
                needed.update([transfers[node].array] if node in transfers else node.children)
        for node in filter(needed.__contains__, nodes):
            if node in given:
                self._keep(node, given[node])
            elif isinstance(node, State) and self._size[node] > 1:
                self._stored[node] = Cells(lanes, y.slot + system.offset[node.name])
            elif node in transfers:
                self._transfer(node, transfers[node])
            elif node in varying and isinstance(node, Stack | Product):
                self._keep(node, self._stack(node) if isinstance(node, Stack) else self._product(node))

    def _is_small(self, node: Product) -> bool:
        return self._size[node.matrix] <= LONGEST_SHORT_ROW * node.rows

    def _keep(self, node: Expr, cells: Cells) -> None:
        if self._size[node] > 1:
            self._stored[node] = cells
        else:
            self._scalars[node] = cells[0]

    def number(self, root: Expr) -> Real:
        """The value of a root that is a single number."""
        return self._single(root, self._scalars)

    def fill(self, roots: Sequence[Expr], targets: Sequence[Cells], count: int) -> None:
        """Write `count` elements of each root, all in one loop."""
        formulas = Formulas(roots, lambda n: not self._is_elementwise(n))
        numbers = {leaf: self.number(leaf) for leaf in formulas.leaves if self._size[leaf] == 1}
        arrays = {
            leaf: self._readers.get(leaf) or self._in_memory(leaf, self._size[leaf]).__getitem__
            for leaf in formulas.leaves
            if leaf not in numbers
        }
        for i in self._lanes.each(range(count), wide=True, unrolled=0):
            leaves = numbers | {leaf: element(i) for leaf, element in arrays.items()}
            for target, value in zip(
                targets, formulas.over(self._operations, self._lanes.code.real, leaves.__getitem__), strict=True
            ):
                target[i] = value

    def _is_elementwise(self, node: Expr) -> bool:
        return node in self._varying and self._size[node] > 1 and node not in self._stored and node not in self._readers

    def _in_memory(self, node: Expr, count: int) -> Cells:
        """Cells that hold `count` elements of the node, filled here if they are not yet."""
        if node in self._stored:
            return self._stored[node]
        if node not in self._varying and self._size[node] == count > 1:
            return self._lanes.constants(node, count)
        cells = self._lanes.cells(count)
        self.fill([node], [cells], count)
        if self._size[node] > 1:
            self._stored[node] = cells
        return cells

    def _transfer(self, node: Expr, transfer: Transfer) -> None:
        lanes, source = self._lanes, self._in_memory(transfer.array, self._size[transfer.array])
        if transfer.is_slice:
            self._keep(node, Cells(lanes, source.slot + int(transfer.sources[0])))
        elif transfer.is_diagonal:
            self._readers[node] = diagonal_reader(lanes, transfer, source)
        else:
            self._keep(node, write_transfer(lanes, transfer, source))

    def _stack(self, node: Stack) -> Cells:
        result = self._lanes.cells(len(node.elements))
        for k, element in enumerate(node.elements):
            result[k] = self.number(element)
        return result

    def _product(self, node: Product) -> Cells:
        """Write the product with a large matrix, row by row."""
        lanes, count = self._lanes, self._size[node.matrix] // node.rows
        weights, source = self._in_memory(node.matrix, node.rows * count), self._in_memory(node.operand, count)
        result = lanes.cells(node.rows)
        with lanes.code.count(0, node.rows) as i:
            row = Cells(lanes, i * count + weights.slot)
            result[i] = lanes.total(lambda j: row[j] * source[j], count)
        return result
