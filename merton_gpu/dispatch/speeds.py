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
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import nnls

from .. import __version__, backends
from ..backends.base import CLOCK_COLUMNS, LIBRARIES, ONE, RESIDENT, Backend, Field, Weight, Workspace
from ..backends.cuda import CudaBackend, kernels
from ..backends.cuda.kernels import BLOCK
from ..backends.cuda.resident import blocks_for
from ..backends.program import linked, record
from ..backends.selfcheck import made_up_problem
from ..contracts.contract import at_spot
from ..model import Merton
from ..option import Option
from ..planning.job import prepare
from ..planning.runs import work_of_product
from ..planning.solves import fixed_runs, plan_runs
from ..space.assembly import Allocate, Assembly, assembly_of, batch_of
from ..space.default.assemble import THETA
from ..stepping.loop import Loop, integrate, program_for
from ..stepping.march import Stepping
from ..support import records
from ..support.axes import MOST_AXES
from ..support.files import cache_home, replacing
from ..support.host import processor
from .programs import keys_of, loop_of, set_up

log = logging.getLogger("merton_gpu")

_OPTION = Option(payoff="put-on-min", strike=100, maturity=1)
_MODEL = Merton(sigma=(0.2, 0.3), rho=0.6, rate=0.03, jump_intensity=0.5, jump_vol=(0.2, 0.2), jump_rho=0.5)
# Nodes a side, steps and copies. Between them they tell a fixed cost, one for each step and one for each update apart.
_IN_A_BLOCK = (16, 4, 1), (16, 128, 1), (96, 32, 1)
_IN_LIBRARIES = (16, 2, 1), (16, 24, 1), (256, 8, 8)
_IN_LOCKSTEP = (16, 8, 1), (16, 512, 1), (48, 128, 8)
_ON_A_CORE, _ON_A_MULTIPROCESSOR = (64, 32, 1), (48, 32, 6)
_REPEATS = 3


class Speeds(NamedTuple):
    """In seconds. An update is that of one node by one step: the unit of a run's `work`."""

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
    stage: float
    """For a launch in lockstep, however few its nodes."""
    lockstep: float
    """For an update on three axes."""
    batch: float
    """To upload a batch for the libraries, and download it."""
    library_step: float
    """For the host to ask the libraries for a step."""
    libraries: float
    """For an update by them."""

    def in_block(self, steps: Any, work: Any, threads: int = BLOCK) -> Any:
        return self.block_step * steps + self.block * work * BLOCK / threads

    def in_lockstep(self, steps: Any, work: Any) -> Any:
        return self.stage * steps + self.lockstep * work

    def in_libraries(self, steps: Any, work: Any) -> Any:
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


class _Sample(NamedTuple):
    """Copies of one solve, to be timed."""

    assembly: Assembly
    loop: Loop
    clocks: np.ndarray
    steps: int
    work: float
    """Of them all."""


def _sample(nodes: int, steps: int, copies: int, dtype: str, allocate: Allocate = np.empty) -> _Sample:
    """Only one is set up. With a cold cache that is plain Python, and slow."""
    jobs = prepare([at_spot(_OPTION, _MODEL, (100, 100))], [1e-4], steps)
    stepping = Stepping("mcs2", THETA, dtype=dtype)
    runs = plan_runs(jobs.tables, fixed_runs(jobs.tables, nodes, steps), dtype)
    built, loop = set_up(jobs, runs, stepping), loop_of(jobs, keys_of(jobs, runs)[0], stepping)
    same = records.taken(built.assembly.places, [0] * copies)
    assembly = assembly_of([batch_of(built.assembly._replace(places=same))], allocate)
    for name in ("window", "window_count"):
        assembly.places["axes"][name] = built.assembly.places["axes"][name]
    return _Sample(assembly, loop, np.tile(built.clocks, (copies, 1)), steps, copies * float(runs["work"][0]))


def measure_core(cores: Backend, dtype: str) -> float:
    sample = _sample(*_ON_A_CORE, dtype)
    return _in_batch(cores, sample) / sample.work


def measure(card: CudaBackend, dtype: str) -> list[float]:
    """The fields of `Speeds` but the first. A path that has failed takes for ever."""
    log.warning(
        "merton-gpu is timing CUDA device %d, to place work on it. This takes seconds, and is cached.", card.device
    )
    with card.in_use():
        resident = (
            [math.inf] * 6
            if RESIDENT in card.failures
            else _measure_resident(card, dtype) + _measure_lockstep(card, dtype)
        )
        if LIBRARIES in card.failures:
            return [*resident, *[math.inf] * 3]
        return [*resident, *_fitted([_sample(*size, dtype) for size in _IN_LIBRARIES], partial(_in_batch, card))]


def _measure_resident(card: CudaBackend, dtype: str) -> list[float]:
    def in_kernel(sample: _Sample, threads: int = BLOCK) -> float:
        first = np.zeros(len(sample.assembly.places), int)
        launch = linked([program_for(sample.loop)], first, sample.assembly.places, sample.clocks, first)
        return shortest_time(lambda: card.launch(sample.assembly, launch, dtype, threads)())

    launch, block_step, block = _fitted([_sample(*size, dtype, card.staging) for size in _IN_A_BLOCK], in_kernel)
    nodes, steps, copies = _ON_A_MULTIPROCESSOR
    many = _sample(nodes, steps, copies * card.attributes["MultiProcessorCount"], dtype, card.staging)
    whole = in_kernel(many, int(blocks_for(np.full(2, nodes))))
    return [launch, block_step, block, max(whole - launch, whole / 2) / many.work]


def _measure_lockstep(card: CudaBackend, dtype: str) -> list[float]:
    """On passes of the stencil over made-up numbers, since a real set-up on three axes is slow until it is compiled."""
    sizes, times = [], []
    for nodes, passes, copies in _IN_LOCKSTEP:
        problem = made_up_problem(np.random.default_rng(0), (copies, *[nodes] * MOST_AXES), True, direct_terms=0)
        assembly, first = assembly_of([problem], card.staging), np.zeros(copies, int)
        assembly.places["axes"]["window_count"] = 1
        program, clock = record(partial(_passes, passes), 3), np.zeros((1, CLOCK_COLUMNS))
        start = partial(card.launch, assembly, linked([program], first, assembly.places, clock, first), dtype)
        sizes.append((passes, copies * passes * work_of_product(MOST_AXES, nodes**MOST_AXES)))
        times.append(shortest_time(lambda start=start: start()()))
    return _nearest(sizes, times)[1:]


def _passes(count: int, on: Workspace) -> list[Field]:
    for number in range(count):
        on.combine(number % 2, ((ONE, 2), (ONE, number % 2)), 1 - number % 2, whole=Weight(dt=1.0))
    return [0]


def _in_batch(backend: Backend, sample: _Sample) -> float:
    return shortest_time(lambda: integrate(backend, sample.assembly, sample.loop, sample.clocks))


def shortest_time(task: Callable[..., object]) -> float:
    """The first call compiles and plans, so it is never the shortest."""
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def _fitted(samples: Sequence[_Sample], seconds: Callable[[_Sample], float]) -> list[float]:
    return _nearest([(sample.steps, sample.work) for sample in samples], list(map(seconds, samples)))


def _nearest(sizes: Sequence[tuple[int, float]], times: Sequence[float]) -> list[float]:
    """The a, b, c ≥ 0 for which a + b · steps + c · work is nearest to the times, relative to each."""
    rows = np.array([np.array([1, *size]) / seconds for size, seconds in zip(sizes, times, strict=True)])
    return (nnls(rows / rows.max(axis=0), np.ones(len(rows)))[0] / rows.max(axis=0)).tolist()
