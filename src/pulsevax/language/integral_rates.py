"""The differential equation of an integral that has one: what enters it, is lost from it, and leaves it at its far end.

With u for the time of entry, the integrand must be inflow(u)*exp(-the integral of a loss from u to t).
"""

from collections.abc import Iterator
from typing import NamedTuple

from pulsevax.language.integrals import IntegralWriter
from pulsevax.language.integrands import (
    INFINITY,
    Integral,
    Variable,
    factors_of,
    is_fixed,
    line_of,
    mentions,
    product,
    replaced,
    summands_of,
)
from pulsevax.model.algebra import add, apply, differentiate, mul, rebuild, sub, total
from pulsevax.model.expr import ONE, TIME, ZERO, Apply, Expr, Lagged, walk

_ENTRY, _AGE = Variable("time of entry"), Variable("time since entry")
_CONTINUOUS = ("+", "-", "*", "/", "^", "neg", "exp", "log", "sqrt", "abs", "min", "max", "sin", "cos", "tanh")


class Balance(NamedTuple):
    """An integral as `factor` times X, where X' = inflow - loss*X - outflow. All are read at t."""

    factor: Expr
    inflow: Expr
    loss: Expr
    outflow: Expr = ZERO
    lag: Expr | None = None  # how far back the integral reaches; None if it runs from a fixed time, and X(0) = 0


def balance_of(integral: Integral, write: IntegralWriter) -> Balance | None:
    """The equation of an integral that ends at the present, or None if it has none."""
    opened = write.opened(integral)
    assert isinstance(opened, Integral)
    for body, start in _by_time(opened, _ENTRY):
        if INFINITY in walk([start]) or mentions(start, apply("neg", INFINITY)) or not (parts := _parts(body)):
            continue
        factor, inflow, loss = parts
        if is_fixed(start):
            write.require("bad-integral", "an integral from a fixed time cannot begin before t = 0", start, ">=")
            begun = ONE if start is ZERO else apply(">=", TIME, start)
            return Balance(write(factor), mul(begun, write(inflow)), write(loss))
        if _is_continuous(lag := _time_since(start)):
            lost = write(Integral(replaced(loss, {TIME: sub(TIME, _AGE)}), _AGE, ZERO, lag))
            inflow, (slope,) = write(inflow), differentiate([lag], {TIME: ONE})
            entered = rebuild(Lagged(inflow, lag), [inflow, lag])
            outflow = product([sub(1, slope), apply("exp", apply("neg", lost)), entered])
            return Balance(write(factor), inflow, write(loss), outflow, lag)
    return None


def _by_time(integral: Integral, time: Expr) -> Iterator[tuple[Expr, Expr]]:
    """The integrand as a formula of `time` and the time that it runs from, for each way in which it may end at t."""
    if integral.hi is TIME:
        yield replaced(integral.body, {integral.variable: time}), integral.lo
    if integral.lo is ZERO:
        start = sub(TIME, integral.hi)
        yield replaced(integral.body, {integral.variable: sub(TIME, time)}), replaced(start, {})


def _time_since(start: Expr) -> Expr:
    match start:
        case Apply("-", (now, lag)) if now is TIME:
            return lag
    terms = summands_of(sub(TIME, start), TIME)
    waves = [term for term in terms if line_of(term) is None]
    return add(replaced(total(term for term in terms if term not in waves), {}), total(waves))


def _is_continuous(lag: Expr) -> bool:
    """Whether it depends on time alone and has no jumps, which its derivative would miss."""
    nodes = walk([lag], is_fixed)
    return all(is_fixed(n) or n is TIME or (isinstance(n, Apply) and n.op in _CONTINUOUS) for n in nodes)


def _parts(body: Expr) -> tuple[Expr, Expr, Expr] | None:
    """The factor that is read at present, the inflow and the loss."""
    present, entering, lines, losses = [], [], [], []
    for factor in factors_of(body):
        exponential = isinstance(factor, Apply) and factor.op == "exp" and mentions(factor, _ENTRY)
        if not mentions(factor, TIME):
            entering.append(factor)
        elif not mentions(factor, _ENTRY):
            present.append(factor)
        elif not exponential:
            return None
        else:
            for term in summands_of(factor.children[0], _ENTRY):
                if (line := line_of(term)) is not None:
                    lines.append(term)
                    losses.append(apply("neg", line.get(TIME, ZERO)))
                elif not mentions(term, TIME):
                    entering.append(apply("exp", term))
                elif not mentions(term, _ENTRY):
                    present.append(apply("exp", term))
                elif rate := _rate_in(term):
                    losses.append(apply("neg", rate))
                else:
                    return None
    inflow = product([*entering, apply("exp", replaced(total(lines), {_ENTRY: TIME}))])
    return product(present), replaced(inflow, {_ENTRY: TIME}), total(losses)


def _rate_in(term: Expr) -> Expr | None:
    """The rate at t, if the term is its integral from the time of entry to t."""
    factors, between = factors_of(term), Variable("time between")
    match [factor for factor in factors if not is_fixed(factor)]:
        case [Integral() as inner]:
            for rate, start in _by_time(inner, between):
                if start is _ENTRY and not mentions(rate, TIME) and not mentions(rate, _ENTRY):
                    return product([*filter(is_fixed, factors), replaced(rate, {between: TIME})])
    return None
