"""The model's LaTeX as MathML, which a browser sets without script or network."""

import html
import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element
from markupsafe import Markup

from pulsevax.errors import ComputationError
from pulsevax.language.printing import model_latex
from pulsevax.model.model import Model, compact_of

MOST_ROWS, MOST_LETTERS = 80, 60_000  # of LaTeX that are set; the page says how many rows it leaves out
MOST_STATES = 400  # with more, none are set, and the page points to the model's text
_LONG_TERM = 8  # symbols, after which a line may break even inside brackets
_LIST_PIECE = 3  # symbols, after which a line may break at a comma
_LONG_LEFT = 18  # letters; a longer left side would squeeze every other row
_SIGNS = {  # of prose, which the converter does not know
    r"-\textgreater{}": "→",
    r"\textgreater{}": ">",
    r"\textless{}": "<",
    r"\textbar{}": "|",
    r"\textasciicircum{}": "^",
    r"\textasciitilde{}": "~",
}
_ATTRIBUTES = ("mathvariant", "stretchy", "fence", "form", "width", "columnalign")


class EquationRow(NamedTuple):
    """One line of the equations, as MathML on each side of the point at which the lines are aligned."""

    left: Markup  # empty for a line that takes the whole width
    right: list[Markup]  # term by term, so that a narrow page can break the line between them


def equations(model: Model) -> tuple[list[EquationRow], int]:
    """The model's equations as rows of MathML, and the number of further rows that were left out."""
    if len(compact_of(model).sizes) > MOST_STATES:
        raise ComputationError("too-large", "there are too many equations to set out; see the model's text below")
    body = model_latex(model).removeprefix("\\begin{align}\n").removesuffix("\n\\end{align}")
    lines = re.sub(r" \\notag \\\\\n\s*&\\quad", "", body).replace(r"\notag", "").split(" \\\\\n")
    rows, letters = [], 0
    for line in lines[:MOST_ROWS]:
        if (letters := letters + len(line)) > MOST_LETTERS:
            break
        left, _, right = line.strip().partition("&")
        if len(re.sub(r"\\[a-zA-Z]+|[{}_^ ]", "", left)) > _LONG_LEFT:
            left, right = "", f"{left} {right}"
        rows.append(EquationRow(Markup("").join(_terms(left)), _terms(right)))
    return rows, len(lines) - len(rows)


def _terms(latex: str) -> list[Markup]:
    """Convert LaTeX to MathML, in pieces between which a narrow page may break the line."""
    if not latex.strip():
        return []
    # The converter would set a word in roman type letter by letter, and knows no mathematics inside prose.
    latex = re.sub(r"\\mathrm\{([^\W_]+)\}", r"\\text{\1}", latex)
    latex = re.sub(r"\$\\(\w+)\$", r"}\\\1\\text{", latex).replace(r"\text{}", "")
    terms: list[list[str]] = [[]]
    depth = 0
    for command, sign in _SIGNS.items():
        latex = latex.replace(command, sign)
    # A long list in prose, such as the labels of an index, is cut at its commas.
    latex = re.sub(r"\\text\{[^{}]{30,}\}", lambda text: text[0].replace(", ", r"},\ \text{"), latex)
    for node in convert_to_element(latex)[0]:
        sign = html.unescape(node.text or "")
        depth += (sign in ("(", "[")) - (sign in (")", "]"))
        if sign in ("+", "−") and len(terms[-1]) > (_LONG_TERM if depth else 1):
            terms.append(["<mrow></mrow>"])  # with something before it, a sign is spaced as a binary one
        terms[-1].append(_written(node))
        if sign == "," and len(terms[-1]) > _LIST_PIECE:
            terms.append([])
    return [Markup(f'<math displaystyle="true"><mrow>{"".join(term)}</mrow></math>') for term in terms if term]


def _written(node: Element) -> str:
    """Write a MathML tree out with its text escaped, which the converter's own output does not do."""
    text = html.unescape(node.text or "").replace("\\_", "_")
    tag, kept = node.tag, {name: value for name, value in node.attrib.items() if name in _ATTRIBUTES}
    if tag == "mtext" and text.isalnum():  # a sign loses its spacing beside text, but not beside a name
        tag, kept = "mi", {"mathvariant": "normal"}
    if tag == "mi" and text in ("(", ")", "[", "]"):
        tag, kept = "mo", {"stretchy": "false"}
    if tag == "mo" and text == "|" and "fence" not in kept:  # or it is spaced as "divides"
        tag, kept = "mi", {"mathvariant": "normal"}
    attributes = "".join(f' {name}="{html.escape(value)}"' for name, value in kept.items())
    return f"<{tag}{attributes}>{html.escape(text)}{''.join(map(_written, node))}</{tag}>"
