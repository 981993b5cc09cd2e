"""What vendors call the columns of their closes and their option chains. To read another vendor, add a row.

A name counts whatever its case and punctuation. Where a file has several for one meaning, the earlier row wins.
"""

from .lookalikes import squeezed

_VENDORS = {
    "ours": {
        "asset": "asset",
        "date": "date",
        "close": "close",
        "maturity": "maturity",
        "strike": "strike",
        "exercise": "exercise",
        "implied_vol": "implied_vol",
        "price": "price",
        "bid": "bid",
        "ask": "ask",
        "weight": "weight",
        "type": "type",
    },
    "usual": {
        "asset": "underlying underlying_symbol ticker symbol",
        "date": "quote_date trade_date as_of as_of_date day fixing_date datetime timestamp",
        "close": "closing_price close_price fixing official_close price level last value",
        "maturity": "expiry expiration expiry_date expiration_date exp_date tenor",
        "strike": "strike_price",
        "moneyness": "moneyness strike_pct",
        "exercise": "style exercise_style",
        "implied_vol": "implied_volatility iv",
        "price": "mid mid_price mark settlement_price",
        "last": "last_price last close",
        "bid": "bid_price bid_px close_bid",
        "ask": "ask_price ask_px offer close_ask",
        "type": "call_put put_call option_type cp",
        "contract": "option_symbol contract_id",
        "other": "open high low volume vol vwap change change_pct open_interest currency time turnover",
    },
    "Yahoo": {
        "adjusted": "adj_close adjusted_close",
        "other": "dividends stock_splits capital_gains",
        "contract": "contract_symbol",
    },
    "Bloomberg": {
        "asset": "security",
        "date": "dates",
        "close": "px_last last_price px_close px_official_close",
        "bid": "px_bid",
        "ask": "px_ask",
        "other": "px_open px_high px_low px_volume open_price high_price low_price",
    },
    "Refinitiv": {"asset": "ric instrument", "close": "trdprc_1 price_close"},
    "FRED": {"date": "observation_date"},
    "Nasdaq": {"close": "close/last"},
    "Stooq": {"other": "per openint"},
    "CRSP": {"close": "prc dlyclose", "date": "dlycaldt"},
    "Tiingo": {"other": "div_cash split_factor adj_open adj_high adj_low adj_volume"},
    "Cboe": {
        "root": "root",
        "bid": "bid_eod bid_1545",
        "ask": "ask_eod ask_1545",
        "last": "last_sale",
        "contract": "calls puts",
    },
    "NSE": {"maturity": "expiry_dt", "strike": "strike_pr", "price": "settle_pr", "last": "ltp", "type": "option_typ"},
    "OptionMetrics": {
        "maturity": "exdate",
        "type": "cp_flag",
        "bid": "best_bid",
        "ask": "best_offer",
        "implied_vol": "impl_volatility",
        "in_thousandths": "secid optionid",
    },
    "ORATS": {"maturity": "expir_date", "implied_vol": "mid_iv", "contract": "opra"},
    "Polygon": {
        "asset": "underlying_asset.ticker",
        "maturity": "details.expiration_date",
        "strike": "details.strike_price",
        "exercise": "details.exercise_style",
        "type": "details.contract_type contract_type",
        "contract": "details.ticker",
        "bid": "last_quote.bid",
        "ask": "last_quote.ask",
        "last": "last_trade.price day.close",
    },
    "Interactive Brokers": {
        "maturity": "last_trade_date_or_contract_month",
        "type": "right",
        "root": "trading_class",
        "contract": "local_symbol",
    },
}

MARKET_SUFFIXES = "us uk de jp hk fr ch l n o oq k t pa sw as mi mc to ax ks si st co ol he br vi ln gy gr fp na se jt"
"""What may follow a ticker to name its market, as in KESTA.US. Letters that name a class of shares are not here."""


def names_of(*meanings: str) -> dict[str, tuple[str, ...]]:
    """For each meaning, its squeezed names, the best first."""
    return {
        meaning: tuple(squeezed(name) for own in _VENDORS.values() for name in own.get(meaning, "").split())
        for meaning in meanings
    }
