"""Sums over the past entries to a stay, each weighted by its chance of having lasted, as machine code for one lane."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss, legint, legval, legvander

from pulsevax.engine.functions import exp, log, polynomial
from pulsevax.engine.history import DENSE_TERMS, INVERSE_LENGTH, START, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME, Control
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.stay_strata import Index, StayStrata, Strip, across, width_at
from pulsevax.engine.thinning import Thinning
from pulsevax.model.expr import ZERO, Expr, Kernel, Sojourn, state_names
from pulsevax.model.kernels import shape
from pulsevax.model.system import System

_X, _W = leggauss(8)
NODES, WEIGHTS = (_X + 1) / 2, _W / 2
# Row k integrates, from each node to the end of the panel, the polynomial that is 1 at node k and 0 at the others.
_BEYOND = -legval(_X, legint(np.linalg.inv(legvander(_X, 7)), lbnd=1)) / 2
MOST_RUNGS = 640  # of a ladder; a lognormal whose sd is a million times its mean needs about half as many
TAIL_E_FOLDS = 4.0  # the most by which the density falls across one rung of its tail
FAINTEST = 1e-280  # the chance of a stay so long is taken as none, just above where doubles lose digits
THINNING_E_FOLDS = 2.0  # the most by which other losses may thin the entries across one panel
FINEST_PANEL = 1 / 300  # of its age; where losses are faster than this resolves, nobody so old is left
IDLE_STEP_COST = 0.05  # of passing over a step in which nobody entered, in panels
Density = Callable[[Real], Real]


class AgeLadder:
    """Ages that cut a stay's distribution into smooth pieces, with the chance of outlasting each.

    The chances are summed from the far tail inwards, so they keep their relative accuracy down to FAINTEST, and no
    family needs a formula for them. A fixed stay has one piece and no density.
    """

    def __init__(self, lanes: Lanes, duration: Expr, density: Density | None) -> None:
        self._lanes, self._duration, self._formula = lanes, duration, density
        size = MOST_RUNGS + 1 if isinstance(duration, Kernel) else 2
        self.ages, self.survival, self.top = lanes.cells(size), lanes.cells(size), lanes.cell()
        self.reach = lanes.cell()  # the last of the ages
        self._head = lanes.cells(2)  # the density at age 0, and its slope

    def density(self, ages: Real) -> Real:
        """It may be infinite at 0, so below the kernel's `first` age it is a straight line of the same weight."""
        assert self._formula
        assert isinstance(self._duration, Kernel)
        first = self._lanes.constant(shape(self._duration).first)
        line = (self._head[0] + self._head[1] * ages).max(0)
        return (ages < first).choose(line, self._formula(ages.max(first)))

    def build(self) -> None:
        """Lay it out for the present lane's values."""
        lanes, code, ages = self._lanes, self._lanes.code, self.ages
        ages[0] = 0
        if not (self._formula and isinstance(self._duration, Kernel)):
            ages[1], self.survival[0], self.survival[1] = lanes.constant(self._duration), 1, 1
            self.top.set(1)
            return
        form, constant = shape(self._duration), lanes.constant
        first = constant(form.first)
        self._head[0], self._head[1] = 0, 0
        if form.head is not ZERO:
            edge = self._formula(first)
            self._head[0] = start = 2 * constant(form.head) / first - edge
            self._head[1] = (edge - start) / first
        ages[1] = first
        top, longest = Local(code.integer(1)), Local(code.real(math.inf))
        with code.loop() as loop:
            k = top.get()
            age = ages[k]
            following = (age * constant(form.ratio) + constant(form.width)).min(age + longest.get())
            ages[k + 1] = following.min(constant(form.last)) if self._duration.edges else following
            top.set(k + 1)
            ended = ~(following < constant(form.last) * (1 - SAME_TIME))
            if not self._duration.edges:
                there = self._formula(following)
                fall = log(self._formula(age) / there)
                longest.set((fall > 0).choose((following - age) * TAIL_E_FOLDS / fall, math.inf))
                ended &= ~(there * following > FAINTEST)
            loop.leave_if(ended | (k > MOST_RUNGS - 2))
        self.top.set(top.get().real())
        self.reach.set(ages[top.get()])
        self.survival[top.get()] = 0
        with code.count(0, top.get()) as back:
            k = top.get() - back - 1
            width = ages[k + 1] - ages[k]
            inside = self.density(ages[k] + width * code.vector(list(NODES))) * code.vector(list(WEIGHTS))
            self.survival[k] = self.survival[k + 1] + (width > 0).choose(width * inside.sum(), 0)


class Survivors:
    """Writes the quadrature over age that gives the number present in a stay, or the rate of leaving it.

    The history holds, for each step, a polynomial of the entries since the step began. Its constant term is those who
    entered together at that instant, and its slope is the rate of entry. Panels end at every step and at every rung of
    the ladder, and run from the oldest age to the youngest, so that survival grows as a sum of the density.
    """

    def __init__(self, history: HistoryBuffer, system: System, sojourn: Sojourn, density: Density | None) -> None:
        self._lanes, self._history, self._sojourn = history.lanes, history, sojourn
        self.ladder = AgeLadder(history.lanes, sojourn.duration, density)
        self.strata = strata = StayStrata(history.lanes, system, sojourn)
        self.thinning = Thinning(history.lanes, sojourn, strata.size, system.sizes)
        rates = (system.rates[system.position[name]] for name in state_names(*sojourn.entries))
        self.flowing = any(rate is not ZERO for rate in rates)  # or do only pulses feed it
        # A few strata that are all thinned alike are summed in variables, and any others in the thinning's `people`.
        self._in_variables = self.thinning.uniform and strata.length == 1
        # What enters within a panel: the coefficients of its rate or, where exposures differ, the rate at each node.
        count = 0 if self._in_variables else len(NODES) if strata.exposures > 1 else DENSE_TERMS - 1
        self._entering = Strip.of(history.lanes, count * strata.size)
        self._parts = [self._entering.after(k * strata.size) for k in range(count)]
        self._exposures = Strip.of(history.lanes, strata.exposures)  # at the time of the sum
        self.panels = history.lanes.cell()  # the cost of the last sum

    def has_cohort(self, record: Int) -> Mask:
        """Whether anyone entered together at the start of this record's step."""
        found = Local(self._lanes.code.constant(Mask, 0))
        for i in self.strata.counters.values():
            for j in across(self._lanes, self.strata.length):
                found.set(found.get() | (~self._term(record, i, 0, j).equals(0)).any())
        return found.get()

    def cohort(self, record: Int, exposure: Callable[[Index], Real]) -> Iterator[tuple[Index, Int, Real]]:
        """A loop over the strata of those who entered together at the start of this record's step.

        It gives each stratum, the place of its number in the ring, and how many of them have escaped the losses that
        vary. `exposure` gives the present value of each of the stay's exposures.
        """
        strata = self.strata

        def escaped(j: Index) -> Real | float:
            return 1 if strata.exposure is None else exp(self._term(record, strata.exposure, 0, j) - exposure(j))

        shared = escaped(0) if strata.exposures <= 1 else None
        for k, i in strata.counters.items():
            for j in self._lanes.each(range(strata.length), unrolled=0):
                place = record + self._history.field(i, 0) + j
                yield j + k, place, self._lanes.code.load("ring", place) * (escaped(j) if shared is None else shared)

    def _term(self, record: Int, state: int, term: int, j: Index = 0) -> Real:
        """A coefficient in a record, of the state at this place or of the element j further on."""
        place = record + self._history.field(state, term) + j
        return self._lanes.code.load("ring", place, width_at(self._lanes, j))

    def _terms(self, record: Int, state: int, j: Index = 0) -> list[Real]:
        return [self._term(record, state, term, j) for term in range(DENSE_TERMS)]

    def _weight_at(self, age: Real, side: Real) -> Real:
        """The density for those who entered together. Whether they are within a uniform's edges is judged at `side`."""
        if not self._sojourn.edges:
            return self.ladder.density(age)
        lo, hi = map(self._lanes.constant, self._sojourn.edges)
        return ((side > lo) & (side < hi)).choose(1 / (hi - lo), 0)

    def write(
        self,
        result: Cells,
        lane: Int,
        moment: tuple[Real, Real, Cells],
        oldest: Real,
        rung_passed: Callable[[Real, Callable[[Index], Real]], None] | None,
    ) -> None:
        """Sum the entries up to the age `oldest`, at the `moment`: a time, its side, and the state then.

        Without `rung_passed`, the sum is the rate of leaving. With it, the sum is the number present, `oldest` is
        raised to a rung, and it is called at each rung with its age and each stratum's sum over all greater ages.
        """
        lanes, code, history, ladder = self._lanes, self._lanes.code, self._history, self.ladder
        (t, side, y), counting, thinning, strata = moment, rung_passed is not None, self.thinning, self.strata
        for j in lanes.each(range(strata.exposures), wide=True, unrolled=0):
            self._exposures[j] = y[j + (strata.exposure or 0)]
        top, slack = history.top.get().whole(), 4 * SAME_TIME * t
        first = (history.count.get() + 1 - lanes.shared(Control.CAPACITY)).max(0).whole()

        def age_of(index: Int) -> Real:
            return t - history.read(history.record(lane, index), START)

        index, rung = Local(top), Local(code.integer(0))
        with code.loop() as loop:  # the record at that age, or one before the first
            loop.leave_if((index.get() < first) | (age_of(index.get()) > oldest + slack))
            index.set(index.get() - 1)
        reach = (index.get() < first).choose((age_of(first) + slack).min(oldest), oldest)
        with code.loop() as loop:
            loop.leave_if((rung.get() + 2 > ladder.top.get().whole()) | (ladder.ages[rung.get() + 1] >= reach))
            rung.set(rung.get() + 1)
        edge = ladder.ages[rung.get() + 1]
        old, survival = Local(edge if counting else edge.min(reach)), Local(ladder.survival[rung.get() + 1])
        sums = {k: Local(code.real(0).spread(len(NODES))) for k in strata.counters} if self._in_variables else {}
        for j in () if sums else across(lanes, strata.size):
            thinning.people[j] = 0
        self.panels.set((top - index.get()).real() * IDLE_STEP_COST)

        def add(k: Index, people: Real) -> None:
            if isinstance(k, int) and sums:
                sums[k].set(sums[k].get() + people * (1 / len(NODES)))
            else:
                thinning.people[k] += people

        def so_far(k: Index) -> Real:
            if isinstance(k, int) and sums:
                return sums[k].get().sum() if k in sums else code.real(0)
            return thinning.people[k]

        with code.loop() as loop:
            if not self.flowing:  # the steps between two cohorts can be passed as one
                with code.loop() as idle:
                    idle.leave_if(~(index.get() < top))
                    idle.leave_if(self.has_cohort(history.record(lane, index.get() + 1)))
                    index.set(index.get() + 1)
            i, b = index.get(), old.get()
            record, recorded = history.record(lane, i), ~(i < first)
            young = (i < top).choose(age_of(i + 1), 0).min(b)
            pace = abs(thinning.fastest.get()) + thinning.norm.get()
            if self.flowing and strata.exposure is not None:
                pace += recorded.choose(self._greatest_hazard(record, strata.exposure), 0)
            widest = (THINNING_E_FOLDS / pace).max(FINEST_PANEL * b if thinning.uniform else 1e-7 * b)
            a = ladder.ages[rung.get()].max(young)
            thinned = self.flowing or not sums
            a = a.max(recorded.choose(b - widest, 0)) if thinned else a
            with code.when((b > a) & code.constant(Mask, thinned or counting)):
                ages = a + (b - a) * code.vector(list(NODES))
                shares = self._shares(ages, b - a, survival if counting else None)
                with code.when(recorded & code.constant(Mask, thinned)):
                    self._add_panel(sums, record, (t - ages, ages, a, b), shares)
                self.panels.set(self.panels.get() + 1)
            old.set(a)
            with code.when(passed := (a <= young) & (i < top)):
                index.set(i + 1)
                following = history.record(lane, i + 1)
                with code.when(self.has_cohort(following)):
                    weight = survival.get() if counting else self._weight_at(a, age_of(i + 1) + (side - t))
                    weight *= exp(-thinning.fastest.get() * a) if sums else 1
                    for k, _, people in self.cohort(following, self._exposures.__getitem__):
                        add(k, people * weight)
            loop.repeat_if(passed)
            loop.leave_if(~(a > 0))
            with code.when(a <= ladder.ages[rung.get()]):
                survival.set(ladder.survival[rung.get()])
                rung.set(rung.get() - 1)
                if rung_passed:
                    rung_passed(a, so_far)
        with code.when(top < history.count.get().whole()):  # those who have only just entered are in no record yet
            age = t - lanes.t.get()
            weight = code.real(1) if counting else self._weight_at(age, age + (side - t))
            for k, place in strata.each(strata.counters):
                add(k, lanes.y[place] * weight)
        for k in range(strata.size) if sums else lanes.each(range(strata.size), wide=True, unrolled=0):
            result[k] = so_far(k)

    def _greatest_hazard(self, record: Int, exposure: int) -> Real:
        """About the greatest rate per head of the losses that vary, in any stratum, within a record's step."""
        greatest = Local(self._lanes.code.real(0))
        for j in self._lanes.each(range(self.strata.exposures), unrolled=0):
            first, *rises = map(abs, self._terms(record, exposure, j)[1:])
            greatest.set(sum(rises, first).max(greatest.get()))
        return greatest.get() * self._history.read(record, INVERSE_LENGTH)

    def _shares(self, ages: Real, width: Real, survival: Local[Real] | None) -> Real:
        """The quadrature weights of a panel: of the density, or else of `survival`, which is carried across it."""
        code = self._lanes.code
        weights = code.vector(list(WEIGHTS)) * width
        if not isinstance(self._sojourn.duration, Kernel):
            return weights
        density = self.ladder.density(ages)
        if survival is None:
            return weights * density
        beyond = sum((density.lane(k) * code.vector(list(row)) for k, row in enumerate(_BEYOND)), code.real(0))
        shares = weights * (survival.get() + width * beyond)
        survival.set(survival.get() + (weights * density).sum())
        return shares

    def _add_panel(self, sums: dict[int, Local[Real]], record: Int, panel: Sequence[Real], shares: Real) -> None:
        """Add the entries of one panel, given as its nodes' times and ages, and its least and greatest age.

        `sums` are thinned all the way to the present. Without them, `people` are carried to the panel's young end.
        """
        lanes, history, thinning, strata = self._lanes, self._history, self.thinning, self.strata
        times, ages, a, b = panel
        inverse = history.read(record, INVERSE_LENGTH)
        x = (times - history.read(record, START)) * inverse
        exponent = -thinning.fastest.get() * (ages if sums else ages - a)
        if strata.exposure is not None and strata.exposures == 1 and self.flowing:
            level, *rises = self._terms(record, strata.exposure)
            exponent += polynomial(x, [level - self._exposures[0], *rises])
        shares *= inverse
        if strata.exposure is not None or set(self._sojourn.losses) != {ZERO}:
            shares *= exp(exponent)
        slopes = [shares, shares * x * 2, shares * (x * x) * 3, shares * (x * x * x) * 4]
        for k, total in sums.items():
            terms = zip(self._terms(record, strata.counters[k])[1:], slopes, strict=True)
            total.set(sum((term * slope for term, slope in terms), total.get()))
        if sums:
            return
        self._gather(record, x)

        order = thinning.order(b - a)
        falling = None if thinning.uniform else Local(exp(order * lanes.code.vector(list(np.log(NODES)))))

        def gains() -> list[tuple[Real, Strip]]:
            powers = falling.get() if falling else lanes.code.real(1)
            if falling:
                falling.set(powers * lanes.code.vector(list(1 / NODES)))
            if strata.exposures > 1:
                return list(zip(map((shares * powers).lane, range(len(NODES))), self._parts, strict=True))
            return [((slope * powers).sum(), part) for slope, part in zip(slopes, self._parts, strict=True)]

        thinning.advance(b - a, order, gains)

    def _gather(self, record: Int, nodes: Real) -> None:
        """Fill `_parts` from a record, given the fractions of its step at which a panel's nodes lie.

        Strata that moves join have equal exposures, so entries can suffer that of the stratum which they enter.
        """
        lanes, strata = self._lanes, self.strata
        if strata.exposure is None or strata.exposures == 1:
            for k, i in strata.counters.items():
                for j in across(lanes, strata.length):
                    for part, term in zip(self._parts, self._terms(record, i, j)[1:], strict=True):
                        part[j + k] = term
            return
        with lanes.code.count(0, len(NODES)) as node:
            x = nodes.lane(node)
            for j in across(lanes, strata.size):
                (level, *rises), terms = (self._terms(record, i, j) for i in (strata.exposure, strata.counters[0]))
                rate = polynomial(x, [terms[power] * power for power in range(1, DENSE_TERMS)])
                escaped = exp(polynomial(x, [level - self._exposures[j], *rises]))
                self._entering.after(node * strata.size)[j] = rate * escaped
