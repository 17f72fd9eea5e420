"""The rounds of a table of campaigns, as expressions in the time at which a pulse fires.

One pulse applies many rounds: `coverage` is a step function of time, with a value for each stratum that the table
tells apart. Only rounds that reach the same stratum on the same day need a further pulse.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise, product
from typing import NamedTuple

import numpy as np

from pulsevax.formats.ages import bands
from pulsevax.formats.campaigns import Round, RoundTable
from pulsevax.formats.strata import holds_ages
from pulsevax.formats.vocabulary import names_ages
from pulsevax.language.data import DoseCheck, ModelFiles
from pulsevax.language.fields import Axis, Field, Places, filled, operate, table, take, union
from pulsevax.language.indices import Indices, grouped, index_of, no_index
from pulsevax.language.scope import IndexScope
from pulsevax.language.sums import factor_nodes
from pulsevax.language.syntax import Assign, Item, Token, Transfer, fault
from pulsevax.model.algebra import add, apply, div, mul, sub, total
from pulsevax.model.arrays import Pool, Series, Stack, literal
from pulsevax.model.definition import Assignment, At, Delivery, Flow, Index, Trigger, stem
from pulsevax.model.expr import ONE, TIME, ZERO, Expr, Number, State

AGELESS = 1e6  # years: a finite stand-in for a round with no upper age
_OLDEST = 100.0  # years: where an open age band ends, for the share of it that a campaign covers
_NOBODY = 1e-300  # keeps a stratum with no people and no doses from giving 0/0

Stratum = tuple[int, ...]  # a position in each index that confines the rounds


class Layer(NamedTuple):
    """Rounds that one pulse can apply, because no two reach the same stratum at the same time."""

    rounds: dict[float, dict[Stratum, Round]]
    pooled: bool  # whether a round's doses are shared among several strata, in which case it has its time to itself


class Rounds(NamedTuple):
    """The rounds of one pulse. Each formula gives the value for the round at whose time it is read.

    A list has a formula for each combination of strata of the `confining` indices.
    """

    source: str  # the table's file, or the words for a round that the model states itself
    trigger: Trigger
    confining: tuple[Index, ...]
    held: list[Expr]  # 1 where the stratum has a round, and otherwise 0
    coverage: list[Expr]
    doses: list[Expr]
    youngest: list[Expr]
    oldest: list[Expr]  # the age from which people are too old
    has_ages: bool
    declared_ages: tuple[str, ...] = ()  # the indices that an option has matched with the ages
    pooled: bool = False  # whether the doses are for all the strata of a round together
    fixed_strata: tuple[frozenset[int], ...] | None = None  # the positions that every round is for, if they are alike
    part: Expr = ONE  # the share of the round that a firing delivers
    done: Expr = ZERO  # the share that earlier firings have


class Reach(NamedTuple):
    """Among whom a pulse's rounds are shared out."""

    people: Sequence[str]  # the states, or the one name that the option `population` gives; none if that is not needed
    is_named: bool  # whether it is that option's
    missed: Expr | None  # the share of people who have had no dose and come last
    history: Index | None  # the index that counts doses, if some are missed


def layers(found: RoundTable) -> list[Layer]:
    """Sort rounds into as few layers as will do. Doses for the same people on the same day are added up first."""
    merged: dict[object, Round] = {}
    for k, own in enumerate(found.rounds):
        same = (own.time, own.later, own.ages, own.strata) if own.doses else k
        merged[same] = replace(own, doses=own.doses + merged[same].doses) if same in merged else own
    result: list[Layer] = []
    for own in (day for whole in merged.values() for day in whole.days()):
        strata = list(product(*own.strata))
        pooled = bool(own.doses) and len(strata) > 1
        for layer in result:
            day = layer.rounds.get(own.time, {})
            in_step = all((other.part, other.done) == (own.part, own.done) for other in islice(day.values(), 1))
            if layer.pooled == pooled and day.keys().isdisjoint(strata) and not (pooled and day) and in_step:
                break
        else:
            result.append(layer := Layer({}, pooled))
        layer.rounds.setdefault(own.time, {}).update(dict.fromkeys(strata, own))
    return result


def rounds_of(found: RoundTable, layer: Layer) -> Rounds:
    """Return the rounds of one layer of a table, as step functions of time."""
    times = sorted(layer.rounds)
    days = [layer.rounds[time] for time in times]
    strata = list(product(*(range(len(index.labels)) for index in found.confining)))
    firsts = [next(iter(day.values())) for day in days]

    def by_stratum(value: Callable[[Round], float], shared: bool = False) -> list[Expr]:
        """Return a value of the rounds for each stratum. Without a round it is 0, or if `shared`, any other's."""
        pairs = [(day, value(first) if shared else 0.0) for day, first in zip(days, firsts, strict=True)]
        return [_steps(times, [value(day[own]) if own in day else spare for day, spare in pairs]) for own in strata]

    return Rounds(
        found.reading.file,
        At(tuple(map(Number, times))),
        found.confining,
        held=by_stratum(lambda _: 1.0),
        coverage=by_stratum(lambda own: own.coverage),
        doses=by_stratum(lambda own: own.doses),
        youngest=by_stratum(lambda own: own.ages[0], shared=True),
        oldest=by_stratum(lambda own: min(own.ages[1], AGELESS), shared=True),
        has_ages=found.has_ages,
        declared_ages=found.declared_ages,
        pooled=layer.pooled,
        fixed_strata=found.rounds[0].strata if len({own.strata for own in found.rounds}) == 1 else None,
        part=_steps(times, [own.part for own in firsts]),
        done=_steps(times, [own.done for own in firsts]),
    )


def _steps(times: Sequence[float], values: Sequence[float]) -> Expr:
    """The steps fall midway between firings, so that rounding in a firing's time cannot pick another round."""
    edges = (times[0], *((a + b) / 2 for a, b in pairwise(times)))
    changes = [k for k in range(len(values)) if k == 0 or values[k] != values[k - 1]]
    if len(changes) == 1:
        return Number(values[0])
    return Series(TIME, tuple(edges[k] for k in changes), tuple(values[k] for k in changes), True)


def age_index(found: Rounds, indices: Sequence[Index]) -> Index | None:
    """Return the index that a round's ages apply to.

    A numbered index whose name does not tell is of ages only if it starts at 0, and if no other index is.
    """
    free = [index for index in indices if index not in found.confining]
    sure = [index for index in free if index.name in found.declared_ages and bands(index.labels)]
    sure += sorted((index for index in free if holds_ages(index)), key=lambda index: not names_ages(index.name))
    likely = [index for index in free if holds_ages(index) is None and (index.labels[0] == "0" or index.name == "a")]
    return next(iter(sure + likely), None)


class Campaign:
    """What `coverage` means in the body of a pulse that applies these rounds."""

    def __init__(self, rounds: Rounds, reach: Reach, data: ModelFiles) -> None:
        self.rounds, self._reach, self._data = rounds, reach, data
        self.ends: Sequence[Token] = ()  # the states that the action which is being read changes
        self.delivery = Delivery(part=rounds.part, done=rounds.done)  # complete once the body has been read
        self._indices = rounds.confining

    def coverage(self, name: Token, scope: IndexScope, array: Callable[[str], Expr]) -> Field:
        """Return the share of the stratum at hand that the round reaches. `array` gives a declared name's elements."""
        items, ages = self._subscripts(name, scope)
        key = name._replace(text="the round's coverage")  # which no declared name can be

        def read(values: Expr, indices: Indices) -> Field:
            scope.shapes[key.text] = indices
            return scope.read(key._replace(strata=tuple(items[index] for index in indices)), values)

        def own(values: Sequence[Expr] | Expr) -> Field:
            if not isinstance(values, Expr) and len(set(values)) == 1:
                return Field(values[0])
            whole = values if isinstance(values, Expr) else Stack(tuple(values))
            return read(whole, self._indices) if self._indices else Field(whole)

        rounds, (people, is_named, missed, history) = self.rounds, self._reach
        for index in (index for index in self._indices if index not in items):
            if rounds.fixed_strata and not missed and set(rounds.doses) == {ZERO}:
                position = min(rounds.fixed_strata[self._indices.index(index)])
                items[index] = Item(name, None, index.labels[position], None, 0)
                continue
            hint = f"say which, as in coverage[{index.labels[0]}], or sum over them: sum(... for p in {index.name})"
            raise fault("bad-index", name, f"each round is for only some strata of '{index.name}'", hint)
        if is_named:
            self.delivery = replace(self.delivery, population=(people[0], array(people[0])))
        targeted = partial(self._targeted, name, ages if rounds.has_ages else None, scope.shapes, array)
        reached = own(rounds.coverage)
        if set(rounds.doses) != {ZERO}:
            reached = operate("+", reached, own(self._from_doses(name, targeted(None))))
        if missed and history and history in items:
            share = _stacked(rounds.coverage)
            share = share if set(rounds.doses) == {ZERO} else add(share, self._from_doses(name, targeted(None)))
            without, with_dose = self._by_doses(share, missed, targeted(None), targeted(history))
            has_none = read(table(np.arange(len(history.labels)) == 0), (history,))
            reached = operate("if", has_none, own(without), own(with_dose))
        if ages is None:
            if self.rounds.has_ages:
                message = "without a subscript for age, 'coverage' ignores the ages that a round was for"
                self._data.warn(name.place, message)
            return reached
        lo, hi = (read(edges, (ages,)) for edges in _edges(ages))
        return operate("*", reached, _share_of_band(lo, hi, own(rounds.youngest), own(rounds.oldest)))

    def _subscripts(self, name: Token, scope: IndexScope) -> tuple[dict[Index, Item], Index | None]:
        """Return the subscript of `coverage` for each index, and which index is of ages.

        One that is not written is the variable in force, or else the subscript of the state that the action changes.
        """
        items: dict[Index, Item] = {}
        for item in name.strata:
            axis = scope.variables.get(item.first)
            if not (index := axis.index if axis else index_of(item, (), scope.indices, {})):
                raise no_index(item, scope.indices)
            items[index] = item
        written = list(items)
        in_force = [axis.index for axis in scope.variables.values()]
        for variable, axis in scope.variables.items():
            if in_force.count(axis.index) == 1:
                items.setdefault(axis.index, Item(name, None, variable, None, 0))
        for end in self.ends:
            shape = scope.shapes.get(end.text, ())
            for index, (item, *_) in zip(shape, grouped(end, shape) or (), strict=False):
                items.setdefault(index, Item(name, None, item.variable, None, 0) if item.variable else item)
        # A numbered index that may be anything is taken for ages only where it is written.
        candidates = [index for index in items if index in written or holds_ages(index)]
        ages = age_index(self.rounds, candidates + [i for i in items if i.name in self.rounds.declared_ages])
        for index in written if ages is None and self.rounds.has_ages else ():
            if index not in self._indices and (holds_ages(index) is None or not bands(index.labels)):
                raise _not_ages(name, index)
        return items, ages

    def _targeted(
        self,
        name: Token,
        ages: Index | None,
        shapes: Mapping[str, Indices],
        array: Callable[[str], Expr],
        history: Index | None,
    ) -> Expr:
        """Return the people of the round's ages in each stratum. With `history`, only those who have had no dose."""
        indices = (*self._indices, *([ages] if ages else []))
        size, parts = math.prod(len(index.labels) for index in indices), []
        for holder in self._reach.people:
            shape, held = shapes.get(holder, ()), array(holder)
            for index in (index for index in (*indices, history) if index and index not in shape):
                message = f"doses are shared among '{holder}', which has no strata of '{index.name}'"
                raise fault("bad-index", name, message, 'name the people in each stratum, as in population="N"')
            if history:
                held = mul(held, literal(_positions(shape, (history,)) == 0))
            parts.append(_pooled(held, _positions(shape, indices), size))
        people = total(parts)
        if not ages:
            return people
        axes = [Axis(order, index, range(len(index.labels))) for order, index in enumerate(indices)]
        lo, hi = (Field(edges, union(axes[-1:])) for edges in _edges(ages))
        youngest, oldest = (
            Field(ends[0]) if len(set(ends)) == 1 else Field(Stack(tuple(ends)), union(axes[:-1]))
            for ends in (self.rounds.youngest, self.rounds.oldest)
        )
        targeted = mul(people, filled(_share_of_band(lo, hi, youngest, oldest), union(axes)))
        return _pooled(targeted, _positions(indices, self._indices), len(self.rounds.held))

    def _from_doses(self, name: Token, people: Expr) -> Expr:
        """Return the coverage in each stratum: its doses, over the people whom they are for. It stops at 1."""
        rounds, doses = self.rounds, _stacked(self.rounds.doses)
        if rounds.pooled:
            people = _pooled(mul(_stacked(rounds.held), people), _positions(self._indices, ()), 1)
        listed = rounds.trigger.times if isinstance(rounds.trigger, At) else ()
        times = tuple(time.value for time in listed if isinstance(time, Number)) or (0.0,)
        self._data.dose_checks[name.place, times] = DoseCheck(rounds.source, doses, people)
        return div(doses, apply("max", apply("max", people, doses), _NOBODY))

    def _by_doses(self, coverage: Expr, missed: Expr, people: Expr, unvaccinated: Expr) -> tuple[Expr, Expr]:
        """Return the share that a round reaches in each stratum, of those with no dose and of those with some.

        The share `missed` of the people come last, and are all without a dose as far as there are so many. The others
        are reached at random. Taken together, the two shares give the coverage.
        """
        left_out = apply("min", missed, sub(1, coverage))
        chance, last = _ratio(coverage, sub(1, left_out)), mul(left_out, people)
        # The earlier days of a round have reached some of them, and its shares are of those who were there at first.
        earlier = mul(self.rounds.done, chance)
        reached_earlier = div(mul(earlier, apply("max", sub(unvaccinated, last), 0)), sub(1, earlier))
        self.delivery = replace(self.delivery, corrected=(*self.delivery.corrected, unvaccinated))
        unvaccinated = add(unvaccinated, reached_earlier)
        first_doses = mul(chance, apply("max", sub(unvaccinated, last), 0))
        later = _ratio(sub(mul(coverage, people), first_doses), sub(people, unvaccinated))
        return _ratio(first_doses, unvaccinated), apply("min", apply("max", later, 0), 1)

    def confined(
        self, action: Flow | Assignment, typed: Transfer | Assign, shapes: Mapping[str, Indices]
    ) -> Flow | Assignment:
        """Return an action that leaves alone the strata which have no round at the time."""
        if isinstance(typed, Transfer) or typed.operator.text != "=":
            factors = factor_nodes(typed.amount if isinstance(typed, Transfer) else typed.value)
            if any(node.kind == "name" and node.token.text == "coverage" and not divides for node, divides in factors):
                return action  # it is zero there already
        ends: list[tuple[str | None, tuple[int, ...] | None]]
        if isinstance(action, Flow):
            ends = [(action.source, action.sources), (action.target, action.targets)]
        else:
            ends = [(action.state, action.places)]
        for state, places in ends:
            shape = shapes.get(stem(state or ""), ())
            if state and self._indices and set(self._indices) <= set(shape):
                elements = _positions(shape, self._indices)
                chosen = np.arange(len(elements)) if places is None else np.array(places)
                held = take(Stack(tuple(self.rounds.held)), len(self.rounds.held), elements[chosen])
                held = ONE if len(self.rounds.held) == 1 else held
                if isinstance(action, Flow):
                    return replace(action, amount=mul(held, action.amount))
                before = take(State(state), len(elements), chosen) if action.operator == "=" else ZERO
                return replace(action, value=apply("if", held, action.value, before))
        return action


def _not_ages(name: Token, index: Index) -> Exception:
    hint = f"label it in years, as in 'index {index.name} = 0..84' or 'index {index.name} = 0-4, 5-14, 15+'"
    if bands(index.labels):
        hint = f'if they are years of age, give the table the option {index.name}="..." with its column of ages'
    return fault("bad-index", name, f"the labels of '{index.name}' are not ages", f"{hint}; or write 'coverage' alone")


def _edges(ages: Index) -> tuple[Expr, Expr]:
    """Return the ages at which each stratum begins and ends."""
    edges = bands(ages.labels) or ()
    return table([lo for lo, _ in edges]), table([hi if hi < math.inf else max(_OLDEST, lo + 1) for lo, hi in edges])


def _share_of_band(lo: Field, hi: Field, youngest: Field, oldest: Field) -> Field:
    years = operate("-", operate("min", hi, oldest), operate("max", lo, youngest))
    return operate("/", operate("max", years, Field(ZERO)), operate("-", hi, lo))


def _positions(shape: Indices, indices: Indices) -> Places:
    """For each element of an array with this shape, return its position in an array over only these indices."""
    sizes = [len(index.labels) for index in shape]
    coordinates, positions = (
        np.indices(sizes).reshape(len(sizes), math.prod(sizes)),
        np.zeros(math.prod(sizes), np.intp),
    )
    for index in indices:
        positions = positions * len(index.labels) + coordinates[shape.index(index)]
    return positions


def _pooled(array: Expr, places: Places, size: int) -> Expr:
    return array if places.tolist() == list(range(size)) else Pool(array, tuple(places.tolist()), size)


def _ratio(part: Expr, whole: Expr) -> Expr:
    return apply("if", apply(">", whole, 0), div(part, whole), 0)


def _stacked(values: Sequence[Expr]) -> Expr:
    return Stack(tuple(values)) if len(values) > 1 else values[0]
