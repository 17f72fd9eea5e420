"""Expressions over strata as loops, so that the code does not grow with the number of strata."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from pulsevax.engine.lanes import UNROLLED, Cells, Lanes
from pulsevax.engine.staged import Int, Real
from pulsevax.model.arrays import Pool, Product, Stack, Take, size_of
from pulsevax.model.evaluate import Formulas, Operations
from pulsevax.model.expr import Expr, State, walk
from pulsevax.model.system import System


class ArrayWriter:
    """Writes the code for expressions whose values are arrays over strata, several strata to an instruction.

    Operators on elements are fused into one loop. Only the results of operations that move elements about, such as sums
    and products with a matrix, are kept in memory; the constructor writes the code for those.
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
        for node in walk(roots, lambda node: node not in varying or node in given):
            if node in given:
                self._keep(node, given[node])
            elif isinstance(node, State) and self._size[node] > 1:
                self._stored[node] = Cells(lanes, y.slot + system.offset[node.name])
            elif node in varying and isinstance(node, Stack | Take | Pool | Product):
                self._keep(node, self._moved(node))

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
        formulas = Formulas(roots, lambda n: n in self._stored or n not in self._varying or self._size[n] == 1)
        numbers = {leaf: self.number(leaf) for leaf in formulas.leaves if self._size[leaf] == 1}
        arrays = {leaf: self._in_memory(leaf, self._size[leaf]) for leaf in formulas.leaves if leaf not in numbers}
        for i in self._lanes.each(range(count), wide=True, unrolled=0):
            leaves = numbers | {leaf: cells[i] for leaf, cells in arrays.items()}
            for target, value in zip(
                targets, formulas.over(self._operations, self._lanes.code.real, leaves.__getitem__), strict=True
            ):
                target[i] = value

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

    def _moved(self, node: Stack | Take | Pool | Product) -> Cells:
        """Write an operation that moves elements between strata, and return the cells of its result."""
        lanes, code = self._lanes, self._lanes.code
        if isinstance(node, Take):
            source = self._in_memory(node.operand, max(self._size[node.operand], max(node.places) + 1))
            if _consecutive(node.places):
                return Cells(lanes, source.slot + node.places[0])
        result = lanes.cells(self._size[node])
        match node:
            case Stack(elements):
                for k, element in enumerate(elements):
                    result[k] = self.number(element)
            case Take(_, places):
                with code.count(0, len(places)) as i:
                    result[i] = source[code.entry(Int, places, i)]
            case Pool(operand, places) if _consecutive(places):
                # The rest of the result starts at zero, and stays so.
                self.fill([operand], [Cells(lanes, result.slot + places[0])], len(places))
            case Pool(operand, places, size):
                source = self._in_memory(operand, len(places))
                if size == 1:
                    result[0] = lanes.total(source.__getitem__, len(places))
                    return result
                if len(set(places)) == len(places):
                    with code.count(0, len(places)) as i:
                        result[code.entry(Int, places, i)] = source[i]
                    return result
                if (run := len(places) // size) <= UNROLLED and places == tuple(k // run for k in range(run * size)):
                    with code.count(0, size) as i:  # each element is the sum of the next few, as of a state's stages
                        result[i] = reduce(Real.__add__, (source[i * run + k] for k in range(run)))
                    return result
                for j in lanes.each(range(size), wide=True, unrolled=0):
                    result[j] = 0
                with code.count(0, len(places)) as i:
                    result[code.entry(Int, places, i)] += source[i]
            case Product(matrix, operand, rows):
                count = self._size[matrix] // rows
                weights, source = self._in_memory(matrix, rows * count), self._in_memory(operand, count)
                with code.count(0, rows) as i:
                    row = Cells(lanes, i * count + weights.slot)
                    result[i] = lanes.total(lambda j: row[j] * source[j], count)
        return result


def _consecutive(places: Sequence[int]) -> bool:
    return list(places) == list(range(places[0], places[0] + len(places)))
