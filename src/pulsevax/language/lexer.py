"""From text to the tokens of each statement: comments, continued lines, brackets and indentation.

Each token keeps its place in the line as typed, whatever was done to its characters.
"""

import re
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from pulsevax.language import limits
from pulsevax.language.syntax import SourceLine, Token, fault
from pulsevax.language.typography import plain_line, plain_name, plain_prose

_TOKEN = re.compile(
    r"""(?P<DATE>[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}(?![\w.]))|(?P<RANGE>\.\.)
    |(?P<NUMBER>(?:[0-9]+(?:_[0-9]{3})*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<NAME>[^\W\d][\w\u0300-\u036f]*)
    |(?P<STRING>"[^"]*"|(?<=model\s)'[^=]*'|(?<=[(=])'[^']*')
    |(?P<ARROW>->)|(?P<POWER>\^|\*\*)|(?P<COMPARE>[<>=!]=|[<>])|(?P<UPDATE>[-+]=)|(?P<EQUALS>=)
    |(?P<PLUS>[-+])|(?P<TIMES>[*/])|(?P<OPEN>\()|(?P<CLOSE>\))|(?P<LEFT>\[)|(?P<RIGHT>\])
    |(?P<COMMA>,)|(?P<COLON>:)|(?P<PRIME>')|(?P<COMMENT>\#.*)|(?P<STRAY>\S)""",
    re.VERBOSE,
)
_TITLE = re.compile(r'(\s*model\s*")(.{0,300}?)(?="\s*(?:#|$))')
_CLOSERS = {"(": ")", "[": "]"}
BRACKET_DEPTH = {"OPEN": 1, "LEFT": 1, "CLOSE": -1, "RIGHT": -1}  # what each kind of token adds to it
OPENERS = {
    "model": "MODEL",
    "parameter": "DECLARE",
    "state": "DECLARE",
    "history": "DECLARE",
    "infected": "ROLE",
    "transmission": "ROLE",
    "control": "ROLE",
    "efficacy": "ROLE",
    "period": "PERIOD",
    "pulse": "PULSE",
    "index": "INDEX",
    "time": "TIME",
    "outcome": "OUTCOME",
    "scenario": "SCENARIO",
    "ageing": "AGEING",
    "aging": "AGEING",
    "start": "START",
}
LOGIC = ("and", "or", "not")
CONTINUING = frozenset({"PLUS", "TIMES", "POWER", "COMPARE", "EQUALS", "UPDATE", "COMMA", "AND", "OR", "NOT"})


class StatementTokens(NamedTuple):
    """The tokens of one statement, which may run over several lines."""

    indent: int
    tokens: list[Token]


def split_statements(text: str, origin: str) -> Iterator[StatementTokens]:
    """The tokens of each statement. One goes on over the next line while a bracket is open or an operator ends it."""
    tokens: list[Token] = []
    brackets: list[Token] = []
    indent = 0
    for number, source in enumerate(text.split("\n"), 1):
        if not source:
            continue
        line = _scan(origin, number, source)
        if not line.tokens:
            continue
        if not tokens:
            indent = line.indent
        tokens += line.tokens
        _match_brackets(line.tokens, brackets)
        if len(tokens) > limits.STATEMENT_LENGTH:
            if brackets and brackets[0].line is not tokens[-1].line:
                break
            what = "this statement has too many names, numbers and signs"
            raise limits.exceeded(what, limits.STATEMENT_LENGTH, "split it into several", tokens[0].place)
        if not brackets and not _continues(tokens):
            yield StatementTokens(indent, tokens)
            tokens = []
    # A stray character, such as a terminal's colour code, is the likelier cause, and the parser reports that.
    if brackets and not any(t.type == "STRAY" for t in takewhile(lambda t: t is not brackets[0], tokens)):
        opener = brackets[0]
        hint = f"add the missing '{_CLOSERS[opener.text]}'"
        raise fault("unbalanced-bracket", opener, f"this '{opener.text}' is never closed", hint)
    if tokens:
        yield StatementTokens(indent, tokens)


def _scan(origin: str, number: int, source: str) -> StatementTokens:
    """The tokens of one line, without its comment."""
    plain, positions = plain_line(source)
    if title := _TITLE.match(plain):  # a title may have quotes of its own
        plain = title[1] + title[2].replace('"', " ") + plain[title.end() :]
    matches = list(islice(_TOKEN.finditer(plain), limits.STATEMENT_LENGTH + 2))
    comment = ""
    if matches and matches[-1].lastgroup == "COMMENT":
        comment = plain_prose(source[positions[matches.pop().start()] :].lstrip("#＃"))
    line = SourceLine(origin, number, source, comment)
    tokens = []
    for match in matches:
        kind, text = str(match.lastgroup), match[0]
        start, end = positions[match.start()], positions[match.end() - 1] + 1
        if kind == "NAME":
            text = plain_name(text)
            kind = text.upper() if text in LOGIC else kind
        elif kind == "STRING":
            text = source[start + 1 : end - 1]
            text = text if text.isprintable() else plain_prose(text)
        tokens.append(Token(kind, text, line, start, end))
        if kind == "NAME" and len(text) > limits.NAME_LENGTH:
            raise limits.exceeded("this name has too many letters", limits.NAME_LENGTH, "shorten it", tokens[-1].place)
    if "·" in source:
        _refuse_raised_points(tokens)
    return StatementTokens(len(plain[: matches[0].start()].expandtabs()) if matches else 0, tokens)


def _refuse_raised_points(tokens: list[Token]) -> None:
    """Some medical journals print 0.5 as 0·5, which must not pass for a product. 5·10^3 is one."""
    for i, (whole, dot, part) in enumerate(zip(tokens, tokens[1:], tokens[2:], strict=False)):
        power_of_ten = part.text == "10" and any(token.type == "POWER" for token in tokens[i + 3 : i + 4])
        typed = dot.line.source[whole.start : part.end]
        if dot.type == "TIMES" and re.fullmatch(r"[0-9]+·[0-9]+(?:[eE][-+]?[0-9]+)?", typed) and not power_of_ten:
            hint = f"write {whole.text}.{part.text} for a decimal, or {whole.text}*{part.text} for a product"
            raise fault("decimal-comma", dot, "a raised dot between digits can be read in two ways", hint)


def _match_brackets(tokens: list[Token], brackets: list[Token]) -> None:
    """Keep `brackets`, the stack of those still open, up to date."""
    for token in tokens:
        if token.type in ("OPEN", "LEFT"):
            brackets.append(token)
            if len(brackets) > limits.NESTING:
                hint = "give the inner parts names of their own"
                raise limits.exceeded("brackets are nested too deeply", limits.NESTING, hint, token.place)
        elif token.type in ("CLOSE", "RIGHT"):
            if not brackets:
                hint = "remove it, or add the opening bracket"
                raise fault("unbalanced-bracket", token, f"this '{token.text}' closes nothing", hint)
            opener = brackets.pop()
            if _CLOSERS[opener.text] != token.text:
                message = f"this '{opener.text}' is closed by '{token.text}'"
                raise fault("unbalanced-bracket", opener, message, f"close it with '{_CLOSERS[opener.text]}'")


def _continues(tokens: list[Token]) -> bool:
    """Whether the statement goes on in the next line."""
    # The colon of a flow awaits an amount; that of a pulse ends the statement.
    if tokens[-1].type == "COLON":
        return any(token.type == "ARROW" for token in tokens)
    if tokens[0].text == "index" and tokens[1:2] and tokens[1].type == "NAME" and tokens[-1].text == "+":
        return False  # an open band, as in 75+
    return tokens[-1].type in CONTINUING
