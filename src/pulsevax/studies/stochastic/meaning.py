"""Whether a model describes whole people and what happens to them, and if so where they start."""

import math
from collections.abc import Mapping
from itertools import compress

import numpy as np

from pulsevax.engine.stochastic.moves import LARGEST
from pulsevax.engine.stochastic.process import Process, process_of
from pulsevax.errors import InputError, Place
from pulsevax.language.printing import expression_text
from pulsevax.model.definition import Definition, Flow, When
from pulsevax.model.expr import Delayed, Expr, Lagged, Named, is_constant, reads_past, walk
from pulsevax.model.model import Model, compact_of, flat_definition
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.stochastic.rewriting import equations_as_flows, lag_as_stay, shares_as_counts, shown

WHOLE = 1e-9  # relative: nearer than this to a whole number is rounding error
MOST_NAMED = 6  # states in a warning


def process_for(model: Model) -> Process:
    """The model as a process of whole people, or the error `not-stochastic`, which shows how to rewrite it."""
    definition = compact_of(model)
    if definition.equations or any(map(reads_past, walk(definition.expand_all(_formulas(definition))))):
        _refuse(definition.flat)
    return process_of(definition)


def _formulas(definition: Definition) -> list[Expr]:
    """Those of the flows and the pulses."""
    actions = [*definition.flows, *(action for pulse in definition.pulses for action in pulse.actions)]
    triggers = [pulse.trigger for pulse in definition.pulses if isinstance(pulse.trigger, When)]
    amounts = [action.amount if isinstance(action, Flow) else action.value for action in actions]
    return amounts + [test for trigger in triggers for test in trigger.conditions]


def _refuse(definition: Definition) -> None:
    """Raise the error for the first equation of a flat definition, or else for the first term that reads the past."""
    if definition.equations:
        first = definition.equations[0]
        message = f"{first.state} has an equation, which gives only its net change; chance acts on each flow of people"
        hint = f"replace the equations by flows, and check who goes where:{shown(equations_as_flows(definition))}"
        raise InputError("not-stochastic", message, hint, first.place)
    for flow in definition.flows:
        _require_present(definition, flow.amount, flow.place, flow)
    for pulse in definition.pulses:
        for action in pulse.actions:
            _require_present(definition, action.amount if isinstance(action, Flow) else action.value, action.place)
        for condition in pulse.trigger.conditions if isinstance(pulse.trigger, When) else ():
            _require_present(definition, condition, pulse.place)


def _require_present(definition: Definition, root: Expr, place: Place, flow: Flow | None = None) -> None:
    """Refuse an expression that has a lag or a kernel average, and name that term as its author wrote it."""
    if not any(isinstance(node, Lagged | Delayed) for node in walk([definition.expand(root)])):
        return
    formulas: dict[Expr, Expr] = {Named(quantity.name): quantity.value for quantity in definition.quantities}
    while True:  # down through the named quantities, to the lag as its author wrote it
        nodes = [n for n in walk([root]) if isinstance(n, Lagged | Delayed | Named)]
        nodes = [n for n in nodes if any(isinstance(m, Lagged | Delayed) for m in walk([definition.expand(n)]))]
        term = next(
            (n for n in nodes if isinstance(n, Lagged | Delayed) and not is_constant(definition.expand(n))), None
        )
        if term is not None:
            break
        root = formulas[nodes[0]]
    if flow and flow.amount is not root and term not in walk([flow.amount]):
        flow = Flow(flow.source, flow.target, definition.expand(flow.amount), place)
        term = next(n for n in reversed(list(walk([flow.amount]))) if isinstance(n, Lagged | Delayed))
    message = f"'{expression_text(term)}' reads the past, but an event can depend only on who is where now"
    hint = f"let people wait out the delay in a state, with 'after':{shown(lag_as_stay(definition, term, flow))}"
    raise InputError("not-stochastic", message, hint, place)


def head_counts(model: Model, process: Process, states: Mapping[str, float]) -> Floats:
    """These states in the order of the process, with people rounded to whole numbers."""
    places = {state.name: state.place for state in compact_of(model).states}
    people = {name: states[name] for name in process.names if name in process.people}
    for name, value in people.items():
        if not -0.5 < value < LARGEST:
            message = f"{name} starts at {value:.6g}, which is no number of people"
            raise InputError("not-stochastic", message, f"start it between 0 and {LARGEST:g}", places[name])
    if (broken := fractional(process, states)) and max(people.values()) <= 1 + WHOLE:
        message = (
            f"{broken[0]} starts at {states[broken[0]]:.6g}: the states are shares, and chance acts on head counts"
        )
        lines = shares_as_counts(flat_definition(model), people)
        hint = f"give the population a size, and scale the flows with it:{shown(lines)}"
        raise InputError("not-stochastic", message, hint, places[broken[0]])
    start = np.array([math.floor(states[n] + 0.5) if n in people else states[n] for n in process.names], dtype=float)
    lost = [name for name in model.infected if states[name] > 0]
    if lost and not start[list(process.infected)].any():
        message = f"{lost[0]} starts at {states[lost[0]]:.6g}, which rounds to nobody"
        hint = f"start with a whole case, as in --set {lost[0]}=1; if the states are densities, make them head counts"
        raise InputError("not-stochastic", message, hint, places[lost[0]])
    return start


def fractional(process: Process, states: Mapping[str, float]) -> list[str]:
    """The states of people whose counts are not whole numbers."""
    counts = np.array([states[name] for name in process.names])
    broken = np.abs(counts - counts.round()) > WHOLE * np.minimum(np.abs(counts), 1e6)
    return [name for name in compress(process.names, broken) if name in process.people]


def rounding_warning(process: Process, states: Mapping[str, float], start: Floats) -> list[str]:
    rounded = dict(zip(process.names, start, strict=True))
    changes = [f"{name} from {states[name]:.10g} to {rounded[name]:.0f}" for name in fractional(process, states)]
    more = f", and {len(changes) - MOST_NAMED} more" if len(changes) > MOST_NAMED else ""
    return [f"starting counts were rounded to whole people: {', '.join(changes[:MOST_NAMED])}{more}"] if changes else []
