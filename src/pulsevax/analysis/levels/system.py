"""The levels of a system, and the smooth system that holds between two crossings of them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pulsevax.analysis.periodic.equations import scatter
from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import sample_times
from pulsevax.model.algebra import add, apply, differentiate, div, mul, rebuild, sub, substitute, total
from pulsevax.model.definition import Every, When
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Apply,
    Expr,
    Number,
    Param,
    State,
    fold,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.system import Jump, System, Variable, start_of
from pulsevax.numerics.arrays import Floats

LEG_START = Param("the time at which the leg starts")
BEYOND = 1e-14  # relative; a level is crossed only by so much, so that rounding cannot undo a crossing
SLIDING = 0.0  # the side of a level along which the states slide
TANGENT = 1e-9  # of the push from one side: a push from the other that is smaller still holds the states on the level
MOST_STATES = 300
SAMPLES, SECANT_STEPS = 24, 12  # scattered states that are moved on to a level, to see whether the rates jump there
ON_LEVEL, NO_JUMP = 1e-12, 1e-8  # relative


def obstacle_in(system: System) -> str | None:
    """Why no return map can take the system, as a phrase; or None. It holds no past, and costs two laps a state."""
    if any(map(reads_past, walk([*system.expressions, *system.conditions]))):
        return "with a lag, a kernel or a stay that has no stages"
    return f"for more than {MOST_STATES} states" if len(system.labels) > MOST_STATES else None


@lru_cache(maxsize=32)
def switches_in(system: System) -> list[Apply]:
    """The comparisons in the rates that read a state."""
    return [n for n in walk(system.rates) if isinstance(n, Apply) and n.op in COMPARISONS and state_names(n)]


def jumping_switches(system: System, tried: Iterable[Values]) -> frozenset[Expr]:
    """Those switches at which a rate may jump, at any of these values. Strata must be written out.

    `if(I < c, k*I, k*c)` is none: its two sides meet at the level, so it needs no more care than `min` does.
    """
    return frozenset(switch for values in tried for switch in switches_in(system) if _jumps(system, switch, values))


def _jumps(system: System, switch: Apply, values: Values) -> bool:
    sides = Formulas([*substitute(system.rates, {switch: ONE}), *substitute(system.rates, {switch: ZERO})])
    level = Formulas(switch.args)
    leaves = [leaf for leaf in dict.fromkeys([*level.leaves, *sides.leaves]) if leaf not in values]
    at = {**values, **dict(zip(leaves, scatter(len(leaves), SAMPLES), strict=True))}
    at[TIME] = np.resize(sample_times(system, values, False), SAMPLES)
    if any(switch in walk([leaf]) for leaf in walk(system.rates) if reads_past(leaf)):
        return True
    moved = next(leaf for leaf in level.leaves if isinstance(leaf, State) or reads_past(leaf))
    with np.errstate(all="ignore"):
        before, gap_before = at[moved], np.subtract(*level(at.__getitem__))
        at[moved] = 1.1 * before
        for _ in range(SECANT_STEPS):
            a, b = level(at.__getitem__)
            there = np.abs(a - b) <= ON_LEVEL * (np.abs(a) + np.abs(b))
            step = np.where(there, 0, (a - b) * (at[moved] - before) / (a - b - gap_before))
            before, gap_before, at[moved] = at[moved], a - b, at[moved] - step
        on, off = np.split(np.array([np.broadcast_to(rate, SAMPLES) for rate in sides(at.__getitem__)]), 2)
        return not there.any() or bool((np.abs(on - off) > NO_JUMP * (np.abs(on) + np.abs(off)))[:, there].any())


@lru_cache(maxsize=32)
def without_waiting(system: System) -> System:
    """The system without its pulses on conditions."""
    jumps = tuple(jump for jump in system.jumps if not isinstance(jump.trigger, When))
    return System(system.variables, jumps) if system.conditions else system


@lru_cache(maxsize=32)
def as_if_timed(system: System) -> System:
    """The system with its pulses on conditions fired regularly instead, which shows what all its pulses conserve."""
    jumps = (replace(j, trigger=Every(ONE, ONE, None)) if isinstance(j.trigger, When) else j for j in system.jumps)
    return System(system.variables, tuple(jumps)) if system.conditions else system


@lru_cache(maxsize=32)
def for_schedule(system: System) -> System:
    """A system without pulses on conditions, on which time acts just as it does on this one."""
    waiting = [value for jump in system.jumps if isinstance(jump.trigger, When) for value in jump.values.values()]
    timed = [term for term in (*system.conditions, *waiting) if TIME in walk([term])]
    if not timed:
        return without_waiting(system)
    clock = Variable("terms in t~", total(timed), ZERO, ZERO)
    return System((*system.variables, clock), without_waiting(system).jumps)


def waits_for_shares(system: System, values: Values) -> bool:
    """Whether no condition of a pulse depends on the size of the population, as `I/N > 0.1` does not."""
    comparisons = [node for node in walk(system.conditions) if isinstance(node, Apply) and node.op in COMPARISONS]
    formulas = Formulas(comparisons)
    leaves = [leaf for leaf in formulas.leaves if leaf not in values]
    samples = dict(zip(leaves, scatter(len(leaves), SAMPLES) ** 8, strict=True))

    def truths(factor: float) -> list[Floats]:
        return formulas({**values, **{n: x if n is TIME else factor * x for n, x in samples.items()}}.__getitem__)

    return all(map(np.array_equal, truths(2.0**-200), truths(2.0**200)))


class LevelSystem:
    """A system with no memory and no arrays, taken apart at its levels. Get one from `levels_of`, which shares it.

    A *level* is where the two sides of a comparison are equal. Each has a parameter in `sides`, which is 1 while the
    comparison holds, -1 while it does not, and SLIDING while the states are held on the level. It stands for the
    comparison in the rates and conditions, so that each `leg` is smooth.
    """

    def __init__(self, system: System, switches: frozenset[Expr]) -> None:
        self.system = system
        self.waiting = [(k, j.trigger) for k, j in enumerate(system.jumps) if isinstance(j.trigger, When)]
        watched = switches.union(n for n in walk(system.conditions) if isinstance(n, Apply) and n.op in COMPARISONS)
        found: dict[tuple[Expr, Expr, bool], Param] = {}
        self.comparisons: list[Expr] = []  # as they were written

        def holds(node: Expr, greater: Expr, lesser: Expr, strict: bool) -> Expr:
            if (greater, lesser, strict) not in found:
                found[greater, lesser, strict] = Param(f"the side of level {len(found)}")
                self.comparisons.append(node)
            return apply(">", found[greater, lesser, strict], 0)

        def visit(node: Expr, children: list[Expr]) -> Expr:
            if not isinstance(node, Apply) or node not in watched or is_constant(node):
                return rebuild(node, children)
            a, b = children
            if node.op in ("==", "!="):
                equal = apply("and", holds(node, a, b, False), holds(node, b, a, False))
                return equal if node.op == "==" else apply("not", equal)
            return holds(node, *((a, b) if node.op[0] == ">" else (b, a)), len(node.op) == 1)

        tests = [test for _, when in self.waiting for test in (when.condition, when.rearm or ZERO)]
        frozen = fold([*system.rates, *tests], visit)
        self._rates, self._levels = frozen[: len(system.rates)], list(found)
        self.sides: list[Expr] = list(found.values())
        self.states: list[Expr] = [State(name) for name in system.names]
        self.strict = np.array([strict for _, _, strict in found], dtype=bool)
        self.in_rates = [k for k, side in enumerate(self.sides) if side in set(walk(self._rates))]
        self.of_states = [k for k, (a, b, _) in enumerate(found) if state_names(a, b)]
        self._legs: dict[int | None, tuple[System, Formulas]] = {}
        self._known_departures: dict[int, Formulas] = {}
        self.tests = Formulas(frozen[len(system.rates) :])  # each pulse's condition, and then that which rearms it
        self.levels = Formulas([side for a, b, _ in found for side in (a, b)])
        self.flags = _flags(system)
        self.jumps = [(system.places(j.values), _in_order(system, j)) for j in system.jumps]

    def _speeds(self, k: int) -> tuple[list[Expr], list[Expr], Expr, Expr]:
        """The rates above level k and below it, and how fast each of them makes the height above it grow."""
        above, below = (substitute(self._rates, {self.sides[k]: Number(side)}) for side in (1, -1))
        height = [sub(*self._levels[k][:2])]
        rises = [differentiate(height, {TIME: ONE, **dict(zip(self.states, r, strict=True))}) for r in (above, below)]
        return above, below, rises[0][0], rises[1][0]

    def _departures(self, k: int) -> list[Expr]:
        *_, above, below = self._speeds(k)
        return [sub(above, mul(TANGENT, apply("abs", below))), sub(mul(-TANGENT, apply("abs", above)), below)]

    def departures(self, k: int) -> Formulas:
        """Two speeds, which are positive if states on level k can leave it upwards, and if they can downwards."""
        if k not in self._known_departures:
            self._known_departures[k] = Formulas(self._departures(k))
        return self._known_departures[k]

    def rates(self, sliding: int | None, pull: float = 0) -> list[Expr]:
        """The rates; or the mixture of those on the two sides that holds the states on the level `sliding`.

        That is Filippov's convention. With a `pull`, states off the level come back to it at that rate.
        """
        if sliding is None:
            return self._rates
        above, below, rise_above, rise_below = self._speeds(sliding)
        share = div(add(rise_below, mul(pull, sub(*self._levels[sliding][:2]))), sub(rise_below, rise_above))
        return [add(b, mul(share, sub(a, b))) for a, b in zip(above, below, strict=True)]

    def leg(self, sliding: int | None) -> tuple[System, Formulas]:
        """The system for a run from LEG_START while the `sides` stay as they are, and its rates at the true time.

        Its k-th jump changes nothing, and only reports that level k has been crossed. While the states slide, two more
        report that they leave their level, upwards or downwards.
        """
        if sliding not in self._legs:
            tests = [
                ZERO if k == sliding else add(mul(side, sub(a, b)), mul(BEYOND, add(apply("abs", a), apply("abs", b))))
                for k, (side, (a, b, _)) in enumerate(zip(self.sides, self._levels, strict=True))
            ]
            tests += [] if sliding is None else [apply("neg", speed) for speed in self._departures(sliding)]
            later: dict[Expr, Expr] = {TIME: add(TIME, LEG_START)}
            rates, same = self.rates(sliding), {self.system.names[0]: self.states[0]}
            pairs = zip(self.system.variables, substitute(rates, later), strict=True)
            variables = tuple(replace(v, rate=rate, initial=start_of(v.name)) for v, rate in pairs)
            reports = (Jump(f"{k}", When(apply("<", test, 0)), same) for k, test in enumerate(substitute(tests, later)))
            self._legs[sliding] = System(variables, tuple(reports)), Formulas(rates)
        return self._legs[sliding]

    def in_regime(self, regime: Sequence[float], pull: float) -> System:
        """The smooth system, without pulses on conditions, in which the levels `in_rates` keep these sides."""
        system, sides = without_waiting(self.system), dict(zip(self.in_rates, regime, strict=True))
        sliding = next((k for k, side in sides.items() if side == SLIDING), None)
        rates = substitute(self.rates(sliding, pull), {self.sides[k]: Number(side) for k, side in sides.items()})
        return system.rewritten([*rates, *system.expressions[len(rates) :]]) if regime else system


def _flags(system: System) -> list[int]:
    """The states that only record a choice, as whether schools are closed: pulses set them, and nothing moves them."""
    names = {v.name for v in system.variables if v.rate is ZERO}.intersection(system.owners[len(system.names) :])
    for jump in system.jumps:
        names -= {name for name, value in jump.values.items() if not is_constant(value)}
    return system.places(names)


def _in_order(system: System, jump: Jump) -> Formulas:
    names = sorted(jump.values, key=system.position.__getitem__)
    return Formulas([jump.values[name] for name in names])


@lru_cache(maxsize=32)
def levels_of(system: System, switches: frozenset[Expr]) -> LevelSystem:
    """The system taken apart at the conditions of its pulses, and at these switches in its rates."""
    return LevelSystem(system, switches)
