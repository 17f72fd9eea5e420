"""The rates of events: working them out, keeping them up to date event by event, and choosing among them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate

from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.stochastic.follower import Follower
from pulsevax.engine.stochastic.graph import FormulaGraph
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.tree import sum_of_leaves
from pulsevax.engine.stochastic.window import TimeWindow
from pulsevax.engine.stochastic.workspace import Buffer, StochasticStatus, Strip, Workspace
from pulsevax.model.expr import TIME, Expr, State

ROUNDING = 1e-9  # a rate that is negative by less than this share of all rates is zero
# How far a rate may vary with t in a window: by a share of itself, or by a number of events. For exact events that is
# a matter of speed. A leap takes the rate at its middle, so there it is one of accuracy.
EXACT_SLACK, EXACT_NEGLIGIBLE = 0.1, 0.05
LEAP_SLACK, LEAP_NEGLIGIBLE = 0.05, 0.002
LEAP_LAZINESS = 0.02  # within a leap, the share by which a sum over strata moves before the rates that read it follow
TRUSTED_LEAPS = 8  # for which a window is not tested again, if it passed by the share alone
LEAST_RENEWAL = 4096  # events between refreshes, which shed the rounding of sums; more in a model with more channels


def state_cells(process: Process, counts: Buffer) -> dict[Expr, int]:
    """Where formulas find each state, if they are to read these counts."""
    return {State(name): counts.slot + i for i, name in enumerate(process.names)}


class Propensities:
    """Writes the code that works out the rate, or propensity, of every channel, and chooses among the `live` ones.

    A rate is a hazard times the count of the source. Both are read from `counts`, which the caller sets: a leap puts
    its averages there. The rates are the leaves of a tree of sums. After an event only the affected ones are worked out
    again, so it costs about the logarithm of the model's size, and a step for each rate that it changes.

    If rates depend on t, they are within bounds until the end of the `window`. In an exact run `hazards` then holds the
    upper bounds, against which events are thinned (Lewis and Shedler 1979).
    """

    def __init__(self, workspace: Workspace, process: Process, leaping: bool) -> None:
        self._workspace, self._code, self._leaping = workspace, workspace.code, leaping
        self.count, self._states = count, states = len(process.channels), len(process.names)
        self.sources = workspace.table([channel.source for channel in process.channels])
        self._first_exits = workspace.table(list(accumulate(map(len, process.exits), initial=0)))
        self._exits = workspace.table([j for own in process.exits for j in own])
        self.counts, self.time, self.stale = workspace.state_cells(), workspace.cell(), workspace.cell()
        self.offsets = workspace.state_cells()  # the part of a count that hazards read, but that is nobody
        self.live, self._blocked = workspace.integers(count, most=count), workspace.cells(count, "blocked")
        self.trusted = workspace.cell()
        self._lively = workspace.integers(count + 1, most=count)  # the live, after their number
        self._lowest, self._age = workspace.cell(), workspace.cell()
        self._tree = sum_of_leaves(workspace, count)
        self._changed, self._listed = (
            workspace.integers(count + 2),
            workspace.integers(count, most=1),
        )  # after their number
        hazards, sums, cells = process.hazards, process.sums, state_cells(process, self.counts) | {TIME: self.time.slot}
        self.window = TimeWindow(workspace, sums, hazards) if sums.reads_time(hazards) else None
        roots, bounds = hazards, self.window.bounds if self.window else []
        timed = [j for j, (lo, hi) in enumerate(bounds) if lo is not hi]
        if self.window:
            cells |= self.window.cells
            self._timed, self._timed_count = workspace.table(timed), len(timed)
            lows = [bounds[j].lo for j in timed]
            if leaping:
                self._bounds = FormulaGraph(workspace, sums, [*lows, *(bounds[j].hi for j in timed)], cells)
            else:
                roots = [*(hi for _, hi in bounds), *lows, *(hazards[j] for j in timed)]
                place = {j: k for k, j in enumerate(timed)}
                self._timed_place = workspace.table([place.get(j, -1) for j in range(count)])
        self._graph = FormulaGraph(workspace, sums, roots, cells, count)
        self.hazards, self.evaluate = self._graph.values, self._graph.refresh
        self._follower = Follower(
            workspace, self._graph, self.counts, states, LEAP_LAZINESS if leaping else 0, self._list, selective=leaping
        )
        self.rebuild = workspace.routine(self._write_rebuild)
        self.shift, self.settle = workspace.routine(self._write_shift, Int, Real), workspace.routine(self._write_settle)

    @contextmanager
    def exits(self, state: Int) -> Iterator[Int]:
        """Code that runs for each channel out of a state."""
        with self._code.count(self._first_exits[state], self._first_exits[state + 1]) as k:
            yield self._exits[k]

    def _leaf(self, j: Int) -> Int:
        """The place of a live channel in the tree. A leap puts only those in it, to keep it in the cache."""
        return self.live[j] - 1 if self._leaping else j

    def total(self) -> Real:
        """The sum of the rates of the live channels."""
        return self._tree.total.get()

    def load(self) -> None:
        """Let the rates read the present state and time."""
        with self._code.count(0, self._states) as i:
            self.counts[i] = self._workspace.x[i]
        self.counts[self._workspace.outside] = 1
        self.time.set(self._workspace.t.get())

    def amend(self) -> None:
        """As `evaluate`, and quicker where few of the `counts` differ from those of the last evaluation."""
        self._graph.matrix.amending.set(1)
        self.evaluate()
        self._graph.matrix.amending.set(0)

    def fit_window(self) -> None:
        """Find a window in which the rates at the present `counts` vary little."""
        if window := self.window:
            self.trusted.add(-1)
            with self._code.when((self.trusted.get() < 0) | (self._workspace.t.get() >= window.end.get())):
                window.fit(self._window_is_tight)

    def _is_tight(self, j: Int, low: Real, top: Real) -> Mask:
        assert self.window
        slack, negligible = (LEAP_SLACK, LEAP_NEGLIGIBLE) if self._leaping else (EXACT_SLACK, EXACT_NEGLIGIBLE)
        people = self.counts[self.sources[j]]
        if self._leaping:  # people may reach an empty source within the leap
            people = people.max(1)
        close = (top - low - slack * abs(top)) * people <= negligible / self.window.width.get()
        return (
            (close & (top < math.inf)) | (self.counts[self.sources[j]].equals(0) & ~(top < math.inf)) | people.equals(0)
        )

    def _window_is_tight(self) -> Mask:
        tight = Local(self._code.constant(Mask, 1))
        (self._bounds if self._leaping else self._graph).refresh()
        self.trusted.set(TRUSTED_LEAPS if self._leaping else 0)
        with self._code.count(0, self._timed_count) as k:
            j = self._timed[k]
            if self._leaping:
                low, top = self._bounds.values[k], self._bounds.values[k + self._timed_count]
                self.trusted.set((top - low < LEAP_SLACK * top).choose(self.trusted.get(), 0))
            else:
                low, top = self._graph.compute(k + self.count), self.hazards[j]
            tight.set(tight.get() & self._is_tight(j, low, top))
        return tight.get()

    def renew(self) -> None:
        """In an exact run, work out and check every rate in the present state."""
        self.load()
        self.fit_window() if self.window else self.evaluate()
        self.rebuild()
        if window := self.window:
            with self._code.when(~(self.total() < math.inf)):  # a singular instant, as 0 in 1/sqrt(t), lasts no time
                window.start.set(window.end.get())
                self.evaluate()
                self.rebuild()
        self.check(self.total(), self._lowest.get())

    def check(self, total: Real, lowest: Real) -> None:
        """Fail the run unless rates that have this sum, and this least value, are numbers from 0 on."""
        workspace = self._workspace
        with self._code.when(~((total < math.inf) & (lowest > -ROUNDING * (total + 1 / workspace.until.get())))):
            workspace.status.set(StochasticStatus.BAD_RATE)

    def rate(self, j: Int | Strip, people: Real) -> Real:
        """The rate of a channel whose source holds so many. With nobody there it is 0, though its formula be 0/0."""
        with self._code.when(people.equals(0)):
            self._blocked[j] = (people.equals(0) & (self.hazards[j] > 0)).choose(1, self._blocked[j])
        return (people > 0).choose(self.hazards[j] * people, 0)

    def _leaf_value(self, j: Int) -> Real:
        """The rate of a channel, or 0 in the place of a negative one, which is noted."""
        people = self.counts[source := self.sources[j]]
        rate = self.rate(j, people - self.offsets[source] if self._leaping else people)
        self._lowest.set(rate.min(self._lowest.get()))
        return (rate < 0).choose(0, rate)

    def _write_rebuild(self) -> None:
        """Fill the tree from the hazards as they were last evaluated."""
        for cell in (self._lowest, self._age, self.stale):
            cell.set(0)
        code, used = self._code, self._lively[0] if self._leaping else self._code.integer(self.count)
        with code.count(0, used) as k:
            self._tree.leaves[k] = self._leaf_value(self._lively[k + 1] if self._leaping else k)
        self._tree.fill(used)
        self._follower.begin()

    def clear_live(self) -> None:
        """Make no channel live, as a leap does before it chooses some with `make_live`."""
        with self._code.count(1, self._lively[0] + 1) as k:
            self.live[j := self._lively[k]] = self._code.integer(0)
            self._follower.follow(j, False)
        self._lively[0] = self._code.integer(0)

    def make_live(self, j: Int) -> None:
        """Add a channel that is not yet live. Its entry in `live` becomes its number among them, from 1."""
        self._lively[0] += 1
        self.live[j] = self._lively[0]
        self._lively[self._lively[0]] = j
        self._follower.follow(j, True)

    def silence(self) -> None:
        """Let no event happen until the next `rebuild`."""
        self._tree.total.set(0)

    def _list(self, j: Int) -> None:
        """Note that a channel's rate has changed. There is no branch, since which are live cannot be foreseen."""
        wanted = (self.live[j] > 0).bits() if self._leaping else self._code.integer(1)
        count, listed = self._changed[0], self._listed[j]
        self._changed[count + 1] = j
        self._changed[0], self._listed[j] = count + (wanted > listed).bits(), wanted

    def _write_shift(self, state: Int, change: Real) -> None:
        """Change one of the `counts`. The rates follow at the next `settle`."""
        with self._code.when(state < self._states):
            self.counts[state] += change
            if self._leaping:  # an offset goes before it could infect in the place of the last case, or outweigh it
                offset = self.offsets[state]
                with self._code.when(~offset.equals(0) & (self.counts[state] - offset <= 2 * abs(offset))):
                    self.counts[state] -= offset
                    self.offsets[state] = 0
            self._follower.note(state)
            with self.exits(state) as j:
                self._list(j)

    def _write_settle(self) -> None:
        """Bring the rates up to date. If anything is amiss, or they are due to be renewed, they become `stale`."""
        code, check = self._code, self._follower.settle()
        self._lowest.set(0)
        with code.count(1, self._changed[0] + 1) as k:
            self._listed[j := self._changed[k]] = code.integer(0)
            self._tree.change(self._leaf(j), self._leaf_value(j))
        self._tree.settle()
        self._changed[0] = code.integer(0)
        self._age.add(1)
        sound = (abs(self.total() + check) < math.inf) & (self._lowest.get() >= 0)
        with code.when(~sound | (self._age.get() > max(LEAST_RENEWAL, self.count))):
            self.stale.set(1)

    def choose(self, share: Real) -> tuple[Int, Mask]:
        """The channel at which the running sum of the rates passes this share of their total, and whether it can fire.

        It cannot if its rate is 0, and only rounding has led to it.
        """
        k = self._tree.choose(share)
        return self._lively[k + 1] if self._leaping else k, self._tree.leaves[k] > 0

    def survives_thinning(self, j: Int, share: Real) -> Mask:
        """Whether an event that was proposed at the channel's bound happens now, given a uniform number."""
        workspace, code, k = self._workspace, self._code, self._timed_place[j]
        happens, top = Local(code.constant(Mask, 1)), self.hazards[j]
        with code.when(k > -1), code.when(~(share * top < (low := self._graph.compute(k + self.count)))):
            self.time.set(workspace.t.get())
            self._graph.retime()
            hazard = self._graph.compute(k + self.count + self._timed_count)
            self.check(abs(hazard) + top, hazard)
            happens.set(share * top < hazard)
            with code.when(~self._is_tight(j, low, top)):  # the window was fitted to a state that had lower rates
                self.stale.set(1)
        return happens.get()
