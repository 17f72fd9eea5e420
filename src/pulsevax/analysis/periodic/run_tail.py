"""The last stretch of a run, and the periods with which it seems to repeat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.numerics.arrays import Floats

MOST_PERIODS = 16  # the longest multiple period that is looked for
CLOSE = 0.1  # a run that returns within this share of each state's size is worth trying Newton's method on
SMALL_STATE = 1e-3  # of its typical size: a smaller state is measured against this, so that its decay can end
STROBE_SPACING = (
    4.37  # without a period, the run is this many times as long as MOST_PERIODS samples; not a round number
)
LEAST_SWING = 1e-5  # relative; a smaller oscillation may be the error of the run
TIME_ROUNDING = 1e-12  # relative; a time is moved by this to be sure of falling on one side of a pulse


@dataclass(frozen=True)
class CloseReturn:
    """A stretch of a run that ends close to where it began, and so is a guess at a periodic solution."""

    end: float
    length: float  # 0 for an equilibrium
    cycles: int  # of the schedule; or if `free`, the number of swings
    miss: float  # how far the run is from repeating, relative to the states' sizes
    free: bool = False  # whether the period is the run's own, since nothing forces the system


def repeats_after(samples: Floats) -> dict[int, float]:
    """Return the numbers of cycles after which scaled samples, a column for each, come close to repeating.

    Each comes with its miss. Only two are considered: one cycle, and the fewest that come about as close as any.
    """
    count = samples.shape[1] // 2
    misses = [
        float(np.abs(samples[:, k:] - samples[:, :-k])[:, -count:].max(initial=0))
        for k in range(1, min(count, MOST_PERIODS) + 1)
    ]
    best = next(k for k, miss in enumerate(misses, 1) if miss <= 3 * min(misses) + 1e-6)
    return {k: misses[k - 1] for k in (1, best) if misses[k - 1] < CLOSE}


class RunTail:
    """The end of one run, from which guesses for Newton's method are read.

    `times` and `states` hold its steps, and `strobe` the states at the last 2 * MOST_PERIODS + 1 stroboscopic times.
    `peaks` and `lows` are each state's extremes over the later half of those, and `sizes` is a column of scales.
    """

    def __init__(self, rows: Floats, strobe: Floats, mesh: Mesh, typical: Floats) -> None:
        """`rows` holds the time and the states at every step, and at the `strobe` times."""
        self.end, self._period = float(strobe[-1]), mesh.period
        recent = rows[np.searchsorted(rows[:, 0], strobe[0] * (1 - TIME_ROUNDING) - mesh.period) :].copy()
        self.times, self.states = recent[:, 0], recent[:, 1:].T
        self.strobe = self.states[:, np.searchsorted(self.times, strobe * (1 - TIME_ROUNDING))]
        later = self.states[:, self.times >= strobe[MOST_PERIODS - 1]]
        self.peaks, self.lows = np.abs(later).max(axis=1), later.min(axis=1)
        self.sizes = np.maximum(self.peaks, SMALL_STATE * typical)[:, None]

    @staticmethod
    def strobe_times(horizon: float, mesh: Mesh) -> Floats:
        """Return the times at which a run to `horizon` is sampled: once a period, or evenly if there is none."""
        gap = mesh.period or (horizon - mesh.origin) / (STROBE_SPACING * MOST_PERIODS)
        return horizon - gap * np.arange(2 * MOST_PERIODS + 1.0)[::-1]

    def at(self, times: Floats) -> Floats:
        """Return the states at these times, by straight lines; in the logarithm, for one that stays positive."""
        return np.array(
            [
                np.exp(np.interp(times, self.times, np.log(row)))
                if row.min() > 0
                else np.interp(times, self.times, row)
                for row in self.states
            ]
        )

    def on(self, mesh: Mesh, close_return: CloseReturn) -> Floats:
        """Return the states at the points of a mesh that is laid over the close return."""
        if not mesh.period:
            return self.strobe[:, -1:]
        sides = np.where(mesh.jump < 0, -TIME_ROUNDING, TIME_ROUNDING) * close_return.end
        return self.at(close_return.end - mesh.period + mesh.phases + sides)

    def average(self, mesh: Mesh) -> Floats:
        """Return the states at the points of the mesh, averaged over the last cycles of the schedule."""
        if not mesh.period:
            return np.trapezoid(self.states, self.times)[:, None] / np.ptp(self.times)  # type: ignore[index]
        close_returns = [CloseReturn(self.end - k * mesh.period, mesh.period, 1, 0) for k in range(MOST_PERIODS)]
        return np.mean([self.on(mesh, close_return) for close_return in close_returns], axis=0)  # type: ignore[no-any-return]

    def close_returns(self) -> Iterator[CloseReturn]:
        """Yield the close returns that are worth trying, the shortest first.

        If nothing forces the system, they are timed by when the state that swings most rises through its midpoint.
        """
        if self._period:
            for cycles, miss in repeats_after(self.strobe / self.sizes).items():
                length = cycles * self._period
                yield CloseReturn(length * math.floor(self.end / length + 1e-9), length, cycles, miss)
            return
        swings = np.ptp(self.states, axis=1) / self.sizes[:, 0]
        if swings.max() < 3 * CLOSE:
            yield CloseReturn(self.end, 0, 1, float(swings.max()))
        row = self.states[np.argmax(swings)]
        row = row - (row.max() + row.min()) / 2
        rising = np.flatnonzero((row[:-1] < 0) & (row[1:] >= 0))[-2 * MOST_PERIODS :]
        if swings.max() > LEAST_SWING and len(rising) >= 3:
            crossings = self.times[rising] + np.diff(self.times)[rising] * row[rising] / (row[rising] - row[rising + 1])
            for cycles, miss in repeats_after(self.at(crossings) / self.sizes / min(1, swings.max())).items():
                yield CloseReturn(crossings[-1], crossings[-1] - crossings[-1 - cycles], cycles, miss, free=True)
