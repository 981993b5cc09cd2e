"""Borrowed arrays are the caller's memory, and leave its counts of references as they were."""

import sys
from typing import NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from merton_gpu.support.borrowing import borrowed


class Both(NamedTuple):
    factor: float
    lines: tuple[np.ndarray, np.ndarray]


@intrinsic
def is_counted(typing, array):
    def generate(context, builder, signature, arguments):
        owner = context.make_array(array)(context, builder, arguments[0]).meminfo
        return builder.icmp_unsigned("!=", owner, owner.type(None))

    return numba.boolean(array), generate


@numba.njit
def scale(given, out):
    own, into = borrowed((given, out))
    for k in range(len(into)):
        into[k] = own.factor * own.lines[0][k] + own.lines[1][1:][k]
    return is_counted(given.lines[1]), is_counted(own.lines[1]), is_counted(into[1:])


def test_they_are_read_and_written_without_counting():
    given, out = Both(2.0, (np.arange(3.0), 10 * np.arange(4.0))), np.zeros(3)
    scale(given, out)
    before = [sys.getrefcount(own) for own in (*given.lines, out)]
    assert scale(given, out) == (True, False, False)
    assert out.tolist() == [10, 22, 34]
    assert [sys.getrefcount(own) for own in (*given.lines, out)] == before
