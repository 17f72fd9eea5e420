"""The effective R as a measure: its peak, mean or final value over a span of a run."""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pulsevax.analysis.outlook.cases import marked
from pulsevax.analysis.outlook.effective_r import EffectiveR
from pulsevax.analysis.runs import Values, begin, firing_times, require_success, run
from pulsevax.analysis.variable_lags import require_lags_in_time
from pulsevax.engine.run import Run
from pulsevax.errors import ComputationError, InputError
from pulsevax.model.definition import Definition
from pulsevax.model.expr import Expr, Param, walk
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import Model, compact_of
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

# R is sampled evenly and on both sides of each pulse. Each sample costs an eigenvalue, so a search takes few of them.
FEW_SAMPLES, MANY_SAMPLES = 32, 256
CAREFUL_RTOL = 1e-10  # a run at least this exact is a final check, and gets many samples
MOST_FIRINGS = 2000  # within one span
NARROWINGS, NARROWER = 2, 9  # further runs that close in on a peak between pulses, and the samples of each
ASIDE = 1e-9  # relative: how far from a pulse its two sides are read
ASIDE_REACTIVE = 1e-6  # the same for a pulse that waits for a condition, whose time another run repeats less exactly


class _Prepared(NamedTuple):
    """What every run of a model shares."""

    system: System
    marked: System
    period: Expr | None
    parameters: tuple[Expr, ...]  # those that R depends on other than through the states


@lru_cache(maxsize=8)
def _prepared(model: Model) -> _Prepared:
    definition: Definition = choose_layout(compact_of(model))
    if not definition.infected:
        hint = "add a line that lists the states that carry it, such as 'infected E, I'"
        raise InputError("no-infected", "the effective R needs to know which states are infected", hint)
    scaled, period = marked(model, definition), definition.period and definition.expand(definition.period)
    require_lags_in_time(scaled, "the effective reproduction number is defined")
    rates = scaled.rates if scaled.sojourns else [scaled.rates[scaled.position[name]] for name in scaled.infected]
    used = walk([*rates, *filter(None, [period])])
    declared = {Param(parameter.name) for parameter in definition.parameters}
    return _Prepared(lower(definition), scaled, period, tuple(node for node in used if node in declared))


def require_effective_R(model: Model) -> None:
    """Raise an InputError that says why, unless the model has an effective R."""
    _prepared(model)


@lru_cache(maxsize=16)
def _effective_R(model: Model, known: tuple[float, ...], thread: int) -> EffectiveR:
    """R at these values of its parameters. It remembers its last eigenvector, so each thread has its own."""
    prepared = _prepared(model)
    return EffectiveR(prepared.marked, dict(zip(prepared.parameters, known, strict=True)), prepared.period, True)


def effective_R_over(
    model: Model, values: Values, kind: str, span: tuple[float, float], rtol: float
) -> tuple[float, Run]:
    """The "peak", "mean" or "final" effective R over a span, with any season averaged out; and the run that gave it.

    `values` are those of a run of the model. A pulse at the start of the span has acted, and one at its end has not.
    """
    prepared, (start, end) = _prepared(model), span
    system = prepared.system
    effective_R = _effective_R(model, tuple(float(values[p]) for p in prepared.parameters), threading.get_ident())

    def along(times: Floats, states: Floats) -> Floats:
        found = np.array([effective_R(t, state, system.offset) for t, state in zip(times, states, strict=True)])
        if not np.isfinite(found).all():
            raise ComputationError("not-a-number", "the effective R is not finite", "'pulsevax outlook' shows when")
        return found

    even = np.linspace(start, end, 1 + (MANY_SAMPLES if rtol <= CAREFUL_RTOL else FEW_SAMPLES))
    timed = [firing_times(jump.trigger, values, end) for jump in system.jumps]
    times = even[-1:] if kind == "final" else _beside(even, np.concatenate([[start], *timed]), ASIDE)
    job = begin(system, values, end, rtol, times).finish()
    require_success(job)
    states = job.rows[:, 1:]
    if kind != "final" and len(reactive := np.concatenate([[], *job.firings.values()])):
        times = _beside(times, reactive, ASIDE_REACTIVE)
        states = run(system, values, times, rtol)
    times, states = (times, states) if kind == "final" else (times[1:], states[1:])
    R = along(times, states)
    if kind == "mean":
        return float((np.diff(times) * (R[1:] + R[:-1]) / 2).sum() / (times[-1] - times[0])), job
    peak = float(R.max())
    for _ in range(NARROWINGS if kind == "peak" else 0):
        k = int(R.argmax())
        if k in (0, len(times) - 1) or np.diff(times[k - 1 : k + 2]).min() <= 2 * ASIDE_REACTIVE * times[k]:
            break  # at an end or beside a pulse, where the sample is the peak itself
        times = np.linspace(times[k - 1], times[k + 1], NARROWER)
        R = along(times, run(system, values, times, rtol))
        peak = max(peak, float(R.max()))
    return peak, job


def _beside(times: Floats, pulses: Floats, aside: float) -> Floats:
    """These rising times, with one on each side of every pulse among them. The first time stays the first."""
    pulses = np.unique(pulses[(pulses >= times[0]) & (pulses < times[-1])])
    if len(pulses) > MOST_FIRINGS:
        message = f"pulses fire {len(pulses):,} times, and the effective R is followed through at most {MOST_FIRINGS:,}"
        raise InputError("too-many-pulses", message, "shorten the span, or use R0 for a schedule that repeats")
    sides = np.concatenate([pulses * (1 - aside), pulses + aside * np.where(pulses > 0, pulses, times[-1])])
    return np.union1d(times, sides[(sides > times[0]) & (sides < times[-1])])
