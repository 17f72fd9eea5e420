"""How equations depend on time: when they switch abruptly, and with what periods they repeat."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from pulsevax.model.algebra import add, apply, differentiate, div, mul, rebuild, sub, substitute, without_exposures
from pulsevax.model.arrays import ARRAYS, Series, sizes_of
from pulsevax.model.definition import At, Every, Trigger
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Apply,
    Expr,
    Number,
    State,
    Time,
    fold,
    is_constant,
    state_names,
    walk,
)
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.functions import JUMPS, KINKS
from pulsevax.model.variable_lags import bounded, bounds_always, lag_bounds, variable_lags


@dataclass(frozen=True, eq=False)
class Inside(Time):
    """The time, moved just inside the present step, so that a switch at the step's end is read on the right side."""


INSIDE = Inside()
MOST_BRANCHINGS = 4  # of abs, min, max and if within one condition; each doubles the cases to be solved
MOST_STRATA = 2000  # of a term that is read stratum by stratum; the switches of a larger one are searched for in runs
_ROUNDING = 1e-12  # an expression of numbers near 1 that comes out smaller than this is taken to be zero
_PLACEHOLDER = State("")  # stands in for a part of an expression that is treated as an unknown


@dataclass(frozen=True)
class Clock:
    """What is known of how some expressions depend on time. Each jump in time is in `switches` or `unsolved`."""

    switches: tuple[Trigger, ...]  # times at which a term jumps or has a corner; a spare one does no harm
    periods: tuple[Expr, ...]
    repeats: bool  # whether, after the last one-off switch, the terms are known to repeat with these periods
    unsolved: tuple[Apply, ...]  # jumps and corners in time whose moments could not be worked out
    seasons: frozenset[Expr]  # the waves and sawtooths that have those periods

    @property
    def hidden(self) -> tuple[Expr, ...]:
        """The jumps among the unsolved terms."""
        return tuple(node for node in self.unsolved if node.op in JUMPS)


def read_clock(roots: Sequence[Expr]) -> Clock:
    """Find the switches and the periods of the roots from their form, without evaluating them."""
    roots = without_exposures(roots, _PLACEHOLDER)
    timed = of_time_alone(roots)
    switches: list[Trigger] = []
    unsolved: list[Apply] = []
    seasons: set[Expr] = set()
    periods: list[Expr] = []
    settled: set[Expr] = set()  # terms that repeat, or are constant in the end
    for node in timed:
        if strata := _of_each_stratum(node):
            switches += strata.switches
            periods += strata.periods
            settled.update([node] * strata.repeats)
            seasons.update([node] * strata.seasons.issuperset(distinct_elements(node)))
            continue
        if isinstance(node, Series) and (line := _line(node.time)):
            switches.append(At(tuple(div(sub(time, line[1]), line[0]) for time in node.times)))
            settled.add(node)
        if not isinstance(node, Apply):
            continue
        if node.op in JUMPS + KINKS:
            found = _switches(node)
            switches += found or []
            if found is None:
                unsolved.append(node)
        passes = node.op == "if" and _ends(node.args[0]) and is_constant(node.args[2])
        if passes or (node.op in COMPARISONS and _line(sub(*node.args))):
            settled.add(node)
        elif node.op in ("sin", "cos", "mod") and (line := _line(node.args[0])) and is_constant(*node.args[1:]):
            periods.append(apply("abs", div(node.args[1] if node.op == "mod" else 2 * math.pi, line[0])))
            settled.add(node)
            seasons.add(node)
        elif cycle := _floor_cycle(node):
            periods.append(cycle)
            settled.add(node)
    of_time = set(timed)
    for node in walk(roots) if _drifts(roots, settled) else ():
        if not isinstance(node, Apply) or node in settled:
            continue
        if node.op in ("+", "-") and node in of_time and _stands_still(node, settled):
            settled.add(node)
        elif warped := _on_a_warped_clock(node, settled, roots):
            periods += warped[0]
            switches += warped[1]
            settled.add(node)
    repeats = not _drifts(roots, settled)
    return Clock(
        tuple(dict.fromkeys(switches)), tuple(dict.fromkeys(periods)), repeats, tuple(unsolved), frozenset(seasons)
    )


def _drifts(roots: Sequence[Expr], settled: set[Expr]) -> bool:
    """Whether time appears outside the `settled` terms."""
    return any(isinstance(node, Time) for node in walk(roots, settled.__contains__))


def _warped_line(root: Expr, settled: set[Expr]) -> tuple[Expr, Expr] | None:
    """The slope and the rest, if the root is a straight line in t plus `settled` terms and states."""
    terms = filter(settled.__contains__, walk([root], settled.__contains__))
    held: dict[Expr, Expr] = {term: State(f"term {k}") for k, term in enumerate(terms)}
    (plain,) = substitute([root], held, settled.__contains__)
    timed: set[Expr] = {TIME}
    for part in walk([plain]):
        if not timed.isdisjoint(part.children):
            if not (isinstance(part, Apply) and part.op in ("+", "-", "neg", "*", "/")):
                return None
            timed.add(part)
    (slope,) = differentiate([plain], {TIME: ONE})
    if not is_constant(slope):
        return None
    return slope, substitute([plain], {TIME: ZERO, **{state: term for term, state in held.items()}})[0]


def _stands_still(root: Expr, settled: set[Expr]) -> bool:
    """Whether t cancels outside the `settled` terms, as it does in the length of a range from t - lag to t."""
    line = _warped_line(root, settled) if _drifts([root], settled) else None
    return line is not None and all(map(_cancels, distinct_elements(line[0])))


def _on_a_warped_clock(
    node: Apply, settled: set[Expr], roots: Sequence[Expr]
) -> tuple[list[Expr], list[Trigger]] | None:
    """The period of a wave, or the times by which a comparison has settled, if it is read at a time such as t - lag.

    That is a `_warped_line`, whose rest repeats in the long run. None for other nodes.
    """
    is_wave = node.op in ("sin", "cos", "mod") and is_constant(*node.args[1:])
    if not (is_wave or node.op in COMPARISONS):
        return None
    argument = node.args[0] if is_wave else sub(*node.args)
    if not (line := _warped_line(argument, settled)) or line[0] is ZERO or sizes_of(line[:1], {}) != [1]:
        return None
    slope, rest = line
    if is_wave:
        return [apply("abs", div(node.args[1] if node.op == "mod" else 2 * math.pi, slope))], []
    if state_names(rest):  # only the end of a lag's reach into the history is sure to come early
        lags = [lag for lag in variable_lags(roots) if node is apply("<", sub(TIME, lag), ZERO)]
        return ([], [At((lag_bounds(lags[0]).typical,))]) if lags else None
    if sizes_of([rest], {}) != [1]:
        return None
    return [], [At(tuple(div(apply("neg", bounded(end, 0)), slope) for end in bounds_always(rest)))]


@lru_cache(maxsize=1024)
def _of_each_stratum(node: Expr) -> Clock | None:
    """The clock of a wave, a switch or a series whose timing differs by stratum, if all of it can be worked out."""
    if not (isinstance(node, Series) or (isinstance(node, Apply) and node.op in (*JUMPS, *KINKS, "sin", "cos"))):
        return None
    if not any(isinstance(part, ARRAYS) for part in walk([node])) or sizes_of([node], {})[0] > MOST_STRATA:
        return None
    clock = read_clock(distinct_elements(node))
    repeating = [switch for switch in clock.switches if not isinstance(switch, At)]
    if clock.unsolved:
        return None
    times = tuple(dict.fromkeys(time for switch in clock.switches if isinstance(switch, At) for time in switch.times))
    return replace(clock, switches=(*repeating, At(times)) if times else tuple(repeating))


def read_inside(roots: Sequence[Expr]) -> list[Expr]:
    """The expressions with every jump in time decided by INSIDE. Being equal to one instant has no effect."""
    timed = set(of_time_alone(roots))

    def visit(node: Expr, children: list[Expr]) -> Expr:
        if isinstance(node, Series) and node.stepped:
            return rebuild(node, substitute(children, {TIME: INSIDE}))
        if not (isinstance(node, Apply) and node in timed and node.op in JUMPS):
            return rebuild(node, children)
        if node.op in ("==", "!=") and _line(sub(*node.args)):
            return ZERO if node.op == "==" else ONE
        inside = substitute(children, {TIME: INSIDE})
        if node.op == "mod":
            return sub(children[0], mul(children[1], apply("floor", div(*inside))))
        return apply(node.op, *inside)

    return fold(roots, visit)


def of_time_alone(roots: Sequence[Expr]) -> list[Expr]:
    """The nodes that depend on time and on no state, children first."""
    timed: dict[Expr, None] = {}
    stateful: set[Expr] = set()
    for node in walk(roots):
        if isinstance(node, State) or any(child in stateful for child in node.children):
            stateful.add(node)
        elif isinstance(node, Time) or any(child in timed for child in node.children):
            timed[node] = None
    return list(timed)


@lru_cache(maxsize=1024)  # the systems made from one model share their terms in t
def _line(root: Expr, variable: Expr = TIME) -> tuple[Expr, Expr] | None:
    """The slope and the intercept, if `root` is a straight line in `variable` and otherwise constant."""
    (root,) = substitute([root], {variable: _PLACEHOLDER})
    if any(isinstance(n, Apply) and n.op in (*JUMPS, "if") and not is_constant(n) for n in walk([root])):
        return None
    if any(isinstance(n, ARRAYS | Series) for n in walk([root])):
        return None
    (slope,), (intercept,) = differentiate([root], {_PLACEHOLDER: ONE}), substitute([root], {_PLACEHOLDER: ZERO})
    return (slope, intercept) if slope is not ZERO and is_constant(slope, intercept) else None


def _ends(condition: Expr) -> bool:
    """Whether it is false from some time on, as t < 5 is."""
    line = isinstance(condition, Apply) and condition.op in ("<", "<=") and _line(sub(*condition.args))
    return bool(line and isinstance(line[0], Number) and line[0].value > 0)


def _repeating(line: tuple[Expr, Expr], level: Expr, cycle: Expr | float) -> Every:
    """The times at which the line is at `level`, modulo `cycle`."""
    slope, intercept = line
    period = apply("abs", div(cycle, slope))
    return Every(period, apply("mod", div(sub(level, intercept), slope), period), None)


@lru_cache(maxsize=1024)
def _switches(node: Apply) -> list[Trigger] | None:
    """The times at which a jump or a kink switches, or None if they cannot be worked out."""
    if node.op in ("floor", "mod"):
        if all(map(_stepwise, node.args)):
            return []
        line = _line(node.args[0]) if is_constant(*node.args[1:]) else None
        return line and [_repeating(line, ZERO, node.args[1] if node.op == "mod" else 1)]
    return _zeros(node.args[0] if node.op == "abs" else sub(*node.args), MOST_BRANCHINGS)


def _cancels(root: Expr) -> bool:
    """Whether it is zero whatever its leaves are, as 1 - T/T is."""
    formulas = Formulas([root])
    arbitrary = {leaf: 1 + math.sin(k + 1) / 2 for k, leaf in enumerate(formulas.leaves)}
    return bool(abs(formulas(arbitrary.__getitem__)[0]) < _ROUNDING)


def _floor_cycle(node: Apply) -> Expr | None:
    """The period of a term such as t - floor(t) or mod(floor(t), 7)."""
    if node.op not in ("+", "-", "mod"):
        return None
    floors = [n for n in walk([node]) if isinstance(n, Apply) and n.op == "floor" and not is_constant(n)]
    if len(floors) != 1 or not (line := _line(floors[0].args[0])):
        return None
    stair, count = floors[0], node.args[1]
    if node.op == "mod":
        whole = node.args[0] is stair and isinstance(count, Number) and count.value.is_integer()
        return apply("abs", div(count, line[0])) if whole else None
    (smooth,) = substitute([node], {stair: sub(stair.args[0], _PLACEHOLDER)})
    if any(isinstance(n, Apply) and n.op in JUMPS and not is_constant(n) for n in walk([smooth])):
        return None
    slope = differentiate([smooth], {TIME: ONE})[0]
    return apply("abs", div(1, line[0])) if is_constant(slope) and _cancels(slope) else None


def _stepwise(root: Expr) -> bool:
    """Whether it changes only when a floor or a comparison within it does."""

    def steps(node: Expr) -> bool:
        return isinstance(node, Apply) and node.op in (*COMPARISONS, "floor")

    return not any(isinstance(node, Time) for node in walk([root], steps))


def _zeros(gap: Expr, branchings: int) -> list[Trigger] | None:
    """The times at which `gap` may pass through zero, apart from those at which a term within it switches."""
    if _stepwise(gap):
        return []
    forks = [n for n in walk([gap]) if isinstance(n, Apply) and n.op in (*KINKS, "if") and not is_constant(n)]
    if forks and branchings:  # the zeros of each branch, whether or not it is the one in force
        fork = forks[-1]
        branches = (fork.args[0], apply("neg", fork.args[0])) if fork.op == "abs" else fork.args[-2:]
        left, right = (_zeros(substitute([gap], {fork: branch})[0], branchings - 1) for branch in branches)
        return None if left is None or right is None else left + right
    if line := _line(gap):
        return [At((div(apply("neg", line[1]), line[0]),))]
    inner = [n for n in walk([gap]) if isinstance(n, Apply) and n.op in ("sin", "cos", "mod", "floor")]
    inner = [n for n in inner if not is_constant(n)]
    if len(inner) != 1 or not (phase := _line(inner[0].args[0])) or not is_constant(*inner[0].args[1:]):
        return None
    wave = inner[0]
    if wave.op == "floor":
        saw = apply("mod", wave.args[0], 1)  # t - floor(t), in any units
        (gap,), wave = substitute([gap], {wave: sub(wave.args[0], saw)}), Apply("mod", (wave.args[0], ONE))
        if not _cancels(differentiate(substitute([gap], {wave: _PLACEHOLDER}), {TIME: ONE})[0]):
            return None
        (gap,) = substitute([gap], {TIME: ZERO, wave: wave})
    if not (outer := _line(gap, wave)):
        return None
    level = div(apply("neg", outer[1]), outer[0])
    if wave.op == "mod":
        return [_repeating(phase, level, wave.args[1])]
    angle = apply("asin", apply("max", -1, apply("min", 1, level)))
    offset = 0 if wave.op == "sin" else -math.pi / 2
    return [_repeating(phase, add(root, offset), 2 * math.pi) for root in (angle, sub(math.pi, angle))]
