"""What following branches asks of a method for finding solutions. Collocation and shooting both provide it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from pulsevax.analysis.periodic.spectrum import Spectrum
from pulsevax.numerics.arrays import Floats

SEEDS = (0.013, 0.26, 0.51, 0.74, 0.987)  # shares of the range at which runs look for attractors, at the least
END_SHARE = 1e-6  # of the population: where a branch with infection starts and ends
LARGEST_POPULATION = 1e5  # a trace of infection is a share of at most so many, or saturation would show in it
STATE_WEIGHT = 0.12  # a state that changes by its own size counts as this share of the range
FIRST_STEP = 1e-3  # from a bifurcation: far enough for Newton's matrix to be regular, and too near to skip another
NEAR_FORK = 0.1  # a mode whose exponent times the period is below this is still the one that was neutral at the fork
VANISHING = 1e-3  # relative; a state this small at a crossing is one that is zero on the branch being left
SAME_SOLUTION = 1e-3  # relative; solutions at one value whose means and spreads agree so well are on one branch


class ParameterRange(Protocol):
    """The values over which branches are followed. Distance along a branch has `span`, their extent, as its unit."""

    lo: float
    hi: float
    span: float


@dataclass(frozen=True, eq=False)
class Outline:
    """A solution in a few numbers for each of the system's states, in the order of its labels."""

    period: float  # 0 for an equilibrium
    end: Floats  # at the end of a period, before any pulse there
    mean: Floats
    spread: Floats  # the standard deviation over time
    peaks: Floats  # the greatest of the sampled values

    @staticmethod
    def of(states: Floats, shares: Floats, period: float) -> "Outline":
        """Return the outline of rows of states over one period, whose columns have these shares of the time."""
        mean = states @ shares
        spread = np.sqrt((states - mean[:, None]) ** 2 @ shares)
        return Outline(period, states[:, -1].copy(), mean, spread, states.max(axis=1))

    @property
    def signature(self) -> Floats:
        """The numbers by which solutions are compared, whatever their phase."""
        return np.concatenate([self.mean, self.spread, [self.period * np.abs(self.mean).max()]])


class BranchPoint(ABC):
    """An equilibrium or a cycle on a branch, facing one way along it. It never changes.

    A method that returns a point or None does so when Newton's method finds none. One that starts another branch may
    also raise LinAlgError or a PulsevaxError, which mean the same.
    """

    family: ParameterRange
    noise: float = 0  # a growth rate of `sharp_spectrum`, times the period, that is below this is as good as zero

    @property
    @abstractmethod
    def parameter(self) -> float:
        """The value of the parameter."""

    @property
    @abstractmethod
    def pace(self) -> float:
        """The change in the parameter for a unit of distance ahead. Its sign changes at a fold."""

    @property
    @abstractmethod
    def multiple(self) -> int:
        """The number of the schedule's periods that it spans, or 1 if there is no schedule."""

    @property
    @abstractmethod
    def free(self) -> bool:
        """Whether it is a cycle that nothing forces, whose period is its own."""

    @property
    @abstractmethod
    def outline(self) -> Outline:
        """Its period, and the size of each state."""

    @property
    @abstractmethod
    def spectrum(self) -> Spectrum:
        """The spectrum, accurate enough to count the growing modes."""

    @property
    @abstractmethod
    def sharp_spectrum(self) -> Spectrum:
        """The spectrum, in which rates near zero are accurate enough to locate a bifurcation."""

    @abstractmethod
    def statistics(self) -> tuple[Floats, Floats, Floats]:
        """Return each state's minimum, mean and maximum."""

    @abstractmethod
    def ahead(self, distance: float, stepping: bool = False, tidy: bool = False) -> Self | None:
        """Return the point at this distance along the branch.

        A point that is reached by `stepping` needs less accuracy than a bifurcation does. With `tidy`, it drops
        whatever the method gathered for earlier points and no longer needs.
        """

    def within_step(self, distance: float, known: Mapping[float, Self]) -> Self | None:
        """Return the point at this distance ahead, with the accuracy of a bifurcation. It may face as a neighbour does.

        `known` has the points that have been found on this step, by their distances, with both its ends.
        """
        return self.ahead(distance)

    @abstractmethod
    def reversed(self) -> Self:
        """Return the same point, facing the other way."""

    @abstractmethod
    def turn(self, other: Self) -> float:
        """Return the cosine of the angle between the directions of two points of one branch."""

    @abstractmethod
    def between(self, other: Self, parameter: float) -> Outline | None:
        """Return the solution at a value that lies between this point's and its neighbour's."""

    @abstractmethod
    def departure(self, multiple: int) -> Floats:
        """Return its difference from itself half a period later if `multiple` is even, and else from its mean.

        The result is scaled, and is comparable between neighbours. It changes sign where a cycle passes its parent.
        """

    @abstractmethod
    def has_faded(self, before: Self) -> bool:
        """Return whether, since the point before, its infection has fallen to a trace or its states have run away."""

    @abstractmethod
    def is_invasion(self, owners: Sequence[int]) -> bool:
        """Return whether a mode with these owners, as a spectrum gives them, is of infected states that are at zero."""

    @abstractmethod
    def is_linear(self) -> bool:
        """Return whether its equations are known to be linear, so that any multiple of a neutral mode solves them."""

    @abstractmethod
    def invaded(self, owners: Sequence[int]) -> Self | None:
        """At a transcritical point, return the first point of the branch on which these invaders are present."""

    @abstractmethod
    def crossing(self) -> Self | None:
        """At another transcritical point, return the first point of the other branch.

        It is taken on the side on which the states that are zero here become positive. None also says that there are no
        such states.
        """

    @abstractmethod
    def doubled(self) -> Self | None:
        """At a period doubling, return the first point of the branch of twice the period."""

    @abstractmethod
    def oscillating(self, frequency: float) -> Self | None:
        """At a Hopf point with this angular frequency, return the first cycle of the branch that leaves it."""

    def leaving(self) -> Self | None:
        """At a fork, return a point so near that no further bifurcation lies between, as in a cascade one soon does."""
        for shorter in (1, 10, 100):
            found = self.ahead(FIRST_STEP / shorter)
            if found and found.spectrum.from_one < NEAR_FORK:
                break
        return found


AnyPoint = TypeVar("AnyPoint", bound=BranchPoint)


@dataclass
class Diagram(Generic[AnyPoint]):
    """The points of each branch that has been followed so far, and `notes` on whatever could not be done."""

    branches: list[list[AnyPoint]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def steps_across(self, parameter: float) -> Iterator[tuple[AnyPoint, AnyPoint]]:
        """Yield each pair of neighbours that has this value between them. A lone point is its own neighbour."""
        for points in self.branches:
            if len(points) == 1 and abs(points[0].parameter - parameter) < 1e-12 * points[0].family.span:
                yield points[0], points[0]
            for a, b in pairwise(points):
                if (a.parameter - parameter) * (b.parameter - parameter) <= 0:
                    yield a, b

    def holds(self, parameter: float, outline: Outline, multiple: int) -> bool:
        """Return whether a branch passes through this solution, which spans so many periods of the schedule."""
        wanted = outline.signature
        for a, b in self.steps_across(parameter):
            there = a.between(b, parameter) if a.multiple == multiple else None
            if there and np.allclose(there.signature, wanted, rtol=SAME_SOLUTION, atol=1e-7 * np.abs(wanted).max()):
                return True
        return False


class BranchMethod(ABC, Generic[AnyPoint]):
    """A way to find the solutions of one model along one parameter, over the range `family`."""

    family: ParameterRange

    @abstractmethod
    def seeds(self, diagram: Diagram[AnyPoint]) -> Iterator[AnyPoint]:
        """Yield solutions that are on no branch of the diagram, facing towards larger values of the parameter.

        The caller adds each one's branches to the diagram before it asks for the next. Failures go into its notes.
        """

    @abstractmethod
    def effort(self, diagram: Diagram[AnyPoint]) -> float:
        """Return the work done so far, as a share of that after which only stable solutions are followed."""

    def leaves(self, here: AnyPoint, there: AnyPoint) -> bool:
        """Return whether a step has passed a border, beyond which the method's points are no solutions of the model."""
        return False

    def border(self, last: AnyPoint, beyond: AnyPoint | None) -> str | None:
        """Return a note on the border at which a branch ends, or None if it has merely been lost.

        `beyond` is the point that `leaves` it, or None if no step could be taken.
        """
        return None
