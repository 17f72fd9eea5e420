"""A model with its imported cases left out, which gives it an infection-free state and so an R0."""

from dataclasses import replace
from functools import lru_cache

from pulsevax.analysis.threshold.linear import without_infection
from pulsevax.model.algebra import add, differentiate, div, mul, rebuild, sub
from pulsevax.model.arrays import Pool, Product, Take
from pulsevax.model.campaigns import drivers
from pulsevax.model.definition import Assignment, Definition, Equation, Flow
from pulsevax.model.expr import ZERO, Apply, Expr, State, state_names
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.model.terms import as_term, summands


class _UnclearError(Exception):
    """A gain of the infected cannot be parted into imports and the rest."""


def without_imports(model: Model) -> Model | None:
    """The model without what its infected states gain when nobody is infected; None if that cannot be told apart.

    A gain from a state that is not susceptible is no import. More likely that state was left out of `infected`.
    """
    closed = _closed(compact_of(model))
    return Model(closed, settings_of(model)) if closed else None


@lru_cache(maxsize=8)
def _closed(definition: Definition) -> Definition | None:
    infected = set(definition.infected)
    rates = definition.expand_all([definition.rates[name] for name in definition.infected])
    slopes = differentiate(rates, {State(name): State(f"small {name}") for name in infected})
    susceptible = drivers(*without_infection(slopes, infected)).raising & definition.sizes.keys()

    def local(root: Expr) -> Expr:
        return _local(definition.expand(root), infected, susceptible)

    def flow(own: Flow) -> Flow:
        enters = own.target in infected and own.source not in infected
        return replace(own, amount=local(own.amount)) if enters else own

    def action(own: Flow | Assignment) -> Flow | Assignment:
        if isinstance(own, Flow):
            return flow(own)
        return replace(own, value=local(own.value)) if own.state in infected else own

    def equation(own: Equation) -> Equation:
        if own.state in infected:
            return replace(own, rate=local(own.rate))
        # Whoever is no longer infected by imports must not leave the uninfected either.
        rate: Expr = ZERO
        for sign, size in summands(definition.expand(own.rate)):
            rate = add(rate, size) if sign == "+" else sub(rate, local(size) if as_term(size).key in imports else size)
        return replace(own, rate=rate)

    gains = (size for rate in rates for sign, size in summands(rate) if sign == "+")
    imports = {as_term(size).key for size in gains if without_infection([size], infected)[0] is not ZERO}
    try:
        return replace(
            definition,
            equations=tuple(map(equation, definition.equations)),
            flows=tuple(map(flow, definition.flows)),
            pulses=tuple(replace(pulse, actions=tuple(map(action, pulse.actions))) for pulse in definition.pulses),
        )
    except (_UnclearError, RecursionError):
        return None


def _local(node: Expr, infected: set[str], susceptible: frozenset[str]) -> Expr:
    """The part of `node` that vanishes with the infected: `b*S*I` of `b*S*(I + visitors)`."""

    def local(inner: Expr) -> Expr:
        return _local(inner, infected, susceptible)

    if without_infection([node], infected)[0] is ZERO:
        return node
    raising = drivers(node).raising
    if not raising & infected:
        factors = (drivers(factor).raising for factor in as_term(node).above)
        if isinstance(node, Apply) and node.op in ("+", "-") and state_names(node) & infected:
            return rebuild(node, [local(arg) for arg in node.args])  # the infected are only lost here
        if all(not own or own & susceptible for own in factors):
            return ZERO
    elif isinstance(node, Take | Pool | Product):
        return rebuild(node, [*node.children[:-1], local(node.operand)])
    elif isinstance(node, Apply) and node.op in ("+", "-", "neg"):
        return rebuild(node, [local(arg) for arg in node.args])
    elif isinstance(node, Apply) and node.op == "/":
        return div(local(node.args[0]), node.args[1])
    elif isinstance(node, Apply) and node.op == "*":
        carrier, other = sorted(node.args, key=lambda arg: not drivers(arg).raising & infected)
        if not drivers(other).raising & infected:
            return mul(local(carrier), other)
    raise _UnclearError
