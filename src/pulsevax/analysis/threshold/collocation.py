"""The threshold by collocation: exact to nearly rounding, with no compiling, for models of moderate size."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pulsevax.analysis.periodic.attractor import Attractor
from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.runs import backwards_lag
from pulsevax.analysis.threshold.floquet import FloquetProblem
from pulsevax.analysis.threshold.problem import ThresholdProblem, ThresholdSolver
from pulsevax.analysis.threshold.run_checks import HELD_AT_ZERO, SET_BY_EXCESS, SET_BY_TAIL

ROUNDING = 2e-12  # the least relative error that is claimed for R0
MORE_DEGREES = 4  # of the second solution, whose difference from the first gives the error


class Collocation(ThresholdSolver):
    """Solves each group of infected states that infect one another, such as a strain, and takes the largest figure.

    Raises ComputationError at once if the infected states' equations have no derivative on the infection-free state.
    """

    name = "collocation"

    def __init__(self, problem: ThresholdProblem, attractor: Attractor) -> None:
        self._problem, self._attractor = problem, attractor
        around, tolerance = self._embedded(attractor), problem.effort.tolerance
        self.groups = [
            FloquetProblem(block, around, problem.values, problem.schedule, tolerance)
            for block in problem.linear.blocks
        ]

    def _embedded(self, attractor: Attractor) -> Cycle:
        """The infection-free solution as one of the linearised system."""
        found, equations = attractor.cycle, self._problem.linear.equations
        z = np.zeros((len(equations.unknowns), found.mesh.size))
        z[[equations.position[unknown] for unknown in found.equations.unknowns]] = found.z
        return Cycle(equations, found.mesh, z)

    @cached_property
    def by_group(self) -> list[tuple[float, float]]:
        """The R0 of each of the `groups`, with any error beyond that of the mesh."""
        return [group.reproduction_number() for group in self.groups]

    def reproduction_number(self) -> tuple[float, float]:
        value = max(self.by_group)[0]
        return value, (ROUNDING + self._problem.timing_error) * value

    def verified_reproduction_number(self) -> tuple[float, float]:
        """R0 found again with polynomials of higher degree. The change bounds the error of even the first value."""
        largest, best = max(self.by_group)[0], (0.0, 0.0)
        if largest == math.inf:
            return largest, 0.0
        around = self._embedded(self._attractor.of_degree(self._problem.effort.degree + MORE_DEGREES))
        for group, (first, _) in zip(self.groups, self.by_group, strict=True):
            if first > 0.9 * largest:
                value, error = group.with_degree_of(around).reproduction_number(first)
                error += 2 * abs(value - first) + value * (
                    ROUNDING + 10 * self._attractor.error + self._problem.timing_error
                )
                best = max(best, (value, error))
        return best

    def growth_rate(self) -> tuple[float, float]:
        """The rate is as good as R0, and no error is worked out for it."""
        return max(group.growth_rate() for group in self.groups), 0.0

    def excess(self, target: float) -> float:
        return max(group.excess(target) for group in self.groups)

    def start_like(self, other: ThresholdSolver) -> None:
        if isinstance(other, Collocation) and len(other.groups) == len(self.groups):
            for group, known in zip(self.groups, other.groups, strict=True):
                group.refine_like(known)

    def leading_states(self) -> set[str]:
        """The infected states in the group that has the largest R0."""
        linear = self._problem.linear
        block = linear.blocks[self.by_group.index(max(self.by_group))]
        return {linear.system.names[i] for i in block.members[: block.states]}

    @property
    def has_neutral_mode(self) -> bool:
        return any(group.has_neutral_mode for group in self.groups)

    def warnings(self, R0: float, growth_rate: float) -> Iterator[str]:
        for lag in (lag for group in self.groups for lag in group.lags_on_states):
            yield from backwards_lag(lag.backwards_from)
        if growth_rate == 0 and R0 < 1 and self.has_neutral_mode:
            yield HELD_AT_ZERO
        if any(group.excess_decides(growth_rate) for group in self.groups):
            yield SET_BY_EXCESS
        if any(group.tail_decides(growth_rate) for group in self.groups):
            yield SET_BY_TAIL
