"""Hosts that never repeat: the stretch of time over which a long-run average follows them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pulsevax.analysis.periodic.attractor import unbounded
from pulsevax.analysis.runs import begin, require_success, run
from pulsevax.analysis.threshold.burn_in import NEGLIGIBLE
from pulsevax.analysis.threshold.disease_free import (
    MOST_EFOLDS,
    ReachedState,
    bounded_hosts,
    efolds,
    enlarged,
    following,
    long_run_origin,
    periodic_state,
    starting_at,
)
from pulsevax.analysis.threshold.first_cases import first_cases_in
from pulsevax.analysis.threshold.growth import long_run_rate, mean_slope
from pulsevax.analysis.threshold.lanes import ORIGIN, UNSHIFTED, PointSet, can_restart, from_origin
from pulsevax.analysis.threshold.phases import phasing_of
from pulsevax.analysis.threshold.problem import ThresholdProblem
from pulsevax.analysis.threshold.search import ESTIMATE_RTOL
from pulsevax.analysis.threshold.shooting import on_attractor
from pulsevax.analysis.threshold.trend import Trend
from pulsevax.model.expr import Delayed, walk
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import MOST_CYCLES

VANISHED = 1e-25  # of their peak: hosts that a long run takes so low are dying out, and it stops before they underflow
KERNEL_COST = 50  # of a step that integrates over a kernel, in plain steps
CONDITION_COST = 10  # of a step where pulses wait for conditions, since each firing returns to Python
CAREFUL_RTOL = 1e-7  # an effort with a finer tolerance is for a figure that is reported
CAREFUL_CYCLES, ROUGH_CYCLES = 128, 64  # of the longest period, in the average that follows a burn-in
# A burn-in lasts at least so many cycles, and then so many more steps, unless it reaches its greatest length.
FEWEST_CYCLES, CAREFUL_STEPS, ROUGH_STEPS, MOST_CYCLES_RUN = 50, 30_000, 3000, 1e5
# A run from the start is tried at lengths that grow by a factor, from some cycles after all that happens only once.
FIRST_CYCLES, LENGTHENING, FEWEST_AVERAGED, MOST_AVERAGED = 8, 4, 40, 1e9
TELLING = 1 / 64  # of the steps allowed: a run that has used so many shows how long a run they all will give
FADING = 1e-3  # of their peak: hosts that have fallen so low may be dying out, so the run is lengthened by degrees
UNBOUNDED = 1.5  # a host whose peak rises by this factor each time that the run is doubled grows without bound


@dataclass(frozen=True, eq=False)
class AperiodicState(ReachedState):
    """Hosts that were not seen to repeat, with the stretch of time over which to average."""

    cause: str  # why, as a clause for a warning
    origin: float  # the time that the hosts have been run for already; 0 if runs must begin with their transient
    find_horizon: Callable[[], float]  # which may take a long run itself, and so waits until it is needed
    dying: bool
    by_phases: bool = False  # whether the hosts repeat with the pulses, and only the infected feel a season
    phases: PointSet | None = None  # the point to average over phases, where the hosts need runs of their own for that

    @cached_property
    def horizon(self) -> float:
        """The length of the runs from the origin."""
        return self.find_horizon()

    @property
    def vanished(self) -> set[str]:
        return set(self.hosts.names) if self.dying else set()

    def as_point(self, problem: ThresholdProblem) -> PointSet | None:
        return self._point(problem, math.nan, 0.0) if self.by_phases else self.phases


def aperiodic_state(problem: ThresholdProblem, trend: Trend | None = None, cause: str | None = None) -> AperiodicState:
    """Choose the stretch of time over which growth is averaged.

    Raises ComputationError if hosts that have no `trend` grow without bound.
    """
    choose = _burn_in if problem.linear.system.stratified else _from_the_start
    return choose(problem, trend, cause or _why_aperiodic(problem))


def state_by_phases(problem: ThresholdProblem, by_runs: bool, trend: Trend | None) -> AperiodicState | None:
    """The state, if the long run is an average over the phases between two cycles that are out of step."""
    system, hosts, values = problem.linear.system, problem.linear.hosts, problem.values
    if problem.schedule.repeats or system.conditions:
        return None
    followed = following(system, trend), following(hosts, trend)
    point = PointSet.of(*followed, enlarged(hosts, values, trend), np.arange(1), 1, problem.declared_period)
    if not point or not (phasing := phasing_of(point := replace(point, period=np.array([math.nan])))).season[0] > 0:
        return None
    if phasing.moves_hosts[0] or not can_restart(hosts):
        return _reached_by_phases(problem, point, trend)
    schedule = replace(problem.schedule_of(hosts), settled=problem.schedule.settled)
    state = periodic_state(hosts, values, schedule, problem.effort, by_runs, trend)
    if (
        not (state and schedule.period)
        or state.period not in (None, schedule.period)
        or state.vanished - first_cases_in(hosts)
    ):
        return None
    start = np.array([state.samples[label][-1] for label in hosts.labels])
    values = enlarged(hosts, starting_at(hosts, values, start), state.trend)
    origin, horizon = long_run_origin(schedule) + schedule.period, CAREFUL_CYCLES * max(problem.schedule.periods)
    return AperiodicState(
        hosts,
        {**values, ORIGIN: origin},
        ESTIMATE_RTOL,
        state.trend,
        state.growth_rate,
        _why_aperiodic(problem),
        origin,
        lambda: horizon,
        False,
        True,
    )


def _reached_by_phases(problem: ThresholdProblem, point: PointSet, trend: Trend | None) -> AperiodicState | None:
    """The same for hosts that depend on the phase or cannot restart. None unless they live and forget their start."""
    with np.errstate(all="ignore"):
        reached = on_attractor(point, trend.names if trend else frozenset(), ESTIMATE_RTOL)
    if not len(reached):
        return None
    if np.abs(reached.states).max() < NEGLIGIBLE * np.abs(point.states).max():
        return None
    # One long run remains for what the phases leave in doubt, and for the growth of the hosts.
    cause, restarts = _why_aperiodic(problem), can_restart(point.hosts)
    if not (trend or restarts or problem.linear.system.stratified):

        def find_horizon() -> float:
            return _from_the_start(problem, None, cause).horizon

        hosts, rtol = problem.linear.hosts, problem.effort.rtol
        return AperiodicState(hosts, problem.values, rtol, None, 0.0, cause, 0.0, find_horizon, False, phases=reached)
    state = _burn_in(problem, trend, cause) if restarts else aperiodic_state(problem, trend)
    return state if state.dying else replace(state, phases=reached)


def _why_aperiodic(problem: ThresholdProblem) -> str:
    periods = sorted(set(problem.schedule.periods))
    if problem.linear.system.conditions:
        return "a pulse fires on a condition of the uninfected"
    if problem.schedule.repeats:
        return "the infection-free state neither settles nor repeats with the schedule"
    if len(periods) > 1:
        listed = ", ".join(f"{period:.6g}" for period in periods)
        return f"the periods {listed} have no common multiple within {MOST_CYCLES} cycles"
    return "the model's terms in t have no known period (declare one with 'period' if they do)"


def _burn_in(problem: ThresholdProblem, trend: Trend | None, cause: str) -> AperiodicState:
    """Steps of many strata are costly, so the hosts' transient is run once, and growth over few cycles after it."""
    hosts, values, periods = problem.linear.hosts, problem.values, problem.schedule.periods
    careful, longest = problem.effort.rtol < CAREFUL_RTOL, max(periods, default=1)
    origin, dying = long_run_origin(problem.schedule) + longest, False
    horizon = (CAREFUL_CYCLES if careful else ROUGH_CYCLES) * (longest if periods else _time_scale(problem))
    if hosts.variables:
        end, places = origin + MOST_CYCLES_RUN * min(periods, default=1e4), hosts.places(trend.names) if trend else []
        job = begin(
            following(hosts, trend),
            enlarged(hosts, values, trend),
            end,
            100 * problem.effort.rtol,
            np.zeros(1),
        )
        last_step = math.inf
        while not (job.advance(100) or job.steps > last_step or (trend and efolds(job, places) > MOST_EFOLDS / 2)):
            if job.t > origin + FEWEST_CYCLES * longest:
                last_step = min(last_step, job.steps + (CAREFUL_STEPS if careful else ROUGH_STEPS))
        with bounded_hosts():
            require_success(job)
        origin, values, dying = job.t, starting_at(hosts, values, job.state), not job.state.any()
    values = {**values, ORIGIN: origin}
    state = AperiodicState(hosts, values, ESTIMATE_RTOL, trend, 0.0, cause, origin, lambda: horizon, dying)
    if trend:
        rows = run(
            from_origin(following(hosts, trend)),
            {**state.values, **UNSHIFTED},
            np.linspace(0, horizon, 513),
            1e-8,
        )
        state = _with_growth(state, rows[:, hosts.places(trend.names)], horizon)
    return state


def _with_growth(state: AperiodicState, population: Floats, span: float) -> AperiodicState:
    """The state with the mean growth of a population, which is given in rows at even times over a `span`."""
    rate, error = mean_slope(np.linspace(0, span, len(population)), np.log(population.sum(axis=1)))
    return replace(state, population_growth=rate if abs(rate) > error + 1e-5 / span else 0.0)


def _time_scale(problem: ThresholdProblem) -> float:
    """The time that a few dozen steps of the linearised model span."""
    trial = begin(problem.linear.system, problem.values, 1e10, 1e-4)
    trial.advance(60)
    return trial.t


def _from_the_start(problem: ThresholdProblem, trend: Trend | None, cause: str) -> AperiodicState:
    """The state for runs that begin at t = 0, and so hold the hosts' transient."""
    system, hosts, rtol = problem.linear.system, problem.linear.hosts, problem.effort.rtol
    values = enlarged(hosts, problem.values, trend)
    infected, watched = system.places(system.infected), system.places(trend.names if trend else hosts.names)

    def follow(horizon: float) -> tuple[Floats, int]:
        with bounded_hosts():
            *_, trial = long_run_rate(following(system, trend), values, infected, horizon, rtol)
        return np.abs(trial.rows[:, 1:][:, watched]), trial.steps

    horizon, dying = _longest_affordable(problem, follow, trend)
    state = AperiodicState(hosts, values, rtol, trend, 0.0, cause, 0.0, lambda: horizon, dying)
    rows = follow(horizon)[0]
    if trend:
        return _with_growth(state, rows, horizon)
    peaks = np.array([rows[len(rows) // k // 2 : len(rows) // k].max(axis=0) for k in (4, 2, 1)])
    if (growing := (peaks[1:] > UNBOUNDED * peaks[:-1]).all(axis=0)).any():
        raise unbounded([system.labels[watched[i]] for i in np.flatnonzero(growing)])
    return state


def _longest_affordable(
    problem: ThresholdProblem, follow: Callable[[float], tuple[Floats, int]], trend: Trend | None
) -> tuple[float, bool]:
    """As long a run as the effort's steps allow, and whether the hosts die out in it.

    It ends before they leave the range of floats. `follow` gives their sizes along a run of some length, and its steps.
    """
    system, schedule = problem.linear.system, problem.schedule
    steps = problem.effort.steps / (KERNEL_COST if any(isinstance(n, Delayed) for n in walk(system.expressions)) else 1)
    steps /= CONDITION_COST if system.conditions else 1
    longest = max([*schedule.periods, *schedule.lags], default=1)
    horizon, limit = LENGTHENING * schedule.settled + FIRST_CYCLES * longest, math.inf
    while True:
        rows, used = follow(horizon)
        sizes = rows.max(axis=1, initial=0)
        if not trend and sizes[-1] < VANISHED * sizes.max():
            return horizon, True
        if trend and sizes[0] != sizes[-1] > 0 < sizes[0]:
            limit = horizon * MOST_EFOLDS / abs(math.log(sizes[-1] / sizes[0]))
        if used > steps / LENGTHENING or horizon > MOST_AVERAGED * longest:
            break
        if LENGTHENING * horizon > limit or (used > TELLING * steps and (trend or sizes[-1] >= FADING * sizes.max())):
            horizon *= steps / used
            break
        horizon *= LENGTHENING
    return min(max(horizon, FEWEST_AVERAGED * longest), limit), False
