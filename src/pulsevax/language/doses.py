"""Rounds that give doses: which of a model's states are the people who share them, and whether they are enough."""

from collections.abc import Collection, Iterator

import numpy as np

from pulsevax.errors import InputError, suggest
from pulsevax.language.data import ModelFiles
from pulsevax.language.declare import Outline
from pulsevax.language.syntax import Node, PulseBlock, StayLine, Token, Transfer, fault, located
from pulsevax.model.definition import Index
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Expr, State, reads_past, walk
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.numerics.graphs import reachable

_HINT = 'declare the people, as in N = S + I + R, and give the table the option population="N"'
_DEAD = ("d", "dead", "death", "deaths", "died")
_DOSES_PER_PERSON = 100  # with more than this, and fewer than two people in a stratum, the states must be shares


def recipients(
    block: PulseBlock, outline: Outline, named: str | None, indices: Collection[Index], data: ModelFiles
) -> list[str]:
    """Return the names that add up to the people among whom a pulse's doses are shared.

    Unless the option `population` has `named` them, they are the states that have these indices, apart from another
    species, the dead and running totals. Where the flows do not tell those apart, an InputError asks for the option.
    """
    call = block.schedule.values[0]
    if named is not None:
        if named not in outline.kinds:
            message = f"the population '{named}' is not declared in the model"
            raise fault("unknown-name", call, message, suggest(named, outline.kinds, _HINT))
        return [named]
    lines: list[Transfer | StayLine] = [*outline.transfers, *outline.stay_lines]
    moves = {(_name(line.source), _name(line.target)) for line in lines}
    jumps = {pair for pulse in outline.pulses for pair in _moves(pulse)}
    vaccinated = {name for pair in _moves(block) for name in pair if name and name in outline.kinds}
    links = {(a, b) for a, b in moves | jumps if a and b and a != b}
    related = reachable(vaccinated, lambda name: [b if a == name else a for a, b in links if name in (a, b)])
    linked, left = {name for pair in links for name in pair}, {a for a, b in moves | jumps if a != b}
    with_equation = {rate.state.text for rate in outline.rates}
    mortal = any((name, "") in moves for name in vaccinated)
    people, doubtful = [], []
    for name in (name for name, kind in outline.kinds.items() if kind == "state"):
        shape = outline.blocks[name].indices if name in outline.blocks else ()
        is_total = name not in linked and name not in left and ("", name) in moves | jumps
        if is_total and name in vaccinated and set(indices) <= set(shape):  # the vaccinated, or a count of doses
            raise _unclear(call, name)
        if is_total or (name in linked and name not in related):
            continue
        if not set(indices) <= set(shape):
            doubtful += [name] if name in related and name in left else []
            continue
        # A state that changes, and exchanges nobody with the others, may be their total or the pathogen's number.
        if name not in vaccinated and (name in with_equation or (name in left and name not in linked)):
            raise _unclear(call, name)
        if name not in vaccinated and name in linked and name not in left:  # nobody ever leaves it
            if mortal or name.lower() in _DEAD or any((source, name) in moves for source in vaccinated):
                continue
            doubtful.append(name)
        people.append(name)
    if len(doubtful) > 1 or not people:
        raise _unclear(call, (doubtful or sorted(vaccinated))[-1])
    if doubtful:
        data.warn(
            call.place, f"doses are shared among {' + '.join(people)}; if that is wrong about '{doubtful[0]}', {_HINT}"
        )
    return people


def _name(end: Token | None) -> str:
    return end.text if end else ""


def _moves(pulse: PulseBlock) -> Iterator[tuple[str, str]]:
    """Yield the source and the target of each action, where "" is the outside world."""
    for action in pulse.actions:
        if isinstance(action, Transfer):
            yield _name(action.source), _name(action.target)
        else:
            yield ("", action.name.text) if action.operator.text == "+=" else (action.name.text, "")


def _unclear(call: Node, name: str) -> InputError:
    return fault("ambiguous", call, f"the table gives doses, and it is not clear whether '{name}' gets any", _HINT)


def dose_warnings(model: Model, data: ModelFiles) -> list[str]:
    """Compare each round's doses with the people at t = 0. Doses for a model of shares are an InputError."""
    definition, states = compact_of(model), model.states
    values: dict[Expr, object] = dict(values_of(model))
    for name in definition.sizes.keys() & definition.elements.keys():
        values[State(name)] = np.array([states[element] for element in definition.elements[name]])[:, None]
    excess: dict[str, str] = {}
    for (place, times), check in data.dose_checks.items():
        roots = definition.expand_all([check.doses, check.people])
        if any(map(reads_past, walk(roots))):
            continue
        formulas = Formulas(roots)
        for time in times:
            doses, people = np.broadcast_arrays(*formulas({**values, TIME: time}.__getitem__))
            if 0 < people.max() < 2 and (doses > _DOSES_PER_PERSON * people.max()).any():
                message = f"{check.file} gives numbers of doses, but the model's states seem to be shares"
                raise InputError("bad-table", message, 'give the numbers of people with population="N"', place)
            if (doses > people).any():
                message = f"some rounds of {check.file} have more doses than their target has people at t = 0"
                excess.setdefault(check.file, located(place, f"{message}; coverage stops at 100%"))
    return list(excess.values())
