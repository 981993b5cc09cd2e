"""A book gives the same prices however it was saved, or a message that names the cause."""

import csv
import io
import re
import zipfile
from datetime import date

import pytest

import merton_gpu as mg
from merton_gpu.book.columns import RESULTS, SENSITIVITIES
from merton_gpu.book.numbers import parse_number

from ..helpers import PLAIN, option, rows_of, run_cli
from ..references.lazily import openpyxl, pd

HEADER = [
    "id",
    "payoff",
    "exercise",
    "exercise_times",
    "s1",
    "s2",
    "strike",
    "maturity",
    "rate",
    "sigma1",
    "sigma2",
    "rho",
    "q1",
]
ROWS = [
    ["Zürich", "put-on-min", "european", "", "1050.5", "990", "1000", "1", "0.05", "0.2", "0.3", "0.5", ""],
    [
        "b",
        "basket-call",
        "bermudan",
        "0.25 0.5",
        "600",
        "450.25",
        "1000",
        "0.75",
        "-0.01",
        "0.25",
        "0.125",
        "-0.4",
        "0.06",
    ],
]
EXPECTED = [
    (option(strike=1000), PLAIN, (1050.5, 990)),
    (
        option("basket-call", strike=1000, maturity=0.75, exercise="bermudan", exercise_times=(0.25, 0.5)),
        mg.Merton(sigma=(0.25, 0.125), rho=-0.4, rate=-0.01, dividend=(0.06, 0)),
        (600, 450.25),
    ),
]


def text(rows=(HEADER, *ROWS), delimiter=",", ending="\n"):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator=ending).writerows(rows)
    return buffer.getvalue()


def changed(**cells):
    """The first row with other cells; a new name adds a column."""
    row = dict(zip(HEADER, ROWS[0], strict=True)) | cells
    return text([row.keys(), row.values()])


@pytest.fixture(scope="module")
def prices():
    return [quote.price for quote in mg.price_many(EXPECTED, tol=0.5)]


@pytest.fixture
def price(capsys, tmp_path):
    def run(content, *flags):
        book = content
        if isinstance(content, str | bytes):
            (book := tmp_path / "book.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        code, out, err = run_cli(capsys, "price", book, "--tol", 0.5, *flags)
        return code, rows_of(out), err

    return run


GERMAN = text(delimiter=";").replace(".", ",")
FORMS = {
    **{
        encoding: text().encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": text(delimiter="\t"),
    "CRLF": text(ending="\r\n"),
    "CR": text(ending="\r"),
    "no last newline": text().rstrip(),
    "decimal commas": GERMAN,
    "decimal commas and thousands": GERMAN.replace("1050,5", "1.050,5").replace("1000", "1.000"),
    "quoted decimal commas": text([[cell.replace(".", ",") for cell in row] for row in (HEADER, *ROWS)]),
    "thousands": text().replace("1050.5", '"1,050.5"').replace("1000", '"1,000"'),
    "thin spaces and apostrophes": text().replace("1050.5", "1\u202f050.5").replace("1000", "1'000"),
    "percent": text().replace("0.05,", "5%,").replace("0.125", "12.5 %").replace("-0.01", "−1%"),
    "accounting": text().replace("-0.4", "(0.4)").replace("990", "$990.00"),
    "case and spacing": text()
    .replace("sigma1", " Sigma 1")
    .replace("exercise_times", "EXERCISE TIMES")
    .replace("put-on-min", "Put On_Min ")
    .replace("bermudan", "BERMUDAN"),
    "spaces after commas": text().replace(",", ", "),
    "column order": text([row[::-1] for row in (HEADER, *ROWS)]),
    "blank rows": "\n" + text([HEADER, [], ROWS[0], [""] * 13, ROWS[1], [" "]]),
    "a title": 'sep=,\n"Book of 3 March, desk 7\n\n' + text(),
    "trailing delimiters": text().replace("\n", ",,\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_prices_and_reads_back(price, prices, tmp_path, form):
    assert price(FORMS[form], "-o", tmp_path / "out.csv")[0] == 0
    code, again, _ = price(tmp_path / "out.csv")
    for rows in (rows_of((tmp_path / "out.csv").read_text(encoding="utf-8")), again):
        assert [float(row["price"]) for row in rows] == prices
        assert rows[0]["id"] == "Zürich"
        assert list(rows[0])[len(HEADER) :] == list(RESULTS[2])
    assert code == 0


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1,234", ".", 1234),
        ("1,234", ",", 1.234),
        ("0,125", None, 0.125),
        ("1.234.567,8", None, 1234567.8),
        ("1,00,000", ".", 1e5),
        ("1,5E-3", ",", 0.0015),
        ("7.1%", None, 0.071),
        ("５", ".", 5),
    ],
)
def test_numbers(cell, decimal, value):
    assert parse_number("rate", cell, decimal) == value


@pytest.mark.parametrize(
    "cell", ["1_000", "1,2,3", "1..2", "0x10", "nan", "inf", "--1", "1e", "%", "12 5", "5%%", "1/2"]
)
def test_what_is_not_a_number(cell):
    with pytest.raises(mg.InputError, match="rate"):
        parse_number("rate", cell, None)


def test_an_ambiguous_number_names_the_flag_that_settles_it(price):
    book = "payoff;s1;s2;strike;maturity;rate;sigma1;sigma2;rho\nbasket-put;1.250;0;2000;0;5%;20%;30%;0\n"
    code, rows, _ = price(book)
    assert code == 1 and re.search(r"s1 = '1.250': may mean 1.25 or 1250.*--decimal", rows[0]["message"])
    assert [price(book, "--decimal", mark)[1][0]["price"] for mark in ("point", "comma")] == ["1998.75", "750.0"]


def test_another_code_page_can_be_named(price):
    book = changed(id="Москва").encode("cp1251")
    assert "--encoding" in price(book)[2]
    assert price(book, "--encoding", "cp1251")[1][0]["id"] == "Москва"


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"sigma1": "20"}, "sigma1 = 20.0: must be from 0 to 5; it is a fraction"),
        ({"s2": "-3"}, "s2 = -3.0"),
        ({"q1": "n/a"}, "q1 = 'n/a'"),
        ({"strike": ""}, "strike = '': is required"),
        ({"strike": "100%"}, "not a percentage"),
        ({"maturity": "2027-03-19"}, "no valuation date"),
        ({"rho": "1e999"}, "rho = inf"),
        ({"payoff": "straddle"}, "must be one of call-on-min"),
        ({"exercise_times": "0.5"}, "only with exercise"),
        ({"id": "x" * 40_000}, "40000 characters"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_row_is_explained_and_the_others_are_priced(price, prices, cells, message):
    code, rows, err = price(changed(**cells) + text(ROWS[1:]))
    assert code == 1 and "row 2: " in err
    assert (rows[0]["status"], rows[0]["price"]) == ("invalid", "") and message in rows[0]["message"]
    assert (rows[1]["status"], float(rows[1]["price"])) == ("ok", prices[1])


def test_rows_of_the_wrong_length_and_incomplete_jumps(price):
    rows = price(text([HEADER, ROWS[0][:-1], [*ROWS[0], "5"]]))[1]
    assert "cut off" in rows[0]["message"] and "beyond the header" in rows[1]["message"]
    jumps = {
        "jump_intensity": "1",
        "jump_mean1": "0.1",
        "jump_mean2": "0",
        "jump_vol1": "",
        "jump_vol2": "0",
        "jump_rho": "0",
    }
    assert "jump_vol1" in price(changed(**jumps))[1][0]["message"]


@pytest.mark.parametrize(
    ("book", "message"),
    [
        (text().replace("sigma1", "sigam1"), "'sigam1': looks like sigma1"),
        (text().replace("q1", "dividend1"), "'dividend1': looks like q1"),
        (text().replace("q1", "Q1 (annual)"), "looks like q1"),
        (text().replace("q1", "q1 (%)"), "no % in the header"),
        (text().replace("exercise,", "excercise,"), "looks like exercise"),
        (text().replace("exercise,", "style,"), "looks like exercise"),
        (changed(wieght2="2"), "looks like weight2"),
        (changed(w1="2"), "looks like weight1"),
        (changed(jump_freq="2"), "looks like jump_intensity"),
        (changed(Barrier="80"), "not supported"),
        (changed(RHO="0.1"), "appears twice"),
        (changed(jump_intensity="1"), "all six jump columns or none"),
        (text([row[:-2] for row in (HEADER, *ROWS)]), "lacks rho"),
        (text(ROWS), "lacks a row that names payoff"),
        (text().replace("Zürich", '"Zürich'), "line 2: a quotation mark"),
        (text().replace("Zürich", '"Zürich').replace("\nb,", '\n"b,'), "swallows"),
        ("", "is empty"),
        (b"PK\x03\x04 not a workbook", "not a readable xlsx"),
        (b"PAR1 not Parquet", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "save it as CSV"),
        (bytes(range(256)) * 9, "--encoding"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_a_book_that_cannot_be_trusted_is_refused(price, book, message):
    code, rows, err = price(book)
    assert (code, rows) == (2, []) and message in err


def test_other_columns_are_carried_through_and_named_once(price):
    code, rows, err = price(changed(desk='a,\n"b"', price="12.5", trade_date="2026-01-05", notional="1e6"))
    assert code == 0 and err.count("desk") == 1
    assert (rows[0]["desk"], rows[0]["input_price"], rows[0]["notional"]) == ('a,\n"b"', "12.5", "1e6")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_every_output_format_reads_back(price, prices, tmp_path, suffix):
    out = tmp_path / f"out{suffix}"
    assert (
        price(text([HEADER, *ROWS, ["bad", *ROWS[0][1:4], "oops", *ROWS[0][5:]]]), "-o", out, "--sensitivities")[0] == 1
    )
    _, rows, _ = price(out)
    assert [float(row["price"]) for row in rows[:2]] == prices
    assert (rows[2]["s1"], rows[2]["status"]) == ("oops", "invalid")
    assert not set(SENSITIVITIES[2]) & set(rows[0])


def test_text_stays_text_in_a_spreadsheet(price, tmp_path):
    book = changed(id="=1+1", note="@SUM(A1)", other="-5", **{"=HYPERLINK()": "\x07+x"})
    row = price(book)[1][0]
    assert (row["id"], row["note"], row["other"]) == ("'=1+1", "'@SUM(A1)", "-5") and "'=HYPERLINK()" in row
    price(book, "-o", tmp_path / "out.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active for cell in row]
    assert "=1+1" in [cell.value for cell in cells] and "f" not in {cell.data_type for cell in cells}


def test_text_stays_text_in_a_terminal(capsys, monkeypatch, tmp_path):
    (tmp_path / "book.csv").write_text(changed(id="[red]x\x1b[2J", **{"\x1b]0;title\x07": "1"}))
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    _, out, err = run_cli(capsys, "price", tmp_path / "book.csv", "--tol", 0.5)
    assert r"[red]x\x1b[2J" in out and "\x1b[2J" not in out and "\x1b" not in err


def test_workbooks_as_people_make_them(price, prices, tmp_path):
    workbook, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    workbook.active.append(["Read me"])
    sheet = workbook.create_sheet("trades")
    typed = [float(cell) if cell[:1].isdigit() else cell or None for cell in ROWS[0]]
    for row in (
        ["A title"],
        [],
        HEADER,
        typed,
        ROWS[1],
        [*typed[:-1], "=0.01*2"],
        [*typed[:7], date(2027, 1, 1), *typed[8:]],
    ):
        sheet.append(row)
    workbook.save(path)
    rows = price(path)[1]
    assert [float(row["price"]) for row in rows[:2]] == prices
    assert "q1 = '=0.01*2'" in rows[2]["message"] and "no valuation date" in rows[3]["message"]
    workbook.copy_worksheet(sheet)
    workbook.save(path)
    assert "--sheet" in price(path)[2]
    assert len(price(path, "--sheet", "trades")[1]) == 4


@pytest.mark.parametrize(
    ("on_load", "stored", "is_refused"),
    [(' fullCalcOnLoad="1"', 0, True), ("", 0, False), (' fullCalcOnLoad="1"', 0.0625, False)],
)
def test_a_formula_that_was_never_calculated_is_not_a_zero(price, tmp_path, on_load, stored, is_refused):
    """XlsxWriter stores a zero for each, and asks the spreadsheet to calculate on loading."""
    workbook, saved, path = openpyxl.Workbook(), io.BytesIO(), tmp_path / "book.xlsx"
    for row in ([*HEADER, "total"], [*ROWS[0][:-1], "=0.25^2", 1], [*ROWS[1], "=1+1"]):
        workbook.active.append(row)
    workbook.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            part = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{stored}</v>", source.read(name).decode())
            target.writestr(name, part.replace(' fullCalcOnLoad="1"', on_load))
    first, second = price(path)[1]
    assert second["status"] == "ok" and first["status"] == ("invalid" if is_refused else "ok")
    assert "never calculated" in first["message"] if is_refused else float(first["q1"]) == stored


def test_a_data_frame(prices):
    frame = pd.read_csv(io.StringIO(text([HEADER, *ROWS, [""] * len(HEADER)]))).set_axis(["x", "y", "x"])
    frame["exercise_times"] = [None, [0.25, 0.5], None]
    before = frame.copy()
    with pytest.warns(mg.AccuracyWarning, match="1 of 3 rows"):
        priced = mg.price_frame(frame, tol=0.5, sensitivities=True)
    assert list(priced.price[:2]) == prices and list(priced.status) == ["ok", "ok", "invalid"]
    assert priced.d_sigma2.iloc[0] == mg.sensitivities(*EXPECTED[0], tol=0.5).sigma[1]
    pd.testing.assert_frame_equal(priced[HEADER], before)
    pd.testing.assert_frame_equal(frame, before)
    assert list(mg.price_frame(priced[:2], tol=0.5).columns) == [*HEADER, *RESULTS[2]]
