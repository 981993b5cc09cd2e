"""Closes in any usual layout give the same note, and closes that cannot be right spoil the rows that need them."""

from datetime import date, timedelta

import pytest

import merton_gpu as mg

from .desk import CLOSES, DAYS, LIVE, NEW, START, long_frame, note_of, priced

A, B = CLOSES.values()
ROW = LIVE | {"coupon_level": 0.99, "memory": "yes"}
LOW = date(2026, 11, 18)


def text(header, line):
    return header + "\n" + "".join(f"{line(day, A[day], B[day])}\n" for day in DAYS)


LAYOUTS = {
    "wide": text("date,AAA,unused,BBB", lambda day, a, b: f"{day},{a},,{b}"),
    "wide, dates last": text("BBB,AAA,date", lambda day, a, b: f"{b},{a},{day}"),
    "wide, continental": text("Date;AAA;BBB", lambda day, a, b: f"{day:%d/%m/%Y};{a};{b}".replace(".", ",")),
    "fields over tickers": text(
        "Price,Adj Close,Adj Close,Close,Close\nTicker,AAA,BBB,AAA,BBB\nDate,,,,",
        lambda day, a, b: f"{day},{a / 2},{b / 2},{a},{b}",
    ),
    "tickers over fields": text(
        "Ticker,AAA,AAA,BBB,BBB\nPrice,Open,Close,Open,Close\nDate,,,,", lambda day, a, b: f"{day},1,{a},1,{b}"
    ),
    "a terminal's sheet": text(
        "Start Date,11/2/2026,\n,,\n,AAA US Equity,BBB US Equity\nDates,PX_LAST,PX_LAST",
        lambda day, a, b: f"{day:%m/%d/%Y},{a},{b}",
    ),
    "joined names": text("Date,AAA.Open,AAA.Close,BBB.Open,BBB.Close", lambda day, a, b: f"{day},1,{a},1,{b}"),
    "long, with markets": text(
        "<TICKER>,<DATE>,<OPEN>,<CLOSE>", lambda day, a, b: f"AAA.US,{day:%Y%m%d},1,{a}\nBBB.US,{day:%Y%m%d},1,{b}"
    ),
}


def changed(factor, first, last=date.max, asset="AAA"):
    own = {day: close * (factor if first <= day <= last else 1) for day, close in CLOSES[asset].items()}
    return long_frame(CLOSES | {asset: own})


@pytest.fixture(scope="module")
def plain():
    note = note_of(ROW, fixings=long_frame())
    assert (note.initial, note.missed_coupons, note.knocked_in) == ((100, 50), 0.01, False)
    return note


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_note(layout, plain, tmp_path):
    (tmp_path / "closes.csv").write_text(LAYOUTS[layout])
    assert note_of(ROW, fixings=tmp_path / "closes.csv") == plain


def test_a_file_for_each_asset_is_named_for_it(plain, tmp_path):
    (tmp_path / "AAA.csv").write_text(text("Date,Adj Close,Close", lambda day, a, _: f"{day} 00:00:00-05:00,1,{a}"))
    (tmp_path / "BBB.csv").write_text(text("Date,Close/Last,Volume", lambda day, _, b: f"{day:%m/%d/%Y},${b},7"))
    assert note_of(ROW, fixings=tmp_path) == note_of(ROW, fixings=sorted(tmp_path.iterdir())) == plain
    with pytest.raises(mg.InputError, match="names no asset"):
        note_of(ROW, fixings=(tmp_path / "AAA.csv").rename(tmp_path / "download.csv"))


@pytest.mark.parametrize(
    ("header", "message"), [("asset,date,adj_close", "(?i)adjusted"), ("asset,date,open", "lack.*close")]
)
def test_a_refusal_names_what_is_missing(header, message, tmp_path):
    (tmp_path / "closes.csv").write_text(text(header, lambda day, a, _: f"AAA,{day},{a}"))
    with pytest.raises(mg.InputError, match=message):
        note_of(ROW, fixings=tmp_path / "closes.csv")


@pytest.mark.parametrize(
    ("closes", "columns", "message"),
    [
        (lambda: changed(4, START, LOW), {}, "AAA on 2026-11-19.*0.25 times the close before"),
        (lambda: changed(0.01, LOW, LOW + timedelta(2)), {}, "split or a change of units"),
        (lambda: changed(100, START), {}, "the spot of AAA"),
        (lambda: changed(0.97, START, LOW), {"initial1": 100}, "initial1.*1.031 times the close"),
        (long_frame, {"initial1": 400}, "4 times the close of AAA on the start"),
        (lambda: long_frame().assign(date=lambda own: own["date"] - timedelta(1)), {}, "closes on Sundays"),
        (lambda: changed(0.73, LOW, LOW), {"knock_in": 0.75, "knocked_in": "no"}, "show a knock-in on 2026-11-18"),
    ],
)
def test_closes_that_cannot_be_right_spoil_only_the_rows_that_need_them(closes, columns, message):
    result = priced(ROW | columns, NEW, fixings=closes())
    assert list(result["status"]) == ["invalid", "ok"] and result["message"].str.contains(message)[0]


def test_a_real_fall_can_be_confirmed():
    closes = changed(2, START, LOW)
    note = note_of(ROW | {"confirmed_dates": "2026-11-19"}, fixings=closes)
    assert note.knocked_in and note.initial == (200, 50)


def test_a_continuous_barrier_sees_a_close_when_the_other_market_is_shut():
    holiday = date(2026, 11, 26)
    closes = changed(0.73, holiday, holiday, "BBB").query("asset == 'BBB' or date != @holiday")
    assert note_of(ROW | {"calendar": "XNYS XECB", "knock_in": 0.75}, fixings=closes).knocked_in
