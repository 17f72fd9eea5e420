"""The effective reproduction number at one instant of a run."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from pulsevax.analysis.outlook.dense_radius import DenseRadius
from pulsevax.analysis.outlook.steady_stays import SteadyStay
from pulsevax.analysis.runs import Values
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.linear import without_infection
from pulsevax.analysis.variable_lags import require_lags_in_time
from pulsevax.model.algebra import add, apply, differentiate, div, mul, rebuild, sub, substitute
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
from pulsevax.model.variable_lags import lag_bounds, variable_lags
from pulsevax.numerics.arrays import Floats, Ints
from pulsevax.numerics.periods import MOST_CYCLES, common_period

if TYPE_CHECKING:
    from pulsevax.analysis.outlook.sparse_radius import SparseRadius

PHASE = Param("the time within the season")
_PHASES = 2048  # points over which a season is averaged: several to a day of a year, so that school terms are resolved
# Those who leave a class one lag after entering it make its balance 0 = 0. A discount this slight, over the longest
# lag, turns that into the limit; it is the square root of rounding error, which balances bias against cancellation.
_DISCOUNT = 1e-8
_FEWEST_SPARSE = 64  # infected numbers, up to which whole matrices cost less than loading SciPy's sparse ones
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
        self._stays: list[tuple[SteadyStay, Formulas, dict[Expr, int | None]]] = []
        self.sizes: dict[str, int] = {}  # of those rates that are arrays
        outflows: dict[Expr, Expr] = {}
        for k, sojourn in enumerate(system.sojourns):
            owners = [system.counted[Dwelling(sojourn, "present", j)] for j in range(len(sojourn.entries))]
            if not any(name in system.infected for name, _ in owners):
                continue
            people = [picked(State(name), strata, system.sizes) for name, strata in owners]
            size = len(owners[0][1])
            stay = SteadyStay(sojourn, size * len(owners), values)
            rates: dict[Expr, int | None] = {}  # with the place of each among the stay's pairs, or None for them all
            if size > 1:
                rows, columns = zip(*stay.pairs, strict=True)
                rates[array := State(f"rates {k}")], self.sizes[f"rates {k}"] = None, len(rows)
                outflows[Dwelling(sojourn, "leaving", 0)] = Pool(mul(array, Take(people[0], columns)), rows, size)
            for place, (i, j) in enumerate(stay.pairs if size == 1 else ()):
                rates[rate := State(f"rate {k} {i} {j}")], leaving = place, Dwelling(sojourn, "leaving", i)
                outflows[leaving] = add(outflows.get(leaving, ZERO), mul(rate, people[j]))
            varying = [system.rates[system.position[name]] for name in state_names(sojourn.exposure)] or [ZERO]
            hazard = without_infection(_without_past(varying, set(), values)[0], system.infected)
            self._stays.append((stay, Formulas(substitute(hazard, {SCALE: ONE})), rates))
        self.system = (
            system.substituted(outflows).only(set(system.names) - set(system.bookkeeping))
            if system.sojourns
            else system
        )

    def rates(self, leaf: Callable[[Expr], Any]) -> dict[Expr, Any]:
        found: dict[Expr, Any] = {}
        for stay, hazard, rates in self._stays:
            own = stay.rates(hazard(leaf)[0])
            found.update((rate, own[:, None] if at is None else float(own[at])) for rate, at in rates.items())
        return found


class EffectiveR:
    """R as a function of the time and of the simulated state.

    It is the spectral radius of the next-generation matrix (Diekmann et al. 2010), with the uninfected and any head
    counts held at their simulated values. Lags and distributed delays keep their survival factors and lose their
    timing, and pulses are left out.

    `system` is as written, with its new infections marked. `period` is that of the season: the `declared` one, or else
    the one that the rates show, or None. If `averaged`, each periodic term is replaced by its mean over that period.
    `places` gives the positions of each place's own among the infected numbers of a system.
    """

    def __init__(
        self,
        system: System,
        values: Values,
        declared: Expr | None,
        averaged: bool,
        places: Callable[[System], Sequence[Ints]] | None = None,
    ) -> None:
        require_lags_in_time(system, "the effective reproduction number is defined")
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
        self._timed: list[Expr] = []
        self._known: dict[Expr, Any] = {}
        self._add_leaves(self._formulas, moving)
        self._inputs: dict[Expr, int] = {small[State(name)]: system.sizes[name] for name in infected}
        self._size = sum(self._inputs.values())
        self._groups = {False: [np.arange(self._size)], True: list(places(system)) if places else []}
        self._dense = {key: [DenseRadius() for _ in groups] for key, groups in self._groups.items()}
        self._sparse: dict[bool, SparseRadius] = {}
        if self._size > _FEWEST_SPARSE:
            self._prepare_sparse(slopes, moving)

    def _prepare_sparse(self, slopes: list[Expr], moving: set[Expr]) -> None:
        """Read F and V as sparse maps, unless they have no such form."""
        from pulsevax.analysis.outlook.linear_map import MapReader, NotLinearError
        from pulsevax.analysis.outlook.sparse_radius import SparseRadius

        def constant(node: Expr) -> Any:
            if any(part is TIME or isinstance(part, State) for part in walk([node])):
                return None
            return np.asarray(self._over_the_season(Formulas([node]), 0.0)[0])

        new = differentiate(slopes, {SCALE: ONE})
        if SCALE in walk(new):
            return
        sizes = self._system.sizes | {_HELD + name: size for name, size in self._system.sizes.items()}
        reader = MapReader(self._inputs, sizes | self._stays.sizes, constant)
        try:
            maps = reader.read(new), reader.read(substitute(slopes, {SCALE: ZERO}))
        except NotLinearError:
            return
        for node in walk(reader.factors):
            if isinstance(node, State) or not moving.isdisjoint(node.children):
                moving.add(node)
        self._factors = Formulas(list(reader.factors), lambda node: node not in moving)
        self._add_leaves(self._factors, moving)
        self._sparse = {key: SparseRadius(*maps, self._discount, own) for key, own in self._groups.items() if own}

    def _add_leaves(self, formulas: Formulas, moving: set[Expr]) -> None:
        """Work out the constant leaves of these formulas, and note those that change with time."""
        leaves = [leaf for leaf in formulas.leaves if leaf not in moving]
        self._timed = list(dict.fromkeys([*self._timed, *(leaf for leaf in leaves if TIME in walk([leaf]))]))
        self._clock = Formulas(self._timed)
        fixed = [leaf for leaf in leaves if leaf not in self._timed]
        self._known.update(zip(fixed, self._over_the_season(Formulas(fixed), 0.0), strict=True))

    def _over_the_season(self, formulas: Formulas, t: float) -> list[Any]:
        """The formulas at time `t`, each averaged over the season if it depends on PHASE."""
        phases = (np.arange(_PHASES) + 0.5) / _PHASES * (self.period or 0)
        found = formulas(lambda leaf: t if leaf is TIME else phases if leaf is PHASE else self._values[leaf])
        return [np.mean(x, axis=-1, keepdims=x.ndim == 2) if np.ndim(x) else x for x in found]

    def __call__(self, t: float, state: Floats, offset: Mapping[str, int]) -> float:
        """R at time `t`. `offset` says where each state begins in `state`. It is infinite if the infected never
        decline.
        """
        return float(self._radii(self._leaves(t, state, offset), False)[0])

    def by_place(self, t: float, state: Floats, offset: Mapping[str, int]) -> Floats:
        """R in each of the `places` by itself. Whoever leaves it, or is infected from it elsewhere, is lost to it."""
        return self._radii(self._leaves(t, state, offset), True)

    def _leaves(self, t: float, state: Floats, offset: Mapping[str, int]) -> Callable[[Expr], Any]:
        """What gives the value of each leaf of the formulas, apart from the perturbations."""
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
        return leaf

    def _radii(self, leaf: Callable[[Expr], Any], split: bool) -> Floats:
        groups = self._groups[split]
        radii = np.full(len(groups), np.nan)
        if self._sparse:
            factors = self._factors(leaf)
            if not all(np.isfinite(factor).all() for factor in factors):
                if not np.isfinite(self._slopes(leaf, np.ones((self._size, 1)))).all():
                    return radii
                factors = [np.nan_to_num(factor, posinf=0, neginf=0) for factor in factors]  # an `if` guards them
            with np.errstate(all="ignore"):
                radii = self._sparse[split](factors)
        for k in np.flatnonzero(np.isnan(radii)):
            own, directions = groups[k], np.zeros((self._size, len(groups[k])))
            directions[own, np.arange(len(own))] = 1
            if np.isfinite(rows := self._slopes(leaf, directions)).all():
                everything, transitions = (half[own] for half in np.split(rows, 2))
                leaving = self._discount * np.eye(len(own)) - transitions
                radii[k] = self._dense[split][k](everything - transitions, leaving)
        return radii

    def _slopes(self, leaf: Callable[[Expr], Any], directions: Floats) -> Floats:
        """The change in the rates of the infected along each column: with new infections, and below that without."""
        sizes = list(self._inputs.values())
        parts = np.split(directions, np.cumsum(sizes)[:-1])
        small = {node: part if len(part) > 1 else part[0] for node, part in zip(self._inputs, parts, strict=True)}
        with np.errstate(all="ignore"):
            found = self._formulas.over(_OPERATIONS, float, lambda node: small[node] if node in small else leaf(node))
        columns = directions.shape[1]
        return np.vstack([np.broadcast_to(x, (size, columns)) for x, size in zip(found, sizes * 2, strict=True)])


def _without_past(rates: list[Expr], infected: set[str], values: Values) -> tuple[list[Expr], float]:
    """The rates as if every state had always been as it is now, and the rate of discount for lagged infection."""
    delays = {node: _delay(node) for node in walk(rates) if isinstance(node, Lagged | Delayed)}
    varying = variable_lags(rates)
    lags = {lag for delay in delays.values() if delay not in varying for lag in distinct_elements(delay)}
    lengths = constants([*lags, *(lag_bounds(lag).typical for lag in varying)], values)
    if not (longest := max(lengths, default=0) or float(bool(varying))):
        return substitute(rates, {node: node.operand for node in delays}), 0.0
    discount = _DISCOUNT / longest

    # With each node: its form now, that form with t - lag as t too, and whether it reads the present and the past.
    def visit(node: Expr, inner: list[tuple[Expr, Expr, bool, bool]]) -> tuple[Expr, Expr, bool, bool]:
        if isinstance(node, Lagged | Delayed):
            now = inner[0][1]
            if state_names(node) & infected:
                now = mul(apply("exp", mul(-discount, delays[node])), now)
                if delays[node] in varying:  # those infected in a unit of time come out over 1/(1 - lag') units
                    now = div(now, sub(1, differentiate([delays[node]], {TIME: ONE})[0]))
            return now, now, False, True
        now, retimed = rebuild(node, [c[0] for c in inner]), rebuild(node, [c[1] for c in inner])
        if isinstance(node, Apply) and node.op == "-" and inner[0][1] is TIME and is_constant(node.args[1]):
            retimed = TIME if lags.issuperset(distinct_elements(node.args[1])) else retimed
        elif isinstance(node, Apply) and node.op == "-" and inner[0][1] is TIME and node.args[1] in varying:
            retimed = TIME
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
