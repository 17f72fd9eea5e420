"""The results of finding an attractor and of following branches."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from pulsevax.model.model import Model
from pulsevax.numerics.arrays import Floats
from pulsevax.result import Result

if TYPE_CHECKING:
    import pandas as pd

Kind = Literal["equilibrium", "periodic", "quasiperiodic", "chaotic"]
Change = Literal["transcritical", "fold", "hopf", "period doubling", "torus"]
Path = tuple[Floats, Mapping[str, Floats]]


@dataclass(frozen=True, repr=False, eq=False)
class Orbit(Result):
    """The attractor that the model reaches from its initial state, as `orbit` returns it.

    Attributes
    ----------
    model
        The model that was run.
    kind
        "equilibrium", "periodic", "quasiperiodic" or "chaotic".
    period
        The period of a periodic orbit, which may be a multiple of the schedule's. Otherwise None.
    state
        The states at the end of a period, before any pulse there. A cycle that no schedule drives starts at a peak of
        one of its states.
    eigenvalues
        The eigenvalues of an equilibrium, the rightmost first. Otherwise None.
    multipliers
        The Floquet multipliers of a periodic orbit, the largest first. Otherwise None.
    stable
        Whether small disturbances die away.
    lyapunov_exponent
        The largest Lyapunov exponent, for an attractor that never repeats. Otherwise None.
    error
        An estimate of the absolute error of the Lyapunov exponent if there is one, or else of the relative error of the
        states.
    minimum, mean, maximum
        Each state's least, average and greatest value on the attractor.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    """

    model: Model
    kind: Kind
    period: float | None
    state: Mapping[str, float]
    eigenvalues: tuple[complex, ...] | None
    multipliers: tuple[complex, ...] | None
    stable: bool
    lyapunov_exponent: float | None
    error: float
    minimum: Mapping[str, float]
    mean: Mapping[str, float]
    maximum: Mapping[str, float]
    warnings: tuple[str, ...]
    _path: Callable[[], Path] = field(repr=False)

    def to_pandas(self) -> "pd.DataFrame":
        """The states over one period, or over a stretch of an attractor that has none, indexed by time."""
        import pandas as pd

        times, states = self._path()
        return pd.DataFrame(dict(states), index=pd.Index(times, name="t"))

    def _data(self) -> Mapping[str, object]:
        keys = (
            "kind", "period", "state", "eigenvalues", "multipliers", "stable", "lyapunov_exponent", "error",
            "minimum", "mean", "maximum", "warnings",
        )  # fmt: skip
        return {key: getattr(self, key) for key in keys}


@dataclass(frozen=True, eq=False)
class SolutionBranch:
    """A family of equilibria or periodic orbits along a parameter. Each array has one entry for each solution, in
    order.

    Attributes
    ----------
    kind
        "equilibrium" or "periodic".
    infection_free
        Whether the solutions are free of infection.
    multiple
        How many cycles of the schedule one period spans. Without a schedule, it counts periods of the first cycle.
    values
        The value of the parameter.
    period
        The period, or NaN for an equilibrium.
    stable
        Whether the solution is stable.
    state
        The states at the end of a period, before any pulse there.
    minimum, mean, maximum
        Each state's least, average and greatest value over a period.
    """

    kind: Literal["equilibrium", "periodic"]
    infection_free: bool
    multiple: int
    values: Floats
    period: Floats
    stable: NDArray[np.bool_]
    state: Mapping[str, Floats]
    minimum: Mapping[str, Floats]
    mean: Mapping[str, Floats]
    maximum: Mapping[str, Floats]


@dataclass(frozen=True)
class Point:
    """A bifurcation point.

    Attributes
    ----------
    kind
        "transcritical", "fold", "hopf", "period doubling" or "torus".
    value
        The value of the parameter there.
    branch
        The position, in `Bifurcations.branches`, of the branch that it lies on.
    index
        Its position in that branch's arrays.
    frequency
        The angular frequency of the oscillation that a Hopf or torus point starts. Otherwise None.
    """

    kind: Change
    value: float
    branch: int
    index: int
    frequency: float | None


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve of bifurcations in the plane of two parameters.

    Attributes
    ----------
    kind
        As for a `Point`.
    points
        The values of the two parameters, with a row for each point, in order along the curve.
    multiple
        That of the branch that bifurcates.
    """

    kind: Change
    points: Floats
    multiple: int


@dataclass(frozen=True, eq=False)
class RegionSample:
    """What is stable at some values of two parameters: for each branch, its `infection_free`, `kind` and `multiple`."""

    values: Floats
    stable: tuple[tuple[bool, str, int], ...]


@dataclass(frozen=True, repr=False, eq=False)
class Bifurcations(Result):
    """How the long-term behaviour changes with one parameter or two, as `bifurcate` returns it.

    Attributes
    ----------
    model
        The model that was studied.
    parameter
        The name of the parameter that was varied.
    between
        The range over which it was varied.
    points
        The bifurcation points, in rising order of the parameter.
    branches
        The branches of equilibria and periodic orbits that were followed.
    warnings
        Anything that should make you doubt the result. Nothing is printed, so a script should read these.
    against
        The second parameter and the ends of its range, or None. `points` and `branches` are then for its value in
        `model`: the one that was given, or the middle of the range if that lies outside it.
    curves
        With `against`, the curves along which the bifurcations lie.
    """

    model: Model
    parameter: str
    between: tuple[float, float]
    points: tuple[Point, ...]
    branches: tuple[SolutionBranch, ...]
    warnings: tuple[str, ...]
    _stroboscope: Callable[[], Path] = field(repr=False)
    against: tuple[str, float, float] | None = None
    curves: tuple[Curve, ...] = ()
    _samples: tuple[RegionSample, ...] = field(default=(), repr=False)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each solution on each branch; or with `against`, for each point of each curve."""
        import pandas as pd

        return pd.DataFrame(branch_table_of(self))

    def _data(self) -> Mapping[str, object]:
        return {
            "parameter": self.parameter,
            "between": self.between,
            "points": [vars(point) for point in self.points],
            "branches": [vars(branch) for branch in self.branches],
            **({"against": self.against, "curves": [vars(curve) for curve in self.curves]} if self.against else {}),
            "warnings": self.warnings,
        }


def trajectory_of(orbit: Orbit) -> Path:
    """Times and states over one period, or over a stretch of an attractor that has no period."""
    return orbit._path()


def stroboscopic_samples_of(result: Bifurcations) -> Path:
    """Values of the parameter, each repeated, and the states that a long run visits at that value.

    The run is sampled once in each period of the schedule, or in a model without one at each state's peaks. NaN pads
    the arrays to one length.
    """
    return result._stroboscope()


def region_samples_of(result: Bifurcations) -> tuple[RegionSample, ...]:
    """What is stable along the lines that were searched for curves."""
    return result._samples


def branch_table_of(result: Bifurcations) -> dict[str, list[object]]:
    """The columns of a table with one row for each solution on each branch, or for each point of each curve."""
    if result.against:
        rows = [(k, c.kind, c.multiple, *point) for k, c in enumerate(result.curves) for point in c.points.tolist()]
        headings = "curve", "kind", "multiple", f"value({result.parameter})", f"value({result.against[0]})"
        return {heading: [row[k] for row in rows] for k, heading in enumerate(headings)}
    table: dict[str, list[object]] = {}
    kinds = {(point.branch, point.index): point.kind for point in result.points}
    for number, branch in enumerate(result.branches):
        count = len(branch.values)
        columns = {"branch": [number] * count, "value": branch.values, "kind": [branch.kind] * count}
        columns |= {"period": branch.period, "stable": branch.stable}
        columns["point"] = [kinds.get((number, index), "") for index in range(count)]
        for statistic in ("state", "minimum", "mean", "maximum"):
            columns |= {f"{statistic}({name})": row for name, row in getattr(branch, statistic).items()}
        for heading, cells in columns.items():
            table.setdefault(heading, []).extend(np.asarray(cells).tolist())
    return table
