import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from merton_gpu import BackendError, backends, jobs

from .standin import cupy as standin_cupy

# Each compiles a part that the other does not need.
_WARM_UPS = (
    "from merton_gpu import backends; from merton_gpu.backends.selfcheck import disagreement\n"
    "for dtype in ('float64', 'float32'): disagreement(backends.choose('numba'), dtype)\n"
    "import merton_gpu as mg; from merton_gpu.study.sets import SETS\n"
    "mg.solve(SETS[0].option(), SETS[0].model, method=mg.Method.paper(nodes=20, s_max=500, jump_mesh='fast'))",
    "import merton_gpu as mg; from merton_gpu.study.sets import SETS\n"
    "mg.price_many([(s.option(exercise='american'), s.model, (40, 40)) for s in SETS], tol=0.1, backend='numpy')\n"
    "mg.solve(SETS[0].option(), SETS[0].model, SETS[0].region, method=mg.Method(nodes=200, steps=2), backend='numpy')",
)


def pytest_sessionstart(session):
    """Fill Numba's cache once, so that parallel workers and subprocesses do not each compile."""
    if not hasattr(session.config, "workerinput") and not session.config.option.collectonly:
        for process in [
            subprocess.Popen([sys.executable, "-c", code], cwd=session.config.rootpath) for code in _WARM_UPS
        ]:
            process.wait()


def require(available, what):
    """The CUDA proofs may be skipped on a laptop, but never in CI."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@pytest.fixture
def standin(monkeypatch):
    require(sys.platform == "linux" and shutil.which("g++"), "g++ on Linux, to run the kernels on the host")
    return standin_cupy.install(monkeypatch)


@pytest.fixture
def take_route(monkeypatch):
    """Makes the jump integral go by "mesh" or by "quadrature", whatever they cost."""
    return lambda route: monkeypatch.setattr(jobs, "MESH_PREFERENCE", {"mesh": 1e9, "quadrature": 0.0}[route])


@pytest.fixture
def real_cupy():
    require(find_spec("cupy") and find_spec("pynvml"), 'the "cuda13" extra, though no GPU')
    import cupy

    return cupy


@pytest.fixture(params=["numba", "standin", pytest.param("gpu", marks=pytest.mark.gpu)])
def backend(request):
    """The name of each back end that is compared with NumPy."""
    if request.param == "standin":
        request.getfixturevalue("standin")
    elif request.param == "gpu":
        try:
            backends.choose("cuda")
        except BackendError as error:
            if "self-check" in str(error):
                raise
            pytest.skip(str(error))
    return "numba" if request.param == "numba" else "cuda"
