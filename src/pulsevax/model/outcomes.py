"""Totals of flows: from an outcome's formula to the counters that add it up in a run.

People go from one state to another by flows, in pulses and at the end of stays. A formula holds the flows as the rates
that they are, and a `Moved` leaf for the other two ways, which are known only once the model has been lowered.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from pulsevax.model.algebra import add, differentiate, substitute, total
from pulsevax.model.arrays import Pool, Stack, Take, picked
from pulsevax.model.counters import Counter, definition_with_counters, ends_of
from pulsevax.model.definition import Definition, Flow, Index, Stay, stem
from pulsevax.model.expr import ZERO, Dwelling, Expr, Named, State, reads_past, walk
from pulsevax.model.flatten import element_at, scalars
from pulsevax.model.lowering import as_written

Ends = tuple[str | None, str | None]  # each a stratum, a whole state, or None for the world outside


@dataclass(frozen=True, eq=False)
class Moved(Named):
    """Those who go between two `ends` in pulses or at the end of a stay. An array of them is a Stack."""

    ends: Ends


class Accrual(NamedTuple):
    """How a total grows: at a `rate` between jumps, and by `gains[k]` at the k-th jump of `as_written`."""

    rate: Expr
    gains: Mapping[int, Expr]


def matches(definition: Definition, move: Flow | Stay, wanted: Sequence[Ends]) -> list[tuple[int, int]]:
    """The position of each element of a flow or a stay that goes between wanted ends, and the position of those."""
    asked: dict[Ends, list[int]] = defaultdict(list)
    for place, ends in enumerate(wanted):
        asked[ends].append(place)
    if (move.source and stem(move.source), move.target and stem(move.target)) not in {
        (a and stem(a), b and stem(b)) for a, b in asked
    }:
        return []
    return [
        (k, place)
        for k, pair in enumerate(ends_of(definition, move))
        for ends in product(*(dict.fromkeys([end, end and stem(end)]) for end in pair))
        for place in asked.get((ends[0], ends[1]), ())
    ]


def flowing(definition: Definition, flows: Sequence[Flow], wanted: Sequence[Ends]) -> Expr:
    """What these flows move between each pair of the wanted ends."""
    found = ((flow.amount, matches(definition, flow, wanted)) for flow in flows)
    sizes = {name: len(items) for name, items in definition.elements.items()}
    return total(_gathered(sizes, amount, pairs, len(wanted)) for amount, pairs in found if pairs)


def _gathered(sizes: Mapping[str, int], amounts: Expr, pairs: Sequence[tuple[int, int]], size: int) -> Expr:
    """An array of this size, to which each pair adds one of the amounts."""
    chosen, places = zip(*pairs, strict=True)
    amounts = picked(amounts, chosen, sizes)
    return amounts if amounts is ZERO or (size == 1 and len(places) == 1) else Pool(amounts, places, size)


def pulsed_flows(definition: Definition) -> list[list[Flow]]:
    """The flows in each pulse."""
    return [[action for action in pulse.actions if isinstance(action, Flow)] for pulse in definition.pulses]


def moves_in(value: Expr) -> dict[Expr, list[Ends]]:
    """Each `Moved` leaf of a formula, or array of them, with the ends of its elements."""

    def is_array(node: Expr) -> bool:
        return isinstance(node, Stack) and all(isinstance(item, Moved) for item in node.elements)

    found = (node for node in walk([value], is_array) if isinstance(node, Moved) or is_array(node))
    return {node: [item.ends for item in node.children or [node] if isinstance(item, Moved)] for node in found}


def change_with(value: Expr, amounts: Mapping[Expr, Expr]) -> Expr:
    """What a formula gains if its `moves_in` have these amounts. It must be linear in them."""
    leaves: dict[Expr, Expr] = {node: Named(f"moves {k}") for k, node in enumerate(amounts)}
    arrays = {
        node: Take(leaf, tuple(range(len(node.children)))) if node.children else leaf for node, leaf in leaves.items()
    }
    return differentiate(substitute([value], arrays), {leaves[node]: e for node, e in amounts.items()})[0]


def accrual(definition: Definition, value: Expr) -> Accrual:
    """How the total of a formula grows. The formula is in the layout of `definition`, with quantities written out."""
    if not (moves := moves_in(value)):
        return Accrual(value, {})
    jumps = as_written(definition).jumps
    places = {jump.name: k for k, jump in enumerate(jumps) if not jump.ends_a_stay}
    amounts: dict[int | None, dict[Expr, Expr]] = defaultdict(lambda: dict.fromkeys(moves, ZERO))  # None: the rates
    for node, wanted in moves.items():
        for pulse, flows in zip(definition.pulses, pulsed_flows(definition), strict=True):
            if (amount := flowing(definition, flows, wanted)) is not ZERO:
                amounts[places[pulse.name]][node] = definition.expand(amount)
        for stay in definition.stays:
            if pairs := matches(definition, stay, wanted):
                strata = stay.sources or range(definition.sizes[stay.source])
                pairs = [(strata[k % len(strata)], place) for k, place in pairs]
                rate, gains = _leaving(definition, stem(stay.source))[stay.source]
                for jump, amount in ((None, rate), *gains.items()):
                    amount = _gathered(as_written(definition).sizes, amount, pairs, len(wanted))
                    amounts[jump][node] = add(amounts[jump][node], amount)
    (rate,) = substitute([value], amounts[None])
    return Accrual(rate, {k: change_with(value, own) for k, own in amounts.items() if k is not None})


@lru_cache(maxsize=64)
def _leaving(definition: Definition, name: str) -> dict[str, Accrual]:
    """Those whose stay in this state ends, in each stratum. A flat definition has a state for each of them.

    They are read from a copy of the model in which those stays lead to counters.
    """
    sources = dict.fromkeys(stay.source for stay in definition.stays if stem(stay.source) == name)
    probes = {source: Counter(f"leavers {k}", size=definition.sizes[source]) for k, source in enumerate(sources)}
    stays = tuple(
        replace(stay, target=probes[stay.source].name, targets=stay.sources) if stay.source in probes else stay
        for stay in definition.stays
    )
    probed = as_written(replace(definition_with_counters(definition, list(probes.values())), stays=stays))
    due = {
        node: k
        for k, jump in enumerate(as_written(definition).jumps)
        for node in walk(jump.values.values() if jump.ends_a_stay else (), reads_past)
        if isinstance(node, Dwelling)
    }
    found = {}
    for source, probe in probes.items():
        gains = {}
        for value in (jump.values[probe.name] for jump in probed.jumps if probe.name in jump.values):
            jump = next(due[node] for node in walk([value], reads_past) if node in due)
            gains[jump] = substitute([value], {State(probe.name): ZERO})[0]
        found[source] = Accrual(probed.rates[probed.position[probe.name]], gains)
    return found


def in_layout(definition: Definition, value: Expr, size: int = 1) -> list[Expr]:
    """An array in the compact form as it is, or for a flat definition its elements; with quantities written out."""
    if definition.blocks:
        return [definition.expand(value)]
    elements = {block.name: block.elements for block in definition.stratified if block.kind != "parameter"}
    (items,) = scalars([value], elements)
    return definition.expand_all([element_at(items, k) for k in range(size)])


def cells_of(indices: Sequence[Index], kept: Sequence[Index]) -> tuple[int, ...]:
    """For each element of an array over `indices`, its position in an array over only those that are `kept`."""
    cells = []
    for positions in product(*(range(len(index.labels)) for index in indices)):
        cell = 0
        for index in kept:
            cell = cell * len(index.labels) + positions[indices.index(index)]
        cells.append(cell)
    return tuple(cells)


def pooled_counters(
    definition: Definition, name: str, parts: Sequence[tuple[Accrual, Sequence[int]]], size: int
) -> list[Counter]:
    """Counters for `size` totals: one array, or for a flat definition one for each total.

    Each part comes with the total to which each of its elements is added.
    """
    looped = bool(definition.blocks)
    terms: list[dict[int | None, list[Expr]]] = [defaultdict(list) for _ in range(1 if looped else size)]
    for (rate, gains), cells in parts:
        for jump, amount in ((None, rate), *gains.items()):
            if amount is not ZERO:
                pools = looped and max(size, len(cells)) > 1
                terms[0 if looped else cells[0]][jump].append(Pool(amount, tuple(cells), size) if pools else amount)
    return [
        Counter(
            f"{name} {k}",
            total(own.get(None, ())),
            {jump: total(amounts) for jump, amounts in own.items() if jump is not None},
            size if looped else 1,
        )
        for k, own in enumerate(terms)
    ]
