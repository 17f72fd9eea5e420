"""Forward sensitivity equations: a system together with its derivative by each of some parameters or initial values.

Where the rates f jump at a time E that moves with a value, the derivative s jumps too. So s gains f·E' just before E,
which makes it the derivative along the moving event; passes through any pulse like a tangent; and loses the new f·E'
a moment later. That one rule serves pulses, switches in time, and the echoes of jumps through lags.
"""

import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from pulsevax.model.algebra import add, apply, differentiate, div, mul, rebuild, shift, sub, substitute, with_entries
from pulsevax.model.arrays import Series
from pulsevax.model.clock import of_time_alone
from pulsevax.model.definition import At, Definition, Every, Role, Trigger
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import (
    ONE,
    TIME,
    ZERO,
    Apply,
    Delayed,
    Dwelling,
    Expr,
    Kernel,
    Lagged,
    Param,
    State,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.functions import JUMPS
from pulsevax.model.system import Jump, JumpRole, System, Variable, past_of, start_of
from pulsevax.model.variable_lags import fixed_lags, variable_lags
from pulsevax.numerics.arrays import Floats

Seeds = Mapping[Expr, Expr]  # the derivative of each parameter that moves with one chosen value
MOMENT = Param("a moment")  # far longer than the rounding of t, and far shorter than anything in the model
MOMENT_SHARE = 1e-11  # of the length of a run: a value for it
MOST_MOVING_LAGS = 4  # of one term; each moves jumps of its own, and with more, differences cost less than their code


def sensitivity_state(state: str, k: int) -> str:
    """The name of the hidden state that holds the derivative of `state` in the k-th direction."""
    return f"d{k} {state}"


def _formulas_of_inputs(definition: Definition, held: frozenset[str]) -> dict[Expr, Expr]:
    """The formula of each input of a run that depends on others, in an order in which they can be worked out."""
    starts: dict[Expr, Expr] = {State(state.name): start_of(state.name) for state in definition.states}
    declared: dict[Expr, Expr] = {Param(p.name): p.value for p in definition.parameters if p.name not in held}
    for state in definition.states:
        if state.name not in held:
            declared[start_of(state.name)] = state.initial
        if state.history is None or is_constant(definition.expand(state.history)):
            declared[past_of(state.name)] = state.history or State(state.name)
    declared = dict(zip(declared, substitute(definition.expand_all(list(declared.values())), starts), strict=True))
    uses = {node: [n for n in walk([value]) if isinstance(n, Param)] for node, value in declared.items()}
    return {node: declared[node] for node in TopologicalSorter(uses).static_order() if uses.get(node)}


def dependent_inputs(definition: Definition, leaves: Sequence[Expr], held: frozenset[str]) -> dict[Expr, Expr]:
    """Each input of a run that depends on the leaves, written in terms of them.

    A leaf is a parameter, or the `start_of` a state. `held` names the values that no longer follow their formulas.
    """
    moving = {leaf: leaf for leaf in leaves}
    for node, formula in _formulas_of_inputs(definition, held).items():
        if any(used in moving for used in walk([formula])):
            moving[node] = substitute([formula], moving)[0]
    return moving


class Directions:
    """The derivatives by some leaves, of which each run carries a few.

    A leaf is a parameter, or the `start_of` a state. Whatever follows from it moves with it, another leaf too, unless
    it is named in `held`. One run carries the derivatives by `together` leaves, so that all of them take `passes` runs.
    Which leaves those are is an input, so the code does not grow with their number. Give the `slots` to
    `with_sensitivities`, and run its system with the `inputs`. `moved` has, for each leaf, the inputs that it moves.
    """

    def __init__(self, definition: Definition, leaves: Sequence[Expr], held: frozenset[str], together: int) -> None:
        self.passes = math.ceil(len(leaves) / together)
        self._places: dict[Expr, int] = {Param(f"the weight of leaf {k}"): k for k in range(len(leaves))}
        slopes = dict(zip(leaves, self._places, strict=True))
        movers = {leaf: {k} for k, leaf in enumerate(leaves)}
        for node, formula in _formulas_of_inputs(definition, held).items():
            if found := {k for used in walk([formula]) for k in movers.get(used, ())}:
                slopes[node] = add(slopes.get(node, ZERO), differentiate([formula], slopes)[0])
                movers[node] = found | movers.get(node, set())
        self._slopes, self._nodes = Formulas(list(slopes.values())), list(slopes)
        self.moved: list[set[Expr]] = [set() for _ in leaves]
        for node, places in movers.items():
            for k in places:
                self.moved[k].add(node)
        self.slots: list[Seeds] = []
        for k in range(math.ceil(len(leaves) / self.passes)):
            own = set[Expr]().union(*self.moved[k * self.passes : (k + 1) * self.passes])
            self.slots.append({node: Param(f"d{k} input {n}") for n, node in enumerate(slopes) if node in own})

    def inputs(self, values: Mapping[Expr, Any], points: int) -> dict[Expr, Any]:
        """The values of `passes` runs for each point in turn, given those of the points.

        In pass p, slot k carries the derivative by leaf k*passes + p, or nothing if there is no such leaf.
        """
        found = {node: np.repeat(x, self.passes) if isinstance(x, np.ndarray) else x for node, x in values.items()}
        for k, seeds in enumerate(self.slots):
            chosen = np.tile(k * self.passes + np.arange(self.passes), points)
            weights = {weight: (chosen == place) * 1.0 for weight, place in self._places.items()}
            slopes = zip(self._nodes, self._slopes(ChainMap(weights, found).__getitem__), strict=True)
            found.update((seeds[node], slope) for node, slope in slopes if node in seeds)
        return found

    def gathered(self, rows: Floats) -> Floats:
        """An array over points, the value and its derivative by each leaf, and more; from one over runs and slots."""
        rows = rows.reshape(-1, self.passes, *rows.shape[1:])
        slopes = rows[:, :, 1:].swapaxes(1, 2).reshape(len(rows), -1, *rows.shape[3:])
        return np.concatenate([rows[:, 0, :1], slopes[:, : len(self.moved)]], axis=1)


def has_moving_events(system: System) -> bool:
    """Whether a system from `with_sensitivities` corrects its derivatives at events whose times move."""
    return any(jump.role is JumpRole.SENSITIVITY for jump in system.jumps)


def sensitivity_obstacle(system: System, moving: Collection[Expr], observed: Sequence[Expr]) -> str:
    """Why the sensitivity equations would not give the derivative of `observed`, or "" if they would.

    `moving` holds the inputs that move. The caller must use finite differences if there is an obstacle.
    """

    def moves(*roots: Expr) -> bool:
        return any(node in moving for node in walk(roots))

    if system.conditions:
        return "a pulse waits for a condition"
    if lags := variable_lags([*system.expressions, *observed]):
        if moves(*lags) or state_names(*lags):
            return "an estimated value may change a lag that varies"
        if any(moves(*times_of(t)) for t in (*(jump.trigger for jump in system.jumps), *system.switches)) or any(
            isinstance(node, Lagged) and moves(node.lag) for node in walk(system.expressions)
        ):
            return "an estimated value moves a jump that a variable lag brings back"
    starts = [e for variable in system.variables for e in (variable.initial, variable.history)]
    for node in walk([*system.expressions, *starts, *observed]):
        if isinstance(node, Kernel) and moves(node):
            return "an estimated value shapes a distribution of delays"
        if isinstance(node, Lagged) and moves(node.lag) and len(distinct_elements(node.lag)) > MOST_MOVING_LAGS:
            return "an estimated lag differs from stratum to stratum"
        if isinstance(node, Series) and moves(node.time):
            return "an estimated value shifts a series in time"
    for sojourn in system.sojourns:
        if moves(sojourn) or sojourn.exposure is not ZERO:
            return "an estimated value may change how long people last in a stay"
    timed = set(of_time_alone(system.rates))
    for node in walk(system.rates):
        stepwise = isinstance(node, Apply) and node.op in JUMPS and not is_constant(node)
        if stepwise and node not in timed:
            return "a rate switches on a condition on the states"
        if isinstance(node, Delayed) and any(isinstance(n, Lagged) and moves(n.lag) for n in walk([node])):
            return "an estimated lag lies inside a distributed delay"
    if system.sojourns and any(isinstance(n, Lagged) and moves(n.lag) for n in walk(system.expressions)):
        return "an estimated lag moves a jump that a stay sums over"
    angles = [
        n for n in walk(e for s in system.switches for e in times_of(s)) if isinstance(n, Apply) and n.op == "asin"
    ]
    if moves(*system.clock.hidden, *angles):
        return "an estimated value moves a switch in time that has no simple formula"
    averaged = any(isinstance(node, Delayed | Dwelling) for node in walk(system.expressions))
    if averaged and any(moves(*times_of(t)) for t in (*(jump.trigger for jump in system.jumps), *system.switches)):
        return "an estimated value moves a jump that a distributed delay averages over"
    return ""


def times_of(trigger: Trigger) -> tuple[Expr, ...]:
    """The expressions that fix when a trigger fires. A condition has none."""
    return (trigger.start, trigger.period) if isinstance(trigger, Every) else getattr(trigger, "times", ())


def _later(trigger: Trigger, delay: Expr) -> Trigger:
    if isinstance(trigger, Every):
        return Every(trigger.period, add(trigger.start, delay), trigger.end and add(trigger.end, delay))
    return At(tuple(add(time, delay) for time in times_of(trigger)))


def _events(system: System) -> Iterator[Trigger]:
    """The triggers at which a state or a rate may jump. One at which nothing does jump does no harm."""
    yield from (jump.trigger for jump in system.jumps)
    yield from system.switches
    for node in walk(system.rates, reads_past):
        for lag in fixed_lags(node) if isinstance(node, Lagged) else ():
            yield At((lag,))
            yield from (_later(j.trigger, lag) for j in system.jumps if state_names(node) & j.values.keys())


def _moving_events(system: System, directions: Sequence[Seeds]) -> dict[Trigger, tuple[Expr, ...]]:
    """Each event that moves, with the derivative of its time by each chosen value."""
    found: dict[Trigger, tuple[Expr, ...]] = {}
    listed: dict[tuple[Expr, ...], dict[Expr, None]] = {}
    for event in dict.fromkeys(_events(system)):
        slopes = [differentiate(times_of(event), seeds) for seeds in directions]
        if isinstance(event, Every):
            count = div(sub(TIME, event.start), event.period)
            found[event] = tuple(add(start, mul(count, period)) for start, period in slopes)
        else:
            for time, *speeds in zip(times_of(event), *slopes, strict=True):
                listed.setdefault(tuple(speeds), {})[time] = None
    found.update((At(tuple(times)), speeds) for speeds, times in listed.items())
    return {event: speeds for event, speeds in found.items() if set(speeds) != {ZERO}}


def _derivatives(system: System, roots: Sequence[Expr], seeds: Seeds, k: int, drift: Expr = ZERO) -> list[Expr]:
    """The derivatives by value k, of expressions that are read at a time whose own derivative is `drift`."""
    leaves: dict[Expr, Expr] = {**seeds, TIME: drift}
    leaves.update((State(name), State(sensitivity_state(name, k))) for name in system.names)
    for node in walk(roots):
        if isinstance(node, Lagged):
            leaves[node] = shift(differentiate([node.operand], leaves)[0], node.lag)
            if (speed := sub(drift, differentiate([node.lag], seeds)[0])) is not ZERO:
                rates: dict[Expr, Expr] = {
                    State(name): system.rates[system.position[name]] for name in state_names(node)
                }
                before = shift(differentiate([system.before_start(node.operand)], {TIME: ONE})[0], node.lag)
                since = shift(differentiate([node.operand], rates)[0], node.lag)
                slope = apply("if", apply(">", TIME, node.lag), since, before)
                leaves[node] = add(leaves[node], mul(speed, slope))
        elif isinstance(node, Delayed):
            leaves[node] = rebuild(node, [*differentiate([node.operand], leaves), node.kernel])
        elif isinstance(node, Dwelling):
            leaves[node] = with_entries(node, leaves)
    return differentiate(roots, leaves)


def with_sensitivities(system: System, directions: Sequence[Seeds]) -> System:
    """The system with a `sensitivity_state` for each state in each direction, after its own states.

    Derivatives that are zero throughout are left out. A run of it needs a value for MOMENT, and is right only if there
    is no `sensitivity_obstacle`. Two moving events that coincide may still defeat it, so if it `has_moving_events`,
    check it against differences at one point.
    """
    events = _moving_events(system, directions)
    variables, pulses = list(system.variables), [dict(jump.values) for jump in system.jumps]
    opening: dict[Trigger, dict[str, Expr]] = {event: {} for event in events}
    closing: dict[str, Expr] = {}
    rates_before = substitute(system.rates, {TIME: sub(TIME, MOMENT)}) if events else []
    for k, seeds in enumerate(directions):
        initial = _derivatives(system, [variable.initial for variable in system.variables], seeds, k)
        history = _derivatives(system, [variable.history for variable in system.variables], seeds, k)
        rates = _derivatives(system, system.rates, seeds, k)
        names = [sensitivity_state(name, k) for name in system.names]
        for variable, *formulas in zip(system.variables, rates, initial, history, strict=True):
            variables.append(variable.derivative(partial(sensitivity_state, k=k), *formulas))
        drift: Expr = ZERO
        if any(speeds[k] is not ZERO for speeds in events.values()):
            # The drift is a state, so that two events at one instant count once.
            drift = State(held := f"drift {k}")
            variables.append(Variable(held, ZERO, ZERO, ZERO, role=Role.SENSITIVITY))
            closing |= {name: sub(State(name), mul(f, drift)) for name, f in zip(names, system.rates, strict=True)}
            closing[held] = ZERO
            for event, speeds in events.items():
                if speeds[k] is not ZERO:
                    gains = zip(names, (mul(f, sub(speeds[k], drift)) for f in rates_before), strict=True)
                    opening[event] |= {name: add(State(name), gain) for name, gain in gains} | {held: speeds[k]}
        for jump, values in zip(system.jumps, pulses, strict=True):
            changes = _derivatives(system, list(jump.values.values()), seeds, k, drift)
            values.update(zip((sensitivity_state(name, k) for name in jump.values), changes, strict=True))
    jumps = [Jump("before a moving event", event, values, JumpRole.SENSITIVITY) for event, values in opening.items()]
    jumps += [replace(jump, values=values) for jump, values in zip(system.jumps, pulses, strict=True)]
    for event, values in opening.items():
        closed = {name: closing[name] for name in values}
        jumps.append(Jump("after a moving event", _later(event, MOMENT), closed, JumpRole.SENSITIVITY))
    return _without_zeros(System(tuple(variables), tuple(jumps)), len(system.variables))


def derivatives_in(sensitive: System, system: System, roots: Sequence[Expr], directions: Sequence[Seeds]) -> list[Expr]:
    """The derivatives of expressions at a fixed time, in each direction in turn.

    They read the states of `sensitive`, which `with_sensitivities` made from the system and these directions.
    """
    found = [e for k, seeds in enumerate(directions) for e in _derivatives(system, roots, seeds, k)]
    return substitute(found, {State(name): ZERO for name in state_names(*found) - set(sensitive.names)})


def _without_zeros(system: System, kept: int) -> System:
    """The system without those states, after the first `kept`, that start from zero and are never fed."""
    idle = {v.name for v in system.variables[kept:] if v.initial is ZERO and v.history is ZERO}
    while True:
        expressions = substitute(system.expressions, {State(name): ZERO for name in idle})
        fed = {name for name, value in zip(system.owners, expressions, strict=True) if value is not ZERO} & idle
        if not fed:
            return system.rewritten(expressions).only(set(system.names) - idle)
        idle -= fed
