"""What the terms of barriers, notes and curves refuse, and how they are stored."""

import pickle
from dataclasses import replace

import pytest

import merton_gpu as mg
from merton_gpu.contracts import schedules

from ..helpers import PLAIN, barrier_option, option, phoenix

PAYING = replace(PLAIN, cash_dividends=([(0.5, 2)], []))


@pytest.mark.parametrize(
    ("make", "field", "cause"),
    [
        (lambda: phoenix(knock_in=60), "knock_in", "for 60% write 0.6"),
        (lambda: phoenix(call_level=(100, 95, 90, 85)), "call_level", "for 100% write 1"),
        (lambda: phoenix(coupon=2), "coupon", "for 2% write 0.02"),
        (lambda: phoenix(strike=100), "strike", "for 100% write 1"),
        (lambda: phoenix(coupon_level=(0.7, 0.7)), "coupon_level", "each of the 4 observation times"),
        (lambda: phoenix(observation_times=(0.5, 0.5)), "observation_times", "twice"),
        (lambda: phoenix(observation_times="quartely"), "observation_times", "did you mean quarterly"),
        (lambda: phoenix(knock_in_times=(0.5, 2)), "knock_in_times", "from 0 to 1"),
        (lambda: phoenix(maturity=20, knock_in_times="daily"), "knock_in_times", "at most 5000 dates"),
        (lambda: phoenix(memory="no"), "memory", "True or False"),
        (lambda: phoenix(initial=(100, 0)), "initial[1]", "above 0"),
        (lambda: mg.Barrier(lower=(None, 110), upper=(None, 90)), "lower[1]", "below the same asset's upper level"),
        (lambda: mg.Barrier(), "lower", "needs a lower or an upper level"),
        (lambda: mg.Barrier(lower=(70,)), "lower", "for each asset"),
        (lambda: barrier_option(terms={"exercise": "american"}, lower=(70, 70), knock="in"), "exercise", "knock-in"),
        (lambda: option(exercise="american", digital=1), "exercise", "digital"),
        (lambda: mg.Curve(times=(1, 0.5), values=(0.1, 0.1)), "times", "0.5 follows 1"),
        (lambda: mg.Curve(times=(1, 2), values=(0.1,)), "values", "each of the 2 times"),
        (
            lambda: replace(PLAIN, sigma=(0.2, mg.Curve(times=(1, 2), values=(0.3, 0.2)))),
            "sigma[1]",
            "falls between the times 1 and 2",
        ),
        (lambda: replace(PLAIN, rate=mg.Curve(times=(1, 2), values=(3.1, 3.3))), "rate", "for 3.1% write 0.031"),
        (lambda: replace(PLAIN, cash_dividends=([(0.5, -1)], [])), "cash_dividends[0]", "from 0"),
        (lambda: mg.reference_price(phoenix(), PLAIN, (1, 1)), "option", "cannot price a digital, a barrier or a note"),
        (lambda: mg.reference_price(option(), PAYING, (1, 1)), "option", "cannot price cash dividends"),
        (lambda: mg.price(option(digital=1), PLAIN, (1, 1), method=mg.Method.paper(s_max=9)), "method", "a digital"),
        (lambda: mg.solve(option(), PAYING, method=mg.Method.paper(s_max=400)), "method", "cash dividends"),
    ],
)
def test_bad_terms_name_their_cause(make, field, cause):
    with pytest.raises(mg.InputError) as raised:
        make()
    assert raised.value.field == field and cause in raised.value.allowed


def test_a_word_counts_back_from_the_maturity_while_positive():
    assert schedules.to_come("times", "quarterly", 1.01) == pytest.approx((0.01, 0.26, 0.51, 0.76, 1.01))
    assert [len(schedules.to_come("times", word, 1)) for word in schedules.WORDS] == [1, 252, 52, 12, 4, 2, 1]
    assert option(exercise="bermudan", exercise_times="semiannual").exercise_times == (0.5, 1)


def test_past_observations_drop_out_with_their_entries():
    note = phoenix(observation_times=(0.5, -0.5, 0.25), coupon=(0.02, 0.9, 0.01, 0.03))
    assert (note.observation_times, note.coupon) == ((0.25, 0.5, 1), (0.01, 0.02, 0.03))
    assert replace(note) == note


def test_they_pickle_and_hash():
    curved = replace(PAYING, rate=mg.Curve(times=[1, 2], values=[0.01, 0.02]))
    for thing in (phoenix(call_level=[1, 1, 1, 1]), barrier_option(lower=[70, None], times=[0.5]), curved):
        assert {pickle.loads(pickle.dumps(thing))} == {thing}
