"""What the page can ask for. Each job takes the page's request, and gives plain data."""

import io
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from pulsevax.analysis.analyze import analyze
from pulsevax.analysis.imports import without_imports
from pulsevax.analysis.outlook.next_round import next_round
from pulsevax.analysis.simulate import simulate
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.linear import linearise
from pulsevax.analysis.threshold.problem import ROUGH
from pulsevax.errors import InputError, PulsevaxError
from pulsevax.language.rewrite import text_with_values
from pulsevax.model.campaigns import rounds_held
from pulsevax.model.dates import model_date
from pulsevax.model.model import Model, compact_of, finite, values_of
from pulsevax.model.system import run_values
from pulsevax.model.true_at_start import model_warnings
from pulsevax.numerics.arrays import Floats
from pulsevax.present.drawing import COLOURS
from pulsevax.present.explorer.clock import end_time, on_axis
from pulsevax.present.explorer.folder import parse_in
from pulsevax.present.export import write_csv
from pulsevax.present.report import protection, wording
from pulsevax.present.report.burden import burden, has_burden
from pulsevax.present.report.r0_map import LEVELS, SHADES, compute_r0_map, default_axes
from pulsevax.present.report.scales import AxisRange, axis_range, curves_to_draw
from pulsevax.present.report.timeout import within
from pulsevax.present.views.simulation import columns
from pulsevax.present.words import time_unit

Data = dict[str, Any]
T = TypeVar("T")
MOST_SLIDERS, MOST_CURVES, MOST_MARKS = 150, 60, 500  # with more, the page is slow to draw and hard to read
MAP_SECONDS = 2.5  # longer than for a report, as the page stays in use while the map is worked out
NEXT_ROUND_SECONDS = 15.0  # after which the verdict does without advice on the ages of the next campaign
QUICK_RTOL = 1e-7  # far finer than a screen shows
# Within this distance of 1, the quick R0 is too rough to say on which side of the threshold the model lies.
NEAR_IF_EXACT, NEAR_IF_ESTIMATED = 1e-3, 0.05
_parsed = lru_cache(maxsize=4)(parse_in)  # compiled code is kept by the identity of the parsed model


@dataclass(frozen=True)
class Request:
    """What the page sent for one job. Whatever is missing or of the wrong kind raises InputError when it is read."""

    folder: str | None
    origin: str
    body: Mapping[str, Any]

    def get(self, key: str, kind: type) -> Any:
        if not isinstance(value := self.body.get(key), kind):
            raise InputError("bad-request", f"the request lacks '{key}'", "reload the page")
        return value

    def written(self) -> Model:
        return _parsed(self.folder, self.get("text", str), self.origin)

    def model(self) -> Model:
        return self.written().with_values(self.get("values", dict))

    def until(self) -> float:
        return end_time(self.written(), self.body.get("until"))

    def span(self, key: str) -> AxisRange:
        given = self.get(key, dict)
        lo, hi = (finite(given.get(end), "each end of the map") for end in ("lo", "hi"))
        return AxisRange(str(given.get("name")), lo, hi, bool(given.get("log")) and min(lo, hi) > 0)


def fault(error: Exception) -> Data:
    if not isinstance(error, PulsevaxError):
        return {"code": "internal", "message": wording.reason(error), "place": None}
    at = error.place
    place = at and {"line": at.line, "column": at.column, "width": at.width, "source": at.source}
    return {"code": error.code, "message": wording.reason(error), "place": place}


def outline(request: Request) -> Data:
    """The sliders, and a first choice of what to show."""
    model = request.written()
    definition = compact_of(model)
    # With `start endemic` the initial values are only a first guess, so a slider would do nothing.
    values = {**model.parameters, **({} if definition.endemic else model.states)}
    descriptions = {d.name: d.description for d in definition.parameters + definition.states}
    # A matrix of parameters must not crowd out the rest.
    ranked = sorted(values, key=lambda name: (name not in model.controls, "[" in name))[:MOST_SLIDERS]
    sliders = [
        axis_range(model, name)._asdict()
        | {"value": values[name], "description": descriptions[name]}
        | {"group": "controls" if name in model.controls else "states" if name in model.states else "parameters"}
        for name in ranked
    ]
    calendar = protection.leading_calendar(model)
    until = protection.end_of_run(model, calendar)
    return {
        "title": model.title,
        "sliders": sliders,
        "left_out": len(values) - len(sliders),
        "axes": [name for name in default_axes(model) if name in ranked],
        "until": until,
        "until_date": str(model_date(until, definition.calendar) or ""),
        "calendar": bool(calendar),
        "scenarios": has_burden(model),
        "unit": time_unit(model),
        "palette": {"curves": COLOURS, "levels": LEVELS, "shades": SHADES},
    }


def quick(request: Request) -> Data:
    """A rough threshold and the run. Either may fail without the other. A calendar of campaigns has no threshold."""
    model = request.model()
    answer: Data = {"values": {**model.parameters, **model.states}, "dates": wording.dates_of_values(model)}
    for key, work in (("threshold", _threshold), ("run", partial(_run, request=request))):
        try:
            answer[key] = work(model)
        except PulsevaxError as error:
            answer[key] = {"error": fault(error)}
    return answer


def _long_run(model: Model, work: Callable[[Model], T]) -> tuple[T, bool]:
    """Do work that needs an infection-free state, and say whether imported cases had to be left out for it."""
    try:
        return work(model), False
    except InputError as error:
        if error.code != "no-infection-free-state" or not (closed := without_imports(model)):
            raise
    return work(closed), True


def _threshold(model: Model) -> Data:
    if protection.leading_calendar(model):
        return {}
    invasion, _ = _long_run(model, lambda own: Invasion(own, ROUGH))
    R0 = invasion.R0
    if invasion.collapsed:
        headline, tone = wording.COLLAPSE
    elif math.isnan(R0) or abs(R0 - 1) < (NEAR_IF_EXACT if invasion.exact else NEAR_IF_ESTIMATED):
        headline, tone = "The infection is near its threshold.", "caution"
    else:
        # Whether a large outbreak dies out too is for the full verdict to say.
        headline, tone = wording.HEADLINES["persists"] if R0 > 1 else ("A small outbreak dies out.", "good")
    return {"headline": headline, "tone": tone, "R0": wording.figure(R0, 3 if invasion.exact else 2)}


def _run(model: Model, request: Request) -> Data:
    run = simulate(model, request.until(), rtol=QUICK_RTOL)
    t, curves, infected = curves_to_draw(run)
    notes, held = [wording.with_dates(model, note) for note in run.warnings], rounds_held(model, run.pulses)
    # A pulse that fires all the time, as weekly ageing does, must not hide the campaigns.
    marked = [own for own in held.values() if len(own) <= MOST_MARKS] or list(held.values())
    times = np.unique(np.concatenate([np.empty(0), *marked]))
    if len(curves) > MOST_CURVES:
        notes.append(f"only the first {MOST_CURVES} states are drawn; the data that you can download has all")
    if len(times) > MOST_MARKS:
        notes.append(f"the {len(times):,} pulse times are too many to mark")
    elif len(marked) < len(held):
        notes.append(f"pulses that fire more than {MOST_MARKS} times are not marked")
    return {
        "t": on_axis(model, t, t[-1]),
        "curves": [{"name": k, "y": _numbers(x), "infected": k in infected} for k, x in curves.items()][:MOST_CURVES],
        "pulses": on_axis(model, times, t[-1]) if len(times) <= MOST_MARKS else [],
        "warnings": notes,
    }


def verdict(request: Request) -> Data:
    """What `analyze` finds; or for a calendar of campaigns what `outlook` does, with R through time."""
    model = request.model()
    if not (calendar := protection.leading_calendar(model)):
        analysis, imports = _long_run(model, analyze)
        return _finding(model, wording.finding(analysis, imports), analysis.warnings)
    end, next_one = request.until(), None
    outlook = protection.protection(model, calendar, end, QUICK_RTOL)
    with suppress(PulsevaxError):
        next_one = within(NEXT_ROUND_SECONDS, lambda: next_round(outlook))
    course = {
        "t": on_axis(model, outlook.t, end),
        "R": _numbers(outlook.R),
        "campaigns": on_axis(model, protection.rounds(outlook), end),
        "history": protection.history(outlook),
        "places": (places := protection.places(outlook)) and places._asdict(),
    }
    return _finding(model, protection.finding(outlook, next_one), outlook.warnings) | {"protection": course}


def _finding(model: Model, finding: wording.Finding, warnings: tuple[str, ...]) -> Data:
    dated = [wording.with_dates(model, warning) for warning in warnings]
    return finding._asdict() | {"steps": [step._asdict() for step in finding.steps], "warnings": dated}


def scenarios(request: Request) -> Data:
    """The scenarios side by side, and what the campaigns avert."""
    model, end = request.model(), request.until()
    found, known = burden(model, end, QUICK_RTOL), set(model_warnings(model))  # the run shows those
    return vars(found) | {
        "tables": [table._asdict() for table in found.tables],
        "places": found.places and found.places._asdict(),
        "averted": found.averted and found.averted._asdict(),
        "t": on_axis(model, found.t, end),
        "rates": {name: {own: _numbers(x) for own, x in rates.items()} for name, rates in found.rates.items()},
        "campaigns": on_axis(model, found.campaigns, end),
        "warnings": [wording.with_dates(model, warning) for warning in found.warnings if warning not in known],
    }


def plane(request: Request) -> Data:
    model, across, up = request.model(), request.span("x"), request.span("y")
    if across.name == up.name or not {across.name, up.name} <= model.parameters.keys():
        raise InputError("no-map", "a map needs two different parameters")
    if linearise(model, in_loops=True).imports_go_on(run_values(compact_of(model), values_of(model))):
        model = without_imports(model) or model
    found = compute_r0_map(model, across, up, MAP_SECONDS)
    grids = {"R0": _numbers(found.R0), "shade": _numbers(found.shade)}
    return {"x": found.x.tolist(), "y": found.y.tolist(), "notes": found.notes, **grids}


def model_file(request: Request) -> Data:
    return {"content": text_with_values(request.model())}


def data_file(request: Request) -> Data:
    file = io.StringIO()
    write_csv(columns(simulate(request.model(), request.until())), file)
    return {"content": file.getvalue()}


def _numbers(values: Floats) -> Any:
    """As nested lists, with None for what JSON cannot hold."""
    known = np.isfinite(values)
    return values.tolist() if known.all() else np.where(known, values, np.array(None)).tolist()


JOBS: dict[str, Callable[[Request], Data]] = {
    "outline": outline,
    "quick": quick,
    "verdict": verdict,
    "scenarios": scenarios,
    "map": plane,
    "model": model_file,
    "data": data_file,
}
