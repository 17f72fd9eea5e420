"""Integrals that are no average over the past, and become states of the model instead.

These are totals since a fixed time, classes over a lag that varies, and classes that read themselves.
"""

from collections.abc import Collection, Mapping
from dataclasses import fields, is_dataclass, replace
from itertools import count
from typing import Any, NamedTuple, TypeVar, cast

from pulsevax.errors import InputError, Place
from pulsevax.language.integral_rates import Balance, balance_of
from pulsevax.language.integrals import IntegralWriter
from pulsevax.language.integrands import Integral, Variable, replaced
from pulsevax.model.algebra import NAN, add, apply, differentiate, div, mul, rebuild, shift, sub, substitute, tangent
from pulsevax.model.definition import Compartment, Definition, Equation, stem
from pulsevax.model.expr import ONE, TIME, ZERO, Expr, Lagged, Named, Param, State, fold, state_names, walk
from pulsevax.model.variable_lags import bounds_always
from pulsevax.numerics.graphs import reachable

Part = TypeVar("Part")
_NEWTON_STEPS, _SOLVED = 12, 1e-9  # for the start of a class that reads itself, and the relative residual allowed
_NO_LOSS = "a class over a lag that varies, or one that reads itself, needs a rate of loss above 0"


class _Typed(NamedTuple):
    """An integral as typed, with what writes it out and notes its requirements."""

    integral: Integral
    write: IntegralWriter
    place: Place


class IntegralStates:
    """Writes out a model's single integrals, and gathers those that need a state.

    Until `added_to` has named it, such a state has a name that no model can declare.
    """

    def __init__(self) -> None:
        self._averages: dict[Expr, _Typed] = {}
        self._states: dict[Expr, tuple[Balance, _Typed]] = {}
        self.changes: dict[Expr, Expr] = {}  # what `added_to` has replaced

    def value(self, integral: Integral, write: IntegralWriter, place: Place) -> Expr:
        """What stands for an integral: averages over the past where it can be, and otherwise a state."""
        typed = _Typed(integral, write, place)
        try:
            value = write(integral)
        except InputError as error:
            if error.code == "bad-integral" and (found := self._as_state(typed)):
                return found
            raise
        self._averages[value] = typed
        return value

    def _as_state(self, typed: _Typed) -> Expr | None:
        if not (balance := balance_of(typed.integral, typed.write)):
            return None
        known = (state for state, (other, _) in self._states.items() if other == balance)
        state = next(known, State(f"integral {len(self._states)}"))
        self._states.setdefault(state, (balance, typed))
        return mul(balance.factor, state)

    def _without_loops(self, definition: Definition) -> Definition:
        """The definition with a state for each integral that reads itself, if it can have one."""
        for value, typed in self._averages.items():
            if _reads_itself(definition, value) and (found := self._as_state(typed)):
                self.changes[value] = found
                definition = changed(definition, {value: found})
        return definition

    def added_to(self, definition: Definition, taken: Collection[str]) -> Definition:
        """The definition with the states and their equations. `settled` must then give them their starting values.

        A named quantity that is nothing but such an integral gives the state its name. `taken` holds all other names.
        """
        definition = self._without_loops(definition)
        if not self._states:
            return definition
        unused = (name for k in count(1) if (name := f"integral_{k}") not in taken)
        names: dict[Expr, Expr] = {}
        states, equations = list(definition.states), list(definition.equations)
        for state, (balance, typed) in self._states.items():
            own = next((q for q in definition.quantities if q.value is state and q.name in taken), None)
            name = own.name if own else next(unused)
            names[state] = names[Named(name)] = State(name)
            states.append(Compartment(name, ZERO, None, own.description if own else "", typed.place))
            rate = sub(sub(balance.inflow, balance.outflow), mul(balance.loss, state))
            equations.append(Equation(name, rate, typed.place))
        quantities = tuple(q for q in definition.quantities if Named(q.name) not in names)
        definition = replace(definition, states=tuple(states), equations=tuple(equations), quantities=quantities)
        definition = changed(changed(definition, self.changes), names)
        self._states = {
            names[state]: (changed(changed(balance, self.changes), names), typed)
            for state, (balance, typed) in self._states.items()
        }
        self.changes = changed(self.changes, names) | names
        return definition

    @property
    def names(self) -> set[str]:
        """The names of the states."""
        return state_names(*self._states)

    def settled(self, definition: Definition, listed: Collection[str]) -> Definition:
        """The definition with these states' starting values, and with those that carry the infection as infected.

        Its named quantities must be in order. `listed` holds the names that `infected` lists.
        """
        classes = [name for name in self.names if name in listed and self._states[State(name)][0].loss is not ZERO]
        infected = [*definition.infected, *sorted(classes)]
        while more := [name for name in self._infectious(definition, infected) if name not in infected]:
            infected += more
        # One that infects into itself need have no steady past, and is given an empty one.
        breeding = [name for name in self._infectious(definition, infected) if self._reads_own_past(definition, name)]
        states = tuple(replace(s, history=ZERO) if s.name in breeding else s for s in definition.states)
        definition, starts = replace(definition, states=states, infected=tuple(infected)), {}
        for state, (balance, typed) in self._states.items():
            if balance.lag:
                loss = definition.expand(balance.loss)
                typed.write.require("bad-integral", _NO_LOSS, apply(">", bounds_always(loss).hi, 0), ">")
                starts[state] = _start(definition, state, balance, typed)
        return replace(
            definition, states=tuple(replace(s, initial=starts.get(State(s.name), s.initial)) for s in states)
        )

    def _reads_own_past(self, definition: Definition, name: str) -> bool:
        return name in state_names(definition.expand(self._states[State(name)][0].outflow))

    def _infectious(self, definition: Definition, infected: Collection[str]) -> list[str]:
        """Those of the states that are empty without infection, and that add to the infected however few they are."""
        healthy: dict[Expr, Expr] = {State(stem(name)): ZERO for name in infected}
        inflows = {state: definition.expand(balance.inflow) for state, (balance, _) in self._states.items()}
        empty = dict.fromkeys(inflows, ZERO)
        while filled := [state for state in empty if substitute([inflows[state]], healthy | empty)[0] is not ZERO]:
            empty = {state: ZERO for state in empty if state not in filled}
        gains = [inflows.get(State(name)) or definition.rates.get(stem(name), ZERO) for name in infected]
        gains = definition.expand_all(gains)

        def adds(state: Expr) -> bool:
            changes = substitute(tangent(gains, {state: State("a few")}), healthy | empty)
            return any(change is not ZERO for change in changes)

        return sorted(state_names(*filter(adds, empty)))


def _reads_itself(definition: Definition, value: Expr) -> bool:
    formulas: dict[Expr, Expr] = {Named(quantity.name): quantity.value for quantity in definition.quantities}
    return value in reachable(value.children, lambda node: [formulas[node]] if node in formulas else node.children)


def changed(item: Part, changes: Mapping[Expr, Expr]) -> Part:
    """Any part of a definition, with these nodes replaced in each expression within it."""
    return cast(Part, _changed(item, changes))


def _changed(item: Any, changes: Mapping[Expr, Expr]) -> Any:
    def visit(node: Expr, children: list[Expr]) -> Expr:
        return changes.get(node) or (node if tuple(children) == node.children else rebuild(node, children))

    if isinstance(item, Expr):
        return fold([item], visit)[0]
    if isinstance(item, dict):
        return {key: changed(value, changes) for key, value in item.items()}
    if isinstance(item, Balance):
        return Balance(*(_changed(part, changes) for part in item))
    if type(item) in (tuple, list):
        return type(item)(changed(part, changes) for part in item)
    if is_dataclass(item) and not isinstance(item, type):
        return replace(item, **{f.name: changed(getattr(item, f.name), changes) for f in fields(item) if f.init})
    return item


def _start(definition: Definition, state: Expr, balance: Balance, typed: _Typed) -> Expr:
    """The integral at t = 0, over the histories. A class without a history has always had that value."""
    assert balance.lag
    roots = definition.expand_all([balance.inflow, balance.loss])
    histories = {s.name: s.history for s in definition.states}
    if not definition.elements.keys().isdisjoint(state_names(*roots)):
        message = "a class over a lag that varies, or one that reads itself, cannot read strata"
        raise InputError("bad-integral", message, "make it a state, with its equation or a stay", typed.place)
    held: dict[Expr, Expr] = {}  # a constant for the start of each state that has no history

    def in_history(node: Expr, children: list[Expr]) -> Expr:
        if not isinstance(node, State):
            return shift(*children) if isinstance(node, Lagged) else rebuild(node, children)
        past = histories[node.name]
        return definition.expand(past) if past else held.setdefault(node, Param(f"{node.name} at the start"))

    age, between = Variable("age at the start"), Variable("age between")
    inflow, loss = fold(roots, in_history)
    lost = Integral(replaced(loss, {TIME: apply("neg", between)}), between, ZERO, age)
    body = mul(replaced(inflow, {TIME: apply("neg", age)}), apply("exp", apply("neg", lost)))
    needs: list[Expr] = []
    write = IntegralWriter({}, lambda _: None, (), lambda _, __, value, sign: needs.append(apply(sign, value, 0)))
    try:
        value = write(Integral(body, age, ZERO, replaced(balance.lag, {TIME: ZERO})))
    except InputError as error:
        raise InputError(error.code, f"over the history, {error.message}", error.hint, typed.place) from None
    if (own := held.get(state)) and own in walk([value]):
        value, needs = _fixed_point(value, own, needs)
    for need in needs:
        value = apply("if", need, value, NAN)
    return substitute([value], {constant: start for start, constant in held.items()})[0]


def _fixed_point(formula: Expr, unknown: Expr, needs: list[Expr]) -> tuple[Expr, list[Expr]]:
    """The value of `unknown` that equals the formula, by Newton's method from 0, and what it needs in order to hold."""
    (slope,) = differentiate([formula], {unknown: ONE})
    step = add(unknown, div(sub(formula, unknown), sub(1, slope)))
    guess: Expr = ZERO
    for _ in range(_NEWTON_STEPS):
        (guess,) = substitute([step], {unknown: guess})
    solved = apply("<=", apply("abs", sub(formula, unknown)), mul(_SOLVED, apply("abs", unknown)))
    contracts = apply("<", substitute([slope], {unknown: ZERO})[0], 1)  # or else the solution found is negative
    return guess, substitute([*needs, solved, contracts], {unknown: guess})
