"""Running a model with and without its campaigns, and finding where R passes 1."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.outlook.cases import campaign_names, case_counters, marked
from pulsevax.analysis.outlook.crossings import SAME_INSTANT, brackets, crossing_times
from pulsevax.analysis.outlook.effective_r import EffectiveR
from pulsevax.analysis.outlook.places import index_named, infected_by, lapse
from pulsevax.analysis.outlook.result import Outlook, Season
from pulsevax.analysis.runs import (
    Values,
    begin,
    fired_pulses,
    frozen,
    hidden_switches,
    output_times,
    require_success,
    run,
    tolerance,
    unsettled_conditions,
)
from pulsevax.errors import InputError
from pulsevax.model.algebra import differentiate
from pulsevax.model.counters import system_with_counters
from pulsevax.model.definition import Definition, Flow, Pulse, stem
from pulsevax.model.expr import ONE, Expr, State, state_names
from pulsevax.model.lowering import as_written, choose_layout
from pulsevax.model.model import Model, compact_of, resolve, settings_of
from pulsevax.model.scenarios import scenario_settings, with_switches, without_pulses
from pulsevax.model.system import System, run_values
from pulsevax.model.true_at_start import model_warnings
from pulsevax.numerics.arrays import Floats

# R is sampled at these times and on both sides of each pulse. An excursion past 1 between two samples is missed.
EVEN_ROWS = 300  # evenly spaced, which is enough for a smooth plot
STEP_ROWS = 200  # of the solver's own steps, which crowd where the state moves quickly
ROWS_A_SEASON = 24  # at least, where R follows the season and so may pass 1 twice in each
MOST_EVEN_ROWS, MOST_FIRINGS = 20_000, 5000  # each row costs an eigenvalue, so these keep an outlook to seconds
NOTICEABLE = 1e-6  # of the whole population; a smaller outbreak or negative value may be the solver's error
EXTINCT = 1e-10  # of the whole population: less than one person in any real one


def outlook(
    model: Model,
    until: float,
    start: float | None,
    campaigns: str | Iterable[str] | None,
    season: Season,
    rtol: float,
    by: str | None = None,
) -> Outlook:
    """Follow R and the cases to `until`, with and without the campaigns. `pulsevax.outlook` documents the arguments."""
    definition = choose_layout(compact_of(model))
    if not definition.infected:
        hint = "add a line that lists the states that carry it, such as 'infected E, I'"
        raise InputError("no-infected", "the model does not say which states are infected", hint)
    if season not in ("averaged", "frozen"):
        raise InputError("bad-option", f"season cannot be {season!r:.60}", "choose 'averaged' or 'frozen'")
    rtol = tolerance(rtol)
    end, _ = output_times(until, None, None)
    if start is not None and not 0 <= start < end:
        raise InputError("bad-value", f"after is t = {start:g}, outside the run", f"choose it from 0 to below {end:g}")
    names = campaign_names(model, campaigns)
    index = None if by is None else index_named(definition, by)
    counting, values, bare_values = _with_and_without(model, names)
    if not (counters := case_counters(model, counting)):
        hint = "name its parameter, as in 'transmission beta'"
        raise InputError("no-transmission", "no term that makes new infections was found", hint)
    system = system_with_counters(as_written(counting), list(counters.values()))
    declared = definition.period and definition.expand(definition.period)
    places = partial(infected_by, definition, index=index) if index else None
    effective_R = EffectiveR(marked(model, definition), values, declared, season == "averaged", places)

    seasons = end / effective_R.period if effective_R.period and season == "frozen" else 0
    even = np.linspace(0, end, int(min(max(EVEN_ROWS, ROWS_A_SEASON * seasons), MOST_EVEN_ROWS)) + 1)
    rows, fired, doubts = _rows(system, values, np.union1d(even, [start or 0]), rtol, _spread(model))
    t = rows[:, 0]

    def at(row: Floats) -> float:
        return effective_R(float(row[0]), row[1:], system.offset)

    def at_place(place: int, row: Floats) -> float:
        return float(effective_R.by_place(float(row[0]), row[1:], system.offset)[place])

    held = {name: fired.get(name, np.empty(0)) for name in names}
    if start is None:
        start = float(max((times[-1] for times in held.values() if times.size), default=0))
    first = np.searchsorted(t, start * (1 + SAME_INSTANT), side="right") - 1
    R = np.array([at(row) for row in rows])
    local = np.array([effective_R.by_place(row[0], row[1:], system.offset) for row in rows] if index else [])
    R_by = dict(zip(index.labels if index else (), frozen(local.T.copy()), strict=True))
    lapsing = {
        label: bracket
        for k, (label, own) in enumerate(R_by.items())
        if (bracket := lapse(brackets(t, own, partial(at_place, k)), start, own[first] > 1))
    }
    passing = brackets(t, R, at)
    times = crossing_times(
        [*passing, *lapsing.values()], lambda ts: np.column_stack([ts, run(system, values, ts, rtol)])
    )
    rises, falls = (
        tuple(x for x, own in zip(times, passing, strict=False) if own.rising == up) for up in (True, False)
    )
    lapses = {label: 0.0 if own[first] > 1 else None for label, own in R_by.items()}
    lapses.update(zip(lapsing, times[len(passing) :], strict=True))
    order = sorted(lapses, key=lambda label: (lapses[label] is None, lapses[label], -R_by[label][first]))
    columns = [system.offset[counter.name] for counter in counters.values()]
    cases = rows[:, 1:][:, columns]
    without = run(system, bare_values, t, rtol)[:, columns] if names else cases
    totals = {name: (float(cases[-1, k]), float(without[-1, k])) for k, name in enumerate(counters)}
    arrays = [t.copy(), R, cases.sum(axis=1), without.sum(axis=1)]
    for array in (*arrays, *held.values()):
        array.flags.writeable = False
    return Outlook(
        model,
        arrays[0],
        R,
        arrays[2],
        arrays[3],
        MappingProxyType(totals),
        MappingProxyType(held),
        season if effective_R.period else None,
        start,
        float(R[first]),
        next((time for time in rises if time >= start), None),
        rises,
        falls,
        (*model_warnings(model), *hidden_switches(system), *doubts, *_warnings(model, system, rows, R, names)),
        by,
        MappingProxyType(R_by),
        MappingProxyType({label: lapses[label] for label in order}),
    )


def _with_and_without(model: Model, campaigns: list[str]) -> tuple[Definition, Values, Values]:
    """The model with a switch for its campaigns, so that both runs share a program, and its values on and off."""
    declared = dict.fromkeys(pulse.declared_name for pulse in compact_of(model).pulses if pulse.name in campaigns)
    bare = without_pulses("without", list(declared))
    definition, given = with_switches(compact_of(model), (bare,)), settings_of(model)
    on, off = (
        run_values(definition, {node: float(x) for node, x in resolve(definition, settings).items()})
        for settings in (given, scenario_settings(definition, (bare,), bare, given))
    )
    return choose_layout(definition), on, off


def _spread(model: Model) -> set[str]:
    """The pulses whose rounds are spread over days."""
    return {pulse.name for pulse in compact_of(model).pulses if pulse.delivery and pulse.delivery.whole}


def _rows(
    system: System, values: Values, times: Floats, rtol: float, spread: set[str]
) -> tuple[Floats, dict[str, Floats], list[str]]:
    """Run the system, and return rows of the time and the states, the times at which each pulse fired, and warnings.

    There is a row at each of `times`, on both sides of each pulse, and at some of the solver's steps. Of firings
    that are `spread` over days more closely than those times, only the first and the last get rows.
    """
    end = float(times[-1])
    job = begin(system, values, end, rtol, times, every_step=True).finish()
    require_success(job)
    fired = fired_pulses(job, values, end)
    pulses = np.unique(np.concatenate([np.empty(0), *fired.values()]))
    close = np.diff(pulses) < end / len(times)
    inner = np.append(False, close) & np.append(close, False) if len(pulses) else np.zeros(0, bool)
    sudden = np.concatenate([np.empty(0), *(own for name, own in fired.items() if name not in spread)])
    pulses = pulses[~inner | np.isin(pulses, sudden)]
    if len(pulses) > MOST_FIRINGS:
        message = f"pulses fire {len(pulses):,} times, and outlook follows at most {MOST_FIRINGS:,}"
        raise InputError("too-many-pulses", message, "shorten the run, or use analyze for a schedule that repeats")
    rows = job.rows
    t = rows[:, 0]

    def last_at(moments: Floats) -> NDArray[np.intp]:
        return np.searchsorted(t, moments * (1 + SAME_INSTANT), side="right") - 1

    steps = t[:: math.ceil(len(t) / STEP_ROWS)]
    kept = np.concatenate([last_at(times), last_at(steps), last_at(pulses), last_at(pulses) - 1])
    return rows[np.unique(kept).clip(0)], fired, list(unsettled_conditions(job))


def _warnings(model: Model, system: System, rows: Floats, R: Floats, campaigns: list[str]) -> Iterator[str]:
    """The reasons to doubt R or the cases averted that a run shows."""
    if not campaigns:
        yield "no pulse protects uninfected people, so nothing is averted; name any campaigns"
    infected = set(system.infected)
    movers = [j.name for j in system.jumps if any(n in infected and not _adds_only(n, e) for n, e in j.values.items())]
    own = (p for p in compact_of(model).pulses if p.name in movers and not _records_doses(p, compact_of(model)))
    if moved := list(dict.fromkeys(f"'{pulse.declared_name}'" for pulse in own)):
        yield f"R counts flows only: it leaves out what pulse {' and '.join(moved)} does to the infected"
    if not np.isfinite(R).all():
        time = rows[np.argmin(np.isfinite(R)), 0]
        yield f"R is not finite at t = {time:.6g}: the infected never recover or die, or the incidence is 0/0 there"
    states = rows[:, 1 : 1 + len(model.states)]
    names = system.labels[: len(model.states)]
    size = np.abs(states).sum(axis=1).max()
    if negative := [
        name for name, x in zip(names, states.T, strict=True) if x[0] >= 0 and x.min() < -NOTICEABLE * size
    ]:
        yield f"{negative[0]} turns negative; if it is a population, R and the cases mean nothing (simulate says when)"
    infection = np.abs(states[:, [name in model.infected for name in names]]).sum(axis=1)
    trough = int(
        np.argmin(np.where(np.maximum.accumulate(infection[::-1])[::-1] > NOTICEABLE * size, infection, np.inf))
    )
    if not infection.any():
        yield "nobody is ever infected, so there are no cases to avert; start with some infected, or import cases"
    elif 0 < infection[trough] < EXTINCT * size and trough:
        yield (
            f"the infection returns from {infection[trough]:.1g} at t = {rows[trough, 0]:.4g}, where a real one would "
            "have died out; add imported cases before relying on the cases averted"
        )


def _records_doses(pulse: Pulse, definition: Definition) -> bool:
    """Whether a pulse is a round that leaves the infected in their states, and so only adds to their doses."""
    infected = set(map(stem, definition.infected))
    ends = ((a.source, a.target) if isinstance(a, Flow) else (a.state, None) for a in pulse.actions)
    states = ({stem(end or "") for end in pair} for pair in ends)
    return bool(pulse.delivery) and all(len(own) == 1 or own.isdisjoint(infected) for own in states)


def _adds_only(name: str, value: Expr) -> bool:
    """Whether a pulse only brings people from outside, as an import of cases does."""
    return state_names(value) == {name} and differentiate([value], {State(name): ONE})[0] is ONE
