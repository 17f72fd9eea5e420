"""A cycle's course in time, from the legs of one lap."""

from collections.abc import Sequence

import numpy as np

from pulsevax.analysis.levels.flow import Leg, LevelFlow, sliding_level
from pulsevax.numerics.arrays import Floats

INSIDE = 1e-6  # of a step: its slopes are read so far within it, since a term in t may jump at either end
GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)


class LapProfile:
    """The states along some legs, as a cubic on each step. Arrays have a row for each state.

    `samples` are the states at two points of each step, which have the `shares` of the whole time.
    """

    def __init__(self, flow: LevelFlow, legs: Sequence[Leg]) -> None:
        self._legs, pieces, widths = legs, [], []
        for leg in legs:
            t, x = leg.start.t + leg.rows[:, 0], leg.rows[:, 1:].T
            h = np.diff(leg.rows[:, 0])
            rates = flow.levels.leg(sliding_level(leg.sides))[1]
            first, last = (
                np.array([rate * h for rate in flow.evaluate(rates, times, states, leg.sides)])
                for times, states in ((t[:-1] + INSIDE * h, x[:, :-1]), (t[1:] - INSIDE * h, x[:, 1:]))
            )
            rise = np.diff(x)
            pieces.append(np.array([x[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]))
            widths.append(h)
        self._cubics, h = np.concatenate(pieces, axis=2), np.concatenate(widths)
        self.samples = np.hstack([self._at(fraction) for fraction in GAUSS])
        self.shares = np.tile(h / (2 * h.sum()), 2)

    def _at(self, fraction: float | Floats) -> Floats:
        a, b, c, d = self._cubics
        return a + fraction * (b + fraction * (c + fraction * d))  # type: ignore[no-any-return]

    def statistics(self) -> tuple[Floats, Floats, Floats]:
        """Each state's minimum, mean and maximum."""
        _, b, c, d = self._cubics
        with np.errstate(all="ignore"):
            b, c, d = np.array([b, c, d]) / (np.abs(b) + np.abs(c) + np.abs(d))  # or a deep trough would underflow
            q = -(c + np.copysign(np.sqrt(c * c - 3 * b * d), c))
            turns = [np.nan_to_num(root).clip(0, 1) for root in (q / (3 * d), b / q)]
        values = np.hstack([*map(self._at, turns), *(leg.rows[:, 1:].T for leg in self._legs)])
        return values.min(axis=1), self.samples @ self.shares, values.max(axis=1)

    def path(self) -> tuple[Floats, Floats]:
        """Times since the start and the states at them, with both sides of each pulse."""
        rows, elapsed = [np.array([[0, *self._legs[0].start.x]])], 0.0
        for leg in self._legs:
            own = leg.rows[0 if leg.fired else 1 :].copy()
            own[:, 0] += elapsed
            rows.append(own)
            elapsed += leg.duration
        table = np.vstack(rows)
        return table[:, 0], table[:, 1:].T
