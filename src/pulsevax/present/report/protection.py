"""For a calendar of campaigns: when protection lapses, and what to do next.

R0 describes the long run, in which a calendar has ended. So such a model's pages open with `outlook` instead.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pulsevax.analysis.outlook import Outlook
from pulsevax.analysis.outlook.follow import outlook
from pulsevax.analysis.outlook.next_round import NextRound
from pulsevax.analysis.schedule import is_temporary
from pulsevax.formats.strata import holds_ages
from pulsevax.model.campaigns import campaign_pulses, rounds_held
from pulsevax.model.dates import year_length
from pulsevax.model.definition import At, Definition, Every, Index, stem
from pulsevax.model.evaluate import constants
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.numerics.arrays import Floats
from pulsevax.present.report.scales import horizon
from pulsevax.present.report.wording import ControlAdvice, Finding, TextTable, at, figure, moment, with_dates
from pulsevax.present.terminal import Tone
from pulsevax.present.views.outlook import advice
from pulsevax.present.words import count, listed, number, time_unit

YEARS_AHEAD = 10  # followed after the last campaign: twice the longest usual gap between two
ROUTINE_YEARS = 0.25  # a pulse that repeats for ever at least this often stands for routine vaccination
FEWEST_PLACES = 3  # an index with fewer labels is more likely a division such as sex or risk
MOST_PLACES, NAMED_PLACES = 10, 3  # in a table, and in a sentence


class CampaignCalendar(NamedTuple):
    """The declared names of the campaigns that come to an end, and the time of the last of them."""

    names: list[str]
    last: float


def campaign_calendar(model: Model) -> CampaignCalendar | None:
    """The campaigns that are held only so many times, if there are any."""
    definition = compact_of(model)
    if not (definition.infected and any(is_temporary(pulse.trigger) for pulse in definition.pulses)):
        return None
    names, times = [], []
    for pulse in (definition.pulses[k] for k in campaign_pulses(model)):
        if isinstance(trigger := pulse.trigger, At):
            ends = trigger.times
        elif isinstance(trigger, Every) and trigger.end:
            ends = (trigger.end,)
        else:
            continue
        names.append(pulse.declared_name)
        times += constants(definition.expand_all(ends), values_of(model))
    return CampaignCalendar([*dict.fromkeys(names)], max(filter(math.isfinite, times), default=0)) if names else None


def leading_calendar(model: Model) -> CampaignCalendar | None:
    """The calendar, unless regular campaigns follow it for ever, so that the long run is still the question."""
    if not (calendar := campaign_calendar(model)):
        return None
    definition = compact_of(model)
    triggers = (definition.pulses[k].trigger for k in campaign_pulses(model))
    periods = [trigger.period for trigger in triggers if isinstance(trigger, Every) and not trigger.end]
    routine = ROUTINE_YEARS * year_length(definition.calendar) if definition.calendar else 0
    regular = any(period > routine for period in constants(definition.expand_all(periods), values_of(model)))
    return None if regular else calendar


def end_of_run(model: Model, calendar: CampaignCalendar | None) -> float:
    """A default end for the pages' runs, which is well after the last campaign of a calendar."""
    if calendar is None:
        return horizon(model)
    if own := compact_of(model).calendar:
        year = year_length(own)
        if own.unit == "years" or calendar.last > year:
            return (math.floor(calendar.last / year) + 1 + YEARS_AHEAD) * year
    return max(horizon(model), 2 * calendar.last)


def protection(model: Model, calendar: CampaignCalendar, until: float, rtol: float) -> Outlook:
    """The outlook from the calendar's last campaign on, for each place too if the model has places."""
    return outlook(
        model, until, None, calendar.names, "averaged", rtol, place_index(infected_shapes(compact_of(model)))
    )


def infected_shapes(definition: Definition) -> list[tuple[Index, ...]]:
    """The indices of each infected state."""
    known = {block.name: block.indices for block in definition.stratified}
    return [known.get(stem(name), ()) for name in definition.infected]


def place_index(shapes: Sequence[Sequence[Index]]) -> str | None:
    """The name of the largest index that is in all these shapes and holds neither ages nor doses, if there is one."""
    shared = [index for shape in shapes[:1] for index in shape if all(index in other for other in shapes)]
    places = [index for index in shared if not holds_ages(index) and "dose" not in index.name.lower()]
    largest = max(places, key=lambda index: len(index.labels), default=None)
    return largest.name if largest and len(largest.labels) >= FEWEST_PLACES else None


def rounds(result: Outlook) -> Floats:
    """The times at which a campaign began."""
    return np.unique(np.concatenate([np.empty(0), *rounds_held(result.model, result.campaigns).values()]))


def finding(result: Outlook, next_one: NextRound | None) -> Finding:
    """Put an outlook into words. Without `next_one`, the advice gives only a date."""
    model, held = result.model, rounds(result)
    end, R_after = moment(model, result.t[-1]), figure(result.R_after, 6)
    when = f"Just after the last campaign, {at(model, held[-1])}," if held.size else "At the start,"
    meaning = [f"{when} each case leads to R = {R_after} more. Outbreaks can grow while R is above 1."]
    tone: Tone
    if not np.isfinite(result.R[result.t >= result.after]).all():
        return Finding("It is not known when protection lapses.", "caution", "", [], "See the warnings.", [])
    if result.R_after > 1:
        tone = "bad"
        lapsed = max((time for time in result.rises if time <= result.after), default=None)
        headline = "There is no protection" if lapsed is None else f"Protection lapsed {at(model, lapsed)}"
        headline += ", in spite of the last campaign." if held.size else " at the start."
        plan = "Another campaign is needed at once, or one that reaches more people."
    elif result.passes_one is not None:
        tone, headline = "caution", f"Protection lapses {at(model, result.passes_one)}."
        meaning.append(f"It passes 1 after {number(result.passes_one - result.after, 2)} {time_unit(model)}.")
        plan = f"Hold the next campaign before {moment(model, result.passes_one)}."
    else:
        tone, headline = "good", f"Protection holds up to {end}, where the run ends."
        meaning.append(f"It is {figure(result.R[-1], 6)} at the end.")
        plan = f"No further campaign is needed before {end}, if all else goes on as in the model."
    if lapsing := [label for label, time in result.lapses.items() if time is not None]:
        meaning.append(
            f"By {result.by}, protection lapses in {len(lapsing)} of {len(result.lapses)}, "
            f"first in {listed(lapsing[:NAMED_PLACES])}."
        )
    if next_one:
        plan = with_dates(model, advice(next_one))
    if tone != "good":
        plan += " Leave a margin for error."
    return Finding(headline, tone, "", meaning, plan, list(_options(model, next_one)) if next_one else [])


def _options(model: Model, next_one: NextRound) -> Iterator[ControlAdvice]:
    """What one more round would do for each range of ages, if there is a choice."""
    for option in next_one.options if len(next_one.options) > 1 else ():
        text = f"R falls to {figure(option.R_after, 6)}"
        if option.R_after > 1:
            text = f"R is still {figure(option.R_after, 6)}"
        elif option.lapses is None:
            text += f", and protection holds beyond {moment(model, next_one.followed)}"
        else:
            text += f", and protection lasts until about {moment(model, option.lapses)}"
        yield ControlAdvice(option.ages.capitalize(), f"{text}.", option is next_one.advised and option.R_after < 1)


def places(result: Outlook) -> TextTable | None:
    """The places in which protection lapses first, or None if there are no places or it lapses in none."""
    rows = [
        [label, moment(result.model, time) if time else "the start", number(result.R_by[label][-1], 3)]
        for label, time in result.lapses.items()
        if time is not None
    ]
    return TextTable([str(result.by), "R is above 1 from", "R at the end"], rows[:MOST_PLACES]) if rows else None


def history(result: Outlook) -> str:
    """A sentence on how well the calendar protects between its first campaign and its last."""
    held = rounds(result)
    if held.size < 2:
        return ""
    edges = np.unique(np.clip([0, *result.rises, *result.falls, result.t[-1]], held[0], held[-1]))
    above = np.interp((edges[1:] + edges[:-1]) / 2, result.t, result.R) > 1
    share = np.diff(edges)[above].sum() / (held[-1] - held[0])
    span = f"Campaigns begin on {count(held.size, 'date')}" if result.date(0) else f"There are {held.size} campaigns"
    worst = f" This R is for the whole, in which the worst {result.by} counts most." if result.by else ""
    return f"{span}. From the first to the last, R is above 1 for {share:.0%} of the time.{worst}"
