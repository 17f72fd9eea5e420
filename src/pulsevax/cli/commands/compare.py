"""`pulsevax compare`."""

from argparse import Namespace

import pulsevax as pv
from pulsevax.cli.parsing import Parser, names, when
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, plot_options, write_files
from pulsevax.cli.studies import add_design, add_draws, add_resources, read_draws, resumable, study_options


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("--until", type=when, required=True, metavar="T", help="the end of the runs: a time, or a date as 2030-01-01")
    add("--since", type=when, metavar="T", help="count outcomes and doses from here on (default: the start)")
    add("--baseline", metavar="NAME", help="the scenario to compare the others with (default: the first declared)")
    add("--by", type=names, action="extend", metavar="year,age", help="split the table by year, and by these indices")
    add_draws(parser)
    add_design(parser)
    add_resources(parser)
    add_files(parser)
    add("--log", action="store_true", help="plot on a logarithmic scale")


def run(options: Namespace) -> "pv.Comparison":
    model = load_model(options)
    look = plot_options(options, "log")
    check_files(options)
    draws = read_draws(options, model) if options.draw or options.points is not None else None
    choices = {name: getattr(options, name) for name in ("since", "baseline", "samples", "method", "seed")}
    with resumable(options):
        result = pv.compare(model, by=options.by or (), draws=draws, **choices, **study_options(options))
        write_files(options, result, **look)
    return result
