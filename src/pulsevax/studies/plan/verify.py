"""Checking the best plan by the exact methods, and moving it until its constraints truly hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pulsevax.analysis.measures import finished_run
from pulsevax.analysis.runs import unsettled_conditions
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.errors import ComputationError, PulsevaxError
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.plan.problem import QUANTILE
from pulsevax.studies.plan.search import polish
from pulsevax.studies.plan.trials import Trials

if TYPE_CHECKING:
    from pulsevax.studies.plan.risk import EliminationProbability

RTOL = 1e-11  # a hundred times tighter than the search's, so that its error shows
ROUNDS = 8  # of checking and tightening; each doubles the margin, and one or two are usual
PLANS_A_VARIABLE = 40  # for moving the plan after each round
SAMPLING = 1e-3  # of R0: room for one set of fresh samples to differ from the next


@dataclass(frozen=True)
class VerifiedPlan:
    """One plan as the exact methods find it, whether or not it meets its constraints."""

    values: Mapping[str, float]
    model: Model
    invasion: Invasion | None
    R0_error: float
    found: Mapping[str, float]  # measures and counts
    chance: "EliminationProbability | None"
    row: Floats  # of the problem's table
    gaps: Floats  # at the worse end of the threshold's error
    remarks: tuple[str, ...]

    @property
    def collapsed(self) -> bool:
        return bool(self.invasion and self.invasion.collapsed)

    @property
    def feasible(self) -> bool:
        return bool((self.gaps <= 0).all()) and not self.collapsed


def verified(trials: Trials) -> VerifiedPlan | None:
    """The best plan that passes the exact check, or else the nearest miss. None if every plan failed.

    If a constraint fails anywhere within the error of R0, the search's version of it is tightened by a little more than
    it lacked, and the plan is refined again.
    """
    best: VerifiedPlan | None = None
    for attempt in range(ROUNDS):
        if not len(ranked := trials.ranked()):
            break
        point, row = trials.points[ranked[0]], trials.rows[ranked[:1]]
        try:
            checked = _check(trials, point)
        except PulsevaxError as error:
            trials.problem.failures[error.message] += 1
            trials.refuse(ranked[0])
            continue
        best = checked if checked.feasible or not (best and best.feasible) else best
        # The common samples may err on either side, so the first fresh ones only set them right.
        calibrating = checked.chance is not None and not attempt
        if not calibrating and (checked.feasible or checked.collapsed or trials.violation(row)[0] > 0):
            break
        lacking = np.nan_to_num(checked.gaps - trials.true_gaps(row)[0], nan=0, posinf=1)
        wider = np.maximum(lacking + 0.1 * 2**attempt * np.abs(lacking), 2 * trials.offsets)
        offsets = np.where(checked.gaps <= 0, trials.offsets, wider)
        if checked.chance:
            offsets[-1] = lacking[-1] + SAMPLING * 2**attempt
        trials.offsets = offsets
        polish(trials, point, PLANS_A_VARIABLE * len(point))
    return best


def _check(trials: Trials, point: Floats) -> VerifiedPlan:
    """Evaluate one plan by the methods of `analyze`, and on fresh samples if any value is uncertain."""
    problem, goal = trials.problem, trials.problem.goal
    settings = problem.space.at(point[None])
    values = {name: float(column[0]) for name, column in settings.items()}
    model = problem.model.with_values(values)
    found: dict[str, Any] = {}
    errors, invasion, remarks = {}, None, list[str]()
    for text, measure in goal.measures.items():
        if measure.needs_run and problem.until is not None:
            found[text], run = finished_run(model, measure, problem.until, RTOL)
            remarks += unsettled_conditions(run)
    if problem.has_threshold:
        try:
            invasion = Invasion(model)
            found["R0"], errors["R0"] = invasion.R0_with_error()
            found["growth_rate"], errors["growth_rate"] = invasion.growth_rate_with_error
        except PulsevaxError as error:
            if problem.risk or not all(measure.needs_run for measure in goal.measures.values()):
                raise
            invasion, remarks = None, [*remarks, f"R0 is unknown for this plan: {error.message}"]
    if problem.counter.names:
        found |= {name: float(count[0]) for name, count in problem.counter.at(settings, 1, RTOL).items()}
    chance = problem.risk.afresh(values) if problem.risk else None
    if chance:
        found[QUANTILE] = chance.decisive
    # The plan itself, and then the two ends of the threshold's error.
    ends = {name: found[name] + error * np.array([0, 1, -1]) for name, error in errors.items()}
    rows = problem.table({name: np.repeat(column, 3) for name, column in settings.items()}, found | ends)
    if np.isnan(rows[0, :-1]).any():
        raise ComputationError("not-a-number", "the objective or a constraint is not a number")
    gaps = trials.true_gaps(rows).max(axis=0)
    return VerifiedPlan(values, model, invasion, errors.get("R0", np.nan), found, chance, rows[0], gaps, tuple(remarks))
