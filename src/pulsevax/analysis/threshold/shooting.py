"""The infection-free state at many points at once.

A few hosts are solved for by Newton's method on the map over one period. Where that needs too large a matrix, or cannot
be trusted, `burn_in` runs them until they repeat.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.threshold.burn_in import after_one_offs, burnt_in, host_units
from pulsevax.analysis.threshold.lanes import PointSet, can_restart
from pulsevax.analysis.threshold.periods import common_periods
from pulsevax.analysis.threshold.phases import phasing_of, with_lead_by_phases
from pulsevax.analysis.threshold.problem import CAREFUL
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.differences import forward_jacobian

RTOL = 1e-11  # of the map over one period
BURN_IN = (32, 256, 2048)  # periods that hosts which are not linear are run for, in turn, until Newton's method works
MOST_BY_NEWTON = 24  # hosts; its Jacobian takes a run for each


def on_attractor(points: PointSet, population: frozenset[str], rtol: float = CAREFUL.rtol) -> PointSet:
    """The points whose hosts plainly reach an attractor, with their `states` on it, or with the `lead` to it.

    Of a `population` that grows or shrinks for ever, only the shares need settle. A burn-in ends within `rtol`.
    """
    if not len(points):
        return points
    points, hosts = after_one_offs(replace(points, population=population)), points.hosts
    if not (hosts.names and len(points)):
        return points
    repeats = np.isfinite(common_periods(points.periods_of(hosts)))
    if not can_restart(hosts):
        phased = phasing_of(points).moves_hosts == 1
        return burnt_in(points.only(~phased), population, rtol).joined(with_lead_by_phases(points.only(phased)))
    if population or hosts.stratified or len(hosts.names) > MOST_BY_NEWTON:
        return burnt_in(points, population, rtol)
    return _by_newton(points.only(repeats)).joined(burnt_in(points.only(~repeats), population, rtol))


def _by_newton(points: PointSet) -> PointSet:
    if not len(points):
        return points
    hosts = points.system.places(points.hosts.names)
    equations, start, unit = equations_of(points.hosts), points.states[:, hosts], host_units(points)
    sizes = np.abs(start).max(axis=1, keepdims=True)
    sizes = np.where(start != 0, np.abs(start), np.where(sizes > 0, sizes, 1))
    first = {node: float(value[0]) if np.ndim(value) else value for node, value in points.values.items()}
    conservation_laws = equations.invariants(first, sizes[0])
    found, states = np.zeros(len(points), dtype=bool), points.states.copy()
    for cycles in (0,) if equations.affine else BURN_IN:
        if not len(left := np.flatnonzero(~found)):
            break
        some = points.only(left)
        if cycles:
            states[left] = some.run(some.hosts, states[left], unit[left], [cycles], 1e-8)[:, 0]
        guess, settled = _newton(some, states[left], hosts, unit[left], sizes[left], conservation_laws)
        states[left[settled]], found[left[settled]] = guess[settled], True
    return replace(points, states=states).only(found)


def _newton(
    points: PointSet, start: Floats, hosts: list[int], unit: Floats, least: Floats, conservation_laws: Floats
) -> tuple[Floats, NDArray[np.bool_]]:
    """The fixed points near the starts, and which are sound. The Jacobian, by differences, is found only once."""

    def advanced(states: Floats, chosen: NDArray[np.bool_] | None = None) -> Floats:
        some, span = (points, unit) if chosen is None else (points.only(chosen), unit[chosen])
        return some.run(some.hosts, states, span, [1], RTOL)[:, 0, hosts]

    x, affine = np.nan_to_num(start), equations_of(points.hosts).affine
    sizes = np.maximum(np.abs(x[:, hosts]), least * (1 if affine else 1e-3))
    image = advanced(x)
    monodromy = forward_jacobian(advanced, x, image, hosts, sizes * (1 if affine else 1e-5))
    monodromy *= sizes[:, None] / sizes[:, :, None]
    sound = np.isfinite(monodromy).all(axis=(1, 2)) & np.isfinite(start).all(axis=1)
    if len(conservation_laws):  # a conserved total has a multiplier of 1, which is replaced by 0
        weights = conservation_laws * sizes[:, None]
        weights /= np.linalg.norm(weights, axis=2, keepdims=True)
        sound &= np.abs(weights @ monodromy - weights).max(axis=(1, 2)) < 1e-5
        monodromy -= weights.mT @ np.linalg.solve(weights @ weights.mT, weights)
    monodromy[~sound] = 0
    sound &= _contracts(monodromy)
    monodromy[~sound] = 0
    inverse = np.linalg.inv(np.eye(len(hosts)) - monodromy)
    for attempt in range(8):
        step = np.nan_to_num(inverse @ ((image - x[:, hosts]) / sizes)[..., None], nan=np.inf)[..., 0]
        sound &= np.abs(step).max(axis=1) < (1e15 if affine else 0.01)  # a long step could reach another attractor
        pending = sound & (np.abs(step * sizes) > 1e-9 * np.maximum(np.abs(x[:, hosts]), 1e-3 * sizes)).any(axis=1)
        x[:, hosts] += np.where(sound[:, None] & (pending[:, None] | (attempt == 0)), step * sizes, 0)
        if not pending.any():
            break
        image = x[:, hosts]
        image[pending] = advanced(x[pending], pending)
    x[:, hosts] *= (
        np.abs(x[:, hosts]) > 1e-9 * sizes
    )  # or a share of hosts that are gone would be one of rounding errors
    return x, sound & ~pending


def _contracts(matrices: Floats) -> NDArray[np.bool_]:
    """Whether the 2^18th power of each is small: every multiplier is then inside the unit circle by over 1e-5."""
    for _ in range(6):
        for _ in range(3):
            matrices = matrices @ matrices
        if (small := np.abs(matrices).sum(axis=(1, 2)) < 0.05).all():
            break
    return np.asarray(small)
