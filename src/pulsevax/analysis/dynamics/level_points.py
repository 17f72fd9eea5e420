"""The points of a branch of cycles that cross levels, as fixed points of their return maps."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import final

import numpy as np

from pulsevax.analysis.dynamics.branch_point import FIRST_STEP, NEAR_FORK, STATE_WEIGHT, BranchPoint, Outline
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.seeds import ParametrisedModel
from pulsevax.analysis.levels.return_map import DIFFERENCE, NOISE, LevelCycle, NoReturn, firings_in, slope, solved
from pulsevax.analysis.levels.search import after_returns
from pulsevax.analysis.levels.system import LevelSystem
from pulsevax.analysis.periodic.spectrum import Spectrum
from pulsevax.errors import PulsevaxError
from pulsevax.numerics.arrays import Floats

FAILURES = (NoReturn, np.linalg.LinAlgError, PulsevaxError)
TOLERANCE, MOST_ITERATIONS = 1e-9, 12  # of Newton's method, in distance along the branch
PHASE_SCALE = 0.3  # of the schedule's period: a large change in the time of a pulse
FIRST_SHARE = 1e-4  # of the largest state: where a branch with infection starts; nearer, differences lose its stability
PERIOD_JUMP = 1.5  # a cycle whose period is so many times its neighbour's is on another branch
BORDER_STEP = 1e-3  # along the branch: a lap so far ahead shows whether a border lies between


class FlowFamily:
    """A system with levels as a function of its parameter `name`, from `lo` to `hi`. `legs` counts the work done."""

    def __init__(self, reduced: ReducedSystem, levels: LevelSystem, name: str, lo: float, hi: float) -> None:
        self.levels, self.lo, self.hi, self.span, self.legs = levels, lo, hi, hi - lo, 0
        values = ParametrisedModel(reduced, name).values
        self.flow = lru_cache(maxsize=16)(lambda parameter: reduced.flow(levels, values(parameter)))

    def by_parameter(self, parameter: float, cycle: LevelCycle) -> Floats:
        """The derivative of a lap's mismatch with respect to the parameter."""
        room = min(parameter - self.lo, self.hi - parameter)
        step = min(DIFFERENCE * min(self.span, max(abs(parameter), 1e-3 * self.span)), room / 2)
        return slope(lambda h: cycle.section.mismatch(self.flow(parameter + h), cycle.z), step, cycle.legs)


@final
@dataclass(frozen=True, eq=False)
class LevelPoint(BranchPoint):
    """A cycle on a branch. Its `tangent` holds the changes in its coordinates and then in the parameter."""

    family: FlowFamily
    value: float
    cycle: LevelCycle
    jacobian: Floats  # of the mismatch, with respect to the coordinates and the parameter
    tangent: Floats
    noise = NOISE / 100

    @staticmethod
    def departing(family: FlowFamily, value: float, cycle: LevelCycle, like: Floats | None = None) -> "LevelPoint":
        """The point at a cycle, facing as the tangent `like` does, or else towards larger values."""
        cycle = cycle.recentred()
        family.legs += 2 * (len(cycle.z) + 3) * len(cycle.legs)
        jacobian, last = (
            np.column_stack([cycle.derivative, family.by_parameter(value, cycle)]),
            np.eye(len(cycle.z) + 1)[-1],
        )
        point = LevelPoint(family, value, cycle, jacobian, last if like is None else like)
        return point.facing(np.linalg.solve(point._bordered(point.tangent * point._weights), last) / point._weights)

    def facing(self, tangent: Floats) -> "LevelPoint":
        return replace(self, tangent=tangent / np.linalg.norm(tangent * self._weights))

    @cached_property
    def _weights(self) -> Floats:
        """What puts changes in the coordinates and the parameter on the one scale of distance."""
        section, z = self.cycle.section, self.cycle.z
        scales, logs = section.scales.copy(), section.logs
        scales[logs] = 3 + np.abs(np.log(section.sizes[section.free][logs]) - z[logs])
        scales[-1:] *= PHASE_SCALE if section.has_phase else 1
        return np.append(STATE_WEIGHT / scales / math.sqrt(max(len(section.free), 1)), 1 / self.family.span)

    def _bordered(self, normal: Floats) -> Floats:
        """Newton's matrix in units of distance, with the row that keeps a solution on the plane with this normal."""
        return np.vstack([self.jacobian * self._weights[:-1, None] / self._weights, normal])

    @property
    def parameter(self) -> float:
        return self.value

    @property
    def pace(self) -> float:
        return float(self.tangent[-1])

    @property
    def multiple(self) -> int:
        return self.cycle.section.periods or self.cycle.section.count

    @property
    def free(self) -> bool:
        return not self.cycle.section.periods

    @cached_property
    def outline(self) -> Outline:
        return _outline_of(self.cycle)

    @property
    def spectrum(self) -> Spectrum:
        return self.cycle.spectrum

    @property
    def sharp_spectrum(self) -> Spectrum:
        return self.cycle.spectrum

    def statistics(self) -> tuple[Floats, Floats, Floats]:
        return self.cycle.profile.statistics()

    def reversed(self) -> "LevelPoint":
        return replace(self, tangent=-self.tangent)

    def lap_from(self, place: Floats) -> LevelCycle:
        """The lap from these coordinates at this value. It raises NoReturn if a border lies on the way there."""
        cycle = LevelCycle.at(self.family.flow(float(place[-1])), self.cycle.section, place[:-1])
        self.family.legs += len(cycle.legs)
        if firings_in(cycle.legs) != firings_in(self.cycle.legs):
            raise NoReturn
        return cycle

    def ahead(self, distance: float, stepping: bool = False, tidy: bool = False) -> "LevelPoint | None":
        """By Broyden's method, from this point's own derivatives."""
        weights, place = self._weights, np.append(self.cycle.z, self.value) + distance * self.tangent
        matrix, update, moved = self._bordered(self.tangent * weights), None, 0.0
        with suppress(*FAILURES), np.errstate(all="ignore"):
            for _ in range(MOST_ITERATIONS):
                cycle = self.lap_from(place)
                miss = np.append(cycle.miss * weights[:-1], 0)
                if update is not None:
                    matrix = matrix + np.outer(miss, update) / (update @ update)
                update = np.linalg.solve(matrix, -miss)
                length = float(np.linalg.norm(update))
                if (length < TOLERANCE and np.abs(miss).max() < 100 * TOLERANCE) or np.abs(miss).max() < 1e-13:
                    if abs(math.log(cycle.period / self.cycle.period)) > math.log(PERIOD_JUMP) or _repeats_sooner(
                        cycle
                    ):
                        return None
                    return LevelPoint.departing(self.family, float(place[-1]), cycle, self.tangent)
                if not (moved := moved + length) < 2 * max(distance, FIRST_STEP):
                    return None
                place = place + update / weights
        return None

    def is_at_border(self) -> bool:
        """Whether laps just ahead have other pulses, or take a plainly different time."""
        try:
            lap = self.lap_from(np.append(self.cycle.z, self.value) + BORDER_STEP * self.tangent)
        except NoReturn:
            return True
        except PulsevaxError:
            return False
        return len(lap.legs) != len(self.cycle.legs) or bool(np.abs(lap.miss * self._weights[:-1]).max() > BORDER_STEP)

    def turn(self, other: "LevelPoint") -> float:
        a, b = self.tangent * self._weights, other.tangent * self._weights
        return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))

    def between(self, other: "LevelPoint", parameter: float) -> Outline | None:
        near, far = sorted((self, other), key=lambda point: abs(point.value - parameter))
        guess = near.cycle.z
        if near.cycle.z.shape == far.cycle.z.shape and near.value != far.value:
            guess = guess + (parameter - near.value) / (far.value - near.value) * (far.cycle.z - guess)
        with suppress(*FAILURES):
            return _outline_of(solved(near.lap_from(np.append(guess, parameter)), 1e-7))
        return None

    def departure(self, multiple: int) -> Floats:
        with suppress(NoReturn):
            if _halves(self.cycle):
                return after_returns(self.cycle, self.cycle.section.count // 2)
        return np.ones(len(self.cycle.z))

    def has_faded(self, before: "LevelPoint") -> bool:
        peaks, logged = self.outline.peaks, list(self.cycle.section.logged)
        return bool((peaks < np.minimum(FIRST_SHARE / 100 * peaks.max(), before.outline.peaks))[logged].any())

    def is_invasion(self, owners: Sequence[int]) -> bool:
        return not set(owners).isdisjoint(self.cycle.section.absent)

    def is_linear(self) -> bool:
        return False

    def invaded(self, owners: Sequence[int]) -> "LevelPoint | None":
        cycle, section = self.cycle, self.cycle.section
        multipliers, modes = np.linalg.eig(cycle.invasion)
        mode = np.abs(modes[:, np.abs(multipliers - 1).argmin()])
        mode = np.where(mode > 1e-12 * mode.max(), FIRST_SHARE * section.sizes.max() * mode / mode.max(), 0)
        entering = [i for i, size in zip(section.absent, mode, strict=True) if size]
        with suppress(*FAILURES):
            start = section.decode(cycle.flow, cycle.z, mode)
            absent = tuple(i for i in section.absent if i not in entering)
            section = replace(section, like=start, logged=(*section.logged, *entering), absent=absent)
            guess = LevelCycle.at(cycle.flow, section, section.encode(cycle.flow, start))
            growing = np.zeros(len(guess.z) + 1)
            growing[: len(section.free)] = np.isin(section.free, entering)
            near = LevelPoint.departing(self.family, self.value, guess, growing)
            return near.facing(growing).ahead(0)
        return None

    def crossing(self) -> "LevelPoint | None":
        return None

    def doubled(self) -> "LevelPoint | None":
        cycle, section = self.cycle, self.cycle.section
        multipliers, modes = np.linalg.eig(cycle.derivative + np.eye(len(cycle.z)))
        mode = np.append(modes[:, np.abs(multipliers + 1).argmin()].real, 0)
        twice = replace(section, count=2 * section.count, periods=2 * section.periods, duration=2 * section.duration)
        with suppress(*FAILURES):
            fork = replace(self, cycle=LevelCycle.at(cycle.flow, twice, cycle.z)).facing(mode)
            for distance in (10 * FIRST_STEP, FIRST_STEP, FIRST_STEP / 10, FIRST_STEP / 100):
                with suppress(*FAILURES):  # at the fork itself Newton's matrix is singular
                    guess = fork.lap_from(np.append(cycle.z, self.value) + distance * fork.tangent)
                    found = LevelPoint.departing(self.family, self.value, guess, mode).facing(mode).ahead(0)
                    if found and (found.spectrum.from_one < NEAR_FORK or distance < FIRST_STEP):
                        return found
        return None

    def oscillating(self, frequency: float) -> "LevelPoint | None":
        return None


def _outline_of(cycle: LevelCycle) -> Outline:
    outline = Outline.of(cycle.profile.samples, cycle.profile.shares, cycle.period)
    return replace(outline, end=cycle.end_state)


def _halves(cycle: LevelCycle) -> bool:
    return not (cycle.section.count % 2 or cycle.section.periods % 2)


def _repeats_sooner(cycle: LevelCycle) -> bool:
    """Whether Newton's method has landed on a cycle of half the period, which is a fixed point too."""
    with suppress(NoReturn):
        return _halves(cycle) and bool(np.abs(after_returns(cycle, cycle.section.count // 2)).max() < 1e-6)
    return False
