"""Runs a queue of kernel calls in compiled code, without the GIL.

The queue runs to its end for one contract before the next begins, so each stays in cache.
"""

import numpy as np

from ...compiled import compiled, leaf
from ..base import LAG_SIZE, MOST_TERMS, STEP_SIZE
from . import circulant, exercise, stencil, sweeps, tickets, transfers, x86
from .planes import Patch, share
from .simd import LANES

COMBINE, SWEEP, SWEEP_ROWS, SWEEP_COLUMNS, TRANSFER, CONVOLVE, PROJECT, MAXIMUM = range(8)

# An instruction is a row of floats: the kernel, three planes (−1 for none), then its own arguments.
KERNEL, OUT, OPERAND, ONTO, ARGUMENTS = range(5)
INSTRUCTION_LENGTH = ARGUMENTS + 7 + 4 * MOST_TERMS

# A row of `planes`: where the first contract's plane starts, the distance to the next, its shape.
START, STRIDE, ROWS, COLUMNS = range(4)


@leaf
def _evaluate(instruction: np.ndarray, at: int, now: np.ndarray) -> float:
    return instruction[at] + instruction[at + 1] * now[STEP_SIZE] + instruction[at + 2] * now[LAG_SIZE]


@leaf
def _offset(planes: np.ndarray, plane: float, contract: int) -> int:
    return planes[int(plane), START] + contract * planes[int(plane), STRIDE] if plane >= 0 else -1


@compiled
def run(
    queue: np.ndarray,
    instructions: np.ndarray,
    counters: np.ndarray,
    thread: int,
    parts: int,
    memory: np.ndarray,
    planes: np.ndarray,
    clock: np.ndarray,
    bands1: np.ndarray,
    bands2: np.ndarray,
    counts: tuple[int, int],
    jump_loss: np.ndarray,
    obstacles: np.ndarray,
    jump_layouts: np.ndarray,
    packed: np.ndarray,
    spans: np.ndarray,
    scratches: np.ndarray,
    sources: np.ndarray,
) -> bool:
    """`queue` has rows (instruction, step). Threads with the same `counters` share the `parts` of each call.

    Returns false if this thread stopped waiting for the others before all parts were taken.
    """
    rows, columns = bands1.shape[2], bands2.shape[2]
    own = scratches[thread]
    factors1, factors2 = own[: 3 * rows], own[3 * rows : 3 * (rows + columns)]
    weights, scratch = own[3 * (rows + columns) :], own[3 * (rows + columns) + 2 * LANES :]
    factorised_for = -1, np.nan
    # Far from the money, values decay into subnormal numbers, which cost a hundred cycles each.
    callers_mode = x86.float_mode()
    x86.set_float_mode(callers_mode | x86.FLUSH_SUBNORMALS)
    while True:
        ticket = tickets.take(counters, len(bands1) * len(queue), parts)
        if ticket < 0:
            x86.set_float_mode(callers_mode)
            return ticket == tickets.ALL_TAKEN
        call, part = divmod(ticket, parts)
        b, position = divmod(call, len(queue))
        instruction, now = instructions[queue[position, 0]], clock[queue[position, 1], b]
        kernel, shape = instruction[KERNEL], planes[int(instruction[OUT])]
        first, last = share(shape[ROWS], part, parts)
        patch = Patch(shape[ROWS], shape[COLUMNS], first, last)
        out = _offset(planes, instruction[OUT], b)
        operand, onto = _offset(planes, instruction[OPERAND], b), _offset(planes, instruction[ONTO], b)
        if kernel == COMBINE:
            whole, split = _evaluate(instruction, ARGUMENTS, now), _evaluate(instruction, ARGUMENTS + 3, now)
            terms = sources[thread, : int(instruction[ARGUMENTS + 6])]
            for term in range(len(terms)):
                weights[term] = _evaluate(instruction, ARGUMENTS + 7 + 4 * term, now)
                terms[term] = _offset(planes, instruction[ARGUMENTS + 10 + 4 * term], b)
            stencil.combine(memory, patch, out, terms, weights, operand, whole, split, bands1[b], bands2[b], scratch)
        elif kernel <= SWEEP_COLUMNS:
            weight = instruction[ARGUMENTS] * now[STEP_SIZE]
            if (b, weight) != factorised_for:
                sweeps.factorise(bands1[b], weight, factors1)
                sweeps.factorise(bands2[b], weight, factors2)
                factorised_for = b, weight
            left, right = 0, columns
            if kernel == SWEEP_COLUMNS:  # Narrow strips defeat the prefetcher, so there is only one for each thread.
                left, right = share(columns, part, len(scratches)) if part < len(scratches) else (0, 0)
                sweeps.eliminate(memory, out, rows, columns, left, right, factors1)
            else:
                for i in range(first, last, LANES):
                    sweeps.solve_rows(memory, out, operand, columns, i, kernel == SWEEP, factors1, factors2, scratch)
            if kernel != SWEEP_ROWS:
                sweeps.substitute(memory, out, onto, rows, columns, left, right, factors1, scratch)
        elif kernel == TRANSFER:
            layout, width = jump_layouts[int(instruction[ARGUMENTS])], planes[int(instruction[OPERAND]), COLUMNS]
            onto_weight = 1.0 if onto == out else -jump_loss[b]
            transfers.transfer(memory, patch, out, operand, width, onto, onto_weight, b, layout, packed, spans, scratch)
        elif kernel == CONVOLVE:
            layout, stage = jump_layouts[int(instruction[ARGUMENTS])], int(instruction[ARGUMENTS + 1])
            circulant.convolve(memory, patch, out, stage, part, parts, b, layout, packed, spans, scratch)
        elif kernel == PROJECT:
            exercise.project(memory, patch, out, operand, now, obstacles[b], scratch)
        else:
            exercise.maximum(memory, patch, out, operand, now, obstacles[b], counts[0], counts[1])
        tickets.finish(counters)
