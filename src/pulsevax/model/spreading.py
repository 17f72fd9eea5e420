"""Rounds that are spread over days: each day moves an equal part of what the whole round would, and nobody twice.

No state remembers who has had a dose in this round, but the flows tell. If a share f of the round is done, a state
holds X = U*(1 - f*s) + f*A, where U is what it would hold without the round, s is the share of it that the whole round
takes, and A is the number that the whole round brings to it. Solving for U, first where nobody arrives and then along
each chain of moves, gives the people whose share moves today. If nothing else happens meanwhile, the days add up to
exactly the round held at once.
"""

from collections import defaultdict
from dataclasses import replace

from pulsevax.errors import InputError
from pulsevax.model.algebra import add, apply, div, mul, sub, substitute
from pulsevax.model.arrays import picked, pooled
from pulsevax.model.definition import Assignment, Definition, Delivery, Flow, Pulse
from pulsevax.model.expr import ONE, ZERO, Expr, State
from pulsevax.model.moves import array_sizes, end_positions, per_head


def with_spread_rounds(definition: Definition) -> Definition:
    """The definition in which each pulse that delivers part of a round at a time moves only that part."""
    if not any(pulse.delivery and pulse.delivery.part is not ONE for pulse in definition.pulses):
        return definition
    return replace(definition, pulses=tuple(_spread(definition, pulse) for pulse in definition.pulses))


def _spread(definition: Definition, pulse: Pulse) -> Pulse:
    delivery = pulse.delivery or Delivery()
    if delivery.part is ONE:
        return pulse
    ratios, sizes = _ratios(definition, pulse, delivery.done), array_sizes(definition)
    before: dict[Expr, Expr] = {State(name): mul(ratio, State(name)) for name, ratio in ratios.items()}
    before |= {node: node for node in definition.expand_all(delivery.corrected)}

    def part_of(amount: Expr) -> Expr:
        return mul(delivery.part, substitute([definition.expand(amount)], before)[0])

    def spread(action: Flow | Assignment) -> Flow | Assignment:
        if isinstance(action, Assignment):
            if action.operator != "+=":
                raise _refusal(action, "a round that is spread over days cannot set or lower a state")
            return replace(action, value=part_of(action.value))
        if action.source is None:
            return replace(action, amount=part_of(action.amount))
        ratio = picked(ratios[action.source], end_positions(definition, action)[0], sizes)
        return replace(action, amount=mul(mul(delivery.part, ratio), action.amount))

    delivery = replace(delivery, whole=pulse.actions, ratios=tuple(ratios.items()))
    return replace(pulse, actions=tuple(map(spread, pulse.actions)), delivery=delivery)


def _ratios(definition: Definition, pulse: Pulse, done: Expr) -> dict[str, Expr]:
    """For each state that the pulse changes by flows: what it would hold without the round, over what it holds."""
    flows = [action for action in pulse.actions if isinstance(action, Flow) and action.source]
    ends, sizes = [end_positions(definition, flow) for flow in flows], array_sizes(definition)
    staying: dict[str, Expr] = {name: ONE for flow in flows for name in (flow.source, flow.target) if name}
    for flow, (sources, _) in zip(flows, ends, strict=True):
        source = str(flow.source)
        if not (share := per_head(definition, definition.expand(flow.amount), source, sources)):
            raise _refusal(flow, f"a round that is spread over days must move a share of '{source}'")
        staying[source] = sub(staying[source], mul(done, pooled(share, sources, definition.sizes[source])))
    ratios = {name: div(ONE, share) for name, share in staying.items()}
    for _ in range(_longest_chain(definition, flows)):
        arrivals: dict[str, Expr] = defaultdict(lambda: ZERO)
        for flow, (sources, targets) in zip(flows, ends, strict=True):
            if flow.target:
                moved = mul(picked(ratios[str(flow.source)], sources, sizes), flow.amount)
                arrivals[flow.target] = add(
                    arrivals[flow.target], pooled(moved, targets, definition.sizes[flow.target])
                )
        for name, arrived in arrivals.items():
            state = State(name)
            own = div(apply("max", sub(state, mul(done, arrived)), 0), state)
            ratios[name] = div(apply("if", apply(">", state, 0), own, 1), staying[name])
    return ratios


def _longest_chain(definition: Definition, flows: list[Flow]) -> int:
    """The most moves that follow on one another, as from no dose to one and from one to two."""
    links = {
        ((flow.source, a), (flow.target, b))
        for flow in flows
        for a, b in zip(*end_positions(definition, flow), strict=True)
        if flow.target
    }
    length = 0
    while links:
        reached = {target for _, target in links}
        if len(later := {link for link in links if link[0] in reached}) == len(links):
            raise _refusal(flows[0], "a round that is spread over days cannot move people round in a circle")
        links, length = later, length + 1
    return length


def _refusal(action: Flow | Assignment, message: str) -> InputError:
    hint = "write each move as a flow to a later state, as in 'S -> R: coverage*S', or leave out the option spread"
    return InputError("bad-action", message, hint, action.place)
