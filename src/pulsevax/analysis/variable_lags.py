"""Lags that vary over one period: when they bring a jump back, how long they grow, and whether they misbehave."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.runs import Values, negative_lag
from pulsevax.errors import InputError
from pulsevax.model.definition import stem
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Expr, state_names
from pulsevax.model.system import System
from pulsevax.model.variable_lags import variable_lags
from pulsevax.numerics.arrays import Floats

SAMPLES_A_CYCLE = 256  # of the shortest season; t - lag is taken to rise or fall steadily between two samples
MOST_SAMPLES = 2**16
HALVINGS = 46  # of the gap between two samples, which leaves only rounding
ROUNDING = 1e-11  # of the time: a lag that is so little below zero is zero, and a fall so small is none


class PeriodicLag:
    """A lag that repeats with `period` from the time `origin` on. `length` gives it at times since then.

    It is sampled for `cycles` seasons in the period. A lag that stays constant may be given any period.
    Raises InputError if it is negative at a sample.
    """

    def __init__(self, length: Callable[[Floats], Floats], origin: float, period: float, cycles: float = 1) -> None:
        self._length, self._period = length, period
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
        """The same for a lag that is a formula of the parameters and of t."""
        formula = Formulas([lag])

        def length(phases: Floats) -> Floats:
            return np.broadcast_to(formula(lambda p: origin + phases if p is TIME else values[p])[0], phases.shape)

        return PeriodicLag(length, origin, period, cycles)

    def returns(self, times: Floats, whole: float) -> Floats:
        """The times within `whole`, a multiple of the period, at which the lag reads one of these, in any cycle.

        Those of the first time come first. There is one for each, unless t - lag runs backwards.
        """
        period = self._period
        sources, cells, targets = [], [], []
        for k, time in enumerate(times):
            turns = np.floor((self._arguments - time) / period)
            turns[-1] = turns[0] + 1  # so that rounding neither loses nor doubles a return at the end of the period
            for cell in np.flatnonzero(np.diff(turns)).tolist():
                sources.append(k)
                cells.append(cell)
                targets.append(time + period * max(turns[cell], turns[cell + 1]))
        if not cells:
            return np.empty(0)
        lo, wanted = np.array(cells), np.array(targets)
        rises = self._arguments[lo + 1] > self._arguments[lo]
        phases = _bisected(lambda x: (x - self._length(x) >= wanted) == rises, self._phases[lo], self._phases[lo + 1])
        return np.asarray((phases + times[sources] - wanted) % whole)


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
