"""Cutting the span of a comparison into years."""

import math
from datetime import date

import numpy as np

from pulsevax.errors import InputError
from pulsevax.model.dates import model_date, model_time, year_length
from pulsevax.model.definition import Calendar
from pulsevax.numerics.arrays import Floats

FEWEST_YEARS, MOST_YEARS = 4, 400  # outside these, a plot by years shows too little or too much
EVEN_INTERVALS = 50  # which it then has instead
MOST_ROWS = 5000  # years in a table
_SLIVER = 1e-9  # of a year: less than this at either end is rounding


def intervals(calendar: Calendar | None, since: float, until: float, by_year: bool) -> tuple[Floats, list[int] | None]:
    """The times that cut the span into intervals, with its ends; and the year of each interval, if they are years.

    With a start date these are the calendar's years. Without one, they are counted from 0 at t = 0.
    """
    length = year_length(calendar)
    span = (until - since) / length
    if not by_year and not (calendar and FEWEST_YEARS <= span <= MOST_YEARS):
        return np.linspace(since, until, EVEN_INTERVALS + 1), None
    if span > MOST_ROWS:
        message = f"the run lasts {span:.3g} years, and a table has at most {MOST_ROWS:,}"
        raise InputError("too-large", message, "shorten it, or declare its unit, as in 'time in days'")
    first, last = model_date(since, calendar), model_date(until, calendar)
    if first and last:
        years = range(first.year, last.year + 1)
        starts = [model_time(date(year, 1, 1), calendar) for year in years]
    else:
        years = range(math.floor(since / length + _SLIVER), math.floor(until / length) + 1)
        starts = [year * length for year in years]
    inner = [start for start in starts[1:] if start < until - _SLIVER * length]
    return np.array([since, *inner, until]), [years[0] + k for k in range(len(inner) + 1)]
