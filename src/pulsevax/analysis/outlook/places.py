"""R in each place by itself, and where protection lapses first."""

from collections.abc import Sequence

import numpy as np

from pulsevax.analysis.outlook.crossings import SAME_INSTANT, Bracket
from pulsevax.errors import InputError, suggest
from pulsevax.model.definition import Definition, Index, stem
from pulsevax.model.outcomes import cells_of
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Ints


def index_named(definition: Definition, name: object) -> Index:
    """The index that a user names in `by`, which every infected state must have."""
    known = {index.name: index for index in definition.indices}
    if not isinstance(name, str) or name not in known:
        hint = suggest(str(name), known) if known else "the model has no strata; leave the option out"
        raise InputError("bad-option", f"the model has no index {name!r:.60}", hint)
    shapes = {block.name: block.indices for block in definition.stratified}
    for state in map(stem, definition.infected):
        if shapes.get(state, ()).count(known[name]) != 1:
            message = f"the infected state '{state}' does not have one stratum for each '{name}'"
            raise InputError("bad-option", message, "choose an index that all the infected states have")
    return known[name]


def infected_by(definition: Definition, system: System, index: Index) -> list[Ints]:
    """For each label of the index, the positions of its own among all the infected numbers of the system."""
    cells: dict[str, Sequence[int]] = {}
    for block in (block for block in definition.stratified if block.kind == "state" and index in block.indices):
        cells[block.name] = own = cells_of(block.indices, [index])
        cells.update((element, [cell]) for element, cell in zip(block.elements, own, strict=True))
    for variable in (variable for variable in system.variables if variable.name in cells):
        for part in filter(system.position.__contains__, variable.parts):
            cells[part] = [cells[variable.name][k] for k in system.variables[system.position[part]].strata or (0,)]
    labels = np.concatenate([cells[name] for name in system.infected])
    return [np.flatnonzero(labels == k) for k in range(len(index.labels))]


def lapse(found: Sequence[Bracket], start: float, above: bool) -> Bracket | None:
    """The rise that counts: the last up to `start` if R is `above` 1 just after then, and otherwise the next."""
    rises = [own for own in found if own.rising and (own.hi <= start * (1 + SAME_INSTANT)) == above]
    return rises[-1 if above else 0] if rises else None
