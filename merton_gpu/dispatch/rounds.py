"""A round: any number of runs, solved at once on the cores and the card."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from .. import backends
from ..errors import BackendError
from ..planning.runs import Run
from ..stepping.march import Stepping
from ..support import compiled
from .batches import Deliver, by_shape, solve_in_batches
from .outcomes import Outcome
from .placement import launch_seconds, place

NUMPY_SPEED = 2e7
"""Node updates in a second."""
_UNCOMPILED_SET_UP = 2e-3
"""Seconds for each node along the two axes."""


@dataclass(frozen=True)
class Solver:
    backend: str
    stepping: Stepping
    workers: int
    by_exponentials: bool = False
    """Whether refinement may use them in place of the scheme."""
    sharers: int = 1
    """How many solvers like this one work on the job side by side."""

    def solve(self, runs: Sequence[Run], on_solved: Callable[[int], None] | None = None) -> list[Outcome | None]:
        """The runs have equally many passes, and are all at a spot, all over a region or all adjoints.

        An outcome is None if even that run alone did not fit in memory.
        """
        outcomes: list[Outcome | None] = [None] * len(runs)

        def deliver(indices: Sequence[int], solved: Sequence[Outcome | None]) -> None:
            for index, outcome in zip(indices, solved, strict=True):
                outcomes[index] = outcome
            if on_solved:
                on_solved(len(indices))

        compiled.foresee(sum([_UNCOMPILED_SET_UP * sum(run.resolution.nodes) + run.work / NUMPY_SPEED for run in runs]))
        try:
            self._solve(runs, deliver)
        except BackendError as error:
            backends.give_up_card(self.backend, error)
            left = [index for index, outcome in enumerate(outcomes) if outcome is None]
            if groups := [(backends.choose(self.backend), group) for group in by_shape(runs, left)]:
                solve_in_batches(runs, groups, self.stepping, self.workers, deliver)
        return outcomes

    def _solve(self, runs: Sequence[Run], deliver: Deliver) -> None:
        batches, resident, card = place(runs, self.backend, self.stepping, self.workers * self.sharers)
        with ExitStack() as launches:
            if card:
                launches.enter_context(card.in_use())
            if card and resident:
                from .launches import solving_on_card

                seconds = partial(launch_seconds, card, self.stepping.dtype)
                launches.enter_context(
                    solving_on_card(runs, resident, card, self.stepping, self.workers, deliver, seconds)
                )
            if batches:
                solve_in_batches(runs, batches, self.stepping, self.workers, deliver)
