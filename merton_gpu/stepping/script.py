"""A claim's event dates as moves between a few fields, which the time loop makes without knowing what they mean."""

from typing import NamedTuple

SCALE, ADD, ALONG, EXERCISE, JUMP, ADD_DERIVATIVE, SWAP, MULTIPLY, PROBE = range(9)
"""out = amount · operand; out += amount · operand; out = M operand; out = max(operand, obstacle); out = J operand;
out += (A + J) operand; trade the two; out += amount · weights · operand; out += 0 · amount · operand, the adjoint
giving the derivative by that zero."""


class Move(NamedTuple):
    """`out` and `operand` are registers. The first of those are the layers."""

    kind: int
    out: int
    operand: int
    number: int = 0
    """The matrix, or the row of the clock that has the amount."""
    which: int = 0
    """The axis of a matrix, the register of the weights, or the number of a probe."""


Matrices = tuple[tuple[int, int], ...]
"""The axis and the number of each. They act one after the other."""


class Period(NamedTuple):
    """Its moves, and then steps for every layer."""

    moves: tuple[Move, ...] = ()
    interval: int = 0
    is_damped: bool = False
    """Whether it starts from a discontinuity that the scheme's own first steps would leave ringing."""
    layers: int = 0
    """So many are still needed, or all."""


class Confinement(NamedTuple):
    """Of the layers that end at a barrier inside the grid."""

    layers: frozenset[int]
    interval: int
    """Their bands are those of so many intervals further on."""
    matrices: Matrices
    """They clear what lies beyond the barrier."""
    scratch: int
    correction: int
    """The register that closing leaves with what the final time derivative lacks."""


class Script(NamedTuple):
    """It holds no number of the contract's, so that like contracts share it. The default has no events."""

    periods: tuple[Period, ...] = (Period(),)
    """From maturity back."""
    closing: tuple[Move, ...] = ()
    """They leave the whole value in the first layer."""
    layers: int = 1
    loaded: int = 1
    """So many registers start from values that the set-up gives."""
    registers: int = 1
    source: int | None = None
    """The register that is added to the time derivative."""
    amounts: int = 0
    """The clock starts with this many rows that are no steps."""
    delayed: tuple[int, ...] = ()
    """The periods that end on a date whose cash is paid later, or sooner, than that of the date before. The last of the
    amounts say by how much, for the adjoint."""
    matrices: int = 0
    confinement: Confinement | None = None
    axes: int = 2
    probes: int = 0

    @property
    def intervals(self) -> int:
        return self.periods[-1].interval + 1


def exercise_between(periods: int) -> Script:
    """That of a Bermudan option with nothing else."""
    return Script((Period(), *[Period((Move(EXERCISE, 0, 0),))] * (periods - 1)))
