"""The runs of a comparison under uncertainty, as a task for threads or a cluster."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.engine.optimising import optimising
from pulsevax.engine.run import batch_width
from pulsevax.errors import InputError
from pulsevax.model.definition import Scenario
from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.compare.tallies import ScenarioSystem
from pulsevax.studies.evaluate import Outcomes, evaluate_paths
from pulsevax.studies.task import FEWEST_OPTIMISED, Task

_building = threading.Lock()  # threads must get the same system, to share its program
_cached = lru_cache(maxsize=4)(ScenarioSystem)


def scenario_system(model: Model, by: tuple[str, ...]) -> ScenarioSystem:
    """The system for a model's scenarios, which is built once."""
    with _building:
        return _cached(model, by)


def system_of(model: Model, by: tuple[str, ...], scenario: Scenario) -> ScenarioSystem:
    """The system that runs a scenario. One that sets a text reads other files, and so needs a system of its own."""
    shared = scenario_system(model, by)
    if not (texts := {change.names[0]: change.text for change in scenario.changes if change.kind == "text"}):
        return shared
    own = scenario_system(model.with_values(texts), by)
    if own.tallies != shared.tallies:
        message = "the outcomes or doses have other strata than in the model as written"
        raise InputError("bad-scenario", message, "leave out of --by the indices whose labels differ")
    return own


@dataclass(frozen=True, eq=False)
class ScenarioTask(Task):
    """One scenario at each sample. Its `paths` are the running totals of the tallies, at the `times`."""

    scenario: str = ""
    by: tuple[str, ...] = ()

    @property
    def columns(self) -> int:
        return len(scenario_system(self.model, self.by).places)

    def __call__(self, settings: Mapping[str, Floats], total: int) -> Outcomes:
        shared, count = scenario_system(self.model, self.by), len(next(iter(settings.values())))
        width = batch_width(len(shared.system.labels)) if self.in_lanes(total) else 1
        assert self.times is not None
        with optimising(total * len(shared.scenarios) >= FEWEST_OPTIMISED), np.errstate(all="ignore"):
            own = shared.settings(self.scenario, settings)
            return evaluate_paths(shared.model, shared.system, shared.places, own, count, self.times, self.rtol, width)

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {"scenario": self.scenario, "by": self.by}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "ScenarioTask":
        task = Task.from_data(data)
        return cls(task.model, (), task.until, task.rtol, task.times, data["scenario"], tuple(data["by"]))
