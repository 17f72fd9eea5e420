"""`pulse NAME from campaign(...)`: rounds that the model states itself, so that their dates and ages can be varied."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product

from pulsevax.errors import InputError, suggest
from pulsevax.formats.ages import age_range
from pulsevax.formats.campaigns import LONGEST_ROUND, day_length, parts_of
from pulsevax.language.fields import Field
from pulsevax.language.resolve import Relation, Resolver
from pulsevax.language.rounds import AGELESS, Rounds
from pulsevax.language.syntax import Node, fault
from pulsevax.model.algebra import add, apply, div, mul, sub
from pulsevax.model.definition import At, Every, Index
from pulsevax.model.expr import ONE, TIME, ZERO, Expr, Number

OPTIONS = (
    *("at", "every", "until", "coverage", "doses"),
    *("ages", "age_from", "age_under", "spread", "missed", "population"),
)
TimeReader = Callable[[Node, str, Resolver], Expr]  # resolves and checks a time of a pulse, given its subject
_EXAMPLE = 'write as in campaign(at=2027-10-01, coverage=0.9, ages="9-59 M")'


def options_of(call: Node, indices: Mapping[str, Index]) -> dict[str, Node]:
    """Return the value of each option of `campaign`, checked to be known, given once, and enough."""
    options: dict[str, Node] = {}
    for argument in call.args:
        name = argument.token.text
        if argument.kind != "keyword":
            raise fault("bad-arguments", argument, "an option of a campaign needs its name", _EXAMPLE)
        if name not in (*OPTIONS, *indices):
            raise fault(
                "bad-option", argument, f"a campaign has no option '{name}'", suggest(name, [*OPTIONS, *indices])
            )
        if name in options:
            raise fault("bad-arguments", argument, f"'{name}' is given twice", "remove one of the two")
        options[name] = argument.args[0]
    for is_wrong, message in (
        (not options.keys() & {"at", "every"}, "a campaign needs a time"),
        (("coverage" in options) == ("doses" in options), "a campaign needs either its coverage or its doses"),
        ("until" in options and "every" not in options, "'until' is for a campaign that repeats, with 'every'"),
        ("ages" in options and options.keys() & {"age_from", "age_under"}, "the ages are given twice"),
    ):
        if is_wrong:
            raise fault("bad-arguments", call, message, _EXAMPLE)
    return options


def stated_rounds(options: Mapping[str, Node], resolve: Resolver, time: TimeReader) -> list[Rounds]:
    """Return the rounds of each pulse that it takes. Rounds that repeat need one for each day that they last."""
    confining = tuple(index for name, index in resolve.scope.indices.items() if name in options.keys() - {*OPTIONS})
    chosen = tuple(_positions(options[index.name], index) for index in confining)
    strata = product(*(range(len(index.labels)) for index in confining))
    held = [Number(all(k in own for k, own in zip(stratum, chosen, strict=True))) for stratum in strata]
    coverage = bounded(options, "coverage", resolve, ONE) or ZERO
    doses = bounded(options, "doses", resolve) or ZERO
    youngest, oldest = _ages(options, resolve)
    period = bounded(options, "every", resolve, relation=">")
    start = time(options["at"], "the time of the campaign", resolve) if "at" in options else period or ZERO
    end = time(options["until"], "the end of the campaigns", resolve) if "until" in options else None
    whole = Rounds(
        "the campaign",
        Every(period, start, end) if period else At((start,)),
        confining,
        held=list(held),
        coverage=[mul(own, coverage) for own in held],
        doses=[mul(own, doses) for own in held],
        youngest=[youngest] * len(held),
        oldest=[oldest] * len(held),
        has_ages=bool(options.keys() & {"ages", "age_from", "age_under"}),
        pooled=doses is not ZERO and held.count(ONE) > 1,
        fixed_strata=chosen,
    )
    if "spread" not in options:
        return [whole]
    parts, step = _days(options["spread"], resolve)
    offsets = [k * step for k in range(parts)]
    for day in (add(first, offset) for first in filter(None, (start, end)) for offset in offsets):
        # Every time of a pulse needs a requirement, which is how it comes to be written out without arrays.
        resolve.require("negative-time", "a day of the campaign", Field(day), ">=", Field(ZERO), options["spread"])
    if period:
        resolve.require("bad-period", "'every'", Field(period), ">=", Field(Number(parts * step)), options["every"])
        triggers = [Every(period, add(start, offset), end and add(end, offset)) for offset in offsets]
        return [
            whole._replace(trigger=t, part=Number(1 / parts), done=Number(k / parts)) for k, t in enumerate(triggers)
        ]
    done = div(apply("floor", add(div(sub(TIME, start), step), 0.5)), parts)
    done = apply("min", apply("max", done, 0), 1 - 1 / parts)
    return [whole._replace(trigger=At(tuple(add(start, own) for own in offsets)), part=Number(1 / parts), done=done)]


def bounded(
    options: Mapping[str, Node], name: str, resolve: Resolver, most: Expr | None = None, relation: Relation = ">="
) -> Expr | None:
    """Return an option that is a constant from 0 up to `most`, or None if it is not given."""
    if (node := options.get(name)) is None:
        return None
    value = resolve.restricted(node, f"'{name}'")
    resolve.require("bad-value", f"'{name}'", value, relation, Field(ZERO), node)
    if most:
        resolve.require("bad-value", f"'{name}'", value, "<=", Field(most), node)
    return value.expr


def text_of(node: Node, name: str) -> str:
    """Return an option that must be a text."""
    if node.kind != "string":
        raise fault("bad-option", node, f"the option {name} is a text", "put it in double quotes")
    return node.token.text


def _ages(options: Mapping[str, Node], resolve: Resolver) -> Sequence[Expr]:
    if "ages" not in options:
        return bounded(options, "age_from", resolve) or ZERO, bounded(options, "age_under", resolve) or Number(AGELESS)
    if (band := age_range(text_of(options["ages"], "ages"))) is None:
        raise fault("bad-option", options["ages"], "these ages are not understood", 'write as in "9-59 M" or "1-14 Y"')
    return [Number(min(age, AGELESS)) for age in band]


def _positions(node: Node, index: Index) -> frozenset[int]:
    labels = [label.strip() for label in text_of(node, index.name).split(",")]
    for label in (label for label in labels if label not in index.positions):
        raise fault("bad-index", node, f"'{label}' is not a label of '{index.name}'", suggest(label, index.labels))
    return frozenset(index.positions[label] for label in labels)


def _days(node: Node, resolve: Resolver) -> tuple[int, float]:
    """Return the number of parts of a round, and the time from one to the next."""
    days = float(node.token.text) if node.kind == "number" else math.nan
    if not 1 <= days <= LONGEST_ROUND:
        raise fault("bad-option", node, "spread is a plain number of days", f"give one from 1 to {LONGEST_ROUND}")
    try:
        return parts_of(days), days * day_length(resolve.data.calendar) / parts_of(days)
    except InputError as error:
        raise fault(error.code, node, error.message, error.hint) from None
