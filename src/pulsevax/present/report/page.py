"""Gathering the parts of a report, each on its own, and filling in the page."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import jinja2
import numpy as np
from markupsafe import Markup, escape

from pulsevax._version import __version__
from pulsevax.analysis.analyze import analyze
from pulsevax.analysis.imports import without_imports
from pulsevax.analysis.outlook import Outlook
from pulsevax.analysis.outlook.next_round import next_round
from pulsevax.analysis.results import Analysis
from pulsevax.analysis.sensitivity import sensitivity
from pulsevax.analysis.simulate import simulate
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.errors import ComputationError, InputError
from pulsevax.model.campaigns import rounds_held
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.model.true_at_start import model_warnings
from pulsevax.present.infections import as_stated
from pulsevax.present.report import pictures, protection, wording
from pulsevax.present.report.burden import burden, has_burden
from pulsevax.present.report.diagram import diagram
from pulsevax.present.report.equations import equations
from pulsevax.present.report.r0_map import LEVELS, SHADES, compute_r0_map, default_axes
from pulsevax.present.report.result import Report
from pulsevax.present.report.scales import axis_range, curves_to_draw
from pulsevax.present.report.timeout import within
from pulsevax.present.terminal import printable_lines
from pulsevax.present.words import count, described, listed, number

T = TypeVar("T")
MOST_BARS = 15  # the largest elasticities; the page says how many it leaves out
MOST_VALUES = 120  # rows in each table of values, likewise
MOST_STRATA = 4  # a name with more has one row, with the range of its values
SECONDS = 30.0  # the time limit of each part, so that one slow part cannot hold up the page
LEADING_SECONDS = 180.0  # that of the parts on the first screen, which take several runs each
_LEADING = ("scenarios", "next campaign")
RTOL = 1e-8  # that of `simulate`, `outlook` and `compare`, so that the page and those commands agree
_PAGES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _whole_dates(text: str) -> Markup:
    """The text, escaped, with its dates marked so that no line breaks inside one."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r"<time>\g<0></time>", str(escape(text))))


_PAGES.filters["whole_dates"] = _whole_dates


class ElasticityBar(NamedTuple):
    """One bar of the chart of elasticities, with its parameter's name and its value as text."""

    name: str
    text: str
    share: float  # of the longest, with its sign


class _Parts:
    """Collects, while a report is built, its warnings and the reason why each missing part is missing."""

    def __init__(self) -> None:
        self.missing: dict[str, str] = {}
        self.warnings: list[str] = []
        self.closed: Model | None = None  # the model without its imported cases, if R0 needs them left out

    def attempt(self, name: str, work: Callable[[], T]) -> T | None:
        """Return what `work` returns. If it fails, note the reason under `name` and return None."""
        try:
            return work()
        except Exception as error:  # whatever befalls one part, the others are still worth reading
            self.missing[name] = wording.reason(error)
            return None

    def timed(self, name: str, work: Callable[[], T]) -> T | None:
        """`attempt`, within the time limit of the part that has this name."""
        return self.attempt(name, partial(within, LEADING_SECONDS if name in _LEADING else SECONDS, work))


def build(model: Model, until: float | None) -> Report:
    """Compute every part of the report and fill in the page. A part that fails is left out, with its reason."""
    definition, parts = compact_of(model), _Parts()
    parts.warnings += model_warnings(model)
    calendar = protection.leading_calendar(model)
    end = cache(lambda: until or protection.end_of_run(model, calendar))
    sections: dict[str, Callable[[], object]] = {
        "diagram": lambda: diagram(model),
        "equations": lambda: equations(model),
        "trajectory": lambda: _trajectory(model, end(), parts),
    }
    if has_burden(model):
        sections["scenarios"] = lambda: _scenarios(model, end(), parts)
    analysis, outlook = None, None
    if calendar:
        outlook = parts.attempt("verdict", lambda: protection.protection(model, calendar, end(), RTOL))
        finding = _outlook_finding(outlook, parts) if outlook else None
        if outlook:
            sections["protection"] = partial(_protection, outlook)
    else:
        analysis = parts.attempt("verdict", lambda: _long_run(model, parts))
        finding = _long_run_finding(analysis, parts) if analysis else None
        closed = parts.closed or model
        sections |= {"map": lambda: _map(closed, analysis), "sensitivities": lambda: _sensitivities(closed, parts)}
    found = {name: parts.timed(name, work) for name, work in sections.items()}
    if found["trajectory"]:
        found["run_error"] = parts.timed("error of the run", lambda: _run_error(model, end()))
    warnings = tuple(dict.fromkeys(wording.with_dates(model, warning) for warning in parts.warnings))
    # A path would tell the reader about the author's computer.
    name = "" if definition.origin == "<text>" else os.path.basename(definition.origin)
    dates = wording.dates_of_values(model)
    html = _PAGES.get_template("report.html").render(
        found,
        title=model.title or name or "Untitled model",
        changes=[f"{key} = {dates.get(key) or number(value, 8)}" for key, value in settings_of(model).items()],
        finding=finding,
        missing=parts.missing,
        warnings=[warning.replace(definition.origin, name or definition.origin) for warning in warnings],
        tables=list(_tables(model)),
        pulses=[pulse.declared_name for pulse in definition.pulses],
        assumptions=list(_assumptions(model, analysis, outlook)),
        errors=list(_errors(analysis)) if analysis else [],
        dated=bool(calendar),
        levels=LEVELS,
        shades=SHADES,
        text=printable_lines(model.text.expandtabs(4)).rstrip(),
        files=[os.path.basename(file) for file, _ in definition.files],
        version=__version__,
    )
    headline = finding.headline if finding else "There is no verdict."
    return Report(model, html, None, headline, MappingProxyType(parts.missing), warnings)


def _outlook_finding(outlook: Outlook, parts: _Parts) -> wording.Finding:
    parts.warnings += outlook.warnings
    next_one = parts.timed("next campaign", lambda: next_round(outlook))
    return protection.finding(outlook, next_one)


def _protection(outlook: Outlook) -> dict[str, Any]:
    return {
        "picture": pictures.protection(outlook),
        "history": protection.history(outlook),
        "places": protection.places(outlook),
    }


def _scenarios(model: Model, until: float, parts: _Parts) -> dict[str, Any]:
    found = burden(model, until, RTOL)
    parts.warnings += found.warnings
    return {"picture": pictures.burden_by_year(model, found), **vars(found)}


def _long_run(model: Model, parts: _Parts) -> Analysis:
    """Analyse the model, without its imported cases if it has any."""
    try:
        return _analysis(model, parts)
    except InputError as error:
        if error.code != "no-infection-free-state" or not (closed := without_imports(model)):
            raise
    parts.closed = closed
    return _analysis(closed, parts)


def _long_run_finding(analysis: Analysis, parts: _Parts) -> wording.Finding:
    parts.warnings += analysis.warnings
    finding = wording.finding(analysis, imports=parts.closed is not None)
    if "critical values" in parts.missing:
        advice = "Finding what each control must be took too long for this report. 'pulsevax analyze' has no limit."
        return finding._replace(advice=advice)
    return finding


def _analysis(model: Model, parts: _Parts) -> Analysis:
    """Analyse the model. If the critical values take too long, do without them: only the verdict is worth any wait."""
    if model.controls:
        try:
            return within(SECONDS, lambda: analyze(model))
        except ComputationError as error:
            if error.code != "too-slow":
                raise
            parts.missing["critical values"] = wording.reason(error)
        model = Model(replace(compact_of(model), controls=()), settings_of(model))
    return analyze(model)


def _trajectory(model: Model, until: float, parts: _Parts) -> dict[str, Any]:
    run = simulate(model, until, rtol=RTOL)
    parts.warnings += run.warnings
    held = rounds_held(model, run.pulses)
    fired = [f"'{name}' ({count(len(np.unique(times)), 'time')})" for name, times in held.items() if len(times)]
    summed = len(curves_to_draw(run)[1]) < len(run.states)
    words = {"end": wording.moment(model, run.t[-1]), "fired": listed(fired), "summed": summed}
    return {"picture": pictures.trajectory(run), **words}


def _run_error(model: Model, until: float) -> str:
    """A sentence on the run's numerical error, which is measured by repeating it at a finer tolerance."""
    times = np.linspace(0, until, 201)
    usual, finer = (simulate(model, times=times, rtol=rtol) for rtol in (RTOL, RTOL / 100))
    change = max(np.abs(usual[name] - x).max() / (np.abs(x).max() or 1) for name, x in finer.states.items())
    doubt = " That is large: read the curves' general shape, not their details." if change > 1e-3 else ""
    return (
        f"The run has a relative tolerance of {RTOL:g}. With one 100 times finer, at 201 even times, no state "
        f"changed by more than {number(change, 2)} of its largest value.{doubt}"
    )


def _map(model: Model, analysis: Analysis | None) -> dict[str, Any]:
    if len(names := default_axes(model)) < 2 and model.infected:
        raise InputError("no-map", "a map needs two parameters, and the model has fewer")
    if not model.infected:
        Invasion(model)  # which says what is lacking
    across, up = (axis_range(model, name, analysis.critical.get(name) if analysis else None) for name in names)
    r0_map = compute_r0_map(model, across, up)
    return {
        "picture": pictures.elimination_map(model, r0_map, across, up),
        "names": names,
        "notes": r0_map.notes,
        "side": len(r0_map.x),
        "any_safe": bool((r0_map.R0 < 1).any()),
        "backward": bool(analysis and (analysis.direction == "backward" or analysis.verdict == "bistable")),
    }


def _sensitivities(model: Model, parts: _Parts) -> dict[str, Any]:
    result = sensitivity(model)
    parts.warnings += result.warnings
    known = {name: value for name, value in result.elasticity.items() if value is not None}
    if not known:
        raise ComputationError("no-elasticity", "R0 has no elasticity to any parameter at these values")
    names = sorted(known, key=lambda name: -round(abs(known[name]), 6))[:MOST_BARS]
    longest = max(abs(known[names[0]]), 0.01)
    bars = []
    for name in names:
        value, error = known[name], result.error[name] or 0
        text = f"{value:+.2f}%" if abs(value) >= 0.005 else "0.00%"
        text += f" ± {number(error, 1)}" if error > 0.005 else ""
        bars.append(ElasticityBar(described(model, name), text.replace("-", "−"), value / longest))
    return {"bars": bars, "more": len(known) - len(bars), "unknown": [n for n in result.elasticity if n not in known]}


def _tables(model: Model) -> Iterator[tuple[str, list[tuple[str, str, str, str]], int]]:
    """Each table's heading, its rows (name, value, meaning, role), and how many were left out."""
    definition = compact_of(model)
    roles = dict.fromkeys(model.controls, "control") | dict.fromkeys(model.infected, "infected")
    values, dates = {**model.parameters, **model.states}, wording.dates_of_values(model)
    long = {name: block for block in definition.blocks if len(block.elements) > MOST_STRATA for name in block.elements}
    for heading, declared in (("Parameter", definition.parameters), ("State at the start", definition.states)):
        rows = [(name, text, "", "") for name, text in definition.texts] if heading == "Parameter" else []
        for item in declared:
            row = (
                item.name,
                dates.get(item.name) or number(values[item.name], 6),
                item.description,
                roles.get(item.name, ""),
            )
            if (block := long.get(item.name)) is None or item.name in model.controls:
                rows.append(row)
            elif item.name == block.elements[0]:
                own = [values[element] for element in block.elements]
                span = " to ".join(dict.fromkeys(number(end, 3) for end in (min(own), max(own))))
                rows.append((f"{block.name} ({len(own)} values)", span, *row[2:]))
        if rows:
            yield heading, rows[:MOST_VALUES], max(0, len(rows) - MOST_VALUES)


def _assumptions(model: Model, analysis: Analysis | None, outlook: Outlook | None) -> Iterator[str]:
    yield "The results follow from the model and the values above, taken as exact. Nothing here checks them."
    yield "The model has no chance in it. In a small population an infection can die out, or be brought back, by luck."
    if pulses := compact_of(model).pulses:
        spread = any(pulse.delivery and pulse.delivery.whole for pulse in pulses)
        yield "Each pulse acts at one instant" + (", or once on each day of a round that is spread." if spread else ".")
    if outlook:
        season = ", with the season averaged out" if outlook.season else ""
        yield f"R is what one case would cause if the uninfected stayed as they are at that moment{season}."
        if compact_of(model).files:
            yield "Values that a table gives through time stay at their last once the table ends."
    if analysis is None:
        return
    yield "R0 is for the long run, with the model's interventions in force, when the infection is rare."
    if analysis.new_infections:
        terms = as_stated(model, analysis.new_infections)
        yield (
            "R0 counts these as new infections: "
            + "; ".join(f"{term:.300}" for term in terms[:6])
            + (f"; and {len(terms) - 6} more." if len(terms) > 6 else ".")
        )
    if analysis.tried:
        yield "R0 speaks only of small outbreaks, so these were tried too: " + "; ".join(analysis.tried) + "."


def _errors(analysis: Analysis) -> Iterator[str]:
    kind = "a long-run estimate, with an error of about" if analysis.estimate else "with an estimated error of"
    yield f"R0 is {number(analysis.R0, 4 if analysis.estimate else 8)}, {kind} {number(analysis.R0_error, 1)}."
    calendar, rate = compact_of(analysis.model).calendar, number(analysis.growth_rate, 2 if analysis.estimate else 5)
    unit = f" a {calendar.unit.removesuffix('s')}" if calendar else ""
    yield f"A small outbreak has a growth rate of {rate}{unit}."
