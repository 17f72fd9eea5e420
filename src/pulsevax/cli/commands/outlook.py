"""`pulsevax outlook`."""

from argparse import Namespace

import pulsevax as pv
from pulsevax.cli.parsing import Parser, names, number, when
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, write_files


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("--until", type=when, required=True, metavar="T", help="the end of the run: a time, or a date as 2030-01-01")
    add("--after", type=when, metavar="T", help="look for R passing 1 from here on (default: the last campaign)")
    campaigns = "the pulses that are campaigns (default: those that move uninfected people between states)"
    add("--campaigns", type=names, action="extend", metavar="A,B", help=campaigns)
    season = "average seasonal terms over their period (default), or hold them at their value of the day"
    add("--season", choices=("averaged", "frozen"), default="averaged", help=season)
    add("--by", metavar="INDEX", help="also follow R in each place, to say where protection lapses first")
    add("--rtol", type=number, default=1e-8, metavar="X", help="the relative tolerance of each step (default: 1e-8)")
    add_files(parser)


def run(options: Namespace) -> "pv.Outlook":
    model = load_model(options)
    check_files(options)
    choices = {name: getattr(options, name) for name in ("after", "campaigns", "season", "rtol", "by")}
    result = pv.outlook(model, options.until, **choices)
    write_files(options, result)
    return result
