"""The report's plots. Each is laid out twice, because one that was merely shrunk for a phone could not be read."""

import base64
import io
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pulsevax.analysis.outlook import Outlook
from pulsevax.analysis.results import Simulation
from pulsevax.model.campaigns import rounds_held
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.present.drawing import BLACK, BLUE, COLOURS, GREEN, STYLE, VERMILION, axis_label, label, time_axis
from pulsevax.present.fonts import fallback_fonts
from pulsevax.present.report.burden import Burden
from pulsevax.present.report.protection import rounds
from pulsevax.present.report.r0_map import LEVELS, SHADES, R0Map
from pulsevax.present.report.scales import AxisRange, curves_to_draw
from pulsevax.present.series import draw_bundle, draw_line, fit_axes, groups_of, mark_pulses
from pulsevax.present.words import time_label

WIDE, NARROW = 7.0, 3.7  # inches
DATE_LETTERS = 36  # that fit along a narrow time axis, gaps included
LEGEND_LETTERS = 42  # that fit in a row of a narrow legend
_INK = "#39434d"
_LOOK: dict[Any, Any] = {
    "axes.edgecolor": "#9aa3ab",
    "axes.labelcolor": _INK,
    "xtick.color": _INK,
    "ytick.color": _INK,
    "svg.fonttype": "none",  # the browser has fonts for scripts that Matplotlib lacks
}


class Picture(NamedTuple):
    """One plot in its two layouts, each an SVG in a `data:` URL.

    As an image, unlike inline SVG, a plot shares no element ids with the page and can run no script.
    """

    wide: str
    narrow: str


def trajectory(run: Simulation) -> Picture:
    """Plot a run, with the infected states in panels above the others."""
    t, curves, infected = curves_to_draw(run)
    sides = [{k: v for k, v in curves.items() if (k in infected) == side} for side in (True, False)]
    groups = [
        group for side in sides if side for group in (groups_of(side) if len(side) <= len(COLOURS) else [[*side]])
    ]

    def draw(figure: Figure, narrow: bool) -> None:
        figure.set_figheight(0.6 + 1.75 * len(groups))
        panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
        for axes, names in zip(panels, groups, strict=True):
            if len(names) > len(COLOURS):
                draw_bundle(axes, t, {name: curves[name] for name in names}, False)
            else:
                colours = dict(zip(curves if len(curves) <= len(COLOURS) else names, COLOURS, strict=False))
                for name in names:
                    draw_line(axes, t, curves[name], colours[name], axis_label(run.model, name, 22 if narrow else 42))
                fit_axes(axes, t, [curves[name] for name in names], False)
                axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0.2, handlelength=1.2)
            axes.yaxis.set_major_formatter("{x:,.12g}")  # a common factor would sit under the legend
            mark_pulses(axes, t, rounds_held(run.model, run.pulses))
        _label_time(panels[-1], run.model, t[-1], narrow)

    return _picture(draw)


def protection(result: Outlook) -> Picture:
    """Plot R through time, shaded where it is above 1, with the campaigns marked."""

    def draw(figure: Figure, narrow: bool) -> None:
        figure.set_figheight(2.7)
        axes, t, R = figure.subplots(), result.t, result.R
        axes.plot(t, R, color=BLUE)
        axes.axhline(1, color=BLACK, linewidth=0.7)
        axes.fill_between(t, 1, R, where=R > 1, interpolate=True, color=VERMILION, alpha=0.2, linewidth=0)
        if result.passes_one is not None and result.R_after <= 1:
            axes.plot(result.passes_one, 1, "o", color=VERMILION, label="protection lapses")
        axes.set(ylabel="R", xlim=(0, t[-1]), ylim=(0, 1.06 * axes.get_ylim()[1]))
        _mark_campaigns(axes, rounds(result))
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside upper left", ncols=2)
        _label_time(axes, result.model, t[-1], narrow)

    return _picture(draw)


def burden_by_year(model: Model, burden: Burden) -> Picture:
    """Plot each outcome through time, with a line for each scenario."""

    def draw(figure: Figure, narrow: bool) -> None:
        longest = min(LEGEND_LETTERS, max(len(name) for name in [*burden.scenarios, "campaign"]))
        columns = max(1, min(4, LEGEND_LETTERS * (1 if narrow else 2) // (longest + 4)))
        figure.set_figheight(0.6 + 2.0 * len(burden.rates) + 0.2 * (len(burden.scenarios) // columns))
        panels = figure.subplots(len(burden.rates), sharex=True, squeeze=False)[:, 0]
        for axes, (outcome, rates) in zip(panels, burden.rates.items(), strict=True):
            drawn = set[str]()
            for name, own in rates.items():
                colour, dashes = burden.colours[name], "--" if burden.colours[name] in drawn else "-"
                drawn.add(colour)
                axes.stairs(own, burden.t, baseline=None, color=colour, ls=dashes, lw=1.4, label=label(name, longest))
            fit_axes(axes, burden.t, list(rates.values()), False)
            axes.set_ylabel(label(f"{outcome} {burden.per}", 28))
            axes.yaxis.set_major_formatter("{x:,.12g}")
        _mark_campaigns(panels[0], burden.campaigns)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=columns)
        _label_time(panels[-1], model, burden.t[-1], narrow)

    return _picture(draw)


def _mark_campaigns(axes: Axes, times: Floats) -> None:
    if len(times):
        look: dict[str, Any] = {"color": GREEN, "markersize": 4, "clip_on": False, "label": "campaign"}
        axes.plot(times, np.ones(len(times)), "v", transform=axes.get_xaxis_transform(), scaley=False, **look)


def _label_time(axes: Axes, model: Model, end: float, narrow: bool) -> None:
    """Mark a time axis with dates, no more of them than fit, or else name the model's unit."""
    time_axis(axes, compact_of(model).calendar, 0, end)
    if axes.get_xlabel():
        axes.set_xlabel(time_label(model))
        return
    ticks, texts = axes.get_xticks(), [text.get_text() for text in axes.get_xticklabels()]
    step = math.ceil(sum(len(text) + 2 for text in texts) / (DATE_LETTERS * (1 if narrow else 2))) or 1
    axes.set_xticks(ticks[::step], texts[::step])


def elimination_map(model: Model, r0_map: R0Map, across: AxisRange, up: AxisRange) -> Picture:
    """Plot R0 over two parameters, with the boundary R0 = 1 and the model's present values marked."""

    def draw(figure: Figure, narrow: bool) -> None:
        figure.set_figheight(3.5 if narrow else 4.0)
        axes, shade = figure.subplots(), np.ma.masked_invalid(r0_map.shade)
        axes.set(xscale="log" if across.log else "linear", yscale="log" if up.log else "linear", facecolor="#dcdfe2")
        for axis, span in ((axes.xaxis, across), (axes.yaxis, up)):
            axis.set_label_text(axis_label(model, span.name, 80))
            if span.log:
                axis.set_major_formatter("{x:g}")
        axes.contourf(r0_map.x, r0_map.y, shade, [-11, *np.log2(LEVELS), 11], colors=SHADES)
        if shade.min() < 0 < shade.max():
            axes.contour(r0_map.x, r0_map.y, shade, [0], colors=BLACK, linewidths=1.4)
        here = model.parameters[across.name], model.parameters[up.name]
        axes.plot(*here, "o", color=BLACK, markeredgecolor="white", markersize=9, markeredgewidth=1.5, clip_on=False)
        side = -1 if here[0] > r0_map.x[len(r0_map.x) // 2] else 1
        align = "right" if side < 0 else "left"
        axes.annotate(label("present plan"), here, (9 * side, 0), textcoords="offset points", ha=align, va="center")

    return _picture(draw)


def _picture(draw: Callable[[Figure, bool], None]) -> Picture:
    """Call `draw(figure, narrow)` once for each width, and keep both results."""
    addresses = []
    for width in (WIDE, NARROW):
        with matplotlib.rc_context(STYLE | _LOOK), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "constrained_layout")
            figure, image = Figure(figsize=(width, 4), layout="constrained"), io.BytesIO()
            draw(figure, width == NARROW)
            with fallback_fonts(figure, warn=False):
                figure.savefig(image, format="svg", metadata={"Date": None})
        addresses.append("data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())
    return Picture(*addresses)
