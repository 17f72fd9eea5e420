"""`ageing S, I, R following pop`: the flows that age people and keep each age group at the size that a table gives.

People leave a group of width w for the next at the rate 1/w. Births fill the youngest group. What is then left of the
change in a group's size, P' = (P/w of the group below) - P/w - m P, is put down to a net loss m per head. It is death
and emigration where positive, and where negative the arrival of people who are like those already there. Every rate is
known in advance and every flow is linear, so the mean of a stochastic run follows the table too.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsevax.errors import Place
from pulsevax.formats import vocabulary
from pulsevax.formats.ages import SAME_AGE, bands
from pulsevax.formats.label_columns import is_sex_index
from pulsevax.formats.strata import holds_ages, may_hold_places
from pulsevax.language.actions import flows_of
from pulsevax.language.declare import Outline
from pulsevax.language.fields import Places, filled, union
from pulsevax.language.resolve import Resolver
from pulsevax.language.starts import at_start
from pulsevax.language.syntax import Assign, Token, Transfer, fault, located, postorder, span
from pulsevax.language.usage import reached
from pulsevax.model.algebra import add, apply, differentiate, div, mul, sub
from pulsevax.model.arrays import Series, literal, picked, pooled
from pulsevax.model.dates import year_length
from pulsevax.model.definition import Block, Definition, Flow, Index, Requirement, stem
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, TIME, ZERO, Apply, Expr, Named, Number, State, is_constant, reads_past, walk
from pulsevax.model.functions import JUMPS
from pulsevax.model.model import declared_values
from pulsevax.numerics.graphs import reachable

# A table may give an old group nobody, though people age into it. Its loss per head is then capped, as if it held
# those who arrive in this share of its width, or of a year if that is less.
BRIEFEST_STAY = 0.01
NOBODY = 1e-300  # keeps a group that is empty, and that nobody enters, from dividing by zero
START_MISMATCH = 0.05  # relative; a group that starts further than this from the table gets a warning
ROUNDING = 1e-9  # by which shares that are meant to add up to 1 may exceed it


class _Layout(NamedTuple):
    """For each element of a state: its age group, its stratum of the population, and the element one group younger."""

    ages: Places
    strata: Places
    younger: Places
    born_into: Places  # the elements of the youngest group that have the first label of each further index


def calls_for_population(outline: Outline) -> set[Place]:
    """The places of the calls from whose files the population that `ageing` follows is worked out."""
    assert outline.ageing
    values = [(b.name.text, b.value) for group in (*outline.bindings.values(), outline.tables) for b in group]
    own = [node for name, value in values if name == outline.ageing.population.text for node in postorder(value)]
    # A sum of two names, such as female + male, is of people. In a product, either factor may be a share or a rate.
    nodes = {name: list(postorder(value)) for name, value in values}
    is_sum = {name: all(n.token.text == "+" for n in found if n.kind == "binary") for name, found in nodes.items()}
    parts = reachable(
        [outline.ageing.population.text],
        lambda name: [n.token.text for n in nodes[name] if n.kind == "name"] if is_sum.get(name) else (),
    )
    return {node.place for node in (*own, *(n for name in parts for n in nodes.get(name, ()))) if node.kind == "file"}


class Ageing:
    """An `ageing` statement, checked against its model. It gives the flows that it stands for."""

    def __init__(self, outline: Outline, definition: Definition, resolve: Resolver) -> None:
        block = outline.ageing
        assert block
        self._block, self._resolve, self._other_flows = block, resolve, definition.flows
        self._place = span(block.keyword, block.population)
        self._population = population = self._stratified(block.population, "a number of people for each age")
        self._age = self._age_index(population)
        self._people = self._value_of(block.population, definition)
        self._slope = _rate_of_change(definition.expand(self._people), block.population)
        followed = {stem(node.name) for node in reached(definition, [self._people]) if isinstance(node, Named)}
        for name in (change.name for line in outline.scenarios for change in line.changes):
            if name.text in followed:
                hint = "multiply it by a parameter, or choose its rows by a text parameter, and change that"
                raise fault("bad-scenario", name, f"ageing follows '{name.text}', so no scenario can replace it", hint)
        self._layouts = {state.text: self._layout(state, definition) for state in block.states}
        if len(self._layouts) < len(block.states):
            raise fault("duplicate", block.states[-1], "this list names a state twice", "remove one of the two")
        if not definition.calendar:
            raise fault("bad-ageing", block.keyword, "ageing needs the unit of time", "add a line: time in years")
        self._year = year_length(definition.calendar)
        self._own = self._layout_over(population)
        self._widths = np.array([hi - lo for lo, hi in bands(self._age.labels) or ()])[self._own.ages] * self._year
        self._pace = np.where(self._own.ages < len(self._age.labels) - 1, 1 / self._widths, 0)
        self._diversions = [flow for action in block.actions for flow in self._diversion(action)]

    def added_to(self, definition: Definition) -> Definition:
        """The definition with the statement's flows, and with the files and requirements of its body."""
        self._resolve.requirements += self._limits_of_shares(definition)
        return replace(
            definition,
            flows=(*definition.flows, *self._flows(self._slope)),
            requirements=tuple(self._resolve.requirements),
            files=tuple(self._resolve.data.files.items()),
        )

    def steady_flows(self) -> tuple[Flow, ...]:
        """All the model's flows, as they would be if the population stayed as it is at each moment."""
        return (*self._other_flows, *self._flows(ZERO))

    def start_warnings(self, definition: Definition) -> list[str]:
        """A warning if the states do not begin by adding up to the population, as an endemic start makes them."""
        values = {**declared_values(definition, {}), TIME: 0.0}
        (people,) = Formulas([definition.expand(self._people)])(values.__getitem__)
        wanted, found = np.broadcast_to(np.ravel(people), self._population.size), np.zeros(self._population.size)
        for name, layout in self._layouts.items():
            np.add.at(found, layout.strata, [values[State(element)] for element in self._resolve.elements(name)])
        if wanted.min() < 0:
            message = f"'{self._population.elements[int(wanted.argmin())]}' is negative"
            raise fault("bad-ageing", self._block.population, message, "give a number of people for each age")
        excess = np.abs(found - wanted) - START_MISMATCH * np.maximum(wanted, wanted.mean())
        if not excess[k := int(excess.argmax())] > 0 or definition.endemic:
            return []
        name, first = self._population.name, self._block.states[0].text
        message = (
            f"the states start with {found[k]:.6g} people where {self._population.elements[k]} is {wanted[k]:.6g}, and "
            f"will take a lifetime to follow it. Start them as shares of it, as in 'state {first}[a] = 0.1*{name}[a]'"
        )
        return [located(self._place, message)]

    def _stratified(self, name: Token, what: str) -> Block:
        if name.text not in self._resolve.kinds:
            self._resolve.declared_as("parameter", name, "ageing")
        if name.strata or name.text not in self._resolve.blocks:
            hint = f"declare it by age, as in {name.text}[age], and name it here without a subscript"
            raise fault("bad-ageing", name, f"ageing needs {what}", hint)
        return self._resolve.blocks[name.text]

    def _age_index(self, population: Block) -> Index:
        found = [own for own in population.indices if holds_ages(own)]
        found = found or [own for own in population.indices if holds_ages(own) is None]
        ages = bands(found[0].labels) if len(found) == 1 else None
        ends = [0.0, *(hi for _, hi in ages or ())]
        if not ages or len(ages) < 2 or any(abs(lo - end) > SAME_AGE for (lo, _), end in zip(ages, ends, strict=False)):
            message = f"'{population.name}' needs one index of ages, with two or more groups from birth and no gap"
            raise fault("bad-ageing", self._block.population, message, "write as in: index age = 0-11m, 1..14, 15+")
        return found[0]

    def _value_of(self, name: Token, definition: Definition) -> Expr:
        with self._resolve.scope.statement([name], whole=True) as axes:
            value = filled(self._resolve.left_side(name, axes), union(axes))
        if any(isinstance(node, State) or reads_past(node) for node in walk([definition.expand(value)])):
            hint = f'give it in advance, as in: parameter {name.text}[age] = series("population.csv")'
            raise fault("bad-ageing", name, "the population that ageing follows cannot depend on the states", hint)
        return value

    def _layout(self, name: Token, definition: Definition) -> _Layout:
        self._resolve.declared_as("state", name, "ageing")
        block = self._stratified(name, "states that are divided by age")
        if any(equation.state == name.text for equation in definition.equations):
            message = f"'{name.text}' has an equation, and ageing gives it flows"
            raise fault("equation-and-flow", name, message, "write the equation as flows")
        for index in self._population.indices:
            if block.indices.count(index) != 1 or self._population.indices.count(index) != 1:
                message = f"'{name.text}' and '{self._population.name}' must each have the index '{index.name}' once"
                raise fault("bad-ageing", name, message, "give each state all the indices of the population")
        for index in (own for own in block.indices if own not in self._population.indices and len(own.labels) > 1):
            message = f"the population is not divided by '{index.name}', so all are born in '{index.labels[0]}'"
            if vocabulary.names_places(index.name) or is_sex_index(index):
                raise fault("bad-ageing", self._block.population, message, f"give it the index '{index.name}' too")
            if may_hold_places(index) and not self._block.actions:
                self._resolve.data.warn(self._block.population.place, message)
        return self._layout_over(block)

    def _layout_over(self, block: Block) -> _Layout:
        shape = [len(index.labels) for index in block.indices]
        at = dict(zip(block.indices, np.indices(shape).reshape(len(shape), -1), strict=True))
        shared = self._population.indices
        strata = np.ravel_multi_index([at[index] for index in shared], [len(index.labels) for index in shared])
        stride = int(np.prod(shape[block.indices.index(self._age) + 1 :]))
        further = sum(at[index] for index in block.indices if index not in shared)
        newborn = np.flatnonzero(at[self._age] + further == 0)
        return _Layout(at[self._age], np.asarray(strata), np.arange(block.size) - stride, newborn)

    def _diversion(self, action: Assign | Transfer) -> list[Flow]:
        """A line of the body as a flow whose amount is a share, and whose ends list their elements."""
        if not (isinstance(action, Transfer) and action.per_capita and action.source and action.target):
            hint = "write as in 'S[9m] -> R[9m]: coverage per capita'; put anything else on a line that is not indented"
            where = action.name if isinstance(action, Assign) else action.arrow
            raise fault("bad-ageing", where, "a line under 'ageing' moves a share of those who reach an age", hint)
        for end in (action.source, action.target):
            if end.text not in self._layouts:
                raise fault("bad-ageing", end, f"'{end.text}' is not among the states that age", "add it to the list")
        found = []
        for flow in flows_of(action._replace(per_capita=False), self._resolve):
            source, target = self._layouts[action.source.text], self._layouts[action.target.text]
            sources, targets = flow.sources or range(len(source.ages)), flow.targets or range(len(target.ages))
            if (source.ages[list(sources)] != target.ages[list(targets)]).any():
                hint = "name the age that they reach on both sides"
                raise fault("bad-ageing", action.arrow, "this line would change people's age", hint)
            born = source.born_into if flow.source == self._block.states[0].text else ()
            if not any(source.ages[k] or k in born for k in sources):
                hint = f"the newborn enter '{self._block.states[0].text}', the first state in the list"
                raise fault("bad-ageing", action.source, "nobody is born into this", hint)
            found.append(replace(flow, sources=tuple(sources), targets=tuple(targets)))
        return found

    def _diverted(self, name: str) -> Expr:
        """The share of those who enter each element of a state whom the body sends elsewhere."""
        share: Expr = ZERO
        for flow in (flow for flow in self._diversions if flow.source == name):
            share = add(share, pooled(flow.amount, flow.sources or (), len(self._layouts[name].ages)))
        return share

    def _limits_of_shares(self, definition: Definition) -> Iterator[Requirement]:
        """Shares lie between 0 and 1. Those that change in time are checked at t = 0."""
        for flow in self._diversions:
            shares = definition.expand_all([flow.amount, self._diverted(str(flow.source))])
            own, total = (at_start(share) for share in shares)
            if is_constant(own):
                yield Requirement("bad-ageing", "this share", own, ">=", ZERO, flow.place)
            if is_constant(total):
                subject = f"the share who are moved out of '{flow.source}'"
                yield Requirement("bad-ageing", subject, total, "<=", Number(1 + ROUNDING), flow.place)

    def _flows(self, slope: Expr) -> Iterator[Flow]:
        size, own = self._population.size, self._own
        leaving = mul(literal(self._pace), self._people)
        needed = add(leaving, slope)
        births = apply("max", self._picked(needed, own.born_into), 0)
        older = np.flatnonzero(own.ages)
        entering = add(
            pooled(self._picked(leaving, own.younger[older]), older, size), pooled(births, own.born_into, size)
        )
        fewest = mul(literal(BRIEFEST_STAY * np.minimum(self._widths, self._year)), entering)
        # This is nearly the larger of the two, without the corners of `max`, which a run would have to search for.
        larger = apply("sqrt", apply("sqrt", add(apply("^", self._people, 4), apply("^", fewest, 4))))
        loss = div(sub(entering, needed), add(larger, NOBODY))
        for name, layout in self._layouts.items():
            kept = sub(ONE, self._diverted(name))
            yield from self._entries(name, Flow(name, name, kept, self._place), births)
            yield Flow(name, None, mul(self._picked(loss, layout.strata), State(name)), self._place, is_net=True)
        for flow in self._diversions:
            yield from self._entries(str(flow.source), flow, births)

    def _entries(self, name: str, shares: Flow, births: Expr) -> Iterator[Flow]:
        """The flows that take these shares of those who would enter a state's elements, by age and by birth."""
        layout = self._layouts[name]
        entered, targets = (np.array(own or range(len(layout.ages))) for own in (shares.sources, shares.targets))
        if len(ageing := np.flatnonzero(layout.ages[entered])):
            sources = layout.younger[entered[ageing]]
            rate = mul(literal(self._pace[layout.strata[sources]]), self._picked(shares.amount, ageing))
            amount = mul(rate, self._picked(State(name), sources))
            yield replace(shares, amount=amount, sources=_listed(sources), targets=_listed(targets[ageing]))
        if name == self._block.states[0].text and len(born := np.flatnonzero(np.isin(entered, layout.born_into))):
            strata = np.searchsorted(self._own.born_into, layout.strata[entered[born]])
            amount = mul(self._picked(shares.amount, born), self._picked(births, strata))
            yield Flow(None, shares.target, amount, shares.place, None, _listed(targets[born]))

    def _picked(self, array: Expr, places: Places) -> Expr:
        return picked(array, places, self._resolve.sizes)


def _listed(places: Places) -> tuple[int, ...]:
    return tuple(places.tolist())


def _rate_of_change(people: Expr, name: Token) -> Expr:
    """The derivative in time of a population whose named quantities are written out. It may not jump."""
    seeds: dict[Expr, Expr] = {TIME: ONE}
    for node in walk([people]):
        steps = isinstance(node, Series) and node.stepped and len(set(node.values)) > 1
        if steps or (isinstance(node, Apply) and node.op in JUMPS and not is_constant(node)):
            hint = 'join its values with lines, by the option between="lines" of each series in it'
            raise fault("bad-ageing", name, f"'{name.text}' changes in steps, which ageing cannot follow", hint)
        if isinstance(node, Series) and len(node.times) > 1:
            slopes = (np.diff(node.values) / np.diff(node.times)).tolist()
            before = 2 * node.times[0] - node.times[1]  # any earlier time serves to give the slope 0 until the first
            slope = Series(node.time, (before, *node.times), (0.0, *slopes, 0.0), True)
            seeds[node] = mul(slope, differentiate([node.time], seeds)[0])
    return differentiate([people], seeds)[0]
