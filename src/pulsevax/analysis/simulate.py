"""A model's trajectory."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, partial
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from pulsevax.analysis.results import Simulation
from pulsevax.analysis.runs import (
    Values,
    backwards_lag,
    begin,
    firing_times,
    frozen,
    hidden_switches,
    output_times,
    require_success,
    tolerance,
    unsettled_conditions,
)
from pulsevax.analysis.troughs import in_head_counts, trough_warnings
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.run import RepeatedValues, Run
from pulsevax.model.definition import declared_name, stem
from pulsevax.model.expr import Apply, Lagged, state_names, walk
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.system import Jump, System, run_values
from pulsevax.model.true_at_start import model_warnings
from pulsevax.numerics.arrays import Floats

MOST_ALIKE = 3  # strata of one state that each get a warning of their own
SMOOTH_PLOT = 500  # evenly spaced rows added to the solver's own steps


def simulate(
    model: Model,
    until: float | None = None,
    *,
    times: ArrayLike | None = None,
    step: float | None = None,
    rtol: float = 1e-8,
) -> Simulation:
    """The deterministic run behind `pulsevax.simulate`, with its warnings. Times are numbers here, not dates."""
    until, asked = output_times(until, times, step)
    system, values, watched, doubts = _prepared(model)
    wanted = np.linspace(0, until, SMOOTH_PLOT + 1) if asked is None else np.sort(asked)
    job = begin(system, values, until, tolerance(rtol), wanted, every_step=asked is None, columns=len(model.states))
    require_success(job.finish())
    troughs = trough_warnings(job, model) if watched else []
    times_of = partial(_pulse_times, system, values, until, job.firings)
    rows = job.rows
    if asked is None:
        rows = _without_repeats(rows, np.concatenate([np.empty(0), *times_of(system.jumps).values()]))
    else:
        rows = rows.take(wanted.searchsorted(asked), axis=0)
    t, *columns = frozen(rows.T.copy())
    states = MappingProxyType(dict(zip(model.states, columns, strict=False)))
    warnings = (*doubts, *run_warnings(model, job), *troughs)
    pulses = partial(times_of, [jump for jump in system.jumps if not jump.ends_a_stay])
    return Simulation(model, t, states, float(rtol), job.steps, warnings, pulses, asked is None)


@lru_cache(maxsize=4)
def _prepared(model: Model) -> tuple[System, Values, bool, tuple[str, ...]]:
    """What every run of a model shares: its system and values, whether to watch for troughs, and its warnings."""
    definition = choose_layout(compact_of(model))
    system, values = lower(definition), RepeatedValues(run_values(definition, values_of(model)))
    watched = bool(model.infected) and in_head_counts(model)
    return system, values, watched, (*model_warnings(model), *hidden_switches(system))


def _pulse_times(
    system: System, values: Values, until: float, logged: Mapping[int, list[float]], jumps: Iterable[Jump]
) -> Mapping[str, Floats]:
    """The times at which these jumps fired, by name. `logged` has those of the jumps that wait for a condition."""
    fired: dict[str, list[Floats]] = {jump.name: [] for jump in jumps}
    for k, jump in enumerate(system.jumps):
        if jump.name in fired:
            fired[jump.name].append(np.array(logged[k]) if k in logged else firing_times(jump.trigger, values, until))
    return MappingProxyType({name: frozen(np.sort(np.concatenate(times))) for name, times in fired.items()})


def _without_repeats(rows: Floats, pulses: Floats) -> Floats:
    """One row for each time, and two for a pulse, although an even time may have fallen on the end of a step."""
    t = rows[:, 0]
    last = np.flatnonzero(np.append(np.diff(t) > 2 * SAME_TIME * t[1:], True))
    pulses = np.append(np.sort(pulses), np.inf)
    fired = pulses[np.searchsorted(pulses, t[last] * (1 - 2 * SAME_TIME))] <= t[last] * (1 + 2 * SAME_TIME)
    return rows[np.union1d(last, last[fired] - 1)]


def run_warnings(model: Model, job: Run) -> Iterator[str]:
    """Warn of unsettled conditions, of negative states, and of infected ones that fell out of the range of doubles."""
    yield from unsettled_conditions(job)
    yield from backwards_lag(job.backwards_from)
    alike: dict[tuple[str, str], list[str]] = {}
    for name, kind, warning in _state_warnings(model, job):
        alike.setdefault((stem(name), kind), []).append(warning)
    for (name, _), own in alike.items():
        yield from own if len(own) <= MOST_ALIKE else [f"{own[0]}. So do {len(own) - 1:,} more strata of {name}"]


def _state_warnings(model: Model, job: Run) -> Iterator[tuple[str, str, str]]:
    """Each state that turned negative or underflowed, which of these it did, and the warning."""
    system, negative, underflowed = job.system, job.negative_states, job.underflowed_states
    for i, (name, start) in enumerate(model.states.items()) if negative or underflowed else ():
        if i in negative and start >= 0:
            t, jump = negative[i]
            if jump is not None:
                yield (
                    name,
                    "negative",
                    (
                        f"{name} turns negative at t = {t:.10g}: pulse '{declared_name(system.jumps[jump].name)}' "
                        f"takes more than there is; cap the amount, as in min(amount, {name})"
                    ),
                )
            else:
                advice = f"if it is a population, the model lets more leave {name} than it holds"
                if _has_lagged_loss(system, name):
                    advice += f"; where that is a lagged term, {name} must start with all who entered it before t = 0"
                yield name, "negative", f"{name} turns negative by t = {t:.6g}: {advice}"
        if i in underflowed and name in model.infected:
            text = f"{name} fell below 1e-290 at t = {underflowed[i]:.6g} and was set to 0, so it may fail to return"
            yield name, "underflow", text


def _has_lagged_loss(system: System, label: str) -> bool:
    """Whether the rate of this state, or of the array that it is a stratum of, subtracts a lagged term."""
    rate = next(v.rate for v in system.variables if label == v.name or label in v.elements)
    taken = [n.args[-1] for n in walk([rate]) if isinstance(n, Apply) and n.op in ("-", "neg")]
    return any(isinstance(node, Lagged) and state_names(node) for node in walk(taken))
