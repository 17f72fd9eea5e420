"""The derivative of a cycle's equations: whole, or only in the few directions that matter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.spectrum import Complexes
from pulsevax.numerics.arrays import Floats, Ints

# For each row of directions: the change in the unknowns once a run has healed, and the change at the end of the run.
Derivative = Callable[[Floats], tuple[Floats, Floats]]
Modes = tuple[Complexes, NDArray[Any]]  # multipliers, the largest first, and the direction of each as a row
MOST_DIRECTIONS = 120  # that are run for one Krylov subspace
INHERITED = 64  # directions that it takes over from an earlier one; more make its eigenvalues cost more than a run
NEGLIGIBLE = 1e-9  # relative; a smaller part of a direction is rounding
FORGOTTEN = 1e-3  # a direction that healing shrinks to this is one of the fast ones, which the others determine
SOLVE_TOLERANCE = 1e-2  # of a step or a tangent; the iteration corrects the rest
PROBES = (
    3  # powers of the map that are applied to a scattered direction, so that a new mode shows; twice, without a guide
)
WATCHED = 0.7  # a smaller multiplier is far from any bifurcation, and need not be resolved unless it leads
# A multiplier's residual must be below a share of its distance from the unit circle: a smaller one when it is near.
SIDE_MARGIN, NEAR_MARGIN, NEAR_CIRCLE = 0.05, 0.003, 0.03
# A chain of ages has one multiplier many times over, which shows as a crowd of estimates that no runs can settle. An
# estimate is in a crowd if it has so many others within this distance, is smaller than CLEAR_INSIDE, and lies
# within an angle of the positive axis, as slow decay does. The modes of like epidemics may gather elsewhere.
CROWD, CROWD_RADIUS, CLEAR_INSIDE, CROWD_ANGLE = 3, 0.3, 0.9, 0.8
WATCHED_FLIP = 0.2  # the most negative multiplier can move far in one step, so it is resolved from this size on
ROUGH_ERROR = 1e-3  # the least error that a rough derivative is taken to have, along a direction of unit length
SAME_MULTIPLIER = 1e-3  # relative; like strata give a multiplier many times, of which Arnoldi's method finds some


class Linearisation(ABC):
    """How the residual of a cycle changes with its unknowns. A failed run or a singular matrix raises LinAlgError."""

    def resolve(self, residual: Floats, slope: Floats, normal: Floats, gap: float) -> Floats:
        """As `solve`, after making any runs that are needed for the answer to hold."""
        return self.solve(residual, slope, normal, gap)

    @abstractmethod
    def solve(self, residual: Floats, slope: Floats, normal: Floats, gap: float) -> Floats:
        """Return the change in the unknowns, and last in the parameter, that changes the residual by `residual`.

        `slope` is the residual's derivative by the parameter. The product of the change with `normal` is `gap`.
        """

    @abstractmethod
    def modes(self, tolerance: float, leading: int = 0, probe: bool = True) -> Modes:
        """Return at least the multipliers that are not small, each surely on its side of the unit circle.

        Those on the circle meet the tolerance. With `leading`, so many of the largest do instead. Unless it is to
        `probe` for others, it only confirms the modes that it knows of.
        """

    @abstractmethod
    def within(self, block: Ints, most_dense: int) -> "Linearisation":
        """The derivative of these unknowns by themselves alone. It is whole if they are at most `most_dense`."""


def _invertible(healing: Floats) -> Floats:
    """What healing does, as one matrix or several, with the directions that it forgets left as they are."""
    if healing.ndim == 2:
        with suppress(np.linalg.LinAlgError):  # this factor exists if nothing is forgotten, and is far quicker to find
            np.linalg.cholesky(healing.T @ healing - FORGOTTEN**2 * np.eye(len(healing)))
            return healing
    left, lengths, right = np.linalg.svd(healing)
    return np.asarray(left * np.where(lengths < FORGOTTEN, 1, lengths)[..., None, :] @ right)


def _eigenpairs(matrix: NDArray[Any]) -> Modes:
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((-values.imag, -np.abs(values)))
    return values[order].astype(complex), vectors.T[order]


def _crowded(values: Complexes) -> NDArray[np.bool_]:
    """Which of these estimates of multipliers are in a crowd that is well inside the unit circle."""
    others = (np.abs(values[:, None] - values) < CROWD_RADIUS).sum(axis=1) - 1
    return np.asarray((others >= CROWD) & (np.abs(values) < CLEAR_INSIDE) & (np.abs(np.angle(values)) < CROWD_ANGLE))


class DenseLinearisation(Linearisation):
    """The whole derivative, for a cycle that is cut into segments which each have their own unknowns.

    `healed` and `later` hold a matrix for each segment: the derivatives of its run once that has healed, or None
    without healing, and at its end. A segment's residual is its own end less the healed start of the next.
    """

    def __init__(self, healed: Floats | None, later: Floats) -> None:
        if not np.isfinite(later).all():
            raise np.linalg.LinAlgError("a run failed")
        self._given = healed
        self._later, self._healed = later, None if healed is None else _invertible(healed)

    def solve(self, residual: Floats, slope: Floats, normal: Floats, gap: float) -> Floats:
        (count, size, _), matrix = self._later.shape, np.zeros((len(normal), len(normal)))
        blocks, own = np.zeros((count, size, count, size)), np.arange(count)
        blocks[own, :, own] = self._later
        blocks[own - 1, :, own] -= np.eye(size) if self._healed is None else self._healed
        matrix[:-1, :-1], matrix[:-1, -1], matrix[-1] = blocks.reshape(len(slope), len(slope)), slope, normal
        return np.asarray(np.linalg.solve(matrix, np.append(residual, gap)))

    def modes(self, tolerance: float = 0, leading: int = 0, probe: bool = True) -> Modes:
        steps = self._later if self._healed is None else np.linalg.solve(np.roll(self._healed, -1, axis=0), self._later)
        values, first = _eigenpairs(reduce(lambda done, step: step @ done, steps))
        parts = [first]
        for step in steps[:-1]:
            parts.append(parts[-1] @ step.T)
        return values, np.hstack(parts)

    def within(self, block: Ints, most_dense: int) -> "DenseLinearisation":
        healed = None if self._given is None else self._given[:, block[:, None], block]
        return DenseLinearisation(healed, self._later[:, block[:, None], block])


class KrylovLinearisation(Linearisation):
    """The derivative in a subspace, which grows by a run at a time until it holds the modes that last.

    Most modes of a large system die within a period, so outside the subspace the map is taken to forget everything.
    That is the Newton-Picard method, with Arnoldi's for the multipliers. A repeated multiplier is given once.

    It may start from an `earlier` one, at a cycle nearby. That is only a guide: a solution or a mode is accepted once
    it lies in the directions that have been run afresh, each of which corrects the guide as in Broyden's method.
    Once a cycle's modes have been searched in full, its successors run the modes of a crowd only once, which shows any
    that has left it.
    """

    def __init__(self, derivative: Derivative, size: int, heals: bool, earlier: Linearisation | None = None) -> None:
        self._derivative, self._size, self._heals, self._probed = derivative, size, heals, False
        self._fresh = self._basis = self._healed = self._later = np.empty((0, size))  # the first two are orthonormal
        self._projected: tuple[Floats, Floats] | None = None
        self.searched = False
        if isinstance(earlier, KrylovLinearisation):
            self._basis, self._healed, self._later = earlier.essentials()
            self.searched = earlier.searched

    def within(self, block: Ints, most_dense: int) -> Linearisation:
        def derivative(directions: Floats) -> tuple[Floats, Floats]:
            whole = np.zeros((len(directions), self._size))
            whole[:, block] = directions
            healed, later = self._derivative(whole)
            return healed[:, block], later[:, block]

        if len(block) > most_dense:
            return KrylovLinearisation(derivative, len(block), self._heals)
        healed, later = derivative(np.eye(len(block)))
        return DenseLinearisation(healed.T[None] if self._heals else None, later.T[None])

    def essentials(self) -> tuple[Floats, Floats, Floats]:
        """The directions that a successor inherits, and their two derivatives.

        First come those that were run afresh, since they hold the modes that last. The rest are those in which the map
        differs most from one that forgets everything.
        """
        if len(self._basis) <= INHERITED:
            return self._basis, self._healed, self._later
        effects, fresh = np.hstack([self._later, self._healed - self._basis]), self._fresh @ self._basis.T
        weights, own = effects @ effects.T, fresh.T @ fresh
        others = np.eye(len(own)) - own
        kept = np.linalg.eigh(others @ weights @ others + own @ weights @ own + np.trace(weights) * own)[1].T[
            -INHERITED:
        ]
        return kept @ self._basis, kept @ self._healed, kept @ self._later

    def _stale(self, directions: NDArray[Any]) -> NDArray[Any]:
        """The part of each direction that has not been run afresh."""
        return np.asarray(directions - (directions @ self._fresh.T) @ self._fresh)

    def _refresh(self, direction: Floats) -> Floats | None:
        """Run the stale part of a direction and return its image; or None if there is no such part, or no room."""
        row = self._stale(self._stale(direction))
        if len(self._fresh) >= MOST_DIRECTIONS or not np.linalg.norm(row) > NEGLIGIBLE * np.linalg.norm(direction):
            return None
        row = row / np.linalg.norm(row)
        outside = row - (self._basis @ row) @ self._basis
        if np.linalg.norm(outside := outside - (self._basis @ outside) @ self._basis) > NEGLIGIBLE:
            outside /= np.linalg.norm(outside)
            self._basis, self._healed = np.vstack([self._basis, outside]), np.vstack([self._healed, outside])
            self._later, self._projected = np.vstack([self._later, 0 * outside]), None
        image, self._fresh = self._correct(row, self._derivative), np.vstack([self._fresh, row])
        return image

    def _correct(self, row: Floats, derivative: Derivative) -> Floats:
        """Run a direction of unit length that lies in the subspace, take in the outcome, and return its image."""
        healed, later = derivative(row[None])
        if not np.isfinite(later).all():
            raise np.linalg.LinAlgError("a run failed")
        weights, self._projected = self._basis @ row, None
        self._later = self._later + weights[:, None] * (later - weights @ self._later)
        if self._heals:
            self._healed = self._healed + weights[:, None] * (healed - weights @ self._healed)
        return np.asarray(later[0])

    def _matrices(self) -> tuple[Floats, Floats]:
        """The derivatives within the subspace: once a run has healed, and at its end."""
        if self._projected is None:
            heals = self._heals and len(self._basis)
            healing = _invertible(self._basis @ self._healed.T) if heals else np.eye(len(self._basis))
            self._projected = healing, self._basis @ self._later.T
        return self._projected

    def _unhealed(self, image: Floats | None) -> Floats | None:
        """The change in a start that healing turns into this one, as far as the subspace shows."""
        if image is None or not self._heals:
            return image
        inside = self._basis @ image
        return np.asarray(image + (np.linalg.solve(self._matrices()[0], inside) - inside) @ self._basis)

    def resolve(self, residual: Floats, slope: Floats, normal: Floats, gap: float) -> Floats:
        while True:
            change = self.solve(residual, slope, normal, gap)
            known = np.linalg.norm(self._stale(change[:-1])) <= SOLVE_TOLERANCE * np.linalg.norm(change)
            if known or self._refresh(change[:-1]) is None:
                return change

    def solve(self, residual: Floats, slope: Floats, normal: Floats, gap: float) -> Floats:
        basis, count = self._basis, len(self._basis)
        matrix, (healing, later) = np.empty((count + 1, count + 1)), self._matrices()
        matrix[:count, :count], matrix[:count, count] = later - healing, basis @ slope
        outside = normal[:-1] - (basis @ normal[:-1]) @ basis
        matrix[count, :count] = basis @ normal[:-1] + self._later @ outside - self._healed @ outside
        matrix[count, count] = normal[-1] + slope @ outside
        weights = np.linalg.solve(matrix, np.append(basis @ residual, gap + outside @ residual))
        rest = weights[:count] @ self._later - weights[:count] @ self._healed + weights[count] * slope - residual
        return np.append(weights[:count] @ basis + rest - (basis @ rest) @ basis, weights[count])

    def modes(self, tolerance: float, leading: int = 0, probe: bool = True) -> Modes:
        direction: Floats | None = np.cos(np.arange(self._size) ** 2)
        for _ in range(
            0 if self._probed or not probe else PROBES if len(self._basis) > len(self._fresh) else 2 * PROBES
        ):
            direction = None if direction is None else self._unhealed(self._refresh(direction))
        skips_crowds, self._probed = self._probed, True
        while True:
            healing, matrix = self._matrices()
            values, weights = _eigenpairs(np.linalg.solve(healing, matrix) if self._heals else matrix)
            wanted = ~_crowded(values) if skips_crowds and not leading else np.ones(len(values), dtype=bool)
            count = leading or max(1, int((np.abs(values) > WATCHED).sum()))
            count += count < len(values) and values[count - 1].imag > 0
            watched = np.arange(len(values)) < count
            if not leading:  # other modes must not hide the leading one of epidemics, whose estimate may be stale
                watched |= values.real <= min(values.real.min(), -WATCHED_FLIP)
            values, weights, wanted = values[watched], weights[watched], wanted[watched]
            misses = weights @ self._later - values[:, None] * (weights @ self._healed)
            sizes, distance = np.abs(values), np.abs(np.abs(values) - 1)
            directions = weights @ self._basis + misses / np.where(sizes > NEGLIGIBLE, values, 1)[:, None]
            margins = 0 if leading else np.where(distance < NEAR_CIRCLE, NEAR_MARGIN, SIDE_MARGIN) * distance
            allowed = tolerance + margins / np.maximum(sizes, 1)
            stale = self._stale(directions)
            doubtful = np.linalg.norm(stale, axis=1) * np.minimum(sizes / WATCHED, 1) > allowed
            unknown, skips_crowds = stale[doubtful & wanted & (values.imag >= 0)], self.searched
            runs = [self._refresh(max(part.real, part.imag, key=np.linalg.norm)) for part in unknown]
            if all(run is None for run in runs):
                break
        self.searched = True
        # Far outside the circle, copies of one multiplier scatter by as much as they are left unresolved.
        same = np.maximum(SAME_MULTIPLIER * sizes, 0 if leading else SIDE_MARGIN * (sizes - 1))
        values = np.where(np.abs(values.imag) < same / 2, values.real, values)
        first = ~np.tril(np.abs(values[:, None] - values) < same, -1).any(axis=1)
        return values[first], directions[first]

    def sharpened(self, precise: Derivative, tolerance: float, band: float) -> Complexes:
        """Return the multipliers, of which those within a `band` of the unit circle meet a finer tolerance.

        Only their own directions are run with the `precise` derivative, which is costly. What that changes in those
        directions is small, so the rough derivative is enough for it, as in iterative refinement.
        """
        exact, error = np.empty((0, self._size)), ROUGH_ERROR
        while True:
            values, directions = self.modes(tolerance, probe=False)
            distance = np.abs(np.abs(values) - 1)
            rest = directions - self._stale(directions)
            rest = rest - (rest @ exact.T) @ exact
            excess = (distance < band) * np.linalg.norm(rest, axis=1) * error / (tolerance + NEAR_MARGIN * distance)
            if not excess.max() > 1 or len(exact) >= len(self._fresh):
                return values
            worst = rest[np.argmax(excess)]
            row = max(worst.real, worst.imag, key=np.linalg.norm)
            row = row / np.linalg.norm(row)
            expected = (self._basis @ row) @ self._later
            error = max(error, float(np.linalg.norm(self._correct(row, precise) - expected)))
            exact = np.vstack([exact, row])
