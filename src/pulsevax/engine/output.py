"""Rows of output: at the times asked for, and if wanted at every step and on both sides of every pulse."""

from collections.abc import Callable

from pulsevax.engine.functions import polynomial
from pulsevax.engine.interface import SAME_TIME, Control
from pulsevax.engine.lanes import Lanes
from pulsevax.engine.method import DenseOutput
from pulsevax.engine.staged import Int, Mask, Real


class OutputWriter:
    """Writes rows of the time and the first `columns` states. `next` holds the next time that was asked for."""

    def __init__(self, lanes: Lanes, columns: int) -> None:
        self._lanes = lanes
        self._columns = range(columns)
        self._row = lanes.cell("row")
        self._sampled = lanes.cell()
        self.next = lanes.cell("next row")

    def reset(self) -> None:
        lanes = self._lanes
        self._row.set(lanes.point.get() * lanes.shared(Control.TIMES))
        self._sampled.set(0)
        self.next.set(lanes.code.load("times", 0) * lanes.unit.get())
        with lanes.code.loop() as loop:
            loop.leave_if(self.next.get() > 0)
            self._sample(lanes.y.__getitem__)

    def _write(self, time: Real, value: Callable[[Int | int], Real]) -> None:
        code = self._lanes.code
        first = self._row.get().whole() * (1 + len(self._columns))
        code.store("rows", first, time)
        for i in self._lanes.each(self._columns, wide=self._lanes.width == 1, unrolled=2):
            code.store("rows", first + i + 1, value(i))
        self._row.set(self._row.get() + 1)

    def _sample(self, value: Callable[[Int | int], Real]) -> None:
        self._write(self.next.get(), value)
        self._sampled.set(self._sampled.get() + 1)
        self.next.set(self._lanes.code.load("times", self._sampled.get().whole()) * self._lanes.unit.get())

    def within(self, accepted: Mask, end: Real, dense: DenseOutput) -> None:
        """Write the rows whose times fall in the step from t to `end`.

        A time within rounding of a pulse gets the value before the pulse.
        """
        lanes = self._lanes
        reached = end * (1 + SAME_TIME)
        with lanes.one_by_one(accepted & (self.next.get() <= reached)), lanes.code.loop() as loop:
            t = lanes.t.get()
            fraction = (self.next.get() - t) / (lanes.mine(end) - t)
            self._sample(lambda i: polynomial(fraction, dense(i)))
            loop.leave_if(self.next.get() > lanes.mine(reached))

    def present(self, chosen: Mask) -> None:
        """A row of the state as it is now, if such rows are wanted; then ask for room if there is little left."""
        lanes = self._lanes
        spare = lanes.shared(Control.SPARE_ROWS)
        with lanes.one_by_one(chosen & (spare > 0)):
            self._write(lanes.t.get(), lanes.y.__getitem__)
            with lanes.code.when(self._row.get() - self._sampled.get() + 4 > spare):
                lanes.share(Control.BUDGET, 0)
