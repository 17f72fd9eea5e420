"""Values that stay the same through many batches, so that what follows from them is worked out only once."""

from collections.abc import Mapping, Sequence
from typing import Any

from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Expr, fold, reads_past


class FixedValues:
    """The values of a system that a series of batches share. Each batch then gives only those that it changes.

    With many strata, working out every constant of a program takes about as long as a short run.
    """

    def __init__(self, values: Mapping[Expr, Any]) -> None:
        self.values = dict(values)
        self._prepared: dict[tuple[tuple[Expr, ...], frozenset[Expr]], tuple[Formulas, dict[Expr, Any]]] = {}

    def evaluate(self, roots: tuple[Expr, ...], changes: Mapping[Expr, Any]) -> Sequence[Any]:
        """Return the value of each root, where `changes` take the place of any fixed values, or of whole arrays."""
        if (key := (roots, frozenset(changes))) not in self._prepared:
            moving: dict[Expr, bool] = {}
            fold(roots, lambda node, inner: moving.setdefault(node, node in changes or any(inner)), reads_past)
            formulas = Formulas(roots, lambda node: not moving[node] or node in changes)
            steady = [node for node in formulas.leaves if not moving[node]]
            known = dict(zip(steady, Formulas(steady)(self.values.__getitem__), strict=True))
            self._prepared[key] = formulas, known
        formulas, known = self._prepared[key]
        return formulas({**known, **changes}.__getitem__)
