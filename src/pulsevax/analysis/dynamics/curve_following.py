"""Following a bifurcation through the plane of two parameters.

Each step fixes the parameter in which the curve is moving faster, and finds the bifurcation on that line: by the secant
method, along the branch, on the growth rate of the one mode that is neutral there. So it needs no derivative of an
eigenvalue, and serves lags, pulses and either method of finding solutions.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pulsevax.analysis.dynamics.branch_point import BranchPoint
from pulsevax.analysis.dynamics.detection import REAL_ANGLE
from pulsevax.analysis.dynamics.plane import Plane
from pulsevax.analysis.dynamics.results import Change
from pulsevax.errors import PulsevaxError
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.cancellation import check_cancelled

FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.004, 0.07, 1e-4  # as shares of the box
SAG = 1e-3  # of the box: steps aim to keep the curve this near the straight lines between its points
SHARP_TURN = 0.8  # a step whose cosine with the last is lower may have jumped to another curve
PROBE = 1e-4  # along a branch: the step that gives the first slope of a growth rate
TOLERANCE = 1e-8  # along a branch: a secant step this short is the last
NOISE_FLOOR = 1e-6  # a step this short that fails to lower the growth rate has met the solver's own error
FARTHEST = 0.1  # along a branch, in one secant step
MOST_TRIALS, MOST_POINTS = 10, 400
NEGATIVE = 1e-7  # of the largest state: a population that peaks below zero by more has no meaning


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A bifurcation at a `place` in the plane, as it was found on the line along `axis`."""

    point: BranchPoint
    place: Floats
    axis: int
    rate: complex  # of the neutral mode
    slope: float = math.nan  # of its real part, along the branch


class CurveFollower:
    """Follows bifurcations of one kind. With `invasion` the neutral mode is of infected states that are at zero."""

    def __init__(self, plane: Plane, kind: Change, invasion: bool) -> None:
        self._plane, self._kind, self._invasion = plane, kind, invasion

    def neutral_rate(self, point: BranchPoint, near: complex) -> complex | None:
        """The rate nearest to `near` of a mode that can give this kind of bifurcation; of invaders, the fastest."""
        found = point.sharp_spectrum
        rates = [
            complex(rate.real, abs(rate.imag))
            for rate, owners in zip(found.rates.tolist(), found.owners, strict=True)
            if point.is_invasion(owners) == self._invasion and self._is_of_kind(rate, found.period)
        ]
        if self._invasion and self._kind == "transcritical":
            return max(rates, key=lambda rate: rate.real, default=None)
        oscillates = self._kind in ("hopf", "torus")
        return min(rates, key=lambda rate: abs(rate - 1j * near.imag if oscillates else rate.real), default=None)

    def _is_of_kind(self, rate: complex, period: float) -> bool:
        angle = abs(rate.imag) * period if period else math.atan2(abs(rate.imag), abs(rate.real))
        if angle <= REAL_ANGLE:
            return self._kind in ("fold", "transcritical")
        return self._kind == ("hopf" if not period else "torus" if angle < math.pi - REAL_ANGLE else "period doubling")

    def follow(self, start: CurvePoint, way: int) -> Iterator[CurvePoint]:
        """Yield points from `start`, at first across its line in the direction `way`, 1 or -1.

        It ends at the edge of the box, back at the start, or wherever no further step can be taken.
        """
        here, before, step, last = start, None, FIRST_STEP, FIRST_STEP
        heading, bend = way * np.eye(2)[1 - start.axis], np.zeros(2)
        for count in range(MOST_POINTS):
            check_cancelled()
            guess = here.place + step * (heading + bend * (step + last) / 2)
            axis = int(np.argmin(np.abs(heading)))
            room = np.where(guess > 1, 1 - here.place, np.where(guess < 0, here.place, np.inf))
            if (share := room / (np.abs(guess - here.place) + 1e-300)).min() <= 1:
                axis = 1 - int(share.argmin())
                guess = (here.place + share.min() * (guess - here.place)).clip(0, 1)
                guess[1 - axis] = round(guess[1 - axis])
            there = self._corrected(here, guess, axis, before, float(np.linalg.norm(guess - here.place)) / last)
            chord = there.place - here.place if there else np.zeros(2)
            length = float(np.linalg.norm(chord))
            strays = bool(there and before) and (chord @ heading < SHARP_TURN * length or length > 2 * step)
            if not there or not length or strays or not (np.abs(there.place - 0.5) <= 0.5 + 1e-12).all():
                if (step := step / 3) < SHORTEST_STEP:
                    return
                continue
            if count > 8 and np.linalg.norm(there.place - start.place) < length and _passes(start, here, there):
                yield start
                return
            yield there
            if there.place[1 - axis] in (0, 1):
                return
            bend = (chord / length - heading) * 2 / (length + last) if before else bend
            smooth = math.sqrt(8 * SAG / (float(np.linalg.norm(bend)) + 1e-9))
            here, before, heading, last = there, here, chord / length, length
            step = min(LONGEST_STEP, 2.5 * step, max(smooth, 10 * SHORTEST_STEP))

    def _corrected(
        self, here: CurvePoint, guess: Floats, axis: int, before: CurvePoint | None, stride: float
    ) -> CurvePoint | None:
        """The bifurcation on the line through the guess, or None if there is none near it."""
        at_fold = self._kind == "fold"
        point = self._plane.carried(here.point, guess, axis, at_fold, before.point if before else None, stride)
        slope = here.slope if at_fold or axis == here.axis else math.nan
        try:
            rate = self.neutral_rate(point, here.rate) if point else None
            for _ in range(MOST_TRIALS):
                if point is None or rate is None:
                    return None
                distance = -rate.real / slope if abs(slope) > 0 else PROBE
                if abs(distance) < TOLERANCE:
                    break
                distance = max(-FARTHEST, min(FARTHEST, distance))
                moved = _along(point, distance)
                new = self.neutral_rate(moved, rate) if moved else None
                if new is not None and abs(distance) < NOISE_FLOOR and abs(new.real) > abs(rate.real) / 2:
                    distance = 0
                    break
                slope = slope if new is None else (new.real - rate.real) / distance
                point, rate = moved, new
            else:
                return None
            if self._plane.model.infected and (peaks := point.outline.peaks).min() < -NEGATIVE * np.abs(peaks).max():
                return None
            if _has_lost_its_shape(here.point, point):
                return None
        except (np.linalg.LinAlgError, PulsevaxError):
            return None
        place = guess.copy()
        place[axis] = self._plane.share(axis, point.parameter + distance * point.pace)
        return CurvePoint(point, place, axis, rate, slope)


def _along(point: BranchPoint, distance: float) -> BranchPoint | None:
    """The point at a distance of either sign, facing the same way."""
    if distance > 0:
        return point.ahead(distance)
    behind = point.reversed().ahead(-distance)
    return behind and behind.reversed()


def _has_lost_its_shape(before: BranchPoint, point: BranchPoint) -> bool:
    """Whether a doubled or a free cycle has fallen onto its parent, which solves the same equations."""
    if point.multiple % 2 and not point.free:
        return False
    was, now = (float(np.linalg.norm(p.departure(p.multiple))) for p in (before, point))
    return now < was / 10


def _passes(start: CurvePoint, here: CurvePoint, there: CurvePoint) -> bool:
    """Whether the step from `here` to `there` runs through the start, on the same solution."""
    alike = np.allclose(start.point.outline.signature, there.point.outline.signature, rtol=0.2, atol=1e-9)
    return alike and distance_from(start.place, np.array([here.place, there.place])) < 5 * SAG


def distance_from(place: Floats, path: Floats) -> float:
    """The distance from a place to the straight lines that join the rows of `path`."""
    starts, chords = path[:-1], np.diff(path, axis=0)
    shares = (((place - starts) * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300)).clip(0, 1)
    return float(np.linalg.norm(np.vstack([path[:1], starts + shares[:, None] * chords]) - place, axis=1).min())
