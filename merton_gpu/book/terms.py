"""From the cells of a row to a contract."""

from collections.abc import Mapping
from typing import Any

from ..barrier import Barrier
from ..contracts.claims import Product
from ..contracts.contract import Contract, at_spot
from ..contracts.payoffs import PAYOFFS
from ..errors import InputError
from ..market import Market
from ..model import Merton
from ..note import WorstOfNote
from ..option import EXERCISE_STYLES, Option
from ..support import checks
from ..support.dates import is_tenor
from .cells import Notation, is_blank
from .columns import (
    ASSETS,
    BARRIER,
    CURVES,
    DIVIDENDS,
    EXOTIC,
    JUMPS,
    NOTE_PAYOFF,
    NOTE_STRIKE,
    OF_THE_MARKET,
    PER_DATE,
    REQUIRED,
)
from .lookalikes import squeezed
from .numbers import tidy

_NAMES = {
    "payoff": {squeezed(name): name for name in (*PAYOFFS, NOTE_PAYOFF)},
    "exercise": {word: style for style in EXERCISE_STYLES for word in (style, style[0])},
    "barrier_knock": {word: knock for knock in ("in", "out") for word in (knock, f"knock{knock}", f"k{knock[0]}")},
}
_STEMS = {NOTE_STRIKE: "strike", "spot": "s", "dividend": "q", "weights": "weight", "barrier.times": "barrier_times"}
_STEMS |= {name: f"barrier_{name}" for name in ("lower", "upper", "knock", "times", "rebate", "touched")}
_MARKET_KEYS = {"s": "spot", "q": "dividend"}
_FOREIGN_TO_NOTES = {"exercise": "european", "weight1": 1.0, "weight2": 1.0}


def is_note(payoff: Any) -> bool:
    return isinstance(payoff, str) and _NAMES["payoff"].get(squeezed(payoff)) == NOTE_PAYOFF


def asset_names(cells: Mapping[str, Any], market: Market) -> tuple[str, str]:
    names = []
    for column in ASSETS:
        if is_blank(cell := cells.get(column)):
            raise InputError(
                column, "", "is required with a market file; name one asset twice for an option on it alone"
            )
        names.append(market.named(column, tidy(cell) if isinstance(cell, str) else cell))
    return names[0], names[1]


def to_contract(cells: Mapping[str, Any], notation: Notation, market: Market | None = None) -> Contract:
    """`cells` go by column name, and a filled one overrides the market. Errors name the column."""
    row = _Row({name: cell for name, cell in cells.items() if not is_blank(cell)}, notation)
    has_note = is_note(row.given.get("payoff"))
    for name in REQUIRED:
        if not ((market and name in OF_THE_MARKET) or (has_note and name == "strike")):
            row.require(name)
    try:
        values = row.market_values(market)

        def pair(stem: str, default: Any = 0.0) -> Any:
            return values.get(f"{stem}1", default), values.get(f"{stem}2", default)

        product = row.note() if has_note else row.option()
        model = Merton(
            sigma=pair("sigma"),
            rho=values["rho"],
            rate=values["rate"],
            dividend=pair("q"),
            jump_intensity=values.get("jump_intensity", 0.0),
            jump_mean=pair("jump_mean"),
            jump_vol=pair("jump_vol"),
            jump_rho=values.get("jump_rho", 0.0),
            cash_dividends=pair("cash_dividends", ()),
        )
        return at_spot(product, model, pair("s"))
    except InputError as error:
        stem, _, asset = error.field.rstrip("]").partition("[")
        column = _STEMS.get(stem, stem) + (str(int(asset) + 1) if asset.isdigit() else "")
        raise InputError(column, error.value, error.allowed) from None


class _Row:
    def __init__(self, given: dict[str, Any], notation: Notation) -> None:
        self.given, self._notation = given, notation

    def require(self, name: str, allowed: str = "is required") -> None:
        if name not in self.given:
            raise InputError(name, "", allowed)

    def _number(self, name: str, default: Any = None) -> Any:
        return self._notation.number(name, self.given[name]) if name in self.given else default

    def _word(self, name: str, default: str = "") -> Any:
        cell = self.given.get(name, default)
        return _NAMES[name].get(squeezed(cell), cell)

    def _flag(self, name: str) -> bool:
        return self._notation.flag(name, self.given.get(name))

    def market_values(self, market: Market | None) -> dict[str, Any]:
        notation, values = self._notation, {}
        for name in OF_THE_MARKET:
            if name in self.given:
                read = notation.quoted if name in CURVES else notation.pairs if name in DIVIDENDS else notation.number
                values[name] = read(name, self.given[name])
        has_own_jumps = any(values.get(name) for name in JUMPS) and values.get("jump_intensity") != 0
        if has_own_jumps and not (market and market.value("jump_intensity")):
            for name in JUMPS:
                self.require(name, "is required with the other jump inputs: give all six or none")
        if market:
            names = asset_names(self.given, market)
            for name in OF_THE_MARKET:
                if name not in values:
                    stem = name.rstrip("12")
                    owners = names if name.endswith("rho") else (names[int(name[-1]) - 1],) if stem != name else ()
                    values[name] = market.value(_MARKET_KEYS.get(stem, stem), *owners)
        return values

    def option(self) -> Product:
        for name in ("knock_in", "knock_in_times"):
            if name in self.given:
                raise InputError(name, self.given[name], "is a term of a note; an option has the barrier_ columns")
        payoff = checks.choice("payoff", self._word("payoff"), (*PAYOFFS, NOTE_PAYOFF))
        maturity = self._notation.maturity(self.given["maturity"])
        return Option(
            payoff=payoff,
            strike=self._number("strike"),
            maturity=maturity[0],
            exercise=self._word("exercise", "european"),
            exercise_times=self._notation.schedule("exercise_times", self.given.get("exercise_times"), maturity),
            weights=(self._number("weight1", 1.0), self._number("weight2", 1.0)),
            digital=self._number("digital"),
            barrier=self._barrier(maturity),
        )

    def _barrier(self, maturity: Any) -> Barrier | None:
        if self.given.keys().isdisjoint(BARRIER):
            return None
        lower, upper = (
            (self._number(f"barrier_{side}1"), self._number(f"barrier_{side}2")) for side in ("lower", "upper")
        )
        rebate, touched = self._number("barrier_rebate", 0.0), self._flag("barrier_touched")
        if lower == upper == (None, None) and not (
            rebate or touched or self.given.keys() & {"barrier_knock", "barrier_times"}
        ):
            return None  # A column filled with its default from top to bottom.
        times = self._notation.schedule("barrier_times", self.given.get("barrier_times"), maturity)
        knock = self._word("barrier_knock", "out")
        return Barrier(lower=lower, upper=upper, knock=knock, times=times, rebate=rebate, touched=touched)

    def note(self) -> Product:
        given, notation = self.given, self._notation
        for name in given.keys() & {*EXOTIC, *_FOREIGN_TO_NOTES, "exercise_times"}:
            read = {"exercise": self._word, "barrier_touched": self._flag}.get(name, self._number)
            if name.endswith(("times", "knock")) or read(name) != _FOREIGN_TO_NOTES.get(name, 0):
                raise InputError(name, given[name], "is a term of an option, and must be empty for a note")
        for name in ("notional", "initial1", "initial2"):
            self.require(name, "is required for a note")
        maturity = notation.maturity(given["maturity"])
        terms = {name: self._number(name) for name in ("notional", "knock_in", "bonus", "missed_coupons")}
        terms |= {name: notation.per_date(name, given[name]) for name in PER_DATE if name in given}
        terms |= {
            name: notation.schedule(name, given.get(name), maturity) for name in ("observation_times", "knock_in_times")
        }
        if "strike" in given:
            terms["strike"] = notation.number(NOTE_STRIKE, given["strike"])
        if "payment_lag" in given:
            terms["payment_lag"], day = notation.time("payment_lag", given["payment_lag"])
            if day and not is_tenor(tidy(str(given["payment_lag"]))):
                raise InputError("payment_lag", str(day), "is a length of time: write years, or a tenor such as 5d")
        return WorstOfNote(
            initial=(self._number("initial1"), self._number("initial2")),
            maturity=maturity[0],
            memory=self._flag("memory"),
            knocked_in=self._flag("knocked_in"),
            **{name: value for name, value in terms.items() if value is not None},
        )
