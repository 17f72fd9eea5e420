"""R0 at one point from runs of the compiled engine: the power iteration on the monodromy operator.

The linearised model is run on the infection-free state until its growth is steady, and the scale of new infections is
adjusted until that growth is zero. Each figure is first sought by the short runs that a sweep uses, `WindowedSearch`.
Where those leave any doubt, one run is followed for as long as it takes, and is rescaled on the way.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.analysis.runs import begin, unsettled_conditions
from pulsevax.analysis.schedule import changes_after
from pulsevax.analysis.threshold.aperiodic import AperiodicState
from pulsevax.analysis.threshold.disease_free import SampledState
from pulsevax.analysis.threshold.growth import LEVEL, SAMPLES, follow_log_size, long_run_rate, transient_left
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.problem import ThresholdProblem, ThresholdSolver
from pulsevax.analysis.threshold.run_checks import HELD_AT_ZERO, SET_BY_EXCESS, SET_BY_TAIL, has_heavy_tail
from pulsevax.analysis.threshold.search import (
    ESTIMATE_RTOL,
    FIRST_GUESS,
    FIRST_STRIDE,
    GIVEN_STRIDE,
    GOAL,
    ROUGH_RTOL,
    SCALES,
    PowerIteration,
    WindowedSearch,
)
from pulsevax.errors import ComputationError
from pulsevax.model.expr import reads_past, walk
from pulsevax.model.system import restarted
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.roots import rising_root

MOST_STEPS = 300_000  # of one run that waits for steady growth
CHECKS = np.array([0, 1, 2, 3, *(k * 2**n for n in range(1, 24) for k in (2, 3))], dtype=float)  # in units of time
UNIT_STEPS = 60  # rough steps in a unit of time
STILL = 1e3  # lags: if those steps go further without new infections, the infected stand still and set no pace
SLOW, SLOW_SHARE = 100, 1e-3  # a plainly positive rate, in units of the resolution, and the share by which it may err
DIVERGING = 1.5  # a divisor that rises by this factor as that rate is halved has no finite limit
FINER = 5  # times the tolerance of the first solution, for the one that is reported
DECISIVE = 40  # e-folds in one period, which settle the side of the threshold without waiting for the transient
SAME_RATE = 1e-6  # relative; rates of decline with and without new infections that are so close owe nothing to them


class _AtOnePoint(PowerIteration, ThresholdSolver):
    """The power iteration as the solver of one problem."""

    def __init__(self, problem: ThresholdProblem, state: SampledState | AperiodicState) -> None:
        self._schedule, self.rtol, self._host_growth = problem.schedule, state.rtol, state.growth_rate
        self._system, self._values = state.continued(problem.linear.system)
        self._doubts: list[str] = []  # about the latest run
        self._infected = self._system.places(problem.linear.system.infected)
        self._problem, points = problem, state.as_point(problem)
        with np.errstate(all="ignore"):
            self._search = points and WindowedSearch(points, self.rtol if self.exact else ESTIMATE_RTOL)

    def _from_windows(self, figure: Callable[[WindowedSearch], Sequence[Floats]]) -> tuple[float, float] | None:
        """A figure and its error by short runs, or None if they leave it in doubt."""
        if not self._search:
            return None
        with np.errstate(all="ignore"):
            value, error = (float(x[0]) for x in figure(self._search))
        return None if math.isnan(value) else (value, error)

    @property
    @abstractmethod
    def _resolution(self) -> float:
        """The slowest rate of growth that runs can tell from none."""

    @abstractmethod
    def _rate(self, scale: float, goal: float | None) -> tuple[float, float]:
        """As `growth`, for the one point, with a tolerance of its own choice."""

    def growth(self, chosen: Indices, scale: Floats, goal: Floats | None, rtol: float) -> tuple[Floats, Floats]:
        rate, error = self._rate(float(scale[0]), None if goal is None else float(goal[0]))
        return np.array([rate]), np.array([error])

    @cached_property
    def _windowed_R0(self) -> tuple[float, float] | None:
        return self._from_windows(WindowedSearch.reproduction_numbers)

    def _divisor(self, rate: float) -> tuple[float, float]:
        found = self._from_windows(lambda search: search.reproduction_numbers(rate=rate)) if rate else self._windowed_R0
        if found:
            return found
        (value,), (error,) = self.divisors(np.array([FIRST_GUESS]), FIRST_STRIDE, rate)
        if math.isnan(value):
            raise ComputationError("no-convergence", "the search for R0 did not converge")
        return float(value), float(error)

    @cached_property
    def has_neutral_mode(self) -> bool:
        """Whether the infected neither grow nor decline without new infections. The rate then never falls below 0."""
        if not any(map(reads_past, walk(self._system.expressions))):
            return False
        with np.errstate(all="ignore"):
            if self._search and self._search.plainly_declines[0]:
                return False
        return abs(self._rate(0.0, None)[0]) < 1e-3 * self._resolution

    def reproduction_number(self) -> tuple[float, float]:
        if not self.has_neutral_mode:
            return self._divisor(0.0)
        # R0 is then extrapolated from the divisors that give slow but plainly positive rates of growth.
        slow, noises = SLOW * self._resolution, []

        def divisor(rate: float, guess: float, stride: float) -> float:
            """Growth is flat on one side of the root, which calls for brackets and not for the secant."""

            def excess(x: float) -> float:
                found, noise = self._rate(math.exp(x), SLOW_SHARE * slow)
                noises.append(noise)
                return found - rate

            return math.exp(-rising_root(excess, -math.log(guess), stride, SCALES, GOAL * self.rtol))

        if not 0 < (far := divisor(3 * slow, FIRST_GUESS, FIRST_STRIDE)) < math.inf:
            return far, 0.0
        middle, near = (divisor(rate, far, GIVEN_STRIDE) for rate in (2 * slow, slow))
        if near > DIVERGING * middle:
            return math.inf, 0.0
        error = 3 * GOAL * self.rtol * near + abs(near - middle) * noises[-1] / slow
        return 3 * near - 3 * middle + far, 7 * error + abs(near - 2 * middle + far)

    def share_reproduction_number(self) -> tuple[float, float] | None:
        return self._divisor(self._host_growth) if self._host_growth else None

    def growth_rate(self) -> tuple[float, float]:
        return self._growth_at(1.0)

    def _growth_at(self, scale: float) -> tuple[float, float]:
        return self._from_windows(lambda search: search.growth_rates(scale)) or self._rate(scale, 0.0)

    def excess(self, target: float) -> float:
        found = self._from_windows(lambda search: [search.excesses(target)] * 2)
        return found[0] if found else self._signed(self._rough_rate(1 / target))

    @abstractmethod
    def _rough_rate(self, scale: float) -> float:
        """A growth rate with the right sign, from as short a run as will give one."""

    def warnings(self, R0: float, growth_rate: float) -> Iterator[str]:
        yield from self._doubts
        if growth_rate > self._resolution or not any(map(reads_past, walk(self._system.expressions))):
            return
        if self.has_neutral_mode:
            yield from [HELD_AT_ZERO] if R0 < 1 else []
        elif -math.inf < growth_rate < 0 and has_heavy_tail(self._problem.linear.system, self._values):
            yield SET_BY_TAIL
        elif -math.inf < growth_rate < 0 < R0 and not self._system.sojourns:
            without, error = self._growth_at(0.0)
            if abs(without - growth_rate) < SAME_RATE * abs(growth_rate) + error:
                yield SET_BY_EXCESS

    def _signed(self, rate: float) -> float:
        """This rate as `excess` must give it: finite, and negative where only a neutral mode holds it at zero."""
        return -self._resolution if abs(rate) < self._resolution and self.has_neutral_mode else max(rate, -1e300)


class PeriodicRuns(_AtOnePoint):
    """Growth from one period to the next, on an infection-free state that repeats."""

    name = "power iteration"

    def __init__(self, problem: ThresholdProblem, state: SampledState) -> None:
        super().__init__(problem, state)
        self._state = state

    def verified_reproduction_number(self) -> tuple[float, float] | None:
        """R0 found again by runs with a finer tolerance. A change beyond the first error adds to the second."""
        first, point = self._windowed_R0, self._state.as_point(self._problem)
        if not (first and point):
            return None
        with np.errstate(all="ignore"):
            (value,), (error,) = WindowedSearch(point, self.rtol / FINER).reproduction_numbers(np.array(first[:1]))
        return None if math.isnan(value) else (float(value), float(error + max(0, abs(value - first[0]) - first[1])))

    @property
    def _resolution(self) -> float:
        return 1e-4 / float(self._times[1] - self._times[0])

    @cached_property
    def _times(self) -> Floats:
        """When the infected are counted. The unit is whole periods, and long enough for a few dozen steps."""
        shortest, period = min(self._schedule.periods, default=math.inf), self._schedule.period
        infected = {self._system.labels[i]: LEVEL for i in self._infected}
        for scale in (0.0, 1.0):
            values = {**restarted(self._values, infected), SCALE: scale}
            trial = begin(self._system, values, 1e4 * min(shortest, 1e6), ROUGH_RTOL)
            trial.advance(UNIT_STEPS)
            if not 0 < STILL * self._schedule.reach < trial.t:
                break
        span = max(trial.t, 1.5 * max(self._schedule.lags, default=0))
        times = CHECKS * (period * max(1, round(span / period)) if period else span)
        return np.asarray(
            self._state.lead + times[times <= max(min(1e6 * shortest, self._state.longest_run), times[4])]
        )

    def _rate(self, scale: float, goal: float | None) -> tuple[float, float]:
        return self._steady(scale, ROUGH_RTOL if goal is None else self.rtol, goal)

    def _steady(self, scale: float, rtol: float, goal: float | None) -> tuple[float, float]:
        rate, error, times, last_step = math.nan, math.inf, self._times, math.inf
        for logs, run in follow_log_size(self._system, {**self._values, SCALE: scale}, self._infected, times, rtol):
            if logs[-1] == -math.inf:
                return -math.inf, 0.0
            slopes = np.diff(logs) / np.diff(times[: len(logs)])
            self._doubts = list(unsettled_conditions(run))
            last_step = min(last_step, run.steps + MOST_STEPS)
            if not len(slopes):
                continue
            rate, floor = float(slopes[-1]), 0.1 * rtol * run.steps / run.t  # each step adds a share of rtol
            if len(slopes) > 1:
                error = float(transient_left(slopes[-3:]) if len(slopes) > 2 else 3 * abs(rate - slopes[0]))
            if error < max(goal or 0, floor) and len(slopes) > 2:
                return rate, error + floor
            if goal is None and (10 * error < abs(rate) or abs(logs[-1] - logs[-2]) > DECISIVE):
                return rate, min(error, abs(rate) / 2)
            if run.steps > last_step:
                break
        if not math.isfinite(error):
            hint = "the fastest rate is far faster than the period is long: slow it, or shorten the period"
            raise ComputationError("too-many-steps", "one period takes too many steps", hint)
        return rate, 10 * error

    def _rough_rate(self, scale: float) -> float:
        rtol = self.rtol if self.rtol < 1e-7 else ROUGH_RTOL  # a careful effort narrows a crossing down
        return self._steady(scale, rtol, None)[0]


class LongRunAverage(_AtOnePoint):
    """The mean growth where nothing repeats: over every phase of the season if that will do, or else over one run."""

    name = "long-run average"
    exact = False

    def __init__(self, problem: ThresholdProblem, state: AperiodicState) -> None:
        super().__init__(problem, state)
        self._state = state
        self._rates: dict[tuple[float, float, float], tuple[float, float]] = {}

    def _rate(self, scale: float, goal: float | None) -> tuple[float, float]:
        """Once the hosts' transient is over, a shorter and rougher run is enough for a sign that is plain."""
        hasty = goal is None and self._state.origin
        for share, rtol in [(share, ROUGH_RTOL) for share in (1 / 16, 1 / 4, 1)] if hasty else [(1, self.rtol)]:
            if (scale, share, rtol) not in self._rates:
                values, horizon = {**self._values, SCALE: scale}, share * self._state.horizon
                samples = max(32, round(share * 512)) + 1 if self._state.origin else SAMPLES
                rate, error, run = long_run_rate(self._system, values, self._infected, horizon, rtol, samples)
                self._doubts = list(unsettled_conditions(run))
                error += rtol * run.steps / horizon * (0.1 if hasty else 1) * math.isfinite(rate)
                self._rates[scale, share, rtol] = rate, error
            rate, error = self._rates[scale, share, rtol]
            if abs(rate) > 5 * error:
                break
        return rate, error

    @property
    def _resolution(self) -> float:
        return 1 / self._state.horizon

    def _rough_rate(self, scale: float) -> float:
        return self._rate(scale, None)[0]

    def warnings(self, R0: float, growth_rate: float) -> Iterator[str]:
        yield from super().warnings(R0, growth_rate)
        end = self._state.origin + self._state.horizon
        extent = f"to t = {end:.3g}" if self._rates else "which meets every phase of the season"
        yield f"{self._state.cause}, so R0 and the growth rate are estimates from a long run, {extent}"
        if changes_after(self._problem.linear.system, self._problem.values, end):
            yield "a term in t goes on changing after that run, so the verdict may not hold later on"
