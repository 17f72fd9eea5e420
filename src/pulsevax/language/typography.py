"""Reading text pasted from a paper as its author meant it."""

import re
import unicodedata
from collections.abc import Sequence

_SPELLINGS = {
    "-": "−–—‐‑‒﹣",
    "*": "×·⋅∙•∗",
    "/": "÷∕⁄",
    "^": "ˆ",
    "'": "′’‘ʹʼ´",
    "''": "″",
    '"': "“”„«»",
    "->": "→⟶➔➝",
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
    "!=": "≠",
    " in ": "∈",
    "Δ": "∆△",
    "(1/2)": "½",
    "(1/4)": "¼",
    "(3/4)": "¾",
}
_PLAIN = {sign: plain for plain, signs in _SPELLINGS.items() for sign in signs}
_RAISED = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True))


def plain_line(line: str) -> tuple[str, Sequence[int]]:
    """`line` in plain characters, and for each of those its position in `line`."""
    if line.isascii():
        return line, range(len(line))
    pieces: list[str] = []
    positions: list[int] = []
    for i, character in enumerate(line):
        if character in _RAISED:
            opening = "" if line[i - 1 : i] in _RAISED else "^("
            closing = "" if line[i + 1 : i + 2] in _RAISED else ")"
            piece = opening + _RAISED[character] + closing
        else:
            piece = _plain(character)
        pieces.append(piece)
        positions += [i] * len(piece)
    return "".join(pieces), positions


def plain_name(name: str) -> str:
    """The one spelling of a name. It is NFKC, as in Python, so `with_values(µ=1)` finds the same parameter."""
    name = unicodedata.normalize("NFKC", name)
    return "pi" if name == "π" else name


def plain_prose(text: str) -> str:
    """A title or a description on one line, with nothing in it that a terminal would obey."""
    visible = "".join(c for c in re.sub(r"\s", " ", text) if c.isprintable())
    return unicodedata.normalize("NFC", " ".join(visible.split()))


def _plain(character: str) -> str:
    if character in _PLAIN:
        return _PLAIN[character]
    if unicodedata.category(character) == "Cf":  # zero-width spaces, soft hyphens, direction marks
        return ""
    if character.isspace():
        return "\t" if character == "\t" else " "
    # Only full-width signs are folded here. Letters are folded within names, so that `2₃` does not become 23.
    return unicodedata.normalize("NFKC", character) if "！" <= character <= "～" else character
