"""Keeping leaps clear of the conditions of pulses.

Near its level a count crosses back and forth, and each crossing may fire a pulse. A leap would see at most one of them.
So crowds may move only if no condition can change anywhere in the box of counts that a leap may visit. Leaps shrink as
a level comes near, until the states that the conditions read can be followed event by event, as in an exact run.
"""

from pulsevax.engine.staged import Real
from pulsevax.engine.stochastic.clocks import Clocks
from pulsevax.engine.stochastic.forecast import Forecast
from pulsevax.engine.stochastic.graph import FormulaGraph
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.workspace import Workspace
from pulsevax.model.algebra import apply
from pulsevax.model.expr import TIME, Expr, State, state_names
from pulsevax.model.intervals import Interval

DEVIATIONS = 4  # standard deviations in the box; about one leap in 15,000 that is as long as allowed would leave it
SPARE = 2  # people added to those, for the long tail of a Poisson count with a small mean
MISJUDGED = 0.15  # the share by which the forecast of a state's traffic may be out
NEAR_EVENTS = 64  # a leap that is not clear is halved until it has so few events in the states that conditions read
STRAY_EVENTS = 0.1  # of those, how many may still come in crowds, as from a calendar; two together are then rare


class Clearance:
    """Writes the tests of a leap against the conditions. Each returns about how many times too long the leap is.

    `after_predict` makes the states that conditions read exact, if it must; `after_classify` sees whether that did it.
    """

    def __init__(self, workspace: Workspace, process: Process, forecast: Forecast, clocks: Clocks | None) -> None:
        self._workspace, self._code, self._forecast = workspace, workspace.code, forecast
        self._clocks = clocks
        tests = [apply("!=", test, 0) for test in dict.fromkeys(process.conditions) if state_names(test)]
        read = [i for i, is_read in enumerate(process.states_read(tests)) if is_read]
        self._read, self._count, self._tests = workspace.table(read), len(read), len(tests)
        self._box, self._near = workspace.cells(2 * len(read) + 2), workspace.cell()
        leaves = [*(State(process.names[i]) for i in read), TIME]
        known = {leaf: Interval(State(f"least {k}"), State(f"most {k}")) for k, leaf in enumerate(leaves)}
        ends: list[Expr] = [end for interval in known.values() for end in interval]
        cells = {end: self._box.slot + k for k, end in enumerate(ends)}
        bounds = [end for interval in process.sums.bounds(tests, known) for end in interval]
        self._graph = FormulaGraph(workspace, process.sums, bounds, cells)

    def after_predict(self, h: Real) -> Real:
        workspace, code, forecast, box = self._workspace, self._code, self._forecast, self._box
        traffic, t = workspace.local(0), workspace.t.get()
        with code.count(0, self._count) as k:
            i = self._read[k]
            x, gains, losses = workspace.x[i], forecast.gains[i], forecast.losses[i]
            noise = DEVIATIONS * (gains + losses).intrinsic("sqrt") + MISJUDGED * (gains + losses) + SPARE
            box[2 * k] = (x - (losses > 0).choose((losses - gains).max(0) + noise, 0) - self._unforeseen(t + h)).max(
                x.min(0)
            )
            box[2 * k + 1] = x + (gains > 0).choose((gains - losses).max(0) + noise, 0) + self._unforeseen(t + h)
            traffic.add(gains + losses)
        box[2 * self._count], box[2 * self._count + 1] = t, t + h
        self._graph.refresh()
        self._near.set(0)
        with code.count(0, self._tests) as k:
            self._near.add(self._graph.values[2 * k].equals(self._graph.values[2 * k + 1]).choose(0, 1))
        near = self._near.get() > 0
        with code.when(near), code.count(0, self._count) as k:
            forecast.exact[self._read[k]] = 1
        return (near & (traffic.get() > NEAR_EVENTS)).choose(2, 0)

    def _unforeseen(self, end: Real) -> Real | float:
        """Room for those with clocks of their own, whom the forecast leaves out, and who may all leave at once."""
        return (self._clocks.heaps.soonest()[0] <= end).choose(self._forecast.small, 0) if self._clocks else 0

    def after_classify(self) -> Real:
        strays = self._workspace.local(0)
        with self._code.when(self._near.get() > 0), self._code.count(0, self._count) as k:
            strays.add(self._forecast.leapt[self._read[k]])
        return strays.get() / STRAY_EVENTS
