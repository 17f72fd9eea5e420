"""Where dates fall on a model's time axis."""

import math
import re
from calendar import monthrange
from datetime import date, datetime, timedelta

from pulsevax.errors import InputError
from pulsevax.model.definition import Calendar

CALENDAR_HINT = "give the model a calendar, with a line such as: time in years from 2000-01-01"

_DAYS = {"days": 1, "weeks": 7}
_MONTHS = {"months": 1, "years": 12}
_UNITS_IN_A_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}


def year_length(calendar: Calendar | None) -> float:
    """A year in the model's unit of time. A model that names no unit is taken to count in years."""
    return _UNITS_IN_A_YEAR[calendar.unit] if calendar else 1.0


def as_date(value: object) -> date | None:
    """Return a value that is a date, or a text such as 2030-01-31, as a date; and None for any other value."""
    if isinstance(value, date):
        return value
    if not (isinstance(value, str) and (found := re.fullmatch(r"\s*(\d{4})-(\d\d?)-(\d\d?)\s*", value))):
        return None
    try:
        return date(*map(int, found.groups()))
    except ValueError:
        raise InputError("bad-value", f"there is no date {value.strip()}", "write it as 2030-01-31") from None


def model_time(when: date, calendar: Calendar | None) -> float:
    """Return the model's t for a date. Months and years are the calendar's, so each anniversary is a whole number."""
    start, unit = _origin(calendar)
    instant = when.replace(tzinfo=None) if isinstance(when, datetime) else datetime(when.year, when.month, when.day)
    if unit in _DAYS:
        return (instant - start) / timedelta(days=_DAYS[unit])
    step = _MONTHS[unit]
    whole = (12 * (instant.year - start.year) + instant.month - start.month) // step
    try:
        whole -= months_after(start, whole * step) > instant
        before, after = months_after(start, whole * step), months_after(start, (whole + 1) * step)
    except ValueError:
        raise InputError("bad-value", f"the date {when} is out of range", "check its year") from None
    return whole + (instant - before) / (after - before)


def model_date(time: float, calendar: Calendar | None) -> date | None:
    """Return the day in which a time falls, or None without a start date, or beyond the years 1 to 9999."""
    if calendar is None or calendar.start is None:
        return None
    start, unit = _origin(calendar)
    try:
        if unit in _DAYS:
            instant = start + timedelta(days=time * _DAYS[unit])
        else:
            whole = math.floor(time)
            before, after = (months_after(start, k * _MONTHS[unit]) for k in (whole, whole + 1))
            instant = before + (time - whole) * (after - before)
        return (instant + timedelta(seconds=0.5)).date()  # rounding must not turn midnight into the day before
    except (ValueError, OverflowError):
        return None


def _origin(calendar: Calendar | None) -> tuple[datetime, str]:
    if calendar is None or calendar.start is None:
        raise InputError(
            "no-calendar", "a date is given, but the model does not say which date t = 0 is", CALENDAR_HINT
        )
    return datetime(calendar.start.year, calendar.start.month, calendar.start.day), calendar.unit


def months_after(start: datetime, count: int) -> datetime:
    """Return the same day of a later or an earlier month, or that month's last day if it is shorter."""
    year, month = divmod(12 * start.year + start.month - 1 + count, 12)
    return start.replace(year=year, month=month + 1, day=min(start.day, monthrange(year, month + 1)[1]))
