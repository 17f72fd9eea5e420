"""Points spread evenly over the unit cube. SciPy's generators take longer to import than a plain search takes."""

import math
from itertools import count, islice

import numpy as np

from pulsevax.numerics.arrays import Floats


def halton(points: int, sides: int, random: np.random.Generator) -> Floats:
    """Return the first points of Halton's sequence, a row for each, with its digits permuted at random.

    Each side counts in a prime base of its own, and mirrors the digits about the point. Without the permutations,
    sides with large bases would rise together.
    """
    primes = (n for n in count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    cube = np.zeros((sides, points))
    for side, base in zip(cube, islice(primes, sides), strict=True):
        numbers, weight = np.arange(points), 1.0
        while weight * points > 1:
            weight /= base
            side += weight * random.permutation(base)[numbers % base]
            numbers //= base
        side += weight * random.random(points)
    return cube.T
