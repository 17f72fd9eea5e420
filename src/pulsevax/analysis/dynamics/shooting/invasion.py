"""The modes by which an infection that is absent from a cycle would invade it."""

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.dynamics.shooting.coordinates import Coordinates
from pulsevax.analysis.dynamics.shooting.linearisation import DenseLinearisation, KrylovLinearisation, Modes
from pulsevax.analysis.periodic.mesh import Indices
from pulsevax.analysis.threshold.multiplier import leading_multiplier
from pulsevax.numerics.arrays import Floats

LINEAR_SEED = 1e-130  # infected people: they stay linear, and within a double's range, through 280 e-folds either way
CHANGE = 0.5  # of the trace, for differences. They are exact in a linear problem, and this keeps every state positive
PLAIN_FACTOR = 1.5  # invaders that all grow, or all fall, by this factor in a cycle are far from their threshold
BOUNDING_CYCLES = 2, 4, 12  # of the runs that are tried in turn; more than two are needed where modes are close
REACH_RTOL = 1e-3  # of runs that only show which states an infection reaches


class Invaders:
    """A group of absent states that all infect one another, on a cycle of `multiple` periods through the `states`."""

    def __init__(
        self, coordinates: Coordinates, places: Indices, states: Floats, parameter: float, multiple: int
    ) -> None:
        self.places, self._coordinates = places, coordinates
        self._states, self._parameter, self._multiple = states, parameter, multiple

    def started(self, amounts: Floats) -> Floats:
        """The cycle's states with each row of these amounts of the invaders."""
        states = np.tile(self._states, (len(amounts), 1))
        states[:, self.places] = amounts
        return self._coordinates.with_sums(states)

    def ends(self, amounts: Floats, rtol: float) -> tuple[Floats, Floats]:
        """The invaders once runs have healed and a cycle later, for each row of amounts, all as shares of the trace."""
        parameters = np.full(len(amounts), self._parameter)
        healed, later = self._coordinates.map.ends(
            parameters, self.started(LINEAR_SEED * amounts), self._multiple, rtol
        )
        return healed[:, self.places] / LINEAR_SEED, later[:, self.places] / LINEAR_SEED

    def plain_multiplier(self, rtol: float) -> float | None:
        """Return about the leading multiplier, if two runs show which side of 1 it is on; otherwise None.

        It lies between the least and the greatest factor by which any of the invaders grow over a cycle.
        """
        shape = self.ends(np.ones((1, len(self.places))), rtol)[1]
        if not shape.min() > 0:
            return None
        before, after = self.ends(shape / shape.max(), rtol)
        if (after > PLAIN_FACTOR * before).all() or (after < before / PLAIN_FACTOR).all():
            return float(after.sum() / before.sum())
        return None

    def bounded_multiplier(self, rtol: float, goal: float) -> float | None:
        """Return the leading multiplier, if a run of a few cycles encloses it to a relative `goal`; otherwise None.

        It must be near enough to 1 for the trace to stay within range.
        """
        period_map, start = self._coordinates.map, self.started(np.full((1, len(self.places)), LINEAR_SEED))
        for cycles in BOUNDING_CYCLES:
            times = period_map.healing + self._multiple * np.arange(1.0, cycles + 1)
            path = period_map.run(np.array([self._parameter]), start, times, rtol)[:, :, self.places] / LINEAR_SEED
            if not (path > 0).all():
                return None
            with np.errstate(all="ignore"):
                found = leading_multiplier(path[:, :, None], path[:, 1:], rtol, np.array([goal]))
            if found.error[0] < goal:
                return float(np.exp(found.log[0]))
        return None

    def modes(self, rtol: float, tolerance: float, every: bool) -> Modes:
        """Return the leading multiplier, or `every` one, and the direction of each."""
        healed, later = self.ends(np.ones((1, len(self.places))), rtol)
        step = CHANGE * (np.abs(healed).max() or 1)

        def derivative(directions: Floats) -> tuple[Floats, Floats]:
            first, second = self.ends(1 + CHANGE * directions, rtol)
            return (first - healed) / step, (second - later) / step

        size, heals = len(self.places), bool(self._coordinates.map.healing)
        if every:
            first, second = derivative(np.eye(size))
            return DenseLinearisation(first.T[None] if heals else None, second.T[None]).modes()
        linear = KrylovLinearisation(derivative, size, heals)
        return linear.modes(tolerance, leading=1)


def invading_groups(coordinates: Coordinates, states: Floats, parameter: float, multiple: int) -> list[Invaders]:
    """The absent states in groups, such as strains, that each have a threshold of their own."""
    groups = coordinates.groups
    if not groups and len(places := coordinates.invaders):

        def reached(sources: Indices) -> NDArray[np.bool_]:
            seeds = np.equal.outer(sources, np.arange(len(places)))
            everyone = Invaders(coordinates, places, states, parameter, multiple)
            return np.asarray(seeds | (everyone.ends(seeds * 1.0, REACH_RTOL)[1] != 0))

        # Among many strata, a few that infect all the others are taken to show that all do.
        few = np.linspace(0, len(places) - 1, min(len(places), 24)).astype(np.intp)
        if reached(few).all():
            groups.append(places)
        else:
            reach = reached(np.arange(len(places)))
            leaders = (reach & reach.T).argmax(axis=1)
            groups += [places[leaders == leader] for leader in dict.fromkeys(leaders.tolist())]
    return [Invaders(coordinates, group, states, parameter, multiple) for group in groups]
