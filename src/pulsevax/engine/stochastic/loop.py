"""The loop of a stochastic run: the direct method of Gillespie (1977), with thinning, clocks, pulses and leaps."""

import math

from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.staged import Int, Loop, Mask, Real
from pulsevax.engine.stochastic.burst import Burst, can_burst
from pulsevax.engine.stochastic.census import Census
from pulsevax.engine.stochastic.clocks import Clocks
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.forecast import small_count
from pulsevax.engine.stochastic.leaps import TauLeaping
from pulsevax.engine.stochastic.moves import Moves
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.pulses import Pulses
from pulsevax.engine.stochastic.rates import Propensities
from pulsevax.engine.stochastic.reactive import ConditionWatch
from pulsevax.engine.stochastic.workspace import Buffer, StochasticStatus, Workspace

REPORT = ("status", "faded", "cases", "events")  # each run's row of results begins so; the census of labels follows
MOST_FIRINGS = 1e6  # of pulses on conditions, in one run


class Simulator:
    """Writes the function `advance`, which returns when its runs are done, its budget is spent, or a run fails.

    The constructor does all the work, and leaves the text in `workspace.code`. Each pass of the loop looks at the state
    (`_watch`), and then goes on to whatever comes first (`_step`): an event, the end of a stay or of a leap, or an item
    of the agenda, which lists the scheduled pulses and imported cases in order of time. A leap stays open over the
    passes that make its exact events.
    """

    def __init__(self, process: Process, leaping: bool) -> None:
        self._process, self._states = process, len(process.names)
        self.workspace = workspace = Workspace(self._states)
        self._code = workspace.code
        self._draws, self._rates = draws, rates = RandomStream(workspace), Propensities(workspace, process, leaping)
        crowd = small_count(process) if leaping else None
        self._clocks = clocks = Clocks(workspace, process, draws, crowd) if process.stays else None
        self._moves, self._census = moves, census = Moves(workspace, process, clocks), Census(workspace, process)
        self._pulses = Pulses(workspace, process, draws, moves, census) if process.pulses else None
        self._leaps = TauLeaping(workspace, process, draws, rates, moves, clocks, census) if leaping else None
        self._burst = Burst(workspace, process, draws, census) if not leaping and can_burst(process) else None
        self._start, self._first = workspace.cells(self._states, "start"), workspace.cell("first time")
        self._run, self._runs, self._stream = workspace.cell("run"), workspace.cell("runs"), workspace.cell("stream")
        self._budget, self._rows = workspace.cell("budget"), workspace.cell("times")
        self._stops_early, self._outbreak = workspace.cell("stops early"), workspace.cell("outbreak")
        self._row, self._item, self._firings = (workspace.cell() for _ in range(3))
        self._present, self._faded, self._cases = (workspace.cell() for _ in range(3))
        self._conditions = ConditionWatch(workspace, process) if process.conditions else None
        self._times, self._agenda = Buffer(workspace.code, "times"), Buffer(workspace.code, "agenda")
        self._moved = workspace.routine(self._write_moved, Int, Int, Real)
        workspace.code.function(self._write, [], "advance")

    def _stopped(self) -> Mask:
        return ~self.workspace.status.get().equals(StochasticStatus.RUNNING)

    def _write(self) -> None:
        workspace, code = self.workspace, self._code
        with code.loop() as loop:
            with code.when(self._stopped()):
                loop.leave_if(workspace.status.get() >= StochasticStatus.BAD_RATE)
                with code.when(workspace.status.get() >= StochasticStatus.DONE):
                    self._finish()
                loop.leave_if(self._run.get() >= self._runs.get())
                self._begin()
                loop.repeat_if(self._stopped())
            loop.leave_if(self._budget.get() <= 0)
            self._budget.add(-1)
            workspace.events.add(1)
            self._end_if(loop, workspace.events.get() > workspace.most_events.get(), StochasticStatus.TOO_MANY_EVENTS)
            self._watch(loop)
            self._step(loop)

    def _end_if(self, loop: Loop, condition: Mask, status: StochasticStatus) -> None:
        """End the run with this status if the condition holds, unless it has ended already."""
        with self._code.when(condition):
            self.workspace.status.set(self._stopped().choose(self.workspace.status.get(), status))
            loop.repeat_if(condition)

    def _begin(self) -> None:
        workspace = self.workspace
        self._draws.start(self._stream.get() + self._run.get())
        workspace.status.set(StochasticStatus.RUNNING)
        workspace.t.set(self._first.get())
        for cell in (workspace.events, self._row, self._item, self._firings):
            cell.set(0)
        self._faded.set(math.inf)
        with self._code.count(0, self._states) as i:
            workspace.x[i] = self._start[i]
        workspace.x[self._states] = math.inf
        self._rates.stale.set(1)
        for part in (self._census, self._conditions, self._rates.window, self._leaps, self._clocks):
            if part:
                part.reset()
        self._present.set(self._census.infected.get())
        if clocks := self._clocks:
            with clocks.each() as s:
                clocks.enter(s, workspace.x[clocks.sources[s]], workspace.t.get(), 0)

    def _finish(self) -> None:
        workspace, census, faded = self.workspace, self._census, self._faded.get()
        cases = (faded < math.inf).choose(self._cases.get(), census.cases.get())
        first = self._run.get() * (len(REPORT) + 2 * census.label_count.get())
        for k, value in enumerate((workspace.status.get(), faded, cases, workspace.events.get())):
            Buffer(self._code, "results", first)[k] = value
        census.report(Buffer(self._code, "results", first + len(REPORT)))
        self._run.add(1)
        workspace.status.set(StochasticStatus.IDLE)

    def _note_fade_out(self) -> None:
        infected, before = self._census.infected.get(), self._present.get()
        self._present.set(infected)
        with self._code.when(infected.equals(0) & (before > 0) & self._faded.get().equals(math.inf)):
            self._faded.set(self.workspace.t.get())
            self._cases.set(self._census.cases.get())

    def _watch(self, loop: Loop) -> None:
        """Note fade-out and outbreaks, and fire the pulses whose conditions have turned true."""
        code, census, t = self._code, self._census, self.workspace.t.get()
        infected = census.infected.get()
        if self._process.infected:
            self._end_if(loop, census.cases.get() >= self._outbreak.get(), StochasticStatus.OUTBREAK)
            self._note_fade_out()
            self._end_if(loop, (self._faded.get() < math.inf) & (self._stops_early.get() > 0), StochasticStatus.DONE)
        if watch := self._conditions:
            faded = infected.equals(0) if self._process.infected else code.constant(Mask, 0)
            with code.when(self._agenda[2 * self._item.get()] > t):  # conditions see what scheduled pulses did
                for k, due in watch.firings(faded):
                    if self._leaps:
                        self._leaps.land()
                    self._fire(code.real(k))
                    self._firings.add(1)
                    endless = (self._firings.get() > MOST_FIRINGS) | watch.overflowed()
                    self._end_if(loop, endless, StochasticStatus.ENDLESS)
                    loop.repeat_if(due)

    def _step(self, loop: Loop) -> None:
        """Move on to the next event, end of a stay, end of a leap or window, or item of the agenda, and apply it."""
        workspace, code, rates, clocks = self.workspace, self._code, self._rates, self._clocks
        t, until, pulse = workspace.t.get(), workspace.until.get(), self._agenda[2 * self._item.get()]
        stop = pulse.min(until)
        if watch := self._conditions:  # a delay that ends within rounding of a scheduled pulse waits for that
            stop = (watch.next.get() * (1 + SAME_TIME) < pulse).choose(watch.next.get(), pulse).min(stop)
            stop = stop.min(watch.steady_until())
        stop = self._prepare_leap(loop, self._leaps, stop) if self._leaps else self._prepare_rates(loop, stop)
        wait, share = self._draws.for_event()
        event = t + wait / rates.total()
        expiry, stay = clocks.heaps.soonest() if clocks else (code.real(math.inf), code.real(0))
        end = expiry.max(t).min(event).min(stop)
        # A stay that ends within rounding of a pulse ends first, and at the pulse's own time.
        expires = (expiry <= stop * (1 + SAME_TIME)) & (expiry <= event)
        workspace.t.set(end)
        if self._leaps:
            with code.when(end >= stop):
                self._leaps.land()
                self._budget.add(-rates.count)
                self._note_fade_out()
                loop.repeat_if(self._stopped())
        with code.when(~self._leaps.is_open() if self._leaps else code.constant(Mask, 1)):
            self._record(end * (1 + SAME_TIME))
        self._end_if(loop, end >= until, StochasticStatus.DONE)
        if clocks:
            with code.when(expires):
                self._expire(clocks, stay)
                loop.repeat_if(expires)
        with code.when(happens := event < stop):
            self._happen(share)
            loop.repeat_if(happens)
        rates.stale.set(1)
        if clocks and self._leaps:
            self._release_cohorts(loop, clocks)
        with code.when(end >= pulse):
            self._fire(self._agenda[2 * self._item.get() + 1])
            self._item.add(1)
            if self._conditions:
                self._conditions.note_abrupt_change()

    def _prepare_rates(self, loop: Loop, stop: Real) -> Real:
        """In an exact run, make any burst of events, and then the rates ready. Returns when they cease to hold."""
        code, rates, census = self._code, self._rates, self._census
        if self._burst:
            with code.when(census.label_count.get().equals(0)):
                limit = stop.min(self._times[self._row.get()] / (1 + SAME_TIME))
                with code.when((events := self._burst.run(limit, self._outbreak.get())) > 0):
                    self.workspace.events.add(events - 1)
                    self._budget.add(-events)
                    census.recount()
                    rates.stale.set(1)
                    loop.repeat_if(events > 0)
        with code.when(rates.stale.get() > 0):
            rates.renew()
            loop.repeat_if(self._stopped())
        return stop.min(rates.window.end.get()) if rates.window else stop

    def _prepare_leap(self, loop: Loop, leaps: TauLeaping, stop: Real) -> Real:
        """Open a leap unless one is open, and return when it must land, which is now if its rates are stale."""
        with self._code.when(~leaps.is_open()):
            self._rates.stale.set(0)
            leaps.plan(stop.min(self._times[self._row.get()]))
            loop.repeat_if(self._stopped())
        stale = self._rates.stale.get() > 0
        with self._code.when(stale):
            self._rates.silence()
        return stale.choose(self.workspace.t.get(), leaps.end.get().min(stop))

    def _happen(self, share: Real) -> None:
        """Choose a channel by a uniform number, and move one person along it."""
        workspace, code, rates, moves = self.workspace, self._code, self._rates, self._moves
        j, possible = rates.choose(share)
        source, target = rates.sources[j], moves.targets[j]
        real = possible & (workspace.x[source] > 0)
        if rates.window and not self._leaps:
            real &= rates.survives_thinning(j, self._draws.uniform())
        with code.when(real):
            if moves.has_counters:
                workspace.x[moves.counters[j]] += 1
            with code.when(carries := moves.carries(j)):
                moves.carry(source, target, code.real(1))
            with code.when(~carries):
                moves.leave(source, code.real(1))
            self._moved(source, target, carries.choose(0, 1))

    def _expire(self, clocks: Clocks, stay: Real) -> None:
        """End the stay that is due, unless a leap has meanwhile taken that person by another flow."""
        with self._code.when(clocks.heaps.first(stay) <= self.workspace.t.get() * (1 + 2 * SAME_TIME)):
            clocks.heaps.delete(stay, 0)
            self.workspace.x[clocks.sources[stay]] -= 1
            self._moved(clocks.sources[stay], clocks.targets[stay], 1)

    def _write_moved(self, source: Int, target: Int, arriving: Real) -> None:
        """Follow up the move of one person, who has left the source and is still `arriving` in the target, or not."""
        code, rates, leaps = self._code, self._rates, self._leaps
        with code.when(arriving > 0):
            held = leaps.holds_back(target) if leaps else code.constant(Mask, 0)
            with code.when(~held):
                self._moves.arrive(target, code.real(1))
            if leaps:
                with code.when(held):
                    leaps.join_crowd(target)
        self._census.note_one(source, target)
        with code.when(leaps.is_open() if leaps else code.constant(Mask, 1)):
            for state, change in ((source, -1), (target, 1)):
                rates.shift(state, change)
                if leaps:
                    leaps.note(state, change)
            rates.settle()

    def _release_cohorts(self, loop: Loop, clocks: Clocks) -> None:
        """Let out the cohorts that are due. If there are any, the pass ends."""
        workspace, code, released = self.workspace, self._code, self.workspace.local(0)
        with clocks.each() as s, code.when(clocks.first_cohort(s) <= workspace.t.get() * (1 + SAME_TIME)):
            source, target, people = clocks.sources[s], clocks.targets[s], clocks.pop_cohort(s)
            workspace.x[source] -= people
            self._moves.arrive(target, people)
            self._census.count_cases(source, target, people)
            released.add(1)
        with code.when(some := released.get() > 0):
            self._census.recount()
            if self._conditions:
                self._conditions.note_abrupt_change()
            loop.repeat_if(some)

    def _record(self, reached: Real) -> None:
        """Write the present counts as the row of every time of output up to `reached`."""
        with self._code.loop() as loop:
            loop.leave_if(self._times[self._row.get()] > reached)
            row = Buffer(self._code, "rows", (self._run.get() * self._rows.get() + self._row.get()) * self._states)
            with self._code.count(0, self._states) as i:
                row[i] = self.workspace.x[i]
            self._row.add(1)

    def _fire(self, item: Real) -> None:
        """Item k of the agenda is pulse k; item -1 - i is one person who arrives in state i."""
        code = self._code
        if self._pulses:
            with code.when(item >= 0):
                self._pulses.fire(item.whole())
        with code.when(item < 0):
            self._moves.arrive((-1 - item).whole(), code.real(1))
            self._census.cases.add(1)
        self._census.recount()
        self._rates.stale.set(1)
        self._rates.trusted.set(0)
