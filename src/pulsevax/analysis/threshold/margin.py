"""On which side of a target R0 lies, at many points, from one run each in the place of a search for a root."""

from collections.abc import Mapping

import numpy as np

from pulsevax.analysis.threshold.batch import FINEST_RTOL, point_sets
from pulsevax.analysis.threshold.search import ESTIMATE_RTOL, ROUGH_RTOL, SIGN_SHARE, SLOPE_SHARE, WindowedSearch
from pulsevax.analysis.threshold.windows import WindowedGrowth
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats

PLAIN = 5  # times its error: a coarse rate that is so far from zero needs no finer run to settle its sign


def growth_at_target(
    model: Model, settings: Mapping[str, Floats], targets: Floats, width: int, rtol: float, sign_only: bool
) -> tuple[Floats, Floats]:
    """The growth rate at each point with new infections divided by its target, and the rate's error.

    It has the sign of R0 - target, and is NaN where lanes cannot tell. Near zero it is as accurate as runs at `rtol`
    allow. Elsewhere it has three digits; or if `sign_only`, one, which takes a fraction of the steps.
    """
    rates, errors = np.full((2, len(targets)), np.nan)
    with np.errstate(all="ignore"):
        for points in point_sets(model, settings, width):
            repeats = np.isfinite(points.period)
            for some, finest in ((points.only(repeats), FINEST_RTOL), (points.only(~repeats), ESTIMATE_RTOL)):
                if not len(some):
                    continue
                windows, left = WindowedGrowth(some), np.flatnonzero(WindowedSearch(some, rtol).plainly_declines)
                for tolerance in [ROUGH_RTOL] * sign_only + [max(rtol, finest)]:
                    if len(at := some.places[left]):
                        share = SIGN_SHARE if sign_only else SLOPE_SHARE
                        rates[at], errors[at] = windows.rates(
                            left, 1 / targets[at], tolerance, np.zeros(len(at)), share
                        )
                        left = left[np.abs(rates[at]) <= PLAIN * errors[at]]
    return rates, errors
