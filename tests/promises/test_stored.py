"""What version 0.1.0 stored opens, whole. The files in format-1 are its own output, and must never be made anew."""

import json
import pickle
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.book.columns import RESULTS, SENSITIVITIES

from ..helpers import prices_of, rows_of, run_cli, run_python
from ..references import fourier

STORED = Path(__file__).with_name("format-1")
RESULT = rows_of((STORED / "result.csv").read_text(encoding="utf-8"))
TOLERANCES = 1e-5 * np.array([110, 100.001, 148.9, 78.3, 95])


def assert_as_stored(rows):
    assert [row["status"] for row in rows] == ["ok"] * len(RESULT)
    assert (np.abs(prices_of(rows) - prices_of(RESULT)) <= TOLERANCES).all()
    for name in ("id", "desk", "currency", "memory"):
        assert [row[name] for row in rows] == [row[name] for row in RESULT]


def test_a_book_keeps_its_prices_and_its_columns(capsys):
    code, out, err = run_cli(capsys, "price", STORED / "book.csv")
    assert code == 0 and "not used in pricing: desk, quantity, expiry, currency" in err and "notional, coupon" in err
    assert list(rows_of(out)[0]) == [name for name in RESULT[0] if name not in SENSITIVITIES[2]]
    assert_as_stored(rows_of(out))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_result_is_priced_again_as_a_book(capsys, suffix):
    code, out, err = run_cli(capsys, "price", STORED / f"result.{suffix}")
    assert code == 0 and "earlier results" in err
    assert list(rows_of(out)[0])[-len(RESULTS[2]) :] == list(RESULTS[2])
    assert_as_stored(rows_of(out))


def test_a_journal_resumes_and_keeps_its_rows(capsys, tmp_path):
    for name in ("long.csv", "long-prices.csv.partial"):
        shutil.copy(STORED / name, tmp_path)
    header, piece = map(json.loads, (STORED / "long-prices.csv.partial").read_text().splitlines())
    assert header["version"] != mg.__version__
    code, _, err = run_cli(capsys, "price", tmp_path / "long.csv", "-o", tmp_path / "long-prices.csv", "--resume")
    rows = rows_of((tmp_path / "long-prices.csv").read_text())
    assert code == 0 and "resuming after 32 of 120 rows" in err and len(rows) == 120
    assert [[row[name] for name in RESULTS[2]] for row in rows[:32]] == [list(map(str, cells)) for cells in piece]


def test_pickles_open_in_a_process_that_has_imported_nothing():
    code = f"import pickle; print(len(pickle.load(open({str(STORED / 'objects.pickle')!r}, 'rb'))))"
    assert run_python(code).stdout == "7\n"


def test_pickled_objects_have_every_field_and_still_work(tmp_path):
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    surface = stored.pop("surface")
    for thing in stored.values():
        assert all(hasattr(thing, field.name) for field in fields(thing))
        assert repr(pickle.loads(pickle.dumps(thing))) == repr(thing)
    option, model = stored["option"], stored["model"]
    assert stored["paper"] == mg.Method.paper(
        **{name: getattr(stored["paper"], name) for name in ("s_max", "nodes", "steps")}
    )
    by_stored_method = mg.price(option, model, (100, 100), method=stored["method"]).price
    assert by_stored_method == pytest.approx(
        fourier.bermudan(option, model, (100, 100), fourier.Lattice(256, 2.8))[0], abs=0.02
    )
    spot = tuple(np.mean(surface.region, axis=1))
    assert surface(*spot) == pytest.approx(
        mg.price(surface.option, surface.model, spot).price, abs=surface.error + 2e-3
    )
    assert surface.delta.shape[1:] == surface.gamma.shape[2:] == surface.exercise_region.shape == surface.values.shape
    surface.plot(tmp_path / "surface.png")
    assert pickle.loads(pickle.dumps(surface))(*spot) == surface(*spot)
