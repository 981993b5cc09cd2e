"""A round: any number of runs, solved at once on the cores and the card."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from ..planning.runs import Run, work
from ..stepping.loop import Stepping
from ..support import compiled
from .batches import solve_in_batches
from .outcomes import Outcome
from .placement import place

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

    def solve(self, runs: Sequence[Run], on_solved: Callable[[int], None] | None = None) -> list[Outcome | None]:
        """The runs have equally many passes, and are all at a spot or all over a region.

        An outcome is None if even that run alone did not fit in memory.
        """
        outcomes: list[Outcome | None] = [None] * len(runs)

        def deliver(indices: Sequence[int], solved: Sequence[Outcome | None]) -> None:
            for index, outcome in zip(indices, solved, strict=True):
                outcomes[index] = outcome
            if on_solved:
                on_solved(len(indices))

        works = [work(run) for run in runs]
        nodes = sum(run.resolution.nodes[0] + run.resolution.nodes[1] for run in runs)
        compiled.foresee(_UNCOMPILED_SET_UP * nodes + sum(works) / NUMPY_SPEED)
        batches, resident, card = place(runs, works, self.backend, self.stepping, self.workers)
        with ExitStack() as launches:
            if card and resident:
                from .launches import solving_on_card

                launches.enter_context(solving_on_card(runs, resident, card, self.stepping, self.workers, deliver))
            if batches:
                solve_in_batches(runs, works, batches, self.stepping, self.workers, deliver)
        return outcomes
