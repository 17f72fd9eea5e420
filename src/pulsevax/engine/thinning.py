"""The constant losses from the strata of a stay and the moves between them, applied by their structure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from pulsevax.engine.functions import exp
from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.staged import Int, Local, Real
from pulsevax.engine.stay_strata import Index, Strip, across, lane_routine
from pulsevax.engine.transfers import sum_of_terms
from pulsevax.model.arrays import sizes_of
from pulsevax.model.expr import Expr, Sojourn

SERIES_ERROR = 1e-15  # of its sum, at which the series of a matrix exponential stops
PIECE_E_FOLDS = 40.0  # the most that one series spans; a longer one has fewer terms for each e-fold
MOST_TERMS, MOST_PIECES = 120, 1e6  # the first is enough for PIECE_E_FOLDS; the second only stops an endless loop
BAND_FILL = 4  # moves are kept as bands unless those have more than so many places for each move
UNROLLED_BANDS = 4  # more are taken in a loop, which keeps compiling quick
MOST_IN_MATRIX = 256  # strata, up to which there is room for the whole matrix of a fixed stay

# What a series adds at its next term: some arrays over the strata, each with its weight.
Gains = Callable[[], Sequence[tuple[Real, Strip]]]


class Thinning:
    """Writes the code that takes `people` through the matrix A of a `Sojourn`, in one lane.

    A is B - q, where q is the `fastest` loss, so that B has no negative entry and the series of exp(B s) none either
    (uniformisation). If `uniform`, B is zero. B is kept as its bands, as ageing and travel within a grid of strata give
    it, or else as a list of moves. Either way a term of the series costs in proportion to the strata and the moves.
    """

    def __init__(self, lanes: Lanes, sojourn: Sojourn, size: int, sizes: Mapping[str, int]) -> None:
        self._lanes, self._sojourn, self.size, self._sizes = lanes, sojourn, size, sizes
        self.uniform = not sojourn.moves and len(set(sojourn.losses)) == 1 == sizes_of(sojourn.losses, sizes)[0]
        self.fastest, self.norm = lanes.cell(), lanes.cell()  # the latter bounds B's columns
        shifts = sorted({source - target for source, target in sojourn.moves})
        self._banded = len(shifts) * size <= BAND_FILL * len(sojourn.moves)
        self._shifts = shifts if self._banded else []  # from the stratum that gains, to the one that it gains from
        self._diagonal = Strip.of(lanes, size)
        self._moves = Strip.of(lanes, len(shifts) * size if self._banded else len(sojourn.moves))
        self.people = Strip.of(lanes, size)
        # Two partial sums in turn, with margins of zeros for the bands to read beyond the first and last stratum.
        margin = max(map(abs, self._shifts), default=0)
        self._sums, self._apart = Strip.of(lanes, 2 * size + 3 * margin).after(margin), size + margin

    def _constants(self, roots: Sequence[Expr], count: int) -> Iterator[tuple[Index, Real]]:
        """A loop over `count` constants, which are given one by one or as a single array."""
        lanes = self._lanes
        if len(roots) == count:
            yield from enumerate(map(lanes.constant, roots))
            return
        array = lanes.constants(roots[0], count) if sizes_of(roots, self._sizes)[0] > 1 else None
        with lanes.code.count(0, count) as j:
            yield j, array[j] if array else lanes.constant(roots[0])

    def build(self) -> None:
        """Lay B out for the present lane's values."""
        lanes, sojourn, diagonal = self._lanes, self._sojourn, self._diagonal
        for j, loss in self._constants(sojourn.losses, self.size):
            diagonal[j] = loss
        fastest, slowest = Local(diagonal[0]), Local(diagonal[0])
        for j in lanes.each(range(1, self.size), unrolled=0):
            fastest.set(diagonal[j].max(fastest.get()))
            slowest.set(diagonal[j].min(slowest.get()))
        self.fastest.set(fastest.get())
        self.norm.set(0 if self.uniform else fastest.get() - slowest.get().min(0))
        for j in lanes.each(range(self.size), unrolled=0):
            diagonal[j] = fastest.get() - diagonal[j]
        places = self._places()
        for j in lanes.each(range(self._moves.room), unrolled=0):
            self._moves[j] = 0
        for k, rate in self._constants(sojourn.rates, len(places)):
            self._moves[places[k] if isinstance(k, int) else lanes.table(places)[k]] += rate

    def _places(self) -> list[int]:
        """Where the rate of each move is kept. Within a band, two moves between the same strata share a place."""
        band = {shift: k * self.size for k, shift in enumerate(self._shifts)}
        return [band[a - b] + b if self._banded else k for k, (a, b) in enumerate(self._sojourn.moves)]

    def entries(self) -> Iterator[tuple[Int, Int, Real]]:
        """A loop over the entries of B, the diagonal first, with the strata that each takes from and gives to."""
        lanes, moves = self._lanes, dict(zip(self._places(), self._sojourn.moves, strict=True))
        with lanes.code.count(0, self.size) as j:
            yield j, j, self._diagonal[j]
        if moves:
            places, sources, targets = map(lanes.table, (list(moves), *zip(*moves.values(), strict=True)))
            with lanes.code.count(0, len(moves)) as k:
                yield sources[k], targets[k], self._moves[places[k]]

    def order(self, width: Real) -> Real:
        """The last term of the series that counts, for ages up to `width`."""
        code, reach = self._lanes.code, self.norm.get() * width
        order, term, whole = Local(code.real(0)), Local(reach), Local(code.real(1))
        with code.loop() as loop:
            loop.leave_if(~(term.get() > SERIES_ERROR * whole.get()) | (order.get() > MOST_TERMS))
            order.set(order.get() + 1)
            whole.set(whole.get() + term.get())
            term.set(term.get() * reach / (order.get() + 1))
        return order.get()

    def advance(self, width: Real, order: Real, gains: Gains | None = None) -> None:
        """Multiply `people` by exp(A width), and add the sum of (B width)^k m_k / k! for k up to `order`.

        `gains` gives each m_k in turn, from k = `order` down, since the sum is by Horner's rule.
        """
        lanes, code, size = self._lanes, self._lanes.code, self.size
        lasting = exp(-self.fastest.get() * width)
        if self.uniform:
            terms = [(lasting, self.people), *(gains() if gains else ())]
            for j in across(lanes, size):
                self._sums[j] = _weighted(terms, j)
            for j in across(lanes, size):
                self.people[j] = self._sums[j]
            return
        for j in across(lanes, size):
            self._sums[j] = 0
        with code.count(0, (count := order.whole() + 1)) as done:
            k = order - done.real()
            old, new = (self._sums.after(((done + turn) & 1) * self._apart) for turn in (0, 1))
            terms, scale = [(lasting, self.people), *(gains() if gains else ())], width / (k + 1)
            for j in across(lanes, size):
                new[j] = _weighted(terms, j) + scale * self._bands_times(old, j)
            if not self._banded:
                with code.count(0, len(self._sojourn.moves)) as move:
                    source, target = (lanes.table(ends)[move] for ends in zip(*self._sojourn.moves, strict=True))
                    new[target] += scale * self._moves[move] * old[source]
        for j in across(lanes, size):
            self.people[j] = self._sums.after((count & 1) * self._apart)[j]

    def _bands_times(self, numbers: Strip, j: Index) -> Real:
        """Row j of the diagonal and the bands of B, times these numbers."""
        product = Local(self._diagonal[j] * numbers[j])
        for k in self._lanes.each(range(len(self._shifts)), unrolled=UNROLLED_BANDS):
            shift = self._shifts[k] if isinstance(k, int) else self._lanes.table(self._shifts)[k]
            product.set(product.get() + self._moves.after(k * self.size)[j] * numbers.after(shift)[j])
        return product.get()

    def pieces(self, span: Real) -> Real:
        """Into how many equal pieces a span of ages is cut, each with its own series."""
        return (self.norm.get() * span / PIECE_E_FOLDS).max(0).min(MOST_PIECES).intrinsic("floor") + 1

    @property
    def term_cost(self) -> float:
        """Of one term of the series, in products of a number with an array over the strata."""
        listed = 0 if self._banded else len(self._sojourn.moves) * self._lanes.register / self.size
        return 3 + len(self._shifts) + listed


def _weighted(terms: Sequence[tuple[Real, Strip]], j: Index) -> Real:
    first, *rest = (weight * strip[j] for weight, strip in terms)
    return sum(rest, first)


class Passage:
    """Takes entries through the constant losses and moves of a whole fixed stay, in all lanes.

    Where the series is long, because moves are fast or the stay is long, a lane works out the matrix exp(A length) at
    the start of its run. Otherwise it applies the series each time, at a cost that is in proportion to the strata.
    It is for stays with moves; without them, each stratum has only a factor of its own.
    """

    def __init__(self, lanes: Lanes, thinning: Thinning, length: Expr) -> None:
        self._lanes, self._thinning, self._length = lanes, thinning, length
        self._matrix = lanes.cells(thinning.size**2) if thinning.size <= MOST_IN_MATRIX else None
        self._pieces, self._order, self._by_matrix = lanes.cell(), lanes.cell(), lanes.cell()
        self._by_series = lane_routine(lanes, self._write_series, [Int, Int])

    def build(self) -> None:
        """Prepare for the present lane's values, once the `Thinning` is built."""
        lanes, code, thinning, size = self._lanes, self._lanes.code, self._thinning, self._thinning.size
        self._pieces.set(pieces := thinning.pieces(lanes.constant(self._length)))
        self._order.set(order := thinning.order(lanes.constant(self._length) / pieces))
        if not self._matrix:
            return
        self._by_matrix.set((cheaper := pieces * (order + 1) * thinning.term_cost > size).choose(1, 0))
        with code.when(cheaper), code.count(0, size) as j:
            column = Cells(lanes, j * size + self._matrix.slot)
            with code.count(0, size) as i:
                column[i] = i.equals(j).choose(1, 0)
            self._by_series(column.slot, column.slot)

    def apply(self, entries: Cells, result: Cells) -> None:
        """Fill `result` with those of the `entries` who see the stay out, by the stratum in which they do."""
        lanes, code, size = self._lanes, self._lanes.code, self._thinning.size
        if self._matrix:
            with code.when(self._by_matrix.get() > 0):
                for i in lanes.each(range(size), wide=True, unrolled=0):
                    result[i] = sum_of_terms(partial(self._term, self._matrix, entries, i), size, lanes)
        with lanes.one_by_one(lanes.running() & self._by_matrix.get().equals(0)):
            self._by_series(entries.slot, result.slot)

    def _term(self, matrix: Cells, entries: Cells, row: Index, column: Index) -> Real:
        return Cells(self._lanes, column * self._thinning.size + matrix.slot)[row] * entries[column]

    def _write_series(self, _: Int, entries: Int, result: Int) -> None:
        lanes, thinning = self._lanes, self._thinning
        for j in lanes.each(range(thinning.size), wide=True, unrolled=0):
            thinning.people[j] = Cells(lanes, entries)[j]
        with lanes.code.count(0, self._pieces.get().whole()):
            thinning.advance(lanes.constant(self._length) / self._pieces.get(), self._order.get())
        for j in lanes.each(range(thinning.size), wide=True, unrolled=0):
            Cells(lanes, result)[j] = thinning.people[j]
