"""Expressions, as a shared graph of immutable nodes.

Equal nodes are one object, so comparing and hashing cost nothing and a quantity used twice is computed once.
No walk recurses, so depth is not limited by Python's stack.
"""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, TypeVar

T = TypeVar("T")

# Comparisons and logic give 1 or 0; any value other than 0 is true. `asin` and `lgamma` are for internal use.
# So is `since(rate, t)`, which stands only in the operand of a `Delayed`. It is the integral of the rate from the
# moment that is being read to the time of the average. Only a run can compute it.
Op = Literal[
    "+", "-", "*", "/", "^", "neg", "<", "<=", ">", ">=", "==", "!=", "and", "or", "not",
    "exp", "log", "sqrt", "abs", "min", "max", "sin", "cos", "tanh", "floor", "mod", "if", "asin", "lgamma", "since",
]  # fmt: skip
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

Family = Literal["exponential", "gamma", "uniform", "lognormal", "weibull"]


class _Interned(type):
    """Makes equal nodes one object (hash consing). It is safe in threads, and forgets nodes that nobody uses."""

    _nodes: ClassVar[weakref.WeakValueDictionary[tuple[object, ...], object]] = weakref.WeakValueDictionary()
    _lock = threading.Lock()

    def __call__(cls, *args: Any) -> Any:
        key = (cls, *args)
        with _Interned._lock:
            node = _Interned._nodes.get(key)
            if node is None:
                node = _Interned._nodes[key] = super().__call__(*args)
        return node


@dataclass(frozen=True, eq=False)
class Expr(metaclass=_Interned):
    """A node of an expression. It never changes, and `is` tests equality. Build one with positional arguments only."""

    @property
    def children(self) -> tuple["Expr", ...]:
        return ()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


@dataclass(frozen=True, eq=False)
class Number(Expr):
    """A literal number. It is always a float, and never negative zero."""

    value: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value) + 0.0)


@dataclass(frozen=True, eq=False)
class Time(Expr):
    """The time t. Use the instance TIME."""


@dataclass(frozen=True, eq=False)
class Param(Expr):
    """A value that is constant during a run: a parameter of the model, or an input that a method adds."""

    name: str


@dataclass(frozen=True, eq=False)
class State(Expr):
    """The present value of a state. In an initial value it stands for the value at t = 0."""

    name: str


@dataclass(frozen=True, eq=False)
class Named(Expr):
    """A use of a named quantity."""

    name: str


@dataclass(frozen=True, eq=False)
class Apply(Expr):
    """An operator or function. `min` and `max` take two arguments, `if` three."""

    op: Op
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args


@dataclass(frozen=True, eq=False)
class Lagged(Expr):
    """`operand` at time t - lag. The lag is read at time t, and may depend on that time and on the states."""

    operand: Expr
    lag: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand, self.lag)


@dataclass(frozen=True)
class Profile:
    """The family of a kernel that was typed as a formula, which is in proportion to its density. See `profiles`.

    The kernel's first argument is the length of its range, which starts at age 0. The others fill the formula's slots.
    """

    formula: Expr
    bounded: bool  # whether that length is finite

    def __str__(self) -> str:
        return "hand-written"


@dataclass(frozen=True, eq=False)
class Kernel(Expr):
    """A distribution of delays, whose arguments are the standard ones of its family and depend on parameters alone."""

    family: Family | Profile
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args

    @property
    def edges(self) -> tuple[Expr, ...]:
        """The ages between which it lies, if it has no tail."""
        if isinstance(self.family, Profile):
            return (ZERO, self.args[0]) if self.family.bounded else ()
        return self.args if self.family == "uniform" else ()


@dataclass(frozen=True, eq=False)
class Delayed(Expr):
    """The average of `operand`'s past, weighted by `kernel`."""

    operand: Expr
    kernel: Kernel

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand, self.kernel)


@dataclass(frozen=True, eq=False)
class Sojourn(Expr):
    """What becomes of those who enter some strata of a state whose stay has no stages. It has no value of its own.

    Of those who entered at time s, the numbers in the strata at time t are exp(A (t - s)) times the numbers who
    entered, times exp(H(s) - H(t)), times the chance that the stay lasts longer than t - s. The constant matrix A has
    the `rates` of the `moves`, less the `losses` on its diagonal, and H is the `exposure`.

    Where the state is an array, `entries` and `losses` hold one item for all its strata, and `rates` one for all the
    moves. The exposure may then be an array too, if it is equal in strata that moves join.
    """

    duration: Expr  # a Kernel, or a fixed length of time
    exposure: Expr  # a state of the role EXPOSURE, or ZERO
    entries: tuple[Expr, ...]  # for each stratum, a state of the role ENTRIES, or ZERO
    losses: tuple[Expr, ...]  # for each stratum, the constant rate per head of leaving it early, moves included
    moves: tuple[tuple[int, int], ...]  # from which stratum, and to which
    rates: tuple[Expr, ...]  # per head, for each of the moves

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.duration, self.exposure, *self.entries, *self.losses, *self.rates)

    @property
    def edges(self) -> tuple[Expr, ...]:
        """The ages at which a jump in the entries comes back."""
        return self.duration.edges if isinstance(self.duration, Kernel) else (self.duration,)


# How many are in the stay; the rate at which their stays end; and how many end a fixed stay at this very instant.
DwellingKind = Literal["present", "leaving", "due"]


@dataclass(frozen=True, eq=False)
class Dwelling(Expr):
    """A sum over the past entries to a stay, for one `stratum` of the `sojourn`. No term of it is subtracted.

    Where the state is an array, so is the sum, and `stratum` is 0.
    """

    sojourn: Sojourn
    kind: DwellingKind
    stratum: int

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.sojourn,)


ZERO, ONE, TIME = Number(0), Number(1), Time()


def reads_past(node: Expr) -> bool:
    """Whether this node itself is a lag, an average over the past, or a sum over past entries to a stay."""
    return isinstance(node, Lagged | Delayed | Dwelling)


def walk(roots: Iterable[Expr], opaque: Callable[[Expr], bool] | None = None) -> Iterator[Expr]:
    """Each distinct node once, children first. The children of an `opaque` node are not visited."""
    seen: set[Expr] = set()
    waiting = iter(list(roots))
    parents: list[tuple[Expr, Iterator[Expr]]] = []  # each with the siblings that wait after it
    while True:
        for node in waiting:
            if node not in seen:
                seen.add(node)
                if (children := node.children) and not (opaque and opaque(node)):
                    parents.append((node, waiting))
                    waiting = iter(children)
                    break
                yield node
        else:
            if not parents:
                return
            node, waiting = parents.pop()
            yield node


def fold(
    roots: Sequence[Expr], visit: Callable[[Expr, list[T]], T], opaque: Callable[[Expr], bool] | None = None
) -> list[T]:
    """Compute `visit(node, results of its children)` from the leaves up. An opaque node gets no children."""
    done: dict[Expr, T] = {}
    for node in walk(roots, opaque):
        done[node] = visit(node, [] if opaque and opaque(node) else [done[child] for child in node.children])
    return [done[root] for root in roots]


def exposures(operand: Expr) -> list[Apply]:
    """The `since` nodes that belong to the average of this operand, and not to one inside it."""
    return [node for node in walk([operand], reads_past) if isinstance(node, Apply) and node.op == "since"]


def has_exposures(roots: Iterable[Expr]) -> bool:
    """Whether any average in these expressions is thinned by a `since`."""
    return any(isinstance(node, Apply) and node.op == "since" for node in walk(roots))


def state_names(*roots: Expr) -> set[str]:
    """The states that the expressions read, now or in the past. Named quantities are not opened."""
    return {node.name for node in walk(roots) if isinstance(node, State)}


def is_constant(*roots: Expr) -> bool:
    """Whether the expressions, with named quantities written out, depend on parameters alone."""
    return not any(isinstance(node, State | Time) for node in walk(roots))
