"""Branches of a system with pulses on conditions, or with rates that jump at a level."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, product

import numpy as np

from pulsevax.analysis.dynamics.branch_point import SEEDS, BranchMethod, BranchPoint, Diagram
from pulsevax.analysis.dynamics.continuation import ContinuationPoint
from pulsevax.analysis.dynamics.level_points import FlowFamily, LevelPoint
from pulsevax.analysis.dynamics.quiet import Regime, levels_met, quiet_warnings, regime_of
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.seeds import UNBOUNDED, CollocationBranches
from pulsevax.analysis.levels.flow import LevelFlow
from pulsevax.analysis.levels.return_map import LevelCycle, NoReturn
from pulsevax.analysis.levels.search import CycleSearch
from pulsevax.analysis.levels.system import LevelSystem, as_if_timed
from pulsevax.analysis.periodic.formulation import staying_at_zero
from pulsevax.analysis.periodic.newton import Solution
from pulsevax.analysis.schedule import GOLDEN
from pulsevax.errors import ComputationError, PulsevaxError
from pulsevax.language.printing import expression_text
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

LONGEST_RUN = 700  # legs of a run that looks for an attractor
PAST_BORDER, MOST_BORDERS = 4e-3, 12  # of the range: a run so far beyond the end of a branch looks for what comes next
MOST_REGIMES = 4  # of the switches, whose equilibria are looked for even if no run reaches them
MOST_LEGS = 50_000  # of all the runs and laps of a diagram


class LevelBranches(BranchMethod[BranchPoint]):
    """Follows cycles by their return maps. If nothing forces the system, collocation follows all that meets no level.

    A branch ends at a *border*: where it touches a level, or its pulses change in number.
    """

    family: FlowFamily

    def __init__(self, reduced: ReducedSystem, levels: LevelSystem, name: str, lo: float, hi: float) -> None:
        self._reduced, self._name, self.family = reduced, name, FlowFamily(reduced, levels, name, lo, hi)
        self._places = [lo + share * (hi - lo) for share in SEEDS]
        flows = [self.family.flow(self._places[2] + k * 1e-3 * (hi - lo)) for k in (0, GOLDEN)]
        if not all(flow.schedule.repeats for flow in flows):
            message = f"the schedule has no common period as {name} varies, so there are no branches to follow"
            raise ComputationError("no-period", message, "make the periods multiples of one another, or use sweep")
        self._middle, self._quiet, self._regimes = flows[0], dict[Regime, CollocationBranches](), dict[System, Regime]()
        own = {**reduced.model.parameters, **reduced.model.states}[name]
        self._places += [own] if lo < own < hi else []
        self._beyond: list[tuple[float, Floats]] = []  # just past each border: the value, and the states at the border

    def seeds(self, diagram: Diagram[BranchPoint]) -> Iterator[BranchPoint]:
        if not self._middle.period:  # what fails without the pulses and switches is of no concern
            for regime in islice(product((-1.0, 1.0), repeat=len(self.family.levels.in_rates)), MOST_REGIMES):
                yield from self._true(self._collocation(regime).seeds(Diagram(diagram.branches)))  # type: ignore[arg-type]
        system = as_if_timed(self.family.levels.system)
        infected = system.places(system.infected)
        if infected and len(staying_at_zero(system, system.infected)) == len(infected):
            for parameter in self._places:
                with suppress(PulsevaxError):
                    x = self.family.flow(parameter).start.x.copy()
                    x[infected] = 0
                    yield from self._reached(parameter, x, diagram, [])
        for parameter in self._places:
            yield from self._reached(parameter, None, diagram, diagram.notes)
        for parameter, x in (pair for _, pair in zip(range(MOST_BORDERS), self._beyond, strict=False)):
            if self.family.lo < parameter < self.family.hi and self.effort(diagram) < 1:
                yield from self._reached(parameter, x, diagram, [])
        for point in (point for points in diagram.branches for point in points):
            if isinstance(point, ContinuationPoint):
                diagram.notes += quiet_warnings(*self._posed(point), "part of the diagram")

    def _collocation(self, regime: Regime) -> CollocationBranches:
        """The method for the smooth system that holds in a regime."""
        if regime not in self._quiet:
            smooth = self._reduced.in_regime(self._middle, regime)
            self._quiet[regime] = CollocationBranches(smooth, self._name, self.family.lo, self.family.hi)
            self._regimes[smooth.system] = regime
        return self._quiet[regime]

    def _posed(self, point: ContinuationPoint) -> tuple[LevelFlow, Solution, Regime]:
        return self.family.flow(point.parameter), point.solution, self._regimes[point.solution.form.system]

    def _true(self, points: Iterable[ContinuationPoint]) -> Iterator[ContinuationPoint]:
        """Those solutions of a regime's system that stay in the regime, and meet no other level."""
        return (point for point in points if not levels_met(*self._posed(point)))

    def _reached(
        self, parameter: float, x: Floats | None, diagram: Diagram[BranchPoint], notes: list[str]
    ) -> Iterator[BranchPoint]:
        """Yield the attractor from these states, or else the initial ones, and unstable cycles beside it."""
        where = f"{self._name} = {parameter:.4g}"
        try:
            flow = self.family.flow(parameter)
            search = CycleSearch(flow, None if x is None else flow.starting_at(x))
            found = search.find(LONGEST_RUN)
            if search.is_quiet:
                start = dict(zip(flow.system.names, search.moment.x.tolist(), strict=True))
                method = self._collocation(regime_of(flow, search.moment.sides))
                yield from self._true(method.seeds_from(parameter, start, diagram))  # type: ignore[arg-type]
                return
            others = [] if found and found.section.count == 1 else [search.centre(), *search.repellers[-1:]]
        except PulsevaxError as error:
            reason = UNBOUNDED if error.code == "unbounded" else error.message
            notes.append(f"no attractor was found at {where}: {reason}")
            return
        if not found:
            notes.append(f"no equilibrium or cycle was found at {where}")
        for cycle in filter(None, (found, *others)):
            yield from self._unless_known(parameter, cycle, diagram, notes if cycle is found else [])

    def _unless_known(
        self, parameter: float, cycle: LevelCycle, diagram: Diagram[BranchPoint], notes: list[str]
    ) -> Iterator[BranchPoint]:
        try:
            point = LevelPoint.departing(self.family, parameter, cycle)
        except (NoReturn, np.linalg.LinAlgError, PulsevaxError):
            notes.append(f"a solution at {self._name} = {parameter:.6g} could not be followed")
            return
        if cycle.spectrum.neutral:
            notes.append("the solutions form a continuous family, along which no branch can be followed")
        elif not diagram.holds(parameter, point.outline, point.multiple):
            yield point

    def effort(self, diagram: Diagram[BranchPoint]) -> float:
        return self.family.legs / MOST_LEGS

    def leaves(self, here: BranchPoint, there: BranchPoint) -> bool:
        return isinstance(there, ContinuationPoint) and bool(levels_met(*self._posed(there)))

    def border(self, last: BranchPoint, beyond: BranchPoint | None) -> str | None:
        where = f"{self._name} = {last.parameter:.5g}"
        if isinstance(beyond, ContinuationPoint):
            level = expression_text(self.family.levels.comparisons[levels_met(*self._posed(beyond))[0]])
            note = f"a branch ends at {where}, where it meets the level of '{level}'"
        elif isinstance(last, LevelPoint) and last.is_at_border():
            note = f"a branch of cycles ends at {where}, where it grazes a level or its pulses change"
        else:
            return None
        self._beyond.append(
            (last.parameter + math.copysign(PAST_BORDER * self.family.span, last.pace), last.outline.end)
        )
        return note
