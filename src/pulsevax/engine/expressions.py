"""A system's expressions as machine code, with their lags and kernel averages read from the history."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate

from pulsevax.engine.convolution import KernelSum
from pulsevax.engine.functions import STAGED, containing, power, series_at
from pulsevax.engine.history import Cursor, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.kernel_table import DENSITY
from pulsevax.engine.lags import LagReader, Reading
from pulsevax.engine.lanes import Cell, Cells, Element, Lanes
from pulsevax.engine.powers import as_products, constant_power
from pulsevax.engine.quadrature import Quadrature, TimedFormulas
from pulsevax.engine.sources import ArrayOperands, Operands, at_nodes, at_one_moment
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.stays import running_stays
from pulsevax.engine.strata import ArrayWriter
from pulsevax.engine.survivors import AgeLadder
from pulsevax.errors import InputError
from pulsevax.model.arrays import Series, sizes_of
from pulsevax.model.clock import INSIDE, read_inside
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
    exposures,
    fold,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.kernels import AGE, density_anywhere, shape, weight_below
from pulsevax.model.system import System

Reader = Callable[[int, Expr], Real]  # a state's value, by its position and its lag
Windows = Mapping[Expr, tuple[Cell, Cell]]  # for some variable lags, the times between which each reads the past
JUST_ABOVE = 1 + 2 * sys.float_info.epsilon


def _lags_read(roots: Sequence[Expr], system: System) -> dict[Expr, list[int]]:
    """The states read at each lag, outside kernel averages, in a system without arrays."""
    found: dict[Expr, list[int]] = {}
    for node in walk(roots, reads_past):
        if isinstance(node, Lagged) and isinstance(node.operand, State):
            found.setdefault(node.lag, []).append(system.position[node.operand.name])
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
        self.stays = running_stays(history, system, self._density)
        self._formulas = TimedFormulas(lanes, system, self._number)
        self._convolutions: dict[tuple[Delayed, ...], tuple[KernelSum, AgeLadder]] = {}
        self._windows: Windows = {}

    @contextmanager
    def within(self, windows: Windows) -> Iterator[None]:
        """Code in which these variable lags read the past between their two times, extended smoothly beyond them."""
        self._windows = windows
        yield
        self._windows = {}

    def _variable_lags(self, roots: Sequence[Expr], t: Real, inside: Real, y: Cells, key: Real) -> dict[Expr, Reading]:
        """Where each lag in the roots that is not constant reads the past."""
        lagged = (node for node in walk(roots, reads_past) if isinstance(node, Lagged))
        if not (lags := list(dict.fromkeys(node.lag for node in lagged if not is_constant(node.lag)))):
            return {}
        if max(sizes_of(lags, self._system.sizes)) > 1:
            hint = "give it a name in the model, as in 'earlier[a] = I[a](t - lag[a])', and use that name"
            raise InputError("variable-lag", "a lag that varies cannot differ by stratum here", hint)
        readings = {}
        for lag, length in zip(lags, self.at(lags, t, inside, y, key), strict=True):
            side = key - length
            if lag in self._windows:
                lo, hi = (cell.get() for cell in self._windows[lag])
                side = (t - length).max(lo * JUST_ABOVE + sys.float_info.min).min(hi)
            readings[lag] = Reading(length, side)
        return readings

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
        cursors = {lag: Cursor(self._history, states) for lag, states in _lags_read(roots, self._system).items()}
        readings = self._variable_lags(roots, t, inside, y, key)
        for lag, cursor in cursors.items():
            if lag not in readings:
                readings[lag] = Reading(lanes.constant(lag), key - lanes.constant(lag))
            cursor.seek(readings[lag].key)

        def read(state: int, lag: Expr) -> Real:
            if lag is ZERO:
                return y[state]
            length, side = readings[lag]
            return (length > t * SAME_TIME).choose(self._history_at(cursors[lag], state, t - length, side), y[state])

        sums = {node: cells[0] for node, cells in (self._ending(roots, t, key, y) | self._averages(roots, t)).items()}
        return self._values(roots, {TIME: t, INSIDE: inside, **sums}, read)

    def of_time(self, roots: Sequence[Expr], times: Real) -> list[Real]:
        """The values of smooth formulas in the time alone, at one time or a vector of them."""
        return self._values(roots, {TIME: times}, None)

    def _ending(self, roots: Sequence[Expr], t: Real, key: Real, y: Cells) -> dict[Expr, Cells]:
        """The cells that hold each term for those whose stays end."""
        ending = [node for node in walk(roots, reads_past) if isinstance(node, Dwelling)]
        for stay in dict.fromkeys(self.stays[node.sojourn].leader for node in ending if node.kind == "leaving"):
            stay.leaving(t, key, y)
        whole = {n: self.stays[n.sojourn].outflow if n.kind == "leaving" else self.stays[n.sojourn].due for n in ending}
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
        pasts = self._lags.read(lagged, t, key, y, self._variable_lags(roots, t, inside, y, key))
        pasts |= self._ending(roots, t, key, y) | self._averages(roots, t)
        return self._arrays_given(roots, {TIME: t, INSIDE: inside}, y, pasts)

    def _arrays_given(
        self, roots: Sequence[Expr], numbers: Mapping[Expr, Real], y: Cells, pasts: Mapping[Expr, Cells]
    ) -> ArrayWriter:
        """The same, given some single numbers such as the time. Any average that `pasts` lacks is integrated."""
        offsets = [self._system.offset[name] for name in self._system.names]
        averages = (node for node in walk(roots, reads_past) if isinstance(node, Delayed) and node not in pasts)
        pasts = {**pasts, **{node: self._average(node, numbers[TIME]) for node in averages}}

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
                    return self._average(node, given[TIME])[0]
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

    def _averages(self, roots: Sequence[Expr], t: Real) -> dict[Expr, Cells]:
        """The kernel averages in the roots that a `KernelSum` can sum, at a time in the present step."""
        lanes, system, found = self._lanes, self._system, dict[Expr, Cells]()
        wanted, usual = (
            {n: form for n in walk(nodes, reads_past) if isinstance(n, Delayed) and (form := at_one_moment(n))}
            for nodes in (roots, system.rates)
        )
        for node, (_, lag) in wanted.items():
            if node in found:
                continue
            forms = usual if node in usual else wanted
            group = tuple(n for n in forms if n.kernel is node.kernel and forms[n][1] is lag)
            convolution, ladder = self._convolution(group, [forms[n][0] for n in group])
            *firsts, count = accumulate(sizes_of(group, system.sizes), initial=0)
            results, last = lanes.cells(count), shape(node.kernel).last
            found |= {member: Cells(lanes, results.slot + k) for k, member in zip(firsts, group, strict=True)}
            histories = [system.variables[system.position[name]].history for name in state_names(*group)]
            with lanes.one_by_one(lanes.running()):
                time, early = lanes.mine(t) - lanes.constant(lag), lanes.code.constant(Mask, False)
                if not is_constant(*histories):  # no step has resolved a history that varies
                    with lanes.code.when(early := time <= lanes.constant(last)):
                        for member in group:
                            self._integrate(member, lanes.mine(t), found[member])
                with lanes.code.when(~early):
                    sums = convolution.sum(DENSITY, time, time, 0, lanes.constant(last))
                    for k in lanes.each(range(count), unrolled=0):
                        results[k] = sums(k) / ladder.survival[0]
        return found

    def _convolution(self, group: tuple[Delayed, ...], operands: list[Expr]) -> tuple[KernelSum, AgeLadder]:
        """What sums these averages, which have one kernel and one lag, given their operands without that lag."""
        lanes, system, kernel = self._lanes, self._system, group[0].kernel

        def evaluate(read: Callable[[str], Real], times: Real) -> list[Real]:
            return self._values(operands, {TIME: times, INSIDE: times}, lambda state, _: read(system.names[state]))

        def arrays_in(y: Cells, time: Real) -> ArrayWriter:
            return self._arrays_given(operands, {TIME: time, INSIDE: time}, y, {})

        def prepare() -> Real:
            ladder.build()
            return lanes.constant(shape(kernel).last)

        if group not in self._convolutions:
            ladder = AgeLadder(lanes, kernel, self._density(kernel))
            source = (
                ArrayOperands(self._history, system, operands, self._formulas, arrays_in)
                if system.stratified
                else Operands(self._history, system, operands, self._formulas, evaluate)
            )
            self._convolutions[group] = KernelSum(self._history, ladder, source, 1, prepare), ladder
        return self._convolutions[group]

    def _average(self, node: Delayed, t: Real) -> Cells:
        """Any kernel average at any time, by quadrature."""
        lanes = self._lanes
        result = lanes.cells(sizes_of([node], self._system.sizes)[0])
        with lanes.one_by_one(lanes.running()):
            self._integrate(node, lanes.mine(t), result)
        return result

    def _integrate(self, node: Delayed, t: Real, result: Cells) -> None:
        """The same in the present lane."""
        lanes, kernel = self._lanes, shape(node.kernel)
        quadrature = Quadrature(self._history, self._system, node, self._formulas)

        def value(root: Expr, given: Mapping[Expr, Real], time: Real) -> Real:
            def read(state: int, lag: Expr) -> Real:
                earlier = time - lanes.constant(lag)
                return self._history_at(quadrature.cursors[lag], state, earlier, earlier)

            return self._values([root], {**given, TIME: time, INSIDE: time}, read)[0]

        def at_ages(root: Expr, given: Mapping[Expr, Real], ages: Real) -> Real:
            if not quadrature.nested:
                return value(root, given, t - ages)
            result = Local(ages)
            with lanes.code.count(0, ages.width) as j:
                own = {part: values.lane(j) for part, values in given.items()}
                result.set(result.get().with_lane(j, value(root, own, t - ages.lane(j))))
            return result.get()

        def sample(ages: Real) -> tuple[Element, Element]:
            if self._system.stratified:
                return self._sample_arrays(node, t, ages)
            since = {e: quadrature.exposure(e, at_ages(e.args[0], {}, ages)) for e in exposures(node.operand)}
            values = at_ages(node.operand, dict(since.items()), ages)
            (density,) = self._values([kernel.density], {AGE: ages}, None)
            return lambda _: values, lambda _: density

        def heads(age: Real) -> Element:
            if (size := sizes_of([node.kernel], {})[0]) == 1:
                return lanes.constant_elements(kernel.head)
            cells, root = lanes.cells(size), weight_below(node.kernel)
            self._arrays_given([root], {AGE: age}, lanes.y, {}).fill([root], [cells], size)
            return cells.__getitem__

        quadrature.write(result, t, sample, heads)

    def _sample_arrays(self, node: Delayed, t: Real, ages: Real) -> tuple[Element, Element]:
        """The elements of an average's operand, and their densities, at a vector of ages."""
        lanes, (size,) = self._lanes, sizes_of([node], self._system.sizes)
        roots, leaves = [node.operand, density_anywhere(node.kernel)], list(walk([node.operand], reads_past))
        lagged = {e: e if isinstance(e, Lagged) else Lagged(e, ZERO) for e in leaves if isinstance(e, State | Lagged)}

        def write(k: Int, targets: Sequence[Cells]) -> None:
            time = t - (age := ages.lane(k))
            read = self._lags.read(list(lagged.values()), time, time, None, {})
            pasts: dict[Expr, Cells] = {leaf: read[source] for leaf, source in lagged.items()}
            self._arrays_given(roots, {TIME: time, INSIDE: time, AGE: age}, lanes.y, pasts).fill(roots, targets, size)

        values, densities = at_nodes(lanes, [size, size], write)
        return values, densities

    def _number(self, root: Expr, given: Mapping[Expr, Real]) -> Real:
        """A formula that reads no state, and is a single number."""
        if self._system.stratified:
            return self._arrays_given([root], given, self._lanes.y, {}).number(root)
        return self._values([root], given, None)[0]

    def _in_turn(self, function: Callable[[Real], Real], times: Real) -> Real:
        """The function at each of a vector of times, where it can take only one."""
        result = Local(times)
        with self._lanes.code.count(0, times.width) as j:
            # Not by a choice between the old and the new vector: see `machine._skip_checksum_search`.
            result.set(result.get().with_lane(j, function(times.lane(j))))
        return result.get()
