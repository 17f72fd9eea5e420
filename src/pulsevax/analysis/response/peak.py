"""When an expression reaches its greatest value in a run, if it does so once and smoothly."""

import numpy as np
from numpy.polynomial import Chebyshev

from pulsevax.analysis.runs import Values, begin, run
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Expr, State, reads_past, walk
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

SURVEY_RTOL = 1e-9  # of the run that finds the top; its steps are short enough to miss one by far less than RIVAL
RIVAL = 1e-2  # relative; another top this near in height may take over after a small change
POINTS, DEGREE = 24, 12  # of the polynomial through the top
AGREEMENT = 1e-10  # relative, between that polynomial, its points and the peak


def time_of_peak(system: System, values: Values, root: Expr, until: float, peak: float, rtol: float) -> float | None:
    """The time at which `root` has the value `peak`, which is its greatest, where a small change keeps it at a top.

    It is `until` if the value is still rising then. It is None if the peak is at a jump or a corner, or has a rival,
    or if the expression reads the past.
    """
    if any(map(reads_past, walk([root]))):
        return None

    def along(times: Floats, states: Floats) -> Floats:
        def leaf(node: Expr) -> object:
            if isinstance(node, State):
                own = states[:, system.places([node.name])].T
                return own if len(own) > 1 else own[0]
            return times if node is TIME else values.get(node, times)  # the one other leaf is a time just before t

        return np.broadcast_to(Formulas([root])(leaf)[0], times.shape)

    rows = begin(system, values, until, SURVEY_RTOL, every_step=True).finish().rows
    times, heights = rows[:, 0], along(rows[:, 0], rows[:, 1:])
    top, high = int(heights.argmax()), np.flatnonzero(heights >= peak - RIVAL * abs(peak))
    if not top or not len(high) or (np.diff(high) > 1).any():
        return None
    if (np.diff(heights[high[0] : top + 1]) < 0).any() or (np.diff(heights[top : high[-1] + 1]) > 0).any():
        return None
    first, last = times[top - 1], times[min(top + 1, len(times) - 1)]
    if times[top] == first or (times[top] == last and last < until):  # the two sides of a pulse
        return None
    nodes = first + (last - first) * (1 - np.cos(np.pi * (np.arange(POINTS) + 0.5) / POINTS)) / 2
    near = along(nodes, run(system, values, nodes, rtol))
    curve = Chebyshev.fit(nodes, near, DEGREE, [first, last])
    turns = [float(t.real) for t in curve.deriv().roots() if not t.imag and first < t.real < last]
    best = max([*turns, *[until] * bool(last == until)], key=lambda t: float(curve(t)), default=None)
    misses = [] if best is None else [*(curve(nodes) - near), curve(best) - peak]
    return best if np.abs(misses).max(initial=0) <= AGREEMENT * abs(peak) else None
