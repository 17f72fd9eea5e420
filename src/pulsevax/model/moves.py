"""Whom the actions of a pulse move, stratum by stratum, and what share of a state an amount is."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from pulsevax.model.algebra import apply, div, mul
from pulsevax.model.arrays import Take, picked, sizes_of
from pulsevax.model.definition import Definition, Flow, Index, Stay, stem
from pulsevax.model.expr import ONE, ZERO, Apply, Expr, State

Positions = tuple[int, ...]  # of elements of a state; a plain state has only the position 0


def array_sizes(definition: Definition) -> dict[str, int]:
    """The number of elements of each stratified state and named quantity."""
    return {name: len(elements) for name, elements in definition.elements.items()}


def end_positions(definition: Definition, move: Flow | Stay) -> tuple[Positions, Positions]:
    """For each element of a flow or a stay, its position in the source and in the target. The outside is at 0."""
    ends = ((move.source, move.sources), (move.target, move.targets))
    sources, targets = (places or tuple(range(definition.sizes.get(name or "", 1))) for name, places in ends)
    count = max(len(sources), len(targets))
    if isinstance(move, Flow) and definition.blocks:
        count = max(count, *sizes_of([move.amount], array_sizes(definition)))
    return sources * (count // len(sources)), targets * (count // len(targets))


def coordinates(definition: Definition, name: str) -> Mapping[Index, Sequence[int]]:
    """For each index of a state or a named quantity, the position in it of every element."""
    block = next((block for block in definition.stratified if block.name == stem(name)), None)
    if block is None:
        return {}
    shape = [len(index.labels) for index in block.indices]
    rows = np.indices(shape).reshape(len(shape), -1)
    if name != block.name:  # one stratum, as the flat form of a model names it
        rows = rows[:, [block.elements.index(name)]]
    return dict(zip(block.indices, rows.tolist(), strict=True))


def per_head(definition: Definition, amount: Expr, source: str, places: Positions) -> Expr | None:
    """`amount` over those elements of the source, or None unless they are a factor of each of its terms.

    The result holds even where the source is empty. Named quantities must have been written out.
    """
    sizes = array_sizes(definition)

    @cache
    def divided(node: Expr, chosen: Positions) -> Expr | None:
        """The elements `chosen` of a node, divided."""

        def whole(part: Expr) -> Expr:
            return picked(part, chosen, sizes)

        match node:
            case State(name):
                return ONE if name == source and (definition.sizes[name] == 1 or chosen == places) else None
            case Take(operand, inner):
                return divided(operand, tuple(inner[k if len(inner) > 1 else 0] for k in chosen))
            case Apply("*", (a, b)):
                if rest := divided(b, chosen):
                    return mul(whole(a), rest)
                return (rest := divided(a, chosen)) and mul(rest, whole(b))
            case Apply("/", (a, b)):
                return (rest := divided(a, chosen)) and div(rest, whole(b))
            case Apply("+" | "-" | "neg" | "if" as op, args):
                parts = [whole(args[0])] if op == "if" else []
                for arg in args[len(parts) :]:
                    if not (rest := divided(arg, chosen)):
                        return None
                    parts.append(rest)
                return apply(op, *parts)
        return ZERO if node is ZERO else None

    return divided(amount, tuple(range(len(places))))
