"""What a device must get right before it prices anything: both paths, at the sizes where libraries have failed."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...space.assembly import assembly_of
from ...space.discretisation import BAND_ROWS, SPLIT
from ..base import CLOCK_COLUMNS, INITIAL, ONE, RESIDENT, STEP_SIZE, Field, Weight, Workspace
from ..program import linked, record
from ..selfcheck import (
    FIELDS,
    TOLERANCES,
    differences,
    disagreement,
    every_kernel,
    made_up_clock,
    made_up_problem,
    results_of,
    worst,
)
from .backend import CudaBackend
from .kernels import BLOCK
from .libraries import BrokenDeviceError
from .resident import DECODED, SMALL_BLOCKS


class Solve(NamedTuple):
    """The sizes of a made-up solve for the resident kernel."""

    nodes: tuple[int, ...]
    mesh: tuple[int, int] = (0, 0)
    terms: int = 1


# Every radix of the FFT, panels in shared memory and outside it, more lines than a block has threads, and the longest
# lines allowed.
_SOLVES = (
    Solve((11, 19), (24, 40)),
    Solve((19, 11), terms=3),
    Solve((9, 17), (96, 48)),
    Solve((50, 44), (80, 64)),
    Solve((5, 7), (32, 512)),
    Solve((2048, 3), (24, 24)),
    Solve((3, 2048), (24, 24)),
)
# On three axes: one tile and several, lines along each axis that outnumber a warp for each, and unlike terms.
_STACKS = Solve((5, 7, 6), terms=3), Solve((19, 9, 4)), Solve((9, 18, 3), terms=2)
# Lines of 2,048 along one axis make 67,584 systems along the other: a launch's second dimension ends at 65,535.
_LARGE_BATCHES = (33, 2048, 3), (33, 3, 2048)
_THETA = 0.5


def require_agreement(card: CudaBackend, path: str) -> None:
    for dtype, tolerance in TOLERANCES.items():
        for what, difference in findings(card, path, dtype):
            if not difference <= tolerance:
                raise BrokenDeviceError(
                    f"CUDA device {card.device} failed its self-check: in {dtype}, {what} differs from NumPy by "
                    f"{difference:.1e}. Please report this with the output of `merton-gpu doctor`"
                )


def findings(card: CudaBackend, path: str, dtype: str) -> Iterator[tuple[str, float]]:
    """For each part of a path's check, what differs most from NumPy and by how much."""
    if path == RESIDENT:
        yield resident_disagreement(card, dtype)
        yield from (resident_disagreement(card, dtype, _SOLVES[:4], threads, slices=3) for threads in SMALL_BLOCKS)
        yield resident_disagreement(card, dtype, _STACKS)
    else:
        yield disagreement(card, dtype)
        yield disagreement(card, dtype, (2, 18, 5, 7))
        yield from (_sweep_disagreement(card, dtype, (2, 5, 7), pivoted) for pivoted in (0, 1))
        yield from (_sweep_disagreement(card, dtype, shape) for shape in _LARGE_BATCHES)


def _one_sweep(on: Workspace) -> dict[str, Field]:
    on.step = 1
    on.sweep(1, INITIAL, _THETA)
    return {"the sweep": 1}


def _sweep_disagreement(
    card: CudaBackend, dtype: str, shape: tuple[int, int, int], pivoted: int | None = None
) -> tuple[str, float]:
    random = np.random.default_rng(1)
    problem = made_up_problem(random, shape, dominant=True, meshes=(), direct_terms=0)
    clock, remark = made_up_clock(random, shape[0]), " of {} × {} × {} nodes".format(*shape)
    if pivoted is not None:
        # The first pivot is exactly zero: on this axis alone, for one contract, and in its longer step.
        clock[:, :, STEP_SIZE] = [[2.0**-10], [0.5]]
        problem.bands[pivoted][-1, SPLIT + 1 : BAND_ROWS, 0] = 1 / (0.5 * _THETA), 4.0
        problem.bands[pivoted][-1, SPLIT, 1] = 4.0
        remark = f" with pivoting on axis {pivoted + 1}"
    results = results_of(_one_sweep, card, problem, clock, dtype)
    return worst(differences(_one_sweep, problem, clock, list(results.values()), remark))


def _long_program(axes: int, on: Workspace) -> dict[str, Field]:
    """Stencils that hand on a field which is read again, and a sweep that follows the stencil on another field. They
    come first, so as to be decoded together. Then more calls than a block decodes at once."""
    on.combine(3, ((ONE, INITIAL),))
    on.combine(4, (), 3, Weight(one=0.2))
    on.combine(5, ((ONE, 3),), 4, Weight(one=0.2))
    on.combine(3, ((ONE, 5),))
    on.sweep(1, 2, _THETA)
    on.combine(2, ((ONE, 1), (ONE, 3)))
    for number in range(2 * DECODED if axes == 2 else 0):
        on.combine(INITIAL, ((Weight(one=1 + number / 8000), INITIAL),))
    return every_kernel(on, axes)


def resident_disagreement(
    card: CudaBackend, dtype: str, solves: Sequence[Solve] = _SOLVES, threads: int = BLOCK, slices: int = 1
) -> tuple[str, float]:
    """All `solves` share one launch."""
    random = np.random.default_rng(2)
    clock, problems = made_up_clock(random, len(solves)), []
    for nodes, mesh, terms in solves:
        jumps = ([mesh], 0) if mesh[0] else ([], terms)
        problems.append(made_up_problem(random, (1, *nodes), True, *jumps))
    assembly = assembly_of(problems, card.staging)
    calls = partial(_long_program, len(solves[0].nodes))
    program = record(lambda on: list(calls(on).values()), FIELDS)
    # Another program lies before theirs, and the clocks are in reverse, so that every offset is put to use.
    programs, which = [record(lambda on: list(_one_sweep(on).values()), 2), program], np.ones(len(solves), int)
    clocks = clock.swapaxes(0, 1)[::-1].reshape(-1, CLOCK_COLUMNS)
    first_rows = len(clock) * np.arange(len(solves))[::-1]
    flat = card.launch(assembly, linked(programs, which, assembly.places, clocks, first_rows), dtype, threads, slices)()
    found: dict[str, float] = {}
    for index, problem in enumerate(problems):
        own, flat = np.split(flat, [program.results * problem.initial.size])
        remark = f" of the resident kernel on {' × '.join(map(str, solves[index].nodes))} nodes"
        results = list(own.reshape(-1, *problem.initial.shape))
        found |= differences(calls, problem, clock[:, index, None], results, remark)
    return worst(found)
