"""Three assets in their own currencies, from files to the report."""

import math
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import option, phoenix, rows_of, run_cli
from ..references import fourier_claims
from ..references.lazily import pd

MARKET = """currency = "USD"
rate = 0.04
currencies = { EUR = { rate = 0.02, fx = 1.1 }, JPY = { rate = 0.005, fx = 0.007 } }
pairs = [{ assets = ["US", "EU"], rho = 0.7 }, { assets = ["JP", "US"], rho = 0.5 },
  { assets = ["EU", "JP"], rho = 0.6 }]
[assets]
US = { spot = 100, sigma = 0.18, dividend = 0.015 }
EU = { spot = 104, sigma = 0.22, dividend = 0.03, currency = "EUR", quanto.USD = { fx_vol = 0.1, rho = -0.3 } }
JP = { spot = 97, sigma = 0.25, dividend = 0.02, currency = "JPY", quanto.USD = { fx_vol = 0.12, rho = -0.4 } }
"""
SPOTS, NOTE = (100, 104, 97), phoenix(initial=(100, 100, 100), maturity=0.5, memory=False)
BOOK = """id,quantity,currency,asset1,asset2,asset3,payoff,maturity,strike,notional,initial1,initial2,initial3,\
observation_times,coupon,coupon_level,call_level,knock_in,knock_in_times
note,10,,US,EU,JP,worst-of-note,0.5,,100,100,100,100,quarterly,2%,70%,100%,60%,quarterly
put,-5,EUR,EU,,,put,1,100,,,,,,,,,,
"""


def by_hand(usd=0.04, eur=0.02, jpy=0.005):
    """q + r − the asset's own rate + ρ σ σ_fx."""
    yields = 0.015, 0.03 + usd - eur - 0.3 * 0.1 * 0.22, 0.02 + usd - jpy - 0.4 * 0.12 * 0.25
    return mg.Merton(
        sigma=(0.18, 0.22, 0.25), rho=((1, 0.7, 0.5), (0.7, 1, 0.6), (0.5, 0.6, 1)), rate=usd, dividend=yields
    )


def note_value(spots=SPOTS, **rates):
    return 10 * fourier_claims.dated(NOTE, by_hand(**rates), spots)[0]


def put_value(eur=0.02):
    """In euros."""
    return -5 * mg.reference_price(option("put"), mg.Merton(sigma=0.22, rate=eur, dividend=0.03), 104)


@pytest.fixture
def run(tmp_path, capsys):
    def command(name, book=BOOK, market=MARKET):
        (tmp_path / "market.toml").write_text(market)
        (tmp_path / "book.csv").write_text(book)
        out = tmp_path / "out.csv"
        code, _, err = run_cli(capsys, name, tmp_path / "book.csv", "--market", tmp_path / "market.toml", "-o", out)
        return code, rows_of(out.read_text(encoding="utf-8")) if out.exists() else err

    return command


def test_a_flat_quanto_is_the_yield_worked_out_by_hand(run):
    code, (note, put) = run("price")
    right = fourier_claims.dated(NOTE, by_hand(), SPOTS)
    assert code == 0 and float(note["price"]) == pytest.approx(right[0], abs=0.01)
    assert [float(note[name]) for name in ("delta3", "gamma13", "gamma33")] == pytest.approx(right[[3, 6, 9]], abs=1e-3)
    assert float(put["price"]) == pytest.approx(put_value() / -5, abs=1e-3) and not float(put["delta3"] or 0)


def test_under_a_skew_against_simulation_of_the_exchange_rate():
    """In the asset's own measure, where it needs no adjustment: a dollar is worth X_T euros there."""
    skew = mg.LocalVol(times=(2.0,), prices=[(50, 80, 100, 130)], values=[(0.5, 0.32, 0.2, 0.14)])
    fx_vol, rho, steps, paths = 0.2, -0.7, 100, 400_000
    own = mg.Merton(sigma=skew, rate=0.02, dividend=0.03)
    quanto = replace(own, rate=0.04, dividend=0.05, quanto=rho * fx_vol)
    random, h = np.random.default_rng(3), 1 / steps
    x, walk = np.full((2, paths // 2), math.log(100)), 0.0
    for _ in range(steps):
        sigma = np.interp(x, np.log(skew.prices[0]), skew.values[0])
        step = h**0.5 * random.standard_normal(paths // 2) * [[1], [-1]]
        x, walk = x + (0.02 - 0.03 - sigma**2 / 2) * h + sigma * step, walk + step
    # Given the asset's walk, the mean of X_T / X_0 over its forward. The plain put is the control variate.
    weights = np.exp(-rho * fx_vol * walk - (rho * fx_vol) ** 2 / 2)
    gains = math.exp(-0.04) * np.maximum(90 - np.exp(x), 0) * (weights - 1)
    right = gains.mean() + math.exp(-0.02) * mg.price(option("put", strike=90), own, 100).price
    at_the_money = replace(quanto, quanto=0.0, dividend=0.05 + rho * fx_vol * 0.2)
    found, naive = (mg.price(option("put", strike=90), model, 100).price for model in (quanto, at_the_money))
    assert found == pytest.approx(right, abs=0.015) and abs(naive - right) > 0.1


def test_the_report_by_currency(run):
    code, rows = run("risk")
    found = {(row["section"], row["item"], row["measure"]): row["value"] for row in rows}

    def basis_point(value, name, rate):
        return value(**{name: rate + 5e-5}) - value(**{name: rate - 5e-5})

    expected = {
        ("book", "total", "value"): note_value() + 1.1 * put_value(),
        ("currencies", "EUR", "own value"): put_value(),
        ("currencies", "EUR", "value"): 1.1 * put_value(),
        ("currencies", "EUR", "fx 1%"): 0.011 * put_value(),
        ("currencies", "USD", "rate 1bp"): basis_point(note_value, "usd", 0.04),
        ("currencies", "JPY", "rate 1bp"): basis_point(note_value, "jpy", 0.005),
        ("currencies", "EUR", "rate 1bp"): basis_point(note_value, "eur", 0.02)
        + 1.1 * basis_point(put_value, "eur", 0.02),
        ("assets", "JP", "cash delta 1%"): note_value((100, 104, 97 * 1.005)) - note_value((100, 104, 97 * 0.995)),
        ("ladders", "JP", "-30"): note_value((100, 104, 97 * 0.7)) - note_value(),
        ("ladders", "US", "-30"): note_value((70, 104, 97)) - note_value(),
    }
    assert code == 0 and {key: float(found[key]) for key in expected} == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"currency": "EUR"}, r"US.*quanto\.EUR"),
        ({"currency": "GBP"}, "GBP"),
        ({"asset3": "EU"}, "three different assets"),
        ({"asset2": None}, "asset2.*is required"),
        ({"initial3": None}, "initial3.*is required"),
        ({"asset4": "US"}, "fourth asset"),
        ({"rho13": -0.9}, "eigenvalue"),
    ],
)
def test_a_bad_row_names_its_fault(change, message, tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    row = pd.read_csv(tmp_path / "book.csv").iloc[0].to_dict()
    with pytest.warns(mg.AccuracyWarning):
        found = mg.price_frame(pd.DataFrame([row | change, row]), market=mg.Market(text=MARKET), tol=0.3)
    assert list(found.status) == ["invalid", "ok"] and found.message.str.contains(message)[0], found.message[0]


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("fx = 1.1", "fx = 0", "fx"),
        (", fx = 1.1", "", "fx"),
        ('currency = "EUR"', 'currency = "EURO"', "EURO"),
        ('currency = "USD"\n', "", "currency"),
        ("fx_vol = 0.1,", "fx_vol = 10,", "fx_vol"),
        (", rho = -0.3", "", "rho"),
    ],
)
def test_a_bad_market_names_its_fault(run, good, bad, message):
    code, err = run("price", market=MARKET.replace(good, bad))
    assert code == 2 and message in err


@pytest.mark.parametrize(("lowest", "is_knocked"), [(61, False), (59, True)])
def test_the_third_assets_closes_set_its_initial_level_and_knock_the_note_in(lowest, is_knocked):
    days = pd.bdate_range("2026-11-02", "2026-12-21")
    third = np.interp(np.arange(len(days)), [0, 18, len(days) - 1], [100, lowest, 97])
    closes = pd.DataFrame({"date": days, "US": 101.0, "EU": 103.0, "JP": third})
    note, _, spots = mg.Market(text=MARKET, valuation_date="2026-12-21").contract(
        asset1="US",
        asset2="EU",
        asset3="JP",
        payoff="worst-of-note",
        notional=100,
        start="2026-11-02",
        maturity="1y",
        knock_in=0.6,
        knock_in_times="daily",
        fixings=closes,
    )
    assert (note.initial, note.knocked_in, spots) == ((101, 103, 100), is_knocked, SPOTS)
