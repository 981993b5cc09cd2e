"""Compiled sixes against the NumPy arrays that they are when uncompiled."""

import numba
import numpy as np
import pytest

from merton_gpu.support.sixes import load, shifted, six_of, store, sum_of


def use_everything(line, out):
    a, b = load(line, 1), load(line, 7)
    results = (a + b, a - b, a * b, a / b, 2.0 - a, a - 2.0, 3.0 / a, a / 3.0, shifted(a), six_of(sum_of(b)))
    for row in range(len(results)):
        store(out[row], 1, results[row])


def test_compiled_sixes_compute_the_same_and_touch_nothing_beside_them():
    line, outs = np.random.default_rng(0).normal(size=13), np.full((2, 10, 8), 9.0)
    use_everything(line, outs[0])
    numba.njit(use_everything)(line, outs[1])
    np.testing.assert_allclose(outs[1], outs[0], rtol=1e-15)
    assert (outs[1][:, [0, -1]] == 9).all() and outs[1][8].tolist() == [9, *line[2:7], 0, 9]


@pytest.mark.parametrize("line", [np.ones(12)[::2], np.ones(6, np.float32)], ids=["strided", "float32"])
def test_a_line_that_would_be_misread_does_not_compile(line):
    with pytest.raises(numba.TypingError):
        numba.njit(lambda line: sum_of(load(line, 0)))(line)
