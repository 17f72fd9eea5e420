"""Which interval a dated total covers: the one that its date starts, or the one that it ends."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, time
from itertools import pairwise

from pulsevax.errors import InputError
from pulsevax.formats.cells import is_missing, quoted, shown
from pulsevax.formats.stamps import DAY, WEEK, Stamp, Timeline, months, period
from pulsevax.formats.tables import Table
from pulsevax.formats.time_columns import TimeColumns
from pulsevax.formats.time_headings import heading
from pulsevax.formats.weeks import WEEK_SYSTEMS, marked_week, week_number, week_of, week_start, year_and_number
from pulsevax.model.dates import months_after

SIDES = ("start", "end")

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_SIDES_HINT = 'write dated="start" if each date is the first day of its interval, or dated="end" if it is the last'
_FEWEST_FOR_PATTERN = 4  # different dates in a line list, all on one day of the week, which chance would seldom give


def with_intervals(
    table: Table, columns: TimeColumns, timeline: Timeline, dated: str | None, anchored: bool, line_list: bool = False
) -> tuple[Timeline, str | None]:
    """Give dated rows their weeks or months where the table tells them, and say which side of an interval a time is.

    The side is "start", "end", or None if nothing says. `dated` is the user's word on it, which overrules the heading.
    `anchored` says that the date of t = 0 is fixed, so that a shift of all rows by a week would change the result.
    """
    k = columns[-1]
    said, stamps = heading(table.names[k]), [stamp for stamp in timeline.stamps if stamp]
    side = dated or said.side
    subject = f"{table.file}: the column {quoted(table.names[k])}"
    if any(stamp.begin for stamp in stamps):
        for row, stamp in zip(table.rows, timeline.stamps, strict=True):
            if stamp and not stamp.begin:
                raise table.fault(row, k, "is a date among whole periods", "write all of the column in one way")
        return timeline, dated
    days = sorted({stamp.at for stamp in stamps if isinstance(stamp.at, datetime)})
    if timeline.exact or not days:
        if days and not side and days[0] == datetime(days[0].year, 1, 1):
            message = f"{subject} begins with a whole year, so each time may be the start of its interval, or its end"
            raise InputError("ambiguous", message, 'write dated="start" or dated="end"')
        return replace(timeline, meaning=f"{timeline.meaning}, each the {side or 'end'} of its interval"), side

    def covering(meaning: str, interval: Callable[[datetime], Stamp]) -> tuple[Timeline, None]:
        found: dict[object, Stamp] = {day: interval(datetime.combine(day, time()))._replace(at=day) for day in days}
        return replace(timeline, stamps=[stamp and found[stamp.at] for stamp in timeline.stamps], meaning=meaning), None

    unit = said.unit if len(columns) == 1 else None
    several = len(days) > 1
    first_days, last_days = (all((day + shift * DAY).day == 1 for day in days) for shift in (0, 1))
    if unit == "week" and several and first_days:
        message = f"{subject} is headed as weeks, but holds the first days of months"
        hint = "a spreadsheet may have turned weeks such as 2026-01 into dates: save them as text, or name it month"
        raise InputError("ambiguous", message, hint)
    if (first_days or last_days) and (several or unit in _MONTHS_IN) and unit != "week":
        side = side or ("end" if last_days else "start" if unit in _MONTHS_IN else None)
        if side is None:
            message = f"{subject} holds the first days of months, so a row may cover its own month or the one before"
            raise InputError("ambiguous", message, 'write dated="start" for its own, or dated="end" for the one before')
        gaps = [12 * (b.year - a.year) + b.month - a.month for a, b in pairwise(days)]
        count = _MONTHS_IN.get(unit or "") or min(gaps) or 1
        if first_days or side == "end":
            back = count * (side == "end")
            meaning = f"{'months' if count == 1 else f'periods of {count} months'}, dated by their {side}"
            return covering(meaning, lambda day: months(months_after(day + last_days * DAY, -back), count))
    is_weekly = len({day.weekday() for day in days}) == 1
    if line_list and is_weekly and len(days) >= _FEWEST_FOR_PATTERN:
        unit = "week"
    if is_weekly and side and any(after - before == WEEK for before, after in pairwise(days)):
        unit = "week"
    if is_weekly and several and not side and (side := _side_in_numbered_weeks(table, columns, timeline)):
        unit = "week"
    if unit == "week" and not side and (anchored or line_list):
        raise InputError("ambiguous", f"{subject} dates weeks, but does not say by which of their days", _SIDES_HINT)
    if unit == "week" and side:
        before = (WEEK - DAY) * (side == "end")
        meaning = f"weeks, dated by their {'first' if side == 'start' else 'last'} day"
        return covering(meaning, lambda day: period(day - before, day - before + WEEK))
    if unit in _MONTHS_IN and not side:
        raise InputError("ambiguous", f"{subject} dates {unit}s, but does not say by which of their days", _SIDES_HINT)
    if line_list:
        return covering("days", lambda day: period(day, day + DAY))
    edge = {"start": "the first day of", "end": "the last day of", None: "the day after"}[side]
    return replace(timeline, meaning=f"dates, each {edge} its interval"), side


def _side_in_numbered_weeks(table: Table, columns: TimeColumns, timeline: Timeline) -> str | None:
    """Say whether the dates are the first or the last days of the weeks that another column numbers, if it shows."""
    sides = set()
    for k, name in enumerate(table.names):
        if k in columns or heading(name).unit != "week":
            continue
        pairs = {
            (stamp.at, week_number(cell) or (marked_week(cell) or year_and_number(shown(cell)) or (0, 0))[1])
            for stamp, row in zip(timeline.stamps, table.rows, strict=True)
            if stamp and isinstance(stamp.at, datetime) and not is_missing(cell := row.cells[k])
        }
        for system in WEEK_SYSTEMS if pairs else ():
            if all(week_of(day, system)[1] == week for day, week in pairs):
                day = min(pairs)[0]
                offset = day - (week_start(week_of(day, system), system) or day)
                sides |= {side for side, days in zip(SIDES, (0, 6), strict=True) if offset.days == days}
    return sides.pop() if len(sides) == 1 else None
