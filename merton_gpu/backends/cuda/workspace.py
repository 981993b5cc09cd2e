"""A batch on the device. After the constructor nothing here transfers or waits, but `read` and `download`."""

from typing import Any, NamedTuple

import numpy as np

from ...space.assembly import packed_rows
from ...space.discretisation import SPLIT, Banded, Convolution, Discretisation, Transfer
from ...support import records
from ...support.axes import MOST_AXES
from .. import sparse
from ..base import INITIAL, MOST_TERMS, STEP_SIZE, ZERO, Field, Shape, Terms, Weight, Workspace
from .gtsv import Tridiagonal, workspace_bytes
from .kernels import BLOCK, TILE, Kernels
from .libraries import Libraries
from .plans import PlanPool, Plans, padded_batch

# What `gather` adds to the values it moves.
_NOTHING, _ONTO, _LOSS = range(3)


def library_bytes(libraries: Libraries, shape: Shape, dtype: str) -> int:
    """For one contract: gtsv's lines, diagonals and workspace, and the stages of the jump integral."""
    (count1, count2, planes), (mesh1, mesh2), points = shape
    if planes > 1:  # With the copies that bring each axis into place.
        nodes = count1 * count2 * planes
        of_gtsv = max(workspace_bytes(libraries, count, nodes // count, dtype) for count in shape.nodes)
        return (8 + 4 * points) * nodes * np.dtype(dtype).itemsize + len(shape.nodes) * of_gtsv
    numbers = (4 + 2 * points + bool(points)) * count1 * count2 + 2 * (mesh1 * count2 + count1 * mesh2)
    numbers += 4 * mesh1 * mesh2  # With a padded batch, and the plans' work areas.
    return numbers * np.dtype(dtype).itemsize + workspace_bytes(libraries, count1, count2, dtype)


class Factor(NamedTuple):
    matrix: Any
    product: Any


class _Transfer(NamedTuple):
    left: Factor
    right: Factor
    terms: int


class _Convolution(NamedTuple):
    to_mesh: _Transfer
    multiplier: Any
    to_grid: _Transfer
    mesh: Any
    """Of a padded batch, as is the multiplier."""
    plans: Plans


class CudaWorkspace(Workspace):
    def __init__(
        self,
        libraries: Libraries,
        kernels: Kernels,
        plans: PlanPool,
        problem: Discretisation,
        clock: np.ndarray,
        fields: int,
        dtype: str,
    ) -> None:
        self.xp, self._libraries, self._kernels, self._dtype = libraries.cupy, libraries, kernels, dtype
        self._nodes, self._size = (*(nodes.shape[1] for nodes in problem.nodes), 1)[:MOST_AXES], problem.initial.size
        self._shape = len(problem.initial), self._nodes[2] * self._nodes[0], self._nodes[1]
        """As if the planes of a stack were one."""
        loaded = [] if problem.loaded is None else list(self._upload(problem.loaded.swapaxes(0, 1)))
        self._fields = loaded + list(self.xp.zeros((fields - 1 - len(loaded), *problem.initial.shape), dtype))
        self._fields.insert(INITIAL, self._upload(problem.initial))
        self._clock, self._loss = self._upload(clock), self._upload(problem.jump_loss)
        intervals = [problem.bands_by_interval(axis) for axis in range(len(problem.nodes))]
        self._intervals = [self._upload(bands.swapaxes(0, 1)) for bands in intervals]
        self._upload_operators(problem, plans)
        if obstacle := problem.obstacle:
            self._shapes = self._upload(
                np.hstack(
                    [obstacle.first, obstacle.lean, obstacle.second, obstacle.stiffness, obstacle.mix, obstacle.third]
                )
            )
        self._lines = self.xp.empty(self._size, dtype)
        self._tridiagonal = Tridiagonal(libraries, self._size, dtype)
        # I − θΔt L is diagonally dominant as long as θ times this is below one.
        longest = clock[:, :, STEP_SIZE].max(axis=0)[:, None, None]
        self._lack_of_dominance = [
            float((longest * (np.abs(below) + centre + np.abs(above))).max())
            for below, centre, above in (np.moveaxis(bands[:, :, SPLIT:], 2, 0) for bands in intervals)
        ]

    def _upload_operators(self, problem: Discretisation, plans: PlanPool) -> None:
        self._matrices = [self._upload_matrix(event.matrix) for event in problem.event_matrices]
        self._jumps = [[self._upload_jump(part, plans) for part in own] for own in problem.jump_operators]

    @property
    def _bands(self) -> list[Any]:
        return [bands[self.interval] for bands in self._intervals]

    def _upload(self, array: np.ndarray, dtype: Any = None) -> Any:
        return self.xp.asarray(np.ascontiguousarray(array, dtype or self._dtype))

    def _upload_jump(self, part: Transfer | Convolution, plans: PlanPool) -> _Transfer | _Convolution:
        if isinstance(part, Transfer):
            return self._upload_transfer(part)
        batch, shape = len(part.multiplier), part.to_mesh.outputs
        mesh = self.xp.zeros((padded_batch(batch), *shape), self._dtype)
        # Carrying the inverse transform's 1/N saves it a pass.
        padded = np.pad(part.multiplier / (shape[0] * shape[1]), ((0, len(mesh) - batch), (0, 0), (0, 0)))
        multiplier = self._upload(padded, np.result_type(self._dtype, np.complex64))
        to_mesh, to_grid = self._upload_transfer(part.to_mesh), self._upload_transfer(part.to_grid)
        return _Convolution(to_mesh, multiplier, to_grid, mesh, plans.lend(mesh))

    def _upload_transfer(self, transfer: Transfer) -> _Transfer:
        down, across = transfer.factors
        left, right = sparse.fan_out(down, self._dtype), sparse.fan_in(across, self._dtype)
        factors = self._upload_factor(left, across.inputs), self._upload_factor(right, transfer.outputs[0])
        return _Transfer(*factors, transfer.terms)

    def _upload_matrix(self, matrix: Banded) -> tuple[Any, Any, int]:
        """Its rows, its weights and its copies. An array of no weights would have no address."""
        rows, weights = packed_rows(matrix)
        return (
            self._upload(records.array(rows).view(np.uint8), np.uint8),
            self._upload(np.append(weights, 0.0)),
            matrix.shape[1],
        )

    def _upload_factor(self, host: Any, vectors: int) -> Factor:
        matrix = self._libraries.sparse.csr_matrix(host)
        # Otherwise the first product would read a flag back, in the middle of the loop.
        matrix.has_canonical_format = True
        # `@` would clear a new result every time. This one is cleared once, as cuSPARSE may multiply it by zero.
        return Factor(matrix, self.xp.zeros((vectors, host.shape[0]), self._dtype))

    def array(self, field: Field) -> Any:
        return self._fields[field]

    def download(self, field: Field) -> np.ndarray:
        return self._fields[field].get()

    def combine(
        self, out: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> None:
        fields, unread = self._fields, self._lines
        slots = [item for weight, field in terms for item in (fields[field], *weight)]
        slots += [unread, *ZERO] * (MOST_TERMS - len(terms))
        operator = unread if operand is None else fields[operand], operand is not None, *whole, *split
        self._launch_on_nodes("combine", fields[out], *operator, len(terms), *slots, *self._bands[:2])

    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        fields = self._fields[out], self._fields[operand]
        self._kernels.launch("along", self._size, *fields, *self._matrices[matrix], axis, *self._shape)

    def project(self, value: Field, multiplier: Field, jump: Field | None = None) -> None:
        jumps = self._lines if jump is None else self._fields[jump], jump is not None
        self._exercise("project", self._fields[value], self._fields[multiplier], *jumps)

    def maximum(self, out: Field, operand: Field) -> None:
        self._exercise("maximum", self._fields[out], self._fields[operand])

    def project_transposed(self, value: Field, multiplier: Field, lifted: Field) -> None:
        fields = self._fields[value], self._fields[multiplier], self._fields[lifted]
        self._exercise("project_transposed", *fields)

    def multiply(self, out: Field, weight: Weight, first: Field, second: Field) -> None:
        self._launch_on_nodes("multiply", self._fields[out], *weight, self._fields[first], self._fields[second])

    def _exercise(self, kernel: str, *arguments: Any) -> None:
        self._kernels.launch(
            kernel, self._size, *arguments, self._shapes, self._clock, self.step, self._shape[0], *self._nodes
        )

    def _launch_on_nodes(self, kernel: str, *arguments: Any) -> None:
        self._kernels.launch(kernel, self._size, *arguments, self._clock, self.step, *self._shape)

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        batch, n1, n2 = self._shape
        result, lines, solver = self._fields[out], self._lines, self._tridiagonal
        pivot1, pivot2 = (theta * lack >= 1 for lack in self._lack_of_dominance)
        # The solves commute. Along the contiguous axis first, using `out` for the lines.
        if pivot2:  # Only the interleaved solver can pivot. Rare, so these reads are left uncoalesced.
            self._load_lines(result, self._fields[rhs], (1, n1 * n2, n2), (n2, batch, n1), (0, 1), 1, theta)
            solver.solve_interleaved(result, n2, pivot=True)
            strides = 1, n1, batch * n1
        else:
            self._load_lines(result, self._fields[rhs], (n1 * n2, n2, 1), self._shape, (2, 0), 1, theta)
            solver.solve_strided(result, n2)
            strides = n2, n1 * n2, 1
        self._load_lines(lines, result, strides, (n1, batch, n2), (0, 1), 0, theta)
        solver.solve_interleaved(lines, n1, pivot1)
        self._gather(result, lines, *((result, _NOTHING) if onto is None else (self._fields[onto], _ONTO)))

    def _load_lines(
        self,
        x: Any,
        source: Any,
        strides: tuple[int, ...],
        shape: tuple[int, ...],
        roles: tuple[int, int],
        axis: int,
        theta: float,
    ) -> None:
        """`roles` are the axes of `shape` that run along a line and over the contracts."""
        geometry = *strides, *shape, *roles
        matrix = self._bands[axis], theta, self._clock, self.step
        self._kernels.launch("load_lines", self._size, *self._tridiagonal.diagonals, x, source, *geometry, *matrix)

    def _gather(self, out: Any, source: Any, onto: Any, mode: int) -> None:
        """From the layout (rows, contracts, columns)."""
        batch, _, columns = out.shape
        strides = columns, batch * columns, 1
        self._kernels.launch("gather", out.size, out, source, *strides, onto, mode, self._loss, *out.shape)

    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        result, values = self._fields[out], self._fields[operand]
        addition = values, _LOSS
        for part in self._jumps[transposed]:
            if isinstance(part, _Transfer):
                self._transfer(result, part, values, *addition)
            else:
                filled = part.mesh[: len(values)]
                self._transfer(filled, part.to_mesh, values, filled, _NOTHING)
                with part.plans.forward:
                    spectrum = self.xp.fft.rfft2(part.mesh)
                spectrum *= part.multiplier
                with part.plans.inverse:
                    # Unlike cupy.fft's, this inverse can be told not to copy its input first.
                    mesh = self._libraries.fft.irfft2(spectrum, s=filled.shape[1:], norm="forward", overwrite_x=True)
                self._transfer(result, part.to_grid, self.xp.ascontiguousarray(mesh)[: len(values)], *addition)
            addition = result, _ONTO

    def _transfer(self, out: Any, transfer: _Transfer, source: Any, onto: Any, mode: int) -> None:
        """cuSPARSE multiplies along the contiguous axis, so each factor's axis is brought there."""
        batch, rows_in, columns_in = source.shape
        half = self._product(transfer.left, source, batch * rows_in, 1, columns_in)
        whole = self._product(transfer.right, half, columns_in, batch * transfer.terms, out.shape[1])
        self._gather(out, whole, onto, mode)

    def _product(self, factor: Factor, source: Any, outer: int, middle: int, inner: int) -> Any:
        """(outer, middle, inner) to (inner, rows of the matrix), whose columns run over (middle, outer)."""
        swapped = self.xp.empty((inner, middle * outer), self._dtype)
        tiles = middle * -(-outer // TILE) * -(-inner // TILE)
        self._kernels.launch("swap_outer_and_inner", tiles * BLOCK, swapped, source, outer, middle, inner)
        # Transposed, both are in the Fortran order that cuSPARSE takes, so nothing is copied.
        self._libraries.spmm(factor.matrix, swapped.T, factor.product.T)
        return factor.product
