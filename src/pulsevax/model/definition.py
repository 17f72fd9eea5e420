"""What a model's text declares, checked and resolved, and still in the author's own terms."""

import datetime
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import product
from typing import Literal

from pulsevax.errors import Place
from pulsevax.model.algebra import add, rebuild, shift, sub
from pulsevax.model.arrays import Pool, sizes_of
from pulsevax.model.expr import ONE, ZERO, Expr, Lagged, Named, fold
from pulsevax.model.flatten import element_at, scalars


@dataclass(frozen=True)
class Index:
    """A named set of strata, such as ages or places, in the order of its labels."""

    name: str
    labels: tuple[str, ...]

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label: k for k, label in enumerate(self.labels)}


def stem(name: str) -> str:
    """`S` for `S[child]`."""
    return name.partition("[")[0]


def declared_name(pulse: str) -> str:
    """`sia` for `sia (2)`, which is the key of its second round on one day."""
    return pulse.partition(" (")[0]


@dataclass(frozen=True)
class Block:
    """A stratified name. The last index varies fastest.

    Parameters and states are also declared element by element, under names such as `S[child]` and `C[child,adult]`.
    In expressions a parameter is a Stack of its elements, and a state or named quantity is one node with this name.
    """

    name: str
    kind: Literal["parameter", "state", "quantity"]
    indices: tuple[Index, ...]
    fixed: Expr | None = None  # of a large parameter from a file, which has no elements to set: its Table

    @property
    def size(self) -> int:
        return math.prod(len(index.labels) for index in self.indices)

    @cached_property
    def elements(self) -> tuple[str, ...]:
        return tuple(
            f"{self.name}[{','.join(labels)}]" for labels in product(*(index.labels for index in self.indices))
        )


@dataclass(frozen=True)
class Parameter:
    """A constant that a user can set. A stratified parameter is declared once for each element."""

    name: str
    value: Expr  # of other parameters
    bounds: tuple[Expr, Expr] | None
    description: str
    place: Place


class Role(Enum):
    """Why a state exists. Every role but the first marks a hidden state, which the author did not declare.

    A hidden state's name only has to differ from the others. Ask for its role, and read nothing from the name.
    """

    DECLARED = auto()  # the model's own
    STAGE = auto()  # holds those who are at one stage of a gamma-distributed stay
    ENTRIES = auto()  # adds up those who enter any other stay. Only its changes are read, and results show it as 0
    EXPOSURE = auto()  # likewise, the cumulative hazard of the varying and pulsed losses from such a stay
    COHORT = auto()  # holds those who entered a fixed stay together, where that is written with lags
    CHAIN_LINK = auto()  # one of the chain of states that stands for a distributed delay
    COUNTER = auto()  # adds up a rate or the people that a pulse moves, and affects no other state
    FIRST_CASES = auto()  # the copy of an infected state in which the first cases run their course, for R0
    SENSITIVITY = auto()  # the derivative of another state, by a parameter or along a perturbation


@dataclass(frozen=True)
class Compartment:
    """A state as declared. Without a `history`, it has had its initial value throughout the past."""

    name: str
    initial: Expr  # of parameters, and of other states' values at t = 0
    history: Expr | None  # of parameters and t
    description: str
    place: Place
    role: Role = Role.DECLARED


@dataclass(frozen=True)
class Quantity:
    """A named formula, which may depend on time and on states. `Named` nodes refer to it."""

    name: str
    value: Expr
    description: str
    place: Place


@dataclass(frozen=True)
class Equation:
    """The derivative of a state, as in `S' = ...`. A state has equations or flows, and never both."""

    state: str
    rate: Expr
    place: Place
    places: tuple[int, ...] | None = None  # of a stratified state: the elements that it is for; None for all in turn


@dataclass(frozen=True)
class Flow:
    """A movement from one state to another, where None is the outside world.

    The amount is per unit time between pulses, and moves all at once inside a pulse.
    """

    source: str | None
    target: str | None
    amount: Expr
    place: Place
    sources: tuple[int, ...] | None = None  # for each element of the amount, which one of a stratified source
    targets: tuple[int, ...] | None = None  # None means all in turn. A plain end gets the sum of the elements
    continuing: bool | None = None  # between strata of one state: whether a stay in it goes on, if the author said
    is_net: bool = False  # whether a negative amount is meant as a flow the other way, as in the net loss of ageing


@dataclass(frozen=True)
class Stay:
    """Whoever enters `source` leaves for `target` after a time, unless something else takes them first."""

    source: str
    target: str | None
    duration: Expr  # a Kernel, or a fixed length of time
    place: Place
    sources: tuple[int, ...] | None = None
    targets: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Assignment:
    """A change that a pulse makes to one state. Its value is read from the states just before the pulse."""

    state: str
    operator: Literal["=", "+=", "-="]
    value: Expr
    place: Place
    places: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Every:
    """A trigger that fires at start + n*period for n = 0, 1, ..., up to and including `end`."""

    period: Expr
    start: Expr
    end: Expr | None


@dataclass(frozen=True)
class At:
    """A trigger that fires once at each listed time. The times depend on parameters alone, and may be in any order."""

    times: tuple[Expr, ...]


@dataclass(frozen=True)
class EndOfStay(At):
    """A trigger that fires one fixed stay after each instant at which people entered the stay together.

    A run finds those instants from its own history, so they may come from a condition. The long-run calendar reads
    `times`, which holds the last firing of each series that ends, and `series`, which are those that never do. No model
    declares such a trigger.
    """

    length: Expr
    series: tuple[Every, ...]


@dataclass(frozen=True)
class When:
    """A trigger that fires each time its condition, a single number, turns true. Being true at t = 0 is not turning.

    Turning true raises an alarm, and each alarm gives one firing, a `delay` later. After an alarm the trigger rests:
    for the time `gap`, and until `rearm` has held at or after the firing. A turning during the rest is ignored. But if
    a `when` pulse has made the condition false meanwhile, and it holds again as the rest ends, that raises the alarm.
    Otherwise a campaign that keeps a state below a level would stop for good the first time that it came too soon.
    """

    condition: Expr
    delay: Expr | None = None  # of parameters, like `gap`
    rearm: Expr | None = None
    gap: Expr | None = None

    @property
    def conditions(self) -> tuple[Expr, ...]:
        """All that must be watched: the condition, and then the one that rearms it, if any."""
        return (self.condition, self.rearm) if self.rearm else (self.condition,)

    def mapped(self, change: Callable[[Expr], Expr]) -> "When":
        """The same trigger, with `change` applied to each of its expressions."""
        clauses = (part and change(part) for part in (self.delay, self.rearm, self.gap))
        return When(change(self.condition), *clauses)


Trigger = Every | At | When


@dataclass(frozen=True)
class Calendar:
    """The unit of t, and the date from which it counts."""

    unit: Literal["days", "weeks", "months", "years"]
    start: datetime.date | None  # the date at t = 0


@dataclass(frozen=True)
class Delivery:
    """How a pulse from `table(...)` or `campaign(...)` delivers its rounds. Its formulas are for the compact form."""

    population: tuple[str, Expr] | None = None  # the name that the option of this name gives, and its elements
    part: Expr = ONE  # the share of a round that one firing delivers
    done: Expr = ZERO  # the share that earlier firings have delivered
    corrected: tuple[Expr, ...] = ()  # the terms of the actions that allow for those firings already
    whole: tuple[Flow | Assignment, ...] = ()  # if the rounds are spread over days: the actions of a whole one
    ratios: tuple[tuple[str, Expr], ...] = ()  # and what each state would hold without it, over what it holds


@dataclass(frozen=True)
class Pulse:
    """An instantaneous change, such as a campaign. All its actions happen at once, whenever the trigger fires."""

    name: str
    trigger: Trigger
    actions: tuple[Flow | Assignment, ...]  # a state that is set with `=` takes part in no other action
    description: str
    place: Place
    further_round_of: str | None = None  # the pulse from a table, if this is its second or later round on one day
    delivery: Delivery | None = None

    @property
    def declared_name(self) -> str:
        """The name that its author gave it, which the further rounds of one day share."""
        return self.further_round_of or self.name


@dataclass(frozen=True)
class OutcomeRate:
    """What an `outcome` statement declares: a rate whose total over time matters. It affects no state."""

    name: str
    value: Expr  # in the compact form, even in a flat definition; `model.outcomes` reads it
    indices: tuple[Index, ...]
    description: str
    place: Place


@dataclass(frozen=True)
class Change:
    """One thing that a scenario changes.

    It gives a `value` to each of some parameters or initial states, a `formula` to a named quantity, or a `text` to a
    text parameter; or it lets a pulse fire only `from` or `until` a time. All but a formula are single constants.
    """

    kind: Literal["value", "formula", "text", "from", "until"]
    names: tuple[str, ...]
    values: tuple[Expr, ...]
    places: tuple[int, ...] | None = None  # of a formula: the strata that it is for, or None for all
    text: str = ""


@dataclass(frozen=True)
class Scenario:
    """A named set of changes, which are made in order."""

    name: str
    text: str  # the changes, as typed
    changes: tuple[Change, ...]


@dataclass(frozen=True)
class Requirement:
    """A condition on parameters that must hold whatever values a user sets: a lag is not negative, say."""

    code: str
    subject: str  # "the lag", "the period of pulse 'campaign'"
    value: Expr
    relation: Literal[">", ">=", "<=", "<"]
    bound: Expr
    place: Place
    message: str = ""  # what to say if it fails, where the value itself would tell the author nothing


@dataclass(frozen=True)
class TableReading:
    """How a file that a model names was understood, so that its author can check that nothing was misread."""

    file: str
    used: tuple[tuple[str, str], ...]  # the heading of each column that was used, and what it was taken for
    ignored: tuple[str, ...]  # the headings of the other columns
    rows: int  # below the header
    rows_kept: int
    ages: tuple[float, float] | None = None  # in years, from the first up to but not including the second
    times: tuple[float, float] | None = None  # the first and the last, on the model's axis
    notes: tuple[str, ...] = ()  # what was done to the values, such as adding up the sexes
    line: int = 0  # of the model's text


@dataclass(frozen=True, eq=False)
class EndemicStart:
    """The equations whose steady state takes the place of the declared initial values, which are its first guess.

    They keep their strata as arrays in every form of the definition, and later changes to it do not reach them.
    """

    rates: tuple[tuple[str, Expr], ...]  # of each state that settles, free of named quantities and of delays
    elements: tuple[tuple[str, tuple[str, ...]], ...]  # of every state
    infected: frozenset[str]  # elements
    has_delays: bool  # whether the model's own rates read the past
    place: Place


@dataclass(frozen=True, eq=False)
class Definition:
    """A model apart from the values set on it. Compiled code and other derived forms are cached by its identity."""

    title: str
    origin: str  # a path or a built-in name
    text: str
    parameters: tuple[Parameter, ...]  # as declared
    states: tuple[Compartment, ...]  # as declared
    quantities: tuple[Quantity, ...]  # each after those that it uses
    equations: tuple[Equation, ...]
    flows: tuple[Flow, ...]
    pulses: tuple[Pulse, ...]
    infected: tuple[str, ...]
    transmission: tuple[str, ...]
    controls: tuple[str, ...]
    period: Expr | None
    requirements: tuple[Requirement, ...]
    warnings: tuple[str, ...] = ()
    blocks: tuple[Block, ...] = ()  # of several elements, and not fixed. A state's are consecutive in `states`
    stays: tuple[Stay, ...] = ()
    dates: tuple[str, ...] = ()  # the parameters whose value or bounds are written as dates
    efficacy: tuple[str, ...] = ()  # the parameters and named quantities that are the chance that a dose takes
    calendar: Calendar | None = None
    files: tuple[tuple[str, bytes], ...] = ()  # each file that the text names, as it was read
    readings: tuple[TableReading, ...] = ()  # one for each use of a file
    sources: tuple[str, ...] = ()  # the full paths of the files that were read for it, which no output may replace
    compact: "Definition | None" = None  # the stratified definition of which this is the `flat` form
    indices: tuple[Index, ...] = ()
    stratified: tuple[Block, ...] = ()  # every name that the text gives a subscript; the flat form keeps these too
    endemic: EndemicStart | None = None  # if the text says `start endemic`
    texts: tuple[tuple[str, str], ...] = ()  # each text parameter, with its value
    # Given this definition and new values of its text parameters, it compiles the model again. None if there are none.
    with_texts: "Callable[[Definition, Mapping[str, str]], Definition] | None" = None
    has_calculus: bool = False  # whether the text has functions or integrals, which are written out in all the above
    outcomes: tuple[OutcomeRate, ...] = ()
    scenarios: tuple[Scenario, ...] = ()  # as declared, and so without the base

    @cached_property
    def elements(self) -> dict[str, tuple[str, ...]]:
        """The names of the elements of each stratified state and named quantity."""
        return {block.name: block.elements for block in self.blocks if block.kind != "parameter"}

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Each state, a stratified one counting once, with its number of elements."""
        owners = {element: name for name, elements in self.elements.items() for element in elements}
        return dict(Counter(owners.get(state.name, state.name) for state in self.states))

    @cached_property
    def flat(self) -> "Definition":
        """The same model with a state, equation and flow for each stratum, and no arrays."""
        return flatten(self) if self.blocks else self

    @cached_property
    def _written_out(self) -> dict[Expr, Expr]:
        known: dict[Expr, Expr] = {}
        for quantity in self.quantities:
            known[Named(quantity.name)] = _write_out([quantity.value], known)[0]
        return known

    def expand(self, root: Expr) -> Expr:
        """`root` with named quantities written out and lags pushed down to the states."""
        return _write_out([root], self._written_out)[0]

    def expand_all(self, roots: Sequence[Expr]) -> list[Expr]:
        """`expand` for many roots at once, so that what they share is done once."""
        return _write_out(roots, self._written_out)

    @cached_property
    def rates(self) -> dict[str, Expr]:
        """Each state's derivative, from its equation or its flows."""
        rates: dict[str, Expr] = dict.fromkeys(self.sizes, ZERO)
        for equation in self.equations:
            rates[equation.state] = add(
                rates[equation.state], self.placed(equation.rate, equation.state, equation.places)
            )
        for flow in self.flows:
            self.book(flow, rates)
        return rates

    def placed(self, amount: Expr, state: str, places: tuple[int, ...] | None, count: int = 1) -> Expr:
        """`amount`, which stands for `count` elements, as a change in the whole of a state."""
        size = self.sizes[state]
        if places is None and size == 1 and count > 1:
            places = (0,) * count
        return amount if places is None or places == tuple(range(size)) else Pool(amount, places, size)

    def book(self, flow: Flow, balances: dict[str, Expr]) -> None:
        """Take a flow's amount from its source's balance and add it to its target's."""
        ends = [(flow.source, flow.sources, sub), (flow.target, flow.targets, add)]
        count = max(len(places) if places else self.sizes[state] for state, places, _ in ends if state)
        if self.blocks:
            count = max(count, *sizes_of([flow.amount], {name: len(items) for name, items in self.elements.items()}))
        for state, places, move in ends:
            if state:
                balances[state] = move(balances[state], self.placed(flow.amount, state, places, count))


def _write_out(roots: Sequence[Expr], known: dict[Expr, Expr]) -> list[Expr]:
    def visit(node: Expr, children: list[Expr]) -> Expr:
        return shift(*children) if isinstance(node, Lagged) else known.get(node) or rebuild(node, children)

    return fold(roots, visit)


def flatten(definition: Definition) -> Definition:
    """The definition with a state, equation, flow and stay for each stratum. `Definition.flat` caches this."""
    elements = definition.elements

    def names(name: str | None, places: tuple[int, ...] | None = None, count: int = 1) -> Sequence[str | None]:
        if name not in elements:
            return [name] * count
        return elements[name] if places is None else [elements[name][place] for place in places]

    def spread(value: Expr, count: int) -> list[Expr]:
        (items,) = scalars([value], elements)
        return [element_at(items, k) for k in range(max(count, len(items)))]

    def ends(flow: Flow, count: int) -> list[tuple[str | None, str | None]]:
        count = max(count, len(names(flow.source, flow.sources)), len(names(flow.target, flow.targets)))
        return list(zip(names(flow.source, flow.sources, count), names(flow.target, flow.targets, count), strict=True))

    def actions(action: Flow | Assignment) -> list[Flow | Assignment]:
        if isinstance(action, Flow):
            amounts = spread(action.amount, len(ends(action, 1)))
            return [
                Flow(*pair, amount, action.place, continuing=action.continuing, is_net=action.is_net)
                for pair, amount in zip(ends(action, len(amounts)), amounts, strict=True)
            ]
        states = names(action.state, action.places)
        values = spread(action.value, len(states))
        return [Assignment(str(name), action.operator, e, action.place) for name, e in zip(states, values, strict=True)]

    def pulse(old: Pulse) -> Pulse:
        trigger = old.trigger.mapped(lambda e: spread(e, 1)[0]) if isinstance(old.trigger, When) else old.trigger
        return replace(old, trigger=trigger, actions=tuple(new for action in old.actions for new in actions(action)))

    quantities, equations, stays = [], [], []
    for quantity in definition.quantities:
        own = names(quantity.name)
        quantities += [
            replace(quantity, name=str(n), value=e) for n, e in zip(own, spread(quantity.value, len(own)), strict=True)
        ]
    for equation in definition.equations:
        own = names(equation.state, equation.places)
        equations += [
            replace(equation, state=str(n), rate=e, places=None)
            for n, e in zip(own, spread(equation.rate, len(own)), strict=True)
        ]
    for stay in definition.stays:
        pairs = ends(Flow(stay.source, stay.target, stay.duration, stay.place, stay.sources, stay.targets), 1)
        stays += [
            replace(stay, source=str(source), target=target, duration=duration, sources=None, targets=None)
            for (source, target), duration in zip(pairs, spread(stay.duration, len(pairs)), strict=True)
        ]
    return replace(
        definition,
        quantities=tuple(quantities),
        equations=tuple(equations),
        flows=tuple(new for flow in definition.flows for new in actions(flow) if isinstance(new, Flow)),
        stays=tuple(stays),
        pulses=tuple(map(pulse, definition.pulses)),
        infected=tuple(str(element) for name in definition.infected for element in names(name)),
        blocks=(),
        compact=definition,
    )
