"""`scenario` statements: what each of their changes refers to, and whether it can be made."""

from collections.abc import Iterator

from pulsevax.errors import suggest
from pulsevax.language.actions import covers_nothing, listed_places, pulse_time
from pulsevax.language.declare import Outline
from pulsevax.language.fields import spread, union
from pulsevax.language.resolve import Dependence, Resolver
from pulsevax.language.starts import at_start
from pulsevax.language.syntax import ChangeClause, Node, ScenarioLine, Token, fault
from pulsevax.language.texts import text_names
from pulsevax.model.definition import Change, Definition, Scenario
from pulsevax.model.expr import Expr, Named, is_constant, state_names
from pulsevax.model.flatten import element_at, scalars
from pulsevax.model.scenarios import BASE, BEFORE_START


def scenarios_of(definition: Definition, outline: Outline, resolve: Resolver) -> Iterator[Scenario]:
    """The model's scenarios. The definition's named quantities must be in order."""
    for line in outline.scenarios:
        if line.name.text == BASE.name:
            raise fault("duplicate", line.name, "'base' is the model as it is written", "choose another name")
        changes = []
        for clause in line.changes:
            read = _setting if clause.word.type == "EQUALS" else _limits
            changes += read(clause, definition, resolve)
        _require_distinct(line)
        yield Scenario(line.name.text, ", ".join(map(_typed, line.changes)), tuple(changes))


def _typed(clause: ChangeClause) -> str:
    """A change in its author's words."""
    first, last = clause.name, (clause.end or clause.value).last if clause.value else clause.word
    text = first.line.source[first.start : last.end if last.line is first.line else None]
    return " ".join((text if last.line is first.line else f"{text.partition('#')[0]} ...").split())


def _require_distinct(line: ScenarioLine) -> None:
    said: set[object] = set()
    for name, word, _, end in line.changes:
        aspects = ("FROM", "UNTIL") if end or word.type == "OFF" else (word.type,)
        keys = {(name.text, tuple(item[1:] for item in name.strata), aspect) for aspect in aspects}
        if said & keys:
            raise fault("duplicate", name, f"this scenario already changes '{name.text}'", "remove one of the two")
        said |= keys


def _limits(clause: ChangeClause, definition: Definition, resolve: Resolver) -> list[Change]:
    """The changes that `PULSE off`, `PULSE until T` and `PULSE from T` stand for."""
    name, known = clause.name, [pulse.name for pulse in definition.pulses if not pulse.further_round_of]
    if name.text not in known:
        hint = suggest(name.text, known) if known else "the model has no pulses"
        if name.text in resolve.kinds:
            hint = f"give it a value, as in {name.text} = 0"
        raise fault("unknown-name", name, f"there is no pulse '{name.text}'", hint)
    if name.strata:
        hint = "multiply its coverage by a parameter with these strata, and set that to 0 in some"
        raise fault("bad-scenario", name, "a pulse is limited in all its strata or in none", hint)

    def time(node: Node) -> tuple[Expr]:
        before = len(resolve.requirements)
        value = pulse_time(node, f"a time in a scenario for '{name.text}'", resolve)
        del resolve.requirements[before:]  # a limit may lie before the start
        return (scalars([definition.expand(value)], definition.elements)[0][0],)

    if not clause.value:
        return [Change("until", (name.text,), (BEFORE_START,))]
    first = Change("from" if clause.word.type == "FROM" else "until", (name.text,), time(clause.value))
    return [first, Change("until", (name.text,), time(clause.end))] if clause.end else [first]


def _setting(clause: ChangeClause, definition: Definition, resolve: Resolver) -> list[Change]:
    """The change that `name = value` stands for."""
    name, node = clause.name, clause.value
    assert node
    if name.text not in resolve.kinds and name.text in text_names(definition.text, definition.origin):
        if node.kind != "string" or name.strata:
            raise fault("bad-scenario", node, f"'{name.text}' is a text", f'write {name.text} = "..."')
        return [Change("text", (name.text,), (), text=node.token.text)]
    kind = _kind(name, definition, resolve)
    with resolve.scope.statement([name], whole=True) as axes:
        if covers_nothing(axes, name):
            return []
        places, subject = resolve.scope.places(name, axes), f"the value of '{name.text}' in a scenario"
        if kind == "named quantity":
            own = resolve.defined_name(name.text)
            value = spread(resolve.field(node, axes), union(axes))
            if state_names(definition.expand(value)) and not state_names(definition.expand(Named(own))):
                message = f"'{name.text}' depends on no state, and cannot in a scenario either"
                raise fault("bad-scenario", node, message, "write both formulas in the model, and choose by a value")
            return [Change("formula", (own,), (value,), listed_places(resolve, name, places))]
        allowed: Dependence = "initial" if kind == "state" else "constant"
        value = spread(resolve.restricted(node, subject, allowed, axes), union(axes))
    (items,) = scalars([at_start(definition.expand(value))], definition.elements)
    elements = resolve.elements(name.text)
    values = tuple(element_at(items, k) for k in range(len(places)))
    return [Change("value", tuple(elements[k] for k in places), values)]


def _kind(name: Token, definition: Definition, resolve: Resolver) -> str:
    """What kind of thing a scenario sets. It is an error if that cannot be set."""
    kind, block = resolve.kinds.get(name.text), resolve.blocks.get(name.text)
    if kind is None:
        is_pulse = any(pulse.name == name.text for pulse in definition.pulses)
        hint = f"write '{name.text} off', or limit it with 'from' or 'until'" if is_pulse else ""
        message = f"there is no parameter or state '{name.text}'"
        raise fault("unknown-name", name, message, hint or suggest(name.text, resolve.kinds))
    if block and block.fixed:
        hint = "multiply it in the model by a parameter of its own, and set that"
        raise fault("bad-scenario", name, f"'{name.text}' is a large table from a file, and cannot be set", hint)
    if kind == "named quantity" and is_constant(definition.expand(Named(resolve.defined_name(name.text)))):
        hint = f"declare it with 'parameter {name.text} = ...', or multiply it by a parameter of its own"
        raise fault("bad-scenario", name, f"'{name.text}' is a constant formula, which a scenario cannot set", hint)
    if name.text in resolve.integrated:
        hint = f"give '{name.text}' a parameter of its own, and set that"
        raise fault("bad-scenario", name, f"an integral reads '{name.text}', so a scenario cannot replace it", hint)
    return kind
