"""What `Model` and a single run check of one point, checked for arrays of points at once.

A reason quotes no value of a point, so that a million failures need only a few texts.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.analysis.runs import MOST_FIRINGS, periodic_triggers
from pulsevax.language.printing import expression_text
from pulsevax.model.definition import Definition, Requirement
from pulsevax.model.evaluate import NUMPY, Formulas
from pulsevax.model.expr import Expr
from pulsevax.model.model import Model, compact_of, resolve, settings_of
from pulsevax.model.system import System

Faults = Iterator[tuple[Any, str]]  # which points have a fault (a mask, or one truth value for all), and what it is
_RELATIONS = {">": "above", ">=": "at least", "<": "below", "<=": "at most"}


def broken_requirements(definition: Definition, extra: tuple[Requirement, ...], values: Mapping[Expr, Any]) -> Faults:
    """The points whose values are not finite, or break a requirement of the model or one of the `extra`."""
    for node, value in values.items():
        if isinstance(value, np.ndarray) and not (finite := np.isfinite(value)).all():
            yield ~finite, f"{expression_text(node)} is not a finite number"
    sides = _sides(definition, extra)(values.__getitem__)
    for need, value, bound in zip(definition.requirements + extra, sides[::2], sides[1::2], strict=True):
        met = np.isfinite(value) & (NUMPY[need.relation](value, bound) != 0)
        if not met.all():
            limit = expression_text(need.bound) if np.ndim(bound) else f"{bound:.12g}"
            yield ~met, need.message or f"{need.subject} must be {_RELATIONS[need.relation]} {limit}"


@lru_cache(maxsize=64)
def _sides(definition: Definition, extra: tuple[Requirement, ...]) -> Formulas:
    return Formulas([definition.expand(side) for r in definition.requirements + extra for side in (r.value, r.bound)])


def too_many_firings(system: System, values: Mapping[Expr, Any], until: float) -> Faults:
    """The points at which a pulse or a switch would fire too often to be run."""
    for what, timing in periodic_triggers(system):
        start, period, end = timing(values.__getitem__)
        too_many = (period > 0) & ((np.minimum(until, end) - start) / MOST_FIRINGS > period)
        yield too_many, f"{what} more than {MOST_FIRINGS:,} times"


def fixed_bounds(model: Model, name: str, varied: Iterable[str]) -> tuple[float, float]:
    """The declared bounds of `name`. One that is absent, or moves with a varied value, is infinite."""
    definition = compact_of(model)
    declared = next((p.bounds for p in definition.parameters if p.name == name), None)
    if declared is None:
        return -math.inf, math.inf
    # A bound that depends on an array is an array.
    values = resolve(definition, {**settings_of(model), **dict.fromkeys(varied, np.ones(1))})
    lo, hi = Formulas([definition.expand(bound) for bound in declared])(values.__getitem__)
    return -math.inf if np.ndim(lo) else float(lo), math.inf if np.ndim(hi) else float(hi)
