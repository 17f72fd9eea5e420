"""From a formula of age to kernels: chains and other known families where it is one, and otherwise a profile."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from numpy.polynomial.legendre import leggauss

from pulsevax.language.integrands import (
    INFINITY,
    Integral,
    Variable,
    cancels,
    factors_of,
    is_fixed,
    line_of,
    product,
    replaced,
    summands_of,
)
from pulsevax.model.algebra import add, apply, div, mul, rebuild, sub, substitute, total
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import COMPARISONS, ONE, ZERO, Apply, Expr, Kernel, Number, Profile, fold, walk
from pulsevax.model.kernels import LONGEST_CHAIN
from pulsevax.model.profiles import AGE, slot, statistic

S = Variable("age")
_MOST_CHAINS = 16  # for one kernel; a longer sum is cheaper as one profile
DIVERGES = "this integral diverges, or its kernel has no value somewhere in its range"
TOO_ROUGH = "this integral's kernel is too rough to integrate: it may be infinite only at the least age"
# Notes that a formula of parameters must be above 0, and what to say otherwise.
Require = Callable[[Expr, str], None]


class WeightedKernel(NamedTuple):
    """Part of a formula of age: the product of `weights`, times the density of `kernel` begun at `start`."""

    weights: tuple[Expr, ...]
    kernel: Kernel
    start: Expr = ZERO


def kernels_of(formula: Expr, length: Expr, require: Require, averaged: bool) -> list[WeightedKernel]:
    """Parts that add up to a formula of S from 0 to `length`. Unless `averaged`, only their weights are used."""
    parts = []
    for start, end, piece in _pieces(formula, length):
        span, piece = INFINITY if end is INFINITY else sub(end, start), replaced(piece, {S: add(S, start)})
        parts += [part._replace(start=start) for part in _smooth(piece, span, require, averaged)]
    if len(parts) == 1:
        return parts
    # A negative part of a kernel is no loss from a state, and must be counted as new infections if the rest is.
    return [part._replace(weights=(statistic(None, "weight", (product(part.weights),)),)) for part in parts]


def _pieces(formula: Expr, length: Expr) -> Iterator[tuple[Expr, Expr, Expr]]:
    """The stretches of age between the formula's jumps and kinks, each with the smooth formula that holds on it."""
    edges = [ZERO, length]
    for root in _switches(formula):
        if not cancels(root) and (length is INFINITY or not cancels(sub(root, length))):
            inner = [apply("max", a, _least(root, b)) for a, b in pairwise(edges)]
            edges = list(dict.fromkeys([ZERO, *inner, length]))
    for start, end in pairwise(edges):
        middle = add(mul(2, start), 1) if end is INFINITY else div(add(start, end), 2)
        if (piece := _on_one_side(formula, middle)) is not ZERO:
            yield start, end, piece


def with_inner_rules(formula: Expr, points: int) -> Expr:
    """The formula with each integral of a rate by age written as Gauss rules, one for each smooth piece of the rate."""
    nodes, weights = leggauss(points)

    def visit(node: Expr, children: list[Expr]) -> Expr:
        if not isinstance(node, Integral):
            return rebuild(node, children)
        body, variable, lo, hi = children
        terms = []
        for start, end, rate in _pieces(replaced(body, {variable: add(S, lo)}), INFINITY):
            span = _least(replaced(sub(hi, lo), {}), end)
            span = span if start is ZERO else sub(span, _least(replaced(sub(hi, lo), {}), start))
            rates = (substitute([rate], {S: add(start, mul(span, (x + 1) / 2))})[0] for x in nodes)
            terms.append(mul(span, total(mul(w / 2, value) for w, value in zip(weights, rates, strict=True))))
        return total(terms)

    return fold([formula], visit)[0]


def _least(a: Expr, b: Expr) -> Expr:
    return a if b is INFINITY else apply("min", a, b)


def _root(node: Expr) -> Expr | None:
    """The age at which a linear formula of S is zero."""
    line = line_of(node)
    return apply("neg", div(line.get(ONE, ZERO), line[S])) if line and S in line else None


def _switch(node: Expr) -> Expr | None:
    """The age at which this operation jumps or has a kink."""
    if isinstance(node, Apply) and node.op in (*COMPARISONS, "min", "max", "abs"):
        return _root(node.args[0] if node.op == "abs" else sub(*node.args))
    return None


def _switches(formula: Expr) -> list[Expr]:
    return list(dict.fromkeys(filter(None, map(_switch, walk([formula])))))


def _on_one_side(formula: Expr, age: Expr) -> Expr:
    """The smooth formula that holds between the two switches on either side of this age."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not (isinstance(node, Apply) and _switch(node)):
            return rebuild(node, args)
        there = [replaced(arg, {S: age}) for arg in args]
        if node.op == "abs":
            return mul(apply("if", apply("<", there[0], 0), -1, 1), args[0])
        if node.op in COMPARISONS:
            return apply(node.op, *there)
        return apply("if", apply("<" if node.op == "min" else ">", *there), *args)

    return fold([formula], visit)[0]


def _smooth(formula: Expr, length: Expr, require: Require, averaged: bool) -> Iterator[WeightedKernel]:
    factors = factors_of(formula)
    steady, formula = tuple(filter(is_fixed, factors)), product(f for f in factors if not is_fixed(f))
    gates = [f for f in steady if any(isinstance(n, Apply) and n.op in COMPARISONS for n in walk([f]))]
    if gates and (formula is not ONE or length is INFINITY):  # what is switched off, as by (s < h), need not converge
        formula = apply("if", product(gates), formula, 0)
    # An empty range has no weight, and its kernel only has to exist.
    safe = length if length is INFINITY else apply("if", apply(">", length, 0), length, 1)
    if formula is ONE and length is not INFINITY:
        yield WeightedKernel((*steady, length), Kernel("uniform", (ZERO, safe)))
        return
    if length is INFINITY and not gates and (terms := _gamma_terms(formula)):
        for scale, power, rate in terms:
            yield _gamma((*steady, scale), power, rate, require)
        return
    formulas = [formula]
    if averaged and not _has_one_sign(formula, length):
        # A density cannot be negative. Its positive and negative parts would have kinks, and these two have none.
        profile, args = _profile(formula, length)
        signed = statistic(profile, "signed", (length, *args))
        if all(isinstance(arg, Number) for arg in (length, *args)):
            signed = Number(constants([signed], {})[0])
        if signed is not ZERO:
            lift = apply("if", signed, mul(2, _envelope(formula, length)), 0)
            formulas = [add(formula, lift), apply("neg", lift)]
    for own in formulas:
        profile, args = _profile(own, length)
        require(statistic(profile, "converges", (length, *args)), DIVERGES)
        if averaged:
            require(statistic(profile, "resolved", (length, *args)), TOO_ROUGH)
        yield WeightedKernel((*steady, statistic(profile, "weight", (length, *args))), Kernel(profile, (safe, *args)))


def _gamma(weights: Sequence[Expr], power: Expr, rate: Expr, require: Require) -> WeightedKernel:
    order = add(power, 1)
    require(rate, DIVERGES)
    require(order, DIVERGES)
    if order is ONE:
        return WeightedKernel((*weights, *factors_of(div(1, rate))), Kernel("exponential", (div(1, rate),)))
    return WeightedKernel((*weights, gamma_weight(order, rate)), Kernel("gamma", (order, div(order, rate))))


def gamma_weight(order: Expr, rate: Expr) -> Expr:
    """The integral of S^(order - 1)*exp(-rate*S) over all ages."""
    if isinstance(order, Number) and order.value.is_integer() and 0 < order.value <= LONGEST_CHAIN:
        return div(math.gamma(order.value), apply("^", rate, order))
    return apply("exp", sub(apply("lgamma", order), mul(order, apply("log", rate))))


def _gamma_terms(formula: Expr) -> list[tuple[Expr, Expr, Expr]] | None:
    """The scale, power and rate of each term, if the formula is a sum of scale*S^power*exp(-rate*S)."""
    terms: dict[tuple[Expr, Expr], Expr] = {}
    waiting: list[tuple[list[Expr], Expr, Expr, Expr]] = [([formula], ONE, ZERO, ZERO)]
    for _ in range(100 * _MOST_CHAINS):
        if not waiting:
            # Terms that are infinite at 0 may cancel there, as in (1 - exp(-s))/s.
            singular = len(terms) > 1 and any(isinstance(p, Number) and p.value <= -1 for p, _ in terms)
            return None if singular or len(terms) > _MOST_CHAINS else [(c, *key) for key, c in terms.items()]
        factors, scale, power, rate = waiting.pop()
        if not factors:
            terms[power, rate] = add(terms.get((power, rate), ZERO), scale)
            continue
        first, *rest = factors
        if is_fixed(first):
            waiting.append((rest, mul(scale, first), power, rate))
        elif monomial := _monomial(first):
            waiting.append((rest, mul(scale, monomial[0]), add(power, monomial[1]), rate))
        elif isinstance(first, Apply) and first.op == "exp" and (line := line_of(first.args[0])):
            waiting.append((rest, mul(scale, apply("exp", line.get(ONE, ZERO))), power, sub(rate, line[S])))
        elif len(parts := summands_of(first, S)) > 1:
            waiting += [([part, *rest], scale, power, rate) for part in parts]
        elif (parts := _repeated(first) or factors_of(first)) != [first]:
            waiting.append(([*parts, *rest], scale, power, rate))
        else:
            break
    return None


def _monomial(node: Expr) -> tuple[Expr, Expr] | None:
    """The scale and the power of scale*S^power."""
    match node:
        case Apply("^", (base, power)) if is_fixed(power) and (inner := _monomial(base)):
            return ONE if inner[0] is ONE else apply("^", inner[0], power), mul(inner[1], power)
        case Apply("sqrt", (base,)) if inner := _monomial(base):
            return apply("sqrt", inner[0]), mul(inner[1], 0.5)
        case Apply("/", (scale, base)) if is_fixed(scale) and (inner := _monomial(base)):
            return div(scale, inner[0]), apply("neg", inner[1])
    line = line_of(node)
    return (line[S], ONE) if line and line.keys() == {S} else None


def _repeated(node: Expr) -> list[Expr]:
    """The factors of a small whole power."""
    match node:
        case Apply("^", (base, Number(power))) if power.is_integer() and 0 < power <= _MOST_CHAINS:
            return [base] * int(power)
    return []


def _has_one_sign(node: Expr, length: Expr) -> bool:
    """Whether its form alone shows that it keeps one sign over the range, wherever it is finite."""
    if is_fixed(node):
        return True
    if root := _root(node):
        outside = isinstance(root, Number) and root.value <= 0
        return outside or cancels(root) or (length is not INFINITY and cancels(sub(root, length)))
    match node:
        case Apply("exp" | "sqrt" | "abs"):
            return True
        case Apply("^", (_, Number(power))) if power % 2 != 1:
            return True
        case Apply("^" | "/" | "neg", (first, *_)):
            return _has_one_sign(first, length)
        case Apply("*", parts):
            return all(_has_one_sign(part, length) for part in parts)
        case Apply("if", (condition, *parts)) if is_fixed(condition):
            return all(_has_one_sign(part, length) for part in parts)
    return False


def _envelope(node: Expr, length: Expr) -> Expr:
    """A smooth formula that is nowhere less than the size of this one."""
    if _has_one_sign(node, length):
        return apply("abs", node)
    match node:
        case Apply("sin" | "cos" | "tanh"):
            return ONE
        case Apply("+" | "-" | "*" as op, (a, b)):
            return apply("*" if op == "*" else "+", _envelope(a, length), _envelope(b, length))
        case Apply("neg", (a,)):
            return _envelope(a, length)
        case Apply("/", (a, b)):
            return div(_envelope(a, length), apply("abs", b))
        case Apply("if", (condition, a, b)):
            return apply("if", condition, _envelope(a, length), _envelope(b, length))
    return apply("sqrt", add(1, mul(node, node)))


def _profile(formula: Expr, length: Expr) -> tuple[Profile, tuple[Expr, ...]]:
    """The formula with a slot for each of its constants, and those constants."""
    slots: dict[Expr, Expr] = {}

    def visit(node: Expr, children: list[Expr]) -> Expr:
        if is_fixed(node) and not isinstance(node, Number):
            return slots.setdefault(node, slot(len(slots) + 1))
        return AGE if node is S else rebuild(node, children)

    return Profile(fold([formula], visit, is_fixed)[0], length is not INFINITY), tuple(slots)
