"""The scan for attractors along a parameter, from which shooting follows branches."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pulsevax.analysis.dynamics.branch_point import SEEDS, BranchMethod, Diagram
from pulsevax.analysis.dynamics.shooting.coordinates import LOG_SCALE, Coordinates, infected_marks
from pulsevax.analysis.dynamics.shooting.fixed_point import CycleEquations, FixedPoint, fixed_point
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.dynamics.shooting.points import DEGREE, RTOL, TOLERANCE, ShootingPoint
from pulsevax.analysis.dynamics.shooting.profile import Sampler
from pulsevax.analysis.dynamics.shooting.search import (
    FIRST_RUN,
    SCAN_RTOL,
    WORTH_SOLVING,
    apparent_multiple,
    centre,
    cycles_near,
    distances,
    dying_out,
    healed_rows,
    tails,
)
from pulsevax.analysis.periodic.attractor import REPEATS, RUN_GROWTH, initial_state
from pulsevax.analysis.periodic.equations import scatter
from pulsevax.analysis.periodic.run_tail import CLOSE, MOST_PERIODS
from pulsevax.numerics.arrays import Floats

MOST_VALUES, MOST_STARTS = 40, 4  # further values of the parameter that are scanned, and further starts at each
SCAN_COST = 200  # the further values times the cost of a step is at most this
# In a scan of the imitation: the most that the further values times the work of a first run may be, and the starts.
IMITATION_WORK, IMITATED_STARTS = 1.5e7, 2
LONGEST_IMITATED = 8  # periods in a cycle that it looks for; longer ones hold in tiny windows, and are dear to confirm
LIKENESS_RTOL = 1e-4  # an imitation that is not faithful even at this tolerance would propose too many false cycles
CHEAP_STEP = 24  # a system whose steps cost more has a single further start, and its runs are given up sooner
HOST_SPREAD, INFECTED_SPREAD = 0.5, 8.0  # e-folds by which a further start differs from a cycle, at the most
ON_BRANCH, ON_STEP = 2e-3, 0.25  # a run is on a known branch if it is this near, plus this share of the step there
SPARED_WEIGHT = 1.5  # with each true run that is spared, the easy pace and short healing save about half as much again
MOST_WORK = 2.5e7  # in the units of `PeriodMap.work`: a few seconds


class ShootingBranches(BranchMethod[ShootingPoint]):
    """Branches of a periodically forced system by shooting, from the attractors that a scan of many runs finds.

    Attributes
    ----------
    sufficed
        False if the scan met what only collocation can follow or explain: a family of solutions, or a value with no
        solution.
    """

    family: PeriodMap

    def __init__(self, period_map: PeriodMap) -> None:
        self.family, self.sufficed = period_map, True
        self._sampler, self._infected = Sampler(period_map, DEGREE, TOLERANCE, RTOL), infected_marks(period_map)
        size, model = period_map.step_cost, period_map.reduced.model
        self._small = size <= CHEAP_STEP
        own = ({**model.parameters, **model.states}[period_map.name] - period_map.lo) / period_map.span
        self._ordinary = [*SEEDS, *[own] * (0 <= own <= 1)]

    def _values(self, further: int) -> Floats:
        """The values of the parameter that are always scanned, and so many more."""
        shares = [*self._ordinary, *(np.arange(further) + 0.41) / further]
        return np.asarray(self.family.lo + self.family.span * np.clip(shares, 1e-4, 1 - 1e-4))

    def effort(self, diagram: Diagram[ShootingPoint]) -> float:
        """The work that the imitation has spared counts too, since it is kept for the scan of the imitation."""
        return (self.family.work + SPARED_WEIGHT * self.family.spared) / MOST_WORK

    def seeds(self, diagram: Diagram[ShootingPoint]) -> Iterator[ShootingPoint]:
        """The runs start without infection, from the initial state, after a large outbreak, and around each cycle."""
        values = self._values(min(MOST_VALUES, SCAN_COST // self.family.step_cost))
        places = values[: len(SEEDS)]
        starts = np.array([initial_state(self.family.system, self.family.values(value)) for value in places.tolist()])
        yield from self._scan(diagram, places, np.where(self._infected, 0, starts))
        for value in places.tolist():
            for start in (None, self._outbreak(value)):
                if not any(a.multiple == 1 and self._is_endemic(a) for a, _ in diagram.steps_across(value)):
                    yield from self._scan(diagram, np.array([value]), start, centres=True)
        yield from self._scan(diagram, values, None)
        yield from self._scan(diagram, *self._around_cycles(diagram, values, MOST_STARTS if self._small else 1))
        if self.family.has_imitation:
            yield from self._scan_imitation(diagram, values)
        for value in places.tolist():
            if all(a.spectrum.unstable and not self._is_endemic(a) for a, _ in diagram.steps_across(value)):
                diagram.notes.append(f"no equilibrium or cycle was found at {self.family.name} = {value:.4g}")
                self.sufficed = False

    def _scan_imitation(self, diagram: Diagram[ShootingPoint], scanned: Floats) -> Iterator[ShootingPoint]:
        """Yield the cycles that a wider scan finds, by runs of the imitation alone. True runs confirm each.

        It fills the gaps between the values that were `scanned`, and tries more starts at the model's own.
        """
        before, value = self.family.work, self.family.lo + SEEDS[1] * self.family.span
        end = self.family.run(np.array([value]), None, [FIRST_RUN], SCAN_RTOL, imitated=True)[0, 0]
        further = min(MOST_VALUES, int(IMITATION_WORK // (self.family.work - before + 1)))
        if further and self.family.is_faithful(value, end, LIKENESS_RTOL):
            own, grid = np.split(self._values(further)[len(SEEDS) :], [-further])
            grid = grid[np.abs(grid[:, None] - scanned).min(axis=1) > self.family.span / further / 2]
            yield from self._scan(diagram, grid, None, imitated=True)
            values = np.append(own, grid)
            yield from self._scan(diagram, *self._around_cycles(diagram, values, IMITATED_STARTS), imitated=True)

    def _is_endemic(self, point: ShootingPoint) -> bool:
        return bool(point.outline.peaks[self._infected].any())

    def _outbreak(self, value: float) -> Floats:
        """As one row, the initial state with half of everyone else infected."""
        start = initial_state(self.family.system, self.family.values(value))
        coordinates = Coordinates(self.family, start, np.zeros_like(self._infected))
        moved = (start[~self._infected].sum() or 1) / 2 / max(coordinates.logs.sum(), 1)
        return coordinates.with_sums(np.where(self._infected, start + moved, start / 2)[None])

    def _around_cycles(self, diagram: Diagram[ShootingPoint], places: Floats, count: int) -> tuple[Floats, Floats]:
        """Values and starts of `count` runs at each of these places, around the shortest cycle with infection."""
        values, starts = [], []
        noise = scatter(len(places) * count, 2 * len(self.family.system.names)) - 1.05
        owners = np.repeat(np.arange(len(self.family.system.names)), list(self.family.system.sizes.values()))
        for value, shifts in zip(places.tolist(), np.split(noise, len(places)), strict=True):
            endemic = (a.cycle for a, _ in diagram.steps_across(value) if self._is_endemic(a))
            if cycle := min(endemic, key=lambda cycle: cycle.equations.multiple, default=None):
                coordinates = cycle.equations.coordinates
                lower = INFECTED_SPREAD / LOG_SCALE * (shifts[:, -1:] - 1) / 2
                moves = np.where(coordinates.logs, lower, HOST_SPREAD * shifts[:, owners[coordinates.free]])
                rows = coordinates.decode(cycle.point[: len(coordinates.free)] + moves, np.full(count, value))
                starts += list(rows.clip(0) if (cycle.start >= 0).all() else rows)
                values += [value] * count
        return np.array(values), np.array(starts)

    def _scan(
        self,
        diagram: Diagram[ShootingPoint],
        values: Floats,
        starts: Floats | None,
        centres: bool = False,
        imitated: bool = False,
    ) -> Iterator[ShootingPoint]:
        """Yield the cycles that these runs lead to.

        With `centres`, also the one of a single period that each circles. `imitated` is as for `tails`.
        """
        settled, seen = set[int](), set[int]()
        longest = FIRST_RUN * RUN_GROWTH ** (2 if self._small and not imitated else 1)
        for k, tail in tails(self.family, values, starts, longest, settled.__contains__, imitated=imitated):
            value, blank = float(values[k]), not tail[:, self._infected].any()
            if centres and not dying_out(self.family, tail)[self._infected].all():
                centres = False
                if cycle := centre(self.family, value, tail):
                    yield from self._unless_known(diagram, cycle)
            if self._is_on_branch(diagram, value, tail, blank):
                settled.add(k)
                continue
            if imitated and k not in seen:  # a longer run of the imitation costs less than Newton's method does
                seen.add(k)
                continue
            if imitated and apparent_multiple(tail) > LONGEST_IMITATED:
                continue
            with suppress(np.linalg.LinAlgError):
                estimated = imitated or self.family.is_faithful(value, tail[-1], SCAN_RTOL)
                for cycle in cycles_near(self.family, value, tail, CLOSE if blank else WORTH_SOLVING, estimated):
                    stable = not cycle.spectrum.unstable
                    if stable or cycle.equations.multiple == 1 or blank:
                        yield from self._unless_known(diagram, cycle)
                    if stable or blank:
                        settled.add(k)
                        break

    def _is_on_branch(self, diagram: Diagram[ShootingPoint], value: float, tail: Floats, blank: bool) -> bool:
        """Whether a run has plainly come to a known branch, which saves solving for it.

        `blank` runs have no infection.
        """
        dying = dying_out(self.family, tail)
        for a, b in diagram.steps_across(value):
            coordinates = a.cycle.equations.coordinates
            if (coordinates.absent == dying).all() and (blank or not (a.spectrum.unstable or b.spectrum.unstable)):
                step = b.summary.samples - a.summary.samples
                gaps = distances(coordinates, a.summary.samples + a.share_to(b, value) * step, tail[-MOST_PERIODS:])
                if gaps.max() < ON_BRANCH + ON_STEP * np.abs(step).max(initial=0):
                    return True
        return False

    def _unless_known(self, diagram: Diagram[ShootingPoint], cycle: FixedPoint) -> Iterator[ShootingPoint]:
        try:
            if cycle.equations.estimated and _is_estimate_known(diagram, cycle):
                return
            point = ShootingPoint.at(self._sampler, cycle).confirmed()
            if point.spectrum.neutral:
                self.sufficed &= bool(diagram.branches)
                return
        except np.linalg.LinAlgError:
            return
        if not diagram.holds(point.parameter, point.outline, point.multiple):
            yield point


def _is_estimate_known(diagram: Diagram[ShootingPoint], cycle: FixedPoint) -> bool:
    """Whether the imitation alone shows that one of its cycles is on a known branch, which saves true runs."""
    own, value = cycle.equations, cycle.parameter
    for a, b in diagram.steps_across(value):
        equations = a.cycle.equations
        if equations.multiple == own.multiple and (equations.coordinates.absent == own.coordinates.absent).all():
            guess = a.cycle.point + a.share_to(b, value) * (b.cycle.point - a.cycle.point)
            uncorrected = CycleEquations(equations.coordinates, own.multiple, estimated=True)
            if there := fixed_point(uncorrected, guess, near=a.cycle):
                gaps = distances(own.coordinates, own.coordinates.encode(healed_rows(cycle)), healed_rows(there))
                if gaps.max() < REPEATS:
                    return True
    return False
