"""The result of `compare`."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pulsevax.model.dates import model_date
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.result import Result

LEVELS = (0.025, 0.975)  # of the quantiles that bound an interval
ByOutcome = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """The totals of each outcome in each scenario, and what each scenario averts, as `compare` returns them.

    Under uncertainty a figure is the mean over the samples, and every scenario has met the same samples.

    Attributes
    ----------
    model
        The model whose scenarios were run.
    scenarios
        Each scenario's changes, in its author's words. The baseline comes first.
    baseline
        The name of the scenario with which the others are compared.
    since, until
        The times between which outcomes are added up. A pulse at `since` counts, and one at `until` does not.
    totals
        For each scenario, the total of each outcome over all its strata.
    averted
        For each scenario and outcome, the baseline's total less the scenario's.
    doses
        For each scenario, the doses that its pulses give. It is None if the model has no doses to count.
    doses_per_averted
        For each scenario and outcome, the doses beyond the baseline's for each one averted. It is None where
        the scenario with more doses does not do better, or the two also differ in their flows or their start, as
        in routine coverage, and the model does not count its own doses. It is itself None without `doses`.
    by
        What `table` is split by: "year", and the names of indices.
    table
        The columns of a table with a row for each scenario, outcome and whatever is in `by`. `to_pandas` gives it.
    t
        The ends of the intervals of `series`. They are years, unless the run is very short or very long.
    series
        For each scenario and outcome, the total within each interval of `t`.
    campaigns
        For each scenario, the times of its campaigns between `since` and `until`, at the model's own values.
    samples
        The number of samples on which the figures rest, or None if nothing is uncertain.
    distributions
        The distribution of each uncertain value, as text.
    intervals
        The 2.5% and 97.5% quantiles of `totals`, `averted`, `doses`, `doses_per_averted` and `series`, under those
        names and in their shapes. It is empty if nothing is uncertain.
    probability
        For each scenario and outcome, the share of the samples in which it averts some. Empty if nothing is uncertain.
    sample_totals
        For each scenario and outcome, the total in every sample, or NaN where it failed. Empty if nothing is uncertain.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    """

    model: Model
    scenarios: Mapping[str, str]
    baseline: str
    since: float
    until: float
    totals: ByOutcome
    averted: ByOutcome
    doses: Mapping[str, float] | None
    doses_per_averted: Mapping[str, Mapping[str, float | None]] | None
    by: tuple[str, ...]
    table: Mapping[str, Any]
    t: Floats
    series: Mapping[str, Mapping[str, Floats]]
    campaigns: Mapping[str, Floats]
    samples: int | None
    distributions: Mapping[str, str]
    intervals: Mapping[str, Mapping[str, Any]]
    probability: ByOutcome
    sample_totals: Mapping[str, Mapping[str, Floats]]
    warnings: tuple[str, ...]
    _sources: tuple[str, ...] = ()  # the files that any of the scenarios read

    def _inputs(self) -> tuple[str, ...]:
        return self._sources

    def date(self, time: float) -> datetime.date | None:
        """Return the day in which `time` falls, or None if the model has no start date."""
        return model_date(time, compact_of(self.model).calendar)

    def _data(self) -> Mapping[str, object]:
        keys = "totals averted doses doses_per_averted baseline scenarios since until by table t series campaigns"
        return {
            key: getattr(self, key) for key in f"{keys} samples distributions intervals probability warnings".split()
        }
