"""The seven schemes of Boen and in 't Hout (arXiv:1901.03839, section 4), in increment form.

A is the differential operator, J the jump integral, L = Σ Lₖ the part that the sweeps invert,
S = Π (I − θΔt Lₖ)⁻¹ and C = (I − ½Δt A)⁻¹. With ω the ratio of this step to the last,
Adams–Bashforth takes J V as (1 + ω/2) J V − (ω/2) J V₋; the paper has ω = 1.

To add a scheme, write its step here, list it in `SCHEMES`, and name it in `method.SCHEME_NAMES`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..backends.base import ONE, Weight
from .krylov import solve_crank_nicolson
from .state import State

DT, HALF_DT, MINUS_ONE = Weight(dt=1.0), Weight(dt=0.5), Weight(one=-1.0)
ADAMS_BASHFORTH = Weight(dt=1.0, lag=0.5), Weight(lag=-0.5)
SC2A_THETAS = {2: 0.75, 3: 1.0}
"""By the number of axes. On three a wave grows with less, at correlations near 1."""


def imex_euler_halves(s: State) -> None:
    """Twice, V ← V + C ½Δt (A + J) V. Damps the payoff's kinks before Crank–Nicolson takes over."""
    source = tuple((HALF_DT, field) for _, field in s.source)
    s.on.combine(s.rhs, s.jumps(HALF_DT) + source, s.value, whole=HALF_DT)
    solve_crank_nicolson(s, s.previous, s.rhs, onto=s.value)
    s.on.combine(s.rhs, s.jump_of(HALF_DT, s.previous) + source, s.previous, whole=HALF_DT)
    solve_crank_nicolson(s, s.next, s.rhs, onto=s.previous)


def douglas_halves(s: State) -> None:
    """Twice, V ← V + S ½Δt (A + J) V with θ = 1. Damps a step on cells too fine for Craig–Sneyd to do it."""
    source = s.jumps(HALF_DT) + tuple((HALF_DT, field) for _, field in s.source)
    for out, value in ((s.previous, s.value), (s.next, s.previous)):
        s.on.combine(s.rhs, source, value, whole=HALF_DT)
        s.on.sweep(out, s.rhs, 0.5, onto=value)


def cnfe(s: State) -> None:
    """V + C Δt (A + J) V."""
    s.on.combine(s.rhs, s.jumps(DT) + s.source, s.value, whole=DT)
    solve_crank_nicolson(s, s.next, s.rhs, onto=s.value)


def cnfi(s: State) -> None:
    """Y₀ = V and Yₖ = V + C Δt (A V + ½ J (V + Yₖ₋₁)), up to k = l."""
    cnfe(s)
    for _ in range(s.iterations - 1):
        s.on.combine(s.rhs, s.jumps(HALF_DT) + s.jump_of(HALF_DT, s.next) + s.source, s.value, whole=DT)
        solve_crank_nicolson(s, s.next, s.rhs, onto=s.value)


def ietr(s: State) -> None:
    """F = Δt (A + J) V, then V + C (F + ½Δt J F)."""
    s.on.combine(s.rhs, s.jumps(DT) + s.source, s.value, whole=DT)
    s.on.combine(s.rhs, ((ONE, s.rhs), *s.jump_of(HALF_DT, s.rhs)))
    solve_crank_nicolson(s, s.next, s.rhs, onto=s.value)


def cnab(s: State) -> None:
    """V + C Δt (A V + J V by Adams–Bashforth)."""
    s.on.combine(s.rhs, s.jumps(*ADAMS_BASHFORTH) + s.source, s.value, whole=DT)
    solve_crank_nicolson(s, s.next, s.rhs, onto=s.value)


def mcs(s: State) -> None:
    """F = Δt (A + J) V and Z = S F, then V + S (F + Δt (½ (A + J) − θ L) Z)."""
    s.on.combine(s.rhs, s.jumps(DT) + s.source, s.value, whole=DT)
    s.on.sweep(s.next, s.rhs, s.theta)
    s.on.combine(s.rhs, ((ONE, s.rhs), *s.jump_of(HALF_DT, s.next)), s.next, HALF_DT, Weight(dt=-s.theta))
    s.on.sweep(s.next, s.rhs, s.theta, onto=s.value)


def mcs2(s: State) -> None:
    """F = Δt (A V + J V by Adams–Bashforth) and Z = S F, then V + S (F + Δt (½ A − θ L) Z)."""
    s.on.combine(s.rhs, s.jumps(*ADAMS_BASHFORTH) + s.source, s.value, whole=DT)
    s.on.sweep(s.next, s.rhs, s.theta)
    s.on.combine(s.rhs, ((ONE, s.rhs),), s.next, HALF_DT, Weight(dt=-s.theta))
    s.on.sweep(s.next, s.rhs, s.theta, onto=s.value)


def sc2a(s: State) -> None:
    """V + S Δt (A V + J V by Adams–Bashforth + ω (½ A − θ L) (V − V₋)), with its own θ."""
    theta = SC2A_THETAS[s.axes]
    s.on.combine(s.rhs, s.jumps(*ADAMS_BASHFORTH) + s.source, s.value, whole=DT)
    s.on.combine(s.next, ((ONE, s.value), (MINUS_ONE, s.previous)))
    s.on.combine(s.rhs, ((ONE, s.rhs),), s.next, Weight(lag=0.5), Weight(lag=-theta))
    s.on.sweep(s.next, s.rhs, theta, onto=s.value)


@dataclass(frozen=True)
class Scheme:
    step: Callable[[State], None]
    start: Callable[[State], None]
    """Takes the first step, and the first after each event date."""
    order: int = 2
    jump_products: int = 1
    """In a step: the study gives schemes with one of them twice the steps."""
    space_order: int = 4
    """On the default grid: 4 if the scheme is stable on five-point differences, else 2."""
    largest_jump_step: float = 0.5
    """The stable λΔt when −λV is explicit: 1/2 for Adams–Bashforth, 1 for Euler and the trapezoid."""
    needs_previous: bool = False

    @property
    def is_imex(self) -> bool:
        return self.start is imex_euler_halves


SCHEMES = {
    "cnfe": Scheme(cnfe, imex_euler_halves, order=1, largest_jump_step=1.0),
    "cnfi": Scheme(cnfi, imex_euler_halves, jump_products=2, largest_jump_step=1.0),
    "ietr": Scheme(ietr, imex_euler_halves, jump_products=2, largest_jump_step=1.0),
    "cnab": Scheme(cnab, imex_euler_halves),
    "mcs": Scheme(mcs, mcs, jump_products=2, largest_jump_step=1.0),
    "mcs2": Scheme(mcs2, mcs),
    "sc2a": Scheme(sc2a, mcs, needs_previous=True),
}
