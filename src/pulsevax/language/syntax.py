"""Model text as it was typed: tokens, expression trees and statements, each of which knows its place.

These are named tuples because a dataclass takes several times as long to define, on every start.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pulsevax.errors import InputError, Place


class SourceLine(NamedTuple):
    """A line of a file as it was typed, kept for messages, with the text of its comment."""

    file: str
    number: int
    source: str
    comment: str


class Token(NamedTuple):
    """A name, number or sign, with its place in the line as typed."""

    type: str  # a terminal of the grammar
    text: str  # in plain characters
    line: SourceLine
    start: int  # positions in the line as typed
    end: int
    strata: tuple["Item", ...] = ()  # the subscript of a name, or the `for` clause of a sum

    @property
    def place(self) -> Place:
        return span(self, self)


class Item(NamedTuple):
    """What stands between two commas in a list of labels: `child`, `a`, `a+1`, `1..4`, `a in age`."""

    token: Token  # all of it
    variable: str | None  # before `in`
    first: str
    last: str | None  # of a range
    offset: int
    is_quoted: bool = False  # then `first` is a label, and never a variable

    @property
    def labels(self) -> str:
        return self.first + (f"..{self.last}" if self.last else f"{self.offset:+}" if self.offset else "")


class Node(NamedTuple):
    """An expression. A `keyword` is `name=value` in a call; a `kernel` is the call that `delayed` is given."""

    # number, date, string, name, list, call, kernel, keyword, unary, binary, link (a later comparison of a chain),
    # flow (as in `S -> E`; its two arguments are each a name or `outside`),
    # sum (one with `for`), or file (a call that starts with a string). `Functions` adds integral and variable
    kind: str
    token: Token
    args: tuple["Node", ...]
    first: Token
    last: Token

    @property
    def place(self) -> Place:
        return span(self.first, self.last)


class Binding(NamedTuple):
    """One `name = value` of a declaration, with any bounds."""

    name: Token
    value: Node
    bounds: tuple[Node, Node] | None

    @property
    def description(self) -> str:
        """The comment on its first line, or else on its last."""
        last = self.bounds[1] if self.bounds else self.value
        return self.name.line.comment or last.last.line.comment


class Title(NamedTuple):
    """The statement `model "..."`."""

    keyword: Token
    text: str


class Declaration(NamedTuple):
    """A `parameter`, `state` or `history` statement, which may declare several names."""

    keyword: Token  # parameter, state or history
    bindings: tuple[Binding, ...]


class RoleLine(NamedTuple):
    """An `infected`, `transmission` or `control` statement."""

    keyword: Token  # infected, transmission or control
    names: tuple[Token, ...]


class Period(NamedTuple):
    """The statement `period e`."""

    keyword: Token
    value: Node


class IndexLine(NamedTuple):
    """The statement `index name = labels`."""

    name: Token
    items: tuple[Item, ...]


class TimeLine(NamedTuple):
    """The statement `time in UNIT from DATE`."""

    keyword: Token
    unit: Token
    start: Token | None


class Rate(NamedTuple):
    """An equation, `X' = e` or `dX/dt = e`."""

    state: Token
    value: Node


class Assign(NamedTuple):
    """`name = e`, which is a named quantity, or in a pulse a change of a state by `=`, `+=` or `-=`."""

    name: Token
    operator: Token
    value: Node


class Function(NamedTuple):
    """`f(x, y) = e`."""

    name: Token
    arguments: tuple[Token, ...]
    value: Node


class Transfer(NamedTuple):
    """A flow as typed, `X -> Y: e`. Either end may be missing."""

    source: Token | None
    arrow: Token
    target: Token | None
    amount: Node
    per_capita: bool = False
    stay_rule: Token | None = None  # the word `restarting` or `continuing` that ends the line


class Transfers(NamedTuple):
    """A line with a flow for each of several states."""

    flows: list[Transfer]


class StayLine(NamedTuple):
    """The statement `X -> Y after D`."""

    source: Token
    arrow: Token
    target: Token | None
    duration: Node


class ScheduleClause(NamedTuple):
    """The part of a pulse's first line that says when it fires."""

    keyword: Token  # every, at, when or from
    values: tuple[Node, ...]  # the period, the times, the condition or the table
    start: Node | None = None
    end: Node | None = None
    delay: Node | None = None  # this and the next two are the clauses of `when`
    rearm: Node | None = None
    gap: Node | None = None


class PulseBlock(NamedTuple):
    """A pulse as typed. The parser appends its indented actions as it meets them."""

    name: Token
    schedule: ScheduleClause
    actions: list[Assign | Transfer]


class OutcomeLine(NamedTuple):
    """An `outcome` statement, which may declare several."""

    keyword: Token
    bindings: tuple[Binding, ...]


class ChangeClause(NamedTuple):
    """One change of a scenario, as typed."""

    name: Token
    word: Token  # =, off, from or until
    value: Node | None = None
    end: Node | None = None  # of `from ... until ...`


class ScenarioLine(NamedTuple):
    """The statement `scenario NAME: changes`."""

    name: Token
    changes: tuple[ChangeClause, ...]


class AgeingBlock(NamedTuple):
    """The statement `ageing S, I, R following pop`. The parser appends its indented lines as it meets them."""

    keyword: Token
    states: tuple[Token, ...]
    population: Token
    actions: list[Assign | Transfer]


class StartLine(NamedTuple):
    """The statement `start endemic`."""

    keyword: Token
    state: Token


Statement = (
    Title
    | Declaration
    | RoleLine
    | Period
    | IndexLine
    | TimeLine
    | Rate
    | Assign
    | Transfer
    | StayLine
    | PulseBlock
    | OutcomeLine
    | ScenarioLine
    | AgeingBlock
    | StartLine
    | Function
)


def span(first: Token, last: Token) -> Place:
    """From one token to another, or to the end of the line if the other is on a later one."""
    line = first.line
    end = last.end if last.line is line else len(line.source)
    return Place(line.file, line.number, first.start + 1, line.source, max(1, end - first.start))


def fault(code: str, where: Token | Node, message: str, hint: str) -> InputError:
    """An error that points at a token or an expression. The caller raises it."""
    return InputError(code, message, hint, where.place)


def located(place: Place, message: str) -> str:
    """The text of a warning, led by its file, line and column."""
    return f"{place.file}:{place.line}:{place.column}: {message}"


def postorder(root: Node, opaque: Callable[[Node], bool] | None = None) -> Iterator[Node]:
    """Each node after its arguments, from left to right, without recursion."""
    stack, nodes = [root], []
    while stack:
        nodes.append(stack.pop())
        if not (opaque and opaque(nodes[-1])):
            stack.extend(nodes[-1].args)
    return reversed(nodes)
