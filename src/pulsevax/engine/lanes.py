"""The memory of the integration loop, in which each lane follows its own run.

Everything that outlives a step is a cell of the workspace, one double for each lane. So the loop can return to
Python at any step and go on later, and code can be written for all lanes at once or for one at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pulsevax.engine.interface import POINTERS, SAME_TIME, Control, Status
from pulsevax.engine.machine import register_width
from pulsevax.engine.staged import Code, Int, Local, Mask, Real
from pulsevax.model.arrays import sizes_of
from pulsevax.model.expr import Expr, Number
from pulsevax.numerics.arrays import Ints

UNROLLED = 8  # with more states than this, loops over them stay loops, which keeps compiling quick
MOST_REPEATED = 1 / 8  # of a loop's work, for the sake of taking several registers at a turn
Element = Callable[[Int | int], Real]  # writes the code for one element of an array, given its index


def time_epsilon(t: Real, h: Real) -> Real:
    """How far inside a step of length h from t a time must be, to fall on the step's own side of a jump at its ends."""
    return ((t + h) * (2 * SAME_TIME)).min(0.5 * h)


class VectorIndex(Int):
    """An index that stands for a register's worth of consecutive cells. A single run vectorises over its states."""

    registers: ClassVar[int] = 1


class TwoVectorIndex(VectorIndex):
    """The same for two registers, which share the constants that they need and hide each other's latency."""

    registers = 2


class FourVectorIndex(VectorIndex):
    """The same for four registers."""

    registers = 4


VECTOR_INDICES = (FourVectorIndex, TwoVectorIndex, VectorIndex)


@dataclass(frozen=True)
class Cell:
    """One number for each lane, at a fixed place in the workspace. Reading or setting it writes code that does so."""

    lanes: "Lanes"
    slot: Int | int
    vector_length: int = 1

    def _offset(self) -> Int | int:
        first = self.slot * self.lanes.width
        return first if self.lanes.lane is None else self.lanes.lane + first

    def get(self) -> Real:
        return self.lanes.code.load("work", self._offset(), self.lanes.present_width * self.vector_length)

    def set(self, value: Real | float, where: Mask | None = None) -> None:
        """Store the value in every lane, or only in the lanes of `where`."""
        code = self.lanes.code
        value = code.real(value) if where is None else where.choose(value, self.get())
        code.store("work", self._offset(), value.spread(self.lanes.present_width * self.vector_length))


@dataclass(frozen=True)
class Cells:
    """Consecutive cells, read and written by index."""

    lanes: "Lanes"
    slot: Int | int

    def cell(self, i: Int | int) -> Cell:
        return Cell(self.lanes, self.slot + i, self.lanes.span(i))

    def shifted(self, first: Int | int) -> "Cells":
        """The same cells, from number `first` on."""
        return Cells(self.lanes, self.slot + first)

    def __getitem__(self, i: Int | int) -> Real:
        return self.cell(i).get()

    def __setitem__(self, i: Int | int, value: Real | float) -> None:
        self.cell(i).set(value)


@dataclass(frozen=True)
class IndexTable:
    """Whole numbers that the code reads by index. They are data beside the code, and so cost no time to compile."""

    code: Code
    first: int

    def __getitem__(self, i: Int | int) -> Int:
        return self.code.load_index("tables", i + self.first)


class Lanes:
    """Lays out the workspace, and writes the loops over states and over lanes.

    Each part of the integrator asks for the cells that it needs while the code is being written, so `size`, `slots` and
    `inputs` are final only afterwards. Code acts on all lanes at once, except within `one_by_one`.
    """

    def __init__(self, width: int, states: int) -> None:
        self.code = Code(POINTERS)
        self.width = width
        self.states = states
        self.register = register_width()
        self.lane: Int | None = None
        self._seldom = False
        self.size = 0
        self.margin = 0  # how many cells beyond either end of the workspace may be read, though never used
        self.slots: dict[str, slice] = {}  # for Python to find the cells that it reads
        self.inputs: dict[Expr, int] = {}  # constant expressions, which Python works out for each run, and their cells
        self.input_sizes: dict[Expr, int] = {}  # of those that are arrays
        self.extents: dict[Expr, tuple[Cells, int]] = {}  # the cells of each `Extent`, and how many they are
        self.unsure = self.cell("unsure")  # the first time at which bounds could not settle a condition
        self.status, self.point, self.t = self.cell("status"), self.cell("point"), self.cell("t")
        self.unit, self.until = self.cell(), self.cell("until")
        self.y, self.slope = self.cells(states, "y"), self.cells(states, "slope")
        self.tallies: list[int] = []  # the states that only keep the books of stays, and are no part of the solution
        self.tables = np.empty(0, dtype=np.int32)  # the numbers of every `IndexTable`

    @property
    def present_width(self) -> int:
        """How many lanes the code being written acts on."""
        return self.width if self.lane is None else 1

    def span(self, i: Int | int) -> int:
        """How many consecutive cells an index stands for."""
        return self.register * i.registers if isinstance(i, VectorIndex) else 1

    def widest_index(self, count: int, most: int) -> type[VectorIndex]:
        """The kind of index, of `most` registers at most, for `count` cells. It repeats little of the work."""
        needed = -(-count // self.register)
        fitting = (kind for kind in VECTOR_INDICES if kind.registers <= min(most, count // self.register))
        return next((kind for kind in fitting if -needed % kind.registers <= MOST_REPEATED * needed), VectorIndex)

    def cells(self, count: int, name: str = "") -> Cells:
        """Reserve consecutive cells. If they have a name, Python can read them through `Job.cells`."""
        first = self._reserve(count, self.register if count > UNROLLED else 1)
        if name:
            self.slots[name] = slice(first, self.size)
        return Cells(self, first)

    def _reserve(self, count: int, alignment: int) -> int:
        first = self.size + -self.size % alignment  # so that a single run's vectors do not straddle cache lines
        self.size = first + count
        return first

    def table(self, numbers: Sequence[int] | Ints) -> IndexTable:
        """Keep these numbers where the code can read them."""
        first, self.tables = len(self.tables), np.append(self.tables, np.asarray(numbers, dtype=np.int32))
        return IndexTable(self.code, first)

    def cell(self, name: str = "") -> Cell:
        return self.cells(1, name).cell(0)

    def constant(self, expression: Expr) -> Real:
        """The value of an expression of parameters alone. It becomes an input, which Python works out for each run."""
        if isinstance(expression, Number):
            return self.code.real(expression.value)
        if expression not in self.inputs:
            self.inputs[expression] = self.size
            self.size += 1
        return self._input(expression)

    def constants(self, expression: Expr, count: int) -> Cells:
        """Like `constant`, for an expression that is an array of `count` numbers."""
        if expression not in self.inputs:
            self.inputs[expression], self.input_sizes[expression] = self._reserve(count, self.register), count
        return Cells(self, self.inputs[expression])

    def constant_elements(self, expression: Expr) -> Element:
        """What reads the elements of an expression of parameters alone. A single number stands for all of them."""
        (size,) = sizes_of([expression], {})
        return self.constants(expression, size).__getitem__ if size > 1 else lambda _: self.constant(expression)

    def extent(self, leaf: Expr, count: int = 1) -> Cells:
        """The cells from which formulas read this `Extent`, which is an array of `count` numbers."""
        if leaf not in self.extents:
            self.extents[leaf] = self.cells(count), count
        return self.extents[leaf][0]

    def _input(self, expression: Expr) -> Real:
        return Cell(self, self.inputs[expression]).get()

    def shared(self, field: Control) -> Real:
        """Read one of the numbers that all lanes share. `share` writes one."""
        return self.code.load("control", field)

    def share(self, field: Control, value: Real | float) -> None:
        self.code.store("control", field, value)

    def running(self) -> Mask:
        return self.status.get().equals(Status.RUNNING)

    def local(self, value: Real | float) -> Local[Real]:
        """A variable with a number for each lane. Unlike a cell, it does not survive a return to Python."""
        return Local(self.code.real(value).spread(self.present_width))

    def each(
        self, indices: Sequence[int] | None = None, wide: bool = False, unrolled: int = UNROLLED, registers: int = 1
    ) -> Iterator[Int | int]:
        """A loop over these states, or all of them, unrolled where they are few.

        If `wide`, it may take several at once, up to so many `registers` full, and the last few twice: the body must
        not mind that.
        """
        indices = range(self.states) if indices is None else indices
        if self._seldom and len(indices) <= UNROLLED:
            wide, unrolled = False, 1
        start = 0
        for end in range(1, len(indices) + 1):
            if end == len(indices) or indices[end] != indices[end - 1] + 1:
                first, stop = indices[start], indices[end - 1] + 1
                if end - start <= max(unrolled, 1):
                    yield from indices[start:end]
                elif wide and self.width == 1 and stop - first >= self.register:
                    kind = self.widest_index(stop - first, registers)
                    span = self.register * kind.registers
                    with self.code.count(0, -((first - stop) // span)) as k:
                        i = k * span + first
                        i = i.least(stop - span) if (stop - first) % span else i
                        yield kind(self.code, i.name, 1)
                else:
                    with self.code.count(first, stop) as i:
                        yield i
                start = end

    def gather(
        self,
        term: Callable[[Int | int], Real],
        combine: Callable[[Real, Real], Real],
        first: float,
        indices: Sequence[int] | None = None,
    ) -> Real:
        """Reduce a term over these states, or all, from the value `first`. `combine` may meet a term twice."""
        narrow, wide = self.local(first), None
        if self.width == 1 and len(range(self.states) if indices is None else indices) > UNROLLED:
            wide = Local(self.code.real(first).spread(self.register))
        for i in self.each(indices, wide=True):
            into = wide if wide and isinstance(i, VectorIndex) else narrow
            into.set(combine(term(i), into.get()))
        return combine(narrow.get(), wide.get().folded(combine)) if wide else narrow.get()

    def total(self, term: Callable[[Int | int], Real], count: int) -> Real:
        """The sum of `count` terms, each taken once. Several running sums hide the latency of addition."""
        stride = 4 * self.register if self.width == 1 else 4
        step, looped = stride // 4, count - count % stride
        sums = [Local(self.code.real(0).spread(self.present_width * step)) for _ in range(4)]
        index = VectorIndex if self.width == 1 else Int
        if looped:
            with self.code.count(0, looped // stride) as k:
                for j, running in enumerate(sums):
                    running.set(running.get() + term(index(self.code, (k * stride + j * step).name, 1)))
        whole = (sums[0].get() + sums[1].get()) + (sums[2].get() + sums[3].get())
        for first in range(looped, count - count % step, step):
            whole += term(index(self.code, str(first), 1))
        return sum(map(term, range(count - count % step, count)), whole.sum() if self.width == 1 else whole)

    @contextmanager
    def seldom(self, condition: Mask) -> Iterator[None]:
        """Like `Code.when`, for code that runs on few steps. Its loops stay loops, which is quicker to compile."""
        outer, self._seldom = self._seldom, True
        with self.code.when(condition):
            yield
        self._seldom = outer

    @contextmanager
    def one_by_one(self, chosen: Mask) -> Iterator[Int]:
        """Code that runs for each chosen lane in turn, in which cells are plain numbers."""
        code = self.code
        if self.present_width == 1:
            with code.when(chosen):
                yield code.integer(0) if self.lane is None else self.lane
            return
        left = Local(chosen.spread(self.width).bits())
        with code.loop() as loop:
            bits = left.get()
            loop.leave_if(bits.equals(0))
            left.set(bits & (bits - 1))
            self.lane = code.external(Int, "llvm.cttz.i64", [bits, code.constant(Mask, 1)]) & (self.width - 1)
            yield self.lane
            self.lane = None

    def mine(self, value: Real) -> Real:
        """The present lane's part of a value that was computed for all lanes."""
        return value if self.lane is None else value.lane(self.lane)
