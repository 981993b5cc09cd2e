import shutil
import subprocess
import sys
from pathlib import Path

import merton_gpu

PROBE = """
import sys
from merton_gpu.space.caller import twice
print(twice(), len(twice.stats.cache_hits), "scipy.linalg" in sys.modules)
"""


def test_cached_code_loads_without_the_compiler_and_follows_what_it_calls(tmp_path):
    package = tmp_path / "merton_gpu"
    (package / "space").mkdir(parents=True)
    shutil.copytree(
        Path(merton_gpu.__file__).with_name("support"), package / "support", ignore=lambda *_: ["__pycache__"]
    )
    (package / "__init__.py").touch()
    (package / "space/caller.py").write_text(
        "from ..support.compiled import compiled\nfrom .callee import once\n@compiled\ndef twice(): return 2 * once()"
    )

    def run(value):
        (package / "space/callee.py").write_text(
            f"from ..support.compiled import leaf\n@leaf\ndef once(): return {value}"
        )
        return subprocess.check_output([sys.executable, "-B", "-c", PROBE], cwd=tmp_path, text=True).split()

    assert run(1)[:2] == ["2", "0"]
    assert run(1) == ["2", "1", "False"]
    assert run(7)[:2] == ["14", "0"]
