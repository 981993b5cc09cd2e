import math
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.book.sources import table_from
from merton_gpu.book.table import ReadOptions
from merton_gpu.calibration import read_quotes
from merton_gpu.driver.gradient import values_of
from merton_gpu.driver.routes import Settings
from merton_gpu.fitting.chains import Defaults
from merton_gpu.fitting.layouts import QUOTES as LAYOUT
from merton_gpu.model import later
from merton_gpu.report import request
from merton_gpu.report.vega import refits_of

from ..fitting.helpers import EXPIRIES, MARKET, black, smile, years
from ..helpers import PLAIN, option, rows_of, run_cli
from ..references import fourier_claims
from ..references.lazily import pd
from ..test_market_file import TODAY

NOTE = {"payoff": "worst-of-note", "notional": 100, "initial1": 100, "observation_times": "quarterly", "coupon": 0.02}
NOTE |= {"coupon_level": 0.8, "knock_in": 0.75, "knock_in_times": "maturity"}
ROWS = {
    "note": NOTE | {"call_level": 1},
    "callable": NOTE | {"issuer_call_times": "quarterly"},
    "barrier": {"payoff": "put", "strike": 100, "barrier_lower1": 80, "barrier_knock": "in"},
    "american": {"payoff": "put", "strike": 95, "exercise": "american"},
}
FLAT = mg.Market(
    text=TODAY + "rate = 0.05\n[assets.A]\nspot = 100\nsigma = 0.2\n[assets.B]\nspot = 95\nsigma = 0.3\n"
    "[[pairs]]\nassets = ['A', 'B']\nrho = 0.5\n"
)
PUT = {"asset1": "A", "asset2": "B", "payoff": "put-on-min", "strike": 100, "maturity": "365d"}


def chain():
    rows = [(str(day), strike, smile(day, strike)) for day in EXPIRIES[1:] for strike in (70, 85, 100, 115)]
    return pd.DataFrame(rows, columns=["maturity", "strike", "iv"])


def vegas(row, market):
    report = mg.risk_report(pd.DataFrame([row]), market, chain(), tol=1e-2)
    assert not report.tables["problems"]
    return {(own["maturity"], own["strike"]): own["vega 1pt"] for own in report.tables["vega"]}


@pytest.mark.parametrize("model", ["local-vol", pytest.param("merton", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ROWS)
def test_vega_is_what_moving_the_quotes_and_fitting_again_gives(kind, model):
    row = ROWS[kind] | {"asset1": "AAA", "maturity": "9m"}

    def moved(chosen):
        markets = (
            mg.calibrate(chain().assign(iv=chain().iv + own * chosen), MARKET, model=model) for own in (0.005, -0.005)
        )
        up, down = (mg.price(*own.market.contract(**row), tol=5e-4).price for own in markets)
        return up - down

    found, total = vegas(row, mg.calibrate(chain(), MARKET, model=model).market), moved(1)
    assert found["all", ""] == pytest.approx(total, rel=0.05)
    for day in map(str, EXPIRIES[1:]):
        assert found[day, ""] == pytest.approx(moved(chain().maturity == day), abs=0.05 * abs(total))


def test_a_quoted_options_vega_lands_on_its_own_quote():
    day, market = EXPIRIES[1], mg.calibrate(chain(), MARKET, model="local-vol").market
    found = vegas({"asset1": "AAA", "payoff": "put", "strike": 85, "maturity": day}, market)
    exact = black(day, 85, -1, smile(day, 85) + 0.005) - black(day, 85, -1, smile(day, 85) - 0.005)
    assert found[str(day), "85"] == pytest.approx(exact, rel=0.1) and found["all", ""] == pytest.approx(exact, rel=0.02)


def test_scenarios_against_the_series():
    scenarios = pd.DataFrame(
        [
            ("crash", "spot", "all", "-20%"),
            ("crash", "vol", "A", 0.1),
            ("crash", "rho", "B / A", 0.2),
            ("carry", "days", "", 73),
            ("carry", "rate", "all", 0.01),
            ("carry", "dividend", "B", 0.02),
        ],
        columns=["scenario", "factor", "item", "shift"],
    )
    report = mg.risk_report(pd.DataFrame([PUT | {"quantity": 3}]), FLAT, scenarios=scenarios)
    crash = mg.reference_price(option(), replace(PLAIN, sigma=(0.3, 0.3), rho=0.7), (80, 76))
    carry = mg.reference_price(option(maturity=0.8), replace(PLAIN, rate=0.06, dividend=(0, 0.02)), (100, 95))
    expected = [3 * (own - mg.reference_price(option(), PLAIN, (100, 95))) for own in (crash, carry)]
    assert [own["profit"] for own in report.tables["scenarios"]] == pytest.approx(expected, abs=6e-3)
    with pytest.raises(mg.InputError, match=r"row 3 of the scenarios.*a pair"):
        mg.risk_report(pd.DataFrame([PUT]), FLAT, scenarios=scenarios.replace("B / A", "A"))


@pytest.mark.parametrize("again", ["Café -1.5", "CAFÉ  -1.5.", "Cafe\u0301 -1.5", "Ｃafé -1.5"])
def test_a_scenario_is_one_however_its_name_is_typed(again):
    rows = [("Café -1.5", "A"), (again, "B"), ("Café 1.5", "A"), ("Café -15", "B")]
    scenarios = pd.DataFrame(rows, columns=["scenario", "item"]).assign(factor="spot", shift=-0.1)
    found = mg.risk_report(pd.DataFrame([PUT]), FLAT, scenarios=scenarios).tables["scenarios"]
    assert [own["scenario"] for own in found] == ["Café -1.5", "Café 1.5", "Café -15"]
    today, both = (mg.reference_price(option(), PLAIN, spot) for spot in ((100, 95), (90, 85.5)))
    assert found[0]["profit"] == pytest.approx(both - today, abs=2e-3)


@pytest.mark.parametrize("kind", ["quotes", "scenarios", "fixings"])
@pytest.mark.parametrize("text", ["", "a,b\n1,2\n", "%PDF"])
def test_an_unreadable_file_is_called_what_it_is(kind, text, tmp_path):
    (path := tmp_path / "file.csv").write_text(text)
    with pytest.raises(mg.InputError) as raised:
        mg.risk_report(pd.DataFrame([PUT]), FLAT, **{kind: path})
    assert (raised.value.field, raised.value.value) == (kind, str(path))


def test_days_pass_as_they_do_when_the_valuation_date_moves():
    curve = mg.Curve(times=(0.5, 2), values=(0.2, 0.25))
    rolled = later(replace(PLAIN, sigma=(curve, 0.3)), 1).sigma[0]
    assert rolled(1) ** 2 == pytest.approx(2 * curve(2) ** 2 - curve(1, volatility=True) ** 2)
    row = NOTE | {"asset1": "A", "maturity": "2027-12-21", "call_level": 1.02, "issuer_call_times": "semiannual"}
    passing = pd.DataFrame({"scenario": ["month", "year"], "factor": "days", "shift": [30, 360]})
    report = mg.risk_report(pd.DataFrame([row]), FLAT, scenarios=passing)
    then = mg.Market(text=FLAT.text, valuation_date=date(2027, 1, 20))
    expected = mg.price(*then.contract(**row, missed_coupons=0)).price - report.value
    assert [own["profit"] for own in report.tables["scenarios"]] == [pytest.approx(expected, abs=2e-3), None]
    assert "at most one observation" in report.tables["problems"][0]["message"]


def test_side_and_multiplier_count_and_a_blank_is_invalid():
    sizes = [("Sell", 10, 100), ("buy", 4, None), ("long", None, 2), ("sell", -3, 1), ("hold", 1, 1)]
    book = pd.DataFrame([PUT | dict(zip(("side", "quantity", "multiplier"), own, strict=True)) for own in sizes])
    tables = mg.risk_report(book.assign(desk="x"), FLAT).tables
    assert [own["quantity"] for own in tables["positions"]] == [-1000, 4, None, -3, None]
    assert [(own["row"], own["message"][:24]) for own in tables["problems"]] == [
        (3, "quantity = '': is blank,"),
        (5, "side = 'hold': must be o"),
    ]
    assert sum(own["delta1"] for own in tables["greeks"]) == pytest.approx(tables["assets"][0]["cash delta 1%"])
    assert any("not used in pricing: desk" in own["value"] for own in tables["run"])


def test_the_distance_to_each_level_and_the_chance_of_a_touch():
    barrier = PUT | {"barrier_lower1": 80, "barrier_lower2": 70, "barrier_times": "quarterly", "maturity": "1y"}
    note = PUT | NOTE | {"strike": None, "initial2": 100, "call_level": 1}
    first, second = mg.risk_report(pd.DataFrame([barrier, note]), FLAT, tol=1e-2).tables["levels"]
    terms, model, spot = FLAT.contract(**barrier)
    alive = fourier_claims.dated(replace(terms, payoff="basket-call", strike=0, digital=1), model, spot)[0]
    assert first["to barrier"] == -20 and first["knocked"] == pytest.approx(
        100 - 100 * alive * math.exp(0.05), abs=0.15
    )
    assert (second["next date"], second["to call"], second["to barrier"]) == ("2027-03-21", 5.3, -21.1)
    assert second["called"] == pytest.approx(100 * sum(mg.outlook(*FLAT.contract(**note)).called), abs=0.3)


@pytest.fixture
def command(tmp_path):
    """All but the output's name."""
    rows = [{"asset1": "AAA", "payoff": "put", "strike": 80 + k, "maturity": years(EXPIRIES[1])} for k in range(3)]
    pd.DataFrame(rows).to_csv(book := tmp_path / "book.csv", index=False)
    chain().to_csv(quotes := tmp_path / "quotes.csv", index=False)
    mg.calibrate(chain(), MARKET, model="local-vol").market.save(market := tmp_path / "market.toml")
    return "risk", book, "--market", market, "--quotes", quotes, "--tol", 0.02, "-o"


@pytest.mark.slow
def test_a_cluster_gives_the_same_report(command, tmp_path, capsys):
    from distributed import LocalCluster

    (scenarios := tmp_path / "scenarios.csv").write_text("scenario,factor,item,shift\ncrash,spot,all,-20%\n")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local:
        for name, flags in (("here.csv", ()), ("there.csv", ("--scheduler", local.scheduler_address))):
            assert run_cli(capsys, *command, tmp_path / name, "--scenarios", scenarios, *flags)[0] == 0
        assert local.scheduler.n_tasks
    assert (tmp_path / "there.csv").read_text() == (tmp_path / "here.csv").read_text()


def test_an_interrupted_report_goes_on_and_has_the_vegas_rows(command, tmp_path, capsys, monkeypatch, interruption):
    monkeypatch.setattr(request, "_ROWS_AT_ONCE", 2)
    assert run_cli(capsys, *command, tmp_path / "risk.csv")[0] == 130
    assert run_cli(capsys, *command, tmp_path / "risk.csv", "--resume")[0] == 0 and interruption == [2, 1, 1]
    assert run_cli(capsys, *command, tmp_path / "whole.csv")[0] == 0
    text = (tmp_path / "risk.csv").read_text()
    assert text == (tmp_path / "whole.csv").read_text()
    measures = [own["measure"] for own in rows_of(text) if own["section"] == "vega"]
    assert measures[:3] == ["all", "2027-06-18", "2027-06-18 70"]


def test_a_run_from_before_sticky_goes_on_holding_the_model(command, tmp_path, capsys, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(request.Request, "total", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert run_cli(capsys, *command, tmp_path / "risk.csv", "--sticky", "local-vol")[0] == 130
    journal = tmp_path / "risk.csv.partial"
    journal.write_text(journal.read_text().replace('"sticky": null, ', ""))
    code, _, err = run_cli(capsys, *command, tmp_path / "risk.csv", "--resume")
    assert (
        code == 0
        and "resuming after 3 of 3" in err
        and "run,sticky,value,local-vol" in (tmp_path / "risk.csv").read_text()
    )


@pytest.mark.parametrize("model", ["local-vol", "merton"])
@pytest.mark.parametrize("noise", [0, 0.004])
def test_the_fits_jacobian_is_what_fitting_again_gives(noise, model):
    quotes = chain().assign(iv=chain().iv + noise * np.random.default_rng(0).standard_normal(len(chain())))

    def fitted(bump):
        return mg.calibrate(quotes.assign(iv=quotes.iv + bump), MARKET, model=model).market

    options = ReadOptions()
    vanillas, market, *_ = read_quotes(table_from(quotes, options, LAYOUT), fitted(0), options, Defaults(), Settings())
    refits = refits_of(vanillas, market, Settings())
    pairs = [(fitted(own), fitted(-own)) for own in 5e-4 * np.eye(len(quotes))]
    for key, own in refits.fitted.items():
        up, down = ([values_of(one.value(*filter(None, key))) for one in side] for side in zip(*pairs, strict=True))
        bumped = np.subtract(up, down).T / 0.1
        assert own.jacobian == pytest.approx(bumped, abs=0.03 * np.abs(bumped).max() + 1e-6), key


def test_a_market_that_is_not_the_fit_gets_the_vega_of_a_new_one():
    row, fitted = (
        ROWS["american"] | {"asset1": "AAA", "maturity": "9m"},
        mg.calibrate(chain(), MARKET, model="local-vol"),
    )
    other = mg.calibrate(chain()[chain().strike > 70], MARKET, model="local-vol").market
    assert vegas(row, other) == pytest.approx(vegas(row, fitted.market), abs=1e-3)
