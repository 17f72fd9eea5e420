"""What the page can ask for. Each job takes the page's request, and gives plain data."""

import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pulsevax.analysis.analyze import analyze
from pulsevax.analysis.simulate import simulate
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.problem import ROUGH
from pulsevax.errors import InputError, PulsevaxError
from pulsevax.language.rewrite import text_with_values
from pulsevax.model.model import Model, compact_of, finite
from pulsevax.numerics.arrays import Floats
from pulsevax.present.drawing import COLOURS
from pulsevax.present.explorer.folder import parse_in
from pulsevax.present.export import write_csv
from pulsevax.present.report import wording
from pulsevax.present.report.r0_map import LEVELS, SHADES, compute_r0_map, default_axes
from pulsevax.present.report.scales import AxisRange, axis_range, curves_to_draw, horizon
from pulsevax.present.views.simulation import columns
from pulsevax.present.words import time_unit

Data = dict[str, Any]
MOST_SLIDERS, MOST_CURVES, MOST_MARKS = 150, 60, 500  # with more, the page is slow to draw and hard to read
MAP_SECONDS = 2.5  # longer than for a report, as the page stays in use while the map is worked out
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
    definition, values = compact_of(model), {**model.parameters, **model.states}
    descriptions = {d.name: d.description for d in definition.parameters + definition.states}
    # A matrix of parameters must not crowd out the rest.
    ranked = sorted(values, key=lambda name: (name not in model.controls, "[" in name))[:MOST_SLIDERS]
    sliders = [
        axis_range(model, name)._asdict()
        | {"value": values[name], "description": descriptions[name]}
        | {"group": "controls" if name in model.controls else "states" if name in model.states else "parameters"}
        for name in ranked
    ]
    return {
        "title": model.title,
        "sliders": sliders,
        "left_out": len(values) - len(sliders),
        "axes": [name for name in default_axes(model) if name in ranked],
        "until": horizon(model),
        "unit": time_unit(model),
        "palette": {"curves": COLOURS, "levels": LEVELS, "shades": SHADES},
    }


def quick(request: Request) -> Data:
    """A rough threshold and the run. Either may fail without the other."""
    model = request.model()
    answer: Data = {"values": {**model.parameters, **model.states}}
    for key, work in (("threshold", _threshold), ("run", partial(_run, request=request))):
        try:
            answer[key] = work(model)
        except PulsevaxError as error:
            answer[key] = {"error": fault(error)}
    return answer


def _threshold(model: Model) -> Data:
    invasion = Invasion(model, ROUGH)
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
    run = simulate(model, finite(request.body.get("until"), "the end of the run"), rtol=QUICK_RTOL)
    t, curves, infected = curves_to_draw(run)
    notes, times = list(run.warnings), np.unique(np.concatenate([np.empty(0), *run.pulses.values()]))
    if len(curves) > MOST_CURVES:
        notes.append(f"only the first {MOST_CURVES} states are drawn; the data that you can download has all")
    if len(times) > MOST_MARKS:
        notes.append(f"the {len(times):,} pulse times are too many to mark")
    return {
        "t": t.tolist(),
        "curves": [{"name": k, "y": _numbers(x), "infected": k in infected} for k, x in curves.items()][:MOST_CURVES],
        "pulses": times.tolist() if len(times) <= MOST_MARKS else [],
        "warnings": notes,
    }


def verdict(request: Request) -> Data:
    analysis = analyze(request.model())
    finding = wording.finding(analysis)
    return finding._asdict() | {"steps": [step._asdict() for step in finding.steps], "warnings": analysis.warnings}


def plane(request: Request) -> Data:
    model, across, up = request.model(), request.span("x"), request.span("y")
    if across.name == up.name or not {across.name, up.name} <= model.parameters.keys():
        raise InputError("no-map", "a map needs two different parameters")
    found = compute_r0_map(model, across, up, MAP_SECONDS)
    grids = {"R0": _numbers(found.R0), "shade": _numbers(found.shade)}
    return {"x": found.x.tolist(), "y": found.y.tolist(), "notes": found.notes, **grids}


def model_file(request: Request) -> Data:
    return {"content": text_with_values(request.model())}


def data_file(request: Request) -> Data:
    file = io.StringIO()
    write_csv(columns(simulate(request.model(), finite(request.body.get("until"), "the end of the run"))), file)
    return {"content": file.getvalue()}


def _numbers(values: Floats) -> Any:
    """As nested lists, with None for what JSON cannot hold."""
    known = np.isfinite(values)
    return values.tolist() if known.all() else np.where(known, values, np.array(None)).tolist()


JOBS: dict[str, Callable[[Request], Data]] = {
    "outline": outline,
    "quick": quick,
    "verdict": verdict,
    "map": plane,
    "model": model_file,
    "data": data_file,
}
