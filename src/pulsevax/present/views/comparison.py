"""What each scenario averts, and the burden through time."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pulsevax.model.dates import year_length
from pulsevax.model.model import compact_of
from pulsevax.present.blocks import Headline, Items, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.words import amount, caption, count, number
from pulsevax.studies.compare.result import Comparison
from pulsevax.studies.compare.tallies import DOSES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pulsevax.present.export import Columns

MOST_ROWS = 40  # of a split table in a summary
MOST_PANELS = 6


def summary(result: Comparison) -> list[SummaryBlock]:
    blocks: list[SummaryBlock] = [Paragraph(caption(result.model), "faint"), _headline(result)]
    if result.samples:
        text = f"Figures are means, with 95% intervals. Every scenario meets the same {count(result.samples, 'sample')}"
        blocks.append(Items(f"{text} of:", [f"{name} from {own}" for name, own in result.distributions.items()]))
    blocks += [_outcome_table(result, name) for name in _outcomes(result)]
    if result.doses:
        rows = [
            (name, _figure(result, "doses", name), text if len(text) <= 80 else f"{text:.77}...")
            for name, text in result.scenarios.items()
        ]
        blocks.append(TableBlock(("scenario", "doses", "changes"), rows, "<><"))
    else:
        blocks.append(TableBlock(("scenario", "changes"), list(result.scenarios.items()), "<<"))
    blocks += _split(result)
    definition = compact_of(result.model)
    if not definition.outcomes:
        blocks.append(Paragraph("The model declares no outcome, so cases are all its new infections.", "faint"))
    if result.doses and DOSES not in (*_outcomes(result), *definition.sizes):
        note = "Doses are those of pulses. They leave out vaccination that is written as a flow, as routine often is."
        note += " So doses for each are given only where a scenario differs from the baseline in its pulses alone."
        blocks.append(Paragraph(note, "faint"))
    return blocks


def _outcomes(result: Comparison) -> list[str]:
    names = list(result.totals[result.baseline])
    return [name for name in names if name != DOSES] or names


def _when(result: Comparison, time: float) -> str:
    return str(result.date(time) or f"t = {number(time)}")


def _headline(result: Comparison) -> Headline:
    name = _outcomes(result)[0]
    best = max((own for own in result.scenarios if own != result.baseline), key=lambda own: result.averted[own][name])
    averted, usual = result.averted[best][name], result.totals[result.baseline][name]
    span = f"From {_when(result, result.since)} to {_when(result, result.until)}"
    if averted <= 0:
        return Headline(f"{span}, no scenario has a lower total of {name} than '{result.baseline}'.")
    share = f" ({averted / usual:.1%})" if usual > 0 else ""
    most = " the most:" if len(result.scenarios) > 2 else ""
    return Headline(f"{span}, '{best}' averts{most} {amount(averted)} {name}{share}, against '{result.baseline}'.")


def _figure(result: Comparison, key: str, *path: str) -> str:
    """One of the result's figures, with its interval if it has one."""
    value, bounds = getattr(result, key), result.intervals.get(key)
    for step in path:
        value, bounds = value[step], None if bounds is None else bounds[step]
    return "" if value is None else _with_interval(value, bounds)


def _with_interval(value: float, bounds: Any) -> str:
    return amount(value) if bounds is None else f"{amount(value, 3)} ({amount(bounds[0], 3)} to {amount(bounds[1], 3)})"


def _outcome_table(result: Comparison, name: str) -> TableBlock:
    usual, rows = result.totals[result.baseline][name], []
    header = ["scenario", name, "averted", "share", *["doses for each"] * bool(result.doses)]
    for own in result.scenarios:
        share = f"{result.averted[own][name] / usual:.1%}" if usual > 0 else ""
        cells = [_figure(result, "averted", own, name), share]
        cells += [_figure(result, "doses_per_averted", own, name)] if result.doses else []
        rows.append(
            [own, _figure(result, "totals", own, name), *([""] * len(cells) if own == result.baseline else cells)]
        )
    return TableBlock(header, rows, "<" + ">" * (len(header) - 1))


def _split(result: Comparison) -> Iterator[SummaryBlock]:
    """The first outcome's totals for each label of `by`, with a column for each scenario."""
    if not result.by:
        return
    table, name = result.table, _outcomes(result)[0]
    rows: dict[Sequence[str], list[str]] = {}
    for k in (k for k, own in enumerate(table["outcome"]) if own == name):
        rows.setdefault(tuple(str(table[heading][k]) for heading in result.by), []).append(amount(table["total"][k]))
    whole = f"The whole table has {count(len(table['outcome']), 'row')}: save it with --out, or use to_pandas()."
    if len(rows) <= MOST_ROWS:
        header = [f"{name} by {result.by[0]}", *result.by[1:], *result.scenarios]
        align = "<" * len(result.by) + ">" * len(result.scenarios)
        yield TableBlock(header, [(*labels, *cells) for labels, cells in rows.items()], align)
    yield Paragraph(whole, "faint")


def columns(result: Comparison) -> "Columns":
    return list(result.table.items())


def draw(result: Comparison, figure: "Figure", *, log: bool = False) -> None:
    from pulsevax.present.drawing import BLACK, COLOURS, entitle, label, legend_below, time_axis

    names, calendar = _outcomes(result)[:MOST_PANELS], compact_of(result.model).calendar
    others = [colour for colour in COLOURS if colour != BLACK]
    colours = {own: others[(k - 1) % len(others)] if k else BLACK for k, own in enumerate(result.scenarios)}
    heights = [2.3] * len(names) + [0.2 * len(colours) + 0.15] * any(map(len, result.campaigns.values()))
    figure.set_size_inches(7.5, sum(heights) + 1.2)
    panels = list(figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0])
    widths = np.diff(result.t) / year_length(calendar)  # so that a part of a year does not look like a fall
    for axes, name in zip(panels, names, strict=False):
        for k, (own, colour) in enumerate(colours.items()):
            style = "--" if k > len(others) else "-"
            rates = result.series[own][name] / widths
            axes.stairs(rates, result.t, baseline=None, color=colour, ls=style, lw=1.3, label=label(own, 24))
            if result.intervals:
                lower, upper = result.intervals["series"][own][name] / widths
                axes.stairs(upper, result.t, baseline=lower, fill=True, color=colour, alpha=0.15, linewidth=0)
        axes.set_ylabel(label(f"{name} {'a year' if calendar else 'per unit of time'}", 28))
        axes.yaxis.set_major_formatter(lambda value, _: amount(value))
        if log and any(own[name].max() > 0 for own in result.series.values()):
            axes.set_yscale("log")
        elif all(own[name].min() >= -1e-6 * own[name].max() for own in result.series.values()):
            axes.set_ylim(bottom=0)
    if len(panels) > len(names):
        _mark_campaigns(result, panels[-1], colours)
    panels[-1].set_xlim(result.since, result.until)
    time_axis(panels[-1], calendar, result.since, result.until)
    legend_below(figure, panels[:1])
    entitle(figure, result.model, "means, with 95% intervals" if result.intervals else "")


def _mark_campaigns(result: Comparison, axes: "Axes", colours: dict[str, str]) -> None:
    from pulsevax.present.drawing import label

    for k, (own, colour) in enumerate(colours.items()):
        times = result.campaigns[own]
        axes.plot(times, np.full(len(times), k), "v", color=colour, markersize=4, clip_on=False, in_layout=False)
    axes.set_yticks(
        range(len(colours)), [label(own if len(own) <= 16 else f"{own[:7]}..{own[-7:]}") for own in colours]
    )
    axes.set_ylim(len(colours) - 0.4, -0.6)
    axes.set_title("campaigns", loc="left", pad=2)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y")
    axes.spines["left"].set_visible(False)
