"""Running every scenario: once, or at each of the same samples."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsevax.analysis.runs import Values, begin, fired_pulses, hidden_switches, require_success
from pulsevax.analysis.simulate import run_warnings
from pulsevax.analysis.troughs import in_head_counts, trough_warnings
from pulsevax.errors import ComputationError, InputError, PulsevaxError
from pulsevax.model.campaigns import campaign_pulses, rounds_held
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.system import run_values
from pulsevax.model.true_at_start import model_warnings
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.threads import in_threads, usable_cores
from pulsevax.studies.batch import Resources, run_all
from pulsevax.studies.compare.tallies import ScenarioSystem
from pulsevax.studies.compare.task import ScenarioTask, scenario_system, system_of
from pulsevax.studies.points import Points

MOST_NUMBERS = 50_000_000  # running totals that are kept over all samples and scenarios; they take 400 MB
_MOST_REASONS = 5  # for failed samples that are listed for each scenario


class ScenarioRun(NamedTuple):
    """A scenario at the model's own values."""

    totals: Floats  # running totals: a row for each time, and a column for each of the system's `places`
    campaigns: Floats
    warnings: list[str]


@contextmanager
def _blaming(scenario: str) -> Iterator[None]:
    """Make an error say in which scenario it arose."""
    try:
        yield
    except PulsevaxError as error:
        raise type(error)(error.code, f"in scenario '{scenario}', {error.message}", error.hint, error.place) from None


def systems_of(model: Model, by: tuple[str, ...]) -> dict[str, ScenarioSystem]:
    """The system of each scenario. Most often they are all one."""
    found = {}
    for scenario in scenario_system(model, by).scenarios:
        with _blaming(scenario.name):
            found[scenario.name] = system_of(model, by, scenario)
    return found


def run_once(
    systems: Mapping[str, ScenarioSystem], times: Floats, rtol: float, workers: int | None
) -> dict[str, ScenarioRun]:
    """Each scenario's run."""
    campaigns = {shared: _campaigns(shared) for shared in set(systems.values())}

    def run(name: str) -> tuple[str, ScenarioRun]:
        with _blaming(name):
            shared = systems[name]
            model = Model(compact_of(shared.model), {key: float(x) for key, x in shared.settings(name, {}).items()})
            return name, _run(shared, model, times, rtol, campaigns[shared])

    found = dict(in_threads(run, list(systems), min(int(workers or usable_cores()), len(systems))))
    return {name: found[name] for name in systems}


def _campaigns(shared: ScenarioSystem) -> set[str]:
    """The pulses to mark: the model's campaigns, or if none is recognised, those that a scenario limits."""
    pulses = compact_of(shared.model).pulses
    limited = {c.names[0] for own in shared.scenarios for c in own.changes if c.kind in ("from", "until")}
    campaigns = {pulses[k].name for k in campaign_pulses(shared.model)}
    return campaigns or {pulse.name for pulse in pulses if pulse.declared_name in limited}


def _run(shared: ScenarioSystem, model: Model, times: Floats, rtol: float, campaigns: set[str]) -> ScenarioRun:
    values: Values = run_values(compact_of(model), values_of(model))
    job = begin(shared.system, values, float(times[-1]), rtol, times).finish()
    require_success(job)
    fired = {name: own for name, own in fired_pulses(job, values, float(times[-1])).items() if name in campaigns}
    held = np.unique(np.concatenate([np.empty(0), *rounds_held(model, fired).values()]))
    troughs = trough_warnings(job, model) if model.infected and in_head_counts(model) else []
    return ScenarioRun(
        job.rows[:, 1:][:, shared.places],
        held[held >= times[0]],
        [*model_warnings(model), *run_warnings(model, job), *troughs],
    )


def warnings_of(shared: ScenarioSystem, runs: Mapping[str, ScenarioRun]) -> Iterator[str]:
    """The doubts about the runs, each said once with the scenarios that it is about."""
    yield from hidden_switches(shared.system)
    owners: dict[str, list[str]] = {}
    for name, run in runs.items():
        for warning in run.warnings:
            owners.setdefault(warning, []).append(f"'{name}'")
    for warning, names in owners.items():
        yield warning if len(names) == len(runs) else f"in {' and '.join(names)}, {warning}"


def run_samples(
    task: ScenarioTask, systems: Mapping[str, ScenarioSystem], drawn: Mapping[str, Floats], resources: Resources
) -> tuple[dict[str, Floats], list[str]]:
    """Each scenario's running totals, over samples, times and places, and warnings. Failed samples are NaN."""
    points, found, warnings = Points(drawn), {}, []
    assert task.times is not None
    if points.size * len(systems) * len(task.times) * task.columns > MOST_NUMBERS:
        raise InputError("too-large", "the totals would take too much memory", "take fewer samples, or less in --by")
    for name, shared in systems.items():
        outcomes = run_all(replace(task, model=shared.given, scenario=name), points, resources)
        counts = np.bincount(outcomes.reason, minlength=len(outcomes.reasons))
        if not counts[0]:
            message = f"in scenario '{name}' every sample failed: {outcomes.reasons[int(counts.argmax())]}"
            raise ComputationError("all-failed", message, "check the distributions")
        for reason, count in list(zip(outcomes.reasons, counts, strict=True))[1 : _MOST_REASONS + 1]:
            warnings.append(
                f"{count:,} of {points.size:,} samples failed in '{name}', and are left out of every scenario: {reason}"
            )
        warnings += outcomes.doubts(f"samples of '{name}'")
        found[name] = outcomes.paths
    return found, warnings
