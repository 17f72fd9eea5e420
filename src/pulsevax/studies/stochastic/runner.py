"""Stochastic runs on all cores, with the method chosen and failures explained."""

import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import compress
from types import MappingProxyType
from typing import Literal

import numpy as np

from pulsevax.analysis.runs import Values, firing_times, frozen, require_few_firings
from pulsevax.engine.interface import SAME_TIME
from pulsevax.engine.job import MOST_BYTES
from pulsevax.engine.stochastic.loop import REPORT
from pulsevax.engine.stochastic.process import Process, process_of
from pulsevax.engine.stochastic.program import PreparedTrial, StochasticJob, Trial, compiled_process, inputs_for
from pulsevax.engine.stochastic.workspace import StochasticStatus
from pulsevax.errors import ComputationError, InputError, PulsevaxError, suggest
from pulsevax.language.printing import expression_text
from pulsevax.model.definition import At, Definition, Every, When, declared_name
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import TIME, State, state_names
from pulsevax.model.system import Jump, System
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.threads import in_threads, usable_cores
from pulsevax.studies.batch import whole
from pulsevax.studies.progress import Progress
from pulsevax.studies.stochastic.rewriting import flow_text

StochasticMethod = Literal["exact", "leap"]
MOST_RUNS = 10_000_000  # of one trial; it also keeps the streams of different trials apart
# By default the method is exact if each run fits in its part of QUICK_WORK, which takes a second or two. That part is
# at least SMALL_RUN and at most LARGE_RUN. The unit of work is an event that changes only a few rates.
QUICK_WORK, SMALL_RUN, LARGE_RUN = 5e7, 1e4, 1e6
RATES_IN_UNIT = 4  # further rates that an event changes, for each further unit of work
LONGEST_RUN = 2e9  # events or leaps, which take minutes
CHUNKS = 16  # for each worker, so that long runs even out among them


@dataclass(frozen=True)
class EnsembleOptions:
    """How many runs to make, from which seed, by which method (None chooses by cost) and on how many threads."""

    runs: int
    seed: int
    method: StochasticMethod | None
    workers: int

    @classmethod
    def checked(
        cls, runs: int, seed: int | None, method: StochasticMethod | None, workers: int | None
    ) -> "EnsembleOptions":
        """The options from a user's arguments. A seed is drawn if none is given."""
        if method not in ("exact", "leap", None):
            raise InputError("bad-option", f"there is no method '{method}'", suggest(str(method), ["exact", "leap"]))
        return cls(
            whole(runs, "runs", 1, MOST_RUNS),
            secrets.randbits(32) if seed is None else whole(seed, "the seed", 0, 2**53 - 1),
            method,
            usable_cores() if workers is None else whole(workers, "workers", 1, 4096),
        )


@dataclass(frozen=True, eq=False)
class StochasticRuns:
    """What the runs of some trials gave. Indexing by a name in REPORT gives an array over trials and runs."""

    method: StochasticMethod
    rows: Floats  # (trials, runs, times, states)
    results: Floats  # (trials, runs, REPORT and then two numbers for each label)
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> Floats:
        return self.results[..., REPORT.index(name)]

    def by_label(self) -> tuple[Floats, Floats]:
        """When each label first faded out, and how many infected it had at the end, over trials, runs and labels."""
        return self.results[..., len(REPORT) :: 2], self.results[..., len(REPORT) + 1 :: 2]


def pulse_times(definition: Definition, values: Values, until: float) -> list[Floats]:
    """The times at which each pulse fires before `until`. One that waits for a condition has none."""
    jumps, expand = [], definition.expand
    for pulse in definition.pulses:
        match pulse.trigger:
            case Every(period, start, end):
                jumps.append(Jump(pulse.name, Every(expand(period), expand(start), end and expand(end)), {}))
            case At(times):
                jumps.append(Jump(pulse.name, At(tuple(map(expand, times))), {}))
            case When():
                jumps.append(Jump(pulse.name, At(()), {}))
    require_few_firings(System((), tuple(jumps)), values, until)
    return [firing_times(jump.trigger, values, until) for jump in jumps]


def by_name(definition: Definition, firings: Sequence[Floats]) -> Mapping[str, Floats]:
    """The times of the scheduled pulses, gathered under their names."""
    timed = [(p.name, t) for p, t in zip(definition.pulses, firings, strict=True) if not isinstance(p.trigger, When)]
    merged = {name: np.concatenate([t for other, t in timed if other == name]) for name in dict(timed)}
    return MappingProxyType({name: frozen(np.sort(times)) for name, times in merged.items()})


def agenda_of(times: Mapping[int, Floats]) -> Floats:
    """Rows of a time and an item, in order of time.

    Items within rounding of each other share one time, and keep the order given.
    """
    t = np.concatenate([np.empty(0), *times.values()])
    items = np.repeat(list(times), [len(own) for own in times.values()])
    rising = np.sort(t)
    firsts = rising[np.diff(rising, prepend=-np.inf) > SAME_TIME * rising]
    t = firsts[np.searchsorted(firsts, t, side="right") - 1]
    return np.column_stack([t, items])[np.argsort(t, kind="stable")]


def run(process: Process, trials: Sequence[Trial], options: EnsembleOptions) -> StochasticRuns:
    """Make `options.runs` runs of each trial. The trials have the same values, times of output and labels.

    Each run has a random stream of its own, so neither the results nor the choice of method depend on the workers.
    """
    if options.method is None:
        allowed = min(max(QUICK_WORK / (len(trials) * options.runs), SMALL_RUN), LARGE_RUN) / _work_of_event(process)
        try:
            if not _expected_events(process, trials[-1]) > allowed:
                return _run(process, trials, options, "exact", allowed)
        except ComputationError as error:
            if error.code != "too-many-events":
                raise
    return _run(process, trials, options, options.method or "leap", LONGEST_RUN)


def _work_of_event(process: Process) -> float:
    """The cost of an exact event, which grows with the number of rates that read each stratum through sums."""
    sums = process.sums.needed(process.rates)
    return 1 + sum(len(weighted.rows) / len(weighted.operands) for weighted in sums) / RATES_IN_UNIT


def _expected_events(process: Process, trial: Trial) -> float:
    """A low estimate of a run's events: those at its first rates, with no channel taking more than its source holds.

    A run that ends at fade-out or at an outbreak is counted only until its first cases have moved on.
    """
    rates = _rates_at(process, trial.values, trial.start, trial.first_time)
    rates, sources = np.where(np.isfinite(rates), rates, 0), np.array([c.source for c in process.channels], dtype=int)
    length, infected = trial.until - trial.first_time, trial.start[list(process.infected)].sum()
    if trial.stops_early and infected and (leaving := rates[np.isin(sources, process.infected)].sum()) > 0:
        length = min(length, infected**2 / leaving)  # about the time for which chance could take them all
    return float(np.minimum(rates * length, np.append(trial.start, np.inf)[sources]).sum())


def _rates_at(process: Process, values: Values, counts: Floats, t: float) -> Floats:
    known = {**values, TIME: t} | dict(zip(map(State, process.names), counts, strict=False))
    return process.sums.evaluate(process.rates, known)[:, 0]


def _run(
    process: Process, trials: Sequence[Trial], options: EnsembleOptions, method: StochasticMethod, most_events: float
) -> StochasticRuns:
    shape = (len(trials), options.runs, len(trials[0].times), len(process.names))
    if 8 * (math.prod(shape) + math.prod(shape[:2]) * 2 * len(trials[0].labels)) > MOST_BYTES:
        message = f"the output would take more than {MOST_BYTES >> 30} GB"
        raise ComputationError("too-large", message, "ask for fewer runs (--runs) or fewer times (--step)")
    inputs = inputs_for(compiled_process(process, method == "leap"), trials[0].values)
    setups = [PreparedTrial(inputs, trial, options.seed, most_events) for trial in trials]
    rows, results = np.zeros(shape), np.zeros((*shape[:2], trials[0].report_size))
    size = math.ceil(options.runs * len(trials) / (CHUNKS * options.workers))
    chunks = [(k, first) for k in reversed(range(len(trials))) for first in range(0, options.runs, size)]

    flagged = ["blocked", *["capped"] * bool(process.pulses), *["jittered"] * bool(process.conditions)]

    def work(chunk: tuple[int, int]) -> tuple[int, Floats]:
        k, first = chunk
        own = (k, slice(first, first + size))
        job = StochasticJob(setups[k], k * MOST_RUNS + first, rows[own], results[own])
        if (status := job.finish()) != StochasticStatus.IDLE:
            raise _failure(job, status, method)
        return len(results[own]), np.concatenate([job.cells(name) for name in flagged])

    flags = np.zeros(len(process.channels) + len(process.pulses) * (len(flagged) - 1))
    finished = in_threads(work, chunks, min(options.workers, len(chunks)))
    with closing(Progress(len(trials) * options.runs, "runs")) as progress, closing(finished):
        for count, raised in finished:
            flags += raised
            progress.advance(count)
    return StochasticRuns(method, rows, results, tuple(dict.fromkeys(_warnings(process, flags))))


def _warnings(process: Process, flags: Floats) -> Iterator[str]:
    blocked, capped, jittered = np.split(flags, [len(process.channels), len(process.channels) + len(process.pulses)])
    for channel, per_head in compress(zip(process.channels, process.per_head, strict=True), blocked):
        if (flow := channel.flow).source is None or per_head:
            continue
        yield (
            f"the flow on line {flow.place.line} had a rate above 0 while the state that it leaves was empty, "
            "and moved nobody then; a deterministic run would go on into negative numbers"
        )
    for pulse in compress(process.pulses, capped):
        yield f"pulse '{declared_name(pulse.name)}' asked for more people than there were, and took only those"
    for pulse in compress(process.pulses, jittered):
        remedy = "add 'rearm when' with a level well clear of that one, as in 'when I > 500 rearm when I < 100'"
        if pulse.trigger and pulse.trigger.rearm:
            remedy = "move the level of its 'rearm when' further from that one"
        yield (
            f"jitter refires pulse '{pulse.name}': whole people cross the level of its condition back and forth by "
            f"chance, and each crossing counts; to fire once for each real rise or fall, {remedy}"
        )


def _failure(job: StochasticJob, status: StochasticStatus, method: StochasticMethod) -> PulsevaxError:
    """The error that explains why a job stopped with this status."""
    process, t = job.setup.program.process, float(job.cells("t")[0])
    process = process_of(written.flat) if (written := process.sums.definition).blocks else process  # in its own words
    counts = dict(zip(process.names, job.cells("x").tolist(), strict=False))
    values = {**job.setup.trial.values, TIME: t} | {State(name): count for name, count in counts.items()}
    if status == StochasticStatus.BAD_RATE:
        return _bad_rate(process, values, counts, t)
    if status == StochasticStatus.BAD_PULSE:
        pulse = process.pulses[int(job.cells("culprit")[0])]
        amounts = constants([move.amount for move in pulse.moves], values)
        amount = min(amounts, key=lambda amount: amount if math.isfinite(amount) else -math.inf)
        message = f"pulse '{declared_name(pulse.name)}' would move {amount:.6g} people at t = {t:.6g}"
        hint = "keep each amount a number from 0 on, as in max(amount, 0); give the opposite direction its own line"
        return InputError("not-stochastic", message, hint, pulse.place)
    if status == StochasticStatus.ENDLESS:
        hint = "make each pulse move the state well clear of its condition, or add 'rearm when' or 'at most every'"
        return ComputationError("endless-firing", f"pulses on conditions fire endlessly at t = {t:.10g}", hint)
    hint = "use --method leap" if method == "exact" else "shorten the run, or slow the fastest flows of small states"
    if status == StochasticStatus.HEAP_FULL:
        return ComputationError("too-large", f"people's clocks would take more than {MOST_BYTES >> 30} GB", hint)
    message = f"a run has taken {job.cells('events')[0]:.3g} events and is only at t = {t:.6g}"
    return ComputationError("too-many-events", message, hint)


def _bad_rate(process: Process, values: Values, counts: Mapping[str, float], t: float) -> InputError:
    """The error for the flow whose rate is the most negative, or is not a number."""
    pairs = zip(constants(process.rates, values), process.channels, strict=True)
    rates = [(rate, c) for rate, c in pairs if c.flow.source is None or counts[c.flow.source] > 0]
    rate, channel = min(rates, key=lambda pair: pair[0] if math.isfinite(pair[0]) else -math.inf)
    flow, read = channel.flow, state_names(channel.rate)
    state = ", ".join([f"{name} = {count:.10g}" for name, count in counts.items() if name in read][:8])
    where = f"at t = {t:.6g}" + (f", where {state}" if state else "")
    if not math.isfinite(rate):
        hint = "look for a division by a count that chance can bring to zero, and guard it, as in I/max(N, 1)"
        return InputError("not-stochastic", f"this rate is {rate} {where}", hint, flow.place)
    text = f"{expression_text(flow.amount):.120}"
    hint = (
        "give each direction its own flow, such as births and deaths; at the least, write\n"
        f"    {flow_text(flow.source, flow.target)}: max({text}, 0)\n"
        f"    {flow_text(flow.target, flow.source)}: max(-({text}), 0)"
    )
    message = f"this rate is {rate:.6g} {where}, and events cannot happen at a negative rate"
    return InputError("not-stochastic", message, hint, flow.place)
