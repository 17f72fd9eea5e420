"""Following lags that depend on time or on the states, so that no step reads across a discontinuity.

The time that such a lag reads, t - lag, is its *argument*. It lies between two of the marks that
`PropagatedDiscontinuities` leaves, and those are its window. Within a step the rates read the past inside the window,
extended smoothly beyond its ends, and the step ends where the argument leaves it. So each step solves a smooth problem,
and the method keeps its order. For a lag in t alone that moment is found before the step is tried. For one that reads
the states it is found afterwards on the step's polynomials, and the step is cut short there.
"""

import math
from collections.abc import Callable, Sequence

from pulsevax.engine.expressions import ExpressionWriter
from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import MARK_ORDER, MARK_TIME, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME, Control, Status
from pulsevax.engine.lanes import Cells, Element, time_epsilon
from pulsevax.engine.method import DenseOutput
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.stops import SMOOTH, DiscontinuityOrders
from pulsevax.engine.stretches import NOWHERE
from pulsevax.model.expr import Expr, state_names
from pulsevax.model.system import System

# An argument that rises is sampled so often in a step. One that has ever fallen may leave its window and come back.
SAMPLES, SAMPLES_IF_TURNING = 2, 32
PAST_A_MARK = 0.1 * SAME_TIME  # of t + lag: an argument has left its window once it is so far out, beyond rounding
LOCATED = 1e-15  # of the time: how closely that moment is bracketed
BISECT_AFTER = 12  # steps of regula falsi, which needs fewer unless the lag jumps
# A step is aimed this far beyond the moment at which the slope of the states would take an argument out of its window,
# so that the past is hardly extended. It keeps at least the second share of its length.
OVERSHOOT, LEAST_SHARE = 1.05, 1e-3
ROUNDING = 10 * SAME_TIME  # of the time: a lag so little below zero is zero
STATE_ERROR = 10.0  # tolerances of the longest lag so far, by which one that reads the states may be out as well


class VariableLags:
    """Tracks the window of each variable lag, ends steps where one is left, and notices a lag that misbehaves.

    A lag that turns negative ends the run with the status NEGATIVE_LAG. The first time at which an argument falls is
    kept in the cell "backwards at".
    """

    def __init__(
        self,
        writer: ExpressionWriter,
        history: HistoryBuffer,
        system: System,
        lags: Sequence[Expr],
        orders: DiscontinuityOrders,
    ) -> None:
        self._lanes = lanes = history.lanes
        self._history, self._rises = history, [orders.of_lag(lag) for lag in lags]
        self._on_states = [k for k, lag in enumerate(lags) if state_names(lag)]
        self._on_time = [k for k in range(len(lags)) if k not in self._on_states]
        self.reads_states, self._states = bool(self._on_states), system.places(state_names(*lags))
        # For each lag: its latest value, its window, the number of the mark that ends it, and an earlier argument.
        self._values, self._lo, self._hi, self._ahead, self._earlier = (lanes.cells(len(lags)) for _ in range(5))
        self._inner, self._passed = lanes.cells(lanes.states), lanes.cell()
        self._longest, self._backwards = lanes.cell(), lanes.cell("backwards at")
        self.windows = {lag: (self._lo.cell(k), self._hi.cell(k)) for k, lag in enumerate(lags)}

        def evaluate(t: Real, inside: Real, state: Int) -> None:
            for k, value in enumerate(writer.at(lags, t, inside, Cells(lanes, state))):
                self._values[k] = value

        self._evaluate = lanes.code.function(evaluate, [(Real, lanes.width), (Real, lanes.width), (Int, 1)])

    def reset(self) -> None:
        self._longest.set(0)
        self._backwards.set(math.inf)
        for k in range(len(self._rises)):
            self._lo[k], self._hi[k], self._ahead[k] = -math.inf, math.inf, 0

    def _slack(self, k: int, time: Real) -> Real:
        """By how much lag k may be in error at this time."""
        if k in self._on_time:
            return ROUNDING * time + SAME_TIME * self._longest.get()
        return ROUNDING * time + STATE_ERROR * self._lanes.shared(Control.RTOL) * self._longest.get()

    def _note_argument(self, k: int, argument: Real, time: Real, compared: Mask) -> None:
        """Keep an argument, and note the time if in the `compared` lanes it is plainly less than the last one."""
        falls = compared & (argument < self._earlier[k] - self._slack(k, time))
        self._backwards.set(time.min(self._backwards.get()), falls)
        self._earlier[k] = argument

    def before_pulses(self) -> None:
        """At a stop, keep the arguments as they are on arriving, since a pulse or a switch may set one back."""
        t = self._lanes.t.get()
        self._evaluate(t, t * (1 - 2 * SAME_TIME), self._lanes.y.slot)
        for k in range(len(self._rises)):
            self._earlier[k] = t - self._values[k]

    def arrive(self, arrived: Mask, h: Real, marks: Real) -> Real:
        """After the pulses at a stop, move each window to its argument, among so many marks. The next step is about h.

        Returns the order of the jump that this makes in the stored states, or SMOOTH.
        """
        lanes, t = self._lanes, self._lanes.t.get()
        stored, soon = lanes.code.real(SMOOTH), t + time_epsilon(t, h)
        for group, time in ((self._on_time, soon), (self._on_states, t)):
            if group:
                self._evaluate(time, soon, lanes.y.slot)
            for k in group:
                lag = self._values[k]
                self._longest.set(lag.max(self._longest.get()), arrived)
                lanes.status.set(Status.NEGATIVE_LAG, arrived & ~(lag >= -self._slack(k, time)))
                self._note_argument(k, time - lag, time, arrived & (t > 0))
        for k, rise in enumerate(self._rises):
            stored = stored.min(self._move_window(k, arrived, marks) + rise)
        return stored

    def marked(self, arrived: Mask, marks: Real) -> None:
        """Let the windows take in the mark that this stop may have left. A lag that is zero passes it at once."""
        for k in range(len(self._rises)):
            self._move_window(k, arrived, marks)

    def _move_window(self, k: int, arrived: Mask, marks: Real) -> Real:
        """Make window k the one that holds its argument, and return the lowest order among the marks passed."""
        lanes, history, code, lowest = self._lanes, self._history, self._lanes.code, self._passed
        with lanes.one_by_one(arrived) as lane:
            argument, count = self._earlier[k], lanes.mine(marks)
            argument += 0.5 * PAST_A_MARK * (2 * lanes.t.get() - argument)
            oldest = (count + 1 - lanes.shared(Control.CAPACITY)).max(0)
            ahead = Local(self._ahead[k].max(oldest))

            def read(number: Real, field: int) -> Real:
                return history.read(history.record(lane, number.whole()), field)

            lowest.set(SMOOTH)
            with code.loop() as loop:
                n = ahead.get()
                hi = (n < count).choose(read(n, MARK_TIME), math.inf)
                lo = (n > oldest).choose(read(n - 1, MARK_TIME), -math.inf)
                self._lo[k], self._hi[k], self._ahead[k] = lo, hi, n
                loop.leave_if(~((onward := (argument >= hi) & (n < count)) | (argument < lo)))
                lowest.set(lowest.get().min(read(onward.choose(n, n - 1), MARK_ORDER)))
                ahead.set(n + onward.choose(1, -1))
        return lowest.get()

    def limited(self, end: Real, last: Mask) -> tuple[Real, Mask]:
        """The end of the coming step, brought forward if a window is left on the way, and whether it is at a stop."""
        lanes, t = self._lanes, self._lanes.t.get()
        if self._on_time:
            h = end - t
            leaves = t + h * self._first_exit(self._on_time, lanes.running(), h, None, True)
            early = leaves < end - time_epsilon(t, h)
            end, last = early.choose(leaves, end), last | (leaves < end + time_epsilon(t, h))
        if self._on_states:
            span = end - t

            def along_slope(fraction: Real) -> Element:
                return lambda i: lanes.y[i] + fraction * span * lanes.slope[i]

            share = self._first_exit(self._on_states, lanes.running(), span, along_slope, False)
            share = (OVERSHOOT * share).max(LEAST_SHARE)
            early = share < 1 / OVERSHOOT
            end, last = early.choose(t + share * span, end), last & ~early
        return end, last

    def locate(self, accepted: Mask, h: Real, dense: DenseOutput) -> Real:
        """The first fraction of a step at which a lag that reads the states has left its window, or NOWHERE."""
        return self._first_exit(self._on_states, accepted, h, lambda x: lambda i: polynomial(x, dense(i)), True)

    def _first_exit(
        self, group: Sequence[int], chosen: Mask, h: Real, path: Callable[[Real], Element] | None, exact: bool
    ) -> Real:
        """The first fraction of the step at which one of these lags has left its window, or NOWHERE.

        `path` gives the states at a fraction. If they are `exact`, a negative lag counts as having left, and an
        argument that falls is noted. Samples bracket the moment, and the Illinois method closes in on it.
        """
        lanes, code, t = self._lanes, self._lanes.code, self._lanes.t.get()
        epsilon, close = time_epsilon(t, h), (LOCATED * (t + h) / h).max(0 if exact else LEAST_SHARE)
        stride = (self._backwards.get() < math.inf).choose(1 / SAMPLES_IF_TURNING, 1 / SAMPLES)
        # The lags are inside at the fraction a and outside at b, by these distances. `x` is the next one to try.
        a, b, at_a, at_b = lanes.local(-1), lanes.local(NOWHERE), lanes.local(0), lanes.local(0)
        x, tries, side = lanes.local(0 if path else epsilon / h), lanes.local(0), lanes.local(0)
        going = lanes.local(chosen.choose(1, 0))
        with code.loop() as loop:
            active, fraction, scanning = going.get() > 0, x.get(), b.get() > 1
            loop.leave_if(~active.any())
            time, begun = t + fraction * h, a.get() >= 0
            for i in lanes.each(self._states, wide=True) if path else ():
                self._inner[i] = path(fraction)(i) if path else 0
            self._evaluate(time, time.max(t + epsilon).min(t + h - epsilon), self._inner.slot)
            distance = code.real(-math.inf)
            for k in group:
                lag = self._values[k]
                argument = time - lag
                beyond = (argument - self._hi[k]).max(self._lo[k] - argument)
                distance = distance.max(beyond - PAST_A_MARK * (time + lag))
                if exact:
                    self._longest.set(lag.max(self._longest.get()), active & ~begun)
                    distance = lag.equals(lag).choose(distance.max(-lag - 2 * self._slack(k, time)), math.inf)
                    self._note_argument(k, argument, time, active & begun & scanning)
            outside = active & begun & (distance > 0)
            inside = active & ~outside
            at_a.set(inside.choose(distance.min(0), at_a.get() * (outside & (side.get() > 0)).choose(0.5, 1)))
            at_b.set(outside.choose(distance, at_b.get() * (inside & (side.get() < 0)).choose(0.5, 1)))
            side.set(scanning.choose(0, outside.choose(1, -1)))
            a.set(lo := inside.choose(fraction, a.get()))
            b.set(hi := outside.choose(fraction, b.get()))
            tries.set(tries.get() + scanning.choose(0, 1))
            share = at_a.get() / (at_a.get() - at_b.get())
            share = ((tries.get() < BISECT_AFTER) & (share >= 0)).choose(share, 0.5)
            nearer = (lo + share * (hi - lo)).max(lo + 0.5 * close).min(hi - 0.5 * close)
            x.set((hi > 1).choose((lo + stride).min(1), nearer))
            going.set((active & (lo < 1) & (hi - lo > close)).choose(1, 0))
        return b.get()
