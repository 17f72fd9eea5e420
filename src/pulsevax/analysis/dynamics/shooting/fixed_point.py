"""A cycle as a fixed point of the period map: Newton's method, and the multipliers."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pulsevax.analysis.dynamics.shooting.blocks import independent_blocks
from pulsevax.analysis.dynamics.shooting.coarse import RecordedSteps, Steps
from pulsevax.analysis.dynamics.shooting.coordinates import LOG_SCALE, Coordinates
from pulsevax.analysis.dynamics.shooting.correction import CorrectedRuns
from pulsevax.analysis.dynamics.shooting.forgetting import with_erased_fixed
from pulsevax.analysis.dynamics.shooting.invasion import Invaders, invading_groups
from pulsevax.analysis.dynamics.shooting.linearisation import (
    DenseLinearisation,
    KrylovLinearisation,
    Linearisation,
    Modes,
)
from pulsevax.analysis.periodic.spectrum import Complexes, Spectrum
from pulsevax.numerics.arrays import Floats, Ints

FEW_UNKNOWNS = 12  # up to here a batch of runs costs little more than one, so Newton's method takes a fresh derivative
MOST_DENSE = 32  # unknowns; with more, a Krylov subspace takes fewer runs than the whole derivative
TRUSTED_STEP = 0.5  # the longest step that Newton's method takes, in the unknowns
MOST_ITERATIONS, MOST_REUSED = 10, 20  # with fresh derivatives; and with one that is reused, before it is renewed
CORRECTED_FROM = 10  # tolerances: with a shorter step, the error of replayed runs may matter, so a true run is made
MARGIN = 1e-6  # a multiplier that is this near the unit circle may be on either side
UNSURE = 0.02  # a rough multiplier that is this near the circle is found again precisely
INVASION_RTOL = 1e-5  # of the runs that show whether an absent infection would grow, unless that is a close thing
LOST_MULTIPLIER = 1e-9  # of the largest: a smaller one is lost in the noise of differences, and is given as 0


@dataclass(frozen=True)
class Accuracy:
    """How closely a cycle and its derivative are found. Steps are in the unknowns, which are all of the order of 1."""

    rtol: float  # of the runs
    tolerance: float  # Newton's method ends with a step that is shorter
    step: float  # for differences
    offsets: tuple[float, ...]  # the stencil of a difference, in steps; the weights of the centre make their sum zero
    weights: tuple[float, ...]
    residual: float  # of a multiplier from a Krylov subspace


ROUGH = Accuracy(1e-9, 4e-6, 2e-6, (1,), (1,), 1e-3)  # for a point on a branch
SHARP = Accuracy(1e-11, 1e-8, 4e-5, (1, -1, 2, -2), (2 / 3, -2 / 3, -1 / 12, 1 / 12), 1e-6)  # for a bifurcation
FINEST = replace(SHARP, rtol=1e-13, tolerance=1e-10)  # for the one cycle that `orbit` reports
FINEST_WITH_MEMORY = replace(SHARP, rtol=3e-12, tolerance=3e-9)  # sums over the past have errors of their own
# Where runs are costly, a derivative has runs of its own, which are fewer and only as accurate as it needs.
THRIFTY_ROUGH = replace(ROUGH, rtol=1e-7, step=1e-5)
THRIFTY_SHARP = Accuracy(3e-11, 1e-7, 1e-5, (1, -1), (1 / 2, -1 / 2), 1e-6)
# Runs that replay the steps of one run have no noise, so their differences can be shorter. That makes them about
# as accurate as those above, in far fewer steps. The tolerance is that of the run that is recorded.
REPLAYED = {
    THRIFTY_ROUGH: replace(ROUGH, rtol=1e-5, step=1e-7),
    THRIFTY_SHARP: replace(THRIFTY_SHARP, rtol=1e-8, step=1e-6),
}


class CycleEquations:
    """The condition that a run returns to its states after `multiple` periods.

    With few unknowns, each period is a segment that is run from unknowns of its own (multiple shooting), so that an
    unstable cycle is no harder than a stable one. Otherwise there is one segment. A `point` is the unknowns of each
    segment in turn, and then the parameter, as a share of the way through its range.

    Equations that are `estimated` make no true runs if the map has an imitation, so their solutions need confirming.
    """

    def __init__(self, coordinates: Coordinates, multiple: int, estimated: bool = False) -> None:
        self.coordinates, self.multiple, self.map = coordinates, multiple, coordinates.map
        self.size = len(coordinates.free)
        self.is_dense = self.size <= MOST_DENSE
        self.segments = multiple if self.is_dense else 1
        self.is_cheap = self.size <= FEW_UNKNOWNS and not self.map.remembers
        self.rough, self.sharp = (ROUGH, SHARP) if self.is_cheap else (THRIFTY_ROUGH, THRIFTY_SHARP)
        self.corrected, self.estimated = CorrectedRuns(self._run), estimated and self.map.has_imitation
        self._recorded = RecordedSteps(self._record) if self.map.can_replay and self.segments == 1 else None

    def twin(self, estimated: bool) -> "CycleEquations":
        """Return the same equations, `estimated` or true. The two share what they know of true runs."""
        twin = copy(self)
        twin.estimated = estimated and self.map.has_imitation
        return twin

    def is_well_imitated(self, point: Floats) -> bool:
        """Whether true runs near a point have shown that the estimated equations are all but exact there."""
        return bool(self.map.name) and self.map.has_imitation and self.corrected.is_slight(self.rows(point))

    @cached_property
    def blocks(self) -> list[Ints]:
        """The groups of the unknowns that have multipliers of their own."""
        return independent_blocks(self.coordinates)

    def point(self, unknowns: Floats, parameter: float) -> Floats:
        """Return the point that has these rows of unknowns at the start of each period."""
        return np.append(unknowns[: self.segments], (parameter - self.map.lo) / self.map.span)

    def rows(self, point: Floats) -> Floats:
        """Return a point, or a change in one, with a row for each segment: its unknowns, and then the parameter."""
        rows = np.empty((self.segments, self.size + 1))
        rows[:, :-1], rows[:, -1] = point[:-1].reshape(self.segments, self.size), point[-1]
        return rows

    def steps_near(self, point: Floats, accuracy: Accuracy) -> Steps | None:
        """Return steps that runs from about this point can replay for a derivative of this accuracy, if any can."""
        return self._recorded.near(point, REPLAYED[accuracy].rtol) if self._recorded and accuracy in REPLAYED else None

    def _record(self, row: Floats, rtol: float) -> Floats | None:
        parameters = self.map.lo + self.map.span * row[-1:]
        start = self.coordinates.decode(row[None, :-1], parameters)
        return self.map.step_ends(parameters, start, np.unique(self._times()), rtol)

    def ends(self, rows: Floats, rtol: float, steps: Steps | None = None) -> Floats:
        """Return two arrays: for each row, the unknowns once its run has healed, and at the end of its segment.

        With `steps`, the runs take those, whatever the tolerance.
        """
        # The one cycle that `orbit` reports is solved by true runs alone, since they also give its error.
        corrects = self.map.has_imitation and (self.map.name or rtol >= ROUGH.rtol)
        if self.estimated:
            ends = self.corrected.estimate(rows, rtol)
        else:
            ends = self.corrected(rows, rtol) if corrects else self._run(rows, rtol, False, steps)
        if not np.isfinite(ends).all():
            raise np.linalg.LinAlgError("a run failed")
        return ends

    def _run(self, rows: Floats, rtol: float, imitated: bool, steps: Steps | None = None) -> Floats:
        parameters = self.map.lo + self.map.span * rows[:, -1]
        starts = self.coordinates.decode(rows[:, :-1], parameters)
        times, places = np.unique(self._times(), return_inverse=True)
        if steps:
            paths = self.map.replayed(parameters, starts, times, steps.ends, steps.rtol)
        else:
            paths = self.map.run(parameters, starts, times, rtol, imitated)
        read = paths.transpose(1, 0, 2)[places]
        ends = self.coordinates.encode(read if self.map.healing else np.array([starts, read[0]]))
        return with_erased_fixed(self.coordinates, rows, ends) if len(ends) > 2 else ends

    def _times(self) -> list[float]:
        """When a run is read: once it has healed, if it must; a segment later; and where `with_erased_fixed` asks."""
        length, healing = self.multiple // self.segments, self.map.healing
        if not healing:
            return [length]
        erases = self.map.name and not self.is_dense  # a whole derivative shows for itself what healing erases
        return [healing, healing + length, *([length * math.ceil(healing / length)] if erases else [])]

    def residual(self, point: Floats, rtol: float, steps: Steps | None = None) -> Floats:
        return _mismatch(self.ends(self.rows(point), rtol, steps))


def _mismatch(ends: Floats) -> Floats:
    """The end of each segment less the healed start of the next, in one row."""
    return np.ravel(ends[1] - ends[0, np.arange(1 - ends.shape[1], 1)])


class Derivatives:
    """The `residual` of the equations at a point, its `slope` by the parameter, and its `linear` part in the unknowns.

    They are differences between runs. Where there are few unknowns, or `dense` says so, those share the lanes of one
    batch. Otherwise an `earlier` linear part saves runs. The slope is 0 unless the parameter `varies`. A run that fails
    raises LinAlgError.
    """

    linear: Linearisation

    def __init__(
        self,
        equations: CycleEquations,
        point: Floats,
        accuracy: Accuracy,
        rtol: float = 0,
        dense: bool = False,
        varies: bool = False,
        earlier: Linearisation | None = None,
    ) -> None:
        self._steps = None if rtol else equations.steps_near(point, accuracy)
        accuracy = REPLAYED[accuracy] if self._steps else accuracy
        self._equations, self._accuracy, self._rtol = equations, accuracy, rtol or accuracy.rtol
        self._rows, size, heals = equations.rows(point), equations.size, bool(equations.map.healing)
        self._centre: Floats | None = None
        dense, varies = dense or equations.is_dense, varies and bool(equations.map.name)
        directions = np.eye(size * dense + varies, size + 1, 0 if dense else size)
        # A forward difference steps the parameter towards the middle of its range, so as to stay inside it.
        directions[:, -1] *= (inwards := 1 if point[-1] < 0.5 else -1)
        changes = self._differences(directions)
        self.slope = _mismatch(changes[:, -1]) * inwards if varies else np.zeros(len(point) - 1)
        if dense:
            healed, later = changes[:, :size].transpose(0, 2, 3, 1)
            self.linear = DenseLinearisation(healed if heals else None, later)
        else:
            self.linear = KrylovLinearisation(self.along, size, heals, earlier)

    def along(self, directions: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives along each row of directions, once a run has healed and at its end."""
        healed, later = self._differences(np.hstack([directions, np.zeros((len(directions), 1))]))[:, :, 0]
        return healed, later

    def _differences(self, directions: Floats) -> Floats:
        """The derivatives of the `ends`, as an array over those two, the directions, the segments and the unknowns."""
        accuracy, (segments, width) = self._accuracy, self._rows.shape
        # A direction that is spread over many unknowns can be followed further.
        steps = accuracy.step / np.abs(directions).max(axis=1, keepdims=True, initial=0)
        moves = np.multiply.outer(accuracy.offsets, steps * directions).reshape(-1, 1, width)
        rows = self._rows + (np.concatenate([moves, np.zeros((1, 1, width))]) if self._centre is None else moves)
        ends = self._equations.ends(rows.reshape(-1, width), self._rtol, self._steps)
        ends = ends.reshape(2, len(rows), segments, width - 1)
        if self._centre is None:
            self._centre, ends = ends[:, -1:], ends[:, :-1]
            self.residual = _mismatch(self._centre[:, 0])
        changes = (ends - self._centre).reshape(2, len(accuracy.offsets), len(directions), segments, width - 1)
        return np.asarray(np.einsum("k,ekdsi->edsi", accuracy.weights, changes) / steps[..., None])


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """A cycle, as the `point` that solves its equations."""

    equations: CycleEquations
    point: Floats
    nearby: Derivatives | None = None  # if Newton's method has left derivatives that are as good as the point's own
    guide: Linearisation | None = None  # the derivative at a cycle nearby

    @cached_property
    def parameter(self) -> float:
        return self.equations.map.lo + self.equations.map.span * float(self.point[-1])

    @property
    def period(self) -> float:
        return self.equations.multiple * self.equations.map.period(self.parameter)

    @cached_property
    def starts(self) -> Floats:
        """For each segment, the states from which a run follows the cycle, once it has healed."""
        rows = self.equations.rows(self.point)
        return self.equations.coordinates.decode(rows[:, :-1], np.full(len(rows), self.parameter))

    @property
    def start(self) -> Floats:
        return np.asarray(self.starts[0])

    @cached_property
    def derivatives(self) -> Derivatives:
        return self.nearby or Derivatives(
            self.equations, self.point, self.equations.rough, varies=True, earlier=self.guide
        )

    def error(self, rtol: float) -> float:
        """Estimate the relative error of the states, given the tolerance of the runs that they were solved with.

        It is the step that Newton's method would take with runs that are ten times less accurate, and the cycle's
        failure to repeat once more, which shows whatever has not healed.
        """
        equations, derivatives, coordinates = self.equations, self.derivatives, self.equations.coordinates
        residual = equations.residual(self.point, 10 * rtol)
        step = derivatives.linear.solve(residual, derivatives.slope, _along_parameter(self.point), 0)
        errors = np.abs(equations.rows(step)[:, :-1]).max(axis=0)
        if healing := equations.map.healing:
            times = healing + equations.multiple * np.arange(1.0, 3)
            ends = coordinates.encode(equations.map.run(np.array([self.parameter]), self.start[None], times, rtol)[0])
            errors = np.maximum(errors, np.abs(ends[1] - ends[0]))
        return float((errors * np.where(coordinates.logs, LOG_SCALE, 1)).max(initial=0)) + rtol

    def error_of_estimate(self, true: Floats, rtol: float, normal: Floats) -> float:
        """Return the relative error of a cycle of estimated equations, on the plane with this `normal`.

        `true` holds the `ends` of true runs from its point, which the equations learn from.
        """
        equations, derivatives = self.equations, self.derivatives
        surprise = _mismatch(equations.corrected.learn(equations.rows(self.point), rtol, true))
        shift = equations.rows(derivatives.linear.solve(surprise, derivatives.slope, normal, 0))
        return float(np.abs(shift * np.append(np.where(equations.coordinates.logs, LOG_SCALE, 1), 1)).max())

    def as_true(self, point: Floats) -> "FixedPoint":
        """Return the cycle of the true equations at a point that is all but this one, with the same derivatives."""
        return FixedPoint(self.equations.twin(False), point, self.derivatives)

    def precisely(self) -> "FixedPoint":
        """Return the same cycle with precise derivatives."""
        sharp = Derivatives(
            self.equations, self.point, self.equations.sharp, varies=True, earlier=self.derivatives.linear
        )
        return replace(self, nearby=sharp)

    def tangent(self, normal: Floats | None = None) -> Floats:
        """Return the direction of the branch, whose product with `normal`, or else whose change of parameter, is 1."""
        derivatives, normal = self.derivatives, _along_parameter(self.point) if normal is None else normal
        return derivatives.linear.resolve(np.zeros(len(normal) - 1), derivatives.slope, normal, 1)

    @cached_property
    def invaders(self) -> list[Invaders]:
        return invading_groups(self.equations.coordinates, self.start, self.parameter, self.equations.multiple)

    @cached_property
    def modes(self) -> Modes:
        """Rough multipliers of the unknowns, and their directions."""
        return self.derivatives.linear.modes(ROUGH.residual)

    @cached_property
    def _own_multipliers(self) -> Complexes:
        """The multipliers of the unknowns, precise if any is near the unit circle."""
        if not (np.abs(np.abs(rough := self.modes[0]) - 1) < UNSURE).any():
            return rough
        equations = self.equations.twin(True) if self.equations.is_well_imitated(self.point) else self.equations
        sharp, linear = Derivatives(equations, self.point, equations.sharp), self.derivatives.linear
        if isinstance(linear, KrylovLinearisation):
            return linear.sharpened(sharp.along, SHARP.residual, 2 * UNSURE)
        return sharp.linear.modes(SHARP.residual)[0]

    @cached_property
    def spectrum(self) -> Spectrum:
        """The exponents, of which those near zero are precise. They include invasion by the absent states."""
        invading: list[Complexes] = []
        for group in self.invaders:
            if not self.equations.is_cheap and (plain := group.plain_multiplier(INVASION_RTOL)):
                invading.append(np.array([plain], dtype=complex))
                continue
            rough = group.modes(INVASION_RTOL, ROUGH.residual, len(group.places) <= FEW_UNKNOWNS)[0][:1]
            invading.append(_precise_invasion(group) if abs(abs(rough[0]) - 1) < UNSURE else rough)
        return self._spectrum(self._own_multipliers, invading)

    def full_spectrum(self, most: int, leading: int) -> tuple[Spectrum, tuple[float, float]]:
        """Return every exponent precisely; or, among more than `most` states, so many `leading` ones.

        With it come the size of the largest multiplier of the unknowns, and the same from rough derivatives.
        """
        dense = self.equations.size <= most
        accuracy = FINEST if dense and not self.equations.map.remembers else THRIFTY_SHARP
        linear = Derivatives(self.equations, self.point, accuracy, dense=dense, earlier=self.derivatives.linear).linear
        invading = [group.modes(accuracy.rtol, 1e-9, len(group.places) <= most)[0] for group in self.invaders]
        blocks = self.equations.blocks
        parts = [linear.within(block, most).modes(SHARP.residual, leading)[0] for block in blocks]
        own = np.concatenate([np.empty(0, dtype=complex), *parts])
        own, sizes = own[np.lexsort((-own.imag, -np.abs(own)))], (0.0, 0.0)
        if blocks:
            leader = blocks[int(np.argmax([abs(part[0]) for part in parts]))]
            sizes = abs(own[0]), abs(self.derivatives.linear.within(leader, most).modes(SHARP.residual, 1)[0][0])
        if not dense:  # further down the list, a large block may have multipliers that were not sought
            own = own[: leading + (own[:leading][-1].imag > 0)]
        return self._spectrum(own, invading), sizes

    def _spectrum(self, own: Complexes, invading: list[Complexes]) -> Spectrum:
        coordinates, period = self.equations.coordinates, self.period
        groups = [coordinates.free, *(group.places for group in self.invaders)]
        found: list[tuple[complex, list[int]]] = []
        for places, multipliers in zip(groups, [own, *invading], strict=True):
            scale = max(np.abs(multipliers).max(initial=0), float(places is coordinates.free))
            known, owners = np.abs(multipliers) > LOST_MULTIPLIER * scale, places.tolist()
            rates = np.where(known, np.log(np.where(known, multipliers, 1) + 0j) / period, -math.inf)
            found += [(rate, owners) for rate in rates.tolist()]
        found.sort(key=lambda pair: (-pair[0].real, -pair[0].imag))
        rates = np.array([rate for rate, _ in found], dtype=complex)
        with_laws = np.insert(rates, int((rates.real > 0).sum()), np.zeros(len(coordinates.pivots)))
        return Spectrum(with_laws, rates, [owners for _, owners in found], period, MARGIN / period)


def _precise_invasion(group: Invaders) -> Complexes:
    """The leading multiplier of invaders that are near their threshold, as an array of one."""
    few = len(group.places) <= FEW_UNKNOWNS
    if not few and (bounded := group.bounded_multiplier(SHARP.rtol, MARGIN / 10)):
        return np.array([bounded], dtype=complex)
    return group.modes(SHARP.rtol, 1e-9, few)[0][:1]


def _along_parameter(point: Floats) -> Floats:
    return np.asarray(np.eye(1, len(point), len(point) - 1)[0])


def fixed_point(
    equations: CycleEquations,
    guess: Floats,
    accuracy: Accuracy = ROUGH,
    normal: Floats | None = None,
    near: FixedPoint | None = None,
    patience: int = 1,
    strays: Callable[[Floats], bool] = lambda point: False,
) -> FixedPoint | None:
    """Return the cycle on the plane through `guess` with this `normal`, or else at the guess's parameter; or None.

    With more than a few unknowns, one derivative serves many steps, which Anderson's method accelerates. It is that of
    the cycle `near`, if one is given. `patience` multiplies the iterations, and above 1 lets steps grow on the way.
    The search is given up at a point that `strays`. Where runs can replay steps, it iterates with those, and a true run
    corrects them before a solution is accepted.
    """
    normal = _along_parameter(guess) if normal is None else normal
    fresh = equations.is_cheap
    derivatives = None if fresh or not near else near.derivatives
    linear = derivatives.linear if derivatives else None
    tolerance = accuracy.tolerance / (1 if fresh else 10)
    point, shortest, renewals = guess, math.inf, 0
    history: list[tuple[Floats, Floats]] = []
    try:
        while np.isfinite(point).all() and not strays(point):
            gap, steps = float(normal @ (point - guess)), equations.steps_near(point, equations.rough)
            if derivatives is None:
                if (renewals := renewals + 1) > patience * (MOST_ITERATIONS if fresh else 2):
                    return None
                rtol, history = accuracy.rtol * fresh, []
                derivatives = Derivatives(equations, point, equations.rough, rtol, varies=True, earlier=linear)
                linear = derivatives.linear
                residual = derivatives.residual if rtol or steps else equations.residual(point, accuracy.rtol)
                solve = linear.resolve
            else:
                residual, solve = equations.residual(point, accuracy.rtol, steps), derivatives.linear.solve
            step = solve(residual + steps.defect if steps else residual, derivatives.slope, normal, gap)
            if (
                steps
                and np.abs(step).max() < CORRECTED_FROM * tolerance
                and not steps.is_corrected(point, accuracy.rtol)
            ):
                true = equations.residual(point, accuracy.rtol)
                steps.defect, steps.anchor, steps.anchor_rtol = true - residual, point, accuracy.rtol
                shift = derivatives.linear.solve(true, derivatives.slope, normal, gap) - step
                step, history, shortest = step + shift, [(x, earlier + shift) for x, earlier in history], math.inf
            size = float(np.abs(step).max())
            if size < tolerance:
                return FixedPoint(equations, point - step, derivatives if fresh else None, linear)
            if not size < (2 * shortest if patience == 1 and fresh else math.inf):
                return None
            history.append((point, step))
            change = step if fresh else _accelerated(history)
            point = point - change * min(1, TRUSTED_STEP / np.abs(change).max())
            if fresh or size > TRUSTED_STEP or size > 3 * shortest or len(history) >= MOST_REUSED:
                derivatives, shortest = None, min(size, shortest) if fresh else math.inf
            else:
                shortest = min(size, shortest)
    except np.linalg.LinAlgError:
        pass
    return None


def _accelerated(history: list[tuple[Floats, Floats]]) -> Floats:
    """The last step, corrected by how the earlier points and their steps have differed (Anderson's method)."""
    points, steps = np.array(history).transpose(1, 0, 2)
    if len(steps) == 1:
        return np.asarray(steps[0])
    moves, changes = np.diff(points, axis=0), np.diff(steps, axis=0)
    lengths = np.linalg.norm(changes, axis=1) + 1e-300
    weights = np.linalg.lstsq(changes.T / lengths, steps[-1], rcond=1e-6)[0] / lengths
    return np.asarray(steps[-1] + weights @ (moves - changes))
