"""Locating the bifurcations between two points of a branch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Generic

from pulsevax.analysis.dynamics.branch_point import AnyPoint, BranchPoint
from pulsevax.analysis.dynamics.results import Change
from pulsevax.analysis.periodic.spectrum import Spectrum
from pulsevax.errors import ComputationError
from pulsevax.numerics.roots import root_between

LOCATION_TOLERANCE = 1e-10  # in distance along the branch, whose unit is the parameter's range
JUMP = 1e-3  # a growth rate that is still this share of its change across the step has jumped over zero
REAL_ANGLE = 1e-6  # a multiplier within this angle of the real axis is real; an eigenvalue is judged likewise


@dataclass(frozen=True, eq=False)
class SpecialPoint(Generic[AnyPoint]):
    """A bifurcation that has been located on a branch, with what is needed to start the branch that leaves it."""

    kind: Change
    point: AnyPoint
    value: float  # of the parameter
    distance: float  # from the point before
    frequency: float | None  # angular, at a Hopf or torus point
    owners: list[int]  # the states of the mode that changes its stability


def _growth(found: Spectrum, rank: int) -> float:
    """Return the growth rate of the mode with this rank, counting from 0 for the fastest."""
    return float(found.rates[rank].real) if rank < len(found.rates) else -math.inf


def _overtaken(point: BranchPoint, rank: int) -> bool:
    """Whether the mode is of infected states that are at zero and already invade by a faster one.

    Such a mode changes sign in time, so no solution with a meaning branches off along it.
    """
    owners = point.spectrum.owners
    return owners[rank] in owners[:rank] and point.is_invasion(owners[rank][:1])


def bifurcations_between(
    here: AnyPoint, there: AnyPoint, distance: float, just_born: bool
) -> Iterator[SpecialPoint[AnyPoint]]:
    """Yield the bifurcations between two neighbouring points, which are `distance` apart.

    Every change in the number of growing modes is a root of one mode's growth rate, which is continuous. A pitchfork is
    reported as transcritical. A branch that is `just_born` at `here` has a mode there that is all but neutral, whose
    sign means nothing. A change that cannot be located raises a ComputationError.
    """
    known = {0.0: here, distance: there}

    def point_at(along: float) -> AnyPoint:
        if along in known and 0 < along < distance:
            return known[along]
        found = here.within_step(along, known)
        # Where two branches cross, Newton's matrix is singular at the very point; beside it all is well.
        found = found or here.ahead(along + 1e-7 * distance) or here.ahead(along + 1e-4 * distance)
        if found is None:
            raise ComputationError("no-convergence", "a solution between two others could not be found")
        known[along] = found
        return found

    def growth_at(rank: int, along: float) -> float:
        found = point_at(along).sharp_spectrum
        return 0 if abs(_growth(found, rank)) * found.period < here.noise else _growth(found, rank)

    folds = here.pace * there.pace < 0
    rank, last = sorted(int((end.spectrum.rates.real > 0).sum()) for end in (here, there))
    while rank < last:
        ends = _growth(here.spectrum, rank), _growth(there.spectrum, rank)
        if abs(ends[0]) <= here.spectrum.margin and (just_born or abs(ends[1]) <= there.spectrum.margin):
            rank += 1
            continue
        if _overtaken(here if ends[0] > 0 else there, rank):
            rank += 1
            continue
        along = root_between(partial(growth_at, rank), 0, distance, *ends, LOCATION_TOLERANCE)
        found = point_at(along)
        rate, period = found.sharp_spectrum.rates[rank], found.sharp_spectrum.period
        if abs(rate.real) > JUMP * min(abs(ends[0]) + abs(ends[1]), 1 / period if period else math.inf):
            raise ComputationError("no-convergence", "it changes by a jump, not through a bifurcation")
        kind: Change = "torus" if period else "hopf"
        if abs(rate.imag) <= (REAL_ANGLE / period if period else REAL_ANGLE * abs(ends[0] - ends[1])):
            kind = "fold" if folds else "transcritical"
        elif abs(rate.imag) * period > math.pi - REAL_ANGLE:
            kind = "period doubling"
        frequency = float(abs(rate.imag)) if kind in ("torus", "hopf") else None
        yield SpecialPoint(kind, found, found.parameter, along, frequency, found.sharp_spectrum.owners[rank])
        rank += 2 if frequency else 1
