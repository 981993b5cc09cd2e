"""A profit explained, and the payments expected."""

import math
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, qmc

import merton_gpu as mg
from merton_gpu.report.steps import STEPS

from ..fitting.helpers import MARKET
from ..helpers import PLAIN, option, rows_of, run_cli
from ..references.lazily import openpyxl, pd
from .test_hedging import FLAT, NOTE, PUT, ROWS, chain
from .test_risk import ODD, Page

JUMPS = "jump_mean = -0.1\njump_vol = 0.1\n"


def market(day="2026-12-21", spots=(100, 95), sigma=0.2, rate=0.05, dividend=0.0, rho=0.5, jumps=0.0, more=""):
    return mg.Market(
        text=f"valuation_date = {day}\nrate = {rate}\njump_intensity = {jumps}\n"
        f"[assets.A]\nspot = {spots[0]}\nsigma = {sigma}\ndividend = {dividend}\n{JUMPS}{more}\n"
        f"[assets.B]\nspot = {spots[1]}\nsigma = 0.3\n{JUMPS}"
        f"[[pairs]]\nassets = ['A', 'B']\nrho = {rho}\njump_rho = 0.5\n"
    )


def explained(row, *markets, **more):
    (found,) = mg.explain(pd.DataFrame([row]), *markets, **more).rows
    assert found["status"] == "ok", found["message"]
    total = found["after"] - found["before"] + found["cash"]
    assert sum(found[name] for name in STEPS) == pytest.approx(total, abs=1e-9 * (1 + abs(found["before"])))
    return found


def test_each_step_against_the_series():
    then = market("2026-12-22", (99.5, 94.8), 0.205, 0.051, 0.002, 0.51, 0.02)
    found = explained(PUT | {"quantity": -3}, market(), then)
    model, spot = replace(PLAIN, jump_mean=(-0.1, -0.1), jump_vol=(0.1, 0.1), jump_rho=0.5), (99.5, 94.8)
    values = [mg.reference_price(option(maturity=own), model, (100, 95)) for own in (1, 364 / 365)]
    for change in (
        {},
        {"sigma": (0.205, 0.3)},
        {"rate": 0.051},
        {"dividend": (0.002, 0)},
        {"rho": 0.51},
        {"jump_intensity": 0.02},
    ):
        values.append(mg.reference_price(option(maturity=364 / 365), model := replace(model, **change), spot))
    steps = -3 * np.diff(values)
    assert [found[name] for name in STEPS] == pytest.approx(steps, abs=2e-3)
    assert [found[f"predicted_{name}"] for name in STEPS] == pytest.approx(steps, rel=0.1)


LIVE = NOTE | {"asset1": "A", "start": "2026-09-21", "maturity": "2027-09-21", "call_level": 1.05, "memory": True}
LIVE |= {"knock_in_times": "daily", "calendar": "XNYS"}


def closes(last, **special):
    days = pd.bdate_range("2026-09-21", last).rename("date")
    prices = pd.Series(100.0, days)
    for day, close in special.items():
        prices[pd.Timestamp(day[1:])] = close
    return prices.to_frame("A")


@pytest.mark.parametrize(
    ("first", "last", "special", "terms", "cash"),
    [
        ("2026-12-18", "2026-12-21", {}, {}, 0),
        ("2026-12-21", "2026-12-22", {}, {}, 2),
        ("2026-12-21", "2026-12-22", {}, {"payment_lag": "3bd"}, 0),
        ("2026-12-22", "2026-12-29", {}, {"payment_lag": "3bd"}, 2),
        ("2026-12-15", "2026-12-28", {"d20261221": 106}, {}, 102),
        ("2026-12-15", "2026-12-22", {"d20261221": 106}, {"payment_lag": "3bd"}, 0),
        ("2026-12-15", "2027-03-25", {"d20261221": 79}, {}, 4),
        ("2026-12-15", "2026-12-28", {"d20261217": 74}, {}, 2),
        ("2026-12-15", "2026-12-28", {"d20261217": 74}, {"knock_in_times": "continuous"}, 2),
        ("2027-09-15", "2027-09-28", {"d20270917": 74, "d20270921": 85}, {}, 87),
    ],
)
def test_a_notes_payments_are_cash_and_it_ends_as_the_book_is_priced_then(first, last, special, terms, cash):
    fixings, then = closes(last, **special), market(last, (98, 95))
    found = explained(LIVE | terms, market(first), then, fixings=fixings[:-1])
    assert found["cash"] == pytest.approx(cash)
    assert found["after"] == pytest.approx(
        mg.price(*then.contract(**LIVE | terms, fixings=fixings[:-1])).price, abs=2e-3
    )


@pytest.mark.parametrize(
    ("row", "cash", "after"),
    [
        ({"payoff": "put", "strike": 100, "maturity": "2026-12-23"}, 12, 0),
        ({"payoff": "put", "strike": 100, "maturity": "2026-12-28", "digital": 5}, 0, 5),
        ({"payoff": "put", "strike": 100, "maturity": "1y", "barrier_lower1": 90, "barrier_rebate": 3}, 3, 0),
        (
            {
                "payoff": "put",
                "strike": 100,
                "maturity": "2026-12-23",
                "barrier_lower1": 80,
                "barrier_knock": "in",
                "barrier_rebate": 1,
            },
            1,
            0,
        ),
        (
            {
                "payoff": "put",
                "strike": 100,
                "maturity": "2026-12-28",
                "barrier_lower1": 90,
                "barrier_knock": "in",
                "barrier_times": "daily",
            },
            0,
            2,
        ),
        ({"payoff": "forward", "strike": 90, "maturity": "2026-12-23"}, -2, 0),
        ({"payoff": "stock"}, 1.5, 98),
    ],
)
def test_what_options_and_hedges_pay(row, cash, after):
    paying = {"more": "cash_dividends = { 2026-12-24 = 1.5 }"}
    markets = market(**paying), market("2026-12-28", (98, 95), **paying)
    found = explained(row | {"asset1": "A"}, *markets, fixings=closes("2026-12-25", d20261223=88))
    assert (found["cash"], found["after"]) == pytest.approx((cash, after))


def test_a_close_that_is_needed_and_missing_makes_its_row_invalid():
    book = pd.DataFrame([PUT, PUT | {"maturity": "2026-12-23"}])
    found = mg.explain(book, market(), market("2026-12-28"))
    assert not found.converged and "INCOMPLETE" in found.summary and "close of A on 2026-12-23" in found.problems[2]
    assert found.rows[0]["time"] < 0 and found.rows[1]["before"] is None
    with pytest.raises(mg.InputError, match="must not be before"):
        mg.explain(book, market(), market("2026-12-18"))


def test_the_same_market_explains_nothing_and_a_cell_overrides_both():
    row = NOTE | {"asset1": "A", "maturity": "1y", "sigma1": 0.25}
    assert not any(map(explained(row, market(), market(sigma=0.3)).get, (*STEPS, "cash", "predicted")))


def test_an_exchange_rate_is_a_spot_and_a_foreign_rate_a_rate():
    def abroad(fx, rate):
        text = market().text.replace(
            "[assets.B]", "currency = 'EUR'\nquanto.USD = { fx_vol = 0.1, rho = 0.0 }\n[assets.B]"
        )
        return mg.Market(text=f"currency = 'USD'\n{text}[currencies.EUR]\nrate = {rate}\nfx = {fx}\n")

    markets = abroad(1.1, 0.02), abroad(1.2, 0.03)
    stock = explained({"asset1": "A", "payoff": "stock", "currency": "EUR"}, *markets)
    assert (stock["before"], stock["spots"], stock["unexplained"]) == pytest.approx((110, 10, 0))
    quanto = explained({"asset1": "A", "payoff": "forward", "strike": 0, "maturity": 1}, *markets)
    assert (quanto["rates"], quanto["dividends"]) == pytest.approx(
        (100 * (math.exp(-0.02) - math.exp(-0.03)), 0), abs=2e-3
    )


@pytest.mark.parametrize("kind", ROWS)
def test_the_greeks_predict_a_days_move_of_the_quotes(kind):
    text = MARKET.text.replace("spot = 100", "spot = 99", 1).replace("2026-12-21", "2026-12-22", 1)
    before = mg.calibrate(chain(), MARKET, model="local-vol").market
    after = mg.calibrate(chain().assign(iv=chain().iv + 0.004), mg.Market(text=text), model="local-vol").market
    found = explained(ROWS[kind] | {"asset1": "AAA", "maturity": "9m"}, before, after)
    assert abs(found["unexplained"]) < 0.05 * abs(found["after"] - found["before"])


def flows(row, **more):
    found = mg.flows(pd.DataFrame([row | {"quantity": -2}]), FLAT, **more)
    assert found.converged, found.problems
    assert sum(own["present_value"] for own in found.rows) == pytest.approx(
        -2 * mg.price(*FLAT.contract(**row, **more)).price, abs=1e-9
    )
    return {own["date"]: own["expected"] / -2 for own in found.rows}


def test_an_autocallables_payments_against_normal_probabilities():
    row = NOTE | {
        "asset1": "A",
        "maturity": "2027-12-21",
        "observation_times": "semiannual",
        "call_level": 1,
        "knock_in": None,
        "knock_in_times": None,
    }
    times = np.array([182, 365]) / 365
    called, paid = ((np.log(level) - 0.03 * times) / (0.2 * times**0.5) for level in (1, 0.8))
    both = multivariate_normal(cov=[[1, times[0] ** 0.5], [times[0] ** 0.5, 1]]).cdf([called[0], paid[1]])
    first, last = 100 * norm.sf(called[0]) + 2 * norm.sf(paid[0]), 102 * norm.cdf(called[0]) - 2 * both
    assert flows(row) == pytest.approx({"2027-06-21": first, "2027-12-21": last}, abs=1e-2)
    late = flows(row | {"payment_lag": "2bd", "funding_spread": 0.02})
    assert late == pytest.approx({"2027-06-23": first, "2027-12-23": last}, abs=1e-2)


@pytest.mark.parametrize("watched", ["daily", "continuous", "maturity"])
def test_memory_and_a_knock_in_against_a_simulation(watched):
    row = NOTE | {
        "asset1": "A",
        "maturity": 1,
        "call_level": 1.05,
        "coupon_level": 0.95,
        "memory": True,
        "knock_in_times": watched,
    }
    steps = norm.ppf(qmc.Sobol(4, seed=0).random(2**18))
    worst = np.exp(np.cumsum(0.03 / 4 + 0.1 * steps, axis=1))
    is_alive, missed, expected = np.ones(len(worst), bool), 0, []
    for own in worst.T[:3]:
        expected.append(np.mean(is_alive * ((own >= 0.95) * (2 + missed) + 100 * (own >= 1.05))))
        is_alive, missed = is_alive & (own < 1.05), (own < 0.95) * (2 + missed)
    assert list(flows(row).values())[:3] == pytest.approx(expected, abs=3e-2)


def test_a_rebate_is_expected_when_its_barrier_is_first_touched():
    row = {"asset1": "A", "payoff": "put", "strike": 1, "maturity": 1, "barrier_lower1": 90, "barrier_rebate": 10}
    found, level = flows(row), math.log(0.9)
    times = np.array([(date.fromisoformat(day) - FLAT.valuation_date).days / 365 for day in found])
    drift, deviations = math.sqrt(0.03**2 + 2 * 0.05 * 0.04), 0.2 * times**0.5
    discounted = sum(
        0.9 ** ((0.03 + own) / 0.04) * norm.cdf((level + own * times) / deviations) for own in (drift, -drift)
    )
    assert len(found) == 12
    assert np.cumsum(list(found.values()) * np.exp(-0.05 * times)) == pytest.approx(10 * discounted, abs=1e-2)


def test_a_tolerance_that_payments_with_a_choice_cannot_meet_is_flagged():
    row = {"asset1": "A", "payoff": "put", "strike": 105, "maturity": 1, "exercise": "american", "quantity": 1}
    found = mg.flows(pd.DataFrame([row]), FLAT, tol=0.01)
    assert not found.converged and "0.01 was asked for" in str(found.problems)
    assert mg.flows(pd.DataFrame([row]), FLAT).converged


def test_a_bermudan_pays_where_it_is_exercised():
    row = {
        "asset1": "A",
        "payoff": "put",
        "strike": 105,
        "maturity": 1,
        "exercise": "bermudan",
        "exercise_times": "0.5 1",
    }
    normal = np.linspace(-7, 7, 20001)
    spots, weights = 100 * np.exp(0.015 + 0.2 * 0.5**0.5 * normal), norm.pdf(normal) / norm.pdf(normal).sum()
    held = mg.reference_price(option("basket-put", strike=105, maturity=0.5, weights=(1, 0)), PLAIN, (spots, 1.0))
    assert next(iter(flows(row).values())) == pytest.approx(weights @ ((105 - spots) * (105 - spots > held)), abs=0.1)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"payoff": "stock"}, {"2026-12-21": 100}),
        ({"payoff": "forward", "strike": 90, "maturity": "1y"}, {"2027-12-21": 100 * math.exp(0.05) - 90}),
        ({"payoff": "put", "strike": 200, "maturity": "1y", "exercise": "american"}, {"2026-12-21": 100}),
        (
            NOTE | {"maturity": 1, "observation_times": "0 0.5 1", "coupon": 0.2, "issuer_call_times": "0 0.5"},
            {"2026-12-21": 120},
        ),
    ],
)
def test_one_payment(row, expected):
    assert flows(row | {"asset1": "A"}) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", ["accumulator", "range-accrual", "lizard", "basket-autocall"])
def test_a_term_files_payments_add_up(name):
    row = {
        "asset1": "A",
        "asset2": "B",
        "payoff": name,
        "notional": 100,
        "initial1": 100,
        "initial2": 95,
        "maturity": "1y",
    }
    assert len(flows(row | ({} if name in ("accumulator", "range-accrual") else {"maturity": "3y"}))) > 1


def test_the_commands_in_each_format(tmp_path, capsys):
    pd.DataFrame([PUT | {"id": ODD}, PUT | {"id": "=1+1", "payoff": "nonsense"}]).to_csv(
        book := tmp_path / "book.csv", index=False
    )
    market().save(first := tmp_path / "a.toml")
    market("2026-12-22", (99, 95)).save(last := tmp_path / "b.toml")
    explain, paid = ("explain", book, "--from", first, "--to", last), ("flows", book, "--market", first)
    code, out, err = run_cli(capsys, *explain)
    assert (
        code == 1 and list(rows_of(out)[0])[:11] == ["id", "before", "after", "cash", *STEPS] and "row 3: payoff" in err
    )
    assert list(rows_of(run_cli(capsys, *paid)[1])[0])[:5] == ["id", "date", "expected", "present_value", "currency"]
    for command in (explain, paid):
        assert [run_cli(capsys, *command, "-o", tmp_path / f"out.{own}")[0] for own in ("html", "xlsx", "pdf")] == [
            1,
            1,
            2,
        ]
        page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
        assert ODD in page.text and "script" not in page.tags and ("rect" in page.tags) == (command is explain)
        assert openpyxl.load_workbook(tmp_path / "out.xlsx")["problems"]["B2"].data_type == "s"
        assert run_cli(capsys, *command, "-o", book)[0] == 2
