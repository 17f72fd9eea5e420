"""Everything about a fit that depends on names alone, and so is built and compiled once."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

from pulsevax.model.algebra import apply, differentiate, mul, substitute
from pulsevax.model.dwell_times.substitutes import as_lags
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, Expr, Param, State, state_names, walk
from pulsevax.model.lowering import lower
from pulsevax.model.sensitivity_equations import (
    Directions,
    dependent_inputs,
    sensitivity_obstacle,
    sensitivity_state,
    with_sensitivities,
)
from pulsevax.model.system import System, start_of
from pulsevax.studies.fit.observe import Observed, parts, reading

# A run carries the derivatives by all the estimated values, unless they are many and the model is large. Then it
# carries a few, which costs little more in all, and keeps the code short.
MOST_STATES, FEW_DIRECTIONS = 200, 4


class OutputSystem(NamedTuple):
    """A system to run, and the formulas that turn its first `columns` states into the observed values."""

    system: System  # the states that are read come first
    columns: int
    formulas: tuple[Formulas, ...]  # for each observed column: its value, then any derivatives


class FitEquations:
    """The systems that a fit runs: `plain` for the observed values, and `sensitive` for their derivatives too.

    `held` names the values that were set on the model, and so no longer follow their formulas. If `lagged`, fixed
    stays are written with lags where they can be, which gives exact derivatives but is wrong in a deep trough. The
    attribute of that name says whether any were.

    `leaves` are the inputs that are estimated, and `moving` has every input that depends on them. From the leaves,
    `inputs` computes whether the model allows a point, and then the value of each moving input.
    """

    def __init__(self, observed: Observed, estimated: tuple[str, ...], held: frozenset[str], lagged: bool) -> None:
        self.observed, definition = observed, observed.definition
        self.estimated = estimated
        states = {state.name for state in definition.states}
        self.leaves: list[Expr] = [start_of(name) if name in states else Param(name) for name in estimated]
        self.moving = moving = dependent_inputs(definition, self.leaves, held.union(estimated))
        needs = [apply(r.relation, *map(definition.expand, (r.value, r.bound))) for r in definition.requirements]
        needs = [need for need in needs if any(node in moving for node in walk([need]))]
        allowed = reduce(mul, substitute(needs, moving) or [ONE])
        self.inputs = Formulas([allowed, *moving.values()])
        self._values = observed.values
        system = lower(definition)
        substitute_system = as_lags(system) if lagged else None
        self.lagged = substitute_system is not None
        self._system = _needed_for(substitute_system or system, observed.values)[0]
        together = max(FEW_DIRECTIONS, 0 if system.stratified else MOST_STATES // len(self._system.labels))
        self.directions = Directions(definition, self.leaves, held.union(estimated), together)

    @cached_property
    def plain(self) -> OutputSystem:
        return OutputSystem(
            *_needed_for(self._system, self._values), tuple(Formulas([value]) for value in self._values)
        )

    @cached_property
    def obstacle(self) -> str:
        """Why the gradients cannot be exact, if they cannot."""
        if self.observed.definition.endemic:
            return "the run starts from the endemic state"
        return sensitivity_obstacle(self._system, self.moving, self._values)

    @cached_property
    def sensitive(self) -> OutputSystem:
        system = with_sensitivities(self._system, self.directions.slots)
        readings = {State(name): parts(State(name)) for name in state_names(*self._values)}
        rows = [[value] for value in self._values]
        for k, seeds in enumerate(self.directions.slots):
            slopes: dict[Expr, Expr] = {
                leaf: reading(kind, sensitivity_state(state, k))
                for leaf, (kind, state) in readings.items()
                if sensitivity_state(state, k) in system.position
            }
            for row, slope in zip(rows, differentiate(self._values, {**seeds, **slopes}), strict=True):
                row.append(slope)
        return OutputSystem(*_needed_for(system, [e for row in rows for e in row]), tuple(map(Formulas, rows)))


equations = lru_cache(maxsize=16)(FitEquations)  # fits of one model to many tables compile it once


def _needed_for(system: System, values: Iterable[Expr]) -> tuple[System, int]:
    """The part of the system that these readings depend on, with their states first; and the size of those."""
    read = {parts(State(name))[1] for name in state_names(*values)} or {system.names[0]}
    system = system.only(system.upstream(read))
    variables = tuple(sorted(system.variables, key=lambda variable: variable.name not in read))
    return replace(system, variables=variables), len(system.places(read))
