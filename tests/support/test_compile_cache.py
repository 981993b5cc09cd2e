"""Compiling once it would pay, and keeping the code. Each test has a small package with the real `support` in it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import merton_gpu

PROBE = """
import sys
from merton_gpu.support import compiled
from merton_gpu.space.caller import twice
compiled.foresee(float(sys.argv[1]) * compiled.COMPILING_SECONDS)
values, stats = [twice(eval(word)) for word in sys.argv[2:]], twice.dispatcher.stats
ran = "compiled" if stats.cache_misses else "loaded" if stats.cache_hits else "plain"
print(*values, ran, "scipy.linalg" in sys.modules)
"""


class Package:
    def __init__(self, root):
        self.root, self.folder = root, root / "merton_gpu"
        shutil.copytree(
            Path(merton_gpu.__file__).with_name("support"), self.folder / "support", ignore=lambda *_: ["__pycache__"]
        )
        (self.folder / "space").mkdir()
        (self.folder / "__init__.py").touch()
        (self.folder / "space/caller.py").write_text(
            "from ..support.compiled import compiled\nfrom .callee import once\n"
            "@compiled\ndef twice(x): return 2 * once(x)"
        )
        self.calls("x")

    def calls(self, formula):
        text = f"import math\nfrom ..support.compiled import leaf\n@leaf\ndef once(x): return {formula}"
        (self.folder / "space/callee.py").write_text(text)

    def start(self, work, *arguments, prelude="", **variables):
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "MERTON"))}
        environment |= {"XDG_CACHE_HOME": str(self.root / "home")} | variables
        command = [sys.executable, "-B", "-c", prelude + PROBE, str(work), *arguments]
        return subprocess.Popen(command, cwd=self.root, env=environment, stdout=subprocess.PIPE, text=True)

    def run(self, *arguments, **options):
        return self.start(*arguments, **options).communicate()[0].split()


@pytest.fixture
def package(tmp_path):
    return Package(tmp_path)


@pytest.mark.slow
def test_cached_code_loads_without_the_compiler_and_follows_what_it_calls(package):
    assert package.run(2, "1")[:2] == ["2", "compiled"]
    assert package.run(0, "1") == ["2", "loaded", "False"]
    package.calls("7 * x")
    assert package.run(2, "1")[:2] == ["14", "compiled"]
    assert len(list(package.folder.glob("__pycache__/*.code"))) == 1


@pytest.mark.slow
def test_small_jobs_run_uncompiled_until_they_add_up(package):
    assert [package.run(0.4, "1")[1] for _ in range(4)] == ["plain", "plain", "compiled", "loaded"]


def test_compiling_can_be_asked_for(package):
    assert package.run(0, "1", MERTON_GPU_COMPILE="always")[1] == "compiled"


def test_what_python_cannot_compute_is_compiled(package):
    package.calls("math.exp(x)")
    assert package.run(0, "1000.0")[:2] == ["inf", "compiled"]


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again(package):
    package.run(2, "1")
    (path,) = package.folder.glob("__pycache__/*.code")
    path.write_bytes(path.read_bytes()[:100])
    assert [package.run(0, "1")[:2] for _ in range(2)] == [["2", "compiled"], ["2", "loaded"]]


# Permissions do not stop root, who may be running these tests.
READ_ONLY = """
import sys
def refuse(event, arguments):
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & 3)
    if writes and not isinstance(arguments[0], int) and {} in str(arguments[0]):
        raise PermissionError(13, "read-only")
sys.addaudithook(refuse)
"""


@pytest.mark.slow
def test_a_read_only_install_is_read_and_the_users_cache_written(package):
    package.run(2, "1")
    install = {"prelude": READ_ONLY.format(repr(str(package.folder)))}
    assert package.run(0, "1", **install)[:2] == ["2", "loaded"]
    assert [package.run(0, "1.5", **install)[:2] for _ in range(2)] == [["3.0", "compiled"], ["3.0", "loaded"]]
    assert len(list(package.root.glob("home/*/*.code"))) == 1


def test_with_nowhere_to_write_it_still_runs(package):
    nowhere = {"prelude": READ_ONLY.format("''")}
    assert [package.run(work, "1", **nowhere)[:2] for work in (0.1, 2)] == [["2", "plain"], ["2", "compiled"]]


@pytest.mark.slow
def test_processes_that_start_at_once_keep_each_others_code_apart(package):
    arguments = "1", "1.5", "2j", "True"
    for process in [package.start(2, argument) for argument in arguments * 2]:
        assert process.communicate()[0] and process.returncode == 0
    assert package.run(0, *arguments)[:5] == ["2", "3.0", "4j", "2", "loaded"]


@pytest.mark.slow
def test_code_for_any_processor_serves_until_native_code_is_asked_for(package):
    from llvmlite.binding import get_host_cpu_features

    portable = get_host_cpu_features().get("avx2")
    if portable:
        package.run(2, "1", NUMBA_CPU_NAME="x86-64-v3", NUMBA_CPU_FEATURES="")
    assert package.run(0, "1")[:2] == ["2", "loaded" if portable else "plain"]
    natively = "from merton_gpu.support import compiled; compiled.start_compiling(natively=True)"
    assert package.run(0, "1", prelude=natively)[1] == "compiled"
