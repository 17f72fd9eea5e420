"""A series for each stratum, as in `cases[a in age]`: which of a table's groups meet which of the model's strata."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from pulsevax.errors import InputError, suggest
from pulsevax.formats import counts
from pulsevax.formats.ages import SAME_AGE, Band, age_range, are_single_ages, bands, describe
from pulsevax.formats.cells import key, quoted
from pulsevax.formats.strata import OLD_AGE, holds_ages
from pulsevax.formats.tables import Table
from pulsevax.model.arrays import ConstantArray, Pool, Stack, Take
from pulsevax.model.definition import Definition, Index
from pulsevax.model.expr import Apply, Expr, State, state_names, walk
from pulsevax.studies.fit.observe import observed, parts

_RANGING = re.compile(r"(?<=[\[,])\s*([^\W\d]\w*) in ([^\W\d]\w*)\s*(?=[\],])")
_SAME_ENDS = "give the model age groups whose ends the file has too"


class ReportedGroup(NamedTuple):
    """One series along an index: the label that finds its rows, and the model's strata that it counts."""

    label: str
    strata: tuple[str, ...]


def for_each_stratum(observe: Mapping[str, str], model: Definition, table: Callable[[], Table]) -> Mapping[str, str]:
    """Write out a series such as `cases[a in age]` once for each label, with the label for `a` in its expression.

    An age group of the table that holds several of the model's is one series, and its expression is their sum. `table`
    gives the rows to be fitted, and is called only if there are ages to match.
    """
    if not isinstance(observe, Mapping) or not all(isinstance(text, str) for pair in observe.items() for text in pair):
        return observe  # `likelihood_of` says what is wrong with it
    known, written = {index.name: index for index in model.indices}, {}
    for name, expression in observe.items():
        variables = dict(_RANGING.findall(name)) if known else {}
        for variable, index in variables.items():
            if index not in known:
                raise InputError("unknown-name", f"the model has no index '{index}'", suggest(index, known))
            if not _subscript(variable).search(expression):
                message = f"the expression for {name} does not use '{variable}', so it is the same in every stratum"
                raise InputError(
                    "bad-observation", message, f"give it subscripts, as in total(S[{variable}] -> I[{variable}])"
                )
        bare = _RANGING.sub(r"\1", name) if variables else name
        for groups in product(*(_groups(known[index], bare, table) for index in variables.values())):
            series = _with_labels(bare, dict(zip(variables, (group.label for group in groups), strict=True)))
            strata = product(*(group.strata for group in groups))
            terms = [_with_labels(expression, dict(zip(variables, labels, strict=True))) for labels in strata]
            if series in written:
                raise InputError("bad-value", f"{series} is observed twice", "give it once")
            if len(terms) > 1:
                _require_amounts(model, series, terms[:2])
            written[series] = " + ".join(f"({term})" for term in terms) if len(terms) > 1 else terms[0]
    return written


def _subscript(variable: str) -> re.Pattern[str]:
    return re.compile(rf"(?<=[\[,])\s*{variable}\s*(?=(?:,[^\[\]()]*)?\])")


def _with_labels(text: str, labels: Mapping[str, str]) -> str:
    if not labels:
        return text
    spelled = {name: label if re.fullmatch(r"[\w.+-]+", label) else f'"{label}"' for name, label in labels.items()}
    # All at once, since one variable's label may be another's name.
    return _subscript(f"({'|'.join(labels)})").sub(lambda match: spelled[match[1]], text)


def _groups(index: Index, name: str, opened: Callable[[], Table]) -> list[ReportedGroup]:
    """The series along an index: one for each label, except where the table's age groups are wider."""
    own = [ReportedGroup(label, (label,)) for label in index.labels]
    if holds_ages(index) is False:
        return own
    table = opened()
    column = counts.series_name(table, name).column
    if (k := counts.age_column(table, index, table.find(column))) is None:
        return own
    is_line_list = table.find(column) is None and (column == counts.ROWS or not counts.lengthened(table, column))
    given = counts.age_groups(table, k, is_line_list)[1]
    if not given or (holds_ages(index) is None and key(table.names[k]) != key(index.name)):
        return own
    ages = dict(zip(index.labels, bands(index.labels) or (), strict=True))
    may_skip = is_line_list or are_single_ages(list(given))  # an age without cases has no row
    groups: dict[str, ReportedGroup] = {}
    for label, band in ages.items():
        around = [text for text, other in given.items() if _within(band, other)]
        if inside := [other for other in given.values() if _within(other, band)]:
            if not may_skip and not any(map(_straddles, given.values(), [band] * len(given))):
                _require_covered(table, label, band, inside)
        elif around:
            text = max(around, key=lambda text: (given[text][0], -given[text][1]))
            groups[text] = _wider(table, text, given, ages)
            continue
        groups[label] = ReportedGroup(label, (label,))
    return list(groups.values())


def _end(band: Band) -> float:
    return band[1] - SAME_AGE


def _within(inner: Band, outer: Band) -> bool:
    return inner[0] >= outer[0] - SAME_AGE and _end(inner) <= outer[1]


def _straddles(first: Band, second: Band) -> bool:
    overlap = first[0] < _end(second) and second[0] < _end(first)
    return overlap and not (_within(first, second) or _within(second, first))


def _uncovered(band: Band, pieces: Sequence[Band]) -> Band | None:
    """The first ages of a band that none of its pieces holds. An open band may stop in old age."""
    reached = band[0]
    for lo, hi in sorted(pieces):
        if lo > reached + SAME_AGE:
            return reached, lo
        reached = max(reached, hi)
    is_whole = reached >= _end(band) or (band[1] == math.inf and reached >= OLD_AGE)
    return None if is_whole else (reached, band[1])


def _require_covered(table: Table, label: str, band: Band, inside: Sequence[Band]) -> None:
    if missing := _uncovered(band, inside):
        message = f"{table.file} has no rows for the ages {describe(missing)}, which are part of {quoted(label)}"
        raise InputError("bad-table", message, f"add them, with 0 if there were no cases; or {_SAME_ENDS}")


def _wider(table: Table, text: str, given: Mapping[str, Band], ages: Mapping[str, Band]) -> ReportedGroup:
    """The table's group `text`, with the model's strata that make it up."""
    band, subject = given[text], f"{table.file}: the age group {quoted(text)}"
    for label, own in ages.items():
        if _straddles(band, own):
            raise InputError("bad-table", f"{subject} lies only partly within {quoted(label)}", _SAME_ENDS)
    strata = {label: own for label, own in ages.items() if _within(own, band)}
    if missing := _uncovered(band, list(strata.values())):
        raise InputError("bad-table", f"{subject} has ages that the model lacks: {describe(missing)}", _SAME_ENDS)
    for other, own in given.items():
        if own != band and _within(own, band):
            message = f"{subject} overlaps {quoted(other)}, so some cases would count twice"
            raise InputError("ambiguous", message, "delete the rows of one of them")
    return ReportedGroup(text if age_range(text) == band and text not in ages else _spelled(band), tuple(strata))


def _spelled(band: Band) -> str:
    """A label that means these ages by itself, for a group whose own needs its neighbours or its heading."""
    unit, per_year = ("y", 1) if all(end == math.inf or end % 1 == 0 for end in band) else ("m", 12)
    lo, hi = (end * per_year for end in band)
    return f"{lo:.12g}{unit}+" if hi == math.inf else f"{lo:.12g}-<{hi:.12g}{unit}"


def _require_amounts(model: Definition, series: str, terms: Sequence[str]) -> None:
    """Refuse to add up two strata's expressions if they are shares or the like, as R[a]/N[a] is."""
    seen = observed(model, tuple((series, term) for term in terms))

    def is_array(node: Expr) -> bool:
        if isinstance(node, State):
            return seen.definition.sizes[parts(node)[1]] > 1
        return isinstance(node, Stack | ConstantArray)

    def curved(value: Expr) -> set[Expr]:
        """The divisors, and the arguments of any function of the states."""
        nodes = [node for node in walk([value]) if isinstance(node, Apply) and node.op not in ("+", "-", "*", "neg")]
        return {arg for node in nodes for arg in node.args[node.op == "/" :] if node.op == "/" or state_names(arg)}

    first, second = map(curved, seen.values)
    if first != second or any(map(is_array, walk(first, lambda node: isinstance(node, Take | Pool)))):
        message = f"{series} holds several of the model's age groups, but {terms[0]} cannot be added up over them"
        hint = f"observe {series} by itself, with a sum above and below the line, as in (R[0] + R[1])/(N[0] + N[1])"
        raise InputError("bad-observation", message, hint)
