"""`pulsevax sweep`."""

from argparse import Namespace
from typing import Any

import pulsevax as pv
from pulsevax.cli import output
from pulsevax.cli.parsing import Parser
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, plot_options
from pulsevax.cli.studies import add_study, assignments, axis, listed_points, resumable, study_options, varying


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    about = "an axis of the grid; also NAME=LO:HI:N:log and NAME=1,2,5; may be repeated"
    add("--vary", action="extend", nargs="+", metavar="NAME=LO:HI:N", help=about)
    add("--points", metavar="FILE", help="in place of a grid, a CSV file with a row of names and a row for each point")
    add_study(parser)
    add_files(parser, netcdf=True)
    add("--log", action="store_true", help="plot the measures on a logarithmic scale")


def run(options: Namespace) -> "pv.Sweep":
    model = load_model(options)
    if (options.vary is None) == (options.points is None):
        raise pv.InputError("usage", "say what to vary, in one way", "give either --vary NAME=LO:HI:N or --points FILE")
    look = plot_options(options, "log")
    check_files(options, netcdf=True)
    vary = _grid(options, model) if options.vary else listed_points(options, model)
    with resumable(options):
        result = pv.Sweep(pv.sweep(model, vary, measure=options.measure or "R0", **study_options(options)))
        if options.out is not None:
            result.save(options.out)
            output.wrote(options.out)
    if options.plot is not None:
        result.plot(options.plot, **look)
        output.wrote(options.plot)
    return result


def _grid(options: Namespace, model: "pv.Model") -> dict[str, Any]:
    from pulsevax.present.views.sweep import require_drawable

    axes = {}
    for name, text in assignments("--vary", options.vary, "theta=0:1:50").items():
        with varying(name):
            axes[name] = axis(model, name, text)
    if options.plot is not None:
        require_drawable(sum(len(values) > 1 for values in axes.values()))
    return axes
