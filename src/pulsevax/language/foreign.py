"""Kinds of equation that papers print and the language cannot hold, which are refused by name."""

import re

from pulsevax.errors import InputError, Place
from pulsevax.language.typography import plain_line

_LONGEST = 500  # characters of a line that are searched, since the patterns backtrack
_ORDER = r"(?:\^\s*[({]?\s*(?:[^\W\d]|0?\.\d)|[ᵅᵝᵠ])"
_NOISE = r"(?:d[BWZ]_?[\dtSEIR]?|xi_?\d?|ξ_?\d?|white_?noise|randn)\b"
_KINDS = (
    (
        rf"^\s*(?:d[^\W\d][^=]*|[^=]*'[^=]*)=.*\b{_NOISE}",
        "stochastic differential equations",
        "leave out the noise for the deterministic threshold, which is not that of the noisy model; for chance in "
        "whole people, write flows and use 'simulate --stochastic'",
    ),
    (
        rf"^[^=]*(?:D_?(?:\{{?[0t]\+?\}}?)?{_ORDER}|\bd{_ORDER}[^=]*/\s*dt|(?i:\bcaputo\b))[^=]*=",
        "fractional differential equations",
        "write X' = ... for order 1; a long memory can be written as an integral over the past",
    ),
    (
        r"∂|∇",
        "partial differential equations",
        "divide age or space into strata with 'index', or write an age of infection as a stay",
    ),
)
_OF_SYNTAX = ("syntax", "bad-character", "missing-operator", "unknown-statement", "bad-index")


def foreign_equation(error: InputError, text: str) -> InputError | None:
    """The error that names such an equation, if the line that gave `error` is one.

    Only a line that has failed is searched, and a name such as `dW` is no noise if the text declares it.
    """
    if not (place := error.place):
        return None
    if error.code not in _OF_SYNTAX and not re.match(rf"dt\b|{_NOISE}", place.source[place.column - 1 :]):
        return None
    line = plain_line(place.source.partition("#")[0][:_LONGEST])[0]
    for name in re.findall(rf"\b({_NOISE})\s*=", text):
        line = re.sub(rf"\b{name}\b", "x", line)
    for pattern, kind, hint in _KINDS:
        if re.search(pattern, line):
            start = Place(place.file, place.line, len(place.source) - len(place.source.lstrip()) + 1, place.source)
            return InputError("unsupported-equation", f"{kind} are not supported", hint, start)
    return None
