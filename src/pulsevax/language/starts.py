"""Where a run starts: initial values that read a series, and `start endemic`."""

from dataclasses import replace

from pulsevax.language.syntax import StartLine, fault, span
from pulsevax.model.algebra import rebuild, without_delays
from pulsevax.model.arrays import Series
from pulsevax.model.definition import Definition, EndemicStart
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import TIME, ZERO, Expr, Number, fold, reads_past, state_names, walk

MOST_ENDEMIC_STATES = 4000  # the search for the endemic state factorises many dense matrices of this order


def at_start(root: Expr) -> Expr:
    """An expression without named quantities, at t = 0."""

    def visit(node: Expr, children: list[Expr]) -> Expr:
        new = ZERO if node is TIME else rebuild(node, children)
        return Number(constants([new], {})[0]) if isinstance(new, Series) and isinstance(new.time, Number) else new

    return fold([root], visit)[0]


def with_series_at_start(definition: Definition) -> Definition:
    """The definition in whose initial values each series has given way to its value at t = 0."""
    written_out = definition.expand_all([state.initial for state in definition.states])
    states = (
        replace(state, initial=at_start(value)) if TIME in walk([value]) else state
        for state, value in zip(definition.states, written_out, strict=True)
    )
    return replace(definition, states=tuple(states))


def endemic_start(line: StartLine, definition: Definition) -> EndemicStart:
    """The equations of the state from which runs start."""
    if line.state.text != "endemic" or line.state.strata:
        raise fault("syntax", line.state, f"a run cannot start '{line.state.text}'", "write: start endemic")
    if not definition.infected:
        raise fault("bad-start", line.state, "the model has no infected states", "name them, as in 'infected E, I'")
    if definition.stays:
        message = f"an endemic start does not know how long those in '{definition.stays[0].source}' have stayed"
        hint = "write the stay as stages with flows between them, or remove this line and begin the run earlier"
        raise fault("bad-start", line.state, message, hint)
    rates = definition.rates
    written_out = definition.expand_all(list(rates.values()))
    moving = {name: rate for name, rate in zip(rates, written_out, strict=True) if rate is not ZERO}
    # A running total has no steady value, and no rate reads it.
    while unread := moving.keys() - {name for rate in moving.values() for name in state_names(rate)}:
        moving = {name: rate for name, rate in moving.items() if name not in unread}
    if sum(definition.sizes[name] for name in moving) > MOST_ENDEMIC_STATES:
        message = f"too many states for an endemic start: the limit is {MOST_ENDEMIC_STATES:,}"
        raise fault("too-large", line.state, message, "merge some strata, or begin the run earlier instead")
    elements = {name: definition.elements.get(name, (name,)) for name in definition.sizes}
    return EndemicStart(
        rates=tuple(zip(moving, without_delays(list(moving.values())), strict=True)),
        elements=tuple(elements.items()),
        infected=frozenset(label for name in definition.infected for label in elements.get(name, (name,))),
        has_delays=any(map(reads_past, walk(moving.values()))),
        place=span(line.keyword, line.state),
    )
