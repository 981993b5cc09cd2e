"""merton-gpu doctor."""

import platform
from argparse import Namespace
from importlib import metadata

from .. import __version__, backends
from ..backends.cuda.telemetry import Telemetry
from ..backends.selfcheck import TOLERANCES, disagreement
from ..errors import BackendError
from ..host import available_bytes, usable_cores
from ..pricing import price
from ..reference.mixture import reference_price
from ..study.sets import SETS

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


def run(arguments: Namespace) -> bool:
    print(f"merton-gpu {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(f"{usable_cores()} cores, {available_bytes() / 2**30:.1f} GiB of memory\n\nPackages")
    for package in _PACKAGES:
        try:
            version = metadata.version(package)
        except metadata.PackageNotFoundError:
            version = "not installed"
        print(f"  {package:<14}{version}")
    print("\nBack ends")
    passed = [_check(name) for name in ("numpy", "numba", "cuda")]
    print("\nDevices")
    for line in _devices():
        print(f"  {line}")
    return all(passed)


def _check(name: str) -> bool:
    """False only if the back end is there and wrong: a machine without a GPU is healthy."""
    try:
        backend = backends.choose(name)
    except BackendError as error:
        print(f"  {name:<7}unavailable. {error}")
        return "self-check" not in str(error)
    contract = SETS[0].option(), SETS[0].model, (90, 110)
    miss = abs(price(*contract, tol=_TOL, backend=name).price - reference_price(*contract))
    passed, findings = miss <= _TOL, [f"a price at tol {_TOL:g} is {miss:.0e} from the series"]
    for dtype, tolerance in TOLERANCES.items() if name != "numpy" else ():
        kernel, difference = disagreement(backend, dtype)
        passed &= difference <= tolerance
        findings.append(f"{dtype} {'kernels' if difference <= tolerance else kernel} {difference:.0e} from NumPy")
    print(f"  {name:<7}{'ok' if passed else 'FAILED'}: {'; '.join(findings)}")
    return passed


def _devices() -> list[str]:
    try:
        from ..backends.cuda.libraries import load_libraries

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
