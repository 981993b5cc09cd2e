import tomllib
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import ROOT, option, run_cli
from ..references.lazily import pd

BARE = """# Kept.
valuation_date = 2026-12-21
rate = { 6m = 0.02, 2y = 0.035 }

[assets.A]
spot = 80 # So is this.
dividend = 0.02

[assets.B]
spot = 4000

[assets.C]
spot = 30

[[pairs]]
assets = ["A", "B"]
rho = 0.4
jump_rho = 0.6
"""
DATES = {"2027-03-21": 90 / 365, "2027-12-21": 1.0, "2028-12-20": 2.0}
TRUTH = {
    "A": ((0.25, 0.22, 0.23), -0.15, 0.1),
    "B": ((0.12, 0.15, 0.16), -0.08, 0.05),
    "C": ((0.4, 0.33, 0.3), 0.12, 0.2),
}


def quoted(market, names, price=mg.reference_price, dates=DATES):
    rows = []
    for name in names:
        sigmas, mean, vol = TRUTH[name]
        spot, curve = market.value("spot", name), mg.Curve(times=tuple(DATES.values()), values=sigmas)
        model = mg.Merton(
            sigma=(curve, 0),
            rho=0,
            rate=market.value("rate"),
            jump_intensity=0.9,
            jump_mean=(mean, 0),
            jump_vol=(vol, 0),
        )
        model = replace(
            model,
            dividend=(market.value("dividend", name), 0),
            cash_dividends=(market.value("cash_dividends", name), ()),
        )
        for date in dates:
            for share, right in ((0.75, "put"), (0.9, "call"), (1, "put"), (1.1, "put"), (1.25, "call")):
                terms = option(f"basket-{right}", strike=share * spot, maturity=DATES[date], weights=(1, 0))
                rows.append(
                    {
                        "asset": name,
                        "maturity": date,
                        "strike": terms.strike,
                        "type": right,
                        "price": price(terms, model, (spot, 1)),
                    }
                )
    return pd.DataFrame(rows)


def test_three_assets_give_back_their_parameters_and_the_file_keeps_what_it_held():
    result = mg.calibrate(quoted(market := mg.Market(text=BARE), TRUTH), market)
    file = tomllib.loads(result.market.text)
    assert result.rms < 1e-4 and not (result.arbitrage or result.unusable) and len(result.misfits) == 9
    assert file["jump_intensity"] == pytest.approx(0.9, abs=1e-3)
    for name, (sigmas, mean, vol) in TRUTH.items():
        own = file["assets"][name]
        assert own["sigma"] == pytest.approx(dict(zip(DATES, sigmas, strict=True)), abs=1e-4)
        assert (own["jump_mean"], own["jump_vol"]) == pytest.approx((mean, vol), abs=1e-4)
    lines = iter(result.market.text.splitlines())
    assert all(line in lines for line in BARE.splitlines() if line)


@pytest.mark.slow
def test_cash_dividends_are_fitted_as_the_solver_prices_them():
    market = mg.Market(text=BARE.replace("dividend = 0.02", "cash_dividends = { 2027-09-01 = 4, 2028-09-01 = 4 }"))
    result = mg.calibrate(quoted(market, "A", lambda *case: mg.price(*case, tol=1e-4).price), market)
    assert result.market.value("sigma", "A").values == pytest.approx(TRUTH["A"][0], abs=1e-3) and result.rms < 0.01


def test_the_intensity_stays_if_an_asset_without_quotes_depends_on_it():
    market = mg.Market(
        text=BARE.replace("spot = 30", "spot = 30\njump_mean = -0.1").replace("rate =", "jump_intensity = 2\nrate =")
    )
    result = mg.calibrate(quoted(market, "A"), market)
    assert result.market.value("jump_intensity") == 2 and "jump_intensity stays 2" in result.notes[0]


@pytest.mark.slow
def test_the_command_names_arbitrage_and_bad_rows_and_keeps_the_floor(tmp_path, capsys):
    rows = [
        "Quotes of Monday",
        "Asset;Expiry;Strike;Implied Vol",
        "A;21.06.2027;70;31%",
        "A;21.06.2027;80;0,37",
        "A;21.06.2027;90;28%",
    ]
    rows += ["A;21.12.2027;80;20%", "A;21.12.2027;90;20", "Z;21.12.2027;90;20%"]
    (quotes := tmp_path / "quotes.csv").write_text("\r\n".join(rows), "utf-16")
    (market := tmp_path / "in.toml").write_text(BARE)
    code, out, err = run_cli(
        capsys, "calibrate", quotes, "--market", market, "-o", tmp_path / "out.toml", "--plot", tmp_path / "fit.svg"
    )
    assert code == 1 and "row 7 is left out: implied_vol = 20.0" in err and "row 8 is left out: asset = 'Z'" in err
    assert "a butterfly has a negative price: row 3" in out and "a calendar spread has a negative price: row 4" in out
    curve = mg.Market.load(tmp_path / "out.toml").value("sigma", "A")
    variances = np.square(curve.values) * curve.times
    assert np.diff(variances) / np.diff(curve.times) == pytest.approx(0.05**2, rel=1e-3) and "floor" in err
    assert (tmp_path / "fit.svg").stat().st_size > 1000


def test_a_price_below_its_exercise_value_is_named():
    frame = quoted(market := mg.Market(text=BARE), "B")
    frame.loc[1, "price"] = 1.0
    assert "admits arbitrage" in mg.calibrate(frame, market).unusable[2]
    with pytest.raises(mg.InputError, match="lacks type"):
        mg.calibrate(frame.drop(columns="type"), market)


@pytest.mark.slow
def test_the_readmes_path_from_quotes_to_a_report(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    lines = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    commands = [line.split()[1:] for line in lines if line.startswith("merton-gpu ")]
    assert [command[0] for command in commands] == ["calibrate", "price", "risk", "flows"]
    assert [run_cli(capsys, *command)[0] for command in commands] == [0] * 4
    assert "All 6 rows are priced to tolerance" in (tmp_path / "risk.html").read_text(encoding="utf-8")
