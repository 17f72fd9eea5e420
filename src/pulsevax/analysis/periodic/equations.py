"""A system's equations and their derivatives, in the form that collocation needs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pulsevax.analysis.periodic.stay_operators import Contribution, Increment, contributions
from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import is_endless, sample_times
from pulsevax.model.algebra import apply, gradients, sub, substitute
from pulsevax.model.clock import read_inside
from pulsevax.model.definition import Role
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ZERO, Apply, Delayed, Dwelling, Expr, Lagged, State, Time, reads_past, state_names, walk
from pulsevax.model.functions import JUMPS
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.graphs import reachable, strong_components

ALWAYS = -2  # as a phase: in the flow and in every jump alike
NULL_SINGULAR_VALUE = 1e-12  # for each sample; a singular value of the scaled samples below this is rounding
SPARE_SAMPLES = 8  # beyond the number of states, so that no law appears to hold by chance


@dataclass(frozen=True)
class JacobianEntry:
    """A place in a Jacobian: the equation of unknown `row` reads unknown `column` through `leaf`.

    The leaf is that unknown now, or through a lag or a kernel, so several entries may share a row and a column.
    """

    row: int
    column: int
    leaf: Expr


@dataclass(frozen=True)
class PhaseFormulas:
    """A table of expressions that differ between the flow and each jump.

    For each of the `formulas`, `places` gives where it holds (-1 for the flow, the index of a jump, or ALWAYS) and its
    row.
    """

    formulas: Formulas
    places: Sequence[tuple[int, int]]
    rows: int


class Equations:
    """A system's right sides and their symbolic derivatives, whatever the mesh and the values.

    The unknowns are the states, and then each compound expression that a kernel averages. A state's right side is its
    rate, or its change in a pulse. That of an averaged expression is the expression itself. Derivatives are costly, so
    get an instance from `equations_of`, which shares it.

    Some unknowns are `algebraic`: they equal their right sides. Besides the averaged expressions, those are the states
    with a stay that has no stages, which equal their occupancy, and the last unknowns, one `Increment` for each state
    that keeps a stay's books. That state itself is held at 0. A state with stages has an equation that keeps it at
    their sum, but adds a mode; `without_stage_modes` makes it algebraic too. `logged` names the states that stand
    for their logarithms.
    """

    def __init__(self, system: System, logged: frozenset[str] = frozenset(), without_stage_modes: bool = False) -> None:
        self.system, self._logged = system, logged
        self.states = len(system.variables)
        rates = read_inside(system.rates)
        changes = [{name: sub(e, State(name)) for name, e in jump.values.items()} for jump in system.jumps]
        expressions = [*rates, *(change for jump in changes for change in jump.values())]
        averaged = [node.operand for node in walk(expressions) if isinstance(node, Delayed)]
        increments = [Increment(State(name)) for name in _in_order_of_need(system)]
        self.unknowns: list[Expr] = list(dict.fromkeys([*map(State, system.names), *averaged, *increments]))
        self._groups: dict[frozenset[JacobianEntry], list[Jacobian]] = {}
        self.position = {unknown: i for i, unknown in enumerate(self.unknowns)}
        self._changes = {(-1, i): rate for i, rate in enumerate(rates)}
        for k, jump in enumerate(changes):
            self._changes.update(((k, system.position[name]), change) for name, change in jump.items())
        sums = {n: e for n, e in system.occupancy.items() if without_stage_modes or not system.stages_of(n)}
        tied = {system.position[name]: _logged(name, value, logged) for name, value in sums.items()}
        tied |= dict.fromkeys(system.places(system.bookkeeping), ZERO)
        tied |= {self.position[unknown]: unknown for unknown in averaged if not isinstance(unknown, State)}
        sides = {place: change for place, change in self._changes.items() if place[1] not in tied}
        sides |= {(ALWAYS, row): side for row, side in tied.items()}
        counters = {self.position[unknown.counter]: unknown for unknown in increments}
        for (phase, row), change in self._changes.items():
            if row in counters:  # what a pulse takes from those who have just entered is in the exposure
                (added,) = substitute([change], {counters[row].counter: ZERO}, reads_past) if phase >= 0 else [change]
                sides[phase, self.position[counters[row]]] = added
        stays = {n: contributions(n, system) for n in walk(sides.values(), reads_past) if isinstance(n, Dwelling)}
        self._sides = dict(zip(sides, _replaced(list(sides.values()), stays), strict=True)) if stays else sides
        self.algebraic = np.array([i in tied or i >= self.states for i in range(len(self.unknowns))], dtype=bool)
        self.sides = _table(self._sides, len(self.unknowns))
        self.averaged = [
            _table({(phase, 0): side for (phase, row), side in self._sides.items() if row == i}, 1)
            for i in range(self.states, len(self.unknowns))
        ]

    def source(self, leaf: Expr) -> int:
        """Return the index of the unknown that a leaf reads."""
        if isinstance(leaf, Contribution):
            return self.position[leaf.unknown]
        return self.position[leaf.operand if isinstance(leaf, Lagged | Delayed) else leaf]

    @cached_property
    def derivatives(self) -> dict[JacobianEntry, dict[int, Expr]]:
        """Each entry's derivative in the flow (-1) and in each jump."""
        found: dict[JacobianEntry, dict[int, Expr]] = {}
        for (phase, row), gradient in zip(self._sides, gradients(list(self._sides.values())), strict=True):
            for leaf, derivative in gradient.items():
                found.setdefault(JacobianEntry(row, self.source(leaf), leaf), {})[phase] = derivative
                if isinstance(leaf, Contribution) and leaf.sojourn.exposure is not ZERO:
                    twin = Contribution(leaf.sojourn, leaf.kind, leaf.stratum, leaf.origin, leaf.flowing, True)
                    found.setdefault(JacobianEntry(row, self.source(twin), twin), {})[phase] = derivative
        return found

    @cached_property
    def without_stage_modes(self) -> "Equations":
        """The same equations for stability, with the same unknowns."""
        return Equations(self.system, self._logged, True) if self.system.with_role(Role.STAGE) else self

    @cached_property
    def whole(self) -> "Jacobian":
        """The Jacobian of all the unknowns."""
        return Jacobian(self, range(len(self.unknowns)))

    @cached_property
    def affine(self) -> bool:
        """Whether no derivative or switch depends on a state, so that one Newton step solves the equations."""
        if any(sojourn.exposure is not ZERO for sojourn in self.system.sojourns):
            return False
        if any(isinstance(n, Apply) and n.op in JUMPS and state_names(n) for n in walk(self.system.expressions)):
            return False
        return not state_names(*(e for phases in self.derivatives.values() for e in phases.values()))

    def groups(self, active: frozenset[JacobianEntry]) -> list["Jacobian"]:
        """The sets of unknowns that all influence one another through these entries."""
        if active not in self._groups:
            found = components(active, set(range(len(self.unknowns))), self)
            self._groups[active] = [Jacobian(self, sorted(group)) for group in found]
        return self._groups[active]

    def invariants(self, values: Values, sizes: Floats, always: bool = False) -> Floats:
        """Return the linear conservation laws, as rows of weights whose sum with the states never changes.

        They hold in the long run, or with `always` from t = 0. The right sides are evaluated at scattered states of
        about these `sizes`, and the laws are the left null space of the samples. The result has no rows if too few of
        the samples are finite. The hidden parts of a stay have no weight, since their state counts them.
        """
        if not self.states:
            return np.empty((0, 0))
        count, leaves = self.states + SPARE_SAMPLES, self._balances.formulas.leaves
        times = np.empty(0)
        if any(isinstance(node, Time) for node in leaves):
            moments = sample_times(self.system, values, always)
            times = np.repeat(moments, max(2, count // len(moments) + 1))
            count = len(times)
        noise = iter(scatter(len(leaves), count))

        def leaf(node: Expr) -> Floats | float:
            if isinstance(node, State | Lagged):
                return float(sizes[self.source(node)]) * next(noise)  # type: ignore[no-any-return]
            if isinstance(node, Time):
                return times
            return values[node] if node in values else next(noise) ** 3

        samples = np.zeros((len(self.system.jumps) + 1, self.states, count))
        for place, value in zip(self._balances.places, self._balances.formulas(leaf), strict=True):
            samples[place] = value
        lasting = [*(always or is_endless(jump.trigger) for jump in self.system.jumps), True]
        parts = {*self.system.bookkeeping, *self.system.with_role(Role.STAGE)}
        counted = [i for i, name in enumerate(self.system.names) if name not in parts]
        matrix = np.hstack(list(samples[lasting][:, counted]))
        matrix = matrix[:, np.isfinite(matrix).all(axis=0)]
        if not counted or matrix.shape[1] < min(count // 2 + self.states // 2, self.states + SPARE_SAMPLES):
            return np.empty((0, self.states))
        found = laws_among(matrix, count)
        laws = np.zeros((len(found), self.states))
        laws[:, counted] = found
        return laws

    @cached_property
    def _balances(self) -> PhaseFormulas:
        """The change in each state, in which a state with stages is read as their sum."""
        system, changes = self.system, list(self._changes.values())
        sums: dict[Expr, Expr] = {State(n): e for n, e in system.occupancy.items() if system.stages_of(n)}
        return _table(dict(zip(self._changes, _replaced(changes, sums) if sums else changes, strict=True)), self.states)


class Jacobian:
    """The derivatives of the equations of some unknowns, the `members`, with respect to those unknowns.

    Rows and columns count within `members`, of which the first `states` are states. `table` evaluates the `entries`,
    and `remembers` says whether any of them reads the past.
    """

    def __init__(self, equations: Equations, members: Sequence[int]) -> None:
        self.members = list(members)
        self.states = sum(member < equations.states for member in members)
        new = {member: i for i, member in enumerate(members)}
        inside = {e: d for e, d in equations.derivatives.items() if e.row in new and e.column in new}
        self.entries = [JacobianEntry(new[e.row], new[e.column], e.leaf) for e in inside]
        self.expressions = [e for phases in inside.values() for e in phases.values()] or [ZERO]
        places = [(phase, i) for i, phases in enumerate(inside.values()) for phase in phases]
        self.table = PhaseFormulas(Formulas(self.expressions[: len(places)]), places, len(self.entries))
        self.rows = np.array([entry.row for entry in self.entries], dtype=np.intp)
        self.columns = np.array([entry.column for entry in self.entries], dtype=np.intp)
        self.remembers = any(not isinstance(entry.leaf, State) for entry in self.entries)
        self.algebraic = equations.algebraic[self.members]
        self.everywhere = self.algebraic[self.rows]  # the entries of rows that are values, not changes


def laws_among(matrix: Floats, count: int) -> Floats:
    """Return the rows of weights that sum each column of changes to zero, given those at `count` scattered states."""
    scales = np.abs(matrix).max(axis=1, keepdims=True)
    scales[scales == 0] = 1
    vectors, lengths, _ = np.linalg.svd(matrix / scales, full_matrices=False)
    found: Floats = (np.where(np.abs(vectors) < 1e-11, 0, vectors) / scales).T[lengths < NULL_SINGULAR_VALUE * count]
    for k in range(len(found)):  # in reduced echelon form, which changes smoothly with the parameters
        pivot = int(np.argmax((np.abs(found[k:]) > 1e-8 * np.abs(found[k:]).max()).any(axis=0)))
        best = k + int(np.argmax(np.abs(found[k:, pivot])))
        found[[k, best]] = found[[best, k]]
        found[k] /= found[k, pivot]
        found -= np.outer(found[:, pivot] * (np.arange(len(found)) != k), found[k])
    return np.where(np.abs(found) < 1e-12 * np.abs(found).max(axis=1, keepdims=True), 0, found)


def components(entries: Iterable[JacobianEntry], members: set[int], equations: Equations) -> list[set[int]]:
    """The strongly connected components among `members` that hold a state, and so can have a mode."""
    reads: dict[int, list[int]] = {i: [] for i in sorted(members)}
    for entry in entries:
        if entry.row in members:
            reads[entry.row].append(entry.column)
    blocks = (block for block in sorted(strong_components(reads)) if block[0] < equations.states)
    return [set(block) for block in blocks if len(block) > 1 or not equations.algebraic[block[0]]]


def _table(sides: Mapping[tuple[int, int], Expr], rows: int) -> PhaseFormulas:
    return PhaseFormulas(Formulas(list(sides.values())), list(sides), rows)


def _replaced(roots: Sequence[Expr], replacements: Mapping[Any, Expr]) -> list[Expr]:
    """The roots with these nodes replaced, outside any term that reads the past."""
    return substitute(roots, replacements, reads_past)


def _logged(name: str, occupancy: Expr, logged: frozenset[str]) -> Expr:
    """The state's value in terms of the unknowns, some of which are logarithms."""
    (value,) = _replaced([occupancy], {State(other): apply("exp", State(other)) for other in logged})
    return apply("log", value) if name in logged else value


def _in_order_of_need(system: System) -> list[str]:
    """The states that keep the books of stays, each after those of the stays that feed it."""
    needs: dict[str, set[str]] = {name: set() for name in system.bookkeeping}
    for name, value in zip(system.owners, system.expressions, strict=True):
        if name in needs:
            feeders = (contributions(node, system) for node in walk([value], reads_past) if isinstance(node, Dwelling))
            for part in walk(feeders, reads_past):
                if isinstance(part, Contribution):
                    needs[name] |= state_names(part.unknown, part.sojourn.exposure)
    depth = {name: len(reachable([name], needs.__getitem__)) for name in needs}
    return sorted(needs, key=depth.__getitem__)


@lru_cache(maxsize=64)
def equations_of(system: System) -> Equations:
    return Equations(system)


@lru_cache(maxsize=16)
def scatter(rows: int, columns: int) -> Floats:
    """Fixed numbers between 0.1 and 2 with no pattern. numpy.random would add to the start-up time."""
    return 0.1 + 1.9 * (43758.5453 * np.sin(np.arange(1.0, rows * columns + 1) * 12.9898) % 1).reshape(rows, columns)
