"""cuSPARSE's batched gtsv on raw addresses, to NVIDIA's contract, and CuPy's CSR matrix."""

import ctypes
from types import SimpleNamespace

import numpy as np
from scipy.linalg import get_lapack_funcs

from .device import ContractViolation, ndarray

HANDLE = 0x5A5A


class CuSparseError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"status {status}")
        self.status = status


def _require(condition, what):
    if not condition:
        raise ContractViolation(f"gtsv: {what}")


def _memory_at(device, address, count, dtype):
    _require(type(address) is int and address in device.allocations, "an address is not that of live device memory")
    size, allocated_as = device.allocations[address]
    _require(
        allocated_as == dtype and size >= count * allocated_as.itemsize, "an array is too small or of another type"
    )
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype, count)


def _solve(lower, diagonal, upper, x, pivoting):
    """Each argument is (systems, rows)."""
    _require(x.shape[1] >= 3 and x.shape[0] >= 1, "needs at least three rows and one system")
    _require(not lower[:, 0].any() and not upper[:, -1].any(), "dl[0] and du[m-1] must be zero")
    _require(
        pivoting or (np.abs(diagonal) >= np.abs(lower) + np.abs(upper)).all(), "no pivoting, and no diagonal dominance"
    )
    gtsv = get_lapack_funcs("gtsv", dtype=x.dtype)
    x[...] = gtsv(lower.ravel()[1:], diagonal.ravel(), upper.ravel()[:-1], x.ravel())[3].reshape(x.shape)


def _routines(device, dtype):
    def begin(handle, sizes, addresses, count, buffer, buffer_size):
        _require(
            handle == HANDLE and all(type(size) is int and 0 <= size < 2**31 for size in sizes), "bad handle or size"
        )
        _require(len(set(addresses)) == 4 and buffer % 128 == 0, "arrays overlap, or the workspace is misaligned")
        _memory_at(device, buffer, buffer_size, np.uint8)[...] = 0xFF
        device.counts["launches"] += 1
        device.counts["gtsv"] += 1
        return [_memory_at(device, address, count, dtype) for address in addresses]

    def strided_size(handle, m, dl, d, du, x, batchCount, batchStride):
        return 4 * m * batchCount * np.dtype(dtype).itemsize

    def strided(handle, m, dl, d, du, x, batchCount, batchStride, pBuffer):
        _require(batchStride >= m, "the stride is below m")
        size = strided_size(handle, m, dl, d, du, x, batchCount, batchStride)
        arrays = begin(handle, (m, batchCount, batchStride), (dl, d, du, x), batchCount * batchStride, pBuffer, size)
        _solve(*(array.reshape(batchCount, batchStride)[:, :m] for array in arrays), pivoting=False)

    def interleaved_size(handle, algo, m, dl, d, du, x, batchCount):
        return m * batchCount * np.dtype(dtype).itemsize if algo else 128

    def interleaved(handle, algo, m, dl, d, du, x, batchCount, pBuffer):
        _require(algo in (0, 1, 2), "unknown algorithm")
        size = interleaved_size(handle, algo, m, dl, d, du, x, batchCount)
        arrays = begin(handle, (m, batchCount), (dl, d, du, x), m * batchCount, pBuffer, size)
        _solve(*(array.reshape(m, batchCount).T for array in arrays), pivoting=algo > 0)
        device.counts["pivoted gtsv"] += algo > 0
        for diagonal in arrays[:3]:  # The header lets it write all three.
            diagonal[...] = np.nan

    return {
        "gtsv2StridedBatch": strided,
        "gtsv2StridedBatch_bufferSizeExt": strided_size,
        "gtsvInterleavedBatch": interleaved,
        "gtsvInterleavedBatch_bufferSizeExt": interleaved_size,
    }


def bindings(device):
    precisions = {"d": np.float64, "s": np.float32}
    routines = {
        prefix + name: one for prefix, dtype in precisions.items() for name, one in _routines(device, dtype).items()
    }
    return SimpleNamespace(CuSparseError=CuSparseError, **routines)


def csr_matrix_type(device):
    class csr_matrix:
        def __init__(self, arg1):
            if arg1.format != "csr" or arg1.indices.dtype != np.int32:
                raise ContractViolation("only CSR with 32-bit indices behaves alike in all versions of CuPy")
            self._host, self._known_canonical = arg1.copy(), False
            self._memory = device.allocate(arg1.data.nbytes + arg1.indices.nbytes + arg1.indptr.nbytes, np.uint8)
            device.counts["uploads"] += 3

        def sum_duplicates(self):
            device.counts["synchronisations"] += not self._known_canonical
            self._known_canonical = True

        def __matmul__(self, other):
            if not isinstance(other, ndarray) or len(other.shape) != 2:
                raise ValueError("could not interpret dimensions")
            self.sum_duplicates()
            device.counts["hidden copies"] += not other.memory.flags.f_contiguous or other.dtype != self._host.dtype
            device.counts["spmm"] += 1
            return device.result(self._host @ other.memory, order="F")

    return csr_matrix
