"""A stay whose length is a gamma of whole shape, as a row of hidden stages. This keeps a model an ODE."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from pulsevax.model.algebra import div, mul, sub, total
from pulsevax.model.arrays import literal, stacked
from pulsevax.model.chains import ChainLayout
from pulsevax.model.definition import Role
from pulsevax.model.dwell_times.ledger import PendingJump, StayLedger
from pulsevax.model.dwell_times.moves import CarriedMove, StratumStay
from pulsevax.model.expr import Expr, State
from pulsevax.model.kernels import stage_count
from pulsevax.model.system import Jump, JumpRole


def _pace(duration: Expr) -> Expr:
    """The rate per head at which people leave each stage of a stay. A kernel's last argument is its mean."""
    return div(stage_count(duration), duration.children[-1])


def _deliver(ledger: StayLedger, outflow: Expr, stays: Sequence[StratumStay]) -> None:
    """Book the arrival of those whose stays end. The outflow has an element for each of the stays."""
    for target, amount in ledger.arrivals(outflow, stays).items():
        ledger.gain(target, amount)


def write_exponential(ledger: StayLedger, name: str, stays: Mapping[int, StratumStay]) -> None:
    """Write the stays of one stage in these strata of a state. They are plain flows."""
    outflow = mul(stacked([_pace(stay.duration) for stay in stays.values()]), ledger.picked(State(name), stays))
    ledger.lose(name, ledger.placed(name, outflow, stays))
    _deliver(ledger, outflow, list(stays.values()))


class Stages(ABC):
    """The stages of one state. Making them books their outflow; call `close` when all that enters has been booked."""

    @abstractmethod
    def close(self) -> None:
        """Give the stages their rates and their jumps, from those that the state itself has now.

        The state's rate becomes the sum of theirs: all leave their stage, and all but the last enter another.
        """

    @abstractmethod
    def members(self, strata: Sequence[int]) -> list[tuple[str, Sequence[int], Sequence[int]]]:
        """Where the stages of these strata are, in the same order for any strata with as many stages.

        Each item is a hidden state, some places in it, and for each place the position in `strata` of its stratum.
        """


class PlainStages(Stages):
    """The stages of a state that is one number, each a state of its own."""

    def __init__(self, ledger: StayLedger, name: str, stay: StratumStay) -> None:
        self._ledger, self._name, self._pace = ledger, name, _pace(stay.duration)
        self._stages = [ledger.hidden(name, "stage 1", Role.STAGE, ledger.variables[name].initial)]
        self._stages += [
            ledger.hidden(name, f"stage {k + 1}", Role.STAGE) for k in range(1, stage_count(stay.duration))
        ]
        ledger.set_parts(name, self._stages)
        _deliver(ledger, mul(self._pace, self._stages[-1]), [stay])

    def close(self) -> None:
        ledger, name, stages = self._ledger, self._name, self._stages
        traffic = ledger.traffic(name)
        passing = [mul(self._pace, stage) for stage in stages]
        for stage, gain, loss in zip(stages, [traffic.inflow, *passing], passing, strict=False):
            ledger.gain(stage.name, gain)
            ledger.expose(stage, traffic)
            ledger.lose(stage.name, loss)
        for event, amount in traffic.entries.items():
            event.gain(stages[0].name, amount)
        ledger.gain(name, total(passing[:-1]))
        ledger.lose(name, mul(self._pace, State(name)))

    def members(self, strata: Sequence[int]) -> list[tuple[str, Sequence[int], Sequence[int]]]:
        return [(stage.name, (0,), (0,)) for stage in self._stages]


class StratifiedStages(Stages):
    """The stages of some strata of a state, all in one array. Strata may differ in their means and their shapes."""

    def __init__(self, ledger: StayLedger, name: str, stays: Mapping[int, StratumStay]) -> None:
        self._ledger, self._name, self._strata = ledger, name, list(stays)
        self._chains = chains = ChainLayout([stage_count(stay.duration) for stay in stays.values()])
        self._chain_of = {stratum: k for k, stratum in enumerate(stays)}
        self._paces = stacked([_pace(stay.duration) for stay in stays.values()])
        initial = chains.entering(ledger.picked(ledger.variables[name].initial, stays))
        self._stages = ledger.hidden(name, "stage", Role.STAGE, initial, [self._strata[k] for k in chains.owners])
        ledger.set_parts(name, [self._stages])
        _deliver(ledger, mul(self._paces, ledger.picked(self._stages, chains.lasts)), list(stays.values()))

    def close(self) -> None:
        ledger, name, stages, chains = self._ledger, self._name, self._stages, self._chains
        traffic, pace = ledger.traffic(name), ledger.picked(self._paces, chains.owners)
        passing = mul(mul(pace, literal(chains.continued)), stages)
        ledger.gain(stages.name, chains.entering(ledger.picked(traffic.inflow, self._strata)))
        ledger.gain(stages.name, chains.passed_on(passing))
        ledger.expose(stages, traffic)
        ledger.lose(stages.name, mul(pace, stages))
        for event, amount in traffic.entries.items():
            event.gain(stages.name, chains.entering(ledger.picked(amount, self._strata)))
        ledger.gain(name, ledger.placed(name, passing, ledger.variables[stages.name].strata))
        ledger.lose(name, mul(ledger.placed(name, self._paces, self._strata), State(name)))

    def members(self, strata: Sequence[int]) -> list[tuple[str, Sequence[int], Sequence[int]]]:
        links = [self._chains.links(self._chain_of[stratum]) for stratum in strata]
        return [(self._stages.name, [i for own in links for i in own], [k for k, own in enumerate(links) for _ in own])]


def move_stages(
    ledger: StayLedger, pulses: Sequence[Jump], staged: Mapping[str, Stages], moves: Sequence[CarriedMove]
) -> None:
    """Book moves between strata, in which everyone keeps their stage."""
    for move in moves:
        origins, destinations = (
            [(name, strata, range(len(strata))), *staged[name].members(strata)]
            for name, strata in ((move.source, move.sources), (move.target, move.targets))
        )
        event = pulse_event(ledger, pulses, move.pulse) if move.pulse else None
        for (source, sources, pairs), (target, targets, _) in zip(origins, destinations, strict=True):
            amount = mul(ledger.picked(move.share, pairs), ledger.picked(State(source), sources))
            loss, gain = ledger.placed(source, amount, sources), ledger.placed(target, amount, targets)
            if event:
                event.values[source] = sub(event.values.get(source, State(source)), loss)
                event.gain(target, gain)
            else:
                ledger.lose(source, loss)
                ledger.gain(target, gain)


def pulse_event(ledger: StayLedger, pulses: Sequence[Jump], name: str) -> PendingJump:
    """The jump of this pulse. One that did nothing else may have been dropped as idle, and is put back in its place."""
    if event := next((event for event in ledger.events if event.name == name), None):
        return event
    order = {pulse.name: k for k, pulse in enumerate(pulses)}
    place = sum(order.get(event.name, -1) < order[name] for event in ledger.events)
    ledger.events.insert(place, event := PendingJump(name, pulses[order[name]].trigger, {}, JumpRole.PULSE))
    return event
