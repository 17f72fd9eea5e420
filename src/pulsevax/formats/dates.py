"""Dates as people spell them, and where they fall on a model's time axis."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Literal

from pulsevax.errors import InputError
from pulsevax.formats.cells import Cell, Number1904, key, shown
from pulsevax.model.dates import CALENDAR_HINT, model_date, model_time, months_after

__all__ = ["CALENDAR_HINT", "model_date", "model_time", "months_after"]

ORDERS = ("dmy", "mdy", "ymd")
LAST_SHORT_YEAR = 39  # 39 is 2039, and 40 is 1940
SERIAL_DAYS = (10_000, 80_000)  # 1927 to 2119: a spreadsheet's count of days, which no year can be mistaken for

# English, French, Spanish, Portuguese and German, without accents.
_MONTH_NAMES = (
    "january janvier enero janeiro januar",
    "february fevrier febrero fevereiro februar",
    "march mars marzo marco marz mrz",
    "april avril abril",
    "may mai mayo maio",
    "june juin junio junho juni",
    "july juillet julio julho juli",
    "august aout agosto",
    "september septembre septiembre setembro",
    "october octobre octubre outubro oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember",
)
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_CLOCK = re.compile(r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$")
_FILLERS = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b")
_EPOCH_SHIFT = timedelta(days=1462)  # from a spreadsheet's usual day 0 to that of the 1904 system
_LONGEST_DATE = 60  # characters, with a weekday, a month's name and a time of day


@dataclass(frozen=True, order=True)
class Moment:
    """A date, as exactly as it was given: "2020-04" is the month that begins on 1 April."""

    start: datetime
    span: Literal["day", "week", "month", "year"] = "day"
    short_year: bool = False

    @property
    def end(self) -> datetime:
        if self.span in ("day", "week"):
            return self.start + timedelta(days=7 if self.span == "week" else 1)
        return months_after(self.start, 12 if self.span == "year" else 1)


def month_number(name: str) -> int | None:
    """Return the month, from 1, whose name begins with these three letters or more."""
    word = key(name)
    found = [k for k, names in enumerate(_MONTH_NAMES, 1) if f" {word}" in f" {names}"] if len(word) >= 3 else []
    return found[0] if len(found) == 1 else None


def moment(cell: Cell, order: str) -> Moment | None:
    """Return the date in a cell, or None. `order` applies only where the spelling leaves it open, as in 01/02/2024."""
    try:
        found = Moment(cell) if isinstance(cell, datetime) else _parse(shown(cell).lower(), order)
    except (ValueError, OverflowError):
        return None
    if found and isinstance(cell, Number1904) and SERIAL_DAYS[0] <= cell <= SERIAL_DAYS[1]:
        found = Moment(found.start + _EPOCH_SHIFT)
    return found if found and 1000 <= found.start.year <= 2999 else None


def written_date(when: object, what: str) -> date:
    """Read a date given as an argument. Text must begin with the year, which leaves no doubt about the order."""
    if isinstance(when, date):
        return when
    if isinstance(when, str) and re.match(r"\s*\d{4}\D", when) and (found := moment(when.strip(), "ymd")):
        return found.start
    raise InputError("bad-value", f"{what} is {when!r:.60}, which is not a date", "write it as 2030-01-31")


def is_date(cell: Cell) -> bool:
    return any(moment(cell, order) for order in ORDERS)


def order_shown_by(cell: Cell) -> str | None:
    """Return "dmy" or "mdy", if the cell is a date in only one of the two orders."""
    orders = [order for order in ORDERS[:2] if moment(cell, order)]
    return orders[0] if len(orders) == 1 else None


def _parse(text: str, order: str) -> Moment | None:
    if _ISO_DATE.fullmatch(text):  # by far the commonest, and ten times quicker to read
        return Moment(datetime.fromisoformat(text))
    if len(text) > _LONGEST_DATE or not any(c.isdigit() for c in text):
        return None
    if match := re.fullmatch(r"(\d{4})(?:[.,]0+)?", text):
        return Moment(datetime(int(match[1]), 1, 1), "year")
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        days = float(text.replace(",", "."))
        serial = datetime(1899, 12, 30) + timedelta(seconds=round(days * 86400))
        return Moment(serial) if SERIAL_DAYS[0] <= days <= SERIAL_DAYS[1] else None
    if match := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
        return Moment(datetime.fromisocalendar(int(match[1]), int(match[2]), 1), "week")
    clock = timedelta()
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        clock = timedelta(hours=hour, minutes=int(match[2]), seconds=float(match[3] or 0))
        text = text[: match.start()]
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _FILLERS.sub(" ", text))
    if re.search(r"[^a-z0-9 ,./\-\u2010-\u2015年月日]", text) or re.fullmatch(r"\d{4}[.,]\d+|\d+,\d+", text):
        return None  # 2020.5 is a decimal year, not May
    fields = _fields(re.findall(r"\d+|[a-z]+", re.sub(r"^(\d{4})m(?=\d)", r"\1-", text)), order)
    if fields is None or len(fields[0]) not in (2, 4):
        return None
    year, month, day = fields
    full = int(year) + (0 if len(year) == 4 else 2000 if int(year) <= LAST_SHORT_YEAR else 1900)
    return Moment(datetime(full, int(month), int(day or 1)) + clock, "day" if day else "month", len(year) == 2)


def _fields(parts: list[str], order: str) -> tuple[str, str, str] | None:
    """Return the year, the month and the day; the day is empty for a whole month."""
    words, digits = [part for part in parts if part.isalpha()], [part for part in parts if part.isdigit()]
    if words:
        if len(words) > 1 or not (month := month_number(words[0])) or len(digits) not in (1, 2):
            return None
        if len(digits) == 1:  # "23-Nov" is how a spreadsheet shows a day without its year
            return (digits[0], str(month), "") if len(digits[0]) == 4 or parts[0].isalpha() else None
        year, day = digits if len(digits[0]) == 4 or (order == "ymd" and len(digits[1]) < 4) else digits[::-1]
        return year, str(month), day
    if len(digits) == 2 and 4 in map(len, digits):
        year, number = sorted(digits, key=len, reverse=True)
        return year, number, ""
    if len(digits) != 3:
        return None
    named = dict(zip("ymd" if len(digits[0]) == 4 else order, digits, strict=True))
    return named["y"], named["m"], named["d"]
