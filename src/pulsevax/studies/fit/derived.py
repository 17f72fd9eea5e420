"""The uncertainty of a fit, carried into R0 and the critical value of each control."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from pulsevax.analysis.crossings import CrossingSearch
from pulsevax.analysis.measures import Measure
from pulsevax.analysis.threshold.diagnostics import threshold_warnings
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.select import threshold_width
from pulsevax.errors import PulsevaxError
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.tracking import RootTracker
from pulsevax.studies.evaluate import evaluate
from pulsevax.studies.fit.likelihood import LEVEL
from pulsevax.studies.fit.result import Estimate
from pulsevax.studies.stand_in import StandIn

TAIL = (1 - LEVEL) / 2
NEIGHBOURS, DIRECT = 4, 200  # samples on each side of a quantile; and in all, where they cannot be ranked
SPARE_SAMPLES = 12  # beyond two for each value, so that a plane's residuals show whether it fits
WELL_RANKED = 0.02  # the share of the variance that a plane may leave unexplained
RTOL = 1e-6  # of the thresholds of samples. Their error is much the same at each, and that at the best fit is taken off
CRITICAL_RTOL = 1e-8  # where a critical value takes only one run for each sample
FAR = 1e3  # an R0 that stands for all greater ones, the infinite among them
Quantity = Callable[[Floats, Floats], Floats]  # at rows of estimated values, given a guess for each; NaN if it has none


class UncertaintyPropagator:
    """Finds the interval of R0 or of a critical value in the fitted model, from the quantiles of its joint samples.

    A threshold costs far more than a run. So a plane through a few samples ranks all of them, and only those near each
    quantile are worked out.

    `u` and `values` are the samples, in the search's coordinates and the model's. `extremes` are values that fit about
    as well, far along directions that the data leave open.
    """

    def __init__(self, model: Model, names: Sequence[str], u: Floats, values: Floats, extremes: Floats) -> None:
        self._model, self._names, self._u, self._values, self._extremes = model, names, u, values, extremes
        self._best = np.array([[{**model.parameters, **model.states}[name] for name in names]])
        self._first = values[: 2 * u.shape[1] + SPARE_SAMPLES]

    @cached_property
    def _width(self) -> int:
        each = len(self._first) + 2 * (2 * NEIGHBOURS + 1)
        return threshold_width(self._model, (1 + len(self._model.controls)) * each)

    def _settings(self, values: Floats) -> dict[str, Floats]:
        return dict(zip(self._names, values.T, strict=True))

    def _R0(self, values: Floats) -> Floats:
        """R0 at rows of estimated values. It is NaN where there is none."""
        outcomes = evaluate(self._model, self._settings(values), [Measure("R0", "R0")], None, RTOL, self._width)
        return outcomes.values["R0"]

    def of_R0(self, value: float) -> Estimate:
        """The interval of R0, which has this value at the best fit."""
        found = self._R0(np.vstack([self._best, self._first]))
        error = found[0] - value if math.isfinite(found[0] + value) else 0.0
        return self._estimate(value, found[1:] - error, lambda values, _: self._R0(values) - error)

    def of_critical(self, name: str, value: float, between: tuple[float, float]) -> Estimate:
        """The interval of the value of a control at which R0 is 1, next to that of the best fit and within a range."""
        stand_in = StandIn(self._model, 1.0, self._width, CRITICAL_RTOL if self._width > 1 else RTOL)

        def excess(values: Floats, x: Floats) -> Floats:
            return np.minimum(stand_in({**self._settings(values), name: x}, False, []), FAR) - 1

        tracker = RootTracker(excess, self._best[0], value, between)
        return self._estimate(value, tracker.predicted(self._first), tracker.roots)

    def _estimate(self, value: float, first: Floats, quantity: Quantity) -> Estimate:
        """The interval of a quantity that has this `value` at the best fit, and about these at the first samples.

        An end is None if too many samples have no such quantity, or if the data leave it open.
        """
        near = partial(self._near, value, quantity)
        lower, upper = self._ranked(value, first, quantity) or self._counted(near(self._values[:DIRECT]))
        far = near(self._extremes)
        margin = 0.5 * np.nan_to_num(upper - lower, posinf=0) + 1e-6 * abs(value)
        # Samples of an open value may span decades, and then their own spread is no yardstick.
        least, most = max(lower - margin, value - 0.9 * abs(value)), min(upper + margin, value + 9 * abs(value))
        slack = 1e-3 * abs(value)
        return Estimate(
            value,
            min(lower, value) if -math.inf < lower <= value + slack and not (far < least).any() else None,
            max(upper, value) if value - slack <= upper < math.inf and not (far > most).any() else None,
        )

    @staticmethod
    def _near(value: float, quantity: Quantity, values: Floats) -> Floats:
        return quantity(values, np.full(len(values), value)) if len(values) else np.empty(0)

    def _ranked(self, value: float, first: Floats, quantity: Quantity) -> list[float] | None:
        """The two quantiles, from the samples that a plane ranks next to them; or None if no plane can rank them."""
        if not np.isfinite(first).all():
            return None
        plane, count = self._plane(first), len(self._u)
        allowed = WELL_RANKED * np.var(first) + (1e-7 * value) ** 2
        if np.var(first - plane[: len(first)]) > allowed:
            return None
        ranks = np.add.outer([round(TAIL * count), round((1 - TAIL) * count)], range(-NEIGHBOURS, NEIGHBOURS + 1))
        chosen = np.argsort(plane)[ranks.ravel()]
        found = quantity(self._values[chosen], plane[chosen])
        # The quantity may bend away from the plane in the tails, but must not scatter about it there.
        if not np.isfinite(found).all() or np.var((found - plane[chosen]).reshape(2, -1), axis=1).max() > 4 * allowed:
            return None
        return [float(own.mean()) for own in found.reshape(2, -1)]

    def _counted(self, found: Floats) -> list[float]:
        """The two quantiles among the first samples, at which this was `found`. Either may be NaN or infinite."""
        rank, exists = round(TAIL * len(found)) - 1, np.isfinite(found)
        if exists.sum() <= 2 * rank:
            return [math.nan, math.nan]
        # Samples without a value lie beyond the end towards which the plane points for them.
        beyond = np.where(self._plane(found)[: len(found)] < np.median(found[exists]), -np.inf, np.inf)
        ranked = np.sort(np.where(exists, found, beyond))
        return [float(ranked[rank]), float(ranked[-1 - rank])]

    def _plane(self, found: Floats) -> Floats:
        """At every sample, the least-squares plane through the finite values that were `found` at the first ones."""
        basis = np.column_stack([np.ones(len(self._u)), self._u - self._u.mean(axis=0)])
        usable = np.flatnonzero(np.isfinite(found))
        return np.asarray(basis @ np.linalg.lstsq(basis[usable], found[usable], rcond=None)[0])


def thresholds(
    model: Model, propagator: UncertaintyPropagator
) -> tuple[Estimate | None, dict[str, Estimate | None], list[str]]:
    """The fitted model's R0 and the critical value of each control, with their intervals, and any warnings."""
    if not model.infected:
        return None, {}, []
    try:
        invasion = Invasion(model)
        R0, remarks = invasion.R0, threshold_warnings(invasion)
    except PulsevaxError as error:
        return None, {}, [f"the fitted model has no R0: {error.message}"]
    critical: dict[str, Estimate | None] = dict.fromkeys(model.controls)
    for name in model.controls:
        try:
            scan = CrossingSearch(model, name).result()
        except PulsevaxError as error:
            remarks.append(f"the critical value of {name} is unknown: {error.message}")
            continue
        remarks += scan.warnings
        if scan.value is not None:
            critical[name] = propagator.of_critical(name, scan.value, scan.between)
    return propagator.of_R0(R0), critical, remarks
