"""The error estimate, on made-up levels whose errors are known and on contracts whose prices are."""

from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from benchmarks import calibrate, suites
from merton_gpu.driver import estimate, richardson
from merton_gpu.driver.refinement import refine
from merton_gpu.driver.routes import Settings
from merton_gpu.planning import job
from merton_gpu.support import interpreted

from ..helpers import EQUITY, JUMPY, PLAIN, barrier_option, option, part_of, phoenix
from ..references import boundary
from ..references.contracts import extreme, typical

CELLS, STEPS, SPOT = np.array([18.0, 30, 46]), np.array([6.0, 8, 12]), (95, 105)
FORMULAS = interpreted.plain(richardson)


def seen(error, cap, time_order=3.0, is_regular=False):
    """The best value and its two errors, for a true value of 1."""
    passes = np.array(
        [[[1 + error(cells, own * steps)] for own in (1, 2)] for cells, steps in zip(CELLS, STEPS, strict=True)]
    )
    orders = richardson.Orders(1.0, cap, time_order, float(not is_regular))
    ratios = richardson.Ratios(*CELLS[1:] / CELLS[:-1], *STEPS[2] / STEPS[1::-1])
    changes, _, plain, extrapolated = FORMULAS.largest_changes(passes, 0, 1, ratios, orders)
    order = FORMULAS.observed_order(changes, ratios, orders)
    space, is_better = FORMULAS.space_error(changes, order, ratios, orders)
    return extrapolated if is_better else plain, space, changes.time


@pytest.mark.parametrize("order", [1, 1.7, 2.5, 4])
def test_the_observed_order_gives_the_true_error_in_space(order):
    best, space, time = seen(lambda cells, steps: cells**-order + 3 / steps**2, cap=4)
    assert space == pytest.approx(best - 1, rel=0.02) and time < 1e-12


def test_an_order_above_the_cap_is_not_believed():
    best, space, _ = seen(lambda cells, _: cells**-4.0, cap=2)
    assert space > 3 * (best - 1)


def test_two_levels_that_agree_by_chance_are_not_believed():
    best, space, _ = seen(lambda cells, _: {18: 1e-2, 30: 1e-3, 46: 1e-3}[cells], cap=2.5)
    assert space > 0.5 * (best - 1)


@pytest.mark.parametrize("order", [1, 1.5, 3])
def test_what_extrapolation_leaves_of_the_error_in_time(order):
    best, _, time = seen(lambda _, steps: 2 / steps**2 - 5 / steps**order, cap=4, time_order=order)
    assert time == pytest.approx(abs(best - 1), rel=1e-5)


def test_regular_errors_are_taken_out_and_what_follows_them_is_estimated():
    def error(cells, steps):
        return 50 / cells**4 + 2 / steps**2 + 1 / steps**3

    assert seen(error, cap=4, is_regular=True)[:2] == pytest.approx((1, 0), abs=1e-10)
    best, space, _ = seen(lambda cells, steps: error(cells, steps) + 3e3 / cells**6, cap=4, is_regular=True)
    assert abs(best - 1) < space < 10 * abs(best - 1)


@pytest.mark.parametrize(
    ("product", "model", "absent"),
    [
        (option(), PLAIN, {"jumps", "exercise"}),
        (option(exercise="american"), JUMPY, set()),
        (barrier_option(lower=(70, 70), knock="in"), EQUITY, {"exercise"}),
        (phoenix(), EQUITY, {"exercise"}),
    ],
)
def test_the_budget_names_the_parts_of_the_error(product, model, absent):
    for result in (
        mg.price(product, model, SPOT, tol=0.02),
        mg.solve(product, model, ((90, 100), (90, 110)), tol=0.05),
    ):
        assert {type(own) for own in result.budget} == {float}
        assert {name for name, own in result.budget._asdict().items() if own == 0} == absent
    assert mg.price(product, model, SPOT, method=mg.Method(nodes=16, steps=8)).budget is None


@pytest.mark.parametrize("tol", [0.1, 1e-3])
def test_the_budget_covers_the_true_error_without_overstating_it_a_hundredfold(tol):
    cases = typical(30, 3)
    budgets = np.array([sum(quote.budget) for quote in mg.price_many(cases, tol=tol)])
    misses = [abs(mg.price(*case, tol=tol).price - mg.reference_price(*case)) for case in cases]
    assert (misses < budgets).all() and np.median(misses / budgets) > 0.01


@pytest.mark.parametrize("spot", [85, 100, 110])
@pytest.mark.parametrize(("payoff", "terms"), [("basket-put", {"weights": (1, 0)}), ("spread-put", {"strike": 0})])
def test_the_premium_of_the_coarsest_level_is_near_the_true_one(payoff, terms, spot):
    model = mg.Merton(sigma=(0.3, 0.25), rho=0.2, rate=0.08, dividend=(0.01, 0.07))
    case = option(payoff, exercise="american", **terms), model, (spot, 100)
    premium = boundary.qdfp_price(*case) - mg.reference_price(replace(case[0], exercise="european"), *case[1:])
    (refined,) = refine([part_of(*case)], 1e-3, Settings.checked().solver)
    assert 0.9 < refined.states["premium"][0] * part_of(*case).scale / premium < 1.5


@pytest.mark.parametrize("payoff", ["put-on-min", "call-on-max", "spread-call"])
@pytest.mark.parametrize("model", [replace(PLAIN, rho=0.9), JUMPY], ids=["correlated", "jumps"])
@pytest.mark.parametrize("barrier", [None, mg.Barrier(upper=(1e6, None))], ids=["sheared", "unsheared"])
def test_the_truncation_bound_covers_what_a_narrow_domain_costs(monkeypatch, payoff, model, barrier):
    """The domain is cut for a bound of a cent, which is far above the other errors of so fine a grid."""
    frames, bounds = job._frames, []

    def narrow(jobs, *rest):
        (_, fine), jobs["inputs"]["tol"] = frames(jobs, *rest), 2e-3
        parameters, cut = frames(jobs, *rest)
        assert cut["axes"]["x_max"][0, 0] < 0.8 * fine["axes"]["x_max"][0, 0]
        bounds.append(cut["truncation"][0] * max(SPOT))
        cut["tol"] = fine["tol"]
        return parameters, cut

    monkeypatch.setattr(job, "_frames", narrow)
    terms = option(payoff, maturity=2, barrier=barrier)
    quote = mg.price(terms, model, SPOT, method=mg.Method(nodes=96, steps=96))
    assert abs(quote.price - mg.reference_price(terms.plain(), model, SPOT)) < bounds[0] < 0.011


@pytest.mark.slow
def test_the_calibration_finds_the_misses_of_a_factor_that_is_too_small(monkeypatch, tmp_path):
    monkeypatch.setattr(suites, "FOLDER", tmp_path)
    reference, hard = suites.SUITES["away from the boundary"][1], boundary.held(187, 0)
    cases = {0: [hard[k] for k in (103, 125, 186)], 5: boundary.held(3, 5)}  # The first levels of the former miss.
    monkeypatch.setitem(suites.SUITES, "few", (cases.get, reference))
    arguments = ["--only", "few", "-o", str(tmp_path)]
    assert calibrate.main(arguments) == 0
    monkeypatch.setattr(estimate, "FACTORS", estimate.Factors(*np.divide(estimate.FACTORS, 200)))
    assert calibrate.main(arguments) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::merton_gpu.AccuracyWarning")
def test_a_sudden_fall_after_irregular_levels_is_not_believed(monkeypatch):
    """Convection carries the kink of the term with no jump over coarse cells, and 192 nodes are right by chance."""
    monkeypatch.setattr("merton_gpu.support.limits.REFINED_WORK", 2e9)
    (case,) = (own for own in typical(500, 5) if own[0].maturity == pytest.approx(2.0178774, abs=1e-7))
    quote = mg.price(*case, tol=1e-4)
    assert abs(quote.price - mg.reference_price(*case)) < quote.error < 2e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::merton_gpu.AccuracyWarning")
@pytest.mark.parametrize("index", [110, 489, 926])
def test_the_truncation_bound_counts_what_large_jumps_find_beyond_an_upper_edge(monkeypatch, index):
    monkeypatch.setattr("merton_gpu.support.limits.REFINED_WORK", 1e9)
    case = extreme(1000, 6)[index]
    quote = mg.price(*case)
    assert abs(quote.price - mg.reference_price(*case)) < quote.error
