"""Moving the crowds of a leap: binomial exits from each state in turn, so that a person can pass through several."""

from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.staged import Int, Real
from pulsevax.engine.stochastic.census import Census
from pulsevax.engine.stochastic.clocks import NOWHERE, Clocks
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.forecast import Forecast, usable
from pulsevax.engine.stochastic.moves import Moves
from pulsevax.engine.stochastic.rates import Propensities
from pulsevax.engine.stochastic.workspace import Workspace

ONE_DRAW_BELOW = 0.3  # a turnover, up to which old members and newcomers share a draw; its variance is within 2%
MOST_PASSES = 100  # over the states; at each, fewer than half of those who came round a cycle do so again
ROUNDED_AWAY = 1e-14  # of the hazard of leaving a state: a remainder below this is rounding, and no further channel


class Crowds:
    """Writes `move(began, h)`, which draws all that the channels that are not live did in a leap.

    The hazards are constant, at the values that the rates hold. People are taken to arrive in a state at random times
    throughout the leap, and may leave it again. So a steady flow has the right means however fast a state is, counts
    never go negative, and totals are kept.

    The caller sets `starts` to the counts at the start, and `arrivals` to any who have yet to be added to them. For
    each state, `move` leaves in `averages` an estimate of the average count that there was.
    """

    def __init__(
        self,
        workspace: Workspace,
        draws: RandomStream,
        rates: Propensities,
        moves: Moves,
        clocks: Clocks | None,
        census: Census,
        forecast: Forecast,
    ) -> None:
        self._workspace, self._code, self._draws, self._rates = workspace, workspace.code, draws, rates
        self._moves, self._clocks, self._census, self._forecast = moves, clocks, census, forecast
        self.starts, self.arrivals, self.averages = (workspace.cells(forecast.states + 1) for _ in range(3))
        self._hazards, self._exits = workspace.cells(rates.count), workspace.cells(forecast.states + 1)
        self._share_out = workspace.routine(self._write_share_out, Int, Real, inline=not clocks)
        if clocks:
            self._thin = workspace.routine(self._write_thin, Int, Real)
        self.move = workspace.routine(self._write_move, Real, Real)

    def _write_move(self, began: Real, h: Real) -> None:
        workspace, code, rates, forecast = self._workspace, self._code, self._rates, self._forecast
        with code.count(0, forecast.states + 1) as i:
            exits = workspace.local(0)
            with forecast.exits(i) as j:
                self._hazards[j] = hazard = (rates.live[j] > 0).choose(0, usable(rates.hazards[j]))
                exits.add(hazard)
            self._exits[i], self.averages[i] = exits.get(), 0
        with forecast.exits(forecast.states) as j:
            self._send(code.integer(forecast.states), j, self._draws.poisson(self._hazards[j] * h))
        # Flows out of a stay act for half the leap on its first members, and for half on its last, in reverse order.
        if clocks := self._clocks:
            with code.count(0, clocks.count) as s:
                self._thin(clocks.sources[s], 0.5 * h)
        passes, waiting = workspace.local(0), workspace.local(0)
        with code.loop() as loop:
            first = passes.get().equals(0)
            with forecast.downstream() as i, code.when(first | (self.arrivals[i] > 0)):
                self._pass_through(i, first.choose(1, 0), began, (passes.get() < MOST_PASSES).choose(h, 0))
            if clocks:
                with code.when(first), code.count(0, clocks.count) as s:
                    self._thin(clocks.sources[code.integer(clocks.count - 1) - s], 0.5 * h)
            passes.add(1)
            waiting.set(0)
            with code.count(0, forecast.states) as i:
                waiting.add(self.arrivals[i])
            loop.leave_if(~(waiting.get() > 0) | (passes.get() > 2 * MOST_PASSES))

    def _pass_through(self, i: Int, first: Real, began: Real, h: Real) -> None:
        """Admit a state's arrivals, and draw its exits: those of its old members too, if `first` is 1."""
        workspace, code, x, arrivals = self._workspace, self._code, self._workspace.x, self.arrivals[i]
        members, started, turnover = first * x[i], first * self.starts[i], workspace.local(self._exits[i] * h)
        self.arrivals[i] = 0
        x[i] += arrivals
        gone = workspace.local(0)
        if clocks := self._clocks:
            with code.when((stay := self._moves.stay_of[i].real()) > NOWHERE):
                turnover.set(0)
                gone.set(self._pass_stay(clocks, stay, arrivals, began, h))
        # Those whom exact events took count as arrivals below zero, since they too went at random times.
        z, w = turnover.get(), self._forecast.presence(turnover.get())
        of_members, leaving = started * (1 - z * w) + (members - started) * w, workspace.local(0)
        late = first * self._forecast.ramps[i] * w * w * (2 / 3)  # a flow that grows brings its people later
        average = of_members + arrivals * w - late
        with code.when((z > 0) & (members + arrivals > 0)):
            apart = ((z > ONE_DRAW_BELOW) & (members > 0)).choose(arrivals, 0)
            together = members + arrivals - apart
            share = z * (apart > 0).choose(of_members, average) / together
            leaving.set(self._draws.binomial(together, share))
            with code.when(apart > 0):
                leaving.add(self._draws.binomial(apart, z * (average - of_members) / apart))
            self._share_out(i, leaving.get())
        self.averages[i] += average - w * (leaving.get() - z * average + gone.get())

    def _pass_stay(self, clocks: Clocks, stay: Real, arrivals: Real, began: Real, h: Real) -> Real:
        """Start the clocks of the arrivals, and pass on all whose time is up. Returns their number."""
        code, end, source, target = self._code, self._workspace.t.get(), clocks.sources[stay], clocks.targets[stay]
        with code.when(arrivals > 0):
            clocks.enter(stay, arrivals, began, h)
        due = self._workspace.local(clocks.take_due(stay, end))
        with code.loop() as loop:
            loop.leave_if(clocks.heaps.first(stay) * (1 + SAME_TIME) >= end)
            clocks.heaps.delete(stay, 0)
            due.add(1)
        self._workspace.x[source] -= due.get()
        self.arrivals[target] += due.get()
        self._census.count_cases(source, target, due.get())
        return due.get()

    def _write_thin(self, i: Int, h: Real) -> None:
        """Let the flows out of a state with a stay act on its present members for the time h."""
        z = self._exits[i] * h
        self._share_out(i, self._draws.binomial(self._workspace.x[i], z * (1 - z * self._forecast.presence(z))))

    def _write_share_out(self, i: Int, people: Real) -> None:
        """Send people who leave a state along its channels: a multinomial draw, as a chain of binomial ones."""
        workspace, code, moves = self._workspace, self._code, self._moves
        left, rest = workspace.local(people), workspace.local(self._exits[i])
        with self._forecast.exits(i) as j, code.when((left.get() > 0) & (self._hazards[j] > 0)):
            taken = workspace.local(left.get())
            with code.when(rest.get() - self._hazards[j] > ROUNDED_AWAY * self._exits[i]):
                taken.set(self._draws.binomial(left.get(), self._hazards[j] / rest.get()))
            left.add(-taken.get())
            rest.add(-self._hazards[j])
            with code.when(taken.get() > 0):
                with code.when(carries := moves.carries(j)):
                    moves.carry(i, moves.targets[j], taken.get())
                    self._tally(i, j, taken.get())
                with code.when(~carries):
                    moves.leave(i, taken.get())
                    self._send(i, j, taken.get())

    def _send(self, source: Int, j: Int, people: Real) -> None:
        self.arrivals[self._moves.targets[j]] += people
        self._tally(source, j, people)

    def _tally(self, source: Int, j: Int, people: Real) -> None:
        self._census.count_cases(source, self._moves.targets[j], people)
        if self._moves.has_counters:
            self._workspace.x[self._moves.counters[j]] += people
