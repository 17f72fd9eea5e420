"""The spectral radius of F V^-1 where the infected are few, or the sparse method cannot tell."""

import math
from typing import Any

import numpy as np

from pulsevax.numerics.arrays import Floats, Ints
from pulsevax.numerics.graphs import strong_components
from pulsevax.numerics.perron import perron_root

_DENSE = 24  # rows, up to which all eigenvalues cost less than iterating for one


class DenseRadius:
    """The radius from whole matrices. It keeps from one call what is likely to serve the next."""

    def __init__(self) -> None:
        self._loops: dict[bytes, Any] = {}  # the states on loops, for each pattern of links
        self._guess = np.empty(0)  # the last eigenvector, from which the next search for one starts
        # The last V and the states that new infections entered, with those columns of its inverse. V seldom changes.
        self._leaving = self._time_spent = np.empty(0)
        self._entries: Ints = np.empty(0, np.intp)

    def __call__(self, new: Floats, leaving: Floats) -> float:
        """The spectral radius of F V^-1, where F is `new` and V is `leaving`.

        Only states that lie on a loop through a new infection count, since V may be singular in the others.
        """
        links = (new != 0) | (leaving != 0)
        if (pattern := np.packbits([links, new != 0]).tobytes()) not in self._loops:
            self._loops[pattern] = np.array(_on_loops(links, new != 0), np.intp)
        kept = np.ix_(self._loops[pattern], self._loops[pattern])
        new, leaving = new[kept], leaving[kept]
        if not (entries := np.flatnonzero(new.any(axis=1))).size:
            return 0.0
        if not (np.array_equal(leaving, self._leaving) and np.array_equal(entries, self._entries)):
            try:
                self._time_spent = np.linalg.solve(leaving, np.eye(len(new))[:, entries])
            except np.linalg.LinAlgError:
                return math.inf
            self._leaving, self._entries = leaving, entries
        matrix = new[entries] @ self._time_spent
        if not np.isfinite(matrix).all() or (self._time_spent[entries, np.arange(len(entries))] < 0).any():
            return math.inf  # the infected do not decline even without new infections
        if len(matrix) > _DENSE and (found := perron_root(matrix, self._guess)):
            radius, self._guess = found
            return radius
        return max(0.0, float(np.linalg.eigvals(matrix).real.max()))


def _on_loops(links: Any, new: Any) -> list[int]:
    """The states of each strongly connected component of `links` within which one of the `new` links lies."""
    components = strong_components({k: np.flatnonzero(row).tolist() for k, row in enumerate(links)})
    return sorted(k for component in components if new[np.ix_(component, component)].any() for k in component)
