"""Reading arguments as people type and paste them.

This is argparse because start-up time is a goal: it takes a few milliseconds, where Typer takes 0.15 s.
"""

import argparse
import math
import os
import re
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

from pulsevax.errors import InputError, suggest

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_MINUS_SIGNS = str.maketrans("−–", "--")
_USUAL_COLUMNS, _MARGIN = 80, 2  # as argparse lays out its help


class Parser(argparse.ArgumentParser):
    """The parser of one command's arguments. It raises InputError where argparse would print and exit."""

    def __init__(self, command: str, purpose: str) -> None:
        # Left to find the width, argparse imports shutil, and with it every compression library.
        layout = partial(argparse.HelpFormatter, width=_width())
        about = f"{purpose[0].upper()}{purpose[1:]}."
        super().__init__(f"pulsevax {command}", description=about, formatter_class=layout, allow_abbrev=False)
        # By default argparse takes -1e-3 and -1/7 for options.
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self._lists: list[str] = []  # the options given that take every word up to the next option

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Parse, with the options that every command takes."""
        self.add_argument(
            "--set",
            type=setting,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="change a parameter or an initial state; may be repeated",
        )
        self.add_argument("--json", action="store_true", help="print one JSON object, and nothing else on stdout")
        given = {argument.partition("=")[0] for argument in arguments}
        self._lists = [name for a in self._actions if a.nargs == "+" for name in a.option_strings if name in given]
        options, extra = self.parse_known_args(arguments)
        if extra and extra[0].startswith("--"):
            name = extra[0].partition("=")[0]
            raise InputError("usage", f"{self.prog} has no option {name}", suggest(name, self._option_string_actions))
        if extra and "=" in extra[0]:
            raise InputError("usage", f"'{extra[0]}' was not expected", "put --set before each NAME=VALUE")
        if extra:
            self.error(f"'{extra[0]}' was not expected")
        return options

    def error(self, message: str) -> NoReturn:
        if self._lists and re.search(r"required: MODEL\b", message):
            hint = f"put MODEL first, as in '{self.prog} MODEL {self._lists[0]} ...'"
            raise InputError("usage", f"MODEL is missing, or was taken for a value of {' or '.join(self._lists)}", hint)
        raise InputError("usage", message, f"see '{self.prog} --help'")


def _width() -> int:
    try:
        return (os.get_terminal_size(1).columns or _USUAL_COLUMNS) - _MARGIN
    except OSError:
        return _USUAL_COLUMNS - _MARGIN


def number(text: str) -> float:
    """A decimal number or a simple fraction."""
    tidy = re.sub(r"(?:^|(?<=/))\s*([+-]?)\s*|\s+(?=/|$)", lambda m: m[1] or "", text.translate(_MINUS_SIGNS))
    if found := re.fullmatch(rf"({_DECIMAL})(?:/({_DECIMAL}))?", tidy):
        above, below = float(found[1]), float(found[2] or 1)
        if below and math.isfinite(above / below):
            return above / below
    hint = "write it like 0.25, 2.5e-3 or 1/7"
    if "," in text:
        hint = "use a point for decimals, no separator for thousands, and one value at a time"
    raise InputError("bad-value", f"'{text:.60}' is not a finite number", hint)


def when(text: str) -> float | str:
    """A time, or a date, which only the model's calendar can turn into one."""
    dated = re.match(r"\s*\d{4}-|.*[-/.].*[-/.].*\d$", text) and "e" not in text.lower() and text.count("/") != 1
    return text if dated else number(text)


def whens(text: str) -> list[float | str]:
    return [when(item) for item in names(text)]


def numbers(text: str) -> list[float]:
    return [number(item) for item in names(text)]


def names(text: str) -> list[str]:
    """A list with commas between its items. A comma inside brackets, as in I[north, adult], belongs to the name."""
    items = [item.strip() for item in re.split(r",(?![^\[\]]*\])", text) if item.strip()]
    if not items:
        raise InputError("bad-value", "a list is empty", "give its items with commas between them")
    return items


def setting(text: str) -> tuple[str, str]:
    """A name and its value as typed. Only the model tells whether that is a number or a text."""
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        hint = "write --set beta=0.5, with quotes round it if it has spaces"
        raise InputError("bad-value", f"--set needs a name and a value, not '{text:.60}'", hint)
    return name.strip(), value.strip()


def is_dated(text: str) -> bool:
    """Whether a value is written as a date, as in 2030-01-31."""
    return bool(re.match(r"\s*\d{4}-\d", text))
