"""Age groups as people write them, as intervals [lo, hi) in years.

An age is a count of completed units, so the upper end of a range is included: 9-59 M runs up to the fifth birthday.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

Band = tuple[float, float]

ALL_AGES: Band = (0.0, math.inf)
OLDEST_AGE = 130  # years; a larger number is a calendar year, a code, or an age in other units
PER_YEAR = {"y": 1.0, "m": 12.0, "w": 365.25 / 7, "d": 365.25}
SAME_AGE = 1e-9  # years; ages that are closer than this differ only by rounding

_LONGEST_LABEL = 80  # characters; longer text is a remark, and is not worth matching against every pattern
_EVERYONE = ("all", "all ages", "all age groups", "everyone")
_INTERVAL = re.compile(r"([\[(]) ?(-?\d+(?:\.\d+)?|-inf) ?[,;] ?(\d+(?:\.\d+)?|\+?inf(?:inity)?|\+|∞)? ?([\])\[])(.*)")
# Applied in order, these bring every wording to one of the forms "<5", "5", "5+", ">5", "5-9" and "5-<10".
_REWRITES = (
    # R's read.csv turns the headings "[0,5)", "0-4" and "75+" into X.0.5., X0.4 and X75.
    (r"^x\.(\d+)\.(\d+)\.$", r"\1-<\2"),
    (r"^x(\d+)\.(\d+)$", r"\1-\2"),
    (r"^x(\d+)\.$", r"\1+"),
    # The codes of Eurostat and WHO, such as Y_LT5, Y5-9, Y_GE85 and YEARS05-09, and headings such as pop_0_4.
    (r"^(?:(?:population|pop|years|aged?|ages|y|a|x)[-_. ]?)+(?=\d|lt|ge|under|over)", ""),
    (r"^lt_?(?=\d)", "<"),
    (r"^(?:ge|over)_?(?=\d)", ">"),
    (r"[\u2010-\u2015\u2212_]|\.\.|\b(?:to|through|bis)\b|(?<=\d)to(?=\d)|(?<=\d) a (?=\d)", "-"),
    (r"(?<=\d),(?=\d\d?\b)", "."),
    (r"-(?=plus|and-|or-|years?\b|yrs?\b|months?\b)|(?<=\band)-|(?<=\bor)-", " "),
    (r"\u2265|>=|=>|\bover\b|\babove\b|older than", ">"),
    (r"\u2264|=<", "<="),
    (r"^(.*\d.*?) ?(?:and|or|&) (?:under|younger|below|less)$", r"<=\1"),
    (r"(?:under|unter|below|less than|younger than|moins de|menos de|menores de)-?|^u(?=\d)", "<"),
    (r"(?:and|or|&|et|ou|y|o|e|und) ?(?:>|older|more|up|plus|mas|mais|alter|mehr)$|plus", "+"),
    (r"\b(?:unvaccinated|children|infants|adults|aged?|ages|old|of|de)\b", ""),
    (r"(?<![a-z])(?:years?|yrs?|ans?|anos?|jahren?|jahr)\b", "y"),
    (r"(?<![a-z])(?:months?|mths?|mos?|mois|meses)\b", "m"),
    (r"(?<![a-z])(?:weeks?|wks?)\b", "w"),
    (r"(?<![a-z])days?\b", "d"),
    (r"\b(\d\d?)/12\b", r"\1m"),  # the clinicians' way to write months
    (r"(?<!\d) +| +(?!\d)", ""),
)
_AGE = r"(\d{1,4}(?:\.\d+)?)([ymwd]?)(?:(?<=y)(\d\d?)m)?"


def age_range(text: str, unit: str = "y") -> Band | None:
    """Return the ages that a text stands for, or None if it is not understood. `unit` is that of bare numbers."""
    text = _standard_form(text)
    band = None
    if match := re.fullmatch(rf"(<=?){_AGE}", text):
        age, following = _age(match.groups()[1:], unit)
        band = 0.0, following if match[1] == "<=" else age
    elif match := re.fullmatch(rf"([>+]?){_AGE}(\+?)([ymwd]?)", text):
        age, following = _age(match.groups()[1:4], match[6] or unit)
        band = age, math.inf if match[1] or match[5] else following
    elif match := re.fullmatch(rf"{_AGE}-([<>]?){_AGE}(\+?)", text):
        lo, _ = _age(match.groups()[:3], match[6] or unit)
        age, following = _age(match.groups()[4:7], match[2] or unit)
        hi = math.inf if match[4] == ">" or match[8] else age if match[4] else following
        band = (lo, hi) if lo <= age else None
    return band if band and band[0] < min(band[1], OLDEST_AGE) else None


@lru_cache(maxsize=4096)  # a long table repeats each label many times
def _standard_form(text: str) -> str:
    text = " ".join(text.lower().split())
    if text in _EVERYONE:
        return "0+"
    if len(text) > _LONGEST_LABEL:
        return ""
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    if match := _INTERVAL.fullmatch(text):
        text = _interval(*match.groups())
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text


def _interval(opening: str, lo: str, hi: str | None, closing: str, unit: str) -> str:
    """Rewrite an interval such as [0,5), as R's cut() gives it. Of completed years, (4,9] holds 5 to 9."""
    first = max(0.0, float(lo) + (opening == "(" and float(lo).is_integer()))
    if not hi or not hi[0].isdigit():
        return f"{first:g}+{unit}"
    return f"{first:g}-{'' if closing == ']' else '<'}{hi}{unit}"


def _age(groups: Sequence[str | None], unit: str) -> Band:
    """Return when an age is reached, and when the next one is. A fraction such as 2.5 is an exact age."""
    count, per_year = float(groups[0] or 0), PER_YEAR[groups[1] or unit]
    if groups[2]:
        count, per_year = 12 * count + int(groups[2]), 12
    return count / per_year, (count + count.is_integer()) / per_year


def are_single_ages(labels: Sequence[str]) -> bool:
    """Whether each label is one number, such as 5 or age5, and so may be an age, the start of a group, or a code."""
    return all(re.fullmatch(r"\d{1,3}(?:\.\d+)?", _standard_form(label)) for label in labels)


def bands(labels: Sequence[str], unit: str = "y") -> tuple[Band, ...] | None:
    """Return the ages of rising, separate groups such as 0-4, 5-14, 15+, or None if the labels are anything else.

    Bare numbers are lower ends: 0, 1, 2 are single years, and 0, 5, 15 end with an open group.
    """
    forms = [_standard_form(label) for label in labels]
    if forms and all(re.fullmatch(r"\d{1,3}(?:\.\d+)?\+?", form) for form in forms):
        starts = [float(form.rstrip("+")) for form in forms]
        single = all(b - a == 1 for a, b in pairwise(starts)) and not forms[-1].endswith("+")
        edges = [age / PER_YEAR[unit] for age in (*starts, starts[-1] + 1 if single else math.inf)]
        return tuple(pairwise(edges)) if all(lo < hi for lo, hi in pairwise(edges)) else None
    found = [band for label in labels if (band := age_range(label, unit))]
    if not found or len(found) < len(labels):
        return None
    for k, ((lo, hi), (following, _)) in enumerate(pairwise(found.copy())):
        if following <= lo or hi - following > 1 / PER_YEAR[forms[k][-1] if forms[k][-1] in "mw" else unit] + SAME_AGE:
            return None
        adjoins = re.search(r"\.9+$", forms[k]) and math.ceil(hi) == following  # as in 0-4.99, 5-9.99
        # Weeks do not fit into months or years, so 0-51w adjoins 1.
        adjoins = adjoins or ("w" in forms[k] + forms[k + 1] and following - hi < 1 / PER_YEAR["w"] - SAME_AGE)
        found[k] = lo, following if adjoins else min(hi, following)  # in 0-5, 5-10 the upper ends are not included
    # The last group follows the custom of the one before it, unless that is 0-1, which means infants in either custom.
    if len(found) > 1 and found[-2] != age_range(labels[-2], unit) and not (forms[-2] == "0-1" and forms[-1] == "1-4"):
        found[-1] = age_range(forms[-1].replace("-", "-<"), unit) or found[-1]
    return tuple(found)


def bands_in_any_order(labels: Sequence[str], unit: str = "y") -> dict[int, Band] | None:
    """Return the ages of separate groups by their positions among the labels, youngest first.

    Subtotals, such as 15-64 beside the five-year groups, are left out. The result is None if a label is not an age, or
    if the groups overlap in any other way.
    """
    ranges = {k: band for k, label in enumerate(labels) if (band := age_range(label, unit))}
    if not ranges or len(ranges) < len(labels):
        return None
    rising = sorted(ranges, key=ranges.__getitem__)
    if found := bands([labels[k] for k in rising], unit):
        return dict(zip(rising, found, strict=True))
    # For each age, the longest run of adjoining groups that leads up to it from the youngest.
    runs: dict[float, list[int]] = {ranges[rising[0]][0]: []}
    for k in rising:
        lo, hi = ranges[k]
        if lo in runs and len(runs[lo]) >= len(runs.get(hi, ())):
            runs[hi] = [*runs[lo], k]
    finest = runs.get(max(hi for _, hi in ranges.values()))
    return {k: ranges[k] for k in finest} if finest and 2 * len(finest) > len(labels) else None


def describe(band: Band) -> str:
    """Put a band into words that leave no doubt about its ends, as in "9 m to under 5 y"."""
    lo, hi = band
    if hi == math.inf:
        return f"{_spoken(lo)} and over" if lo else "all ages"
    return f"{_spoken(lo)} to under {_spoken(hi)}" if lo else f"under {_spoken(hi)}"


def _spoken(age: float) -> str:
    return f"{age:g} y" if age == round(age) else f"{12 * age:.4g} m"
