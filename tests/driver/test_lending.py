"""Only the sum of the parts' errors must meet `tol`, so they lend each other what they do not need."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.contracts.contract import at_spot, wholes_of
from merton_gpu.contracts.pieces import parts_of
from merton_gpu.driver import pairs, refinement
from merton_gpu.driver.routes import Settings, solve_all
from merton_gpu.driver.solved import Solved
from merton_gpu.driver.thinning import with_fewer_dates
from merton_gpu.quote import ErrorBudget

from ..helpers import EQUITY, phoenix
from ..references import contracts

CENT = 1e-2
SETTINGS = Settings.checked(tol=CENT, backend="numba")


def claims_of(cases):
    return [part.contract for case in cases for part in parts_of(at_spot(*case)) if part.contract]


def test_a_part_that_borrows_is_spared_a_level_and_the_sum_still_meets_tol():
    parts = claims_of(contracts.desk_notes(24, 1, "monthly"))
    together, alone = (solve_all(own, SETTINGS) for own in (parts, [replace(part, whole=None) for part in parts]))
    borrowers = [k for k, part in enumerate(parts) if together[k].error > part.tolerance(CENT)]
    assert borrowers and all(together[k].nodes < alone[k].nodes and not together[k].stop_reason for k in borrowers)
    assert len(wholes_of(parts)) == 24
    for whole in wholes_of(parts):
        assert sum(parts[k].weight * together[k].error for k in whole) <= CENT


def test_the_halves_of_a_list_keep_each_product_whole():
    parts = claims_of(contracts.desk_notes(3, 1, "monthly"))
    settings = replace(SETTINGS, tol=0.1)
    with patch.object(refinement, "_FEWEST_TO_OVERLAP", 2), patch.object(refinement, "backends") as backends:
        backends.card_for.return_value = True
        pieces = refinement.refine(parts, settings.tol, settings.solver)
    assert [len(piece.states) for piece in pieces] == [4, 2]


@pytest.mark.parametrize(("share_used", "rounds"), [(0.1, 1), (1.4, 2)])
def test_a_pair_is_held_to_what_the_other_parts_have_left(share_used, rounds):
    """The two thinned claims use all their shares, and differ by enough to use the rest of the pair's."""
    knocked, spared = claims_of([(phoenix(initial=100, maturity=3, knock_in_times="daily"), EQUITY, (100, 100))])
    pair, asked = with_fewer_dates(spared, spared.tolerance(CENT)), []

    def result(price, error):
        return Solved([price, *np.zeros(10)], "numba", error=error, budget=ErrorBudget(space=error))

    def solve(claims, *_):
        asked.append(claims)
        if len(asked) > 1:
            return [result(0.0, 0.0) for _ in claims]
        other, fine, coarse = (own.tolerance(CENT) for own in claims)
        return [result(0.0, share_used * other), result(0.2 * pair.tol / pair.doubt, fine), result(0.0, coarse)]

    solved = pairs.solve_in_pairs(with_fewer_dates, solve, [knocked, spared], SETTINGS, None)
    assert len(asked) == rounds and sum(one.error for one in solved) <= CENT
    assert (solved[1].error > pair.tol) == (rounds == 1)


def test_a_price_is_the_same_alone_and_in_a_book():
    cases = contracts.desk_notes(6, 2, "daily")
    assert [own.price for own in mg.price_many(cases, tol=CENT)] == [mg.price(*own, tol=CENT).price for own in cases]
