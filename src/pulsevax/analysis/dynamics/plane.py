"""A model over a box of two parameters, and moving a solution from one line across the box to another."""

from dataclasses import dataclass, replace

import numpy as np

from pulsevax.analysis.dynamics.branch_point import BranchPoint
from pulsevax.analysis.dynamics.continuation import TOLERANCE, ContinuationPoint, departing
from pulsevax.analysis.dynamics.problem_family import ProblemFamily
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.seeds import ParametrisedModel
from pulsevax.analysis.dynamics.shooting.fixed_point import CycleEquations, fixed_point
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.dynamics.shooting.points import DEGREE, RTOL, ShootingPoint
from pulsevax.analysis.dynamics.shooting.profile import Sampler
from pulsevax.analysis.periodic.newton import resolve
from pulsevax.errors import PulsevaxError
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Plane:
    """The box from `lo` to `hi` of two parameters. A *place* in it is a pair of shares of the way across.

    A *line* holds one of the two fixed, and is named by the `axis`, 0 or 1, of the other.
    """

    model: Model
    names: tuple[str, str]
    lo: Floats
    hi: Floats

    def values(self, place: Floats) -> Floats:
        return self.lo * (1 - place) + self.hi * place

    def share(self, axis: int, value: float) -> float:
        return float((value - self.lo[axis]) / (self.hi[axis] - self.lo[axis]))

    def line(self, place: Floats, axis: int, loops: bool = True) -> ReducedSystem:
        """The system on the line through a place. It raises an InputError if the model refuses the values there."""
        model = self.model.with_values(dict(zip(self.names, self.values(place).tolist(), strict=True)))
        return ReducedSystem(model, self.names[axis], loops, shares=True, also_varied=self.names[1 - axis])

    def carried(
        self, point: BranchPoint, place: Floats, axis: int, at_fold: bool, before: BranchPoint | None, stride: float
    ) -> BranchPoint | None:
        """The solution like `point` on the line through a place near it, or None if Newton's method finds none.

        It lies at that place, unless `at_fold`: there may then be none, so it keeps its position round the fold.
        `before` is the point before on the way here, and `stride` the length of this step over that of the last.
        """
        name, lo, hi, value = self.names[axis], float(self.lo[axis]), float(self.hi[axis]), self.values(place)[axis]
        try:
            with np.errstate(all="ignore"):
                if isinstance(point, ContinuationPoint):
                    family = ProblemFamily(ParametrisedModel(self.line(place, axis, False), name).at, lo, hi)
                    return _by_collocation(point, family, value, at_fold)
                if isinstance(point, ShootingPoint):
                    period_map = PeriodMap(self.line(place, axis), name, lo, hi)
                    last = before.cycle.point if isinstance(before, ShootingPoint) else point.cycle.point
                    return _by_shooting(point, period_map, value, at_fold, stride * (point.cycle.point - last))
        except (np.linalg.LinAlgError, PulsevaxError):
            return None
        return None


def _by_collocation(point: ContinuationPoint, family: ProblemFamily, value: float, at_fold: bool) -> BranchPoint | None:
    if at_fold:
        near = replace(point.solution, context=replace(point.solution.context, parameter=value))
        return ContinuationPoint.at(family, near, replace(point.tangent, parameter=0)).ahead(0, tidy=True)
    found = resolve(family.moved(point.solution, value), TOLERANCE)
    return departing(family, found).ahead(0, tidy=True) if found else None


def _by_shooting(
    point: ShootingPoint, period_map: PeriodMap, value: float, at_fold: bool, change: Floats
) -> BranchPoint | None:
    period_map.healing = point.family.healing
    equations = CycleEquations(point.cycle.equations.coordinates.on(period_map), point.multiple)
    guess = np.append((point.cycle.point + change)[:-1], (value - period_map.lo) / period_map.span)
    normal = np.append((point.tangent * point.weights**2)[:-1], 0) if at_fold else None
    if not (found := fixed_point(equations, guess, equations.sharp, normal)):
        return None
    return ShootingPoint.at(Sampler(period_map, DEGREE, TOLERANCE, RTOL), found, found.tangent(normal))
