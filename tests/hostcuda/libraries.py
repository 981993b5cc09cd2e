"""cuSPARSE and cuFFT, to NVIDIA's contracts, from SciPy and NumPy. What a routine may overwrite, it does.

Parameters annotated `int` are C ints; the others are addresses, handles or 64-bit sizes.
"""

import inspect
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_matrix

from . import native
from .card import ContractViolation, memory_at

_INTERNAL_ERROR = 7
_REALS = {0: np.float32, 1: np.float64}
_INDEX_32, _COLUMN_MAJOR = 2, 1
_BUFFER = 512


class _Refused(Exception):
    """The routine is to return this status."""


def _put(address, value, dtype=np.int64):
    memory_at(address, 1, dtype)[0] = value


class _Library:
    def __init__(self, card):
        self._card, self._objects = card, {}

    def _create(self, address, thing, dtype=np.int64):
        self._objects[handle := self._card.new_handle()] = thing
        _put(address, handle, dtype)

    def _begin(self, routine):
        """Returns whether there is anything to compute."""
        self._card.counts[routine] += 1
        if routine in self._card.errors:
            raise _Refused(self._card.errors[routine])
        return not self._card.is_free

    def _clobber(self, buffer, size, user):
        self._card.require(buffer % 128 == 0, f"{user}: the workspace is misaligned")
        self._card.on_device(buffer, size, "u1", f"{user}'s workspace").fill(0xFF)


class Gtsv(_Library):
    def __init__(self, card, dtype):
        super().__init__(card)
        self._dtype = np.dtype(dtype)

    def _strided_size(self, m, batch):
        # Cyclic reduction works on a power of two.
        return 4 * 2 ** (m - 1).bit_length() * batch * self._dtype.itemsize

    def _interleaved_size(self, algo, m, batch):
        return m * batch * self._dtype.itemsize if algo else 128

    def gtsv2StridedBatch_bufferSizeExt(self, handle, m: int, dl, d, du, x, batch: int, stride: int, size):
        _put(size, self._strided_size(m, batch))

    def gtsvInterleavedBatch_bufferSizeExt(self, handle, algo: int, m: int, dl, d, du, x, batch: int, size):
        _put(size, self._interleaved_size(algo, m, batch))

    def gtsv2StridedBatch(self, handle, m: int, dl, d, du, x, batch: int, stride: int, buffer):
        self._card.require(stride >= m, "gtsv: the stride is below m")
        if self._begin("gtsv"):
            self._clobber(buffer, self._strided_size(m, batch), "gtsv")
            arrays = self._arrays((dl, d, du, x), batch * stride)
            self._solve(*(array.reshape(batch, stride)[:, :m] for array in arrays), pivoting=False)

    def gtsvInterleavedBatch(self, handle, algo: int, m: int, dl, d, du, x, batch: int, buffer):
        self._card.require(algo in (0, 1, 2), "gtsv: unknown algorithm")
        self._card.counts["pivoted gtsv"] += algo > 0
        if self._begin("gtsv"):
            self._clobber(buffer, self._interleaved_size(algo, m, batch), "gtsv")
            arrays = self._arrays((dl, d, du, x), m * batch)
            self._solve(*(array.reshape(m, batch).T for array in arrays), pivoting=algo > 0)
            for diagonal in arrays[:3]:  # The header lets it write all three.
                diagonal.fill(np.nan)

    def _arrays(self, addresses, count):
        self._card.require(np.diff(sorted(addresses)).min() >= count * self._dtype.itemsize, "gtsv: its arrays overlap")
        return [self._card.on_device(address, count, self._dtype, "gtsv") for address in addresses]

    def _solve(self, lower, diagonal, upper, x, pivoting):
        """Each argument is (systems, rows)."""
        require = self._card.require
        require(x.shape[1] >= 3 and x.shape[0] >= 1, "gtsv: needs at least three rows and one system")
        require(not lower[:, 0].any() and not upper[:, -1].any(), "gtsv: dl[0] and du[m-1] must be zero")
        is_dominant = (np.abs(diagonal) >= np.abs(lower) + np.abs(upper)).all()
        require(pivoting or is_dominant, "gtsv: no pivoting, and no diagonal dominance")
        # The systems are solved end to end as one, where a NaN would spread to its neighbours.
        is_finite = np.isfinite(x).all(axis=1, keepdims=True)
        bands = lower.ravel()[1:], diagonal.ravel(), upper.ravel()[:-1]
        solution = get_lapack_funcs("gtsv", dtype=x.dtype)(*bands, np.where(is_finite, x, 0).ravel())[3]
        x[...] = np.where(is_finite, solution.reshape(x.shape), np.nan)


class Sparse(_Library):
    def Create(self, handle):
        self._card.counts["handles"] += 1
        self._create(handle, None)

    def Destroy(self, handle):
        del self._objects[handle]

    DestroySpMat = DestroyDnMat = Destroy

    def SetStream(self, handle, stream):
        self._card.require(handle in self._objects, "cuSPARSE: a handle is not alive")

    def GetVersion(self, handle, version):
        _put(version, 12904, np.int32)

    def CreateCsr(
        self, descriptor, rows, columns, entries, starts, indices, values, wide1: int, wide2: int, base: int, real: int
    ):
        self._card.require((wide1, wide2, base) == (_INDEX_32, _INDEX_32, 0), "only 32-bit CSR is alike in all CuPy")
        arrays = (values, entries, _REALS[real]), (indices, entries, np.int32), (starts, rows + 1, np.int32)
        self._create(descriptor, (arrays, (rows, columns)))

    def CreateDnMat(self, descriptor, rows, columns, leading, values, real: int, order: int):
        self._card.require((leading, order) == (rows, _COLUMN_MAJOR), "a dense matrix is not in Fortran order")
        self._create(descriptor, ((values, rows * columns, _REALS[real]), (columns, rows)))

    def SpMM_bufferSize(self, handle, op_a: int, op_b: int, alpha, a, b, beta, c, real: int, algo: int, size):
        _put(size, _BUFFER)

    def SpMM(self, handle, op_a: int, op_b: int, alpha, a, b, beta, c, real: int, algo: int, buffer):
        self._card.require(op_a == op_b == 0, "SpMM: a transposed operand is slow")
        if self._begin("spmm"):
            self._clobber(buffer, _BUFFER, "SpMM")
            find = partial(self._card.on_device, user="SpMM")
            arrays, shape = self._objects[a]
            matrix = csr_matrix(tuple(find(*array) for array in arrays), shape)
            matrix.check_format()
            self._card.require(matrix.has_canonical_format, "SpMM: the matrix is not in canonical form")
            operand, result = (find(*self._objects[one][0]).reshape(self._objects[one][1]).T for one in (b, c))
            alpha, beta = (memory_at(scalar, 1, _REALS[real])[0] for scalar in (alpha, beta))
            with np.errstate(all="ignore"):  # Nothing promises that a beta of zero keeps a NaN out.
                result[...] = alpha * (matrix @ operand) + beta * result


class _Plan(NamedTuple):
    shape: tuple[int, ...]
    work_area: int = 0


class Fourier(_Library):
    def Create(self, plan):
        self._create(plan, None, np.int32)

    def Destroy(self, plan: int):
        del self._objects[plan]

    def GetVersion(self, version):
        _put(version, 12500, np.int32)

    def SetAutoAllocation(self, plan: int, is_automatic: int):
        self._card.require(not is_automatic, "cuFFT: memory that CuPy does not know of")

    def SetStream(self, plan: int, stream):
        self._card.require(plan in self._objects, "cuFFT: a plan is not alive")

    def SetWorkArea(self, plan: int, area):
        self._objects[plan] = self._objects[plan]._replace(work_area=area)

    def MakePlanMany(
        self,
        plan: int,
        rank: int,
        sizes,
        _in,
        in_stride: int,
        _dist,
        _out,
        out_stride: int,
        _apart,
        kind,
        batch: int,
        size,
    ):
        self._card.require((rank, in_stride, out_stride) == (2, 1, 1), "cuFFT: not one contiguous transform in 2-D")
        self._card.counts["plans"] += 1
        self._objects[plan] = _Plan((batch, *memory_at(sizes, rank, np.int32).tolist()))
        _put(size, _BUFFER)

    def ExecD2Z(self, plan: int, source, target):
        self._transform(plan, source, target, np.float64, forward=True)

    def ExecR2C(self, plan: int, source, target):
        self._transform(plan, source, target, np.float32, forward=True)

    def ExecZ2D(self, plan: int, source, target):
        self._transform(plan, target, source, np.float64, forward=False)

    def ExecC2R(self, plan: int, source, target):
        self._transform(plan, target, source, np.float32, forward=False)

    def _transform(self, plan, reals, complexes, dtype, forward):
        if not self._begin("fft"):
            return
        (batch, rows, columns), work_area = self._objects[plan]
        self._clobber(work_area, _BUFFER, "cuFFT")
        values = self._card.on_device(reals, batch * rows * columns, dtype, "cuFFT").reshape(batch, rows, columns)
        spectrum = self._card.on_device(
            complexes, batch * rows * (columns // 2 + 1), np.result_type(dtype, 1j), "cuFFT"
        )
        spectrum = spectrum.reshape(batch, rows, -1)
        with np.errstate(all="ignore"):
            if forward:
                spectrum[...] = np.fft.rfft2(values)
                return
            values[...] = np.fft.irfft2(spectrum, (rows, columns), norm="forward")
            # NumPy drops what is not Hermitian; what cuFFT does with it depends on the size.
            dropped = np.abs(np.fft.rfft2(values, norm="forward") - spectrum).max()
            self._card.require(not dropped > 1e4 * np.finfo(dtype).eps * np.abs(spectrum).max(), "cuFFT: not Hermitian")
        spectrum.fill(np.nan)


def serve(card):
    served = {
        "cusparse": Sparse(card),
        "cusparseS": Gtsv(card, np.float32),
        "cusparseD": Gtsv(card, np.float64),
        "cufft": Fourier(card),
    }
    native.entry_points(
        {
            prefix + name: (_handler(getattr(library, name)), native.STATUS, _INTERNAL_ERROR)
            for prefix, library in served.items()
            for name in vars(type(library))
            if not name.startswith("_")
        }
    )


def _handler(routine):
    readers = [
        native.narrow if one.annotation is int else int for one in inspect.signature(routine).parameters.values()
    ]

    def handler(*slots):
        try:
            routine(*(read(slot) for read, slot in zip(readers, slots, strict=False)))
        except _Refused as refusal:
            return refusal.args[0]
        except ContractViolation:  # The card has noted it.
            return _INTERNAL_ERROR
        return 0

    return handler
