"""The two-asset Merton jump-diffusion model."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from numbers import Real
from operator import le
from typing import Any

import numpy as np

from . import local_vol
from .contracts.schedules import SAME_DATE, typed_margin
from .curve import Curve, accrued, forwards, shifted
from .errors import InputError
from .local_vol import LocalVol
from .support import checks, limits
from .support.axes import AXES
from .support.checks import Pair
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

Input = tuple[str, int | None]
"""A field of the model, and the asset if it has one for each."""

INPUTS: tuple[Input, ...] = tuple(
    (name, asset) for name in RANGES for asset in ((0, 1) if name in PER_ASSET else (None,))
)


Quoted = Any
"""A number or a `Curve`; for a volatility also a `LocalVol`."""
Dividends = tuple[tuple[float, float], ...]

_POWERS = {"sigma": 2, "rate": 1, "dividend": 1}
"""The fields that may be curves, and the power of them that accrues."""
_LOWS, _HIGHS = zip(*(RANGES[name] for name, _ in INPUTS), strict=True)
_ALL_NUMBERS = (float,) * 5
_NOT_GIVEN: Any = None
_FLAT_VARIANCE = 1e-9
"""A total variance may fall by this share, as one that is meant to stand still does by rounding."""


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True)
class Merton:
    """Two lognormal assets that jump together.

    Volatilities, rates and yields are annual fractions, continuously compounded, or a `Curve` of them. A volatility may
    be a `LocalVol`. Jumps arrive `jump_intensity` times a year and add to the log-prices a bivariate normal with means
    `jump_mean`, standard deviations `jump_vol` and correlation `jump_rho`. `cash_dividends` has for each asset
    pairs of a time and an amount, by which its price then drops, to zero at the least.

    For one asset, each pair may be a single value and `rho` may be left out. The second asset is then the first again.
    """

    sigma: tuple[Quoted, Quoted]
    rho: float = _NOT_GIVEN
    rate: Quoted
    dividend: tuple[Quoted, Quoted] = (0.0, 0.0)
    jump_intensity: float = 0.0
    jump_mean: Pair = (0.0, 0.0)
    jump_vol: Pair = (0.0, 0.0)
    jump_rho: float = 0.0
    cash_dividends: tuple[Dividends, Dividends] = ((), ())

    def __post_init__(self) -> None:
        if self._is_in_plain_form():
            return
        if self.rho is None or _is_single(self.sigma) or (isinstance(self.rho, Real) and self.rho == 1):
            self._repeat_single_values()
        for name in RANGES:
            given = _within_one(getattr(self, name)) if name.endswith("rho") else getattr(self, name)
            if name in PER_ASSET:
                first, second = checks.two(name, given, "must be two numbers, one for each asset")
                given = checked_input(name, first, f"{name}[0]"), checked_input(name, second, f"{name}[1]")
            object.__setattr__(self, name, given if name in PER_ASSET else checked_input(name, given, name))
        if self.cash_dividends is not Merton.__dataclass_fields__["cash_dividends"].default:
            both = checks.two("cash_dividends", self.cash_dividends, "must be two lists of (time, amount)")
            checked = (checked_dividends(f"cash_dividends[{asset}]", own) for asset, own in enumerate(both))
            object.__setattr__(self, "cash_dividends", tuple(checked))

    def _is_in_plain_form(self) -> bool:
        """Whether all are floats within their ranges, as in most rows of a book. Nothing then needs to be converted."""
        pairs = self.sigma, self.dividend, self.jump_mean, self.jump_vol, self.cash_dividends
        if set(map(type, pairs)) != {tuple} or set(map(len, pairs)) != {AXES}:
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
                raise InputError(
                    "sigma", self.sigma, "must be two numbers, one for each asset; or leave out rho for one"
                )
        elif self.rho is None:
            raise InputError("rho", None, "is required for two assets")
        paid = self.cash_dividends
        has_one_list = isinstance(paid, dict) or (isinstance(paid, list | tuple) and all(map(_is_dividend, paid)))
        singles = [name for name in PER_ASSET if _is_single(getattr(self, name))] + ["cash_dividends"] * has_one_list
        for name in singles:
            object.__setattr__(self, name, (getattr(self, name),) * 2)

    @property
    def is_one_asset(self) -> bool:
        """Whether two prices that are equal today stay so."""
        if self.rho != 1 or (self.jump_rho != 1 and self.jump_intensity and any(self.jump_vol)):
            return False
        return all(first == second for first, second in (getattr(self, own) for own in (*PER_ASSET, "cash_dividends")))

    @property
    def is_flat(self) -> bool:
        """Whether it has no curve, local volatility or cash dividend."""
        (sigma1, sigma2), (yield1, yield2) = self.sigma, self.dividend
        kinds = type(self.rate), type(sigma1), type(sigma2), type(yield1), type(yield2)
        return kinds == _ALL_NUMBERS and not any(self.cash_dividends)

    @property
    def has_local_vol(self) -> bool:
        return isinstance(self.sigma[0], LocalVol) or isinstance(self.sigma[1], LocalVol)


def _is_single(given: Any) -> bool:
    return isinstance(given, Real | Curve | LocalVol)


def _is_dividend(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) == 2 and isinstance(given[0], Real)


def _quoted(model: Merton) -> tuple[Quoted, ...]:
    return model.rate, *model.sigma, *model.dividend


def checked_input(name: str, given: Any, field: str) -> Quoted:
    """One value of the model's field `name`. Errors call it `field`."""
    low, high = RANGES[name]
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
    times = {time for own in _quoted(model) if isinstance(own, Curve | LocalVol) for time in own.times[:-1]}
    return sorted(time for time in times if SAME_DATE * maturity < time < (1 - SAME_DATE) * maturity)


def near_spot(model: Merton, spot: Pair) -> Merton:
    """With each local volatility as the curve of its values near the spot."""
    if not model.has_local_vol:
        return model
    first, second = (
        local_vol.near_spot(own, price) if isinstance(own, LocalVol) else own
        for own, price in zip(model.sigma, spot, strict=True)
    )
    return _with_sigma(model, (first, second))


@lru_cache(256)
def _with_sigma(model: Merton, sigma: tuple[Quoted, Quoted]) -> Merton:
    return replace(model, sigma=sigma)


def averaged(model: Merton, end: float, start: float = 0.0) -> Merton:
    """The flat model, without cash dividends, that has the same means and covariances from `start` to `end`."""
    if model.is_flat:
        return model
    end = max(end, start + SAME_DATE * max(start, 1e-3))
    times = np.array([start, *(time for time in pillars_within(model, end) if time > start), end])
    shares = np.diff(times) / (end - start)
    variance1, variance2 = (np.maximum(forwards(own, times, 2), 0.0) for own in model.sigma)
    sigma1, sigma2 = (min(math.sqrt(shares @ own), limits.VOLATILITY) for own in (variance1, variance2))
    overlap = min(shares @ np.sqrt(variance1 * variance2) / (sigma1 * sigma2), 1.0) if sigma1 * sigma2 else 1.0
    rate, yield1, yield2 = (
        np.clip(forwards(own, (start, end))[0], -limits.RATE, limits.RATE) for own in (model.rate, *model.dividend)
    )
    flat = {"sigma": (sigma1, sigma2), "rho": model.rho * overlap, "rate": rate, "dividend": (yield1, yield2)}
    return replace(model, **flat, cash_dividends=((), ()))


def value_of(model: Merton, one: Input) -> Quoted:
    name, asset = one
    return getattr(model, name) if asset is None else getattr(model, name)[asset]


def with_value(model: Merton, one: Input, value: Quoted) -> Merton:
    name, asset = one
    if asset is not None:
        value = (value, getattr(model, name)[1]) if asset == 0 else (getattr(model, name)[0], value)
    return replace(model, **{name: value})


def moved(model: Merton, one: Input, amount: float) -> Merton:
    """A curve or a table moves in parallel."""
    own = value_of(model, one)
    return with_value(model, one, local_vol.shifted(own, amount) if isinstance(own, LocalVol) else shifted(own, amount))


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

    first, second = (tuple((time - years, amount) for time, amount in own) for own in model.cash_dividends)
    sigma, dividend = (
        (rolled(one, power), rolled(other, power)) for (one, other), power in ((model.sigma, 2), (model.dividend, 1))
    )
    return replace(model, rate=rolled(model.rate), sigma=sigma, dividend=dividend, cash_dividends=(first, second))


def with_spread(model: Merton, spread: float) -> Merton:
    """Discounting at the rate plus the spread, with the forwards as they are."""
    if not spread:
        return model
    first, second = (shifted(own, spread) for own in model.dividend)
    return replace(model, rate=shifted(model.rate, spread), dividend=(first, second))


def column_of(one: Input) -> str:
    """Its name in a book."""
    name, asset = one
    return name if asset is None else f"{'q' if name == 'dividend' else name}{asset + 1}"


def _within_one(correlation: Any) -> Any:
    """A computed correlation can overshoot ±1 by a few roundings in its own precision."""
    precision = np.float32 if isinstance(correlation, np.float32) else float
    if isinstance(correlation, float | np.float32) and 0 < abs(float(correlation)) - 1 <= 8 * np.finfo(precision).eps:
        return math.copysign(1.0, correlation)
    return correlation


def mean_jump_return(model: Merton, asset: int) -> float:
    """κ, the expected relative size of a jump."""
    return math.expm1(model.jump_mean[asset] + 0.5 * model.jump_vol[asset] ** 2)


def correlations(rho: float) -> tuple[float, ...]:
    """The matrix that a model's `rho` or `jump_rho` stands for, row by row."""
    return 1.0, rho, rho, 1.0
