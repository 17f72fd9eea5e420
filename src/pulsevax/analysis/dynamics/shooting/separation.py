"""The largest Lyapunov exponent, from the rate at which two nearby runs part."""

import math

import numpy as np

from pulsevax.analysis.dynamics.shooting.coordinates import Coordinates, infected_marks
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.numerics.arrays import Floats

GAP, RTOL = 2e-5, 1e-7  # between the runs' unknowns: far above the error of a run, and small enough to stay linear
STRETCH = 4  # periods after which the runs are drawn together again
BLOCK = 4  # stretches, whose mean growth is about independent of that in the next block
FEWEST_BLOCKS, MOST_BLOCKS = 12, 64
ENOUGH = 0.2  # of the exponent: a standard error at which it stops early


def separation_rate(period_map: PeriodMap, tail: Floats) -> tuple[float, float]:
    """Return the largest Lyapunov exponent and its error, going on from the end of a run (Benettin et al. 1976).

    Where runs must heal, the growth while they do so is not counted. The runs are imitated if that is faithful all
    along the tail. A run that fails raises LinAlgError.
    """
    coordinates = Coordinates(period_map, np.abs(tail).max(axis=0), infected_marks(period_map) & (tail[-1] == 0))
    here, apart = coordinates.encode(tail[-1]), np.cos(np.arange(len(coordinates.free)) ** 2)
    times, values, rates = math.ceil(period_map.healing) + np.array([0.0, STRETCH]), np.zeros(2), []
    imitated = all(period_map.is_faithful(0, start, RTOL) for start in tail[::STRETCH])
    for count in range(MOST_BLOCKS * BLOCK + 1):
        starts = coordinates.decode(np.array([here, here + GAP * apart / np.linalg.norm(apart)]), values)
        first, second = coordinates.encode(period_map.run(values, starts, times, RTOL, imitated))
        before, after = np.linalg.norm(second - first, axis=1)
        if not 0 < before * after < math.inf:
            raise np.linalg.LinAlgError("a run failed, or the runs have met")
        rates.append(math.log(after / before) / (STRETCH * period_map.period(0)))
        here, apart = first[1], second[1] - first[1]
        if count % BLOCK == 0 and count >= FEWEST_BLOCKS * BLOCK:
            blocks = np.reshape(rates[1:], (-1, BLOCK)).mean(axis=1)  # the first stretch only turns the direction
            exponent, error = float(blocks.mean()), float(blocks.std(ddof=1)) / math.sqrt(len(blocks))
            if error < ENOUGH * abs(exponent):
                break
    return exponent, error
