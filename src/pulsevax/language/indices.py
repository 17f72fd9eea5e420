"""Indices, their labels, and which indices each stratified name has."""

import re
from collections.abc import Iterable, Mapping, Sequence

from pulsevax.errors import suggest
from pulsevax.language import limits
from pulsevax.language.syntax import Binding, IndexLine, Item, Token, fault, postorder
from pulsevax.model.definition import Index

Indices = tuple[Index, ...]
_PLAIN_BAND = re.compile(r"\d+(?:\.\d+)?(?:\+|-\d+(?:\.\d+)?)?")
_MOST_PASSES = 50  # of passing indices on from one declaration to another that comes before it


def build_index(statement: IndexLine) -> Index:
    """The index that a statement declares, with ranges written out and no label twice."""
    labels: dict[str, None] = {}
    for item in statement.items:
        if item.variable or item.offset:
            raise fault("bad-index", item.token, "this is not a label", "use letters, digits and _ in a label")
        count, first, unit = 1, 0, ""
        if item.last:
            ends = re.fullmatch(r"(\d+)([ymw]?)\.\.(\d+)([ymw]?)", item.labels)
            if not (ends and ends[2] in ("", ends[4]) and int(ends[1]) <= int(ends[3])):
                hint = "write 0..84, or 0..23m for ages in months"
                raise fault("bad-index", item.token, "a range rises from one whole number to another", hint)
            count, first, unit = int(ends[3]) - int(ends[1]) + 1, int(ends[1]), ends[4]
        if len(labels) + count > limits.ELEMENTS:
            raise limits.exceeded("this index has too many labels", limits.ELEMENTS, "merge some", item.token.place)
        for label in [f"{first + k}{unit}" for k in range(count)] if item.last else [item.first]:
            if label in labels or label == statement.name.text:
                raise fault("duplicate", item.token, f"'{label}' is already in this line", "remove or rename one")
            labels[label] = None
    index = Index(statement.name.text, tuple(labels))
    if any(_has_unit(item.labels) and not item.is_quoted for item in statement.items) and not _ages(index):
        hint = "list them from young to old; an age counts completed units, so 0-8m is followed by 9-11m, and that by 1"
        raise fault("bad-index", statement.name, f"the ages of '{index.name}' overlap, or do not rise", hint)
    return index


def _has_unit(text: str) -> bool:
    return bool(re.search(r"^\d.*(?<=\d)[ymw]\b|^\d[ymw]\b", text))


def _ages(index: Index) -> Sequence[tuple[float, float]] | None:
    from pulsevax.formats.ages import bands  # few indices need it, and the rest start sooner without it

    return bands(index.labels)


def numeric_values(index: Index) -> list[float] | None:
    """What each label counts as in a formula: itself, or the lower edge of a band, in years. None if some are names."""
    if all(_PLAIN_BAND.fullmatch(label) for label in index.labels):
        return [float(re.split("[-+]", label)[0]) for label in index.labels]
    ages = None if all(map(str.isidentifier, index.labels)) else _ages(index)
    return [lo for lo, _ in ages] if ages else None


def selected(item: Item, index: Index) -> range | None:
    """The positions that a label, a range or the index's own name stands for."""
    if item.first == index.name and not item.last:
        return range(len(index.labels))
    first, last = index.positions.get(item.first), index.positions.get(item.last or item.first)
    if item.last and any(map(_has_unit, (item.labels, *index.labels))):
        return _selected_ages(item.first, item.last, index)
    if item.last:  # 0..14 also stands for the bands 0-4, 5-9 and 10-14
        if first is None:
            first = next((k for k, label in enumerate(index.labels) if label.startswith(item.first + "-")), None)
        if last is None:
            last = next((k for k, label in enumerate(index.labels) if label.endswith("-" + item.last)), None)
    return None if first is None or last is None or item.offset else range(first, last + 1) or None


def _selected_ages(first: str, last: str, index: Index) -> range | None:
    """The groups that make up a range of ages exactly, whatever their units. In `6..23m`, both ends are in months."""
    from pulsevax.formats.ages import SAME_AGE, age_range

    unit = last[-1] if _has_unit(last) and first.isdecimal() else "y"
    ages, youngest, oldest = _ages(index), age_range(first, unit), age_range(last)
    if not (ages and youngest and oldest):
        return None
    start = next((k for k, (lo, _) in enumerate(ages) if abs(lo - youngest[0]) < SAME_AGE), None)
    end = next((k for k, (_, hi) in enumerate(ages) if hi == oldest[1] or abs(hi - oldest[1]) < SAME_AGE), None)
    end = index.positions.get(last, end)
    return None if start is None or end is None else range(start, end + 1) or None


def positions_of(items: Iterable[Item], index: Index) -> tuple[int, ...]:
    """The positions that a list of labels and ranges picks, in its order. It may pick none twice."""
    found: dict[int, None] = {}
    for item in items:
        positions = selected(item, index)
        if not positions:
            hint = suggest(item.first, (*index.labels, index.name))
            if item.last:
                hint = f"go from one label to a later one, as in {index.labels[0]}..{index.labels[-1]}"
            what = "a range" if item.last else "a label"
            raise fault("bad-index", item.token, f"'{item.labels}' is not {what} of '{index.name}'", hint)
        if not found.keys().isdisjoint(positions):
            raise fault("duplicate", item.token, "this list names a stratum twice", "remove one of the two")
        found.update(dict.fromkeys(positions))
    return tuple(found)


def grouped(name: Token, shape: Indices) -> list[list[Item]] | None:
    """The items of a subscript, index by index: in `[a in child, teen, north]`, two belong to the first."""
    groups: list[list[Item]] = []
    spare = len(name.strata) - len(shape)
    for item in name.strata:
        listing = groups and groups[-1][0].variable and len(groups) <= len(shape) and not item.variable
        if spare > 0 and listing and (len(groups) == len(shape) or selected(item, shape[len(groups) - 1])):
            groups[-1].append(item)
            spare -= 1
        else:
            groups.append([item])
    return groups if len(groups) == len(shape) else None


def index_in_use(variable: str, names: Iterable[Token], shapes: Mapping[str, Indices]) -> Index | None:
    """The index in whose place a variable stands in some subscript."""
    for name in names:
        if name.strata and (shape := shapes.get(name.text)):
            for (item, *_), index in zip(grouped(name, shape) or (), shape, strict=False):
                if item.first == variable and not item.variable:
                    return index
    return None


def index_of(
    item: Item, uses: Sequence[Token], indices: Mapping[str, Index], shapes: Mapping[str, Indices]
) -> Index | None:
    """The index that an item ranges over, as far as its own labels and the uses of its variable tell."""
    if item.first in indices:
        return indices[item.first]
    holders = [index for index in indices.values() if selected(item, index)]
    if len(holders) == 1 and not item.variable:
        return holders[0]
    options = holders or list(indices.values())
    return index_in_use(item.variable or item.first, uses, shapes) or (options[0] if len(options) == 1 else None)


def no_index(item: Item, indices: Mapping[str, Index]) -> Exception:
    """The error for an item whose index cannot be told."""
    if not indices:
        return fault("bad-index", item.token, "the model has no index", "declare one, as in 'index age = child, adult'")
    hint = "name the index, as in " + " or ".join(f"'{item.variable or 'a'} in {name}'" for name in list(indices)[:4])
    return fault("bad-index", item.token, f"it is not clear which index '{item.labels}' belongs to", hint)


def find_shapes(bindings: Iterable[Binding], indices: Mapping[str, Index]) -> dict[str, Indices]:
    """The indices of each stratified name.

    `N[a in age]` names its index; `N[child]` has it from the label, and `N[a] = S[a]` from S.
    """
    shapes: dict[str, Indices] = {}
    waiting = [(b.name, [node.token for node in postorder(b.value) if node.token.strata]) for b in bindings]

    def shape_of(name: Token, uses: list[Token]) -> Indices | Item:
        shape: list[Index] = []
        listing = False
        for item in name.strata:
            if listing and not item.variable and item.first not in indices and selected(item, shape[-1]):
                continue
            if not (index := index_of(item, uses, indices, shapes)):
                return item
            shape.append(index)
            listing = bool(item.variable) and item.first not in indices
        return tuple(shape)

    for _ in range(_MOST_PASSES):
        before = len(shapes)
        for name, uses in waiting:
            if name.text not in shapes and not isinstance(shape := shape_of(name, uses), Item):
                shapes[name.text] = shape
        waiting = [(name, uses) for name, uses in waiting if name.text not in shapes]
        if len(shapes) == before:
            break
    for name, uses in waiting:
        unclear = shape_of(name, uses)
        raise no_index(unclear if isinstance(unclear, Item) else name.strata[0], indices)
    return shapes
