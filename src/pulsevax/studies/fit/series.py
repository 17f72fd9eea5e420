"""One series of a table: the rows that belong to it, and the value that they give at each time."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from pulsevax.errors import InputError
from pulsevax.formats import vocabulary
from pulsevax.formats.ages import age_range, bands_in_any_order
from pulsevax.formats.cells import is_missing, is_number, key, quoted, shown
from pulsevax.formats.counts import SeriesName, read_values, rows_labelled
from pulsevax.formats.stamps import Stamp, Timeline
from pulsevax.formats.tables import Table
from pulsevax.formats.time_columns import TimeColumns
from pulsevax.formats.time_headings import heading
from pulsevax.formats.totals import likely_total
from pulsevax.model.definition import Index
from pulsevax.studies.fit.axis import following

MOST_PERIODS = 100_000  # between the first and last case of a line list: more means a slip in a date

_NOT_CASES = ("discarded", "notacase", "noncase", "negative", "descartado", "ecarte")
_COUNTS = ("n", "count", "cases", "freq", "frequency")


@dataclass
class TimedValue:
    """What a table says for one time. A value of None is a missing report, which still ends its interval."""

    stamp: Stamp
    rows: list[int] = field(default_factory=list)  # positions in `Table.rows`
    parts: list[float | None] = field(default_factory=list)  # the value of each of those rows

    @property
    def value(self) -> float | None:
        return None if None in self.parts else sum(part or 0.0 for part in self.parts)


@dataclass(frozen=True)
class SeriesReader:
    """Takes series out of one table, whose times have been read. `observed` holds the columns of all the series."""

    table: Table
    time_columns: TimeColumns
    timeline: Timeline
    observed: Sequence[int]
    indices: Sequence[Index]
    label_columns: set[int] = field(default_factory=set)  # grows as labels are found
    summed_columns: set[int] = field(default_factory=set)  # those in which the rows of a sum differ
    _values: dict[int, list[float | None]] = field(default_factory=dict)  # of each column, which strata share

    def reports(self, name: SeriesName, k: int | None, are_counts: bool) -> list[TimedValue]:
        """Return a series in order of time. With no column `k`, each row is one case."""
        table = self.table
        rows, added = set(range(len(table.rows))), []
        for label in name.labels:
            found = rows_labelled(table, label, [*self.time_columns, *self.observed], self.indices, k is None)
            rows &= found.rows
            self.label_columns.add(found.column)
            added += [found.column] * found.several
        if k is not None and not rows and len(name.labels) > 1:
            message = f"{table.file} has no row with all of the labels {', '.join(map(quoted, name.labels))}"
            raise InputError("no-rows", message, "add its rows, or observe only the series that the table has")
        if k is None:
            self._warn_of_other_rows(rows)
            return self._cases(sorted(rows))
        if name.summed:
            rows = self._without_totals(rows)
        if k not in self._values:
            self._values[k] = read_values(table, k, are_counts)
        values = self._values[k]
        reports: dict[object, TimedValue] = {}
        seen: dict[object, int] = {}
        for i in sorted(rows):
            if (stamp := self.timeline.stamps[i]) is None:
                if values[i] is not None:
                    column = next(j for j in self.time_columns if is_missing(table.rows[i].cells[j]))
                    raise table.fault(table.rows[i], column, "gives no time", "give one, or delete the row")
                continue
            first = seen.setdefault((stamp.at, *(table.rows[i].cells[j] for j in added)), i)
            if first != i and not (name.summed and stamp == self.timeline.stamps[first]):
                raise self._repeated(name, first, i)
            report = reports.setdefault(stamp.at, TimedValue(stamp))
            report.rows.append(i)
            report.parts.append(values[i])
        ordered = sorted(reports.values(), key=lambda report: report.stamp.at)
        self._check_labels(name, ordered, added)
        self._check_sums(name, ordered)
        return ordered

    def _cases(self, rows: Sequence[int]) -> list[TimedValue]:
        """Count the rows of a line list in each period from its first case to its last, with 0 where there is none."""
        table, stamps = self.table, self.timeline.stamps
        for i, stamp in enumerate(stamps):
            if stamp and isinstance(stamp.at, float) and stamp.at % 1:
                hint = "give each case the whole number of its day or week"
                raise table.fault(table.rows[i], self.time_columns[-1], "is not a whole number", hint)
        known = {stamp.begin or stamp.at: stamp for stamp in stamps if stamp}
        if not known:
            return []
        reports: dict[object, TimedValue] = {}
        stamp, last = known[min(known)], max(known)
        while (begin := stamp.begin or stamp.at) <= last and len(reports) < MOST_PERIODS:  # type: ignore[operator]
            reports[begin] = TimedValue(known.get(begin, stamp))
            stamp = following(stamp)
        for i, stamp in enumerate(stamps):
            if stamp and (stamp.begin or stamp.at) not in reports:
                cause = "is far from the other cases, or out of step with their periods"
                raise table.fault(table.rows[i], self.time_columns[-1], cause, "correct it, or delete the row")
        for i in rows:
            if stamp := stamps[i]:
                reports[stamp.begin or stamp.at].rows.append(i)
                reports[stamp.begin or stamp.at].parts.append(1.0)
        if undated := sum(stamp is None for stamp in stamps):
            table.warnings.append(f"{table.file}: {undated:,} of the cases have no time, and are left out")
        return list(reports.values())

    def _warn_of_other_rows(self, rows: set[int]) -> None:
        """Warn if a line list has rows that it says are not cases, or are several."""
        table = self.table
        for k in self._label_columns():
            name, cells = table.names[k], {table.rows[i].cells[k] for i in rows}
            if len(cells) > 1 and (others := sorted(quoted(cell) for cell in cells if key(cell) in _NOT_CASES)):
                warning = f"the rows with {others[0]} in {quoted(name)} are counted as cases; --where chooses rows"
            elif key(name) in _COUNTS and len(cells) > 1 and all(map(is_number, cells)):
                warning = f'each row is counted as one case; to add up {quoted(name)}, observe "sum({name})"'
            else:
                continue
            if (warning := f"{table.file}: {warning}") not in table.warnings:
                table.warnings.append(warning)

    def _check_labels(self, name: SeriesName, reports: Sequence[TimedValue], added: Sequence[int]) -> None:
        """Refuse to add up different measures, or to join the rows of different places that are not to be added."""
        table = self.table
        for k in self._label_columns():
            column = table.names[k]
            labels = [{table.rows[i].cells[k] for i in report.rows} for report in reports]
            is_added = any(len(own) > 1 for own in labels)
            worded = {key(cell): cell for cell in sorted(set().union(*labels), key=shown) if vocabulary.is_word(cell)}
            if is_added and worded:
                self.summed_columns.add(k)
                self._require_no_total(reports, k)
                if name.summed and vocabulary.names_ages(column):
                    self._require_separate_ages(k, {frozenset(map(shown, own)) for own in labels})
            is_joined = not name.summed and not added and vocabulary.names_places(column)
            if len(worded) > 1 and (is_joined or (is_added and vocabulary.names_measure(column))):
                first, second, *_ = map(shown, worded.values())
                message = f"{table.file} has values for both {quoted(first)} and {quoted(second)} in {quoted(column)}"
                hint = f"choose one, as in --where {quoted(f'{column}={first}')}"
                hint += (
                    f', or take them all with "sum({name.whole})"' if is_joined else "; to add them, rename the column"
                )
                raise InputError("ambiguous", message, hint)

    def _require_separate_ages(self, k: int, groupings: set[frozenset[str]]) -> None:
        column = self.table.names[k]
        unit = vocabulary.age_unit(column) or "y"
        for grouping in groupings if vocabulary.age_unit_column(self.table) is None else ():
            groups = sorted(text for text in grouping if age_range(text, unit))
            if len(bands_in_any_order(groups, unit) or ()) < len(groups):
                message = f"{self.table.file}: the age groups in {quoted(column)} overlap, so they cannot be added"
                raise InputError("ambiguous", message, "delete the rows that count the same cases again")

    def _require_no_total(self, reports: Sequence[TimedValue], k: int | None) -> None:
        """Refuse a sum in which, at every time, one label of column `k` (or with None, one row) is a total."""
        table, found = self.table, []
        for report in reports:
            rows: dict[object, int] = {}
            amounts: dict[int, float] = defaultdict(float)  # by the first row that has the label
            for i, part in zip(report.rows, report.parts, strict=True):
                amounts[rows.setdefault(i if k is None else table.rows[i].cells[k], i)] += part or 0.0
            if report.value and len(amounts) > 2:
                if (position := likely_total(list(amounts.values()))) is None:
                    return
                found.append(table.rows[list(amounts)[position]])
        if len(found) > 1:
            message = f"{table.file}: row {found[0].number} is the total of the others at its time, as one is at each"
            choice = "" if k is None else " " + quoted(f"{table.names[k]}={shown(found[0].cells[k])}")
            raise InputError("ambiguous", message, f"choose those rows with --where{choice}")

    def _label_columns(self) -> list[int]:
        taken = {*self.time_columns, *self.observed}
        return [k for k, name in enumerate(self.table.names) if k not in taken and not heading(name).only_time]

    def _without_totals(self, rows: set[int]) -> set[int]:
        """Leave out the rows that are totals of others, which a sum would count twice."""
        table = self.table
        for k in self._label_columns():
            labels = {table.rows[i].cells[k] for i in rows}
            if (totals := set(filter(vocabulary.is_total, labels))) and totals != labels:
                rows = {i for i in rows if table.rows[i].cells[k] not in totals}
                marked = f"{quoted(min(map(shown, totals)))} in {quoted(table.names[k])}"
                table.warnings.append(f"{table.file}: the rows with {marked} are left out of the sum")
        return rows

    def _check_sums(self, name: SeriesName, reports: Sequence[TimedValue]) -> None:
        table, most = self.table, max((len(report.rows) for report in reports), default=0)
        if most < 2:
            return
        self._require_no_total(reports, None)
        if short := sum(len(report.rows) < most for report in reports):
            table.warnings.append(
                f"{short:,} of the sums of {name.column} have fewer than {most:,} rows; an absent row counts as 0"
            )
        if unknown := sum(report.value is None and any(report.parts) for report in reports):
            table.warnings.append(f"{unknown:,} of the sums of {name.column} have an empty cell, and are left out")

    def _index_of(self, k: int) -> Index | None:
        """The model's index whose strata a column seems to name."""
        cells = set(map(key, self.table.texts(k)))
        for index in self.indices:
            if key(index.name) == key(self.table.names[k]) or cells & set(map(key, index.labels)):
                return index
        return None

    def _repeated(self, name: SeriesName, i: int, j: int) -> InputError:
        table = self.table
        first, second = table.rows[i], table.rows[j]
        hint = f'keep one row for each time; or if they are parts of one report, observe "sum({name.whole})"'
        differing = [k for k in self._label_columns() if first.cells[k] != second.cells[k] and first.cells[k] != ""]
        # Text is more likely a label than a number is, and a name is easier to read than a code.
        differing.sort(key=lambda k: (not is_number(first.cells[k]), len(shown(first.cells[k]))))
        indexed = {key(index.name) for index in self.indices}
        if differing and (
            not is_number(first.cells[differing[-1]]) or _names_label(table.names[differing[-1]], indexed)
        ):
            column, label = table.names[differing[-1]], shown(first.cells[differing[-1]])
            hint = f"if the table holds several series, choose one, as in --where {quoted(f'{column}={label}')}; "
            hint += f'or observe each by its label, as "{name.column}[{", ".join([*name.labels, label])}]"'
            if index := self._index_of(differing[-1]):
                each = ", ".join([*name.labels, f"{index.name[0]} in {index.name}"])
                hint += f', or one for each stratum, as "{name.column}[{each}]"'
            if not vocabulary.names_measure(column):
                hint += f', or their total, as "sum({name.whole})"'
        elif heading(table.names[self.time_columns[0]]).unit in ("week", "month") and not self.timeline.is_dated:
            hint += "; or if they belong to different years, add a column named year"
        elif (
            differing
            and len(self.time_columns) == 1
            and heading(year := table.names[self.time_columns[0]]).unit == "year"
        ):
            hint += (
                f'; or if another column counts its weeks or months, write time="{year},{table.names[differing[0]]}"'
            )
        cause = f"repeats the time of row {first.number}"
        return table.fault(second, self.time_columns[-1], cause, hint, "repeated-time")


def _names_label(name: str, indexed: set[str]) -> bool:
    return key(name) in indexed or bool(re.search(r"age|id$|code|group|region|district|place|site", key(name)))
