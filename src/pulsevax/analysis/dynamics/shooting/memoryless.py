"""Ordinary differential equations that imitate a system with a short memory, and run tens of times faster.

Each lag, kernel or stay becomes a chain of equal exponential stages, and its output a weighted sum of all of them. The
weights, of either sign, give it the first STAGES - 1 moments of the true delay: they come from the expansion of the
delay's density in Laguerre functions. So the error falls as the power STAGES of the delay over the time in which the
states change. It is often below that of a run, but nothing promises so: `PeriodMap` tests it wherever it is used.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.model.algebra import add, apply, div, mul, rebuild, sub, total, without_delays
from pulsevax.model.definition import Role
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import (
    ONE,
    ZERO,
    Delayed,
    Dwelling,
    Expr,
    Kernel,
    Lagged,
    Param,
    Sojourn,
    State,
    fold,
    is_constant,
    state_names,
    walk,
)
from pulsevax.model.kernels import span
from pulsevax.model.system import System, Variable
from pulsevax.numerics.arrays import Floats

STAGES = 12
# Stages passed in the mean delay, at most. Quicker ones would be stiffer, and would amplify fast changes. At the easy
# pace runs take half the steps, but a delay is imitated less well if the states change much within it.
FULL_PACE, EASY_PACE = 4.0, 2.5
MOST_STATES, MOST_CHAINS = 24, 6  # of the system that is imitated; with more, too little is gained
# The weight of each stage, as a row of coefficients of the moments of the delay, in units of one stage's mean.
_WEIGHTS = np.array(
    [
        [
            (-1) ** (k + i) * sum(math.comb(j, k) * math.comb(j, i) for j in range(STAGES)) / math.factorial(i)
            for i in range(STAGES)
        ]
        for k in range(STAGES)
    ]
)


def _moment(duration: Expr, order: int) -> Expr:
    """The mean of this power of a delay, in units of its mean."""
    if not isinstance(duration, Kernel) or order < 2:
        return ONE
    first, last = duration.args[0], duration.args[-1]
    if duration.family == "lognormal":
        return apply("^", add(1, apply("^", div(last, first), 2)), order * (order - 1) / 2)
    if duration.family == "weibull":
        logs = [apply("lgamma", add(1, div(k, first))) for k in (order, 1)]
        return apply("exp", sub(logs[0], mul(order, logs[1])))
    if duration.family == "uniform":
        lo, hi = (div(edge, span(duration)[1]) for edge in duration.args)
        return div(total(mul(apply("^", lo, k), apply("^", hi, order - k)) for k in range(order + 1)), order + 1)
    return mul(_moment(duration, order - 1), add(1, div(order - 1, first if duration.family == "gamma" else 1)))


def can_imitate(system: System) -> bool:
    """Whether the system is small and without loops, its past is constant at first, and no pulse acts within a stay."""
    delays = [node for node in walk(system.expressions) if isinstance(node, Lagged | Delayed)]
    entries = [counter for sojourn in system.sojourns for counter in sojourn.entries]
    return (
        not system.stratified
        and len(system.labels) <= MOST_STATES
        and len(delays) + len(entries) <= MOST_CHAINS
        and ZERO not in entries
        and all(is_constant(node.children[1]) for node in delays)
        and not any(system.stages_of(name) for name, _ in system.counted.values())
        and all(is_constant(system.before_start(without_delays([node.operand])[0])) for node in delays)
        and not any(set(jump.values) & set(system.bookkeeping) for jump in system.jumps if not jump.ends_a_stay)
    )


class Memoryless:
    """The imitation of a system that `can_imitate` accepts. Run its `system` with `inputs`, and read it by `states`."""

    def __init__(self, original: System) -> None:
        self._original, self._durations = original, list[Expr]()
        self._stages: list[Variable] = []
        self._stays = {sojourn: self._write_stay(sojourn) for sojourn in original.sojourns}
        self._held: dict[str, list[tuple[Expr, list[State]]]] = {}  # the chains whose people make up each state
        for node, (name, _) in original.counted.items():
            self._held.setdefault(name, []).append((node.sojourn.duration, self._stays[node.sojourn][node.stratum]))
        gone = {*original.bookkeeping, *self._held}
        kept = [variable for variable in original.variables if variable.name not in gone]
        jumps = [
            replace(jump, values={name: value for name, value in jump.values.items() if name not in gone})
            for jump in original.jumps
            if not jump.ends_a_stay
        ]
        staged = System((*kept, *self._stages), tuple(jumps))
        self._stages = []  # from here on, those of lags and kernels
        staged = staged.rewritten(fold(staged.expressions, self._imitated))
        self.system = System((*staged.variables, *self._stages), staged.jumps)
        self._moments = Formulas(
            [term for d in self._durations for term in (span(d)[1], *(_moment(d, i) for i in range(STAGES)))]
        )
        self._remembered_inputs = lru_cache(maxsize=4)(self._inputs)

    def _input(self, duration: Expr, what: str) -> Param:
        if duration not in self._durations:
            self._durations.append(duration)
        return Param(f"{what} of delay {self._durations.index(duration)}")

    def _sum(self, duration: Expr, what: str, chain: list[State]) -> Expr:
        return total(mul(self._input(duration, f"{what} {k}"), stage) for k, stage in enumerate(chain))

    def _write_stay(self, sojourn: Sojourn) -> list[list[State]]:
        """Add a chain of stages for each stratum of a stay, and return them."""
        system, rate = self._original, self._input(sojourn.duration, "rate")
        counters = [system.variables[system.position[name]] for c in sojourn.entries for name in state_names(c)]
        chains = [[State(f"{counter.name} ~{k}") for k in range(STAGES)] for counter in counters]
        exposure = total(system.rates[system.position[name]] for name in state_names(sojourn.exposure))
        for stratum, (counter, chain) in enumerate(zip(counters, chains, strict=True)):
            leaving = add(rate, add(sojourn.losses[stratum], exposure))
            moves = [
                (pace, chains[a]) for pace, (a, b) in zip(sojourn.rates, sojourn.moves, strict=True) if b == stratum
            ]
            for k, stage in enumerate(chain):
                gains = [
                    mul(rate, chain[k - 1]) if k else counter.rate,
                    *(mul(pace, other[k]) for pace, other in moves),
                ]
                change, initial = sub(total(gains), mul(leaving, stage)), ZERO if k else counter.initial
                self._stages.append(Variable(stage.name, change, initial, ZERO, counter.infected, role=Role.STAGE))
        return chains

    def _imitated(self, node: Expr, children: list[Expr]) -> Expr:
        """The node in terms of stages, given its children so. A lag or a kernel adds its own."""
        if isinstance(node, State) and node.name in self._held:
            return total(self._sum(duration, "share", chain) for duration, chain in self._held[node.name])
        if isinstance(node, Dwelling):
            duration, chain = node.sojourn.duration, self._stays[node.sojourn][node.stratum]
            if node.kind == "leaving":
                return mul(self._input(duration, "rate"), self._sum(duration, "weight", chain))
            return self._sum(duration, "share", chain) if node.kind == "present" else ZERO
        if not isinstance(node, Lagged | Delayed):
            return rebuild(node, children)
        duration, system = node.children[1], self._original
        chain = [State(f"~{len(self._stages) + k}") for k in range(STAGES)]
        past = system.before_start(without_delays([node.operand])[0])
        infected = not state_names(node.operand).isdisjoint(system.infected)
        for stage, before in zip(chain, [children[0], *chain], strict=False):
            change = mul(self._input(duration, "rate"), sub(before, stage))
            self._stages.append(Variable(stage.name, change, past, past, infected, role=Role.STAGE))
        return self._sum(duration, "weight", chain)

    def inputs(self, values: Mapping[Expr, Any], most_pace: float) -> dict[Expr, Any]:
        """Return the rates and weights of the stages, given the parameters as numbers or as arrays over runs."""
        given = [values[leaf] for leaf in self._moments.leaves]
        if all(isinstance(value, float) for value in given):
            return self._remembered_inputs(most_pace, *given)
        return self._inputs(most_pace, *given)

    def _inputs(self, most_pace: float, *given: Any) -> dict[Expr, Any]:
        values = dict(zip(self._moments.leaves, given, strict=True))
        terms, inputs = iter(self._moments(values.__getitem__)), dict[Expr, Any]()
        for duration in self._durations:
            mean, *moments = (next(terms) for _ in range(STAGES + 1))
            # A gamma's expansion converges at up to twice its own rate.
            pace = 2 / np.maximum(moments[2] - 1, 2 / most_pace)
            weights = _WEIGHTS @ np.array(np.broadcast_arrays(*(m * pace**i for i, m in enumerate(moments))))
            shares = np.cumsum(weights[::-1], axis=0)[::-1]  # of each stage's people, who are still in the stay
            with np.errstate(divide="ignore"):
                inputs[self._input(duration, "rate")] = pace / mean
            for k in range(STAGES):
                inputs[self._input(duration, f"weight {k}")] = weights[k] / shares[0]
                inputs[self._input(duration, f"share {k}")] = shares[k] / shares[0]
        return inputs

    def states(self, paths: Floats, inputs: Mapping[Expr, Any]) -> Floats:
        """Return the original's states, from paths over runs, times and this system's states. Its bookkeeping is 0."""
        names, place = self._original.names, self.system.position
        states = np.zeros((*paths.shape[:2], len(names)))
        for i, name in enumerate(names):
            if name in place:
                states[..., i] = paths[..., place[name]]
            for duration, chain in self._held.get(name, ()):
                shares = np.array([inputs[self._input(duration, f"share {k}")] for k in range(STAGES)])
                people = paths[..., [place[stage.name] for stage in chain]]
                states[..., i] += (people @ shares.T.reshape(-1, STAGES, 1))[..., 0]
        return states
