"""The leading Floquet multiplier, and its error, from the infected as a run leaves them in successive periods.

If a period multiplies each of the infected by a number between two bounds, the leading multiplier lies between them
too (the Collatz-Wielandt bounds), so one period can give both the value and its error. Where the slower modes have
not died out, as among weakly linked places, a combination of successive periods cancels them: this is Arnoldi's method
on the vectors that the run has already produced.
"""

from typing import NamedTuple

import numpy as np

from pulsevax.numerics.arrays import Floats

SAFETY = 2.0  # on the spread of the ratios, which is sampled at only a few phases and weighted by size
RIDGE = 1e-14  # keeps the least squares solvable where successive periods are parallel


class Multiplier(NamedTuple):
    """For each point: the logarithm of the multiplier, the error in that, and the mode at the start of a period."""

    log: Floats
    error: Floats
    mode: Floats


def leading_multiplier(samples: Floats, starts: Floats, noise: float, goal: Floats) -> Multiplier:
    """`samples` is an array over points, periods, phases and infected states, with a relative error of `noise`.

    `starts` is one over points, periods and states, and holds the infected at the start of each period but the first.
    No more modes are cancelled than are needed to bring the error below `goal`.
    """
    totals = np.abs(samples).sum(axis=3)
    logs = np.log(totals[:, :, -1])
    plain = logs[:, -1] - logs[:, -2]
    # Take the plain growth out of the sequence, and give each phase the same weight.
    trend = np.exp(logs - logs[:, -1:] + plain[:, None] * np.arange(logs.shape[1])[::-1])
    factors = trend / totals[:, :, -1]
    vectors = (samples * factors[..., None, None] * (totals[:, -1:, -1:] / totals[:, -1:])[..., None]).reshape(
        *logs.shape, -1
    )
    starts = starts * factors[:, 1:, None]
    best = Multiplier(plain, _spread(vectors[:, -2], vectors[:, -1], vectors[:, -1])[1], starts[:, -1])
    for degree in range(1, min(logs.shape[1] - 1, samples.shape[3] + 1)):
        if not len(k := np.flatnonzero((best.error > goal) & np.isfinite(vectors).all(axis=(1, 2)))):
            break
        recent = vectors[k, -degree - 2 :]
        weights = _cancelling(recent)
        before, after = (np.einsum("pk,pkn->pn", weights, part) for part in (recent[:, :-1], recent[:, 1:]))
        log, error = _spread(before, after, recent[:, -1])
        magnified = np.einsum("pk,pkn->p", np.abs(weights), np.abs(recent[:, 1:])) / np.abs(after).sum(axis=1)
        error += noise * (magnified - 1)
        better = error < best.error[k]
        mode = np.einsum("pk,pkn->pn", weights, starts[k, -degree - 1 :])
        for kept, new in zip(best, (logs[k, -1] - logs[k, -2] + log, error, mode), strict=True):
            kept[k[better]] = new[better]
    return best


def _spread(before: Floats, after: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """The logarithm of the ratio of two vectors, and how far the ratios of their elements stray from it.

    An element that lags counts by its size, since a strain or place that is dying out says nothing of the leader. One
    that gains counts in full however small it is, unless it is mere rounding beside its entry in `sizes`.
    """
    total = np.abs(after).sum(axis=1, keepdims=True)
    ratio = total / np.abs(before).sum(axis=1, keepdims=True)
    lagging = (np.abs(after - ratio * before) / total).sum(axis=1)
    gains = (np.abs(after) - ratio * np.abs(before)) / (np.maximum(np.abs(after), np.abs(sizes)) + 1e-300)
    return np.log(ratio[:, 0]), SAFETY * np.maximum(lagging, gains.max(axis=1))


def _cancelling(vectors: Floats) -> Floats:
    """The weights of the combination of all but the last of these successive vectors that holds only the leading mode.

    The last is fitted by the others. The roots of that recurrence are the multipliers, and the weights are the
    coefficients of its polynomial without the largest root.
    """
    count = vectors.shape[1] - 1
    scaled = vectors / (
        np.abs(vectors[:, -2:]).max(axis=1, keepdims=True)
        + RIDGE**2 * np.abs(vectors).max(axis=1, keepdims=True)
        + 1e-300
    )
    ridge = np.broadcast_to(RIDGE * np.eye(count + 1), (len(vectors), count + 1, count + 1))
    triangle = np.asarray(np.linalg.qr(np.concatenate([scaled.mT, ridge], axis=1), mode="r"))
    recurrence = np.linalg.solve(triangle[:, :-1, :-1], triangle[:, :-1, -1:])[..., 0]
    companion = np.zeros((len(vectors), count, count))
    companion[:, :-1, 1:], companion[:, -1] = np.eye(count - 1), np.nan_to_num(recurrence)
    roots = np.linalg.eigvals(companion)
    leading = np.take_along_axis(roots, np.abs(roots).argmax(axis=1)[:, None], axis=1)[:, 0].real
    weights = np.ones((len(vectors), count))
    for k in range(count - 2, -1, -1):
        weights[:, k] = leading * weights[:, k + 1] - recurrence[:, k + 1]
    # So that the combination is as large as the leading mode is in the latest period.
    return np.asarray(weights / (weights * leading[:, None] ** np.arange(1 - count, 1)).sum(axis=1, keepdims=True))
