"""Looking inside a step with bounds, so that nothing narrow falls between its samples. `model.narrow` has the tests."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import chain

from pulsevax.engine.expressions import ExpressionWriter
from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import DENSE_TERMS, Cursor, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.method import DenseOutput
from pulsevax.engine.staged import Mask, Real
from pulsevax.model.arrays import sizes_of
from pulsevax.model.expr import Expr, Lagged, reads_past, state_names, walk
from pulsevax.model.intervals import BERNSTEIN, END, SAMPLES, START, Extent
from pulsevax.model.narrow import StretchTest, Watch
from pulsevax.model.system import System
from pulsevax.model.variable_lags import fixed_lags

SHORTEST = 16 * SAME_TIME  # of the time: no stretch is halved further, as its ends would count as one time
EARLIEST = 1e-9  # of the run: near t = 0, this stands for the time in that rule
LOCATED = 2.0**-50  # of the step: a change is bracketed this closely, which is to rounding
TRUSTED = 2.0**-20  # of the step: a bracket this narrow is taken to hold one change, and is bisected without bounds
# After so many stretches of one step that the bounds could not settle, the rest of it is only sampled, so many times.
# Passing one change takes about 70 at the most, so this is for two sides that stay equal but are written differently.
MOST_DOUBTS, FALLBACK_SAMPLES = 400, 16
NOWHERE = 4.0  # as a fraction of the step


def shortest_stretch(lanes: Lanes) -> Real:
    return SHORTEST * (lanes.t.get() + EARLIEST * lanes.until.get())


class StretchTester:
    """Writes the code that evaluates a `StretchTest` over some stretch of the present step."""

    def __init__(self, lanes: Lanes, writer: ExpressionWriter, system: System, test: StretchTest) -> None:
        self._lanes, self._writer, self._test = lanes, writer, test
        self._sizes = sizes_of(test.sampled, system.sizes)
        self._states = system.places(state_names(*test.sampled))
        self._inner, self._terms = (lanes.cells(n * lanes.states * bool(self._states)) for n in (1, DENSE_TERMS))
        self._samples = [lanes.cells(SAMPLES * size) for size in self._sizes]

    def _term(self, k: int) -> Cells:
        return Cells(self._lanes, self._terms.slot + k * self._lanes.states)

    def keep(self, dense: DenseOutput) -> None:
        """Copy the step's polynomials, which `within` reads many times."""
        for i in self._lanes.each(self._states, wide=True):
            for k, term in enumerate(dense(i)):
                self._term(k)[i] = term

    def between(self, start: Real, end: Real) -> Real:
        """The value of the test between these times. It may read the states only through `within`."""
        self._lanes.extent(START)[0], self._lanes.extent(END)[0] = start, end
        (value,) = self._writer.at([self._test.formula], start, start, self._lanes.y)
        return value

    def within(self, a: Real, b: Real, h: Real) -> Real:
        """The value of the test between these fractions of the step, whose length is h."""
        lanes, t = self._lanes, self._lanes.t.get()
        if self._test.sampled:
            with lanes.code.count(0, SAMPLES) as j:
                fraction = a + (b - a) * (j.real() * (1 / (SAMPLES - 1)))
                for i in lanes.each(self._states, wide=True):
                    self._inner[i] = polynomial(fraction, [self._term(k)[i] for k in range(DENSE_TERMS)])
                pairs = zip(self._samples, self._sizes, strict=True)
                targets, time = [Cells(lanes, j * size + cells.slot) for cells, size in pairs], t + fraction * h
                self._writer.store(self._test.sampled, targets, time, self._inner, time * (1 - 2 * SAME_TIME))
        for node, cells, size in zip(self._test.sampled, self._samples, self._sizes, strict=True):
            self._bound(node, cells, size)
        return self.between(t + a * h, t + b * h)

    def _bound(self, node: Expr, samples: Cells, size: int) -> None:
        """Work out the extents of a sampled expression, from the Bernstein coefficients of its quartic."""
        lanes, extent = self._lanes, self._lanes.extent
        for i in lanes.each(range(size), wide=True, unrolled=0):
            first, *later = (Cells(lanes, samples.slot + j * size)[i] for j in range(SAMPLES))
            changes = [sample.equals(first).choose(0, sample - first) for sample in later]  # it may be infinite
            inner = [reduce(Real.__add__, map(Real.__mul__, changes, row)) for row in BERNSTEIN]
            extent(Extent(node, "lo"), size)[i] = (first + reduce(Real.min, inner).min(0)).min(later[-1])
            extent(Extent(node, "hi"), size)[i] = (first + reduce(Real.max, inner).max(0)).max(later[-1])
            extent(Extent(node, "first"), size)[i], extent(Extent(node, "last"), size)[i] = first, later[-1]


class ChangeFinder:
    """Finds, in order, the moments within a step at which the value of a `Watch` changes.

    It passes over a stretch only if bounds show the value to be steady there. Any other stretch is halved. A stretch
    in which a fixed lag reads the past ends where the stored step does, so that what it reads is one polynomial.
    """

    def __init__(
        self, lanes: Lanes, writer: ExpressionWriter, history: HistoryBuffer, system: System, watch: Watch
    ) -> None:
        self._lanes, self._writer, self._value = lanes, writer, watch.value
        self._unsteady = StretchTester(lanes, writer, system, watch.unsteady)
        self._states, self._inner = system.places(state_names(watch.value)), lanes.cells(lanes.states)
        lagged = [node for node in walk([watch.value], reads_past) if isinstance(node, Lagged)]
        self._cursors = {lag: Cursor(history, []) for lag in dict.fromkeys(chain(*map(fixed_lags, lagged)))}

    def value_at(self, t: Real, key: Real, y: Cells) -> Real:
        """The value in this state. A jump in the history is read on the side of `key`."""
        return self._writer.at([self._value], t, t, y, key)[0]

    def search(
        self,
        chosen: Mask,
        h: Real,
        dense: DenseOutput,
        first: Real | None,
        changed: Callable[[Mask, Real, Real], Mask],
        span: tuple[Real | float, Real | float] = (0, 1),
        enough: float = 0,
    ) -> None:
        """Search the step in the chosen lanes, between the fractions in `span`.

        `first` is the value at the start, if that is known. At each change, `changed` is given the lanes, the first
        fraction with the new value, and that value. It returns the lanes in which the search is to end. Where only one
        part of the value can have changed, the fraction may be late by the share `enough` of itself.
        """
        lanes, code, t = self._lanes, self._lanes.code, self._lanes.t.get()
        self._unsteady.keep(dense)
        # The value is steady up to `lo`. If `hi` is within the step, the value there is another one, `beyond`.
        lo, hi, width, doubts = lanes.local(span[0]), lanes.local(NOWHERE), lanes.local(NOWHERE), lanes.local(0)
        value, beyond = lanes.local(math.nan if first is None else first), lanes.local(0)
        going, last, shortest = lanes.local(chosen.choose(1, 0)), code.real(span[1]), shortest_stretch(lanes) / h
        with code.loop() as loop:
            active, a = going.get() > 0, lo.get()
            loop.leave_if(~active.any())
            finest = (doubts.get() > MOST_DOUBTS).choose(1 / FALLBACK_SAMPLES, shortest)
            trusted = hi.get() - a <= finest.max(TRUSTED)
            b = (a + width.get().max(finest)).min(self._stored_step_end(a + shortest, h)).min(last)
            b = trusted.choose(0.5 * (a + hi.get()), (hi.get() < NOWHERE).choose(b.min(0.5 * (a + hi.get())), b))
            parts = lanes.local(math.inf)
            with code.when(active & ~trusted):
                parts.set(trusted.choose(math.inf, self._unsteady.within(a, b, h)))
            steady, known = parts.get().equals(0), value.get().equals(value.get())
            sampled, seen = active & (known | ~steady), lanes.local(value.get())
            with code.when(sampled):
                seen.set(sampled.choose(self._sample(known.choose(b, a), h, dense), value.get()))
            differs = active & known & ~seen.get().equals(value.get())
            onward = active & ~differs & (steady | (known & (trusted | (b <= a + finest))))
            value.set(known.choose(value.get(), seen.get()))
            hi.set(differs.choose(b, hi.get()))
            beyond.set(differs.choose(seen.get(), beyond.get()))
            lo.set(onward.choose(b, a))
            width.set(onward.choose((2 * (b - a)).max(width.get()), 0.5 * (b - a)))
            doubts.set(doubts.get() + (active & ~steady & ~trusted).choose(1, 0))
            close = (differs & (parts.get() <= 1)).choose((enough * b).max(LOCATED), LOCATED)
            with code.when(located := active & (hi.get() - lo.get() <= close)):
                going.set((located & changed(located, hi.get(), beyond.get())).choose(0, going.get()))
                value.set(located.choose(beyond.get(), value.get()))
                lo.set(located.choose(hi.get(), lo.get()))
                hi.set(located.choose(NOWHERE, hi.get()))
                width.set(located.choose(1, width.get()))
            going.set((lo.get() < last).choose(going.get(), 0))
        with code.when(gave_up := chosen & (doubts.get() > MOST_DOUBTS)):
            lanes.unsure.set(t.min(lanes.unsure.get()), gave_up)

    def _sample(self, fraction: Real, h: Real, dense: DenseOutput) -> Real:
        for i in self._lanes.each(self._states, wide=True):
            self._inner[i] = polynomial(fraction, dense(i))
        time = self._lanes.t.get() + fraction * h
        return self.value_at(time, time * (1 - 2 * SAME_TIME), self._inner)

    def _stored_step_end(self, fraction: Real, h: Real) -> Real:
        """The next fraction of the step, from this one on, at which a lag passes from one stored step to another."""
        lanes, t, end = self._lanes, self._lanes.t.get(), self._lanes.code.real(NOWHERE)
        for lag, cursor in self._cursors.items():
            cursor.seek(t + fraction * h - lanes.constant(lag))
            edge = (cursor.end.get() + lanes.constant(lag) - t) / h
            end = (edge >= fraction).choose(edge.min(end), end)
        return end
