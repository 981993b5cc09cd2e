"""A round: any number of runs, solved at once on the cores and the card."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from .. import backends
from ..errors import BackendError
from ..planning.runs import Run, work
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

        works = [work(run) for run in runs]
        nodes = sum(run.resolution.nodes[0] + run.resolution.nodes[1] for run in runs)
        compiled.foresee(_UNCOMPILED_SET_UP * nodes + sum(works) / NUMPY_SPEED)
        try:
            self._solve(runs, works, deliver)
        except BackendError as error:
            backends.give_up_card(self.backend, error)
            left = [index for index, outcome in enumerate(outcomes) if outcome is None]
            if groups := [(backends.choose(self.backend), group) for group in by_shape(runs, left)]:
                solve_in_batches(runs, works, groups, self.stepping, self.workers, deliver)
        return outcomes

    def _solve(self, runs: Sequence[Run], works: Sequence[float], deliver: Deliver) -> None:
        batches, resident, card = place(runs, works, self.backend, self.stepping, self.workers)
        with ExitStack() as launches:
            if card and resident:
                from .launches import solving_on_card

                seconds = partial(launch_seconds, runs, works, card, self.stepping.dtype)
                launches.enter_context(
                    solving_on_card(runs, resident, card, self.stepping, self.workers, deliver, seconds)
                )
            if batches:
                solve_in_batches(runs, works, batches, self.stepping, self.workers, deliver)
        if card:
            card.release_pinned()
