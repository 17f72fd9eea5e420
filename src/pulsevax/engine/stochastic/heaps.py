"""The leaving times of single people: a binary heap for each stay, and a tournament among the stays."""

import math

from pulsevax.engine.functions import floor
from pulsevax.engine.staged import Local, Real
from pulsevax.engine.stochastic.workspace import Buffer, StochasticStatus, Workspace


class Heaps:
    """Writes the code that keeps times under `count` numbers, and knows the earliest of all.

    `push` adds a time, and `delete` drops the one at a given place, which is 0 for a heap's earliest. A heap that
    outgrows the cell "capacity" fails the run with the status HEAP_FULL.
    """

    def __init__(self, workspace: Workspace, count: int) -> None:
        self._workspace, self._code, self._count = workspace, workspace.code, count
        self.sizes, self.capacity = workspace.cells(count), workspace.cell("capacity")
        self._leaves = 1 << (count - 1).bit_length()
        self._times, self._winners = workspace.cells(2 * self._leaves), workspace.cells(2 * self._leaves)
        self._rank = workspace.routine(self._write_rank, Real)
        self.push = workspace.routine(self._write_push, Real, Real)
        self.delete = workspace.routine(self._write_delete, Real, Real)

    def reset(self) -> None:
        with self._code.count(0, self._count) as s:
            self.sizes[s] = 0
        with self._code.count(0, 2 * self._leaves) as k:
            self._times[k], self._winners[k] = math.inf, 0

    def heap(self, s: Real) -> Buffer:
        return Buffer(self._code, "heaps", s * self.capacity.get())

    def first(self, s: Real) -> Real:
        """The earliest time in one heap, or infinity."""
        return self._times[s + self._leaves]

    def soonest(self) -> tuple[Real, Real]:
        """The earliest time of all, or infinity, and the number of its heap."""
        return self._times[1], self._winners[1]

    def _write_rank(self, s: Real) -> None:
        """Replay the matches of a heap whose earliest time has changed."""
        times, winners, place = self._times, self._winners, Local(s.whole() + self._leaves)
        times[place.get()], winners[place.get()] = (self.sizes[s] > 0).choose(self.heap(s)[0], math.inf), s
        with self._code.count(0, self._leaves.bit_length() - 1):
            place.set(parent := place.get() >> 1)
            winner = 2 * parent + (times[2 * parent + 1] < times[2 * parent]).bits()
            times[parent], winners[parent] = times[winner], winners[winner]

    def _rise(self, heap: Buffer, start: Real, time: Real) -> None:
        """Put `time` into the heap, at `start` or as far above it as belongs."""
        hole = self._workspace.local(start)
        with self._code.loop() as loop:
            loop.leave_if(hole.get() <= 0)
            parent = floor(0.5 * (hole.get() - 1))
            loop.leave_if(heap[parent] <= time)
            heap[hole.get()] = heap[parent]
            hole.set(parent)
        heap[hole.get()] = time

    def _write_push(self, s: Real, time: Real) -> None:
        size = self.sizes[s]
        with self._code.when(size >= self.capacity.get()):
            self._workspace.status.set(StochasticStatus.HEAP_FULL)
        with self._code.when(size < self.capacity.get()):
            self.sizes[s] = size + 1
            self._rise(self.heap(s), size, time)
            with self._code.when(time < self.first(s)):
                self._rank(s)

    def _write_delete(self, s: Real, place: Real) -> None:
        """The hole sinks to a leaf, and the last time rises from there."""
        heap, size, hole = self.heap(s), self.sizes[s] - 1, self._workspace.local(place)
        with self._code.when(size >= 0):  # only a run that has failed has members without clocks
            self.sizes[s] = size
            with self._code.when(place < size):
                with self._code.loop() as loop:
                    left = 2 * hole.get() + 1
                    loop.leave_if(left >= size)
                    child = ((left + 1 < size) & (heap[left + 1] < heap[left])).choose(left + 1, left)
                    heap[hole.get()] = heap[child]
                    hole.set(child)
                self._rise(heap, hole.get(), heap[size])
            with self._code.when(place.equals(0)):
                self._rank(s)
