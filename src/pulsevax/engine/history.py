"""The history of a run, which lags and kernels read: a ring buffer of step polynomials for each lane."""

import math
from collections.abc import Sequence

from pulsevax.engine.functions import polynomial
from pulsevax.engine.interface import SAME_TIME, Control
from pulsevax.engine.lanes import Lanes
from pulsevax.engine.method import DenseOutput
from pulsevax.engine.staged import Int, Local, Mask, Real

# The fields of a record. Marks, the times at which a derivative jumps, share the ring but have their own count.
MARK_TIME, MARK_ORDER, START, END, INVERSE_LENGTH, COEFFICIENTS = range(6)
DENSE_TERMS = 5  # coefficients in a step's polynomial, which is quartic


class HistoryBuffer:
    """One record for each accepted step, with its ends and the polynomial of each state in `stored`.

    Old records are overwritten, but never while the longest lag can still reach them: the loop returns to Python first,
    which enlarges the ring. The history before t = 0 is a formula, and is not stored.
    """

    def __init__(self, lanes: Lanes, stored: Sequence[int]) -> None:
        self.lanes = lanes
        self.stored = list(stored)  # the states whose history is read
        self.record_size = COEFFICIENTS + DENSE_TERMS * len(stored)
        self.count = lanes.cell("records")  # of accepted steps
        self.top = lanes.cell()  # the last record that may be read; it is extended as far ahead as needed
        self.cursors: list[Cursor] = []

    def record(self, lane: Int, index: Int) -> Int:
        """The place in the ring at which a lane's record of this number starts."""
        capacity = self.lanes.shared(Control.CAPACITY).whole()
        return (lane * capacity + (index & (capacity - 1))) * self.record_size

    def field(self, state: int, term: int) -> int:
        """Where a record holds this coefficient of the state at this place."""
        return COEFFICIENTS + DENSE_TERMS * self.stored.index(state) + term

    def read(self, record: Int, field: Int | int) -> Real:
        return self.lanes.code.load("ring", record + field)

    def write(self, chosen: Mask, end: Real, dense: DenseOutput) -> None:
        """Store the polynomials of the step from t to `end` as the next record, without counting it yet."""
        lanes, code = self.lanes, self.lanes.code
        fields = [lanes.t.get(), end, 1 / (end - lanes.t.get())]
        fields += [term for i in self.stored for term in dense(i)]
        staging = lanes.cells(len(fields)) if lanes.width > 1 else None
        if staging:
            for k, value in enumerate(fields):
                staging[k] = value
        with lanes.one_by_one(chosen) as lane:
            record = self.record(lane, self.count.get().whole())
            for k, value in enumerate(fields):
                code.store("ring", record + (START + k), staging[k] if staging else value)

    def commit(self, accepted: Mask, reach: Real) -> None:
        """Count the record, and ask for a larger ring if the next would overwrite one that is still within reach."""
        lanes = self.lanes
        self.top.set(self.count.get(), accepted)
        self.count.set(self.count.get() + 1, accepted)
        with lanes.one_by_one(accepted & (self.count.get() + 2 >= lanes.shared(Control.CAPACITY))) as lane:
            oldest = self.record(lane, self.count.get().whole() + 2)
            needed = lanes.t.get() * (1 - 8 * SAME_TIME) - lanes.mine(reach)
            with lanes.code.when(self.read(oldest, END) >= needed):
                lanes.share(Control.RING_FULL, 1)

    def reset(self) -> None:
        self.count.set(0)
        self.top.set(-1)
        for cursor in self.cursors:
            cursor.index.set(0)
            cursor.end.set(-math.inf)


class Cursor:
    """A copy of the record that one lag is reading, so that lanes touch the ring only when they move to another."""

    def __init__(self, history: HistoryBuffer, states: Sequence[int]) -> None:
        lanes = history.lanes
        self._history = history
        self._states = list(states)
        self.index, self.start, self.end, self._inverse_length = (lanes.cell() for _ in range(4))
        self._terms = lanes.cells(DENSE_TERMS * len(states))
        history.cursors.append(self)

    def seek(self, key: Real) -> None:
        """Move to the record with start < key <= end. Before t = 0 there is none, and `start` is minus infinity."""
        history, lanes, code = self._history, self._history.lanes, self._history.lanes.code
        with lanes.one_by_one(((key > self.end.get()) | (key <= self.start.get())) & lanes.running()) as lane:
            wanted, top = lanes.mine(key), history.top.get()
            self.start.set(-math.inf)
            self.end.set(0)
            with code.when(wanted > 0):
                oldest = (history.count.get() + 1 - lanes.shared(Control.CAPACITY)).max(0)
                index = Local(self.index.get().min(top).max(oldest).whole())
                with code.loop() as onward:
                    i = index.get()
                    onward.leave_if(~((i < top.whole()) & (history.read(history.record(lane, i), END) < wanted)))
                    index.set(i + 1)
                with code.loop() as back:
                    i = index.get()
                    back.leave_if(~((i > oldest.whole()) & (history.read(history.record(lane, i), START) >= wanted)))
                    index.set(i - 1)
                self._copy(history.record(lane, index.get()), index.get().real())

    def _copy(self, record: Int, index: Real) -> None:
        history = self._history
        self.index.set(index)
        self.start.set(history.read(record, START))
        # The step being tried may be rewritten, so a copy of it must never be trusted twice.
        self.end.set((index < history.count.get()).choose(history.read(record, END), -math.inf))
        self._inverse_length.set(history.read(record, INVERSE_LENGTH))
        for k, state in enumerate(self._states):
            first = COEFFICIENTS + DENSE_TERMS * history.stored.index(state)
            for term in range(DENSE_TERMS):
                self._terms[DENSE_TERMS * k + term] = history.read(record, first + term)

    def slope(self, state: int, time: Real, j: Int | int = 0) -> Real:
        first, inverse = DENSE_TERMS * self._states.index(state), self._inverse_length.get()
        terms = [self._terms[j * DENSE_TERMS + first + term] * term for term in range(1, DENSE_TERMS)]
        return polynomial((time - self.start.get()) * inverse, terms) * inverse

    def value(self, state: int, time: Real, j: Int | int = 0) -> Real:
        first = DENSE_TERMS * self._states.index(state)
        fraction = (time - self.start.get()) * self._inverse_length.get()
        return polynomial(fraction, [self._terms[j * DENSE_TERMS + first + term] for term in range(DENSE_TERMS)])
