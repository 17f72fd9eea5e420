"""The collocation problems that one system poses as a parameter varies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pulsevax.analysis.periodic.formulation import Formulation
from pulsevax.analysis.periodic.mesh import Mesh
from pulsevax.analysis.periodic.newton import DIFFERENCE_STEP, Solution, SolutionContext
from pulsevax.analysis.schedule import Schedule
from pulsevax.errors import PulsevaxError
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import SAME_PHASE


class ProblemFamily:
    """The problems that one system poses as a parameter runs from `lo` to `hi`.

    `context` gives the values, the schedule and the conserved totals for a formulation at a value of the parameter.
    """

    def __init__(self, context: Callable[[Formulation, float], SolutionContext], lo: float, hi: float) -> None:
        self.context, self.lo, self.hi = context, lo, hi
        self.span = hi - lo

    def difference_step(self, parameter: float) -> float:
        """Return a step for differences in the parameter, towards the middle of the range so as to stay inside it."""
        return DIFFERENCE_STEP * self.span * (1 if parameter < (self.lo + self.hi) / 2 else -1)

    def moved(self, solution: Solution, parameter: float) -> Solution:
        """Return the solution as a guess at another value of the parameter, with its mesh following the pulses.

        It raises LinAlgError, which Newton's method takes for a step too far, if the model refuses the value or the
        schedule loses its period there.
        """
        try:
            new = self.context(solution.form, parameter)
        except PulsevaxError as error:
            raise np.linalg.LinAlgError(error.message) from None
        cycle, old = solution.cycle, solution.context.schedule
        if old.period and (not new.schedule.period or not 0.5 < new.schedule.period / old.period < 2):
            raise np.linalg.LinAlgError("the schedule loses its period")
        retimed = (old.period, old.events, old.lags) != (new.schedule.period, new.schedule.events, new.schedule.lags)
        if old.period and (retimed or old.periodic_lags != new.schedule.periodic_lags):
            cycles = round(cycle.mesh.period / old.period)
            mesh = Mesh.over(new.schedule, cycle.mesh.degree, cycles)
            cuts = _warped(cycle.mesh.cuts, old, new.schedule, cycles)
            if cuts is None:
                cycle = cycle.on(mesh.with_cuts(cycle.mesh.cuts * mesh.period / cycle.mesh.period), stretch=True)
            else:
                cycle = replace(cycle, mesh=replace(mesh, cuts=cuts))
        return replace(solution, cycle=cycle, context=new)


def _warped(cuts: Floats, old: Schedule, new: Schedule, cycles: int) -> Floats | None:
    """The cuts, moved along with the pulses and their echoes; None if those change their order."""
    if [k for _, k in old.events] != [k for _, k in new.events] or not (old.period and new.period):
        return None

    def anchors(schedule: Schedule, period: float, depth: int) -> Floats:
        generations = [np.array([time for time, _ in schedule.events])]
        for _ in range(depth):
            generations.append(schedule.echoes(generations[-1], period))
        within = (np.concatenate(generations) / period + SAME_PHASE) % 1 - SAME_PHASE
        places: Floats = np.append(np.add.outer(np.arange(cycles), within.clip(0)), [0, cycles])
        return places * period

    for depth in (3, 2, 1):
        before, after = anchors(old, old.period, depth), anchors(new, new.period, depth)
        if len(before) != len(after):
            continue
        order, near = np.argsort(before), 4 * SAME_PHASE * cycles * old.period
        gaps, later = np.diff(before[order]), np.diff(after[order])
        if np.where(gaps > near, later > near, np.abs(later) < near).all():
            distinct = order[np.append(True, gaps > near)]
            moved: Floats = np.interp(cuts, before[distinct], after[distinct])
            moved[0], moved[-1] = 0, cycles * new.period
            return moved
    return None
