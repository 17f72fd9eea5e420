"""The spectral radius of a matrix without negative entries, at less cost than all its eigenvalues."""

import numpy as np

from pulsevax.numerics.arrays import Floats

TOLERANCE = 1e-11  # relative
POWER_STEPS = 30  # together they cost about as much as one inverse step
INVERSE_STEPS = 12  # each doubles the digits in the end, so a matrix that needs more is reducible, or all but so


def perron_root(matrix: Floats, guess: Floats) -> tuple[float, Floats] | None:
    """Return the spectral radius and its eigenvector, or None if an entry is negative or that vector is not positive.

    The least and the greatest factor by which the matrix multiplies a positive vector enclose the radius (the
    Collatz-Wielandt bounds), so the result is certain. Powers narrow them quickly unless a second eigenvalue is close,
    as among weakly linked places. Inverse iteration then follows, shifted by the upper bound. It starts from `guess`,
    if that has the right length.
    """
    if (matrix < 0).any():
        return None
    x = guess if len(guess) == len(matrix) else np.ones(len(matrix))
    for step in range(POWER_STEPS + INVERSE_STEPS):
        if not ((y := matrix @ x) > 0).all():
            return None
        ratios = y / x
        if (upper := float(ratios.max())) <= ratios.min() * (1 + TOLERANCE):
            return upper, y / y.max()
        if step >= POWER_STEPS:
            y = np.asarray(np.linalg.solve(upper * (1 + TOLERANCE / 10) * np.eye(len(x)) - matrix, x), dtype=float)
        if not ((x := y / y.max()) > 0).all():
            return None
    return None
