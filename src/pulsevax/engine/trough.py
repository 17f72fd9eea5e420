"""A record, kept by the integration loop, of the first time that the infected fall below one and come back."""

import math

from pulsevax.engine.lanes import Lanes
from pulsevax.engine.staged import Mask, Real
from pulsevax.model.system import System


class TroughRecord:
    """Follows the sum of the declared infected states of a single run, at its steps and after its pulses.

    The cells named "trough" hold when the sum last fell below one, its least value since, and when it returned. The
    last is infinite until it has returned unaided from above zero, and from then on all three stay as they are.
    """

    def __init__(self, lanes: Lanes, system: System) -> None:
        self._lanes = lanes
        self._places = [i for i in system.places(system.infected) if system.is_declared(system.labels[i])]
        self._fell, self._lowest, self._returned = map(lanes.cells(3, "trough").cell, range(3))
        self._time, self._infected = lanes.cell(), lanes.cell()  # at the last look

    def reset(self) -> None:
        for cell in (self._fell, self._returned):
            cell.set(math.inf)
        self._lowest.set(0)  # an infection that starts below one has not fallen there
        self._time.set(0)
        self._infected.set(self._sum())

    def _sum(self) -> Real:
        lanes, places = self._lanes, self._places
        firsts = [k for k, place in enumerate(places) if not k or places[k - 1] != place - 1]
        total = lanes.code.real(0)
        for first, stop in zip(firsts, [*firsts[1:], len(places)], strict=False):
            total += lanes.total(lanes.y.shifted(places[first]).__getitem__, stop - first)
        return total

    def look(self, chosen: Mask) -> None:
        """Take note of the present state, if it is `chosen`."""
        lanes, code = self._lanes, self._lanes.code
        with code.when(chosen & self._returned.get().equals(math.inf)):
            then, t, before, now = self._time.get(), lanes.t.get(), self._infected.get(), self._sum()
            # A pulse that brings the infection back takes no time. It is an import, and is meant.
            falls, returns = (before >= 1) & (now < 1), (before < 1) & (now >= 1) & (t > then)
            with code.when(falls | (returns & (self._lowest.get() > 0))):
                start, end = (x.max(1e-300).min(1e300).intrinsic("log") for x in (before, now))
                crossing = then + (t - then) * start / (start - end)
                self._fell.set(crossing, falls)
                self._lowest.set(now, falls)
                self._returned.set(crossing, returns)
            self._lowest.set(now.min(self._lowest.get()))
            self._time.set(t)
            self._infected.set(now)
