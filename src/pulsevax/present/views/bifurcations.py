"""Branches and their bifurcations: in words, as a branch diagram and as a stroboscopic diagram."""

import math
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from pulsevax.analysis.dynamics.results import (
    Bifurcations,
    Change,
    Point,
    SolutionBranch,
    branch_table_of,
    stroboscopic_samples_of,
)
from pulsevax.errors import InputError, suggest
from pulsevax.present.blocks import Headline, Items, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.drawing import BLACK, COLOURS, GREY, VERMILION, axis_label, entitle, legend_below
from pulsevax.present.regions import draw_regions, solution_name
from pulsevax.present.views.orbit import leading_state
from pulsevax.present.words import caption, count, listed, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pulsevax.present.export import Columns

_CHANGES: dict[Change, tuple[str, str]] = {  # the meaning, and the marker
    "transcritical": ("two branches cross and exchange stability", "s"),
    "fold": ("the branch turns back, so the state can jump", "D"),
    "hopf": ("an oscillation starts", "o"),
    "period doubling": ("a cycle of twice the period branches off", "^"),
    "torus": ("a second oscillation starts", "P"),
}
_LINE_COLOURS = [colour for colour in COLOURS if colour not in (VERMILION, GREY)]


def summary(result: Bifurcations) -> list[SummaryBlock]:
    if result.against:
        return _curves(result, *result.against)
    name, span = result.parameter, " to ".join(number(end) for end in result.between)
    found = count(len(result.points), "bifurcation") if result.points else "no bifurcation"
    blocks: list[SummaryBlock] = [
        Paragraph(caption(result.model), "faint"),
        Headline(f"Found {found} for {name} from {span}."),
    ]
    if result.points:
        rows = [(number(p.value, 8), p.kind, str(p.branch), _meaning(p)) for p in result.points]
        blocks.append(TableBlock((name, "kind", "branch", "meaning"), rows, "><><"))
    branches = [f"{k}, {_name(result, branch)}: {_stability(branch)}" for k, branch in enumerate(result.branches)]
    return [*blocks, Items("Branches:", branches)]


def _curves(result: Bifurcations, name: str, lo: float, hi: float) -> list[SummaryBlock]:
    found = count(len(result.curves), "curve") if result.curves else "no curve"
    spans = [" to ".join(map(number, ends)) for ends in (result.between, (lo, hi))]
    headline = f"Found {found} of bifurcations for {result.parameter} from {spans[0]} and {name} from {spans[1]}."
    rows = [
        (curve.kind, str(curve.multiple), *(", ".join(number(x, 6) for x in curve.points[k]) for k in (0, -1)))
        for curve in result.curves
    ]
    table = TableBlock(("kind", "periods", f"from {result.parameter}, {name}", "to"), rows, "<><<")
    return [Paragraph(caption(result.model), "faint"), Headline(headline), *([table] if rows else [])]


def _meaning(point: Point) -> str:
    period = f", of period {number(2 * math.pi / point.frequency)}" if point.frequency and point.kind == "hopf" else ""
    return _CHANGES[point.kind][0] + period


def _name(result: Bifurcations, branch: SolutionBranch) -> str:
    return solution_name(bool(result.model.infected), branch.infection_free, branch.kind, branch.multiple)


def _stretches(branch: SolutionBranch) -> list[tuple[bool, slice]]:
    """Split a branch into stretches that are wholly stable or unstable. Neighbours share the solution between them."""
    runs, first = [], 0
    for stable, steps in groupby(branch.stable[:-1] & branch.stable[1:]):
        last = first + len(list(steps))
        runs.append((bool(stable), slice(first, last + 1)))
        first = last
    return runs


def _stability(branch: SolutionBranch) -> str:
    words = []
    for stable, part in _stretches(branch):
        lo, hi = branch.values[part].min(), branch.values[part].max()
        words.append(f"{'stable' if stable else 'unstable'} from {number(lo, 4)} to {number(hi, 4)}")
    return listed(words) or f"only at {number(branch.values[0], 4)}"


def columns(result: Bifurcations) -> "Columns":
    return list(branch_table_of(result).items())


def draw(
    result: Bifurcations, figure: "Figure", *, state: str | None = None, log: bool = False, stroboscopic: bool = False
) -> None:
    if result.against and not (state or log or stroboscopic):
        draw_regions(result, figure)
        return
    names = list(result.branches[0].state)
    if state is None:
        state = leading_state(result.model, names)
    elif state not in names:
        raise InputError("unknown-name", f"the branches have no state '{state}'", suggest(str(state), names))
    figure.set_size_inches(7, 4.8)
    axes = figure.subplots()
    axes.set(xlim=result.between, xlabel=axis_label(result.model, result.parameter, 42))
    axes.set_ylabel(axis_label(result.model, state, 42))
    if log and any((branch.maximum[state] > 0).any() for branch in result.branches):
        axes.set_yscale("log", nonpositive="mask")
    (_draw_visits if stroboscopic else _draw_branches)(result, state, axes)
    entitle(figure, result.model)
    legend_below(figure, [axes], 3)


def _draw_branches(result: Bifurcations, state: str, axes: "Axes") -> None:
    colours: dict[str, str] = {}
    for branch in result.branches:
        name = _name(result, branch)
        colour = colours.setdefault(name, _LINE_COLOURS[len(colours) % len(_LINE_COLOURS)])
        axes.plot([], [], color=colour, label=name)
        lowest, highest = branch.minimum[state], branch.maximum[state]
        if len(branch.values) == 1:
            axes.plot(branch.values[[0, 0]], [lowest[0], highest[0]], ".", color=colour)
        for stable, part in _stretches(branch):
            x = branch.values[part]
            for edge in (highest, lowest) if (lowest != highest).any() else (highest,):
                axes.plot(x, edge[part], "-" if stable else "--", color=colour, linewidth=1.5 if stable else 0.9)
            if stable:
                axes.fill_between(x, lowest[part], highest[part], color=colour, alpha=0.1, linewidth=0)
    axes.plot([], [], "--", color=GREY, linewidth=0.9, label="unstable")
    labelled = -math.inf
    lo, hi = result.between
    for point in result.points:
        place = point.value, result.branches[point.branch].maximum[state][point.index]
        if axes.get_yscale() == "log" and place[1] <= 0:
            axes.axvline(point.value, color=VERMILION, linestyle=":", linewidth=0.9, label=f"{point.kind}, at 0")
            continue
        axes.plot(*place, _CHANGES[point.kind][1], color=VERMILION, markersize=5, zorder=3, label=point.kind)
        if point.value - labelled > 0.08 * (hi - lo):  # the points of a cascade crowd together
            axes.annotate(number(point.value), place, (-3, 6), textcoords="offset points", size=8, ha="right")
            labelled = point.value
    axes.margins(y=0.08)
    if any(branch.kind == "periodic" for branch in result.branches):
        axes.set_title("A cycle is shown by its minimum and its maximum")


def _draw_visits(result: Bifurcations, state: str, axes: "Axes") -> None:
    """Draw the stroboscopic diagram: the states that long runs visit, against the parameter."""
    values, states = stroboscopic_samples_of(result)
    seen = np.isfinite(states[state])
    axes.plot(values[seen], states[state][seen], ".", color=BLACK, markersize=1.2, markeredgewidth=0, rasterized=True)
    for point in result.points:
        look = {"color": VERMILION, "markersize": 5, "clip_on": False, "label": point.kind}
        axes.plot([point.value], [0], _CHANGES[point.kind][1], transform=axes.get_xaxis_transform(), **look)  # type: ignore[arg-type]
    axes.set_title("Long runs, seen once in each period of the schedule, or else at pulses or peaks")
