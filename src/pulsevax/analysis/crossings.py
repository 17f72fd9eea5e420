"""The search for the values of a parameter at which R0 meets a target. Every command uses this one search.

R0 need not be monotone, or even continuous. So the range is sampled, every peak or dip that comes near the target is
followed to see whether it crosses, and every change of side is narrowed down. A sample needs only the *excess*: a rate
with the sign of R0 minus the target, which costs far less than R0.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import groupby, pairwise

import numpy as np

from pulsevax.analysis.dependence import Dependence
from pulsevax.analysis.ranges import search_range
from pulsevax.analysis.results import Critical, Side
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.problem import CAREFUL, ROUGH, Effort, ThresholdSolver
from pulsevax.errors import ComputationError, InputError, PulsevaxError
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.roots import dips_below_zero, root_between

SAMPLES = 49  # of the full grid
STRIDE = 4  # every fourth of those is sampled first, and the rest wherever R0 may do more than join them smoothly
CURVE_SAMPLES = 60  # more for a plot, which fall between the others
OFF_ROUND = 0.0137 * math.sqrt(2)  # of a cell; the grid avoids round values, at which one period may lock to another
WIDE = 20  # a range that spans a larger factor is sampled geometrically
EDGE = 1e-7  # of the range: how far inside an end that the model refuses is sampled instead
SLOPE_RATIO = 3  # rising samples whose slopes differ by less can be joined by a rising cubic
CLEARANCE = 4  # samples that are so many times further from the target than from one another do not hide a crossing
FEATURE_ROUNDS = 4  # each round places a sharp function of the hosts better, from the samples of the round before
FAILURE_BISECTIONS = 6  # towards a value at which R0 cannot be found; more would mostly repeat a costly failure
LEAST_DIP = 1e-5  # relative; a shallower dip among three samples is their own error
DIP_ROUNDS, ESTIMATED_DIP_ROUNDS = 16, 5  # golden sections; long-run estimates are too noisy to repay more
ROUGH_PRECISION = 1e-6  # relative, of a crossing on the coarse mesh
ESTIMATED_PRECISION, LARGE_PRECISION = 1e-4, 1e-3  # the same from long-run estimates, and from those of a large model
LARGE = 100  # states
FINE_PRECISION = 1e-11  # relative, of a crossing on the fine mesh
JUMP = 1e-3  # an excess that keeps this share of its change between two samples has jumped across zero
SMALL_ROOT = 30  # a root this many times smaller than its bracket is sought again, to keep its relative precision
COLLAPSE_PRECISION = 1e-3  # relative; hosts that are about to die out settle too slowly to locate that any better
COLLAPSE_LIMITS = np.array([2e-5, 2e-4])  # of the range: the finest and the coarsest precision of that
CROWDED = 1e-5  # of the range: pulses that crowd together so near an end of it do so in the limit at that end
FLAT = 1e-9  # relative; an excess that varies less does not depend on the parameter


class CrossingSearch:
    """Finds where R0 crosses `target` as the parameter `name` varies over `between`, or else over its bounds.

    Creating one samples the range, and raises the model's own error if R0 cannot be found anywhere in it. `result`
    narrows the crossings down. A failure at only some values becomes a warning.
    """

    def __init__(self, model: Model, name: str, between: Sequence[float] | None = None, target: float = 1.0) -> None:
        self._model, self._name, self._target = model, name, target
        self._present = {**model.parameters, **model.states}[name]
        self._lo, self._hi, self._guessed = search_range(model, name, between)
        self._excess: dict[float, float] = {}
        self._failures: dict[float, PulsevaxError] = {}
        self._hosts: dict[float, dict[str, float]] = {}  # the mean infection-free state
        self._estimated: set[float] = set()
        self._collapsed: set[float] = set()
        self._irregular: set[float] = set()  # where the hosts do not follow the schedule's period
        self._methods: set[str] = set()
        self._first_solvers: dict[Effort, ThresholdSolver] = {}
        self._notes: list[str] = []
        self._sample_range()
        if not self._excess:
            raise self._failures[min(self._failures, key=lambda x: abs(x - self._present))]
        self._approach_failures()
        self._follow_turns()

    def _grid(self, count: int) -> list[float]:
        """Return rising values from one end of the range to the other."""
        lo, hi, scale = self._lo, self._hi, self._present / 3
        shares = np.linspace(0, 1, count) + OFF_ROUND / count
        if lo > 0 and hi > WIDE * lo:
            points = lo * (hi / lo) ** shares
        elif lo == 0 and 0 < WIDE * self._present < hi:  # evenly up to about the present value, then geometrically
            points = scale * np.sinh(shares * math.asinh(hi / scale))
        else:
            points = lo + (hi - lo) * shares
        return [lo, *points[1:-1].tolist(), hi]

    def _sample_range(self) -> None:
        """Sample the grid, apart from stretches where both the equations and the first samples show R0 to be smooth."""
        grid = self._grid(SAMPLES)
        first = grid[::STRIDE]
        for x in first:
            self._sample(x)
        if self._lo < self._present < self._hi:
            self._sample(self._present)
        for end, inward in ((0, 1), (-1, -1)):
            inside = first[end] + inward * EDGE * (self._hi - self._lo)
            if first[end] in self._failures and not math.isnan(self._sample(inside)):
                del self._failures[first[end]]
                first[end] = inside
        try:
            dependence = Dependence(self._model, self._name, grid)
        except InputError:  # the model refuses the middle of the range
            dependence = None
        for k, (a, b) in enumerate(pairwise(first)):
            if not (dependence and dependence.gentle and self._is_smooth(first, k)) or dependence.may_resonate(a, b):
                for x in grid[k * STRIDE + 1 : (k + 1) * STRIDE]:
                    self._sample(x)
        if dependence:
            self._sample_features(dependence)

    def _is_smooth(self, points: Sequence[float], k: int) -> bool:
        """Return whether the four samples around the stretch after `points[k]` leave no room for a hidden crossing.

        They must be of one regime, and either be far from the target, or be monotone without a sudden step.
        """
        start = min(max(k - 1, 0), len(points) - 4)
        around = points[start : start + 4]
        if any(x in self._failures or x in self._irregular for x in around):
            return False
        if len({x in self._collapsed for x in points[k : k + 2]}) > 1:
            return False
        excess = np.array([self._excess[x] for x in around])
        steps = np.diff(excess)
        sizes = np.abs(steps)
        if np.abs(excess).min() > CLEARANCE * sizes.max():
            return True
        bends_one_way = (sizes[1] - sizes[0]) * (sizes[2] - sizes[1]) >= 0
        return bool(
            abs(np.sign(steps).sum()) == len(steps) and (bends_one_way or sizes.max() < SLOPE_RATIO * sizes.min())
        )

    def _sample_features(self, dependence: Dependence) -> None:
        """Sample each bell, window or step that the model's formulas make of the parameter."""
        for _ in range(FEATURE_ROUNDS):
            features = dependence.features([self._lo, self._hi, *self._excess, *self._failures], self._hosts)
            for x in features:
                self._sample(x)
            if dependence.unresolved:
                self._notes.append(
                    f"the model's terms swing too often as {self._name} varies for every swing to be sampled, so "
                    "crossings may be missing; search a narrower range"
                )
            if dependence.unresolved or not features:
                break

    def _invasion(self, x: float, effort: Effort) -> Invasion:
        invasion = Invasion(self._model.with_values({self._name: x}), effort)
        self._methods.add(invasion.method)
        # Always from the first, since a mesh that was handed on from sample to sample would only ever grow.
        invasion.solver.start_like(self._first_solvers.setdefault(effort, invasion.solver))
        return invasion

    def _sample(self, x: float) -> float:
        """Return the excess at `x`, or NaN if it cannot be found, and record what was learnt there."""
        if x not in self._excess and x not in self._failures:
            try:
                invasion = self._invasion(x, ROUGH)
                self._excess[x], schedule = invasion.excess(self._target), invasion.schedule
                if invasion.collapsed:
                    self._collapsed.add(x)
                if not invasion.exact:
                    self._estimated.add(x)
                if schedule.repeats and (not invasion.exact or (invasion.period or 0) > 1.5 * (schedule.period or 0)):
                    self._irregular.add(x)
                if samples := invasion.disease_free_state.samples:
                    self._hosts[x] = {name: float(row.mean()) for name, row in samples.items()}
            except PulsevaxError as error:
                self._failures[x] = error
        return self._excess.get(x, math.nan)

    def _required_excess(self, x: float) -> float:
        if math.isnan(self._sample(x)):
            raise self._failures[x]
        return self._excess[x]

    def _signed_excess(self, sign: float, x: float) -> float:
        return sign * self._sample(x)

    def _approach_failures(self) -> None:
        """Sample towards each failure, since a crossing may hide between it and the last value that works."""
        for a, b in pairwise(sorted([*self._excess, *self._failures])):
            if (a in self._failures) != (b in self._failures):
                good, bad = (b, a) if a in self._failures else (a, b)
                for _ in range(FAILURE_BISECTIONS):
                    middle = (good + bad) / 2
                    good, bad = (good, middle) if math.isnan(self._sample(middle)) else (middle, bad)

    def _follow_turns(self) -> None:
        """Follow each peak or dip towards the target for as long as it might cross."""
        points = sorted(self._excess)
        for triple in zip(points, points[1:], points[2:], strict=False):
            signed = partial(self._signed_excess, math.copysign(1, self._excess[triple[1]]))
            a, b, c = map(signed, triple)
            if b < min(a, c) * (1 - LEAST_DIP):
                dips_below_zero(signed, triple, ESTIMATED_DIP_ROUNDS if triple[1] in self._estimated else DIP_ROUNDS)

    def _narrow(self, a: float, b: float) -> float | None:
        """Return where the side changes between two samples, or None if it does so only at an end of the range."""
        estimated, precision = bool({a, b} & self._estimated), ROUGH_PRECISION
        if estimated:
            precision = LARGE_PRECISION if len(self._model.states) > LARGE else ESTIMATED_PRECISION
        scale = max(abs(a), abs(b))
        for _ in range(4):  # a root may be far smaller than its bracket, as a rate per head is
            rough = root_between(self._required_excess, a, b, self._excess[a], self._excess[b], precision * scale)
            if abs(rough) > scale / SMALL_ROOT or a < 0 < b or not rough:
                break
            scale = max(abs(rough), precision * scale)
        return rough if estimated else self._polish(a, b, rough, scale)

    def _narrow_unless_crowded(self, a: float, b: float) -> float | None:
        """As `_narrow`. As coverage nears 0, a pulse on a condition fires ever faster, but at 0 it fires only once."""
        try:
            return self._narrow(a, b)
        except ComputationError as error:
            crowded = [x for x in self._failures if a < x < b]
            end = self._lo if a == self._lo else self._hi
            if error.code != "endless-firing" or not crowded or abs(crowded[0] - end) > CROWDED * (self._hi - self._lo):
                raise
        del self._failures[crowded[0]]
        self._notes.append(
            f"as {self._name} nears {end:g} the pulses crowd together without limit, and R0 at {end:g} itself is on "
            f"the other side of {self._target:g}"
        )
        return None

    def _polish(self, a: float, b: float, rough: float, scale: float) -> float | None:
        """Find a `rough` crossing between two samples again on the fine mesh, and note if it is a jump."""

        @cache
        def careful(x: float) -> float:
            return self._invasion(x, CAREFUL).excess(self._target)

        tightest = ROUGH_PRECISION * scale
        for width in (tightest, 100 * tightest, b - a):
            left, right = max(a, rough - width), min(b, rough + width)
            if (careful(left) > 0) != (careful(right) > 0):
                break
        else:
            return rough
        jump = JUMP * abs(self._excess[a] - self._excess[b])
        if abs(careful(left) - careful(right)) < jump and right - left < 10 * tightest:
            return left + (right - left) * careful(left) / (careful(left) - careful(right))
        root = root_between(careful, left, right, careful(left), careful(right), FINE_PRECISION * scale)
        if abs(careful(root)) > jump:
            if min(root - self._lo, self._hi - root) < EDGE / 10 * max(abs(a), abs(b)):
                return None
            self._notes.append(f"R0 jumps across {self._target:g} at {self._name} = {root:.6g} rather than passing it")
        return root

    def _crossings(self) -> tuple[list[tuple[float, Side]], list[tuple[float, float]]]:
        """Return each crossing with its safe side, and the ranges in which R0 is below the target."""
        crossings: list[tuple[float, Side]] = []
        safe: list[tuple[float, float]] = []
        for a, b in pairwise(sorted([*self._excess, *self._failures])):
            if a in self._failures or b in self._failures:
                continue
            below = self._excess[a] < 0, self._excess[b] < 0
            start, end = a, b
            if below[0] != below[1]:
                try:
                    root = self._narrow_unless_crowded(a, b)
                except ComputationError as error:
                    between = f"between {self._name} = {a:.6g} and {b:.6g}"
                    self._notes.append(
                        f"R0 crosses {self._target:g} {between}, but just where is unknown: {error.message}"
                    )
                    continue
                if root is None and below[a != self._lo]:
                    continue
                if root is not None:
                    crossings.append((root, "below" if below[0] else "above"))
                    start, end = (a, root) if below[0] else (root, b)
            if any(below):
                safe.append((safe.pop()[0] if safe and safe[-1][1] == start else start, end))
        edge = 2 * EDGE * (self._hi - self._lo)
        return crossings, [
            (self._lo if a < self._lo + edge else a, self._hi if b > self._hi - edge else b) for a, b in safe
        ]

    def _collapses(self) -> tuple[tuple[float, float], ...]:
        """Return the ranges in which the hosts die out, with their inner ends rounded to the digits that were found."""
        rounded, span = {}, self._hi - self._lo
        for a, b in pairwise(sorted(self._excess)):
            if (a in self._collapsed) != (b in self._collapsed):
                dead, alive = (a, b) if a in self._collapsed else (b, a)
                while abs(dead - alive) > np.clip(COLLAPSE_PRECISION * abs(alive), *(span * COLLAPSE_LIMITS)):
                    if math.isnan(self._sample(middle := (dead + alive) / 2)):
                        break
                    dead, alive = (middle, alive) if middle in self._collapsed else (dead, middle)
                if dead not in (self._lo, self._hi):
                    near = round((dead + alive) / 2, math.floor(-math.log10(abs(dead - alive))))
                    rounded[dead] = min(max(near, self._lo), self._hi)
        runs = [list(run) for dead, run in groupby(sorted(self._excess), self._collapsed.__contains__) if dead]
        return tuple((rounded.get(run[0], run[0]), rounded.get(run[-1], run[-1])) for run in runs)

    def _closest(self) -> tuple[float, float] | None:
        """Return the sampled value at which R0 is nearest to the target, and R0 there."""
        nearest = min(self._excess, key=lambda x: abs(self._excess[x]))
        candidates = [min(self._excess), max(self._excess)]
        if self._present in self._excess and np.ptp(list(self._excess.values())) <= FLAT * abs(self._excess[nearest]):
            candidates = [self._present]
        else:  # the excess has the sign of R0 - target, but it need not be least where that is
            candidates = [nearest] if nearest in candidates else [nearest, *candidates]
        known = [(x, R0) for x in candidates if not math.isnan(R0 := self._R0(x))]
        return min(known, key=lambda pair: abs(pair[1] - self._target), default=None)

    def result(self) -> Critical:
        """Return the crossings and the ranges between them. Nothing is said here of an established infection."""
        crossings, safe = self._crossings()
        value, side = min(crossings, key=lambda found: abs(found[0] - self._present), default=(None, None))
        closest, collapses = None if crossings else self._closest(), self._collapses()
        return Critical(
            self._model, self._name, self._target, (self._lo, self._hi), value, side, tuple(x for x, _ in crossings),
            tuple(safe), closest, bool(self._estimated), tuple(self._warnings(crossings, collapses)), self._curve,
            collapses, ", ".join(sorted(self._methods)),
        )  # fmt: skip

    def _warnings(self, crossings: list[tuple[float, Side]], collapses: Sequence[tuple[float, float]]) -> Iterator[str]:
        name = self._name
        yield from self._notes
        if len(crossings) > 1:
            yield f"R0 meets {self._target:g} at {len(crossings)} values of {name}; the closest to now is given"
        if self._guessed and not crossings:
            remedy = "give a range (--between)" if name in self._model.states else "declare bounds, 'in [lo, hi]',"
            yield f"{name} was varied from {self._lo:g} to {self._hi:g}; {remedy} to change that"
        if self._failures:
            first, last = min(self._failures), max(self._failures)
            where = (
                f"{name} = {first:.4g}" if first == last else f"some values of {name} from {first:.4g} to {last:.4g}"
            )
            yield f"R0 is unknown for {where}: {self._failures[first].message}"
        if self._estimated:
            yield (
                f"at some values of {name} the infection-free state has no period, so the search used long-run "
                "estimates; where two periods lock together, R0 can differ from that of the values around"
            )
        for first, last in collapses:
            where = f"at {name} = {first:.3g}" if first == last else f"for {name} from about {first:.3g} to {last:.3g}"
            yield f"{where} the hosts themselves die out"

    def _R0(self, x: float) -> float:
        try:
            return self._invasion(x, ROUGH).R0
        except PulsevaxError:
            return math.nan

    def _curve(self) -> tuple[Floats, Floats]:
        """Return values across the range and R0 at each, for a plot or a table."""
        more = [] if self._estimated else self._grid(CURVE_SAMPLES)
        points = sorted({*self._excess, *self._failures, *more})
        return np.array(points), np.array([self._R0(x) for x in points])
