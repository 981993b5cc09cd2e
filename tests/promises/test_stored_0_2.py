"""What version 0.2.0 stored opens, whole. The files in version-0.2 are its own output, and must never be made anew."""

import json
import pickle
import shutil
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.book.columns import GREEK_ERRORS, RESULTS

from ..helpers import prices_of, rows_of, run_cli, run_python
from ..references.lazily import pd

STORED = Path(__file__).with_name("version-0.2")
MARKET = "--market", STORED / "fitted.toml"
RESULT = rows_of((STORED / "result.csv").read_text(encoding="utf-8"))
TOLERANCES = 1e-5 * np.array([1000, 1000, 100, 100, 100, 80])


@pytest.mark.parametrize("name", ["positions.csv", "result.csv", "result.xlsx", "result.parquet"])
def test_a_book_or_a_result_keeps_its_prices_and_its_columns(capsys, name):
    code, out, _ = run_cli(capsys, "price", STORED / name, *MARKET, "--greek-errors")
    rows = rows_of(out)
    assert code == 0 and list(rows[0]) == list(RESULT[0]) and list(RESULT[0])[-13:] == [*RESULTS[2], *GREEK_ERRORS]
    assert (np.abs(prices_of(rows) - prices_of(RESULT)) <= TOLERANCES).all()


@pytest.mark.slow
def test_the_risk_report_keeps_its_rows(capsys, tmp_path):
    assert run_cli(capsys, "risk", STORED / "positions.csv", *MARKET, "-o", tmp_path / "risk.csv")[0] == 0
    keys = ["section", "item", "measure"]
    before, now = (pd.read_csv(folder / "risk.csv").set_index(keys)["value"] for folder in (STORED, tmp_path))
    before = before.drop(("book", "total", "error"))
    now, before = (pd.to_numeric(own, errors="coerce").tolist() for own in (now[before.index], before))
    assert now == pytest.approx(before, rel=0.02, abs=20, nan_ok=True)


@pytest.mark.slow
def test_a_journal_resumes_and_keeps_its_rows(capsys, tmp_path):
    for name in ("long.csv", "long-prices.csv.partial"):
        shutil.copy(STORED / name, tmp_path)
    _, piece = map(json.loads, (STORED / "long-prices.csv.partial").read_text().splitlines())
    code, _, err = run_cli(
        capsys, "price", tmp_path / "long.csv", *MARKET, "-o", tmp_path / "long-prices.csv", "--resume"
    )
    rows = rows_of((tmp_path / "long-prices.csv").read_text())
    assert code == 0 and "resuming after 32 of 120 rows" in err and len(rows) == 120
    assert [[row[name] for name in RESULTS[2]] for row in rows[:32]] == [list(map(str, cells)) for cells in piece]


def test_pickles_open_in_a_process_that_has_imported_nothing():
    code = f"import pickle; print(*pickle.load(open({str(STORED / 'objects.pickle')!r}, 'rb')))"
    assert {"market", "note", "surface", "calibration"} <= set(run_python(code).stdout.split())


def test_pickled_objects_have_every_field_and_still_work(tmp_path):
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    for thing in filter(is_dataclass, stored.values()):
        assert all(hasattr(thing, field.name) for field in fields(thing))
    quote = mg.price(stored["note"], stored["model"], stored["spot"])
    assert quote.price == pytest.approx(stored["quote"].price, abs=quote.error + stored["quote"].error)
    surface = stored["surface"]
    np.testing.assert_allclose(surface(surface.s1[:, None], surface.s2), surface.values, rtol=1e-12)
    spot = tuple(np.mean(surface.region, axis=1))
    quote = mg.price(surface.option, surface.model, spot)
    assert surface(*spot) == pytest.approx(quote.price, abs=surface.error + quote.error)
    assert surface.delta.shape[1:] == surface.exercise_region.shape == surface.values.shape and surface.budget is None
    surface.plot(tmp_path / "surface.png")
    assert pickle.loads(pickle.dumps(surface))(*spot) == surface(*spot)


def test_a_new_surface_is_pickled_without_the_solvers_working_state():
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    data = pickle.dumps(mg.solve(stored["note"], stored["model"], stored["surface"].region, tol=5))
    assert not [name for name in (b"planning", b"stepping", b"driver", b"space.default") if name in data]
