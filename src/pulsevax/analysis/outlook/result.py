"""The result of `outlook`."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from pulsevax.model.dates import model_date
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.result import Result

if TYPE_CHECKING:
    import pandas as pd

Season = Literal["averaged", "frozen"]


@dataclass(frozen=True, repr=False, eq=False)
class Outlook(Result):
    """The effective reproduction number through time and the cases that campaigns avert, as `outlook` returns them.

    Attributes
    ----------
    model
        The model that was run.
    t
        The output times. Where a time occurs twice, its rows hold the values just before and just after a pulse.
    R
        The instantaneous effective reproduction number at those times. It is not R0.
    cases
        The new infections since t = 0.
    cases_without
        The same, had there been no campaigns.
    averted
        The cases that the campaigns avert over the whole run.
    cases_by_state
        The total cases with and without the campaigns, by the infected state that they enter.
    campaigns
        The pulses that count as campaigns, and the times at which each fired.
    season
        How R treats a season: "averaged" over its period, or "frozen" at each instant. None if the model has no season.
    after
        The time from which a rise of R through 1 is looked for.
    R_after
        R just after that time.
    passes_one
        The first time from `after` on at which R rises through 1, or None if it does not.
    passes_one_date
        The day of that time, if the model has a start date.
    rises, falls
        Every time at which R rises through 1, and every time at which it falls through 1.
    by
        The index for each of whose labels R was also found, or None.
    R_by
        For each of those labels, R at the times `t`, counting only the infection that stays within it.
    lapses
        For each of them, earliest first, when its R next rises through 1 from `after` on, or None if it does not.
        If it is above 1 already at `after`, this is the time since which it has been.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    """

    model: Model
    t: Floats
    R: Floats
    cases: Floats
    cases_without: Floats
    cases_by_state: Mapping[str, tuple[float, float]]
    campaigns: Mapping[str, Floats]
    season: Season | None
    after: float
    R_after: float
    passes_one: float | None
    rises: tuple[float, ...]
    falls: tuple[float, ...]
    warnings: tuple[str, ...]
    by: str | None = None
    R_by: Mapping[str, Floats] = field(default_factory=dict)
    lapses: Mapping[str, float | None] = field(default_factory=dict)

    @property
    def averted(self) -> float:
        """The cases that the campaigns avert over the whole run."""
        return float(self.cases_without[-1] - self.cases[-1])

    @property
    def passes_one_date(self) -> datetime.date | None:
        """The day on which R rises through 1, if it does and the model has a start date."""
        return None if self.passes_one is None else self.date(self.passes_one)

    def date(self, time: float) -> datetime.date | None:
        """Return the day in which `time` falls, or None if the model has no start date."""
        return model_date(time, compact_of(self.model).calendar)

    def to_pandas(self) -> "pd.DataFrame":
        """R and the cases so far, indexed by time."""
        import pandas as pd

        columns = {"R": self.R, "cases": self.cases, "cases_without": self.cases_without}
        columns |= {f"R[{label}]": own for label, own in self.R_by.items()}
        dates = {"date": [self.date(t) for t in self.t]} if self.date(0) else {}
        return pd.DataFrame(dates | columns, index=pd.Index(self.t, name="t"))

    def _data(self) -> Mapping[str, object]:
        date = self.passes_one_date
        keys = ("after", "R_after", "rises", "falls", "averted", "cases_by_state", "campaigns", "season")
        days = {label: None if time is None else self.date(time) for label, time in self.lapses.items()}
        dates = {label: day and day.isoformat() for label, day in days.items()}
        return {
            **({"by": self.by, "lapses": self.lapses, "lapses_date": dates, "R_by": self.R_by} if self.by else {}),
            "passes_one": self.passes_one,
            "passes_one_date": date and date.isoformat(),
            **{key: getattr(self, key) for key in (*keys, "t", "R", "cases", "cases_without", "warnings")},
        }
