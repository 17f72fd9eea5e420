"""How large an error each state may have, and a record of states that reach zero or cross it.

Errors are relative, with no fixed absolute tolerance, so an infection of 1e-100 is followed as well as one of 0.1. The
exceptions are these.

- A state that is not infected may also err by the rounding of its own peak.
- A state that starts from exactly zero has no relative error to speak of, so until it has grown it may err by the
  rounding of comparable states.
- A state that barely moves is allowed less than rtol.
- Where the rates read t or the history, a state may also err by what the rounding of t does to it.
- A value below TINY becomes zero.
"""

import math
import operator
from collections.abc import Callable

from pulsevax.engine.interface import Control
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.model.algebra import substitute
from pulsevax.model.expr import ZERO, Expr, State
from pulsevax.model.system import System

TINY = 1e-290  # smaller values become zero, before they lose digits and slow the processor
ROUNDING = 1e-15  # relative: a few units in the last place
# A state that lingers near a level and then leaves it depends on its distance from that level, not on its size.
# So its error is also held to rtol * (CHANGE_WEIGHT * its change over the step + SIZE_WEIGHT * its size).
CHANGE_WEIGHT, SIZE_WEIGHT = 300.0, 1e-4
CALM = 1e4  # the greatest relative rate of change, times the time, that is no sign of a singularity ahead
GROWN = 1e-7  # of the largest comparable state: from here on, a state that started at zero has a relative error
NEGATIVE_RTOLS, NEGATIVE_SHARE = 30, 1e-3  # of the greatest state so far; less far below zero is integration error
PULSE_ROUNDING = 1e-12  # of a state; a pulse that empties it may leave it so far below zero


def purely_relative(system: System) -> set[str]:
    """The states that keep their relative accuracy however far they fall.

    They are the infected; or, if none is declared, the largest set of states that can all stay at zero.
    """
    if system.infected:
        return set(system.infected)
    names = set(system.names)
    while True:
        zero: dict[Expr, Expr] = {State(name): ZERO for name in names}
        rates = substitute(system.rates, zero)
        fed = {name for name, rate in zip(system.names, rates, strict=True) if rate is not ZERO and _exists(rate)}
        if not fed & names:
            return names
        names -= fed


def _exists(rate: Expr) -> bool:
    return not math.isnan(getattr(rate, "value", 0))


class ErrorControl:
    """Keeps each state's absolute tolerance (its floor) up to date, and measures the error of a step."""

    def __init__(self, lanes: Lanes, system: System, timed: bool) -> None:
        self._lanes, self._timed = lanes, timed
        self._singles = system.places([name for name in system.names if system.sizes[name] == 1])
        self._arrays: dict[int, list[int]] = {}  # the first place of each state that has strata, by how many it has
        for name in system.names:
            if system.sizes[name] > 1:
                self._arrays.setdefault(system.sizes[name], []).append(system.offset[name])
        self._relative_names = relative = purely_relative(system)
        self._relative, self._others = system.places(relative), system.places(set(system.names) - relative)
        self._floor, self._young = lanes.cells(lanes.states, "floor"), lanes.cells(lanes.states)
        # `_young` marks the states that have yet to grow from zero, and `_any_young` whether there are such.
        self._any_young, self._greatest = lanes.cell(), lanes.cell()
        self.slack = lanes.cell()  # an absolute tolerance, for a step that can be taken in no other way
        # A further absolute tolerance for each state, which stays set anew for each step.
        self.allowance = lanes.cells(lanes.states) if system.bookkeeping else None
        self._negative_at = lanes.cells(lanes.states, "negative at")
        self._negative_by = lanes.cells(lanes.states, "negative by")
        self._underflow_at = lanes.cells(lanes.states, "underflow at")

    def reset(self) -> None:
        self._any_young.set(1)
        self._greatest.set(0)
        self.slack.set(0)
        for i in self._lanes.each(unrolled=0):
            self._floor[i] = TINY
            self._young[i] = 0
            self._negative_by[i] = -1
            self._negative_at[i] = math.inf
            self._underflow_at[i] = math.inf

    def norm(self, error: Callable[[Int | int], Real], new: Callable[[Int | int], Real], h: Real, noise: float) -> Real:
        """The sum of the squared errors, each in units of what is allowed. A step is accepted if it is at most 1.

        An array of strata counts as its worst one. So each stratum is held to the tolerance, and the steps do not
        shorten as like strata are added.

        `error` and `new` give a state's error and its value after the step. `noise` is the method's relative rounding.
        """
        lanes = self._lanes
        rtol = lanes.shared(Control.RTOL)

        def squared(i: Int | int) -> Real:
            size = abs(lanes.y[i]).max(abs(new(i)))
            # Over a whole period a state may come back to where it was, so its slope counts as well as its change.
            moving = (SIZE_WEIGHT * size + CHANGE_WEIGHT * abs(new(i) - lanes.y[i]).max(h * abs(lanes.slope[i]))).min(
                size
            )
            # Where the rates read the time or the history, the rounding of t blurs them too.
            blur = size + abs(lanes.slope[i]) * lanes.t.get() if self._timed else size
            floor = self._floor[i] + self.allowance[i] if self.allowance else self._floor[i]
            ratio = error(i) / (rtol * moving + (noise * blur + floor + self.slack.get()))
            return ratio * ratio + size * 0  # an overflow must fail too

        total = lanes.local(lanes.gather(squared, operator.add, 0, self._singles))
        for size, firsts in self._arrays.items():
            table = lanes.table(firsts)
            with lanes.code.count(0, len(firsts)) as k:
                total.set(total.get() + self._worst(squared, table[k], size))
        return total.get()

    def _worst(self, term: Callable[[Int | int], Real], first: Int, count: int) -> Real:
        """The greatest term of `count` states from place `first` on, or NaN if any is not finite."""
        lanes = self._lanes
        wide = lanes.width == 1 and count >= lanes.register
        registers = lanes.widest_index(count, 2).registers
        zero = lanes.code.real(0).spread(registers * lanes.register if wide else lanes.present_width)
        worst, broken = Local(zero), Local(zero)
        for i in lanes.each(range(count), wide=True, unrolled=0, registers=registers):
            value = term(i + first)
            worst.set(value.max(worst.get()))
            broken.set(broken.get() + value * 0)  # a comparison alone would drop a NaN
        if wide:
            return worst.get().folded(Real.max) + broken.get().folded(operator.add)
        return worst.get() + broken.get()

    def scale(self, i: Int | int, value: Real) -> Real:
        """The size of state i at this value, but no less than that at which its floor takes over from rtol."""
        return abs(value) + self._floor[i] / self._lanes.shared(Control.RTOL)

    def largest(self, indices: list[int] | None = None) -> Real:
        return self._lanes.gather(lambda i: abs(self._lanes.y[i]), Real.max, 0, indices)

    def last_resort(self, slope: Cells, trial: Cells) -> Real:
        """The absolute tolerance for one more try at a step of the shortest length.

        A run whose states were changing slowly has met a jump in its rates, not a singularity, and may cross it however
        small its states are.
        """
        lanes, size = self._lanes, self.largest()
        speed, change = lanes.local(0), lanes.local(0)
        for i in lanes.each():
            speed.set(abs(slope[i]).max(speed.get()))
            change.set(abs(trial[i] - lanes.y[i]).max(change.get()))
        calm = (speed.get() * lanes.t.get() <= CALM * size) & (change.get() < math.inf)
        return calm.choose(100 * change.get(), 0).max(lanes.shared(Control.RTOL) * size.max(1e-20))

    def _note_negative(self, i: Int | int, negative: Mask, cause: int) -> None:
        first = negative & self._negative_at[i].equals(math.inf)
        self._negative_at.cell(i).set(self._lanes.t.get(), first)
        self._negative_by.cell(i).set(cause, first)

    def jumped(self, name: str, i: Int | int, due: Mask, new: Real, pulse: int, warn: bool) -> None:
        """Note that a pulse is about to set state i to `new`. An infection that it seeds gets no floor."""
        old = self._lanes.y[i]
        if warn:
            self._note_negative(i, due & (old >= 0) & (new < -PULSE_ROUNDING * old), pulse)
        if name in self._relative_names:
            seeded = due & ~new.equals(old)
            self._young.cell(i).set(0, seeded)
            self._floor.cell(i).set(TINY, seeded)

    def watch(self) -> None:
        """Before a step: set the floors, flush values below TINY to zero, and record negative states."""
        lanes, y = self._lanes, self._lanes.y
        least = lanes.gather(y.__getitem__, Real.min, math.inf)
        for i in lanes.each(self._others, wide=True):
            self._floor[i] = (ROUNDING * y[i]).max(self._floor[i])
        with lanes.seldom(lanes.running() & ((least < TINY) | (self._any_young.get() > 0))):
            overall = self.largest()
            self._greatest.set(overall.max(self._greatest.get()))  # errors outlive the states that they came from
            noise = (NEGATIVE_RTOLS * lanes.shared(Control.RTOL)).min(NEGATIVE_SHARE) * self._greatest.get()
            for indices, peers in ((self._relative, self.largest(self._relative)), (self._others, overall)):
                for i in lanes.each(indices, wide=True):
                    size, was_young = abs(y[i]), self._young[i] > 0
                    underflowed = (size < TINY) & (size > 0)
                    self._underflow_at.cell(i).set(lanes.t.get().min(self._underflow_at[i]), underflowed)
                    y.cell(i).set(0, underflowed)
                    lanes.slope.cell(i).set(0, underflowed)
                    young = (size < TINY) | (was_young & (size < GROWN * peers))
                    self._floor.cell(i).set(young.choose(ROUNDING * peers + TINY, TINY), young | was_young)
                    self._young[i] = young.choose(1, 0)
                    self._note_negative(i, y[i] < -noise, -1)
            self._any_young.set(lanes.gather(self._young.__getitem__, Real.max, 0))
