"""The time loop of a claim: its script's moves, and between them a stretch of steps for each layer."""

from functools import lru_cache
from itertools import count

import numpy as np

from ..backends.base import AMOUNTS, CLOCK_COLUMNS, INITIAL, LAG_SIZE, ONE, Backend, Field, Weight, Workspace
from ..backends.program import Program, record
from ..space.staged.assemble import Staged
from ..space.staged.script import ADD, EXERCISE, LAYERS, ONES, REMAP, SCALE, SOURCE, Move, Script
from .clock import Passes, Timetable, clock_table
from .loop import MOST_STEPS_REMEMBERED, UNUSED, Stepping, differentiate, new_state, run, take_steps
from .schemes import DT, SCHEMES, Scheme

_AMOUNT = Weight(lag=1.0)
"""A row that is no step has its amount where others have their lag."""


def fields_for(stepping: Stepping, layers: int, passes: int) -> int:
    return stepping.fields(passes) + LAYERS + 2 * layers + 2


def staged_clock(staged: Staged, timetable: Timetable) -> np.ndarray:
    maturity, is_early = staged.frame.maturity, staged.problem.obstacle is not None
    rows = np.zeros((len(staged.rows), 1, CLOCK_COLUMNS))
    rows[:, 0, LAG_SIZE], rows[:, 0, AMOUNTS:] = (
        staged.rows[:, 0],
        staged.obstacle_amounts(staged.rows[:, 1]) * is_early,
    )
    amounts = (lambda back: staged.obstacle_amounts(maturity * (1 - back))) if is_early else None
    return np.concatenate([rows, clock_table(timetable, amounts)])


def integrate_staged(
    backend: Backend, staged: Staged, stepping: Stepping, timetable: Timetable, threads: int = 1
) -> np.ndarray:
    """As `integrate`."""
    passes, problem, script = timetable.passes, staged.problem, staged.script
    key = stepping, SCHEMES[stepping.scheme], script, passes, bool(problem.jumps)
    fields, clock = fields_for(stepping, script.layers, len(passes)), staged_clock(staged, timetable)
    return run(backend, problem, clock, fields, stepping.dtype, threads, key, lambda on: _make_passes(on, *key))


def staged_program(stepping: Stepping, script: Script, passes: Passes, has_jumps: bool) -> Program:
    is_short = script.layers * sum(map(sum, passes)) <= MOST_STEPS_REMEMBERED
    return (_program if is_short else _program.__wrapped__)(
        stepping, SCHEMES[stepping.scheme], script, passes, has_jumps
    )


@lru_cache(128)
def _program(stepping: Stepping, scheme: Scheme, script: Script, passes: Passes, has_jumps: bool) -> Program:
    fields = fields_for(stepping, script.layers, len(passes))
    return record(lambda on: _make_passes(on, stepping, scheme, script, passes, has_jumps), fields)


def _make_passes(
    on: Workspace, stepping: Stepping, scheme: Scheme, script: Script, passes: Passes, has_jumps: bool
) -> list[Field]:
    unclaimed = count(INITIAL + 1)
    s, multiplier = new_state(on, stepping, has_jumps, unclaimed)
    s.rhs, s.previous = next(unclaimed), next(unclaimed)
    registers = [INITIAL if register == ONES else next(unclaimed) for register in range(LAYERS + 2 * script.layers)]
    source = ((DT, registers[SOURCE]),) if script.has_source else ()
    s.source += source
    results, step = [], script.rows
    for counts in passes:
        for (moves, epoch, is_damped), length in zip(script.stages, counts, strict=True):
            _make_moves(on, moves, registers)
            if moves and multiplier != UNUSED:
                on.combine(multiplier, ())
            on.epoch = epoch
            for layer in range(LAYERS, LAYERS + script.layers):
                s.value = registers[layer]
                take_steps(s, stepping, range(step, step + length), multiplier, is_damped)
                registers[layer] = s.value
            step += length
        _make_moves(on, script.closing, registers)
        s.value = registers[LAYERS]
        differentiate(s, stepping, step, multiplier, tuple((ONE, field) for _, field in source))
        step += 1
        for field in (s.value, s.rhs):
            results.append(next(unclaimed))
            on.combine(results[-1], ((ONE, field),))
    return results


def _make_moves(on: Workspace, moves: tuple[Move, ...], registers: list[Field]) -> None:
    for kind, target, source, number in moves:
        out, operand = registers[target], registers[source]
        on.step = 0 if kind == REMAP else number
        if kind == SCALE:
            on.combine(out, ((_AMOUNT, operand),))
        elif kind == ADD:
            on.combine(out, ((ONE, out), (_AMOUNT, operand)))
        elif kind == REMAP:
            on.remap(out, operand, number)
        elif kind == EXERCISE:
            on.maximum(out, operand)
        else:
            registers[target], registers[source] = operand, out
