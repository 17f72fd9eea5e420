"""Numbers that sum up a run, worked out inside the loop so that no trajectory is stored."""

import math
from collections.abc import Sequence

from pulsevax.engine.expressions import ExpressionWriter
from pulsevax.engine.functions import polynomial
from pulsevax.engine.interface import SAME_TIME, Observable
from pulsevax.engine.lanes import Cell, Lanes, time_epsilon
from pulsevax.engine.method import DenseOutput
from pulsevax.engine.staged import Mask, Real
from pulsevax.model.expr import Expr, state_names
from pulsevax.model.system import System

# Each round of the search for a peak inside a step samples a stretch this much narrower. A parabola's error falls with
# the cube of that, so a few rounds reach rounding.
NARROWING, ROUNDS = 0.04, 4


class Observables:
    """Keeps the value of each `Observable` in `readings`. Peaks are sought inside steps too."""

    def __init__(
        self, lanes: Lanes, writer: ExpressionWriter, system: System, observables: Sequence[Observable]
    ) -> None:
        self._lanes, self._writer, self._system = lanes, writer, system
        self.readings = lanes.cells(len(observables))
        self._of = {
            kind: [(k, o.value) for k, o in enumerate(observables) if o.kind == kind]
            for kind in ("final", "peak", "rows")
        }
        self._inner, self._samples = (
            lanes.cells(lanes.states if self._of["peak"] or self._of["rows"] else 0),
            lanes.cells(3),
        )

    def reset(self) -> None:
        for k, _ in self._of["peak"]:
            self.readings[k] = -math.inf
        for k, _ in self._of["rows"]:
            self.readings[k] = 0  # the rows written so far

    def finish(self, over: Mask) -> None:
        """Take the final values in the lanes whose runs are over. A pulse at the very end has not fired."""
        t = self._lanes.t.get()
        values = self._writer.at([e for _, e in self._of["final"]], t, t, self._lanes.y, t * (1 - 2 * SAME_TIME))
        for (k, _), value in zip(self._of["final"], values, strict=True):
            self.readings.cell(k).set(value, over)

    def start(self, chosen: Mask) -> None:
        """Count the state at t = 0, which a pulse may change before the first step."""
        if self._of["peak"]:
            with self._lanes.code.when(chosen):
                t = self._lanes.t.get()
                values = self._writer.at([e for _, e in self._of["peak"]], t, t, self._lanes.y)
                for (k, _), value in zip(self._of["peak"], values, strict=True):
                    self.readings.cell(k).set(value, chosen)

    def within(self, accepted: Mask, h: Real, dense: DenseOutput) -> None:
        """Raise each peak to the greatest value within the step just taken."""
        for k, expression in self._of["peak"]:
            self._update_peak(self.readings.cell(k), expression, accepted, h, dense)
        for k, expression in self._of["rows"]:
            self._write_rows(self.readings.cell(k), expression, accepted, h, dense)

    def _write_rows(self, row: Cell, expression: Expr, accepted: Mask, h: Real, dense: DenseOutput) -> None:
        """Put the expression's value in the rows whose times fall in the step, which have just been written."""
        lanes, code = self._lanes, self._lanes.code
        with code.when(accepted), code.loop() as loop:
            t, time = lanes.t.get(), code.load("times", row.get().whole())
            loop.leave_if(time > (t + h) * (1 + SAME_TIME))
            for i in lanes.each(self._system.places(state_names(expression)), wide=True):
                self._inner[i] = polynomial((time - t) / h, dense(i))
            (value,) = self._writer.at([expression], time, time, self._inner, time * (1 - 2 * SAME_TIME))
            code.store("rows", row.get().whole() * 2 + 1, value)
            row.set(row.get() + 1)

    def _update_peak(self, peak: Cell, expression: Expr, accepted: Mask, h: Real, dense: DenseOutput) -> None:
        """Sample the step at three points; while their parabola has its top inside, sample closer round that top."""
        lanes, code = self._lanes, self._lanes.code
        read = self._system.places(state_names(expression))
        centre, radius, active = lanes.local(0.5), lanes.local(0.5), lanes.local(accepted.choose(1, 0))
        with code.loop() as rounds:
            wanted = active.get() > 0
            with code.count(0, 3) as j:
                fraction = centre.get() + radius.get() * (j.real() - 1)
                for i in lanes.each(read, wide=True):
                    self._inner[i] = polynomial(fraction, dense(i))
                t = lanes.t.get()
                epsilon = time_epsilon(t, h)
                inside = t + (fraction * h).max(epsilon).min(h - epsilon)
                (self._samples[j],) = self._writer.at([expression], t + fraction * h, inside, self._inner)
            left, middle, right = (self._samples[j] for j in range(3))
            best = left.max(middle).max(right)
            missing = ~(left + middle + right).equals(left + middle + right)
            peak.set(missing.choose(math.nan, best.max(peak.get())), wanted)
            bend = 2 * middle - left - right
            offset = (right - left) / (2 * bend)
            closer = radius.get() * radius.get().equals(0.5).choose(4 * NARROWING, NARROWING)
            near = (abs(offset) < 1.5) | (radius.get() < 0.5)
            onward = wanted & (bend > 0) & near & (best + bend > peak.get()) & (closer > NARROWING**ROUNDS)
            rounds.leave_if(~onward.any())
            active.set(onward.choose(1, 0))
            centre.set(onward.choose((centre.get() + radius.get() * offset).max(closer).min(1 - closer), 0.5))
            radius.set(onward.choose(closer, 0.5))
