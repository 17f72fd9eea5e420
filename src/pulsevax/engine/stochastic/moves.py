"""People changing state, with their clocks."""

from pulsevax.engine.staged import Int, Mask, Real
from pulsevax.engine.stochastic.clocks import NOWHERE, Clocks
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.workspace import Workspace

LARGEST = 1e15  # people in a state; doubles hold every whole number up to nine times this


class Moves:
    """Writes the code that takes people from a state or adds them to one, and keeps their clocks in step.

    It also holds the tables of where each channel leads.
    """

    def __init__(self, workspace: Workspace, process: Process, clocks: Clocks | None) -> None:
        self._workspace, self._code, self._clocks = workspace, workspace.code, clocks
        self.outside = outside = len(process.names)
        self.targets = workspace.table([channel.target for channel in process.channels])
        self.counters = workspace.table([channel.counter for channel in process.channels])
        self.has_counters = any(channel.counter != outside for channel in process.channels)
        self._carries = workspace.table([channel.carries for channel in process.channels])
        self._any_carries = any(channel.carries for channel in process.channels)
        stays = {stay.source: s for s, stay in enumerate(process.stays)}
        self.stay_of = workspace.table([stays.get(i, NOWHERE) for i in range(outside + 1)])

    def carries(self, channel: Int) -> Mask:
        """Whether those who move by this channel keep their clocks."""
        return self._carries.holds(channel) if self._any_carries else self._code.constant(Mask, 0)

    def leave(self, source: Int, people: Real) -> None:
        """Take people who leave before any stay of theirs ends. As many clocks are dropped, at random."""
        self._workspace.x[source] -= people
        if self._clocks:
            with self._code.when((stay := self.stay_of[source]) > NOWHERE):
                self._clocks.remove(stay.real(), people, NOWHERE)

    def arrive(self, target: Int, people: Real) -> None:
        """Add people who arrive now, all at once."""
        self._workspace.x[target] += people
        if self._clocks:
            with self._code.when((stay := self.stay_of[target]) > NOWHERE):
                self._clocks.enter(stay.real(), people, self._workspace.t.get(), 0)

    def carry(self, source: Int, target: Int, people: Real) -> None:
        """Move people between strata of one state, with their clocks."""
        if self._clocks:
            self._workspace.x[source] -= people
            self._workspace.x[target] += people
            self._clocks.remove(self.stay_of[source].real(), people, self.stay_of[target].real())
