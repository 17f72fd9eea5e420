"""Numbers, lists and a model's names, formatted for summaries and labels."""

import math
import unicodedata
from collections.abc import Sequence

from pulsevax.model.dates import model_date
from pulsevax.model.model import Model, compact_of, settings_of


def number(value: float, digits: int = 5) -> str:
    """`value` to so many significant digits, without an exponent for head counts."""
    if math.isnan(value):
        return "unknown"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if digits >= 5 and 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"  # a padding zero would pass for a digit
    text = f"{value + 0.0:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e10 else text


def amount(value: float, digits: int = 4) -> str:
    """A number of people or doses to so many significant digits, with its thousands set apart."""
    return f"{float(f'{value:.{digits}g}'):,.0f}" if 1000 <= abs(value) < 1e15 else number(value, digits)


def digits_known(value: float, error: float, most: int) -> int:
    """How many significant digits of `value` are no finer than its error; at least one."""
    if value == 0 or error <= 0 or not math.isfinite(value):
        return most
    if not math.isfinite(error):
        return 1
    return max(1, min(most, math.floor(math.log10(abs(value))) - math.ceil(math.log10(error)) + 1))


def count(n: int, noun: str) -> str:
    """A number with its noun, as in "1 run" or "2,000 runs"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listed(items: Sequence[str], joint: str = "and") -> str:
    """The items as a list in prose, as in "S, I and R"."""
    return f"{', '.join(items[:-1])} {joint} {items[-1]}" if len(items) > 1 else "".join(items)


def caption(model: Model) -> str:
    """The model's title, with any texts that the title lacks, and the values that were set on it."""
    texts = [f"{name} = {value}" for name, value in compact_of(model).texts if value not in model.title]
    changes = ", ".join(
        [*texts, *(f"{name} = {setting_text(model, name, x, 8)}" for name, x in settings_of(model).items())]
    )
    origin = compact_of(model).origin
    title = model.title or ("Untitled model" if origin == "<text>" else origin)
    return f"{title}, with {changes}" if changes else title


def setting_text(model: Model, name: str, value: float, digits: int) -> str:
    """The value of a name: the day in which it falls if it is declared as a date, and otherwise the number."""
    definition = compact_of(model)
    date = model_date(value, definition.calendar) if name.partition("[")[0] in definition.dates else None
    return str(date or number(value, digits))


def time_unit(model: Model) -> str:
    """The model's unit of time as a plural, or "time units" if it names none."""
    calendar = compact_of(model).calendar
    return calendar.unit if calendar else "time units"


def time_label(model: Model, dated: bool = True) -> str:
    """The label of a time axis. With `dated` false it omits the start date, as suits an axis that shows one cycle."""
    if not (calendar := compact_of(model).calendar):
        return "time"
    return f"{calendar.unit} from {calendar.start}" if dated and calendar.start else f"time ({calendar.unit})"


def described(model: Model, name: str) -> str:
    """A parameter's or state's name, followed by its description, up to any colon, if it has one."""
    definition = compact_of(model)
    description = next((d.description for d in definition.parameters + definition.states if d.name == name), "")
    return f"{name}, {description.partition(': ')[0]}" if description else name


def columns_of(text: str) -> int:
    """The width of `text` in a terminal."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
