"""`compare`: checking what is asked, running the scenarios, and gathering the result."""

from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from pulsevax.analysis.runs import frozen, output_times, tolerance
from pulsevax.errors import ComputationError, InputError, suggest
from pulsevax.model.definition import stem
from pulsevax.model.model import Model, compact_of, settings_of
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.batch import Resources, whole
from pulsevax.studies.compare.figures import Figures, mapped
from pulsevax.studies.compare.result import Comparison
from pulsevax.studies.compare.runs import run_once, run_samples, systems_of, warnings_of
from pulsevax.studies.compare.tallies import ScenarioSystem
from pulsevax.studies.compare.task import ScenarioTask, scenario_system
from pulsevax.studies.compare.years import intervals

FEWEST_SAMPLES = 40  # with fewer, no sample lies beyond the ends of a 95% interval
_HEADINGS = ("scenario", "outcome", "total", "averted")


class Design(NamedTuple):
    """What is uncertain, and how it is sampled, as for `uncertainty`."""

    draws: object
    samples: int | None
    method: str
    seed: int


def compare(
    model: Model,
    until: float,
    since: float | None,
    baseline: str | None,
    by: object,
    design: Design,
    rtol: float,
    resources: Resources,
) -> Comparison:
    """Run every scenario and compare it with the baseline. `pulsevax.compare` documents the arguments."""
    (end, _), start, rtol = output_times(until, None, None), since or 0.0, tolerance(rtol)
    if not 0 <= start < end:
        raise InputError("bad-value", f"since is t = {start:g}, outside the run", f"choose it from 0 to below {end:g}")
    definition, splits = compact_of(model), _splits(by)
    by_year = "year" in splits and all(index.name != "year" for index in definition.indices)
    indices = tuple(name for name in splits if name != "year" or not by_year)
    t, years = intervals(definition.calendar, start, end, by_year)
    shared = scenario_system(model, indices)
    texts = {scenario.name: scenario.text for scenario in shared.scenarios}
    baseline = next(iter(texts)) if baseline is None else baseline
    if not isinstance(baseline, str) or baseline not in texts:
        raise InputError("unknown-name", f"the model has no scenario {baseline!r:.60}", suggest(str(baseline), texts))
    texts = {baseline: texts[baseline]} | texts
    drawn, distributions, doubts = _draw(model, design, resources)
    systems = systems_of(model, indices)
    runs = run_once(systems, t, rtol, resources.workers)
    paths = {name: run.totals[None] for name, run in runs.items()}
    if drawn:
        paths, failures = run_samples(ScenarioTask(model, (), end, rtol, t, by=indices), systems, drawn, resources)
        doubts += failures
    done = np.all([np.isfinite(own).all(axis=(1, 2)) for own in paths.values()], axis=0)
    if not done.any():
        raise ComputationError("all-failed", "no sample could be run in every scenario", "check the distributions")
    figures = Figures(shared, {name: np.diff(paths.pop(name)[done], axis=1) for name in texts}, baseline, rtol)
    if by_year and not definition.calendar:
        doubts.append("the model names no unit of time, so a year is taken to be one unit; add 'time in years'")
    if drawn and done.sum() < FEWEST_SAMPLES:
        doubts.append(f"{done.sum()} samples are too few for 95% intervals, which come out too narrow")

    def every_sample(values: Floats) -> Floats:
        padded = np.full(len(done), np.nan)
        padded[done] = values
        return padded

    return Comparison(
        model=model,
        scenarios=_read_only(texts),
        baseline=baseline,
        since=start,
        until=end,
        totals=_read_only(mapped(figures.totals, _mean)),
        averted=_read_only(mapped(figures.averted, _mean)),
        doses=_read_only(mapped(figures.doses, _mean)) if figures.doses else None,
        doses_per_averted=_read_only(figures.doses_per_averted()) if figures.doses else None,
        by=splits,
        table=_read_only(figures.table(splits, years if by_year else None, bool(drawn))),
        t=frozen(t),
        series=_read_only(mapped(figures.series, _mean)),
        campaigns=_read_only({name: runs[name].campaigns for name in texts}),
        samples=int(done.sum()) if drawn else None,
        distributions=_read_only(distributions),
        intervals=_read_only(figures.intervals() if drawn else {}),
        probability=_read_only(figures.probability() if drawn else {}),
        sample_totals=_read_only(mapped(figures.totals, every_sample) if drawn else {}),
        _sources=tuple({path: None for own in systems.values() for path in compact_of(own.given).sources}),
        warnings=(
            *warnings_of(shared, runs),
            *doubts,
            *_remarks(model, shared, indices, drawn),
        ),
    )


def _splits(by: object) -> tuple[str, ...]:
    """What to split the table by, from a list or from text with commas."""
    names: list[Any] = (
        by.split(",") if isinstance(by, str) else list(by) if isinstance(by, Iterable) else [by] if by else []
    )
    for name in names:
        if not isinstance(name, str):
            raise InputError("bad-option", f"totals cannot be split by {name!r:.60}", 'write by=["year", "age"]')
        if name.strip() in _HEADINGS:
            message = f"totals cannot be split by '{name.strip()}', which is a heading of the table already"
            raise InputError("bad-option", message, "leave it out; if it is an index, rename that")
    return tuple(dict.fromkeys(name.strip() for name in names))


def _draw(model: Model, design: Design, resources: Resources) -> tuple[dict[str, Floats], dict[str, str], list[str]]:
    """The samples, the distributions that they come from, and warnings. All are empty if nothing is uncertain."""
    if design.draws is None:
        if design.samples is not None:
            raise InputError("bad-option", "samples were asked for, but nothing is uncertain", "add --draw or --points")
        return {}, {}, [] if resources.client is None else ["nothing is uncertain, so the cluster was not used"]
    from pulsevax.studies.sampling import read_sampler
    from pulsevax.studies.uncertainty import MOST_SAMPLES, USUAL_SAMPLES

    sampler = read_sampler(model, design.draws)
    samples = (sampler.rows or USUAL_SAMPLES) if design.samples is None else design.samples
    seed = whole(design.seed, "the seed", 0, 2**32 - 2)
    drawn = sampler.draw(whole(samples, "samples", 2, MOST_SAMPLES), design.method, seed)
    return drawn, sampler.texts, list(sampler.warnings)


def _remarks(model: Model, shared: ScenarioSystem, indices: Iterable[str], drawn: Iterable[str]) -> Iterator[str]:
    """Warnings of what was asked for and had less effect than the user may think."""
    for index in indices:
        for tally in shared.tallies.values():
            if all(own.name != index for own in tally.indices):
                yield f"'{tally.name}' has no strata of '{index}', so its rows are for all of them together"
    given = {*settings_of(model), *drawn}
    for scenario in shared.scenarios:
        fixed = {
            stem(name)
            for change in scenario.changes
            if change.kind == "value"
            for name, value in zip(change.names, change.values, strict=True)
            if name in given and not value.children
        }
        for name in sorted(fixed):
            yield f"scenario '{scenario.name}' gives {name} a value of its own, in place of the one set or drawn"


def _mean(values: Floats) -> Any:
    mean = values.mean(axis=0)
    return mean if np.ndim(mean) else float(mean)


def _read_only(value: Any) -> Any:
    if isinstance(value, Mapping):
        return MappingProxyType({key: _read_only(item) for key, item in value.items()})
    return frozen(value) if isinstance(value, np.ndarray) else value
