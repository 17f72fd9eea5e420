"""From tokens to statements: which names are keywords, and which lines belong to a pulse."""

from collections.abc import Collection, Iterable, Iterator

from pulsevax.language.automaton import Automaton
from pulsevax.language.impulses import without_instants
from pulsevax.language.labels import gather
from pulsevax.language.lexer import OPENERS, StatementTokens
from pulsevax.language.resolve import SIGNATURES
from pulsevax.language.syntax import (
    AgeingBlock,
    Assign,
    Function,
    PulseBlock,
    Statement,
    Token,
    Transfer,
    Transfers,
    fault,
)

_JOINERS = frozenset(
    {"in", "every", "from", "until", "at", "when", "after", "per", "capita", "restarting", "continuing"}
    | {"rearm", "most", "off", "following"}
)


def parse_statements(statements: Iterable[StatementTokens]) -> Iterator[Statement]:
    """The statements in order, with the indented lines below a pulse or `ageing` gathered into it."""
    pulse: PulseBlock | AgeingBlock | None = None
    pulse_indent = 0
    for indent, start, after_pulse, statement in _statements(statements):
        if pulse and indent > pulse_indent:
            _require_action(statement, start)
            assert isinstance(statement, Assign | Transfer)
            pulse.actions.append(statement)
            continue
        if pulse:
            yield _finished(pulse)
            pulse = None
        if isinstance(statement, PulseBlock | AgeingBlock):
            pulse, pulse_indent = statement, indent
            for action in pulse.actions:
                _require_action(action, action[0] or action[1])
        elif after_pulse:
            hint = "indent it under a line such as 'pulse campaign every T:'"
            raise fault("bad-action", after_pulse, "a value just after an instant belongs in a pulse", hint)
        else:
            yield statement
    if pulse:
        yield _finished(pulse)


def _statements(statements: Iterable[StatementTokens]) -> Iterator[tuple[int, Token, Token | None, Statement]]:
    """Each statement with its indent, its first token, and its left side if that was written as in `S(t+)`."""
    for indent, typed in statements:
        tokens = [typed[0]._replace(type=OPENERS[typed[0].text]), *typed[1:]] if _opens_with_keyword(typed) else typed
        tokens, after_pulse = without_instants(gather(tokens, SIGNATURES), SIGNATURES)
        parsed = _parse(tokens)
        for statement in parsed.flows if isinstance(parsed, Transfers) else [parsed]:
            yield indent, typed[0], after_pulse, statement


def _parse(tokens: list[Token]) -> Statement | Transfers:
    """One statement. A word is a keyword only where its position makes it one, so none is reserved."""
    if arguments := _function_arguments(tokens):
        del tokens[1 : 2 * len(arguments) + 2]
    automaton = Automaton()
    last = tokens[-1]
    tokens.append(Token("$END", "", last.line, last.end, last.end + 1))
    for i, token in enumerate(tokens):
        if token.text in _JOINERS and _joins(token, tokens[i + 1], automaton.expected):
            token = tokens[i] = token._replace(type=token.text.upper())
        if not automaton.feed(token):
            from pulsevax.language.diagnose import diagnose

            raise diagnose(tokens, i, automaton.expected)
    statement = automaton.statement
    return Function(tokens[0], arguments, statement.value) if arguments and isinstance(statement, Assign) else statement


def _function_arguments(tokens: list[Token]) -> tuple[Token, ...]:
    """The names in brackets, if the statement begins as `f(x, y) =` does. `x(t) =` is a named quantity."""
    end = next((i for i, token in enumerate(tokens) if token.type == "EQUALS"), 0)
    shape = ["NAME", "OPEN", *["NAME", "COMMA"] * (end // 2 - 2), "NAME", "CLOSE"]
    names = tuple(tokens[2:end:2])
    fits = [token.type for token in tokens[:end]] == shape and not any(name.strata for name in names)
    return names if fits and [name.text for name in names] != ["t"] else ()


def _opens_with_keyword(tokens: list[Token]) -> bool:
    """`period 3` opens with a keyword; `period = 3`, `period' = 3` and `period -> R: 3` open with a name."""
    if tokens[0].type != "NAME" or tokens[0].text not in OPENERS:
        return False
    assigns = any(token.type in ("EQUALS", "UPDATE", "ARROW") for token in tokens)
    return not assigns or tokens[1].type in ("NAME", "NUMBER", "STRING", "AND", "OR", "NOT")


def _joins(word: Token, following: Token, expected: Collection[str]) -> bool:
    """A joining word is a keyword only where the grammar expects it. In `S -> after: 1` it names a state."""
    is_name = word.strata or ("NAME" in expected and following.text == ":")
    return word.type == "NAME" and word.text.upper() in expected and not is_name


def _require_action(statement: Statement, start: Token) -> None:
    if not isinstance(statement, Assign | Transfer):
        hint = "a pulse holds flows and X = ..., X += ... or X -= ...; put anything else on a line that is not indented"
        raise fault("bad-action", start, "this statement cannot be part of a pulse", hint)


def _finished(pulse: PulseBlock | AgeingBlock) -> PulseBlock | AgeingBlock:
    if isinstance(pulse, PulseBlock) and not pulse.actions:
        hint = "indent its actions on the lines below it, such as '    S -> R: p*S'"
        raise fault("empty-pulse", pulse.name, f"pulse '{pulse.name.text}' has no indented body", hint)
    return pulse
