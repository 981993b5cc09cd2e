"""Seeded random contracts for the sweeps and the tests, beyond the books of `merton_gpu.benchmark.books`."""

from dataclasses import replace
from typing import Any

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark.books import Case, barriers, bermudan_dates, desk, log_uniform, notes, nth_option


def typical(count: int, seed: int = 0, exercise: str = "european") -> list[Case]:
    """All ten payoffs on a strike of 100: σ 0.05–0.7, |ρ| and |ρ̂| ≤ 0.9, λ 0–8, jump means ±0.4,
    jump volatilities 0.03–0.45, T 0.03–4 and spots 70–140, each uniform."""
    random = np.random.default_rng(seed)
    uniform, cases = random.uniform, []
    for index in range(count):
        model = mg.Merton(
            sigma=tuple(uniform(0.05, 0.7, 2)),
            rho=uniform(-0.9, 0.9),
            rate=uniform(-0.01, 0.08),
            dividend=tuple(uniform(0, 0.05, 2)),
            jump_intensity=uniform(0, 8),
            jump_mean=tuple(uniform(-0.4, 0.4, 2)),
            jump_vol=tuple(uniform(0.03, 0.45, 2)),
            jump_rho=uniform(-0.9, 0.9),
        )
        cases.append((nth_option(random, index, uniform(0.03, 4), exercise), model, tuple(uniform(70, 140, 2))))
    return cases


def mild(count: int, seed: int = 0, exercise: str = "european") -> list[Case]:
    """As `typical`, with a tenth of the jumps and maturities spread evenly in their logarithm."""
    random = np.random.default_rng([seed, 1])
    cases = []
    for option, model, spot in typical(count, seed, exercise):
        maturity = log_uniform(random, 0.03, 4)
        option = replace(option, maturity=maturity, exercise_times=bermudan_dates(random, exercise, maturity))
        cases.append(
            (option, replace(model, jump_intensity=0.1 * model.jump_intensity * (random.uniform() < 0.8)), spot)
        )
    return cases


def expiring(count: int, seed: int = 0) -> list[Case]:
    """As `desk`, from an hour to a month before expiry, with ρ up to 0.99 and the spots within 2 σ√T of the money."""
    random, cases = np.random.default_rng([seed, 5]), []
    for option, model, _ in desk(count, seed):
        maturity = log_uniform(random, 1 / 8760, 1 / 12)
        spot = 100 * np.exp(np.multiply(model.sigma, maturity**0.5) * random.uniform(-2, 2, 2))
        model = replace(model, rho=1 - log_uniform(random, 0.01, 1.5))
        cases.append((replace(option, maturity=maturity), model, tuple(spot.tolist())))
    return cases


def on_a_strike_of_100(cases: list[Case]) -> list[Case]:
    """Those that are within a factor of three of the money and an hour or more from expiry, in those units."""
    return [
        (replace(option, strike=100), model, (100 * s1 / option.strike, 100 * s2 / option.strike))
        for option, model, (s1, s2) in cases
        if option.maturity > 1 / 8760 and max(option.weights) <= 2
        if option.strike / 3 < min(s1, s2) and max(s1, s2) < 3 * option.strike
    ]


def extreme(count: int, seed: int = 0) -> list[Case]:
    """European contracts from the whole valid range: each input is on or near a limit one time in four."""
    random = np.random.default_rng([seed, 2])

    def either(usual: float, *rare: float) -> float:
        return float(random.choice(rare)) if random.uniform() < 0.25 else usual

    def volatility(high: float, limit: float) -> float:
        return either(random.uniform(0.03, high), 0, log_uniform(random, 1e-6, 0.03), log_uniform(random, high, limit))

    def correlation() -> float:
        return either(
            random.uniform(-0.9, 0.9), 1, -1, 1 - log_uniform(random, 1e-6, 0.1), log_uniform(random, 1e-6, 0.1) - 1
        )

    def rate() -> float:
        return either(random.uniform(-0.02, 0.08), 0, random.uniform(-0.3, 0.3), random.uniform(-1, 1))

    def jump_mean() -> float:
        return either(
            random.uniform(-0.3, 0.3), 0, random.uniform(-0.01, 0.01), random.uniform(-2, 1), random.uniform(-5, 5)
        )

    cases = []
    for option, _, _ in typical(count, seed):
        maturity = either(log_uniform(random, 0.03, 4), 0, log_uniform(random, 1e-7, 0.03), log_uniform(random, 4, 100))
        intensity = either(random.uniform(0, 3), 0, log_uniform(random, 1e-4, 0.1), log_uniform(random, 3, 1000))
        shrink = min(1.0, (5 / max(intensity, 1e-9)) ** 0.5)
        model = mg.Merton(
            sigma=(volatility(0.7, 5), volatility(0.7, 5)),
            rho=correlation(),
            rate=rate(),
            dividend=(rate(), rate()),
            jump_intensity=min(intensity, 1999 / max(maturity, 1e-9)),
            jump_mean=(shrink * jump_mean(), shrink * jump_mean()),
            jump_vol=(shrink * volatility(0.4, 3), shrink * volatility(0.4, 3)),
            jump_rho=correlation(),
        )
        if random.uniform() < 0.05:  # Twins.
            twin = {name: (getattr(model, name)[0],) * 2 for name in ("sigma", "dividend", "jump_mean", "jump_vol")}
            model = replace(model, rho=1, jump_rho=1, **twin)
        unit = either(100, log_uniform(random, 1e-12, 1e12))
        s1, s2 = (unit * either(random.uniform(0.7, 1.4), 0, 1, 1, log_uniform(random, 1e-6, 1e3)) for _ in range(2))
        weights = either(option.weights[0], 0, 1, 1, 7), either(option.weights[1], 0, 1, 1, 0.1)
        option = replace(option, strike=unit * either(1, 0, -0.2), maturity=maturity, weights=weights)
        cases.append((option, model, (s1, s2)))
    return cases


def under_curves(cases: list[Case], seed: int = 0, dividends: bool = False) -> list[Case]:
    """Each rate, yield and volatility wanders round its value, and with `dividends` each asset pays twice a year."""
    random, times = np.random.default_rng([seed, 8]), np.array([0.25, 0.5, 1.0, 2.0, 3.0])

    def curve(value: float, power: int = 1) -> mg.Curve:
        forward = value * random.uniform(0.7, 1.3, len(times))
        return mg.Curve(
            times=times, values=(np.cumsum(forward**power * np.diff(times, prepend=0)) / times) ** (1 / power)
        )

    def paid() -> list[tuple[float, float]]:
        return [(time, random.uniform(0.5, 3)) for time in np.arange(random.uniform(0.01, 0.5), 3, 0.5)] * dividends

    return [
        (
            product,
            replace(
                model,
                rate=curve(model.rate),
                sigma=[curve(own, 2) for own in model.sigma],
                dividend=[curve(own) for own in model.dividend],
                cash_dividends=(paid(), paid()),
            ),
            spot,
        )
        for product, model, spot in cases
    ]


def coinciding(count: int, seed: int = 0) -> list[Case]:
    """Puts and calls on one asset: early exercise × barriers × cash dividends × curves, with no jumps.

    σ is 0.1–0.45, T 0.05–3 and the strike 100. Half the dividends and pillars fall on another date of the contract, or
    days from today or from maturity. Two in five of the spots with a barrier lie within 0.3–4% of it."""
    random = np.random.default_rng([seed, 9])
    return [_coinciding(random, ("american", "bermudan", "american", "european")[k % 4]) for k in range(count)]


def _coinciding(random: np.random.Generator, exercise: str) -> Case:
    uniform, asset, spot = random.uniform, int(random.uniform() < 0.2), random.uniform(80, 120)
    maturity = float(random.choice([0.05, 0.25, 0.5, 1, 1, 2, 3]))

    def pair(own: object, other: object) -> tuple:
        return (other, own) if asset else (own, other)

    def schedule() -> tuple[float, ...]:
        dates = random.choice([1, 2, 4, 4, 12])
        return tuple((maturity * np.arange(1, dates + 1) / dates).tolist())

    barrier, watched, exercise_times = None, (), schedule() if exercise == "bermudan" else ()
    if uniform() < 0.75:
        has_lower, has_upper = ((True, False), (True, False), (False, True), (True, True))[random.integers(4)]
        lower, upper, watched = uniform(65, 95), uniform(105, 140), schedule() if uniform() < 0.5 else ()
        spot = uniform(max(1.02 * lower * has_lower, 80), min(0.98 * upper if has_upper else 120, 120))
        if uniform() < 0.4:
            gap = log_uniform(random, 0.003, 0.04)
            spot = lower * (1 + gap) if has_lower and (uniform() < 0.5 or not has_upper) else upper * (1 - gap)
        barrier = mg.Barrier(
            lower=pair(lower if has_lower else None, None),
            upper=pair(upper if has_upper else None, None),
            times=watched or None,
            rebate=uniform(0, 6) * (uniform() < 0.3),
            knock="in" if exercise == "european" and uniform() < 0.3 else "out",
        )

    def dates(count: int) -> list[float]:
        aimed = [maturity, maturity, 3 / 365, maturity - 2 / 365, *random.permutation(watched + exercise_times)[:4]]
        drawn = (random.choice(aimed) if uniform() < 0.5 else maturity * uniform(0.05, 0.95) for _ in range(count))
        return sorted({round(float(own), 12) for own in drawn})

    def quoted(low: float, high: float, power: int = 1) -> float | mg.Curve:
        if not has_curves:
            return uniform(low, high)
        times = np.array([*dates(2), 1.5 * maturity])
        totals = np.cumsum(uniform(low, high, len(times)) ** power * np.diff(times, prepend=0))
        return mg.Curve(times=times, values=(totals / times) ** (1 / power))

    has_curves, sigma = uniform() < 0.5, uniform(0.13, 0.36)
    paid = [(time, log_uniform(random, 0.3, 6)) for time in dates(random.choice([0, 0, 1, 1, 2, 3]))]
    model = mg.Merton(
        sigma=pair(quoted(0.77 * sigma, 1.25 * sigma, 2), 0.2),
        rho=0.5,
        rate=quoted(-0.01, 0.11),
        dividend=pair(quoted(0, 0.09) if uniform() < 0.6 else 0.0, 0.0),
        cash_dividends=pair(paid, ()),
    )
    option = mg.Option(
        payoff="basket-put" if uniform() < 0.55 else "basket-call",
        strike=100,
        maturity=maturity,
        weights=pair(1, 0),
        exercise=exercise,
        exercise_times=exercise_times,
        barrier=barrier,
    )
    return option, model, pair(spot, 100.0)


def continuous_barriers(count: int, seed: int = 0) -> list[Case]:
    """`barriers` that are watched always, with one level, or with one on each asset and no correlation of the
    diffusions. One in three has the spot within 2% of a level, and half have dividends, some on the maturity."""
    random, cases = np.random.default_rng([seed, 10]), []
    for index, (option, model, spot) in enumerate(barriers(count, seed, (None,))):
        ratios = np.exp(random.choice([-1, -1, 1], 2) * random.uniform(0.08, 0.4, 2))
        ratios[0] **= 0.05 if index % 3 == 0 else 1
        used = (True, True) if index % 4 == 0 else random.permutation([True, False])
        lower, upper = (np.where(used & side, ratios * spot, None).tolist() for side in (ratios < 1, ratios > 1))
        times = option.maturity * np.array([random.uniform(), random.choice([0.99, 1.0])])
        paid = [list(zip(times, random.uniform(0.5, 4, 2), strict=True)) * (random.uniform() < 0.3) for _ in spot]
        model = replace(model, rho=0 if all(used) else model.rho, cash_dividends=paid)
        cases.append((replace(option, barrier=replace(option.barrier, lower=lower, upper=upper)), model, spot))
    return cases


def term_sheets(count: int, seed: int = 0) -> list[Case]:
    """Notes of which two in three are callable by the issuer, and one in five is on one asset, with the other terms."""
    random, cases = np.random.default_rng([seed, 13]), []
    for number, (note, model, spot) in enumerate(notes(count, seed, ("maturity", "monthly", "quarterly"), years=2)):
        times, terms = np.array(note.times), {}
        if number % 3:
            terms |= {
                "issuer_call_times": tuple(times[:: random.integers(1, 3)]),
                "coupon": random.uniform(0.06, 0.14) * note.maturity / len(times),
            }
            terms |= {"call_level": np.inf} if number % 4 else {}
        for chance, own in (
            (0.4, {"first_call": times[len(times) // 3]}),
            (0.3, {"call_premium": tuple(random.uniform(0, 0.04) * times)}),
            (0.25, {"participation": random.uniform(0.5, 2), "cap": random.choice([None, 0.3])}),
            (0.2, {"buffer": random.uniform(0.1, 0.3) * bool(note.knock_in)}),
            (0.3, {"funding_spread": random.uniform(0, 0.02)}),
            (0.3, {"payment_lag": 0.0, "payment_times": tuple(times + random.uniform(0, 0.03, len(times)))}),
            (0.2, {"initial": note.initial[0]}),
            (0.15, {"coupon_level": random.uniform(0.8, 1.1)}),
        ):
            terms |= own if random.random() < chance else {}
        cases.append((replace(note, **terms), model, spot))
    return cases


_MARKETS = ((0.14, 0.26), (0.0, 0.0)), ((0.14, 0.28), (0.2, 0.7)), ((0.22, 0.45), (0.2, 1.0))
"""The ranges of σ and λ: calm indices, indices that jump, and stocks."""


def desk_notes(count: int, seed: int = 0, watched: str = "maturity") -> list[Case]:
    """New autocallables on 100, of one to five years, with ρ from 0.5 to 0.95. The three `_MARKETS` come in turn. Half
    are Phoenixes with memory, a quarter have none, and a quarter step down. A quarter are observed monthly."""
    random, cases = np.random.default_rng([seed, 15]), []
    uniform = random.uniform
    for index in range(count):
        sigmas, intensities = _MARKETS[index % 3]
        model = mg.Merton(
            sigma=tuple(uniform(*sigmas, 2)),
            rho=uniform(0.5, 0.95),
            rate=uniform(0.01, 0.05),
            dividend=tuple(uniform(0, 0.03, 2)),
            jump_intensity=uniform(*intensities),
            jump_mean=tuple(uniform(-0.18, -0.05, 2)),
            jump_vol=tuple(uniform(0.06, 0.16, 2)),
            jump_rho=uniform(0.4, 0.9),
        )
        years, per_year = int(random.choice([1, 1, 2, 3, 3, 4, 5])), int(random.choice([2, 4, 4, 12]))
        steps = tuple(np.round(20 * np.linspace(uniform(0.9, 1), uniform(0.7, 0.85), years * per_year)) / 20)
        yearly, phoenix = uniform(0.06, 0.12), {"coupon_level": uniform(0.6, 0.8), "call_level": 1.0}
        step_down = {"coupon_level": steps, "call_level": steps, "bonus": yearly * years}
        note = mg.WorstOfNote(
            notional=100,
            initial=(100, 100),
            maturity=years,
            observation_times={2: "semiannual", 4: "quarterly", 12: "monthly"}[per_year],
            coupon=yearly / per_year,
            memory=index // 3 % 4 > 0,
            knock_in=uniform(0.5, 0.7),
            knock_in_times=watched,
            **(step_down if index // 3 % 4 == 2 else phoenix),
        )
        cases.append((note, model, tuple(uniform(95, 105, 2).tolist())))
    return cases


def business_days(random: np.random.Generator, years: float) -> tuple[float, ...]:
    """Weekdays from a random one on, less 3.5% for holidays."""
    days = np.arange(1, round(365 * years) + 1)
    is_open = ((days + random.integers(7)) % 7 < 5) & (random.random(len(days)) > 0.035)
    return tuple((days[is_open] / 365).tolist())


def watched_daily(count: int, seed: int = 0, assets: int = 2) -> list[Case]:
    """Barriers and notes in turn, of four months to two years, with levels at 55–92% and 108–160% of the spot. A third
    have no jumps, and a third are under curves. Half the barriers are watched on `business_days`."""
    random, cases = np.random.default_rng([seed, 16]), []
    of_notes = [case for case in desk_notes(4 * count, seed + 100, "daily") if case[0].maturity <= 2]
    for index, (option, model, spot) in enumerate(barriers(count, seed + 100, ("daily",))):
        days, levels = business_days(random, log_uniform(random, 1 / 3, 2)), {}
        for side, ends in (("lower", (0.55, 0.92)), ("upper", (1.08, 1.6))):
            is_set = list(map(bool, getattr(option.barrier, side)))
            is_set = is_set if assets == 2 else [any(is_set), False]
            levels[side] = np.where(is_set, random.uniform(*ends, 2) * spot, None).tolist()
        barrier = replace(option.barrier, **levels, times=days if index % 4 == 0 else "daily")
        terms, model = (
            replace(option, maturity=days[-1], barrier=barrier),
            replace(model, jump_intensity=index % 3 and model.jump_intensity),
        )
        if index % 2:
            note, model, spot = of_notes[index]
            terms = replace(note, knock_in=random.uniform(0.55, 0.85), initial=note.initial if assets == 2 else 100)
        elif assets == 1:
            terms = replace(
                terms, payoff="basket-put" if "put" in terms.payoff else "basket-call", strike=100, weights=(1, 0)
            )
        cases += under_curves([(terms, model, spot)], seed + index) if index % 3 == 1 else [(terms, model, spot)]
    return cases


def watched_daily_without_jumps(count: int, seed: int = 0) -> list[Case]:
    """Those barriers on one asset: with cash dividends, a local volatility, or both."""
    cases = []
    for index, (option, model, spot) in enumerate(watched_daily(2 * count, seed + 200, assets=1)[::2]):
        paid = under_curves([(option, mg.Merton(sigma=0.2, rate=0), spot)], seed + index, dividends=index % 4 < 3)[0][1]
        case = replace(option, digital=None), replace(model, jump_intensity=0, cash_dividends=paid.cash_dividends), spot
        cases += under_local_vol([case], seed + index, 0.15) if index % 4 > 1 else [case]
    return cases


def skew(random: np.random.Generator, level: float, roughness: float) -> mg.LocalVol:
    """As a fit to an index gives: rows for ever longer times, each on 13 prices within three deviations and one at 40.
    `roughness` is the deviation of the noise in ln σ, which stays between 5% and 200%."""
    times = np.sort(random.choice([0.02, 0.08, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5], random.integers(1, 7), replace=False))
    slope, bend, prices, values = random.uniform(0.1, 0.4), random.uniform(0, 0.06), [], []
    for time in times:
        x = np.linspace(-3, 2, 13) * level * min(time, 1.5) ** 0.5
        x = np.append(min(np.log(0.4), x[0] - 0.3), x) + random.uniform(-0.02, 0.02)
        z = (x / (level * max(time, 0.1) ** 0.3)).clip(-4, 3)
        prices.append(100 * np.exp(x))
        values.append((level * np.exp(-slope * z + bend * z**2 + roughness * random.standard_normal(14))).clip(0.05, 2))
    return mg.LocalVol(times=times, prices=prices, values=values)


def with_jumps(cases: list[Case], seed: int = 0) -> list[Case]:
    """From 0.1 to 4 a year, with means from −0.2 to 0.1 and volatilities from 0.05 to 0.25."""
    random = np.random.default_rng([seed, 31])

    def jumps() -> dict[str, Any]:
        sizes = {"jump_mean": tuple(random.uniform(-0.2, 0.1, 2)), "jump_vol": tuple(random.uniform(0.05, 0.25, 2))}
        return sizes | {"jump_intensity": log_uniform(random, 0.1, 4)}

    return [(product, replace(model, **jumps()), spot) for product, model, spot in cases]


def under_local_vol(cases: list[Case], seed: int = 0, roughest: float = 0.3) -> list[Case]:
    """With a `skew` for each asset, at about its own volatility."""
    random = np.random.default_rng([seed, 12])

    def tables(model: mg.Merton) -> list[mg.LocalVol]:
        levels = (own.values[0] if isinstance(own, mg.Curve) else own for own in model.sigma)
        return [skew(random, min(level, 0.35), random.uniform(0, roughest)) for level in levels]

    return [(product, replace(model, sigma=tables(model)), spot) for product, model, spot in cases]
