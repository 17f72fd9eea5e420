"""A tree of sums, for choosing one of many rates in proportion to its size while they change."""

from itertools import accumulate

import numpy as np

from pulsevax.engine.staged import Int, Local, Real
from pulsevax.engine.stochastic.workspace import LANES, Buffer, Workspace

BITS = LANES.bit_length() - 1  # of a leaf's number, that each level decides
MOST_SHORT = 16  # leaves, up to which no tree is needed
LEAST_LEFT = 1e-6  # of the greatest total since the sums were added up; below it their rounding could begin to matter


def _ancestor(leaf: Int, level: Int) -> Int:
    """The child, among all those of a level's nodes, that holds this leaf."""
    return leaf.code.make(Int, 1, f"lshr {leaf}, {(level * BITS).name}")


class SumTree:
    """Writes the code that keeps the `total` of up to `most` leaves, none of them negative, and chooses among them.

    A node has LANES children, and holds for each the sum of those before it. So it is one line of the cache, one
    comparison of vectors finds the child, and 4,096 leaves need only four levels. Set the first so many `leaves` and
    call `fill`. From then on, use `change`, which amends the sums by differences, and then `settle`.
    """

    def __init__(self, workspace: Workspace, most: int) -> None:
        self._code, self.total = workspace.code, workspace.cell()
        widths = [max(-(-most // LANES), 1)]  # the nodes in each level, from the lowest
        while widths[-1] > 1:
            widths.append(-(-widths[-1] // LANES))
        self.leaves, self._sums = workspace.cells(most + LANES), workspace.cells(sum(widths) * LANES)
        self._subtotals = workspace.cells(widths[0] + LANES)
        self._firsts = workspace.table([LANES * first for first in accumulate(widths[:-1], initial=0)])
        self._levels = workspace.integers(1)  # those in use
        self._last, self._peak = workspace.integers(1), workspace.cell()  # the last leaf in use; the greatest total
        # Row k is 1 for the children that come after child k.
        after = [float(child > k) for k in range(LANES) for child in range(LANES)]
        self._after = workspace.supplied(len(after), lambda _: np.array(after))
        self._add_up = workspace.routine(self._write_add_up)

    def _last_at(self, level: Int) -> Int:
        """The last child in use among all those of a level's nodes."""
        return _ancestor(self._last[0], level)

    def fill(self, count: Int) -> None:
        """Work out the sums of the first `count` leaves."""
        self.leaves[count] = 0  # the only leaf, if there are none
        self._last[0], self._levels[0] = count - (count > 0).bits(), self._code.integer(1)
        with self._code.loop() as loop:
            loop.leave_if(self._last_at(self._levels[0]).equals(0))
            self._levels[0] += 1
        self._add_up()

    def _add_up_level(self, level: Int, children: Buffer) -> None:
        code, first = self._code, self._firsts[level]
        children[self._last_at(level) + 1] = code.constant(Real, 0, LANES)
        with code.count(0, self._last_at(level + 1) + 1) as node:
            *before, total = accumulate((children[node * LANES + k] for k in range(LANES)), initial=code.real(0))
            self._sums[first + node * LANES], self._subtotals[node] = code.packed(before), total

    def _write_add_up(self) -> None:
        self._add_up_level(self._code.integer(0), self.leaves)
        with self._code.count(1, self._levels[0]) as level:
            self._add_up_level(level, self._subtotals)
        self.total.set(self._subtotals[0])
        self._peak.set(self._subtotals[0])

    def change(self, leaf: Int, value: Real) -> None:
        gain = value - self.leaves[leaf]
        self.leaves[leaf] = value
        self.total.add(gain)
        self._peak.set(self.total.get().max(self._peak.get()))
        with self._code.count(0, self._levels[0]) as level:
            child = _ancestor(leaf, level)
            node, after = self._firsts[level] + (child & -LANES), (child & (LANES - 1)) * LANES
            self._sums[node] = self._sums.vector(node, LANES) + self._after.vector(after, LANES) * gain

    def settle(self) -> None:
        """Add up afresh if most of the total has cancelled. So it is exactly 0 when every leaf is."""
        with self._code.when(self.total.get() < LEAST_LEFT * self._peak.get()):
            self._add_up()

    def choose(self, share: Real) -> Int:
        """The leaf at which the running sum passes this share of the total. By rounding, it may be one that is 0."""
        code = self._code
        place, left = Local(code.integer(0)), Local(share * self.total.get())
        with code.count(0, self._levels[0]) as depth:
            level = self._levels[0] - 1 - depth
            first, eldest = self._firsts[level], place.get() * LANES
            passed = (self._sums.vector(first + eldest, LANES) <= left.get()).bits() >> 1
            place.set((eldest + code.external(Int, "llvm.ctpop.i64", [passed])).least(self._last_at(level)))
            left.set(left.get() - self._sums[first + place.get()])
        return place.get()


class ShortSum:
    """Does the work of a `SumTree` for a few leaves, which are quicker to add up afresh than to amend."""

    def __init__(self, workspace: Workspace, most: int) -> None:
        self._code, self._most = workspace.code, max(most, 1)
        self.leaves, self.total = workspace.cells(self._most), workspace.cell()

    def _running_sums(self) -> list[Real]:
        return list(accumulate(self.leaves[k] for k in range(self._most)))

    def fill(self, count: Int) -> None:
        with self._code.count(count, self._most) as k:
            self.leaves[k] = 0
        self.settle()

    def change(self, leaf: Int, value: Real) -> None:
        self.leaves[leaf] = value

    def settle(self) -> None:
        self.total.set(self._running_sums()[-1])

    def choose(self, share: Real) -> Int:
        """Since a share is below 1, this never passes the last leaf that is above 0."""
        level = share * self.total.get()
        return sum(((level >= before).bits() for before in self._running_sums()[:-1]), self._code.integer(0))


def sum_of_leaves(workspace: Workspace, most: int) -> SumTree | ShortSum:
    """The quicker of the two for up to so many leaves."""
    return ShortSum(workspace, most) if most <= MOST_SHORT else SumTree(workspace, most)
