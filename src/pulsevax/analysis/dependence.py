"""Where R0 could change sharply as one parameter varies, judged from the expressions in which that parameter appears.

A value of R0 costs as much as millions of values of a formula. So the formulas are examined closely first, and R0 is
then sampled wherever they have a feature. Each inner part of a formula is examined too: however narrow the bell
exp(-((x - c)/w)^2) may be, x - c changes sign at its centre.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.linear import linearise
from pulsevax.model.algebra import sub
from pulsevax.model.definition import At, Every
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import (
    COMPARISONS,
    TIME,
    Apply,
    Expr,
    Kernel,
    Lagged,
    Param,
    State,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.model import Model, compact_of, resolve, settings_of
from pulsevax.model.system import run_values
from pulsevax.model.variable_lags import fixed_lags, lag_bounds
from pulsevax.numerics.arrays import Floats

GENTLE = ("*", "/", "^", "exp", "log", "sqrt")  # operations that make no narrow feature without a difference in them
STEEP_POWER = 4  # a higher power of a state, as in a Hill function, is nearly a step
SUBDIVISIONS = 20  # of each cell of the search's grid, where the formulas are first evaluated
ZOOM, ZOOMS = 16, 5  # a cell with a zero or a turn is cut into so many, so many times: to 1e-9 of the range
FIDELITY = 0.1  # of a formula's range: straight lines between the samples of R0 must follow it this closely
POLE = 1e3  # times a formula's usual size: nearer to a pole, R0 would be costly to find and tell nothing new
MOST_FEATURES = 200  # further samples of R0; formulas that need more are reported as unresolved
RESONANCE = 0.25, 2.0  # a period between these multiples of a delay can fall into step with it
LEAST_CHANGE = 1e-6  # relative; a formula that varies less over the whole range shows only the error of the hosts
JITTER = 1e-3  # of a formula's range: crowded peaks and dips that are smaller are taken for rounding
ROUNDING = 1e-11  # relative; a smaller change in a formula has no sign


class Dependence:
    """How the threshold problem depends on the parameter `name`, over the range of a search's rising `grid`.

    Attributes
    ----------
    gentle
        Whether the equations offer no way to make a narrow feature of R0. The parameter then enters only through
        formulas that are monotone and bend one way, it shifts nothing against a season or a pulse, and no rate is a
        sharp function of the hosts. Resonance with a delay is left to `may_resonate`.
    unresolved
        Whether `features` found more than it could return.
    """

    def __init__(self, model: Model, name: str, grid: Sequence[float]) -> None:
        self._model, self._name, self.unresolved = model, name, False
        definition, inside = compact_of(model), grid[len(grid) // 2]
        # A parameter that is 0 is dropped from the linearised model, so that is taken from inside the range.
        self._system = system = linearise(model.with_values({name: inside}), in_loops=True).system
        self._inside = self._values(np.full(2, inside))
        self._varied = {leaf for leaf, value in self._inside.items() if np.ndim(value)}
        formulas: dict[Param | State, Expr] = {Param(p.name): p.value for p in definition.parameters}
        formulas |= {State(state.name): state.initial for state in definition.states}
        settings = {*settings_of(model), name}
        followers = [e for leaf, e in formulas.items() if leaf in self._varied and leaf.name not in settings]
        self._varied = {leaf for leaf in self._varied if isinstance(leaf, Param)}
        triggers = [*(jump.trigger for jump in system.jumps), *system.clock.switches]
        self._periods = [*(t.period for t in triggers if isinstance(t, Every)), *system.clock.periods]
        # A start that moves along with its period, as in 'every T from T/2', shifts no phase.
        starts = [(t.start, t.period) for t in triggers if isinstance(t, Every)]
        self._offsets = [start for start, period in starts if not (self._varies(start) and self._varies(period))]
        lagged = (node for node in walk(system.expressions) if isinstance(node, Lagged))
        self._offsets += [lag for node in lagged for lag in fixed_lags(node) or [lag_bounds(node.lag).typical]]
        once = [time for t in triggers if isinstance(t, At) for time in t.times]
        self._roots = [*system.expressions, *system.conditions, *self._periods, *self._offsets, *once]
        self._roots += [e for e in definition.expand_all(followers) if is_constant(e)]
        cells = np.arange((len(grid) - 1) * SUBDIVISIONS + 1) / SUBDIVISIONS
        self._points = np.interp(cells, np.arange(len(grid)), grid)
        self._sharp_in_hosts = list(filter(self._is_sharp_in_hosts, walk([*system.expressions, *system.conditions])))
        self._own = self._examine(self._roots, self._varied, self._values)
        self.gentle = not (self._sharp_in_hosts or self._own or self._shifts_a_phase())

    def _values(self, x: Floats) -> dict[Expr, Any]:
        definition = compact_of(self._model)
        return run_values(definition, resolve(definition, {**settings_of(self._model), self._name: x})) | {SCALE: 1.0}

    def _has_no_value(self, node: Expr) -> bool:
        """Whether the parameters alone leave this node open, as they do a state, or the age within a kernel."""
        if isinstance(node, Param):
            return node not in self._inside
        return isinstance(node, State | Kernel) or node is TIME or reads_past(node)

    def _varies(self, *roots: Expr) -> bool:
        return not self._varied.isdisjoint(walk(roots))

    def _is_sharp_in_hosts(self, node: Expr) -> bool:
        """Whether this operation can change abruptly as a state passes some level."""
        if not isinstance(node, Apply) or node.op in ("+", "-", "neg", "*"):
            return False
        arguments = node.args[1:] if node.op == "/" else node.args[:1] if node.op == "if" else node.args
        if not state_names(*arguments):
            return False
        if node.op == "^":
            power = node.args[1]
            if any(map(self._has_no_value, walk([power]))) or self._varies(power):
                return True
            if np.abs(Formulas([power])(self._inside.__getitem__)).max() > STEEP_POWER:
                return True
        differences = (inner for inner in walk(arguments) if isinstance(inner, Apply) and inner.op == "-")
        return node.op not in GENTLE or bool(state_names(*differences))

    def _shifts_a_phase(self) -> bool:
        """Whether the parameter moves something in time against a period, or sits in a function of t or of a state."""
        nodes = list(walk(self._roots))
        if self._periods and self._varies(*self._offsets, *(node for node in nodes if isinstance(node, Kernel))):
            return True
        moving = _depending_on(nodes, self._varied)
        timed = _depending_on(nodes, {TIME})
        return any(node in moving and node in timed and _bends(node, timed) and _bends(node, moving) for node in nodes)

    def may_resonate(self, a: float, b: float) -> bool:
        """Whether, between these values, a period that the parameter sets comes near a delay or a pulse's offset."""
        periods = [period for period in self._periods if self._varies(period)]
        if not periods:
            return False
        found = Formulas([*periods, *self._offsets])(self._values(np.array([a, b])).__getitem__)
        delays = [x for x in found[len(periods) :] if not np.ndim(x)]
        return any(
            np.max(period) > RESONANCE[0] * delay > 0 and np.min(period) < RESONANCE[1] * delay
            for period in found[: len(periods)]
            for delay in delays
        )

    def features(self, sampled: Sequence[float], hosts: Mapping[float, Mapping[str, float]]) -> list[float]:
        """Return the further values at which R0 must be sampled so that no feature of a formula falls between two.

        `hosts` holds the mean infection-free state at some sampled values. Sharp functions of the hosts are examined
        along the straight lines between those, so it pays to ask again once the new values have been sampled.
        """
        tables = [self._own]
        if self._sharp_in_hosts and len(hosts) > 1 and not self._system.stratified:
            known = sorted(hosts)
            names = set(self._system.names).intersection(*hosts.values())
            paths: dict[Expr, list[float]] = {State(name): [hosts[x][name] for x in known] for name in names}

            def with_hosts(x: Floats) -> dict[Expr, Any]:
                return self._values(x) | {state: np.interp(x, known, path) for state, path in paths.items()}

            tables.append(self._examine(self._sharp_in_hosts, self._varied | paths.keys(), with_hosts))
        found = [x for table in tables if table for x in islice(_worst_fitted(*table, sampled), MOST_FEATURES + 1)]
        self.unresolved |= len(found) > MOST_FEATURES
        return found

    def _examine(
        self, roots: Sequence[Expr], varied: set[Expr], values: Callable[[Floats], Mapping[Expr, Any]]
    ) -> tuple[Floats, Floats] | None:
        """Evaluate the parts of `roots` that read only the `varied` leaves and constants, more densely at features.

        Return the points, and a row for each formula that has a feature; or None if none has.
        """
        nodes = list(walk(roots))
        nodes += [sub(*n.args) for n in nodes if isinstance(n, Apply) and n.op in (*COMPARISONS, "min", "max")]
        nodes = list(walk(nodes))
        unknown = set(filter(self._has_no_value, nodes)) - varied
        moving = _depending_on(nodes, varied) - _depending_on(nodes, unknown)
        if not any(_bends(node, moving) for node in moving):
            return None
        formulas = Formulas([node for node in nodes if node in moving])

        def evaluated(x: Floats) -> Floats:
            rows = np.vstack([row + 0 * x for row in formulas(values(x).__getitem__)])
            return np.where(np.isnan(rows), rows, rows.clip(-1e300, 1e300))

        x = self._points
        with np.errstate(all="ignore"):
            rows = evaluated(x)
            limits = POLE * np.maximum(1, np.quantile(np.abs(np.nan_to_num(rows)), 0.9, axis=1, keepdims=True))
            slopes = np.diff(rows) / np.diff(x)
            bends = _steps(slopes, 1e3 * ROUNDING * (np.abs(rows[:, 1:]) / np.diff(x) + np.abs(slopes)))
            featured = (bends > 0).any(axis=1) & (bends < 0).any(axis=1)
            for _ in range(ZOOMS + 1):
                points, rows = x, evaluated(x).clip(-limits, limits)
                known = np.nan_to_num(rows)
                varies = np.ptp(known, axis=1) > LEAST_CHANGE * np.abs(known).max(axis=1)
                marked = _zeros_and_turns(rows) * varies[:, None]
                featured |= marked.any(axis=1)
                cells = np.union1d(np.flatnonzero(marked.any(axis=0))[: 4 * MOST_FEATURES], [0, len(x) - 2])
                x = np.union1d(x, np.linspace(x[cells], x[cells + 1], ZOOM + 1)[1:-1])
        return (points, rows[featured & varies]) if (featured & varies).any() else None


def _depending_on(nodes: Sequence[Expr], leaves: set[Expr]) -> set[Expr]:
    """Return those of `nodes`, which are listed children first, that are among `leaves` or read one of them."""
    found: set[Expr] = set()
    for node in nodes:
        if node in leaves or not found.isdisjoint(node.children):
            found.add(node)
    return found


def _bends(node: Expr, moving: set[Expr]) -> bool:
    """Return whether this operation is nonlinear in those of its arguments that are `moving`."""
    if not isinstance(node, Apply) or node.op in ("+", "-", "neg"):
        return False
    if node.op == "*":
        return moving.issuperset(node.args)
    return not moving.isdisjoint(node.args[1:] if node.op == "/" else node.args)


def _steps(rows: Floats, noise: Floats) -> Floats:
    """Return the sign of each step along the rows, or 0 where it is within the `noise` at its ends."""
    steps = np.diff(rows)
    return np.where(np.abs(steps) > noise[:, 1:] + noise[:, :-1], np.sign(steps), 0)


def _turns(rows: Floats) -> Floats:
    """Return 1 at each point where a row has a peak or a dip, and 0 elsewhere.

    A crowd of tiny ones is left out. That is rounding, magnified as it is in (1 - exp(-x))/x near 0.
    """
    steps = _steps(rows, ROUNDING * np.abs(rows))
    turns = np.pad(1.0 * (steps[:, 1:] * steps[:, :-1] < 0), ((0, 0), (1, 1)))
    nearby = sliding_window_view(np.pad(turns, ((0, 0), (ZOOM, ZOOM))), 2 * ZOOM + 1, axis=1).sum(axis=2)
    known = np.nan_to_num(rows)
    tiny = np.abs(np.diff(known, append=known[:, -1:])) < JITTER * np.ptp(known, axis=1, keepdims=True)
    return np.where(tiny & (nearby > 2), 0, turns)


def _zeros_and_turns(rows: Floats) -> Floats:
    """Return a positive number for each cell in which a row changes sign, or that is next to a peak or a dip."""
    turns, signs = _turns(rows), np.sign(rows)
    crosses = signs[:, 1:] * signs[:, :-1] < 0
    touches = (signs[:, 1:-1] == 0) & (signs[:, 2:] * signs[:, :-2] != 0)
    turns[:, 1:-1] += touches
    return np.asarray(turns[:, 1:] + turns[:, :-1] + crosses)


def _worst_fitted(x: Floats, rows: Floats, sampled: Sequence[float]) -> Iterator[float]:
    """Yield points until straight lines between them and the `sampled` ones follow every row to within FIDELITY.

    Each is the point at which the lines so far fit worst. The peaks and dips of the rows come first.
    """
    rows = np.nan_to_num(rows)
    rows = rows / np.ptp(rows, axis=1, keepdims=True).clip(1e-300)
    chosen = set(sampled)
    near = FIDELITY * np.gradient(x)
    for k in np.flatnonzero(_turns(rows).any(axis=0)):
        if min(abs(x[k] - other) for other in chosen) > near[k]:
            chosen.add(float(x[k]))
            yield float(x[k])
    while True:
        knots = sorted(chosen)
        misfit = np.max([np.abs(np.interp(x, knots, np.interp(knots, x, row)) - row) for row in rows], axis=0)
        if misfit.max() <= FIDELITY:
            return
        chosen.add(worst := float(x[misfit.argmax()]))
        yield worst
