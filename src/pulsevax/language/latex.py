"""Expressions and models in LaTeX, as a paper would set them. The output needs only amsmath."""

import math
import re
from typing import NamedTuple

from pulsevax.language.layout import (
    ATOM,
    COMPARE,
    LEVELS,
    NOT,
    OR,
    POWER,
    PRODUCT,
    SUM,
    Rope,
    chain_link,
    changes,
    derivatives,
    joined,
    listed,
    number_text,
)
from pulsevax.language.symbols import name_latex, prose_latex, strata_latex
from pulsevax.language.written import FlowEnds, Phrase, PrintedLine, is_summarised, printed, sections
from pulsevax.model.definition import Assignment, At, Pulse, When
from pulsevax.model.distributions import DISTRIBUTIONS
from pulsevax.model.expr import (
    TIME,
    Apply,
    Delayed,
    Expr,
    Kernel,
    Lagged,
    Named,
    Number,
    Param,
    State,
)
from pulsevax.model.model import Model, compact_of
from pulsevax.model.terms import Summand, typed_summands

_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\land", "or": r"\lor"}
_OPERATORS = ("exp", "log", "sin", "cos", "tanh", "min", "max")
_ROW_WIDTH = 60  # visible characters, beyond which a sum goes on in the next row


class _Latex(NamedTuple):
    """A piece of LaTeX, with what its neighbours must know to bracket it."""

    rope: Rope
    level: int = ATOM
    tall: bool = False  # it needs brackets that grow
    lead: str = ""  # "-" or "1" if it starts with a sign or a digit, and so cannot simply follow a factor
    parts: tuple["_Latex", ...] = ()  # the operands of a comparison

    def at(self, level: int) -> "_Latex":
        """The piece, bracketed if it binds less tightly than `level`."""
        return self if self.level >= level else self.within("(", ")")

    def after_sign(self) -> "_Latex":
        """The piece as it must be written to follow a minus sign or a factor."""
        return self.within("(", ")") if self.lead == "-" else self.at(PRODUCT)

    def within(self, left: str, right: str) -> "_Latex":
        if self.tall:
            left, right = r"\left" + left, r"\right" + right
        return _Latex((left, self.rope, right), ATOM, self.tall)


def expression_latex(expr: Expr) -> str:
    return joined(_render(expr).rope)


def model_latex(model: Model) -> str:
    """An `align` block of the derivatives, the named quantities, the pulses and the histories."""
    definition = compact_of(model)
    if is_summarised(definition):
        return _aligned([_row(row) for section in sections(definition) for row in section])
    rows = [rf"\frac{{d{name_latex(x)}}}{{dt}} &= {_sum(terms)}" for x, terms in derivatives(definition).items()]
    rows += [f"{name_latex(q.name)} &= {expression_latex(q.value)}" for q in definition.quantities]
    for pulse in definition.pulses:
        rows += _pulse(pulse)
    for state in definition.states:
        if state.history:
            rows.append(rf"{name_latex(state.name)}(t) &= {expression_latex(state.history)}, \quad t < 0")
    return _aligned(rows)


def _row(row: PrintedLine) -> str:
    left, sign = row.left, row.sign
    if sign in ("=", "'", "history") and isinstance(left, str) and isinstance(value := row.parts[0], Expr):
        name = name_latex(left)
        head = {"'": rf"\frac{{d{name}}}{{dt}}", "history": name + "(t)"}.get(sign, name + "(t^+)" * row.indented)
        return f"{head} &= {_sum(typed_summands(value))}" + r", \quad t < 0" * (sign == "history")
    if not (left or sign):  # a function
        return " &= ".join(expression_latex(part) for part in row.parts if isinstance(part, Expr))
    rest = "".join(prose_latex(part) if isinstance(part, str) else expression_latex(part) for part in row.parts)
    if isinstance(left, FlowEnds):
        sources, targets = (", ".join(map(name_latex, names)) for names in left)
        return rf"{sources} \to {targets} &" + (r": \; " if sign == ":" else prose_latex(" after ")) + rest
    if left:
        return rf"{name_latex(left)} &\mathrel{{{{{sign[0]}}}{{=}}}} {rest}"
    return rf"&{prose_latex(sign + ' ')} {rest} \notag"


def _aligned(rows: list[str]) -> str:
    return "\\begin{align}\n" + " \\\\\n".join(f"  {row}" for row in rows) + "\n\\end{align}"


def _pulse(pulse: Pulse) -> list[str]:
    """The rows of a pulse: its times, and each state's value just after it."""
    sides = {state: [Summand("+", State(state)), *terms] for state, terms in changes(pulse.actions).items()}
    for action in pulse.actions:
        if isinstance(action, Assignment) and action.operator == "=":
            sides[action.state] = [Summand("+", action.value)]
    rows = [f"{name_latex(state)}(t^+) &= {_sum(terms, '(t)')}" for state, terms in sides.items()]
    return [rf"&{prose_latex(pulse.name + ' at ')} {_times(pulse)} \text{{:}} \notag", *rows]


def _times(pulse: Pulse) -> str:
    trigger = pulse.trigger
    if isinstance(trigger, At):
        return "t = " + ", ".join(map(expression_latex, trigger.times))
    if isinstance(trigger, When):
        clauses = {", after ": trigger.delay, ", rearmed when ": trigger.rearm, ", at most every ": trigger.gap}
        more = (f" {prose_latex(words)} {expression_latex(value)}" for words, value in clauses.items() if value)
        return expression_latex(trigger.condition) + "".join(more)
    # The counter takes a letter that the schedule does not use itself.
    used = " ".join(expression_latex(part) for part in (trigger.period, trigger.start, trigger.end) if part)
    n = next((letter for letter in "nkjm" if not re.search(rf"\b{letter}\b", used)), "l")
    step = Apply("*", (Param(n), trigger.period))
    if isinstance(trigger.period, Number):
        step = Apply("*", (trigger.period, Param(n)))
    from_one = trigger.start is trigger.period
    times = expression_latex(step if from_one else Apply("+", (trigger.start, step)))
    end = rf" \le {expression_latex(trigger.end)}" if trigger.end else ""
    return rf"t = {times}{end}, \; {n} = {'1, 2' if from_one else '0, 1'}, \ldots"


def _sum(terms: list[Summand], argument: str = "") -> str:
    """A sum, broken into rows where it grows too wide."""
    pieces: list[str] = []
    width = 0
    for sign, value in terms:
        term = _render(value, argument)
        if pieces or sign == "-":
            piece = (f" {sign} " if pieces else "-") + joined(term.after_sign().rope)
        else:
            piece = joined(term.at(SUM if len(terms) > 1 else COMPARE + 1).rope)
        visible = len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"\\(mathrm|left|right|,)|[{}^_ ]", "", piece))) + 1
        if pieces and width + visible > _ROW_WIDTH:
            piece, width = " \\notag \\\\\n  &\\quad" + piece, 0
        width += visible
        pieces.append(piece)
    return "".join(pieces)


def _render(root: Expr, argument: str = "") -> _Latex:
    """`argument` follows each state, as the `(t)` that sets S(t) apart from S(t^+)."""
    chains: set[Expr] = set()

    def visit(node: Expr, args: list[_Latex]) -> _Latex:
        match node:
            case Number(value):
                return _number(value)
            case Param(name) | Named(name):
                return _Latex(name_latex(name))
            case State(name):
                return _Latex(name_latex(name) + argument)
            case Apply() if link := chain_link(node, chains):
                return _infix(args[0], link.op, args[1].parts[1], COMPARE)
            case Apply(op) if op in LEVELS or op == "^":
                return _operator(op, *args)
            case Apply(op):
                return _function(op, args)
            case Lagged(operand):
                past = _infix(visit(TIME, []), "-", args[1].after_sign(), SUM).within("(", ")")
                head = name_latex(operand.name) if isinstance(operand, State | Named) else args[0].within("[", "]").rope
                return _Latex((head, past.rope), ATOM, past.tall or args[0].tall)
            case Delayed(operand):
                head = name_latex(operand.name) if isinstance(operand, State | Named) else args[0].within("[", "]").rope
                # Bracketed whenever it is a factor, since what follows an integral sign reads as part of it.
                return _Latex((r"\int_0^\infty ", args[1].rope, r"\,", head, r"(t - u)\,du"), SUM, True)
            case Kernel(str(family)):
                names = (rf"\mathrm{{{name}}}{{=}}" for name in DISTRIBUTIONS[family].arguments)
                inner = _Latex(("u; ", listed(zip(names, (a.rope for a in args), strict=True))), OR, _tall(args))
                return _Latex((rf"f_{{\mathrm{{{family}}}}}", inner.within("(", ")").rope))
            case Phrase():
                return _phrase(node, args)
        return _Latex("t")

    return printed(root, visit)


def _phrase(node: Phrase, args: list[_Latex]) -> _Latex:
    inner = _Latex(listed(arg.rope for arg in args), OR, _tall(args))
    match node.kind:
        case "words":
            return _Latex(prose_latex(node.text))
        case "list":
            return inner.within("[", "]")
        case "keyword":
            return _Latex((prose_latex(node.text), "{=}", inner.rope), OR, inner.tall)
        case "call" if node.text == "integral" and len(args) == 4:
            lo, hi = (joined(end.rope).replace(name_latex("inf"), r"\infty") for end in args[2:])
            return _Latex((rf"\int_{{{lo}}}^{{{hi}}} ", args[0].at(PRODUCT).rope, r"\,d", args[1].rope), SUM, True)
        case "sum":
            return _Latex((rf"\sum_{{{strata_latex(node.text)}}} ", args[0].after_sign().rope), SUM, True)
    head = name_latex(node.text) if node.kind == "past" else prose_latex(node.text)
    return _Latex((head, inner.within("(", ")").rope), ATOM, inner.tall)


def _number(value: float) -> _Latex:
    sign, size = "-" if value < 0 else "", abs(value)
    if size == math.pi or not math.isfinite(size):
        text = r"\mathrm{NaN}" if math.isnan(size) else r"\pi" if size == math.pi else r"\infty"
        return _Latex(sign + text, PRODUCT if sign else ATOM, lead=sign)
    digits, _, exponent = number_text(size).partition("e")
    if exponent:
        digits = ("" if digits == "1" else rf"{digits} \times ") + f"10^{{{exponent}}}"
    return _Latex(sign + digits, PRODUCT if sign or exponent else ATOM, lead=sign or "1")


def _infix(a: _Latex, op: str, b: _Latex, level: int) -> _Latex:
    return _Latex((a.rope, f" {_SIGNS.get(op, op)} ", b.rope), level, a.tall or b.tall, a.lead, (a, b))


def _operator(op: str, a: _Latex, b: _Latex) -> _Latex:
    if op == "/":
        return _Latex((r"\frac{", a.rope, "}{", b.rope, "}"), POWER, True, "1")
    if op == "^":
        a = a.at(ATOM)
        return _Latex((a.rope, "^{", b.rope, "}"), POWER, a.tall or b.tall, a.lead)
    level = LEVELS[op]
    if op == "*":
        a, b = a.at(PRODUCT), b.after_sign()
        return _Latex((a.rope, r" \cdot " if b.lead else r"\,", b.rope), PRODUCT, a.tall or b.tall, a.lead)
    if level == SUM:
        return _infix(a.at(SUM), op, b.after_sign(), SUM)
    return _infix(a.at(SUM if level == COMPARE else level), op, b.at(level + 1), level)


def _function(op: str, args: list[_Latex]) -> _Latex:
    a = args[0]
    match op:
        case "neg":
            return _Latex(("-", a.after_sign().rope), PRODUCT, a.tall, "-")
        case "not":
            return _Latex((r"\lnot ", a.at(ATOM).rope), NOT, a.tall)
        case "exp" if not a.tall:
            return _Latex((r"\mathrm{e}^{", a.rope, "}"), POWER)
        case "sqrt":
            return _Latex((r"\sqrt{", a.rope, "}"), POWER, a.tall)
        case "abs":
            return a.within(r"\lvert ", r"\rvert ")
        case "floor":
            return a.within(r"\lfloor ", r"\rfloor ")
        case "if":
            rows = (args[1].rope, r" & \text{if } ", a.rope, r" \\ {} ", args[2].rope, r" & \text{otherwise}")
            return _Latex((r"\begin{cases} ", rows, r" \end{cases}"), SUM, True)
    inner = _Latex(listed(arg.rope for arg in args), OR, _tall(args)).within("(", ")")
    return _Latex((f"\\{op}" if op in _OPERATORS else rf"\operatorname{{{op}}}", inner.rope), ATOM, inner.tall)


def _tall(args: list[_Latex]) -> bool:
    return any(arg.tall for arg in args)
