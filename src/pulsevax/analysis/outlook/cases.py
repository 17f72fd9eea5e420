"""Counting new infections, and choosing the campaigns whose effect on them is to be found."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from pulsevax.analysis.threshold.incidence import SCALE, split
from pulsevax.analysis.threshold.linear import incidence_of
from pulsevax.errors import InputError, suggest
from pulsevax.model.algebra import substitute
from pulsevax.model.campaigns import campaign_pulses
from pulsevax.model.counters import Counter
from pulsevax.model.definition import Definition, stem
from pulsevax.model.expr import ONE, ZERO, State, reads_past, walk
from pulsevax.model.lowering import as_written, with_stays, without_stays
from pulsevax.model.model import Model, compact_of
from pulsevax.model.outcomes import Accrual, pooled_counters
from pulsevax.model.system import System
from pulsevax.model.terms import Term


def marked(model: Model, definition: Definition) -> System:
    """The system as written, with new infections multiplied by SCALE just as they are for R0."""
    return with_stays(definition, incidence_of(model, definition, without_stays(definition)).scaled())


def case_counters(model: Model, definition: Definition) -> dict[str, Counter]:
    """For each infected state that new infections enter, a counter of them, summed over its strata.

    The counters are for the system that `as_written` gives.
    """
    parts: dict[str, list[tuple[Accrual, Sequence[int]]]] = {}
    for name, own in infections(model, definition):
        parts.setdefault(stem(name), []).append((own, (0,) * definition.sizes[name]))
    return {name: pooled_counters(definition, f"cases of {name}", own, 1)[0] for name, own in parts.items()}


def infections(model: Model, definition: Definition) -> list[tuple[str, Accrual]]:
    """Each term of new infections, with the infected state that it enters. No infection is counted twice."""
    # A stay repeats its entries in its lagged terms, so infections are read from the model without its stays.
    plain = marked(model, replace(definition, stays=()) if definition.stays else definition)
    infected = set(plain.infected)
    terms = [
        (k, name, term)
        for k, (name, move) in enumerate(zip(plain.owners, plain.expressions, strict=True))
        if name in infected
        for term in split(move, infected)
        if SCALE in walk([term.size])
    ]
    places = {jump.name: k for k, jump in enumerate(as_written(definition).jumps)}
    # For each of the expressions, the place of its pulse, or None if it is a rate.
    pulses = [None] * len(plain.variables) + [places[jump.name] for jump in plain.jumps for _ in jump.values]
    found = []
    for k, name, term in _once(terms):
        (value,), jump = substitute([term.value], {SCALE: ONE}), pulses[k]
        found.append((name, Accrual(value, {}) if jump is None else Accrual(ZERO, {jump: value})))
    return found


def _once(terms: list[tuple[int, str, Term]]) -> list[tuple[int, str, Term]]:
    """The terms of new infections, without those that only pass the same people on.

    A lagged model repeats its incidence wherever they arrive later. Each term comes with the place of its expression
    and the state that it moves.
    """

    def is_echo(term: Term) -> bool:
        return not any(isinstance(node, State) for node in walk([term.size], reads_past))

    losses = [term for _, _, term in terms if term.coefficient < 0]
    passed_on = {term.carriers for term in losses if any(map(reads_past, walk([term.size])))}
    moved = {term.key for term in losses} & {term.key for _, _, term in terms if term.coefficient > 0}
    kept = [(k, name, term) for k, name, term in terms if term.carriers not in passed_on and term.key not in moved]
    fresh = [(k, name, term) for k, name, term in kept if not is_echo(term)]
    # An echo is the only record of infections whose latent class is not among the infected.
    return fresh if fresh and passed_on else kept


def campaign_names(model: Model, chosen: str | Iterable[str] | None) -> list[str]:
    """The pulses to leave out for the comparison: those that the user chose, or by default the model's campaigns."""
    pulses = compact_of(model).pulses
    known = [pulse.name for pulse in pulses]
    if chosen is None:
        return [known[k] for k in campaign_pulses(model)]
    names = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    for name in names:
        if name not in known:
            hint = suggest(str(name), known) if known else "the model has no pulses; leave the option out"
            raise InputError("unknown-name", f"the model has no pulse '{name}'", hint)
    return [pulse.name for pulse in pulses if pulse.name in names or pulse.further_round_of in names]
