"""A model as SBML Level 3 Version 2. States are amounts in one compartment, so that every formula stands as it is."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count

from pulsevax.language.layout import changes, joined
from pulsevax.model.definition import Assignment, At, Definition, Every, Flow, Pulse, When, stem
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import TIME, Expr, Number, Param, State, state_names
from pulsevax.model.lowering import without_stays
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.sbml.annotations import NAMESPACE, SECONDS
from pulsevax.sbml.formulas import op, replaced
from pulsevax.sbml.markup import Attributes, MathML, XmlElement, list_of, notes
from pulsevax.sbml.names import Names, is_name, sbml_id
from pulsevax.sbml.reducing import reduced
from pulsevax.sbml.starts import BEFORE_START
from pulsevax.sbml.triggers import AFTER_START, END_SLACK

_ROOT = {"xmlns": "http://www.sbml.org/sbml/level3/version2/core", "level": "3", "version": "2"}


def sbml_text(model: Model) -> tuple[str, tuple[str, ...]]:
    """The document, and warnings of what it does not keep."""
    definition = reduced(model)
    root = XmlElement("sbml", _ROOT, [_Writer(definition, values_of(model)).model()])
    whole = compact_of(model)
    lost = ("SBML has no outcomes or scenarios, so they are left out",) if whole.outcomes or whole.scenarios else ()
    return joined(('<?xml version="1.0" encoding="UTF-8"?>\n', root.written())), (*definition.warnings, *lost)


def _annotation(marks: Mapping[str, str | bool], formulas: Sequence[XmlElement] = ()) -> XmlElement | None:
    marks = {key: value for key, value in marks.items() if value}
    ours = XmlElement("pulsevax:declarations", {"xmlns:pulsevax": NAMESPACE, **marks}, formulas)
    return XmlElement("annotation", {}, [ours]) if marks or formulas else None


_ADDED = _annotation({"added": True})  # marks what SBML's form needs, and the model did not name


class _Writer:
    """The builder of one SBML model element, which gives every name a valid and distinct id."""

    def __init__(self, definition: Definition, values: Mapping[Expr, float]) -> None:
        self._definition, self._values, self._names = definition, values, Names()
        declared = definition.parameters + definition.states + definition.quantities
        self._ids = self._names.all_of({d.name: sbml_id(d.name) for d in declared})
        self._math = MathML(self._ids)
        self._compartment = self._names.fresh("population")
        self._counters: list[XmlElement] = []

    def model(self) -> XmlElement:
        d, calendar = self._definition, self._definition.calendar
        attributes = {"id": self._names.fresh("model"), **({"name": d.title} if d.title else {})}
        units = []
        if calendar:
            attributes["timeUnits"] = calendar.unit[:-1]
            unit = XmlElement(
                "unit", {"kind": "second", "exponent": 1, "scale": 0, "multiplier": SECONDS[calendar.unit]}
            )
            units.append(XmlElement("unitDefinition", {"id": calendar.unit[:-1]}, [list_of("Units", [unit])]))
        start = str(calendar.start) if calendar and calendar.start else ""
        compartment: Attributes = {"id": self._compartment, "spatialDimensions": 3, "size": 1, "constant": True}
        events = list(self._events())
        return XmlElement(
            "model",
            attributes,
            [
                _annotation({"start": start}, [self._math(d.period)] if d.period else []),
                list_of("UnitDefinitions", units),
                list_of("Compartments", [XmlElement("compartment", compartment, [_ADDED])]),
                list_of("Species", list(self._species())),
                list_of("Parameters", [*self._parameters(), *self._counters]),
                list_of("InitialAssignments", list(self._initial_assignments())),
                list_of("Rules", list(self._rules())),
                list_of("Reactions", [self._reaction(k, flow) for k, flow in enumerate(d.flows, 1)]),
                list_of("Events", events),
            ],
        )

    def _named(
        self, tag: str, name: str, words: str, attributes: Attributes, bounds: Sequence[Expr] = ()
    ) -> XmlElement:
        d, identifier = self._definition, self._ids[name]
        roles = {"infected": d.infected, "transmission": d.transmission, "control": d.controls}
        marks: dict[str, str | bool] = {role: name in names for role, names in roles.items()}
        marks["efficacy"] = stem(name) in d.efficacy
        marks["name"] = name if name != identifier and is_name(name) else ""
        annotation = _annotation(marks, [self._math(end) for end in bounds])
        return XmlElement(tag, {"id": identifier, "name": name, **attributes}, [notes(words), annotation])

    def _species(self) -> Iterator[XmlElement]:
        for state in self._definition.states:
            start = state.initial.value if isinstance(state.initial, Number) else self._values.get(State(state.name))
            attributes: Attributes = {"compartment": self._compartment}
            attributes |= {} if start is None else {"initialAmount": start}
            attributes |= {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
            yield self._named("species", state.name, state.description, attributes)

    def _parameters(self) -> Iterator[XmlElement]:
        for p in self._definition.parameters:
            attributes: Attributes = {"value": self._values[Param(p.name)], "constant": True}
            yield self._named("parameter", p.name, p.description, attributes, p.bounds or ())
        for quantity in self._definition.quantities:
            yield self._named("parameter", quantity.name, quantity.description, {"constant": False})

    def _initial_assignments(self) -> Iterator[XmlElement]:
        d = self._definition
        values = {p.name: p.value for p in d.parameters}
        # An initial assignment holds before t = 0 too, so one that named a state would take on that state's history.
        own: dict[Expr, Expr] = {State(s.name): d.expand(s.initial) for s in d.states if s.history}
        for state in d.states:
            start = state.initial
            while any(State(name) in own for name in state_names(d.expand(start))):
                start = replaced(d.expand(start), own)
            values[state.name] = op("if", BEFORE_START, state.history, start) if state.history else start
        for name, value in values.items():
            if not isinstance(value, Number):
                yield XmlElement("initialAssignment", {"symbol": self._ids[name]}, [self._math(value)])

    def _rules(self) -> Iterator[XmlElement]:
        d = self._definition
        for quantity in d.quantities:
            yield XmlElement("assignmentRule", {"variable": self._ids[quantity.name]}, [self._math(quantity.value)])
        for equation in d.equations:
            yield XmlElement("rateRule", {"variable": self._ids[equation.state]}, [self._math(equation.rate)])

    def _reaction(self, position: int, flow: Flow) -> XmlElement:
        def references(name: str | None) -> list[XmlElement]:
            whole: Attributes = {"stoichiometry": 1, "constant": True}
            return [XmlElement("speciesReference", {"species": self._ids[name], **whole})] if name else []

        others = sorted(state_names(self._definition.expand(flow.amount)) | state_names(flow.amount))
        modifiers = [self._ids[name] for name in others if name not in (flow.source, flow.target)]
        return XmlElement(
            "reaction",
            {"id": self._names.fresh(f"flow_{position}"), "reversible": flow.is_net},
            [
                _ADDED,
                list_of("Reactants", references(flow.source)),
                list_of("Products", references(flow.target)),
                list_of("Modifiers", [XmlElement("modifierSpeciesReference", {"species": key}) for key in modifiers]),
                XmlElement("kineticLaw", {}, [self._math(flow.amount)]),
            ],
        )

    def _events(self) -> Iterator[XmlElement]:
        """Falling priorities, with values read as each event runs, give the file's order at one instant."""
        pulses = sorted(self._definition.pulses, key=lambda pulse: isinstance(pulse.trigger, When))  # as a run does
        firings = [(pulse, *firing) for pulse in pulses for firing in self._firings(pulse)]
        for priority, (pulse, condition, values) in zip(count(len(firings), -1), firings):
            watches = isinstance(pulse.trigger, When)
            persistent = not watches or self._follows_a_change(pulse)
            assignments = [
                XmlElement("eventAssignment", {"variable": self._ids[name]}, [self._math(value)])
                for name, value in values.items()
            ]
            yield XmlElement(
                "event",
                {"id": self._names.fresh(sbml_id(pulse.name)), "name": pulse.name, "useValuesFromTriggerTime": False},
                [
                    notes(pulse.description),
                    _annotation({"name": pulse.name, "added": True}),
                    XmlElement(
                        "trigger", {"initialValue": watches, "persistent": persistent}, [self._math(condition, True)]
                    ),
                    XmlElement("priority", {}, [self._math(Number(priority))]),
                    list_of("EventAssignments", assignments),
                ],
            )

    def _follows_a_change(self, pulse: Pulse) -> bool:
        """Whether another `when` pulse changes what this one's condition reads, which must not cancel it.

        Otherwise its event is not persistent, so that it sees what all the timed pulses of an instant have done.
        """
        jumps = [jump for jump in without_stays(self._definition).jumps if isinstance(jump.trigger, When)]
        own = next(jump.trigger for jump in jumps if jump.name == pulse.name)
        read = state_names(own.condition) if isinstance(own, When) else set()
        return any(not read.isdisjoint(jump.values) for jump in jumps if jump.name != pulse.name)

    def _pulsed_at_start(self) -> bool:
        triggers = [pulse.trigger for pulse in self._definition.pulses if not isinstance(pulse.trigger, When)]
        firsts = [
            time for trigger in triggers for time in (trigger.times if isinstance(trigger, At) else [trigger.start])
        ]
        return 0 in constants([self._definition.expand(time) for time in firsts], self._values)

    def _firings(self, pulse: Pulse) -> Iterator[tuple[Expr, dict[str, Expr]]]:
        values = {a.state: a.value for a in pulse.actions if isinstance(a, Assignment) and a.operator == "="}
        for name, terms in changes(pulse.actions).items():
            for sign, amount in terms:
                values[name] = op("+" if sign == "+" else "-", values.get(name, State(name)), amount)
        match pulse.trigger:
            case When(condition) if self._pulsed_at_start():  # a condition that this makes true has not turned true
                yield condition, {name: op("if", AFTER_START, value, State(name)) for name, value in values.items()}
            case When(condition):
                yield condition, values
            case At(times):
                yield from ((op(">=", TIME, time), values) for time in times)
            case Every(period, start, end):
                fired = Param(f"{pulse.name} count {len(self._counters)}")
                self._ids[fired.name] = key = self._names.fresh(sbml_id(f"{pulse.name}_count"))
                self._counters.append(XmlElement("parameter", {"id": key, "value": 0, "constant": False}))
                due = op(">=", TIME, time := op("+", start, op("*", fired, period)))
                within = op("and", due, op("<=", time, op("*", end, END_SLACK))) if end else due
                yield within, values | {fired.name: op("+", fired, 1)}
