"""merton-gpu describe."""

from argparse import Namespace
from contextlib import ExitStack

from ..book.description import COLUMNS, Description
from .common import book_of
from .terminal import harmless, print_table

_AS_WRITTEN = "asset1", "asset2", "asset3", "currency", "start", "calendar"


def run(arguments: Namespace) -> bool:
    are_valid = True
    with ExitStack() as stack:
        book, _ = book_of(arguments, stack)
        for line, cells, contract in book.parsed():
            label = f"row {line} ({harmless(name)})" if (name := book.id_of(cells)) else f"row {line}"
            if isinstance(contract, str):
                print(f"{label}: invalid: {harmless(contract)}\n")
                are_valid = False
                continue
            description = Description(contract, book.notation.calendar.today)
            print(f"{label}: {contract.terms.title()}")
            given = book.named(cells)
            named = [(key, book.notation.restated(key, given[key], True)) for key in _AS_WRITTEN if given.get(key)]
            for term, text in (*named, *description.lines()):
                print(f"  {term:<19} {harmless(text)}")
            if rows := description.dates():
                print_table(COLUMNS, rows)
            print()
    return are_valid
