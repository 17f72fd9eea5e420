"""A population's total: whether it is conserved, and the system of its shares if it grows for ever."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pulsevax.analysis.periodic.attractor import initial_state, typical_sizes
from pulsevax.analysis.periodic.equations import SPARE_SAMPLES, equations_of, laws_among, scatter
from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import is_endless, sample_times
from pulsevax.model.algebra import div, mul, sub, substitute, total
from pulsevax.model.arrays import Pool, sizes_of
from pulsevax.model.definition import Role
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Expr, State, Time, reads_past, walk
from pulsevax.model.system import Jump, System
from pulsevax.numerics.arrays import Floats

MOST_IN_LAWS = 2000  # states; the search for conserved totals takes the cube of their number
FACTOR = 4.0  # by which a population is multiplied to test its equations; a power of two adds no rounding
ROUNDING = 1e-10  # relative


def _changes(system: System, values: Values) -> Callable[[Floats], Floats]:
    """Return a function from columns of states to their rates, and then to their changes in each endless jump.

    A state with stages is read as their sum, and whatever reads the past takes scattered values.
    """
    jumps = [jump for jump in system.jumps if is_endless(jump.trigger)]
    roots = [*system.rates, *(sub(j.values.get(n, State(n)), State(n)) for j in jumps for n in system.names)]
    sums: dict[Expr, Expr] = {State(n): e for n, e in system.occupancy.items() if system.stages_of(n)}
    formulas, moments = Formulas(substitute(roots, sums, reads_past)), sample_times(system, values, False)
    pasts = [node for node in formulas.leaves if reads_past(node)]
    sizes = dict(zip(pasts, sizes_of(pasts, system.sizes), strict=True))

    def changes(states: Floats) -> Floats:
        count = states.shape[1]
        noise = iter(scatter(sum(sizes.values()), count + 1)[:, 1:] ** 3)

        def leaf(node: Expr) -> Floats | float:
            if isinstance(node, Time):
                return np.resize(moments, count)
            if node in values:
                return values[node]
            rows = states[system.places([node.name])] if isinstance(node, State) else None
            rows = np.array([next(noise) for _ in range(sizes[node])]) if rows is None else rows
            return rows if len(rows) > 1 else rows[0]

        results = zip(formulas(leaf), [*system.sizes.values()] * (1 + len(jumps)), strict=True)
        return np.vstack([np.broadcast_to(x, (size, count)) for x, size in results]).reshape(-1, *states.shape)

    return changes


def conservation_laws(system: System, values: Values) -> Floats:
    """Return rows of weights whose sum with the states never changes in the long run."""
    sizes, count = typical_sizes(initial_state(system, values)), len(system.labels) + SPARE_SAMPLES
    if not system.stratified:
        return equations_of(system).invariants(values, sizes)
    counted = system.places(set(system.names) - {*system.bookkeeping, *system.with_role(Role.STAGE)})
    found = np.empty((0, len(counted)))
    if len(counted) <= MOST_IN_LAWS:
        count += len(sample_times(system, values, False))
        matrix = np.hstack(list(_changes(system, values)(sizes[:, None] * scatter(len(sizes), count))[:, counted]))
        matrix = matrix[:, np.isfinite(matrix).all(axis=0)]
        found = laws_among(matrix, count) if matrix.shape[1] >= len(counted) else found
    laws = np.zeros((len(found), len(sizes)))
    laws[:, counted] = found
    return laws


def grows_in_proportion(system: System, values: Values) -> bool:
    """Return whether a population can grow, and its size has no bearing on its shares.

    That is so if multiplying all the states multiplies their changes alike, and the equations are not simply linear.
    """
    if not 0 < len(system.infected) < len(system.names) or any(map(reads_past, walk(system.expressions))):
        return False
    start, changes = initial_state(system, values), _changes(system, values)
    count = max(SPARE_SAMPLES, len(sample_times(system, values, False)))
    states = typical_sizes(start)[:, None] * scatter(len(start), count)
    plain, others = changes(states), states[:, ::-1]

    def equal(a: Floats, b: Floats) -> bool:
        return bool(np.abs(a - b).max() <= ROUNDING * np.abs(b).max())

    if not all(equal(changes(FACTOR**k * states), FACTOR**k * plain) for k in (-20, 1, 20)):
        return False
    gains = changes(np.tile(start[:, None], count))[:, system.places(system.with_role(Role.DECLARED))]
    grows = (gains.sum(axis=1) > ROUNDING * np.abs(gains).sum(axis=1)).any()
    return bool(grows) and not equal(changes(states + others), plain + changes(others))


@lru_cache(maxsize=32)
def in_shares(system: System) -> System:
    """Return the system whose states are all divided by the growth of their total. It must grow in proportion."""
    declared = system.with_role(Role.DECLARED)

    def head_count(term: Callable[[str], Expr]) -> Expr:
        return total(Pool(term(n), (0,) * size, 1) if (size := system.sizes[n]) > 1 else term(n) for n in declared)

    size = head_count(State)
    growth = div(head_count(lambda name: system.rates[system.position[name]]), size)
    rates = [sub(v.rate, mul(growth, State(v.name))) for v in system.variables]

    def rescaled(jump: Jump) -> Jump:
        new = {name: jump.values.get(name, State(name)) for name in system.names}
        factor = div(size, head_count(new.__getitem__))
        return Jump(jump.name, jump.trigger, {name: mul(factor, value) for name, value in new.items()}, jump.role)

    variables = system.rewritten([*rates, *system.expressions[len(rates) :]]).variables
    return System(variables, tuple(map(rescaled, system.jumps)))
