"""The groups of a cycle's unknowns that each have multipliers of their own.

Influence runs one way between groups, so the derivative of the period map is block triangular, and its eigenvalues are
those of the blocks. That matters for accuracy. The recovered of n like ages share one multiplier n times over, which an
error of size e in the whole matrix would scatter by the n-th root of e.
"""

import numpy as np

from pulsevax.analysis.dynamics.shooting.coordinates import Coordinates
from pulsevax.model.algebra import substitute
from pulsevax.model.expr import Expr, State, reads_past, state_names, walk
from pulsevax.model.flatten import element_at, scalars
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Ints
from pulsevax.numerics.graphs import strong_components


def independent_blocks(coordinates: Coordinates) -> list[Ints]:
    """Return the groups, each as positions among the unknowns."""
    system, position = coordinates.map.system, {place: k for k, place in enumerate(coordinates.free.tolist())}
    owners = np.repeat(system.names, list(system.sizes.values())).tolist()
    present = {owners[place] for place in np.flatnonzero(~coordinates.absent)}
    inputs = {name: system.inputs[name] & present for name in system.names if name in present}
    balancing = {owners[pivot] for pivot in coordinates.pivots}  # these are set from all the rest of a conserved total
    for name in balancing:
        inputs[name] = inputs[name] | present
    groups: list[list[int]] = []
    for names in strong_components(inputs):
        alone = len(names) == 1 and balancing.isdisjoint(names)
        groups += _groups_of_strata(system, next(iter(names))) if alone else [system.places(names)]
    blocks = [[position[place] for place in group if place in position] for group in groups]
    return [np.array(sorted(block)) for block in blocks if block]


def _groups_of_strata(system: System, name: str) -> list[list[int]]:
    """The places of a state's strata, in groups that all influence one another."""
    moves = [move for owner, move in zip(system.owners, system.expressions, strict=True) if owner == name]
    elements, first = system.variables[system.position[name]].elements, system.offset[name]
    pasts = [node for node in walk(moves, reads_past) if reads_past(node)]
    if not elements or name in state_names(*pasts):
        return [system.places([name])]
    # What reads only other states, now or in the past, says nothing of how these strata are linked.
    others: dict[Expr, Expr] = {node: State("others") for node in pasts}
    written = scalars(substitute(moves, others), {v.name: v.elements for v in system.variables if v.elements})
    place = {label: first + k for k, label in enumerate(elements)}
    links = {
        first + k: [place[read] for read in state_names(*(element_at(move, k) for move in written)) if read in place]
        for k in range(len(elements))
    }
    return [list(group) for group in strong_components(links)]
