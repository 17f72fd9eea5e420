"""Staged values: Python arithmetic on them writes LLVM instructions instead of computing.

A value is one number or a vector of lanes, and the two mix freely. The text of the module is written directly,
which is several times quicker than building it from llvmlite.ir objects.
"""

import builtins
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, Generic, Self, TypeVar

V = TypeVar("V", bound="Value")


def _literal(element: str, value: float) -> str:
    return f"0x{struct.pack('>d', value).hex().upper()}" if element == "double" else str(int(value))


@dataclass(frozen=True, slots=True)
class Value:
    """A value of the code being written: an LLVM register or literal, with `width` lanes. It never changes."""

    code: "Code"
    name: str
    width: int
    element: ClassVar[str]

    @classmethod
    def type_of(cls, width: int) -> str:
        return cls.element if width == 1 else f"<{width} x {cls.element}>"

    @property
    def type(self) -> str:
        return self.type_of(self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a staged value has no truth until the code runs: use Code.when or Mask.choose")

    def spread(self, width: int) -> Self:
        """The same number in every lane."""
        if width == self.width:
            return self
        wide = self.type_of(width)
        first = self.code.emit(f"insertelement {wide} poison, {self}, i32 0")
        everywhere = f"shufflevector {wide} {first}, {wide} poison, <{width} x i32> zeroinitializer"
        return self.code.make(type(self), width, everywhere)

    def lane(self, i: "int | Int") -> Self:
        if self.width == 1:
            return self
        return self.code.make(type(self), 1, f"extractelement {self}, {self.code.integer(i)}")

    def with_lane(self, i: "int | Int", number: Self) -> Self:
        """The same vector, with this single number in lane i."""
        return self.code.make(type(self), self.width, f"insertelement {self}, {number}, {self.code.integer(i)}")

    def _binary(self, op: str, a: "Self | float", b: "Self | float") -> Self:
        x, y = self.code.alike(type(self), a, b)
        return self.code.make(type(self), x.width, f"{op} {x}, {y.name}")

    def _compare(self, op: str, other: "Self | float") -> "Mask":
        x, y = self.code.alike(type(self), self, other)
        return self.code.make(Mask, x.width, f"{op} {x}, {y.name}")

    def _cast(self, op: str, kind: builtins.type[V]) -> V:
        return self.code.make(kind, self.width, f"{op} {self} to {kind.type_of(self.width)}")


class Mask(Value):
    """A truth value for each lane."""

    element = "i1"

    def __and__(self, other: "Mask") -> "Mask":
        return self._binary("and", self, other)

    def __or__(self, other: "Mask") -> "Mask":
        return self._binary("or", self, other)

    def __invert__(self) -> "Mask":
        return self._binary("xor", self, 1)

    def bits(self) -> "Int":
        """The lanes as the bits of one integer, the first lane lowest."""
        packed = self.code.emit(f"bitcast {self} to i{self.width}")
        return self.code.make(Int, 1, f"zext i{self.width} {packed} to i64")

    def any(self) -> "Mask":
        return self if self.width == 1 else ~self.bits().equals(0)

    def choose(self, yes: "Real | float", no: "Real | float") -> "Real":
        """`yes` in the lanes where the mask holds, and `no` in the others. Both are evaluated."""
        a, b = self.code.alike(Real, yes, no, at_least=self.width)
        if self in self.code.certain:
            return a
        return self.code.make(Real, a.width, f"select {self}, {a}, {b}")


class Int(Value):
    """A 64-bit integer, for indices and for work on bits. Arithmetic wraps round."""

    element = "i64"

    def __add__(self, other: "Int | int") -> "Int":
        return self._binary("add", self, other)

    def __sub__(self, other: "Int | int") -> "Int":
        return self._binary("sub", self, other)

    def __mul__(self, other: "Int | int") -> "Int":
        return self._binary("mul", self, other)

    def __and__(self, other: "Int | int") -> "Int":
        return self._binary("and", self, other)

    def __or__(self, other: "Int | int") -> "Int":
        return self._binary("or", self, other)

    def __lshift__(self, other: int) -> "Int":
        return self._binary("shl", self, other)

    def __rshift__(self, other: int) -> "Int":
        return self._binary("lshr", self, other)

    def __lt__(self, other: "Int | int") -> Mask:
        return self._compare("icmp slt", other)

    def __gt__(self, other: "Int | int") -> Mask:
        return self._compare("icmp sgt", other)

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: "Int | int") -> Mask:
        return self._compare("icmp eq", other)

    def least(self, other: "Int | int") -> "Int":
        return self.code.external(Int, "llvm.smin.i64", self.code.alike(Int, self, other))

    def real(self) -> "Real":
        return self._cast("sitofp", Real)

    def as_real(self) -> "Real":
        """The double with these bits."""
        return self._cast("bitcast", Real)


class Real(Value):
    """A double for each lane. Comparisons with NaN are false, and a product and a sum may be fused."""

    element = "double"

    def __add__(self, other: "Real | float") -> "Real":
        return self._binary("fadd contract", self, other)

    def __sub__(self, other: "Real | float") -> "Real":
        return self._binary("fsub contract", self, other)

    def __rsub__(self, other: float) -> "Real":
        return self._binary("fsub contract", other, self)

    def __mul__(self, other: "Real | float") -> "Real":
        return self._binary("fmul contract", self, other)

    def __truediv__(self, other: "Real | float") -> "Real":
        return self._binary("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Real":
        return self._binary("fdiv", other, self)

    def __neg__(self) -> "Real":
        return self.code.make(Real, self.width, f"fneg {self}")

    def __abs__(self) -> "Real":
        return self.intrinsic("fabs")

    def __lt__(self, other: "Real | float") -> Mask:
        return self._compare("fcmp olt", other)

    def __le__(self, other: "Real | float") -> Mask:
        return self._compare("fcmp ole", other)

    def __gt__(self, other: "Real | float") -> Mask:
        return self._compare("fcmp ogt", other)

    def __ge__(self, other: "Real | float") -> Mask:
        return self._compare("fcmp oge", other)

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: "Real | float") -> Mask:
        return self._compare("fcmp oeq", other)

    def min(self, other: "Real | float") -> "Real":
        """The lesser of the two, or `other` if either is NaN."""
        return (self < other).choose(self, other)

    def max(self, other: "Real | float") -> "Real":
        """The greater of the two, or `other` if either is NaN."""
        return (self > other).choose(self, other)

    def intrinsic(self, name: str, *more: "Real") -> "Real":
        """Call the LLVM intrinsic of this name, such as "sqrt", on this value and any more."""
        args = self.code.alike(Real, self, *more)
        suffix = "f64" if args[0].width == 1 else f"v{args[0].width}f64"
        return self.code.external(Real, f"llvm.{name}.{suffix}", args)

    def whole(self) -> Int:
        """The integer part."""
        return self._cast("fptosi", Int)

    def bits(self) -> Int:
        return self._cast("bitcast", Int)

    def folded(self, combine: Callable[["Real", "Real"], "Real"]) -> "Real":
        """The lanes, whose number is a power of two, combined into one by halves."""
        if (half := self.width // 2) <= 1:
            return combine(self.lane(0), self.lane(1)) if half else self
        picks = (", ".join(f"i32 {first + k}" for k in range(half)) for first in (0, half))
        low, high = (self.code.make(Real, half, f"shufflevector {self}, {self}, <{half} x i32> <{p}>") for p in picks)
        return combine(low, high).folded(combine)

    def sum(self) -> "Real":
        """The sum over the lanes."""
        return sum((self.lane(i) for i in range(1, self.width)), self.lane(0))


class Local(Generic[V]):
    """A variable of the function being written."""

    def __init__(self, first: V) -> None:
        self._like = first
        self._address = first.code.reserve(first.type)
        self.set(first)

    def get(self) -> V:
        like = self._like
        return like.code.make(type(like), like.width, f"load {like.type}, ptr {self._address}")

    def set(self, value: V) -> None:
        value.code.do(f"store {value.spread(self._like.width)}, ptr {self._address}")


class Loop:
    """The ways out of a loop that is being written. Each is taken if its condition holds in any lane."""

    def __init__(self, code: "Code") -> None:
        self._code = code
        self.top, self.end = code.label(), code.label()

    def leave_if(self, condition: Mask) -> None:
        self._code.branch(condition, self.end)

    def repeat_if(self, condition: Mask) -> None:
        self._code.branch(condition, self.top)


class Code:
    """A module being written. Every function takes the same named pointers, and then its own arguments."""

    def __init__(self, pointers: Sequence[str]) -> None:
        self._pointers = pointers
        self._count = 0
        self.certain: list[Mask] = []  # the single conditions under which the code being written runs
        self._finished: list[str] = []
        self._declarations: dict[str, None] = {}
        self._tables: dict[tuple[object, ...], str] = {}
        self._lines: list[str] = []
        self._reserved: list[str] = []

    def __str__(self) -> str:
        return "\n".join([*self._declarations, *self._finished, ""])

    def label(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        """Write an instruction that has no result."""
        self._lines.append(instruction)

    def emit(self, instruction: str) -> str:
        """Write an instruction, and return the name of its result."""
        name = "%" + self.label()
        self._lines.append(f"{name} = {instruction}")
        return name

    def make(self, kind: type[V], width: int, instruction: str) -> V:
        return kind(self, self.emit(instruction), width)

    def reserve(self, type_: str) -> str:
        """Reserve a variable on the stack of the present function, and return its address."""
        name = "%" + self.label()
        self._reserved.append(f"{name} = alloca {type_}")
        return name

    def constant(self, kind: type[V], value: float, width: int = 1) -> V:
        text = _literal(kind.element, value)
        return kind(self, text if width == 1 else f"splat ({kind.element} {text})", width)

    def real(self, value: Real | float) -> Real:
        return value if isinstance(value, Real) else self.constant(Real, value)

    def integer(self, value: Int | int) -> Int:
        return value if isinstance(value, Int) else self.constant(Int, value)

    def vector(self, values: Sequence[float]) -> Real:
        return Real(self, "<" + ", ".join(f"double {_literal('double', v)}" for v in values) + ">", len(values))

    def packed(self, numbers: Sequence[Real]) -> Real:
        """Single numbers as the lanes of one vector."""
        vector = Real(self, "poison", len(numbers))
        for k, number in enumerate(numbers):
            vector = self.make(Real, len(numbers), f"insertelement {vector}, {number}, i32 {k}")
        return vector

    def alike(self, kind: type[V], *values: V | float, at_least: int = 1) -> list[V]:
        """The values as `kind`, all of one width."""
        width = max(at_least, *(v.width if isinstance(v, Value) else 1 for v in values))
        return [self.constant(kind, v, width) if isinstance(v, int | float) else v.spread(width) for v in values]

    def external(self, kind: type[V], name: str, args: Sequence[Value]) -> V:
        """Call a function without side effects, of LLVM or the C library, whose result is as wide as its arguments."""
        result = kind.type_of(args[0].width)
        self._declarations[f"declare {result} @{name}({', '.join(a.type for a in args)}) nounwind memory(none)"] = None
        return self.make(kind, args[0].width, f"call {result} @{name}({', '.join(map(str, args))})")

    def entry(self, kind: type[V], table: Sequence[float], i: Int) -> V:
        """Element i of a table that is part of the code."""
        if (key := (kind.element, *table)) not in self._tables:
            self._tables[key] = name = "@" + self.label()
            items = ", ".join(f"{kind.element} {_literal(kind.element, value)}" for value in table)
            self._declarations[f"{name} = private constant [{len(table)} x {kind.element}] [{items}]"] = None
        place = self.emit(f"getelementptr inbounds {kind.element}, ptr {self._tables[key]}, {i}")
        return self.make(kind, 1, f"load {kind.element}, ptr {place}")

    def address(self, pointer: str, offset: Int | int) -> str:
        return self.emit(f"getelementptr inbounds double, ptr %{pointer}, {self.integer(offset)}")

    def load(self, pointer: str, offset: Int | int, width: int = 1) -> Real:
        return self.make(Real, width, f"load {Real.type_of(width)}, ptr {self.address(pointer, offset)}, align 8")

    def load_index(self, pointer: str, offset: Int | int) -> Int:
        """An element of an array of 32-bit integers."""
        place = self.emit(f"getelementptr inbounds i32, ptr %{pointer}, {self.integer(offset)}")
        return self.make(Int, 1, f"sext i32 {self.emit(f'load i32, ptr {place}')} to i64")

    def store(self, pointer: str, offset: Int | int, value: Real | float) -> None:
        value = self.real(value)
        if value.width > 1:
            # LLVM would make a masked store of a choice between a new value and the old. That is slow on many
            # processors, and the next load must wait for it. The fence itself is no instruction.
            value = self.external(Real, f"llvm.arithmetic.fence.v{value.width}f64", [value])
        self.do(f"store {value}, ptr {self.address(pointer, offset)}, align 8")

    def branch(self, condition: Mask, target: str) -> None:
        """Go to `target` if the condition holds in any lane."""
        onward = self.label()
        self.do(f"br {condition.any()}, label %{target}, label %{onward}\n{onward}:")

    @contextmanager
    def when(self, condition: Mask) -> Iterator[None]:
        """Code that runs if the condition holds in any lane."""
        end = self.label()
        self.certain.append(anywhere := condition.any())
        self.branch(~anywhere, end)
        yield
        self.certain.pop()
        self.do(f"br label %{end}\n{end}:")

    @contextmanager
    def loop(self) -> Iterator[Loop]:
        """Code that repeats until it leaves through the `Loop`."""
        loop = Loop(self)
        self.do(f"br label %{loop.top}\n{loop.top}:")
        yield loop
        self.do(f"br label %{loop.top}\n{loop.end}:")

    @contextmanager
    def count(self, start: Int | int, stop: Int | int) -> Iterator[Int]:
        """Code that runs for each integer from `start` up to, but not including, `stop`."""
        counter = Local(self.integer(start))
        with self.loop() as loop:
            i = counter.get()
            loop.leave_if(~(i < stop))
            counter.set(i + 1)
            yield i

    def function(
        self, body: Callable[..., None], kinds: Sequence[tuple[type[Value], int]], name: str = "", inline: bool = False
    ) -> Callable[..., None]:
        """Write `body` once, with arguments of these kinds and widths, and return what writes a call to it.

        Only a named function is visible from outside.
        """
        outer = self._lines, self._reserved
        self._lines, self._reserved = [], []
        symbol = name or self.label()
        args = [kind(self, "%" + self.label(), width) for kind, width in kinds]
        body(*args)
        signature = ", ".join([*(f"ptr noalias %{p}" for p in self._pointers), *map(str, args)])
        head = f"define {'' if name else 'internal fastcc '}void @{symbol}({signature}) nounwind"
        head += ' "no-trapping-math"="true" ' + ("alwaysinline {" if inline else "noinline {")
        self._finished += [head, *self._reserved, *self._lines, "ret void", "}"]
        self._lines, self._reserved = outer

        def call(*values: Value | float) -> None:
            given = [self.alike(k, v, at_least=w)[0] for (k, w), v in zip(kinds, values, strict=True)]
            self.do(
                f"call fastcc void @{symbol}({', '.join([*(f'ptr %{p}' for p in self._pointers), *map(str, given)])})"
            )

        return call
