"""Columns that are not a book's own, but look like an input. Carrying one through would price the row without it."""

import re
import unicodedata
from collections.abc import Collection
from difflib import SequenceMatcher
from typing import Any

from ..support import checks

# Patterns over squeezed names. A digit in the name picks the asset; with none it stands for both.
_EUROPEAN = "european(exercise|style)?|euro?(exercise|style|flag)|iseuro?"
_EARLY = "(amer|american|berm|bermudan)(exercise|style)?|earlyex(ercise)?|is(am|early)"
_SYNONYMS = {
    "payoff": "(option|product|contract)?type|product|payout|callput|putcall|kind",
    "s": "spot(price)?|s0?|(underlying|asset|stock)(price)?|price",
    "strike": "k|strikeprice|exerciseprice",
    "maturity": "t|ttm|tenor|expiry|expiration|years|timeto(maturity|expiry)",
    "rate": "r|interest(rate)?|riskfree(rate)?",
    "sigma": "sigma|σ|vola?|volatility",
    "rho": "ρ|corr|correlation",
    "exercise": f"exercise|(exercise|exer|option|ex)?style|(exercise|exer|ex)(type|kind|mode)|{_EUROPEAN}|{_EARLY}",
    "exercise_times": "(exercise|exer|ex|bermudan|berm)(dates?|times?|schedule)",
    "q": "q|dy|(div|divs|dvd|dividends?)(y|yld|ylds|yields?|rates?)?|(conv|convenience|carry)?(yld|ylds|yields?)",
    "weight": "w|wt|wgt|wght|weights?|weighting",
    "jump_intensity": "lambda|λ|intensity|jumps|(jump|jmp|poisson)(rate|lambda|frequency|freq|int|intensity)",
    "jump_mean": "gamma|γ|(jump|jmp)(mean|mu|size|avg)|muj(ump)?|meanjump",
    "jump_vol": "δ|(jump|jmp)(vol|volatility|sigma|std|stdev|sd)|sigmaj(ump)?",
    "jump_rho": "rhohat|rhoj(ump)?|(jump|jmp)(rho|corr|correlation)",
    "notional": "nominal|principal|denomination|face(value)?",
    "initial": "initial(price|level|fixing|spot)?|init|fixing|ref(erence)?(price|level)",
    "observation_times": "(obs|observation|coupon|call|autocall)(dates?|times?|schedule|freq|frequency)|observations?",
    "coupon": "cpn|coupons?(rate|amount)?",
    "coupon_level": "(coupon|cpn)(barrier|trigger|threshold|lvl|levels?)",
    "memory": "mem|snowball|memory(coupon|effect)|couponmemory",
    "call_level": "(auto)?call(barrier|trigger|threshold|lvl|levels?)|autocall|trigger",
    "knock_in": "ki(level|barrier)?|protection(level|barrier)?",
    "knock_in_times": "ki(dates?|times?|schedule|freq|frequency|type)",
    "knocked_in": "knocked|breached|touched|ki(hit|event|done)",
    "missed_coupons": "(missed|unpaid)(coupons?)?",
    "payment_lag": "(pay|payment|settle|settlement)?(lag|delay)",
    "issuer_call_times": "(issuer|soft)(call|callable|redemption)(dates?|times?|schedule|freq|frequency)?|callable",
    "first_call": "(no|non)call(period|until)?|nc|lockout(period)?|firstcall(date|time)",
    "call_premium": "(auto)?call(premiums|prem)",
    "participation": "(upside)?participation(rate)?|gearing|leverage|upside",
    "cap": "max(imum)?(return|gain)|capreturn",
    "buffer": "buffer(amount|level|pct)|airbag",
    "funding_spread": "funding|(credit|issuer)spread",
    "payment_times": "(pay|payment|couponpayment)(dates|times|schedule)",
    "start": "(strike|start|fixing|initial|initialfixing|initialvaluation)date",
    "asset": "underlying|ticker|symbol|asset|stock|name",
    "side": "buysell|bs|direction|longshort",
    "multiplier": "mult|(contract|lot)(size|multiplier)|pointvalue",
    "quantity": "qty|position|units|lots|contracts|size|amount",
}
# A name with a short edit distance from these is most often something else.
_TOO_COMMON = "digital", "bonus", "side"
# Words that say nothing of which input is meant.
_FILLERS = {"is", "has", "flag", "of", "the", "asset", "stock", "underlying", "und", "leg", "basket", "option", "opt"}
_FILLERS |= {"annual", "ann", "annualised", "annualized", "pa", "cont", "continuous", "implied", "pct", "percent"}
_FILLERS |= {"first", "second", "a", "b"}
_UNSUPPORTED = re.compile(
    ".*(barrier|knockin|knockout|rebate|lookback|quanto|autocall|cliquet).*"
    "|(cap|floor|asian|digital|binary|averaging|fixing|repo|borrow|cashdividend|discretedividend)(s|level|rate|dates?|cost)?[12]?"
    "|(s|spot|sigma|vol|q|weight|jumpmean|jumpvol)[3-9]|rho(13|23)|strike[12]"
)
_THIRD_ASSET = re.compile(
    "(asset|underlying|underlier|und|ul|ticker|symbol|stock|share|index|name|ric|isin|bbg|initial|init|fixing|strike|ref"
    "|reference|price|level|div|dividend)(price|level|name|fixing|spot|asset)?0?[3-9](price|level|name|initial|spot)?"
    "|(third|3rd)(asset|underlying|underlier|stock|index)|(asset|underlying|ticker|initial)c"
)
_TERMS_WE_LACK = re.compile(".*(lizard|onestar|glider|twinwin|lockin|forwardstart).*|(capital)?floor|minredemption")
_SAYS_NONE = re.compile(r"false|no|n|f|none|never|n/?a|nan|-+|0([.,]0*)? ?%?")
_YES, _NO = "true|yes|y|t|1([.,]0*)?", "false|no|n|f|0([.,]0*)?"


def squeezed(name: Any) -> str:
    """Letters and digits alone, in lower case."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(name)).casefold()))


def squeezed_choice(field: str, cell: Any, options: Collection[str]) -> str:
    """An error shows the cell as it was written."""
    return checks.choice(field, squeezed(cell) if squeezed(cell) in options else cell, options)


def is_unsupported(name: str) -> bool:
    return bool(_UNSUPPORTED.fullmatch(squeezed(name)))


def is_third_asset(name: str) -> bool:
    return bool(_THIRD_ASSET.fullmatch(squeezed(name)))


def is_term_we_lack(name: str) -> bool:
    """Of a note."""
    return bool(_TERMS_WE_LACK.fullmatch(squeezed(name)))


def says_none(text: str) -> bool:
    return bool(_SAYS_NONE.fullmatch(text.casefold()))


def _stems(name: str) -> set[str]:
    """Without the asset's number; and without a unit, as in "Q1 (annual)", and any fillers."""
    words = re.findall(r"[A-Z]+(?![a-z])|[^\W\d_A-Z]+|[A-Z][a-z]+|\d+", re.sub(r"[(\[].*", "", name))
    bare = "".join(word for word in words if word.casefold() not in _FILLERS)
    return {re.sub("[12]", "", squeezed(own)) for own in (name, bare)} | {re.sub("^is|[12]", "", squeezed(bare))}


def looks_like(name: str, column: str) -> bool:
    key, wanted = squeezed(name), squeezed(column)
    is_synonym = any(re.fullmatch(_SYNONYMS.get(column.rstrip("12"), "(?!)"), stem) for stem in _stems(name))
    if is_synonym and re.sub("[^12]", "", key) in ("", "12", column[-1]):
        return True
    if squeezed(re.sub(r"[(\[].*", "", name)) == wanted or sorted(key) == sorted(wanted):
        return True
    if column in _TOO_COMMON and key[:2] + key[-1:] != wanted[:2] + wanted[-1]:
        return False
    return key == wanted.replace("1", "l") or (len(wanted) > 3 and SequenceMatcher(None, key, wanted).ratio() >= 0.82)


def says_only_the_default(name: str, column: str, values: Collection[str]) -> bool:
    """Whether rows with these `values`, in lower case, are priced rightly without the column."""
    pattern = "1([.,]0*)?" if column.startswith(("weight", "quantity", "multiplier")) else "0([.,]0*)? ?%?"
    if column == "exercise":
        asks = [any(re.fullmatch(style, stem) for stem in _stems(name)) for style in (_EUROPEAN, _EARLY)]
        pattern = _YES if asks[0] else _NO if asks[1] else "e|european"
    return column != "exercise_times" and all(re.fullmatch(pattern, value) for value in values)
