"""Moves between the strata of one state, such as ageing and travel, during which a stay in that state goes on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from pulsevax.errors import InputError
from pulsevax.model.arrays import picked
from pulsevax.model.definition import Definition, Flow, Stay, stem
from pulsevax.model.dwell_times.shares import per_head
from pulsevax.model.expr import Expr, State
from pulsevax.model.kernels import LONGEST_CHAIN, stage_count

USE_STAGES = f"write the stay as gamma(shape=16, mean=...), with a whole number up to {LONGEST_CHAIN} as the shape"


class StratumStay(NamedTuple):
    """The stay in one stratum of a state. A plain state has the one stratum 0."""

    duration: Expr  # with named quantities written out
    target: str | None
    target_stratum: int


@dataclass(frozen=True)
class CarriedMove:
    """People who change stratum and keep the time that they have stayed. Both strata have stays of one kind.

    In a flat definition, the source and the target are two plain states. Otherwise they are the same array, and the
    move is from each of its strata `sources` to the matching one of `targets`.
    """

    source: str
    target: str
    share: Expr  # the rate per head, or in a pulse the share that moves: one for each of the sources, or one for all
    pulse: str | None  # its name
    flow: Flow  # which may join further strata, between which no stay is carried
    sources: tuple[int, ...]
    targets: tuple[int, ...]

    def refusal(self, problem: str) -> InputError:
        """The error for a move that cannot carry the stay, because of `problem`."""
        message = f"the stay in {stem(self.source)} cannot go on through this move, because {problem}"
        hint = f"{USE_STAGES} in every stratum; or end this line with 'restarting', if a move starts a new stay"
        return InputError("bad-stay", message, hint, self.flow.place)


def strata_joined(definition: Definition, move: Flow | Stay) -> list[tuple[int, int]]:
    """Each stratum of the source, with the stratum of the target to which it leads. The outside world is stratum 0."""
    sources, targets = (
        places or range(definition.sizes[name] if name else 1)
        for name, places in ((move.source, move.sources), (move.target, move.targets))
    )
    return [(sources[k % len(sources)], targets[k % len(targets)]) for k in range(max(len(sources), len(targets)))]


@lru_cache(maxsize=64)
def stays_by_stratum(definition: Definition) -> dict[str, dict[int, StratumStay]]:
    """For each state with a stay, the strata that have one, in rising order."""
    found: dict[str, dict[int, StratumStay]] = {}
    durations = definition.expand_all([stay.duration for stay in definition.stays])
    for stay, duration in zip(definition.stays, durations, strict=True):
        own = found.setdefault(stay.source, {})
        own.update((a, StratumStay(duration, stay.target, b)) for a, b in strata_joined(definition, stay))
    return {name: dict(sorted(own.items())) for name, own in found.items()}


@lru_cache(maxsize=64)
def carried_moves(definition: Definition) -> tuple[CarriedMove, ...]:
    """Raises an InputError if one of them joins strata whose stays cannot be matched up."""
    flows: list[tuple[str | None, Flow]] = [(None, flow) for flow in definition.flows]
    flows += [(pulse.name, flow) for pulse in definition.pulses for flow in pulse.actions if isinstance(flow, Flow)]
    return tuple(move for pulse, flow in flows if (move := _carried(definition, flow, pulse)))


def _carried(definition: Definition, flow: Flow, pulse: str | None) -> CarriedMove | None:
    """The part of a flow that carries a stay, if any does."""
    stays, source, target = stays_by_stratum(definition), str(flow.source), str(flow.target)
    continuing = pulse is None if flow.continuing is None else flow.continuing
    if not (continuing and source in stays and target in stays and stem(source) == stem(target)):
        return None
    pairs = strata_joined(definition, flow)
    durations = {
        k: (stays[source][a].duration, stays[target][b].duration)
        for k, (a, b) in enumerate(pairs)
        if a in stays[source] and b in stays[target]
    }
    # An exponential stay has no memory to carry.
    chosen = [k for k, (ours, theirs) in durations.items() if not stage_count(ours) == stage_count(theirs) == 1]
    if not chosen:
        return None
    part = _part(definition, replace(flow, amount=definition.expand(flow.amount)), chosen)
    share = per_head(part.amount, State(source), definition.sizes, part.sources)
    move = CarriedMove(source, target, share, pulse, flow, part.sources or (), part.targets or ())
    for k in chosen:
        (ours, theirs), (a, b) = durations[k], pairs[k]
        if stage_count(ours) != stage_count(theirs) or not (stage_count(ours) or ours is theirs):
            names = definition.elements.get(source)
            raise move.refusal(
                f"the stays in {names[a] if names else source} and {names[b] if names else target} differ"
            )
    return move


def _part(definition: Definition, flow: Flow, chosen: Sequence[int]) -> Flow:
    """The flow between only some of the pairs of strata that it joins."""
    pairs, sizes = strata_joined(definition, flow), {name: len(own) for name, own in definition.elements.items()}
    sources, targets = zip(*(pairs[k] for k in chosen), strict=True)
    return replace(flow, amount=picked(flow.amount, chosen, sizes), sources=sources, targets=targets)


def without_carried_moves(definition: Definition) -> Definition:
    """The definition without them, so that whatever else enters a stratum starts a new stay."""
    carried = {id(move.flow): set(zip(move.sources, move.targets, strict=True)) for move in carried_moves(definition)}
    if not carried:
        return definition

    def rest(flow: Flow) -> list[Flow]:
        if id(flow) not in carried:
            return [flow]
        left = [k for k, pair in enumerate(strata_joined(definition, flow)) if pair not in carried[id(flow)]]
        return [_part(definition, flow, left)] if left else []

    pulses = (
        replace(pulse, actions=tuple(b for a in pulse.actions for b in (rest(a) if isinstance(a, Flow) else (a,))))
        for pulse in definition.pulses
    )
    return replace(definition, flows=tuple(b for a in definition.flows for b in rest(a)), pulses=tuple(pulses))
