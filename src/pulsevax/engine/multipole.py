"""The older part of a sum over the past, at a cost that does not grow with the number of steps that it spans.

This is the fast multipole method in one dimension, by interpolation. Time is cut into cells, which are halved from one
level to the next. Where the kernel is smooth on the scale of a cell, all that entered in the cell, jumps and cohorts
included, acts as TERMS masses at fixed points. Their effect throughout a later cell is a polynomial, which a matrix
gives from the masses. Each level hands its polynomial down to the next, which adds the cells that were too near age 0,
or too near the kernel's end, for the level above.

Masses, matrices and polynomials are all worked out on demand and cached. They depend only on accepted steps, and a
collision in a cache costs time, never accuracy.
"""

import math
from collections.abc import Callable, Iterator

from pulsevax.engine.functions import floor
from pulsevax.engine.kernel_table import (
    FROM_HALF,
    POINTS,
    SURVIVAL,
    TERMS,
    TO_HALF,
    Block,
    KernelTable,
    escaping,
    lagrange,
    load,
    routine,
    store,
    total,
)
from pulsevax.engine.lanes import Lanes
from pulsevax.engine.staged import Int, Local, Mask, Real

LEVELS = 24  # enough to go from the far tail of a stay of decades down to a step of hours
SIDE = 16  # places in a cache for one level's cells near age 0, as many near the kernel's first age, and near its last
TOP_SLOTS = 256  # for the top level, which spans the whole tail
SLOTS = 3 * SIDE * LEVELS + TOP_SLOTS
KEPT_MATRICES = 256  # for each kind; a run seldom uses more of the slots, and a new one replaces the oldest
WAITING = 2  # beside the table's kinds of weight: the survival below the kernel's first age, where it is flat
FAINT = 1e-30  # the longest cell suits the kernel's tail at least down to this chance of a longer delay
NARROWING = 0.7  # of the longest cell; cells are not used beyond the first rung of the tail that is narrower than this
MARGIN = 1e-9  # of an age at which the kernel may jump; no cell comes nearer, so rounding decides nothing
CELLS_IN_STEP = 2.0  # at most; shorter cells cost as much in matrices as they save in direct sums
LONGEST_STEP = 2.0  # in the longest cells; with longer steps there are so few that a direct sum is quicker
# Of a level: the length of its cells, and how many cells back lie the nearest and the furthest that it can use. The
# last two are there again for WAITING.
_LENGTH, _NEAREST, _FURTHEST, _LEVEL = 0, 1, 2, 5
# Of a cached item: which it is, the time and cumulative hazard as of which it holds, its greatest age, and its numbers.
_TAG, _TIME, _HAZARD, _OLDEST, _NUMBERS = range(5)
# Takes each channel's TERMS numbers at a place through the losses and moves of so many spans of time, which must rise.
Carry = Callable[[Int, Real], None]


class Multipole:
    """Sums a kernel against `channels` sources over the whole cells that lie well inside its range.

    `gather(place, start, end)` must write code that adds the masses of the cell between those times to the vectors at
    `place`, one for each channel. `hazard` gives the cumulative hazard at the end of the accepted steps, if entries are
    thinned, and `carry` any other change with age. Masses and results are as of that moment.
    Nothing enters before the time `earliest`.
    """

    def __init__(
        self,
        lanes: Lanes,
        table: KernelTable,
        channels: int,
        gather: Callable[[Int, Real, Real], None],
        hazard: Callable[[], Real] | None,
        carry: Carry | None,
        earliest: float,
    ) -> None:
        self._lanes, self._table, self._channels = lanes, table, channels
        self._gather, self._hazard, self._carry, self._earliest = gather, hazard, carry, earliest
        self._kinds = kinds = WAITING + 1 if table.kinds > SURVIVAL else table.kinds
        self._item = _NUMBERS + channels * TERMS
        self._levels, self._range, self._hint = Block(lanes, LEVELS * _LEVEL), Block(lanes, 1), Block(lanes, 1)
        self._masses = Block(lanes, SLOTS * self._item)
        self._polynomials = Block(lanes, kinds * LEVELS * 2 * self._item)
        self._matrices = Block(lanes, table.kinds * KEPT_MATRICES * TERMS**2)
        self._matrix_tags, self._points = Block(lanes, table.kinds * SLOTS), Block(lanes, TERMS)
        # The number of the matrix in each slot, counting all that have been made, and that count.
        self._serials, self._made = Block(lanes, table.kinds * SLOTS), Block(lanes, 1)
        self._add_product = routine(lanes, self._write_product, Int, Int, Int)
        self._add, self._part = routine(lanes, self._write_part, Int, Int, Real, Real, Real), Block(lanes, 2)
        self._descend = routine(lanes, self._write_descent, Int, Int, Real, Real)

    @property
    def greatest_age(self) -> Real:
        """The age beyond which it uses no cell."""
        return self._range.get()

    @property
    def longest_cell(self) -> Real:
        return self._levels.get(_LENGTH)

    def build(self, last: Real) -> None:
        """Lay out the levels for a kernel that is cut off at the age `last`, and empty the caches."""
        code, ladder = self._lanes.code, self._table.ladder
        top, ages = ladder.top.get().whole(), ladder.ages
        tail = Local(code.integer(1))
        with code.loop() as loop:
            k = tail.get()
            loop.leave_if(~(k + 1 < top) | ~(ages[k + 1] < last * (1 - MARGIN)) | (ladder.survival[k + 1] < FAINT))
            loop.leave_if(ages[k] > self._lanes.until.get() - self._earliest)
            tail.set(k + 1)
        end = Local(tail.get() + 1)
        longest = ages[end.get()] - ages[tail.get()]
        with code.loop() as loop:
            k = end.get()
            loop.leave_if(~(k < top))
            loop.leave_if(ages[k + 1] - ages[k] < NARROWING * longest)
            end.set(k + 1)
        self._range.set(0, greatest := ages[end.get()].min(last))
        length = Local(longest)
        with code.count(0, LEVELS) as level:
            least, cell = Local(ages[1]), length.get()
            with code.count(1, tail.get()) as k:
                least.set((ages[k + 1] - ages[k] < NARROWING * cell).choose(ages[k + 1], least.get()))
            self._levels.set(level * _LEVEL + _LENGTH, cell)
            self._levels.set(level * _LEVEL + _NEAREST, floor(least.get() / cell + MARGIN) + 2)
            self._levels.set(level * _LEVEL + _FURTHEST, floor(greatest / cell - MARGIN) - 1)
            self._levels.set(level * _LEVEL + (_NEAREST + WAITING), 2)
            self._levels.set(level * _LEVEL + (_FURTHEST + WAITING), floor(ages[1] / cell - MARGIN) - 1)
            length.set(0.5 * cell)
        self._hint.set(0, 0)
        self._points.set(0, code.vector(list(POINTS)))
        caches = (self._masses, SLOTS, self._item), (self._polynomials, self._kinds * LEVELS * 2, self._item)
        for block, count, size in (*caches, (self._matrix_tags, self._table.kinds * SLOTS, 1)):
            with code.count(0, count) as k:
                block.set(k * size + _TAG, math.nan)

    def add(self, result: Int, kind: Int, t: Real, step: Real, oldest: Real) -> tuple[Mask, Real, Real]:
        """Add its part of the sums at time t to the first of each channel's TERMS numbers at `result`.

        Cells are about as long as a `step`, and those beyond the age `oldest` may be left out. Returns whether it had
        any part, and if so the times between which that lies.
        """
        self._add(result, kind, t, step, oldest)
        start, end = self._part.get(0), self._part.get(1)
        return start < end, start, end

    def _write_part(self, result: Int, kind: Int, t: Real, step: Real, oldest: Real) -> None:
        lanes, code = self._lanes, self._lanes.code
        level = Local(code.integer(0))
        with code.loop() as loop:
            finer = level.get() + 1
            loop.leave_if(~(finer < LEVELS))
            clear = -self._sources(kind, finer, code.real(0))[1]
            loop.leave_if(~(self._levels.get(finer * _LEVEL + _LENGTH) * clear.min(CELLS_IN_STEP) >= step))
            level.set(finer)
        length = self._levels.get(level.get() * _LEVEL + _LENGTH)
        cell = floor(place := t / length)
        first, stop = self._sources(kind, level.get(), cell)
        useful = (first < stop) & (stop * length <= lanes.t.get()) & (step <= LONGEST_STEP * length)
        with code.when(useful := useful & (cell < 1 / MARGIN)):
            item = self._polynomial(kind, level.get(), cell)
            with code.when(~self._holds(item, cell, oldest)):
                self._descend(kind, level.get(), cell, oldest)
            weights = lagrange(place - cell, POINTS) * self._since(item)
            for c in self._each():
                own = result + c * TERMS
                store(own, load(own) + total(weights * load(item + _NUMBERS + c * TERMS, TERMS)))
        self._part.set(0, first * length)
        self._part.set(1, useful.choose(stop * length, -math.inf))

    def _each(self) -> Iterator[Int | int]:
        return self._lanes.each(range(self._channels), unrolled=1)

    def _sources(self, kind: Int, level: Int, cell: Real) -> tuple[Real, Real]:
        """The first cell that a level can use for times in this cell, and the one after the last."""
        row = self._levels.at(level * _LEVEL + (kind & WAITING))
        return cell - load(row + _FURTHEST), cell - load(row + _NEAREST) + 1

    def _polynomial(self, kind: Int, level: Int, cell: Real) -> Int:
        return self._polynomials.at(((kind * LEVELS + level) * 2 + (cell.whole() & 1)) * self._item)

    def _holds(self, item: Int, cell: Real, oldest: Real) -> Mask:
        return load(item + _TAG).equals(cell) & (load(item + _OLDEST) >= oldest)

    def _since(self, item: Int) -> Real:
        """Carry a cached item up to date, and return the share of it that has escaped the hazard."""
        code, now = self._lanes.code, self._lanes.t.get()
        if self._carry:
            with code.when(load(item + _TIME) < now):
                self._carry(item + _NUMBERS, (now - load(item + _TIME)).spread(TERMS))
                store(item + _TIME, now)
        return escaping(load(item + _HAZARD) - self._hazard()) if self._hazard else code.real(1)

    def _begin(self, item: Int, tag: Real) -> None:
        store(item + _TAG, tag)
        store(item + _TIME, self._lanes.t.get())
        if self._hazard:
            store(item + _HAZARD, self._hazard())
        for c in self._each():
            store(item + _NUMBERS + c * TERMS, 0, TERMS)

    def _write_product(self, item: Int, matrix: Int, other: Int) -> None:
        factor = self._since(other)
        for c in self._each():
            numbers = c * TERMS + _NUMBERS
            self._table.matrices.add_product(item + numbers, matrix, other + numbers, factor)

    def _slot(self, level: Int, side: Int, k: Real) -> Int:
        """Where item k of one side of a level is cached."""
        top = level.equals(0)
        start = top.choose(SLOTS - TOP_SLOTS, ((level * 3 + side) * SIDE).real())
        return start.whole() + (k.whole() & top.choose(TOP_SLOTS - 1, SIDE - 1).whole())

    def _write_descent(self, kind: Int, finest: Int, target: Real, oldest: Real) -> None:
        """Work out the polynomial of a cell, and those of the cells above it that are not in the cache."""
        code = self._lanes.code
        with code.count(0, finest + 1) as level:
            length = self._levels.get(level * _LEVEL + _LENGTH)
            cell = floor(target * (self._levels.get(finest * _LEVEL + _LENGTH) / length))
            item = self._polynomial(kind, level, cell)
            with code.when(~self._holds(item, cell, oldest)):
                self._begin(item, cell)
                store(item + _OLDEST, oldest)
                first, stop = self._sources(kind, level, cell)
                done_from, done_to = Local(stop), Local(stop)
                with code.when(level > 0):
                    above = floor(0.5 * cell)
                    begin, end = self._sources(kind, level - 1, above)
                    with code.when(begin < end):
                        done_from.set(2 * begin)
                        done_to.set(2 * end)
                        half = self._table.matrices.constant((cell.whole() & 1) + TO_HALF)
                        self._add_product(item, half, self._polynomial(kind, level - 1, above))
                source = Local(first.max(floor(cell - oldest / length)).max(self._earliest))
                with code.loop() as loop:
                    k = source.get()
                    k = (k < done_from.get()).choose(k, k.max(done_to.get()))
                    loop.leave_if(~(k < stop))
                    source.set(k + 1)
                    side = (k - first < stop - k - SIDE).choose(2, 1).whole() - (kind >> 1)
                    masses = self._masses_of(level, side, k, length)
                    self._add_product(item, self._matrix(kind, level, side, cell - k, length), masses)

    def _masses_of(self, level: Int, side: Int, cell: Real, length: Real) -> Int:
        """The place of a cell's masses. They come from its two halves if those are cached, or else from the steps."""
        code = self._lanes.code
        item = self._masses.at(self._slot(level, side, cell) * self._item)
        with code.when(~load(item + _TAG).equals(cell)):
            self._begin(item, cell)
            with code.count(0, 2) as later:
                half, finer = 2 * cell + later.real(), (level + 1).least(LEVELS - 1)
                child = self._masses.at(self._slot(finer, side, half) * self._item)
                with code.when(cached := (finer > level) & load(child + _TAG).equals(half)):
                    self._add_product(item, self._table.matrices.constant(later + FROM_HALF), child)
                with code.when(~cached):
                    part = self._masses.at(0)  # the top level's own slots are elsewhere, so these are free
                    self._begin(part, code.real(math.nan))
                    self._gather(part + _NUMBERS, half * (0.5 * length), (half + 1) * (0.5 * length))
                    self._add_product(item, self._table.matrices.constant(later + FROM_HALF), part)
        return item

    def _matrix(self, kind: Int, level: Int, side: Int, back: Real, length: Real) -> Int:
        """The place of the matrix of weights between the points of a cell and those of the one so many cells back."""
        code, table = self._lanes.code, self._table
        flat, kind = kind.equals(WAITING), kind.least(SURVIVAL)
        back = flat.choose(2, back)  # all its matrices are the same, and are kept in a slot that is otherwise free
        slot = kind * SLOTS + flat.choose(0, self._slot(level, side, back).real()).whole()
        room, made = table.kinds * KEPT_MATRICES, self._made.get()
        known = self._matrix_tags.get(slot).equals(back) & (made - self._serials.get(slot) <= room)
        matrix = self._matrices.at((known.choose(self._serials.get(slot), made).whole() & (room - 1)) * TERMS**2)
        with code.when(~known):
            self._matrix_tags.set(slot, back)
            self._serials.set(slot, made)
            self._made.set(0, made + 1)
            with code.count(0, TERMS) as column:
                ages = flat.choose(0, (code.vector(list(POINTS)) + (back - self._points.get(column))) * length)
                rung = Local(table.rung_at(ages.lane(0), self._hint.at()))
                weights = Local(ages)
                with code.loop() as loop:
                    k = rung.get()
                    weights.set((ages < table.age(k)).choose(weights.get(), table.weight(kind, k, ages)))
                    loop.leave_if(~(table.age(k + 1) < ages.lane(TERMS - 1)))
                    rung.set(k + 1)
                store(matrix + column * TERMS, weights.get())
        return matrix
