"""The times at which steps must end, because the solution or one of its derivatives jumps there.

They are the pulses, the switches in time (such as `t > 5` or `mod(t, 1) < 0.3`), the moments at which a lag reaches a
switch in a history, and the discontinuities that lags and the edges of uniform kernels propagate from any of those and
from t = 0. Stops within SAME_TIME of each other are one stop, and every pulse among them fires. `NarrowGuard` deals
with a switch whose time cannot be worked out, and with a condition on a state within a rate.
"""

import math
from collections.abc import Iterator, Sequence

from pulsevax.engine.history import MARK_ORDER, MARK_TIME, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME, Control
from pulsevax.engine.lanes import UNROLLED, Cell, Lanes
from pulsevax.engine.method import ORDER
from pulsevax.engine.staged import Int, Mask, Real
from pulsevax.model.arrays import Stack
from pulsevax.model.definition import At, Every, Trigger
from pulsevax.model.expr import Delayed, Dwelling, Expr, Lagged, State, reads_past, walk
from pulsevax.model.memory import Memory
from pulsevax.model.system import System
from pulsevax.model.variable_lags import fixed_lags

SMOOTH = 99  # the order of a stop at which no derivative is known to jump
DEEPER = (3e-5, 3e-7, 3e-9)  # below each of these tolerances, jumps in one more derivative are worth a stop
MOST_PROPAGATED = 500  # discontinuities from one pulse; with many lags, the weakest are left to the error control


class ScheduledTrigger:
    """A pulse or switch whose times are known in advance. `next` holds the next of them, or infinity.

    Periodic times are start + n*period, and so gather no rounding. Listed times are sorted into the run's inputs, from
    `column` on.
    """

    def __init__(self, lanes: Lanes, trigger: Trigger, column: int) -> None:
        self._lanes = lanes
        self._trigger = trigger
        self._column = column
        self._fired = lanes.cell()
        self.next = lanes.cell()

    def reset(self) -> None:
        self._fired.set(0)
        self._look_ahead(self._lanes.running())

    def firings(self, arrived: Mask) -> Iterator[Mask]:
        """A loop that runs once for each firing due now, in the lanes that it yields."""
        with self._lanes.code.loop() as loop:
            due = arrived & (self.next.get() <= self._lanes.t.get() * (1 + SAME_TIME))
            loop.leave_if(~due.any())
            yield due
            self._fired.set(self._fired.get() + 1, due)
            self._look_ahead(due)

    def _look_ahead(self, chosen: Mask) -> None:
        lanes, trigger = self._lanes, self._trigger
        if isinstance(trigger, Every):
            time = lanes.constant(trigger.start) + self._fired.get() * lanes.constant(trigger.period)
            if trigger.end:
                time = (time <= lanes.constant(trigger.end) * (1 + SAME_TIME)).choose(time, math.inf)
            self.next.set(time.min(math.inf))
            return
        with lanes.one_by_one(chosen):
            place = lanes.point.get() * lanes.shared(Control.INPUTS) + self._fired.get()
            self.next.set(lanes.code.load("inputs", place.whole() + self._column))


class DiscontinuityOrders:
    """Works out, from the equations alone, which derivative of the lagged states a discontinuity shows in.

    Each equation between a jump and the `stored` states, whose history is read, moves it one derivative higher. Order 0
    is a jump in a state itself. An order is never overestimated, so no stop that is needed is left out.
    """

    def __init__(self, system: System, stored: set[str]) -> None:
        self._system = system
        self._reads = [list(walk([rate], reads_past)) for rate in system.rates]
        lagged = ([node for node in reads if isinstance(node, Lagged)] for reads in self._reads)
        self._lags = [{lag for node in nodes for lag in fixed_lags(node) or (node.lag,)} for nodes in lagged]
        self._distance = dict.fromkeys(stored, 0)
        for order in range(1, ORDER):
            near = [reads for name, reads in zip(system.names, self._reads, strict=True) if name in self._distance]
            self._distance = {n.name: order for reads in near for n in reads if isinstance(n, State)} | self._distance
        # An average follows its states at once, and an averaged formula in t has jumps of its own.
        self._plain = not any(isinstance(node, Delayed | Dwelling) for reads in self._reads for node in reads)

    def of_trigger(self, k: int) -> int:
        """The order of the jump in the stored states when trigger k fires."""
        if k >= len(self._system.jumps) or not self._plain:
            return 0
        return min((self._distance.get(name, ORDER) for name in self._system.jumps[k].values), default=ORDER)

    def of_lag(self, lag: Expr) -> int:
        """By how much the order of a discontinuity rises when it returns through this lag."""
        readers = (name for name, lags in zip(self._system.names, self._lags, strict=True) if lag in lags)
        return 1 + self._plain * min((self._distance.get(name, ORDER) for name in readers), default=0)


class PropagatedDiscontinuities:
    """Tracks the discontinuities that lags propagate. `next` holds the time of the next one.

    A jump in the k-th derivative returns, one lag later, as a jump in a higher one. Each stop that is not smooth leaves
    a mark, and each lag waits for the oldest mark that it has not passed. Discontinuities that coincide leave one mark,
    so lags with a common measure cost little. They are followed up to the second derivative at loose tolerances, and up
    to the fifth at tight ones (DEEPER). Lags that vary read the same marks, through `VariableLags`.
    """

    def __init__(self, lanes: Lanes, history: HistoryBuffer, past: Memory, orders: DiscontinuityOrders) -> None:
        self._lanes = lanes
        self._history = history
        lags, count = past.lags, len(past.lags) + len(past.variable)
        self._lags = {lag: orders.of_lag(lag) for lag in lags}
        self._deepest = max(d for d in range(1, ORDER + 1) if d == 1 or math.comb(count + d, d) <= MOST_PROPAGATED)
        self._marks, self._order, self._depth = lanes.cell(), lanes.cell(), lanes.cell("discontinuity depth")
        self._waiting, self._due = lanes.cells(len(lags)), lanes.cells(len(lags))
        self.next = lanes.cell()

    def reset(self) -> None:
        rtol = self._lanes.shared(Control.RTOL)
        depth = sum(((rtol < limit).choose(1, 0) for limit in DEEPER), self._lanes.code.real(ORDER - len(DEEPER)))
        self._depth.set(depth.min(self._deepest))
        self._marks.set(0)
        for k in self._lanes.each(range(len(self._lags))):
            self._waiting[k] = 0
            self._due[k] = math.inf

    @property
    def marks(self) -> Real:
        """How many marks have been left."""
        return self._marks.get()

    def _each(self) -> Iterator[tuple[Int | int, Real, Real | int]]:
        """A loop over the lags: the number of each, its length, and by how much it raises the order of a jump."""
        lanes, lags, rises = self._lanes, tuple(self._lags), tuple(self._lags.values())
        if len(lags) <= UNROLLED:
            yield from ((k, lanes.constant(lag), rises[k]) for k, lag in enumerate(lags))
            return
        with lanes.code.count(0, len(lags)) as k:
            yield k, lanes.constants(Stack(lags), len(lags))[k], lanes.code.entry(Real, rises, k)

    def arrive(self, arrived: Mask, order: Real) -> Real:
        """Pass the discontinuities that are due now, mark this stop, and find the next one.

        `order` is that of the jump that pulses make now in the stored states. Returns the lowest order among those
        passed, or SMOOTH if there was none.
        """
        lanes, history, code = self._lanes, self._history, self._lanes.code
        with lanes.one_by_one(arrived) as lane:
            t, stored, lowest = lanes.t.get(), lanes.local(lanes.mine(order)), lanes.local(SMOOTH)
            now, marks = t * (1 + SAME_TIME), self._marks.get()
            for k, lag, rise in self._each():
                with code.loop() as loop:
                    loop.leave_if(self._due[k] > now)
                    passed = history.read(history.record(lane, self._waiting[k].whole()), MARK_ORDER)
                    stored.set(stored.get().min(passed + rise))
                    lowest.set(lowest.get().min(passed + 1))
                    self._waiting[k] += 1
                    time = history.read(history.record(lane, self._waiting[k].whole()), MARK_TIME) + lag
                    self._due[k] = (self._waiting[k] < marks).choose(time, math.inf)
            self._order.set(lowest.get())
            marked = stored.get() < self._depth.get()
            mark = history.record(lane, marks.whole())
            code.store("ring", mark + MARK_TIME, t)
            code.store("ring", mark + MARK_ORDER, stored.get())
            self._marks.set(marks + 1, marked)
            soonest = lanes.local(math.inf)
            for k, lag, _ in self._each():
                returns = t + lag
                self._due.cell(k).set(returns.min(self._due[k]), marked & (returns > now))
                self._waiting.cell(k).set(self._marks.get(), returns <= now)  # a lag of zero propagates nothing
                soonest.set(soonest.get().min(self._due[k]))
            if "next row" in lanes.slots:  # a run that replays steps is given them as its output times
                row = Cell(lanes, lanes.slots["next row"].start).get()
                soonest.set((lanes.shared(Control.ENDS_ON_ROWS) > 0).choose(row.min(soonest.get()), soonest.get()))
            self.next.set(soonest.get())
        return self._order.get()


def listed(triggers: Sequence[Trigger]) -> tuple[list[int], int]:
    """Where each trigger's times start in a run's inputs, and the room they all take. Each list ends with infinity."""
    columns, width = [], 0
    for trigger in triggers:
        columns.append(width)
        width += len(trigger.times) + 1 if isinstance(trigger, At) else 0
    return columns, width
