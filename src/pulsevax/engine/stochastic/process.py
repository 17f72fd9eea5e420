"""A model read as a process of whole people: events, stays and pulses between numbered states."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from pulsevax.engine.stochastic.sums import NamedSums
from pulsevax.engine.stochastic.templates import Templates
from pulsevax.errors import InputError, Place
from pulsevax.model.algebra import apply, div, mul, sub
from pulsevax.model.arrays import Take
from pulsevax.model.definition import Assignment, Definition, Flow, Pulse, Stay, When
from pulsevax.model.dwell_times.moves import carried_moves
from pulsevax.model.expr import ONE, TIME, ZERO, Apply, Expr, Kernel, Param, State, fold, state_names
from pulsevax.numerics.arrays import Floats

SIZES = np.logspace(0, 10, 21)  # of the counts at which two amounts are compared


@dataclass(frozen=True)
class Channel:
    """A kind of event, or reaction channel: one person moves, at this rate.

    The state after the last stands for the outside world.
    """

    source: int
    target: int
    counter: int  # a counter that goes up with it
    rate: Expr
    flow: Flow
    carries: bool = False  # whether whoever moves keeps the clock of their stay


@dataclass(frozen=True)
class ClockedStay:
    """A stay: each member of `source` has a clock, and moves to `target` when it runs out."""

    source: int
    target: int
    duration: Expr  # a Kernel, or a fixed length of time


@dataclass(frozen=True)
class PulseMove:
    """People whom a pulse moves from one state to another. `amount` is how many the deterministic model would move."""

    source: int
    target: int
    amount: Expr
    share: Expr | None  # the mean number moved, if each member of the source takes their own chance
    cap: Expr | None  # on the number that a share moves
    carries: bool = False  # whether they keep the clocks of their stay


@dataclass(frozen=True)
class PulseUpdate:
    """A change in a state that is not people."""

    state: int
    action: Assignment
    counts: int | None  # the move whose amount it adds, as `doses += p*S` does; it then adds the number drawn


@dataclass(frozen=True)
class StochasticPulse:
    """A pulse as it acts on whole people. It fires by its `trigger`, or with none, from the agenda."""

    name: str
    trigger: When | None
    moves: tuple[PulseMove, ...]
    updates: tuple[PulseUpdate, ...]
    place: Place


@dataclass(frozen=True, eq=False)
class Process:
    """Everything that the stochastic engine needs of a model. States are numbered in the order of `names`.

    It holds no values of parameters, and is compared by identity, so `process_of` keeps it for its compiled code.
    """

    names: tuple[str, ...]
    people: frozenset[str]  # the states that hold whole numbers; pulses alone set the others, to any value
    infected: tuple[int, ...]
    channels: tuple[Channel, ...]  # in the order of their flows, so that those of neighbouring strata are neighbours
    stays: tuple[ClockedStay, ...]
    pulses: tuple[StochasticPulse, ...]
    sums: NamedSums  # over strata, which the formulas read by name

    @cached_property
    def hazards(self) -> list[Expr]:
        """For each channel, its rate for each member of its source; or its whole rate, if that is the outside."""
        return [
            per_head or (div(self._written_out(c), apply("max", State(c.flow.source), 1)) if c.flow.source else c.rate)
            for c, per_head in zip(self.channels, self.per_head, strict=True)
        ]

    def _written_out(self, channel: Channel) -> Expr:
        return self.sums.templates.written_out(channel.rate)

    @cached_property
    def per_head(self) -> list[Expr | None]:
        """For each channel, its rate over the count of its source, or None if that is no factor of it."""
        templates, without = self.sums.templates, lru_cache(maxsize=None)(_without_factor)

        def divided(rate: Expr, source: str) -> Expr | None:
            if not isinstance(rate, Take):
                return without(rate, State(source))
            (k,), columns = rate.places, filter(templates.members.__contains__, templates.columns_in(rate.operand))
            for leaf in [*(column for column in columns if templates.members[column][k] == source), State(source)]:
                if rest := without(rate.operand, leaf):
                    return templates.element(rest, k)
            return without(templates.written_out(rate), State(source))

        return [divided(c.rate, c.flow.source) if c.flow.source else None for c in self.channels]

    @cached_property
    def drivers(self) -> list[bool]:
        """For each state, and last for the outside, whether some hazard depends on it."""
        return self.states_read(self.hazards)

    @cached_property
    def exits(self) -> list[list[int]]:
        """For each state, and last for the outside, the channels out of it."""
        exits: list[list[int]] = [[] for _ in range(len(self.names) + 1)]
        for j, channel in enumerate(self.channels):
            exits[channel.source].append(j)
        return exits

    @cached_property
    def onward(self) -> dict[int, list[int]]:
        """For each state, where its channels and its stay lead."""
        targets: dict[int, list[int]] = {i: [] for i in range(len(self.names))}
        moves: list[Channel | ClockedStay] = [*self.channels, *self.stays]
        for move in moves:
            targets.get(move.source, []).append(move.target)
        return targets

    def states_read(self, roots: Sequence[Expr]) -> list[bool]:
        """For each state, and last for the outside, whether these formulas depend on it."""
        read = self.sums.states_read(roots)
        return [*(name in read for name in self.names), False]

    @property
    def rates(self) -> list[Expr]:
        return [channel.rate for channel in self.channels]

    @property
    def conditions(self) -> list[Expr]:
        return [test for pulse in self.pulses if pulse.trigger for test in pulse.trigger.conditions]


@lru_cache(maxsize=32)
def process_of(definition: Definition) -> Process:
    """The process of a definition that has no equations and no lags. An exponential stay becomes a channel."""
    sums = NamedSums(_with_gross_flows(definition))
    definition = sums.flat
    names = tuple(state.name for state in definition.states)
    number: dict[str | None, int] = {name: i for i, name in enumerate((*names, None))}
    flows, stays = list(definition.flows), {}
    for stay in definition.stays:
        duration = definition.expand(stay.duration)
        if isinstance(duration, Kernel) and duration.family == "exponential":
            flows.append(Flow(stay.source, stay.target, div(State(stay.source), duration.args[0]), stay.place))
        elif stay.source in stays:
            hint = "split the state in two as people enter it, with one stay each, or make one of them exponential"
            raise InputError("not-stochastic", f"{stay.source} has two stays", hint, stay.place)
        else:
            stays[stay.source] = ClockedStay(number[stay.source], number[stay.target], duration)
    pulsed = [action for pulse in definition.pulses for action in pulse.actions if isinstance(action, Flow)]
    moves: list[Flow | Stay] = [*flows, *pulsed, *definition.stays]
    people = frozenset(end for move in moves for end in (move.source, move.target) if end) | set(definition.infected)
    carried = {id(move.flow) for move in carried_moves(definition)}
    rates = [flow.amount for flow in flows]
    rates = rates if sums.definition.blocks else definition.expand_all(rates)
    channels = [
        Channel(number[f.source], number[f.target], len(names), rate, f, id(f) in carried)
        for f, rate in zip(flows, rates, strict=True)
    ]
    active = sums.states_read(rates) | {move.source for move in moves} | set(definition.infected)
    counters = {i for i, name in enumerate(names) if name not in active}
    pulses = tuple(_pulse_of(sums, pulse, people, number, carried) for pulse in definition.pulses)
    infected = tuple(number[name] for name in definition.infected)
    counted = _with_counters(channels, counters, len(names), sums.templates)
    return Process(names, people, infected, counted, tuple(stays.values()), pulses, sums)


def _with_gross_flows(definition: Definition) -> Definition:
    """The definition in which each net flow is two, one each way, as an event cannot have a negative rate."""

    def each_way(flow: Flow) -> tuple[Flow, ...]:
        if not flow.is_net:
            return (flow,)
        amount = flow.amount
        per_head = isinstance(amount, Apply) and amount.op == "*" and isinstance(amount.args[1], State)
        rate, people = amount.children if per_head else (amount, ONE)
        out, back = (mul(apply("max", own, 0), people) for own in (rate, apply("neg", rate)))
        return (
            replace(flow, amount=out, is_net=False),
            Flow(flow.target, flow.source, back, flow.place, flow.targets, flow.sources),
        )

    flows = tuple(new for flow in definition.flows for new in each_way(flow))
    return definition if len(flows) == len(definition.flows) else replace(definition, flows=flows)


def _with_counters(
    channels: list[Channel], counters: set[int], outside: int, templates: Templates
) -> tuple[Channel, ...]:
    """A flow from outside into a counter, at the rate of another flow, counts that flow's events."""
    counting = [c for c in channels if c.source == outside and c.target in counters]
    kept = [c for c in channels if not (c.source == outside and c.target in counters)]
    matched = {channel.rate for channel in counting} <= {channel.rate for channel in kept}

    def form(channel: Channel) -> Expr:
        return channel.rate if matched else templates.written_out(channel.rate)

    free = {form(channel): k for k, channel in reversed(list(enumerate(kept)))}
    for channel in counting:
        if (k := free.pop(form(channel), None)) is None:
            kept.append(channel)
        else:
            kept[k] = replace(kept[k], counter=channel.target)
    return tuple(kept)


def _without_factor(amount: Expr, state: Expr) -> Expr | None:
    """The amount over a state that is a factor of it, or None if the state is not."""

    def visit(node: Expr, inner: list[Expr | None]) -> Expr | None:
        match node, inner:
            case Apply("*" | "/" | "neg" as op, args), [Expr() as first, *_]:
                return apply(op, first, *args[1:])
            case Apply("*", args), [_, Expr() as second]:
                return mul(args[0], second)
            case Apply("+" | "-" | "if" | "min" | "max" as op, args), [*_, Expr() as first, Expr() as second]:
                return apply(op, *args[:-2], first, second)
        return ONE if node is state else ZERO if node is ZERO else None

    return fold([amount], visit)[0]


def proportional(amount: Expr, name: str) -> bool:
    """Whether the state is a factor of the amount."""
    return _without_factor(amount, State(name)) is not None


def _samples(sums: NamedSums, amounts: Sequence[Expr]) -> Mapping[Expr, Floats]:
    """Each amount at arbitrary values of the parameters and the time, with counts of every size."""
    draw, definition = np.random.default_rng(0).uniform, sums.flat
    values: dict[Expr, Floats | float] = {Param(p.name): draw(0.1, 0.9) for p in definition.parameters}
    values |= {State(state.name): draw(0.1, 0.9, len(SIZES)) * SIZES for state in definition.states}
    values[TIME] = draw(0.1, 0.9, len(SIZES))
    return dict(zip(amounts, sums.evaluate(amounts, values, len(SIZES)), strict=True))


def _same(wanted: Floats | float, samples: Floats) -> NDArray[np.bool_]:
    """Whether these samples of an amount, or each row of them, agree with the wanted ones."""
    with np.errstate(all="ignore"):
        return np.asarray((np.abs(samples - wanted) <= 1e-12 * (SIZES + np.abs(samples))).all(axis=-1))


def _change(action: Assignment) -> Expr:
    """What an assignment adds to its state."""
    if action.operator == "=":
        return sub(action.value, State(action.state))
    return action.value if action.operator == "+=" else sub(0, action.value)


def _pulse_of(
    sums: NamedSums, pulse: Pulse, people: frozenset[str], number: dict[str | None, int], carried: set[int]
) -> StochasticPulse:
    """Read a pulse as moves of people, shares first, and updates of the other states.

    `carried` holds the identities of the flows through which a stay goes on.
    """
    definition = sums.flat
    flows = [
        replace(a, amount=definition.expand(a.amount), continuing=id(a) in carried)
        for a in pulse.actions
        if isinstance(a, Flow)
    ]
    assigned = [replace(a, value=definition.expand(a.value)) for a in pulse.actions if isinstance(a, Assignment)]
    flows += _as_flows(sums, [a for a in assigned if a.state in people], pulse)
    moves = []
    for flow in flows:
        amount, share, cap = flow.amount, None, None
        if flow.source and proportional(amount, flow.source):
            share = amount
        elif flow.source and isinstance(amount, Apply) and amount.op == "min":
            for mine, other in (amount.args, amount.args[::-1]):
                if proportional(mine, flow.source) and mine is not State(flow.source):
                    share, cap = mine, other
        moves.append(PulseMove(number[flow.source], number[flow.target], amount, share, cap, bool(flow.continuing)))
    moves.sort(key=lambda move: move.share is None)
    updates = []
    if tallies := [action for action in assigned if action.state not in people]:
        samples = _samples(sums, [*(move.amount for move in moves), *map(_change, tallies)])
        drawn = [k for k, move in enumerate(moves) if state_names(move.amount)]
        amounts = np.reshape([samples[moves[k].amount] for k in drawn], (-1, len(SIZES)))
        for action in tallies:
            counted = (drawn[k] for k in np.flatnonzero(_same(samples[_change(action)], amounts)))
            updates.append(PulseUpdate(number[action.state], action, next(counted, None)))
    trigger = pulse.trigger.mapped(definition.expand) if isinstance(pulse.trigger, When) else None
    return StochasticPulse(pulse.name, trigger, tuple(moves), tuple(updates), pulse.place)


def _as_flows(sums: NamedSums, assigned: Sequence[Assignment], pulse: Pulse) -> Iterator[Flow]:
    """Where one state gains what another loses, as in `S -= p*S` with `R += p*S`, the same people move."""
    changes = [(action, _change(action)) for action in assigned]
    samples, alone = _samples(sums, [change for _, change in changes]) if changes else {}, []
    while changes:
        action, change = changes.pop(0)
        opposite = _same(-samples[change], np.reshape([samples[other] for _, other in changes], (-1, len(SIZES))))
        partner = next((changes[k] for k in np.flatnonzero(opposite) if changes[k][0].state != action.state), None)
        if partner is None or _same(0, samples[change]):
            alone.append((action, change))
        else:
            changes.remove(partner)
            yield from _either_way(action, partner[0].state, change)
    if len({a.state for a, _ in alone}) > 2 and _same(0, np.sum([samples[change] for _, change in alone], axis=0)):
        givers = [a.state for a, change in alone if proportional(change, a.state)]
        source = (givers or [alone[0][0].state])[0]
        target = next(a.state for a, _ in alone if a.state != source)
        message = f"pulse '{pulse.name}' shares people out among several states without saying who goes where"
        hint = f"write each movement as a flow, as in '{source} -> {target}: share*{source}'"
        raise InputError("not-stochastic", message, hint, pulse.place)
    for action, change in alone:
        yield from _either_way(action, None, change)


def _either_way(action: Assignment, other: str | None, change: Expr) -> Iterator[Flow]:
    """The sign of a change is known only when it is made."""
    yield Flow(action.state, other, apply("max", apply("neg", change), 0), action.place)
    yield Flow(other, action.state, apply("max", change, 0), action.place)
