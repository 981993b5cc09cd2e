"""Merton's jump-diffusion model, on one to three assets."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from numbers import Real
from operator import attrgetter, le, mul
from typing import Any

import numpy as np

from . import local_vol
from .contracts.schedules import SAME_DATE, typed_margin
from .curve import Curve, accrued, forwards, of_forwards, pillars_of, shifted
from .errors import InputError
from .local_vol import LocalVol
from .support import checks, correlations, limits
from .support.axes import UNLIKE_PAIRS, unlike_pairs_of
from .support.checks import ByAsset
from .support.correlations import Correlation
from .support.pickles import with_later_fields

RANGES = {
    "sigma": (0.0, limits.VOLATILITY),
    "rho": (-1.0, 1.0),
    "rate": (-limits.RATE, limits.RATE),
    "dividend": (-limits.RATE, limits.RATE),
    "jump_intensity": (0.0, limits.JUMP_INTENSITY),
    "jump_mean": (-limits.JUMP_MEAN, limits.JUMP_MEAN),
    "jump_vol": (0.0, limits.JUMP_VOL),
    "jump_rho": (-1.0, 1.0),
}
PER_ASSET = frozenset({"sigma", "dividend", "jump_mean", "jump_vol"})

PER_PAIR = frozenset({"rho", "jump_rho"})

Input = tuple[str, int | None]
"""A field of the model; and if it has one for each, the number of the asset or of the pair."""
INPUTS: dict[int, tuple[Input, ...]] = {
    assets: tuple(
        (name, number)
        for name in RANGES
        for number in (
            range(assets) if name in PER_ASSET else range(math.comb(assets, 2)) if name in PER_PAIR else [None]
        )
    )
    for assets in (2, 3)
}
"""Of a model on so many assets."""

Quoted = Any
"""A number or a `Curve`; for a volatility also a `LocalVol`."""
Dividends = tuple[tuple[float, float], ...]

_POWERS = {"sigma": 2, "rate": 1, "dividend": 1}
"""The fields that may be curves, and the power of them that accrues."""
_LOWS, _HIGHS = zip(*(RANGES[name] for name, _ in INPUTS[2]), strict=True)
_BY_ASSET = *PER_ASSET, "quanto", "cash_dividends"
_ZEROS = 0.0, 0.0
_NO_DIVIDENDS = (), ()
_FOR_EACH = "must be two or three numbers, one for each asset"
_NOT_GIVEN: Any = None
_FLAT_VARIANCE = 1e-9
"""A total variance may fall by this share, as one that is meant to stand still does by rounding."""


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True)
class Merton:
    """Two or three lognormal assets that jump together.

    Volatilities, rates and yields are annual fractions, continuously compounded, or a `Curve` of them. A volatility may
    be a `LocalVol`. Jumps arrive `jump_intensity` times a year and add to the log-prices a normal vector with means
    `jump_mean`, standard deviations `jump_vol` and correlation `jump_rho`. `cash_dividends` has for each asset
    pairs of a time and an amount, by which its price then drops, to zero at the least.

    On three assets `rho` and `jump_rho` are matrices, or one number for all pairs. For one asset, each pair may be a
    single value and `rho` may be left out. The second asset is then the first again.

    An asset drifts by −`quanto` × its volatility more: that is its correlation with the price of its currency, times
    the volatility of that price.
    """

    sigma: tuple[Quoted, ...]
    rho: Correlation = _NOT_GIVEN
    rate: Quoted
    dividend: tuple[Quoted, ...] = _ZEROS
    jump_intensity: float = 0.0
    jump_mean: ByAsset = _ZEROS
    jump_vol: ByAsset = _ZEROS
    jump_rho: Correlation = 0.0
    cash_dividends: tuple[Dividends, ...] = _NO_DIVIDENDS
    quanto: ByAsset = _ZEROS

    def __post_init__(self) -> None:
        if self._is_in_plain_form():
            return
        if self.rho is None or _is_single(self.sigma) or (isinstance(self.rho, Real) and self.rho == 1):
            self._repeat_single_values()
        assets = len(sigma := checks.by_asset("sigma", self.sigma, _FOR_EACH))
        object.__setattr__(self, "sigma", sigma)
        for name in (*RANGES, "quanto", "cash_dividends"):
            if name in PER_PAIR:
                given = correlations.checked(name, getattr(self, name), assets)
            elif name in _BY_ASSET:
                given = self._checked_by_asset(name, assets)
            else:
                given = checked_input(name, getattr(self, name), name)
            object.__setattr__(self, name, given)

    def _checked_by_asset(self, name: str, assets: int) -> tuple[Any, ...]:
        given, is_paid = getattr(self, name), name == "cash_dividends"
        if given is _NO_DIVIDENDS or (given is _ZEROS and name != "sigma"):
            return given if assets == 2 else given[:1] * assets
        given = checks.by_asset(
            name, given, "must be a list of (time, amount) for each asset" if is_paid else _FOR_EACH
        )
        checked = tuple(
            checked_dividends(f"{name}[{k}]", own) if is_paid else checked_input(name, own, f"{name}[{k}]")
            for k, own in enumerate(given)
        )
        return checks.for_assets(name, checked if any(checked) else checked[:1] * assets, assets)

    def _is_in_plain_form(self) -> bool:
        """Whether all are floats within their ranges, as in most rows of a book. Nothing then needs to be converted."""
        pairs = self.sigma, self.dividend, self.jump_mean, self.jump_vol, self.cash_dividends
        if set(map(type, pairs)) != {tuple} or set(map(len, pairs)) != {2} or self.quanto is not _ZEROS:
            return False
        numbers = (
            *self.sigma,
            self.rho,
            self.rate,
            *self.dividend,
            self.jump_intensity,
            *self.jump_mean,
            *self.jump_vol,
            self.jump_rho,
        )
        are_typed = set(map(type, numbers)) == {float} and all(
            type(own) is tuple and not own for own in self.cash_dividends
        )
        return are_typed and all(map(le, _LOWS, numbers)) and all(map(le, numbers, _HIGHS))

    def _repeat_single_values(self) -> None:
        if _is_single(self.sigma):
            if self.rho is None:
                object.__setattr__(self, "rho", 1.0)
                object.__setattr__(self, "jump_rho", 1.0)
            if self.rho != 1:
                raise InputError("sigma", self.sigma, f"{_FOR_EACH}; or leave out rho for one")
        elif self.rho is None:
            raise InputError("rho", None, "is required for two or three assets")
        paid = self.cash_dividends
        has_one_list = isinstance(paid, dict) or (isinstance(paid, list | tuple) and all(map(_is_dividend, paid)))
        singles = [name for name in _BY_ASSET if _is_single(getattr(self, name))] + ["cash_dividends"] * has_one_list
        for name in singles:
            object.__setattr__(self, name, (getattr(self, name),) * 2)

    @property
    def assets(self) -> int:
        """Two or three. One asset counts as that asset twice."""
        return len(self.sigma)

    @property
    def is_one_asset(self) -> bool:
        """Whether it has two prices, and they stay equal if they are so today."""
        if self.rho != 1 or (self.jump_rho != 1 and self.jump_intensity and any(self.jump_vol)):
            return False
        return all(first == second for first, second in (getattr(self, own) for own in _BY_ASSET))

    @property
    def is_flat(self) -> bool:
        """Whether it has no curve, local volatility, cash dividend or quanto."""
        are_numbers = {type(self.rate), *map(type, self.sigma + self.dividend)} == {float}
        return are_numbers and not any(self.cash_dividends + self.quanto)

    @property
    def has_local_vol(self) -> bool:
        return LocalVol in map(type, self.sigma)


_OTHER_FIELDS = [name for name in Merton.__dataclass_fields__ if name != "sigma"]
_BUT_SIGMA = attrgetter(*_OTHER_FIELDS)


def _is_single(given: Any) -> bool:
    return isinstance(given, Real | Curve | LocalVol)


def _is_dividend(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) == 2 and isinstance(given[0], Real)


def _quoted(model: Merton) -> tuple[Quoted, ...]:
    return model.rate, *model.sigma, *model.dividend


def checked_input(name: str, given: Any, field: str) -> Quoted:
    """One value of the model's field `name`. Errors call it `field`."""
    low, high = (-limits.QUANTO, limits.QUANTO) if name == "quanto" else RANGES[name]
    if name == "sigma" and isinstance(given, LocalVol):
        return given
    if not (isinstance(given, Curve) and name in _POWERS):
        return checks.number(field, given, low, high, percent=name != "jump_intensity")
    for value in given.values:
        checks.number(field, value, low, high, percent=True)
    times, power = (0.0, *given.times), _POWERS[name]
    totals = accrued(given, times, power)
    for (start, end), before, slope in zip(pairwise(times), totals, forwards(given, times, power), strict=False):
        stretch = f"between the times {start:g} and {end:g}"
        if power == 2 and slope * (end - start) < -_FLAT_VARIANCE * before:
            raise InputError(field, given.values, f"its total variance, value² × t, falls {stretch}")
        if abs(slope) > high**power * (1 + _FLAT_VARIANCE):
            forward = slope ** (1 / power) if power == 2 else slope
            raise InputError(field, given.values, f"its forward value {stretch} is {forward:g}, beyond ±{high:g}")
    return given


def checked_dividends(field: str, given: Any) -> Dividends:
    allowed = "must be a list of (time, amount)"
    if given is None or (type(given) is tuple and not given):
        return ()
    given = given.items() if isinstance(given, dict) else given
    if isinstance(given, str | bytes) or not np.iterable(given):
        raise InputError(field, given, allowed)
    pairs = [checks.two(field, own, allowed) for own in given]
    if len(pairs) > limits.DIVIDENDS:
        raise InputError(field, pairs, f"may have at most {limits.DIVIDENDS} dividends, and has {len(pairs)}")
    most = limits.AMOUNT
    return tuple(
        sorted((checks.number(field, time, -most, most), checks.number(field, own, 0.0, most)) for time, own in pairs)
    )


def dividends_within(model: Merton, asset: int, maturity: float) -> Dividends:
    last = maturity + typed_margin(maturity)
    return tuple(
        (min(time, maturity), amount) for time, amount in model.cash_dividends[asset] if 0 < time <= last and amount
    )


def pillars_within(model: Merton, maturity: float) -> list[float]:
    """Where a forward value may change. None does at a curve's last pillar."""
    return (
        [time for time in pillars_of(*_quoted(model))[:-1] if SAME_DATE < time / maturity < 1 - SAME_DATE]
        if maturity
        else []
    )


def near_spot(model: Merton, spot: ByAsset) -> Merton:
    """With each local volatility as the curve of its values near the spot, and each quanto as a part of the yield."""
    if not (model.has_local_vol or any(model.quanto)):
        return model
    pairs = zip(model.sigma, spot, strict=True)
    return with_curves(
        model, tuple(local_vol.near_spot(*own) if isinstance(own[0], LocalVol) else own[0] for own in pairs)
    )


def with_curves(model: Merton, sigma: tuple[Quoted, ...]) -> Merton:
    """None of these volatilities is local, so −quanto · σ(t) is one more yield."""
    return _of_fields(sigma, *_BUT_SIGMA(model))


@lru_cache(256)
def _of_fields(sigma: tuple[Quoted, ...], *others: Any) -> Merton:
    fields = dict(zip(_OTHER_FIELDS, others, strict=True))

    def with_drift(dividend: Quoted, quanto: float, sigma: Quoted) -> Quoted:
        times = 0.0, *pillars_of(dividend, sigma)
        drifts = forwards(dividend, times) + quanto * forwards(sigma, times, 2).clip(0) ** 0.5
        return of_forwards(times, drifts.clip(-limits.RATE, limits.RATE))

    each = zip(fields.pop("dividend"), fields.pop("quanto"), sigma, strict=True)
    return Merton(**fields, sigma=sigma, dividend=tuple(with_drift(*own) if own[1] else own[0] for own in each))


def averaged(model: Merton, end: float, start: float = 0.0) -> Merton:
    """The flat model, without cash dividends, that has the same means and covariances from `start` to `end`."""
    if model.is_flat:
        return model
    model = with_curves(model, model.sigma) if any(model.quanto) else model
    end = max(end, start + SAME_DATE * max(start, 1e-3))
    times = np.array([start, *(time for time in pillars_within(model, end) if time > start), end])
    shares = np.diff(times) / (end - start)
    sigma, ratios = mean_volatilities(model, times)
    overlaps = (min(float(shares @ (ratios[k] * ratios[m])), 1.0) for k, m in unlike_pairs_of(model.assets))
    rho = correlations.from_listed(list(map(mul, correlations.listed(model.rho), overlaps)))
    rate, *yields = (
        float(np.clip(forwards(own, (start, end))[0], -limits.RATE, limits.RATE))
        for own in (model.rate, *model.dividend)
    )
    return replace(model, sigma=sigma, rho=rho, rate=rate, dividend=tuple(yields), cash_dividends=_NO_DIVIDENDS)


def mean_volatilities(model: Merton, times: np.ndarray) -> tuple[tuple[float, ...], list[np.ndarray]]:
    """Each root mean square over these times; and each forward volatility between them over that, or else ones."""
    shares = np.diff(times) / (times[-1] - times[0])
    variances = [forwards(own, times, 2).clip(0) for own in model.sigma]
    means = tuple(min(math.sqrt(shares @ own), limits.VOLATILITY) for own in variances)
    return means, [own**0.5 / mean if mean else np.ones(len(own)) for own, mean in zip(variances, means, strict=True)]


def _listed(model: Any, name: str) -> tuple[Quoted, ...]:
    return correlations.listed(getattr(model, name)) if name in PER_PAIR else getattr(model, name)


def value_of(model: Any, one: Input) -> Quoted:
    """Of a model, or of whatever has its fields."""
    name, number = one
    return getattr(model, name) if number is None else _listed(model, name)[number]


def with_value(model: Merton, one: Input, value: Quoted) -> Merton:
    name, number = one
    if number is not None:
        value = tuple(value if k == number else own for k, own in enumerate(_listed(model, name)))
    return replace(model, **{name: correlations.from_listed(value) if name in PER_PAIR else value})


def moved(model: Merton, one: Input, amount: float) -> Merton:
    """A curve or a table moves in parallel."""
    own = value_of(model, one)
    return with_value(model, one, local_vol.shifted(own, amount) if isinstance(own, LocalVol) else shifted(own, amount))


def scaled(sigma: Quoted, factor: float) -> Quoted:
    """A volatility."""
    if isinstance(sigma, LocalVol):
        rows = (np.clip(factor * np.array(own), limits.LEAST_LOCAL_VOL, limits.VOLATILITY) for own in sigma.values)
        return replace(sigma, values=tuple(tuple(own.tolist()) for own in rows))
    if isinstance(sigma, Curve):
        highest = math.sqrt(forwards(sigma, (0.0, *sigma.times), 2).max())
        factor = min(factor, limits.VOLATILITY / highest) if highest else factor
        return replace(sigma, values=tuple(factor * own for own in sigma.values))
    return min(factor * sigma, limits.VOLATILITY)


def later(model: Merton, years: float) -> Merton:
    """Once so much time has passed. Pillars and dividends stay on their dates, and forward values as they are."""

    def rolled(own: Quoted, power: int = 1) -> Quoted:
        if not isinstance(own, Curve | LocalVol):
            return own
        kept = [k for k, time in enumerate(own.times) if time > years + SAME_DATE] or [len(own.times) - 1]
        times = tuple(left if (left := own.times[k] - years) > SAME_DATE else 1.0 for k in kept)
        if isinstance(own, LocalVol):
            return LocalVol(
                times=times, prices=tuple(map(own.prices_of, kept)), values=tuple(own.values[k] for k in kept)
            )
        means = (forwards(own, (years, years + time), power)[0] for time in times)
        return Curve(times=times, values=tuple(mean if power == 1 else max(mean, 0.0) ** 0.5 for mean in means))

    paid = tuple(tuple((time - years, amount) for time, amount in own) for own in model.cash_dividends)
    sigma, dividend = tuple(rolled(own, 2) for own in model.sigma), tuple(map(rolled, model.dividend))
    return replace(model, rate=rolled(model.rate), sigma=sigma, dividend=dividend, cash_dividends=paid)


def with_spread(model: Merton, spread: float) -> Merton:
    """Discounting at the rate plus the spread, with the forwards as they are."""
    if not spread:
        return model
    dividend = tuple(shifted(own, spread) for own in model.dividend)
    return replace(model, rate=shifted(model.rate, spread), dividend=dividend)


def column_of(one: Input) -> str:
    """Its name in a book. The correlations of the first pair have no numbers."""
    name, number = one
    if name in PER_PAIR and number:
        return name + "".join(str(asset + 1) for asset in UNLIKE_PAIRS[number])
    return name if number is None or name in PER_PAIR else f"{'q' if name == 'dividend' else name}{number + 1}"


def mean_jump_return(model: Merton, asset: int) -> float:
    """κ, the expected relative size of a jump."""
    return math.expm1(model.jump_mean[asset] + 0.5 * model.jump_vol[asset] ** 2)
