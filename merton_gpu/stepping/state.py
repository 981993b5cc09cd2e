"""What a scheme works on."""

from dataclasses import dataclass

from ..backends.base import Field, Terms, Weight, Workspace

UNUSED: Field = -1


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
    confined: tuple[int, Field] | None = None
    """For a layer that ends at an inner barrier: the remap that clears what lies beyond it, and a scratch field."""
    is_transposed: bool = False
    """Whether `take_jump` applies the transpose. The interval says so of the bands."""

    def take_jump(self, out: Field, operand: Field) -> None:
        if self.confined is None:
            return self.on.jump(out, operand, self.is_transposed)
        table, scratch = self.confined
        if self.is_transposed:
            self.on.remap(scratch, operand, table)
            return self.on.jump(out, scratch, transposed=True)
        self.on.jump(scratch, operand)
        return self.on.remap(out, scratch, table)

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
