"""A derivation's formulas, shortened by abbreviations, checked against the numerical analysis and written out."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp

from pulsevax.analysis.symbolic.limits import TOO_LONG, NoClosedForm
from pulsevax.analysis.symbolic.problem import SymbolicProblem, SymbolicSolution
from pulsevax.analysis.symbolic.rational import Sym, length
from pulsevax.analysis.symbolic.result import ClosedForm
from pulsevax.analysis.symbolic.symbol_table import DIGITS, SYMPY, perturbed
from pulsevax.analysis.symbolic.writing import Writer
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.language.printing import expression_latex, expression_text
from pulsevax.language.symbols import name_latex
from pulsevax.model.evaluate import NUMPY, Formulas, Operations
from pulsevax.model.expr import TIME, Apply, Expr, Param, State, fold, walk

AGREEMENT = 1e-7  # relative, between a formula and the numerical analysis, which is more accurate than this
LONGEST = 400  # names and numbers in a formula
LONG = 24  # beyond this, parts that recur are given names
SHORT_ORBIT = 30  # a longer formula for a state as a function of t is left out
MOST_ABBREVIATIONS = 12  # a reader could not keep more in mind
CHECKED_PHASE = 0.37  # of the period: where an orbit is checked, away from any likely pulse


def _roughly(op: Callable[..., Any]) -> Callable[..., Sym]:
    """Return a floating-point operation as one on SymPy's numbers, for those that SymPy lacks."""
    return lambda *args: sp.Float(float(op(*map(float, args))), DIGITS)


_PRECISE: Operations = {
    **{op: _roughly(function) for op, function in NUMPY.items()},
    **SYMPY,
    "max": max,
    "min": min,
    "if": lambda condition, a, b: b if condition.is_zero else a,
}


class Derivation:
    """The formulas of one attempt, in the model language and with long recurring parts given names.

    Call `check` before `result`, so that no formula is shown that disagrees with the numerical analysis.
    """

    def __init__(self, problem: SymbolicProblem, found: SymbolicSolution, given: Mapping[Expr, Expr]) -> None:
        """`given` holds the model's own named constants, which the formulas may use."""
        self._problem, self.reason = problem, found.reason
        self._stars = {name: Param(problem.unused(f"{name}_star")) for name in problem.model.states}
        stars: dict[Expr, Expr] = {State(name): star for name, star in self._stars.items()}
        writer = Writer(problem.table, stars)
        visible = {n: x for n, x in problem.symbols.items() if n in problem.model.states and x in found.state}
        hidden = {x: value for x, value in found.state.items() if x not in visible.values()}

        def write(x: Sym) -> Expr:
            if length(x := x.xreplace(hidden).xreplace(hidden)) > LONGEST or x.has(*hidden):
                raise NoClosedForm(TOO_LONG)
            return writer(x)

        def briefer(x: Sym) -> Sym:
            whole, other = found.state[x], (found.state | found.relative)[x].xreplace(hidden)
            return other if length(whole) > max(12, 1.3 * length(other)) else whole

        self.state = {name: write(briefer(x)) for name, x in visible.items()}
        orbit = {name: found.orbit[x] for name, x in visible.items() if x in found.orbit}
        self.orbit = {name: write(x) for name, x in orbit.items() if length(x) <= SHORT_ORBIT}
        self.period = None if found.period is None else write(found.period)
        self.R0 = None
        self._defined = {**given, **{node: write(x) for node, x in problem.abbreviations.items()}}
        try:
            self.R0 = None if found.R0 is None else write(found.R0)
        except NoClosedForm as error:
            self.reason = str(error)
        self._abbreviate()
        self._defined.update((self._stars[name], formula) for name, formula in self.state.items())

    def _abbreviate(self) -> None:
        """Name the exponentials and brackets that recur in long formulas, the most rewarding first."""
        parts: list[Expr] = []
        while len(parts) < MOST_ABBREVIATIONS:
            formulas = [f for f in (self.R0, *self.state.values()) if f and _size(f) > LONG]
            counts = sum(fold(formulas, _occurrences), Counter[Expr]())
            worth = {n: (count - 1) * _size(n) for n, count in counts.items() if _nameable(n) and count > 1}
            if not worth:
                break
            part = max(worth, key=worth.__getitem__)
            parts.append(name := Param(f"part {len(parts)}"))
            self._replace({part: name})
            self._defined[name] = part
        in_order = [name for name in self._used(filter(None, [self.R0, *self.state.values()])) if name in parts]
        names: dict[Expr, Expr] = {old: Param(self._problem.unused(f"k{k}")) for k, old in enumerate(in_order, 1)}
        self._replace(names)
        self._defined = {names.get(name, name): formula for name, formula in self._defined.items()}

    def _replace(self, replacements: Mapping[Expr, Expr]) -> None:
        """Make these replacements in every formula and abbreviation."""

        def new(root: Expr) -> Expr:
            return fold([root], lambda node, args: replacements.get(node) or _with(node, args))[0]

        self.R0 = self.R0 and new(self.R0)
        for formulas in (self.state, self.orbit):
            formulas.update({name: new(formula) for name, formula in formulas.items()})
        self._defined = {name: new(formula) for name, formula in self._defined.items()}

    def _used(self, roots: Iterable[Expr]) -> list[Expr]:
        """The abbreviations that these formulas need, each after those that it needs itself."""
        used: dict[Expr, None] = {}

        def collect(formulas: Iterable[Expr]) -> None:
            for name in walk(formulas):
                if name in self._defined and name not in used:
                    collect([self._defined[name]])
                    used[name] = None

        collect(roots)
        return list(used)

    def _agrees(self, formula: Expr, expected: float, size: float, t: float = 0.0) -> bool:
        """Return whether a formula gives the `expected` value, to within AGREEMENT of `size`.

        If it does not in floating point, it may be 0/0 there, so it is tried with many digits just beside the values.
        """
        names = self._used([formula])
        values: dict[Expr, Any] = {Param(name): value for name, value in self._problem.model.parameters.items()}
        precise = {node: perturbed(value, expression_text(node)) for node, value in values.items()}
        values[TIME], precise[TIME] = t, sp.Float(t, DIGITS)
        steps = [*((name, Formulas([self._defined[name]])) for name in names), (formula, Formulas([formula]))]
        for name, formulas in steps:
            (values[name],) = formulas(values.__getitem__)
        if abs(values[formula] - expected) <= AGREEMENT * size:
            return True
        try:
            for name, formulas in steps:
                (precise[name],) = formulas.over(_PRECISE, lambda x: sp.Float(x, DIGITS), precise.__getitem__)
            limit = float(precise[formula])
        except (TypeError, ZeroDivisionError):  # it is not real
            return False
        if agrees := abs(limit - expected) <= AGREEMENT * size:
            self._problem.table.notes.append("at the present values a formula is 0/0, or nearly: take its limit")
        return agrees

    def check(self, invasion: Invasion) -> None:
        """Drop or refuse every formula that does not give what the numerical analysis does."""
        assert invasion.whole
        paths = {node.name: path for node, path in self._problem.paths.items()}
        least = 1e-6 * max((float(abs(path).max()) for path in paths.values()), default=0) + 1e-20
        sizes = {name: float(abs(path).max()) + least for name, path in paths.items()}
        if not all(n in paths and self._agrees(f, paths[n][-1], sizes[n]) for n, f in self.state.items()):
            raise NoClosedForm("no formula was found for the infection-free state that the model reaches")
        t = CHECKED_PHASE * invasion.whole.mesh.period
        cycle = invasion.whole
        later = dict(zip(cycle.equations.system.names, cycle.at(np.array([t]))[:, 0], strict=False)) if t else {}
        self.orbit = {n: f for n, f in self.orbit.items() if t and self._agrees(f, later[n], sizes[n], t)}
        if self.R0 and not (math.isfinite(invasion.R0) and self._agrees(self.R0, invasion.R0, invasion.R0 + 1e-12)):
            self.R0, self.reason = None, "no formula was found that agrees with the computed R0"

    def _latex(self, formula: Expr) -> str:
        """Return a formula as LaTeX, with a star on each infection-free state."""
        text = expression_latex(formula)
        for name, star in self._stars.items():
            starred = f"{name_latex(name)}^{{*}}"
            text = text.replace(name_latex(star.name) + "^", f"({starred})^").replace(name_latex(star.name), starred)
        return text

    def result(self, warnings: Iterable[str]) -> ClosedForm:
        def both(formulas: Mapping[str, Expr]) -> list[Mapping[str, str]]:
            forms = (expression_text, self._latex)
            return [MappingProxyType({name: form(x) for name, x in formulas.items()}) for form in forms]

        used = self._used(filter(None, [self.R0, self.period, *self.state.values(), *self.orbit.values()]))
        (state, state_latex), (orbit, orbit_latex) = both(self.state), both(self.orbit)
        return ClosedForm(
            model=self._problem.original,
            R0=expression_text(self.R0) if self.R0 else None,
            R0_latex=self._latex(self.R0) if self.R0 else None,
            infection_free=state,
            infection_free_latex=state_latex,
            orbit=orbit,
            orbit_latex=orbit_latex,
            period=expression_text(self.period) if self.period else None,
            period_latex=self._latex(self.period) if self.period else None,
            abbreviations=MappingProxyType({expression_text(n): expression_text(self._defined[n]) for n in used}),
            abbreviations_latex=MappingProxyType({self._latex(n): self._latex(self._defined[n]) for n in used}),
            reason=None if self.R0 else self.reason,
            warnings=tuple(dict.fromkeys([*warnings, *self._problem.table.notes])),
        )


def _occurrences(node: Expr, inner: list[Counter[Expr]]) -> Counter[Expr]:
    return sum(inner, Counter([node]))


def _size(root: Expr) -> int:
    """Return the number of names, numbers and functions that it takes to write an expression."""

    def visit(node: Expr, inner: list[int]) -> int:
        return sum(inner) + (not isinstance(node, Apply) or str(node.op).isidentifier())

    return fold([root], visit)[0]


def _nameable(node: Expr) -> bool:
    return isinstance(node, Apply) and (node.op in ("exp", "sqrt", "log") or (node.op in "+-" and _size(node) > 4))


def _with(node: Expr, children: list[Expr]) -> Expr:
    return Apply(node.op, tuple(children)) if isinstance(node, Apply) else node
