"""The points of a study: every combination of some axes, or the rows of a table."""

import datetime
import difflib
import math
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulsevax.analysis.ranges import parameter_name
from pulsevax.errors import InputError, suggest
from pulsevax.formats.cells import key, quoted
from pulsevax.model.dates import as_date, model_time
from pulsevax.model.definition import stem
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.validity import fixed_bounds

MOST_POINTS = 100_000_000  # one measure at this many points takes 800 MB
MOST_AXES = 30  # parts of NumPy stop at 32 dimensions

_SLIP = 0.75  # how alike a heading and a name are, by difflib's ratio, if one letter in four is wrong
_WEIGHTS = ("weight", "weights", "logweight", "logweights")  # of importance samples, which must not be passed over


@dataclass(frozen=True)
class Points:
    """The settings at which a study runs its model, handed out a stretch at a time.

    If `crossed`, the columns are the axes of a grid, whose last axis runs fastest and which is never written out.
    Otherwise they are equally long, and each row is one point.
    """

    columns: Mapping[str, Floats]
    crossed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.columns.values()))
        return lengths if self.crossed else lengths[:1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def between(self, start: int, end: int) -> dict[str, Floats]:
        if not self.crossed:
            return {name: values[start:end] for name, values in self.columns.items()}
        places = np.unravel_index(np.arange(start, min(end, self.size)), self.shape)
        return {name: values[k] for (name, values), k in zip(self.columns.items(), places, strict=True)}


def read_points(model: Model, vary: object) -> Points:
    """Read what is to vary. A mapping gives the axes of a grid. A sequence or a DataFrame lists the points."""
    crossed = isinstance(vary, Mapping)
    columns = {name: numbers_of(name, with_times(model, values)) for name, values in named_columns(model, vary).items()}
    points = Points(columns, crossed)
    if points.size > MOST_POINTS or len(points.shape) > MOST_AXES:
        message = f"the sweep has {points.size:,} points on {len(points.shape)} axes"
        raise InputError(
            "too-large", message, f"keep to {MOST_POINTS:,} points and {MOST_AXES} axes, or sample with uncertainty"
        )
    require_some_within_bounds(model, columns, columns)
    return points


def named_columns(model: Model, table: Any) -> dict[str, Any]:
    """Return the values under each name, with names as the model spells them."""
    pairs: Iterable[tuple[object, Any]]
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        pairs = table.items()
    elif isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table):
        for k, row in enumerate(table):
            if row.keys() != table[0].keys():
                message = (
                    f"point {k} and point 0 differ in whether they set '{next(iter(row.keys() ^ table[0].keys()))}'"
                )
                raise InputError("bad-value", message, "give every point the same names")
        pairs = [(name, [row[name] for row in table]) for name in (table[0] if table else ())]
    else:
        hint = 'give names with values, as in {"beta": ...}, or points as a list of dicts or a DataFrame'
        raise InputError("bad-value", f"cannot tell what to vary from a {type(table).__name__}", hint)
    columns = {}
    for typed, values in pairs:
        if (name := parameter_name(model, typed)) in columns:
            raise InputError("bad-value", f"'{name}' is varied twice", "give it once")
        columns[name] = values
    if not columns:
        raise InputError("bad-value", "there is nothing to vary", "name at least one parameter or initial state")
    return columns


def with_times(model: Model, values: Any) -> Any:
    """Return the values, with any dates among them as times on the model's axis."""
    if isinstance(values, str | datetime.date):
        values = [values]
    elif (kind := getattr(getattr(values, "dtype", None), "kind", None)) in ("M", "O", "U"):
        values = np.asarray(values, "datetime64[us]" if kind == "M" else object).tolist()
    if not isinstance(values, list | tuple):
        return values
    return [model_time(date, compact_of(model).calendar) if (date := as_date(own)) else own for own in values]


def numbers_of(name: str, values: Any) -> Floats:
    """Return a copy of `values` as a flat array of finite numbers."""
    try:
        given = np.atleast_1d(values)
        array = given.astype(float) if given.dtype.kind in "biufO" else np.empty(0)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size:
        hint = "give a list or an array, such as [0.1, 0.2] or numpy.linspace(0, 1, 50)"
        raise InputError("bad-value", f"the values of '{name}' must be a flat list of one or more numbers", hint)
    if not (finite := np.isfinite(array)).all():
        message = f"value {np.argmin(finite) + 1} of '{name}' is {array[~finite][0]}"
        raise InputError("bad-value", message, "give finite numbers only")
    return array


def require_some_within_bounds(model: Model, columns: Mapping[str, Floats], varied: Iterable[str]) -> None:
    for name, values in columns.items():
        lo, hi = fixed_bounds(model, name, varied)
        if ((values < lo) | (values > hi)).all():
            message = f"every value of {name} lies outside its bounds, [{lo:g}, {hi:g}]"
            raise InputError("out-of-bounds", message, "choose values within them, or widen the bounds in the model")


def read_point_table(model: Model, path: str | os.PathLike[str]) -> tuple[Any, list[str]]:
    """Return a DataFrame of the columns of a file that set something in the model, and notes on the other columns.

    Letter case is ignored unless the model needs it to tell two names apart. A column that is nearly the name of a
    parameter which the file does not otherwise set is taken for a slip, and refused.
    """
    import pandas as pd

    from pulsevax.formats.tables import open_table

    try:
        table = open_table(path)
        if all(name.isdigit() for name in table.names):
            raise InputError("bad-table", f"{table.file} does not name its columns", "begin with a row of names")
        used = _settable_columns(model, table.names, table.file)
        columns = [table.filled(k) for k in used.values()]
    except InputError as error:
        if '="' not in error.hint:
            raise
        hint = "save one table as CSV in UTF-8, with commas and decimal points"  # --points takes no reading options
        raise InputError(error.code, error.message, hint) from None
    notes = [
        f"{table.file}: the column {quoted(table.names[k])} is read as {name}"
        for name, k in used.items()
        if table.names[k] != name
    ]
    if ignored := [quoted(name) for k, name in enumerate(table.names) if k not in used.values()]:
        subject = f"the column {ignored[0]} is" if len(ignored) == 1 else f"the columns {', '.join(ignored)} are"
        notes.append(f"{table.file}: {subject} ignored, since the model has no such parameter or state")
    return pd.DataFrame(np.transpose(columns), columns=list(used)), notes


def _settable_columns(model: Model, headings: Sequence[str], file: str) -> dict[str, int]:
    """Return the position of the column for each parameter or initial state that the headings name."""
    settable = dict.fromkeys([*model.parameters, *model.states])
    spelled = [unicodedata.normalize("NFKC", heading).replace(" ", "") for heading in headings]
    definition = compact_of(model)
    declared = {stem(part.name) for part in definition.quantities} | {block.name for block in definition.stratified}
    used: dict[str, int] = {}
    unknown = []
    for k, heading in enumerate(spelled):
        if heading in settable or stem(heading) in declared:
            names = [own for own in settable if own.casefold() == heading.casefold() and heading not in settable]
            names = names or [parameter_name(model, heading)]  # which explains why a declared name cannot be set
        else:
            names = [own for own in settable if own.casefold() == heading.casefold() and own not in spelled]
        if len(names) > 1 or (names and names[0] in used):
            problem = f"may be {' or '.join(names)}" if len(names) > 1 else f"sets {names[0]} a second time"
            hint = "give each column the model's own spelling of one name"
            raise InputError("ambiguous", f"{file}: the column {quoted(headings[k])} {problem}", hint)
        if names:
            used[names[0]] = k
        else:
            unknown.append(headings[k])
    unset = {name.casefold(): name for name in settable if name not in used}
    for heading in unknown:
        if key(heading) in _WEIGHTS:
            message = f"{file} has a column {quoted(heading)}, but every row counts equally"
            raise InputError("bad-table", message, "resample the rows by their weights, and delete that column")
        if near := difflib.get_close_matches(heading.casefold(), unset, n=1, cutoff=_SLIP):
            hint = f"did you mean '{unset[near[0]]}'? Rename the column, or delete it"
            raise InputError("unknown-name", f"the model has no parameter or state {quoted(heading)}", hint)
    if not used:
        message = f"no column of {file} names a parameter or a state of the model"
        raise InputError("unknown-name", message, suggest(headings[0], settable))
    return used
