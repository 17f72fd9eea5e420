"""Running a model through time, with or without chance."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, overload

from pulsevax.analysis.results import Simulation
from pulsevax.api.loading import Source, When, as_model, as_time, as_times
from pulsevax.errors import InputError
from pulsevax.numerics.arrays import Floats

if TYPE_CHECKING:
    from pulsevax.studies.stochastic.results import Ensemble, Extinction

Times = Sequence[When] | Floats
StochasticMethod = Literal["exact", "leap"]


@overload
def simulate(
    model: Source,
    until: When | None = None,
    *,
    times: Times | None = None,
    step: float | None = None,
    rtol: float | None = None,
    stochastic: Literal[False] = False,
) -> Simulation: ...


@overload
def simulate(
    model: Source,
    until: When | None = None,
    *,
    times: Times | None = None,
    step: float | None = None,
    stochastic: Literal[True],
    runs: int | None = None,
    seed: int | None = None,
    method: StochasticMethod | None = None,
    workers: int | None = None,
) -> "Ensemble": ...


@overload
def simulate(
    model: Source,
    until: When | None = None,
    *,
    times: Times | None = None,
    step: float | None = None,
    rtol: float | None = None,
    stochastic: bool,
    runs: int | None = None,
    seed: int | None = None,
    method: StochasticMethod | None = None,
    workers: int | None = None,
) -> "Simulation | Ensemble": ...


def simulate(
    model: Source,
    until: When | None = None,
    *,
    times: Times | None = None,
    step: float | None = None,
    rtol: float | None = None,
    stochastic: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    method: StochasticMethod | None = None,
    workers: int | None = None,
) -> "Simulation | Ensemble":
    """Follow the model through time from t = 0, deterministically or with whole people who move at random.

    With `times` or `step` there is one row for each time, and the value at a pulse is the one before it. With neither,
    the rows are close enough to draw, and hold both sides of each pulse.

    Parameters
    ----------
    model : Model, str or path
        A model, the path of a model file, or the name of a built-in model.
    until : float or date, optional
        The end of the run, by default the last of `times`. A date needs a model that has a calendar.
    times : sequence of floats or dates, optional
        The times at which the states are wanted, in any order.
    step : float, optional
        The spacing of evenly spaced times from 0, in place of `times`.
    rtol : float, optional
        The relative tolerance of a deterministic run, from 1e-14 to 0.1. By default it is 1e-8.
    stochastic : bool, default False
        Whether to make random runs. The model must be written with flows, in head counts. The remaining arguments
        are for such runs only.
    runs : int, optional
        How many runs to make, by default 100.
    seed : int, optional
        The same seed gives the same runs for any number of workers. Without one, the result reports the seed drawn.
    method : {"exact", "leap"}, optional
        Event by event, or by leaps over many events. By default it is "exact", unless that would take long.
    workers : int, optional
        The number of threads, by default one for each core.

    Returns
    -------
    Simulation or Ensemble
        An Ensemble if `stochastic`. `result.t` holds the times, and `result["I"]` the values of a state, a named
        quantity or a total over strata; in an Ensemble it has a row for each run. Read `result.warnings` too.

    Raises
    ------
    InputError
        If the model or an argument is not valid, or (`not-stochastic`) the model has no meaning for whole people.
    ComputationError
        If a run cannot be finished, as when a state grows without bound or a rate is not a number.
    """
    model = as_model(model)
    until, times = as_time(model, until), as_times(model, times)
    if stochastic:
        from pulsevax.studies.stochastic.ensemble import ensemble
        from pulsevax.studies.stochastic.runner import EnsembleOptions

        if rtol is not None:
            raise InputError("bad-option", "a stochastic run has no rtol", "leave it out")
        options = EnsembleOptions.checked(100 if runs is None else runs, seed, method, workers)
        return ensemble(model, until, times, step, options)
    for name, value in {"runs": runs, "seed": seed, "method": method, "workers": workers}.items():
        if value is not None:
            raise InputError("bad-option", f"'{name}' is for stochastic runs", "add --stochastic, or stochastic=True")
    from pulsevax.analysis.simulate import simulate

    return simulate(model, until, times=times, step=step, rtol=1e-8 if rtol is None else rtol)


def extinction(
    model: Source,
    until: When,
    *,
    runs: int = 1000,
    seed: int | None = None,
    imported: str | None = None,
    outbreak: int = 100,
    method: StochasticMethod | None = None,
    workers: int | None = None,
    by: str | None = None,
) -> "Extinction":
    """Find the chance that no infected are left by `until`, from stochastic runs.

    Parameters
    ----------
    model : Model, str or path
        A model, the path of a model file, or the name of a built-in model. It must be written with flows, in head
        counts, and say which states are infected.
    until : float or date
        The end of each run; with `imported`, how long each goes on after the case arrives.
    runs : int, default 1000
        How many runs to make; with `imported`, for each time of arrival.
    seed : int, optional
        The same seed gives the same runs for any number of workers. Without one, the result reports the seed drawn.
    imported : str, optional
        The name of an infected state. One case then arrives there in the infection-free population, at times
        throughout its cycle. By default the runs start from the model's initial state.
    outbreak : int, default 100
        The number of cases that makes an outbreak. A fade-out with fewer counts as early.
    method : {"exact", "leap"}, optional
        Event by event, or by leaps over many events. By default it is "exact", unless that would take long.
    workers : int, optional
        The number of threads, by default one for each core.
    by : str, optional
        The name of an index, such as "place". The result's `by` then gives fade-out for each of its labels.

    Returns
    -------
    Extinction
        The `probability` of fading out, its 95% interval from `lower` to `upper`, and the time that it took in each
        run. With `imported`, also the risk of an outbreak for each time of arrival.

    Raises
    ------
    InputError
        If the model or an argument is not valid, the model has no meaning for whole people (`not-stochastic`), nobody
        is infected (`no-infection`), or there is no infection-free cycle for a case to arrive in (`no-cycle`).
    ComputationError
        If a run cannot be finished, as when it has too many events.
    """
    from pulsevax.studies.batch import whole
    from pulsevax.studies.stochastic.fadeout import fade_out, import_risk
    from pulsevax.studies.stochastic.runner import EnsembleOptions

    options, outbreak = EnsembleOptions.checked(runs, seed, method, workers), whole(outbreak, "outbreak", 2, 10**12)
    model = as_model(model)
    until = as_time(model, until)
    if imported is None:
        return fade_out(model, until, outbreak, by, options)
    return import_risk(model, until, imported, outbreak, by, options)
