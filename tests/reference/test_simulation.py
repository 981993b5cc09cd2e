"""The simulation that the benchmarks race against must itself be right, or its time says nothing."""

import math
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg

from ..helpers import EQUITY, phoenix
from ..references import fourier_claims
from ..references.simulation import Simulation, simulate

SPOT = (98, 94)
pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("method", "share"), [("by_scores", 0.03), ("by_bumps", 0.2)])
def test_its_greeks_against_a_fourier_series(method, share):
    """The bumps are large, so that they are calm, and that biases them."""
    run, exact = getattr(Simulation(phoenix(), EQUITY, SPOT), method), fourier_claims.dated(phoenix(), EQUITY, SPOT)
    found = np.mean([run(seed, 2**18).mean(axis=0) for seed in range(8)], axis=0)
    assert found[:3] == pytest.approx(exact[:3], abs=1e-2)
    assert found[3:] == pytest.approx(exact[3:6], abs=share * np.abs(exact[3:6]).max())


def test_a_fitted_rule_calls_nearly_as_well_as_the_issuer():
    note = phoenix(call_level=math.inf, issuer_call_times="quarterly", memory=False, knock_in_times="maturity")
    mean, error = simulate(note, EQUITY, SPOT, 2**21)
    assert -4 * error < mean - fourier_claims.dated(note, EQUITY, SPOT)[0] < 0.03 + 4 * error < 0.05


@pytest.mark.parametrize("watched", ["maturity", "daily"])
def test_it_agrees_with_the_solver_under_a_local_volatility(watched):
    skew = mg.LocalVol(times=[0.4, 1], prices=[40, 100, 200], values=[[0.45, 0.2, 0.14], [0.4, 0.22, 0.16]])
    case = phoenix(knock_in_times=watched), replace(EQUITY, sigma=(skew, skew)), SPOT
    mean, error = simulate(*case, 2**22)
    assert abs(mean - mg.price(*case, tol=1e-2).price) < 0.02 + 4 * error < 0.04
