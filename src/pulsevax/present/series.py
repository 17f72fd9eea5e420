"""States against time, laid out so that each can be read whatever their number and sizes."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pulsevax.model.definition import declared_name
from pulsevax.numerics.arrays import Floats
from pulsevax.present.drawing import BLACK, BLUE, COLOURS, GREY, PURPLE, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Series = Mapping[str, Floats]

_SHARED_RATIO = 8  # a state this many times smaller than another would lie flat on a shared axis
_DEEP_DECADES = 5  # on a logarithmic axis, a state that spans more than this flattens the others
_MOST_STACKED = 4  # panels into which states are grouped by size
_MOST_IN_GRID = 36  # states that get a small panel each; any more would be too small to read
CROWDED_JUMPS = 100  # with more jumps than this, a curve looks like a band, and is drawn thinner
_MOST_RULES = 40  # more pulses than this are marked by ticks alone
_MOST_DOTS = 30  # with so few rows, a line would claim to know what lies between them
_MOST_TICKS = 2000  # for one pulse; more would merge into a band anyway
_PULSE_LOOKS = ((GREY, "solid"), (BLACK, "dashed"), (PURPLE, "dotted"))


def draw_series(figure: "Figure", t: Floats, states: Series, pulses: Series, log: bool, time: str) -> None:
    """Fill the figure with states against time, marking the pulses. `time` is the label of that axis.

    A few states share stacked panels, more get a small panel each, and very many share one panel, shaded in order.
    """
    if len(states) <= len(COLOURS):
        _stack(figure, t, states, pulses, log, time)
    elif len(states) <= _MOST_IN_GRID:
        _grid(figure, t, states, pulses, log, time)
    else:
        axes = figure.subplots()
        draw_bundle(axes, t, states, log)
        mark_pulses(axes, t, pulses)
        axes.set_xlabel(time)


def _stack(figure: "Figure", t: Floats, states: Series, pulses: Series, log: bool, time: str) -> None:
    groups = [[name] for name in states] if _crowded(t) else groups_of(states, log)
    figure.set_size_inches(7, 2.7 + 1.1 * len(groups))
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    colours = dict(zip(states, COLOURS, strict=False))
    for axes, names in zip(panels, groups, strict=True):
        for name in names:
            draw_line(axes, t, states[name], colours[name], label(name, 20))
        fit_axes(axes, t, [states[name] for name in names], log)
        mark_pulses(axes, t, pulses, ticks=axes is panels[0])
        axes.set_ylabel(label(", ".join(names), 24))
        for line in axes.legend(loc="upper left", bbox_to_anchor=(1, 1)).get_lines():
            line.set(linewidth=1.5, markeredgewidth=1)  # a hairline's colour cannot be told
    panels[-1].set_xlabel(time)
    figure.align_ylabels()


def _grid(figure: "Figure", t: Floats, states: Series, pulses: Series, log: bool, time: str) -> None:
    columns = min(5, math.ceil(math.sqrt(len(states))))
    figure.set_size_inches(max(7, 1.9 * columns), 0.8 + 1.3 * math.ceil(len(states) / columns))
    for i, (name, values) in enumerate(states.items()):
        axes = figure.add_subplot(math.ceil(len(states) / columns), columns, i + 1)
        draw_line(axes, t, values, BLUE, name="")
        fit_axes(axes, t, [values], log)
        mark_pulses(axes, t, pulses, rules=False)
        axes.set_title(label(name, 20, 1), loc="right", pad=3)
        axes.tick_params(labelsize=7, labelbottom=i + columns >= len(states))
    figure.supxlabel(f"{time}; ticks above each panel mark pulses" if any(map(len, pulses.values())) else time, size=9)


def draw_bundle(axes: "Axes", t: Floats, states: Series, log: bool) -> None:
    """Draw states that are too many for a legend, shaded in the order of declaration, which is that of their strata."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    names = list(states)
    shades = colormaps["viridis"]
    for i, values in enumerate(states.values()):
        axes.plot(t, values, color=shades(i / (len(names) - 1)), linewidth=0.6)
    fit_axes(axes, t, list(states.values()), log)
    named = np.unique(np.linspace(0, len(names) - 1, 8).round().astype(int)).tolist()
    bar = axes.figure.colorbar(ScalarMappable(Normalize(0, len(names) - 1), shades), ax=axes)
    bar.set_ticks(named, labels=[label(names[i], 20, 1) for i in named])


def groups_of(states: Series, log: bool = False) -> list[list[str]]:
    """Sort the states into groups that are alike enough in size to share an axis."""
    if log:
        deep = [name for name, values in states.items() if _decades(values) > _DEEP_DECADES]
        return [group for group in ([name for name in states if name not in deep], deep) if group]
    sizes = {name: float(np.abs(values).max(initial=0)) for name, values in states.items()}
    tops: list[float] = []
    panel = {}
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if not tops or (0 < sizes[name] < tops[-1] / _SHARED_RATIO and len(tops) < _MOST_STACKED):
            tops.append(sizes[name])
        panel[name] = len(tops) - 1
    return [[name for name in states if panel[name] == i] for i in dict.fromkeys(panel[name] for name in states)]


def _decades(values: Floats) -> float:
    logs = np.log10(values[values > 0])
    return float(np.ptp(logs)) if logs.size else 0.0


def draw_line(axes: "Axes", t: Floats, values: Floats, colour: str, name: str) -> None:
    """Draw one state: as a line, or as dots if the rows are too few to show what lies between them."""
    if len(t) <= _MOST_DOTS and np.all(np.diff(t) > 0):
        axes.plot(t, values, "o:", color=colour, label=name, markersize=4, linewidth=0.8, clip_on=False)
    else:
        axes.plot(t, values, color=colour, label=name, linewidth=0.7 if _crowded(t) else 1.3)


def _crowded(t: Floats) -> bool:
    """Whether jumps are so many that curves become bands, which hide one another."""
    return int(np.count_nonzero(np.diff(t) == 0)) > CROWDED_JUMPS


def fit_axes(axes: "Axes", t: Floats, series: Sequence[Floats], log: bool) -> None:
    """Set the limits and the scale of the axes to suit the series that were drawn on them."""
    if log and any((values > 0).any() for values in series):
        axes.set_yscale("log", nonpositive="mask")
    else:
        low, high = axes.get_ylim()
        if all((values >= 0).all() for values in series):
            low = -0.02 * high
        axes.set_ylim(low, high + 0.04 * (high - low))
    if len(t) and t.max() > t.min():
        axes.set_xlim(t.min(), t.max())


def mark_pulses(axes: "Axes", t: Floats, pulses: Series, *, rules: bool = True, ticks: bool = True) -> None:
    """Mark the pulses by a row of ticks along the top for each, and by vertical lines while they are few."""
    if not len(t):
        return
    shown: dict[str, Floats] = {}
    for name, times in zip(map(declared_name, pulses), pulses.values(), strict=True):
        shown[name] = np.union1d(shown.get(name, []), times[(times >= t.min()) & (times <= t.max())])
    shown = {name: times for name, times in shown.items() if len(times)}
    few = sum(map(len, shown.values())) <= _MOST_RULES
    if len(shown) > len(_PULSE_LOOKS):
        shown = {"pulses": np.unique(np.concatenate(list(shown.values())))}
    along = axes.get_xaxis_transform()
    for row, (name, times) in enumerate(shown.items()):
        colour, dashes = _PULSE_LOOKS[row]
        if rules and few:
            axes.vlines(times, 0, 1, colour, dashes, transform=along, linewidth=0.5, alpha=0.35, zorder=0)  # type: ignore[arg-type]
        if ticks:
            times = times[:: math.ceil(len(times) / _MOST_TICKS)]
            height = np.full(len(times), 1 - 0.035 * row)
            look = {"markersize": 5, "markeredgewidth": 0.9 if len(times) <= 100 else 0.4, "clip_on": False}
            axes.plot(times, height, "|", color=colour, transform=along, label=label(name, 20), scaley=False, **look)  # type: ignore[arg-type]
