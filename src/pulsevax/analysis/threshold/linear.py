"""A model linearised around the absence of infection, and cut down to what decides whether infection grows."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np

from pulsevax.analysis.periodic.equations import Equations, Jacobian, components, equations_of
from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import LATE, is_temporary
from pulsevax.analysis.stretches import times_within_features
from pulsevax.analysis.threshold.first_cases import as_first_cases, first_cases_return, joined
from pulsevax.analysis.threshold.incidence import SCALE, Incidence
from pulsevax.errors import InputError
from pulsevax.model.algebra import differentiate, mul, rebuild, substitute, tangent
from pulsevax.model.definition import Definition, Trigger, When, stem
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import (
    COMPARISONS,
    ONE,
    ZERO,
    Apply,
    Delayed,
    Expr,
    Number,
    Param,
    State,
    Time,
    fold,
    state_names,
    walk,
)
from pulsevax.model.kernels import shape
from pulsevax.model.lowering import choose_layout, with_chains, with_stays, without_stays
from pulsevax.model.model import Model, compact_of, flat_definition, settings_of, values_of
from pulsevax.model.system import System


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The structure of a model's threshold problem. It holds no values, apart from which parameters are zero.

    New infections are multiplied by the parameter SCALE. Derivatives are symbolic, not dual numbers: only so can a term
    be seen to vanish, which separates the groups, drops the states that do not matter and lets the result be compiled.
    """

    system: System  # the infected that feed back, linearised, and the uninfected states that they depend on
    hosts: System  # those uninfected states alone, with the same list of jumps
    uninfected: System  # all uninfected states, without infection
    blocks: tuple[Jacobian, ...]  # groups of infected that all infect one another
    new_infections: tuple[str, ...]
    _scaled: Callable[[], System]
    with_first_cases: Callable[[], "Linearisation | None"]  # with them among the hosts; None if they add to none
    _imports: tuple[tuple[str, Expr], ...]  # what each infected state gains in the absence of infection
    _curvature: tuple[Expr, ...]  # second derivatives with respect to SCALE

    @property
    def equations(self) -> Equations:
        return equations_of(self.system)

    @cached_property
    def nonlinear(self) -> System:
        """The model with all its new infections multiplied by SCALE, cut down to what affects the infection."""
        system = self._scaled()
        return system.only(system.upstream(filter(self.system.is_declared, self.system.infected)))

    def imports_go_on(self, values: Values) -> tuple[str, Expr] | None:
        """An infected state that gains for ever even without infection, with that gain; None if all stay at zero."""
        return next(((name, gain) for name, gain in self._imports if not _vanish([gain], values)), None)

    def require_invariance(self, values: Values) -> None:
        """Raise InputError unless the infected stay at zero once they are there."""
        if imported := self.imports_go_on(values):
            name, others = imported[0], " or ".join(sorted(set(map(stem, state_names(imported[1])))))
            hint = f"; or, if {others} carries the infection, add it to 'infected'" if others else ""
            message = f"{name} does not stay at zero without infection, so there is no infection-free state"
            raise InputError("no-infection-free-state", message, "set any imported cases to 0" + hint)

    def proportional(self, values: Values) -> bool:
        """Whether the linearised new infections are in proportion to SCALE."""
        return _vanish(self._curvature, values)


def _vanish(roots: Sequence[Expr], values: Values) -> bool:
    """Whether they are zero in the long run, tried at late times, in narrow features too, and at any states."""
    if not roots:
        return True
    narrow = times_within_features(roots, values, LATE)
    formulas, trials = Formulas(roots), np.arange(1, 1001 + len(narrow))
    scattered = {leaf: trials * math.sqrt(k + 1.618) % 1 for k, leaf in enumerate(formulas.leaves)}
    times = {leaf: np.append(narrow, LATE * (1 + x[len(narrow) :])) for leaf, x in scattered.items()}
    tried = {leaf: times[leaf] if isinstance(leaf, Time) else 10 ** (12 * x - 3) for leaf, x in scattered.items()}
    found = formulas(lambda leaf: values.get(leaf, tried[leaf]))
    return not any(np.isnan(value).all() or np.any(np.abs(value) > 0) for value in found)


def linearise(model: Model, in_loops: bool = False) -> Linearisation:
    """With `in_loops`, strata stay arrays where they can; such a linearisation has no blocks, and is only for runs."""
    definition = choose_layout(compact_of(model)) if in_loops else flat_definition(model)
    if not definition.infected:
        hint = "add a line that lists the states that carry it, such as 'infected E, I', or give --infected E,I"
        raise InputError("no-infected", "the model does not say which states are infected", hint)
    zeros = frozenset(node for node, value in values_of(model).items() if value == 0 and isinstance(node, Param))
    return _linearise(definition, zeros, _detached(model, definition))


def _detached(model: Model, definition: Definition) -> frozenset[str]:
    """The parameters that are declared by a formula of others, but have been given a value."""
    return _followers(definition).intersection(settings_of(model))


@lru_cache(maxsize=64)
def _followers(definition: Definition) -> frozenset[str]:
    formulas = definition.expand_all([p.value for p in definition.parameters])
    follows = fold(formulas, lambda node, inner: isinstance(node, Param) or any(inner))
    return frozenset(p.name for p, found in zip(definition.parameters, follows, strict=True) if found)


def incidence_of(model: Model, definition: Definition, system: System) -> Incidence:
    """The new infections of a system that was made from this definition of the model, just as they are for R0."""
    return _incidence(definition, _detached(model, definition), system)


def _incidence(definition: Definition, detached: frozenset[str], system: System) -> Incidence:
    scaled = _scaled_parameters(definition, detached, detached and detached & _proportional_followers(definition))
    formulas: dict[Expr, Expr] = {}
    if not scaled:
        followers = [p for p in definition.parameters if p.name not in detached and not isinstance(p.value, Number)]
        formulas = {Param(p.name): definition.expand(p.value) for p in followers}
        formulas = {p: e for p, e in formulas.items() if any(isinstance(node, Param) for node in walk([e]))}
        while not formulas.keys().isdisjoint(walk(formulas.values())):
            formulas = dict(zip(formulas, substitute(list(formulas.values()), formulas), strict=True))
    return Incidence(system, scaled, formulas)


def hosts_and_first_cases(model: Model, definition: Definition) -> System:
    """The whole model with its new infections switched off, and its infected as first cases. See `first_cases`."""
    return with_chains(_switched_off(definition, _detached(model, definition)))


def _switched_off(definition: Definition, detached: frozenset[str]) -> System:
    written = without_stays(definition)
    system = System(written.variables, tuple(j for j in written.jumps if not is_reactive(j.trigger, written.infected)))
    return as_first_cases(with_stays(definition, _incidence(definition, detached, system).switched_off()))


def _scaled_parameters(definition: Definition, detached: frozenset[str], more: frozenset[str]) -> dict[Expr, Expr]:
    """Each transmission parameter, and those in `more`, times SCALE; and the formulas that follow from them.

    A parameter in `detached` has been given a value of its own, and follows nothing.
    """
    scaled: dict[Expr, Expr] = {Param(name): mul(SCALE, Param(name)) for name in more.union(definition.transmission)}
    skipped = detached.union(definition.transmission)
    formulas = {Param(p.name): definition.expand(p.value) for p in definition.parameters if p.name not in skipped}
    while True:
        found = {p: e for p, e in formulas.items() if not scaled.keys().isdisjoint(walk([e]))}
        new = dict(zip(found, substitute(list(found.values()), scaled), strict=True))
        if all(scaled.get(parameter) is formula for parameter, formula in new.items()):
            return scaled
        scaled.update(new.items())


def _proportional_followers(definition: Definition) -> frozenset[str]:
    """Parameters such as b2 = beta/2 count as transmission parameters themselves, even once a value is set on them."""
    scaled = _scaled_parameters(definition, frozenset(), frozenset())
    rests, slopes = substitute(list(scaled.values()), {SCALE: ZERO}), differentiate(list(scaled.values()), {SCALE: ONE})
    found = zip(scaled, rests, slopes, strict=True)
    return frozenset(
        p.name for p, rest, slope in found if isinstance(p, Param) and rest is ZERO and SCALE not in walk([slope])
    )


def without_infection(roots: list[Expr], infected: Iterable[str]) -> list[Expr]:
    """The limits as the infected fall to zero. A condition such as I > 0 still holds on the way."""
    limits: dict[Expr, tuple[Expr, Expr]] = {State(name): (ZERO, Number(1e-100)) for name in infected}

    def visit(node: Expr, inner: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        if node in limits:
            return limits[node]
        nearly = rebuild(node, [pair[1] for pair in inner])
        condition = isinstance(node, Apply) and node.op in COMPARISONS
        return nearly if condition else rebuild(node, [pair[0] for pair in inner]), nearly

    return [pair[0] for pair in fold(roots, visit)]


@lru_cache(maxsize=64)
def _linearise(definition: Definition, zeros: frozenset[Param], detached: frozenset[str]) -> Linearisation:
    written = without_stays(definition)  # new infections are told apart in the terms that the author wrote
    infected = written.infected
    # A pulse that ends, such as one that seeds the infection, has no say in the long run.
    jumps = [
        replace(
            jump, values={k: v for k, v in jump.values.items() if k not in infected or not is_temporary(jump.trigger)}
        )
        for jump in written.jumps
        if not is_reactive(jump.trigger, infected)
    ]
    incidence = _incidence(definition, detached, System(written.variables, tuple(jumps)))
    marked, waits = with_stays(definition, incidence.scaled()), {stay.source for stay in definition.stays}
    vanishing: dict[Expr, Expr] = {p: ZERO for p in zeros if p.name not in definition.transmission}
    first_order, imports = _first_order(marked.substituted(vanishing))

    def cut_down(system: System) -> tuple[System, System, System, tuple[Jacobian, ...]]:
        # A parameter that is zero can cut a state off from transmission, or remove transmission altogether.
        sources = _sources(system) or _sources(with_chains(_first_order(marked)[0])).intersection(infected)
        core = system.only(system.upstream(sources or infected))
        hosts = System(
            tuple(variable for variable in core.variables if not variable.infected),
            tuple(replace(j, values={k: v for k, v in j.values.items() if k not in core.infected}) for j in core.jumps),
        )
        return (
            core,
            hosts,
            system.only(set(system.names) - set(system.infected)),
            () if core.stratified else _blocks(core),
        )

    def with_first_cases() -> Linearisation | None:
        whole = with_chains(joined(_switched_off(definition, detached).substituted(vanishing), first_order))
        system, hosts, uninfected, blocks = cut_down(whole)
        if not first_cases_return(definition, hosts):
            return None
        return replace(linear, system=system, hosts=hosts, uninfected=uninfected, blocks=blocks)

    core, hosts, uninfected, blocks = cut_down(with_chains(first_order))
    slopes = (
        _through_averages(core.expressions) if core.stratified else [e for block in blocks for e in block.expressions]
    )
    curvature = differentiate(differentiate(slopes, {SCALE: ONE}), {SCALE: ONE})
    linear = Linearisation(
        core,
        hosts,
        uninfected,
        blocks,
        tuple(f"{name}: {text}" for name, text in incidence.listed if name in core.position or name in waits),
        lambda: with_chains(with_stays(definition, incidence.scaled(throughout=True)).substituted(vanishing)),
        cache(with_first_cases),
        imports,
        tuple(e for e in curvature if e is not ZERO),
    )
    return linear


def _first_order(system: System) -> tuple[System, tuple[tuple[str, Expr], ...]]:
    """The system with the infected linearised and the rest free of infection, and what the infected gain even so."""
    infected = system.infected
    small: dict[Expr, Expr] = {State(name): State(f"small {name}") for name in infected}
    slopes = without_infection(tangent(system.expressions, small), infected)
    slopes = substitute(slopes, {new: old for old, new in small.items()})
    rests = without_infection(system.expressions, infected)
    moves = list(zip(system.owners, slopes, rests, strict=True))
    linear = system.rewritten(slope if name in infected else rest for name, slope, rest in moves)
    tests = dict(zip(linear.conditions, without_infection(linear.conditions, infected), strict=True))
    jumps = [
        replace(j, trigger=j.trigger.mapped(lambda e: tests.get(e, e))) if isinstance(j.trigger, When) else j
        for j in linear.jumps
    ]
    # The linearised infected share no total with the hosts, and may outgrow them, so no host makes up for their errors.
    linear = System(tuple(replace(v, balancers=()) if v.infected else v for v in linear.variables), tuple(jumps))
    return linear, tuple((name, rest) for name, _, rest in moves if name in infected and rest is not ZERO)


def is_reactive(trigger: Trigger, infected: Iterable[str]) -> bool:
    """Whether a pulse waits for infection, and so never fires while there is next to none."""
    if not isinstance(trigger, When) or state_names(trigger.condition).isdisjoint(infected):
        return False
    nodes = [node for node in walk([trigger.condition]) if isinstance(node, Apply)]
    if any(node.op == "or" for node in nodes):
        return False
    zero: dict[Expr, Expr] = {State(name): ZERO for name in infected}

    def counts_infection(side: Expr) -> bool:
        """As I and I/N do. S/N does not, although N holds the infected."""
        return bool(state_names(side)) and not state_names(*substitute([side], zero))

    comparisons = [node for node in nodes if node.op in COMPARISONS and state_names(node)]
    greater = [node.args[node.op[0] == "<"] for node in comparisons]
    return any(map(counts_infection, greater)) or all(any(map(counts_infection, node.args)) for node in comparisons)


def _blocks(system: System) -> tuple[Jacobian, ...]:
    """The groups of infected states that all infect one another."""
    equations = equations_of(system)
    members = {i for i, unknown in enumerate(equations.unknowns) if state_names(unknown) & set(system.infected)}
    return tuple(Jacobian(equations, sorted(b)) for b in components(equations.derivatives, members, equations))


def _through_averages(roots: Sequence[Expr]) -> list[Expr]:
    """The roots with each kernel average replaced by a multiple of its operand, so that derivatives reach into it."""

    def visit(node: Expr, children: list[Expr]) -> Expr:
        return mul(shape(node.kernel).mean, children[0]) if isinstance(node, Delayed) else rebuild(node, children)

    return fold(roots, visit)


def _sources(system: System) -> set[str]:
    """The infected states that lie on a loop through a new infection."""
    if system.stratified:
        gains = zip(system.owners, differentiate(_through_averages(system.expressions), {SCALE: ONE}), strict=True)
        return {name for name, gain in gains if name in system.upstream(state_names(gain))}
    loops = [block for block in _blocks(system) if SCALE in walk(block.expressions)]
    return {system.names[i] for block in loops for i in block.members[: block.states]}
