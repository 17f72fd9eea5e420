"""Code for the operations that move elements between strata: picking, shifting, spreading and summing.

With the constant factors around it, each is a sparse constant matrix times one array. Ageing is one diagonal of such a
matrix, and a contact matrix in each of many places is a row of like blocks. The pattern is found from the indices
alone, and decides which loop is written.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pulsevax.engine.lanes import Cells, Element, Lanes, VectorIndex
from pulsevax.engine.staged import Int, Local, Real
from pulsevax.model.algebra import div, mul
from pulsevax.model.arrays import Pool, Product, Take, picked, pooled
from pulsevax.model.expr import ONE, Apply, Expr
from pulsevax.numerics.arrays import Ints

SPARSEST_DIAGONAL = 8  # a diagonal of a long array is read whole only if one in so many of its entries is there
SHORT = 64  # elements; so short an array is always read whole
RUNNING_SUMS = 4  # so many hide the latency of addition
MOST_SUM_REGISTERS = 8  # for all the running sums of a block, which leaves as many for their terms
MOST_UNROLLED_TERMS = 16  # a longer sum is a loop; in a shorter one, the loop would cost as much as the terms


@dataclass(frozen=True)
class Transfer:
    """Starting from `size` zeros, term k adds element sources[k] of the `array`, times its weight, at targets[k].

    The weight is the product of the `factors`. Each is a constant, with the element of it that each term takes.
    """

    array: Expr
    sources: Ints
    targets: Ints
    size: int
    factors: list[tuple[Expr, Ints]]

    def weights(self, terms: Ints) -> Expr:
        """The weights of these terms, as an array or as one number for all."""
        return reduce(mul, [ONE, *(picked(factor, places[terms].tolist(), {}) for factor, places in self.factors)])

    @property
    def is_slice(self) -> bool:
        """Whether the result is just a stretch of the array."""
        whole = np.array_equal(self.targets, np.arange(self.size))
        return whole and not self.factors and np.array_equal(self.sources, self.targets + self.sources[0])

    @property
    def is_diagonal(self) -> bool:
        """Whether every element moves by the same distance, and enough of them do to be worth reading all."""
        distances = self.targets - self.sources
        full = self.size <= max(SHORT, SPARSEST_DIAGONAL * len(distances))
        return bool(self.size > 1 and full and (distances == distances[0]).all() and (np.diff(self.targets) > 0).all())


def transfer_of(
    node: Take | Pool | Product, sizes: Mapping[Expr, int], varying: set[Expr], known: Callable[[Expr], bool]
) -> Transfer:
    """The node as a `Transfer`. It takes in the constant factors and picks within it, down to a `known` array."""
    factors: list[tuple[Expr, Ints]] = []

    def note(constant: Expr, places: Ints, divides: bool = False) -> None:
        while isinstance(constant, Take):
            places = np.array(constant.places)[places]
            constant = constant.operand
        factors.append((div(1, constant) if divides else constant, places * (sizes[constant] > 1)))

    array = node.operand
    if isinstance(node, Product):
        targets, sources = np.divmod(entries := np.arange(sizes[node.matrix]), sizes[node.matrix] // node.rows)
        note(node.matrix, entries)
    else:
        places, counted = np.array(node.places), np.arange(len(node.places))
        targets, sources = (counted, places) if isinstance(node, Take) else (places, counted)
    while True:
        sources = sources * (sizes[array] > 1)
        match array:
            case _ if known(array):
                break
            case Take(array, inner):
                sources = np.array(inner)[sources]
            case Apply("*", (constant, rest)) if constant not in varying:
                note(constant, sources)
                array = rest
            case Apply("*" | "/" as op, (rest, constant)) if constant not in varying:
                note(constant, sources, divides=op == "/")
                array = rest
            case _:
                break
    order = np.argsort(targets, kind="stable")
    return Transfer(array, sources[order], targets[order], sizes[node], [(f, at[order]) for f, at in factors])


def diagonal_reader(lanes: Lanes, transfer: Transfer, source: Cells) -> Element:
    """What works out an element of a diagonal transfer where it is needed, with no loop or memory of its own."""
    weights = pooled(transfer.weights(np.arange(len(transfer.targets))), transfer.targets.tolist(), transfer.size)
    weight, distance = lanes.constant_elements(weights), int(transfer.targets[0] - transfer.sources[0])
    shifted = Cells(lanes, source.slot - distance)
    if len(transfer.targets) == transfer.size:
        return lambda i: weight(i) * shifted[i]
    # Where the weight is 0 the cell may belong to something else, or to the margin, and hold anything.
    lanes.margin = max(lanes.margin, abs(distance) + transfer.size)
    return lambda i: (own := weight(i)) * own.equals(0).choose(0, shifted[i])


def write_transfer(lanes: Lanes, transfer: Transfer, source: Cells) -> Cells:
    """Write the loop for any transfer, and return the cells of its result. Those without a term stay 0 throughout."""
    code, result = lanes.code, lanes.cells(transfer.size)
    targets, counts = np.unique(transfer.targets, return_counts=True)
    ragged = bool((counts != counts[0]).any())
    if ragged:  # each term is then added by itself
        targets = transfer.targets
        for i in lanes.each(range(transfer.size), wide=True, unrolled=0):
            result[i] = 0
    terms = np.arange(len(transfer.targets)).reshape(len(targets), -1)
    sources, count = transfer.sources[terms], terms.shape[1]
    starts, block, stride = _blocks(targets, sources, 1 if ragged or lanes.width > 1 else lanes.register)
    kind = VectorIndex
    if block > 1 and stride == 0:  # as in a contact matrix: the more sums share a source, the fewer loads of it
        kind = lanes.widest_index(int(np.diff(_stretches(targets, sources)[0]).min()), 4)
        starts, block, _ = _blocks(targets, sources, kind.registers * lanes.register)
    along = (np.diff(sources) == 1).all() and count >= 2 * lanes.register and lanes.width == 1
    if along := along and (block == 1 or stride > 1):  # long sums over neighbours take several terms at a time instead
        starts, block = np.arange(len(targets)), 1
    weights, first_weights = _weight_table(lanes, transfer, terms[starts[:, None] + np.arange(block)])
    offsets = sources[starts] - sources[starts, :1]
    alike = (offsets == offsets[0]).all()
    target_at, source_at, weight_at, offset_at = (
        _index_reader(lanes, places)
        for places in (targets[starts], sources[starts, 0], first_weights, offsets[0] if alike else offsets.ravel())
    )

    def index(i: Int | int, wide: bool) -> Int | int:
        return kind(code, code.integer(i).name, 1) if wide else i

    with code.count(0, len(starts)) as b:
        first, first_weight = source_at(b), weight_at(b)

        def term(j: Int | int) -> Real:
            place, wide = first + offset_at(j if alike else b * count + j), isinstance(j, VectorIndex) or block > 1
            if block == 1 or stride in (0, 1):
                value = source[index(place, wide and (block == 1 or stride == 1))]
            else:
                value = code.packed([source[place + k * stride] for k in range(block)])
            return (value * weights(index(first_weight + j * block, wide)) if weights else value).spread(
                kind.registers * lanes.register if wide else lanes.present_width
            )

        chains = min(RUNNING_SUMS, MOST_SUM_REGISTERS // kind.registers)
        total = lanes.total(term, count) if along else sum_of_terms(term, count, lanes, chains)
        target = index(target_at(b), block > 1)
        result[target] = result[target] + total if ragged else total
    return result


def _stretches(targets: Ints, sources: Ints) -> tuple[Ints, int]:
    """The bounds of the stretches of neighbouring sums whose sources are evenly spaced, and that spacing."""
    steps = np.diff(sources, axis=0)
    stride = int(steps[0, 0])
    breaks = np.flatnonzero((np.diff(targets) != 1) | (steps != stride).any(axis=1)) + 1
    return np.concatenate([[0], breaks, [len(targets)]]), stride


def _blocks(targets: Ints, sources: Ints, length: int) -> tuple[Ints, int, int]:
    """Cover the sums with blocks of neighbours whose sources are evenly spaced. Blocks may overlap.

    Returns the first sum of each block, their length, which is 1 if there is no such cover, and the spacing.
    """
    if 1 < length <= len(targets):
        bounds, stride = _stretches(targets, sources)
        firsts, stops = bounds[:-1], bounds[1:]
        if (stops - firsts >= length).all():
            runs = zip(firsts.tolist(), stops.tolist(), strict=True)
            return np.array([min(k, b - length) for a, b in runs for k in range(a, b, length)]), length, stride
    return np.arange(len(targets)), 1, 0


def _weight_table(lanes: Lanes, transfer: Transfer, terms: Ints) -> tuple[Element | None, Ints]:
    """Lay out the weights of these blocks of sums in the order of their use, once for all blocks that have the same.

    Returns what reads them, or None if they are all 1, and where each block's begin.
    """
    terms = terms.transpose(0, 2, 1).reshape(len(terms), -1)
    keys = np.hstack([terms[:, :0], *(places[terms] for _, places in transfer.factors)])
    seen: dict[bytes, int] = {}
    distinct, own = np.unique([seen.setdefault(key.tobytes(), b) for b, key in enumerate(keys)], return_inverse=True)
    weights = transfer.weights(terms[distinct].ravel())
    return None if weights is ONE else lanes.constant_elements(weights), own * terms.shape[1]


def _index_reader(lanes: Lanes, places: Ints) -> Callable[[Int | int], Int | int]:
    """What gives element i of these indices: by arithmetic if they are evenly spaced, and else from a table."""
    first, step = int(places[0]), int(places[1] - places[0]) if len(places) > 1 else 0
    if (np.diff(places) == step).all():
        return lambda i: i * step + first
    return lanes.table(places).__getitem__


def sum_of_terms(term: Element, count: int, lanes: Lanes, chains: int = RUNNING_SUMS) -> Real:
    """The sum of `count` terms, of any one width, gathered in so many independent `chains` of additions."""
    sums = [term(j) for j in range(min(count, chains))]
    if (rounds := count // chains if count > MOST_UNROLLED_TERMS else 1) > 1:
        running = [Local(value) for value in sums]
        with lanes.code.count(1, rounds) as r:
            for k, own in enumerate(running):
                own.set(own.get() + term(r * chains + k))
        sums = [own.get() for own in running]
    for k, j in enumerate(range(rounds * chains, count)):
        sums[k % chains] += term(j)
    while len(sums) > 1:
        sums = [*sums[2:], sums[0] + sums[1]]
    return sums[0]
