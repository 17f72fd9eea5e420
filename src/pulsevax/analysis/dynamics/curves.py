"""The curves along which bifurcations lie in the plane of two parameters, and what attracts between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from pulsevax.analysis.dynamics.bifurcate import bounded_range, trace
from pulsevax.analysis.dynamics.curve_following import SAG, CurveFollower, CurvePoint, distance_from
from pulsevax.analysis.dynamics.detection import SpecialPoint
from pulsevax.analysis.dynamics.plane import Plane
from pulsevax.analysis.dynamics.results import Bifurcations, Change, Curve, RegionSample
from pulsevax.errors import ComputationError, InputError
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats

# The lines that are searched for bifurcations, besides the model's own: the axis of each, and its share of the other.
LINES = ((1, 0.5), (0, 0.02), (0, 0.98), (1, 0.02), (1, 0.98))
LONGEST_MULTIPLE = 3  # of the period, in a cycle whose bifurcations are followed; a cascade has no end of them
MOST_CURVES = 16
ON_CURVE = 4 * SAG  # a bifurcation so near a curve of its kind is on it
AT_EDGE, MEETING = 1e-3, 0.02  # a curve that ends so near the edge, or another curve, has ended for a reason


def bifurcate_against(
    model: Model, parameter: str, between: Sequence[float] | None, against: Sequence[Any]
) -> Bifurcations:
    """Return the diagram along `parameter`, with the curves in the plane of that and `against`: a name and a range."""
    if isinstance(against, str) or not hasattr(against, "__len__") or len(against) != 3:
        raise InputError("bad-value", "against needs a name and two numbers", 'write as in against=("p", 0, 1)')
    first, second = bounded_range(model, parameter, between), bounded_range(model, against[0], against[1:])
    if first[0] == second[0]:
        raise InputError("bad-value", f"{first[0]} cannot be varied against itself", "name a second parameter")
    plane = Plane(model, (first[0], second[0]), *np.array([first[1:], second[1:]]).T)
    return _CurveTracer(plane).result()


@dataclass(frozen=True, eq=False)
class _TracedCurve:
    kind: Change
    multiple: int
    invasion: bool
    places: Floats


class _CurveTracer:
    """Finds bifurcations on a few lines across the box, and follows each that is on no known curve, both ways."""

    def __init__(self, plane: Plane) -> None:
        self._plane = plane
        self._curves: list[_TracedCurve] = []
        self._seeds: list[tuple[int, SpecialPoint[Any], CurvePoint]] = []  # each with the multiple of its branch
        self._samples: list[RegionSample] = []
        self._notes: list[str] = []

    def result(self) -> Bifurcations:
        """Do the work. The first line, whose branches the result has, is at the second parameter's own value."""
        plane = self._plane
        own = plane.share(1, {**plane.model.parameters, **plane.model.states}[plane.names[1]])
        own = 0.5 if (moved := not 0 <= own <= 1) else own
        first = self._search(0, own)
        for axis, share in [*LINES, *[(0, 0.5)] * (abs(own - 0.5) > 0.25)]:
            try:
                self._search(axis, share)
            except ComputationError as error:
                if error.code == "no-period":
                    raise
                self._notes.append(f"{self._where(axis, share)}, {error.message}")
        self._follow_seeds()
        curves = tuple(Curve(curve.kind, plane.values(curve.places), curve.multiple) for curve in self._curves)
        warnings = tuple(dict.fromkeys([*first.warnings, *self._notes, *self._loose_ends()]))
        against = plane.names[1], float(plane.lo[1]), float(plane.hi[1])
        model = plane.model.with_values({against[0]: float(plane.values(np.full(2, own))[1])}) if moved else plane.model
        return replace(
            first, model=model, against=against, curves=curves, warnings=warnings, _samples=tuple(self._samples)
        )

    def _where(self, axis: int, share: float) -> str:
        return f"at {self._plane.names[1 - axis]} = {self._plane.values(np.full(2, share))[1 - axis]:.4g}"

    def _search(self, axis: int, share: float) -> Bifurcations:
        """Follow the branches on one line, and keep their bifurcations as seeds. Return that line's diagram."""
        plane, middle = self._plane, np.where(np.arange(2) == axis, 0.5, share)
        tracer = trace(plane.line(middle, axis), plane.names[axis], float(plane.lo[axis]), float(plane.hi[axis]))
        diagram = tracer.result()
        if not tracer.is_whole:
            self._notes.append(f"{self._where(axis, share)}, a branch was lost, so a curve may be missing")
        self._samples += _region_samples(diagram, axis, plane.values(middle))
        for event, multiple, is_stable in tracer.special_points():
            if multiple <= (LONGEST_MULTIPLE if is_stable else 1):
                place = np.where(np.arange(2) == axis, plane.share(axis, event.value), middle)
                self._seeds.append((multiple, event, CurvePoint(event.point, place, axis, 1j * (event.frequency or 0))))
        return diagram

    def _follow_seeds(self) -> None:
        """The shortest cycles go first, so that theirs are not the curves that the limit leaves out."""
        for multiple, event, start in sorted(self._seeds, key=itemgetter(0)):
            identity = event.kind, multiple, event.point.is_invasion(event.owners)
            same = (curve for curve in self._curves if (curve.kind, curve.multiple, curve.invasion) == identity)
            if any(distance_from(start.place, curve.places) < ON_CURVE for curve in same):
                continue
            if len(self._curves) >= MOST_CURVES:
                self._notes.append(f"only {MOST_CURVES} curves are followed; narrow the ranges for the others")
                return
            follower = CurveFollower(self._plane, event.kind, identity[2])
            onward = list(follower.follow(start, 1))
            back = [] if onward[-1:] == [start] else list(follower.follow(start, -1))
            self._curves.append(_TracedCurve(*identity, np.array([p.place for p in (*back[::-1], start, *onward)])))

    def _loose_ends(self) -> Iterator[str]:
        for curve in self._curves:
            closed = len(curve.places) > 2 and (curve.places[0] == curve.places[-1]).all()
            for end in () if closed else curve.places[[0, -1]]:
                others = (distance_from(end, other.places) for other in self._curves if other is not curve)
                if np.abs(end - 0.5).max() < 0.5 - AT_EDGE and min(others, default=1) > MEETING:
                    where = zip(self._plane.names, self._plane.values(end), strict=True)
                    at = ", ".join(f"{name} = {value:.5g}" for name, value in where)
                    yield f"the {curve.kind} curve could not be followed past {at}; it may end there"


def _region_samples(diagram: Bifurcations, axis: int, middle: Floats) -> Iterator[RegionSample]:
    """What is stable at a few values in each stretch between a line's bifurcations, among the cycles that count."""
    cuts = [diagram.between[0], *(point.value for point in diagram.points), diagram.between[1]]
    for lo, hi in pairwise(cuts):
        for value in np.linspace(lo, hi, 7)[1:-1].tolist():
            stable = {
                (branch.infection_free, branch.kind, branch.multiple)
                for branch in diagram.branches
                if branch.multiple <= LONGEST_MULTIPLE
                and (branch.stable[:-1] & branch.stable[1:] & (np.diff(branch.values < value))).any()
            }
            yield RegionSample(np.where(np.arange(2) == axis, value, middle), tuple(sorted(stable)))
