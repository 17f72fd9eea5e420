"""Expressions given apart from a model's text, such as a measure or an objective, and read in its scope."""

from collections.abc import Iterable
from dataclasses import replace

from pulsevax.errors import InputError
from pulsevax.language.data import ModelFiles
from pulsevax.language.dependence import check_dependence, check_expansion
from pulsevax.language.functions import Functions
from pulsevax.language.lags import known_in_advance
from pulsevax.language.lexer import split_statements
from pulsevax.language.parser import parse_statements
from pulsevax.language.resolve import RESERVED, Kind, Resolver
from pulsevax.language.source import clean
from pulsevax.language.syntax import Node, Period, fault, postorder
from pulsevax.language.written import statements_of
from pulsevax.model.definition import Definition, Equation, Requirement, stem
from pulsevax.model.expr import Expr, state_names


def expression(definition: Definition, text: str, origin: str, extra_names: Iterable[str] = ()) -> Expr:
    """What `text` means in the model, with named quantities not yet written out.

    `origin` names the text in messages. An extra name becomes a `Param`, and hides a declared one of the same spelling.
    """
    return resolved(definition, typed(text, origin), extra_names)[0]


def typed(text: str, origin: str) -> Node:
    """The one expression in `text`, before its names are looked up."""
    if not isinstance(text, str):
        raise InputError("bad-value", f"{origin} must be text, not {type(text).__name__}", "put it in quotes")
    statements = list(split_statements(clean(text, origin), origin))
    if not statements:
        raise InputError("syntax", f"{origin} is empty", "write an expression")
    if len(statements) > 1:
        raise fault("syntax", statements[1].tokens[0], "only one expression is expected", "keep it on one line")
    tokens = statements[0].tokens
    first = tokens[0]
    if first.type not in ("NAME", "NUMBER", "DATE", "OPEN", "PLUS", "NOT", "STRAY"):
        hint = "start with a number, a name or a round bracket"
        raise fault("syntax", first, f"an expression cannot start with '{first.text}'", hint)
    # `period e` is the statement that holds one expression and nothing else.
    tokens.insert(0, first._replace(type="PERIOD", text="", end=first.start))
    (statement,) = parse_statements(statements)
    assert isinstance(statement, Period)
    return statement.value


def resolved(
    definition: Definition, node: Node, extra_names: Iterable[str] = (), counting: bool = False
) -> tuple[Expr, tuple[Requirement, ...]]:
    """The expression, and what its lags and kernels ask of the parameters' values.

    If it is for `counting`, it may name flows and outcomes, and only `model.outcomes.accrual` can read the result.
    """
    kinds: dict[str, Kind] = {block.name: "parameter" for block in definition.stratified if block.fixed}
    kinds.update((stem(parameter.name), "parameter") for parameter in definition.parameters)
    kinds.update((stem(state.name), "state") for state in definition.states)
    kinds.update((stem(quantity.name), "named quantity") for quantity in definition.quantities)
    extra: dict[str, Kind] = dict.fromkeys(extra_names, "parameter")
    blocks = {block.name: block for block in definition.stratified if block.name not in extra}
    indices = {index.name: index for index in definition.indices}
    resolver = Resolver(kinds | extra, blocks, indices, ModelFiles(dict(definition.files), definition.calendar))
    timed = {q.name: q.value for q in definition.quantities}
    resolver.meaning = lambda name: None if state_names(definition.expand(timed[name])) else timed[name]
    statements = statements_of(definition) if definition.has_calculus or "integral" in kinds else []
    node = Functions(statements, RESERVED).written_out(node)
    if counting and (definition.outcomes or any(part.kind == "flow" for part in postorder(node))):
        from pulsevax.language.outcomes import FlowReader, require_countable

        FlowReader(definition, resolver)
        require_countable(value := resolver(node), node)
    else:
        value = resolver(node)
    needs = known_in_advance(definition, resolver.requirements)
    check_dependence(definition, resolver.restrictions)
    if indices:
        from pulsevax.language.elements import in_form_of

        value, needs = in_form_of(definition, value, needs)
    check_expansion(replace(definition, equations=(Equation("", value, node.place),)))
    return value, needs
