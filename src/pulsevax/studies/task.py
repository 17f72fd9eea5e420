"""What to find at every point of a study, checked once and fit to send to another machine."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulsevax import language
from pulsevax._version import __version__
from pulsevax.analysis.measures import Measure, end_of_run, parse_measure
from pulsevax.analysis.runs import hidden_switches, tolerance
from pulsevax.analysis.threshold.linear import linearise
from pulsevax.analysis.threshold.select import lanes_cost_less
from pulsevax.engine.optimising import optimising
from pulsevax.engine.run import batch_width
from pulsevax.errors import InputError
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import Model, compact_of, packed_files, settings_of, unpacked_files
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.evaluate import Outcomes, evaluate

FEWEST_OPTIMISED = 3000  # points; so many take a second or more in most models, which repays full optimisation
FEWEST_RUNS_IN_LANES = 48  # fewer would leave lanes or cores idle, and not repay the longer compilation


@dataclass(frozen=True, eq=False)
class Task:
    """The measures to take at each point of a study, and with `times`, the states to keep. Call it on some points."""

    model: Model
    measures: tuple[Measure, ...]
    until: float | None
    rtol: float
    times: Floats | None = None

    @classmethod
    def checked(cls, model: Model, measure: object, until: float | None, rtol: float) -> "Task":
        """A task from a user's arguments, which raises here whatever would fail at every point."""
        measures = {(m := parse_measure(model, text)).text: m for text in measure_texts(measure)}
        if not all(m.needs_run for m in measures.values()):
            linearise(model, in_loops=True)  # a model without a threshold is bad input, not a failure at every point
        return cls(model, tuple(measures.values()), end_of_run(measures.values(), until), tolerance(rtol))

    @property
    def has_thresholds(self) -> bool:
        return not all(measure.needs_run for measure in self.measures)

    @property
    def columns(self) -> int:
        """How many numbers are kept at each of the `times`."""
        return len(self.model.states)

    @property
    def warnings(self) -> tuple[str, ...]:
        definition = compact_of(self.model)
        return (*definition.warnings, *hidden_switches(lower(choose_layout(definition))))

    def in_lanes(self, total: int) -> bool:
        """Whether a study of so many points is quicker in the lanes of the engine."""
        runs = self.times is not None or any(measure.needs_run for measure in self.measures)
        return total >= FEWEST_RUNS_IN_LANES if runs else lanes_cost_less(self.model, total)

    def __call__(self, settings: Mapping[str, Floats], total: int) -> Outcomes:
        """The outcomes at some of a study's `total` points."""
        width = batch_width(len(self.model.states)) if self.in_lanes(total) else 1
        with optimising(total >= FEWEST_OPTIMISED):
            return evaluate(self.model, settings, self.measures, self.until, self.rtol, width, self.times)

    def to_data(self) -> dict[str, Any]:
        """Everything that the outcomes depend on, apart from the points, as plain data."""
        return {
            "version": __version__,
            "model": self.model.text,
            "files": packed_files(self.model),
            "set": dict(settings_of(self.model)),
            "measures": [measure.text for measure in self.measures],
            "until": self.until,
            "rtol": self.rtol,
            "times": None if self.times is None else self.times.tolist(),
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Task":
        """The task that `to_data` described."""
        model = language.parse(data["model"], files=unpacked_files(data["files"])).with_values(data["set"])
        measures = tuple(parse_measure(model, text) for text in data["measures"])
        return cls(model, measures, data["until"], data["rtol"], data["times"] and np.array(data["times"]))


def measure_texts(measure: Any) -> list[str]:
    """One measure or several, as a list."""
    texts = list(measure) if isinstance(measure, Iterable) and not isinstance(measure, str | bytes) else [measure]
    if not texts:
        raise InputError("bad-measure", "there is nothing to measure", 'name a measure, such as "R0" or "peak(I)"')
    return texts
