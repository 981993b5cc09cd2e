"""How fast this card and this machine's cores are: timed on a few small solves, and kept on disk."""

import hashlib
import json
import math
import platform
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import nnls

from .. import __version__, backends
from ..backends.base import Backend
from ..backends.cuda import CudaBackend, kernels
from ..backends.cuda.kernels import BLOCK
from ..backends.cuda.resident import block_for
from ..backends.cuda.telemetry import Telemetry
from ..contracts.contract import at_spot
from ..contracts.pieces import parts_of
from ..model import Merton
from ..option import Option
from ..planning.job import prepare
from ..planning.runs import Resolution, Run, grids_of, plan_runs, specification_of
from ..space.default.assemble import THETA, assemble
from ..stepping.loop import integrate
from ..stepping.march import Stepping
from ..support.files import cache_home, replacing
from .batches import stepping_of, timetable_of
from .launches import set_up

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
    """Those that were kept for this card and version, or else new ones."""
    cores = backends.choose("auto")
    with _measuring:
        known, key = _known.setdefault(card, {}), (dtype, cores.name)
        if afresh or key not in known:
            path = _path_for(card, dtype, cores.name)
            known[key] = (not afresh and path and _read(path)) or _written(measure(card, cores, dtype), path)
        return known[key]


def _path_for(card: CudaBackend, dtype: str, cores: str) -> Path | None:
    cupy = card.libraries.cupy
    with card.active():
        address, driver = cupy.cuda.Device().pci_bus_id, cupy.cuda.runtime.driverGetVersion()
    device = platform.node(), address, Telemetry(address).name(), sorted(card.attributes.items())
    identity = device, driver, cupy.__version__, __version__, kernels.source(dtype), cores
    home = cache_home()
    return home and home / "merton_gpu" / f"speeds-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.json"


def _read(path: Path) -> Speeds | None:
    with suppress(OSError, ValueError, TypeError):
        speeds = Speeds(**json.loads(path.read_bytes()))
        return speeds if all(0 <= own < math.inf for own in speeds) and speeds.core else None
    return None


def _written(speeds: Speeds, path: Path | None) -> Speeds:
    if path:
        with suppress(OSError):  # Then the next process measures again.
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path, shared=True) as file:
                file.write(json.dumps(speeds._asdict(), indent=2).encode())
    return speeds


def measure(card: CudaBackend, cores: Backend, dtype: str) -> Speeds:
    stepping = Stepping("mcs2", THETA, dtype=dtype)

    def in_kernel(runs: Sequence[Run], threads: int = BLOCK) -> float:
        assembly, groups, _ = set_up(runs, stepping, 1, card)
        return shortest_time(lambda: card.launch(assembly, groups, dtype, threads)())

    def in_batch(runs: Sequence[Run], backend: Backend = card) -> float:
        problem, own = assemble(specification_of(runs), 4).batch(early=False), stepping_of(runs[0], stepping)
        return shortest_time(lambda: integrate(backend, problem, own, timetable_of(runs)))

    alone = _runs(*_ON_A_CORE, dtype)
    launch, block_step, block = _fitted([_runs(*size, dtype) for size in _IN_A_BLOCK], in_kernel)
    many = _runs(*_ON_A_MULTIPROCESSOR, dtype) * card.attributes["MultiProcessorCount"]
    whole = in_kernel(many, block_for(*many[0].resolution.nodes))
    return Speeds(
        in_batch(alone, cores) / alone[0].work,
        launch,
        block_step,
        block,
        max(whole - launch, whole / 2) / sum(run.work for run in many),
        *_fitted([_runs(*size, dtype) for size in _IN_LIBRARIES], in_batch),
    )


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
