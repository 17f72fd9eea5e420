"""The answer to a planning problem."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pulsevax.analysis.results import Verdict
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats
from pulsevax.result import Result


class ConstraintStatus(NamedTuple):
    """How a plan stands with one constraint: its text, the values of its two sides, and whether it is met."""

    text: str
    value: float  # of the left side
    limit: float  # of the right side
    met: bool


class TradeOff(NamedTuple):
    """The cost and R0 of every plan that was tried, for the plot of one against the other."""

    label: str
    costs: Floats
    R0: Floats
    cost: float  # of the chosen plan
    target: float | None  # for R0
    budget: float | None
    measure: tuple[str, float] | None = None  # if `R0` holds another measure instead: its text, and the chosen plan's


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """The best vaccination plan that was found, as `plan` returns it.

    Attributes
    ----------
    model
        The model with the plan's values set.
    feasible
        Whether the plan meets every constraint. If none was found that does, this is the one that comes closest.
    values
        The chosen value of each variable.
    dates
        The day of each variable that is a date. `values` has its time.
    minimize, objective
        The formula that was minimised, and its value under the plan.
    constraints
        For each constraint its `text`, the `value` of its left side, the `limit` on its right, and whether it is `met`.
    R0, R0_error, verdict
        As in `Analysis`, under the plan. They are None for a model without a threshold, and if the formulas use the
        effective R or a span of time, and not R0.
    method
        The solver that gave R0, named as in `Analysis`.
    host_collapse
        Whether the hosts die out under the plan, even without the infection.
    measures
        The value of each measure that the formulas use.
    counts
        The doses and campaigns: totals over the run to `until`, or else averages per unit of time in the long run.
    counting
        The formula by which each pulse's doses were counted.
    until
        The end of the run for measures and counts, if one was given.
    probability, lower, upper
        The probability that R0 < 1, from fresh samples of the uncertain values, and its 95% interval. They are None if
        no value was uncertain.
    evaluations
        The number of plans that were tried.
    seed
        The seed of the search.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    """

    model: Model
    feasible: bool
    values: Mapping[str, float]
    minimize: str
    objective: float
    constraints: tuple[ConstraintStatus, ...]
    R0: float | None
    R0_error: float | None
    verdict: Verdict | None
    host_collapse: bool
    measures: Mapping[str, float]
    counts: Mapping[str, float]
    counting: tuple[str, ...]
    until: float | None
    probability: float | None
    lower: float | None
    upper: float | None
    evaluations: int
    seed: int
    warnings: tuple[str, ...]
    _searched: Mapping[str, tuple[float, float, int]]
    _given: Model
    _trade_off: Callable[[], TradeOff]
    method: str | None = None
    dates: Mapping[str, datetime.date] = field(default_factory=dict)

    def _data(self) -> Mapping[str, object]:
        data = {name: value for name, value in vars(self).items() if name != "model" and not name.startswith("_")}
        data["dates"] = {name: date.isoformat() for name, date in self.dates.items()}
        return data | {"constraints": [status._asdict() for status in self.constraints]}


def unplanned_model_of(plan: Plan) -> Model:
    """The model as it was given, before the plan's values were set on it."""
    return plan._given


def search_range_of(plan: Plan, name: str) -> tuple[float, float, int]:
    """The least and greatest value allowed for a variable, and its number of choices (0 if it is continuous)."""
    return plan._searched[name]


def trade_off_of(plan: Plan) -> TradeOff:
    """The cost and R0 of the plans that were tried. They are computed on first use."""
    return plan._trade_off()
