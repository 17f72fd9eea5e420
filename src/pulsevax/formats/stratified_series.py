"""`series(...)` for a stratified name: a series for each of a file's groups, fitted to the model's strata."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pulsevax.errors import InputError
from pulsevax.formats import label_columns
from pulsevax.formats.array_files import fitted
from pulsevax.formats.cells import is_missing
from pulsevax.formats.grids import Row
from pulsevax.formats.label_columns import LabelColumn, ValueColumn
from pulsevax.formats.labelled_values import look_like_amounts
from pulsevax.formats.options import Fetch, Given, Options
from pulsevax.formats.reading_log import ReadingLog
from pulsevax.formats.series import OPTIONS, SeriesValues, series_in, timing_columns
from pulsevax.formats.strata import FileAxis, holds_ages, identity
from pulsevax.formats.tables import Table, read_table
from pulsevax.model.definition import Calendar, Index, TableReading
from pulsevax.numerics.arrays import Floats

STRATIFIED_OPTIONS = (*OPTIONS, "combine", "ages")


class StratifiedSeries(NamedTuple):
    """Series with the same times, and an account of how they were read."""

    places: tuple[int, ...]  # of the indices that the file tells apart. All the strata of another share one series
    times: tuple[float, ...]
    values: Floats  # a row for each combination of those indices' labels, the last varying fastest
    stepped: bool
    warnings: tuple[str, ...]
    reading: TableReading


def read_stratified_series(
    fetch: Fetch, name: str, options: Given, calendar: Calendar | None, indices: Sequence[Index]
) -> StratifiedSeries:
    """Read a series for each stratum. Labels stand in columns, and those of one index may stand in the headings."""
    whole = read_table(fetch(name), name, options)
    named = label_columns.column_options(whole, [index.name for index in indices])
    filters = {key: value for key, value in whole.options.others(STRATIFIED_OPTIONS).items() if key not in named}
    log = ReadingLog(table := whole.where(filters, STRATIFIED_OPTIONS), filters)
    columns, headed = _labels_of(log, indices, named)
    places = tuple(k for k, own in enumerate(columns) if own)
    for k in places:
        log.use(own.columns if isinstance(own := columns[k], LabelColumn) else (), f"labels of '{indices[k].name}'")
    if not places:
        one = series_in(log, calendar, filters)
        return StratifiedSeries((), one.times, np.array([one.values]), one.stepped, one.warnings, one.reading)
    groups = _FileSeries(log, calendar, filters, [own for own in columns if own], headed)
    values = np.array(fitted(groups, [indices[k] for k in places], log))
    log.times = groups.times[0], groups.times[-1]
    warnings = tuple(dict.fromkeys([*table.warnings, *log.warnings]))
    return StratifiedSeries(places, groups.times, values, groups.stepped, warnings, log.reading())


def _labels_of(
    log: ReadingLog, indices: Sequence[Index], named: Mapping[str, int]
) -> tuple[list[LabelColumn | list[ValueColumn] | None], list[ValueColumn]]:
    """For each index its column of labels, the columns that its labels head, or None; and those headed columns."""
    table, options = log.table, log.options
    timing, is_wide = timing_columns(table)
    spoken_for = [*options.names("sum"), *options.names("ignore"), *filter(None, [options.text("column")])]
    taken = [*log.roles, *timing, *map(table.column, spoken_for)]
    numeric = label_columns.numeric_columns(table, taken)
    if not is_wide and "column" not in options.given and len(numeric) == 1:
        taken += numeric  # a lone column of numbers is never one of labels
    found: list[LabelColumn | list[ValueColumn] | None] = [
        own if own and (index.name in named or len(set(map(own.label, table.whole))) > 1) else None
        for index, own in zip(indices, label_columns.find_label_columns(table, indices, named, taken), strict=True)
    ]
    taken += [k for own in found if isinstance(own, LabelColumn) for k in own.columns]
    free = [k for k in range(len(table.names)) if k not in taken]
    for position, index in enumerate(() if is_wide or "column" in options.given else indices):
        if found[position] is None:
            headed = label_columns.columns_by_label(table, free, index)
            if not headed and holds_ages(index) is not False:
                headed = label_columns.columns_by_sex_and_age(table, free, ages=True)
            if headed and all(own.stratum and not own.sex for own in headed):
                found[position] = headed
                return found, headed
    return found, []


class _FileSeries:
    """The `FileValues` of a table of series. Each value is an array, over the times at which any of them is given."""

    def __init__(
        self,
        log: ReadingLog,
        calendar: Calendar | None,
        filters: Given,
        sources: Sequence[LabelColumn | list[ValueColumn]],
        headed: Sequence[ValueColumn],
    ) -> None:
        self._log, table = log, log.table
        labels: list[dict[object, tuple[int, str]]] = [{} for _ in sources]
        groups: dict[tuple[tuple[int, ...], int | None], list[Row]] = defaultdict(list)
        identities: dict[str, object] = {}
        columns: Sequence[ValueColumn | None] = headed or (None,)
        for row in table.rows:
            for column in columns:
                heading = (column and column.stratum) or ""
                texts = [own.label(row) if isinstance(own, LabelColumn) else heading for own in sources]
                if any(map(is_missing, texts)):
                    log.warn("rows without a label are left out")
                    continue
                identities |= {text: identity(text) or text for text in texts if text not in identities}
                pairs = zip(labels, texts, strict=True)
                place = tuple(known.setdefault(identities[text], (len(known), text))[0] for known, text in pairs)
                groups[place, column.column if column else None].append(row)
        headings = [own.heading if isinstance(own, LabelColumn) else "" for own in sources]
        self.axes = [
            FileAxis(len(known), [text for _, text in known.values()], heading, len(sources) == 1)
            for heading, known in zip(headings, labels, strict=True)
        ]
        self._series: dict[tuple[int, ...], tuple[SeriesValues, ReadingLog] | InputError] = {}
        for (place, k), rows in groups.items():
            own = ReadingLog(_part(table, rows, k), {})
            own.roles = dict(log.roles)
            try:
                self._series[place] = series_in(own, calendar, filters), own
            except InputError as error:
                self._series[place] = error  # it matters only if the model has this group
        read = [own[0] for own in self._series.values() if not isinstance(own, InputError)]
        if not read:
            self.at(next(iter(self._series), ()))
        self.times = tuple(sorted({time for own in read for time in own.times}))
        self.stepped = read[0].stepped
        meanings = [name for name, role in read[0].reading.used if role == "values"]
        self.are_amounts = look_like_amounts([own.values[-1] for own in read], meanings[0])
        log.rows_kept = set()

    def at(self, positions: tuple[int, ...]) -> Any:
        """Return the values of one group at all the `times`, and add the account of its reading to that of the file."""
        names = ", ".join(axis.labels[k] for axis, k in zip(self.axes, positions, strict=False) if axis.labels)
        if (found := self._series.get(positions)) is None:
            raise InputError("bad-table", f"{self._log.table.file} has no row for {names}", "add one; 0 for none")
        if isinstance(found, InputError):
            raise InputError(found.code, f"{found.message} (for {names})", found.hint, found.place)
        series, own = found
        self._log.include(own)
        if series.stepped:
            return np.array(series.values)[(np.searchsorted(series.times, self.times, side="right") - 1).clip(0)]
        return np.interp(self.times, series.times, series.values)


def _part(table: Table, rows: Sequence[Row], column: int | None) -> Table:
    """Return the table with only these rows, and with its values in this column if one is given."""
    given = {**table.options.given, **({} if column is None else {"column": table.names[column]})}
    return replace(table, rows=tuple(rows), options=Options(table.file, given))
