"""With an empty cache a small job is not compiled, and gives the compiled price."""

import json
import os
import pkgutil
from importlib import import_module

import pytest

import merton_gpu as mg
from merton_gpu.benchmark.books import desk
from merton_gpu.support import compiled

from ..helpers import EXAMPLE_BOOK, numbers, rows_of, run_cli, run_python
from ..references import contracts

PRICE = """
import json, warnings, merton_gpu as mg
from tests.references.contracts import extreme, under_curves
from merton_gpu.benchmark.books import desk
from tests.helpers import numbers
warnings.simplefilter("ignore", mg.AccuracyWarning)
quotes = [{}]
print(json.dumps([[quote.backend for quote in quotes], [numbers(quote).tolist() for quote in quotes]]))
"""


@pytest.fixture
def empty_cache(tmp_path):
    return {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}


@pytest.mark.filterwarnings("ignore::merton_gpu.AccuracyWarning")
@pytest.mark.parametrize(
    "quotes",
    [
        "mg.price(*desk(2, 0, style)[1], tol=0.01) for style in ('european', 'american', 'bermudan')",
        "mg.price(*case, method=mg.Method(nodes=16, steps=8)) for case in extreme(25, 4) if case[1].jump_intensity < 1",
        "mg.price(*case, method=mg.Method(nodes=16, steps=8)) for case in under_curves(desk(6, 0, 'structured'), 0, 1)",
    ],
    ids=["desk", "edges", "claims"],
)
def test_uncompiled_prices_are_the_compiled_ones(empty_cache, quotes):
    result = run_python(PRICE.format(quotes), **empty_cache)
    backends, values = json.loads(result.stdout)
    assert set(backends) == {"numpy"} and "compiling" not in result.stderr
    for theirs, ours in zip(values, eval(f"[{quotes}]", {"mg": mg} | vars(contracts)), strict=True):
        assert theirs[0] == pytest.approx(ours.price, rel=1e-9, abs=1e-9)
        assert "extreme" in quotes or theirs == pytest.approx(numbers(ours), abs=1e-9)


def test_a_home_folder_that_cannot_be_read_does_not_stop_a_quote(tmp_path):
    """No folder can be made in a file, and a name that is too long fails as a forbidden one does, even for root."""
    (tmp_path / "file").touch()
    places = {"NUMBA_CACHE_DIR": tmp_path / "file", "HOME": tmp_path / ("x" * 300), "XDG_CACHE_HOME": ""}
    result = run_python(PRICE.format("mg.price(*desk(1)[0])"), env=os.environ | {k: str(v) for k, v in places.items()})
    assert json.loads(result.stdout)[1][0][0] == pytest.approx(mg.reference_price(*desk(1)[0]), abs=1e-3)


@pytest.mark.slow
def test_the_example_book_needs_no_compiling(empty_cache, capsys):
    result = run_python(f"from merton_gpu.cli import main; exit(main(['price', {str(EXAMPLE_BOOK)!r}]))", **empty_cache)
    assert result.returncode == 0 and "compiling" not in result.stderr
    theirs, ours = (
        [float(row["price"]) for row in rows_of(out)]
        for out in (result.stdout, run_cli(capsys, "price", EXAMPLE_BOOK)[1])
    )
    assert theirs == pytest.approx(ours, abs=1e-9)


@pytest.mark.slow
def test_a_long_book_compiles_only_what_it_needs_and_doctor_the_rest(empty_cache, tmp_path):
    def cached():
        return {path.name.split("-")[2] for path in tmp_path.glob("*/*.code")}

    code = "import merton_gpu as mg; from tests.helpers import *\n"
    code += "print(mg.price_many([(option(), PLAIN, (95, 105))] * 200)[0].backend)"
    assert run_python(code, **empty_cache).stdout == "numba\n"
    assert (
        "assemble._fill_grids" in cached()
        and not {"assemble._fill_quadratures", "assemble._fill_convolutions"} & cached()
    )
    assert run_python("from merton_gpu.cli import main; exit(main(['doctor']))", **empty_cache).returncode == 0
    modules = [
        import_module(one.name)
        for one in pkgutil.walk_packages(mg.__path__, "merton_gpu.")
        if "__main__" not in one.name
    ]
    functions = {thing for module in modules for thing in vars(module).values() if isinstance(thing, compiled.Tiered)}
    assert cached() == {f"{function.__module__.rpartition('.')[2]}.{function.__name__}" for function in functions}
