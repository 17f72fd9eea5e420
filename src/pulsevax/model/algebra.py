"""Building, rewriting and differentiating expressions, with the simplifications that expose their structure."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache

import numpy as np

from pulsevax.errors import InputError
from pulsevax.model.arrays import Pool, Product, Series, Stack, Take, picked, pooled, sizes_of
from pulsevax.model.evaluate import NUMPY
from pulsevax.model.expr import (
    ONE,
    ZERO,
    Apply,
    Delayed,
    Dwelling,
    Expr,
    Kernel,
    Lagged,
    Named,
    Number,
    Op,
    Sojourn,
    State,
    Time,
    fold,
    has_exposures,
    is_constant,
    reads_past,
    walk,
)

NAN = Number(math.nan)
_RELATIVE_STEP = 1e-5  # of a central difference, whose truncation and rounding are then both near 1e-10


def apply(op: Op, *operands: Expr | float) -> Expr:
    """`op` applied to the operands, with numbers folded and zeros and ones dropped."""
    args = tuple(a if isinstance(a, Expr) else Number(a) for a in operands)
    numbers = [a.value for a in args if isinstance(a, Number)]
    if len(numbers) == len(args) and isinstance(op, str) and op != "since":
        with np.errstate(all="ignore"):
            value = float(NUMPY[op](*numbers))
        return NAN if math.isnan(value) else Number(value)
    a, b = args[0], args[-1]
    if op == "if":
        if isinstance(a, Number):
            return args[1] if a.value else b
        return b if args[1] is b else Apply(op, args)
    if NAN in args:
        return NAN
    if (op == "*" and ZERO in args) or (op in ("/", "since") and a is ZERO) or (op == "-" and a is b):
        return ZERO
    if (op in ("+", "-") and b is ZERO) or (op in ("*", "/", "^") and b is ONE):
        return a
    if (op == "+" and a is ZERO) or (op == "*" and a is ONE):
        return b
    if op == "-" and a is ZERO:
        return apply("neg", b)
    if op == "^" and b is ZERO:
        return ONE
    if op == "neg" and isinstance(a, Apply) and a.op == "neg":
        return a.args[0]
    return Apply(op, args)


def add(a: Expr | float, b: Expr | float) -> Expr:
    return apply("+", a, b)


def sub(a: Expr | float, b: Expr | float) -> Expr:
    return apply("-", a, b)


def mul(a: Expr | float, b: Expr | float) -> Expr:
    return apply("*", a, b)


def div(a: Expr | float, b: Expr | float) -> Expr:
    return apply("/", a, b)


def total(terms: Iterable[Expr]) -> Expr:
    """The sum of the terms, which is ZERO if there are none."""
    result: Expr = ZERO
    for term in terms:
        result = add(result, term)
    return result


def rebuild(node: Expr, children: Sequence[Expr]) -> Expr:
    """`node` with other children, simplified. A constant has no past of its own, but a named quantity may."""
    match node:
        case Apply(op):
            return apply(op, *children)
        case Kernel(family):
            return Kernel(family, tuple(children))
        case Stack():
            return Stack(tuple(children)) if set(children) != {ZERO} else ZERO
        case Take() | Pool() | Product() if children[-1] is ZERO:
            return ZERO
        case Take(_, places):
            return children[0] if isinstance(children[0], Number) else Take(children[0], places)
        case Pool(_, places, size):
            return Pool(children[0], places, size)
        case Product(_, _, rows):
            return Product(children[0], children[1], rows)
        case Series(_, times, values, stepped):
            return Series(children[0], times, values, stepped)
        case Sojourn(entries=entries, moves=moves):
            duration, exposure, *rest = children
            count = len(entries)
            counters = tuple(counter if isinstance(counter, State) else ZERO for counter in rest[:count])
            return Sojourn(
                duration, exposure, counters, tuple(rest[count : 2 * count]), moves, tuple(rest[2 * count :])
            )
        case Dwelling(_, kind, stratum) if children and isinstance(sojourn := children[0], Sojourn):
            sources = sojourn.entries if sojourn.moves else (sojourn.entries[stratum],)
            return ZERO if set(sources) == {ZERO} else Dwelling(sojourn, kind, stratum)
        case Lagged() | Delayed() if children:
            operand, delay = children
            if delay is ZERO or not any(isinstance(part, State | Time | Named) for part in walk([operand])):
                return operand
            return Delayed(operand, delay) if isinstance(delay, Kernel) else Lagged(operand, delay)
    return node


def substitute(
    roots: Sequence[Expr], replacements: Mapping[Expr, Expr], opaque: Callable[[Expr], bool] | None = None
) -> list[Expr]:
    """The roots with nodes replaced, and simplified. A replacement is not searched again."""
    return fold(roots, lambda node, children: replacements.get(node) or rebuild(node, children), opaque)


def without_delays(roots: Sequence[Expr]) -> list[Expr]:
    """The roots with each lag and kernel replaced by the present value of what it reads.

    A sum over a stay becomes the counter of its entries, which has the right scale but not the right value.
    """

    def visit(node: Expr, children: list[Expr]) -> Expr:
        if isinstance(node, Dwelling):
            return node.sojourn.entries[node.stratum]
        if isinstance(node, Apply) and node.op == "since":
            return ZERO
        return children[0] if reads_past(node) else rebuild(node, children)

    return fold(roots, visit)


def without_exposures(roots: Sequence[Expr], factor: Expr = ONE) -> Sequence[Expr]:
    """The roots with each `since` replaced by its rate times `factor`. The rate has the same switches and features."""

    def visit(node: Expr, children: list[Expr]) -> Expr:
        return mul(factor, children[0]) if isinstance(node, Apply) and node.op == "since" else rebuild(node, children)

    return fold(roots, visit) if has_exposures(roots) else roots


def shift(root: Expr, lag: Expr) -> Expr:
    """`root` at t - lag, with the lag pushed down to the states. Its own lags must be pushed down already.

    If the lag is an array, each element of the root is read at its own lag. A lag may then be left on a `Take` of a
    state, which says which stratum is read at each. A lag of its own that varies is itself read at t - lag.

    Raises InputError if the lag varies and the root holds an average, which would read the lag at other times.
    """
    if not is_constant(lag) and any(isinstance(node, Delayed | Dwelling) for node in walk([root])):
        hint = "keep the average in a state, as in M' = (x - M)/mean, and lag that state"
        raise InputError("variable-lag", "an average over the past cannot be read at a lag that varies", hint)
    if sizes_of([lag], {})[0] > 1:
        return _shift_each(root, lag)

    def visit(node: Expr, children: list[Expr]) -> Expr:
        match node:
            case Time():
                return sub(node, lag)
            case State():
                return Lagged(node, lag)
            case Lagged(state, earlier):
                return Lagged(state, add(earlier if is_constant(earlier) else shift(earlier, lag), lag))
        return rebuild(node, children)

    return root if lag is ZERO else fold([root], visit, lambda node: isinstance(node, Lagged))[0]


def _shift_each(root: Expr, lags: Expr) -> Expr:
    """`shift` by an array of lags."""

    @cache
    def read(part: Expr, places: tuple[int, ...] | None, lag: Expr) -> Expr:
        """The elements of `part` at these places, or all in turn, each at the matching element of the lag."""

        def chosen(array: Expr) -> Expr:
            if places is None:
                return array
            return Take(array, places) if isinstance(array, State) else picked(array, places, {})

        def visit(node: Expr, children: list[Expr]) -> Expr:
            if children:
                return rebuild(node, children)
            if is_constant(node):
                return chosen(node)
            match node:
                case Time():
                    return sub(node, lag)
                case State():
                    return Lagged(chosen(node), lag)
                case Lagged(state, earlier):
                    then = chosen(earlier) if is_constant(earlier) else read(earlier, places, lag)
                    return Lagged(chosen(state), add(then, lag))
                case Product(matrix, operand, rows):
                    count = sizes_of([matrix], {})[0] // rows
                    terms = mul(matrix, Take(operand, tuple(range(count)) * rows))
                    return read(Pool(terms, tuple(k // count for k in range(rows * count)), rows), places, lag)
            own, count = sizes_of([node], {})[0], len(places) if places else sizes_of([lag], {})[0]
            wanted = (0,) * count if own == 1 else places or tuple(range(own))
            if isinstance(node, Take):
                return read(node.operand, tuple(node.places[k] for k in wanted), lag)
            if isinstance(node, Pool):
                terms_of: list[list[int]] = [[] for _ in range(own)]
                for j, place in enumerate(node.places):
                    terms_of[place].append(j)
                rows_read = [i for i, k in enumerate(wanted) for _ in terms_of[k]]
                if not rows_read:
                    return ZERO
                terms = read(node.operand, tuple(j for k in wanted for j in terms_of[k]), picked(lag, rows_read, {}))
                return pooled(terms, rows_read, len(wanted))
            return Stack(tuple(shift(node.children[k], picked(lag, [i], {})) for i, k in enumerate(wanted)))

        return fold([part], visit, lambda node: not isinstance(node, Apply | Series | Delayed | Kernel))[0]

    return read(root, None, lags)


def differentiate(roots: Sequence[Expr], seeds: Mapping[Expr, Expr]) -> list[Expr]:
    """The derivatives along a direction in which each leaf changes at the rate `seeds` gives it, or not at all.

    Lagged and delayed terms count as leaves.
    """

    def visit(node: Expr, rates: list[Expr]) -> Expr:
        if isinstance(node, Apply) and any(rate is not ZERO for rate in rates):
            return _chain_rule(node, rates)
        if isinstance(node, Stack | Take | Pool):  # all are linear
            return rebuild(node, rates)
        if isinstance(node, Product):
            by_operand = rebuild(node, [node.matrix, rates[1]])
            if rates[0] is ZERO:
                return by_operand
            (size,) = sizes_of([node.matrix], {})  # the matrix's derivative may be one number for all its entries
            return add(by_operand, Product(Pool(rates[0], tuple(range(size)), size), node.operand, node.rows))
        return seeds.get(node, ZERO)

    return fold(roots, visit, reads_past)


def gradients(roots: Sequence[Expr]) -> list[dict[Expr, Expr]]:
    """Each root's derivative with respect to every state that it reads, and every term that reads the past."""

    def visit(node: Expr, inner: list[dict[Expr, Expr]]) -> dict[Expr, Expr]:
        if not isinstance(node, Apply):
            return {node: ONE} if isinstance(node, State) or reads_past(node) else {}
        if node.op in ("+", "-"):
            return inner[0] | {k: apply(node.op, inner[0].get(k, ZERO), rate) for k, rate in inner[1].items()}
        leaves = {leaf: None for rates in inner for leaf in rates}
        return {leaf: _chain_rule(node, [rates.get(leaf, ZERO) for rates in inner]) for leaf in leaves}

    return [{k: rate for k, rate in rates.items() if rate is not ZERO} for rates in fold(roots, visit, reads_past)]


def tangent(roots: Sequence[Expr], directions: Mapping[Expr, Expr]) -> list[Expr]:
    """The first-order change when each state, its past included, changes by the state that `directions` names.

    If a stay's exposure H changes, the direction of its entries F must hold the change in F exp(H), over exp(H).
    A lag that depends on the states is held as it is, which is exact only where the state that it reads is steady.
    """
    seeds = dict(directions)
    for node in walk(roots):
        if isinstance(node, Lagged):
            seeds[node] = shift(differentiate([node.operand], directions)[0], node.lag)
        elif isinstance(node, Delayed):
            seeds[node] = rebuild(node, [*differentiate([node.operand], seeds), node.kernel])
        elif isinstance(node, Dwelling):
            seeds[node] = sub(with_entries(node, directions), mul(directions.get(node.sojourn.exposure, ZERO), node))
    return differentiate(roots, seeds)


def with_entries(node: Dwelling, counters: Mapping[Expr, Expr]) -> Expr:
    """The same sum over other entries: those that `counters` gives for each of its own, or else none."""
    sojourn = node.sojourn
    entries = tuple(counters.get(counter, ZERO) for counter in sojourn.entries)
    return rebuild(
        node, [Sojourn(sojourn.duration, sojourn.exposure, entries, sojourn.losses, sojourn.moves, sojourn.rates)]
    )


def _difference(node: Apply, k: int) -> Expr:
    """The derivative by argument k of an operation that has no formula for it, by a central difference."""
    step = mul(_RELATIVE_STEP, apply("if", node.args[k], node.args[k], 1))
    up, down = (apply(node.op, *node.args[:k], move(node.args[k], step), *node.args[k + 1 :]) for move in (add, sub))
    return div(sub(up, down), mul(2, step))


def _chain_rule(node: Apply, rates: list[Expr]) -> Expr:
    """The derivative of an operation, given those of its arguments."""
    a, b, da, db = node.args[0], node.args[-1], rates[0], rates[-1]
    if not isinstance(node.op, str):
        return total(mul(_difference(node, k), rate) for k, rate in enumerate(rates))
    match node.op:
        case "+" | "-" | "neg":
            return apply(node.op, *rates)
        case "*":
            return add(mul(da, b), mul(a, db))
        case "/":
            return div(sub(da, mul(node, db)), b)
        case "^":
            by_base = mul(mul(b, apply("^", a, sub(b, 1))), da)
            by_power = apply("if", apply("==", node, 0), 0, mul(mul(node, apply("log", a)), db))
            return by_base if db is ZERO else add(by_base, by_power)
        case "exp":
            return mul(node, da)
        case "log":
            return div(da, a)
        case "since":
            return apply("since", da, b)
        case "lgamma":
            return mul(_difference(node, 0), da)
        case "sqrt":
            return div(da, mul(2, node))
        case "sin":
            return mul(apply("cos", a), da)
        case "cos":
            return apply("neg", mul(apply("sin", a), da))
        case "tanh":
            return mul(sub(1, mul(node, node)), da)
        case "abs":
            return apply("if", apply("<", a, 0), apply("neg", da), da)
        case "min":
            return apply("if", apply("<", a, b), da, db)
        case "max":
            return apply("if", apply(">", a, b), da, db)
        case "mod":
            return sub(da, mul(db, apply("floor", div(a, b))))
        case "if":
            return apply("if", a, rates[1], db)
    return ZERO  # comparisons, logic and floor are constant between their jumps
