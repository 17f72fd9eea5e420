"""What a `Convolution` sums a kernel against: the operands of kernel averages, or the entries to a stay."""

from collections.abc import Callable, Sequence

from pulsevax.engine.convolution import Put
from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import DENSE_TERMS, INVERSE_LENGTH, HistoryBuffer
from pulsevax.engine.staged import Int, Mask, Real
from pulsevax.engine.stay_strata import StayStrata
from pulsevax.model.expr import ZERO, Delayed, Expr, Sojourn, State, Time, is_constant, reads_past, state_names, walk
from pulsevax.model.system import System


def smooth_within_steps(node: Delayed) -> bool:
    """Whether an average's operand is a function of the states at one moment, so that the steps have resolved it."""
    parts = list(walk([node.operand]))
    return not any(reads_past(part) or isinstance(part, Time) for part in parts)


class Operands:
    """Functions of the states, as a `Source`. Before t = 0 they are right only if the states' histories are constant.

    `evaluate` gives their values from what reads a state by its name.
    """

    flowing, loss, exposure, cohorts = True, None, None, None

    def __init__(
        self,
        history: HistoryBuffer,
        system: System,
        operands: Sequence[Expr],
        evaluate: Callable[[Callable[[str], Real]], Sequence[Real]],
    ) -> None:
        self._history, self._system, self._evaluate = history, system, evaluate
        self.channels, self.polynomial = len(operands), all(isinstance(operand, State) for operand in operands)

    def rates(self, record: Int, x: Real, recorded: Mask, put: Put) -> None:
        history, system = self._history, self._system

        def read(name: str) -> Real:
            terms = [history.read(record, history.field(system.offset[name], k)) for k in range(DENSE_TERMS)]
            past = system.variables[system.position[name]].history
            return recorded.choose(polynomial(x, terms), history.lanes.constant(past if is_constant(past) else ZERO))

        for channel, value in enumerate(self._evaluate(read)):
            put(channel, value)


class Entries:
    """Those who enter a stay, as a `Source` with a channel for each stratum. All strata must be thinned alike."""

    polynomial = True

    def __init__(self, history: HistoryBuffer, system: System, sojourn: Sojourn, strata: StayStrata) -> None:
        self._history, self._strata, self.channels = history, strata, strata.size
        self.flowing = any(system.rates[system.position[name]] is not ZERO for name in state_names(*sojourn.entries))
        loss, exposure = sojourn.losses[0], strata.exposure
        self.loss = None if loss is ZERO else lambda: history.lanes.constant(loss)
        self.exposure = None if exposure is None else [history.field(exposure, k) for k in range(DENSE_TERMS)]

    def rates(self, record: Int, x: Real, recorded: Mask, put: Put) -> None:
        history, inverse = self._history, self._history.read(record, INVERSE_LENGTH)
        for k, i in self._strata.counters.items():
            for j in history.lanes.each(range(self._strata.length), unrolled=0):
                terms = [history.read(record, j + history.field(i, n)) * (inverse * n) for n in range(1, DENSE_TERMS)]
                put(j + k, polynomial(x, terms))

    def cohorts(self, record: Int | None, put: Put) -> None:
        history = self._history
        for k, i in self._strata.counters.items():
            for j in history.lanes.each(range(self._strata.length), unrolled=0):
                put(j + k, history.lanes.y[j + i] if record is None else history.read(record, j + history.field(i, 0)))
