"""The equilibrium or periodic solution that a system reaches from its initial state.

The system is run for longer and longer, until Newton's method, started from the run, finds a solution that the
run is plainly heading for. That is far sooner than the run would arrive.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress

import numpy as np

from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.periodic.formulation import NONE, Formulation, formulation_of, self_reproducing
from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.analysis.periodic.newton import Solution, SolutionContext, newton, resolve
from pulsevax.analysis.periodic.run_tail import MOST_PERIODS, RunTail
from pulsevax.analysis.periodic.spectrum import ROUGH_TOLERANCE, Spectrum, spectrum, stability_bound
from pulsevax.analysis.runs import Values, begin, require_success
from pulsevax.analysis.schedule import Schedule
from pulsevax.errors import ComputationError
from pulsevax.model.evaluate import Formulas
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

MOST_STEPS = 400_000  # of the longest run, by default
FLOOR = 1e-4  # of a state's typical size: the least scale on which its errors are measured
ROUNDED_ZERO = 1e-9  # of that floor: a state that stays below it is zero but for rounding
RUN_GROWTH = 4  # each run is this many times as long as the last, so together they cost little more than the longest
MOST_RUNS = 25  # ends the search for a system that takes almost no steps, however long the run
GUESS_RTOL = 1e-7  # of runs that only supply a guess
GUESS_TOLERANCE = 0.01  # of the mesh on which a run is laid; its straight lines between steps allow no better
RUNAWAY = 1e30  # times the typical size: longer runs would only overflow
UNBOUNDED_GROWTH = 1.5  # a state whose peak rises by this factor from each run to the next is taken to be unbounded
DEEP_TROUGH = 1e-3  # of its peak: a state that falls lower is better solved in logarithms
FADING_FALL = 1e-3  # a state is dying out if its peak has fallen to this share since the last run
FADING_LEVEL = 1e-5  # of its typical size: a state that is dying out must also be below this
REPEATS = 1e-5  # relative; states that differ by less after a cycle have repeated
CAPTURED = 1e-3  # relative; a run this near a stable solution is taken to be in its basin
ON_SOLUTION = 1e-6  # relative; a run this near an unstable solution after so long must have started on it
NEAR = 0.2  # relative; from further away, the rate of approach says nothing about where a run will end
CREEP = 0.02  # relative; a run that moves less in a cycle has a direction that can be trusted
STRAIGHT = 0.9  # the least cosine between that direction and the way to the solution
ARRIVED = 1e-9  # relative; a run that moves less in its second half has reached its limit
RESTING_RTOL = 1e-11  # of a run that must itself show where it comes to rest
CLOSING_RTOL = 1e-12  # of a run that must itself close into a cycle
MOST_PERIOD_ERROR = 0.02  # relative; a run that returns later or earlier than this is not on the cycle that was guessed
MOST_SLIDE = 1e-6  # relative; if Newton's method moves a cycle further, it has found another member of the family


@dataclass(frozen=True, eq=False)
class Attractor:
    """An equilibrium or a periodic solution with its stability. It may be unstable: check `attracts`."""

    solution: Solution
    spectrum: Spectrum | None  # None where the equations have no derivative
    error: float = 0  # relative, beyond that of the mesh

    @property
    def cycle(self) -> Cycle:
        return self.solution.cycle

    @property
    def conservation_laws(self) -> Floats:
        """Rows of weights on the states whose sums were held fixed, since the equations conserve them."""
        return self.solution.context.conservation_laws

    @property
    def attracts(self) -> bool:
        """Whether no mode is known to grow."""
        return self.spectrum is None or not self.spectrum.unstable

    @property
    def neutral(self) -> bool:
        """Whether the linearisation leaves its stability open, as for one of a family of solutions."""
        return self.spectrum is None or self.spectrum.neutral

    def of_degree(self, degree: int) -> "Attractor":
        """Return it solved again with polynomials of this degree, or merely interpolated if that fails."""
        if not self.cycle.mesh.period:
            return self
        guess = replace(self.solution, cycle=self.cycle.on(replace(self.cycle.mesh, degree=degree)))
        return replace(self, solution=(newton(guess) or guess) if guess.cycle.z.any() else guess)


def unbounded(names: list[str], negative: bool = False) -> ComputationError:
    """Return the error for states that grow without limit, or if `negative` fall without limit."""
    course = "turns negative and falls without bound" if negative else "is unbounded"
    subject = names[0] if len(names) == 1 else f"each of {' and '.join(names)}" if names else "the population"
    message = f"without infection {subject} {course}, so there is no infection-free state"
    hint = "add deaths or a carrying capacity, or write the model in shares of the population"
    if negative:
        hint = "look for births or a flow that can turn negative, or take more than there is; guard it with max(..., 0)"
    return ComputationError("unbounded", message, hint)


def initial_state(system: System, values: Values) -> Floats:
    """Return the states at t = 0. Hidden states that average a varying history are only roughly right."""
    starts = Formulas([variable.initial for variable in system.variables])(lambda leaf: values.get(leaf, 0.0))
    if system.stratified:
        return np.concatenate(
            [np.broadcast_to(np.ravel(x), n) for x, n in zip(starts, system.sizes.values(), strict=True)]
        )
    return np.array(starts, dtype=float)


def typical_sizes(start: Floats) -> Floats:
    """Return a positive scale for each state: its initial size, or the largest of those if it starts at 0."""
    return np.where(start != 0, np.abs(start), np.abs(start).max(initial=0) or 1)


def initial_guess(
    form: Formulation, values: Values, schedule: Schedule, mesh: Mesh, states: Floats, typical: Floats
) -> Solution:
    """Return a guess for Newton's method from rows of all the system's states, on the mesh or constant.

    The last column also fixes the conserved totals.
    """
    conservation_laws = form.plain.invariants(values, typical[form.kept])
    z = form.encode(np.broadcast_to(states, (len(states), mesh.size)))
    context = SolutionContext(values, schedule, conservation_laws, states[form.kept, -1])
    return Solution(form, Cycle(form.equations, mesh, z), context, FLOOR * typical[form.kept])


@lru_cache(maxsize=128)  # compiled code is kept by the identity of the system
def with_relative_accuracy(system: System, names: frozenset[str]) -> System:
    """Return the system for runs in which these states keep their relative accuracy at any depth."""
    variables = tuple(replace(v, infected=True) if v.name in names else v for v in system.variables)
    return System(variables, system.jumps) if names else system


class AttractorSolver:
    """Finds the equilibrium or periodic solution that a system reaches from its initial state.

    Call `find`. What it returns solves the collocation equations, and a run was seen to head for it, unless the
    equations are linear and so have no other attractor. Conserved totals keep the values that the run gave them. Its
    period may be up to MOST_PERIODS times the schedule's, or is the system's own if nothing forces it. `centre` and
    `nearest` give unstable solutions from which a branch can be followed.

    Parameters
    ----------
    system, values
        The equations, and a number for each parameter and initial state.
    schedule
        The system's schedule at those values, which must repeat.
    degree, tolerance
        The number of points in each element of the mesh, and the relative error allowed in each element.
    steps
        About the most steps that one run may take, which bounds the cost of finding nothing.

    Attributes
    ----------
    tails
        The end of each run that `find` made, the longest last.
    repeating
        Whether the last run repeated itself closely. If so, a failure is Newton's and no sign of chaos.
    """

    def __init__(
        self, system: System, values: Values, schedule: Schedule, degree: int, tolerance: float, steps: int = MOST_STEPS
    ) -> None:
        self._system, self._values, self._schedule = system, values, schedule
        self._degree, self._tolerance, self._most_steps = degree, tolerance, steps
        self._start = initial_state(system, values)
        self._typical = typical_sizes(self._start)
        self.tails: list[RunTail] = []
        self.repeating = False

    def find(self) -> Attractor | None:
        """Return the attractor, or None if it is neither constant nor periodic, or could not be confirmed.

        The result is unstable only if the system starts exactly on it. A ComputationError is raised if a run fails,
        with the code `unbounded` if a state grows without limit.
        """
        mesh, form = Mesh.over(self._schedule, self._degree), formulation_of(self._system)
        if not self._system.variables:
            return Attractor(self._guess(form, mesh, self._start[:, None]), Spectrum.empty())
        if form.equations.affine:  # then there is only one attractor
            guess = self._guess(form, mesh, self._start[:, None])
            plain = all(variable.initial in self._values for variable in self._system.variables)
            if not len(guess.context.conservation_laws) or (plain and not self._schedule.settled):
                found = self._solve(guess)
                if found and found.attracts and not found.neutral:
                    return found
        return self._find_by_running(mesh)

    def centre(self) -> Attractor | None:
        """After `find`, the solution with the schedule's own period that the run circles, although it is unstable."""
        mesh = Mesh.over(self._schedule, self._degree)
        for tail in self.tails[-1:]:
            for form in self._forms(tail):
                found = self._solve(self._guess(form, mesh, tail.average(mesh)))
                if found and not found.neutral and (found.solution.states[tail.lows >= 0] >= 0).all():
                    return found
        return None

    def nearest(self) -> Attractor | None:
        """The solution that Newton's method finds from the initial state, whether or not it attracts."""
        mesh = Mesh.over(self._schedule, self._degree)
        found = self._solve(self._guess(formulation_of(self._system), mesh, self._start[:, None]))
        return found if found and not found.neutral and (found.solution.states[self._start >= 0] >= 0).all() else None

    def _guess(self, form: Formulation, mesh: Mesh, states: Floats) -> Solution:
        return initial_guess(form, self._values, self._schedule, mesh, states, self._typical)

    def _solve(self, guess: Solution) -> Attractor | None:
        """Return the solution near a guess with its stability, or None if there is none."""
        try:
            found = resolve(guess, self._tolerance)
        except ComputationError:
            return None
        if not found:
            return None
        own, logs = found.cycle.z[: len(found.floors)], found.form.logs
        own[~logs & (np.abs(own).max(axis=1) < ROUNDED_ZERO * found.floors)] = 0
        try:
            bound = stability_bound(found) if found.form.equations.affine else None
            return Attractor(found, bound or spectrum(found, ROUGH_TOLERANCE))
        except ComputationError:
            return Attractor(found, None)

    def _horizons(self, mesh: Mesh) -> Iterator[float]:
        """Yield the ends of ever longer runs. The first is long enough to show the longest period that is sought."""
        if mesh.period:
            first = mesh.period * (2 * MOST_PERIODS + math.ceil(2 * min(self._schedule.reach / mesh.period, 50)))
        else:
            first = 10 * max([0.1, *self._schedule.lags])
        return (mesh.origin + first * RUN_GROWTH**k for k in range(MOST_RUNS))

    def _run(self, times: Floats, rtol: float, every_step: bool) -> tuple[Floats, float]:
        """Return the rows of a run from the initial state, and the number of steps that it took."""
        job = begin(
            with_relative_accuracy(self._system, self_reproducing(self._system)),
            self._values,
            float(times[-1]),
            rtol,
            times,
            every_step,
        ).finish()
        try:
            require_success(job)
        except ComputationError as error:
            if error.code == "blow-up" and not self._system.infected:
                worst = int(np.nanargmax(np.abs(y := job.state)))
                raise unbounded([self._system.names[worst]], y[worst] < 0 <= self._start[worst]) from None
            raise
        return job.rows, job.steps

    def _find_by_running(self, mesh: Mesh) -> Attractor | None:
        """Make ever longer runs until one of them leads to a stable solution, or the steps are used up."""
        unstable = None
        for horizon in self._horizons(mesh):
            strobe = RunTail.strobe_times(horizon, mesh)
            rows, steps = self._run(strobe, GUESS_RTOL, True)
            self.tails.append(tail := RunTail(rows, strobe, mesh, self._typical))
            self.repeating = False
            for found in self._candidates(tail):
                if found.attracts:
                    return found
                unstable = found
            if steps > self._most_steps / RUN_GROWTH or tail.peaks.max() > RUNAWAY * self._typical.max():
                break
        peaks = np.array([tail.peaks for tail in self.tails[-3:]])
        growing = (
            (peaks[1:] > UNBOUNDED_GROWTH * peaks[:-1]).all(axis=0)
            if len(peaks) > 1
            else peaks[0] > 1e9 * self._typical
        )
        growing &= peaks[-1] > self._typical
        if growing.any():
            names = list(filter(self._system.is_declared, compress(self._system.names, growing)))
            last = self.tails[-1]
            raise unbounded(names, bool(((last.lows < -0.9 * last.peaks) & (self._start >= 0))[growing].all()))
        return unstable

    def _forms(self, tail: RunTail) -> list[Formulation]:
        """Return the formulations to try: first with the surviving infected in logarithms, and then without any."""
        system = self._system
        before = self.tails[-2].peaks if len(self.tails) > 1 else self._typical
        fading = (tail.peaks < FADING_FALL * before) & (tail.peaks < FADING_LEVEL * self._typical)
        living = [n for n, low, fades in zip(system.names, tail.lows, fading, strict=True) if low > 0 and not fades]
        deep = {
            name
            for name, shallow in zip(system.names, tail.lows > DEEP_TROUGH * tail.peaks, strict=True)
            if not shallow
        }
        logged = frozenset(living) & (set(system.infected) | (deep & self_reproducing(system)))
        return [formulation_of(system, NONE, logged), formulation_of(system)] if logged else [formulation_of(system)]

    def _candidates(self, tail: RunTail) -> Iterator[Attractor]:
        """Yield the solutions that this run is heading for, trying each of its close returns as a guess."""
        for close_return in tail.close_returns():
            self.repeating |= close_return.miss < REPEATS
            if close_return.free:
                mesh = Mesh.over(self._schedule, self._degree, period=close_return.length)
            else:
                mesh = Mesh.over(self._schedule, self._degree, close_return.cycles)
            for form in self._forms(tail):
                guess = self._guess(form, mesh, tail.on(mesh, close_return))
                for _ in range(8 if mesh.period else 0):
                    if not (finer := guess.cycle.mesh.refined(guess.excess(GUESS_TOLERANCE))):
                        break
                    guess = self._guess(form, finer, tail.on(finer, close_return))
                guess = replace(guess, free=close_return.free)
                found = self._solve(guess)
                if found and not found.neutral and self._is_heading_for(found, guess, tail, close_return.cycles):
                    yield found
                elif not close_return.free and not form.logged and (found is None or found.neutral):
                    yield from self._member_of_family(guess.cycle.mesh, close_return.end, tail)
                elif (
                    close_return.free
                    and close_return.miss < 0.01
                    and (found is None or found.neutral or not found.attracts)
                ):
                    yield from self._cycle_of_family(form, guess.cycle.mesh, tail)

    def _is_heading_for(self, found: Attractor, guess: Solution, tail: RunTail, cycles: int) -> bool:
        """Return whether the run is converging to this solution, and not merely passing near it.

        It must be very near already, or be creeping straight towards it, or have closed in since the last run about as
        fast as the slowest mode predicts. A solution that repeats within part of its period is refused, since the
        shorter one is the answer.
        """
        solution, mesh = found.solution, found.cycle.mesh
        count = len(solution.floors)
        sizes = np.maximum(solution.sizes, guess.sizes)[:count]
        if solution.free:
            moved = np.abs((solution.cycle.on(guess.cycle.mesh, stretch=True).z - guess.cycle.z)[:count] / sizes).max()
            swing = (np.ptp(solution.cycle.z[:count], axis=1) / sizes[:, 0]).max()
            return bool(
                found.attracts
                and swing > 1e-6
                and moved < 0.1 * min(swing, 1)
                and not _has_shorter_period(solution, cycles)
            )
        if _has_shorter_period(solution, cycles):
            return False
        points = found.cycle.at(np.arange(cycles) * mesh.period / cycles)[:count]

        def gaps(run: RunTail) -> Floats:
            """From each sample of the run to the nearest point of the solution."""
            each = (solution.form.encode(run.strobe)[:count, :, None] - points[:, None]) / sizes[:, :, None]
            return np.take_along_axis(each, np.abs(each).max(axis=0).argmin(axis=1)[None, :, None], axis=2)[..., 0]

        now = gaps(tail)
        distance = float(np.abs(now[:, -MOST_PERIODS:]).max())
        if not found.attracts:
            return distance < ON_SOLUTION and not any(
                solution.states[i].max() == 0 < tail.lows[i] for i in range(count)
            )
        if distance < CAPTURED:
            return True
        infected = [self._system.position[name] for name in self._system.infected]
        if (solution.states[infected].max(axis=1) < 0).any() or not found.spectrum:
            return False
        # Creeping straight towards it, with no sign from Newton's method of another solution on the way.
        drift, half = now[:, -1] - now[:, -1 - cycles], now[:, -1 - cycles] - now[:, -1 - 2 * cycles]
        if (
            solution.direct
            and np.abs(drift).max() < CREEP
            and min(_cosine(drift, -now[:, -1]), _cosine(drift, half)) > STRAIGHT
        ):
            return True
        if len(self.tails) < 2 or distance > NEAR:
            return False
        promised = min(0.7, math.exp(found.spectrum.slowest * (tail.end - self.tails[-2].end) / 2))
        return distance < promised * float(np.abs(gaps(self.tails[-2])).max())

    def _member_of_family(self, mesh: Mesh, end: float, tail: RunTail) -> Iterator[Attractor]:
        """Yield the solution at which an accurate run has come to rest, if it has.

        Within a family of solutions Newton's method cannot tell which is reached, so the run itself must arrive.
        """
        halfway = end - mesh.period * (end / 2 // mesh.period) if mesh.period else end / 2
        if halfway < mesh.origin - (not mesh.period) or halfway > end - mesh.period:
            return
        times = end - mesh.period + mesh.phases.clip(0, mesh.period)
        run = self._run(np.append(halfway, times), RESTING_RTOL, False)[0][:, 1:].T
        sizes = tail.sizes
        moved = float(np.abs((run[:, :1] - run[:, -1:]) / sizes).max())
        if moved > ARRIVED:
            return
        run[np.abs(run / sizes).max(axis=1) < 1e-9] = 0
        guess = self._guess(formulation_of(self._system), mesh, run[:, 1:])
        if found := self._solve(replace(guess, shift=0.01 / (mesh.period or end))):
            slid = float(np.abs((found.cycle.end - run[:, -1]) / sizes[:, 0]).max())
            yield replace(found, error=moved + slid + 1e-10)
        elif not run.any():  # the equations may be 0/0 there
            yield Attractor(guess, None)

    def _cycle_of_family(self, form: Formulation, mesh: Mesh, tail: RunTail) -> Iterator[Attractor]:
        """Yield the cycle on which an accurate run closes, if it does.

        This is for a family of cycles of unknown period, as in a conservative system. The period is corrected by how
        late the run returns, and a damped Newton's method must then leave the cycle where it is.
        """
        start = mesh.origin + (tail.end - mesh.origin) / 2
        period, sizes = mesh.period, tail.sizes[:, 0]
        for _ in range(5):
            times = start + period * np.array([0, 1 - 1e-6, 1, 1 + 1e-6])
            first, before, last, after = self._run(times, CLOSING_RTOL, False)[0][:, 1:] / sizes
            pace = (after - before) / 2e-6
            late = float((last - first) @ pace / (pace @ pace + 1e-300))
            missed = float(np.abs(last - first - late * pace).max())
            if abs(late) > MOST_PERIOD_ERROR or missed > 1e-8 + 100 * late**2 * np.abs(pace).max():
                return
            period *= 1 - late
            if abs(late) < 1e-7:
                break
        mesh = replace(mesh, period=period, cuts=mesh.cuts * (period / mesh.period))
        for _ in range(12):
            guess = self._guess(form, mesh, self._run(start + mesh.phases, CLOSING_RTOL, False)[0][:, 1:].T)
            if not (finer := mesh.refined(guess.excess(1e-9))):
                break
            mesh = finer
        if found := self._solve(replace(guess, free=True, shift=1e-3 / period)):
            slid = float(np.abs((found.solution.states[:, -1] - guess.states[:, -1]) / sizes).max())
            if slid < MOST_SLIDE:
                yield replace(found, error=missed + slid + 1e-10)


def _cosine(a: Floats, b: Floats) -> float:
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))


def _has_shorter_period(solution: Solution, cycles: int) -> bool:
    """Whether the solution repeats within a divisor of its period."""
    cycle = solution.cycle
    for parts in (k for k in range(2, cycles + 1) if cycles % k == 0):
        ends = cycle.at(np.array([0, cycle.mesh.period / parts])) / solution.sizes
        if np.abs(ends[:, 0] - ends[:, 1])[: len(solution.floors)].max() < REPEATS:
            return True
    return False
