"""The adjoint: a pass from maturity to today, and then its transpose from the spot back to maturity.

The transpose carries the discounted density p, and a change δL in the operator moves the price by ∫ ⟨p, δL v⟩ dt. So
the loop sums p times v and its first and second derivatives, node by node; and the same for J v. It needs v in the
reverse order, so it keeps a few checkpoints and runs again from each (Griewank's two-level scheme).
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import count, pairwise
from typing import NamedTuple

from ..backends.base import INITIAL, ONE, Field, Weight, Workspace
from ..backends.program import Recorder
from ..space.discretisation import DIFFERENCES
from .clock import Passes
from .exponential import NO_ROW, Step, Steps
from .march import Stepping, first_state, march, start_of, take_steps
from .playback import Forward, Memory, Reverse
from .schemes import DT
from .script import Script
from .state import UNUSED
from .tape import OWN_ROW, PERTURBATION, Tape

_KEPT_AT_ONCE = 160
"""So many fields are kept before any step is run twice."""
_HALF, _DELAY = Weight(one=0.5), Weight(lag=1.0)

Adjoints = tuple[tuple[Field, Field], ...]
"""The fields that are read later, each with its adjoint."""


def sums_of(script: Script, has_jumps: bool) -> int:
    """That of the value; those of its differences for each interval; and those of the probes; and for the jumps two
    sets of the first two."""
    return (
        1 + DIFFERENCES[script.axes] * script.intervals + script.probes + 2 * (1 + DIFFERENCES[script.axes]) * has_jumps
    )


def most_fields(variables: int, kept: int, script: Script) -> int:
    """About, for passes with so many fields of their own that keep so many in all."""
    stored = min(kept, _KEPT_AT_ONCE + 2 * math.isqrt(kept * variables))
    return script.loaded + 2 * sums_of(script, True) + 2 * variables + stored


class _Pass(NamedTuple):
    tape: Tape
    adjoints: list[int]
    """Before each block that was played, and after the last: their number among the distinct ones."""
    segments: list[range]
    """Of the blocks. Each starts from a checkpoint."""


class Adjoint:
    def __init__(self, stepping: Stepping, script: Script, passes: Passes, exponential: Steps, has_jumps: bool) -> None:
        self._stepping, self._script, self._exponential, self._has_jumps = stepping, script, exponential, has_jumps
        self._delays = {period: row for row, period in enumerate(script.delayed, script.amounts - len(script.delayed))}
        self._seed = script.loaded + 1
        self._rows = range(script.amounts, script.amounts + sum(map(sum, passes)) + len(passes))
        self._sums = tuple(range(self._seed + 1, self._seed + 1 + sums_of(script, has_jumps)))
        scratch = self._sums[-1] + 1, self._sums[-1] + 2, self._sums[-1] + 3
        variables, each = stepping.fields(script, 1) + 1, 1 + DIFFERENCES[script.axes]
        self._memory = Memory(
            script.loaded,
            (self._sums[-2 * each : -each], self._sums[-each:]) if has_jumps else (),
            scratch,
            first_variable=scratch[-1] + 1,
            first_adjoint=scratch[-1] + 1 + variables,
            intervals=script.intervals * (2 if script.confinement else 1),
            matrices=script.matrices,
        )
        self._first_kept = self._memory.first_adjoint + variables + 2
        self._distinct: dict[Adjoints, int] = {}
        self._passes: list[_Pass] = []
        self._most_kept = most_saved = 0
        row = script.amounts
        for place, counts in enumerate(passes, start=1):
            tape, value = self._record(counts, row, is_last=place == len(passes))
            adjoints, row = self._trace(tape, value), row + sum(counts) + 1
            sizes, distinct = [block.kept for block in tape.blocks], list(self._distinct)
            kept = [sizes[number] for number, _ in tape.played]
            segments = _segments(kept, max(map(len, distinct)))
            self._passes.append(_Pass(tape, adjoints, segments))
            self._most_kept = max(self._most_kept, *(sum(kept[own.start : own.stop]) for own in segments))
            most_saved = max(most_saved, sum(len(distinct[adjoints[own.start]]) for own in segments[:-1]))
        self._first_result = self._first_kept + self._most_kept + most_saved
        self.fields = self._first_result + len(self._sums) * (len(passes) - 1)

    def _record(self, counts: tuple[int, ...], row: int, is_last: bool) -> tuple[Tape, Field]:
        """Also returns the field in which the pass ends."""
        tape, script, stepping = Tape(self._rows), self._script, self._stepping
        unclaimed = count(self._memory.first_variable)
        registers = [
            own if script.layers <= own < script.loaded else next(unclaimed) for own in range(script.registers)
        ]
        s, multiplier = first_state(tape, stepping, script, self._has_jumps, unclaimed)
        s.rhs, s.source = next(unclaimed), stepping.splitting.source(multiplier, is_last)
        tape.step = OWN_ROW
        for layer in range(script.layers):
            tape.combine(registers[layer], ((ONE, INITIAL + layer),))

        def correlate(sums: tuple[Field, ...], weight: Weight, row: int, jump_row: int | None = None) -> None:
            kept, tape.step = tape.reserve(), row
            tape.keep(kept, ((ONE, s.value),))
            tape.correlate(sums, weight, s.value, kept, s.confined)
            if jump_row is not None:
                jumped, tape.step = tape.reserve(), jump_row
                tape.keep_jump(jumped, s.value)
                for of_jumps, own in zip(self._memory.sums_of_jumps, (jumped, kept), strict=True):
                    tape.correlate(of_jumps, weight, s.value, own, s.confined)

        def by_exponentials(period: int, sums: tuple[Field, ...], _: range) -> None:
            for number, own in enumerate(self._exponential[period], start=period):
                tape.exponential(s.value, Step(own.row, own.degree), self._rows.stop, None)
                takes_jump = self._has_jumps and own.jump_terms
                # The sums are taken before and after the jumps in turn, which leaves an error of second order.
                for is_jump in (number % 2, not number % 2):
                    if is_jump and takes_jump:
                        tape.exponential(s.value, own._replace(degree=0), self._rows.stop, s.confined)
                    elif not is_jump and own.weight_row != NO_ROW:
                        correlate(
                            sums,
                            DT,
                            self._rows.stop + own.weight_row,
                            self._rows.stop + own.jump_row + own.jump_terms - 1 if takes_jump else None,
                        )
                tape.end_block()

        def by_scheme(period: int, sums: tuple[Field, ...], steps: range) -> None:
            tape.end_block()
            source, s.source = s.source, (*s.source, (DT, PERTURBATION))
            taken = take_steps(s, stepping, start_of(stepping, script, period), steps, multiplier)
            for tape.step in steps:
                tape.correlate(sums, ONE, PERTURBATION, kept := tape.reserve(), s.confined)
                next(taken)
                tape.keep(kept, ((_HALF, s.value), (_HALF, s.next)))
                tape.end_block()
            s.source = source

        def cross(period: int, steps: range) -> None:
            if period in self._delays:
                correlate(self._sums[:1], _DELAY, self._delays[period])
            first = 1 + DIFFERENCES[script.axes] * script.periods[period].interval
            sums = self._sums[:1] + self._sums[first : first + DIFFERENCES[script.axes]]
            (by_exponentials if self._exponential else by_scheme)(period, sums, steps)

        def probe(number: int, weight: Weight, out: Field, operand: Field) -> None:
            tape.keep(kept := tape.reserve(), ((ONE, operand),))
            total = self._sums[1 + DIFFERENCES[script.axes] * script.intervals + number]
            tape.correlate((total,), weight, out, kept, None)

        s.probe = probe
        march(s, script, registers, counts, row, multiplier, cross)
        tape.end_block()
        return tape, s.value

    def _trace(self, tape: Tape, value: Field) -> list[int]:
        """Goes back through each block once for each way in which it finds the adjoints."""
        blocks, idle, before = list(tape.blocks), _Idle(), dict[tuple[int, int], int]()
        distinct = list(self._distinct)

        def number_of(adjoints: dict[Field, Field]) -> int:
            if (own := tuple(sorted(adjoints.items()))) not in self._distinct:
                distinct.append(own)
            return self._distinct.setdefault(own, len(self._distinct))

        found = [number_of({value: self._memory.first_adjoint})]
        for number, _ in reversed(tape.played):
            if (key := (number, found[-1])) not in before:
                reverse = Reverse(idle, self._memory, UNUSED, dict(distinct[found[-1]]))
                reverse.run(blocks[number], 0)
                before[key] = number_of(reverse.adjoints)
            found.append(before[key])
        return found[::-1]

    def run(self, on: Workspace) -> list[Field]:
        """Returns the sums of each pass in turn."""
        results, listed = count(self._first_result), []
        for number in range(len(self._passes) - 1):
            self._run_pass(on, number)
            for total in self._sums:
                listed.append(next(results))
                on.combine(listed[-1], ((ONE, total),))
                on.combine(total, ())
        self._run_pass(on, len(self._passes) - 1)
        return [*listed, *self._sums]

    def _run_pass(self, on: Workspace, which: int) -> None:
        own, distinct, memory = self._passes[which], list(self._distinct), self._memory
        blocks = list(own.tape.blocks)

        def play(key: tuple[object, ...], row: int, calls: Callable[[], None]) -> None:
            on.interval = 0
            on.repeat((which, *key), calls) if row == OWN_ROW else calls()

        def placed(segment: range) -> Iterator[tuple[int, int, int, Field]]:
            kept = self._first_kept
            for position in segment:
                number, row = own.tape.played[position]
                yield position, number, row, kept
                kept += blocks[number].kept

        def forward(number: int, row: int, kept: Field | None) -> None:
            Forward(on, memory, kept).run(blocks[number], row)

        def reverse(number: int, row: int, kept: Field, after: int) -> None:
            Reverse(on, memory, kept, dict(distinct[after])).run(blocks[number], row)

        spare, checkpoints = count(self._first_kept + self._most_kept), []
        for segment in own.segments[:-1]:
            checkpoints.append([(field, next(spare)) for field, _ in distinct[own.adjoints[segment.start]]])
            for field, saved in checkpoints[-1]:
                on.combine(saved, ((ONE, field),))
            for _, number, row, _ in placed(segment):
                play((number,), row, partial(forward, number, row, None))
        on.combine(memory.first_adjoint, ((ONE, self._seed),))
        for segment, checkpoint in zip(reversed(own.segments), reversed([*checkpoints, []]), strict=True):
            for field, saved in checkpoint:
                on.combine(field, ((ONE, saved),))
            for _, number, row, kept in (listed := list(placed(segment))):
                play((number, kept), row, partial(forward, number, row, kept))
            for position, number, row, kept in reversed(listed):
                after = own.adjoints[position + 1]
                play((number, kept, after), row, partial(reverse, number, row, kept, after))


class _Idle(Recorder):
    def note(self, *_: object, **__: object) -> None:
        """Only where the adjoints end up is wanted."""

    def repeat(self, *_: object) -> None:
        """Nor does a series move one."""


def _segments(kept: list[int], saved: int) -> list[range]:
    """With K fields kept in all and S at a checkpoint, √(KS) in each takes the least memory. The last is not run twice,
    so it is a full one."""
    most, ends, held = max(math.isqrt(sum(kept) * saved), _KEPT_AT_ONCE), [len(kept)], 0
    for position in reversed(range(len(kept))):
        if held and held + kept[position] > most:
            ends, held = [position + 1, *ends], 0
        held += kept[position]
    return [range(*own) for own in pairwise([0, *ends])]


adjoint_of = lru_cache(64)(Adjoint)
