"""The doses that a model's pulses give. Every command that counts doses takes its formulas from here.

A model says only whom a pulse moves. A real campaign cannot tell the susceptible from the immune, so it reaches the
same share of everyone in their group. Both the share and the group are read from the model's structure.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from pulsevax.errors import InputError
from pulsevax.model.algebra import add, apply, div, mul, substitute, total
from pulsevax.model.arrays import ConstantArray, literal, picked, pooled
from pulsevax.model.campaigns import Move, PulseReader, links_of
from pulsevax.model.definition import Definition, Index, stem
from pulsevax.model.expr import ONE, ZERO, Expr, Named, Param, State, walk
from pulsevax.model.model import Model
from pulsevax.model.moves import array_sizes, coordinates, end_positions, per_head

Element = tuple[str, int]  # a state, and a position in it
LARGEST_SHARE = 2  # a model in which no state starts above this holds shares, not people


class Recipient(NamedTuple):
    """People in one stratum of a state who get doses at the share that a pulse takes from the element `guide`."""

    element: Element
    guide: Element
    weight: float  # below 1 where the people are divided among several groups


def dose_gains(model: Model, by: Sequence[Index] = ()) -> dict[int, Expr]:
    """For each pulse that vaccinates, by its place among the pulses, the doses that one firing gives.

    The formulas are in terms of the compact definition, and ready to be the gains of a counter. With `by`, each is an
    array over those indices, of which the last varies fastest. An InputError says if the vaccinated lack one of them.
    """
    return {vaccination.place: vaccination.doses(by) for vaccination in vaccinations(model)}


def vaccinations(model: Model) -> list["Vaccination"]:
    """What each pulse that gives doses does. Unlike the campaigns, these include routine doses in an ageing pulse."""
    reader = PulseReader(model)
    groups = _Groups(reader)
    found = (Vaccination(reader, groups, k) for k in range(len(reader.definition.pulses)))
    return [vaccination for vaccination in found if vaccination.moves]


class Vaccination:
    """The doses of one pulse. Each count is a formula for one firing, in the states as they are just before it."""

    def __init__(self, reader: PulseReader, groups: "_Groups", place: int) -> None:
        self.place, self.pulse = place, reader.definition.pulses[place]
        self._reader, self._groups, self._definition = reader, groups, reader.definition
        self._sizes, self._history = array_sizes(self._definition), reader.dose_history(self.pulse)
        self.protections = list(reader.protections(self.pulse))
        own = [move for move in self.protections if move.source in groups.heads]
        if not own and not reader.is_demographic(self.pulse):  # a booster, or a second dose
            own = self.protections
        # A move that only raises the dose history stands for the doses that fail, and for those given to the immune.
        self._recording = [move for move in reader.dose_records(self.pulse) if move not in self.protections]
        recorded = {move.source for move in self._recording}
        self.moves = [move for move in self.protections if move in own or move.source in recorded] + self._recording

    def doses(self, by: Sequence[Index] = ()) -> Expr:
        """All the doses, as one number or as an array over these indices."""
        return self._given(self.recipients, by)

    @property
    def doses_to_immune(self) -> Expr:
        """The doses for those who are not susceptible."""
        return self._given([own for own in self.recipients if own.element[0] not in self._groups.heads], ())

    @property
    def immunised(self) -> Expr:
        """The susceptibles whom the pulse protects."""
        terms, is_scaled = [], max(self._reader.model.states.values()) <= LARGEST_SHARE
        for move in (move for move in self.protections if move.source in self._groups.heads):
            amount = mul(self._ratio(move.source, move.places), self._definition.expand(move.amount))
            if is_scaled:
                amount = mul(amount, self._scale([((move.source, k),) * 2 for k in move.places]))
            terms.append(pooled(amount, (0,) * len(move.places), 1))
        return mul(self._part, total(terms))

    @property
    def omits_immune(self) -> bool:
        """Whether the group of some susceptibles has no state for the immune, whose doses then go uncounted."""
        others = {own.guide for own in self.recipients if own.element[0] not in (own.guide[0], *self._reader.infected)}
        has_own = any(move.source not in self._groups.heads for move in self.moves)
        return not has_own and not {own.guide for own in self.recipients} <= others

    @cached_property
    def shares(self) -> dict[str, Expr]:
        """For each state that the pulse takes people from, the share of each stratum that gets a dose."""
        definition = self._definition
        found: dict[str, Expr] = dict.fromkeys((move.source for move in self.moves), ZERO)
        recorded = {(move.source, k) for move in self._recording for k in move.places}
        for move in self.moves:
            # Where the failures move too, the moves add up to the doses. Elsewhere the efficacy has to be taken out.
            is_recorded = literal((move.source, k) in recorded for k in move.places)
            amounts = definition.expand(move.amount), _with_perfect_vaccine(definition, move.amount)
            share = apply("if", is_recorded, *(self._share(move, amount) for amount in amounts))
            found[move.source] = add(found[move.source], pooled(share, move.places, definition.sizes[move.source]))
        return found

    def _share(self, move: Move, amount: Expr) -> Expr:
        people = picked(State(move.source), move.places, self._sizes)
        share = per_head(self._definition, amount, move.source, move.places)
        return share or apply("if", apply(">", people, 0), div(amount, people), 0)

    @cached_property
    def recipients(self) -> list[Recipient]:
        """Everyone who gets doses: those who are moved, and the rest of the group of each susceptible who is."""
        moved = {(move.source, k) for move in self.moves for k in move.places}
        found = []
        for element, heads in self._groups.nearest(self._history).items():
            guides = [element] if element in moved else [g for head in heads if (g := self._guide(head, moved))]
            found += [Recipient(element, guide, 1 / len(guides)) for guide in guides]
        alone = moved - {own.element for own in found}
        return found + [Recipient(element, element, 1.0) for element in sorted(alone)]

    def _guide(self, head: Element, moved: set[Element]) -> Element | None:
        """The element whose share a head's group gets. No move leads past the most doses, so there it is the last."""
        if head in moved:
            return head
        (name, position), stride = head, 1
        for index, places in reversed(list(self._groups.coordinates[name].items())):
            below = (name, position - stride)
            if index in self._history and places[position] == len(index.labels) - 1 and below in moved:
                return below
            stride *= len(index.labels)
        return None

    @property
    def _part(self) -> Expr:
        return self.pulse.delivery.part if self.pulse.delivery else ONE

    def _ratio(self, state: str, places: Iterable[int]) -> Expr:
        """What these strata would hold without the earlier days of the round, over what they hold."""
        ratio = dict(self.pulse.delivery.ratios).get(state, ONE) if self.pulse.delivery else ONE
        return picked(self._definition.expand(ratio), places, self._sizes)

    def _given(self, recipients: Iterable[Recipient], by: Sequence[Index]) -> Expr:
        pairs: dict[tuple[str, str], list[Recipient]] = defaultdict(list)
        for own in recipients:
            pairs[own.element[0], own.guide[0]].append(own)
        size, terms = math.prod(len(index.labels) for index in by), []
        for (state, guide), group in pairs.items():
            places, ends = [own.element[1] for own in group], [(own.element, own.guide) for own in group]
            people = mul(self._ratio(state, places), picked(State(state), places, self._sizes))
            share = picked(self.shares[guide], (own.guide[1] for own in group), self._sizes)
            weights = mul(literal(own.weight for own in group), self._scale(ends))
            terms.append(pooled(mul(mul(weights, share), people), self._strata(ends, by), size))
        return mul(self._part, total(terms))

    def _strata(self, people: Sequence[tuple[Element, Element]], by: Sequence[Index]) -> list[int]:
        """The position of each element in an array over these indices. For an index that it lacks, its guide's."""
        strata = [0] * len(people)
        for index in by:
            known = {name: own[index] for name, own in self._groups.coordinates.items() if index in own}
            for k, pair in enumerate(people):
                if (element := next((own for own in pair if own[0] in known), None)) is None:
                    message = f"pulse '{self.pulse.declared_name}' gives doses to '{pair[1][0]}', "
                    message += f"which has no strata of '{index.name}'"
                    raise InputError("bad-index", message, f"count the doses without '{index.name}'")
                strata[k] = strata[k] * len(index.labels) + known[element[0]][element[1]]
        return strata

    def _scale(self, people: Sequence[tuple[Element, Element]]) -> Expr:
        """For each element, the people whom one unit of it stands for. That is 1 unless a population is named."""
        if not self.pulse.delivery or not self.pulse.delivery.population:
            return ONE
        name, population = self.pulse.delivery.population
        definition, own = self._definition, coordinates(self._definition, name)
        by = [index for index in own if all(index in self._groups.coordinates[m.source] for m in self.protections)]
        by = [index for index in by if index not in self._history]
        size, places = math.prod(len(index.labels) for index in by), [0] * len(next(iter(own.values()), [0]))
        for index in by:
            places = [place * len(index.labels) + k for place, k in zip(places, own[index], strict=True)]
        members: dict[str, list[tuple[Element, Element, float]]] = defaultdict(list)
        for element, heads in self._groups.nearest(self._history).items():
            members[element[0]] += [(element, head, 1 / len(heads)) for head in heads]
        held = total(
            pooled(
                mul(literal(row[2] for row in rows), picked(State(state), (row[0][1] for row in rows), self._sizes)),
                self._strata([row[:2] for row in rows], by),
                size,
            )
            for state, rows in members.items()
        )
        scale = apply("if", apply(">", held, 0), div(pooled(definition.expand(population), places, size), held), 0)
        return picked(scale, self._strata(people, by), self._sizes)


def _with_perfect_vaccine(definition: Definition, amount: Expr) -> Expr:
    """The amount, written out, with each efficacy at 1. A dose that fails is still a dose."""

    def is_efficacy(node: Param | Named) -> bool:
        if definition.efficacy:
            return node.name in definition.efficacy or stem(node.name) in definition.efficacy
        return "efficacy" in node.name.lower() if isinstance(node, Param) else stem(node.name) == "efficacy"

    sizes, perfect = array_sizes(definition), dict[Expr, Expr]()
    roots = [amount, *(quantity.value for quantity in definition.quantities)]
    for node in walk([*roots, *(parameter.value for parameter in definition.parameters)]):
        if isinstance(node, Param | Named) and is_efficacy(node):
            perfect[node] = ConstantArray((1.0,) * sizes[node.name]) if node.name in sizes else ONE
    for parameter in definition.parameters if definition.efficacy else ():  # such as p = take*coverage
        if Param(parameter.name) not in perfect and not perfect.keys().isdisjoint(walk([parameter.value])):
            perfect[Param(parameter.name)] = substitute([parameter.value], perfect)[0]
    for quantity in definition.quantities:
        if Named(quantity.name) not in perfect and not perfect.keys().isdisjoint(walk([quantity.value])):
            perfect[Named(quantity.name)] = substitute([quantity.value], perfect)[0]
    return definition.expand(substitute([amount], perfect)[0])


class _Groups:
    """Which susceptibles everyone else belongs with: the nearest along the model's moves, within their stratum."""

    def __init__(self, reader: PulseReader) -> None:
        self._definition = definition = reader.definition
        self.coordinates = {name: coordinates(definition, name) for name in definition.sizes}
        moves = [move for pulse in definition.pulses for move in reader.protections(pulse)]
        # Those whom a leaky vaccine protects can be infected too, but they are not a group of their own.
        leaky = {name for move in moves if move.source in reader.susceptible for name in move.targets}
        self.heads = reader.susceptible - (leaky - {move.source for move in moves if move.source in move.targets})
        self._found: dict[frozenset[Index], dict[Element, list[Element]]] = {}

    def nearest(self, history: frozenset[Index]) -> dict[Element, list[Element]]:
        """For each element that holds people, the nearest elements of the heads, with the same doses if it has any."""
        if history not in self._found:
            self._found[history] = self._search(history)
        return self._found[history]

    def _search(self, history: frozenset[Index]) -> dict[Element, list[Element]]:
        links: dict[Element, set[Element]] = defaultdict(set)
        for a, b, is_flow in self._links(history):
            links[a].add(b)
            if is_flow:
                links[b].add(a)
        sizes = self._definition.sizes
        owners = front = {(name, k): {(name, k)} for name in self.heads for k in range(sizes[name])}
        while front:
            reached: dict[Element, set[Element]] = defaultdict(set)
            for element, own in front.items():
                for other in links[element]:
                    if other not in owners:
                        reached[other] |= own
            owners, front = owners | reached, reached
        found = {}
        for element in ((name, k) for name, size in sizes.items() for k in range(size) if (name, k) in owners):
            heads = sorted(owners[element])
            found[element] = [head for head in heads if self._agree(element, head, history)] or heads
        return found

    def _agree(self, a: Element, b: Element, indices: Iterable[Index]) -> bool:
        first, second = self.coordinates[a[0]], self.coordinates[b[0]]
        return all(first[i][a[1]] == second[i][b[1]] for i in indices if i in first and i in second)

    def _links(self, history: frozenset[Index]) -> Iterator[tuple[Element, Element, bool]]:
        """The moves that stay within a stratum, and whether each is written as a flow. Doses are no stratum."""
        definition = self._definition
        for source, target, move in links_of(definition, definition.pulses):
            first, second = self.coordinates[source], self.coordinates[target]
            shared = [index for index in first if index in second and index not in history]
            keys = [
                list(zip(*(own[index] for index in shared), strict=True)) or [()] * definition.sizes[name]
                for name, own in ((source, first), (target, second))
            ]
            pairs: Iterable[tuple[int, int]]
            if move:
                pairs = zip(*end_positions(definition, move), strict=True)
            else:
                alike = defaultdict(list)
                for k, key in enumerate(keys[1]):
                    alike[key].append(k)
                pairs = ((a, b) for a, key in enumerate(keys[0]) for b in alike[key])
            yield from (((source, a), (target, b), bool(move)) for a, b in pairs if keys[0][a] == keys[1][b])
