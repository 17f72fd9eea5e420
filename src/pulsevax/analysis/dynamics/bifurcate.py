"""The branches of long-term solutions along one parameter, and the points where they meet or change stability."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic

import numpy as np

from pulsevax.analysis.dynamics.branch_point import SEEDS, AnyPoint, BranchMethod, BranchPoint, Diagram
from pulsevax.analysis.dynamics.detection import SpecialPoint, bifurcations_between
from pulsevax.analysis.dynamics.following import LONGEST_STEP, Stalled, follow_branch
from pulsevax.analysis.dynamics.level_branches import LevelBranches
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.results import Bifurcations, Point, SolutionBranch
from pulsevax.analysis.dynamics.seeds import UNBOUNDED, CollocationBranches, ParametrisedModel
from pulsevax.analysis.dynamics.select import is_affordable_in_collocation, levels_in, period_map_for_branches
from pulsevax.analysis.dynamics.shooting.branches import ShootingBranches
from pulsevax.analysis.dynamics.stroboscope import stroboscope
from pulsevax.analysis.ranges import parameter_name, search_range
from pulsevax.analysis.runs import Values
from pulsevax.errors import ComputationError, InputError, PulsevaxError
from pulsevax.language.printing import expression_text
from pulsevax.model.model import Model

MOST_POINTS, MOST_BRANCHES = 400, 24  # on one branch, and in one diagram; reaching either gives a warning
LONGEST_MULTIPLE = 8  # of the period, in a branch that is followed where it is unstable, or from its start
FAR_OVER, SHORT_MULTIPLE = 2, 3  # at so many times the limit of work, a longer cycle is given only where it was met
MOST_UNSTABLE = 20  # log of the largest multiplier of a free cycle; beyond it, the multiplier 1 is lost in rounding
SAME_VALUE = 1e-7  # of the range: bifurcations of one kind that are closer are reported once
VERY_UNSTABLE = 8  # log of a multiplier; a cycle of several periods is dropped after a few points beyond it
FEWEST_IN_LOOP = 8  # steps before a branch can be taken to have closed on itself
SAME_DIRECTION = 0.8  # the least cosine between its tangents where it does so
COLLAPSED = 0.02  # a cycle whose departure from its parent shrinks to this share in one step has merged with it
NEAR_PARENT = 0.7  # the exponent, times the period, within which a multiplier is on its way to 1
NEGATIVE = 1e-6  # of a state's peak: a negative value that is larger than this is no rounding


def bifurcate(model: Model, parameter: str, *, between: Sequence[float] | None = None) -> Bifurcations:
    """Return the branches and bifurcations along a parameter, over `between` or else its declared bounds."""
    name, lo, hi = bounded_range(model, parameter, between)
    return trace(ReducedSystem(model, name, loops=True, shares=True, levels=True), name, lo, hi).result()


def bounded_range(model: Model, parameter: str, between: Sequence[float] | None) -> tuple[str, float, float]:
    """The parameter's name, and the ends of its range, which must be given or declared."""
    name = parameter_name(model, parameter)
    lo, hi, guessed = search_range(model, name, between)
    if guessed:
        hint = f"add --between LO HI, or declare its bounds: 'parameter {name} = ... in [lo, hi]'"
        hint = "add --between LO HI" if name in model.states else hint
        raise InputError("no-range", f"{name} has no bounds, so there is no range to follow it over", hint)
    return name, lo, hi


def trace(reduced: ReducedSystem, name: str, lo: float, hi: float) -> "BranchTracer[Any]":
    """Follow the branches by shooting if that suffices, and otherwise by collocation; or across levels, if any."""
    if levels := levels_in(reduced, _values_across(reduced, name, lo, hi)):
        if not reduced.takes_levels:
            level = expression_text(levels.comparisons[0])
            message = f"the rates jump at '{level}', and curves in two parameters are not followed across such a level"
            raise InputError("not-applicable", message, "vary one parameter at a time, or smooth the switch with tanh")
        flat = reduced.written_out()
        return BranchTracer(flat, name, LevelBranches(flat, levels, name, lo, hi))
    if period_map := period_map_for_branches(reduced, name, lo, hi):
        tracer = BranchTracer(reduced, name, shooting := ShootingBranches(period_map))
        if (shooting.sufficed and tracer.is_whole) or not is_affordable_in_collocation(reduced):
            return tracer
    flat = reduced.written_out()
    return BranchTracer(flat, name, CollocationBranches(flat, name, lo, hi))


def _values_across(reduced: ReducedSystem, name: str, lo: float, hi: float) -> Iterator[Values]:
    """Yield the values for a run at a few places in the range."""
    for share in SEEDS[1::2]:
        with suppress(InputError):
            yield ParametrisedModel(reduced, name).values(lo + share * (hi - lo))


@dataclass(eq=False)
class TracedBranch(Generic[AnyPoint]):
    """A branch as it was followed: its points and bifurcations in order, and the branches at its two ends.

    `multiple` is the number of cycles of the schedule, or of the first free cycle, that one period spans.
    """

    multiple: int
    stops: list[AnyPoint | SpecialPoint[AnyPoint]] = field(default_factory=list)
    origin: AnyPoint | None = None  # on the branch that it leaves
    terminus: AnyPoint | None = None  # on the branch that it runs into

    @property
    def points(self) -> list[AnyPoint]:
        return [_point_of(stop) for stop in self.stops]


class BranchTracer(Generic[AnyPoint]):
    """Follows every branch that can be reached by a method. Creating one does the work, and `result` reports it.

    Each seed that is on no known branch is followed both ways, through unstable parts and round folds. The bifurcations
    on the way are queued, and from each the new branch is followed in turn: the other branch at a transcritical point,
    the cycle at a Hopf point and the doubled cycle at a period doubling. Nothing is followed from a torus point.
    Whatever cannot be followed or located becomes a warning, and only finding no branch at all is an error.

    Once the work reaches its limit, only the branches at transcritical points, and those of one period, are followed in
    full. Any other stable seed, and the cycle into which a stable one doubles, is still followed for as long as it
    stays stable, so that no attractor is lost.

    Attributes
    ----------
    is_whole
        Whether there is a branch, and every one of up to two periods could be started and followed to its end.
    """

    def __init__(self, reduced: ReducedSystem, name: str, method: BranchMethod[AnyPoint]) -> None:
        self._reduced, self._name, self._method, self._family = reduced, name, method, method.family
        self._traced: list[TracedBranch[AnyPoint]] = []
        self._diagram: Diagram[AnyPoint] = Diagram()
        self._notes = self._diagram.notes
        self._queue: deque[tuple[SpecialPoint[AnyPoint], int]] = deque()
        self.is_whole, self._cut_short = True, False
        for seed in method.seeds(self._diagram):
            self._follow_both_ways(seed)
            while self._queue:
                event, multiple = self._queue.popleft()
                if not self._exhausted or (event.kind == "transcritical" and len(self._traced) < MOST_BRANCHES):
                    self._branch_off(event, multiple)
                    continue
                self._cut_short |= self._leads_on(event, multiple)
                if event.kind == "period doubling" and _is_stable(event) and not self._is_too_long(2 * multiple):
                    self._branch_off(event, multiple, while_stable=True)
        self.is_whole &= bool(self._traced)
        if self._cut_short:
            self._notes.append(
                "the limit of work was reached, so some cycles are given only where they are stable or where a run met "
                "them, and some that start at bifurcations are left out; narrow the range for more"
            )

    @property
    def _exhausted(self) -> bool:
        return len(self._traced) >= MOST_BRANCHES or self._method.effort(self._diagram) > 1

    def _is_too_long(self, multiple: int) -> bool:
        """Whether so much work has been done that a cycle of so many periods is no longer followed at all."""
        return multiple > SHORT_MULTIPLE and self._method.effort(self._diagram) > FAR_OVER

    def _add(self, traced: TracedBranch[AnyPoint]) -> None:
        self._traced.append(traced)
        self._diagram.branches.append(traced.points)

    def _lost(self, note: str, multiple: int) -> None:
        self._notes.append(note)
        self.is_whole &= multiple > 2

    def _follow_both_ways(self, start: AnyPoint) -> None:
        """Add the branch through a seed."""
        brief = self._exhausted and (start.multiple > 1 or start.free or len(self._traced) >= MOST_BRANCHES)
        self._cut_short |= brief
        brief |= start.multiple > LONGEST_MULTIPLE
        if brief and start.spectrum.unstable:
            return
        traced: TracedBranch[AnyPoint] = TracedBranch(start.multiple)
        if self._is_too_long(start.multiple):
            self._add(TracedBranch(start.multiple, [start]))
            return
        onward, traced.terminus = self._follow(start, traced.multiple, while_stable=brief)
        back: list[AnyPoint | SpecialPoint[AnyPoint]] = []
        if traced.terminus is not start:
            back, traced.origin = self._follow(start.reversed(), traced.multiple, while_stable=brief)
        traced.stops = [*back[::-1], start, *onward]
        self._add(traced)

    @staticmethod
    def _leads_on(event: SpecialPoint[AnyPoint], multiple: int) -> bool:
        """Whether a branch that is to be followed may leave this bifurcation."""
        if event.point.is_invasion(event.owners):
            return event.kind == "transcritical"
        if event.point.is_linear():
            return False  # every multiple of the mode is a solution, all at this one value
        doubles = event.kind == "period doubling" and 2 * multiple <= LONGEST_MULTIPLE
        return doubles or event.kind in ("hopf", "transcritical")

    def _branch_off(self, event: SpecialPoint[AnyPoint], multiple: int, while_stable: bool = False) -> None:
        """Add the branch that leaves a bifurcation, if there is one and it is not known already."""
        if not self._leads_on(event, multiple):
            return
        point = event.point
        try:
            if event.frequency:
                start = point.oscillating(event.frequency)
            elif event.kind == "period doubling":
                multiple *= 2
                start = point.doubled()
            elif point.is_invasion(event.owners):
                start = point.invaded(event.owners)
            elif not (start := point.crossing()):
                return
        except (np.linalg.LinAlgError, PulsevaxError):
            start = None
        if start is None:
            self._lost(f"the branch that starts at {self._name} = {event.value:.6g} could not be followed", multiple)
            return
        onward, terminus = self._follow(start, multiple, born=True, while_stable=while_stable)
        if len(onward) < 2 and abs(start.pace) < 1e-12 * self._family.span:
            return  # a line of solutions at this one value, as where two strains are equally fit
        middle = next((stop for stop in onward[len(onward) // 2 :] if not isinstance(stop, SpecialPoint)), None)
        if not (middle and self._diagram.holds(middle.parameter, middle.outline, middle.multiple)):
            self._add(TracedBranch(multiple, [start, *onward], point, terminus))
        else:  # it is a branch that was reached from its other end
            self._queue = deque(pair for pair in self._queue if pair[0] not in onward)

    def _follow(
        self, start: AnyPoint, multiple: int, born: bool = False, while_stable: bool = False
    ) -> tuple[list[AnyPoint | SpecialPoint[AnyPoint]], AnyPoint | None]:
        """Follow a branch one way from `start`, which is next to a bifurcation if the branch is just `born`.

        Return the points and bifurcations after `start`, and the known point that they run into, if any. That is
        `start` itself on a closed branch.
        """
        stops: list[AnyPoint | SpecialPoint[AnyPoint]] = []
        here, very_unstable, has_turned = start, 0, False

        def overshoots(a: AnyPoint, b: AnyPoint) -> bool:
            """A cycle must be seen to come near its parent, or its last bifurcations would be passed over."""
            if self._method.leaves(a, b):
                return True
            return not a.free and a.spectrum.from_one > NEAR_PARENT and _has_merged(a, b, multiple)

        try:
            for count, (there, distance) in enumerate(
                follow_branch(
                    start, LONGEST_STEP / (4 * multiple ** (1 + born)), watch_stability=True, overshoots=overshoots
                )
            ):
                if self._method.leaves(here, there):
                    self._notes += filter(None, [self._method.border(here, there)])
                    break
                ended = _has_ended(here, there, multiple, bool(self._reduced.system.infected))
                if ended == "merged":
                    return stops, self._merge(here, distance)
                very_unstable += multiple > 2 and there.spectrum.slowest * there.spectrum.period > VERY_UNSTABLE
                if there.spectrum.slowest * there.spectrum.period > MOST_UNSTABLE and there.free:
                    self._notes.append(f"a cycle grows too unstable to follow past {self._name} = {here.parameter:.6g}")
                    break
                for event in sorted(
                    self._events(here, there, distance, born and not count), key=lambda event: event.distance
                ):
                    stops.append(event)
                    self._queue.append((event, multiple))
                if ended == "negative":
                    break
                has_turned |= here.pace * there.pace < 0  # or else growing steps would pass for a return to the start
                stops.append(here := there)
                if (
                    count > FEWEST_IN_LOOP
                    and has_turned
                    and _meets(start, there, distance)
                    and start.turn(there) > SAME_DIRECTION
                    and _alike(start, there)
                ):
                    return stops, start
                if ended or (while_stable and there.spectrum.unstable):
                    break
                if very_unstable > 3:  # a long cycle that is so unstable plays no further part
                    break
                if count >= MOST_POINTS:
                    raise Stalled
        except (Stalled, ComputationError):
            if border := self._method.border(here, None):
                self._notes.append(border)
            else:
                self._lost(f"a branch could not be followed past {self._name} = {here.parameter:.6g}", multiple)
        return stops, None

    def _merge(self, last: AnyPoint, distance: float) -> AnyPoint | None:
        """Return the bifurcation at which a cycle has just run into its parent, and take it off the queue."""
        events = [stop for traced in self._traced for stop in traced.stops if isinstance(stop, SpecialPoint)]
        kind = "hopf" if last.free else "period doubling"
        met = [event for event in events if event.kind in (kind, "period doubling") and _meets(event, last, distance)]
        nearest = min(met, key=lambda event: abs(event.value - last.parameter), default=None)
        self._queue = deque(pair for pair in self._queue if pair[0] is not nearest)
        return nearest.point if nearest else None

    def _events(
        self, here: AnyPoint, there: AnyPoint, distance: float, just_born: bool
    ) -> Iterator[SpecialPoint[AnyPoint]]:
        """Yield the bifurcations within one step, and note a change of stability that cannot be located."""
        try:
            yield from bifurcations_between(here, there, distance, just_born)
        except ComputationError as error:
            where = f"between {self._name} = {here.parameter:.6g} and {there.parameter:.6g}"
            self._notes.append(f"the stability changes {where}, but no point was located: {error.message}")

    def _branch(self, traced: TracedBranch[AnyPoint]) -> SolutionBranch:
        """Return a branch as it is reported.

        An end that lies on another branch takes its period and stability from its neighbour on this one.
        """
        before, after = ([end] if end else [] for end in (traced.origin, traced.terminus))
        points, named = before + traced.points + after, self._reduced.named
        own = traced.stops[:1] * len(before) + traced.stops + traced.stops[-1:] * len(after)
        periods = [_point_of(stop).outline.period for stop in own]
        lowest, mean, highest = np.array([point.statistics() for point in points]).transpose(1, 2, 0)
        infected = self._reduced.system.places(self._reduced.system.infected)
        return SolutionBranch(
            kind="periodic" if any(periods) else "equilibrium",
            infection_free=bool(infected) and not highest[infected].any(),
            multiple=traced.multiple,
            values=np.array([point.parameter for point in points]),
            period=np.array([period or np.nan for period in periods]),
            stable=np.array([_is_stable(stop) for stop in own]),
            state=named(np.array([point.outline.end for point in points]).T),
            minimum=named(lowest),
            mean=named(mean),
            maximum=named(highest),
        )

    def special_points(self) -> Iterator[tuple[SpecialPoint[AnyPoint], int, bool]]:
        """Yield each bifurcation, with the multiple of its branch, and whether a stable stretch ends there."""
        for traced in self._traced:
            for stop in traced.stops:
                if isinstance(stop, SpecialPoint):
                    yield stop, traced.multiple, _is_stable(stop)

    def result(self) -> Bifurcations:
        """Return the diagram. If it has no branch, a ComputationError says why."""
        family, points = self._family, []
        if not self._traced:
            message = f"no equilibrium or periodic orbit was found for {self._name} from {family.lo:g} to {family.hi:g}"
            message += f" that could be followed ({self._notes[0]})" if self._notes else ""
            hint = "try a range that includes regular behaviour"
            if self._notes and all(note.endswith(UNBOUNDED) for note in self._notes):
                hint = "a state grows for ever: limit its growth, or write the model in shares of the population"
            raise ComputationError("no-convergence", message, hint)
        for number, traced in enumerate(self._traced):
            for index, stop in enumerate(traced.stops, bool(traced.origin)):
                if isinstance(stop, SpecialPoint):
                    points.append(Point(stop.kind, float(stop.value), number, index, stop.frequency))
        points.sort(key=lambda point: point.value)
        same = SAME_VALUE * family.span
        distinct: list[Point] = []
        for k, located in enumerate(points):
            if not any(other.kind == located.kind and located.value - other.value < same for other in points[:k]):
                distinct.append(located)
        branches = tuple(map(self._branch, self._traced))
        warnings = dict.fromkeys([*self._reduced.warnings(), *self._notes, *self._negative(branches)])
        long_runs = partial(stroboscope, self._reduced, self._name, family.lo, family.hi)
        return Bifurcations(
            self._reduced.model,
            self._name,
            (family.lo, family.hi),
            tuple(distinct),
            branches,
            tuple(warnings),
            long_runs,
        )

    def _negative(self, branches: Sequence[SolutionBranch]) -> Iterator[str]:
        """Yield a warning for each state of a population that is negative on a stable branch."""
        for branch in branches if self._reduced.system.infected else ():
            for name, lowest in branch.minimum.items():
                if (below := branch.stable & (lowest < -NEGATIVE * np.abs(branch.maximum[name]).max())).any():
                    span = f"{branch.values[below].min():.4g} to {branch.values[below].max():.4g}"
                    yield f"{name} turns negative on a stable branch, for {self._name} from about {span}"


def _point_of(stop: AnyPoint | SpecialPoint[AnyPoint]) -> AnyPoint:
    return stop.point if isinstance(stop, SpecialPoint) else stop


def _is_stable(stop: AnyPoint | SpecialPoint[AnyPoint]) -> bool:
    """A bifurcation counts as stable if it is the end of a stable stretch."""
    if not isinstance(stop, SpecialPoint):
        return not stop.spectrum.unstable
    found = stop.point.sharp_spectrum
    return found.slowest <= 2 * float(np.abs(found.rates.real).min()) + found.margin


def _alike(a: BranchPoint, b: BranchPoint) -> bool:
    """Return whether two points are about as similar as neighbours on a branch are."""
    return bool(np.allclose(a.outline.signature, b.outline.signature, rtol=0.15, atol=1e-9))


def _meets(stop: AnyPoint | SpecialPoint[AnyPoint], point: AnyPoint, distance: float) -> bool:
    """Return whether `stop` lies within about one step, of this `distance`, of the point."""
    other = _point_of(stop)
    near = abs(other.parameter - point.parameter) < distance * point.family.span
    mean, own = other.outline.mean, point.outline.mean
    return near and bool(np.allclose(mean, own, rtol=0.2, atol=1e-4 * np.abs(mean).max()))


def _has_merged(here: BranchPoint, there: BranchPoint, multiple: int) -> bool:
    """Whether a cycle has passed through its parent in this step, or has fallen onto it."""
    if multiple % 2 and not there.free:
        return False
    was, now = here.departure(multiple), there.departure(multiple)
    return bool(was @ now <= COLLAPSED * (was @ was))


def _has_ended(here: AnyPoint, there: AnyPoint, multiple: int, is_population: bool) -> str:
    """Return why a branch ends in this step, or '' if it goes on.

    It has 'merged' if it has run into its parent, is 'negative' if a population has turned negative, and has 'faded' if
    its infection has fallen to a trace or its states have run away.
    """
    if _has_merged(here, there, multiple):
        return "merged"
    peaks = there.outline.peaks
    if is_population and ((peaks < -1e-7 * np.abs(peaks).max()) & (here.outline.peaks > 0)).any():
        return "negative"
    return "faded" if there.has_faded(here) else ""
