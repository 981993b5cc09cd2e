"""Seeded random books of what an equity desk holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..barrier import Barrier
from ..contracts.payoffs import ON_SEVERAL_ASSETS
from ..model import Merton
from ..note import WorstOfNote
from ..option import Option
from ..support.correlations import Correlation, from_listed

Case = tuple[Any, Merton, tuple[float, ...]]
"""An option or a note, its model and its spot."""

_WATCHES = "maturity", "quarterly", "monthly", "monthly", "weekly"
_OF_EACH_ASSET = "sigma", "dividend", "jump_mean", "jump_vol", "cash_dividends"
_NOTE_WATCHES = "maturity", "quarterly", "monthly", "monthly"


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def bermudan_dates(random: np.random.Generator, exercise: str, maturity: float) -> tuple[float, ...]:
    if exercise != "bermudan":
        return ()
    count = random.choice([1, 2, 4, 12])
    return tuple(maturity * (np.arange(count) + random.uniform(0.02, 1)) / count)


def nth_option(random: np.random.Generator, index: int, maturity: float, exercise: str) -> Option:
    """The ten payoffs in turn, with weights that put baskets and spreads near the money."""
    payoff = ON_SEVERAL_ASSETS[index % len(ON_SEVERAL_ASSETS)]
    weights = {"basket": (0.6, 0.4), "spread": (2.0, 1.0)}.get(payoff.partition("-")[0], (1.0, 1.0))
    dates = bermudan_dates(random, exercise, maturity)
    return Option(
        payoff=payoff, strike=100, maturity=maturity, weights=weights, exercise=exercise, exercise_times=dates
    )


def desk(count: int, seed: int = 0, exercise: str = "european") -> list[Case]:
    """What an equity desk holds. All ten payoffs on a strike of 100: σ 0.15–0.45, ρ 0.1–0.9, r 0.01–0.06,
    yields 0–0.05, λ 0.1–1.5, jump means −0.2–0, jump volatilities 0.05–0.25, ρ̂ 0–0.8 and spots 85–115,
    each uniform, and T 0.1–3, uniform in its logarithm. The kind "structured" is `barriers` and `notes` in turn,
    `correlated` and of up to five years, some watched continuously."""
    if exercise == "structured":
        both = barriers(count, seed, (*_WATCHES, None), years=5), notes(count, seed, (*_NOTE_WATCHES, None), years=5)
        return correlated([case for pair in zip(*both, strict=True) for case in pair][:count], seed)
    random = np.random.default_rng([seed, 3])
    uniform, cases = random.uniform, []
    for index in range(count):
        model = Merton(
            sigma=tuple(uniform(0.15, 0.45, 2)),
            rho=uniform(0.1, 0.9),
            rate=uniform(0.01, 0.06),
            dividend=tuple(uniform(0, 0.05, 2)),
            jump_intensity=uniform(0.1, 1.5),
            jump_mean=tuple(uniform(-0.2, 0, 2)),
            jump_vol=tuple(uniform(0.05, 0.25, 2)),
            jump_rho=uniform(0, 0.8),
        )
        option = nth_option(random, index, log_uniform(random, 0.1, 3), exercise)
        cases.append((option, model, tuple(uniform(85, 115, 2).tolist())))
    return cases


def barriers(count: int, seed: int = 0, watches: tuple[str | None, ...] = _WATCHES, years: int = 3) -> list[Case]:
    """`desk` options with a barrier: below, above or both, on either asset or both, at 60–90% and 115–160% of the
    strike; one in three knocks in, one in three has a rebate, and one in five is a digital."""
    random, cases = np.random.default_rng([seed, 6]), []
    for option, model, spot in desk(count, seed):
        is_set = random.uniform(size=4) < (0.7, 0.7, 0.3, 0.3)
        is_set[random.integers(4)] = True
        drawn = random.uniform((60, 60, 115, 115), (90, 90, 160, 160)).tolist()
        levels: Any = [level if own else None for level, own in zip(drawn, is_set, strict=True)]
        times = watches[random.integers(len(watches))]
        barrier = Barrier(
            lower=levels[:2],
            upper=levels[2:],
            knock="in" if random.uniform() < 1 / 3 else "out",
            times=times,
            rebate=random.uniform(0, 5) * (random.uniform() < 1 / 3),
        )
        digital = 100 if random.uniform() < 0.2 else None
        cases.append(
            (
                replace(
                    option,
                    maturity=_on_whole_weeks(option.maturity * (years / 3), times),
                    barrier=barrier,
                    digital=digital,
                ),
                model,
                spot,
            )
        )
    return cases


def _on_whole_weeks(maturity: float, watch: str | None) -> float:
    """So that no first date is so near that a Fourier series would need thousands of terms."""
    periods = {"weekly": 52, "monthly": 12, "quarterly": 4}.get(watch or "", 52)
    whole, part = divmod(maturity * periods, 1)
    return (whole + max(part, min(periods / 52, 1.0))) / periods


def notes(count: int, seed: int = 0, watches: tuple[str | None, ...] = _NOTE_WATCHES, years: int = 3) -> list[Case]:
    """Worst-of notes on 100 in `desk` markets, for up to so many `years`: Phoenix with and without memory, step-down
    and reverse convertible in turn. One in five is live, and half of those are knocked in."""
    random, cases = np.random.default_rng([seed, 7]), []
    for index, (_, model, spot) in enumerate(desk(count, seed + 1000)):
        dates, is_live, uniform = int(random.integers(2, 4 * years + 1)), random.uniform() < 0.2, random.uniform
        steps = tuple(np.linspace(uniform(0.95, 1.05), uniform(0.7, 0.85), dates).tolist())
        kind = (
            {"coupon_level": uniform(0.6, 0.85), "call_level": uniform(0.95, 1.1)},
            {"coupon_level": uniform(0.6, 0.85), "call_level": 1.0, "memory": True},
            {"coupon_level": steps, "call_level": steps, "memory": True, "bonus": uniform(0, 0.2)},
            {"strike": uniform(0.7, 1.0), "payment_lag": 0.02},
        )[index % 4]
        note = WorstOfNote(
            notional=100,
            initial=(100, 100),
            maturity=dates / 4 - is_live * random.integers(1, 3) / 12,
            observation_times="quarterly",
            coupon=uniform(0.005, 0.04),
            knock_in=uniform(0.5, 0.75),
            knock_in_times=watches[random.integers(len(watches))],
            knocked_in=bool(is_live and random.uniform() < 0.5),
            missed_coupons=0.04 * is_live,
            **kind,
        )
        cases.append((note, model, spot))
    return cases


def correlated(cases: list[Case], seed: int = 0) -> list[Case]:
    """With ρ from 0.4 to 0.97, 1 − ρ being uniform in its logarithm. One in eight is 0.97."""
    random = np.random.default_rng([seed, 11])
    rhos = [max(log_uniform(random, 0.02, 0.6), 0.03) for _ in cases]
    return [
        (product, replace(model, rho=1 - own), spot) for (product, model, spot), own in zip(cases, rhos, strict=True)
    ]


def with_a_third(cases: list[Case], seed: int = 0, singular: float = 0.0) -> list[Case]:
    """Each gains an asset like the first of the case three further on. Spreads are left out. Given the first asset, the
    other two have a correlation of 0–0.6; or, with the chance `singular`, one within 0.02 of ±1."""
    random, grown = np.random.default_rng([seed, 19]), []

    def matrix(second: Any, third: Any) -> Correlation:
        room = np.sqrt((1 - second**2) * (1 - third**2))
        given_first = 1 - log_uniform(random, 1e-4, 0.02) if random.uniform() < singular else random.uniform(0, 0.6)
        sign = -1 if given_first > 0.6 and second * third + room > 0.97 else 1
        return from_listed([second, third, float(second * third + sign * given_first * room)])

    for number, (product, model, spot) in enumerate(cases):
        _, other, (price, _) = cases[(number + 3) % len(cases)]
        fields = {name: matrix(getattr(model, name), getattr(other, name)) for name in ("rho", "jump_rho")}
        fields |= {name: (*getattr(model, name), getattr(other, name)[0]) for name in _OF_EACH_ASSET}
        if "spread" not in getattr(product, "payoff", ""):
            grown.append((_on_three(product), replace(model, **fields), (*spot, price)))
    return grown


def _on_three(product: Any) -> Any:
    if isinstance(product, WorstOfNote):
        return replace(product, initial=(*product.initial, product.initial[0]))
    barrier = product.barrier and replace(
        product.barrier, **{side: (*(own := getattr(product.barrier, side)), own[0]) for side in ("lower", "upper")}
    )
    return replace(product, weights=(0.45, 0.3, 0.25) if "basket" in product.payoff else (1, 1, 1), barrier=barrier)
