"""The results of stochastic runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal

import numpy as np

from pulsevax.analysis.results import Course
from pulsevax.errors import InputError
from pulsevax.model.model import Model, finite
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.binomial import TAIL
from pulsevax.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(Course):
    """A set of stochastic runs, as `simulate(..., stochastic=True)` returns it.

    `runs["I"]` gives a state, a named quantity of the model, or for a stratified name the total of its strata.

    Attributes
    ----------
    model
        The model that was run.
    t
        The output times. Where a time occurs twice, its columns hold the values just before and just after a pulse.
    states
        Each state's values, with a row for each run and a column for each time.
    mean
        Each state's mean over the runs, at each time.
    runs
        The number of runs.
    seed
        The seed that repeats them.
    method
        "exact" if every event was simulated, or "leap" for tau-leaping.
    fade_out
        For each run, the time at which it first had no infected left. It is infinite if that never happened.
    pulses
        The times of the pulses that follow a timetable.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    """

    runs: int
    seed: int
    method: Literal["exact", "leap"]
    fade_out: Floats
    pulses: Mapping[str, Floats]
    warnings: tuple[str, ...]

    def _read(self, name: str, states: Mapping[str, Floats]) -> Floats:
        from pulsevax.analysis.quantities import Rows

        in_turn = {state: values.reshape(-1) for state, values in states.items()}
        return Rows(self.model, np.tile(self.t, self.runs), in_turn).read(name).reshape(self.runs, -1)

    @cached_property
    def mean(self) -> Mapping[str, Floats]:
        """Each state's mean over the runs, at each time."""
        return MappingProxyType({name: values.mean(axis=0) for name, values in self.states.items()})

    def quantile(self, share: float) -> Mapping[str, Floats]:
        """Return, for each state and time, the value that this `share` of the runs lie below."""
        if not 0 <= finite(share, "a quantile") <= 1:
            raise InputError("bad-value", f"the quantile is {share:g}", "give a share between 0 and 1, such as 0.5")
        return MappingProxyType({name: np.quantile(values, share, axis=0) for name, values in self.states.items()})

    def to_pandas(self) -> "pd.DataFrame":
        """One column for each state, indexed by run and time."""
        import pandas as pd

        index = pd.MultiIndex.from_product([list(range(self.runs)), self.t.tolist()], names=["run", "t"])
        return pd.DataFrame({name: values.ravel() for name, values in self.states.items()}, index=index)

    def _data(self) -> Mapping[str, object]:
        bands = {key: self.quantile(q) for key, q in (("lower", TAIL), ("median", 0.5), ("upper", 1 - TAIL))}
        faded = float(np.isfinite(self.fade_out).mean()) if self.model.infected else None
        keys = ("runs", "seed", "method", "pulses", "warnings")
        return {"t": self.t, "states": self.mean, **bands, "faded": faded} | {key: getattr(self, key) for key in keys}


@dataclass(frozen=True, repr=False, eq=False)
class ImportRisk:
    """The probability that one imported case starts an outbreak, by the time in the cycle at which it arrives.

    Attributes
    ----------
    state
        The state in which the case arrives.
    period
        The period of the infection-free state. It is None if that state is constant, and there is then only one time.
    t
        The times of arrival.
    risk, lower, upper
        The probability of an outbreak for each time of arrival, and its 95% interval.
    pulses
        The times of the pulses within the period.
    """

    state: str
    period: float | None
    t: Floats
    risk: Floats
    lower: Floats
    upper: Floats
    pulses: Mapping[str, Floats]


@dataclass(frozen=True, repr=False, eq=False)
class LocalFadeOut:
    """Fade-out for each label of an index, such as each place. Arrays have an entry for each label, in order.

    A label's infected are those in all its strata of the infected states. Infection may return to it from the others.

    Attributes
    ----------
    index
        The name of the index.
    labels
        Its labels.
    probability, lower, upper
        The probability that the label loses all its infected at least once by `until`, and its 95% interval.
    reached
        The probability that it ever has any infected.
    absent
        The probability that it has none at the end of a run.
    fade_out
        The time of its first fade-out, with a row for each run. It is infinite if there was none.
    median_time
        The median of those times among the runs that have one, or NaN.
    """

    index: str
    labels: tuple[str, ...]
    probability: Floats
    lower: Floats
    upper: Floats
    reached: Floats
    absent: Floats
    fade_out: Floats
    median_time: Floats


@dataclass(frozen=True, repr=False, eq=False)
class Extinction(Result):
    """The probability that the infection fades out by chance, as `extinction` returns it.

    Attributes
    ----------
    model
        The model that was run.
    until
        The length of each run.
    probability, lower, upper
        The probability that no infected are left by `until`, and its 95% interval. After an imported case, it is the
        probability that they are gone before there is an outbreak.
    early
        The probability of fading out with fewer than `outbreak` cases, the first ones included.
    outbreak
        The number of cases that counts as an outbreak.
    fade_out
        For each run, the time that it took to fade out. It is infinite if the run did not.
    time_to_fade_out
        The mean, median and middle 95% of those times, among the runs that faded out.
    runs
        The number of runs; after an imported case, the number for each time of arrival.
    seed
        The seed that repeats them.
    method
        "exact" if every event was simulated, or "leap" for tau-leaping.
    imported
        The risk of an outbreak by the time at which a case arrives, if one was imported.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    by
        Fade-out for each label of an index, if one was named.
    """

    model: Model
    until: float
    probability: float
    lower: float
    upper: float
    early: float
    outbreak: int
    fade_out: Floats
    runs: int
    seed: int
    method: Literal["exact", "leap"]
    imported: ImportRisk | None
    warnings: tuple[str, ...]
    by: LocalFadeOut | None = None

    @cached_property
    def time_to_fade_out(self) -> Mapping[str, float] | None:
        """Among the runs that faded out: the mean, the median, and the ends of the middle 95%."""
        if not len(times := self.fade_out[np.isfinite(self.fade_out)]):
            return None
        lower, median, upper = np.quantile(times, [TAIL, 0.5, 1 - TAIL]).tolist()
        return MappingProxyType({"mean": float(times.mean()), "median": median, "lower": lower, "upper": upper})

    def _data(self) -> Mapping[str, object]:
        keys = ("probability", "lower", "upper", "until", "time_to_fade_out", "early", "outbreak", "runs", "seed")
        risk = self.imported
        imported = risk and {key: getattr(risk, key) for key in ("state", "period", "t", "risk", "lower", "upper")}
        local = ("index", "labels", "probability", "lower", "upper", "reached", "absent", "median_time")
        by = self.by and {key: getattr(self.by, key) for key in local}
        rest = {"method": self.method, "imported": imported, "by": by, "warnings": self.warnings}
        return {key: getattr(self, key) for key in keys} | rest
