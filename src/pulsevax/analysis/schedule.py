"""A system's long-run calendar: whether it repeats, with what period, and what happens when within one."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from operator import itemgetter

import numpy as np

from pulsevax.analysis.runs import Values
from pulsevax.analysis.stretches import features_between, times_within_features
from pulsevax.analysis.variable_lags import PeriodicLag
from pulsevax.errors import InputError
from pulsevax.model.algebra import substitute, without_exposures
from pulsevax.model.clock import Clock, of_time_alone, read_clock
from pulsevax.model.definition import At, EndOfStay, Every, Role, Trigger, When
from pulsevax.model.evaluate import Formulas, constants
from pulsevax.model.expr import Dwelling, Expr, Number, Param, Time, state_names, walk
from pulsevax.model.kernels import span
from pulsevax.model.memory import Memory, memory
from pulsevax.model.narrow import features_of
from pulsevax.model.system import System
from pulsevax.model.variable_lags import lag_bounds
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.graphs import strong_components
from pulsevax.numerics.periods import MOST_CYCLES, SAME_PHASE, common_period

FINEST = 10 * SAME_PHASE  # of the period: cuts this close mean that the search for narrow features could go no further
WIDEST_STAYS = 8  # mean stays in one element, so that each of its points reads as far back as the one before
LATE = 1e7  # a time that stands for the long run, unless a switch comes later
ScheduledEvent = tuple[float, int]  # a time within the period, and the jump that fires; -1 for a switch in the rates
GOLDEN = 0.6180339887498949  # its multiples modulo 1 spread evenly, and keep in step with no period
PERIOD_TOLERANCE = 1e-7  # relative; a term that differs by more after one declared period does not repeat
DRIFT_OF_SPREAD = 0.2  # a term's mean has drifted if it has moved by this share of the term's standard deviation
DRIFT_OF_MEAN = 1e-3  # and by this share of the mean itself, which covers a term that is all but constant


@dataclass(frozen=True)
class Schedule:
    """What time does to a system in the long run, at given values of its parameters.

    There are three cases. With a `period`, the system is periodic after the time `settled`, and `events` lists what
    happens within one period. With none, it is autonomous after that time if it `repeats`. Otherwise its periods are
    incommensurate, a term in t never repeats, or a pulse waits for a condition, and only long runs can describe it.
    """

    periods: tuple[float, ...]  # of the pulses, switches and seasons that go on for ever
    period: float | None  # their least common multiple, or a part of it if like pulses take turns
    repeats: bool  # true if there is a common period, or nothing depends on time in the end
    settled: float  # the time of the last thing that happens only once
    events: tuple[ScheduledEvent, ...]  # in the order in which they happen
    # The delays by which a jump comes back as a jump in some derivative. A variable one counts at about its longest.
    lags: tuple[float, ...]
    reach: float  # how far into the past the equations read
    cuts: tuple[float, ...]  # further times within one period, which part it finely enough for its narrow features
    widest: float = math.inf  # the longest stretch that one polynomial may cover, however smooth the solution is
    fixed: int | None = None  # how many of the `lags`, from the first on, are constant; None for all
    periodic_lags: tuple[PeriodicLag, ...] = ()  # the lags that depend on time alone, if the system `repeats`

    def echoes(self, times: Floats, whole: float) -> Floats:
        """The times at which the lags bring back jumps at these, modulo `whole`, which is a multiple of the period.

        Lags that depend on the states are left out.
        """
        fixed = np.add.outer(times, self.lags[: self.fixed]).ravel() % whole
        return np.concatenate([fixed, *(lag.returns(times, whole) for lag in self.periodic_lags if self.period)])


@lru_cache(maxsize=64)
def _structure(system: System) -> tuple[Clock, Memory, Formulas]:
    """Return what does not depend on values: the clock, the memory, and the largest terms in t alone."""
    expressions = without_exposures(system.expressions, Number(GOLDEN))  # a kernel tied to t is judged at one age
    timed = set(of_time_alone(expressions))
    parents = [node for node in walk(expressions) if node not in timed]
    terms = [e for e in (*expressions, *(c for node in parents for c in node.children)) if e in timed]
    return read_clock(system.expressions), memory(system.expressions), Formulas(terms)


def is_endless(trigger: Trigger) -> bool:
    """Return whether the trigger fires at regular times for ever."""
    return bool(_series(trigger))


def _series(trigger: Trigger) -> tuple[Every, ...]:
    """The periodic firings of the trigger that never end."""
    if isinstance(trigger, EndOfStay):
        return trigger.series
    return (trigger,) if isinstance(trigger, Every) and trigger.end is None else ()


def is_temporary(trigger: Trigger) -> bool:
    """Return whether the trigger has a last firing time, and so has no say in the long run."""
    return not (is_endless(trigger) or isinstance(trigger, When))


def find_schedule(
    system: System, values: Values, declared: Expr | None, most_cycles: int = MOST_CYCLES, merging: bool = True
) -> Schedule:
    """Return the system's schedule at these values.

    `declared` is the period that the model states for its terms in t, if any. It is checked, and an InputError says if
    the terms do not have it. With `merging`, like pulses that take turns count as one that fires more often.
    """
    clock, past, _ = _structure(system)
    triggers = [*enumerate(jump.trigger for jump in system.jumps), *((-1, s) for s in system.clock.switches)]
    endless: list[tuple[int, float, float]] = []
    moments = [0.0]
    for k, trigger in triggers:
        for series in _series(trigger):
            period, start = constants([series.period, series.start], values)
            if 0 < period < math.inf and math.isfinite(start):
                endless.append((k, period, start))
                moments.append(start - period)
        if isinstance(trigger, At) or (isinstance(trigger, Every) and trigger.end):
            moments += constants([trigger.end] if isinstance(trigger, Every) else trigger.times, values)  # type: ignore[list-item]
    settled = max(moment for moment in moments if math.isfinite(moment))
    if not all(is_endless(trigger) for _, trigger in triggers):
        settled = max(settled, 1e-300)
    reach, *lags = constants([past.reach, *past.lags], values)
    seasons, repeats = [p for p in constants(clock.periods, values) if 0 < p < math.inf], clock.repeats
    if declared is not None and past.timed:
        seasons, repeats = constants([declared], values), True
        _require_period(system, values, seasons[0], settled + reach)
    repeats &= not system.conditions
    periods = (*seasons, *(period for _, period, _ in endless))
    common = common_period(periods, most_cycles) if repeats and periods else None
    events = _events(endless, common) if common else ()
    if common and merging:
        switching = [period for k, period, _ in endless if k < 0]
        common, events = _shortest_repeat(system, values, events, common, [*seasons, *switching])
    if common and system.sojourns:
        events = _with_stays_in_order(events, system, values, common)
    widest = WIDEST_STAYS * min((max(constants(means, values)) for means in _renewals(system)), default=math.inf)
    repeats = repeats and (bool(common) or not periods)
    varying, periodic = constants([lag_bounds(lag).typical for lag in past.variable], values), []
    for k, lag in enumerate(past.variable):
        if repeats and not state_names(lag):
            origin = settled and (common * math.ceil((settled + reach) / common) if common else 2 * (settled + reach))
            cycles = common / min(seasons, default=common) if common else 1
            periodic.append(PeriodicLag.of_time(lag, values, origin, common or 1.0, cycles))
            varying[k], reach = periodic[-1].longest, max(reach, periodic[-1].longest)
    events, cuts = _with_features(system, values, events, common, settled and settled + reach)
    return Schedule(
        periods,
        common,
        repeats,
        settled,
        events,
        (*lags, *varying),
        reach,
        cuts,
        widest or math.inf,
        len(lags),
        tuple(periodic),
    )


def _shortest_repeat(
    system: System, values: Values, events: tuple[ScheduledEvent, ...], period: float, seasons: list[float]
) -> tuple[float, tuple[ScheduledEvent, ...]]:
    """The shortest part of the period after which the seasons and the effects of the events repeat, and its events."""
    jumps = sorted({k for _, k in events if k >= 0})
    if len({tuple(system.jumps[k].values) for k in jumps}) == len(jumps):
        return period, events
    effects: dict[int, object] = {-1: None}
    for k in jumps:
        changes = list(system.jumps[k].values.values())
        known = [node for node in walk(changes) if isinstance(node, Param) and node in values]
        numbers: dict[Expr, Expr] = {node: Number(values[node]) for node in known}
        effects[k] = dict(zip(system.jumps[k].values, substitute(changes, numbers), strict=True))
    for parts in (n for n in range(len(events), 1, -1) if len(events) % n == 0):
        part, count = period / parts, len(events) // parts
        fits = all(abs(part / season - round(part / season)) < SAME_PHASE * period / season for season in seasons)
        if fits and all(
            abs(later - time - part) < 2 * SAME_PHASE * period and effects[j] == effects[k]
            for (time, k), (later, j) in zip(events, events[count:], strict=False)
        ):
            return part, events[:count]
    return period, events


def _with_features(
    system: System, values: Values, events: tuple[ScheduledEvent, ...], period: float | None, calm: float
) -> tuple[tuple[ScheduledEvent, ...], tuple[float, ...]]:
    """The events with the steps in t that must be searched for, and the cuts for surges, in a period after `calm`."""
    if not period or not (features := features_of(system)):
        return events, ()
    origin = period * math.ceil(calm / period)
    edges = origin + np.array([0, *(phase for phase, _ in events), period])
    steps, cuts = (times - origin for times in features_between(features, values, edges, SAME_PHASE * period))
    if features.steps_in_time:  # one may also fall just where the period starts
        steps = np.append(steps, [] if events and not events[0][0] else 0.0)
    return tuple(sorted([*events, *((phase, -1) for phase in steps.tolist())], key=itemgetter(0))), tuple(cuts.tolist())


def unresolved_feature(schedule: Schedule) -> float | None:
    """The time within the period of a surge that is too narrow for any mesh, or None if there is none."""
    gaps = np.diff(schedule.cuts)
    return (
        schedule.cuts[gaps.argmin()]
        if schedule.period and gaps.min(initial=math.inf) < FINEST * schedule.period
        else None
    )


def _with_stays_in_order(
    events: tuple[ScheduledEvent, ...], system: System, values: Values, period: float
) -> tuple[ScheduledEvent, ...]:
    """The events with each fixed stay ending once at an instant, and after the pulses if it has no length."""
    ends = {k: jump.trigger for k, jump in enumerate(system.jumps) if isinstance(jump.trigger, EndOfStay)}
    instant = {k for k, end in ends.items() if constants([end.length], values)[0] <= SAME_PHASE * period}
    once = [event for n, event in enumerate(events) if event[1] not in ends or event not in events[n - 1 : n]]
    return tuple(sorted(once, key=lambda event: (event[0], event[1] in instant, event[1])))


@lru_cache(maxsize=64)
def _renewals(system: System) -> list[list[Expr]]:
    """The mean stays along each loop that passes only through stays without stages, as infection does in an SIR model.

    No derivative on such a loop joins one element of a mesh to the next: only the stays do.
    """
    summed = {name: node for name, node in system.occupancy.items() if isinstance(node, Dwelling)}
    members = {*summed, *system.with_role(Role.ENTRIES)}
    reads = {v.name: sorted(state_names(v.rate) & members) for v in system.variables if v.name in members}
    reads.update((name, sorted(state_names(node) & members)) for name, node in summed.items())
    loops = ([summed[name] for name in block if name in summed] for block in strong_components(reads) if len(block) > 1)
    return [[span(node.sojourn.duration)[1] for node in loop] for loop in loops if loop]


def sample_times(system: System, values: Values, always: bool) -> Floats:
    """Return times at which to sample the equations so as to see every regime that they have in the long run.

    They are scattered late times, one just after each recurring switch, and some within each narrow feature. With
    `always`, earlier regimes count too.
    """
    once, cycles = [0.0], []
    for switch in system.clock.switches:
        if isinstance(switch, At):
            once += constants(switch.times, values)
        elif isinstance(switch, Every):
            period, start, end = constants([switch.period, switch.start, switch.end or switch.start], values)
            once += [start, end]
            cycles += [(start, period)] if 0 < period < math.inf and math.isfinite(start) else []
    once = sorted({time for time in once if 0 <= time < math.inf})
    late = max(LATE, 2 * once[-1])
    times = [late * (1 + k * GOLDEN % 1) for k in range(1, 9)]
    times += [start + period * (math.ceil((late - start) / period) + 1e-4) for start, period in cycles]
    if features_of(system):
        times += times_within_features(system.rates, values, late).tolist()
        early = once[-1] if system.clock.repeats else late
        times += times_within_features(system.rates, values, 0, early).tolist() if always else []
    if always:
        times += [a + 1e-4 * min(b - a, 1) for a, b in pairwise([*once, late])]
        times += [1.7**k for k in range(-4, 12)]
    return np.array(times)


def changes_after(system: System, values: Values, horizon: float) -> bool:
    """Return whether the mean of some term in t, long after `horizon`, plainly differs from its mean before it."""
    terms = _structure(system)[2]
    times = np.outer(10.0 ** np.arange(7), horizon * (1 - 0.75 * (np.arange(2000) * GOLDEN % 1)))
    with np.errstate(all="ignore"):
        for term in terms(lambda leaf: times.ravel() if isinstance(leaf, Time) else values[leaf]):
            stretches = np.reshape(term, (-1, *times.shape))
            means, spread = stretches.mean(axis=2), stretches[:, 0].std(axis=1, keepdims=True)
            if (
                np.abs(means - means[:, :1]) > DRIFT_OF_SPREAD * spread + DRIFT_OF_MEAN * np.abs(means[:, :1]) + 1e-9
            ).any():
                return True
    return False


def _events(endless: list[tuple[int, float, float]], common: float) -> tuple[ScheduledEvent, ...]:
    """Return the firings within one common period, in order, given rows of a jump, its period and its start."""
    events = []
    for k, period, start in endless:
        phases = [(start + n * period) % common for n in range(round(common / period))]
        events += [(0.0 if phase > common * (1 - SAME_PHASE) else phase, k) for phase in phases]
    merged, time = [], 0.0
    for phase, k in sorted(events):
        time = phase if phase - time > SAME_PHASE * common else time
        merged.append((time, k))
    return tuple(sorted(merged))


def _require_period(system: System, values: Values, period: float, after: float) -> None:
    """Raise an InputError unless each term in t repeats with this period beyond the time `after`.

    That is judged at 64 times in one period, and within the narrow features of the first two.
    """
    narrow = times_within_features(system.rates, values, after, 2 * period) if features_of(system) else np.empty(0)
    t = after + np.append(period * (np.arange(1, 65) * GOLDEN % 1), (narrow - after) % period)
    terms = _structure(system)[2]
    times = np.append(t, t + period)
    for term in terms(lambda leaf: times if isinstance(leaf, Time) else values[leaf]):
        a, b = np.split(term, 2, axis=-1)
        if np.abs(a - b).max() > PERIOD_TOLERANCE * np.abs(a).max():
            message = f"the model's terms in t do not repeat with the declared period of {period:.10g}"
            raise InputError("bad-period", message, "correct the 'period' statement, or remove it")
