"""The spread of stochastic runs through time."""

from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from pulsevax.analysis.runs import frozen, output_times
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.stochastic.moves import LARGEST
from pulsevax.engine.stochastic.program import Trial
from pulsevax.engine.stochastic.workspace import StochasticStatus
from pulsevax.errors import ComputationError
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.true_at_start import model_warnings
from pulsevax.studies.stochastic.meaning import head_counts, process_for, rounding_warning
from pulsevax.studies.stochastic.results import Ensemble
from pulsevax.studies.stochastic.runner import EnsembleOptions, agenda_of, by_name, pulse_times, run

SMOOTH_PLOT = 400  # evenly spaced times
MOST_SIDED = 200  # pulses; with more, their two sides are not added to those times


def ensemble(
    model: Model, until: float | None, times: ArrayLike | None, step: float | None, options: EnsembleOptions
) -> Ensemble:
    """Stochastic runs of a model. With no times asked for, the rows are evenly spaced, with both sides of pulses."""
    until, asked = output_times(until, times, step)
    definition, values, process = compact_of(model), values_of(model), process_for(model)
    start, firings = head_counts(model, process, model.states), pulse_times(definition, values, until)
    agenda = agenda_of(dict(enumerate(firings)))
    if asked is None:
        jumps = np.unique(agenda[:, 0])
        jumps = jumps if len(jumps) <= MOST_SIDED else jumps[:0]
        even = np.linspace(0, until, SMOOTH_PLOT + 1)
        even = even[np.abs(even[:, None] - jumps).min(axis=1, initial=np.inf) > 8 * SAME_TIME * even]
        t = np.sort(np.concatenate([even, jumps, jumps]))
        asked = np.where(np.diff(t, prepend=-1) > 0, t, np.minimum(t * (1 + 4 * SAME_TIME) + 1e-300, until))
    else:
        t = asked.copy()
    wanted = np.sort(asked)
    runs = run(process, [Trial(values, start, until, wanted, agenda)], options)
    if (runs["status"] == StochasticStatus.HUGE).any():
        hint = "add a flow that limits its growth, or end the run earlier"
        raise ComputationError("blow-up", f"a state grows beyond {LARGEST:g} people", hint)
    rows = frozen(runs.rows[0] if np.array_equal(wanted, asked) else runs.rows[0][:, np.searchsorted(wanted, asked)])
    return Ensemble(
        model=model,
        t=frozen(t),
        states=MappingProxyType({name: rows[..., i] for i, name in enumerate(process.names)}),
        runs=options.runs,
        seed=options.seed,
        method=runs.method,
        fade_out=frozen(runs["faded"][0].copy()),
        pulses=by_name(definition, firings),
        warnings=(*model_warnings(model), *rounding_warning(process, model.states, start), *runs.warnings),
    )
