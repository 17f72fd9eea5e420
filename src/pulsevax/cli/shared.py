"""The arguments that several commands share: the model, and the files to write."""

from argparse import Namespace
from typing import Any

import pulsevax as pv
from pulsevax.cli import output
from pulsevax.cli.parsing import Parser, is_dated, names, number
from pulsevax.files import require_not_input

# The arguments, of any command, that name files to read besides the model, and files to write.
INPUT_OPTIONS = ("data", "points")
OUTPUT_OPTIONS = ("out", "plot", "save_samples")


def add_model(parser: Parser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, an SBML file, or the name of a built-in model")
    purpose = "name the infected states, in the place of any that the model declares"
    parser.add_argument("--infected", type=names, action="extend", metavar="E,I", help=purpose)


def add_files(parser: Parser, netcdf: bool = False) -> None:
    kinds = ".csv, .nc or .json" if netcdf else ".csv or .json"
    parser.add_argument("--out", metavar="FILE", help=f"save the result as {kinds}")
    parser.add_argument("--plot", metavar="FILE", help="draw the result as .png, .svg or .pdf")


def load_model(options: Namespace) -> "pv.Model":
    """Read the model, and refuse any output that would replace a file which it, or the command, reads.

    Every command with a model calls this before it computes, so none can forget the check.
    """
    from pulsevax.api.loading import load_with_texts
    from pulsevax.model.model import compact_of

    # Texts choose the files, so they come first: those for the text's own values need not be there.
    typed = {name: value.strip("\"'") for name, value in options.set}
    model = load_with_texts(options.model, options.infected, typed)
    texts = dict(compact_of(model).texts)
    values = {name: typed[name] if name in texts else _set_value(model, name, value) for name, value in options.set}
    given = {name: path for name, path in vars(options).items() if path is not None}
    inputs = [*compact_of(model).sources, *(given[name] for name in INPUT_OPTIONS if name in given)]
    for name in OUTPUT_OPTIONS:
        if name in given:
            require_not_input(given[name], inputs)
    return model.with_values(values) if values else model


def _set_value(model: "pv.Model", name: str, text: str) -> float:
    from difflib import get_close_matches

    from pulsevax.model.model import compact_of, require_settable

    if text[0].isalpha() and get_close_matches(name, dict(compact_of(model).texts)):
        require_settable(model, name)  # it says which text may have been meant
    try:
        return value_of(model, name, text)
    except pv.InputError as error:
        raise pv.InputError(error.code, f"--set {name}: {error.message}", error.hint) from None


def value_of(model: "pv.Model", name: str, text: str) -> float:
    """The value that is typed for a parameter or a state: a number, or a date as its time.

    For a parameter that is declared as a date, a number that looks like a calendar year is refused.
    """
    from pulsevax.api.loading import as_time
    from pulsevax.model.definition import stem
    from pulsevax.model.model import compact_of

    if is_dated(text):
        return as_time(model, text, "the value")
    return as_time(model, number(text), "the value") if stem(name) in compact_of(model).dates else number(text)


def plot_options(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that were given."""
    look = {name: getattr(options, name) for name in names if getattr(options, name)}
    if look and options.plot is None:
        raise pv.InputError("usage", f"--{next(iter(look))} only changes the plot", "add --plot FILE")
    return look


def check_files(options: Namespace, netcdf: bool = False) -> None:
    """Call this before computing, so that a slip in a file's name wastes no time."""
    if options.out is None and options.plot is None:
        return
    from pulsevax.present.targets import DATA_FORMATS, PLOT_FORMATS, SWEEP_FORMATS, format_of

    for path, formats in ((options.out, SWEEP_FORMATS if netcdf else DATA_FORMATS), (options.plot, PLOT_FORMATS)):
        if path is not None:
            format_of(path, formats)


def write_files(options: Namespace, result: "pv.Result", **plot_options: Any) -> None:
    if options.out is not None:
        result.save(options.out)
        output.wrote(options.out)
    if options.plot is not None:
        result.plot(options.plot, **plot_options)
        output.wrote(options.plot)
