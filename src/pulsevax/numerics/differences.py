"""Derivatives by finite differences: quick Jacobians at many points at once, and one slope with its error.

`forward_jacobian` and `central_jacobian` take one step of a given length. `slope` is for a function that is known only
to some error, and may have kinks, jumps and limits. It extrapolates difference quotients over shrinking steps to a step
of zero (Ridders 1982), from each side apart as well as centrally. A central quotient alone would return the mean of the
two slopes at a kink, and look converged.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulsevax.errors import ComputationError, InputError, PulsevaxError
from pulsevax.numerics.arrays import Floats

SHRINK = 2.718  # from one step to the next; not a round number, so that no step lands on a special value
LEVELS = 12  # the most steps that are tried; the last is 60,000 times shorter than the first
DEPTH = 4  # the most quotients that one extrapolation uses, so that an early one across a kink is soon forgotten
FIRST_STEP = 3e-4, 0.08  # the least and the greatest, relative to the variable
SMALL = 1e-3  # a variable below this may be too small for a change in proportion to it to show
CLEAR_OF_NOISE = 1e4  # a slope that is this many times its error needs no second try with longer steps
SLIGHT_KINK = 2e-5  # in the elasticity; so slight a kink cannot be placed, and only widens the error
SIGNIFICANT = 3  # two estimates disagree if they are further apart than this many times their errors


def forward_jacobian(
    f: Callable[[Floats], Floats], x: Floats, fx: Floats, columns: Iterable[int], steps: Floats
) -> Floats:
    """Return the Jacobian of `f` at each row of `x`, indexed by point, output and column.

    `f` maps rows to rows, and `fx` is `f(x)`. It is called once for each of `columns`, the coordinates to vary, with
    all the points in their order. `steps` has a row for each point, with a step for each of those coordinates.
    """
    quotients = []
    for column, step in zip(columns, steps.T, strict=True):
        moved = x.copy()
        moved[:, column] += step
        quotients.append((f(moved) - fx) / step[:, None])
    return np.stack(quotients, axis=2)


def central_points(x: Floats, count: int, step: float, bounds: tuple[Floats | float, Floats | float]) -> Floats:
    """Return, for each row of `x`, the points that `central_jacobian` reads: those ahead, those behind, and itself."""
    steps = step * np.eye(count, x.shape[1])
    return np.asarray((x[:, None] + np.vstack([steps, -steps, np.zeros(x.shape[1])])).clip(*bounds))


def central_jacobian(
    f: Callable[[Floats], Floats], x: Floats, count: int, step: float, bounds: tuple[Floats | float, Floats | float]
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return `f` at each row of `x`, its Jacobian in the first `count` coordinates, and which columns are known.

    `f` maps rows to rows, and is called once, never outside `bounds`. The Jacobian is indexed by point, output and
    coordinate. A difference is one-sided beside a bound, or beside a point at which `f` is not finite. If neither
    side can be used, the column is 0 and is marked as unknown.
    """
    points = central_points(x, count, step, bounds)
    values = f(points.reshape(-1, x.shape[1])).reshape(len(x), 2 * count + 1, -1)
    failed = ~np.isfinite(values).all(axis=2, keepdims=True)
    values, points = np.where(failed, values[:, -1:], values), np.where(failed, points[:, -1:], points)
    widths = (points[:, :count] - points[:, count:-1]).sum(axis=2, keepdims=True)
    quotients = (values[:, :count] - values[:, count:-1]) / np.where(widths > 0, widths, 1)
    return values[:, -1], quotients.mT, widths[..., 0] > 0


class Reading(NamedTuple):
    """One value of a function that is computed with some error."""

    value: float
    noise: float  # its absolute error
    size: float  # against which a change in it counts as large or small


class Slope(NamedTuple):
    """A derivative with its absolute error. Where there is none, `value` is None and `remark` says why."""

    value: float | None
    error: float
    remark: str = ""


class _Extrapolation(NamedTuple):
    """An estimate of the difference quotient at a step of zero, with the two parts of its error."""

    value: float
    truncation: float  # how far extrapolations of lower order are from it
    noise: float

    @property
    def error(self) -> float:
        return self.truncation + self.noise


def slope(f: Callable[[float], Reading], x: float, here: Reading, goal: float, signed: bool = True) -> Slope:
    """Return the derivative of `f` at `x`, where its reading is `here`.

    `goal` is the error wanted in the elasticity, and is relative once that exceeds 1. Where `f` raises an error its
    domain is taken to end, and the slope is one-sided. Unless `signed`, an `x` of 0 is such an end too.
    """
    relative = here.noise / here.size if here.size else 0.0
    # The cube root of the noise balances it against the truncation error of a central quotient.
    first = min(max(FIRST_STEP[0], 3 * relative ** (1 / 3)), FIRST_STEP[1])
    loose = min(max(1e-4, 30 * first**2), 0.1)

    def over(scale: float, sides: Sequence[int]) -> Slope:
        return _RiddersTableau(f, x, here, scale, sides).converge(first * scale, goal, loose)

    if x == 0:
        return over(_natural_scale(f, x, here, first, 1), (1, -1) if signed else (1,))
    found = over(abs(x), (1, -1))
    if found.value is not None and abs(x) < SMALL and abs(found.value) < CLEAR_OF_NOISE * found.error:
        # A change in proportion to so small a value is lost in the noise. A larger one may still give the derivative.
        side = 1 if x > 0 else -1
        wider = over(_natural_scale(f, x, here, first, side), (side,))
        if wider.value is not None and wider.error < found.error and abs(wider.value - found.value) <= found.error:
            return wider
    return found


class _Unread(Exception):
    """A slope cannot go on without readings that have not been taken."""


def slopes_together(
    read: Callable[[Sequence[tuple[str, float]]], Sequence[Reading | PulsevaxError | None]],
    variables: Mapping[str, float],
    here: Reading,
    goal: float,
) -> dict[str, Slope]:
    """Return `slope` for each of the variables of a function that is cheaper to read at many points at once.

    `read` takes pairs of a name and the value to which that variable alone is moved. For each it gives a reading; or
    the error that ends the domain there; or None, and that variable is then left out of the result. It is called once
    for the first two steps of all the variables, and once for each further step.
    """
    known: dict[tuple[str, float], Reading | PulsevaxError | None] = {}
    found: dict[str, Slope] = {}

    def at(name: str, wanted: list[tuple[str, float]], x: float) -> Reading:
        if (name, x) not in known:
            wanted.append((name, x))
            if len(wanted) >= (2 if known else 4):
                raise _Unread
        reading = known.get((name, x)) or here  # a stand-in, so that the next point is asked for too
        if isinstance(reading, PulsevaxError):
            raise reading
        return reading

    left = dict(variables)
    while left:
        points = []
        for name, x in left.items():
            wanted: list[tuple[str, float]] = []
            with suppress(_Unread):
                result = slope(partial(at, name, wanted), x, here, goal)
                found |= {} if wanted else {name: result}
            points += wanted
        known.update(zip(points, read(points) if points else (), strict=True))
        given_up = {point[0] for point in points if known[point] is None}
        left = {name: x for name, x in left.items() if name not in found and name not in given_up}
    return found


def _natural_scale(f: Callable[[float], Reading], x: float, here: Reading, first: float, side: int) -> float:
    """Return a scale for a variable at or near 0: a change, of at most 1, to which `f` responds in proportion."""
    scale, previous = 1.0, math.nan
    for _ in range(12):
        try:
            change = f(x + side * first * scale).value - here.value
        except InputError:
            change = math.nan
        except ComputationError:
            change = math.nan
            if scale < 1e-6:
                break
        if abs(change) <= 10 * first * here.size or abs(previous - 10 * change) < 0.01 * abs(previous):
            return scale
        scale, previous = scale / 10, change
    return 1.0


def _extrapolate(steps: Sequence[float], quotients: Sequence[float], noises: Sequence[float]) -> _Extrapolation:
    """Return the most accurate value at a step of zero that polynomials through the last few quotients give."""

    def through(first: int, last: int) -> tuple[float, float]:
        chosen = range(first, last)
        weights = {i: math.prod(steps[j] / (steps[j] - steps[i]) for j in chosen if j != i) for i in chosen}
        return sum(w * quotients[i] for i, w in weights.items()), sum(abs(w) * noises[i] for i, w in weights.items())

    limits, end = [], len(steps)
    for first in range(max(0, end - DEPTH), end - 1):
        value, noise = through(first, end)
        limits.append(_Extrapolation(value, 2 * abs(value - through(first + 1, end)[0]), noise))
    return min(limits, key=lambda limit: limit.error)


class _RiddersTableau:
    """The difference quotients of one function at one point, over ever shorter steps to each of `sides` (1 or -1)."""

    def __init__(
        self, f: Callable[[float], Reading], x: float, here: Reading, scale: float, sides: Sequence[int]
    ) -> None:
        self._f, self._x, self._here = f, x, here
        self._unit = here.size / scale  # the slope at which the elasticity is 1
        # For each side, rows of a step, its quotient and the quotient's noise.
        self._rows: dict[int, list[tuple[float, float, float]]] = {side: [] for side in sides}
        self._errors: dict[int, PulsevaxError] = {}

    def _add_step(self, h: float) -> None:
        """Add the quotient over a step of `h` on each side. A side on which `f` fails starts afresh."""
        for side, rows in self._rows.items():
            if self._x == 0 and side < 0 and side in self._errors:
                continue
            moved = self._x + side * h
            try:
                there = self._f(moved)
                if not math.isfinite(there.value):
                    raise ComputationError("not-finite", "the measure is not finite there")
            except PulsevaxError as error:
                self._errors[side] = error
                rows.clear()
            else:
                self._errors.pop(side, None)
                noise = self._here.noise + max(there.noise, self._here.noise)
                rows.append((h, (there.value - self._here.value) / (moved - self._x), noise / h))

    def _central(self) -> _Extrapolation:
        pairs = list(zip(self._rows[1][::-1], self._rows[-1][::-1], strict=False))[::-1]
        return _extrapolate(
            [up[0] ** 2 for up, _ in pairs],
            [(up[1] + down[1]) / 2 for up, down in pairs],
            [(up[2] + down[2]) / 4 for up, down in pairs],
        )

    def _is_small(self, error: float, value: float, tolerance: float) -> bool:
        return error <= tolerance * max(abs(value), self._unit)

    def converge(self, h: float, goal: float, loose: float) -> Slope:
        """Shrink the step until the error is within `goal`, or can only grow. An error beyond `loose` is no answer."""
        best = _Extrapolation(math.nan, math.inf, 0)
        sided: dict[int, _Extrapolation] = {}  # the best from each side alone
        for level in range(LEVELS):
            self._add_step(h / SHRINK**level)
            if len(self._errors) == len(self._rows) and level >= 3:
                break
            if any(len(rows) == 1 for rows in self._rows.values()):
                continue
            now = {side: _extrapolate(*zip(*rows, strict=True)) for side, rows in self._rows.items() if rows}
            if not now:
                continue
            for side, limit in now.items():
                if side not in sided or _supersedes(limit, sided[side]):
                    sided[side] = limit
            limit = self._combined(now)
            best = limit if _supersedes(limit, best) else best
            if self._is_small(best.error, best.value, goal):
                return self._answer(best)
            if len(now) == 2 and _disagree(sided[1], sided[-1]):
                # The kink may be only near the point. Shorter steps will show that, until their noise hides it.
                gap = abs(sided[1].value - sided[-1].value)
                if abs(now[1].value - now[-1].value) + now[1].error + now[-1].error < gap / 2:
                    sided, best = now, limit
                elif limit.noise > gap:
                    break
            elif limit.truncation < 2 * limit.noise or best.error < limit.noise:
                break
        settled = {side: one for side, one in sided.items() if self._is_small(one.error, one.value, loose)}
        if len(settled) == 2 and _disagree(settled[1], settled[-1]):
            if self._is_small((both := _covering(settled.values())).error, both.value, SLIGHT_KINK):
                return self._answer(both)
            below, above = (0.0 if abs(one.value) <= one.error else one.value for one in (settled[-1], settled[1]))
            return Slope(None, math.inf, f"no derivative at a kink: the slope is {below:.6g} below, {above:.6g} above")
        if self._is_small(best.error, best.value, loose):
            return self._answer(best)
        if self._x == 0 and 1 in settled:
            return self._answer(settled[1])._replace(remark="the slope is for an increase; below 0 there is none")
        return Slope(None, math.inf, self._why_none(settled))

    def _combined(self, now: dict[int, _Extrapolation]) -> _Extrapolation:
        """Return the best estimate that the sides give together."""
        if len(now) == 1:
            return next(iter(now.values()))
        # Where the second derivative jumps, central quotients lose their order, and the sides' mean does better.
        mean = _Extrapolation(*((above + below) / 2 for above, below in zip(now[1], now[-1], strict=True)))
        value = min(self._central(), mean, key=lambda limit: limit.error).value
        return _covering(now.values(), value)

    def _answer(self, limit: _Extrapolation) -> Slope:
        failed = [(side, error) for side, error in self._errors.items() if isinstance(error, ComputationError)]
        remark = ""
        if failed and self._x:
            remark = (
                f"the slope is one-sided, since just {'above' if failed[0][0] > 0 else 'below'} {failed[0][1].message}"
            )
        if abs(limit.value) <= limit.noise:
            return Slope(0.0, limit.error + abs(limit.value), remark)
        return Slope(limit.value, limit.error, remark)

    def _why_none(self, settled: dict[int, _Extrapolation]) -> str:
        if len(self._errors) == len(self._rows):
            return f"no derivative, since after any change {self._errors[max(self._errors)].message}"
        if len(settled) == 1:
            side = "below" if 1 in settled else "above"
            return f"no derivative: the measure jumps just {side} this value, as when a pulse passes another or the end"
        return "no derivative was found: the measure jumps here, or changes too erratically for differences to settle"


def _covering(sides: Collection[_Extrapolation], value: float | None = None) -> _Extrapolation:
    """Return `value`, or else the sides' mean, with an error that covers the whole interval of each side.

    A kink within reach of the steps spoils one side, and the central quotients with it, by more than their own errors
    show. The other side is right, but which one that is cannot be told.
    """
    middle = sum(one.value for one in sides) / len(sides) if value is None else value
    each = (_Extrapolation(middle, abs(middle - one.value) + one.truncation, one.noise) for one in sides)
    return max(each, key=lambda limit: limit.error)


def _supersedes(new: _Extrapolation, old: _Extrapolation) -> bool:
    """Return whether an estimate from shorter steps is more accurate, or shows that the longer ones were misled."""
    return new.error < old.error or _disagree(new, old)


def _disagree(a: _Extrapolation, b: _Extrapolation) -> bool:
    return abs(a.value - b.value) > SIGNIFICANT * (a.error + b.error)
