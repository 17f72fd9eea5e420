"""A model along one parameter, and the attractors from which collocation follows its branches."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pulsevax.analysis.dynamics.branch_point import SEEDS, BranchMethod, Diagram
from pulsevax.analysis.dynamics.continuation import TOLERANCE, ContinuationPoint, departing, multiple_of, outline_of
from pulsevax.analysis.dynamics.problem_family import ProblemFamily
from pulsevax.analysis.dynamics.quiet import require_no_crossing
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.switching import DEGREE
from pulsevax.analysis.periodic.attractor import FLOOR, Attractor, AttractorSolver, initial_state, typical_sizes
from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.periodic.formulation import Formulation, formulation_of, staying_at_zero
from pulsevax.analysis.periodic.newton import Solution, SolutionContext, resolve
from pulsevax.analysis.periodic.spectrum import ROUGH_TOLERANCE, spectrum
from pulsevax.analysis.runs import Values, run
from pulsevax.analysis.schedule import GOLDEN
from pulsevax.errors import ComputationError, PulsevaxError
from pulsevax.model.model import values_of
from pulsevax.model.system import restarted, run_values

STEPS = 80_000  # of the longest run that looks for an attractor
UNBOUNDED = "the solution is unbounded"  # ends the note on a run that grows for ever
MOST_WORK = 400_000  # unknowns, summed over all the solutions of a diagram
SEED_TOLERANCE = 1e-5  # of the mesh; a seed is solved again, more finely, before it is followed


class ParametrisedModel:
    """A model as a function of its parameter `name`: the context at each value, and solutions to start from."""

    def __init__(self, reduced: ReducedSystem, name: str) -> None:
        self._reduced, self._name = reduced, name
        self._without_laws: set[Formulation] = set()  # a law holds for all values of the parameter or for almost none

    def values(self, parameter: float) -> Values:
        """Return the values for a run with the parameter set, and with all that follows from it."""
        model = self._reduced.model.with_values({self._name: parameter})
        return run_values(self._reduced.definition, values_of(model))

    def at(self, form: Formulation, parameter: float) -> SolutionContext:
        """Return the context of a formulation's solutions at this value of the parameter.

        All branches share the conserved totals of the initial state, the infection-free ones too. If an early pulse
        changes a total, it is read after the last such pulse.
        """
        system, values = form.system, self.values(parameter)
        schedule = self._reduced.schedule_at(values)
        if form in self._without_laws:
            return SolutionContext(values, schedule, np.empty((0, len(form.kept))), np.zeros(len(form.kept)), parameter)
        state = initial_state(system, values)
        sizes = typical_sizes(state)
        # Scaled by a mere trace of first cases, the laws would lose the digits that differences along a branch need.
        infected = system.places(system.infected)
        sizes[infected] = sizes[infected].clip(FLOOR * sizes.max())
        laws = form.plain.invariants(values, sizes[form.kept])
        if not len(laws):
            self._without_laws.add(form)
        elif schedule.settled and len(formulation_of(system).plain.invariants(values, sizes, always=True)) != len(laws):
            state = run(system, values, np.array([1.001 * schedule.settled + 1e-9]), 1e-11)[0]
        reference = state[form.kept]
        if len(laws) and form.zero and len(shared := formulation_of(system).plain.invariants(values, sizes)):
            missing = shared @ state - shared[:, form.kept] @ reference
            reference = reference + reference * np.linalg.lstsq(shared[:, form.kept] * reference, missing)[0]
        return SolutionContext(values, schedule, laws, reference, parameter)

    def require_period(self, parameter: float, step: float) -> None:
        """Raise a ComputationError unless the schedule repeats both at this value and a little beyond it."""
        schedules = [self._reduced.schedule_at(self.values(parameter + k * step)) for k in (0, GOLDEN)]
        if not all(schedule.repeats for schedule in schedules):
            message = f"the schedule has no common period as {self._name} varies, so there are no branches to follow"
            hint = "vary another parameter, with periods that are multiples of one another; or use sweep"
            if all(len(set(schedule.periods)) < 2 for schedule in schedules):
                hint = "a term in t has no known period: declare one with a 'period' statement, or use sweep"
            elif schedules[0].periods == schedules[1].periods:
                hint = "make the model's periods multiples of one another, or use sweep"
            raise ComputationError("no-period", message, hint)

    def seeds(self, places: Sequence[float], notes: list[str]) -> Iterator[Solution]:
        """Yield the solutions without infection at these values, and then those reached from the initial state.

        Where the infection dies out, a large outbreak is tried too, since an endemic branch may not start within the
        range. A branch that meets no other and attracts none of these runs is missed. Failures are added to `notes`.
        """
        system = self._reduced.system
        zero, whole = staying_at_zero(system, system.infected), formulation_of(system)
        if zero and len(zero) == len(system.infected):
            for parameter in places:
                yield from self._search(parameter, formulation_of(system, zero), {}, [])
        for parameter in places:
            found = list(self._search(parameter, whole, {}, notes))
            yield from found
            if found and zero and found[0].form.zero == zero and parameter in places[::2]:
                yield from self._search(parameter, whole, self._outbreak(), [])

    def attractor(self, parameter: float, start: Mapping[str, float]) -> Solution | None:
        """Return the solution that is reached from these initial states, or an unstable one that the run circles."""
        return next(self._search(parameter, formulation_of(self._reduced.system), start, []), None)

    def _outbreak(self) -> Mapping[str, float]:
        """The initial state with half of everyone else infected, which keeps the total."""
        model = self._reduced.model
        states = {name: value for name, value in model.states.items() if name in self._reduced.system.position}
        infected = [name for name in states if name in model.infected]
        moved = (sum(value for name, value in states.items() if name not in infected) or 1) / 2 / len(infected)
        return {name: value + moved if name in infected else value / 2 for name, value in states.items()}

    def _search(
        self, parameter: float, form: Formulation, start: Mapping[str, float], notes: list[str]
    ) -> Iterator[Solution]:
        """Yield the attractor from one start, and any unstable solution of the basic period that it circles."""
        try:
            values = restarted(self.values(parameter), start)
            schedule = self._reduced.schedule_at(values)
            search = AttractorSolver(form.plain.system, values, schedule, DEGREE, SEED_TOLERANCE, STEPS)
            try:
                found = search.find()
            except ComputationError as error:
                if error.code == "unbounded" and (repeller := search.nearest()):
                    yield self._seed(parameter, form, repeller)
                    return
                raise
            if found and found.neutral:
                notes.append("the solutions form a continuous family, along which no branch can be followed")
                return
            if found:
                yield self._seed(parameter, form, found)
            basic = found and found.cycle.mesh.period <= 1.5 * (schedule.period or 0)
            if not basic and (centre := search.centre()):
                yield self._seed(parameter, form, centre)
            elif not found:
                notes.append(f"no equilibrium or cycle was found at {self._name} = {parameter:.4g}")
        except PulsevaxError as error:
            reason = UNBOUNDED if error.code == "unbounded" else error.message
            notes.append(f"no attractor was found at {self._name} = {parameter:.4g}: {reason}")

    def _seed(self, parameter: float, form: Formulation, found: Attractor) -> Solution:
        """Return an attractor as a solution of the whole system, with the infected that are absent held at zero."""
        solution, system = found.solution, form.system
        states = np.zeros((len(system.names), solution.cycle.mesh.size))
        states[form.kept] = solution.states
        gone = staying_at_zero(system, {name for name in system.infected if not states[system.position[name]].any()})
        final = formulation_of(system, gone, solution.form.logged)
        floors = FLOOR * typical_sizes(initial_state(system, self.values(parameter)))[final.kept]
        cycle = Cycle(final.equations, solution.cycle.mesh, final.encode(states))
        return Solution(final, cycle, self.at(final, parameter), floors, solution.free)


class CollocationBranches(BranchMethod[ContinuationPoint]):
    """Branches by collocation, which serves equilibria, unforced cycles and any length of memory."""

    family: ProblemFamily

    def __init__(self, reduced: ReducedSystem, name: str, lo: float, hi: float) -> None:
        self._parametrised, self._name = ParametrisedModel(reduced, name), name
        self.family = ProblemFamily(self._parametrised.at, lo, hi)
        self._places = [lo + share * (hi - lo) for share in SEEDS]
        self._own = {**reduced.model.parameters, **reduced.model.states}[name]
        self._parametrised.require_period(self._places[2], 1e-3 * (hi - lo))

    def seeds(self, diagram: Diagram[ContinuationPoint]) -> Iterator[ContinuationPoint]:
        for seed in self._parametrised.seeds(self._places, diagram.notes):
            yield from self._unless_known(seed, diagram, diagram.notes)
        if self.family.lo < self._own < self.family.hi:
            yield from self.seeds_from(self._own, {}, diagram)

    def seeds_from(
        self, parameter: float, start: Mapping[str, float], diagram: Diagram[ContinuationPoint]
    ) -> Iterator[ContinuationPoint]:
        """Yield the solution that is reached from these initial states, unless it is on a branch of the diagram."""
        if found := self._parametrised.attractor(parameter, start):
            yield from self._unless_known(found, diagram, [])  # it may be just at a bifurcation, which is no fault

    def _unless_known(
        self, seed: Solution, diagram: Diagram[ContinuationPoint], notes: list[str]
    ) -> Iterator[ContinuationPoint]:
        try:
            # The run's conserved totals may differ from the branch's, so the seed is solved before it is compared.
            solution = resolve(seed, TOLERANCE)
            if solution and diagram.holds(seed.context.parameter, outline_of(solution), multiple_of(solution)):
                return
            start = departing(self.family, solution) if solution and spectrum(solution, ROUGH_TOLERANCE) else None
        except (np.linalg.LinAlgError, PulsevaxError):
            start = None
        if start:
            yield start
        else:
            notes.append(f"a solution at {self._name} = {seed.context.parameter:.6g} could not be followed")

    def leaves(self, here: ContinuationPoint, there: ContinuationPoint) -> bool:
        """Collocation has no borders, but raises an InputError for a cycle along which a rate jumps."""
        require_no_crossing(there.solution)
        return False

    def effort(self, diagram: Diagram[ContinuationPoint]) -> float:
        return sum(point.solution.cycle.z.size for points in diagram.branches for point in points) / MOST_WORK
