"""A batch's banded matrices as block-diagonal CSR matrices."""

import numpy as np
from scipy.sparse import csr_matrix

from ..space.discretisation import Banded


def _csr(rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, shape: tuple[int, int]) -> csr_matrix:
    """In canonical form, with 32-bit indices."""
    return csr_matrix((weights, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)


def block_diagonal(matrices: Banded, dtype: str) -> csr_matrix:
    """Maps (contract, copy, input) to (contract, copy, output)."""
    (batch, copies, outputs, inputs), (rows, columns, weights) = matrices.shape, matrices.entries()
    shape = batch * copies * outputs, batch * copies * inputs
    return _csr(rows, rows // outputs * inputs + columns, weights.astype(dtype), shape)


def fan_out(factor: Banded, dtype: str) -> csr_matrix:
    """Maps (contract, input) to (contract, term, output)."""
    (batch, terms, outputs, inputs), (rows, columns, weights) = factor.shape, factor.entries()
    shape = batch * terms * outputs, batch * inputs
    return _csr(rows, rows // (terms * outputs) * inputs + columns, weights.astype(dtype), shape)


def fan_in(factor: Banded, dtype: str) -> csr_matrix:
    """Maps (contract, term, input) to (contract, output), summing over the terms."""
    (batch, terms, outputs, inputs), (rows, columns, weights) = factor.shape, factor.entries()
    blocks, rows = np.divmod(rows, outputs)
    shape = batch * outputs, batch * terms * inputs
    return _csr(blocks // terms * outputs + rows, blocks * inputs + columns, weights.astype(dtype), shape)
