"""The values of a parameter at which an established infection ends, where R0 below 1 is not enough.

From a value at which the infection persists, its equilibrium or periodic solution is followed along the parameter until
it folds back or loses its stability. Large outbreaks are then tried just beyond that point. If one persists there, on
another attractor, that one is followed in turn. Where no solution can be followed, the end is bisected by trial runs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from pulsevax.analysis.dynamics.continuation import TOLERANCE, ContinuationPoint, departing
from pulsevax.analysis.dynamics.detection import bifurcations_between
from pulsevax.analysis.dynamics.feedback import positive_feedback
from pulsevax.analysis.dynamics.following import Stalled, follow_branch
from pulsevax.analysis.dynamics.outbreaks import EndemicEvidence, EndemicSearch, examine
from pulsevax.analysis.dynamics.problem_family import ProblemFamily
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.seeds import ParametrisedModel
from pulsevax.analysis.periodic.newton import resolve
from pulsevax.analysis.results import Ranges, without
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.problem import ROUGH
from pulsevax.errors import PulsevaxError
from pulsevax.model.model import Model

Starts = Sequence[Mapping[str, float]]
RESOLUTION = 1e-3  # relative; nearer to a fold or to R0 = 1, an outbreak takes too long to show how it ends
LEAST_SCALE = 0.01  # of the range: the size by which a value near 0 is judged
MOST_BRANCHES = 3  # followed one after another; more are a cascade of period doublings, and left to trial runs
MOST_POINTS = 200  # on one branch
LONGEST_CYCLE = 3  # times its first period: a free cycle that slows so much is about to break on a saddle
MOST_STATES = 60  # continuation writes every stratum out, and with more states trial runs cost less
MOST_STRETCHES = 4  # of persistence in one range, before the search says that there may be more


@dataclass
class Clearing:
    """The `ranges` in which no established infection was found to last, and what qualifies them."""

    ranges: Ranges
    estimate: bool = False  # whether an end of a range rests on trial runs alone
    warnings: list[str] = field(default_factory=list)


def clearing_ranges(
    model: Model, name: str, safe: Ranges, crossings: Sequence[float], now: EndemicEvidence
) -> Clearing | None:
    """Return the parts of the `safe` ranges of a parameter in which an established infection ends.

    In those ranges R0 is below 1 and the hosts survive. R0 is 1 at `crossings`, and `now` is what is known at the
    model's own values. The result is None if nothing suggests that R0 below 1 is not enough.
    """
    clearing, persisting = Clearing(safe), []
    for lo, hi in safe:
        persisting += _RangeSearch(model, name, lo, hi, clearing).persisting(crossings, now)
    clearing.ranges = without(safe, persisting)
    return clearing if persisting or now.endemic or clearing.warnings else None


def endemic_evidence(invasion: Invasion, thorough: bool, starts: Starts = ()) -> EndemicEvidence:
    """Look for an endemic state below R0 = 1. Unless `thorough`, a forward bifurcation is taken to rule one out."""
    if not thorough and (glance := examine(invasion, invasion.R0, 0, search=False)).direction == "forward":
        return glance
    return examine(invasion, invasion.R0, invasion.growth_rate, search=True, starts=starts)


class _RangeSearch:
    """Finds where an infection persists between `lo` and `hi`, and adds any doubts to `clearing`."""

    def __init__(self, model: Model, name: str, lo: float, hi: float, clearing: Clearing) -> None:
        self._model, self._name, self._lo, self._hi, self._clearing = model, name, lo, hi, clearing

    def _resolution(self, x: float) -> float:
        span = self._hi - self._lo
        return RESOLUTION * min(span, max(abs(x), LEAST_SCALE * span))

    def _inside(self, x: float) -> float:
        return min(max(x, self._lo + self._resolution(self._lo)), self._hi - self._resolution(self._hi))

    def persisting(self, crossings: Sequence[float], now: EndemicEvidence) -> list[tuple[float, float]]:
        """Return the stretches in which an established infection persists.

        It is sought where R0 is all but 1, and at the present value. Once any is found, the middle and the ends of what
        remains are tried too.
        """
        lo, hi, present = self._lo, self._hi, {**self._model.parameters, **self._model.states}[self._name]
        try:
            feedback = positive_feedback(self._model.with_values({self._name: (lo + hi) / 2}))
        except PulsevaxError:
            feedback = "direct"
        if not (feedback or now.endemic or now.direction == "backward"):
            return []
        borders = [end for end in (lo, hi) if end in crossings]
        places = [present] * bool(now.endemic and lo <= present <= hi) + (borders or [lo, hi])
        found: list[tuple[float, float]] = []
        tried: set[float] = set()
        while places and len(found) <= MOST_STRETCHES:
            place = places.pop(0)
            if place in tried or any(a <= place <= b for a, b in found):
                continue
            tried.add(place)
            x = self._inside(place)
            if x == present and now.endemic:
                evidence = now
            elif place in borders or not (found or now.endemic):
                evidence = self._examine(x, now.starts, thorough=bool(found or now.endemic) or feedback == "direct")
            else:
                evidence = self._outbreaks(x, now.starts)
            if evidence.endemic:
                found.append((self._end(x, evidence.starts, lo), self._end(x, evidence.starts, hi)))
                places += [(a + b) / 2 for a, b in without(((lo, hi),), found)] + [lo, hi]
            elif place == present and now.endemic:  # it ends between the present value and `x`, next to it
                found.append((min(place, x), max(place, x)))
            elif evidence.warnings and not (place in borders and evidence.direction == "forward"):
                self._doubt(f"at {self._name} = {x:.4g} it is unknown whether an established infection ends")
        if len(found) > MOST_STRETCHES:
            self._doubt(f"an established infection may persist at further values of {self._name}")
        return found

    def _doubt(self, warning: str) -> None:
        self._clearing.warnings.append(f"{warning}; simulate a large outbreak before relying on a value")

    def _examine(self, x: float, starts: Starts, thorough: bool) -> EndemicEvidence:
        try:
            return endemic_evidence(Invasion(self._model.with_values({self._name: x}), ROUGH), thorough, starts)
        except PulsevaxError as error:
            return EndemicEvidence(None, warnings=(error.message,))

    def _outbreaks(self, x: float, starts: Starts) -> EndemicEvidence:
        """Look for an endemic state at `x` by trial runs alone."""
        try:
            invasion = Invasion(self._model.with_values({self._name: x}), ROUGH)
            return EndemicSearch(invasion).outbreaks(invasion.growth_rate, starts)
        except PulsevaxError as error:
            return EndemicEvidence(None, warnings=(error.message,))

    def _end(self, x: float, starts: Starts, limit: float) -> float:
        """Return how far towards `limit` the infection lasts that persists at `x` from one of these `starts`."""
        sign = 1 if limit == self._hi else -1
        for _ in range(MOST_BRANCHES):
            if x == self._inside(limit):
                return limit
            end, kind, last = self._follow(x, starts, sign)
            starts = [*last, *starts[-1:]]
            if (beyond := self._inside(end + sign * self._resolution(end))) == self._inside(limit):
                return end if kind else limit
            if not kind:
                x = end
                break
            evidence = self._outbreaks(beyond, starts)
            if not (evidence.endemic or evidence.warnings):
                return end
            x, starts = beyond, evidence.starts or starts
            if not evidence.endemic:
                break
        return self._bisect(x, starts, limit)

    @cached_property
    def _parametrised(self) -> ParametrisedModel:
        return ParametrisedModel(ReducedSystem(self._model, self._name), self._name)

    def _branch_points(self, x: float, starts: Starts) -> Iterator[ContinuationPoint]:
        """Yield the stable endemic solution at `x` that each start leads to, facing towards larger values."""
        self._parametrised.require_period(x, self._resolution(x) / 2)
        family = ProblemFamily(self._parametrised.at, self._lo, self._hi)
        for start in starts:
            seed = self._parametrised.attractor(x, start)
            infected = seed and set(seed.form.system.infected) - seed.form.zero
            if seed and infected and (solution := resolve(seed, TOLERANCE)):
                point = departing(family, solution)
                if not point.spectrum.unstable:
                    yield point

    def _follow(self, x: float, starts: Starts, sign: int) -> tuple[float, str | None, Starts]:
        """Follow the endemic solution from `x` for as long as it is stable.

        Return the value that was reached, the kind of bifurcation there or None if none was located, and the last state
        on the way. If there is no solution to follow, that value is `x`.
        """
        here = None
        try:
            if len(self._model.states) <= MOST_STATES and (here := next(self._branch_points(x, starts), None)):
                here, period = here if sign > 0 else here.reversed(), here.solution.cycle.mesh.period
                for there, distance in islice(follow_branch(here, watch_stability=True), MOST_POINTS):
                    if there.spectrum.unstable or sign * there.tangent.parameter < 0:
                        for event in sorted(
                            bifurcations_between(here, there, distance, False), key=lambda e: e.distance
                        ):
                            return float(event.value), event.kind, [self._state(here)]
                        break
                    here = there
                    if there.solution.free and there.solution.cycle.mesh.period > LONGEST_CYCLE * period:
                        break
        except (Stalled, PulsevaxError, np.linalg.LinAlgError):
            pass  # trial runs go on from the last point
        return (float(here.parameter), None, [self._state(here)]) if here else (x, None, starts[:1])

    def _state(self, point: ContinuationPoint) -> Mapping[str, float]:
        states = zip(point.solution.form.system.names, point.solution.states[:, -1].tolist(), strict=True)
        return {name: value for name, value in states if name in self._model.states}

    def _bisect(self, persists: float, starts: Starts, limit: float) -> float:
        """Return the value nearest to `persists`, on the way to `limit`, at which every trial outbreak dies out.

        An outbreak whose end is not seen counts as persisting, so any error is on the safe side.
        """
        ended: list[float] = []  # ever nearer to `persists`
        x, undecided, confirmed = self._inside(limit), False, False
        while not confirmed:
            evidence = self._outbreaks(x, starts)
            if evidence.endemic or evidence.warnings:
                persists, starts, undecided = x, evidence.starts or starts, not evidence.endemic
                if not ended:
                    if undecided:
                        self._doubt(f"at {self._name} = {x:.4g} it is unknown whether an established infection ends")
                    return limit
            else:
                ended.append(x)
            if abs(ended[-1] - persists) > self._resolution(ended[-1]):
                x = (ended[-1] + persists) / 2
            elif not (confirmed := x == ended[-1]):
                x = ended.pop()  # it was tried from a state that was further off, and perhaps outside the basin
        self._clearing.estimate = True
        self._clearing.warnings.append(
            f"that an established infection ends past {self._name} = {x:.3g} was found by simulating outbreaks, "
            "so it is an estimate" + ("; a little short of it, their end could not be seen" if undecided else "")
        )
        return x
