"""Lags that vary over one period: when they bring a jump back, how long they grow, and whether they misbehave."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.runs import Values, negative_lag
from pulsevax.errors import InputError
from pulsevax.model.definition import stem
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Expr, state_names
from pulsevax.model.system import System
from pulsevax.model.variable_lags import variable_lags
from pulsevax.numerics.arrays import Floats, Ints

SAMPLES_A_CYCLE = 256  # of the shortest season; t - lag is taken to rise or fall steadily between two samples
MOST_SAMPLES = 2**16
SECANT_STEPS, LOCATED = 6, 1e-15  # a smooth lag needs no more to find a return to this share of the time
HALVINGS = 46  # of the gap between two samples, which leaves only rounding where the secant has failed
ROUNDING = 1e-11  # of the time: a lag that is so little below zero is zero, and a fall so small is none


class PeriodicLag:
    """A lag that repeats with `period` from the time `origin` on. `length` gives it at times since then.

    It is sampled for `cycles` seasons in the period. A lag that stays constant may be given any period.
    Raises InputError if it is negative at a sample.
    """

    def __init__(self, length: Callable[[Floats], Floats], origin: float, period: float, cycles: float = 1) -> None:
        self._length, self._origin, self._period = length, origin, period
        self._returns = lru_cache(maxsize=32)(self._find_returns)  # a branch asks for the same ones at every step
        self._phases = phases = np.linspace(0, period, min(round(SAMPLES_A_CYCLE * cycles), MOST_SAMPLES) + 1)
        lengths, noise = length(phases), ROUNDING * (origin + period)
        self._arguments, self.longest = phases - lengths, max(float(lengths.max()), 0.0)
        if (wrong := np.flatnonzero(~((lengths >= -noise) & (lengths < np.inf)))).size:
            ends = phases[[max(wrong[0] - 1, 0)]], phases[wrong[:1]]
            (phase,) = _bisected(lambda x: ~(length(x) >= -noise), *ends)
            raise negative_lag(f"at t = {origin + phase:.7g}")
        falls = np.flatnonzero(np.diff(self._arguments) < -noise)
        # The first sampled time by which t - lag has fallen, if it ever does.
        self.backwards_from = origin + float(phases[falls[0] + 1]) if falls.size else None

    @staticmethod
    def of_time(lag: Expr, values: Values, origin: float, period: float, cycles: float) -> "PeriodicLag":
        """The same for a formula of the parameters and of t. While those keep their values, it is the same object."""
        read = tuple((leaf, values[leaf]) for leaf in _formula(lag).leaves if leaf is not TIME)
        return _of_time(lag, read, origin, period, cycles)

    def returns(self, times: Floats, whole: float) -> Floats:
        """The times within `whole`, a multiple of the period, at which the lag reads one of these, in any cycle.

        Those of the first time come first. There is one for each, unless t - lag runs backwards.
        """
        return self._returns(tuple(times.tolist())) % whole

    def _find_returns(self, sources: tuple[float, ...]) -> Floats:
        times, period = np.array(sources), self._period
        turns = np.floor((self._arguments - times[:, None]) / period)
        turns[:, -1] = turns[:, 0] + 1  # so that rounding neither loses nor doubles a return at the end of the period
        source, cell = np.diff(turns).nonzero()
        offsets = period * np.maximum(turns[source, cell], turns[source, cell + 1])
        return np.asarray(self._phases_reading(times[source] + offsets, cell) - offsets)

    def _phases_reading(self, wanted: Floats, cell: Ints) -> Floats:
        """The phase at which t - lag is each wanted time, between sample number `cell` and the next."""
        lo, hi = old, new = self._phases[cell], self._phases[cell + 1]
        at_old, at_new = self._arguments[cell] - wanted, self._arguments[cell + 1] - wanted
        rises, close = at_new > at_old, LOCATED * (self._origin + self._period + self.longest)
        for _ in range(SECANT_STEPS):
            if not (unsettled := np.abs(at_new) > close).any():
                return new
            slope = np.divide(new - old, at_new - at_old, out=np.zeros(len(new)), where=unsettled & (at_new != at_old))
            old, at_old, new = new, at_new, (new - slope * at_new).clip(lo, hi)
            at_new = new - self._length(new) - wanted
        return _bisected(lambda x: (x - self._length(x) >= wanted) == rises, lo, hi)


@lru_cache(maxsize=64)
def _formula(lag: Expr) -> Formulas:
    return Formulas([lag])


@lru_cache(maxsize=64)
def _of_time(
    lag: Expr, read: tuple[tuple[Expr, float], ...], origin: float, period: float, cycles: float
) -> PeriodicLag:
    formula, values = _formula(lag), dict(read)

    def length(phases: Floats) -> Floats:
        return np.asarray(formula(lambda leaf: origin + phases if leaf is TIME else values[leaf])[0])

    return PeriodicLag(length, origin, period, cycles)


def require_lags_in_time(system: System, what: str) -> None:
    """Raise InputError if a lag depends on the states. `what` is done only for other lags, and goes in the message."""
    if names := sorted(set(map(stem, state_names(*variable_lags(system.expressions))))):
        message = f"a lag depends on {' and '.join(names)}, and {what} only where lags depend on time at most"
        raise InputError("variable-lag", message, "use simulate, sweep, fit or analyze, or hold the lag at one value")


def _bisected(is_past: Callable[[Floats], NDArray[np.bool_]], lo: Floats, hi: Floats) -> Floats:
    """In each bracket, the point from which the test holds."""
    for _ in range(HALVINGS):
        past = is_past(middle := (lo + hi) / 2)
        lo, hi = np.where(past, lo, middle), np.where(past, middle, hi)
    return hi
