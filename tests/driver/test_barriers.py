"""Digitals and barriers against closed forms, published values and Fourier series."""

import math
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.benchmark import books
from merton_gpu.contracts.payoffs import ON_SEVERAL_ASSETS
from merton_gpu.method import SCHEME_NAMES
from merton_gpu.support import limits

from ..helpers import EQUITY, PLAIN, barrier_option, component, moved, numbers, option, phoenix
from ..references import contracts, fourier_claims, greeks, one_asset
from ..references.lazily import ql

SPOT, TOL = (100, 100), 1e-3
ALONE = {"weights": (1, 0)}
BELOW = {"lower": (70, 75)}


def analytic(kind, level, rebate, right, strike, spot, model):
    """QuantLib's price over a year, on the first asset."""
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2027)
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, own, ql.Actual365Fixed()))
        for own in (model.rate, model.dividend[0])
    )
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), model.sigma[0], ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), dividend, rate, vol)
    terms = ql.PlainVanillaPayoff(getattr(ql.Option, right.capitalize()), strike), ql.EuropeanExercise(today + 365)
    contract = ql.BarrierOption(getattr(ql.Barrier, kind), level, rebate, *terms)
    contract.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return contract.NPV()


@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize(
    ("side", "level", "strike"),
    [("lower", 85, 100), ("lower", 99.999, 90), ("upper", 120, 100), ("upper", 100.1, 100.1)],
)
def test_continuous_barriers_against_quantlib(side, level, strike, knock, right):
    model = replace(PLAIN, dividend=(0.02, 0))
    terms = barrier_option(
        f"basket-{right}", ALONE | {"strike": strike}, **{side: (level, None)}, knock=knock, rebate=3
    )
    kind = {"lower": "Down", "upper": "Up"}[side] + knock.capitalize()
    exact, higher = (analytic(kind, level, 3, right, strike, spot, model) for spot in (100, 100 + 1e-5))
    quote = mg.price(terms, model, SPOT)
    assert abs(quote.price - exact) <= TOL and abs(quote.delta[0] - (higher - exact) / 1e-5) <= 2e-3


@pytest.mark.parametrize(
    ("terms", "model", "spot", "known"),
    [
        # BENCHOP's problem 1c, in its two settings.
        (barrier_option("basket-call", ALONE, upper=(125, None)), {"sigma": (0.15, 0), "rate": 0.03}, 110, 3.221591131),
        (
            barrier_option("basket-call", ALONE | {"maturity": 0.25}, upper=(125, None)),
            {"sigma": (0.01, 0), "rate": 0.1},
            98,
            0.512978189,
        ),
        # Fusai, Abrahams and Sgarra (2006): 25 dates.
        (
            barrier_option("basket-call", ALONE | {"maturity": 0.5}, lower=(95, None), times=np.arange(1, 26) / 50),
            {"sigma": (0.2, 0), "rate": 0.1},
            100,
            6.63156,
        ),
        # Heynen and Kat's formula: the barrier is on an asset of no weight.
        (
            barrier_option("basket-call", ALONE | {"maturity": 0.5}, lower=(None, 95)),
            {"sigma": (0.2, 0.2), "rate": 0.08, "rho": -0.5},
            100,
            1.422112572,
        ),
        # Haug (2007): a double barrier, and a binary one.
        (
            barrier_option("basket-call", ALONE | {"maturity": 0.5}, lower=(80, None), upper=(120, None)),
            {"sigma": (0.25, 0), "rate": 0.1},
            100,
            1.5098,
        ),
        (
            barrier_option(
                "basket-call", ALONE | {"maturity": 0.5, "strike": 102, "digital": 15}, lower=(100, None), knock="in"
            ),
            {"sigma": (0.2, 0), "rate": 0.1},
            105,
            4.9289,
        ),
    ],
)
def test_published_values(terms, model, spot, known):
    assert mg.price(terms, replace(PLAIN, **model), (spot, 100)).price == pytest.approx(known, abs=TOL)


@pytest.mark.parametrize("payoff", ON_SEVERAL_ASSETS)
def test_a_digital_is_the_slope_of_the_series_in_the_strike(payoff):
    plain = option(payoff, strike={"basket": 200, "spread": 5}.get(payoff[:6], 100), maturity=0.5)
    low, high = (mg.reference_price(replace(plain, strike=plain.strike + step), EQUITY, SPOT) for step in (-1e-3, 1e-3))
    quote = mg.price(replace(plain, digital=100), EQUITY, SPOT, tol=3e-3)
    assert quote.price == pytest.approx(100 * abs(high - low) / 2e-3, abs=3e-3)


def assert_as_fourier(cases, tol=None):
    exact = np.array([fourier_claims.dated(*case) for case in cases])
    misses = np.abs([quote.price for quote in mg.price_many(cases, tol=tol)] - exact[:, 0]) / (tol or TOL)
    assert misses.max() <= 1, cases[misses.argmax()]
    return exact


def test_in_and_out_add_up_to_the_plain_option_and_each_is_right():
    cases = [(barrier_option(**BELOW, times="quarterly", knock=knock), EQUITY, SPOT) for knock in ("in", "out")]
    assert assert_as_fourier(cases)[:, 0].sum() == pytest.approx(mg.reference_price(option(), EQUITY, SPOT), abs=1e-4)


@pytest.mark.slow
def test_random_barriers_and_notes_with_their_greeks():
    cases = books.barriers(20, 3, ("maturity", "quarterly", "monthly")) + books.notes(8, 3, ("maturity", "quarterly"))
    cases += contracts.under_curves(books.barriers(4, 4, ("quarterly",)) + books.notes(2, 4))
    values, doubts = map(np.array, zip(*(fourier_claims.with_doubt(*case) for case in cases), strict=True))
    ours, judged = greeks.columns_of(cases, sensitivities=False), np.flatnonzero(doubts[:, 0] < 0.2 * TOL)
    assert len(judged) >= 28 and {row["status"] for row in ours} == {"ok"}
    assert max(abs(ours[k]["price"] - values[k, 0]) / cases[k][0].scale(cases[k][2]) for k in judged) <= 1e-5
    verdicts = greeks.judge(
        [ours[k] for k in judged], [dict(zip(greeks.NUMBERS, values[k], strict=True)) for k in judged]
    )
    assert not [one for one in verdicts if one.miss > 1 and not one.is_owned_up]


@pytest.mark.slow
def test_dated_barriers_tend_to_the_continuous_one_with_jumps_through_it():
    def watched(times):
        return barrier_option("basket-put", ALONE, lower=(80, None), times=times, rebate=1)

    limit, doubt = fourier_claims.continuous(watched, 1.0, EQUITY, SPOT, fewest=16)
    assert doubt < TOL and mg.price(watched(None), EQUITY, SPOT, tol=1e-4).price == pytest.approx(limit, abs=TOL)
    gaps = [mg.price(watched(np.arange(1, n + 1) / n), EQUITY, SPOT).price - limit for n in (64, 256, 1024)]
    assert np.divide(gaps[:-1], gaps[1:]) == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize(
    ("barrier", "model", "spot"),
    [
        ({**BELOW, "times": "quarterly"}, EQUITY, (70, 100)),
        ({**BELOW, "times": (0.25, 0.5), "rebate": 2}, EQUITY, (60, 100)),
        ({"lower": (99, 99), "upper": (101, 101), "times": (0.5,)}, EQUITY, SPOT),
        ({"lower": (1e-3, None), "upper": (None, 1e6), "times": "quarterly"}, EQUITY, SPOT),
        ({**BELOW, "times": "quarterly"}, replace(EQUITY, jump_vol=(0, 0)), SPOT),
    ],
    ids=["on the level", "beyond it before its date", "a narrow corridor", "out of reach", "jumps of fixed size"],
)
def test_what_a_live_book_holds(barrier, model, spot):
    assert_as_fourier([(barrier_option(**barrier), model, spot)])


@pytest.mark.slow
def test_an_observation_tomorrow_and_a_drift_that_outweighs_the_diffusion():
    tomorrow = barrier_option("basket-put", ALONE, lower=(70, None), times=(1 / 365, 0.5, 1))
    assert_as_fourier([(tomorrow, EQUITY, (70.2, 100))])
    calm, terms = replace(PLAIN, sigma=(0.01, 0.3), rate=0.1), barrier_option("basket-call", ALONE, upper=(109, None))
    assert mg.price(terms, calm, SPOT).price == pytest.approx(
        analytic("UpOut", 109, 0, "call", 100, 100, calm), abs=TOL
    )


@pytest.mark.parametrize("times", [None, (0.5, 1.0)])
@pytest.mark.filterwarnings("ignore::merton_gpu.AccuracyWarning")
def test_twins_at_a_correlation_of_one_are_within_the_error_that_they_state(times, monkeypatch):
    monkeypatch.setattr(limits, "REFINED_WORK", 2e7)
    twins = replace(PLAIN, sigma=(0.2, 0.2), rho=1)
    quote = mg.price(barrier_option(lower=(80, 80), times=times), twins, SPOT)
    alone = one_asset.with_doubt(barrier_option("basket-put", ALONE, lower=(80, None), times=times), twins, SPOT)[0][0]
    assert abs(quote.price - alone) <= min(quote.error, 0.1) and quote.converged == (quote.error <= TOL)


def test_a_rebate_that_dwarfs_the_option_counts_from_a_level_that_is_almost_out_of_reach():
    terms = barrier_option("basket-put", ALONE, upper=(380, None), rebate=1e8)
    exact = analytic("UpOut", 380, 1e8, "put", 100, 100, PLAIN)
    assert exact - mg.reference_price(terms.plain(), PLAIN, SPOT) > 5 * TOL
    assert mg.price(terms, PLAIN, SPOT).price == pytest.approx(exact, abs=TOL)


def test_what_is_settled_today():
    plain = mg.reference_price(option(), EQUITY, (70, 100))
    for barrier in (BELOW, {**BELOW, "times": (-0.5, 0, 1)}):
        dead = mg.price(barrier_option(**barrier, rebate=2), EQUITY, (70, 100))
        assert (dead.price, dead.delta, dead.error) == (2, (0, 0), 0)
        assert mg.price(barrier_option(**barrier, rebate=2, knock="in"), EQUITY, (70, 100)).price == pytest.approx(
            plain, abs=TOL
        )
    assert mg.price(barrier_option(lower=(50, 50), rebate=2, touched=True), EQUITY, (70, 100)).price == 0
    assert mg.price(barrier_option(lower=(50, 50), knock="in", touched=True), EQUITY, (70, 100)).price == pytest.approx(
        plain, abs=TOL
    )
    assert [mg.price(option(maturity=0, digital=5), PLAIN, (s, 200)).price for s in (99, 100)] == [5, 0]


def test_an_american_holder_exercises_on_the_barrier_and_not_before_if_money_costs_nothing():
    free = replace(PLAIN, rate=0.0)
    terms = barrier_option("basket-put", ALONE | {"exercise": "american"}, lower=(80, None))
    assert mg.price(terms, free, SPOT).price == pytest.approx(
        analytic("DownOut", 80, 20, "put", 100, 100, free), abs=TOL
    )
    # Watched on dates he exercises an instant before, for the same payoff as at maturity: a martingale in the money.
    dated = replace(terms, barrier=mg.Barrier(lower=(40, None), times="quarterly"))
    assert mg.price(dated, free, (50, 100)).price == pytest.approx(
        mg.reference_price(option("basket-put", **ALONE), free, (50, 100)), abs=TOL
    )


def test_on_one_date_the_barrier_comes_before_exercise():
    terms = barrier_option(
        "basket-put", ALONE | {"exercise": "bermudan", "exercise_times": (0.5,)}, lower=(200, None), times=(0.5,)
    )
    assert mg.price(terms, PLAIN, SPOT).price < TOL


@pytest.mark.slow
def test_sensitivities_of_a_knock_in_against_differences_of_fourier_series():
    terms = barrier_option(terms={"maturity": 0.5}, **BELOW, times="quarterly", knock="in", rebate=1)
    found = mg.sensitivities(terms, EQUITY, SPOT)
    for name, asset in (
        ("sigma", 1),
        ("rho", 0),
        ("rate", None),
        ("dividend", 0),
        ("jump_mean", 0),
        ("jump_intensity", None),
    ):
        down, up = (fourier_claims.dated(terms, moved(EQUITY, name, asset, step), SPOT)[0] for step in (-1e-3, 1e-3))
        assert component(found, name, asset) == pytest.approx((up - down) / 2e-3, rel=0.05, abs=0.03), name


@pytest.mark.parametrize("knock", ["in", "out"])
def test_a_surface_across_its_barrier(knock, tmp_path):
    terms = barrier_option("basket-put", ALONE, lower=(80, None), knock=knock, rebate=2)
    surface = mg.solve(terms, PLAIN, ((60, 130), (90, 110)), tol=2e-3)
    for s1 in (80.01, 85, 125):
        assert surface(s1, 100) == pytest.approx(
            analytic(f"Down{knock.capitalize()}", 80, 2, "put", 100, s1, PLAIN), abs=2e-3
        )
    beyond = 2 if knock == "out" else mg.reference_price(terms.plain(), PLAIN, (70, 100))
    assert surface(70, 100) == pytest.approx(beyond, abs=2e-3)
    assert np.diff(surface.s1).max() < 10 and surface.s1[0] == 60
    if knock == "out":
        assert [text.get_text() for text in surface.plot().legends[0].get_texts()] == ["knock-out level"]


def mixed_book():
    paying = replace(EQUITY, sigma=(mg.Curve(times=(0.4, 1), values=(0.3, 0.25)), 0.3), cash_dividends=([(0.6, 2)], []))
    return [
        (option(), EQUITY, SPOT),
        (phoenix(observation_times="semiannual", knock_in_times=None), paying, (95, 99)),
        (barrier_option(terms={"exercise": "american"}, **BELOW, rebate=1), paying, SPOT),
        (option("put-on-max", exercise="american"), paying, SPOT),
        (barrier_option(terms={"digital": 5}, upper=(120, None), times=(0.5,)), PLAIN, SPOT),
    ]


def test_every_back_end_gives_numpys_numbers(backend):
    ours, theirs = (
        mg.price_many(mixed_book(), method=mg.Method(nodes=14, steps=5), backend=name) for name in (backend, "numpy")
    )
    assert np.array([*map(numbers, ours)]) == pytest.approx(np.array([*map(numbers, theirs)]), abs=1e-8)


@pytest.mark.parametrize("path", ["cuda-resident", "cuda-libraries"])
def test_dates_bring_nothing_back_from_the_card(card, path):
    waits = []
    for dates in (2, 6):
        card.counts.clear()
        terms = barrier_option(**BELOW, times=np.arange(1, dates + 1) / dates, rebate=1)
        mg.price(terms, PLAIN, SPOT, method=mg.Method(nodes=12, steps=6), backend=path)
        waits.append(card.counts["waits"])
    assert waits[0] == waits[1] > 0


@pytest.mark.parametrize("scheme", SCHEME_NAMES)
def test_every_scheme_steps_a_claim(scheme):
    terms = barrier_option("basket-put", ALONE, lower=(80, None), rebate=3)
    quote = mg.price(terms, PLAIN, SPOT, method=mg.Method(scheme=scheme, nodes=48, steps=96))
    assert math.isnan(quote.error) and quote.price == pytest.approx(
        analytic("DownOut", 80, 3, "put", 100, 100, PLAIN), abs=5e-3
    )


def test_single_precision_and_the_series_leave_a_claim_to_the_solver():
    case = barrier_option(**BELOW, times="quarterly"), EQUITY, SPOT
    quote = mg.price(*case, tol=1e-2, method=mg.Method.series(dtype="float32"))
    assert quote.backend != "series" and quote.price == pytest.approx(fourier_claims.dated(*case)[0], abs=1e-2)


@pytest.mark.parametrize(
    ("payoff", "side"), [("basket-put", {"lower": (77, None)}), ("basket-call", {"upper": (129, None)})]
)
def test_a_step_at_a_continuous_barrier_leaves_the_order_at_four(payoff, side):
    case = option(payoff, weights=(1, 0), barrier=mg.Barrier(**side)), replace(PLAIN, sigma=(0.33, 0.2)), (100, 100)
    exact = one_asset.with_doubt(*case)[0][0]
    coarse, fine = (mg.price(*case, method=mg.Method(nodes=nodes, steps=1000)).price - exact for nodes in (20, 38))
    assert abs(coarse / fine) > 12
