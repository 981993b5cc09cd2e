"""How hard a step works at an American option's exercise boundary."""

from typing import NamedTuple

from ..backends.base import Field, Terms, Weight


class Splitting(NamedTuple):
    """Ikonen–Toivanen's, iterated. The default is the paper's."""

    projections: int = 2
    """In each step. With none there is no exercise between dates."""
    relaxation: float = 1.0
    """A step's source is this times the multiplier. Above one, the projections are over-relaxed."""
    coarse_relaxation: float = 1.0
    """The same, for a pass with half the steps that the last is extrapolated from."""
    jump_stride: int = 1
    """So many steps share a jump product: the boundary needs shorter steps than a few jumps do. For MCS2 only."""

    def source(self, multiplier: Field, is_last_pass: bool) -> Terms:
        relaxation = self.relaxation if is_last_pass else self.coarse_relaxation
        return ((Weight(dt=relaxation), multiplier),) if self.projections else ()


PAPER_SPLITTING, NO_SPLITTING = Splitting(), Splitting(projections=0)
