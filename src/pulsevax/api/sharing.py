"""The public functions that show a model in a browser."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING

from pulsevax.api.loading import Source, When, as_model, as_time, is_xml
from pulsevax.files import require_not_input
from pulsevax.model.model import Model, compact_of

if TYPE_CHECKING:
    from pulsevax.present.explorer.result import Explorer
    from pulsevax.present.report.result import Report


def report(model: Source, out: str | os.PathLike[str] | None = None, *, until: When | None = None) -> "Report":
    """Make a self-contained web page about a model, for a reader who is not a modeller.

    The page has the verdict, what to do about it, a flow diagram, the equations, a run, a map of elimination and the
    sensitivities. For a calendar of campaigns it says instead when protection lapses, what the campaigns avert and
    when the next is due, and compares the scenarios. A part that fails or takes too long says why, and the rest still
    appears.

    Parameters
    ----------
    model : Model, str or path
        A model, the path of a model file or an SBML file, or the name of a built-in model.
    out : str or path, optional
        The .html file to write. Without it, nothing is written.
    until : float, date or str, optional
        The end of the runs. By default it is ten years after a calendar's last campaign, about twelve periods, or long
        enough for the model to settle.

    Returns
    -------
    Report
        The page as `html`, its `headline`, and in `missing` each part that could not be computed.

    Raises
    ------
    InputError
        If the model cannot be read, `until` is not a valid time, or `out` cannot be written.
    """
    from pulsevax.analysis.runs import output_times
    from pulsevax.present.report.page import build
    from pulsevax.present.targets import PAGE_FORMATS, format_of

    model = as_model(model)
    until = None if until is None else output_times(as_time(model, until), None, None)[0]
    if out is None:
        return build(model, until)
    format_of(out, PAGE_FORMATS)
    require_not_input(out, compact_of(model).sources)
    result = build(model, until)
    result.save(out)
    return replace(result, path=os.fspath(out))


def explore(model: Source, *, port: int | None = None, browser: bool = True) -> "Explorer":
    """Serve an interactive page with a slider for each parameter, to this computer only.

    This returns at once. The page works until the result's `close()` or the end of the process, so a script should call
    its `wait()`.

    Parameters
    ----------
    model : Model, str or path
        A model, the path of a model file or an SBML file, or the name of a built-in model.
    port : int, optional
        The port to listen on. By default it is any free one.
    browser : bool, default True
        Whether to open the page in a browser.

    Returns
    -------
    Explorer
        The running server, with its `url`. It is also a context manager.

    Raises
    ------
    InputError
        If the model cannot be read or names a file outside its folder, the `explore` extra is missing, or the port
        cannot be had.
    ComputationError
        If the server does not start.
    """
    from pulsevax.studies.extras import optional

    for module in ("starlette", "uvicorn", "plotly"):
        optional(module, "explore", "the explorer")
    from pulsevax.present.explorer.launch import launch

    return launch(within_its_folder(model) or as_model(model), port, browser)


def within_its_folder(source: Source) -> Model | None:
    """The model in a file of model text, read without leaving that file's folder; None for any other source."""
    from pulsevax.language.source import read_text
    from pulsevax.present.explorer.folder import folder_of, parse_in

    if not (isinstance(source, str | os.PathLike) and os.path.isfile(source)):
        return None
    origin = os.fspath(source)
    return None if is_xml(origin) else parse_in(folder_of(origin), read_text(origin), origin)
