"""From the cells of a row to a contract."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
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
from ..contracts.payoffs import ON_ONE_ASSET, ON_SEVERAL_ASSETS, PAYOFFS
from ..contracts.schedules import FEW_DAYS
from ..curve import Curve
from ..errors import InputError
from ..local_vol import LocalVol
from ..market_file import MarketFile
from ..model import INPUTS, Merton, column_of, value_of
from ..option import EXERCISE_STYLES, Option
from ..rules.files import TermFile
from ..support import checks
from ..support.axes import MOST_AXES, UNLIKE_PAIRS
from ..support.checks import ByAsset
from ..support.correlations import checked_one, from_listed
from ..support.dates import in_words
from .cells import Notation, is_blank
from .columns import (
    ASSETS,
    BARRIER,
    CURRENCY,
    CURVES,
    DIVIDENDS,
    EXOTIC,
    HEDGES,
    JUMP_COUNTS,
    JUMPS,
    NEEDLESS,
    NOTE_PAYOFF,
    NOTE_STRIKE,
    OF_THE_MARKET,
    OF_THE_PAIR,
    OF_THE_THIRD,
    OPTION,
    REQUIRED,
    REQUIRED_ON_THREE,
    STOCK,
    by_axis,
    by_pair,
)
from .fixings import Fixings
from .history import History
from .library import BUILT_IN, Library
from .life import aged_barrier
from .lookalikes import says_none, says_only_the_default, squeezed
from .notes import note_of
from .numbers import once_for_each, tidy
from .row import Row
from .term_rows import terms_of
from .timeline import Timeline

_NAMES = {
    "payoff": {squeezed(name): name for name in BUILT_IN},
    "exercise": {word: style for style in EXERCISE_STYLES for word in (style, style[0])},
    "barrier_knock": {word: knock for knock in ("in", "out") for word in (knock, f"knock{knock}", f"k{knock[0]}")},
}
_STEMS = {NOTE_STRIKE: "strike", "spot": "s", "dividend": "q", "weights": "weight", "barrier.times": "barrier_times"}
_STEMS |= {name: f"barrier_{name}" for name in ("lower", "upper", "knock", "times", "rebate", "touched")}
_MARKET_KEYS = {"s": "spot", "q": "dividend"}
_INPUTS = {assets: {column_of(own): own for own in inputs} for assets, inputs in INPUTS.items()}
_FOREIGN_TO_NOTES = {"exercise": "european"} | dict.fromkeys(by_axis("weight"), 1.0)
_FOREIGN_TO_OPTIONS = "knock_in", "knock_in_times", "cap"
_FOREIGN_TO_HEDGES = {*EXOTIC, *_FOREIGN_TO_OPTIONS, "exercise_times"}
_WEIGHTS = by_axis("weight")
_VOLATILITY_OF_A_HEDGE = 0.1
_OF_THE_MARKET = {
    assets: tuple(name for name in OF_THE_MARKET if name not in needless)
    for assets, needless in ((1, OF_THE_PAIR), (2, OF_THE_THIRD), (3, ()))
}
_OWNERS: dict[str, tuple[str, tuple[int, ...]]] = {
    name: (stem, (k,))
    for stem in ("s", "sigma", "q", "jump_mean", "jump_vol", "cash_dividends")
    for k, name in enumerate(by_axis(stem))
}
_OWNERS |= {
    name: (stem, pair) for stem in ("rho", "jump_rho") for name, pair in zip(by_pair(stem), UNLIKE_PAIRS, strict=True)
}
"""For each column of the market but those of all assets: its stem, and the assets that it is of."""
_DEFAULTS: dict[str, Any] = dict.fromkeys((*JUMPS, *by_axis("q")), 0.0) | dict.fromkeys(DIVIDENDS, ())
_BY_ASSET = {
    assets: {
        stem: itemgetter(*(by_axis(stem)[min(k, assets - 1)] for k in range(max(assets, 2))))
        for stem in ("s", "sigma", "q", "jump_mean", "jump_vol", "cash_dividends")
    }
    for assets in range(1, MOST_AXES + 1)
}
"""For a row on so many assets, what picks an input's value for each axis. One asset stands for two."""
_SHIPPED = Library()
SHOW_A_SECOND = "asset2", "s2", "sigma2", "initial2"


@once_for_each
def payoff_in(cell: Any) -> Any:
    return _NAMES["payoff"].get(squeezed(cell), cell) if isinstance(cell, str) else cell


def is_note(payoff: Any) -> bool:
    """A `TermFile` has a note's columns too."""
    return isinstance(payoff, TermFile) or payoff_in(payoff) == NOTE_PAYOFF


@once_for_each
def kind_of(payoff: Any) -> str:
    """A key of `NEEDLESS`, or nothing for a payoff that is not known."""
    if isinstance(payoff, TermFile):
        return NOTE_PAYOFF
    return "" if not isinstance(payoff, str) or payoff not in BUILT_IN else OPTION if payoff in PAYOFFS else payoff


def shows_a_third(name: str, cell: Any) -> bool:
    """Of a filled cell of the third asset. In a book that mixes its rows, it may say that there is none."""
    text = tidy(str(cell))
    return not (says_none(text) or (name == "weight3" and says_only_the_default(name, name, [text])))


def is_on_three(cells: Mapping[str, Any], shared: Merton | None) -> bool:
    if shared and shared.assets > 2:
        return payoff_in(cells.get("payoff")) not in (*ON_ONE_ASSET, *HEDGES)
    names = () if OF_THE_THIRD.isdisjoint(cells) else OF_THE_THIRD.intersection(cells)
    return any(shows_a_third(name, cells[name]) for name in names if name != "initial3" or is_note(cells.get("payoff")))


def asset_names(cells: Mapping[str, Any], market: MarketFile | None) -> tuple[str, ...]:
    """With no second, the first twice. Without a market there may be none."""
    if market is None and "asset1" not in cells:
        return ()
    first, second, third = (tidy(cell) if isinstance(cell := cells.get(column), str) else cell for column in ASSETS)
    names: tuple[Any, ...] = first, first if is_blank(second) else second
    if not is_blank(third) and shows_a_third("asset3", third):
        names += (third,)
    if market is None:
        return () if is_blank(first) else names
    if is_blank(first):
        raise InputError("asset1", "", "is required with a market file")
    return tuple(market.named(column, name) for column, name in zip(ASSETS, names, strict=False))


def to_contract(
    cells: Mapping[str, Any],
    notation: Notation,
    market: MarketFile | None = None,
    fixings: Fixings | None = None,
    shared: Merton | None = None,
    solve_for: str | None = None,
    library: Library = _SHIPPED,
) -> Contract:
    """`cells` are the `filled` ones. They override the market or the `shared` model. Errors name the column."""
    row, payoff, file = _row_and_payoff(cells, notation, library)
    kind, assets = kind_of(payoff), _count_assets(row, payoff, market, shared)
    for name in filterfalse(row.given.__contains__, REQUIRED_ON_THREE if assets > 2 else REQUIRED):
        is_spared = (
            (market and name in OF_THE_MARKET) or (shared and name in _INPUTS[shared.assets]) or name in NEEDLESS[kind]
        )
        if not (is_spared or (assets == 1 and name in OF_THE_PAIR)):
            row.require(name)
    try:
        values = _DEFAULTS | _market_values(row, market, shared, assets, kind)
        spot = _BY_ASSET[assets]["s"](values)
        accruals: tuple[float, ...] = ()
        if kind == STOCK:
            product: Product = _hedge(row, None)
        else:
            timeline = Timeline(row, market.holidays if market else {})
            history = History(timeline, asset_names(row.given, market), spot, fixings)
            if isinstance(file, TermFile):
                _refuse_terms_of_options(row, file.names)
                product = terms_of(row, history, assets, file)
            elif kind == NOTE_PAYOFF:
                _refuse_terms_of_options(row)
                product, accruals = note_of(row, history, assets, solve_for)
            else:
                product = _option(row, history) if kind == OPTION else _hedge(row, timeline)
        model = _model_of(values, assets)
        if market and market.currency:
            model = market.paid_in(_currency(row, market, kind), model, asset_names(row.given, market))
        elif shared and any(shared.quanto):
            model = replace(model, quanto=(*shared.quanto, 0.0)[:assets] if assets > 1 else shared.quanto[:1] * 2)
        contract = at_spot(product, model, spot)
        remarks = (*row.remarks, *(() if model.is_flat else _extrapolated(contract, notation.calendar.today)))
        return replace(contract, remarks=remarks, accruals=accruals) if remarks or accruals else contract
    except InputError as error:
        stem, _, asset = error.field.rstrip("]").partition("[")
        column = _STEMS.get(stem, stem) + (str(int(asset) + 1) if asset.isdigit() else "")
        raise InputError(column, error.value, error.allowed) from None


def market_in(
    cells: Mapping[str, Any], notation: Notation, market: MarketFile, library: Library
) -> tuple[Merton, ByAsset]:
    """The spot of a valid row; and its model, as if its assets were in the currency that it pays in."""
    row, payoff, _ = _row_and_payoff(cells, notation, library)
    assets = _count_assets(row, payoff, market, None)
    values = _DEFAULTS | _market_values(row, market, None, assets, kind_of(payoff))
    return _model_of(values, assets), _BY_ASSET[assets]["s"](values)


def _row_and_payoff(cells: Mapping[str, Any], notation: Notation, library: Library) -> tuple[Row, Any, Any]:
    """And its `TermFile`, if it has one. Its payoff is then that of a note."""
    row = Row(cells, notation)
    row.require("payoff")
    payoff = file = library.payoff(payoff_in(cells["payoff"]))
    if isinstance(file, TermFile):
        row.given, payoff = {**cells, "payoff": file}, NOTE_PAYOFF
    elif not kind_of(payoff):
        checks.choice("payoff", payoff, (*BUILT_IN, *library.names))
    return row, payoff, file


def _model_of(values: Mapping[str, Any], assets: int) -> Merton:
    by_asset = _BY_ASSET[assets]
    return Merton(
        sigma=by_asset["sigma"](values),
        rho=_correlation("rho", values, assets),
        rate=values["rate"],
        dividend=by_asset["q"](values),
        jump_intensity=values["jump_intensity"],
        jump_mean=by_asset["jump_mean"](values),
        jump_vol=by_asset["jump_vol"](values),
        jump_rho=_correlation("jump_rho", values, assets),
        cash_dividends=by_asset["cash_dividends"](values),
    )


def _correlation(stem: str, values: Mapping[str, Any], assets: int) -> Any:
    if assets < 3:
        return values[stem] if assets == 2 else 1.0
    return from_listed([checked_one(name, values[name]) for name in by_pair(stem)])


def currency_of(cells: Mapping[str, Any], market: MarketFile) -> str:
    """What the row pays in."""
    cell = cells.get(CURRENCY)
    return (
        market.currency if is_blank(cell) or not market.currency else market.currency_named(CURRENCY, tidy(str(cell)))
    )


def _currency(row: Row, market: MarketFile, kind: str) -> str:
    currency = currency_of(row.given, market)
    if kind == STOCK and currency != (own := market.currency_of(asset_names(row.given, market)[0])):
        raise InputError(CURRENCY, row.given.get(CURRENCY, ""), f"must be {own}: a stock is held in its own currency")
    return currency


def _extrapolated(contract: Contract, today: date | None) -> Iterator[str]:
    """Where it outlives the last pillar of a curve, or the last expiry of the quotes."""
    model, ends = contract.model, defaultdict(list)
    quoted = {"the rate": model.rate}
    for asset in (own for own in range(model.assets - model.is_one_asset) if contract.matters[own]):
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


def _count_assets(row: Row, payoff: str, market: MarketFile | None, shared: Merton | None) -> int:
    if is_on_three(row.given, shared):
        return _count_with_third(row, payoff, market)
    if payoff in ON_SEVERAL_ASSETS and not market:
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


def _count_with_third(row: Row, payoff: str, market: MarketFile | None) -> int:
    given = row.given
    if payoff in (*ON_ONE_ASSET, *HEDGES):
        for name in ("asset3", "s3", "sigma3", "barrier_lower3", "barrier_upper3"):
            if (
                name in given
                and shows_a_third(name, given[name])
                and squeezed(given[name]) != squeezed(given.get(f"{name[:-1]}1"))
            ):
                raise InputError(name, given[name], f"must be empty: a {payoff} is on one asset")
        return _count_assets(
            Row({name: given[name] for name in given.keys() - OF_THE_THIRD}, row.notation), payoff, market, None
        )
    for name in ("asset2", "asset3") if market else ():
        if name not in given or not shows_a_third(name, given[name]):
            shown = min(own for own in OF_THE_THIRD.intersection(given) if shows_a_third(own, given[own]))
            raise InputError(name, given.get(name, ""), f"is required, since {shown} shows a third asset")
    if market and len(set(names := asset_names(given, market))) < 3:
        raise InputError(
            "asset3", names[2], f"must be one of three different assets, and the row has {', '.join(names)}"
        )
    return 3


def _market_values(
    row: Row, market: MarketFile | None, shared: Merton | None, assets: int, kind: str
) -> dict[str, Any]:
    notation, given, columns = row.notation, row.given, _OF_THE_MARKET[assets]
    is_quanto = (
        market and market.currency and currency_of(given, market) != market.currency_of(asset_names(given, market)[0])
    )
    is_linear = kind == STOCK or (kind in HEDGES and not (is_quanto or (shared and shared.quanto[0])))
    if is_linear:  # Its value is the same whatever the volatility and the jumps, so the market need not have them.
        columns = ("s1",) if kind == STOCK else ("s1", "rate", "q1", "cash_dividends1")
    values = {name: given[name] for name in columns if name in given}
    for name, cell in values.items():
        if type(cell) is not float or name in DIVIDENDS:
            read = notation.quoted if name in CURVES else notation.pairs if name in DIVIDENDS else notation.number
            values[name] = read(name, cell)
    if is_linear:
        values |= {"sigma1": _VOLATILITY_OF_A_HEDGE} | ({"rate": 0.0} if kind == STOCK else {})
    has_own_jumps = any(map(values.get, JUMPS)) and values.get("jump_intensity") != 0
    if has_own_jumps and not ((market and market.value("jump_intensity")) or (shared and shared.jump_intensity)):
        needed = list(filter(columns.__contains__, JUMPS))
        for name in filterfalse(given.__contains__, needed):
            row.require(
                name,
                f"is required with the other jump inputs: give all {JUMP_COUNTS[len(needed)]} or none",
            )
    if shared:
        of_model = {name: value_of(shared, own) for name, own in _INPUTS[shared.assets].items()}
        of_model |= zip(DIVIDENDS, shared.cash_dividends, strict=False)
        return {name: of_model[name] for name in columns if name in of_model} | values
    if market:
        names = asset_names(row.given, market)
        for name in columns:
            if name == "rate" and name not in values:
                values[name] = market.rate_in(currency_of(given, market))
            elif name not in values:
                stem, owners = _OWNERS.get(name, (name, ()))
                values[name] = market.value(_MARKET_KEYS.get(stem, stem), *[names[k] for k in owners])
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
        weights=tuple([row.number(name, 1.0) for name in _WEIGHTS[: len(history.spot)]]),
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
    lower, upper = (
        tuple(map(row.number, by_axis(f"barrier_{side}", len(history.spot)))) for side in ("lower", "upper")
    )
    rebate, touched = row.number("barrier_rebate", 0.0), row.flag("barrier_touched")
    if set(lower + upper) == {None} and not (
        rebate or touched or row.given.keys() & {"barrier_knock", "barrier_times"}
    ):
        return None  # A column filled with its default from top to bottom.
    times, knock = history.timeline.schedule("barrier_times"), _word(row, "barrier_knock", "out")
    barrier = Barrier(lower=lower, upper=upper, knock=knock, times=times, rebate=rebate, touched=touched)
    return aged_barrier(barrier, "barrier_touched" in row.given, history, row.remarks)


def _refuse_terms_of_options(row: Row, but: Collection[str] = ()) -> None:
    for name in row.given.keys() & {*EXOTIC, *_FOREIGN_TO_NOTES, "exercise_times"}.difference(but):
        if name.endswith(("times", "knock")):
            is_default = False
        elif name == "exercise":
            is_default = _word(row, name) == _FOREIGN_TO_NOTES[name]
        else:
            is_default = (row.flag if name == "barrier_touched" else row.number)(name) == _FOREIGN_TO_NOTES.get(name, 0)
        if not is_default:
            raise InputError(name, row.given[name], "is a term of an option, and must be empty for a note")
