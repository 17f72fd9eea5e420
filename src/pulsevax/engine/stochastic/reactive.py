"""Firing the pulses that wait for a condition, among whole people, and noticing when chance alone fires them."""

import math
from collections.abc import Iterator
from functools import reduce

from pulsevax.engine.alarm import TOGETHER, Alarm
from pulsevax.engine.staged import Local, Mask, Real
from pulsevax.engine.stochastic.graph import FormulaGraph
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.rates import state_cells
from pulsevax.engine.stochastic.window import TimeWindow
from pulsevax.engine.stochastic.workspace import Workspace
from pulsevax.model.algebra import apply, sub
from pulsevax.model.expr import COMPARISONS, TIME, Apply, Expr, state_names, walk

JITTER_STEPS = 10  # a count that is back across its level within so many steps of one person never really left it


class Jitter:
    """Tells whether a condition has turned true only because whole people wander to and fro across its level.

    For each comparison it adds up how far the two sides have moved apart or together since the condition lapsed. The
    event that turns it true again moves them by one person's worth, which sets the scale. A lapse in which a pulse
    moved them, or in which the infection died out, is a real one.
    """

    def __init__(self, workspace: Workspace, process: Process, condition: Expr) -> None:
        self._workspace, parts = workspace, walk(process.sums.with_operands([condition]))
        tests = [node for node in parts if isinstance(node, Apply) and node.op in COMPARISONS]
        gaps = [sub(*test.args) for test in tests if state_names(test)]
        # At a fixed time, so that only people move the gaps.
        cells = state_cells(process, workspace.x) | {TIME: workspace.until.slot}
        self._count, self._gaps = len(gaps), FormulaGraph(workspace, process.sums, gaps, cells)
        self._last, self._travelled = workspace.cells(len(gaps)), workspace.cells(len(gaps))

    def reset(self) -> None:
        with self._workspace.code.count(0, self._count) as k:
            self._last[k], self._travelled[k] = math.nan, math.inf

    def follow(self, held: Mask, abrupt: Mask, faded: Mask) -> Mask:
        """Note the present state, and return whether the condition, if it has just turned true, did so by jitter.

        It `held` at the last look. Since then, people may have moved all at once (`abrupt`).
        """
        brief = Local(self._workspace.code.constant(Mask, 0))
        self._gaps.refresh()
        with self._workspace.code.count(0, self._count) as k:
            gap = self._gaps.values[k]
            step = abs(gap - self._last[k])
            travelled = held.choose(0, self._travelled[k]) + step
            self._travelled[k] = travelled = (faded | (abrupt & (step > 0))).choose(math.inf, travelled)
            self._last[k] = gap
            brief.set(brief.get() | ((step > 0) & (travelled > step) & (travelled <= JITTER_STEPS * step)))
        return brief.get() & ~held


class ConditionWatch:
    """All the `when` pulses of a process, which fire in the order that `engine.reactive.ReactivePulses` describes.

    A step must end at `next`, and by `steady_until`. The cells "jittered" flag each pulse whose alarm has been raised
    by jitter.
    """

    def __init__(self, workspace: Workspace, process: Process) -> None:
        self._workspace, sums = workspace, process.sums
        triggers = {k: pulse.trigger for k, pulse in enumerate(process.pulses) if pulse.trigger}
        self._pulses = [(k, when, Alarm(workspace, when, workspace.code.when)) for k, when in triggers.items()]
        self._held = {test: workspace.cell() for test in process.conditions}
        self._jitter = {when.condition: Jitter(workspace, process, when.condition) for when in triggers.values()}
        cells = state_cells(process, workspace.x) | {TIME: workspace.t.slot}
        self._graph = FormulaGraph(workspace, sums, list(self._held), cells)
        self._timed = [apply("!=", test, 0) for test in self._held if sums.reads_time([test])]
        self._window = TimeWindow(workspace, sums, self._timed) if self._timed else None
        if window := self._window:
            ends = [end for interval in window.bounds for end in interval]
            self._bounds = FormulaGraph(workspace, sums, ends, cells | window.cells)
        self._jittered = workspace.cells(len(process.pulses), "jittered")
        self.next, self._pulsed, self._abrupt = workspace.cell(), workspace.cell(), workspace.cell()

    def reset(self) -> None:
        for held in self._held.values():
            held.set(1)  # so that being true from the start is not turning true
        for _, _, alarm in self._pulses:
            alarm.reset()
        for jitter in self._jitter.values():
            jitter.reset()
        if self._window:
            self._window.reset()
        self.next.set(math.inf)
        self._pulsed.set(0)
        self._abrupt.set(0)

    def steady_until(self) -> Real | float:
        """A time before which no condition turns, unless people move."""

        def are_settled() -> Mask:
            self._bounds.refresh()
            ends = self._bounds.values
            return reduce(Mask.__and__, [ends[2 * k].equals(ends[2 * k + 1]) for k in range(len(self._timed))])

        if not self._window:
            return math.inf
        self._window.fit(are_settled)
        return self._window.end.get()

    def note_abrupt_change(self) -> None:
        """Note that people have moved all at once, by a pulse or as a cohort."""
        self._abrupt.set(1)

    def overflowed(self) -> Mask:
        """Whether some pulse has more firings waiting than can be kept."""
        return reduce(Mask.__or__, [alarm.overflowed() for _, _, alarm in self._pulses])

    def firings(self, faded: Mask) -> Iterator[tuple[int, Mask]]:
        """Look at the conditions, and yield each pulse and whether it is due, for the caller to write it.

        The caller's code runs only if it is due, and must come back here before any other fires or time moves on.
        """
        code, t = self._workspace.code, self._workspace.t.get()
        self._graph.refresh()
        holds = {test: abs(self._graph.values[k]) > 0 for k, test in enumerate(self._held)}
        held = {test: cell.get() > 0 for test, cell in self._held.items()}
        abrupt, pulsed = self._abrupt.get() > 0, self._pulsed.get() > 0
        brief = {test: jitter.follow(held[test], abrupt, faded) for test, jitter in self._jitter.items()}
        self._abrupt.set(0)
        changes = [(holds[test] & ~held[test]) | (held[test] & ~holds[test]) for test in holds]
        with code.when(stirred := reduce(Mask.__or__, changes, pulsed | (self.next.get() <= t * (1 + TOGETHER)))):
            for test, cell in self._held.items():
                cell.set(holds[test].choose(1, 0))
            for k, when, alarm in self._pulses:
                test, rearms = when.condition, holds[when.rearm] if when.rearm else None
                raised = alarm.observe(stirred, t, held[test], holds[test], rearms, pulsed)
                self._jittered[k] = (raised & brief[test]).choose(1, self._jittered[k])
            self._pulsed.set(0)
            self.next.set(reduce(Real.min, [alarm.next(t) for _, _, alarm in self._pulses]))
            for k, _, alarm in self._pulses:
                with code.when(due := alarm.due(t) | alarm.overflowed()):
                    self._pulsed.set(1)
                    self.note_abrupt_change()
                    alarm.fired(~alarm.overflowed())
                    yield k, due
