"""A cycle over its whole period, from one run that is sampled on a mesh."""

from dataclasses import dataclass, replace

import numpy as np

from pulsevax.analysis.dynamics.shooting.coordinates import infected_marks
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap
from pulsevax.analysis.periodic.cycle import ZOOMS, extremes
from pulsevax.analysis.periodic.mesh import Mesh, basis
from pulsevax.numerics.arrays import Floats

MOST_REFINEMENTS = 10  # of the mesh; whatever roughness is left then counts as error
FIRST_ELEMENTS = 8  # in a period
MEAN_SLACK = 1e3  # a mean is far more accurate than the polynomials that it is taken from


@dataclass(frozen=True, eq=False)
class Profile:
    """The `states` at the points of a mesh over a cycle, and about the relative `error` of what lies between them.

    The mesh has no elements for pulses. The polynomial of the element that follows one starts from its outcome.
    """

    mesh: Mesh
    states: Floats
    smooth: Floats  # the states, with logarithms in the rows that are `logged`
    logged: Floats
    error: float
    ends: (
        Floats  # the states of each segment's run, once it has healed and a segment later, as `PeriodMap.ends` has them
    )

    def _unlogged(self, rows: Floats) -> Floats:
        rows[self.logged > 0] = np.exp(rows[self.logged > 0])
        return rows

    def statistics(self, zooms: int = ZOOMS) -> tuple[Floats, Floats, Floats]:
        """Each state's minimum, mean and maximum."""
        lowest, highest, _ = extremes(self.mesh, self.smooth, zooms)
        return self._unlogged(lowest), self.states @ self.mesh.shares, self._unlogged(highest)

    def path(self, pulses: Floats, count: int) -> tuple[Floats, Floats]:
        """Return at least so many times over the cycle and the states at them, with both sides of each pulse."""
        mesh = self.mesh
        x = np.linspace(0, 1, max(mesh.degree, 2 + count // len(mesh.widths)))
        values = self.smooth.reshape(len(self.smooth), -1, mesh.degree) @ basis(mesh.degree).at(x).T
        times, kept = mesh.starts[:, None] + np.outer(mesh.widths, x), np.ones(values.shape[1:], dtype=bool)
        kept[:, 0] = np.abs(mesh.starts[:, None] - pulses).min(axis=1, initial=np.inf) < 1e-9 * mesh.period
        times[:, -1] = mesh.cuts[1:]
        return np.append(0, times[kept]), self._unlogged(np.hstack([self.smooth[:, -1:], values[:, kept]]))


class Sampler:
    """Samples cycles to a `tolerance`, with polynomials of a `degree`. It keeps the mesh that the last one needed."""

    def __init__(self, period_map: PeriodMap, degree: int, tolerance: float, rtol: float) -> None:
        self._map, self._degree, self._tolerance, self._rtol = period_map, degree, tolerance, rtol
        self._infected = infected_marks(period_map)
        self._cuts = np.arange(1, FIRST_ELEMENTS) / FIRST_ELEMENTS  # as shares of one period
        self._meshes: dict[int, Mesh] = {}  # by the multiple of the period, for this schedule and these cuts
        self._schedule = period_map.schedules[0]

    def _mesh(self, multiple: int) -> Mesh:
        if multiple not in self._meshes:
            one = replace(Mesh.over(self._schedule, self._degree), events=())
            self._meshes[multiple] = one.with_cuts(self._cuts * one.period).repeated(multiple)
        return self._meshes[multiple]

    def _sampled(
        self, starts: Floats, parameter: float, multiple: int, imitated: bool = False
    ) -> tuple[Floats, Floats]:
        """The states at the points of the mesh, from a run of each segment; and the `ends` of those runs."""
        length, healing = multiple // len(starts), self._map.healing
        mesh = self._mesh(length)
        times = mesh.phases * (length / mesh.period)
        laps = np.ceil((healing - times) / length).clip(0).astype(np.intp)  # a phase is read once the run has healed
        times = times + length * laps
        if healing:
            times, places = np.unique(np.append(times, [healing, healing + length]), return_inverse=True)
        paths = self._map.run(np.full(len(starts), parameter), starts, times, self._rtol, imitated)
        if not np.isfinite(paths).all():
            raise np.linalg.LinAlgError("a run failed")
        ends = paths[:, places[-2:]].swapaxes(0, 1) if healing else np.array([starts, paths[:, -1]])
        if healing:
            paths = paths[(np.arange(len(starts))[:, None] - laps) % len(starts), places[:-2]]
        return np.ascontiguousarray(paths.reshape(-1, starts.shape[1]).T), ends

    def profile(self, starts: Floats, parameter: float, multiple: int) -> Profile:
        """Return the cycle of so many periods whose segments have these `starts`. A failed run raises LinAlgError."""
        if (schedule := self._map.schedule(parameter)) is not self._schedule:
            self._schedule, self._meshes = schedule, {}
        for _ in range(MOST_REFINEMENTS):
            mesh, (states, ends) = self._mesh(multiple), self._sampled(starts, parameter, multiple)
            logged, smooth = self._infected & (states.min(axis=1) > 0), states.copy()
            smooth[logged] = np.log(states[logged])
            sizes = np.abs(states).max(axis=1, keepdims=True) * np.where(logged, MEAN_SLACK, 1)[:, None] + 1e-300
            rough = np.vstack([mesh.roughness(states) / sizes, mesh.roughness(smooth[logged])])
            errors = rough.max(axis=0).reshape(multiple, -1).max(axis=0)
            if not (finer := (one := self._mesh(1)).refined(errors / self._tolerance)):
                break
            new = finer.cuts[~np.isin(finer.cuts, one.cuts)]
            self._cuts, self._meshes = np.append(self._cuts, new / one.period), {}
        return Profile(mesh, states, smooth, logged * 1.0, float(errors.max()), ends)

    def moved(self, profile: Profile, before: tuple[Floats, float], after: tuple[Floats, float]) -> Profile:
        """Return the last profile, changed as the imitation's does between two nearby pairs of starts and parameter."""
        multiple = profile.mesh.size // self._mesh(1).size
        (old, old_ends), (new, new_ends) = (self._sampled(*pair, multiple, imitated=True) for pair in (before, after))
        states, logged = profile.states + (new - old), profile.logged > 0
        smooth = states.copy()
        smooth[logged] = np.log(states[logged])
        return replace(profile, states=states, smooth=smooth, ends=profile.ends + (new_ends - old_ends))
