"""By when, and for which ages, the next campaign is needed: a quick answer, where `plan` gives a searched one."""

import datetime
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pulsevax.analysis.outlook.cases import marked
from pulsevax.analysis.outlook.effective_r import EffectiveR
from pulsevax.analysis.outlook.result import Outlook
from pulsevax.analysis.runs import run
from pulsevax.formats.ages import bands
from pulsevax.formats.campaigns import day_length
from pulsevax.formats.strata import holds_ages
from pulsevax.model.algebra import mul, without_delays
from pulsevax.model.arrays import Stack, picked
from pulsevax.model.definition import At, Definition, Flow, Index, Parameter, Pulse
from pulsevax.model.doses import Vaccination, vaccinations
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, ZERO, Expr, Param, State
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import compact_of, values_of
from pulsevax.model.moves import array_sizes, coordinates, end_positions
from pulsevax.model.system import run_values
from pulsevax.numerics.arrays import Floats

IMMUNISED = 0.85  # of the susceptibles whom it is for: a round with 90% coverage, of a vaccine that takes in 95%
USUAL_AGES = (5, 10, 15)  # years: the upper ages of follow-up and catch-up campaigns
ENOUGH_YEARS, FOLLOWED_YEARS = 3, 10  # how long a round should protect, and how long it is followed
NEARLY = 0.9  # of the longest protection: where no round lasts long enough, a wider one is not worth more than this
SAMPLES = 60  # of R over that time
_RTOL = 1e-6  # ample for a date that is read off between samples
_AFTER = 1e-9  # of the time followed: how long after the round R is first read
_WHEN = Param("the time of the next round")


@dataclass(frozen=True)
class RoundOption:
    """What one more round would do, if it were for these ages."""

    ages: str  # in words, such as "under 5 years"
    R_after: float
    lapses: float | None  # when R is next above 1; None if that is not within the time followed
    lapses_date: datetime.date | None


@dataclass(frozen=True)
class NextRound:
    """When the next round is due, and what it would do for each of the usual ranges of age, narrowest first."""

    time: float
    date: datetime.date | None
    overdue: bool  # whether R is above 1 even just after the last campaign, which is then the `time`
    immunised: float  # the share of the susceptibles of its ages whom the round is taken to protect
    options: tuple[RoundOption, ...]
    advised: RoundOption  # the narrowest that protects for long enough, or else for nearly as long as any
    followed: float  # the time up to which the options were run


def next_round(outlook: Outlook) -> NextRound | None:
    """Try one more round at the time when the outlook's R passes 1. None if it never does, or nothing vaccinates.

    The round is like the last campaign, whose youngest age it keeps, but is for all places. Without a unit of time,
    the outlook's length stands for ten years.
    """
    model, overdue = outlook.model, outlook.R_after > 1
    time = outlook.after if overdue else outlook.passes_one
    held = [own for own in vaccinations(model) if own.pulse.name in outlook.campaigns and own.protections]
    if time is None or not held:
        return None
    last = max(held, key=lambda own: max(outlook.campaigns[own.pulse.name], default=-1))
    definition = compact_of(model)
    sources = [coordinates(definition, move.source) for move in last.protections]
    ages = next((index for index in sources[0] if holds_ages(index) and all(index in own for own in sources)), None)
    shares = [Param(f"the next round's share {k}") for k in range(len(ages.labels) if ages else 1)]
    extended = choose_layout(_with_round(definition, last, ages, shares))
    system, values = lower(extended), run_values(extended, {**values_of(model), **dict.fromkeys([_WHEN, *shares], 0.0)})
    period = definition.period and definition.expand(definition.period)
    effective_R = EffectiveR(marked(model, choose_layout(definition)), values, period, outlook.season != "frozen")
    year = 365.25 * day_length(definition.calendar) if definition.calendar else outlook.t[-1] / FOLLOWED_YEARS
    times = time + FOLLOWED_YEARS * year * np.linspace(_AFTER, 1, SAMPLES + 1)
    options = []
    for words, reached in _ranges(ages, _eligible(outlook, last, ages)):
        chosen: dict[Expr, float] = {_WHEN: time, **dict(zip(shares, IMMUNISED * reached, strict=True))}
        states = run(system, {**values, **chosen}, times, _RTOL)
        R: list[float] = []
        while len(R) < len(times) and not (R and R[-1] > 1):
            R.append(effective_R(times[len(R)], states[len(R)], system.offset))
        lapses = float(np.interp(1, R[-2:], times[: len(R)][-2:])) if R[-1] > 1 else None
        options.append(RoundOption(words, R[0], lapses, None if lapses is None else outlook.date(lapses)))
    lasting = [(math.inf if own.lapses is None else own.lapses - time) * (own.R_after <= 1) for own in options]
    enough = min(ENOUGH_YEARS * year, NEARLY * max(lasting))
    advised = next((own for own, length in zip(options, lasting, strict=True) if length >= enough > 0), options[-1])
    return NextRound(time, outlook.date(time), overdue, IMMUNISED, tuple(options), advised, float(times[-1]))


def _with_round(definition: Definition, like: Vaccination, ages: Index | None, shares: Sequence[Param]) -> Definition:
    """The definition with a last pulse, which moves a share of each age to where another pulse moves susceptibles."""
    flows, moved, sizes = [], set[tuple[str, int]](), array_sizes(definition)
    by_age: Expr = Stack(tuple(shares)) if len(shares) > 1 else shares[0]
    for move in like.protections:
        target = next(iter(move.targets), None)
        arrivals = end_positions(definition, move.line)[1] if isinstance(move.line, Flow) else move.places
        if not isinstance(move.line, Flow) and definition.sizes.get(target or "") != definition.sizes[move.source]:
            arrivals = (0,) * len(move.places)
        # Each stratum is moved once, to the first of its targets.
        pairs = {a: b for a, b in zip(move.places[::-1], arrivals[::-1], strict=True) if (move.source, a) not in moved}
        if not (places := tuple(sorted(pairs))):
            continue
        moved |= {(move.source, k) for k in places}
        own = coordinates(definition, move.source)[ages] if ages else [0] * definition.sizes[move.source]
        amount = mul(picked(by_age, (own[k] for k in places), sizes), picked(State(move.source), places, sizes))
        targets = tuple(pairs[k] for k in places) if target in sizes else None
        flows.append(
            Flow(move.source, target, amount, like.pulse.place, places if move.source in sizes else None, targets)
        )
    added = (Parameter(own.name, ZERO, None, "", like.pulse.place) for own in (_WHEN, *shares))
    pulse = Pulse("the next round", At((_WHEN,)), tuple(flows), "", like.pulse.place)
    return replace(definition, parameters=(*definition.parameters, *added), pulses=(*definition.pulses, pulse))


def _eligible(outlook: Outlook, last: Vaccination, ages: Index | None) -> Floats:
    """The share of each age that is old enough for a dose, judged by whom the last campaign reached."""
    if ages is None:
        return np.ones(1)
    definition, states = compact_of(outlook.model), outlook.model.states
    known: dict[Expr, object] = {**values_of(outlook.model), TIME: max(outlook.campaigns[last.pulse.name], default=0.0)}
    for name in definition.sizes.keys() & definition.elements.keys():
        known[State(name)] = np.array([states[element] for element in definition.elements[name]])[:, None]
    reached = np.zeros(len(ages.labels))
    for name in {move.source for move in last.protections}:
        (share,) = Formulas(without_delays([last.shares[name]]))(known.__getitem__)
        np.maximum.at(reached, list(coordinates(definition, name)[ages]), np.nan_to_num(np.ravel(share)))
    if not reached.max() > 0:
        return np.ones(len(reached))
    return np.where(np.arange(len(reached)) < reached.argmax(), reached / reached.max(), 1.0)


def _ranges(ages: Index | None, eligible: Floats) -> Iterator[tuple[str, Floats]]:
    """Each range of ages in words, with the share of each stratum that is in it. It ends where a stratum does."""
    uppers = np.array([hi for _, hi in bands(ages.labels) or ()] if ages else [])
    edges = [hi for hi, share in zip(uppers[:-1], eligible, strict=False) if share > 0 and hi < math.inf]
    for limit in sorted({min(edges, key=lambda hi: abs(hi - usual)) for usual in USUAL_AGES} if edges else ()):
        yield f"under {limit:.3g} year{'' if limit == 1 else 's'}", eligible * (uppers <= limit)
    yield "all ages", eligible
