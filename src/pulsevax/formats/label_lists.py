"""`labels(...)`: the different entries of one column of a table, as the labels of an index or as a text."""

from typing import NamedTuple

from pulsevax.errors import InputError
from pulsevax.formats import vocabulary
from pulsevax.formats.ages import age_range, bands_in_any_order
from pulsevax.formats.cells import is_missing, quoted
from pulsevax.formats.options import Fetch, Given, Options
from pulsevax.formats.reading_log import ReadingLog
from pulsevax.formats.strata import label, some
from pulsevax.formats.tables import Table, read_table
from pulsevax.model.definition import TableReading

OPTIONS = ("column",)


class FileLabels(NamedTuple):
    """The labels in a file, and an account of how they were read."""

    labels: tuple[str, ...]
    warnings: tuple[str, ...]
    reading: TableReading


def read_labels(fetch: Fetch, name: str, options: Given, declared: str) -> FileLabels:
    """Read each entry of a column once, in the file's order, or from young to old if they are ages.

    Empty cells and totals are left out. Without the option `column`, it is the one named as what is `declared`.
    """
    filters = Options(name, options).others(OPTIONS)
    log = ReadingLog(table := read_table(fetch(name), name, options).where(filters, OPTIONS), filters)
    k = _column(table, declared)
    log.use([k], f"labels of '{declared}'")
    spellings: dict[str, str] = {}
    for text in (" ".join(label(row.cells[k]).split()) for row in table.rows if not is_missing(row.cells[k])):
        spellings.setdefault(text.casefold(), text)
    labels = list(spellings.values())
    if len(labels) > 1 and (totals := list(filter(vocabulary.is_total, labels))):
        log.note(f"left out as totals: {some(totals)}")
        labels = [text for text in labels if text not in totals]
    if not labels:
        message = f"{name} has no labels in the column {quoted(table.names[k])}"
        raise InputError("no-rows", message, "check the column and the filters")
    are_ages = vocabulary.names_ages(table.names[k]) or vocabulary.names_ages(declared)
    if are_ages and all(map(age_range, labels)) and (rising := bands_in_any_order(labels)):
        if subtotals := [text for j, text in enumerate(labels) if j not in rising]:
            log.note(f"left out as totals: {some(subtotals)}")
        labels = [labels[j] for j in rising]
    return FileLabels(tuple(labels), (*table.warnings, *log.warnings), log.reading())


def _column(table: Table, declared: str) -> int:
    if (given := table.options.text("column")) is not None:
        return table.column(given)
    if (k := table.find(declared)) is not None or len(table.names) == 1:
        return k or 0
    worded = (j for j in range(len(table.names)) if any(map(vocabulary.is_word, vocabulary.distinct(table, j))))
    hint = f'name it, as in column="{table.names[next(worded, 0)]}"'
    raise InputError("ambiguous", f"cannot tell which column of {table.file} holds the labels of '{declared}'", hint)
