"""What R0 cannot tell: whether a large outbreak can persist although a small one dies out.

Two things are tried. The branch of endemic solutions that is born at R0 = 1 is examined, and followed if it leads
below 1. And large outbreaks are simulated.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from pulsevax.analysis.dynamics.continuation import ContinuationPoint, invaded
from pulsevax.analysis.dynamics.direction import Direction, ThresholdRuns, threshold_runs
from pulsevax.analysis.dynamics.following import Stalled, follow_branch
from pulsevax.analysis.dynamics.problem_family import ProblemFamily
from pulsevax.analysis.periodic.attractor import AttractorSolver, initial_guess, initial_state, typical_sizes
from pulsevax.analysis.periodic.formulation import Formulation, formulation_of
from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.analysis.periodic.newton import Solution, SolutionContext, resolve
from pulsevax.analysis.periodic.spectrum import ROUGH_TOLERANCE, spectrum
from pulsevax.analysis.runs import Values, begin, require_success
from pulsevax.analysis.threshold.collocation import Collocation
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.errors import PulsevaxError
from pulsevax.model.system import restarted
from pulsevax.model.variable_lags import has_lags_on_states
from pulsevax.numerics.arrays import Floats

PROBING_SHARE = 1e-7  # of the population: the infection with which the direction is read
MOST_STEPS = 60_000  # of one trial
GONE = 1e-10  # of its peak: an outbreak that has fallen so far is over
MOST_STORED = 4e6  # numbers in the rows of one trial, which limits the steps of a large model
TRIAL_RTOL = 1e-4  # a trial only has to show whether the infection lasts
TRIAL_CYCLES = 20  # a trial lasts this many of the longest period or lag, and then
TRIAL_E_FOLDS = 200  # as long as a small outbreak would take to decline by this many e-folds
LINGERING_E_FOLDS = 5000  # the same from a state that persists nearby, since just past a fold an infection lingers
PERSISTING_E_FOLDS = 50  # an irregular infection persists if it holds its level while a small one would fall so far
STEADY, STEADY_E_FOLDS = 3e-3, 5  # fewer will do if its peaks in the last two quarters agree to this share
OUTBREAK_SHARES = (0.05, 0.5, 0.95)  # of the population, infected at the start of each trial
ROUGH_DEGREE = 7  # a coarse mesh is enough to tell which way the branch leaves
ROUGH_MESH_TOLERANCE = 1e-2  # for the same reason
MOST_POINTS = 300  # along the backward branch


class Endemic(NamedTuple):
    """An infection that persists: the mean of each of the system's states, and their values at one moment."""

    means: Floats
    last: Floats


@dataclass(frozen=True)
class EndemicEvidence:
    """What was learnt about endemic states near and below R0 = 1.

    Finding none is evidence, not proof, that the infection always dies out.
    """

    direction: Direction | None  # of the bifurcation at R0 = 1, if it could be read
    endemic: Mapping[str, float] | None = None  # the means of the states, where the infection persists
    tried: tuple[str, ...] = ()  # each attempt and its outcome, in words
    warnings: tuple[str, ...] = ()
    starts: tuple[Mapping[str, float], ...] = ()  # initial states likely to lead to that infection, the best first


def examine(
    invasion: Invasion, R0: float, growth: float, search: bool, starts: Sequence[Mapping[str, float]] = ()
) -> EndemicEvidence:
    """Find the direction of the bifurcation at R0 = 1; and with `search`, look for an endemic state as well.

    `R0` and `growth` are the model's own. The search is meant for a model whose R0 is below 1, and stops at the first
    state in which the infection persists. `starts` are initial states to try before the usual ones.
    """
    searcher = EndemicSearch(invasion)
    start = searcher.threshold_branch(R0)
    direction: Direction | None = None
    runs = None
    if start and abs(slope := start.tangent.parameter / np.abs(start.tangent.z).max() * R0) > 1e-13:
        direction = "forward" if slope > 0 else "backward"
    elif runs := threshold_runs(invasion, R0):
        direction = runs.direction()
    if not search or invasion.collapsed:
        return EndemicEvidence(direction)
    tried, warnings = [], []
    if direction == "backward" and (branch := runs or start):
        endemic, outcome = (
            searcher.descend(branch, growth) if isinstance(branch, ThresholdRuns) else searcher.follow(branch)
        )
        tried.append(f"the endemic branch from R0 = 1: {outcome}")
        if endemic is not None:
            means, last = map(searcher.named, endemic)
            return EndemicEvidence(direction, means, tuple(tried), starts=(last, means))
        if outcome.startswith("could not"):
            warnings.append("endemic solutions exist for some R0 below 1, and how far below is unknown")
    found = searcher.outbreaks(growth, starts)
    doubts = () if found.endemic else (*warnings, *found.warnings)
    return replace(found, direction=direction, tried=(*tried, *found.tried), warnings=doubts)


class EndemicSearch:
    """Looks for endemic states of one model, by continuation and by trial runs.

    It works on the model with all its new infections multiplied by SCALE, and without the states that do not affect
    infection. The model itself is at a scale of 1, and its threshold is at 1/R0.
    """

    def __init__(self, invasion: Invasion) -> None:
        self._invasion, self.values = invasion, invasion.values
        self._system = invasion.linear.nonlinear
        linear = invasion.linear.system
        self._core = [
            linear.labels[i] for i in linear.places(linear.infected) if linear.labels[i] in invasion.model.states
        ]
        self._place = {label: i for i, label in enumerate(self._system.labels)}
        self._start = np.array([invasion.model.states.get(label, 0.0) for label in self._place])
        self._start = self._start if self._system.stratified else initial_state(self._system, self.values)
        self._healthy = np.ones(len(self._start), dtype=bool)
        self._healthy[self._system.places(self._system.infected)] = False

    def named(self, column: Floats) -> Mapping[str, float]:
        """Return a value for each of the model's own states, by name."""
        pairs = zip(self._system.labels, column.tolist(), strict=True)
        return {name: value for name, value in pairs if name in self._invasion.model.states}

    def _disease_free_state(self, mesh: Mesh) -> Floats:
        """The infection-free solution, as far as it is known, on this mesh."""
        states = np.outer(self._start * self._healthy, np.ones(mesh.size))
        for cycle in filter(
            None, (self._invasion.whole, self._invasion.attractor.cycle if self._invasion.attractor else None)
        ):
            for name, row in zip(cycle.equations.system.names, cycle.at(mesh.phases), strict=False):
                if name in self._invasion.model.states and name in self._system.position:
                    states[self._system.position[name]] = row
        return states

    def threshold_branch(self, R0: float) -> ContinuationPoint | None:
        """Return the point where the endemic branch, along SCALE, leaves the infection-free one; None if not found."""
        invasion, solver, system = self._invasion, self._invasion.solver, self._system
        if (
            not (isinstance(solver, Collocation) and invasion.attractor and 1e-6 < R0 < 1e6)
            or invasion.attractor.neutral
        ):
            return None
        with suppress(PulsevaxError):
            schedule, found = invasion.schedule_of(system), invasion.attractor.solution
            if schedule.period != invasion.schedule.period or not schedule.repeats:
                return None
            period = found.cycle.mesh.period
            cycles = round(period / schedule.period) if schedule.period else 1
            mesh = Mesh.over(schedule, ROUGH_DEGREE, cycles, period if found.free else None)
            mesh = mesh.with_cuts(found.cycle.mesh.cuts[::2])
            states, sizes = self._disease_free_state(mesh), typical_sizes(self._start)

            @lru_cache(maxsize=4)
            def conservation_laws(form: Formulation) -> Floats:
                return form.plain.invariants(self.values, sizes[form.kept])

            def context(form: Formulation, scale: float) -> SolutionContext:
                return SolutionContext(
                    {**self.values, SCALE: scale}, schedule, conservation_laws(form), states[form.kept, -1], scale
                )

            family = ProblemFamily(context, min(0.99, 0.5 / R0), 3 * max(1, 1 / R0))
            disease_free = initial_guess(
                formulation_of(system, frozenset(system.infected)), self.values, schedule, mesh, states, sizes
            )
            disease_free = replace(disease_free, context=context(disease_free.form, 1 / R0), free=found.free)
            leaders = solver.leading_states() & set(invasion.model.states)
            chains = {name for name in system.infected if name not in invasion.model.states}
            leaders |= {
                name for name in chains if name in system.upstream(leaders) and system.upstream([name]) & leaders
            }
            return invaded(family, disease_free, leaders, PROBING_SHARE, ROUGH_MESH_TOLERANCE)
        return None

    def follow(self, start: ContinuationPoint) -> tuple[Endemic | None, str]:
        """Follow a backward branch in search of a stable solution at the model's own values.

        Return that solution, or None, and the outcome in words.
        """
        here, lowest, passes = start, start.parameter, False
        try:
            for there, _ in islice(follow_branch(start), MOST_POINTS):
                lowest = min(lowest, there.parameter)
                if (here.parameter - 1) * (there.parameter - 1) <= 0:
                    passes = True
                    near = min(here, there, key=lambda point: abs(point.parameter - 1))
                    found = resolve(start.family.moved(near.solution, 1.0), 1e-8)
                    if found and not spectrum(found, ROUGH_TOLERANCE).unstable:
                        return _endemic(found), "reaches a stable state here"
                here = there
                if here.tangent.parameter > 0 and here.parameter > max(start.parameter, 1):
                    break
            else:
                if here.parameter > 1.001 * start.family.lo:
                    raise Stalled
        except (Stalled, PulsevaxError, np.linalg.LinAlgError):
            return None, "could not be followed to its end"
        return None, "is unstable here" if passes else f"turns back at an R0 of about {lowest / start.parameter:.3g}"

    def descend(self, runs: ThresholdRuns, growth: float) -> tuple[Endemic | None, str]:
        """As `follow`, by a run in which R0 falls slowly from above 1. `growth` is that of a small outbreak."""
        if (states := runs.lowered()) is not None:
            endemic, outcome = self.trial(restarted(self.values, self.named(states)), growth, LINGERING_E_FOLDS)
            if endemic is not None:
                return endemic, "reaches a stable state here"
            if outcome == "died out":
                return None, "ends at an R0 above this one"
        return None, "could not be followed to its end"

    def outbreaks(self, growth: float, starts: Sequence[Mapping[str, float]] = ()) -> EndemicEvidence:
        """Run outbreaks from `starts` and then the usual ones, until one persists. `growth` is that of a small one."""
        tried, warnings = [], []
        e_folds = LINGERING_E_FOLDS if starts else TRIAL_E_FOLDS
        for description, states in (*(("an established infection", start) for start in starts), *self.starts()):
            endemic, outcome = self.trial(restarted(self.values, states), growth, e_folds)
            tried.append(f"{description}: {outcome}")
            if endemic is not None:
                means, last = map(self.named, endemic)
                return EndemicEvidence(None, means, tuple(tried), starts=(last, states))
            if outcome != "died out":
                warnings.append(
                    "not every large outbreak could be followed to its end, so only small ones surely die out"
                )
        return EndemicEvidence(None, None, tuple(tried), tuple(warnings))

    def starts(self) -> Iterator[tuple[str, Mapping[str, float]]]:
        """Yield the initial states of the trials, each with its description."""
        yield "the model's own start", {}
        known = self._invasion.infection_free()
        hosts = {name: known.get(name, value) for name, value in self.named(self._start * self._healthy).items()}
        if population := sum(hosts.values()):
            for share in OUTBREAK_SHARES:
                states = {name: value * (1 - share) for name, value in hosts.items()}
                states |= dict.fromkeys(self._core, share * population / len(self._core))
                yield f"{share:.0%} of the population infected", states
            return
        sizes = [abs(value) for value in self._invasion.model.parameters.values() if abs(value) > 10]
        for level in (0.5, *([max(sizes) / 2] if sizes else []), 100 * float(self._start.max(initial=0))):
            if level > 0:
                each = level / len(self._core)
                yield f"{' and '.join(self._core)} starting at {each:.3g}", dict.fromkeys(self._core, each)

    def trial(self, values: Values, growth: float, e_folds: float) -> tuple[Endemic | None, str]:
        """Run one outbreak. Return where the infection persists, or None, and the outcome in words."""
        system, core = self._system, [self._place[name] for name in self._core]
        try:
            schedule = self._invasion.schedule_of(system)
            pace = max([*schedule.periods, *schedule.lags], default=0)
            horizon = (
                schedule.settled
                + TRIAL_CYCLES * pace
                + min(e_folds / max(-growth, 1e-9), 1e5 * min(schedule.periods, default=math.inf))
            )
            job, peak = begin(system, values, horizon, TRIAL_RTOL, every_step=True), 0.0
            job.may_end_at(schedule.settled + 2 * pace)
            while not (done := job.advance(100)) and job.steps < min(MOST_STEPS, MOST_STORED / len(self._start)):
                peak = max(peak, level := float(np.abs(job.state[core]).max()))
                if level < GONE * peak and job.t > schedule.settled + 2 * pace:
                    return None, "died out"
            if done:
                require_success(job)
            rows = job.rows
            levels = np.abs(rows[:, 1:][:, core]).max(axis=1)
            late = rows[:, 0] > rows[-1, 0] / 2
            before, after = np.array_split(levels[late], 2) if late.sum() > 1 else (levels, levels)
            if levels[-1] <= GONE * levels.max() or after.max() < min(0.01 * before.max(), 1e-5 * levels.max()):
                return None, "died out"
            simple = schedule.repeats and not system.stratified and schedule.reach < 50 * (schedule.period or math.inf)
            simple = simple and not has_lags_on_states(system.expressions)
            found = AttractorSolver(system, values, schedule, 10, 1e-7).find() if simple else None
        except PulsevaxError as error:
            return None, f"failed, because {error.message}"
        if found and found.solution.states[core].max() <= 0:
            return None, "died out"
        if found and found.attracts and not found.neutral:
            return _endemic(found.solution), "persisted"
        steady = abs(after.max() / before.max() - 1) < STEADY
        if (
            not found
            and rows[-1, 0] * growth < -(STEADY_E_FOLDS if steady else PERSISTING_E_FOLDS)
            and after.max() > max(0.5 * before.max(), 1e-8 * levels.max())
        ):
            means = np.trapezoid(rows[late, 1:].T, rows[late, 0]) / np.ptp(rows[late, 0])
            return Endemic(means, rows[-1, 1:]), "persisted"
        return None, "was undecided"


def _endemic(solution: Solution) -> Endemic:
    return Endemic(solution.states @ solution.cycle.mesh.shares, solution.states[:, -1])
