"""What a back end supplies: an array module and eight kernels on batches of fields."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..space.discretisation import AMOUNTS_LENGTH, Discretisation

T = TypeVar("T")

RESIDENT, LIBRARIES = CUDA_PATHS = "cuda-resident", "cuda-libraries"

Field = int
"""Names an array of shape (contracts, n₁, n₂) or (contracts, n₃, n₁, n₂) in a workspace."""

INITIAL: Field = 0
"""Holds the initial values at first. The next fields hold the problem's `loaded`, and the rest start as zero."""

# Columns of the clock, a table of shape (steps, contracts, CLOCK_COLUMNS).
STEP_SIZE = 0
LAG_SIZE = 1
"""Δt² over the previous Δt: how far a two-step scheme extrapolates."""
AMOUNTS = 2
"""From here on, the obstacle's amounts at the end of the step."""
CLOCK_COLUMNS = AMOUNTS + AMOUNTS_LENGTH


class Weight(NamedTuple):
    """The number one + dt · Δt + lag · Δt² / (previous Δt).

    Step sizes differ between contracts and live on the device, so a scheme states its
    coefficients in this form and the kernels evaluate them.
    """

    one: float = 0.0
    dt: float = 0.0
    lag: float = 0.0


ZERO, ONE = Weight(), Weight(one=1.0)

Terms = tuple[tuple[Weight, Field], ...]
MOST_TERMS = 4

SeriesTerm = Callable[[int, bool], None]
"""Makes the calls for the term of that number, which may be the last. From `DISTINCT_TERMS` on, they are those of the
term two before."""
DISTINCT_TERMS = 4

NODES_PER_THREAD = 16_000
"""A smaller share of a field takes a core less time than moving it there."""


class Workspace(ABC):
    """The fields and coefficients of one batch, wherever the back end keeps them.

    The kernels return at once if they can; only `array`, `read` and `download` must wait.
    """

    xp: Any
    step = 0
    """The row of the clock that the kernels use."""
    interval = 0
    """The coefficient interval whose bands they use."""

    @abstractmethod
    def combine(
        self, out: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> None:
        """out = Σ weight · field + (whole · (Σ Aₖ + Σ ρₖₗ MₖMₗ) + split · Σ Lₖ) operand.

        `out` may be one of the terms, but not the operand.
        """

    @abstractmethod
    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None = None) -> None:
        """out = onto + Π (I − θΔt Lₖ)⁻¹ rhs, for three different fields."""

    @abstractmethod
    def jump(self, out: Field, operand: Field, transposed: bool = False) -> None:
        """out = J operand, or Jᵀ operand, for two different fields."""

    @abstractmethod
    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        """out = M operand on every line along the axis, M being that one of the problem's `event_matrices`, for two
        different fields."""

    @abstractmethod
    def project(self, value: Field, multiplier: Field, jump: Field | None = None) -> None:
        """In place: take Δt · multiplier off the value, lift that to the obstacle where the obstacle
        is positive, and make the multiplier the lift over Δt.

        The new multiplier is at most twice the carry less `jump`, which is about J value. The true one is
        half that, and without the bound the smoothed payoff's undershoots are taken for exercise, which
        costs two orders of accuracy.
        On a ridge there is no bound, and Δt is divided by √(1 + Δt · stiffness): a step spreads a
        source on one line over that many, so that is the share of it to take off again.
        """

    @abstractmethod
    def maximum(self, out: Field, operand: Field) -> None:
        """out = max(operand, obstacle), its new kink averaged as the payoff's is.

        Along axis k, the parabola through three values of the obstacle less the operand has the slope dₖ per cell
        at an interior node, and the slope rₖ at its nearest root, uₖ cells away; with no root rₖ = 0. The average adds
        Σₖ dₖ² rₖ Ψ(uₖ) / Σₖ dₖ², where Ψ(u) = q(2 − u) − 4q(1 − u), q(w) = w₊⁵/120 − w₊³/36, is the excess of a
        ramp averaged against the cubic cardinal function.
        """

    @abstractmethod
    def project_transposed(self, value: Field, multiplier: Field, lifted: Field) -> None:
        """In place, on the adjoints of its two fields: the transpose of `project`, with the nodes that it lifted held
        fixed. They are those where the field `lifted` is positive."""

    @abstractmethod
    def multiply(self, out: Field, weight: Weight, first: Field, second: Field) -> None:
        """out += weight · first · second, node by node."""

    @abstractmethod
    def array(self, field: Field) -> Any:
        """The field as a writable array of `xp`."""

    def repeat(self, key: Hashable, calls: Callable[[], None]) -> None:
        """Make `calls`, which are the same whenever `key` and `interval` are, and which set their own `step`."""
        calls()

    def series(self, term: SeriesTerm, steps: range) -> None:
        """Make the calls of each term of a series, on these steps."""
        for number, self.step in enumerate(steps):
            term(number, number == len(steps) - 1)

    def read(self, scalar: Any) -> float:
        """Bring one number to the host."""
        return float(scalar)

    def download(self, field: Field) -> np.ndarray:
        """On the host, in the workspace's precision. It may be the field itself."""
        return self.array(field)


class Shape(NamedTuple):
    """Of one solve: its nodes, and its jump mesh or else the points of its quadrature."""

    nodes: tuple[int, ...]
    mesh: tuple[int, ...]
    points: int


class Backend(ABC):
    name: str
    is_device = False

    @abstractmethod
    def workspace(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> Workspace:
        """Upload a batch. `threads` may share the work on each field."""

    def batch_bytes(self) -> int:
        """How much working memory one batch should take."""
        return 16 * 2**20

    def extra_bytes(self, shape: Shape, dtype: str) -> int:
        """What a contract needs here beyond its fields and coefficients."""
        return 0

    def in_use(self) -> AbstractContextManager[Any]:
        """Round the batches of one round, between which a back end may keep memory."""
        return nullcontext()

    def perform(self, work: Callable[[], T]) -> T:
        """Do all the work on one batch."""
        with self.active():
            return work()

    def active(self) -> AbstractContextManager[Any]:
        """Running out of memory must surface as `MemoryError`."""
        return np.errstate(all="ignore")  # A solve that overflows is found by its result.
