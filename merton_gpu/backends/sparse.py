"""A batch's transfer factors as two block-diagonal CSR matrices, and its remaps as one each."""

import numpy as np
from scipy.sparse import block_diag, csr_matrix

from ..space.discretisation import Discretisation, Transfer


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


def remap_matrices(problem: Discretisation, dtype: str) -> list[csr_matrix]:
    """Each has a block for each contract."""
    if not (remaps := problem.remaps):
        return []
    nodes, weights = problem.initial[0].size, remaps.weights.astype(dtype)
    stacks = [
        csr_matrix(own, shape=(remaps.starts.shape[1] - 1, nodes))
        for own in zip(weights, remaps.columns, remaps.starts, strict=True)
    ]
    return [
        block_diag([stack[first : first + nodes] for stack in stacks], "csr")
        for first in range(0, stacks[0].shape[0], nodes)
    ]
