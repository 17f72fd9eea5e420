"""Expressions and models as plain text, in the language's own notation."""

import math
from typing import NamedTuple

from pulsevax.language.layout import (
    ATOM,
    COMPARE,
    LEVELS,
    NOT,
    OR,
    POWER,
    PRODUCT,
    SIGN,
    SUM,
    Rope,
    chain_link,
    derivatives,
    joined,
    listed,
    number_text,
)
from pulsevax.language.written import FlowEnds, Phrase, PrintedLine, is_summarised, printed, sections
from pulsevax.model.definition import Assignment, At, Flow, Pulse, When
from pulsevax.model.distributions import DISTRIBUTIONS
from pulsevax.model.expr import (
    ONE,
    Apply,
    Delayed,
    Dwelling,
    Expr,
    Kernel,
    Lagged,
    Named,
    Number,
    Param,
    Sojourn,
    State,
)
from pulsevax.model.model import Model, compact_of
from pulsevax.model.terms import Summand

_MULTIPLES_OF_PI = range(2, 1000)  # printed as such, because simplifying turns 2*pi into one number


class _Text(NamedTuple):
    """A piece of text, with the precedence that decides whether it needs brackets."""

    rope: Rope
    level: int = ATOM
    parts: tuple["_Text", ...] = ()  # the operands of a comparison or a quotient

    def at(self, level: int) -> Rope:
        """The text, bracketed if it binds less tightly than `level`."""
        return self.rope if self.level >= level else ("(", self.rope, ")")


def expression_text(expr: Expr) -> str:
    """Text that parses back to `expr`, with no more brackets than that takes."""
    return joined(_render(expr).rope)


def model_text(model: Model) -> str:
    """The named quantities, one derivative for each state, the histories and the pulses.

    With strata, stays, files, functions or integrals, the statements keep the shape that they were written in.
    """
    definition = compact_of(model)
    if is_summarised(definition):
        return "\n\n".join("\n".join(map(_row, section)) for section in sections(definition))
    blocks = [
        [f"{quantity.name} = {expression_text(quantity.value)}" for quantity in definition.quantities],
        [f"{state}' = {_sum(terms)}" for state, terms in derivatives(definition).items()],
        [f"history {state.name} = {expression_text(state.history)}" for state in definition.states if state.history],
        *(_pulse(pulse) for pulse in definition.pulses),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _row(row: PrintedLine) -> str:
    left, sign = row.left, row.sign
    if isinstance(left, FlowEnds):
        head = f"{', '.join(left.sources)} -> {', '.join(left.targets)}".strip() + (":" if sign == ":" else " after")
    else:
        head = {"'": f"{left}' =", "history": f"history {left} ="}.get(sign, f"{left} {sign}".lstrip())
    rest = "".join(part if isinstance(part, str) else expression_text(part) for part in row.parts)
    return "    " * row.indented + f"{head} {rest}".strip()


def _sum(terms: list[Summand]) -> str:
    (sign, first), *rest = terms
    head = ("-", _render(first).at(PRODUCT)) if sign == "-" else _render(first).at(SUM if rest else OR)
    return joined((head, *((f" {sign} ", _render(value).at(PRODUCT)) for sign, value in rest)))


def _pulse(pulse: Pulse) -> list[str]:
    trigger = pulse.trigger
    if isinstance(trigger, At):
        when = "at " + ", ".join(map(expression_text, trigger.times))
    elif isinstance(trigger, When):
        clauses = {"when": trigger.condition, "after": trigger.delay, "rearm when": trigger.rearm}
        clauses["at most every"] = trigger.gap
        when = " ".join(f"{words} {expression_text(value)}" for words, value in clauses.items() if value)
    else:
        when = f"every {expression_text(trigger.period)}"
        when += "" if trigger.start is trigger.period else f" from {expression_text(trigger.start)}"
        when += f" until {expression_text(trigger.end)}" if trigger.end else ""
    return [f"pulse {pulse.name} {when}:", *(f"    {_action(action)}" for action in pulse.actions)]


def _action(action: Flow | Assignment) -> str:
    if isinstance(action, Assignment):
        return f"{action.state} {action.operator} {expression_text(action.value)}"
    ends = f"{action.source or ''} -> {action.target or ''}".strip()
    return f"{ends}: {expression_text(action.amount)}"


def _render(root: Expr) -> _Text:
    chains: set[Expr] = set()

    def visit(node: Expr, args: list[_Text]) -> _Text:
        match node:
            case Number(value):
                return _number(value)
            case Param(name) | State(name) | Named(name):
                return _Text(name)
            case Apply() if link := chain_link(node, chains):
                return _Text((args[0].rope, f" {link.op} ", args[1].parts[1].at(SUM)), COMPARE)
            case Apply(op):
                return _apply(op, args)
            case Lagged(State() | Named()):
                return _Text((args[0].rope, "(t - ", args[1].at(PRODUCT), ")"))
            case Lagged():
                return _Text(("delayed(", args[0].rope, ", fixed(", args[1].rope, "))"))
            case Delayed():
                return _apply("delayed", args)
            case Kernel("exponential", (Apply("/", (numerator, _)),)) if numerator is ONE:
                return _Text(("exponential(rate=", args[0].parts[1].rope, ")"))
            case Kernel("uniform"):
                return _apply("uniform", args)
            case Sojourn() | Dwelling():
                return _Text("stay")
            case Kernel(str(family)):
                named = ((name, "=", arg.rope) for name, arg in zip(DISTRIBUTIONS[family].arguments, args, strict=True))
                return _Text((family, "(", listed(named), ")"))
            case Phrase(kind, text):
                inner = listed(arg.rope for arg in args)
                shapes: dict[str, Rope] = {
                    "words": text,
                    "list": ("[", inner, "]"),
                    "keyword": (text, "=", inner),
                    "sum": ("sum(", inner, " for ", text, ")"),
                }
                return _Text(shapes.get(kind, (text, "(", inner, ")")))
        return _Text("t")

    return printed(root, visit)


def _number(value: float) -> _Text:
    if not math.isfinite(value):
        return _Text("0/0" if math.isnan(value) else "1/0" if value > 0 else "-1/0", PRODUCT)
    if (times := round(value / math.pi)) in _MULTIPLES_OF_PI and times * math.pi == value:
        return _Text(f"{times}*pi", PRODUCT)
    return _Text("pi" if value == math.pi else number_text(value), SIGN if value < 0 else ATOM)


def _apply(op: str, args: list[_Text]) -> _Text:
    a, b = args[0], args[-1]
    if op == "neg":
        return _Text(("-", a.at(SIGN)), SIGN)
    if op == "not":
        return _Text(("not ", a.at(NOT)), NOT)
    if op == "^":
        return _Text((a.at(ATOM), "^", b.at(SIGN)), POWER)
    if op not in LEVELS:
        return _Text((op, "(", listed(arg.rope for arg in args), ")"))
    level = LEVELS[op]
    sign = op if level == PRODUCT else f" {op} "
    return _Text((a.at(SUM if level == COMPARE else level), sign, b.at(level + 1)), level, (a, b))
