"""Loops over the strata of one stay, whether they are states of their own or the elements of an array."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from pulsevax.engine.lanes import IndexTable, Lanes, VectorIndex
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.model.expr import Sojourn, State
from pulsevax.model.system import System

Index = Int | int


class StayStrata:
    """Where the numbers of a `Sojourn` lie in the state vector.

    `counters` and `states` map a stratum to the place of its entries, and of the state that holds its people. Each
    item stands for `length` strata: one if the model is written out, and all of them in an array. Their counters are
    consecutive, but their states need not be. A stay of derivatives may lack either in some strata.
    """

    def __init__(self, lanes: Lanes, system: System, sojourn: Sojourn) -> None:
        self._lanes = lanes
        counters = {k: counter.name for k, counter in enumerate(sojourn.entries) if isinstance(counter, State)}
        self.length = max(system.sizes[name] for name in counters.values())
        self.size = len(sojourn.entries) * self.length
        self.counters = {k: system.offset[name] for k, name in counters.items()}
        exposure = sojourn.exposure.name if isinstance(sojourn.exposure, State) else None
        self.exposure = None if exposure is None else system.offset[exposure]
        self.exposures = 0 if exposure is None else system.sizes[exposure]  # one for all strata, or one for each
        self.states: dict[int, int] = {}
        self._scattered: dict[int, IndexTable] = {}  # the places of states that are not consecutive, by their first
        self._balancers = [0] * self.size
        place = {label: i for i, label in enumerate(system.labels)}
        for node, (name, strata) in system.counted.items():
            if node.sojourn is sojourn:
                places = [system.offset[name] + stratum for stratum in strata]
                self.states[node.stratum] = places[0]
                if places[-1] - places[0] >= len(places):
                    self._scattered[places[0]] = lanes.table(places)
                labels = system.variables[system.position[name]].balancers
                for j, (stratum, own) in enumerate(zip(strata, places, strict=True)):
                    self._balancers[node.stratum + j] = place.get(labels[stratum] or "", own) if labels else own

    def each(self, places: Mapping[int, int], wide: bool = False) -> Iterator[tuple[Index, Index]]:
        """A loop over the `counters` or the `states`, which gives each stratum and its place. See `Lanes.each`."""
        for k, i in places.items():
            table = self._scattered.get(i)
            for j in self._lanes.each(range(self.length), wide and not table, unrolled=0):
                yield j + k, table[j] if table else j + i

    def balancer_of(self, k: Index) -> Index:
        """The place of the state that makes up the error in a stratum, or of the stratum itself if none does."""
        return self._balancers[k] if isinstance(k, int) else self._lanes.table(self._balancers)[k]

    def counter_of(self, k: Index) -> Index:
        """The place of a stratum's entries."""
        return self.counters[k] if isinstance(k, int) else k + self.counters[0]

    def least(self, places: Mapping[int, int], term: Callable[[Index, Index], Real]) -> Real:
        """The least of 1 and of a term, which is given each stratum and its place."""
        least = self._lanes.local(1)
        for k, i in self.each(places):
            least.set(term(k, i).min(least.get()))
        return least.get()

    def any(self, places: Mapping[int, int], test: Callable[[Index, Index], Mask]) -> Mask:
        """The lanes in which a test holds in some stratum."""
        found = Local(self._lanes.code.constant(Mask, 0, self._lanes.present_width))
        for k, i in self.each(places):
            found.set(found.get() | test(k, i))
        return found.get()


@dataclass(frozen=True)
class Strip:
    """Numbers that lie side by side within each lane, so that code for one lane can take several at a time."""

    lanes: Lanes
    slot: Index
    room: int  # for each lane
    first: Index = 0

    @staticmethod
    def of(lanes: Lanes, count: int) -> "Strip":
        """Reserve so many for each lane. They start at zero."""
        return Strip(lanes, lanes.cells(count).slot, count)

    def after(self, skipped: Index) -> "Strip":
        """The same numbers without the first few."""
        return Strip(self.lanes, self.slot, self.room, self.first + skipped)

    def _offset(self, j: Index) -> Index:
        lane, offset = self.lanes.lane, self.first + j + self.slot * self.lanes.width
        return offset if lane is None else lane * self.room + offset

    def __getitem__(self, j: Index) -> Real:
        return self.lanes.code.load("work", self._offset(j), width_at(self.lanes, j))

    def __setitem__(self, j: Index, value: Real | float) -> None:
        self.lanes.code.store("work", self._offset(j), self.lanes.code.real(value).spread(width_at(self.lanes, j)))


def width_at(lanes: Lanes, j: Index) -> int:
    """How many strata an index stands for."""
    return lanes.register if isinstance(j, VectorIndex) else 1


def across(lanes: Lanes, count: int) -> Iterator[Index]:
    """A loop over the strata of strips or records in one lane, several at a time. The last few may be taken twice."""
    if count < lanes.register:
        yield from lanes.each(range(count), unrolled=0)
        return
    with lanes.code.count(0, -(-count // lanes.register)) as k:
        yield VectorIndex(lanes.code, (k * lanes.register).least(count - lanes.register).name, 1)


def lane_routine(lanes: Lanes, body: Callable[..., None], kinds: Sequence[type[Int | Real]]) -> Callable[..., None]:
    """A function for code that acts on one lane, which is written once, on its first call.

    `body` is given the lane and then arguments of these kinds. A call gives only those arguments.
    """
    written: list[Callable[..., None]] = []

    def in_lane(lane: Int, *arguments: Int | Real) -> None:
        outer, lanes.lane = lanes.lane, lane if lanes.width > 1 else None
        body(lane, *arguments)
        lanes.lane = outer

    def call(*arguments: Index | Real) -> None:
        if not written:
            written.append(lanes.code.function(in_lane, [(kind, 1) for kind in (Int, *kinds)]))
        written[0](0 if lanes.lane is None else lanes.lane, *arguments)

    return call
