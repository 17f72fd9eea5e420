"""Defect correction: one run of the true system serves all the starts near its own, by way of a cheap imitation."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pulsevax.numerics.arrays import Floats, Ints

TOGETHER = 2e-4  # starts that are this near may be the stencil of a difference, so they must share one correction
FURTHEST = 0.02  # from a true run, however small its defect: that may be small by chance
DRIFT = 10  # a defect is taken to change by so many times its size, over a unit of distance
REMEMBERED = 32  # true runs; enough for the segments of a long cycle at a few points
ACCURATE_RTOL = 1e-9  # a true run with a looser tolerance has errors of its own that hide the defect
SCOUTING_RTOL = 1e-7  # enough for a rough estimate that no true run corrects, whose defect is about as large
SLIGHT = 3e-7  # so small a defect changes a derivative by less than the noise of a precise one


@dataclass(frozen=True, eq=False)
class Anchor:
    """A true run from a `row` of unknowns, and its `defect`: its results less those of the imitation."""

    row: Floats
    rtol: float
    defect: Floats

    def serves(self, rows: Floats, rtol: float) -> bool:
        """Whether the corrected imitation is as good as a true run with this tolerance, from each of these rows."""
        distance = np.abs(rows - self.row).max()
        return bool(self.rtol <= rtol and distance < FURTHEST and DRIFT * distance * np.abs(self.defect).max() <= rtol)


class CorrectedRuns:
    """Gives the results of true runs, to their tolerance, while making few of them.

    `run(rows, rtol, imitated)` returns an array whose second axis is over the rows, with NaN for a run that fails. The
    imitation only supplies the change from a true run nearby. The worse it is, the nearer that must be, so a poor one
    costs time and not accuracy.
    """

    def __init__(self, run: Callable[[Floats, float, bool], Floats]) -> None:
        self._run, self._anchors = run, deque[Anchor](maxlen=REMEMBERED)
        self._accurate = deque[Anchor](maxlen=REMEMBERED)

    def __call__(self, rows: Floats, rtol: float) -> Floats:
        results, clusters = self._run(rows, rtol, True), _clusters(rows)
        for cluster in np.unique(clusters):
            members = np.flatnonzero(clusters == cluster)
            anchor = next((known for known in self._anchors if known.serves(rows[members], rtol)), None)
            if anchor is None:
                true = self._run(rows[members[-1:]], rtol, False)[:, 0]
                with np.errstate(invalid="ignore"):
                    anchor = Anchor(rows[members[-1]].copy(), rtol, true - results[:, members[-1]])
                self._remember(anchor)
                if len(members) == 1:
                    results[:, members[0]] = true
                    continue
            if anchor.serves(rows[members], rtol) and np.isfinite(results[:, members]).all():
                results[:, members] += anchor.defect[:, None]
            else:
                results[:, members] = self._run(rows[members], rtol, False)
        return results

    def _nearest(self, rows: Floats) -> tuple[Floats, Floats]:
        """The distance from each row to the nearest accurate true run, and its defect, with the rows as second axis."""
        known = np.array([anchor.row for anchor in self._accurate])
        distances = np.abs(rows[:, None] - known).max(axis=2)
        defects = [self._accurate[k].defect for k in distances.argmin(axis=1).tolist()]
        return distances.min(axis=1), np.stack(defects, axis=1)

    def _remember(self, anchor: Anchor) -> None:
        self._anchors.appendleft(anchor)
        if anchor.rtol <= ACCURATE_RTOL and np.isfinite(anchor.defect).all():
            self._accurate.appendleft(anchor)

    def is_slight(self, rows: Floats) -> bool:
        """Whether a true run near each of these rows has shown that the imitation is all but exact there."""
        if not self._accurate:
            return False
        distances, defects = self._nearest(rows)
        return bool(distances.max() < FURTHEST and np.abs(defects).max(initial=0) < SLIGHT)

    def estimate(self, rows: Floats, rtol: float) -> Floats:
        """Return the imitation's results with the defect of the nearest true run, however far away. It makes none."""
        if not self._accurate:
            return self._run(rows, max(rtol, SCOUTING_RTOL) if rtol >= ACCURATE_RTOL else rtol, True)
        return self._run(rows, rtol, True) + self._nearest(rows[_clusters(rows)])[1]

    def learn(self, rows: Floats, rtol: float, true: Floats) -> Floats:
        """Take in the results of true runs that were made elsewhere, and return how far they are from the estimate."""
        defects = true - self._run(rows, rtol, True)
        surprise = defects - self._nearest(rows)[1] if self._accurate else true - self.estimate(rows, rtol)
        for k, row in enumerate(rows):
            self._remember(Anchor(row.copy(), rtol, defects[:, k]))
        return surprise


def _clusters(rows: Floats) -> Ints:
    """For each row, the place of the first that is linked to it by steps shorter than TOGETHER."""
    near = np.abs(rows[:, None] - rows).max(axis=2) < TOGETHER
    labels = np.arange(len(rows))
    while ((lowest := np.where(near, labels, labels[:, None]).min(axis=1)) < labels).any():
        labels = lowest
    return labels
