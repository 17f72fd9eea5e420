"""The search for the best plan.

An even sample of the ranges seeds differential evolution (Storn and Price 1997). SLSQP (Kraft 1988)
refines a few unlike plans among the best, and discrete values are then stepped while that helps. A second evolution
close to the best plan gets past kinks, and a last descent ends the search. A wholly discrete problem that fits the
budget is tried in full. Nothing proves that the plan found is the best.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.differences import central_jacobian, central_points
from pulsevax.numerics.halton import halton
from pulsevax.studies.plan.space import DecisionSpace
from pulsevax.studies.plan.trials import Trials

MARGIN = 2e-8  # of a constraint's scale: SLSQP ends a little outside the limit that it is given
STEP = 1e-5  # of a side of the cube, for differences
STARTS, APART = 4, 0.15  # how many local searches, and the least distance between their starts
ITERATIONS = 30  # of one run of SLSQP; a smooth problem needs far fewer, and one with a kink would use any number
LAST_STEPS = 8  # of descent from the best plan, which are allowed even when the budget is spent
SETTLING = 20  # plans for each variable, and again for each that is still free, once dates are rounded to days
STILL_IMPROVING = 1e-3  # a relative gain in those steps that is worth a warning
SMALLEST_POPULATION, LARGEST_POPULATION = 8, 64  # of an evolution
GENERATIONS = 16  # that an evolution's share of the budget should pay for, which sets the population between those
FEWEST_MEMBERS = 5  # that leave a member some choice of three others
# The range of a generation's factor on the differences, and the chance that a variable is taken from the mutant.
MUTATION, CROSSOVER = (0.5, 1.0), 0.9
CONVERGED = 1e-7  # relative: a population whose objectives spread less has no more to find


class _DescentStopped(Exception):
    """A local search has used its share of the evaluations, or has no slope to follow."""


def search(trials: Trials, seed: int) -> None:
    """Spend about the budget of `trials` on plans, which it records and ranks. The same seed tries the same plans."""
    space, budget = trials.problem.space, trials.budget
    sides = len(space.variables)
    if not space.free and math.prod(space.sizes.values()) <= budget:
        trials(np.array(list(product(*((np.arange(size) + 0.5) / size for size in space.sizes.values())))))
        return
    sample = halton(2 ** int(math.log2(budget / 4)), sides, np.random.default_rng(seed))
    # Where few plans are feasible, they are mostly at the ends of the ranges.
    corners = (
        np.array(list(product((0.0, 1.0), repeat=sides))) if 2**sides <= len(sample) / 2 else np.eye(2)[:, [0] * sides]
    )
    trials(space.snapped(np.vstack([sample, corners]), quick=True))
    if not len(trials.ranked()):
        return
    _evolve(trials, budget // 4, seed, quick=True)
    for start in list(islice(_starts(trials), STARTS)):
        polish(trials, start, trials.left // 3)
    _step_choices(trials)
    # Slopes mislead at a kink, such as where two places have the same R0. Evolution needs none.
    costly = any(variable.quick is not None for variable in space.variables)  # a long common period costs tenfold
    _evolve(trials, trials.left // 4 if costly else trials.left * 3 // 4, seed, quick=False)
    # However small the budget, the best plan gets some steps downhill.
    end = len(trials.points) + max(trials.left, LAST_STEPS * (2 * len(space.free) + 1))
    before = trials.rows[trials.ranked()[0], 0]
    polish(trials, trials.points[trials.ranked()[0]], end - len(trials.points))
    gain = abs(before - trials.rows[trials.ranked()[0], 0])
    trials.unfinished = bool(space.free) and len(trials.points) >= end and gain > STILL_IMPROVING * abs(before)


def settle(trials: Trials, space: DecisionSpace) -> None:
    """Move the best plan into a space in which some free variables have become fine choices, and tune it there."""
    if space.free == trials.problem.space.free or not len(ranked := trials.ranked()):
        return
    best, steps = trials.points[ranked[0]], [k for k in trials.problem.space.free if k not in space.free]
    values = [variable.at(best[k]) for k, variable in enumerate(trials.problem.space.variables)]
    trials.narrow(space)
    earlier, later = best.copy(), best.copy()
    for k in steps:
        choices = np.asarray(space.variables[k].choices)
        earlier[k], later[k] = (np.searchsorted(choices, values[k]) + np.array([-0.5, 0.5])) / len(choices)
    trials(np.array([earlier, later]))
    trials.budget = len(trials.points) + SETTLING * len(best) * (1 + len(space.free))
    if len(ranked := trials.ranked()):
        polish(trials, trials.points[ranked[0]], trials.left // 2)
        _step_choices(trials)


def _evolve(trials: Trials, evaluations: int, seed: int, quick: bool) -> None:
    """Run differential evolution from the best plans so far.

    The `quick` run explores, among the quick choices. The other exploits, from a cloud round the best plan.
    """
    space = trials.problem.space
    random = np.random.default_rng([seed, quick])
    size = min(max(evaluations // GENERATIONS, SMALLEST_POPULATION), LARGEST_POPULATION)
    population = trials.points[trials.ranked()[:size]]
    if len(population) < FEWEST_MEMBERS or evaluations < size:
        return
    if quick:  # on a side that has only the quick choices
        for k, variable in enumerate(space.variables):
            if variable.quick is not None:
                places = np.searchsorted(variable.quick, variable.at(population[:, k]))
                population[:, k] = (places + 0.5) / len(variable.quick)
    else:  # the best are by now a huddle round one point
        spread = np.geomspace(1e-4, 0.1, len(population) - 1)[:, None] * np.isin(range(len(population.T)), space.free)
        population[1:] += spread * random.normal(size=population[1:].shape)

    def scores(members: Floats, to_beat: Floats | float) -> tuple[Floats, Floats]:
        rows = trials(space.snapped(members, quick), to_beat)
        return trials.violation(rows), rows[:, 0]

    population = population.clip(0, 1)
    violation, objective = scores(population, np.inf)
    for _ in range(evaluations // size - (not quick)):
        best = None if quick else population[np.lexsort((objective, violation))[0]]
        offspring = _offspring(population, best, random)
        # One that meets the constraints gives way only to a better objective; any other, to less violation.
        broken, found = scores(offspring, np.where(violation == 0, objective, np.inf))
        kept = np.where(violation == 0, (broken == 0) & (found <= objective), broken <= violation)
        population[kept], violation[kept], objective[kept] = offspring[kept], broken[kept], found[kept]
        if not violation.any() and objective.std() <= CONVERGED * abs(objective.mean()):
            break


def _offspring(population: Floats, best: Floats | None, random: np.random.Generator) -> Floats:
    """For each member: the `best`, or another at random, moved by the difference of two more and crossed with it."""
    size, sides = population.shape
    others = np.argsort(random.random((size, size)) + np.eye(size), axis=1)[:, :3]  # distinct, and never itself
    base, a, b = population[others.T]
    mutants = (base if best is None else best) + random.uniform(*MUTATION) * (a - b)
    crossed = random.random((size, sides)) < CROSSOVER
    crossed[np.arange(size), random.integers(sides, size=size)] = True
    offspring = np.where(crossed, mutants, population)
    return np.where((offspring >= 0) & (offspring <= 1), offspring, random.random((size, sides)))


def _starts(trials: Trials) -> Iterator[Floats]:
    """The best plan, then the best of those unlike it, and so on."""
    points, space = trials.points[trials.ranked()], trials.problem.space
    near = np.array([APART if k in space.free else 0 for k in range(len(space.variables))])
    while len(points):
        yield points[0]
        points = points[(np.abs(points - points[0]) > near).any(axis=1)]


def _step_choices(trials: Trials) -> None:
    """Step the discrete variables, tuning the others anew each time, while that helps."""
    best, space = -1, trials.problem.space
    seen = set()
    while best != (best := trials.ranked()[0]):
        seen.add(trials.points[best, list(space.sizes)].tobytes())
        for point in space.neighbours(trials.points[best]):
            if trials.left > 0 and (key := point[list(space.sizes)].tobytes()) not in seen:
                seen.add(key)
                trials(point[None])
                polish(trials, point, trials.left // 2)


def polish(trials: Trials, start: Floats, evaluations: int) -> None:
    """Tune the continuous variables. If that meets no feasible plan, come as close to one as possible."""
    end = len(trials.points) + evaluations
    if trials.problem.space.free:
        with suppress(_DescentStopped):
            _descend(trials, start, end, np.zeros(len(trials.soft), bool))
        if len(ranked := trials.ranked()) and trials.violation(trials.rows[ranked[:1]])[0] > 0:
            with suppress(_DescentStopped):
                _descend(trials, start, end + evaluations // 2, trials.soft | ~trials.soft.any())


def _descend(trials: Trials, start: Floats, end: int, relaxed: NDArray[np.bool_]) -> None:
    """Run SLSQP on the continuous variables from `start`, until it converges or `end` plans have been tried.

    It minimises the objective, or if any gaps are `relaxed`, their sum. The other gaps are its constraints.
    """
    free = trials.problem.space.free

    def in_cube(xs: Floats) -> Floats:
        cube = np.tile(start, (len(xs), 1))
        cube[:, free] = xs
        return cube

    def values(xs: Floats) -> Floats:
        """Rows of the objective and the gaps."""
        if len(trials.points) >= end:
            raise _DescentStopped
        if len(xs) == 1:  # most steps are accepted, and the slopes there are wanted next
            trials.foresee(in_cube(central_points(xs, len(free), STEP, (0, 1))[0, ::-1]))
        gaps = trials.gaps(rows := trials(in_cube(xs), to_beat=None))
        objective = (gaps[:, relaxed] + MARGIN).clip(0).sum(axis=1) if relaxed.any() else rows[:, 0]
        return np.column_stack([objective, gaps[:, ~relaxed]])

    def slopes(x: Floats) -> Floats:
        value, jacobian, known = central_jacobian(values, x[None], len(x), STEP, (0, 1))
        if not (known.all() and np.isfinite(value).all()):
            raise _DescentStopped
        return np.asarray(jacobian[0])

    first = slopes(start[free])
    size = abs(values(start[free][None])[0, 0]) + 1e-2 * np.abs(first[0]).max() or 1
    # A gap that the continuous variables do not move may be exactly 0, and can be given no margin.
    margins = np.where(first[1:].any(axis=1), MARGIN, 0)

    def at(x: Floats) -> Any:
        return np.nan_to_num(values(x[None])[0] / np.append(size, np.ones(len(margins))), nan=1e6, posinf=1e6)

    def cost(x: Any) -> float:
        return float(at(x)[0])

    def gradient(x: Any) -> Any:
        return slopes(x)[0] / size

    limits: Any = {"type": "ineq", "fun": lambda x: -at(x)[1:] - margins, "jac": lambda x: -slopes(x)[1:]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of steps that leave the bounds by a rounding
        minimize(
            cost,
            start[free],
            jac=gradient,
            method="SLSQP",
            bounds=[(0, 1)] * len(free),
            constraints=[limits] if len(margins) else (),
            tol=1e-9,
            options={"maxiter": ITERATIONS},
        )
