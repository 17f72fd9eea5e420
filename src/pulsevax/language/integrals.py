"""From an integral as typed to averages over the past.

The variable is changed to the age S. The integrand is then cut into terms that are each a product of three parts: one
read now, one of the age alone, and one read at t - S. The second gives the kernels over which the third is averaged.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal

from pulsevax.errors import InputError
from pulsevax.language.integrands import (
    INFINITY,
    Integral,
    Reading,
    Variable,
    closed_form,
    factors_of,
    is_fixed,
    line_of,
    mentions,
    product,
    remake,
    replaced,
    summands_of,
)
from pulsevax.language.kernel_forms import TOO_ROUGH, S, kernels_of, with_inner_rules
from pulsevax.model.algebra import add, apply, mul, sub, total
from pulsevax.model.arrays import Pool, Product, Take, picked, sizes_of
from pulsevax.model.definition import stem
from pulsevax.model.expr import (
    ONE,
    TIME,
    ZERO,
    Apply,
    Delayed,
    Expr,
    Lagged,
    Named,
    Number,
    Param,
    State,
    exposures,
    fold,
    reads_past,
    walk,
)

_MOST_TERMS = 200  # of one integrand, once it is multiplied out
_FINE_RULE, _COARSE_RULE, _AGREEMENT = 40, 28, 1e-7  # two rules for a rate by age must give a kernel the same weight
_FUTURE = "this integral reads the future"
_BACKWARDS = "this integral's lower limit lies above its upper one"
# Notes an error's code and message, for whenever a formula of parameters is not above 0, or not at least 0.
Require = Callable[[str, str, Expr, Literal[">", ">="]], None]


def _refusal(message: str, hint: str) -> InputError:
    return InputError("bad-integral", message, hint)


def _inseparable() -> InputError:
    hint = "write it as a sum of products, whose factors each depend on t, on the age s or on t - s alone"
    return _refusal("this integrand ties the age to the time in a way that cannot be computed", hint)


class IntegralWriter:
    """Writes integrals as sums of `Delayed` nodes. Its errors have no place: the caller gives them one.

    `meaning` gives the formula of a named quantity that reads no state, and None for any other. The parameters in
    `scaled` multiply new infections, and so are kept out of kernels.
    """

    def __init__(
        self, sizes: Mapping[str, int], meaning: Callable[[str], Expr | None], scaled: Collection[str], require: Require
    ) -> None:
        self._sizes, self._meaning, self._scaled, self.require = sizes, meaning, scaled, require
        self._terms = 0

    def __call__(self, formula: Expr) -> Expr:
        return self._plain(self.opened(formula))

    def opened(self, root: Expr) -> Expr:
        """The formula with quantities of time alone written out, and everything else that varies as a `Reading`."""

        def visit(node: Expr, children: list[Expr]) -> Expr:
            if isinstance(node, Named) and (formula := self._meaning(node.name)):
                opened = self.opened(formula)
                if not any(reads_past(part) or isinstance(part, Reading) for part in walk([opened])):
                    return opened
            if isinstance(node, State | Named):
                return Reading(node, TIME)
            if isinstance(node, Reading | Lagged):
                operand, time = children[0], children[1] if isinstance(node, Reading) else sub(TIME, children[1])
                return replaced(operand, {TIME: time})
            if isinstance(node, Take):
                return self._taken(children[0], node.places)
            return remake(node, children)

        return fold([root], visit)[0]

    def _taken(self, root: Expr, places: tuple[int, ...]) -> Expr:
        """Elements of an array, picked from its leaves so that its sums and products stay in view."""

        def is_leaf(node: Expr) -> bool:
            return not isinstance(node, Apply) or is_fixed(node)

        def visit(node: Expr, children: list[Expr]) -> Expr:
            if not is_leaf(node):
                return remake(node, children)
            if sizes_of([node], self._sizes)[0] == 1:
                return node
            if isinstance(node, Reading):
                return Reading(Take(node.operand, places), self._taken(node.time, places))
            return picked(node, places, self._sizes)

        return fold([root], visit, is_leaf)[0]

    def _plain(self, root: Expr) -> Expr:
        """A formula without free variables, in the nodes of a definition."""

        def visit(node: Expr, children: list[Expr]) -> Expr:
            if isinstance(node, Integral):
                return self._integral(node)
            if not isinstance(node, Reading):
                return remake(node, children)
            if not is_fixed(lag := replaced(sub(TIME, node.time), {})):
                hint = "read it at t - s, with s from 0 to h, or at u, with u from t - h to t"
                raise _refusal("inside an integral, a state is read at t or at the variable, less a constant", hint)
            if lag is ZERO:
                return node.operand
            self.require("negative-lag", _FUTURE, lag, ">=")
            return Lagged(node.operand, lag)

        return fold([root], visit, lambda node: isinstance(node, Integral | Reading))[0]

    def _closed_form(self, node: Integral) -> Expr | None:
        found = None if INFINITY in (node.hi, apply("neg", node.lo)) else closed_form(*node.children)
        if not found:
            return None
        for divisor in found[1]:
            self.require("bad-integral", "a rate or a frequency in this integral is 0", apply("abs", divisor), ">")
        return found[0]

    def _integral(self, node: Integral) -> Expr:
        body, variable, lo, hi = node.children
        timed = mentions(lo, TIME) or mentions(hi, TIME)
        # Powers and exponentials are left to quadrature, which sees a pole and bears a rate of 0.
        risky = (part for part in walk([body]) if isinstance(part, Apply) and part.op in ("^", "/", "exp"))
        mild = not any(mentions(part.args[1] if part.op == "/" else part, variable) for part in risky)
        if mild and (closed := self._closed_form(node)):
            return self._plain(closed)
        changes = [(S, lo, hi), (sub(TIME, S), sub(TIME, hi), sub(TIME, lo)), (sub(0, S), sub(0, hi), sub(0, lo))]
        readings = [part.time for part in walk([body]) if isinstance(part, Reading) and mentions(part.time, variable)]
        errors = []
        for change, youngest, oldest in changes[timed:] + changes[:timed]:
            lines = [line_of(replaced(time, {variable: change})) or {} for time in readings]
            if all(line.get(S) is Number(-1) and line.get(TIME) is ONE for line in lines):
                try:
                    return self._over_ages(replaced(body, {variable: change}), youngest, oldest)
                except InputError as error:
                    errors.append(error)
        hint = "write integral(f(s)*I(t - s), s, 0, h), or integral(f(t - u)*I(u), u, t - h, t)"
        raise errors[0] if errors else _refusal("this integral does not run over the past of its states", hint)

    def _over_ages(self, body: Expr, youngest: Expr, oldest: Expr) -> Expr:
        youngest, oldest = (self._limit(end) for end in (youngest, oldest))
        if youngest is Number(-INFINITY.value):
            raise InputError("negative-lag", _FUTURE, "end it at the present: at s = 0, or at u = t")
        if is_fixed(origin := replaced(sub(TIME, oldest), {})) and is_fixed(youngest):  # it runs from a fixed time
            body, oldest = mul(body, apply(">=", sub(TIME, S), origin)), INFINITY
            if not any(self._kind(factor) == "age" or _is_exp(factor) for factor in factors_of(body)):
                hint = "a total since a fixed time is a state: declare 'state X = 0', and write X' = the integrand"
                raise _refusal("this integral runs from a fixed time, and has no kernel that fades", hint)
        if not (is_fixed(youngest) and is_fixed(oldest)) or youngest is INFINITY:
            hint = "write limits such as 0 and h, or t - h and t. If h varies, it must be a continuous formula of t, "
            hint += (
                "and the integrand F(u)*exp(-integral(d(r), r, u, t)) with no strata, for a d of constants and waves"
            )
            raise _refusal("this integral cannot be computed over a range that varies", hint)
        length = oldest if oldest is INFINITY else replaced(sub(oldest, youngest), {})
        self._terms = 0
        body = self._without_inner(replaced(body, {S: add(S, youngest)}))
        result = self._product(factors_of(body), length)
        if length is not INFINITY:
            self.require("bad-integral", _BACKWARDS, length, ">=")
        return result

    def _limit(self, end: Expr) -> Expr:
        end = replaced(end, {})
        rest = (line_of(end) or {}).get(ONE)
        return rest if isinstance(rest, Number) and abs(rest.value) == INFINITY.value else end

    def _without_inner(self, body: Expr) -> Expr:
        """The integrand without the inner integrals whose range grows with the age, where they can be computed."""

        def visit(node: Expr, children: list[Expr]) -> Expr:
            node = remake(node, children) if children else node
            if isinstance(node, Integral) and mentions(node, S) and mentions(_at_entry(node), S):
                terms = [Integral(term, *node.children[1:]) for term in summands_of(node.body, node.variable)]
                return total(self._closed_form(term) or _as_exposure(term) or term for term in terms)
            return node

        return fold([body], visit, lambda node: isinstance(node, Integral | Delayed))[0]

    def _kind(self, factor: Expr) -> Literal["now", "age", "past", "mixed"]:
        nodes = list(walk([factor]))
        if S not in nodes:
            return "now"
        inner = (node for node in nodes if isinstance(node, Integral))
        by_age = all(is_fixed(node.lo) and node.hi is not INFINITY and not mentions(node.body, S) for node in inner)
        if TIME not in nodes and by_age and not any(map(self._is_scaled, nodes)):
            return "age"
        return "mixed" if mentions(_at_entry(factor), S) else "past"

    def _is_scaled(self, node: Expr) -> bool:
        return isinstance(node, Param) and stem(node.name) in self._scaled

    def _product(self, factors: Sequence[Expr], length: Expr) -> Expr:
        """The integral of a product, over ages from 0 to `length`."""
        self._terms += 1
        if self._terms > _MOST_TERMS:
            raise _refusal("this integrand has too many terms once it is multiplied out", "write it more simply")
        if ZERO in factors:
            return ZERO
        parts: dict[str, list[Expr]] = {"now": [], "age": [], "past": [], "mixed": []}
        for factor in self._with_exponentials_split(factors):
            parts[self._kind(factor)].append(factor)
        for k, mixed in enumerate(parts["mixed"]):
            rest = (*parts["mixed"][:k], *parts["mixed"][k + 1 :], *parts["now"], *parts["age"], *parts["past"])
            if isinstance(mixed.operand if isinstance(mixed, Take) else mixed, Pool | Product):
                return self._summed(mixed, rest, length)
            if terms := _multiplied_out(mixed):
                return total(self._product([*rest, *factors_of(term)], length) for term in terms)
        tied = [_with_age_as_exposure(mixed, length) for mixed in parts["mixed"]]
        past = self._plain(product([_at_entry(product(parts["past"])), *tied]))

        thinned = bool(exposures(past))
        if thinned and length is INFINITY and not parts["age"]:
            hint = "write the constant part of the rate in the integral itself, or make the class a state: X' = F - d*X"
            raise _refusal("it is not known how far back this integral must reach", hint)

        def require(value: Expr, message: str) -> None:
            self.require("divergent-integral" if "diverges" in message else "bad-integral", message, value, ">")

        formula = product(parts["age"])
        if any(isinstance(node, Integral) for node in walk([formula])):
            rules = [with_inner_rules(formula, points) for points in (_FINE_RULE, _COARSE_RULE)]
            fine, coarse = (total(product(p.weights) for p in kernels_of(r, length, require, False)) for r in rules)
            require(apply("<=", apply("abs", sub(fine, coarse)), mul(_AGREEMENT, apply("abs", fine))), TOO_ROUGH)
            formula = rules[0]
        now, products = [self._plain(factor) for factor in parts["now"]], []
        for weights, kernel, start in kernels_of(formula, length, require, past is not ONE):
            if thinned and start is not ZERO:
                raise _refusal(
                    "a kernel in pieces cannot be tied to the time in this way", "write an integral for each piece"
                )
            operand = past if start is ZERO else Lagged(past, start)
            products.append([*weights, *([] if past is ONE else [Delayed(operand, kernel)])])
        return product([*now, *products[0]] if len(products) == 1 else [*now, total(map(product, products))])

    def _with_exponentials_split(self, factors: Sequence[Expr]) -> list[Expr]:
        """The factors with all exponentials gathered, and then cut into one for each kind of dependence."""
        exponent = replaced(total(factor.children[0] for factor in factors if _is_exp(factor)), {})
        terms = summands_of(exponent, S)
        waves = [term for term in terms if line_of(term) is None]
        groups: dict[str, list[Expr]] = {}
        line = line_of(total(term for term in terms if term not in waves)) or {}
        for term in (*waves, *(mul(value, key) for key, value in line.items())):
            groups.setdefault(self._kind(term), []).append(term)
        return [*(f for f in factors if not _is_exp(f)), *(apply("exp", total(group)) for group in groups.values())]

    def _summed(self, node: Expr, rest: Sequence[Expr], length: Expr) -> Expr:
        """The integral of a sum over strata, or of some elements of one, times other factors: a sum of integrals."""
        whole = node.operand if isinstance(node, Take) else node
        if isinstance(whole, Product):
            count = sizes_of([whole.matrix], self._sizes)[0] // whole.rows
            terms = mul(whole.matrix, self._taken(whole.operand, tuple(range(count)) * whole.rows))
            whole = Pool(terms, tuple(k // count for k in range(whole.rows * count)), whole.rows)
        assert isinstance(whole, Pool)
        size = max(sizes_of([node, length, *rest], self._sizes))
        rows = node.places if isinstance(node, Take) else range(size) if whole.size > 1 else (0,) * size
        members: dict[int, list[int]] = {}
        for k, place in enumerate(whole.places):
            members.setdefault(place, []).append(k)
        places, picks = zip(*((i, k) for i, row in enumerate(rows) for k in members.get(row, ())), strict=True)
        inner = [*factors_of(self._taken(whole.operand, picks)), *(self._taken(factor, places) for factor in rest)]
        return Pool(self._product(inner, self._taken(length, places)), places, size)


def _is_exp(node: Expr) -> bool:
    return isinstance(node, Apply) and node.op == "exp"


def _as_exposure(node: Integral) -> Expr | None:
    """An inner integral of a rate, from the time t - S or a constant before it, as `since` and a part without S."""
    body, variable, lo, hi = node.children
    age = Variable("inner age")
    for change, youngest, oldest in (sub(TIME, age), sub(TIME, hi), sub(TIME, lo)), (age, lo, hi):
        rate, offset = replaced(body, {variable: change}), replaced(sub(oldest, S), {})
        apart = not mentions(rate, S) and not mentions(replaced(rate, {TIME: add(TIME, age)}), age)
        if apart and is_fixed(offset) and is_fixed(youngest := replaced(youngest, {})):
            recent = ZERO if offset is youngest else Integral(rate, age, youngest, offset)
            return add(recent, apply("since", replaced(rate, {age: add(S, offset)}), sub(TIME, S)))
    return None


def _with_age_as_exposure(factor: Expr, length: Expr) -> Expr:
    """A factor that ties age to time, as read at t - S: the age is then the exposure to a rate of 1.

    Only a run can compute that, and it knows of no tail or pole in the factor, nor of the present states.
    """
    moved = _at_entry(factor)
    for node in walk([moved]):
        present = isinstance(node, Reading | Integral | Delayed) and mentions(node, S)
        singular = isinstance(node, Apply) and node.op == "^" and node.args[0] is S and not is_fixed(node.args[1])
        if present or singular or length is INFINITY:
            raise _inseparable()
    return fold([moved], lambda node, args: apply("since", 1, TIME) if node is S else remake(node, args))[0]


def _at_entry(node: Expr) -> Expr:
    """The formula with t standing for t - S. If S is then gone, the formula is read at that moment alone."""
    return replaced(node, {TIME: add(TIME, S)})


def _multiplied_out(node: Expr) -> list[Expr]:
    """Terms that add up to a factor in which age and time are mixed, and which are each simpler; or none."""
    if len(terms := summands_of(node, S)) > 1:
        return terms
    match node:
        case Apply("if", (condition, a, b)) if {a, b} != {ZERO, ONE}:
            return [mul(apply("if", condition, 1, 0), a), mul(apply("if", condition, 0, 1), b)]
        case Apply("^", (base, Number(power))) if power.is_integer() and 1 < power < 9:
            return [mul(base, apply("^", base, power - 1))]
        case Apply("sin" | "cos" as op, (angle,)) if (line := line_of(angle)) and TIME in line:
            aged = mul(line[S], S)
            now = replaced(sub(angle, aged), {})
            other = apply("cos", now) if op == "sin" else apply("neg", apply("sin", now))
            return [mul(apply(op, now), apply("cos", aged)), mul(other, apply("sin", aged))]
    return []
