"""What a `Convolution` sums a kernel against: the operands of kernel averages, or the entries to a stay."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate

from pulsevax.engine.convolution import Put
from pulsevax.engine.functions import polynomial
from pulsevax.engine.history import DENSE_TERMS, INVERSE_LENGTH, HistoryBuffer
from pulsevax.engine.kernel_table import GAUSS, TERMS, Block, escaping, load, routine, store
from pulsevax.engine.lanes import Cells, Element, Lanes
from pulsevax.engine.multipole import Carry
from pulsevax.engine.staged import Int, Mask, Real
from pulsevax.engine.stay_strata import Index, StayStrata
from pulsevax.engine.thinning import Thinning
from pulsevax.engine.strata import ArrayWriter
from pulsevax.model.arrays import sizes_of
from pulsevax.model.expr import ZERO, Delayed, Expr, Sojourn, State, Time, is_constant, reads_past, state_names, walk
from pulsevax.model.system import System


def can_convolve(node: Delayed) -> bool:
    """Whether an average has one kernel, and a function of the states at one moment, which the steps have resolved."""
    if any(reads_past(part) or isinstance(part, Time) for part in walk([node.operand])):
        return False
    return bool(state_names(node)) and sizes_of([node.kernel], {})[0] == 1


def at_nodes(
    lanes: Lanes, nodes: Real, sizes: Sequence[int], write: Callable[[Real, Sequence[Cells]], None]
) -> list[Element]:
    """Arrays of these sizes at each of a vector of nodes, in one lane. `write` fills their cells for one node.

    The result reads an element of each array as a vector over the nodes.
    """
    cells, blocks = [lanes.cells(size) for size in sizes], [Block(lanes, size * nodes.width) for size in sizes]
    with lanes.code.count(0, nodes.width) as j:
        write(nodes.lane(j), cells)
        for own, block, size in zip(cells, blocks, sizes, strict=True):
            for i in lanes.each(range(size), unrolled=0):
                block.set(j + i * nodes.width, own[i])

    def reader(block: Block) -> Element:
        return lambda i: block.get(i * nodes.width, nodes.width)

    return list(map(reader, blocks))


class Operands:
    """Functions of the states, as a `Source`. Before t = 0 they are right only if the states' histories are constant.

    `evaluate` gives their values from what reads a state by its name.
    """

    flowing, loss, exposure, moves, cohorts = True, None, None, None, None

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


class ArrayOperands:
    """`Operands` in a system whose strata are loops, with a channel for each element.

    `arrays_in` gives what evaluates them in a state.
    """

    flowing, loss, exposure, moves, cohorts = True, None, None, None, None

    def __init__(
        self,
        history: HistoryBuffer,
        system: System,
        operands: Sequence[Expr],
        arrays_in: Callable[[Cells], ArrayWriter],
    ) -> None:
        self._history, self._system, self._operands, self._arrays_in = history, system, operands, arrays_in
        self._sizes = sizes_of(operands, system.sizes)
        self.channels, self.polynomial = sum(self._sizes), all(isinstance(operand, State) for operand in operands)

    def rates(self, record: Int, x: Real, recorded: Mask, put: Put) -> None:
        history, lanes, system = self._history, self._history.lanes, self._system

        def write(fraction: Real, targets: Sequence[Cells]) -> None:
            y = lanes.cells(lanes.states)
            for name in sorted(state_names(*self._operands)):
                first, past = system.offset[name], system.variables[system.position[name]].history
                before = lanes.constant_elements(past if is_constant(past) else ZERO)
                for i in lanes.each(range(system.sizes[name]), wide=True, unrolled=0):
                    value = polynomial(fraction, history.terms(record, first, i))
                    Cells(lanes, y.slot + first)[i] = recorded.choose(value, before(i))
            arrays = self._arrays_in(y)
            for operand, target, size in zip(self._operands, targets, self._sizes, strict=True):
                arrays.fill([operand], [target], size)

        firsts = accumulate(self._sizes, initial=0)
        for values, first, size in zip(at_nodes(lanes, x, self._sizes, write), firsts, self._sizes, strict=False):
            for i in lanes.each(range(size), unrolled=0):
                put(i + first, values(i))


class StayMoves:
    """The `Moves` of some `copies` of a stay's strata: its constant losses, and the flows that carry it with them."""

    def __init__(self, lanes: Lanes, thinning: Thinning, copies: int) -> None:
        self._lanes, self._thinning, self._copies = lanes, thinning, copies
        self._terms = Block(lanes, 2 * TERMS * thinning.size)
        self._spans = Block(lanes, TERMS)
        self._routines = {width: routine(lanes, partial(self._write_carry, width), Int) for width in (GAUSS, TERMS)}
        self.carry: Carry = self._carry

    def pace(self) -> Real:
        return abs(self._thinning.fastest.get()) + self._thinning.norm.get()

    def _carry(self, place: Int, spans: Real) -> None:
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


class Entries:
    """Those who enter some stays that are alike, as a `Source` with a channel for each stratum of each.

    They must have the losses and moves of one `sojourn`, and share any exposure among all their strata.
    """

    polynomial = True

    def __init__(
        self, history: HistoryBuffer, sojourn: Sojourn, stays: Sequence[StayStrata], thinning: Thinning, flowing: bool
    ) -> None:
        self._history, self._stays, self.flowing = history, stays, flowing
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

    def rates(self, record: Int, x: Real, recorded: Mask, put: Put) -> None:
        history, inverse = self._history, self._history.read(record, INVERSE_LENGTH)
        for channel, i, j in self._counters():
            terms = [history.read(record, j + history.field(i, n)) * (inverse * n) for n in range(1, DENSE_TERMS)]
            put(channel, polynomial(x, terms))

    def cohorts(self, record: Int | None, put: Put) -> None:
        history = self._history
        for channel, i, j in self._counters():
            put(channel, history.lanes.y[j + i] if record is None else history.read(record, j + history.field(i, 0)))
