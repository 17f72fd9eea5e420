"""Text parameters and `labels(...)`, which are written out before the statements are parsed.

A text chooses files, rows and strata, so it shapes the model and is no value of a run. Setting one writes it into the
model's text, which is then compiled again.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pulsevax.errors import InputError
from pulsevax.language.data import ModelFiles, arguments_of
from pulsevax.language.lexer import BRACKET_DEPTH, StatementTokens, split_statements
from pulsevax.language.parser import parse_statements
from pulsevax.language.resolve import RESERVED
from pulsevax.language.syntax import Period, Token, fault
from pulsevax.language.typography import plain_line

_FIELD = re.compile(r"\{([^{}]+)\}")  # as in "contacts_{country}.csv"


class _TextBinding(NamedTuple):
    """The declaration of a text parameter, whose value is one quoted text or a call of `labels`."""

    name: Token
    value: Sequence[Token]


class Texts:
    """The text parameters of a model. `statements` gives the rest of the model, with their values in their places."""

    def __init__(self, statements: Iterable[StatementTokens], data: ModelFiles) -> None:
        self._data = data
        self._bindings: dict[str, _TextBinding] = {}
        self._values: dict[str, str | None] = {}  # None while it is being worked out
        self._others: list[StatementTokens] = []
        self._fault: InputError | None = None
        try:
            for statement in statements:
                self._add(statement)
        except InputError as error:
            self._fault = error  # it waits for its turn, so that the first fault in the file is the one reported

    def _add(self, statement: StatementTokens) -> None:
        bindings, rest = _separated(statement.tokens)
        for binding in bindings:
            name = binding.name
            if name.text in RESERVED:
                raise fault("reserved-name", name, f"'{name.text}' cannot be declared", "choose another name")
            if self._bindings.setdefault(name.text, binding) is not binding:
                raise self._duplicate(name)
        if rest:
            self._others.append(statement._replace(tokens=rest))

    @property
    def values(self) -> tuple[tuple[str, str], ...]:
        """Each text parameter with its value, as declared."""
        return tuple((name, self._value(name)) for name in self._bindings)

    def statements(self) -> Iterator[StatementTokens]:
        """The other statements, in which no text parameter and no call of `labels` is left."""
        for indent, tokens in self._others:
            tokens = self._written_out(tokens) if self._bindings else tokens
            if tokens[0].text == "index" and tokens[2:] and tokens[2].type == "EQUALS" and _calls_labels(tokens[3:]):
                call, comma = tokens[3], tokens[3]._replace(type="COMMA", text=",")
                labels = [call._replace(type="STRING", text=text) for text in self._labels(tokens[1], tokens[3:])]
                tokens = [*tokens[:3], *[token for label in labels for token in (comma, label)][1:]]
            yield StatementTokens(indent, tokens)
        if self._fault:
            raise self._fault

    def _duplicate(self, name: Token) -> InputError:
        line = self._bindings[name.text].name.line.number
        message = f"'{name.text}' is already declared as a text, on line {line}"
        return fault("duplicate", name, message, "remove or rename one of the two")

    def _written_out(self, tokens: Sequence[Token]) -> list[Token]:
        """The tokens with each text parameter as a quoted text. In `country=country` the first is an option's name."""
        found, depth = [], 0
        for k, token in enumerate(tokens):
            depth += BRACKET_DEPTH.get(token.type, 0)
            if token.type == "STRING":
                token = token._replace(text=_FIELD.sub(self._field, token.text))
            elif token.type == "NAME" and token.text in self._bindings:
                if not (tokens[k + 1 :] and tokens[k + 1].type == "EQUALS"):
                    token = token._replace(type="STRING", text=self._value(token.text))
                elif not depth and not _is_scenario(tokens):
                    raise self._duplicate(token)
            found.append(token)
        return found

    def _field(self, match: re.Match[str]) -> str:
        return self._value(match[1]) if match[1] in self._bindings else match[0]

    def _value(self, name: str) -> str:
        binding = self._bindings[name]
        if name not in self._values:
            self._values[name] = None
            tokens = self._written_out(binding.value)
            found = self._labels(binding.name, tokens) if _calls_labels(tokens) else [tokens[0].text]
            if len(found) > 1:
                message = f"'{name}' is one text, but the file has {len(found)}, such as '{found[0]}' and '{found[1]}'"
                raise fault("ambiguous", tokens[0], message, 'choose rows by a column, as in country="Kenya"')
            self._values[name] = found[0]
        if (value := self._values[name]) is None:
            raise fault("cycle", binding.name, f"'{name}' depends on itself", "give it a text in quotes")
        return value

    def _labels(self, name: Token, tokens: Sequence[Token]) -> Sequence[str]:
        from pulsevax.formats.label_lists import read_labels

        # `period e` is the statement that holds one expression and nothing else.
        (parsed,) = parse_statements([StatementTokens(0, [tokens[0]._replace(type="PERIOD", text=""), *tokens])])
        assert isinstance(parsed, Period)
        if (call := parsed.value).kind != "file":
            hint = 'write as in labels("states.csv", column="state"), with nothing after it'
            raise fault("bad-file", call, "'labels' reads one column of one file", hint)
        try:
            found = read_labels(self._data.fetch, *arguments_of(call, ("labels",)), name.text)
        except InputError as error:
            raise error if error.place else fault(error.code, call, error.message, error.hint) from None
        self._data.warn(call.place, *found.warnings)
        self._data.record(call.place, [found.reading])
        return found.labels


def _is_scenario(tokens: Sequence[Token]) -> bool:
    return tokens[0].text == "scenario" and [token.type for token in tokens[1:3]] == ["NAME", "COLON"]


def _calls_labels(tokens: Sequence[Token]) -> bool:
    return len(tokens) > 2 and (tokens[0].type, tokens[0].text, tokens[1].type) == ("NAME", "labels", "OPEN")


def _separated(tokens: list[Token]) -> tuple[list[_TextBinding], list[Token]]:
    """The text parameters that a statement declares, and what is left of the statement without them."""
    if tokens[0].text != "parameter" or not any(token.type == "STRING" or token.text == "labels" for token in tokens):
        return [], tokens
    parts, depth = [[tokens[0]]], 0  # each begins with the keyword or with a comma
    for token in tokens[1:]:
        depth += BRACKET_DEPTH.get(token.type, 0)
        if token.type == "COMMA" and not depth:
            parts.append([])
        parts[-1].append(token)
    bindings, rest = [], []
    for part in parts:
        kinds = [token.type for token in part[1:]]
        if kinds == ["NAME", "EQUALS", "STRING"] or (kinds[:2] == ["NAME", "EQUALS"] and _calls_labels(part[3:])):
            bindings.append(_TextBinding(part[1], part[3:]))
        else:
            rest += part
    return bindings, rest and [tokens[0], *rest[1:]]


def text_names(text: str, origin: str) -> list[str]:
    """The names of a model's text parameters."""
    return [binding.name.text for _, tokens in split_statements(text, origin) for binding in _separated(tokens)[0]]


def text_with_texts(text: str, origin: str, values: Mapping[str, str]) -> str:
    """A model's text with these values in the declarations of its text parameters. Every line keeps its number."""
    lines = text.split("\n")
    bindings = [binding for _, tokens in split_statements(text, origin) for binding in _separated(tokens)[0]]
    for name, tokens in reversed(bindings):  # from the end, so that no place still to come moves
        if (value := values.get(name.text)) is None:
            continue
        if not value.strip() or not value.isprintable() or '"' in plain_line(value)[0]:
            hint = "give one line of text, without double quotes inside it"
            raise InputError("bad-value", f"'{name.text}' cannot be {value!r:.60}", hint)
        first, last = tokens[0].line.number - 1, tokens[-1].line.number - 1
        line = f'{lines[first][: tokens[0].start]}"{value}"{lines[last][tokens[-1].end :]}'
        lines[first : last + 1] = [line, *[""] * (last - first)]
    return "\n".join(lines)
