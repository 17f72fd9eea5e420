"""A kernel's weights as piecewise polynomials of age, which a run tabulates once, as machine code for one lane.

Only the density is needed as a formula, so any function of age that an `AgeLadder` can cut into smooth pieces will do.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from pulsevax.engine.functions import exp, polynomial
from pulsevax.engine.lanes import Lanes
from pulsevax.engine.staged import Int, Local, Real
from pulsevax.engine.stay_strata import lane_routine
from pulsevax.engine.survivors import MOST_RUNGS, NODES, WEIGHTS, AgeLadder
from pulsevax.numerics.arrays import Floats

TERMS = 16  # of a polynomial that stands for a kernel on one rung or one cell, which it does to about twelve digits
POINTS = (1 - np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)) / 2  # Chebyshev's, on [0, 1]
GAUSS = len(NODES)
SMALL_EXPONENT = 0.008  # below it, six terms of the exponential's series are exact to rounding
DENSITY, SURVIVAL = range(2)  # the kinds of weight
# The square matrices that `Matrices` holds. The last four come in pairs, for the earlier and the later half of a cell.
TO_CHEBYSHEV, TO_POWERS, INTEGRAL_BEYOND, TO_HALF, _, FROM_HALF, _ = range(7)
# A row of the table: where its rung starts, the inverse of its half width, its polynomial, and its rule from age 0.
_AGE, _SCALE, _POWERS, _RULE, _ROW = 0, 1, 2, 2 + TERMS, 2 + TERMS + GAUSS
_ROWS = MOST_RUNGS + 2  # the last rung is followed by one of no weight, and that by an infinite age


class Block:
    """Numbers of which each lane has its own, side by side, so that one lane can read a vector of them."""

    def __init__(self, lanes: Lanes, size: int) -> None:
        self._lanes, self._size, self._first = lanes, size, lanes.cells(size).slot * lanes.width

    def at(self, i: Int | int = 0) -> Int:
        """The place in the workspace of the present lane's number i."""
        lanes = self._lanes
        own = lanes.code.integer(self._first) if lanes.lane is None else lanes.lane * self._size + self._first
        return own + i

    def get(self, i: Int | int = 0, width: int = 1) -> Real:
        return load(self.at(i), width)

    def set(self, i: Int | int, value: Real | float, width: int = 1) -> None:
        store(self.at(i), value, width)


def load(place: Int, width: int = 1) -> Real:
    return place.code.load("work", place, width)


def store(place: Int, value: Real | float, width: int = 1) -> None:
    """Store a vector, or `width` copies of a number."""
    number = place.code.real(value)
    place.code.store("work", place, number.spread(max(width, number.width)))


def routine(lanes: Lanes, body: Callable[..., None], *kinds: type[Int | Real]) -> Callable[..., None]:
    """A `lane_routine` whose body need not be told its lane."""
    return lane_routine(lanes, lambda _, *arguments: body(*arguments), kinds)


def total(vector: Real) -> Real:
    """The sum over a vector whose width is a power of two, by adding its halves."""
    while (half := vector.width // 2) > 1:
        picks = (", ".join(f"i32 {first + k}" for k in range(half)) for first in (0, half))
        low, high = (
            vector.code.make(Real, half, f"shufflevector {vector}, {vector.type} poison, <{half} x i32> <{pick}>")
            for pick in picks
        )
        vector = low + high
    return vector.sum()


def escaping(exponent: Real) -> Real:
    """The exponential, quickly where it is near 1, as the share that escapes death over a few steps is."""
    share = Local(polynomial(exponent, [1 / math.factorial(n) for n in range(6)]))
    with exponent.code.when(abs(exponent) > SMALL_EXPONENT):
        share.set(exp(exponent))
    return share.get()


def lagrange(x: Real, nodes: Floats) -> Real:
    """The weights that interpolate from these nodes to x, by the barycentric formula."""
    code, gaps = x.code, nodes[:, None] - nodes + np.eye(len(nodes))
    distances = x - code.vector(list(nodes))
    terms = code.vector(list(1 / gaps.prod(axis=1))) / distances.equals(0).choose(1e-100, distances)
    return terms * (1 / total(terms))


@cache
def _matrices() -> Sequence[float]:
    """The entries of the constant matrices, column by column."""
    x, identity = 2 * POINTS - 1, np.eye(TERMS)
    fit = np.linalg.inv(chebyshev.chebvander(x, TERMS - 1))
    powers = identity.copy()
    for k in range(2, TERMS):
        powers[:, k] = 2 * np.roll(powers[:, k - 1], 1) - powers[:, k - 2]
    beyond = -chebyshev.chebval(x, chebyshev.chebint(fit, lbnd=1)).T / 2
    halves = [chebyshev.chebvander((x + side) / 2, TERMS - 1) @ fit for side in (-1, 1)]
    stacked = np.array([fit, powers, beyond, *halves, *(half.T for half in halves)])
    return list(map(float, stacked.transpose(0, 2, 1).ravel()))


class Matrices:
    """Products of square matrices and vectors of TERMS numbers, which are given by their places in the workspace.

    `add_product(result, matrix, vector, factor)` adds the factor times the product to the result.
    """

    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self._constants = lanes, Block(lanes, len(_matrices()))
        self.add_product = routine(lanes, self._add_product, Int, Int, Int, Real)

    def build(self) -> None:
        code = self._lanes.code
        with code.count(0, len(_matrices())) as i:
            self._constants.set(i, code.entry(Real, _matrices(), i))

    def constant(self, which: Int | int) -> Int:
        return self._constants.at(which * TERMS**2)

    def _add_product(self, result: Int, matrix: Int, vector: Int, factor: Real) -> None:
        code = self._lanes.code
        even, odd = (Local(code.real(0).spread(TERMS)) for _ in range(2))
        with code.count(0, TERMS // 2) as pair:
            for k, partial in ((pair * 2, even), (pair * 2 + 1, odd)):
                partial.set(partial.get() + load(matrix + k * TERMS, TERMS) * load(vector + k))
        store(result, load(result, TERMS) + (even.get() + odd.get()) * factor)


class KernelTable:
    """The density on each rung of a ladder, and with two `kinds` the survival too. Both are 0 beyond the last rung.

    For each rung it also has a rule of eight points from age 0 to the rung's start, which is exact for polynomials of
    degree 7 however singular the density is. So the many rungs within the present step cost no more than one.
    """

    def __init__(self, lanes: Lanes, ladder: AgeLadder, kinds: int) -> None:
        self._lanes, self.ladder, self.kinds = lanes, ladder, kinds
        self.matrices = Matrices(lanes)
        self._rows, self._work = Block(lanes, kinds * _ROWS * _ROW), Block(lanes, 3 * TERMS)

    def _row(self, kind: Int | int, rung: Int | int) -> Int:
        return self._rows.at((kind * _ROWS + rung) * _ROW)

    def age(self, rung: Int | int) -> Real:
        """The age at which a rung starts."""
        return load(self._row(DENSITY, rung) + _AGE)

    def rung_at(self, age: Real, hint: Int) -> Int:
        """The rung that holds a finite age. The search starts from the last answer, which is kept at `hint`."""
        code = self._lanes.code
        rung = Local(load(hint).bits())
        with code.loop() as loop:
            loop.leave_if(~(self.age(rung.get() + 1) < age.min(1e300)))
            rung.set(rung.get() + 1)
        with code.loop() as loop:
            loop.leave_if(rung.get().equals(0) | (self.age(rung.get()) < age))
            rung.set(rung.get() - 1)
        store(hint, rung.get().as_real())
        return rung.get()

    def weight(self, kind: Int | int, rung: Int, ages: Real) -> Real:
        row = self._row(kind, rung)
        x = (ages - load(row + _AGE)) * load(row + _SCALE) - 1
        return polynomial(x, [load(row + (_POWERS + k)) for k in range(TERMS)]).max(0)

    def rule(self, kind: Int | int, rung: Int) -> Real:
        """The weights at the Gauss nodes between age 0 and the start of this rung."""
        return load(self._row(kind, rung) + _RULE, GAUSS)

    def build(self) -> None:
        """Fill it for the present lane, whose ladder must have been built."""
        code, ladder, work, matrices = self._lanes.code, self.ladder, self._work, self.matrices
        matrices.build()
        top, values, series, shares = ladder.top.get().whole(), work.at(), work.at(TERMS), work.at(2 * TERMS)
        with code.count(0, self.kinds) as kind:
            store(self._row(kind, 0) + _RULE, 0, GAUSS)
            with code.count(0, top) as rung:
                row, young, old = self._row(kind, rung), ladder.ages[rung], ladder.ages[rung + 1]
                width = old - young
                store(values, (width > 0).choose(ladder.density(young + width * code.vector(list(POINTS))), 0))
                if self.kinds > SURVIVAL:
                    with code.when(kind.equals(SURVIVAL)):
                        store(series, ladder.survival[rung + 1], TERMS)
                        matrices.add_product(series, matrices.constant(INTEGRAL_BEYOND), values, width)
                        store(values, load(series, TERMS))
                # By way of Chebyshev's polynomials, since a single matrix would lose five digits to rounding.
                store(series, 0, TERMS)
                store(row + _POWERS, 0, TERMS)
                matrices.add_product(series, matrices.constant(TO_CHEBYSHEV), values, 1)
                matrices.add_product(row + _POWERS, matrices.constant(TO_POWERS), series, 1)
                store(row + _AGE, young)
                store(row + _SCALE, (width > 0).choose(2 / width, 0))
                nodes, inverse = code.vector(list(NODES)), (old > 0).choose(1 / old, 0)
                store(values, young * nodes * inverse)
                store(values + GAUSS, (ages := young + width * nodes) * inverse)
                store(shares, self.rule(kind, rung))
                store(shares + GAUSS, self.weight(kind, rung, ages) * code.vector(list(WEIGHTS)) * width)
                rule = Local(code.real(0).spread(GAUSS))
                with code.count(0, 2 * GAUSS) as k:
                    rule.set(rule.get() + lagrange(load(values + k), NODES) * load(shares + k))
                store(row + (_ROW + _RULE), rule.get())
            beyond = self._row(kind, top)
            store(beyond + _AGE, ladder.ages[top])
            store(beyond + _SCALE, 0)
            store(beyond + _POWERS, 0, TERMS)
            store(beyond + (_ROW + _AGE), np.inf)
