"""The periods of a system at many points at once. `analysis.schedule` gives the whole calendar of one point."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.analysis.schedule import is_endless
from pulsevax.model.algebra import sub
from pulsevax.model.clock import read_clock
from pulsevax.model.definition import At, Every, Trigger
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Expr
from pulsevax.model.memory import memory
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import MOST_CYCLES, MOST_EVENTS, SAME_PHASE


@dataclass(frozen=True, eq=False)
class Timing:
    """How a system depends on time, as formulas of its parameters. Pulses on conditions are left out."""

    pulses: tuple[Expr, ...]  # the periods of the pulses that go on for ever
    seasons: tuple[Expr, ...]  # those of the terms in t
    moments: tuple[Expr, ...]  # none of them is later than the last thing that happens only once, and one is that
    reach: Expr  # how far into the past the equations read
    timed: bool  # whether there is any term in t
    repeats: bool  # whether those terms are known to have the `seasons` in the end


@lru_cache(maxsize=64)
def timing_of(system: System, declared: Expr | None = None) -> Timing:
    """`declared` is the period that the model states for its terms in t. It counts where their form shows none."""
    clock, past = read_clock(system.expressions), memory(system.expressions)
    triggers = [jump.trigger for jump in system.jumps]
    moments: list[Expr] = []
    for trigger in (*triggers, *clock.switches):
        if isinstance(trigger, At):
            moments += trigger.times
        elif isinstance(trigger, Every):
            moments.append(trigger.end or sub(trigger.start, trigger.period))
    seasons, repeats = (*clock.periods, *_periods(clock.switches)), clock.repeats
    if declared is not None and not repeats:
        seasons, repeats = (declared,), True
    seasons = tuple(dict.fromkeys(seasons))
    return Timing(_periods(triggers), seasons, tuple(moments), past.reach, past.timed, repeats)


def _periods(triggers: Iterable[Trigger]) -> tuple[Expr, ...]:
    return tuple(trigger.period for trigger in triggers if isinstance(trigger, Every) and is_endless(trigger))


def columns(expressions: Sequence[Expr], values: Mapping[Expr, Any], count: int) -> Floats:
    """A row for each of `count` points, with a column for each expression, or for each stratum of one."""
    found = Formulas(expressions)(values.__getitem__)
    rows = [np.broadcast_to(value, (len(value) if np.ndim(value) == 2 else 1, count)) for value in found]
    return np.concatenate([np.empty((0, count)), *rows]).T


def durations(expressions: Sequence[Expr], values: Mapping[Expr, Any], count: int) -> Floats:
    """As `columns`, with 0 in the place of whatever is not a positive, finite time."""
    table = columns(expressions, values, count)
    return np.where((table > 0) & (table < np.inf), table, 0)


def common_periods(periods: Floats) -> Floats:
    """The least common multiple of each row, by the rule of `schedule.common_period`. Periods of 0 are left out.

    It is 0 for a row that has no period, and NaN for one whose periods have no common multiple.
    """
    longest = periods.max(axis=1, initial=0)
    ratios = np.divide(longest[:, None], periods, out=np.zeros_like(periods), where=periods > 0)
    common, left = np.full(len(periods), np.nan), np.arange(len(periods))
    for cycles in range(1, MOST_CYCLES + 1):
        counts = cycles * ratios[left]
        whole = (np.abs(counts - counts.round()) <= SAME_PHASE * counts).all(axis=1)
        found = left[whole & (counts.sum(axis=1) <= MOST_EVENTS)]
        common[found] = cycles * longest[found]
        if not len(left := left[~whole]):
            break
    return common
