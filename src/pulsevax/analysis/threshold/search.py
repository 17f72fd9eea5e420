"""The search for the scale of new infections at which the infected neither grow nor decline."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.analysis.threshold.lanes import PointSet
from pulsevax.analysis.threshold.windows import FEWEST_PHASES, USUAL_PHASES, WindowedGrowth
from pulsevax.numerics.arrays import Floats

ROUGH_RTOL = 1e-4  # of the runs that only bring the search near its root
ESTIMATE_RTOL = 1e-6  # of the runs for a long-run average over windows
NEAR = 0.1  # in the logarithm of the scale: a shorter secant step than this is worth an accurate run
GOAL = 10  # times the tolerance of the finest runs: the relative error in R0 that the search aims at
HOST_ERROR = 3  # times that tolerance: how far the hosts may be from their attractor, relative to their size
COARSER = 1000  # times that tolerance, for the runs that are near the root but not the last
LAST_RUN = 100  # times the goal: from so close to the root, one more run and the known slope are likely to reach it
APART = 15  # times their errors: two runs that are closer together give no slope
LEAST_BIAS, ROUGH_BIAS = 0.002, 0.05  # the relative error of a slope at best, and of one from rough runs
SCALES = math.log(1e-10), math.log(1e12)  # of new infections; with no root between them, R0 is infinite or zero
MOST_TRIALS = 60  # enough to bisect all the way, should the secant be of no use
FIRST_GUESS, FIRST_STRIDE = 2.0, 0.7  # of R0, and the first step from there in its logarithm
GIVEN_STRIDE = 0.03  # the first step from a guess that the caller gave
SLOPE_SHARE = 1e-3  # an accurate run may err by this share of its distance from the root, which only bends the secant
SIGN_SHARE = 0.1  # and one that is asked only for a sign, by this share
LEAST_SLOPE = 1e-5  # of the fastest turnover: growth that responds less to new infections gives no trustworthy root
NEUTRAL = 1e-4  # of that turnover: so slow a decline without new infections may be a mode that never decays


class PowerIteration(ABC):
    """The search, at one point or many at once, for the scale of new infections that gives a chosen growth rate."""

    rtol: float  # of the finest runs

    @abstractmethod
    def growth(self, chosen: Indices, scale: Floats, goal: Floats | None, rtol: float) -> tuple[Floats, Floats]:
        """The growth rates of the chosen points with their new infections multiplied by `scale`, and their errors.

        `goal` is the error to aim at, for which runs at `rtol` will do. Without one, a rough rate is enough, and its
        error may be infinite. NaN gives a point up.
        """

    def divisors(
        self, guess: Floats, stride: Floats | float, rate: float = 0.0, least_slope: Floats | float = -math.inf
    ) -> tuple[Floats, Floats]:
        """What new infections must be divided by at each point for growth at `rate`, and the errors.

        This is the secant method in the logarithm of the scale, kept within the brackets found so far. It starts at
        the divisor `guess`, and moves at most `stride` at first. Its runs are rough until it is near, and then coarse
        until the next one is likely to be the last. A point is NaN if its guess is, if it does not converge, or if
        growth responds to the scale by less than `least_slope`.
        """
        found, errors = np.full((2, len(guess)), np.nan)
        x, reach = -np.log(guess), np.full(len(guess), stride)
        low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
        before, earlier, earlier_noise, slope, bias, excess, noise = np.full((7, len(x)), np.nan)
        near, was_near, fine, unchecked = np.zeros((4, len(x)), dtype=bool)
        left, goal, coarse = np.isfinite(x), GOAL * self.rtol, min(COARSER * self.rtol, ROUGH_RTOL)
        for trial in range(MOST_TRIALS):
            stages = (~near, None, ROUGH_RTOL), (near & ~fine, max(goal, coarse), coarse), (fine, goal, self.rtol)
            for chosen, aim, rtol in stages:
                if len(k := np.flatnonzero(left & chosen)):
                    rates, noise[k] = self.growth(k, np.exp(x[k]), aim * slope[k] / 2 if aim else None, rtol)
                    excess[k] = rates - rate
            with np.errstate(all="ignore"):
                low, high = np.where(excess < -noise, x, low), np.where(excess > noise, x, high)
                # A slope is renewed from two runs of the same kind that lie further apart than their errors. `bias`
                # is its relative error: the distance between them, and what those errors make of it.
                gap, blur = np.abs(x - before), np.maximum(goal, (noise + earlier_noise) / slope)
                renewed = (near == was_near) & ~(near & (gap < APART * blur))
                slope = np.where(renewed, (excess - earlier) / (x - before), slope)
                bias = np.where(renewed, gap + np.where(near, LEAST_BIAS + blur / gap, ROUGH_BIAS), bias + near * gap)
                usable = (slope > 0) & np.isfinite(slope)
                step = np.where(usable, -excess / slope, -np.copysign(np.inf, excess))
                doubt = np.abs(step) * np.minimum(bias, 1)
                left &= ~(np.isnan(excess) | (near & (slope < least_slope)))
                done = left & fine & usable & (doubt < np.maximum(goal, 0.1 * noise / slope))
                found[done] = np.exp(-x - step)[done]
                errors[done] = (found * (doubt + noise / slope + 3 * goal))[done]
                never = left & (excess < 0) & ((x >= SCALES[1]) | ((excess == -np.inf) & (trial == 0)))
                always = left & (excess > 0) & (x <= SCALES[0])
                found[never], found[always], errors[never | always] = 0.0, np.inf, 0.0
                if not (left := left & ~(done | never | always)).any():
                    break
                # Rough runs without an error may have another root, so there is no going back to them.
                unchecked |= noise == np.inf
                left &= usable | ~(near & unchecked)
                was_near, near = near, usable & ((np.abs(step) < NEAR) | (near & unchecked))
                fine = near & (fine | (doubt < np.maximum(LAST_RUN * goal, np.where(was_near, noise / slope, 0))))
                before, earlier, earlier_noise = x, excess.copy(), noise.copy()
                x = (x + np.where(np.abs(step) < NEAR, step, step.clip(-reach, reach))).clip(*SCALES)
                # A fine run overrules a bracket from a coarser one, or the search would stall at that bracket's end.
                overruled = fine & was_near & (np.abs(step) < NEAR) & ~((low < x) & (x < high))
                low, high = np.where(overruled, -np.inf, low), np.where(overruled, np.inf, high)
                x, reach = np.where((low < x) & (x < high), x, (low + high) / 2), np.maximum(3 * reach, 1)
        return found, errors


class WindowedSearch(PowerIteration):
    """The power iteration at points whose hosts are on their attractor, by the short runs of `WindowedGrowth`.

    Each figure comes as values and their absolute errors. It is NaN at a point that is in any doubt, as it is where R0
    is zero or infinite, and never depends on which figures were asked for before.
    """

    def __init__(self, points: PointSet, rtol: float) -> None:
        self.rtol, self._all, self._ones = rtol, np.arange(len(points)), np.ones(len(points))
        self._windows = WindowedGrowth(points)
        self._host_error = HOST_ERROR * rtol if points.hosts.names else 0.0
        self._rate = 0.0  # of growth, that the present search aims at

    def _afresh(self, phases: int = USUAL_PHASES) -> WindowedGrowth:
        self._windows.forget(phases)
        return self._windows

    def growth(self, chosen: Indices, scale: Floats, goal: Floats | None, rtol: float) -> tuple[Floats, Floats]:
        if goal is None:
            return self._windows.guess(chosen, scale, rtol), np.full(len(chosen), np.inf)
        return self._windows.rates(chosen, scale, rtol, goal, SLOPE_SHARE, self._rate)

    @cached_property
    def plainly_declines(self) -> NDArray[np.bool_]:
        """False where a class may be emptied only by a lagged term, which would hold the growth rate at zero."""
        declines = self._windows.is_cooperative()
        if len(k := np.flatnonzero(~declines)):
            least = NEUTRAL * self._windows.turnover[k]
            rates, errors = self._afresh().rates(k, np.zeros(len(k)), ESTIMATE_RTOL, SIGN_SHARE * least, SIGN_SHARE)
            declines[k] = rates + errors < -least
        return declines

    def growth_rates(self, scale: float = 1.0) -> tuple[Floats, Floats]:
        """The growth rates, each as closely as the steps of its runs allow."""
        windows = self._afresh()
        near = 0.0 if windows.remembers else windows.guess(self._all, scale * self._ones, ROUGH_RTOL)
        rates, errors = windows.rates(self._all, scale * self._ones, self.rtol / 2, 0 * self._ones, 0, near)
        # An error in the hosts is one in new infections, whose rate is about the growth and the turnover together.
        return rates, errors + self._host_error * (np.abs(rates) + windows.turnover)

    def excesses(self, target: float) -> Floats:
        """Rates with the sign of R0 - target."""
        declines = self.plainly_declines
        rates, _ = self._afresh(FEWEST_PHASES).rates(
            self._all, self._ones / target, self.rtol, 0 * self._ones, SIGN_SHARE
        )
        return np.where(declines, rates, np.nan)

    def reproduction_numbers(self, guess: Floats | None = None, rate: float = 0.0) -> tuple[Floats, Floats]:
        """What new infections must be divided by for growth at `rate`. A `guess` that is NaN is ignored."""
        self._rate, guess = rate, 0 * self._ones if guess is None else guess
        given = (guess > 0) & (guess < np.inf)
        start = np.where(self.plainly_declines, np.where(given, guess, FIRST_GUESS), np.nan)
        stride = np.where(given, GIVEN_STRIDE, FIRST_STRIDE)
        found, errors = self.divisors(start, stride, rate, LEAST_SLOPE * self._afresh().turnover)
        return np.where((found > 0) & (found < np.inf), found, np.nan), errors
