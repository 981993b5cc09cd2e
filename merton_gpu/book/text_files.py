"""Reading and writing delimited text."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

from ..errors import InputError
from ..support import limits
from .numbers import PLAIN
from .table import LINES_ABOVE_HEADER, Heading, ReadOptions, Refusal, Row, Table

_DELIMITERS = ",;\t|"
_LONGEST_LINE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAYS = "merton-gpu-strays"
# Text in a Western code page is almost never valid UTF-8 by chance. That in a multi-byte one is, but less often.
_STRAYS_PER_CHARACTER = 2
_STARTS_A_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")


def read_text(path: Path, refusal: Refusal, options: ReadOptions, heading: Heading) -> Table:
    notes: list[str] = []
    encoding = _encoding(path, refusal, options.encoding, notes)
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_LINE))

    def lines() -> Iterator[str]:
        with path.open(encoding=encoding, errors=_STRAYS, newline="") as file:
            for number, line in enumerate(iter(partial(file.readline, _LONGEST_LINE), ""), start=1):
                if len(line) == _LONGEST_LINE:
                    raise refusal(f"line {number} is longer than {_LONGEST_LINE} characters")
                # Files joined end to end have marks inside; DOS ends a file with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a")

    skipped, delimiter = _find_header(lines(), refusal, options.delimiter, heading)

    def records() -> Iterator[Row]:
        ended = []

        def watched() -> Iterator[str]:
            yield from islice(lines(), skipped, None)
            ended.append(True)

        reader, start = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True), skipped + 1
        try:
            for cells in reader:
                if ended:  # The reader ran off the end, and has swallowed every row since the quote.
                    raise csv.Error("a quotation mark opens a cell and none closes it")
                yield start, cells
                start = skipped + reader.line_num + 1
        except csv.Error as error:
            raise refusal(f"cannot be read from line {start}: {error}") from None

    def rows() -> Iterator[Row]:
        for line, cells in islice(records(), 1, None):
            # Two stray quotation marks make one cell of all the rows between them.
            if any("\n" in cell and cell.count(delimiter) >= len(header) - 1 for cell in cells):
                raise refusal(f"cannot be read from line {line}: a quotation mark there swallows the next rows")
            yield line, cells

    header = next(records())[1]
    return Table(header, rows, "." if delimiter == "," else None, notes)


def _find_header(lines: Iterator[str], refusal: Refusal, delimiter: str | None, heading: Heading) -> tuple[int, str]:
    """The number of lines above the header, and the delimiter."""
    passed_over = []
    for skipped, line in enumerate(islice(lines, LINES_ABOVE_HEADER)):
        for candidate in delimiter or _DELIMITERS:
            with suppress(csv.Error):
                if heading.is_header(cells := next(csv.reader([line], delimiter=candidate, skipinitialspace=True), [])):
                    return skipped, candidate
                passed_over.append(cells[: limits.COLUMNS])
    raise heading.absent(refusal, passed_over, ". If it has one, name its --delimiter or --encoding")


def _encoding(path: Path, refusal: Refusal, given: str | None, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    encoding = given or next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if given is None and encoding in (None, "utf-8-sig") and _decoding_problem(path, "utf-8"):
        strays, sound = _count_strays(path)
        if encoding or strays <= _STRAYS_PER_CHARACTER * sound:
            notes.append(f"the book is UTF-8 but for {strays} stray byte{'s' * (strays > 1)}, read as cp1252")
            return "utf-8-sig"
    if encoding is not None:
        if problem := _decoding_problem(path, encoding):
            raise refusal(f"is not valid {encoding} ({problem}); name its encoding with --encoding")
        return encoding
    if not _decoding_problem(path, "utf-8"):
        return "utf-8"
    # Code pages agree on digits and on the names of columns, so the guess cannot change a price.
    encoding = "latin-1" if _decoding_problem(path, "cp1252") else "cp1252"
    notes.append(f"the book is not UTF-8 and is read as {encoding}; if its text comes out wrong, use --encoding")
    return encoding


def _count_strays(path: Path) -> tuple[int, int]:
    """The bytes that are not UTF-8, and the characters beyond ASCII that are."""
    strays = beyond_ascii = 0
    with path.open(encoding="utf-8", errors="surrogateescape") as file:
        while text := file.read(2**20):
            strays += len(re.findall("[\udc80-\udcff]", text))
            beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
    return strays, beyond_ascii - strays


def _read_strays(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAYS, _read_strays)


def _decoding_problem(path: Path, encoding: str) -> str:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(2**20):
                pass
    except UnicodeError as error:
        return getattr(error, "reason", str(error))
    except LookupError:
        raise InputError(
            "encoding", encoding, "must be a text encoding that Python knows, such as utf-8 or cp1251"
        ) from None
    return ""


def _as_text(cell: Any) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    text = "" if cell is None else str(cell)
    return "'" + text if _STARTS_A_FORMULA.match(text) and not PLAIN.fullmatch(text) else text


def write_text(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str = ",") -> None:
    # Only with both characters as the terminator are both quoted; the lines then end in one.
    class Lines:
        def write(self, line: str) -> None:
            file.write(line[:-2] + "\n")

    writer = csv.writer(Lines(), delimiter=delimiter, lineterminator="\r\n")
    writer.writerow(map(_as_text, header))
    for row in rows:
        writer.writerow(map(_as_text, row))
    file.flush()
