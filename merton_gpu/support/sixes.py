"""Six floats at once, one for each node of a stencil. Numba leaves so short a loop in scalar instructions.

Uncompiled, a six is a NumPy array. Compiled, it is held in vector registers, and has `+`, `-`, `*` and `/` with
another or with a float. A `line` is contiguous and of float64, and compiled code does not check its bounds.
"""

import numpy as np

from .compiled import NUMBA_FAILURE

Six = np.ndarray


def six_of(value: float) -> Six:
    return np.full(6, value)


def load(line: np.ndarray, start: int) -> Six:
    return line[start : start + 6].copy()


def store(line: np.ndarray, start: int, six: Six) -> None:
    line[start : start + 6] = six


def sum_of(six: Six) -> float:
    return six.sum()


def shifted(six: Six) -> Six:
    """Without its first, and with a zero at the end."""
    return np.append(six[1:], 0.0)


if not NUMBA_FAILURE:
    from .vectors import compile_as_vectors

    compile_as_vectors(six_of, load, store, sum_of, shifted)
