"""Choosing a command, running it, and turning whatever happens into output and an exit status."""

import os
import warnings
from collections.abc import Sequence
from importlib import import_module

from pulsevax._version import __version__
from pulsevax.cli import output
from pulsevax.cli.parsing import Parser
from pulsevax.errors import InputError, PulsevaxError, suggest
from pulsevax.files import past_locked_files

# Each is a module in `commands`, imported only when it runs.
COMMANDS = {
    "analyze": "say whether the infection dies out, and what each control must be",
    "simulate": "follow the model through time",
    "critical": "find the value of a parameter at which R0 meets a target",
    "orbit": "find the long-term behaviour: an equilibrium, a cycle or chaos",
    "bifurcate": "follow the long-term behaviour along a parameter, and find where it changes",
    "sensitivity": "find which parameters matter most to R0, or to the outcome of a run",
    "sweep": "map R0, or the outcome of a run, over a grid or a list of values",
    "uncertainty": "give parameters distributions, and find the probability of elimination",
    "plan": "choose the coverage, interval or timing that meets a target at least cost",
    "outlook": "follow a schedule that does not repeat: when protection lapses, and the cases averted",
    "compare": "compare scenarios: cases and deaths, what is averted, and the doses that it takes",
    "campaigns": "read a table of campaigns, and say which rows are used, capped or skipped",
    "fit": "estimate parameters from a table of counts",
    "extinction": "find the chance that the infection fades out, and when",
    "explore": "open a local page with sliders for the model",
    "report": "write a self-contained page for a programme manager",
    "convert": "turn SBML into a model file, or a model into SBML",
    "reproduce": "check the claims of the published papers, and redraw their figures",
    "check": "look for faults in a model, and list what it declares",
    "show": "write out a model's equations",
    "models": "list the built-in models",
}
DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
DEBUG = "PULSEVAX_DEBUG"


def run(arguments: Sequence[str]) -> int:
    """Run one command line, print its result or its error, and return the exit status."""
    as_json = "--json" in arguments  # known before parsing, so that a usage error is JSON too
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: output.warn(str(message))
            _dispatch(list(arguments))
    except SystemExit:  # argparse has printed the help
        output.write("")
    except PulsevaxError as error:
        output.fail(error, as_json)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        output.fail(PulsevaxError("interrupted", "interrupted"), as_json)
        return INTERRUPTED
    except MemoryError:
        output.fail(PulsevaxError("out-of-memory", "out of memory", "ask for fewer rows, or a shorter run"), as_json)
        return FAILED
    except Exception as error:
        if os.environ.get(DEBUG):
            import traceback

            traceback.print_exc()
        fault = " ".join(f"{type(error).__name__}: {error}".split())
        message = f"a fault in pulsevax itself ({fault:.300}); set {DEBUG}=1 to see where"
        output.fail(PulsevaxError("internal", message), as_json)
        return FAILED
    return DONE


def _dispatch(arguments: list[str]) -> None:
    if arguments[:1] == ["--json"] and len(arguments) > 1:
        arguments[:2] = arguments[1], arguments[0]
    name, *rest = arguments or ["--help"]
    if name in ("-h", "--help"):
        output.write(_help())
    elif name == "--version":
        output.write(output.json_line({"version": __version__}) if "--json" in rest else f"pulsevax {__version__}\n")
    elif name in COMMANDS:
        command = import_module(f"pulsevax.cli.commands.{name}")
        parser = Parser(name, COMMANDS[name])
        command.configure(parser)
        options = parser.read(rest)
        with past_locked_files():
            result = command.run(options)
        output.report(result, options.json)
    else:
        raise InputError("usage", f"there is no command '{name}'", suggest(name, COMMANDS))


def _help() -> str:
    width = max(map(len, COMMANDS))
    commands = "".join(f"  {name:{width}}  {purpose}\n" for name, purpose in COMMANDS.items())
    return (
        "usage: pulsevax COMMAND ...\n\n"
        "Exact thresholds and fast simulation for epidemic models with pulse vaccination and delays.\n\n"
        f"commands:\n{commands}\n"
        "options:\n  -h, --help  show this help; after a command, show its options\n  --version   show the version\n\n"
        "To start, try: pulsevax analyze measles\n"
    )
