"""A note's row is priced as its term sheet means it, or is invalid and says what to type."""

import math
import re
from datetime import date

import pytest

import merton_gpu as mg

from ..helpers import rows_of, run_cli
from .desk import LIVE, MARKET, NEW, TEXT, long_frame, note_of, priced

LISTED = "2027-03-21 2027-06-21 2027-09-21 2027-12-21"


@pytest.mark.parametrize(
    "cell", ["90%", 0.9, "2027-06-21", "6m", "quarterly", "yes", True, "T+2", "USD 1,000", "90% 85%"]
)
def test_an_unknown_column_that_reads_as_a_term_spoils_the_rows_that_fill_it(cell):
    rows = NEW, NEW | {"capital_protection": cell}
    result = priced(*rows)
    assert list(result["status"]) == ["ok", "invalid"] and "--carry capital_protection" in result["message"][1]
    carried = priced(*rows, carry="capital_protection")
    assert list(carried["price"]) == [result["price"][0]] * 2 and carried["capital_protection"][1] == cell


def test_labels_and_free_text_are_carried():
    labels = {"trade_id": 17, "Trade Date": "2026-12-18", "isin": "XS1", "ccy": "USD", "colour": "pale green"}
    assert priced(NEW | labels)["price"][0] == priced(NEW)["price"][0]


def test_the_command_carries_what_it_is_told_to(tmp_path, capsys):
    row = NEW | {"expected": 97, "coupon_level": 5}
    (tmp_path / "market.toml").write_text(TEXT)
    (tmp_path / "book.csv").write_text(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")
    command = "price", tmp_path / "book.csv", "--market", tmp_path / "market.toml", "--relative-tol", 1e-3
    assert run_cli(capsys, *command)[0] == 1
    code, out, _ = run_cli(capsys, *command, "--carry", "expected", "coupon_level")
    assert code == 0 and float(rows_of(out)[0]["price"]) == pytest.approx(priced(NEW)["price"][0])
    code, _, err = run_cli(capsys, *command, "--carry", "expcted")
    assert code == 2 and "is no column of the book" in err


def test_the_usual_other_names_are_read():
    row = NEW | {"coupon_level": 0.8, "call_level": 1.05}
    names = {"notional": "Nominal", "start": "Strike Date", "maturity": "Tenor", "coupon_level": "coupon_barrier"}
    names |= {"call_level": "Autocall Trigger", "knock_in": "KI Level", "asset1": "Underlying 1"}
    result = priced({names.get(name, name): cell for name, cell in row.items()})
    assert result["price"][0] == priced(row)["price"][0] and "Autocall Trigger" in result


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"observation_times": "3M"}, "write quarterly, or 2027-03-21"),
        ({"maturity": "13m"}, "paid whole for the period to 2028-01-21.*coupon_pa"),
        ({"observation_times": "2027-03-21 2027-06-21 2027-09-21 2027-10-21", "maturity": "10m"}, "paid whole"),
        ({"start": None, "initial1": 96.5, "initial2": 51.75, "maturity": 1.01}, "paid whole"),
        ({"call_level": "1 1 1"}, "each of the 4 observations"),
        ({"start": None, "initial1": 90, "initial2": 50, "call_level": "1 1 1 1 1"}, "it has 5"),
        ({"knock_in": None, "knock_in_times": None, "strike": 0.9}, "acts once the note is knocked in"),
        ({"knock_in": None}, "knock_in_times.*does nothing without knock_in"),
        ({"memory": "yes"}, "does nothing without coupon_level"),
        ({"cap": "30%"}, "does nothing without participation"),
        ({"call_premium": "3%"}, "does nothing without call_level"),
        ({"payment_calendar": "XECB"}, "does nothing without a payment_lag"),
        ({"issuer_call_times": "2027-06-16"}, "2027-06-16.*5 days before an observation"),
        ({"issuer_call_times": "2027-06-24"}, "3 days after an observation"),
        ({"call_level": 1, "first_call": "2027-06-24"}, "write 2027-06-21; if not, 2027-09-21"),
        ({"call_level": 1, "first_call": 6}, "for months write 6m"),
        ({"observation_times": LISTED, "maturity": "2027-12-24"}, "last payment date"),
        ({"observation_times": "monthly", "coupon": "10.2%"}, "122% a year.*coupon_pa"),
        ({"coupon_pa": "8%"}, "cannot be given with coupon"),
        ({"payment_lag": 1}, "for days write 1d"),
        (LIVE | {"initial1": 100, "initial2": 50}, "knocked_in.*is needed.*--fixings"),
        (LIVE | {"maturity": 1.5}, "may count from today or from the start"),
        ({"calendar": "USD"}, "USNY may serve"),
    ],
)
def test_a_slip_is_refused_with_what_to_type(columns, message):
    row = priced(NEW | columns).iloc[0]
    assert row["status"] == "invalid" and re.search(message, row["message"])


def test_a_maturity_just_after_the_last_observation_earns_no_coupon_in_python():
    with pytest.raises(mg.InputError, match=r"3\.7 days after the last observation"):
        mg.WorstOfNote(notional=100, initial=100, maturity=1.01, observation_times=(0.5, 1), coupon=0.03)


def test_a_yearly_coupon_accrues_pro_rata_and_can_be_solved_for():
    yearly = NEW | {"coupon": None, "coupon_pa": "12%", "maturity": "13m"}
    assert note_of(yearly).coupon == pytest.approx([0.03, 0.03, 0.03, 0.03, 0.01])
    assert note_of(yearly | {"maturity": "2027-07-11"}).coupon == pytest.approx([0.03, 0.03, 0.12 * 20 / 365])
    target = priced(yearly)["price"][0]
    solved = priced(yearly | {"coupon_pa": None, "target": target}, solve_for="coupon_pa")
    assert solved["coupon_pa"][0] == pytest.approx(0.12, abs=1e-3)


def test_listed_dates_may_start_with_a_short_period_and_move_off_a_holiday():
    row = LIVE | {"observation_times": "2026-11-26 2027-02-26 2027-05-26", "maturity": "2027-05-26", "calendar": "XNYS"}
    closes = long_frame().query("date != @holiday", local_dict={"holiday": date(2026, 11, 26)})
    row |= {"call_level": 1.2}
    moved = row | {"observation_times": "2026-11-27 2027-02-26 2027-05-26"}
    assert note_of(row, fixings=closes) == note_of(moved, fixings=closes)


def test_an_option_counts_its_tenor_from_its_start():
    put = {"payoff": "put", "asset1": "AAA", "strike": 100, "start": "2026-06-21", "maturity": "1y"}
    assert MARKET.contract(**put)[0].maturity == 182 / 365


def test_a_stock_and_a_forward_are_worth_their_formulas():
    rows = {"payoff": "stock", "asset1": "AAA"}, {"payoff": "forward", "asset1": "BBB", "strike": 60, "maturity": 2}
    result = priced(*rows, rows[1] | {"q1": 0.02}, rows[0] | {"strike": 90})
    forwards = [51.75 * math.exp(-2 * q) - 60 * math.exp(-0.06) for q in (0, 0.02)]
    assert list(result["price"][:3]) == pytest.approx([96.5, *forwards], abs=1e-6)
    assert list(result["delta1"][:3]) == pytest.approx([1, 1, math.exp(-0.04)], abs=1e-6)
    assert "must be empty for a stock" in result["message"][3]


def test_a_contract_that_outlives_a_curve_says_from_when():
    market = mg.Market(text=TEXT.replace("rate = 0.03", "rate = { 6m = 0.03, 1y = 0.031 }"))
    result = priced(NEW, NEW | {"maturity": "2y"}, market=market)
    assert list(result["status"]) == ["ok", "ok"] and not result["message"][0]
    assert "extrapolated: the rate from 2027-12-21" in result["message"][1]
