"""The diagram of regions: curves of bifurcations over two parameters, and what is stable between them."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from pulsevax.analysis.dynamics.results import Bifurcations, Change, region_samples_of
from pulsevax.numerics.arrays import Floats, Ints
from pulsevax.present.drawing import BLACK, axis_label, entitle, legend_below

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS = 400  # along each side of the box, in which regions are told apart
GAP = 3  # pixels round the end of a curve that count as part of it
AGREEMENT = 0.8  # a region is shaded only if this share of the samples in it agree
_LINES: dict[Change, tuple[str, str]] = {
    "transcritical": (BLACK, "-"),
    "fold": ("#0072b2", "--"),
    "hopf": ("#d55e00", "-"),
    "period doubling": ("#009e73", "-."),
    "torus": ("#aa4499", ":"),
}
_SHADES = ("#cde8e2", "#fbe6d4", "#dcd7ee", "#f6f0b8", "#cfe0f3", "#f3cfd9", "#d9e8bd", "#dfd2c4")


def solution_name(has_infected: bool, infection_free: bool, kind: str, multiple: int) -> str:
    """What to call a solution, such as "endemic cycle of 2 periods"."""
    which = "infection-free " if infection_free else "endemic " if has_infected else ""
    return which + ("cycle" if kind == "periodic" else kind) + (f" of {multiple} periods" if multiple > 1 else "")


def draw_regions(result: Bifurcations, figure: "Figure") -> None:
    """Draw the curves, and shade each region by the solutions that are stable in it."""
    from matplotlib.colors import to_rgba

    assert result.against
    name, *span = result.against
    lo, hi = np.array([result.between, span], dtype=float).T
    regions = _regions([(curve.points - lo) / (hi - lo) for curve in result.curves])
    votes: dict[int, Counter[str]] = {}
    for sample in region_samples_of(result):
        x, y = _pixels((sample.values - lo) / (hi - lo))
        names = [solution_name(bool(result.model.infected), *solution) for solution in sample.stable]
        votes.setdefault(int(regions[y, x]), Counter())[" or ".join(names) or "longer cycles, or none"] += 1
    figure.set_size_inches(7, 5.6)
    axes, image, shades = figure.subplots(), np.zeros((PIXELS, PIXELS, 4)), dict[str, str]()
    for region, counts in sorted(votes.items()):
        ((words, count),) = counts.most_common(1)
        if count >= AGREEMENT * counts.total() and (words in shades or len(shades) < len(_SHADES)):
            if words not in shades:
                shades[words] = _SHADES[len(shades)]
                axes.fill([], [], color=shades[words], label=words)
            image[regions == region] = to_rgba(shades[words])
    axes.imshow(image, origin="lower", extent=(lo[0], hi[0], lo[1], hi[1]), aspect="auto", interpolation="nearest")
    for curve in result.curves:
        colour, style = _LINES[curve.kind]
        words = curve.kind + (f" of a cycle of {curve.multiple} periods" if curve.multiple > 1 else "")
        look = {"color": colour, "linewidth": 2 / curve.multiple, "label": words}
        axes.plot(*curve.points.T, style if len(curve.points) > 1 else "o", **look)  # type: ignore[arg-type]
    axes.grid(False)
    axes.set(xlim=result.between, ylim=span, title="Shades show what is stable; white is undecided")
    axes.set(xlabel=axis_label(result.model, result.parameter, 42), ylabel=axis_label(result.model, name, 42))
    entitle(figure, result.model)
    legend_below(figure, [axes], 2)


def _pixels(places: Floats) -> Ints:
    return np.asarray((places * PIXELS).astype(np.int64).clip(0, PIXELS - 1))


def _regions(paths: list[Floats]) -> Ints:
    """A number for each pixel, which is the same throughout a region. A pixel on a curve joins the nearest region."""
    from scipy import ndimage

    walls = np.zeros((PIXELS, PIXELS), dtype=bool)
    for path in paths:
        along = np.linspace(0, len(path) - 1, PIXELS * len(path) // 4)
        x, y = (_pixels(np.interp(along, np.arange(len(path)), column)) for column in path.T)
        walls[y, x] = True
        for x, y in _pixels(path[[0, -1]]).tolist():  # a curve that ends on another stops a little short of it
            walls[max(y - GAP, 0) : y + GAP + 1, max(x - GAP, 0) : x + GAP + 1] = True
    nearest = ndimage.distance_transform_edt(walls, return_distances=False, return_indices=True)
    regions: Ints = ndimage.label(~walls)[0][tuple(nearest)]
    return regions
