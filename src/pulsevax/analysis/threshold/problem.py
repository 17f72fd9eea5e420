"""The threshold problem of one model at one set of values, and the interface of its solvers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import ClassVar, Literal, get_args

from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import Schedule, find_schedule
from pulsevax.analysis.threshold.first_cases import starts_of_first_cases
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.linear import Linearisation, linearise
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.system import System, run_values
from pulsevax.numerics.periods import MOST_CYCLES

SolverName = Literal["collocation", "power iteration", "long-run average"]
SOLVER_NAMES: tuple[SolverName, ...] = get_args(SolverName)


@dataclass(frozen=True)
class Effort:
    """How closely a threshold is worked out."""

    degree: int  # of the polynomials of collocation
    tolerance: float  # of those polynomials; R0 is several digits better
    most_cycles: int  # of the longest period, within which the others must repeat for the schedule to have a period
    steps: float  # of one run for a long-run average
    rtol: float  # of runs


ROUGH = Effort(8, 1e-4, 12, 2e4, 1e-6)  # for scans, which need little more than the side of the threshold
CAREFUL = Effort(10, 1e-7, MOST_CYCLES, 2e5, 1e-8)  # for a figure that is reported


class ThresholdProblem:
    """A model linearised around the absence of infection, with its values and its long-run schedule.

    With `in_loops`, strata stay arrays where the model allows it; only runs can then solve the problem.
    Raises InputError if the model has no infected states, or if they do not stay at zero.
    """

    timing_error = 0.0  # relative; of the times of pulses that were found from their conditions, and not given

    def __init__(self, model: Model, effort: Effort, in_loops: bool) -> None:
        definition = compact_of(model)
        self.model, self.effort, self.linear = model, effort, linearise(model, in_loops)
        self.values: Values = run_values(definition, values_of(model)) | {SCALE: 1.0}
        self.linear.require_invariance(self.values)
        self.declared_period = definition.period and definition.expand(definition.period)
        self.schedule = find_schedule(self.linear.system, self.values, self.declared_period, effort.most_cycles)

    def with_first_cases(self) -> "ThresholdProblem":
        """The problem with the first cases among its hosts; or itself, if they add to no host."""
        if not (linear := self.linear.with_first_cases()):
            return self
        other = copy(self)
        other.values = {**self.values, **starts_of_first_cases(compact_of(self.model), self.values)}
        other.schedule = find_schedule(linear.system, other.values, self.declared_period, self.effort.most_cycles)
        other.linear = linear
        return other

    def with_linearisation(
        self, linear: Linearisation, values: Values | None = None, error: float = 0
    ) -> "ThresholdProblem":
        """The problem with this in the place of its own, at these values or else the same ones.

        `error` is its `timing_error`.
        """
        other = copy(self)
        other.values, other.timing_error = values or self.values, error
        other.schedule = find_schedule(linear.system, other.values, self.declared_period, self.effort.most_cycles)
        other.linear = linear
        return other

    def schedule_of(self, system: System) -> Schedule:
        """The long-run schedule of another part of the same model."""
        return find_schedule(system, self.values, self.declared_period)


class ThresholdSolver(ABC):
    """A way to find how fast a small infection grows on a known infection-free state.

    A solver is built for one problem, and computes nothing costly until it is asked. Each figure comes as a value and
    an estimate of its absolute numerical error. A solver that cannot give a figure raises ComputationError: it never
    returns NaN, and never hands the problem to another solver. Only `select` chooses among them.
    """

    name: ClassVar[SolverName]
    exact: ClassVar[bool] = True  # False if the figures rest on a run of finite length, and know nothing beyond it

    @abstractmethod
    def reproduction_number(self) -> tuple[float, float]:
        """R0: the number by which new infections must be divided for the growth rate to be zero.

        It is 0 if no number of new infections makes the infected grow, and infinite if they grow without any.
        """

    def verified_reproduction_number(self) -> tuple[float, float] | None:
        """R0 from a second and finer solution, if only that can tell the error. None if the first error will do."""
        return None

    def share_reproduction_number(self) -> tuple[float, float] | None:
        """The divisor at which the infected grow just as fast as the hosts. None if the hosts keep their size."""
        return None

    @abstractmethod
    def growth_rate(self) -> tuple[float, float]:
        """The leading Floquet exponent of the infected, which is minus infinity if a pulse removes them all."""

    @abstractmethod
    def excess(self, target: float) -> float:
        """A finite rate with the sign of R0 - target, found as cheaply as possible. It is continuous where R0 is."""

    def start_like(self, other: "ThresholdSolver") -> None:
        """Take what a solver of the same model at other values has learnt. It saves time, and costs no accuracy."""
        return

    @property
    def has_neutral_mode(self) -> bool:
        """Whether a class is known to be emptied only by a lagged term, so that any constant solves its equation."""
        return False

    def warnings(self, R0: float, growth_rate: float) -> Iterator[str]:
        """What only this solver knows to qualify these figures of its own."""
        return iter(())
