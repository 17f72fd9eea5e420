"""The public functions for long-term behaviour."""

from typing import TYPE_CHECKING

from pulsevax.api.loading import Source, as_model

if TYPE_CHECKING:
    from pulsevax.analysis.dynamics.results import Bifurcations, Orbit


def orbit(model: Source) -> "Orbit":
    """Find the attractor that the model reaches from its initial state, its stability and each state's range on it.

    Parameters
    ----------
    model
        A `Model`, the path of a model file, or the name of a built-in model.

    Returns
    -------
    Orbit
        Its `kind` is "equilibrium", "periodic", "quasiperiodic" or "chaotic". The first has `eigenvalues`, the second
        a `period` and Floquet `multipliers`, and the others a `lyapunov_exponent`. All have each state's `minimum`,
        `mean` and `maximum`. A state that only keeps a count, such as cumulative cases, is left out.

    Raises
    ------
    InputError
        If the model cannot be read, or has a lag as well as a pulse or a switch at a level (`not-applicable`).
    ComputationError
        If the terms in t do not repeat (`no-period`), a state grows without limit (`unbounded`), the equations have no
        derivative on the attractor (`not-smooth`), or none can be confirmed (`no-convergence`, `too-fine`).
    """
    from pulsevax.analysis.dynamics.orbit import orbit

    return orbit(as_model(model))


def bifurcate(
    model: Source,
    parameter: str,
    *,
    between: tuple[float, float] | None = None,
    against: tuple[str, float, float] | None = None,
) -> "Bifurcations":
    """Follow equilibria and periodic orbits along a parameter, and locate the points where they change.

    Branches are followed through unstable parts and round folds. They start from the infection-free state and from runs
    at five values across the range, so one that meets no other and attracts none of those runs is missed.

    Parameters
    ----------
    model
        A `Model`, the path of a model file, or the name of a built-in model.
    parameter
        The name of the parameter or initial state to vary.
    between
        The lower and upper ends of the range. The default is the parameter's declared bounds.
    against
        A second parameter and the ends of its range, as in `("p", 0, 1)`. The result then has `curves` too: those along
        which the bifurcations lie in the plane of the two.

    Returns
    -------
    Bifurcations
        Its `branches` hold the solutions and their stability. Its `points` are the transcritical, fold, Hopf, period
        doubling and torus bifurcations, in rising order. Its `warnings` name whatever could not be followed.

    Raises
    ------
    InputError
        If the model cannot be read or has a lag and a level (`not-applicable`), there is no such parameter
        (`unknown-name`), or the range is missing (`no-range`), empty (`bad-value`) or too wide (`out-of-bounds`).
    ComputationError
        If the schedule has no common period as the parameter varies (`no-period`), or no branch is found
        (`no-convergence`).
    """
    if against is not None:
        from pulsevax.analysis.dynamics.curves import bifurcate_against

        return bifurcate_against(as_model(model), parameter, between, against)
    from pulsevax.analysis.dynamics.bifurcate import bifurcate

    return bifurcate(as_model(model), parameter, between=between)
