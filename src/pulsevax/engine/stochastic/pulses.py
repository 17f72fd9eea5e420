"""Pulses among whole people. One piece of code reads them all from tables."""

from graphlib import CycleError, TopologicalSorter
from itertools import accumulate

from pulsevax.engine.staged import Int
from pulsevax.engine.stochastic.census import Census
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.graph import FormulaGraph
from pulsevax.engine.stochastic.moves import LARGEST, Moves
from pulsevax.engine.stochastic.process import Process, StochasticPulse
from pulsevax.engine.stochastic.rates import ROUNDING, state_cells
from pulsevax.engine.stochastic.workspace import Integers, StochasticStatus, Workspace
from pulsevax.errors import InputError
from pulsevax.model.expr import TIME, Expr

NEARLY_NOBODY = 1e-6  # people; an amount that is negative by less is rounding, and moves nobody
ABSENT = -1  # in a table, for a share, a cap or a counted move that there is not


class Pulses:
    """Writes `fire`, which applies the pulse of a given number.

    Every number is drawn from the state before the pulse, and all leave before any arrive. The cells "capped" flag each
    pulse that has asked for more people than there were, and "culprit" names one that has failed.
    """

    def __init__(
        self, workspace: Workspace, process: Process, draws: RandomStream, moves: Moves, census: Census
    ) -> None:
        self._workspace, self._code, self._draws, self._moves, self._census = (
            workspace,
            workspace.code,
            draws,
            moves,
            census,
        )
        pulses, table = process.pulses, workspace.table
        every, updates = [m for p in pulses for m in p.moves], [u for p in pulses for u in p.updates]
        roots: dict[Expr, int] = {}

        def numbered(formulas: list[Expr | None]) -> Integers:
            return table([roots.setdefault(formula, len(roots)) if formula else ABSENT for formula in formulas])

        self._amounts, self._shares = numbered([m.amount for m in every]), numbered([m.share for m in every])
        self._caps, self._values = numbered([m.cap for m in every]), numbered([u.action.value for u in updates])
        cells = state_cells(process, workspace.x) | {TIME: workspace.t.slot}
        self._graph = FormulaGraph(workspace, process.sums, list(roots), cells, eager=0)
        self._first_moves = table(list(accumulate((len(p.moves) for p in pulses), initial=0)))
        self._first_updates = table(list(accumulate((len(p.updates) for p in pulses), initial=0)))
        self._sources, self._targets = table([m.source for m in every]), table([m.target for m in every])
        self._carries, self._order = table([m.carries for m in every]), table([j for p in pulses for j in _in_order(p)])
        self._updated = table([u.state for u in updates])
        self._counted = table([ABSENT if u.counts is None else u.counts for u in updates])
        self._signs = table([{"=": 0, "+=": 1, "-=": -1}[u.action.operator] for u in updates])
        self._moved, self._new = workspace.cells(len(every) + 1), workspace.cells(len(updates))
        # For each source: those who have no share yet, drawn and expected; those not yet moved; and all asked for.
        self._left, self._undecided, self._there, self._wanted = (workspace.cells(moves.outside + 1) for _ in range(4))
        self._capped, self._culprit = workspace.cells(len(pulses), "capped"), workspace.cell("culprit")
        self.fire = workspace.routine(self._write_fire, Int)

    def _write_fire(self, k: Int) -> None:
        workspace, code, x = self._workspace, self._code, self._workspace.x
        first, end = self._first_moves[k], self._first_moves[k + 1]
        self._graph.refresh()
        with code.count(first, end) as j:
            source = self._sources[j]
            self._left[source] = self._undecided[source] = self._there[source] = x[source]
            self._wanted[source] = 0
        with code.count(first, end) as j:
            self._draw(k, j)
        with code.when(workspace.status.get().equals(StochasticStatus.RUNNING)):
            with code.count(self._first_updates[k], self._first_updates[k + 1]) as u:
                self._new[u] = self._graph.compute(self._values[u])
            self._move(first, end)
            with code.count(self._first_updates[k], self._first_updates[k + 1]) as u:
                i, sign, value = self._updated[u], self._signs[u].real(), self._new[u]
                with code.when(counts := self._counted[u] > ABSENT):
                    x[i] += self._moved[first + self._counted[u]]
                with code.when(~counts):
                    x[i] = sign.equals(0).choose(value, x[i] + sign * value)

    def _draw(self, k: Int, j: Int) -> None:
        """Decide how many move j takes."""
        workspace, code, draws, compute = self._workspace, self._code, self._draws, self._graph.compute
        source, amount = self._sources[j], compute(self._amounts[j])
        with code.when(~((amount >= -NEARLY_NOBODY) & (amount < LARGEST))):
            workspace.status.set(StochasticStatus.BAD_PULSE)
            self._culprit.set(k.real())
        with code.when(shared := self._shares[j] > ABSENT):  # a multinomial draw, as a chain of binomial ones
            mean = compute(self._shares[j]).max(0)
            self._moved[j] = draws.binomial(self._left[source], mean / self._undecided[source].max(1e-300))
            self._undecided[source] -= mean
            self._left[source] -= self._moved[j]
            with code.when(self._caps[j] > ABSENT):
                self._moved[j] = self._moved[j].min(draws.rounded(compute(self._caps[j]).max(0)))
        with code.when(~shared):
            self._moved[j] = draws.rounded(amount.max(0)).min(self._there[source])
        self._there[source] -= self._moved[j]
        self._wanted[source] += amount
        self._capped[k] = (self._wanted[source] > workspace.x[source] * (1 + ROUNDING)).choose(1, self._capped[k])

    def _move(self, first: Int, end: Int) -> None:
        code, moves = self._code, self._moves
        with code.count(first, end) as j, code.when(~self._carries.holds(j)):
            moves.leave(self._sources[j], self._moved[j])
        with code.count(first, end) as place, code.when(self._carries.holds(j := first + self._order[place])):
            moves.carry(self._sources[j], self._targets[j], self._moved[j])
        with code.count(first, end) as j, code.when(~self._carries.holds(j)):
            moves.arrive(self._targets[j], self._moved[j])
            self._census.count_cases(self._sources[j], self._targets[j], self._moved[j])


def _in_order(pulse: StochasticPulse) -> list[int]:
    """The moves, with those that carry clocks out of a stratum before those into it, so that nobody moves twice."""
    leaving: dict[int, list[int]] = {}
    for j, move in enumerate(pulse.moves):
        if move.carries:
            leaving.setdefault(move.source, []).append(j)
    earlier = {j: leaving.get(move.target, []) if move.carries else [] for j, move in enumerate(pulse.moves)}
    try:
        return list(TopologicalSorter(earlier).static_order())
    except CycleError:
        message = f"pulse '{pulse.name}' moves people round a circle of strata while their stay goes on"
        hint = "write the moves as flows, or give each direction a pulse of its own"
        raise InputError("not-stochastic", message, hint, pulse.place) from None
