"""Writing a report, whole or not at all, in the format that its name asks for."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..book.spreadsheets import write_xlsx
from ..book.text_files import write_text
from ..errors import InputError, optional_module
from ..support.files import replacing
from .page import page
from .sections import Section


def check_format(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm", ".xlsx", ".csv"):
        raise InputError("output", str(path), "must end in .html, .xlsx or .csv")
    if path.suffix.lower() == ".xlsx":
        optional_module("openpyxl", "files")


def write_report(path: Path, title: str, tables: Sequence[Section]) -> None:
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".xlsx":
            summary = [[title], *(row for own in tables[:2] for row in ([own.explanation], *_rows(own), []))]
            write_xlsx(
                file,
                {"summary": summary}
                | {own.name: [*_rows(own), [], [own.explanation]] for own in tables[2:] if own.rows},
            )
        elif suffix == ".csv":
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")
            write_text(text, ("section", "item", "measure", "value"), _one_to_a_row(tables))
            text.detach()
        else:
            file.write(page(title, tables).encode(errors="replace"))


def _rows(section: Section) -> list[Sequence[Any]]:
    return [section.header, *section.rows] if section.rows else []


def _one_to_a_row(tables: Sequence[Section]) -> Iterator[tuple[Any, ...]]:
    for section in tables:
        if section.name == "vega":
            yield from (("vega", asset, " ".join(filter(None, place)), value) for asset, *place, value in section.rows)
            continue
        for item, *values in section.rows:
            for measure, value in zip(section.header[1:], values, strict=True):
                yield (
                    section.name,
                    item,
                    measure.lstrip("+").rstrip("%") if section.name == "ladders" else measure,
                    value,
                )
