"""How much a measure changes with each parameter.

`response` finds the derivatives, each with an error estimate. Lags and pulse times are parameters like any other.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING

from pulsevax.analysis.measures import end_of_run, parse_measure
from pulsevax.analysis.response.outcome import OutcomeResponse
from pulsevax.analysis.response.threshold import ThresholdResponse
from pulsevax.engine.cores import sharing_cores
from pulsevax.model.model import Model
from pulsevax.model.true_at_start import model_warnings
from pulsevax.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """How a measure responds to each parameter, as `sensitivity` returns it.

    The outcome of a run also has an entry for each initial state. None stands where there is no such number, and a
    warning says why.

    Attributes
    ----------
    model
        The model that was studied.
    measure, value
        The measure, and its value in the model as it stands.
    until
        The end of the run, or None for R0 and the growth rate.
    elasticity
        The measure's relative change for each relative change in a parameter, in declared order.
    derivative
        The measure's derivative with respect to each parameter.
    error
        An estimate of the error of each elasticity.
    estimate
        Whether any of it rests on long-run estimates rather than on exact thresholds.
    method
        The solver of the threshold, named as in `Analysis`. None for the outcome of a run.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    """

    model: Model
    measure: str
    until: float | None
    value: float
    elasticity: Mapping[str, float | None]
    derivative: Mapping[str, float | None]
    error: Mapping[str, float | None]
    estimate: bool
    warnings: tuple[str, ...]
    method: str | None = None

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each parameter: its value, the elasticity, its error and the derivative."""
        import pandas as pd

        values = {**self.model.parameters, **self.model.states}
        columns = {"value": values, "elasticity": self.elasticity, "error": self.error, "derivative": self.derivative}
        table = {title: [column[name] for name in self.elasticity] for title, column in columns.items()}
        return pd.DataFrame(table, index=pd.Index(list(self.elasticity), name="parameter"), dtype=float)

    def _data(self) -> Mapping[str, object]:
        keys = ("measure", "until", "value", "elasticity", "error", "derivative", "estimate", "method", "warnings")
        return {key: getattr(self, key) for key in keys}


def sensitivity(model: Model, *, measure: str = "R0", until: float | None = None) -> Sensitivity:
    """The elasticities of a measure. Each parameter is moved in turn, and takes with it all that follows from it."""
    parsed = parse_measure(model, measure)
    end = end_of_run([parsed], until)
    response = ThresholdResponse(model, parsed) if end is None else OutcomeResponse(model, parsed, end)
    value, noise, _ = response.here
    warnings = [*model_warnings(model), *response.warnings]
    if until is not None and end is None:
        warnings.append(f"{parsed.text} needs no run, so the end of the run has no effect on it")
    vanishes = abs(value) <= noise
    if vanishes:
        warnings.append(
            f"{parsed.text} is 0{' within its error' if value else ''}: it has derivatives, no elasticities"
        )
    elasticity: dict[str, float | None] = {}
    error: dict[str, float | None] = {}
    derivative: dict[str, float | None] = {}
    remarks: dict[str, list[str]] = {}
    with sharing_cores():
        slopes = response.slopes()
    for name, found in slopes.items():
        x = response.varied[name]
        derivative[name] = found.value
        if found.remark:
            remarks.setdefault(found.remark, []).append(name)
        if vanishes or (x and found.value is None):
            elasticity[name] = error[name] = None
        else:
            elasticity[name] = share = (found.value or 0.0) * x / value + 0.0
            error[name] = (found.error * abs(x) + abs(share) * noise) / abs(value) if x else 0.0
    warnings += [f"{', '.join(names)}: {remark}" for remark, names in remarks.items()]
    return Sensitivity(
        model, parsed.text, end, value, MappingProxyType(elasticity), MappingProxyType(derivative),
        MappingProxyType(error), response.estimate, tuple(dict.fromkeys(warnings)), response.method,
    )  # fmt: skip
