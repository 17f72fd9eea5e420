"""A model's statements in the shape that their author gave them, for printing.

One line with `S[a]` says more than an equation for each stratum, and `after` more than the terms that it stands for.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Literal, NamedTuple, cast

from pulsevax.language.data import ModelFiles
from pulsevax.language.declare import declare
from pulsevax.language.lexer import split_statements
from pulsevax.language.parser import parse_statements
from pulsevax.language.resolve import SIGNATURES
from pulsevax.language.syntax import AgeingBlock, Assign, Node, PulseBlock, Statement, Token, Transfer, postorder
from pulsevax.language.texts import Texts
from pulsevax.model.algebra import substitute
from pulsevax.model.arrays import ConstantArray, Pool, Product, Series, Stack, Take
from pulsevax.model.definition import Definition
from pulsevax.model.expr import TIME, Apply, Expr, Kernel, Number, Op, Param, Profile, T, fold
from pulsevax.model.profiles import AGE, Statistic, slot

_SHOWN = 4  # items of a long array


@dataclass(frozen=True, eq=False)
class Phrase(Expr):
    """A node for printing what has no node of its own.

    It is a `call` or a `list`, the `past` of a name, a `sum` over the strata in `text`, a `keyword` argument, or plain
    `words`.
    """

    kind: Literal["call", "past", "sum", "keyword", "list", "words"]
    text: str
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args


class FlowEnds(NamedTuple):
    """The two sides of a flow's arrow, as printed."""

    sources: list[str]
    targets: list[str]


class PrintedLine(NamedTuple):
    """A printed line. Its left side is a name, the ends of a flow, or nothing."""

    left: str | FlowEnds
    sign: str  # =, +=, -=, ' for an equation, : or after for a flow, history; for no left side, the opening words
    parts: tuple[Expr | str, ...]  # expressions, and the words between them
    indented: bool = False


def is_summarised(definition: Definition) -> bool:
    """Whether the model is printed as it was written, rather than as one equation for each state."""
    delivered = any(pulse.delivery for pulse in definition.pulses)
    further = definition.has_calculus or delivered or definition.outcomes or definition.scenarios
    return bool(definition.indices or definition.stays or definition.files or further)


def statements_of(definition: Definition) -> list[Statement]:
    """The model's statements as they were typed."""
    tokens = split_statements(definition.text, definition.origin)
    texts = Texts(tokens, ModelFiles(dict(definition.files), definition.calendar))
    return list(parse_statements(texts.statements()))


def sections(definition: Definition) -> list[list[PrintedLine]]:
    """The lines to print, in groups of one kind of statement. Each pulse is a group of its own."""
    outline = declare(statements_of(definition), definition.origin, definition.text)
    calendar = outline.calendar
    heading = [PrintedLine("", f"index {index.name} =", (_labels(index.labels),)) for index in definition.indices]
    if calendar:
        heading.append(
            PrintedLine("", f"time in {calendar.unit}" + (f" from {calendar.start}" if calendar.start else ""), ())
        )
    if outline.start:
        heading.append(PrintedLine("", "start endemic", ()))
    found = [
        heading,
        [
            PrintedLine("", "", (Phrase("past", _name(name), tuple(Param(a.text) for a in names)), " = ", _value(body)))
            for name, names, body in outline.functions
        ],
        [PrintedLine(_name(b.name), "=", (_value(b.value),)) for b in outline.bindings["named quantity"]],
        [PrintedLine(_name(rate.state), "'", (_value(rate.value),)) for rate in outline.rates],
        [
            *_actions(outline.transfers),
            *(
                PrintedLine(FlowEnds(_names([w.source]), _names([w.target])), "after", (_value(w.duration),))
                for w in outline.stay_lines
            ),
        ],
        [PrintedLine(_name(b.name), "history", (_value(b.value),)) for b in outline.histories],
        _ageing(outline.ageing) if outline.ageing else [],
        *([_header(p), *(row._replace(indented=True) for row in _actions(p.actions))] for p in outline.pulses),
        [PrintedLine("", f"outcome {_name(b.name)} =", (_value(b.value),)) for b in outline.outcomes],
        [PrintedLine("", f"scenario {own.name}:", (own.text,)) for own in definition.scenarios],
    ]
    return [section for section in found if section]


def _phrase_for(node: Expr) -> Phrase | None:
    """How an array or a series is printed. Only its first few elements are."""
    match node:
        case ConstantArray(values):
            return _list([Number(value) for value in values[: _SHOWN + 1]])
        case Stack(elements):
            return _list(list(elements[: _SHOWN + 1]))
        case Take(operand, places):
            return Phrase("call", "take", (operand, _list([Number(place) for place in places[: _SHOWN + 1]])))
        case Pool(operand, _, size):
            return Phrase("call", "sum" if size == 1 else "pool", (operand,))
        case Apply(Statistic(None), (value,)):
            return Phrase("call", "", (value,))
        case Apply(Statistic(Profile() as profile, field), args):
            return _typed_kernel("integral" if field == "weight" else field, profile, args)
        case Kernel(Profile() as profile, args):
            return _typed_kernel("kernel", profile, args)
        case Product() | Series():
            return Phrase("call", type(node).__name__.lower(), node.children)
    return None


def _typed_kernel(name: str, profile: Profile, args: tuple[Expr, ...]) -> Phrase:
    age, length = Param("s"), args[0]
    if isinstance(length, Apply) and length.op == "if":  # the guard against an empty range
        length = length.args[1]
    (formula,) = substitute([profile.formula], {AGE: age} | {slot(k): arg for k, arg in enumerate(args)})
    return Phrase("call", name, (formula, age, Number(0), length if profile.bounded else Param("inf")))


def printed(root: Expr, visit: Callable[[Expr, list[T]], T]) -> T:
    """`fold`, with arrays and series as phrases."""

    def step(node: Expr, inner: list[T]) -> T:
        if not (phrase := _phrase_for(node)):
            return visit(node, inner)
        known = dict(zip(node.children, inner, strict=True))
        return fold(
            [phrase], lambda part, args: known[part] if part in known else visit(part, args), known.__contains__
        )[0]

    return fold([root], step)[0]


def _list(items: list[Expr]) -> Phrase:
    return Phrase("list", "", (*items[:_SHOWN], *([Phrase("words", "...", ())] if items[_SHOWN:] else [])))


def _labels(labels: tuple[str, ...]) -> str:
    first = int(labels[0]) if labels[0].isdecimal() else 0
    consecutive = len(labels) > 2 and labels == tuple(map(str, range(first, first + len(labels))))
    return f"{labels[0]}..{labels[-1]}" if consecutive else ", ".join(labels)


def _strata(token: Token) -> str:
    return ", ".join((f"{item.variable} in " if item.variable else "") + item.labels for item in token.strata)


def _name(token: Token) -> str:
    return f"{token.text}[{_strata(token)}]" if token.strata else token.text


def _names(tokens: Iterable[Token | None]) -> list[str]:
    return [_name(token) for token in tokens if token]


def _actions(actions: Iterable[Assign | Transfer]) -> Iterator[PrintedLine]:
    for _, group in groupby(actions, lambda action: id(action[1])):  # the flows of one line share their arrow
        first, *_ = same_line = list(group)
        if isinstance(first, Assign):
            yield PrintedLine(_name(first.name), first.operator.text, (_value(first.value),))
            continue
        flows = cast(list[Transfer], same_line)
        targets = _names(flow.target for flow in flows)
        ends = FlowEnds(_names(flow.source for flow in flows), targets[:1] if len(set(targets)) == 1 else targets)
        words = [" per capita"] * first.per_capita + ([f" {first.stay_rule.text}"] if first.stay_rule else [])
        yield PrintedLine(ends, ":", (_value(first.amount), *words))


def _ageing(block: AgeingBlock) -> list[PrintedLine]:
    words = f"{block.keyword.text} {', '.join(_names(block.states))} following {block.population.text}"
    return [PrintedLine("", words, ()), *(row._replace(indented=True) for row in _actions(block.actions))]


def _header(pulse: PulseBlock) -> PrintedLine:
    keyword, values, *clauses = pulse.schedule
    parts: list[Expr | str] = [part for value in values for part in (", ", _value(value))][1:]
    for word, node in zip((" from ", " until ", " after ", " rearm when ", " at most every "), clauses, strict=True):
        parts += [word, _value(node)] if node else []
    return PrintedLine("", f"pulse {pulse.name.text} {keyword.text}", (*parts, ":"))


def _value(root: Node) -> Expr:
    """An expression for printing only, which keeps the subscripts and sums as typed."""
    stack: list[Expr] = []
    for node in postorder(root):
        split = len(stack) - len(node.args)
        stack[split:] = [_visit(node, tuple(stack[split:]))]
    return stack[0]


def _visit(node: Node, args: tuple[Expr, ...]) -> Expr:
    text = node.token.text
    op = cast(Op, text.replace("**", "^"))
    match node.kind:
        case "number":
            return Number(float(text))
        case "name":
            return {"t": TIME, "pi": Number(math.pi)}.get(text) or Param(_name(node.token))
        case "string" | "date":
            return Phrase("words", f'"{text}"' if node.kind == "string" else text, ())
        case "unary":
            return args[0] if text == "+" else Apply("neg" if text == "-" else "not", args)
        case "binary":
            return Apply(op, args)
        case "link":
            previous = args[0].children[1] if node.args[0].kind == "link" else args[0]
            return Apply("and", (args[0], Apply(op, (previous.children[1], args[1]))))
        case "flow":
            source, target = (_name(end.token) if end.kind == "name" else "" for end in node.args)
            return Phrase("words", f"({f'{source} -> {target}'.strip()})", ())
        case "sum":
            return Phrase("sum", _strata(node.token), args)
        case "keyword":
            return Phrase("keyword", text, args)
        case "list":
            return Phrase("list", "", args)
        case "call" if text == "integral" and len(args) == 4:
            return Phrase("call", text, args)
        case "call" if text in ("min", "max"):
            return reduce(lambda a, b: Apply(op, (a, b)), args)
        case "call" if text in SIGNATURES and text != "delayed":
            return Apply(op, args)
    is_past = node.kind == "call" and text not in ("sum", "delayed")
    return Phrase("past" if is_past else "call", _name(node.token), args)
