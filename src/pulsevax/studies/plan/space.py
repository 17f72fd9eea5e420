"""What a plan may choose. Each variable is one side of a unit cube."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from pulsevax.analysis.ranges import parameter_name, search_range
from pulsevax.errors import InputError
from pulsevax.model.clock import read_clock
from pulsevax.model.dates import as_date, model_date, model_time
from pulsevax.model.definition import Every
from pulsevax.model.evaluate import Formulas
from pulsevax.model.flatten import scalars
from pulsevax.model.lowering import as_written, choose_layout
from pulsevax.model.model import Model, compact_of, dated_parameters, resolve, settings_of
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import MOST_CYCLES, common_period
from pulsevax.studies.points import named_columns, numbers_of, require_some_within_bounds, with_times

WIDE = 20  # a positive range whose ends differ by this factor is searched in the logarithm
# A locked interval is a whole number of parts of the season. Fine parts make long common periods, which are slow, so
# they are kept for where no other variable can take up the slack.
FINE, COARSE = 12, 4
MOST_DAYS = 100_000  # in the range of a date
MOST_VARIABLES = 100  # slopes take two plans for each variable, so more would use up any usual budget


@dataclass(frozen=True)
class DecisionVariable:
    """One value that a plan chooses: any from `lo` to `hi`, or one of a list of choices."""

    name: str
    lo: float
    hi: float
    choices: Floats | None = None  # rising; None if it is continuous
    quick: Floats | None = None  # the choices that a global search keeps to, if not all
    is_date: bool = False  # whether its values are points in the calendar, of which a plan chooses whole days

    def at(self, u: Floats) -> Floats:
        """The values at places from 0 to 1 along this variable's side of the cube. The ends are met exactly."""
        if self.choices is not None:
            return np.take(self.choices, (u * len(self.choices)).astype(int), mode="clip")
        is_wide = 0 < WIDE * self.lo < self.hi and not self.is_date
        inside = self.lo * (self.hi / self.lo) ** u if is_wide else self.lo + u * (self.hi - self.lo)
        return np.where(u > 1 - 1e-12, self.hi, np.where(u < 1e-12, self.lo, inside))

    def snapped(self, u: Floats, quick: bool) -> Floats:
        """The places moved to the middle of their choices' shares of the side, so that equal plans are equal points."""
        if self.choices is None:
            return u
        values = replace(self, choices=self.quick).at(u) if quick and self.quick is not None else self.at(u)
        return np.asarray((np.searchsorted(self.choices, values) + 0.5) / len(self.choices))


@dataclass(frozen=True)
class DecisionSpace:
    """All the variables of a plan, as a map from the unit cube to their values. `notes` are warnings for the user."""

    variables: tuple[DecisionVariable, ...]
    notes: tuple[str, ...] = ()

    @property
    def free(self) -> list[int]:
        """The places of the continuous variables."""
        return [k for k, variable in enumerate(self.variables) if variable.choices is None]

    @property
    def sizes(self) -> dict[int, int]:
        """How many choices each discrete variable has."""
        return {k: len(variable.choices) for k, variable in enumerate(self.variables) if variable.choices is not None}

    def at(self, cube: Floats) -> dict[str, Floats]:
        """Each variable's values at points of the cube, which has a row for each plan."""
        return {variable.name: variable.at(u) for variable, u in zip(self.variables, cube.T, strict=True)}

    def snapped(self, cube: Floats, quick: bool = False) -> Floats:
        """The nearest points that stand for plans. With `quick`, only a variable's quick choices count."""
        sides = zip(self.variables, cube.clip(0, 1).T, strict=True)
        return np.column_stack([variable.snapped(u, quick) for variable, u in sides])

    def neighbours(self, point: Floats) -> Iterator[Floats]:
        """The points that differ by one step of one discrete variable."""
        for k, size in self.sizes.items():
            for u in (point[k] - 1 / size, point[k] + 1 / size):
                if 0 < u < 1:
                    yield self.snapped(np.where(np.arange(len(point)) == k, u, point)[None])[0]


def read_space(model: Model, vary: object) -> DecisionSpace:
    """Read what the user lets a plan choose.

    A tuple of two numbers or dates is a range, None is the declared one, and anything else lists choices. A
    stratified name stands for each of its elements that is not named itself.
    """
    if vary is None and not (vary := model.controls):
        hint = "say what, as in --vary coverage=0:1, or add a line such as 'control coverage' to the model"
        raise InputError("bad-value", "there is nothing to choose", hint)
    if isinstance(vary, str | list | tuple):
        vary = dict.fromkeys(map(str, [vary] if isinstance(vary, str) else vary))
    if not isinstance(vary, Mapping):
        hint = 'give names with ranges, as in {"coverage": (0, 1)}'
        raise InputError("bad-value", f"cannot tell what to vary from a {type(vary).__name__}", hint)
    blocks = {block.name: block.elements for block in compact_of(model).blocks if block.kind != "quantity"}
    given: dict[str, Any] = {}
    for typed, values in vary.items():
        for element in blocks.get(typed, [str(typed).replace(" ", "")]):
            given[element] = values if typed == element else given.get(element, values)
    if len(given) > MOST_VARIABLES:
        hint = "let several parameters follow one, and vary that"
        raise InputError("too-large", f"a plan may have {MOST_VARIABLES} variables, not {len(given):,}", hint)
    return DecisionSpace(
        tuple(_variable(model, name, values, given) for name, values in named_columns(model, given).items())
    )


def _variable(model: Model, name: str, values: Any, varied: Mapping[str, Any]) -> DecisionVariable:
    first = next(iter(values), None) if np.iterable(values) and not isinstance(values, str) else values
    is_date = name in dated_parameters(model) or isinstance(first, np.datetime64) or as_date(first) is not None
    if values is None or (isinstance(values, tuple) and len(values) == 2):
        lo, hi, guessed = search_range(model, parameter_name(model, name), values)
        if guessed:
            hint = f"give a range, as in --vary {name}=0:1, or declare one with 'in [lo, hi]'"
            raise InputError("bad-value", f"'{name}' has no bounds to search within", hint)
        return DecisionVariable(name, lo, hi, is_date=is_date)
    choices = np.unique(numbers_of(name, with_times(model, values)))
    require_some_within_bounds(model, {name: choices}, varied)
    return DecisionVariable(name, float(choices[0]), float(choices[-1]), choices, is_date=is_date)


def with_whole_days(model: Model, space: DecisionSpace) -> DecisionSpace:
    """The space in which each date that was free is a choice among the days of its range.

    A range with fewer than two days stays free, and so does one so long that a day makes no difference.
    """
    calendar, variables = compact_of(model).calendar, list(space.variables)
    for k in (k for k in space.free if variables[k].is_date):
        lo, hi = variables[k].lo, variables[k].hi
        first, last = model_date(lo, calendar), model_date(hi, calendar)
        if first and last and (last - first).days <= MOST_DAYS:
            days = np.array([model_time(first + timedelta(n), calendar) for n in range((last - first).days + 1)])
            if len(days := days[(lo <= days) & (days <= hi)]) > 1:
                variables[k] = replace(variables[k], choices=days)
    return replace(space, variables=tuple(variables))


def with_locked_intervals(model: Model, space: DecisionSpace) -> DecisionSpace:
    """The space in which each free interval shares a short common period with the model's other cycles.

    Elsewhere R0 is a slow estimate, and a campaign drifts through the year, which no planner wants. A list of choices
    is never changed.
    """
    definition = choose_layout(compact_of(model))
    system = as_written(definition)
    clock = read_clock(system.expressions)
    triggers = [*(jump.trigger for jump in system.jumps), *clock.switches]
    cycles = [*clock.periods, *(t.period for t in triggers if isinstance(t, Every) and t.end is None)]
    cycles += [definition.expand(definition.period)] if definition.period else []
    formulas = Formulas([cycle for items in scalars(cycles, {}) for cycle in items])

    def periods(settings: Mapping[str, Floats]) -> list[Any]:
        return formulas(resolve(definition, {**settings_of(model), **settings}).__getitem__)

    # A period that depends on an array is an array.
    fixed = [p for p in periods({v.name: np.ones(1) for v in space.variables}) if not np.ndim(p) and 0 < p < math.inf]
    season = common_period(tuple(fixed), MOST_CYCLES) if fixed else None
    if season is None:
        return space
    variables, notes = list(space.variables), []
    parts, word = (COARSE, "quarters") if len(space.free) > 1 else (FINE, "twelfths")
    for k in space.free:
        variable = variables[k]
        moving = [p for p in periods({variable.name: np.array([1.0, 2.0])}) if np.ndim(p)]
        if moving and moving[0][0] > 0 and math.isclose(moving[0][1], 2 * moving[0][0]):
            variables[k] = _locked(variable, season / moving[0][0], parts)
            if variables[k] is not variable:
                notes.append(
                    f"{variable.name} was kept to {word} and whole fractions of the season of {season:.6g}, where R0 "
                    f"is exact; to try other values, list them, as in --vary {variable.name}=LO:HI:N"
                )
    return DecisionSpace(tuple(variables), tuple(notes))


def _locked(variable: DecisionVariable, season: float, parts: int) -> DecisionVariable:
    """The variable cut down to whole fractions of the season and multiples of one of its `parts`.

    The global search keeps to those with the shortest common periods: fractions, halves up to 3.5, and whole seasons. A
    range that holds fewer than two such values stays as it is.
    """

    def within(ratios: Sequence[float]) -> Floats:
        values = season * np.unique(ratios)
        return np.asarray(values[(variable.lo <= values) & (values <= variable.hi)])

    quick = [1 / n for n in range(1, FINE + 1)] + [n / 2 for n in range(1, 8)] + list(range(1, MOST_CYCLES + 1))
    steps = [n / parts for n in range(1, parts * MOST_CYCLES) if n // math.gcd(n, parts) <= MOST_CYCLES]
    choices = within(quick + steps)
    if len(choices) < 2:
        return variable
    return replace(variable, choices=choices, quick=within(quick) if len(within(quick)) > 1 else None)
