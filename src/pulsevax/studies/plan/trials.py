"""Every plan that was tried, and how they rank."""

from collections import Counter
from typing import Any

import numpy as np

from pulsevax.model.expr import Number
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.plan.problem import PlanProblem
from pulsevax.studies.progress import Progress

EQUAL = 1e-6  # of a constraint's scale: how near the sides of an equality must be
CLEAR = 1e-7  # of its scale: a target for the infection is met by more than the rounding of a printed plan
FIRM = 1e3  # the weight of a budget against that of a target for the infection, when both cannot be met
QUICK_CHUNK, SLOW_CHUNK = 128, 8  # plans between reports of progress: in lanes, and where they go one at a time


class Trials:
    """The record of a search: each plan's point in the cube, and its row of the problem's table.

    Call it with points to evaluate them. It does not enforce the budget, and only says how much is `left`.

    A constraint is held as its gap, which is by how much it is broken, in units of its scale. An equality has two gaps.
    For each gap, `owners` gives its constraint, and `soft` says whether that is a target for the infection, which gives
    way to a budget.
    """

    def __init__(self, problem: PlanProblem, budget: int, fewest_hosts: float | None, progress: Progress) -> None:
        self.problem, self.budget, self._fewest_hosts, self._progress = problem, budget, fewest_hosts, progress
        constraints = problem.constraints
        signs = {"<": [1], "<=": [1], ">": [-1], ">=": [-1], "==": [1, -1]}
        sides = [(k, sign) for k, constraint in enumerate(constraints) for sign in signs[constraint.relation]]
        self.owners, self._signs = np.array(sides, int).reshape(-1, 2).T
        slack = {"==": EQUAL, "<": -1e-300, ">": -1e-300}
        self._slack = np.array([slack.get(constraints[k].relation, 0) for k in self.owners])
        self.soft = np.array([problem.about_infection[k] for k in self.owners], bool)
        self.offsets = CLEAR * self.soft  # raised by what the exact check finds the gaps to lack
        self.points = np.empty((0, len(problem.space.variables)))
        self.rows = np.empty((0, 2 + 2 * len(constraints)))
        self.unfinished = False  # whether the plan was still improving when the budget ran out
        self._scales = np.ones(len(constraints))
        self._places: dict[bytes, int] = {}
        self._foreseen: dict[bytes, Floats] = {}

    @property
    def left(self) -> int:
        return self.budget - len(self.points)

    def __call__(self, cube: Floats) -> Floats:
        """The problem's rows at these points, none of which is evaluated twice."""
        cube = self.problem.space.snapped(cube)
        fresh = list({key: point for point in cube if (key := point.tobytes()) not in self._places}.values())
        first = not len(self.points)
        size = SLOW_CHUNK if self.problem.width == 1 or self._fewest_hosts is not None else QUICK_CHUNK
        for start in range(0, len(fresh), size):
            chunk = np.array(fresh[start : start + size])
            self.rows = np.vstack([self.rows, self._evaluated(chunk)])
            self._places.update((point.tobytes(), k) for k, point in enumerate(chunk, len(self.points)))
            if self.left > 0:
                self._progress.advance(min(len(chunk), self.left))
            self.points = np.vstack([self.points, chunk])
        if first:
            self._scales = np.array([self._scale(k) for k in range(len(self._scales))])
        return self.rows[np.array([self._places[point.tobytes()] for point in cube], np.intp)]

    def _evaluated(self, cube: Floats) -> Floats:
        rows = [self._foreseen.get(point.tobytes()) for point in cube]
        unknown = np.array([row is None for row in rows])
        found = iter(self.problem.at(cube[unknown], self._fewest_hosts, self.problem.failures) if unknown.any() else ())
        return np.array([next(found) if row is None else row for row in rows])

    def foresee(self, cube: Floats) -> None:
        """Work out the first of these plans, and with it the others, if the lanes have room for them at no cost.

        None counts as tried until it is asked for, so the search is the same with lanes of any width.
        """
        problem, cube = self.problem, self.problem.space.snapped(cube)
        known = cube[0].tobytes() in self._places or cube[0].tobytes() in self._foreseen
        if not known and len(cube) <= problem.width and not problem.risk and self._fewest_hosts is None:
            rows = zip(cube, problem.at(cube, None, Counter()), strict=True)
            self._foreseen = {point.tobytes(): row for point, row in rows if not np.isnan(row[0])}

    def _scale(self, k: int) -> float:
        """A typical size for constraint k: its own number if it has one, or else the median of its sides so far."""
        constraint = self.problem.constraints[k]
        for side in (constraint.right, constraint.left):
            if isinstance(side, Number) and side.value:
                return abs(side.value)
        sizes = np.abs(self.rows[:, 1 + 2 * k : 3 + 2 * k])
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return float(np.median(sizes)) if sizes.size else 1.0

    def true_gaps(self, rows: Floats) -> Floats:
        """A row of gaps for each row of the table. A plan meets its constraints if none is above 0."""
        with np.errstate(invalid="ignore"):
            differences = (rows[:, 1:-1:2] - rows[:, 2:-1:2]) / self._scales
        return np.asarray(self._signs * differences[:, self.owners] - self._slack)

    def gaps(self, rows: Floats) -> Floats:
        """The gaps as the search sees them, tightened by the `offsets`."""
        return np.asarray(self.true_gaps(rows) + self.offsets)

    def violation(self, rows: Floats) -> Floats:
        """The weighted sum of each plan's positive gaps: 0 if it meets the constraints, and infinite if it failed."""
        broken = self.gaps(rows).clip(0, 1e100) @ np.where(self.soft, 1, FIRM)
        return np.where(np.isnan(rows[:, 0] + broken), np.inf, broken)

    def ranked(self) -> Any:
        """The places of the plans that did not fail, the best first."""
        violation = self.violation(self.rows)
        order = np.lexsort((self.rows[:, 0], violation))
        return order[np.isfinite(violation[order])]

    def refuse(self, place: int) -> None:
        """Mark a plan as failed, so that it is never ranked again."""
        self.rows[place] = np.nan
