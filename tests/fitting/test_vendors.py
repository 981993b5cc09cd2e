"""Chains as data vendors deliver them: of several days, several roots, or with stale rows."""

import pytest

import merton_gpu as mg

from .helpers import EXPIRIES, TODAY, VOLS, black, fitted, lines, smile
from .test_chains import check


def quoted(day, strike, scale=1.0):
    """The side that is out of the money, its bid and its ask."""
    side, mid = ("C", black(day, strike, 1)) if strike > 100 else ("P", black(day, strike, -1))
    return f"{side},{0.99 * scale * mid},{1.01 * scale * mid}"


def both(day, strike):
    return ",".join(f"{share * black(day, strike, sign)}" for sign in (1, -1) for share in (0.99, 1.01))


CHAINS = {
    "several days": lines(
        "date,expiry,strike,type,bid,ask",
        lambda day, k: f"2026-12-18,{day},{k},{quoted(day, k, 1.2)}\n{TODAY},{day},{k},{quoted(day, k)}",
    ),
    "last trades beside bids": lines(
        "underlying_symbol,quote_date,root,expiration,strike,close,option_type,bid_eod,ask_eod",
        lambda day, k: f"AAA,{TODAY},AAA,{day},{k},9.5,{quoted(day, k)}",
    ),
    "thousandths": lines(
        "secid,date,exdate,strike_price,cp_flag,best_bid,best_offer,ticker",
        lambda day, k: f"1,{TODAY:%Y%m%d},{day:%Y%m%d},{1000 * k},{quoted(day, k)},AAA",
    ),
    "both sides in a row": lines(
        "ticker,expirDate,strike,cBidPx,cAskPx,pBidPx,pAskPx", lambda day, k: f"AAA,{day},{k},{both(day, k)}"
    ),
    "nested names": lines(
        "details.expiration_date,details.strike_price,details.contract_type,last_quote.bid,last_quote.ask",
        lambda day, k: f"{day},{k},{quoted(day, k)}",
    ),
    "empty markets": lines(
        "symbol,lastTradeDateOrContractMonth,strike,right,bid,ask",
        lambda day, k: f"AAA,{day:%Y%m%d},{k},{quoted(day, k)}\nAAA,{day:%Y%m%d},{k + 1},C,-1,-1",
    ),
    "an adjusted root": lines(
        "underlying_symbol,root,expiration,strike,option_type,bid,ask",
        lambda day, k: f"AAA,AAA,{day},{k},{quoted(day, k)}\nAAA,AAA1,{day},{k + 1},{quoted(day, k, 0.5)}",
    ),
    "moneyness": lines("expiry,moneyness,iv", lambda day, k: f"{day},{k},{smile(day, k)}"),
}


@pytest.mark.parametrize("name", CHAINS)
def test_each_gives_the_plain_quotes(name, tmp_path):
    check(fitted(tmp_path, CHAINS[name]))


def test_quotes_of_other_days_alone_are_refused(tmp_path):
    with pytest.raises(mg.InputError, match="2 days from 2026-12-17 to 2026-12-18"):
        fitted(tmp_path, CHAINS["several days"].replace(str(TODAY), "2026-12-17"))


def test_strikes_from_before_a_split_are_named_and_left_out(tmp_path):
    text = lines("expiry,strike,type,bid,ask", lambda day, k: f"{day},{k},{quoted(day, k)}")
    result = fitted(tmp_path, text + f"{EXPIRIES[0]},400,P,20,21\n{EXPIRIES[0]},400,C,19,20\n")
    assert len(result.unusable) == 2 and result.rms < 0.1 and "before a split" in str(result.unusable)


def test_strikes_in_per_cent_of_another_spot_are_refused(tmp_path):
    market = mg.Market(text="valuation_date = 2026-12-21\nrate = 0.03\nassets.AAA.spot = 260\n")
    with pytest.raises(mg.InputError, match="head their column moneyness"):
        fitted(tmp_path, VOLS, market)


def test_a_fit_that_misses_grossly_is_refused(tmp_path):
    text = lines("maturity,strike,implied_vol", lambda day, k: f"{day},{k},{0.15 if k % 20 else 0.6}")
    with pytest.raises(mg.InputError, match="too large for the fit to be of use"):
        fitted(tmp_path, text)


def test_nearly_worthless_options_do_not_count_in_the_misfit(tmp_path):
    result = fitted(tmp_path, VOLS + f"{EXPIRIES[0]},170,0.3\n{EXPIRIES[0]},175,0.16\n")
    assert result.rms < 0.2 and max(abs(own.misfit) for own in result.quotes) > 3
