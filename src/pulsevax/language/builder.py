"""The syntax that each rule of grammar.lark builds."""

from itertools import pairwise
from typing import Any

from pulsevax.language.syntax import (
    AgeingBlock,
    Assign,
    Binding,
    ChangeClause,
    Declaration,
    IndexLine,
    Node,
    OutcomeLine,
    Period,
    PulseBlock,
    Rate,
    RoleLine,
    ScenarioLine,
    ScheduleClause,
    StartLine,
    StayLine,
    TimeLine,
    Title,
    Token,
    Transfer,
    Transfers,
    fault,
)
from pulsevax.language.typography import plain_prose
from pulsevax.model.distributions import DELAYS

Parts = list[Any]


class Builder:
    """One method for each rule, called as the rule is reduced, so that no deep tree is ever walked."""

    def first(self, parts: Parts) -> Parts:
        return parts

    ends = left = first

    def more(self, parts: Parts) -> Parts:
        items: Parts = parts[0]
        items.append(parts[2])
        return items

    def title(self, parts: Parts) -> Title:
        return Title(parts[0], plain_prose(parts[1].text))

    def declaration(self, parts: Parts) -> Declaration:
        keyword = parts[0]
        bindings = []
        for left, value, bounds in parts[1]:
            name = left[0]
            if _shape(left) not in ("", {"state": "(0)", "history": "(t)"}.get(keyword.text)):
                hint = f"write '{keyword.text} {name.text} = ...'"
                if keyword.text == "parameter" and _shape(left) == "(t)":
                    hint = f"a value that varies in time is a named quantity: write '{name.text} = ...' on its own"
                raise fault("syntax", left[1], f"expected '=' after '{name.text}'", hint)
            if bounds and keyword.text != "parameter":
                raise fault("syntax", bounds[0], "only a parameter has bounds", "remove the 'in [...]'")
            bindings.append(Binding(name, value, bounds))
        return Declaration(keyword, tuple(bindings))

    def binding(self, parts: Parts) -> tuple[Parts, Node, tuple[Node, ...] | None]:
        bounds = _unnamed(parts[5]) if len(parts) > 3 else None
        if bounds and len(bounds) != 2:
            raise fault("syntax", parts[4], "bounds are two values", "write them as in [0, 0.5], with decimal points")
        return parts[0], parts[2], bounds

    def outcome(self, parts: Parts) -> OutcomeLine:
        return OutcomeLine(parts[0], tuple(parts[1]))

    def counted(self, parts: Parts) -> Binding:
        return Binding(parts[0], parts[2], None)

    def passage(self, parts: Parts) -> Node:
        """A flow as a value."""
        arrow = next(part for part in parts if part.type == "ARROW")
        ends = (Node("outside" if end is arrow else "name", end, (), end, end) for end in (parts[0], parts[-1]))
        return Node("flow", arrow, tuple(ends), parts[0], parts[-1])

    def scenario(self, parts: Parts) -> ScenarioLine:
        return ScenarioLine(_plain(parts[1]), tuple(parts[3]))

    def change(self, parts: Parts) -> ChangeClause:
        return ChangeClause(parts[0], parts[1], *parts[2::2])

    def role(self, parts: Parts) -> RoleLine:
        return RoleLine(parts[0], tuple(parts[1]))

    def period(self, parts: Parts) -> Period:
        return Period(*parts)

    def index(self, parts: Parts) -> IndexLine:
        return IndexLine(_plain(parts[1]), parts[3].strata)

    def calendar(self, parts: Parts) -> TimeLine:
        return TimeLine(parts[0], _plain(parts[2]), parts[4] if len(parts) > 3 else None)

    def ageing(self, parts: Parts) -> AgeingBlock:
        return AgeingBlock(parts[0], tuple(parts[1]), parts[3], [])

    def start_line(self, parts: Parts) -> StartLine:
        return StartLine(*parts)

    def pulse(self, parts: Parts) -> PulseBlock:
        actions: Parts = parts[4].flows if parts[4:] and isinstance(parts[4], Transfers) else parts[4:]
        return PulseBlock(_plain(parts[1]), parts[2], actions)

    def every(self, parts: Parts) -> ScheduleClause:
        clauses = {keyword.type: value for keyword, value in zip(parts[::2], parts[1::2], strict=True)}
        return ScheduleClause(parts[0], (parts[1],), clauses.get("FROM"), clauses.get("UNTIL"))

    def at(self, parts: Parts) -> ScheduleClause:
        return ScheduleClause(parts[0], _unnamed(parts[1]))

    def when(self, parts: Parts) -> ScheduleClause:
        clauses = {word.type: value for word, value in pairwise(parts[2:]) if isinstance(value, Node)}
        delay, rearm, gap = map(clauses.get, ("AFTER", "WHEN", "EVERY"))
        return ScheduleClause(parts[0], (parts[1],), delay=delay, rearm=rearm, gap=gap)

    def after(self, parts: Parts) -> StayLine:
        """A stay. Only its position makes a call such as `gamma(...)` a distribution here."""
        source, arrow, target, duration, *_ = self.transfer(parts).flows[0]
        if not source:
            raise fault("bad-stay", arrow, "'after' needs a state to wait in", "write 'X -> Y after D'")
        if duration.kind == "call" and duration.token.text in (*DELAYS, "erlang"):  # the last, to give a hint
            duration = duration._replace(kind="kernel")
        return StayLine(source, arrow, target, duration)

    def transfer(self, parts: Parts) -> Transfers:
        """A flow for each source on the line."""
        ends: Parts = [[None], *parts[0]] if isinstance(parts[0][0], Token) else parts[0]
        (sources, arrow, *rest), per_capita = ends, len(parts) > 4
        rule = parts[-1] if len(parts) in (4, 6) else None
        targets = rest[0] if rest else [None]
        if per_capita and not sources[0]:
            raise fault("bad-flow", parts[3], "an inflow comes from no state", "write its whole amount, as in b*N")
        if not per_capita and len(sources) + len(targets) > 2:
            hint = "write a line for each, or give a rate for each person, as in 'S, I, R ->: mu per capita'"
            raise fault("bad-flow", arrow, "only a flow per capita can list several states", hint)
        if len(targets) not in (1, len(sources)):
            hint = "name one target for all, or one for each source"
            raise fault("bad-flow", arrow, "the sources and targets do not pair up", hint)
        seen = set()
        for source in filter(None, sources):
            if (key := (source.text, *(item[1:] for item in source.strata))) in seen:
                raise fault("duplicate", source, f"'{source.text}' is already in this list", "remove one of the two")
            seen.add(key)
        pairs = zip(sources, targets * (len(sources) // len(targets)), strict=True)
        flows = [Transfer(source, arrow, target, parts[2], per_capita, rule) for source, target in pairs]
        if rule and not any(flow.source and flow.target and flow.source.text == flow.target.text for flow in flows):
            hint = "remove it: whoever enters a state from another one always starts a new stay"
            raise fault("bad-flow", rule, f"'{rule.text}' is for moves between the strata of one state", hint)
        return Transfers(flows)

    def assign(self, parts: Parts) -> Assign | Rate:
        """An equation or an assignment, as the shape of the left side decides."""
        left, operator, value = parts
        name, shape = left[0], _shape(left)
        if shape in ("", "(t)"):
            return Assign(name, operator, value)
        if operator.text == "=" and shape in ("'", "'(t)"):
            return Rate(name, value)
        if operator.text == "=" and shape in ("/dt", "(t)/dt") and name.text.startswith("d") and name.text != "d":
            return Rate(name._replace(text=name.text[1:], start=name.start + 1), value)
        hint = "write X' = ... or dX/dt = ... for an equation, or name = ... for a named quantity"
        if shape == "(0)":
            hint = f"write 'state {name.text} = ...' for the value at t = 0"
        elif shape.startswith("("):
            hint = f"write '{name.text} = ...' for a named quantity, or '{name.text}(x) = ...' for a function of x"
        raise fault("syntax", name, f"this cannot stand on the left of '{operator.text}'", hint)

    def binary(self, parts: Parts) -> Node:
        left, operator, right = parts
        return Node("binary", operator, (left, right), left.first, right.last)

    def compare(self, parts: Parts) -> Node:
        """In `a < b < c`, the second comparison is a link of a chain; in `(a < b) < c` it is not."""
        left, operator, right = parts
        chained = left.token.type == "COMPARE" and left.last is left.args[1].last
        if chained and (left.token.text[0] != operator.text[0] or operator.text == "!="):
            message = f"'{left.token.text}' and '{operator.text}' do not form a chain"
            raise fault("syntax", operator, message, "write two comparisons, joined by 'and'")
        return Node("link" if chained else "binary", operator, (left, right), left.first, right.last)

    def unary(self, parts: Parts) -> Node:
        operator, operand = parts
        return Node("unary", operator, (operand,), operator, operand.last)

    def number(self, parts: Parts) -> Node:
        return Node("number", parts[0], (), parts[0], parts[0])

    def name(self, parts: Parts) -> Node:
        return Node("name", parts[0], (), parts[0], parts[0])

    def string(self, parts: Parts) -> Node:
        return Node("string", parts[0], (), parts[0], parts[0])

    def date(self, parts: Parts) -> Node:
        return Node("date", parts[0], (), parts[0], parts[0])

    def listing(self, parts: Parts) -> Node:
        return Node("list", parts[0], _unnamed(parts[1]), parts[0], parts[2])

    def total(self, parts: Parts) -> Node:
        name, args, clause = parts[0], _unnamed(parts[2]), parts[3]
        if name.text != "sum" or name.strata or len(args) > 1:
            raise fault("syntax", clause, "'for' belongs in a sum of one term", "write sum(e for b in age)")
        return Node("sum", name._replace(strata=clause.strata), args, name, parts[-1])

    def group(self, parts: Parts) -> Node:
        inner: Node = parts[1]
        return inner._replace(first=parts[0], last=parts[2])

    def keyword(self, parts: Parts) -> Node:
        return Node("keyword", parts[0], (parts[2],), parts[0], parts[2].last)

    def call(self, parts: Parts) -> Node:
        name, args = parts[0], parts[2] if len(parts) == 4 else []
        # Only its position makes `gamma(...)` a distribution, which leaves `gamma` free as a name.
        if name.text == "delayed" and len(args) == 2 and args[1].kind == "call":
            args[1] = args[1]._replace(kind="kernel")
        return Node("file" if args and args[0].kind == "string" else "call", name, tuple(args), name, parts[-1])


def _plain(name: Token) -> Token:
    """The name, which must have no subscript."""
    if name.strata:
        raise fault("syntax", name, f"'{name.text}' cannot have a subscript here", "remove it")
    return name


def _shape(left: Parts) -> str:
    """What follows the name on a left side, such as `'(t)`. An argument of more than one token shows as `?`."""
    return "".join(p.text if isinstance(p, Token) else "?" if p.args else p.token.text for p in left[1:])


def _unnamed(values: list[Node]) -> tuple[Node, ...]:
    """The values, none of which may be written `name=value`."""
    for value in values:
        if value.kind == "keyword":
            raise fault("syntax", value, "expected a value here", f"remove '{value.token.text} ='")
    return tuple(values)
