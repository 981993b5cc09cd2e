"""Value at risk, and what stays when a spot moves."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

import merton_gpu as mg
from merton_gpu.fitting import refits
from merton_gpu.report import request

from ..fitting.helpers import MARKET
from ..helpers import rows_of, run_cli
from ..references.lazily import pd
from .test_hedging import FLAT, NOTE, ROWS, chain
from .test_risk import Page

DAYS = 130
STOCK = {"id": "stock", "asset1": "A", "payoff": "stock", "quantity": 2}
PUT = {"id": "put", "asset1": "B", "payoff": "put", "strike": 90, "maturity": 0.5, "quantity": -3}


def history(count=DAYS + 10):
    random = np.random.default_rng(7)
    logs = np.cumsum(random.standard_t(5, (count, 4)) * (0.01, 0.015, 0.04, 0.02), axis=0)
    columns = dict(zip(("A", "B", "B vol 1m", "B vol 3m"), (np.exp(logs) * (50, 2000, 25, 24)).T, strict=True))
    return pd.DataFrame(columns, pd.bdate_range("2025-01-06", periods=count).rename("date")).round(4)


def put(spot, vol, strike=90, time=0.5):
    upper = (np.log(spot / strike) + (0.05 + vol**2 / 2) * time) / (vol * time**0.5)
    return strike * math.exp(-0.05 * time) * norm.cdf(vol * time**0.5 - upper) - spot * norm.cdf(-upper)


def report(closes, rows=(STOCK, PUT), **more):
    return mg.risk_report(pd.DataFrame(list(rows)), FLAT, history=closes, **{"days": DAYS} | more)


@pytest.mark.parametrize("horizon", [1, 10])
def test_every_figure_against_black_and_scholes(horizon):
    closes = history()
    ratios, changes = (closes / closes.shift(horizon))[-DAYS:], closes.diff(horizon)[-DAYS:] / 100
    vols = 0.3 + changes["B vol 3m"] * math.sqrt(0.25 / 0.5)
    stock, short = 200 * (ratios.A - 1), -3 * (put(95 * ratios.B, vols) - put(95, 0.3))
    book, found = stock + short, report(closes, horizon=horizon).tables
    assert [own["date"] for own in found["history"]] == list(book.index.strftime("%Y-%m-%d"))
    assert [own["profit"] for own in found["history"]] == pytest.approx(book.tolist(), abs=1e-4)

    def figures(ranked, profits):
        losses = -profits[ranked.sort_values().index].to_numpy()
        return losses[1], (losses[:3].sum() + 0.25 * losses[3]) / 3.25

    assert (found["var"][0]["loss"], found["var"][1]["shortfall"]) == pytest.approx(figures(book, book), abs=1e-4)
    for row, own in zip(found["var by position"], (stock, short), strict=True):
        alone, share = (
            [row[f"{name} {kind}"] for name in ("99% loss", "97.5% shortfall")] for kind in ("alone", "share")
        )
        assert alone == pytest.approx(figures(own, own), abs=1e-4) and share == pytest.approx(
            figures(book, own), abs=1e-4
        )


@pytest.mark.parametrize(
    ("time", "added"),
    [(0.05, 0.04), (1 / 6, 0.025), (0.25, 0.01), (1, 0.005)],
    ids=["before", "between", "on", "beyond"],
)
@pytest.mark.parametrize("sigma", ["sigma = 0.3", "local_vol = [{ until = 2, prices = [100], values = [0.3] }]"])
def test_an_implied_volatility_moves_by_its_tenors(sigma, time, added):
    market = mg.Market(text=FLAT.text.replace("sigma = 0.3", sigma))
    rows = [
        ("up", "implied_vol", "B", 0.04, "1m"),
        ("up", "implied vol", "all", "1%", "3M"),
        ("all", "implied_vol", "", -0.02, ""),
    ]
    scenarios = pd.DataFrame(rows, columns=["scenario", "factor", "item", "shift", "tenor"])
    found = mg.risk_report(pd.DataFrame([PUT | {"maturity": time}]), market, scenarios=scenarios, tol=1e-3)
    exact = [-3 * (put(95, 0.3 + own, time=time) - put(95, 0.3, time=time)) for own in (added, -0.02)]
    assert [own["profit"] for own in found.tables["scenarios"]] == pytest.approx(exact, rel=0.03)
    assert list(found.tables["scenarios by position"][0].values()) == [
        1,
        "put",
        *(own["profit"] for own in found.tables["scenarios"]),
    ]


def test_under_jumps_it_is_the_implied_volatility_that_moves():
    market = mg.Market(
        text="jump_intensity = 1\n"
        + FLAT.text.replace("sigma = 0.3", "sigma = 0.12\njump_mean = -0.15\njump_vol = 0.1")
    )
    strike, vols = 95 * math.exp(0.025), np.linspace(0.1, 0.4, 3001)
    scenarios = pd.DataFrame([{"scenario": "up", "factor": "implied_vol", "shift": 0.05}])
    found = mg.risk_report(pd.DataFrame([PUT | {"strike": strike, "quantity": 1}]), market, scenarios=scenarios)
    prices = found.value, found.value + found.tables["scenarios"][0]["profit"]
    assert np.diff(np.interp(prices, put(95, vols, strike), vols)) == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("sticky", ["strike", "moneyness", "local-vol"])
@pytest.mark.parametrize(
    "sigma", ["sigma = 0.3", "local_vol = [{ until = 2, prices = [60, 120], values = [0.4, 0.2] }]"]
)
def test_a_spot_that_falls_to_zero_or_triples(sigma, sticky):
    market = mg.Market(text="jump_intensity = 0.3\n" + FLAT.text.replace("sigma = 0.3", f"{sigma}\njump_vol = 0.1"))
    scenarios = pd.DataFrame({"scenario": ["default", "bid"], "factor": "spot", "shift": [-1, 2]})
    found = mg.risk_report(pd.DataFrame([PUT]), market, scenarios=scenarios, sticky=sticky)
    values = found.value + found.to_frame("scenarios").profit
    assert values.tolist() == pytest.approx([-3 * 90 * math.exp(-0.025), 0], abs=0.05)


def refitted(factor, sticky, model, added=0.0):
    spot = mg.Market(text=MARKET.text).spot("AAA")[0]
    quotes = chain().assign(iv=chain().iv + added, strike=chain().strike * (factor if sticky == "moneyness" else 1))
    text = MARKET.text.replace(f"spot = {spot:g}", f"spot = {spot * factor}", 1)
    return mg.calibrate(quotes, mg.Market(text=text), model=model).market


@pytest.mark.parametrize(
    ("kind", "sticky", "model"),
    [
        *((kind, "strike", "local-vol") for kind in ROWS),
        ("note", "moneyness", "local-vol"),
        *(pytest.param(kind, "strike", "merton", marks=pytest.mark.slow) for kind in ROWS),
    ],
)
def test_cash_delta_is_what_moving_the_spot_and_fitting_again_gives(kind, sticky, model):
    row, given = ROWS[kind] | {"asset1": "AAA", "maturity": "9m"}, {} if sticky == "strike" else {"sticky": sticky}
    up, down = (mg.price(*refitted(own, sticky, model).contract(**row), tol=5e-4).price for own in (1.005, 0.995))
    found = mg.risk_report(pd.DataFrame([row]), refitted(1, sticky, model), chain(), tol=1e-2, **given)
    (asset,) = found.tables["assets"]
    assert asset["cash delta 1%"] == pytest.approx(up - down, rel=0.05)
    assert asset["delta units"] == pytest.approx(asset["cash delta 1%"]) and f"'{sticky}'" in repr(found.tables["run"])


@pytest.mark.parametrize("has_quotes", [True, False])
def test_a_days_profit_is_what_fitting_again_gives_though_few_days_are_fitted(has_quotes, monkeypatch):
    row, fits = NOTE | {"asset1": "AAA", "maturity": "9m"}, []
    closes = history()[["A", "B vol 1m"]].set_axis(["AAA", "AAA vol 2y"], axis=1) * [1, 0.3]
    monkeypatch.setattr(refits._Table, "fit", lambda *given, own=refits._Table.fit: fits.append(1) or own(*given))
    market, quotes = refitted(1, "strike", "local-vol"), chain() if has_quotes else None
    found = mg.risk_report(pd.DataFrame([row]), market, quotes, history=closes, days=DAYS, sticky="strike")
    profits = found.to_frame("history").profit
    for k in (profits.idxmin(), 5, 60):
        before, after = closes.to_numpy()[[k - DAYS - 1, k - DAYS]]
        then = refitted(after[0] / before[0], "strike", "local-vol", (after[1] - before[1]) / 100)
        exact = mg.price(*then.contract(**row)).price - found.value
        assert profits[k] == pytest.approx(exact, abs=1e-2, rel=0 if has_quotes else 0.05)
    assert len(fits) < DAYS / 3


@pytest.mark.parametrize(
    "layout",
    [
        lambda own: own.reset_index().melt("date", var_name="asset", value_name="close")[::-1],
        lambda own: own.assign(**{name: own[name] / 100 for name in own if "vol" in name}),
        lambda own: own.assign(**{name: own[name].astype(str) + "%" for name in own if "vol" in name}),
        lambda own: own.rename(columns={"B vol 1m": "b_IV_1M", "B vol 3m": "B implied vol 3 months"}).assign(C=1.0),
        lambda own: own.reset_index().melt("date", var_name="ticker", value_name="Adj Close"),
    ],
)
def test_a_history_in_any_layout(layout):
    assert report(layout(history())).to_frame("history").profit.tolist() == pytest.approx(
        report(history()).to_frame("history").profit.tolist()
    )


def spoilt(name, rows, change):
    closes = history().astype(object)
    closes.iloc[rows, closes.columns.get_loc(name)] = change(closes[name].iloc[rows])
    return closes


@pytest.mark.parametrize(
    ("closes", "words"),
    [
        (lambda: history().drop(columns="B"), "history of B.*is needed, but it is missing"),
        (lambda: spoilt("B vol 1m", slice(None), lambda _: None), "history of B vol 1m.*its column is empty"),
        (lambda: spoilt("A", slice(30), lambda _: None), "history of A = 110.*too few"),
        (lambda: spoilt("B vol 3m", slice(30), lambda _: None), "history of B vol 3m = 110.*too few"),
        (lambda: spoilt("B", slice(100, None), lambda own: own / 2), "history of B on 2025-05-26.*split"),
        (
            lambda: spoilt("B vol 1m", slice(100, None), lambda own: own / 100),
            "history of B vol 1m on 2025-05-26.*units",
        ),
        (lambda: spoilt("A", slice(100, 101), lambda _: "-3"), "close of A = '2025-05-26'.*row 101"),
        (lambda: history(200).assign(A=history(200).A[:180]), "history of A.*ends on this date"),
        (lambda: history(200).assign(B=history(200).B.drop(history(200).index[150:170])), "history of B.*gap"),
        (lambda: history(1000)[::5], "must be daily"),
        (lambda: history().rename(columns={"B vol 1m": "B vol"}), "history of B VOL.*needs a tenor"),
    ],
)
def test_a_bad_series_is_refused_with_its_name(closes, words):
    with pytest.raises(mg.InputError, match=words):
        report(closes())


@pytest.mark.parametrize("given", [{"days": 0}, {"days": 10**6}, {"horizon": 1.5}, {"sticky": "delta"}])
def test_a_bad_setting_is_refused(given):
    with pytest.raises(mg.InputError) as raised:
        report(history(), **given)
    assert [raised.value.field] == list(given)
    with pytest.raises(mg.InputError, match="needs a history"):
        report(None)


def test_a_holiday_in_one_market_is_passed_over():
    closes = spoilt("A", slice(135, 136), lambda _: None)
    found = report(closes, [STOCK, PUT | {"quantity": 0}]).tables
    assert found["history"][-4]["profit"] == pytest.approx(200 * (closes.A.iloc[136] / closes.A.iloc[134] - 1))
    assert "1 dates of the history are passed over" in repr(found["run"])


@pytest.fixture
def command(tmp_path):
    pd.DataFrame([STOCK, PUT, NOTE | {"asset1": "B", "maturity": 1, "quantity": 1}]).to_csv(
        tmp_path / "book.csv", index=False
    )
    FLAT.save(tmp_path / "market.toml")
    history().to_csv(tmp_path / "history.csv")
    return (
        "risk",
        tmp_path / "book.csv",
        "--market",
        tmp_path / "market.toml",
        "--history",
        tmp_path / "history.csv",
        "--days",
        DAYS,
        "-o",
    )


def test_the_command_resumes_only_the_same_history(command, tmp_path, capsys, monkeypatch, interruption):
    monkeypatch.setattr(request, "_PROFITS_AT_ONCE", 2 * DAYS)
    assert run_cli(capsys, *command, tmp_path / "risk.csv")[0] == 130
    for flags in (("--horizon", 2), ("--sticky", "strike")):
        assert "is of another run" in run_cli(capsys, *command, tmp_path / "risk.csv", "--resume", *flags)[2]
    assert run_cli(capsys, *command, tmp_path / "risk.csv", "--resume")[0] == 0 and interruption == [2, 1, 1]
    assert run_cli(capsys, *command, tmp_path / "whole.csv")[0] == 0
    text = (tmp_path / "risk.csv").read_text()
    keys = {(own["section"], own["item"], own["measure"]) for own in rows_of(text)}
    assert text == (tmp_path / "whole.csv").read_text()
    assert {("history", "2025-07-18", "profit"), ("var", "99%", "loss"), ("var", "97.5%", "shortfall")} <= keys


def test_the_page_has_a_histogram_and_the_worst_days(tmp_path):
    (found := report(history())).save(tmp_path / "risk.html")
    page, days = (
        Page((tmp_path / "risk.html").read_text(encoding="utf-8")),
        found.to_frame("history").sort_values("profit").date,
    )
    assert "rect" in page.tags and "hold" in page.text and "0.0001 of its notional" in page.text
    assert page.text.index(days.iloc[0]) < page.text.index(days.iloc[9]) and days.iloc[-1] not in page.text


@pytest.mark.slow
def test_a_cluster_gives_the_same_value_at_risk(command, tmp_path, capsys):
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local:
        for name, flags in (("here.csv", ()), ("there.csv", ("--scheduler", local.scheduler_address))):
            assert run_cli(capsys, *command, tmp_path / name, *flags)[0] == 0
        assert local.scheduler.n_tasks > 1
    assert (tmp_path / "there.csv").read_text() == (tmp_path / "here.csv").read_text()


@pytest.mark.slow
def test_memory_grows_only_by_the_table_of_profits():
    closes = history(2501).assign(**{"B vol 1m": 25 + np.sin(np.arange(2501)), "B vol 3m": 24.0})

    def peak(count):
        tracemalloc.start()
        try:
            report(
                closes, [PUT | {"barrier_lower1": 50 + k, "quantity": 1} for k in range(count)], days=2500, workers=1
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert peak(6) - peak(2) < 4 * 2500 * 8 + 1e6
