"""Models and expressions written out, as plain text and as LaTeX, whose writer is loaded on use."""

from pulsevax.language.plain import expression_text, model_text
from pulsevax.model.expr import Apply, Delayed, Expr, walk
from pulsevax.model.model import Model

__all__ = ["expression_latex", "expression_text", "model_latex", "model_text", "term_text"]


def term_text(term: Expr) -> str:
    """A term of a compiled model as model text, in which what was typed as an integral is one again."""
    if any(isinstance(node, Delayed) or (isinstance(node, Apply) and callable(node.op)) for node in walk([term])):
        from pulsevax.language.averages_as_integrals import as_integrals

        term = as_integrals(term)
    return expression_text(term)


def expression_latex(expr: Expr) -> str:
    """An expression in LaTeX."""
    from pulsevax.language import latex

    return latex.expression_latex(expr)


def model_latex(model: Model) -> str:
    """A model's equations as a LaTeX `align` block."""
    from pulsevax.language import latex

    return latex.model_latex(model)
