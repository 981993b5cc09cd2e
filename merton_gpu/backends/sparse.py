"""A batch's transfer factors as two block-diagonal CSR matrices, and its remaps as one each."""

import numpy as np
from scipy.sparse import csr_matrix

from ..space.discretisation import Remap, Transfer


def _block_diagonal(blocks: np.ndarray, dtype: str) -> csr_matrix:
    """In canonical form as it is built: a boolean mask keeps the order of rows and columns."""
    batch, rows, columns = blocks.shape
    filled = blocks != 0
    starts = np.zeros(batch * rows + 1, np.int32)
    np.cumsum(np.count_nonzero(filled, axis=2), out=starts[1:])
    indices = np.broadcast_to(np.arange(batch * columns, dtype=np.int32).reshape(batch, 1, columns), blocks.shape)
    return csr_matrix((blocks[filled].astype(dtype), indices[filled], starts), shape=(batch * rows, batch * columns))


def fan_out(factor: np.ndarray, dtype: str) -> csr_matrix:
    """Maps (contract, input) to (contract, term, output)."""
    return _block_diagonal(factor.reshape(len(factor), -1, factor.shape[3]), dtype)


def fan_in(factor: np.ndarray, dtype: str) -> csr_matrix:
    """Maps (contract, term, input) to (contract, output), summing over the terms."""
    return _block_diagonal(factor.swapaxes(1, 2).reshape(len(factor), factor.shape[2], -1), dtype)


def sizes(transfer: Transfer) -> tuple[int, int, tuple[int, int], tuple[int, int]]:
    """Contracts, terms, the shape going in and the shape coming out."""
    batch, terms, rows_out, rows_in = transfer.left.shape
    columns_out, columns_in = transfer.right.shape[2:]
    return batch, terms, (rows_in, columns_in), (rows_out, columns_out)


def matrix_of(remap: Remap, dtype: str) -> csr_matrix:
    count = len(remap.starts) - 1
    return csr_matrix((remap.weights.astype(dtype), remap.columns, remap.starts), shape=(count, count))
