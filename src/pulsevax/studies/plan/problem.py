"""A planning problem, and the value of its formulas at many plans at once."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pulsevax.analysis.measures import Measure
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.problem import ROUGH
from pulsevax.errors import PulsevaxError
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, Expr
from pulsevax.model.model import Model, compact_of, resolve, settings_of
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.evaluate import evaluate
from pulsevax.studies.plan.counts import DoseCounter
from pulsevax.studies.plan.goal import Constraint, Goal, unknown
from pulsevax.studies.plan.space import DecisionSpace
from pulsevax.studies.stand_in import StandIn

if TYPE_CHECKING:
    from pulsevax.studies.plan.risk import ChanceConstraint

RTOL = 1e-9  # of the search's runs: tight enough for differences between nearby plans to give their slopes
_PHASES = 64  # points of a cycle over which the hosts are averaged; only a rough number is needed
QUANTILE = "quantile of R0"
COLLAPSE = "the hosts die out, or too few of them remain"


@dataclass(eq=False)
class PlanProblem:
    """Everything that is needed to score a plan: the choices, the formulas, and the means of evaluating them.

    Plans are evaluated `width` at a time, by the quick methods that sweeps use. A plan that fails raises no error: its
    row is NaN, and the reason is counted in `failures`.
    """

    model: Model
    space: DecisionSpace
    goal: Goal
    counter: DoseCounter
    until: float | None
    width: int
    risk: "ChanceConstraint | None"
    has_threshold: bool
    stand_in: StandIn | None = None  # for R0, if only its side of a limit matters
    failures: Counter[str] = field(default_factory=Counter)
    unsure: bool = False  # whether a run has met a condition that bounds could not settle
    most_hosts: float = 0.0  # found only if killing them would serve the objective

    def __post_init__(self) -> None:
        self.whole_space = self.space  # as it was asked for; a search ends by narrowing `space` to whole days

    @cached_property
    def constraints(self) -> list[Constraint]:
        """The goal's constraints, followed under uncertainty by the one on the probability of elimination."""
        if self.risk is None:
            return self.goal.constraints
        text = f"P(R0 < 1) >= {self.risk.probability:g}"
        return [*self.goal.constraints, Constraint(text, unknown(QUANTILE), "<", ONE)]

    @cached_property
    def about_infection(self) -> list[bool]:
        """For each constraint, whether it is a target for the infection rather than a budget."""
        return [c.left is unknown(QUANTILE) or self.goal.involves_infection(c.left, c.right) for c in self.constraints]

    @cached_property
    def _formulas(self) -> Formulas:
        return Formulas([self.goal.objective, *(side for c in self.constraints for side in (c.left, c.right))])

    def table(self, settings: Mapping[str, Floats], found: Mapping[str, Any]) -> Floats:
        """A row for each plan: the objective, both sides of each constraint, and R0 or its stand-in if found."""
        known: dict[Expr, Any] = resolve(compact_of(self.model), {**settings_of(self.model), **settings})
        known |= {unknown(name): value for name, value in found.items()}
        columns = [*self._formulas(known.__getitem__), found.get("R0", np.nan), next(iter(settings.values()))]
        return np.column_stack(np.broadcast_arrays(*columns)[:-1])

    def at(
        self, cube: Floats, fewest_hosts: float | None, failures: Counter[str], to_beat: Floats | None = None
    ) -> Floats:
        """The table at points of the cube.

        The row of a plan that fails, or leaves too few hosts, is NaN, and the reason is counted in `failures`. With an
        objective `to_beat` for each plan, a stand-in is only sure to be on the right side of its limit, and is left
        NaN where the plan is beaten whatever it may be.
        """
        settings, measures = self.space.at(cube), self.goal.measures.values()
        shared = [measure for measure in measures if measure.needs_run and self.goal.counts]
        later = [*shared, self.goal.measures["R0"]] if self.stand_in else shared
        found, sound = self.measure(settings, [measure for measure in measures if measure not in later], failures)
        if fewest_hosts is not None:
            for k in np.flatnonzero(sound):
                if self.hosts({name: column[k] for name, column in settings.items()}) <= fewest_hosts:
                    sound[k] = False
                    failures[COLLAPSE] += 1
        rows, beaten = np.full((len(cube), 2 + 2 * len(self.constraints)), np.nan), np.zeros(len(cube), dtype=bool)
        reasons: list[str] = []
        if sound.any():
            settings, found = ({name: x[sound] for name, x in table.items()} for table in (settings, found))
            if self.goal.counts:
                found |= self.counter.at(settings, self.width, RTOL, shared, reasons)
            if self.risk:
                found[QUANTILE] = self.risk.quantiles(settings)
            if self.stand_in:
                found["R0"] = np.full(sound.sum(), np.nan)
                objective = self.table(settings, found)[:, 0]
                beaten[sound] = objective > (np.inf if to_beat is None else to_beat[sound])
                if (asked := np.isfinite(objective) & ~beaten[sound]).any():
                    chosen = {name: column[asked] for name, column in settings.items()}
                    found["R0"][asked] = self.stand_in(chosen, to_beat is not None, reasons)
            rows[sound] = self.table(settings, found)
        broken = (np.isnan(rows[:, 1:-1]).any(axis=1) & ~beaten) | ~np.isfinite(rows[:, 0])
        unexplained = int((broken & sound).sum()) - len(reasons)
        failures += Counter(reasons) + Counter({"a run broke down, or a formula is not a number": unexplained})
        rows[broken] = np.nan
        return rows

    def measure(
        self, settings: Mapping[str, Floats], measures: Sequence[Measure], failures: Counter[str]
    ) -> tuple[dict[str, Floats], Any]:
        """The measures at each plan, and a mask of the plans that the model allows and for which all were found."""
        outcomes = evaluate(self.model, settings, measures, self.until, RTOL, self.width)
        failures.update(outcomes.reasons[code] for code in outcomes.reason if code)
        self.unsure |= bool(outcomes.unsure.any())
        return dict(outcomes.values), outcomes.reason == 0

    def hosts(self, values: Mapping[str, float]) -> float:
        """The mean number of hosts without infection: 0 if they die out, and NaN if they live but cannot be counted."""
        with suppress(PulsevaxError):
            invasion = Invasion(self.model.with_values(values), ROUGH)
            if invasion.collapsed:
                return 0.0
            if not (cycle := invasion.whole):
                return np.nan
            states = cycle.at(np.linspace(0, cycle.mesh.period, _PHASES + 1)[1:]) if cycle.mesh.period else cycle.z
            named = zip(cycle.equations.system.names, states, strict=False)
            return float(sum(row.mean() for name, row in named if name in self.model.states))
        return 0.0

    def count_hosts(self, cube: Floats) -> None:
        """Take the most hosts that these plans, or the model's own values, leave as the measure of all others."""
        settings = self.space.at(cube)
        plans = [{name: column[k] for name, column in settings.items()} for k in range(len(cube))]
        self.most_hosts = float(np.nan_to_num([self.hosts(values) for values in [{}, *plans]]).max())
