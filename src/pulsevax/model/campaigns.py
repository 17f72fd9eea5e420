"""Which of a model's pulses are campaigns, and whom they vaccinate. Every command takes its answer from here.

A campaign is a pulse that protects someone: it moves uninfected people to a state in which they are safer from
infection, or removes them. Waning, births, imports, ageing, journeys and culls that take the infected too are not.

A model says only how many susceptibles a pulse moves. A real campaign cannot tell them from the immune, so it
reaches the same share of everyone in their group. Both the share and the group are read from the model's structure.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pulsevax.model.algebra import add, apply, differentiate, div, mul, rebuild, sub, substitute, total
from pulsevax.model.arrays import ARRAYS, Pool, Product, Take
from pulsevax.model.definition import Assignment, Definition, Flow, Pulse, Stay, flatten, stem
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, ZERO, Apply, Expr, Param, State, fold, reads_past, state_names, walk
from pulsevax.model.lowering import choose_layout
from pulsevax.model.model import Model, compact_of, values_of

TYPICAL_SHARE = 0.5  # stands for every value where the model's own, such as a coverage of 0, hide what a pulse does
SAME_RISK = 1e-9  # relative; risks of infection that are closer than this differ only by rounding


@dataclass(frozen=True)
class Vaccination:
    """What one pulse does to one susceptible state, and to the group of people to which that state belongs."""

    pulse: int  # its place among the model's pulses
    source: str  # the susceptible state
    immunised: Expr  # the susceptibles whom it protects
    share: Expr  # of the group that gets a dose
    others: tuple[Expr, ...]  # the rest of the group
    holds_immune: bool  # whether the rest has an uninfected state

    @property
    def doses(self) -> Expr:
        return mul(self.share, add(State(self.source), total(self.others)))

    @property
    def doses_to_immune(self) -> Expr:
        return mul(self.share, total(self.others))


def campaign_pulses(model: Model) -> list[int]:
    """The places, among the model's pulses, of those that are campaigns.

    A pulse that ages or moves the susceptible is none, even if it gives routine doses on the way: the model would
    make no sense without it.
    """
    reader = _PulseReader(compact_of(model), values_of(model))
    pulses = enumerate(compact_of(model).pulses)
    return [k for k, pulse in pulses if any(reader.protections(pulse)) and not reader.is_demographic(pulse)]


def vaccinations(model: Model) -> list[Vaccination]:
    """Each pair of a pulse and a susceptible state that it protects, in terms of single strata."""
    definition = _outline(compact_of(model))
    reader = _PulseReader(definition, values_of(model))
    moves = [(k, move) for k, pulse in enumerate(definition.pulses) for move in reader.protections(pulse)]
    moves = [(k, move) for k, move in moves if move.source in reader.susceptible]
    # Those whom a leaky vaccine protects can be infected too, but they are not a group of their own.
    heads = reader.susceptible - {target for _, move in moves for target in move.targets}
    amounts: dict[tuple[int, str], list[Expr]] = defaultdict(list)
    for k, move in moves:
        if move.source in heads:
            amounts[k, move.source].append(definition.expand(move.amount))
    groups, found = _groups(definition, heads, {source for _, source in amounts}), []
    infected = set(definition.infected)
    for (k, source), parts in amounts.items():
        others = tuple(mul(weight, State(name)) for name, weight in groups[source].items())
        holds_immune = not infected.issuperset(groups[source])
        found.append(Vaccination(k, source, total(parts), _share(total(parts), State(source)), others, holds_immune))
    return found


@lru_cache(maxsize=16)
def _outline(definition: Definition) -> Definition:
    """The model stratum by stratum, for its structure alone.

    Where strata are many, a sum over the infected is cut down to one of them. It says nothing about who is vaccinated
    with whom, and written out it would have a term for each pair of strata.
    """
    if not choose_layout(definition).blocks:
        return definition.flat

    def visit(node: Expr, children: list[Expr]) -> Expr:
        found = drivers(node) if isinstance(node, Pool | Product) else Drivers()
        if found.raising and not found.lowering and found.raising <= set(definition.infected):
            name = min(found.raising)
            return Take(State(name), (0,)) if definition.sizes[name] > 1 else State(name)
        return rebuild(node, children)

    def cut(root: Expr) -> Expr:
        return fold([definition.expand(root)], visit)[0]

    def expanded(action: Flow | Assignment) -> Flow | Assignment:
        if isinstance(action, Flow):
            return replace(action, amount=definition.expand(action.amount))
        return replace(action, value=definition.expand(action.value))

    outline = replace(
        definition,
        quantities=(),
        flows=tuple(replace(flow, amount=cut(flow.amount)) for flow in definition.flows),
        equations=tuple(replace(equation, rate=cut(equation.rate)) for equation in definition.equations),
        pulses=tuple(replace(pulse, actions=tuple(map(expanded, pulse.actions))) for pulse in definition.pulses),
    )
    return replace(flatten(outline), compact=definition)


class Drivers(NamedTuple):
    """The states that raise an expression and those that lower it, by being a factor of one of its terms."""

    raising: frozenset[str] = frozenset()
    lowering: frozenset[str] = frozenset()


def drivers(*terms: Expr) -> Drivers:
    """The drivers of a sum of terms without named quantities. Denominators, exponents and conditions have none."""

    def visit(node: Expr, inner: list[Drivers]) -> Drivers:
        if isinstance(node, State):
            return Drivers(frozenset([node.name]))
        op = node.op if isinstance(node, Apply) else None
        if op in ("/", "^") or reads_past(node):
            return inner[0]
        if op in ("-", "neg"):
            inner = [*inner[:-1], Drivers(inner[-1].lowering, inner[-1].raising)]
        elif op not in ("+", "*", "min", "max", "if") and not isinstance(node, ARRAYS):
            return Drivers()
        return joined(inner[1:] if op == "if" else inner)

    def joined(parts: list[Drivers]) -> Drivers:
        return Drivers(*(frozenset().union(*side) for side in zip(*parts, strict=True)))

    return joined(fold(terms, visit))


def susceptibles(definition: Definition) -> set[str]:
    """The uninfected states to which new infections are proportional."""
    rates = definition.expand_all([definition.rates[name] for name in definition.infected])
    return set(drivers(*rates).raising) - set(definition.infected)


def _infected_growth(definition: Definition) -> Expr:
    """The rate at which the number infected changes, over all infected states and strata."""
    rates = [(definition.rates[name], definition.sizes[name]) for name in definition.infected]
    return definition.expand(total(Pool(rate, (0,) * size, 1) if size > 1 else rate for rate, size in rates))


class _Move(NamedTuple):
    """People whom a pulse takes from a state. It has no targets if they leave the model."""

    source: str
    targets: tuple[str, ...]
    amount: Expr


class _PulseReader:
    """Tells what the pulses of a definition do to people, whether they are written as flows or as assignments."""

    def __init__(self, definition: Definition, values: Mapping[Expr, float]) -> None:
        self._definition, self._values = definition, values
        self._infected, self.susceptible = set(definition.infected), susceptibles(definition)
        self._compact = definition.compact or definition
        self._growths: dict[str | None, float] = {}

    def protections(self, pulse: Pulse) -> Iterator[_Move]:
        """The moves by which the pulse takes uninfected people out of harm's way."""
        changed = _changed_states(pulse)
        takes_infected = not changed.isdisjoint(self._infected)  # as a cull, a birthday or a journey does
        changes_immune = bool(changed - self.susceptible - self._infected)
        for action in pulse.actions:
            if isinstance(action, Flow):
                move = self._flow(action)
                immunises = action.target is not None and action.target not in self.susceptible
            else:
                move, immunises = self._assignment(action, pulse), changes_immune
            if move is None or move.source in self._infected:
                continue
            if takes_infected and not (immunises and move.source in self.susceptible):
                continue
            if all(self._is_safer(target, move.source) for target in move.targets or [None]):
                yield move

    def is_demographic(self, pulse: Pulse) -> bool:
        """Whether the pulse moves susceptibles between strata, or to other susceptible states beside the infected."""
        takes_infected = not _changed_states(pulse).isdisjoint(self._infected)
        ends = [(flow.source or "", flow.target or "") for flow in pulse.actions if isinstance(flow, Flow)]
        return any({a, b} <= self.susceptible and (takes_infected or stem(a) == stem(b)) for a, b in ends)

    def _flow(self, flow: Flow) -> _Move | None:
        if flow.source is None or flow.target in self._infected or stem(flow.source) == stem(flow.target or ""):
            return None
        return _Move(flow.source, (flow.target,) if flow.target else (), flow.amount)

    def _assignment(self, action: Assignment, pulse: Pulse) -> _Move | None:
        """The move that an assignment makes if it lowers its state. Its targets are the states that this one feeds."""
        expand, source = self._definition.expand, action.state
        if action.operator == "+=":
            return None
        amount = action.value if action.operator == "-=" else sub(State(source), action.value)
        if action.operator == "=":
            taken = _mean_value(self._definition, expand(amount), lambda leaf: self._values.get(leaf, 1.0))
            if (taken or _mean_value(self._definition, expand(amount), lambda _: TYPICAL_SHARE)) < 0:
                return None
        others = [a for a in pulse.actions if isinstance(a, Assignment) and a.state != source and a.operator != "-="]
        targets = tuple(other.state for other in others if source in drivers(expand(other.value)).raising)
        healthy = tuple(name for name in targets if name not in self._infected and stem(name) != stem(source))
        return _Move(source, healthy, amount) if healthy or not targets else None

    def _is_safer(self, target: str | None, source: str) -> bool:
        """Whether `target` is further from infection than `source`. Of two susceptible states, the risk decides."""
        if target and {source, target} <= self.susceptible:
            before, after = self._risk(source), self._risk(target)
            return not after > before + SAME_RISK * abs(before)
        return self._steps_to_risk.get(target or "", math.inf) > self._steps_to_risk.get(source, math.inf)

    @cached_property
    def _steps_to_risk(self) -> dict[str, int]:
        """For each state from which people become susceptible between pulses: the fewest moves that it takes."""
        links = {(a, b) for a, b, _ in _links(self._definition, ())}
        steps: dict[str, int] = {}
        front, count = self.susceptible, 0
        while front:
            steps |= dict.fromkeys(front, count)
            front, count = {a for a, b in links if b in front} - steps.keys() - self._infected, count + 1
        return steps

    def _risk(self, state: str) -> float:
        """The new infections that one more person in this state adds, on average over its strata."""
        name = state if state in self._compact.sizes else stem(state)
        return (self._growth_with(name) - self._growth_with(None)) / self._compact.sizes[name]

    def _growth_with(self, doubled: str | None) -> float:
        """The growth of the number infected at the model's values, if this state is 2 and all others are 1."""

        def leaf(node: Expr) -> float:
            return 1.0 + (node.name == doubled) if isinstance(node, State) else self._values.get(node, 1.0)

        if doubled not in self._growths:
            self._growths[doubled] = _mean_value(self._compact, _infected_growth(self._compact), leaf)
        return self._growths[doubled]


def _mean_value(definition: Definition, root: Expr, leaf: Callable[[Expr], float]) -> float:
    """The mean of `root` over its strata, if each state has always had in all of them what `leaf` gives it."""

    def spread(node: Expr) -> object:
        size = definition.sizes[node.name] if isinstance(node, State) else 1
        return np.full(size, leaf(node)) if size > 1 else leaf(node)

    def present(node: Expr, inner: list[Expr]) -> Expr:
        return inner[0] if reads_past(node) else rebuild(node, inner)

    return float(np.mean(Formulas(fold([root], present))(spread)[0]))


def _changed_states(pulse: Pulse) -> set[str]:
    """The states that the pulse takes from or assigns to."""
    names = (action.source if isinstance(action, Flow) else action.state for action in pulse.actions)
    return {name for name in names if name}


def _share(amount: Expr, source: State) -> Expr:
    """The share of a state that gets a dose when `amount` of it is protected. A dose that fails is still a dose."""
    perfect: dict[Expr, Expr] = {
        p: ONE for p in walk([amount]) if isinstance(p, Param) and "efficacy" in p.name.lower()
    }
    (amount,) = substitute([amount], perfect)
    (slope,) = differentiate([amount], {source: ONE})
    if not state_names(slope) and substitute([amount], {source: ZERO})[0] is ZERO:
        return substitute([amount], {source: ONE})[0]
    return apply("if", apply(">", source, 0), div(amount, source), 0)


def _groups(definition: Definition, heads: set[str], vaccinated: set[str]) -> Mapping[str, dict[str, float]]:
    """For each vaccinated state, the other states of its group, and the part of each that belongs to it.

    A state joins the nearest of the `heads` along the model's moves, or in equal parts the vaccinated among several.
    """
    links: dict[str, set[str]] = defaultdict(set)
    for a, b, is_flow in _links(definition, definition.pulses):
        if len({name.partition("[")[2] for name in (a, b)} - {""}) < 2:  # strata are never mixed
            links[a].add(b)
            if is_flow:
                links[b].add(a)
    owners = front = {head: {head} for head in heads}
    while front:
        reached: dict[str, set[str]] = defaultdict(set)
        for name, own in front.items():
            for other in links[name] - owners.keys():
                reached[other] |= own
        owners, front = owners | reached, reached
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    for state in definition.states:
        nearest = owners.get(state.name, set()) & vaccinated
        for head in nearest - {state.name}:
            groups[head][state.name] = 1 / len(nearest)
    return groups


def _links(definition: Definition, pulses: tuple[Pulse, ...]) -> Iterator[tuple[str, str, bool]]:
    """The source and target of each move in the rates and in these pulses, and whether it is written as a flow.

    In equations and assignments a move is inferred from what a state gains. A state that only counts gets none.
    """
    actions = [action for pulse in pulses for action in pulse.actions]
    moves: list[Flow | Stay] = [*definition.flows, *(a for a in actions if isinstance(a, Flow)), *definition.stays]
    for move in moves:
        if move.source and move.target:
            yield move.source, move.target, True
    gains = [(action.state, action.value) for action in actions if not isinstance(action, Flow)]
    pulsed = {name for name, _ in gains}
    for name, gain in (*((equation.state, equation.rate) for equation in definition.equations), *gains):
        rate = definition.expand(definition.rates[name])
        if name in drivers(rate).lowering or (name in pulsed and state_names(rate) & set(definition.infected)):
            yield from ((source, name, False) for source in drivers(definition.expand(gain)).raising)
