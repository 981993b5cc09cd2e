"""From the cells of a row to a contract."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from itertools import filterfalse
from operator import itemgetter
from typing import Any

from ..barrier import Barrier
from ..contracts.claims import Product
from ..contracts.contract import Contract, at_spot
from ..contracts.ended import Ended
from ..contracts.hedges import Forward
from ..contracts.payoffs import ON_ONE_ASSET, ON_TWO_ASSETS, PAYOFFS
from ..contracts.schedules import FEW_DAYS
from ..curve import Curve
from ..errors import InputError
from ..local_vol import LocalVol
from ..market_file import MarketFile
from ..model import INPUTS, Merton, column_of, value_of
from ..option import EXERCISE_STYLES, Option
from ..support import checks
from ..support.axes import AXES
from ..support.dates import in_words
from .cells import Notation, is_blank
from .columns import (
    ASSETS,
    BARRIER,
    CURVES,
    DIVIDENDS,
    EXOTIC,
    HEDGES,
    JUMPS,
    NEEDLESS,
    NOTE_PAYOFF,
    NOTE_STRIKE,
    OF_THE_MARKET,
    OF_THE_MODEL,
    OF_THE_PAIR,
    OPTION,
    REQUIRED,
    STOCK,
    by_axis,
)
from .fixings import Fixings
from .history import History
from .life import aged_barrier
from .lookalikes import says_none, squeezed
from .notes import note_of
from .numbers import once_for_each, tidy
from .row import Row
from .timeline import Timeline

_PAYOFFS = (*PAYOFFS, NOTE_PAYOFF, *HEDGES)
_NAMES = {
    "payoff": {squeezed(name): name for name in _PAYOFFS},
    "exercise": {word: style for style in EXERCISE_STYLES for word in (style, style[0])},
    "barrier_knock": {word: knock for knock in ("in", "out") for word in (knock, f"knock{knock}", f"k{knock[0]}")},
}
_STEMS = {NOTE_STRIKE: "strike", "spot": "s", "dividend": "q", "weights": "weight", "barrier.times": "barrier_times"}
_STEMS |= {name: f"barrier_{name}" for name in ("lower", "upper", "knock", "times", "rebate", "touched")}
_MARKET_KEYS = {"s": "spot", "q": "dividend"}
_INPUTS = {column_of(own): own for own in INPUTS}
_FOREIGN_TO_NOTES = {"exercise": "european", "weight1": 1.0, "weight2": 1.0}
_FOREIGN_TO_OPTIONS = "knock_in", "knock_in_times", "cap"
_FOREIGN_TO_HEDGES = {*EXOTIC, *_FOREIGN_TO_OPTIONS, "exercise_times"}
_VOLATILITY_OF_A_HEDGE = 0.1
_OF_ONE_ASSET = tuple(name for name in OF_THE_MARKET if name not in OF_THE_PAIR)
_DEFAULTS: dict[str, Any] = dict.fromkeys((*JUMPS, *by_axis("q")), 0.0) | dict.fromkeys(DIVIDENDS, ())
_BY_ASSET = {
    assets: {
        stem: itemgetter(*(by_axis(stem)[min(k, assets - 1)] for k in range(AXES)))
        for stem in ("s", "sigma", "q", "jump_mean", "jump_vol", "cash_dividends")
    }
    for assets in range(1, AXES + 1)
}
"""For a row on so many assets, what picks an input's value for each axis. The last asset stands for any further."""
SHOW_A_SECOND = "asset2", "s2", "sigma2", "initial2"


@once_for_each
def payoff_in(cell: Any) -> Any:
    return _NAMES["payoff"].get(squeezed(cell), cell) if isinstance(cell, str) else cell


def is_note(payoff: Any) -> bool:
    return payoff_in(payoff) == NOTE_PAYOFF


@once_for_each
def kind_of(payoff: Any) -> str:
    """A key of `NEEDLESS`, or nothing for a payoff that is not known."""
    return "" if not isinstance(payoff, str) or payoff not in _PAYOFFS else OPTION if payoff in PAYOFFS else payoff


def asset_names(cells: Mapping[str, Any], market: MarketFile | None) -> tuple[str, ...]:
    """With no second, the first twice. Without a market there may be none."""
    if market is None and "asset1" not in cells:
        return ()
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
    market: MarketFile | None = None,
    fixings: Fixings | None = None,
    shared: Merton | None = None,
    solve_for: str | None = None,
) -> Contract:
    """`cells` are the `filled` ones. They override the market or the `shared` model. Errors name the column."""
    row = Row(cells, notation)
    row.require("payoff")
    payoff = checks.choice("payoff", payoff_in(row.given["payoff"]), _PAYOFFS)
    kind, assets = kind_of(payoff), _count_assets(row, payoff, market)
    for name in filterfalse(row.given.__contains__, REQUIRED):
        is_spared = (market and name in OF_THE_MARKET) or (shared and name in OF_THE_MODEL) or name in NEEDLESS[kind]
        if not (is_spared or (assets == 1 and name in OF_THE_PAIR)):
            row.require(name)
    try:
        values = _DEFAULTS | _market_values(row, market, shared, assets, kind)

        by_asset = _BY_ASSET[assets]
        spot = by_asset["s"](values)
        accruals: tuple[float, ...] = ()
        if kind == STOCK:
            product: Product = _hedge(row, None)
        else:
            timeline = Timeline(row, market.holidays if market else {})
            history = History(timeline, asset_names(row.given, market), spot, fixings)
            if kind == NOTE_PAYOFF:
                _refuse_terms_of_options(row)
                product, accruals = note_of(row, history, assets, solve_for)
            else:
                product = _option(row, history) if kind == OPTION else _hedge(row, timeline)
        model = Merton(
            sigma=by_asset["sigma"](values),
            rho=values["rho"] if assets == 2 else 1.0,
            rate=values["rate"],
            dividend=by_asset["q"](values),
            jump_intensity=values["jump_intensity"],
            jump_mean=by_asset["jump_mean"](values),
            jump_vol=by_asset["jump_vol"](values),
            jump_rho=values["jump_rho"] if assets == 2 else 1.0,
            cash_dividends=by_asset["cash_dividends"](values),
        )
        contract = at_spot(product, model, spot)
        remarks = (*row.remarks, *(() if model.is_flat else _extrapolated(contract, notation.calendar.today)))
        return replace(contract, remarks=remarks, accruals=accruals) if remarks or accruals else contract
    except InputError as error:
        stem, _, asset = error.field.rstrip("]").partition("[")
        column = _STEMS.get(stem, stem) + (str(int(asset) + 1) if asset.isdigit() else "")
        raise InputError(column, error.value, error.allowed) from None


def _extrapolated(contract: Contract, today: date | None) -> Iterator[str]:
    """Where it outlives the last pillar of a curve, or the last expiry of the quotes."""
    model, ends = contract.model, defaultdict(list)
    quoted = {"the rate": model.rate}
    for asset in (own for own in range(2 - model.is_one_asset) if contract.matters[own]):
        quoted |= {
            f"the volatility of asset {asset + 1}": model.sigma[asset],
            f"the yield of asset {asset + 1}": model.dividend[asset],
        }
    for name, own in quoted.items():
        if isinstance(own, Curve | LocalVol) and contract.option.maturity > own.times[-1] + FEW_DAYS:
            ends[in_words(own.times[-1], today)].append(name)
    if ends:
        listed = ", and ".join(f"{' and '.join(names)} from {end}" for end, names in ends.items())
        yield f"it outlives its market's curves or quotes, so these are extrapolated: {listed}"


def _count_assets(row: Row, payoff: str, market: MarketFile | None) -> int:
    if payoff in ON_TWO_ASSETS and not market:
        return 2
    given = row.given
    shown = [name for name in SHOW_A_SECOND if name in given and (name != "initial2" or payoff == NOTE_PAYOFF)]
    if payoff in (*ON_ONE_ASSET, *HEDGES):
        for name in shown:
            if squeezed(given[name]) != squeezed(given.get(f"{name[:-1]}1")):
                raise InputError(name, given[name], f"must be empty: a {payoff} is on one asset")
        return 1
    if payoff == NOTE_PAYOFF and not shown:
        return 1
    if market and "asset2" not in given:
        raise InputError(
            "asset2", "", "is required for this row; the payoffs on one asset are call, put, stock and forward"
        )
    is_named_twice = market and "initial2" not in given and len(set(asset_names(given, market))) == 1
    return 1 if is_named_twice and payoff == NOTE_PAYOFF else 2


def _market_values(
    row: Row, market: MarketFile | None, shared: Merton | None, assets: int, kind: str
) -> dict[str, Any]:
    notation, given, columns = row.notation, row.given, OF_THE_MARKET if assets == 2 else _OF_ONE_ASSET
    if kind in HEDGES:  # Its value is the same whatever the volatility and the jumps, so the market need not have them.
        columns = ("s1",) if kind == STOCK else ("s1", "rate", "q1", "cash_dividends1")
    values = {name: given[name] for name in columns if name in given}
    for name, cell in values.items():
        if type(cell) is not float or name in DIVIDENDS:
            read = notation.quoted if name in CURVES else notation.pairs if name in DIVIDENDS else notation.number
            values[name] = read(name, cell)
    if kind in HEDGES:
        values |= {"sigma1": _VOLATILITY_OF_A_HEDGE} | ({"rate": 0.0} if kind == STOCK else {})
    has_own_jumps = any(map(values.get, JUMPS)) and values.get("jump_intensity") != 0
    if has_own_jumps and not ((market and market.value("jump_intensity")) or (shared and shared.jump_intensity)):
        for name in filter(columns.__contains__, filterfalse(given.__contains__, JUMPS)):
            row.require(
                name, f"is required with the other jump inputs: give all {('three', 'six')[assets - 1]} or none"
            )
    if shared:
        dividends = dict(zip(DIVIDENDS, shared.cash_dividends, strict=True))
        of_model = {name: value_of(shared, own) for name, own in _INPUTS.items()} | dividends
        return {name: of_model[name] for name in columns if name in of_model} | values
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
    payoff, strike = _word(row, "payoff"), row.number("strike")
    if timeline.start and timeline.maturity < 0:
        return _expired(timeline, strike)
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


def _expired(timeline: Timeline, strike: float) -> Ended:
    return Ended(reason=f"it expired on {timeline.last_day}", size=checks.number("strike", abs(strike), 0, 1e90) or 1)


def _hedge(row: Row, timeline: Timeline | None) -> Product:
    """With no `timeline` it is a stock."""
    foreign = _FOREIGN_TO_HEDGES if timeline else {*_FOREIGN_TO_HEDGES, "strike", "maturity"}
    for name in sorted(row.given.keys() & foreign) + ["exercise"] * (_word(row, "exercise", "e") != "european"):
        if not says_none(tidy(str(row.given[name]))):
            raise InputError(name, row.given[name], f"must be empty for a {'forward' if timeline else 'stock'}")
    weight, strike = row.number("weight1", 1.0), row.number("strike") if timeline else 0.0
    if timeline and timeline.start and timeline.maturity < 0:
        return _expired(timeline, strike)
    return Forward(strike=strike, maturity=timeline.maturity if timeline else 0.0, weight=weight)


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
    return aged_barrier(barrier, "barrier_touched" in row.given, history, row.remarks)


def _refuse_terms_of_options(row: Row) -> None:
    for name in row.given.keys() & {*EXOTIC, *_FOREIGN_TO_NOTES, "exercise_times"}:
        if name.endswith(("times", "knock")):
            is_default = False
        elif name == "exercise":
            is_default = _word(row, name) == _FOREIGN_TO_NOTES[name]
        else:
            is_default = (row.flag if name == "barrier_touched" else row.number)(name) == _FOREIGN_TO_NOTES.get(name, 0)
        if not is_default:
            raise InputError(name, row.given[name], "is a term of an option, and must be empty for a note")
