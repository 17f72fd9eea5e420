"""Numbers that sum up a model: its threshold, or the outcome of a run."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, NamedTuple, cast

import numpy as np

from pulsevax.analysis.runs import output_times, require_few_firings, require_success, tolerance
from pulsevax.analysis.spans import WHOLE_RUN, Span, read_span
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.engine.interface import Observable
from pulsevax.engine.run import Run
from pulsevax.errors import ComputationError, InputError, suggest
from pulsevax.language.standalone import resolved, typed
from pulsevax.language.syntax import Node, fault, postorder
from pulsevax.model.clock import read_inside
from pulsevax.model.counters import Counter, system_with_counters
from pulsevax.model.definition import Definition, Requirement, stem
from pulsevax.model.expr import TIME, Expr, Param, State, walk
from pulsevax.model.lowering import as_written, choose_layout
from pulsevax.model.model import Model, compact_of, settings_of, values_of
from pulsevax.model.outcomes import accrual
from pulsevax.model.system import System, run_values
from pulsevax.numerics.arrays import Floats

MeasureKind = Literal["R0", "growth_rate", "final", "peak", "mean", "total"]
THRESHOLDS = ("R0", "growth_rate")
OUTCOMES = ("final", "peak", "mean", "total")
_EFFECTIVE_R = Param("the effective R")  # stands for it in a measure
_FORMS = "a measure is R0, growth_rate, or final(e), peak(e), mean(e) or total(e) of an expression e"


@dataclass(frozen=True)
class Measure:
    """One number that sums up a model: R0, the growth rate, or the final, peak, mean or total value of an expression.

    It holds no values, so one measure serves every setting of a model's parameters. It can be hashed and pickled.
    """

    text: str  # as typed
    kind: MeasureKind
    value: Expr | None = None  # what is followed over a run, with named quantities written out
    requirements: tuple[Requirement, ...] = field(default=(), repr=False)  # of its own lags and kernels
    span: Span = WHOLE_RUN  # `value` is confined to it already, unless that is the effective R

    @property
    def needs_run(self) -> bool:
        return self.value is not None

    @property
    def follows_R(self) -> bool:
        """Whether it is of the effective R, which no counter can follow: it takes an eigenvalue at each time."""
        return self.value is _EFFECTIVE_R


def is_effective_R(definition: Definition, node: Node) -> bool:
    """Whether the node is the name of the effective R. A model that declares that name keeps it for its own."""
    is_named = node.kind == "name" and node.token.text == "Reff" and not node.token.strata
    return is_named and "Reff" not in map(stem, _declared(definition))


def parse_measure(model: Model, text: str) -> Measure:
    """Read a measure as a user types it, such as `peak(I)`, or raise an InputError that shows how to write one."""
    root = typed(text, "measure")
    name = root.token.text
    if root.kind == "name" and name in THRESHOLDS:
        return Measure(text.strip(), cast(MeasureKind, name))
    if root.kind == "name" and name in _outcome_names(compact_of(model)):
        root, name = root._replace(kind="call", args=(root,)), "total"
    if root.kind != "call" or name not in OUTCOMES:
        raise _not_a_measure(compact_of(model), root, text.strip())
    if [argument.kind == "keyword" for argument in root.args] != [False] + [True] * (len(root.args) - 1):
        hint = f"write {name}(e), and give the end of the run with --until; or {name}(e, from=T, until=T)"
        raise fault("bad-measure", root, f"'{name}' takes one expression", hint)
    definition = choose_layout(compact_of(model))
    if inner := _measure_within(definition, root.args[0]):
        raise fault("bad-measure", inner, "one measure cannot hold another", _FORMS)
    span = read_span(definition, root)
    if any(is_effective_R(definition, node) for node in postorder(root.args[0])):
        return _of_effective_R(model, root, text.strip(), span)
    value, requirements = resolved(definition, root.args[0], counting=True)
    _require_rate(definition, name, root.args[0], definition.expand(value))
    value = span.confined(definition.expand(value), name == "peak")
    measure = Measure(text.strip(), cast(MeasureKind, name), value, requirements, span)
    require_measurable(model, [measure])
    return measure


def _of_effective_R(model: Model, call: Node, text: str, span: Span) -> Measure:
    from pulsevax.analysis.outlook.over_span import require_effective_R

    if call.args[0].kind != "name" or call.token.text == "total":
        hint = "write peak(Reff), mean(Reff) or final(Reff)"
        raise fault("bad-measure", call, "the effective R can only be measured by itself", hint)
    require_effective_R(model)
    return Measure(text, cast(MeasureKind, call.token.text), _EFFECTIVE_R, (), span)


def _outcome_names(definition: Definition) -> list[str]:
    return [outcome.name for outcome in definition.outcomes]


def _require_rate(definition: Definition, kind: str, root: Node, value: Expr) -> None:
    """Refuse `final` and `peak` of a flow or an outcome where it has no rate, or where its total may be meant."""
    named = [node for node in postorder(root) if node.kind == "name" and node.token.text in _outcome_names(definition)]
    if kind == "final" and named:
        hint = f"write {named[0].token.text} alone for its total over the run"
        raise fault("bad-measure", named[0], "an outcome's final value could be its rate or its total", hint)
    jumps = accrual(definition, value).gains if kind in ("final", "peak") else ()
    if any(not as_written(definition).jumps[k].ends_a_stay for k in jumps):
        raise fault("bad-measure", root, "a pulse moves people this way, so it has no rate", "write total(...)")


def _declared(definition: Definition) -> set[str]:
    groups = (definition.parameters, definition.states, definition.quantities, definition.outcomes)
    return {declaration.name for group in groups for declaration in group}


def _measure_within(definition: Definition, root: Node) -> Node | None:
    """The first part of an expression that is itself a measure, if there is one."""
    names = {*THRESHOLDS, *OUTCOMES} - _declared(definition)
    return next((n for n in postorder(root) if n.kind in ("name", "call") and n.token.text in names), None)


def _not_a_measure(definition: Definition, root: Node, text: str) -> InputError:
    """The error for text that is no measure, with the most helpful hint that its form suggests."""
    name, hint = root.token.text, _FORMS
    if root.kind == "flow":
        hint = f"write total({text})"
    elif root.kind == "name" and name in OUTCOMES:
        hint = f"say of what, as in {name}({(definition.infected or (definition.states[0].name,))[-1]})"
    elif root.kind == "call" and name in THRESHOLDS:
        hint = f"write {name} alone"
    elif root.kind == "call" and name in ("max", "sum", "integral", "average") and len(root.args) == 1:
        hint = f"write {({'max': 'peak', 'average': 'mean'}).get(name, 'total')}(...)"
    elif root.kind in ("name", "call") and name not in _declared(definition):
        hint = suggest(name, (*THRESHOLDS, *_outcome_names(definition)) if root.kind == "name" else OUTCOMES, _FORMS)
    elif not _measure_within(definition, root):
        hint = f"write final({text}) for its value at the end of a run, or peak(...), mean(...) or total(...)"
    return fault("bad-measure", root, f"'{text:.60}' is not a measure", hint)


def require_measurable(model: Model, measures: Iterable[Measure]) -> None:
    """Refuse values at which a lag or a kernel that only a measure has makes no sense."""
    if requirements := tuple(need for measure in measures for need in measure.requirements):
        Model(_requiring(compact_of(model), requirements), settings_of(model))


@lru_cache(maxsize=64)
def _requiring(definition: Definition, requirements: tuple[Requirement, ...]) -> Definition:
    """The definition with only these requirements. It is cached so that what is derived from it is too."""
    return replace(definition, requirements=requirements)


def end_of_run(measures: Iterable[Measure], until: float | None) -> float | None:
    """`until`, checked, or else the last end of the measures' spans; None if no measure needs a run."""
    if not (followed := [measure for measure in measures if measure.needs_run]):
        return None
    last = max(followed, key=lambda measure: measure.span.end)
    if until is None and last.span.end == math.inf:
        hint = "say when the run ends, as in --until 100 or until=100"
        raise InputError("bad-option", f"{last.text} is measured over a run, and the run has no end", hint)
    end = output_times(last.span.end if until is None else until, None, None)[0]
    for measure in followed:
        if measure.span.start >= end or end < measure.span.end < math.inf:
            raise InputError("bad-option", f"the run ends too soon for {measure.text}", "give a later --until")
    return end


class MeasuredSystem(NamedTuple):
    """What to run in order to take some measures. The system takes the values that `run_values` gives for the model."""

    system: System
    observables: tuple[Observable, ...]
    measures: tuple[Measure, ...]  # those that need a run, one for each observable

    def read(self, observed: Floats, until: float) -> dict[Measure, Floats]:
        """Each measure's values, given the `observed` of a run or a batch that ended at `until`."""
        return {
            m: observed[..., k] / (m.span.length(until) if m.kind == "mean" else 1) for k, m in enumerate(self.measures)
        }


@lru_cache(maxsize=64)
def measured_system(definition: Definition, measures: tuple[Measure, ...]) -> MeasuredSystem:
    """The model with a counter for each integral that the measures need. Those of the threshold are passed over."""
    for measure in (measure for measure in measures if measure.follows_R):
        hint = "use sweep to see how it changes with a parameter"
        raise InputError("bad-measure", f"{measure.text} cannot be used here, as it has no formula", hint)
    followed = {measure: measure.value for measure in measures if measure.value is not None}
    definition = choose_layout(definition)
    # Every expression goes in as a counter's rate, so that its kernels become chains just as the model's do.
    names = {value: f"integral {k}" for k, value in enumerate(dict.fromkeys(followed.values()))}
    system = system_with_counters(
        as_written(definition), [Counter(name, *accrual(definition, value)) for value, name in names.items()]
    )
    observables, spare = [], set(names.values())
    for measure, value in followed.items():
        rate = system.rates[system.position[names[value]]]
        if measure.kind == "peak":
            observables.append(Observable("peak", read_inside([rate])[0]))
        else:
            observables.append(Observable("final", rate if measure.kind == "final" else State(names[value])))
        # Steps follow the states alone. The integral makes them follow a peak's own terms in t as well.
        if measure.kind in ("mean", "total") or (measure.kind == "peak" and TIME in walk([value])):
            spare.discard(names[value])
    return MeasuredSystem(system.only(set(system.names) - spare), tuple(observables), tuple(followed))


def measured(model: Model, measure: Measure, until: float | None = None, rtol: float = 1e-8) -> float:
    """The measure's value for one model. A ComputationError says whether the run failed or the measure did."""
    end = end_of_run([measure], until)
    if end is None:
        invasion = Invasion(model)
        return invasion.R0 if measure.kind == "R0" else invasion.growth_rate
    return finished_run(model, measure, end, rtol)[0]


def finished_run(model: Model, measure: Measure, end: float, rtol: float) -> tuple[float, Run]:
    """As `measured`, for a measure that needs a run; with that run, which may have doubts to report."""
    require_measurable(model, [measure])
    definition = compact_of(model)
    if measure.follows_R:
        from pulsevax.analysis.outlook.over_span import effective_R_over

        values = run_values(definition, values_of(model))
        return effective_R_over(model, values, measure.kind, measure.span.within(end), tolerance(rtol))
    measuring, values = measured_system(definition, (measure,)), run_values(definition, values_of(model))
    require_few_firings(measuring.system, values, end)
    run = Run(measuring.system, values, end, tolerance(rtol), columns=0, observables=measuring.observables).finish()
    hint = "look for a division by zero, or a logarithm or root of a negative number, in the measure"
    try:
        require_success(run)
    except ComputationError as error:
        if measure.kind == "final":
            raise
        measured(model, Measure("final(t)", "final", TIME), end, rtol)  # fails too, unless the measure is at fault
        message = f"{measure.text} cannot be followed beyond t = {run.t:.6g}"
        raise ComputationError(error.code, message, hint) from None
    value = float(measuring.read(run.observed, end)[measure])
    if not np.isfinite(value):
        raise ComputationError("not-a-number", f"{measure.text} comes out as {value}", hint)
    return value, run
