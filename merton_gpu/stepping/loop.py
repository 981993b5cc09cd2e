"""The time loop, on any back end: a script's moves on each event date, and between them a scheme or exponentials."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, islice

import numpy as np

from ..backends.base import ONE, Backend, Field, Weight, Workspace
from ..backends.program import Program, record
from ..space.discretisation import Discretisation
from .clock import Passes, Timetable, clock_table, takes_jump
from .exercise import NO_SPLITTING, Splitting
from .exponential import Steps, take_step
from .krylov import KRYLOV_FIELDS
from .schemes import DT, MINUS_ONE, SCHEMES, Scheme, douglas_halves
from .script import ADD, ADD_DERIVATIVE, EXERCISE, JUMP, REMAP, SCALE, SWAP, Move, Script
from .state import State

UNUSED: Field = -1
_MOST_STEPS_REMEMBERED = 2000
_AMOUNT = Weight(lag=1.0)


@dataclass(frozen=True)
class Stepping:
    """How to step; shared by a whole batch."""

    scheme: str
    theta: float
    splitting: Splitting = NO_SPLITTING
    iterations: int = 2
    dtype: str = "float64"
    carry_has_jumps: bool = False
    """Whether the obstacle's yields count the jumps' growth."""

    def needs_previous(self, script: Script) -> bool:
        scheme = SCHEMES[self.scheme]
        return scheme.needs_previous or scheme.is_imex or any(period.is_damped for period in script.periods)

    def fields(self, script: Script, passes: int) -> int:
        extras = self.needs_previous(script) + KRYLOV_FIELDS * SCHEMES[self.scheme].is_imex
        return script.registers + 3 + passes + (passes - 1) * script.layers + extras + bool(self.splitting.projections)


def integrate(
    backend: Backend, problem: Discretisation, stepping: Stepping, timetable: Timetable, threads: int = 1
) -> np.ndarray:
    """Solve once for each pass. The coefficients go up once, and results come down at the end.

    Returns (contracts, passes, 2, n1, n2): the values, and their time derivative.
    """
    script, passes, obstacle, (batch, *nodes) = (
        timetable.script,
        timetable.passes,
        problem.obstacle,
        problem.initial.shape,
    )
    clock = clock_table(
        timetable, stepping.splitting.jump_stride, (obstacle.amounts, obstacle.growth) if obstacle else None
    )
    key = stepping, SCHEMES[stepping.scheme], script, passes, timetable.exponential, bool(problem.jumps)

    def work() -> np.ndarray:
        on = backend.workspace(problem, clock, stepping.fields(script, len(passes)), stepping.dtype, threads)
        wanted = on.replay(key, lambda: _make_passes(on, *key))
        results = np.empty((batch, len(wanted), *nodes))
        for number, field in enumerate(wanted):
            results[:, number] = on.download(field)
        return results

    return backend.perform(work).reshape(batch, -1, 2, *nodes)


def program_for(stepping: Stepping, timetable: Timetable, has_jumps: bool) -> Program:
    """What `integrate` does, for a back end that runs it without Python."""
    script, passes = timetable.script, timetable.passes
    is_short = script.layers * sum(map(sum, passes)) <= _MOST_STEPS_REMEMBERED
    return (_program if is_short else _program.__wrapped__)(
        stepping, SCHEMES[stepping.scheme], script, passes, timetable.exponential, has_jumps
    )


@lru_cache(512)
def _program(
    stepping: Stepping, scheme: Scheme, script: Script, passes: Passes, exponential: Steps, has_jumps: bool
) -> Program:
    fields = stepping.fields(script, len(passes))
    return record(lambda on: _make_passes(on, stepping, scheme, script, passes, exponential, has_jumps), fields)


def _make_passes(
    on: Workspace,
    stepping: Stepping,
    scheme: Scheme,
    script: Script,
    passes: Passes,
    exponential: Steps,
    has_jumps: bool,
) -> list[Field]:
    """Returns where each pass left its values and their time derivative."""
    registers, unclaimed, splitting = list(range(script.registers)), count(script.registers), stepping.splitting
    s = State(
        on,
        stepping.theta,
        stepping.iterations,
        has_jumps,
        value=UNUSED,
        next=next(unclaimed),
        rhs=UNUSED,
        jump=next(unclaimed),
        older_jump=next(unclaimed),
        previous=next(unclaimed) if stepping.needs_previous(script) else UNUSED,
        krylov=tuple(islice(unclaimed, KRYLOV_FIELDS * scheme.is_imex)),
    )
    multiplier = next(unclaimed) if splitting.projections else UNUSED
    results, step = [], script.amounts
    if exponential:  # More steps would change nothing, so one pass stands for all.
        s.rhs, first_row = next(unclaimed), step + sum(map(sum, passes)) + len(passes)

        def by_exponentials(period: int, _: range) -> None:
            for own in exponential[period]:
                take_step(s, own, first_row)

        _march(s, stepping, script, registers, passes[0], step, multiplier, by_exponentials)
        return [s.value, s.rhs] * len(passes)

    def by_scheme(period: int, steps: range) -> None:
        start = douglas_halves if script.periods[period].is_damped and not scheme.is_imex else scheme.start
        _take_steps(s, stepping, start, steps, multiplier)

    for number, counts in enumerate(passes, start=1):
        s.rhs, is_last = next(unclaimed), number == len(passes)
        for layer in range(script.layers):  # The last pass may use up the initial values.
            registers[layer] = layer if is_last else next(unclaimed)
            if not is_last:
                on.combine(registers[layer], ((ONE, layer),))
        relaxation = splitting.relaxation if is_last else splitting.coarse_relaxation
        s.source = () if multiplier == UNUSED else ((Weight(dt=relaxation), multiplier),)
        _march(s, stepping, script, registers, counts, step, multiplier, by_scheme)
        step += sum(counts) + 1
        results += [s.value, s.rhs]
    return results


def _march(
    s: State,
    stepping: Stepping,
    script: Script,
    registers: list[Field],
    counts: tuple[int, ...],
    step: int,
    multiplier: Field,
    cross_period: Callable[[int, range], None],
) -> None:
    """One pass, from this row of the clock. It leaves the value in `s.value`, and its time derivative in `s.rhs`."""
    scheme, of_multiplier, date, inner = SCHEMES[stepping.scheme], s.source, 0, script.confinement
    for number, ((moves, interval, _, layers), length) in enumerate(zip(script.periods, counts, strict=True)):
        s.on.interval = interval
        _make_moves(s, moves, registers, date)
        if multiplier != UNUSED and (moves or not number):
            s.on.combine(multiplier, ())
        s.source = of_multiplier + (() if script.source is None else ((DT, registers[script.source]),))
        for layer in range(layers or script.layers):
            s.value = registers[layer]
            if inner and layer in inner.layers:
                s.on.interval, s.confined = interval + inner.interval, (inner.remap, registers[inner.scratch])
            cross_period(number, range(step, step + length))
            registers[layer], s.on.interval, s.confined = s.value, interval, None
        step += length
        date = step - 1
    _make_moves(s, script.closing, registers, date)
    s.value, s.on.step = registers[0], step
    if multiplier == UNUSED:
        _update_jump(s)
        added = inner.correction if inner else script.source
        source = () if added is None else ((ONE, registers[added]),)
        s.on.combine(s.rhs, s.jumps(ONE) + source, s.value, whole=ONE)
    else:  # Beside an exercise boundary the operator would magnify gamma's error. The last step is short.
        s.on.combine(s.rhs, ((ONE, s.value), (MINUS_ONE, s.previous if scheme.needs_previous else s.next)))
        s.on.combine(s.rhs, ((Weight(lag=1.0), s.rhs),))


def _make_moves(s: State, moves: tuple[Move, ...], registers: list[Field], date: int) -> None:
    """`date` is the row of the clock that has the obstacle."""
    on = s.on
    for kind, target, source, number in moves:
        out, operand = registers[target], registers[source]
        on.step = number if kind in (SCALE, ADD) else date
        if kind == SCALE:
            on.combine(out, ((_AMOUNT, operand),))
        elif kind == ADD:
            on.combine(out, ((ONE, out), (_AMOUNT, operand)))
        elif kind == JUMP:
            s.value = operand
            _update_jump(s)
            on.combine(out, s.jumps(ONE))
        elif kind == ADD_DERIVATIVE:
            s.value = operand
            _update_jump(s)
            on.combine(out, ((ONE, out), *s.jumps(ONE)), operand, whole=ONE)
        elif kind == SWAP:
            registers[target], registers[source] = operand, out
        elif kind == REMAP and out != operand:
            on.remap(out, operand, number)
        else:  # These kernels cannot work in place.
            if kind == REMAP:
                on.remap(s.next, operand, number)
            elif kind == EXERCISE:
                on.maximum(s.next, operand)
            registers[target], s.next = s.next, out


def _take_steps(s: State, stepping: Stepping, start: Callable[[State], None], steps: range, multiplier: Field) -> None:
    """One period, on these rows of the clock. The scheme starts afresh."""
    scheme = SCHEMES[stepping.scheme]
    for step in steps:
        s.on.step = step
        if takes_jump(step - steps.start, stepping.splitting.jump_stride):
            _update_jump(s)
        _advance(s, stepping, start if step == steps.start else scheme.step, multiplier)
        if scheme.needs_previous:
            s.previous, s.value, s.next = s.value, s.next, s.previous
        else:
            s.value, s.next = s.next, s.value


def _update_jump(s: State) -> None:
    if s.has_jumps:
        s.jump, s.older_jump = s.older_jump, s.jump
        s.take_jump(s.jump, s.value)


def _advance(s: State, stepping: Stepping, step: Callable[[State], None], multiplier: Field) -> None:
    """One step; for American exercise, iterated Ikonen–Toivanen splitting round it."""
    if multiplier == UNUSED:
        step(s)
        return
    for _ in range(stepping.splitting.projections):
        step(s)
        s.on.project(s.next, multiplier, s.jump if s.has_jumps and stepping.carry_has_jumps else None)
