"""Noticing when a deterministic run in head counts brings the infection back from less than one person."""

from pulsevax.engine.run import Run
from pulsevax.model.algebra import substitute
from pulsevax.model.expr import ZERO, Expr, Param, State
from pulsevax.model.model import Model, compact_of

FEWEST_HEADS = 100  # in all states at the start; a model with fewer is taken to be in shares or densities


def in_head_counts(model: Model) -> bool:
    """Whether the states seem to count people. A total of just 100 is percentages, unless the numbers are whole."""
    starts = model.states.values()
    return sum(starts) >= FEWEST_HEADS + any(start % 1 for start in starts)


def trough_warnings(job: Run, model: Model) -> list[str]:
    """The warning of a trough, if this finished run of a model in head counts had one."""
    if (found := job.trough) is None or _imports(model):
        return []
    fell, lowest, returned = found
    return [
        f"the infected fall below one individual at about t = {fell:.3g}, reach {lowest:.1g}, and return at about "
        f"t = {returned:.3g}; among whole people the infection may well have died out: 'extinction' gives the chance"
    ]


def _imports(model: Model) -> bool:
    """Whether infection flows in from outside, so that its return is no artefact."""
    definition = compact_of(model)
    zeros: dict[Expr, Expr] = {State(name): ZERO for name in definition.infected}
    zeros |= {Param(name): ZERO for name, value in model.parameters.items() if value == 0}
    rates = [definition.expand(definition.rates[name]) for name in definition.infected]
    return any(rate is not ZERO for rate in substitute(rates, zeros))
