"""Stays without stages during a run: who leaves, how many are present, and when a cohort's time is up.

Within a step, a state with such a stay follows its rate like any other. Inflow less outflow would keep the error of an
epidemic's peak for ever, so after the step the state takes the value of the sum over its surviving entries.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce

from pulsevax.engine.convolution import KernelSum
from pulsevax.engine.error_control import ErrorControl
from pulsevax.engine.functions import exp
from pulsevax.engine.history import START, Cursor, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME, Control
from pulsevax.engine.kernel_table import DENSITY, SURVIVAL
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.sources import Entries
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.stay_strata import Index, lane_routine
from pulsevax.engine.survivors import FAINTEST, Density, Survivors
from pulsevax.engine.thinning import Passage
from pulsevax.model.algebra import apply, mul
from pulsevax.model.arrays import sizes_of
from pulsevax.model.definition import Role
from pulsevax.model.expr import Dwelling, Expr, Kernel, Sojourn, walk
from pulsevax.model.kernels import shape, span
from pulsevax.model.system import System

NEGLIGIBLE = 1e-16  # of those present: the most that entries too old to be counted may add
NEGLIGIBLE_RTOLS = 1e-4  # the same in tolerances, for the entries that the next step's outflow leaves out
RECOUNT_FALL = 0.5  # a fixed stay is counted again once it has fallen to this share of its peak since the last count
MISSED_RTOLS, MISSED_SHARE = 10, 1e-9  # a count that differs by more from the step's result shows a missed outflow
SAFE_STEP = 0.1  # of the width of the distribution: no shorter step can pass over the outflow of a cohort
ENTRY_SHARE = 0.1  # of a stay's tolerance, for its entries: the outflow reads their slope, which is less accurate
UNNOTICED = 1e-3  # of a state: the most that it may be changed by to keep a total exact


class RunningStay:
    """One `Sojourn` in a run. It writes the code for the values of its `Dwelling` nodes, and keeps their cells."""

    def __init__(self, history: HistoryBuffer, system: System, sojourn: Sojourn, density: Density | None) -> None:
        self._lanes = lanes = history.lanes
        self._history, self.sojourn, self._sizes = history, sojourn, system.sizes
        self.survivors = survivors = Survivors(history, system, sojourn, density)
        self.strata, size = survivors.strata, survivors.strata.size
        self._fixed = not isinstance(sojourn.duration, Kernel)
        self.present, self.outflow, self.due, self._before = (lanes.cells(size) for _ in range(4))
        self._fall = lanes.cells(size)  # each stratum as a share of its peak
        self._horizon, self._wait = lanes.cell(), lanes.cell()  # the earliest entry that matters; steps to a count
        self._cohort, self.next = lanes.cell(), lanes.cell()  # the record of the next cohort to leave, and when it does
        self._passage = Passage(lanes, survivors.thinning, sojourn.duration) if self._fixed and sojourn.moves else None
        self._count = lane_routine(lanes, self._write_count, [Real, Int])
        self._sum_leaving = lane_routine(lanes, self._write_leaving, [Real, Real, Int])
        self.oldest = lanes.cell()  # the greatest age in the last count
        self.alike: AlikeStays | None = None

    @property
    def leader(self) -> "RunningStay":
        """The stay whose ladder this one uses, and whose sums fill its cells too. It is often this one."""
        return self.alike.stays[0] if self.alike else self

    @property
    def reach(self) -> Real:
        """The greatest age that may be read."""
        if self._fixed or not self.strata.states:  # without a count, nothing says when the far tail would matter
            return self._lanes.constant(span(self.sojourn.duration)[2])
        return self.leader.survivors.ladder.reach.get()

    def reset(self) -> None:
        if self is self.leader:
            self.survivors.ladder.build()
            self.survivors.thinning.build()
        for j in self._lanes.each(range(self.strata.size)):
            self._fall[j] = 1
        self._horizon.set(-math.inf)
        self.oldest.set(math.inf)
        self._wait.set(0)
        self.next.set(math.inf)
        if self._passage:
            self._passage.build()

    def leaving(self, t: Real, side: Real, y: Cells) -> None:
        """Fill `outflow` with the rate at which stays end. Where it jumps, it is taken on the side of `side`."""
        lanes, strata = self._lanes, self.strata
        if not self._fixed:
            with lanes.one_by_one(lanes.running()):
                self._sum_leaving(lanes.mine(t), lanes.mine(side), y.slot)
            return
        length, exposure = lanes.constant(self.sojourn.duration), strata.exposure or 0
        read = [i + j for i in strata.counters.values() for j in range(strata.length)]
        cursor = Cursor(self._history, [*read, *range(exposure, exposure + strata.exposures)])
        cursor.seek(side - length)
        begun, then = cursor.start.get() >= 0, t - length

        def escaped(j: Index) -> Real | float:
            return exp(cursor.value(exposure, then, j) - y[j + exposure]) if strata.exposures else 1

        shared = escaped(0) if strata.exposures <= 1 else None
        for k, i in strata.counters.items():  # in any other stratum, `_before` is never written and stays zero
            for j in lanes.each(range(strata.length), wide=True, unrolled=0):
                rate = cursor.slope(i, then, j) * (escaped(j) if shared is None else shared)
                self._before[j + k] = begun.choose(rate, 0)
        self._to_the_end(self.outflow)

    def _to_the_end(self, result: Cells) -> None:
        """Take the entries in `_before` through the constant losses and moves of a whole fixed stay."""
        if self._passage:
            self._passage.apply(self._before, result)
            return
        lanes, length = self._lanes, self.strata.length
        for k, loss in enumerate(self.sojourn.losses):
            lasting = apply("exp", apply("neg", mul(loss, self.sojourn.duration)))
            each = lanes.constants(lasting, length) if sizes_of([lasting], self._sizes)[0] > 1 else None
            for j in lanes.each(range(length), wide=True, unrolled=0):
                result[j + k] = self._before[j + k] * (each[j] if each else lanes.constant(lasting))

    def _write_leaving(self, lane: Int, t: Real, side: Real, state: Int) -> None:
        if self.alike:
            self.alike.fill(DENSITY, t, side, Cells(self._lanes, state))
            return
        oldest = (t - self._horizon.get()).min(self.reach)
        self.survivors.write(self.outflow, lane, (t, side, Cells(self._lanes, state)), oldest, None)

    def _write_count(self, lane: Int, t: Real, state: Int) -> None:
        """Fill `present`, given the state at time `t`, which holds an estimate of it.

        The further the stay has fallen from its peak, the older are the entries that can matter, since a long tail of
        the peak may be all that is left in a trough.
        """
        lanes, code, ladder, strata = self._lanes, self._lanes.code, self.leader.survivors.ladder, self.strata
        fall, y = strata.least(strata.states, lambda k, _: self._fall[k]), Cells(lanes, state)
        rung = Local(code.integer(1))
        with code.loop() as loop:
            loop.leave_if(~(rung.get() < ladder.top.get().whole()) | (ladder.survival[rung.get()] < NEGLIGIBLE * fall))
            rung.set(rung.get() + 1)
        oldest, share = ladder.ages[rung.get()], NEGLIGIBLE_RTOLS * lanes.shared(Control.RTOL)
        if self.alike:
            self.oldest.set(oldest)
            if self is self.leader:
                self.alike.fill(SURVIVAL, t, t, y)
            return
        self._horizon.set(t - oldest)

        def rung_passed(age: Real, older: Callable[[Index], Real]) -> None:
            matters = strata.any(strata.states, lambda k, i: ~(abs(older(k)) <= share * abs(y[i])))
            self._horizon.set(t - age, ~matters)

        self.survivors.write(self.present, lane, (t, t, y), oldest, rung_passed)

    def recount(self, chosen: Mask, end: Real, new: Cells, missed: Local[Real] | None = None) -> None:
        """Set the stay's states in `new` to their counts at the time `end`, after a step or, without `missed`, a jump.

        `missed` is set to 1 if the step must be taken again. A count of a fixed stay costs far more than its step, so
        it waits until the error could begin to matter, or until the steps have cost as much.
        """
        lanes, strata = self._lanes, self.strata
        if not strata.states:
            return

        def fall(k: Index, i: Index) -> Real:
            share = (lanes.y[i] > 0).choose(self._fall[k] * new[i] / lanes.y[i], 1).min(1).max(FAINTEST)
            self._fall.cell(k).set(share, chosen)
            return share

        deepest = strata.least(strata.states, fall if missed else lambda k, _: self._fall[k])
        if self._fixed:
            self._wait.set(self._wait.get() - 1, chosen)
            chosen &= (self._wait.get() <= 0) | (deepest < RECOUNT_FALL)
        flags = lanes.cell()
        flags.set(0)
        with lanes.one_by_one(chosen):
            t, horizon = lanes.mine(end), self._horizon.get()
            self._count(t, new.slot)
            self._wait.set(self.survivors.panels.get())
            if missed and isinstance(self.sojourn.duration, Kernel):
                flags.set((wrong := self._missed_outflow(self.sojourn.duration, t, new)).choose(1, 0))
                self._horizon.set(horizon, wrong)
                if self.alike:
                    self.oldest.set(math.inf, wrong)
                    self.alike.convolution.recall(wrong)
            self._take_counts(new)
        if missed:
            missed.set(flags.get().max(missed.get()))

    def _take_counts(self, new: Cells) -> None:
        """Put `present` in the place of the stay's states, and let their balancers make up the difference."""
        strata = self.strata
        for k, i in strata.each(strata.states):
            gap, other = self.present[k] - new[i], strata.balancer_of(k)
            new.cell(other).set(new[other] - gap, abs(gap) < UNNOTICED * new[other])
            new[i] = self.present[k]
            if self._fixed:
                self._fall[k] = 1

    def _missed_outflow(self, kernel: Kernel, end: Real, new: Cells) -> Mask:
        """Whether the step's stages all fell beside the time at which a cohort left, as they can in a narrow kernel."""
        lanes, form, strata = self._lanes, shape(kernel), self.strata
        share = MISSED_RTOLS * lanes.shared(Control.RTOL) + MISSED_SHARE

        def differs(k: Index, i: Index) -> Mask:
            size = abs(lanes.y[i]).max(abs(new[i])) + abs(new[strata.counter_of(k)])
            return abs(self.present[k] - new[i]) > share * size

        width = lanes.constant(form.mean) * (lanes.constant(form.ratio) - 1) + lanes.constant(form.width)
        return strata.any(strata.states, differs) & (end - lanes.t.get() > SAFE_STEP * width)

    def note_cohort(self, chosen: Mask) -> None:
        """If people have just entered a fixed stay together, and no others are waiting, they are the next to leave."""
        lanes = self._lanes
        entered = self.strata.any(self.strata.counters, lambda _, i: ~lanes.y[i].equals(0))
        first = chosen & entered & self.next.get().equals(math.inf)
        self._cohort.set(self._history.count.get(), first)
        self.next.set(lanes.t.get() + lanes.constant(self.sojourn.duration), first)

    def take_cohort(self, chosen: Mask) -> None:
        """Fill `due` with the survivors of the next cohort if its time is up, strike it out, and find the next."""
        lanes, code, history, strata = self._lanes, self._lanes.code, self._history, self.strata
        for k in lanes.each(range(strata.size)):
            self._before[k] = 0
        with lanes.one_by_one(chosen & (self.next.get() <= lanes.t.get() * (1 + SAME_TIME))) as lane:
            index, count = Local(self._cohort.get().whole()), history.count.get().whole()
            record = history.record(lane, index.get())
            with code.when(recorded := index.get() < count):
                for k, place, people in self.survivors.cohort(record, lambda j: lanes.y[j + (strata.exposure or 0)]):
                    self._before[k] = people
                    code.store("ring", place, 0)
            with code.when(~recorded):  # a stay of no length
                for k, i in strata.each(strata.counters):
                    self._before[k], lanes.y[i] = lanes.y[i], 0
            self.next.set(math.inf)
            with code.loop() as loop:
                index.set(index.get() + 1)
                loop.leave_if(~(index.get() < count))
                record = history.record(lane, index.get())
                found = self.survivors.has_cohort(record)
                self._cohort.set(index.get().real())
                self.next.set(history.read(record, START) + lanes.constant(self.sojourn.duration), found)
                loop.leave_if(found)
        self._to_the_end(self.due)
        for k, i in strata.each(
            strata.states
        ):  # the jump subtracts them, so it too is a fall that may call for a count
            left = (1 - self.due[k] / lanes.y[i]).min(1).max(FAINTEST)
            self._fall.cell(k).set(self._fall[k] * left, chosen & ~self.due[k].equals(0))


class AlikeStays:
    """Stays with one distribution and the same losses, as a stay and its derivatives have, in one `KernelSum`."""

    def __init__(self, history: HistoryBuffer, stays: Sequence[RunningStay]) -> None:
        self._lanes, self.stays, first = history.lanes, stays, stays[0]
        flowing, kinds = any(stay.survivors.flowing for stay in stays), 2 if first.strata.states else 1
        entries = Entries(history, first.sojourn, [stay.strata for stay in stays], first.survivors.thinning, flowing)
        self.convolution = KernelSum(history, first.survivors.ladder, entries, kinds, lambda: first.reach)

    def fill(self, kind: int, t: Real, side: Real, y: Cells) -> None:
        """In the present lane, fill every stay's `outflow` from the density, or its `present` from the survival."""
        strata = self.stays[0].strata
        oldest = reduce(Real.max, (stay.oldest.get() for stay in self.stays)).min(self.stays[0].reach)
        sums = self.convolution.sum(kind, t, side, 0 if strata.exposure is None else y[strata.exposure], oldest)
        for n, stay in enumerate(self.stays):
            for k in self._lanes.each(range(strata.size), unrolled=0):
                (stay.outflow if kind == DENSITY else stay.present)[k] = sums(k + n * strata.size)


def running_stays(
    history: HistoryBuffer, system: System, density: Callable[[Expr], Density | None]
) -> dict[Sojourn, RunningStay]:
    """Those of a system. A fixed stay, or one whose strata have exposures of their own, is left to `Survivors`."""
    stays = {s: RunningStay(history, system, s, density(s.duration)) for s in system.sojourns}
    groups: dict[tuple[object, ...], list[RunningStay]] = {}
    for s, stay in stays.items():
        if isinstance(s.duration, Kernel) and stay.strata.exposures <= 1:
            likeness = s.duration, s.exposure, s.losses, s.moves, s.rates, stay.strata.size, bool(stay.strata.states)
            groups.setdefault(likeness, []).append(stay)
    for group in groups.values():
        alike = AlikeStays(history, group)
        for stay in group:
            stay.alike = alike
    return stays


class StayAccounts:
    """What the integration loop does for the stays that have no stages, and for the states that keep their books."""

    def __init__(
        self, lanes: Lanes, system: System, stays: Mapping[Sojourn, RunningStay], errors: ErrorControl
    ) -> None:
        self._lanes, self._stays, self._errors = lanes, list(stays.values()), errors
        self._counters, self._exposures = (system.places(system.with_role(r)) for r in (Role.ENTRIES, Role.EXPOSURE))

    def reset(self) -> None:
        for stay in self._stays:
            stay.reset()

    def allow(self, new: Cells) -> None:
        """Set the tolerances for the step that has led to `new`.

        A stay and its entries share one scale, the sum of those present and those who entered during the step. So
        neither a very short stay nor a very short step asks for needless accuracy. An exposure is an exponent, and
        its error is absolute.
        """
        rtol, allowance = self._lanes.shared(Control.RTOL), self._errors.allowance
        assert allowance
        for i in self._lanes.each(self._exposures):
            allowance[i] = rtol
        for stay in self._stays:
            for k, i in stay.strata.each(stay.strata.states, wide=True):
                counter = stay.strata.counter_of(k)
                allowance[i] = rtol * abs(new[counter] - self._lanes.y[counter])
                allowance[counter] = rtol * ENTRY_SHARE * abs(new[i])

    def recount(self, accepted: Mask, end: Real, new: Cells) -> Mask:
        """Put the counts in `new`, once the step is in the history. Returns the lanes that must take it again."""
        missed = self._lanes.local(0)
        for stay in self._stays:
            stay.recount(accepted, end, new, missed)
        return missed.get() > 0

    def empty_counters(self, accepted: Mask) -> None:
        """Each step counts its entries from 0, so that those of a trough are not lost in the total of a peak."""
        for i in self._lanes.each(self._counters, wide=True):
            self._lanes.y.cell(i).set(0, accepted)


class CohortTrigger:
    """The trigger `EndOfStay`, for the stays whose cohorts a jump lets out. `next` is the time of its next firing."""

    def __init__(self, history: HistoryBuffer, stays: Sequence[RunningStay]) -> None:
        self._lanes, self._stays, self.next = history.lanes, stays, history.lanes.cell()

    def reset(self) -> None:
        self.next.set(math.inf)

    def firings(self, arrived: Mask) -> Iterator[Mask]:
        """A loop that runs once for each cohort that is due, in the lanes that it yields."""
        lanes = self._lanes
        with lanes.code.loop() as loop:
            soonest = lanes.code.real(math.inf)
            for stay in self._stays:
                stay.note_cohort(arrived)
                soonest = stay.next.get().min(soonest)
            self.next.set(soonest)
            due = arrived & (soonest <= lanes.t.get() * (1 + SAME_TIME))
            loop.leave_if(~due.any())
            for stay in self._stays:
                stay.take_cohort(due)
            yield due
            for stay in self._stays:
                stay.recount(due, lanes.t.get(), lanes.y)


def stays_ended_by(values: Sequence[Expr], stays: Mapping[Sojourn, RunningStay]) -> list[RunningStay]:
    """The stays whose cohorts these new values of a jump move."""
    ended = (node.sojourn for node in walk(values) if isinstance(node, Dwelling) and node.kind == "due")
    return [stays[sojourn] for sojourn in dict.fromkeys(ended)]
