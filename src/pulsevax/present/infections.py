"""The new infections of a stratified model, in the statements that its author wrote."""

from collections.abc import Iterator
from itertools import groupby

from pulsevax.analysis.threshold.incidence import split
from pulsevax.language.lexer import split_statements
from pulsevax.language.printing import term_text
from pulsevax.model.definition import Definition, stem
from pulsevax.model.expr import ZERO, Expr
from pulsevax.model.model import Model, compact_of, flat_definition


def as_stated(model: Model, terms: tuple[str, ...]) -> tuple[str, ...]:
    """The statements that hold `terms`, the threshold's own list. That has a term for each pair of strata, or arrays.

    The list is kept where some term comes from elsewhere, or where naming a statement would hide which part is meant.
    """
    if not compact_of(model).indices:
        return terms
    written_out = any("[" in term.partition(": ")[0] for term in terms)
    definition = flat_definition(model) if written_out else compact_of(model)
    found: dict[tuple[int, str], set[str]] = {}
    for line, state, gain in _gains(definition):
        parts = split(definition.expand(gain), set(definition.infected))
        found.setdefault((line, stem(state)), set()).update(f"{state}: {term_text(p.value)}" for p in parts)
    new = set(terms)
    found = {key: own for key, own in sorted(found.items()) if own & new}
    whole = all(own <= new for own in found.values())
    if not new <= set().union(*found.values()) or (written_out and not (whole or definition.transmission)):
        return terms
    marks = " or ".join(dict.fromkeys(map(stem, definition.transmission)))
    part = f"the terms with {marks} in " if marks else "the gains through contact in "
    texts = _statements(definition)
    return tuple(f"{state}: {'' if own <= new else part}{texts[line]}" for (line, state), own in found.items())


def _gains(definition: Definition) -> Iterator[tuple[int, str, Expr]]:
    """For each equation of an infected state, and each flow into one: its line, the state, and what that gains."""
    for equation in definition.equations:
        if equation.state in definition.infected:
            yield equation.place.line, equation.state, definition.placed(equation.rate, equation.state, equation.places)
    for flow in definition.flows:
        if flow.target and flow.target in definition.infected:
            balances: dict[str, Expr] = {state: ZERO for state in (flow.source, flow.target) if state}
            definition.book(flow, balances)
            yield flow.place.line, flow.target, balances[flow.target]


def _statements(definition: Definition) -> dict[int, str]:
    """For each line, the whole statement that it belongs to, without comments."""
    texts: dict[int, str] = {}
    for _, tokens in split_statements(definition.text, definition.origin):
        lines = {line: list(own) for line, own in groupby(tokens, lambda token: token.line)}
        text = " ".join(line.source[own[0].start : own[-1].end] for line, own in lines.items())
        texts |= dict.fromkeys((line.number for line in lines), text)
    return texts
