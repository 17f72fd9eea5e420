"""A draft as model text. Whatever came from the file as prose is put on one line, in a comment or the title."""

import textwrap
from collections.abc import Iterable

from pulsevax.language import limits
from pulsevax.language.printing import expression_text
from pulsevax.language.typography import plain_line, plain_prose
from pulsevax.model.definition import At, Trigger, When
from pulsevax.model.expr import TIME, Expr, Lagged, Named, fold
from pulsevax.sbml.annotations import ROLES, shortened
from pulsevax.sbml.draft import Draft, DraftDeclaration, DraftFlow
from pulsevax.sbml.formulas import op, rebuilt

_WIDTH = 116  # of the comment at the top
_COMMENT_COLUMN = 60  # comments line up, after all but the lines that are longer than this
_LONGEST_TITLE = 250  # characters; some files have an abstract for a name

Line = tuple[str, str]  # a statement and its description


def model_source(draft: Draft) -> str:
    return _Listing(draft).text()


class _Listing:
    """A printer of one draft. It refuses a text that would be longer than a model file may be."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._terms = 0

    def text(self) -> str:
        draft = self._draft
        remarks = (line for remark in draft.remarks for line in textwrap.wrap(plain_prose(remark), _WIDTH))
        title = "".join("'" if plain_line(c)[0] == '"' else c for c in plain_prose(draft.title))
        heading = [f'model "{shortened(title, _LONGEST_TITLE)}"'] if title else []
        if calendar := draft.calendar:
            heading.append(f"time in {calendar.unit}" + (f" from {calendar.start}" if calendar.start else ""))
        roles = [f"{role} {', '.join(draft.roles[role])}" for role in ROLES if role in draft.roles]
        sections = [
            [f"# {line}" for line in remarks],
            heading,
            *(self._declarations(kind) for kind in ("parameter", "state")),
            [f"history {name} = {self._formula(e.history, name)}" for name, e in draft.entries.items() if e.history],
            roles + ([f"period {self._formula(draft.period, 'the period')}"] if draft.period else []),
            self._declarations("quantity"),
            _aligned((self._move(flow), flow.description) for flow in draft.flows),
            [
                f"{name}' = {self._formula(draft.equations[name], name)}"
                for name in draft.entries
                if name in draft.equations
            ],
            *(
                [
                    *_aligned(
                        [(f"pulse {pulse.name} {self._schedule(pulse.trigger, pulse.name)}:", pulse.description)]
                    ),
                    *(f"    {self._move(move)}" for move in pulse.moves),
                    *(f"    {name} = {self._formula(value, pulse.name)}" for name, value in pulse.settings),
                ]
                for pulse in draft.pulses
            ),
        ]
        return "\n\n".join("\n".join(section) for section in sections if section) + "\n"

    def _declarations(self, kind: str) -> list[str]:
        def statement(name: str, entry: DraftDeclaration) -> str:
            bounds = f" in [{', '.join(self._formula(end, name) for end in entry.bounds)}]" if entry.bounds else ""
            return f"{'' if kind == 'quantity' else kind + ' '}{name} = {self._formula(entry.value, name)}{bounds}"

        return _aligned(
            (statement(name, e), e.description) for name, e in self._draft.entries.items() if e.kind == kind
        )

    def _move(self, move: DraftFlow) -> str:
        ends = f"{move.source or ''} -> {move.target or ''}".strip()
        return f"{ends}: {self._formula(move.amount, ends)}"

    def _schedule(self, trigger: Trigger, name: str) -> str:
        if isinstance(trigger, At):
            return "at " + ", ".join(self._formula(time, name) for time in trigger.times)
        if isinstance(trigger, When):
            return f"when {self._formula(trigger.condition, name)}"
        start = "" if trigger.start is trigger.period else f" from {self._formula(trigger.start, name)}"
        end = f" until {self._formula(trigger.end, name)}" if trigger.end else ""
        return f"every {self._formula(trigger.period, name)}{start}{end}"

    def _at_variable_lag(self, root: Expr, lag: Expr) -> Expr:
        """A formula at t - lag, with the lag on each of its names. Only a name can be read at a lag that varies."""

        def earlier(node: Expr, children: list[Expr]) -> Expr:
            if isinstance(node, Lagged):
                return self._at_variable_lag(node.operand, op("+", lag, self._at_variable_lag(node.lag, lag)))
            if isinstance(node, Named) and not self._draft.is_constant(node):
                return Lagged(node, lag)
            return op("-", TIME, lag) if node is TIME else rebuilt(node, children)

        return fold([root], earlier, lambda node: isinstance(node, Lagged))[0]

    def _formula(self, root: Expr, owner: str) -> str:
        def checked(node: Expr, children: list[Expr]) -> Expr:
            if isinstance(node, Lagged) and self._draft.is_constant(node.operand):
                return children[0]
            if isinstance(node, Lagged) and not self._draft.is_constant(node.lag):
                return self._at_variable_lag(*children)
            return rebuilt(node, children)

        # A part that occurs twice is held once but printed twice, so a small formula can make a vast text.
        self._terms += fold([root], lambda _, sizes: 1 + sum(sizes))[0]
        if self._terms > limits.FILE_SIZE:
            hint = "look for functions that use one another many times over"
            raise limits.exceeded("the formulas have too many terms once written out", limits.FILE_SIZE, hint)
        return expression_text(fold([root], checked)[0])


def _aligned(lines: Iterable[Line]) -> list[str]:
    lines = list(lines)
    width = max(
        (len(statement) for statement, words in lines if words and len(statement) <= _COMMENT_COLUMN), default=0
    )
    return [f"{statement:{width}}  # {plain_prose(words)}" if words else statement for statement, words in lines]
