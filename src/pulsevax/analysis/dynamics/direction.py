"""The direction of the bifurcation at R0 = 1, from runs. It serves the models that are too large for collocation.

At the threshold a vanishing infection neither grows nor declines. Once the hosts have adjusted to a small one, it grows
at a rate in proportion to its size. That proportion is the quadratic coefficient of the bifurcation, and the branch of
endemic solutions leads backward, to R0 below 1, if it is positive.

An infection is never put in at its full size, since that would add to any total that the model conserves. It is raised
from a trace, by a spell of higher transmission.
"""

import math
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from pulsevax.analysis.runs import begin, require_success
from pulsevax.analysis.threshold.disease_free import SampledState
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.lanes import ORIGIN
from pulsevax.analysis.threshold.probing import turnover
from pulsevax.analysis.threshold.windows import LEAD, seed_of, seeded
from pulsevax.engine.run import Run
from pulsevax.errors import ComputationError, PulsevaxError
from pulsevax.model.algebra import add, apply, div, mul, sub
from pulsevax.model.expr import ONE, TIME, ZERO, Expr, Param
from pulsevax.model.system import System, restarted, start_of
from pulsevax.numerics.arrays import Floats

Direction = Literal["forward", "backward"]
BOOST = Param("the share by which new infections are raised at first")
BOOST_END, BOOST_FADE = Param("the time at which that has ended"), Param("the time over which it fades")
RTOL = 1e-8  # the hosts' response to a small infection is as little as a millionth of their size
VANISHING = 1e-40  # of the population: a seed that stays linear
LEAST_GAIN = 1e5  # by which the spell of higher transmission raises a seed; it is also the precision of the direction
MOST_SPELLS = 16  # that are tried, each three times as long as the one before
FIRST_LEVEL, MOST_LEVEL = 1e-6, 1e-3  # of the population, for the small infection
AIM, LEEWAY = 0.02, 4  # the e-folds by which it should part from a vanishing one, and the factor by which it may miss
SMALLER = 4  # a second infection is so many times smaller, to show that terms beyond the quadratic play no part
MOST_RETUNINGS = 12  # of the level, in all
RELAXED = 0.03  # the hosts have adjusted once their response changes by less than this over a quarter of the run
MOST_DRIFT = 0.3  # e-folds in half a run; a vanishing infection that changes by more is not yet in its leading mode
MOST_STEPS = 200_000  # of one run
ABOVE, FADING = 1.2, 4  # an infection is established at this R0, which is lowered over so many times as long
# The states are looked at after these numbers of units. Each count of quarters from the fourth on may end the run.
QUARTERS = np.arange(1, 5) * 2 ** np.arange(1, 18)[:, None]
LOOKS = np.unique([1, *QUARTERS.ravel()])


@lru_cache(maxsize=64)
def _boosted(system: System) -> System:
    share = apply("min", ONE, apply("max", ZERO, div(sub(BOOST_END, TIME), BOOST_FADE)))
    return system.substituted({SCALE: mul(SCALE, add(ONE, mul(BOOST, share)))})


class _Response(NamedTuple):
    """What sets a small infection apart from a vanishing one, over a run."""

    parted: float  # the most e-folds by which they have parted
    coefficients: Floats  # the extra growth for each unit of cumulated infection, between successive looks
    quarters: Floats  # the same over the last three quarters of the run
    noise: float  # in each of those, from the errors of the steps
    relaxed: bool  # whether the hosts have adjusted


class ThresholdRuns:
    """Runs of the whole model, with its new infections scaled, that start on an infection-free state found by runs.

    Where the hosts grow or shrink for ever, the infection is measured as a share of them, and so is its threshold.
    """

    def __init__(self, invasion: Invasion, state: SampledState, R0: float) -> None:
        whole = invasion.linear.nonlinear
        names = tuple(name for name in whole.infected if name not in whole.bookkeeping)
        hosts = [name for name in whole.names if name not in (*whole.infected, *whole.bookkeeping)]
        self._state, self._R0, self._names, self._whole = state, R0, names, whole
        self._infected, self._hosts = whole.places(names), [whole.places([name]) for name in hosts]
        system, values = state.continued(whole)
        known = {label: float(row[-1]) for label, row in invasion.uninfected_samples.items()}
        start = np.array([values.get(start_of(label), 0.0) for label in whole.labels])
        if self._restarts:
            own = set(state.hosts.labels)
            start = np.array([x if n in own else known.get(n, x) for n, x in zip(whole.labels, start, strict=True)])
        start[self._infected] = 0
        places = range(len(start)) if self._restarts else self._infected
        self._values = restarted(values, {whole.labels[i]: float(start[i]) for i in places})
        self._system, self._start = _boosted(system if self._restarts else seeded(system, names)), start
        trend = state.trend.names.intersection(hosts) if state.trend else frozenset()
        self._members = whole.places(trend)
        self._growing = whole.places(trend.union(names, set(hosts) - set(state.hosts.names))) if trend else []
        self._population = float(np.abs(start[self._members or slice(None)]).sum()) or 1.0
        self._runs: dict[float, Run] = {}
        self._relaxation = 0.0  # the time in which the hosts were seen to adjust

    @property
    def _restarts(self) -> bool:
        return ORIGIN in self._state.values

    def _whole_periods(self, time: float) -> float:
        period = self._state.period
        return period * math.ceil(time / period) if period else time

    def _begin(self, seed: float, scale: float, boost: float, spell: float, fade: float, times: Floats) -> Run:
        """A run from this share of the population infected. Its times are counted from then."""
        lead, labels = self._state.lead, self._whole.labels
        each = {labels[i]: seed * self._population / len(self._infected) for i in self._infected}
        more: dict[Expr, float] = {SCALE: scale, BOOST: boost, BOOST_END: lead + spell, BOOST_FADE: fade, LEAD: lead}
        values = restarted(self._values, each) if self._restarts else self._values
        run = begin(
            self._system, {**values, **more, **{seed_of(n): x for n, x in each.items()}},
            lead + times[-1], RTOL, lead + times,
        )  # fmt: skip
        run.may_end_at(lead + times[:8][-1])
        run.stay_explicit_for(MOST_STEPS / 4)
        return run

    def _states(self, run: Run, count: int) -> Floats:
        """The states in the first rows of a run, with a growing population brought back to its first size."""
        while len(run.rows) < count:
            if run.steps > MOST_STEPS:
                raise ComputationError("too-many-steps", "the hosts take too many steps to adjust to an infection")
            run.advance(200)
            require_success(run)
        rows = run.rows[:count, 1:].copy()
        if self._members:
            rows[:, self._growing] *= self._population / rows[:, self._members].sum(axis=1, keepdims=True)
        return rows

    def _levels(self, states: Floats) -> Floats:
        return np.asarray(np.abs(states[:, self._infected]).sum(axis=1) / self._population)

    @cached_property
    def _spell(self) -> float:
        """How long new infections must be doubled to raise a seed by LEAST_GAIN."""
        values = {**self._values, SCALE: 0.0}
        rate = float(turnover(self._whole, self._names, values, np.maximum(self._start, 1e-9)[None])[0])
        spell = 10 / rate if 0 < rate < math.inf else max(self._state.schedule.lags, default=1.0)
        for _ in range(MOST_SPELLS):
            end = np.array([self._whole_periods(spell)])
            runs = (self._begin(VANISHING, 1 / self._R0, boost, spell, spell / 2, end) for boost in (0, 1))
            plain, raised = (self._levels(self._states(run, 1))[0] for run in runs)
            if raised > LEAST_GAIN * plain:
                return spell
            spell *= 3
        raise ComputationError("no-convergence", "the infected do not respond to new infections")

    @cached_property
    def _times(self) -> Floats:
        times = self._whole_periods(self._spell) * LOOKS
        most = min(self._state.longest_run, MOST_STEPS * min(self._state.schedule.periods, default=math.inf))
        return np.asarray(times[times <= max(most, times[0])])

    def _at_threshold(self, seed: float, count: int) -> Floats:
        if seed not in self._runs:
            self._runs[seed] = self._begin(seed, 1 / self._R0, 1, self._spell, self._spell / 2, self._times)
        return self._states(self._runs[seed], count)

    def _response(self, level: float, looks: list[int]) -> _Response:
        """Compare an infection at about this level with a vanishing one, up to the last of four even looks."""
        count = looks[-1] + 1
        free = self._at_threshold(VANISHING, count)
        seed = level * VANISHING / self._levels(self._at_threshold(VANISHING, int(LOOKS.searchsorted(8)) + 1))[-1]
        states, times = self._at_threshold(seed, count), self._times[:count]
        levels = self._levels(states)
        parted = np.log(levels / seed) - np.log(self._levels(free) / VANISHING)
        cumulated = np.append(0, np.cumsum(np.diff(times) * (levels[1:] + levels[:-1]) / 2))
        change = ((states - free) / levels[:, None])[looks[-2:]]
        floor = RTOL * np.abs(free[-1]) / levels[-1]
        relaxed = all(
            np.abs(np.diff(change[:, k], axis=0)).sum() <= RELAXED * np.abs(change[1, k]).sum() + floor[k].sum()
            for k in self._hosts
        )
        return _Response(
            float(np.abs(parted).max()),
            np.diff(parted) / np.diff(cumulated),
            np.diff(parted[looks]) / np.diff(cumulated[looks]),
            float(10 * RTOL / np.diff(cumulated[looks])[-1]),
            relaxed,
        )

    def direction(self) -> Direction | None:
        """Which way the endemic branch leaves; None if the hosts never adjust, or the coefficient is too near zero."""
        try:
            with np.errstate(all="ignore"):
                return self._direction()
        except PulsevaxError:
            return None

    def _direction(self) -> Direction | None:
        level, most, retunings = FIRST_LEVEL, MOST_LEVEL, 0
        for quarters in QUARTERS[QUARTERS[:, -1] <= LOOKS[len(self._times) - 1]]:
            looks = LOOKS.searchsorted(quarters).tolist()
            half, end = self._levels(self._at_threshold(VANISHING, looks[-1] + 1))[looks[1::2]]
            if not (drift := abs(np.log(end / half))) < MOST_DRIFT:
                continue
            found = self._response(level, looks)
            while not found.parted < LEEWAY * AIM or (found.relaxed and found.parted < AIM / LEEWAY and level < most):
                if (retunings := retunings + 1) > MOST_RETUNINGS:
                    return None
                # Far from proportion, the parting understates how much too large the infection is.
                level = min(most, level * (AIM / max(found.parted, RTOL) if found.parted < 1 else 1e-3))
                found = self._response(level, looks)
            last, (early, late) = found.quarters[-1], np.abs(np.diff(found.quarters))
            # Hosts lag behind an infection that drifts, which bends their part of the coefficient.
            doubt = early + 3 * late + found.noise + drift * np.abs(found.coefficients - last).max()
            if not (found.relaxed and abs(last) > doubt):
                if found.relaxed and early + late < found.noise:
                    return None
                continue
            if abs(self._response(level / SMALLER, looks).quarters[-1] / last - 1) < 0.3:
                self._relaxation = float(self._times[looks[-1]])
                return "backward" if last > 0 else "forward"
            level = most = level / SMALLER**2
        return None

    def lowered(self) -> Floats | None:
        """The states once an infection that was established above the threshold is slowly brought to the model's R0.

        That follows the stable part of a backward branch, so call it after `direction` has found one. It is None if the
        run fails.
        """
        fade = FADING * self._relaxation
        end = self._whole_periods(min(self._relaxation + fade, self._state.longest_run))
        try:
            run = self._begin(MOST_LEVEL, 1.0, ABOVE / self._R0 - 1, end, min(fade, 0.8 * end), np.array([end]))
            return np.asarray(self._states(run, 1)[0])
        except PulsevaxError:
            return None


def threshold_runs(invasion: Invasion, R0: float) -> ThresholdRuns | None:
    """The runs for a model whose threshold the power iteration found, and is neither zero nor infinite; else None."""
    state = invasion.disease_free_state
    if not (isinstance(state, SampledState) and invasion.exact and 1e-6 < R0 < 1e6) or invasion.solver.has_neutral_mode:
        return None
    try:
        schedule, R0 = invasion.schedule_of(invasion.linear.nonlinear), invasion.R0_share or R0
    except PulsevaxError:
        return None
    return ThresholdRuns(invasion, state, R0) if schedule.repeats and schedule.period == state.period else None
