"""What all plots share: colours, style and labels. Importing this does not import Matplotlib."""

import textwrap
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from pulsevax.model.definition import Calendar
from pulsevax.model.model import Model
from pulsevax.present.terminal import printable
from pulsevax.present.words import caption, described

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart. Its yellow is too pale
# for lines, so grey takes its place.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"
BLACK, GREY = "#000000", "#777777"
COLOURS = (BLUE, ORANGE, BLACK, GREEN, VERMILION, SKY, PURPLE, GREY)

# How much text fits, at the font sizes below.
TITLE_CHARACTERS_PER_INCH, AXIS_CHARACTERS, AXIS_LINES = 12, 42, 3

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "lines.linewidth": 1.3,
    "grid.color": "#dddddd",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "text.usetex": False,  # users' text must never reach TeX
    "text.parse_math": True,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "pulsevax",
    "agg.path.chunksize": 20_000,  # a path of a million points overflows the rasteriser
}


def label(text: str, width: int = 60, lines: int = 2) -> str:
    """Users' text, wrapped, that Matplotlib neither typesets as mathematics nor drops from a legend."""
    text = textwrap.fill(printable(text), width, max_lines=lines, placeholder=" ...").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axis_label(model: Model, name: str, room: int) -> str:
    """A name with its description, or alone if both together take more than `room` characters."""
    text = described(model, name)
    return label(text if len(text) <= room else name, AXIS_CHARACTERS, AXIS_LINES)


def entitle(figure: "Figure", model: Model, finding: str = "") -> None:
    """Head the figure with the model's title and settings, and below them the finding."""
    title = label(caption(model), int(TITLE_CHARACTERS_PER_INCH * figure.get_figwidth()))
    figure.suptitle(f"{title}\n{finding}" if finding else title)


def time_axis(axes: "Axes", calendar: Calendar | None, start: float, end: float) -> None:
    """Label the time axis with dates if the model has a start date and the span suits them, or else with t."""
    from matplotlib.dates import AutoDateLocator, num2date

    from pulsevax.model.dates import model_date, model_time

    first, last = model_date(start, calendar), model_date(end, calendar)
    if not first or not last or (last - first).days < 5 or last.year > 9000:
        axes.set_xlabel(f"t, in {calendar.unit}" if calendar else "t")
        return
    ends = [datetime(day.year, day.month, day.day, tzinfo=UTC) for day in (first, last)]
    ticks = [num2date(x).date() for x in AutoDateLocator(minticks=3).tick_values(*ends)]  # type: ignore[no-untyped-call]
    ticks = [tick for tick in ticks if first <= tick <= last]
    length = 10 if any(tick.day > 1 for tick in ticks) else 7 if any(tick.month > 1 for tick in ticks) else 4
    axes.set_xticks([model_time(tick, calendar) for tick in ticks], [str(tick)[:length] for tick in ticks])


def legend_below(figure: "Figure", panels: list["Axes"], columns: int = 5) -> None:
    """One legend for several panels, naming each thing once."""
    entries: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns)
