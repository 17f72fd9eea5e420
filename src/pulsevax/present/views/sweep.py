"""A sweep: its points if they are few, and otherwise each measure's range."""

from typing import TYPE_CHECKING

import numpy as np

from pulsevax.errors import InputError, suggest
from pulsevax.model.model import Model
from pulsevax.present.blocks import Headline, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.dataset import (
    Sweep,
    coordinates_of,
    failure_codes_of,
    measures_of,
    model_for_labels,
    point_table_of,
)
from pulsevax.present.words import caption, count, listed, number, setting_text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_ROWS = 25  # points that are printed one by one, which about fills a screen


def summary(sweep: Sweep) -> list[SummaryBlock]:
    measures, size = measures_of(sweep), failure_codes_of(sweep).size
    varied = listed([name for name, values in coordinates_of(sweep).items() if values.ndim])
    model, until = model_for_labels(sweep), sweep.dataset.attrs.get("until")
    scope = count(size, "point") + (f" over {varied}" if varied else "")
    blocks: list[SummaryBlock] = [
        Paragraph(caption(model), "faint"),
        Headline(scope + ("." if until is None else f", each run to t = {number(until, 8)}.")),
    ]
    if "R0" in measures:
        safe = int((measures["R0"] < 1).sum())
        blocks.append(Paragraph(f"R0 is below 1 at {safe:,} of them." if safe else "R0 is below 1 at none of them."))
    if size <= _MOST_ROWS:
        table = {name: x for name, x in point_table_of(sweep).items() if name not in ("reason", "estimated")}
        rows = [
            ["failed" if np.isnan(x) else setting_text(model, name, x, 6) for name, x in zip(table, row, strict=True)]
            for row in zip(*table.values(), strict=True)
        ]
        return [*blocks, TableBlock(list(table), rows, ">" * len(table))]
    rows = [[name, *_extreme(model, x, -1), *_extreme(model, x, 1)] for name, x in measures.items()]
    return [*blocks, TableBlock(("measure", "least", "at", "greatest", "at"), rows, "<><><")]


def _extreme(model: Model, values: "xr.DataArray", sign: int) -> tuple[str, str]:
    """A measure's greatest value (or least, if `sign` is -1) and the point at which it is reached, both as text."""
    if values.isnull().all():
        return "failed", ""
    point = values[np.unravel_index(np.nanargmax(sign * values.values), values.shape)]
    varied = {c.attrs["varies"]: float(c) for c in point.coords.values() if "varies" in c.attrs}
    where = [f"{name} = {setting_text(model, name, x, 4)}" for name, x in varied.items()]
    return number(float(point), 6), ", ".join(where)


def require_drawable(axes: int) -> None:
    """Raise an error if a sweep over this many axes cannot be drawn. The command asks before it computes."""
    if axes > 2:
        hint = "vary one or two values; in Python, choose the others first, as in dataset.sel(T=4).pulsevax.plot()"
        raise InputError("nothing-to-plot", f"a sweep over {axes} axes cannot be drawn", hint)


def draw(sweep: Sweep, figure: "Figure", *, measure: str | None = None, log: bool = False) -> None:
    from pulsevax.present.drawing import entitle
    from pulsevax.present.maps import draw_curves, draw_maps, draw_points

    dims = failure_codes_of(sweep).sizes
    axes = [dim for dim, length in dims.items() if length > 1] or list(dims)[:1]
    require_drawable(len(axes))
    if not (axes and measures_of(sweep) and coordinates_of(sweep) and failure_codes_of(sweep).size):
        raise InputError("nothing-to-plot", "this selection has nothing to draw", "keep an axis and a measure")
    if measure is not None and measure not in list(measures_of(sweep)):
        hint = suggest(str(measure), measures_of(sweep))
        raise InputError("unknown-name", f"the sweep has no measure '{measure}'", hint)
    shown = list(measures_of(sweep)) if measure is None else [measure]
    sweep = Sweep(sweep.dataset.isel({dim: 0 for dim in dims if dim not in axes}))
    if axes == ["point"]:
        draw_points(figure, sweep, shown, log)
    else:
        for axis in axes:  # values may have been given in any order, and more than once
            sweep = Sweep(sweep.dataset.isel({axis: np.unique(sweep.dataset[axis], return_index=True)[1]}))
        (draw_curves if len(axes) == 1 else draw_maps)(figure, sweep, shown, log)
    until = sweep.dataset.attrs.get("until")
    entitle(figure, model_for_labels(sweep), "" if until is None else f"runs to t = {number(until, 8)}")
