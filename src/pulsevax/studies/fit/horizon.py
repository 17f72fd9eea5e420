"""The rows that a table would have next: how far a forecast goes, and on which reporting periods."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import count, islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from pulsevax.errors import InputError
from pulsevax.formats import dates
from pulsevax.formats.cells import number
from pulsevax.formats.stamps import DAY, Stamp, decimal_year, period
from pulsevax.model.definition import Calendar
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.batch import whole
from pulsevax.studies.fit.axis import TimeAxis, usual_gap, written_stamp

MOST_PERIODS = 5000  # of a forecast; more is taken for a slip
RECENT_ROWS = 13  # that set the pace of reporting, which may have been another long before
SAME_GAP = 0.1  # of the usual gap: gaps so near to it differ only because times were rounded
CENTURY = 100  # years after the data, within which a number of periods may have been meant as a year
_YEARS = Calendar("years", date(1, 1, 1))  # in which t + 1 is a decimal year

Horizon = int | float | str | date  # as the user gives it: a number of periods, or the last date


class LaterRows(NamedTuple):
    """The reporting intervals that follow a series. For a level, `begins` is the same as `times`."""

    begins: Floats
    times: Floats


def later_rows(
    axis: TimeAxis, stamps: Sequence[Stamp], is_total: bool, horizon: Horizon, calendar: Calendar | None
) -> LaterRows:
    """Continue the rising `stamps` of a series at their own pace, for a number of periods or up to a date.

    The period that holds the date is the last. A week, a month or a year is included whole.
    """
    stamps = stamps[-RECENT_ROWS:]
    periods = _periods(horizon, stamps[-1])
    later = list(islice(_following(stamps, axis, is_total), periods or MOST_PERIODS + 1))
    if len(later) < (periods or 1):
        raise InputError("bad-value", "the forecast would run past the year 9999", "forecast fewer periods")
    both = axis.intervals([*stamps, *later]) if is_total else (axis.levels([*stamps, *later]),) * 2
    begins, times = (own[len(stamps) :] for own in both)
    if periods:
        return LaterRows(begins, times)
    given: Any = horizon
    last: Any = written_stamp(given, "the end of the forecast", axis.timeline.weeks)
    end = last.end - timedelta(seconds=1) if last.end else last.at
    if is_total and last.end and not later[0].begin and axis.side is None and not axis.timeline.exact:
        end -= DAY  # the row with this date ends as the day begins
    periods = int((begins <= dates.model_time(end, calendar)).sum())
    if not periods:
        message = f"the forecast ends at {horizon}, before the first report that follows the data"
        raise InputError("bad-value", message, "give a later date, or fit earlier rows with --window")
    if periods > MOST_PERIODS:
        message = f"a forecast to {horizon} has more than {MOST_PERIODS:,} reporting periods"
        raise InputError("bad-value", message, "give an earlier date")
    return LaterRows(begins[:periods], times[:periods])


def _periods(horizon: object, last: Stamp) -> int | None:
    """The number of periods that is asked for, or None if the horizon is a date."""
    if isinstance(horizon, str) and (value := number(horizon, ".")) is not None:
        horizon = value if value % 1 else int(value)
    elif isinstance(horizon, date) or (isinstance(horizon, str) and re.search(r"\d{4}", horizon)):
        return None
    try:
        periods = whole(horizon, "the length of the forecast", 1, MOST_PERIODS)
    except InputError as error:
        hint = f"give a number of reporting periods from 1 to {MOST_PERIODS:,}, or a date such as 2025-06-30"
        raise InputError(error.code, error.message, hint) from None
    if isinstance(last.at, datetime) and last.at.year <= periods <= last.at.year + CENTURY:
        message = f"the forecast's {periods} may be a year or a number of periods"
        raise InputError("ambiguous", message, f"give the last date, such as {periods}-12-31")
    return periods


def _following(stamps: Sequence[Stamp], axis: TimeAxis, is_total: bool) -> Iterator[Stamp]:
    """The stamps of later rows, until the calendar ends. Totals over named periods follow without a gap."""
    last, written = stamps[-1], [stamp.begin or stamp.at for stamp in stamps]
    spans = [(stamp.begin, stamp.end) for stamp in stamps if stamp.begin and stamp.end]
    instants = [when for when in written if isinstance(when, datetime)]
    if not isinstance(last.at, datetime):
        alone = last.at if last.at > 0 and axis.side != "start" else 1.0
        step = _even_gap([when for when in written if not isinstance(when, datetime)], alone)
        yield from (Stamp(last.at + k * step) for k in count(1))
        return
    try:
        if spans:
            length = _Step.of(spans)
            pace = length if is_total or len(spans) < 2 else _Step.of(list(pairwise(instants)))
            first, skipped = (spans[-1][1], 0) if is_total else (spans[-1][0], 1)
            yield from (period(begin := pace.after(first, k), length.after(begin, 1)) for k in count(skipped))
        elif axis.timeline.exact:
            years = [dates.model_time(when, _YEARS) + 1 for when in instants]
            step = _even_gap(years, 1.0)
            yield from (Stamp(decimal_year(years[-1] + k * step)) for k in count(1))
        else:
            pace = _Step.of(list(pairwise(instants)) or [(last.at, last.at + DAY)])
            yield from (Stamp(pace.after(last.at, k)) for k in count(1))
    except (ValueError, OverflowError):
        return


def _even_gap(rising: Sequence[float], otherwise: float) -> float:
    """The usual gap between numbers, with any rounding of them averaged out."""
    usual, gaps = usual_gap(rising, otherwise), np.diff(rising)
    near = gaps[np.abs(gaps - usual) <= SAME_GAP * usual]
    return math.fsum(near) / len(near) if len(near) else float(usual)


class _Step(NamedTuple):
    """A length of time: whole calendar months if there are any, and otherwise `span`."""

    months: int
    span: timedelta
    month_ends: bool  # whether the dates are the last days of their months

    @staticmethod
    def of(pairs: Sequence[tuple[datetime, datetime]]) -> "_Step":
        """The usual step from the first date of a pair to the second."""
        first, second = sorted(pairs, key=lambda pair: pair[1] - pair[0])[(len(pairs) - 1) // 2]
        month_ends = all((when + DAY).day == 1 for pair in pairs for when in pair)
        in_months = month_ends or 2 * sum(a.day == b.day for a, b in pairs) > len(pairs)
        months = round((second - first) / DAY / (365.25 / 12))
        return _Step(months * in_months, second - first, month_ends)

    def after(self, when: datetime, steps: int) -> datetime:
        if not self.months:
            return when + steps * self.span
        shift = DAY * self.month_ends
        return dates.months_after(when + shift, steps * self.months) - shift
