"""Turning flows, stays and pulses as typed into those of a `Definition`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, cast

import numpy as np

from pulsevax.language.declare import Outline
from pulsevax.language.fields import Axes, Field, Places, count, operate, per_stratum, spread, take, union
from pulsevax.language.reactive import reactive_trigger
from pulsevax.language.resolve import Resolver
from pulsevax.language.syntax import Assign, Node, PulseBlock, StayLine, Token, Transfer, fault, span
from pulsevax.model.definition import Assignment, At, Every, Flow, Pulse, Stay, Trigger
from pulsevax.model.expr import ZERO, Expr, Number, State

_LOOSE_DATE = r"\d{4}-\d\d|\d{1,2}([-/])\d{1,2}\1\d{2,4}|\d{4}/\d{1,2}/\d{1,2}"


class Claims:
    """Records which statement covers each stratum of a name, where only one statement may."""

    def __init__(self, resolve: Resolver, what: str, hint: str) -> None:
        self._resolve, self._what, self._hint = resolve, what, hint
        self.owners: dict[str, dict[int, Token]] = {}

    def add(self, name: Token, places: Sequence[int]) -> None:
        """Claim these elements of a name, or raise an InputError if one is taken."""
        owners = self.owners.setdefault(name.text, {})
        for place in places:
            if place in owners:
                what = self._what.format(self._resolve.elements(name.text)[place])
                raise fault(
                    "duplicate", name, f"{what} is already declared, on line {owners[place].line.number}", self._hint
                )
            owners[place] = name


def listed_places(resolve: Resolver, name: Token, places: Places) -> tuple[int, ...] | None:
    """The `places` of a statement: None for a plain state, and for all the elements in turn."""
    size, listed = resolve.scope.size(name.text), tuple(places.tolist())
    return None if size == 1 or listed == tuple(range(size)) else listed


def covers_nothing(axes: Axes, name: Token) -> bool:
    """Whether the statement covers no stratum. That is no mistake only in ageing over an index of one label."""
    empty = [axis for axis in axes if not axis.positions]
    if any(len(axis.index.labels) > 1 for axis in empty):
        raise fault("bad-index", name, "there is no stratum for which this exists", "check its subscripts")
    return bool(empty)


def _ends(
    statement: Transfer | StayLine, axes: Axes, resolve: Resolver
) -> tuple[list[str | None], list[tuple[int, ...] | None], Places]:
    """The two states, the elements of each, and which combinations lead anywhere."""
    ends = (statement.source, statement.target)
    names = [resolve.defined_name(end.text) if end else None for end in ends]
    if not any(end and end.text in resolve.scope.shapes for end in ends) and names[0] != names[1]:
        return names, [None, None], np.arange(1)
    places = [resolve.scope.places(end, axes) if end else np.full(count(axes), -1) for end in ends]
    kept = np.flatnonzero(places[0] != places[1]) if names[0] == names[1] else np.arange(count(axes))
    if not len(kept) and len(axes) < 2:
        hint = f"name another state, or write '-> {names[1]}: ...' for an inflow"
        raise fault("bad-flow", statement.arrow, f"a flow from '{names[0]}' to itself does nothing", hint)
    return (
        names,
        [listed_places(resolve, e, own[kept]) if e else None for e, own in zip(ends, places, strict=True)],
        kept,
    )


def _picked(field: Field, axes: Axes, kept: Places) -> Expr:
    """The value for those combinations of the variables that are kept."""
    return take(spread(field, union(axes)), count(axes), kept) if field.axes else field.expr


def flows_of(transfer: Transfer, resolve: Resolver) -> list[Flow]:
    """The flow that a statement stands for, or none if it covers no stratum."""
    ends = changed_by(transfer)
    for end in ends:
        resolve.declared_as("state", end, "a flow")
    with resolve.scope.statement(ends, transfer.per_capita) as axes:
        if covers_nothing(axes, ends[0]):
            return []
        _check_whole(transfer, resolve)
        (source, target), (sources, targets), kept = _ends(transfer, axes, resolve)
        amount = resolve.field(transfer.amount)
        if transfer.per_capita and transfer.source:
            own = resolve.scope.places(transfer.source, axes)
            people = take(State(str(source)), resolve.scope.size(transfer.source.text), own)
            amount = operate("*", amount, Field(people, union(axes)))
        place = span(transfer.source or transfer.arrow, transfer.target or transfer.arrow)
        flow = Flow(source, target, _picked(amount, axes, kept), place, sources, targets) if len(kept) else None
        if flow and transfer.stay_rule and source == target:
            flow = replace(flow, continuing=transfer.stay_rule.text == "continuing")
        return [flow] if flow else []


def _check_whole(statement: Transfer | StayLine, resolve: Resolver) -> None:
    """Without its subscript, a target has the strata of the source. Any others would multiply the flow."""
    source, target, shapes = statement.source, statement.target, resolve.scope.shapes
    if not (source and target):
        return
    bare = [end for end in (source, target) if not end.strata and end.text in shapes]
    extra = not set(shapes.get(target.text, ())) <= set(shapes.get(source.text, ()))
    if bare and (source.strata or target.strata or extra):
        hint = f"give both ends their subscripts, as in {bare[-1].text}[a]"
        raise fault("bad-index", bare[-1], f"it is not clear which strata of '{bare[-1].text}' are meant", hint)


def stays_of(stay_lines: Sequence[StayLine], resolve: Resolver) -> list[Stay]:
    """The stays of a model. A statement whose length differs by stratum gives one for each."""
    claims = Claims(resolve, "a flow from '{}' with 'after'", "give each way out a state of its own")
    stays = []
    for wait in stay_lines:
        with resolve.scope.statement(changed_by(wait), whole=True) as axes:
            if covers_nothing(axes, wait.source):
                continue
            _check_whole(wait, resolve)
            (source, target), (sources, targets), kept = _ends(wait, axes, resolve)
            own = [resolve.scope.places(end, axes)[kept] for end in changed_by(wait)]
            claims.add(wait.source, own[0].tolist())
            node = wait.duration
            duration = resolve.field(node) if node.kind == "kernel" else resolve.lag(resolve.field(node), [node], node)
            place = span(wait.source, wait.target or wait.arrow)
            if not duration.axes:
                stays += [Stay(str(source), target, duration.expr, place, sources, targets)] if len(kept) else []
                continue
            resolve.count_lags(count(axes))
            durations = per_stratum(duration, union(axes), resolve.sizes)
            for k, combination in enumerate(kept):
                ends = [
                    listed_places(resolve, end, at[k : k + 1]) for end, at in zip(changed_by(wait), own, strict=True)
                ]
                stays.append(Stay(str(source), target, durations[combination], place, *ends))
    return stays


def pulses_of(block: PulseBlock, outline: Outline, resolve: Resolver) -> list[Pulse]:
    """The pulse that a block stands for. One of rounds gives more if a stratum has several of them on one day."""
    name = block.name
    if block.schedule.keyword.type != "FROM":
        return [Pulse(name.text, _trigger(block, resolve), _body(block, resolve), name.line.comment, name.place)]
    from pulsevax.language.table_pulses import campaigns_of

    pulses = []
    for k, campaign in enumerate(campaigns_of(block, outline, resolve, pulse_time), 1):
        resolve.campaign = campaign
        pulse = Pulse(name.text, campaign.rounds.trigger, _body(block, resolve), name.line.comment, name.place)
        pulse = replace(pulse, delivery=campaign.delivery)
        pulses.append(pulse if k == 1 else replace(pulse, name=f"{name.text} ({k})", further_round_of=name.text))
    resolve.campaign = None
    return pulses


def efficacy_names(outline: Outline, resolve: Resolver) -> tuple[str, ...]:
    """The names that `efficacy` lists, each checked to be a whole parameter or named quantity."""
    for name in outline.roles["efficacy"]:
        if outline.kinds.get(name.text) != "named quantity":
            resolve.declared_as("parameter", name, "'efficacy'")
        if name.strata:
            raise fault("bad-index", name, "'efficacy' takes whole names", f"write 'efficacy {name.text}'")
        if name.text in resolve.blocks and resolve.blocks[name.text].fixed:
            hint = f"declare it without the word 'parameter', as in {name.text}[a] = table(...)"
            raise fault("wrong-kind", name, f"'{name.text}' is a large table of plain numbers", hint)
    return tuple(dict.fromkeys(name.text for name in outline.roles["efficacy"]))


def _body(block: PulseBlock, resolve: Resolver) -> tuple[Flow | Assignment, ...]:
    """The actions of a pulse, checked not to conflict."""
    # A pulse acts at an instant, so testing for one there is no mistake.
    before = len(resolve.equalities)
    actions: list[Flow | Assignment] = []
    is_set: dict[tuple[str, int], bool] = {}
    for typed in block.actions:
        if campaign := resolve.campaign:
            campaign.ends = changed_by(typed)
        for action in flows_of(typed, resolve) if isinstance(typed, Transfer) else _assignments(typed, resolve):
            actions.append(campaign.confined(action, typed, resolve.scope.shapes) if campaign else action)
            # All the actions happen at once, so one that sets a state leaves no room for another on it.
            sets = isinstance(action, Assignment) and action.operator == "="
            own = [action.places] if isinstance(action, Assignment) else [action.sources, action.targets]
            for state, places in zip(
                changed_by(typed), own[isinstance(action, Flow) and not action.source :], strict=False
            ):
                for place in set(places or range(resolve.scope.size(state.text))):
                    if (state.text, place) in is_set and (sets or is_set[state.text, place]):
                        raise _conflict(block, state, resolve.elements(state.text)[place])
                    is_set[state.text, place] = sets
    del resolve.equalities[before:]
    return tuple(actions)


def _conflict(block: PulseBlock, state: Token, element: str) -> Exception:
    message = f"pulse '{block.name.text}' sets '{element}' with '=', and also changes it another way"
    hint = f"put the whole change in one '{element} = ...', or use only flows, '+=' and '-='"
    return fault("pulse-conflict", state, message, hint)


def _assignments(action: Assign, resolve: Resolver) -> list[Assignment]:
    state = resolve.defined_name(resolve.declared_as("state", action.name, "a change in a pulse"))
    operator = cast(Literal["=", "+=", "-="], action.operator.text)
    with resolve.scope.statement([action.name]) as axes:
        if covers_nothing(axes, action.name):
            return []
        places = listed_places(resolve, action.name, resolve.scope.places(action.name, axes))
        return [
            Assignment(state, operator, spread(resolve.field(action.value), union(axes)), action.name.place, places)
        ]


def _trigger(block: PulseBlock, resolve: Resolver) -> Trigger:
    schedule, pulse = block.schedule, f"pulse '{block.name.text}'"
    if schedule.keyword.type == "AT":
        return At(tuple(pulse_time(node, f"a time of {pulse}", resolve) for node in schedule.values))
    if schedule.keyword.type == "WHEN":
        return reactive_trigger(schedule, pulse, resolve)
    period = period_of(schedule.values[0], f"the period of {pulse}", resolve)
    start = pulse_time(schedule.start, f"the start of {pulse}", resolve) if schedule.start else period
    end = pulse_time(schedule.end, f"the end of {pulse}", resolve) if schedule.end else None
    return Every(period, start, end)


def period_of(node: Node, subject: str, resolve: Resolver) -> Expr:
    """A period, which must be a positive constant. `subject` names it in messages."""
    value = resolve.restricted(node, subject)
    resolve.require("bad-period", subject, value, ">", Field(ZERO), node)
    return value.expr


def pulse_time(node: Node, subject: str, resolve: Resolver) -> Expr:
    """A time of a pulse, which must be a constant that is not negative, and not a mistyped date."""
    value, calendar = resolve.restricted(node, subject), resolve.data.calendar
    if calendar and calendar.start:
        if re.fullmatch(_LOOSE_DATE, node.first.line.source[node.first.start : node.last.end]):
            hint = "write year-month-day, as in 2021-03-15; for arithmetic, put spaces around the signs"
            raise fault("bad-date", node, "this looks like a date, but would be worked out as a number", hint)
        if calendar.unit == "years" and isinstance(value.expr, Number) and value.expr.value >= calendar.start.year:
            message = f"this is a number of years after {calendar.start}. A date is written as in 2021-03-15"
            resolve.data.warn(node.place, message)
    resolve.require("negative-time", subject, value, ">=", Field(ZERO), node)
    return value.expr


def changed_by(action: Assign | Transfer | StayLine) -> list[Token]:
    """The names of the states that a statement changes."""
    return [action.name] if isinstance(action, Assign) else [end for end in (action.source, action.target) if end]
