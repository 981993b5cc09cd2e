"""A batch on three axes, through the libraries. Each axis in turn is copied to where a library needs it."""

from typing import Any

import numpy as np

from ...space.discretisation import Banded, Convolution, Discretisation, Transfer
from ...support.axes import DIMENSIONS
from .. import sparse
from ..base import ZERO, Field, Terms, Weight
from .kernels import BLOCK
from .lockstep import tiles_of
from .plans import PlanPool
from .workspace import CudaWorkspace, Factor


class StackedWorkspace(CudaWorkspace):
    def _upload_operators(self, problem: Discretisation, plans: PlanPool) -> None:
        assert problem.correlations is not None
        self._correlations = self._upload(problem.correlations.swapaxes(0, 1))
        self._blocks = [self._on_lines(event.matrix, sparse.block_diagonal) for event in problem.event_matrices]
        self._transfers = [list(map(self._upload_factors, own)) for own in problem.jump_operators]

    def _on_lines(self, matrix: Banded, joined: Any) -> Factor:
        return self._upload_factor(joined(matrix, self._dtype), self._size // (len(matrix.counts) * matrix.inputs))

    def _upload_factors(self, part: Transfer | Convolution) -> list[Factor]:
        """The first makes a copy for each term, and the last adds them up."""
        assert isinstance(part, Transfer)
        return list(map(self._on_lines, part.factors, (sparse.fan_out, sparse.block_diagonal, sparse.fan_in)))

    def combine(
        self, out: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> None:
        super().combine(out, terms)
        if operand is not None:
            fields, bands = (
                (self._fields[out], self._fields[operand]),
                (*self._bands, self._correlations[self.interval]),
            )
            batch, nodes = len(fields[0]), self._nodes
            arguments = *fields, *whole, *split, *bands, self._clock, self.step, batch, *nodes
            self._kernels.launch("add_stack_differences", batch * int(tiles_of(np.array(nodes))) * BLOCK, *arguments)

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        xp, values = self.xp, self._fields[rhs]
        for axis, dimension in enumerate(DIMENSIONS):
            source = xp.array(xp.moveaxis(values, dimension, 0), order="C")
            count, batch, lines = shape = *source.shape[:2], source[0, 0].size
            self._load_lines(self._lines, source, (batch * lines, lines, 1), shape, (0, 1), axis, theta)
            self._tridiagonal.solve_interleaved(self._lines, count, theta * self._lack_of_dominance[axis] >= 1)
            values = xp.moveaxis(self._lines.reshape(source.shape), 0, dimension)
        self._fields[out][...] = values if onto is None else self._fields[onto] + values

    def _times(self, factor: Factor, values: Any, axis: int) -> Any:
        """`values` has a field for each contract and copy."""
        source = self.xp.ascontiguousarray(self.xp.moveaxis(values, (0, DIMENSIONS[axis]), (-2, -1)))
        self._libraries.spmm(factor.matrix, source.reshape(len(factor.product), -1).T, factor.product.T)
        product = factor.product.reshape(*source.shape[:2], -1, source.shape[-1])
        return self.xp.moveaxis(product, (-2, -1), (0, DIMENSIONS[axis]))

    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        self._fields[out][...] = self._times(self._blocks[matrix], self._fields[operand], axis)

    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        total = -self._loss[:, None, None, None] * self._fields[operand]
        for factors in self._transfers[transposed]:
            values = self._fields[operand]
            for axis, factor in enumerate(factors):
                values = self._times(factor, values, axis)
            total += values
        self._fields[out][...] = total
