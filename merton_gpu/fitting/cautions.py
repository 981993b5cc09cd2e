"""What a user should know of a fit before trusting it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..curve import forwards
from ..errors import InputError
from ..market_file import MarketFile
from ..model import averaged, near_spot
from . import local
from .fit import HIGHEST, LOWEST, VOLATILITY_FLOOR, Fit
from .quotes import Vanilla

_ON_THE_BOUND = 1e-3
_FAR_FROM_RHO = 0.1
_PLACES_NAMED, _MOST_HALVINGS = 3, 5


class Correlation(NamedTuple):
    """Of two assets' returns over the first year, near their spots: the diffusions' and the jumps' together."""

    first: str
    second: str
    rho: float
    of_returns: float


def correlations(market: MarketFile, quoted: Sequence[str]) -> Iterator[Correlation]:
    for pair in market.pairs:
        try:
            typed = market.unconverted(pair, market.rate_of(pair[0]))
            model = averaged(near_spot(typed, market.spot(*pair)), 1.0)
        except InputError:  # The market lacks something of the pair.
            continue
        (mean1, mean2), (vol1, vol2), (sigma1, sigma2) = model.jump_mean, model.jump_vol, model.sigma
        covariance = model.rho * sigma1 * sigma2 + model.jump_intensity * (mean1 * mean2 + model.jump_rho * vol1 * vol2)
        variance1 = sigma1**2 + model.jump_intensity * (mean1**2 + vol1**2)
        variance2 = sigma2**2 + model.jump_intensity * (mean2**2 + vol2**2)
        if variance1 * variance2 and not set(pair).isdisjoint(quoted):
            yield Correlation(*pair, typed.rho, covariance / math.sqrt(variance1 * variance2))


def of_correlations(found: Sequence[Correlation]) -> Iterator[str]:
    for first, second, rho, of_returns in found:
        if abs(of_returns - rho) > _FAR_FROM_RHO:
            said = f"the correlation of the returns of {first} and {second} is {of_returns:.2f}"
            yield f"with the jumps, {said}, far from their rho of {rho:g}"


def of_merton(quotes: Sequence[Vanilla], fit: Fit, is_held: bool) -> Iterator[str]:
    def on_bound(what: str, name: str, value: float) -> list[str]:
        bounds = [own[name] for own in (LOWEST, HIGHEST) if abs(value - own[name]) < _ON_THE_BOUND]
        return [f"{what} rests on its bound of {bound:g}" for bound in bounds]

    if not fit.has_settled:
        yield "the fit was still improving when it was stopped"
    yield from () if is_held else on_bound("jump_intensity", "intensity", fit.intensity)
    for name, own in fit.assets.items():
        times = (0.0, *own.sigma.times)
        if sum(quote.asset == name for quote in quotes) < len(times) + 2:
            yield f"{name} has too few strikes to tell its jumps from its diffusion"
        vols = np.sqrt(forwards(own.sigma, times, 2))
        if vols.min() < (1 + _ON_THE_BOUND) * VOLATILITY_FLOOR:
            yield f"a forward volatility of {name} rests on its bound, the floor of {VOLATILITY_FLOOR:.0%}"
        elif vols.max() > HIGHEST["forward"] - _ON_THE_BOUND:
            yield f"a forward volatility of {name} rests on its bound of {HIGHEST['forward']:.0%}"
        yield from on_bound(f"jump_mean of {name}", "mean", own.jump_mean)
        yield from on_bound(f"jump_vol of {name}", "vol", own.jump_vol)


def _places(rows: Sequence[local.Row], bound: float) -> list[str]:
    found = [(row.key, prices) for row in rows if len(prices := row.prices_at(bound))]
    return [f"until {key} at {own[0]:.5g}" + f" to {own[-1]:.5g}" * (len(own) > 1) for key, own in found]


def _some(places: Sequence[str]) -> str:
    return ", ".join(places[:_PLACES_NAMED]) + f" and in {len(places) - _PLACES_NAMED} more rows" * (
        len(places) > _PLACES_NAMED
    )


def of_local_vol(
    smiles: Mapping[str, Sequence[Sequence[Vanilla]]], fits: Mapping[str, Sequence[local.Row]], market: MarketFile
) -> Iterator[str]:
    for name, rows in fits.items():
        if unsettled := [row.key for row in rows if not row.has_settled]:
            yield f"the fit of {name} was still improving when it was stopped, until {_some(unsettled)}"
        if places := _places(rows, local.CEILING):
            yield f"the local volatility of {name} rests on its bound of {local.CEILING:.0%} {_some(places)}"
        if places := _places(rows, local.FLOOR):
            said = f"the local volatility of {name} rests on its bound of {local.FLOOR:.0%} {_some(places)}"
            yield said + _lack_of_room(smiles[name], market, len(places))


def _lack_of_room(smiles: Sequence[Sequence[Vanilla]], market: MarketFile, count: int) -> str:
    """Whether the jumps are why `count` rows rest on the floor: found by fitting again with fewer."""

    def on_floor(intensity: float) -> int:
        return len(_places(local.fit_asset(smiles, market, intensity), local.FLOOR))

    intensity = market.value("jump_intensity")
    if not intensity or (without := on_floor(0.0)) >= count:
        return ": the quotes there admit arbitrage, or nearly"
    trials = (float(f"{intensity / 2**halvings:.2g}") for halvings in range(1, _MOST_HALVINGS + 1))
    fitting = next((own for own in trials if on_floor(own) <= without), 0.0)
    return f": the jumps leave the diffusion no room there. A jump_intensity of {fitting:g} would fit"
