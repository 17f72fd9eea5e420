"""One formula for all the strata of a flow, so that it is simplified, bounded and compiled only once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pulsevax.model.algebra import apply, substitute
from pulsevax.model.arrays import Stack, Take, size_of
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Apply, Expr, Param, State, Time, walk
from pulsevax.model.flatten import Elements, scalars

Places = tuple[int, ...]


class Templates:
    """Turns formulas over strata into templates: formulas of single numbers, some of whose leaves are columns.

    A column is a State or a Param that stands for another state or constant in each stratum. The formula of stratum k
    is `Take(template, (k,))`, which is only ever the root of a formula. `members` names the states of each column.
    """

    def __init__(self, elements: Elements) -> None:
        self._elements = elements
        self.members: dict[Expr, tuple[str, ...]] = {}
        self._constants: dict[Expr, tuple[Expr, Places]] = {}  # the array that each other column picks from, and where
        self._columns: dict[object, Expr] = {}
        self._within: dict[Expr, list[Expr]] = {}
        self._written: dict[Expr, list[Expr]] = {}

    def of(self, root: Expr, size: int) -> Expr | None:
        """The template of a formula with so many elements, or None if they differ in form."""
        counts = {name: len(own) for name, own in self._elements.items()}
        sizes, varying = dict[Expr, int](), set[Expr]()
        for node in (nodes := list(walk([root]))):
            sizes[node] = size_of(node, [sizes[child] for child in node.children], counts)
            if isinstance(node, State | Time) or not varying.isdisjoint(node.children):
                varying.add(node)
        # From the root down, the places at which each node is read; then from the leaves up, its template at each.
        wanted: dict[Expr, dict[Places, Expr]] = {root: {tuple(range(size)): root}}
        for node in reversed(nodes):
            if node in wanted and node in varying and sizes[node] > 1 and isinstance(node, Apply | Take):
                for child in node.children:
                    wanted.setdefault(child, {}).update((_inward(node, places), child) for places in wanted[node])
        for node in filter(wanted.__contains__, nodes):
            for places in (done := wanted[node]):
                if sizes[node] == 1:
                    done[places] = scalars([node], self._elements)[0][0]
                elif node not in varying:
                    done[places] = self._constant_column(node, places)
                elif isinstance(node, Apply):
                    done[places] = apply(node.op, *(wanted[child][places] for child in node.args))
                elif isinstance(node, Take):
                    done[places] = wanted[node.operand][_inward(node, places)]
                elif names := self._names(node):
                    done[places] = self._state_column(tuple(names[k] for k in places))
                else:
                    return None
        return wanted[root][tuple(range(size))]

    def _names(self, array: Expr) -> Sequence[str]:
        """Those of its elements, if they are all states."""
        if isinstance(array, State):
            return self._elements[array.name]
        items = array.elements if isinstance(array, Stack) else ()
        names = [item.name for item in items if isinstance(item, State)]
        return names if len(names) == len(items) else ()

    def _state_column(self, names: tuple[str, ...]) -> Expr:
        column = self._columns.setdefault(names, State(f"column {len(self._columns)}"))
        self.members[column] = names
        return column

    def _constant_column(self, array: Expr, places: Places) -> Expr:
        column = self._columns.setdefault((array, places), Param(f"column {len(self._columns)}"))
        self._constants[column] = array, places
        return column

    def columns_in(self, template: Expr) -> list[Expr]:
        if template not in self._within:
            self._within[template] = [n for n in walk([template]) if n in self.members or n in self._constants]
        return self._within[template]

    def element(self, template: Expr, k: int) -> Expr:
        """The formula of stratum k."""
        return Take(template, (k,)) if self.columns_in(template) else template

    def names_in(self, nodes: Iterable[Expr]) -> set[str]:
        """The names of the states among these nodes, with those for which columns stand."""
        states = (node for node in nodes if isinstance(node, State))
        return {name for state in states for name in self.members.get(state, (state.name,))}

    def written_out(self, formula: Expr) -> Expr:
        """A formula without columns, for work that needs each stratum's own."""
        if not isinstance(formula, Take):
            return formula
        (k,), known = formula.places, dict[Expr, Expr]()
        for column in self.columns_in(formula.operand):
            if column in self.members:
                known[column] = State(self.members[column][k])
            else:
                array, places = self._constants[column]
                if array not in self._written:
                    (self._written[array],) = scalars([array], {})
                known[column] = self._written[array][places[k]]
        return substitute([formula.operand], known)[0]

    def constants(self, values: Mapping[Expr, Any]) -> dict[Expr, Any]:
        """The array of each column of constants, at these values of the parameters."""
        arrays = Formulas([array for array, _ in self._constants.values()])(values.__getitem__)
        picks = zip(self._constants.items(), arrays, strict=True)
        return {column: np.take(array, places, mode="clip")[:, None] for (column, (_, places)), array in picks}


def _inward(node: Expr, places: Places) -> Places:
    """The places at which a node reads its children, to give its own elements at these."""
    return tuple(node.places[k] for k in places) if isinstance(node, Take) else places
