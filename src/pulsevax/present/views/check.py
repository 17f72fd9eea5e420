"""What a valid model declares, with the values that it comes to."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from pulsevax.model.definition import Definition, stem
from pulsevax.model.evaluate import constants
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.present.blocks import Headline, Items, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.descriptions import Check
from pulsevax.present.words import caption, count, listed, number

_LISTED = 4  # elements of a stratified name; more get one row between them
_LABELS_LISTED = 8  # of more, only the first three and the last are shown
_IGNORED_LISTED = 20  # columns; these are what a reader looks through, so more of them are shown


def summary(result: Check) -> list[SummaryBlock]:
    model = result.model
    definition = compact_of(model)
    pulses = {pulse.declared_name for pulse in definition.pulses}
    sizes = (("state", definition.states), ("parameter", definition.parameters), ("pulse", pulses))
    further = [own for own in (("outcome", definition.outcomes), ("scenario", definition.scenarios)) if own[1]]
    blocks: list[SummaryBlock] = [
        Paragraph(caption(model), "faint"),
        Headline(
            f"The model is valid: {listed([count(len(found), noun) for noun, found in (*sizes, *further)])}.", "good"
        ),
    ]
    if not model.infected:
        blocks.append(Paragraph("It can be simulated. To analyze it, name its infected states: 'infected E, I'."))
    if calendar := definition.calendar:
        blocks.append(
            Paragraph(f"Time is in {calendar.unit}" + (f" from {calendar.start}." if calendar.start else "."))
        )
    blocks += [Paragraph(f'The text {name} is "{value}".') for name, value in definition.texts]
    if definition.files:
        blocks.append(Paragraph(f"It reads {listed([name for name, _ in definition.files])}."))
    if definition.indices:
        rows = [(index.name, str(len(index.labels)), _few(index.labels)) for index in definition.indices]
        blocks.append(_table(("index", "strata", "labels"), rows))
    infected = set(model.infected)
    states = [
        (s.name, model.states[s.name], "infected" if s.name in infected else "", s.description)
        for s in definition.states
    ]
    blocks.append(_table(("state", "start", "role", "description"), _merged(definition, states)))
    if definition.parameters:
        header = ("parameter", "value", "bounds", "role", "description")
        blocks.append(_table(header, _merged(definition, _parameters(model))))
    return blocks + [_reading(table) for table in result.tables]


def _reading(table: Mapping[str, Any]) -> Items:
    """Say how one file was read: its rows, its span of age or time, and what each column was taken for."""
    from pulsevax.formats.ages import describe

    lead = f"{table['file']} (line {table['line']}): {table['kept']:,} of {count(table['rows'], 'row')} kept."
    by_role: dict[str, list[str]] = {}
    for name, role in table["used"].items():
        by_role.setdefault(role, []).append(name)
    items = [f"Used: {'; '.join(f'{_few(names)} ({role})' for role, names in by_role.items())}"]
    if table["ignored"]:
        items.append(f"Ignored: {_few(table['ignored'], _IGNORED_LISTED)}")
    if table["ages"]:
        items.append(f"Ages: {describe(table['ages'])}")
    if table["times"]:
        first, last = table["dates"] or [f"t = {number(time)}" for time in table["times"]]
        items.append(f"Times: {first} to {last}")
    return Items(lead, items + [note[0].upper() + note[1:] for note in table["notes"]])


def _parameters(model: Model) -> list[tuple[str, float, str, str, str]]:
    definition, values = compact_of(model), model.parameters
    roles = (("transmission", set(definition.transmission)), ("control", set(definition.controls)))
    efficacy = ("efficacy", {p.name for p in definition.parameters if stem(p.name) in definition.efficacy})
    ends = list({end: None for p in definition.parameters for end in p.bounds or ()})
    known = dict(zip(ends, constants(definition.expand_all(ends), values_of(model)), strict=True))
    rows = []
    for p in definition.parameters:
        bounds = " to ".join(number(known[end]) for end in p.bounds or ())
        role = ", ".join(role for role, names in (*roles, efficacy) if p.name in names)
        rows.append((p.name, values[p.name], bounds, role, p.description))
    return rows


def _merged(definition: Definition, rows: Iterable[tuple[str, float, *tuple[str, ...]]]) -> list[tuple[str, ...]]:
    """The rows as text, with one for a name that has many strata."""
    indices = {block.name: ", ".join(index.name for index in block.indices) for block in definition.blocks}
    merged: list[tuple[str, ...]] = []
    for name, group in groupby(rows, lambda row: stem(row[0])):
        own = list(group)
        if len(own) <= _LISTED:
            merged += [(row[0], number(row[1], 8), *row[2:]) for row in own]
            continue
        lo, hi = min(row[1] for row in own), max(row[1] for row in own)
        notes = (_common(column) for column in zip(*(row[2:] for row in own), strict=True))
        values = number(lo, 8) if lo == hi else f"{number(lo)} to {number(hi)}"
        merged.append((f"{name}[{indices[name]}]", values, *notes))
    return merged


def _common(notes: Sequence[str]) -> str:
    first = next(filter(None, notes), "")
    return first if len(set(notes)) == 1 else f"{first} (in part)"


def _few(labels: Sequence[str], most: int = _LABELS_LISTED) -> str:
    return ", ".join(labels if len(labels) <= most else [*labels[:3], "...", labels[-1]])


def _table(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> TableBlock:
    """A table of names and values, without the columns that no row fills."""
    kept = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return TableBlock([header[i] for i in kept], [[row[i] for i in kept] for row in rows], "<>".ljust(len(kept), "<"))
