"""Plainer equations that stand in for stays without stages, where a method asks less of them than a run does."""

from dataclasses import replace

from pulsevax.model.algebra import add, apply, differentiate, div, mul, shift, sub, substitute
from pulsevax.model.definition import At, EndOfStay, Role
from pulsevax.model.dwell_times.ledger import PendingJump, StayLedger
from pulsevax.model.expr import ONE, TIME, ZERO, Dwelling, Expr, Kernel, Number, Sojourn, State, reads_past, walk
from pulsevax.model.kernels import span
from pulsevax.model.system import JumpRole, System

_BEFORE_ZERO = -1e-200  # nobody entered before t = 0, and a switch at 0 itself would have no side


def _decay(exponent: Expr) -> Expr:
    return apply("exp", apply("neg", exponent))


def _hazard(system: System, sojourn: Sojourn, stratum: int) -> Expr:
    """The rate per head of all other losses."""
    exposure = sojourn.exposure
    return add(
        sojourn.losses[stratum], system.rates[system.position[exposure.name]] if isinstance(exposure, State) else 0
    )


def _without_bookkeeping(system: System) -> System:
    kept = system.only(set(system.names) - set(system.bookkeeping))
    return System(tuple(v if kept.stages_of(v.name) else replace(v, parts=()) for v in kept.variables), kept.jumps)


def _completing(duration: Expr, hazard: Expr) -> Expr | None:
    """The chance of seeing out a stay under a constant hazard, if it has a formula."""
    if not isinstance(duration, Kernel):
        return _decay(mul(hazard, duration))
    first, second = duration.args
    if duration.family == "gamma":
        return apply("^", div(1, add(1, div(mul(hazard, second), first))), first)
    if duration.family == "uniform":
        return div(sub(_decay(mul(hazard, first)), _decay(mul(hazard, second))), mul(hazard, sub(second, first)))
    return None


def as_steady_rates(system: System) -> System | None:
    """The system with each stay as the constant rate that keeps people as long, and lets as many through.

    It has the same equilibria, and the same R0 at them. It is None if some stay has no such formula.
    """
    if not system.bookkeeping:
        return system
    rates: dict[Expr, Expr] = {}
    for name, node in system.occupancy.items():
        if isinstance(node, Dwelling):
            sojourn, hazard = node.sojourn, _hazard(system, node.sojourn, node.stratum)
            chance = ONE if hazard is ZERO else _completing(sojourn.duration, hazard)
            if chance is None or sojourn.moves:
                return None
            pace = div(1, span(sojourn.duration)[1]) if hazard is ZERO else div(mul(hazard, chance), sub(1, chance))
            rates[Dwelling(sojourn, "leaving", node.stratum)] = mul(pace, State(name))
            rates[Dwelling(sojourn, "due", node.stratum)] = ZERO
            if not isinstance(sojourn.duration, Kernel | Number):  # a formula holds for a stay of 0 as a limit
                rates[apply(">", sojourn.duration, 0)] = ONE
    return _without_bookkeeping(system.substituted(rates))


def as_lags(system: System) -> System | None:
    """The system with each fixed stay as its inflow less its lagged inflow, which can be differentiated by its length.

    That difference keeps the errors of a peak, so it is wrong in a deep trough. It is None unless every stay without
    stages is fixed, is the same throughout its state, has no moves between strata, and is entered by flows or at
    single known times.
    """
    sojourns = system.sojourns
    if not sojourns or any(isinstance(sojourn.duration, Kernel) or sojourn.moves for sojourn in sojourns):
        return None
    if any(system.occupancy[name] is not node for node, (name, _) in system.counted.items()):
        return None
    ledger, lagged = StayLedger(system), dict[Expr, Expr]()
    ends = [event for event in ledger.events if isinstance(event.trigger, EndOfStay)]
    ledger.events = [event for event in ledger.events if event not in ends]
    waiting = {name: node for name, node in system.occupancy.items() if isinstance(node, Dwelling)}
    while waiting:  # a stay is ready once those that feed it are written
        name = next(n for n in waiting if not _reads_stays(substitute([_inflow(system, n)], lagged)[0]))
        node = waiting.pop(name)
        sojourn, length = node.sojourn, node.sojourn.duration
        (inflow,) = substitute([_inflow(system, name)], lagged)
        exposure = add(
            mul(sojourn.losses[node.stratum], length), sub(sojourn.exposure, shift(sojourn.exposure, length))
        )
        outflow = mul(_decay(exposure), shift(mul(inflow, apply(">", TIME, _BEFORE_ZERO)), length))
        lagged[Dwelling(sojourn, "leaving", node.stratum)] = outflow
        if not _write_cohorts(ledger, system, name, node, ends):
            return None
    for name in system.with_role(Role.EXPOSURE):
        ledger.variables[name] = replace(ledger.variables[name], role=Role.COUNTER)
    return _without_bookkeeping(ledger.system().substituted(lagged))


def _inflow(system: System, name: str) -> Expr:
    return system.rates[system.position[system.variables[system.position[name]].parts[0]]]


def _reads_stays(root: Expr) -> bool:
    return any(isinstance(node, Dwelling) for node in walk([root], reads_past))


def _write_cohorts(ledger: StayLedger, system: System, name: str, node: Dwelling, ends: list[PendingJump]) -> bool:
    """Give those who enter together a state of their own and a jump that lets them out, or say that it cannot be."""
    sojourn, counter = node.sojourn, State(ledger.variables[name].parts[0])
    due = Dwelling(sojourn, "due", node.stratum)
    moving = next((end.values for end in ends if name in end.values and due in walk([end.values[name]])), {})
    entries: list[tuple[PendingJump | None, Expr]] = [(None, ledger.variables[name].initial)]
    events = [event for event in ledger.events if counter.name in event.values]
    for event in events:
        if (amount := substitute([event.values[counter.name]], {counter: ZERO})[0]) is not ZERO:
            entries.append((event, amount))
    for entry, amount in entries:
        times = (ZERO,) if entry is None else entry.trigger.times if isinstance(entry.trigger, At) else ()
        if len(times) != 1:
            return False
        cohort = ledger.hidden(
            name, "cohort", Role.COHORT, ZERO if entry else amount, ledger.variables[counter.name].strata
        )
        ledger.lose(cohort.name, mul(_hazard(system, sojourn, node.stratum), cohort))
        for event in events:
            event.values[cohort.name] = mul(differentiate([event.values[counter.name]], {counter: ONE})[0], cohort)
        if entry:
            entry.gain(cohort.name, amount)
        others: dict[Expr, Expr] = {n: ZERO for n in walk(moving.values(), reads_past) if isinstance(n, Dwelling)}
        values = dict(zip(moving, substitute(list(moving.values()), {**others, due: cohort}), strict=True))
        trigger = At((add(times[0], sojourn.duration),))
        place = sum(event.role is JumpRole.END_OF_STAY for event in ledger.events)
        ledger.events.insert(
            place, PendingJump(f"the stay in {name}", trigger, values | {cohort.name: ZERO}, JumpRole.END_OF_STAY)
        )
    return True
