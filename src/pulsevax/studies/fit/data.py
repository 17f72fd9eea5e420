"""The data that a fit is to match: for each series, its times, its reporting intervals and its values."""

import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pulsevax.errors import InputError
from pulsevax.formats import counts
from pulsevax.formats.cells import key, quoted
from pulsevax.formats.intervals import SIDES, with_intervals
from pulsevax.formats.options import READING, Given, Options
from pulsevax.formats.periods import read_timeline
from pulsevax.formats.stamps import Stamp
from pulsevax.formats.strata import some
from pulsevax.formats.tables import COUNTRY, Table, open_table
from pulsevax.formats.time_columns import TimeColumns, find_time_columns, named_time_columns
from pulsevax.formats.weeks import WEEK_SYSTEMS
from pulsevax.model.definition import Calendar, Definition
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.fit.axis import TimeAxis, usual_gap, written_stamp
from pulsevax.studies.fit.horizon import Horizon, LaterRows, later_rows
from pulsevax.studies.fit.reading import FitReading, reading_of
from pulsevax.studies.fit.series import SeriesReader, TimedValue
from pulsevax.studies.fit.strata import for_each_stratum

UNEVEN = 1.5  # times the usual gap between rows: longer than any month is beside another
ROUNDING = 1e-9  # of the usual gap: a row that begins no further before t = 0 begins at 0
FEWEST_RISING = 8  # totals; fewer may well never fall by chance, early in an outbreak
MOST_LABELS = 5  # in a warning

_CUMULATIVE = re.compile(r"cumul|kumul|^cum(?![aeiou])|^cum(?:ul)?(?:cases|inc)|cum$|ytd|todate|runningtotal")


class Column(NamedTuple):
    """One observed series, in order of time. For a level, such as the number ill, `begins` is the same as `times`."""

    name: str
    times: Floats
    begins: Floats  # of each row's reporting interval, which ends at its time
    values: Floats


@dataclass(frozen=True)
class Data:
    """All the series of a fit, with an account of how their table was read."""

    columns: tuple[Column, ...]
    calendar: Calendar | None  # what t means, if the rows have dates
    warnings: tuple[str, ...]
    reading: FitReading
    later: tuple[LaterRows, ...] = ()  # for each column, if there is to be a forecast

    @property
    def values(self) -> Floats:
        return np.concatenate([column.values for column in self.columns])

    @property
    def spans(self) -> list[slice]:
        """Where each column lies in `values`."""
        ends = np.cumsum([len(column.values) for column in self.columns]).tolist()
        return [slice(begin, end) for begin, end in zip([0, *ends], ends, strict=False)]


class Selection(NamedTuple):
    """Which rows of a table to take, and how to read their times. The fields are the arguments of `pulsevax.fit`."""

    time: str | Sequence[str] | None = None
    where: Given | None = None
    window: Sequence[Any] | None = None
    origin: str | date | None = None
    read: Given | None = None
    weeks: str | None = None
    dated: str | None = None
    forecast: Horizon | None = None


def series_wanted(source: Any, observe: Mapping[str, str], chosen: Selection, model: Definition) -> Mapping[str, str]:
    """What each series measures, with those such as `cases[a in age]` written out for the groups of the table."""
    for option, given in (("where", chosen.where), ("read", chosen.read)):
        if not isinstance(given or {}, Mapping) or not all(
            isinstance(v, str | numbers.Real) for v in (given or {}).values()
        ):
            raise InputError("bad-value", f"'{option}' takes names, each with a text or a number", "give it a dict")
    with _advice_in_flags():
        return for_each_stratum(observe, model, cache(lambda: _opened(source, chosen).where(chosen.where or {})))


def read_data(source: Any, wanted: Mapping[str, bool], chosen: Selection, model: Definition, are_counts: bool) -> Data:
    """Read the series that `wanted` names. It says of each whether it holds totals over intervals, or levels.

    `are_counts` says that the noise is for counts.
    """
    with _advice_in_flags():
        data = _read(source, wanted, chosen, model, are_counts)
    return replace(data, warnings=tuple(map(_with_flags, data.warnings)))


def _opened(source: Any, chosen: Selection) -> Table:
    Options("the table", chosen.read or {}).allow_only(())
    return open_table(source, chosen.read)


@contextmanager
def _advice_in_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(error.code, error.message, _with_flags(error.hint)) from None


def _with_flags(advice: str) -> str:
    """Respell the options in the table reader's advice, such as dates="dmy", as `fit` takes them."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if not re.fullmatch(r"[\w.,-]+", value):
            value = f'"{value}"'
        return f"--read {name}={value}" if name in READING else f"--{name} {value}"

    return re.sub(rf'\b({"|".join((*READING, "time", "weeks", "dated"))})="([^"]*)"', flag, advice)


def _read(source: Any, wanted: Mapping[str, bool], chosen: Selection, model: Definition, are_counts: bool) -> Data:
    weeks, dated = _choice("weeks", chosen.weeks, tuple(WEEK_SYSTEMS)), _choice("dated", chosen.dated, SIDES)
    opened = _opened(source, chosen)
    table = opened.where(chosen.where or {})
    names = {text: counts.series_name(table, text) for text in wanted}
    absent = list(dict.fromkeys(name.column for name in names.values() if table.find(name.column) is None))
    wide = counts.lengthened(table, absent[0]) if len(absent) == 1 and absent != [counts.ROWS] else None
    table, time_columns = wide or (table, ())
    places = {text: _place(table, name.column, wanted[text]) for text, name in names.items()}
    observed = [k for k in places.values() if k is not None]
    own = model.calendar
    if chosen.time is not None:
        named = named_time_columns(table, _time_names(chosen.time))
        time_columns = time_columns or named  # a wide table has its times in its headings
    time_columns = time_columns or find_time_columns(table, observed, bool(own and own.start), weeks)
    anchored = bool(own and own.start) or chosen.origin is not None
    timeline, side = read_timeline(table, time_columns, own, weeks, anchored), None
    if any(wanted.values()):
        timeline, side = with_intervals(table, time_columns, timeline, dated, anchored, None in places.values())
    elif any(stamp and stamp.begin for stamp in timeline.stamps):
        side = dated
    axis = TimeAxis(timeline, side, None)
    axis = replace(axis, calendar=_calendar(table, time_columns, axis, chosen.origin, own))
    window = axis.window(chosen.window, own)

    reader = SeriesReader(table, time_columns, timeline, observed, model.indices)
    columns, later, kept, matched = [], [], [], set()
    reported: dict[str, set[Stamp]] = {}  # of the series that are chosen by labels
    for text, is_total in wanted.items():
        reports = reader.reports(names[text], places[text], are_counts)
        if names[text].labels:
            reported[text] = {report.stamp for report in reports}
        matched |= {i for report in reports for i in report.rows}
        column, used = _column(table, axis, text, reports, is_total, window)
        if (k := places[text]) is not None:
            _check_values(table, k, used, is_total, are_counts)
        columns.append(column)
        kept += used
        if chosen.forecast is not None:
            stamps = [report.stamp for report in reports[: reports.index(used[-1]) + 1]]
            later.append(later_rows(axis, stamps, is_total, chosen.forecast, axis.calendar or own))
    _warn_of_unmatched(table, reader, matched)
    _warn_of_absent(table, {text: found for text, found in reported.items() if wanted[text]}, axis, window)
    filters = [own for name in chosen.where or {} for own in (COUNTRY if key(name) == "country" else [name])]
    reading = reading_of(opened, reader, axis, [table.find(name) for name in filters], kept)
    return Data(tuple(columns), axis.calendar, tuple(table.warnings), reading, tuple(later))


def _choice(option: str, value: object, choices: tuple[str, ...]) -> str | None:
    if value is not None and str(value).lower() not in choices:
        raise InputError("bad-option", f"'{option}' cannot be {value!r:.60}", "choose " + " or ".join(choices))
    return None if value is None else str(value).lower()


def _time_names(time: object) -> str:
    return ",".join(map(str, time)) if isinstance(time, list | tuple) else str(time)


def _place(table: Table, column: str, is_total: bool) -> int | None:
    """Return the column of a series, or None if its cases are the rows themselves."""
    if table.find(column) is not None:
        return table.column(column)
    if column == counts.ROWS or counts.looks_like_line_list(table):
        if not is_total:
            message = f"{table.file} has no column {quoted(column)}, and its rows can only be counted as new cases"
            raise InputError("bad-observation", message, "observe a total, such as rho*total(S -> I)")
        if column != counts.ROWS:
            table.warnings.append(f"{table.file} has no column of counts, so each of its rows is taken as one case")
        return None
    try:
        return table.column(column)
    except InputError as error:
        advice = (
            '; or if each row is one case, observe "count(rows)"'
            if is_total and not re.search("[?=]", error.hint)
            else ""
        )
        raise InputError(error.code, error.message, error.hint + advice) from None


def _calendar(
    table: Table, time_columns: TimeColumns, axis: TimeAxis, origin: str | date | None, own: Calendar | None
) -> Calendar | None:
    """Say what t means for dated rows: as the model does, or else from `origin` or the first row."""
    if not axis.timeline.is_dated:
        if origin is not None and any(axis.timeline.stamps):
            message = f"an origin is given, but column {quoted(table.names[time_columns[0]])} holds times, not dates"
            raise InputError("bad-option", message, "leave it out: these times are the model's own t")
        return None
    if own and own.start:
        if origin is not None:
            message = f"an origin is given, but the model says that t = 0 is {own.start}"
            raise InputError("bad-option", message, "change the model's 'time' line instead")
        return own
    given: Any = origin is not None and written_stamp(origin, "the origin", axis.timeline.weeks).at
    start = given.date() if given else axis.default_origin()
    if own is None and (gap := axis.days_apart()) > 1:
        table.warnings.append(
            f"the rows are {gap} days apart and the model has no calendar, so its rates are taken to be per day; "
            f"if they are not, add a line such as: time in weeks from {start}"
        )
    return Calendar(own.unit if own else "days", start)


def _column(
    table: Table, axis: TimeAxis, name: str, reports: Sequence[TimedValue], is_total: bool, window: tuple[float, float]
) -> tuple[Column, list[TimedValue]]:
    """Place a series on the axis, and return it with the reports that have a value, in the window and after t = 0."""
    stamps = [report.stamp for report in reports]
    written = axis.instants(stamps)
    begins, times = axis.intervals(stamps) if is_total and stamps else (axis.levels(stamps),) * 2
    values = np.array([report.value for report in reports], dtype=float)
    gap = usual_gap(written.tolist(), 1.0)
    rows = np.flatnonzero((written >= window[0]) & (written <= window[1]) & ~np.isnan(values))
    early = (begins[rows] < -ROUNDING * gap) | (is_total & (times[rows] <= 0))
    if early.all():
        hint = "check --where and --window" + (", and the date at which t = 0" if axis.calendar else "")
        raise InputError("no-rows", f"{table.file} has no values of {quoted(name)} after t = 0", hint)
    if early.any():
        how = "cover time" if is_total else "lie"
        table.warnings.append(f"{early.sum():,} of the values of {name} {how} before t = 0, and are left out")
    rows = rows[~early]
    rows = rows[np.argsort(times[rows], kind="stable")]
    if is_total and not stamps[0].begin and (long := (times - begins)[rows] > UNEVEN * gap).any():
        how = "precedes a gap, and is read as the total until the next row"
        if axis.side != "start":
            how = "follows a gap, and is read as the total since the row before"
        number = table.rows[reports[rows[long.argmax()]].rows[0]].number
        table.warnings.append(f"{name} in row {number} {how}; if reports are missing, add their rows with empty cells")
    return Column(name, times[rows], np.maximum(begins[rows], 0), values[rows]), [reports[i] for i in rows]


def _check_values(table: Table, k: int, reports: Sequence[TimedValue], is_total: bool, are_counts: bool) -> None:
    rows = [i for report in reports for i in report.rows]
    values = np.array([part for report in reports for part in report.parts], dtype=float)
    whole, name = bool((values == np.round(values)).all()), table.names[k]
    if (values < 0).any():
        if whole or are_counts:
            hint = "correct it, or leave the cell empty if the count is unknown"
            raise table.fault(table.rows[rows[(values < 0).argmax()]], k, "is a negative count", hint, "negative-count")
        table.warnings.append(f"{name} has negative values, which are taken as measurements with error")
    if is_total and _CUMULATIVE.search(key(name)):
        message = f"{table.file}: the column {quoted(name)} is headed as a running total, and not as new cases"
        hint = "fit the new cases of each row, or observe a state that adds them up; if they are new cases, rename it"
        raise InputError("ambiguous", message, hint)
    totals = [report.value or 0.0 for report in reports]
    if is_total and len(totals) >= FEWEST_RISING and totals == sorted(totals) and 2 * len(set(totals)) > FEWEST_RISING:
        table.warnings.append(
            f"{name} never falls, so it may be a running total, but it is fitted as the new cases of each row; "
            "for a running total, observe a state that adds them up"
        )
    if are_counts and not whole:
        table.warnings.append(
            f"{name} is not in whole numbers: this noise is for counts, and misjudges rates or shares"
        )


def _warn_of_unmatched(table: Table, reader: SeriesReader, matched: set[int]) -> None:
    """Name the labels whose rows belong to no series, such as an unknown age."""
    for k in sorted(reader.label_columns):
        used = {table.rows[i].cells[k] for i in matched}
        if others := list(dict.fromkeys(row.cells[k] for row in table.rows if row.cells[k] not in used)):
            labels = ", ".join(map(quoted, others[:MOST_LABELS])) + ", ..." * (len(others) > MOST_LABELS)
            table.warnings.append(f"{table.file}: no series takes the rows with {labels} in {quoted(table.names[k])}")


def _warn_of_absent(
    table: Table, reported: Mapping[str, set[Stamp]], axis: TimeAxis, window: tuple[float, float]
) -> None:
    """Warn if a stratum has no row for a period that others have, as when a table leaves out its zeros."""
    periods = [stamp for stamp in set().union(*reported.values()) if stamp.begin]
    periods = [stamp for stamp, t in zip(periods, axis.instants(periods), strict=True) if window[0] <= t <= window[1]]
    if absent := {name: n for name, own in reported.items() if (n := len(set(periods) - own))}:
        table.warnings.append(
            f"{table.file} lacks {sum(absent.values()):,} of the rows of {some(list(absent))} for periods that other "
            "series have; they are taken as missing reports, so if there were no cases, add them with 0"
        )
