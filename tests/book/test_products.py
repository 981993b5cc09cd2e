"""Barriers, notes, curves, dates and market files in books."""

import datetime as dt
import json
from dataclasses import replace

import pytest

import merton_gpu as mg
from merton_gpu.book import journal
from merton_gpu.book.book import Book
from merton_gpu.book.table import ReadOptions, table_of

from ..helpers import PLAIN, barrier_option, option, phoenix, rows_of, run_cli
from ..references.lazily import pd

TODAY = dt.date(2026, 12, 21)
MARKET_CELLS = {"s1": 100, "s2": 95, "rate": 0.05, "sigma1": 0.2, "sigma2": 0.3, "rho": 0.5}
PUT = {"payoff": "put-on-min", "strike": 100, "maturity": 1}
NOTE = {"payoff": "Worst-of note", "maturity": 1, "notional": 100, "initial1": 100, "initial2": 100, "coupon": "2%"}
NOTE |= {"observation_times": "Quarterly", "coupon_level": "70%", "memory": "yes", "call_level": "100%"}
NOTE |= {"knock_in": "60 %", "knock_in_times": "quarterly"}
MARKET = """valuation_date = 2026-12-21
rate = 0.05
[assets.ALPHA]
spot = 100
sigma = 0.2
[assets.BETA]
spot = 95
sigma = 0.3
[assets.GAMMA]
spot = 10
sigma = { 0.5 = 0.3, 21.12.2027 = 0.35 }
cash_dividends = { 2026-01-05 = 9, 3m = 0.5 }
[[pairs]]
assets = ["BETA", "ALPHA"]
rho = 0.5
"""


def read(*rows, today=TODAY, order=None, base=MARKET_CELLS, market=None):
    """Each row's contract, or its error."""
    book = Book(
        table_of(pd.DataFrame([base | row for row in rows], dtype=object)),
        ReadOptions(date_order=order),
        market=market,
        today=today,
    )
    return [contract for *_, contract in book.parsed()]


def test_a_mixed_book():
    barrier = {"barrier_lower1": 70, "barrier_upper2": "$130", "barrier_knock": "Knock-In", "barrier_times": "0.5 1"}
    steps = {"call_level": "inf 100%; 95% 0.9", "strike": "80%", "knock_in_times": "continuous", "payment_lag": "5d"}
    curves = {"rate": "0.5:3.1% 1y:0.033", "cash_dividends2": "2027-03-21:1.5 0.75:2"}
    found = read(
        PUT | {"notional": 1e6, "coupon": "n/a"}, PUT | barrier | {"digital": 5}, NOTE, NOTE | steps, PUT | curves
    )
    assert [own.terms for own in found[:4]] == [
        option(),
        barrier_option(terms={"digital": 5}, lower=(70, None), upper=(None, 130), knock="in", times=(0.5, 1)),
        phoenix(),
        phoenix(call_level=(float("inf"), 1, 0.95, 0.9), strike=0.8, knock_in_times=None, payment_lag=5 / 365),
    ]
    rates = mg.Curve(times=(0.5, 1), values=(0.031, 0.033))
    assert found[4].model == replace(PLAIN, rate=rates, cash_dividends=([], [(90 / 365, 1.5), (0.75, 2)]))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (NOTE | {"knock_in": 60}, "knock_in = 60.0: must be from 0 to 5; it is a fraction"),
        (NOTE | {"barrier_lower1": 60}, "barrier_lower1 = 60: is a term of an option"),
        (NOTE | {"exercise": "american"}, "must be empty for a note"),
        (NOTE | {"initial2": None}, "initial2 = '': is required for a note"),
        (NOTE | {"memory": "maybe"}, "must be yes or no"),
        (PUT | {"knock_in": 0.6}, "is a term of a note"),
        (PUT | {"barrier_lower2": 110, "barrier_upper2": 90}, "barrier_lower2 = 110.0: must be below"),
        (PUT | {"barrier_lower1": "60%"}, "not a percentage"),
        (PUT | {"barrier_knock": "in"}, "needs a lower or an upper level"),
        (PUT | {"rate": "1:0.03 0.5:0.02"}, "rate = '1:0.03 0.5:0.02': its times must rise"),
        (PUT | {"cash_dividends1": "2.5"}, "pairs of time:value"),
        (PUT | {"maturity": 46773}, "serial number for 2028-01-21"),
        (PUT | {"maturity": "2026-12-20"}, "has expired"),
        (PUT | {"maturity": "2027-02-30"}, "no date of the calendar"),
        (PUT | {"maturity": "1/2/2028"}, "--date-order"),
    ],
)
def test_a_bad_cell_spoils_only_its_row(row, cause):
    bad, good = read(row, NOTE)
    assert cause in bad and good.terms == phoenix()


@pytest.mark.parametrize("column", ["coupon_levl", "Autocall trigr", "barier_lower1", "KI lvl", "obs dts"])
def test_a_misspelt_term_is_not_carried_in_silence(column):
    plain = {name: NOTE[name] for name in ("payoff", "maturity", "notional", "initial1", "initial2")}
    try:
        (message,) = read(plain | {column: 0.7})
    except mg.InputError as error:
        message = str(error)
    assert column in message and "--carry" in message


def test_without_a_note_its_columns_are_carried_as_they_were():
    frame = pd.DataFrame([MARKET_CELLS | PUT | {"Notional": "1,5", "memory": "x", "Coupon %": 4}])
    priced = mg.price_frame(frame)
    assert list(priced.columns[: frame.shape[1]]) == list(frame.columns) and priced["status"][0] == "ok"


@pytest.mark.parametrize(
    "cell",
    [
        *("2028-01-21", "21.01.2028", "1/21/2028", "21/1/2028", "21-Jan-2028", "21-JAN-28", "21 January 2028"),
        *("Jan 21, 2028", "2028/01/21", "2028-01-21 00:00:00", "2028-01-21T23:30:00-08:00", "13m", "1y1m", "396d"),
        *(dt.date(2028, 1, 21), dt.datetime(2028, 1, 21, 17), "a timestamp in Tokyo"),
    ],
    ids=str,
)
def test_a_date_however_it_is_written(cell):
    cell = pd.Timestamp("2028-01-21 00:30", tz="Asia/Tokyo") if "Tokyo" in str(cell) else cell
    listed = [cell] if not isinstance(cell, str) else f"2027-06-21 {cell}"
    (found,) = read(PUT | {"maturity": cell, "exercise": "bermudan", "exercise_times": listed})
    assert found.option.maturity == found.option.exercise_times[-1] == 396 / 365


def test_the_order_of_day_and_month_is_settled_from_the_whole_book():
    def days(*rows, **options):
        return round(365 * read(PUT | {"maturity": "1/2/2027"}, *rows, **options)[0].option.maturity)

    assert days(PUT | {"cash_dividends1": "13/1/2027:1"}) == days(order="dmy") == 42
    assert days(PUT | {"maturity": "1/13/2027"}) == days(order="mdy") == 12


def test_a_date_needs_a_valuation_date():
    assert "no valuation date" in read(PUT | {"maturity": "2028-01-21"}, today=None)[0]


def test_a_schedule_counts_back_on_the_calendar_and_past_dates_drop_out():
    monthly, daily, live = read(
        NOTE | {"maturity": "2027-03-31", "observation_times": "monthly"},
        NOTE | {"maturity": "2026-12-29", "knock_in_times": "daily"},
        NOTE
        | {
            "maturity": "2027-06-21",
            "observation_times": "2026-06-21,2026-12-21,2027-06-21",
            "call_level": "1 0.9 0.8",
            "missed_coupons": 0,
        },
    )
    assert [round(365 * time) for time in monthly.terms.observation_times] == [10, 41, 69, 100]
    assert [round(365 * time) for time in daily.terms.knock_in_times] == [1, 2, 3, 4, 7, 8]
    assert (live.terms.observation_times, live.terms.call_level) == ((0, 182 / 365), (0.9, 0.8))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_result_reads_back_as_it_was_priced(suffix, tmp_path, capsys):
    rows = [
        NOTE | {"maturity": "21.03.2027", "coupon": "1,5%"},
        PUT | {"maturity": "6m", "rate": "0,25:3% 21.12.2027:0,04"},
    ]
    pd.DataFrame([MARKET_CELLS | row for row in rows]).replace({0.05: "0,05"}).to_csv(
        tmp_path / "book", sep=";", decimal=",", index=False
    )
    flags, output = ("--valuation-date", "2026-12-21", "--tol", 0.05), tmp_path / f"out.{suffix}"
    first = rows_of(run_cli(capsys, "price", tmp_path / "book", *flags)[1])
    assert run_cli(capsys, "price", tmp_path / "book", "-o", output, *flags)[0] == 0
    again = rows_of(run_cli(capsys, "price", output, *flags)[1])
    assert [row["price"] for row in again] == [row["price"] for row in first]
    assert (first[0]["maturity"], first[1]["rate"]) == ("2027-03-21", "0.25:0.03 2027-12-21:0.04")


def test_quote_takes_every_column_as_a_flag(capsys):
    flags = [word for name, cell in (MARKET_CELLS | NOTE).items() for word in (f"--{name.replace('_', '-')}", cell)]
    code, out, _ = run_cli(
        capsys, "quote", *flags, "--call-level", "inf", 1, 1, 1, "--knocked-in", "--tol", 0.05, "--json"
    )
    note = phoenix(call_level=(None, 1, 1, 1), knocked_in=True)
    assert code == 0 and json.loads(out)["price"] == mg.price(note, PLAIN, (100, 95), tol=0.05).price


def test_a_market_fills_the_cells_that_are_empty():
    market, pair = mg.Market(text=MARKET), {"asset1": "ALPHA", "asset2": "beta"}
    rows = (
        pair,
        pair | {"sigma2": 0.4, "s1": 90},
        pair | {"asset2": "BETTA"},
        pair | {"asset2": "GAMMA"},
        pair | {"asset2": "GAMMA", "rho": 0},
    )
    plain, overridden, misspelt, unpaired, paired = read(*rows, base=PUT, market=market)
    assert (
        (plain.model, plain.spot) == (PLAIN, (100, 95)) == (market.model("ALPHA", "BETA"), market.spot("ALPHA", "BETA"))
    )
    assert (overridden.model.sigma, overridden.spot) == ((0.2, 0.4), (90, 95))
    assert "the nearest is BETA" in misspelt and "ALPHA and GAMMA" in unpaired and "[[pairs]]" in unpaired
    assert paired.model.sigma[1] == mg.Curve(times=(0.5, 1), values=(0.3, 0.35))
    assert paired.model.cash_dividends[1][1] == (90 / 365, 0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma = 0.2", "sigmma = 0.2", "a key of assets.ALPHA = 'sigmma': is not known; the nearest is sigma"),
        ("rate =", "rates =", "the nearest is rate"),
        (
            '"BETA", "ALPHA"',
            '"BETA", "ALFA"',
            "pairs[1].assets = 'ALFA': is not an asset of the market; the nearest is ALPHA",
        ),
        (
            "0.5 = 0.3, 21.12.2027",
            '2y = 0.3, "21.12.2027"',
            "a key of assets.GAMMA.sigma = '21.12.2027': is out of order: it must come later than 2y",
        ),
        ("0.35", "0.1", "assets.GAMMA.sigma = (0.3, 0.1): its total variance"),
        ("sigma = 0.2", "sigma = 20", "for 20% write 0.2"),
        ("rate = 0.05", "rate = 0.05\nformat = 2", "format 1"),
        ("rate = 0.05", "rate = 5%", "not valid TOML"),
        ("valuation_date = 2026-12-21", "", "no valuation date"),
    ],
)
def test_a_bad_market_names_the_place(old, new, message):
    with pytest.raises(mg.InputError) as raised:
        mg.Market(text=MARKET.replace(old, new))
    assert message in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_market_as_windows_saves_it_prices_a_frame(encoding, tmp_path):
    (path := tmp_path / "market.toml").write_text(MARKET, encoding, newline="\r\n")
    frame = pd.DataFrame([PUT | {"asset1": "ALPHA", "asset2": "BETA", "maturity": pd.Timestamp("2027-12-22")}])
    priced = mg.price_frame(frame, market=mg.Market.load(path), valuation_date="2026-12-22")
    assert priced["price"][0] == pytest.approx(mg.reference_price(option(), PLAIN, (100, 95)), abs=1e-3)


def test_resume_notices_a_changed_market(tmp_path, capsys, monkeypatch):
    (market := tmp_path / "market.toml").write_text(MARKET)
    (book := tmp_path / "book.csv").write_text("asset1,asset2,payoff,strike,maturity\nALPHA,BETA,put-on-min,100,1y\n")
    command = "price", book, "--market", market, "-o", tmp_path / "out.csv"
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "results", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
        assert run_cli(capsys, *command)[0] == 130
    assert "valuation_date was 2026-12-21" in run_cli(capsys, *command, "--resume", "--valuation-date", "2026-12-22")[2]
    market.write_text(MARKET.replace("spot = 95", "spot = 96"))
    assert "the market has changed" in run_cli(capsys, *command, "--resume")[2]
    market.write_text(MARKET)
    assert "resuming after 1 of 1" in run_cli(capsys, *command, "--resume")[2]
