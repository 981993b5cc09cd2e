"""A batch's transfer factors as two block-diagonal CSR matrices."""

import numpy as np
from scipy.sparse import csr_matrix

from ..space.discretisation import Transfer


def fan_out(factor: np.ndarray, dtype: str) -> csr_matrix:
    """Maps (contract, input) to (contract, term, output)."""
    batch, terms, outputs, inputs = factor.shape
    b, term, row, column = where = np.nonzero(factor)
    indices = (b * terms + term) * outputs + row, b * inputs + column
    return csr_matrix((factor[where].astype(dtype), indices), shape=(batch * terms * outputs, batch * inputs))


def fan_in(factor: np.ndarray, dtype: str) -> csr_matrix:
    """Maps (contract, term, input) to (contract, output), summing over the terms."""
    batch, terms, outputs, inputs = factor.shape
    b, term, row, column = where = np.nonzero(factor)
    indices = b * outputs + row, (b * terms + term) * inputs + column
    return csr_matrix((factor[where].astype(dtype), indices), shape=(batch * outputs, batch * terms * inputs))


def sizes(transfer: Transfer) -> tuple[int, int, tuple[int, int], tuple[int, int]]:
    """Contracts, terms, the shape going in and the shape coming out."""
    batch, terms, rows_out, rows_in = transfer.left.shape
    columns_out, columns_in = transfer.right.shape[2:]
    return batch, terms, (rows_in, columns_in), (rows_out, columns_out)
