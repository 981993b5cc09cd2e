"""`Method.series` against `reference_price`, which integrates another way, and differences of that."""

from dataclasses import replace

import numba
import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.benchmark.books import desk
from merton_gpu.driver import series
from merton_gpu.driver.routes import Settings
from merton_gpu.model import INPUTS, RANGES
from merton_gpu.reference import lognormal
from merton_gpu.reference.put_on_min import bivariate_normal

from ..helpers import EXAMPLE_BOOK, JUMPY, PLAIN, component, moved, numbers, option, part_of, rows_of, run_cli
from ..references.contracts import extreme, typical

SERIES = mg.Method.series()


@pytest.mark.parametrize("correlation", [-0.999999, -0.9, -0.7, 0, 0.3, 0.71, 0.99])
def test_the_bivariate_normal(correlation):
    both_below = numba.njit(lambda h, k, rho: lognormal.both_below(h, k, rho))
    points = [(h, k) for h in (-6, -1.3, 0.1, 2, 40) for k in (-2.2, 0.1, 0.7, 5)]
    expected = bivariate_normal(*np.array(points).T, correlation)
    assert [both_below(float(h), float(k), float(correlation)) for h, k in points] == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("tol", [1e-2, 1e-7])
def test_prices_meet_the_tolerance(tol):
    cases = desk(20, 4) + typical(20, 4)
    for case, quote in zip(cases, mg.price_many(cases, tol=tol, method=SERIES), strict=True):
        assert quote.backend == "series" and quote.error <= tol
        assert quote.price == pytest.approx(mg.reference_price(*case), abs=quote.error + 2e-9)


def test_whatever_it_prices_in_the_whole_valid_range_is_right():
    contracts = [part_of(*case) for case in extreme(150, 6) if case[0].maturity]
    summed = series.sum_all(contracts, Settings.checked())
    assert len(summed) > 75
    for index, sums in summed.items():
        own = contracts[index]
        assert sums.price == pytest.approx(mg.reference_price(own.option, own.model, own.spot) / own.scale, abs=1e-5)


@pytest.mark.parametrize(
    "case",
    [
        *desk(10, 5),
        (option("call-on-max", strike=-10), JUMPY, (95, 105)),
        (option("spread-put", strike=-5), replace(JUMPY, jump_intensity=0), (95, 105)),
        (option("basket-call", weights=(1, 0)), replace(JUMPY, jump_intensity=40), (95, 105)),
    ],
    ids=lambda case: case[0].payoff,
)
def test_every_derivative_against_differences(case):
    terms, model, (s1, s2) = case
    quote, risk = mg.price(*case, method=SERIES), mg.sensitivities(*case, method=SERIES)
    moves = 0.05 * np.array([-1, 0, 1])
    grid = mg.reference_price(terms, model, (s1 + moves[:, None], s2 + moves))
    (down, _, up), (left, _, right), centre = grid[:, 1], grid[1], grid[1, 1]
    mixed = (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / 4
    bends = np.array([up - 2 * centre + down, mixed, mixed, right - 2 * centre + left]) / 0.05**2
    sooner, later = (
        mg.reference_price(replace(terms, maturity=terms.maturity + dt), model, (s1, s2)) for dt in (-1e-4, 1e-4)
    )
    expected = [centre, (up - down) / 0.1, (right - left) / 0.1, *bends, (sooner - later) / 2e-4]
    assert quote.backend == "series" and numbers(quote) == pytest.approx(expected, rel=1e-4, abs=5e-6)
    for name, asset in INPUTS[2]:
        low = -1e-5 * (component(model, name, asset) > RANGES[name][0])
        below, above = (mg.reference_price(terms, moved(model, name, asset, move), (s1, s2)) for move in (low, 1e-5))
        assert component(risk, name, asset) == pytest.approx((above - below) / (1e-5 - low), rel=1e-4, abs=1e-4), name


def test_what_it_cannot_price_goes_to_the_solver_in_its_place():
    cases = [
        (option(exercise="american"), PLAIN, (95, 105)),
        (option(), PLAIN, (95, 105)),
        (option("spread-call", strike=0), replace(PLAIN, rho=1), (95, 105)),
        (option(maturity=0), PLAIN, (95, 105)),
        (option("basket-put"), PLAIN, (0, 105)),
    ]
    ours, solved = mg.price_many(cases, method=SERIES), mg.price_many(cases)
    assert [quote.backend for quote in ours] == ["numba", "series", "numba", "numba", "numba"]
    assert [quote.price for quote in ours] == pytest.approx([quote.price for quote in solved], abs=1e-3)
    assert mg.sensitivities(*cases[0], method=SERIES, tol=0.1) == mg.sensitivities(*cases[0], tol=0.1)
    assert mg.solve(option(), PLAIN, ((90, 110), (90, 110)), tol=0.1, method=SERIES).backend == "numba"
    with pytest.raises(mg.InputError, match="by_series"):
        replace(SERIES, nodes=50)


def test_threads_change_no_bit():
    one, two = (mg.price_many(desk(200), method=SERIES, workers=workers) for workers in (1, 2))
    assert one == two


def test_a_book_by_the_series_and_its_journal(capsys, tmp_path):
    by_series, solved = (
        rows_of(run_cli(capsys, "price", EXAMPLE_BOOK, "--method", name)[1]) for name in ("series", "pide")
    )
    assert [float(row["price"]) for row in by_series] == pytest.approx(
        [float(row["price"]) for row in solved], abs=1e-3, rel=1e-5
    )
    assert float(by_series[0]["error"]) < 1e-2 * float(solved[0]["error"])
    stored = EXAMPLE_BOOK.parents[1] / "tests/promises/format-1"
    (tmp_path / "out.csv.partial").write_bytes((stored / "long-prices.csv.partial").read_bytes())
    arguments = "price", stored / "long.csv", "-o", tmp_path / "out.csv", "--resume"
    assert "method was None and is now series" in run_cli(capsys, *arguments, "--method", "series")[2]
    assert "greek_errors was" in run_cli(capsys, *arguments, "--greek-errors")[2]
