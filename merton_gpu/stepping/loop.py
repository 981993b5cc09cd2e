"""The time loop, on any back end: the passes of a level, by a scheme or by exponentials, or else their adjoint."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from ..backends.base import ONE, Backend, Field, Workspace
from ..backends.program import Program, record
from ..space.discretisation import Discretisation
from .adjoint import adjoint_of
from .clock import Passes, Timetable, clock_table
from .exponential import Steps, take_step
from .march import Stepping, differentiate_in_time, first_state, march, start_of, take_steps
from .schemes import SCHEMES, Scheme
from .script import Script

_MOST_STEPS_REMEMBERED = 2000


class _Loop(NamedTuple):
    """All that the calls depend on."""

    stepping: Stepping
    scheme: Scheme
    script: Script
    passes: Passes
    exponential: Steps
    has_jumps: bool
    delayed: tuple[int, ...] | None

    @classmethod
    def of(cls, stepping: Stepping, timetable: Timetable, has_jumps: bool) -> "_Loop":
        scheme, own = SCHEMES[stepping.scheme], timetable
        return cls(stepping, scheme, own.script, own.passes, own.exponential, has_jumps, own.delayed)

    def calls(self) -> tuple[Callable[[Workspace], list[Field]], int]:
        """What makes them and returns the wanted fields; and how many fields they use."""
        if self.delayed is None:
            return partial(_make_passes, self), self.stepping.fields(self.script, len(self.passes))
        adjoint = adjoint_of(self.stepping, self.script, self.passes, self.exponential, self.has_jumps, self.delayed)
        return adjoint.run, adjoint.fields


def integrate(
    backend: Backend, problem: Discretisation, stepping: Stepping, timetable: Timetable, threads: int = 1
) -> np.ndarray:
    """Solve once for each pass. The coefficients go up once, and results come down at the end.

    Returns (contracts, passes, 2, n1, n2): the values, and their time derivative. An adjoint's sums count as one pass.
    """
    obstacle, (batch, *nodes) = problem.obstacle, problem.initial.shape
    clock = clock_table(
        timetable, stepping.splitting.jump_stride, (obstacle.amounts, obstacle.growth) if obstacle else None
    )
    loop = _Loop.of(stepping, timetable, bool(problem.jumps))
    calls, fields = loop.calls()

    def work() -> np.ndarray:
        on = backend.workspace(problem, clock, fields, stepping.dtype, threads)
        wanted = on.replay(loop, partial(calls, on))
        results = np.empty((batch, len(wanted), *nodes))
        for number, field in enumerate(wanted):
            results[:, number] = on.download(field)
        return results

    return backend.perform(work).reshape(batch, len(loop.passes) if loop.delayed is None else 1, -1, *nodes)


def program_for(stepping: Stepping, timetable: Timetable, has_jumps: bool) -> Program:
    """What `integrate` does, for a back end that runs it without Python."""
    is_short = timetable.script.layers * sum(map(sum, timetable.passes)) <= _MOST_STEPS_REMEMBERED
    return (_program if is_short else _program.__wrapped__)(_Loop.of(stepping, timetable, has_jumps))


@lru_cache(512)
def _program(loop: _Loop) -> Program:
    return record(*loop.calls())


def _make_passes(loop: _Loop, on: Workspace) -> list[Field]:
    """Returns where each pass left its values and their time derivative."""
    stepping, _, script, passes, exponential, has_jumps, _ = loop
    registers, unclaimed = list(range(script.registers)), count(script.registers)
    s, multiplier = first_state(on, stepping, script, has_jumps, unclaimed)
    results, step = [], script.amounts
    if exponential:  # More steps would change nothing, so one pass stands for all.
        s.rhs, first_row = next(unclaimed), step + sum(map(sum, passes)) + len(passes)

        def by_exponentials(period: int, _: range) -> None:
            for own in exponential[period]:
                take_step(s, own, first_row)

        march(s, script, registers, passes[0], step, multiplier, by_exponentials)
        differentiate_in_time(s, stepping, script, registers)
        return [s.value, s.rhs] * len(passes)

    def by_scheme(period: int, steps: range) -> None:
        list(take_steps(s, stepping, start_of(stepping, script, period), steps, multiplier))

    for number, counts in enumerate(passes, start=1):
        s.rhs, is_last = next(unclaimed), number == len(passes)
        for layer in range(script.layers):  # The last pass may use up the initial values.
            registers[layer] = layer if is_last else next(unclaimed)
            if not is_last:
                on.combine(registers[layer], ((ONE, layer),))
        s.source = stepping.splitting.source(multiplier, is_last)
        march(s, script, registers, counts, step, multiplier, by_scheme)
        differentiate_in_time(s, stepping, script, registers)
        step += sum(counts) + 1
        results += [s.value, s.rhs]
    return results
