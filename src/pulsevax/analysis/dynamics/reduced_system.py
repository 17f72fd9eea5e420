"""The part of a model that has a long-term behaviour."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property, lru_cache
from types import MappingProxyType

import numpy as np

from pulsevax.analysis.dynamics.totals import conservation_laws, grows_in_proportion, in_shares
from pulsevax.analysis.levels.flow import LevelFlow
from pulsevax.analysis.levels.system import LevelSystem, as_if_timed, waits_for_shares, without_waiting
from pulsevax.analysis.periodic.newton import Solution
from pulsevax.analysis.runs import Values, backwards_lag, hidden_switches
from pulsevax.analysis.schedule import Schedule, find_schedule
from pulsevax.analysis.variable_lags import require_lags_in_time
from pulsevax.errors import InputError
from pulsevax.language.printing import expression_text
from pulsevax.model.algebra import differentiate, sub
from pulsevax.model.definition import When
from pulsevax.model.expr import COMPARISONS, ONE, ZERO, Apply, Param, State, state_names, walk
from pulsevax.model.functions import JUMPS
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import Model, compact_of, flat_definition, resolve, settings_of, values_of
from pulsevax.model.system import System, run_values
from pulsevax.numerics.arrays import Floats

NUDGE = 1e-6  # of a parameter: far more than rounding, to tell a coincidence from a symmetry


class ReducedSystem:
    """A model's system without its tallies, such as cumulative cases, which nothing reads and which never settle.

    Terms that vanish because a parameter is 0 are dropped too, unless it is `varied` or `also_varied`. `system`,
    `values` and `schedule` are ready for `AttractorSolver`. A model with a pulse on a condition raises an InputError,
    unless the caller deals with `levels`. Such pulses are then in `complete` alone, which is otherwise `system`.

    With `loops`, many strata stay arrays, which suits runs but not collocation. With `shares`, a population that grows
    for ever while its shares repeat is scaled to keep its size, and `is_rescaled` says so.
    """

    def __init__(
        self,
        model: Model,
        varied: str = "",
        loops: bool = False,
        shares: bool = False,
        also_varied: str = "",
        levels: bool = False,
    ) -> None:
        waiting = [pulse for pulse in compact_of(model).pulses if isinstance(pulse.trigger, When)]
        if waiting and not levels:
            message = f"pulse '{waiting[0].name}' fires on a condition, and this needs pulses at set times"
            hint = "vary one parameter at a time with bifurcate, or use sweep"
            raise InputError("not-applicable", message, hint, waiting[0].place)
        self.takes_levels, in_loops = levels, loops and not waiting
        self.definition = definition = choose_layout(compact_of(model)) if in_loops else flat_definition(model)
        self.model, self._varied, self._also_varied, self._shares = model, varied, also_varied, shares
        self.values: Values = run_values(definition, values_of(model))
        literal = {p.name for p in definition.parameters if not any(isinstance(n, Param) for n in walk([p.value]))}
        zeros = frozenset(Param(name) for name in literal - {varied, also_varied} if model.parameters[name] == 0)
        whole = _simplified(lower(definition), zeros)
        require_lags_in_time(whole, "orbits and their multipliers are found")
        laws = conservation_laws(as_if_timed(whole), self.values)
        kept = _trimmed(whole, frozenset(name for name in whole.names if laws[:, whole.places([name])].any()))
        self.is_rescaled = shares and not len(laws) and grows_in_proportion(as_if_timed(kept), self.values)
        self.is_rescaled = self.is_rescaled and waits_for_shares(kept, self.values)
        self.complete = in_shares(kept) if self.is_rescaled else kept
        self.system = without_waiting(self.complete)
        self.conservation_laws = (
            conservation_laws(self.system, self.values) if self.is_rescaled else laws[:, whole.places(kept.names)]
        )
        self.tallies = [name for name in model.states if name not in self.system.roles]
        self.schedule = self.schedule_at(self.values)

    def written_out(self) -> "ReducedSystem":
        """Return the same with any strata written out one by one."""
        if not self.system.stratified:
            return self
        return ReducedSystem(self.model, self._varied, shares=self._shares, also_varied=self._also_varied)

    def in_regime(self, flow: LevelFlow, regime: Sequence[float]) -> "ReducedSystem":
        """Return the same with the levels in its rates kept to these sides. See `LevelSystem.in_regime`."""
        other = copy(self)
        other.system = flow.levels.in_regime(regime, flow.pull)
        return other

    def flow(self, levels: LevelSystem, values: Values) -> LevelFlow:
        """The complete system, taken apart at these levels, at these values."""
        declared = self.definition.period and self.definition.expand(self.definition.period)
        return LevelFlow(levels, values, declared, self._merges)

    def schedule_at(self, values: Values) -> Schedule:
        return self._schedule(values, self._merges)

    def _schedule(self, values: Values, merging: bool) -> Schedule:
        declared = self.definition.period and self.definition.expand(self.definition.period)
        return find_schedule(self.system, values, declared, merging=merging)

    @cached_property
    def _merges(self) -> bool:
        """Whether like pulses that take turns count as one. Along a branch they must do so at every value, or none."""
        if not self._varied or len(self.system.jumps) < 2:
            return not self._varied
        given = {**self.model.parameters, **self.model.states}
        names = filter(None, (self._varied, self._also_varied))
        nudge = {name: NUDGE * math.sqrt(k) * (abs(given[name]) or 1) for k, name in enumerate(names, 1)}
        nudged = run_values(self.definition, resolve(self.definition, settings_of(self.model), nudge))
        return all(self._schedule(at, True).period != self._schedule(at, False).period for at in (self.values, nudged))

    def named(self, rows: Floats) -> Mapping[str, Floats]:
        """Rows for the system's states, by name and without the hidden ones."""
        pairs = zip(self.system.labels, rows, strict=False)
        return MappingProxyType({name: row for name, row in pairs if name in self.model.states})

    def numbers(self, column: Floats) -> Mapping[str, float]:
        """Return one value for each of the system's states, by name and without the hidden ones."""
        return MappingProxyType({name: float(value) for name, value in self.named(column).items()})

    def warnings(self) -> Iterator[str]:
        """Yield what any result about the long run should warn of."""
        yield from self.definition.warnings
        if self.is_rescaled:
            yield (
                "the population has no fixed size, so this describes its shares: "
                "all the states are scaled so that their sum keeps its initial value"
            )
        yield from hidden_switches(self.system)
        for lag in self.schedule.periodic_lags:
            yield from backwards_lag(lag.backwards_from)
        if self.tallies:
            yield f"{' and '.join(self.tallies)} only keeps a count, which nothing reads, and is left out"
        for node in walk(self.system.rates):
            if isinstance(node, Apply) and node.op in JUMPS and node.op not in COMPARISONS and state_names(node):
                yield f"multipliers take no account of any jump in the rates where '{expression_text(node)}' switches"
                break


@lru_cache(maxsize=32)
def _simplified(system: System, zeros: frozenset[Param]) -> System:
    return system.substituted(dict.fromkeys(zeros, ZERO)) if zeros else system


@lru_cache(maxsize=32)
def _trimmed(system: System, conserved: frozenset[str]) -> System:
    """Return the system without its tallies. A state that is part of a `conserved` total is no tally."""
    read = state_names(*system.rates) | conserved
    for jump in system.jumps:
        for name, value in jump.values.items():
            counts = differentiate([sub(value, State(name))], {State(name): ONE})[0] is ZERO
            read |= (
                state_names(value) - {name} if counts and name in state_names(value) else state_names(value) | {name}
            )
    kept = system.upstream(read) or set(system.names)
    return system if len(kept) == len(system.names) else system.only(kept)


def statistics(solution: Solution) -> tuple[Floats, Floats, Floats]:
    """Each state's minimum, mean and maximum."""
    cycle, form = solution.cycle, solution.form
    if not cycle.mesh.period:
        return (solution.states[:, 0],) * 3
    lowest, highest, _ = cycle.extremes()
    mean = solution.states @ cycle.mesh.shares
    if form.logged:  # an exponential needs more points than its logarithm
        mesh = cycle.mesh.with_cuts(
            (cycle.mesh.starts[:, None] + np.outer(cycle.mesh.widths, np.arange(8) / 8)).ravel()
        )
        mean = form.decode(cycle.at(mesh.phases)) @ mesh.shares
    return form.decode(lowest[:, None])[:, 0], mean, form.decode(highest[:, None])[:, 0]
