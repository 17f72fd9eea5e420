"""The least common multiple of periods that are known only as floats."""

import math
from fractions import Fraction

MOST_CYCLES = 100  # periods are commensurate if they have a common multiple within so many cycles of the longest
MOST_EVENTS = 2000  # in a common period; each one adds elements to the mesh
SAME_PHASE = 1e-11  # times closer than this share of the period differ only by rounding, and count as one


def common_period(periods: tuple[float, ...], most_cycles: int) -> float | None:
    """Return the least common multiple of the periods, or None if it spans too many cycles or events."""
    longest, cycles = max(periods), 1
    for period in periods:
        ratio = Fraction(longest / period).limit_denominator(most_cycles)
        if abs(ratio * period / longest - 1) > SAME_PHASE:
            return None
        cycles = math.lcm(cycles, ratio.denominator)
    common = cycles * longest
    return common if cycles <= most_cycles and sum(common / period for period in periods) <= MOST_EVENTS else None
