"""Keeping a record of how a table is read, for `check` to show."""

import re
from collections.abc import Iterable

from pulsevax.formats.ages import Band
from pulsevax.formats.cells import key, shown
from pulsevax.formats.options import Given
from pulsevax.formats.tables import COUNTRY, Table
from pulsevax.model.definition import TableReading

_MULTIPLE = re.compile(r"%|per ?cent|thousands|millions|'000|\b000s|per 1[0, ]*0", re.IGNORECASE)


class ReadingLog:
    """The record that a reader keeps while it reads one table, whose rows `filters` have already chosen.

    A reader reports each column that it uses. Every other column is listed as ignored, so none goes unmentioned.
    """

    def __init__(self, table: Table, filters: Given) -> None:
        self.table = table
        self.options = table.options
        self.rows_kept = {row.number for row in table.rows}
        self.ages: Band | None = None
        self.times: tuple[float, float] | None = None
        self.warnings: list[str] = []
        self.roles: dict[int, str] = {}
        self.notes: list[str] = []
        for name, wanted in filters.items():
            found = [k for k in map(table.find, COUNTRY if key(name) == "country" else [name]) if k is not None]
            matching = [k for k in found if key(table.rows[0].cells[k]) == key(wanted)]
            self.use(matching or found, f"only {shown(wanted)}")

    def use(self, columns: Iterable[int], role: str) -> None:
        """Record what these columns were taken for."""
        self.roles |= dict.fromkeys(columns, role)

    def note(self, text: str) -> None:
        """Record something that was done to the values, and that needs no warning."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if (warning := f"{self.table.file}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def include(self, part: "ReadingLog") -> None:
        """Add the record of how some of the table's rows were read."""
        self.roles |= part.roles
        self.rows_kept |= part.rows_kept
        self.warnings += [warning for warning in part.warnings if warning not in self.warnings]
        for text in part.notes:
            self.note(text)

    def reading(self) -> TableReading:
        names = list(self.table.names)
        if names[0] == "1" and names[1:2] != ["2"]:  # an unnamed first column among named ones
            names[0] = "column 1"
        for k in (k for k, role in self.roles.items() if role == "values" and "scale" not in self.options.given):
            is_signed = any(shown(row.cells[k]).endswith("%") for row in self.table.rows[:1])
            if (unit := _MULTIPLE.search(names[k])) and not is_signed:
                self.note(f"the heading says '{unit[0]}', and the values are taken as written; scale= multiplies them")
        return TableReading(
            file=self.table.file,
            used=tuple((names[k], role) for k, role in sorted(self.roles.items())),
            ignored=tuple(name for k, name in enumerate(names) if k not in self.roles),
            rows=len(self.table.whole),
            rows_kept=len(self.rows_kept),
            ages=self.ages,
            times=self.times,
            notes=tuple(self.notes),
        )
