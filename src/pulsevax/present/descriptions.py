"""The results that describe models and compute nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from pulsevax.model.definition import Calendar, TableReading
from pulsevax.model.model import Model, compact_of
from pulsevax.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Check(Result):
    """A model that was read without a fault, as `check` returns it.

    Attributes
    ----------
    model
        The model.
    warnings
        Anything in the model that is valid but may be a mistake.
    tables
        How each file that the model names was read. Each has its `file` and `line`, the columns `used` (with what
        each was taken for) and `ignored`, its `rows` and how many were `kept`, the spans of `ages`, `times` and `dates`
        where it has them, and `notes` on what was done to its values.
    """

    model: Model
    warnings: tuple[str, ...]

    @property
    def tables(self) -> tuple[Mapping[str, Any], ...]:
        """How each file was read, in the order of the model's text."""
        definition = compact_of(self.model)
        readings = sorted(definition.readings, key=lambda reading: reading.line)
        return tuple(_table_record(reading, definition.calendar) for reading in readings)

    def _data(self) -> Mapping[str, object]:
        keys = ("title", "parameters", "states", "infected", "controls")
        pulses = [pulse.name for pulse in compact_of(self.model).pulses]
        more = {"pulses": pulses, "tables": self.tables, "warnings": self.warnings}
        return {key: getattr(self.model, key) for key in keys} | more


def _table_record(reading: TableReading, calendar: Calendar | None) -> Mapping[str, Any]:
    from pulsevax.model.dates import model_date

    dates = [model_date(time, calendar) for time in reading.times or ()]
    return {
        "file": reading.file,
        "line": reading.line,
        "used": dict(reading.used),
        "ignored": reading.ignored,
        "rows": reading.rows,
        "kept": reading.rows_kept,
        "ages": reading.ages,
        "times": reading.times,
        "dates": tuple(map(str, dates)) if dates and None not in dates else None,
        "notes": reading.notes,
    }


@dataclass(frozen=True, repr=False, eq=False)
class Listing(Result):
    """A model's equations written out, as `show` returns them.

    Attributes
    ----------
    model
        The model.
    format
        "text" or "latex".
    text
        The equations.
    warnings
        Anything in the model that is valid but may be a mistake.
    """

    model: Model
    format: Literal["text", "latex"]
    text: str
    warnings: tuple[str, ...]

    def _data(self) -> Mapping[str, object]:
        return {"title": self.model.title, "format": self.format, "text": self.text, "warnings": self.warnings}


@dataclass(frozen=True, repr=False, eq=False)
class Catalog(Result):
    """The built-in models, as `models` returns them.

    Attributes
    ----------
    models
        The title of each model, by the name that `load` takes.
    """

    models: Mapping[str, str]

    def to_pandas(self) -> "pd.DataFrame":
        """The titles, indexed by name."""
        import pandas as pd

        return pd.DataFrame({"title": list(self.models.values())}, index=pd.Index(list(self.models), name="name"))

    def _data(self) -> Mapping[str, object]:
        return {"models": self.models}
