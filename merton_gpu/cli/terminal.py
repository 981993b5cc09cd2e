"""Text for a person at a terminal. Nothing from a user's file is obeyed as markup or as an escape."""

import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

PROBLEMS_SHOWN = 10


def harmless(text: Any) -> str:
    """With control and direction-changing characters spelled out."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c for c in str(text)
    )


def say(message: str) -> None:
    print(f"merton-gpu: {harmless(message)}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: Sequence[str] = ()) -> None:
    """Columns are aligned right, but for `text_columns`. Numbers are never cut to fit."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(Text(harmless(name)), justify="left" if name in text_columns else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(harmless(cell)) for cell in row))
    Console(width=10_000).print(table)


def shown(number: float | None, digits: int = 7) -> str:
    return "" if number is None else f"{number:.{digits}g}"


def say_some(messages: Sequence[str]) -> None:
    for message in messages[:PROBLEMS_SHOWN]:
        say(message)
    if len(messages) > PROBLEMS_SHOWN:
        say(f"and {len(messages) - PROBLEMS_SHOWN} more")
