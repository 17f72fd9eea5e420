"""Who moves where: read from flows, or inferred from the terms that equations share."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from pulsevax.language.printing import expression_text
from pulsevax.language.written import FlowEnds, PrintedLine, sections
from pulsevax.model.definition import stem
from pulsevax.model.expr import Expr, State, is_constant
from pulsevax.model.model import Model, compact_of
from pulsevax.model.terms import Term, split_terms, summands
from pulsevax.present.report.symbols import Symbols

_MOST_TERMS = 40  # that one product is multiplied out into; a diagram with more would be unreadable


class Arrow(NamedTuple):
    """An arrow of the flow diagram. An end that is None is the outside world."""

    source: str | None
    target: str | None
    label: str
    pulse: str = ""  # its name, if this happens all at once
    ends: str = ""  # of a flow: both sides of its statement, with their subscripts
    changes_stratum: bool = False
    number: int = 0  # tells apart two arrows that are otherwise the same


@dataclass(eq=False)
class _Change:
    """One term that a state gains or loses. Two equal terms stay distinct, so that each is paired once."""

    state: str
    gain: bool
    value: Expr


def arrows(model: Model) -> list[Arrow]:
    """The arrows of a model's statements, labelled as they were typed, with a stratified state as one end.

    A flow has one arrow for each state that it names as a source. The terms of equations, and of a pulse's
    assignments, have one for each pair of ends.
    """
    definition = compact_of(model)
    groups = sections(definition)
    symbols, found = Symbols(model, (line for group in groups for line in group)), list[Arrow]()
    for group in groups:
        pulse = group[0].sign.split()[1] if group[0].sign.startswith("pulse ") else ""
        own = [arrow for line in group for arrow in _stated(line)] + _inferred(symbols, group)
        if group[0].sign.startswith(("ageing ", "aging ")):
            own = [*_ageing(group[0]), *(arrow._replace(ends=f"{arrow.ends} on reaching that age") for arrow in own)]
        found += (arrow._replace(pulse=pulse) for arrow in own)
    # A state with one stratum goes by the name of that stratum.
    boxes = {stem(name): name for name in definition.sizes}
    return [
        arrow._replace(source=boxes.get(arrow.source or ""), target=boxes.get(arrow.target or ""), number=k)
        for k, arrow in enumerate(found)
    ]


def _stated(line: PrintedLine) -> Iterator[Arrow]:
    """The arrows of a line, if it is a flow or a stay."""
    if not isinstance(line.left, FlowEnds):
        return
    sources, targets = line.left
    label = "".join(part if isinstance(part, str) else expression_text(part) for part in line.parts)
    label = f"after {label}" if line.sign == "after" else label
    ends = " → ".join(", ".join(side) or "outside" for side in line.left)
    pairs = zip_longest(sources, targets * len(sources) if sources and len(targets) == 1 else targets)
    for source, target in pairs:
        strata = {end.partition("[")[2] for end in (source, target) if end}
        yield Arrow(source and stem(source), target and stem(target), label, "", ends, len(strata - {""}) > 1)


def _ageing(line: PrintedLine) -> Iterator[Arrow]:
    """The births that an `ageing` statement brings to its first state, and a loop on each of its states."""
    states = [stem(name) for name in re.split(r",? ", line.sign)[1:-2]]  # between the keyword and "following pop"
    yield Arrow(None, states[0], "births")
    for state in states:
        yield Arrow(state, state, "growing older, with deaths and migration", "", line.sign, True)


def _inferred(symbols: Symbols, lines: Sequence[PrintedLine]) -> list[Arrow]:
    """The arrows of these lines' equations and assignments. Setting a state to itself plus terms adds those."""
    terms: list[_Change] = []
    found: list[Arrow] = []
    for name, sign, parts, indented in lines:
        if not (isinstance(name, str) and (sign == "'" or indented) and isinstance(parts[0], Expr)):
            continue
        state, value = stem(name), symbols.read(parts[0])
        if sign != "=":
            terms += _changes(state, value, sign != "-=")
            continue
        pieces = [piece for term in _changes(state, value) for piece in _multiplied_out(term)]
        if kept := next((piece for piece in pieces if piece.gain and _is_whole(piece.value, name)), None):
            terms += (piece for piece in pieces if piece is not kept)
        else:
            found.append(Arrow(None, state, f"set to {expression_text(value)}"))
    labels: dict[tuple[str | None, str | None], list[str]] = {}
    for arrow in _matched(symbols, terms):
        labels.setdefault(arrow[:2], []).append(arrow.label)
    return found + [Arrow(*ends, " + ".join(own)) for ends, own in labels.items()]


def _is_whole(value: Expr, name: str) -> bool:
    """Whether `value` is the state that an assignment names, as `S[a]` is of `S[a in 1..4]`."""
    return isinstance(value, State) and value.name == re.sub(r" in [^,\]]*", "", name)


def _changes(state: str, total: Expr, gain: bool = True) -> list[_Change]:
    """The summands of what a state gains, or of what it loses, as typed."""
    return [_Change(state, gain == (sign == "+"), size) for sign, size in summands(total)]


def _holds_movements(term: Term, bracket: Expr, parts: list[Term]) -> bool:
    """Any bracket but a total of states: births in proportion to S + I + R are not the dead of each come back."""
    return sum(isinstance(part.size, State) for part in parts) <= 1


def _multiplied_out(term: _Change) -> list[_Change]:
    """The pieces of a term once its brackets are opened. A product stays as typed if it has none, or too many."""
    found = []
    for summand in _changes(term.state, term.value, term.gain):
        pieces = split_terms(summand.value, _holds_movements, keep_numbers=True, most=_MOST_TERMS)
        if 1 < len(pieces) <= _MOST_TERMS:
            found += [_Change(term.state, summand.gain == (piece.coefficient > 0), piece.size) for piece in pieces]
        else:
            found.append(summand)
    return found


def _matched(symbols: Symbols, terms: list[_Change]) -> list[Arrow]:
    """Pair gains with losses: as typed, then with brackets multiplied out, then with named quantities written out."""
    found: list[Arrow] = []

    def unpaired(terms: list[_Change]) -> list[_Change]:
        return _pair_shares(symbols, _pair_equals(symbols, terms, found), found)

    terms = unpaired(terms)
    for spell in (lambda value: value, symbols.spelled_out):
        pieces = {term: _multiplied_out(_Change(term.state, term.gain, spell(term.value))) for term in terms}
        pieces = {term: own if len(own) > 1 else [term] for term, own in pieces.items()}
        left = set(unpaired([piece for own in pieces.values() for piece in own]))
        # A term of which no piece found a partner stays as it was typed.
        rests = ([term] if left.issuperset(own) else filter(left.__contains__, own) for term, own in pieces.items())
        terms = [term for rest in rests for term in rest]
    for term in terms:
        source, target = (None, term.state) if term.gain else (term.state, None)
        found.append(Arrow(source, target, expression_text(term.value)))
    return found


def _pair_equals(symbols: Symbols, terms: list[_Change], found: list[Arrow]) -> list[_Change]:
    """Add an arrow to `found` for each gain that equals a loss of another state, and return the other terms."""
    keys = {term: frozenset(symbols.factors(term.value).items()) for term in terms}
    losses: dict[object, list[_Change]] = {}
    for term in terms:
        if not term.gain and not is_constant(symbols.spelled_out(term.value)):
            losses.setdefault(keys[term], []).append(term)
    paired = set()
    for gain in (term for term in terms if term.gain):
        waiting = losses.get(keys[gain], [])
        if loss := next((term for term in waiting if term.state != gain.state), None):
            waiting.remove(loss)
            paired |= {gain, loss}
            found.append(Arrow(loss.state, gain.state, expression_text(gain.value)))
    return [term for term in terms if term not in paired]


def _pair_shares(symbols: Symbols, terms: list[_Change], found: list[Arrow]) -> list[_Change]:
    """Add arrows to `found` for a loss that is split into constant shares or arrives later, and return the rest."""
    factors = {term: symbols.factors(term.value, timeless=True) for term in terms}
    kinds: dict[object, list[_Change]] = {}
    for term in terms:
        if moving := frozenset(item for item in factors[term].items() if not is_constant(item[0][0])):
            kinds.setdefault(moving, []).append(term)
    paired: set[_Change] = set()
    for alike in kinds.values():
        for loss in (term for term in alike if not term.gain):
            gains = [t for t in alike if t.gain and t not in paired and factors[loss] <= factors[t]]
            gains = [gain for gain in gains if gain.state != loss.state]
            whole = math.isclose(sum(symbols.size(factors[gain] - factors[loss]) for gain in gains), 1)
            if not whole:
                gains = [t for t in gains if symbols.factors(t.value) != factors[t]]
                gains = gains if symbols.factors(loss.value) == factors[loss] else []
            if gains:
                paired |= {loss, *gains}
                found += (Arrow(loss.state, gain.state, expression_text(gain.value)) for gain in gains)
            if gains and not whole:
                found.append(Arrow(loss.state, None, "lost in the delay"))
    return [term for term in terms if term not in paired]
