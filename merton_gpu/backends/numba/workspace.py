"""Driving the machine: through whole programs, or through the calls that a workspace has queued."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...space.assembly import Assembly, assembly_of
from ...space.discretisation import Discretisation
from ...support import records
from ...support.axes import field_shape
from ...support.host import usable_cores
from ...support.records import Table
from ..base import CLOCK_COLUMNS, INITIAL, MOST_TERMS, NODES_PER_THREAD, ONE, Field
from ..program import Launch, Recorder, Task
from . import machine, tickets
from .machine import Cursor, Machine, Pause
from .packing import aligned_empty, packing_of

_PARTS_PER_THREAD = 4
_NAP_SECONDS = 2e-5


class Solves:
    """An assembly's, with their memory. The first launch loads them."""

    def __init__(self, assembly: Assembly, tasks: Table[Task], dtype: str, threads: int, in_turn: bool) -> None:
        self._assembly, self._threads, self._first_call = assembly, threads, -1
        self.packing, length, scratch = packing_of(assembly, tasks, in_turn)
        group = 1
        if threads > 1:  # Threads that wait for each other must all have a core.
            fewest_nodes = int(assembly.places["axes"]["count"].prod(axis=1).min())
            group = max(min(threads, fewest_nodes // NODES_PER_THREAD, usable_cores()), 1)
        self._helpers = ThreadPoolExecutor(group - 1) if group > 1 else None
        both = aligned_empty(dtype, length + group * scratch)
        self.memory, self._scratches = both[:length], both[length:].reshape(group, scratch)
        self._scratches[:] = 0.0

    def run(self, launch: Launch) -> np.ndarray:
        group, results = len(self._scratches), np.empty(launch.tasks["results_end"][-1])
        cursors = records.joined([records.row(Cursor(0, 0, self._first_call, 0, 0, -1))] * group, Cursor)
        parts, sources = _PARTS_PER_THREAD * group if self._helpers else 1, np.zeros((group, 4 * MOST_TERMS), np.int64)
        state = Machine(
            self.memory, results, self._first_call, parts, tickets.new_counters(), cursors, self._scratches, sources
        )
        self._first_call, abandoned = 0, threading.Event()
        helpers = [
            self._helpers.submit(self._work, launch, state, abandoned, k) for k in range(1, group) if self._helpers
        ]
        self._work(launch, state, abandoned, 0)
        for helper in helpers:
            helper.result()
        return results

    def _work(self, launch: Launch, state: Machine, abandoned: threading.Event, thread: int) -> None:
        try:
            while not abandoned.is_set():
                pause = machine.run(self._assembly, launch, self.packing, state, thread)
                if pause == Pause.DONE:
                    return
                if pause == Pause.NEEDS_SCIPY:
                    self._convolve_with_scipy(state.cursors["part"][thread])
                elif pause == Pause.TIRED_OF_WAITING:
                    time.sleep(_NAP_SECONDS)
        except BaseException:
            abandoned.set()
            raise

    def _convolve_with_scipy(self, number: int) -> None:
        import scipy.fft  # Slow to import, and most runs never need it.

        (rows, columns), start = (self._assembly.parts[name][number] for name in ("mesh", "multiplier"))
        mesh = self.memory[self.packing.circulants["mesh"][number] :][: rows * columns].reshape(rows, columns)
        with np.errstate(all="ignore"):  # A solve that overflows is found by its result.
            spectrum = scipy.fft.rfft2(mesh, workers=self._threads)
            spectrum *= self._assembly.data[start:][: rows * (columns + 2)].view(complex).reshape(rows, -1)
            mesh[...] = scipy.fft.irfft2(spectrum, s=mesh.shape, overwrite_x=True, workers=self._threads)


def run_launch(assembly: Assembly, launch: Launch, dtype: str, threads: int) -> np.ndarray:
    solves = Solves(assembly, launch.tasks, dtype, threads, in_turn=True)
    return solves.run(launch._replace(clocks=launch.clocks.astype(dtype, copy=False)))


class NumbaWorkspace(Recorder):
    """Queues the kernel calls, as a CUDA stream does, and runs them when a result is needed."""

    xp = np

    def __init__(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> None:
        super().__init__()
        batch = len(problem.initial)
        self._tasks = records.blank(Task, batch)
        self._tasks["field_count"], self._tasks["clock"] = fields, len(clock) * np.arange(batch)
        self._clocks = np.ascontiguousarray(clock.swapaxes(0, 1), dtype).reshape(-1, CLOCK_COLUMNS)
        self._solves = Solves(assembly_of([problem]), self._tasks, dtype, threads, in_turn=False)
        offsets, memory = self._solves.packing.offsets, self._solves.memory
        first = records.record_at(offsets, 0)
        of_nodes = field_shape((first.columns, 1, first.stride)[: len(problem.nodes)])
        strides = np.multiply((first.field_size, offsets["start"][:2][-1], *of_nodes), memory.itemsize).tolist()
        self._fields = np.ndarray(
            (fields, *problem.initial.shape), dtype, memory, first.first_field * memory.itemsize, strides
        )
        self.combine(INITIAL, ((ONE, INITIAL),))  # The first call loads the fields, before any can be asked for.

    def array(self, field: Field) -> np.ndarray:
        if code := self.take():
            self._tasks["calls_end"] = len(code.calls)
            self._solves.run(Launch(self._tasks, *code, self._clocks))
        return self._fields[field]
