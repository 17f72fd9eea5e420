"""The stability of an equilibrium or a periodic solution: characteristic roots and Floquet multipliers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.collocation import Leaves, Operators
from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.periodic.equations import Jacobian
from pulsevax.analysis.periodic.mesh import basis
from pulsevax.analysis.periodic.monodromy import MonodromyOperator
from pulsevax.analysis.periodic.newton import Solution
from pulsevax.analysis.periodic.stay_operators import NEGLIGIBLE_PAST, Contribution
from pulsevax.analysis.runs import Values
from pulsevax.errors import ComputationError
from pulsevax.model.expr import Delayed, Expr, Lagged
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.cancellation import check_cancelled

Complexes = NDArray[np.complex128]
NEUTRAL = 1e-11  # a rate below this, relative to the fastest or to the period, counts as zero
TAIL_E_FOLDS = 18  # a kernel's tail is cut off; a mode that decays by this many e-folds within its reach feels the cut
MOST_PAST = 4000  # rows of a monodromy matrix; its eigenvalues would take minutes beyond this
EXTRA_ROOTS = 6  # roots or multipliers wanted beyond the number of states, where there are infinitely many
ROUGH_TOLERANCE = 1e-4  # for the mesh, where only stability is wanted; exponents are good to about its square
UNRESOLVED_PHASE = 0.05  # a free cycle whose trivial exponent, times its period, is further from 0 is not to be trusted
LOST_MULTIPLIER = 1e-15  # of the largest: a smaller multiplier is lost in its rounding, and is given as 0
ROOT_DRIFT = 0.05  # relative; an approximate root that moves further when it is refined was spurious
MOST_SECANT_STEPS = 30  # from a good guess a handful are enough, and a double root takes a few more
PAST_POINTS = 24  # of the polynomial past, plus one for each radian that a root may turn through within it
MOST_PAST_POINTS = 160  # bounds the size of the dense eigenvalue problem
NEGATIVE_NOISE = 1e-7  # of a state's peak: a solution on a coarse mesh may dip so far below zero
ROOT_ROUNDING = 1e-14  # relative to the matrix: a gap that is smaller is rounding


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of an equilibrium or the Floquet exponents of a cycle, with the largest real part first.

    A conserved total, or the free phase of an unforced cycle, gives a rate of 0 that does not count against stability.
    With lags or kernels there are infinitely many rates, and only the rightmost are held.
    """

    all_rates: Complexes  # all that were found
    rates: Complexes  # without those that are zero because of a conservation law or a free phase
    owners: list[list[int]]  # for each of `rates`, the unknowns of the group that it belongs to
    period: float
    margin: float  # a real part smaller than this may have either sign

    @staticmethod
    def empty() -> "Spectrum":
        return Spectrum(np.empty(0, complex), np.empty(0, complex), [], 0, 0)

    @property
    def slowest(self) -> float:
        """The largest real part: the rate of the mode that decays most slowly, or grows fastest."""
        return float(self.rates.real.max(initial=-np.inf))

    @property
    def unstable(self) -> int:
        """The number of modes that surely grow."""
        return int((self.rates.real > self.margin).sum())

    @property
    def neutral(self) -> bool:
        """Whether the leading mode neither grows nor decays, within the error."""
        return abs(self.slowest) <= self.margin

    @property
    def from_one(self) -> float:
        """About how far the nearest multiplier is from 1: the least size of an exponent, times the period."""
        return float(np.abs(self.rates).min(initial=np.inf)) * self.period

    @property
    def multipliers(self) -> Complexes:
        angles = self.all_rates.imag * self.period
        sizes = np.exp((self.all_rates.real * self.period).clip(max=709))
        return sizes * (np.cos(angles) + 1j * np.where(np.abs(np.sin(angles)) < 1e-15, 0, np.sin(angles)))  # type: ignore[no-any-return]


def spectrum(solution: Solution, tolerance: float) -> Spectrum:
    """Return the spectrum of a solution, including the modes by which states held at zero would invade.

    The mesh is refined until it resolves the perturbations to `tolerance`. Groups of states that do not all influence
    one another are taken apart, so that none swamps another. Pulses enter through their Jacobians, but a jump in the
    rates at a condition on a state is ignored. A ComputationError says if the equations have no derivative on the
    solution, or if the modes cannot be resolved.
    """
    cycle, values = solution.form.with_zeros(solution.cycle), solution.context.values
    equations, period = cycle.equations.without_stage_modes, cycle.mesh.period
    operators, leaves = _linearise(cycle, values)
    coefficients = operators.coefficients(equations.whole, leaves)
    if not np.isfinite(coefficients).all():
        message = "the equations have no derivative on this solution, so its stability is unknown"
        raise ComputationError("not-smooth", message, "look for 0/0, or a root or power of a state that is zero")
    active = frozenset(e for e, row in zip(equations.whole.entries, coefficients, strict=True) if row.any())
    found: list[tuple[complex, list[int]]] = []
    for group in equations.groups(active):
        refined, refined_leaves = operators, leaves
        while period:
            check_cancelled()
            rates, errors = _floquet_exponents(refined, group, refined.coefficients(group, refined_leaves), tolerance)
            if not (finer := refined.mesh.refined(errors / tolerance)):
                break
            refined, refined_leaves = _linearise(cycle.on(finer), values)
        else:
            rates = characteristic_roots(refined, group, refined.coefficients(group, refined_leaves)[:, 0])
        found += [(rate, group.members) for rate in rates.tolist()]
    found.sort(key=lambda pair: (-pair[0].real, -pair[0].imag))
    all_rates = np.array([rate for rate, _ in found], dtype=complex)
    zero = {i for i, name in enumerate(solution.form.system.names) if name in solution.form.zero}
    closeness = [abs(rate) if zero.isdisjoint(members) else np.inf for rate, members in found]
    trivial, kept = map(
        np.sort, np.split(np.argsort(closeness), [len(solution.context.conservation_laws) + solution.free])
    )
    if solution.free and np.abs(all_rates[trivial]).max(initial=0) * period > UNRESOLVED_PHASE:
        message = "the cycle has no multiplier of 1, which shows that it has not been resolved"
        raise ComputationError("no-convergence", message, "look at a long simulation")
    if period:
        margin = (NEUTRAL if equations.affine and not equations.whole.remembers else 100 * tolerance**2) / period
        # The exponents that should be zero show the error, which is far larger where another one joins them.
        margin = max(margin, NEUTRAL / period, min(3 * np.abs(all_rates[trivial]).max(initial=0), 1e-4 / period))
    else:
        margin = NEUTRAL * float(np.abs(coefficients[equations.whole.rows == equations.whole.columns]).max(initial=0))
    return Spectrum(all_rates, all_rates[kept], [found[k][1] for k in kept], period, margin)


def stability_bound(solution: Solution) -> Spectrum | None:
    """Return a spectrum of one negative rate that bounds all the others, or None if no such bound is found.

    The bound is the mean logarithmic 1-norm of the Jacobian, which costs far less than the multipliers do.
    """
    cycle, mesh = solution.cycle, solution.cycle.mesh
    jacobian = cycle.equations.whole
    if not mesh.period or jacobian.remembers or jacobian.algebraic.any():
        return None
    if solution.form.zero or len(solution.context.conservation_laws):
        return None
    operators, leaves = _linearise(cycle, solution.context.values)
    coefficients, pulse = operators.coefficients(jacobian, leaves), mesh.jump >= 0
    own, sums = np.zeros((2, jacobian.states, mesh.size))
    diagonal = jacobian.rows == jacobian.columns
    own[jacobian.columns[diagonal]] = coefficients[diagonal]
    np.add.at(sums, jacobian.columns[~diagonal], np.abs(coefficients[~diagonal]))
    norms = (sums + np.where(pulse, np.abs(1 + own), own)).max(axis=0)
    flowing = (norms[~pulse] / mesh.span[~pulse]) @ mesh.shares[~pulse]
    bound = flowing + np.log(norms[pulse].clip(1e-300)).sum() / mesh.degree / mesh.period
    rates = np.array([bound], dtype=complex)
    return Spectrum(rates, rates, [jacobian.members], mesh.period, 0) if bound * mesh.period < -1e-6 else None


def _linearise(cycle: Cycle, values: Values) -> tuple[Operators, Leaves]:
    operators, z = Operators(cycle.mesh, values), cycle.z.copy()
    operators.complete(cycle.equations, z)
    return operators, operators.leaves(cycle.equations, z, NEGATIVE_NOISE)


def _floquet_exponents(
    operators: Operators, jacobian: Jacobian, coefficients: Floats, tolerance: float
) -> tuple[Complexes, Floats]:
    """Return the leading Floquet exponents of one group, and each element's error in resolving their modes.

    With a kernel that has no end, exponents that decay faster than its tail are left out.
    """
    mesh, n = operators.mesh, len(jacobian.members)
    matrix = operators.matrix(jacobian, coefficients, unwound=True)
    operator = MonodromyOperator(matrix, mesh.degree * n)
    if jacobian.remembers and len(operator.past) > MOST_PAST:
        message = "the model remembers too many periods for its multipliers to be found"
        raise ComputationError("too-fine", message, "look at a long simulation instead")
    with np.errstate(all="ignore"):
        monodromy, level, solutions = operator.sweep(matrix.values)
    if not np.isfinite(monodromy).all():
        return np.empty(0, complex), np.full(len(mesh.widths), np.inf)
    count = jacobian.states + EXTRA_ROOTS if jacobian.remembers else int((~jacobian.algebraic).sum())
    found, vectors = _largest_eigenpairs(monodromy, count + 1, max(1e-12, 10 * tolerance**2))
    order = np.lexsort((-found.imag, -np.abs(found)))
    order = order[: count + (len(order) > count and found[order[count - 1]].imag > 0)]
    found = found[order].astype(complex)
    known = np.abs(found) > LOST_MULTIPLIER * np.abs(found[0]) + 1e-300
    rates = ((np.log(np.where(known, found, 1)) + level) / mesh.period).astype(complex)
    rates[~known] = -np.inf
    if reach := _cut_off(operators, jacobian):
        sound = (rates.real * reach > -TAIL_E_FOLDS) | (rates.real == rates[0].real)
        rates, order = rates[sound], order[sound]
    # The mesh must resolve the perturbations too. One that all but vanishes matters in proportion to what is left.
    modes = (solutions @ vectors[:, order]).T.reshape(len(order), mesh.size, n)[..., : jacobian.states]
    rough = mesh.roughness(modes.transpose(0, 2, 1).reshape(-1, mesh.size)).reshape(len(order), jacobian.states, -1)
    sizes = np.abs(modes).reshape(len(order), len(mesh.widths), -1).max(axis=2)
    sizes += 1e-9 * sizes.max(axis=1, keepdims=True) + 1e-300
    matters = np.exp((rates.real * mesh.period).clip(max=0))[:, None]
    if jacobian.remembers:  # multipliers of 0 come out as noise that no mesh resolves, the louder the longer the memory
        noise = np.clip(1e-10 ** (mesh.size * n / (mesh.size * n - operator.past.min(initial=0))), 1e-5, 0.02)
        matters[matters < max(noise, 100 * tolerance) * matters.max()] = 0
    return rates, (rough.max(axis=1) / sizes * matters).max(axis=0)


def _cut_off(operators: Operators, jacobian: Jacobian) -> float:
    """The greatest age at which a kernel without an end is cut off, or 0 if there is none."""
    reach = 0.0
    for leaf in {entry.leaf for entry in jacobian.entries}:
        if isinstance(leaf, Delayed) and not leaf.kernel.edges:
            reach = max(reach, operators.density(leaf).reach())
        elif isinstance(leaf, Contribution) and not leaf.sojourn.edges:
            reach = max(reach, operators.stay(leaf).reach(NEGLIGIBLE_PAST))
    return reach


def _largest_eigenpairs(matrix: Floats, count: int, residual: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """At least so many of the largest eigenvalues, with their vectors. Where few are wanted, by Arnoldi's method."""
    krylov = np.zeros((len(matrix) // 2 + 1, len(matrix)))
    hessenberg = np.zeros((len(krylov), len(krylov)))
    krylov[0] = np.cos(np.arange(len(matrix)) ** 2)
    krylov[0] /= np.linalg.norm(krylov[0])
    check = 2 * count + (10 if residual < 1e-9 else 2)
    for k in range(1, len(krylov) if len(krylov) > check else 0):
        image = matrix @ krylov[k - 1]
        for _ in range(2):
            overlap = krylov[:k] @ image
            hessenberg[:k, k - 1] += overlap
            image -= overlap @ krylov[:k]
        hessenberg[k, k - 1] = np.linalg.norm(image)
        if hessenberg[k, k - 1] == 0:
            break
        krylov[k] = image / hessenberg[k, k - 1]
        if k == check:
            found, vectors = np.linalg.eig(hessenberg[:k, :k])
            wanted = np.argsort(-np.abs(found))[:count]
            if (hessenberg[k, k - 1] * np.abs(vectors[-1, wanted]) < residual * np.abs(found).max()).all():
                return found, krylov[:k].T @ vectors
            check += check // 2
    return tuple(np.linalg.eig(matrix))  # type: ignore[return-value]


def characteristic_roots(operators: Operators, jacobian: Jacobian, coefficients: Floats) -> Complexes:
    """Return the rightmost characteristic roots of an equilibrium, whose Jacobian has these constant coefficients.

    Without memory they are eigenvalues. With it, the past is replaced by a polynomial, and the eigenvalues of that
    discretised generator are first guesses (the pseudospectral method of Breda et al. 2005). Each is then refined on
    the exact characteristic equation, and dropped if it cannot be confirmed.
    """
    leaves = {entry.leaf for entry, value in zip(jacobian.entries, coefficients, strict=True) if value}
    pasts = {leaf: _ages(operators, leaf) for leaf in leaves}
    reach = max((float(ages.max()) for ages, _ in pasts.values()), default=0)
    if not (reach or jacobian.algebraic[: jacobian.states].any()):
        return _rightmost(np.linalg.eigvals(operators.frozen(jacobian, coefficients)))
    n, k = len(jacobian.members), jacobian.states
    remembered = sorted({e.column for e in jacobian.entries if e.leaf in pasts and pasts[e.leaf][0].any()})
    lagged = sum(abs(c) for e, c in zip(jacobian.entries, coefficients, strict=True) if isinstance(e.leaf, Lagged))
    if any(isinstance(leaf, Contribution) and leaf.sojourn.edges for leaf in leaves):
        lagged += float(np.abs(coefficients[~jacobian.everywhere & (jacobian.rows == jacobian.columns)]).max(initial=0))
    fewest = PAST_POINTS * (2 if any(isinstance(leaf, Delayed | Contribution) for leaf in leaves) else 1)
    m = int(np.clip(PAST_POINTS + lagged * reach, fewest, MOST_PAST_POINTS))
    rows = np.zeros((n, n + m * len(remembered)))  # each right side, from the present and then each stored past
    for entry, value in zip(jacobian.entries, coefficients, strict=True):
        if value and pasts[entry.leaf][0].any():
            ages, weights = pasts[entry.leaf]
            first = n + m * remembered.index(entry.column)
            rows[entry.row, first : first + m] += value * weights @ basis(m).at(ages / reach)
        else:
            rows[entry.row, entry.column] += value and value * pasts[entry.leaf][1].sum()
    generator = np.vstack([rows, np.zeros((m * len(remembered), rows.shape[1]))])
    for j, column in enumerate(remembered):
        own = n + m * j + np.arange(m)
        generator[np.ix_(own, np.append(column, own))] = -basis(m).derivative / reach
    free, tied = np.r_[np.flatnonzero(~jacobian.algebraic), n : len(generator)], np.flatnonzero(jacobian.algebraic)
    ties = np.linalg.solve(np.eye(len(tied)) - generator[np.ix_(tied, tied)], generator[np.ix_(tied, free)])
    rough = _rightmost(np.linalg.eigvals(generator[np.ix_(free, free)] + generator[np.ix_(free, tied)] @ ties))
    if not reach:
        return rough
    roots: list[complex] = []
    terms = float(np.abs(coefficients[jacobian.rows == jacobian.columns]).max(initial=0))
    for guess in rough[rough.imag >= 0][: 2 * (k + EXTRA_ROOTS)]:
        if len(roots) >= k + EXTRA_ROOTS:
            break
        check_cancelled()
        near = ROOT_DRIFT * (abs(guess) + 1 / reach)
        root = _refine_root(lambda x: operators.frozen(jacobian, coefficients, x), complex(guess), 2 * near, terms)
        if root is not None and abs(root - guess) < near:
            repeated = any(abs(root - other) < 1e-9 * abs(root) < 1e-4 * abs(root - guess) for other in roots)
            roots += [] if repeated else [root, root.conjugate()] if guess.imag else [root.real]
    if not roots:
        raise ComputationError("no-convergence", "no characteristic root could be confirmed")
    return _rightmost(np.array(roots))


def _refine_root(matrix: Callable[[complex], NDArray[Any]], x: complex, within: float, terms: float) -> complex | None:
    """Return an x that is an eigenvalue of `matrix(x)` and lies `within` this distance of the start, or None.

    This is the secant method in the complex plane, on the gap to the nearest eigenvalue. `terms` is the size of the
    terms in the matrix: near a root at 0 they cancel, and their rounding remains.
    """
    last: tuple[complex, complex] | None = None
    start = x
    for _ in range(MOST_SECANT_STEPS):
        if abs(x - start) > within:
            return None
        frozen = matrix(x)
        if not np.isfinite(frozen).all():
            return None
        gaps = np.linalg.eigvals(frozen) - x
        gap, scale = complex(gaps[np.argmin(np.abs(gaps))]), max(float(np.abs(frozen).max()), terms) + abs(x)
        if abs(gap) <= ROOT_ROUNDING * scale:
            return x
        step = 1e-7 * scale if last is None or gap == last[1] else gap * (last[0] - x) / (gap - last[1])
        if last and abs(step) < 1e-13 * scale:
            return x + step
        last, x = (x, gap), x + step
    return None


def _ages(operators: Operators, leaf: Expr) -> tuple[Floats, Floats]:
    """Return the ages at which a leaf reads its unknown, and the weight of each."""
    if isinstance(leaf, Contribution):
        return operators.stay(leaf).ages(leaf, operators.entries(leaf))
    if isinstance(leaf, Delayed):
        density = operators.density(leaf)
        ages, weights = density.quadrature(longest=density.mean / 2)
        kept = np.cumsum(weights) - weights < 1 - 1e-7
        return ages[kept], weights[kept]
    return np.array([operators.lag(leaf) if isinstance(leaf, Lagged) else 0.0]), np.ones(1)


def _rightmost(roots: NDArray[Any]) -> Complexes:
    return roots[np.lexsort((-roots.imag, -roots.real))].astype(complex)
