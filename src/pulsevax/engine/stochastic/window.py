"""Stretches of time over which whatever depends on t is known within bounds."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

from pulsevax.engine.staged import Mask, Real
from pulsevax.engine.stochastic.sums import NamedSums
from pulsevax.engine.stochastic.workspace import Workspace
from pulsevax.model.arrays import Take
from pulsevax.model.clock import read_clock
from pulsevax.model.expr import TIME, Expr
from pulsevax.model.intervals import END, START, Interval

SHORTEST = 1e-13  # of the time: the narrowest window, a few hundred roundings
WINDOWS_IN_SEASON = 8  # at the least; a wider window would only be halved again


class TimeWindow:
    """A stretch of time from `start` to `end`, with `bounds` on some formulas throughout it, by interval arithmetic.

    The window is halved until its owner finds the bounds tight, and doubles when it ends. So it closes in on any
    switch, with no need to know when that comes, and cannot step over a surge however brief. The bounds read `cells`.
    """

    def __init__(self, workspace: Workspace, sums: NamedSums, roots: Sequence[Expr]) -> None:
        self._workspace = workspace
        formulas = [root.operand if isinstance(root, Take) else root for root in sums.with_operands(roots)]
        self._periods = [period for period in read_clock(formulas).periods if not sums.templates.columns_in(period)]
        self.start, self.end, self.width = (workspace.cell() for _ in range(3))
        self.cells: dict[Expr, int] = {START: self.start.slot, END: self.end.slot}
        self.bounds = sums.bounds(roots, {TIME: Interval(START, END)})

    def reset(self) -> None:
        self.end.set(-math.inf)
        self.width.set(self._workspace.until.get())

    def _open(self, width: Real) -> None:
        self.width.set(width)
        self.start.set(t := self._workspace.t.get())
        self.end.set(t + width)

    def fit(self, is_tight: Callable[[], Mask]) -> None:
        """Make the window hold the present time, and narrow it until the code that `is_tight` writes says so."""
        workspace, code = self._workspace, self._workspace.code
        t, until = workspace.t.get(), workspace.until.get()
        narrowest = SHORTEST * (t + 1e-3 * until)
        with code.when(t >= self.end.get()):
            widest = reduce(Real.min, [workspace.constant(p) / WINDOWS_IN_SEASON for p in self._periods], until)
            self._open((2 * self.width.get()).min(widest).max(narrowest))
        with code.loop() as loop:
            loop.leave_if(is_tight() | (self.width.get() <= narrowest))
            self._open(0.5 * self.width.get())
