"""Declaring a model's infected states from outside its text, as `--infected` does."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pulsevax.errors import InputError, suggest
from pulsevax.language.compiler import parse
from pulsevax.language.lexer import split_statements
from pulsevax.language.typography import plain_name
from pulsevax.model.expr import Delayed, walk
from pulsevax.model.model import Model, compact_of


def with_infected(model: Model, infected: str | Sequence[str], aliases: Mapping[str, str]) -> Model:
    """Return the model with these infected states in the place of its own, in its text as well.

    `aliases` maps other accepted names, such as those of SBML species, to the states that hold them.
    """
    given = infected.split(",") if isinstance(infected, str) else infected
    if not (isinstance(given, Sequence) and given and all(isinstance(name, str) for name in given)):
        raise InputError("bad-value", "infected must name one or more states", 'write infected=["E", "I"]')
    definition = compact_of(model)
    typed = (plain_name(name.strip()) for name in given)
    names = tuple(dict.fromkeys(name if name in definition.sizes else aliases.get(name, name) for name in typed))
    if definition.has_calculus and len(names) > 1:  # a class that is an integral vanishes with the states that it reads
        classes = {q.name for q in definition.quantities if any(isinstance(node, Delayed) for node in walk([q.value]))}
        names = tuple(name for name in names if name not in classes) or names
    for name in names:
        if name not in definition.sizes:
            message = f"'{name:.60}' is not a state of the model, so it cannot be infected"
            raise InputError("undeclared-state", message, suggest(name, definition.sizes))
    text = _declaring(model.text, f"infected {', '.join(names)}")
    if definition.has_calculus:  # an integral that has become a state may carry the infection too
        again = compact_of(parse(text, definition.origin, dict(definition.files)))
        return Model(replace(definition, infected=again.infected, warnings=again.warnings, text=text))
    return Model(replace(definition, infected=names, text=text))


def _declaring(text: str, statement: str) -> str:
    """`text` with the statement in the place of its `infected` lines, or else after its last `state` line."""
    lines, last_state, found = text.split("\n"), 0, False
    for _, tokens in split_statements(text, ""):
        first, last = tokens[0].line.number - 1, tokens[-1].line.number
        if len(tokens) < 2 or tokens[1].type != "NAME":
            continue
        if tokens[0].text == "infected":
            indent = re.split(r"\S", lines[first], maxsplit=1)[0]
            lines[first:last] = ["" if found else indent + statement, *[""] * (last - first - 1)]
            found = True
        elif tokens[0].text == "state":
            last_state = last
    return "\n".join(lines if found else [*lines[:last_state], statement, *lines[last_state:]])
