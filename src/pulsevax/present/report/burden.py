"""What the campaigns avert, and the scenarios side by side, as the text and figures that both pages show."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pulsevax.model.dates import year_length
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.model.scenarios import BASE, without_pulses
from pulsevax.numerics.arrays import Floats
from pulsevax.present.drawing import BLACK, COLOURS, GREEN
from pulsevax.present.report.protection import MOST_PLACES, campaign_calendar, infected_shapes, place_index
from pulsevax.present.report.wording import TextTable, moment
from pulsevax.present.words import amount, listed
from pulsevax.studies.batch import Resources
from pulsevax.studies.compare.comparing import Design, compare
from pulsevax.studies.compare.result import Comparison
from pulsevax.studies.compare.tallies import DOSES
from pulsevax.studies.compare.years import FEWEST_YEARS

NO_CAMPAIGNS = "no campaigns"  # with its space, no declared scenario can have this name
MOST_OUTCOMES = 4  # each has a table and a plot; `compare` gives the rest
_COLOURS = [colour for colour in COLOURS if colour not in (BLACK, GREEN)]  # those are the base and the campaigns
DIGITS = 3  # no planning model is better than this


class Averted(NamedTuple):
    """What the campaigns avert: a figure with its label for the top of a page, and a sentence on all outcomes."""

    figure: str
    label: str
    sentence: str


@dataclass(frozen=True)
class Burden:
    """A comparison of scenarios, ready to show.

    `rates` holds each outcome in each scenario within the intervals of `t`, in the unit that `per` names. `scenarios`
    says what each one changes. `averted` is None if the model has no calendar of campaigns.
    """

    lead: str
    scenarios: dict[str, str]
    tables: list[TextTable]
    places: TextTable | None
    t: Floats
    rates: dict[str, dict[str, Floats]]
    per: str
    colours: dict[str, str]
    campaigns: Floats
    averted: Averted | None
    notes: list[str]
    warnings: tuple[str, ...]


def has_burden(model: Model) -> bool:
    """Whether there is anything to compare: declared scenarios, or a calendar of campaigns to leave out."""
    return bool(compact_of(model).scenarios or campaign_calendar(model))


def burden(model: Model, until: float, rtol: float) -> Burden:
    """Compare the declared scenarios, the model as written, and the model without its calendar of campaigns."""
    definition, bare = compact_of(model), None
    if calendar := campaign_calendar(model):
        added = without_pulses(NO_CAMPAIGNS, calendar.names)
        bare = next((own for own in definition.scenarios if set(own.changes) == set(added.changes)), added)
        if bare is added:
            model = Model(replace(definition, scenarios=(*definition.scenarios, added)), settings_of(model))
    by = place_index([definition.outcomes[0].indices] if definition.outcomes else infected_shapes(definition)) or ()
    result = compare(model, until, None, None, by, Design(None, None, "sobol", 0), rtol, Resources(None, None, None))
    outcomes = [name for name in result.totals[BASE.name] if name != DOSES] or [DOSES]
    shown, span = outcomes[:MOST_OUTCOMES], f"From {moment(model, 0)} to {moment(model, until)}"
    notes = ["Cases are all new infections, reported or not."] * (not definition.outcomes)
    if result.doses and DOSES not in (*result.totals[BASE.name], *definition.sizes):
        notes.append(
            "Doses are those of pulses, and leave out any vaccination that is a steady flow. So the extra doses for "
            "each one averted are given only where a scenario differs in its pulses alone."
        )
    notes += [f"'pulsevax compare' also gives {listed(outcomes[len(shown) :])}."] * (shown != outcomes)
    widths = np.diff(result.t) / year_length(definition.calendar)  # so that part of a year does not look like a fall
    per = "a year" if definition.calendar else "per unit of time"
    if definition.calendar and until < year_length(definition.calendar) * FEWEST_YEARS:
        widths, per = np.diff(result.t), f"a {definition.calendar.unit.removesuffix('s')}"
    doses = {name: f" ({amount(own, DIGITS)} doses)" for name, own in (result.doses or {}).items() if own}
    return Burden(
        lead=f"{span}. What a scenario averts is measured against '{result.baseline}'.",
        scenarios={name: text + doses.get(name, "") for name, text in result.scenarios.items()},
        tables=[_totals(result, name) for name in shown],
        places=_places(result, shown[0], bare.name if bare else result.baseline) if by else None,
        t=result.t,
        rates={name: {own: result.series[own][name] / widths for own in result.scenarios} for name in shown},
        per=per,
        colours={name: _COLOURS[k % len(_COLOURS)] for k, name in enumerate(result.scenarios)} | {BASE.name: BLACK},
        campaigns=result.campaigns[BASE.name],
        averted=_averted(result, shown, bare.name, span) if bare else None,
        notes=notes,
        # The page has the warnings of the model as written from its own run.
        warnings=tuple(own for own in result.warnings if not own.startswith(f"in '{BASE.name}', ")),
    )


def _totals(result: Comparison, outcome: str) -> TextTable:
    usual, rows = result.totals[result.baseline][outcome], []
    for name in result.scenarios:
        averted = result.averted[name][outcome]
        cells = [amount(averted, DIGITS) + (f" ({averted / usual:.0%})" if usual > 0 else "")]
        if result.doses_per_averted:
            each = result.doses_per_averted[name][outcome]
            cells.append(amount(each, DIGITS) if each and averted > 0 else "")
        cells = [""] * len(cells) if name == result.baseline else cells
        rows.append([name, amount(result.totals[name][outcome], DIGITS), *cells])
    header = ["Scenario", outcome, "Averted", "Doses for each"][: 3 + any(any(row[3:]) for row in rows)]
    return TextTable(header, [row[: len(header)] for row in rows])


def _places(result: Comparison, outcome: str, other: str) -> TextTable:
    """The places with most of an outcome in the model as written, beside their totals in another scenario."""
    table, (index,) = result.table, result.by
    rows = zip(table["outcome"], table["scenario"], table[index], table["total"], strict=True)
    totals = {(scenario, str(place)): total for name, scenario, place, total in rows if name == outcome}
    ranked = sorted((place for name, place in totals if name == BASE.name), key=lambda own: -totals[BASE.name, own])
    groups = {place: [place] for place in ranked[:MOST_PLACES]}
    if rest := ranked[MOST_PLACES:]:
        groups[f"the other {len(rest)}" if len(rest) > 1 else rest[0]] = rest
    cells = [
        [name, *(amount(sum(totals[scenario, place] for place in own), DIGITS) for scenario in (BASE.name, other))]
        for name, own in groups.items()
    ]
    return TextTable([f"{outcome} by {index}", BASE.name, other], cells)


def _averted(result: Comparison, outcomes: list[str], bare: str, span: str) -> Averted:
    without = result.totals[bare]
    saved = {name: without[name] - result.totals[BASE.name][name] for name in outcomes}
    phrases: dict[str, list[str]] = {}
    for name, own in saved.items():
        share = f" ({abs(own) / without[name]:.0%})" if without[name] > 0 else ""
        phrases.setdefault("avert" if own >= 0 else "add", []).append(f"{amount(abs(own), DIGITS)} {name}{share}")
    sentence = f"{span}, the campaigns " + ", and ".join(f"{verb} {listed(own)}" for verb, own in phrases.items())
    if result.doses and (doses := result.doses[BASE.name] - result.doses[bare]) > 0:
        sentence += f", with {amount(doses, DIGITS)} doses"
    first = saved[outcomes[0]]
    return Averted(_short(abs(first)), f"{outcomes[0]} {'averted' if first >= 0 else 'added'}", f"{sentence}.")


def _short(value: float) -> str:
    """A figure that fits in large type, such as "26.4 million"."""
    size, word = next((own for own in ((1e9, " billion"), (1e6, " million")) if value >= own[0]), (1, ""))
    return amount(value / size, DIGITS) + word
