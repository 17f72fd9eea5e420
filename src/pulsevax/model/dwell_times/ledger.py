"""A system under reconstruction, and how one state's gains and losses are read from it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from pulsevax.model.algebra import add, mul, sub, total
from pulsevax.model.arrays import picked, pooled
from pulsevax.model.definition import Role, Trigger
from pulsevax.model.dwell_times.moves import StratumStay
from pulsevax.model.dwell_times.shares import kept_and_entering, per_head, signed_terms
from pulsevax.model.expr import ONE, ZERO, Expr, State, is_constant
from pulsevax.model.system import Jump, JumpRole, System, Variable


@dataclass(eq=False)
class PendingJump:
    """A jump that can still be changed."""

    name: str
    trigger: Trigger
    values: dict[str, Expr]
    role: JumpRole

    def gain(self, name: str | None, amount: Expr) -> None:
        if name:
            self.values[name] = add(self.values.get(name, State(name)), amount)


@dataclass(frozen=True)
class Traffic:
    """All that moves a state, apart from its own stay. Losses take people of every age alike.

    For a stratified state, each expression is an array over all its strata, or one number that holds for each.
    """

    inflow: Expr
    hazards: tuple[Expr, ...]  # per head
    entries: Mapping[PendingJump, Expr]
    kept: Mapping[PendingJump, Expr]  # the share of those already there that a pulse leaves


class StayLedger:
    """A system to which stays are being added. Its rates and jumps can be changed until `system` freezes them."""

    def __init__(self, system: System) -> None:
        self.variables = {variable.name: variable for variable in system.variables}
        self.sizes = dict(system.sizes)
        self.events = [PendingJump(jump.name, jump.trigger, dict(jump.values), jump.role) for jump in system.jumps]

    def system(self) -> System:
        jumps = tuple(Jump(event.name, event.trigger, event.values, event.role) for event in self.events)
        return System(tuple(self.variables.values()), jumps)

    def hidden(self, owner: str, label: str, role: Role, initial: Expr = ZERO, strata: Sequence[int] = ()) -> State:
        """A new state with no past. If it counts some of the owner's people, it is infected if they are.

        With `strata` it is an array, with an element for each of these strata of the owner, which may be repeated.
        """
        name, count = f"{owner} {label}", 1
        while name in self.variables:
            name = f"{owner} {label} {(count := count + 1)}"
        infected = role is not Role.EXPOSURE and self.variables[owner].infected
        elements, seen = [], Counter[int]()
        for stratum in strata if len(strata) > 1 else ():
            seen[stratum] += 1
            elements.append(f"{self.variables[owner].elements[stratum]}{name.removeprefix(owner)} {seen[stratum]}")
        self.variables[name] = Variable(
            name, ZERO, initial, ZERO, infected, tuple(elements), role, strata=tuple(strata)
        )
        self.sizes[name] = len(elements) or 1
        return State(name)

    def picked(self, array: Expr, places: Iterable[int]) -> Expr:
        """These elements of an array. A single number stays as it is."""
        return picked(array, places, self.sizes)

    def placed(self, name: str | None, amounts: Expr, strata: Iterable[int]) -> Expr:
        """Amounts for these strata of a state, as a change in the whole of it. A plain state has the one stratum 0."""
        return pooled(amounts, strata, self.sizes[name]) if name else ZERO

    def arrivals(self, outflow: Expr, stays: Sequence[StratumStay]) -> dict[str, Expr]:
        """What each target gains from those whose stays end. The outflow has an element for each of the stays."""
        found = {}
        for target in dict.fromkeys(stay.target for stay in stays):
            chosen = [k for k, stay in enumerate(stays) if stay.target == target]
            if target:
                found[target] = self.placed(
                    target, self.picked(outflow, chosen), (stays[k].target_stratum for k in chosen)
                )
        return found

    def gain(self, name: str | None, rate: Expr) -> None:
        if name:
            self.set_rate(name, add(self.variables[name].rate, rate))

    def lose(self, name: str, rate: Expr) -> None:
        self.set_rate(name, sub(self.variables[name].rate, rate))

    def set_rate(self, name: str, rate: Expr) -> None:
        self.variables[name] = replace(self.variables[name], rate=rate)

    def set_parts(self, name: str, parts: Sequence[State]) -> None:
        self.variables[name] = replace(self.variables[name], parts=tuple(part.name for part in parts))

    def expose(self, part: State, traffic: Traffic) -> None:
        """Let some of a state's people suffer its losses. Entries are booked afterwards."""
        hazards, strata = traffic.hazards, self.variables[part.name].strata
        if strata:  # added up first, so that as few arrays as possible are spread over the part
            hazards = tuple(total(h for h in hazards if is_constant(h) == steady) for steady in (True, False))
        for hazard in hazards:
            self.lose(part.name, mul(self.picked(hazard, strata), part))
        for event, share in traffic.kept.items():
            event.values[part.name] = mul(self.picked(share, strata), part)

    def traffic(self, name: str) -> Traffic:
        state, sizes = State(name), self.sizes
        gains, losses = signed_terms(self.variables[name].rate)
        entries, kept = {}, {}
        for event in self.events:
            if name in event.values:
                share, entering = kept_and_entering(event.values[name], state, sizes)
                if entering is not ZERO:
                    entries[event] = entering
                if share is not ONE:
                    kept[event] = share
        return Traffic(total(gains), tuple(per_head(loss, state, sizes) for loss in losses), entries, kept)
