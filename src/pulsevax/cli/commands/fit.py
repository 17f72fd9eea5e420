"""`pulsevax fit`."""

import io
import os
from argparse import Namespace

import pulsevax as pv
from pulsevax.cli import output
from pulsevax.cli.parsing import Parser, names
from pulsevax.cli.shared import add_model, load_model, plot_options, write_files
from pulsevax.files import replacing
from pulsevax.model.model import compact_of
from pulsevax.present.targets import DATA_FORMATS, PLOT_FORMATS, format_of


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="a table of counts or a line list, as CSV, TSV or a workbook")
    observe = 'what a column measures, as in in_bed=I or "cases=rho*total(S -> I)"; may be repeated'
    add("--observe", required=True, action="append", metavar="COLUMN=EXPR", help=observe)
    add("--estimate", required=True, type=names, action="extend", metavar="A,B", help="parameters and initial states")
    add("--noise", default="normal", metavar="KIND", help="normal (default), poisson or negbin")
    add("--time", metavar="COLUMN", help="the column of times or dates, or several: year,week (default: by headings)")
    add("--weeks", metavar="RULES", help="how weeks are numbered: iso (from Monday) or mmwr (from Sunday)")
    add("--dated", metavar="SIDE", help="start or end: whether a total's date is the first or last day of its interval")
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="use only such rows; may be repeated")
    add("--window", nargs=2, metavar=("FIRST", "LAST"), help="use only the rows between these times or dates")
    add("--origin", metavar="DATE", help="the date of t = 0 (default: one interval before the first row)")
    add("--read", action="append", default=[], metavar="OPTION=VALUE", help="how to read the table, as in dates=dmy")
    add("--starts", type=int, metavar="N", help="how many points to search from (default: 32; 8 if runs are slow)")
    add("--seed", type=int, default=0, metavar="S", help="the seed of the starts and samples (default: 0)")
    add("--posterior", action="store_true", help="also sample the posterior, with emcee")
    add("--forecast", metavar="N", help="forecast the next N reports, or those up to a date, with 90%% intervals")
    add("--out", metavar="FILE", help="save the fitted model as .epi, or the result as .csv or .json")
    add("--save-samples", metavar="FILE", help="save joint samples of the estimates as .csv")
    add("--plot", metavar="FILE", help="draw the fit, its residuals and any forecast as .png, .svg or .pdf")
    add("--log", action="store_true", help="plot on a logarithmic scale")


def run(options: Namespace) -> "pv.Fit":
    model, look = load_model(options), plot_options(options, "log")
    _check_files(options)
    result = pv.fit(
        model,
        options.data,
        _pairs("--observe", options.observe, "in_bed=I"),
        options.estimate,
        where=_pairs("--where", options.where, "town=London"),
        read=_pairs("--read", options.read, "dates=dmy"),
        forecast=options.forecast,
        **{
            name: getattr(options, name)
            for name in ("noise", "time", "weeks", "dated", "window", "origin", "starts", "seed", "posterior")
        },
    )
    if options.out is not None and options.out.lower().endswith(".epi"):
        result.save_model(options.out)
        output.wrote(options.out)
        folders = {os.path.dirname(os.path.realpath(path)) for path in (options.out, options.model)}
        if compact_of(model).files and len(folders) > 1:
            output.warn(f"the model reads tables from its own folder: copy them beside {options.out}")
        options.out = None
    if options.save_samples is not None:
        from pulsevax.present.export import write_csv
        from pulsevax.studies.fit.result import joint_samples_of

        with replacing(options.save_samples) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
            write_csv(list(joint_samples_of(result).items()), text)
        output.wrote(options.save_samples)
    write_files(options, result, **look)
    return result


def _pairs(option: str, texts: list[str], example: str) -> dict[str, str]:
    """Split each NAME=VALUE. Unlike a name in a model, that of a column may hold brackets."""
    found = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise pv.InputError("bad-value", f"{option} needs two sides, not '{text:.60}'", f"write {option} {example}")
        if name in found:
            raise pv.InputError("bad-value", f"{option} names '{name}' twice", "give it once")
        found[name] = value.strip('"')
    return found


def _check_files(options: Namespace) -> None:
    taken = set()
    targets = ((options.out, ("epi", *DATA_FORMATS)), (options.save_samples, ("csv",)), (options.plot, PLOT_FORMATS))
    for path, formats in targets:
        if path is not None:
            format_of(path, formats)
            if os.path.realpath(path).casefold() in taken:
                raise pv.InputError("cannot-write", f"{path} is named for two outputs", "choose another name")
            taken.add(os.path.realpath(path).casefold())
