"""The spectral radius of F V^-1 where the infected are many, without ever forming that matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from pulsevax.analysis.outlook.linear_map import LinearMap
from pulsevax.numerics.arrays import Floats, Ints

TOLERANCE = 1e-10  # of the residual, relative to the radius
# Of Arnoldi's method, which weakly linked places slow far less than they do powers. The basis is doubled after a search
# that took SLOW_SEARCH times as many products, as happens among such places.
BASIS, SLOW_SEARCH, MOST_RESTARTS = 12, 4, 200
# A search starts from the last eigenvector and this share of an even one. The last may be all but absent from the
# place that has come to lead.
EVEN_SHARE = 0.01
PLAIN_POWERS, MOST_POWERS = 30, 500  # after the first, a shift damps the swing between hosts and vectors


class SparseRadius:
    """The radius for each of some groups of the infected, within which alone infection is followed.

    `new` is F, and `transitions` is -V before the `discount`. Elements that lie on no loop through a new infection are
    left out, since V may be singular in them.
    """

    def __init__(self, new: LinearMap, transitions: LinearMap, discount: float, groups: Sequence[Ints]) -> None:
        looped = _on_loops(new, transitions)
        groups = [group[looped[group]] for group in groups]
        self._count, self._owner = len(groups), np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self._new, self._transitions, self._discount = new.within(groups), transitions.within(groups), discount
        self._entries = np.flatnonzero(sum(matrix.getnnz(axis=1) for matrix in self._new.output.values()))
        self._guess = np.ones(len(self._entries))
        self._scales: list[Floats] = []
        self._solve: Callable[[Floats], Floats] | None = None
        self._identity = sparse.identity(len(self._owner), format="csr")
        self._solved, self._products = False, 0  # those of the last search

    def __call__(self, factors: Sequence[Any]) -> Floats:
        """Each group's radius, given the values of the maps' factors. It is NaN where this method cannot tell."""
        if not len(self._entries):
            return np.zeros(self._count)
        if not (solve := self._factorised(self._transitions.scales(factors))):
            return np.full(self._count, np.nan)
        scales, whole = self._new.scales(factors), np.zeros(len(self._owner))

        def generation(x: Floats) -> Floats:
            whole[self._entries], self._products = x, self._products + 1
            return np.asarray(self._new.times(scales, solve(whole))[self._entries])

        return (
            self._arnoldi(generation) if self._count == 1 and len(self._entries) > BASIS else self._powers(generation)
        )

    def _factorised(self, scales: list[Floats]) -> Callable[[Floats], Floats] | None:
        """What applies V^-1, or None if the infected do not all decline without new infections. V seldom changes."""
        if not (self._solved and all(map(np.array_equal, scales, self._scales))):
            self._scales, self._solved, self._solve = scales, True, None
            leaving = self._discount * self._identity - self._transitions.times(scales, self._identity)
            try:
                solve = splu(leaving.tocsc()).solve
            except RuntimeError:
                return None
            self._solve = solve if (solve(np.ones(len(self._owner))) > 0).all() else None
        return self._solve

    def _arnoldi(self, generation: Callable[[Floats], Floats]) -> Floats:
        size = len(self._entries)
        basis, self._products = min(size, BASIS * (2 if self._products > SLOW_SEARCH * BASIS else 1)), 0
        operator, start = LinearOperator((size, size), generation, dtype=float), self._start()
        try:
            (root,), vector = eigs(operator, 1, which="LR", v0=start, ncv=basis, maxiter=MOST_RESTARTS, tol=TOLERANCE)
        except ArpackError:
            return self._powers(generation)
        self._guess = np.abs(vector[:, 0])
        return np.array([max(0.0, root.real)])

    def _start(self) -> Floats:
        owner = self._owner[self._entries]
        means = np.bincount(owner, self._guess)[owner] / np.bincount(owner)[owner]
        return np.asarray(np.divide(self._guess, means, out=np.ones(len(owner)), where=means > 0) + EVEN_SHARE)

    def _powers(self, generation: Callable[[Floats], Floats]) -> Floats:
        """The power method in all the groups at once."""
        owner, x = self._owner[self._entries], self._start()

        def sums(values: Floats) -> Floats:
            return np.asarray(np.bincount(owner, values, self._count), float)

        for step in range(MOST_POWERS):
            x = x / sums(np.abs(x))[owner]
            y = generation(x)
            roots = sums(y)
            expected = roots[owner] * x
            if (settled := sums(np.abs(y - expected)) <= TOLERANCE * roots).all():
                break
            x = np.where(roots[owner] > 0, y + expected / 2 if step >= PLAIN_POWERS else y, x)
        self._guess = np.nan_to_num(np.abs(x), posinf=0)
        return np.where(settled, roots, np.nan)


def _on_loops(new: LinearMap, transitions: LinearMap) -> Any:
    """Whether each element lies in a strongly connected part of the two maps that holds a new infection."""
    size, first, second = new.size, new.links().tocoo(), transitions.links().tocoo()
    extra = first.shape[0] - size
    rows, columns = (
        np.concatenate([a, np.where(b < size, b, b + extra)])
        for a, b in ((first.row, second.row), (first.col, second.col))
    )
    count = second.shape[0] + extra
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (count, count))
    _, parts = connected_components(graph, connection="strong")
    return np.isin(parts[:size], parts[first.row[parts[first.row] == parts[first.col]]])
