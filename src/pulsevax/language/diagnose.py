"""What the author most likely meant, when a statement does not fit the grammar."""

import unicodedata
from collections.abc import Collection
from itertools import takewhile
from typing import NamedTuple

from pulsevax.errors import InputError, suggest
from pulsevax.language.lexer import CONTINUING, OPENERS
from pulsevax.language.resolve import SIGNATURES
from pulsevax.language.syntax import Token, fault

_FORMS = {
    "model": 'model "A title in quotes"',
    "parameter": "parameter beta = 0.5, p = 0.8 in [0, 1]",
    "state": "state S = 990, I = 10",
    "history": "history I = 0",
    "infected": "infected E, I",
    "transmission": "transmission beta",
    "control": "control p, T",
    "period": "period 365",
    "index": "index age = child, adult   or   index age = 0..84",
    "time": "time in years from 2000-01-01",
    "outcome": "outcome deaths = fatality*(S -> I)",
    "scenario": "scenario NAME: p = 0.8, PULSE off, PULSE until T, PULSE from T",
    "ageing": "ageing S, I, R following population",
    "aging": "aging S, I, R following population",
    "start": "start endemic",
    "pulse": "pulse NAME every T from 0 until 50:   or   pulse NAME at 1, 2.5:",
}
_STRAY = {
    '"': 'close the quotes, as in: model "A title"',
    ";": "remove it, and put each statement on a line of its own",
    "%": "write 0.05 for 5% and mod(a, b) for a remainder; a comment starts with #",
    "{": "group with round brackets, as in exp(-mu*tau)",
    "}": "group with round brackets, as in exp(-mu*tau)",
    "&": "write 'and'",
    "|": "write 'or', or abs(x) for an absolute value",
    "!": "write 'not', or '!=' for 'is not equal to'",
    "\\": "remove it: a line continues by itself after an operator or inside brackets",
    ".": "a name is made of letters, digits and _, and a product is written with *",
    "√": "write sqrt(...)",
    "∞": "use a large number",
    "∫": "write an average over the past as delayed(x, distribution)",
}
_ENDS_VALUE = ("NAME", "NUMBER", "CLOSE")
_STARTS_VALUE = ("NAME", "NUMBER", "OPEN")


class _Stop(NamedTuple):
    """Where the parser stopped."""

    tokens: list[Token]
    at: int
    expected: Collection[str]

    @property
    def token(self) -> Token:
        return self.tokens[self.at]

    @property
    def before(self) -> Token:
        return self.tokens[self.at - 1]  # at the start this is the end marker, which matches no pattern

    def passed(self, kind: str) -> bool:
        return any(token.type == kind for token in self.tokens[: self.at])


def diagnose(tokens: list[Token], at: int, expected: Collection[str]) -> InputError:
    """The error for a statement that stops parsing at token `at`.

    Each guess recognises one common mistake, and the first that applies gives the message.
    """
    stop = _Stop(tokens, at, expected)
    guesses = (_strata, _stray, _unfinished, _decimal_comma, _opening, _pulse_header, _level, _clause)
    general = (_colon, _product, _misplaced)
    return next((error for guess in guesses + general if (error := guess(stop))), None) or _unexpected(stop)


def _strata(stop: _Stop) -> InputError | None:
    token, first = stop.token, stop.tokens[0]
    is_change = first.type == "SCENARIO" and "POWER" not in stop.expected
    if (first.type in ("INDEX", "TIME") or is_change) and token.type != "STRAY":
        return _unexpected(stop)
    if token.type == "FOR":
        hint = "write sum(e for b in age); to limit a statement to some strata, write S[a in 1..4] on its left"
        return fault("syntax", token, "'for' belongs in a sum", hint)
    if token.type == "LEFT" and stop.before.type == "CLOSE":
        hint = "put a subscript straight after its name, as in I[a](t - tau); to group terms, use round brackets"
        return fault("syntax", token, "unexpected '['", hint)
    if "CAPITA" in stop.expected:
        return fault(
            "syntax", token, "expected 'capita' after 'per'", "write 'per capita'; a unit belongs in a comment"
        )
    return None


def _stray(stop: _Stop) -> InputError | None:
    token = stop.token
    if token.type != "STRAY":
        return None
    shown = f"'{token.text}'" if token.text.isprintable() else f"U+{ord(token.text):04X}"
    if not token.text.isascii() and (name := unicodedata.name(token.text, "")):
        shown += f" ({name.lower()})"
    hint = _STRAY.get(token.text, "remove it, or put it in a comment, after #")
    return fault("bad-character", token, f"the character {shown} has no meaning here", hint)


def _unfinished(stop: _Stop) -> InputError | None:
    """A line that ends in an operator, and so has swallowed the next statement or the end of the text."""
    tokens = stop.tokens
    start = next(i for i, token in enumerate(tokens) if token.line is stop.token.line)
    if stop.token.type == "$END":
        last = stop.before
    elif start and (stop.token.type in ("EQUALS", "UPDATE", "PRIME", "ARROW") or _follows_opener(stop, start)):
        last = tokens[start - 1]
    else:
        return None
    if last.type not in CONTINUING and last.type != "COLON":
        return None
    hint = f"add what should follow the '{last.text}'" + ("" if last.text in "=:" else ", or remove it")
    return fault("unfinished", last, f"this line ends in '{last.text}', and nothing completes it", hint)


def _follows_opener(stop: _Stop, start: int) -> bool:
    return stop.at == start + 1 and stop.before.text in OPENERS


def _decimal_comma(stop: _Stop) -> InputError | None:
    for i in (stop.at, stop.at - 1):
        if i > 0 and stop.tokens[i].type == "COMMA":
            whole, comma, part = stop.tokens[i - 1 : i + 2]
            if whole.type == part.type == "NUMBER" and whole.end == comma.start and comma.end == part.start:
                hint = f"write {whole.text}.{part.text}"
                if len(part.text) == 3 and whole.text != "0":
                    hint += f" for a decimal, or {whole.text}{part.text} for thousands"
                return fault("decimal-comma", comma, "a number cannot contain a comma", hint)
    return None


def _opening(stop: _Stop) -> InputError | None:
    first, token = stop.tokens[0], stop.token
    if stop.at == 0 and first.type in CONTINUING:
        hint = "to continue a statement, end the line before with the operator; a comment starts with #"
        return fault("syntax", first, f"a statement cannot start with '{first.text}'", hint)
    if stop.at == 1 and first.type == "NAME" and first.text in _FORMS:
        return fault("syntax", token, f"unexpected '{token.text}'", f"write it like this: {_FORMS[first.text]}")
    if stop.at == 1 and first.type == "NAME" and token.type in ("NAME", "STRING", "NUMBER", "COLON"):
        hint = suggest(first.text, _FORMS, f"start with one of {', '.join(_FORMS)}, or write '{first.text} = ...'")
        return fault("unknown-statement", first, f"no statement starts with '{first.text}'", hint)
    return None


def _pulse_header(stop: _Stop) -> InputError | None:
    if stop.tokens[0].type != "PULSE" or stop.at > 2:
        return None
    if stop.at == 2 and stop.before.text in ("every", "at", "when"):
        return fault("syntax", stop.before, "this pulse has no name", f"write 'pulse NAME {stop.before.text} ...'")
    message = "a pulse needs a name of one word, and then 'every', 'at', 'when' or 'from'"
    return fault("syntax", stop.token, message, f"write it like this: {_FORMS['pulse']}")


def _level(stop: _Stop) -> InputError | None:
    """Papers write `I = H` for the moment at which I reaches H, where `==` would hold for no time at all."""
    if stop.token.type != "EQUALS" or not stop.passed("WHEN") or stop.passed("COLON"):
        return None
    hint = "write '>=' if it rises to that level, or '<=' if it falls to it"
    return fault("syntax", stop.token, "a condition must say from which side the level is reached", hint)


def _clause(stop: _Stop) -> InputError | None:
    """A clause of `when` that is misspelt, unfinished, repeated or out of order, or follows another kind of header."""
    tokens, token, before = stop.tokens, stop.token, stop.before
    if tokens[0].type != "PULSE" or stop.passed("COLON"):
        return None
    starts_clause = token.text in ("after", "rearm") or (token.text == "at" and tokens[stop.at + 1].text == "most")
    if tokens[2].type != "WHEN":
        hint = "a timed pulse has only 'from' and 'until'; shift or thin out its times instead"
        message = "only a pulse with 'when' takes 'after', 'rearm when' or 'at most every'"
        return fault("syntax", token, message, hint) if starts_clause else None
    hint = "write 'pulse NAME when C after D rearm when C2 at most every G:', leaving out any clause that is not needed"
    if missing := {"REARM": "'when'", "AT": "'most every'", "MOST": "'every'"}.get(before.type):
        return fault("syntax", token, f"expected {missing} after '{before.text}'", hint)
    if "NUMBER" in stop.expected:
        return None
    if starts_clause:
        return fault("syntax", token, f"the clause that starts with '{token.text}' is repeated or out of order", hint)
    header = takewhile(lambda ahead: ahead.type != "COLON", tokens[stop.at :])
    if token.type == "COMMA" or token.text in ("every", "from", "until") or any(t.text == "when" for t in header):
        return fault("syntax", token, f"unexpected '{token.text}'", hint)
    return None


def _colon(stop: _Stop) -> InputError | None:
    if "COLON" not in stop.expected or stop.passed("COLON"):
        return None
    ahead = [token.type for token in stop.tokens[stop.at :]]
    if "COLON" in ahead and "ARROW" not in ahead[: ahead.index("COLON")]:
        return None
    if stop.passed("ARROW"):
        return fault("missing-colon", stop.token, "a flow needs ':' before its amount", "write 'S -> I: amount'")
    if stop.tokens[0].type == "PULSE":
        return fault("missing-colon", stop.token, "expected ':' after the pulse's times", "end the line with ':'")
    return None


def _product(stop: _Stop) -> InputError | None:
    before, token = stop.before, stop.token
    if before.type not in _ENDS_VALUE or token.type not in _STARTS_VALUE or "POWER" not in stop.expected:
        return None
    if token.type == "NAME" and stop.tokens[0].type == "DECLARE" and stop.tokens[stop.at + 1].type == "EQUALS":
        return fault("syntax", token, "declarations on one line need commas", f"put ',' before '{token.text}'")
    if stop.tokens[0].type == "PULSE" and not stop.passed("COLON") and token.text in ("from", "until", "to"):
        return _unexpected(stop)
    hint = f"write '{before.text}*{token.text}' for a product"
    if before.text in SIGNATURES:
        hint = f"put the argument in brackets: {before.text}(...)"
    elif before.type == token.type == "NUMBER":
        hint += "; a number has no spaces and one decimal point"
    elif before.type == "NUMBER" and stop.tokens[0].type in ("DECLARE", "PULSE", "PERIOD"):
        hint += "; a unit belongs in a comment, after #"
    return fault("missing-operator", token, f"an operator is missing between '{before.text}' and '{token.text}'", hint)


def _misplaced(stop: _Stop) -> InputError | None:
    token = stop.token
    if token.type in ("AND", "OR", "NOT") and "NAME" in stop.expected and "NUMBER" not in stop.expected:
        return fault("reserved-name", token, f"'{token.text}' is part of the language", "choose another name")
    if token.type == stop.before.type == "PRIME":
        hint = "add a state for the first derivative, as in X' = V and V' = ..."
        return fault("syntax", token, "an equation gives a first derivative", hint)
    if "POWER" not in stop.expected and "NUMBER" not in stop.expected:
        return None
    hints = {
        "PRIME": "a derivative cannot be used in an expression: give its right side a name, and use that",
        "EQUALS": "compare with '==', and put each equation on a line of its own",
        "RANGE": "a range belongs in an index, a subscript or a sum's 'for'",
        "LEFT": "group with round brackets; bounds are written 'parameter p = 0.5 in [0, 1]'",
    }
    if token.type in hints:
        return fault("syntax", token, f'unexpected "{token.text}" in an expression', hints[token.type])
    return None


def _unexpected(stop: _Stop) -> InputError:
    token = stop.token
    message = "this statement ends too soon" if token.type == "$END" else f"unexpected '{token.text}'"
    hint = "write an equation (X' = ...), a flow (X -> Y: ...) or a named quantity (name = ...)"
    if "NUMBER" in stop.expected:
        hint = f"put a number, a name or a bracket after '{stop.before.text}'"
    elif stop.tokens[0].type != "NAME" and stop.tokens[0].text in _FORMS:
        hint = f"write it like this: {_FORMS[stop.tokens[0].text]}"
    elif "POWER" in stop.expected:
        hint = "remove it, or put it in a comment, after #"
    return fault("syntax", token, message, hint)
