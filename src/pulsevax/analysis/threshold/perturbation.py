"""The threshold of a model that differs a little from one that collocation has solved, by perturbing its eigenvalue.

R0 is the divisor of new infections at which the growth rate g is zero. After a small change in the model, one solve at
the old divisor gives g, and one step of Newton's method with the old slope gives the new divisor. That is exact to
first order, on either side of a kink, which is all that a derivative needs. The solve starts on the mesh that the first
model ended with, so nothing is searched for or refined again.
"""

import math
from functools import cached_property
from typing import NamedTuple

from pulsevax.analysis.threshold.collocation import Collocation
from pulsevax.analysis.threshold.floquet import FloquetProblem
from pulsevax.analysis.threshold.invasion import Invasion

STEP = 1e-3  # in the logarithm of the scale: a difference of the fourth order is then as accurate as rounding allows
RIVAL = 0.5  # of the largest R0: a group with less cannot take the lead after a small change
SLOPE_ERROR = 1e-9  # relative, of that difference, and so of each shift in R0


class _Root(NamedTuple):
    """A group's R0, the growth rate that is left there, and its slope in the logarithm of the scale."""

    value: float
    residual: float
    slope: float


class Perturbation:
    """Gives R0 or the growth rate for models that are close to that of `invasion`."""

    def __init__(self, invasion: Invasion) -> None:
        self._invasion = invasion

    def _pairs(self, other: Invasion) -> list[tuple[FloquetProblem, FloquetProblem]] | None:
        """Each group beside its like in the other model, which takes over its mesh; None if the groups differ."""
        ours, theirs = self._invasion.solver, other.solver
        if not (isinstance(ours, Collocation) and isinstance(theirs, Collocation)):
            return None
        if _members(self._invasion) != _members(other):
            return None
        pairs = list(zip(ours.groups, theirs.groups, strict=True))
        for known, new in pairs:
            new.refine_like(known)
        return pairs

    @cached_property
    def _roots(self) -> dict[FloquetProblem, _Root] | None:
        """The root of each group that may lead, or None if one of them is not simple."""
        solver = self._invasion.solver
        assert isinstance(solver, Collocation)
        largest, roots = max(solver.by_group)[0], {}
        for group, (value, _) in zip(solver.groups, solver.by_group, strict=True):
            if value < RIVAL * largest:
                continue
            if not (0 < value < math.inf and group.has_simple_root):
                return None
            a, b, here, c, d = (group.log_spectral_radius(math.exp(k * STEP) / value, 0) for k in range(-2, 3))
            roots[group] = _Root(value, here, (a - 8 * b + 8 * c - d) / (12 * STEP))
            # The growth rate is convex and, unless it has a kink, nearly straight over so short a stretch.
            if not abs(b - 2 * here + c) < 10 * STEP**2 * roots[group].slope:
                return None
        return roots

    def R0(self, other: Invasion) -> tuple[float, float]:
        """The other model's R0, to first order in the change, and its noise."""
        if not (pairs := self._pairs(other)) or not (roots := self._roots):
            return other.quick_R0
        found = []
        for known, new in pairs:
            if root := roots.get(known):
                shift = (new.log_spectral_radius(1 / root.value, 0) - root.residual) / root.slope
                if not abs(shift) < -math.log(RIVAL) / 2:
                    return other.quick_R0
                found.append((root.value * math.exp(shift), root.value * abs(shift) * SLOPE_ERROR))
        value, error = max(found)
        return value, error + self._invasion.quick_R0[1]

    def growth_rate(self, other: Invasion) -> tuple[float, float]:
        """The other model's growth rate, and its noise."""
        self._pairs(other)
        return other.growth_rate_with_error


def _members(invasion: Invasion) -> list[list[object]]:
    unknowns = invasion.linear.equations.unknowns
    return [[unknowns[i] for i in block.members] for block in invasion.linear.blocks]
