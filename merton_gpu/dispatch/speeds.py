"""How fast this card and this machine's cores are: timed on a few small solves, and kept on disk."""

import hashlib
import json
import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import nnls

from .. import __version__, backends
from ..backends.base import LIBRARIES, RESIDENT, Backend
from ..backends.cuda import CudaBackend, kernels
from ..backends.cuda.kernels import BLOCK
from ..backends.cuda.resident import ProgramGroup, block_for
from ..contracts.contract import at_spot
from ..contracts.pieces import parts_of
from ..model import Merton
from ..option import Option
from ..planning.job import prepare
from ..planning.runs import Resolution, Run, grids_of, plan_runs, specification_of
from ..space.assembly import Assembly
from ..space.default.assemble import THETA, assemble
from ..stepping.clock import clock_table
from ..stepping.loop import integrate, program_for
from ..stepping.march import Stepping
from ..support.files import cache_home, replacing
from ..support.host import processor
from .batches import stepping_of, timetable_of

log = logging.getLogger("merton_gpu")

_OPTION = Option(payoff="put-on-min", strike=100, maturity=1)
_MODEL = Merton(sigma=(0.2, 0.3), rho=0.6, rate=0.03, jump_intensity=0.5, jump_vol=(0.2, 0.2), jump_rho=0.5)
# Nodes a side, steps and copies. Between them they tell a fixed cost, one for each step and one for each update apart.
_IN_A_BLOCK = (16, 4, 1), (16, 128, 1), (96, 32, 1)
_IN_LIBRARIES = (16, 2, 1), (16, 24, 1), (256, 8, 8)
_ON_A_CORE, _ON_A_MULTIPROCESSOR = (64, 32, 1), (48, 32, 6)
_REPEATS = 3


class Speeds(NamedTuple):
    """In seconds. An update is that of one node by one step: the unit of `planning.runs.work`."""

    core: float
    """For an update."""
    launch: float
    """The uploads, the start of the resident kernel and the wait for it."""
    block_step: float
    """For a step of one block, however few its nodes."""
    block: float
    """For an update by one block."""
    full_card: float
    """For an update, when blocks fill the card."""
    batch: float
    """To upload a batch for the libraries, and download it."""
    library_step: float
    """For the host to ask the libraries for a step."""
    libraries: float
    """For an update by them."""

    def in_block(self, steps: int, work: float, threads: int = BLOCK) -> float:
        return self.block_step * steps + self.block * work * BLOCK / threads

    def in_libraries(self, steps: int, work: float) -> float:
        return self.batch + self.library_step * steps + self.libraries * work

    def summary(self) -> str:
        cores = (
            f"{self.core / own:.3g}" if own else "any number of" for own in (self.full_card, self.block, self.libraries)
        )
        return (
            "the resident kernel is as fast as {} cores, one block as {}, and the libraries on a wide batch as {}; "
        ).format(
            *cores
        ) + f"a launch takes {1e3 * self.launch:.2g} ms, a step of the libraries {1e3 * self.library_step:.2g} ms"


_known: WeakKeyDictionary[CudaBackend, dict[tuple[str, str], Speeds]] = WeakKeyDictionary()
_measuring = threading.Lock()


def of(card: CudaBackend, dtype: str, afresh: bool = False) -> Speeds:
    """Those that were kept for this kind of machine and this version, or else new ones."""
    cores = backends.choose("auto")
    with _measuring:
        known, key = _known.setdefault(card, {}), (dtype, cores.name)
        if afresh or key not in known:
            host = processor(), __version__, dtype
            core = _kept((host, cores.name), 1, afresh, lambda: [measure_core(cores, dtype)])
            rest = _kept((host, _kind_of(card, dtype)), len(Speeds._fields) - 1, afresh, lambda: measure(card, dtype))
            known[key] = Speeds(*core, *rest)
        return known[key]


def _kind_of(card: CudaBackend, dtype: str) -> tuple[object, ...]:
    """Nothing here differs between containers, or between like cards in other slots."""
    cupy = card.libraries.cupy
    attributes = {name: own for name, own in card.attributes.items() if not name.startswith(("Pci", "MultiGpuBoard"))}
    software = cupy.cuda.runtime.driverGetVersion(), cupy.__version__, kernels.source(dtype)
    return card.model, sorted(attributes.items()), software, sorted(card.failures)


def _kept(identity: object, count: int, afresh: bool, timed: Callable[[], list[float]]) -> list[float]:
    """So many times, from the cache if they are there."""
    name, home = f"speeds-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.json", cache_home()
    path = home and home / "merton_gpu" / name
    if path and not afresh:
        with suppress(OSError, ValueError, TypeError):
            times = json.loads(path.read_bytes())
            if len(times) == count and min(times) >= 0 and sum(times) > 0:
                return times
    times = timed()
    if path:
        with suppress(OSError):  # Then the next process measures again.
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path, shared=True) as file:
                file.write(json.dumps(times).encode())
    return times


def measure_core(cores: Backend, dtype: str) -> float:
    runs = _runs(*_ON_A_CORE, dtype)
    return _in_batch(cores, dtype, runs) / runs[0].work


def measure(card: CudaBackend, dtype: str) -> list[float]:
    """The fields of `Speeds` but the first. A path that has failed takes for ever."""
    log.warning(
        "merton-gpu is timing CUDA device %d, to place work on it. This takes seconds, and is cached.", card.device
    )
    with card.in_use():
        resident = [math.inf] * 4 if RESIDENT in card.failures else _measure_resident(card, dtype)
        if LIBRARIES in card.failures:
            return [*resident, *[math.inf] * 3]
        return [*resident, *_fitted([_runs(*size, dtype) for size in _IN_LIBRARIES], partial(_in_batch, card, dtype))]


def _measure_resident(card: CudaBackend, dtype: str) -> list[float]:
    def in_kernel(runs: Sequence[Run], threads: int = BLOCK) -> float:
        stepping, timetable = stepping_of(runs[0], _stepping(dtype)), timetable_of(runs)
        clock = clock_table(timetable, stepping.splitting.jump_stride, None)
        groups = [ProgramGroup(range(len(runs)), program_for(stepping, timetable, has_jumps=True), clock)]
        assembly = _copies(runs, card.staging)
        return shortest_time(lambda: card.launch(assembly, groups, dtype, threads)())

    launch, block_step, block = _fitted([_runs(*size, dtype) for size in _IN_A_BLOCK], in_kernel)
    many = _runs(*_ON_A_MULTIPROCESSOR, dtype) * card.attributes["MultiProcessorCount"]
    whole = in_kernel(many, block_for(*many[0].resolution.nodes))
    return [launch, block_step, block, max(whole - launch, whole / 2) / sum(run.work for run in many)]


def _in_batch(backend: Backend, dtype: str, runs: Sequence[Run]) -> float:
    problem, stepping = _copies(runs, np.empty).batch(early=False), stepping_of(runs[0], _stepping(dtype))
    return shortest_time(lambda: integrate(backend, problem, stepping, timetable_of(runs)))


def _stepping(dtype: str) -> Stepping:
    return Stepping("mcs2", THETA, dtype=dtype)


def _copies(runs: Sequence[Run], allocate: Callable[[int], np.ndarray]) -> Assembly:
    """The runs are all the same, so one is set up. With a cold cache that is plain Python, and slow."""
    return Assembly.of([assemble(specification_of(runs[:1]), 4).batch(early=False)] * len(runs), allocate)


def shortest_time(task: Callable[[], object]) -> float:
    """The first call compiles and plans, so it is never the shortest."""
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def _fitted(samples: Sequence[Sequence[Run]], seconds: Callable[[Sequence[Run]], float]) -> list[float]:
    """The a, b, c ≥ 0 for which a + b · steps + c · work is nearest to the times, relative to each."""
    rows = np.array([np.array([1, runs[0].steps, sum(run.work for run in runs)]) / seconds(runs) for runs in samples])
    return (nnls(rows / rows.max(axis=0), np.ones(len(rows)))[0] / rows.max(axis=0)).tolist()


def _runs(nodes: int, steps: int, copies: int, dtype: str) -> list[Run]:
    parts = [part.contract for part in parts_of(at_spot(_OPTION, _MODEL, (100, 100))) if part.contract]
    jobs, resolution = prepare(parts, [1e-4], fixed=True), Resolution((nodes, nodes), steps, 0)
    return plan_runs(jobs, [resolution], grids_of(jobs, [resolution.nodes]), dtype, extrapolate=False) * copies
