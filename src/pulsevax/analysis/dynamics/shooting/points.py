"""The points of a branch as shooting solves for them."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import final

import numpy as np

from pulsevax.analysis.dynamics.branch_point import (
    END_SHARE,
    FIRST_STEP,
    LARGEST_POPULATION,
    STATE_WEIGHT,
    VANISHING,
    BranchPoint,
    Outline,
)
from pulsevax.analysis.dynamics.following import CORNER, SHARP_TURN
from pulsevax.analysis.dynamics.shooting.coordinates import LOG_SCALE, Coordinates
from pulsevax.analysis.dynamics.shooting.fixed_point import (
    MARGIN,
    ROUGH,
    CycleEquations,
    FixedPoint,
    fixed_point,
)
from pulsevax.analysis.dynamics.shooting.invasion import LINEAR_SEED
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.dynamics.shooting.profile import Profile, Sampler
from pulsevax.analysis.dynamics.shooting.search import PATIENCE
from pulsevax.analysis.periodic.spectrum import Spectrum
from pulsevax.numerics.arrays import Floats

DEGREE, TOLERANCE, RTOL = 16, 3e-7, 1e-9  # of the mesh on which a cycle is sampled, and of the run that samples it
ZOOMS = 4  # in the search for its extremes, which leaves them better than that tolerance
PLAIN = 10 * MARGIN  # the least distance from 1 of the multiplier of a faint infection, at the end of its branch
SAMPLES = 16  # in a period, from which the peak of a trace is judged
MOST_RAISES = 8  # of the level at which such a branch starts, each by up to a factor of 30
FAINT_SHARE = 1e-3  # of the largest state: an infection that peaks lower may be at the end of its branch
GUIDING_POINTS = 3  # the nearest on a step, through which a polynomial gives the guess at another
TRAIL = 4  # earlier points, through which a polynomial gives the guess at the next
IN_LINE = 0.98  # the least cosine between the tangent and the chord from such a point
# In the search for a bifurcation, a point is only estimated while the last multiplier was FAR from the unit circle, and
# if its own is still ASIDE from it: by far more than the error of the estimate.
FAR, ASIDE = 1e-2, 1e-4
MOST_MOVE = 1e-6  # in the unknowns: the imitation gives the change in a profile over so short a distance
# Distance is a mean over the unknowns, so among many, two branches that differ in a few lie close together. A solution
# must then be within this share of a step from its guess, which any turn that is not too sharp allows.
CROWDED_REACH = 0.3
UNDOUBLED = 0.02  # of the gap between the halves of a doubled cycle: a step that leaves less has found the parent
STRAYED = 5  # times the distance allowed: an iterate that is further from its guess is lost, and its runs can be slow
RUNAWAY = 1e9  # times the largest initial state: a branch that grows past this is heading for infinity


@dataclass(frozen=True, eq=False)
class Summary:
    """What is kept of a cycle's profile."""

    outline: Outline
    statistics: tuple[Floats, Floats, Floats]
    samples: Floats  # the unknowns at the start of each period


@final
@dataclass(frozen=True, eq=False)
class ShootingPoint(BranchPoint):
    """A cycle on a branch, with the branch's `tangent` there at unit length. Get one from `at`.

    `weights` puts the unknowns and the parameter on the scale of distance. `bend` is the rate at which the tangent has
    been turning, which sharpens the guess at the next point. Where the branch is fairly straight, the `trail` of the
    points before, the latest first, gives a better guess still.
    """

    family: PeriodMap
    sampler: Sampler
    cycle: FixedPoint
    weights: Floats
    tangent: Floats
    bend: Floats | float = 0
    trail: tuple[Floats, ...] = ()
    at_fork: bool = False  # where two branches meet, the derivative is singular, and is no help to Newton's method
    sampled: Summary | None = None  # its summary, if that is known already

    @staticmethod
    def at(sampler: Sampler, cycle: FixedPoint, tangent: Floats | None = None) -> "ShootingPoint":
        """Return the point at a cycle, facing along a tangent of any length, or else towards larger parameters."""
        weights, tangent = _weights(cycle), cycle.tangent() if tangent is None else tangent
        return ShootingPoint(cycle.equations.map, sampler, cycle, weights, tangent / np.linalg.norm(tangent * weights))

    @cached_property
    def summary(self) -> Summary:
        return self.sampled or summary_of(self.sampler, self.cycle)

    @property
    def noise(self) -> float:  # type: ignore[override]
        return MARGIN / 100 if self.cycle.equations.is_dense else MARGIN

    @cached_property
    def parameter(self) -> float:
        return self.cycle.parameter

    @property
    def pace(self) -> float:
        return float(self.tangent[-1]) * self.family.span

    @property
    def multiple(self) -> int:
        return self.cycle.equations.multiple

    @property
    def free(self) -> bool:
        return False

    @property
    def outline(self) -> Outline:
        return self.summary.outline

    @property
    def spectrum(self) -> Spectrum:
        return self.cycle.spectrum

    @property
    def sharp_spectrum(self) -> Spectrum:
        return self.cycle.spectrum

    def statistics(self) -> tuple[Floats, Floats, Floats]:
        return self.summary.statistics

    @cached_property
    def _chords(self) -> dict[float, Floats]:
        """The chords to the points of the trail that are in line with the tangent, by their distances along it."""
        chords: dict[float, Floats] = {}
        for earlier in self.trail:
            chord = earlier - self.cycle.point
            along = float((chord * self.weights**2) @ self.tangent)
            if not along < min(-IN_LINE * np.linalg.norm(chord * self.weights), min(chords, default=0) - CORNER):
                break
            chords[along] = chord
        return chords

    def _predicted(self, distance: float) -> Floats:
        if len(chords := self._chords) < TRAIL - 1:
            return self.cycle.point + distance * (self.tangent + distance / 2 * self.bend)
        return self.cycle.point + sum(_lagrange(node, [0, *chords], distance) * chords[node] for node in chords)

    def ahead(self, distance: float, stepping: bool = False, tidy: bool = False) -> "ShootingPoint | None":
        cycle, weights = self.cycle, self.weights
        guess, normal = self._predicted(distance), self.tangent * weights**2
        estimated = stepping and distance > CORNER and cycle.equations.is_well_imitated(cycle.point)
        # A solution that is further from the guess than the step is long belongs to another part of the diagram.
        reach = max(distance * (CROWDED_REACH if stepping and not cycle.equations.is_dense else 1), FIRST_STEP)
        found = fixed_point(
            cycle.equations.twin(estimated),
            guess,
            ROUGH if stepping else cycle.equations.sharp,
            normal,
            None if self.at_fork else cycle,
            strays=lambda point: bool(np.linalg.norm((point - guess) * weights) > STRAYED * reach),
        )
        if not found or np.linalg.norm((found.point - guess) * weights) > reach:
            return None
        try:
            if self.at_fork:  # so near another branch, the error of a rough derivative can turn the tangent onto it
                found = found.precisely()
            point = ShootingPoint.at(self.sampler, found, tangent := found.tangent(normal))
            if stepping and distance > CORNER:
                if self.turn(point) < SHARP_TURN:
                    return None  # the step would be refused, so its multipliers are not worth their runs
                trail = (cycle.point, *self.trail)[:TRAIL]
                point = replace(point, bend=(tangent - self.tangent) / distance, trail=trail)
            point = point.confirmed()
            if stepping and distance > CORNER and self._has_fallen_to_parent(point):
                return None
            return point if point.spectrum and (not stepping or point.summary) else None
        except np.linalg.LinAlgError:
            return None

    def _has_fallen_to_parent(self, there: "ShootingPoint") -> bool:
        """Whether a step from a doubled cycle has landed on the cycle of half the period, which solves its equations.

        That would end the branch falsely. Where the two truly meet, a step passes through to the other side.
        """
        if self.multiple % 2:
            return False
        was, now = self.departure(self.multiple), there.departure(self.multiple)
        return bool(np.linalg.norm(now) < UNDOUBLED * np.linalg.norm(was))

    def confirmed(self) -> "ShootingPoint":
        """Return the point as one of the true equations, if it is of estimated ones. A failure raises LinAlgError.

        The true runs that sample the cycle also test it, and it is solved again if they would move it.
        """
        if not (cycle := self.cycle).equations.estimated:
            return self
        true, normal = cycle.equations.twin(False), self.tangent * self.weights**2
        before = self.family.work
        profile = self.sampler.profile(cycle.starts, cycle.parameter, self.multiple)
        self.family.spared += self.family.work - before
        error = cycle.error_of_estimate(true.coordinates.encode(profile.ends), RTOL, normal)
        if (close := true.is_well_imitated(cycle.point)) and error < TOLERANCE:
            return replace(self, cycle=cycle.as_true(cycle.point), sampled=_summarised(profile, cycle))
        if not (found := fixed_point(true, cycle.point, normal=normal, near=cycle)):
            raise np.linalg.LinAlgError("true runs do not bear out the imitation")
        if close and np.abs(found.point - cycle.point).max() < MOST_MOVE and found.period == cycle.period:
            profile = self.sampler.moved(profile, (cycle.starts, cycle.parameter), (found.starts, found.parameter))
            return replace(self, cycle=cycle.as_true(found.point), sampled=_summarised(profile, found))
        return replace(ShootingPoint.at(self.sampler, found, found.tangent(normal)), bend=self.bend, trail=self.trail)

    def within_step(self, distance: float, known: Mapping[float, "ShootingPoint"]) -> "ShootingPoint | None":
        """What the predictor misses is interpolated between the known points, and the nearest lends its derivative."""
        nodes = sorted(known, key=lambda node: abs(node - distance))[:GUIDING_POINTS]
        guess, nearest = self._predicted(distance), known[nodes[0]]
        for node in filter(None, nodes):
            # The miss grows at least as the square of the distance, and lies in the plane on which a point is sought.
            share = _lagrange(node, list(filter(None, nodes)), distance)
            guess = guess + share * (distance / node) ** 2 * (known[node].cycle.point - self._predicted(node))
        equations, near = self.cycle.equations, None if nearest.at_fork else nearest.cycle
        normal, found = self.tangent * self.weights**2, None
        imitated = not len(equations.coordinates.invaders) and equations.is_well_imitated(self.cycle.point)
        if imitated and _is_aside(nearest.cycle, FAR):
            found = fixed_point(equations.twin(True), guess, equations.sharp, normal, near)
        if not (found and _is_aside(found, ASIDE)):
            found = fixed_point(equations, found.point if found else guess, equations.sharp, normal, found or near)
        if found and np.linalg.norm((found.point - guess) * self.weights) <= max(distance, FIRST_STEP):
            with suppress(np.linalg.LinAlgError):
                if found.spectrum:
                    return ShootingPoint.at(self.sampler, found, nearest.tangent)
        return self.ahead(distance)

    def reversed(self) -> "ShootingPoint":
        return replace(self, tangent=-self.tangent, trail=(), sampled=self.summary)

    def turn(self, other: "ShootingPoint") -> float:
        a, b = self.tangent * self.weights, other.tangent * self.weights
        return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))

    def share_to(self, other: "ShootingPoint", parameter: float) -> float:
        """How far this value of the parameter lies along the way to a neighbour."""
        return (parameter - self.parameter) / (other.parameter - self.parameter or 1)

    def between(self, other: "ShootingPoint", parameter: float) -> Outline | None:
        share = self.share_to(other, parameter)
        guess = self.cycle.point + share * (other.cycle.point - self.cycle.point)
        found = fixed_point(self.cycle.equations, guess, near=(self if share < 0.5 else other).cycle)
        with suppress(np.linalg.LinAlgError):
            return summary_of(self.sampler, found).outline if found else None
        return None

    def departure(self, multiple: int) -> Floats:
        first, second = np.split(self.summary.samples, 2)
        return np.ravel(first - second)

    def has_faded(self, before: "ShootingPoint") -> bool:
        coordinates, peaks = self.cycle.equations.coordinates, self.outline.peaks
        logged = coordinates.free[coordinates.logs]
        falling = peaks[logged] < np.minimum(before.outline.peaks[logged], FAINT_SHARE * peaks.max())
        fell = falling.any() and (peaks[logged] < before.outline.peaks[logged] / 1.5).any()
        if fell and self.spectrum.from_one < min(PLAIN * 10, before.spectrum.from_one):
            return True
        return bool(np.abs(peaks).max() > RUNAWAY * (max(map(abs, self.family.reduced.model.states.values())) or 1))

    def is_invasion(self, owners: Sequence[int]) -> bool:
        return bool(self.cycle.equations.coordinates.absent[list(owners)].any())

    def is_linear(self) -> bool:
        return False

    def invaded(self, owners: Sequence[int]) -> "ShootingPoint | None":
        """The infection starts as a trace, which is raised until its multiplier plainly differs from 1."""
        cycle, group = self.cycle, next(group for group in self.cycle.invaders if group.places[0] == owners[0])
        seeded = group.started(np.full((1, len(owners)), LINEAR_SEED))
        # The infection takes the shape of its mode within a few cycles. The last is sampled in each period, and
        # between.
        times = self.multiple * (math.ceil(self.family.healing) + 3) + np.arange(self.multiple * SAMPLES) / SAMPLES
        path = self.family.run(np.array([self.parameter]), seeded, times, ROUGH.rtol)[0]
        absent = cycle.equations.coordinates.absent
        present = absent & (path[0] > 0)
        if not present.any():
            return None
        level = END_SHARE * min(self.outline.peaks.max() or 1, LARGEST_POPULATION)
        states = np.where(present, path[::SAMPLES] * (level / path[:, present].max()), path[::SAMPLES])
        coordinates = Coordinates(self.family, np.where(present, 0, self.outline.peaks), absent & ~present)
        equations = CycleEquations(coordinates, self.multiple)
        rising = np.append(np.tile(present[coordinates.free], equations.segments), 0.0)
        point = equations.point(coordinates.encode(states), self.parameter)
        for _ in range(MOST_RAISES):
            if not (found := fixed_point(equations, point, equations.sharp, rising, patience=PATIENCE)):
                return None
            if (gap := found.spectrum.from_one) > PLAIN:
                break
            point = found.point + rising * math.log(min(30, 3 * PLAIN / (gap + 1e-300))) / LOG_SCALE
        assert found
        return ShootingPoint.at(self.sampler, found, found.precisely().tangent(rising))

    def _mode(self, multiplier: float) -> Floats:
        """The direction of the mode whose multiplier is nearest to this, with no change in the parameter."""
        values, directions = self.cycle.modes
        return np.append(directions[np.argmin(np.abs(values - multiplier))].real, 0)

    def crossing(self) -> "ShootingPoint | None":
        coordinates, direction = self.cycle.equations.coordinates, self._mode(1)
        vanishing = ~coordinates.logs & (np.abs(self.summary.samples).max(axis=0) < VANISHING)
        if not (sign := np.sign(direction[: len(vanishing)][vanishing].sum())):
            return None
        return replace(ShootingPoint.at(self.sampler, self.cycle, sign * direction), at_fork=True).ahead(FIRST_STEP)

    def doubled(self) -> "ShootingPoint | None":
        equations = CycleEquations(self.cycle.equations.coordinates, 2 * self.multiple)
        point, mode = self.cycle.point, self._mode(-1)
        if equations.is_dense:
            point, mode = np.append(point[:-1], point), np.append(mode[:-1], -mode)
        return replace(ShootingPoint.at(self.sampler, FixedPoint(equations, point), mode), at_fork=True).leaving()

    def oscillating(self, frequency: float) -> None:
        """A forced system has no Hopf point."""


def summary_of(sampler: Sampler, cycle: FixedPoint) -> Summary:
    """Return what a branch keeps of a cycle. A run that fails raises LinAlgError."""
    return _summarised(sampler.profile(cycle.starts, cycle.parameter, cycle.equations.multiple), cycle)


def _summarised(profile: Profile, cycle: FixedPoint) -> Summary:
    coordinates, multiple = cycle.equations.coordinates, cycle.equations.multiple
    each = profile.mesh.size // multiple
    samples = coordinates.encode(profile.states[:, each - 1 :: each].T)
    return Summary(Outline.of(profile.states, profile.mesh.shares, cycle.period), profile.statistics(ZOOMS), samples)


def _is_aside(cycle: FixedPoint, gap: float) -> bool:
    """Whether every multiplier is further than this from the unit circle."""
    with suppress(np.linalg.LinAlgError):
        return bool(np.abs(cycle.spectrum.rates.real).min(initial=math.inf) * cycle.period > gap)
    return False


def _lagrange(node: float, nodes: Sequence[float], at: float) -> float:
    """The weight of one of the nodes in the polynomial through them all."""
    return math.prod((at - other) / (node - other) for other in nodes if other != node)


def _weights(cycle: FixedPoint) -> Floats:
    """The scale of distance. A change in the logarithm of an infected state counts for less the deeper that lies."""
    coordinates, unknowns = cycle.equations.coordinates, cycle.equations.rows(cycle.point)[:, :-1]
    depths = np.log(np.abs(cycle.starts).max() + 1e-300) - LOG_SCALE * unknowns
    weights = np.where(coordinates.logs, LOG_SCALE / (3 + depths.mean(axis=0).clip(0) / 2), np.ones_like(unknowns))
    return np.append(STATE_WEIGHT * weights / math.sqrt(max(weights.size / 2, 1)), 1)
