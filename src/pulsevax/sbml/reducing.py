"""A model in the terms that SBML has: no strata, stays, kernels or settings."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from pulsevax.language.dependence import formulas
from pulsevax.model.algebra import substitute
from pulsevax.model.definition import Assignment, Compartment, Definition, Equation, Flow, Pulse, When
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import ZERO, Apply, Delayed, Expr, Kernel, Number, Param, State, fold, is_constant, walk
from pulsevax.model.kernels import LONGEST_CHAIN, stage_count
from pulsevax.model.lowering import as_written, with_chains
from pulsevax.model.model import Model, flat_definition, settings_of, values_of
from pulsevax.model.profiles import Statistic
from pulsevax.model.system import System, Variable, start_of
from pulsevax.sbml.formulas import op, rebuilt
from pulsevax.sbml.names import Names
from pulsevax.sbml.refusals import unexportable

_CHAINS = f"SBML has no distributed delays: use exponential, or gamma with a whole shape of at most {LONGEST_CHAIN}"


def reduced(model: Model) -> Definition:
    """Its `warnings` say what the reduction has changed."""
    definition, settings = flat_definition(model), settings_of(model)
    for pulse in definition.pulses:
        if isinstance(trigger := pulse.trigger, When):
            clauses = {"after": trigger.delay, "rearm when": trigger.rearm, "at most every": trigger.gap}
            if words := " and ".join(f"'{words}'" for words, value in clauses.items() if value):
                hint = "keep the time of the last firing in a state, and test that in the condition; or share the text"
                raise unexportable(f"{words} of pulse '{pulse.name}'", hint)
    warnings = ("the endemic start is written as numbers, which no longer follow the parameters",)
    if definition.endemic:
        settings = {**settings, **model.states}
    if definition.has_calculus:
        definition = _with_plain_integrals(definition)
    definition = replace(
        definition,
        parameters=tuple(
            replace(p, value=Number(settings[p.name])) if p.name in settings else p for p in definition.parameters
        ),
        states=tuple(
            replace(s, initial=Number(settings[s.name])) if s.name in settings else s for s in definition.states
        ),
        compact=None,
        warnings=warnings if definition.endemic else (),
        endemic=None,
    )
    return _without_kernels(_without_stays(_with_whole_shapes(definition, model)))


def _with_plain_integrals(definition: Definition) -> Definition:
    """Refuse what is left of an integral that is no chain, since it takes quadrature."""

    def change(node: Expr, children: list[Expr]) -> Expr:
        if isinstance(node, Apply) and isinstance(step := cast(object, node.op), Statistic) and not step.profile:
            return children[0]
        if isinstance(node, Apply) and (callable(node.op) or node.op in ("since", "lgamma")):
            hint = "SBML has no integrals: use a kernel that is a polynomial times an exponential, up to inf"
            raise unexportable("this model's integral", hint)
        if isinstance(node, Kernel):
            return Kernel(node.family, tuple(children))
        return Delayed(children[0], cast(Kernel, children[1])) if isinstance(node, Delayed) else rebuilt(node, children)

    values = [*(p.value for p in definition.parameters), *(s.initial for s in definition.states)]
    fold([*values, *(state.history for state in definition.states if state.history)], change)
    return _mapped(definition, change)


def _mapped(definition: Definition, change: Callable[[Expr, list[Expr]], Expr]) -> Definition:
    def new(root: Expr) -> Expr:
        return fold([root], change)[0]

    def pulse(old: Pulse) -> Pulse:
        actions = [
            replace(a, amount=new(a.amount)) if isinstance(a, Flow) else replace(a, value=new(a.value))
            for a in old.actions
        ]
        trigger = old.trigger.mapped(new) if isinstance(old.trigger, When) else old.trigger
        return replace(old, actions=tuple(actions), trigger=trigger)

    return replace(
        definition,
        quantities=tuple(replace(q, value=new(q.value)) for q in definition.quantities),
        equations=tuple(replace(e, rate=new(e.rate)) for e in definition.equations),
        flows=tuple(replace(f, amount=new(f.amount)) for f in definition.flows),
        stays=tuple(replace(s, duration=new(s.duration)) for s in definition.stays),
        pulses=tuple(map(pulse, definition.pulses)),
    )


def _with_whole_shapes(definition: Definition, model: Model) -> Definition:
    warnings: dict[str, None] = {}

    def change(node: Expr, children: list[Expr]) -> Expr:
        if isinstance(node, Delayed) and isinstance(children[1], Kernel):
            return Delayed(children[0], children[1])
        if not isinstance(node, Kernel):
            return rebuilt(node, children)
        if node.family == "gamma":
            (shape,) = constants([given := definition.expand(node.args[0])], values_of(model))
            node = Kernel("gamma", (Number(shape), node.args[1]))
            for name in (n.name for n in walk([given]) if isinstance(n, Param)):
                warnings[f"a gamma's shape is fixed at {shape:g} in the SBML, and no longer follows '{name}'"] = None
        if not stage_count(node):
            shaped = f" of shape {shape:g}" if node.family == "gamma" else ""
            raise unexportable(f"a {node.family} distribution{shaped}", _CHAINS)
        return node

    return replace(_mapped(definition, change), warnings=tuple(warnings))


def _without_stays(definition: Definition) -> Definition:
    if any(not isinstance(stay.duration, Kernel) for stay in definition.stays):
        raise unexportable("a flow 'after' a fixed time", "write it with a lag, or use a gamma with a whole shape")
    if all(stage_count(stay.duration) == 1 for stay in definition.stays):
        flows = [
            Flow(s.source, s.target, op("/", State(s.source), s.duration.children[-1]), s.place)
            for s in definition.stays
        ]
        return replace(definition, flows=(*definition.flows, *flows), stays=())
    # Every other flow and pulse acts on the stages too, so take the equations that a run would use.
    system, place = as_written(definition), definition.stays[0].place
    words = {pulse.name: pulse.description for pulse in definition.pulses}
    pulses = [
        Pulse(
            j.name,
            j.trigger,
            tuple(Assignment(k, "=", e, place) for k, e in j.values.items()),
            words.get(j.name, ""),
            place,
        )
        for j in system.jumps
    ]
    starts: dict[Expr, Expr] = {start_of(state.name): State(state.name) for state in definition.states}
    hidden = [replace(v, initial=substitute([v.initial], starts)[0]) for v in system.variables[len(starts) :]]
    equations = tuple(Equation(v.name, v.rate, place) for v in system.variables[: len(starts)] if v.rate is not ZERO)
    return _with_states(replace(definition, equations=equations, flows=(), stays=(), pulses=tuple(pulses)), hidden)


def _with_states(definition: Definition, variables: list[Variable]) -> Definition:
    place = definition.states[0].place
    return replace(
        definition,
        states=(*definition.states, *(Compartment(v.name, v.initial, None, "", place) for v in variables)),
        equations=(*definition.equations, *(Equation(v.name, v.rate, place) for v in variables)),
        infected=(*definition.infected, *(v.name for v in variables if v.infected)),
    )


def _without_kernels(definition: Definition) -> Definition:
    roots = [*(q.value for q in definition.quantities), *(root for root, _ in formulas(definition))]
    roots += [pulse.trigger.condition for pulse in definition.pulses if isinstance(pulse.trigger, When)]
    averages = [node for node in walk(roots) if isinstance(node, Delayed)]
    if not averages:
        return definition
    # Each average goes in as the rate of a spare variable, and comes out as the last link of its chain.
    pasts = {s.name: definition.expand(s.history) if s.history else start_of(s.name) for s in definition.states}
    given = [Variable(name, ZERO, ZERO, past, name in definition.infected) for name, past in pasts.items()]
    given += [Variable(f"average {k}", definition.expand(node), ZERO, ZERO) for k, node in enumerate(averages)]
    system = with_chains(System(tuple(given), ()))
    names = Names(d.name for d in definition.parameters + definition.states + definition.quantities)
    links = system.variables[len(given) :]
    new: dict[Expr, Expr] = {start_of(name): State(name) for name in pasts}
    fresh = {link.name: names.fresh(f"stage_{k}") for k, link in enumerate(links, 1)}
    new |= {State(old): State(name) for old, name in fresh.items()}
    if not is_constant(*(link.initial for link in links)):
        raise unexportable("an average over a past that varies with t", "give its states constant histories")
    ends: dict[Expr, Expr] = dict(zip(averages, substitute(system.rates[len(pasts) : len(given)], new), strict=True))
    stages = []
    for link in links:
        rate, initial = substitute([link.rate, link.initial], new)
        stages.append(replace(link, name=fresh[link.name], rate=rate, initial=initial))
    return _with_states(_mapped(definition, lambda node, children: ends.get(node) or rebuilt(node, children)), stages)
