"""Runs recorded kernel calls in compiled code, without the GIL.

They run to their end for one contract before the next begins, so each stays in cache.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...support.compiled import compiled, leaf
from ...support.records import Table
from ..base import LAG_SIZE, STEP_SIZE
from ..program import COMBINE, EXPORT, MULTIPLY, PROJECT, PROJECT_TRANSPOSED, REMAP, SWEEP, Code, Term
from . import circulant, exercise, stencil, sweeps, tickets, transfers, x86
from .packing import JumpData
from .planes import Patch, share
from .simd import LANES

# A sweep that threads share, and the jump integral, are recorded in pieces.
SWEEP_ROWS, SWEEP_COLUMNS, TRANSFER, CONVOLVE = range(EXPORT + 1, EXPORT + 5)


@dataclass(slots=True)
class Plane:
    """A field or a jump mesh: where the first contract's starts, the distance to the next, and its padded shape."""

    start: int
    stride: int
    rows: int
    columns: int


class Batch(NamedTuple):
    memory: np.ndarray
    planes: Table[Plane]
    clock: np.ndarray
    bands1: np.ndarray
    bands2: np.ndarray
    count1: int
    count2: int
    jump_loss: np.ndarray
    obstacles: np.ndarray
    remap_starts: np.ndarray
    remap_sources: np.ndarray
    remap_weights: np.ndarray


class ThreadGroup(NamedTuple):
    """Threads that share the `parts` of each call. Each has a row of `scratches` and of `sources`."""

    parts: int
    scratches: np.ndarray
    sources: np.ndarray


@leaf
def _evaluate(term: Term, now: np.ndarray) -> float:
    return term.one + term.dt * now[STEP_SIZE] + term.lag * now[LAG_SIZE]


@leaf
def _offset(planes: Table[Plane], plane: int, contract: int) -> int:
    return planes[plane].start + contract * planes[plane].stride if plane >= 0 else -1


@compiled
def run(code: Code, batch: Batch, jumps: JumpData, group: ThreadGroup, counters: np.ndarray, thread: int) -> bool:
    """Returns false if this thread stopped waiting for the others before all parts were taken."""
    memory, planes, bands1, bands2, parts = batch.memory, batch.planes, batch.bands1, batch.bands2, group.parts
    rows, columns = bands1.shape[3], bands2.shape[3]
    own = group.scratches[thread]
    factors1, factors2 = own[: 3 * rows], own[3 * rows : 3 * (rows + columns)]
    weights, scratch = own[3 * (rows + columns) :], own[3 * (rows + columns) + 2 * LANES :]
    factorised_for = -1, -1, np.nan
    # Far from the money, values decay into subnormal numbers, which cost a hundred cycles each.
    callers_mode = x86.float_mode()
    x86.set_float_mode(callers_mode | x86.FLUSH_SUBNORMALS)
    while True:
        ticket = tickets.take(counters, len(bands1) * len(code.calls), parts)
        if ticket < 0:
            x86.set_float_mode(callers_mode)
            return ticket == tickets.ALL_TAKEN
        number, part = divmod(ticket, parts)
        b, position = divmod(number, len(code.calls))
        call = code.calls[position]
        instruction, now = code.instructions[call.instruction], batch.clock[call.step, b]
        kernel, table, shape = instruction.kernel, instruction.table, planes[instruction.out]
        first, last = share(shape.rows, part, parts)
        patch = Patch(shape.rows, shape.columns, first, last)
        out = _offset(planes, instruction.out, b)
        operand, onto = _offset(planes, instruction.operand, b), _offset(planes, instruction.onto, b)
        if kernel == COMBINE:
            whole, split = (
                _evaluate(code.terms[instruction.terms], now),
                _evaluate(code.terms[instruction.terms + 1], now),
            )
            sources = group.sources[thread, : instruction.terms_end - instruction.terms - 2]
            for k in range(len(sources)):
                term = code.terms[instruction.terms + 2 + k]
                weights[k], sources[k] = _evaluate(term, now), _offset(planes, term.field, b)
            stencil.combine(
                memory, patch, out, sources, weights, operand, whole, split, bands1[b, table], bands2[b, table], scratch
            )
        elif kernel in (SWEEP, SWEEP_ROWS, SWEEP_COLUMNS):
            weight = _evaluate(code.terms[instruction.terms], now)
            if (b, table, weight) != factorised_for:
                sweeps.factorise(bands1[b, table], weight, factors1)
                sweeps.factorise(bands2[b, table], weight, factors2)
                factorised_for = b, table, weight
            left, right, threads = 0, columns, len(group.scratches)
            if kernel == SWEEP_COLUMNS:  # Narrow strips defeat the prefetcher, so there is only one for each thread.
                left, right = share(columns, part, threads) if part < threads else (0, 0)
                sweeps.eliminate(memory, out, rows, columns, left, right, factors1)
            else:
                for i in range(first, last, LANES):
                    sweeps.solve_rows(memory, out, operand, columns, i, kernel == SWEEP, factors1, factors2, scratch)
            if kernel != SWEEP_ROWS:
                sweeps.substitute(memory, out, onto, rows, columns, left, right, factors1, scratch)
        elif kernel == TRANSFER:
            factors, width = jumps.transfers[table], planes[instruction.operand].columns
            onto_weight = 1.0 if onto == out else -batch.jump_loss[b]
            transfers.transfer(
                memory, patch, out, operand, width, onto, onto_weight, b, factors, jumps.floats, jumps.integers, scratch
            )
        elif kernel == CONVOLVE:
            spectrum, stage = jumps.spectra[table], instruction.stage
            circulant.convolve(
                memory, patch, out, stage, part, parts, b, spectrum, jumps.floats, jumps.integers, scratch
            )
        elif kernel == REMAP:
            starts = batch.remap_starts[b, table * batch.count1 * batch.count2 :]
            sizes = batch.count1, batch.count2
            transfers.remap(memory, patch, out, operand, sizes, starts, batch.remap_sources[b], batch.remap_weights[b])
        elif kernel == PROJECT:
            exercise.project(memory, patch, out, operand, onto, now, batch.obstacles[b], scratch)
        elif kernel == PROJECT_TRANSPOSED:
            exercise.project_transposed(memory, patch, out, operand, onto, now, batch.obstacles[b], scratch)
        elif kernel == MULTIPLY:
            stencil.multiply(memory, patch, out, _evaluate(code.terms[instruction.terms], now), operand, onto)
        else:
            exercise.maximum(memory, patch, out, operand, now, batch.obstacles[b], batch.count1, batch.count2)
        tickets.finish(counters)
