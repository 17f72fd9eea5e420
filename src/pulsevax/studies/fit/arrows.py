"""Which strata the two ends of an observed flow, such as `S[0-4, dose] -> I[0-4, dose]`, stand for."""

from collections.abc import Sequence
from itertools import product

from pulsevax.model.counters import ends_of
from pulsevax.model.definition import Definition, Flow, Stay, stem
from pulsevax.model.model import unspaced
from pulsevax.model.outcomes import Ends


def ends_meant(
    definition: Definition, moves: Sequence[Flow | Stay], source: str | None, target: str | None
) -> list[Ends]:
    """The different pairs of strata, or of whole states, between which some of these moves go as the user typed.

    A label may be quoted, and the name of an index stands for all its labels.
    """
    sources, targets = (_strata(definition, name) for name in (source, target))
    stems = source and stem(source), target and stem(target)
    found = (
        (start, end)
        for move in moves
        if (move.source and stem(move.source), move.target and stem(move.target)) == stems
        for pair in ends_of(definition, move)
        for start, end in product(*((name, name and stem(name)) for name in pair))
        if start in sources and end in targets
    )
    return list(dict.fromkeys(found))


def _strata(definition: Definition, name: str | None) -> set[str | None]:
    """The elements that one end names, as the model spells them. A name without subscripts stays as it is."""
    block = next((block for block in definition.stratified if name and block.name == stem(name)), None)
    if name is None or block is None or name == block.name:
        return {name}
    typed = unspaced(name).partition("[")[2].removesuffix("]").split(",")
    if len(typed) != len(block.indices):
        return set()
    labels = [
        [label for label in index.labels if unspaced(label) == text] or (index.labels if text == index.name else ())
        for text, index in zip(typed, block.indices, strict=True)
    ]
    return {f"{block.name}[{','.join(own)}]" for own in product(*labels)}
