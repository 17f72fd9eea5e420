"""Merging the terms of a rate that are constant multiples of one state, such as ageing, death and recovery."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from pulsevax.engine.functions import containing
from pulsevax.engine.transfers import transfer_of
from pulsevax.model.algebra import add, mul, sub
from pulsevax.model.arrays import Pool, Take, pooled, sizes_of
from pulsevax.model.expr import ZERO, Apply, Expr, State, Time, reads_past, walk


def merge_linear_terms(rates: Sequence[Expr], state_sizes: Mapping[str, int]) -> list[Expr]:
    """The same rates, each with one constant coefficient for every state that it adds up multiples of.

    Python then works the coefficient out once for a run, where the code would apply its parts at every stage.
    """
    nodes = list(walk(rates))
    sizes = dict(zip(nodes, sizes_of(nodes, state_sizes), strict=True))
    varying = containing(rates, lambda node: isinstance(node, State | Time) or reads_past(node))

    def as_multiple(term: Expr) -> tuple[Expr, Expr] | None:
        match term:
            case Apply("*", (constant, State() as state)) | Apply("*", (State() as state, constant)):
                return None if constant in varying else (state, constant)
            case Take() | Pool() if term in varying:
                moved = transfer_of(term, sizes, varying, reads_past)
                in_place = sizes[moved.array] == moved.size and np.array_equal(moved.sources, moved.targets)
                if in_place and isinstance(moved.array, State) and moved.is_diagonal:
                    weights = moved.weights(np.arange(len(moved.targets)))
                    return moved.array, pooled(weights, moved.targets.tolist(), moved.size)
        return None

    def merged(rate: Expr) -> Expr:
        groups: dict[Expr, list[tuple[bool, Expr]]] = {}
        others: list[tuple[bool, Expr]] = []
        for added, term in _signed_terms(rate):
            if multiple := as_multiple(term):
                groups.setdefault(multiple[0], []).append((added, multiple[1]))
            else:
                others.append((added, term))
        if sizes[rate] == 1 or all(len(group) == 1 for group in groups.values()):
            return rate
        return _total([*((True, mul(_total(group), state)) for state, group in groups.items()), *others])

    return list(map(merged, rates))


def _signed_terms(expression: Expr) -> list[tuple[bool, Expr]]:
    """The terms of a chain of sums and differences, each with whether it is added. Brackets on the right are kept."""
    terms = []
    while isinstance(expression, Apply) and expression.op in ("+", "-"):
        terms.append((expression.op == "+", expression.args[1]))
        expression = expression.args[0]
    return [(True, expression), *reversed(terms)]


def _total(terms: Sequence[tuple[bool, Expr]]) -> Expr:
    zero: Expr = ZERO
    return reduce(lambda total, term: (add if term[0] else sub)(total, term[1]), terms, zero)
