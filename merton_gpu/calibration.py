"""Fitting a market's volatilities and jumps to one-asset quotes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tomlkit

from .book.book import read_table
from .book.frames import table_of
from .book.table import ReadOptions, Table
from .curve import forwards
from .errors import InputError
from .fitting.arbitrage import arbitrages, by_smile
from .fitting.fit import VOLATILITY_FLOOR, Fit, fit_quotes
from .fitting.quotes import QUOTES, Vanilla, read_quotes
from .market import Market, market_of
from .plots import figures, smiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("merton_gpu")

_DIGITS = 8
_ON_THE_FLOOR = 1.001


class Misfit(NamedTuple):
    """Of one asset at one maturity, in volatility points."""

    asset: str
    maturity: str
    quotes: int
    rms: float
    largest: float


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The fitted `market`, and how well it fits. `rms` is over all quotes, in volatility points.

    `arbitrage` names quotes that no model could match; they stay in the fit. `unusable` says, by their rows, why
    others were left out.
    """

    market: Market
    rms: float
    misfits: tuple[Misfit, ...]
    arbitrage: tuple[str, ...]
    unusable: dict[int, str]
    notes: tuple[str, ...]
    _smiles: tuple[smiles.Smile, ...] = field(repr=False, compare=False)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the quoted and the fitted smiles; save to `path` if given."""
        figure = smiles.draw(self._smiles, f"Quotes and fit: {self.rms:.2f} volatility points, root mean square")
        if path is not None:
            figures.save(figure, path)
        return figure


def calibrate(
    quotes: Any,
    market: Market | str | PathLike[str],
    *,
    valuation_date: Any = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Calibration:
    """Fit each quoted asset's volatility curve and jumps, and the common intensity.

    `quotes` is a file or a DataFrame of European options on one asset each: `asset`, `maturity`, `strike`, and
    `implied_vol` or `price` with `type`. The market needs only spots, rates and dividends, and keeps all that it has.
    """
    options = ReadOptions.checked(decimal, date_order)
    if isinstance(quotes, str | PathLike):
        table = read_table(Path(quotes), str(quotes), options, QUOTES)
    elif hasattr(quotes, "itertuples"):
        table = table_of(quotes.reset_index(drop=not any(quotes.index.names)))
    else:
        raise InputError("quotes", type(quotes).__name__, "must be a file's path or a pandas DataFrame")
    result = calibrate_table(table, market_of(market, valuation_date, options.date_order), options)
    for line in (*result.notes, *(f"row {row} is left out: {why}" for row, why in result.unusable.items())):
        log.warning("%s", line)
    return result


def calibrate_table(table: Table, market: Market, options: ReadOptions) -> Calibration:
    quotes, unusable, notes = read_quotes(table, market, options)
    if not quotes:
        reason = next((f"; row {row}: {why}" for row, why in unusable.items()), "")
        raise InputError("quotes", len(unusable), f"of that many rows none can be used{reason}")
    quoted, intensity = {quote.asset for quote in quotes}, market.value("jump_intensity")
    others = [own for own in market.assets if own not in quoted]
    held = intensity and [own for own in others if market.value("jump_mean", own) or market.value("jump_vol", own)]
    if held:
        notes.append(
            f"jump_intensity stays {intensity:g}, since it also sets the jumps of {', '.join(held)}: no quotes"
        )
    fit = fit_quotes(quotes, market, intensity if held else None)
    fitted = Market(text=_with_fit(market, quotes, fit), date_order=market.date_order)
    points = 100 * (fit.implied_vols - [quote.implied_vol for quote in quotes])
    misfits, drawn = [], []
    for indices in by_smile(quotes).values():
        own, first = [quotes[index] for index in indices], quotes[indices[0]]
        misfits.append(
            Misfit(first.asset, first.key, len(own), _rms(points[indices]), float(np.abs(points[indices]).max()))
        )
        strikes, vols = np.array([(quote.strike, quote.implied_vol) for quote in own]).T
        drawn.append(smiles.Smile(first.asset, first.key, strikes, vols, fit.implied_vols[indices]))
    return Calibration(
        market=fitted,
        rms=_rms(points),
        misfits=tuple(misfits),
        arbitrage=tuple(arbitrages(quotes, market)),
        unusable=unusable,
        notes=(*notes, *_cautions(quotes, fit, fitted)),
        _smiles=tuple(drawn),
    )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _cautions(quotes: Sequence[Vanilla], fit: Fit, fitted: Market) -> list[str]:
    cautions = [] if fit.has_settled else ["the fit was still improving when it was stopped"]
    for name, own in fit.assets.items():
        times = (0.0, *own.sigma.times)
        if sum(quote.asset == name for quote in quotes) < len(times) + 2:
            cautions.append(f"{name} has too few strikes to tell its jumps from its diffusion")
        if forwards(own.sigma, times, 2).min() < (_ON_THE_FLOOR * VOLATILITY_FLOOR) ** 2:
            cautions.append(f"a forward volatility of {name} rests on the floor of {VOLATILITY_FLOOR:.0%}")
    if left_out := fitted.jumps_left_out():
        cautions.append(f"these quotes cannot tell, and the market counts as 0: {', '.join(left_out)}")
    return cautions


def _with_fit(market: Market, quotes: Sequence[Vanilla], fit: Fit) -> str:
    """The market's text, with its comments and its order."""
    document: Any = tomlkit.parse(market.text)
    if market.valuation_date:
        document["valuation_date"] = market.valuation_date
    document["jump_intensity"] = round(fit.intensity, _DIGITS)
    keys = {(quote.asset, quote.maturity): quote.key for quote in quotes}
    for name, own in fit.assets.items():
        curve = tomlkit.inline_table()
        for time, value in zip(own.sigma.times, own.sigma.values, strict=True):
            curve[keys[name, time]] = round(value, _DIGITS)
        jumps = {"jump_mean": round(own.jump_mean, _DIGITS), "jump_vol": round(own.jump_vol, _DIGITS)}
        _update(document["assets"][name], {"sigma": curve, **jumps})
    return tomlkit.dumps(document)


def _update(table: Any, entries: dict[str, Any]) -> None:
    """Blank lines and comments that end a table belong to what follows it, so new keys go above them."""
    body, trailing = table.value.body if isinstance(table, tomlkit.items.Table) else [], []
    while body and body[-1][0] is None:
        trailing.append(body.pop())
    table.update(entries)
    body += reversed(trailing)
