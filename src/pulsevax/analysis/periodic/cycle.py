"""A periodic solution or an equilibrium, as values on a mesh."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from pulsevax.analysis.periodic.equations import Equations
from pulsevax.analysis.periodic.mesh import Mesh, basis
from pulsevax.numerics.arrays import Floats

GRID = np.linspace(-0.5, 0.5, 17)
ZOOMS = 6  # each narrows the search for an extreme eightfold; six leave an error of about 1e-12 in its value
ROUNDING = 1e-13  # relative; an element that cannot beat the best by more is not searched


@dataclass(frozen=True, eq=False)
class Cycle:
    """A piecewise polynomial function over one period, for each unknown of some equations.

    `z` has a row for each unknown and a column for each point of the mesh. It need not solve the equations.
    """

    equations: Equations
    mesh: Mesh
    z: Floats  # (unknowns, points)

    @property
    def end(self) -> Floats:
        """The states just before the period starts again."""
        return self.z[: self.equations.states, -1]

    def at(self, phases: Floats, side: int = -1) -> Floats:
        """Return the unknowns at these times since the origin: before any pulse there, or after it if `side` is 1."""
        reading = self.mesh.reading(phases, side)
        return np.einsum("ipk,pk->ip", self.z[:, reading.columns % self.mesh.size], reading.weights)  # type: ignore[no-any-return]

    def on(self, mesh: Mesh, stretch: bool = False) -> "Cycle":
        """Return the same function on another mesh, which may span several periods.

        With `stretch`, time is rescaled so that one period fills the new mesh.
        """
        z = self.at(mesh.phases * (self.mesh.period / mesh.period if stretch and mesh.period else 1))
        old, new = self.mesh.jump[:: self.mesh.degree], mesh.jump[:: mesh.degree]
        if (old >= 0).any() and np.array_equal(np.resize(old[old >= 0], (new >= 0).sum()), new[new >= 0]):
            outcomes = self.z[:, :: self.mesh.degree][:, old >= 0]
            repeated = outcomes[:, np.arange((new >= 0).sum()) % outcomes.shape[1]]
            z[:, mesh.jump >= 0] = np.repeat(repeated, mesh.degree, axis=1)
        return Cycle(self.equations, mesh, z)

    def path(self, count: int = 400) -> tuple[Floats, Floats]:
        """Times over one period and the states at them, with both sides of each pulse."""
        pulses = np.unique([time for time, _ in self.mesh.events])
        times = np.union1d(np.linspace(0, self.mesh.period, count + 1), np.append(pulses, self.mesh.phases))
        times = times[np.abs(times[:, None] - pulses).min(axis=1, initial=np.inf) > 1e-9 * self.mesh.period]
        times = np.append(times, pulses)
        order = np.argsort(np.append(times, pulses), kind="stable")
        states = np.hstack([self.at(times), self.at(pulses, side=1)])[: self.equations.states]
        return np.append(times, pulses)[order], states[:, order]

    def stretched(self, period: float) -> "Cycle":
        """Return the same values with time rescaled to this period."""
        mesh = self.mesh
        return replace(self, mesh=replace(mesh, period=period, cuts=mesh.cuts * (period / mesh.period)))

    def extremes(self) -> tuple[Floats, Floats, Floats]:
        """Return each unknown's least and greatest value, and the time of the greatest."""
        return extremes(self.mesh, self.z)


def extremes(mesh: Mesh, rows: Floats, zooms: int = ZOOMS) -> tuple[Floats, Floats, Floats]:
    """Return the least and the greatest value of each row of values on a mesh, and the time of the greatest.

    In each element that could hold the extreme, the polynomial is sampled on a grid that closes in on its best point.
    """
    blocks, count = rows.reshape(len(rows), len(mesh.widths), mesh.degree), len(rows)
    across = np.ascontiguousarray(blocks.transpose(2, 0, 1))  # NumPy is slow to reduce along a short last axis
    lows, highs = across.min(axis=0), across.max(axis=0)
    tops, centres = np.vstack([-lows, highs]), np.zeros((2 * count, len(mesh.widths)))
    room = np.tile(highs - lows, (2, 1)) / 2  # far more than can lie between the points of a resolved element
    row, element = np.nonzero(tops + room > tops.max(axis=1, keepdims=True) + ROUNDING * np.abs(tops))
    chosen, polynomials = blocks[row % count, element] * np.where(row < count, -1, 1)[:, None], basis(mesh.degree)
    # The search sums Chebyshev series, which is far quicker than interpolation. The value itself is interpolated.
    series = np.linalg.solve(chebyshev.chebvander(2 * polynomials.nodes - 1, mesh.degree - 1), chosen.T)
    centre, each = np.full(len(row), 0.5), np.arange(len(row))
    for zoom in range(zooms):
        x = (centre + GRID[:, None] / 8**zoom).clip(0, 1)
        centre = x[chebyshev.chebval(2 * x - 1, series, tensor=False).argmax(axis=0), each]
    tops[row, element], centres[row, element] = (polynomials.at(centre) * chosen).sum(axis=1), centre
    best = tops[count:].argmax(axis=1)
    times = mesh.starts[best] + mesh.widths[best] * centres[np.arange(count, 2 * count), best]
    return 0 - tops[:count].max(axis=1), tops[count:].max(axis=1), times
