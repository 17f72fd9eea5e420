"""Hosts that grow or shrink for ever while their shares repeat.

That needs equations which are homogeneous: multiplying the population by any number multiplies its changes by the same,
and leaves everything else as it is, the chance of infection included. It is tested by doing so.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import LATE, is_temporary, sample_times
from pulsevax.analysis.threshold.probing import lasting_changes, present_formulas, probe
from pulsevax.analysis.threshold.problem import ThresholdProblem
from pulsevax.model.definition import Every, Role
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import Expr, Param, State
from pulsevax.model.system import System, start_of
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.graphs import strong_components

HUGE = 1e30  # times its start: a population beside which no fixed number of immigrants or doses counts
FACTOR = 4.0  # by which the population is multiplied in the test; a power of two adds no rounding


@dataclass(frozen=True)
class Trend:
    """The states that make up a population whose size has no bearing on its shares or on the infection."""

    names: frozenset[str]
    at_any_size: bool  # False if that is so only once it is huge, as with a fixed number of immigrants or doses


def find_trend(system: System, values: Values, at_any_size: bool = True) -> Trend | None:
    """The hosts whose equations are homogeneous, if the other hosts and the infected depend only on their shares."""
    hosts = [variable.name for variable in system.variables if not variable.infected]
    if system.conditions:
        return None
    sizes, times = (1.0, 1 / HUGE, HUGE) if at_any_size else (HUGE,), sample_times(system, values, False).tolist()
    exposures = frozenset(system.with_role(Role.EXPOSURE))  # hazards are per head, whatever group they belong to

    def holds(names: frozenset[str], among: Sequence[str], moments: Sequence[float] = times[:1]) -> bool:
        scaled = names - exposures
        return all(
            _is_homogeneous(system, values, scaled, frozenset(among), size, t) for size in sizes for t in moments
        )

    names = frozenset(hosts)
    if not holds(names, hosts):
        names = frozenset()
        for group in strong_components({name: system.inputs[name] for name in hosts}):  # each after those that it reads
            if holds(names.union(group), group):
                names = names.union(group)
            elif not holds(names, group):
                return None
    names -= exposures
    return Trend(names, at_any_size) if names and holds(names, system.names, times) else None


def holds_throughout(system: System, values: Mapping[Expr, Any], trend: Trend) -> bool:
    """Whether a trend that was found at one point is one at all of these, whose values may be arrays."""
    everything = frozenset(system.names)
    return all(_is_homogeneous(system, values, trend.names, everything, size, LATE) for size in (1, 1 / HUGE, HUGE))


def is_conserved(hosts: System, values: Values, trend: Trend) -> bool:
    """Whether conservation laws hold the size of the whole population, which then has no trend after all."""
    if hosts.stratified:
        return False  # the laws are not worked out, and a run finds no growth
    laws = equations_of(hosts).invariants(values, np.ones(len(hosts.names)))
    return bool(laws[:, hosts.places(filter(hosts.is_declared, trend.names))].any(axis=0).all())


def _is_homogeneous(
    system: System, values: Values, names: frozenset[str], among: frozenset[str], size: float, t: float
) -> bool:
    """Whether, `among` these states, the changes of `names` grow with them and the other changes stay the same."""
    owners, formulas = lasting_changes(system, among)
    state, scaled = 0.2 + np.arange(len(system.labels)) * 0.6180339887 % 1, np.zeros(len(system.labels), dtype=bool)
    scaled[system.places(names)] = True
    small, large = (probe(formulas, system, values, state * np.where(scaled, x, 1), t) for x in (size, FACTOR * size))
    with np.errstate(all="ignore"):
        return all(
            np.all(np.abs(after - before * (FACTOR if owner in names else 1)) <= 1e-10 * np.abs(after))
            for owner, before, after in zip(owners, small, large, strict=True)
        )


def removed_by_controls(problem: ThresholdProblem, trend: Trend, samples: Mapping[str, Floats]) -> float:
    """Roughly how much faster the population would grow without the pulses that cull it, and with its controls at 0.

    It is read at one state: that of the `samples` if there are any, and otherwise the initial one.
    """
    hosts = problem.linear.hosts
    members = [name for name in hosts.with_role(Role.DECLARED) if name in trend.names]

    state = np.array([samples[x][-1] if samples else problem.values.get(start_of(x), 0) for x in hosts.labels])

    def head_count(expressions: list[Expr], values: Values) -> float:
        return float(sum(map(np.sum, probe(present_formulas(expressions), hosts, values, state, LATE))))

    size, rates = (
        head_count(list(map(State, members)), problem.values),
        [hosts.rates[hosts.position[n]] for n in members],
    )
    uncontrolled = dict(problem.values)
    uncontrolled.update((Param(name), 0.0) for name in problem.model.controls)
    removed = (head_count(rates, uncontrolled) - head_count(rates, problem.values)) / size
    removed = removed if removed > 0 else 0.0
    for jump in hosts.jumps:
        if isinstance(jump.trigger, Every) and not is_temporary(jump.trigger):
            kept = head_count([jump.values.get(name, State(name)) for name in members], problem.values) / size
            removed -= math.log(min(max(kept, 1e-300), 1)) / constants([jump.trigger.period], problem.values)[0]
    return removed
