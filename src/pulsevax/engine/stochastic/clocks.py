"""When the members of states with `after` will leave them.

Each person's time is kept in a heap. In a leaping run, crowds are only counted, in a calendar: a ring of bins of
leaving time, each a small part of the mean stay, within which the times are uniform. Those who enter a fixed stay all
at once are kept as a cohort instead, with its exact time, since it matters on which side of a pulse they leave.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from pulsevax.engine.functions import floor
from pulsevax.engine.staged import Int, Real
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.durations import BINS, EARLIEST, WIDTH, Durations
from pulsevax.engine.stochastic.heaps import Heaps
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.workspace import StochasticStatus, Workspace

COHORTS = 64  # in one stay at once; a power of two, since it indexes a ring
NOWHERE = -1  # in the place of a stay's number
ENTER_SINGLY, LEAVE_SINGLY = 100, 32  # fewer people than this are quicker handled one by one than bin by bin


class Clocks:
    """Writes the code that keeps a leaving time for every member of every stay.

    `enter` starts clocks, and `remove` drops some at random or hands them on. Each routine takes the number `s` of a
    stay, so the code does not grow with their count. A state of `crowd` people or more uses its calendar; in an exact
    run, where `crowd` is None, there is none. A calendar stands still until `take_due` moves it on.
    """

    def __init__(self, workspace: Workspace, process: Process, draws: RandomStream, crowd: int | None) -> None:
        self._workspace, self._code, self._draws, self._crowd = workspace, workspace.code, draws, crowd or 0
        self.count, self._leaping = count, leaping = len(process.stays), crowd is not None
        self.sources = workspace.table([stay.source for stay in process.stays])
        self.targets = workspace.table([stay.target for stay in process.stays])
        self.durations, self.heaps = Durations(workspace, process, draws, leaping), Heaps(workspace, count)
        self._carrying = any(channel.carries for channel in process.channels)
        self._carrying |= any(move.carries for pulse in process.pulses for move in pulse.moves)
        if leaping:
            self._bins = workspace.cells(count * (BINS + COHORTS))
            self._present, self._as_of, self.binned = (workspace.cells(count) for _ in range(3))
            self._cohorts, self._newest = workspace.cells(count), workspace.cells(count)
            self._cohort_times = workspace.cells(count * COHORTS)
            self.take_due = workspace.routine(self._write_take_due, Real, Real)
            self.expected = workspace.routine(self._write_expected, Real, Real)
        if leaping and self._carrying:
            self._hand_on = workspace.routine(self._write_hand_on, Real, Real, Real, Real)
        self.enter = workspace.routine(self._write_enter, Real, Real, Real, Real)
        self.remove = workspace.routine(self._write_remove, Real, Real, Real)

    @contextmanager
    def each(self) -> Iterator[Real]:
        """Code that runs for each stay."""
        with self._code.count(0, self.count) as s:
            yield s.real()

    def reset(self) -> None:
        self.heaps.reset()
        if self._leaping:
            with self.each() as s:
                self.binned[s], self._cohorts[s], self._newest[s] = 0, 0, 0
                self.take_due(s, self._workspace.t.get())
            with self._code.count(0, self.count * (BINS + COHORTS)) as k:
                self._bins[k] = 0

    def width(self, s: Real) -> Real:
        """That of a bin. It is 0 for a stay of no length, which has no calendar."""
        return self.durations.entry(s, WIDTH)

    def _bin(self, s: Real, ahead: Real | float = 0) -> Int:
        """The index of the bin so far ahead of the present one."""
        return s.whole() * (BINS + COHORTS) + ((self._present[s] + ahead).whole() & (BINS - 1))

    def _slot(self, s: Real, ahead: Real) -> Int:
        """As `_bin`, but places from -1 down are the cohorts, newest first."""
        return (ahead < 0).choose(self._cohort_slot(s, ahead).real(), self._bin(s, ahead).real()).whole()

    def _cohort_slot(self, s: Real, place: Real) -> Int:
        return (s * (BINS + COHORTS) + BINS + self._cohort(s, place)).whole()

    def _cohort(self, s: Real, place: Real | float) -> Real:
        return ((self._newest[s] + place).whole() & (COHORTS - 1)).real()

    def first_cohort(self, s: Real) -> Real:
        """When the oldest cohort leaves."""
        time = self._cohort_times[s * COHORTS + self._cohort(s, -self._cohorts[s])]
        return (self._cohorts[s] > 0).choose(time, math.inf)

    def pop_cohort(self, s: Real) -> Real:
        """Drop the oldest cohort, and return how many were left in it."""
        oldest = -self._cohorts[s]
        self._book(s, oldest, -(people := self._bins[self._slot(s, oldest)]))
        self._cohorts[s] -= 1
        return people

    def _book(self, s: Real, ahead: Real, change: Real | float) -> None:
        """Change the number of people in the bin so far ahead, or in a cohort."""
        self._bins[self._slot(s, ahead)] += change
        self.binned[s] += change

    def _share_due(self, s: Real, ahead: Real | float, end: Real) -> Real:
        """The share of a bin's people who leave by `end`, which is at least 1 if all do."""
        opens, width = self._present[s] + ahead, self.width(s)
        since = (opens * width).max(self._as_of[s])
        return (end - since) / ((opens + 1) * width - since).max(1e-300)

    def _write_expected(self, s: Real, end: Real) -> Real:
        """How many of those in the bins are expected to leave by `end`."""
        people, ahead = self._workspace.local(0), self._workspace.local(0)
        with self._code.when(self.binned[s] > 0), self._code.loop() as loop:
            share = self._share_due(s, ahead.get(), end)
            people.add(share.min(1) * self._bins[self._bin(s, ahead.get())])
            ahead.add(1)
            loop.leave_if(~(share > 1) | (ahead.get() >= BINS))
        return people.get()

    def _write_take_due(self, s: Real, end: Real) -> Real:
        """Move the calendar on to `end`. Drop from its bins those who leave by then, and return their number."""
        code, people, ahead = self._code, self._workspace.local(0), self._workspace.local(0)
        present = (self.width(s) > 0).choose(floor(end / self.width(s)), 0)
        with code.when(self.binned[s] > 0), code.loop() as loop:
            place, last = self._bin(s, ahead.get()), self._present[s] + ahead.get() >= present
            leaving = self._workspace.local(self._bins[place])
            with code.when(last):
                leaving.set(self._draws.binomial(leaving.get(), self._share_due(s, ahead.get(), end)))
            self._bins[place] -= leaving.get()
            people.add(leaving.get())
            ahead.add(1)
            loop.leave_if(last | (ahead.get() >= BINS))
        self.binned[s] -= people.get()
        self._present[s], self._as_of[s] = present, end
        return people.get()

    def unbin(self, s: Real) -> None:
        """Give everybody in the calendar a clock of their own."""
        code, ahead = self._code, self._workspace.local(-self._cohorts[s])
        with code.loop() as loop:
            loop.leave_if((self.binned[s] <= 0) | (ahead.get() >= BINS))
            people, opens = self._bins[self._slot(s, ahead.get())], (self._present[s] + ahead.get()) * self.width(s)
            since, together = opens.max(self._as_of[s]), self._cohort_times[s * COHORTS + self._cohort(s, ahead.get())]
            with code.count(0, people.whole()):
                time = since + self._draws.uniform() * (opens + self.width(s) - since)
                self.heaps.push(s, (ahead.get() < 0).choose(together, time))
            self._book(s, ahead.get(), -people)
            ahead.add(1)
        self._cohorts[s] = 0

    def _write_enter(self, s: Real, people: Real, time: Real, span: Real) -> None:
        """Start the clocks of people whom the state already counts. They entered evenly over `span` from `time` on."""
        workspace, code, durations = self._workspace, self._code, self.durations
        singly = workspace.local(people)

        def entry_time() -> Real:
            return time + span * self._draws.uniform() if self._leaping else time

        if self._leaping:
            crowded = (workspace.x[self.sources[s]] >= self._crowd) & ((people > 1) | (span > 0))
            with code.when(crowded & (self.width(s) > 0)):
                singly.set(0)
                with code.when(together := durations.is_fixed(s) & span.equals(0) & (self._cohorts[s] < COHORTS)):
                    self._cohorts[s] += 1
                    self._newest[s] += 1
                    self._cohort_times[s * COHORTS + self._cohort(s, -1)] = time + durations.draw(s)
                    self._book(s, code.real(-1), people)
                with code.when(~together & (people >= ENTER_SINGLY)):
                    self._spread(s, people, time, span)
                per_time = 1 / self.width(s)
                with code.when(~together & (people < ENTER_SINGLY)), code.count(0, people.whole()):
                    leaves = entry_time() + durations.draw_from_table(s)
                    ahead = (floor(leaves * per_time) - self._present[s]).max(0)
                    with code.when(ahead < BINS):
                        self._bins[self._bin(s, ahead)] += 1
                        self.binned[s] += 1
                    with code.when(ahead >= BINS):
                        self.heaps.push(s, leaves)
        workspace.events.add(singly.get())
        with code.when(workspace.events.get() > workspace.most_events.get()):
            workspace.status.set(StochasticStatus.TOO_MANY_EVENTS)
            singly.set(0)
        with code.count(0, singly.get().min(self.heaps.capacity.get() + 1).whole()):
            self.heaps.push(s, entry_time() + durations.draw(s))

    def _spread(self, s: Real, people: Real, time: Real, span: Real) -> None:
        """A multinomial draw over the bins. Those who outlast the ring get clocks of their own."""
        workspace, code, width = self._workspace, self._code, self.width(s)
        offset = time / width - self._present[s]
        first = floor(offset + self.durations.entry(s, EARLIEST)).max(0)
        left, staying, ahead = workspace.local(people), workspace.local(1), workspace.local(first)
        with code.loop() as loop:
            loop.leave_if((left.get() <= 0) | (ahead.get() >= BINS))
            survival = self.durations.survival(s, ahead.get() + 1 - offset, span / width)
            with code.when(survival < staying.get()):
                leaving = self._draws.binomial(left.get(), 1 - survival / staying.get())
                self._bins[self._bin(s, ahead.get())] += leaving
                left.add(-leaving)
                staying.set(survival)
            ahead.add(1)
        self.binned[s] += people - left.get()
        with code.count(0, left.get().min(self.heaps.capacity.get() + 1).whole()):
            self.heaps.push(s, time + 0.5 * span + self.durations.draw_in_tail(s))

    def _nearly_hypergeometric(self, fewer: Real, more: Real, pool: Real) -> Real:
        """The overlap of two random parts of a pool: a binomial draw, narrowed to the right variance."""
        mean, narrowing = fewer * more / pool, ((pool - fewer) / (pool - 1).max(1)).intrinsic("sqrt")
        return self._draws.rounded(mean + narrowing * (self._draws.binomial(fewer, more / pool) - mean)).min(fewer)

    def _write_hand_on(self, s: Real, to: Real, ahead: Real, people: Real) -> None:
        """Put people from a bin or a cohort of stay s in the calendar of the stay `to`. Both stand at one time."""
        workspace, code, t = self._workspace, self._code, self._as_of[s]
        left, place = workspace.local(people), workspace.local(ahead)
        with code.when(ahead < 0):
            time = self._cohort_times[s * COHORTS + self._cohort(s, ahead)]

            def time_at(k: Real) -> Int:
                return (to * COHORTS + self._cohort(to, k)).whole()

            k = workspace.local(-1)
            with code.loop() as loop:  # to the newest cohort that leaves no later
                loop.leave_if((k.get() < -self._cohorts[to]) | (self._cohort_times[time_at(k.get())] <= time))
                k.add(-1)
            joins = (k.get() >= -self._cohorts[to]) & self._cohort_times[time_at(k.get())].equals(time)
            with code.when(room := ~joins & (self._cohorts[to] < COHORTS)):
                with code.count(0, (-1 - k.get()).whole()) as j:  # the newer ones make way
                    newer = -1 - j.real()
                    self._cohort_times[time_at(newer + 1)] = self._cohort_times[time_at(newer)]
                    self._bins[self._cohort_slot(to, newer + 1)] = self._bins[self._cohort_slot(to, newer)]
                self._cohorts[to] += 1
                self._newest[to] += 1
                self._cohort_times[time_at(k.get())], self._bins[self._cohort_slot(to, k.get())] = time, 0
            in_bin = (floor(time / self.width(to)) - self._present[to]).max(0)
            place.set((joins | room).choose(k.get(), in_bin))
        with code.when(ahead >= 0):  # bins of another width are as many to the mean, but start at other times
            offset = (t / self.width(to) - self._present[to]) - (t / self.width(s) - self._present[s])
            beside = self._draws.binomial(people, abs(offset).min(1))
            self._book(to, (ahead + (offset > 0).choose(1, -1)).max(0).min(BINS - 1), beside)
            left.add(-beside)
        self._book(to, place.get(), left.get())

    def _taken(self, s: Real, to: Real, ahead: Real, people: Real | float) -> None:
        """Take people out of a bin or a cohort, and hand them on if they keep their clocks."""
        self._book(s, ahead, -people)
        if self._carrying:
            with self._code.when((to >= 0) & (self._code.real(people) > 0)):
                self._hand_on(s, to, ahead, people)

    def _write_remove(self, s: Real, people: Real, to: Real) -> None:
        """Take the clocks of so many members, chosen at random, and hand them on to the stay `to` unless NOWHERE."""
        workspace, code, t = self._workspace, self._code, self._workspace.t.get()
        singly, in_bulk = workspace.local(people), people >= LEAVE_SINGLY
        if self._leaping:
            with code.when(in_bulk & (self.binned[s] > 0)):  # this leaves only the heap's part to be taken singly
                pool, ahead = workspace.local(self.binned[s] + self.heaps.sizes[s]), workspace.local(-self._cohorts[s])
                with code.loop() as loop:
                    loop.leave_if((singly.get() <= 0) | (pool.get() <= self.heaps.sizes[s]) | (ahead.get() >= BINS))
                    here, wanted = self._bins[self._slot(s, ahead.get())], singly.get()
                    taken = self._nearly_hypergeometric(here.min(wanted), here.max(wanted), pool.get())
                    pool.add(-here)
                    self._taken(s, to, ahead.get(), taken := taken.max(wanted - pool.get()).min(here))
                    singly.add(-taken)
                    ahead.add(1)
        with code.count(0, singly.get().whole()):
            size = self.heaps.sizes[s]
            chosen = floor(
                self._draws.uniform() * (size + in_bulk.choose(0, self.binned[s]) if self._leaping else size)
            )
            with code.when(chosen < size):
                if self._carrying:
                    with code.when(to >= 0):
                        time, stretch = self.heaps.heap(s)[chosen], self.durations.stretch(s, to)
                        self.heaps.push(to, stretch.equals(1).choose(time, t + (time - t) * stretch))
                self.heaps.delete(s, chosen)
            if self._leaping:
                with code.when((chosen >= size) & (self.binned[s] > 0)):
                    passed, ahead = workspace.local(size), workspace.local(-self._cohorts[s])
                    with code.loop() as loop:
                        passed.add(self._bins[self._slot(s, ahead.get())])
                        loop.leave_if((passed.get() > chosen) | (ahead.get() >= BINS - 1))
                        ahead.add(1)
                    self._taken(s, to, ahead.get(), 1)
