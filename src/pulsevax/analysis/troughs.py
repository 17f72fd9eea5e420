"""Noticing when a deterministic run in head counts brings the infection back from less than one person."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from pulsevax.engine.run import Run
from pulsevax.model.algebra import substitute
from pulsevax.model.expr import ZERO, Expr, Param, State
from pulsevax.model.model import Model, compact_of
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

FEWEST_HEADS = 100  # in all states at the start; a model with fewer is taken to be in shares or densities


def in_head_counts(model: Model) -> bool:
    """Whether the states seem to count people. A total of just 100 is percentages, unless the numbers are whole."""
    starts = model.states.values()
    return sum(starts) >= FEWEST_HEADS + any(start % 1 for start in starts)


def finish_watching(job: Run, model: Model, wanted: Floats, keep_steps: bool) -> list[str]:
    """Finish a run that writes a row at every step, and return the warning of a trough, if there is one.

    The run is left with its rows at the `wanted` times, and with `keep_steps`, those at its steps too.
    """
    start = sum(map(model.states.__getitem__, model.infected))
    steps = _steps(job, wanted, _columns(job.system, model.infected), keep_steps)
    found = _first_return(steps, start)
    for _ in steps:
        pass
    if found is None or _imports(model):
        return []
    fell, lowest, returned = found
    return [
        f"the infected fall below one individual at about t = {fell:.3g}, reach {lowest:.1g}, and return at about "
        f"t = {returned:.3g}; among whole people the infection may well have died out: 'extinction' gives the chance"
    ]


@lru_cache(maxsize=64)
def _columns(system: System, labels: tuple[str, ...]) -> list[slice]:
    """The stretches of a row of output that hold these states."""
    wanted = set(labels)
    edges = np.flatnonzero(np.diff([False, *(label in wanted for label in system.labels), False])) + 1
    return [slice(first, stop) for first, stop in edges.reshape(-1, 2).tolist()]


def _steps(job: Run, wanted: Floats, columns: list[slice], keep: bool) -> Iterator[tuple[Floats, Floats]]:
    """The times and the infected at the solver's own steps, a stretch at a time. The times asked for have no say."""
    read, done = 0, False
    while not done:
        done = job.advance()
        rows = job.rows[read:]
        # A row that was asked for comes before any step's row of the same time.
        order = rows[:, 0].argsort(kind="stable")
        t, asked = rows[order, 0], np.empty(len(rows), dtype=bool)
        asked[order] = np.arange(len(t)) - t.searchsorted(t) < wanted.searchsorted(t, "right") - wanted.searchsorted(t)
        infected = np.add.reduce([rows[:, stretch] @ np.ones(stretch.stop - stretch.start) for stretch in columns])
        yield rows[~asked, 0], infected[~asked]
        wanted = wanted[(count := int(asked.sum())) :]
        if not keep:
            rows[:count] = rows[asked]
        read += len(rows) if keep else count
        job.keep_rows(read)


def _first_return(stretches: Iterable[tuple[Floats, Floats]], start: float) -> tuple[float, float, float] | None:
    """When the infected first fall below one and come back unaided: the time, the depth and the time of return."""
    t, infected, fell, lowest = np.zeros(1), np.array([start]), None, math.inf
    for times, values in stretches:
        t, infected, since = np.append(t[-1], times), np.append(infected[-1], values), 0
        for k in (np.flatnonzero(np.diff(infected < 1)) + 1).tolist():
            before, after = np.log(infected[k - 1 : k + 1].clip(1e-300, 1e300)).tolist()
            time = float(t[k - 1] + (t[k] - t[k - 1]) * before / (before - after))
            if infected[k] < 1:
                fell, lowest, since = time, math.inf, k
            elif fell is not None and t[k] > t[k - 1]:  # a pulse that brings it back is an import, and is meant
                lowest = min(lowest, float(infected[since:k].min()))
                if lowest > 0:
                    return fell, lowest, time
        lowest = min(lowest, float(infected[since:].min()))
    return None


def _imports(model: Model) -> bool:
    """Whether infection flows in from outside, so that its return is no artefact."""
    definition = compact_of(model)
    zeros: dict[Expr, Expr] = {State(name): ZERO for name in definition.infected}
    zeros |= {Param(name): ZERO for name, value in model.parameters.items() if value == 0}
    rates = [definition.expand(definition.rates[name]) for name in definition.infected]
    return any(rate is not ZERO for rate in substitute(rates, zeros))
