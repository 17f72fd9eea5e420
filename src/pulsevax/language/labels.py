"""Lists of labels: in `S[a+1, north]`, after `for` in a sum, and in `index age = 0-4, 5+`.

They are gathered into single tokens before the grammar sees them, because `0-4` and `5+` are not arithmetic there.
"""

import re
from collections.abc import Container

from pulsevax.language.syntax import Item, Token, fault

_NUMBER = r"\d{1,9}(?:\.\d{1,9})?"
_AGE = rf"{_NUMBER}(?: [ymw])?"  # in years, months or weeks
_LABEL = rf'[^\W\d]\S*|"\d+|\d{{1,9}}(?: [ymw])?|{_AGE} - {_AGE}|{_AGE} \+'  # "3 stands for a quoted fourth token
_ITEM = rf"(?:([^\W\d]\S*) in )?({_LABEL})(?: \.\. ({_LABEL}))?|([^\W\d]\S*) ([-+] \d{{1,9}})"
_IN_ELEMENT_NAMES = str.maketrans({",": " ", "[": "(", "]": ")", '"': "'"})  # these would break up S[a,b]
_ENDS_VALUE = ("NAME", "NUMBER", "CLOSE", "RIGHT")


def gather(tokens: list[Token], functions: Container[str]) -> list[Token]:
    """Return the tokens of a statement, with each subscript attached to its name as a tuple of items."""
    if tokens[0].type == "INDEX" and len(tokens) > 3 and tokens[2].type == "EQUALS":
        is_unread = [token.text for token in tokens[3:5]] == ["labels", "("]  # only the compiler opens the file
        items = () if is_unread else _items(tokens[3:], tokens[2])
        return [*tokens[:3], tokens[3]._replace(type="LABELS", strata=items)]
    kept: list[Token] = []
    i = 0
    while i < len(tokens):
        token = tokens[i]
        owner = len(kept) - (2 if len(kept) > 1 and kept[-1].type == "PRIME" else 1)
        if token.type == "LEFT" and kept and _takes_subscript(kept[owner], functions):
            end = _next(tokens, i, "RIGHT")
            name = kept[owner]
            last = tokens[end].end if end < len(tokens) and tokens[end].line is name.line else name.end
            kept[owner] = name._replace(strata=_items(tokens[i + 1 : end], token), end=last)
            i = end + 1
        elif token.type == "NAME" and token.text == "for" and kept and _opens_clause(tokens, i):
            end = _next(tokens, i, "CLOSE")
            clause = [t._replace(type="COMMA") if t.text == "for" else t for t in tokens[i + 1 : end]]
            kept.append(token._replace(type="FOR", strata=_items(clause, token)))
            i = end
        else:
            kept.append(token)
            i += 1
    return kept


def _takes_subscript(name: Token, functions: Container[str]) -> bool:
    return name.type == "NAME" and not name.strata and name.text not in ("in", "at") and name.text not in functions


def _opens_clause(tokens: list[Token], i: int) -> bool:
    """Whether the word `for` at this position begins the clause of a sum, and is not a name."""
    return tokens[i - 1].type in _ENDS_VALUE and [token.text for token in tokens[i + 2 : i + 3]] == ["in"]


def _next(tokens: list[Token], start: int, kind: str) -> int:
    """Return the position of the next token of this kind, or the end of the statement if there is none."""
    return next((i for i in range(start, len(tokens)) if tokens[i].type == kind), len(tokens))


def _items(tokens: list[Token], opener: Token) -> tuple[Item, ...]:
    groups: list[list[Token]] = [[]]
    for token in tokens:
        if token.type == "COMMA":
            groups.append([])
        else:
            groups[-1].append(token)
    return tuple(_item(group, opener) for group in groups)


def _item(tokens: list[Token], opener: Token) -> Item:
    """Read what stands between two commas. `opener` is the token before the list, where an empty item is reported."""
    whole = tokens[0] if tokens else opener
    if tokens and tokens[-1].line is whole.line:
        whole = whole._replace(end=tokens[-1].end)
    quoted = {f'"{k}': quoted_label(token.text) for k, token in enumerate(tokens) if token.type == "STRING"}
    match = re.fullmatch(_ITEM, " ".join(f'"{k}' if f'"{k}' in quoted else t.text for k, t in enumerate(tokens)))
    if not match or not all(quoted.values()):
        hint = "a label is a name, a whole number or a band: write them as in 'child, adult', '0..84' or '0-8m, 5+'"
        hint += ", and put any other in double quotes"
        if opener.type == "LEFT":
            hint = "write as in S[a], S[child], S[a+1] or S[a in 1..4]; to group terms, use round brackets"
        raise fault("bad-index", whole, "this does not name strata" if tokens else "a label is missing here", hint)
    if match[4]:
        return Item(whole, None, match[4], None, int(match[5].replace(" ", "")))
    first, last = (text and (quoted.get(text) or _label(text)) for text in match.group(2, 3))
    return Item(whole, match[1], first, last, 0, match[2] in quoted)


def quoted_label(text: str) -> str:
    """The label that a quoted text stands for. It has no comma, square bracket or run of spaces."""
    if interval := re.fullmatch(r"\[ ?(\d+) ?, ?(\d+) ?\)", text.strip()):  # as R's cut() names ages
        return f"{interval[1]}-{int(interval[2]) - 1}"
    return " ".join(text.translate(_IN_ELEMENT_NAMES).split())


def _label(text: str) -> str:
    return str(int(text)) if text.isdecimal() else text.replace(" ", "")
