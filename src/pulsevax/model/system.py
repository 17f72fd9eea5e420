"""A model reduced to what numerical methods need: a rate for each state, and jumps."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any

from pulsevax.model.algebra import apply, shift, sub, substitute, total
from pulsevax.model.arrays import ARRAYS, literal, pooled, stacked
from pulsevax.model.clock import Clock, read_clock
from pulsevax.model.definition import Definition, Every, Role, Trigger, When
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import (
    ONE,
    TIME,
    ZERO,
    Dwelling,
    Expr,
    Lagged,
    Param,
    Sojourn,
    State,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.variable_lags import fixed_lags, variable_lags
from pulsevax.numerics.graphs import reachable


@dataclass(frozen=True)
class Variable:
    """One state of a `System`, with all that is needed to integrate it.

    Its expressions hold no named quantities, and their lags apply to states only.
    """

    name: str
    rate: Expr
    initial: Expr  # of parameters, and of t where it averages a history
    history: Expr  # of parameters and t
    infected: bool = False
    elements: tuple[str, ...] = ()  # the names of its strata, if it is an array
    role: Role = Role.DECLARED
    # Of a state with a stay: its stages, or the counters of its entries. They give its value, as `System.occupancy`.
    parts: tuple[str, ...] = ()
    # For each stratum, the label that makes up a step's error in that value, so that a run keeps totals exact.
    balancers: tuple[str | None, ...] = ()
    strata: tuple[int, ...] = ()  # of a part of a stratified state: the stratum to which each element belongs

    def inputs(self, of: Callable[[str], Param]) -> Expr:
        """The inputs of a run that `of` gives for each number of this state, as `start_of` does."""
        return stacked([of(label) for label in self.elements or (self.name,)])

    def derivative(self, named: Callable[[str], str], rate: Expr, initial: Expr, history: Expr) -> "Variable":
        """A state for a derivative of this one, where `named` gives the name of any state's derivative.

        A stay is linear in its entries, so their derivatives are entries too, and the state's is their occupancy.
        """
        role = self.role if self.role in (Role.ENTRIES, Role.EXPOSURE) else Role.SENSITIVITY
        elements, parts = tuple(map(named, self.elements)), tuple(map(named, self.parts))
        return Variable(named(self.name), rate, initial, history, False, elements, role, parts, strata=self.strata)


class JumpRole(Enum):
    """Why a jump exists. Only a pulse is the author's own, and only its name means anything to a user."""

    PULSE = auto()
    END_OF_STAY = auto()  # lets out those whose time in a state is up
    SENSITIVITY = auto()  # corrects sensitivity states around an event whose time depends on a parameter


@dataclass(frozen=True)
class Jump:
    """An instantaneous change of some states. Every new value is read from the states just before it."""

    name: str
    trigger: Trigger
    values: Mapping[str, Expr]  # the states that change, and what they become
    role: JumpRole = JumpRole.PULSE

    @property
    def ends_a_stay(self) -> bool:
        return self.role is JumpRole.END_OF_STAY


@dataclass(frozen=True, eq=False)
class System:
    """Delay differential equations with jumps: the form of a model that the engine and the analyses read.

    The model's own states come first, then hidden ones. Jumps at one instant act in order. A system never changes, and
    compiled code is cached by its identity.
    """

    variables: tuple[Variable, ...]
    jumps: tuple[Jump, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def position(self) -> dict[str, int]:
        """Each state's place among the variables."""
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def sizes(self) -> dict[str, int]:
        """How many numbers each state holds."""
        return {variable.name: len(variable.elements) or 1 for variable in self.variables}

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The name of each number in the state."""
        return tuple(label for variable in self.variables for label in variable.elements or (variable.name,))

    @cached_property
    def roles(self) -> dict[str, Role]:
        """The role of each state, and of each stratum of one, by name."""
        return {name: variable.role for variable in self.variables for name in (variable.name, *variable.elements)}

    def with_role(self, *roles: Role) -> tuple[str, ...]:
        """The names of the states that have one of these roles, in order."""
        return tuple(variable.name for variable in self.variables if variable.role in roles)

    def is_declared(self, name: str) -> bool:
        """Whether this state, or stratum of one, is the model's own rather than hidden."""
        return self.roles[name] is Role.DECLARED

    @cached_property
    def bookkeeping(self) -> tuple[str, ...]:
        """The states that hold no value of their own, but only pass their changes on to a stay."""
        return self.with_role(Role.ENTRIES, Role.EXPOSURE)

    @cached_property
    def sojourns(self) -> tuple[Sojourn, ...]:
        """The stays that have no stages."""
        return tuple(node for node in walk(self.expressions) if isinstance(node, Sojourn))

    @cached_property
    def occupancy(self) -> dict[str, Expr]:
        """The value of each state that has a stay, as a sum of its stages or of the survivors of its past entries.

        The state's rate is the derivative of this sum. Integrating that alone would keep every error for ever, and
        would add a mode that the model does not have.
        """
        sums: dict[str, list[tuple[Expr, Sequence[int]]]] = {
            v.name: [(State(part), self.variables[self.position[part]].strata) for part in self.stages_of(v.name)]
            for v in self.variables
            if v.parts
        }
        for node, (name, strata) in self.counted.items():
            sums[name].append((node, strata))
        return {name: self._sum_of_parts(name, parts) for name, parts in sums.items()}

    @cached_property
    def counted(self) -> dict[Dwelling, tuple[str, tuple[int, ...]]]:
        """Each count of those present in a stay without stages, with the state and the strata of it that it gives."""
        owners = {State(part): v.name for v in self.variables for part in v.parts}
        return {
            Dwelling(sojourn, "present", k): (
                owners[counter],
                self.variables[self.position[counter.name]].strata or (0,),
            )
            for sojourn in self.sojourns
            for k, counter in enumerate(sojourn.entries)
            if isinstance(counter, State) and counter in owners
        }

    def _sum_of_parts(self, name: str, parts: Sequence[tuple[Expr, Sequence[int]]]) -> Expr:
        """A state as the sum of these numbers, each for some of its strata. A stratum with none is left as it is."""
        if (size := self.sizes[name]) == 1:
            return total(part for part, _ in parts)
        covered = {stratum for _, strata in parts for stratum in strata}
        sums = total(pooled(part, strata, size) for part, strata in parts)
        return apply("if", literal(k in covered for k in range(size)), sums, State(name))

    def stages_of(self, name: str) -> list[str]:
        """The stages of this state's stay, if it has any."""
        return [part for part in self.variables[self.position[name]].parts if self.roles.get(part) is Role.STAGE]

    @cached_property
    def offset(self) -> dict[str, int]:
        """Where each state's numbers begin in the state vector."""
        return dict(zip(self.names, accumulate(self.sizes.values(), initial=0), strict=False))

    def places(self, names: Iterable[str]) -> list[int]:
        """Where these states' numbers are, in rising order."""
        return sorted(self.offset[name] + k for name in names for k in range(self.sizes[name]))

    @cached_property
    def stratified(self) -> bool:
        """Whether any state or expression is an array over strata."""
        return any(variable.elements for variable in self.variables) or any(
            isinstance(n, ARRAYS) for n in walk(self.expressions)
        )

    @cached_property
    def infected(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables if variable.infected)

    @cached_property
    def rates(self) -> list[Expr]:
        return [variable.rate for variable in self.variables]

    @cached_property
    def expressions(self) -> list[Expr]:
        """Everything that moves the states: the rates, and then the new values of each jump."""
        return self.rates + [value for jump in self.jumps for value in jump.values.values()]

    @cached_property
    def conditions(self) -> list[Expr]:
        """The conditions of the jumps that wait for one."""
        return [test for jump in self.jumps if isinstance(jump.trigger, When) for test in jump.trigger.conditions]

    @cached_property
    def clock(self) -> Clock:
        """How the rates depend on time."""
        return read_clock(self.rates)

    @cached_property
    def hidden_switches(self) -> tuple[Expr, ...]:
        """The terms of rates and histories that jump at times which could not be worked out."""
        # A run locates the moment at which a variable lag leaves the history, whatever the clock knows.
        located = {apply("<", sub(TIME, lag), ZERO) for lag in variable_lags(self.rates)} if self.clock.hidden else ()
        hidden = (term for term in self.clock.hidden if term not in located)
        return (*hidden, *read_clock([variable.history for variable in self.variables]).hidden)

    @cached_property
    def switches(self) -> tuple[Trigger, ...]:
        """When the rates may change abruptly: with time itself, or as a fixed lag reaches a switch in a history."""
        found = list(self.clock.switches)
        for node in walk(self.rates, reads_past):
            if isinstance(node, Lagged) and not is_constant(history := self.before_start(node.operand)):
                for lag in fixed_lags(node):
                    switches = read_clock([shift(history, lag)]).switches
                    found += [replace(s, end=lag) if isinstance(s, Every) else s for s in switches]
        return tuple(dict.fromkeys(found))

    def before_start(self, root: Expr) -> Expr:
        """The value before t = 0 of an expression of the present states, as a formula of parameters and time."""
        return substitute(
            [root], {State(name): self.variables[self.position[name]].history for name in state_names(root)}
        )[0]

    @cached_property
    def inputs(self) -> dict[str, set[str]]:
        """The states that each one depends on directly. A state with a stay and its parts are never parted."""
        inputs = {variable.name: state_names(variable.rate) for variable in self.variables}
        for variable in self.variables:
            for part in filter(inputs.__contains__, variable.parts):
                inputs[variable.name].add(part)
                inputs[part].add(variable.name)
        for jump in self.jumps:
            watched = state_names(*jump.trigger.conditions) if isinstance(jump.trigger, When) else set()
            for name, value in jump.values.items():
                inputs[name] |= state_names(value) | watched
        return inputs

    def upstream(self, names: Iterable[str]) -> set[str]:
        """These states and all that influence them."""
        return reachable(names, self.inputs.__getitem__)

    def only(self, names: Iterable[str]) -> "System":
        """The system of these states, which must not depend on the others."""
        kept = set(names)
        jumps = [replace(j, values={k: v for k, v in j.values.items() if k in kept}) for j in self.jumps]
        return System(tuple(v for v in self.variables if v.name in kept), tuple(j for j in jumps if j.values))

    def substituted(self, replacements: Mapping[Expr, Expr]) -> "System":
        """The system with these replacements made in its rates and jumps."""
        return self.rewritten(substitute(self.expressions, replacements))

    @cached_property
    def owners(self) -> list[str]:
        """The state that each of `expressions` moves."""
        return [*self.names, *(name for jump in self.jumps for name in jump.values)]

    def rewritten(self, expressions: Iterable[Expr]) -> "System":
        """The system with these in the place of its `expressions`."""
        new = iter(expressions)
        variables = tuple(replace(variable, rate=next(new)) for variable in self.variables)
        jumps = [
            replace(jump, values={k: value for k in jump.values if (value := next(new)) is not State(k)})
            for jump in self.jumps
        ]
        return System(variables, tuple(jump for jump in jumps if jump.values))


@lru_cache(maxsize=2**15)
def start_of(name: str) -> Param:
    """The input of a run that holds a state's value at t = 0."""
    return Param(f"{name} at 0")


@lru_cache(maxsize=2**15)
def past_of(name: str) -> Param:
    """The input of a run that holds the constant part of a state's history."""
    return Param(f"{name} before 0")


@lru_cache(maxsize=2**15)
def history_weight(name: str) -> Param:
    """The input of a run that multiplies a history which varies in time: 1 as written, and 0 after `restarted`."""
    return Param(f"{name}'s own history")


def run_values(definition: Definition, values: Mapping[Expr, Any]) -> dict[Expr, Any]:
    """The value of every parameter of the lowered system, given those of the model."""
    result: dict[Expr, Any] = {node: value for node, value in values.items() if isinstance(node, Param)}
    names, formulas = _run_inputs(definition)
    result.update(zip(names, formulas(values.__getitem__), strict=True))
    return result


def restarted(values: Mapping[Expr, Any], states: Mapping[str, Any]) -> dict[Expr, Any]:
    """`values`, with these states starting from other values, which they have also had throughout the past."""
    result = dict(values)
    for name, value in states.items():
        result |= {start_of(name): value, past_of(name): value, history_weight(name): 0.0}
    return result


@lru_cache(maxsize=64)
def _run_inputs(definition: Definition) -> tuple[list[Expr], Formulas]:
    """The inputs that a run needs besides the parameters, and their formulas."""
    inputs: dict[Expr, Expr] = {}
    for state in definition.states:
        name, history = state.name, state.history and definition.expand(state.history)
        past = State(name) if history is None else history if is_constant(history) else ZERO
        inputs.update([(start_of(name), State(name)), (past_of(name), past), (history_weight(name), ONE)])
    return list(inputs), Formulas(list(inputs.values()))
