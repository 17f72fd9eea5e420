"""Measures over a grid or a list of points, as a labelled Dataset."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pulsevax._version import __version__
from pulsevax.model.model import Model, compact_of, packed_files, settings_of
from pulsevax.model.true_at_start import start_warnings
from pulsevax.studies.batch import Resources, run_all
from pulsevax.studies.points import Points, read_points
from pulsevax.studies.task import Task

FORMAT_VERSION = 1
POINT, REASON, ESTIMATED = "point", "reason", "estimated"
INPUTS = "pulsevax_inputs"  # the paths that the model read; in the encoding, which stays out of saved files
STRETCH = 2**14  # points that are checked at once, which keeps the arrays of a stratified model small


def sweep(
    model: Model, vary: object, measure: object, until: float | None, rtol: float, resources: Resources
) -> xr.Dataset:
    """A Dataset with each measure over the points of `vary`, the reasons for failures, and its own settings."""
    task, points = Task.checked(model, measure, until, rtol), read_points(model, vary)
    outcomes = run_all(task, points, resources)
    # A model may well have a parameter called R0, and a Dataset has one set of names for everything.
    taken = {*outcomes.values, POINT, REASON, ESTIMATED}
    labels = {name: f"{name} (varied)" if name in taken else name for name in points.columns}
    dims = tuple(labels.values()) if points.crossed else (POINT,)
    coords = {
        label: _variable(label if points.crossed else POINT, points.columns[name], {"varies": name})
        for name, label in labels.items()
    }
    variables: dict[str, Any] = {
        measure.text: _variable(dims, outcomes.values[measure.text].reshape(points.shape), {})
        for measure in task.measures
    }
    codes = outcomes.reason.astype(np.min_scalar_type(-len(outcomes.reasons))).reshape(points.shape)
    variables[REASON] = _variable(dims, codes, {"meanings": json.dumps(outcomes.reasons)})
    if task.has_thresholds:
        variables[ESTIMATED] = _variable(dims, outcomes.estimated.reshape(points.shape), {"method": outcomes.method})
    dataset = xr.Dataset(variables, coords, _attributes(task, points, outcomes.doubts("points")))
    dataset.encoding[INPUTS] = compact_of(model).sources
    return dataset


def _variable(dims: str | tuple[str, ...], data: NDArray[Any], attributes: dict[str, str]) -> xr.Variable:
    """On its usual path xarray imports Dask to ask whether an array is one of its own, which takes a second."""
    return xr.Variable(dims, data, attributes, fastpath=True)


def _attributes(task: Task, points: Points, doubts: list[str]) -> dict[str, object]:
    """NetCDF holds only numbers and text, so anything nested is JSON."""
    stretches = (points.between(first, first + STRETCH) for first in range(0, points.size, STRETCH))
    run = {"rtol": task.rtol} | ({} if task.until is None else {"until": task.until})
    return {
        "format_version": FORMAT_VERSION,
        "pulsevax_version": __version__,
        "title": task.model.title or compact_of(task.model).origin,
        "model": task.model.text,
        "files": json.dumps(packed_files(task.model)),
        "set": json.dumps(dict(settings_of(task.model))),
        **run,
        "warnings": json.dumps([*task.warnings, *start_warnings(task.model, stretches), *doubts]),
    }
