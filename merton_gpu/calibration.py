"""Fitting a market's volatilities to one-asset quotes: a local volatility, or curves and jumps."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import backends
from .book.sources import table_from
from .book.table import ReadOptions, Table
from .driver.routes import Progress, Settings
from .errors import InputError
from .fitting import cautions, local, quotes, writing
from .fitting.arbitrage import arbitrages, by_smile
from .fitting.cautions import Correlation
from .fitting.chains import Defaults, read_chain
from .fitting.fit import fit_quotes
from .fitting.layouts import QUOTES
from .fitting.quotes import Vanilla
from .fitting.solved import as_european
from .fitting.writing import M
from .local_vol import LocalVol
from .market import Market, market_of
from .plots import figures, smiles
from .support import checks, limits
from .support.notebooks import Columns, Tabular, columns_of, html_of
from .support.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("merton_gpu")

MODELS = "merton", "local-vol"
_ROWS_LOGGED = 10
_GROSS_POINTS, _GROSS_SHARE = 5.0, 0.2
"""A smile's misfit is gross if it exceeds so many points, and this share of its volatility."""


class Misfit(NamedTuple):
    """Of one asset at one maturity, in volatility points."""

    asset: str
    maturity: str
    quotes: int
    rms: float
    largest: float


class FittedQuote(NamedTuple):
    row: int
    asset: str
    maturity: str
    strike: float
    implied_vol: float
    fitted: float
    misfit: float
    """The fitted less the quoted, in volatility points."""
    weight: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Calibration(Tabular):
    """The fitted `market`, and how well it fits. `rms` is unweighted and in volatility points, over the `quotes` that
    are not nearly worthless.

    `arbitrage` names quotes that no model could match; they stay in the fit. `unusable` says, by their rows, why
    others could not be read, and `left_out` counts by reason those that a chain lists and no fit should use.
    """

    market: Market
    rms: float
    misfits: tuple[Misfit, ...]
    arbitrage: tuple[str, ...]
    unusable: dict[int, str]
    notes: tuple[str, ...]
    _smiles: tuple[smiles.Smile, ...] = field(compare=False)
    quotes: tuple[FittedQuote, ...] = ()
    left_out: tuple[tuple[str, int], ...] = ()
    correlations: tuple[Correlation, ...] = ()

    def __repr__(self) -> str:
        assets = dict.fromkeys(own.asset for own in self.misfits)
        is_local = any(isinstance(self.market.value("sigma", name), LocalVol) for name in assets)
        quotes = f"{sum(own.quotes for own in self.misfits)} quotes on {len(assets)} asset{'s' * (len(assets) > 1)}"
        model = "a local volatility" if is_local else "Merton's model"
        return f"<Calibration of {model} to {quotes}: misfit {self.rms:.3f} points{', see .notes' * bool(self.notes)}>"

    def _columns(self) -> Columns:
        return columns_of(FittedQuote._fields, self.quotes)

    def _repr_html_(self) -> str:
        return html_of(repr(self).strip("<>"), columns_of(Misfit._fields, self.misfits), "; ".join(self.notes[:5]))

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the quotes, the fitted smiles and the diffusion's volatility; save to `path` if given."""
        figure = smiles.draw(self._smiles, f"Quotes and fit: {self.rms:.2f} volatility points, root mean square")
        if path is not None:
            figures.save(figure, path)
        return figure


def calibrate(
    quotes: Any,
    market: Market | str | PathLike[str],
    *,
    model: str = "merton",
    asset: str | None = None,
    maturity: Any = None,
    exercise: str = "european",
    valuation_date: Any = None,
    decimal: str | None = None,
    date_order: str | None = None,
    backend: str = "auto",
    workers: int | None = None,
    progress: bool = False,
) -> Calibration:
    """With `model="local-vol"`, fit each quoted asset's local volatility, on top of the market's jumps. With "merton",
    fit its volatility curve and its jumps, and the common intensity.

    `quotes` is a file or a DataFrame of options on one asset each, as docs/markets.md describes. `asset`, `maturity`
    and `exercise` are for quotes that do not say. The market needs only spots and rates, and keeps all that it has.
    `backend` and `workers` are for the solver, which American prices and Merton's cash dividends need.
    """
    options, defaults = ReadOptions.checked(decimal, date_order), Defaults(asset, maturity, exercise)
    table = table_from(quotes, options, QUOTES)
    defaults = defaults._replace(file_name=str(quotes)) if isinstance(quotes, str | PathLike) else defaults
    with progress_bar("Fitting", 1.0, shown=progress) as advance:
        market = market_of(market, valuation_date, options.date_order)
        result = calibrate_table(
            table, market, options, model, defaults, Settings.checked(backend=backend, workers=workers), advance
        )
    rows = [f"row {row} is left out: {why}" for row, why in result.unusable.items()]
    more = [f"and {len(rows) - _ROWS_LOGGED} more, which `unusable` has"] * (len(rows) > _ROWS_LOGGED)
    for line in (*result.notes, *rows[:_ROWS_LOGGED], *more):
        log.warning("%s", line)
    return result


class _Fitted(NamedTuple):
    market: Market
    implied_vols: np.ndarray
    drawn: list[smiles.Fitted]
    """For each smile."""
    notes: list[str]


def calibrate_table(
    table: Table,
    market: Market,
    options: ReadOptions,
    model: str,
    defaults: Defaults,
    settings: Settings,
    progress: Progress | None = None,
) -> Calibration:
    """`progress` gets shares of the whole."""
    backends.choose(settings.backend)
    fit = partial(_fit_merton, settings) if checks.choice("model", model, MODELS) == "merton" else _fit_local_vol
    left_out: Counter[str] = Counter()
    vanillas, market, unusable, notes = read_quotes(table, market, options, defaults, settings, left_out, progress)
    groups = list(by_smile(vanillas).values())
    fitted = fit(vanillas, groups, market, progress)
    points = 100 * (fitted.implied_vols - [own.implied_vol for own in vanillas])
    counts = quotes.is_worthwhile(vanillas)
    counts |= not counts.any()
    misfits, drawn = [], []
    for indices, curves in zip(groups, fitted.drawn, strict=True):
        first, own = vanillas[indices[0]], points[[k for k in indices if counts[k]] or indices]
        misfits.append(Misfit(first.asset, first.key, len(indices), _rms(own), float(np.abs(own).max())))
        _refuse_gross_misfit([(vanillas[k], points[k]) for k in indices if counts[k]], model)
        strikes, vols = np.array([(vanillas[k].strike, vanillas[k].implied_vol) for k in indices]).T
        drawn.append(smiles.Smile(first.asset, first.key, strikes, vols, fitted.implied_vols[indices], curves))
    correlations = tuple(cautions.correlations(fitted.market, [own.asset for own in misfits]))
    notes += [*fitted.notes, *cautions.of_correlations(correlations)]
    if worthless := int((~counts).sum()):
        notes.append(f"{worthless} nearly worthless options are fitted, but do not count in the reported misfit")
    if jumps := fitted.market.jumps_left_out():
        notes.append(f"these quotes cannot tell, and the market counts as 0: {', '.join(jumps)}")
    each = zip(vanillas, fitted.implied_vols.tolist(), points.tolist(), strict=True)
    return Calibration(
        market=fitted.market,
        rms=_rms(points[counts]),
        misfits=tuple(misfits),
        arbitrage=tuple(arbitrages(vanillas, market)),
        unusable=dict(sorted(unusable.items())),
        notes=tuple(notes),
        _smiles=tuple(drawn),
        quotes=tuple(
            FittedQuote(*own[:3], own.strike, own.implied_vol, vol, miss, own.weight) for own, vol, miss in each
        ),
        left_out=tuple((+left_out).items()),
        correlations=correlations,
    )


def _refuse_gross_misfit(smile: Sequence[tuple[Vanilla, float]], model: str) -> None:
    """Each quote comes with its misfit in points. A quote counts by its weight, so a wide market may be missed."""
    if not smile:
        return
    weights, vols, points = np.array([(own.weight, own.implied_vol, miss) for own, miss in smile]).T
    rms = float(np.sqrt(np.average(points**2, weights=weights)))
    if not rms <= max(_GROSS_POINTS, _GROSS_SHARE * 100 * np.median(vols)):
        worst = sorted(smile, key=lambda own: -own[0].weight * own[1] ** 2)[:3]
        rows = ", ".join(f"row {own.row} (strike {own.strike:g}, {miss:+.1f})" for own, miss in worst)
        allowed = (
            f"is too large for the fit to be of use. The worst are {rows}. Remove stale or mistyped quotes, and check "
            f"the spot, the units and the market's jumps{'; or fit a local volatility' * (model == 'merton')}"
        )
        raise InputError(f"the misfit of {smile[0][0].asset} to {smile[0][0].key}, in points", round(rms, 1), allowed)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def read_quotes(
    table: Table,
    market: M,
    options: ReadOptions,
    defaults: Defaults,
    settings: Settings,
    left_out: Counter[str] | None = None,
    progress: Progress | None = None,
) -> tuple[list[Vanilla], M, dict[int, str], list[str]]:
    """The market comes back with the dividends that the chain implies."""
    left_out = Counter() if left_out is None else left_out
    listings, unusable, notes = read_chain(table, market, options, defaults, left_out)
    listings = quotes.without_expiring(listings, left_out)
    quotes.check_strikes(listings, market)
    listings = quotes.without_stale(listings, market, unusable)
    if yields := quotes.yields_by_parity(listings, market):
        market = writing.with_entries(
            market, {}, {name: {"dividend": writing.curve(own)} for name, own in yields.items()}
        )
        notes.append(f"the market gives no dividends of {', '.join(yields)}, so they are written from put-call parity")
    listings = quotes.with_markets(quotes.out_of_the_money(listings, market, left_out), left_out)
    if american := sum(own.is_american and bool(quotes.price_of(own)) for own in listings):
        notes.append(f"{american} American prices are turned into European ones")
    vanillas = quotes.vanillas_of(
        as_european(listings, market, left_out, settings, progress), market, unusable, left_out
    )
    counts = ", ".join(f"{count} {why}" for why, count in (+left_out).items())
    if not vanillas:
        reason = next((f"; row {row}: {why}" for row, why in unusable.items()), f"; they are {counts}" * bool(counts))
        raise InputError("quotes", len(unusable) + left_out.total(), f"of that many rows none can be used{reason}")
    for asset, count in Counter(asset for asset, _ in {(own.asset, own.maturity) for own in vanillas}).items():
        if count > limits.PILLARS:
            raise InputError(f"the expiries of {asset}", count, f"may be at most {limits.PILLARS}")
    return vanillas, market, unusable, notes + [f"quotes left out: {counts}"] * bool(counts)


def _fit_merton(
    settings: Settings,
    vanillas: Sequence[Vanilla],
    groups: Sequence[list[int]],
    market: Market,
    progress: Progress | None,
) -> _Fitted:
    quoted, intensity, notes = {own.asset for own in vanillas}, market.value("jump_intensity"), []
    if held := market.others_that_jump(quoted):
        notes.append(
            f"jump_intensity stays {intensity:g}, since it also sets the jumps of {', '.join(held)}: no quotes"
        )
    fit = fit_quotes(vanillas, market, intensity if held else None, settings, progress)
    keys = {(own.asset, own.maturity): own.key for own in vanillas}
    entries = {
        name: {
            "sigma": writing.curve(
                {keys[name, time]: value for time, value in zip(sigma.times, sigma.values, strict=True)}
            ),
            "jump_mean": round(mean, writing.DIGITS),
            "jump_vol": round(vol, writing.DIGITS),
        }
        for name, (sigma, mean, vol) in fit.assets.items()
    }
    fitted = writing.with_entries(market, {"jump_intensity": round(fit.intensity, writing.DIGITS)}, entries)
    drawn = [fit.drawn([vanillas[k] for k in own], fit.implied_vols[own]) for own in groups]
    return _Fitted(fitted, fit.implied_vols, drawn, [*notes, *cautions.of_merton(vanillas, fit, bool(held))])


def _fit_local_vol(
    vanillas: Sequence[Vanilla], groups: Sequence[list[int]], market: Market, progress: Progress | None
) -> _Fitted:
    by_asset = defaultdict(list)
    for indices in groups:
        by_asset[vanillas[indices[0]].asset].append([vanillas[k] for k in indices])
    report = progress and (lambda count: progress(count / len(vanillas)))
    fits = {
        name: local.fit_asset(own, market, market.value("jump_intensity"), report or None)
        for name, own in by_asset.items()
    }
    rows, vols = [row for own in fits.values() for row in own], np.empty(len(vanillas))
    vols[np.concatenate(groups)] = np.concatenate([row.implied_vols for row in rows])
    entries = {name: {"local_vol": [row[:3] for row in own]} for name, own in fits.items()}
    notes = list(cautions.of_local_vol(by_asset, fits, market))
    return _Fitted(writing.with_entries(market, {}, entries), vols, [row.drawn for row in rows], notes)
