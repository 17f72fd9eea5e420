"""Which terms of a model are new infections.

Declared `transmission` parameters settle it. Otherwise it is inferred, by the rules of `inference`. Any choice gives
an R0 that passes 1 at the same place, so a poor guess changes the number and never the verdict.
"""

from collections.abc import Callable, Mapping

from pulsevax.analysis.threshold.inference import Kind, infer
from pulsevax.analysis.threshold.monomials import monomials
from pulsevax.language.printing import term_text
from pulsevax.model.algebra import add, apply, mul, rebuild, shift, sub, substitute, total
from pulsevax.model.expr import TIME, ZERO, Expr, Lagged, Param, State, fold, is_constant, reads_past, state_names, walk
from pulsevax.model.system import System
from pulsevax.model.terms import Term, net_terms, split_terms

_Part = tuple[Expr, Kind | None]  # a term with its sign, and the kind of new infection that it is, if any
SCALE = Param("the scale of new infections")  # R0 is 1/SCALE at the SCALE for which the growth rate is zero


def split(root: Expr, infected: set[str]) -> list[Term]:
    """The terms of a sum, with a bracket multiplied out where it holds separate processes."""
    healthy: dict[Expr, Expr] = {State(name): ZERO for name in infected}

    def vanishes(node: Expr) -> bool:
        return substitute([node], healthy)[0] is ZERO

    def separate(term: Term, factor: Expr, parts: list[Term]) -> bool:
        if is_constant(factor):  # (beta - gamma)*I
            return len(term.above) == 2 and not term.below and any(isinstance(f, State) for f in term.above)
        if vanishes(factor):  # beta*S*(I + A), but not S*(1 - exp(-I))
            return all(vanishes(part.size) for part in parts)
        signs = {(term.coefficient * p.coefficient > 0, bool(state_names(*p.above))) for p in parts}
        return {(True, True), (False, False)} <= signs  # (beta*S - gamma)*I

    return split_terms(root, separate)


class Incidence:
    """The new infections of a system, as its author wrote it.

    `transmission` gives the scaled form of each declared parameter, and of those that follow from them. If it is empty,
    new infections are inferred, and `formulas` gives the parameters that only name a formula of others.
    """

    def __init__(self, system: System, transmission: Mapping[Expr, Expr], formulas: Mapping[Expr, Expr]) -> None:
        self._system, self._transmission, self._infected = system, transmission, set(system.infected)
        # What a pulse adds its terms to, and nothing for a rate.
        self._bases = [ZERO if k < len(system.variables) else State(name) for k, name in enumerate(system.owners)]
        terms = [
            net_terms(split(sub(e, b), self._infected)) for e, b in zip(system.expressions, self._bases, strict=True)
        ]
        self._parts = (
            [list(map(self._declared, each)) for each in terms] if transmission else self._inferred(terms, formulas)
        )

    def _declared(self, term: Term) -> _Part:
        return term.value, None if self._transmission.keys().isdisjoint(walk([term.size])) else "contact"

    def _inferred(self, terms: list[list[Term]], formulas: Mapping[Expr, Expr]) -> list[list[_Part]]:
        """Each term whole if its monomials are of one kind, and otherwise monomial by monomial."""
        judged = [
            (name, term)
            for name, base, each in zip(self._system.owners, self._bases, terms, strict=True)
            for term in each
            if base is ZERO or not _is_survival(term, State(name), each)
        ]
        opened = dict(zip(judged, monomials([term.value for _, term in judged], self._system, formulas), strict=True))
        kinds = infer(((name, m) for (name, _), each in opened.items() for m in each), self._infected)

        def parts(name: str, term: Term) -> list[_Part]:
            own = opened.get((name, term), [])
            # What the infected gain without infection, such as imports, goes with the rest of its term.
            telling = [m for m in own if m.states & self._infected or name not in self._infected] or own
            found = {kinds.get((name, m)) for m in telling}
            if len(found) > 1:
                return [(m.value, kinds.get((name, m))) for m in own]
            return [(term.value, next(iter(found), None))]

        return [
            [p for term in each for p in parts(name, term)]
            for name, each in zip(self._system.owners, terms, strict=True)
        ]

    @property
    def listed(self) -> list[tuple[str, str]]:
        """The terms of new infections as text, each with the infected state that it changes."""
        pairs = zip(self._system.owners, self._parts, strict=True)
        texts = ((n, term_text(e)) for n, parts in pairs if n in self._infected for e, kind in parts if kind)
        return [(name, text) for name, text in texts if text != "0"]  # as the second part of a signed kernel is

    def _rewritten(self, change: Callable[[Expr, Kind], Expr], throughout: bool) -> System:
        expressions = list(self._system.expressions)
        for k, (name, parts) in enumerate(zip(self._system.owners, self._parts, strict=True)):
            if (throughout or name in self._infected) and any(kind for _, kind in parts):
                expressions[k] = add(self._bases[k], total(change(e, kind) if kind else e for e, kind in parts))
        return self._system.rewritten(expressions)

    def _times_scale(self, term: Expr) -> Expr:
        return substitute([term], self._transmission)[0] if self._transmission else mul(SCALE, term)

    def scaled(self, throughout: bool = False) -> System:
        """The system with its new infections multiplied by SCALE.

        With `throughout`, so is what the uninfected lose to them, which R0 does not need.
        """
        if not self._transmission:
            return self._rewritten(lambda term, _: mul(SCALE, term), throughout)
        written, infected = self._system.expressions, self._infected
        moves = zip(self._system.owners, written, substitute(written, self._transmission), strict=True)
        return self._system.rewritten(new if throughout or name in infected else old for name, old, new in moves)

    def switched_off(self) -> System:
        """The system in which nobody catches the infection after t = 0.

        Those who caught it earlier still come out of their lags. Births to the infected go on, since otherwise the
        newborn would be lost to the population.
        """
        before = apply("<", TIME, ZERO)

        def until_zero(node: Expr, inner: list[Expr]) -> Expr:
            if isinstance(node, State) and node.name in self._infected:
                return mul(before, node)
            return shift(*inner) if isinstance(node, Lagged) else rebuild(node, inner)

        def change(term: Expr, kind: Kind) -> Expr:
            if kind == "birth" or (self._transmission and not state_names(term) & self._infected):
                return term
            (rest,) = substitute([self._times_scale(term)], {SCALE: ZERO})
            if any(isinstance(node, State) for node in walk([term], reads_past)) or not state_names(term):
                return rest
            return add(rest, fold([sub(term, rest)], until_zero)[0])

        return self._rewritten(change, throughout=True)


def _is_survival(term: Term, state: State, change: list[Term]) -> bool:
    """Whether a pulse that replaces a state keeps a share of it by this term, as in I = 0.4*I."""
    return Term(-1, (state,)) in change and [f for f in term.factors if state_names(f)] == [state]
