"""Cost against R0, from the plans that a search tried."""

from collections import Counter

import numpy as np

from pulsevax.analysis.measures import Measure
from pulsevax.errors import InputError
from pulsevax.model.expr import Number
from pulsevax.studies.plan.goal import unknown
from pulsevax.studies.plan.problem import RTOL
from pulsevax.studies.plan.result import TradeOff
from pulsevax.studies.plan.trials import Trials
from pulsevax.studies.plan.verify import VerifiedPlan

# Where the search did not need R0, the plot finds it for so many of the plans: in lanes, and one at a time.
PLOTTED, FEW_PLOTTED = 1024, 128


def trade_off(trials: Trials, chosen: VerifiedPlan) -> TradeOff:
    """The cost and R0 of the plans that meet every constraint which the plot does not show.

    The cost is the objective. If that is about the infection, the cost is the first budget, or else the doses.
    """
    problem, goal = trials.problem, trials.problem.goal
    if goal.is_for_a_stretch and not problem.has_threshold:
        return _against_a_limit(trials, chosen)
    if not problem.has_threshold:
        raise InputError(
            "nothing-to-plot", "the plot shows R0, and this model has none", "run 'pulsevax analyze' to see why"
        )
    limits = {
        k: c for k, c in enumerate(problem.constraints) if c.relation in ("<", "<=") and isinstance(c.right, Number)
    }
    target = next((float(chosen.row[2 + 2 * k]) for k, c in limits.items() if c.left is unknown("R0")), None)
    about_cases = goal.involves_infection(goal.objective)
    budgets = [k for k in limits if about_cases and not problem.about_infection[k]]
    budgets.sort(key=lambda k: not any(goal.reads(name, limits[k].left) for name in goal.counts))
    others = ~trials.soft & ~np.isin(trials.owners, budgets[:1])
    places = np.flatnonzero(~np.isnan(trials.rows[:, 0]) & (trials.true_gaps(trials.rows)[:, others] <= 0).all(axis=1))
    if "R0" not in goal.measures:
        places = places[: PLOTTED if problem.width > 1 else FEW_PLOTTED]  # the first are spread evenly
    settings, rows = problem.space.at(trials.points[places]), trials.rows[places]
    R0 = rows[:, -1]
    if ("R0" not in goal.measures or problem.stand_in) and len(places):
        R0 = problem.measure(settings, [Measure("R0", "R0")], Counter())[0]["R0"]
    if budgets:
        k = budgets[0]
        cost, budget = chosen.row[1 + 2 * k : 3 + 2 * k]
        return TradeOff(goal.spelled(limits[k].left), rows[:, 1 + 2 * k], R0, cost, target, budget)
    if about_cases and "doses" in problem.counter.names and len(places):
        doses = problem.counter.at(settings, problem.width, RTOL)["doses"]
        return TradeOff("doses", doses, R0, chosen.found["doses"], target, None)
    return TradeOff(goal.text, rows[:, 0], R0, chosen.row[0], target, None)


def _against_a_limit(trials: Trials, chosen: VerifiedPlan) -> TradeOff:
    """The objective and what the first constraint limits, of the plans that meet the other constraints.

    A target for the infection comes before a budget. An objective that is a date is shown as its time.
    """
    problem, goal = trials.problem, trials.problem.goal
    if not problem.constraints:
        raise InputError("nothing-to-plot", "the plot shows the objective against a constraint", "add --subject-to")
    k = int(np.argmax(problem.about_infection))
    rows = trials.rows[~np.isnan(trials.rows[:, 0])]
    rows = rows[(trials.true_gaps(rows)[:, trials.owners != k] <= 0).all(axis=1)]
    value, limit = chosen.row[1 + 2 * k : 3 + 2 * k]
    measure = (goal.spelled(problem.constraints[k].left), value)
    return TradeOff(goal.text, rows[:, 0], rows[:, 1 + 2 * k], chosen.row[0], limit, None, measure)
