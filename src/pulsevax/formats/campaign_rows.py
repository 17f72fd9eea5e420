"""One row of a table of campaigns: its date, its ages, and its coverage or its doses."""

import datetime
import math
import re
from dataclasses import dataclass, replace
from typing import Literal

from pulsevax.errors import InputError
from pulsevax.formats import vocabulary
from pulsevax.formats.ages import ALL_AGES, Band, age_range, are_single_ages
from pulsevax.formats.campaign_status import HELD, PLANNED, status_column, status_of
from pulsevax.formats.cells import Percent, is_missing, key, quoted, shown
from pulsevax.formats.dates import Moment, moment
from pulsevax.formats.extent import RoundSize
from pulsevax.formats.grids import Row
from pulsevax.formats.tables import Table
from pulsevax.model.dates import model_time
from pulsevax.model.definition import Calendar

ROUTINE = "routine doses, not a campaign"

# The headings that mark each part that a column can play, best first. They include those of WHO and of VIMC.
_HEADINGS = {
    "time": ("start date", "date", "start", "campaign date", "time", "t", "year", "month", "week", "day"),
    "end": ("end date", "end"),
    "coverage": ("coverage", "coverage percent", "coverage pct", "percent coverage", "cover", "national coverage"),
    "doses": ("doses", "doses given", "doses administered", "total doses", "number vaccinated", "vaccinated", "fvps"),
    "ages": ("age group", "ages", "age", "age range", "target age", "age band", "age bin", "target age group"),
    "youngest": (
        "min age",
        "age min",
        "age from",
        "from age",
        "age lo",
        "age low",
        "lower age",
        "age start",
        "age first",
    ),
    "oldest": ("max age", "age max", "age to", "to age", "age hi", "age high", "upper age", "age end", "age last"),
    "country": ("country", "country name", "iso code", "iso3", "country code"),
    "target": ("target population", "target pop", "target"),
    "reached": ("reached population", "reached"),
    "activity": ("activity", "activity type"),
    **{name: (name,) for name in ("extent", "intervention")},
}
_UNITS = ("", " years", " months", " weeks")
# The columns that place a round within its year, if the time is only a year.
_WITHIN_YEAR = {
    "day of year": ("mid day", "day of year", "doy"),
    "month": ("month",),
    "day": ("day",),
    "week": ("week",),
}
# Groups named in words. These ages are conventions, so a row that relies on one says so.
_CONVENTIONS = {
    "schoolage": (5.0, 15.0),
    "schoolagechildren": (5.0, 15.0),
    "childrenatelementary": (6.0, 12.0),
    "primaryschool": (6.0, 12.0),
    "adults": (18.0, math.inf),
    "childrenandadults": ALL_AGES,
}
_ROUTINE_NAMES = ("routine", "routineimmunization", "routineimmunisation", "routinevaccination", "routineepi", "rutina")
_OLDEST_LOWER_END = 20  # years; a larger number under "lower" is more likely the end of an interval of coverage
_LARGEST_SHARE = 2  # coverage often passes 1 where the target was too low, but a number above this is a percentage
_MOST_LISTED = 12  # headings in a message


@dataclass(frozen=True)
class Entry:
    """What became of one row of a table of campaigns. A row that is skipped always has a reason."""

    row: int
    country: str
    date: datetime.date | None
    time: float | None  # on the model's axis, where that is known
    age_group: str  # as written
    ages: Band | None
    reported: float | None  # coverage of the round's own target, as a share
    coverage: float | None  # what a model is given; None if the row is skipped or gives doses
    status: Literal["used", "capped", "skipped"]
    reasons: tuple[str, ...]
    place: str = ""
    doses: float | None = None  # of a row without coverage, which a model shares out among its own people

    def skipped(self, reason: str) -> "Entry":
        """Return the entry as skipped for this reason, and for any that it had already."""
        earlier = self.reasons if self.status == "skipped" else ()
        return replace(self, status="skipped", coverage=None, reasons=(*earlier, reason))


class CampaignSheet:
    """A table of campaigns, with the part that each of its columns plays.

    `named` holds the columns that options have named for a part, and `ages` is one with the name of an index of ages.
    A table that lacks a column of times, or one of coverage or doses, raises an InputError. A fault in a single row
    only makes its entry a skipped one.
    """

    def __init__(self, table: Table, calendar: Calendar | None, named: dict[str, int], ages: int | None) -> None:
        self.table, self.calendar = table, calendar
        self.columns = {
            part: k
            for part, names in _HEADINGS.items()
            if (k := table.find(*(name + unit for unit in _UNITS for name in names))) is not None
        }
        for part, option in (("time", "time"), ("coverage", "column")):
            if (given := table.options.text(option)) is not None:
                self.columns[part] = table.column(given)
        self.columns |= named
        if (k := vocabulary.age_unit_column(table)) is not None:
            self.columns["unit of ages"] = k
        if ages is not None and not self.has_ages:
            self.columns["ages"] = ages
        if (k := status_column(table)) is not None:
            self.columns["status"] = k
        # Whatever its heading, a column that says "routine" or "sub-national" tells the activity or the extent.
        for k in (k for k in range(len(table.names)) if k not in map(table.find, table.options.names("ignore"))):
            cells = set(map(key, vocabulary.distinct(table, k)))
            if not cells.isdisjoint(_ROUTINE_NAMES):
                self.columns.setdefault("activity", k)
            elif "subnational" in cells and cells <= {"national", "subnational"}:
                self.columns.setdefault("extent", k)
        if "doses" in named or (self.has("doses") and self.columns["doses"] == self.columns.get("coverage")):
            self.columns.pop("coverage", None)
        if not self.has("coverage") and not self.has("doses") and self.has("reached"):
            self.columns["doses"] = self.columns["reached"]
        self._require_columns()
        self._require_known_statuses()
        self.dated = table.is_dated(self.columns["time"], calendar)
        if self.dated:
            table.require_calendar_years(self.columns["time"])
        if self.dated and key(table.names[self.columns["time"]]) == "year":
            self.columns |= {part: k for part, names in _WITHIN_YEAR.items() if (k := table.find(*names)) is not None}
        self.planned = table.options.number("planned")
        if self.planned is not None and not 0 <= self.planned <= 1:
            raise table.options.refusal("planned", "give the coverage to assume, from 0 to 1")
        self.scale = self._scale()

    def _require_columns(self) -> None:
        table = self.table
        among = ", ".join(map(quoted, table.names[:_MOST_LISTED]))
        if not self.has("time"):
            hint = 'call it "date", or name it with time="..."'
            raise InputError("unknown-column", f"{table.file} has no column for the time among {among}", hint)
        if not self.has("coverage") and not self.has("doses"):
            hint = 'call it "coverage", or name it with column="..."; name a column of doses with doses="..."'
            raise InputError("unknown-column", f"{table.file} has no column for the coverage among {among}", hint)
        ignored = set(map(key, table.options.names("ignore")))
        unknown = [
            k for k, name in enumerate(table.names) if k not in self.columns.values() and key(name) not in ignored
        ]
        for k in (k for k in unknown if vocabulary.names_ages(table.names[k]) and not self.has("ages")):
            name = table.names[k]
            if (end := vocabulary.range_end(name)) is not None:
                self.columns.setdefault("youngest" if end == "lower" else "oldest", k)
        if not self.has_ages:
            target = [self.columns["target"]] if self.has("target") else []
            self._require_no_ages([*unknown, *(k for k in target if key(table.names[k]) not in ignored)])

    def _require_no_ages(self, columns: list[int]) -> None:
        """Refuse to give rounds to all ages if one of these columns, by its heading or its cells, may limit them."""
        table = self.table
        ends = {}
        for k in columns:
            name, cells = table.names[k], vocabulary.distinct(table, k)
            texts = [shown(cell) for cell in cells if vocabulary.is_word(cell) and not vocabulary.is_total(cell)]
            ranges = [text for text in texts if age_range(text) and not are_single_ages([text])]
            is_headed = vocabulary.names_ages(name) or (key(name).startswith("age") and key(name) != "agency")
            is_other = vocabulary.names_places(name) or re.search("dose|round", key(name))
            if is_headed or (2 * len(ranges) > len(texts) and not is_other):
                message = f"{table.file}: cannot tell what the column {quoted(name)} says about ages"
                hint = f'write ages="{name}" if it holds the ages of each round, or else {ignoring(table, name)}'
                raise InputError("unknown-column", message, hint)
            if len(vocabulary.words(name)) == 1 and any(shown(cell).isdecimal() for cell in cells):
                ends[vocabulary.range_end(name)] = name, min(int(shown(c)) for c in cells if shown(c).isdecimal())
        if "lower" in ends and "upper" in ends and ends["lower"][1] <= _OLDEST_LOWER_END:
            lower, upper = ends["lower"][0], ends["upper"][0]
            message = f"{table.file}: the columns {quoted(lower)} and {quoted(upper)} may be the ages of each round"
            hint = f'call them "min age" and "max age" if they are, or else write {ignoring(table, lower, upper)}'
            raise InputError("unknown-column", message, hint)

    def _require_known_statuses(self) -> None:
        """Refuse a status that sets some rounds apart from others, if it is not known whether they took place."""
        table = self.table
        if (k := self.columns.get("status")) is None or k in map(table.find, table.options.names("ignore")):
            return
        name, rows = table.names[k], {key(row.cells[k]): row for row in table.rows}
        for row in rows.values() if "stat" in key(name) and len(rows) > 1 else ():
            if status_of(row.cells[k], name) is None:
                hint = f'write "done", "planned" or "cancelled"; with {ignoring(table, name)}, such rounds are used'
                raise table.fault(row, k, "does not say whether the round took place", hint, "ambiguous")

    @property
    def has_ages(self) -> bool:
        return any(map(self.has, ("ages", "youngest", "oldest")))

    @property
    def is_national(self) -> bool:
        """Whether the coverage is a share of the whole country even for a partial round, as it is in VIMC's layout."""
        heading = key(self.table.names[self.columns["coverage"]]) if self.has("coverage") else ""
        is_vimc = all(self.table.find(name) is not None for name in ("activity type", "age first"))
        return heading == "nationalcoverage" or (is_vimc and heading == "coverage")

    def has(self, part: str) -> bool:
        return part in self.columns

    def text(self, row: Row, part: str) -> str:
        return shown(row.cells[self.columns[part]]) if self.has(part) else ""

    def number(self, row: Row, part: str) -> float | None:
        """Return a cell's number, or None if it has none. One that could be read in two ways is an InputError."""
        try:
            return self.table.number(row, self.columns[part]) if self.has(part) else None
        except InputError as error:
            if error.code == "ambiguous":
                raise
            return None

    def _scale(self) -> float:
        """Return what turns a coverage without a percent sign into a share."""
        table = self.table
        if (given := table.options.number("scale")) is not None or not self.has("coverage"):
            return 1.0 if given is None else given
        k = self.columns["coverage"]
        plain = [(x, row) for row in table.whole if (x := self.number(row, "coverage")) and not isinstance(x, Percent)]
        small, large = [row for x, row in plain if x <= 1], [row for x, row in plain if x > _LARGEST_SHARE]
        percent = any(word in table.names[k].lower() for word in ("%", "percent", "pct"))
        if (percent and small and not large) or (not percent and plain and bool(small) == bool(large)):
            hint = "write scale=0.01 if the column is in percent, or scale=1 if it holds shares"
            raise table.fault((small or [plain[0][1]])[0], k, "may be a share or a percentage", hint, "ambiguous")
        return 0.01 if percent or large else 1.0

    def entry(self, row: Row) -> Entry:
        """Judge a row by itself. What depends on other rows, such as the size of a partial round, comes later."""
        faults: list[str] = []
        notes: list[str] = []
        k = self.columns.get("status")
        status = (k is not None and status_of(row.cells[k], self.table.names[k])) or HELD
        if status != HELD and (status != PLANNED or self.planned is None):
            faults.append(status)
        if key(self.text(row, "intervention")) == "mumps" and "intervention" not in map(key, self.table.options.given):
            faults.append("mumps vaccine only")
        date, time = self._when(row, faults, notes)
        written, ages = self._ages(row)
        if ages is None and (ages := _CONVENTIONS.get(key(written))):
            notes.append("ages assumed from the group's name")
        if ages is None:
            blank = is_missing(written) or key(written) == "unknown"
            faults.append("no age group" if blank else "age group not understood")
        reported, doses = self._reach(row, notes)
        if reported is None and doses is None:
            if status == PLANNED and self.planned is not None:
                reported = self.planned
                notes.append("planned, with the assumed coverage")
            elif status != PLANNED:
                part = "coverage" if self.has("coverage") else "doses"
                text = self.text(row, part)
                faults.append(f"no {part}" if is_missing(text) else f"{part} {quoted(text)} not understood")
        if (reported or doses or 0) < 0:
            faults.append("negative coverage" if reported else "negative doses")
        country, place = self.text(row, "country"), self.text(row, "place")
        entry = Entry(row.number, country, date, time, written, ages, reported, None, "skipped", (), place, doses)
        if vocabulary.words(self.text(row, "activity"))[:1] in (["routine"], ["rutina"], ["ri"]):
            return replace(entry, ages=None, reasons=(ROUTINE,))
        if faults:
            return replace(entry, reasons=tuple(faults))
        if reported is not None and reported > 1:
            return replace(entry, coverage=1.0, status="capped", reasons=("coverage above 100%", *notes))
        return replace(entry, coverage=reported, status="used", reasons=tuple(notes))

    def _when(self, row: Row, faults: list[str], notes: list[str]) -> tuple[datetime.date | None, float | None]:
        k = self.columns["time"]
        if is_missing(row.cells[k]):
            faults.append("no date")
            return None, None
        if not self.dated:
            return None, self.table.number(row, k)
        start = end = None
        try:
            start = self.table.date(row, k)
            end = self.table.date(row, self.columns["end"]) if self.has("end") else None
        except InputError as error:
            if error.code == "ambiguous":
                raise
        parts = {part: text for part in _WITHIN_YEAR if not is_missing(text := self.text(row, part))}
        if start and start.span == "year" and parts:
            start = _within_year(start.start.year, parts)
        if start is None:
            faults.append(f"date {quoted(' '.join([self.text(row, 'time'), *parts.values()]))} not understood")
            return None, None
        if end and end.end <= start.start:
            faults.append("end before start")
        if start.span != "day":
            notes.append(f"only the {start.span} is given: placed on its first day")
        known = self.calendar and self.calendar.start
        return start.start.date(), model_time(start.start, self.calendar) if known else None

    def days_of(self, row: Row) -> int:
        """Return how many days a round that is used lasts, with its first and its last. Without an end, that is 1."""
        start, _ = self._when(row, [], [])
        end = self.table.date(row, self.columns["end"])
        return (end.end.date() - start).days if start and end else 1

    def _ages(self, row: Row) -> tuple[str, Band | None]:
        def unit(part: str) -> str:
            headed = self.has(part) and vocabulary.age_unit(self.table.names[self.columns[part]])
            return headed or vocabulary.age_unit(self.text(row, "unit of ages")) or "y"

        if self.has("ages"):
            return self.text(row, "ages"), age_range(self.text(row, "ages"), unit("ages"))
        if not self.has_ages:
            return "", ALL_AGES
        ends = []
        for part in ("youngest", "oldest"):
            value, text = self.number(row, part), self.text(row, part)
            ends.append(("" if is_missing(text) else text) if value is None else f"{value:.6g} {unit(part)}")
        written = f"{ends[0] or 0}-{ends[1]}" if ends[1] and key(ends[1]) != "inf" else f"{ends[0] or 0}+"
        return written, age_range(written)

    def _reach(self, row: Row, notes: list[str]) -> tuple[float | None, float | None]:
        """Return a row's coverage as a share, or else its doses."""
        if (value := self.number(row, "coverage")) is not None:
            if isinstance(value, Percent):
                return float(value), None
            return value / 100 if self.scale == 0.01 else value * self.scale, None  # 90/100 is exactly 0.9
        if not is_missing(self.text(row, "coverage")):
            return None, None
        target, doses = self.number(row, "target"), self.number(row, "doses")
        if target and (reached := self.number(row, "reached") if doses is None else doses) is not None:
            notes.append("coverage worked out from the numbers reached and targeted")
            return reached / target, None
        return None, doses if doses is None or self.has("coverage") else doses * self.scale

    def size_of_round(self, row: Row, entry: Entry) -> RoundSize:
        """Return what a row says about the size of its round."""
        extent, activity = key(self.text(row, "extent")), key(self.text(row, "activity"))
        if extent and extent != "national":
            extent = "phase" if "rollover" in extent else "part"
        return RoundSize(
            day=entry.date.toordinal() if entry.date else None,
            ages=entry.ages,
            target=self.number(row, "target"),
            coverage=entry.coverage,
            extent=extent,
            systematic=activity.startswith(("catchup", "followup", "speedup")),
        )


def ignoring(table: Table, *headings: str) -> str:
    """Spell the option that ignores these columns, along with those that are ignored already."""
    return f'ignore="{", ".join([*table.options.names("ignore"), *headings])}"'


def _within_year(year: int, parts: dict[str, str]) -> Moment | None:
    """Return the day, week or month of a year that further columns give."""
    if "day of year" in parts:
        days = parts["day of year"]
        day = (
            datetime.datetime(year, 1, 1) + datetime.timedelta(int(days) - 1)
            if days.isdecimal() and len(days) < 4
            else None
        )
        return Moment(day) if day and day.year == year else None
    if "month" in parts:
        return moment("-".join([str(year), *(parts[part] for part in ("month", "day") if part in parts)]), "ymd")
    return moment(f"{year}-W{parts['week']}", "ymd") if "week" in parts else None
