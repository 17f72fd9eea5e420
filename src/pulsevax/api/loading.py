"""Getting a model, and reading the arguments that the public functions share."""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, overload

from pulsevax import language
from pulsevax.errors import InputError, suggest
from pulsevax.model.model import Model, compact_of, finite
from pulsevax.papers import catalog

Source = Model | str | os.PathLike[str]
When = float | datetime.date | str  # a time, or a date in the model's calendar
_YEARS_AHEAD = 200  # in a calendar of years, a time up to this far past the starting year is taken for a mistyped date


def load(source: str | os.PathLike[str], *, infected: str | Sequence[str] | None = None) -> Model:
    """Read a model from a file, or get a built-in model.

    Parameters
    ----------
    source : str or path
        The path of a model file or an SBML file, or the name of a built-in model. If there is a file of that name, the
        file is read. `models()` lists the built-in names.
    infected : str or sequence of str, optional
        The infected states, as "E,I" or ["E", "I"], in the place of any that the model declares. SBML from other tools
        needs this before it can be analysed.

    Returns
    -------
    Model
        The model. It is immutable: vary it with `with_values`.

    Raises
    ------
    InputError
        If there is no such file or built-in model, the file cannot be read, or the model has a fault. For a fault, the
        error's `place` gives the line and column.
    """
    return load_with_texts(source, infected, {})


def load_with_texts(
    source: str | os.PathLike[str], infected: str | Sequence[str] | None, texts: Mapping[str, str]
) -> Model:
    """`load`, with `texts` for any text parameters of those names in a model file. Other names are passed over."""
    name = os.fspath(source) if isinstance(source, os.PathLike) else source
    if not isinstance(name, str):
        message = f"expected a path or the name of a built-in model, not {type(source).__name__}"
        raise InputError("bad-model", message, 'write load("wei2008") or load("model.epi")')
    if is_xml(name):
        return _load_sbml(name, infected)
    if infected is not None:
        from pulsevax.language.infected import with_infected

        return with_infected(load_with_texts(name, None, texts), infected, {})
    if os.path.exists(name) and not os.path.isdir(name):
        return language.read(name, texts)
    if name in catalog.names():
        return catalog.load_builtin(name)
    if "\n" in name:
        raise InputError("unknown-model", "this is text, not the name of a model", "read model text with parse(text)")
    if os.path.isdir(name):
        raise InputError("unknown-model", f"'{name}' is a folder", "name a model file inside it")
    otherwise = "check the path, or choose a built-in model: " + ", ".join(catalog.names())
    raise InputError("unknown-model", f"there is no file or built-in model '{name}'", _near(name) or otherwise)


def parse(text: str) -> Model:
    """Read a model from its text.

    Parameters
    ----------
    text : str
        A model in the model language. Any tables that it names are read from the working folder.

    Returns
    -------
    Model
        The model. It is immutable: vary it with `with_values`.

    Raises
    ------
    InputError
        If the model has a fault. The error's `place` gives the line and column.
    """
    if not isinstance(text, str):
        message = f"expected the text of a model, not {type(text).__name__}"
        raise InputError("bad-model", message, "read a file with load(path)")
    return language.parse(text)


def _load_sbml(path: str, infected: str | Sequence[str] | None) -> Model:
    from pulsevax.language.infected import with_infected
    from pulsevax.studies.extras import optional

    optional("libsbml", "sbml", "reading SBML")
    from pulsevax.sbml.importing import read_sbml

    imported = read_sbml(path)
    return imported.model if infected is None else with_infected(imported.model, infected, imported.holders)


def as_model(model: object) -> Model:
    """The model that a public function's first argument stands for: itself, a file or a built-in name."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str | os.PathLike):
        return load(model)
    message = f"expected a model, a path or the name of a built-in model, not {type(model).__name__}"
    raise InputError("bad-model", message, "get a model from load(...) or parse(...)")


@overload
def as_time(model: Model, when: When, what: str = ...) -> float: ...
@overload
def as_time(model: Model, when: None, what: str = ...) -> None: ...
def as_time(model: Model, when: When | None, what: str = "the end of the run") -> float | None:
    """A time or a date as a time on the model's axis. `what` names the argument in any error."""
    if when is None:
        return None
    calendar = compact_of(model).calendar
    if _is_date(when):
        from pulsevax.formats.dates import written_date
        from pulsevax.model.dates import model_time

        return model_time(written_date(when, what), calendar)
    time = finite(when, what)
    if calendar and calendar.start and calendar.unit == "years" and 0 <= time - calendar.start.year <= _YEARS_AHEAD:
        hint = f"write {time:.0f}-01-01 for the date; times count from {calendar.start}"
        raise InputError("ambiguous", f"{what} is t = {time:g}, which looks like a calendar year", hint)
    return time


def as_times(model: Model, times: Any) -> Any:
    """`times`, with any dates turned into times. The run checks the rest."""
    if _is_date(times):
        return as_time(model, times, "a time")
    if isinstance(times, list | tuple) and (compact_of(model).calendar or any(map(_is_date, times))):
        return [as_time(model, when, "a time") for when in times]
    return times


def _is_date(when: object) -> bool:
    """Whether the caller meant `when` as a date, even if it is not a valid one."""
    return isinstance(when, datetime.date) or (isinstance(when, str) and bool(re.search(r"\d[-/]|\..*\.", when)))


def is_xml(name: str) -> bool:
    """Whether `name` is a file that opens with `<`, after any byte-order mark. SBML does, and model text never can."""
    with suppress(OSError):
        if os.path.isfile(name):
            with open(name, "rb") as file:
                return file.read(1024).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")
    return False


def _near(name: str) -> str:
    """A hint that offers the built-in names and neighbouring model files most like `name`, if any are."""
    folder, stem = os.path.split(name)
    known = list(catalog.names())
    with suppress(OSError, ValueError):
        known += sorted(entry for entry in os.listdir(folder or ".") if entry.endswith(".epi"))
    nothing = "?"
    hint = suggest(stem, known, nothing)
    return "" if hint == nothing else hint
