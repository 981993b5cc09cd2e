"""The time loop, on any back end: the passes of a level, by a scheme or by exponentials, or else their adjoint."""

import threading
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from ..backends.base import CLOCK_COLUMNS, ONE, Backend, Field, Workspace
from ..backends.program import Program, ProgramBackend, linked, record
from ..space.assembly import Assembly, batch_of
from ..support import records
from ..support.axes import field_shape
from .adjoint import adjoint_of
from .clock import Passes
from .exponential import Steps, leave_gap, take_step
from .march import Stepping, differentiate_in_time, first_state, march, start_of, take_steps
from .schemes import SCHEMES
from .script import Script

_BYTES_OF_A_PROGRAM, _BYTES_OF_ALL = 2**22, 2**26


class Loop(NamedTuple):
    """All that the calls depend on."""

    stepping: Stepping
    script: Script
    passes: Passes
    has_jumps: bool
    exponentials: Steps | None = None
    """If it is stepped by them, in one pass. With no steps, its program has a gap for those of each period."""
    is_adjoint: bool = False

    def calls(self) -> tuple[Callable[[Workspace], list[Field]], int]:
        """What makes them and returns the wanted fields; and how many fields they use."""
        if not self.is_adjoint:
            return partial(_make_passes, self), self.stepping.fields(self.script, len(self.passes))
        adjoint = adjoint_of(self.stepping, self.script, self.passes, self.exponentials or (), self.has_jumps)
        return adjoint.run, adjoint.fields


def runs_programs(backend: Backend, stepping: Stepping) -> bool:
    """A scheme that reads its residual back cannot be recorded."""
    return isinstance(backend, ProgramBackend) and not SCHEMES[stepping.scheme].is_imex


def integrate(backend: Backend, assembly: Assembly, loop: Loop, clocks: np.ndarray, threads: int = 1) -> np.ndarray:
    """Solves of one shape, whose clocks lie end to end. The coefficients go up once, and results come down at the end.

    They are flat: for each solve and each pass, the window of the values and that of their time derivative; or else
    the sums of the adjoint.
    """
    places, dtype = assembly.places, loop.stepping.dtype
    if isinstance(backend, ProgramBackend) and runs_programs(backend, loop.stepping):
        solves = np.arange(len(places))
        launch = linked([program_for(loop)], 0 * solves, places, clocks, solves * (len(clocks) // len(places)))
        return backend.run(assembly, launch, dtype, threads)
    (calls, fields), clock = loop.calls(), clocks.reshape(len(places), -1, CLOCK_COLUMNS).swapaxes(0, 1)

    def work() -> np.ndarray:
        on = backend.workspace(batch_of(assembly), clock, fields, dtype, threads)
        return np.stack([on.download(field) for field in calls(on)], axis=1, dtype=float)

    axes = places["axes"][:, field_shape(range(loop.script.axes))]
    starts, ends = axes["window"].tolist(), (axes["window"] + axes["window_count"]).tolist()
    windows = zip(backend.perform(work), starts, ends, strict=True)
    return np.concatenate([whole[:, *map(slice, start, end)].ravel() for whole, start, end in windows])


class _Programs(dict[object, Program]):
    """On a small grid, recording the calls takes longer than running them."""

    _bytes, _keeping = 0, threading.Lock()

    def keep(self, key: object, program: Program) -> Program:
        size = sum(records.array(table).nbytes for table in program.code)
        with self._keeping:
            if self._bytes + size > _BYTES_OF_ALL:
                self.clear()
                self._bytes = 0
            if size <= _BYTES_OF_A_PROGRAM:
                self[key], self._bytes = program, self._bytes + size
        return program


_programs = _Programs()


def program_for(loop: Loop) -> Program:
    key = loop, SCHEMES[loop.stepping.scheme]
    return _programs.get(key) or _programs.keep(key, record(*loop.calls()))


def _make_passes(loop: Loop, on: Workspace) -> list[Field]:
    """Returns where each pass left its values and their time derivative."""
    stepping, script, passes, has_jumps, exponentials, _ = loop
    registers, unclaimed = list(range(script.registers)), count(script.registers)
    s, multiplier = first_state(on, stepping, script, has_jumps, unclaimed)
    results, step = [], script.amounts

    def by_exponentials(period: int, _: range) -> None:
        if not exponentials:
            leave_gap(s, period)
        for own in exponentials[period] if exponentials else ():
            take_step(s, own, script.amounts + len(script.periods) + 1)

    def by_scheme(period: int, steps: range) -> None:
        list(take_steps(s, stepping, start_of(stepping, script, period), steps, multiplier))

    for number, counts in enumerate(passes, start=1):
        s.rhs, is_last = next(unclaimed), number == len(passes)
        for layer in range(script.layers):  # The last pass may use up the initial values.
            registers[layer] = layer if is_last else next(unclaimed)
            if not is_last:
                on.combine(registers[layer], ((ONE, layer),))
        s.source = stepping.splitting.source(multiplier, is_last)
        march(s, script, registers, counts, step, multiplier, by_scheme if exponentials is None else by_exponentials)
        differentiate_in_time(s, stepping, script, registers)
        step += sum(counts) + 1
        results += [s.value, s.rhs]
    return results
