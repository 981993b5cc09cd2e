"""What a scheme works on."""

from collections.abc import Callable
from dataclasses import dataclass

from ..backends.base import Field, Terms, Weight, Workspace
from .script import Matrices

UNUSED: Field = -1

Confined = tuple[Matrices, Field] | None
"""For a layer that ends at an inner barrier: the matrices that clear what lies beyond it, and a scratch field."""


def along_each(on: Workspace, out: Field, operand: Field, matrices: Matrices, scratch: Field) -> None:
    """If there is an odd number of them, the `scratch` may be the operand; and if even, `out` may."""
    for left, (axis, matrix) in enumerate(matrices, start=1 - len(matrices)):
        on.along(target := scratch if left % 2 else out, operand, axis, matrix)
        operand = target


@dataclass(slots=True)
class State:
    """Named fields of a workspace. A step reads `value` and leaves its result in `next`."""

    on: Workspace
    theta: float
    """θ of the Craig–Sneyd schemes, which depends on the discretisation."""
    iterations: int
    has_jumps: bool
    value: Field
    """V, the solution at the start of the step."""
    next: Field
    """Also scratch during the step."""
    rhs: Field
    jump: Field
    """J V, kept up to date by the loop."""
    older_jump: Field
    """J V of the step before. One-step schemes use it as scratch."""
    previous: Field
    """V of the step before, if the scheme asks for it; else scratch, if it asks for that."""
    krylov: tuple[Field, ...]
    source: Terms = ()
    """Added to the first explicit stage: the early-exercise multiplier, and what barriers give."""
    confined: Confined = None
    is_transposed: bool = False
    """Whether `take_jump` applies the transpose. The interval says so of the bands."""
    axes: int = 2
    probe: Callable[[int, Weight, Field, Field], None] = lambda *_: None
    """What an adjoint does at that move."""

    def take_jump(self, out: Field, operand: Field) -> None:
        if self.confined is None:
            return self.on.jump(out, operand, self.is_transposed)
        matrices, scratch = self.confined
        if self.is_transposed:
            along_each(self.on, scratch, operand, matrices, out)
            return self.on.jump(out, scratch, transposed=True)
        self.on.jump(product := scratch if len(matrices) % 2 else out, operand)
        return along_each(self.on, out, product, matrices, scratch)

    def jumps(self, newer: Weight, older: Weight | None = None) -> Terms:
        """newer · J V + older · (J V of the step before)."""
        if not self.has_jumps:
            return ()
        return ((newer, self.jump),) if older is None else ((newer, self.jump), (older, self.older_jump))

    def jump_of(self, weight: Weight, field: Field) -> Terms:
        """weight · J field, computed now, for one-step schemes."""
        if not self.has_jumps:
            return ()
        self.take_jump(self.older_jump, field)
        return ((weight, self.older_jump),)
