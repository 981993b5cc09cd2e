"""The default discretisation: its orders, and its jump integral."""

from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.method import SCHEME_NAMES
from merton_gpu.space.default.differences import MAPPED, fill_bands
from merton_gpu.space.discretisation import BAND_ROWS, MIXED, OWN, SPLIT, Convolution
from merton_gpu.stepping.schemes import SCHEMES
from merton_gpu.support import interpreted

from ..helpers import JUMPY, PLAIN, discretised, jump_of, option, order

SPOT = (95, 105)


def fixed(terms, model, **method):
    return mg.price(terms, model, SPOT, method=mg.Method(**method)).price


@pytest.mark.parametrize("payoff", ["put-on-min", "call-on-max", "put-on-average"])
def test_fourth_order_in_space(payoff):
    exact = mg.reference_price(option(payoff), JUMPY, SPOT)
    errors = []
    for nodes in (34, 66, 130):
        few, many = (fixed(option(payoff), JUMPY, nodes=nodes, steps=steps) for steps in (100, 200))
        errors.append((4 * many - few) / 3 - exact)
    assert order(errors) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("scheme", SCHEME_NAMES)
def test_order_in_time_of_every_scheme(scheme):
    side, methods = (
        np.linspace(80, 120, 9),
        [mg.Method(scheme=scheme, nodes=32, steps=steps) for steps in (32, 64, 128, 256)],
    )
    prices = [
        mg.solve(option(), JUMPY, ((80, 120), (80, 120)), method=method)(side[:, None], side) for method in methods
    ]
    assert order(np.abs(np.diff(prices, axis=0)).max(axis=(1, 2))) == pytest.approx(SCHEMES[scheme].order, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEME_NAMES)
@pytest.mark.parametrize("rho", [-1, 1])
def test_every_scheme_is_stable_at_full_correlation_with_long_steps(scheme, rho):
    """A surface is not sheared, so the mixed term is as large as it can be."""
    model = replace(PLAIN, rho=rho)
    surface = mg.solve(option(), model, ((80, 120), (80, 120)), method=mg.Method(scheme=scheme, nodes=96, steps=40))
    assert surface.values.max() < 100
    assert surface(*SPOT) == pytest.approx(mg.reference_price(option(), model, SPOT), abs=0.05)


def test_a_scheme_may_ask_for_three_point_differences(monkeypatch):
    monkeypatch.setitem(SCHEMES, "mcs2", replace(SCHEMES["mcs2"], space_order=2))
    exact = mg.reference_price(option(), PLAIN, SPOT)
    coarse, fine = (mg.price(option(), PLAIN, SPOT, method=mg.Method(nodes=n, steps=200)).price for n in (64, 128))
    assert np.log2((coarse - exact) / (fine - exact)) == pytest.approx(2, abs=0.2)


def test_von_neumann_stability_of_mcs_needs_more_than_a_third():
    from merton_gpu.space.default.assemble import THETA

    wave = np.linspace(-np.pi, np.pi, 81)
    a, b, stiff1, stiff2 = np.meshgrid(wave, wave, *[np.logspace(-2, 4, 19)] * 2, sparse=True)

    def growth(theta):
        five = [(32 * np.cos(w) - 2 * np.cos(2 * w) - 30) / 12 for w in (a, b)]
        slope = [(8 * np.sin(w) - np.sin(2 * w)) / 6 for w in (a, b)]
        whole = stiff1 * five[0] + stiff2 * five[1] - 2 * np.sqrt(stiff1 * stiff2) * slope[0] * slope[1]
        split = stiff1 * (2 * np.cos(a) - 2), stiff2 * (2 * np.cos(b) - 2)
        sweeps = 1 / ((1 - theta * split[0]) * (1 - theta * split[1]))
        return np.abs(1 + sweeps * whole * (1 + (whole / 2 - theta * sum(split)) * sweeps)).max()

    assert growth(THETA) <= 1 + 1e-12 < growth(1 / 3)


@pytest.fixture(params=["mesh", "quadrature"])
def jump_problem(request, take_route):
    """The discretisation, the prices at its nodes, and the model with the assets in the grid's order."""
    take_route(request.param)
    model = replace(JUMPY, sigma=(0.3, 0.2))
    problem, parameters, layout = discretised(option("call-on-max"), model, (100, 100), nodes=120)
    assert isinstance(problem.jumps[0], Convolution) == (request.param == "mesh")
    assert not parameters.swapped
    z1, z2 = problem.nodes[0][0][:, None], problem.nodes[1][0]
    return problem, z1 + 0 * z2, z2 * z1**layout.shear, model


CENTRE = np.s_[40:-40, 40:-40]


def test_the_jump_integral_keeps_constants_and_martingales(jump_problem):
    problem, s1, s2, model = jump_problem
    np.testing.assert_allclose(jump_of(problem, np.ones_like(s1)), 0, atol=1e-6)
    for asset, s in enumerate((s1, s2)):
        kappa = np.exp(model.jump_mean[asset] + model.jump_vol[asset] ** 2 / 2) - 1
        np.testing.assert_allclose(jump_of(problem, s)[CENTRE], model.jump_intensity * kappa * s[CENTRE], atol=2e-8)


def test_the_jump_integral_against_direct_quadrature(jump_problem):
    problem, s1, s2, model = jump_problem

    def function(s1, s2):
        return np.exp(-2 * np.log(s1 / 1.1) ** 2) / (1 + s1 * s2**2)

    points, weights = np.polynomial.hermite_e.hermegauss(40)
    expected, rho = -function(s1, s2), model.jump_rho
    for u, weight_u in zip(points, weights, strict=True):
        for v, weight_v in zip(points, weights, strict=True):
            jump = np.exp(model.jump_mean + np.multiply(model.jump_vol, (u, rho * u + np.sqrt(1 - rho**2) * v)))
            expected += weight_u * weight_v / (2 * np.pi) * function(s1 * jump[0], s2 * jump[1])
    np.testing.assert_allclose(
        jump_of(problem, function(s1, s2))[CENTRE], model.jump_intensity * expected[CENTRE], atol=1e-6
    )


def test_both_jump_routes_meet_the_tolerance(take_route):
    for route in ("mesh", "quadrature"):
        take_route(route)
        for payoff in ("spread-call", "put-on-max"):
            assert mg.price(option(payoff), JUMPY, SPOT, tol=1e-5).price == pytest.approx(
                mg.reference_price(option(payoff), JUMPY, SPOT), abs=1e-5
            )


def test_too_few_fixed_steps_for_the_jumps_are_flagged():
    with pytest.warns(mg.AccuracyWarning, match="may be unstable"):
        assert not mg.price(
            option(), replace(JUMPY, jump_intensity=30), SPOT, method=mg.Method(nodes=20, steps=20)
        ).converged


def test_mapped_differences_are_exact_for_the_price_and_of_sixth_order_in_the_mixed_term():
    """On z = eˣ, z ∂/∂z and z² ∂²/∂z² take zᵖ to p zᵖ and p (p − 1) zᵖ."""

    def errors(count, power):
        x, bands = 0.3 * np.sinh(np.linspace(-1.5, 1.5, count)), np.zeros((BAND_ROWS, count))
        interpreted.plain(fill_bands)(x, 2.0, (0.0, 0.0), 1.0, np.ones((2, count)), MAPPED, -9, bands)
        at = 3 * (count - 1) // 4
        values = np.exp(power * (x[at - 3 : at + 4] - x[at]))
        return bands[MIXED:SPLIT, at] @ values - power, bands[OWN:MIXED, at] @ values[1:-1] - power * (power - 1)

    slopes, bends = np.transpose([errors(count, 4) for count in (17, 33, 65)])
    assert (order(slopes), order(bends)) == pytest.approx((6, 4), abs=0.2)
    assert [*errors(17, 0), *errors(17, 1)] == pytest.approx([0] * 4, abs=1e-12)
