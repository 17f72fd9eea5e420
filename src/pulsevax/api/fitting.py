"""The public function that fits a model to data."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pulsevax.api.loading import Source, as_model
from pulsevax.model.model import with_source

if TYPE_CHECKING:
    import pandas as pd

    from pulsevax.studies.fit.result import Fit


def fit(
    model: Source,
    data: "str | os.PathLike[str] | pd.DataFrame",
    observe: Mapping[str, str],
    estimate: str | Sequence[str],
    *,
    noise: str = "normal",
    time: str | Sequence[str] | None = None,
    weeks: str | None = None,
    dated: str | None = None,
    where: Mapping[str, str | float] | None = None,
    window: Sequence[float | str | datetime.date] | None = None,
    origin: str | datetime.date | None = None,
    read: Mapping[str, str | float] | None = None,
    starts: int | None = None,
    seed: int = 0,
    intervals: bool = True,
    posterior: bool = False,
    forecast: int | str | datetime.date | None = None,
) -> "Fit":
    """Estimate parameters and initial states by maximum likelihood, with 95% profile-likelihood intervals.

    Parameters
    ----------
    model
        A Model, the path of a model file, or the name of a built-in model. Its values are where the search starts.
    data
        The path of a CSV file or a workbook, or a DataFrame. It may have a row for each time, a row for each time and
        stratum, a column for each month, or a row for each case.
    observe
        What each column measures: a level such as ``{"in_bed": "I"}``, or a total over each reporting interval such
        as ``{"cases": "rho*total(S -> I)"}``. In place of a column, ``"cases[0-4]"`` takes the rows with a label,
        ``"cases[a in age]"`` makes a series for each stratum, or for each of the table's age groups where they are
        wider, ``"sum(cases)"`` adds up the rows at each time, and ``"count(rows)"`` counts the rows of a line list.
    estimate
        The parameters and initial states to estimate. A stratified name stands for all its elements.
    noise
        How the data scatter about the model: "normal" (least squares), "poisson" or "negbin".
    time
        The column of times, or several, as in ``"year,week"`` or ``["year", "week"]``. By default the headings decide.
    weeks
        How weeks are numbered: "iso" (from Monday) or "mmwr" (from Sunday). By default the table decides.
    dated
        Whether the date of a total is the first day of its interval, "start", or the last, "end". By default a
        heading such as "week ending" decides, and otherwise the interval ends as that date begins.
    where
        Use only the rows with these values in these columns, as in ``{"town": "London"}``.
    window
        Use only the rows between these two times or dates, both included.
    origin
        The date of t = 0, for a model without a calendar. By default it is the start of the first row's interval.
    read
        Options of the table reader: "sheet", "header", "separator", "decimal", "dates" and "encoding".
    starts
        The number of points to search from. The default is 32, or 8 if runs of the model are slow.
    seed
        The seed of the starting points and the samples.
    intervals
        If False, find only the best fit, with no intervals, samples, R0 or critical values.
    posterior
        Whether to sample the posterior too, with emcee. This needs the extra "posterior".
    forecast
        How far to forecast each series beyond its last value: a number of its own reporting periods, or a date. The
        result's `forecast` then has the median of each later report, with a 90% interval.

    Returns
    -------
    Fit
        The estimates with their intervals, the fitted model, the data beside it, and how the table was read.

    Raises
    ------
    InputError
        If the model, an option or the table is not acceptable, or if the table can be read in two ways. The hint then
        names the option that settles it.
    ComputationError
        If the model cannot be run from any starting point.
    """
    from pulsevax.model.true_at_start import start_warnings
    from pulsevax.studies.fit.data import Selection
    from pulsevax.studies.fit.fitter import fit

    model = as_model(model)
    result = fit(
        with_source(model, data) if isinstance(data, str | os.PathLike) and os.path.isfile(data) else model,
        data,
        observe,
        estimate,
        Selection(time, where, window, origin, read, weeks, dated, forecast),
        noise=noise,
        starts=starts,
        seed=seed,
        intervals=intervals,
        posterior=posterior,
    )
    return replace(result, warnings=(*result.warnings, *start_warnings(result.model)))
