"""A kernel that its author typed as a formula of age: its weight, its range, and the panels that resolve it.

None of these has a formula, so each is a `Statistic`: an operation on the kernel's constants, worked out by quadrature
whenever they change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Apply, Expr, Op, Param, Profile
from pulsevax.numerics.arrays import Floats

AGE = Param("the age of a delay")
_OCTAVES, _CELLS_PER_OCTAVE = 130, 4  # ages from 1e-39 to 1e39 are searched, whatever the unit of time
_EVEN_CELLS = 256  # in a finite range, besides those
_MOST_HALVINGS, _MOST_CELLS = 30, 20_000
_TAIL = 1e-15  # the share of the weight that may lie beyond the last age
_SHORTEST = 1e-9  # of the median age; the weight of shorter delays is lumped together
_ACCURATE, _TOLERABLE = 1e-12, 1e-7  # of the weight: the error that panels aim for, and the most that they may leave
_MOST_PANELS = 500  # a run has room for a few more than these
_RATIOS = (2, 1.5, 1.25, 1.12, 1.06, 1.03, 1.015, 1.001)
_WIDTHS = (0, *(2.0**-k for k in range(-1, 10)))  # as multiples of the median age
_HEAVY = 1.9  # doubling the age multiplies an exponential tail's e-folds by 2, and a heavier tail's by less than this


class Survey(NamedTuple):
    """What quadrature finds of a kernel. `first`, `last`, `head`, `ratio`, `width` and `mean` are those of a `Shape`.

    A kernel of no weight, or one that fails, has a `scale` of 0 and the figures of a harmless stand-in.
    """

    weight: float  # the integral of the formula
    scale: float  # what makes the formula a density
    first: float
    last: float
    head: float
    ratio: float
    width: float
    mean: float
    power: float = 1  # the weight below a small age grows as this power of it
    heavy: float = 0  # 1 if the tail falls more slowly than any exponential
    signed: float = 0  # 1 if the formula takes both signs
    converges: float = 1
    resolved: float = 1  # 0 if no panels are fine enough


@dataclass(frozen=True)
class Statistic:
    """The operation that gives one field of a profile's `Survey`, from the arguments of its kernel.

    Without a profile it gives its one argument, whose sign it hides from the rules that tell gains from losses.
    """

    profile: Profile | None
    field: str

    def __call__(self, *args: Any) -> Any:
        if (profile := self.profile) is None:
            return args[0]
        each = np.vectorize(lambda *own: getattr(survey(profile, own), self.field), otypes=[float])
        return each(*args)[()]

    def __str__(self) -> str:
        return f"kernel_{self.field}"


def statistic(profile: Profile | None, field: str, args: tuple[Expr, ...]) -> Expr:
    """A field of the `Survey` of a kernel with these arguments, as an expression."""
    return Apply(cast(Op, Statistic(profile, field)), args)


def slot(k: int) -> Param:
    """What stands for argument k of a kernel in its profile. Argument 0 is the length of its range."""
    return Param(f"argument {k} of a kernel")


@lru_cache(maxsize=4096)
def survey(profile: Profile, args: tuple[float, ...]) -> Survey:
    """Measure a profile at these values of its arguments."""
    length, formula = float(args[0]), _formula(profile)
    values: dict[Expr, Any] = {slot(k): float(value) for k, value in enumerate(args)}

    def at(ages: Floats) -> Floats:
        return np.broadcast_to(formula(lambda leaf: ages if leaf is AGE else values[leaf])[0], ages.shape)

    span = length if 0 < length < math.inf else 1.0
    empty = Survey(0, 0, _SHORTEST * span, span if profile.bounded else 36.0, _SHORTEST, 2, span / 4, span / 2)
    with np.errstate(all="ignore"):
        return _measure(at, length, empty) if length > 0 else empty


@lru_cache(maxsize=64)
def _formula(profile: Profile) -> Formulas:
    return Formulas([profile.formula])


@lru_cache(maxsize=1)
def _gauss() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(8)
    return (nodes + 1) / 2, weights / 2


def _integrals(at: Callable[[Floats], Floats], starts: Floats, ends: Floats) -> Floats:
    nodes, weights = _gauss()
    return np.asarray(at(starts[:, None] + (ends - starts)[:, None] * nodes) @ weights * (ends - starts))


def _with_errors(at: Callable[[Floats], Floats], edges: Floats) -> tuple[Floats, Floats]:
    """The integral over each cell, and how far eight Gauss points on the whole cell are from it."""
    starts, middles, ends = edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]
    fine = _integrals(at, starts, middles) + _integrals(at, middles, ends)
    return fine, np.abs(fine - _integrals(at, starts, ends))


def _cells(at: Callable[[Floats], Floats], length: float) -> tuple[Floats, Floats, Floats]:
    """Edges of cells that are halved until the formula is smooth on each, with their integrals and errors."""
    edges = 2.0 ** np.arange(-_OCTAVES, _OCTAVES, 1 / _CELLS_PER_OCTAVE)
    if length < math.inf:
        edges = np.sort(np.append(edges[edges < 0.5] * length / 8, np.linspace(length / 16, length, _EVEN_CELLS)))
    parts, errors = _with_errors(at, edges)
    # A factor may overflow where the product has long been nothing, as in s^20*exp(-s).
    finite = np.isfinite(parts + errors)
    alive = np.flatnonzero(finite & (parts != 0))
    if len(alive) and not finite.all() and finite[alive[0] : alive[-1]].all():
        small = np.abs(parts[alive[[0, -1]]]) < _TAIL * np.abs(parts[alive]).sum()
        start = alive[0] if small[0] else 0
        edges = edges[start : alive[-1] + 2 if small[1] else None]
        parts, errors = _with_errors(at, edges)
    for _ in range(_MOST_HALVINGS):
        rough = np.flatnonzero(errors > 0.01 * _ACCURATE * np.abs(parts).sum())
        if not len(rough) or len(edges) > _MOST_CELLS:
            break
        edges = np.insert(edges, rough + 1, (edges[rough] + edges[rough + 1]) / 2)
        parts, errors = _with_errors(at, edges)
    return edges, parts, errors


def _beyond(at: Callable[[Floats], Floats], edge: float, step: float) -> tuple[float, float]:
    """The weight past the outermost edge, where the formula is a power of age, and the power of that weight."""
    outer, inner = at(np.array([edge, edge * step])) * [edge, edge * step]
    power = float(np.log2(inner / outer))
    return float(outer / power) if power > 1e-6 else math.inf, power


def _measure(at: Callable[[Floats], Floats], length: float, empty: Survey) -> Survey:
    edges, parts, errors = _cells(at, length)
    sizes = np.abs(parts)
    if (bulk := float(sizes.sum())) == 0:
        return empty
    head, power = _beyond(at, edges[0], 2) if sizes[0] > _TAIL * bulk else (0.0, 1.0)
    tail = _beyond(at, edges[-1], 0.5)[0] if length == math.inf and sizes[-1] > _TAIL * bulk else 0.0
    weight = float(parts.sum()) + head + tail
    if not math.isfinite(weight) or errors.sum() > 1e-3 * bulk:
        return empty._replace(weight=math.nan, converges=0)
    empty = empty._replace(weight=weight, resolved=float(errors.sum() < _TOLERABLE * bulk))
    ages = edges[:-1, None] + np.diff(edges)[:, None] * _gauss()[0]
    if ((at(ages) * np.sign(weight or 1)).min(axis=1) * np.diff(edges)).min() < -_TAIL * bulk:
        return empty._replace(signed=1)
    below = (abs(head) + np.append(0, np.cumsum(sizes))) / abs(weight)
    above = np.append(np.cumsum(sizes[::-1])[::-1], 0) / bulk

    def age_with(share: float) -> float:
        return float(edges[np.argmax(above <= share)])

    median = age_with(0.5)
    start = max(int(np.searchsorted(edges, _SHORTEST * median)), int(np.searchsorted(below, _TAIL)) - 1)
    first, last = float(edges[start]), length if length < math.inf else age_with(_TAIL)
    if below[start] > _TAIL:
        power = _beyond(at, first, 2)[1]
    error, ratio, width = _panels(at, first, last, median, weight * (1 - below[start]))
    far = np.abs(at(np.array([0.5, 1, 2]) * last))
    heavy = length == math.inf and np.log(far[1] / far[2]) < _HEAVY * np.log(far[0] / far[1])
    mean = min(float(sizes @ (edges[:-1] + edges[1:])) / (2 * bulk), age_with(1e-3))  # a heavy tail may have none
    found = Survey(weight, 1 / weight, first, last, float(below[start]), ratio, width, mean, power, float(heavy))
    return found._replace(resolved=float(error < _TOLERABLE))


def _panels(
    at: Callable[[Floats], Floats], first: float, last: float, median: float, weight: float
) -> tuple[float, float, float]:
    """The relative error, the ratio and the width of the fewest panels that are accurate, or else of the best."""
    plans = []
    for ratio in _RATIOS:
        for width in _WIDTHS:
            offset = width * median / (ratio - 1)  # the edges plus this are in geometric progression
            count = math.ceil(math.log((last + offset) / (first + offset)) / math.log(ratio))
            plans.append((count, ratio, width * median, offset))
    best = (math.inf, 2.0, 0.0)
    for count, ratio, width, offset in sorted(plan for plan in plans if plan[0] <= _MOST_PANELS):
        edges = np.minimum(first + (first + offset) * (float(ratio) ** np.arange(count + 1) - 1), last)
        parts, errors = _with_errors(at, edges)
        best = min(best, (float(max(errors.sum(), abs(parts.sum() - weight)) / abs(weight)), ratio, width))
        if best[0] < _ACCURATE:
            break
    return best
