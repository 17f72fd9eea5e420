"""Lags in a system whose strata are loops: whole arrays are read from the history at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import INVERSE_LENGTH, START, Cursor, HistoryBuffer
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.lanes import Cells, Element
from pulsevax.engine.staged import Int, Mask, Real
from pulsevax.model.algebra import apply, shift, substitute
from pulsevax.model.arrays import Take, sizes_of
from pulsevax.model.clock import INSIDE, read_inside
from pulsevax.model.expr import TIME, ZERO, Expr, Lagged, is_constant, state_names
from pulsevax.model.memory import memory
from pulsevax.model.system import System

# Writes so many elements of a formula of parameters and time to some cells, given the values of TIME and of INSIDE.
FormulaWriter = Callable[[Expr, Cells, int, Real, Real], None]


class Reading(NamedTuple):
    """Where a lag reads the past: its `length`, and a `key` near t - length that picks the side of a jump there."""

    length: Real
    key: Real


class LagReader:
    """Writes the code that reads lagged states, plain or stratified, into cells.

    The strata of a state that share a lag are read through one `Cursor`, several to an instruction. Where the lag
    differs by stratum, each element finds its own record in the history.
    """

    def __init__(self, history: HistoryBuffer, system: System, write_formula: FormulaWriter) -> None:
        self._lanes, self._history, self._system, self._write_formula = history.lanes, history, system, write_formula

    def read(
        self, nodes: Sequence[Lagged], t: Real, key: Real, y: Cells | None, variable: Mapping[Expr, Reading]
    ) -> dict[Expr, Cells]:
        """The value of each node at time `t`. Where the history has a jump, it is read on the side of `key`.

        A lag of zero reads the state `y`. Without one, `t` is itself in the past, and the history is read then too.
        `variable` has each lag that is not constant, which all the strata of its node must share.
        """
        lanes, system = self._lanes, self._system
        sizes = dict(zip(nodes, sizes_of(nodes, system.sizes), strict=True))
        results: dict[Expr, Cells] = {node: lanes.cells(size) for node, size in sizes.items()}
        shared: dict[Expr, list[Lagged]] = {}
        for node in nodes:
            if isinstance(node.operand, Take) or sizes_of([node.lag], {})[0] > 1:
                self._read_each(node, results[node], sizes[node], (t, key), y)
            else:
                shared.setdefault(node.lag, []).append(node)
        for lag, own in shared.items():
            cursor = Cursor(self._history, system.places(state_names(*(node.operand for node in own))))
            length, side = variable.get(lag) or Reading(lanes.constant(lag), key - lanes.constant(lag))
            cursor.seek(side)
            early, then = cursor.start.get() < 0, t - length
            for node in own:
                first = self._first_place(node)
                before = self._before_start(Lagged(node.operand, ZERO), sizes[node], early, then, side)
                for i in lanes.each(range(sizes[node]), wide=True, unrolled=0):
                    value = early.choose(before(i), cursor.value(first, then, i))
                    results[node][i] = _unless_now(value, length, t, y and Cells(lanes, y.slot + first), i)
        return results

    def _first_place(self, node: Lagged) -> int:
        (name,) = state_names(node.operand)
        return self._system.offset[name]

    def _before_start(self, node: Lagged, size: int, wanted: Mask, t: Real, key: Real) -> Element:
        """What reads the node's elements from the formula of the history. They are valid in the `wanted` lanes."""
        history = self._system.before_start(node.operand)
        if is_constant(history):
            return self._lanes.constant_elements(history)
        (formula,) = substitute(read_inside([history]), {time: apply("min", time, 0) for time in (TIME, INSIDE)})
        cells = self._lanes.cells(size)
        with self._lanes.code.when(wanted):
            self._write_formula(shift(formula, node.lag), cells, size, t, key)
        return cells.__getitem__

    def _read_each(self, node: Lagged, result: Cells, size: int, moment: tuple[Real, Real], y: Cells | None) -> None:
        """Read a node whose elements have their own lags. Consecutive strata with one lag are read together."""
        lanes, code, history, first = self._lanes, self._lanes.code, self._history, self._first_place(node)
        places = np.resize(node.operand.places if isinstance(node.operand, Take) else range(size), size)
        places *= self._system.sizes[next(iter(state_names(node)))] > 1
        which_lag = np.resize(node.lag.places if isinstance(node.lag, Take) else range(size), size)
        run = int(np.gcd.reduce([*np.flatnonzero((np.diff(places) != 1) | (np.diff(which_lag) != 0)) + 1, size]))
        strata, lags = lanes.table(places[::run]), lanes.constant_elements(node.lag)
        records = lanes.cells(size // run)  # where each run was last found
        before = self._before_start(node, size, moment[1] <= lanes.constant(memory([node]).reach), *moment)
        with lanes.one_by_one(lanes.running()) as lane, code.count(0, size // run) as k:
            t, key = map(lanes.mine, moment)
            start, stratum = k * run, strata[k]
            lag, own = lags(start), Cells(lanes, start + result.slot)
            with code.when(key > lag):
                index = history.find(lane, key - lag, records[k])
                records[k], record = index.real(), history.record(lane, index)
                fraction = (t - lag - history.read(record, START)) * history.read(record, INVERSE_LENGTH)
                for j in lanes.each(range(run), wide=True, unrolled=0):
                    own[j] = polynomial(fraction, history.terms(record + stratum, first, j))
            with code.when(~((key > lag) & (lag > t * SAME_TIME))), code.count(0, run) as i:
                value = (key > lag).choose(own[i], before(start + i))
                own[i] = _unless_now(value, lag, t, y and Cells(lanes, y.slot + first), stratum + i)


def _unless_now(value: Real, lag: Real, t: Real, present: Cells | None, i: Int | int) -> Real:
    """A value from the history, or element i of the present one where the lag is no time at all."""
    return (lag > t * SAME_TIME).choose(value, present[i]) if present else value
