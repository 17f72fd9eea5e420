"""Following a known root of a costly function to many nearby points at once."""

from collections.abc import Callable

import numpy as np

from pulsevax.numerics.arrays import Floats

MOST_STEPS = 20  # the secant method converges in a few steps or not at all
FIRST_STEP = 0.01  # relative; long enough for the change in a rough function to exceed its noise
SHIFT_ACCURACY = 1e-3  # three digits of a shift are enough for the ends of an interval


class RootTracker:
    """Finds the root in x of `f(points, x)` next to `root`, which is the root at `point`, and within `limits`.

    `f` takes rows of points with an x for each, and is NaN where it has no value. It may be rough: its error at the
    known root is taken off everywhere.
    """

    def __init__(
        self, f: Callable[[Floats, Floats], Floats], point: Floats, root: float, limits: tuple[float, float]
    ) -> None:
        self._f, self._root, self._limits = f, root, limits
        self._probe = FIRST_STEP * (min(limits[1] - root, abs(root)) or limits[0] - root or limits[1] - root)
        self._error, beside = f(np.array([point, point]), np.array([root, root + self._probe]))
        self._slope = (beside - self._error) / self._probe

    def predicted(self, points: Floats) -> Floats:
        """The roots to first order in their shifts, from one evaluation each. They may lie outside the limits."""
        with np.errstate(all="ignore"):
            found = self._f(points, np.full(len(points), self._root))
            return np.asarray(self._root - (found - self._error) / self._slope)

    def roots(self, points: Floats, guesses: Floats) -> Floats:
        """The roots by the secant method, or NaN where there is none. A good guess needs one evaluation.

        A limit is neared by degrees, since `f` may be undefined there.
        """
        (lo, hi), root = self._limits, self._root
        found, slope = np.full(len(points), np.nan), np.full(len(points), self._slope)
        x, left = np.where((lo < guesses) & (guesses < hi), guesses, root), np.arange(len(points))
        before, earlier, last = np.full((3, len(points)), np.nan)
        for _ in range(MOST_STEPS):
            with np.errstate(all="ignore"):
                value = self._f(points[left], x) - self._error
                close = np.abs(x - before) < abs(self._probe)  # the secant of two such points may be their noise
                slope = np.where(close | np.isnan(before), slope, (value - earlier) / (x - before))
                new = x - value / slope
                step, inside = np.abs(new - x), (lo <= new) & (new <= hi)
                settled = step <= SHIFT_ACCURACY * np.abs(new - root) + 1e-9 * abs(root)
                # Short steps that no longer shrink have reached the noise.
                done = inside & (settled | (close & (last / 2 <= step) & (step < abs(self._probe))))
                edge = np.where(new < lo, lo, hi)
                lost = ~np.isfinite(new) | (~inside & (np.abs(x - edge) <= SHIFT_ACCURACY * np.abs(root - edge)))
            found[left[done]] = new[done]
            if not (going := ~(done | lost)).any():
                break
            onward = np.where(inside, new, edge + (x - edge) / 10)
            left, x, before, earlier, slope, last = (a[going] for a in (left, onward, x, value, slope, step))
        return found
