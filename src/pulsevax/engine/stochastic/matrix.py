"""Sums over strata as one matrix, kept column by column, since an event changes few columns and many are zero."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pulsevax.engine.staged import Int, Local, Real
from pulsevax.engine.stochastic.sums import Indices, WeightedSum
from pulsevax.engine.stochastic.workspace import VECTOR, Buffer, Integers, Routine, Workspace
from pulsevax.model.expr import Expr

SCATTERED = -1  # in the place of the first row of a column whose rows are not consecutive
RowsChanged = Callable[[Int, Real, Real], None]  # gets a row or the first of a vector of rows, its sum and its change


class SumMatrix:
    """Writes the code that adds multiples of columns to `totals`, which holds the `size` rows of the sums in turn."""

    def __init__(self, workspace: Workspace, sums: Sequence[WeightedSum]) -> None:
        self._workspace, self._code, self._sums = workspace, workspace.code, sums
        self._first_rows = list(accumulate((len(weighted.results) for weighted in sums), initial=0))
        self._first_columns = list(accumulate((len(weighted.operands) for weighted in sums), initial=0))
        self.size = self._first_rows[-1]
        self.totals = workspace.cells(self.size)
        if sums:
            most = sum(3 * len(weighted.operands) + 2 * len(weighted.rows) for weighted in sums)
            self._first = workspace.supplied(most, self._table).slot

    def multiply(self, k: int, operands: Buffer) -> None:
        """Work out the rows of sum k afresh, from the value of each column."""
        with self._code.count(*self._first_rows[k : k + 2]) as row:
            self.totals[row] = 0
        with self._code.count(*self._first_columns[k : k + 2]) as column:
            self._add_column(column, operands[column])

    @cached_property
    def _add_column(self) -> Routine:
        def body(column: Int, amount: Real) -> None:
            with self._code.when(~amount.equals(0)):
                self.write_column(column, amount)

        return self._workspace.routine(body, Int, Real, inline=len(self._sums) == 1)

    def write_column(self, column: Int, amount: Real, changed: RowsChanged | None = None) -> None:
        """Add so many times a column, and tell `changed` of each change."""
        code, header = self._code, Integers(Buffer(self._code, "tables", 3 * column + self._first))
        first, count, top = header[0] + self._first, header[1], header[2]
        weights, rows = Buffer(code, "tables", first), Integers(Buffer(code, "tables", first + count))
        vectors = Local(code.integer(0))

        def add_vector(k: Int, tell: RowsChanged | None) -> None:
            change = weights.vector(k) * amount
            self.totals[top + k] = total = self.totals.vector(top + k) + change
            if tell:
                tell(top + k, total, change)

        with code.when(top > SCATTERED):
            vectors.set(count >> (VECTOR.bit_length() - 1))
            unrolled = code.integer(0) if changed else vectors.get() >> 2
            with code.count(0, unrolled) as k:
                for step in range(4):
                    add_vector((4 * k + step) * VECTOR, None)
            with code.count(4 * unrolled, vectors.get()) as k:
                add_vector(k * VECTOR, changed)
        with code.count(vectors.get() * VECTOR, count) as k:
            place = Local(top + k)
            with code.when(top.equals(SCATTERED)):
                place.set(rows[k])
            row, change = place.get(), weights[k] * amount
            self.totals[row] = total = self.totals[row] + change
            if changed:
                changed(row, total, change)

    def _table(self, values: Mapping[Expr, float]) -> Indices:
        """For each column its place, its length, and its first row or SCATTERED; then its weights, and any rows.

        Zeros are left out, except between the entries of a column that is at least half full.
        """
        headers, parts, offset = [], [], 0
        place = 3 * sum(len(weighted.operands) for weighted in self._sums)
        for weighted in self._sums:
            entries = weighted.entries(values).astype(float)
            kept = np.flatnonzero(entries != 0)
            kept = kept[np.argsort(weighted.columns[kept], kind="stable")]
            edges = np.searchsorted(weighted.columns[kept], np.arange(len(weighted.operands) + 1))
            for a, b in pairwise(edges.tolist()):
                rows, weights, top = weighted.rows[kept[a:b]] + offset, entries[kept[a:b]], SCATTERED
                if b - a >= VECTOR and np.ptp(rows) < 2 * (b - a):
                    top = int(rows.min())
                    rows, weights = rows[:0], np.bincount(rows - top, weights)
                headers += [place, len(weights), top]
                parts += [weights.view(np.int64), rows]
                place += len(weights) + len(rows)
            offset += len(weighted.results)
        return np.concatenate([headers, *parts], dtype=np.int64)
