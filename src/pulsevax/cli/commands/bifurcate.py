"""`pulsevax bifurcate`."""

from argparse import Namespace

import pulsevax as pv
from pulsevax.cli.parsing import Parser
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, plot_options, value_of, write_files


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("parameter", metavar="PARAM", help="the parameter to vary")
    add("--between", nargs=2, metavar=("LO", "HI"), help="its range (default: its bounds)")
    add("--against", nargs=3, metavar=("NAME", "LO", "HI"), help="follow the bifurcations as this one varies too")
    add_files(parser)
    add("--state", metavar="NAME", help="the state to plot (default: the last infected one)")
    add("--log", action="store_true", help="plot it on a logarithmic scale")
    add("--stroboscopic", action="store_true", help="plot what long runs visit once a period, not the branches")


def run(options: Namespace) -> "pv.Bifurcations":
    from pulsevax.present.views.simulation import states_to_draw

    model = load_model(options)
    look = plot_options(options, "state", "log", "stroboscopic")
    states_to_draw(model, options.state)
    check_files(options)
    against = options.against and (
        options.against[0],
        *(value_of(model, options.against[0], end) for end in options.against[1:]),
    )
    between = options.between and tuple(value_of(model, options.parameter, end) for end in options.between)
    result = pv.bifurcate(model, options.parameter, between=between, against=against)
    write_files(options, result, **look)
    return result
