"""Moving the crowds of a leap: binomial exits from each state in turn, so that a person can pass through several."""

from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.staged import Int, Local, Real
from pulsevax.engine.stochastic.census import Census
from pulsevax.engine.stochastic.clocks import NOWHERE, Clocks
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.forecast import Forecast, usable
from pulsevax.engine.stochastic.lane_draws import LaneDraws
from pulsevax.engine.stochastic.moves import Moves
from pulsevax.engine.stochastic.rates import Propensities
from pulsevax.engine.stochastic.workspace import Strip, Workspace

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
        self._lanes, self._strips = LaneDraws(workspace, draws), forecast.strips
        self.starts, self.arrivals, self.averages = (workspace.state_cells() for _ in range(3))
        self._hazards, self._exits = workspace.cells(rates.count), workspace.state_cells()
        # For each state: those who leave and have no channel yet, and the hazard of the channels that remain.
        self._leaving, self._rest = workspace.state_cells(), workspace.state_cells()
        if clocks:
            self._thin = workspace.routine(self._write_thin, Int, Real)
        self.move = workspace.routine(self._write_move, Real, Real)

    def _write_move(self, began: Real, h: Real) -> None:
        workspace, code, rates, strips = self._workspace, self._code, self._rates, self._strips
        for i in strips.all_states():
            self._exits[i] = self.averages[i] = 0
        for j in strips.all_channels():
            self._hazards[j] = hazard = (rates.live[j] > 0).choose(0, usable(rates.hazards[j]))
            self._exits[j.via(rates.sources)] += hazard
        for j in strips.exits(0):
            self._send(j, self._lanes.poisson(self._hazards[j] * h))
        # Flows out of a stay act for half the leap on its first members, and for half on its last, in reverse order.
        if clocks := self._clocks:
            with code.count(0, clocks.count) as s:
                self._thin(clocks.sources[s], 0.5 * h)
        passes, waiting = workspace.local(0), workspace.local(0)
        with code.loop() as loop:
            first = passes.get().equals(0)
            with code.count(1, strips.waves) as wave:
                self._move_wave(wave, first.choose(1, 0), began, (passes.get() < MOST_PASSES).choose(h, 0))
            if clocks:
                with code.when(first), code.count(0, clocks.count) as s:
                    self._thin(clocks.sources[code.integer(clocks.count - 1) - s], 0.5 * h)
            passes.add(1)
            waiting.set(0)
            for i in strips.all_states():
                waiting.set((self.arrivals[i] > 0).any().choose(1, waiting.get()))
            loop.leave_if(waiting.get().equals(0) | (passes.get() > 2 * MOST_PASSES))

    def _move_wave(self, wave: Int, first: Real, began: Real, h: Real) -> None:
        """Move the arrivals in the states of a wave, and their old members too if `first` is 1."""
        code, anybody = self._code, self._workspace.local(0)
        for i in self._strips.states(wave):
            self._leaving[i] = 0
            with code.when(self.arrivals[i] + first > 0):
                self._pass_through(i, first, began, h)
                anybody.set((self._leaving[i] > 0).any().choose(1, anybody.get()))
        with code.when(anybody.get() > 0):
            for j in self._strips.exits(wave):
                with code.when(self._leaving[source := j.via(self._rates.sources)] * self._hazards[j] > 0):
                    taken = self._share_of(j)
                    self._workspace.x[source] -= taken
                    self._send(j, taken)

    def _pass_through(self, i: Strip, first: Real, began: Real, h: Real) -> None:
        """Admit the arrivals in some states, and draw how many leave."""
        workspace, code, x, arrivals = self._workspace, self._code, self._workspace.x, self.arrivals[i]
        members, started, turnover = first * x[i], first * self.starts[i], Local(self._exits[i] * h)
        self.arrivals[i] = 0
        x[i] += arrivals
        gone = workspace.local(0)
        if (clocks := self._clocks) and i.width == 1:
            with code.when((stay := self._moves.stay_of[i].real()) > NOWHERE):
                turnover.set(code.real(0))
                gone.set(self._pass_stay(clocks, stay, arrivals, began, h))
        # Those whom exact events took count as arrivals below zero, since they too went at random times.
        z, w = turnover.get(), self._forecast.presence(turnover.get())
        of_members = started * (1 - z * w) + (members - started) * w
        late = first * self._forecast.ramps[i] * w * w * (2 / 3)  # a flow that grows brings its people later
        average = of_members + arrivals * w - late
        with code.when(some := (z > 0) & (members + arrivals > 0)):
            apart = ((z > ONE_DRAW_BELOW) & (members > 0)).choose(arrivals, 0)
            together = some.choose(members + arrivals - apart, 0)
            self._leaving[i] = self._lanes.binomial(together, z * (apart > 0).choose(of_members, average) / together)
            with code.when(apart > 0):
                self._leaving[i] += self._lanes.binomial(apart, z * (average - of_members) / apart)
            self._rest[i] = self._exits[i]
        self.averages[i] += average - w * (self._leaving[i] - z * average + gone.get())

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
        code, moves, z = self._code, self._moves, self._exits[i] * h
        self._leaving[i] = self._draws.binomial(self._workspace.x[i], z * (1 - z * self._forecast.presence(z)))
        self._rest[i] = self._exits[i]
        with self._rates.exits(i) as channel, code.when(self._leaving[i] * self._hazards[channel] > 0):
            taken, carries = self._share_of(j := Strip(channel, 1)), moves.carries(channel)
            with code.when((taken > 0) & carries):
                moves.carry(i, moves.targets[channel], taken)
                self._tally(j, taken)
            with code.when((taken > 0) & ~carries):
                moves.leave(i, taken)
                self._send(j, taken)

    def _share_of(self, j: Strip) -> Real:
        """How many of those who leave take these channels: one link of a multinomial draw, as a chain of binomials."""
        source, hazard = j.via(self._rates.sources), self._hazards[j]
        left, rest = self._leaving[source], self._rest[source]
        taken = Local((hazard > 0).choose(left, 0))
        with self._code.when(shared := (taken.get() > 0) & (rest - hazard > ROUNDED_AWAY * self._exits[source])):
            taken.set(shared.choose(self._lanes.binomial(shared.choose(left, 0), hazard / rest), taken.get()))
        self._leaving[source], self._rest[source] = left - taken.get(), rest - hazard
        return taken.get()

    def _send(self, j: Strip, people: Real) -> None:
        self.arrivals[j.via(self._moves.targets)] += people
        self._tally(j, people)

    def _tally(self, j: Strip, people: Real) -> None:
        self._census.count_cases(j.via(self._rates.sources), j.via(self._moves.targets), people)
        if self._moves.has_counters:
            self._workspace.x[j.via(self._moves.counters)] += people
