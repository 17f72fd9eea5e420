"""The endemic state from which `start endemic` begins a run.

It is the steady state under the conditions of t = 0, with seasons averaged and no pulses. The search is
pseudo-transient continuation: implicit Euler steps from the declared initial values, which lengthen until they are
Newton's. Such steps keep any total that the model conserves. A step that would make the infected negative is
shortened, so the search cannot settle on a state without infection from which infection would grow.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.errors import ComputationError
from pulsevax.model.algebra import differentiate, substitute
from pulsevax.model.arrays import Pool, Product
from pulsevax.model.clock import read_clock
from pulsevax.model.definition import EndemicStart
from pulsevax.model.evaluate import NUMPY, Formulas, Operations, constants
from pulsevax.model.expr import TIME, Expr, Param, State, walk
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.cancellation import check_cancelled
from pulsevax.numerics.periods import MOST_CYCLES, common_period

PHASE = Param("the phase of the season")
PHASES = 2048  # over which a season is averaged: several to a day of a year, so that school terms are resolved
STEP_GROWTH = 4.0  # of the length of a step after one that is taken; after one that is refused, it shrinks as much
LONGEST_STEP = 1e8  # over the fastest rate. Longer ones would let rounding errors move a conserved total
SETTLED = 1e-7  # the relative change in a longest step at which the search ends; the error is then far smaller
NEGLIGIBLE = 1e-14  # of the largest state: less than this is nobody
# How far below 0 an element may stray, as a share of its state's largest. The first saves steps; the second is sure.
UNDERSHOOTS = (1e-2, 1e-9)
MOST_STEPS = 600
DEGENERATE = 1e-11  # a Jacobian whose singular values span more than this has a line of steady states


def _pool(node: Pool, operand: Any) -> Any:
    """`Pool` for arrays with a column for each state, on which the general method is slow."""
    if np.ndim(operand) < 2 or node.size == 1 or operand.shape[1] == 1:
        return NUMPY[Pool](node, operand)
    result, places = np.zeros((node.size, operand.shape[1])), np.array(node.places)
    for rows in _without_repeats(node.places):
        result[places[rows]] += operand[rows]
    return result


@lru_cache(maxsize=256)
def _without_repeats(places: tuple[int, ...]) -> list[list[int]]:
    """The positions in a list of places, in groups within which no place comes twice."""
    groups: dict[int, list[int]] = {}
    seen: dict[int, int] = {}
    for k, place in enumerate(places):
        seen[place] = seen.get(place, 0) + 1
        groups.setdefault(seen[place], []).append(k)
    return list(groups.values())


def _product(node: Product, matrix: Any, operand: Any) -> Any:
    if matrix.shape[1] > 1 or np.ndim(operand) < 2 or node.rows == 1:
        return NUMPY[Product](node, matrix, operand)
    return matrix.reshape(node.rows, -1) @ operand


_OPERATIONS: Operations = {**NUMPY, Pool: _pool, Product: _product}


class _SteadyEquations:
    """The rates of the states that settle and their Jacobian, over one vector in the order of `labels`."""

    def __init__(self, start: EndemicStart) -> None:
        self.start, self.elements = start, dict(start.elements)
        names, rates = [name for name, _ in start.rates], [rate for _, rate in start.rates]
        self.labels = [label for name in names for label in self.elements[name]]
        ends = np.cumsum([0, *(len(self.elements[name]) for name in names)]).tolist()
        self.parts = {name: slice(lo, hi) for name, lo, hi in zip(names, ends, ends[1:], strict=False)}
        self.infected = np.array([label in start.infected for label in self.labels], bool)
        clock = read_clock(rates)
        self._periods, seasons = clock.periods, list(clock.seasons)
        rates = substitute(rates, dict(zip(seasons, substitute(seasons, {TIME: PHASE}), strict=True)))
        self._directions: dict[Expr, str] = {State(f"a change in {name}"): name for name in names}
        seeds: dict[Expr, Expr] = {State(name): node for node, name in self._directions.items()}
        roots = [*rates, *differentiate(rates, seeds)]
        moving: set[Expr] = set()
        for node in walk(roots):
            if isinstance(node, State) or not moving.isdisjoint(node.children):
                moving.add(node)
        self._formulas = Formulas(roots, lambda node: node not in moving)
        self._fixed = Formulas(fixed := [leaf for leaf in self._formulas.leaves if leaf not in moving])
        self._fixed_nodes = fixed
        read = [node for node in walk([*rates, *self._periods]) if isinstance(node, Param | State)]
        self.inputs: list[Expr] = [node for node in read if isinstance(node, Param) and node is not PHASE]
        states = dict.fromkeys([*names, *(node.name for node in read if isinstance(node, State))])
        self.inputs += [State(label) for name in states for label in self.elements[name]]

    def coefficients(self, values: Mapping[Expr, float]) -> dict[Expr, Any]:
        """All that the rates read besides the states that settle: at t = 0, and averaged over any season."""
        periods = [period for period in constants(self._periods, values) if 0 < period < math.inf]
        length = (common_period(tuple(periods), MOST_CYCLES) or MOST_CYCLES * max(periods)) if periods else 0
        given = {**values, TIME: 0.0, PHASE: (np.arange(PHASES) + 0.5) / PHASES * length}
        means = (np.mean(x, -1, keepdims=x.ndim == 2) if np.ndim(x) else x for x in self._fixed(given.__getitem__))
        known = dict(zip(self._fixed_nodes, means, strict=True))
        for name, labels in self.elements.items():
            if name not in self.parts and State(labels[0]) in values:
                known[State(name)] = _shaped(np.array([[values[State(label)]] for label in labels]))
        identity = np.eye(len(self.labels))
        return known | {node: _shaped(identity[self.parts[name]]) for node, name in self._directions.items()}

    def __call__(self, x: Floats, coefficients: Mapping[Expr, Any]) -> tuple[Floats, Floats]:
        known = dict(coefficients)
        known.update((State(name), _shaped(x[part, None])) for name, part in self.parts.items())
        with np.errstate(all="ignore"):
            found = self._formulas.over(_OPERATIONS, float, known.__getitem__)
        rates, jacobian = np.empty((len(x), 1)), np.empty((len(x), len(x)))
        for k, part in enumerate(self.parts.values()):
            rates[part], jacobian[part] = found[k], found[len(self.parts) + k]
        return rates[:, 0], jacobian


def _shaped(rows: Floats) -> Any:
    """An array over strata and points as formulas take it: without the first axis for a plain state."""
    return rows if len(rows) > 1 else rows[0]


_equations = lru_cache(maxsize=16)(_SteadyEquations)


def _settle(equations: _SteadyEquations, known: Mapping[Expr, Any], x: Floats, undershoot: float) -> Floats | None:
    """The steady state that the steps reach from `x`, or None if they reach none that is free of negative people."""
    people, infected, first_size = x >= 0, equations.infected, np.abs(x).max()
    rates, jacobian = equations(x, known)
    fastest = np.abs(np.diag(jacobian)).max() or 1.0
    step, longest = 1 / fastest, LONGEST_STEP / fastest
    for _ in range(MOST_STEPS):
        check_cancelled()
        if not (np.isfinite(jacobian).all() and first_size / LONGEST_STEP < np.abs(x).max()):
            return None
        try:
            change = np.linalg.solve(np.eye(len(x)) / step - jacobian, rates)
        except np.linalg.LinAlgError:
            change = np.full(len(x), np.nan)
        new, nobody = x + change, NEGLIGIBLE * np.abs(x).max()
        largest = np.concatenate([np.full(len(x[part]), np.abs(x[part]).max()) for part in equations.parts.values()])
        if not ((new >= -undershoot * largest - nobody) | ~people).all() or not new[infected].sum() >= 0:
            if np.abs(x[infected]).max() < nobody and _decays(jacobian[np.ix_(infected, infected)]):
                new[infected] = 0  # infection has died out, and only rounding changes its sign
            else:
                step /= STEP_GROWTH
                continue
        if step >= longest and (np.abs(change) <= SETTLED * largest + nobody).all():
            is_sound = ((new >= -SETTLED * largest - nobody) | ~people).all()
            return np.where(people, np.maximum(new, 0), new) if is_sound else None
        x, step = new, min(step * STEP_GROWTH, longest)
        rates, jacobian = equations(x, known)
    return None


def _decays(jacobian: Floats) -> bool:
    return bool(np.linalg.eigvals(jacobian).real.max() < 0)


@lru_cache(maxsize=256)
def _endemic_state(start: EndemicStart, inputs: tuple[float, ...]) -> Floats | None:
    """The steady state for these values of the equations' `inputs`, or None if infection does not persist."""
    equations = _equations(start)
    values = dict(zip(equations.inputs, inputs, strict=True))
    first = np.array([values[State(label)] for label in equations.labels])
    if not (np.isfinite(inputs).all() and equations.infected.any()):
        return None
    known = equations.coefficients(values)
    found = next((x for share in UNDERSHOOTS if (x := _settle(equations, known, first, share)) is not None), None)
    if found is None:
        hint = (
            "start the states nearer to it. A population that grows or shrinks for ever has none: "
            "balance births and deaths, or use 'ageing'"
        )
        raise ComputationError("no-endemic-state", "no steady state was found for 'start endemic'", hint, start.place)
    if found[equations.infected].max() <= NEGLIGIBLE * np.abs(found).max():
        return None
    if start.has_delays and _is_degenerate(equations(found, known)[1]):
        message = "this model has many steady states, and with a delay its past would decide among them"
        hint = "write births as a number and not as a rate times the population, or begin the run earlier instead"
        raise ComputationError("no-endemic-state", message, hint, start.place)
    return found


def _is_degenerate(jacobian: Floats) -> bool:
    sizes = np.linalg.svd(jacobian, compute_uv=False)
    return bool(sizes[-1] <= DEGENERATE * sizes[0])


def endemic_values(start: EndemicStart, values: Mapping[Expr, Any]) -> dict[str, Any]:
    """The states that settle, at the endemic state, given the parameters and the declared initial values.

    Values may be arrays over points. Where infection does not persist, the declared values are kept. If no steady
    state is found, a single point raises a ComputationError, and one of many gets NaN.
    """
    equations = _equations(start)
    labels, given = equations.labels, [values[node] for node in equations.inputs]
    if not any(map(np.ndim, given)):
        found = _endemic_state(start, tuple(map(float, given)))
        return {} if found is None else dict(zip(labels, found.tolist(), strict=True))
    columns = np.broadcast_arrays(*given)
    states = np.array([np.broadcast_to(values[State(label)], columns[0].shape) for label in labels], float)
    for k, point in enumerate(np.transpose(columns).tolist()):
        try:
            if (found := _endemic_state(start, tuple(point))) is not None:
                states[:, k] = found
        except ComputationError:
            states[:, k] = np.nan
    return dict(zip(labels, states, strict=True))


def persists(start: EndemicStart, values: Mapping[Expr, Any]) -> Iterator[bool]:
    """For each point that has a steady state, whether there is infection in it. `values` are as declared."""
    columns = np.broadcast_arrays(*(np.atleast_1d(values[node]) for node in _equations(start).inputs))
    for point in np.transpose(columns).tolist():
        with suppress(ComputationError):
            yield _endemic_state(start, tuple(point)) is not None
