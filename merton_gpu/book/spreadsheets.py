"""Reading and writing xlsx workbooks."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import date, time
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import ZipFile

from ..errors import InputError, optional_module
from .table import LINES_ABOVE_HEADER, Heading, ReadOptions, Refusal, Row, Table, Uncalculated

MOST_ROWS = 2**20 - 1

_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")
_FORBIDDEN_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@contextmanager
def _workbook(path: Path, refusal: Refusal, values: bool) -> Iterator[Any]:
    openpyxl = optional_module("openpyxl", "files")
    with path.open("rb") as file:
        try:
            with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which are not read.
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=values)
            with closing(workbook):
                yield workbook
        except InputError:
            raise
        except Exception as error:  # A damaged file fails in zip, XML or openpyxl, each in its own way.
            raise refusal(f"is not a readable xlsx workbook ({error})") from None


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs record too small a size, which would hide rows.
    return sheet.iter_rows(values_only=True)


def _awaits_calculation(path: Path) -> bool:
    """A program that writes formulas asks for this, and a spreadsheet clears it. openpyxl reports it as always set."""
    with ZipFile(path) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml"))
        return any(map(_CALCULATE_ON_LOAD.search, parts))


def _value(computed: Any, typed: Any, awaits_calculation: bool) -> Any:
    """In place of a formula's result, openpyxl stores nothing and XlsxWriter a zero. Neither may pass for an input."""
    is_missing = computed.value is None and computed.data_type != "str"
    if typed.data_type == "f" and (is_missing or (awaits_calculation and computed.value == 0)):
        return Uncalculated(getattr(typed.value, "text", typed.value))
    return computed.value


def read_xlsx(path: Path, refusal: Refusal, options: ReadOptions, heading: Heading) -> Table:
    headers, passed_over = {}, list[tuple[Any, ...]]()
    with _workbook(path, refusal, values=True) as workbook:
        titles = [sheet.title for sheet in workbook.worksheets]
        if options.sheet is not None and options.sheet not in titles:
            raise InputError("sheet", options.sheet, f"must be one of {', '.join(titles)}")
        for title in titles if options.sheet is None else [options.sheet]:
            first = len(passed_over)
            for line, cells in enumerate(islice(_cells(workbook[title]), LINES_ABOVE_HEADER), start=1):
                if heading.is_header(cells):
                    headers[title] = line, cells, passed_over[first:]
                    break
                passed_over.append(cells)
    if not headers:
        raise heading.absent(refusal, passed_over)
    if len(headers) > 1:
        raise refusal(f"has contracts on several sheets ({', '.join(headers)}); choose one with --sheet")
    ((title, (header_line, header, above)),) = headers.items()

    def rows() -> Iterator[Row]:
        with _workbook(path, refusal, values=True) as computed, _workbook(path, refusal, values=False) as typed:
            computed[title].reset_dimensions()
            typed[title].reset_dimensions()
            both = enumerate(zip(computed[title].iter_rows(), typed[title].iter_rows(), strict=True), start=1)
            awaits_calculation = _awaits_calculation(path)
            for line, pairs in islice(both, header_line, None):
                values = [_value(*own, awaits_calculation) for own in zip(*pairs, strict=True)]
                yield line, values + [None] * (len(header) - len(values))

    return Table(header, rows, above=above)


def write_xlsx(file: BinaryIO, sheets: Mapping[str, Iterable[Sequence[Any]]]) -> None:
    """By their names, the rows of each sheet, starting with its header."""
    openpyxl = optional_module("openpyxl", "files")
    workbook = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        is_number = isinstance(value, int | float) and value - value == 0
        if value is None or is_number or (isinstance(value, date | time) and getattr(value, "tzinfo", None) is None):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, _FORBIDDEN_IN_XML.sub("\ufffd", str(value)))
        text.data_type = "s"  # Even if it starts with "=".
        return text

    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        sheet.freeze_panes = "A2"
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    workbook.save(file)
