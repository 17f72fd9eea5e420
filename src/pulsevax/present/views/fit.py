"""A fit: its estimates, and the data beside the model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pulsevax.formats.dates import model_date
from pulsevax.model.definition import Calendar
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.present.blocks import Headline, Paragraph, SummaryBlock, TableBlock
from pulsevax.present.drawing import BLACK, BLUE, GREY, VERMILION, entitle, label, legend_below
from pulsevax.present.words import caption, count, listed, number
from pulsevax.studies.fit.reading import FitReading
from pulsevax.studies.fit.result import (
    FORECAST_LEVEL,
    Estimate,
    Fit,
    Forecast,
    Match,
    joint_samples_of,
    observation_table_of,
    unfitted_model_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pulsevax.present.export import Columns

_NOISES = {"normal": "normal", "poisson": "Poisson", "negbin": "negative binomial"}
_MOST_COLUMNS = 6  # of the table, that are named in a sentence
_MOST_SERIES = 6  # observed columns that are drawn; each takes two panels
_MOST_AHEAD, _FEWEST_AHEAD = 60, 2  # rows of forecasts in a summary: in all, and for each series


def given_model(result: Fit) -> Model:
    return unfitted_model_of(result)


def summary(result: Fit) -> list[SummaryBlock]:
    rows = sum(len(match.t) for match in result.series.values())
    names = list(result.series)
    if len(names) > _MOST_SERIES:
        names[2:] = [f"{len(names) - 2} more series"]
    blocks: list[SummaryBlock] = [
        Paragraph(caption(given_model(result)), "faint"),
        Headline(f"Fitted to {count(rows, 'value')} of {listed(names)}, with {_noise(result)}."),
    ]
    if calendar := result.calendar:
        blocks.append(Paragraph(f"Time is in {calendar.unit}, and t = 0 is {calendar.start}."))
    blocks.append(Paragraph(_reading(result.reading), "faint"))
    estimates: list[tuple[str, Estimate | None]] = list(result.estimates.items())
    estimates += [("R0 of the fit" if "R0" in result.estimates else "R0", result.R0)] if result.R0 else []
    estimates += [(f"critical {name}", estimate) for name, estimate in result.critical.items()]
    table = [[name, *_cells(estimate, bool(joint_samples_of(result)))] for name, estimate in estimates]
    blocks.append(TableBlock(("", "estimate", "95% interval"), table, "<><"))
    if result.diagnostics:
        table = [
            [name, number(d["median"]), _interval(d["lower"], d["upper"]), f"{d['r_hat']:.3f}", f"{d['ess']:.0f}"]
            for name, d in result.diagnostics.items()
        ]
        blocks.append(TableBlock(("posterior", "median", "95% interval", "R-hat", "effective size"), table, "<><>>"))
    blocks.append(Paragraph(f"Log-likelihood {result.log_likelihood:.2f}, AIC {result.AIC:.2f}."))
    if result.gradients != "exact":
        blocks.append(Paragraph(f"Gradients are by {result.gradients}.", "faint"))
    return blocks + (_forecast(result.forecast) if result.forecast else [])


def _forecast(forecasts: Mapping[str, Forecast]) -> list[SummaryBlock]:
    """The forecasts as a table. Of long ones, it has only the first rows."""
    most, table = max(_FEWEST_AHEAD, _MOST_AHEAD // len(forecasts)), []
    for name, ahead in forecasts.items():
        for k in range(min(most, len(ahead.t))):
            when = f"t = {number(ahead.t[k])}"
            if ahead.start and ahead.end:
                when = " to ".join(dict.fromkeys((ahead.start[k], ahead.end[k])))
            median, lower, upper = (_reported(own[k]) for own in (ahead.median, ahead.lower, ahead.upper))
            table.append([name if k == 0 else "", when, median, f"{lower} to {upper}" if lower != "none" else ""])
    blocks: list[SummaryBlock] = [
        Paragraph("Forecast of what will be reported, with the uncertainty of the estimates and the noise:"),
        TableBlock(("", "when", "median", f"{FORECAST_LEVEL:.0%} interval"), table, "<<><"),
    ]
    if (rows := sum(len(ahead.t) for ahead in forecasts.values())) > len(table):
        blocks.append(
            Paragraph(
                f"These are {len(table)} of {rows:,} rows, the first of each series; --out saves them all.", "faint"
            )
        )
    return blocks


def _reported(value: float) -> str:
    if np.isnan(value):
        return "none"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else number(value, 4)


def _reading(reading: FitReading) -> str:
    def columns(names: Sequence[str]) -> str:
        if len(names) > _MOST_COLUMNS:
            return f"'{names[0]}', '{names[1]}' and {len(names) - 2} more"
        return listed([f"'{name}'" for name in names])

    first, last = (end if isinstance(end, str) else f"t = {number(end)}" for end in reading.span)
    text = f"Read {reading.kept:,} of {count(reading.rows, 'row')}, from {first} to {last}. "
    text += f"The times, in {columns(reading.time)}, are {reading.times_are}."
    return f"{text} Not used: {columns(reading.ignored)}." if reading.ignored else text


def _noise(result: Fit) -> str:
    scales = [f"{name} {number(x, 4)}" for match in result.series.values() for name, x in match.scale.items()]
    if len(scales) > _MOST_SERIES:
        (name, least), *_, (_, most) = sorted(pair for match in result.series.values() for pair in match.scale.items())
        scales = [f"{name} from {number(least, 4)} to {number(most, 4)}"]
    return f"{_NOISES[result.noise]} noise" + (f" ({', '.join(scales)})" if scales else "")


def _cells(estimate: Estimate | None, sought: bool) -> list[str]:
    if estimate is None:
        return ["none", ""]
    return [number(estimate.value, 6), _interval(estimate.lower, estimate.upper) if sought else "not sought"]


def _interval(lower: float | None, upper: float | None) -> str:
    """An interval in words, with enough digits to tell its ends apart. An end that the data do not fix is None."""
    if lower is None:
        return "not identified" if upper is None else f"below {number(upper, 4)}"
    if upper is None:
        return f"above {number(lower, 4)}"
    digits = next((d for d in range(4, 9) if upper - lower > 30 * abs(upper) / 10**d), 9)
    return f"{number(lower, digits)} to {number(upper, digits)}"


def columns(result: Fit) -> "Columns":
    return list(observation_table_of(result).items())


def draw(result: Fit, figure: "Figure", *, log: bool = False) -> None:
    shown = list(result.series.items())[:_MOST_SERIES]
    figure.set_size_inches(7.5, 1.2 + 3.4 * len(shown))
    panels = list(figure.subplots(2 * len(shown), sharex=True, height_ratios=[2.6, 1] * len(shown)))
    for (name, match), above, below in zip(shown, panels[::2], panels[1::2], strict=True):
        t, dots = (
            _axis(result, match.t),
            {"linestyle": "", "marker": "o", "markersize": 4 if len(match.t) < 80 else 1.5},
        )
        band = _band(result.noise, match)
        above.fill_between(t, *band, color=BLUE, alpha=0.2, linewidth=0, label="95% range of the noise")
        above.plot(t, match.fitted, color=BLUE, label="fit")
        above.plot(t, match.observed, color=BLACK, label="data", **dots)
        if result.forecast:
            _draw_forecast(above, _axis(result, result.forecast[name].t), result.forecast[name])
        above.set_ylabel(label(f"{name} = {match.expression}", 36))
        if log and (match.observed > 0).any():
            above.set_yscale("log")
            above.set_ylim(bottom=match.observed[match.observed > 0].min() / 5)
        below.axhline(0, color=GREY, linewidth=0.8)
        below.plot(t, match.residuals, color=BLACK, **dots)
        below.set_ylabel("residual / sd")
    if _calendar(result):
        from matplotlib.dates import ConciseDateFormatter

        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(panels[-1].xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    else:
        panels[-1].set_xlabel("t")
    figure.align_ylabels()
    legend_below(figure, panels)
    values = ", ".join(f"{name} = {number(estimate.value, 4)}" for name, estimate in result.estimates.items())
    part = f"The first {len(shown)} of {len(result.series)} series; " * (len(shown) < len(result.series))
    entitle(figure, given_model(result), label(f"{part}{values}; {_noise(result)}", 95))


def _draw_forecast(axes: "Axes", t: Any, ahead: Forecast) -> None:
    interval = f"{FORECAST_LEVEL:.0%} interval of the forecast"
    if len(t) == 1:  # a band of one point has no area
        axes.vlines(t, ahead.lower, ahead.upper, color=VERMILION, alpha=0.25, linewidth=6, label=interval)
    else:
        axes.fill_between(t, ahead.lower, ahead.upper, color=VERMILION, alpha=0.25, linewidth=0, label=interval)
    axes.plot(t, ahead.median, color=VERMILION, marker="o" if len(t) < 30 else "", markersize=3, label="forecast")


def _axis(result: Fit, times: Floats) -> Any:
    calendar = _calendar(result)
    return [model_date(t, calendar) for t in times] if calendar else times


def _calendar(result: Fit) -> Calendar | None:
    """The calendar of the data; or that of the model, if it gave the forecast its dates."""
    is_dated = any(ahead.start for ahead in (result.forecast or {}).values())
    return result.calendar or (compact_of(result.model).calendar if is_dated else None)


def _band(noise: str, match: Match) -> Any:
    """The range about the fitted values in which the noise puts 95% of observations."""
    from scipy import stats

    mean = np.maximum(match.fitted, 1e-9)
    if noise == "normal":
        lower, upper = stats.norm.interval(0.95, match.fitted, match.scale["sd"])
        return np.maximum(lower, 0) if min(match.observed.min(), match.fitted.min()) >= 0 else lower, upper
    if noise == "poisson":
        return stats.poisson.interval(0.95, mean)
    return stats.nbinom.interval(0.95, size := match.scale["size"], size / (size + mean))
