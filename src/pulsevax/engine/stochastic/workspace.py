"""The memory of a stochastic run, as the code being written sees it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.engine.staged import Code, Int, Local, Mask, Real
from pulsevax.model.expr import Expr

POINTERS = ("work", "inputs", "tables", "times", "agenda", "rows", "results", "heaps")
Routine = Callable[..., Real]
TableMaker = Callable[[Mapping[Expr, float]], NDArray[Any]]  # 64-bit numbers, from the values of the parameters
VECTOR = 4  # doubles to an instruction. It is the same on every machine, so that sums are rounded alike
LANES = 2 * VECTOR  # in a strip: two registers, so that each works while the other waits for a result
CELL_BYTES = 8


def _bytes_for(most: int) -> int:
    """The size of the smallest kind of integer that holds `most` and its negative."""
    return next(size for size in (1, 2, 4, CELL_BYTES) if most < 2 ** (8 * size - 1))


class StochasticStatus(IntEnum):
    """What the present run is doing, or how it has ended."""

    IDLE = 0  # between runs
    RUNNING = 1
    DONE = 2  # at the end, or at fade-out if the trial stops early
    OUTBREAK = 3  # it has had the trial's number of cases
    HUGE = 4  # a count has outgrown the whole numbers that a double holds
    BAD_RATE = 5  # from here on, the run has failed and the code returns at once
    BAD_PULSE = 6
    TOO_MANY_EVENTS = 7
    ENDLESS = 8  # pulses on conditions keep firing
    HEAP_FULL = 9  # Python enlarges the heaps, and starts the run again


class Scalar:
    """One number, in the workspace or on the stack. Reading or setting it writes code that does so."""

    def __init__(self, code: Code, address: Callable[[], str], slot: int = -1) -> None:
        self._code, self._address, self.slot = code, address, slot

    def get(self) -> Real:
        return self._code.make(Real, 1, f"load double, ptr {self._address()}")

    def set(self, value: Real | float) -> None:
        self._code.do(f"store {self._code.real(value)}, ptr {self._address()}")

    def add(self, value: Real | float) -> None:
        self.set(self.get() + value)


class Extreme:
    """The greatest of 0 and the values that it has seen, in any lane. It lives on the stack."""

    def __init__(self, code: Code) -> None:
        self._lanes = Local(code.constant(Real, 0, LANES))

    def see(self, value: Real) -> None:
        self._lanes.set(value.max(self._lanes.get()))

    def get(self) -> Real:
        lanes = self._lanes.get()
        return reduce(Real.max, map(lanes.lane, range(lanes.width)))


@dataclass(frozen=True)
class Strip:
    """So many consecutive places from `first` on. As an index, it reads or sets them all, one in each lane."""

    first: Int
    width: int

    def via(self, table: "Integers") -> "Strip":
        """The strip that begins where the table's entry for the first place points."""
        return Strip(table[self.first], self.width)


class Buffer:
    """Consecutive numbers in one of the arrays that the code is called with."""

    def __init__(self, code: Code, pointer: str, first: Real | Int | int = 0) -> None:
        self.code, self._pointer, self._first = code, pointer, first

    @property
    def slot(self) -> int:
        """Where it begins in its array, if that is known as the code is written."""
        assert isinstance(self._first, int)
        return self._first

    def _place(self, i: Real | Int | int) -> Int | int:
        first = self._first.whole() if isinstance(self._first, Real) else self._first
        return (i.whole() if isinstance(i, Real) else i) + first

    def address(self) -> str:
        """That of its first number."""
        return self.code.address(self._pointer, self._place(0))

    def __getitem__(self, i: Strip | Real | Int | int) -> Real:
        if isinstance(i, Strip):
            return self.vector(i.first, i.width)
        return self.code.load(self._pointer, self._place(i))

    def __setitem__(self, i: Strip | Real | Int | int, value: Real | float) -> None:
        if isinstance(i, Strip):
            i, (value,) = i.first, self.code.alike(Real, value, at_least=i.width)
        self.code.store(self._pointer, self._place(i), value)

    def vector(self, i: Int | int, width: int = VECTOR) -> Real:
        """So many numbers from i on. Setting an element to such a value sets them all."""
        return self.code.load(self._pointer, self._place(i), width)


class Integers:
    """Consecutive whole numbers in one of those arrays, such as a table of the source of each channel.

    Each takes `size` bytes. Events read them at random, so a large model is quick only while they fit in the cache.
    """

    def __init__(self, memory: Buffer, size: int = CELL_BYTES) -> None:
        self._memory, self._code, self._size, self._element = memory, memory.code, size, f"i{8 * size}"

    def _address(self, i: Real | Int | int) -> str:
        place = self._code.integer(i.whole() if isinstance(i, Real) else i)
        return self._code.emit(f"getelementptr inbounds {self._element}, ptr {self._memory.address()}, {place}")

    def __getitem__(self, i: Strip | Real | Int | int) -> Int:
        first, width = (i.first, i.width) if isinstance(i, Strip) else (i, 1)
        kind = Int.type_of(width).replace(Int.element, self._element)
        stored = self._code.emit(f"load {kind}, ptr {self._address(first)}, align {self._size}")
        widen = "sext" if self._size < CELL_BYTES else "bitcast"
        return self._code.make(Int, width, f"{widen} {kind} {stored} to {Int.type_of(width)}")

    def __setitem__(self, i: Int | int, value: Int) -> None:
        stored = self._code.emit(f"{'trunc' if self._size < CELL_BYTES else 'bitcast'} {value} to {self._element}")
        self._code.do(f"store {self._element} {stored}, ptr {self._address(i)}")

    def holds(self, i: Strip | Real | Int | int) -> Mask:
        """Entry i, as a truth value."""
        return self[i] > 0


class Workspace:
    """Lays out the memory of a run, and holds what every part reads: the time, the status and the counts `x`.

    Unlike the deterministic engine's, it has no lanes of runs, since they take different branches at every event.
    Whatever grows with the strata is in tables that Python fills and all runs share, so the code does not grow.
    """

    def __init__(self, states: int) -> None:
        self.code = Code(POINTERS)
        self.size = 0
        self.slots: dict[str, slice] = {}
        self.inputs: list[Expr] = []
        self.tables: list[tuple[int, TableMaker]] = []  # each with its place
        self.table_size = 0
        self._constants: dict[Expr, Buffer] = {}
        self.t, self.until, self.status = self.cell("t"), self.cell("until"), self.cell("status")
        self.events, self.most_events = self.cell("events"), self.cell("most events")
        self.outside = Strip(self.code.integer(states), LANES)  # it comes after the states, in every lane
        self._states = states
        self.x = self.state_cells("x")  # the outside world is never empty

    def state_cells(self, name: str = "") -> Buffer:
        """A cell for each state, and then the `outside`."""
        return self.cells(self._states + LANES, name)

    def cells(self, count: int, name: str = "") -> Buffer:
        """Memory that lasts between calls. Python reaches it by its name."""
        first = -(-self.size // LANES) * LANES if count >= LANES else self.size  # so that strips fill cache lines
        self.size = first + count
        self.slots[name] = slice(first, self.size)
        return Buffer(self.code, "work", first)

    def integers(self, count: int, most: int = 2**63 - 1) -> Integers:
        """Memory for whole numbers that are no further from 0 than `most`."""
        size = _bytes_for(most)
        return Integers(self.cells(-(-count * size // CELL_BYTES)), size)

    def table(self, numbers: Sequence[int] | NDArray[Any]) -> Integers:
        """Whole numbers that are known now."""
        array = np.array(numbers, dtype=np.int64)
        size = _bytes_for(int(np.abs(array).max(initial=0)))
        packed = np.pad(array, (0, -len(array) % (CELL_BYTES // size))).astype(f"i{size}").view(np.int64)
        return Integers(self.supplied(len(packed), lambda _: packed), size)

    def supplied(self, most: int, make: TableMaker) -> Buffer:
        """A table of at most so many numbers, which is made when the values of the parameters are known."""
        first = -(-self.table_size // LANES) * LANES
        self.table_size = first + most
        self.tables.append((first, make))
        return Buffer(self.code, "tables", first)

    def cell(self, name: str = "") -> Scalar:
        slot = self.cells(1, name).slot
        return Scalar(self.code, lambda: self.code.address("work", slot), slot)

    def local(self, value: Real | float) -> Scalar:
        """A variable of the function being written, which does not survive a return to Python."""
        address = self.code.reserve("double")
        cell = Scalar(self.code, lambda: address)
        cell.set(value)
        return cell

    def constant(self, expression: Expr) -> Real:
        """An expression of parameters, which Python works out before the runs."""
        if expression not in self._constants:
            self._constants[expression] = self.constants([expression])
        return self._constants[expression][0]

    def constants(self, expressions: Sequence[Expr]) -> Buffer:
        first = len(self.inputs)
        self.inputs += expressions
        return Buffer(self.code, "inputs", first)

    def routine(
        self, body: Callable[..., Real | None], *arguments: type[Real] | type[Int], inline: bool = False, width: int = 1
    ) -> Routine:
        """Write `body` once as a function with arguments of these kinds, and return what writes a call to it.

        Its arguments and its result have `width` lanes.
        """
        result, lanes = self.cells(width), Strip(self.code.integer(0), width)

        def write(*given: Real | Int) -> None:
            if (value := body(*given)) is not None:
                result[lanes] = value

        written = self.code.function(write, [(kind, width) for kind in arguments], inline=inline)

        def call(*values: Real | Int | float) -> Real:
            written(*values)
            return result[lanes]

        return call
