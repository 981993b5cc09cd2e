import math
import re
from datetime import date, timedelta

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import ROOT, rows_of, run_cli
from ..references import fourier_claims
from ..references.lazily import pd, ql

START = date(2026, 12, 21)
TEXT = """rate = {rate}
[assets.A]
spot = {0}
sigma = 0.2
[assets.B]
spot = {1}
sigma = 0.3
[[pairs]]
assets = ["A", "B"]
rho = 0.6
[holidays]
OWN = [2027-03-22]
"""
NOTE = {"payoff": "worst-of-note", "asset1": "A", "asset2": "B", "notional": 100, "start": START, "maturity": "1y"}
NOTE |= {"observation_times": "quarterly", "coupon": "2%", "coupon_level": 0.85, "knock_in": 0.75}
INITIAL = {"initial1": 100, "initial2": 50}


def market(today=START, spot=(100, 50), rate=0.03):
    return mg.Market(text=TEXT.format(*spot, rate=rate), valuation_date=today)


def days(times, today=START):
    return [today + timedelta(round(365 * own)) for own in times]


def priced(row, on=None, **options):
    with pytest.warns(mg.AccuracyWarning) if options.pop("fails", False) else np.errstate():
        return mg.price_frame(pd.DataFrame([row]), market=on or market(), **options).iloc[0]


@pytest.mark.parametrize("start", [START, date(2026, 11, 30), date(2026, 2, 28), date(2026, 8, 31)])
def test_dates_are_those_of_quantlibs_calendars(start):
    columns = {"start": start, "maturity": "3 Years", "observation_times": "M", "payment_lag": "3bd"}
    note, *_ = market(start).contract(**NOTE | columns, calendar="XNYS XECB", payment_calendar="XECB")
    both, first = ql.JointCalendar(ql.UnitedStates(ql.UnitedStates.NYSE), ql.TARGET()), ql.Date.from_date(start)
    unmoved = [ql.NullCalendar().advance(first, months, ql.Months, ql.Unadjusted, True) for months in range(1, 37)]
    observed = [both.adjust(own, ql.Following) for own in unmoved]
    assert days(note.times, start) == [own.to_date() for own in observed]
    assert days(note.payment_times, start) == [ql.TARGET().advance(own, 3, ql.Days).to_date() for own in observed]


def test_a_short_last_period_joins_the_one_before_and_a_market_adds_holidays():
    def dates(**columns):
        return [str(own) for own in days(market().contract(**NOTE | columns | {"coupon": None})[0].times)]

    assert dates(maturity="2027-06-28") == ["2027-03-21", "2027-06-28"]
    assert dates(maturity="2027-07-28", calendar="own") == ["2027-03-23", "2027-06-21", "2027-07-28"]
    assert dates(maturity="0.5Y", observation_times="2 Months") == ["2027-02-21", "2027-04-21", "2027-06-21"]
    assert dates(maturity="1w", observation_times="daily", calendar="XNYS")[-2:] == ["2026-12-24", "2026-12-28"]
    assert dates(start=None, **INITIAL, maturity="2027-06-21", calendar="XNYS") == ["2027-03-22", "2027-06-21"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"start": "2027-01-15"}, "forward start is not supported"),
        ({"calendar": "XNYSE"}, "the nearest in spelling is XNYS"),
        ({"calendar": "XNYS", "maturity": "2101-06-01", "observation_times": "annual"}, "known from 1863 to 2100"),
        ({"observation_times": "2027-06-21 2027-12-28"}, "2027-12-28.*is after the maturity, 2027-12-21"),
        ({"call_level": "1 1 1 1 1"}, "each of the 4 observations since the start"),
        ({"start": "2026-06-22"}, "initial1.*required"),
        ({"cupon": 0.1}, "the nearest is coupon"),
    ],
)
def test_what_is_refused(columns, message):
    with pytest.raises(mg.InputError, match=message):
        market().contract(**NOTE | columns)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("Underlying 3", "C", "not an asset of the market"),
        ("Underlying 4", "C", "fourth asset"),
        ("initial_level_3", 100, "third asset"),
        ("lizard_coupon", "3%", "not a known term"),
        ("issuer_call", "yes", "means issuer_call_times"),
        ("Strike Date", "2027-01-15", "forward start"),
    ],
)
def test_a_term_that_would_be_ignored_spoils_only_the_rows_that_fill_it(column, cell, message):
    row = {name: own for name, own in (NOTE | INITIAL).items() if name != "start"}
    with pytest.warns(mg.AccuracyWarning):
        found = mg.price_frame(pd.DataFrame([row | {column: cell}, row]), market=market(), tol=0.1)
    assert list(found.status) == ["invalid", "ok"] and message in found.message[0]


def closes(seed):
    """On each day for a year and a month, whether or not a market is open."""
    steps = np.random.default_rng(seed).multivariate_normal((0, 0), [[1, 0.6], [0.6, 1]], 400) * (0.012, 0.018)
    path = np.exp(np.vstack([(0, 0), steps]).cumsum(axis=0)) * (100, 50)
    rows = [(name, START + timedelta(k), own[a]) for k, own in enumerate(path) for a, name in enumerate("AB")]
    return path, pd.DataFrame(rows, columns=["asset", "date", "close"])


def cash_flows(note, path):
    """By the day of payment, from the term sheet alone."""
    worst, flows, missed = (path / (100, 50)).min(axis=1), {}, 0.0
    watched = [round(365 * own) for own in note.knock_in_times]
    for time, paid in zip(note.times, note.payment_times, strict=True):
        day, amount = round(365 * time), 0.0
        amount, missed = (2 + missed, 0.0) if worst[day] >= 0.85 else (0.0, missed + 2)
        if worst[day] >= 1.05 and day > 150:
            return flows | {round(365 * paid): amount + 101}
        if time == note.maturity:
            amount += 100 * (min(worst[day], 1) if worst[watched].min() <= 0.75 else 1)
        flows[round(365 * paid)] = amount
    return flows


@pytest.mark.parametrize("seed", [0, 1, 3, *(pytest.param(own, marks=pytest.mark.slow) for own in range(4, 12))])
def test_value_plus_cash_paid_has_no_step_at_any_date(seed):
    """With no interest, a date's own closes settle it alike as today's spots and as yesterday's fixings."""
    row = NOTE | {"memory": "yes", "call_level": 1.05, "first_call": "6m", "call_premium": 0.01, "payment_lag": "3bd"}
    row |= {"knock_in_times": "monthly", "calendar": "XNYS"}
    (path, fixings), issued = closes(seed), market().contract(**row)[0]
    flows = cash_flows(issued, path)

    def total(day, spot):
        quote = mg.price(*market(START + timedelta(day), spot, 0.0).contract(**row, fixings=fixings), tol=1e-2)
        return quote.price + sum(own for paid, own in flows.items() if paid < day), quote

    for day in sorted({round(365 * own) for own in (*issued.knock_in_times, *issued.payment_times)}):
        (before, quote), (after, _) = total(day, path[day]), total(day + 1, path[day])
        assert after - before == pytest.approx(quote.theta / 365, abs=0.03), day
    value, quote = total(390, path[390])
    assert quote.price == 0 and value == pytest.approx(sum(flows.values())) and "nothing more is owed" in quote.message


def test_a_called_note_is_worth_what_is_owed_and_a_missing_close_spoils_the_row():
    fixings = pd.DataFrame(
        {"asset": list("ABAB"), "date": [START] * 2 + ["2027-03-21"] * 2, "close": [100, 50, 120, 55]}
    )
    row, later = NOTE | {"call_level": 1, "payment_lag": "10d", "funding_spread": 0.01}, market(date(2027, 3, 26))
    found = priced(row, later, fixings=fixings)
    assert found.price == pytest.approx(102 * math.exp(-0.04 * 5 / 365)) and "called on 2027-03-21" in found.message
    assert "close of B = '2027-03-21'" in priced(row, later, fixings=fixings[:3], fails=True).message


def test_fixings_touch_a_barrier_and_a_cell_may_not_deny_it():
    row = {"payoff": "put", "asset1": "A", "strike": 100, "maturity": "1y", "start": START, "barrier_lower1": 80}
    fixings = pd.DataFrame({"asset": "A", "date": [22, 23, 24], "close": [90, 79, 1]})
    fixings["date"] = [f"2026-12-{own}" for own in fixings.date]
    assert priced(row, market(date(2026, 12, 23)), fixings=fixings).price > 0
    found = priced(row, market(date(2026, 12, 24)), fixings=fixings)
    assert found.price == 0 and "touched on 2026-12-23" in found.message
    denied = priced(row | {"barrier_touched": "no"}, market(date(2026, 12, 24)), fixings=fixings, fails=True)
    assert "the closes show a touch on 2026-12-23" in denied.message


def test_a_book_on_one_asset_needs_no_second_columns(tmp_path, capsys):
    (book := tmp_path / "book.csv").write_text(
        "payoff,s1,strike,maturity,rate,sigma1,notional,initial1,knock_in,knock_in_times\n"
        "put,100,100,1,0.03,0.2,,,,\nworst-of-note,100,,1,0.03,0.2,100,100,1,maturity\n"
    )
    code, out, _ = run_cli(capsys, "price", book, "--relative-tol", 1e-6)
    black = ql.blackFormula(ql.Option.Put, 100, 100 * math.exp(0.03), 0.2, math.exp(-0.03))
    assert code == 0
    assert [float(row["price"]) for row in rows_of(out)] == pytest.approx(
        [black, 100 * math.exp(-0.03) - black], abs=1e-4
    )


def test_a_row_of_totals_spoils_only_itself():
    with pytest.warns(mg.AccuracyWarning):
        found = mg.price_frame(pd.DataFrame([NOTE, {"notional": 100}]), market=market(), tol=0.1)
    assert list(found.status) == ["ok", "invalid"]


def test_the_commands_solve_describe_and_take_fixings(tmp_path, capsys):
    rows = [NOTE | {"id": "new", "target": 98, "calendar": "XNYS", "knock_in_times": "Q"}, NOTE | {"target": 20}]
    pd.DataFrame(rows).to_csv(book := tmp_path / "book.csv", index=False)
    (file := tmp_path / "market.toml").write_text("valuation_date = 2026-12-21\n" + market().text)
    code, out, _ = run_cli(capsys, "price", book, "--market", file, "--solve-for", "coupon")
    first, second = rows_of(out)
    assert code == 1 and "cannot be reached" in second["message"] and first["input_coupon"] == "2%"
    solved = {name: own for name, own in rows[0].items() if name != "target"} | {"coupon": first["coupon"]}
    assert fourier_claims.dated(*market().contract(**solved))[0] == pytest.approx(98, abs=1e-3)
    closes(1)[1].to_csv(fixings := tmp_path / "closes.csv", index=False)
    flags = "--market", file, "--fixings", fixings, "--valuation-date", "2027-04-01"
    code, out, _ = run_cli(capsys, "describe", book, *flags)
    assert code == 0 and "row 2 (new)" in out and "2027-06-21" in out and "2027-03-22" not in out
    assert re.search("initial +100 50", out)
    assert run_cli(capsys, "risk", book, *flags, "--tol", 0.1, "-o", tmp_path / "risk.csv")[0] == 0


RECIPES = re.findall(
    r"\*\*([^*\n]+)\*\*[^`]*(?:`[^`\n]+`[^`]*)*?```csv\n(.*?)```",
    (ROOT / "docs" / "products.md").read_text("utf-8").partition("## Recipes")[2],
    re.S,
)


@pytest.mark.parametrize(("name", "text"), RECIPES, ids=[name for name, _ in RECIPES])
def test_the_manuals_recipes(name, text):
    (row,) = rows_of(text)
    note, model, spot = market().contract(**row | {"asset1": "A", "asset2": "B"})
    quote = mg.price(note, model, spot, relative_tol=1e-4)
    assert len(RECIPES) == 6 and not quote.message
    assert quote.price == pytest.approx(simulated(note, model, spot), rel=4e-3), name


def simulated(note, model, spot, count=40_000):
    """On every weekday that it needs. The issuer decides by a regression, and a continuous level moves as Broadie,
    Glasserman and Kou say."""
    random, sigma = np.random.default_rng(0), np.array(model.sigma)
    watched = (
        np.arange(1, 253) / 252 * note.maturity
        if note.knock_in_times is None
        else fourier_claims.times_of(note.knock_in_times, note.maturity)
    )
    level = note.knock_in * np.exp(0.5826 * sigma * (note.maturity / 252) ** 0.5 * (note.knock_in_times is None))
    prices, knocked, states, now = np.tile(np.divide(spot, note.initial), (count, 1)), np.zeros(count, bool), {}, 0.0
    for time in sorted({*watched, *note.times}):
        noise = random.standard_normal((count // 2, 2)) @ [[1, model.rho], [0, (1 - model.rho**2) ** 0.5]]
        prices = prices * np.exp(
            (model.rate - sigma**2 / 2) * (time - now) + np.vstack([noise, -noise]) * sigma * (time - now) ** 0.5
        )
        knocked, now = knocked | ((prices <= level).any(axis=1) & (time in watched)), time
        states |= {time: (prices.min(axis=1), knocked)} if time in note.times else {}
    coupons, levels, calls, premiums = (
        np.broadcast_to(own, len(states))
        for own in (note.coupon, note.coupon_level, note.call_level, note.call_premium)
    )
    paid, missed, discounts = (
        [],
        0.0,
        np.exp(-(model.rate + note.funding_spread) * np.array(note.payment_times or note.times)),
    )
    for k, (worst, _) in enumerate(states.values()):
        paid.append((worst >= levels[k]) * (coupons[k] + missed))
        missed = note.memory * (worst < levels[k]) * (coupons[k] + missed)
    value = np.where(knocked, np.minimum(worst / note.strike + note.buffer, 1), 1 + note.bonus)
    value = discounts[-1] * (value + np.minimum(note.participation * np.maximum(worst - 1, 0), note.cap or np.inf))
    for k, (time, (worst, knocked)) in reversed(list(enumerate(states.items()))):
        redemption, is_called = discounts[k] * (1 + premiums[k]), worst >= calls[k]
        if time in note.issuer_call_times and time < note.maturity:
            knots = np.minimum(worst[:, None], np.arange(0.7, 1.4, 0.1))
            basis = np.column_stack([np.ones(count), worst, knots]) * ~knocked[:, None]
            is_called |= basis @ np.linalg.lstsq(basis, value)[0] > redemption
        value = discounts[k] * paid[k] + np.where(is_called & (time >= note.first_call), redemption, value)
    return note.notional * value.mean()
