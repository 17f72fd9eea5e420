"""Many expressions of like form as one array, so that their code is one loop. It is the reverse of `flatten`."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate

from pulsevax.model.algebra import apply, mul, total
from pulsevax.model.arrays import Pool, Product, Stack, Take, size_of
from pulsevax.model.expr import ZERO, Apply, Expr, State, Time, walk
from pulsevax.model.flatten import element_at, scalars

DEEPEST = 40  # levels of operators that are matched; whatever lies below is kept as it was written
_Part = tuple[Expr, int]  # an expression, and how many elements it stands for


def packed(numbers: Sequence[Expr], sizes: Mapping[str, int]) -> Expr:
    """An array with these elements, each a single number. `sizes` are those of the stratified states.

    The result has as many nodes as the elements have different forms, however many they are. If they are all the same,
    it is that one number, which stands for all.
    """
    return _Packer(sizes).joined(tuple((number, 1) for number in numbers), 0)


def summed(terms: Sequence[Expr], sizes: Mapping[str, int]) -> Expr:
    """The sum of single numbers, as one loop over those of like form."""
    array = packed(terms, sizes) if terms else ZERO
    return array if array is ZERO or len(terms) == 1 else Pool(array, (0,) * len(terms), 1)


class _Packer:
    """Joins arrays end to end, by matching their operators from the top down."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self._sizes = sizes
        self._size: dict[Expr, int] = {}
        self._varying: set[Expr] = set()
        self._done: dict[tuple[_Part, ...], Expr] = {}

    def joined(self, parts: tuple[_Part, ...], depth: int) -> Expr:
        if len(parts) == 1:
            return parts[0][0]
        if parts not in self._done:
            self._measure([node for node, _ in parts])
            starts = list(accumulate((count for _, count in parts), initial=0))
            forms: dict[Hashable, list[int]] = defaultdict(list)
            for k, part in enumerate(parts):
                forms[self._form(*part) if depth < DEEPEST else part[0]].append(k)
            terms = []
            for members in forms.values():
                array = self._alike(tuple(parts[k] for k in members), depth + 1)
                places = tuple(place for k in members for place in range(starts[k], starts[k + 1]))
                terms.append(array if len(forms) == 1 or array is ZERO else Pool(array, places, starts[-1]))
            self._done[parts] = total(terms)
        return self._done[parts]

    def _measure(self, roots: Sequence[Expr]) -> None:
        for node in walk(roots, self._size.__contains__):
            if node in self._size:
                continue
            self._size[node] = size_of(node, [self._size[child] for child in node.children], self._sizes)
            if isinstance(node, State | Time) or not self._varying.isdisjoint(node.children):
                self._varying.add(node)

    def _form(self, node: Expr, count: int) -> Hashable:
        """What two parts must share to be joined as one."""
        if node not in self._varying:
            return "constant"
        if isinstance(node, Apply):
            return node.op
        if isinstance(node, Pool | Product) and self._size[node] == count:
            return "sum"
        return (Take, node.operand) if isinstance(node, Take) else node

    def _alike(self, parts: tuple[_Part, ...], depth: int) -> Expr:
        """Parts of one form, joined."""
        nodes = [node for node, _ in parts]
        first = nodes[0]
        if len(set(nodes)) == 1:
            size = self._size[first]
            return first if size == 1 or len(parts) == 1 else Take(first, tuple(range(size)) * len(parts))
        if first not in self._varying:
            pairs = zip(scalars(nodes, {}), parts, strict=True)
            return Stack(tuple(element_at(items, k) for items, (_, count) in pairs for k in range(count)))
        if isinstance(first, Apply):
            sides = (tuple((node.children[k], count) for node, count in parts) for k in range(len(first.args)))
            return apply(first.op, *(self.joined(side, depth) for side in sides))
        if isinstance(first, Take):
            takes = [(node.places, count) for node, count in parts if isinstance(node, Take)]
            return Take(first.operand, tuple(k for places, count in takes for k in places * (count // len(places))))
        pools = [self._as_pool(node) for node in nodes]
        starts = list(accumulate((pool.size for pool in pools), initial=0))
        places = tuple(start + place for start, pool in zip(starts, pools, strict=False) for place in pool.places)
        return Pool(self.joined(tuple((pool.operand, len(pool.places)) for pool in pools), depth), places, starts[-1])

    def _as_pool(self, node: Expr) -> Pool:
        if isinstance(node, Pool):
            return node
        assert isinstance(node, Product)
        columns = range(self._size[node.matrix] // node.rows)
        terms = mul(node.matrix, Take(node.operand, tuple(columns) * node.rows))
        return Pool(terms, tuple(row for row in range(node.rows) for _ in columns), node.rows)
