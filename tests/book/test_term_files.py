"""Books whose payoffs are term files."""

import re
from datetime import date, timedelta

import pytest

import merton_gpu as mg
from merton_gpu.rules import rule_set
from merton_gpu.rules.files import LIBRARY

from ..helpers import ROOT, rows_of, run_cli
from ..references.lazily import pd
from .test_life import INITIAL, NOTE, START, closes, market, priced

ROW = {name: own for name, own in NOTE.items() if name != "coupon_level"} | {"payoff": "phoenix", "coupon_level": 0.85}
SHEET = """[parameters]
floor = 0.0
gearing = [1.0, 2.0]
gain_times = [0.5, 1.0]
[state]
wins = 0
[[rules]]
on = "monthly"
when = "average >= 1.02"
set = { wins = "wins + 1" }
[[rules]]
on = "gain_times"
pay = "0.01 * gearing * wins"
[[rules]]
on = [0.75]
when = "wins >= 6"
pay = 1
end = true
[[rules]]
on = "maturity"
pay = "max(min(worst, 1), floor)"
"""
OWN = {"payoff": "Sheet", "asset1": "A", "asset2": "B", "notional": 100, "start": START, "maturity": "1y"}


@pytest.fixture
def sheet(tmp_path):
    (tmp_path / "terms").mkdir()
    (tmp_path / "terms" / "sheet.toml").write_text(SHEET)
    return tmp_path / "terms"


@pytest.mark.parametrize("age", [0, 90, 91, 200, 275, 366, 400])
@pytest.mark.parametrize("watched", ["daily", "continuous"])
def test_a_file_ages_as_the_note_that_it_restates(age, watched):
    (path, fixings), more = (
        closes(3),
        {"knock_in_times": watched, "calendar": "XNYS", "payment_lag": "3bd", "knock_in": 0.9},
    )
    rows = [NOTE | more | {"memory": "yes", "call_level": 1.3}, ROW | more | {"call_level": "130%"}]
    found = mg.price_frame(
        pd.DataFrame(rows), market=market(START + timedelta(age), path[age - 1]), fixings=fixings, tol=1e-2
    )
    assert list(found.status) == ["ok", "ok"] and found.price[1] == pytest.approx(found.price[0], abs=1e-2)
    assert found.message[0] == found.message[1]


def test_the_past_is_that_of_the_term_sheet(sheet):
    (path, fixings), today = closes(0), date(2027, 6, 23)
    days = [(date(2027, month, 21) - START).days for month in range(1, 7)]
    wins = int(((path[days] / (100, 50)).mean(axis=1) >= 1.02).sum())
    row = OWN | {"payment_lag": "1w", "gearing": "3 4"}
    product, *_ = market(today, path[183]).contract(**row, terms=sheet, fixings=fixings)
    assert 0 < wins < 6 and product.state == {"wins": wins}
    assert product.owed == (pytest.approx((5 / 365, 0.03 * wins)),)
    assert product.as_rules().timetable.dates[2].times == ((date(2027, 9, 21) - today).days / 365,)
    assert (
        f"the closes show {wins}"
        in priced(row | {"wins": 9}, market(today, path[183]), terms=sheet, fixings=fixings, fails=True).message
    )


def test_two_past_times_on_one_day_both_count(sheet):
    (sheet / "sheet.toml").write_text(
        SHEET.replace('"monthly"', "[0.1, 0.1001]").replace("1.02", "0.1").replace("6", "2")
    )
    (path, fixings), today = closes(0), date(2027, 6, 23)
    product, *_ = market(today, path[183]).contract(**OWN, terms=sheet, fixings=fixings)
    assert product.state == {"wins": 2}


def test_without_fixings_the_row_must_say_what_has_happened(sheet):
    later, row = market(date(2027, 4, 1)), OWN | INITIAL
    assert "wins = '': is needed" in priced(row, later, terms=sheet, fails=True).message
    assert priced(row | {"wins": 3}, later, terms=sheet).price > priced(row | {"wins": 0}, later, terms=sheet).price + 4
    assert "--fixings" in priced(row | {"payoff": "one-star"}, later, fails=True).message


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"coupon": 0.02}, "is no term of sheet"),
        ({"strike": 0.9}, "is no term of sheet"),
        ({"barrier_lower1": 60}, "must be empty for a note"),
        ({"gearing": "1 2 3"}, "each of the 2 dates of rule 2; it has 3"),
        ({"cliquet_cap": 0.1}, "not a known term"),
        ({"payoff": "sheat"}, "did you mean sheet"),
        ({"payoff": "worst-of-note", "floor": 0.9}, "is no term of worst-of-note"),
        ({"payoff": "phoenix", "coupon": 2}, "write 2%"),
    ],
)
def test_a_cell_that_would_be_ignored_or_misread_spoils_its_row(sheet, cells, message):
    with pytest.warns(mg.AccuracyWarning):
        found = mg.price_frame(pd.DataFrame([OWN | cells, OWN]), market=market(), terms=sheet, tol=0.1)
    assert list(found.status) == ["invalid", "ok"] and message in found.message[0]


def test_a_file_may_not_hide_a_payoff_or_a_column(tmp_path):
    for name, text, message in [
        ("call", SHEET, "no built-in payoff"),
        ("own", SHEET.replace("floor", "rate"), "the column rate"),
    ]:
        (path := tmp_path / f"{name}.toml").write_text(text)
        with pytest.raises(mg.InputError, match=message):
            mg.price_frame(pd.DataFrame([OWN]), market=market(), terms=path)


def test_a_book_parses_each_file_once(sheet):
    rule_set.rule_set_of.cache_clear()
    rows = [OWN | {"floor": k / 100, "maturity": f"{12 + k}m"} for k in range(20)]
    assert set(mg.price_frame(pd.DataFrame(rows), market=market(), terms=sheet, tol=1).status) == {"ok"}
    assert rule_set.rule_set_of.cache_info().misses == 2  # As it is loaded, and for rows on two assets.


def test_the_commands(sheet, tmp_path, capsys):
    (file := tmp_path / "market.toml").write_text("valuation_date = 2026-12-21\n" + market().text)
    (book := tmp_path / "book.csv").write_text(
        "payoff;asset1;asset2;notional;start;maturity;Floor;gearing;target\n"
        "sheet;A;B;100;21.12.2026;1y;0,8;1,5 2,5;104\n"
    )
    flags = "--market", file, "--terms", sheet, "--tol", 0.01
    exact = mg.price(*market().contract(**OWN, floor=0.8, gearing=(1.5, 2.5), terms=sheet), tol=0.01).price
    code, out, _ = run_cli(capsys, "price", book, *flags, "--carry", "target")
    assert code == 0 and [(own["floor"], own["gearing"], float(own["price"])) for own in rows_of(out)] == [
        ("0.8", "1.5 2.5", exact)
    ]
    code, out, _ = run_cli(capsys, "price", book, *flags, "--solve-for", "floor")
    assert code == 0 and [float(own["price"]) for own in rows_of(out)] == pytest.approx([104], abs=0.02)
    assert run_cli(capsys, "price", book, *flags, "--solve-for", "flor")[0] == 2
    words = [word for name, own in OWN.items() for word in (f"--{name}", own)]
    code, out, _ = run_cli(capsys, "quote", *words, *flags, "--set", "floor=80%", "gearing=1.5 2.5")
    assert code == 0 and float(out.split()[1]) == pytest.approx(exact)
    code, out, _ = run_cli(capsys, "describe", book, *flags[:4], "--carry", "target")
    assert code == 0 and re.search(
        r"rule 3 +if wins is at or above 6: pay the notional × 1; end\n +on +2027-09-21", out
    )
    assert re.search("state wins +0 today; it may become 1 2 3", out) and re.search("gearing +1.5 2.5", out)
    (scenarios := tmp_path / "scenarios.csv").write_text("scenario,factor,item,shift\nlater,days,all,70\n")
    assert (
        run_cli(
            capsys, "risk", book, *flags, "--carry", "target", "--scenarios", scenarios, "-o", tmp_path / "risk.csv"
        )[0]
        == 0
    )


def test_days_that_pass_are_each_observed_in_their_turn():
    product = mg.Terms.load("range-accrual", notional=100, initial=100, maturity=0.25, accrual=0.01)
    model = mg.Merton(sigma=0.2, rate=0.03)
    rest = mg.Terms.load("range-accrual", notional=100, initial=100, maturity=0.25 - 3 / 52, accrual=0.01, accrued=3)
    assert mg.price(product.later(3 / 52), model, 90).price == pytest.approx(mg.price(rest, model, 90).price, abs=2e-3)
    assert mg.price(product.later(1), model, 90).price == pytest.approx(113)


def test_the_manual_lists_the_library():
    text = (ROOT / "docs" / "terms.md").read_text("utf-8")
    assert all(f"[`{own.stem}`]" in text for own in LIBRARY.glob("*.toml"))


def test_rows_on_three_assets_need_no_jump_columns_if_only_others_jump():
    two = {"payoff": "protected", "notional": 100, "maturity": 1, "rate": 0.03, "rho": 0.5} | INITIAL
    two |= {"s1": 100, "s2": 50, "sigma1": 0.2, "sigma2": 0.3}
    jumps = {"jump_intensity": 1, "jump_rho": 0} | {f"jump_{own}{k}": 0.1 for own in ("mean", "vol") for k in (1, 2)}
    three = two | {"s3": 20, "initial3": 20, "sigma3": 0.2, "rho13": 0.5, "rho23": 0.5}
    with pytest.warns(mg.AccuracyWarning):
        found = mg.price_frame(pd.DataFrame([two | jumps, three, three | jumps]), tol=0.5)
    assert list(found.status) == ["ok", "ok", "invalid"] and "give all ten" in found.message[2]
