"""Reading a change in a state as gains and as losses per head, for all its strata at once.

Each stratum is read as it would be if the model were written out, so that a stay means the same in either form.
"""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from pulsevax.model.algebra import apply, differentiate, div, mul, rebuild, sub, total
from pulsevax.model.arrays import ConstantArray, Pool, Stack, Take, literal, picked
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, ZERO, Apply, Expr, State, fold, reads_past, state_names, walk
from pulsevax.model.flatten import element_at, scalars
from pulsevax.model.terms import as_term, summands

_EMPTY = 1e-90  # above the size at which the threshold reads conditions on the infected
_UNUSED = -1  # in the place of a stratum, for an element of an array that nothing reads


def signed_terms(root: Expr) -> tuple[list[Expr], list[Expr]]:
    """What a sum adds, and what it subtracts. Sums are opened inside the operations that only move elements about."""
    added: list[Expr] = []
    taken: list[Expr] = []
    for sign, size in summands(root):
        plus, minus = _opened(size)
        added += plus if sign == "+" else minus
        taken += minus if sign == "+" else plus
    return added, taken


def _opened(term: Expr) -> tuple[list[Expr], list[Expr]]:
    """`signed_terms` for a term that is no sum itself, but may be one in some strata, or be negative in some."""
    if isinstance(term, Take | Pool):
        plus, minus = signed_terms(term.operand)
        return [rebuild(term, [part]) for part in plus], [rebuild(term, [part]) for part in minus]
    if isinstance(term, Apply) and term.op == "if" and (test := _numbers(term.args[0])) is not None:
        yes, no = signed_terms(term.args[1]), signed_terms(term.args[2])
        plus, minus = ([_only(test != 0, e) for e in yes[k]] + [_only(test == 0, e) for e in no[k]] for k in (0, 1))
        return plus, minus
    negative = np.zeros(1, dtype=bool)
    for factor in as_term(term).factors:
        if isinstance(factor, ConstantArray):
            negative = negative ^ np.less(factor.values, 0)
    return ([_only(~negative, term)], [_only(negative, apply("neg", term))]) if negative.any() else ([term], [])


def _numbers(root: Expr) -> NDArray[np.float64] | None:
    """The elements of an expression of literal numbers alone, or None if it is not one."""
    formulas = Formulas([root])
    return None if formulas.leaves else np.ravel(formulas(dict[Expr, float]().__getitem__)[0])


def _only(chosen: NDArray[np.bool_], amount: Expr) -> Expr:
    """The amount in the chosen strata, and zero in the others."""
    return apply("if", literal(chosen), amount, ZERO)


def kept_and_entering(value: Expr, state: State, sizes: Mapping[str, int]) -> tuple[Expr, Expr]:
    """Of the value that a pulse gives a state: the share of those there before who remain, and the newcomers.

    Beside the state itself, X + 0.1*X brings newcomers; without it, 0.4*X is those who remain.
    """
    added, taken = signed_terms(value)
    shares, owns = zip(*(_own_share(term, state, sizes) for term in added), strict=True) if added else ((), ())
    whole, claims = np.zeros(sizes[state.name], dtype=bool), []  # where the state itself is a term, and which it is
    for share, own in zip(shares, owns, strict=True):
        numbers = _numbers(share)
        claims.append(~whole & own & (numbers is not None and numbers == 1))
        whole = whole | claims[-1]
    kept = total([literal(whole), *(_only(~whole & own, share) for share, own in zip(shares, owns, strict=True))])
    entering = (_only(~own | (whole & ~claim), term) for term, own, claim in zip(added, owns, claims, strict=True))
    return sub(kept, total(per_head(term, state, sizes) for term in taken)), total(entering)


def _own_share(term: Expr, state: State, sizes: Mapping[str, int]) -> tuple[Expr, NDArray[np.bool_]]:
    """What multiplies each stratum of the state in a term, and in which strata it is a factor at all."""
    size = sizes[state.name]
    if share := _factored(term, state, tuple(range(size))):
        return share, np.ones(size, dtype=bool)
    own = np.zeros(size, dtype=bool)
    if size > 1 and state in walk([term], reads_past):
        labels = {name: [f"{name} {k}" for k in range(sizes[name])] for name in state_names(term) if sizes[name] > 1}
        (parts,) = scalars([term], labels)
        own[:] = [bool(_factored(element_at(parts, k), State(e), (0,))) for k, e in enumerate(labels[state.name])]
    share = _factored(term, state, tuple(np.where(own, range(size), _UNUSED).tolist())) if own.any() else None
    return share or ZERO, own & bool(share)


def per_head(amount: Expr, state: State, sizes: Mapping[str, int], strata: Sequence[int] | None = None) -> Expr:
    """The amount for each member of the state, or its limit where the state is empty.

    Element k of the amount is taken from the stratum `strata[k]`; by default, from each in turn.
    """
    strata = tuple(range(sizes[state.name]) if strata is None else strata)
    if share := _factored(amount, state, strata):
        return share
    (limit,), people = differentiate([amount], {state: ONE}), picked(state, strata, sizes)
    return apply("if", apply(">", apply("abs", people), _EMPTY), div(amount, people), limit)


def _factored(amount: Expr, state: State, strata: tuple[int, ...]) -> Expr | None:
    """What multiplies the state, if its stratum `strata[k]` is a factor of element k of the amount, for every k."""

    @cache
    def within(root: Expr, wanted: tuple[int, ...]) -> Expr | None:
        def visit(node: Expr, inner: list[Expr | None]) -> Expr | None:
            if isinstance(node, Apply):
                return _factored_operation(node, inner)
            if node is state:
                return ONE if all(stratum in (k, _UNUSED) for k, stratum in enumerate(wanted)) else None
            if isinstance(node, Take | Pool | Stack) and state in walk([node], reads_past):
                return moved(node, wanted)
            return ZERO if node is ZERO else None

        return fold([root], visit, lambda node: not isinstance(node, Apply))[0]

    def moved(node: Take | Pool | Stack, wanted: tuple[int, ...]) -> Expr | None:
        size = node.size if isinstance(node, Pool) else len(node.places if isinstance(node, Take) else node.elements)
        if size == 1 and len(used := set(wanted) - {_UNUSED}) > 1:
            return None  # one number cannot have a different factor in each stratum
        wanted = (max(used, default=_UNUSED),) if size == 1 else wanted + (_UNUSED,) * (size - len(wanted))
        if isinstance(node, Stack):
            parts = [within(element, (stratum,)) for element, stratum in zip(node.elements, wanted, strict=True)]
            return rebuild(node, [part for part in parts if part]) if all(parts) else None
        if isinstance(node, Pool):
            inner = [wanted[place] for place in node.places]
        else:
            inner = [_UNUSED] * (max(node.places) + 1)
            for place, stratum in zip(node.places, wanted, strict=True):
                if stratum != _UNUSED and inner[place] not in (stratum, _UNUSED):
                    return None
                inner[place] = max(stratum, inner[place])
        share = within(node.operand, tuple(inner))
        return share and rebuild(node, [share])

    return within(amount, strata)


def _factored_operation(node: Apply, inner: Sequence[Expr | None]) -> Expr | None:
    """What multiplies the state in an operation, given what does in each of its arguments."""
    first, last = inner[0], inner[-1]
    if node.op in ("*", "/") and first:
        return apply(node.op, first, node.args[1])
    if node.op == "*" and last:
        return mul(node.args[0], last)
    if node.op == "if" and inner[1] and last:
        return apply("if", node.args[0], inner[1], last)
    parts = [part for part in inner if part]
    return apply(node.op, *parts) if node.op in ("+", "-", "neg") and len(parts) == len(inner) else None
