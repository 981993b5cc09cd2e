"""The first reading of a book, column by column: what its rows hold, and how its numbers and dates are written."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

from ..contracts.payoffs import ON_SEVERAL_ASSETS
from ..rules.files import TermFile
from .cells import Evidence, is_blank
from .columns import FLAGS, NOTE, NOTE_PAYOFF, OF_THE_THIRD, PLAIN_INPUTS, WORDS
from .header import Contents
from .library import Library
from .numbers import tidy
from .table import columns_of, in_pieces
from .terms import SHOW_A_SECOND, kind_of, payoff_in, shows_a_third

# More than there are ways to write a default, so a column with this many has something else in it too.
_VALUES_SEEN, _LONGEST_VALUE_SEEN = 64, 64


def survey(
    rows: Iterable[Sequence[Any]], width: int, inputs: Mapping[str, int], library: Library, read_as: Mapping[str, str]
) -> tuple[int, Contents, Evidence]:
    """`inputs` has the position of each among so many columns. Some are `read_as` others are. It counts the rows
    too."""
    watched = set(range(width)).difference(inputs[name] for name in PLAIN_INPUTS if name in inputs)
    length, contents, evidence = 0, Contents(), Evidence()
    for piece in in_pieces(rows):
        length += len(piece)
        columns = columns_of(piece, max(width, 1))
        payoffs = list(map(payoff_in, columns[inputs.get("payoff", 0)]))
        kinds = list(map(kind_of, payoffs))
        if not all(kinds):
            payoffs = list(map(library.payoff, payoffs))
            contents.term_files |= {own: None for own in payoffs if isinstance(own, TermFile)}
            kinds = list(map(kind_of, payoffs))
        contents.kinds.update(filter(None, kinds))  # A row of totals needs no columns.
        on_notes, on_others = [kind == NOTE_PAYOFF for kind in kinds], [kind not in (NOTE_PAYOFF, "") for kind in kinds]
        for position in watched:
            if _has_any(columns[position]):
                _add_values(contents.values[position], columns[position])
            if _has_any(compress(columns[position], on_others)):
                contents.on_options.add(position)
        contents.has_pairs |= any(payoff in ON_SEVERAL_ASSETS for payoff in compress(payoffs, on_others))
        for name, position in inputs.items():
            cells = columns[position]
            contents.has_pairs |= name in SHOW_A_SECOND and _has_any(compress(cells, on_notes))
            if name in OF_THE_THIRD and not contents.has_triples:
                own = compress(cells, on_notes if name in NOTE else kinds)
                contents.has_triples = any(shows_a_third(name, cell) for cell in own if not is_blank(cell))
            if (like := read_as.get(name, name)) not in (*WORDS, *FLAGS):
                evidence.see_column(like, list(compress(cells, on_notes)) if like in NOTE else cells)
    return length, contents, evidence


def _has_any(cells: Iterable[Any]) -> bool:
    return not all(map(is_blank, cells))


def _add_values(seen: set[str], cells: Sequence[Any]) -> None:
    for text in dict.fromkeys(str(cell) for cell in cells if cell is not None) if len(seen) < _VALUES_SEEN else ():
        if len(seen) < _VALUES_SEEN and tidy(text):
            seen.add(tidy(text).casefold()[:_LONGEST_VALUE_SEEN])
