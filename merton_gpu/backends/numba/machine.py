"""Runs recorded kernel calls in compiled code, without the GIL.

They run to their end for one solve before the next begins, so each stays in cache.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...space.assembly import CORRELATIONS, Assembly, Place
from ...space.discretisation import BAND_ROWS
from ...support.borrowing import borrowed
from ...support.compiled import any_int, compiled, inlined, leaf
from ...support.records import Table
from ..base import LAG_SIZE, STEP_SIZE
from ..program import ALONG, COMBINE, EXPORT, JUMP, MULTIPLY, PROJECT, PROJECT_TRANSPOSED, SWEEP, Launch, Term
from . import circulant, exercise, stacked_stencil, stencil, sweeps, tickets, transfers, x86
from .packing import Offsets, Packing, copy_rows, load
from .planes import Patch, Stack, padded, share
from .simd import LANES

_LOAD = -1
"""In place of a kernel, before a solve's first call."""
_TO_MESH, _TO_GRID = 0, circulant.STAGES + 1
"""The first and the last stage of a convolution. Those of the circulant lie between."""
_NODE_UPDATES_AT_ONCE = 10**8
"""Compiled code cannot be interrupted, so it returns to Python after a fraction of a second."""


class Pause(IntEnum):
    """Why the machine has returned."""

    DONE = 0
    TIME_IS_UP = 1
    TIRED_OF_WAITING = 2
    NEEDS_SCIPY = 3
    """For the circulant of the cursor's part. The machine takes it as done when it goes on."""


@dataclass(slots=True)
class Cursor:
    """How far a thread has followed the calls. A call has stages, each of which must end before the next begins."""

    stages_passed: int
    solve: int
    call: int
    """Within the solve's program; −1 for loading it."""
    jump_part: int
    """Within the call's operator."""
    stage: int
    part: int
    """The row of the assembly's parts that `NEEDS_SCIPY`; else −1."""


class Machine(NamedTuple):
    """Threads share each stage in so many `parts`. Each has a row of `cursors`, `scratches` and `sources`."""

    memory: np.ndarray
    results: np.ndarray
    first_call: int
    """−1 if the solves are still to be loaded."""
    parts: int
    counters: np.ndarray
    cursors: Table[Cursor]
    scratches: np.ndarray
    sources: np.ndarray


@leaf
def _evaluate(term: Term, now: np.ndarray) -> float:
    return term.one + term.dt * now[STEP_SIZE] + term.lag * now[LAG_SIZE]


@leaf
def _plane(offsets: Offsets, field: int) -> int:
    return offsets.first_field + field * offsets.field_size if field >= 0 else -1


@leaf
def _patch(rows: int, columns: int, part: int, parts: int) -> Patch:
    first, last = (0, rows) if parts == 1 else share(rows, part, parts)
    return Patch(rows, columns, first, last)


@leaf
def _stack(planes: int, stride: int, together: int, part: int, parts: int) -> Stack:
    """So many planes stay `together`. The only one is shared by rows."""
    if planes == 1:
        return Stack(1, 0, 0, 1)
    groups = (planes + together - 1) // together
    return Stack(
        planes, stride, groups * part // parts * together, min(groups * (part + 1) // parts * together, planes)
    )


@inlined
def _advance(cursor: Cursor, assembly: Assembly, launch: Launch, first_call: int, parts: int) -> None:
    """To the next stage."""
    task, place, stages, jump_parts = launch.tasks[cursor.solve], assembly.places[cursor.solve], 1, 1
    if cursor.call >= 0:
        instruction = launch.instructions[task.instructions + launch.calls[task.calls + cursor.call].instruction]
        if instruction.kernel == SWEEP and (parts > 1 or place.axis_count > 2):
            stages = 2
        elif instruction.kernel == JUMP:
            part = assembly.parts[place.parts + instruction.table * place.jump_parts + cursor.jump_part]
            stages, jump_parts = _TO_GRID + 1 if part.mesh[0] else 1, place.jump_parts
    cursor.stages_passed, cursor.stage = cursor.stages_passed + 1, cursor.stage + 1
    if cursor.stage == stages:
        cursor.stage, cursor.jump_part = 0, cursor.jump_part + 1
    if cursor.jump_part == jump_parts:
        cursor.jump_part, cursor.call = 0, cursor.call + 1
    if task.calls + cursor.call == task.calls_end:
        cursor.call, cursor.solve = first_call, cursor.solve + 1


@leaf
def _export(memory: np.ndarray, operand: int, offsets: Offsets, place: Place, results: np.ndarray, number: int) -> None:
    down, across, deep, columns = place.axes[0], place.axes[1], place.axes[2], offsets.columns
    rows, count = down.window_count, across.window_count
    for p in range(deep.window_count):
        window = memory[operand + (deep.window + p) * offsets.stride + down.window * columns + across.window :]
        copy_rows(window, columns, results[(number * deep.window_count + p) * rows * count :], count, rows, count)


@compiled
def run(assembly: Assembly, launch: Launch, packing: Packing, machine: Machine, thread: int) -> int:
    """Returns a `Pause`. It goes on from there when it is called again."""
    assembly, launch, packing, machine = borrowed((assembly, launch, packing, machine))
    memory, parts, counters, cursor = machine.memory, machine.parts, machine.counters, machine.cursors[thread]
    factorised_for, updates, pause = (-1, -1, np.nan), 0, Pause.TIME_IS_UP
    if cursor.part >= 0:
        cursor.part = -1
        tickets.finish(counters)
    # Far from the money, values decay into subnormal numbers, which cost a hundred cycles each.
    callers_mode = x86.float_mode()
    x86.set_float_mode(callers_mode | x86.FLUSH_SUBNORMALS)
    while updates < _NODE_UPDATES_AT_ONCE:
        ticket = tickets.take(counters, parts)
        if ticket == tickets.TIRED_OF_WAITING:
            pause = Pause.TIRED_OF_WAITING
            break
        stages_before, part = (ticket, 0) if parts == 1 else divmod(ticket, parts)
        while cursor.stages_passed < stages_before and cursor.solve < len(launch.tasks):
            _advance(cursor, assembly, launch, machine.first_call, parts)
        b, stage = cursor.solve, cursor.stage
        if b == len(launch.tasks):
            tickets.finish(counters)
            pause = Pause.DONE
            break
        task, place, offsets = launch.tasks[b], assembly.places[b], packing.offsets[b]
        call = launch.calls[task.calls + max(cursor.call, 0)]
        instruction = launch.instructions[task.instructions + call.instruction]
        now = launch.clocks[task.clock + call.step]
        kernel = instruction.kernel if cursor.call >= 0 else _LOAD
        table = instruction.table
        terms = task.terms + instruction.terms
        rows, columns, threads = offsets.rows, offsets.columns, len(machine.cursors)
        out = _plane(offsets, instruction.out)
        operand = _plane(offsets, instruction.operand)
        onto = _plane(offsets, instruction.onto)
        planes, room = place.axes[2].count, machine.scratches[thread]
        is_stacked, is_by_tiles = planes > 1, kernel == JUMP or (kernel == ALONG and instruction.axis == 2)
        stack = _stack(planes, offsets.stride, 4 if is_by_tiles else 1, part, parts)
        patch = Patch(rows, columns, 0, rows) if is_stacked else _patch(rows, columns, part, parts)
        updates += rows * columns * (stack.last - stack.first)
        factors1, factors2 = room[: 3 * rows], room[3 * rows : 3 * (rows + columns)]
        factors3 = room[3 * (rows + columns) : 3 * (rows + columns + padded(planes))]
        weights = room[3 * (rows + columns + padded(planes)) :]
        scratch, shape = weights[2 * LANES :], memory[offsets.obstacle :]
        bands1 = memory[offsets.bands[0] + table * BAND_ROWS * rows :]
        bands2 = memory[offsets.bands[1] + table * BAND_ROWS * columns :]
        bands3 = memory[offsets.bands[2] + table * BAND_ROWS * padded(planes) :]
        if kernel == COMBINE:
            whole, split = _evaluate(launch.terms[terms], now), _evaluate(launch.terms[terms + 1], now)
            sources = machine.sources[thread, : instruction.terms_end - instruction.terms - 2]
            for k in range(len(sources)):
                term = launch.terms[terms + 2 + k]
                weights[k], sources[k] = _evaluate(term, now), _plane(offsets, term.field)
            if is_stacked and operand >= 0:
                bands, rhos = (bands1, bands2, bands3), memory[offsets.correlations + CORRELATIONS * table :]
                count = place.axes[0].count
                stacked_stencil.combine(
                    memory, stack, count, columns, out, sources, weights, operand, whole, split, bands, rhos, scratch
                )
            else:
                for p in range(stack.first, stack.last):
                    plane = memory[p * stack.stride :]
                    stencil.combine(plane, patch, out, sources, weights, operand, whole, split, bands1, bands2, scratch)
        elif kernel == SWEEP:
            weight = _evaluate(launch.terms[terms], now)
            if (b, table, weight) != factorised_for:
                sweeps.factorise(bands1, weight, factors1)
                sweeps.factorise(bands2, weight, factors2)
                sweeps.factorise(bands3, weight, factors3[: len(factors3) * is_stacked])
                factorised_for = b, table, weight
            if stage:  # Down the last axis. Narrow strips defeat the prefetcher, so there is only one for each thread.
                count, width, last = (
                    (padded(planes), stack.stride, factors3) if is_stacked else (rows, columns, factors1)
                )
                left, right = share(width, part, threads) if part < threads else (0, 0)
                sweeps.eliminate(memory, out, count, width, left, right, last)
                sweeps.substitute(memory, out, onto, count, width, left, right, last, scratch)
            for p in range(stack.first, 0 if stage else stack.last):
                plane, is_whole = memory[p * stack.stride :], is_stacked or parts == 1
                for i in range(patch.first, patch.last, LANES):
                    sweeps.solve_rows(plane, out, operand, columns, i, is_whole, factors1, factors2, scratch)
                if is_whole:
                    added = -1 if is_stacked else onto
                    sweeps.substitute(plane, out, added, rows, columns, any_int(0), columns, factors1, scratch)
        elif kernel == JUMP:
            number = place.parts + table * place.jump_parts + cursor.jump_part
            jumps, product = assembly.parts[number], packing.circulants[number]
            # The first part brings in −λ · operand; the others add to `out`.
            onto, weight = (out, 1.0) if cursor.jump_part else (operand, -assembly.data[place.jump_loss])
            factors, width = jumps.matrices, columns
            if stage == _TO_GRID:
                factors, operand, width = factors + 2, product.mesh, jumps.mesh[1]
            elif jumps.mesh[0]:
                patch, out, onto = _patch(jumps.mesh[0], jumps.mesh[1], part, parts), product.mesh, -1
            updates += patch.rows * patch.columns * jumps.terms * (stack.last - stack.first)
            down = packing.tiles[packing.first_tiles[factors] :]
            across = packing.tiles[packing.first_tiles[factors + 1] :]
            if is_stacked:
                tiles3 = down, across, packing.tiles[packing.first_tiles[factors + 2] :]
                transfers.transfer_stack(memory, stack, patch, out, operand, onto, weight, jumps.terms, tiles3, scratch)
            elif stage in (_TO_MESH, _TO_GRID):
                transfers.transfer(
                    memory, patch, out, memory, operand, width, onto, weight, jumps.terms, down, across, scratch
                )
            elif product.is_in_loop:
                circulant.convolve(memory, patch, stage - 1, part, parts, product, packing.integers, scratch)
            elif stage == 1 and part == 0:
                cursor.part, pause = number, Pause.NEEDS_SCIPY
                break
        elif kernel == ALONG and instruction.axis == 2:
            transfers.along_stack(
                memory, stack, out, operand, packing.tiles[packing.first_tiles[place.matrices + table] :]
            )
        elif kernel == _LOAD:
            if part == 0:
                load(assembly, packing, b, memory)
        elif kernel == EXPORT:
            if part == 0:
                _export(memory, operand, offsets, place, machine.results[task.results :], instruction.out)
        else:
            for p in range(stack.first, stack.last):
                at, own = p * stack.stride, p if is_stacked else -1
                plane = memory[at:]
                if kernel == ALONG:
                    tiles = packing.tiles[packing.first_tiles[place.matrices + table] :]
                    transfers.along(
                        memory, patch, out + at, operand + at, assembly.matrices[place.matrices + table], tiles
                    )
                elif kernel == PROJECT:
                    exercise.project(plane, patch, out, operand, onto, own, now, shape, scratch)
                elif kernel == PROJECT_TRANSPOSED:
                    exercise.project_transposed(plane, patch, out, operand, onto, now, shape, scratch)
                elif kernel == MULTIPLY:
                    stencil.multiply(plane, patch, out, _evaluate(launch.terms[terms], now), operand, onto)
                else:
                    counts = place.axes[0].count, place.axes[1].count, planes
                    exercise.maximum(
                        memory, patch, out + at, operand + at, now, shape, counts, own, stack.stride, scratch
                    )
        tickets.finish(counters)
    x86.set_float_mode(callers_mode)
    return pause.value
