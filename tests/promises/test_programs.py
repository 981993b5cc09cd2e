"""A program that uses every name, keyword, flag and column in the manual of version 0.1.0. It must not change."""

import json
import pickle
import warnings

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import rows_of, run_cli
from ..references.lazily import pd

PAYOFFS = [f"{side}-on-{of}" for side in ("call", "put") for of in ("min", "max", "average")]
PAYOFFS += [f"{of}-{side}" for side in ("call", "put") for of in ("basket", "spread")]
MODEL = mg.Merton(
    sigma=(0.2, 0.3),
    rho=0.5,
    rate=0.05,
    dividend=(0.01, 0.02),
    jump_intensity=0.4,
    jump_mean=(-0.1, 0.05),
    jump_vol=(0.3, 0.35),
    jump_rho=0.3,
)
PUT = mg.Option(payoff="put-on-min", strike=100, maturity=0.5, exercise="european", exercise_times=(), weights=(1, 1))
SPOT, REGION = (95, 105), ((80, 120), (80, 120))
KEYWORDS = {"tol": 0.05, "method": mg.Method(dtype="float64"), "backend": "auto", "workers": 1}

ROW = {"id": "a", "payoff": "put-on-min", "s1": 95, "s2": 105, "strike": 100, "maturity": 0.5, "rate": 0.05}
ROW |= {"sigma1": 0.2, "sigma2": 0.3, "rho": 0.5, "exercise": "bermudan", "exercise_times": "0.25 0.5"}
ROW |= {"q1": 0.01, "q2": 0.02, "weight1": 1, "weight2": 1, "jump_intensity": 0.4, "jump_mean1": -0.1}
ROW |= {"jump_mean2": 0.05, "jump_vol1": 0.3, "jump_vol2": 0.35, "jump_rho": 0.3}
WRITTEN = ["price", "error", "delta1", "delta2", "gamma11", "gamma12", "gamma22", "theta", "status", "message"]
WRITTEN += [f"d_{name}" for name in ("sigma1", "sigma2", "rho", "rate", "q1", "q2", *list(ROW)[-6:])]
CONTRACT_FLAGS = [word for name in list(ROW)[1:] for word in (f"--{name.replace('_', '-')}", *str(ROW[name]).split())]
SOLVER_FLAGS = ["--tol", 0.05, "--backend", "numba", "--workers", 1, "--dtype", "float64"]


def test_prices():
    exact = mg.reference_price(option=PUT, model=MODEL, spot=SPOT)
    assert mg.reference_price(PUT, MODEL, (np.array([95, 96]), np.array([105, 105])))[0] == exact
    quote = mg.price(option=PUT, model=MODEL, spot=SPOT, **KEYWORDS)
    assert isinstance(quote, mg.Quote) and pickle.loads(pickle.dumps(quote)).price == pytest.approx(exact, abs=0.05)
    assert quote.error <= 0.05 and quote.converged and quote.message == "" and quote.theta < 0
    assert (np.shape(quote.delta), np.shape(quote.gamma), len(quote.nodes)) == ((2,), (2, 2), 2)
    assert quote.backend == "numba" and quote.steps > 0
    names = "price", "error", "converged", "delta", "gamma", "theta", "backend", "nodes", "steps"
    assert mg.Quote(**{name: getattr(quote, name) for name in names}).price == quote.price
    cases = [(mg.Option(payoff=payoff, strike=100, maturity=0.5), MODEL, SPOT) for payoff in PAYOFFS]
    quotes = mg.price_many(contracts=cases, progress=True, client=None, **KEYWORDS)
    assert [one.price for one in quotes] == pytest.approx([mg.reference_price(*case) for case in cases], abs=0.05)
    for terms in ({"exercise": "american"}, {"exercise": "bermudan", "exercise_times": (0, 0.25)}):
        early = mg.Option(payoff="put-on-min", strike=100, maturity=0.5, **terms)
        assert mg.price(early, MODEL, SPOT, tol=0.05, backend="numpy").price > exact


def test_surfaces(tmp_path):
    surface = mg.solve(option=PUT, model=MODEL, region=REGION, **KEYWORDS)
    assert isinstance(surface, mg.Surface) and surface.region == REGION
    assert surface(s1=95, s2=105) == pytest.approx(mg.reference_price(PUT, MODEL, SPOT), abs=0.05)
    shape = len(surface.s1), len(surface.s2)
    assert shape == surface.values.shape == surface.delta[1].shape == surface.gamma[0, 1].shape
    assert not surface.exercise_region.any() and surface.converged and surface.error <= 0.05 and surface.message == ""
    assert surface.backend == "numba" and len(surface.nodes) == 2 and surface.steps > 0
    assert surface.plot(path=tmp_path / "a.pdf").axes and (tmp_path / "a.pdf").exists()


def test_sensitivities():
    risk = mg.sensitivities(option=PUT, model=MODEL, spot=SPOT, **KEYWORDS)
    assert isinstance(risk, mg.Sensitivities) and risk.converged and risk.message == ""
    assert (
        min(*risk.sigma, *risk.dividend, *risk.jump_vol, risk.jump_intensity)
        > 0
        > max(risk.rho, risk.rate, risk.jump_rho)
    )
    assert len(risk.jump_mean) == 2


@pytest.mark.parametrize("scheme", ["cnfe", "cnfi", "ietr", "cnab", "mcs", "mcs2", "sc2a"])
def test_methods(scheme):
    exact, shared = mg.reference_price(PUT, MODEL, SPOT), {"scheme": scheme, "nodes": 24, "steps": 12, "iterations": 2}
    quote = mg.price(PUT, MODEL, SPOT, method=mg.Method(dtype="float32" if "cs" in scheme else "float64", **shared))
    assert quote.price == pytest.approx(exact, abs=0.3) and np.isnan(quote.error)
    paper = mg.Method.paper(s_max=500, jump_mesh="fast", dtype="float64", **shared)
    assert mg.solve(PUT, MODEL, method=paper)(*SPOT) == pytest.approx(exact, abs=0.5)


def test_errors():
    with pytest.raises(ValueError) as raised:
        mg.Merton(sigma=(20, 30), rho=0.5, rate=0.05)
    assert isinstance(raised.value, mg.InputError)
    assert (raised.value.field, raised.value.value) == ("sigma[0]", 20) and raised.value.allowed
    with pytest.raises(mg.BackendError):
        mg.price(PUT, MODEL, SPOT, backend="cuda:99")
    with warnings.catch_warnings(action="error", category=mg.AccuracyWarning), pytest.raises(mg.AccuracyWarning):
        mg.price(PUT, MODEL, SPOT, tol=1e-6, method=mg.Method(dtype="float32"))
    assert issubclass(mg.SolverError, RuntimeError)


def test_frames():
    frame = pd.DataFrame([ROW | {"rho": "0,5", "exercise_times": "0,25"}])
    priced = mg.price_frame(frame=frame, sensitivities=True, decimal=",", progress=False, client=None, **KEYWORDS)
    assert list(priced) == [*ROW, *WRITTEN] and priced["status"][0] == "ok"


def test_the_price_command(capsys, tmp_path):
    frame = pd.DataFrame([ROW])
    frame.to_csv(tmp_path / "book.csv", sep=";", index=False, encoding="utf-16")
    frame.to_excel(tmp_path / "book.xlsx", sheet_name="trades", index=False)
    reading = "--encoding", "utf-16", "--delimiter", ";", "--decimal", "point"
    code, out, _ = run_cli(capsys, "price", tmp_path / "book.csv", *reading, "--sensitivities", *SOLVER_FLAGS)
    assert code == 0 and list(rows_of(out)[0]) == [*ROW, *WRITTEN]
    for name in ("out.csv", "out.tsv", "out.xlsx", "out.parquet"):
        arguments = "price", tmp_path / "book.xlsx", "--sheet", "trades", "-o", tmp_path / name, "--resume"
        assert run_cli(capsys, *arguments, *SOLVER_FLAGS)[0] == 0 and (tmp_path / name).exists()
    code, _, err = run_cli(capsys, "price", tmp_path / "book.csv", "--scheduler", "nonsense://")
    assert code == 2 and "cannot reach a Dask scheduler" in err


@pytest.mark.slow
def test_the_other_commands(capsys, tmp_path):
    code, out, _ = run_cli(capsys, "quote", *CONTRACT_FLAGS, *SOLVER_FLAGS, "--json", "--sensitivities")
    assert code == 0 and json.loads(out).keys() >= {
        *WRITTEN,
        "converged",
        "delta",
        "gamma",
        "backend",
        "nodes",
        "steps",
    }
    arguments = "-o", tmp_path / "a.svg", "--region", 80, 120, 80, 120
    assert run_cli(capsys, "plot", *CONTRACT_FLAGS, *SOLVER_FLAGS, *arguments)[0] == 0
    arguments = "--quick", "-o", tmp_path, "--backend", "numba", "--workers", 1
    assert run_cli(capsys, "study", "grids", "payoffs", *arguments)[0] == 0
    assert run_cli(capsys, "doctor")[0] == 0
    assert {path.name for path in tmp_path.iterdir()} >= {"a.svg", "grids.png", "payoffs.png"}
