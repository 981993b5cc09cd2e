"""Solving with the whole differential operator, for the IMEX schemes.

A sparse LU does not suit a GPU. BiCGSTAB, preconditioned by the sweeps, needs only the kernels
that the ADI schemes use, and keeps its scalars on the device, one for each contract.
"""

import math
from typing import Any

from ..backends.base import ONE, Field, Weight
from ..errors import SolverError
from .state import State

KRYLOV_FIELDS = 6

_ITERATIONS_PER_CHECK = 3
_MOST_ITERATIONS = 1500
_RESIDUAL = {8: 1e-12, 4: 1e-6}
"""Relative to the right-hand side, by bytes in a float."""


def solve_crank_nicolson(s: State, out: Field, rhs: Field, onto: Field) -> None:
    """out = onto + (I − ½Δt A)⁻¹ rhs."""
    on, xp = s.on, s.on.xp
    residual, direction, image, preconditioned, second_image, weights = s.krylov
    nodes = tuple(range(1, 1 + s.axes))

    def dot(first: Any, second: Any) -> Any:
        return (first * second).sum(axis=nodes, keepdims=True)

    def quotient(numerator: Any, denominator: Any) -> Any:
        """Zero for a contract that has converged while others go on."""
        return xp.where(denominator == 0, 0, numerator) / xp.where(denominator == 0, 1, denominator)

    def apply(result: Field, operand: Field) -> tuple[Any, Any]:
        on.sweep(preconditioned, operand, 0.5)
        on.combine(result, ((ONE, preconditioned),), preconditioned, whole=Weight(dt=-0.5))
        return on.array(preconditioned), on.array(result)

    def size(values: Any) -> Any:
        return xp.abs(values * weight).max(axis=nodes, keepdims=True)

    for field in (residual, direction):
        on.combine(field, ((ONE, rhs),))
    on.combine(out, ((ONE, onto),))
    x, r, p, shadow, weight = (on.array(field) for field in (out, residual, direction, rhs, weights))
    # Calls grow without bound; unweighted, the far corner would hide the residual at the spot.
    weight[...] = 1 / (1 + xp.abs(x))
    initial_size, rho, target = size(r), dot(shadow, r), _RESIDUAL[r.dtype.itemsize]
    active = xp.ones_like(rho)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        y, v = apply(image, direction)
        alpha = active * quotient(rho, dot(shadow, v))
        x += alpha * y
        r -= alpha * v
        z, t = apply(second_image, residual)
        omega = active * quotient(dot(t, r), dot(t, t))
        x += omega * z
        r -= omega * t
        if iteration % _ITERATIONS_PER_CHECK == 0:
            remaining = quotient(size(r), initial_size)
            worst = on.read(remaining.max())
            if worst <= target:
                return
            if not math.isfinite(worst):
                break
            active = xp.where(remaining > target, active, 0)
        rho, older_rho = dot(shadow, r), rho
        p -= omega * v
        p *= quotient(rho * alpha, older_rho * omega)
        p += r
    raise SolverError(
        f"the implicit solve did not converge: its relative residual is {worst:.1e} after {iteration} "
        "iterations. Use more steps, or an ADI scheme"
    )
