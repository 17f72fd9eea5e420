"""Measuring growth from runs of states that enter their equations linearly."""

import math
from collections.abc import Iterator

import numpy as np

from pulsevax.analysis.runs import Values, begin, require_success
from pulsevax.engine.run import Run
from pulsevax.model.system import System, restarted, start_of
from pulsevax.numerics.arrays import Floats

LEVEL = 1e-130  # the states are kept near this size: in the middle of the safe range, and far below the hosts
LEEWAY = 1e30  # the factor by which they may stray from it before they are rescaled
SAMPLES = 4096  # of a long run


def follow_log_size(
    system: System, values: Values, small: list[int], times: Floats, rtol: float
) -> Iterator[tuple[Floats, Run]]:
    """Run a system whose `small` states enter linearly, rescaling them so that they can grow or fall without limit.

    Whenever more of the `times` have been passed, this yields the logarithm of the size of those states at all the
    times so far, and the run. A run that fails raises its error.
    """
    # Unequal shares, so that no symmetry of the model hides its leading mode.
    shares = {system.labels[i]: 1 + 0.37 * math.cos(k) for k, i in enumerate(small)}

    def started(size: float) -> Values:
        # They jump at the start, since a constant may solve equations with lags exactly, and hide their other modes.
        past = restarted(values, {name: size * share / 2 for name, share in shares.items()})
        return past | {start_of(name): size * share for name, share in shares.items()}

    run = begin(system, started(LEVEL), float(times[-1]), rtol, times)
    run.may_end_at(float(times[:4][-1]))  # callers stop once the growth has settled, which takes a few times
    logs, seen, offset, history = np.empty(len(times)), 0, 0.0, LEVEL
    # Between two looks the states must not leave the range of floats. Models in loops take steps of higher order.
    stride, done = 100 if system.stratified else 300, False
    while not done:
        done = run.advance(stride)
        require_success(run)
        if len(rows := run.rows) > seen:
            with np.errstate(divide="ignore"):
                logs[seen : len(rows)] = np.log(np.abs(rows[seen:, 1:][:, small]).sum(axis=1)) + offset
            yield logs[: (seen := len(rows))], run
        largest = float(np.abs(run.state[small]).max())
        if largest and not 1 / LEEWAY < largest / LEVEL < LEEWAY:
            history = min(history * LEVEL / largest, 1e300)
            with np.errstate(over="ignore"):
                run.rescale(small, LEVEL / largest, started(history) if run.program.stored else None)
            offset += math.log(largest / LEVEL)


def transient_left(slopes: Floats) -> Floats:
    """How far the last of three successive growth rates, along the last axis, may still be from their limit.

    A difference that has halved is taken to go on shrinking. One that has not counts tenfold, unless both are tiny.
    Two rates can agree by chance, so a fiftieth of the earlier difference always counts.
    """
    early, late = np.moveaxis(np.abs(np.diff(slopes)), -1, 0)
    extrapolated = np.maximum(late, 0.02 * early) * np.where(late < 0.5 * early, 1, 10)
    return np.asarray(np.minimum(extrapolated, 3 * np.maximum(early, late)))


def long_run_rate(
    system: System, values: Values, small: list[int], horizon: float, rtol: float, samples: int = SAMPLES
) -> tuple[float, float, Run]:
    """The mean growth rate of the `small` states over a run, its error as `mean_slope` gives it, and the run."""
    times = np.linspace(0, horizon, samples)
    *_, (logs, run) = follow_log_size(system, values, small, times, rtol)
    return *mean_slope(times, logs), run


def mean_slope(times: Floats, logs: Floats) -> tuple[float, float]:
    """The slope over the last three quarters of even times, and twice the furthest that a half of those is from it."""
    if logs[-1] == -math.inf:
        return -math.inf, 0.0
    times, logs = times[len(times) // 4 :], logs[len(logs) // 4 :]
    rate, half = _weighted_slope(times, logs), len(times) // 2
    parts = [_weighted_slope(times[k : k + half], logs[k : k + half]) for k in (0, half // 2, half)]
    return rate, 2 * max(abs(part - rate) for part in parts)


def _weighted_slope(times: Floats, logs: Floats) -> float:
    weights = bump(len(times) - 1)
    return float(weights @ np.diff(logs) / (weights @ np.diff(times)))


def bump(count: int) -> Floats:
    """The weights of a weighted Birkhoff average along a run, which converges far faster than a plain mean."""
    x = (np.arange(count) + 0.5) / count
    weights = np.exp(-1 / (x * (1 - x)))
    return np.asarray(weights / weights.sum())
