"""Equations on a mesh: their residual and their linearisation."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.averages import Convolution, KernelDensity, at_values
from pulsevax.analysis.periodic.equations import ALWAYS, Equations, Jacobian, PhaseFormulas
from pulsevax.analysis.periodic.mesh import Indices, Mesh, Stencil
from pulsevax.analysis.periodic.stay_kernel import StayKernel
from pulsevax.analysis.periodic.stay_operators import Contribution, Increment, StayOperator
from pulsevax.analysis.runs import Values
from pulsevax.model.clock import INSIDE
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, ZERO, Delayed, Expr, Kernel, Lagged, Sojourn, State
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import SAME_PHASE

Leaves = Callable[[Expr], Any]


@dataclass(frozen=True)
class SparseMatrix:
    """A matrix as a list of entries, which add. Unknown i at point p has the index p * unknowns + i."""

    rows: Indices
    columns: Indices  # negative in earlier periods
    values: NDArray[Any]
    size: int


class Operators:
    """The lags and kernels on one mesh at given values, and the collocation equations that they make.

    With a `shift`, the operators act on p where the solution is exp(shift * t) * p(t). For periodic p a lag is then a
    rotation of the period and a kernel is a circular convolution, so one period is enough however long the delay. If
    `unwound`, they read earlier periods instead, as the search for all the Floquet multipliers needs.

    A stay is not linear in the hazard of its other losses. Its operators are those about the solution whose
    `coefficients` were last asked for.

    Stencils are cached, so keep one instance for as long as the mesh and the values stay the same.
    """

    def __init__(self, mesh: Mesh, values: Values) -> None:
        self.mesh, self.values = mesh, values
        self._lags: dict[Expr, Floats] = {}
        self._readings: dict[float | tuple[Expr, int], Stencil] = {}
        self._densities: dict[Kernel, KernelDensity] = {}
        self._convolutions: dict[tuple[Kernel, int], Convolution] = {}
        self._averages: dict[Kernel, tuple[float, Stencil]] = {}
        self._stays: dict[Sojourn, tuple[StayOperator, dict[Any, Convolution]]] = {}
        self._about: Leaves = values.__getitem__

    def lags(self, leaf: Lagged, about: Leaves | None = None) -> Floats:
        """The length of the leaf's lag at every point, or one length if it is the same at all.

        One that depends on the states is read once, on the first solution given, and is then held as it is.
        """
        if leaf.lag not in self._lags:
            known, leaves = self._times, about or self._about
            (lengths,) = Formulas([leaf.lag])(lambda node: known[node] if node in known else leaves(node))
            self._lags[leaf.lag] = np.atleast_1d(lengths).clip(0)
        return self._lags[leaf.lag]

    def lag(self, leaf: Lagged) -> float:
        """The length of the leaf's lag, or its mean if it varies."""
        lengths = self.lags(leaf)
        return float(lengths[0] if len(lengths) == 1 else lengths @ self.mesh.shares)

    @cached_property
    def _times(self) -> dict[Expr, Floats]:
        times = self.mesh.origin + self.mesh.phases
        return {TIME: times, INSIDE: times - 4 * SAME_PHASE * self.mesh.period * (self.mesh.jump < 0)}

    def density(self, leaf: Delayed) -> KernelDensity:
        if leaf.kernel not in self._densities:
            self._densities[leaf.kernel] = at_values(KernelDensity, leaf.kernel, self.values)
        return self._densities[leaf.kernel]

    def stay(self, leaf: Contribution, about: Leaves | None = None) -> StayOperator:
        sojourn = leaf.sojourn
        hazard = None if sojourn.exposure is ZERO else (about or self._about)(Increment(sojourn.exposure))
        known, layouts = self._stays.get(sojourn, (None, {}))
        if not known or not (hazard is None or np.array_equal(hazard, known.hazard)):  # type: ignore[arg-type]
            kernel = known.kernel if known else at_values(StayKernel, sojourn, self.values)
            known = StayOperator(kernel, self.mesh, None if hazard is None else hazard.copy(), layouts)
            self._stays[sojourn] = known, layouts
        return known

    def entries(self, leaf: Contribution) -> Floats:
        return self._about(Increment(leaf.sojourn.entries[leaf.origin]))  # type: ignore[no-any-return]

    def transform(self, leaf: Expr, shift: complex) -> Any:
        """The factor by which the leaf differs from the present, for a solution that is exp(shift * t)."""
        if isinstance(leaf, Contribution):
            return self.stay(leaf).transform(leaf, shift, self.entries(leaf))
        if isinstance(leaf, Lagged):
            with np.errstate(over="ignore"):
                return np.exp(-shift * self.lag(leaf))
        return self.density(leaf).transform(shift) if isinstance(leaf, Delayed) else 1.0

    def stencil(self, leaf: Expr, shift: float = 0, unwound: bool = False) -> Stencil:
        """Return the operator that gives a leaf at every point from the values of the unknown that it reads."""
        mesh = self.mesh
        if isinstance(leaf, Contribution):
            return self.stay(leaf).stencil(leaf, shift, unwound, self.entries(leaf))
        if isinstance(leaf, Delayed) and mesh.period:
            return self._average(leaf, shift, unwound)
        if isinstance(leaf, Lagged) and mesh.period and len(self.lags(leaf)) > 1:
            return self._at_variable_lag(leaf, shift, unwound)
        stencil = mesh.present
        if isinstance(leaf, Lagged) and mesh.period and (lag := self.lag(leaf)) > 4 * SAME_PHASE * mesh.period:
            lag = lag if unwound else lag - mesh.period * (np.ceil(lag / mesh.period - 1e-9) - 1).clip(0)
            if lag not in self._readings:
                self._readings[lag] = mesh.reading(mesh.phases - lag)
            stencil = self._readings[lag]
        if isinstance(leaf, State) or not shift:
            return stencil
        return Stencil(stencil.columns, stencil.weights * self.transform(leaf, shift))

    def _at_variable_lag(self, leaf: Lagged, shift: float, unwound: bool) -> Stencil:
        """The stencil of a lag that differs from point to point. All are wound by as many periods, so none jumps."""
        mesh, lengths = self.mesh, self.lags(leaf)
        turns = 0 if unwound else max(math.ceil(lengths.min() / mesh.period - 1e-9) - 1, 0)
        if (leaf.lag, turns) not in self._readings:
            then = mesh.phases - lengths
            # An element's last point reads a jump from the side on which its other points lie.
            advance = np.diff(then.reshape(-1, mesh.degree)[:, -2:]).repeat(mesh.degree)
            sides = np.where((mesh.jump < 0) & (advance < SAME_PHASE * mesh.span), 1, -1)
            self._readings[leaf.lag, turns] = mesh.reading(then + turns * mesh.period, sides)
        stencil = self._readings[leaf.lag, turns]
        return Stencil(stencil.columns, stencil.weights * np.exp(-shift * lengths)[:, None]) if shift else stencil

    def _average(self, leaf: Delayed, shift: float, unwound: bool) -> Stencil:
        """Return the stencil of a kernel: wound round one period, or laid over earlier ones if `unwound`."""
        if not unwound and leaf.kernel in self._averages and self._averages[leaf.kernel][0] == shift:
            return self._averages[leaf.kernel][1]
        edges = self.density(leaf).edges(shift)
        if (key := (leaf.kernel, len(edges))) not in self._convolutions:
            self._convolutions[key] = Convolution(self.mesh, edges)
        convolution = self._convolutions[key]
        if not unwound:
            self._averages[leaf.kernel] = (
                shift,
                convolution.stencil(self.density(leaf), shift, range(convolution.wraps)),
            )
            return self._averages[leaf.kernel][1]
        reach = self.density(leaf).reach()
        parts = [
            convolution.stencil(self.density(leaf), shift, range(k, k + 1))
            for k in range(int(reach / self.mesh.period) + 1)
        ]
        columns = np.hstack([part.columns - k * self.mesh.size for k, part in enumerate(parts)])
        return Stencil(columns, np.hstack([part.weights for part in parts]))

    def leaves(self, equations: Equations, z: Floats, noise: float = 1e-13) -> Leaves:
        """The value of any leaf at every point, given the unknowns there as the rows of z.

        A state that dips below zero by no more than `noise` of its peak is read as zero, so that it has a square root.
        """
        mesh = self.mesh
        known: dict[Expr, Any] = dict(self._times)

        def leaf(node: Expr) -> Any:
            if node in self.values:
                return self.values[node]
            if isinstance(node, Increment):
                return z[equations.position[node]]
            if isinstance(node, Contribution) and node not in known:
                entries = leaf(node.unknown)
                known[node] = self.stay(node, leaf).stencil(node, 0, False, entries)(entries)
            if node not in known:
                if isinstance(node, Lagged):
                    self.lags(node, leaf)
                row = z[equations.source(node)]
                known[node] = row[mesh.present.columns[:, 0]] if isinstance(node, State) else self.stencil(node)(row)
                if -noise * row.max() <= known[node].min() < 0:
                    known[node] = known[node].clip(0)
            return known[node]

        return leaf

    def complete(self, equations: Equations, z: Floats) -> None:
        """Fill in the unknowns that are no states, from the states."""
        for i, formula in enumerate(equations.averaged, equations.states):
            (z[i],) = self.tabulate(formula, np.ones(1, dtype=bool), self.leaves(equations, z))

    def tabulate(self, table: PhaseFormulas, algebraic: NDArray[np.bool_], leaves: Leaves) -> Floats:
        """A table's rows at every point: in flow times the element's length, except in `algebraic` rows."""
        mesh = self.mesh
        result = np.zeros((table.rows, mesh.size))
        for (phase, row), value in zip(table.places, table.formulas(leaves), strict=True):
            np.copyto(result[row], value, where=True if phase == ALWAYS else mesh.jump == phase)
        result[~algebraic] *= np.where(mesh.jump < 0, mesh.span, 1)
        return result

    def residual(self, equations: Equations, z: Floats, leaves: Leaves) -> Floats:
        """Return the left sides less the right sides, in the shape of `z`. It is zero at a solution."""
        left = [row if tied else self.mesh.change(row) for row, tied in zip(z, equations.algebraic, strict=True)]
        return np.array(left).reshape(z.shape) - self.tabulate(equations.sides, equations.algebraic, leaves)

    def linearise_about(self, leaves: Leaves) -> None:
        """Name the solution whose entries and hazards the derivatives of stays will read."""
        self._about = leaves

    def coefficients(self, jacobian: Jacobian, leaves: Leaves) -> Floats:
        """Return the value of each entry of the Jacobian at every point, scaled as `tabulate` does."""
        self.linearise_about(leaves)
        return self.tabulate(jacobian.table, jacobian.everywhere, leaves)

    def matrix(
        self,
        jacobian: Jacobian,
        coefficients: Floats,
        shift: float = 0,
        varying_shift: Floats | float = 0,
        unwound: bool = False,
    ) -> SparseMatrix:
        """Return the derivative of the residual, given the Jacobian's `coefficients`.

        `varying_shift` is a further shift with a value for each point. It is valid only for a system without memory.
        """
        mesh, n = self.mesh, len(jacobian.members)
        points = np.arange(mesh.size)[:, None]

        def terms() -> Iterator[tuple[int, int, Stencil, Floats | None]]:
            growth = ((shift + varying_shift) * mesh.span)[:, None]
            for i in range(n):
                if not jacobian.algebraic[i]:
                    yield i, i, mesh.change, None
                yield i, i, Stencil(points, np.ones_like(growth) if jacobian.algebraic[i] else growth), None
            for entry, coefficient in zip(jacobian.entries, coefficients, strict=True):
                yield entry.row, entry.column, self.stencil(entry.leaf, shift, unwound), -coefficient

        rows, columns, values = [], [], []
        for row, column, stencil, factors in terms():
            readers, places, weights = stencil.entries
            rows.append(readers * n + row)
            columns.append(places * n + column)
            values.append(weights if factors is None else factors[readers] * weights)
        return SparseMatrix(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), mesh.size * n)

    def frozen(self, jacobian: Jacobian, coefficients: Floats, shift: complex = 0) -> NDArray[Any]:
        """For constant coefficients, the matrix A with x' = A x when the past is exp(shift * t) times the present.

        A state whose value is a sum over its stay has no such equation. Its row here is one that holds just when the
        state equals that sum, so `shift` is an eigenvalue of the matrix if and only if it is a characteristic root.
        """
        factors = {leaf: self.transform(leaf, shift) for leaf in {entry.leaf for entry in jacobian.entries}}
        n, k = len(jacobian.members), jacobian.states
        with np.errstate(all="ignore"):
            weights = coefficients * np.array([factors[entry.leaf] for entry in jacobian.entries])
            matrix = np.zeros((n, n), dtype=weights.dtype)
            np.add.at(matrix, (jacobian.rows, jacobian.columns), np.where(coefficients == 0, 0, weights))
            if (summed := np.flatnonzero(jacobian.algebraic[:k])).size:
                means = [self.stay(leaf).kernel.mean for leaf in factors if isinstance(leaf, Contribution)]
                pace = 1 / max(means) if any(means) else float(np.abs(matrix).max()) or 1.0
                matrix = matrix.astype(np.result_type(matrix, shift))
                matrix[summed] *= pace
                matrix[summed, summed] += shift - pace
            if n == k:
                return matrix
            return matrix[:k, :k] + matrix[:k, k:] @ np.linalg.solve(np.eye(n - k) - matrix[k:, k:], matrix[k:, :k])  # type: ignore[no-any-return]
