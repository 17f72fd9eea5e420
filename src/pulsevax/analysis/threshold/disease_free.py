"""The infection-free state: where the hosts go from their initial state when there is no infection.

`periodic_state` finds it for one set of values, by collocation or by runs. If nothing repeats, `aperiodic`
gives what stands in for it. `shooting` finds the same state at many points at once.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pulsevax.analysis.periodic.attractor import Attractor, AttractorSolver, unbounded, with_relative_accuracy
from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.analysis.runs import Values, begin, require_success
from pulsevax.analysis.schedule import Schedule
from pulsevax.analysis.threshold.burn_in import NEGLIGIBLE, TIGHTER, VANISHED
from pulsevax.analysis.threshold.lanes import ORIGIN, UNSHIFTED, PointSet, can_restart, from_origin
from pulsevax.analysis.threshold.problem import Effort, ThresholdProblem
from pulsevax.analysis.threshold.trend import HUGE, Trend
from pulsevax.engine.run import Run
from pulsevax.errors import ComputationError
from pulsevax.model.system import System, restarted, start_of
from pulsevax.model.variable_lags import has_lags_on_states
from pulsevax.numerics.arrays import Floats

MOST_STEPS = 150_000  # of one run that waits for the hosts to repeat
MOST_EFOLDS = 250  # by which a run lets a population grow or shrink, so that it stays within the range of floats
# The hosts are looked at after stretches of whole periods, or of units of time if there is no period.
FIRST_STRETCH, STRETCHES, MOST_PERIODS = 8, 30, 1e6
GROWTH_WITH_PERIOD, GROWTH_WITHOUT = 1.5, 2.0  # of each stretch over the one before
LOOKBACK = 1 / 7  # of a stretch: without a period, the hosts must also be as they were so long before its end
NOISE = 100  # tolerances; a smaller change over one period, or in a population's size, is the error of the run
CLOSING_IN = 0.1  # a move that is this share of the one before shows that the rest can be extrapolated
STRIDE = 200  # steps between two looks at the run, too few for a population to leave the range of floats
RUNAWAY = 1e15  # times their initial size: hosts that have grown so far are unbounded
NUDGE, DEPARTURE = 1e-6, 1e3  # a state does not attract if a run from this share away gets so many times further
NUDGED_UNITS = 1024  # periods or units of time for which that run is followed


@dataclass(frozen=True, eq=False)
class DiseaseFreeState:
    """What is known of the hosts in the long run. The subclasses differ in how it was found."""

    hosts: System

    @property
    def period(self) -> float | None:
        """The time after which the state repeats; None if it is constant or never repeats."""
        return None

    @property
    def trend(self) -> Trend | None:
        """The population that grows or shrinks for ever while its shares repeat, if there is one."""
        return None

    @property
    def growth_rate(self) -> float:
        """How fast that population grows; 0 if there is none."""
        return 0.0

    @property
    def samples(self) -> Mapping[str, Floats]:
        """Values that each host takes over a period, the last just before t = 0 mod period. Empty if none repeats.

        A population that grows or shrinks is scaled to the size that it starts with.
        """
        return {}

    @property
    def vanished(self) -> set[str]:
        """The states that tend to zero in all their strata."""
        labels = {variable.name: variable.elements or (variable.name,) for variable in self.hosts.variables}
        samples = self.samples
        return {name for name in labels if not any(samples[label].any() for label in labels[name])}

    @property
    def attracts(self) -> bool:
        """False if the hosts start exactly on a state that the least disturbance would make them leave."""
        return True

    @property
    def lowest(self) -> Mapping[str, float]:
        """The least value of each host over a period, wherever that is below zero. Empty if none repeats."""
        return {name: float(row.min()) for name, row in self.samples.items()}

    def path(self) -> tuple[Floats, Floats]:
        """Times over one period, and the hosts at them as rows. Only for a state with a period."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class CollocatedState(DiseaseFreeState):
    """An equilibrium or a periodic solution, known at all times as polynomials on a mesh."""

    attractor: Attractor

    @property
    def period(self) -> float | None:
        return self.attractor.cycle.mesh.period or None

    @property
    def samples(self) -> Mapping[str, Floats]:
        return dict(zip(self.hosts.names, self.attractor.cycle.z, strict=False))

    @property
    def attracts(self) -> bool:
        return self.attractor.attracts

    def path(self) -> tuple[Floats, Floats]:
        return self.attractor.cycle.path()


@dataclass(frozen=True, eq=False)
class ReachedState(DiseaseFreeState):
    """A state that a run has reached, and from which others can go on."""

    values: Values  # with the hosts starting from that state, if they can restart
    rtol: float  # of the runs that go on from it
    population: Trend | None
    population_growth: float

    @property
    def trend(self) -> Trend | None:
        return self.population if self.population_growth else None

    @property
    def growth_rate(self) -> float:
        return self.population_growth

    @property
    def longest_run(self) -> float:
        """The time for which a run can follow the growth of the hosts."""
        return MOST_EFOLDS / abs(self.population_growth) if self.population_growth else math.inf

    def continued(self, system: System) -> tuple[System, Values]:
        """A system that holds the hosts, and its values, such that a run of it starts on this state or leads to it."""
        system = following(system, self.trend)
        return (from_origin(system) if ORIGIN in self.values else system), {**self.values, **UNSHIFTED}

    def as_point(self, problem: ThresholdProblem) -> PointSet | None:
        """The problem on this state, for the methods that take many points; None if they cannot take it."""
        return None

    def _point(self, problem: ThresholdProblem, period: float, lead: float) -> PointSet | None:
        system, hosts = following(problem.linear.system, self.trend), following(self.hosts, self.trend)
        if not (point := PointSet.of(system, hosts, self.values, np.arange(1), 1, problem.declared_period)):
            return None
        if ORIGIN in self.values:
            point.states[0, system.places(hosts.names)] = [self.values[start_of(label)] for label in hosts.labels]
        population = self.trend.names if self.trend else frozenset()
        return replace(point, period=np.array([period]), lead=np.array([lead]), population=population)


@dataclass(frozen=True, eq=False)
class SampledState(ReachedState):
    """An equilibrium or a periodic solution, known by the state at which a period starts."""

    schedule: Schedule
    start: Floats
    lead: float = 0.0  # hosts that read their past cannot restart, so every run takes this long to reach the state
    was_negative: bool = False  # whether any host was so on the way to it
    was_left: bool = True  # False if some host has stayed just as it started

    @property
    def period(self) -> float | None:
        return self.schedule.period

    @property
    def samples(self) -> Mapping[str, Floats]:
        return dict(zip(self.hosts.labels, self.start[:, None], strict=True))

    @property
    def lowest(self) -> Mapping[str, float]:
        if not (self.was_negative and self.period):
            return super().lowest
        return dict(zip(self.hosts.labels, self.path()[1].min(axis=1).tolist(), strict=True))

    @cached_property
    def attracts(self) -> bool:
        if self.was_left or self.trend or self.lead:
            return True
        nudge = NUDGE * (np.abs(self.start) + NEGLIGIBLE * (np.abs(self.start).max() or 1))
        system, values = self.continued(self.hosts)
        times = (self.period or 1.0) * np.arange(1, 33) * NUDGED_UNITS / 32
        job = begin(system, starting_at(self.hosts, values, self.start + nudge), times[-1], self.rtol, times)
        while not (job.advance() or job.steps > MOST_STEPS):
            pass
        return not job.failed and bool((np.abs(job.rows[:, 1:] - self.start) <= DEPARTURE * nudge.sum()).all())

    def as_point(self, problem: ThresholdProblem) -> PointSet | None:
        return self._point(problem, self.period or 0.0, self.lead)

    def path(self) -> tuple[Floats, Floats]:
        times = self.lead + np.linspace(0, self.period or 1.0, 101)
        rows = begin(*self.continued(self.hosts), times[-1], 1e-6, times, every_step=True).finish().rows
        rows = rows[np.searchsorted(rows[:, 0], self.lead * (1 - 1e-13)) :]
        if self.trend:
            places = np.array(self.hosts.places(self.trend.names))
            rows[:, 1 + places] *= self.start[places].sum() / rows[0, 1 + places].sum()
        return rows[:, 0] - rows[0, 0], rows[:, 1:].T


def periodic_state(
    hosts: System, values: Values, schedule: Schedule, effort: Effort, by_runs: bool, trend: Trend | None = None
) -> CollocatedState | SampledState | None:
    """The equilibrium or periodic solution that the hosts reach, or None if they reach none.

    `by_runs` is the only way for strata in loops, and for a `trend`, of which only the shares need repeat. Hosts whose
    own lags depend on them are always run. Runs find no cycle that is longer than the schedule's period.
    Raises ComputationError if other hosts grow without bound.
    """
    if not schedule.repeats:
        return None
    if by_runs or trend or has_lags_on_states(hosts.expressions):
        return _run_until_it_repeats(hosts, values, schedule, min(effort.rtol, effort.tolerance / 10), trend)
    attractor = AttractorSolver(hosts, values, schedule, effort.degree, effort.tolerance).find()
    return CollocatedState(hosts, attractor) if attractor else None


def following(system: System, trend: Trend | None) -> System:
    """The system for runs that follow a population, which may shrink to any depth."""
    return with_relative_accuracy(system, trend.names) if trend else system


def starting_at(hosts: System, values: Values, state: Floats) -> Values:
    """The values with the hosts starting from this state."""
    return restarted(values, dict(zip(hosts.labels, state.tolist(), strict=True)))


def enlarged(hosts: System, values: Values, trend: Trend | None) -> Values:
    """A population that has its trend only once it is huge is made so at once."""
    if not trend or trend.at_any_size:
        return values
    labels = [hosts.labels[i] for i in hosts.places(trend.names)]
    starts = {label: values[start_of(label)] for label in labels if start_of(label) in values}
    return restarted(values, {label: HUGE * (x if any(starts.values()) else 1) for label, x in starts.items()})


def long_run_origin(schedule: Schedule) -> float:
    """The first start of a period after all that happens only once."""
    return Mesh.over(schedule, 1).origin if schedule.settled else 0.0


def _run_until_it_repeats(
    hosts: System, values: Values, schedule: Schedule, rtol: float, trend: Trend | None
) -> SampledState | None:
    """Look at the hosts after ever longer stretches of whole periods, until they no longer move."""
    origin, restarts = long_run_origin(schedule), can_restart(hosts)
    if not hosts.variables:
        return SampledState(hosts, {**values, ORIGIN: origin}, rtol, None, 0.0, schedule, np.empty(0))
    members, before = hosts.places(trend.names) if trend else [], math.inf
    for job, rows, lookback in _stretches(hosts, values, schedule, rtol / TIGHTER, trend):
        growth = _take_out_growth(rows, members, rtol) / lookback
        if math.isnan(growth):
            return None
        (initial, start, previous, end), size = rows[:, 1:], float(np.abs(rows[0, 1:]).max())
        sizes = _sizes(end, size, members if trend and not trend.at_any_size else None)
        moved = float(np.abs((end - start) / sizes).max())
        # Settled, or closing in so fast that the next stretch would move by less than the tolerance.
        if moved < rtol or (moved < CLOSING_IN * before < math.inf and moved * (moved / before) < rtol / TIGHTER):
            if np.abs((end - previous) / sizes).max() > NOISE * rtol + CLOSING_IN * moved:
                return None  # a cycle of several periods
            left = bool((end != initial).all())
            end = np.where(np.abs(end) < (NEGLIGIBLE * sizes if trend else VANISHED * size), 0, end)
            onward = {**starting_at(hosts, values, end), ORIGIN: origin} if restarts else enlarged(hosts, values, trend)
            end[members] /= 1 if not trend or trend.at_any_size else HUGE
            lead = 0.0 if restarts else float(rows[-1, 0])
            return SampledState(
                hosts, onward, rtol, trend, growth, schedule, end, lead, bool(job.negative_states), left
            )
        if np.abs(end).max() > RUNAWAY * (size or 1):
            raise unbounded([])
        before = min(moved, 1.0)  # a state that has died out moved by any multiple of its size, and sets no pace
    return None


def _stretches(
    hosts: System, values: Values, schedule: Schedule, rtol: float, trend: Trend | None
) -> Iterator[tuple[Run, Floats, float]]:
    """Run the hosts, and after each stretch yield the run, four of its rows, and the time between the last two.

    The rows are those at t = 0, at the start of the stretch, one period before its end, and at its end. The stretches
    stop once the run has taken too many steps, or its population is about to leave the range of floats.
    """
    origin, period, unit = long_run_origin(schedule), schedule.period, schedule.period or 1.0
    first = FIRST_STRETCH + (0 if can_restart(hosts) else 2 * max(schedule.lags, default=0) / unit)
    spans = unit * np.round(first * (GROWTH_WITH_PERIOD if period else GROWTH_WITHOUT) ** np.arange(STRETCHES))
    spans = spans[np.cumsum(spans) < MOST_PERIODS * min(schedule.periods, default=math.inf)]
    ends, lookbacks = origin + np.cumsum(spans), np.full(len(spans), period) if period else LOOKBACK * spans
    times = np.concatenate([[0, origin], np.column_stack([ends - lookbacks, ends]).ravel()])[0 if origin else 1 :]
    job = begin(following(hosts, trend), enlarged(hosts, values, trend), times[-1], rtol, times)
    members = hosts.places(trend.names) if trend else []
    for lookback, last in zip(lookbacks.tolist(), range(3 if origin else 2, len(times), 2), strict=True):
        while len(job.rows) <= last:
            if job.steps > MOST_STEPS or (trend and len(job.rows) and efolds(job, members) > MOST_EFOLDS):
                return
            job.advance(STRIDE)
            with bounded_hosts():
                require_success(job)
        yield job, job.rows[[0, last - 2, last - 1, last]], lookback


def _take_out_growth(rows: Floats, members: list[int], rtol: float) -> float:
    """If a population has changed its size over a stretch, scale it in these rows to the size that it has in the first.

    Returns the e-folds by which it grew between the last two rows: 0 if it keeps its size, and NaN if it is gone.
    """
    totals = rows[:, 1:][:, members].sum(axis=1)
    if not (totals > 0).all():
        return math.nan if members else 0.0
    if abs(math.log(totals[3] / totals[1])) <= NOISE * rtol:
        return 0.0
    rows[:, 1:][:, members] *= totals[0] / totals[:, None]
    return math.log(totals[3] / totals[2])


def _sizes(state: Floats, initial_size: float, huge: list[int] | None) -> Floats:
    """The scale on which each host's change is judged. If some hosts were made `huge`, the others keep their own."""
    sizes = np.abs(state) + NEGLIGIBLE * max(np.abs(state).max(), NEGLIGIBLE * initial_size) + 1e-300
    if huge is None:
        return sizes
    return np.where(np.isin(np.arange(len(state)), huge), sizes, np.abs(state) + NEGLIGIBLE * sizes / HUGE)


def efolds(job: Run, places: list[int]) -> float:
    """How far the population has grown or shrunk since the start of the run."""
    with np.errstate(all="ignore"):
        return float(abs(np.log(job.state[places].sum() / job.rows[0, 1:][places].sum())))


@contextmanager
def bounded_hosts() -> Iterator[None]:
    """Report a run of the hosts that blows up in this block as a population that is unbounded."""
    try:
        yield
    except ComputationError as error:
        raise unbounded([]) if error.code == "blow-up" else error from None
