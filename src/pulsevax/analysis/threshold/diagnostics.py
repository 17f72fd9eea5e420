"""Warnings that qualify a threshold: what the reader must know before trusting R0."""

import math
from collections.abc import Iterator

from pulsevax.analysis.periodic.attractor import initial_state, typical_sizes
from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.runs import backwards_lag, hidden_switches
from pulsevax.analysis.schedule import is_temporary, unresolved_feature
from pulsevax.analysis.threshold.first_cases import has_no_inflow
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.linear import is_reactive, linearise
from pulsevax.model.arrays import Series
from pulsevax.model.expr import walk
from pulsevax.model.lowering import as_written, choose_layout
from pulsevax.model.model import compact_of
from pulsevax.model.system import System


def threshold_warnings(invasion: Invasion) -> list[str]:
    """Everything that qualifies this R0 and growth rate, as sentences for the user."""
    return [
        *hidden_switches(invasion.linear.system),
        *_about_the_hosts(invasion),
        *invasion.solver.warnings(invasion.R0, invasion.growth_rate),
        *_about_the_schedule(invasion),
        *_about_the_infection(invasion),
    ]


def _about_the_hosts(invasion: Invasion) -> Iterator[str]:
    if invasion.collapsed:
        yield (
            f"the host population ({', '.join(invasion.collapsed)}) dies out even without the infection; "
            "an infection that vanishes with its hosts is no success"
        )
    if not invasion.disease_free_state.attracts:
        yield (
            "the model starts exactly on an infection-free state that does not attract, and R0 holds only there; "
            "start it elsewhere to find the state that does"
        )
    if (trend := invasion.disease_free_state.trend) and not trend.at_any_size:
        yield (
            "the hosts grow without end, so in the long run a fixed number of immigrants or doses counts for nothing; "
            "R0 is for that limit, and outlook follows the years before it"
        )
    if negative := _negative_hosts(invasion):
        yield (
            f"{' and '.join(negative)} is negative in the infection-free state; if it is a population, R0 means "
            "nothing until the model takes no more from it than it holds"
        )


def _negative_hosts(invasion: Invasion) -> list[str]:
    """The states that start at zero or above, and fall below it by more than the error of the solution."""
    starts, samples = invasion.model.states, invasion.disease_free_state.samples
    noise = 1e-4 * max((row.max() for row in samples.values()), default=0)
    return [
        name
        for name, lowest in invasion.disease_free_state.lowest.items()
        if starts.get(name, -1) >= 0 and lowest < -1e-6 * max(samples[name].max(), starts[name], noise, 1e-6)
    ]


def _about_the_schedule(invasion: Invasion) -> Iterator[str]:
    system, written = invasion.linear.system, as_written(choose_layout(compact_of(invasion.model)))
    if (moment := unresolved_feature(invasion.schedule)) is not None:
        yield (
            f"a term in t changes too fast near t = {moment:.6g} to be resolved within the period, so R0 may be out by "
            "more than its error; write so brief a campaign as a pulse"
        )
    for lag in invasion.schedule.periodic_lags:
        yield from backwards_lag(lag.backwards_from)
    if ended := [jump.name for jump in system.jumps if is_temporary(jump.trigger) and not jump.ends_a_stay]:
        names = " and ".join(f"'{name}'" for name in dict.fromkeys(ended))
        yield f"R0 is for the long run, after the last firing of pulse {names}"
    for jump in written.jumps:
        if is_reactive(jump.trigger, written.infected):
            yield f"pulse '{jump.name}' waits for an outbreak, so it has no part in R0; simulate to see its effect"
    if any(isinstance(node, Series) for node in walk(system.expressions)):
        yield "R0 is for the long run, in which each series keeps its last value; outlook follows them through time"


def _about_the_infection(invasion: Invasion) -> Iterator[str]:
    if not invasion.linear.proportional(invasion.values):
        yield "the transmission parameters do not enter linearly; R0 is the number by which each must be divided"
    if not invasion.linear.new_infections:
        yield "no term that makes new infections was found; name its parameter, as in 'transmission beta'"
    if math.inf == invasion.R0:
        yield (
            "the infected do not decline even without new infections, so R0 is infinite; check that they recover "
            "or die, and that 'transmission' covers every route"
        )
    if invasion.stands_still:
        yield "the infected neither make new infections nor recover or die, so their number stays as it is"


def uses_up_hosts(invasion: Invasion) -> bool:
    """Whether the infection breaks a total that nothing restores. With lags, a total may only seem to be broken."""
    linear, values, state = invasion.linear, invasion.values, invasion.disease_free_state

    def count_laws(system: System) -> int:
        return len(equations_of(system).invariants(values, typical_sizes(initial_state(system, values))))

    if invasion.attractor:
        held = len(invasion.attractor.conservation_laws)
    elif invasion.exact and not state.trend and has_no_inflow(linear.hosts, values):
        linear = linearise(invasion.model)  # the laws are found from strata that are written out
        held = count_laws(linear.hosts)
    else:
        return False
    return bool(held) and not invasion.schedule_of(linear.nonlinear).reach and count_laws(linear.nonlinear) < held
