"""Sums over strata as one matrix, kept column by column, since an event changes few columns and many are zero."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pulsevax.engine.staged import Int, Local, Real
from pulsevax.engine.stochastic.sums import Indices, WeightedSum
from pulsevax.engine.stochastic.workspace import LANES, VECTOR, Buffer, Integers, Routine, Workspace
from pulsevax.model.expr import Expr

SCATTERED = -1  # in the place of the first row of a column whose rows are not consecutive
HEADER = 4  # numbers that describe a column
FUSED = 8  # so many columns with the same rows are added in one pass
MOST_AMENDED = 0.5  # of the columns; if more have changed, it is quicker to work the sum out afresh
CANCELLED = 1e-9  # of a change in a sum: if less than this is left after it, that is rounding, and the sum is 0
RowsChanged = Callable[[Int, Real, Real], None]  # gets a row or the first of a vector of rows, its sum and its change


class SumMatrix:
    """Writes the code that adds multiples of columns to `totals`, which holds the `size` rows of the sums in turn."""

    def __init__(self, workspace: Workspace, sums: Sequence[WeightedSum]) -> None:
        self._workspace, self._code, self._sums = workspace, workspace.code, sums
        self._first_rows = list(accumulate((len(weighted.results) for weighted in sums), initial=0))
        self._first_columns = list(accumulate((len(weighted.operands) for weighted in sums), initial=0))
        self.size = self._first_rows[-1]
        self.totals = workspace.cells(self.size)
        # While `amending` is 1, a dense sum is not worked out afresh, but from the columns that differ from last time.
        self.amending = workspace.cell()
        self._last_operands, self._last_totals = workspace.cells(self._first_columns[-1]), workspace.cells(self.size)
        if sums:
            most = LANES + sum(HEADER * len(weighted.operands) + 2 * len(weighted.rows) for weighted in sums)
            self._first = workspace.supplied(most, self._table).slot

    def multiply(self, k: int, operands: Buffer) -> None:
        """Work out the rows of sum k from the value of each column."""
        code, rows, columns = self._code, self._first_rows[k : k + 2], self._first_columns[k : k + 2]
        if not self._is_dense(k):
            self._multiply_afresh(k, operands)
            return
        changes = Local(code.real(math.inf))
        with code.when(self.amending.get() > 0):
            changes.set(code.real(0))
            with code.count(*columns) as column:
                gap = abs(operands[column] - self._last_operands[column])
                changes.set(changes.get() + (gap < math.inf).choose((gap > 0).choose(1, 0), math.inf))
        with code.when(few := changes.get() < MOST_AMENDED * (columns[1] - columns[0])):
            with code.count(*rows) as row:
                self.totals[row] = self._last_totals[row]
            with code.count(*columns) as column:
                self._add_column(column, operands[column] - self._last_operands[column])
            with code.count(*rows) as row:
                cancelled = abs(self.totals[row]) < CANCELLED * abs(self._last_totals[row])
                self.totals[row] = cancelled.choose(0, self.totals[row])
        with code.when(~few):
            self._multiply_afresh(k, operands)
            with code.count(*rows) as row:
                self._last_totals[row] = self.totals[row]
            with code.count(*columns) as column:
                self._last_operands[column] = operands[column]

    def _is_dense(self, k: int) -> bool:
        return len(self._sums[k].rows) >= FUSED * len(self._sums[k].operands) >= FUSED * FUSED

    def _multiply_afresh(self, k: int, operands: Buffer) -> None:
        with self._code.count(*self._first_rows[k : k + 2]) as row:
            self.totals[row] = 0
        first, end = self._first_columns[k : k + 2]
        column = Local(self._code.integer(first))
        with self._code.loop() as loop:
            loop.leave_if(column.get().equals(end))
            if self._is_dense(k):
                with self._code.when(fused := self._header(column.get())[3] > 0):
                    self._add_fused(column.get(), operands)
                    column.set(column.get() + FUSED)
                    loop.repeat_if(fused)
            self._add_column(column.get(), operands[column.get()])
            column.set(column.get() + 1)

    def _header(self, column: Int) -> Integers:
        return Integers(Buffer(self._code, "tables", HEADER * column + self._first))

    def _add_fused(self, column: Int, operands: Buffer) -> None:
        """Add FUSED columns that have the same rows, in one pass over those."""
        code, header = self._code, self._header(column)
        weights, count, top = Buffer(code, "tables", header[0] + self._first), header[1], header[2]
        amounts, vectors = [operands[column + c] for c in range(FUSED)], count >> (VECTOR.bit_length() - 1)

        def add(k: Int, width: int) -> None:
            terms = (weights.vector(k + c * count, width) * amount for c, amount in enumerate(amounts))
            self.totals[top + k] = sum(terms, self.totals.vector(top + k, width))

        with code.when(~operands.vector(column, FUSED).equals(0)):
            with code.count(0, vectors) as k:
                add(k * VECTOR, VECTOR)
            with code.count(vectors * VECTOR, count) as k:
                add(k, 1)

    @cached_property
    def _add_column(self) -> Routine:
        def body(column: Int, amount: Real) -> None:
            with self._code.when(~amount.equals(0)):
                self.write_column(column, amount)

        return self._workspace.routine(body, Int, Real, inline=len(self._sums) == 1)

    def write_column(self, column: Int, amount: Real, changed: RowsChanged | None = None) -> None:
        """Add so many times a column, and tell `changed` of each change."""
        code, header = self._code, self._header(column)
        first, count, top = header[0] + self._first, header[1], header[2]
        weights, rows = Buffer(code, "tables", first), Integers(Buffer(code, "tables", first + count))
        vectors = Local(code.integer(0))

        with code.when(top > SCATTERED):
            vectors.set(count >> (LANES.bit_length() - 1))
            with code.count(0, vectors.get()) as k:
                row, change = top + k * LANES, weights.vector(k * LANES, LANES) * amount
                self.totals[row] = total = self.totals.vector(row, LANES) + change
                if changed:
                    changed(row, total, change)
        with code.count(vectors.get() * LANES, count) as k:
            place = Local(top + k)
            with code.when(top.equals(SCATTERED)):
                place.set(rows[k])
            row, change = place.get(), weights[k] * amount
            self.totals[row] = total = self.totals[row] + change
            if changed:
                changed(row, total, change)

    def _table(self, values: Mapping[Expr, float]) -> Indices:
        """For each column its place, its length, its first row or SCATTERED, and whether FUSED alike begin there.

        Then come the weights of each column, and its rows if they are scattered.
        Zeros are left out, except between the entries of a column that is at least half full.
        """
        headers, parts, offset = [], [], 0
        place = HEADER * self._first_columns[-1]
        padding = np.zeros(-place % LANES, dtype=np.int64)
        place += len(padding)
        for weighted in self._sums:
            entries = weighted.entries(values).astype(float)
            kept = np.flatnonzero(entries != 0)
            kept = kept[np.argsort(weighted.columns[kept], kind="stable")]
            edges = np.searchsorted(weighted.columns[kept], np.arange(len(weighted.operands) + 1))
            own = []
            for a, b in pairwise(edges.tolist()):
                rows, weights, top = weighted.rows[kept[a:b]] + offset, entries[kept[a:b]], SCATTERED
                if b - a >= VECTOR and np.ptp(rows) < 2 * (b - a):
                    top = int(rows.min())
                    rows, weights = rows[:0], np.bincount(rows - top, weights)
                own.append((place, len(weights), top))
                parts += [weights.view(np.int64), rows]
                place += len(weights) + len(rows)
            spans = [header[1:] for header in own]
            for c, header in enumerate(own):
                headers += [*header, header[2] != SCATTERED and spans[c : c + FUSED] == [spans[c]] * FUSED]
            offset += len(weighted.results)
        return np.concatenate([headers, padding, *parts], dtype=np.int64)
