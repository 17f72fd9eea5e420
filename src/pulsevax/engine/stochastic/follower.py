"""Keeping the values of many formulas up to date as single states change."""

from collections.abc import Callable
from itertools import accumulate

from pulsevax.engine.staged import Int, Real
from pulsevax.engine.stochastic.graph import FormulaGraph
from pulsevax.engine.stochastic.matrix import CANCELLED
from pulsevax.engine.stochastic.workspace import Buffer, Workspace


class Follower:
    """Writes the code that works out again only those nodes of a graph which a change of state affects.

    Call `begin` after a refresh, `note` for each state that has changed, and then `settle`, which tells `changed` of
    each root whose value it changes. A change in a sum, or in one of its operands, is passed on only once it exceeds
    the share `slack`. Sums are updated by differences, so the graph needs a refresh now and then to shed their
    rounding, and at once if `settle` returns a number that is not finite.

    If it is `selective`, it follows only the roots that `follow` has chosen. The others keep their old values.
    """

    def __init__(
        self,
        workspace: Workspace,
        graph: FormulaGraph,
        states: Buffer,
        count: int,
        slack: float,
        changed: Callable[[Int], None],
        selective: bool,
    ) -> None:
        self._graph, self._slack, self._changed = graph, slack, changed
        self._workspace, self._code = workspace, workspace.code
        self._states, self._sums, nodes = count, graph.matrix.size, graph.operands + graph.eager
        sources = [
            *range(states.slot, states.slot + count),
            *range(graph.matrix.totals.slot, graph.matrix.totals.slot + self._sums),
        ]
        readers: dict[int, list[int]] = {cell: [] for cell in sources}
        for node in range(nodes):
            for cell in filter(readers.__contains__, graph.inputs[node]):
                readers[cell].append(node)
        self._first_readers = workspace.table(list(accumulate(map(len, readers.values()), initial=0)))
        self._readers = workspace.table([node for own in readers.values() for node in own])
        self._ring = 1 << nodes.bit_length()
        self._queue, self._ends = workspace.integers(self._ring), workspace.integers(2)
        self._always_followed = graph.operands if selective else nodes
        self._ready = workspace.integers(nodes, most=1)  # 1 for a node that is followed, and is not in the queue
        self._passed_on = workspace.cells(self._sums)
        self.note = workspace.routine(self._write_note, Int, inline=True)
        self._look_at_sum = workspace.routine(self._write_look_at_sum, Int, Real)

    def begin(self) -> None:
        with self._code.count(0, self._sums) as row:
            self._passed_on[row] = self._graph.matrix.totals[row]
        with self._code.count(0, self._always_followed) as node:
            self._ready[node] = self._code.integer(1)

    def follow(self, root: Int, wanted: bool) -> None:
        """Begin or cease to keep a root up to date."""
        self._ready[root + self._graph.operands] = self._code.integer(wanted)

    def _write_note(self, source: Int) -> None:
        """Queue the nodes that read a state or, numbered after the states, a row of a sum."""
        with self._code.count(self._first_readers[source], self._first_readers[source + 1]) as k:
            self._queue[self._ends[1] & (self._ring - 1)] = node = self._readers[k]
            self._ends[1] += self._ready[node]  # with no branch, since which are ready cannot be foreseen
            self._ready[node] = self._code.integer(0)

    def _write_look_at_sum(self, row: Int, change: Real) -> None:
        totals, known = self._graph.matrix.totals, self._passed_on[row]
        totals[row] = total = (abs(totals[row]) < CANCELLED * abs(change)).choose(0, totals[row])
        with self._code.when(abs(total - known) > self._slack * abs(known)):
            self._passed_on[row] = total
            self.note(row + self._states)

    def _sums_changed(self, row: Int, total: Real, change: Real) -> None:
        known = self._passed_on.vector(row, total.width)
        moved = abs(total - known) > self._slack * abs(known)
        with self._code.when(moved), self._code.count(0, total.width) as lane, self._code.when(moved.lane(lane)):
            self._look_at_sum(row + lane, change.lane(lane))

    def settle(self) -> Real:
        graph, code, check = self._graph, self._code, self._workspace.local(0)
        with code.loop() as loop:
            loop.leave_if(self._ends[0].equals(self._ends[1]))
            node = self._queue[self._ends[0] & (self._ring - 1)]
            self._ends[0] += 1
            self._ready[node] = code.integer(1)
            old, new = graph.nodes[node], graph.node_value(node)
            loop.repeat_if(new.equals(old))
            if self._sums:
                with code.when(operand := node < graph.operands):
                    check.add(new - old)
                    with code.when(abs(new - old) > self._slack * abs(old)):
                        graph.nodes[node] = new
                        graph.matrix.write_column(node, new - old, self._sums_changed)
                    loop.repeat_if(operand)
            graph.nodes[node] = new
            self._changed(node - graph.operands)
        self._ends[0] = self._ends[1] = code.integer(0)  # so that the part of the queue in use stays in the cache
        return check.get()
