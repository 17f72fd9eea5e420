"""Roots of functions of one variable. SciPy has these too, but takes longer to import than a verdict may take."""

import math
from collections.abc import Callable

from pulsevax.errors import ComputationError
from pulsevax.numerics.cancellation import check_cancelled

Function = Callable[[float], float]
MOST_BRACKET_STEPS = 200  # far more than bisection alone needs to use up the digits of a float
GOLDEN_SECTION = 0.382  # the share of the longer side at which a minimum is probed next
OVERSHOOT = 1.1  # a stride goes this far towards the secant's root, so that it is likely to bracket the true one


def root_between(f: Function, a: float, b: float, fa: float, fb: float, tolerance: float) -> float:
    """Return a point within `tolerance` of a change of sign of `f` between `a` and `b`.

    `fa` and `fb` are the values at the ends. They must not have the same sign, and either may be infinite. The method
    blends bisection with inverse quadratic interpolation (Chandrupatla 1997). If `f` jumps across zero, the place of
    the jump is returned, so a caller that needs a true root must check the value there.
    """
    if fa == 0 or fb == 0:
        return a if fa == 0 else b
    share = fa / (fa - fb) if math.isfinite(fa - fb) else 0.5
    for _ in range(MOST_BRACKET_STEPS):
        check_cancelled()
        least = (tolerance + 4e-16 * max(abs(a), abs(b))) / abs(b - a)
        if least >= 0.5:
            return a + (b - a) * fa / (fa - fb) if math.isfinite(fa - fb) else a
        x = a + min(max(share, least), 1 - least) * (b - a)
        fx = f(x)
        if fx == 0:
            return x
        if (fx > 0) == (fa > 0):
            c, fc = a, fa
        else:
            c, fc, b, fb = b, fb, a, fa
        a, fa, share = x, fx, 0.5
        if math.isfinite(fa + fb + fc):
            place, level = (a - b) / (c - b), (fa - fb) / (fc - fb)
            if level**2 < place and (1 - level) ** 2 < 1 - place:
                share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
                if abs(share * (b - a)) < tolerance / 8 and abs(c - a) < 1e4 * math.sqrt(tolerance):
                    return a + share * (b - a)
    raise ComputationError("no-convergence", "a search for a root did not converge")


def rising_root(f: Function, x: float, step: float, limits: tuple[float, float], tolerance: float) -> float:
    """Return the root of a rising function, searching outwards from `x`, or an infinity if it is beyond `limits`.

    The strides grow slowly from `step`, because the functions here are costly far from their roots.
    """
    fx = f(x)
    stride = step
    while fx != 0:
        check_cancelled()
        y = min(max(x - math.copysign(stride, fx), limits[0]), limits[1])
        if y == x:
            return -math.copysign(math.inf, fx)
        fy = f(y)
        if fy == 0 or (fy > 0) != (fx > 0):
            return root_between(f, x, y, fx, fy, tolerance)
        secant = stride * fy / (fx - fy) if abs(fy) < abs(fx) < math.inf else math.inf
        step *= 3
        x, fx, stride = y, fy, min(OVERSHOOT * abs(secant) + tolerance, step)
    return x


def dips_below_zero(f: Function, points: tuple[float, float, float], rounds: int) -> bool:
    """Return whether `f` is negative near the minimum that three rising `points` bracket.

    The minimum is followed by at most `rounds` golden sections, and only for as long as it might lie below zero.
    """
    (a, fa), (b, fb), (c, fc) = ((x, f(x)) for x in points)
    for _ in range(rounds):
        check_cancelled()
        # A convex function stays above the extensions of its chords.
        if not 0 <= fb < 2 * max((fa - fb) * (c - b) / (b - a), (fc - fb) * (b - a) / (c - b)):
            break
        x = b + GOLDEN_SECTION * (c - b if c - b > b - a else a - b)
        fx = f(x)
        four = sorted([(a, fa), (b, fb), (c, fc), (x, fx)])
        (a, fa), (b, fb), (c, fc) = four[:3] if four[1][1] < four[2][1] else four[1:]
    return fb < 0
