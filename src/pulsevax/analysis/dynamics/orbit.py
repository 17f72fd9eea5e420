"""The attractor of a model: an equilibrium, a periodic orbit, or something that never repeats."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pulsevax.analysis.dynamics.lyapunov import lyapunov_exponent
from pulsevax.analysis.dynamics.quiet import quiet_warnings, regime_of, require_no_crossing, require_no_jumps, sides_on
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem, statistics
from pulsevax.analysis.dynamics.results import Orbit, Path
from pulsevax.analysis.dynamics.select import (
    is_affordable_in_collocation,
    levels_in,
    period_map_for_orbit,
)
from pulsevax.analysis.dynamics.shooting.fixed_point import FINEST, FINEST_WITH_MEMORY, FixedPoint, fixed_point
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.dynamics.shooting.profile import Sampler
from pulsevax.analysis.dynamics.shooting.search import attractor
from pulsevax.analysis.dynamics.shooting.separation import separation_rate
from pulsevax.analysis.levels.flow import LevelFlow, Moment
from pulsevax.analysis.levels.profile import LapProfile
from pulsevax.analysis.levels.return_map import LevelCycle, NoReturn
from pulsevax.analysis.levels.search import LONGEST_RUN, CycleSearch
from pulsevax.analysis.levels.system import SLIDING
from pulsevax.analysis.periodic.attractor import Attractor, AttractorSolver
from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.analysis.periodic.newton import Solution, resolve
from pulsevax.analysis.periodic.spectrum import Spectrum, spectrum
from pulsevax.analysis.runs import begin, require_success
from pulsevax.errors import ComputationError
from pulsevax.model.model import Model
from pulsevax.model.system import restarted
from pulsevax.numerics.arrays import Floats

DEGREE, TOLERANCE = 10, 1e-5  # while searching
FINE_DEGREE, FINE_TOLERANCE = 14, 1e-10  # for the orbit that is reported
SPECTRUM_TOLERANCE = 1e-8  # of the mesh that resolves the perturbations
LONGEST_SEARCH = 640  # periods of the longest run from which shooting starts
MOST_MULTIPLIERS, LEADING_MULTIPLIERS = 200, 6  # with more states than the first, shooting finds only the leading ones
PLAIN_CHAOS = 3  # errors, by which its Lyapunov exponent must then be positive
SCATTERED = 0.03  # relative; two estimates of a multiplier that differ by more cannot both be sound
SHOWN_PERIODS = 200  # of the run that describes such an attractor
LONG_RUN_CYCLES = 2000  # of the longest period, where the periods have no common multiple
LONG_RUN_RTOL = 1e-8  # of the run that describes an attractor that does not repeat
STEADY_SWING = 0.05  # a swing that changes by more than this share between the halves of a run is a transient
FIRST_SEARCH = 700  # legs between events, after which plain chaos is taken for what it is
QUIET_SPELLS = 8  # times that a run may seem to have left the levels for good, and yet be heading for one
MOST_SHOWN = 20_000  # steps of such a run that the result keeps


def orbit(model: Model) -> Orbit:
    """Return the attractor that the model reaches from its initial state.

    A search that fails raises a ComputationError, and never gives a guess.
    """
    reduced = ReducedSystem(model, loops=True, shares=True, levels=True)
    flow = reduced.flow(levels, reduced.values) if (levels := levels_in(reduced, [reduced.values])) else None
    schedule = flow.schedule if flow else reduced.schedule
    if not schedule.repeats and len(set(schedule.periods)) < 2:
        hint = "declare their period with a 'period' statement, or use simulate"
        raise ComputationError("no-period", "the model's terms in t do not repeat, so it has no attractor", hint)
    if flow:
        return _across_levels(reduced.written_out(), flow)
    if not reduced.schedule.repeats:
        require_no_jumps(reduced.written_out().system, reduced.values)
        return _irregular(reduced, LONG_RUN_CYCLES * max(reduced.schedule.periods))
    if (period_map := period_map_for_orbit(reduced)) and (found := _by_shooting(period_map)):
        return found
    return by_collocation(reduced.written_out())


def _across_levels(reduced: ReducedSystem, flow: LevelFlow) -> Orbit:
    """Return the attractor of a system with pulses on conditions, or with rates that jump at a level."""
    if not flow.schedule.repeats:
        message = "the model's periods have no common multiple, so it has no return map at its levels"
        raise ComputationError("no-period", message, "make the periods multiples of one another, or use simulate")
    search = CycleSearch(flow)
    with _bounded():
        for longest in (FIRST_SEARCH, LONGEST_RUN):
            for _ in range(QUIET_SPELLS):
                if cycle := search.find(longest):
                    return _returning(reduced, cycle)
                if search.is_quiet and (quiet := _clear_of_levels(reduced, flow, search.moment)):
                    return quiet
            with suppress(NoReturn):
                exponent, error = search.lyapunov_exponent()
                if exponent > PLAIN_CHAOS * error or longest == LONGEST_RUN:
                    return _irregular(reduced, search.moment.t, (exponent, error))
    raise _unconverged("the run neither settles nor keeps coming back to a level in the same way")


def _clear_of_levels(reduced: ReducedSystem, flow: LevelFlow, moment: Moment) -> Orbit | None:
    """Return the attractor that is reached from a moment without crossing a level, if there is one."""
    regime = regime_of(flow, moment.sides)
    values = restarted(reduced.values, dict(zip(flow.system.names, moment.x.tolist(), strict=True)))
    system, schedule = reduced.in_regime(flow, regime).system, replace(reduced.schedule, settled=0)
    found = AttractorSolver(system, values, schedule, DEGREE, TOLERANCE).find()
    if not (found and np.equal(sides_on(flow, found.solution, regime).T, moment.sides).all()):
        return None
    quiet = _regular(reduced, found)
    if SLIDING in regime:  # the mode across the level is gone in a finite time, not at the rate that stood in for that
        roots = list(quiet.multipliers or quiet.eigenvalues or ())
        stand_in = np.exp(-flow.pull * quiet.period) if quiet.period else -flow.pull
        roots.remove(min(roots, key=lambda root: abs(root - stand_in)))
        quiet = replace(quiet, multipliers=(*roots, 0j)) if quiet.period else replace(quiet, eigenvalues=tuple(roots))
    return replace(quiet, warnings=(*quiet.warnings, *quiet_warnings(flow, found.solution, regime, "this attractor")))


def _returning(reduced: ReducedSystem, cycle: LevelCycle) -> Orbit:
    """Describe a fixed point of a return map."""
    lowest, mean, highest = cycle.profile.statistics()
    times, states = LapProfile(cycle.flow, cycle.from_phase_zero).path()
    return Orbit(
        model=reduced.model,
        kind="periodic",
        period=cycle.period,
        state=reduced.numbers(states[:, 0]),
        eigenvalues=None,
        multipliers=tuple(cycle.spectrum.multipliers.tolist()),
        stable=not cycle.spectrum.unstable,
        lyapunov_exponent=None,
        error=cycle.error,
        minimum=reduced.numbers(lowest),
        mean=reduced.numbers(mean),
        maximum=reduced.numbers(highest),
        warnings=(*reduced.warnings(), *_negative(reduced, lowest, highest), *_not_attracting(cycle.spectrum)),
        _path=partial(tuple, (times, reduced.named(states))),  # type: ignore[arg-type]
    )


def _not_attracting(stability: Spectrum) -> Iterator[str]:
    """Yield a warning if a solution that the run has reached does not draw in those around it."""
    if stability.unstable:
        yield "the model starts exactly on a solution that is unstable; start it elsewhere to leave it"
    elif stability.neutral:
        yield "this is one of a family of solutions, and which one is reached depends on the start"


@contextmanager
def _bounded() -> Iterator[None]:
    """Report a run that grows for ever in this block as one that has no attractor."""
    try:
        yield
    except ComputationError as error:
        if error.code != "unbounded":
            raise
        raise ComputationError(error.code, "the solution is unbounded, so there is no attractor", error.hint) from None


def _by_shooting(period_map: PeriodMap) -> Orbit | None:
    """Return a stable cycle or plain chaos. Anything else gives None, if collocation can be afforded to explain it."""
    reduced = period_map.reduced
    affordable = is_affordable_in_collocation(reduced)
    with suppress(np.linalg.LinAlgError):
        cycle, tail = attractor(period_map, LONGEST_SEARCH)
        if cycle:
            return _shot(cycle)
        if tail is not None:
            exponent, error = separation_rate(period_map, tail)
            if exponent > PLAIN_CHAOS * error or not affordable:
                return _irregular(
                    reduced, (period_map.settling(0) + SHOWN_PERIODS) * period_map.period(0), (exponent, error)
                )
    if affordable:
        return None
    require_success(begin(reduced.system, reduced.values, SHOWN_PERIODS * period_map.period(0), LONG_RUN_RTOL).finish())
    raise _unconverged("no orbit could be confirmed, and the model has too many states for collocation")


def by_collocation(reduced: ReducedSystem) -> Orbit:
    """Return the attractor of a system whose schedule repeats, and whose strata are written out."""
    search = AttractorSolver(reduced.system, reduced.values, reduced.schedule, DEGREE, TOLERANCE)
    with _bounded():
        found = search.find()
    if found:
        require_no_crossing(found.solution)
        return _regular(reduced, found)
    require_no_jumps(reduced.system, reduced.values)
    if search.repeating:
        raise _unconverged("the run seems to repeat, but Newton's method could not confirm an orbit")
    return _irregular(reduced, search.tails[-1].end)


def _unconverged(message: str) -> ComputationError:
    return ComputationError("no-convergence", message, "look at a long simulation, or try other starting values")


def _regular(reduced: ReducedSystem, found: Attractor) -> Orbit:
    """Describe an equilibrium or a periodic orbit, after solving it again on a finer mesh."""
    solution, error = found.solution, found.error + 1e-13
    if solution.cycle.mesh.period and solution.cycle.z.any():
        higher = replace(solution, cycle=solution.cycle.on(replace(solution.cycle.mesh, degree=FINE_DEGREE)))
        if not (sharp := resolve(higher, FINE_TOLERANCE)):
            raise _unconverged(f"an orbit was found on a coarse mesh, but not on a finer one: {sharp}")
        sharp.cycle.z[~solution.cycle.z.any(axis=1)] = 0  # or rounding would pass for a persisting infection
        solution, error = sharp, error + float(sharp.excess(1).max())
    stability = _stability(reduced, solution)
    cycle, period = solution.cycle, solution.cycle.mesh.period
    if period:  # whatever error the equations have is magnified by a mode that decays slowly
        error += 1e-15 / max(np.abs(np.expm1((stability.rates.real * period).clip(max=1))).min(initial=1), 1e-6)
    start = _peak_time(solution) if solution.free else 0.0
    lowest, mean, highest = statistics(solution)
    warnings = [*reduced.warnings(), *_negative(reduced, lowest, highest), *_not_attracting(stability)]
    return Orbit(
        model=reduced.model,
        kind="periodic" if period else "equilibrium",
        period=period or None,
        state=reduced.numbers(solution.form.decode(cycle.at(np.array([start])))[:, 0]),
        eigenvalues=None if period else tuple(stability.all_rates.tolist()),
        multipliers=tuple(stability.multipliers.tolist()) if period else None,
        stable=not stability.unstable,
        lyapunov_exponent=None,
        error=error,
        minimum=reduced.numbers(lowest),
        mean=reduced.numbers(mean),
        maximum=reduced.numbers(highest),
        warnings=tuple(warnings),
        _path=partial(_one_period, reduced, solution, start),
    )


def _shot(rough: FixedPoint) -> Orbit | None:
    """Describe a stable cycle that shooting has found, after solving it again; or None, to leave it to collocation."""
    period_map, multiple = rough.equations.map, rough.equations.multiple
    accuracy = FINEST_WITH_MEMORY if period_map.remembers else FINEST
    if not (cycle := fixed_point(rough.equations, rough.point, accuracy, near=rough)):
        raise np.linalg.LinAlgError("the cycle could not be refined")
    reduced, (stability, sizes) = period_map.reduced, cycle.full_spectrum(MOST_MULTIPLIERS, LEADING_MULTIPLIERS)
    doubts = list(_scattered(*sizes))
    if doubts and is_affordable_in_collocation(reduced) and not period_map.remembers:
        return None  # collocation has exact derivatives
    profile = Sampler(period_map, FINE_DEGREE, accuracy.tolerance, accuracy.rtol).profile(cycle.starts, 0, multiple)
    lowest, mean, highest = profile.statistics()
    pulses = np.array([time for time, _ in Mesh.over(reduced.schedule, FINE_DEGREE, multiple).events])
    times, states = profile.path(pulses, 1000)
    return Orbit(
        model=reduced.model,
        kind="periodic",
        period=cycle.period,
        state=reduced.numbers(profile.states[:, -1]),
        eigenvalues=None,
        multipliers=tuple(stability.multipliers.tolist()),
        stable=not stability.unstable,
        lyapunov_exponent=None,
        error=profile.error + cycle.error(accuracy.rtol),
        minimum=reduced.numbers(lowest),
        mean=reduced.numbers(mean),
        maximum=reduced.numbers(highest),
        warnings=(*reduced.warnings(), *_negative(reduced, lowest, highest), *doubts),
        _path=partial(tuple, (times, reduced.named(states))),  # type: ignore[arg-type]
    )


def _scattered(precise: float, rough: float) -> Iterator[str]:
    """Yield a warning if a rough estimate of the leading multiplier plainly differs from the precise one."""
    if abs(rough - precise) > SCATTERED * precise:
        yield (
            f"the largest multiplier comes out as {precise:.3g} in size, but as {rough:.3g} with less accuracy, "
            "so it is uncertain; a chain of ages gives a cluster of multipliers, which any error spreads outwards"
        )


def _stability(reduced: ReducedSystem, solution: Solution) -> Spectrum:
    """Return the spectrum, explaining the common case in which there is none because the population has died out."""
    try:
        return spectrum(solution, SPECTRUM_TOLERANCE)
    except ComputationError as error:
        if error.code != "not-smooth" or solution.states.any() or not any(reduced.model.states.values()):
            raise
        message = "the whole population dies out, and once it is gone the equations are 0/0, with no stability to find"
        hint = "simulate to see the decline, or write the model in shares of the population"
        raise ComputationError(error.code, message, hint) from None


def _peak_time(solution: Solution) -> float:
    """Return the time at which the first infected state that varies peaks, or else the first state that varies."""
    lowest, highest, times = solution.cycle.extremes()
    system = solution.form.system
    varying = [i for i in range(len(system.names)) if highest[i] - lowest[i] > 1e-8 * solution.sizes[i, 0]]
    return float(times[min(varying, key=lambda i: not system.variables[i].infected)])


def _one_period(reduced: ReducedSystem, solution: Solution, start: float) -> Path:
    """Return the times and states over one period, beginning at the phase `start`."""
    cycle = solution.cycle
    if not cycle.mesh.period:
        return np.array([0.0, 1.0]), reduced.named(solution.states[:, [0, 0]])
    times, z = cycle.path(1000)
    return times, reduced.named(solution.form.decode(cycle.at(times + start) if start else z))


def _negative(reduced: ReducedSystem, lowest: Floats, highest: Floats) -> Iterator[str]:
    """Yield a warning for each state of a population that is negative on the attractor."""
    for (name, low), high in zip(reduced.numbers(lowest).items(), highest, strict=False):
        if low < -1e-7 * abs(high) - 1e-300 and reduced.model.infected and reduced.model.states[name] >= 0:
            yield f"{name} falls to {low:.4g} on this attractor, so the model does not describe a population there"


def _irregular(reduced: ReducedSystem, horizon: float, lyapunov: tuple[float, float] | None = None) -> Orbit:
    """Describe a quasiperiodic or chaotic attractor from one run to `horizon`, without its first quarter.

    The largest Lyapunov exponent, which `lyapunov` may give with its error, tells the two apart.
    If the run may only be slow to settle, an error says so.
    """
    system, schedule = reduced.complete, reduced.schedule
    job = begin(system, reduced.values, horizon, LONG_RUN_RTOL, every_step=True).finish()
    require_success(job)
    rows = job.rows[job.rows[:, 0] >= horizon / 4]
    times, states = rows[:, 0], rows[:, 1:].T
    early, late = (np.ptp(half, axis=1) for half in np.array_split(states, 2, axis=1))
    sizes = np.abs(states).max(axis=1)
    liveliest = np.argmax(early / (sizes + 1e-300))
    exponent, error = lyapunov or lyapunov_exponent(reduced.written_out().system, reduced.values, 4 * horizon)
    resolution = max(2 * error, 3 / horizon)
    if exponent <= resolution and not abs(late[liveliest] - early[liveliest]) <= STEADY_SWING * early[liveliest] > 0:
        raise _unconverged(f"the run is still changing at t = {horizon:.4g}, and no attractor was confirmed")
    if exponent < -resolution and schedule.repeats:
        raise _unconverged("the run is settling, perhaps on a very long period, but no orbit could be confirmed")
    if len(system.labels) <= 2 and not (
        schedule.periods or schedule.reach or system.conditions
    ):  # Poincaré-Bendixson theorem
        raise _unconverged("the run keeps oscillating, but Newton's method could not confirm a cycle")
    lowest, highest = states.min(axis=1), states.max(axis=1)
    shown = slice(-min(len(times), MOST_SHOWN), None)
    last = np.searchsorted(times, (horizon - horizon % schedule.period if schedule.period else horizon) * (1 - 1e-12))
    note = "the attractor does not repeat, so its state, extremes and means are those of one long run"
    return Orbit(
        model=reduced.model,
        kind="chaotic" if exponent > resolution else "quasiperiodic",
        period=None,
        state=reduced.numbers(states[:, min(int(last), len(times) - 1)]),
        eigenvalues=None,
        multipliers=None,
        stable=exponent <= resolution,
        lyapunov_exponent=exponent,
        error=error,
        minimum=reduced.numbers(lowest),
        mean=reduced.numbers(np.trapezoid(states, times) / (times[-1] - times[0])),
        maximum=reduced.numbers(highest),
        warnings=(*reduced.warnings(), *_negative(reduced, lowest, highest), note),
        _path=partial(tuple, (times[shown].copy(), reduced.named(states[:, shown].copy()))),  # type: ignore[arg-type]
    )
