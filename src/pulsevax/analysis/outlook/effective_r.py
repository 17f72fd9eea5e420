"""The effective reproduction number at one instant of a run."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.analysis.outlook.steady_stays import SteadyStay
from pulsevax.analysis.runs import Values
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.linear import without_infection
from pulsevax.model.algebra import apply, differentiate, mul, rebuild, substitute, total
from pulsevax.model.arrays import Pool, Product, Take, picked
from pulsevax.model.clock import read_clock
from pulsevax.model.evaluate import NUMPY, Formulas, Operations, constants
from pulsevax.model.expr import (
    ONE,
    TIME,
    ZERO,
    Apply,
    Delayed,
    Dwelling,
    Expr,
    Lagged,
    Param,
    State,
    fold,
    is_constant,
    state_names,
    walk,
)
from pulsevax.model.flatten import distinct_elements
from pulsevax.model.kernels import shape
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats, Ints
from pulsevax.numerics.graphs import strong_components
from pulsevax.numerics.periods import MOST_CYCLES, common_period
from pulsevax.numerics.perron import perron_root

PHASE = Param("the time within the season")
_PHASES = 2048  # points over which a season is averaged: several to a day of a year, so that school terms are resolved
# Those who leave a class one lag after entering it make its balance 0 = 0. A discount this slight, over the longest
# lag, turns that into the limit; it is the square root of rounding error, which balances bias against cancellation.
_DISCOUNT = 1e-8
_DENSE = 24  # rows, up to which all eigenvalues cost less than iterating for one
# Prefixes that name an infected state as it is held in a head count, and a small perturbation of it.
_HELD, _SMALL = "held ", "small "


def _product(node: Product, matrix: Any, operand: Any) -> Any:
    if node.rows > 1 and np.ndim(operand) == 2 and matrix.shape[1] == 1:
        return matrix.reshape(node.rows, -1) @ operand
    return NUMPY[Product](node, matrix, operand)


@lru_cache(maxsize=256)
def _by_place(node: Pool) -> tuple[Ints, Ints, Ints]:
    """The order that sorts a pool's terms by their places; those places; and where each one's terms then begin."""
    order = np.argsort(node.places, kind="stable")
    return order, *np.unique(np.array(node.places)[order], return_index=True)


def _pool(node: Pool, operand: Any) -> Any:
    if node.size == 1 or np.ndim(operand) < 2:
        return NUMPY[Pool](node, operand)
    order, places, firsts = _by_place(node)
    result, terms = np.zeros((node.size, operand.shape[1])), operand[order]
    even = len(order) % len(places) == 0 and (np.diff(firsts) == len(order) // len(places)).all()
    result[places] = terms.reshape(len(places), -1, terms.shape[1]).sum(1) if even else np.add.reduceat(terms, firsts)
    return result


# Here an array has a column for each infected state, which makes the general forms of these two slow.
_OPERATIONS: Operations = {**NUMPY, Product: _product, Pool: _pool}


class _SteadyStays:
    """Stays without stages as the constant rates that keep people as long, and let as many through, as they do.

    In `system` each such rate is a state, which is not infected. `rates` gives their values under the present losses.
    """

    def __init__(self, system: System, values: Values) -> None:
        self._stays: list[tuple[SteadyStay, Formulas, dict[Expr, tuple[int, int] | None]]] = []
        outflows: dict[Expr, Expr] = {}
        for k, sojourn in enumerate(system.sojourns):
            owners = [system.counted[Dwelling(sojourn, "present", j)] for j in range(len(sojourn.entries))]
            if not any(name in system.infected for name, _ in owners):
                continue
            people = [picked(State(name), strata, system.sizes) for name, strata in owners]
            rates: dict[Expr, tuple[int, int] | None] = {}  # with the place of each in the matrix, or None for it all
            if (size := len(owners[0][1])) > 1:
                rates[matrix := State(f"rates {k}")] = None
                outflows[Dwelling(sojourn, "leaving", 0)] = Product(matrix, people[0], size)
            for i in range(len(owners) if size == 1 else 0):
                own = {j: State(f"rate {k} {i} {j}") for j in (range(len(owners)) if sojourn.moves else [i])}
                outflows[Dwelling(sojourn, "leaving", i)] = total(mul(rate, people[j]) for j, rate in own.items())
                rates.update((rate, (i, j)) for j, rate in own.items())
            varying = [system.rates[system.position[name]] for name in state_names(sojourn.exposure)] or [ZERO]
            hazard = without_infection(_without_past(varying, set(), values)[0], system.infected)
            stay = SteadyStay(sojourn, size * len(owners), values)
            self._stays.append((stay, Formulas(substitute(hazard, {SCALE: ONE})), rates))
        self.system = (
            system.substituted(outflows).only(set(system.names) - set(system.bookkeeping))
            if system.sojourns
            else system
        )

    def rates(self, leaf: Callable[[Expr], Any]) -> dict[Expr, Any]:
        found: dict[Expr, Any] = {}
        for stay, hazard, rates in self._stays:
            matrix = stay.rates(hazard(leaf)[0])
            found.update((rate, float(matrix[at]) if at else matrix.reshape(-1, 1)) for rate, at in rates.items())
        return found


class EffectiveR:
    """R as a function of the time and of the simulated state.

    It is the spectral radius of the next-generation matrix (Diekmann et al. 2010), with the uninfected and any head
    counts held at their simulated values. Lags and distributed delays keep their survival factors and lose their
    timing, and pulses are left out.

    `system` is as written, with its new infections marked. `period` is that of the season: the `declared` one, or else
    the one that the rates show, or None. If `averaged`, each periodic term is replaced by its mean over that period.
    """

    def __init__(self, system: System, values: Values, declared: Expr | None, averaged: bool) -> None:
        self._stays = _SteadyStays(system, values)
        system = self._stays.system
        self._system, self._values = system, values
        infected = system.infected
        rates = [system.rates[system.position[name]] for name in infected]
        rates, self._discount = _without_past(rates, set(infected), values)
        rates = _holding_head_counts(rates, set(infected))
        small: dict[Expr, Expr] = {State(name): State(_SMALL + name) for name in infected}
        slopes = without_infection(differentiate(rates, small), infected)
        periods = constants([declared] if declared else read_clock(slopes).periods, values)
        periods = [period for period in periods if 0 < period < math.inf and TIME in walk(slopes)]
        self.period = (common_period(tuple(periods), MOST_CYCLES) or MOST_CYCLES * max(periods)) if periods else None
        if self.period and averaged:
            slopes = _by_phase(slopes)
        roots = [*substitute(slopes, {SCALE: ONE}), *substitute(slopes, {SCALE: ZERO})]
        moving: set[Expr] = set()
        for node in walk(roots):
            if isinstance(node, State) or not moving.isdisjoint(node.children):
                moving.add(node)
        self._formulas = Formulas(roots, lambda node: node not in moving)
        self._timed = [leaf for leaf in self._formulas.leaves if leaf not in moving and TIME in walk([leaf])]
        self._clock = Formulas(self._timed)
        fixed = [leaf for leaf in self._formulas.leaves if leaf not in moving and leaf not in self._timed]
        self._known = dict(zip(fixed, self._over_the_season(Formulas(fixed), 0.0), strict=True))
        directions, at = np.eye(sum(system.sizes[name] for name in infected)), 0
        for name in infected:
            size = system.sizes[name]
            self._known[State(_SMALL + name)] = directions[at : at + size] if size > 1 else directions[at]
            at += size
        self._size = at
        self._loops: dict[bytes, Any] = {}  # the states on loops, for each pattern of links
        self._guess = np.empty(0)  # the last eigenvector, from which the next search for one starts
        # The last V and the states that new infections entered, with those columns of its inverse. V seldom changes.
        self._leaving = self._time_spent = np.empty(0)
        self._entries: Ints = np.empty(0, np.intp)

    def _over_the_season(self, formulas: Formulas, t: float) -> list[Any]:
        """The formulas at time `t`, each averaged over the season if it depends on PHASE."""
        phases = (np.arange(_PHASES) + 0.5) / _PHASES * (self.period or 0)
        found = formulas(lambda leaf: t if leaf is TIME else phases if leaf is PHASE else self._values[leaf])
        return [np.mean(x, axis=-1, keepdims=x.ndim == 2) if np.ndim(x) else x for x in found]

    def __call__(self, t: float, state: Floats, offset: Mapping[str, int]) -> float:
        """R at time `t`. `offset` says where each state begins in `state`. It is infinite if the infected never
        decline.
        """
        known = self._known | dict(zip(self._timed, self._over_the_season(self._clock, t), strict=True))

        def leaf(node: Expr) -> Any:
            if node in known or not isinstance(node, State):
                return known[node]
            name = node.name if node.name in offset else node.name.removeprefix(_HELD)
            at, size = offset[name], self._system.sizes[name]
            return state[at : at + size, None] if size > 1 else state[at]

        known |= self._stays.rates(
            lambda node: t if node is TIME else self._values[node] if node in self._values else leaf(node)
        )
        with np.errstate(all="ignore"):
            found = self._formulas.over(_OPERATIONS, float, leaf)
        sizes = [self._system.sizes[name] for name in self._system.infected] * 2
        rows = np.vstack([np.broadcast_to(x, (size, self._size)) for x, size in zip(found, sizes, strict=True)])
        if not np.isfinite(rows).all():
            return math.nan
        everything, transitions = np.split(rows, 2)
        return self._radius(everything - transitions, self._discount * np.eye(self._size) - transitions)

    def _radius(self, new: Floats, leaving: Floats) -> float:
        """The spectral radius of F V^-1, where F is `new` and V is `leaving`.

        Only states that lie on a loop through a new infection count, since V may be singular in the others.
        """
        links = (new != 0) | (leaving != 0)
        if (pattern := np.packbits([links, new != 0]).tobytes()) not in self._loops:
            self._loops[pattern] = np.array(_on_loops(links, new != 0), np.intp)
        kept = np.ix_(self._loops[pattern], self._loops[pattern])
        new, leaving = new[kept], leaving[kept]
        if not (entries := np.flatnonzero(new.any(axis=1))).size:
            return 0.0
        if not (np.array_equal(leaving, self._leaving) and np.array_equal(entries, self._entries)):
            try:
                self._time_spent = np.linalg.solve(leaving, np.eye(len(new))[:, entries])
            except np.linalg.LinAlgError:
                return math.inf
            self._leaving, self._entries = leaving, entries
        matrix = new[entries] @ self._time_spent
        if not np.isfinite(matrix).all() or (self._time_spent[entries, np.arange(len(entries))] < 0).any():
            return math.inf  # the infected do not decline even without new infections
        if len(matrix) > _DENSE and (found := perron_root(matrix, self._guess)):
            radius, self._guess = found
            return radius
        return max(0.0, float(np.linalg.eigvals(matrix).real.max()))


def _on_loops(links: Any, new: Any) -> list[int]:
    """The states of each strongly connected component of `links` within which one of the `new` links lies."""
    components = strong_components({k: np.flatnonzero(row).tolist() for k, row in enumerate(links)})
    return sorted(k for component in components if new[np.ix_(component, component)].any() for k in component)


def _without_past(rates: list[Expr], infected: set[str], values: Values) -> tuple[list[Expr], float]:
    """The rates as if every state had always been as it is now, and the rate of discount for lagged infection."""
    delays = {node: _delay(node) for node in walk(rates) if isinstance(node, Lagged | Delayed)}
    lags = {lag for delay in delays.values() for lag in distinct_elements(delay)}
    if not (longest := max(constants(list(lags), values), default=0)):
        return substitute(rates, {node: node.operand for node in delays}), 0.0
    discount = _DISCOUNT / longest

    # With each node: its form now, that form with t - lag as t too, and whether it reads the present and the past.
    def visit(node: Expr, inner: list[tuple[Expr, Expr, bool, bool]]) -> tuple[Expr, Expr, bool, bool]:
        if isinstance(node, Lagged | Delayed):
            now = inner[0][1]
            if state_names(node) & infected:
                now = mul(apply("exp", mul(-discount, delays[node])), now)
            return now, now, False, True
        now, retimed = rebuild(node, [c[0] for c in inner]), rebuild(node, [c[1] for c in inner])
        if isinstance(node, Apply) and node.op == "-" and inner[0][1] is TIME and is_constant(node.args[1]):
            retimed = TIME if lags.issuperset(distinct_elements(node.args[1])) else retimed
        present, past = isinstance(node, State) or any(c[2] for c in inner), any(c[3] for c in inner)
        return retimed if past and not present else now, retimed, present, past

    return [found[0] for found in fold(rates, visit)], discount


def _delay(node: Lagged | Delayed) -> Expr:
    return node.lag if isinstance(node, Lagged) else shape(node.kernel).mean


def _holding_head_counts(rates: list[Expr], infected: set[str]) -> list[Expr]:
    """The rates with the infected held at their simulated values wherever they are part of a head count.

    Those in S + I + R or in N - I must not be set to zero with the rest, or S/N would be wrong during an outbreak.
    """
    held: dict[Expr, Expr] = {State(name): State(_HELD + name) for name in infected}
    sums: set[Expr] = set()  # of bare states and constants
    replacements: dict[Expr, Expr] = {}
    for node in walk(rates):
        adds = isinstance(node, Pool | Take) or (isinstance(node, Apply) and node.op in ("+", "-"))
        if isinstance(node, State) or (adds and all(c in sums or not state_names(c) for c in node.children)):
            sums.add(node)
        elif isinstance(node, Apply) and node.op in ("*", "/"):
            for factor in sums.intersection(node.args):
                names = state_names(factor)
                remainder = isinstance(factor, Apply) and factor.op == "-"
                vanishes = without_infection([factor], infected)[0] is ZERO
                if names & infected and not vanishes and (names - infected or remainder):
                    replacements[factor] = substitute([factor], held)[0]
        elif _is_complement(node, infected):
            replacements[node] = substitute([node], held)[0]
    return substitute(rates, replacements)


def _is_complement(node: Expr, infected: set[str]) -> bool:
    """Whether the node has the form 1 - I/N."""
    if not (isinstance(node, Apply) and node.op == "-" and node.args[0] is ONE):
        return False
    share = node.args[1]
    return isinstance(share, Apply) and share.op == "/" and bool(state_names(share.args[0]) & infected)


def _by_phase(roots: Sequence[Expr]) -> list[Expr]:
    """The expressions with PHASE in the place of t in their periodic terms. Trends and series keep t."""

    def visit(node: Expr, children: list[Expr]) -> Expr:
        new = rebuild(node, children)
        if isinstance(new, Apply):
            fraction = new.op == "-" and new.args[1] is Apply("floor", new.args[:1])
            if new.op in ("sin", "cos", "mod") or fraction:
                return substitute([new], {TIME: PHASE})[0]
        return new

    return fold(roots, visit)
