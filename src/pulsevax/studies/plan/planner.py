"""From a planner's question to a checked answer."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from functools import cache
from types import MappingProxyType

from pulsevax.analysis.analyze import BORDERLINE
from pulsevax.analysis.critical import control_advice
from pulsevax.analysis.dynamics.outbreaks import EndemicEvidence, examine
from pulsevax.analysis.measures import end_of_run
from pulsevax.analysis.results import Verdict, clears_roughly
from pulsevax.analysis.runs import UNSETTLED, output_times
from pulsevax.analysis.threshold.diagnostics import threshold_warnings
from pulsevax.analysis.threshold.lanes import can_restart
from pulsevax.analysis.threshold.linear import linearise
from pulsevax.analysis.threshold.problem import ROUGH, ThresholdProblem
from pulsevax.analysis.threshold.select import fits_lanes, threshold_width
from pulsevax.engine.cores import sharing_cores
from pulsevax.errors import ComputationError, InputError, PulsevaxError
from pulsevax.model.dates import model_date
from pulsevax.model.model import Model, compact_of
from pulsevax.model.true_at_start import start_warnings
from pulsevax.studies.batch import whole
from pulsevax.studies.plan.counts import DoseCounter
from pulsevax.studies.plan.goal import ELIMINATION, Goal
from pulsevax.studies.plan.problem import COLLAPSE, RTOL, PlanProblem
from pulsevax.studies.plan.result import ConstraintStatus, Plan
from pulsevax.studies.plan.search import search, settle
from pulsevax.studies.plan.space import read_space, with_locked_intervals, with_whole_days
from pulsevax.studies.plan.tradeoff import trade_off
from pulsevax.studies.plan.trials import Trials
from pulsevax.studies.plan.verify import VerifiedPlan, verified
from pulsevax.studies.progress import Progress
from pulsevax.studies.stand_in import StandIn

# Plans to try for two or three variables: quick ones; slow ones or under uncertainty; and with both handicaps.
# A budget is a count and not a time, so that the answer is always the same.
QUICK_BUDGET, SLOW_BUDGET, SLOWEST_BUDGET = 2048, 400, 128
MOST_QUICK_STATES = 120  # with more, one run takes several milliseconds
MOST_CLEARED = 4  # variables for which a bistable plan is told what would clear; each takes a continuation
HOST_SAMPLES = 16  # plans among which to look for the most hosts that any leaves; each costs an exact threshold
# When the best plan kills off the hosts, the search is made again among those that keep these shares of that most.
AMPLE_HOSTS, FEWEST_HOSTS = 0.5, 0.1


def plan(
    model: Model,
    vary: object,
    *,
    minimize: str,
    subject_to: object,
    until: float | None,
    draws: object,
    probability: float | None,
    evaluations: int | None,
    seed: int,
) -> Plan:
    """Read the question, search for the best plan and verify it. `pulsevax.plan` documents the arguments."""
    seed, space, goal = whole(seed, "the seed", 0, 2**31), read_space(model, vary), Goal(model, minimize, subject_to)
    if probability is not None and draws is None:
        hint = 'say what is, as in --draw "beta=lognormal(mean=0.6, sd=0.1)"'
        raise InputError("bad-option", "a probability was given, but nothing is uncertain", hint)
    notes = list(compact_of(model).warnings)
    if subject_to is None and draws is None and model.infected and not goal.involves_infection(goal.objective):
        goal.require_elimination()
        notes.append(
            f"no constraint was given and the objective ignores the infection, so the plan must meet {ELIMINATION}"
        )
    if "R0" in goal.measures and "R0" in model.parameters:
        notes.append("in a plan's formulas R0 is the threshold, not the model's parameter of that name")
    end = end_of_run(goal.measures.values(), until)
    until = end if until is None else output_times(until, None, None)[0]
    counter = DoseCounter(model, until)
    for name in goal.counts:
        counter.require(name)
    on_threshold = draws is not None or not all(measure.needs_run for measure in goal.measures.values())
    if on_threshold or (goal.counts and until is None):
        space = with_locked_intervals(model, space)
    has_threshold = (draws is not None or not goal.is_for_a_stretch) and _has_threshold(model, on_threshold)
    width = threshold_width(model, SLOW_BUDGET) if not on_threshold or fits_lanes(model) else 1
    follows_R = any(measure.follows_R for measure in goal.measures.values())
    quick = width > 1 and not space.notes and not follows_R and _is_quick(model, on_threshold)
    risk = None
    if draws is not None:
        from pulsevax.studies.plan.risk import ChanceConstraint  # SciPy's distributions are slow to load

        names = [variable.name for variable in space.variables]
        risk = ChanceConstraint(model, draws, 0.9 if probability is None else probability, names, seed, width, quick)
        notes += risk.sampler.warnings
    is_large = follows_R and len(model.states) > MOST_QUICK_STATES
    share = 0.5 if len(space.variables) == 1 else max(1, len(space.variables) / 3)
    budget = round((QUICK_BUDGET, SLOW_BUDGET, SLOWEST_BUDGET)[min((not quick) + bool(risk) + is_large, 2)] * share)
    if evaluations is not None:
        budget = whole(evaluations, "evaluations", 32, 1_000_000)
    stand_in = StandIn(model, goal.limit_on_R0, width, RTOL) if goal.limit_on_R0 and width > 1 else None
    problem = PlanProblem(model, space, goal, counter, until, width, risk, has_threshold, stand_in)
    trials, checked = _solve(problem, budget, seed, None)
    if checked and checked.collapsed:
        # The lanes cannot tell an infection that is beaten from one that has lost its hosts.
        problem.count_hosts(trials.points[:HOST_SAMPLES])
        again, alive = _sparing_hosts(problem, evaluations or min(budget, round(SLOW_BUDGET * share)), seed)
        trials, checked = (again, alive) if alive else (trials, checked)
    if checked is None:
        reason = problem.failures.most_common(1)[0][0]
        hint = "check the ranges and the formulas; 'pulsevax analyze' shows whether the fault is in the model itself"
        raise ComputationError("all-failed", f"every plan failed: {reason}", hint)
    return _result(trials, checked, seed, [*notes, *space.notes])


def _is_quick(model: Model, on_threshold: bool) -> bool:
    """Whether a plan takes only a few milliseconds to evaluate in lanes."""
    if len(model.states) > MOST_QUICK_STATES:
        return False
    linear = linearise(model, in_loops=True) if on_threshold else None
    return not linear or (can_restart(linear.hosts) and not linear.system.sojourns)


def _has_threshold(model: Model, needed: bool) -> bool:
    """Whether the model has a threshold. If it has none and one is `needed`, the error says why."""
    try:
        ThresholdProblem(model, ROUGH, in_loops=True)
    except InputError:
        if needed:
            raise
        return False
    return True


def _solve(
    problem: PlanProblem, budget: int, seed: int, fewest_hosts: float | None
) -> tuple[Trials, VerifiedPlan | None]:
    """Search among the plans that leave more than `fewest_hosts`, if that is given, and verify the best."""
    problem.failures.clear()
    problem.space = problem.whole_space
    with sharing_cores(), closing(Progress(budget, "plans")) as progress:
        trials = Trials(problem, budget, fewest_hosts, progress)
        search(trials, seed)
        settle(trials, with_whole_days(problem.model, problem.space))
        if not problem.stand_in or (trials.violation(trials.rows) == 0).any():
            return trials, verified(trials)
    problem.stand_in = None  # the nearest miss is to be judged by R0 itself
    return _solve(problem, budget, seed, fewest_hosts)


def _sparing_hosts(problem: PlanProblem, budget: int, seed: int) -> tuple[Trials, VerifiedPlan | None]:
    """Search again, among plans that keep the hosts alive.

    A continuous choice slides down to whatever floor is set, so it gets the high one unless no plan meets that.
    """
    if problem.space.free and (ample := AMPLE_HOSTS * problem.most_hosts):
        trials, checked = _solve(problem, budget, seed, ample)
        if checked and checked.feasible:
            return trials, checked
    return _solve(problem, budget, seed, FEWEST_HOSTS * problem.most_hosts)


def _result(trials: Trials, checked: VerifiedPlan, seed: int, notes: list[str]) -> Plan:
    problem, found, chance = trials.problem, checked.found, checked.chance
    sides = checked.row[1:].tolist()
    statuses = [
        ConstraintStatus(c.text, sides[2 * k], sides[2 * k + 1], bool((checked.gaps[trials.owners == k] <= 0).all()))
        for k, c in enumerate(problem.constraints)
    ]
    if chance and problem.risk:
        statuses[-1] = statuses[-1]._replace(value=chance.probability, limit=problem.risk.probability)
    ranges = {v.name: (v.lo, v.hi) for v in problem.space.variables if v.lo < v.hi}
    verdict, remarks = _verdict(checked, ranges)
    remarks = [*start_warnings(checked.model), *remarks]
    variables, calendar = problem.whole_space.variables, compact_of(problem.model).calendar
    searched = {v.name: (v.lo, v.hi, 0 if v.choices is None else len(v.choices)) for v in variables}
    dates = {v.name: date for v in variables if v.is_date and (date := model_date(checked.values[v.name], calendar))}
    return Plan(
        model=checked.model,
        feasible=checked.feasible,
        values=MappingProxyType(dict(checked.values)),
        dates=MappingProxyType(dates),
        minimize=problem.goal.text,
        objective=float(checked.row[0]),
        constraints=tuple(statuses),
        R0=found["R0"] if checked.invasion else None,
        R0_error=checked.R0_error if checked.invasion else None,
        verdict=verdict,
        method=checked.invasion.method if checked.invasion else None,
        host_collapse=checked.collapsed,
        measures=MappingProxyType({text: found[text] for text in problem.goal.measures}),
        counts=MappingProxyType({name: found[name] for name in problem.counter.names if math.isfinite(found[name])}),
        counting=problem.counter.rules,
        until=problem.until,
        probability=chance.probability if chance else None,
        lower=chance.lower if chance else None,
        upper=chance.upper if chance else None,
        evaluations=len(trials.points),
        seed=seed,
        warnings=tuple(
            dict.fromkeys(
                [*notes, *remarks, *checked.remarks, *problem.counter.warnings(), *_shortfalls(trials, checked)]
            )
        ),
        _searched=searched,
        _given=problem.model,
        _trade_off=cache(lambda: trade_off(trials, checked)),
    )


def _verdict(checked: VerifiedPlan, ranges: Mapping[str, tuple[float, float]]) -> tuple[Verdict | None, list[str]]:
    """What becomes of the infection under the plan, in the words of `analyze`, and the warnings that go with it."""
    if checked.invasion is None:
        return None, []
    R0, remarks = checked.found["R0"], threshold_warnings(checked.invasion)
    if abs(R0 - 1) <= max(checked.R0_error, BORDERLINE):
        return "borderline", remarks
    if R0 > 1:
        return "persists", remarks
    findings = examine(checked.invasion, R0, checked.found["growth_rate"], search=True)
    if findings.endemic:
        remarks.append(
            "the model is bistable under this plan: R0 is below 1, yet an established infection persists; "
            + _how_to_clear(checked, ranges, findings)
        )
    return "bistable" if findings.endemic else "dies out", [*remarks, *findings.warnings]


def _how_to_clear(checked: VerifiedPlan, ranges: Mapping[str, tuple[float, float]], findings: EndemicEvidence) -> str:
    """Say how far each of a few variables must move, by itself, for an established infection to end."""
    moves = []
    for name, between in ranges.items() if len(ranges) <= MOST_CLEARED else ():
        with suppress(PulsevaxError):
            found = control_advice(checked.model, name, findings, between)
            if found.clears is not None:
                side = "above" if found.clears > checked.values[name] else "below"
                moves.append(f"{name} {side} {'about ' * clears_roughly(found)}{found.clears:.5g}")
    if moves:
        return f"with the rest of the plan as it is, it ends for {', or '.join(moves)}"
    return "start the model with a large outbreak and constrain a long run, as in final(I) <= 1e-6"


def _shortfalls(trials: Trials, checked: VerifiedPlan) -> Iterator[str]:
    """Warnings about the search itself: that it was cut short, or had to set plans aside."""
    if trials.unfinished:
        yield "the plan was still improving when the search ended: allow more with --evaluations"
    if trials.problem.unsure or trials.problem.counter.unsure:
        yield f"in the runs of some of the plans that were tried, {UNSETTLED}"
    for reason, count in trials.problem.failures.most_common(3):
        yield f"{count:,} of {len(trials.points):,} plans were set aside: {reason}"
    if (problem := trials.problem).failures[COLLAPSE] and not checked.collapsed:
        share = problem.hosts(checked.values) / problem.most_hosts if problem.most_hosts else math.nan
        left = f"leaves {share:.0%} of them" if math.isfinite(share) else "may leave very few of them"
        yield (
            f"killing off the hosts would have done better; this plan {left}. To set your own limit, "
            "narrow the ranges, or constrain their number over a run, as in final(S) >= 100"
        )
