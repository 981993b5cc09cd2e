"""The order of the folders that docs/architecture.md draws."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from .helpers import ROOT

PACKAGE = ROOT / "merton_gpu"
# Each may import only from its own row and those below.
LAYERS = (
    ("__main__", "cli", "benchmark"),
    ("study", "report", "calibration"),
    ("book", "fitting", "market"),
    ("pricing", "risk", "surface", "inversion", "chances", "revaluation"),
    ("driver", "plots"),
    ("dispatch", "reference"),
    ("planning",),
    ("stepping",),
    ("backends",),
    ("space",),
    (
        "contracts",
        "model",
        "curve",
        "local_vol",
        "market_file",
        "option",
        "barrier",
        "note",
        "terms",
        "rules",
        "method",
        "quote",
    ),
    ("support", "errors"),
)


def imports():
    """For each module, those of the package that it imports anywhere, for type checking too."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    modules = {name.removesuffix(".__init__") for name in paths} - {"merton_gpu"}
    for name, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        found = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found |= {whole if (whole := f"{base}.{one.name}") in modules else base for one in node.names}
        if name != "merton_gpu.__init__":
            yield name.removesuffix(".__init__"), found & modules


def test_imports_go_down_the_layers():
    depth = {name: number for number, row in enumerate(LAYERS) for name in row}
    upwards = [
        (name, used)
        for name, found in imports()
        for used in found
        if depth[used.split(".")[1]] < depth[name.split(".")[1]]
    ]
    assert not upwards


def test_imports_make_no_circle():
    assert len(list(TopologicalSorter(dict(imports())).static_order())) > 100


def test_no_module_hides_an_import_from_these_tests():
    hiding = [
        path.name for path in PACKAGE.rglob("*.py") if re.search(r'import_module\(f?"\.', path.read_text("utf-8"))
    ]
    assert set(hiding) <= {"__init__.py"}
