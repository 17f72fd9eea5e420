"""Runs that all take the same few steps, for differences and for the iterations of Newton's method.

Two adaptive runs may choose different steps, so their difference is lost in their errors unless both are very accurate.
Runs that repeat the steps of one recorded run have errors that change smoothly with their starts, and so a difference
between them is about as accurate as the runs themselves: internal numerical differentiation. A solution is still
accepted only on a true run, whose difference from the coarse one corrects it (defect correction).
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pulsevax.numerics.arrays import Floats

NEAR_STEPS = 0.03  # in the unknowns: from starts this near, epidemics come at much the same times, and need like steps
REMEMBERED = 6  # sequences of steps: those of both ends of a step along a branch, at each accuracy, and a trial or two
SPARE_FAILURES = 3  # recordings are given up once so many more have failed than succeeded, as in a stiff system
DRIFT = 100  # a defect is taken to change by so many times its size, over a unit of distance


@dataclass(eq=False)
class Steps:
    """The `ends` of the steps that a run took from a `row` of unknowns with this tolerance, in periods.

    `defect` is the latest difference between the residuals of a true run and of one with these steps. The true run
    started from `anchor`, and had the tolerance `anchor_rtol`.
    """

    row: Floats
    rtol: float
    ends: Floats
    defect: Floats | float = 0
    anchor: Floats | None = None
    anchor_rtol: float = np.inf

    def is_corrected(self, row: Floats, rtol: float) -> bool:
        """Whether a run from this row, with the defect added, is as good as a true run with this tolerance."""
        if self.anchor is None or self.anchor_rtol > rtol:
            return False
        return bool(DRIFT * np.abs(row - self.anchor).max() * np.abs(self.defect).max() <= rtol)


class RecordedSteps:
    """The steps of recent runs. `record(row, rtol)` makes another, and returns their ends, or None if it fails."""

    def __init__(self, record: Callable[[Floats, float], Floats | None]) -> None:
        self._record, self._recent, self._credit = record, deque[Steps](maxlen=REMEMBERED), SPARE_FAILURES

    def near(self, row: Floats, rtol: float) -> Steps | None:
        """Return steps that suit runs from about this row, or None if those must choose their own."""
        for steps in self._recent:
            if steps.rtol == rtol and np.abs(steps.row - row).max() < NEAR_STEPS:
                return steps
        if self._credit <= 0:
            return None
        ends = self._record(row, rtol)
        self._credit += -1 if ends is None else 1
        if ends is None:
            return None
        self._recent.appendleft(Steps(row.copy(), rtol, ends))
        return self._recent[0]
