"""`pulsevax extinction`."""

from argparse import Namespace

import pulsevax as pv
from pulsevax.cli.parsing import Parser, when
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, write_files
from pulsevax.cli.studies import add_stochastic, stochastic_options


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("--until", type=when, required=True, metavar="T", help="how long to follow the infection")
    add_stochastic(parser, runs=1000)
    add(
        "--imported", metavar="STATE", help="give the risk that one case in this state starts an outbreak, over a cycle"
    )
    add("--outbreak", type=int, default=100, metavar="N", help="the cases that make an outbreak (default: 100)")
    add("--by", metavar="INDEX", help="also give fade-out for each label of this index, such as each place")
    add_files(parser)


def run(options: Namespace) -> "pv.Extinction":
    model = load_model(options)
    check_files(options)
    imported = options.imported and options.imported.replace(" ", "")
    result = pv.extinction(
        model, options.until, imported=imported, outbreak=options.outbreak, by=options.by, **stochastic_options(options)
    )
    write_files(options, result)
    return result
