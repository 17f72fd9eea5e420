"""LU factors of a sparse matrix whose pattern is known when the code is written, and solving with them.

The pivots are on the diagonal, in a fixed order, because lanes could not share a search for them. The pattern is held
in tables that a few short loops read, so the code is the same for any size. Only a very small system is written out.
"""

from collections.abc import Iterator

import numpy as np

from pulsevax.engine.lanes import Cells, Lanes, VectorIndex
from pulsevax.engine.staged import Int, Local, Real
from pulsevax.numerics.arrays import Ints
from pulsevax.numerics.elimination import plan_elimination

MOST_WRITTEN_OUT = 60  # entries and operations together; beyond that, compiling costs more than reading tables


class SparseLU:
    """A matrix of `size` unknowns, with entries on its diagonal and at `rows` and `columns`, in the workspace.

    Fill `values`, at the `places` of those entries and of the `diagonal`; the rest of its `length` cells must be 0.
    Then `factorise` replaces them by the factors. A zero pivot raises nothing, and gives solutions that are not finite.

    In a single run, a row keeps neighbouring entries in *blocks* of a register's length, so that the dense part of the
    matrix is worked on several entries at a time. Its other entries are *singles*.
    """

    def __init__(self, lanes: Lanes, size: int, rows: Ints, columns: Ints) -> None:
        self._lanes, self._size = lanes, size
        self._plan = plan = plan_elimination(size, rows, columns)
        self.written_out = size + len(plan.rows) + plan.operations <= MOST_WRITTEN_OUT
        self._block = block = lanes.register
        # Half 2i of the matrix is row i of L, and half 2i + 1 is row i of U.
        halves, first = 2 * plan.rows + (plan.columns > plan.rows), plan.columns // block * block
        keys, own, counts = np.unique(halves * size + first, return_inverse=True, return_counts=True)
        full = (counts >= max(2, block // 2)) & (lanes.width == 1 and not self.written_out)
        full &= keys // (2 * size) // block != keys % size // block  # no block covers a pivot
        single = ~full[own]
        self._singles, self._blocks = (halves[single], plan.columns[single]), np.divmod(keys[full], size)
        self._first_block = -(-(size + int(single.sum())) // block) * block
        self.length = self._first_block + block * int(full.sum())
        in_block = self._first_block + block * (np.cumsum(full) - 1)[own] + plan.columns % block
        stored = np.append(np.where(single, size + np.cumsum(single) - 1, in_block), 0)
        i, j = plan.rank[rows], plan.rank[columns]
        self.places = np.where(i == j, i, stored[np.searchsorted(plan.rows * size + plan.columns, i * size + j)])
        self.diagonal = plan.rank
        self.values, self._line = lanes.cells(self.length), lanes.cells(size + block)
        if not self.written_out:
            self._tables = [
                (lanes.table(np.searchsorted(half, np.arange(2 * size + 1))), lanes.table(column))
                for half, column in (self._singles, self._blocks)
                if len(half)
            ]
            self._wide = [False] * bool(single.any()) + [True] * bool(full.any())
            self._rank = lanes.table(plan.rank)

    def work(self, solves: int) -> float:
        """About how many operations it takes to factorise once and to solve so many times."""
        entries, stored = max(len(self._plan.rows), 1), len(self._singles[0]) + len(self._blocks[0])
        row_work = 1 if self.written_out else 4  # a row's loops take as long to start as a few entries do
        return self._plan.operations * stored / entries + (solves + 2) * (stored + row_work * self._size)

    def _entries(self, half: Int, halves: int = 1) -> Iterator[tuple[Int, Int]]:
        """Loops over the singles and the blocks of these halves, which yield their places in `values` and columns."""
        code = self._lanes.code
        for (starts, columns), wide in zip(self._tables, self._wide, strict=True):
            with code.count(starts[half], starts[half + halves]) as e:
                if wide:
                    place = e * self._block + self._first_block
                    yield VectorIndex(code, place.name, 1), VectorIndex(code, columns[e].name, 1)
                else:
                    yield e + self._size, columns[e]

    def _listed(self) -> dict[tuple[int, int], int]:
        """The place of each entry off the diagonal of a matrix that is written out, row after row."""
        pairs = zip(self._plan.rows.tolist(), self._plan.columns.tolist(), strict=True)
        return {pair: self._size + e for e, pair in enumerate(pairs)}

    def factorise(self) -> None:
        """Write the code that turns `values` into L and U, with the reciprocals of the pivots on the diagonal."""
        if self.written_out:
            self._factorise_written_out()
            return
        lanes, code, values, line, plan = self._lanes, self._lanes.code, self.values, self._line, self._plan
        lower = plan.columns < plan.rows
        starts = lanes.table(np.searchsorted(plan.rows[lower], np.arange(self._size + 1)))
        earlier = lanes.table(plan.columns[lower])
        with code.count(0, self._size) as i:
            line[i] = values[i]
            for place, j in self._entries(2 * i, 2):
                line[j] = values[place]
            with code.count(starts[i], starts[i + 1]) as e:
                k = earlier[e]
                line[k] = factor = line[k] * values[k]
                for place, j in self._entries(2 * k + 1):
                    line[j] -= factor * values[place]
            values[i] = 1 / line[i]
            for place, j in self._entries(2 * i, 2):
                values[place] = line[j]

    def _factorise_written_out(self) -> None:
        places = self._listed() | {(i, i): i for i in range(self._size)}
        matrix = {pair: self.values[place] for pair, place in places.items()}
        for k in range(self._size):
            matrix[k, k] = 1 / matrix[k, k]
            for i in (i for i, j in places if j == k < i):
                matrix[i, k] *= matrix[k, k]
                for j in (j for row, j in places if row == k < j):
                    matrix[i, j] -= matrix[i, k] * matrix[k, j]
        for pair, place in places.items():
            self.values[place] = matrix[pair]

    def solve(self, x: Cells, count: int) -> None:
        """Write the code that solves in place for the first `count` unknowns. The right side of the others is 0."""
        if self.written_out:
            self._solve_written_out(x, count)
            return
        code, line = self._lanes.code, self._line
        for i in self._lanes.each(range(self._size if self._size > count else 0), wide=True, unrolled=0):
            line[i] = 0
        with code.count(0, count) as i:
            line[self._rank[i]] = x[i]
        with code.count(0, self._size) as i:
            line[i] = self._less_row(i, 2 * i)
        with code.count(0, self._size) as back:
            i = back * -1 + (self._size - 1)
            line[i] = self._less_row(i, 2 * i + 1) * self.values[i]
        with code.count(0, count) as i:
            x[i] = line[self._rank[i]]

    def _less_row(self, i: Int, half: Int) -> Real:
        """Element i of the line, less the product of this half of the matrix with the line."""
        lanes = self._lanes
        narrow, wide = lanes.local(self._line[i]), Local(lanes.code.real(0).spread(self._block))
        for place, j in self._entries(half):
            total = wide if isinstance(j, VectorIndex) else narrow
            total.set(total.get() - self.values[place] * self._line[j])
        return narrow.get() + wide.get().sum() if any(self._wide) else narrow.get()

    def _solve_written_out(self, x: Cells, count: int) -> None:
        places, ranks = self._listed(), self._plan.rank.tolist()[:count]
        line = [x[ranks.index(k)] if k in ranks else self._lanes.code.real(0) for k in range(self._size)]
        for (i, j), place in places.items():
            if j < i:
                line[i] -= self.values[place] * line[j]
        for k in reversed(range(self._size)):
            for j in (j for i, j in reversed(places) if i == k < j):
                line[k] -= self.values[places[k, j]] * line[j]
            line[k] *= self.values[k]
        for i, rank in enumerate(ranks):
            x[i] = line[rank]
