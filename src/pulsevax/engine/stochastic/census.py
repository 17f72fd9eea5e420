"""Counting the infected and the cases, in all and for each label of an index, and noting when they fade out."""

import math

from pulsevax.engine.staged import Int, Real
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.workspace import LANES, Buffer, Strip, Workspace


class Census:
    """Writes the code that keeps the number `infected`, and that of `cases`: entries to an infected state from another.

    A trial may sort the infected states under some labels. The cells "labels" then hold 1 more than each state's label,
    or else 0. Each label is followed as the whole is: it fades out when its count first falls from above 0 to 0.
    """

    def __init__(self, workspace: Workspace, process: Process) -> None:
        self._workspace, self._code, self._count = workspace, workspace.code, len(process.infected)
        chosen, states = set(process.infected), len(process.names) + 1
        self._members = workspace.table(process.infected)
        self._is_infected = workspace.table([i in chosen for i in range(len(process.names) + LANES)])
        self.infected, self.cases, self.label_count = workspace.cell(), workspace.cell(), workspace.cell("label count")
        self._labels = workspace.cells(states, "labels")
        self._present, self._before, self._faded = (workspace.cells(self._count + 1) for _ in range(3))
        self.recount = workspace.routine(self._write_recount)

    def _end(self) -> Int:
        return self.label_count.get().whole() + 1

    def reset(self) -> None:
        with self._code.count(0, self._end()) as label:
            self._before[label], self._faded[label] = 0, math.inf
        self.recount()
        self.cases.set(self.infected.get())

    def count_cases(self, source: Int | Strip, target: Int | Strip, people: Real) -> None:
        """Note any cases among people who move. The number infected is left to `recount`."""
        self.cases.add((self._is_infected[target] > self._is_infected[source]).choose(people, 0).sum())

    def note_one(self, source: Int, target: Int) -> None:
        """Note that one person has moved."""
        self.count_cases(source, target, self._code.real(1))
        self.infected.add((self._is_infected[target] - self._is_infected[source]).real())
        with self._code.when(self.label_count.get() > 0):
            left, entered = self._labels[source].whole(), self._labels[target].whole()
            self._present[left] -= 1
            self._present[entered] += 1
            self._look(left)
            self._look(entered)

    def _look(self, label: Int) -> None:
        with self._code.when(self._present[label].equals(0) & (self._before[label] > 0)):
            self._faded[label] = self._workspace.t.get().min(self._faded[label])
        self._before[label] = self._present[label]

    def _write_recount(self) -> None:
        code, total = self._code, self._workspace.local(0)
        with code.count(0, self._count) as k:
            total.add(self._workspace.x[self._members[k]])
        self.infected.set(total.get())
        with code.when(self.label_count.get() > 0):
            with code.count(0, self._end()) as label:
                self._present[label] = 0
            with code.count(0, self._count) as k:
                self._present[self._labels[self._members[k]]] += self._workspace.x[self._members[k]]
            with code.count(1, self._end()) as label:
                self._look(label)

    def report(self, row: Buffer) -> None:
        """Write two numbers for each label: when it first faded out, or infinity, and how many are infected now."""
        with self._code.count(1, self._end()) as label:
            row[2 * label - 2], row[2 * label - 1] = self._faded[label], self._present[label]
