"""Times as the page shows and sends them, which is as dates if the model has a start date."""

import datetime
import math
from typing import Any

import numpy as np

from pulsevax.errors import InputError
from pulsevax.model.dates import model_date, model_time
from pulsevax.model.model import Model, compact_of, finite
from pulsevax.numerics.arrays import Floats


def end_time(model: Model, until: object) -> float:
    """The end of the run, from a number or a date in ISO form."""
    if not isinstance(until, str):
        return finite(until, "the end of the run")
    try:
        date = datetime.date.fromisoformat(until)
    except ValueError:
        raise InputError("bad-value", "the end of the run is not a date", "choose a day") from None
    if (end := model_time(date, compact_of(model).calendar)) <= 0:
        raise InputError("bad-value", f"the run would end on {date}, before it has begun", "choose a later day")
    return end


def on_axis(model: Model, times: Floats, end: float) -> Any:
    """A list of the times in a run up to `end`: as numbers, or as dates and times of day in ISO form."""
    calendar = compact_of(model).calendar
    if not (calendar and model_date(end + 1, calendar)):
        return times.tolist()
    # Months and years differ in length, but time passes evenly within each.
    edges = range(math.ceil(end) + 1) if calendar.unit in ("months", "years") else (0, math.ceil(end))
    seconds = np.array([model_date(edge, calendar) for edge in edges], "datetime64[s]").astype(float)
    return np.datetime_as_string(np.interp(times, edges, seconds).round().astype("datetime64[s]")).tolist()
