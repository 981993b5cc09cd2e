"""Kernel calls written down as tables, for compiled code to run from start to end."""

from abc import abstractmethod
from array import array
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..space.assembly import Assembly, Place
from ..support import records
from ..support.axes import MOST_AXES
from ..support.compiled import compiled
from ..support.records import Table
from .base import DISTINCT_TERMS, ZERO, Backend, Field, SeriesTerm, Terms, Weight, Workspace

COMBINE, SWEEP, JUMP, PROJECT, MAXIMUM, ALONG, PROJECT_TRANSPOSED, MULTIPLY, EXPORT = range(9)
NONE = -1
_MOST_CALLS_OF_A_TERM = 2 + MOST_AXES
_NO_CALLS = array("q", [NONE] * _MOST_CALLS_OF_A_TERM)


@dataclass(slots=True)
class Instruction:
    kernel: int
    out: int
    operand: int
    onto: int
    table: int
    """Which of the solve's tables the kernel reads, if it has a choice."""
    axis: int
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
    """A negative instruction is ~n for the gap of the kind n, and its step is then the caller's label for that gap."""

    instruction: int
    step: int


_pack_instruction, _pack_term = records.struct_of(Instruction).pack, records.struct_of(Term).pack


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
        self._kinds_of_gap: dict[Hashable, int] = {}
        self.gaps = array("q")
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

    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        self.note(ALONG, out, operand, table=matrix, axis=axis)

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

    def series(self, term: SeriesTerm, steps: range) -> None:
        starts = []
        for number, self.step in enumerate(steps[:-1][:DISTINCT_TERMS]):
            starts.append(len(self._calls))
            term(number, False)
        if rest := array("q", steps[DISTINCT_TERMS:-1]):
            pair = self._calls[starts[-2] :]
            width = len(pair) // 2
            calls = (pair * (len(rest) // 2 + 1))[: width * len(rest)]
            for column in range(1, width, 2):
                calls[column::width] = rest
            self._calls += calls
        self.step = steps[-1]
        term(len(steps) - 1, True)

    def leave_gap(self, key: Hashable, series: Callable[[], Sequence[SeriesTerm | None]], label: int) -> None:
        """For any number of these series, of any lengths. They are the same whenever `key` and `interval` are."""
        if (kind := self._kinds_of_gap.get((key, self.interval))) is None:
            kind = self._kinds_of_gap[key, self.interval] = len(self._kinds_of_gap)
            calls = self._calls
            for term, is_last, number in product(series(), (False, True), range(DISTINCT_TERMS)):
                self._calls = array("q")
                if term:
                    term(number, is_last)
                self.gaps += (self._calls[::2] + _NO_CALLS)[:_MOST_CALLS_OF_A_TERM]
            self._calls = calls
        self._calls.append(~kind)
        self._calls.append(label)

    def array(self, field: Field) -> Any:
        raise TypeError("a recorded program cannot read values back")

    def note(
        self,
        kernel: int,
        out: int,
        operand: int | None = None,
        onto: int | None = None,
        table: int = 0,
        axis: int = 0,
        terms: Terms = (),
    ) -> None:
        call = kernel, out, operand, onto, table, axis, terms
        if (number := self._numbers.get(call)) is None:
            number = self._numbers[call] = len(self._instructions)
            if (span := self._spans.get(terms)) is None:
                span = self._spans[terms] = len(self._terms), len(self._terms) + len(terms)
                self._terms += [_pack_term(*weight, field) for weight, field in terms]
            operand, onto = NONE if operand is None else operand, NONE if onto is None else onto
            self._instructions.append(_pack_instruction(kernel, out, operand, onto, table, axis, *span))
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
    gaps: np.ndarray = np.zeros(0, np.int64)
    """For each kind of gap, each of its series, the terms that are not the last and then those that are: the
    instructions of that term, followed by `NONE`."""


def record(calls: Callable[[Workspace], Sequence[Field]], fields: int) -> Program:
    """`calls` returns the fields that are wanted at the end."""
    recorder = Recorder()
    wanted = calls(recorder)
    for number, field in enumerate(wanted):
        recorder.note(EXPORT, number, field)
    code = recorder.take()
    assert code is not None
    return Program(code, fields, len(wanted), np.frombuffer(recorder.gaps, np.int64))


def gaps_by_term(gaps: np.ndarray, series: int) -> np.ndarray:
    """With the axes (kind of gap, series, whether last, term, call), for gaps that each have so many series."""
    return gaps.reshape(-1, series, 2, DISTINCT_TERMS, _MOST_CALLS_OF_A_TERM)


@dataclass(slots=True)
class Task:
    """Where one solve finds its program and the first row of its clock, and where its results go."""

    calls: int
    calls_end: int
    instructions: int
    terms: int
    clock: int
    field_count: int
    results: int
    results_end: int


class Launch(NamedTuple):
    """The programs of an assembly's solves, end to end. Each exports the windows of its fields in turn."""

    tasks: Table[Task]
    calls: Table[Call]
    instructions: Table[Instruction]
    terms: Table[Term]
    clocks: np.ndarray


def linked(
    programs: Sequence[Program], which: np.ndarray, places: Table[Place], clocks: np.ndarray, first_rows: np.ndarray
) -> Launch:
    """`which` has the number of each solve's program, and `first_rows` where its clock starts."""
    tasks = records.blank(Task, len(places))
    sizes = np.array([(*map(len, program.code), program.fields, program.results) for program in programs])
    _fill_tasks(sizes, sizes.cumsum(axis=0), which, places, first_rows, tasks)
    if len(programs) == 1:
        return Launch(tasks, *programs[0].code, clocks)
    calls, instructions, terms = map(records.concatenated, zip(*(program.code for program in programs), strict=True))
    return Launch(tasks, calls, instructions, terms, clocks)


@compiled
def _fill_tasks(
    sizes: np.ndarray, ends: np.ndarray, which: np.ndarray, places: Table[Place], rows: np.ndarray, tasks: Table[Task]
) -> None:
    """A program's `sizes` are those of its three tables, its fields and its results."""
    results = 0
    for b in range(len(tasks)):
        task, size, end = tasks[b], sizes[which[b]], ends[which[b]]
        task.calls, task.instructions, task.terms = end[0] - size[0], end[1] - size[1], end[2] - size[2]
        task.calls_end, task.clock, task.field_count, length = end[0], rows[b], size[3], size[4]
        for axis in places[b].axes:
            length *= axis.window_count
        task.results, task.results_end, results = results, results + length, results + length


class ProgramBackend(Backend):
    """Its best way to run whatever can be recorded is as programs, for solves of any shapes at once."""

    @abstractmethod
    def run(self, assembly: Assembly, launch: Launch, dtype: str, threads: int) -> np.ndarray:
        """The results. `threads` may share the work on each field."""
