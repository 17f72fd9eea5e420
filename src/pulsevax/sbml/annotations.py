"""What SBML has no place for, kept in an annotation on the element that it concerns; and names and notes as prose."""

import html
import re
from typing import Any

from pulsevax.language.typography import plain_prose
from pulsevax.sbml.names import is_name, sbml_id

NAMESPACE = "urn:pulsevax:declarations:1"
ROLES = ("infected", "transmission", "control", "efficacy")
SECONDS = {"days": 86_400.0, "weeks": 604_800.0, "months": 2_629_800.0, "years": 31_557_600.0}
_LONGEST_DESCRIPTION = 300  # characters; a description is a comment on one line


def _ours(element: Any) -> Any:
    annotation = element.getAnnotation()
    children = map(annotation.getChild, range(annotation.getNumChildren())) if annotation is not None else ()
    return next((child for child in children if child.getURI() == NAMESPACE), None)


def declared(element: Any, attribute: str) -> str:
    ours = _ours(element)
    return "" if ours is None else str(ours.getAttrValue(attribute))


def declared_math(element: Any) -> list[str]:
    """The MathML in the annotation: a parameter's two bounds, or the model's period."""
    ours = _ours(element)
    children = map(ours.getChild, range(ours.getNumChildren())) if ours is not None else ()
    return [child.toXMLString() for child in children if child.getName() == "math"]


def wished_name(element: Any) -> str:
    """The element's id; or the name from which an export made that id, such as `β`."""
    name, identifier = declared(element, "name"), str(element.getId())
    return name if is_name(name) and re.fullmatch(rf"{sbml_id(name)}(_\d*)*", identifier) else identifier


def notes(element: Any) -> str:
    markup = element.getNotesString()[:100_000]
    return plain_prose(html.unescape(re.sub(r"<[^<>]*>", " ", markup)))


def description(element: Any) -> str:
    name = plain_prose(element.getName()[:1000])
    repeats = re.sub(r"[\W_]", "", name) in (
        re.sub(r"[\W_]", "", text) for text in (element.getId(), wished_name(element))
    )
    return shortened(": ".join(filter(None, ("" if repeats else name, notes(element)))), _LONGEST_DESCRIPTION)


def shortened(text: str, room: int) -> str:
    return text if len(text) <= room else text[: room - 3].rstrip() + "..."
