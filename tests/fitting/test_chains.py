import pytest

import merton_gpu as mg
from merton_gpu.support import limits

from ..references.lazily import ql
from .helpers import EXPIRIES, MARKET, SPOTS, STRIKES, VOLS, black, fitted, lines, smile, years


def symbol(day, strike, side):
    return f"AAA{day:%y%m%d}{side}{1000 * strike:08d}"


def cboe(day, strike):
    sides = [
        f"{symbol(day, strike, side)},1,0,{0.99 * mid:.7f},{1.01 * mid:.7f},3,0.9,0.5"
        for side, mid in (("C", black(day, strike, 1)), ("P", black(day, strike, -1)))
    ]
    return f"{day:%a %b %d %Y},{sides[0]},{strike}.00,{sides[1]}"


def yfinance(day, strike):
    side, price = ("C", black(day, strike, 1)) if strike > 100 else ("P", black(day, strike, -1))
    return f"{symbol(day, strike, side)},2026-12-18 20:59:00+00:00,{strike}.0,{price},0.0,0.0,{smile(day, strike)},USD"


def bhavcopy(day, strike):
    return "\n".join(
        f"AAA,{day:%d-%b-%Y},{strike},{side},{black(day, strike, sign)}" for side, sign in (("CE", 1), ("PE", -1))
    )


SIDE = "Last Sale,Net,Bid,Ask,Volume,IV,Delta"
CBOE = 'AAA Index,Last: 100,Change: 1\n"Date: December 21, 2026 at 4:15 PM EST",Bid: 0,Ask: 0\n' + lines(
    f"Expiration Date,Calls,{SIDE},Strike,Puts,{SIDE}", cboe
)
LAYOUTS = {
    "cboe": CBOE,
    "yfinance": lines("contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,impliedVolatility,currency", yfinance),
    "bhavcopy": lines("SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,SETTLE_PR", bhavcopy),
    "per cent": lines("Expiry,Strike,IV", lambda day, strike: f"{day:%Y%m%d},{strike},{100 * smile(day, strike)}"),
    "matrix": f"strike,{','.join(map(str, EXPIRIES))}\n"
    + "".join(f"{strike},{','.join(f'{smile(day, strike):.6%}' for day in EXPIRIES)}\n" for strike in STRIKES),
    "transposed": f"expiry,{','.join(f'{strike}%' for strike in STRIKES)}\n"
    + "".join(f"{day},{','.join(str(smile(day, strike)) for strike in STRIKES)}\n" for day in EXPIRIES),
}


def check(result, expiries=EXPIRIES):
    expected = {(str(day), strike): smile(day, strike) for day in expiries for strike in STRIKES}
    found = {(own.maturity, round(own.strike, 9)): own.implied_vol for own in result.quotes}
    assert not result.unusable and len(result.quotes) == len(expected) and found == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_quotes(layout, tmp_path):
    check(fitted(tmp_path, LAYOUTS[layout]))


def test_nses_chain_has_its_expiry_in_its_name(tmp_path):
    day, text = EXPIRIES[1], "CALLS,,PUTS\n,OI,IV,LTP,BID QTY,BID,ASK,STRIKE,BID,ASK,ASK QTY,LTP,IV,OI,\n"
    for strike in STRIKES:
        call, put = (f"{0.99 * black(day, strike, sign)},{1.01 * black(day, strike, sign)}" for sign in (1, -1))
        text += f',"1,200",-,-,50,{call},"{strike}.00",{put},50,-,-,-,\n'
    check(fitted(tmp_path, text, name="option-chain-ED-AAA-18-Jun-2027.csv"), [day])
    check(fitted(tmp_path, text, maturity="2027-06-18"), [day])
    with pytest.raises(mg.InputError, match="--maturity"):
        fitted(tmp_path, text)


def test_forwards_come_from_parity_only_where_the_market_gives_no_dividends(tmp_path):
    result = fitted(tmp_path, CBOE, mg.Market(text=SPOTS))
    check(result)
    assert result.market.value("dividend", "AAA").values == pytest.approx([0.01] * 3, abs=1e-5)
    assert any("put-call parity" in own for own in result.notes)
    assert fitted(tmp_path, CBOE).market.value("dividend", "AAA") == 0.01


def test_what_no_fit_should_use_is_left_out_and_counted(tmp_path):
    text = LAYOUTS["cboe"] + "Fri Mar 19 2027,,0,0,0,0.05,0,0,0,200,,0,0,0,0,0,0,0\n"
    text += "Mon Dec 21 2026,,1,0,1,1.1,0,0.3,0,100,,1,0,1,1.1,0,0.3,0\n"
    check(result := fitted(tmp_path, text))
    assert dict(result.left_out)["about to expire"] == 2 and sum(count for _, count in result.left_out) == 28
    check(result := fitted(tmp_path, VOLS + "2027-06-18,150,0.00001\n"))
    assert result.left_out == (("with a placeholder for a volatility", 1),)


def test_american_prices_give_back_their_volatility(tmp_path):
    today, count = ql.Date(21, 12, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, own, count)) for own in (0.01, 0.03)]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count))
    engine = ql.QdFpAmericanEngine(ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), *curves, vol))

    def row(day, strike):
        exercise = ql.AmericanExercise(today, today + round(365 * years(day)))
        put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
        put.setPricingEngine(engine)
        return f"{day},{strike},put,{put.NPV()}"

    result = fitted(tmp_path, lines("maturity,strike,type,price", row), model="merton", exercise="american")
    assert [own.implied_vol for own in result.quotes] == pytest.approx([0.25] * 24, abs=3e-4)
    assert result.market.value("sigma", "AAA").values == pytest.approx([0.25] * 3, abs=2e-4)


@pytest.mark.parametrize(
    ("prices", "strikes", "named"), [(0.01, 1, "prices"), (100, 1, "prices"), (1, 0.01, "strikes")]
)
def test_other_units_are_named(prices, strikes, named, tmp_path):
    def row(day, strike):
        side, sign = ("call", 1) if strike > 100 else ("put", -1)
        return f"{day},{strike * strikes},{side},{prices * black(day, strike, sign)}"

    with pytest.raises(mg.InputError, match=f"the {named} of AAA.*other units"):
        fitted(tmp_path, lines("maturity,strike,type,price", row))


def test_too_many_quotes_are_refused_with_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "QUOTES", 20)
    with pytest.raises(mg.InputError, match="at most 20 quotes"):
        fitted(tmp_path, VOLS, MARKET)
