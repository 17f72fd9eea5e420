"""Lags that depend on time or on the states: finding them, and bounds on their length."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from pulsevax.model.algebra import apply, substitute
from pulsevax.model.expr import TIME, ZERO, Expr, Lagged, Number, State, is_constant, reads_past, state_names, walk
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.intervals import Interval, enclose

ANY = 1e150  # bounds are taken over all times and states up to this size, whose square is still finite
UNBOUNDED = 1e12  # a bound beyond this comes from that range, and not from the model


class LagBounds(NamedTuple):
    """What is known of a variable lag before a run, as formulas of the parameters."""

    shortest: Expr  # it is never less; 0 if nothing better is known
    longest: Expr  # it is never more; infinite if nothing better is known
    typical: Expr  # a finite stand-in for the longest, to choose the lengths of runs by


def variable_lags(roots: Iterable[Expr]) -> tuple[Expr, ...]:
    """The distinct lags in the roots that are not constant, those within other lags among them."""
    lags = dict.fromkeys(node.lag for node in walk(roots) if isinstance(node, Lagged))
    return tuple(lag for lag in lags if not is_constant(lag))


def has_lags_on_states(roots: Iterable[Expr]) -> bool:
    """Whether the length of some lag in the roots depends on a state."""
    return bool(state_names(*variable_lags(roots)))


def fixed_lags(node: Lagged) -> tuple[Expr, ...]:
    """The distinct lags of the node's strata, or none if its lag varies."""
    return distinct_elements(node.lag) if is_constant(node.lag) else ()


def bounded(value: Expr, otherwise: Expr | float) -> Expr:
    """A bound from `bounds_always` if it says something, and otherwise the other value."""
    return apply("if", apply("<", apply("abs", value), UNBOUNDED), value, otherwise)


def _anything(root: Expr) -> dict[Expr, Interval]:
    moving = [node for node in walk([root], reads_past) if isinstance(node, State) or reads_past(node)]
    return dict.fromkeys(moving, Interval(Number(-ANY), Number(ANY))) | {TIME: Interval(ZERO, Number(ANY))}


def bounds_always(root: Expr) -> Interval:
    """Bounds on an expression that hold at any time and in any state."""
    known = _anything(root)
    # A part whose bounds meet is left as it is, and has that one value anywhere.
    return Interval(*substitute(enclose([root], known)[0], dict.fromkeys(known, ZERO), reads_past))


@lru_cache(maxsize=256)
def lag_bounds(lag: Expr) -> LagBounds:
    """Bounds on a lag that varies. They may be loose."""
    lo, hi = bounds_always(lag)
    (at_rest,) = substitute([lag], dict.fromkeys(_anything(lag), ZERO), reads_past)
    shortest = apply("if", apply(">", lo, 0), lo, 0)
    return LagBounds(shortest, bounded(hi, math.inf), apply("max", bounded(hi, bounded(at_rest, 0)), 0))
