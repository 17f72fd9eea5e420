"""What will be reported next: the posterior predictive distribution of the rows that follow the data."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pulsevax.analysis.runs import UNSETTLED, frozen
from pulsevax.model.dates import model_date
from pulsevax.model.definition import Calendar
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.fit.data import Column, Data
from pulsevax.studies.fit.equations import equations
from pulsevax.studies.fit.horizon import LaterRows
from pulsevax.studies.fit.likelihood import Likelihood
from pulsevax.studies.fit.predictor import Predictor
from pulsevax.studies.fit.result import FORECAST_LEVEL, Forecast

REPORTS = 10_000  # drawn for each period, which puts the chance in each tail right to about 0.002
TRIAL_POINTS = 4  # at which a quicker way to run the model is tested
SAME_FORECAST = 0.02  # standard deviations of the noise, by which the quicker way may differ
FEW_FAILURES = 0.01  # the share of samples whose runs may fail without moving an interval much
LAST_INSTANT = 1e-4  # of a reporting interval: so long before its end lies within its last day

_QUANTILES = 0.5, (1 - FORECAST_LEVEL) / 2, (1 + FORECAST_LEVEL) / 2


def forecasts(
    model: Model, names: Sequence[str], likelihood: Likelihood, data: Data, u: Floats, seed: int
) -> tuple[dict[str, Forecast], list[str]]:
    """The forecast of each series for `data.later`, and warnings.

    `u` has the best fit and then the joint samples, with the noise's own values. The model is run on from each, and
    reports are drawn about each run, so the quantiles hold both the doubt about the estimates and the noise.
    """
    columns = tuple(map(_continued, data.columns, data.later))
    means, unsure = _means(model, names, likelihood, columns, u)
    extras = likelihood.space.values(u)[:, likelihood.size :]
    calendar, found, failed = data.calendar or compact_of(model).calendar, {}, 0.0
    for j, (column, later, noise) in enumerate(zip(data.columns, data.later, likelihood.noises, strict=True)):
        past, ahead = np.hsplit(means[j], [len(column.times)])
        ran = np.flatnonzero(np.isfinite(means[j]).all(axis=1))
        failed = max(failed, 1 - len(ran) / len(u))
        quantiles = np.full((len(_QUANTILES), len(later.times)), np.nan)
        if 2 * len(ran) > len(u):
            chosen, random = np.resize(ran, REPORTS), np.random.default_rng([seed, j + 1])
            spread = noise.spread(past[ran], extras[ran, j : j + 1])[np.resize(np.arange(len(ran)), REPORTS)]
            for k in range(len(later.times)):
                reports = noise.draw(ahead[chosen, k], spread, random)
                quantiles[:, k] = np.quantile(reports, _QUANTILES, method="inverted_cdf")
        median, lower, upper = map(frozen, quantiles)
        found[column.name] = Forecast(frozen(later.times), median, lower, upper, *_days(later, calendar))
    return found, [*_of_failures(failed), *[f"in the forecast {UNSETTLED}"] * unsure]


def _continued(column: Column, later: LaterRows) -> Column:
    times, begins = np.append(column.times, later.times), np.append(column.begins, later.begins)
    return Column(column.name, times, begins, np.append(column.values, np.full(len(later.times), np.nan)))


def _means(
    model: Model, names: Sequence[str], likelihood: Likelihood, columns: tuple[Column, ...], u: Floats
) -> tuple[list[Floats], bool]:
    """For each column, the model's values at each point; and whether a run met a condition that it could not settle.

    The fit's short cuts, a loose tolerance and lags in place of stays, were tested only as far as the data go. They are
    tested again here, since a trough may lie ahead.
    """
    fitted, ends = likelihood.predictor.equations, np.cumsum([len(column.times) for column in columns])[:-1]
    values, extras = np.hsplit(likelihood.space.values(u), [likelihood.size])
    quick = full = Predictor(model, fitted, columns)
    if fitted.lagged:
        full = Predictor(model, equations(fitted.observed, tuple(names), frozenset(settings_of(model)), False), columns)

    def run(predictor: Predictor, points: Floats, rtol: float) -> list[Floats]:
        return np.hsplit(predictor(points, rtol, False)[:, 0], ends)

    with np.errstate(all="ignore"):
        trial = values[:TRIAL_POINTS]
        truth, allowed = run(full, trial, likelihood.fine), []
        for j, (noise, mean) in enumerate(zip(likelihood.noises, truth, strict=True)):
            spread = noise.spread(mean[:, : len(noise.y)], extras[:TRIAL_POINTS, j : j + 1])
            allowed.append(SAME_FORECAST * np.sqrt(noise.later_variance(mean, spread[:, None])))
        for predictor, rtol in ((quick, likelihood.rough), (quick, likelihood.fine), (full, likelihood.fine)):
            pairs = zip(run(predictor, trial, rtol), truth, allowed, strict=True)
            if all((np.abs(ours - true) <= error).all() for ours, true, error in pairs):
                break
        return run(predictor, values, rtol), predictor.unsure


def _days(later: LaterRows, calendar: Calendar | None) -> tuple[Any, Any]:
    """The first and the last day of each interval, as text; or None for both without a calendar."""
    lasts = later.times - LAST_INSTANT * (later.times - later.begins)
    days = [[model_date(t, calendar) for t in times.tolist()] for times in (later.begins, lasts)]
    if not all(map(all, days)):
        return None, None
    return tuple(map(str, days[0])), tuple(map(str, days[1]))


def _of_failures(share: float) -> Iterator[str]:
    if 2 * share >= 1:
        yield "the model cannot be run to the end of the forecast for most samples, so there is none: shorten it"
    elif share > FEW_FAILURES:
        yield from distrust({f"they leave out the {share:.0%} of samples for which the model cannot be run": True})


def distrust(reasons: Mapping[str, object]) -> list[str]:
    """One warning that gives all the reasons that hold, or none."""
    held = [reason for reason, holds in reasons.items() if holds]
    return [f"do not rely on the forecast's intervals: {'; '.join(held)}"] if held else []
