"""Sums of a kernel against the stored past, for kernel averages and for stays alike, as machine code for one lane.

A sum has three parts. The step being tried is summed afresh at every call. The few accepted steps before it, and those
at the kernel's far end, are summed directly too, and all between them by `Multipole`. The sum over accepted steps is
kept for each time, since a step that reads itself is tried more than once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import END, INVERSE_LENGTH, START, Cursor, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME, Control
from pulsevax.engine.kernel_table import (
    DENSITY,
    GAUSS,
    POINTS,
    SURVIVAL,
    TERMS,
    Block,
    KernelTable,
    escaping,
    lagrange,
    load,
    routine,
    store,
    total,
)
from pulsevax.engine.multipole import MARGIN, WAITING, Multipole
from pulsevax.engine.quadrature import NARROWEST_PANEL, ROUGH, roughness
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.survivors import FINEST_PANEL, NODES, THINNING_E_FOLDS, WEIGHTS, AgeLadder

KEPT_TIMES = 8  # more than the stages of a step
WAITING_STEPS = 16  # within the kernel's first age; with fewer, a direct sum of those who cannot yet leave is quicker
RULE_E_FOLDS = 0.25  # the most by which entries are thinned across the rule from age 0, which is of a lower degree
SLIGHT_HEAD, LONG_HEAD = 1e-15, 1e-3  # so little weight below the first age is left out, if that is so many cells long
FORGOTTEN = 1e-22  # of a sum; where the tail falls ever faster, entries that add less than this never matter again
FORGETTING_CELLS = 3  # how far ahead of the accepted steps that may be judged; a step so long may yet be rejected
_PRESENT, _YOUNG, _OLD = range(3)  # the direct parts of a sum
# What is noted about the accepted steps: how many they are, the cumulative hazard at their end, the length of the last,
# the time before which entries are forgotten, the ages between which the density lies, and where to keep a sum next.
_COUNT, _HAZARD, _STEP, _HORIZON, _SILENT, _LAST, _NEXT, _NOTES = range(8)
Put = Callable[[Int | int, Real], None]  # takes a channel and its value


class Moves(Protocol):
    """A linear change of the channels at constant rates, none of which is faster than `pace`."""

    def carry(self, place: Int, spans: Real) -> None:
        """Take each channel's vector at `place` through so many spans of time, which must not fall along it."""

    def pace(self) -> Real: ...


class Source(ABC):
    """What a kernel is summed against: `channels` rates that are smooth within each step, and perhaps cohorts.

    A source with `cohorts` is the entries to a stay, and has no past before t = 0. Any other is averaged.
    """

    channels: int
    flowing = True  # whether it has any rate, or only cohorts
    polynomial = True  # whether the rates are polynomials of low degree within a step
    loss: Callable[[], Real] | None = None  # a constant rate per head at which entries are thinned
    exposure: list[int] | None = None  # the fields in a record of a cumulative hazard that thins them too
    moves: Moves | None = None  # what else becomes of them with age, if the channels differ in that
    cohorts: Callable[[Int | None, Put], None] | None = None  # those who enter as a record starts, or else just now
    # If the rates have formulas in t, which no step has resolved: given two ages and the time, the greatest age between
    # them up to which those do nothing that a panel's nodes could miss.
    smooth_until: Callable[[Real, Real, Real], Real] | None = None

    @abstractmethod
    def rates(self, record: Int, recorded: Mask, x: Real, times: Real, put: Put) -> None:
        """Give the rates at these times, the fractions x of a record's step. Unless `recorded`, they are before 0."""


class KernelSum:
    """Writes the routine that sums a kernel against a source. Its tables are built on first use in each run.

    With two `kinds` of weight, it can sum the survival as well as the density. `prepare` must build the ladder unless
    that has been done, and return the age at which the kernel is cut off.
    """

    def __init__(
        self, history: HistoryBuffer, ladder: AgeLadder, source: Source, kinds: int, prepare: Callable[[], Real]
    ) -> None:
        self._lanes = lanes = history.lanes
        self._history, self._source, self._prepare = history, source, prepare
        self._thinned = source.loss is not None or source.exposure is not None
        self._table = table = KernelTable(lanes, ladder, kinds)
        self._built = Cursor(history, []).end  # like every cursor's, it is struck out by a new run or a rescaling
        self._notes, self._hints, self._times = Block(lanes, _NOTES), Block(lanes, 3), Block(lanes, KEPT_TIMES)
        self._kept, self._results = Block(lanes, KEPT_TIMES * source.channels), Block(lanes, source.channels)
        self._sums, self._older = (Block(lanes, TERMS * source.channels) for _ in range(2))
        self._panel, self._sizes = Block(lanes, GAUSS), Block(lanes, source.channels)
        self._moving = Block(lanes, TERMS * source.channels if source.moves else 0)
        self._direct = routine(lanes, self._write_direct, Int, Int, Int, Real, Real, Real, Real, Real)
        gather = routine(lanes, self._write_masses, Int, Real, Real)
        hazard = (lambda: self._notes.get(_HAZARD)) if self._thinned else None
        carry, earliest = source.moves.carry if source.moves else None, 0 if source.cohorts else -math.inf
        self._far = Multipole(lanes, table, source.channels, gather, hazard, carry, earliest)
        self._build = routine(lanes, self._write_build)
        self._sum = routine(lanes, self._write_sum, Int, Real, Real, Real, Real)

    def sum(self, kind: int, t: Real, side: Real, exposure: Real | float, oldest: Real) -> Callable[[Int | int], Real]:
        """Sum in the present lane at time t, and return what reads a channel's result.

        `exposure` is the source's at that time. A cohort at an edge of the kernel is judged at the time `side`.
        Entries that were `oldest` when the step began may be left out.
        """
        self._sum(kind, t, side, exposure, oldest)
        return self._results.get

    def recall(self, where: Mask) -> None:
        """Take back what was forgotten, after a sum of the survival at the end of a step that is then rejected."""
        self._notes.set(_HORIZON, where.choose(-math.inf, self._notes.get(_HORIZON)))

    def _each(self) -> Iterator[Int | int]:
        return self._lanes.each(range(self._source.channels), unrolled=1)

    def _loss(self) -> Real:
        return self._source.loss() if self._source.loss else self._lanes.code.real(0)

    def _exposure_terms(self, record: Int) -> list[Real]:
        assert self._source.exposure is not None
        return [self._history.read(record, field) for field in self._source.exposure]

    def _record(self, index: Int) -> Int:
        lanes = self._lanes
        return self._history.record(lanes.code.integer(0) if lanes.lane is None else lanes.lane, index)

    def _cutoff(self, t: Real) -> Real:
        """The earliest time that the kernel reaches, with any cohort that rounding could put on either side of it."""
        return t - self._notes.get(_LAST) - (4 * SAME_TIME * t if self._source.cohorts else 0)

    def _write_build(self) -> None:
        last, ladder = self._prepare(), self._table.ladder
        self._table.build()
        self._far.build(last)
        for k in range(3):
            self._hints.set(k, 0)
        self._notes.set(_COUNT, -1)
        self._notes.set(_LAST, last)
        self._notes.set(_HORIZON, -math.inf)
        head = total(abs(self._table.rule(DENSITY, self._lanes.code.integer(1))))
        silent = head.equals(0) | ((head < SLIGHT_HEAD) & (ladder.ages[1] > LONG_HEAD * self._far.longest_cell))
        self._notes.set(_SILENT, silent.choose(ladder.ages[1] * (1 - MARGIN), 0))
        self._built.set(self._lanes.code.real(1))

    def _note_steps(self) -> None:
        """Bring the notes up to date with the accepted steps, and drop the sums that were kept."""
        lanes, history, notes = self._lanes, self._history, self._notes
        count = history.count.get()
        with lanes.code.when(~notes.get(_COUNT).equals(count)):
            record, begun = self._record(count.whole() - 1), count > 0
            hazard = self._loss() * lanes.t.get()
            if self._source.exposure is not None:
                hazard += begun.choose(sum(self._exposure_terms(record), lanes.code.real(0)), 0)
            notes.set(_COUNT, count)
            notes.set(_HAZARD, hazard)
            notes.set(_STEP, begun.choose(history.read(record, END) - history.read(record, START), math.inf))
            notes.set(_NEXT, 0)
            self._times.set(0, math.nan, KEPT_TIMES)

    def _write_sum(self, kind: Int, t: Real, side: Real, exposure: Real, oldest: Real) -> None:
        lanes, code, notes, source = self._lanes, self._lanes.code, self._notes, self._source
        with code.when(~(self._built.get() > 0)):
            self._build()
        self._note_steps()
        now, key = lanes.t.get(), kind.equals(DENSITY).choose(side, math.nan)
        found = self._times.get(0, KEPT_TIMES).equals(key).bits()
        slot = Local(code.external(Int, "llvm.cttz.i64", [found, code.constant(Mask, 1)]))
        silent = kind.equals(DENSITY).choose(notes.get(_SILENT) - 4 * SAME_TIME * t, 0).max(0)
        with code.when(found.equals(0)):
            slot.set(notes.get(_NEXT).whole() & (KEPT_TIMES - 1))
            notes.set(_NEXT, notes.get(_NEXT) + 1)
            self._times.set(slot.get(), key)
            self._sum_accepted(self._kept.at(slot.get() * source.channels), kind, (t, side), silent, oldest)
        hazard = exposure + self._loss() * t
        share = escaping(notes.get(_HAZARD) - hazard) if self._thinned else 1
        for c in self._each():
            self._sums.set(c * TERMS, self._kept.get(slot.get() * source.channels + c) * share * (1 / GAUSS), GAUSS)
        if source.moves:
            source.moves.carry(self._sums.at(), (t - now).max(0).spread(GAUSS))
        with code.when(t - now >= silent):
            since = now.max(self._cutoff(t))
            self._direct(self._sums.at(), _PRESENT, kind, t, side, since, math.inf, exposure)
            if source.cohorts:
                with code.when(self._history.top.get() < self._history.count.get()):  # they are in no record yet
                    weight = self._cohort_weight(kind, t - now, side - t, self._hints.at(_PRESENT))
                    self._pass(partial(source.cohorts, None), t - now, self._adding(self._sums.at(), weight))
        for c in self._each():
            self._results.set(c, total(self._sums.get(c * TERMS, GAUSS)))

    def _sum_accepted(self, result: Int, kind: Int, moment: tuple[Real, Real], silent: Real, oldest: Real) -> None:
        """The sums over the accepted steps, thinned only up to their end."""
        lanes, code, notes, far, (t, side) = self._lanes, self._lanes.code, self._notes, self._far, moment
        now, sums, older = lanes.t.get(), self._sums.at(), self._older.at()
        for c in self._each():
            store(sums + c * TERMS, 0, GAUSS)
            store(older + c * TERMS, 0, GAUSS)
        earliest = (now - oldest).min(t - oldest - 4 * SAME_TIME * t).max(self._cutoff(t)).max(notes.get(_HORIZON))
        used, start, end = far.add(sums, kind, t, step := notes.get(_STEP).max(t - now), oldest)
        seam, level = (t - far.greatest_age).min(now), notes.get(_HAZARD) - self._loss() * t
        start, end = used.choose(start, seam), used.choose(end, seam)
        young = Local(end.max(earliest))
        if self._table.kinds > SURVIVAL:
            with code.when(kind.equals(SURVIVAL) & (notes.get(_SILENT) > WAITING_STEPS * step)):
                waiting, since, until = far.add(sums, code.integer(WAITING), t, step, oldest)
                with code.when(waiting):
                    self._direct(sums, _OLD, kind, t, side, young.get(), since, level)
                    young.set(until)
        self._direct(sums, _YOUNG, kind, t, side, young.get(), now.min(t - silent), level)
        with code.when(beyond := earliest < start):
            self._direct(older, _OLD, kind, t, side, earliest, start, level)
        slight = Local(beyond & (far.greatest_age < self._table.ladder.reach.get()))
        for c in self._each():
            recent, rest = (total(load(part + c * TERMS, GAUSS)) for part in (sums, older))
            store(result + c, recent + rest)
            slight.set(slight.get() & (abs(rest) <= FORGOTTEN * abs(recent)))
        if self._source.cohorts:
            certain = ~kind.equals(DENSITY) | (t - now < FORGETTING_CELLS * far.longest_cell)
            notes.set(_HORIZON, (slight.get() & certain).choose(start, notes.get(_HORIZON)))

    def _adding(self, sums: Int, weight: Real) -> Put:
        def put(channel: Int | int, value: Real) -> None:
            place = sums + channel * TERMS
            store(place, load(place, weight.width) + value * weight)

        return put

    def _pass(self, give: Callable[[Put], None], spans: Real, put: Put) -> None:
        """Pass a number or a vector for each channel from `give` to `put`, by way of the moves in these spans."""
        if not self._source.moves:
            give(put)
            return
        for c in self._each():
            self._moving.set(c * TERMS, 0, GAUSS)
        give(lambda channel, value: self._moving.set(channel * TERMS, value, GAUSS))
        self._source.moves.carry(self._moving.at(), spans.max(0).spread(GAUSS))
        for c in self._each():
            put(c, self._moving.get(c * TERMS, spans.width))

    def _cohort_weight(self, kind: Int, age: Real, offset: Real, hint: Int) -> Real:
        return self._table.weight(kind, self._table.rung_at(age + offset, hint), age.max(0))

    def _last_before(self, time: Real) -> Int:
        """The last accepted step that starts before this time, or the one before the first that is stored.

        In a ring that has grown, the places of records that were overwritten hold copies of later ones. The search
        never goes more than twice as far back as it has been, so it knows such a copy by its late start.
        """
        code, history = self._lanes.code, self._history
        count = history.count.get()
        low, high = Local((count - self._lanes.shared(Control.CAPACITY)).max(-1).whole()), Local(count.whole())
        latest = Local(code.real(math.inf))
        with code.loop() as loop:
            loop.leave_if(~(low.get() + 1 < high.get()))
            middle = high.get() - ((high.get() - low.get()) >> 1).least((count.whole() - high.get()) | 1)
            start = history.read(self._record(middle), START)
            with code.when(before := (start < time) | (start > latest.get())):
                low.set(middle)
            with code.when(~before):
                high.set(middle)
                latest.set(start)
        return low.get()

    def _walk(
        self,
        newest: Int,
        times: tuple[Real, Real, Real],
        until: tuple[Real, Real],
        panel: Callable[[Real, Real, Real], tuple[Real, Real, Callable[[Real], Put]]],
        cohort: Callable[[Real, Real], Put],
    ) -> None:
        """Pass back from the record `newest` over the entries between two times, with their ages at a third.

        `panel` is given an age, the greatest age in the same step, and the rate of thinning. It returns the age at
        which its panel ends, the ages of its nodes, and what takes the source's rates given the shares of them that
        are left. `cohort` is given an age and such a share. Entries are thinned `until` an exposure and an age.
        """
        lanes, code, history, source = self._lanes, self._lanes.code, self._history, self._source
        (start, end, t), (level, least) = times, until
        first = (history.count.get() + 1 - lanes.shared(Control.CAPACITY)).max(0).whole()
        index, age = Local(newest), Local((t - end).max(0))
        with code.loop() as steps:
            record, recorded = self._record(index.get()), ~(index.get() < first)
            steps.leave_if(~recorded if source.cohorts else ~recorded & (first > 0))
            began = recorded.choose(history.read(record, START), -math.inf)
            exposure, pace = [-level], source.moves.pace() if source.moves else abs(self._loss())
            if source.exposure is not None:
                exposure = self._exposure_terms(record)
                exposure[0] -= level
                pace += sum(map(abs, exposure[1:]), code.real(0)) * history.read(record, INVERSE_LENGTH)
            if source.flowing:
                with code.loop() as panels:
                    young, old = age.get(), t - began.max(start)
                    panels.leave_if(~(young < old))
                    if self._thinned or source.moves:
                        old = (young + (THINNING_E_FOLDS / pace).max(FINEST_PANEL * young).max(1e-30)).min(old)
                    rates = partial(self._rates, record, recorded, t, began)
                    if source.smooth_until:
                        old = self._resolved(rates, young, source.smooth_until(young, old, t), t)
                    reached, ages, taking = panel(young, old, pace)
                    x = (t - began - ages) * history.read(record, INVERSE_LENGTH)
                    left = escaping(polynomial(x, exposure) - self._loss() * ages) if self._thinned else code.real(1)
                    self._pass(partial(source.rates, record, recorded, x, t - ages), ages - least, taking(left))
                    age.set((reached > young).choose(reached, math.inf))
            if source.cohorts:
                any_entered = Local(code.constant(Mask, False))
                source.cohorts(record, lambda _, people: any_entered.set(any_entered.get() | ~people.equals(0)))
                with code.when(any_entered.get() & (began >= start)):
                    left = escaping(exposure[0] - self._loss() * (t - began)) if self._thinned else code.real(1)
                    self._pass(partial(source.cohorts, record), t - began - least, cohort(t - began, left))
            steps.leave_if(~(began > start))
            index.set(index.get() - 1)

    def _rates(self, record: Int, recorded: Mask, t: Real, began: Real, ages: Real, put: Put) -> None:
        x = (t - began - ages) * self._history.read(record, INVERSE_LENGTH)
        self._source.rates(record, recorded, x, t - ages, put)

    def _resolved(self, rates: Callable[[Real, Put], None], young: Real, old: Real, t: Real) -> Real:
        """The old end of a panel, halved until the error on it is slight beside the sum over the whole."""
        code, whole = self._lanes.code, old - young
        width, rough = Local(whole), Local(code.constant(Mask, False))

        def judge(channel: Int | int, values: Real) -> None:
            size = (width.get() < whole).choose(self._sizes.get(channel), 0).max(total(abs(values)) * (1 / GAUSS))
            self._sizes.set(channel, size)
            rough.set(rough.get() | (roughness(values) * width.get() > ROUGH * size * whole))

        with code.loop() as loop:
            rough.set(code.constant(Mask, False))
            rates(young + width.get() * code.vector(list(NODES)), judge)
            loop.leave_if(~rough.get() | (width.get() < NARROWEST_PANEL * (abs(t) + old)))
            width.set(0.5 * width.get())
        return (width.get() < whole).choose(young + width.get(), old)

    def _write_direct(
        self, sums: Int, part: Int, kind: Int, t: Real, side: Real, start: Real, end: Real, level: Real
    ) -> None:
        """Add the entries between two times to `sums`, by Gauss quadrature on panels that end at steps and rungs."""
        code, table, hint = self._lanes.code, self._table, self._hints.at(part)
        nodes, weights = code.vector(list(NODES)), code.vector(list(WEIGHTS))

        def panel(young: Real, old: Real, pace: Real) -> tuple[Real, Real, Callable[[Real], Put]]:
            fresh, reach = ~(young > 0), old if self._source.polynomial else 0.25 * old
            reach = (RULE_E_FOLDS / pace).min(reach) if self._thinned or self._source.moves else reach
            rung = table.rung_at(fresh.choose(reach, young * (1 + 4e-16)), hint)
            ruled = fresh & (table.age(rung) > 0)
            reached = ruled.choose(table.age(rung), table.age(rung + 1).min(old))
            ages, shares = young + (reached - young) * nodes, Local(table.rule(kind, rung))
            with code.when(~ruled):
                shares.set(table.weight(kind, rung, ages) * (weights * (reached - young)))
            return reached, ages, lambda left: self._adding(sums, shares.get() * left)

        def cohort(age: Real, left: Real) -> Put:
            return self._adding(sums, self._cohort_weight(kind, age, side - t, hint) * left)

        with code.when(start < end):
            newest = Local(self._history.top.get().whole())
            with code.when(~part.equals(_PRESENT)):
                newest.set(self._last_before(end))
            least = part.equals(_PRESENT).choose(0, t - self._lanes.t.get())
            self._walk(newest.get(), (start, end, t), (level, least), panel, cohort)

    def _write_masses(self, masses: Int, start: Real, end: Real) -> None:
        """Add the entries between two times to the `masses` at the points of that cell."""
        code, now, inverse = self._lanes.code, self._lanes.t.get(), 1 / (end - start)
        places, bases = self._panel.at(), Block(self._lanes, GAUSS * TERMS)

        def panel(young: Real, old: Real, _: Real) -> tuple[Real, Real, Callable[[Real], Put]]:
            ages = young + (old - young) * code.vector(list(NODES))
            store(places, (now - start - ages) * inverse)
            with code.count(0, GAUSS) as k:
                bases.set(k * TERMS, lagrange(load(places + k), POINTS))

            def put(shares: Real, channel: Int | int, rates: Real) -> None:
                store(places, shares * rates)
                mass = Local(load(masses + channel * TERMS, TERMS))
                with code.count(0, GAUSS) as k:
                    mass.set(mass.get() + bases.get(k * TERMS, TERMS) * load(places + k))
                store(masses + channel * TERMS, mass.get())

            widths = code.vector(list(WEIGHTS)) * (old - young)
            return old, ages, lambda left: lambda channel, rates: put(widths * left, channel, rates)

        def cohort(age: Real, left: Real) -> Put:
            return self._adding(masses, lagrange((now - start - age) * inverse, POINTS) * left)

        level = self._notes.get(_HAZARD) - self._loss() * now
        self._walk(self._last_before(end), (start, end, now), (level, code.real(0)), panel, cohort)
