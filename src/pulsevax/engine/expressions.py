"""A system's expressions as machine code, with their lags and kernel averages read from the history."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from numpy.polynomial.legendre import leggauss, legvander

from pulsevax.engine.convolution import Convolution
from pulsevax.engine.functions import STAGED, containing, floor, power, series_at
from pulsevax.engine.history import Cursor, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.kernel_table import DENSITY
from pulsevax.engine.lags import LagReader
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.powers import as_products, constant_power
from pulsevax.engine.sources import Operands, smooth_within_steps
from pulsevax.engine.staged import Local, Mask, Real
from pulsevax.engine.stays import RunningStay
from pulsevax.engine.strata import ArrayWriter
from pulsevax.engine.survivors import AgeLadder
from pulsevax.model.algebra import shift, substitute, total
from pulsevax.model.arrays import Series, sizes_of
from pulsevax.model.clock import INSIDE, read_clock, read_inside
from pulsevax.model.definition import At, Every
from pulsevax.model.evaluate import Formulas, Operations
from pulsevax.model.expr import (
    TIME,
    ZERO,
    Delayed,
    Dwelling,
    Expr,
    Kernel,
    Lagged,
    State,
    Time,
    fold,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.intervals import END, START
from pulsevax.model.kernels import AGE, shape
from pulsevax.model.narrow import features_in
from pulsevax.model.system import System

_NODES, _WEIGHTS = leggauss(8)
_TAILS = legvander(_NODES, 7).T[-2:] * _WEIGHTS * 7  # about the two highest Legendre coefficients, from node values
ROUGH = 1e-7  # of an average: the most that those may add on one panel. The quadrature's error is near its square
NARROWEST_PANEL = 1e-9  # of the time; halving stops here, at a jump that no switch accounts for
Reader = Callable[[int, Expr], Real]  # a state's value, by its position and its lag


def lags_read(roots: Sequence[Expr], system: System, present: bool) -> dict[Expr, list[int]]:
    """The states read at each lag, outside kernel averages; with `present`, also those read at a lag of zero."""
    found: dict[Expr, list[int]] = {}
    for node in walk(roots, reads_past):
        if isinstance(node, Lagged) and isinstance(node.operand, State):
            found.setdefault(node.lag, []).append(system.position[node.operand.name])
        elif present and isinstance(node, State):
            found.setdefault(ZERO, []).append(system.position[node.name])
    return found


def _varying(roots: Sequence[Expr]) -> set[Expr]:
    """The nodes that change during a run. The others are inputs, which Python works out."""
    return containing(roots, lambda node: isinstance(node, State | Time) or node is AGE)


class ExpressionWriter:
    """Writes the code that evaluates expressions of a system at a given time and state.

    Its methods take the time twice. `t` is the time itself, and `inside` is moved by `time_epsilon` into the present
    step, so that a switch at either end of the step is read on the step's own side.
    """

    def __init__(self, lanes: Lanes, history: HistoryBuffer, system: System) -> None:
        self._lanes = lanes
        self._history = history
        self._system = system
        self._lags = LagReader(history, system, self._write_formula)
        self.stays = {s: RunningStay(history, system, s, self._density(s.duration)) for s in system.sojourns}
        self._convolutions: dict[tuple[Delayed, ...], tuple[Convolution, AgeLadder]] = {}

    def _density(self, duration: Expr) -> Callable[[Real], Real] | None:
        if not isinstance(duration, Kernel):
            return None
        return lambda ages: self._values([shape(duration).density], {AGE: ages}, None)[0]

    def at(self, roots: Sequence[Expr], t: Real, inside: Real, y: Cells, key: Real | None = None) -> list[Real]:
        """The values at time `t` in state `y`. Where the history has a jump, it is read on the side of `key`."""
        lanes = self._lanes
        key = inside if key is None else key
        if self._system.stratified:
            return list(map(self._arrays(roots, t, inside, y, key).number, roots))
        cursors = {lag: Cursor(self._history, states) for lag, states in lags_read(roots, self._system, False).items()}
        for lag, cursor in cursors.items():
            cursor.seek(key - lanes.constant(lag))

        def read(state: int, lag: Expr) -> Real:
            if lag is ZERO:
                return y[state]
            earlier = self._history_at(cursors[lag], state, t - lanes.constant(lag), key - lanes.constant(lag))
            return (lanes.constant(lag) > t * SAME_TIME).choose(earlier, y[state])

        ends = {node: cells[0] for node, cells in self._ending(roots, t, key, y).items()}
        return self._values(roots, {TIME: t, INSIDE: inside, **ends, **self._averages(roots, t)}, read)

    def _ending(self, roots: Sequence[Expr], t: Real, key: Real, y: Cells) -> dict[Expr, Cells]:
        """The cells that hold each term for those whose stays end."""
        ending = [node for node in walk(roots, reads_past) if isinstance(node, Dwelling)]
        flowing = dict.fromkeys(node.sojourn for node in ending if node.kind == "leaving")
        outflows = {sojourn: self.stays[sojourn].leaving(t, key, y) for sojourn in flowing}
        whole = {n: outflows[n.sojourn] if n.kind == "leaving" else self.stays[n.sojourn].due for n in ending}
        return {node: Cells(self._lanes, cells.slot + node.stratum) for node, cells in whole.items()}

    def fill(
        self, roots: Mapping[str, Expr], target: Cells, t: Real, inside: Real, y: Cells, key: Real | None = None
    ) -> None:
        """Write an expression for each of these states, which may be arrays, at the state's own place in `target`."""
        system, expressions = self._system, list(roots.values())
        if not system.stratified:
            for name, value in zip(roots, self.at(expressions, t, inside, y, key), strict=True):
                target[system.offset[name]] = value
            return
        arrays = self._arrays(expressions, t, inside, y, inside if key is None else key)
        for size in sorted({system.sizes[name] for name in roots}):
            names = [name for name in roots if system.sizes[name] == size]
            places = [Cells(self._lanes, target.slot + system.offset[name]) for name in names]
            arrays.fill([roots[name] for name in names], places, size)

    def store(self, roots: Sequence[Expr], targets: Sequence[Cells], t: Real, y: Cells, key: Real) -> None:
        """Write the value of each expression, which may be an array, to its own cells."""
        if not self._system.stratified:
            for target, value in zip(targets, self.at(roots, t, t, y, key), strict=True):
                target[0] = value
            return
        arrays = self._arrays(roots, t, t, y, key)
        for root, target, size in zip(roots, targets, sizes_of(roots, self._system.sizes), strict=True):
            arrays.fill([root], [target], size)

    def _arrays(self, roots: Sequence[Expr], t: Real, inside: Real, y: Cells, key: Real) -> ArrayWriter:
        """What evaluates these expressions over strata. The code that reads their past is written here."""
        lagged = [node for node in walk(roots, reads_past) if isinstance(node, Lagged)]
        pasts = self._lags.read(lagged, t, key, y) | self._ending(roots, t, key, y)
        return self._arrays_given(roots, {TIME: t, INSIDE: inside}, y, pasts)

    def _arrays_given(
        self, roots: Sequence[Expr], numbers: Mapping[Expr, Real], y: Cells, pasts: Mapping[Expr, Cells]
    ) -> ArrayWriter:
        offsets = [self._system.offset[name] for name in self._system.names]

        def single(root: Expr, drawn: Mapping[Expr, Real]) -> Real:
            return self._values([root], {**numbers, **drawn}, lambda state, _: y[offsets[state]])[0]

        operations: Operations = {**STAGED, Series: self._series_at}
        return ArrayWriter(self._lanes, self._system, roots, _varying(roots), y, single, operations, pasts)

    def _write_formula(self, root: Expr, target: Cells, count: int, t: Real, inside: Real) -> None:
        self._arrays_given([root], {TIME: t, INSIDE: inside}, self._lanes.y, {}).fill([root], [target], count)

    def _series_at(self, node: Series, time: Real) -> Real:
        return series_at(node, time) if time.width == 1 else self._in_turn(partial(series_at, node), time)

    def _values(self, roots: Sequence[Expr], given: Mapping[Expr, Real], read: Reader | None) -> list[Real]:
        """Evaluate expressions of single numbers. `given` has the values of some nodes, and `read` those of states."""
        roots = fold(roots, as_products, lambda node: reads_past(node) or node in given)
        varying = _varying(roots)

        def leaf(node: Expr) -> Real:
            match node:
                case _ if node in given:
                    return given[node]
                case State(name) if read:
                    return read(self._system.position[name], ZERO)
                case Lagged(State(name), lag) if read:
                    return read(self._system.position[name], lag)
                case Delayed():
                    return self._average(node, given[TIME])
            if node in varying:
                return self._lanes.extents[node][0][0]
            constants[value := self._lanes.constant(node)] = node
            return value

        def raised(base: Real, exponent: Real) -> Real:
            return (
                constant_power(self._lanes, base, constants[exponent])
                if exponent in constants
                else power(base, exponent)
            )

        constants: dict[Real, Expr] = {}
        formulas = Formulas(roots, lambda node: reads_past(node) or node not in varying or node in given)
        return formulas.over({**STAGED, "^": raised, Series: self._series_at}, self._lanes.code.real, leaf)

    def _history_at(self, cursor: Cursor, state: int, time: Real, inside: Real) -> Real:
        """A state at an earlier time: from the cursor's record, or before t = 0 from the formula of its history."""
        history = self._system.variables[state].history
        before = cursor.start.get() < 0
        stored = cursor.value(state, time)
        if TIME not in walk([history]):
            return before.choose(self._lanes.constant(history), stored)
        value = Local(stored)
        with self._lanes.code.when(before):
            (given,) = self._values(read_inside([history]), {TIME: time.min(0), INSIDE: inside.min(0)}, None)
            value.set(before.choose(given, stored))
        return value.get()

    def _averages(self, roots: Sequence[Expr], t: Real) -> dict[Expr, Real]:
        """The kernel averages in the roots that a `Convolution` can sum, at a time in the present step."""
        lanes, system, found = self._lanes, self._system, {}
        wanted, usual = (
            [node for node in walk(nodes, reads_past) if isinstance(node, Delayed) and smooth_within_steps(node)]
            for nodes in (roots, system.rates)
        )
        for node in wanted:
            if node in found or not state_names(node):
                continue
            group = tuple(n for n in (usual if node in usual else wanted) if n.kernel is node.kernel and state_names(n))
            convolution, ladder = self._convolution(group)
            results, last = lanes.cells(len(group)), shape(node.kernel).last
            histories = [system.variables[system.position[name]].history for name in state_names(*group)]
            with lanes.one_by_one(lanes.running()):
                time, early = lanes.mine(t), lanes.code.constant(Mask, False)
                if not is_constant(*histories):  # no step has resolved a history that varies
                    with lanes.code.when(early := time <= lanes.constant(last)):
                        for k, member in enumerate(group):
                            results[k] = self._integrate(member, time)
                with lanes.code.when(~early):
                    sums = convolution.sum(DENSITY, time, time, 0, lanes.constant(last))
                    for k in lanes.each(range(len(group)), unrolled=0):
                        results[k] = sums(k) / ladder.survival[0]
            found |= {member: results[k] for k, member in enumerate(group)}
        return dict(found)

    def _convolution(self, group: tuple[Delayed, ...]) -> tuple[Convolution, AgeLadder]:
        """What sums these averages, which have one kernel."""
        lanes, system, kernel = self._lanes, self._system, group[0].kernel
        operands = [node.operand for node in group]

        def evaluate(read: Callable[[str], Real]) -> list[Real]:
            return self._values(operands, {}, lambda state, _: read(system.names[state]))

        def prepare() -> Real:
            ladder.build()
            return lanes.constant(shape(kernel).last)

        if group not in self._convolutions:
            ladder = AgeLadder(lanes, kernel, self._density(kernel))
            source = Operands(self._history, system, operands, evaluate)
            self._convolutions[group] = Convolution(self._history, ladder, source, 1, prepare), ladder
        return self._convolutions[group]

    def _average(self, node: Delayed, t: Real) -> Real:
        lanes = self._lanes
        result = lanes.cell()
        with lanes.one_by_one(lanes.running()):
            result.set(self._integrate(node, lanes.mine(t)))
        return result.get()

    def _integrate(self, node: Delayed, t: Real) -> Real:
        """A kernel average at time t in one lane, by eight-point Gauss quadrature over the age.

        Panels end wherever a stored step does, so no jump in the history costs accuracy. No step has resolved a formula
        in t or an inner average: over those, panels also end at switches, and are halved while the integrand is rough.

        The cost is in proportion to the steps within the kernel's reach, and nested kernels multiply it. Even a uniform
        kernel is integrated afresh, rather than kept as a running integral: that would carry the rounding of an
        epidemic's peak for ever, and swamp the tiny infection that follows. Kernels that are lags or chains were
        replaced before they got here.
        """
        lanes, code, kernel = self._lanes, self._lanes.code, shape(node.kernel)
        lags = lags_read([node.operand], self._system, True)
        cursors = {lag: Cursor(self._history, states) for lag, states in lags.items()}
        histories = {lag: [shift(self._system.variables[i].history, lag) for i in lags[lag]] for lag in lags}
        parts = list(walk([node.operand, *(history for found in histories.values() for history in found)]))
        nested, timed = (any(isinstance(part, kind) for part in parts) for kind in (Delayed, Time))
        for cursor in cursors.values():
            cursor.index.set(math.inf)
            cursor.end.set(-math.inf)
        nodes, weights = code.vector(list((_NODES + 1) / 2)), code.vector(list(_WEIGHTS / 2))
        young, last = Local(lanes.constant(kernel.first)), lanes.constant(kernel.last)
        head, widest = Local(lanes.constant(kernel.head)), Local(code.real(math.inf))
        weighted, weight, bulk = (Local(code.real(0).spread(len(_NODES))) for _ in range(3))

        def operand(time: Real) -> Real:
            def read(state: int, lag: Expr) -> Real:
                earlier = time - lanes.constant(lag)
                return self._history_at(cursors[lag], state, earlier, earlier)

            return self._values([node.operand], {TIME: time, INSIDE: time}, read)[0]

        with code.loop() as panels:
            a = young.get()
            b = (a * lanes.constant(kernel.ratio) + lanes.constant(kernel.width)).min(last)
            key = t - a - (abs(t) + a + 1e-3 * last) * SAME_TIME
            for lag, cursor in cursors.items():
                newest = t - lanes.constant(lag)
                cursor.seek(key - lanes.constant(lag))
                b = b.min(newest - cursor.start.get())
                if TIME in walk(histories[lag]):
                    # Panels widen gradually, lest a brief recent history fall between nodes.
                    gradual = a + 4 * (a - newest).max(0) + 1e-3 * lanes.constant(kernel.mean)
                    edge = (t - self._last_switch(histories[lag], key)).min(gradual)
                    b = (cursor.start.get() < 0).choose(edge.min(b), b)
            if timed or nested:
                b = (t - self._last_switch([node.operand], key)).min(b).min(a + widest.get())
            panels.leave_if(~(b > a))
            if timed:
                b = self._clear_of_features([node.operand], a, b, t)
            for lag, cursor in cursors.items() if timed else ():
                b = self._clear_of_features(histories[lag], a, b, t, cursor.start.get() < 0)
            ages = a + (b - a) * nodes
            shares = weights * (self._values([kernel.density], {AGE: ages}, None)[0] * (b - a) + head.get())
            values = self._in_turn(operand, t - ages) if nested else operand(t - ages)
            if timed or nested:
                sizes = bulk.get() + shares * abs(values)
                odd, even = (abs((code.vector(list(row)) * values).sum()) for row in _TAILS)
                rough = ((odd + even) * shares.sum() > ROUGH * sizes.sum()) & (b - a > NARROWEST_PANEL * (abs(t) + b))
                widest.set(rough.choose(0.5 * (b - a), 2 * widest.get()))
                panels.repeat_if(rough)
                bulk.set(sizes)
            weighted.set(weighted.get() + shares * values)
            weight.set(weight.get() + shares)
            head.set(code.real(0))
            young.set(b)
        return weighted.get().sum() / weight.get().sum()

    def _clear_of_features(self, roots: Sequence[Expr], a: Real, b: Real, t: Real, wanted: Mask | None = None) -> Real:
        """The old end of a panel from age a, halved from b until nothing narrow in t can fall between its nodes."""
        features = features_in(substitute(roots, {INSIDE: TIME}), self._system.sizes)
        tests = [features.in_time.formula] if features.in_time else []
        tests += [features.steps_in_time.unsteady.formula] if features.steps_in_time else []
        if not tests:
            return b
        old, scale = Local(b), abs(t) + b
        with self._lanes.code.loop() as loop:
            epsilon = (2 * SAME_TIME * scale).min(0.5 * (old.get() - a))
            (doubt,) = self._values([total(tests)], {START: t - old.get() + epsilon, END: t - a - epsilon}, None)
            narrow = (doubt > 0) & (old.get() - a > NARROWEST_PANEL * scale)
            loop.leave_if(~narrow if wanted is None else ~(narrow & wanted))
            old.set(0.5 * (a + old.get()))
        return old.get()

    def _in_turn(self, function: Callable[[Real], Real], times: Real) -> Real:
        """The function at each of a vector of times, where it can take only one."""
        result = Local(times)
        with self._lanes.code.count(0, times.width) as j:
            # Not by a choice between the old and the new vector: see `machine._skip_checksum_search`.
            result.set(result.get().with_lane(j, function(times.lane(j))))
        return result.get()

    def _last_switch(self, roots: Sequence[Expr], before: Real) -> Real:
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
