"""The growth rate of the infected at many points, from runs that are little longer than one period.

The infected forget their start within a few generations. So a run warms up for a share of a period, and the growth
over the whole period that follows is the answer; `multiplier` says how far it can be trusted. Only a point at which
that is not far enough gets longer runs. Where nothing repeats, the growth over such windows is averaged.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.analysis.schedule import GOLDEN, LATE
from pulsevax.analysis.threshold.growth import bump
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.lanes import (
    MOVED_PERIOD,
    ORIGIN,
    SEASON_SHIFT,
    PointSet,
    can_restart,
    from_origin,
    with_season_shift,
)
from pulsevax.analysis.threshold.multiplier import SAFETY, leading_multiplier
from pulsevax.analysis.threshold.periods import durations
from pulsevax.analysis.threshold.phases import hosts_at_phases, phasing_of
from pulsevax.analysis.threshold.probing import gains_from_past, present_formulas, probe, turnover
from pulsevax.model.algebra import mul, sub
from pulsevax.model.definition import At
from pulsevax.model.expr import Delayed, Expr, Lagged, Param, State, is_constant, walk
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.kernels import span
from pulsevax.model.system import Jump, System
from pulsevax.model.variable_lags import lag_bounds, variable_lags
from pulsevax.numerics.arrays import Floats

SHIFT = Param("the growth taken out")  # lanes cannot be rescaled, so this keeps a fast epidemic within range
LEAD = Param("the time at which the infected are brought in")
LEVEL = 1e-20  # where the infected start, so that their rounding never loosens the hosts' tolerance
RANGE = 600.0  # e-folds by which they have grown or shrunk, at least, when they leave the range of floats
FAINTEST = 1e-30  # of the largest; no state starts lower, so that a strain that lost at one scale can win at the next
# Each of these pairs is a time: so many of the fastest turnover, or so many of the longest delay if that is more.
LEAST_UNIT = 2, 1.5  # a unit of time is whole periods, and at least so long
AMPLE_UNIT = 16, 4  # a unit so long has room for its warm-up in a small share of itself
WARM_UP = 8, 5  # otherwise runs begin with so long a warm-up
# The shares of a unit at which the infected are sampled: in a run of one unit, and in a longer one.
EARLY_PHASES, SPREAD_PHASES = (0.11, 0.137, 0.171, 0.2), (0.1, 0.23, 0.38, 0.5)
MOST_UNITS, LENGTHENING, LONGEST_UNIT = 8, 3, 3**7  # the units of a run are doubled in number, and then lengthened
ROUGH_SHARE = 0.1  # of itself: the error allowed in a rough rate, where that has to be checked
LAG_RTOL = 1e-4  # of a run that only finds how long the lags are
STEP_ERROR = 0.1  # the share of the tolerance that each step adds to the error of growth
JITTER = 3.0  # tolerances by which a state may be off at any one time
MOST_SHIFTS = 4  # tries to bring a run within the range of floats
# Windows in an average: over the phases of a season, and along a long run. Each count is doubled until it suffices.
FEWEST_PHASES, USUAL_PHASES, MOST_PHASES, FEWEST_IN_A_ROW, MOST_IN_A_ROW = 4, 8, 64, 64, 512
CYCLES_A_PHASE = 2  # a common period with fewer cycles than this for each phase is quicker to run whole
HARMONIC_DECAY = 0.1  # the highest harmonic of an average counts as at least this share of the one before
MOST_NUMBERS = 2**23  # in the rows of one batch of runs


@lru_cache(maxsize=64)
def _delays(system: System, infected: tuple[str, ...]) -> list[Expr]:
    """The mean of each lag, kernel and stay in the equations of the infected."""
    own = [e for name, e in zip(system.owners, system.expressions, strict=True) if name in infected]
    nodes = list(walk(own))
    lagged = [node for node in nodes if isinstance(node, Lagged)]
    means = [
        *(node.lag if is_constant(node.lag) else lag_bounds(node.lag).typical for node in lagged),
        *(span(node.kernel)[1] for node in nodes if isinstance(node, Delayed)),
        *(span(stay.duration)[1] for stay in system.sojourns if stay in nodes),
    ]
    return [mean for array in means for mean in distinct_elements(array)]


def _lengths_on_hosts(points: PointSet) -> Floats:
    """At each point, the longest of the variable lags on the hosts' attractor, at a few times. Bounds may not tell."""
    longest, states = np.zeros(len(points)), points.states.copy()
    if not (lags := variable_lags(points.system.expressions)):
        return longest
    if not can_restart(points.hosts):
        ends = points.batch(points.hosts, np.maximum(points.lead, 1), [1], LAG_RTOL).paths[:, 0]
        states[:, points.system.places(points.hosts.names)] = ends
    for t in LATE * (1 + GOLDEN * np.arange(8) % 1):
        for lengths in probe(present_formulas(lags), points.system, points.values, states.T, t):
            longest = np.fmax(longest, np.where(np.isfinite(lengths), lengths, 0))
    return longest


@lru_cache(maxsize=64)
def _shifted(system: System, infected: tuple[str, ...]) -> System:
    """The system with SHIFT taken from the growth rate of the infected, whose equations must read no past."""
    rates = [sub(v.rate, mul(SHIFT, State(v.name))) if v.name in infected else v.rate for v in system.variables]
    return System(tuple(replace(v, rate=e) for v, e in zip(system.variables, rates, strict=True)), system.jumps)


def seed_of(label: str) -> Param:
    """The input of a `seeded` system that says how much of this state is brought in."""
    return Param(f"{label} when brought in")


@lru_cache(maxsize=64)
def seeded(system: System, infected: tuple[str, ...]) -> System:
    """The system with a pulse at LEAD that brings in the infected. Until then they are zero, and cost no steps.

    A state whose stay has no stages is left to fill by itself.
    """
    seeds = {
        v.name: v.inputs(seed_of)
        for v in system.variables
        if v.name in infected and set(v.parts).isdisjoint(system.bookkeeping)
    }
    return System(system.variables, (*system.jumps, Jump("the first infections", At((LEAD,)), seeds)))


class WindowedGrowth:
    """Measures the growth of the infected at points whose hosts are on their attractor. A point in doubt gets NaN.

    Each point keeps the length of run that it needed and the mode that it found, and its next run starts from those.
    That changes how soon an answer is reached, and never the test that it must pass. No point affects another.
    """

    def __init__(self, points: PointSet) -> None:
        system, count = points.system, len(points)
        self._points, self._restarts = points, can_restart(points.hosts)
        infected = tuple(name for name in system.names if name not in (*points.hosts.names, *system.bookkeeping))
        self._infected, delays = system.places(infected), _delays(system, infected)
        self.remembers = bool(delays)  # whether the equations of the infected read the past
        system = system if delays else _shifted(system, infected)
        self._system = from_origin(system) if self._restarts else seeded(with_season_shift(system), infected)
        self._names, self._typical = infected, points.states if self._restarts else np.ones_like(points.states)
        ages = durations(delays, points.values, count).max(axis=1, initial=0)
        ages = np.fmax(ages, _lengths_on_hosts(points))
        rate = turnover(points.system, infected, {**points.values, SCALE: 0.0}, self._typical)
        self.turnover = np.fmax(rate, np.divide(1, ages, out=np.zeros(count), where=ages > 0))
        least, ample, warm_up = (np.maximum(a / self.turnover, b * ages) for a, b in (LEAST_UNIT, AMPLE_UNIT, WARM_UP))
        self._phasing = phasing_of(points)
        self._season, pulses = self._phasing.season, self._phasing.cycle
        self._phased_hosts: dict[tuple[int, float], Floats] = {}  # by point and phase
        longest = points.periods_of(points.system).max(axis=1, initial=0)
        self._cycle = _whole_periods(least, np.where(self._season > 0, pulses, longest))
        if not self._restarts:  # windows in a row would each need a run from t = 0
            self._cycle[np.isnan(points.period) & np.isnan(self._season)] = np.nan
        self._period = np.where(np.isnan(points.period), np.inf, _whole_periods(least, points.period))
        self._first_units = np.where(self._cycle >= ample, 1, 1 + np.nan_to_num(np.ceil(warm_up / self._cycle))).astype(
            int
        )
        # A cycle that only the fastest turnover has set may be far shorter than a generation.
        self._may_be_short = (self._cycle < ample) & (not delays)
        self.forget()

    def forget(self, phases: int = USUAL_PHASES) -> None:
        """Start again from the shortest runs, at so many phases of a season, and from no knowledge of the modes."""
        count = len(self._points)
        self._units, self._stretch, self._shift = self._first_units.copy(), np.ones(count), np.zeros(count)
        self._windows = np.where(self._season > 0, phases, np.where(self._period < np.inf, 1, FEWEST_IN_A_ROW))
        # Unequal shares, so that no symmetry of the model hides its leading mode.
        self._mode = np.tile(1 + 0.37 * np.cos(np.arange(len(self._infected))), (count, 1))

    def is_cooperative(self) -> NDArray[np.bool_]:
        """Where the infected plainly gain by each lag and kernel that they read, so that none empties a class."""
        return gains_from_past(self._points.system, self._names, {**self._points.values, SCALE: 1.0}, self._typical)

    def guess(self, chosen: Indices, scale: Floats, rtol: float) -> Floats:
        """Rough growth rates with new infections multiplied by `scale`, as a rule from one cycle and with no check."""
        rates, short = np.full(len(chosen), np.nan), self._may_be_short[chosen] & (self._windows[chosen] == 1)
        rates[short] = self.rates(chosen[short], scale[short], rtol, np.zeros(short.sum()), ROUGH_SHARE)[0]
        self._shift[chosen] = 0
        for k in self._groups(chosen, np.where(short, np.nan, self._cycle[chosen]), 0 * chosen):
            samples, starts, beyond, _ = self._run(
                self._points.only(chosen[k]), chosen[k], scale[k], self._cycle[chosen[k]], 1, rtol
            )
            growth = np.diff(np.log(np.abs(samples[:, :, -1]).sum(axis=2)))[:, 0] / self._cycle[chosen[k]]
            rates[k] = np.where(np.isnan(beyond), growth, beyond)
            self._keep(chosen[k], starts[:, -1])
        return rates

    def rates(
        self, chosen: Indices, scale: Floats, rtol: float, goal: Floats, share: float, near: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The growth rates with new infections multiplied by `scale`, and their errors.

        Runs are lengthened until an error is below `goal`, or below this `share` of the distance from the rate
        `near`, or is that of the steps themselves. That rate is taken out of the runs, to keep them within range.
        """
        rates, errors = np.full((2, len(chosen)), np.nan)
        left, shifts = np.flatnonzero(np.isfinite(self._cycle[chosen])), np.zeros(len(chosen), dtype=int)
        self._shift[chosen], aim = 0 if self.remembers else near, near if share else 0.0
        while len(left := left[self._stretch[chosen[left]] <= LONGEST_UNIT]):
            again, at = np.zeros(len(chosen), dtype=bool), chosen[left]
            # A period of many cycles meets the season at as many even phases, and a few of those may stand for all.
            self._windows[at[CYCLES_A_PHASE * self._windows[at] * self._cycle[at] > self._period[at]]] = 1
            units = np.where(self._windows[at] > 1, self._cycle[at], self._period[at]) * self._stretch[at]
            kinds = (self._windows[at] * (MOST_UNITS + 1) + self._units[at]) * 2 + (self._season[at] > 0)
            for group in self._groups(at, units, kinds):
                k, here = left[group], at[group]
                rate, transient, averaging, floor, beyond = self._measure(here, scale[k], units[group], rtol, goal[k])
                enough = np.maximum(np.maximum(goal[k], share * np.abs(rate - aim)), floor)
                smooth = self._phasing.moved_period[here] == 0
                most = np.where(smooth, MOST_PHASES, MOST_IN_A_ROW)
                more = (averaging > enough) & ((self._windows[here] < most) | (self._period[here] < np.inf))
                longer = ~more & (transient > np.maximum(enough, 2 * averaging) + SAFETY * JITTER * rtol / units[group])
                lost = np.isfinite(beyond) & (shifts[k] < MOST_SHIFTS) & (not self.remembers)
                self._windows[here[more]] *= 2
                self._stretch[here[longer & (self._units[here] == MOST_UNITS)]] *= LENGTHENING
                self._units[here[longer]] = np.minimum(2 * self._units[here[longer]], MOST_UNITS)
                self._shift[here[lost]] += beyond[lost]
                shifts[k], again[k] = shifts[k] + lost, more | longer | lost
                done = ~again[k] & np.isfinite(rate + transient)
                rates[k[done]], errors[k[done]] = rate[done], (transient + averaging + floor)[done]
            left = np.flatnonzero(again)
        return rates, errors

    def _groups(self, chosen: Indices, units: Floats, kinds: Indices) -> list[Indices]:
        """Positions among the chosen points, in groups whose runs have rows at the same multiples of their unit."""
        keys = np.where(np.isfinite(units), kinds + 1j * self._units_of_lead(chosen, units), np.nan)
        return [np.flatnonzero(keys == key) for key in np.unique(keys[np.isfinite(keys)])]

    def _units_of_lead(self, chosen: Indices, units: Floats) -> Floats:
        """Rounded up to one of a few whole numbers, so that many points share each."""
        if self._restarts:
            return np.zeros(len(chosen))
        return np.asarray(np.ceil(2 ** (np.ceil(2 * np.log2(np.maximum(self._points.lead[chosen] / units, 1))) / 2)))

    def _keep(self, chosen: Indices, modes: Floats) -> None:
        """Start the next runs of these points from these modes."""
        modes = np.abs(modes) / np.abs(modes).max(axis=1, keepdims=True)
        sound = np.isfinite(modes).all(axis=1)
        self._mode[chosen[sound]] = modes[sound].clip(FAINTEST)

    def _measure(self, chosen: Indices, scale: Floats, unit: Floats, rtol: float, goal: Floats) -> tuple[Floats, ...]:
        """At points of one group: the rate; its errors from the transient, from averaging and from the steps; and,
        where a run left the range of floats, roughly by what rate.
        """
        periods, windows = int(self._units[chosen[0]]), int(self._windows[chosen[0]])
        most = max(1, MOST_NUMBERS // (windows * (periods + 1) * (len(EARLY_PHASES) + 1) * len(self._system.labels)))
        if len(chosen) > most:
            parts = (slice(first, first + most) for first in range(0, len(chosen), most))
            pieces = (self._measure(chosen[k], scale[k], unit[k], rtol, goal[k]) for k in parts)
            return tuple(map(np.concatenate, zip(*pieces, strict=True)))
        if windows > 1:
            return self._average(chosen, scale, unit, periods, windows, rtol)
        samples, starts, beyond, floor = self._run(self._points.only(chosen), chosen, scale, unit, periods, rtol)
        found = leading_multiplier(samples, starts, rtol, np.maximum(goal, floor) * unit)
        self._keep(chosen, found.mode)
        return found.log / unit + self._shift[chosen], found.error / unit, 0 * unit, floor, beyond

    def _average(
        self, chosen: Indices, scale: Floats, unit: Floats, periods: int, windows: int, rtol: float
    ) -> tuple[Floats, ...]:
        """As `_measure`, from the mean growth over windows that together stand for the long run.

        Windows at even phases of the season give the trapezoidal rule, which its last harmonics check. Windows in a row
        are weighted by a bump, which converges far faster than a plain mean, and each half checks them.
        """
        points, each = self._points.only(chosen), np.repeat(np.arange(len(chosen)), windows)
        order, spread = np.tile(np.arange(windows), len(chosen)), points.only(each)
        if self._season[chosen[0]] > 0:
            spread = self._at_phases(chosen[each], order / windows)
            weights, waves = np.full(windows, 1 / windows), np.outer([windows // 2, windows // 2 - 1], range(windows))
            checks = np.exp(2j * np.pi * waves / windows) * [[1], [HARMONIC_DECAY]] / windows
        else:
            spread = spread.with_values({ORIGIN: spread.values[ORIGIN] + order * unit[each]})
            if points.hosts.names:
                hosts = points.run(points.hosts, points.states, unit, range(windows), rtol / 10)
                spread = replace(spread, states=hosts.reshape(len(each), -1))
            half = np.append(bump(windows // 2), np.zeros(windows // 2))
            weights = bump(windows)
            checks = np.array([np.roll(half, k * windows // 4) for k in range(3)]) - weights
        samples, starts, beyond, floor = self._run(spread, chosen[each], scale[each], unit[each], periods, rtol)
        self._keep(chosen, starts[::windows, -1])
        last = np.abs(samples[:, -2:]).reshape(len(chosen), windows, 2, *samples.shape[2:])
        totals = last.sum(axis=4, keepdims=True)
        growth = np.log(totals[:, :, 1, -1, 0] / totals[:, :, 0, -1, 0])
        mean = (growth * weights).sum(axis=1)
        averaging = 2 * np.abs((growth[:, None] * checks).sum(axis=2)).max(axis=1)
        # Where pulses pass each other the growth jumps. The second differences hold each jump twice, and it may move
        # the mean by half of its size over the windows; their harmonics could cancel.
        jumps = np.abs(np.roll(growth, 1, axis=1) - 2 * growth + np.roll(growth, -1, axis=1)).sum(axis=1) / 2
        averaging = np.maximum(averaging, SAFETY * jumps / (2 * windows) * (self._phasing.moved_period[chosen] > 0))
        # Once the transient is over, every state has the same mean growth from every phase.
        ratios = np.log((last[:, :, 1] + 1e-300) / (last[:, :, 0] + 1e-300))
        apart = np.einsum("w,pwkn->pkn", weights, ratios) - mean[:, None, None]
        lagging = (np.abs(apart) * (last / totals)[:, :, 1].mean(axis=1)).sum(axis=2).max(axis=1)
        transient = SAFETY * np.maximum(lagging, apart.max(axis=(1, 2)))
        beyond = np.fmax.reduce(beyond.reshape(-1, windows), axis=1)
        return mean / unit + self._shift[chosen], transient / unit, averaging / unit, floor[::windows], beyond

    def _at_phases(self, chosen: Indices, phases: Floats) -> PointSet:
        """These points with their season ahead by these shares of its period, and the hosts that go with that."""
        shifts = {SEASON_SHIFT: self._season[chosen] * phases, MOVED_PERIOD: self._phasing.moved_period[chosen]}
        points = self._points.only(chosen).with_values(dict(shifts.items()))
        if not (self._restarts and points.hosts.names):
            return points
        moving, known = np.flatnonzero(self._phasing.moves_hosts[chosen] == 1), self._phased_hosts
        keys = dict(
            zip(moving.tolist(), zip(chosen[moving].tolist(), phases[moving].tolist(), strict=True), strict=True)
        )
        if new := [k for k, key in keys.items() if key not in known]:
            found = hosts_at_phases(points.only(np.array(new)), self._phasing.cycle[chosen[new]])
            known.update(zip(map(keys.__getitem__, new), found, strict=True))
        for k, key in keys.items():
            points.states[k] = known[key]
        return points

    def _run(
        self, points: PointSet, chosen: Indices, scale: Floats, unit: Floats, periods: int, rtol: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Run so many units and a warm-up. Returns the samples and the starts that `leading_multiplier` takes; a rough
        rate where the infected left the range of floats, and NaN elsewhere; and the error in a rate from the steps.
        """
        start, lead = points.states.copy(), float(self._units_of_lead(chosen[:1], unit[:1])[0])
        more: dict[Expr, Floats] = {SCALE: scale, SHIFT: self._shift[chosen], LEAD: lead * unit}
        if self._restarts:
            start[:, self._infected] = LEVEL * self._mode[chosen]
            more |= points.starts(start, range(start.shape[1]))
        else:
            more |= points.starts(start, self._infected)
            seeds = (seed_of(self._system.labels[place]) for place in self._infected)
            more.update(zip(seeds, LEVEL * self._mode[chosen].T, strict=True))
        # Earlier periods could cancel no more modes than the last few do.
        kept = np.arange(max(0, periods - len(self._infected) - 1), periods + 1)
        times = (kept[:, None] + np.array([0, *(EARLY_PHASES if periods == 1 else SPREAD_PHASES)])).ravel()
        batch = points.with_values(more).batch(self._system, unit, (lead + times[1:]).tolist(), rtol)
        rows = np.zeros((len(chosen), len(times), len(self._infected)))
        rows[:, 1:] = batch.paths[..., self._infected]
        rows[batch.unsure] = np.nan
        gone = np.asarray(~rows[:, 1:].any(axis=2))
        beyond = np.where(batch.done, -RANGE / (times[1:][gone.argmax(axis=1)] * unit), RANGE / (batch.t - lead * unit))
        beyond[batch.done & ~gone[:, -1] | (batch.t <= lead * unit)] = np.nan
        table = rows.reshape(len(chosen), len(kept), -1, len(self._infected))
        return table[:, :, 1:], table[:, 1:, 0], beyond, STEP_ERROR * rtol * batch.steps / batch.t


def _whole_periods(least: Floats, period: Floats) -> Floats:
    """The shortest time of whole periods that is at least `least`. Any time will do where the period is 0."""
    return np.where(period > 0, period * np.maximum(1, np.ceil(least / period)), least)
