"""What single runs have in common: checks on what is asked, the times of pulses, and failures explained."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pulsevax.engine.interface import SAME_TIME, Status
from pulsevax.engine.run import NO_TIMES, Run
from pulsevax.errors import ComputationError, InputError
from pulsevax.language.printing import expression_text
from pulsevax.model.definition import At, Every, Trigger
from pulsevax.model.evaluate import Formulas, constants
from pulsevax.model.expr import COMPARISONS, Apply, Delayed, Expr, Number, reads_past, walk
from pulsevax.model.model import finite
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

UNSETTLED = (
    "a condition stayed too near its level for bounds to show whether it held, so a brief change in it may be missed; "
    "look for two sides that are always equal, for 0/0, or for a switch that holds a state at its level (smooth it "
    "with tanh)"
)
MOST_FIRINGS = 10_000_000  # of one pulse or switch in a run; each ends a step
MOST_TIMES = 20_000_000  # that a step may ask for; so many rows take gigabytes
HUGE = 1e150  # a state whose square nearly overflows has blown up
RUNAWAY = 1e9  # so has one whose relative rate of growth, times the time, is above this
Values = Mapping[Expr, float]


def tolerance(rtol: object) -> float:
    """The relative tolerance that a user gave, checked."""
    if not 1e-14 <= (value := finite(rtol, "rtol")) <= 0.1:
        raise InputError("bad-value", f"rtol is {value:g}", "choose it between 1e-14 and 0.1; the default is 1e-8")
    return value


def output_times(until: float | None, times: ArrayLike | None, step: float | None) -> tuple[float, Floats | None]:
    """The end of a run and the times wanted from it, checked."""
    if times is not None and step is not None:
        raise InputError("bad-option", "both a list of times and a step were given", "give one of them")
    asked, latest = None, 0.0
    if times is not None:
        try:
            asked = np.array(times, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            asked = np.empty(0)
        if asked.ndim != 1 or not asked.size or not 0 <= asked.min() <= (latest := float(asked.max())) < math.inf:
            raise InputError("bad-value", "the times must be numbers from 0 on", "list them, as in 10, 20.5, 50")
        until = max(latest, 1e-100) if until is None else until
    if until is None:
        raise InputError("bad-option", "the run has no end", "say when it ends, as in --until 100 or until=100")
    if not (end := finite(until, "the end of the run")) >= 1e-100:
        raise InputError("bad-value", f"the run ends at {end:g}", "runs start at 0, so give a later end")
    if latest > end * (1 + 1e-14):
        message = f"time {latest:.15g} lies after the end of the run at {end:.15g}"
        raise InputError("bad-value", message, "end the run later, or leave that time out")
    if step is not None:
        if not end / MOST_TIMES <= (gap := finite(step, "the step")):
            raise InputError("bad-value", f"the step is {gap:g}", f"make it at least {end / MOST_TIMES:g} for this run")
        asked = np.arange(math.floor(end / gap * (1 + 1e-14)) + 1) * gap
        digits = 14 - math.ceil(math.log10(end))  # so that 3 * 0.1 is 0.3
        asked = np.minimum(np.round(asked, digits) if 0 < digits < 22 and round(gap, digits) == gap else asked, end)
    return end, asked


def frozen(array: Floats) -> Floats:
    """The same array, made read-only so that it can be part of a result."""
    array.flags.writeable = False
    return array


def hidden_switches(system: System) -> Iterator[str]:
    """A warning for each switch in time at which steps cannot be made to end, and each that has no bounds."""
    for term in system.hidden_switches:
        yield (
            f"the times at which '{expression_text(term)}' switches cannot be worked out in advance, so they are "
            "searched for, which is slower and can miss one where bounds are loose; "
            "compare t, mod(t, period) or one sine with a constant"
        )
    if _compares_an_average(system):
        yield (
            "a condition on an average over the past is sampled and not bounded, so a brief change in it may be "
            "missed; to avoid that, keep the average in a state, as in M' = (x - M)/mean"
        )


@lru_cache(maxsize=64)
def _compares_an_average(system: System) -> bool:
    nodes = walk([*system.rates, *system.conditions], reads_past)
    comparisons = [node for node in nodes if isinstance(node, Apply) and node.op in COMPARISONS]
    return any(isinstance(node, Delayed) for node in walk(comparisons))


def unsettled_conditions(job: Run) -> Iterator[str]:
    """A warning if the run met a condition that bounds could not settle."""
    if job.unsure_from is not None:
        yield f"at t = {job.unsure_from:.6g} {UNSETTLED}"


def negative_lag(where: str) -> InputError:
    """The error for a variable lag that reads the future. `where` begins with the time."""
    hint = "a lag must be a number from 0 up at all times: change the values that it depends on, or write max(lag, 0)"
    return InputError("negative-lag", f"a lag turns negative, or has no value, {where}", hint)


def backwards_lag(time: float | None) -> Iterator[str]:
    """A warning if there is a time by which t - lag has run backwards."""
    if time is not None:
        yield (
            f"t - lag runs backwards by t = {time:.4g}: a lag grows faster than time passes, so part of the past is "
            "read again; if it is a waiting time, people overtake each other, and a factor 1 - lag' turns negative"
        )


@lru_cache(maxsize=256)
def _timing(trigger: Every) -> Formulas:
    return Formulas([trigger.start, trigger.period, trigger.end or Number(math.inf)])


def periodic_triggers(system: System) -> Iterator[tuple[str, Formulas]]:
    """For each periodic pulse or switch: words for its firing, and formulas for its start, period and end."""
    triggers = [(f"pulse '{jump.name}' would fire", jump.trigger) for jump in system.jumps]
    triggers += [("a term in t would switch", switch) for switch in system.switches]
    return ((what, _timing(trigger)) for what, trigger in triggers if isinstance(trigger, Every))


def _progression(timing: Formulas, values: Values, until: float) -> tuple[float, float, float]:
    """The first firing, the period and the number of firings."""
    start, period, end = map(float, timing(values.__getitem__))
    count = (min(until, end * (1 + SAME_TIME)) - start) / period + 1 if period > 0 else 0
    return start, period, count if count > 0 else 0


def firing_times(trigger: Trigger, values: Values, until: float) -> Floats:
    """The times before `until` at which the trigger fires, unless it waits for a condition."""
    if isinstance(trigger, Every):
        start, period, count = _progression(_timing(trigger), values, until)
        times = start + period * np.arange(math.floor(count), dtype=float)
    else:
        times = np.sort(constants(trigger.times if isinstance(trigger, At) else [], values))
    return times[times * (1 + SAME_TIME) < until]


def fired_pulses(job: Run, values: Values, until: float) -> dict[str, Floats]:
    """The times at which each jump of a finished run fired, by its name."""
    fired: dict[str, Floats] = {}
    for k, jump in enumerate(job.system.jumps):
        own = job.firings[k] if k in job.firings else firing_times(jump.trigger, values, until)
        fired[jump.name] = np.sort(np.append(fired.get(jump.name, []), own))
    return fired


def require_few_firings(system: System, values: Values, until: float) -> None:
    """Refuse a run in which a pulse or a switch would fire more than MOST_FIRINGS times."""
    for what, timing in periodic_triggers(system):
        if (count := _progression(timing, values, until)[2]) > MOST_FIRINGS:
            message = f"{what} {count:.3g} times, and the limit is {MOST_FIRINGS:,}"
            raise InputError("too-many-pulses", message, "shorten the run, or write so frequent an event as a flow")


def begin(
    system: System,
    values: Values,
    until: float,
    rtol: float,
    times: Floats = NO_TIMES,
    every_step: bool = False,
    columns: int | None = None,
) -> Run:
    """A `Run` that is ready to advance, unless its pulses are too many ever to finish."""
    require_few_firings(system, values, until)
    return Run(system, values, until, rtol, times, every_step=every_step, columns=columns)


def run(system: System, values: Values, times: Floats, rtol: float) -> Floats:
    """The states at these rising times, one row for each. A run that fails raises an error that explains it."""
    job = begin(system, values, float(times[-1]), rtol, times).finish()
    require_success(job)
    return job.rows[:, 1:]


def require_success(job: Run) -> None:
    """If the run has failed, raise a ComputationError that says where, the likely cause and the remedy."""
    if not job.failed:
        return
    system, status, t, steps, y = job.system, job.status, job.t, job.steps, job.state
    slope, trial, trial_slope = job.last_attempt
    names = [name if system.is_declared(name) else "a delayed average" for name in system.labels]
    state = ", ".join(
        f"{name} = {value:.6g}"
        for name, value in list(zip(system.labels, y, strict=True))[:12]
        if system.is_declared(name)
    )
    where = f"at t = {t:.10g}, where {state}"
    if status == Status.ENDLESS:
        name = system.jumps[int(job.cells("endless jump")[0])].name
        hint = "make the pulse move the state well clear of its condition, or add 'rearm when' or 'at most every' to it"
        raise ComputationError("endless-firing", f"pulse '{name}' fires endlessly {where}", hint)
    if status == Status.NEGATIVE_LAG:
        raise negative_lag(f"at t = {t:.6g}, where {state}")
    if status == Status.TOO_MANY_STEPS:
        hint = (
            "look for a condition on a state that switches back and forth (smooth it with tanh), "
            "or for rates that are far faster than the run is long"
        )
        raise ComputationError("too-many-steps", f"the run has taken {steps:.3g} steps and is only {where}", hint)
    with np.errstate(all="ignore"):
        relative_rate = np.nan_to_num(np.abs(slope / y), nan=0, posinf=0)
    broken = ~np.isfinite(y) if not np.isfinite(y).all() else ~np.isfinite(slope)
    size, growth = np.where(np.isfinite(y), np.abs(y), 0), relative_rate * (np.sign(y) == np.sign(slope))
    if size.max() > HUGE or (not broken.any() and float(growth.max()) * float(t) > RUNAWAY):
        name = names[int(np.argmax(size if size.max() > HUGE else growth))]
        hint = f"check the signs in the equation of {name}, add a term that limits its growth, or end the run earlier"
        raise ComputationError("blow-up", f"{name} grows without bound {where}", hint)
    broken = broken if broken.any() else ~np.isfinite(trial) | ~np.isfinite(trial_slope)
    if broken.any():
        hint = (
            "look for a division by zero, or a logarithm, root or fractional power of a negative number, "
            "and guard it, as in max(x, 0)^p"
        )
        raise ComputationError(
            "not-a-number", f"the change in {names[int(np.argmax(broken))]} is not a number {where}", hint
        )
    hint = "look for a division by something that reaches zero there; otherwise loosen the tolerance (--rtol)"
    raise ComputationError(
        "singularity", f"the rate of {names[int(np.argmax(relative_rate))]} is singular {where}", hint
    )
