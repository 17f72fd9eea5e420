"""Narrow features: the terms that could rise and fall again between two samples, and tests that show that none does.

An error estimate reads the same samples as the answer, so it cannot see what falls between them. Bounds can. They are
taken on the argument of each function, rather than on the whole rate. A function is narrow only where its argument
sweeps quickly through the range in which the function bends, whatever it is then multiplied by or added to. So the
test needs no tolerance or unit, and is not misled where bounds on a sum or a product are loose.

A `Surge` is a smooth function, and a `Step` is one that jumps or has a corner. Plain seasons, switches whose times are
known and the usual forms of incidence are neither, and cost nothing.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Literal, NamedTuple

from pulsevax.model.algebra import (
    add,
    apply,
    div,
    mul,
    rebuild,
    shift,
    sub,
    substitute,
    total,
    without_exposures,
)
from pulsevax.model.arrays import ARRAYS, ConstantArray, Pool, Series, sizes_of
from pulsevax.model.clock import Clock, read_clock
from pulsevax.model.expr import (
    COMPARISONS,
    TIME,
    ZERO,
    Apply,
    Delayed,
    Dwelling,
    Expr,
    Lagged,
    Number,
    State,
    Time,
    fold,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.functions import JUMPS, KINKS
from pulsevax.model.intervals import END, START, Extent, Interval, Side, as_truth, enclose
from pulsevax.model.kernels import shape, span
from pulsevax.model.system import System
from pulsevax.model.variable_lags import fixed_lags

SWEEP = 2.0  # e-folds that an exponent may cover near 0, or rise above its ends: a bell then spans a quarter of a step
LARGEST_EXPONENT = 745.0  # beyond it, exp is 0 or infinite in doubles
SATURATED = 20.0  # beyond it, tanh is 1 in doubles
WIDEST_ANGLE = 1.0  # radians: a little more than the eighth of a cycle that a plain season is allowed
LOW_POWER = 4  # up to it, a power is hardly narrower than its base
NEAR_ONE = 0.9  # a high power is followed closely only for a base above this, since a base of 0 is no feature
# Two sides that are equal but for rounding, such as S + I + R and 1, would seem to cross all the time. So the level at
# which a step is watched is moved by this factor.
OFF_LEVEL = 1 + 2.0**-40
MOST_ECHOES = 64  # copies of surges, as lags bring back what they did to the states


class Surge(NamedTuple):
    """The argument of a smooth function that may be narrow.

    It is the `exponent` of exp, which also stands for the logarithm of a denominator; the logarithm of a high power,
    of which only the `peak` is narrow; the argument of `tanh`; or the `angle` of a wave that is no plain season.
    """

    kind: Literal["exponent", "peak", "tanh", "angle"]
    argument: Expr


class Step(NamedTuple):
    """The argument of a jump or a corner, which comes where its `sign` or its `floor` changes."""

    kind: Literal["sign", "floor"]
    argument: Expr


class StretchTest(NamedTuple):
    """A formula that says something of a whole stretch of time, and the expressions that must be sampled for it.

    Its leaves are constants, START and END, and each `Extent` of the `sampled` expressions. Those are linear in the
    states and their past, so that they are polynomials wherever the states are.
    """

    formula: Expr
    sampled: tuple[Expr, ...]


class Watch(NamedTuple):
    """A whole number that changes at some moments, and a test of how many of its parts may change within a stretch."""

    value: Expr
    unsteady: StretchTest  # 0 only if the value stays the same


class NarrowFeatures(NamedTuple):
    """The tests for some expressions. Each is None where there is nothing to test."""

    in_time: StretchTest | None  # true if a surge in t alone is too narrow for the stretch
    in_states: StretchTest | None  # the same for surges that read the states
    steps_in_time: Watch | None  # changes at each step in t alone whose time the clock does not know
    steps_in_states: Watch | None  # changes at each step that reads the states

    def __bool__(self) -> bool:
        return any(self)


@lru_cache(maxsize=64)
def features_of(system: System, from_start: bool = False, observed: tuple[Expr, ...] = ()) -> NarrowFeatures:
    """The narrow features of a system's rates and of the `observed` expressions.

    A run `from_start` must also find them as they come back: a state can carry one into the past, a history can hold
    one, and a kernel delays those within it.
    """
    roots = [*system.rates, *observed]
    found = _find(roots, read_clock(roots) if observed else system.clock)
    delayed = [node for node in walk([*roots, *system.conditions]) if reads_past(node)] if from_start else []
    own = [feature for feature in found if isinstance(feature, Surge) and not _reads_states(feature.argument)]
    lags = dict.fromkeys(age for node in delayed for age in _ages(node)) if own else {}
    found += islice((_echo(surge, lag) for lag in lags for surge in own), MOST_ECHOES)
    for node in delayed:
        inner = _find([node.operand]) if isinstance(node, Delayed) else []
        varies = isinstance(node, Lagged) and not is_constant(node.lag)
        for name in sorted(state_names(node.children[0] if varies else node)):
            inner += _before_the_start(system.variables[system.position[name]].history, varies)
        found += [_moved(feature, age) for feature in inner for age in _ages(node)]
    return _tests(found, system.sizes)


def features_in(roots: Sequence[Expr], sizes: Mapping[str, int]) -> NarrowFeatures:
    """The narrow features of these expressions alone. `sizes` has the number of strata of each state."""
    return _tests(_find(roots), sizes)


def watch_condition(condition: Expr) -> Watch:
    """The watch whose value is 1 while the condition holds, and 0 otherwise."""

    def against_zero(node: Expr, children: list[Expr]) -> Expr:
        if isinstance(node, Apply) and node.op in COMPARISONS:
            return apply(node.op, sub(*children), 0)  # bounds on the difference are tighter than on each side
        return rebuild(node, children) if children else node

    roots = fold([condition], against_zero, reads_past)
    known = _extents(roots)
    unsteady = apply("!=", *as_truth(enclose(roots, known)[0]))
    return Watch(apply(">", apply("abs", condition), 0), _stretch_test(unsteady))


def _reads_states(root: Expr) -> bool:
    return any(isinstance(node, State) or reads_past(node) for node in walk([root]))


def _ages(node: Expr) -> tuple[Expr, ...]:
    """The ages at which something narrow in the past shows most sharply through this delayed term."""
    if isinstance(node, Delayed):
        ages = node.kernel.edges or (shape(node.kernel).mean,)
        return tuple(age for array in ages for age in distinct_elements(array))
    if isinstance(node, Dwelling):
        return node.sojourn.edges or (span(node.sojourn.duration)[1],)
    return (fixed_lags(node) or (node.lag,)) if isinstance(node, Lagged) else ()


def _moved(feature: Surge | Step, lag: Expr) -> Surge | Step:
    return feature._replace(argument=shift(feature.argument, lag))


def _echo(surge: Surge, lag: Expr) -> Surge | Step:
    """A surge as a lag brings it back. A variable lag may linger before t = 0, where the surge has no meaning."""
    if not is_constant(lag):
        surge = surge._replace(argument=substitute([surge.argument], {TIME: apply("max", TIME, 0)})[0])
    return _moved(surge, lag)


def _before_the_start(history: Expr, every_step: bool) -> list[Surge | Step]:
    """The features of a history, which stand still from t = 0 on.

    A variable lag needs `every_step`, since the clock cannot tell when it reaches even those whose times are known.
    """
    if is_constant(history):
        return []
    stopped: dict[Expr, Expr] = {TIME: apply("min", TIME, 0)}
    clock = read_clock([history])
    if every_step:
        clock = replace(clock, unsolved=tuple(node for node in walk([history]) if isinstance(node, Apply)))
    return [found._replace(argument=substitute([found.argument], stopped)[0]) for found in _find([history], clock)]


class _Form(NamedTuple):
    """What an expression holds, as far as that decides whether a function of it can be narrow."""

    time: bool = False
    states: bool = False
    difference: bool = False  # of things that vary
    level: bool = False  # a difference of which only one side reads the states, as in x - 0.5 or t - start
    distance: bool = False  # a square or the size of a difference, or a wave

    @property
    def varies(self) -> bool:
        return self.time or self.states


def _form(node: Expr, inner: Sequence[_Form]) -> _Form:
    if not inner:
        return _Form(isinstance(node, Time), isinstance(node, State))
    if reads_past(node):
        return _Form(states=True)
    form = _Form(*map(any, zip(*inner, strict=True)))
    if not (isinstance(node, Apply) and form.varies):
        return form
    if node.op == "-":
        return form._replace(difference=True, level=form.level or inner[0].states != inner[1].states)
    squares = node.op in ("^", "abs") or (node.op == "*" and inner[1].difference)
    return form._replace(distance=True) if (squares and inner[0].difference) or node.op in ("sin", "cos") else form


def _find(roots: Sequence[Expr], clock: Clock | None = None) -> list[Surge | Step]:
    """The features of the roots, whose clock may be given if it has been read."""
    roots = without_exposures(roots)
    clock = clock or read_clock(roots)
    forms: dict[Expr, _Form] = {}
    found: list[Surge | Step] = []
    for node in walk(roots):
        forms[node] = form = _form(node, [forms[child] for child in node.children])
        if isinstance(node, Apply) and form.varies:
            if node.op not in JUMPS + KINKS:
                found += () if node in clock.seasons else _surges(node, forms)
            elif form.states or node in clock.unsolved:
                found.append(_step(node))
    return found


def _surges(node: Apply, forms: Mapping[Expr, _Form]) -> Iterator[Surge]:
    """The surges of one operation. A function of the states counts only if it singles out some value of them.

    So exp(-m*I) and S*I/N do not, and exp(-(x - a)^2) and tanh(k*(t - start)) do.
    """
    a, b = node.args[0], node.args[-1]

    def counts(argument: Expr, singles_out: bool = False) -> bool:
        form = forms[argument]
        return (singles_out or form.distance) if form.states else form.time

    if node.op == "tanh" and counts(a, forms[a].difference):
        yield Surge("tanh", a)
    elif node.op in ("sin", "cos") and forms[a].time:
        yield Surge("angle", a)
    elif node.op == "exp" and counts(a, forms[a].level):
        yield Surge("exponent", a)
    elif (node.op == "/" and counts(b)) or (node.op == "sqrt" and counts(a) and forms[a].distance and _is_sum(a)):
        yield Surge("exponent", apply("neg", _log_size(b)))
    elif node.op == "^" and forms[b].varies:
        if counts(node, forms[b].level):
            yield Surge("exponent", mul(b, apply("log", apply("abs", a))))
    elif node.op == "^" and counts(a):
        if not isinstance(b, Number) or b.value > LOW_POWER:
            yield Surge("peak", mul(b, apply("log", apply("abs", a))))
            yield Surge("exponent", mul(b, apply("log", apply("max", apply("abs", a), NEAR_ONE))))
        if not isinstance(b, Number) or b.value < 0:
            yield Surge("exponent", apply("if", apply("<", b, 0), mul(b, _log_size(a)), 0))
        elif b.value < 1 and forms[a].distance and _is_sum(a):
            yield Surge("exponent", apply("neg", _log_size(a)))


def _is_sum(node: Expr) -> bool:
    return isinstance(node, Apply) and node.op == "+"


def _log_size(node: Expr) -> Expr:
    """The logarithm of its size, in units of its constant term if it has one, since that is where it bends."""
    while isinstance(node, Apply) and node.op in ("*", "/") and any(map(is_constant, node.args[node.op == "/" :])):
        node = node.args[is_constant(node.args[0])]
    terms = node.args if isinstance(node, Apply) and node.op in ("+", "-") else ()
    unit = next((apply("if", term, term, 1) for term in terms if is_constant(term)), 1.0)
    return apply("log", apply("abs", div(node, unit)))


def _step(node: Apply) -> Step:
    def off_level(part: Expr, children: list[Expr]) -> Expr:
        if children and isinstance(part, Apply) and part.op == "-":
            return sub(children[0], mul(children[1], OFF_LEVEL))
        return rebuild(part, children) if children else part

    whole = node.op in ("floor", "mod")
    argument = node.args[0] if len(node.args) == 1 else div(*node.args) if whole else sub(*node.args)
    if node.op in KINKS or _reads_states(argument):  # a jump in t alone becomes a stop, which must be exact
        argument = mul(argument, OFF_LEVEL) if whole else fold([argument], off_level, _is_not_arithmetic)[0]
    return Step("floor" if whole else "sign", argument)


def _is_not_arithmetic(node: Expr) -> bool:
    return not (isinstance(node, Apply) and node.op in ("+", "-", "neg", "*", "/"))


def _extents(roots: Sequence[Expr]) -> dict[Expr, Interval]:
    """Leaves that stand for the bounds of the time, and of every part that is linear in the states and their past."""
    known: dict[Expr, Interval] = {TIME: Interval(START, END)}
    varying: set[Expr] = set()
    for node in walk(roots, reads_past):
        parts = [child for child in node.children if child in varying]
        if isinstance(node, State | Time) or reads_past(node) or parts:
            varying.add(node)
        if isinstance(node, State) or reads_past(node) or (parts and _is_linear(node, parts, known)):
            known[node] = Interval(Extent(node, "lo"), Extent(node, "hi"))
    return {node: bounds for node, bounds in known.items() if node is TIME or _reads_states(node)}


def _is_linear(node: Expr, varying: Sequence[Expr], linear: Mapping[Expr, Interval]) -> bool:
    """Whether the node is linear, given its children that vary and the nodes that are linear."""
    if isinstance(node, Series) or not all(child in linear for child in varying):
        return False
    if not isinstance(node, Apply):
        return isinstance(node, ARRAYS)
    scales = len(varying) == 1 and (node.op == "*" or (node.op == "/" and varying[0] is node.args[0]))
    return scales or node.op in ("+", "-", "neg")


def _stretch_test(formula: Expr) -> StretchTest:
    extents = (node.of for node in walk([formula]) if isinstance(node, Extent) and node.of is not TIME)
    return StretchTest(formula, tuple(dict.fromkeys(extents)))


def _tests(found: Iterable[Surge | Step], sizes: Mapping[str, int]) -> NarrowFeatures:
    # A tuple's equality ignores its class, but the two classes have no kind in common.
    distinct = [feature for feature in dict.fromkeys(found) if not is_constant(feature.argument)]
    timed = {feature for feature in distinct if not _reads_states(feature.argument)}
    surges, steps = [f for f in distinct if isinstance(f, Surge)], [f for f in distinct if isinstance(f, Step)]
    return NarrowFeatures(
        _too_narrow([surge for surge in surges if surge in timed], sizes),
        _too_narrow([surge for surge in surges if surge not in timed], sizes),
        _watch_steps([step for step in steps if step in timed], sizes),
        _watch_steps([step for step in steps if step not in timed], sizes),
    )


def _over_strata(term: Expr, size: int) -> Expr:
    return term if size == 1 or term is ZERO else Pool(term, (0,) * size, 1)


def _too_narrow(surges: Sequence[Surge], sizes: Mapping[str, int]) -> StretchTest | None:
    """The test that is true if any of the surges is too narrow for a stretch. One with no value is not."""
    if not surges:
        return None
    roots = [surge.argument for surge in surges]
    known = _extents(roots)
    ends: dict[Side, Expr] = {"first": START, "last": END}
    first, last = (
        substitute(roots, {**{node: Extent(node, side) for node in known}, TIME: time}, known.__contains__)
        for side, time in ends.items()
    )
    failures = []
    for surge, bounds, *at_ends, size in zip(
        surges, enclose(roots, known), first, last, sizes_of(roots, sizes), strict=True
    ):
        limit = SATURATED if surge.kind == "tanh" else LARGEST_EXPONENT
        lo, hi, top = (apply("max", apply("min", e, limit), -limit) for e in (*bounds, apply("max", *at_ends)))
        # Away from 0 the function is negligible or overwhelming, and stretches may grow with the distance.
        sweeps = apply(">", sub(hi, lo), add(SWEEP, apply("max", apply("max", lo, apply("neg", hi)), 0)))
        peaks = apply(">", sub(hi, top), SWEEP)
        turns = apply(">", sub(bounds.hi, bounds.lo), WIDEST_ANGLE)
        failure = {"exponent": apply("or", sweeps, peaks), "peak": peaks, "tanh": sweeps, "angle": turns}[surge.kind]
        failures.append(_over_strata(failure, size))
    return _stretch_test(total(failures))


def _watch_steps(steps: Sequence[Step], sizes: Mapping[str, int]) -> Watch | None:
    """One watch for all the steps. Each has its own weight in the value, so that no two changes cancel."""
    if not steps:
        return None
    roots = [step.argument for step in steps]
    values, doubts, count = [], [], 0
    for step, bounds, size in zip(steps, enclose(roots, _extents(roots)), sizes_of(roots, sizes), strict=True):
        value, lo, hi = (_level(step, e) for e in (step.argument, *bounds))
        weights = tuple(
            float(math.floor(2**24 * (1 + math.sqrt(2 + math.pi * k) % 1))) for k in range(count, count + size)
        )
        values.append(_over_strata(mul(value, ConstantArray(weights) if size > 1 else weights[0]), size))
        doubts.append(_over_strata(apply("max", sub(hi, lo), 0), size))
        count += size
    return Watch(total(values), _stretch_test(total(doubts)))


def _level(step: Step, argument: Expr) -> Expr:
    """The whole number that changes at the step. It is 0 where the argument has no value."""
    if step.kind == "sign":
        return apply(">", argument, 0)
    return apply(
        "if", apply("==", argument, argument), apply("max", apply("min", apply("floor", argument), 1e200), -1e200), 0
    )
