"""How far, and at which exact lags, expressions look into the past."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from pulsevax.model.algebra import add, apply
from pulsevax.model.expr import (
    ZERO,
    Delayed,
    Dwelling,
    Expr,
    Kernel,
    Lagged,
    Number,
    State,
    Time,
    fold,
    reads_past,
    walk,
)
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.kernels import shape, span


@dataclass(frozen=True)
class Memory:
    """What a solver must know about the past that some expressions read, as formulas of the parameters.

    Each is a single number, even where the lags differ by stratum.
    """

    lags: tuple[Expr, ...]  # through which a jump returns: fixed lags, and the sharp edges of uniform kernels
    nearest: Expr  # the shortest look back, apart from lags of zero
    reach: Expr  # the longest
    timed: bool  # whether time itself appears


def memory(roots: Sequence[Expr]) -> Memory:
    """How the roots read the past. Their lags must already be pushed down to the states."""

    def edges(node: Expr, inner: list[dict[Expr, None]]) -> dict[Expr, None]:
        match node:
            case State():
                return {ZERO: None}
            case Lagged(_, lag):
                return dict.fromkeys(distinct_elements(lag))
            case Delayed(_, kernel):
                ends = [edge for own in distinct_elements(kernel) if isinstance(own, Kernel) for edge in own.edges]
                return {add(lag, edge): None for lag in inner[0] for edge in ends}
            case Dwelling(sojourn):
                return dict.fromkeys(sojourn.edges)
        return {lag: None for found in inner for lag in found}

    def reach(node: Expr, inner: list[Expr]) -> Expr:
        if isinstance(node, Lagged):
            return _longest(distinct_elements(node.lag))
        if isinstance(node, Dwelling):
            return span(node.sojourn.duration)[2]
        if isinstance(node, Delayed):
            return add(inner[0], _longest(distinct_elements(shape(node.kernel).last)))
        return _longest(inner)

    outer = [node for node in walk(roots, reads_past) if reads_past(node)]
    nearest: Expr = Number(math.inf)
    for node in outer:
        if isinstance(node, Lagged):
            for lag in distinct_elements(node.lag):
                nearest = apply("min", nearest, apply("if", lag, lag, math.inf))
        elif isinstance(node, Delayed):
            for first in distinct_elements(shape(node.kernel).first):
                nearest = apply("min", nearest, first)
        elif isinstance(node, Dwelling):
            least = span(duration := node.sojourn.duration)[0]
            nearest = apply("min", nearest, apply("if", least, least, math.inf) if least is duration else least)
    lags = {lag: None for found in fold(outer, edges) for lag in found if lag is not ZERO}
    timed = any(isinstance(node, Time) for node in walk(roots))
    return Memory(tuple(lags), nearest, _longest(fold(outer, reach)), timed)


def _longest(spans: Sequence[Expr]) -> Expr:
    distinct = [span for span in dict.fromkeys(spans) if span is not ZERO]
    return reduce(lambda a, b: apply("max", a, b), distinct) if distinct else ZERO
