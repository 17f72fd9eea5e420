"""What a model takes from outside its formulas: files and dates. The readers are loaded on use."""

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from pulsevax.errors import InputError, Place, suggest
from pulsevax.language.fields import Axes, Field, table, union
from pulsevax.language.syntax import Node, Token, fault, located
from pulsevax.model.arrays import Product, Series, Stack
from pulsevax.model.definition import Calendar, Index, TableReading
from pulsevax.model.expr import TIME, Expr, Number
from pulsevax.numerics.arrays import Floats

if TYPE_CHECKING:
    from pulsevax.formats.campaigns import RoundTable

Supply = Mapping[str, bytes] | Callable[[str], bytes]
READERS = ("table", "contacts", "series")


class DoseCheck(NamedTuple):
    """The doses of a pulse's rounds and the people who share them, to be compared once the model has values."""

    file: str
    doses: Expr
    people: Expr


class ModelFiles:
    """The files that a model names. It reads each once, and keeps its bytes, how it was understood, and warnings."""

    def __init__(self, supply: Supply, calendar: Calendar | None) -> None:
        self.calendar = calendar
        self.files: dict[str, bytes] = {}
        self.readings: list[TableReading] = []
        self.dose_checks: dict[tuple[Place, tuple[float, ...]], DoseCheck] = {}  # by `coverage` and its rounds' times
        self.warnings: list[str] = []
        self.of_people: set[Place] = set()  # the calls that give the population which `ageing` follows
        self._supply = supply

    def fetch(self, name: str) -> bytes:
        """Return the bytes of a file."""
        if name not in self.files:
            try:
                self.files[name] = self._supply(name) if callable(self._supply) else self._supply[name]
            except (KeyError, OSError):
                hint = "check its name, and supply it with the model"
                raise InputError("cannot-read", f"the file {name} is not available", hint) from None
        return self.files[name]

    def warn(self, place: Place, *messages: str) -> None:
        self.warnings += [located(place, message) for message in messages]

    def time_of(self, token: Token) -> Expr:
        date = date_of(token)
        if not (self.calendar and self.calendar.start):
            hint = "say when t = 0 is, as in 'time in years from 2000-01-01'; in a subtraction, put spaces around '-'"
            raise fault("bad-date", token, "a date needs a calendar", hint)
        from pulsevax.model.dates import model_time

        return Number(model_time(date, self.calendar))

    def record(self, place: Place, readings: Iterable[TableReading]) -> None:
        """Keep the account of how the files named at one place in the text were read."""
        self.readings += [replace(reading, line=place.line) for reading in readings]

    def value(self, call: Node, shape: Axes) -> Field:
        """Resolve `series(...)`, or `table(...)` or `contacts(...)` in a declaration over `shape`."""
        reader = call.token.text
        name, options = arguments_of(call)
        indices = tuple(Index(a.index.name, tuple(a.index.labels[k] for k in a.positions)) for a in shape)
        if call.place in self.of_people:
            defaults = {"between": "lines"} if reader == "series" else {}
            options = defaults | ({"combine": "sum"} if shape and "population" not in options else {}) | options
        if reader == "series":
            return self._series(call.place, name, options, shape, indices)
        from pulsevax.formats.array_files import is_square
        from pulsevax.formats.arrays import read_array
        from pulsevax.formats.contacts import read_contacts
        from pulsevax.formats.labelled_values import ARRAY_OPTIONS
        from pulsevax.formats.options import Options

        is_lookup = Options(name, options).others(ARRAY_OPTIONS) or {"column", "sum"} & options.keys()
        if reader == "table" and (indices or is_lookup):
            found = read_array(self.fetch, name, options, indices)
        elif is_square(indices):
            found = read_contacts(self.fetch, name, options, indices[0])
        else:
            what = "a stratified name" if reader == "table" else "a matrix with the same index twice"
            hint = f'write as in: parameter C[age, age] = {reader}("{name}")'
            if reader == "table":
                hint = f'write as in N[age] = table("{name}"), or pick one value with options such as country="Kenya"'
            raise fault("bad-file", call, f"'{reader}' gives its values to {what}", hint)
        self.warn(call.place, *found.warnings)
        self.record(call.place, found.readings)
        return Field(table(found.values), union(shape))

    def _series(
        self, place: Place, name: str, options: Mapping[str, str | float], shape: Axes, indices: Sequence[Index]
    ) -> Field:
        if not shape:
            from pulsevax.formats.series import read_series

            series = read_series(self.fetch, name, options, self.calendar)
            self.warn(place, *series.warnings)
            self.record(place, [series.reading])
            return Field(Series(TIME, series.times, series.values, series.stepped))
        from pulsevax.formats.stratified_series import read_stratified_series

        found = read_stratified_series(self.fetch, name, options, self.calendar, indices)
        self.warn(place, *found.warnings)
        self.record(place, [found.reading])
        return Field(_array_of_series(found.times, found.values, found.stepped), union(shape[k] for k in found.places))

    def rounds(self, call: Node, indices: Sequence[Index]) -> "RoundTable":
        """Read the table of a pulse whose states have these indices."""
        from pulsevax.formats.campaigns import read_campaigns

        if call.kind != "file" or call.token.text != "table":
            hint = 'write: pulse NAME from table("campaigns.csv"):   or   pulse NAME every T from 0:'
            raise fault("bad-file", call, "expected a table of campaigns", hint)
        try:
            found = read_campaigns(self.fetch, *arguments_of(call), self.calendar, indices)
        except InputError as error:
            raise error if error.place else fault(error.code, call, error.message, error.hint) from None
        self.warn(call.place, *found.warnings)
        return found


def _array_of_series(times: tuple[float, ...], rows: Floats, stepped: bool) -> Expr:
    """An array with a series for each row of values.

    Each series costs code of its own. So if there are more strata than times, the array is the matrix of values times
    a weight for each time, which is 1 there and 0 at the times beside it.
    """
    if len(times) == 1 < len(rows):
        return table(rows)
    if len(rows) <= len(times):
        each = tuple(Series(TIME, times, tuple(row), stepped) for row in rows.tolist())
        return Stack(each) if len(each) > 1 else each[0]
    spans = (times[max(k - 1, 0) : k + 2] for k in range(len(times)))
    weights = (
        Series(TIME, span, tuple(float(t == own) for t in span), stepped)
        for own, span in zip(times, spans, strict=True)
    )
    return Product(table(rows), Stack(tuple(weights)), len(rows))


def date_of(token: Token) -> datetime.date:
    try:
        year, month, day = map(int, token.text.split("-"))
        return datetime.date(year, month, day)
    except ValueError:
        hint = "write year-month-day, as in 2021-03-15; in a subtraction, put spaces around '-'"
        raise fault("bad-date", token, f"there is no date {token.text}", hint) from None


def arguments_of(call: Node, readers: Sequence[str] = READERS) -> tuple[str, dict[str, str | float]]:
    """Return the name of the file that a reader is called on, and its options."""
    if call.token.text == "labels" and "labels" not in readers:
        hint = 'write: index place = labels("states.csv", column="state")'
        raise fault("bad-file", call.token, "'labels' gives the labels of an index, or a text parameter", hint)
    if call.token.text not in readers or call.token.strata:
        raise fault(
            "bad-file", call.token, f"'{call.token.text}' does not read files", suggest(call.token.text, READERS)
        )
    options: dict[str, str | float] = {}
    for argument in call.args[1:]:
        if argument.kind != "keyword":
            raise fault("bad-file", argument, "an option of a file needs its name", 'write as in column="births"')
        key, value = argument.token.text, argument.args[0]
        if key in options:
            raise fault("bad-file", argument, f"'{key}' is given twice", "remove one of the two")
        if value.kind not in ("string", "date", "number"):
            raise fault(
                "bad-file",
                value,
                "an option of a file is a number or a text",
                "put text in double quotes, or name a text parameter",
            )
        options[key] = float(value.token.text) if value.kind == "number" else value.token.text
    return call.args[0].token.text, options
