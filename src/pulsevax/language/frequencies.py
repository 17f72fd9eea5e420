"""Frequencies that were rounded for print, such as 0.523599 for 2π/12, and the period that they evidently have.

As typed, such waves drift apart over millions of cycles, so the model would have no period and no exact threshold.
A number is only ever moved within its own rounding, and only if that gives a period where there was none.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from pulsevax.language.dependence import formulas
from pulsevax.language.lexer import StatementTokens
from pulsevax.language.syntax import Token, located
from pulsevax.language.usage import reached
from pulsevax.model.algebra import substitute
from pulsevax.model.clock import read_clock
from pulsevax.model.definition import Definition, Every, Parameter
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Apply, Expr, Number, Param
from pulsevax.model.values import Declarations
from pulsevax.numerics.periods import MOST_CYCLES, common_period

DIGITS = range(5, 12)  # significant ones. A number with fewer is taken as meant, and one with more is exact enough
MOST_MULTIPLES = 12  # of the longest period, that an evident period may be
COINCIDENCE = 0.01  # the greatest chance that unrelated frequencies would fit a period so well
_NUDGE = 1e-4  # of a number, to see how each period depends on it


@dataclass(frozen=True)
class Unrounded:
    """The exact values of some rounded numbers, and a note that says so."""

    values: Mapping[float, float]
    note: str

    def applied(self, statements: Iterable[StatementTokens]) -> Iterator[StatementTokens]:
        """The statements with each of those numbers exact, wherever it stands."""
        for indent, tokens in statements:
            yield StatementTokens(indent, [self._exact(token) for token in tokens])

    def _exact(self, token: Token) -> Token:
        value = self.values.get(float(token.text)) if token.type == "NUMBER" else None
        return token._replace(text=repr(value)) if value else token


@dataclass(frozen=True)
class _Cycle:
    """A period, which may be off by the share `doubt` since it is in proportion to `number` to a `power` of ±1."""

    period: float
    doubt: float = 0.0
    number: float | None = None
    power: int = 0


def unround(definition: Definition, statements: Iterable[StatementTokens]) -> Unrounded | None:
    """The numbers to make exact, if the model's waves have a common period only to within their rounding."""
    numbers = (token for _, tokens in statements for token in tokens if token.type == "NUMBER")
    typed = {float(token.text): token for token in reversed(list(numbers)) if _rounding(token)}
    if not typed or not (waves := _waves(definition, typed)):
        return None
    pulses = _pulses(definition)
    for cycles in ([*waves, *pulses], waves):
        if common_period(tuple(cycle.period for cycle in cycles), MOST_CYCLES):
            return None
        if period := _evident_period(cycles):
            values = {
                c.number: c.number * (period / round(period / c.period) / c.period) ** c.power
                for c in waves
                if c.number
            }
            moved = [typed[number] for number, value in values.items() if abs(value / number - 1) > 1e-14]
            moved.sort(key=lambda token: (token.line.number, token.start))
            listed = ", ".join(f"{token.text} as {values[float(token.text)]:.12g}" for token in moved[:4])
            note = f"frequencies look rounded, and were made exact for their evident period of {period:.10g}: "
            note += listed + (", and others" if moved[4:] else "") + ". To keep a number as it is, give it 12 digits"
            return Unrounded(values, located(moved[0].place, note)) if moved else None
    return None


def _rounding(token: Token) -> float:
    """Half a unit in the last place of a number that looks rounded, as a share of it; 0 for any other."""
    _, digits, exponent = Decimal(token.text).as_tuple()
    if len(digits) not in DIGITS or not -300 < int(exponent) < 0:
        return 0.0
    return 0.5 * 10.0 ** int(exponent) / float(token.text)


def _waves(definition: Definition, typed: Mapping[float, Token]) -> list[_Cycle]:
    """The periods of the terms in t at the declared values; none unless some depend on one of these numbers."""
    nodes = reached(definition, [root for root, _ in formulas(definition)])
    waves = [node for node in nodes if isinstance(node, Apply) and node.op in ("sin", "cos", "mod")]
    numbers = sorted(n.value for n in reached(definition, waves) if isinstance(n, Number) and n.value in typed)
    if not numbers:
        return []
    inputs: dict[Expr, Expr] = {Number(x): Param(f"the number {x!r}") for x in numbers}
    opened = _with_inputs(definition, inputs)
    periods = read_clock(opened.expand_all(substitute(list(waves), inputs))).periods
    # Column 0 has the numbers as typed, and each further one has one of them nudged.
    columns = np.array(numbers)[:, None] * (1 + _NUDGE * np.eye(len(numbers), len(numbers) + 1, 1))
    values = Declarations(opened)({f"the number {x!r}": row for x, row in zip(numbers, columns, strict=True)})
    cycles = []
    with np.errstate(all="ignore"):
        for found in Formulas(periods)(values.__getitem__):
            row = np.broadcast_to(found, len(numbers) + 1)
            if not 0 < row[0] < math.inf:
                continue
            powers = np.round(np.log(row[1:] / row[0]) / math.log1p(_NUDGE), 6)
            if np.count_nonzero(powers) == 1 and abs(power := powers.sum()) == 1:
                number = numbers[np.flatnonzero(powers)[0]]
                cycles.append(_Cycle(float(row[0]), _rounding(typed[number]), number, int(power)))
            else:
                cycles.append(_Cycle(float(row[0])))
    return cycles if any(cycle.number for cycle in cycles) else []


def _with_inputs(definition: Definition, inputs: dict[Expr, Expr]) -> Definition:
    """The definition's parameters and named quantities, with some numbers in them made parameters of their own."""
    place = definition.states[0].place
    values = substitute([p.value for p in definition.parameters], inputs)
    parameters = [replace(p, value=value) for p, value in zip(definition.parameters, values, strict=True)]
    parameters += [Parameter(p.name, x, None, "", place) for x, p in inputs.items() if isinstance(p, Param)]
    values = substitute([q.value for q in definition.quantities], inputs)
    quantities = tuple(replace(q, value=value) for q, value in zip(definition.quantities, values, strict=True))
    return replace(definition, parameters=tuple(parameters), quantities=quantities, states=())


def _pulses(definition: Definition) -> list[_Cycle]:
    triggers = [pulse.trigger for pulse in definition.pulses]
    periods = [definition.expand(t.period) for t in triggers if isinstance(t, Every) and not t.end]
    found = map(float, Formulas(periods)(Declarations(definition)({}).__getitem__))
    return [_Cycle(period) for period in found if 0 < period < math.inf]


def _evident_period(cycles: Sequence[_Cycle]) -> float | None:
    """The shortest time that is a multiple of every period to within its doubt, as the roundest number that fits."""
    longest, shortest = max(c.period for c in cycles), min(c.period for c in cycles)
    for multiple in range(1, MOST_MULTIPLES + 1):
        if 4 * multiple**2 * longest / shortest * max(c.doubt for c in cycles) > COINCIDENCE:
            break
        wholes = [round(multiple * longest / c.period) * c.period for c in cycles]
        margins = [whole * (c.doubt + 1e-13) for whole, c in zip(wholes, cycles, strict=True)]
        lo, hi = max(np.subtract(wholes, margins)), min(np.add(wholes, margins))
        if lo <= hi:
            exact = (whole for whole, c in zip(wholes, cycles, strict=True) if not c.doubt)
            rounded = (float(f"{(lo + hi) / 2:.{digits}e}") for digits in range(17))
            return next(exact, None) or next(x for x in rounded if lo <= x <= hi)
    return None
