"""A pass through time, written down so that it can be run again in pieces, and backwards.

The calls are grouped in blocks, each a step or little more. A pass repeats a few blocks, and each is held once.
"""

from typing import Any, NamedTuple

from ..backends.base import ZERO, Field, Terms, Weight, Workspace
from .exponential import Step
from .state import Confined

PERTURBATION: Field = -2
"""A source that is zero. Its adjoint is what a change in the operator is weighed by."""
OWN_ROW = -1
"""In a call, the row of the clock that its block is run on."""

Call = tuple[str, int, int, tuple[Any, ...]]
"""A method of `Tape`, its row of the clock, its interval and its arguments."""


class Block(NamedTuple):
    calls: tuple[Call, ...]
    kept: int
    """So many fields are kept for the way back. The calls number them from zero."""


class Tape(Workspace):
    """Runs nothing. `played` has each block's number among the `blocks`, and its row, or `OWN_ROW` if it has none."""

    def __init__(self, rows_of_steps: range) -> None:
        self.blocks: dict[Block, int] = {}
        self.played: list[tuple[int, int]] = []
        self._rows_of_steps, self._row, self._kept = rows_of_steps, OWN_ROW, 0
        self._calls: list[Call] = []

    def end_block(self) -> None:
        if self._calls:
            block = Block(tuple(self._calls), self._kept)
            self.played.append((self.blocks.setdefault(block, len(self.blocks)), self._row))
        self._calls, self._row, self._kept = [], OWN_ROW, 0

    def reserve(self) -> int:
        """The number of one more kept field."""
        self._kept += 1
        return self._kept - 1

    def _note(self, method: str, row: int, *arguments: Any) -> None:
        if row in self._rows_of_steps:
            assert self._row in (row, OWN_ROW), "a block has one step"
            self._row, row = row, OWN_ROW
        self._calls.append((method, row, self.interval, arguments))

    def combine(
        self, out: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> None:
        self._note("combine", self.step, out, terms, operand, whole, split)

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        self._note("sweep", self.step, out, rhs, theta, onto)

    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        self._note("jump", OWN_ROW, out, operand, self.reserve(), self.reserve())

    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        self._note("along", OWN_ROW, out, operand, axis, matrix)

    def project(self, value: Field, multiplier: Field, jump: Field | None = None) -> None:
        self._note("project", self.step, value, multiplier, jump, self.reserve())

    def maximum(self, out: Field, operand: Field) -> None:
        self._note("maximum", self.step, out, operand, self.reserve())

    def multiply(self, out: Field, weight: Weight, first: Field, second: Field) -> None:
        """The `first` is a constant."""
        self._note("multiply", self.step, out, weight, first, second)

    def exponential(self, value: Field, step: Step, first_row: int, confined: Confined) -> None:
        """Of A or of J, but not of both. Its transpose is the same series, so the products are not written down."""
        self._note("exponential", OWN_ROW, value, step, first_row, confined)

    def keep(self, kept: int, terms: Terms) -> None:
        self._note("keep", OWN_ROW, kept, terms)

    def keep_jump(self, kept: int, operand: Field) -> None:
        self._note("keep_jump", OWN_ROW, kept, operand)

    def correlate(self, sums: tuple[Field, ...], weight: Weight, field: Field, kept: int, confined: Confined) -> None:
        """On the way back, the `sums` gain the adjoint of `field` times the kept one, and times its differences."""
        self._note("correlate", self.step, sums, weight, field, kept, confined)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a tape holds only the calls of a pass")

    array = project_transposed = _refuse
