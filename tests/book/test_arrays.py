"""Batches from Python: a mapping of arrays and scalars, under one model."""

from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import JUMPY, KNOWN_PRICES, PLAIN, option, phoenix, run_python
from ..references.lazily import pd

PUT = {"payoff": "put-on-min", "strike": 100, "maturity": 1, "s1": 95, "s2": 105}
NOTE = {"payoff": "worst-of-note", "notional": 100, "initial1": 100, "initial2": 100, "maturity": 1, "s1": 95}
NOTE |= {"s2": 105, "observation_times": "quarterly", "coupon": 0.02, "coupon_level": 0.7, "memory": True}
NOTE |= {"call_level": 1, "knock_in": 0.6, "knock_in_times": "quarterly"}


@pytest.mark.parametrize("payoff", KNOWN_PRICES)
def test_the_papers_sets(payoff):
    for k, known in enumerate(KNOWN_PRICES[payoff], start=1):
        terms, model = mg.paper_set(k) if payoff == "put-on-min" else mg.paper_set(k, payoff=payoff)
        assert mg.price(terms, model, (0.9 * terms.strike, 1.1 * terms.strike)).price == pytest.approx(known, abs=1e-3)
    with pytest.raises(mg.InputError, match="k = 0: must be a whole number from 1 to 3"):
        mg.paper_set(0)


def test_arrays_broadcast_and_match_the_series():
    strikes, spots = np.array([[90.0], [110.0]]), [95, 100, 105]
    result = mg.price_frame(PUT | {"strike": strikes, "s2": spots}, model=JUMPY)
    expected = [mg.reference_price(option(strike=own), JUMPY, (95, np.array(spots))) for (own,) in strikes]
    np.testing.assert_allclose(result["price"], expected, atol=1e-3)
    assert {own.shape for own in result.values()} == {(2, 3)} and (result["status"] == "ok").all()
    assert result["s2"].tolist() == [spots] * 2 and result["delta1"].dtype == result["strike"].dtype == float


def test_it_needs_no_pandas():
    code = "import sys, merton_gpu as mg; sys.modules['pandas'] = None\n"
    code += (
        f"print(mg.price_frame({PUT}, mg.paper_set(1)[1])['status'], mg.price(*mg.paper_set(1), (1, 1))._repr_html_())"
    )
    assert run_python(code).stdout.startswith("['ok'] <div")


def test_a_filled_cell_overrides_the_model_and_a_missing_one_does_not():
    sigma, intensity = np.array([np.nan, 0.4, np.nan]), np.ma.masked_array([0, 0, 2.0], [1, 1, 0])
    found = mg.price_frame(PUT | {"sigma1": sigma, "jump_intensity": intensity}, JUMPY)["price"]
    models = JUMPY, replace(JUMPY, sigma=(0.4, 0.3)), replace(JUMPY, jump_intensity=2)
    assert found == pytest.approx([mg.reference_price(option(), own, (95, 105)) for own in models], abs=1e-3)


def test_a_model_with_curves_a_local_volatility_and_dividends_serves_frames_and_mappings():
    skew = mg.LocalVol(times=(1,), prices=(70, 100), values=((0.3, 0.2),))
    model = replace(PLAIN, sigma=(skew, 0.3), rate=mg.Curve(times=(0.5, 1), values=(0.02, 0.04)))
    model = replace(model, cash_dividends=([(0.5, 2.0)], []))
    expected = mg.price(phoenix(), model, (95, 105), tol=0.05).price
    assert mg.price_frame(NOTE, model, tol=0.05)["price"].tolist() == [expected]
    assert mg.price_frame(pd.DataFrame([NOTE]), model, tol=0.05)["price"].tolist() == [expected]


@pytest.mark.parametrize("model", [PLAIN, mg.Merton(sigma=0.2, rate=0.05)], ids=["two", "one"])
def test_rows_on_one_asset(model):
    found = mg.price_frame({"payoff": ["put", "call"], "strike": 100, "maturity": 1, "s1": 100}, model)["price"]
    assert found == pytest.approx([5.573526, 10.450584], abs=1e-3)  # Black and Scholes's formula.


def test_a_schedule_or_a_tuple_of_levels_is_for_every_row():
    times, levels, spots = [0.25, 0.5, 0.75, 1], (1, 0.95, 0.9, 0.85), [90, 100]
    table = NOTE | {"observation_times": times, "call_level": levels, "s1": spots, "coupon": [0.01, 0.03]}
    table |= {"cash_dividends2": [(0.3, 1.0), (0.6, 1.0)]}
    model = replace(PLAIN, cash_dividends=((), table["cash_dividends2"]))
    cases = [
        (phoenix(call_level=levels, coupon=own), model, (s1, 105)) for s1, own in zip(spots, (0.01, 0.03), strict=True)
    ]
    expected = [own.price for own in mg.price_many(cases, tol=0.05)]
    assert mg.price_frame(table, PLAIN, tol=0.05)["price"] == pytest.approx(expected, abs=1e-9)
    each = table | {"observation_times": ["quarterly", times], "call_level": [levels]}
    assert mg.price_frame(each, PLAIN, tol=0.05)["price"] == pytest.approx(expected, abs=1e-9)


def test_dates_and_the_columns_of_a_frame():
    days = np.array(["2027-06-18", "2028-01-21"], "datetime64[ns]")
    expected = [mg.reference_price(option(maturity=own / 365), PLAIN, (95, 105)) for own in (179, 396)]
    for maturity in (days, pd.Series(days), ["2027-06-18", 396 / 365]):
        found = mg.price_frame(PUT | {"maturity": maturity}, PLAIN, valuation_date="2026-12-21")
        assert found["price"] == pytest.approx(expected, abs=1e-3)


def test_a_bad_row_spoils_no_other_and_no_rows_give_empty_arrays():
    with pytest.warns(mg.AccuracyWarning, match=r"1 of 2 rows .* position 1, is invalid: s1 = -1"):
        result = mg.price_frame(PUT | {"s1": [95, -1]}, PLAIN)
    assert result["status"].tolist() == ["ok", "invalid"] and np.isnan(result["price"]).tolist() == [False, True]
    assert mg.price_frame(PUT | {"s1": []}, PLAIN)["price"].shape == (0,)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (PUT | {"s1": [1, 2], "s2": [1, 2, 3]}, {}, r"must broadcast.*'s1': \(2,\), 's2': \(3,\)"),
        (PUT | {"s1": [90, 95], "exercise": "bermudan", "exercise_times": [0.5, 1]}, {}, "one list for all 2 rows or"),
        (PUT | {"s1": {90, 95}}, {}, "must be a scalar, a list or an array"),
        (PUT, {"model": "merton"}, "must be a merton_gpu.Merton"),
        (PUT, {"model": None}, "lacks rate, sigma1"),
        (PUT, {"market": "market.toml"}, "cannot be given with market"),
        ([PUT], {}, "must be a pandas DataFrame, or a mapping"),
    ],
)
def test_mistakes(table, settings, message):
    with pytest.raises(mg.InputError, match=message):
        mg.price_frame(table, **{"model": PLAIN} | settings)


@pytest.mark.parametrize(
    "call",
    [
        lambda: option(strike=np.array([90, 100])),
        lambda: option(maturity=[1, 2]),
        lambda: option(payoff=np.array(["put-on-min", "put-on-max"])),
        lambda: phoenix(notional=pd.Series([1, 2])),
        lambda: replace(PLAIN, sigma=(np.array([0.1, 0.2]), 0.3)),
        lambda: mg.price(option(), PLAIN, (np.array([90, 100]), 100)),
        lambda: mg.price(option(), PLAIN, np.full((5, 2), 100)),
        lambda: mg.price(option("put"), mg.Merton(sigma=0.2, rate=0), [90, 100, 110]),
        lambda: mg.price([option(), option()], PLAIN, (95, 105)),
        lambda: mg.price_many([(option(), PLAIN, ([90, 100], 100))]),
    ],
)
def test_an_array_in_place_of_one_value_points_to_price_frame(call):
    with pytest.raises(mg.InputError, match=r"use merton_gpu\.price_frame"):
        call()
