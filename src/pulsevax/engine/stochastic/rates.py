"""The rates of events: working them out, keeping them up to date event by event, and choosing among them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate

from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.stochastic.follower import Follower
from pulsevax.engine.stochastic.graph import FormulaGraph
from pulsevax.engine.stochastic.process import Process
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
        self.live, self._blocked = workspace.cells(count), workspace.cells(count, "blocked")
        self.trusted, self._lively = workspace.cell(), workspace.integers(count + 1)  # the live, after their number
        self._lowest, self._age, self._depth = workspace.cell(), workspace.cell(), workspace.integers(1)
        self._tree = workspace.cells(2 << max(count - 1, 1).bit_length())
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

    def _levels(self) -> Int:
        """Those of the tree below its root. A leap puts only the live channels in it, to keep it in the cache."""
        return self._depth[0] if self._leaping else self._code.integer(max(self.count - 1, 1).bit_length())

    def _leaves(self) -> Int:
        return self._code.make(Int, 1, f"shl i64 1, {self._levels().name}")

    def _leaf(self, j: Int) -> Int:
        """The place of a live channel in the tree."""
        return self._leaves() + (self.live[j].whole() - 1 if self._leaping else j)

    def total(self) -> Real:
        """The sum of the rates of the live channels."""
        return self._tree[1]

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

    def _set_leaf(self, j: Int) -> None:
        people = self.counts[source := self.sources[j]]
        rate = self.rate(j, people - self.offsets[source] if self._leaping else people)
        self._lowest.set(rate.min(self._lowest.get()))
        self._tree[self._leaf(j)] = (rate < 0).choose(0, rate)

    def _add_up(self, first: Int, last: Int) -> None:
        """Work out the sums in the tree above the leaves from `first` to `last`."""
        code, tree = self._code, self._tree
        left, right = Local(first), Local(last)
        with code.count(0, self._levels()):
            left.set(left.get() >> 1)
            right.set(right.get() >> 1)
            with code.count(left.get(), right.get() + 1) as k:
                tree[k] = tree[2 * k] + tree[2 * k + 1]

    def _write_rebuild(self) -> None:
        """Fill the tree from the hazards as they were last evaluated."""
        for cell in (self._lowest, self._age, self.stale):
            cell.set(0)
        code, used = self._code, self._lively[0] if self._leaping else self._code.integer(self.count)
        if self._leaping:
            self._depth[0] = code.integer(1)
            with code.loop() as loop:
                loop.leave_if(~(self._leaves() < used))
                self._depth[0] += 1
        with code.count(0, used) as k:
            self._set_leaf(self._lively[k + 1] if self._leaping else k)
        with code.count(self._leaves() + used, 2 * self._leaves()) as k:
            self._tree[k] = 0
        self._add_up(self._leaves(), 2 * self._leaves() - 1)
        self._follower.begin()

    def clear_live(self) -> None:
        """Make no channel live, as a leap does before it chooses some with `make_live`."""
        with self._code.count(1, self._lively[0] + 1) as k:
            self.live[j := self._lively[k]] = 0
            self._follower.follow(j, False)
        self._lively[0] = self._code.integer(0)

    def make_live(self, j: Int) -> None:
        """Add a channel that is not yet live. Its entry in `live` becomes its number among them, from 1."""
        self._lively[0] += 1
        self.live[j] = self._lively[0].real()
        self._lively[self._lively[0]] = j
        self._follower.follow(j, True)

    def silence(self) -> None:
        """Let no event happen until the next `rebuild`."""
        self._tree[1] = 0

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
        code, tree, check = self._code, self._tree, self._follower.settle()
        count, depth = self._changed[0], self._levels()
        first, last = self._workspace.local(math.inf), self._workspace.local(0)
        self._lowest.set(0)
        with code.count(1, count + 1) as k:
            self._listed[j := self._changed[k]] = code.integer(0)
            self._set_leaf(j)
            first.set(self._leaf(j).real().min(first.get()))
            last.set(self._leaf(j).real().max(last.get()))
        with code.when(crowded := (count > 4) & (last.get() - first.get() < (count * depth).real())):
            self._add_up(first.get().whole(), last.get().whole())
        with code.when(~crowded), code.count(1, count + 1) as k:
            place = Local(self._leaf(self._changed[k]))
            running = Local(tree[place.get()])
            with code.count(0, depth):
                parent = place.get() >> 1
                running.set(running.get() + tree[4 * parent + 1 - place.get()])  # that is its sibling
                tree[parent] = running.get()
                place.set(parent)
        self._changed[0] = code.integer(0)
        self._age.add(1)
        sound = (abs(self.total() + check) < math.inf) & (self._lowest.get() >= 0)
        with code.when(~sound | (self._age.get() > max(LEAST_RENEWAL, self.count))):
            self.stale.set(1)

    def choose(self, share: Real) -> Int:
        """The channel at which the running sum of the rates passes this share of their total. Its rate is above 0."""
        place, level = Local(self._code.integer(1)), Local(share * self.total())
        with self._code.count(0, self._levels()):
            left = self._tree[2 * place.get()]
            onward = (level.get() >= left) & (self._tree[2 * place.get() + 1] > 0)
            level.set(level.get() - (left.bits() & (onward.bits() * -1)).as_real())  # LLVM would choose by a branch
            place.set(2 * place.get() + onward.bits())
        k = place.get() - self._leaves()
        return self._lively[k + 1] if self._leaping else k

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
