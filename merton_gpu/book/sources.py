"""One contract from keywords, and tables from wherever they are."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from ..contracts.claims import Product
from ..errors import InputError
from ..market_file import MarketFile
from ..model import Merton
from ..rules.files import TermFile
from ..support.checks import ByAsset
from .book import read_table
from .cells import Evidence, is_blank
from .closes import CLOSES, HISTORY
from .columns import INPUTS, NOTE
from .fixings import Fixings
from .library import Library, own_columns
from .row import filled
from .slips import ANY_TERM
from .table import Heading, ReadOptions, Table, table_of
from .terms import is_note, to_contract

_TABLES = ".csv", ".tsv", ".txt", ".xlsx", ".parquet"


def fixings_of(given: Any, options: ReadOptions, heading: Heading = CLOSES) -> Fixings | None:
    """From a path or a DataFrame, or a list of those. Of the `options`, only the marks of numbers and dates apply."""
    options = ReadOptions(decimal=options.decimal, date_order=options.date_order)
    if given is None or isinstance(given, Fixings):
        return given
    sources = files_of(given if isinstance(given, list | tuple) else [given], heading)
    return Fixings(
        ((own.stem if isinstance(own, Path) else "", table_from(own, options, heading)) for own in sources),
        options,
        heading,
    )


def files_of(sources: Iterable[Any], heading: Heading = CLOSES) -> Iterator[Any]:
    """With the tables in a folder in place of that."""
    for own in sources:
        if not isinstance(own, str | PathLike):
            yield own
        elif not Path(own).is_dir():
            yield Path(own)
        elif found := sorted(
            one for one in Path(own).iterdir() if one.suffix.lower() in _TABLES and one.name[0] not in ".~"
        ):
            yield from found
        else:
            raise InputError(heading.kind, str(own), f"is a folder with no file that ends in {', '.join(_TABLES)}")


def table_from(given: Any, options: ReadOptions, heading: Heading) -> Table:
    if isinstance(given, str | PathLike):
        return read_table(Path(given), str(given), options, heading)
    if not hasattr(given, "itertuples"):
        raise InputError(heading.kind, type(given).__name__, "must be a file's path or a pandas DataFrame")
    has_dates = heading in (CLOSES, HISTORY) and given.index.inferred_type in ("date", "datetime", "datetime64")
    given = given.rename_axis("date") if has_dates and given.index.name is None else given
    return table_of(given.reset_index(drop=not any(given.index.names)))


def contract_in(
    market: MarketFile, columns: Mapping[str, Any], fixings: Any, terms: Any
) -> tuple[Product, Merton, ByAsset, list[str]]:
    """The product, model and spot; and what is remarked of them."""
    library = Library(terms)
    payoff = library.payoff(columns.get("payoff"))
    of_file = own_columns([payoff] if isinstance(payoff, TermFile) else [])
    for name, cell in columns.items():
        if name not in INPUTS and name not in of_file and name != "id":
            near = get_close_matches(name[:64], [*INPUTS, *of_file], n=1, cutoff=0.0)[0]
            raise InputError(name, cell, f"is no column of a book; the nearest is {near}")
        if name in NOTE and not is_blank(cell) and not is_note(payoff):
            raise InputError(name, cell, "is a term of a note, whose payoff is worst-of-note")
    evidence = Evidence()
    evidence.see((of_file.get(name, name), cell) for name, cell in columns.items())
    notation = evidence.notation(".", ".", market.valuation_date, market.date_order)
    closes = fixings_of(fixings, ReadOptions(date_order=market.date_order))
    contract = to_contract(filled(columns), notation, market, closes, solve_for=ANY_TERM, library=library)
    return contract.terms, contract.model, contract.spot, list(contract.remarks)
