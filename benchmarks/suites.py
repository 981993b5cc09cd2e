"""Seeded contracts with reference values. Those take far longer than the solver does, so they are kept on disk."""

import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark import books
from merton_gpu.benchmark.books import Case
from merton_gpu.contracts.contract import at_spot
from merton_gpu.driver.parts import by_parts
from merton_gpu.driver.quoting import chosen_quote, quote_of
from merton_gpu.driver.routes import Settings, solve_all
from merton_gpu.option import payoff_value
from merton_gpu.support.host import usable_cores
from tests.references import (
    barrier_simulation,
    boundary,
    callable_notes,
    contracts,
    fourier,
    fourier_claims,
    local_vol_simulation,
    one_asset,
    random_rules,
    rules,
    simulation,
)
from tests.references.greeks import NUMBERS

Reference = tuple[np.ndarray, np.ndarray]
"""The `NUMBERS`, and how far each may be off. Those that the method does not give are NaN."""

FOLDER = Path("results/references")


class Suite(NamedTuple):
    cases: list[Case]
    values: np.ndarray
    doubts: np.ndarray
    is_simulated: bool = False
    """If so, a doubt is four standard errors, or the spread among shifted lattices."""


class Verdict(NamedTuple):
    misses: np.ndarray
    """Each price's error over `tol`; NaN if it is flagged, or has no reference."""
    flagged: int
    """For their prices. The sweeps of the Greeks count the others."""


def judge(found: Suite, quotes: Sequence[mg.Quote], tol: float | None) -> Verdict:
    """A reference that is in doubt by over half of `tol` judges nothing, unless it is a simulation's."""
    allowed, doubts = np.array([at_spot(*case).tolerance(tol) for case in found.cases]), found.doubts[:, 0]
    errors = np.abs([quote.price for quote in quotes] - found.values[:, 0])
    is_trusted = np.array([not quote.shortfall for quote in quotes])
    errors = np.maximum(errors - doubts, 0) if found.is_simulated else np.where(doubts <= 0.5 * allowed, errors, np.nan)
    return Verdict(np.where(is_trusted, errors / allowed, np.nan), int((~is_trusted).sum()))


def _price_alone(price: float, doubt: float = 0.0) -> Reference:
    unknown = [np.nan] * (len(NUMBERS) - 1)
    return np.array([price, *unknown]), np.array([doubt, *unknown])


def _by_series(*case: object) -> Reference:
    return _price_alone(mg.reference_price(*case))


def _by_qdfp(*case: object) -> Reference:
    return _price_alone(boundary.qdfp_price(*case))


def _by_simulation(*case: object) -> Reference:
    price, deviation = barrier_simulation.simulate(*case, paths=2_000_000)
    return _price_alone(price, 4 * deviation)


def _by_local_vol_simulation(*case: object) -> Reference:
    price, deviation = local_vol_simulation.simulate(*case, paths=400_000)
    return _price_alone(price, 4 * deviation)


def _by_sobol(product: mg.Option | mg.WorstOfNote, *market: object) -> Reference:
    simulate = simulation.simulate_option if isinstance(product, mg.Option) else simulation.simulate
    price, deviation = simulate(product, *market, paths=2**24)
    return _price_alone(price, 4 * deviation)


def _rules_by_sobol(*case: object) -> Reference:
    price, deviation = rules.simulate(*case, 2**22)
    return _price_alone(price, 4 * deviation)


def _by_induction(terms: mg.Terms, model: mg.Merton, spot: tuple[float, float]) -> Reference:
    return _price_alone(*rules.by_induction(terms, model.sigma[0], model.rate, spot[0]))


def _three_for_fourier(seed: int) -> list[Case]:
    """Options on the minimum or the maximum, and notes. With more dates the series would not fit in memory, and
    under a singular diffusion it would not converge."""
    options = books.desk(200, seed) + books.barriers(125, seed + 1, ("maturity", "quarterly"), years=1)
    cases = [case for case in options if case[0].payoff.endswith(("min", "max"))]
    return books.with_a_third(books.correlated(cases + books.notes(40, seed, ("maturity",), years=1), seed), seed)


def _three_for_sobol(seed: int) -> list[Case]:
    options = [case for case in books.desk(80, seed + 2) if "spread" not in case[0].payoff][:58]
    notes = contracts.desk_notes(48, seed) + contracts.desk_notes(24, seed + 1, "daily")
    return books.with_a_third(books.correlated(options, seed) + notes, seed, 0.3)


def _with_every_date(*case: object) -> Reference:
    """By the solver itself, since a Fourier series would take minutes. So it tests the thinning of dates alone."""
    whole, settings = at_spot(*case), Settings.checked(tol=2e-3, workers=1)
    (quote,) = by_parts(
        [whole],
        None,
        lambda parts, _: solve_all(parts, settings),
        partial(quote_of, settings),
        partial(chosen_quote, settings),
    )
    return _price_alone(quote.price, quote.error)


def _local_vol_on_two(seed: int) -> list[Case]:
    notes = [case for case in books.notes(24, seed, ("maturity",)) if isinstance(case[0].call_level, float)]
    cases = books.desk(12, seed) + [case for case in notes if not case[0].missed_coupons][:12]
    return contracts.under_local_vol(contracts.under_curves(cases, seed, dividends=True)[::2] + cases[1::2], seed, 0.1)


def _on_one_asset(option: mg.Option, model: mg.Merton, spot: tuple[float, float]) -> Reference:
    columns = (one_asset.as_columns(option, own) for own in one_asset.with_doubt(option, model, spot))
    values, doubts = (np.array([own.get(name, np.nan) for name in NUMBERS]) for own in columns)
    return values, doubts


def _callable_on_one_asset(*case: object) -> Reference:
    if (found := callable_notes.with_doubt(*case))[1][0] > 2e-4:
        found = callable_notes.with_doubt(*case, 8192)
    columns = (dict(zip(("price", "delta1", "gamma11"), own, strict=True)) for own in found)
    values, doubts = (np.array([own.get(name, np.nan) for name in NUMBERS]) for own in columns)
    return values, doubts


def _by_fourier_steps(option: mg.Option, model: mg.Merton, spot: tuple[float, float]) -> Reference:
    values, doubts = fourier.with_doubt(option, model, spot, 1280 if option.exercise == "bermudan" else 512)
    payoff = payoff_value(option, *spot)
    if option.exercise == "american" and 0 < payoff > values[0] - 0.05:
        doubts[:] = np.inf  # Beside the exercise region the limit is not regular.
    return values, doubts


def _early(exercise: str, seed: int) -> list[Case]:
    return books.desk(40, seed, exercise) + contracts.mild(30, seed, exercise)


def _under_curves(seed: int) -> list[Case]:
    return contracts.under_curves(books.barriers(12, seed + 1) + books.notes(8, seed + 1), seed)


def _correlated(seed: int) -> list[Case]:
    return books.correlated(books.barriers(24, seed + 2, years=5) + books.notes(24, seed + 2, years=5), seed)


SUITES: dict[str, tuple[Callable[[int], list[Case]], Callable[..., Reference]]] = {
    "european": (partial(contracts.typical, 500), _by_series),
    "european, mild": (partial(contracts.mild, 500), _by_series),
    "whole valid range": (partial(contracts.extreme, 1000), _by_series),
    "american": (partial(_early, "american"), _by_fourier_steps),
    "bermudan": (partial(_early, "bermudan"), _by_fourier_steps),
    "boundary, 0.02 to 0.5": (partial(boundary.aimed, 120, nearest=0.02, furthest=0.5), _by_qdfp),
    "boundary, 0.001 to 0.02": (partial(boundary.aimed, 60, nearest=1e-3, furthest=0.02), _by_qdfp),
    "boundary, inside": (partial(boundary.aimed, 40, nearest=-1e-3, furthest=-0.3), _by_qdfp),
    "away from the boundary": (partial(boundary.held, 1000), _by_qdfp),
    "coinciding dates": (partial(contracts.coinciding, 2000), _on_one_asset),
    "coinciding dates, with jumps": (
        lambda seed: contracts.with_jumps(contracts.coinciding(600, seed), seed),
        _on_one_asset,
    ),
    "continuous barriers": (partial(contracts.continuous_barriers, 60), _by_simulation),
    "barriers": (partial(books.barriers, 100), fourier_claims.with_doubt),
    "notes": (partial(books.notes, 40), fourier_claims.with_doubt),
    "term sheets": (partial(contracts.term_sheets, 60), fourier_claims.with_doubt),
    "callable, one asset": (partial(callable_notes.draw, 3000), _callable_on_one_asset),
    "both, under curves": (_under_curves, fourier_claims.with_doubt),
    "local volatility, one asset": (
        lambda seed: contracts.under_local_vol(contracts.coinciding(400, seed), seed),
        _on_one_asset,
    ),
    "local volatility, one asset with jumps": (
        lambda seed: contracts.with_jumps(contracts.under_local_vol(contracts.coinciding(200, seed), seed), seed),
        _on_one_asset,
    ),
    "local volatility, two assets": (_local_vol_on_two, _by_local_vol_simulation),
    "daily, one asset": (partial(contracts.watched_daily, 300, assets=1), fourier_claims.with_doubt),
    "daily, dividends and skews": (partial(contracts.watched_daily_without_jumps, 200), _on_one_asset),
    "daily, two assets": (partial(contracts.watched_daily, 200), _with_every_date),
    "desk notes": (partial(contracts.desk_notes, 120), fourier_claims.with_doubt),
    "both, correlated": (_correlated, fourier_claims.with_doubt),
    "three assets, by Fourier": (_three_for_fourier, fourier_claims.with_doubt),
    "three assets, by simulation": (_three_for_sobol, _by_sobol),
    "random rules": (partial(random_rules.random_terms, 500), _rules_by_sobol),
    "random rules with choices": (partial(random_rules.random_choices, 200), _by_induction),
}


def with_references(
    name: str, cases: list[Case], reference: Callable[..., Reference], threads: int | None = None
) -> np.ndarray:
    """The values of all, and their doubts. Remove `FOLDER` after a change to a reference method."""
    path = FOLDER / f"{hashlib.sha256(repr((name, cases)).encode()).hexdigest()[:16]}.npy"
    if not path.exists():
        # QuantLib's valuation date is global.
        with ThreadPoolExecutor(1 if reference is _by_qdfp else threads or usable_cores()) as pool:
            found = np.array(list(pool.map(lambda case: reference(*case), cases)))
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, found)
    return np.load(path).swapaxes(0, 1)


def suite(name: str, seed: int, threads: int | None = None) -> Suite:
    draw, reference = SUITES[name]
    cases = draw(seed)
    is_simulated = reference in (_by_simulation, _by_local_vol_simulation, _by_sobol, _rules_by_sobol, _by_induction)
    values, doubts = with_references(name, cases, reference, threads)
    return Suite(cases, values, doubts, is_simulated)
