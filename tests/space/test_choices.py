"""Shear, the swap of assets and the closed forms are choices within one pipeline: the general case gives the same."""

from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.contracts.payoffs import ON_SEVERAL_ASSETS
from merton_gpu.dispatch import batches
from merton_gpu.driver import refinement
from merton_gpu.planning import job

from .. import helpers
from ..helpers import JUMPY, barrier_option, discretised, numbers, option, part_of

SPOT, MODEL = (95, 105), replace(JUMPY, rho=0.8)
CURVED = replace(
    MODEL, rate=mg.Curve(times=(0.4, 1), values=(0.02, 0.06)), sigma=(mg.Curve(times=(0.6, 1), values=(0.25, 0.2)), 0.3)
)


def contract(payoff, **terms):
    return option(payoff, strike={"basket": 200, "spread": 5}.get(payoff[:6], 100), **terms)


def with_parameters(monkeypatch, unsheared=False, swapped=True, closed_form=True):
    scale = job._scale

    def changed(jobs, least_tol, parameters, layouts):
        jobs["inputs"]["claim"]["unsheared"] |= unsheared
        jobs["inputs"]["claim"]["closed_form"] &= closed_form
        scale(jobs, least_tol, parameters, layouts)
        if parameters["swapped"].all() and not swapped:
            parameters["assets"], parameters["swapped"] = parameters["assets"][:, [1, 0, 2]], False

    def as_claims(contracts, *rest):
        return job.prepare([replace(own, claim=own.own_claim) for own in contracts], *rest)

    monkeypatch.setattr(job, "_scale", changed)
    for module in (refinement, helpers):
        monkeypatch.setattr(module, "prepare", as_claims)


@pytest.mark.parametrize(
    "changes", [{"unsheared": True, "swapped": False}, {"swapped": False}, {"closed_form": False}], ids=str
)
@pytest.mark.parametrize(
    ("terms", "model"),
    [
        (contract("put-on-min"), MODEL),
        (contract("spread-call"), MODEL),
        (contract("call-on-max", exercise="bermudan", exercise_times=(0.4, 0.7)), CURVED),
        (contract("put-on-average", exercise="american"), CURVED),
    ],
    ids=["european", "spread", "bermudan", "american"],
)
def test_a_price_does_not_depend_on_the_choice(monkeypatch, terms, model, changes):
    parameters, layout = job.prepare([part_of(terms, model, SPOT)], [3e-5]).tables.specification.of(0)
    assert layout.shear and parameters.swapped and parameters.closed_form
    chosen = mg.price(terms, model, SPOT, tol=3e-3)
    with_parameters(monkeypatch, **changes)
    general = mg.price(terms, model, SPOT, tol=3e-3)
    assert 0 < abs(general.price - chosen.price) <= general.error + chosen.error
    assert numbers(general) == pytest.approx(numbers(chosen), abs=3e-3, rel=0.01)


@pytest.mark.parametrize("payoff", ON_SEVERAL_ASSETS)
@pytest.mark.parametrize("barrier", [None, mg.Barrier(lower=(70, 60), times=(0.5,))], ids=["sheared", "several points"])
def test_the_closed_forms_are_the_general_averages(monkeypatch, payoff, barrier):
    case = contract(payoff, barrier=barrier), MODEL, SPOT
    closed, parameters, _ = discretised(*case, 96, 1e-5)
    assert parameters.closed_form
    with_parameters(monkeypatch, closed_form=False)
    closed, general = (own.initial[0, 24:-24, 24:-24] for own in (closed, discretised(*case, 96, 1e-5)[0]))
    # Averaging moves a node by about 1e-3. The two differ by terms of fourth order, away from the kinks.
    assert np.ptp(closed) > 0.1 and np.abs(closed - general).max() < 1e-5


def test_like_claims_are_stepped_as_one_batch(monkeypatch, batch_backend):
    set_up, sizes = batches.set_up, []
    monkeypatch.setattr(batches, "set_up", lambda *own, **more: sizes.append(len(own[1])) or set_up(*own, **more))
    model = replace(CURVED, jump_intensity=0, cash_dividends=([(0.3, 2)], []))
    cases = [(barrier_option(lower=(70 + k, 75), rebate=2 + k), model, (95 + k, 105)) for k in range(3)]
    settings = {"method": mg.Method(nodes=14, steps=8), "workers": 1}
    together = mg.price_many(cases, backend=batch_backend, **settings)
    assert sizes == [3]
    for quote, case in zip(together, cases, strict=True):
        assert numbers(quote) == pytest.approx(numbers(mg.price(*case, backend="numpy", **settings)), abs=1e-9)
