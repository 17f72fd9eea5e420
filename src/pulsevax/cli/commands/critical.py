"""`pulsevax critical`."""

from argparse import Namespace

import pulsevax as pv
from pulsevax.cli.parsing import Parser, number
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, value_of, write_files


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("parameter", metavar="PARAM", help="the parameter to vary")
    add("--between", nargs=2, metavar=("LO", "HI"), help="the range to search (default: its bounds)")
    add("--target", type=number, default=1.0, metavar="R0", help="the R0 to meet (default: 1)")
    add_files(parser)


def run(options: Namespace) -> "pv.Critical":
    model = load_model(options)
    check_files(options)
    between = options.between and tuple(value_of(model, options.parameter, end) for end in options.between)
    result = pv.critical(model, options.parameter, between=between, target=options.target)
    write_files(options, result)
    return result
