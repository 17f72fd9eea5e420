"""`pulsevax uncertainty`."""

from argparse import Namespace

import pulsevax as pv
from pulsevax.cli.parsing import Parser, names, whens
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, plot_options, write_files
from pulsevax.cli.studies import DRAW, add_design, add_draws, add_study, read_draws, resumable, study_options


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add_draws(parser)
    add_design(parser)
    add("--indices", action="store_true", help="also find each measure's Sobol indices")
    add_study(parser)
    add("--at", type=whens, action="extend", metavar="T1,T2", help="give the bands at these times")
    add_files(parser)
    add("--states", type=names, action="extend", metavar="S,I", help="plot these states' bands (default: the infected)")
    add("--log", action="store_true", help="plot on logarithmic scales")


def run(options: Namespace) -> "pv.Uncertainty":
    from pulsevax.present.views.simulation import states_to_draw

    model = load_model(options)
    if options.draw is None and options.points is None:
        raise pv.InputError("usage", "nothing is uncertain", f"add --draw {DRAW}, or --points FILE")
    look = plot_options(options, "states", "log")
    states_to_draw(model, options.states)
    check_files(options)
    draws = read_draws(options, model)
    design = {name: getattr(options, name) for name in ("samples", "method", "seed", "measure", "indices")}
    with resumable(options):
        result = pv.uncertainty(model, draws, times=options.at, **design, **study_options(options))
        write_files(options, result, **look)
    return result
