"""The time loop: start-up, steps and early exercise, on any back end."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import count, islice

import numpy as np

from ..backends.base import INITIAL, ONE, Backend, Field, Terms, Weight, Workspace
from ..backends.program import Program, record
from ..space.discretisation import Discretisation
from .clock import Passes, Timetable, clock_table, growing, takes_jump
from .krylov import KRYLOV_FIELDS
from .schemes import MINUS_ONE, SCHEMES, Scheme, douglas_halves
from .splitting import PAPER_SPLITTING, Splitting
from .state import State

UNUSED: Field = -1
MOST_STEPS_REMEMBERED = 2000


@dataclass(frozen=True)
class Stepping:
    """How to step; shared by a whole batch."""

    scheme: str
    theta: float
    exercise: str = "european"
    iterations: int = 2
    dtype: str = "float64"
    splitting: Splitting = PAPER_SPLITTING
    jump_stride: int = 1
    """More than one only for MCS2, in a single stretch."""
    carry_has_jumps: bool = False
    """Whether the obstacle's yields count the jumps' growth."""

    def fields(self, passes: int) -> int:
        scheme = SCHEMES[self.scheme]
        extras = (scheme.needs_previous or scheme.is_imex) + KRYLOV_FIELDS * scheme.is_imex
        return 3 + 2 * passes + extras + (self.exercise == "american")


def integrate(
    backend: Backend, problem: Discretisation, stepping: Stepping, timetable: Timetable, threads: int = 1
) -> np.ndarray:
    """Solve once for each pass. The coefficients go up once, and results come down at the end.

    Returns (contracts, passes, 2, n1, n2): the values, and their time derivative.
    """
    passes, has_jumps = timetable.passes, bool(problem.jumps)
    obstacle, key = problem.obstacle, (stepping, SCHEMES[stepping.scheme], passes, has_jumps)
    clock = clock_table(timetable, growing(obstacle.amounts, obstacle.growth) if obstacle else None)
    calls = partial(_make_passes, stepping=stepping, passes=passes, has_jumps=has_jumps)
    return run(backend, problem, clock, stepping.fields(len(passes)), stepping.dtype, threads, key, calls)


def run(
    backend: Backend,
    problem: Discretisation,
    clock: np.ndarray,
    fields: int,
    dtype: str,
    threads: int,
    key: Hashable,
    calls: Callable[[Workspace], list[Field]],
) -> np.ndarray:
    """`calls` depend on `key` alone, and return two fields for each pass."""

    batch, *nodes = problem.initial.shape

    def work() -> np.ndarray:
        on = backend.workspace(problem, clock, fields, dtype, threads)
        wanted = on.replay(key, lambda: calls(on))
        results = np.empty((batch, len(wanted), *nodes))
        for number, field in enumerate(wanted):
            results[:, number] = on.download(field)
        return results

    return backend.perform(work).reshape(batch, -1, 2, *nodes)


def program_for(stepping: Stepping, passes: Passes, has_jumps: bool) -> Program:
    """What `integrate` does, for a back end that runs it without Python."""
    record_once = _program if sum(map(sum, passes)) <= MOST_STEPS_REMEMBERED else _program.__wrapped__
    return record_once(stepping, SCHEMES[stepping.scheme], passes, has_jumps)


@lru_cache(512)
def _program(stepping: Stepping, scheme: Scheme, passes: Passes, has_jumps: bool) -> Program:
    """`scheme` is here for the cache's sake: a name may be given to another."""
    return record(lambda on: _make_passes(on, stepping, passes, has_jumps), stepping.fields(len(passes)))


def new_state(on: Workspace, stepping: Stepping, has_jumps: bool, unclaimed: Iterator[Field]) -> tuple[State, Field]:
    """It has no `value` or `rhs` yet. Returns the exercise multiplier too."""
    scheme = SCHEMES[stepping.scheme]
    multiplier = next(unclaimed) if stepping.exercise == "american" else UNUSED
    state = State(
        on,
        stepping.theta,
        stepping.iterations,
        has_jumps,
        value=UNUSED,
        next=next(unclaimed),
        rhs=UNUSED,
        jump=next(unclaimed),
        older_jump=next(unclaimed),
        previous=next(unclaimed) if scheme.needs_previous or scheme.is_imex else UNUSED,
        krylov=tuple(islice(unclaimed, KRYLOV_FIELDS * scheme.is_imex)),
        source=_source(multiplier, stepping.splitting.relaxation),
    )
    return state, multiplier


def _source(multiplier: Field, relaxation: float) -> Terms:
    return () if multiplier == UNUSED else ((Weight(dt=relaxation), multiplier),)


def _make_passes(on: Workspace, stepping: Stepping, passes: Passes, has_jumps: bool) -> list[Field]:
    """Returns where each pass left its values and their time derivative."""
    unclaimed = count(INITIAL + 1)
    state, multiplier = new_state(on, stepping, has_jumps, unclaimed)
    results, first_step, splitting = [], 0, stepping.splitting
    for number, counts in enumerate(passes, start=1):
        state.value, state.rhs = INITIAL, next(unclaimed)
        if number < len(passes):  # The last pass may use up the initial values.
            state.value = next(unclaimed)
            on.combine(state.value, ((ONE, INITIAL),))
        state.source = _source(
            multiplier, splitting.coarse_relaxation if number < len(passes) else splitting.relaxation
        )
        _march(state, stepping, counts, first_step, multiplier)
        first_step += sum(counts) + 1
        results += [state.value, state.rhs]
    return results


def _march(s: State, stepping: Stepping, counts: tuple[int, ...], step: int, multiplier: Field) -> None:
    if multiplier != UNUSED:
        s.on.combine(multiplier, ())
    for stretch, length in enumerate(counts):
        if stretch:
            s.on.maximum(s.next, s.value)
            s.value, s.next = s.next, s.value
        take_steps(s, stepping, range(step, step + length), multiplier)
        step += length
    differentiate(s, stepping, step, multiplier)


def take_steps(s: State, stepping: Stepping, steps: range, multiplier: Field, damped: bool = False) -> None:
    """One stretch, on these rows of the clock. The scheme starts afresh."""
    scheme = SCHEMES[stepping.scheme]
    start = douglas_halves if damped and not scheme.is_imex else scheme.start
    for step in steps:
        s.on.step = step
        if takes_jump(step - steps.start, stepping.jump_stride):
            _update_jump(s)
        _advance(s, stepping, start if step == steps.start else scheme.step, multiplier)
        if scheme.needs_previous:
            s.previous, s.value, s.next = s.value, s.next, s.previous
        else:
            s.value, s.next = s.next, s.value


def differentiate(s: State, stepping: Stepping, closing_row: int, multiplier: Field, source: Terms = ()) -> None:
    """Leaves the time derivative of `s.value` in `s.rhs`."""
    s.on.step = closing_row
    if multiplier == UNUSED:
        _update_jump(s)
        s.on.combine(s.rhs, s.jumps(ONE) + source, s.value, whole=ONE)
    else:  # Beside an exercise boundary the operator would magnify gamma's error. The last step is short.
        before = s.previous if SCHEMES[stepping.scheme].needs_previous else s.next
        s.on.combine(s.rhs, ((ONE, s.value), (MINUS_ONE, before)))
        s.on.combine(s.rhs, ((Weight(lag=1.0), s.rhs),))


def _update_jump(s: State) -> None:
    if s.has_jumps:
        s.jump, s.older_jump = s.older_jump, s.jump
        s.on.jump(s.jump, s.value)


def _advance(s: State, stepping: Stepping, step: Callable[[State], None], multiplier: Field) -> None:
    """One step; for American exercise, iterated Ikonen–Toivanen splitting round it."""
    if multiplier == UNUSED:
        step(s)
        return
    for _ in range(stepping.splitting.projections):
        step(s)
        s.on.project(s.next, multiplier, s.jump if s.has_jumps and stepping.carry_has_jumps else None)
