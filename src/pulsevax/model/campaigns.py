"""Which of a model's pulses are campaigns, and whom they move. Every command takes its answer from here.

A campaign is a pulse that protects someone: it moves uninfected people to a state in which they are safer from
infection, or removes them. So is one that raises a dose history. Waning, births, imports, ageing, journeys and culls
that take the infected too are not.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pulsevax.model.algebra import rebuild, sub, total
from pulsevax.model.arrays import ARRAYS, Pool, picked
from pulsevax.model.definition import Assignment, Definition, Flow, Index, Pulse, Stay, stem
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, ZERO, Apply, Expr, State, fold, reads_past, state_names
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.moves import Positions, array_sizes, coordinates, end_positions
from pulsevax.numerics.arrays import Floats

TYPICAL_SHARE = 0.5  # stands for every value where the model's own, such as a coverage of 0, hide what a pulse does
SAME_RISK = 1e-9  # relative; risks of infection that are closer than this differ only by rounding

# Ageing with routine doses has the same flows as a dose history. Where the amounts do not tell them apart, words do.
_DOSES = re.compile(r"dos[ei]|vac|shot|jab", re.IGNORECASE)
_NO_DOSE = re.compile(r"\D?0|zero.*|none|never|naive|unvac.*", re.IGNORECASE)
_AGES = re.compile(r"(?:^|_)age", re.IGNORECASE)


def campaign_pulses(model: Model) -> list[int]:
    """The places, among the model's pulses, of those that are campaigns.

    A pulse that ages or moves the susceptible is none, even if it gives routine doses on the way: the model would
    make no sense without it.
    """
    reader = PulseReader(model)
    return [
        k
        for k, pulse in enumerate(reader.definition.pulses)
        if (any(reader.protections(pulse)) or reader.dose_history(pulse)) and not reader.is_demographic(pulse)
    ]


def rounds_held(model: Model, fired: Mapping[str, Floats]) -> dict[str, Floats]:
    """The times at which rounds began, under the names that the author gave, from those at which pulses fired."""
    pulses, found = {pulse.name: pulse for pulse in compact_of(model).pulses}, dict[str, Floats]()
    for name, times in fired.items():
        if (pulse := pulses.get(name)) and pulse.delivery and pulse.delivery.done is not ZERO:
            (done,) = Formulas([compact_of(model).expand(pulse.delivery.done)])({**values_of(model), TIME: times}.get)
            times = times[np.broadcast_to(done, times.shape) == 0]
        name = pulse.declared_name if pulse else name
        found[name] = np.sort(np.append(found.get(name, []), times))
    return found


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
    rates = definition.expand_all([definition.rates[name] for name in _infected(definition)])
    return set(drivers(*rates).raising) - set(_infected(definition))


def _infected(definition: Definition) -> list[str]:
    """The states of which some or all strata are infected."""
    return list(dict.fromkeys(name if name in definition.sizes else stem(name) for name in definition.infected))


def _infected_growth(definition: Definition) -> Expr:
    """The rate at which the number infected changes, over all infected states and strata."""
    rates = [(definition.rates[name], definition.sizes[name]) for name in _infected(definition)]
    return definition.expand(total(Pool(rate, (0,) * size, 1) if size > 1 else rate for rate, size in rates))


class Move(NamedTuple):
    """People whom a pulse takes from some strata of a state. It has no targets if they leave the model."""

    source: str
    targets: tuple[str, ...]
    amount: Expr
    places: Positions  # in the source, for each element of the amount
    line: Flow | Assignment


def _whole_actions(pulse: Pulse) -> tuple[Flow | Assignment, ...]:
    """What a pulse does in a whole round, which may take it several days."""
    return pulse.delivery.whole if pulse.delivery and pulse.delivery.whole else pulse.actions


class PulseReader:
    """Tells what the pulses of a model do to people, whether they are written as flows or as assignments."""

    def __init__(self, model: Model) -> None:
        self.model, self.definition, self._values = model, compact_of(model), values_of(model)
        self.infected, self.susceptible = set(_infected(self.definition)), susceptibles(self.definition)
        self._growths: dict[tuple[str | None, frozenset[int] | None], float] = {}
        self._histories: dict[str, frozenset[Index]] = {}

    def protections(self, pulse: Pulse) -> Iterator[Move]:
        """The moves by which the pulse takes uninfected people out of harm's way."""
        changed = self._changed_states(pulse)
        takes_infected = not changed.isdisjoint(self.infected)  # as a cull, a birthday or a journey does
        changes_immune = bool(changed - self.susceptible - self.infected)
        for action in _whole_actions(pulse):
            if isinstance(action, Flow):
                if self._is_record(pulse, action):
                    if action.source in self.susceptible and self._lowers_risk(action):
                        yield self._move(action)
                    continue
                is_move = action.source and stem(action.source) != stem(action.target or "")
                move = self._move(action) if is_move and action.target not in self.infected else None
                immunises = action.target is not None and action.target not in self.susceptible
            else:
                move, immunises = self._assignment(action, pulse), changes_immune
            if move is None or move.source in self.infected:
                continue
            if takes_infected and not (immunises and move.source in self.susceptible):
                continue
            if all(self._is_safer(target, move.source) for target in move.targets or [None]):
                yield move

    def dose_records(self, pulse: Pulse) -> Iterator[Move]:
        """The moves by which the pulse raises the dose history of people who stay in their state."""
        return (self._move(flow) for flow in _flows(pulse) if self._is_record(pulse, flow))

    def dose_history(self, pulse: Pulse) -> frozenset[Index]:
        """The indices that count doses: those along which the pulse moves people on as it vaccinates them."""
        if pulse.name not in self._histories:
            crossing: dict[Index, list[tuple[Flow, bool]]] = {}
            for flow in _flows(pulse):
                for index, is_onward in self._crossed(flow).items():
                    crossing.setdefault(index, []).append((flow, is_onward))
            self._histories[pulse.name] = frozenset(
                index
                for index, flows in crossing.items()
                if all(is_onward for _, is_onward in flows) and self._counts_doses(index, pulse, [f for f, _ in flows])
            )
        return self._histories[pulse.name]

    def is_demographic(self, pulse: Pulse) -> bool:
        """Whether the pulse moves susceptibles between strata, or to other susceptible states beside the infected."""
        takes_infected = not self._changed_states(pulse).isdisjoint(self.infected)
        ends = [(flow.source or "", flow.target or "") for flow in _flows(pulse) if not self._is_record(pulse, flow)]
        return any({a, b} <= self.susceptible and (takes_infected or stem(a) == stem(b)) for a, b in ends)

    def _crossed(self, flow: Flow) -> dict[Index, bool]:
        """The indices in which a flow changes people's stratum, and whether it only moves them to later ones."""
        if not (flow.source and flow.target and self.definition.stratified):
            return {}
        before, after = (coordinates(self.definition, name) for name in (flow.source, flow.target))
        sources, targets = end_positions(self.definition, flow)
        steps = {i: np.take(after[i], targets) - np.take(before[i], sources) for i in before if i in after}
        return {index: bool(step.min() >= 0) for index, step in steps.items() if step.any()}

    def _counts_doses(self, index: Index, pulse: Pulse, flows: list[Flow]) -> bool:
        if _DOSES.search(index.name):
            return True
        if _AGES.search(index.name) or any("-" in label for label in index.labels):
            return False
        if pulse.delivery:
            return True
        if not any(
            flow.source in self.susceptible and flow.target not in (flow.source, *self.infected) for flow in flows
        ):
            return False
        if any(flow.source in self.infected for flow in flows) and not _NO_DOSE.fullmatch(index.labels[0]):
            return False
        return not self._moves_everybody(flows)

    def _moves_everybody(self, flows: list[Flow]) -> bool:
        """Whether these flows empty each stratum that they take from, at typical values, as a birthday does."""
        definition, moved, held = self.definition, 0.0, set[tuple[str | None, int]]()
        for flow in flows:
            places = end_positions(definition, flow)[0]
            moved += len(places) * _mean_value(definition, definition.expand(flow.amount), lambda _: TYPICAL_SHARE)
            held |= {(flow.source, k) for k in places}
        return math.isclose(moved, TYPICAL_SHARE * len(held))

    def _is_record(self, pulse: Pulse, flow: Flow) -> bool:
        history = self.dose_history(pulse)
        return bool(history) and flow.source == flow.target and self._crossed(flow).keys() <= history

    def _changed_states(self, pulse: Pulse) -> set[str]:
        """The states that the pulse takes from or assigns to. Raising a dose history does neither."""
        names = [action.state for action in _whole_actions(pulse) if isinstance(action, Assignment)]
        return {*names, *(flow.source for flow in _flows(pulse) if flow.source and not self._is_record(pulse, flow))}

    def _move(self, flow: Flow) -> Move:
        targets = (flow.target,) if flow.target else ()
        return Move(str(flow.source), targets, flow.amount, end_positions(self.definition, flow)[0], flow)

    def _assignment(self, action: Assignment, pulse: Pulse) -> Move | None:
        """The move that an assignment makes if it lowers its state. Its targets are the states that this one feeds."""
        expand, source = self.definition.expand, action.state
        if action.operator == "+=":
            return None
        places = action.places or tuple(range(self.definition.sizes[source]))
        before = picked(State(source), places, array_sizes(self.definition))
        amount = action.value if action.operator == "-=" else sub(before, action.value)
        if action.operator == "=":
            taken = _mean_value(self.definition, expand(amount), lambda leaf: self._values.get(leaf, 1.0))
            if (taken or _mean_value(self.definition, expand(amount), lambda _: TYPICAL_SHARE)) < 0:
                return None
        others = [a for a in pulse.actions if isinstance(a, Assignment) and a.state != source and a.operator != "-="]
        targets = tuple(other.state for other in others if source in drivers(expand(other.value)).raising)
        healthy = tuple(name for name in targets if name not in self.infected and stem(name) != stem(source))
        return Move(source, healthy, amount, places, action) if healthy or not targets else None

    def _is_safer(self, target: str | None, source: str) -> bool:
        """Whether `target` is further from infection than `source`. Of two susceptible states, the risk decides."""
        if target and {source, target} <= self.susceptible:
            before, after = self._risk(source), self._risk(target)
            return not after > before + SAME_RISK * abs(before)
        return self._steps_to_risk.get(target or "", math.inf) > self._steps_to_risk.get(source, math.inf)

    @cached_property
    def _steps_to_risk(self) -> dict[str, int]:
        """For each state from which people become susceptible between pulses: the fewest moves that it takes."""
        links = {(a, b) for a, b, _ in links_of(self.definition, ())}
        steps: dict[str, int] = {}
        front, count = self.susceptible, 0
        while front:
            steps |= dict.fromkeys(front, count)
            front, count = {a for a, b in links if b in front} - steps.keys() - self.infected, count + 1
        return steps

    def _risk(self, state: str, places: Positions = ()) -> float:
        """The new infections that one more person adds, on average over these strata of a state, or all of them."""
        chosen = frozenset(places or range(self.definition.sizes[state]))
        return (self._growth_with(state, chosen) - self._growth_with(None, None)) / len(chosen)

    def _lowers_risk(self, flow: Flow) -> bool:
        """Whether a move between strata of a susceptible state protects, as a leaky vaccine does."""
        before, after = (self._risk(str(flow.source), places) for places in end_positions(self.definition, flow))
        return after < before - SAME_RISK * max(abs(before), abs(self._growth_with(None, None)))

    def _growth_with(self, doubled: str | None, places: frozenset[int] | None) -> float:
        """The growth of the number infected at the model's values, if these strata hold 2 and all others 1."""

        def leaf(node: Expr) -> float | Floats:
            if not isinstance(node, State):
                return self._values.get(node, 1.0)
            if node.name != doubled or places is None:
                return 1.0
            size = self.definition.sizes[node.name]
            return np.where(np.isin(np.arange(size), list(places)), 2.0, 1.0) if size > 1 else 2.0

        if (doubled, places) not in self._growths:
            self._growths[doubled, places] = _mean_value(self.definition, _infected_growth(self.definition), leaf)
        return self._growths[doubled, places]


def _mean_value(definition: Definition, root: Expr, leaf: Callable[[Expr], float | Floats]) -> float:
    """The mean of `root` over its strata, if each state has always had in all of them what `leaf` gives it."""

    def spread(node: Expr) -> object:
        size = definition.sizes[node.name] if isinstance(node, State) else 1
        return np.full(size, leaf(node))[:, None] if size > 1 else leaf(node)

    def present(node: Expr, inner: list[Expr]) -> Expr:
        return inner[0] if reads_past(node) else rebuild(node, inner)

    return float(np.mean(Formulas(fold([root], present))(spread)[0]))


def _flows(pulse: Pulse) -> list[Flow]:
    return [action for action in _whole_actions(pulse) if isinstance(action, Flow)]


def links_of(definition: Definition, pulses: tuple[Pulse, ...]) -> Iterator[tuple[str, str, Flow | Stay | None]]:
    """The source and target of each move in the rates and in these pulses, with its flow or stay if it has one.

    In equations and assignments a move is inferred from what a state gains. A state that only counts gets none.
    """
    actions = [action for pulse in pulses for action in _whole_actions(pulse)]
    moves: list[Flow | Stay] = [*definition.flows, *(a for a in actions if isinstance(a, Flow)), *definition.stays]
    for move in moves:
        if move.source and move.target:
            yield move.source, move.target, move
    gains = [(action.state, action.value) for action in actions if not isinstance(action, Flow)]
    pulsed = {name for name, _ in gains}
    for name, gain in (*((equation.state, equation.rate) for equation in definition.equations), *gains):
        rate = definition.expand(definition.rates[name])
        if name in drivers(rate).lowering or (name in pulsed and state_names(rate) & set(_infected(definition))):
            yield from ((source, name, None) for source in drivers(definition.expand(gain)).raising)
