"""The points of a branch as collocation solves for them, each on a mesh of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import final

import numpy as np

from pulsevax.analysis.dynamics import switching
from pulsevax.analysis.dynamics.branch_point import (
    END_SHARE,
    FIRST_STEP,
    LARGEST_POPULATION,
    STATE_WEIGHT,
    BranchPoint,
    Outline,
)
from pulsevax.analysis.dynamics.problem_family import ProblemFamily
from pulsevax.analysis.dynamics.reduced_system import statistics
from pulsevax.analysis.periodic.attractor import FLOOR
from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.analysis.periodic.newton import (
    NewtonOptions,
    NewtonSystem,
    Solution,
    SolutionVector,
    advanced,
    newton,
    resolve,
)
from pulsevax.analysis.periodic.spectrum import ROUGH_TOLERANCE, Spectrum, spectrum
from pulsevax.errors import PulsevaxError
from pulsevax.numerics.arrays import Floats

TOLERANCE = 3e-7  # of the mesh; bifurcation points are several digits better
# A step that needs more iterations was too long. A point on the way needs less accuracy than a bifurcation does.
LOCATING = NewtonOptions(tolerance=1e-9, max_iterations=8)
STEPPING = replace(LOCATING, tolerance=1e-6)
RUNAWAY = 1e13  # times the states' floor: a branch that grows past this is heading for infinity


def remeshed(solution: Solution, tolerance: float) -> Solution:
    """The same function on a mesh made for it afresh, which drops the cuts that it no longer needs."""
    old, schedule = solution.cycle.mesh, solution.context.schedule
    if not old.period:
        return solution
    if solution.free:
        mesh: Mesh | None = Mesh.over(schedule, old.degree, period=old.period)
    else:
        mesh = Mesh.over(schedule, old.degree, round(old.period / (schedule.period or old.period)))
    result = solution
    while mesh and len(mesh.widths) <= 2 * len(old.widths):
        result = replace(solution, cycle=solution.cycle.on(mesh))
        mesh = mesh.refined(result.excess(tolerance / 2))
    return result if mesh is None and len(result.cycle.mesh.widths) < len(old.widths) + 3 else solution


class ArclengthConstraint:
    """The pseudo-arclength condition: a solution lies on the plane at `distance` along `direction` from `base`.

    Distance is measured by the parameter, the period, and each state's last and mean value, so it needs no mesh.
    `weights` puts those on one scale. With no direction, the plane is that of a fixed parameter. This is a
    `ContinuationConstraint`.
    """

    def __init__(
        self, family: ProblemFamily, base: Solution, direction: Floats | None = None, distance: float = 0
    ) -> None:
        z, span = base.cycle.z[: len(base.floors)], family.span
        sizes = np.where(base.form.logs, 3 + np.ptp(z, axis=1), np.maximum(np.abs(z).max(axis=1), 1e3 * base.floors))
        weights = STATE_WEIGHT / sizes / math.sqrt(len(sizes))
        self.weights = np.array([*weights, *weights, STATE_WEIGHT / base.cycle.mesh.cuts[-1] * base.free, 1 / span])
        self._normal = np.eye(len(self.weights))[-1] if direction is None else direction * self.weights
        self._normal = self._normal / np.linalg.norm(self._normal) * self.weights
        self._level = float(self._normal @ self.coordinates(base)) + distance
        self.difference_step = family.difference_step(base.context.parameter)
        self.moved = family.moved

    def coordinates(self, solution: Solution, change: SolutionVector | None = None) -> Floats:
        """Return the coordinates by which distance is measured, of a solution or of a small `change` in it."""
        mesh = solution.cycle.mesh
        change = change or SolutionVector(solution.cycle.z, mesh.period, solution.context.parameter)
        z = change.z[: len(solution.floors)]
        means = z @ mesh.shares + (solution.cycle.z[: len(z)] * change.shares).sum(axis=1)
        return np.array([*z[:, -1], *means, change.period, change.parameter])

    def equation(self, solution: Solution) -> tuple[float, SolutionVector]:
        count, z = len(solution.floors), np.zeros_like(solution.cycle.z)
        z[:count] = np.outer(self._normal[count : 2 * count], solution.cycle.mesh.shares)
        z[:count, -1] += self._normal[:count]
        shares = self._normal[count : 2 * count] @ solution.cycle.z[:count]
        gradient = SolutionVector(z, self._normal[-2], self._normal[-1], shares)
        return float(self._normal @ self.coordinates(solution)) - self._level, gradient


@final
@dataclass(frozen=True, eq=False)
class ContinuationPoint(BranchPoint):
    """A solution on a branch, with the branch's direction there at unit length."""

    family: ProblemFamily
    solution: Solution
    tangent: SolutionVector

    @staticmethod
    def at(family: ProblemFamily, solution: Solution, tangent: SolutionVector) -> "ContinuationPoint":
        """Return the point at a solution, given a tangent of any length."""
        arclength = ArclengthConstraint(family, solution)
        length = float(np.linalg.norm(arclength.weights * arclength.coordinates(solution, tangent)))
        return ContinuationPoint(family, solution, tangent.times(1 / length))

    @property
    def parameter(self) -> float:
        return self.solution.context.parameter

    @property
    def pace(self) -> float:
        return self.tangent.parameter

    @property
    def multiple(self) -> int:
        return multiple_of(self.solution)

    @property
    def free(self) -> bool:
        return self.solution.free

    @cached_property
    def outline(self) -> Outline:
        return outline_of(self.solution)

    def statistics(self) -> tuple[Floats, Floats, Floats]:
        return statistics(self.solution)

    @cached_property
    def direction(self) -> Floats:
        """The tangent, in the coordinates by which distance is measured."""
        return ArclengthConstraint(self.family, self.solution).coordinates(self.solution, self.tangent)

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum(self.solution, ROUGH_TOLERANCE)

    @cached_property
    def sharp_spectrum(self) -> Spectrum:
        return spectrum(self.solution, TOLERANCE / 10)

    def reversed(self) -> "ContinuationPoint":
        return replace(self, tangent=self.tangent.times(-1))

    def ahead(self, distance: float, stepping: bool = False, tidy: bool = False) -> "ContinuationPoint | None":
        arclength = ArclengthConstraint(self.family, self.solution, self.direction, distance)
        remesh = tidy or (stepping and bool(self.solution.context.schedule.lags))
        solve = partial(newton, constraint=arclength, options=STEPPING if stepping else LOCATING)
        try:
            guess = advanced(self.solution, self.tangent, distance, arclength)
            found = resolve(guess, TOLERANCE, solve)
            if found and remesh and (fresh := remeshed(found, TOLERANCE)) is not found:
                found = resolve(fresh, TOLERANCE, solve) or found
            with np.errstate(all="ignore"):
                return ContinuationPoint.at(self.family, found, found.tangent) if found and found.tangent else None
        except (np.linalg.LinAlgError, PulsevaxError):
            return None

    def turn(self, other: "ContinuationPoint") -> float:
        weights = ArclengthConstraint(self.family, self.solution).weights
        a, b = self.direction * weights, other.direction * weights
        return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))

    def between(self, other: "ContinuationPoint", parameter: float) -> Outline | None:
        near = min(self, other, key=lambda point: abs(point.parameter - parameter)).solution
        try:
            there = newton(self.family.moved(near, parameter))
        except (np.linalg.LinAlgError, PulsevaxError):
            return None
        return outline_of(there) if there else None

    def departure(self, multiple: int) -> Floats:
        cycle, count = self.solution.cycle, len(self.solution.floors)
        phases = np.arange(16) / 16 * cycle.mesh.period
        other = (
            cycle.at(phases + cycle.mesh.period / 2) if multiple % 2 == 0 else (cycle.z @ cycle.mesh.shares)[:, None]
        )
        return ((cycle.at(phases) - other) / self.solution.sizes)[:count].ravel()

    def has_faded(self, before: "ContinuationPoint") -> bool:
        form, scale = self.solution.form, self.solution.floors.max(initial=0)
        peaks, earlier, logged = self.outline.peaks, before.outline.peaks, np.array(form.kept, dtype=np.intp)[form.logs]
        floor = min(END_SHARE / FLOOR * scale, LARGEST_POPULATION * END_SHARE) / 10
        return bool((peaks < np.minimum(floor, earlier))[logged].any() or np.abs(peaks).max() > RUNAWAY * scale)

    def _invaders(self, owners: Sequence[int]) -> set[str]:
        form = self.solution.form
        return {form.system.names[i] for i in owners if i < len(form.system.names)} & form.zero

    def is_invasion(self, owners: Sequence[int]) -> bool:
        return bool(self._invaders(owners))

    def is_linear(self) -> bool:
        return self.solution.form.equations.affine

    def invaded(self, owners: Sequence[int]) -> "ContinuationPoint | None":
        return invaded(self.family, self.solution, self._invaders(owners), END_SHARE)

    def crossing(self) -> "ContinuationPoint | None":
        direction = switching.crossing(self.solution)
        return ContinuationPoint.at(self.family, self.solution, direction).ahead(FIRST_STEP) if direction else None

    def doubled(self) -> "ContinuationPoint | None":
        return ContinuationPoint.at(self.family, *switching.doubled(self.solution)).leaving()

    def oscillating(self, frequency: float) -> "ContinuationPoint | None":
        return ContinuationPoint.at(self.family, *switching.oscillating(self.solution, frequency)).ahead(FIRST_STEP)


def multiple_of(solution: Solution) -> int:
    """The number of the schedule's periods that a solution spans, or 1 if there is no schedule."""
    period = solution.context.schedule.period
    return round(solution.cycle.mesh.period / period) if period else 1


def outline_of(solution: Solution) -> Outline:
    return Outline.of(solution.states, solution.cycle.mesh.shares, solution.cycle.mesh.period)


def invaded(
    family: ProblemFamily, resident: Solution, invaders: set[str], share: float, tolerance: float = TOLERANCE
) -> ContinuationPoint | None:
    """Return the first point of the branch on which `invaders`, which are zero in `resident`, are present; or None.

    They make up the given `share` of the population there, and the point faces the way in which they grow.
    """
    with np.errstate(all="ignore"):
        found = switching.invaded(family, resident, invaders, share, tolerance)
        return found and ContinuationPoint.at(family, *found)


def departing(family: ProblemFamily, solution: Solution) -> ContinuationPoint:
    """Return the point at a solution that is no bifurcation, facing towards larger values of the parameter."""
    with np.errstate(all="ignore"):
        return ContinuationPoint.at(
            family, solution, NewtonSystem(solution, ArclengthConstraint(family, solution)).solve()[1]
        )
