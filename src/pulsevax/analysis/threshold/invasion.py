"""The threshold of one model at one set of values. Every command that needs R0 at one point asks `Invasion`."""

from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from pulsevax.analysis.periodic.attractor import Attractor
from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.threshold.disease_free import CollocatedState, DiseaseFreeState, periodic_state
from pulsevax.analysis.threshold.first_cases import first_cases_in
from pulsevax.analysis.threshold.problem import CAREFUL, Effort
from pulsevax.analysis.threshold.select import choose_solver
from pulsevax.analysis.threshold.trend import removed_by_controls
from pulsevax.errors import ComputationError
from pulsevax.model.definition import Role
from pulsevax.model.expr import state_names
from pulsevax.model.model import Model
from pulsevax.model.system import System, start_of
from pulsevax.numerics.arrays import Floats

STILL = 1e-14  # a growth rate this small is rounding


@lru_cache(maxsize=64)  # compiled code is kept by the identity of the system
def _part(system: System, names: frozenset[str]) -> System:
    return system.only(names)


class Invasion:
    """What becomes of a small infection in a population that is free of it.

    Building one finds the infection-free state, and raises InputError or ComputationError if there is none. Each
    figure is then worked out when it is first asked for, by the solver that `select` chose.
    """

    def __init__(self, model: Model, effort: Effort = CAREFUL, by_runs: bool | None = None) -> None:
        problem, self.disease_free_state, self.solver = choose_solver(model, effort, by_runs)
        self.model, self.linear, self.values, self.schedule = model, problem.linear, problem.values, problem.schedule
        self.method, self.exact = self.solver.name, self.solver.exact
        self.schedule_of, self._problem = problem.schedule_of, problem

    @property
    def R0(self) -> float:
        return self.quick_R0[0]

    @cached_property
    def quick_R0(self) -> tuple[float, float]:
        """R0, and the noise in it as the model's values change."""
        return self.solver.reproduction_number()

    def R0_with_error(self) -> tuple[float, float]:
        """R0 and its numerical error, as they are reported."""
        return self.solver.verified_reproduction_number() or self.quick_R0

    @cached_property
    def R0_share(self) -> float | None:
        """The threshold for the share of the hosts that is infected; None if the hosts keep their size."""
        found = self.solver.share_reproduction_number()
        return found[0] if found else None

    @property
    def growth_rate(self) -> float:
        return self.growth_rate_with_error[0]

    @cached_property
    def growth_rate_with_error(self) -> tuple[float, float]:
        return self.solver.growth_rate()

    def excess(self, target: float) -> float:
        """A rate with the sign of R0 - target, which costs far less than R0."""
        return self.solver.excess(target)

    @property
    def stands_still(self) -> bool:
        """Whether the infected neither make new infections nor recover or die."""
        return self.R0 == 0 and abs(self.growth_rate) < STILL and not self.solver.has_neutral_mode

    @property
    def period(self) -> float | None:
        """The period of the infection-free state; None if it is constant or has none."""
        return self.disease_free_state.period

    @property
    def has_moving_pulses(self) -> bool:
        """Whether pulses on conditions make the infection-free cycle, so that any disturbance moves their times."""
        return self._problem.timing_error > 0

    @property
    def attractor(self) -> Attractor | None:
        """The infection-free state of the hosts that matter to R0, if collocation found it."""
        state = self.disease_free_state
        return state.attractor if isinstance(state, CollocatedState) else None

    @property
    def whole(self) -> Cycle | None:
        """The same with all the uninfected states, apart from counters that only ever grow."""
        return self._everyone.attractor.cycle if isinstance(self._everyone, CollocatedState) else None

    @cached_property
    def _everyone(self) -> DiseaseFreeState:
        """The infection-free state, widened to the uninfected that R0 does not depend on where they too repeat."""
        everyone, hosts, state = self.linear.uninfected, self.linear.hosts, self.disease_free_state
        if not self.exact or state.trend or len(everyone.names) == len(hosts.names):
            return state
        by_runs = not self.attractor
        laws = (
            () if everyone.stratified else equations_of(everyone).invariants(self.values, np.ones(len(everyone.names)))
        )
        conserved = {name for law in laws for name, weight in zip(everyone.names, law, strict=True) if weight}
        system = _part(
            everyone, frozenset(everyone.upstream(state_names(*everyone.rates) | conserved | {*hosts.names}))
        )
        if len(system.names) == len(hosts.names):
            return state
        try:
            return periodic_state(system, self.values, self.schedule_of(system), self._problem.effort, by_runs) or state
        except ComputationError:  # those others have no long-run level to report, which does not touch R0
            return state

    @property
    def uninfected_samples(self) -> Mapping[str, Floats]:
        """As `DiseaseFreeState.samples`, for all the uninfected states that repeat, the hidden ones among them."""
        return self._everyone.samples if self.exact else {}

    def infection_free(self) -> dict[str, float]:
        """The model's own uninfected states just before t = 0 mod period; none where they do not repeat."""
        return {name: float(row[-1]) for name, row in self.uninfected_samples.items() if name in self.model.states}

    def over_a_period(self) -> tuple[Floats, Mapping[str, Floats]]:
        """Times over one period, and those same states at them."""
        states = self.infection_free()
        if not (states and self.period):
            return np.array([0.0, 1.0]), {name: np.full(2, value) for name, value in states.items()}
        times, rows = self._everyone.path()
        return times, {name: row for name, row in zip(self._everyone.hosts.labels, rows, strict=True) if name in states}

    @cached_property
    def collapsed(self) -> list[str]:
        """The states of each population that starts alive and dies out without any infection.

        One that shrinks at a steady rate counts only if it would not without its culls and other controls.
        """
        state, everyone, hosts = self.disease_free_state, self.linear.uninfected, self.linear.hosts
        first_cases = first_cases_in(hosts)
        gone = state.vanished - first_cases
        if state.trend and state.growth_rate < 0:
            driven = state.growth_rate + removed_by_controls(self._problem, state.trend, state.samples) >= 0
            return [name for name in hosts.with_role(Role.DECLARED) if name in state.trend.names and driven]

        def started(names: set[str]) -> bool:
            return any(self.values.get(start_of(hosts.labels[i]), 0) > 0 for i in hosts.places(names))

        if not started(gone) or (len(gone | first_cases) < len(hosts.names) and self.R0 > 0):
            return []
        # Hosts that have only moved, to an immune class say, are alive. Only the whole population can tell.
        alive = (set(hosts.names) - gone - first_cases) | (set(self._everyone.hosts.names) - self._everyone.vanished)
        lost = {name for name in gone - everyone.upstream(alive) if not everyone.upstream([name]) & alive}
        declared = [v.name for v in hosts.variables if v.name in lost and (v.elements or v.name in self.model.states)]
        return declared if started(lost) else []
