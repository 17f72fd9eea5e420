"""The forecast of a leap: which states are small, how the others move, and whether the leap is too long."""

import math
from itertools import accumulate, chain

from pulsevax.engine.functions import containing, exp, polynomial
from pulsevax.engine.staged import Int, Local, Real
from pulsevax.engine.stochastic.clocks import NOWHERE, Clocks
from pulsevax.engine.stochastic.durations import MEAN
from pulsevax.engine.stochastic.moves import Moves
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.rates import Propensities
from pulsevax.engine.stochastic.strips import Strips
from pulsevax.engine.stochastic.workspace import LANES, Extreme, Scalar, Strip, Workspace
from pulsevax.model.expr import Apply, Expr, State, walk

# A state is small with fewer people than its equal part of SMALL_IN_ALL, held between the two SMALL_COUNTS. So a model
# with many strata has about as many exact events in all as one with few.
SMALL_COUNTS, SMALL_IN_ALL = (10, 100), 500
# The most turnover in one leap, as the time over the mean stay. Other states have no limit, however fast they are.
TURNOVER = 0.25  # of a state that drives some hazard or has a stay, and along a channel that closes a cycle
SMALL_TURNOVER = 1.0  # of a small state that drives some hazard, so that its chains of infection meet fresh rates
DILUTED = 0.01  # a state drives nothing if it is read only in totals, such as N, of which it is less than this share
EARLY_TURNOVER = 0.1  # by the flows out of a stay
# The number n of a channel's events in a leap may differ by d from what the rates at its start would give, where
# d² = (DRIFT n)² + SWAMPED n^1.5 + GRAIN (n + 1/4). The error is about d²/n: a small share of n, or of its noise.
DRIFT, SWAMPED, GRAIN = 0.018, 0.06, 0.25
FEWEST_EVENTS = 20  # in a leap, below which a channel is exact if its rate could overshoot zero
MOST_FORCED = 200  # events in a leap, that a large state may be made to take one by one for such a reason
SERIES_BELOW = 0.5  # a turnover, up to which `presence` needs no exponential


def small_count(process: Process) -> int:
    """The number of people below which a state of this process is followed event by event."""
    return min(max(SMALL_IN_ALL // max(sum(_watched(process)), 1), SMALL_COUNTS[0]), SMALL_COUNTS[1])


def _watched(process: Process) -> list[bool]:
    """Whether each state matters when it is small. One that nothing reads or leaves does not."""
    left = {c.source for c in process.channels} | {stay.source for stay in process.stays} | set(process.infected)
    return [read or i in left for i, read in enumerate(process.drivers[:-1])]


def _able_to_overshoot(hazards: list[Expr]) -> list[int]:
    """Those that can pass below zero, as K - S does if two events come where there was room for one."""
    stateful = containing(hazards, lambda node: isinstance(node, State))
    gaps = containing(hazards, lambda node: isinstance(node, Apply) and node.op in ("-", "neg") and node in stateful)
    return [j for j, hazard in enumerate(hazards) if hazard in gaps]


def _companions(process: Process) -> list[list[int]]:
    """For each state, the others that are in every plain total of states through which a hazard reads it."""
    number, roots = {name: i for i, name in enumerate(process.names)}, process.sums.with_operands(process.hazards)
    totals: dict[Expr, set[tuple[str, ...]]] = {}  # the terms of each, as the name of one state or those of a column
    used = set(roots)
    for node in walk(roots):
        names = process.sums.templates.members.get(node, (node.name,)) if isinstance(node, State) else ()
        if names and all(name in number for name in names):
            totals[node] = {names}
        elif isinstance(node, Apply) and node.op == "+" and all(term in totals for term in node.args):
            totals[node] = totals[node.args[0]] | totals[node.args[1]]
        else:
            used.update(node.children)
    shared: dict[int, set[int]] = {}
    for terms in (totals[node] for node in used if node in totals):
        size = max(map(len, terms))
        for stratum in zip(*(names * (size // len(names)) for names in terms), strict=True):
            members = {number[name] for name in stratum}
            shared.update({i: shared.get(i, members) & members for i in members})
    return [sorted(shared.get(i, set()) - {i}) for i in range(len(number))]


class Forecast:
    """Writes the code that follows the expected numbers through a leap, at the hazards of its start.

    `predict` decides which states are `exact`, and `classify` which channels are live, and the `shifts`: how far the
    other channels move each state's average from its present count. `drift` then judges the rates at those averages.
    It leaves in `ramps` how many more each state gains in the leap than it would at the flows of the start.
    A number that `predict` or `drift` returns is about how many times too long the leap is.
    """

    def __init__(
        self, workspace: Workspace, process: Process, rates: Propensities, moves: Moves, clocks: Clocks | None
    ) -> None:
        self._workspace, self._code, self._rates, self._moves, self._clocks = (
            workspace,
            workspace.code,
            rates,
            moves,
            clocks,
        )
        self.states, self.small = states, _ = len(process.names), small_count(process)
        self.strips, self._watched = Strips(workspace, process), workspace.table(_watched(process))
        self._drives = workspace.table(process.drivers)
        self._backward = workspace.table(self.strips.backward) if any(self.strips.backward) else None
        delicate = _able_to_overshoot(process.hazards)
        fragile = process.states_read([process.hazards[j] for j in delicate])
        # The states whose count may be offset while they are exact: hazards read them, and none of those can overshoot.
        self.pliable = workspace.table([read and not no for read, no in zip(process.drivers, fragile, strict=True)])
        self._delicate, self._delicate_count = workspace.table(delicate), len(delicate)
        touching: list[list[int]] = [[] for _ in range(states + 1)]
        for j, channel in enumerate(process.channels):
            for end in {channel.source, channel.target, channel.counter}:
                touching[end].append(j)
        self._touching = workspace.table([j for own in touching for j in own])
        self._first_touching = workspace.table(list(accumulate(map(len, touching), initial=0)))
        companions = _companions(process)
        self._companions = workspace.table([other for own in companions for other in own])
        self._first_companions = workspace.table(list(accumulate(map(len, companions), initial=0)))
        self._exact_states = workspace.integers(states)
        self._first = workspace.cells(rates.count)  # the hazards at the start
        self.gains, self.losses, self.leapt, self.exact, self.shifts = (workspace.state_cells() for _ in range(5))
        self._exits, self._averages, self._weights, self.ramps = (workspace.state_cells() for _ in range(4))
        self._thin = workspace.state_cells()  # 1 for a state that is neither exact nor large, whose exits must be leapt
        self.predict, self.drift = (workspace.routine(body, Real) for body in (self._write_predict, self._write_drift))
        self.classify = workspace.routine(self._write_classify, Real)

    def presence(self, turnover: Real) -> Real:
        """The share of a leap for which somebody who arrives at a random time in it is present, on average.

        `turnover` is z, the hazard of leaving times the length of the leap. If this returns w, such a person leaves
        with probability z w; one who was there from the start is present for the share 1 - z w.
        """
        share = Local(polynomial(turnover, [(-1) ** k / math.factorial(k + 2) for k in range(8)]))
        with self._code.when(fast := turnover > SERIES_BELOW):
            share.set(fast.choose((1 - (1 - exp(-turnover)) / turnover) / turnover, share.get()))
        return share.get()

    def begin(self) -> None:
        """Take and check the hazards at the start, which the rates have just evaluated."""
        code, rates = self._code, self._rates
        total, deficit = Local(code.constant(Real, 0, LANES)), Extreme(code)
        for i in self.strips.all_states():
            self._exits[i] = 0
        for j in self.strips.all_channels():
            rate = rates.rate(j, rates.counts[source := j.via(rates.sources)])
            total.set(total.get() + rate * (j.width / LANES))
            deficit.see(-rate)
            self._first[j] = hazard = usable(rates.hazards[j])
            self._exits[source] += hazard
        rates.check(total.get().sum(), -deficit.get())

    def _write_predict(self, h: Real) -> Real:
        workspace, moves = self._workspace, self._moves
        excess = workspace.local(0)
        for i in chain(self.strips.all_states(), [workspace.outside]):
            self.gains[i] = self.leapt[i] = self.ramps[i] = 0
        self._averages[workspace.outside] = 1
        with self._code.count(0, self.strips.waves) as wave:
            for i in self.strips.states(wave):
                self._follow(i, h, excess)
            for j in self.strips.exits(wave):
                source, target = j.via(self._rates.sources), j.via(moves.targets)
                people = self._first[j] * (h * self._averages[source])
                self.gains[target] += people
                self.leapt[target] += self._thin[source] * people
                if moves.has_counters:
                    self.gains[j.via(moves.counters)] += people
        return excess.get()

    def _follow(self, i: Strip, h: Real, excess: Scalar) -> None:
        """Forecast some states whose gains are known, and raise `excess` if they turn over too fast."""
        code, x, z, arrivals = self._code, self._workspace.x[i], self._exits[i] * h, self.gains[i]
        self._weights[i] = w = self.presence(z)
        exact = self._watched.holds(i) & (x + arrivals < self.small) & self.leapt[i].equals(0)
        due, turnover = self._workspace.local(0), Local(z)
        if (clocks := self._clocks) and i.width == 1:
            with code.when((stay := self._moves.stay_of[i].real()) > NOWHERE), code.when(clocks.width(stay) > 0):
                turnover.set(z + (passing := h / clocks.durations.entry(stay, MEAN)))
                with code.when(~exact):
                    due.set(self._due(clocks, stay, h, excess))
                    excess.set((passing / TURNOVER).max(z / EARLY_TURNOVER).max(excess.get()))
        driving = self._drives.holds(i) & (x + arrivals > 0)
        own = driving.choose(turnover.get() * exact.choose(1 / SMALL_TURNOVER, 1 / TURNOVER), 0)
        with code.when(own > excess.get()), code.count(0, i.width) as lane, code.when(own.lane(lane) > excess.get()):
            diluted = (x + arrivals * w).lane(lane) < DILUTED * self._company(i.first + lane)
            excess.set(diluted.choose(excess.get(), own.lane(lane)))
        self._averages[i] = average = (x * (1 - z * w) + (arrivals - due.get()) * w).max(0)
        self.exact[i], self.losses[i] = exact.choose(1, 0), z * average + due.get()
        self._thin[i] = (~exact & (x < self.small)).choose(1, 0)
        self.shifts[i] = average - x - w * arrivals  # round a cycle, more may yet arrive

    def _company(self, i: Int) -> Real:
        """The count of the states that hazards always add to state i before they use it."""
        people = self._workspace.local(0)
        with self._code.count(self._first_companions[i], self._first_companions[i + 1]) as k:
            people.add(self._workspace.x[self._companions[k]])
        return people.get()

    def _due(self, clocks: Clocks, stay: Real, h: Real, excess: Scalar) -> Real:
        """Book those whom a calendar lets out in the leap, and note whether they leave too unevenly."""
        t, target = self._workspace.t.get(), clocks.targets[stay]
        early, due = clocks.expected(stay, t + 0.5 * h), clocks.expected(stay, t + h)
        self.gains[target] += due
        self.leapt[target] += due
        self.ramps[target] += 2 * (due - 2 * early)
        self.ramps[clocks.sources[stay]] -= 2 * (due - 2 * early)
        uneven = (abs(early - 0.5 * due) - due.intrinsic("sqrt")).max(0)  # less two standard deviations of chance
        excess.set(_squared_excess(uneven, due).intrinsic("sqrt").max(excess.get()))
        return due

    def _write_classify(self, h: Real) -> None:
        """A channel is live if its source is exact, or if it feeds an exact state from a large one.

        `leapt` becomes the number who enter or leave each state in other ways.
        """
        code, rates, moves, x = self._code, self._rates, self._moves, self._workspace.x
        with code.count(0, self._delicate_count) as k:
            ends = rates.sources[j := self._delicate[k]], moves.targets[j]
            few = self._first[j] * h * self._averages[ends[0]] < FEWEST_EVENTS
            for end in ends:
                quiet = self.gains[end] + self.losses[end] < MOST_FORCED
                self.exact[end] = (few & quiet).choose(1, self.exact[end])
        self.exact[self.states] = 0
        for strip in self.strips.all_states():
            self.shifts[strip] += self._weights[strip] * self.gains[strip]
            self.leapt[strip] = self.gains[strip] + self.losses[strip]
        rates.clear_live()
        found = Local(code.integer(0))
        with code.count(0, self.states) as i:  # with no branch, since which are exact cannot be foreseen
            self._exact_states[found.get()] = i
            found.set(found.get() + (self.exact[i] > 0).bits())
        with code.count(0, found.get()) as place:
            i = self._exact_states[place]
            first, last = self._first_touching[i], self._first_touching[i + 1]
            with code.count(first, last) as k:
                source = rates.sources[j := self._touching[k]]
                with code.when(rates.live[j].equals(0) & (source.equals(i) | (x[source] >= self.small))):
                    rates.make_live(j)
                    people = self._first[j] * h * self._averages[source]
                    signs = [(source, 1), (moves.targets[j], -1), *[(moves.counters[j], -1)] * moves.has_counters]
                    for end, sign in signs:
                        self.shifts[end] += sign * people * self._weights[end]
                        self.leapt[end] -= people

    def _write_drift(self, h: Real) -> Real:
        code, rates = self._code, self._rates
        worst = Extreme(code)  # the square of the excess
        for j in self.strips.all_channels():
            i, leapt = j.via(rates.sources), rates.live[j].equals(0)
            before, after = i.first.equals(self.states).choose(1, self._workspace.x[i]), rates.counts[i]
            # A fast state forgets its first count within the leap, so a change in that count moves few people.
            memory = 2 * self._weights[i] * (after - before)
            first, hazard = self._first[j], (after > 0).choose(rates.hazards[j], self._first[j])
            steeper, fuller = h * (hazard - first) * after, h * first * memory
            events, change = h * after * first.max(hazard), abs(steeper + fuller)
            self.ramps[i] -= leapt.choose(steeper, 0)
            self.ramps[j.via(self._moves.targets)] += leapt.choose(steeper + fuller, 0)
            with code.when(marked := ~(change <= 0.5 * (DRIFT * events + 0.25))):
                worst.see(marked.choose(_squared_excess(change, events).min(1e4), 0))
            if self._backward:
                cycling = self._backward.holds(j) & leapt & (after > 0)
                worst.see(cycling.choose(h * first * h * first * TURNOVER**-2, 0))
        return worst.get().intrinsic("sqrt")


def usable(hazard: Real) -> Real:
    """The hazard, or 0 if it is negative or no number, as it may be for a source that is empty."""
    return ((hazard > 0) & (hazard < math.inf)).choose(hazard, 0)


def _squared_excess(change: Real, events: Real) -> Real:
    """The square of a change in a number of events, over that of the change which is allowed."""
    return change * change / (events * (DRIFT**2 * events + SWAMPED * events.intrinsic("sqrt") + GRAIN) + GRAIN / 4)
