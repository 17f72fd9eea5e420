"""Trying a system's equations at chosen states, with every lag and kernel read as the present."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import LATE, is_temporary
from pulsevax.model.algebra import differentiate, without_delays
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, TIME, ZERO, Delayed, Expr, Lagged, State, reads_past, state_names, walk
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats


@lru_cache(maxsize=1024)
def lasting_changes(system: System, names: frozenset[str]) -> tuple[list[str], Formulas]:
    """The rates of these states and what the pulses that go on for ever make of them, each with its state."""
    changes = [(variable.name, variable.rate) for variable in system.variables]
    changes += [pair for jump in system.jumps if not is_temporary(jump.trigger) for pair in jump.values.items()]
    changes = [(name, e) for name, e in changes if name in names]
    return [name for name, _ in changes], present_formulas(e for _, e in changes)


def present_formulas(roots: Iterable[Expr]) -> Formulas:
    return Formulas(without_delays(list(roots)))


def probe(formulas: Formulas, system: System, values: Values, state: Floats, t: float) -> list[Any]:
    """The value of each formula at this time and state of the system: a number, or a column over strata.

    If `state` has a column for each of several states, so have the values that depend on it.
    """

    def leaf(node: Expr) -> Any:
        if not isinstance(node, State):
            return t if node is TIME else values[node]
        first, size = system.offset[node.name], system.sizes[node.name]
        return state[first : first + size].reshape(size, -1) if size > 1 else state[first]

    return formulas(leaf)


@lru_cache(maxsize=64)
def _own_slopes(system: System, names: tuple[str, ...]) -> Formulas:
    rates = without_delays([system.rates[system.position[name]] for name in names])
    return Formulas([differentiate([rate], {State(name): ONE})[0] for name, rate in zip(names, rates, strict=True)])


def turnover(system: System, names: tuple[str, ...], values: Mapping[Expr, Any], states: Floats) -> Floats:
    """At each point, the fastest rate at which one of these states responds to itself. `states` has a row for each."""
    fastest = np.zeros(len(states))
    for slope in probe(_own_slopes(system, names), system, values, states.T, LATE):
        fastest = np.fmax(fastest, np.abs(slope).max(axis=0) if np.ndim(slope) == 2 else np.abs(slope))
    return fastest


@lru_cache(maxsize=64)
def _slopes_in_past(system: System, names: tuple[str, ...]) -> Formulas:
    changes = [e for name, e in zip(system.owners, system.expressions, strict=True) if name in names]
    past = [n for n in walk(changes, reads_past) if isinstance(n, Lagged | Delayed) and state_names(n) & set(names)]
    return present_formulas(slope for n in past for slope in differentiate(changes, {n: ONE}) if slope is not ZERO)


def gains_from_past(
    system: System, names: tuple[str, ...], values: Mapping[Expr, Any], states: Floats
) -> NDArray[np.bool_]:
    """At each point, whether the changes of these states rise with every lag and kernel of theirs that they read."""
    gains = np.ones(len(states), dtype=bool)
    for slope in map(np.atleast_2d, probe(_slopes_in_past(system, names), system, values, states.T, LATE)):
        gains &= (slope.min(axis=0) >= 0) & (slope.max(axis=0) > 0)
    return gains
