"""Index variables: which are in force in a statement, and which strata a subscript picks."""

import difflib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from pulsevax.errors import InputError, suggest
from pulsevax.language.fields import Axes, Axis, Field, Places, laid_out, table, take, union
from pulsevax.language.indices import Indices, grouped, index_of, no_index, numeric_values, positions_of
from pulsevax.language.labels import quoted_label
from pulsevax.language.syntax import Item, Node, Token, fault, postorder
from pulsevax.model.definition import Index
from pulsevax.model.expr import Expr

_LABEL_SIMILARITY = 0.7  # difflib's ratio, from which a word is taken for a misspelt label
_VARIABLE_LENGTH = 3  # a longer word that was not introduced with `in` is more likely a mistaken label


class _Slot:
    """One place of a subscript."""

    def __init__(self, item: Item, index: Index, key: str | None, positions: Sequence[int] | None) -> None:
        self.item = item
        self.index = index
        self.key = key  # its variable: a name, or a stand-in for a range or a whole index. None for one label
        self.positions = positions  # where the item lists them


class IndexScope:
    """The index variables that are in force while a statement is resolved.

    `statement` and `sum` bring variables in for the length of a `with` block. `read` and `places` turn a subscript into
    positions, and raise an InputError for one that is unclear or does not exist.
    """

    def __init__(self, indices: Mapping[str, Index], shapes: Mapping[str, Indices]) -> None:
        self.indices = indices
        self.shapes = dict(shapes)
        self.variables: dict[str, Axis] = {}
        self.inferred: list[tuple[Item, Index]] = []  # the variables that no `in` introduced
        self._whole = False  # whether the statement names whole states, as `S, I ->: mu per capita` does
        self._summed: dict[str, Axis] | None = None  # what a sum without `for` has met so far
        self._order = itertools.count()

    def size(self, name: str) -> int:
        """The number of elements of a name, which is 1 if it has no strata."""
        return math.prod(len(index.labels) for index in self.shapes.get(name, ()))

    @contextmanager
    def statement(self, ends: Sequence[Token], whole: bool = False) -> Iterator[Axes]:
        """Bring in the variables of a left side, over the strata for which all its parts exist."""
        slots = [slot for end in ends for slot in self._slots(end, whole) if slot.key]
        variables: dict[str, Axis] = {}
        for key in dict.fromkeys(str(slot.key) for slot in slots):
            variables[key] = self._bound([slot for slot in slots if slot.key == key])
        self.variables, self._whole = variables, whole and not any(end.strata for end in ends)
        try:
            yield tuple(variables.values())
        except InputError as error:
            raise error if error.place else fault(error.code, ends[0], error.message, error.hint) from None
        self.variables, self._whole = {}, False

    @contextmanager
    def sum(self, node: Node) -> Iterator[dict[str, Axis]]:
        """Bring in the variables of a sum. Without `for`, they are known only once its body has been read."""
        own: dict[str, Axis] = {}
        clauses: list[list[Item]] = []
        for item in node.token.strata:
            if item.variable or not clauses:
                clauses.append([])
            clauses[-1].append(item)
        uses = [part.token for part in postorder(node.args[0]) if part.token.strata]
        for items in clauses:
            first, name = items[0], items[0].variable
            if not name:
                raise fault("bad-index", first.token, "this sum has no variable", "write 'for b in INDEX'")
            if name in self.variables or name in own:
                raise fault("duplicate", first.token, f"'{name}' is already in use here", "sum over another letter")
            if not (index := index_of(first, uses, self.indices, self.shapes)):
                raise no_index(first, self.indices)
            _check_name(first, index)
            own[name] = Axis(next(self._order), index, positions_of(items, index))
        saved = self.variables, self._whole, self._summed
        self.variables, self._whole, self._summed = self.variables | own, False, None if clauses else own
        yield own
        self.variables, self._whole, self._summed = saved

    def read(self, name: Token, array: Expr) -> Field:
        """The elements of `array`, which has the strata of `name`, that the subscript picks."""
        if not name.strata and name.text not in self.shapes:
            return Field(array)
        places, axes, gaps = self._pick(name, None)
        return Field(take(array, self.size(name.text), places), axes, gaps)

    def places(self, name: Token, axes: Axes) -> Places:
        """The element of one end of the statement, for each combination of its variables."""
        return self._pick(name, axes)[0] if axes or name.strata else np.zeros(1, np.intp)

    def value(self, name: Token) -> Field:
        """A variable as a number."""
        axis = self.variables[name.text]
        values = numeric_values(axis.index)
        if values is None:
            hint = f"compare it with a label, as in if({name.text} == {axis.index.labels[0]}, ..., ...)"
            raise fault("bad-index", name, f"the labels of '{axis.index.name}' are not numbers", hint)
        return Field(table(np.array(values)[list(axis.positions)]), union([axis]))

    def label_test(self, node: Node) -> tuple[Field, Field] | None:
        """The sides of `a == child`, `a < 5-9` or `p != q` as positions in their index, if that is what they are."""
        texts = [_as_label(side) for side in node.args]
        axis = next((self.variables[text] for text in texts if text in self.variables), None)
        if not axis:
            return None
        index, sides = axis.index, []
        for side in (side for side in node.args if side.kind == "string"):
            positions_of([Item(side.token, None, _as_label(side), None, 0)], index)
        for text in texts:
            if (other := self.variables.get(text)) and other.index == index:
                sides.append(Field(table(other.positions), union([other])))
            elif text in index.positions:
                sides.append(Field(table(index.positions[text])))
        numeric = numeric_values(index) and not any("-" in text for text in texts)
        numeric = numeric and not any(side.kind == "string" for side in node.args)
        return (sides[0], sides[1]) if len(sides) == 2 and not numeric else None

    def _slots(self, name: Token, whole: bool) -> list[_Slot]:
        """The places of a name's subscript. With `whole`, a name without one stands for all its strata."""
        shape = self.shapes.get(name.text, ())
        if name.strata and not shape:
            hint = f"remove the subscript, or declare it with one, as in {name.text}[{next(iter(self.indices), 'age')}]"
            raise fault("bad-index", name, f"'{name.text}' has no strata", hint)
        if whole and not name.strata:
            name = name._replace(strata=tuple(Item(name, None, index.name, None, 0) for index in shape))
        groups = grouped(name, shape)
        if groups is None:
            letters = ", ".join(self._letter(index) for index in shape)
            hint = f"write {name.text}[{letters}] for one stratum, or sum({name.text}) for the total"
            message = f"'{name.text}' needs a subscript with its {' and '.join(index.name for index in shape)}"
            raise fault("bad-index", name, message, hint)
        slots: list[_Slot] = []
        for items, index in zip(groups, shape, strict=True):
            item = items[0]
            if item.variable:
                _check_name(item, index)
                slots.append(_Slot(item, index, item.variable, positions_of(items, index)))
            elif item.last or (item.first == index.name and not item.offset):
                key = f"{index.name} {item.labels}" if item.last else index.name
                key += "'" * sum(slot.key is not None and slot.key.rstrip("'") == key for slot in slots)
                slots.append(_Slot(item, index, key, positions_of(items, index)))
            elif item.first in index.positions or item.first[0].isdigit() or item.is_quoted:
                slots.append(_Slot(item, index, None, positions_of(items, index)))
            else:
                slots.append(_Slot(item, index, item.first, None))
        return slots

    def _letter(self, index: Index) -> str:
        named = (key for key, axis in self.variables.items() if axis.index == index and key.isidentifier())
        return next(named, index.name[0])

    def _bound(self, slots: list[_Slot]) -> Axis:
        """The variable that these places of a left side share."""
        first, listed = slots[0], [slot for slot in slots if slot.positions]
        for slot in slots:
            _check_index(slot, first.index)
            if slot.positions and slot.positions != listed[0].positions:
                hint = "say once which strata it runs over"
                raise fault("bad-index", slot.item.token, f"'{slot.key}' is given two sets of strata", hint)
        if not listed:
            self._check_variable(first)
            self.inferred.append((first.item, first.index))
        size = len(first.index.labels)
        positions = (listed[0].positions if listed else None) or range(size)
        # Ageing over a single stratum covers nothing, and is passed over.
        kept = tuple(k for k in positions if all(0 <= k + slot.item.offset < size for slot in slots))
        return Axis(next(self._order), first.index, kept)

    def _check_variable(self, slot: _Slot) -> None:
        """A mistaken label must not pass for a variable, and so for every stratum."""
        word, index = slot.item.first, slot.index
        if word == index.name:
            return
        stem = word.rstrip("0123456789")
        alike = stem != word and any(label.rstrip("0123456789") == stem for label in index.labels)
        alike |= len(word) > 1 and bool(
            difflib.get_close_matches(word.lower(), map(str.lower, index.labels), 1, _LABEL_SIMILARITY)
        )
        foreign = word in self.indices or (len(word) > 1 and any(word in i.positions for i in self.indices.values()))
        if alike or foreign or len(word) > _VARIABLE_LENGTH:
            hint = f"{suggest(word, (*index.labels, index.name))} (for a variable, write '{word} in {index.name}')"
            raise fault("bad-index", slot.item.token, f"'{word}' is not a label of '{index.name}'", hint)

    def _axis(self, slot: _Slot, name: Token, slots: list[_Slot], is_end: bool) -> Axis:
        """The variable in force that one place of a subscript refers to."""
        key, item = str(slot.key), slot.item
        known = self.variables
        if item.variable and not is_end:
            hint = f"write '{item.variable} in ...' on the left side, or after 'for' in a sum"
            raise fault("bad-index", item.token, "a variable cannot be introduced here", hint)
        if self._summed is not None and slot.positions and not (name.strata and key in known):
            known = self._summed
            known.setdefault(key, Axis(next(self._order), slot.index, slot.positions))
        elif self._whole and key not in known and not slot.positions and slot.index.name in known:
            self._check_variable(slot)
            key = slot.index.name
        if key not in known:
            if not slot.positions:
                self._check_variable(slot)
            hint = f"use it on the left side too, or sum over it: sum(... for {key} in {slot.index.name})"
            if slot.positions:
                hint = f"use the variable of the left side, or write sum({name.text}...) for the total"
            raise fault("bad-index", item.token, f"nothing here says which stratum '{item.labels}' is", hint)
        if key + "'" in known and not any(other.key == key + "'" for other in slots):
            hint = f"name the two, as in [a in {slot.index.name}, b in {slot.index.name}]"
            raise fault("bad-index", item.token, f"'{item.labels}' could be either of two variables", hint)
        _check_index(slot, known[key].index)
        return known[key]

    def _pick(self, name: Token, over: Axes | None) -> tuple[Places, Axes, tuple[tuple[Token, Field], ...]]:
        """The elements that a subscript picks, the variables that they vary with, and where they run off an index."""
        slots = self._slots(name, over is not None or self._whole or self._summed is not None)
        chosen = [self._axis(slot, name, slots, over is not None) if slot.key else None for slot in slots]
        axes = union(over or (), filter(None, chosen))
        places, gaps = laid_out(0, (), axes), []
        for slot, axis in zip(slots, chosen, strict=True):
            size, own = len(slot.index.labels), [axis] if axis else []
            positions = np.array(axis.positions if axis else slot.positions) + slot.item.offset
            inside = np.clip(positions, 0, size - 1)
            if (inside != positions).any():
                gaps.append((slot.item.token, Field(table(inside != positions), union(own))))
            places = places * size + laid_out(inside, own, axes)
        return places, axes, tuple(gaps)


def _check_name(item: Item, index: Index) -> None:
    if item.variable in index.positions:
        message = f"'{item.variable}' is a label of '{index.name}', and cannot be a variable"
        raise fault("bad-index", item.token, message, "choose another letter")


def _check_index(slot: _Slot, index: Index) -> None:
    if slot.index != index:
        message = f"'{slot.key}' runs over '{index.name}', but this place is for '{slot.index.name}'"
        raise fault("bad-index", slot.item.token, message, "put the subscripts in the order of the declaration")


def _as_label(node: Node) -> str:
    if node.kind == "string":
        return quoted_label(node.token.text)
    if node.kind == "binary" and node.token.text == "-" and all(arg.kind == "number" for arg in node.args):
        return "-".join(arg.token.text for arg in node.args)
    return node.token.text if node.kind in ("name", "number") and not node.token.strata else ""
