"""A plan: its values, how it meets each constraint, its doses, and the trade-off between cost and R0."""

from typing import TYPE_CHECKING

import numpy as np

from pulsevax.model.dates import model_date
from pulsevax.model.model import Model, compact_of
from pulsevax.present.blocks import Headline, Items, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.drawing import BLACK, BLUE, GREEN, GREY, VERMILION, entitle, label, legend_below, time_axis
from pulsevax.present.words import caption, count, listed, number
from pulsevax.studies.plan.result import Plan, search_range_of, trade_off_of, unplanned_model_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pulsevax.present.export import Columns

_MOST_RULES = 3  # formulas for doses in a summary; the JSON has them all
_COUNTS = {
    "doses": "doses",
    "doses_to_immune": "doses to those already immune",
    "immunised": "susceptibles immunised",
    "campaigns": "campaigns",
}
_VERDICTS = {
    "dies out": "the infection dies out",
    "persists": "the infection persists",
    "bistable": "a small outbreak dies out, but an established infection persists",
    "borderline": "that is too near 1 to decide",
}


def given_model(result: Plan) -> Model:
    return unplanned_model_of(result)


def summary(result: Plan) -> list[SummaryBlock]:
    safe = result.feasible and result.verdict != "bistable"
    blocks: list[SummaryBlock] = [Paragraph(caption(given_model(result)), "faint")]
    blocks.append(Headline(f"{_finding(result)}.", "good" if safe else "caution" if result.feasible else "bad"))
    if result.R0 is not None and result.verdict and not _is_about_a_calendar(result):
        outcome = "the hosts die out" if result.host_collapse else _VERDICTS[result.verdict]
        blocks.append(
            Paragraph(f"Under it R0 is {number(result.R0, 8 if abs(result.R0 - 1) < 1e-4 else 5)}: {outcome}.")
        )
    if result.probability is not None:
        interval = f"95% interval {result.lower:.3f} to {result.upper:.3f}"
        event = "that R0 < 1" if result.verdict == "bistable" or result.host_collapse else "of elimination"
        blocks.append(Paragraph(f"On fresh samples the probability {event} is {result.probability:.3f} ({interval})."))
    rows = [[name, _value(result, name, x, 8), _searched(result, name)] for name, x in result.values.items()]
    blocks.append(TableBlock(["choose", "value", "from"], rows, "<><"))
    if result.constraints:
        rows = [[c.text, number(c.value), "met" if c.met else "not met"] for c in result.constraints]
        blocks.append(TableBlock(["constraint", "value", ""], rows, "<><"))
    if result.counts:
        end = result.until and (_date(result, result.until) or f"t = {number(result.until, 8)}")
        span = f"up to {end}" if end else "per unit time"
        blocks.append(
            TableBlock(["count", span], [[_COUNTS[name], number(x)] for name, x in result.counts.items()], "<>")
        )
    if rules := list(result.counting):
        more = [f"and {len(rules) - _MOST_RULES:,} more like these"] if rules[_MOST_RULES:] else []
        blocks.append(Items("Doses are counted so:", rules[:_MOST_RULES] + more))
    return blocks


def _is_about_a_calendar(result: Plan) -> bool:
    """Whether the plan is for a stretch of a calendar. R0 is for the long run after it, and would only mislead."""
    asks_for_R0 = bool(result.measures.keys() & {"R0", "growth_rate"}) or result.probability is not None
    return result.until is not None and bool(_date(result, 0)) and not asks_for_R0 and not result.host_collapse


def _date(result: Plan, time: float) -> str:
    return str(model_date(time, compact_of(result.model).calendar) or "")


def _value(result: Plan, name: str, value: float, digits: int = 5) -> str:
    return (name in result.dates and _date(result, value)) or number(value, digits)


def _finding(result: Plan) -> str:
    if result.feasible and (name := result.minimize.lstrip("-+ ")) in result.dates:
        return f"The best plan has {name} = {result.dates[name]}"
    if result.feasible:
        return f"The best plan has {result.minimize} = {number(result.objective)}"
    if result.host_collapse:
        return "No plan was found under which the hosts survive"
    missed = listed([c.text for c in result.constraints if not c.met])
    return f"No plan was found within these ranges: the closest does not meet {missed}"


def _searched(result: Plan, name: str) -> str:
    lo, hi, choices = search_range_of(result, name)
    ends = f"{_value(result, name, lo)} to {_value(result, name, hi)}"
    return f"{count(choices, 'value')}, {ends}" if choices else ends


def columns(result: Plan) -> "Columns":
    found = {"feasible": result.feasible, "objective": result.objective, **result.measures, **result.counts}
    found |= {name: x for name in ("R0", "probability") if (x := getattr(result, name)) is not None}
    chosen = {f"{name} (varied)" if name in found else name: value for name, value in result.values.items()}
    days = {f"{name} (date)": date.isoformat() for name, date in result.dates.items()}
    return [(name, [value]) for name, value in {**chosen, **days, **found}.items()]


def draw(result: Plan, figure: "Figure") -> None:
    trade = trade_off_of(result)
    shown, value = trade.measure or ("R0", result.R0 or 0)
    known = np.isfinite(trade.costs) & np.isfinite(trade.R0)
    order = np.lexsort((trade.R0[known], trade.costs[known]))
    costs, R0 = trade.costs[known][order], trade.R0[known][order]
    front = np.minimum.accumulate(R0) == R0
    is_date = trade.label.lstrip("-+ ") in result.dates
    costs, cost = (np.abs(costs), abs(trade.cost)) if is_date else (costs, trade.cost)
    figure.set_size_inches(6.5, 4.4)
    axes = figure.add_subplot()
    size = 4 if trade.measure else 2.5  # far fewer such plans are tried
    axes.plot(costs, R0, ".", color=GREY, markersize=size, alpha=0.4, rasterized=True, label="plans tried")
    if not trade.measure:
        axes.step(costs[front], R0[front], where="post", color=BLUE, label="least R0 among them")
    target = 1.0 if trade.target is None else trade.target
    limit = f"{'limit' if trade.measure else 'R0'} = {number(target)}"
    axes.axhline(target, color=BLACK, linewidth=0.8, linestyle="--", label=limit)
    if trade.budget is not None:
        axes.axvline(trade.budget, color=BLACK, linewidth=0.8, linestyle=":", label="budget")
    colour, name = (GREEN, "the plan") if result.feasible else (VERMILION, "the closest plan")
    axes.plot(cost, value, "*", color=colour, markersize=14, markeredgecolor="white", label=name)
    if len(costs) and cost > 0 and costs[-1] > 20 * cost and not is_date:  # the dearest plans would hide the rest
        axes.set_xlim(min(0, costs[0]), 4 * cost)
    axes.set(xlabel=label(trade.label), ylabel=label(shown, 50))
    if is_date:
        time_axis(axes, compact_of(result.model).calendar, *axes.get_xlim())
        axes.set_xlabel(label(trade.label.lstrip("-+ ")))
    if not trade.measure:
        axes.set_ylim(bottom=0)
    legend_below(figure, [axes])
    values = ", ".join(f"{name} = {_value(result, name, value, 4)}" for name, value in result.values.items())
    entitle(
        figure,
        given_model(result),
        label(values if result.feasible else f"No plan was found. The closest: {values}", 80),
    )
