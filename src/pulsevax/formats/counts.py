"""The layouts of tables of case counts: wide, long and line lists, and which of their rows make up one series.

A series is named as `cases`, as `cases[0-4]` for the rows with a label, as `sum(cases)` for the total of the rows at
each time, or as `count(rows)` for the number of rows.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

from pulsevax.errors import InputError, suggest
from pulsevax.formats import ages, dates, vocabulary
from pulsevax.formats.ages import SAME_AGE
from pulsevax.formats.cells import decimal_shown_by, is_missing, is_number, key, number, quoted, shown
from pulsevax.formats.grids import Row
from pulsevax.formats.stamps import named_period
from pulsevax.formats.tables import Table, same_label
from pulsevax.formats.time_columns import TimeColumns, holds_dates, holds_years, sample
from pulsevax.formats.time_headings import heading
from pulsevax.formats.weeks import marked_week, week_number, year_and_number
from pulsevax.model.definition import Index

ROWS = "rows"  # what `count` counts

_IDENTIFIER = re.compile(r"(?:case|patient|record|row)?(?:id|identifier)|(?:case|patient|record|row)(?:no|number)|1")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


class SeriesName(NamedTuple):
    """The parts of the name of a series, such as `sum(cases[Kano])`."""

    column: str
    labels: tuple[str, ...] = ()
    summed: bool = False

    @property
    def whole(self) -> str:
        """The column with its labels, as they are written."""
        return self.column + (f"[{', '.join(self.labels)}]" if self.labels else "")


def series_name(table: Table, text: str) -> SeriesName:
    """Take a name apart, unless it is the heading of a column as it stands."""
    inner, summed = text.strip(), False
    if not _is_column(table, inner) and (call := re.fullmatch(rf"(?:sum|count(?=\({ROWS}\b))\((.+)\)", inner)):
        inner, summed = call[1].strip(), True
    if _is_column(table, inner) or not (match := re.fullmatch(r"(.+?)\[(.+)\]", inner)):
        return SeriesName(inner, (), summed)
    labels = re.findall(r"""\s*(?:"([^"]*)"|([^,]+))""", match[2])
    return SeriesName(match[1].strip(), tuple((within or bare).strip() for within, bare in labels), summed)


def _is_column(table: Table, name: str) -> bool:
    return table.find(name) is not None


def lengthened(table: Table, value_name: str) -> tuple[Table, TimeColumns] | None:
    """Turn a table with a column for each period into one with a row for each, or return None if it is not one.

    The new table keeps the other columns and the numbers of the rows. Its time columns are returned with it.
    """
    names = dict(enumerate(table.names))
    year = next((k for k, name in names.items() if heading(name).unit == "year" and holds_years(table, k)), None)
    said = [heading(name) for name in table.names]
    if table.find("date", "time", "t") is not None or any(
        own.only_time and own.unit not in (None, "year") for own in said
    ):
        return None  # its rows have times of their own
    # R writes the heading 2020 as X2020, and the World Bank's DataBank as "2020 [YR2020]".
    bare = {
        k: re.sub(r"^X(?=\d)| \[YR\d+\]$", "", name)
        for k, name in names.items()
        if name != str(k + 1) or year is not None
    }
    kinds = {
        "month": [k for k, name in bare.items() if name.replace(".", "").isalpha() and dates.month_number(name)],
        "week": [k for k, name in bare.items() if week_number(name)],
        "period": [k for k, name in bare.items() if _names_period(name)],
    }
    unit, columns = max(kinds.items(), key=lambda kind: len(kind[1]))
    if len(columns) < 2:
        return None
    if unit == "week" and [bare[k].lstrip("0") for k in columns] == [str(month) for month in range(1, 13)]:
        unit = "month"
    if unit == "period" and all(re.fullmatch(r"\d{4}", bare[k]) for k in columns):
        unit = "year"
    kept = [k for k in names if k not in columns]

    def long(rows: Sequence[Row]) -> tuple[Row, ...]:
        return tuple(
            Row(row.number, (*(row.cells[j] for j in kept), bare[k], row.cells[k])) for row in rows for k in columns
        )

    headings = (*(names[k] for k in kept), unit, value_name)
    longer = Table(table.options, headings, long(table.rows), long(table.whole), table.separator, table.warnings)
    return longer, (len(kept),) if year is None or unit in ("period", "year") else (kept.index(year), len(kept))


def _names_period(name: str) -> bool:
    return bool(dates.is_date(name) or marked_week(name) or year_and_number(name) or named_period(name))


def looks_like_line_list(table: Table) -> bool:
    """Say whether a table has no column that could hold counts, and has a column of cases' ids or repeats a time."""
    timed = [k for k, name in enumerate(table.names) if heading(name).only_time or holds_dates(table, k)]
    identified = [k for k, name in enumerate(table.names) if _IDENTIFIER.fullmatch(key(name))]
    for k, name in enumerate(table.names):
        if k not in (*timed, *identified) and not _holds_ages(name):
            cells = sample(table, k)
            if any(map(is_number, cells)) or (not cells and len(table.names) == 2):
                return False
    times = {tuple(row.cells[k] for k in timed) for row in table.rows}
    return bool(timed) and (len(times) < len(table.rows) or any(table.names[k] != "1" for k in identified))


def read_values(table: Table, k: int, are_counts: bool) -> list[float | None]:
    """Return a column's numbers, where 1,234 or 1.234 is a count in thousands if its neighbours or its use show it."""
    if "decimal" in table.options.given:
        return table.numbers(k)
    cells = [row.cells[k] for row in table.rows if not is_missing(row.cells[k])]
    marks = [match[1] if isinstance(cell, str) and (match := _THOUSANDS.fullmatch(cell)) else None for cell in cells]
    found = set(filter(None, marks))
    others = [shown(cell) for cell, mark in zip(cells, marks, strict=True) if not mark]
    if len(found) != 1 or not all(re.fullmatch(r"\d{1,3}", text) for text in others):
        return table.numbers(k)
    (mark,) = found
    if any(map(decimal_shown_by, {cell for row in table.whole for cell in row.cells})):
        return table.numbers(k)  # the rest of the table shows which mark is the decimal one
    # Where a plain number stands beside a marked one, the two are nearer each other in the right reading.
    sizes = [(math.log(value), bool(m)) for cell, m in zip(cells, marks, strict=True) if (value := number(cell, mark))]
    steps = [(a - b) * (1 if is_plain else -1) for (a, marked), (b, is_plain) in pairwise(sizes) if marked != is_plain]
    by_neighbours = sum(abs(step - math.log(1000)) - abs(step) for step in steps) < 0
    is_usual_decimal = mark == "." and table.separator == ","
    is_whole = are_counts or len(set(others) - {"0"}) > 1
    in_thousands = (by_neighbours and is_whole) if is_usual_decimal else (by_neighbours or are_counts)
    if not in_thousands:
        return table.numbers(k)
    if is_usual_decimal:
        example = shown(cells[marks.index(mark)])
        table.warnings.append(
            f"{table.file}: '{example}' in {quoted(table.names[k])} is read as {example.replace('.', '')}, "
            'like the whole numbers beside it; otherwise write decimal="."'
        )
    decimal = {"decimal": "," if mark == "." else "."}
    return replace(table, options=replace(table.options, given={**table.options.given, **decimal})).numbers(k)


class Labelled(NamedTuple):
    """The rows that have a label, as positions in `Table.rows`, and the column in which it was found."""

    rows: set[int]
    column: int
    several: bool  # whether the label takes in several of the file's own, as 0-4 does 0 and 1-4


def rows_labelled(
    table: Table, label: str, taken: Collection[int], indices: Sequence[Index], exact_ages: bool
) -> Labelled:
    """Find the rows with a label in any column that is not `taken`. An age group takes in the groups within it.

    `exact_ages` says that a bare number is one person's age, and not the lower end of a group.
    """
    free = [k for k in range(len(table.names)) if k not in taken]
    owners = [index for index in indices if label in index.labels]
    named = [k for k in free if key(table.names[k]) in {key(index.name) for index in owners}]
    for k in named or free:
        if _holds_ages(table.names[k]) and (band := _band_of(label, owners)):
            found = _rows_aged(table, k, label, band, exact_ages)
            if found.rows:
                return found
    matches = {}
    for k in named or free:
        equal = {cell for cell in {row.cells[k] for row in table.rows} if same_label(cell, label)}
        if equal:
            matches[k] = {i for i, row in enumerate(table.rows) if row.cells[k] in equal}
    if not matches and (band := _band_of(label, owners)):
        for k in (k for k in named or free if _has_age_groups(table, k)):
            if (found := _rows_aged(table, k, label, band, exact_ages)).rows:
                return found
    if not matches:
        known = dict.fromkeys(shown(row.cells[k]) for k in named or free for row in table.rows)
        known.pop("", None)
        message = f"{table.file} has no row with the label {quoted(label)}"
        if owners:  # the rest of the table's labels are spoken for
            message += f", which is in the model's index '{owners[0].name}'"
            known = _spare_labels(table, named or free, owners[0])
        otherwise = "add its rows, or observe only the series that the table has" if owners else "leave it out"
        hint = table.encoding_hint(label, known) or suggest(label, known, "" if known else otherwise)
        raise InputError("no-rows", message, hint)
    (k, rows), *others = matches.items()
    if any(own != rows for _, own in others):
        columns = " and ".join(quoted(table.names[j]) for j in matches)
        hint = "name the right column as the model's index, or delete the other"
        raise InputError("ambiguous", f"{table.file} has the label {quoted(label)} in the columns {columns}", hint)
    return Labelled(rows, k, False)


def _spare_labels(table: Table, columns: Sequence[int], index: Index) -> dict[str, None]:
    """Return the labels that are not the index's, from the columns that have any that are, or else from all."""
    own, texts = set(map(key, index.labels)), [dict.fromkeys(table.texts(k)) for k in columns]
    texts = [found for found in texts if own & set(map(key, found))] or texts
    return dict.fromkeys(text for found in texts for text in found if text and key(text) not in own)


def _band_of(label: str, owners: Sequence[Index]) -> ages.Band | None:
    for index in owners:
        if found := ages.bands(index.labels):
            return found[index.positions[label]]
    return ages.age_range(label)


def age_column(table: Table, index: Index, values: int | None) -> int | None:
    """Return the column that gives the ages of an index: by its heading, or else by its labels. It is not `values`."""
    free = [k for k in range(len(table.names)) if k != values]
    free = [k for k in free if key(table.names[k]) == key(index.name)] or free
    headed = (k for k in free if _holds_ages(table.names[k]))
    return next(chain(headed, (k for k in free if _has_age_groups(table, k))), None)


def _has_age_groups(table: Table, k: int) -> bool:
    """Say whether a column has ranges of ages, such as 0-4, and nothing else but totals and unstated ages."""
    if heading(table.names[k]).only_time:
        return False
    texts = {
        text for text in table.texts(k) if text and not (vocabulary.is_total(text) or vocabulary.is_unstated(text))
    }
    return all(map(ages.age_range, texts)) and not all(map(is_number, texts))


def age_groups(table: Table, k: int, exact: bool) -> tuple[list[str], dict[str, ages.Band]]:
    """Return each row's age as text, and the ages that each text stands for. Totals have none.

    `exact` says that a bare number is one person's age, and not the lower end of a group.
    """
    written, unit = table.texts(k), vocabulary.age_unit(table.names[k]) or "y"
    if not vocabulary.age_unit(table.names[k]) and (j := vocabulary.age_unit_column(table)) is not None:
        written = [vocabulary.with_age_unit(text, row.cells[j]) for text, row in zip(written, table.rows, strict=True)]
    texts = dict.fromkeys(written)
    groups = {text: own for text in texts if not vocabulary.is_total(text) and (own := ages.age_range(text, unit))}
    if exact:  # 4.5 is a point, which lies in whichever group it falls
        points = {text: age for text in texts if unit == "y" and (age := number(text, ".")) and age % 1}
        groups |= {text: (age, age + 2 * SAME_AGE) for text, age in points.items()}
    elif unit == "y" and (ordered := ages.bands(rising := sorted(groups, key=groups.__getitem__))):
        groups = dict(zip(rising, ordered, strict=True))
    return written, groups


def _rows_aged(table: Table, k: int, label: str, band: ages.Band, exact: bool) -> Labelled:
    written, groups = age_groups(table, k, exact)
    lo, hi = band[0] + SAME_AGE, band[1] - SAME_AGE
    touching = {text: own for text, own in groups.items() if own[1] > lo and own[0] < hi}
    chosen = {text for text, own in touching.items() if own == band}
    if exact or not chosen:
        chosen = set(touching)
        for text, (begin, end) in touching.items():
            if begin < band[0] - SAME_AGE or end > band[1] + SAME_AGE:
                message = f"{table.file}: the age group {quoted(text)} lies only partly within {quoted(label)}"
                raise InputError("bad-table", message, "give the model age groups whose ends the file has too")
        for (a, first), (b, second) in () if exact else pairwise(sorted(touching.items(), key=lambda item: item[1])):
            if first[1] > second[0] + SAME_AGE:
                message = f"{table.file}: the age groups {quoted(a)} and {quoted(b)} overlap, so they cannot be added"
                raise InputError("ambiguous", message, "delete the rows of one of them")
    return Labelled({i for i, text in enumerate(written) if text in chosen}, k, len(chosen) > 1)


def _holds_ages(name: str) -> bool:
    return vocabulary.names_ages(name) and not vocabulary.names_rate(name) and vocabulary.range_end(name) != "upper"
