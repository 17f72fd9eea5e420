"""What long runs visit along a parameter: the picture that shows a cascade to chaos."""

from contextlib import suppress

import numpy as np

from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.results import Path
from pulsevax.analysis.dynamics.seeds import ParametrisedModel
from pulsevax.analysis.runs import Values, begin, run
from pulsevax.errors import PulsevaxError
from pulsevax.model.system import restarted
from pulsevax.numerics.arrays import Floats

VALUES, SKIPPED, KEPT = 360, 200, 64  # values of the parameter; cycles left to settle, and cycles shown
STEPS = 6000  # of a run that has no period to count in
RTOL = 1e-7  # of runs; far finer than a picture shows
EXTINCT = 1e-30  # an infection below this would take too long to return, so the next run starts afresh


def stroboscope(reduced: ReducedSystem, name: str, lo: float, hi: float) -> Path:
    """Return values of a parameter, each repeated KEPT times, and the states that a long run visits at each.

    The samples are one a period, or the peaks if nothing forces the model, with NaN where there are none. Each run
    starts where the last one ended, so that it stays with one attractor for as long as that exists.
    """
    parametrised, system = ParametrisedModel(reduced, name), reduced.complete
    places = np.linspace(lo, hi, VALUES)
    samples = np.full((len(system.labels), VALUES, KEPT), np.nan)
    infected = [name for name in reduced.model.infected if name in system.roles]
    carried: dict[str, float] = {}
    for k, parameter in enumerate(places):
        start, carried = carried, {}
        with suppress(PulsevaxError):
            values = restarted(parametrised.values(parameter), start)
            schedule = reduced.schedule_at(values)
            if period := schedule.period or max(schedule.periods, default=0):
                rows = run(system, values, period * (schedule.settled // period + SKIPPED + np.arange(KEPT)), RTOL).T
                samples[:, k], end = rows, rows[:, -1]
            else:
                samples[:, k], end = _peaks(reduced, values)
            carried = dict(reduced.numbers(end))
            if schedule.reach or name in reduced.model.states or schedule.settled:
                carried = {}  # a past cannot be carried over, and the start itself may be what varies
            elif system.conditions:
                carried = {}  # a run that starts beyond a level would never fire
            elif infected and max(carried[state] for state in infected if state in carried) < EXTINCT:
                carried = {}
    return np.repeat(places, KEPT), reduced.named(samples.reshape(len(samples), -1))


def _peaks(reduced: ReducedSystem, values: Values) -> tuple[Floats, Floats]:
    """Each state's last values before a pulse, or else its last peaks, or else its last value; and the final state."""
    job = begin(reduced.complete, values, 1e12, RTOL, every_step=True)
    while job.steps < STEPS and not job.advance(STEPS):
        if sum(map(len, job.firings.values())) >= SKIPPED + KEPT:
            break
    rows = job.rows
    peaks = np.full((rows.shape[1] - 1, KEPT), np.nan)
    late = rows[len(rows) * 3 // 4 :]
    if job.firings and not job.failed and len(fired := late[:-1][np.diff(late[:, 0]) == 0][-KEPT:]):
        peaks[:, : len(fired)] = fired[:, 1:].T
    elif len(rows) and not job.failed:
        t, *states = late.T
        for found, y in zip(peaks, states, strict=True):
            at = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]))[-KEPT:]
            before, after = (y[at] - y[at - 1]) / (t[at] - t[at - 1]), (y[at + 1] - y[at]) / (t[at + 1] - t[at])
            bend = (before - after) / (t[at + 1] - t[at - 1])
            found[0] = y[-1]
            found[: len(at)] = y[at] + (before - bend * (t[at] - t[at - 1])) ** 2 / (4 * bend)
    return peaks, job.state
