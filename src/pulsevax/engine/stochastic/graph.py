"""Many formulas as a few loops.

Formulas of one shape, such as the rate of infection in each stratum, share one piece of code. It reads from a table
where each of them finds its states, and what its constants are.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

from pulsevax.engine.functions import STAGED, containing, series_at
from pulsevax.engine.powers import as_products
from pulsevax.engine.staged import Int, Real
from pulsevax.engine.stochastic.matrix import SumMatrix
from pulsevax.engine.stochastic.sums import NamedSums
from pulsevax.engine.stochastic.workspace import Buffer, Routine, Workspace
from pulsevax.model.arrays import Series, Take
from pulsevax.model.clock import of_time_alone
from pulsevax.model.expr import TIME, Apply, Expr, State, Time, fold, walk

Shape = tuple[tuple[Any, ...], ...]  # steps in order: an operator or a series, and the earlier steps that it reads
_CELL, _CONSTANT = ("cell",), ("constant",)  # the steps that read nothing


class _Kernel:
    """The code for formulas of one shape. Member m has the leaves `leaves[m]`, and is the node `nodes[m]`."""

    def __init__(self, workspace: Workspace, shape: Shape, nodes: list[int], leaves: list[list[int | Expr]]) -> None:
        self._workspace, self._shape, self.nodes = workspace, shape, nodes
        self.is_constant = _CELL not in shape
        self._node_table = workspace.table(nodes)
        self._leaves = [self._reader(column) for column in zip(*leaves, strict=True)]

    def _reader(self, column: Sequence[Any]) -> Callable[[Int], Real]:
        """What reads one leaf of a member, given the cell or the constant that it is for each."""
        workspace, first = self._workspace, column[0]
        if isinstance(first, Expr):
            return (
                workspace.constants(column).__getitem__ if len(set(column)) > 1 else lambda _: workspace.constant(first)
            )
        work = Buffer(workspace.code, "work")
        if len(strides := {b - a for a, b in pairwise(column)} or {0}) == 1:
            stride = strides.pop()
            return lambda m: work[m * stride + first]
        table = workspace.table(column)
        return lambda m: work[table[m]]

    def node(self, member: Int) -> Int:
        return self._node_table[member]

    def value(self, member: Int) -> Real:
        values: list[Real] = []
        leaves = iter(self._leaves)
        for op, *inner in self._shape:
            operation = partial(series_at, op) if isinstance(op, Series) else STAGED.get(op)
            values.append(operation(*(values[k] for k in inner)) if operation else next(leaves)(member))
        return values[-1]


class FormulaGraph:
    """Writes the code that works out `roots` into `values`, from the leaves in the cells that `cells` gives.

    `refresh` works out the first `eager` roots, by default all, and whatever any root needs. The others are worked out
    one at a time, by `compute`. The `nodes` are the `operands` of the sums, then the roots, then terms in time alone.
    """

    def __init__(
        self,
        workspace: Workspace,
        sums: NamedSums,
        roots: Sequence[Expr],
        cells: Mapping[Expr, int],
        eager: int | None = None,
    ) -> None:
        self._workspace, self._code = workspace, workspace.code
        needed, self._templates = sums.needed(roots), sums.templates
        self.matrix = SumMatrix(workspace, needed)
        self._first_columns = list(accumulate((len(s.operands) for s in needed), initial=0))
        self.operands, self.eager = self._first_columns[-1], len(roots) if eager is None else eager
        formulas = [*(operand for weighted in needed for operand in weighted.operands), *roots]
        if any(isinstance(node, Apply) and node.op == "^" for node in walk(formulas)):
            formulas = fold(formulas, as_products)
        alone = {n for n in of_time_alone(formulas) if not (isinstance(n, Take) or sums.templates.columns_in(n))}
        terms = [node for node in walk(formulas, alone.__contains__) if node in alone and node not in cells]
        self.nodes = workspace.cells(len(formulas) + len(terms))
        self.values = Buffer(self._code, "work", self.nodes.slot + self.operands)
        results = [result for weighted in needed for result in weighted.results]
        self._cells = dict(cells)
        self._cells.update((result, self.matrix.totals.slot + k) for k, result in enumerate(results))
        self._named_cells = {leaf.name: cell for leaf, cell in self._cells.items() if isinstance(leaf, State)}
        self._varying = containing(formulas, lambda node: isinstance(node, State | Time))
        self.inputs: dict[int, list[int]] = {}  # the cells that each node reads
        timed, numbered = containing(terms, lambda node: node is TIME), list(enumerate(terms, len(formulas)))
        self._clock_terms = self._kernels([(k, term) for k, term in numbered if term in timed])
        self._other_terms = self._kernels([(k, term) for k, term in numbered if term not in timed])
        self._cells |= {term: self.nodes.slot + k for k, term in numbered}
        edges = [*self._first_columns, self.operands + self.eager, len(formulas)]
        *self._stages, self._lazy = (self._kernels(list(enumerate(formulas[a:b], a))) for a, b in pairwise(edges))
        self._timed = [sums.reads_time(weighted.operands) for weighted in needed]
        self._compute: Routine | None = None
        self._has_constants = workspace.cell()  # whether the roots that never change have been written
        self.refresh = workspace.routine(partial(self._write_refresh, False))

    def _kernels(self, formulas: Sequence[tuple[int, Expr]]) -> list[_Kernel]:
        """Gather numbered formulas by shape."""

        groups: dict[Shape, tuple[list[int], list[list[int | Expr]]]] = {}
        forms: dict[Expr, tuple[list[int], list[list[int | Expr]], list[Expr]]] = {}
        for k, formula in formulas:
            template, stratum = (formula.operand, formula.places[0]) if isinstance(formula, Take) else (formula, 0)
            if template not in forms:
                shape, leaves = self._shape_of(template)
                forms[template] = (*groups.setdefault(shape, ([], [])), leaves)
            nodes, members, leaves = forms[template]
            nodes.append(k)
            members.append([self._source_of(leaf, stratum) for leaf in leaves])
            self.inputs[k] = [leaf for leaf in members[-1] if isinstance(leaf, int)]
        return [_Kernel(self._workspace, shape, *members) for shape, members in groups.items()]

    def _shape_of(self, formula: Expr) -> tuple[Shape, list[Expr]]:
        """The steps of a formula or a template, and its leaves in their order."""

        def is_leaf(node: Expr) -> bool:
            return node in self._cells or node in self._templates.members or node not in self._varying

        place = {node: i for i, node in enumerate(walk([formula], is_leaf))}
        steps: list[tuple[Any, ...]] = []
        for node in place:
            if is_leaf(node):
                steps.append(_CELL if node in self._cells or node in self._varying else _CONSTANT)
            else:
                steps.append((node.op if isinstance(node, Apply) else node, *map(place.get, node.children)))
        return tuple(steps), list(filter(is_leaf, place))

    def _source_of(self, leaf: Expr, stratum: int) -> int | Expr:
        """The cell that a leaf reads in this stratum, or the constant that it is there."""
        if names := self._templates.members.get(leaf):
            return self._named_cells[names[stratum]]
        return self._cells[leaf] if leaf in self._cells else self._templates.element(leaf, stratum)

    def _write_all(self, kernels: Sequence[_Kernel]) -> None:
        for kernel in kernels:
            with self._code.count(0, len(kernel.nodes)) as member:
                self.nodes[kernel.node(member)] = kernel.value(member)

    def _write_refresh(self, only_timed: bool) -> None:
        code = self._code
        self._write_all(self._clock_terms if only_timed else self._clock_terms + self._other_terms)
        for k, timed in enumerate(self._timed):
            if timed or not only_timed:
                self._write_all(self._stages[k])
                self.matrix.multiply(k, self.nodes)
        if not only_timed:
            self._write_all([kernel for kernel in self._stages[-1] if not kernel.is_constant])
            with code.when(self._has_constants.get().equals(0)):
                self._write_all([kernel for kernel in self._stages[-1] if kernel.is_constant])
                self._has_constants.set(1)

    def retime(self) -> None:
        """Work out again the terms and the sums that read the time t, for `compute`."""
        self._write_refresh(True)

    def compute(self, root: Int) -> Real:
        """The value of one root, from the sums and the terms in time as they were last worked out."""
        return self.node_value(root + self.operands)

    def node_value(self, node: Int) -> Real:
        """As `compute`, for an operand or a root by its number among the `nodes`."""
        if self._compute is None:
            kernels = [kernel for stage in (*self._stages, self._lazy) for kernel in stage]
            owners = sorted((n, k, m) for k, kernel in enumerate(kernels) for m, n in enumerate(kernel.nodes))
            kernel_of, member_of = (self._workspace.table([owner[k] for owner in owners]) for k in (1, 2))

            def body(node: Int) -> Real:
                value, which, member = self._workspace.local(0), kernel_of[node], member_of[node]
                for k, kernel in enumerate(kernels):
                    with self._code.when(which.equals(k)):
                        value.set(kernel.value(member))
                return value.get()

            self._compute = self._workspace.routine(body, Int)
        return self._compute(node)
