"""Vaccination rounds, from a plain table of dates, ages and coverage or doses, or from WHO's or VIMC's."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NamedTuple

from pulsevax.errors import InputError
from pulsevax.formats import vocabulary
from pulsevax.formats.ages import Band
from pulsevax.formats.campaign_rows import ROUTINE, CampaignSheet, Entry
from pulsevax.formats.campaign_strata import StratumColumn, index_named_by, require_one_calendar, stratum_columns
from pulsevax.formats.cells import is_missing, key
from pulsevax.formats.extent import national_shares
from pulsevax.formats.grids import Row
from pulsevax.formats.label_columns import column_options, require_columns
from pulsevax.formats.options import Fetch, Given
from pulsevax.formats.reading_log import ReadingLog
from pulsevax.formats.strata import holds_ages
from pulsevax.formats.tables import Table, read_table
from pulsevax.model.dates import model_time
from pulsevax.model.definition import Calendar, Index, TableReading

OPTIONS = ("time", "column", "scale", "subnational", "planned", "population", "labels", "ignore", "spread")
_PARTS_BY_OPTION = ("ages", "doses")  # each names its column, unless it chooses rows by a column of that name
MOST_PARTS = 31  # a longer round is delivered in this many parts, as each one stops the solver
LONGEST_ROUND = 3660  # days; an end date more than ten years on is a slip
_DAYS_IN = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
_BEFORE_START = "before t = 0"
_NATIONAL_SIZE = 0.995  # of the country: a share that would be printed as 100%
_NOBODY = 1e-9  # stands for a share of 0 in a denominator
_ROLES = {"youngest": "lowest age", "oldest": "highest age", "end": "end of the round, only checked"}


@dataclass(frozen=True)
class Round:
    """One round as a model applies it: to a share of the people of some ages or as so many doses."""

    time: float
    coverage: float  # the share of all the people of these ages in these strata; 0 if the round gives doses
    ages: Band  # from lo up to, but not including, hi; in years
    doses: float = 0.0
    strata: tuple[frozenset[int], ...] = ()  # the positions that it is for, in each index that confines the rounds
    later: tuple[float, ...] = ()  # if it is spread over days, the times of its parts after the first
    part: float = 1.0  # of one day of a round: the share of the whole that it delivers
    done: float = 0.0  # and the share that the earlier days have

    def days(self) -> list["Round"]:
        """Return the parts in which the round is delivered. Each keeps the coverage and the doses of the whole."""
        times = (self.time, *self.later)
        return [replace(self, time=time, part=1 / len(times), done=k / len(times)) for k, time in enumerate(times)]


class RoundTable(NamedTuple):
    """The rounds of a table in order of time, with what a model must know in order to apply them."""

    rounds: tuple[Round, ...]
    warnings: tuple[str, ...]
    confining: tuple[Index, ...]  # the indices for which the table has a column
    declared_ages: tuple[str, ...]  # the indices that an option has matched with the column of ages
    has_ages: bool
    reading: TableReading


def read_campaigns(
    fetch: Fetch, name: str, options: Given, calendar: Calendar | None, indices: Sequence[Index] = ()
) -> RoundTable:
    """Read the rounds for a pulse whose states have these indices. Rows that are not taken as written get a warning."""
    whole = read_table(fetch(name), name, options)
    given = column_options(whole, [*_PARTS_BY_OPTION, *(index.name for index in indices)])
    require_columns(whole, [index.name for index in indices])
    aged = [given.get(index.name, whole.find(index.name)) for index in indices if holds_ages(index)]
    sheet, log = _sheet(whole, calendar, given, next((k for k in aged if k is not None), None))
    if (k := sheet.columns.get("ages")) is not None and (named := index_named_by(sheet.table, k, indices)):
        given[named.name] = sheet.columns.pop("ages")
    rows = [row for row in sheet.table.rows if sheet.entry(row).status != "skipped"]
    columns = stratum_columns(sheet, rows, indices, given, log) if rows else []
    taken = [own.column for own in columns]
    by_country = any(vocabulary.names_country(own.heading) for own in columns)
    by_place = any(vocabulary.names_places(name) for own in columns for name in (own.heading, own.index.name))
    entries = _review(sheet, whole, by_place and not by_country)
    if not by_country:
        _require_one_country(name, entries)
    others = [index for index in indices if index not in (own.index for own in columns)]
    require_one_calendar(sheet, rows, others, taken, list(log.roles), OPTIONS)
    if any(entry.date for entry in entries):
        whole.require_calendar(calendar)
    pairs = zip(sheet.table.rows, entries, strict=True)
    kept = [(row, entry) for row, entry in pairs if _is_in_model(whole, row, entry, columns)]
    rounds = {
        row.number: Round(
            e.time, e.coverage or 0.0, e.ages, e.doses or 0.0, tuple(c.strata[row.cells[c.column]] for c in columns)
        )
        for row, e in kept
        if e.status != "skipped" and e.time is not None and e.ages
    }
    if "spread" in options:
        rounds = {row.number: _spread(rounds[row.number], sheet, row, e) for row, e in kept if row.number in rounds}
    command = _command(whole, calendar, entries)
    if by_place and not by_country and sheet.has("extent") and "subnational" not in options:
        command += " --read subnational=full"
    if not rounds:
        first = next((entry for _, entry in kept if ROUTINE not in entry.reasons), entries[0])
        message = f"no row of {name} can be used (row {first.row}: {'; '.join(first.reasons)})"
        raise InputError("no-rows", message, f"for every row's reason, run: {command}")
    campaigns = [entry for _, entry in kept if ROUTINE not in entry.reasons]
    counts = Counter("adjusted" if entry.status == "used" else entry.status for entry in campaigns if entry.reasons)
    changes = ", ".join(f"{count} {what}" for what, count in sorted(counts.items()))
    warnings = [f"{len(rounds)} of {len(campaigns)} campaigns used ({changes}); see: {command}"] if counts else []
    ordered = tuple(sorted(rounds.values(), key=lambda item: item.time))
    log.rows_kept = set(rounds)
    _record(log, sheet, columns, ordered, len(kept) - len(campaigns))
    ages = tuple(name for name, k in given.items() if k == sheet.columns.get("ages") and name != "ages")
    confining = tuple(own.index for own in columns)
    return RoundTable(
        ordered, (*(warnings or whole.warnings), *log.warnings), confining, ages, sheet.has_ages, log.reading()
    )


def _spread(whole: Round, sheet: CampaignSheet, row: Row, entry: Entry) -> Round:
    """Return the round as the option `spread` has it: lasting so many days, or from its start to its end date."""
    options, calendar = sheet.table.options, sheet.calendar
    if key(options.text("spread") or "") != "dates":
        days = options.given["spread"]
    elif not sheet.has("end") or not sheet.dated:
        raise options.refusal("spread", 'the table needs dates, and a column "end date"; or give a number of days')
    else:
        days = sheet.days_of(row)
    if isinstance(days, str) or not 1 <= days <= LONGEST_ROUND:
        hint = f'give a number of days from 1 to {LONGEST_ROUND}, or write spread="dates" (row {row.number})'
        raise options.refusal("spread", hint)
    offsets = [k * days / parts_of(days) for k in range(1, parts_of(days))]
    if entry.date:
        return replace(whole, later=tuple(model_time(entry.date + timedelta(round(k)), calendar) for k in offsets))
    return replace(whole, later=tuple(whole.time + k * day_length(calendar) for k in offsets))


def parts_of(days: float) -> int:
    """Return the number of equal parts in which a round of this many days is delivered."""
    return min(round(days), MOST_PARTS)


def day_length(calendar: Calendar | None) -> float:
    """Return the mean length of a day in the model's unit of time, which it must declare."""
    if calendar is None:
        hint = "declare the unit of time, with a line such as: time in years"
        raise InputError("no-calendar", "a round is spread over days, but the model does not say how long one is", hint)
    return 1 / _DAYS_IN[calendar.unit]


def review(table: Table, calendar: Calendar | None) -> list[Entry]:
    """Return an entry for every row that the table's filters choose, as far as that can be told without a model."""
    given = column_options(table, list(table.options.others(OPTIONS)))
    given = {name: k for name, k in given.items() if table.find(name) in (None, k) or name in _PARTS_BY_OPTION}
    sheet, _ = _sheet(table, calendar, given)
    named = [k for name, k in given.items() if name not in _PARTS_BY_OPTION and k != sheet.columns.get("ages")]
    places = [
        k for k, name in enumerate(table.names) if vocabulary.names_places(name) and not vocabulary.names_country(name)
    ]
    if named or places:
        sheet.columns["place"] = (named or places)[0]
    return _review(sheet, table, bool(named) and not vocabulary.names_country(table.names[named[0]]))


def _sheet(
    table: Table, calendar: Calendar | None, given: dict[str, int], ages: int | None = None
) -> tuple[CampaignSheet, ReadingLog]:
    filters = {name: value for name, value in table.options.others(OPTIONS).items() if name not in given}
    chosen = table.where(filters, (*OPTIONS, *_PARTS_BY_OPTION))
    parts = {name: k for name, k in given.items() if name in _PARTS_BY_OPTION}
    return CampaignSheet(chosen, calendar, parts, ages), ReadingLog(chosen, filters)


def _review(sheet: CampaignSheet, whole: Table, by_place: bool) -> list[Entry]:
    """Judge the chosen rows together. Rounds that a model applies `by_place` need no scaling to the country."""
    how = whole.options.choice("subnational", "scale", "skip", "full") or "scale"
    if not sheet.has("extent") or (how == "scale" and (by_place or sheet.is_national)):
        how = "full"
    # The size of a country is judged from all its rows, whichever of them the other filters choose.
    countries = {sheet.text(row, "country") for row in sheet.table.rows}
    rows = sheet.table.rows if how == "full" else [row for row in whole.rows if sheet.text(row, "country") in countries]
    entries = {row.number: sheet.entry(row) for row in rows}
    seen: dict[object, int] = {}
    for row in rows:
        if (first := seen.setdefault(row.cells, row.number)) != row.number:
            entries[row.number] = entries[row.number].skipped(f"repeats row {first}")
    for country in countries if how != "full" else ():
        own = [row for row in rows if sheet.text(row, "country") == country]
        sizes = {row.number: sheet.size_of_round(row, entries[row.number]) for row in own}
        for number, (share, before) in national_shares(sizes).items():
            entries[number] = _partial(entries[number], share, before, how)
    chosen = [entries[row.number] for row in sheet.table.rows]
    return [e.skipped(_BEFORE_START) if (e.time or 0) < 0 and ROUTINE not in e.reasons else e for e in chosen]


def _partial(entry: Entry, share: float | None, before: float, how: str) -> Entry:
    """Scale a round to its `share` of the country, of which its earlier phases have reached the share `before`."""
    if entry.status != "skipped" and how == "skip":
        return entry.skipped("sub-national")
    if entry.coverage is None:
        return entry
    if share is None:
        return entry.skipped("sub-national, and its share of the country is unknown")
    # A later phase goes where the earlier ones did not, so it takes a larger share of those who are left.
    coverage = min(1.0, entry.coverage * share / max(1 - before, _NOBODY))
    size = f": about {100 * share:.2g}% of the country" if share < _NATIONAL_SIZE else ", but of national size"
    reason = f"sub-national{size}" + (", a later phase" if before else "")
    return replace(entry, coverage=coverage, reasons=(*entry.reasons, reason))


def _require_one_country(file: str, entries: Sequence[Entry]) -> None:
    countries = sorted({key(entry.country): entry.country for entry in entries if entry.country}.items())
    if len(countries) > 1:
        hint = f'choose one, as in country="{countries[0][1]}"'
        raise InputError("ambiguous", f"{file} has campaigns in {len(countries)} countries", hint)


def _is_in_model(table: Table, row: Row, entry: Entry, columns: Sequence[StratumColumn]) -> bool:
    """Whether a row may be for the model's strata. One that is skipped anyway is not looked at."""
    for own in columns if entry.status != "skipped" else ():
        if is_missing(cell := row.cells[own.column]):
            hint = f"write a label of '{own.index.name}', or \"all\""
            raise table.fault(row, own.column, "does not say whom the round is for", hint)
        if not own.strata[cell]:
            return False
    return True


def _command(table: Table, calendar: Calendar | None, entries: Sequence[Entry]) -> str:
    """Spell the command that lists every row, as this table was read."""
    words = ["pulsevax", "campaigns", table.file]
    for option in table.options.given:
        value = table.options.text(option) or ""
        words += ["--country", value] if option == "country" else ["--read", f"{option}={value}"]
    if calendar and calendar.start and any(_BEFORE_START in entry.reasons for entry in entries):
        words += ["--start", str(calendar.start)]
    return shlex.join(words)


def _record(
    log: ReadingLog, sheet: CampaignSheet, columns: Sequence[StratumColumn], rounds: Sequence[Round], routine: int
) -> None:
    unused = {"youngest", "oldest"} if sheet.has("ages") else set()
    if sheet.is_national:
        log.note("the coverage is of the whole country already, so partial rounds are not scaled")
        unused |= {"extent", "target"}
    for part, k in sheet.columns.items():
        if part not in unused and k not in log.roles:
            log.use([k], part if part == "end" and "spread" in log.options.given else _ROLES.get(part, part))
    for own in columns:
        log.use([own.column], f"labels of '{own.index.name}'")
    if routine:
        log.note(f"rows of routine doses are not campaigns, and are left out ({routine})")
    log.times = rounds[0].time, rounds[-1].time
    if sheet.has_ages:
        log.ages = min(own.ages[0] for own in rounds), max(own.ages[1] for own in rounds)
