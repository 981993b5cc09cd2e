"""Columns that are not under a book's own names: the usual other names, labels, and what only looks like an input."""

import re
import unicodedata
from collections.abc import Collection
from difflib import SequenceMatcher
from typing import Any

from ..support import checks
from .numbers import once_for_each

# Patterns over squeezed names, without the number of the asset.
_OTHER_NAMES = {
    "s": "spot(price)?",
    "strike": "k|strikeprice|exerciseprice",
    "maturity": "t|ttm|tenor|(maturity|expiry|expiration)(date)?|timeto(maturity|expiry)"
    "|final(valuation|fixing|observation)date",
    "rate": "r|interestrate|riskfree(rate)?",
    "sigma": "σ|vol|volatility",
    "rho": "ρ|corr|correlation",
    "exercise": "exercise(style|type)",
    "exercise_times": "exercise(dates|schedule)",
    "q": "(div|dividend)(yld|yield)",
    "jump_intensity": "lambda|λ|jump(rate|lambda)",
    "jump_vol": "jump(volatility|sigma|std|stdev)",
    "jump_rho": "jump(corr|correlation)",
    "notional": "nominal|denomination|facevalue",
    "initial": "initial(price|level|fixing|spot)",
    "observation_times": "(obs|observation)(dates|times|schedule|freq|frequency)",
    "coupon_pa": "(coupon|cpn)(rate)?(pa|perannum|peryear|annual|yearly)"
    "|(annual|annualised|annualized|yearly)(coupon|cpn)(rate)?",
    "coupon_level": "(coupon|cpn)(barrier|trigger|threshold)(level)?",
    "memory": "memory(coupon|effect)|couponmemory",
    "call_level": "(auto)?call(barrier|trigger|threshold)(level)?|autocalllevel",
    "knock_in": "(ki|knockin)(level|barrier)",
    "knock_in_times": "(ki|knockin)(dates|times|schedule|freq|frequency|observation)",
    "payment_lag": "(pay|settlement)lag|paymentdelay",
    "issuer_call_times": "issuercall(dates|schedule|freq|frequency)",
    "first_call": "firstcalldate|(no|non)call(period|until)",
    "call_premium": "autocallpremium",
    "participation": "upsideparticipation|(upside)?participationrate",
    "funding_spread": "(credit|issuer)spread",
    "payment_times": "(coupon)?payment(dates|schedule)",
    "start": "(strike|start|initialfixing|initialvaluation)date",
    "calendar": "(holiday|exchange)calendar",
    "asset": "underlying|underlier|ticker|symbol",
    "side": "buysell|direction|longshort",
    "multiplier": "(contract|lot)(size|multiplier)|pointvalue",
    "quantity": "qty|position|units|lots|contracts",
}
"""These are read as the column, if the book lacks that."""
_EUROPEAN = "european(exercise|style)?|euro?(exercise|style|flag)|iseuro?"
_EARLY = "(amer|american|berm|bermudan)(exercise|style)?|earlyex(ercise)?|is(am|early)"
_SYNONYMS = {
    "payoff": "(option|product|contract)?type|product|payout|callput|putcall|kind",
    "s": "s0?|(underlying|asset|stock)(price)?|price",
    "maturity": "years",
    "rate": "interest",
    "sigma": "sigma|vola",
    "exercise": f"exercise|(exercise|exer|option|ex)?style|(exercise|exer|ex)(type|kind|mode)|{_EUROPEAN}|{_EARLY}",
    "exercise_times": "(exercise|exer|ex|bermudan|berm)(dates?|times?|schedule)",
    "q": "q|dy|(div|divs|dvd|dividends?)(y|yld|ylds|yields?|rates?)?|(conv|convenience|carry)?(yld|ylds|yields?)",
    "weight": "w|wt|wgt|wght|weights?|weighting",
    "jump_intensity": "intensity|jumps|(jump|jmp|poisson)(rate|lambda|frequency|freq|int|intensity)",
    "jump_mean": "gamma|γ|(jump|jmp)(mean|mu|size|avg)|muj(ump)?|meanjump",
    "jump_vol": "δ|(jump|jmp)(vol|volatility|sigma|std|stdev|sd)|sigmaj(ump)?",
    "jump_rho": "rhohat|rhoj(ump)?|(jump|jmp)(rho|corr|correlation)",
    "notional": "principal|face",
    "initial": "initial|init|fixing|ref(erence)?(price|level)",
    "observation_times": "(obs|observation|coupon|autocall)(dates?|times?|schedule|freq|frequency)|observations?",
    "coupon": "cpn|coupons?(rate|amount)?",
    "coupon_level": "(coupon|cpn)(lvl|levels?)",
    "memory": "mem|snowball",
    "call_level": "(auto)?call(lvl|levels?)|autocall|trigger",
    "knock_in": "ki|protection(level|barrier)",
    "knock_in_times": "(ki|knockin|barrier)(date|time|type|style|observation|monitoring)",
    "knocked_in": "knocked|breached|touched|ki(hit|event|done)",
    "missed_coupons": "(missed|unpaid)(coupons?)?",
    "payment_lag": "(pay|payment|settle|settlement)?(lag|delay)",
    "issuer_call_times": "(issuer|soft)(call|callable|redemption)(dates?|times?|schedule)?|callable|call(dates|times)",
    "first_call": "(no|non)call|nc|lockout(period)?|firstcalltime",
    "call_premium": "(auto)?call(premiums|prem)",
    "participation": "gearing|leverage|upside",
    "cap": "max(imum)?(return|gain)|capreturn",
    "buffer": "buffer(amount|level|pct)|airbag",
    "funding_spread": "funding",
    "payment_times": "pay(dates|times|schedule)",
    "start": "(fixing|initial)date",
    "asset": "asset|stock|name",
    "side": "bs",
    "multiplier": "mult",
    "quantity": "size|amount",
}
"""These may mean the column, or something else."""
_OWNER = "trade|deal|position|product|note|security|instrument|contract|order|ticket|book|account|client|portfolio|row"
_LABELS = re.compile(
    f"({_OWNER}|line|internal|external|our|their|unique)?(id|ref|reference|no|nr|num|number|code|key|name|label)"
    "|(trade|deal|booking|entry|issue|settlement|value|valuation|asof|report|created?|updated?)(date|on|at|time)"
    "|(trade|issue|purchase|entry|book|market|last|clean)(price|value)|bid|ask|mid|mtm|n?pv|cost|pnl|value"
    "|book|portfolio|folder|account|desk|trader|sales|counterparty|cpty|client|issuer|rating|entity|strategy|version"
    "|isin|cusip|sedol|valor(en)?|wkn|figi|uti|row|index|unnamed[01]|date|timestamp|comments?|notes?|remarks?|description"
    "|quantity|side|multiplier|target|delta|gamma|vega|theta|input.+"
)
_CURRENCY = re.compile(
    "(trade|settlement|settle|payment|pay|notional|note|denomination|product)?(currency|ccy|curr?|crncy)(code)?"
)
# A name with a short edit distance from these is most often something else.
_TOO_COMMON = "digital", "bonus", "side"
# Words that say nothing of which input is meant.
_FILLERS = {"is", "has", "flag", "of", "the", "asset", "stock", "underlying", "und", "leg", "basket", "option", "opt"}
_FILLERS |= {"annual", "ann", "annualised", "annualized", "pa", "cont", "continuous", "implied", "pct", "percent"}
_FILLERS |= {"first", "second", "a", "b"}
_UNSUPPORTED = re.compile(
    ".*(barrier|knockin|knockout|rebate|lookback|quanto|autocall|cliquet|lizard|onestar|glider|twinwin|lockin).*"
    "|(cap|floor|asian|digital|binary|averaging|fixing|repo|borrow|cashdividend|discretedividend)(s|level|rate|dates?|cost)?[123]?"
    "|strike[12]"
)
_FURTHER_ASSET = re.compile(
    "(asset|underlying|underlier|und|ul|ticker|symbol|stock|share|index|name|ric|isin|bbg|initial|init|fixing|strike|ref"
    "|reference|price|level|div|dividend|s|spot|sigma|vol|q|weight|jumpmean|jumpvol|(jump)?rho[1-8])"
    "(price|level|name|fixing|spot|asset)?0?(?P<number>[3-9])(price|level|name|initial|spot)?"
)
_ORDINALS = {
    3: re.compile("(third|3rd)(asset|underlying|underlier|stock|index)|(asset|underlying|ticker|initial)c"),
    4: re.compile("(fourth|4th)(asset|underlying|underlier|stock|index)|(asset|underlying|ticker|initial)d"),
}
_SAYS_NONE = re.compile(r"false|no|n|f|none|never|n/?a|nan|-+|0([.,]0*)? ?%?")
_YES, _NO = "true|yes|y|t|1([.,]0*)?", "false|no|n|f|0([.,]0*)?"


@once_for_each
def squeezed(name: Any) -> str:
    """Letters and digits alone, in lower case."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(name)).casefold()))


def squeezed_choice(field: str, cell: Any, options: Collection[str]) -> str:
    """An error shows the cell as it was written."""
    return checks.choice(field, {squeezed(own): own for own in options}.get(squeezed(cell), cell), options)


def is_other_name(name: str, column: str) -> bool:
    """With no number, the name of a pair's column is the first's only if it names an asset: `vol` may be of both."""
    stem, key = column.rstrip("123"), squeezed(name)
    number = column[len(stem) :]
    if column.endswith("rho") and key.endswith("12") and "%" not in name:  # The first pair may have its numbers too.
        return key[:-2] == squeezed(column) or is_other_name(key[:-2], column)
    if column == "currency":
        return is_currency(name)
    if "%" in name or not (key.endswith(number) or column == "asset1"):
        return False
    return bool(re.fullmatch(_OTHER_NAMES.get(stem, "(?!)"), key.removesuffix(number)))


def is_label(name: str) -> bool:
    """Whether it is one that trades usually have, and that no price depends on."""
    key, words = squeezed(name), _words(name)
    is_of_position = any(re.fullmatch(_OTHER_NAMES[own], key) for own in ("side", "multiplier", "quantity"))
    return bool(_LABELS.fullmatch(key)) or is_of_position or is_currency(name) or words[-1:] in (["id"], ["ID"], ["Id"])


def is_currency(name: str) -> bool:
    return bool(_CURRENCY.fullmatch(squeezed(name)))


def is_unsupported(name: str) -> bool:
    return bool(_UNSUPPORTED.fullmatch(squeezed(name)))


def further_asset(name: str) -> int:
    """The number of the asset that the column seems to be of, if that is 3 or more; else 0."""
    if found := _FURTHER_ASSET.fullmatch(squeezed(name)):
        return int(found["number"])
    return next((number for number, pattern in _ORDINALS.items() if pattern.fullmatch(squeezed(name))), 0)


def says_none(text: str) -> bool:
    return bool(_SAYS_NONE.fullmatch(text.casefold()))


def _words(name: str) -> list[str]:
    return re.findall(r"[A-Z]+(?![a-z])|[^\W\d_A-Z]+|[A-Z][a-z]+|\d+", re.sub(r"[(\[].*", "", name))


def _stems(name: str) -> set[str]:
    """Without the asset's number; and without a unit, as in "Q1 (annual)", and any fillers."""
    bare = "".join(word for word in _words(name) if word.casefold() not in _FILLERS)
    return {re.sub("[123]", "", squeezed(own)) for own in (name, bare)} | {re.sub("^is|[123]", "", squeezed(bare))}


def looks_like(name: str, column: str) -> bool:
    key, wanted = squeezed(name), squeezed(column)
    pattern = "|".join(own.get(column.rstrip("123"), "(?!)") for own in (_OTHER_NAMES, _SYNONYMS))
    is_synonym = any(re.fullmatch(pattern, stem) for stem in _stems(name))
    if is_synonym and re.sub("[^123]", "", key) in ("", "12", "123", column.removeprefix(column.rstrip("123"))):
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
