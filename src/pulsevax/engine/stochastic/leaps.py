"""Leaps: crowds move by binomial draws, while the events of small states come one by one.

1. `plan` forecasts the average counts over the leap, and shortens it until the rates there are near the present ones.
2. The loop makes the exact events, which are those of the live channels, and the ends of stays of single people. Their
   rates see the crowds at those averages, and follow every exact event.
3. `land` works out the hazards at the averages, with the exact events in them, and moves the crowds.

This is a midpoint rule, of second order in the means. Alone it would be of first order in the variances, since chance
in one leap could not act on the hazards of the same leap. So each state's average is compared with its forecast, and
the difference is owed to the next leap. It is paid even if the state has become small, since those debts are mostly
below zero. A leap ends at each time of output, so a seed repeats only for the same times.
"""

from pulsevax.engine.functions import floor
from pulsevax.engine.staged import Int, Mask, Real
from pulsevax.engine.stochastic.census import Census
from pulsevax.engine.stochastic.clearance import Clearance
from pulsevax.engine.stochastic.clocks import Clocks
from pulsevax.engine.stochastic.crowds import Crowds
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.forecast import MOST_FORCED, Forecast
from pulsevax.engine.stochastic.moves import LARGEST, Moves
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.rates import Propensities
from pulsevax.engine.stochastic.window import SHORTEST
from pulsevax.engine.stochastic.workspace import Extreme, StochasticStatus, Workspace
from pulsevax.model.expr import state_names

SAFETY, GROWTH, SHRINKAGE = 0.9, 2, 0.01  # a leap aims at this share of the limit, and changes by at most these factors
MOST_HASTE = 1.5  # a shorter leap is paid more for each unit of time, up to this factor
MOST_OWED = 0.25  # of a state's count
COIN = 1024  # parts of a person in which debts are paid, so that a count less its offset is exactly whole


class TauLeaping:
    """Writes the code that opens a leap (`plan`), notes its exact events, and ends it (`land`), at `end` or sooner."""

    def __init__(
        self,
        workspace: Workspace,
        process: Process,
        draws: RandomStream,
        rates: Propensities,
        moves: Moves,
        clocks: Clocks | None,
        census: Census,
    ) -> None:
        self._workspace, self._code, self._rates = workspace, workspace.code, rates
        self._clocks, self._census, self._states = clocks, census, len(process.names)
        self._forecast = forecast = Forecast(workspace, process, rates, moves, clocks)
        self._crowds = Crowds(workspace, draws, rates, moves, clocks, census, forecast)
        self._clearance = Clearance(workspace, process, forecast, clocks) if state_names(*process.conditions) else None
        self.end, self._open, self._began, self._wanted, self._last, self._events = (workspace.cell() for _ in range(6))
        # For each state: what it is owed, and paid in this leap; the net number of exact moves, and their total time.
        self._owed, self._paid, self._net, self._moment = (workspace.cells(self._states + 1) for _ in range(4))
        self.plan, self.land = workspace.routine(self._write_plan, Real), workspace.routine(self._write_land)

    def reset(self) -> None:
        self._open.set(0)
        self._wanted.set(self._workspace.until.get())
        self._last.set(0)
        with self._code.count(0, self._states + 1) as i:
            self._owed[i] = self._crowds.arrivals[i] = 0

    def is_open(self) -> Mask:
        return self._open.get() > 0

    def holds_back(self, target: Int) -> Mask:
        """Whether somebody who enters this state now must wait in `join_crowd` for the leap to land."""
        return self.is_open() & self._forecast.exact[target].equals(0)

    def join_crowd(self, target: Int) -> None:
        self._crowds.arrivals[target] += 1

    def note(self, state: Int, change: float) -> None:
        """Note an exact event's change in a state. If a small state has outgrown its forecast, the leap must end."""
        t = self._workspace.t.get()
        self._net[state] += change
        self._moment[state] += change * (t - self._began.get())
        self._events.add(1)
        self._rates.stale.add(((abs(self._net[state]) > MOST_FORCED) & (state < self._states)).bits().real())

    def _write_plan(self, latest: Real) -> None:
        """Open a leap that ends by `latest`. If that is now, none is opened."""
        workspace, code, rates, t = self._workspace, self._code, self._rates, self._workspace.t.get()
        limit = workspace.local(latest)
        if clocks := self._clocks:
            with clocks.each() as s:
                with code.when((workspace.x[clocks.sources[s]] < self._forecast.small) & (clocks.binned[s] > 0)):
                    clocks.unbin(s)
                limit.set(clocks.first_cohort(s).max(t).min(limit.get()))
        self.end.set(t)
        rates.silence()
        with code.when(limit.get() > t):
            rates.load()
            if window := rates.window:
                rates.fit_window()
                limit.set(window.end.get().min(limit.get()))
                # Just inside the leap, since a rate may switch at this instant, or be infinite as 1/sqrt(t) is at 0.
                rates.time.set(t + 1e-3 * (limit.get() - t).min(self._wanted.get()))
            rates.evaluate()
            self._forecast.begin()
            with code.when(workspace.status.get().equals(StochasticStatus.RUNNING)):
                self._choose_length(limit.get())
                self._open.set(1)
                self._began.set(t)
                self._events.set(0)
                rates.rebuild()

    def _choose_length(self, limit: Real) -> None:
        """Set `end`, and leave the rates evaluated at the averages up to then."""
        workspace, code, forecast, clearance = self._workspace, self._code, self._forecast, self._clearance
        t, excess = workspace.t.get(), workspace.local(0)
        shortest = SHORTEST * (t + 1e-3 * workspace.until.get())
        with code.loop() as loop:
            leaps = -floor((t - limit) / self._wanted.get().max(shortest))  # equal ones, to reach the limit
            self.end.set((leaps > 1).choose(t + (limit - t) / leaps, limit))
            h, forced = self.end.get() - t, self._wanted.get() <= shortest
            excess.set(forecast.predict(h))
            if clearance:
                excess.set(clearance.after_predict(h).max(excess.get()))
            with code.when((excess.get() <= 1) | forced):
                forecast.classify(h)
                self._look_ahead(h)
                excess.set(forecast.drift(h).max(excess.get()))
                if clearance:
                    excess.set(clearance.after_classify().max(excess.get()))
            passed, fitting = excess.get() <= 1, h * (SAFETY / excess.get()).max(SHRINKAGE)
            self._wanted.set(
                passed.choose(fitting.min(GROWTH * self._wanted.get()).min(workspace.until.get()), fitting)
            )
            loop.leave_if(passed | forced)

    def _look_ahead(self, h: Real) -> None:
        """Evaluate the rates at the middle of the leap, with the crowds at their averages."""
        workspace, rates, forecast = self._workspace, self._rates, self._forecast
        share = (self._last.get() / h).min(MOST_HASTE)
        for i in forecast.strips.all_states():
            x, crowded = workspace.x[i], forecast.exact[i].equals(0)
            forecast.shifts[i] = shift = crowded.choose(forecast.shifts[i].max(-abs(x)), 0)
            most = MOST_OWED * (x + shift).max(0)
            due = floor((share * self._owed[i]).min(most).max(-most) * COIN + 0.5) * (1 / COIN)
            self._paid[i] = paid = (crowded | forecast.pliable.holds(i)).choose(due, 0)
            rates.offsets[i] = crowded.choose(0, paid)
            rates.counts[i], self._crowds.starts[i] = x + shift + paid, x
            self._net[i] = self._moment[i] = 0
        rates.time.set(workspace.t.get() + 0.5 * h)
        rates.evaluate()

    def _write_land(self) -> None:
        """End the leap at the present time, if one is open."""
        workspace, code, rates, crowds = self._workspace, self._code, self._rates, self._crowds
        began, h = self._began.get(), workspace.t.get() - self._began.get()
        with code.when(self.is_open()):
            self._open.set(0)
            with code.when((h > 0) & ((self._events.get() > 0) | (workspace.t.get() < self.end.get()))):
                share, per_time = h / (self.end.get() - began), 1 / h
                for i in self._forecast.strips.all_states():
                    moved = share * self._forecast.shifts[i] + self._net[i] - self._moment[i] * per_time
                    rates.counts[i] = (crowds.starts[i] + moved + self._paid[i]).max(crowds.starts[i].min(0))
                    self._forecast.ramps[i] *= share * share
                rates.time.set(began + 0.5 * h)
                rates.amend()
            crowds.move(began, h)
            largest = Extreme(code)
            for i in self._forecast.strips.all_states():
                owed = crowds.averages[i] - rates.counts[i] + self._paid[i]
                self._owed[i] = self._forecast.exact[i].equals(0).choose(owed, 0)
                largest.see(workspace.x[i])
            self._last.set(h)
            self._census.recount()
            with code.when(largest.get() > LARGEST):
                workspace.status.set(StochasticStatus.HUGE)
