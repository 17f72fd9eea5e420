"""`pulsevax plan`."""

from argparse import Namespace
from typing import Any

import pulsevax as pv
from pulsevax.cli.parsing import Parser, is_dated, number, when
from pulsevax.cli.shared import add_files, add_model, check_files, load_model, value_of, write_files
from pulsevax.cli.studies import add_draws, assignments, axis, read_draws, varying


def configure(parser: Parser) -> None:
    add_model(parser)
    add = parser.add_argument
    forms = "a range to choose from; also NAME alone, NAME=1,2,5 and NAME=LO:HI:N (default: the controls)"
    add("--vary", action="extend", nargs="+", metavar="NAME=LO:HI", help=f"{forms}; may be repeated")
    add("--minimize", required=True, metavar="EXPR", help="a formula of parameters, measures and doses")
    add("--subject-to", action="extend", nargs="+", metavar="CONDITION", help='as in "R0 <= 0.9"; may be repeated')
    add("--until", type=when, metavar="T", help="the end of the run over which cases and doses are counted")
    add_draws(parser)
    add(
        "--probability",
        type=number,
        metavar="P",
        help="with --draw or --points, the least chance of elimination (default: 0.9)",
    )
    add(
        "--evaluations",
        type=int,
        metavar="N",
        help="about how many plans to try (default: 2048, or fewer if they are slow)",
    )
    add("--seed", type=int, default=0, metavar="S", help="the seed of the search (default: 0)")
    add_files(parser)


def run(options: Namespace) -> "pv.Plan":
    model = load_model(options)
    check_files(options)
    vary = options.vary and _variables(model, options.vary)
    draws = read_draws(options, model) or None
    names = ("minimize", "subject_to", "until", "probability", "evaluations", "seed")
    result = pv.plan(model, vary, draws=draws, **{name: getattr(options, name) for name in names})
    write_files(options, result)
    return result


def _variables(model: "pv.Model", texts: list[str]) -> dict[str, Any]:
    """Read --vary into what `plan` takes: None for a name alone, a tuple for a range, and otherwise the choices."""
    from pulsevax.model.dates import model_date
    from pulsevax.model.model import compact_of

    found: dict[str, Any] = {}
    whole = "its bounds"
    for name, text in assignments("--vary", [t if "=" in t else f"{t}={whole}" for t in texts], "theta=0:1").items():
        with varying(name):
            if text.count(":") == 1:  # its dates stay dates, so that the answer is one
                found[name] = tuple(end if is_dated(end) else value_of(model, name, end) for end in text.split(":"))
            elif is_dated(text):
                calendar = compact_of(model).calendar
                found[name] = [model_date(time, calendar) for time in axis(model, name, text)]
            else:
                found[name] = None if text == whole else axis(model, name, text)
    return found
