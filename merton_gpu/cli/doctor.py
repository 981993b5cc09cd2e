"""merton-gpu doctor."""

import platform
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import metadata

from .. import __version__, backends
from ..backends.base import LIBRARIES, RESIDENT
from ..backends.cuda import CudaBackend
from ..backends.cuda.libraries import BrokenDeviceError, load_libraries
from ..backends.cuda.selfcheck import resident_disagreement
from ..backends.cuda.telemetry import Telemetry
from ..backends.selfcheck import TOLERANCES, disagreement
from ..dispatch import speeds
from ..errors import BackendError
from ..pricing import price
from ..reference.mixture import reference_price
from ..study.sets import SETS
from ..support.host import available_bytes, usable_cores
from .ahead import compile_everything

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "nvidia-ml-py",
    "matplotlib",
    "openpyxl",
    "pyarrow",
    "pandas",
    "distributed",
)
_TOL = 1e-3
_WIDTH = 18


def run(arguments: Namespace) -> bool:
    print(f"merton-gpu {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(f"{usable_cores()} cores, {available_bytes() / 2**30:.1f} GiB of memory\n\nPackages")
    for package in _PACKAGES:
        try:
            version = metadata.version(package)
        except metadata.PackageNotFoundError:
            version = "not installed"
        print(f"  {package:<14}{version}")
    compile_everything()
    print("\nBack ends")
    passed = [_check(name) for name in ("numpy", "numba", *_cards())]
    print("\nDevices")
    for line in _devices():
        print(f"  {line}")
    return all(passed)


def _cards() -> list[str]:
    """At least one, so that there is a line to say why it is missing."""
    try:
        return ["cuda", *(f"cuda:{n}" for n in range(1, load_libraries(0).cupy.cuda.runtime.getDeviceCount()))]
    except BackendError:
        return ["cuda"]


def _check(name: str) -> bool:
    """False only if the back end is there and fails: a machine without a GPU is healthy."""
    try:
        backend = backends.choose(name)
        if not isinstance(backend, CudaBackend):
            return _check_path(name, partial(disagreement, backend))
        checks = {RESIDENT: partial(resident_disagreement, backend), LIBRARIES: partial(disagreement, backend)}
        passed = [_check_path(name.replace("cuda", path), check) for path, check in checks.items()]
        for dtype in TOLERANCES if all(passed) else ():
            print(f"{'':{_WIDTH + 2}}{dtype}: {speeds.of(backend, dtype, afresh=True).summary()}", flush=True)
        return all(passed)
    except BackendError as error:
        return _report_failure(name, error)


def _report_failure(name: str, error: BackendError) -> bool:
    is_broken = isinstance(error, BrokenDeviceError)
    print(f"  {name:<{_WIDTH}}{'FAILED' if is_broken else 'unavailable'}. {error}", flush=True)
    return not is_broken


def _check_path(name: str, check: Callable[[str], tuple[str, float]]) -> bool:
    contract = SETS[0].option(), SETS[0].model, (90, 110)
    try:
        miss = abs(price(*contract, tol=_TOL, backend=name).price - reference_price(*contract))
        passed, findings = miss <= _TOL, [f"a price at tol {_TOL:g} is {miss:.0e} from the series"]
        for dtype, tolerance in TOLERANCES.items() if name != "numpy" else ():
            kernel, difference = check(dtype)
            passed &= difference <= tolerance
            findings.append(f"{dtype} {'kernels' if difference <= tolerance else kernel} {difference:.0e} from NumPy")
    except BackendError as error:
        return _report_failure(name, error)
    print(f"  {name:<{_WIDTH}}{'ok' if passed else 'FAILED'}: {'; '.join(findings)}", flush=True)
    return passed


def _devices() -> list[str]:
    try:
        cuda = load_libraries(0).cupy.cuda
        cards = {f"cuda:{n}": Telemetry(cuda.Device(n).pci_bus_id) for n in range(cuda.runtime.getDeviceCount())}
    except BackendError:
        cards = {"unusable by CuPy": Telemetry()}
    return [
        f"none reported by NVML: {card.failure}"
        if card.failure
        else f"{label}: {card.name()}, {(card.total_bytes() or 0) / 2**30:.1f} GiB, driver {card.driver()}"
        for label, card in cards.items()
    ]
