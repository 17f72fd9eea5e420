"""Turning the averages that an integral was compiled to back into an integral, for printing."""

from itertools import chain, count

from pulsevax.language.integrands import factors_of, product
from pulsevax.language.kernel_forms import gamma_weight
from pulsevax.language.written import Phrase
from pulsevax.model.algebra import apply, div, mul, rebuild, shift, sub, substitute
from pulsevax.model.expr import (
    ONE,
    ZERO,
    Apply,
    Delayed,
    Expr,
    Kernel,
    Named,
    Number,
    Param,
    Profile,
    State,
    exposures,
    fold,
    walk,
)
from pulsevax.model.profiles import AGE, Statistic, slot, statistic


def as_integrals(root: Expr) -> Expr:
    """An equal expression for printing only, with `integral(...)` for each average that `delayed` cannot express."""

    def plain(node: Expr, children: list[Expr]) -> Expr:
        if own := _statistic(node):
            if own.profile is None:
                return children[0]
            if own.field == "signed":  # what is added to one part of a kernel is taken from the other
                return ZERO
        return rebuild(node, children)

    root = fold([root], plain)[0]
    return _written(root, {node.name for node in walk([root]) if isinstance(node, Param | State | Named)})


def _statistic(node: Expr) -> Statistic | None:
    op: object = node.op if isinstance(node, Apply) else None
    return op if isinstance(op, Statistic) else None


def _integrals_among(factors: list[Expr]) -> list[Delayed]:
    """The averages in a product that `delayed` cannot express, or only with a weight that the language lacks."""

    def is_integral(average: Delayed) -> bool:
        kernel = average.kernel
        if isinstance(kernel.family, Profile) or exposures(average.operand):
            return True
        if kernel.family == "gamma":
            return gamma_weight(*_order_and_rate(kernel)) in factors
        return kernel.family == "uniform" and _length(kernel) is not kernel.args[1]

    return [factor for factor in factors if isinstance(factor, Delayed) and is_integral(factor)]


def _order_and_rate(kernel: Kernel) -> tuple[Expr, Expr]:
    """Those of a gamma or exponential kernel."""
    order, mean = (ONE, *kernel.args)[-2:]
    if isinstance(mean, Apply) and mean.op == "/" and mean.args[0] is order:
        return order, mean.args[1]
    return order, ONE if mean is order else div(order, mean)


def _length(kernel: Kernel) -> Expr:
    """The greatest age, without the guard against an empty range."""
    match kernel.edges:
        case (_, Apply("if", (Apply(">", (tested, zero)), length, _))) if tested is length and zero is ZERO:
            return length
        case (_, length):
            return length
    return Param("inf")


def _written(root: Expr, taken: set[str]) -> Expr:
    """`taken` holds the names that a variable of integration must not hide."""

    def is_product(node: Expr) -> bool:
        multiplies = isinstance(node, Delayed) or (isinstance(node, Apply) and node.op in ("*", "/"))
        return multiplies and bool(_integrals_among(factors_of(node)))

    def visit(node: Expr, children: list[Expr]) -> Expr:
        if not is_product(node):
            return rebuild(node, children)
        factors = factors_of(node)
        for average in _integrals_among(factors):
            integral, weight = _integral(average, taken)
            if weight in factors:
                factors[factors.index(average)] = integral
                factors.remove(weight)
            else:
                factors[factors.index(average)] = integral if integral is ZERO else div(integral, weight)
        return product(_written(factor, taken) for factor in factors)

    return fold([root], visit, is_product)[0]


def _integral(average: Delayed, taken: set[str]) -> tuple[Expr, Expr]:
    """An integral, and what it must be divided by to give the average."""
    free = (name for name in chain("srvw", (f"s{k}" for k in count(1))) if name not in taken)
    age, inner, kernel, length = Param(next(free)), Param(next(free)), average.kernel, _length(average.kernel)
    taken = taken | {age.name, inner.name}
    if isinstance(profile := kernel.family, Profile):
        args = (length if profile.bounded else kernel.args[0], *kernel.args[1:])
        (density,) = substitute([profile.formula], {AGE: age} | {slot(k): arg for k, arg in enumerate(args)})
        weight = statistic(profile, "weight", args)
    elif kernel.family == "uniform":
        density, weight = ONE, length
    else:
        order, rate = _order_and_rate(kernel)
        density = mul(apply("^", age, sub(order, 1)), apply("exp", mul(apply("neg", rate), age)))
        weight = gamma_weight(order, rate)
    marks: dict[Expr, Expr] = {since: Param(f"exposure {k}") for k, since in enumerate(exposures(average.operand))}
    sums = {
        mark: age if since.children[0] is ONE else _call(_written(shift(since.children[0], inner), taken), inner, age)
        for since, mark in marks.items()
    }
    past = _written(shift(substitute([average.operand], marks)[0], age), taken)
    return _call(product([*factors_of(density), *factors_of(substitute([past], sums)[0])]), age, length), weight


def _call(body: Expr, variable: Expr, end: Expr) -> Expr:
    return ZERO if body is ZERO else Phrase("call", "integral", (fold([body], _tidied)[0], variable, ZERO, end))


def _tidied(node: Expr, children: list[Expr]) -> Expr:
    """The node with h - s for -s + h, -x for -1*x, and x for x + a - a or x - a + a."""
    match node := rebuild(node, children):
        case Apply("+", (Apply("neg", (a,)), b)):
            return sub(b, a)
        case Apply("-", (Apply("+", (x, a)), b)) | Apply("+", (Apply("-", (x, a)), b)) if a is b:
            return x
        case Apply("*", (Number(-1), a)):
            return apply("neg", a)
    return node
