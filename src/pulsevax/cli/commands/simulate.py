"""`pulsevax simulate`."""

from argparse import Namespace

import pulsevax as pv
from pulsevax.cli.parsing import Parser, names, number, when, whens
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, plot_options, write_files
from pulsevax.cli.studies import add_stochastic, stochastic_options


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("--until", type=when, metavar="T", help="the time at which the run ends (default: the last of --at)")
    add("--at", type=whens, action="extend", metavar="T1,T2", help="give one row at each of these times")
    add("--step", type=number, metavar="DT", help="give one row every DT")
    add("--rtol", type=number, metavar="X", help="the relative tolerance of each step (default: 1e-8)")
    add("--stochastic", action="store_true", help="move whole people at random, in many runs")
    add_stochastic(parser, runs=100)
    add_files(parser)
    add(
        "--states",
        type=names,
        action="extend",
        metavar="S,I",
        help="give only these states, totals over strata, named quantities, outcomes, or totals such as total(S -> I)",
    )
    add("--log", action="store_true", help="plot the states on a logarithmic scale")
    add("--phase", type=names, metavar="S,I[,R]", help="plot these states against each other, not against time")


def run(options: Namespace) -> "pv.Simulation | pv.Ensemble":
    from pulsevax.present.views.simulation import names_to_draw

    model = load_model(options)
    if options.until is None and options.at is None:
        raise pv.InputError("usage", "the run has no end", "add --until T, or --at T1,T2")
    if options.at is not None and options.step is not None:
        raise pv.InputError("usage", "--at and --step both choose the rows", "give only one of them")
    if options.stochastic and options.phase:
        raise pv.InputError("usage", "--phase draws one deterministic run", "leave out --phase or --stochastic")
    look = plot_options(options, "log", "phase")
    names_to_draw(model, options.states, None)
    names_to_draw(model, None, options.phase)
    check_files(options)
    given = {"times": options.at, "step": options.step, "rtol": options.rtol} | stochastic_options(options)
    result = pv.simulate(model, options.until, stochastic=bool(options.stochastic), **given)
    if options.states:
        result = result.select(options.states)
    write_files(options, result, **look)
    return result
