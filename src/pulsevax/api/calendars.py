"""The public functions for real calendars: tables of campaigns, and schedules that do not repeat."""

import datetime
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from pulsevax.api.loading import Source, When, as_model, as_time
from pulsevax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from pulsevax.analysis.outlook import Outlook
    from pulsevax.present.campaigns import Campaigns


def campaigns(
    table: "str | os.PathLike[str] | pd.DataFrame",
    /,
    *,
    country: str | None = None,
    start: datetime.date | str | None = None,
    **options: str | float,
) -> "Campaigns":
    """Read a table of campaigns, and say of each row whether a model would use, cap or skip it, and why.

    Parameters
    ----------
    table : str, path or DataFrame
        The table, with a row for each round.
    country : str, optional
        Keep only this country's rows.
    start : date or str, optional
        The model's date at t = 0. With it, each round also gets its time in years from that date.
    **options : str or float
        The other keywords of `table(...)` in a model: options for reading the table, or row filters.

    Returns
    -------
    Campaigns
        For each row its date, ages, place, coverage or doses, and status, with the reasons for that status.

    Raises
    ------
    InputError
        If the table cannot be read or can be read in two ways, a column or an option is unknown, or no row is left.
    """
    from pulsevax.formats.campaigns import review
    from pulsevax.formats.dates import written_date
    from pulsevax.formats.tables import open_table
    from pulsevax.model.definition import Calendar
    from pulsevax.present.campaigns import Campaigns

    given = options if country is None else {"country": country, **options}
    for name, value in given.items():
        if not isinstance(value, str | int | float):
            raise InputError("bad-option", f"{name} cannot be {value!r:.60}", "give one text or one number")
    calendar = None if start is None else Calendar("years", written_date(start, "start"))
    found = open_table(table, given)
    paths = (os.path.realpath(table),) if isinstance(table, str | os.PathLike) else ()
    return Campaigns(found.file, tuple(review(found, calendar)), tuple(found.warnings), paths)


def outlook(
    model: Source,
    until: When,
    *,
    after: When | None = None,
    campaigns: Sequence[str] | None = None,
    season: Literal["averaged", "frozen"] = "averaged",
    rtol: float = 1e-8,
    by: str | None = None,
) -> "Outlook":
    """Follow the effective reproduction number through time, and count the cases that the campaigns avert.

    Use this for a schedule that does not repeat, such as a country's real campaigns, to learn when protection lapses.

    Parameters
    ----------
    model : Model, str or path
        A model, the path of a model file or an SBML file, or the name of a built-in model.
    until : float, date or str
        The end of the run: a time, or a date if the model has a calendar.
    after : float, date or str, optional
        The time from which to look for R rising through 1. By default it is that of the last campaign.
    campaigns : sequence of str, optional
        The pulses that are left out of the run that is made for comparison. By default they are those that vaccinate.
    season : {"averaged", "frozen"}, default "averaged"
        Whether R averages seasonal terms over their period, or holds them at their value of the day.
    rtol : float, default 1e-8
        The relative tolerance of each step.
    by : str, optional
        An index, such as "place". R is then also found for each of its labels, to say where protection lapses first.

    Returns
    -------
    Outlook
        R and the cases through time, the cases averted, and the time at which R next passes 1.

    Raises
    ------
    InputError
        If the model cannot be read, names no infected states or makes no new infections, or an argument is not valid.
    ComputationError
        If a run breaks down.
    """
    from pulsevax.analysis.outlook.follow import outlook

    model = as_model(model)
    return outlook(model, as_time(model, until), as_time(model, after, "after"), campaigns, season, rtol, by)
