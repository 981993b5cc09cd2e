"""A cut, against the integral of two smooth functions above its level."""

import numba
import numpy as np
import pytest
from scipy.special import erfc

from merton_gpu.space.default.cuts import add_above

from ..helpers import order


@numba.njit
def cut(position, has_kink, count):
    matrix = np.zeros((count, count))
    add_above(position, 1.0, has_kink, matrix)
    return matrix


def largest_error(cell, has_kink):
    """Over the places of the level 0.4 in its cell."""
    count, errors = round(16 / cell), []
    for position in count // 2 + np.linspace(0, 0.99, 12):
        x = 0.4 + cell * (np.arange(count) - position)
        value, density = np.exp(-((x - 1) ** 2) / 2), np.exp(-((x + 1) ** 2) / 2)
        errors.append(cell * density @ cut(position, has_kink, count) @ value - np.sqrt(np.pi) / (2 * np.e) * erfc(0.4))
    return np.abs(errors).max()


@pytest.mark.parametrize(("has_kink", "expected"), [(False, 6), (True, 4)])
def test_its_order_wherever_the_level_lies(has_kink, expected):
    assert order([largest_error(cell, has_kink) for cell in (0.2, 0.1, 0.05)]) > expected - 0.3


@pytest.mark.parametrize("position", [-1, 0.3, 1.5, 2.9, 3.1, 6.0, 8.7, 9.2, 10.5, 12])
def test_it_changes_only_the_nodes_round_its_level(position):
    matrix, is_far = cut(float(position), False, 12), np.abs(np.arange(12) - position) > 3
    np.testing.assert_array_equal(matrix[is_far], np.diag(np.arange(12) > position)[is_far])
