"""Stays that have no stages. Their entries and their varying losses are recorded, and a `Sojourn` reads the records."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from pulsevax.errors import InputError
from pulsevax.model.algebra import add, apply, mul, sub, total
from pulsevax.model.arrays import pooled, sizes_of
from pulsevax.model.definition import At, Definition, EndOfStay, Every, Role, Stay, Trigger, stem
from pulsevax.model.dwell_times.ledger import PendingJump, StayLedger, Traffic
from pulsevax.model.dwell_times.moves import USE_STAGES, CarriedMove, stays_by_stratum
from pulsevax.model.expr import ONE, ZERO, Dwelling, Expr, Kernel, Sojourn, State, is_constant
from pulsevax.model.flatten import Elements, element_at, scalars
from pulsevax.model.kernels import stage_count
from pulsevax.model.system import JumpRole

CERTAIN_LOSS = 750.0  # the hazard of a pulse that takes everyone: the exponential of minus this is 0 in doubles


@dataclass(frozen=True)
class _Exposure:
    """The losses that are not at a constant rate. Strata can share a `Sojourn` only if these are equal."""

    hazard: Expr
    kept: tuple[tuple[PendingJump, Expr], ...]

    @staticmethod
    def of(traffic: Traffic) -> "_Exposure":
        return _Exposure(total(h for h in traffic.hazards if not is_constant(h)), tuple(traffic.kept.items()))

    @property
    def expressions(self) -> list[Expr]:
        return [self.hazard, *(share for _, share in self.kept)]

    def by_stratum(self, size: int, elements: Elements) -> list["_Exposure"]:
        """The exposure of each stratum of a state of this size."""
        if size == 1:
            return [self]
        hazards, *shares = scalars(self.expressions, elements)
        pulses = list(zip((event for event, _ in self.kept), shares, strict=True))
        kept = ([(event, element_at(own, k)) for event, own in pulses] for k in range(size))
        return [
            _Exposure(element_at(hazards, k), tuple(pair for pair in own if pair[1] is not ONE))
            for k, own in enumerate(kept)
        ]


class _Member(NamedTuple):
    """The strata of one state that have the same stay. A plain state has the one stratum 0."""

    name: str
    strata: tuple[int, ...]


def write_sojourns(
    ledger: StayLedger, definition: Definition, states: Collection[str], moves: Sequence[CarriedMove]
) -> None:
    """Write the stays without stages in these states, with the moves that carry them from stratum to stratum.

    An array has a `Sojourn` for each different stay in it. The plain states of a flat definition share one with their
    fellow strata where they can.
    """
    stays = {name: own for name, own in stays_by_stratum(definition).items() if name in states}
    traffic = {name: ledger.traffic(name) for name in stays}
    exposures = {name: _Exposure.of(own) for name, own in traffic.items()}
    _check_moves(ledger, moves, exposures)
    groups: dict[tuple[str, Expr, _Exposure], list[_Member]] = {}
    for name, own in stays.items():
        alike: dict[Expr, list[int]] = {}
        for k, stay in own.items():
            alike.setdefault(stay.duration, []).append(k)
        for duration in (duration for duration in alike if not stage_count(duration)):
            groups.setdefault((stem(name), duration, exposures[name]), []).append(_Member(name, tuple(alike[duration])))
    counts: dict[str, list[tuple[Sojourn, int, tuple[int, ...]]]] = {name: [] for name in stays}
    for (_, duration, exposure), members in groups.items():
        sojourn = _sojourn(ledger, members, duration, exposure, traffic, moves)
        for k, (name, strata) in enumerate(members):
            counts[name].append((sojourn, k, strata))
    # Whoever ends one stay may enter another, so each is written after those that feed it.
    inflows = {name: own.inflow for name, own in traffic.items()}
    entries = {name: dict(own.entries) for name, own in traffic.items()}
    ends: dict[Sojourn, PendingJump] = {}
    order = _upstream_first([stay for stay in definition.stays if stay.source in states])
    for name, (sojourn, k, strata) in ((state, count) for state in order for count in counts[state]):
        inflow, own_stays = ledger.picked(inflows[name], strata), [stays[name][stratum] for stratum in strata]
        _record_entries(ledger, sojourn.entries[k], strata, inflow, entries[name], traffic[name].kept)
        outflow: Expr = Dwelling(sojourn, "leaving", k)
        if not isinstance(sojourn.duration, Kernel):
            outflow = apply("if", apply(">", sojourn.duration, 0), outflow, inflow)
            end = ends.setdefault(sojourn, _end_of_stay(name, sojourn.duration))
            due = Dwelling(sojourn, "due", k)
            end.trigger = _after(end.trigger, [event.trigger for event in entries[name]])
            end.values[name] = sub(end.values.get(name, State(name)), ledger.placed(name, due, strata))
            for target, amount in ledger.arrivals(due, own_stays).items():
                end.gain(target, amount)
                if target in entries:
                    entries[target][end] = add(entries[target].get(end, ZERO), amount)
        ledger.lose(name, ledger.placed(name, outflow, strata))
        for target, amount in ledger.arrivals(outflow, own_stays).items():
            ledger.gain(target, amount)
            if target in inflows:
                inflows[target] = add(inflows[target], amount)
    ledger.events[:0] = ends.values()  # those whose time is up leave before any pulse at the same instant
    for move in moves:
        amount = mul(move.share, ledger.picked(State(move.source), move.sources))
        ledger.lose(move.source, ledger.placed(move.source, amount, move.sources))
        ledger.gain(move.target, ledger.placed(move.target, amount, move.targets))


def _check_moves(ledger: StayLedger, moves: Sequence[CarriedMove], exposures: Mapping[str, _Exposure]) -> None:
    """Refuse the moves under which survival is not a matrix exponential times one number for all strata."""
    elements = {name: variable.elements for name, variable in ledger.variables.items() if variable.elements}
    joined = {name for move in moves for name in (move.source, move.target)}
    by_stratum = {name: exposures[name].by_stratum(ledger.sizes[name], elements) for name in joined}
    for move in moves:
        if move.pulse:
            raise move.refusal("it is a pulse, and the stay has no stages")
        if not is_constant(move.share):
            raise move.refusal("its rate per head varies, and the stay has no stages")
        for source, target in zip(move.sources, move.targets, strict=True):
            ours, theirs = by_stratum[move.source][source], by_stratum[move.target][target]
            if ours != theirs:
                pulses = sorted(event.name for event, _ in {*ours.kept} ^ {*theirs.kept})
                culprit = f"pulse '{pulses[0]}'" if pulses else "a flow whose rate per head varies"
                raise move.refusal(f"{culprit} takes unequally from {move.source} and {move.target}")


def _sojourn(
    ledger: StayLedger,
    members: Sequence[_Member],
    duration: Expr,
    exposure: _Exposure,
    traffic: Mapping[str, Traffic],
    moves: Sequence[CarriedMove],
) -> Sojourn:
    """Add the hidden states of these strata. Those who are there at t = 0 count as entering then."""
    cumulative: Expr = ZERO
    first, strata = members[0]
    labelled = strata if ledger.sizes[first] > 1 else ()  # an array is the only member of its Sojourn
    if exposure.hazard is not ZERO or exposure.kept:
        differs = max(sizes_of(exposure.expressions, ledger.sizes)) > 1
        cumulative = record = ledger.hidden(first, "exposure", Role.EXPOSURE, strata=labelled if differs else ())
        ledger.gain(record.name, ledger.picked(exposure.hazard, strata))
        for event, kept in exposure.kept:
            hazard = apply("neg", apply("log", apply("max", share := ledger.picked(kept, strata), 1e-300)))
            event.gain(record.name, apply("if", apply(">", share, 0), hazard, CERTAIN_LOSS))
    place = {key: k for k, key in enumerate((name, stratum) for name, own in members for stratum in own)}
    pairs: list[tuple[int, int]] = []
    rates: list[tuple[Expr, range]] = []  # of each move, with the places of its own pairs among them all
    for move in moves:
        if own := [k for k, source in enumerate(move.sources) if (move.source, source) in place]:
            rates.append((ledger.picked(move.share, own), range(len(pairs), len(pairs) + len(own))))
            pairs += [(place[move.source, move.sources[k]], place[move.target, move.targets[k]]) for k in own]
    counters, losses = [], []
    for name, _ in members:
        initial = ledger.picked(ledger.variables[name].initial, strata)
        counters.append(counter := ledger.hidden(name, "entries", Role.ENTRIES, initial, labelled))
        ledger.variables[name] = replace(ledger.variables[name], parts=(*ledger.variables[name].parts, counter.name))
        steady = [hazard for hazard in traffic[name].hazards if is_constant(hazard)]
        moving = (ledger.placed(name, move.share, move.sources) for move in moves if move.source == name)
        losses.append(ledger.picked(total([*steady, *moving]), strata))
    shares = [total(pooled(*rate, len(pairs)) for rate in rates)] if labelled and rates else [e for e, _ in rates]
    return Sojourn(duration, cumulative, tuple(counters), tuple(losses), tuple(pairs), tuple(shares))


def _record_entries(
    ledger: StayLedger,
    counter: Expr,
    strata: Sequence[int],
    inflow: Expr,
    entries: Mapping[PendingJump, Expr],
    kept: Mapping[PendingJump, Expr],
) -> None:
    """A run empties the counter after each step. So a pulse finds in it only those who entered at that same instant."""
    assert isinstance(counter, State)
    ledger.gain(counter.name, inflow)
    for event, share in kept.items():
        event.values[counter.name] = mul(ledger.picked(share, strata), counter)
    for event, amount in entries.items():
        event.gain(counter.name, ledger.picked(amount, strata))


def _end_of_stay(name: str, length: Expr) -> PendingJump:
    return PendingJump(f"the stay in {name}", EndOfStay((length,), length, ()), {}, JumpRole.END_OF_STAY)


def _after(end: Trigger, feeders: Sequence[Trigger]) -> EndOfStay:
    """The end of a fixed stay, knowing also that people enter it whenever these triggers fire."""
    assert isinstance(end, EndOfStay)
    periodic = [trigger for trigger in feeders if isinstance(trigger, Every)]
    periodic += [series for trigger in feeders if isinstance(trigger, EndOfStay) for series in trigger.series]
    last = [time for trigger in feeders if isinstance(trigger, At) for time in trigger.times]
    last += [trigger.end for trigger in periodic if trigger.end]
    times = (*end.times, *(add(time, end.length) for time in last))
    series = (*end.series, *(Every(s.period, add(s.start, end.length), None) for s in periodic if not s.end))
    return EndOfStay(tuple(dict.fromkeys(times)), end.length, tuple(dict.fromkeys(series)))


def _upstream_first(stays: Sequence[Stay]) -> list[str]:
    feeders: dict[str, list[str]] = {stay.source: [] for stay in stays}
    for stay in stays:
        if stay.target in feeders:
            feeders[stay.target].append(stay.source)
    try:
        return list(TopologicalSorter(feeders).static_order())
    except CycleError as error:
        circle = error.args[1]
        message = f"people go round {' -> '.join(circle)} by stays alone, and none of them has stages"
        place = next(stay.place for stay in stays if stay.source == circle[0])
        raise InputError("bad-stay", message, USE_STAGES, place) from None
