"""Kernel calls written down as tables, for compiled code to run from start to end."""

from array import array
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..support import records
from ..support.records import Table
from .base import ZERO, Field, Terms, Weight, Workspace

COMBINE, SWEEP, JUMP, PROJECT, MAXIMUM, REMAP, PROJECT_TRANSPOSED, MULTIPLY, EXPORT = range(9)
NONE = -1


@dataclass(slots=True)
class Instruction:
    kernel: int
    out: int
    operand: int
    onto: int
    table: int
    """Which of the solve's tables the kernel reads, if it has a choice."""
    stage: int
    terms: int
    """Where its terms start. Those of `combine` are whole, split and the fields; `sweep` has θΔt, and `multiply`
    its weight."""
    terms_end: int


@dataclass(slots=True)
class Term:
    """A `Weight`, and the field that it multiplies."""

    one: float
    dt: float
    lag: float
    field: int


@dataclass(slots=True)
class Call:
    instruction: int
    step: int


_pack_instruction, _pack_term = records.packer(Instruction), records.packer(Term)


class Code(NamedTuple):
    calls: Table[Call]
    instructions: Table[Instruction]
    terms: Table[Term]


class Recorder(Workspace):
    """Runs nothing. A time loop repeats a few calls, so each becomes an instruction once."""

    def __init__(self) -> None:
        self._calls = array("q")
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._instructions: list[bytes] = []
        self._spans: dict[Terms, tuple[int, int]] = {}
        self._repeated: dict[Hashable, Any] = {}
        self._terms = [_pack_term(*ZERO, NONE)]
        self._tables: tuple[Table[Instruction], Table[Term]] | None = None

    def combine(
        self, out: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> None:
        self.note(COMBINE, out, operand, table=self.interval, terms=((whole, NONE), (split, NONE), *terms))

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        self.note(SWEEP, out, rhs, onto, self.interval, terms=((Weight(dt=theta), NONE),))

    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        self.note(JUMP, out, operand, table=int(transposed))

    def remap(self, out: Field, operand: Field, table: int) -> None:
        self.note(REMAP, out, operand, table=table)

    def project(self, value: Field, multiplier: Field, jump: Field | None = None) -> None:
        self.note(PROJECT, value, multiplier, jump)

    def maximum(self, out: Field, operand: Field) -> None:
        self.note(MAXIMUM, out, operand)

    def project_transposed(self, value: Field, multiplier: Field, lifted: Field) -> None:
        self.note(PROJECT_TRANSPOSED, value, multiplier, lifted)

    def multiply(self, out: Field, weight: Weight, first: Field, second: Field) -> None:
        self.note(MULTIPLY, out, first, second, terms=((weight, NONE),))

    def repeat(self, key: Hashable, calls: Callable[[], None]) -> None:
        if known := self._repeated.get((key, self.interval)):
            self._calls += known
            return
        queue, start = self._calls, len(self._calls)
        calls()
        if self._calls is queue:  # Else some were taken meanwhile.
            self._repeated[key, self.interval] = queue[start:]

    def alternate(self, first: Callable[[], None], second: Callable[[], None], steps: range) -> None:
        super().alternate(first, second, steps[:2])
        if rest := steps[2:]:
            calls = (self._calls[-4:] * (len(rest) // 2 + 1))[: 2 * len(rest)]
            calls[1::2] = array("q", rest)
            self._calls += calls

    def array(self, field: Field) -> Any:
        raise TypeError("a recorded program cannot read values back")

    def note(
        self,
        kernel: int,
        out: int,
        operand: int | None = None,
        onto: int | None = None,
        table: int = 0,
        stage: int = 0,
        terms: Terms = (),
    ) -> None:
        call = kernel, out, operand, onto, table, stage, terms
        if (number := self._numbers.get(call)) is None:
            number = self._numbers[call] = len(self._instructions)
            if (span := self._spans.get(terms)) is None:
                span = self._spans[terms] = len(self._terms), len(self._terms) + len(terms)
                self._terms += [_pack_term(*weight, field) for weight, field in terms]
            operand, onto = NONE if operand is None else operand, NONE if onto is None else onto
            self._instructions.append(_pack_instruction(kernel, out, operand, onto, table, stage, *span))
            self._tables = None
        self._calls.append(number)
        self._calls.append(self.step)

    def take(self) -> Code | None:
        """The calls made since the last time, if there are any."""
        if not self._calls:
            return None
        calls, self._calls = np.frombuffer(self._calls, records.dtype_of(Call)), array("q")
        self._tables = self._tables or (
            records.joined(self._instructions, Instruction),
            records.joined(self._terms, Term),
        )
        return Code(calls, *self._tables)


class Program(NamedTuple):
    """It works on this many `fields`, and exports this many `results`."""

    code: Code
    fields: int
    results: int


def record(calls: Callable[[Workspace], Sequence[Field]], fields: int) -> Program:
    """`calls` returns the fields that are wanted at the end."""
    recorder = Recorder()
    wanted = calls(recorder)
    for number, field in enumerate(wanted):
        recorder.note(EXPORT, number, field)
    code = recorder.take()
    assert code is not None
    return Program(code, fields, len(wanted))
