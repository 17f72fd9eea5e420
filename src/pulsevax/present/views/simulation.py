"""A run: its rows if they are few, and otherwise each state's course."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from pulsevax.analysis.quantities import chosen, parts_of
from pulsevax.analysis.results import Course, Simulation, is_selection
from pulsevax.errors import InputError, suggest
from pulsevax.model.campaigns import rounds_held
from pulsevax.model.definition import stem
from pulsevax.model.model import Model
from pulsevax.present.blocks import Paragraph, SummaryBlock, TableBlock
from pulsevax.present.words import caption, count, number, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pulsevax.present.export import Columns

SUMMED = "Each state is the total of its strata."
_MOST_ROWS = 25  # printed one by one, which about fills a screen; a longer run is summarised
_MOST_COLUMNS = 8  # states that fit across a terminal; with more, each state takes a row
_MOST_STRATA = 36  # states that a plot can show in a panel each; with more, strata are summed
_Run = TypeVar("_Run", bound=Course)


def summary(run: Simulation) -> list[SummaryBlock]:
    title = Paragraph(caption(run.model), "faint")
    if len(run.t) <= _MOST_ROWS:
        return [title, _rows(run)]
    given, run = run, _in_order(in_brief(run))
    rounds = rounds_held(run.model, run.pulses)
    fired = [f"Pulse '{name}' fired {count(len(times), 'time')}." for name, times in rounds.items()]
    span = f"From t = {number(run.t[0], 10)} to {number(run.t[-1], 10)}, in {count(len(run.t), 'row')}."
    summed = [SUMMED] * (len(run.states) < len(given.states))
    courses = [
        (name, *map(number, (x[0], x[-1], x.min(), x.max(), run.t[x.argmax()]))) for name, x in run.states.items()
    ]
    header = ("state", "start", "final", "minimum", "peak", "peak at")
    return [title, Paragraph(" ".join([span, *fired, *summed])), TableBlock(header, courses, "<>>>>>")]


def in_brief(run: _Run) -> _Run:
    """The run with totals in the place of strata, if there are too many to take in and the user chose none."""
    if is_selection(run) or len(run.states) <= _MOST_STRATA:
        return run
    totals = dict.fromkeys(map(stem, run.states))
    return run.select(totals) if 1 < len(totals) < len(run.states) else run


def _in_order(run: Simulation) -> Simulation:
    """The run with its rows sorted by time. They come in the order in which their times were asked for."""
    if (run.t[:-1] <= run.t[1:]).all():
        return run
    order = run.t.argsort(kind="stable")
    states = {name: values[order] for name, values in run.states.items()}
    return replace(run, t=run.t[order], states=states, _whole=None)


def _rows(run: Simulation) -> TableBlock:
    digits = min(12, max(3, round(-math.log10(run.rtol)) - 1))  # errors add up over a run, so the last one is unsure
    lines = [["t", *(number(t, 10) for t in run.t)]]
    lines += [[name, *(number(x, digits) for x in values)] for name, values in run.states.items()]
    if len(run.states) > max(_MOST_COLUMNS, len(run.t)):
        return TableBlock(lines[0], lines[1:], "<" + ">" * len(run.t))
    header, *rows = zip(*lines, strict=True)
    return TableBlock(header, rows, ">" * len(header))


def columns(run: Simulation) -> "Columns":
    return [("t", run.t), *run.states.items()]


def draw(
    run: Simulation,
    figure: "Figure",
    *,
    states: Sequence[str] | None = None,
    log: bool = False,
    phase: Sequence[str] | None = None,
) -> None:
    from pulsevax.present.drawing import entitle
    from pulsevax.present.phase import draw_phase
    from pulsevax.present.series import draw_series

    names = names_to_draw(run.model, states, phase)
    run = _in_order(run.select(names) if names else in_brief(run))
    if phase is None:
        draw_series(figure, run.t, run.states, run.pulses, log, time_label(run.model))
    else:
        draw_phase(figure, run, list(run.states), log)
    entitle(figure, run.model)


def names_to_draw(model: Model, states: Sequence[str] | None, phase: Sequence[str] | None) -> list[str] | None:
    """The outputs that a plot's `states` or `phase` option chooses, once checked; or None if neither is given."""
    if states is not None and phase is not None:
        raise InputError("bad-option", "states and phase both choose what to plot", "give only one of them")
    if phase is None:
        return None if states is None else chosen(model, states)
    if not 2 <= len(names := chosen(model, phase)) == len(phase) <= 3:
        raise InputError(
            "bad-option", "a phase portrait takes two or three different states", suggest("", model.states)
        )
    return names


def states_to_draw(model: Model, states: Sequence[str] | None) -> list[str]:
    """The states that `states` chooses, for a result without named quantities. A stratified name gives each stratum."""
    if states is None:
        return list(model.states)
    names = [part for name in chosen(model, states) for part in parts_of(model, name)]
    for name in names:
        if name not in model.states:
            message = f"'{name}' is a named quantity, and only states can be drawn here"
            raise InputError("unknown-name", message, suggest("", model.states))
    return list(dict.fromkeys(names))
