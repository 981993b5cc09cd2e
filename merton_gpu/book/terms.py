"""From the cells of a row to a contract."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..barrier import Barrier
from ..contracts.claims import Product
from ..contracts.contract import Contract, at_spot
from ..contracts.ended import Ended
from ..contracts.payoffs import ON_ONE_ASSET, PAYOFFS
from ..errors import InputError
from ..market import Market
from ..model import INPUTS, Merton, column_of, value_of
from ..option import EXERCISE_STYLES, Option
from ..support import checks
from ..support.checks import Pair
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
    OF_THE_MODEL,
    OF_THE_PAIR,
    REQUIRED,
)
from .fixings import Fixings
from .life import History, aged_barrier
from .lookalikes import squeezed
from .notes import note_of
from .numbers import tidy
from .row import Row
from .timeline import Timeline

_NAMES = {
    "payoff": {squeezed(name): name for name in (*PAYOFFS, NOTE_PAYOFF)},
    "exercise": {word: style for style in EXERCISE_STYLES for word in (style, style[0])},
    "barrier_knock": {word: knock for knock in ("in", "out") for word in (knock, f"knock{knock}", f"k{knock[0]}")},
}
_STEMS = {NOTE_STRIKE: "strike", "spot": "s", "dividend": "q", "weights": "weight", "barrier.times": "barrier_times"}
_STEMS |= {name: f"barrier_{name}" for name in ("lower", "upper", "knock", "times", "rebate", "touched")}
_MARKET_KEYS = {"s": "spot", "q": "dividend"}
_INPUTS = {column_of(own): own for own in INPUTS}
_FOREIGN_TO_NOTES = {"exercise": "european", "weight1": 1.0, "weight2": 1.0}
_FOREIGN_TO_OPTIONS = "knock_in", "knock_in_times", "cap"
SHOW_A_SECOND = "asset2", "s2", "sigma2", "initial2"


def payoff_in(cell: Any) -> Any:
    return _NAMES["payoff"].get(squeezed(cell), cell) if isinstance(cell, str) else cell


def is_note(payoff: Any) -> bool:
    return payoff_in(payoff) == NOTE_PAYOFF


def asset_names(cells: Mapping[str, Any], market: Market | None) -> tuple[str, ...]:
    """With no second, the first twice. Without a market there may be none."""
    first, second = (tidy(cell) if isinstance(cell := cells.get(column), str) else cell for column in ASSETS)
    names: tuple[Any, Any] = first, first if is_blank(second) else second
    if market is None:
        return () if is_blank(first) else names
    if is_blank(first):
        raise InputError("asset1", "", "is required with a market file")
    return tuple(market.named(column, name) for column, name in zip(ASSETS, names, strict=True))


def to_contract(
    cells: Mapping[str, Any],
    notation: Notation,
    market: Market | None = None,
    fixings: Fixings | None = None,
    shared: Merton | None = None,
) -> Contract:
    """`cells` go by column name; a filled one overrides the market or the `shared` model. Errors name the column."""
    row = Row(cells, notation)
    has_note, assets = is_note(row.given.get("payoff")), _count_assets(row, market)
    for name in REQUIRED:
        is_spared = (
            (market and name in OF_THE_MARKET)
            or (shared and name in OF_THE_MODEL)
            or (assets == 1 and name in OF_THE_PAIR)
        )
        if not (is_spared or (has_note and name == "strike")):
            row.require(name)
    try:
        values = _market_values(row, market, shared, assets)

        def pair(stem: str, default: Any = 0.0) -> Any:
            return values.get(f"{stem}1", default), values.get(f"{stem}{assets}", default)

        has_dates = has_note or not row.given.keys().isdisjoint((*BARRIER, "exercise_times"))
        timeline = Timeline(row, market.holidays if market else {}, has_dates)
        history = History(timeline, asset_names(row.given, market), fixings)
        product = _note(row, history, pair("s"), assets) if has_note else _option(row, history)
        model = Merton(
            sigma=pair("sigma"),
            rho=values["rho"] if assets == 2 else 1.0,
            rate=values["rate"],
            dividend=pair("q"),
            jump_intensity=values.get("jump_intensity", 0.0),
            jump_mean=pair("jump_mean"),
            jump_vol=pair("jump_vol"),
            jump_rho=values.get("jump_rho", 0.0) if assets == 2 else 1.0,
            cash_dividends=pair("cash_dividends", ()),
        )
        contract = at_spot(product, model, pair("s"))
        return replace(contract, remarks=tuple(row.remarks)) if row.remarks else contract
    except InputError as error:
        stem, _, asset = error.field.rstrip("]").partition("[")
        column = _STEMS.get(stem, stem) + (str(int(asset) + 1) if asset.isdigit() else "")
        raise InputError(column, error.value, error.allowed) from None


def _count_assets(row: Row, market: Market | None) -> int:
    given, payoff = row.given, payoff_in(row.given.get("payoff"))
    shown = [name for name in SHOW_A_SECOND if name in given and (name != "initial2" or payoff == NOTE_PAYOFF)]
    if payoff in ON_ONE_ASSET:
        for name in shown:
            if squeezed(given[name]) != squeezed(given.get(f"{name[:-1]}1")):
                raise InputError(name, given[name], f"must be empty: a {payoff} is on one asset")
        return 1
    if payoff == NOTE_PAYOFF and not shown:
        return 1
    if market and "asset2" not in given:
        raise InputError("asset2", "", "is required for this row; the payoffs on one asset are call and put")
    is_named_twice = market and "initial2" not in given and len(set(asset_names(given, market))) == 1
    return 1 if is_named_twice and payoff == NOTE_PAYOFF else 2


def _market_values(row: Row, market: Market | None, shared: Merton | None, assets: int) -> dict[str, Any]:
    notation, values = row.notation, {}
    columns = [name for name in OF_THE_MARKET if assets == 2 or name not in OF_THE_PAIR]
    for name in columns:
        if name in row.given:
            read = notation.quoted if name in CURVES else notation.pairs if name in DIVIDENDS else notation.number
            values[name] = read(name, row.given[name])
    has_own_jumps = any(values.get(name) for name in JUMPS) and values.get("jump_intensity") != 0
    if has_own_jumps and not ((market and market.value("jump_intensity")) or (shared and shared.jump_intensity)):
        for name in filter(columns.__contains__, JUMPS):
            row.require(
                name, f"is required with the other jump inputs: give all {('three', 'six')[assets - 1]} or none"
            )
    if shared:
        dividends = dict(zip(DIVIDENDS, shared.cash_dividends, strict=True))
        return {name: value_of(shared, own) for name, own in _INPUTS.items()} | dividends | values
    if market:
        names = asset_names(row.given, market)
        for name in columns:
            if name not in values:
                stem = name.rstrip("12")
                owners = names if name.endswith("rho") else (names[int(name[-1]) - 1],) if stem != name else ()
                values[name] = market.value(_MARKET_KEYS.get(stem, stem), *owners)
    return values


def _word(row: Row, name: str, default: str = "") -> Any:
    cell = row.given.get(name, default)
    return _NAMES[name].get(squeezed(cell), cell)


def _option(row: Row, history: History) -> Product:
    given, timeline = row.given, history.timeline
    for name in _FOREIGN_TO_OPTIONS:
        if name in given:
            raise InputError(name, given[name], "is a term of a note; an option has the barrier_ columns")
    payoff, strike = checks.choice("payoff", _word(row, "payoff"), (*PAYOFFS, NOTE_PAYOFF)), row.number("strike")
    if timeline.start and timeline.maturity < 0:
        return Ended(
            reason=f"it expired on {timeline.last_day}", size=checks.number("strike", abs(strike), 0, 1e90) or 1
        )
    if "start" in given and not timeline.start and is_tenor(given["maturity"]):
        row.remarks.append("a plain option's start is not read, so its maturity counts from today")
    return Option(
        payoff=payoff,
        strike=strike,
        maturity=timeline.maturity,
        exercise=_word(row, "exercise", "european"),
        exercise_times=timeline.schedule("exercise_times"),
        weights=(row.number("weight1", 1.0), row.number("weight2", 1.0)),
        digital=row.number("digital"),
        barrier=_barrier(row, history),
    )


def _barrier(row: Row, history: History) -> Barrier | None:
    if row.given.keys().isdisjoint(BARRIER):
        return None
    lower, upper = ((row.number(f"barrier_{side}1"), row.number(f"barrier_{side}2")) for side in ("lower", "upper"))
    rebate, touched = row.number("barrier_rebate", 0.0), row.flag("barrier_touched")
    if lower == upper == (None, None) and not (
        rebate or touched or row.given.keys() & {"barrier_knock", "barrier_times"}
    ):
        return None  # A column filled with its default from top to bottom.
    times, knock = history.timeline.schedule("barrier_times"), _word(row, "barrier_knock", "out")
    barrier = Barrier(lower=lower, upper=upper, knock=knock, times=times, rebate=rebate, touched=touched)
    is_known = "barrier_touched" in row.given or not history.timeline.start
    return barrier if is_known else aged_barrier(barrier, history, row.remarks)


def _note(row: Row, history: History, spot: Pair, assets: int) -> Product:
    for name in row.given.keys() & {*EXOTIC, *_FOREIGN_TO_NOTES, "exercise_times"}:
        if name.endswith(("times", "knock")):
            is_default = False
        elif name == "exercise":
            is_default = _word(row, name) == _FOREIGN_TO_NOTES[name]
        else:
            is_default = (row.flag if name == "barrier_touched" else row.number)(name) == _FOREIGN_TO_NOTES.get(name, 0)
        if not is_default:
            raise InputError(name, row.given[name], "is a term of an option, and must be empty for a note")
    return note_of(row, history, spot, assets)
