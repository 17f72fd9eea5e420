"""A linear formula over strata as a chain of sparse matrices, between which come the factors that vary.

Written out as one matrix, a force of infection over ages and places would have an entry for each pair of strata.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pulsevax.model.algebra import apply, div
from pulsevax.model.arrays import Pool, Product, Stack, Take, size_of
from pulsevax.model.expr import ONE, ZERO, Apply, Expr, walk
from pulsevax.numerics.arrays import Floats, Ints

# A sum of constant matrices, each times the stage of this number. Stage 0 is the input, and each further one is such a
# sum of earlier stages, times a factor for each of its elements.
Terms = dict[int, Any]
MOST_COPIED = 2  # entries in a row, on average; a fuller sum becomes a stage before its rows are repeated


class NotLinearError(Exception):
    """The formula holds an operation that has no sparse form here."""


class Stage(NamedTuple):
    """One link of the chain."""

    terms: Terms
    factor: int  # its place among the map's `factors`
    elements: Ints  # of that factor, one for each row


class LinearMap:
    """A square matrix as `stages` and an `output`, given the values of its `factors`."""

    def __init__(self, size: int, stages: Sequence[Stage], output: Terms) -> None:
        self.size, self.stages, self.output = size, stages, output

    def scales(self, factors: Sequence[Any]) -> list[Floats]:
        """The factor for each row of each stage, from the values of the formulas."""
        return [np.ravel(factors[stage.factor]).take(stage.elements, mode="clip") for stage in self.stages]

    def times(self, scales: Sequence[Floats], x: Any) -> Any:
        """The product with a vector, or with a sparse matrix."""
        known, is_vector = [x], isinstance(x, np.ndarray)
        for stage, scale in zip(self.stages, scales, strict=True):
            value = _sum(stage.terms, known)
            if not is_vector:
                value.data *= np.repeat(scale, np.diff(value.indptr))
            known.append(value * scale if is_vector else value)
        return _sum(self.output, known)

    def links(self) -> Any:
        """Which element feeds which, over the input followed by all the stages. The output feeds the input."""
        sums = [self.output, *(stage.terms for stage in self.stages)]
        blocks = [[terms.get(k) for k in range(len(sums))] for terms in sums]
        for k, terms in enumerate(sums):
            if blocks[k][k] is None:
                blocks[k][k] = sparse.csr_matrix((_rows(terms), _rows(terms)))
        return sparse.bmat(blocks, format="csr")

    def within(self, groups: Sequence[Ints]) -> "LinearMap":
        """The block-diagonal map of these groups of elements, in turn, without whatever links two of them."""
        sums = [*(stage.terms for stage in self.stages), self.output]
        members = np.zeros((self.size, len(groups)))
        for k, group in enumerate(groups):
            members[group, k] = 1
        fed = [members]
        for terms in sums[:-1]:
            fed.append(np.sign(_sum({k: abs(matrix) for k, matrix in terms.items()}, fed)))
        feeding = [*(np.zeros_like(own) for own in fed), members]
        for stage, terms in reversed(list(enumerate(sums, 1))):
            for k, matrix in terms.items():
                feeding[k] += abs(matrix).T @ np.sign(feeding[stage])
        inner = ([np.flatnonzero(own) for own in (a * b).T] for a, b in zip(fed[1:], feeding[1:], strict=False))
        kept = [list(groups), *inner, list(groups)]

        def part(stage: int) -> Terms:
            return {
                k: sparse.block_diag([matrix[a][:, b] for a, b in zip(kept[stage], kept[k], strict=True)], "csr")
                for k, matrix in sums[stage - 1].items()
            }

        stages = [
            Stage(part(k), stage.factor, stage.elements[np.concatenate(kept[k])])
            for k, stage in enumerate(self.stages, 1)
        ]
        return LinearMap(sum(map(len, groups)), stages, part(len(sums)))


def _sum(terms: Terms, known: Sequence[Any]) -> Any:
    first, *rest = (matrix @ known[k] for k, matrix in terms.items())
    return sum(rest, first)


def _rows(terms: Terms) -> int:
    return int(next(iter(terms.values())).shape[0])


class MapReader:
    """Reads formulas that are linear in the `inputs`, which are arrays of these sizes and form one vector in turn.

    `constant` gives the value of a coefficient, or None if it varies. Those that vary are gathered in `factors`.
    """

    def __init__(self, inputs: Mapping[Expr, int], sizes: Mapping[str, int], constant: Callable[[Expr], Any]) -> None:
        self._inputs, self._state_sizes, self._constant = inputs, sizes, constant
        self._size = sum(inputs.values())
        self.factors: dict[Expr, int] = {}
        self._sizes: dict[Expr, int] = {}
        self._stages: list[Stage] = []

    def read(self, roots: Sequence[Expr]) -> LinearMap:
        """The map whose rows are these formulas, one for each of the inputs."""
        self._stages, start, identity = [], 0, sparse.identity(self._size, format="csr")
        linear: dict[Expr, Terms] = {}
        for leaf, size in self._inputs.items():
            linear[leaf] = {0: identity[start : (start := start + size)]}
        for node in walk(roots):
            inner = [self._sizes[child] for child in node.children]
            self._sizes[node] = self._inputs.get(node) or size_of(node, inner, self._state_sizes)
            if any(child in linear for child in node.children):
                linear[node] = self._visit(node, [linear.get(child) for child in node.children])
        parts = [(linear.get(root), size) for root, size in zip(roots, self._inputs.values(), strict=True)]
        output = self._stacked(parts) or {0: identity * 0}
        return LinearMap(self._size, self._stages, output)

    def _visit(self, node: Expr, inner: list[Terms | None]) -> Terms:
        size, first, last = self._sizes[node], inner[0], inner[-1]
        match node:
            case Take(_, places) if first:
                return self._taken(first, np.array(places))
            case Pool(_, places, _) if first:
                return _product(_placing(np.array(places), size), self._spread(first, len(places)))
            case Product(matrix, _, _) if last and not first:
                columns = self._sizes[matrix] // size
                if (values := self._constant(matrix)) is not None:
                    return _product(sparse.csr_matrix(np.reshape(values, (size, -1))), self._spread(last, columns))
                terms = self._scaled(self._taken(last, np.tile(np.arange(columns), size)), matrix)
                return _product(_placing(np.repeat(np.arange(size), columns), size), terms)
            case Stack():
                return self._stacked([(terms, 1) for terms in inner])
            case Apply("neg") if first:
                return {k: -matrix for k, matrix in first.items()}
            case Apply("+" | "-" as op) if first and last:
                other = {k: -matrix if op == "-" else matrix for k, matrix in self._spread(last, size).items()}
                return _added(self._spread(first, size), other)
            case Apply("*", (a, b)) if not (first and last):
                return self._scaled(self._spread(first or last or {}, size), b if first else a)
            case Apply("/", (_, b)) if first and not last:
                return self._scaled(self._spread(first, size), b, divides=True)
            case Apply("if", (test, *_)) if not first:
                branches = zip(inner[1:], (apply("if", test, ONE, ZERO), apply("if", test, ZERO, ONE)), strict=True)
                return _added(*(self._staged(self._spread(own, size), mask) for own, mask in branches if own))
        raise NotLinearError

    def _spread(self, terms: Terms, size: int) -> Terms:
        return terms if _rows(terms) == size else self._taken(terms, np.zeros(size, np.intp))

    def _taken(self, terms: Terms, places: Ints) -> Terms:
        rows = _rows(terms)
        if len(places) > rows and sum(matrix.nnz for matrix in terms.values()) > MOST_COPIED * rows:
            terms = self._staged(terms, ONE)
        return {k: matrix[places.clip(0, rows - 1)] for k, matrix in terms.items()}

    def _scaled(self, terms: Terms, factor: Expr, divides: bool = False) -> Terms:
        values = self._constant(factor)
        if values is None or not np.isfinite(values).all() or (divides and not np.all(values)):
            return self._staged(terms, div(ONE, factor) if divides else factor)
        scale = np.broadcast_to(np.ravel(1 / values if divides else values), _rows(terms))
        return _product(sparse.diags(scale, format="csr"), terms)

    def _staged(self, terms: Terms, factor: Expr) -> Terms:
        rows = _rows(terms)
        self._stages.append(Stage(terms, self.factors.setdefault(factor, len(self.factors)), np.arange(rows)))
        return {len(self._stages): sparse.identity(rows, format="csr")}

    def _stacked(self, parts: Sequence[tuple[Terms | None, int]]) -> Terms:
        """Sums of these sizes, one below the other. None stands for zeros."""
        ends = np.cumsum([size for _, size in parts])
        placed = (
            _product(_placing(np.arange(end - size, end), ends[-1]), self._spread(terms, size))
            for (terms, size), end in zip(parts, ends, strict=True)
            if terms
        )
        return _added(*placed)


def _placing(places: Ints, size: int) -> Any:
    """The matrix that adds element i at places[i]."""
    return sparse.csr_matrix((np.ones(len(places)), (places, np.arange(len(places)))), (size, len(places)))


def _product(matrix: Any, terms: Terms) -> Terms:
    return {k: matrix @ own for k, own in terms.items()}


def _added(*sums: Terms) -> Terms:
    result: Terms = {}
    for terms in sums:
        result |= {k: result[k] + matrix if k in result else matrix for k, matrix in terms.items()}
    return result
