"""A stay without stages as the constant rates that keep people as long, and let as many through, as it does."""

import numpy as np

from pulsevax.analysis.periodic.stay_kernel import StayKernel
from pulsevax.analysis.runs import Values
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ZERO, Number, Sojourn
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.graphs import strong_components


class SteadyStay:
    """The rates of one `Sojourn` over `size` strata, which may be states of their own or an array.

    Each group of strata that moves join is solved apart, and groups that are alike are solved once. `pairs` lists
    the pairs of strata within each group.
    """

    def __init__(self, sojourn: Sojourn, size: int, values: Values) -> None:
        losses, rates = (
            np.broadcast_to(np.ravel(Formulas(roots)(values.__getitem__)), count).tolist()
            for roots, count in ((sojourn.losses, size), (sojourn.rates, len(sojourn.moves)))
        )
        neighbours: dict[int, list[int]] = {k: [] for k in range(size)}
        leaving: dict[int, list[tuple[int, float]]] = {k: [] for k in range(size)}
        for (source, target), rate in zip(sojourn.moves, rates, strict=True):
            neighbours[source].append(target)
            neighbours[target].append(source)
            leaving[source].append((target, rate))
        alike: dict[Sojourn, list[list[int]]] = {}
        for group in strong_components(neighbours):
            place = {stratum: k for k, stratum in enumerate(group)}
            pairs = tuple((place[a], place[b]) for a in group for b, _ in leaving[a])
            speeds = tuple(Number(rate) for a in group for _, rate in leaving[a])
            own = tuple(Number(losses[k]) for k in group)
            part = Sojourn(sojourn.duration, ZERO, (ZERO,) * len(group), own, pairs, speeds)
            alike.setdefault(part, []).append(group)
        self._groups = [(StayKernel(part, values), groups) for part, groups in alike.items()]
        self.pairs = [(a, b) for groups in alike.values() for group in groups for a in group for b in group]
        self._hazards, self._rates = np.full(size, np.nan), np.empty(0)

    def rates(self, hazard: Floats | float) -> Floats:
        """The rate at which stays end in the first stratum of each of the `pairs`, for each head in the second.

        `hazard` is that of the losses that vary, for all strata or for each.
        """
        hazards = np.broadcast_to(np.ravel(hazard), len(self._hazards))
        if np.array_equal(hazards, self._hazards):
            return self._rates
        blocks = []
        for kernel, groups in self._groups:
            solved: dict[float, Floats] = {}
            for group in groups:
                if (own := float(hazards[group[0]])) not in solved:
                    present, leaving = (kernel.transform(kind, 0, own) for kind in ("present", "leaving"))
                    solved[own] = leaving @ np.linalg.inv(present) if kernel.mean else 0 * leaving
                blocks.append(solved[own].ravel())
        self._hazards, self._rates = hazards.copy(), np.concatenate(blocks)
        return self._rates
