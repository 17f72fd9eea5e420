"""For collocation: the solution and the direction in which a branch leaves another at a bifurcation."""

import math
from dataclasses import replace

import numpy as np

from pulsevax.analysis.dynamics.branch_point import LARGEST_POPULATION, VANISHING
from pulsevax.analysis.dynamics.problem_family import ProblemFamily
from pulsevax.analysis.periodic.attractor import FLOOR
from pulsevax.analysis.periodic.collocation import Operators
from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.periodic.formulation import formulation_of, self_reproducing, staying_at_zero
from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.analysis.periodic.newton import NewtonOptions, NewtonSystem, Solution, SolutionVector, newton, resolve
from pulsevax.errors import PulsevaxError
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import State
from pulsevax.numerics.arrays import Floats

DEGREE = 10  # points in each element, along a branch
FLAT_GUESS_ITERATIONS = 60  # from a flat guess, many damped steps may be needed to dig a deep trough


def _null_vector(solution: Solution) -> Floats:
    """Return the direction in which Newton's matrix is singular at a bifurcation, by inverse iteration."""
    z = solution.cycle.z
    vector = solution.sizes * np.cos(np.outer(1 + 0.3 * np.arange(len(z)), 1 + 4 * np.arange(z.shape[1]) / z.shape[1]))
    linearised = NewtonSystem(replace(solution, shift=1e-9 / solution.cycle.mesh.cuts[-1]))
    for _ in range(2):
        vector = linearised.solve(vector / np.abs(vector / solution.sizes).max())[0].z
    return np.asarray(vector)


def doubled(solution: Solution) -> tuple[Solution, SolutionVector]:
    """Return a cycle at a period doubling over twice its period, and the direction of the doubled branch."""
    twice = replace(solution, cycle=solution.cycle.on(solution.cycle.mesh.repeated(2)))
    first, second = np.split(_null_vector(twice), 2, axis=1)
    return twice, SolutionVector(np.hstack([first - second, second - first]))


def crossing(solution: Solution) -> SolutionVector | None:
    """Return the direction in which the states that are zero at a transcritical point become positive, if any are."""
    vector = _null_vector(solution)
    vanishing = np.abs(solution.cycle.z / solution.sizes).max(axis=1) < VANISHING
    return SolutionVector(vector * np.sign(vector[vanishing].sum())) if vanishing.any() else None


def _ready_for_troughs(resident: Solution) -> Solution:
    """An equilibrium with logarithms for the states that a growing cycle may take all but to zero."""
    system, states = resident.form.system, resident.states
    able = self_reproducing(system) | set(system.infected)
    form = formulation_of(system, resident.form.zero, frozenset(n for n in able if states[system.position[n], 0] > 0))
    z = form.encode(states)
    Operators(resident.cycle.mesh, resident.context.values).complete(form.equations, z)
    return replace(resident, form=form, cycle=Cycle(form.equations, resident.cycle.mesh, z))


def oscillating(resident: Solution, frequency: float) -> tuple[Solution, SolutionVector]:
    """Return an equilibrium at a Hopf point as a cycle of this angular frequency, and the wave that grows on it."""
    solution = _ready_for_troughs(resident)
    equilibrium = solution.cycle
    operators = Operators(equilibrium.mesh, solution.context.values)
    coefficients = operators.coefficients(
        equilibrium.equations.whole, operators.leaves(equilibrium.equations, equilibrium.z)
    )
    roots, modes = np.linalg.eig(operators.frozen(equilibrium.equations.whole, coefficients[:, 0], 1j * frequency))
    mode = modes[:, np.argmin(np.abs(roots - 1j * frequency))]
    mesh = Mesh.over(solution.context.schedule, DEGREE, period=2 * math.pi / frequency)
    mesh = mesh.with_cuts(np.arange(1, 3) * mesh.period / 3)
    wave = np.zeros((len(equilibrium.z), mesh.size))
    largest = mode[np.argmax(np.abs(mode) / solution.sizes[: len(mode), 0])]
    wave[: len(mode)] = np.outer(mode / largest, np.exp(1j * frequency * mesh.phases)).real
    flat = replace(solution, cycle=equilibrium.on(mesh), free=True)
    return flat, SolutionVector(wave)


class PrevalenceConstraint:
    """A `ContinuationConstraint` that holds the summed mean of the logged states in `rows` at a given level."""

    def __init__(self, family: ProblemFamily, level: float, parameter: float, rows: list[int]) -> None:
        self._level, self._rows = math.log(level), rows
        self.difference_step = family.difference_step(parameter)
        self.moved = family.moved

    def equation(self, solution: Solution) -> tuple[float, SolutionVector]:
        rows, z = self._rows, solution.cycle.z
        top, weights = z[rows].max(), np.zeros_like(z)
        weights[rows] = np.exp(z[rows] - top) * solution.cycle.mesh.shares
        return top + math.log(weights.sum()) - self._level, SolutionVector(weights / weights.sum())

    def project(self, solution: Solution) -> Solution:
        """Return the solution with those states scaled so that it meets the constraint."""
        z = solution.cycle.z.copy()
        z[self._rows] -= self.equation(solution)[0]
        Operators(solution.cycle.mesh, solution.context.values).complete(solution.cycle.equations, z)
        return solution.holding(z)


def invaded(
    family: ProblemFamily, resident: Solution, invaders: set[str], share: float, tolerance: float
) -> tuple[Solution, SolutionVector] | None:
    """Return the solution in which `invaders` make up a `share` of the population, and the way in which they grow.

    It is solved in logarithms from a flat guess, which needs no eigenfunction and is at home in deep troughs.
    """
    system, values = resident.form.system, resident.context.values
    sizes = np.abs(resident.states).max(axis=1)
    level = min(share * (sizes.max(initial=0) or 1), LARGEST_POPULATION * share)
    invaders = invaders - set(system.bookkeeping)
    emptied = {
        name
        for jump in system.jumps
        if not jump.ends_a_stay
        for name, value in jump.values.items()
        if name in invaders and not Formulas([value])(lambda leaf: values.get(leaf, 1.3))[0] > 0
    }
    if invaders <= emptied:
        return None
    form = formulation_of(
        system,
        staying_at_zero(system, resident.form.zero - invaders),
        resident.form.logged | frozenset(invaders - emptied),
    )
    states = resident.states
    states[[system.position[name] for name in invaders]] = level
    floors = np.full(len(system.names), FLOOR * (sizes.max(initial=0) or 1))
    floors[resident.form.kept] = resident.floors
    try:
        context = family.context(form, resident.context.parameter)
        guess = Solution(
            form,
            Cycle(form.equations, resident.cycle.mesh, form.encode(states)),
            context,
            floors[form.kept],
            resident.free,
        )
        constraint = PrevalenceConstraint(
            family, level, context.parameter, [form.equations.position[State(n)] for n in invaders - emptied]
        )
        options = NewtonOptions(tolerance=tolerance / 1e3, max_iterations=FLAT_GUESS_ITERATIONS)
        found = resolve(guess, tolerance, lambda near: newton(near, constraint, options, constraint.project))
        return (found, NewtonSystem(found, constraint).solve()[1]) if found else None
    except (np.linalg.LinAlgError, PulsevaxError):
        return None
