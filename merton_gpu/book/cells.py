"""What one cell means: a number, a time, a schedule, a curve, a list or a flag."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from ..contracts import schedules
from ..curve import Curve
from ..errors import InputError
from ..local_vol import LocalVol
from ..support import dates, limits
from ..support.dates import Calendar, Period
from .columns import CURVES, DIVIDENDS, LISTS, NOTE_STRIKE, NUMBERS, NUMERIC, PER_DATE, SCHEDULES, TIMES
from .lists import items_of
from .lookalikes import squeezed
from .numbers import PLAIN, marks_shown, once_for_each, parse_number, plain_numbers, tidy

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "10", "wahr", "vrai"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "f", "0", "00", "falsch", "faux"), False)
_SCHEDULE_WORDS: dict[str, str | Period] = {
    "maturity": "maturity",
    "atmaturity": "maturity",
    schedules.CONTINUOUS: schedules.CONTINUOUS,
}
_SCHEDULE_WORDS |= {own: period for word, period in dates.PERIODS.items() for own in (word, word[0], f"{word}ly")}
_SCHEDULE_WORDS |= {"yearly": Period(12), "y": Period(12), "halfyearly": Period(6), "sa": Period(6)}
_FREQUENCY = re.compile(r"every (\S+|\S+ \w+)|(\d+[ -]?(?:years?|months?|weeks?|days?))", re.I)
_AMOUNT = re.compile(
    r"(?:[A-Z]{3} |[tT] ?\+ ?)?[-+(]?[$€£¥₹]? ?[.,]?\d[\d.,' ]{0,40}(?:[eE][-+]?\d+)?"
    r"(?:%.*|[-)$€£¥₹]|[A-Z]{3}|(?i:bps?|bds?|business days?|x|k|mm|mio|p\.? ?a\.?))?"
)
_NEVER = "inf", "infinity", "never", "∞"


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not tidy(cell))


@once_for_each
def schedule_word(cell: Any) -> str | Period | None:
    """None for a list. A word that is not known stays as it is."""
    if not isinstance(cell, str):
        return None
    if (
        (found := _FREQUENCY.fullmatch(tidy(cell)))
        and (period := dates.tenor_in(found[1] or found[2]))
        and period.years
    ):
        return period
    return _SCHEDULE_WORDS.get(text, tidy(cell)) if (text := squeezed(cell)).isalpha() else None


def reads_as_term(cell: Any) -> bool:
    """Whether it is a number, a date, a tenor, a frequency or a flag, or a list of them, and not free text."""
    if not isinstance(cell, str):
        return cell is not None
    text = tidy(cell)
    if (
        squeezed(text) in _FLAGS
        or schedule_word(text) in _SCHEDULE_WORDS.values()
        or isinstance(schedule_word(text), Period)
    ):
        return True
    words = [part for item in items_of(text, None) for part in str(item).split(":")]
    return bool(_AMOUNT.fullmatch(text)) or (bool(words) and all(map(_is_time_or_amount, words)))


def _is_time_or_amount(word: str) -> bool:
    return (
        bool(_AMOUNT.fullmatch(word))
        or dates.is_tenor(word)
        or dates.looks_like_date(word)
        or word.lower() in _NEVER[:2]
    )


def texts_in(cells: Sequence[Any]) -> set[str]:
    has_text = any(issubclass(kind, str) for kind in set(map(type, cells)))
    return {cell for cell in cells if isinstance(cell, str)} if has_text else set()


def _has_pairs(cell: Any) -> bool:
    return ":" in cell if isinstance(cell, str) else hasattr(cell, "__len__")


class Evidence:
    """What a file's cells prove of its decimal mark, and of its order of day and month."""

    def __init__(self) -> None:
        self._marks: set[str] = set()
        self._orders: set[str] = set()

    def see(self, cells: Iterable[tuple[str, Any]]) -> None:
        """Each after its column's name."""
        for column, cell in cells:
            # Once a point is proved, plain numbers have nothing to add.
            if isinstance(cell, str) and not ("." in self._marks and PLAIN.fullmatch(cell)):
                words = [dates.as_words(tidy(cell))]
                if column in LISTS and (column not in CURVES or _has_pairs(cell)):
                    words = [part for item in items_of(cell, None) if isinstance(item, str) for part in item.split(":")]
                self._marks |= marks_shown(words)
                self._orders |= dates.orders_shown(words)

    def see_column(self, column: str, cells: Sequence[Any]) -> None:
        if not ("." in self._marks and plain_numbers(cells)):
            self.see((column, cell) for cell in texts_in(cells))

    def notation(self, decimal: str | None, usual: str | None, today: date | None, order: str | None) -> "Notation":
        """`decimal` and `order` are those that were given, and `usual` is the mark if nothing shows one."""
        decimal = decimal or (None if len(self._marks) > 1 else min(self._marks, default=usual))
        return Notation(decimal, Calendar(today, order or (min(self._orders) if len(self._orders) == 1 else None)))


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers and dates."""

    decimal: str | None = "."
    calendar: Calendar = field(default_factory=Calendar)

    def number(self, column: str, cell: Any) -> float:
        return cell if type(cell) is float else parse_number(column, cell, self.decimal)

    def column(self, column: str, cells: Sequence[Any]) -> Sequence[Any]:
        """With None for its blank cells, and its plain numbers as floats."""
        has_numbers = column in NUMBERS and self.decimal == "."
        if has_numbers and (numbers := plain_numbers(cells)):
            return numbers
        texts = texts_in(cells)
        read: dict[str, Any] = {cell: float(cell) for cell in texts if has_numbers and PLAIN.fullmatch(cell)}
        read |= dict.fromkeys(filter(is_blank, texts))
        return [read.get(cell, cell) if isinstance(cell, str) else cell for cell in cells] if read else cells

    def day(self, column: str, cell: Any) -> date | None:
        """None if the cell is neither a date nor meant for one."""
        cell = dates.from_compact(cell)
        return self.calendar.date_in(column, tidy(cell) if isinstance(cell, str) else cell)

    def time(self, column: str, cell: Any) -> tuple[float, date | None]:
        """In years, and as a date if it is one."""
        if type(cell) in (float, int) and abs(cell) <= limits.MATURITY:
            return float(cell), None
        cell = dates.from_compact(cell)
        is_number = isinstance(cell, float) or (isinstance(cell, str) and PLAIN.fullmatch(cell))
        if not is_number and (found := self.calendar.time_in(column, tidy(cell) if isinstance(cell, str) else cell)):
            return found
        years = parse_number(column, cell, self.decimal, is_time=True)
        dates.refuse_serial(column, years)
        return years, None

    def maturity(self, cell: Any) -> tuple[float, date | None]:
        years, day = self.time("maturity", cell)
        if day and years < 0:
            raise InputError(
                "maturity", str(day), f"has expired: it is before the valuation date, {self.calendar.today}"
            )
        return years, day

    def per_date(self, column: str, cell: Any) -> float | tuple[float, ...]:
        if type(cell) is float:
            return cell
        values = tuple(
            math.inf if isinstance(item, str) and item.lower() in _NEVER else self.number(column, item)
            for item in items_of(cell, self.decimal)
        )
        return values[0] if len(values) == 1 else values

    def pairs(self, column: str, cell: Any) -> list[tuple[float, float]]:
        if not _has_pairs(cell) and self.number(column, cell) == 0:
            return []
        return [(self.time(column, time)[0], self.number(column, value)) for time, value in self._split(column, cell)]

    def _split(self, column: str, cell: Any) -> list[Any]:
        pairs = [
            items_of(item.replace(":", " ") if isinstance(item, str) else item, self.decimal)
            for item in items_of(cell, self.decimal)
        ]
        if any(len(pair) != 2 for pair in pairs):
            raise InputError(column, cell, "must be pairs of time:value with spaces between, such as 0.5:0.031 1:0.033")
        return pairs

    def quoted(self, column: str, cell: Any) -> float | Curve | LocalVol:
        if isinstance(cell, Curve | LocalVol):
            return cell
        if not _has_pairs(cell):
            return self.number(column, cell)
        pairs = self.pairs(column, cell)
        try:
            return Curve(times=tuple(time for time, _ in pairs), values=tuple(value for _, value in pairs))
        except InputError as error:
            raise InputError(column, cell, f"its {error.field} {error.allowed}") from None

    def flag(self, column: str, cell: Any) -> bool:
        if cell is not None and (squeezed(cell) not in _FLAGS or str(cell) in ("10", "-1")):
            raise InputError(column, cell, "must be yes or no")
        return cell is not None and _FLAGS[squeezed(cell)]

    def restated(self, column: str, cell: Any, typed: bool) -> Any:
        """With decimal points and ISO dates, so that the output reads back as it was priced.

        With `typed` one number is a float and one date a date; otherwise plain numbers stay as they were written.
        """
        if isinstance(cell, Curve | LocalVol) or (column in SCHEDULES and schedule_word(cell)):
            return cell
        if column in DIVIDENDS or (column in CURVES and _has_pairs(cell)):
            pairs = self._split(column, cell)
            return " ".join(f"{self._time_restated(column, time)}:{self.number(column, own)}" for time, own in pairs)
        if column in SCHEDULES:
            return " ".join(str(self._time_restated(column, item)) for item in items_of(cell, self.decimal)) or None
        if column not in (*NUMERIC, NOTE_STRIKE):
            return cell
        read = self._time_restated if column in TIMES else self.per_date if column in PER_DATE else self.number
        if isinstance(value := read(column, cell), tuple):
            return " ".join(map(repr, value))
        is_plain = isinstance(cell, str) and PLAIN.fullmatch(cell) and float(cell) == value
        return cell if is_plain and not typed else value

    def restated_column(self, column: str, cells: Sequence[Any], typed: bool) -> Sequence[Any]:
        """A cell that cannot be read stays as it is, as do all those of a column with no name."""
        numbers = plain_numbers(cells) if self.decimal == "." and column in (*NUMERIC, NOTE_STRIKE) else None
        if numbers and (column not in TIMES or max(filter(None, numbers), default=0) <= limits.MATURITY):
            return numbers if typed else cells if all(cells) else [cell or None for cell in cells]

        def restated(cell: Any) -> Any:
            if cell is None or (isinstance(cell, str) and not cell):
                return None
            try:
                return self.restated(column, cell, typed) if column else cell
            except InputError:
                return cell

        of_texts = {cell: restated(cell) for cell in texts_in(cells)}
        return [of_texts[cell] if type(cell) is str else restated(cell) for cell in cells]

    def _time_restated(self, column: str, cell: Any) -> Any:
        cell = dates.from_compact(tidy(cell) if isinstance(cell, str) else cell)
        return cell if dates.is_tenor(cell) else self.calendar.date_in(column, cell) or self.number(column, cell)
