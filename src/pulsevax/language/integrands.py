"""The algebra of integrands: sums, products, and formulas that are linear in time and in a variable of integration."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pulsevax.model.algebra import add, apply, div, mul, rebuild, sub, total
from pulsevax.model.arrays import ARRAYS
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, TIME, ZERO, Apply, Expr, Named, Number, Param, State, fold, reads_past, walk

MINUS_ONE, INFINITY = Number(-1), Number(math.inf)
_ROUNDING = 1e-13  # of the largest part of a formula, below which the whole is taken to cancel
Line = dict[Expr, Expr]  # the coefficient of t and of each variable, and under ONE the rest


@dataclass(frozen=True, eq=False)
class Variable(Expr):
    """The variable of an integral, or the age that takes its place."""

    name: str


@dataclass(frozen=True, eq=False)
class Reading(Expr):
    """A state or a named quantity at a `time`, inside an integral."""

    operand: Expr
    time: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.operand, self.time)


@dataclass(frozen=True, eq=False)
class Integral(Expr):
    """An integral as it was typed. Like the two nodes above, it never reaches a `Definition`."""

    body: Expr
    variable: Expr
    lo: Expr
    hi: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.body, self.variable, self.lo, self.hi)


def remake(node: Expr, children: Sequence[Expr]) -> Expr:
    """`rebuild`, for the nodes of this module too."""
    return type(node)(*children) if isinstance(node, Reading | Integral) else rebuild(node, children)


def mentions(root: Expr, leaf: Expr) -> bool:
    return leaf in walk([root])


def is_fixed(root: Expr) -> bool:
    """Whether it depends on parameters alone."""
    return not any(node is TIME or isinstance(node, Variable | State | Named) for node in walk([root]))


def product(factors: Iterable[Expr]) -> Expr:
    """The product, in which a factor 1/x divides by x, or cancels it."""
    above, below = [], []
    for factor in factors:
        if isinstance(factor, Apply) and factor.op == "/" and factor.args[0] is ONE:
            below.append(factor.args[1])
        else:
            above.append(factor)
    for factor in list(below):
        if factor in above:
            above.remove(factor)
            below.remove(factor)
    one: Expr = ONE
    return reduce(div, below, reduce(mul, above, one))


def factors_of(root: Expr) -> list[Expr]:
    """The factors of a product, with each divisor x as 1/x, and each power of a constant to a variable as an exp."""
    found, stack = [], [(root, False)]
    while stack:
        node, divides = stack.pop()
        match node:
            case Apply("*" | "/" as op, (a, b)):
                stack += [(b, divides != (op == "/")), (a, divides)]
            case Apply("neg", (a,)):
                stack += [(a, divides), (MINUS_ONE, False)]
            case Apply("^", (a, b)) if is_fixed(a) and not is_fixed(b):
                stack.append((apply("exp", mul(apply("log", a), b)), divides))
            case Apply("exp", (a,)) if divides:
                found.append(apply("exp", apply("neg", a)))
            case _ if node is not ONE:
                found.append(Apply("/", (ONE, node)) if divides else node)
    return found


def summands_of(root: Expr, leaf: Expr) -> list[Expr]:
    """The terms of a sum with their signs. Brackets that hold `leaf` are multiplied out, if by factors without it."""
    found: list[Expr] = []
    stack: list[tuple[Expr, Expr]] = [(ONE, root)]
    while stack:
        scale, node = stack.pop()
        match node:
            case _ if not mentions(node, leaf):
                found.append(mul(scale, node))
            case Apply("+" | "-" as op, (a, b)):
                stack += [(scale if op == "+" else apply("neg", scale), b), (scale, a)]
            case Apply("neg", (a,)):
                stack.append((apply("neg", scale), a))
            case Apply("*", (a, b)) if not mentions(a, leaf):
                stack.append((mul(scale, a), b))
            case Apply("*" | "/" as op, (a, b)) if not mentions(b, leaf):
                stack.append((apply(op, scale, b), a))
            case _:
                found.append(mul(scale, node))
    return found


def cancels(root: Expr) -> bool:
    """Whether a formula of parameters is zero whatever their values, as (tau + h) - tau - h is."""
    nodes = list(walk([root], _is_atom))
    if any(isinstance(node, Apply) and node.op not in ("+", "-", "*", "/", "neg") for node in nodes[-1:]):
        return False
    atoms = [node for node in nodes if _is_atom(node)]
    trials = {atom: 1 + np.sin(np.arange(1, 4) * (k + 1.618) ** 2) / 2 for k, atom in enumerate(atoms)}
    values = Formulas(nodes, _is_atom)(trials.__getitem__)
    if isinstance(root, Apply) and root.op in ("*", "/", "neg"):
        return any(map(cancels, root.args[: 2 if root.op == "*" else 1]))
    terms = [abs(value) for node, value in zip(nodes, values, strict=True) if node in root.children]
    return bool(np.all(np.abs(values[-1]) <= _ROUNDING * sum(terms)) and np.all(np.isfinite(values[-1])))


def _is_atom(node: Expr) -> bool:
    if isinstance(node, Apply):
        return node.op not in ("+", "-", "*", "/", "neg")
    return isinstance(node, Param | ARRAYS) or reads_past(node) or not isinstance(node, Number)


def _line(node: Expr, inner: list[Line | None]) -> Line | None:
    if node is TIME or isinstance(node, Variable):
        return {node: ONE}
    lines = [line for line in inner if line is not None]
    if len(lines) < len(inner) or isinstance(node, State | Named):
        return None
    steady = [line.keys() <= {ONE} for line in lines]
    if all(steady):
        return {ONE: remake(node, [line.get(ONE, ZERO) for line in lines]) if lines else node}
    match node:
        case Apply("+" | "-" as op):
            a, b = lines
            sums = {key: apply(op, a.get(key, ZERO), b.get(key, ZERO)) for key in a | b}
            return {key: value for key, value in sums.items() if not cancels(value)}
        case Apply("neg"):
            return {key: apply("neg", value) for key, value in lines[0].items()}
        case Apply("*" | "/" as op) if steady[1]:
            return {key: apply(op, value, lines[1].get(ONE, ZERO)) for key, value in lines[0].items()}
        case Apply("*") if steady[0]:
            return {key: mul(lines[0].get(ONE, ZERO), value) for key, value in lines[1].items()}
    return None


def line_of(root: Expr) -> Line | None:
    """The coefficients of a formula that is linear in t and the variables, and None for any other."""
    return fold([root], _line)[0]


def replaced(root: Expr, changes: Mapping[Expr, Expr]) -> Expr:
    """The formula with t or variables replaced, and linear parts collected so that t - (t - s) is s."""
    lines: dict[Expr, Line | None] = {}

    def visit(node: Expr, children: list[Expr]) -> Expr:
        line = lines[node] = (
            line_of(changes[node]) if node in changes else _line(node, [lines[c] for c in node.children])
        )
        if line is None or not (isinstance(node, Apply) and node.op in ("+", "-")):
            return changes.get(node) or remake(node, children)
        result: Expr = ZERO
        for key in sorted(line, key=lambda key: (key is ONE, key is not TIME)):
            match line[key]:
                case Apply("neg", (size,)):
                    result = sub(result, mul(size, key))
                case Number(value) if value < 0:
                    result = sub(result, mul(-value, key))
                case size:
                    result = add(result, mul(size, key))
        return result

    return fold([root], visit)[0]


def closed_form(body: Expr, variable: Expr, lo: Expr, hi: Expr) -> tuple[Expr, list[Expr]] | None:
    """The integral of a sum of powers, exponentials and waves of linear formulas, and what it divides by; or None."""
    parts, divisors = [], []
    for term in summands_of(body, variable):
        factors = factors_of(term)
        steady, varying = ([f for f in factors if mentions(f, variable) == wanted] for wanted in (False, True))
        if not varying:
            parts.append(mul(term, replaced(sub(hi, lo), {})))
            continue
        match varying:
            case [Apply("exp" | "sin" | "cos" as op, (inner,))]:
                whole = apply({"exp": op, "sin": "cos", "cos": "sin"}[op], inner)
                whole = apply("neg", whole) if op == "sin" else whole
            case [Apply("^", (inner, power))] if is_fixed(power):
                whole = div(apply("^", inner, add(power, 1)), add(power, 1))
                divisors.append(add(power, 1))
            case [Apply("/", (_, inner))]:
                whole = apply("log", apply("abs", inner))
            case [Variable() as inner]:
                whole = mul(0.5, apply("^", inner, 2))
            case _:
                return None
        if not (line := line_of(inner)) or variable not in line:
            return None
        divisors.append(line[variable])
        rise = sub(replaced(whole, {variable: hi}), replaced(whole, {variable: lo}))
        parts.append(mul(div(product(steady), line[variable]), rise))
    return total(parts), divisors
