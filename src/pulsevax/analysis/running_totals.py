"""Outcomes and totals as outputs of a run, where each is its total since t = 0."""

import numpy as np

from pulsevax.analysis.runs import begin, require_success
from pulsevax.errors import InputError
from pulsevax.model.definition import stem
from pulsevax.model.expr import State
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.system import run_values
from pulsevax.numerics.arrays import Floats


def is_total(model: Model, name: str) -> bool:
    """Whether an output's name is an outcome or a call of `total`. A faulty one raises an error."""
    if not (name.startswith("total(") or any(stem(name) == outcome.name for outcome in compact_of(model).outcomes)):
        return False
    from pulsevax.analysis.measures import parse_measure

    parse_measure(model, name)
    return True


def running_total(model: Model, name: str, times: Floats, rtol: float | None) -> Floats:
    """The total at each of the times, from a further run. A stochastic run has no `rtol`, and is refused."""
    from pulsevax.analysis.measures import measured_system, parse_measure

    if rtol is None:
        hint = "ask for it from a deterministic run, or add a state that counts it"
        raise InputError("not-stochastic", f"'{name}' is a total over time, which a stochastic run does not keep", hint)
    definition = compact_of(model)
    system, (observable,), _ = measured_system(definition, (parse_measure(model, name),))
    wanted, places = np.unique(times, return_inverse=True)
    job = begin(system, run_values(definition, values_of(model)), max(wanted[-1], 1e-100), rtol, wanted).finish()
    require_success(job)
    assert isinstance(observable.value, State)
    return np.asarray(job.rows[places, 1 + system.offset[observable.value.name]])
