"""One pass from maturity to today: a script's moves on each event date, and between them steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from ..backends.base import ONE, Field, Weight, Workspace
from .clock import takes_jump
from .exercise import NO_SPLITTING, Splitting
from .krylov import KRYLOV_FIELDS
from .schemes import DT, MINUS_ONE, SCHEMES, douglas_halves
from .script import ADD, ADD_DERIVATIVE, ALONG, EXERCISE, JUMP, MULTIPLY, PROBE, SCALE, SWAP, Move, Script
from .state import UNUSED, State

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


def first_state(
    on: Workspace, stepping: Stepping, script: Script, has_jumps: bool, unclaimed: Iterator[Field]
) -> tuple[State, Field]:
    """All but its `rhs`; and the field of the early-exercise multiplier."""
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
        krylov=tuple(islice(unclaimed, KRYLOV_FIELDS * SCHEMES[stepping.scheme].is_imex)),
        axes=script.axes,
    )
    return s, next(unclaimed) if stepping.splitting.projections else UNUSED


def march(
    s: State,
    script: Script,
    registers: list[Field],
    counts: tuple[int, ...],
    step: int,
    multiplier: Field,
    cross_period: Callable[[int, range], None],
) -> None:
    """One pass, from this row of the clock. It leaves the value in `s.value`."""
    of_multiplier, date, inner = s.source, 0, script.confinement
    for number, ((moves, interval, _, layers), length) in enumerate(zip(script.periods, counts, strict=True)):
        s.on.interval = interval
        _make_moves(s, moves, registers, date)
        if multiplier != UNUSED and (moves or not number):
            s.on.combine(multiplier, ())
        s.source = of_multiplier + (() if script.source is None else ((DT, registers[script.source]),))
        for layer in range(layers or script.layers):
            s.value = registers[layer]
            if inner and layer in inner.layers:
                s.on.interval, s.confined = interval + inner.interval, (inner.matrices, registers[inner.scratch])
            cross_period(number, range(step, step + length))
            registers[layer], s.on.interval, s.confined = s.value, interval, None
        step += length
        date = step - 1
    _make_moves(s, script.closing, registers, date)
    s.value, s.on.step = registers[0], step


def differentiate_in_time(s: State, stepping: Stepping, script: Script, registers: list[Field]) -> None:
    """After a pass, into `s.rhs`."""
    scheme, inner = SCHEMES[stepping.scheme], script.confinement
    if not stepping.splitting.projections:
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
    for kind, target, source, number, which in moves:
        out, operand = registers[target], registers[source]
        on.step = number if kind in (SCALE, ADD, MULTIPLY, PROBE) else date
        if kind == SCALE:
            on.combine(out, ((_AMOUNT, operand),))
        elif kind == ADD:
            on.combine(out, ((ONE, out), (_AMOUNT, operand)))
        elif kind == MULTIPLY:
            on.multiply(out, _AMOUNT, registers[which], operand)
        elif kind == PROBE:
            s.probe(which, _AMOUNT, out, operand)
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
        elif kind == ALONG and out != operand:
            on.along(out, operand, which, number)
        else:  # These kernels cannot work in place.
            if kind == ALONG:
                on.along(s.next, operand, which, number)
            elif kind == EXERCISE:
                on.maximum(s.next, operand)
            registers[target], s.next = s.next, out


def start_of(stepping: Stepping, script: Script, period: int) -> Callable[[State], None]:
    scheme = SCHEMES[stepping.scheme]
    return douglas_halves if script.periods[period].is_damped and not scheme.is_imex else scheme.start


def take_steps(
    s: State, stepping: Stepping, start: Callable[[State], None], steps: range, multiplier: Field
) -> Iterator[None]:
    """One period, on these rows of the clock, pausing after each. The scheme starts afresh."""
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
        yield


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
