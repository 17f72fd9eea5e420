"""Student's t distribution. SciPy has it too, but takes longer to import than a plain fit takes to search."""

import math
from functools import lru_cache

import numpy as np

from pulsevax.numerics.roots import root_between


@lru_cache(maxsize=64)
def student_limit(freedom: int, level: float) -> float:
    """Return the t for which a variable with so many degrees of `freedom` lies within ±t with the probability `level`.

    That probability is the share of the integral of cos^(freedom - 1) over a right angle that lies below the angle
    atan(t/sqrt(freedom)). Integrating by parts lowers the power by two at a time, which leaves a finite sum.
    """
    odd = freedom % 2
    powers = np.arange(odd, freedom - 1, 2.0)
    weights = np.cumprod(np.where(powers < 2, 1, (powers - 1) / np.maximum(powers, 1)))

    def excess(angle: float) -> float:
        series = math.sin(angle) * float(weights @ math.cos(angle) ** powers)
        return ((angle + series) * 2 / math.pi if odd else series) - level

    return math.sqrt(freedom) * math.tan(root_between(excess, 0, math.pi / 2, -level, 1 - level, 1e-15))
