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
from pulsevax.model.variable_lags import fixed_lags, lag_bounds, variable_lags


@dataclass(frozen=True)
class Memory:
    """What a solver must know about the past that some expressions read, as formulas of the parameters.

    Each is a single number, even where the lags differ by stratum.
    """

    lags: tuple[Expr, ...]  # through which a jump returns: fixed lags, and the sharp edges of uniform kernels
    nearest: Expr  # the shortest look back, apart from lags of zero
    reach: Expr  # the longest; for a variable lag that has no bound, a typical length stands in
    timed: bool  # whether time itself appears
    variable: tuple[Expr, ...]  # the lags that depend on time or on the states, which are not among `lags`
    kept: Expr  # how much of the past a run must keep: `reach`, or infinity if a variable lag has no bound


def memory(roots: Sequence[Expr]) -> Memory:
    """How the roots read the past. Their lags must already be pushed down to the states."""

    def edges(node: Expr, inner: list[dict[Expr, None]]) -> dict[Expr, None]:
        match node:
            case State():
                return {ZERO: None}
            case Lagged():
                return dict.fromkeys(fixed_lags(node)) | inner[1]
            case Delayed(_, kernel):
                ends = [edge for own in distinct_elements(kernel) if isinstance(own, Kernel) for edge in own.edges]
                return {add(lag, edge): None for lag in inner[0] for edge in ends}
            case Dwelling(sojourn):
                return dict.fromkeys(sojourn.edges)
        return {lag: None for found in inner for lag in found}

    def reach(node: Expr, inner: list[Expr]) -> Expr:
        if isinstance(node, Lagged):
            return _longest([*(fixed_lags(node) or [lag_bounds(node.lag).typical]), inner[1]])
        if isinstance(node, Dwelling):
            return span(node.sojourn.duration)[2]
        if isinstance(node, Delayed):
            return add(inner[0], _longest(distinct_elements(shape(node.kernel).last)))
        return _longest(inner)

    variable = variable_lags(roots)
    outer = [node for node in walk([*roots, *variable], reads_past) if reads_past(node)]
    nearest: Expr = Number(math.inf)
    for node in outer:
        if isinstance(node, Lagged):
            for lag in fixed_lags(node):
                nearest = apply("min", nearest, apply("if", lag, lag, math.inf))
        elif isinstance(node, Delayed):
            for first in distinct_elements(shape(node.kernel).first):
                nearest = apply("min", nearest, first)
        elif isinstance(node, Dwelling):
            least = span(duration := node.sojourn.duration)[0]
            nearest = apply("min", nearest, apply("if", least, least, math.inf) if least is duration else least)
    lags = {lag: None for found in fold(outer, edges) for lag in found if lag is not ZERO}
    timed = any(isinstance(node, Time) for node in walk(roots))
    kept = longest = _longest(fold(outer, reach))
    for bounds in map(lag_bounds, variable):
        nearest, kept = apply("min", nearest, bounds.shortest), apply("max", kept, bounds.longest)
    return Memory(tuple(lags), nearest, longest, timed, variable, kept)


def _longest(spans: Sequence[Expr]) -> Expr:
    distinct = [span for span in dict.fromkeys(spans) if span is not ZERO]
    return reduce(lambda a, b: apply("max", a, b), distinct) if distinct else ZERO
