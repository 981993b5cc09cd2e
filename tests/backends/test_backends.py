"""One suite for every back end: Numba, and both paths of CUDA (-m gpu), on a card or else on its imitation."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.base import CLOCK_COLUMNS, INITIAL, ONE
from merton_gpu.backends.selfcheck import TOLERANCES, disagreement, made_up_problem
from merton_gpu.driver.estimate import ROUNDING, rounding_growth
from merton_gpu.driver.routes import Settings, solve_all
from merton_gpu.method import SCHEME_NAMES
from merton_gpu.study.sets import SETS

from ..helpers import JUMPY, PLAIN, numbers, option, part_of, run_python
from ..references.contracts import mild

SMALL = mg.Method(nodes=17, steps=6)


def assert_same_as_numpy(cases, backend, **settings):
    theirs, ours = (mg.price_many(cases, backend=name, **settings) for name in (backend, "numpy"))
    assert {quote.backend for quote in theirs} == {backend.partition("-")[0]}
    np.testing.assert_allclose(list(map(numbers, theirs)), list(map(numbers, ours)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("shape", [(1, 3, 3), (2, 17, 8), (5, 7, 37), (1, 67, 65), (2, 24, 259)])
def test_every_kernel_matches_numpy_on_odd_sizes(batch_backend, dtype, shape):
    kernel, difference = disagreement(backends.choose(batch_backend), dtype, shape)
    assert difference <= TOLERANCES[dtype], kernel


@pytest.mark.parametrize("exercise", ["european", "american", "bermudan"])
def test_a_mixed_batch_matches_numpy(backend, exercise):
    assert_same_as_numpy(mild(10, 4, exercise), backend, method=replace(SMALL, steps=12))


def test_refinement_matches_numpy_on_both_jump_routes(backend, take_route):
    take_route("mesh")
    fixed_size = replace(JUMPY, jump_vol=(0, 0))
    assert_same_as_numpy(
        [(option(maturity=0.5), model, (95, 105)) for model in (JUMPY, fixed_size, PLAIN)], backend, tol=2e-2
    )


@pytest.mark.parametrize("scheme", SCHEME_NAMES)
def test_every_scheme_matches_numpy_on_both_discretisations(batch_backend, scheme):
    cases = [(option(exercise=exercise), JUMPY, (95, 105)) for exercise in ("european", "american")]
    assert_same_as_numpy(cases, batch_backend, method=mg.Method(scheme=scheme, nodes=12, steps=4))
    paper = mg.Method.paper(scheme=scheme, nodes=10, steps=3, s_max=400, jump_mesh="fast")
    assert_same_as_numpy(cases[:1], batch_backend, method=paper)


def test_algorithm_1_matches_numpy(batch_backend):
    method = mg.Method.paper(nodes=8, steps=3, s_max=500)
    assert_same_as_numpy([(option(), replace(JUMPY, jump_vol=(0.4, 0.35)), (95, 105))], batch_backend, method=method)


def test_a_contract_in_a_batch_is_priced_as_it_is_alone(backend):
    cases = mild(6, 5)
    together = mg.price_many(cases, method=SMALL, backend=backend)
    for case, quote in zip(cases, together, strict=True):
        np.testing.assert_allclose(
            numbers(quote), numbers(mg.price(*case, method=SMALL, backend=backend)), rtol=0, atol=1e-11
        )


@pytest.mark.parametrize("broken", [0, 1])
def test_the_compiled_kernels_keep_an_overflow_from_the_next_contract(broken):
    problem = made_up_problem(np.random.default_rng(0), (2, 16, 16), dominant=True)
    problem.initial[broken] = np.nan
    on = backends.choose("numba").workspace(problem, np.ones((1, 2, CLOCK_COLUMNS)), 3, "float64", 1)
    for _ in range(2):  # The first field and the last are both operands, beside neighbours full of NaN.
        on.jump(2, INITIAL)
        on.combine(1, (), 2, whole=ONE)
        on.sweep(INITIAL, 1, 0.4, onto=2)
        on.combine(2, (), INITIAL, whole=ONE)
    values = on.download(2)
    assert np.isnan(values[broken]).all()
    assert np.isfinite(values[1 - broken]).all()


def test_single_precision_is_within_its_floor_of_double(backend):
    cases = [
        (s.option(exercise=style), s.model, (s.strike, s.strike))
        for s in SETS[:2]
        for style in ("european", "american")
    ]
    single, double = (
        mg.price_many(cases, method=mg.Method(nodes=20, steps=8, dtype=dtype), backend=backend)
        for dtype in ("float32", "float64")
    )
    for case, low, high in zip(cases, single, double, strict=True):
        assert 0 < abs(low.price - high.price) <= ROUNDING["float32"] * case[0].strike
        assert type(low.price) is float


def test_single_precision_meets_a_loose_tolerance_and_flags_a_tight_one():
    case, single = (option(), JUMPY, (95, 105)), mg.Method(dtype="float32")
    assert mg.price(*case, tol=2e-3, method=single).price == pytest.approx(mg.reference_price(*case), abs=2e-3)
    with pytest.warns(mg.AccuracyWarning, match="rounding"):
        assert not mg.price(*case, tol=1e-5, method=single).converged


def test_fixed_single_precision_keeps_the_jump_mesh_of_double():
    contract = part_of(SETS[0].option(), SETS[0].model, (100, 100))
    solved = (
        solve_all([contract], Settings.checked(method=mg.Method(nodes=300, steps=2, dtype=dtype)))[0]
        for dtype in ("float64", "float32")
    )
    double, single = (one.levels[1]["plan"]["mesh"]["size"] for one in solved)
    assert double.all() and (single == double).all()


def test_without_numba_auto_uses_numpy_and_says_so_once():
    result = run_python(
        "import sys; sys.modules['numba'] = None\n"
        "import merton_gpu as mg; from tests.helpers import *\n"
        "for exercise in ('american', 'european'):\n"
        "    quote = mg.price(option(exercise=exercise, maturity=0.5), JUMPY, (95, 105), tol=0.05)\n"
        "print(quote.backend, quote.price)\n"
        "mg.price(option(), JUMPY, (95, 105), backend='numba')"
    )
    name, price = result.stdout.split()
    assert name == "numpy"
    assert float(price) == pytest.approx(mg.price(option(maturity=0.5), JUMPY, (95, 105), tol=0.05).price, abs=1e-9)
    assert result.stderr.count("is using NumPy") == 1
    assert "BackendError: Numba cannot be imported" in result.stderr


def test_the_estimate_covers_the_rounding_of_a_fine_single_precision_grid():
    cases = [case for case in mild(24, 0) if case[0].payoff == "call-on-max"]
    with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning):
        quotes = mg.price_many(cases, tol=6e-4, method=mg.Method(dtype="float32"))
    for case, quote in zip(cases, quotes, strict=True):
        assert abs(quote.price - mg.reference_price(*case)) <= quote.error
    method = mg.Method(nodes=256, steps=64)
    double, single = (mg.price(*cases[-1], method=replace(method, dtype=dtype)).price for dtype in ROUNDING)
    floor = ROUNDING["float32"] * part_of(*cases[-1]).scale
    assert abs(single - double) <= rounding_growth(256) * floor
