"""What a user should know before trusting a fit."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pulsevax.numerics.arrays import Floats
from pulsevax.studies.fit.likelihood import Likelihood, ScoredPoints
from pulsevax.studies.fit.profile import ProfileEnds, covariance
from pulsevax.studies.fit.result import Estimate, Match

FLAT = 1e-9  # of the information, once each value's own is 1; errors of the solver lie below it
CORRELATED = 0.995  # past this, one value's interval is ten times as wide as it would be with the other known
EXACT_FIT = 1e-4  # of the largest value: residuals so small are rounding, and their pattern means nothing
FEWEST_FOR_PATTERN = 8  # rows, below which streaks and poor fits arise by chance
# Residuals are remarked on only past these, and past what chance would give in so many rows.
OVERDISPERSED, AUTOCORRELATED = 1.3, 0.3
UNEVEN_SCATTER = 3.0  # times the variance of the residuals at low values, in those at high ones


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def unidentified(names: Sequence[str], information: Floats) -> tuple[set[str], list[str]]:
    """The values that can make up for each other exactly; and warnings of those, and of any that do nothing."""
    own = np.sqrt(information.diagonal()[: len(names)])
    acting = np.flatnonzero(own > 1e-9 * own.max() + 1e-100)
    idle = [name for k, name in enumerate(names) if k not in acting]
    curvatures, axes = np.linalg.eigh(information[np.ix_(acting, acting)] / np.outer(own[acting], own[acting]))
    tied = [names[k] for k in acting[np.linalg.norm(axes[:, curvatures < FLAT], axis=1) > 1e-2]]
    remarks = []
    if idle:
        remarks.append(f"near the best fit, what is observed does not respond to {_listed(idle)}")
    if tied:
        remarks.append(
            f"the data cannot identify {_listed(tied)} separately: they trade off exactly, so the values given are "
            "one choice of many; fix one of them, or observe more"
        )
    return set(tied), remarks


def intervals(
    likelihood: Likelihood, names: Sequence[str], best: ScoredPoints, ends: ProfileEnds, flat: set[str]
) -> tuple[dict[str, Estimate], list[str]]:
    """Each value's estimate with its interval, and warnings of ends that the data do not fix.

    Such an end is None unless it is a declared bound. The `flat` values, which trade off exactly, have neither end.
    """
    space, size = likelihood.space, len(names)
    values, reached = space.values(best.u)[0], space.values(ends.u)
    spread = covariance(best.information[0], 1e3)[:size, :size]
    correlation = spread / np.sqrt(np.outer(spread.diagonal(), spread.diagonal()))
    estimates, remarks = {}, []
    for k, name in enumerate(names):
        lanes = [k, size + k]
        crossed = ends.crossed[lanes]
        at_bound = ends.limited[lanes] & space.firm[:, k] & crossed.any()
        known = (crossed | at_bound) & (name not in flat)
        estimates[name] = Estimate(
            float(values[k]), *(float(reached[lane, k]) if ok else None for lane, ok in zip(lanes, known, strict=True))
        )
        if name in flat:
            continue
        for side, lane in zip(("lower", "upper"), lanes, strict=True):
            if at_bound[lane // size]:
                remarks.append(
                    f"the interval of {name} ends at its {side} bound, {reached[lane, k]:.6g}: the data allow it"
                )
        if not known.all():
            where = "" if not known.any() else " from below" if known[1] else " from above"
            drift = np.abs(ends.u[lanes][~known, :size] - best.u[0, :size]).max(axis=0)
            partners = [other for j, other in enumerate(names) if j != k and drift[j] > min(1, 0.3 * drift[k]) > 0]
            remark = f"the data cannot identify {name}{where}"
            remark += f": it trades off against {_listed(partners)}" if partners else ""
            if space.ranges[k].logarithmic and not known[0] and known[1]:
                remark += "; it was kept above 0, so declare its bounds if it may be 0 or less"
            remarks.append(remark)
        elif close := [other for j, other in enumerate(names[:k]) if abs(correlation[k, j]) > CORRELATED]:
            remarks.append(f"{name} trades off closely against {_listed(close)}: use joint samples, not the intervals")
    return estimates, remarks


def of_residuals(matches: Mapping[str, Match], noise: str, spare: float) -> Iterator[str]:
    """Warnings that the residuals are not like the noise that was assumed.

    `spare` is the share of the rows that the estimates leave free.
    """
    for name, match in matches.items():
        r, y, n = match.residuals, match.observed, len(match.residuals)
        if np.abs(y - match.fitted).max() <= EXACT_FIT * np.abs(y).max():
            continue
        if noise == "poisson" and (excess := np.mean(r**2) / spare) > max(OVERDISPERSED, 1 + 4 * math.sqrt(2 / n)):
            yield (
                f"{name} scatters with {excess:.3g} times the variance of Poisson noise, so the intervals are too "
                "narrow: use --noise negbin"
            )
        if n < FEWEST_FOR_PATTERN:
            continue
        if (memory := float(r[1:] @ r[:-1] / (r @ r))) > max(AUTOCORRELATED, 2.6 / math.sqrt(n)):
            yield (
                f"the residuals of {name} run in streaks (autocorrelation {memory:.2f}): the model misses part of the "
                "pattern, and the intervals are too narrow"
            )
        if np.ptp(y) and np.sum((y - match.fitted) ** 2) > np.sum((y - y.mean()) ** 2):
            yield f"the fit follows {name} less closely than a constant would: check the units of time and counts"


def scatter_grows(match: Match) -> bool:
    """Whether the residuals are clearly wider where the fitted values are high than where they are low."""
    half = len(match.t) // 2
    if 2 * half < FEWEST_FOR_PATTERN or np.abs(match.observed - match.fitted).max() <= EXACT_FIT * match.fitted.max():
        return False
    squares = match.residuals[np.argsort(match.fitted)] ** 2
    by_chance = math.exp(2.6 * math.sqrt(4 / (half - 1)))  # the log of a ratio of variances is about normal
    return bool(squares[-half:].sum() > max(UNEVEN_SCATTER, by_chance) * squares[:half].sum())
