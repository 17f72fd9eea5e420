"""Taking up the declarations that an export left in annotations, as far as they still fit the model."""

import datetime
import math
from contextlib import suppress
from typing import Any, Literal, cast

from pulsevax.errors import InputError
from pulsevax.model.clock import of_time_alone
from pulsevax.model.definition import Calendar
from pulsevax.model.expr import Expr, Named, walk
from pulsevax.sbml.annotations import ROLES, SECONDS, declared, declared_math
from pulsevax.sbml.document import libsbml
from pulsevax.sbml.draft import Draft
from pulsevax.sbml.symbols import Symbols

# Uneven shares of a period at which to compare, so that no regular switch lies on one or hides between them all.
_PHASES = (0.013, 0.137, 0.291, 0.418, 0.553, 0.679, 0.811, 0.947)
_SETTLED = 10_000  # periods, after which one-off switches are taken to be over


def add_declarations(symbols: Symbols, draft: Draft, acting: list[Expr]) -> None:
    """`acting` is every formula that moves a state."""
    used = draft.reached(acting, through=("quantity", "parameter"))
    for key, element in symbols.elements.items():
        name = symbols.holder(key)
        kind = draft.entries[name].kind if name in draft.entries else None
        for role in ROLES:
            if declared(element, role) != "true":
                continue
            kinds = {"infected": ("state",), "efficacy": ("parameter", "quantity")}.get(role, ("parameter",))
            if kind in kinds and (role != "transmission" or name in used):
                draft.roles.setdefault(role, []).append(name)
            else:
                _stale(draft, f"'{role} {name}'")
        if formulas := declared_math(element):
            ends = _constants(symbols, draft, formulas)
            if (
                kind == "parameter"
                and len(ends) == 2
                and draft.value(ends[0]) <= draft.value(Named(name)) <= draft.value(ends[1])
            ):
                draft.entries[name].bounds = (ends[0], ends[1])
            else:
                _stale(draft, f"the range of '{name}'")
    if formulas := declared_math(symbols.model):
        periods = _constants(symbols, draft, formulas)
        if periods and _repeats(draft, draft.value(periods[0])):
            draft.period = periods[0]
        else:
            _stale(draft, "the period")
    draft.calendar = _calendar(symbols.model)


def _stale(draft: Draft, what: str) -> None:
    draft.warn(f"{what}, from an annotation, no longer fits the model and is ignored")


def _constants(symbols: Symbols, draft: Draft, formulas: list[str]) -> list[Expr]:
    """The formulas, if all can be read and are finite constants; otherwise none."""
    trees = [libsbml.readMathMLFromString(formula) for formula in formulas]
    with suppress(InputError):
        values = [symbols.math.tree(tree, "an annotation", {}) for tree in trees if tree is not None]
        known = len(values) == len(trees) and all(name in draft.entries for name in draft.uses(*values))
        if known and all(draft.is_constant(value) and math.isfinite(draft.value(value)) for value in values):
            return values
    return []


def _repeats(draft: Draft, period: float) -> bool:
    """Whether the terms in t do repeat with this period, as far as a sample shows."""
    rates = [draft.expand(rate) for rate in draft.rates().values()]
    timed = set(of_time_alone(rates))
    terms = [node for node in walk(rates, timed.__contains__) if node in timed]
    return period > 0 and all(
        math.isclose(*(draft.value(term, (_SETTLED + k + phase) * period) for k in (0, 1)), rel_tol=1e-6, abs_tol=1e-12)
        for term in terms
        for phase in _PHASES
    )


def _calendar(model: Any) -> Calendar | None:
    definition = model.getUnitDefinition(model.getTimeUnits() if model.getLevel() > 2 else "time")
    units = list(definition.getListOfUnits()) if definition is not None else []
    if len(units) != 1 or not units[0].isSecond() or units[0].getExponentAsDouble() != 1:
        return None
    seconds = units[0].getMultiplier() * 10.0 ** min(units[0].getScale(), 100)
    unit = next((name for name, length in SECONDS.items() if math.isclose(seconds, length, rel_tol=1e-3)), None)
    start = None
    with suppress(ValueError):
        start = datetime.date.fromisoformat(declared(model, "start"))
    return Calendar(cast(Literal["days", "weeks", "months", "years"], unit), start) if unit else None
