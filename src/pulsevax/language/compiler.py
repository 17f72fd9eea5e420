"""The passes that turn text into a model, in order."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

from pulsevax.errors import InputError
from pulsevax.language.assemble import assemble
from pulsevax.language.data import ModelFiles, Supply
from pulsevax.language.declare import Outline, declare
from pulsevax.language.dependence import check_dependence, check_expansion, order_quantities
from pulsevax.language.functions import Functions
from pulsevax.language.lags import known_in_advance
from pulsevax.language.lexer import StatementTokens, split_statements
from pulsevax.language.parser import parse_statements
from pulsevax.language.resolve import RESERVED, Resolver
from pulsevax.language.source import clean, read_data, read_text
from pulsevax.language.starts import endemic_start, with_series_at_start
from pulsevax.language.texts import Texts, text_with_texts
from pulsevax.language.usage import check_usage
from pulsevax.model.definition import Definition
from pulsevax.model.model import Model, compact_of
from pulsevax.model.spreading import with_spread_rounds

_MAY_BE_ROUNDED = re.compile(r"[0-9][0-9.]{5}")  # text without so long a number is spared the search


def parse(text: str, origin: str = "<text>", files: Supply | None = None) -> Model:
    """The model that `text` describes. `origin` names the text in messages.

    `files` gives the bytes of each file that the text names, in place of the working folder.
    """
    if not isinstance(text, str):
        raise InputError("bad-value", f"model text must be a string, not {type(text).__name__}", "use load for a file")
    text = clean(text, origin)
    try:
        definition = _compile(split_statements(text, origin), text, origin, files)
    except InputError as error:
        from pulsevax.language.foreign import foreign_equation

        raise foreign_equation(error, text) or error from None
    if _MAY_BE_ROUNDED.search(text):
        from pulsevax.language.frequencies import unround

        if exact := unround(definition, split_statements(text, origin)):
            definition = _compile(exact.applied(split_statements(text, origin)), text, origin, files)
            definition = replace(definition, warnings=(*definition.warnings, exact.note))
    return Model(definition)


def _compile(tokens: Iterable[StatementTokens], text: str, origin: str, files: Supply | None) -> Definition:
    data = ModelFiles(partial(read_data, "") if files is None else files, None)
    texts = Texts(tokens, data)
    statements = list(parse_statements(texts.statements()))
    functions = Functions(statements, RESERVED)
    outline = declare(functions.statements(statements, text), origin, text)
    data.calendar, text_values = outline.calendar, texts.values
    resolver = Resolver(outline.kinds, outline.blocks, outline.indices, data, outline.constant_quantities())
    if outline.ageing:
        from pulsevax.language.ageing import Ageing, calls_for_population

        data.of_people = calls_for_population(outline)
    if functions.used:
        from pulsevax.language.calculus import assemble_with_integrals

        draft = assemble_with_integrals(outline, resolver)
    else:
        draft = assemble(outline, resolver)
    definition = order_quantities(draft.definition)
    ageing = Ageing(outline, definition, resolver) if outline.ageing else None
    definition = ageing.added_to(definition) if ageing else definition
    if outline.outcomes or outline.scenarios:
        definition = _with_comparison(definition, outline, resolver)
    check_dependence(definition, resolver.restrictions)
    if data.readings:
        definition = with_series_at_start(definition)
    check_expansion(definition, draft.histories)
    definition = replace(definition, requirements=known_in_advance(definition, definition.requirements))
    if definition.indices:
        from pulsevax.language.elements import declare_elements

        definition = declare_elements(definition, draft)
    if outline.start:
        steady = replace(definition, flows=ageing.steady_flows()) if ageing else definition
        definition = replace(definition, endemic=endemic_start(outline.start, steady))
    definition = check_usage(definition, outline, resolver)
    definition = replace(definition, sources=_sources(origin, files, data.files), readings=tuple(data.readings))
    if text_values:
        definition = replace(definition, texts=text_values, with_texts=partial(_with_texts, files))
    definition = with_spread_rounds(definition)
    if ageing:
        definition = replace(definition, warnings=(*definition.warnings, *ageing.start_warnings(definition)))
    if data.dose_checks:
        from pulsevax.language.doses import dose_warnings

        definition = replace(definition, warnings=(*definition.warnings, *dose_warnings(Model(definition), data)))
    return definition


def _with_texts(files: Supply | None, definition: Definition, values: Mapping[str, str]) -> Definition:
    """The definition compiled again, with other values of its text parameters."""
    return compact_of(parse(text_with_texts(definition.text, definition.origin, values), definition.origin, files))


def _with_comparison(definition: Definition, outline: Outline, resolver: Resolver) -> Definition:
    """The definition with its outcomes and scenarios, and with whatever they require and read."""
    from pulsevax.language.outcomes import with_outcomes
    from pulsevax.language.scenarios import scenarios_of

    check_expansion(definition)  # before anything is written out
    definition = with_outcomes(definition, outline, resolver)
    scenarios = tuple(scenarios_of(definition, outline, resolver))
    needs, files = tuple(resolver.requirements), tuple(resolver.data.files.items())
    return replace(definition, scenarios=scenarios, requirements=needs, files=files)


def _sources(origin: str, files: Supply | None, names: Iterable[str]) -> tuple[str, ...]:
    """The paths that were read. A function that supplies files reads them beside the model's own file."""
    if callable(files):
        names = [origin, *(os.path.join(os.path.dirname(origin), name) for name in names)]
    elif files is not None:
        return ()
    return tuple(map(os.path.realpath, names))


def read(path: str | os.PathLike[str], texts: Mapping[str, str] | None = None) -> Model:
    """The model in a file, with `texts` for any text parameters of those names. Its files are looked for beside it."""
    text, origin = read_text(path), os.fspath(path)
    if texts:
        text = text_with_texts(clean(text, origin), origin, texts)
    return parse(text, origin, partial(read_data, os.path.dirname(path)))
