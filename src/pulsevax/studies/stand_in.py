"""A cheap stand-in for R0, for a search that only asks where R0 meets a target."""

import math
from collections.abc import Mapping

import numpy as np

from pulsevax.analysis.measures import Measure
from pulsevax.analysis.threshold.margin import growth_at_target
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.evaluate import Indices, evaluate

STRIDE = 0.05  # in the logarithm of the divisor, over which the response of growth to it is measured


class StandIn:
    """A number that is above, at or below `target` just when R0 is, and is close to R0 near the target.

    It is the growth rate with new infections divided by the target, in units that the first call fixes. That takes one
    run, where R0 takes about ten. At a point that lanes cannot take, it is R0 itself.
    """

    def __init__(self, model: Model, target: float, width: int, rtol: float) -> None:
        self._model, self._target, self._width, self._rtol = model, target, width, rtol
        self._response = math.nan  # of the growth rate, to a relative change in new infections

    def __call__(self, settings: Mapping[str, Floats], sign_only: bool, failures: list[str]) -> Floats:
        """Its value at each point. That is NaN if the point has no R0, and the reason is added to `failures`.

        With `sign_only`, its distance from the target may be wrong by a tenth.
        """
        outcomes = evaluate(self._model, settings, [])
        failures.extend(outcomes.reasons[code] for code in outcomes.reason if code)
        found, allowed = np.full(len(outcomes.reason), np.nan), np.flatnonzero(outcomes.reason == 0)
        if self._width > 1 and len(allowed):
            rates = self._rates(_at(settings, allowed), np.full(len(allowed), self._target), sign_only)
            if math.isnan(self._response) and np.isfinite(rates).any():
                self._calibrate(_at(settings, allowed[[np.nanargmin(np.abs(rates))] * 2]))
            found[allowed] = self._target * (1 + rates / self._response)
        if len(left := allowed[~np.isfinite(found[allowed])]):
            R0 = Measure("R0", "R0")
            outcomes = evaluate(self._model, _at(settings, left), [R0], None, self._rtol, self._width)
            failures.extend(outcomes.reasons[code] for code in outcomes.reason if code)
            found[left] = outcomes.values[R0.text]
        return found

    def _rates(self, settings: Mapping[str, Floats], targets: Floats, sign_only: bool) -> Floats:
        return growth_at_target(self._model, settings, targets, self._width, self._rtol, sign_only)[0]

    def _calibrate(self, twice: Mapping[str, Floats]) -> None:
        """Fix the units at one point, which is given twice."""
        more, fewer = self._rates(twice, self._target * np.exp([-STRIDE, STRIDE]), False)
        self._response = (more - fewer) / (2 * STRIDE) if more > fewer else math.nan


def _at(settings: Mapping[str, Floats], chosen: Indices) -> dict[str, Floats]:
    return {name: column[chosen] for name, column in settings.items()}
