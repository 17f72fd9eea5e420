"""Finding when R passes 1, between the times at which it was sampled."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.run import FEW_ROWS
from pulsevax.numerics.arrays import Floats

# Further runs that narrow the brackets, and into how many parts each does. Fewer rows would need another program.
REFINEMENTS, CUTS = 2, FEW_ROWS + 2
STRAIGHT_TRIES = 3  # R is nearly straight within a bracket, so bisection starts only after so many such guesses
LEVEL_WITH_ONE = 1e-7  # R within this of 1, as at an endemic equilibrium, is on neither side
SAME_INSTANT = 2 * SAME_TIME  # relative; it takes in every time that the engine may have merged with a given one


class Bracket(NamedTuple):
    """Two samples between which R passes 1, with the function that gives that R for a row of a run."""

    lo: float
    hi: float
    R_lo: float
    R_hi: float
    at: Callable[[Floats], float]

    @property
    def rising(self) -> bool:
        return self.R_hi > 1


def brackets(t: Floats, R: Floats, at: Callable[[Floats], float]) -> list[Bracket]:
    """A bracket for each time that the sampled R passes 1, in order."""
    sided = np.flatnonzero(np.abs(R - 1) > LEVEL_WITH_ONE)
    turns = np.flatnonzero(np.diff(R[sided] > 1))
    return [Bracket(t[a], t[b], R[a], R[b], at) for a, b in zip(sided[turns], sided[turns + 1], strict=True)]


def crossing_times(found: Sequence[Bracket], states: Callable[[Floats], Floats]) -> list[float]:
    """The time at which R is 1 within each bracket.

    `states` makes a run, and gives its rows at the rising times asked for. A run costs far more than R does, so all
    brackets share each further run, and each is then narrowed among its rows.
    """
    found = list(found)
    wide = [k for k, own in enumerate(found) if own.hi - own.lo > SAME_INSTANT * own.hi]  # the others are pulses
    for _ in range(REFINEMENTS if wide else 0):
        cuts = np.array([np.linspace(found[k].lo, found[k].hi, CUTS + 1)[1:-1] for k in wide])
        times, places = np.unique(cuts, return_inverse=True)
        rows = states(times)
        for k, inside in zip(wide, places.reshape(cuts.shape), strict=True):
            found[k] = _narrowed(found[k], rows[inside])
    return [float(own.lo + (own.hi - own.lo) * _share(own)) for own in found]


def _share(bracket: Bracket) -> float:
    """How far along the bracket a straight line passes 1."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.divide(1 - bracket.R_lo, bracket.R_hi - bracket.R_lo), nan=0.5))


def _narrowed(bracket: Bracket, rows: Floats) -> Bracket:
    """The bracket between two neighbours among evenly spaced rows inside it."""
    left, right, tries = -1, len(rows), 0
    while right - left > 1:
        share = _share(bracket) if (tries := tries + 1) <= STRAIGHT_TRIES else 0.5
        middle = min(max(round(left + (right - left) * share), left + 1), right - 1)
        if ((value := bracket.at(rows[middle])) > 1) == bracket.rising:
            right, bracket = middle, bracket._replace(hi=rows[middle, 0], R_hi=value)
        else:
            left, bracket = middle, bracket._replace(lo=rows[middle, 0], R_lo=value)
    return bracket
