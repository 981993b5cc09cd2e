"""What several commands make of their flags."""

import shutil
import sys
import tempfile
from argparse import Namespace
from contextlib import ExitStack, nullcontext
from datetime import date
from pathlib import Path
from typing import Any

from ..book.book import Book, read_table
from ..book.cells import Evidence
from ..book.columns import ASSETS, CURRENCY, INPUTS, LISTS, NOTE, OF_THE_PAIR, WORDS
from ..book.library import Library
from ..book.row import filled
from ..book.sources import files_of, fixings_of
from ..book.table import ReadOptions
from ..book.terms import is_note, to_contract
from ..contracts.contract import Contract
from ..driver.routes import Settings
from ..errors import InputError
from ..market import Market
from ..method import Method
from ..support.dates import as_words, checked_date, checked_order
from .terminal import say


def settings_of(arguments: Namespace) -> Settings:
    method = Method(dtype=arguments.dtype, by_series=getattr(arguments, "method", "") == "series")
    return Settings.checked(arguments.tol, method, arguments.backend, arguments.workers, arguments.relative_tol)


def market_and_date(arguments: Namespace) -> tuple[Market | None, date | None]:
    order = checked_order("--date-order", arguments.date_order)
    today = checked_date("--valuation-date", arguments.valuation_date, order)
    market = Market.load(arguments.market, today, order) if arguments.market else None
    return market, market.valuation_date if market else today


def contract_of(arguments: Namespace, **defaults: Any) -> Contract:
    """`defaults` count only without a market."""
    (market, today), given = market_and_date(arguments), vars(arguments)
    cells = {
        name: " ".join(own) if isinstance(own, list) else own for name in INPUTS if (own := given[name]) is not None
    }
    library = Library(arguments.terms)
    payoff = library.payoff(cells.get("payoff"))
    cells |= _settings_of_file(payoff, arguments.set)
    for name, cell in cells.items():
        is_list = (name in LISTS or name not in INPUTS) and cell.startswith(("[", "("))
        if "," in as_words(cell).replace(", ", " ") and not is_list and name not in WORDS:
            raise InputError(name, cell, "must be written with a decimal point and no commas")
    evidence = Evidence()
    evidence.see(cells.items())
    notation = evidence.notation(".", ".", today, checked_order("--date-order", arguments.date_order))
    fixings = fixings_of(arguments.fixings, ReadOptions(date_order=notation.calendar.order))
    defaults = {name: own for name, own in defaults.items() if name not in OF_THE_PAIR or "sigma2" in cells}
    contract = to_contract(filled(cells if market else defaults | cells), notation, market, fixings, library=library)
    foreign = [*([] if is_note(payoff) else NOTE), *([] if market or fixings else ASSETS)]
    foreign += [] if market and market.currency else [CURRENCY]
    if idle := [name for name in cells if name in foreign]:
        say(f"not used in pricing: {', '.join(idle)}")
    return contract


def _settings_of_file(payoff: Any, words: list[str]) -> dict[str, str]:
    names, cells = getattr(payoff, "names", ()), {}
    for name, is_given, cell in (word.partition("=") for word in words):
        if not (is_given and name in names):
            known = f"one of {', '.join(names)}" if names else "a parameter of a term file, which --payoff must name"
            raise InputError("--set", name + is_given + cell, f"must be NAME=VALUE, with {known}")
        cells[name] = cell
    return cells


def read_options(arguments: Namespace) -> ReadOptions:
    delimiter = {"tab": "\t", "\\t": "\t"}.get(arguments.delimiter, arguments.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError("--delimiter", delimiter, "must be one character, or tab")
    decimal = {"point": ".", "comma": ","}.get(arguments.decimal, arguments.decimal)
    order = checked_order("--date-order", arguments.date_order)
    return ReadOptions(
        arguments.encoding, delimiter, decimal, arguments.sheet, order, tuple(getattr(arguments, "carry", ()))
    )


def book_of(arguments: Namespace, stack: ExitStack, output: Path | None = None, **use: Any) -> tuple[Book, Path]:
    """And the file that it is read from. The `output` is checked first."""
    source, options = rereadable(arguments.book, stack), read_options(arguments)
    if output:
        check_output(output, book=source, market=arguments.market)
        for path in files_of(arguments.fixings or ()):
            check_output(output, fixings=path)
    table, (market, today) = read_table(source, arguments.book, options), market_and_date(arguments)
    book = Book(
        table,
        options,
        market=market,
        today=today,
        fixings=fixings_of(arguments.fixings, options),
        terms=arguments.terms,
        **use,
    )
    if output:
        for path in book.library.paths:
            check_output(output, **{"term file": path})
    for note in book.notes:
        say(note)
    return book, source


def rereadable(name: str, stack: ExitStack) -> Path:
    """A table is read more than once, so one from a pipe is copied to disk."""
    if name != "-" and Path(name).is_file():
        return Path(name)
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "book"
    with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as pipe, copy.open("wb") as file:
        shutil.copyfileobj(pipe, file)
    return copy


def check_output(path: Path, **inputs: str | Path | None) -> None:
    """Before any work is done. It must not take the place of these files."""
    if not path.parent.is_dir():
        raise InputError("output", str(path), f"its folder {path.parent} does not exist")
    try:
        if path.is_dir():
            raise IsADirectoryError("it is a folder")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError("output", str(path), f"cannot be written: {error.strerror or error}") from None
    for name, source in inputs.items():
        if source and path.exists() and path.samefile(source):
            raise InputError("output", str(path), f"is the {name} itself; write to another file")
