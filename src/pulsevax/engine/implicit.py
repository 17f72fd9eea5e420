"""Rodas5P (Steinebach 2023), a linearly implicit method of order 5(4) for stiff systems, with the exact Jacobian.

Its linear systems are sparse (`jacobian.py`, `sparse.py`), and are solved without pivoting. A short enough step makes
the matrix diagonally dominant, so a breakdown only costs a rejected step.
"""

import operator
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from pulsevax.engine.expressions import ExpressionWriter
from pulsevax.engine.functions import containing
from pulsevax.engine.jacobian import Jacobian
from pulsevax.engine.lanes import Cells, Lanes, time_epsilon
from pulsevax.engine.method import Method, RateFunction
from pulsevax.engine.sparse import SparseLU
from pulsevax.engine.staged import Int, Real
from pulsevax.model.arrays import Pool, Product, Take, sizes_of
from pulsevax.model.expr import State, Time, reads_past, walk
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Ints

GAMMA = 0.21193756319429014
TIMES = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
TIME_WEIGHTS = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_B = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
A: tuple[tuple[float, ...], ...] = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _B,
    (*_B, 1),
    (*_B, 1, 1),
)
C: tuple[tuple[float, ...], ...] = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)  # fmt: skip
DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)  # fmt: skip
DIFFERENCE_STEP = 1 / 64  # of the step: the spacing for the derivative in time, which moves lagged values too


class Rodas(Method):
    """The method that a run switches to once it proves stiff. Pulses, lags and kernels work as with the others.

    The Jacobian covers the present states only, so a stiff term that acts through a short lag still limits the step.
    """

    noise = 2e-13

    def __init__(self, lanes: Lanes, writer: ExpressionWriter, system: System) -> None:
        super().__init__(lanes)
        self._writer = writer
        self._k = [lanes.cells(lanes.states) for _ in TIMES]
        timed = any(isinstance(node, Time) or reads_past(node) for node in walk(system.rates))
        self._time_derivative = lanes.cells(lanes.states) if timed else None
        self._jacobian = jacobian = Jacobian(system)
        self._matrix = SparseLU(lanes, jacobian.size, jacobian.entries.rows, jacobian.entries.columns)
        self._solve = lanes.code.function(
            lambda slot: self._matrix.solve(Cells(lanes, slot), lanes.states), [(Int, 1)], inline=lanes.states <= 4
        )
        algebra = self._matrix.work(len(TIMES)) + jacobian.entries.factors.size
        self.cost = (len(TIMES) + 1 + 4 * timed + algebra / _work_of_a_stage(lanes, system)) / 6

    def _lines(self, table: Ints) -> Iterator[Sequence[Int | int]]:
        """A loop over the lines of a table of indices, which is written out if the matrix is."""
        if self._matrix.written_out:
            yield from table.tolist()
            return
        stored, length = self._lanes.table(table.ravel()), table.shape[1]
        with self._lanes.code.count(0, len(table)) as line:
            yield [stored[line * length + k] for k in range(length)]

    def _factorise(self, h: Real) -> None:
        """Factorise 1/(gamma h) - J. The unknowns that are sums have 1 on the diagonal instead."""
        lanes, jacobian, matrix = self._lanes, self._jacobian, self._matrix
        slopes, t = lanes.cells(jacobian.elements), lanes.t.get()
        targets = [Cells(lanes, slopes.slot + places.start) for places in jacobian.slopes.values()]
        inside = t + time_epsilon(t, h)
        self._writer.store(list(jacobian.slopes), targets, inside, lanes.y, inside)
        for place in lanes.each(range(matrix.length), wide=True):
            matrix.values[place] = 0
        diagonals = (1 / (GAMMA * h), lanes.code.real(1))
        for places, value in zip(np.split(matrix.diagonal, [lanes.states]), diagonals, strict=True):
            for (place,) in self._lines(places[:, None]):
                matrix.values[place] = value
        for place, *factors in self._lines(np.column_stack([matrix.places, jacobian.entries.factors])):
            entry = reduce(operator.mul, [slopes[k] for k in factors or [0]])
            # A root of zero has no slope; the error control copes.
            matrix.values[place] -= (abs(entry) < 1e300).choose(entry, 0)
        matrix.factorise()

    def attempt(self, h: Real, rates: RateFunction) -> None:
        lanes, k, df_dt, per_step = self._lanes, self._k, self._time_derivative, 1 / h
        self._factorise(h)
        if df_dt:  # h times the derivative, by a one-sided difference of third order
            for j in range(4):
                rates(h, j * DIFFERENCE_STEP, lanes.y, k[j])
            for i in lanes.each(wide=True):
                one, two, three = (k[j][i] - k[0][i] for j in (1, 2, 3))
                df_dt[i] = (18 * one - 9 * two + 2 * three) * (1 / 6 / DIFFERENCE_STEP)
        for stage, fraction in enumerate(TIMES):
            if stage:
                for i in lanes.each(wide=True):
                    self.new[i] = lanes.y[i] + self._mix(A[stage], i)
                rates(h, fraction, self.new, self.new_slope)
            for i in lanes.each(wide=True):
                side = self.new_slope[i] + per_step * self._mix(C[stage], i) if stage else self.slope[i]
                k[stage][i] = side + TIME_WEIGHTS[stage] * df_dt[i] if df_dt and TIME_WEIGHTS[stage] else side
            self._solve(k[stage].slot)
        for i in lanes.each(wide=True):
            self.new[i] = lanes.y[i] + self._mix((*A[-1], 1), i)
        rates(h, 1, self.new, self.new_slope)

    def error(self, h: Real, i: Int | int) -> Real:
        return self._k[-1][i] + self.new_slope[i] * 0  # a step that lands where the rates do not exist must fail

    def dense(self, h: Real, i: Int | int) -> Sequence[Real]:
        y = self._lanes.y[i]
        a, b, c = (self._mix(weights, i) for weights in DENSE)
        return [y, self.new[i] - y + a, b - a, c - b, -c]


def _work_of_a_stage(lanes: Lanes, system: System) -> float:
    """About how many operations it takes to evaluate the rates, and to add them into a stage."""
    varying = containing(system.rates, lambda node: isinstance(node, State | Time))
    # Picks cost nothing of themselves, and a sum is fused with the products within it.
    working = [n.matrix if isinstance(n, Product) else n for n in varying if not isinstance(n, State | Take | Pool)]
    sizes = sizes_of(working, system.sizes)
    at_once = lanes.register if lanes.width == 1 else 1
    return sum(max(size / at_once, 1) for size in [*sizes, 4 * lanes.states]) / 2  # a product and a sum are one
