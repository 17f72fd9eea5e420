"""The public function that plans campaigns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pulsevax.api.loading import Source, When, as_model, as_time

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from pulsevax.studies.plan.result import Plan


def plan(
    model: Source,
    vary: "Mapping[str, ArrayLike | None] | Sequence[str] | None" = None,
    *,
    minimize: str,
    subject_to: str | Sequence[str] | None = None,
    until: When | None = None,
    draws: "Mapping[str, Any] | Sequence[Mapping[str, float]] | pd.DataFrame | None" = None,
    probability: float | None = None,
    evaluations: int | None = None,
    seed: int = 0,
) -> "Plan":
    """Choose the values that minimise a formula, subject to constraints such as "R0 <= 0.9".

    The search is global but proves nothing, so with many variables compare seeds or allow more `evaluations`. The best
    plan is then checked by the exact methods of `analyze`.

    Parameters
    ----------
    model
        A `Model`, the path of a model file, or the name of a built-in model.
    vary
        The parameters and initial states to choose. A mapping gives each a range as a tuple (lo, hi), a list of
        choices, or None for its declared bounds. A list of names uses the declared bounds. A stratified name varies
        each of its elements. With a calendar, the ends of a range and the choices may be dates; a plan then
        chooses a whole day. By default the model's controls vary. Under a season, a range for an interval is cut down
        to values that keep step with it, with a warning.
    minimize
        The objective; negate it to maximise. A formula may use parameters, constant named quantities, the measures
        `R0`, `growth_rate`, `final(e)`, `peak(e)`, `mean(e)` and `total(e)`, and the counts `doses`,
        `doses_to_immune`, `immunised` and `campaigns`. `peak(Reff)` is the highest effective R, and a measure may
        keep to a span of time, as in `peak(Reff, from=2027-01-01, until=2030-01-01)`.
    subject_to
        A constraint, or a list of them. Each compares two formulas with <=, <, >=, > or ==. If this and `draws` are
        None and the objective ignores the infection, the plan must meet R0 <= 1.
    until
        The end of the run for measures and counts, as a time, or a date if the model has a calendar. Without it,
        counts are averages per unit of time in the long run, without infection.
    draws
        Uncertain values, as for `uncertainty`: a distribution for each name, or a table of joint samples. The plan
        must then bring R0 below 1 with `probability`. The objective and constraints use the model's own values.
    probability
        The probability of elimination that is required, above 0 and up to 0.999. The default is 0.9. It needs `draws`.
    evaluations
        About how many plans to try, from 32 to 1,000,000. The default depends on the model, and is at most 2,048 for
        up to three variables.
    seed
        The seed of the search and of any samples. The same seed gives the same plan.

    Returns
    -------
    Plan
        The chosen `values`, the `objective`, R0, the counts, and the `model` with the values set. If no plan meets
        the constraints, `feasible` is false and the plan is the closest that was found. Read its `warnings`.

    Raises
    ------
    InputError
        If the model, a range, a formula or an option is invalid; if a formula needs R0 and the model has none; or if
        a formula counts doses and no pulse vaccinates.
    ComputationError
        If every plan that was tried failed.

    Examples
    --------
    >>> import pulsevax as pv
    >>> best = pv.plan("rabies", ["coverage"], minimize="doses", subject_to="R0 <= 0.9")
    >>> best.feasible, round(best.R0, 3)
    (True, 0.9)
    """
    from pulsevax.studies.plan.planner import plan

    model = as_model(model)
    return plan(
        model,
        vary,
        minimize=minimize,
        subject_to=subject_to,
        until=as_time(model, until),
        draws=draws,
        probability=probability,
        evaluations=evaluations,
        seed=seed,
    )
