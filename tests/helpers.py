import csv
import io
import subprocess
import sys
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.backends.numpy import NumpyBackend
from merton_gpu.cli import main
from merton_gpu.contracts.contract import at_spot
from merton_gpu.contracts.pieces import parts_of
from merton_gpu.dispatch.programs import set_up
from merton_gpu.driver.routes import Settings
from merton_gpu.model import value_of, with_value
from merton_gpu.planning.job import prepare
from merton_gpu.planning.solves import fixed_runs, plan_runs
from merton_gpu.space.assembly import batch_of

ROOT = Path(__file__).parents[1]
EXAMPLE_BOOK = ROOT / "examples" / "book.csv"
COMMAND = [sys.executable, "-m", "merton_gpu"]

ONLY_PRICES = pytest.mark.filterwarnings(r"ignore:(.*contracts.\d+.. )?some Greeks may be off")
"""For a test of prices at which some Greek cannot be found."""

PLAIN = mg.Merton(sigma=(0.2, 0.3), rho=0.5, rate=0.05)
JUMPY = replace(
    PLAIN, dividend=(0.01, 0.03), jump_intensity=0.8, jump_mean=(-0.12, 0.06), jump_vol=(0.2, 0.15), jump_rho=0.3
)

EQUITY = replace(JUMPY, jump_intensity=0.5, jump_mean=(-0.1, -0.12), jump_vol=(0.12, 0.15))

THREE = mg.Merton(
    sigma=(0.2, 0.3, 0.25),
    rho=((1, 0.5, 0.65), (0.5, 1, 0.35), (0.65, 0.35, 1)),
    rate=0.04,
    dividend=(0.01, 0.03, 0.02),
    jump_intensity=0.5,
    jump_mean=(-0.1, -0.12, -0.06),
    jump_vol=(0.12, 0.15, 0.1),
    jump_rho=((1, 0.6, -0.2), (0.6, 1, 0.3), (-0.2, 0.3, 1)),
)
THREE_SPOTS = 98.0, 104.0, 101.0

# The paper's three sets at the spot (0.9K, 1.1K).
KNOWN_PRICES = {
    "put-on-min": (10.3853433967, 12.7176261762, 20.7058361651),
    "put-on-average": (3.0331687125, 3.1738027632, 10.2223477238),
}


def option(payoff="put-on-min", **terms):
    return mg.Option(**{"payoff": payoff, "strike": 100, "maturity": 1.0} | terms)


def barrier_option(payoff="put-on-min", terms=(), **barrier):
    return option(payoff, barrier=mg.Barrier(**barrier), **dict(terms))


def phoenix(**terms):
    usual = {"notional": 100, "initial": (100, 100), "maturity": 1, "observation_times": "quarterly", "coupon": 0.02}
    usual |= {"coupon_level": 0.7, "memory": True, "call_level": 1.0, "knock_in": 0.6, "knock_in_times": "quarterly"}
    return mg.WorstOfNote(**usual | terms)


def numbers(quote):
    return np.array([quote.price, *quote.delta, *np.ravel(quote.gamma), quote.theta])


def order(errors, ratio=2):
    """The slope of a least-squares line through errors at resolutions `ratio` apart."""
    return -np.polyfit(np.arange(len(errors)) * np.log(ratio), np.log(np.abs(errors)), 1)[0]


def swapped(model):
    return replace(
        model, **{name: getattr(model, name)[::-1] for name in ("sigma", "dividend", "jump_mean", "jump_vol")}
    )


def moved(model, name, asset, step):
    return with_value(model, (name, asset), value_of(model, (name, asset)) + step)


def component(holder, name, asset):
    return value_of(holder, (name, asset))


def run_cli(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


def run_python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, **options)


def write_book(path, count, maturity=1):
    rows = (f"{k},put-on-min,{80 + k % 400 / 10},100,100,{maturity},0.05,0.2,0.3,0.5\n" for k in range(count))
    path.write_text("id,payoff,s1,s2,strike,maturity,rate,sigma1,sigma2,rho\n" + "".join(rows))
    return path


def run_on_hostcuda(*arguments):
    command = [sys.executable, "-m", "tests.hostcuda", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", cwd=ROOT)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def prices_of(rows):
    return np.array([float(row["price"]) for row in rows])


def bits(quote):
    """All of its fields in full, for a comparison in which NaN equals NaN."""
    return repr(astuple(quote))


def part_of(*case):
    """Of a contract that needs one solve."""
    (part,) = parts_of(at_spot(*case))
    return part.contract


def planned(contracts, nodes, steps=1, tol=1e-7):
    """The jobs of these parts, and a run of fixed size for each."""
    jobs = prepare(contracts, [tol] * len(contracts), steps)
    return jobs, plan_runs(jobs.tables, fixed_runs(jobs.tables, nodes, steps), "float64")


def discretised(terms, model, spot, nodes, tol=1e-7):
    """The default discretisation of one contract, with its parameters and its layout."""
    jobs, runs = planned([part_of(terms, model, spot)], nodes, tol=tol)
    return batch_of(set_up(jobs, runs, Settings().solver.stepping).assembly), *jobs.tables.specification.of(0)


def jump_of(problem, values):
    """J applied to one field, by the NumPy back end."""
    on = NumpyBackend().workspace(replace(problem, initial=values[None]), np.zeros((1, 1, 5)), 2, "float64", 1)
    on.jump(1, 0)
    return on.download(1)[0]
