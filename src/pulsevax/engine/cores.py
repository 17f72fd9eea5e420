"""Sharing the runs of each batch among the cores, for a search that must wait for one batch before it asks for more.

A study that knows all its points gives whole chunks of them to threads instead. No run depends on its neighbours, so
how a batch is parted changes no result, and may be left to the clock.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pulsevax.numerics.threads import usable_cores

LEAST_SHARE = 0.003  # seconds of work for each thread; starting one and its job costs about a tenth of that
_seconds_a_run: ContextVar[dict[object, float] | None] = ContextVar("seconds a run", default=None)


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Within this block, a batch that takes long enough is finished on several threads."""
    token = _seconds_a_run.set({})
    try:
        yield
    finally:
        _seconds_a_run.reset(token)


def threads_for(program: object, runs: int, width: int) -> int:
    """How many threads should share so many runs of a program, which has lanes of this width.

    Each gets two runs at least, because a single run that turns stiff goes on where one of many would start again.
    """
    seconds = (_seconds_a_run.get() or {}).get(program, 0.0)
    if (worthwhile := int(runs * seconds / LEAST_SHARE)) < 2:
        return 1
    return max(1, min(usable_cores(), worthwhile, math.ceil(runs / width), runs // 2))


def note_time(program: object, runs: int, seconds: float) -> None:
    """Remember how long a thread took over so many runs of a program, if cores are being shared."""
    if runs and (known := _seconds_a_run.get()) is not None:
        known[program] = seconds / runs
