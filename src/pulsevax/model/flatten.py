"""Expressions over strata written out element by element, for the methods that treat every state alike; and back."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from pulsevax.model.algebra import apply, mul, rebuild, total
from pulsevax.model.arrays import ARRAYS, ConstantArray, Pool, Product, Stack, Take, literal, stacked
from pulsevax.model.expr import TIME, ZERO, Apply, Expr, Named, Number, State, Time, fold, walk

Elements = Mapping[str, Sequence[str]]


def scalars(roots: Sequence[Expr], elements: Elements) -> list[list[Expr]]:
    """Each root as a list of single numbers, given the names of the elements of stratified states and quantities."""

    def visit(node: Expr, inner: list[list[Expr]]) -> list[Expr]:
        match node:
            case State(name) | Named(name) if name in elements:
                return [type(node)(element) for element in elements[name]]
            case ConstantArray(values):
                return [Number(value) for value in values]
            case Stack():
                return [items[0] for items in inner]
            case Take(_, places):
                return [element_at(inner[0], place) for place in places]
            case Pool(_, places, size):
                parts: list[list[Expr]] = [[] for _ in range(size)]
                for k, place in enumerate(places):
                    parts[place].append(element_at(inner[0], k))
                return [total(terms) for terms in parts]
            case Product(_, _, rows):
                matrix, vector = inner
                count = len(matrix) // rows
                return [
                    total(mul(matrix[i * count + j], element_at(vector, j)) for j in range(count)) for i in range(rows)
                ]
        size = max(map(len, inner), default=1)
        if size == 1 and isinstance(node, Apply):
            return [Apply(node.op, tuple(items[0] for items in inner))]  # as its author wrote it
        return [rebuild(node, [element_at(items, k) for items in inner]) for k in range(size)]

    return fold(roots, visit)


def element_at(items: Sequence[Expr], k: int) -> Expr:
    """Element k of an array, where a single number stands for all the elements."""
    return items[k if len(items) > 1 else 0]


@lru_cache(maxsize=1024)
def distinct_elements(root: Expr) -> tuple[Expr, ...]:
    """The different single numbers in a formula of parameters and time, which may be an array or a kernel of arrays."""
    if not any(isinstance(node, ARRAYS) for node in walk([root])):
        return (root,)
    return tuple(dict.fromkeys(scalars([root], {})[0]))


def rolled(elements: Sequence[Expr]) -> Expr:
    """Formulas of parameters and time as one array, in which those of the same form share their operations."""
    timed: dict[Expr, bool] = {}
    for node in walk(elements):
        timed[node] = isinstance(node, Time) or any(timed[child] for child in node.children)
    done: dict[tuple[Expr, ...], Expr] = {}
    waiting = [tuple(elements)]
    while waiting:
        column = waiting[-1]
        forms = [_form(e) if timed[e] else None for e in column]
        examples = dict(zip(forms, column, strict=True))
        if len(set(column)) == 1 or not any(timed[e] for e in column):
            done[waiting.pop()] = stacked(column)
            continue
        if len(examples) == 1:
            parts = list(zip(*(e.children for e in column), strict=True))
        else:  # each form is worked out for all the elements, and used for its own
            pairs = list(zip(forms, column, strict=True))
            parts = [tuple(e if own == form else other for own, e in pairs) for form, other in examples.items()]
        if missing := [part for part in parts if part not in done]:
            waiting += missing
        elif len(examples) == 1:
            done[waiting.pop()] = rebuild(column[0], [done[part] for part in parts])
        else:
            masks = (literal(own == form for own in forms) for form in examples)
            done[waiting.pop()] = total(apply("if", m, done[part], ZERO) for m, part in zip(masks, parts, strict=True))
    return done[tuple(elements)]


def _form(node: Expr) -> object:
    """What two nodes must share for one operation on arrays to do the work of both."""
    return node.op if isinstance(node, Apply) else rebuild(node, [TIME] * len(node.children))
