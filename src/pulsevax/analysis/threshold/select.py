"""The one place that chooses how a threshold is found.

| The infection-free state | Solver |
|---|---|
| Repeats | Collocation or the power iteration, whichever is estimated to cost less |
| Repeats in its shares, while the hosts grow or shrink | The power iteration |
| Does not repeat | A long-run average |
| Has pulses on conditions, which stop firing or make a cycle | As for the same pulses at fixed times |

Many points go through the power iteration in lanes, if that is estimated to cost less than solving them one by one.
Costs are seconds on an ordinary core. They depend only on the model, so the choice is the same on every machine.
"""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.threshold.aperiodic import aperiodic_state, state_by_phases
from pulsevax.analysis.threshold.collocation import Collocation
from pulsevax.analysis.threshold.disease_free import (
    CollocatedState,
    DiseaseFreeState,
    SampledState,
    periodic_state,
    starting_at,
)
from pulsevax.analysis.threshold.first_cases import first_cases_in, has_no_inflow
from pulsevax.analysis.threshold.forgetting import may_forget, same_shares, unrelated_start
from pulsevax.analysis.threshold.lanes import MOST_IN_LANES, can_restart
from pulsevax.analysis.threshold.linear import linearise
from pulsevax.analysis.threshold.periods import timing_of
from pulsevax.analysis.threshold.power_iteration import LongRunAverage, PeriodicRuns
from pulsevax.analysis.threshold.problem import Effort, ThresholdProblem, ThresholdSolver
from pulsevax.analysis.threshold.run_checks import require_smooth
from pulsevax.analysis.threshold.silent_pulses import find_silence
from pulsevax.analysis.threshold.trend import Trend, find_trend, is_conserved
from pulsevax.engine.run import batch_width
from pulsevax.errors import ComputationError
from pulsevax.model.definition import Role
from pulsevax.model.expr import has_exposures, reads_past, walk
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import Model, compact_of
from pulsevax.model.system import start_of

if TYPE_CHECKING:
    from pulsevax.analysis.threshold.level_cycles import Recurrence

Solved = tuple[ThresholdProblem, DiseaseFreeState, ThresholdSolver]
COMPILING = 0.29  # to load LLVM and compile a model's loops, or a small model for lanes
SLOW_RUNS = 6.0  # to compile and run a model whose many states are written out, or whose stays have no stages
COMPILING_A_STATE = 0.02  # more for lanes, for each state that is written out
COLLOCATING_A_PAIR = 2e-5  # for each pair of states, to write out and solve a model that is constant in time
PERIODIC_FACTOR = 100  # times as much on the mesh of a period
ONE_POINT = 0.008  # for one more point of a plain model, by either solver
SEASON_FACTOR = 3  # times as much, at a point, with seasons or delays


def choose_solver(model: Model, effort: Effort, by_runs: bool | None = None) -> Solved:
    """Pose a model's problem, find its infection-free state, and build the solver for it.

    `by_runs` overrides the choice by cost, so that one method can check the other.
    """
    problem = ThresholdProblem(model, effort, in_loops=True)
    by_runs = _runs_cost_less(problem) if by_runs is None else by_runs
    if problem.linear.system.stratified and not by_runs:
        problem = ThresholdProblem(model, effort, in_loops=False)
    try:
        return _posed_and_solved(problem, by_runs)
    except ComputationError as error:
        # Hosts that outgrow their immigrants or doses have shares that repeat in the limit.
        if error.code != "unbounded" or not (trend := find_trend(problem.linear.system, problem.values, False)):
            raise
        solved = _solved(problem, by_runs, trend)
        if solved[1].growth_rate <= 0:
            raise
        return solved


def _posed_and_solved(problem: ThresholdProblem, by_runs: bool) -> Solved:
    """Hosts with no inflow may have a trend, and may keep their first cases. Others forget how they started."""
    hosts = problem.linear.hosts
    if not has_no_inflow(hosts, problem.values):
        return _solved(problem, by_runs, None)
    trend = find_trend(problem.linear.system, problem.values)
    if trend and is_conserved(hosts, problem.values, trend):
        trend = None
    elif not (trend or by_runs or hosts.conditions) and _is_linear_and_open(problem):
        solved = _solved(problem, by_runs, None)
        if isinstance(state := solved[1], CollocatedState) and not state.attractor.neutral:
            return solved  # linear hosts have no other attractor, whatever the first cases add
    whole = problem.with_first_cases()
    if whole is problem:
        return _solved(problem, by_runs, trend)
    if may_forget(hosts, whole.linear.hosts, trend) and (forgetful := _without_first_cases(problem, whole, trend)):
        return forgetful
    first_cases = first_cases_in(whole.linear.hosts)
    try:
        solved = _solved(whole, by_runs, trend and replace(trend, names=trend.names.union(first_cases)))
    except ComputationError as error:
        if error.code != "unbounded":
            raise
        return _solved(problem, by_runs, trend)  # which fails in its turn, unless it was the first cases that grew
    # First cases that never go have no course to run, and R0 is then infinite whatever the hosts are.
    ended = not solved[1].samples or solved[1].vanished.issuperset(first_cases)
    return solved if ended else _solved(problem, by_runs, trend)


def _without_first_cases(problem: ThresholdProblem, whole: ThresholdProblem, trend: Trend | None) -> Solved | None:
    """The solution for a population that forgets its first cases, which count only in its size. None if it may not."""
    hosts, problem = problem.linear.hosts, copy(problem)
    start = np.array([problem.values.get(start_of(label), np.nan) for label in hosts.labels])
    if not start.sum() > 0:
        return None
    cases = sum(whole.values.get(start_of(name), 0) for name in whole.linear.hosts.with_role(Role.FIRST_CASES))
    problem.values = starting_at(hosts, problem.values, start * (1 + cases / start.sum()))
    state, other = (
        periodic_state(hosts, values, problem.schedule, problem.effort, True, trend)
        for values in (problem.values, starting_at(hosts, problem.values, unrelated_start(hosts)))
    )
    if not (isinstance(state, SampledState) and isinstance(other, SampledState) and state.growth_rate):
        return None
    return (
        (problem, state, _exact_solver(problem, state)) if same_shares(state.start, other.start, state.rtol) else None
    )


def _is_linear_and_open(problem: ThresholdProblem) -> bool:
    equations = equations_of(problem.linear.hosts)
    return equations.affine and not len(equations.invariants(problem.values, np.ones(equations.states)))


def _solved(problem: ThresholdProblem, by_runs: bool, trend: Trend | None) -> Solved:
    if problem.linear.hosts.conditions and (timetable := find_silence(problem) or _recurrence(problem)):
        with suppress(ComputationError):  # the timetable holds only if it leads where the run went
            if timetable.ends_at((solved := _solved(timetable.problem, by_runs, trend))[1]):
                return solved
    hosts, cause = problem.linear.hosts, None
    state = periodic_state(hosts, problem.values, problem.schedule, problem.effort, by_runs, trend)
    if state:
        try:
            return problem, state, _exact_solver(problem, state)
        except ComputationError as error:
            # A share of a vanishing population has no value in the limit, but a run can follow it on the way there.
            lost = (hosts.labels[i] for i in hosts.places(filter(hosts.is_declared, state.vanished)))
            if error.code != "not-smooth" or not any(problem.values[start_of(name)] for name in lost):
                raise
            cause = "the incidence is 0/0 once the hosts are gone"
    aperiodic = state_by_phases(problem, by_runs, trend) or aperiodic_state(problem, trend, cause)
    return problem, state or aperiodic, LongRunAverage(problem, aperiodic)


def _recurrence(problem: ThresholdProblem) -> "Recurrence | None":
    from pulsevax.analysis.threshold.level_cycles import find_recurrence  # which most thresholds start sooner without

    return None if problem.linear.system.stratified else find_recurrence(problem)


def _exact_solver(problem: ThresholdProblem, state: CollocatedState | SampledState) -> ThresholdSolver:
    if isinstance(state, CollocatedState):
        return Collocation(problem, state.attractor)
    require_smooth(problem.linear.system, state.hosts, problem.values, state.start)
    return PeriodicRuns(problem, state)


def _runs_cost_less(problem: ThresholdProblem) -> bool:
    """Collocation is the more accurate and needs no compiling, but its cost grows with the square of the states.

    Runs compile slowly if the states are written out, and must all begin at t = 0 if the hosts cannot be restarted.
    """
    system = problem.linear.system
    if has_exposures(system.expressions):  # which no mesh can compute
        return True
    collocation = COLLOCATING_A_PAIR * len(system.labels) ** 2 * (PERIODIC_FACTOR if problem.schedule.periods else 1)
    if system.conditions or not (system.stratified or can_restart(problem.linear.hosts)):
        return False
    return collocation > (COMPILING if system.stratified and not system.sojourns else SLOW_RUNS)


def lanes_cost_less(model: Model, points: float) -> bool:
    """Whether compiling for lanes is repaid by the thresholds at so many points."""
    system = lower(choose_layout(compact_of(model)))
    factor = SEASON_FACTOR if system.clock.periods or any(map(reads_past, walk(system.expressions))) else 1
    written_out = 0 if system.stratified else len(system.labels)
    saved = factor * (ONE_POINT + COLLOCATING_A_PAIR * written_out**2)
    return points * saved > COMPILING + COMPILING_A_STATE * min(written_out, MOST_IN_LANES)


def threshold_width(model: Model, points: float) -> int:
    """The `width` with which `batch.thresholds` is quickest, if it is to be asked for so many points in all."""
    return batch_width(len(model.states)) if lanes_cost_less(model, points) else 1


def fits_lanes(model: Model) -> bool:
    """Whether lanes can take the model. Raises InputError if it has no threshold."""
    definition = compact_of(model)
    declared = definition.period and definition.expand(definition.period)
    return timing_of(linearise(model, in_loops=True).system, declared).repeats
