"""Sines and cosines of the time, worked out for all the stages of a step at once."""

from collections.abc import Sequence
from dataclasses import dataclass

from pulsevax.engine.expressions import ExpressionWriter
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.staged import Real
from pulsevax.model.algebra import rebuild
from pulsevax.model.arrays import sizes_of
from pulsevax.model.expr import TIME, Apply, Expr, Time, fold, is_constant, reads_past, walk

MOST_WAVES = 6  # each lengthens the code of every stage, so any further ones stay in the rates
ARITHMETIC = ("+", "-", "*", "/", "neg")


@dataclass(frozen=True, eq=False)
class Wave(Time):
    """A leaf that stands for a sine or cosine whose value has been worked out beforehand."""

    of: Expr


def _is_wave(node: Expr) -> bool:
    """Whether this is one sine or cosine of plain arithmetic on the time."""
    if not (isinstance(node, Apply) and node.op in ("sin", "cos")) or is_constant(node):
        return False
    parts = walk(node.args, is_constant)
    plain = all(n is TIME or is_constant(n) or (isinstance(n, Apply) and n.op in ARITHMETIC) for n in parts)
    return plain and sizes_of([node], {}) == [1]


class StageWaves:
    """Takes the waves out of a single run's rates, where each would cost a call of the C library at every stage.

    The times of an explicit step's stages are known before it starts, so `tabulate` takes them as one vector. Before
    each evaluation of `rates`, the loop must call either `select` or `evaluate`.
    """

    def __init__(self, lanes: Lanes, writer: ExpressionWriter, rates: Sequence[Expr]) -> None:
        self._lanes, self._writer = lanes, writer
        self.waves = list(filter(_is_wave, walk(rates, reads_past)))[:MOST_WAVES]
        self._present = [lanes.extent(Wave(wave)) for wave in self.waves]
        self._fractions: list[float] = []
        self._tables: list[Cells] = []

        def replaced(node: Expr, children: list[Expr]) -> Expr:
            return Wave(node) if node in self.waves else rebuild(node, children) if children else node

        self.rates = fold(rates, replaced, reads_past) if self.waves else list(rates)

    def tabulate(self, h: Real, fractions: Sequence[float]) -> None:
        """Work out the waves at these fractions of the step of length `h`."""
        lanes, code = self._lanes, self._lanes.code
        self._fractions = sorted(set(fractions))
        padded = self._fractions + [1.0] * (-len(self._fractions) % lanes.register)
        self._tables = [lanes.cells(len(padded)) for _ in self.waves]
        values = self._writer.of_time(self.waves, lanes.t.get() + code.vector(padded) * h)
        for table, value in zip(self._tables, values, strict=True):
            # The polynomial may round to just beyond 1, and a root of 1 + cos(t) must still exist.
            code.store("work", table.slot, code.real(-1).max(code.real(1).min(value)))

    def select(self, fraction: float) -> None:
        """Give the rates the waves at one of the fractions that were tabulated."""
        for present, table in zip(self._present, self._tables, strict=True):
            present[0] = table[self._fractions.index(fraction)]

    def evaluate(self, time: Real) -> None:
        """Give the rates the waves at any time."""
        for present, value in zip(self._present, self._writer.of_time(self.waves, time), strict=True):
            present[0] = value
