from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.report import ladders, output

from ..helpers import PLAIN, barrier_option, option, rows_of, run_cli
from ..references import fourier_claims
from ..references.lazily import openpyxl, pd

ODD = "<script>alert(1)</script>"
MARKET = f"""rate = 0.05
assets = {{ A = {{ spot = 100, sigma = 0.2 }}, "{ODD}" = {{ spot = 95, sigma = 0.3 }} }}
pairs = [{{ assets = ["A", "{ODD}"], rho = 0.5 }}]
"""
BOOK = f"""id,quantity,asset1,asset2,payoff,strike,maturity
long,10,A,{ODD},put-on-min,100,1
short,-4,{ODD},A,spread-call,0,0.5
twice,1,A,A,basket-call,200,1
"""


def value(s1=100.0, s2=95.0, sigma1=0.2, later=0.0, **change):
    model = replace(PLAIN, sigma=(sigma1, 0.3), **change)
    return (
        10 * mg.reference_price(option(maturity=1 - later), model, (s1, s2))
        - 4 * mg.reference_price(option("spread-put", strike=0, maturity=0.5 - later), model, (s1, s2))
        + mg.reference_price(option("basket-call", strike=200, weights=(2, 0), maturity=1 - later), model, (s1, s2))
    )


@pytest.fixture
def report(tmp_path, capsys):
    def run(name, more="", *flags):
        (tmp_path / "market.toml").write_text(MARKET)
        (tmp_path / "book.csv").write_text(BOOK + more)
        code, _, err = run_cli(
            capsys, "risk", tmp_path / "book.csv", "--market", tmp_path / "market.toml", "-o", tmp_path / name, *flags
        )
        return code, tmp_path / name, err

    return run


def test_every_total_against_repricing_by_the_series(report):
    code, path, _ = report("risk.csv")
    found = {
        (row["section"], row["item"], row["measure"]): row["value"] for row in rows_of(path.read_text(encoding="utf-8"))
    }
    crossed = value(101, 95.95) - value(99, 95.95) - value(101, 94.05) + value(99, 94.05)
    expected = {
        ("book", "total", "value"): value(),
        ("book", "total", "rate 1bp"): value(rate=0.05005) - value(rate=0.04995),
        ("book", "total", "theta 1d"): value(later=0.5 / 365) - value(later=-0.5 / 365),
        ("assets", "A", "cash delta 1%"): value(100.5) - value(99.5),
        ("assets", ODD, "cash delta 1%"): value(s2=95 * 1.005) - value(s2=95 * 0.995),
        ("assets", "A", "cash gamma 1%"): value(101) - 2 * value() + value(99),
        ("assets", "A", "vega 1pt"): value(sigma1=0.205) - value(sigma1=0.195),
        ("pairs", f"{ODD} / A", "cross gamma 1%"): crossed / 4,
        ("pairs", f"{ODD} / A", "correlation 1pt"): value(rho=0.505) - value(rho=0.495),
        ("ladders", "A", "-30"): value(70) - value(),
        ("ladders", ODD, "15"): value(s2=95 * 1.15) - value(),
        ("ladders", "all together", "30"): value(130, 95 * 1.3) - value(),
    }
    assert code == 0 and {key: float(found[key]) for key in expected} == pytest.approx(expected, rel=0.01)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data


def test_a_bad_row_is_at_the_top_and_users_text_stays_text(report):
    bad = "=HYPERLINK(1)<img src=x>,1,A,B,put-on-min,100,1\nlots,many,A,A,basket-put,100,1\n"
    code, path, err = report("risk.html", bad)
    page = Page(path.read_text(encoding="utf-8"))
    assert code == 1 and "INCOMPLETE: 2 of 5 rows" in err
    assert "svg" in page.tags and not {"script", "img", "link"} & page.tags and not {"src", "href"} & page.attributes
    assert (
        page.text.index("<img src=x>") < page.text.index("quantity = 'many'") < page.text.index("The book")
        and ODD in page.text
    )
    sheet = openpyxl.load_workbook(report("risk.xlsx", bad)[1]).worksheets[0]
    assert "INCOMPLETE" in sheet["A2"].value and (sheet["B4"].value[0], sheet["B4"].data_type) == ("=", "s")


def test_a_flagged_row_is_listed_and_stays_in_the_total(report, monkeypatch):
    monkeypatch.setattr("merton_gpu.support.limits.REFINED_WORK", 3e7)
    code, path, _ = report("risk.csv", "", "--tol", 1e-10)
    rows = rows_of(path.read_text(encoding="utf-8"))
    assert (
        code == 1
        and rows[0]["section"] == "problems"
        and (rows[1]["value"], rows[2]["value"]) == ("not-converged", "yes")
    )


def test_a_row_with_a_greek_in_doubt_is_flagged_however_small_and_stays_in_the_total():
    """With no volatility, the second's spot is on the payoff's kink."""
    market = mg.Market(text="rate = 0\nassets = { A = { spot = 100, sigma = 0.2 }, B = { spot = 100, sigma = 0 } }")
    rows = {"asset1": ["A", "B"], "quantity": [1e12, 1], "payoff": "call", "strike": 100, "maturity": 1}
    found = mg.risk_report(pd.DataFrame(rows), market)
    (problem,) = found.tables["problems"]
    assert (problem["status"], problem["in the totals"]) == ("not-converged", "yes")
    assert "gamma1 may be off" in problem["message"]


def test_a_report_is_written_whole_or_not_at_all(report, monkeypatch, tmp_path):
    (tmp_path / "risk.html").write_text("yesterday's")
    monkeypatch.setattr(output, "page", lambda *_: (_ for _ in ()).throw(OSError(28, "No space left on device")))
    assert report("risk.html")[0] == 2 and (tmp_path / "risk.html").read_text() == "yesterday's"
    assert {own.name for own in tmp_path.iterdir()} == {"book.csv", "market.toml", "risk.html", "risk.html.partial"}
    assert report("book.csv")[0] == report("risk.pdf")[0] == 2


def test_a_barriers_ladder_against_a_fourier_series():
    terms = barrier_option("put", lower=80, times=(0.5,))
    row = {"asset1": "A", "payoff": "put", "strike": 100, "maturity": 1, "barrier_lower1": 80, "barrier_times": 0.5}
    _, (_, *found) = (
        own.values() for own in mg.risk_report(pd.DataFrame([row]), mg.Market(text=MARKET)).tables["ladders"]
    )
    terms = replace(terms, payoff="basket-put")
    exact = np.array([fourier_claims.dated(terms, PLAIN, (100 * (1 + shift), 95))[0] for shift in ladders.SHIFTS])
    assert found == pytest.approx(exact - exact[6], abs=1e-2)


def positions(**columns):
    return pd.DataFrame(
        {"asset1": "A", "payoff": ["put", "stock"], "strike": [100, None], "maturity": [1, None]} | columns
    )


@pytest.mark.parametrize("columns", [{"currency": ["USD", "KRW"]}, {"Ccy": ["GBP", "GBp"]}])
def test_two_currencies_are_never_added(columns):
    with pytest.raises(mg.InputError, match="cannot be added up"):
        mg.risk_report(positions(**columns), mg.Market(text=MARKET))


def test_a_stock_hedges_a_put():
    put = mg.price(option("put"), mg.Merton(sigma=0.2, rate=0.05), 100)
    book = positions(currency=["USD", "usd"], qty=[1, -put.delta[0]], **{"Long/Short": "long"})
    report = mg.risk_report(book, mg.Market(text=MARKET))
    assert report.value == pytest.approx(put.price - 100 * put.delta[0], abs=2e-3)


def test_a_scenario_that_takes_a_volatility_below_zero_is_refused():
    scenarios = pd.DataFrame([{"scenario": "calm", "factor": "vol", "item": "all", "shift": -0.25}])
    with pytest.raises(mg.InputError, match=r"calm.*row 1 out of its range"):
        mg.risk_report(positions(), mg.Market(text=MARKET), scenarios=scenarios)
