"""R0 and the growth rate at many points, by the power iteration in the lanes of the engine.

Lanes only ever save time. A point for which any step is in doubt is solved by itself, as `analyze` would solve it,
and it is that solution which gives its figure or the reason for its failure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.threshold.disease_free import following
from pulsevax.analysis.threshold.first_cases import first_cases_in, has_no_inflow, starts_of_first_cases
from pulsevax.analysis.threshold.forgetting import may_forget, same_shares, unrelated_start
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.lanes import PointSet
from pulsevax.analysis.threshold.linear import Linearisation, linearise
from pulsevax.analysis.threshold.power_iteration import LongRunAverage, PeriodicRuns
from pulsevax.analysis.threshold.problem import CAREFUL, ROUGH, SOLVER_NAMES
from pulsevax.analysis.threshold.search import ESTIMATE_RTOL, WindowedSearch
from pulsevax.analysis.threshold.shooting import on_attractor
from pulsevax.analysis.threshold.trend import Trend, find_trend, holds_throughout, is_conserved
from pulsevax.errors import PulsevaxError
from pulsevax.model.expr import Expr, Param
from pulsevax.model.model import Model, compact_of, resolve, settings_of, values_of
from pulsevax.model.system import run_values
from pulsevax.numerics.arrays import Floats

FINEST_RTOL, COARSEST_RTOL = 1e-9, 1e-5  # of runs, whatever is asked


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of many points. A figure that could not be found is NaN."""

    values: dict[str, Floats]
    errors: dict[str, Floats]  # absolute, of those values
    reasons: dict[int, str]  # for the points that failed
    methods: NDArray[np.int8]  # the solver of each point, as an index into SOLVER_NAMES; -1 where none was reached


def thresholds(
    model: Model,
    settings: Mapping[str, Floats],
    kinds: Sequence[str],
    width: int,
    rtol: float = 1e-8,
    guess: Floats | None = None,
) -> Thresholds:
    """Find `kinds`, which holds 'R0', 'growth_rate' or both, at points that the model allows.

    Take `width` from `select.threshold_width`; with 1, each point is solved by itself. In lanes, the relative error of
    R0 is about 30 times `rtol`. A `guess` of R0 at each point saves runs, and may be NaN where there is none.
    """
    count = len(next(iter(settings.values())))
    values, errors = ({kind: np.full(count, np.nan) for kind in kinds} for _ in range(2))
    result = Thresholds(values, errors, {}, np.full(count, -1, dtype=np.int8))
    at = partial(_model_at, model, settings)
    if width > 1 and count:
        with np.errstate(all="ignore"):
            of_runs = min(max(rtol, FINEST_RTOL), COARSEST_RTOL)
            for points in point_sets(model, settings, width, of_runs):
                _fill(result, points, of_runs, guess)
    for k in np.flatnonzero(np.isnan(list(values.values())).any(axis=0)).tolist():
        try:
            invasion = Invasion(
                at(k), replace(ROUGH, most_cycles=CAREFUL.most_cycles) if rtol >= ROUGH.rtol else CAREFUL
            )
            result.methods[k] = SOLVER_NAMES.index(invasion.method)
            for kind in kinds:
                values[kind][k], errors[kind][k] = (
                    invasion.quick_R0 if kind == "R0" else invasion.growth_rate_with_error
                )
        except PulsevaxError as error:
            result.reasons[k], result.methods[k] = error.message, -1
    return result


def _model_at(model: Model, settings: Mapping[str, Floats], k: int) -> Model:
    return model.with_values({name: float(column[k]) for name, column in settings.items()})


def point_sets(model: Model, settings: Mapping[str, Floats], width: int, rtol: float = CAREFUL.rtol) -> list[PointSet]:
    """The points that lanes can take, with their hosts on their attractors to within `rtol`.

    They are grouped by which parameters are zero, as that changes the system.
    """
    definition, count, sets = compact_of(model), len(next(iter(settings.values()))), []
    at = partial(_model_at, model, settings)
    declared = definition.period and definition.expand(definition.period)
    values = run_values(definition, resolve(definition, {**settings_of(model), **settings})) | {SCALE: 1.0}
    moving = {p.name for p in definition.parameters if np.ndim(values[Param(p.name)])}
    patterns = np.array([values[Param(name)] == 0 for name in moving], dtype=bool).reshape(-1, count).T
    left, fewest_zeros = np.ones(count, dtype=bool), int(np.argmin(patterns.sum(axis=1)))
    while left.any():
        chosen = np.flatnonzero((patterns == patterns[np.argmax(left)]).all(axis=1))
        left[chosen] = False
        first = at(int(chosen[0]))
        # A parameter that is zero gets a program of its own only if it changes what feeds back.
        special = linearise(first, in_loops=True)
        general = special if fewest_zeros in chosen else linearise(at(fewest_zeros), in_loops=True)
        linear = general if general.system.infected == special.system.infected else special
        own, trend = run_values(definition, values_of(first)) | {SCALE: 1.0}, None
        if special.imports_go_on(own):
            continue
        if has_no_inflow(special.hosts, own):
            trend = _trend(linear, own, values)
            if whole := linear.with_first_cases():
                if trend and may_forget(linear.hosts, whole.hosts, trend):
                    system, hosts = following(linear.system, trend), following(linear.hosts, trend)
                    if points := PointSet.of(system, hosts, values, chosen, width, declared):
                        sets.append(points := _forgetful(points, trend, rtol))
                        if not len(chosen := np.setdiff1d(chosen, points.places)):
                            continue
                linear, values = whole, values | starts_of_first_cases(definition, values)
                trend = trend and replace(trend, names=trend.names.union(first_cases_in(linear.hosts)))
        system, hosts = following(linear.system, trend), following(linear.hosts, trend)
        if points := PointSet.of(system, hosts, values, chosen, width, declared):
            sets.append(on_attractor(points, trend.names if trend else frozenset(), rtol))
    return [points for points in sets if len(points)]


def _forgetful(points: PointSet, trend: Trend, rtol: float) -> PointSet:
    """The points whose hosts reach the same shares from an unrelated start as from their own, on those shares."""
    hosts = points.system.places(points.hosts.names)
    elsewhere = np.zeros_like(points.states)
    elsewhere[:, hosts] = unrelated_start(points.hosts)
    own, other = (on_attractor(some, trend.names, rtol) for some in (points, replace(points, states=elsewhere)))
    _, here, there = np.intersect1d(own.places, other.places, return_indices=True)
    return own.only(here[same_shares(own.states[here][:, hosts], other.states[there][:, hosts], rtol)])


def _trend(linear: Linearisation, own: Mapping[Expr, float], values: Mapping[Expr, Any]) -> Trend | None:
    """The population that may grow or shrink for ever, if the one that is found at the values `own` is one at all."""
    trend = find_trend(linear.system, own)
    if not trend or not holds_throughout(linear.system, values, trend):
        return None
    return None if is_conserved(linear.hosts, own, trend) else trend


def _fill(result: Thresholds, points: PointSet, rtol: float, guess: Floats | None) -> None:
    repeats = np.isfinite(points.period)
    for solver, some in ((PeriodicRuns, points.only(repeats)), (LongRunAverage, points.only(~repeats))):
        if not len(some):
            continue
        lanes = WindowedSearch(some, rtol if solver.exact else max(rtol, ESTIMATE_RTOL))
        result.methods[some.places] = SOLVER_NAMES.index(solver.name)
        for kind in result.values:
            found = (
                lanes.reproduction_numbers(guess if guess is None else guess[some.places])
                if kind == "R0"
                else lanes.growth_rates()
            )
            result.values[kind][some.places], result.errors[kind][some.places] = found
