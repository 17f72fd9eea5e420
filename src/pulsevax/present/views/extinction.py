"""The chance of fade-out against time, or of an outbreak against the time at which a case is imported.

If fade-out was asked for by an index, the table has a row for each label, and the plot a second panel.
"""

from typing import TYPE_CHECKING

import numpy as np

from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.binomial import clopper_pearson
from pulsevax.present.blocks import Headline, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.views.ensemble import provenance
from pulsevax.present.words import caption, number, time_label
from pulsevax.studies.stochastic.results import Extinction, ImportRisk, LocalFadeOut

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pulsevax.present.export import Columns

_POINTS = 400  # evenly spaced times on the curve of fade-out, which gets about as many again where it rises
_MOST_ROWS = 40  # labels in the summary; of more, only those where fade-out is least and most likely are shown
_MOST_NAMED = 40  # labels along the axis of the plot


def _share_text(p: float) -> str:
    return f"{p:.{2 + int(-np.log10(1 - p))}f}" if 0.99 < p < 1 else number(p, 3)  # never rounded to certainty


def _probability_text(value: float, lower: float | Floats, upper: float | Floats) -> str:
    return f"{_share_text(value)} (95% interval {_share_text(float(lower))} to {_share_text(float(upper))})"


def _finding(result: Extinction) -> str:
    if (risk := result.imported) is None:
        probability = _probability_text(result.probability, result.lower, result.upper)
        return f"The infection fades out by t = {number(result.until, 10)} with probability {probability}."
    runs = result.fade_out.size
    probability = _probability_text(risk.risk.mean(), *clopper_pearson(round(risk.risk.mean() * runs), runs))
    return f"One case imported into {risk.state} starts an outbreak with probability {probability}."


def summary(result: Extinction) -> list[SummaryBlock]:
    lines, risk, size = [], result.imported, f"{result.outbreak:,} cases"
    if risk:
        lines.append(f"An outbreak is {size} within a time of {number(result.until, 10)}.")
    if risk and risk.period:
        least, most = (f"{number(risk.risk[k], 3)} at t = {number(risk.t[k], 3)}" for k in _extremes(risk))
        lines.append(f"That is the mean over a cycle of {number(risk.period)}: the risk runs from {least} to {most}.")
    if not risk and result.early > 0:
        lines.append(f"It does so before it has had {size} with probability {number(result.early, 3)}.")
    if times := result.time_to_fade_out:
        median, mean, lower, upper = (number(times[key], 3) for key in ("median", "mean", "lower", "upper"))
        lines.append(f"Time to fade-out, where it comes: median {median}, mean {mean}, 95% from {lower} to {upper}.")
    each = f" for each of {len(risk.t)} times," if risk and risk.period else ""
    heading: list[SummaryBlock] = [Paragraph(caption(result.model), "faint"), Headline(_finding(result))]
    local = _local_summary(result.by) if result.by else []
    return [*heading, *map(Paragraph, lines), *local, Paragraph(provenance(result, each), "faint")]


def _local_summary(by: LocalFadeOut) -> list[SummaryBlock]:
    text = f"The chance for each {by.index} that its own infected fade out at least once, though they may return:"
    shown = np.arange(len(by.labels))
    if len(shown) > _MOST_ROWS:
        order, half = np.argsort(by.probability, kind="stable"), _MOST_ROWS // 2
        shown = np.concatenate([order[:half], order[-half:]])
        text = (
            f"{text[:-1]}. These are the {half} lowest and the {half} highest of {len(order):,}; --out saves them all."
        )
    rows = [
        (
            by.labels[k],
            _share_text(by.probability[k]),
            f"{_share_text(by.lower[k])} to {_share_text(by.upper[k])}",
            number(by.median_time[k], 3) if np.isfinite(by.median_time[k]) else "-",
            _share_text(by.reached[k]),
            _share_text(by.absent[k]),
        )
        for k in shown
    ]
    header = (by.index, "fades out", "95% interval", "median time", "ever infected", "none at the end")
    return [Paragraph(text), TableBlock(header, rows, "<>>>>>")]


def _extremes(risk: ImportRisk) -> tuple[int, int]:
    return int(risk.risk.argmin()), int(risk.risk.argmax())


def _curve(result: Extinction) -> tuple[Floats, Floats, Floats, Floats]:
    """The share that has faded out by each time, at times that are close wherever it rises."""
    times = np.sort(result.fade_out)
    reached = times[np.isfinite(times)]
    t = np.union1d(np.linspace(0, result.until, _POINTS + 1), reached[:: max(1, len(reached) // _POINTS)])
    faded = np.searchsorted(times, t, side="right").astype(float)
    return t, faded / len(times), *clopper_pearson(faded, len(times))


def columns(result: Extinction) -> "Columns":
    if by := result.by:
        keys = ("probability", "lower", "upper", "reached", "absent", "median_time")
        return [(by.index, list(by.labels)), *((key, getattr(by, key)) for key in keys)]
    if risk := result.imported:
        return [("t", risk.t), ("risk", risk.risk), ("lower", risk.lower), ("upper", risk.upper)]
    return list(zip(("t", "probability", "lower", "upper"), _curve(result), strict=True))


def draw(result: Extinction, figure: "Figure") -> None:
    from pulsevax.present.drawing import BLUE, VERMILION, entitle, label, legend_below
    from pulsevax.present.series import mark_pulses

    axes, risk = figure.add_subplot(2 if result.by else 1, 1, 1), result.imported
    panels = [axes]
    if result.by:
        figure.set_figheight(1.6 * figure.get_figheight())
        panels.append(figure.add_subplot(2, 1, 2))
        _draw_labels(result.by, panels[1])
    if risk and risk.period:
        spread = (risk.risk - risk.lower, risk.upper - risk.risk)
        look = "risk, with its 95% interval"
        axes.errorbar(risk.t, risk.risk, spread, fmt="o", color=VERMILION, markersize=4, linewidth=0.9, label=look)
        axes.set(xlim=(-0.02 * risk.period, 1.02 * risk.period), xlabel="time of import within the cycle")
        axes.set(ylim=(-0.02 * risk.upper.max(), 1.08 * risk.upper.max()))
        axes.set_ylabel(f"chance of {result.outbreak:,} cases or more")
        mark_pulses(axes, np.array([-1e-9, 1]) * risk.period, risk.pulses)
    else:
        t, share, lower, upper = _curve(result)
        axes.fill_between(t, lower, upper, step="post", color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
        axes.step(t, share, where="post", color=BLUE, label="share of runs")
        axes.set(
            xlim=(0, result.until),
            ylim=(-0.02, 1.02),
            xlabel="time since the import" if risk else time_label(result.model),
        )
        axes.set_ylabel("chance of having faded out")
    axes.grid(axis="y")
    legend_below(figure, panels, 3)
    entitle(figure, result.model, label(_finding(result), 75))


def _draw_labels(by: LocalFadeOut, axes: "Axes") -> None:
    from pulsevax.present.drawing import BLACK, GREEN, ORANGE, label

    places, few = np.arange(len(by.labels)), len(by.labels) <= _MOST_NAMED
    size, spread = 5 if few else 2, (by.probability - by.lower, by.upper - by.probability)
    look = "fades out at least once, with its 95% interval"
    axes.errorbar(places, by.probability, spread, fmt="o", color=GREEN, markersize=size, linewidth=size / 5, label=look)
    axes.plot(places, by.absent, "x", color=ORANGE, markersize=size, zorder=3, label="none infected at the end")
    if (by.reached < 1).any():
        axes.plot(places, by.reached, "_", color=BLACK, markersize=2 * size, label="ever infected")
    named = places[:: -(-len(places) // _MOST_NAMED)]
    names = [label(by.labels[k], 20, 1) for k in named]
    axes.set_xticks(named, names, rotation=90 if len(names) * max(map(len, names)) > 60 else 0)
    axes.set(xlim=(-0.7, len(places) - 0.3), ylim=(-0.04, 1.04), xlabel=label(by.index), ylabel="chance")
    axes.grid(axis="y")
