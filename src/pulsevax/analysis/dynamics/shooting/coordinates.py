"""The unknowns of a cycle: the states at the start of a period, on scales that make them alike."""

from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.periodic.attractor import FLOOR, initial_state
from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Expr, State
from pulsevax.numerics.arrays import Floats

Marks = NDArray[np.bool_]
# So many e-folds of the infected count as one of the others. An epidemic turns a small change in the susceptible into a
# large one in the infected, and a step for differences must suit both.
LOG_SCALE = 16.0
LINEAR_SHARE = 0.05  # of an uninfected state's size: below this its coordinate is linear, and above it logarithmic


class Coordinates:
    """Converts between a system's states and the unknowns of its cycles, for cycles that are like the states `near`.

    The infected are held as logarithms, so a trough of 1e-100 is as accurate as a peak, and an endemic cycle cannot
    collapse onto the infection-free one. Those that are `absent` stay at zero. A state that is the sum of its stages is
    no unknown, nor is one state of each conserved total, so neither adds a multiplier.

    Attributes
    ----------
    free
        The places of the states that are unknowns.
    logs
        Which of the unknowns are logarithms.
    invaders, groups
        The places of the absent states that would be unknowns; and the same in groups, once `invading_groups` has them.
    """

    def __init__(self, period_map: PeriodMap, near: Floats, absent: Marks) -> None:
        self.map, self.absent = period_map, absent
        system, self._laws = period_map.system, period_map.reduced.conservation_laws
        self._sums = {name: node for name, node in system.occupancy.items() if system.stages_of(name)}
        self._formulas = Formulas(list(self._sums.values()))
        infected, free = infected_marks(period_map), np.ones_like(absent)
        free[system.places(system.bookkeeping)] = False
        for name in self._sums:
            stages = [system.variables[system.position[stage]] for stage in system.stages_of(name)]
            free[[system.offset[name] + k for stage in stages for k in stage.strata or (0,)]] = False
        self.invaders, free = np.flatnonzero(free & absent), free & ~absent
        self.groups: list[Indices] = []
        self.pivots = _pivots(self._laws * (np.abs(near) + FLOOR * np.abs(near).max()) * (free & ~infected))
        free[self.pivots] = False
        self.free, self.logs = np.flatnonzero(free), infected[free]
        self._floors = (LINEAR_SHARE * np.where(near != 0, np.abs(near), FLOOR * (np.abs(near).max() or 1)))[free]

    def on(self, period_map: PeriodMap) -> "Coordinates":
        """Return the same unknowns for another map of the same system."""
        other = copy(self)
        vars(other).update(map=period_map, _laws=period_map.reduced.conservation_laws)
        vars(other).pop("_fixed_totals", None)
        return other

    def encode(self, states: Floats) -> Floats:
        """Return the unknowns for each row of states. They are not finite if an infection that is present is not."""
        own = states[..., self.free]
        with np.errstate(all="ignore"):
            return np.where(self.logs, np.log(own) / LOG_SCALE, np.arcsinh(own / self._floors))

    def decode(self, unknowns: Floats, parameters: Floats) -> Floats:
        """Return the states for each row of unknowns, at the value of the parameter that goes with it."""
        states = np.zeros((len(unknowns), len(self.absent)))
        with np.errstate(all="ignore"):
            states[:, self.free] = np.where(self.logs, np.exp(LOG_SCALE * unknowns), self._floors * np.sinh(unknowns))
        self.with_sums(states)
        if self.pivots:
            totals = self._fixed_totals
            totals = np.array(list(map(self._totals, parameters.tolist()))) if totals is None else totals
            missing = totals - states @ self._laws.T
            states[:, self.pivots] = np.linalg.solve(self._laws[:, self.pivots], missing.T).T
        return states

    def with_sums(self, states: Floats) -> Floats:
        """The same rows of states, in which each state that has stages has been set to their sum."""
        system = self.map.system

        def leaf(node: Expr) -> Floats:
            assert isinstance(node, State)
            rows = states[:, system.offset[node.name] :][:, : system.sizes[node.name]].T
            return rows if len(rows) > 1 else rows[0]

        for name, value in zip(self._sums, self._formulas(leaf), strict=True):
            states[:, system.offset[name] :][:, : system.sizes[name]] = np.atleast_2d(value).T
        return states

    def _totals(self, parameter: float) -> Floats:
        return self._laws @ initial_state(self.map.system, self.map.values(parameter))

    @cached_property
    def _fixed_totals(self) -> Floats | None:
        """The conserved totals, unless they depend on the parameter."""
        first, *others = (self._totals(self.map.lo + share * self.map.span) for share in (0.013, 0.51, 0.987))
        return first if np.allclose(others, first, rtol=1e-14, atol=0) else None


def infected_marks(period_map: PeriodMap) -> Marks:
    """Which of the system's numbers are infected, without those that only keep the books of a stay."""
    system = period_map.system
    marks = np.zeros(len(system.labels), dtype=bool)
    marks[system.places(set(system.infected) - set(system.bookkeeping))] = True
    return marks


def _pivots(terms: Floats) -> list[int]:
    """A different state for each conserved total, the largest that there is, by Gaussian elimination on the terms."""
    pivots = []
    for k in range(len(terms)):
        pivots.append(pivot := int(np.argmax(np.abs(terms[k]))))
        if not terms[k, pivot]:
            raise np.linalg.LinAlgError("a conserved total has no uninfected state")
        terms = terms - np.outer(terms[:, pivot], terms[k] / terms[k, pivot])
    return pivots
