"""Reading and writing delimited text."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from types import NoneType
from typing import Any, TextIO

from ..errors import InputError
from ..support import limits
from ..support.encodings import encoding_of
from .numbers import PLAIN, plain_numbers
from .table import LINES_ABOVE_HEADER, Heading, ReadOptions, Refusal, Row, Table, in_pieces

_DELIMITERS = ",;\t|"
_LONGEST_LINE = 2**22
_ROWS_WRITTEN_AT_ONCE = 32
"""No more than are priced at once, so that a reader of a pipe is not kept waiting."""
_SIGNS = r"=+\-@＝＋－＠"
_STARTS_A_FORMULA, _IN_A_FORMULA = re.compile(rf"[\t\r]|\s*[{_SIGNS}]"), re.compile(rf"[\t\r{_SIGNS}]")


def read_text(path: Path, refusal: Refusal, options: ReadOptions, heading: Heading) -> Table:
    encoding = options.encoding or encoding_of(path.read_bytes()) or "utf-8"
    is_guess = not (options.encoding or encoding.startswith(("utf", "ascii")))
    notes = [f"the file is not UTF-8 and is read as {encoding}; if its text comes out wrong, use --encoding"] * is_guess
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_LINE))

    def lines() -> Iterator[str]:
        try:
            with path.open(encoding=encoding, newline="") as file:
                for number, line in enumerate(iter(partial(file.readline, _LONGEST_LINE), ""), start=1):
                    if len(line) == _LONGEST_LINE:
                        raise refusal(f"line {number} is longer than {_LONGEST_LINE} characters")
                    # Files joined end to end have marks inside; DOS ends a file with Ctrl-Z.
                    yield line.lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError as error:
            raise refusal(f"is not valid {encoding} ({error}); name its encoding with --encoding") from None
        except LookupError:
            allowed = "must be a text encoding that Python knows, such as utf-8 or cp1251"
            raise InputError("encoding", encoding, allowed) from None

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
            if "\n" in "".join(cells) and any(
                "\n" in cell and cell.count(delimiter) >= len(header) - 1 for cell in cells
            ):
                raise refusal(f"cannot be read from line {line}: a quotation mark there swallows the next rows")
            yield line, cells

    header = next(records())[1]
    above = [
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in islice(lines(), skipped)
    ]
    return Table(header, rows, "." if delimiter == "," else None, notes, above)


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


def _as_texts(cells: Sequence[Any]) -> Sequence[Any]:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    kinds = set(map(type, cells))
    if kinds <= {float, NoneType}:
        return cells
    texts = cells if kinds == {str} else ["" if cell is None else str(cell) for cell in cells]
    if not _IN_A_FORMULA.search("".join(texts)) or plain_numbers(texts):
        return texts
    formulas = {text for text in set(texts) if _STARTS_A_FORMULA.match(text) and not PLAIN.fullmatch(text)}
    return ["'" + text if text in formulas else text for text in texts] if formulas else texts


def write_text(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str = ",") -> None:
    # Only with both characters as the terminator are both quoted; the lines then end in one.
    class Lines:
        def write(self, line: str) -> None:
            file.write(line[:-2] + "\n")

    writer = csv.writer(Lines(), delimiter=delimiter, lineterminator="\r\n")
    writer.writerow(_as_texts(header))
    for piece in in_pieces(rows, _ROWS_WRITTEN_AT_ONCE):
        writer.writerows(zip(*map(_as_texts, zip(*piece, strict=True)), strict=True))
    file.flush()
