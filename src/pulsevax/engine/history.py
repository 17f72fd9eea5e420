"""The history of a run, which lags and kernels read: a ring buffer of step polynomials for each lane."""

import math
from collections.abc import Callable, Sequence

from pulsevax.engine.functions import polynomial
from pulsevax.engine.interface import SAME_TIME, Control
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.method import DenseOutput
from pulsevax.engine.staged import Int, Local, Mask, Real

# The fields of a record. Marks, the times at which a derivative jumps, share the ring but have their own count.
MARK_TIME, MARK_ORDER, START, END, INVERSE_LENGTH, COEFFICIENTS = range(6)
DENSE_TERMS = 5  # coefficients in a step's polynomial, which is quartic
UNROLLED_FIELDS = 64  # a record with more is copied by a loop


class HistoryBuffer:
    """One record for each accepted step, with its ends and the polynomial of each state in `stored`.

    Old records are overwritten, but never while the longest lag can still reach them: the loop returns to Python first,
    which enlarges the ring. The history before t = 0 is a formula, and is not stored.
    """

    def __init__(self, lanes: Lanes, stored: Sequence[Sequence[int]]) -> None:
        """`stored` has the places of each state whose history is read: one, or those of all its strata."""
        self.lanes, self._states = lanes, stored
        self.stored = [place for state in stored for place in state]
        self.record_size = COEFFICIENTS + DENSE_TERMS * len(self.stored)
        self._fields: dict[int, range] = {}
        for state in stored:
            first = COEFFICIENTS + DENSE_TERMS * len(self._fields)
            for k, place in enumerate(state):
                self._fields[place] = range(first + k, first + DENSE_TERMS * len(state), len(state))
        self.count = lanes.cell("records")  # of accepted steps
        self.top = lanes.cell()  # the last record that may be read; it is extended as far ahead as needed
        self.cursors: list[Cursor] = []

    def record(self, lane: Int, index: Int) -> Int:
        """The place in the ring at which a lane's record of this number starts."""
        capacity = self.lanes.shared(Control.CAPACITY).whole()
        return (lane * capacity + (index & (capacity - 1))) * self.record_size

    def field(self, state: int, term: int) -> int:
        """Where a record holds this coefficient of the state at this place. That of the next stratum follows it."""
        return self._fields[state][term]

    def read(self, record: Int, field: Int | int) -> Real:
        return self.lanes.code.load("ring", record + field)

    def terms(self, record: Int, state: int, j: Int | int = 0) -> list[Real]:
        """A record's polynomial for the state at this place, or for its j-th stratum from there, or several."""
        fields = (record + self.field(state, term) + j for term in range(DENSE_TERMS))
        return [self.lanes.code.load("ring", field, self.lanes.span(j)) for field in fields]

    def write(self, chosen: Mask, end: Real, dense: DenseOutput) -> None:
        """Store the polynomials of the step from t to `end` as the next record, without counting it yet."""
        lanes, code = self.lanes, self.lanes.code
        # Lanes work the fields out together, and each then copies its own. One run writes straight to its record.
        staging = lanes.cells(self.record_size) if lanes.width > 1 else None

        def fill(put: Callable[[int, Int | int, Real], None]) -> None:
            for k, value in enumerate([lanes.t.get(), end, 1 / (end - lanes.t.get())]):
                put(START + k, 0, value)
            for state in self._states:
                for i in lanes.each(state, wide=True, unrolled=0):
                    for term, value in enumerate(dense(i)):
                        put(self.field(state[0], term) - state[0], i, value)

        if staging:
            fill(lambda first, i, value: Cells(lanes, staging.slot + first).cell(i).set(value))
        with lanes.one_by_one(chosen) as lane:
            record = self.record(lane, self.count.get().whole())
            if staging:
                for k in lanes.each(range(START, self.record_size), unrolled=UNROLLED_FIELDS):
                    code.store("ring", record + k, staging[k])
            else:
                fill(lambda first, i, value: code.store("ring", record + first + i, value.spread(lanes.span(i))))

    def find(self, lane: Int, time: Real, hint: Real) -> Int:
        """The number of the lane's record with start < time <= end, or the nearest, searching from `hint` on."""
        code, top = self.lanes.code, self.top.get()
        oldest = (self.count.get() + 1 - self.lanes.shared(Control.CAPACITY)).max(0)
        index = Local(hint.min(top).max(oldest).whole())
        with code.loop() as onward:
            i = index.get()
            onward.leave_if(~((i < top.whole()) & (self.read(self.record(lane, i), END) < time)))
            index.set(i + 1)
        with code.loop() as back:
            i = index.get()
            back.leave_if(~((i > oldest.whole()) & (self.read(self.record(lane, i), START) >= time)))
            index.set(i - 1)
        return index.get()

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
        self._states = {place: k for k, place in enumerate(states)}  # by their places; all the strata of an array
        self.index, self.start, self.end, self._inverse_length = (lanes.cell() for _ in range(4))
        self._terms = lanes.cells(DENSE_TERMS * len(states))
        history.cursors.append(self)

    def seek(self, key: Real) -> None:
        """Move to the record with start < key <= end. Before t = 0 there is none, and `start` is minus infinity."""
        history, lanes, code = self._history, self._history.lanes, self._history.lanes.code
        with lanes.one_by_one(((key > self.end.get()) | (key <= self.start.get())) & lanes.running()) as lane:
            wanted = lanes.mine(key)
            self.start.set(-math.inf)
            self.end.set(0)
            with code.when(wanted > 0):
                index = history.find(lane, wanted, self.index.get())
                self._copy(history.record(lane, index), index.real())

    def _copy(self, record: Int, index: Real) -> None:
        history = self._history
        self.index.set(index)
        self.start.set(history.read(record, START))
        # The step being tried may be rewritten, so a copy of it must never be trusted twice.
        self.end.set((index < history.count.get()).choose(history.read(record, END), -math.inf))
        self._inverse_length.set(history.read(record, INVERSE_LENGTH))
        lanes, runs = history.lanes, list[list[int]]()  # of states whose fields follow one another
        for place in self._states:
            if runs and history.field(place, 0) == history.field(runs[-1][-1], 0) + 1:
                runs[-1].append(place)
            else:
                runs.append([place])
        for run in runs:
            for j in lanes.each(range(len(run)), wide=True, unrolled=0):
                for term, value in enumerate(history.terms(record, run[0], j)):
                    self._term(run[0], term)[j] = value

    def _term(self, state: int, term: int) -> Cells:
        return Cells(self._history.lanes, self._terms.slot + (term * len(self._states) + self._states[state]))

    def slope(self, state: int, time: Real, j: Int | int = 0) -> Real:
        """The derivative of `value`."""
        inverse, terms = self._inverse_length.get(), [self._term(state, k)[j] * k for k in range(1, DENSE_TERMS)]
        return polynomial((time - self.start.get()) * inverse, terms) * inverse

    def value(self, state: int, time: Real, j: Int | int = 0) -> Real:
        """The state at this place, or its j-th stratum from there, at a time within the record."""
        fraction = (time - self.start.get()) * self._inverse_length.get()
        return polynomial(fraction, [self._term(state, k)[j] for k in range(DENSE_TERMS)])
