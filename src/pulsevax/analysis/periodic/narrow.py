"""Cuts that keep the narrow features along a cycle from falling between the points of its mesh.

Roughness is judged from the values at those points, and so is the error of a figure. Neither can see what lies between
them. The schedule cuts the mesh for features in t alone; those that read the states are known only once the cycle is.
"""

from functools import cache

import numpy as np

from pulsevax.analysis.periodic.collocation import Operators
from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.periodic.mesh import MOST_ELEMENTS, NARROWEST, Mesh
from pulsevax.analysis.runs import Values
from pulsevax.analysis.stretches import FeatureSearch
from pulsevax.model.clock import read_inside
from pulsevax.model.expr import Expr
from pulsevax.model.narrow import features_of
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import SAME_PHASE

MARGIN = 8 * SAME_PHASE  # of the period: beyond the reach within which a mesh reads the element on the other side


def cut_for_features(cycle: Cycle, values: Values, final: bool = False) -> Mesh | None:
    """The cycle's mesh with the cuts that its features need, or None if it has them all.

    If the cycle is `final`, each jump or corner on a condition gets a cut of its own. Otherwise the next solution will
    move it, so it is only made to lie between two points of an element, where it shows as roughness.
    """
    mesh = cycle.mesh
    if not mesh.period or not (features := features_of(cycle.equations.system)):
        return None
    leaves = Operators(mesh, values).leaves(cycle.equations, cycle.z)
    row = cache(lambda leaf: leaves(read_inside([leaf])[0]))

    def path(leaf: Expr, times: Floats) -> Floats:
        return mesh.reading(times - mesh.origin)(row(leaf))

    search = FeatureSearch(values, mesh.origin + mesh.cuts, MARGIN * mesh.period, path)
    cuts = np.append(search.cuts(features.in_time), search.cuts(features.in_states)) - mesh.origin
    steps = search.changes(features.steps_in_states) - mesh.origin
    cuts = np.append(cuts, steps - MARGIN * mesh.period if final else _exposing(steps, mesh))
    finer = mesh.with_cuts(cuts[(cuts > 0) & (cuts < mesh.period)])
    return finer if len(mesh.cuts) < len(finer.cuts) <= MOST_ELEMENTS else None


def _exposing(steps: Floats, mesh: Mesh) -> Floats:
    """Cuts round each step that has no point between it and the step before, or the start of its element."""
    start = mesh.cuts[np.searchsorted(mesh.cuts, steps) - 1]
    before, after = np.maximum(np.append(0, steps)[:-1], start), np.append(steps, mesh.period)[1:]
    points = mesh.phases[mesh.jump < 0]
    margin, gap = MARGIN * mesh.period, steps - before
    hidden = (np.searchsorted(points, before + margin) == np.searchsorted(points, steps)) & (
        gap > 2 * NARROWEST * mesh.period
    )
    return np.append((steps - gap / 2)[hidden], (steps + np.minimum(gap, (after - steps) / 2))[hidden])
