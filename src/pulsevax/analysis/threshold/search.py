"""The search for the scale of new infections at which the infected neither grow nor decline."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.analysis.threshold.lanes import PointSet
from pulsevax.analysis.threshold.windows import WindowedGrowth
from pulsevax.numerics.arrays import Floats

ROUGH_RTOL = 1e-4  # of the runs that only bring the search near its root
ESTIMATE_RTOL = 1e-6  # of the runs for a long-run average over windows
NEAR = 0.1  # in the logarithm of the scale: a shorter secant step than this is worth an accurate run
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

    rtol: float  # of accurate runs; the search aims at ten times this, relative to R0

    @abstractmethod
    def growth(self, chosen: Indices, scale: Floats, goal: Floats | None) -> tuple[Floats, Floats]:
        """The growth rates of the chosen points with their new infections multiplied by `scale`, and their errors.

        `goal` is the error to aim at. Without one, a rough rate of the right sign will do. NaN gives a point up.
        """

    def divisors(
        self, guess: Floats, stride: Floats | float, rate: float = 0.0, least_slope: Floats | float = -math.inf
    ) -> tuple[Floats, Floats]:
        """What new infections must be divided by at each point for growth at `rate`, and the errors.

        This is the secant method in the logarithm of the scale, kept within the brackets found so far. It starts at
        the divisor `guess`, moves at most `stride` at first, and uses rough runs until it is near. A point is NaN if
        its guess is, if it does not converge, or if growth responds to the scale by less than `least_slope`.
        """
        found, errors = np.full((2, len(guess)), np.nan)
        x, reach, accurate = -np.log(guess), np.full(len(guess), stride), np.zeros(len(guess), dtype=bool)
        low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
        before, earlier, slope, bias, excess, noise = np.full((6, len(x)), np.nan)
        left, was_accurate, goal = np.isfinite(x), accurate.copy(), 10 * self.rtol
        for trial in range(MOST_TRIALS):
            for chosen, aim in ((left & ~accurate, None), (left & accurate, goal * slope)):
                if len(k := np.flatnonzero(chosen)):
                    rates, noise[k] = self.growth(k, np.exp(x[k]), None if aim is None else aim[k] / 2)
                    excess[k] = rates - rate
            with np.errstate(all="ignore"):
                low, high = np.where(excess < -noise, x, low), np.where(excess > noise, x, high)
                # A slope is renewed from two runs of the same kind that lie further apart than their errors. `bias`
                # is its relative error: the distance between them, and a few percent if they were rough.
                gap = np.abs(x - before)
                renewed = (accurate == was_accurate) & ~(accurate & (gap < 30 * np.maximum(goal, noise / slope)))
                slope = np.where(renewed, (excess - earlier) / (x - before), slope)
                bias = np.where(renewed, gap + np.where(accurate, 0.003, 0.05), bias + accurate * gap)
                usable = (slope > 0) & np.isfinite(slope)
                step = np.where(usable, -excess / slope, -np.copysign(np.inf, excess))
                doubt = np.abs(step) * np.minimum(bias, 1)
                left &= ~(np.isnan(excess) | (accurate & (slope < least_slope)))
                done = left & accurate & usable & (doubt < np.maximum(goal, 0.1 * noise / slope))
                found[done] = np.exp(-x - step)[done]
                errors[done] = (found * (doubt + noise / slope + 3 * goal))[done]
                never = left & (excess < 0) & ((x >= SCALES[1]) | ((excess == -np.inf) & (trial == 0)))
                always = left & (excess > 0) & (x <= SCALES[0])
                found[never], found[always], errors[never | always] = 0.0, np.inf, 0.0
                if not (left := left & ~(done | never | always)).any():
                    break
                was_accurate, accurate = accurate, usable & (np.abs(step) < NEAR)
                before, earlier = x, excess.copy()
                x = (x + np.where(accurate, step, step.clip(-reach, reach))).clip(*SCALES)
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
        self._rate = 0.0  # of growth, that the present search aims at

    def _afresh(self) -> WindowedGrowth:
        self._windows.forget()
        return self._windows

    def growth(self, chosen: Indices, scale: Floats, goal: Floats | None) -> tuple[Floats, Floats]:
        if goal is None:
            return self._windows.guess(chosen, scale, ROUGH_RTOL), np.full(len(chosen), np.inf)
        return self._windows.rates(chosen, scale, self.rtol, goal, SLOPE_SHARE, self._rate)

    @cached_property
    def plainly_declines(self) -> NDArray[np.bool_]:
        """False where a class may be emptied only by a lagged term, which would hold the growth rate at zero."""
        if not self._windows.remembers:
            return np.ones(len(self._all), dtype=bool)
        return self._afresh().guess(self._all, 0 * self._ones, ROUGH_RTOL) < -NEUTRAL * self._windows.turnover

    def growth_rates(self, scale: float = 1.0) -> tuple[Floats, Floats]:
        """The growth rates, each as closely as the steps of its runs allow."""
        windows = self._afresh()
        near = 0.0 if windows.remembers else windows.guess(self._all, scale * self._ones, ROUGH_RTOL)
        return windows.rates(self._all, scale * self._ones, self.rtol / 2, 0 * self._ones, 0, near)

    def excesses(self, target: float) -> Floats:
        """Rates with the sign of R0 - target."""
        rates, _ = self._afresh().rates(self._all, self._ones / target, self.rtol, 0 * self._ones, SIGN_SHARE)
        return np.where(self.plainly_declines, rates, np.nan)

    def reproduction_numbers(self, guess: Floats | None = None, rate: float = 0.0) -> tuple[Floats, Floats]:
        """What new infections must be divided by for growth at `rate`. A `guess` that is NaN is ignored."""
        self._rate, guess = rate, 0 * self._ones if guess is None else guess
        given = (guess > 0) & (guess < np.inf)
        start = np.where(self.plainly_declines, np.where(given, guess, FIRST_GUESS), np.nan)
        stride = np.where(given, GIVEN_STRIDE, FIRST_STRIDE)
        found, errors = self.divisors(start, stride, rate, LEAST_SLOPE * self._afresh().turnover)
        return np.where((found > 0) & (found < np.inf), found, np.nan), errors
