"""Every plan that was tried, and how they rank."""

from collections import Counter
from itertools import compress
from typing import Any

import numpy as np

from pulsevax.model.expr import Number
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.plan.problem import PlanProblem
from pulsevax.studies.plan.space import DecisionSpace
from pulsevax.studies.progress import Progress

EQUAL = 1e-6  # of a constraint's scale: how near the sides of an equality must be
CLEAR = 1e-7  # of its scale: a target for the infection is met by more than the rounding of a printed plan
FIRM = 1e3  # the weight of a budget against that of a target for the infection, when both cannot be met
QUICK_CHUNK, SLOW_CHUNK = 128, 8  # plans between reports of progress: in lanes, and where they go one at a time
MOST_FORESEEN = 8  # plans; about what the lanes hold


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
        self._first_ranked = 0
        self._scales = np.ones(len(constraints))
        self._places: dict[bytes, int] = {}
        self._foreseen: dict[bytes, Floats] = {}
        self._rough: set[bytes] = set()  # the plans whose rows are not good enough for slopes

    @property
    def left(self) -> int:
        return self.budget - len(self.points)

    def __call__(self, cube: Floats, to_beat: Floats | float | None = np.inf) -> Floats:
        """The problem's rows at these points, none of which counts twice.

        The rows tell which plans meet the constraints, among those whose objective is no worse than `to_beat`. If that
        is None, they are all complete, and accurate enough for differences of them to give slopes.
        """
        cube = self.problem.space.snapped(cube)
        rough = self.problem.stand_in is not None and to_beat is not None
        keys = [point.tobytes() for point in cube]
        limits = np.broadcast_to(np.inf if to_beat is None else to_beat, len(cube))
        wanted = {keys[k]: k for k in np.argsort(limits, kind="stable").tolist()}
        again = [k for key, k in wanted.items() if key in self._rough and not (rough and self._tells(key, limits[k]))]
        if again:
            places = [self._places[keys[k]] for k in again]
            self.rows[places] = self._evaluated(cube[again], limits[again] if rough else None)
        fresh, first = [k for key, k in wanted.items() if key not in self._places], not len(self.points)
        size = SLOW_CHUNK if self.problem.width == 1 or self._fewest_hosts is not None else QUICK_CHUNK
        for start in range(0, len(fresh), size):
            chunk = fresh[start : start + size]
            self.rows = np.vstack([self.rows, self._evaluated(cube[chunk], limits[chunk] if rough else None)])
            self._places.update((keys[k], place) for place, k in enumerate(chunk, len(self.points)))
            if self.left > 0:
                self._progress.advance(min(len(chunk), self.left))
            self.points = np.vstack([self.points, cube[chunk]])
        if first:
            self._scales = np.array([self._scale(k) for k in range(len(self._scales))])
        return self.rows[np.array([self._places[key] for key in keys], np.intp)]

    def _tells(self, key: bytes, to_beat: float) -> bool:
        """Whether a rough row says all that is needed of a plan that has this objective to beat."""
        row = self.rows[self._places[key]]
        return bool(row[0] > to_beat or not np.isnan(row).any())

    def _evaluated(self, cube: Floats, to_beat: Floats | None) -> Floats:
        problem, keys = self.problem, [point.tobytes() for point in cube]
        self._rough.difference_update(keys)
        if to_beat is not None:
            rows = problem.at(cube, self._fewest_hosts, problem.failures, to_beat)
            self._rough.update(compress(keys, ~np.isnan(rows[:, 0])))
            return rows
        unknown = cube[[key not in self._foreseen for key in keys]]
        found = iter(problem.at(unknown, self._fewest_hosts, problem.failures) if len(unknown) else ())
        return np.array([self._foreseen[key] if key in self._foreseen else next(found) for key in keys])

    def foresee(self, cube: Floats) -> None:
        """Work out the first of these plans, and with it a few others whose slopes may be wanted next.

        A few plans cost little more than one. None counts as tried until it is asked for.
        """
        problem, cube = self.problem, self.problem.space.snapped(cube)
        key, cheap = cube[0].tobytes(), problem.width > 1 and not problem.risk and self._fewest_hosts is None
        known = key in self._foreseen or (key in self._places and key not in self._rough)
        if cheap and not known and len(cube) <= MOST_FORESEEN:
            cube = np.unique(cube, axis=0)  # at the end of a range, a step leads to the plan itself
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
        violation[: self._first_ranked] = np.inf
        order = np.lexsort((self.rows[:, 0], violation))
        return order[np.isfinite(violation[order])]

    def narrow(self, space: DecisionSpace) -> None:
        """Go on in a space whose cube stands for nearly the same plans. Those tried so far are ranked no more."""
        self.problem.space, self._first_ranked = space, len(self.points)
        self._places, self._foreseen, self._rough = {}, {}, set()

    def refuse(self, place: int) -> None:
        """Mark a plan as failed, so that it is never ranked again."""
        self.rows[place] = np.nan
        self._rough.discard(self.points[place].tobytes())
