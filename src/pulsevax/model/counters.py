"""Adding counters to a model: hidden states that add up a rate, or the people whom pulses move.

A counter starts from 0 and affects no other state, so the model behaves as it did without it. Add counters to a
`Definition` if the result is to be used as a model, and to a `System` if it is only to be run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from pulsevax.model.algebra import add, sub
from pulsevax.model.arrays import Pool, Take, sizes_of
from pulsevax.model.definition import (
    Assignment,
    Block,
    Compartment,
    Definition,
    Equation,
    Flow,
    Index,
    Pulse,
    Role,
    Stay,
)
from pulsevax.model.expr import ZERO, Expr, State
from pulsevax.model.lowering import with_chains
from pulsevax.model.system import System, Variable


@dataclass(frozen=True)
class Counter:
    """A running total, which grows at `rate` between pulses and by `gains[k]` whenever the k-th pulse fires.

    A gain reads the states as they are just before its pulse. The name must be one that no model can declare, such as
    one with a space in it. With a `size` above 1 it is an array of totals, for a model whose strata are arrays.
    """

    name: str
    rate: Expr = ZERO
    gains: Mapping[int, Expr] = field(default_factory=dict)
    size: int = 1

    @property
    def block(self) -> Block | None:
        """Its declaration as a stratified state, if it is an array."""
        index = Index(self.name, tuple(map(str, range(self.size))))
        return Block(self.name, "state", (index,)) if self.size > 1 else None

    @property
    def elements(self) -> tuple[str, ...]:
        return self.block.elements if self.block else ()


def definition_with_counters(definition: Definition, counters: Sequence[Counter]) -> Definition:
    """The definition with these counters as its last states."""
    place = definition.states[0].place
    names = (name for counter in counters for name in counter.elements or (counter.name,))
    states = (Compartment(name, ZERO, None, "", place, Role.COUNTER) for name in names)
    equations = (Equation(counter.name, counter.rate, place) for counter in counters)
    pulses = []
    for k, pulse in enumerate(definition.pulses):
        counting = (Assignment(name, "+=", gain, pulse.place) for name, gain in _gains_at(k, counters).items())
        pulses.append(replace(pulse, actions=(*pulse.actions, *counting)))
    return replace(
        definition,
        states=(*definition.states, *states),
        equations=(*definition.equations, *equations),
        pulses=tuple(pulses),
        blocks=(*definition.blocks, *(counter.block for counter in counters if counter.block)),
        compact=None,  # the stratified form of a flat definition lacks the counters
    )


def system_with_counters(system: System, counters: Sequence[Counter]) -> System:
    """The system with these counters, lowered and ready to run with the same values as without them.

    `system` is as `as_written` gives it, so that a distributed delay in a counter becomes a chain just as those of
    the model do. Gains are numbered by the system's jumps.
    """
    variables = (Variable(c.name, c.rate, ZERO, ZERO, elements=c.elements, role=Role.COUNTER) for c in counters)
    jumps = []
    for k, jump in enumerate(system.jumps):
        counted = {name: add(State(name), gain) for name, gain in _gains_at(k, counters).items()}
        jumps.append(replace(jump, values={**jump.values, **counted}))
    return with_chains(System((*system.variables, *variables), tuple(jumps)))


def change_in_pulse(definition: Definition, pulse: Pulse, state: str) -> Expr:
    """By how much a pulse changes a state, in each of its strata."""
    changes: dict[str, Expr] = dict.fromkeys(definition.sizes, ZERO)
    for action in pulse.actions:
        if isinstance(action, Flow):
            definition.book(action, changes)
        elif action.state == state:
            value, old = action.value, Take(State(state), action.places) if action.places else State(state)
            change = {"=": sub(value, old), "+=": value, "-=": sub(0, value)}[action.operator]
            changes[state] = add(changes[state], definition.placed(change, state, action.places))
    return changes[state]


def ends_of(definition: Definition, move: Flow | Stay) -> list[tuple[str | None, str | None]]:
    """For each element of a flow or a stay, the names of the strata that it leads from and to."""
    sides = []
    for name, places in ((move.source, move.sources), (move.target, move.targets)):
        elements: Sequence[str | None] = definition.elements.get(name or "", (name,))
        sides.append([elements[k] for k in places] if places and len(elements) > 1 else list(elements))
    count = max(map(len, sides))
    if isinstance(move, Flow) and definition.blocks:
        count = max(count, *sizes_of([move.amount], {name: len(items) for name, items in definition.elements.items()}))
    return list(zip(*(side * (count // len(side)) for side in sides), strict=True))


def sum_over(array: Expr, places: Sequence[int], size: int) -> Expr:
    """The sum of some elements of an array that has `size` of them."""
    if array is ZERO or not places:
        return ZERO
    chosen = array if len(places) == size else Take(array, tuple(places))
    return chosen if len(places) == 1 else Pool(chosen, (0,) * len(places), 1)


def _gains_at(pulse: int, counters: Sequence[Counter]) -> dict[str, Expr]:
    return {counter.name: gain for counter in counters if (gain := counter.gains.get(pulse, ZERO)) is not ZERO}
