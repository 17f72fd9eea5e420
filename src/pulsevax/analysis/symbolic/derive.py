"""Which derivation suits a model, and in whose terms it is made."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType

from pulsevax.analysis.schedule import is_endless
from pulsevax.analysis.symbolic import constant
from pulsevax.analysis.symbolic.derivation import Derivation
from pulsevax.analysis.symbolic.limits import NoClosedForm, OutOfTime, deadline
from pulsevax.analysis.symbolic.problem import SymbolicProblem, SymbolicSolution
from pulsevax.analysis.symbolic.pulsed import SymbolicOrbit, require_one_state
from pulsevax.analysis.symbolic.result import ClosedForm
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.linear import Linearisation, linearise
from pulsevax.errors import ComputationError, InputError
from pulsevax.model.definition import Parameter, Role
from pulsevax.model.expr import Expr, Number, Param, fold, is_constant
from pulsevax.model.model import Model, flat_definition, settings_of, values_of
from pulsevax.model.system import System, run_values
from pulsevax.model.variable_lags import variable_lags

MOST_STATES = 60  # hidden ones included
MOST_NODES = 5000  # of the equations, written out in full
SECONDS = 2.3  # of processor time for all attempts; a formula that takes longer is too long to be of use
TRACE = 1e-9  # stands for a parameter that is 0, so that its terms are kept
MOST_DEPTH = 60  # of their nesting, since SymPy recurses


def derive(model: Model) -> ClosedForm:
    """Return the best formulas that any attempt finds in the time allowed, or the reason why there are none."""
    try:
        _require_small(linearise(model))
        invasion = Invasion(model)
        if invasion.disease_free_state.trend:
            raise NoClosedForm("the hosts grow or shrink for ever; write the model in shares of the population")
        if invasion.exact and not invasion.whole:  # runs were quicker, but a derivation is checked on a whole cycle
            invasion = Invasion(model, by_runs=False)
        if not (invasion.exact and invasion.whole):
            raise NoClosedForm(
                "the infection-free state is neither constant nor periodic, so R0 is known only from long runs"
            )
        invasion.R0  # noqa: B018 (the numbers are worked out before the clock starts)
    except NoClosedForm as error:
        return _none(model, str(error))
    except ComputationError as error:
        return _none(model, error.message)
    best = _none(model, "the derivation would take too long, and its formulas would be too long to be of use")
    with suppress(OutOfTime), deadline(SECONDS):
        for found in _attempts(model, invasion):
            if _merit(found) > _merit(best) or not (best.R0 or best.infection_free):
                best = found
    return best


def _merit(form: ClosedForm) -> tuple[bool, int]:
    """Return a key by which a result with R0, and then one with more states, ranks higher."""
    return form.R0 is not None, len(form.infection_free)


def _attempts(model: Model, invasion: Invasion) -> Iterator[ClosedForm]:
    """From the most general terms to the most special, until R0 has a formula."""
    for named, given in _namings(model):
        for linear, zeros in _linearisations(named):
            if invasion.linear.hosts.with_role(Role.FIRST_CASES):
                linear = linear.with_first_cases() or linear
            warnings = [f"the formulas take {' and '.join(zeros)} to be 0"] if zeros else []
            done = False
            for whole in (False, True):
                try:
                    problem = SymbolicProblem(named, linear, invasion)
                    if (hosts := problem.hosts(whole)) is None:
                        continue
                    derivation = Derivation(problem, _solve(problem, hosts), given)
                    derivation.check(invasion)
                except NoClosedForm as error:
                    yield _none(model, str(error))
                else:
                    done = done or derivation.R0 is not None
                    yield derivation.result(warnings)
            if done:
                return


def _none(model: Model, reason: str) -> ClosedForm:
    """Return a result with no formulas."""
    empty = MappingProxyType[str, str]({})
    return ClosedForm(model, None, None, empty, empty, empty, empty, None, None, empty, empty, reason, ())


def _require_small(linear: Linearisation) -> None:
    system = linear.system
    if variable_lags([*system.expressions, *linear.uninfected.expressions]):
        raise NoClosedForm("a lag varies even without infection, and formulas are derived only for constant lags")
    if len(system.names) > MOST_STATES:
        raise NoClosedForm(f"{len(system.names)} states take part in transmission, which is too many for a formula")
    shapes = fold([*system.expressions, *linear.uninfected.expressions], _shape)
    if sum(size for size, _ in shapes) > MOST_NODES or max(depth for _, depth in shapes) > MOST_DEPTH:
        raise NoClosedForm("the equations are too long for a formula")


def _shape(_: Expr, inner: list[tuple[int, int]]) -> tuple[int, int]:
    """Return the size and the depth of an expression, from those of its parts."""
    return 1 + sum(size for size, _ in inner), 1 + max((depth for _, depth in inner), default=0)


def _namings(model: Model) -> Iterator[tuple[Model, dict[Expr, Expr]]]:
    """The model with its named constants as symbols; then as it is, in case a name hides something that cancels."""
    definition = flat_definition(model)
    named = [q for q in definition.quantities if is_constant(definition.expand(q.value))]
    if named:
        parameters = tuple(Parameter(q.name, q.value, None, q.description, q.place) for q in named)
        quantities = tuple(replace(q, value=Param(q.name)) if q in named else q for q in definition.quantities)
        promoted = replace(definition, parameters=definition.parameters + parameters, quantities=quantities)
        yield Model(promoted, settings_of(model)), {Param(q.name): promoted.expand(q.value) for q in named}
    yield model, {}


def _linearisations(model: Model) -> Iterator[tuple[Linearisation, list[str]]]:
    """First with the terms of parameters that happen to be 0, which a formula should show; then without them."""
    definition, settings = flat_definition(model), settings_of(model)
    free = (
        p.name for p in definition.parameters if p.name in settings or isinstance(definition.expand(p.value), Number)
    )
    zeros = [name for name in free if model.parameters[name] == 0 and name not in definition.transmission]
    for dropped in [[], *([name] for name in zeros[:4] if len(zeros) > 1)] if zeros else []:
        with suppress(InputError):
            general = model.with_values({name: TRACE for name in zeros if name not in dropped})
            linear = linearise(general)
            linear.require_invariance(run_values(definition, values_of(general)))
            yield linear, dropped
    yield linearise(model), zeros


def _solve(problem: SymbolicProblem, hosts: System) -> SymbolicSolution:
    """Return formulas for these hosts and, if it has one, for R0, by the method that suits the model."""
    system = problem.linear.system
    pulsed, infected_pulsed = (any(is_endless(jump.trigger) for jump in part.jumps) for part in (hosts, system))
    orbit = SymbolicOrbit(problem, hosts) if pulsed else None
    found = orbit.periodic_state() if orbit else constant.equilibrium(problem, hosts)
    try:
        if infected_pulsed or system.clock.periods:
            require_one_state(system)
            found.R0 = (orbit or SymbolicOrbit(problem, System((), ()))).reproduction_number(found.state)
        else:
            found.R0 = constant.reproduction_number(problem, found.state)
    except NoClosedForm as error:
        found.reason = str(error)
    return found
