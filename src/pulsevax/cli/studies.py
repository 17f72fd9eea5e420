"""The options that are shared by the commands which make many runs, and how their text is read."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pulsevax as pv
from pulsevax.cli import output
from pulsevax.cli.parsing import Parser, names, number, when
from pulsevax.cli.shared import value_of

DRAW = '"beta=lognormal(mean=0.6, sd=0.1)"'
_FORMS = "write NAME=LO:HI:N for N evenly spaced values, NAME=LO:HI:N:log, or a list such as NAME=1,2,5"


def add_study(parser: Parser) -> None:
    """Add the options that `sweep` and `uncertainty` share."""
    add = parser.add_argument
    measures = (
        "R0 (default), growth_rate, final(e), peak(e), mean(e), total(e), total(S -> E) or an outcome; repeatable"
    )
    add("--measure", action="extend", nargs="+", metavar="M", help=measures)
    add("--until", type=when, metavar="T", help="the end of each run")
    add_resources(parser)


def add_resources(parser: Parser) -> None:
    """Add the options that say how closely, and where, many runs are made."""
    add = parser.add_argument
    add("--rtol", type=number, default=1e-8, metavar="X", help="the relative tolerance of each step (default: 1e-8)")
    add("--workers", type=int, metavar="N", help="the number of threads (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")


def study_options(options: Namespace) -> dict[str, Any]:
    """The values of those options, as keyword arguments of the Python functions."""
    resume = None if options.out is None else f"{options.out}.resume"
    run = {"until": options.until, "rtol": options.rtol}
    return run | {"workers": options.workers, "client": options.scheduler, "resume": resume}


def add_stochastic(parser: Parser, runs: int) -> None:
    """Add the options of stochastic runs. `runs` is the default number, which the help shows."""
    add = parser.add_argument
    add("--runs", type=int, metavar="N", help=f"the number of stochastic runs (default: {runs})")
    add("--seed", type=int, metavar="S", help="the seed of their random numbers (default: drawn, and reported)")
    add("--method", choices=("exact", "leap"), help="every event, or many at once (default: chosen by cost)")
    add("--workers", type=int, metavar="N", help="the number of threads (default: one for each core)")


def stochastic_options(options: Namespace) -> dict[str, Any]:
    """Those of the options that were given, as keyword arguments of the Python functions."""
    given = {name: getattr(options, name) for name in ("runs", "seed", "method", "workers")}
    return {name: value for name, value in given.items() if value is not None}


def assignments(option: str, texts: Sequence[str], example: str) -> dict[str, str]:
    """Split each NAME=TEXT of a repeated option. `example` shows the right form in any error."""
    found = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value) or "(" in name:
            message = f"{option} needs a name and its values, not '{text:.60}'"
            raise pv.InputError("bad-value", message, f"write {option} {example}")
        if name in found:
            raise pv.InputError("bad-value", f"{option} names '{name}' twice", "give it once")
        found[name] = value
    return found


def axis(model: "pv.Model", name: str, text: str) -> Any:
    """The values of `name` that LO:HI:N, LO:HI:N:log or a list such as 1,2,5 stands for. Dates become times."""
    import numpy as np

    from pulsevax.studies.points import MOST_POINTS

    parts = text.split(":")
    if len(parts) == 1:
        return [value_of(model, name, item) for item in names(text)]
    log = parts[-1].strip() == "log"
    if len(parts) != 3 + log:
        raise pv.InputError("bad-value", f"'{text:.60}' is not a range", _FORMS)
    lo, hi, count = value_of(model, name, parts[0]), value_of(model, name, parts[1]), number(parts[2])
    if not (count.is_integer() and 1 <= count <= MOST_POINTS):
        raise pv.InputError(
            "bad-value", f"N is {count:g}, and must be a whole number from 1 to {MOST_POINTS:,}", _FORMS
        )
    if log and min(lo, hi) <= 0:
        raise pv.InputError("bad-value", "a logarithmic range needs positive ends", "change them, or leave out :log")
    with np.errstate(all="ignore"):
        return (np.geomspace if log else np.linspace)(lo, hi, int(count))


@contextmanager
def varying(name: str) -> Iterator[None]:
    """Make an error in reading the values of one --vary say which name they were for."""
    try:
        yield
    except pv.InputError as error:
        raise pv.InputError(error.code, f"--vary {name}: {error.message}", error.hint) from None


def listed_points(options: Namespace, model: "pv.Model") -> Any:
    """The table that --points names."""
    from pulsevax.studies.points import read_point_table

    table, notes = read_point_table(model, options.points)
    for note in notes:
        output.warn(note)
    return table


def add_draws(parser: Parser) -> None:
    """Add the options that make values uncertain."""
    add = parser.add_argument
    add("--draw", action="extend", nargs="+", metavar="NAME=D", help=f"a distribution, as in {DRAW}; may be repeated")
    add("--points", metavar="FILE", help="a CSV file of joint samples, such as a posterior, under a row of names")


def add_design(parser: Parser) -> None:
    """Add the options that say how uncertain values are sampled."""
    add = parser.add_argument
    add("--samples", type=int, metavar="N", help="how many to draw (default: 1024, or each row of --points once)")
    add("--method", choices=("sobol", "lhs"), default="sobol", help="a Sobol sequence (default) or a Latin hypercube")
    add("--seed", type=int, default=0, metavar="S", help="the seed of the samples (default: 0)")


def read_draws(options: Namespace, model: "pv.Model") -> dict[str, Any]:
    """What --draw and --points make uncertain."""
    from pulsevax.studies.points import named_columns

    draws: dict[str, Any] = assignments("--draw", options.draw or (), DRAW)
    table = {} if options.points is None else named_columns(model, listed_points(options, model))
    if both := sorted(table.keys() & draws.keys()):
        raise pv.InputError("bad-value", f"'{both[0]}' is in both --draw and --points", "give it once")
    return draws | table


@contextmanager
def resumable(options: Namespace) -> Iterator[None]:
    """Keep a study's finished chunks beside --out until the block, which writes that file, ends without an error."""
    from pulsevax.studies.checkpoint import discard

    folder = study_options(options)["resume"]
    try:
        yield
    except (KeyboardInterrupt, pv.ComputationError):
        if folder and os.path.isdir(folder):
            output.warn(f"finished points are kept in {folder}: repeat the command to go on from them")
        raise
    if folder:
        discard(folder)
