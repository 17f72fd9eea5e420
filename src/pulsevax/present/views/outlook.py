"""When protection lapses, and the cases that campaigns avert."""

from typing import TYPE_CHECKING

import numpy as np

from pulsevax.analysis.outlook import Outlook
from pulsevax.analysis.outlook.crossings import SAME_INSTANT
from pulsevax.model.campaigns import rounds_held
from pulsevax.model.model import compact_of
from pulsevax.present.blocks import Headline, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.words import amount, caption, count, listed, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pulsevax.analysis.outlook.next_round import NextRound
    from pulsevax.present.export import Columns

MOST_PLACES = 40  # in a summary
NAMED_PLACES = 3  # the first to lapse, which a plot names
_SEASONS = {None: "", "averaged": ", with the season averaged out", "frozen": ", with the season held where it is"}


def summary(result: Outlook) -> list[SummaryBlock]:
    end = _when(result, result.t[-1])
    blocks: list[SummaryBlock] = [Paragraph(caption(result.model), "faint"), _headline(result)]
    last = max((times[-1] for times in result.campaigns.values() if times.size), default=None)
    since = f"just after the last campaign, {_at(result, last)}" if last == result.after else _at(result, result.after)
    blocks.append(Paragraph(f"R is {number(result.R_after, 3)} {since}, and {number(result.R[-1], 3)} at the end."))
    cases, without = result.cases[-1], result.cases_without[-1]
    if result.campaigns and without > 0:
        verb, share = "avert" if result.averted >= 0 else "add", abs(result.averted) / without
        text = f"Up to {end}, the campaigns {verb} {amount(abs(result.averted))} cases ({share:.1%}): "
        blocks.append(Paragraph(text + f"{amount(cases)} with them, {amount(without)} without."))
    else:
        blocks.append(Paragraph(f"Up to {end} there are {amount(cases)} cases."))
    if rounds := rounds_held(result.model, result.campaigns):
        names = [f"'{name}' ({count(len(times), 'round')})" for name, times in rounds.items()]
        blocks.append(Paragraph(f"The pulses counted as campaigns: {listed(names)}."))
    if len(result.cases_by_state) > 1:
        rows = [(name, *map(amount, totals)) for name, totals in result.cases_by_state.items()]
        blocks.append(TableBlock(("cases that enter", "with", "without"), rows, "<>>"))
    blocks += _places(result)
    note = (
        f"R is an instantaneous measure, not the exact R0: it is what one case would cause if the uninfected stayed "
        f"as they are{_SEASONS[result.season]}. Cases are all new infections, reported or not."
    )
    return [*blocks, Paragraph(note, "faint")]


def advice(found: "NextRound") -> str:
    """When the next round is due, whom it should be for, and how long it would protect."""
    option, when = found.advised, found.date or f"t = {number(found.time)}"
    due = f"Another campaign has been due since {when}" if found.overdue else f"The next campaign is due by {when}"
    ages = option.ages if option.ages == "all ages" else f"those {option.ages} old"
    effect = f"would bring R down to {number(option.R_after, 2)}"
    if option.R_after > 1:
        effect = f"would still leave R at {number(option.R_after, 3)}"
    elif option.lapses is None:
        effect += " and keep it below 1 for as long as it was followed"
    else:
        effect += f" and keep it below 1 until about {str(option.lapses_date or '')[:7] or f't = {option.lapses:.3g}'}"
    return f"{due}. A round then for {ages} that immunised {found.immunised:.0%} of the susceptible {effect}."


def _headline(result: Outlook) -> Headline:
    if result.R_after > 1:
        again = "" if result.passes_one is None else f" It falls, and passes 1 again {_at(result, result.passes_one)}."
        return Headline(f"R is already above 1 {_at(result, result.after)}.{again}", "bad")
    if result.passes_one is not None:
        return Headline(f"R next passes 1 {_at(result, result.passes_one)}.", "caution")
    if not np.isfinite(result.R[result.t >= result.after]).all():
        return Headline("R cannot be worked out.", "caution")
    return Headline(f"R does not pass 1 from {_when(result, result.after)} to {_when(result, result.t[-1])}.", "good")


def _places(result: Outlook) -> list[SummaryBlock]:
    """Where protection lapses first."""
    if not result.by:
        return []
    rows, first = [], np.searchsorted(result.t, result.after * (1 + SAME_INSTANT), side="right") - 1
    for label, time in list(result.lapses.items())[:MOST_PLACES]:
        R = result.R_by[label]
        when = "not in this run" if time is None else _when(result, time) if time else "from the start"
        rows.append((label, when, number(R[first], 3), number(R[-1], 3)))
    lapsed = sum(time is not None for time in result.lapses.values())
    text = f"By {result.by}, protection lapses in {lapsed:,} of {len(result.lapses):,}"
    text += f", first in {rows[0][0]}." if lapsed else "."
    header = (result.by, "R is above 1 from", f"R at {_when(result, result.after)}", "R at the end")
    note = "Each of these counts only the infection that stays within it."
    note += f" The first {MOST_PLACES} are shown; --out saves them all." if len(result.lapses) > MOST_PLACES else ""
    return [Paragraph(text), TableBlock(header, rows, "<<>>"), Paragraph(note, "faint")]


def _when(result: Outlook, time: float) -> str:
    return str(result.date(time) or f"t = {number(time)}")


def _at(result: Outlook, time: float) -> str:
    date = result.date(time)
    return f"on {date} (t = {number(time)})" if date else f"at t = {number(time)}"


def columns(result: Outlook) -> "Columns":
    dates = [("date", [str(result.date(t) or "") for t in result.t])] if result.date(0) else []
    cases = [("cases", result.cases), ("cases_without", result.cases_without)]
    return [("t", result.t), *dates, ("R", result.R), *cases, *((f"R[{own}]", R) for own, R in result.R_by.items())]


def draw(result: Outlook, figure: "Figure") -> None:
    from pulsevax.present.drawing import (
        BLACK,
        BLUE,
        GREEN,
        GREY,
        ORANGE,
        PURPLE,
        SKY,
        VERMILION,
        entitle,
        label,
        legend_below,
        time_axis,
    )

    figure.set_size_inches(7, 5.4)
    above, below = figure.subplots(2, sharex=True)
    t, R = result.t, result.R
    above.plot(t, R, color=BLUE, label="with campaigns", zorder=3)
    for k, place in enumerate(result.lapses):
        if k < NAMED_PLACES:
            above.plot(t, result.R_by[place], color=(ORANGE, PURPLE, SKY)[k], linewidth=1, label=label(place, 20, 1))
        else:
            above.plot(t, result.R_by[place], color=GREY, linewidth=0.4, alpha=0.4, zorder=1)
    above.axhline(1, color=BLACK, linewidth=0.7)
    above.fill_between(t, 1, R, where=R > 1, interpolate=True, color=VERMILION, alpha=0.15, linewidth=0)
    if (rounds := np.concatenate([np.empty(0), *result.campaigns.values()])).size:
        where = above.get_xaxis_transform()
        above.plot(
            rounds, np.ones(len(rounds)), "v", color=GREEN, ms=4, transform=where, clip_on=False, label="campaign"
        )
    if result.passes_one is not None:
        above.plot(result.passes_one, 1, "o", color=VERMILION, label=f"R passes 1: {_when(result, result.passes_one)}")
    above.set(ylabel="effective reproduction number, R", ylim=(0, None))
    below.plot(t, result.cases, color=BLUE)
    if result.campaigns:
        below.plot(t, result.cases_without, "--", color=GREY, label="without")
    below.set(ylabel="cases so far", xlim=(0, t[-1]), ylim=(0, None))
    time_axis(below, compact_of(result.model).calendar, 0, t[-1])
    legend_below(figure, [above, below], 4 if result.by else 5)
    entitle(figure, result.model)
