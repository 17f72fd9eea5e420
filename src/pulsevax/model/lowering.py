"""From a `Definition` to a `System`: flows become rates, pulses become jumps, and delays gain hidden states."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from pulsevax.errors import InputError
from pulsevax.model.algebra import add, apply, div, mul, rebuild, shift, sub, substitute, total
from pulsevax.model.arrays import Pool, literal, picked, pooled, sizes_of, stacked
from pulsevax.model.chains import ChainLayout
from pulsevax.model.definition import At, Definition, Every, Flow, Pulse, Role, When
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
    exposures,
    fold,
    has_exposures,
    is_constant,
    walk,
)
from pulsevax.model.flatten import element_at, rolled, scalars
from pulsevax.model.kernels import stage_count
from pulsevax.model.system import Jump, System, Variable, history_weight, past_of, start_of
from pulsevax.model.terms import Term, as_term

FEWEST_IN_LOOPS = 24  # states; up to this many, code that is written out stratum by stratum runs faster than loops
MOST_KERNELS = 24  # of one average; up to so many each get their own code, which runs far faster than shared code


@lru_cache(maxsize=64)
def lower(definition: Definition) -> System:
    """The system that a run integrates, with stays and chains written out. Give it what `choose_layout` chose."""
    return with_chains(as_written(definition))


@lru_cache(maxsize=64)
def choose_layout(definition: Definition) -> Definition:
    """The form of a model that runs best: with its strata as loops if they are many."""
    compact = definition.compact or definition
    if not compact.blocks or not compact.sizes.keys() >= set(compact.infected):  # an array is infected as a whole
        return compact.flat
    if _has_variable_lags_by_stratum(compact):
        return compact.flat
    if compact.stays:
        from pulsevax.model.dwell_times import stays_can_loop

        if not stays_can_loop(compact):
            return compact.flat
    try:
        system = lower(compact)
    except InputError as error:
        if error.code != "bad-stay":
            raise
        return compact.flat  # a stay that leads from stratum to stratum of one array is a circle only as a whole
    thinned = compact.has_calculus and has_exposures([*system.expressions, *(q.value for q in compact.quantities)])
    return compact if len(system.labels) > FEWEST_IN_LOOPS and not thinned else compact.flat


def _has_variable_lags_by_stratum(definition: Definition) -> bool:
    """Whether some lag varies and some lag differs by stratum. Loops can read a variable lag only if all share it."""
    actions = [action for pulse in definition.pulses for action in pulse.actions]
    roots = [
        *(quantity.value for quantity in definition.quantities),
        *definition.rates.values(),
        *(action.amount if isinstance(action, Flow) else action.value for action in actions),
        *(test for pulse in definition.pulses if isinstance(pulse.trigger, When) for test in pulse.trigger.conditions),
    ]
    lags = definition.expand_all([node.lag for node in walk(roots) if isinstance(node, Lagged)])
    return not is_constant(*lags) and max(sizes_of(lags, definition.sizes)) > 1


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
        elements = definition.elements.get(name, ())
        labels = elements or (name,)
        initial, past, weight = (stacked([of(label) for label in labels]) for of in (start_of, past_of, history_weight))
        given = definition.expand_all([states[label].history or ZERO for label in labels])
        history = add(past, mul(weight, rolled([ZERO if is_constant(own) else own for own in given])))
        variables.append(Variable(name, rate, initial, history, infected, elements, states[labels[0]].role))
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
    sizes = dict(system.sizes)

    def in_history(root: Expr) -> Expr:
        def visit(node: Expr, children: list[Expr]) -> Expr:
            if isinstance(node, State):
                return variables[node.name].history
            return shift(*children) if isinstance(node, Lagged) else rebuild(node, children)

        return fold([root], visit)[0]

    def visit(node: Expr, children: list[Expr]) -> Expr:
        new = rebuild(node, children)
        if not isinstance(new, Delayed) or exposures(new.operand):
            return new
        kernels, (size,) = scalars([new.kernel], {})[0], sizes_of([new], sizes)
        if not all(map(stage_count, kernels)):
            if len(kernels) == 1 or len(set(kernels)) > MOST_KERNELS:
                return new
            places = [[k for k, own in enumerate(kernels) if own is kernel] for kernel in dict.fromkeys(kernels)]
            parts = [
                visit(part := _averaged(picked(new.operand, at, sizes), kernels[at[0]]), list(part.children))
                for at in places
            ]
            ends[node] = total(pooled(part, at, size) for part, at in zip(parts, places, strict=True))
            return ends[node]
        infected, past, first = substitute([new.operand], healthy)[0] is ZERO, in_history(new.operand), len(variables)
        links, ends[node] = _chains(new, kernels, size, past, sizes, first) if size > 1 else _chain(new, past, first)
        for link in links:
            variables[link.name], sizes[link.name] = replace(link, infected=infected), len(link.elements) or 1
            if infected:
                healthy[State(link.name)] = ZERO
        return ends[node]

    fold(system.expressions, visit)
    return System(tuple(variables.values()), system.jumps).substituted(ends) if ends else system


def _link_kernel(kernel: Expr, stage: int) -> tuple[Expr, Expr]:
    """The shape and the mean of the delay up to this link of a kernel's chain."""
    return Number(stage), mul(kernel.children[-1], stage / stage_count(kernel))


def _chain(average: Delayed, past: Expr, number: int) -> tuple[list[Variable], Expr]:
    """The links for an average that is one number, and its value. They are named from `number` on."""
    links, source, length = [], average.operand, stage_count(average.kernel)
    for stage in range(1, length + 1):
        link, kernel = State(f"delayed {number + stage - 1}"), Kernel("gamma", _link_kernel(average.kernel, stage))
        rate, history = mul(div(length, average.kernel.args[-1]), sub(source, link)), _averaged(past, kernel)
        links.append(Variable(link.name, rate, history, history, role=Role.CHAIN_LINK))
        source = link
    return links, source


def _chains(
    average: Delayed, kernels: Sequence[Expr], size: int, past: Expr, sizes: Mapping[str, int], number: int
) -> tuple[list[Variable], Expr]:
    """`_chain` for an array of `size` averages, with a kernel for each or one for all. The links are one array."""
    own = [element_at(kernels, k) for k in range(size)]
    chains, links = ChainLayout([stage_count(kernel) for kernel in own]), State(f"delayed {number}")
    pace = picked(stacked([div(stage_count(kernel), kernel.children[-1]) for kernel in kernels]), chains.owners, sizes)
    inflow = add(chains.entering(average.operand), chains.passed_on(mul(literal(chains.continued), links)))
    # Constant factors stay outside the average of the history. What is left is often the same in all strata.
    term = as_term(past)
    timed = Term(1, *(tuple(f for f in factors if not is_constant(f)) for factors in (term.above, term.below))).size
    steady = Term(term.coefficient, *(tuple(filter(is_constant, factors)) for factors in (term.above, term.below)))
    history = picked(steady.value, chains.owners, sizes)
    if timed is not ONE:
        shared = sizes_of([timed], sizes)[0] == 1
        keys = [(0 if shared else k, own[k], i - chains.firsts[k] + 1) for i, k in enumerate(chains.owners)]
        distinct = {key: place for place, key in enumerate(dict.fromkeys(keys))}
        args = zip(*(_link_kernel(kernel, stage) for _, kernel, stage in distinct), strict=True)
        means = _averaged(picked(timed, (k for k, _, _ in distinct), sizes), Kernel("gamma", tuple(map(stacked, args))))
        history = mul(history, picked(means, map(distinct.__getitem__, keys), sizes))
    elements = tuple(f"{links.name} link {i}" for i in range(chains.size))
    variable = Variable(links.name, mul(pace, sub(inflow, links)), history, history, False, elements, Role.CHAIN_LINK)
    return [variable], picked(links, chains.lasts, {links.name: chains.size})


def _averaged(past: Expr, kernel: Expr) -> Expr:
    assert isinstance(kernel, Kernel)
    return rebuild(Delayed(TIME, kernel), [past, kernel])
