"""The meaning of `X -> Y after D`: X is the sum of its past entries, each times its chance of being there still.

A gamma of whole shape becomes a row of stages (`stages`). Any other stay becomes a `Sojourn` (`sojourns`), which the
engine and collocation each sum in their own way. Either way X keeps a rate, from which conservation laws are read, and
gains `parts`, from which `System.occupancy` gives its value without a subtraction.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pulsevax.model.definition import Definition, Flow, Stay
from pulsevax.model.dwell_times.ledger import StayLedger
from pulsevax.model.dwell_times.moves import StratumStay, carried_moves, stays_by_stratum, strata_joined
from pulsevax.model.dwell_times.sojourns import write_sojourns
from pulsevax.model.dwell_times.stages import PlainStages, Stages, StratifiedStages, move_stages, write_exponential
from pulsevax.model.kernels import stage_count
from pulsevax.model.system import Jump, System


def _lacks_stages(stays: Mapping[int, StratumStay]) -> bool:
    return not all(map(stage_count, {stay.duration for stay in stays.values()}))


def stays_can_loop(definition: Definition) -> bool:
    """Whether `write_stays` takes this definition with its strata as arrays. It takes any flat one.

    No state may have stages in some of its strata and a stay without stages in others.
    """
    return not any(
        _lacks_stages(stays) and max(map(stage_count, {stay.duration for stay in stays.values()})) > 1
        for stays in stays_by_stratum(definition).values()
    )


def write_stays(definition: Definition, system: System, pulses: Sequence[Jump]) -> System:
    """Put the stays of `definition` in force in `system`, which is what `without_stays` gives for it.

    The system may have been rewritten since, and have lost idle jumps, so `pulses` has them all as first written.
    Raises an InputError with the code `bad-stay` for the few combinations that have no exact form.
    """
    ledger = StayLedger(system)
    staged: dict[str, Stages] = {}
    for name, stays in stays_by_stratum(definition).items():
        if single := {k: stay for k, stay in stays.items() if stage_count(stay.duration) == 1}:
            write_exponential(ledger, name, single)
        if several := {k: stay for k, stay in stays.items() if stage_count(stay.duration) > 1}:
            plain = ledger.sizes[name] == 1
            staged[name] = PlainStages(ledger, name, several[0]) if plain else StratifiedStages(ledger, name, several)
    others = {name for name, stays in stays_by_stratum(definition).items() if _lacks_stages(stays)}
    moves = carried_moves(definition)
    write_sojourns(ledger, definition, others, [move for move in moves if move.source in others])
    for stages in staged.values():
        stages.close()
    move_stages(ledger, pulses, staged, [move for move in moves if move.source in staged])
    for name, balancers in _balancers(definition, others).items():
        ledger.variables[name] = replace(ledger.variables[name], balancers=balancers)
    return ledger.system()


def _balancers(definition: Definition, names: set[str]) -> dict[str, tuple[str | None, ...]]:
    """For each stratum of these states, the nearest that people come from, or else go to, with no stay or infection."""
    if not names:
        return {}
    labels = {name: definition.elements.get(name, (name,)) for name in definition.sizes}
    pulsed = [action for pulse in definition.pulses for action in pulse.actions if isinstance(action, Flow)]
    moves: list[Flow | Stay] = [*definition.flows, *pulsed, *definition.stays]
    links = [
        (labels[move.source][a], labels[move.target][b])
        for move in moves
        if move.source and move.target
        for a, b in strata_joined(definition, move)
    ]
    unfit = {label for name in definition.infected for label in labels[name]}
    for name, stays in stays_by_stratum(definition).items():
        unfit.update(labels[name][k] for k, stay in stays.items() if stage_count(stay.duration) != 1)
    found = {state.name: state.name for state in definition.states if state.name not in unfit}
    for steps in (links, links + [(b, a) for a, b in links]):
        while more := {b: found[a] for a, b in reversed(steps) if a in found and b not in found}:
            found |= more
    return {name: tuple(map(found.get, labels[name])) for name in names}
