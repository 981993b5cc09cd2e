"""A market file: the spots, curves, dividends and jumps of named assets, and the correlations of their pairs."""

import hashlib
import logging
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, Self

from .curve import Curve, forwards, of_forwards, pillars_of
from .errors import InputError
from .local_vol import LocalVol
from .model import PER_ASSET, PER_PAIR, Merton, checked_dividends, checked_input
from .support import checks, dates, limits, toml
from .support.axes import unlike_pairs_of
from .support.checks import ByAsset
from .support.correlations import checked_one, from_listed
from .support.dates import Calendar
from .support.files import replacing

FORMAT = 1

log = logging.getLogger("merton_gpu")

_TOP = "format", "valuation_date", "currency", "rate", "currencies", "jump_intensity", "assets", "pairs", "holidays"
_OF_ASSET = "spot", "sigma", "local_vol", "dividend", "cash_dividends", "jump_mean", "jump_vol", "currency", "quanto"
_OF_QUANTO = "fx_vol", "rho"
_MINOR_UNITS = {"GBp", "ZAc"}
_OF_PAIR = "assets", "rho", "jump_rho"
_DEFAULTS = {
    "dividend": 0.0,
    "cash_dividends": (),
    "jump_intensity": 0.0,
    "jump_mean": 0.0,
    "jump_vol": 0.0,
    "jump_rho": 0.0,
}
_OF_ROW = "until", "prices", "values"
_LARGEST_FILE, _MOST_ASSETS, _MOST_TABLES = 2**26, 100_000, 400_000
_MONEY_MARKET_DAYS = {"on": "1d", "o/n": "1d", "tn": "2d", "t/n": "2d", "sn": "3d", "s/n": "3d"}
_LEAST_DISCOUNT_FACTOR = 0.7
"""A curve that starts above this, and does not rise, is more likely of those than of rates."""


@dataclass(frozen=True, kw_only=True, repr=False)
class MarketFile:
    """What books are read in. `Market` adds to it what needs a book."""

    text: str = field(repr=False)
    valuation_date: date | None = None
    date_order: str | None = None
    _shared: dict[str, Any] = field(init=False, repr=False, compare=False)
    _assets: dict[str, dict[str, Any]] = field(init=False, repr=False, compare=False)
    _pairs: dict[frozenset[str], dict[str, Any]] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        top = _parsed(self.text)
        if (version := top.get("format", FORMAT)) != FORMAT:
            raise InputError("format", version, f"this version of merton-gpu reads market files of format {FORMAT}")
        toml.table("the market file", top, _TOP)
        orders = dates.orders_shown(map(dates.as_words, _words(top)))
        order = dates.checked_order("date_order", self.date_order) or (orders.pop() if len(orders) == 1 else None)
        today = dates.checked_date("valuation_date", self.valuation_date or top.get("valuation_date"), order)
        calendar = Calendar(today, order)
        tables = {
            name: toml.table(f"assets.{name}", own, _OF_ASSET)
            for name, own in toml.table("assets", top.get("assets", {})).items()
        }
        assets = {
            name: _values(
                f"assets.{name}.", {key: own[key] for key in own if key not in ("currency", "quanto")}, calendar
            )
            for name, own in tables.items()
        }
        shared = _values("", {name: top[name] for name in ("rate", "jump_intensity") if name in top}, calendar)
        _refuse_discount_factors(top.get("rate"), shared.get("rate", 0.0))
        shared["holidays"] = {
            code.upper(): _holidays(f"holidays.{code}", own, order)
            for code, own in toml.table("holidays", top.get("holidays", {})).items()
        }
        for name, value in {"valuation_date": today, "_shared": shared, "_assets": assets, "_pairs": {}}.items():
            object.__setattr__(self, name, value)
        self._read_pairs(top.get("pairs", []), calendar)
        self._read_currencies(top, calendar)
        for name, own in tables.items():
            self._read_quantos(name, own)

    def _read_currencies(self, top: Mapping[str, Any], calendar: Calendar) -> None:
        others = toml.table("currencies", top.get("currencies", {}))
        if "currency" not in top and not others:
            return
        if not (isinstance(own := top.get("currency"), str) and own.strip()):
            raise InputError("currency", own, 'must name the currency of the rate and the report, such as "USD"')
        self._shared["currency"], self._shared["currencies"] = own.strip(), {own.strip(): {"fx": 1.0}}
        for code, given in others.items():
            place = f"currencies.{code}"
            if code.strip() in self._shared["currencies"]:
                raise InputError(place, code, "is the market's own currency, whose rate stands at the top of the file")
            values = _values(f"{place}.", {"rate": _complete(place, given, ("rate", "fx"))["rate"]}, calendar)
            _refuse_discount_factors(given["rate"], values["rate"], f"{place}.rate")
            self._shared["currencies"][code.strip()] = values | {"fx": checks.positive(f"{place}.fx", given["fx"])}

    def _read_quantos(self, name: str, table: Mapping[str, Any]) -> None:
        own, place = self._assets[name], f"assets.{name}"
        if "currency" in table:
            own["currency"] = self.currency_named(f"{place}.currency", table["currency"])
        for code, given in toml.table(f"{place}.quanto", table.get("quanto", {})).items():
            paid, at = self.currency_named(f"a key of {place}.quanto", code), f"{place}.quanto.{code}"
            if paid == self.currency_of(name):
                raise InputError(at, code, f"is the asset's own currency; if it is in another, give {place}.currency")
            volatility, rho = (
                toml.fraction(f"{at}.{key}", _complete(at, given, _OF_QUANTO)[key]) for key in _OF_QUANTO
            )
            volatility = checks.number(f"{at}.fx_vol", volatility, 0.0, limits.QUANTO, percent=True)
            own.setdefault("quanto", {})[paid] = checked_one(f"{at}.rho", rho) * volatility

    def _read_pairs(self, listed: Any, calendar: Calendar) -> None:
        if not isinstance(listed, list):
            raise InputError("pairs", listed, "must be tables that each start with [[pairs]]")
        for number, own in enumerate(listed, start=1):
            place = f"pairs[{number}]"
            names = checks.two(
                f"{place}.assets", toml.table(place, own, _OF_PAIR).pop("assets", None), "must be two names"
            )
            pair = frozenset(self.named(f"{place}.assets", name) for name in names)
            if len(pair) < 2 or pair in self._pairs:
                raise InputError(f"{place}.assets", list(names), "must be two different assets, that no other pair has")
            self._pairs[pair] = _values(f"{place}.", own, calendar)

    @classmethod
    def load(cls, path: str | PathLike[str], valuation_date: Any = None, date_order: str | None = None) -> Self:
        market = cls(
            text=toml.text_of("market", path, _LARGEST_FILE), valuation_date=valuation_date, date_order=date_order
        )
        if left_out := market.jumps_left_out():
            log.warning("the market has jumps, and these count as 0: %a", ", ".join(left_out))
        return market

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.assets[:20])) + ", ..." * (len(self.assets) > 20)
        return (
            f"<Market of {len(self.assets)} assets{f' on {self.valuation_date}' * bool(self.valuation_date)}: {names}>"
        )

    def has(self, key: str, name: str) -> bool:
        """Whether the file gives this for the asset."""
        return key in self._assets[name]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return [(min(pair), max(pair)) for pair in self._pairs]

    def save(self, path: str | PathLike[str]) -> None:
        """The text as it is, whole or not at all."""
        with replacing(Path(path)) as file:
            file.write(self.text.encode())

    @property
    def assets(self) -> tuple[str, ...]:
        return tuple(self._assets)

    @property
    def holidays(self) -> Mapping[str, tuple[date, ...]]:
        return self._shared.get("holidays", {})

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    def others_that_jump(self, names: Collection[str]) -> list[str]:
        others = [own for own in self.assets if own not in names and self.value("jump_intensity")]
        return [own for own in others if self.value("jump_mean", own) or self.value("jump_vol", own)]

    def jumps_left_out(self) -> list[str]:
        if not self._shared.get("jump_intensity"):
            return []
        tables = [(name, own, ("jump_mean", "jump_vol")) for name, own in self._assets.items()]
        return [f"{key} of {name}" for name, own, keys in tables for key in keys if key not in own] + [
            f"jump_rho of {' and '.join(sorted(pair))}" for pair, own in self._pairs.items() if "jump_rho" not in own
        ]

    def named(self, place: str, name: Any) -> str:
        """The asset as the file spells it. Letter case need not match where that leaves no doubt."""
        text = str(int(name) if isinstance(name, float) and name.is_integer() else name).strip()
        alike = [text] if text in self._assets else [own for own in self._assets if _folded(own) == _folded(text)]
        if len(alike) != 1:
            raise InputError(place, name, f"is not an asset of the market; {toml.nearest(text, self._assets)}")
        return alike[0]

    def value(self, key: str, *names: str) -> Any:
        """The entry for the whole market, for one asset or for a pair. The names are as `named` gives them."""
        if len(names) == 2 and names[0] == names[1]:
            return 1.0
        if len(names) == 2 and frozenset(names) not in self._pairs:
            if key == "jump_rho" and not self.value("jump_intensity"):
                return 0.0
            known = [" and ".join(sorted(pair)) for pair in self._pairs]
            nearest = toml.nearest(" and ".join(sorted(names)), known)
            raise InputError("pair", " and ".join(names), f"has no [[pairs]] table in the market, for {key}; {nearest}")
        own = self._pairs[frozenset(names)] if len(names) == 2 else self._assets[names[0]] if names else self._shared
        if key not in own and key not in _DEFAULTS:
            raise InputError(f"{key} of {' and '.join(names) or 'the market'}", None, "is missing from the market file")
        return own.get(key, _DEFAULTS.get(key))

    @property
    def currency(self) -> str:
        """That of `rate`, and of any asset or row that names none. It is empty if the file has no currencies."""
        return self._shared.get("currency", "")

    @property
    def currencies(self) -> dict[str, float]:
        """The price of one unit of each, in the market's own."""
        return {code: own["fx"] for code, own in self._shared.get("currencies", {}).items()}

    def currency_named(self, place: str, code: Any) -> str:
        """As the file spells it. Letter case need not match, but pence and cents are no pounds or rand."""
        known, text = self.currencies, str(code).strip()
        alike = (
            [text]
            if text in known
            else [own for own in known if own.upper() == text.upper() and not {own, text} & _MINOR_UNITS]
        )
        if len(alike) != 1:
            listed = f"it has {', '.join(known)}" if known else "give its currency at the top of the file"
            raise InputError(place, code, f"is not a currency of the market; {listed}")
        return alike[0]

    def currency_of(self, name: str) -> str:
        return self._assets[name].get("currency", self.currency)

    def rate_in(self, currency: str) -> float | Curve:
        return self.value("rate") if currency == self.currency else self._shared["currencies"][currency]["rate"]

    def rate_of(self, name: str) -> float | Curve:
        """That at which the asset's forward grows."""
        return self.rate_in(self.currency_of(name))

    def paid_in(self, currency: str, model: Merton, names: Sequence[str]) -> Merton:
        """The model of these assets has that currency's rate. An asset of another gets its quanto, and the difference
        of the two rates as a further yield."""
        yields, quantos = list(model.dividend), [0.0] * len(names)
        for k, name in enumerate(names):
            if self.currency_of(name) == currency:
                continue
            if currency not in self._assets[name].get("quanto", {}):
                entry = f"quanto.{currency} = {{ fx_vol = …, rho = … }}"
                remedy = f"give the asset {entry} in the market, or pay in {self.currency_of(name)}"
                raise InputError("currency", currency, f"is not the currency of {name}; {remedy}")
            rates = yields[k], model.rate, self.rate_of(name)
            times, quantos[k] = (0.0, *pillars_of(*rates)), self._assets[name]["quanto"][currency]
            yields[k] = of_forwards(
                times, forwards(rates[0], times) + forwards(rates[1], times) - forwards(rates[2], times)
            )
        return (
            model
            if yields == list(model.dividend) and not any(quantos)
            else replace(model, dividend=tuple(yields), quanto=tuple(quantos))
        )

    def _names(self, first: str, second: str | None, third: str | None) -> list[str]:
        names = first, first if second is None else second, third
        return [self.named(f"asset{k}", name) for k, name in enumerate(names[: 2 + (third is not None)], start=1)]

    def spot(self, first: str, second: str | None = None, third: str | None = None) -> ByAsset:
        return tuple(self.value("spot", name) for name in self._names(first, second, third))

    def model(
        self, first: str, second: str | None = None, third: str | None = None, *, currency: str | None = None
    ) -> Merton:
        """For a product that pays in the `currency`, by default the market's. One asset is the same as that asset named
        twice."""
        names, paid = (
            self._names(first, second, third),
            self.currency_named("currency", currency) if currency else self.currency,
        )
        return self.paid_in(paid, self.unconverted(names, self.rate_in(paid)), names)

    def unconverted(self, names: Sequence[str], rate: float | Curve) -> Merton:
        """Their model if all were in one currency, which has this rate."""
        fields: dict[str, Any] = {
            key: tuple(self.value(key, name) for name in names) for key in (*PER_ASSET, "cash_dividends")
        }
        for key in sorted(PER_PAIR, reverse=True):
            fields[key] = from_listed([self.value(key, names[k], names[m]) for k, m in unlike_pairs_of(len(names))])
        return Merton(**fields, rate=rate, jump_intensity=self.value("jump_intensity"))


def _refuse_discount_factors(given: Any, rate: float | Curve, place: str = "rate") -> None:
    values = rate.values if isinstance(rate, Curve) else (rate,)
    if values[0] > _LEAST_DISCOUNT_FACTOR and values[-1] <= values[0] and "%" not in str(given):
        remedy = f'write zero rates, −ln(factor) / years, or if it is a rate, "{100 * values[0]:g}%"'
        raise InputError(place, given, f"looks like discount factors; {remedy}")


def _holidays(place: str, given: Any, order: str | None) -> tuple[date, ...]:
    if not isinstance(given, list):
        raise InputError(place, given, "must be a list of dates")
    return tuple(day for own in given if (day := dates.checked_date(place, own, order)))


def _parsed(text: Any) -> dict[str, Any]:
    """What would take the parser minutes is refused first."""
    if not isinstance(text, str):
        raise InputError("market", text, "is not valid TOML: it must be text")
    if len(re.findall(r"spot[\"' \t]*=", text)) > _MOST_ASSETS or text.count("\n[") + text.count("{") > _MOST_TABLES:
        allowed = f"may have at most {_MOST_ASSETS} assets and {_MOST_TABLES} tables; keep those that the book needs"
        raise InputError("market", f"{len(text)} characters", allowed)
    return toml.parsed("market", text)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _complete(place: str, given: Any, keys: Collection[str]) -> dict[str, Any]:
    """A table with all of these keys, and no other."""
    for key in keys:
        if key not in toml.table(place, given, keys):
            raise InputError(f"{place}.{key}", None, f"is missing; the table has {', '.join(keys)}")
    return given


def _flattened(table: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
    """TOML takes a bare 0.5 or 21.01.2028 for tables within tables."""
    for key, value in table.items():
        if isinstance(value, dict) and key.isdigit():
            yield from ((f"{key}.{inner}", own) for inner, own in _flattened(value))
        else:
            yield key, value


def _words(given: Any) -> Iterable[str]:
    if isinstance(given, dict):
        yield from (word for key, own in _flattened(given) for word in (key, *_words(own)))
    elif isinstance(given, list):
        yield from (word for own in given if isinstance(own, dict) for word in _words(own))
    elif isinstance(given, str):
        yield given


def _values(prefix: str, table: Mapping[str, Any], calendar: Calendar) -> dict[str, Any]:
    if "sigma" in table and "local_vol" in table:
        raise InputError(f"{prefix}sigma", table["sigma"], "cannot stand beside local_vol, which takes its place")
    values: dict[str, Any] = {}
    for key, given in table.items():
        place = prefix + key
        if isinstance(given, str) and key in ("spot", "cash_dividends", "jump_intensity"):
            raise InputError(place, given, "is text; write a number, or a table of them, without quotation marks")
        if key == "spot":
            values[key] = checks.number(place, given, 0.0, limits.AMOUNT)
        elif key == "local_vol":
            values["sigma"] = _local_vol(place, given, calendar)
        elif key == "cash_dividends":
            values[key] = checked_dividends(
                place, [own[1:] for own in _by_time(place, toml.table(place, given), calendar)]
            )
        elif isinstance(given, dict):
            values[key] = checked_input(key, _curve(place, _by_time(place, given, calendar)), place)
        else:
            values[key] = checked_input(key, toml.fraction(place, given), place)
    return values


def _time_of(place: str, key: Any, calendar: Calendar) -> float:
    if time := calendar.time_in(place, _MONEY_MARKET_DAYS.get(key.lower(), key) if isinstance(key, str) else key):
        return time[0]
    try:
        years = checks.number(place, float(key) if isinstance(key, str) else key, -limits.AMOUNT, limits.AMOUNT)
    except ValueError:
        raise InputError(place, key, "must be a date, a tenor such as 6m or ON, or years") from None
    dates.refuse_serial(place, years)
    return years


def _by_time(place: str, table: Mapping[str, Any], calendar: Calendar) -> list[tuple[str, float, Any]]:
    """Each key, its time and its value. Bare keys with points lose their order in TOML, so those are sorted."""
    entries = [(key, _time_of(f"a key of {place}", key, calendar), value) for key, value in _flattened(table)]
    is_nested = any(isinstance(value, dict) for value in table.values())
    return sorted(entries, key=lambda entry: entry[1]) if is_nested else entries


def _to_come(place: str, entries: list[tuple[Any, float, Any]]) -> list[tuple[Any, float, Any]]:
    """Those that have passed drop out. If all have, the last holds for ever."""
    for (before, earlier, _), (key, time, _) in pairwise(entries):
        if not time > earlier:
            raise InputError(place, key, f"is out of order: it must come later than {before}")
    return [own for own in entries if own[1] > 0] or [(key, 1.0, value) for key, _, value in entries[-1:]]


def _curve(place: str, entries: list[tuple[str, float, Any]]) -> Curve:
    entries = _to_come(f"a key of {place}", entries)
    values = [toml.fraction(f"{place}.{key}", value) for key, _, value in entries]
    values = [
        checks.number(f"{place}.{own[0]}", value, -limits.AMOUNT, limits.AMOUNT)
        for own, value in zip(entries, values, strict=True)
    ]
    try:
        return Curve(times=tuple(time for _, time, _ in entries), values=tuple(values))
    except InputError as error:
        raise InputError(place, error.value, error.allowed) from None


def _local_vol(place: str, given: Any, calendar: Calendar) -> LocalVol:
    if not (isinstance(given, list) and given):
        raise InputError(place, given, f"must be tables that each start with [[{place}]]")
    rows = []
    for number, row in enumerate(given, start=1):
        own = f"{place}[{number}]"
        values: Any = _complete(own, row, _OF_ROW)["values"]
        values = [toml.fraction(f"{own}.values", one) for one in values] if isinstance(values, list) else values
        try:
            alone = LocalVol(times=(1.0,), prices=(row["prices"],), values=(values,))
        except InputError as error:
            raise InputError(f"{own}.{error.field.partition('[')[0]}", error.value, error.allowed) from None
        rows.append((str(row["until"]), _time_of(f"{own}.until", row["until"], calendar), alone))
    _, times, kept = zip(*_to_come(f"{place}.until", rows), strict=True)
    try:
        return LocalVol(
            times=times, prices=tuple(own.prices_of(0) for own in kept), values=tuple(own.values[0] for own in kept)
        )
    except InputError as error:
        raise InputError(place, error.value, error.allowed) from None
