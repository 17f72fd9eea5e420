"""The names in a model's formulas as they were typed, so that terms can be compared without being compiled."""

import math
import re
from collections import Counter
from collections.abc import Iterable

from pulsevax.language.printing import expression_text
from pulsevax.language.written import Phrase, PrintedLine
from pulsevax.model.algebra import rebuild
from pulsevax.model.definition import stem
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import Apply, Expr, Named, Number, Param, State, fold, is_constant, walk
from pulsevax.model.model import Model, compact_of
from pulsevax.model.terms import as_term

Factors = Counter[tuple[Expr, bool]]  # each factor, and whether it multiplies or divides
_ANY_SHARE = 0.37  # stands for a constant without one value, such as a round's coverage: p + (1 - p) is 1 for any p
_SUBSCRIPT = re.compile(r"\[[^\]]*\]")


class Symbols:
    """Turns printed formulas into ordinary expressions that still print as their author typed them.

    A name keeps its subscript. A sum, a past value or any other phrase becomes one leaf, whose name is its text.
    """

    def __init__(self, model: Model, lines: Iterable[PrintedLine]) -> None:
        self._states = {stem(name) for name in compact_of(model).sizes}
        self._values = {stem(name): value for name, value in model.parameters.items()}
        own = [(line.left, line.parts[0]) for line in lines if line.sign == "=" and not line.indented]
        formulas = [(stem(name), value) for name, value in own if isinstance(name, str) and isinstance(value, Expr)]
        self._pieces = Counter(name for name, _ in formulas)  # a quantity may have a line for each of its strata
        self._present: dict[Expr, Expr] = {}  # for each past value, the present one
        self._formulas = {name: self.read(value) for name, value in formulas if self._pieces[name] == 1}
        self._spelled: dict[str, Expr] = {}
        for quantity in compact_of(model).quantities:  # each comes after those that it uses
            if (name := stem(quantity.name)) in self._formulas and name not in self._spelled:
                self._spelled[name] = self.spelled_out(self._formulas[name])

    def read(self, printed: Expr) -> Expr:
        """The formula with its states and named quantities told apart from its parameters."""

        def visit(node: Expr, inner: list[Expr]) -> Expr:
            if isinstance(node, Param):
                return self._name(node.name)
            if not isinstance(node, Phrase):
                return Apply(node.op, tuple(inner)) if isinstance(node, Apply) else node
            text = expression_text(node)
            leaf = Param(text) if all(map(is_constant, inner)) and node.kind != "past" else State(text)
            if node.kind == "past" and stem(node.text) in {*self._states, *self._pieces, *self._values}:
                self._present[leaf] = self._name(node.text)
            elif node.text == "delayed":
                self._present[leaf] = inner[0]
            return leaf

        return fold([printed], visit)[0]

    def _name(self, text: str) -> Expr:
        return State(text) if stem(text) in self._states else Named(text) if stem(text) in self._pieces else Param(text)

    def spelled_out(self, value: Expr) -> Expr:
        """The expression with a formula in the place of each named quantity that has only one."""

        def visit(node: Expr, inner: list[Expr]) -> Expr:
            if isinstance(node, Named):
                return self._spelled.get(stem(node.name), State(node.name))
            return rebuild(node, inner)

        return fold([value], visit)[0]

    def factors(self, value: Expr, timeless: bool = False) -> Factors:
        """The factors of a term, spelled out and without subscripts. With `timeless`, the past counts as now."""
        term = as_term(self._bare(value, timeless), keep_numbers=True)
        above = (Number(-1), *term.above) if term.coefficient < 0 else term.above
        return Counter([*((factor, True) for factor in above), *((factor, False) for factor in term.below)])

    def _bare(self, value: Expr, timeless: bool) -> Expr:
        def visit(node: Expr, inner: list[Expr]) -> Expr:
            if timeless and node in self._present:
                return self._bare(self._present[node], timeless)
            if isinstance(node, State | Param):
                return type(node)(_SUBSCRIPT.sub("", node.name))
            return rebuild(node, inner)

        return fold([self.spelled_out(value)], visit)[0]

    def size(self, factors: Factors) -> float:
        """The value of a product of constant factors."""
        items = list(factors.elements())
        nodes = [node for node, _ in items]
        known: dict[Expr, float] = {
            node: self._values.get(node.name, _ANY_SHARE) for node in walk(nodes) if isinstance(node, Param)
        }
        pairs = zip(constants(nodes, known), items, strict=True)
        return math.prod(x if above else 1 / x if x else math.nan for x, (_, above) in pairs)
