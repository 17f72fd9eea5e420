"""The verdict and what to do about it, for a reader who is not a modeller."""

import math
import re
from typing import NamedTuple

from pulsevax.analysis.results import Analysis, Critical, Verdict
from pulsevax.errors import PulsevaxError
from pulsevax.model.dates import model_date
from pulsevax.model.model import Model, compact_of, dated_parameters
from pulsevax.present.terminal import Tone
from pulsevax.present.views import critical
from pulsevax.present.words import described, digits_known, number, time_unit


class ControlAdvice(NamedTuple):
    """What one control must be, in a sentence."""

    control: str
    text: str
    enough: bool  # whether some value of this control alone ends the infection


class TextTable(NamedTuple):
    """A table whose first column names its rows, and whose others hold figures."""

    header: list[str]
    rows: list[list[str]]


class Finding(NamedTuple):
    """The top of a report: the verdict, R0 as text, sentences on what it means, and advice with a step for each
    control. R0 is empty where the verdict does not rest on it.
    """

    headline: str
    tone: Tone
    R0: str
    meaning: list[str]
    advice: str
    steps: list[ControlAdvice]


HEADLINES: dict[Verdict, tuple[str, Tone]] = {
    "dies out": ("The infection dies out.", "good"),
    "persists": ("The infection persists.", "bad"),
    "bistable": ("A small outbreak dies out, but a large one persists.", "caution"),
    "borderline": ("Too close to call: the infection is at its threshold.", "caution"),
}
THIN_MARGIN = 0.9  # between this R0 and 1, the advice warns that a small error could reverse the verdict
CONTAINED = "Imported cases cause only small outbreaks."
COLLAPSE: tuple[str, Tone] = ("The population dies out, even without the infection.", "bad")


def finding(analysis: Analysis, imports: bool = False) -> Finding:
    """Put an analysis into words for a reader who is not a modeller. `imports` says that it left imported cases out."""
    headline, tone = COLLAPSE if analysis.host_collapse else HEADLINES[analysis.verdict]
    if imports and analysis.verdict == "dies out" and not analysis.host_collapse:
        headline = CONTAINED
    R0 = figure(analysis.R0, digits_known(analysis.R0, analysis.R0_error, 12))
    if analysis.host_collapse:
        meaning = ["This is no success: R0 here describes a population that has collapsed."]
    elif math.isinf(analysis.R0):
        meaning = ["The infected grow in number even without new infections, which suggests a fault in the model."]
    else:
        meaning = [
            f"While the infection is rare, each case leads to about {R0} more. It fades only if that is below 1."
        ]
        if analysis.verdict != "borderline":
            meaning += _doubling_sentence(analysis.growth_rate, time_unit(analysis.model))
        meaning += _share_sentences(analysis)
    if imports:
        meaning.append("Cases are also imported, so there will always be some. R0 leaves the imports out.")
    if analysis.estimate:
        meaning.append(f"R0 is an estimate from a long run, good to about {number(analysis.R0_error, 1)}.")
    steps = [_step(search) for search in analysis.controls.values()]
    return Finding(headline, tone, R0, meaning, _advice(analysis, steps), steps)


def figure(R0: float, known: int) -> str:
    """R0 to three digits, or to as many of its `known` digits as it takes to show which side of 1 it is on."""
    return number(R0, next((n for n in range(3, known) if number(R0, n) != "1"), known))


def _doubling_sentence(rate: float, unit: str) -> list[str]:
    if not math.isfinite(rate) or rate == 0:
        return []
    change = "doubles" if rate > 0 else "halves"
    return [f"A small outbreak {change} about every {number(math.log(2) / abs(rate), 2)} {unit}."]


def _share_sentences(analysis: Analysis) -> list[str]:
    """What becomes of the share infected, if the hosts grow or shrink so fast that it goes against the number."""
    if not (analysis.R0 > 1 > analysis.R0_share or analysis.R0 < 1 < analysis.R0_share):
        return []
    threshold = f"the threshold for that share is {figure(analysis.R0_share, 6)}"
    if analysis.R0 > 1:
        return [f"But the population grows faster still, so the share of it that is infected falls: {threshold}."]
    return [f"But the population shrinks faster still, so the share of it that is infected does not fall: {threshold}."]


def moment(model: Model, time: float) -> str:
    """A time as a date, or else in the model's own unit: "2021-06-26", "day 30" or "time 30"."""
    calendar = compact_of(model).calendar
    unit = calendar.unit.removesuffix("s") if calendar else "time"
    return str(model_date(time, calendar) or f"{unit} {number(time)}")


def at(model: Model, time: float) -> str:
    """`moment`, with its preposition."""
    return f"{'on' if model_date(time, compact_of(model).calendar) else 'at'} {moment(model, time)}"


def dates_of_values(model: Model) -> dict[str, str]:
    """The date that each parameter stands for, of those that are points in the calendar."""
    calendar = compact_of(model).calendar
    dates = {name: model_date(model.parameters[name], calendar) for name in dated_parameters(model)}
    return {name: str(date) for name, date in dates.items() if date}


def with_dates(model: Model, message: str) -> str:
    """A message with the date, or else the model's unit, after each "t = ..." in it."""

    def dated(time: re.Match[str]) -> str:
        calendar = compact_of(model).calendar
        if calendar and not calendar.start:
            return f"{time[0]} {calendar.unit}"
        date = model_date(float(time[1]), calendar)
        return f"{time[0]} ({date})" if date and str(date) not in message else time[0]

    return re.sub(r"\bt = (\d+(?:\.\d+)?(?:e[-+]\d+)?)", dated, message)


def _step(search: Critical) -> ControlAdvice:
    control = described(search.model, search.parameter)
    text = critical.requirement(search, 4).removeprefix(f"{control}: ")
    return ControlAdvice(control, f"{text[0].upper()}{text[1:]}.", bool(critical.sufficient(search)))


def _advice(analysis: Analysis, steps: list[ControlAdvice]) -> str:
    """The sentences that introduce the steps, or that say why there are none."""
    if analysis.host_collapse:
        return "Check the model's births, deaths and removals before acting on it."
    margin = ""
    if analysis.verdict == "bistable" or analysis.direction == "backward":
        margin = (
            "In this model an established infection can survive with R0 below 1, so aim well beyond the threshold. "
        )
    if not steps:
        return (
            f"{margin}The model names nothing that a planner can choose (it has no 'control'), so no plan is offered."
        )
    each = ", with the others as they are" if len(steps) > 1 else ""
    together = " Try changing several together." if len(steps) > 1 else ""
    if any(search.clear_ranges is not None for search in analysis.controls.values()):
        lead = "In this model an established infection can survive with R0 below 1."
        if analysis.verdict == "dies out":
            return f"Keep to the present plan. {lead} It ends while a control is within its limit{each}:"
        lead = f"The present plan is not enough to end an epidemic. {lead}"
        if any(step.enough for step in steps):
            return f"{lead} To end one, move a control past its limit{each}. Leave a margin for error:"
        return f"{lead} No single control was found to end one within its range.{together}"
    if analysis.verdict == "dies out":
        margin += "The margin is thin: a small error in the values could reverse this. " * (analysis.R0 > THIN_MARGIN)
        return f"{margin}Keep to the present plan. R0 stays below 1 while a control is within its limit{each}:"
    if any(step.enough for step in steps):
        return f"{margin}To bring R0 below 1, move a control past its limit{each}. Leave a margin for error:"
    return f"{margin}No single control was found to be enough within its range.{together}"


def reason(error: Exception) -> str:
    """Why a part is missing, as a sentence or two."""
    if not isinstance(error, PulsevaxError):
        return f"A fault in pulsevax itself ({type(error).__name__}: {error!s:.200})."
    hint = error.hint
    fix = hint and (f" {hint[0].upper()}{hint[1:]}" + ("" if hint.endswith(("?", ".")) else "."))
    # A message may start with a name, whose case matters.
    first, space, rest = error.message.partition(" ")
    first = first.capitalize() if first in ("the", "a", "no", "this", "there", "it") else first
    return f"{first}{space}{rest.rstrip('.')}.{fix}"
