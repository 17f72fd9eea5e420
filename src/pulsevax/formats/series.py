"""`series(...)`: a quantity through time, from a long table or one with a column for each year, period or month."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from pulsevax.errors import InputError
from pulsevax.formats import label_columns, vocabulary
from pulsevax.formats.cells import Cell, Percent, is_missing, is_number, key, number, quoted, shown
from pulsevax.formats.dates import Moment, moment, month_number
from pulsevax.formats.grids import Row
from pulsevax.formats.labelled_values import repeated_rows, total_of
from pulsevax.formats.options import Fetch, Given, Options
from pulsevax.formats.periods import read_timeline
from pulsevax.formats.reading_log import ReadingLog
from pulsevax.formats.stamps import Stamp, months, named_period, period
from pulsevax.formats.strata import label, some
from pulsevax.formats.tables import Table, is_year, read_table
from pulsevax.formats.time_columns import TimeColumns, holds_dates, holds_years, named_time_columns
from pulsevax.formats.time_headings import TIME_NAMES, heading
from pulsevax.formats.totals import require_no_hidden_total, separate_labels
from pulsevax.formats.weeks import WEEK_SYSTEMS, marked_week, year_and_number
from pulsevax.model.dates import model_time, months_after
from pulsevax.model.definition import Calendar, TableReading

OPTIONS = ("column", "time", "scale", "between", "missing", "sum", "ignore", "weeks")


class SeriesValues(NamedTuple):
    """A series on the model's axis of time, and an account of how it was read."""

    times: tuple[float, ...]  # rising
    values: tuple[float, ...]
    stepped: bool  # whether each value holds until the next time, or else lines join them
    warnings: tuple[str, ...]
    reading: TableReading


class _Observation(NamedTuple):
    """One value of the table, which is None if it is missing, with its time and its row."""

    when: Stamp
    value: float | None
    row: Row


def read_series(fetch: Fetch, name: str, options: Given, calendar: Calendar | None) -> SeriesValues:
    """Read the values of the rows that the filters among `options` choose. Two values for one time are an error."""
    filters = Options(name, options).others(OPTIONS)
    log = ReadingLog(read_table(fetch(name), name, options).where(filters, OPTIONS), filters)
    return series_in(log, calendar, filters)


def series_in(log: ReadingLog, calendar: Calendar | None, filters: Given) -> SeriesValues:
    """Read the one series in the rows of a log's table, which `filters` have already chosen."""
    table, settings, name = log.table, log.options, log.table.file
    summed = [table.column(own) for own in settings.names("sum")]
    log.use(summed, "added up")
    for k in summed:
        log.note(f"added up over {quoted(table.names[k])}")
    found = list(_wide(log)) or list(_long(log, calendar))
    if any(isinstance(own.when.at, datetime) for own in found):
        table.require_calendar(calendar)
    periods = any(own.when.end for own in found)
    stepped = (settings.choice("between", "steps", "lines") or ("steps" if periods else "lines")) == "steps"
    fill, scale = settings.number("missing"), settings.scale()
    if scale == 0.01 and any(isinstance(own.value, Percent) for own in found):
        scale, fill = 1.0, fill and fill / 100  # the percent signs have already divided by 100
    timed: dict[float, list[_Observation]] = defaultdict(list)
    for own in found:
        timed[_time(own.when, calendar, stepped)].append(own if own.value is not None else own._replace(value=fill))
    for k in summed:
        amounts: dict[str, float] = defaultdict(float)
        for own in found:
            amounts[label(own.row.cells[k])] += own.value or 0.0
        require_no_hidden_total(amounts, k, log, OPTIONS)
    labels = [{label(row.cells[k]) for row in table.rows} for k in summed]
    values = {t: _value(log, timed[t], summed, labels) for t in sorted(timed)}
    _require_one_series(log, "country" in map(key, filters))
    known = {t: value * scale for t, value in values.items() if value is not None}
    if not known:
        raise InputError("no-rows", f"{name} has no values in the chosen rows", "check the column and the filters")
    if not all(map(math.isfinite, known.values())):
        raise settings.refusal("scale", "give a smaller one")
    times = tuple(known)
    if gaps := [timed[t][0] for t in values if t not in known and times[0] < t < times[-1]]:
        how = "the value before holds" if stepped else "a line joins the values around it"
        log.warn(f"no value for {_spoken(gaps[0].when)} ({len(gaps)} missing in all); in a gap, {how}")
    first = timed[times[0]][0].when
    if _time(first, calendar, stepped=True) > 0:
        log.warnings.append(f"{name} starts at {_spoken(first)}, after t = 0; its first value is used until then")
    log.rows_kept, log.times = {own.row.number for t in times for own in timed[t]}, (times[0], times[-1])
    log.note("each value holds until the next" if stepped else "lines join the values")
    return SeriesValues(times, tuple(known.values()), stepped, (*table.warnings, *log.warnings), log.reading())


def _value(
    log: ReadingLog, found: Sequence[_Observation], summed: Sequence[int], labels: Sequence[set[str]]
) -> float | None:
    """Return the value at one time, added up over the `summed` columns. A sum with a part missing is missing."""
    first = found[0]
    if not summed:
        for other in (other for other in found if other.value != first.value):
            what = f"a value for {_spoken(first.when)}"
            raise repeated_rows(log.table, first.row, other.row, what, list(log.roles), OPTIONS)
        return first.value
    parts: dict[str, list[_Observation]] = defaultdict(list)
    for own in found:
        parts[label(own.row.cells[summed[0]])].append(own)
    kept = separate_labels(list(parts), log.table.names[summed[0]], log)
    terms = [_value(log, parts[text], summed[1:], labels[1:]) for text in kept]
    is_whole = len(parts) == len(labels[0]) or vocabulary.is_total(kept[0])
    return total_of([term for term in terms if term is not None]) if is_whole and None not in terms else None


def _require_one_series(log: ReadingLog, one_place: bool) -> None:
    """Refuse to join the values of several places, sexes or measures, as would happen if their times were different."""
    table = log.table
    ignored = [table.column(name) for name in table.options.names("ignore")]
    for k, name in enumerate(table.names):
        is_kind = vocabulary.names_sex(name) or vocabulary.names_measure(name) or key(name) == "vaccine"
        if k not in log.roles and k not in ignored and (is_kind or (vocabulary.names_places(name) and not one_place)):
            cells = list({key(cell): cell for cell in vocabulary.distinct(table, k) if not is_number(cell)}.values())
            if len(cells) > 1:
                message = f"{table.file} has values for {some(list(map(shown, cells)))} in the column {quoted(name)}"
                hint = f"choose rows by it, as in {vocabulary.row_filter(name, cells[0], OPTIONS)}"
                raise InputError("ambiguous", message, f'{hint}, or join them all with ignore="{name}"')


def _time(when: Stamp, calendar: Calendar | None, stepped: bool) -> float:
    if not isinstance(when.at, datetime):
        return when.at
    if when.begin is None or when.end is None:
        return model_time(when.at, calendar)
    # A line passes through the middle of the year or month whose average is given.
    return model_time(when.begin if stepped else when.begin + (when.end - when.begin) / 2, calendar)


def _spoken(when: Stamp) -> str:
    """Spell a time as briefly as it was given: a year, a month or a day."""
    if not isinstance(start := when.begin or when.at, datetime):
        return f"t = {start:g}"
    if when.end and start.day == 1 and when.end == months_after(start, 1):
        return f"{start:%Y-%m}"
    return (
        str(start.year) if when.end and start.timetuple().tm_yday == when.end.timetuple().tm_yday == 1 else shown(start)
    )


def _stamp(when: Moment) -> Stamp:
    return Stamp(when.start) if when.span == "day" else period(when.start, when.end)


def _years(text: str) -> Stamp | None:
    found = vocabulary.period_of(text)
    return found and period(datetime(found[0], 1, 1), datetime(found[1], 1, 1))


@lru_cache(maxsize=1024)  # each stratum's rows have the same headings
def _heading_time(name: str) -> Stamp | None:
    """The World Bank's DataBank writes "1990 [YR1990]", R writes "X1990", and the UN writes "1990-1995"."""
    text = name.split(" [")[0].lstrip("XxYy")
    found = moment(text, "ymd")
    return _stamp(found) if found and not found.short_year else named_period(text) or _years(text)


def _timed_headings(table: Table) -> tuple[dict[int, int], dict[int, Stamp]]:
    """Return the columns of a wide table: those headed by months, or else by dates. A long table has neither."""
    if "column" in table.options.given:
        return {}, {}
    named = {k: month for k, name in enumerate(table.names) if (month := month_number(name))}
    dated = {k: found for k, name in enumerate(table.names) if (found := _heading_time(name))}
    return (named, {}) if len(named) > 2 else ({}, dated if len(dated) > 1 else {})


def timing_columns(table: Table) -> tuple[Sequence[int], bool]:
    """Return the columns that hold times or are headed by them, and whether it is the latter, as in a wide table."""
    named, dated = _timed_headings(table)
    if named:
        return [table.column(table.options.text("time") or "year"), *named], True
    return (list(dated), True) if dated else (_time_columns(table), False)


def _wide(log: ReadingLog) -> Iterator[_Observation]:
    table = log.table
    named, dated = _timed_headings(table)
    if named:
        year = table.column(table.options.text("time") or "year")
        log.use([year], "time")
        log.use(named, "values")
        for row in table.rows:
            start = _required(table, row, year).start
            for k, month in named.items():
                yield _Observation(months(datetime(start.year, month, 1), 1), table.number(row, k), row)
    elif dated:
        log.use(dated, "values")
        for row in table.rows:
            yield from (_Observation(when, table.number(row, k), row) for k, when in dated.items())


def _time_columns(table: Table) -> TimeColumns:
    """Return the column of times, followed by any that divide its years."""
    if (given := table.options.text("time")) is not None:
        columns = named_time_columns(table, given)
    else:
        timed = [k for k, name in enumerate(table.names) if heading(name).only_time and heading(name).unit == "year"]
        k = table.find(*TIME_NAMES)
        k = timed[0] if k is None and len(timed) == 1 else k
        if k is None and len(table.names) != 2:
            likely = next((j for j in range(len(table.names)) if holds_dates(table, j) or holds_years(table, j)), 0)
            hint = f'name it, as in time="{table.names[likely]}"'
            raise InputError("ambiguous", f"cannot tell which column of {table.file} holds the time", hint)
        columns = (k or 0,)
    years = [number(cell, ".") for cell in vocabulary.distinct(table, columns[0])]
    if len(columns) > 1 or heading(table.names[columns[0]]).unit != "year" or not all(y and is_year(y) for y in years):
        return columns
    taken = [table.find(name) for name in table.options.names("sum")]
    finer = {heading(name).unit: k for k, name in enumerate(table.names) if heading(name).only_time and k not in taken}
    if (values := table.options.text("column")) is not None:
        finer = {unit: k for unit, k in finer.items() if k != table.column(values)}
    if "day" in finer and set(map(label, vocabulary.distinct(table, finer["day"]))) == {"1"}:
        del finer["day"]  # the first of each month stands for the month
    if "week" in finer and any(map(marked_week, vocabulary.distinct(table, finer["week"]))):
        return (finer["week"],)  # it holds the year too
    for units in (("month", "day"), ("week",), ("month",), ("quarter",)):
        if all(unit in finer for unit in units):
            return columns[0], *(finer[unit] for unit in units)
    return columns


def _long(log: ReadingLog, calendar: Calendar | None) -> Iterator[_Observation]:
    table = log.table
    columns = _time_columns(table)
    given = table.options.text("column")
    taken = [*columns, *log.roles]
    k = table.column(given) if given else label_columns.only_column(table, label_columns.numeric_columns(table, taken))
    log.use(columns, "time")
    log.use([k], "values")
    for row, when, value in zip(table.rows, _stamps(table, columns, calendar), table.numbers(k), strict=True):
        if when is not None:
            yield _Observation(when, value, row)
        elif value is not None:
            blank = next((j for j in columns if is_missing(row.cells[j])), columns[0])
            raise table.fault(row, blank, "gives no time", "fill it in, or remove the row")


def _stamps(table: Table, columns: TimeColumns, calendar: Calendar | None) -> Sequence[Stamp | None]:
    """Return the time of each row, or None if it has none."""
    k, weeks = columns[0], table.options.choice("weeks", *WEEK_SYSTEMS)
    cells = vocabulary.distinct(table, k)
    if len(columns) == 1 and cells and all(not is_number(cell) and _years(shown(cell)) for cell in cells):
        return [_years(shown(row.cells[k])) for row in table.rows]
    if len(columns) > 1 or any(_is_surveillance_time(cell, table.names[k]) for cell in cells):
        return read_timeline(table, columns, calendar, weeks).stamps
    if table.is_dated(k, calendar):
        return [_stamp(found) if found else None for found in table.dates(k)]
    return [None if t is None else Stamp(t) for t in table.numbers(k)]


def _is_surveillance_time(cell: Cell, name: str) -> bool:
    """Whether a cell is a numbered week or month, a quarter or a decimal year, which are read as case counts' are."""
    unit, value = heading(name).unit, number(cell, ".")
    is_decimal_year = unit == "year" and value is not None and is_year(value) and not value.is_integer()
    is_numbered = unit in ("week", "month") and (pair := year_and_number(shown(cell))) is not None and is_year(pair[0])
    return bool(is_decimal_year or is_numbered or marked_week(cell) or named_period(cell))


def _required(table: Table, row: Row, k: int) -> Moment:
    if (found := table.date(row, k)) is None:
        raise table.fault(row, k, "gives no date", "fill it in, or remove the row")
    return found
