"""The time loop: start-up, steps and early exercise, on any back end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, islice

import numpy as np

from ..backends.base import INITIAL, ONE, Backend, Field, Weight, Workspace
from ..backends.program import Program, record
from ..space.discretisation import Discretisation
from .clock import Timetable, clock_table
from .krylov import KRYLOV_FIELDS
from .schemes import DT, MINUS_ONE, SCHEMES, Scheme
from .state import State

_UNUSED: Field = -1
_MOST_STEPS_REMEMBERED = 2000

Passes = tuple[tuple[int, ...], ...]
"""For each pass, the steps in each stretch."""


@dataclass(frozen=True)
class Stepping:
    """How to step; shared by a whole batch."""

    scheme: str
    theta: float
    exercise: str = "european"
    iterations: int = 2
    dtype: str = "float64"
    projections: int = 2
    """In each step of an American option."""
    carry_has_jumps: bool = False
    """Whether the obstacle's yields count the jumps' growth."""

    def fields(self, passes: int) -> int:
        scheme = SCHEMES[self.scheme]
        extras = (scheme.needs_previous or scheme.is_imex) + KRYLOV_FIELDS * scheme.is_imex
        return 3 + 2 * passes + extras + (self.exercise == "american")


def integrate(
    backend: Backend, problem: Discretisation, stepping: Stepping, timetables: list[Timetable], threads: int = 1
) -> np.ndarray:
    """Solve once for each timetable. The coefficients go up once, and results come down at the end.

    Returns (contracts, timetables, 2, n1, n2): the values, and their time derivative.
    """
    passes, has_jumps = tuple(timetable.counts for timetable in timetables), bool(problem.jumps)
    obstacle, (batch, *nodes) = problem.obstacle, problem.initial.shape

    def work() -> np.ndarray:
        clock = clock_table(timetables, (obstacle.amounts, obstacle.growth) if obstacle else None)
        on = backend.workspace(problem, clock, stepping.fields(len(passes)), stepping.dtype, threads)
        key = stepping, SCHEMES[stepping.scheme], passes, has_jumps
        fields = on.replay(key, lambda: _make_passes(on, stepping, passes, has_jumps))
        return np.stack([on.download(field) for field in fields], axis=1, dtype=float)

    return backend.perform(work).reshape(batch, len(passes), 2, *nodes)


def program_for(stepping: Stepping, passes: Passes, has_jumps: bool) -> Program:
    """What `integrate` does, for a back end that runs it without Python."""
    record_once = _program if sum(map(sum, passes)) <= _MOST_STEPS_REMEMBERED else _program.__wrapped__
    return record_once(stepping, SCHEMES[stepping.scheme], passes, has_jumps)


@lru_cache(512)
def _program(stepping: Stepping, scheme: Scheme, passes: Passes, has_jumps: bool) -> Program:
    """`scheme` is here for the cache's sake: a name may be given to another."""
    return record(lambda on: _make_passes(on, stepping, passes, has_jumps), stepping.fields(len(passes)))


def _make_passes(on: Workspace, stepping: Stepping, passes: Passes, has_jumps: bool) -> list[Field]:
    """Returns where each pass left its values and their time derivative."""
    scheme, unclaimed = SCHEMES[stepping.scheme], count(INITIAL + 1)
    multiplier = next(unclaimed) if stepping.exercise == "american" else _UNUSED
    state = State(
        on,
        stepping.theta,
        stepping.iterations,
        has_jumps,
        value=_UNUSED,
        next=next(unclaimed),
        rhs=_UNUSED,
        jump=next(unclaimed),
        older_jump=next(unclaimed),
        previous=next(unclaimed) if scheme.needs_previous or scheme.is_imex else _UNUSED,
        krylov=tuple(islice(unclaimed, KRYLOV_FIELDS * scheme.is_imex)),
        source=((DT, multiplier),) if stepping.exercise == "american" else (),
    )
    results, first_step = [], 0
    for number, counts in enumerate(passes, start=1):
        state.value, state.rhs = INITIAL, next(unclaimed)
        if number < len(passes):  # The last pass may use up the initial values.
            state.value = next(unclaimed)
            on.combine(state.value, ((ONE, INITIAL),))
        _march(state, stepping, counts, first_step, multiplier)
        first_step += sum(counts) + 1
        results += [state.value, state.rhs]
    return results


def _march(s: State, stepping: Stepping, counts: tuple[int, ...], first_step: int, multiplier: Field) -> None:
    """Leaves the solution in `s.value` and its time derivative in `s.rhs`."""
    on, scheme, steps = s.on, SCHEMES[stepping.scheme], count(first_step)
    if multiplier != _UNUSED:
        on.combine(multiplier, ())
    for stretch, length in enumerate(counts):
        if stretch:
            on.maximum(s.next, s.value)
            s.value, s.next = s.next, s.value
        for index in range(length):
            on.step = next(steps)
            _update_jump(s)
            _advance(s, stepping, scheme.step if index else scheme.start, multiplier)
            if scheme.needs_previous:
                s.previous, s.value, s.next = s.value, s.next, s.previous
            else:
                s.value, s.next = s.next, s.value
    if multiplier == _UNUSED:
        _update_jump(s)
        on.combine(s.rhs, s.jumps(ONE), s.value, whole=ONE)
    else:  # Beside an exercise boundary the operator would magnify gamma's error. The last step is short.
        on.step = next(steps)
        before = s.previous if scheme.needs_previous else s.next
        on.combine(s.rhs, ((ONE, s.value), (MINUS_ONE, before)))
        on.combine(s.rhs, ((Weight(lag=1.0), s.rhs),))


def _update_jump(s: State) -> None:
    if s.has_jumps:
        s.jump, s.older_jump = s.older_jump, s.jump
        s.on.jump(s.jump, s.value)


def _advance(s: State, stepping: Stepping, step: Callable[[State], None], multiplier: Field) -> None:
    """One step; for American exercise, iterated Ikonen–Toivanen splitting round it."""
    if multiplier == _UNUSED:
        step(s)
        return
    for _ in range(stepping.projections):
        step(s)
        s.on.project(s.next, multiplier, s.jump if s.has_jumps and stepping.carry_has_jumps else None)
