"""From a `Definition` to a `System`: flows become rates, pulses become jumps, and delays gain hidden states."""

from functools import lru_cache

from pulsevax.errors import InputError
from pulsevax.model.algebra import add, apply, div, mul, rebuild, shift, sub, substitute
from pulsevax.model.arrays import Pool, Stack
from pulsevax.model.definition import At, Definition, Every, Flow, Pulse, Role
from pulsevax.model.expr import (
    ONE,
    TIME,
    ZERO,
    Delayed,
    Expr,
    Kernel,
    Lagged,
    Number,
    State,
    fold,
    is_constant,
    reads_past,
    walk,
)
from pulsevax.model.kernels import stage_count
from pulsevax.model.system import Jump, System, Variable, history_weight, past_of, start_of

FEWEST_IN_LOOPS = 24  # states; up to this many, code that is written out stratum by stratum runs faster than loops


@lru_cache(maxsize=64)
def lower(definition: Definition) -> System:
    """The system that a run integrates, with stays and chains written out. Give it what `choose_layout` chose."""
    return with_chains(as_written(definition))


@lru_cache(maxsize=64)
def choose_layout(definition: Definition) -> Definition:
    """The form of a model that runs best: with its strata as loops if they are many, unless it reads the past."""
    compact = definition.compact or definition
    if not compact.blocks or not compact.sizes.keys() >= set(compact.infected):  # an array is infected as a whole
        return compact.flat
    if compact.stays:
        from pulsevax.model.dwell_times import stays_can_loop

        if not stays_can_loop(compact):
            return compact.flat
    try:
        system = as_written(compact)
    except InputError as error:
        if error.code != "bad-stay":
            raise
        return compact.flat  # a stay that leads from stratum to stratum of one array is a circle only as a whole
    loops = len(system.labels) > FEWEST_IN_LOOPS and not any(
        map(reads_past, walk(system.expressions + system.conditions))
    )
    return compact if loops else compact.flat


@lru_cache(maxsize=64)
def as_written(definition: Definition) -> System:
    """The system with its stays in force, and its distributed delays still as averages over the past."""
    return with_stays(definition, without_stays(definition))


def with_stays(definition: Definition, system: System) -> System:
    """`system`, which is `definition` without its stays, with them in force."""
    if not definition.stays:
        return system
    from pulsevax.model.dwell_times import write_stays  # most models have none, and start sooner without it

    return write_stays(definition, system, without_stays(definition).jumps)


@lru_cache(maxsize=64)
def without_stays(definition: Definition) -> System:
    """The system in the terms that the author wrote: no hidden state is added, and `after` is ignored.

    Moves between strata that carry a stay with them are left out too. `with_stays` puts both in.
    """
    if definition.stays:
        from pulsevax.model.dwell_times.moves import without_carried_moves

        definition = without_carried_moves(definition)
    variables, states = [], {state.name: state for state in definition.states}
    for name in definition.sizes:
        rate, infected = definition.expand(definition.rates[name]), name in definition.infected
        if elements := definition.elements.get(name):
            initial = Stack(tuple(map(start_of, elements)))
            variables.append(Variable(name, rate, initial, ZERO, infected, elements, states[elements[0]].role))
            continue
        history: Expr = past_of(name)
        if (given := states[name].history) and not is_constant(own := definition.expand(given)):
            history = add(history, mul(history_weight(name), own))
        variables.append(Variable(name, rate, start_of(name), history, infected, role=states[name].role))
    return System(tuple(variables), tuple(_jump(definition, pulse) for pulse in definition.pulses))


def _jump(definition: Definition, pulse: Pulse) -> Jump:
    """The new value of each state that a pulse changes."""
    values: dict[str, Expr] = {name: State(name) for name in definition.sizes}
    for action in pulse.actions:
        if isinstance(action, Flow):
            definition.book(action, values)
            continue
        name, places = action.state, action.places
        amount = definition.placed(action.value, name, places)
        if action.operator == "=":  # of some strata, the others are kept
            values[name] = (
                amount
                if amount is action.value
                else apply("if", Pool(ONE, places or (), definition.sizes[name]), amount, values[name])
            )
        else:
            values[name] = (add if action.operator == "+=" else sub)(values[name], amount)
    expand, trigger = definition.expand, pulse.trigger
    if isinstance(trigger, Every):
        trigger = Every(expand(trigger.period), expand(trigger.start), trigger.end and expand(trigger.end))
    else:
        trigger = At(tuple(map(expand, trigger.times))) if isinstance(trigger, At) else trigger.mapped(expand)
    return Jump(pulse.name, trigger, {name: expand(e) for name, e in values.items() if e is not State(name)})


def with_chains(system: System) -> System:
    """Replace each exponential or whole-shape gamma average by a chain of hidden states.

    This is the linear chain trick. Each link starts from the average of the history that it stands for, and is infected
    if its input vanishes without infection.
    """
    variables = {variable.name: variable for variable in system.variables}
    healthy: dict[Expr, Expr] = {State(name): ZERO for name in system.infected}
    ends: dict[Expr, Expr] = {}

    def in_history(root: Expr) -> Expr:
        def visit(node: Expr, children: list[Expr]) -> Expr:
            if isinstance(node, State):
                return variables[node.name].history
            return shift(*children) if isinstance(node, Lagged) else rebuild(node, children)

        return fold([root], visit)[0]

    def visit(node: Expr, children: list[Expr]) -> Expr:
        new = rebuild(node, children)
        if not isinstance(new, Delayed) or not (length := stage_count(new.kernel)):
            return new
        source, mean, past = new.operand, new.kernel.args[-1], in_history(new.operand)
        infected = substitute([source], healthy)[0] is ZERO
        for stage in range(1, length + 1):
            link = State(f"delayed {len(variables)}")
            kernel = Kernel("gamma", (Number(stage), mul(mean, stage / length)))
            history = rebuild(Delayed(TIME, kernel), [past, kernel])
            variables[link.name] = Variable(
                link.name, mul(div(length, mean), sub(source, link)), history, history, infected, role=Role.CHAIN_LINK
            )
            if infected:
                healthy[link] = ZERO
            source = link
        ends[node] = source
        return source

    fold(system.expressions, visit)
    return System(tuple(variables.values()), system.jumps).substituted(ends) if ends else system
