"""The whole adaptive integration loop, written once for any number of lanes.

Each lane has its own time, step and status. A lane that finishes takes the next run that is waiting.
"""

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate, chain

from pulsevax.engine.dop853 import DOP853
from pulsevax.engine.error_control import ErrorControl
from pulsevax.engine.explicit import DormandPrince, Explicit
from pulsevax.engine.expressions import ExpressionWriter
from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import DENSE_TERMS, HistoryBuffer
from pulsevax.engine.interface import REPORT, SAME_TIME, TIME_UNIT, Control, Observable, Status
from pulsevax.engine.lanes import Cells, Lanes, time_epsilon
from pulsevax.engine.linear_terms import merge_linear_terms
from pulsevax.engine.method import Method
from pulsevax.engine.narrow import NarrowGuard
from pulsevax.engine.observables import Observables
from pulsevax.engine.output import OutputWriter
from pulsevax.engine.overlap import UNSETTLED_NORM, OverlapIteration
from pulsevax.engine.reactive import ReactivePulses, first_turning
from pulsevax.engine.seasons import StageWaves
from pulsevax.engine.staged import Int, Loop, Mask, Real
from pulsevax.engine.stays import CohortTrigger, StayAccounts, stays_ended_by
from pulsevax.engine.step_size import StepSizeController
from pulsevax.engine.stops import SMOOTH, DiscontinuityOrders, PropagatedDiscontinuities, ScheduledTrigger, listed
from pulsevax.engine.trough import TroughRecord
from pulsevax.engine.variable_lags import VariableLags
from pulsevax.model.clock import read_inside
from pulsevax.model.definition import EndOfStay, When
from pulsevax.model.expr import reads_past, state_names, walk
from pulsevax.model.memory import memory
from pulsevax.model.narrow import features_of
from pulsevax.model.system import System
from pulsevax.model.variable_lags import variable_lags

SMALL = 150  # nodes; larger equations are called rather than copied into each stage, which compiles far sooner


def _implicit(lanes: Lanes, writer: ExpressionWriter, system: System) -> Method:
    from pulsevax.engine.implicit import Rodas  # most runs are not stiff, and start sooner without it

    return Rodas(lanes, writer, system)


class Integrator:
    """Writes the function `advance`, which returns when all runs are done, its budget is spent, or it needs room.

    The constructor does all the work, and leaves the text in `lanes.code`. Each pass of the loop handles a stop if the
    lane is at one (`_arrive`), tries a step (`_step`), and refills the lanes whose runs have ended (`_refill`). The
    method is DormandPrince, or DOP853 for a smooth run that never looks inside its steps, or Rodas when asked.
    """

    def __init__(
        self,
        system: System,
        width: int,
        columns: int,
        observables: Sequence[Observable],
        implicit: bool = False,
        few_rows: bool = False,
    ) -> None:
        """With `few_rows`, steps may end on the output times, which frees the choice of an explicit method."""
        self.system = system
        self.lanes = lanes = Lanes(width, len(system.labels))
        lanes.tallies = system.places(system.bookkeeping)
        self.memory = memory(expressions := system.expressions + system.conditions + [o.value for o in observables])
        read = state_names(*(node for node in walk(expressions) if reads_past(node)))
        self.history = HistoryBuffer(lanes, sorted(system.places([name]) for name in read))
        self.orders = DiscontinuityOrders(system, read)
        self.writer = ExpressionWriter(lanes, self.history, system)
        self.error_control = ErrorControl(lanes, system, self.memory.timed or bool(read))
        self.stays = StayAccounts(lanes, system, self.writer.stays, self.error_control) if system.bookkeeping else None
        self.triggers = [jump.trigger for jump in system.jumps] + list(system.switches)
        self.watchers = {
            k: CohortTrigger(self.history, stays_ended_by(list(system.jumps[k].values.values()), self.writer.stays))
            if isinstance(trigger, EndOfStay)
            else ScheduledTrigger(lanes, trigger, column)
            for k, (trigger, column) in enumerate(zip(self.triggers, listed(self.triggers)[0], strict=True))
            if not isinstance(trigger, When)
        }
        reports = width == 1 and columns > 0
        self.reactive = ReactivePulses(lanes, self.writer, self.history, system, reports) if system.conditions else None
        self.conditions = self.reactive.conditions if self.reactive else []
        self.discontinuities = None
        if self.memory.lags or self.memory.variable:
            self.discontinuities = PropagatedDiscontinuities(lanes, self.history, self.memory, self.orders)
        self.variable_lags = None
        if lags := self.memory.variable and variable_lags(read_inside(expressions)):
            self.variable_lags = VariableLags(self.writer, self.history, system, lags, self.orders)
        self.rows = OutputWriter(lanes, columns) if columns else None
        self.trough = TroughRecord(lanes, system) if reports and system.infected else None
        self.observables, self._observed = Observables(lanes, self.writer, system, observables), len(observables)
        self.controller = StepSizeController(lanes, self.error_control, self.memory, system.clock.periods)
        self.overlap = OverlapIteration(lanes, self.history, self.error_control) if read else None
        features = features_of(system, True, tuple(o.value for o in observables if o.kind == "peak"))
        self.guard = NarrowGuard(lanes, self.writer, self.history, system, features) if features else None
        self.stop, self.arrived = lanes.cell(), lanes.cell("arrived")
        self.shared_size = lanes.size  # so far both methods have the same cells, and can hand a run over
        looks_inside = (
            (columns and not few_rows) or read or self.conditions or any(o.kind == "peak" for o in observables)
        )
        # Where a rate can jump or bend inside a step, a high order gains nothing and misjudges its error.
        explicit = DormandPrince if looks_inside or features.in_states or features.steps_in_states else DOP853
        self.method = _implicit(lanes, self.writer, system) if implicit else explicit(lanes)
        self._formulas = read_inside(system.rates)
        # Merging rounds a slow rate against a fast one. Only an implicit step is long enough for that to show.
        if system.stratified and not implicit:
            self._formulas = merge_linear_terms(self._formulas, system.sizes)
        self.waves = None
        if width == 1 and not implicit and (waves := StageWaves(lanes, self.writer, self._formulas)).waves:
            self.waves, self._formulas = waves, waves.rates
        kinds = [(Real, width), (Real, width), (Int, 1), (Int, 1)]
        inline = width > 1 and not (read or system.stratified) and sum(1 for _ in walk(system.rates)) < SMALL
        self._call_rates = lanes.code.function(self._write_rates, kinds, inline=inline)
        # Starting a run is written last, when every cell and input that it must fill is known.
        lanes.code.function(self._write_loop, [], "advance")

    def _write_rates(self, t: Real, inside: Real, state: Int, target: Int) -> None:
        rates = dict(zip(self.system.names, self._formulas, strict=True))
        with self.writer.within(self.variable_lags.windows if self.variable_lags else {}):
            self.writer.fill(rates, Cells(self.lanes, target), t, inside, Cells(self.lanes, state))

    def _rates(self, h: Real, fraction: float, state: Cells, target: Cells) -> None:
        """The `RateFunction` that the method calls."""
        t = self.lanes.t.get()
        time = t + fraction * h if fraction else t
        epsilon = time_epsilon(t, h)
        inside = time + epsilon if fraction == 0 else time - epsilon if fraction == 1 else time
        if self.waves and fraction:
            self.waves.select(fraction)
        elif self.waves:
            self.waves.evaluate(time)
        self._call_rates(time, inside, state.slot, target.slot)

    def _write_loop(self) -> None:
        lanes, code = self.lanes, self.lanes.code
        refill, resume = code.label(), code.label()
        with code.loop() as loop:
            status = lanes.status.get()
            code.branch(~(status.equals(Status.RUNNING) | status.equals(Status.IDLE)), refill)
            code.do(f"br label %{resume}\n{resume}:")
            self._arrive()
            self.error_control.watch()
            over = lanes.running() & (lanes.t.get() >= lanes.until.get())
            with code.when(over):
                self.observables.finish(over)
                lanes.status.set(Status.DONE, over)
            loop.repeat_if(over)
            self._step()
            lanes.share(Control.BUDGET, lanes.shared(Control.BUDGET) - 1)
            loop.leave_if((lanes.shared(Control.BUDGET) <= 0) | (lanes.shared(Control.RING_FULL) > 0))
            code.do(f"br label %{loop.top}\n{refill}:")
            self._refill(loop)

    def _refill(self, loop: Loop) -> None:
        """Write the results of the runs that have ended, start waiting runs, and leave if none is left."""
        lanes, code = self.lanes, self.lanes.code
        status = lanes.status.get()
        with lanes.one_by_one(status >= Status.DONE):
            first = lanes.point.get().whole() * (len(REPORT) + self._observed)
            readings = [self.observables.readings[k] for k in range(self._observed)]
            report = [cell.get() for cell in (lanes.status, lanes.t, self.controller.steps, lanes.unsure)]
            for k, value in enumerate([*report, *readings]):
                code.store("results", first + k, value)
            lanes.status.set(Status.EMPTY)
        with lanes.one_by_one(lanes.status.get().equals(Status.EMPTY)):
            point = lanes.shared(Control.NEXT_POINT)
            lanes.status.set(Status.IDLE)
            with code.when(point < lanes.shared(Control.POINTS)):
                lanes.share(Control.NEXT_POINT, point + 1)
                self._start(point)
        finished = ~lanes.running().any()
        lanes.share(Control.FINISHED, finished.choose(1, 0))
        loop.leave_if(finished)

    def _start(self, point: Real) -> None:
        """Begin run number `point` in the present lane.

        The code that loads its inputs runs first but is written last, since resetting the parts may ask for more of
        them.
        """
        lanes, code = self.lanes, self.lanes.code
        load, loaded = code.label(), code.label()
        code.do(f"br label %{load}\n{loaded}:")
        lanes.status.set(Status.RUNNING)
        lanes.point.set(point)
        lanes.unit.set(lanes.constant(TIME_UNIT))
        lanes.until.set(lanes.unit.get() * lanes.shared(Control.UNTIL))
        lanes.t.set(0)
        lanes.unsure.set(math.inf)
        self.arrived.set(1)
        starts, zero = {variable.name: variable.initial for variable in self.system.variables}, code.real(0)
        self.writer.fill(starts, lanes.y, zero, zero, lanes.y)
        stepping = (self.history, self.controller, self.overlap, self.error_control, self.stays, self.variable_lags)
        triggers = (*self.watchers.values(), self.reactive)
        for part in (*stepping, self.discontinuities, self.rows, self.trough, self.observables, self.guard, *triggers):
            if part:
                part.reset()
        end = code.label()
        code.do(f"br label %{end}\n{load}:")
        first = (point * lanes.shared(Control.INPUTS)).whole() + listed(self.triggers)[1]
        starts_at = list(accumulate((lanes.input_sizes.get(expression, 1) for expression in lanes.inputs), initial=0))
        bounds, shifts = lanes.table(starts_at), lanes.table(list(map(operator.sub, lanes.inputs.values(), starts_at)))
        with code.count(0, len(lanes.inputs)) as k, code.count(bounds[k], bounds[k + 1]) as i:
            Cells(lanes, shifts[k])[i] = code.load("inputs", first + i)
        code.do(f"br label %{loaded}\n{end}:")

    def _arrive(self) -> None:
        """At a stop: fire what is due, find the next stop, and take the slope afresh."""
        lanes, code = self.lanes, self.lanes.code
        t, until = lanes.t.get(), lanes.until.get()
        arrived = lanes.running() & (self.arrived.get() > 0) & (t < until)
        with code.when(arrived):
            self.observables.start(arrived & t.equals(0))
            order, fired = lanes.local(t.equals(0).choose(0, SMOOTH)), lanes.local(0)
            stored = lanes.local(order.get())  # the order of the jump in the lagged states
            if self.variable_lags:
                self.variable_lags.before_pulses()
            # Conditions come after the scheduled pulses, so that they see what those have done.
            scheduled = ((k, due) for k, watcher in self.watchers.items() for due in watcher.firings(arrived))
            # Fixed stays are looked at again last, to learn of those who have just entered. Theirs may have no length.
            ends = [(k, watcher) for k, watcher in self.watchers.items() if isinstance(watcher, CohortTrigger)]
            again = ((k, due) for k, watcher in ends for due in watcher.firings(arrived))
            for k, due in chain(scheduled, self.reactive.firings(arrived) if self.reactive else (), again):
                if k < len(self.system.jumps):
                    self._jump(k, due)
                    fired.set(due.choose(1, fired.get()))
                order.set(due.choose(0, order.get()))
                if self.discontinuities:
                    stored.set(due.choose(stored.get().min(self.orders.of_trigger(k)), stored.get()))
            for due in self.guard.switches(arrived) if self.guard else ():
                order.set(due.choose(0, order.get()))
                stored.set(due.choose(0, stored.get()))
            if self.rows:
                self.rows.present(fired.get() > 0)
            if self.trough:
                self.trough.look(fired.get() > 0)
            lowest = self._propagate(arrived, stored.get(), order.get())
            stop = until
            for part in (*self.watchers.values(), self.reactive, self.discontinuities):
                if part:
                    stop = part.next.get().min(stop)
            if self.rows and isinstance(self.method, DOP853):
                stop = self.rows.next.get().min(stop)
            self.stop.set((stop * (1 + SAME_TIME) >= until).choose(until, stop), arrived)
            if self.overlap:
                self.overlap.jumped.set(order.get().equals(0).choose(1, 0), arrived)
            self.arrived.set(0)
            always = self.conditions or self.stays or self.variable_lags
            with code.when(kinked := arrived if always else arrived & (lowest <= 1)):
                self._rates(self.controller.wanted.get().min(stop - t), 0, lanes.y, self.method.new_slope)
                for i in lanes.each(wide=True):
                    self.method.slope.cell(i).set(self.method.new_slope[i], kinked)

    def _propagate(self, arrived: Mask, stored: Real, order: Real) -> Real:
        """Pass the discontinuities that lags bring back to this stop, and return the lowest order of any jump here.

        Pulses and switches have made jumps of these orders in the `stored` states and in any.
        """
        if not self.discontinuities:
            return order
        if self.variable_lags:
            returned = self.variable_lags.arrive(arrived, self.controller.wanted.get(), self.discontinuities.marks)
            stored = stored.min(returned)
        order = self.discontinuities.arrive(arrived, stored).min(order)
        if self.variable_lags:
            self.variable_lags.marked(arrived, self.discontinuities.marks)
        return order

    def _jump(self, k: int, due: Mask) -> None:
        """Apply jump k in these lanes. Every new value is worked out from the state before it."""
        lanes, system, watcher, new = self.lanes, self.system, self.watchers.get(k), self.method.new
        time = watcher.next.get() if watcher else lanes.t.get()
        self.writer.fill(system.jumps[k].values, new, time, time, lanes.y, lanes.t.get() * (1 - 2 * SAME_TIME))
        for name in system.jumps[k].values:
            for i in lanes.each(system.places([name]), wide=True, unrolled=0):
                self.error_control.jumped(
                    name, i, due, new[i], k, warn=self.rows is not None and not system.jumps[k].ends_a_stay
                )
                lanes.y.cell(i).set(new[i], due)

    def _step(self) -> None:
        """Try one step in every lane, and where it is accepted, store it, write its rows and move on."""
        lanes, method = self.lanes, self.method
        t, stop, running = lanes.t.get(), self.stop.get(), lanes.running()
        end, last = self.controller.next_end(stop, self.overlap is not None)
        if self.guard:
            end, last = self.guard.limited(end, last, stop)
        if self.variable_lags:
            end, last = self.variable_lags.limited(end, last)
        h, again = end - t, None
        if self.overlap:
            overlaps = running & (h > lanes.constant(self.memory.nearest) + end * SAME_TIME)
            self.overlap.guess(method, overlaps, h, end)
        if self.waves and isinstance(method, Explicit):
            self.waves.tabulate(h, method.times[1:])
        method.attempt(h, self._rates)
        if self.stays:
            self.stays.allow(method.new)
        norm = self.error_control.norm(lambda i: method.error(h, i), method.new.__getitem__, h, method.noise).min(1e30)
        if self.overlap:
            again, norm = self.overlap.settle(method, overlaps, h, norm)
        accepted = running & (norm <= 1) if again is None else running & (norm <= 1) & ~again
        retry = self.guard.share_allowed(accepted, h, partial(method.dense, h)) if self.guard else None
        if retry is not None:
            accepted &= retry.equals(1)

        share: Real | None = None  # of the step that is taken, where a condition can cut it short

        def dense(i: Int | int) -> Sequence[Real]:
            terms = method.dense(lanes.mine(h), i)
            powers = accumulate([lanes.mine(share)] * (DENSE_TERMS - 1), operator.mul) if share is not None else None
            return [terms[0], *map(operator.mul, terms[1:], powers)] if powers else terms

        if again is not None:
            self.history.write(accepted | again, end, dense)
            self.history.top.set(self.history.count.get() - (accepted | again).choose(0, 1))
        if self.stays:
            missed = self.stays.recount(accepted, end, method.new)
            accepted, norm = accepted & ~missed, missed.choose(UNSETTLED_NORM, norm)
            self.history.top.set(self.history.count.get() - 1, missed)
        fractions = [condition.locate(accepted, h, dense) for condition in self.conditions]
        if self.variable_lags and self.variable_lags.reads_states:
            fractions.append(self.variable_lags.locate(accepted, h, dense))
        if fractions:
            turning = first_turning(fractions, t, h)
            cut, share = accepted & (turning <= 1), turning.min(1)
            end, last = cut.choose((t + share * h).max(t * (1 + 4e-16)).min(end), end), last | cut
            for condition in self.conditions:
                condition.passed(accepted, share)
            if again is not None:
                self.history.write(cut, end, dense)
        if self.rows:
            self.rows.within(accepted, end, (lambda i: [method.new[i]]) if isinstance(method, DOP853) else dense)
        self.observables.within(accepted, end - t, dense)
        self.controller.check_stiffness(method, accepted, h, stop)
        if share is not None:
            with lanes.code.when(cut):
                for i in lanes.each():  # exactly as when the condition was found to hold
                    method.new.cell(i).set(polynomial(share, method.dense(h, i)), cut)
        self.arrived.set((accepted & last).choose(1, 0))
        with lanes.code.when(accepted):
            self._accept(accepted, end)
        self.controller.resize(method, h, norm, accepted, running if again is None else running & ~again)
        if retry is not None:
            self.controller.wanted.set(retry * h, retry < 1)

    def _accept(self, accepted: Mask, end: Real) -> None:
        lanes, method = self.lanes, self.method
        for i in lanes.each(wide=True, registers=4):
            lanes.y.cell(i).set(method.new[i], accepted)
            method.slope.cell(i).set(method.new_slope[i], accepted)
        if self.stays:
            self.stays.empty_counters(accepted)
        lanes.t.set(end, accepted)
        if self.overlap:
            self.overlap.jumped.set(0, accepted)
            reaches = (stay.reach for stay in self.writer.stays.values())
            self.history.commit(accepted, reduce(Real.max, reaches, lanes.constant(self.memory.kept)))
        if self.rows:
            self.rows.present(accepted)
        if self.trough:
            self.trough.look(accepted)
