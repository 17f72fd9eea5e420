"""A model with values: the object that users hold."""

import math
import numbers
import os
import unicodedata
from binascii import a2b_base64, b2a_base64
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np

from pulsevax.errors import InputError, suggest
from pulsevax.model.dates import as_date, model_time
from pulsevax.model.definition import At, Block, Definition, Every, stem
from pulsevax.model.evaluate import NUMPY, Formulas
from pulsevax.model.expr import Expr, Param, State, walk
from pulsevax.model.values import Declarations

_SHOWN = 20  # settings, in a repr
_RELATIONS = {">": "above", ">=": "at least", "<": "below", "<=": "at most"}


class Model:
    """A model together with the values of its parameters and initial states.

    Get one from `pulsevax.load` or `pulsevax.parse` rather than by calling the class, and vary it with `with_values`.
    A model never changes, so it can be shared between threads, and it can be pickled. Its values are known to be
    finite and within their declared bounds.

    Attributes
    ----------
    title : str
        The title from the `model` line, or an empty string.
    text : str
        The model's source, without the numbers set by `with_values`.
    parameters : mapping of str to float
        The value of each parameter. A stratified one has an entry for each stratum, such as `beta[child]`.
    states : mapping of str to float
        Each state's value at t = 0, stratum by stratum.
    infected : tuple of str
        The states that are declared `infected`, stratum by stratum.
    controls : tuple of str
        The parameters that are declared as `control`.
    """

    def __init__(self, definition: Definition, settings: Mapping[str, float] | None = None) -> None:
        # A changed copy of a flat form stands alone: the compact form knows nothing of the change.
        if definition.compact and definition.compact.flat is definition:
            definition = definition.compact
        self._definition = definition
        self._settings = dict(settings or {})
        self._values = {node: float(value) for node, value in resolve(definition, self._settings).items()}
        _check(definition, self._values)

    @property
    def title(self) -> str:
        """The title from the `model` line, or an empty string."""
        return self._definition.title

    @property
    def text(self) -> str:
        """The model's source, without the numbers set by `with_values`."""
        return self._definition.text

    @cached_property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter, with an entry for each stratum of a stratified one."""
        return MappingProxyType({p.name: self._values[Param(p.name)] for p in self._definition.parameters})

    @cached_property
    def states(self) -> Mapping[str, float]:
        """Each state's value at t = 0."""
        return MappingProxyType({s.name: self._values[State(s.name)] for s in self._definition.states})

    @cached_property
    def infected(self) -> tuple[str, ...]:
        """The states that are declared `infected`, stratum by stratum."""
        elements = self._definition.elements
        return tuple(element for name in self._definition.infected for element in elements.get(name, (name,)))

    @property
    def controls(self) -> tuple[str, ...]:
        """The parameters that are declared as `control`."""
        return self._definition.controls

    def with_values(self, values: Mapping[str, float | str] | None = None, /, **more: float | str) -> "Model":
        """Return a copy of the model with other values of parameters or initial states.

        Whatever the text defines in terms of a changed value follows it, unless it has been set itself. A text
        parameter is written into the model's text, and the files are read again.

        Parameters
        ----------
        values : mapping of str to float or str, optional
            New values by name. Use this for a name that is no Python argument, such as `lambda` or `beta[child]`.
            With a calendar, a value may be a date, which stands for its time.
            A stratified name without a subscript takes one number for all its strata, or an array of their shape.
        **more : float or str
            New values as keyword arguments. They take precedence over `values`.

        Returns
        -------
        Model
            The changed copy. It keeps the values that were set earlier, and this model is left as it is.

        Raises
        ------
        InputError
            With the code `unknown-name` if a name is not a parameter or a state; `bad-value` if a value is not a finite
            number, does not fit the strata or makes another value infinite; `out-of-bounds` if it leaves its declared
            bounds; or the code of another requirement that it breaks, such as `negative-lag`.

        Examples
        --------
        >>> import pulsevax as pv
        >>> model = pv.parse("parameter k = 1, half = k/2\\nstate x = 1\\nx' = -half*x")
        >>> model.with_values(k=3).parameters["half"]
        1.5
        """
        if not isinstance(values, Mapping | None):
            raise InputError("bad-value", "with_values takes names with values", "write with_values(beta=0.5)")
        # Names in model text are normalised in this way: the micro sign is Greek mu, and R₀ is R0.
        given: dict[str, Any] = {
            unicodedata.normalize("NFKC", str(k)): v for k, v in {**(values or {}), **more}.items()
        }
        if texts := {name: given.pop(name) for name, _ in self._definition.texts if name in given}:
            return _with_texts(self._definition, texts).with_values(self._settings).with_values(given)
        changes = {self._spellings.get(unspaced(name), unspaced(name)): value for name, value in given.items()}
        for block in self._definition.stratified:  # a stratified name stands for all its elements
            if block.name in changes and block.kind != "quantity" and not block.fixed:
                changes = dict(zip(block.elements, _each(changes.pop(block.name), block), strict=True)) | changes
        for name, value in changes.items():
            require_settable(self, name)
            changes[name] = number_or_time(self, value, f"'{name}'")
        return Model(self._definition, self._settings | changes)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """The name of each element with a quoted label, by its spelling without spaces and quotes."""
        if all(unspaced(label) == label for index in self._definition.indices for label in index.labels):
            return {}
        return {unspaced(name): name for name in (*self.parameters, *self.states)}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Model, (self._definition, self._settings)

    def __repr__(self) -> str:
        changes = "".join(f", {name}={value:g}" for name, value in list(self._settings.items())[:_SHOWN])
        changes += ", ..." if len(self._settings) > _SHOWN else ""
        return f"<Model {self.title or self._definition.origin!r}: states {', '.join(self._definition.sizes)}{changes}>"


def unspaced(name: str) -> str:
    """A name without spaces and quotes, by which two spellings of one element are the same."""
    return unicodedata.normalize("NFKC", name).replace(" ", "").replace('"', "")


def _with_texts(definition: Definition, given: Mapping[str, object]) -> Model:
    """The model with these values of its text parameters, and nothing else set. A number is taken for a code."""
    texts = {name: x if isinstance(x, str) else f"{finite(x, repr(name)):.15g}" for name, x in given.items()}
    if definition.with_texts and not texts.items() <= dict(definition.texts).items():
        definition = definition.with_texts(definition, texts)
    return Model(definition)


def require_settable(model: Model, name: str) -> None:
    """Raise an InputError that says why, unless `name` is a parameter or a state whose value can be set."""
    if Param(name) in model._values or State(name) in model._values:
        return
    if name in dict(model._definition.texts):
        hint = f"set it to one text at a time, as in --set {name}=..., and run the command for each"
        raise InputError("bad-value", f"'{name}' is a text, and cannot be varied", hint)
    block = next((block for block in model._definition.stratified if block.name == stem(name)), None)
    if block and block.fixed:
        hint = "change the file, or multiply it in the model by a parameter of its own"
        raise InputError("bad-value", f"'{block.name}' is a large table from a file, and cannot be set", hint)
    if quantity := next((q for q in model._definition.quantities if stem(q.name) == stem(name)), None):
        hint = f"'{stem(name)}' is a named quantity: declare it with 'parameter {stem(name)} = ...' to set it"
        if quantity.place.source.lstrip().startswith("parameter "):
            hint = f"'{stem(name)}' comes from a file: change that, or multiply it by a parameter of its own"
    else:
        known = [*model.parameters, *model.states, *dict(model._definition.texts)]
        hint = suggest(name, block.elements if block else dict.fromkeys(map(stem, known)))
    raise InputError("unknown-name", f"the model has no parameter or state '{name}'", hint)


def _each(value: Any, block: Block) -> list[Any]:
    """The value for each element of a stratified name, from one number or an array of its shape."""
    shape = tuple(len(index.labels) for index in block.indices)
    try:
        if np.ndim(value) and np.shape(value) != shape:
            raise ValueError
        return list(np.broadcast_to(value, shape).ravel().tolist())
    except ValueError:
        hint = f"give one number for all, or an array of shape {shape}"
        raise InputError("bad-value", f"the values for '{block.name}' do not fit its strata", hint) from None


def flat_definition(model: Model) -> Definition:
    """The model's definition with any strata written out one by one."""
    return model._definition.flat


def compact_of(model: Model) -> Definition:
    """The model's definition with any strata kept as arrays."""
    return model._definition


def settings_of(model: Model) -> Mapping[str, float]:
    """The values that were set on the model, as opposed to those that follow from its text."""
    return model._settings


def with_source(model: Model, path: str | os.PathLike[str]) -> Model:
    """The same model, for which one more file counts as an input that no output may replace."""
    definition = model._definition
    return Model(replace(definition, sources=(*definition.sources, os.path.realpath(path))), model._settings)


def values_of(model: Model) -> Mapping[Expr, float]:
    """The value of every parameter, and of every state at t = 0."""
    return model._values


def number_or_time(model: Model, value: object, what: str) -> float:
    """A number as a float, or a date as a time on the model's axis. An error names `what`."""
    if isinstance(value, float) or (date := as_date(value)) is None:
        return finite(value, what)
    return model_time(date, model._definition.calendar)


def dated_parameters(model: Model) -> set[str]:
    """The parameters whose values are points in the calendar: those declared as dates, and the times of pulses."""
    definition = model._definition
    if not (definition.calendar and definition.calendar.start):
        return set()
    times: list[Expr | None] = []
    for trigger in (pulse.trigger for pulse in definition.pulses):
        if isinstance(trigger, At):
            times += trigger.times
        elif isinstance(trigger, Every):
            times += [trigger.end, None if trigger.start is trigger.period else trigger.start]
    declared = {parameter.name for parameter in definition.parameters if stem(parameter.name) in definition.dates}
    return declared | {time.name for time in times if isinstance(time, Param)}


def finite(value: object, what: str) -> float:
    """`value` as a float, or an error that names `what`."""
    if isinstance(value, np.ndarray) and value.shape == ():
        value = value.item()
    if isinstance(value, numbers.Real) and abs(value) < 1e308:  # type: ignore[operator]
        return float(value)
    raise InputError("bad-value", f"{what} must be a finite number, not {value!r:.60}", "give a number such as 0.5")


def resolve(
    definition: Definition, settings: Mapping[str, Any], changes: Mapping[str, Any] | None = None
) -> dict[Expr, Any]:
    """Every parameter and initial state, given the settings, which may be floats or arrays, and any changes to add."""
    values = _declarations(definition)(settings, changes)
    if definition.endemic:
        from pulsevax.model.endemic import endemic_values

        found = endemic_values(definition.endemic, values)
        values |= {State(name): x for name, x in found.items() if name not in settings}
    return values


def declared_values(definition: Definition, settings: Mapping[str, Any]) -> dict[Expr, Any]:
    """As `resolve`, but with the initial states as they are declared, even if runs are to start endemic."""
    return _declarations(definition)(settings)


_declarations = lru_cache(maxsize=64)(Declarations)


@lru_cache(maxsize=64)
def requirement_sides(definition: Definition) -> Formulas:
    """The value and the bound of each requirement, in turn."""
    return Formulas(definition.expand_all([side for r in definition.requirements for side in (r.value, r.bound)]))


def _check(definition: Definition, values: Mapping[Expr, float]) -> None:
    """Raise an InputError unless every value is finite and every requirement holds."""
    for node, value in values.items():
        if not math.isfinite(value):
            place = next(
                d.place for d in definition.parameters + definition.states if node in (Param(d.name), State(d.name))
            )
            hint = "look for a division by zero, an overflow, or the logarithm or root of a negative number"
            raise InputError("bad-value", f"this value comes out as {value}", hint, place)
    sides = requirement_sides(definition)(values.__getitem__)
    for need, value, bound in zip(definition.requirements, sides[::2], sides[1::2], strict=True):
        if not (math.isfinite(value) and NUMPY[need.relation](value, bound)):
            wanted = f"{_RELATIONS[need.relation]} {bound:.12g}"
            names = [n.name for n in walk([definition.expand(need.value)]) if isinstance(n, Param)]
            hint = f"change {' or '.join(names)} to make it {wanted}" if names else f"make it {wanted}"
            if need.message:
                hint = "change its kernel or its limits" + (f", or the value of {' or '.join(names)}" if names else "")
                raise InputError(need.code, need.message, hint, need.place)
            if need.code == "out-of-bounds":
                hint = f"give it a value that is {wanted}, or widen the bounds"
            raise InputError(need.code, f"{need.subject} is {value:.12g}, and must be {wanted}", hint, need.place)


def packed_files(model: Model) -> dict[str, str]:
    """The files that the model's text names, in Base64, so that a saved result or a worker has the whole model."""
    return {name: b2a_base64(data, newline=False).decode() for name, data in model._definition.files}


def unpacked_files(packed: Mapping[str, str]) -> dict[str, bytes]:
    """The inverse of `packed_files`."""
    return {name: a2b_base64(text) for name, text in packed.items()}
