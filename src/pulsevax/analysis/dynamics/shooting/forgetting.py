"""The directions in which healing forgets a start, and equations that fix them nevertheless.

While a run heals, its infected strata settle to one shape, whatever shape they began with. A cycle's equations, which
compare two later times, then say nothing of those directions. The start would drift along them, and an inexact
derivative would show false multipliers there. So in those directions, the start is instead required to be the state to
which the run returns. That makes the equations regular, leaves the cycle as it is, and adds only multipliers of 0.
"""

from weakref import WeakKeyDictionary

import numpy as np

from pulsevax.analysis.dynamics.shooting.coordinates import Coordinates
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.numerics.arrays import Floats

ERASED = 1e-5  # a direction that healing shrinks to this has no further effect on a run
STEP, RTOL = 1e-5, 1e-9  # of the differences that show it, and of their runs
_known: WeakKeyDictionary[PeriodMap, dict[tuple[float, bytes], Floats]] = WeakKeyDictionary()


def with_erased_fixed(coordinates: Coordinates, rows: Floats, ends: Floats) -> Floats:
    """Return the two sides of the equations for runs from these rows. A failed run raises LinAlgError.

    `ends` holds three arrays of their unknowns: once healed, a cycle later, and at a healed start of the cycle.
    """
    if not np.isfinite(ends).all():
        return ends[:2]
    erased = _erased_directions(coordinates, rows[-1])
    return np.asarray(ends[:2] + (np.array([rows[:, :-1], ends[2]]) - ends[:2]) @ erased.T @ erased)


def _erased_directions(coordinates: Coordinates, row: Floats) -> Floats:
    """Return orthonormal rows for the changes in the unknowns that healing erases.

    `row` holds unknowns, and then the parameter's share of its range. The directions need only be roughly right, so
    those that are found at the first such row serve every later cycle with the same unknowns.
    """
    period_map, size = coordinates.map, len(row) - 1
    known, key = _known.setdefault(period_map, {}), (period_map.healing, coordinates.free.tobytes())
    if key not in known:
        parameters = np.full(size + 1, period_map.lo + period_map.span * row[-1])
        starts = coordinates.decode(row[:-1] + STEP * np.eye(size + 1, size), parameters)
        healed = coordinates.encode(period_map.run(parameters, starts, [period_map.healing], RTOL)[:, 0])
        if not np.isfinite(healed).all():
            raise np.linalg.LinAlgError("a run failed")
        directions, lengths, _ = np.linalg.svd((healed[:-1] - healed[-1]) / STEP)
        known[key] = directions.T[lengths < ERASED]
    return known[key]
