"""The parameter that a search varies, and over what range."""

import unicodedata
from collections.abc import Sequence

from pulsevax.errors import InputError
from pulsevax.model.evaluate import constants
from pulsevax.model.model import Model, compact_of, number_or_time, require_settable, values_of

UNBOUNDED = 100  # times its value: how far a parameter without bounds is varied


def parameter_name(model: Model, name: object) -> str:
    """The name of a parameter or initial state as the model spells it, or an error that offers near ones."""
    spelled = unicodedata.normalize("NFKC", str(name))
    require_settable(model, spelled)
    return spelled


def search_range(model: Model, name: str, between: Sequence[float] | None) -> tuple[float, float, bool]:
    """The ends of the range, and whether they had to be guessed."""
    definition = compact_of(model)
    declared = next((p.bounds for p in definition.parameters if p.name == name), None)
    bounds = declared and constants([definition.expand(bound) for bound in declared], values_of(model))
    if between is None and bounds and bounds[0] < bounds[1]:
        return bounds[0], bounds[1], False
    if between is None:
        far = UNBOUNDED * ({**model.parameters, **model.states}[name] or 1)
        return min(0, far), max(0, far), True
    if isinstance(between, str) or not hasattr(between, "__len__") or len(between) != 2:
        raise InputError("bad-value", "a range needs two numbers", "give its ends, as in between=(0, 1)")
    lo, hi = (number_or_time(model, end, "each end of the range") for end in between)
    if not lo < hi:
        raise InputError("bad-value", f"the range from {lo:g} to {hi:g} is empty", "give the lower end first")
    if bounds and not bounds[0] <= lo < hi <= bounds[1]:
        message = f"the range from {lo:g} to {hi:g} leaves the bounds of {name}, [{bounds[0]:g}, {bounds[1]:g}]"
        raise InputError("out-of-bounds", message, "narrow the range, or widen the bounds in the model")
    return lo, hi, False
