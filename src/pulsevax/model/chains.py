"""Chains of hidden states, one for each stratum, held in a single array."""

from collections.abc import Sequence
from itertools import accumulate

from pulsevax.model.arrays import Pool, Take, pooled
from pulsevax.model.expr import Expr


class ChainLayout:
    """Where the links of some chains lie in one array: chain after chain, each from its first link to its last.

    So passing along the chains, and moving whole chains to the next stratum, both read consecutive elements.
    """

    def __init__(self, lengths: Sequence[int]) -> None:
        *self.firsts, self.size = accumulate(lengths, initial=0)
        self.lasts = [first + length - 1 for first, length in zip(self.firsts, lengths, strict=True)]
        self.owners = [chain for chain, length in enumerate(lengths) for _ in range(length)]  # for each link
        self.continued = [k + 1 < length for length in lengths for k in range(length)]  # whether another link follows

    def links(self, chain: int) -> range:
        """The places of one chain's links."""
        return range(self.firsts[chain], self.lasts[chain] + 1)

    def entering(self, amounts: Expr) -> Expr:
        """An amount for each chain, as an array that has it at the chain's first link and is zero elsewhere."""
        return pooled(amounts, self.firsts, self.size)

    def passed_on(self, amounts: Expr) -> Expr:
        """An amount for each link, moved to the next one. It must be zero at the last link of each chain."""
        return Pool(Take(amounts, tuple(range(self.size - 1))), tuple(range(1, self.size)), self.size)
