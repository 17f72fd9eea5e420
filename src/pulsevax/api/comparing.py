"""The public function that compares a model's scenarios."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from pulsevax.api.loading import Source, When, as_model, as_time

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

    from pulsevax.studies.compare.result import Comparison


def compare(
    model: Source,
    until: When,
    *,
    since: When | None = None,
    baseline: str | None = None,
    by: str | Sequence[str] = (),
    draws: "Mapping[str, Any] | Sequence[Mapping[str, float]] | pd.DataFrame | None" = None,
    samples: int | None = None,
    method: Literal["sobol", "lhs"] = "sobol",
    seed: int = 0,
    rtol: float = 1e-8,
    workers: int | None = None,
    client: "Client | str | None" = None,
    resume: str | os.PathLike[str] | None = None,
) -> "Comparison":
    """Add up each outcome in each of a model's scenarios, and find what each scenario averts and with how many doses.

    A model without scenarios is compared with having no campaigns. One without outcomes counts its new infections.

    Parameters
    ----------
    model : Model, str or path
        A model, the path of a model file, or the name of a built-in model.
    until : float, date or str
        The end of the runs: a time, or a date if the model has a calendar.
    since : float, date or str, optional
        The time from which outcomes and doses are counted. The runs still start at t = 0.
    baseline : str, optional
        The scenario with which the others are compared. By default it is the first that the model declares.
        The model as written is "base".
    by : str or sequence of str, optional
        What to split the table by: "year", and the names of the model's indices.
    draws : mapping, sequence of mappings, or DataFrame, optional
        Uncertain values, as for `uncertainty`. Every scenario meets the same samples.
    samples : int, optional
        How many to draw. By default 1,024, or one for each joint sample.
    method : {"sobol", "lhs"}, default "sobol"
        Scrambled Sobol points, or a Latin hypercube.
    seed : int, default 0
        The same seed gives the same samples.
    rtol : float, default 1e-8
        The relative tolerance of the runs.
    workers : int, optional
        The number of threads, by default one for each core. It does not change the result.
    client : distributed.Client or str, optional
        A Dask client, or the address of a scheduler, to run the samples in place of threads.
    resume : str or path, optional
        A folder in which finished samples are kept, so that the same call goes on from them after an interruption.

    Returns
    -------
    Comparison
        The totals, what is averted and the doses, with intervals if anything is uncertain.

    Raises
    ------
    InputError
        If the model has nothing to compare or to count, a scenario's values are not allowed, or an option is not valid.
    ComputationError
        If a run at the model's own values breaks down, every sample fails, or the cluster cannot do the work.
    """
    from pulsevax.studies.batch import Resources
    from pulsevax.studies.compare.comparing import Design, compare

    model, design = as_model(model), Design(draws, samples, method, seed)
    end, start = as_time(model, until), as_time(model, since, "since")
    return compare(model, end, start, baseline, by, design, rtol, Resources(workers, client, resume))
