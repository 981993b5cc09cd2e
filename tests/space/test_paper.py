"""The paper's discretisation and schemes against its formulas, written out with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import merton_gpu as mg
from merton_gpu.driver.routes import Settings
from merton_gpu.method import SCHEME_NAMES
from merton_gpu.option import payoff_value
from merton_gpu.reference.put_on_min import put_on_min_price
from merton_gpu.space.paper import assemble as paper
from merton_gpu.stepping.schemes import SCHEMES
from merton_gpu.study.sets import SETS

from ..helpers import jump_of, option, order, rows_of, run_cli

MODEL = mg.Merton(
    sigma=(0.2, 0.3), rho=0.6, rate=0.05, jump_intensity=1.5, jump_mean=(-0.2, 0.1), jump_vol=(0.45, 0.4), jump_rho=-0.4
)
PUT, M, S_MAX = option(strike=4, maturity=0.7), 8, 20.0


def derivative_matrices(s):
    first, second, h = np.zeros((len(s), len(s))), np.zeros((len(s), len(s))), np.diff(s, prepend=np.nan)
    for i in range(1, len(s) - 1):
        a, b = h[i], h[i + 1]
        first[i, i - 1 : i + 2] = -b / (a * (a + b)), (b - a) / (a * b), a / (b * (a + b))
        second[i, i - 1 : i + 2] = 2 / (a * (a + b)), -2 / (a * b), 2 / (b * (a + b))
    first[-1, -2:] = -1 / h[-1], 1 / h[-1]
    return np.diag(s) @ first, np.diag(s**2) @ second


def interpolation(nodes, points):
    return np.array([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))]).T


@pytest.fixture(scope="module")
def dense():
    """A₁, A₂, A⁽ᴹ⁾ and A⁽ᴶ⁾ of section 3, with the first index running fastest as there."""
    s = paper.grid(PUT, 0, M, S_MAX)
    (first, second), one, lam = derivative_matrices(s), np.eye(M + 1), MODEL.jump_intensity
    own = [
        sigma**2 / 2 * second
        + (MODEL.rate - lam * (np.exp(gamma + delta**2 / 2) - 1)) * first
        - (MODEL.rate + lam) / 2 * one
        for sigma, gamma, delta in zip(MODEL.sigma, MODEL.jump_mean, MODEL.jump_vol, strict=True)
    ]
    size = 2
    while 2 * np.log(S_MAX) / size >= np.diff(np.log(s[1:])).min():
        size *= 2
    dx = 2 * np.log(S_MAX) / size
    x = dx * np.arange(-size // 2 + 1, size // 2 + 1)
    there, back = interpolation(s, np.exp(x)), interpolation(np.exp(x), s) * (s > 0)[:, None]
    covariance = np.outer(MODEL.jump_vol, MODEL.jump_vol) * [[1, MODEL.jump_rho], [MODEL.jump_rho, 1]]
    density, offsets = multivariate_normal(MODEL.jump_mean, covariance).pdf, range(1 - size, size)
    toeplitz = sum(
        np.kron(np.eye(size, k=d), sum(np.eye(size, k=c) * density([c * dx, d * dx]) * dx**2 for c in offsets))
        for d in offsets
    )
    lines = [
        back @ (norm.pdf(x - x[:, None], *law) * dx) @ there
        for law in zip(MODEL.jump_mean, MODEL.jump_vol, strict=True)
    ]
    zero = np.diag(s == 0) * 1.0
    jumps = (
        np.kron(back, back) @ toeplitz @ np.kron(there, there)
        + np.kron(zero, lines[0])
        + np.kron(lines[1], zero)
        + np.kron(zero, zero)
    )
    return (
        np.kron(one, own[0]),
        np.kron(own[1], one),
        MODEL.rho * np.prod(MODEL.sigma) * np.kron(first, first),
        lam * jumps,
    )


def test_algorithm_1_is_the_dense_block_toeplitz_product(dense):
    values = np.random.default_rng(0).normal(size=(M + 1, M + 1))
    product = jump_of(paper.discretise(PUT, MODEL, M, S_MAX, "algorithm-1"), values) / PUT.maturity
    np.testing.assert_allclose(product.ravel("F"), dense[3] @ values.ravel("F"), atol=1e-13)


def papers_step(scheme, matrices, dt, v, older, iterations):
    a1, a2, mixed, jump = matrices
    d, one = a1 + a2 + mixed, np.eye(len(v))

    def implicit(rhs):
        return np.linalg.solve(one - dt / 2 * d, rhs)

    def corrected(y, theta):
        for a in (a1, a2):
            y = np.linalg.solve(one - theta * dt * a, y - theta * dt * a @ v)
        return y

    if older is None and scheme in ("cnfe", "cnfi", "ietr", "cnab"):
        half = implicit(v + dt / 2 * jump @ v)
        return implicit(half + dt / 2 * jump @ half)
    if scheme in ("cnfe", "cnfi"):
        y = v
        for _ in range(1 if scheme == "cnfe" else iterations):
            y = implicit((one + dt / 2 * d) @ v + dt / 2 * jump @ (y + v))
        return y
    if scheme == "ietr":
        y0 = v + dt * (d + jump) @ v
        return implicit(y0 + dt / 2 * jump @ (y0 - v) - dt / 2 * d @ v)
    if scheme == "cnab":
        return implicit((one + dt / 2 * d) @ v + dt / 2 * jump @ (3 * v - older))
    theta = 1 / 3
    if scheme == "mcs" or older is None:
        y0 = v + dt * (d + jump) @ v
        change = corrected(y0, theta) - v
        return corrected(y0 + theta * dt * (mixed + jump) @ change + (1 / 2 - theta) * dt * (d + jump) @ change, theta)
    if scheme == "mcs2":
        y0 = v + dt * d @ v + dt / 2 * jump @ (3 * v - older)
        change = corrected(y0, theta) - v
        return corrected(y0 + theta * dt * mixed @ change + (1 / 2 - theta) * dt * d @ change, theta)
    theta = 3 / 4
    y0 = (
        v
        + dt * (mixed + jump) @ (3 / 2 * v - older / 2)
        + dt * (a1 + a2) @ ((3 / 2 - theta) * v + (theta - 1 / 2) * older)
    )
    return corrected(y0, theta)


@pytest.mark.parametrize("name", ["numpy", "numba"])
@pytest.mark.parametrize(("scheme", "iterations"), [*((scheme, 2) for scheme in SCHEME_NAMES), ("cnfi", 3)])
def test_the_start_up_and_the_steps_are_the_papers_formulas(dense, scheme, iterations, name):
    problem = paper.discretise(PUT, MODEL, M, S_MAX, "algorithm-1")
    for steps in (1, 2, 3):
        v, older = problem.initial[0].ravel("F"), None
        for _ in range(steps):
            v, older = papers_step(scheme, dense, PUT.maturity / steps, v, older, iterations), v
        method = mg.Method.paper(scheme=scheme, nodes=M, steps=steps, s_max=S_MAX, iterations=iterations)
        np.testing.assert_allclose(
            mg.solve(PUT, MODEL, method=method, backend=name).values.ravel("F"), v, atol=1e-10, rtol=0
        )


def test_every_scheme_has_a_name():
    assert tuple(SCHEMES) == SCHEME_NAMES


@pytest.mark.parametrize("payoff", paper.PUTS)
def test_cells_on_a_kink_are_averaged_and_the_rest_sampled(payoff):
    terms = option(payoff, weights=(1, 1.3))
    problem = paper.discretise(terms, SETS[0].model, 9, 500.0, "fast")
    (s1,), (s2,) = problem.nodes
    edges = [np.concatenate([[0], (s[1:] + s[:-1]) / 2, [500]]) for s in (s1, s2)]
    inside, averaged = (np.arange(400) + 0.5) / 400, 0
    for i, j in np.ndindex(10, 10):
        x, y = (e[k] + inside * (e[k + 1] - e[k]) for e, k in zip(edges, (i, j), strict=True))
        cell = payoff_value(terms, x[:, None], y)
        kinked = max(np.abs(np.diff(cell, 2, axis=axis)).max() for axis in (0, 1)) > 1e-9
        averaged += kinked
        assert problem.initial[0, i, j] == pytest.approx(
            cell.mean() if kinked else payoff_value(terms, s1[i], s2[j]), abs=1e-3
        )
    assert averaged > 5


def region_values(parameters, **method):
    surface = mg.solve(
        parameters.option(),
        parameters.model,
        method=mg.Method.paper(s_max=parameters.s_max(), **{"jump_mesh": "fast"} | method),
    )
    inside = (surface.s1 > parameters.strike / 2) & (surface.s1 < 1.5 * parameters.strike)
    s = surface.s1[inside]
    return surface.values[np.ix_(inside, inside)], put_on_min_price(
        parameters.model, parameters.strike, parameters.maturity, s[:, None], s
    )


@pytest.mark.parametrize("scheme", SCHEME_NAMES)
def test_temporal_orders(scheme):
    values = [region_values(SETS[0], scheme=scheme, nodes=40, steps=steps)[0] for steps in (40, 80, 160, 320)]
    assert order(np.abs(np.diff(values, axis=0)).max(axis=(1, 2))) == pytest.approx(SCHEMES[scheme].order, abs=0.2)


def test_the_total_error_is_of_second_order():
    errors = [np.abs(np.subtract(*region_values(SETS[1], nodes=m, steps=2 * m // 3))).max() for m in (48, 96, 192)]
    assert order(errors) == pytest.approx(2, abs=0.2)


def test_the_fast_mesh_agrees_with_algorithm_1():
    (fast, exact), (fine, _) = (
        region_values(SETS[0], nodes=40, steps=20, jump_mesh=mesh) for mesh in ("fast", "algorithm-1")
    )
    assert np.abs(fast - fine).max() < 0.1 * np.abs(fine - exact).max()


def test_quotes_and_early_exercise_on_the_papers_grid():
    method = mg.Method.paper(nodes=150, steps=60, s_max=500, jump_mesh="fast")
    for exercise in ("european", "american"):
        case = SETS[0].option(exercise=exercise), SETS[0].model, (90, 110)
        ours, default = mg.price(*case, method=method), mg.price(*case)
        assert (ours.price, ours.theta) == pytest.approx((default.price, default.theta), abs=0.03)
        assert ours.delta == pytest.approx(default.delta, abs=2e-3)


@pytest.mark.parametrize(
    ("terms", "changes", "method", "reason"),
    [
        (option("call-on-min"), {}, {}, "zero beyond s_max"),
        (option("spread-put"), {}, {}, "zero beyond s_max"),
        (option("put-on-average"), {}, {"s_max": 150}, "must be above 200"),
        (option("put-on-average"), {}, {"nodes": 2000}, "GiB"),
        (option(strike=0.01), {}, {"s_max": 0.05}, "scale the prices up"),
        (option(), {"jump_vol": (0, 0.1)}, {}, "density"),
        (option(), {"jump_vol": (1e-4, 0.1)}, {}, "too narrow"),
        (option(), {"jump_vol": (1e-4, 0.1)}, {"jump_mesh": "fast"}, "too narrow"),
    ],
)
def test_what_the_papers_method_cannot_do_is_refused(terms, changes, method, reason):
    with pytest.raises(mg.InputError, match=reason):
        mg.solve(
            terms, replace(SETS[0].model, **changes), method=mg.Method.paper(**{"s_max": 500, "nodes": 20} | method)
        )


def test_an_undersampled_density_is_flagged():
    with pytest.warns(mg.AccuracyWarning, match="too coarse for the jump density"):
        mg.solve(SETS[2].option(), SETS[2].model, method=mg.Method.paper(nodes=10, steps=8, s_max=2000))


def test_an_implicit_solve_that_fails_is_an_error(monkeypatch):
    monkeypatch.setattr("merton_gpu.stepping.krylov._MOST_ITERATIONS", 3)
    method = mg.Method.paper(scheme="cnab", nodes=100, steps=1, s_max=500, jump_mesh="fast")
    with pytest.raises(mg.SolverError, match="did not converge"):
        mg.price(option(), SETS[0].model, (100, 100), method=method, backend="numba")


@pytest.mark.slow
def test_the_floor_in_the_total_error_of_set_3_is_its_truncation():
    from merton_gpu.study import experiments, findings

    trials = experiments.PLANS["truncation"](replace(experiments.FULL, truncation_m=(250, 400), sets=SETS[2:]))
    summary = findings.truncation(experiments.measure(trials, Settings(backend="numba")))
    papers, wider = (float(row[-1]) for row in summary.rows)
    assert papers < 1 and wider == pytest.approx(2, abs=0.1)
    assert summary.findings[0].startswith("Reproduced")


@pytest.mark.slow
def test_the_study_writes_its_tables_and_figures(capsys, monkeypatch, tmp_path):
    from merton_gpu.study import experiments

    monkeypatch.setattr(
        experiments, "QUICK", experiments.Sizes(10, (50, 60), 600, (10,), (50, 60), (10, 50, 60), 10, (12,), (20, 40))
    )
    monkeypatch.setattr(experiments, "SETS", SETS[:1])
    monkeypatch.setattr("merton_gpu.study.figures.SETS", SETS[:1])
    code, out, _ = run_cli(capsys, "study", "--quick", "-o", tmp_path)
    assert code == 0
    assert "Reproduced: the temporal order is 1 for CNFE and 2 for the rest" in out
    assert {path.stem for path in tmp_path.glob("*.png")} == {"grids", "payoffs", "temporal", "total"}
    temporal, total = (rows_of((tmp_path / name).read_text()) for name in ("temporal.csv", "total.csv"))
    assert {row["scheme"]: row["steps"] for row in temporal if row["n"] == "50"}.items() >= {
        "mcs": "50",
        "mcs2": "100",
    }.items()
    assert {(row["m"], row["jump_mesh"]) for row in total} == {("10", "algorithm-1"), ("50", "fast"), ("60", "fast")}
