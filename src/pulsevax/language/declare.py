"""Sorting statements by kind, and finding out what each name is."""

from collections.abc import Iterable
from typing import Literal

from pulsevax.errors import InputError, Place, suggest
from pulsevax.language import limits
from pulsevax.language.data import date_of
from pulsevax.language.impulses import expand_increments
from pulsevax.language.indices import build_index, find_shapes
from pulsevax.language.resolve import RESERVED, Kind
from pulsevax.language.syntax import (
    AgeingBlock,
    Assign,
    Binding,
    Declaration,
    Function,
    IndexLine,
    OutcomeLine,
    Period,
    PulseBlock,
    Rate,
    RoleLine,
    ScenarioLine,
    StartLine,
    Statement,
    StayLine,
    TimeLine,
    Title,
    Token,
    Transfer,
    fault,
    postorder,
)
from pulsevax.model.definition import Block, Calendar, Index
from pulsevax.numerics.graphs import reachable

_UNITS: tuple[Literal["days", "weeks", "months", "years"], ...] = ("days", "weeks", "months", "years")


class Outline:
    """A model's statements, each kind in file order, with nothing said twice."""

    def __init__(self, origin: str, text: str) -> None:
        self.origin = origin
        self.text = text
        self.title = ""
        self.period: Period | None = None
        self.ageing: AgeingBlock | None = None
        self.start: StartLine | None = None
        self.calendar: Calendar | None = None
        self.indices: dict[str, Index] = {}
        self.blocks: dict[str, Block] = {}
        self.constants: set[str] = set()  # declared as parameters, but taken from files and so not to be set
        self.tables: list[Binding] = []  # those of them that are arrays of plain numbers
        self.kinds: dict[str, Kind] = {}
        self.bindings: dict[Kind, list[Binding]] = {"parameter": [], "state": [], "named quantity": []}
        self.histories: list[Binding] = []
        self.roles: dict[str, list[Token]] = {"infected": [], "transmission": [], "control": [], "efficacy": []}
        self.functions: list[Function] = []  # only for printing: the compiler has written them out by now
        self.rates: list[Rate] = []
        self.transfers: list[Transfer] = []
        self.stay_lines: list[StayLine] = []
        self.pulses: list[PulseBlock] = []
        self.outcomes: list[Binding] = []
        self.scenarios: list[ScenarioLine] = []
        self._said: dict[str, Token] = {}
        self._listed_times = 0

    def add(self, statement: Statement) -> None:
        """File a statement under its kind, or raise an InputError if it repeats or contradicts an earlier one."""
        match statement:
            case Title(keyword, text):
                self._once("the title", keyword)
                self.title = text
            case Period(keyword):
                self._once("the period", keyword)
                self.period = statement
            case AgeingBlock(keyword):
                self._once("ageing", keyword, "list all the states that age in one statement")
                self.ageing = statement
            case StartLine(keyword):
                self._once("the start", keyword)
                self.start = statement
            case IndexLine(name):
                self._once(f"index '{name.text}'", name)
                self.indices[name.text] = build_index(statement)
            case TimeLine(keyword, unit, start):
                self._once("the unit of time", keyword)
                if not (known := [name for name in _UNITS if name == unit.text]):
                    raise fault("bad-date", unit, f"'{unit.text}' is not a unit of time", suggest(unit.text, _UNITS))
                self.calendar = Calendar(known[0], date_of(start) if start else None)
            case Declaration(keyword, bindings) if keyword.text == "history":
                for binding in (b for b in bindings if not b.name.strata):
                    self._once(f"the history of '{binding.name.text}'", binding.name)
                self.histories += bindings
            case Declaration(keyword, bindings):
                for binding in bindings:
                    self._bind("state" if keyword.text == "state" else "parameter", binding)
            case Assign(name, operator, value):
                if operator.text != "=":
                    hint = "indent it under a 'pulse' line, or write a flow for a continuous change"
                    raise fault("bad-action", operator, f"'{operator.text}' belongs in a pulse", hint)
                self._bind("named quantity", Binding(name, value, None))
            case RoleLine(keyword, names):
                self.roles[keyword.text] += names
            case Function():
                self.functions.append(statement)
            case OutcomeLine(_, bindings):
                for binding in bindings:
                    self._add_outcome(binding)
            case ScenarioLine(name):
                self._once(f"scenario '{name.text}'", name, "give each scenario a name of its own")
                self.scenarios.append(statement)
            case Rate():
                self.rates.append(statement)
            case Transfer():
                self.transfers.append(statement)
            case StayLine():
                self.stay_lines.append(statement)
            case PulseBlock():
                self._add_pulse(statement)

    def _bind(self, kind: Kind, binding: Binding) -> None:
        name = binding.name
        _require_free(name)
        hint = "remove or rename one of the two"
        if {kind, self.kinds.get(name.text)} == {"state", "named quantity"}:
            hint = f"write {name.text}' = ... for its equation, or indent the line under a pulse to set it there"
        # A stratified name may be declared in parts, which `assemble` checks element by element.
        first = self._said.get(f"'{name.text}'")
        if not (first and first.strata and name.strata and self.kinds.get(name.text) == kind):
            self._once(f"'{name.text}'", name, hint)
        self.kinds[name.text] = kind
        self.bindings[kind].append(binding)
        if len(self.bindings["state"]) > limits.STATES:
            raise limits.exceeded("too many states", limits.STATES, "merge some of them", name.place)

    def find_strata(self) -> None:
        """Find the indices of each stratified name, and check the sizes. Call it once all statements are added."""
        bindings = [b for group in self.bindings.values() for b in group if b.name.strata]
        shapes = find_shapes(bindings, self.indices)
        firsts = {b.name.text: b.name for b in reversed(bindings)}
        for name in dict.fromkeys(b.name.text for b in bindings):
            if len(shapes[name]) > limits.INDICES:
                raise limits.exceeded("too many indices", limits.INDICES, "merge some", firsts[name].place)
            self.blocks[name] = Block(name, "parameter", shapes[name])
        self._sort_files()
        totals = {"state": 0, "parameter": 0, "named quantity": 0}
        for name, block in self.blocks.items():
            kind = self.kinds[name]
            self.blocks[name] = Block(name, "quantity" if kind == "named quantity" else kind, block.indices)
            group = "named quantity" if name in self.constants else kind
            totals[group] += block.size
            most = {"state": limits.ELEMENTS, "parameter": limits.PARAMETERS}.get(group, limits.ARRAY)
            if totals[group] > most:
                raise limits.exceeded(f"too many {group} elements", most, "use fewer strata", firsts[name].place)

    def _sort_files(self) -> None:
        """A parameter from a series is a named quantity, and a large array from a file is a constant."""
        parts: dict[str, list[Binding]] = {}
        for binding in self.bindings["parameter"]:
            parts.setdefault(binding.name.text, []).append(binding)
        for name, bindings in parts.items():
            nodes = [node for binding in bindings for node in postorder(binding.value)]
            readers = {node.token.text for node in nodes if node.kind == "file"}
            large = name in self.blocks and self.blocks[name].size > limits.SETTABLE
            if "series" not in readers and not (readers and large):
                continue
            if bounds := next((b.bounds for b in bindings if b.bounds), None):
                message = f"'{name}' comes from a file and cannot be varied, so it has no bounds"
                raise fault("bad-bounds", bounds[0], message, "remove the 'in [...]'")
            self.constants.add(name)
            whole = len(bindings) == 1 and "series" not in readers
            if whole and not any(node.kind in ("name", "call") for node in nodes):
                self.tables += bindings
            else:
                self.kinds[name] = "named quantity"
                self.bindings["named quantity"] += bindings
        self.bindings["parameter"] = [b for b in self.bindings["parameter"] if b.name.text not in self.constants]

    def constant_quantities(self) -> set[str]:
        """The named quantities that depend on parameters alone."""
        users: dict[str, list[str]] = {}
        for binding in self.bindings["named quantity"] if self.indices else ():
            for node in postorder(binding.value):
                used = "t" if node.kind == "file" and node.token.text == "series" else node.token.text
                users.setdefault(used, []).append(binding.name.text)
        sources = ["t", *(binding.name.text for binding in self.bindings["state"])]
        varying = reachable(sources, lambda name: users.get(name, ()))
        return {binding.name.text for binding in self.bindings["named quantity"]} - varying

    def users_of(self, names: Iterable[str]) -> set[str]:
        """These names, and the parameters and named quantities that depend on them. "an integral" counts as a name."""
        users: dict[str, list[str]] = {}
        for binding in self.bindings["parameter"] + self.bindings["named quantity"]:
            for node in postorder(binding.value):
                if node.kind == "integral" or node.token.text in self.kinds:
                    users.setdefault("an integral" if node.kind == "integral" else node.token.text, []).append(
                        binding.name.text
                    )
        return reachable(names, lambda name: users.get(name, ()))

    def _add_outcome(self, binding: Binding) -> None:
        name = binding.name
        _require_free(name)
        if not (name.strata and any(b.name.text == name.text and b.name.strata for b in self.outcomes)):
            self._once(f"'{name.text}'", name, "remove or rename one of the two")
        self.outcomes.append(binding)

    def _add_pulse(self, pulse: PulseBlock) -> None:
        name = pulse.name
        self._once(f"pulse '{name.text}'", name, "give each pulse a name of its own")
        self.pulses.append(pulse)
        if pulse.schedule.keyword.type == "AT":
            self._listed_times += len(pulse.schedule.values)
        hint = "use 'every' for pulses that repeat"
        if len(self.pulses) > limits.PULSES:
            raise limits.exceeded("too many pulses", limits.PULSES, hint, name.place)
        if self._listed_times > limits.PULSE_TIMES:
            raise limits.exceeded("too many listed pulse times", limits.PULSE_TIMES, hint, name.place)

    def _once(self, what: str, token: Token, hint: str = "remove one of the two") -> None:
        """Note that `what` is declared here, and refuse it if it was declared before."""
        first = self._said.setdefault(what, token)
        if first is not token:
            raise fault("duplicate", token, f"{what} is already declared, on line {first.line.number}", hint)


def _require_free(name: Token) -> None:
    if name.text in RESERVED:
        meaning = {"t": "time", "pi": "the number 3.14159..."}.get(name.text, "a function")
        hint = f"choose another name, such as '{name.text}_0'"
        raise fault("reserved-name", name, f"'{name.text}' is {meaning}, and cannot be declared", hint)


def declare(statements: Iterable[Statement], origin: str, text: str) -> Outline:
    """The outline of a model, which must have a state. No expression is resolved yet."""
    outline = Outline(origin, text)
    for statement in statements:
        outline.add(statement)
    if not (outline.bindings["state"] or outline.rates or outline.transfers):
        message = "the model has no states" if text.strip() else "the model is empty"
        hint = "declare each state with its value at t = 0, as in 'state S = 990, I = 10'"
        raise InputError("no-states", message, hint, Place(origin, 1, 1, text.partition("\n")[0]))
    for pulse in outline.pulses:
        expand_increments(pulse, outline.kinds)
    outline.find_strata()
    return outline
