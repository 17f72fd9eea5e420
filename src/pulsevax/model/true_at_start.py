"""Warning of `when` pulses whose conditions hold from the start, and so have no turning at which to fire."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pulsevax.model.algebra import rebuild, shift, substitute
from pulsevax.model.definition import At, Definition, Every, When
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Delayed, Expr, Lagged, State, fold, is_constant, reads_past, walk
from pulsevax.model.kernels import shape
from pulsevax.model.lowering import choose_layout, without_stays
from pulsevax.model.model import Model, compact_of, declared_values, resolve, settings_of
from pulsevax.model.system import Jump, System, run_values


def model_warnings(model: Model) -> tuple[str, ...]:
    """What every command warns of: the doubts about the model's text, and those about its values at the start."""
    return (*compact_of(model).warnings, *start_warnings(model))


def start_warnings(model: Model, points: Iterable[Mapping[str, Any]] = ({},)) -> list[str]:
    """A warning for each pulse whose condition holds at t = 0, once the pulses at that time have fired, and one
    for an endemic start that infection cannot keep up.

    A study gives its `points`, a stretch at a time, as arrays of equal length by name of parameter or state.
    """
    definition = compact_of(model)
    waits = any(isinstance(pulse.trigger, When) for pulse in definition.pulses)
    if not (waits or definition.endemic):
        return []
    outcomes: dict[str, set[bool]] = {}
    dies_out: set[bool] = set()
    for stretch in points:
        values = resolve(definition, settings := {**settings_of(model), **stretch})
        for name, holds in _conditions_at_start(choose_layout(definition), values) if waits else ():
            outcomes.setdefault(name, set()).update(np.unique(holds).tolist())
        if definition.endemic:
            from pulsevax.model.endemic import persists

            dies_out.update(not own for own in persists(definition.endemic, declared_values(definition, settings)))
    some = " for some of the values tried" * (False in dies_out)
    no_start = (
        f"infection does not persist under the conditions of t = 0{some}, "
        "so 'start endemic' leaves the declared initial values as they are"
    )
    return [no_start] * (True in dies_out) + [
        f"the condition of pulse '{name}' is already true at t = 0{' for some of the values tried' * (False in seen)}, "
        "so the pulse does not fire until it has been false and turns true; to fire at the start too, add a pulse "
        "'at 0' with the same actions"
        for name, seen in outcomes.items()
        if True in seen
    ]


def _conditions_at_start(definition: Definition, given: Mapping[Expr, Any]) -> Iterator[tuple[str, Any]]:
    """The name of each `when` pulse, and an array that says where it holds and no pulse at 0 has done its work."""
    system, values = without_stays(definition), run_values(definition, given) | {TIME: 0.0}
    count = max(map(np.size, values.values()))
    values = {leaf: np.broadcast_to(value, count) for leaf, value in values.items()} if count > 1 else values

    def evaluate(roots: list[Expr]) -> list[Any]:
        return Formulas(_with_histories(system, roots))(lambda leaf: values.get(leaf, np.nan))

    values |= dict(zip(map(State, system.names), evaluate([v.initial for v in system.variables]), strict=True))
    waiting = [(jump, jump.trigger.condition) for jump in system.jumps if isinstance(jump.trigger, When)]
    stood_in: dict[str, Any] = {jump.name: False for jump, _ in waiting}

    def outcome(jump: Jump) -> dict[Expr, Any]:
        return dict(zip(map(State, jump.values), evaluate(list(jump.values.values())), strict=True))

    for timed in system.jumps:
        trigger = timed.trigger
        times = trigger.times if isinstance(trigger, At) else (trigger.start,) if isinstance(trigger, Every) else ()
        for time in evaluate(list(times)):
            if np.any(now := np.equal(time, 0)):
                changes = outcome(timed)
                for jump, _ in waiting:
                    if jump.values.keys() == timed.values.keys():
                        same = all(np.all(new == changes[state]) for state, new in outcome(jump).items())
                        stood_in[jump.name] |= now & same
                values |= {state: np.where(now, new, values[state]) for state, new in changes.items()}
    for jump, test in waiting:
        if not is_constant(test):  # the text's own warnings cover a condition that never changes
            yield jump.name, (np.abs(np.ravel(evaluate([test])[0])) > 0) & np.logical_not(stood_in[jump.name])


def _with_histories(system: System, roots: list[Expr]) -> list[Expr]:
    """The roots with their past read from the histories. An average is approximated at its mean delay."""
    if not any(map(reads_past, walk(roots))):
        return roots
    histories: dict[Expr, Expr] = {State(variable.name): variable.history for variable in system.variables}

    def visit(node: Expr, children: list[Expr]) -> Expr:
        if not isinstance(node, Lagged | Delayed):
            return rebuild(node, children)
        lag = children[1] if isinstance(node, Lagged) else shape(node.kernel).mean
        return shift(substitute(children[:1], histories)[0], lag)

    return fold(roots, visit)
