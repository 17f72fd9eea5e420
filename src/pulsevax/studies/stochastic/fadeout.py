"""The chance that an infection fades out: from the model's own start, or from one imported case."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pulsevax.analysis.runs import frozen, output_times
from pulsevax.engine.stochastic.moves import LARGEST
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.program import Trial
from pulsevax.engine.stochastic.workspace import StochasticStatus
from pulsevax.errors import InputError, suggest
from pulsevax.model.definition import declared_name
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import ZERO, Kernel, is_constant
from pulsevax.model.kernels import shape
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.true_at_start import model_warnings, start_warnings
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.binomial import clopper_pearson
from pulsevax.studies.stochastic.local import Breakdown, breakdown
from pulsevax.studies.stochastic.meaning import head_counts, process_for, rounding_warning
from pulsevax.studies.stochastic.results import Extinction, ImportRisk
from pulsevax.studies.stochastic.runner import EnsembleOptions, StochasticRuns, agenda_of, by_name, pulse_times, run

IMPORT_TIMES = 24  # in a cycle, which is twice a month for a yearly one
SETTLING = 10  # mean stays, for the clocks of the uninfected to forget that they all started together
UNDECIDED = 0.005  # the share of runs after an import that may be neither over nor an outbreak without a warning


def fade_out(model: Model, until: float, outbreak: int, by: str | None, options: EnsembleOptions) -> Extinction:
    """The chance that the infection is gone by `until`, from the model's own initial state."""
    until, process = output_times(until, None, None)[0], _infection(model)
    definition, values = compact_of(model), values_of(model)
    start, imports = head_counts(model, process, model.states), _imports(model, process)
    if not (imports or start[list(process.infected)].any()):
        name = model.infected[0]
        hint = f"start with a case, as in --set {name}=1, or ask for the risk from one with --imported {name}"
        raise InputError("no-infection", "nobody is infected at the start, so nothing can fade out", hint)
    agenda = agenda_of(dict(enumerate(pulse_times(definition, values, until))))
    local = None if by is None else breakdown(model, process, by)
    # Where infection can come back from outside, the story of a label goes on after that of the whole has ended.
    trial = Trial(values, start, until, np.empty(0), agenda, stops_early=not (local and imports))
    runs = run(process, [replace(trial, labels=local.states if local else ())], options)
    warnings = [*model_warnings(model), *rounding_warning(process, model.states, start)]
    if imports:
        warnings.append(
            f"{imports[0]} can bring infection from outside; this is the first fade-out, which may not last"
        )
    if huge := int((runs["status"] == StochasticStatus.HUGE).sum()):
        warnings.append(f"in {huge:,} runs a state grew beyond {LARGEST:g}; they were stopped, and count as persisting")
    return _result(model, until, outbreak, options, runs, np.zeros(1), None, local, warnings)


def import_risk(
    model: Model, until: float, state: str, outbreak: int, by: str | None, options: EnsembleOptions
) -> Extinction:
    """The chance that one case in `state` starts an outbreak, at each of several times in the infection-free cycle."""
    from pulsevax.analysis.threshold.invasion import Invasion

    until, process = output_times(until, None, None)[0], _infection(model)
    if state not in model.infected:
        raise InputError("unknown-name", f"'{state}' is not an infected state", suggest(str(state), model.infected))
    definition, values = compact_of(model), values_of(model)
    local = None if by is None else breakdown(model, process, by)
    head_counts(model, process, {**model.states, **dict.fromkeys(model.infected, 0.0)})
    invasion = Invasion(model)
    if not invasion.exact or invasion.collapsed or invasion.has_moving_pulses:
        message = "without infection the population settles into no steady state or timed cycle for a case to arrive in"
        hint = (
            f"import the case at a time of your choice, as in 'pulse arrival at 10: {state} += 1', without --imported"
        )
        raise InputError("no-cycle", message, hint)
    disease_free = {**model.states, **dict.fromkeys(model.infected, 0.0), **invasion.infection_free()}
    start, period = head_counts(model, process, disease_free), invasion.period or invasion.schedule.period

    def whole_cycles(time: float) -> float:
        return period * math.ceil(time / period) if period else time

    # Strictly later: `every T` does not fire at 0, though the cycle has a pulse there.
    first = whole_cycles(invasion.schedule.settled * (1 + 1e-9) + 1e-9 * until)
    stays = [stay.duration for stay in process.stays if stay.source not in process.infected]
    means = constants(
        [shape(stay).mean if isinstance(stay, Kernel) else stay for stay in stays], process.sums.parameters(values)
    )
    origin = first + whole_cycles(SETTLING * max(means, default=0))
    phases = (np.arange(IMPORT_TIMES) + 0.5) * period / IMPORT_TIMES if period else np.zeros(1)
    firings, cycle = _recurring_pulse_times(model, first, origin + (period or 0) + until), period or 0
    trial = Trial(values, start, 0, np.empty(0), np.empty(0), first, stops_early=True, outbreak=outbreak)
    trial = replace(trial, labels=local.states if local else ())
    arrival = -1 - process.names.index(state)
    trials = [
        replace(trial, until=time + until, agenda=agenda_of({**dict(enumerate(firings)), arrival: np.array([time])}))
        for time in origin + phases
    ]
    runs = run(process, trials, options)
    outbreaks = (runs["status"] == StochasticStatus.OUTBREAK).sum(axis=1) * 1.0
    pulses = by_name(definition, [t[(t >= origin * (1 - 1e-12)) & (t < origin + cycle)] - origin for t in firings])
    lower, upper = map(frozen, clopper_pearson(outbreaks, options.runs))
    risk = ImportRisk(state, period, frozen(phases), frozen(outbreaks / options.runs), lower, upper, pulses)
    warnings = [*definition.warnings, *start_warnings(model, [dict(zip(process.names, start, strict=True))])]
    warnings += _import_warnings(runs, process, start, until, outbreak)
    return _result(model, until, outbreak, options, runs, origin + phases, risk, local, warnings)


def _recurring_pulse_times(model: Model, first: float, end: float) -> list[Floats]:
    """The times of the pulses from `first` on. Those that end have no say in the cycle."""
    from pulsevax.analysis.schedule import is_endless

    definition = compact_of(model)
    pairs = zip(definition.pulses, pulse_times(definition, values_of(model), end), strict=True)
    return [np.maximum(t[(t >= first * (1 - 1e-12)) & is_endless(pulse.trigger)], first) for pulse, t in pairs]


def _import_warnings(
    runs: StochasticRuns, process: Process, start: Floats, until: float, outbreak: int
) -> Iterator[str]:
    """Warnings of runs that were left undecided, and of an outbreak size that the population can hardly reach."""
    undecided = float(((runs["status"] != StochasticStatus.OUTBREAK) & np.isinf(runs["faded"])).mean())
    if undecided > UNDECIDED:
        yield (
            f"{undecided:.1%} of the runs had neither faded out nor reached {outbreak:,} cases {until:g} after the "
            "import, so the risk may be higher by that much; follow them for longer (--until)"
        )
    if (
        people := sum(n for name, n in zip(process.names, start, strict=True) if name in process.people)
    ) < 2 * outbreak:
        yield f"an outbreak is taken to be {outbreak:,} cases, among only {people:,.0f} people; lower it (--outbreak)"


def _infection(model: Model) -> Process:
    """The model's process, which must have infected states."""
    process = process_for(model)
    if not process.infected:
        hint = f"name them in a line such as 'infected {'I' if 'I' in model.states else process.names[-1]}'"
        raise InputError("no-infected", "the model does not say which states are infected", hint)
    return process


def _imports(model: Model, process: Process) -> list[str]:
    """What can infect somebody when nobody is infected."""
    values, infected = process.sums.parameters(values_of(model)), set(process.infected)
    ways = [(c.source, c.target, c.rate, f"the flow on line {c.flow.place.line}") for c in process.channels]
    ways += [
        (m.source, m.target, m.amount, f"pulse '{declared_name(p.name)}'") for p in process.pulses for m in p.moves
    ]
    ways += [
        (w.source, w.target, w.duration, f"the stay in {process.names[w.source]}, which is not declared infected,")
        for w in process.stays
    ]
    inward = [(amount, text) for source, target, amount, text in ways if target in infected and source not in infected]
    remains = process.sums.without([amount for amount, _ in inward], model.infected)
    return [
        text
        for left, (_, text) in zip(remains, inward, strict=True)
        if left is not ZERO and (isinstance(left, Kernel) or not is_constant(left) or constants([left], values)[0] > 0)
    ]


def _result(
    model: Model,
    until: float,
    outbreak: int,
    options: EnsembleOptions,
    runs: StochasticRuns,
    origins: Floats,
    risk: ImportRisk | None,
    local: Breakdown | None,
    warnings: list[str],
) -> Extinction:
    """Sum up the runs. Times are counted from `origins`, which has one for each trial."""
    times, by = runs["faded"] - origins[:, None], None
    if local:
        local_times, infected = runs.by_label()
        by = local.result(*(own.reshape(times.size, -1) for own in (local_times - origins[:, None, None], infected)))
    faded = np.isfinite(times)
    lower, upper = map(float, clopper_pearson(float(faded.sum()), faded.size))
    return Extinction(
        model=model,
        until=until,
        probability=float(faded.mean()),
        lower=lower,
        upper=upper,
        early=float((faded & (runs["cases"] < outbreak)).mean()),
        outbreak=outbreak,
        fade_out=frozen(times.flatten()),
        runs=options.runs,
        seed=options.seed,
        method=runs.method,
        imported=risk,
        warnings=(*warnings, *(local.warnings if local else ()), *runs.warnings),
        by=by,
    )
