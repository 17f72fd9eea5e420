"""What a `KernelSum` sums a kernel against: the operands of kernel averages, or the entries to a stay."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate

from pulsevax.engine.convolution import Put, Source
from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import DENSE_TERMS, INVERSE_LENGTH, HistoryBuffer
from pulsevax.engine.kernel_table import GAUSS, TERMS, Block, escaping, load, routine, store
from pulsevax.engine.lanes import Cells, Element, Lanes
from pulsevax.engine.quadrature import TimedFormulas
from pulsevax.engine.staged import Int, Mask, Real
from pulsevax.engine.stay_strata import Index, StayStrata
from pulsevax.engine.strata import ArrayWriter
from pulsevax.engine.thinning import Thinning
from pulsevax.model.algebra import substitute
from pulsevax.model.arrays import sizes_of
from pulsevax.model.expr import (
    TIME,
    ZERO,
    Delayed,
    Expr,
    Lagged,
    Sojourn,
    State,
    exposures,
    is_constant,
    reads_past,
    state_names,
    walk,
)
from pulsevax.model.system import System


def at_one_moment(node: Delayed) -> tuple[Expr, Expr] | None:
    """An average's operand as a function of the states at one moment, and the lag of that moment.

    None if it is no such function, or has a kernel for each stratum. A `KernelSum` cannot sum it then.
    """
    parts = list(walk([node.operand], reads_past))
    leaves = [part for part in parts if isinstance(part, State) or reads_past(part)]
    if not leaves or exposures(node.operand) or sizes_of([node.kernel], {})[0] > 1:
        return None
    if all(isinstance(leaf, State) for leaf in leaves):
        return node.operand, ZERO
    lagged = [leaf for leaf in leaves if isinstance(leaf, Lagged)]
    lags = list({leaf.lag for leaf in lagged})
    if lagged != leaves or TIME in parts or len(lags) > 1 or not is_constant(*lags) or sizes_of(lags, {})[0] > 1:
        return None
    return substitute([node.operand], {leaf: leaf.operand for leaf in lagged})[0], lags[0]


def _limit(formulas: TimedFormulas, operands: Sequence[Expr]) -> Callable[[Real, Real, Real], Real] | None:
    return partial(formulas.smooth_until, operands) if TIME in walk(operands) else None


def at_nodes(lanes: Lanes, sizes: Sequence[int], write: Callable[[Int, Sequence[Cells]], None]) -> list[Element]:
    """Arrays of these sizes at each Gauss node of a panel, in one lane. `write` fills their cells for one node.

    The result reads an element of each array as a vector over the nodes.
    """
    cells, blocks = [lanes.cells(size) for size in sizes], [Block(lanes, size * GAUSS) for size in sizes]
    with lanes.code.count(0, GAUSS) as j:
        write(j, cells)
        for own, block, size in zip(cells, blocks, sizes, strict=True):
            for i in lanes.each(range(size), unrolled=0):
                block.set(j + i * GAUSS, own[i])

    def reader(block: Block) -> Element:
        return lambda i: block.get(i * GAUSS, GAUSS)

    return list(map(reader, blocks))


class Operands(Source):
    """Functions of the states and of time, as a `Source`. Before t = 0 they need the histories to be constant.

    `evaluate` gives their values from what reads a state by its name, and the times.
    """

    def __init__(
        self,
        history: HistoryBuffer,
        system: System,
        operands: Sequence[Expr],
        formulas: TimedFormulas,
        evaluate: Callable[[Callable[[str], Real], Real], Sequence[Real]],
    ) -> None:
        self._history, self._system, self._evaluate = history, system, evaluate
        self.channels, self.polynomial = len(operands), all(isinstance(operand, State) for operand in operands)
        self.smooth_until = _limit(formulas, operands)

    def rates(self, record: Int, recorded: Mask, x: Real, times: Real, put: Put) -> None:
        history, system = self._history, self._system

        def read(name: str) -> Real:
            terms = [history.read(record, history.field(system.offset[name], k)) for k in range(DENSE_TERMS)]
            past = system.variables[system.position[name]].history
            return recorded.choose(polynomial(x, terms), history.lanes.constant(past if is_constant(past) else ZERO))

        for channel, value in enumerate(self._evaluate(read, times)):
            put(channel, value)


class ArrayOperands(Source):
    """`Operands` in a system whose strata are loops, with a channel for each element.

    `arrays_in` gives what evaluates them in a state, at a time.
    """

    def __init__(
        self,
        history: HistoryBuffer,
        system: System,
        operands: Sequence[Expr],
        formulas: TimedFormulas,
        arrays_in: Callable[[Cells, Real], ArrayWriter],
    ) -> None:
        self._history, self._system, self._operands, self._arrays_in = history, system, operands, arrays_in
        self._sizes = sizes_of(operands, system.sizes)
        self.channels, self.polynomial = sum(self._sizes), all(isinstance(operand, State) for operand in operands)
        self.smooth_until = _limit(formulas, operands)

    def rates(self, record: Int, recorded: Mask, x: Real, times: Real, put: Put) -> None:
        history, lanes, system = self._history, self._history.lanes, self._system

        def write(node: Int, targets: Sequence[Cells]) -> None:
            y, fraction = lanes.cells(lanes.states), x.lane(node)
            for name in sorted(state_names(*self._operands)):
                first, past = system.offset[name], system.variables[system.position[name]].history
                before = lanes.constant_elements(past if is_constant(past) else ZERO)
                for i in lanes.each(range(system.sizes[name]), wide=True, unrolled=0):
                    value = polynomial(fraction, history.terms(record, first, i))
                    Cells(lanes, y.slot + first)[i] = recorded.choose(value, before(i))
            arrays = self._arrays_in(y, times.lane(node))
            for operand, target, size in zip(self._operands, targets, self._sizes, strict=True):
                arrays.fill([operand], [target], size)

        firsts = accumulate(self._sizes, initial=0)
        for values, first, size in zip(at_nodes(lanes, self._sizes, write), firsts, self._sizes, strict=False):
            for i in lanes.each(range(size), unrolled=0):
                put(i + first, values(i))


class StayMoves:
    """The `Moves` of some `copies` of a stay's strata: its constant losses, and the flows that carry it with them."""

    def __init__(self, lanes: Lanes, thinning: Thinning, copies: int) -> None:
        self._lanes, self._thinning, self._copies = lanes, thinning, copies
        self._terms = Block(lanes, 2 * TERMS * thinning.size)
        self._spans = Block(lanes, TERMS)
        self._routines = {width: routine(lanes, partial(self._write_carry, width), Int) for width in (GAUSS, TERMS)}

    def pace(self) -> Real:
        return abs(self._thinning.fastest.get()) + self._thinning.norm.get()

    def carry(self, place: Int, spans: Real) -> None:
        self._spans.set(0, spans)
        self._routines[spans.width](place)

    def _write_carry(self, width: int, place: Int) -> None:
        """Multiply by exp(A span), whose series has no negative term once the fastest loss is taken out of it."""
        code, thinning, size = self._lanes.code, self._thinning, self._thinning.size
        longest = self._spans.get(width - 1)
        pieces = thinning.pieces(longest)
        spans, order = self._spans.get(0, width) / pieces, thinning.order(longest / pieces).whole()
        lasting = escaping(-thinning.fastest.get() * spans)
        with code.count(0, self._copies) as copy, code.count(0, pieces.whole()):
            people = place + copy * (size * TERMS)
            with code.count(0, size) as j:
                store(people + j * TERMS, first := load(people + j * TERMS, width) * lasting)
                self._terms.set(j * TERMS, first)
            with code.count(0, order) as k:
                old, new = (self._terms.at(((k + turn) & 1) * (size * TERMS)) for turn in (0, 1))
                scale = spans * (1 / (k.real() + 1))
                for source, target, rate in thinning.entries():
                    earlier = 0 if source is target else load(new + target * TERMS, width)
                    store(new + target * TERMS, load(old + source * TERMS, width) * (scale * rate) + earlier)
                with code.count(0, size) as j:
                    store(people + j * TERMS, load(people + j * TERMS, width) + load(new + j * TERMS, width))


class Entries(Source):
    """Those who enter some stays that are alike, as a `Source` with a channel for each stratum of each.

    They must have the losses and moves of one `sojourn`, and share any exposure among all their strata.
    """

    def __init__(
        self, history: HistoryBuffer, sojourn: Sojourn, stays: Sequence[StayStrata], thinning: Thinning, flowing: bool
    ) -> None:
        self._history, self._stays, self.flowing, self.cohorts = history, stays, flowing, self._cohorts
        self.channels, loss, exposure = len(stays) * thinning.size, sojourn.losses[0], stays[0].exposure
        self.moves = None if thinning.uniform else StayMoves(history.lanes, thinning, len(stays))
        self.loss = None if self.moves or loss is ZERO else lambda: history.lanes.constant(loss)
        self.exposure = None if exposure is None else [history.field(exposure, k) for k in range(DENSE_TERMS)]

    def _counters(self) -> Iterator[tuple[Index, int, Index]]:
        """A loop over the channels that have entries, with the place of their counter as a first and an offset."""
        for n, strata in enumerate(self._stays):
            for k, i in strata.counters.items():
                for j in self._history.lanes.each(range(strata.length), unrolled=0):
                    yield j + (k + n * strata.size), i, j

    def rates(self, record: Int, recorded: Mask, x: Real, times: Real, put: Put) -> None:
        history, inverse = self._history, self._history.read(record, INVERSE_LENGTH)
        for channel, i, j in self._counters():
            terms = [history.read(record, j + history.field(i, n)) * (inverse * n) for n in range(1, DENSE_TERMS)]
            put(channel, polynomial(x, terms))

    def _cohorts(self, record: Int | None, put: Put) -> None:
        history = self._history
        for channel, i, j in self._counters():
            put(channel, history.lanes.y[j + i] if record is None else history.read(record, j + history.field(i, 0)))
