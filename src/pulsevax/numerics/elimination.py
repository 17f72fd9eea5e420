"""The order in which to eliminate the unknowns of a sparse linear system, and where its LU factors have entries."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pulsevax.numerics.arrays import Ints
from pulsevax.numerics.cancellation import check_cancelled

DENSE_SHARE = 0.5  # once the best pivot would change this share of what remains, all of that counts as filled


@dataclass(frozen=True)
class Elimination:
    """A plan for Gaussian elimination with the pivots on the diagonal."""

    rank: Ints  # for each unknown, its place in the order of elimination
    rows: Ints  # with `columns`: the entries of L and U off the diagonal, by rank, and sorted by row and then column
    columns: Ints

    @property
    def operations(self) -> int:
        """The multiplications that one factorisation takes."""
        upper = np.bincount(self.rows[self.columns > self.rows], minlength=len(self.rank))
        return int((upper[self.columns[self.columns < self.rows]] + 1).sum())


def plan_elimination(size: int, rows: Ints, columns: Ints) -> Elimination:
    """Plan for a square matrix that has entries on its diagonal and at these places, which may repeat.

    Each pivot is the one that changes the fewest entries (Markowitz's rule). The pivots are then put in a postorder of
    their elimination tree, which fills the same entries, and makes neighbours of the unknowns of a dense block.
    """
    order, reached, dense = _markowitz(size, zip(rows.tolist(), columns.tolist(), strict=True))
    rank = np.empty(size, dtype=np.int64)
    rank[_postorder(order, reached, dense)] = np.arange(size)
    last = rank[dense]
    filled_rows, filled_columns = [np.repeat(last, len(last))], [np.tile(last, len(last))]
    for side, (own, other) in enumerate([(filled_rows, filled_columns), (filled_columns, filled_rows)]):
        own.append(np.repeat(rank[order], [len(pair[side]) for pair in reached]))
        other.append(rank[[j for pair in reached for j in pair[side]]])
    rows, columns = np.divmod(np.sort(np.concatenate(filled_rows) * size + np.concatenate(filled_columns)), size)
    return Elimination(rank, rows[rows != columns], columns[rows != columns])


def _markowitz(
    size: int, entries: Iterable[tuple[int, int]]
) -> tuple[list[int], list[tuple[set[int], set[int]]], list[int]]:
    """The sparse pivots in order; the later unknowns in the row and in the column of each; and the dense remainder."""
    in_row: list[set[int]] = [set() for _ in range(size)]
    in_column: list[set[int]] = [set() for _ in range(size)]
    for i, j in entries:
        if i != j:
            in_row[i].add(j)
            in_column[j].add(i)

    def cost(k: int) -> int:
        return len(in_row[k]) * len(in_column[k])

    waiting, left, order = sorted((cost(k), k) for k in range(size)), set(range(size)), []
    while left:
        changes, k = heapq.heappop(waiting)
        if k not in left or changes != cost(k):
            continue
        if changes > DENSE_SHARE * len(left) ** 2:
            break
        check_cancelled()
        left.remove(k)
        order.append(k)
        for lines, crossing, gained in ((in_row, in_column[k], in_row[k]), (in_column, in_row[k], in_column[k])):
            for i in crossing:
                lines[i] |= gained
                lines[i] -= {i, k}
        for i in in_row[k] | in_column[k]:
            heapq.heappush(waiting, (cost(i), i))
    return order, [(in_row[k], in_column[k]) for k in order], sorted(left)


def _postorder(order: list[int], reached: list[tuple[set[int], set[int]]], dense: list[int]) -> list[int]:
    """All the unknowns, with each subtree of the elimination tree in one stretch, and the dense remainder last."""
    earlier: dict[int, list[int]] = {k: [] for k in order}
    for k, (row, column) in zip(order, reached, strict=True):
        for j in earlier.keys() & (row | column):
            earlier[j].append(k)
    # Each pivot adopts the trees that it touches. `above` leads from a pivot to the root of its tree so far.
    above, children = {k: k for k in order}, {k: list[int]() for k in order}
    for k in order:
        for j in earlier[k]:
            while j != k:
                if above[j] == j:
                    children[k].append(j)
                above[j], j = k, k if above[j] == j else above[j]
    unvisited, backwards = [k for k in order if above[k] == k], []
    while unvisited:
        backwards.append(k := unvisited.pop())
        unvisited += children[k]
    return backwards[::-1] + dense
