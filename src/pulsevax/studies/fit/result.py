"""What a fit found."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pulsevax.errors import InputError
from pulsevax.files import replacing, require_not_input
from pulsevax.language.rewrite import text_with_values
from pulsevax.model.definition import Calendar
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.result import Result
from pulsevax.studies.fit.reading import FitReading

if TYPE_CHECKING:
    import pandas as pd

FORECAST_LEVEL = 0.9  # the chance that a forecast's interval holds the report


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. An end that the data do not fix is None."""

    value: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True, eq=False)
class Match:
    """One column of the data beside the fitted model.

    Attributes
    ----------
    expression
        The quantity of the model that the column measures.
    t
        The times of the observations.
    observed, fitted
        The data, and the model's values at the same times.
    residuals
        Their differences, in standard deviations of the noise.
    scale
        The fitted spread of the noise: "sd" for normal noise, and "size" for negative binomial noise.
    """

    expression: str
    t: Floats
    observed: Floats
    fitted: Floats
    residuals: Floats
    scale: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one column of the data is expected to report next.

    Attributes
    ----------
    t
        The time of each later report. For a total, it is the end of the reporting interval.
    median, lower, upper
        The median of each report and its 90% interval, with the uncertainty of the estimates and the noise.
    start, end
        The first and the last day that each report covers, as text, or None without a calendar.
    """

    t: Floats
    median: Floats
    lower: Floats
    upper: Floats
    start: tuple[str, ...] | None
    end: tuple[str, ...] | None


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The maximum-likelihood fit of a model to data, as `fit` returns it.

    Attributes
    ----------
    model
        The model with the estimates set.
    estimates
        Each estimated value, with its 95% interval.
    R0
        R0 of the fitted model with its interval, or None for a model without a threshold.
    critical
        Each control's value at which R0 is 1 with its interval, or None if its range holds none.
    series
        Each observed column beside the fitted model.
    noise
        The observation model: "normal", "poisson" or "negbin".
    log_likelihood, AIC
        The log-likelihood at the estimates, and Akaike's information criterion.
    gradients
        "exact", or "differences" with the reason why exact gradients could not be used.
    starts
        The number of points from which the search started.
    agreed
        How many of those searches ended at this fit.
    seed
        The seed of the starting points and the samples.
    calendar
        The date of t = 0 and the unit of time, if the data have dates.
    reading
        How the table was read: the columns used and ignored, the rows kept, and their span of time.
    samples
        Joint draws of the estimated values, as a DataFrame.
    posterior
        The posterior sample as ArviZ's InferenceData, if one was asked for.
    diagnostics
        For each value in the posterior, its r_hat, ess (effective sample size), median, lower and upper.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    forecast
        The later reports of each observed column, if a forecast was asked for.
    """

    model: Model
    estimates: Mapping[str, Estimate]
    R0: Estimate | None
    critical: Mapping[str, Estimate | None]
    series: Mapping[str, Match]
    noise: str
    log_likelihood: float
    AIC: float
    gradients: str
    starts: int
    agreed: int
    seed: int
    calendar: Calendar | None
    reading: FitReading
    posterior: Any
    diagnostics: Mapping[str, Mapping[str, float]] | None
    warnings: tuple[str, ...]
    _given: Model = field(repr=False)
    _draws: Mapping[str, Floats] = field(repr=False)
    forecast: Mapping[str, Forecast] | None = None

    @property
    def samples(self) -> "pd.DataFrame":
        """Joint draws of the estimated values, which `uncertainty` and `plan` take as their `draws`."""
        import pandas as pd

        if not self._draws:
            raise InputError("bad-option", "this fit has no samples", "fit again with intervals")
        return pd.DataFrame(dict(self._draws))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path` what `--out` writes: CSV, JSON, or for .epi the fitted model."""
        if str(path).lower().endswith(".epi"):
            self.save_model(path)
        else:
            super().save(path)

    def save_model(self, path: str | os.PathLike[str]) -> None:
        """Write the model's own text to `path`, changing only the estimated values and any that were set."""
        require_not_input(path, compact_of(self.model).sources)
        text = text_with_values(self.model)
        with replacing(path) as file:
            file.write(text.encode())

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each value of the data, and then one for each of any forecast."""
        import pandas as pd

        return pd.DataFrame(observation_table_of(self))

    def _data(self) -> Mapping[str, object]:
        keys = ("noise", "log_likelihood", "AIC", "gradients", "starts", "agreed", "seed", "diagnostics", "warnings")
        return {
            "estimates": {name: asdict(estimate) for name, estimate in self.estimates.items()},
            "R0": self.R0 and asdict(self.R0),
            "critical": {name: estimate and asdict(estimate) for name, estimate in self.critical.items()},
            "origin": self.calendar and str(self.calendar.start),
            "reading": asdict(self.reading),
            "unit": self.calendar and self.calendar.unit,
            **{key: getattr(self, key) for key in keys},
            "series": {name: vars(match) for name, match in self.series.items()},
            "forecast": self.forecast and {name: vars(ahead) for name, ahead in self.forecast.items()},
        }


def unfitted_model_of(fit: Fit) -> Model:
    """The model as it was given, before the estimates were set on it."""
    return fit._given


def joint_samples_of(fit: Fit) -> Mapping[str, Floats]:
    """The columns of `Fit.samples`, without loading pandas. There are none if no intervals were sought."""
    return fit._draws


def observation_table_of(fit: Fit) -> dict[str, Any]:
    """The columns of a table with a row for each value of the data, and then one for each of any forecast."""
    matches = fit.series.values()
    table: dict[str, Any] = {
        "series": [name for name, match in fit.series.items() for _ in match.t],
        "t": np.concatenate([match.t for match in matches]),
        "observed": np.concatenate([match.observed for match in matches]),
        "fitted": np.concatenate([match.fitted for match in matches]),
        "residual": np.concatenate([match.residuals for match in matches]),
    }
    if not fit.forecast:
        return table
    rows, forecasts = len(table["t"]), fit.forecast.values()
    table["series"] += [name for name, ahead in fit.forecast.items() for _ in ahead.t]
    table["t"] = np.concatenate([table["t"], *(ahead.t for ahead in forecasts)])
    for key in ("observed", "fitted", "residual"):
        table[key] = np.append(table[key], np.full(len(table["t"]) - rows, np.nan))
    for key in ("median", "lower", "upper"):
        table[key] = np.concatenate([np.full(rows, np.nan), *(getattr(ahead, key) for ahead in forecasts)])
    for key in ("start", "end") if all(ahead.start for ahead in forecasts) else ():
        table[key] = [None] * rows + [day for ahead in forecasts for day in getattr(ahead, key)]
    return table
