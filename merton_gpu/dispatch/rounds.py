"""Rounds: any number of runs, solved at once on the cores and the card."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .. import backends
from ..errors import BackendError
from ..planning.job import Jobs
from ..planning.runs import Run
from ..stepping.march import Stepping
from ..support import compiled
from ..support.records import Table
from .batches import solve_in_batches
from .outcomes import Round
from .placement import Placement, place

if TYPE_CHECKING:
    from .launches import Launches

NUMPY_SPEED = 2e7
"""Node updates in a second."""
_UNCOMPILED_SET_UP = 2e-3
"""Seconds for each node along the axes."""

OnSolved = Callable[[int], None] | None


@dataclass(frozen=True)
class Solver:
    backend: str
    stepping: Stepping
    workers: int
    by_exponentials: bool = False
    """Whether refinement may use them in place of the scheme."""
    sharers: int = 1
    """How many solvers like this one work on the job side by side."""

    def solve(self, jobs: Jobs, runs: Table[Run], on_solved: OnSolved = None) -> Round:
        with Dispatcher(self) as dispatcher:
            return dispatcher.finish(dispatcher.start(jobs, runs, on_solved))


class Dispatcher(ExitStack):
    """Between the start of a round and its finish the card works on it, and the host is free for other rounds."""

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self._solver, self._placements, self._is_card_in_use = solver, dict[Round, Placement](), False
        self._launches: Launches | None = None

    def start(self, jobs: Jobs, runs: Table[Run], on_solved: OnSolved = None) -> Round:
        solver, round_ = self._solver, Round(jobs, runs, self._solver.stepping.dtype, on_solved)
        compiled.foresee(_UNCOMPILED_SET_UP * runs["nodes"].sum() + runs["work"].sum() / NUMPY_SPEED)
        with self._surviving_the_card():
            _, resident, card = self._placements[round_] = place(
                jobs, runs, solver.backend, solver.stepping, solver.workers * solver.sharers
            )
            if card and not self._is_card_in_use:
                self._is_card_in_use = True
                self.enter_context(card.in_use())
            if card and len(resident):
                if not self._launches:
                    from .launches import Launches

                    self._launches = Launches(card, solver.stepping, solver.workers, solver.sharers)
                    self.callback(self._launches.abandon)
                self._launches.start(round_, resident)
        return round_

    def finish(self, round_: Round) -> Round:
        solver, placement = self._solver, self._placements.pop(round_, None)
        with self._surviving_the_card():
            if placement and placement.batches:
                solve_in_batches(round_, placement.batches, solver.stepping, solver.workers)
            if self._launches:
                self._launches.finish(round_)
        if len(left := round_.unsolved()):
            solve_in_batches(round_, [(backends.choose(solver.backend), left)], solver.stepping, solver.workers)
        return round_

    @contextmanager
    def _surviving_the_card(self) -> Iterator[None]:
        """If it fails and was not asked for by name, what it leaves unsolved goes to the cores."""
        try:
            yield
        except BackendError as error:
            backends.give_up_card(self._solver.backend, error)
            self._placements.clear()
            if self._launches:
                self._launches.abandon()
