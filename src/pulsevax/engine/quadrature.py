"""Kernel averages by plain quadrature over the age, for those that a `KernelSum` cannot sum."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from numpy.linalg import inv
from numpy.polynomial.legendre import leggauss, legint, legval, legvander

from pulsevax.engine.functions import floor
from pulsevax.engine.history import Cursor, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.kernel_table import GAUSS, Block
from pulsevax.engine.lanes import Cells, Element, Lanes
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.errors import InputError
from pulsevax.model.algebra import shift, substitute, total, without_exposures
from pulsevax.model.arrays import sizes_of
from pulsevax.model.clock import INSIDE, read_clock
from pulsevax.model.definition import At, Every
from pulsevax.model.expr import TIME, ZERO, Delayed, Expr, Lagged, State, Time, exposures, reads_past, state_names, walk
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.intervals import END, START
from pulsevax.model.kernels import shape
from pulsevax.model.narrow import features_in
from pulsevax.model.system import System
from pulsevax.model.variable_lags import variable_lags

_NODES, _WEIGHTS = leggauss(GAUSS)
_TAILS = legvander(_NODES, 7).T[-2:] * _WEIGHTS * 7  # about the two highest Legendre coefficients, from node values
# Row k integrates, from the start of a panel to each node, the polynomial that is 1 at node k and 0 at the others.
_RUNNING = legval(_NODES, legint(inv(legvander(_NODES, GAUSS - 1)), lbnd=-1)) / 2
ROUGH = 1e-7  # of an average: the most that those may add on one panel. The quadrature's error is near its square
NARROWEST_PANEL = 1e-9  # of the time; halving stops here, at a jump that no switch accounts for
# Given the ages of a panel's nodes, what reads each element of the operand at them, and what reads its density.
Sampler = Callable[[Real], tuple[Element, Element]]


def roughness(values: Real) -> Real:
    """About how far the polynomial through a panel's Gauss nodes is from the function that has these values there."""
    odd, even = (abs((values.code.vector(list(row)) * values).sum()) for row in _TAILS)
    return odd + even


class TimedFormulas:
    """Writes the code that ends a panel before a formula in t can switch, or do anything between its nodes.

    `number` evaluates a formula of parameters that is a single number, given the values of its other leaves.
    """

    def __init__(self, lanes: Lanes, system: System, number: Callable[[Expr, Mapping[Expr, Real]], Real]) -> None:
        self._lanes, self._system, self._number = lanes, system, number

    def smooth_until(self, roots: Sequence[Expr], a: Real, b: Real, t: Real) -> Real:
        """The old end of a panel from age a, brought forward from b for both reasons."""
        key = t - a - (abs(t) + a + 1e-3 * b) * SAME_TIME
        return self.clear_of_features(roots, a, (t - self.last_switch(roots, key)).min(b), t)

    def clear_of_features(self, roots: Sequence[Expr], a: Real, b: Real, t: Real, wanted: Mask | None = None) -> Real:
        """The old end of a panel from age a, halved from b until nothing narrow in t can fall between its nodes."""
        features = features_in(substitute(roots, {INSIDE: TIME}), self._system.sizes)
        tests = [features.in_time.formula] if features.in_time else []
        tests += [features.steps_in_time.unsteady.formula] if features.steps_in_time else []
        if not tests:
            return b
        old, scale = Local(b), abs(t) + b
        with self._lanes.code.loop() as loop:
            epsilon = (2 * SAME_TIME * scale).min(0.5 * (old.get() - a))
            doubt = self._number(total(tests), {START: t - old.get() + epsilon, END: t - a - epsilon})
            narrow = (doubt > 0) & (old.get() - a > NARROWEST_PANEL * scale)
            loop.leave_if(~narrow if wanted is None else ~(narrow & wanted))
            old.set(0.5 * (a + old.get()))
        return old.get()

    def last_switch(self, roots: Sequence[Expr], before: Real) -> Real:
        """The latest time, up to `before`, at which these expressions switch; minus infinity if there is none."""
        constant, latest = self._lanes.constant, self._lanes.code.real(-math.inf)
        for switch in read_clock(substitute(roots, {INSIDE: TIME})).switches:
            if isinstance(switch, Every):
                start, period = constant(switch.start), constant(switch.period)
                times = [start + period * floor((before - start) / period)]
            else:
                times = [constant(time) for time in (switch.times if isinstance(switch, At) else ())]
            for time in times:
                latest = (time <= before).choose(time.max(latest), latest)
        return latest


class Quadrature:
    """Writes the code for one kernel average in one lane, by eight-point Gauss quadrature. It may be an array.

    Panels end wherever a stored step does, so no jump in the history costs accuracy. No step has resolved a formula in
    t or an inner average: over those, panels also end at switches, and are halved while the integrand is rough. The
    elements of an array share their panels, which are fine enough for all their kernels.

    The cost is in proportion to the steps within the kernel's reach, and nested kernels multiply it. Even a uniform
    kernel is integrated afresh, rather than kept as a running integral: that would carry the rounding of an epidemic's
    peak for ever, and swamp the tiny infection that follows.
    """

    def __init__(self, history: HistoryBuffer, system: System, node: Delayed, formulas: TimedFormulas) -> None:
        self._lanes, self._node, self._formulas = history.lanes, node, formulas
        (self._size,) = sizes_of([node], system.sizes)
        (self._operand,) = without_exposures([node.operand])
        # The value of each `since` at the young end of the present panel, and at its old end.
        self._exposures: dict[Expr, Cells] = {e: self._lanes.cells(2) for e in exposures(node.operand)}
        self._width = self._lanes.cell() if self._exposures else None
        if variable_lags([node]):
            hint = "give the average an exponential distribution, or a gamma one of whole shape"
            raise InputError("variable-lag", "a lag that varies cannot be read inside this average over the past", hint)
        read: dict[Expr, list[Expr]] = {}
        for leaf in walk([node.operand], reads_past):
            if isinstance(leaf, State | Lagged):
                for lag in distinct_elements(leaf.lag) if isinstance(leaf, Lagged) else (ZERO,):
                    read.setdefault(lag, []).append(leaf.operand if isinstance(leaf, Lagged) else leaf)
        # For each lag, a cursor at the record of the present panel. It holds the states too, unless they are arrays.
        self.cursors = {
            lag: Cursor(history, [] if system.stratified else system.places(state_names(*states)))
            for lag, states in read.items()
        }
        self._histories = {lag: [shift(system.before_start(state), lag) for state in read[lag]] for lag in read}
        parts = list(walk([node.operand, *(past for found in self._histories.values() for past in found)]))
        self.nested, self._timed = (any(isinstance(part, kind) for part in parts) for kind in (Delayed, Time))

    def exposure(self, node: Expr, rates: Real) -> Real:
        """A `since` at the nodes of the present panel, given its rate there."""
        assert self._width
        code, ends, width = self._lanes.code, self._exposures[node], self._width.get()
        rates = rates.spread(GAUSS)
        ends[1] = ends[0] + width * (code.vector(list(_WEIGHTS / 2)) * rates).sum()
        rises = (code.vector(list(row)) * rates.lane(code.integer(k)) for k, row in enumerate(_RUNNING))
        return ends[0] + width * sum(rises, code.real(0))

    def _each(self) -> Iterator[Int | int]:
        return self._lanes.each(range(self._size), unrolled=0)

    def _extreme(self, root: Expr, combine: Callable[[Real, Real], Real]) -> Real:
        """The least or the greatest of a property of the kernels."""
        elements = self._lanes.constant_elements(root)
        found = Local(elements(0))
        for i in self._lanes.each(range(1, sizes_of([root], {})[0]), unrolled=0):
            found.set(combine(found.get(), elements(i)))
        return found.get()

    def write(self, result: Cells, t: Real, sample: Sampler, heads: Callable[[Real], Element]) -> None:
        """Write the average at time t. Given the age of the first panel, `heads` reads the weight below it."""
        code, kernel = self._lanes.code, shape(self._node.kernel)
        for cursor in self.cursors.values():
            cursor.index.set(math.inf)
            cursor.end.set(-math.inf)
        nodes, weights = code.vector(list((_NODES + 1) / 2)), code.vector(list(_WEIGHTS / 2))
        first, ratio, width, mean = (
            self._extreme(root, Real.min) for root in (kernel.first, kernel.ratio, kernel.width, kernel.mean)
        )
        last, head = self._extreme(kernel.last, Real.max), heads(first)
        young, widest = Local(code.real(0) if self._exposures else first), Local(code.real(math.inf))
        for ends in self._exposures.values():
            ends[0] = 0
        weighted, weight, bulk = sums = [Block(self._lanes, GAUSS * self._size) for _ in range(3)]
        for i in self._each():
            for block in sums:
                block.set(i * GAUSS, 0, GAUSS)
        with code.loop() as panels:
            a = young.get()
            planned = (a < first).choose(first, a * ratio + width) if self._exposures else a * ratio + width
            b = self._panel_end(a, planned.min(last).min(a + widest.get()), t, (mean, last))
            panels.leave_if(~(b > a))
            if self._timed:
                b = self._formulas.clear_of_features([self._operand], a, b, t)
                for lag, cursor in self.cursors.items():
                    b = self._formulas.clear_of_features(self._histories[lag], a, b, t, cursor.start.get() < 0)
            if self._width:
                self._width.set(b - a)
            values, densities = sample(a + (b - a) * nodes)

            def shares(i: Int | int) -> Real:
                density = (a < first).choose(0, densities(i)) if self._exposures else densities(i)
                return weights * (density * (b - a) + a.equals(first).choose(head(i), 0))

            if self._timed or self.nested:
                any_rough = Local(code.constant(Mask, False))
                for i in self._each():
                    sizes = bulk.get(i * GAUSS, GAUSS) + shares(i) * abs(values(i))
                    any_rough.set(any_rough.get() | (roughness(values(i)) * shares(i).sum() > ROUGH * sizes.sum()))
                rough = any_rough.get() & (b - a > NARROWEST_PANEL * (abs(t) + b))
                widest.set(rough.choose(0.5 * (b - a), 2 * widest.get()))
                panels.repeat_if(rough)
            for i in self._each():
                own, value = shares(i), values(i)
                for block, term in ((weighted, own * value), (weight, own), (bulk, own * abs(value))):
                    block.set(i * GAUSS, block.get(i * GAUSS, GAUSS) + term)
            for ends in self._exposures.values():
                ends[0] = ends[1]
            young.set(b)
        for i in self._each():
            result[i] = weighted.get(i * GAUSS, GAUSS).sum() / weight.get(i * GAUSS, GAUSS).sum()

    def _panel_end(self, a: Real, b: Real, t: Real, scales: tuple[Real, Real]) -> Real:
        """The old end of the panel from age a, brought forward from b to the next stored step, switch or edge."""
        lanes, kernel, (mean, last) = self._lanes, self._node.kernel, scales
        key = t - a - (abs(t) + a + 1e-3 * last) * SAME_TIME
        for lag, cursor in self.cursors.items():
            newest = t - lanes.constant(lag)
            cursor.seek(key - lanes.constant(lag))
            b = b.min(newest - cursor.start.get())
            if TIME in walk(self._histories[lag]):
                # Panels widen gradually, lest a brief recent history fall between nodes.
                gradual = a + 4 * (a - newest).max(0) + 1e-3 * mean
                edge = (t - self._formulas.last_switch(self._histories[lag], key)).min(gradual)
                b = (cursor.start.get() < 0).choose(edge.min(b), b)
        if self._timed or self.nested:
            b = (t - self._formulas.last_switch([self._operand], key)).min(b)
        end = Local(b)
        for edges in kernel.edges if sizes_of([kernel], {})[0] > 1 else ():
            for i in self._each():
                edge = lanes.constant_elements(edges)(i)
                end.set((edge > a).choose(edge.min(end.get()), end.get()))
        return end.get()
