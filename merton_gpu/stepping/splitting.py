"""How hard a step works at an American option's exercise boundary."""

from typing import NamedTuple


class Splitting(NamedTuple):
    """Ikonen–Toivanen's, iterated. The default is the paper's."""

    projections: int = 2
    """In each step."""
    relaxation: float = 1.0
    """A step's source is this times the multiplier. Above one, the projections are over-relaxed."""
    coarse_relaxation: float = 1.0
    """The same, for a pass with half the steps that the last is extrapolated from."""


PAPER_SPLITTING = Splitting()
