"""What version 0.3.0 stored opens, whole. The files in version-0.3 are its own output, and must never be made anew."""

import json
import pickle
import shutil
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import prices_of, rows_of, run_cli
from ..references.lazily import pd

STORED = Path(__file__).with_name("version-0.3")
MARKET = "--market", STORED / "fitted.toml", "--fixings", STORED / "fixings.csv"
RESULT = rows_of((STORED / "result.csv").read_text(encoding="utf-8"))
KEYS = ["section", "item", "measure"]


@pytest.mark.parametrize(
    "name",
    ["positions.csv", *(pytest.param(f"result.{own}", marks=pytest.mark.slow) for own in ("csv", "xlsx", "parquet"))],
)
def test_a_book_or_a_result_keeps_its_prices_and_its_columns(capsys, name):
    code, out, _ = run_cli(capsys, "price", STORED / name, *MARKET)
    rows = rows_of(out)
    assert code == 0 and list(rows[0]) == list(RESULT[0])
    assert (np.abs(prices_of(rows) - prices_of(RESULT)) <= 1e-5 * np.array([1000, 1000, 1000, 1000, 100])).all()


@pytest.mark.slow
def test_the_risk_report_keeps_its_rows(capsys, tmp_path):
    flags = "--quotes", STORED / "quotes.csv", "--scenarios", STORED / "scenarios.csv", "-o", tmp_path / "risk.csv"
    assert run_cli(capsys, "risk", STORED / "positions.csv", *MARKET, *flags, "--sticky", "local-vol")[0] == 0
    before, now = (pd.read_csv(folder / "risk.csv").set_index(KEYS)["value"] for folder in (STORED, tmp_path))
    now, before = (pd.to_numeric(own, errors="coerce").tolist() for own in (now[before.index], before))
    assert now == pytest.approx(before, rel=0.02, abs=20, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize(("command", "output"), [("price", "long-prices.csv"), ("risk", "long-risk.csv")])
def test_a_journal_resumes_and_keeps_its_rows(capsys, tmp_path, command, output):
    for name in ("long.csv", f"{output}.partial"):
        shutil.copy(STORED / name, tmp_path)
    _, piece = map(json.loads, (STORED / f"{output}.partial").read_text().splitlines())
    code, _, err = run_cli(capsys, command, tmp_path / "long.csv", *MARKET, "-o", tmp_path / output, "--resume")
    assert code == 0 and "resuming after 32 of 120 rows" in err
    text = (tmp_path / output).read_text()
    if command == "price":
        assert prices_of(rows_of(text))[:32].tolist() == [cells[0] for cells in piece]
    else:
        assert repr(piece[0][0]) in text or repr(-200 * piece[0][0]) in text


def test_pickled_objects_have_every_field_and_still_work(tmp_path):
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    for thing in filter(is_dataclass, stored.values()):
        assert all(hasattr(thing, field.name) for field in fields(thing))
    cases = [(stored["note"], stored["model"], stored["spot"]), stored["one"]]
    for quote, before in zip(mg.price_many(cases), (stored["quote"], stored["one_quote"]), strict=True):
        assert quote.price == pytest.approx(before.price, abs=quote.error + before.error)
    stored["report"].save(tmp_path / "risk.html")
    assert "ALPHA" in (tmp_path / "risk.html").read_text(encoding="utf-8")
    assert stored["calibration"].market.assets == stored["market"].assets
