"""Answering rounds with what the same runs gave before, so that refinement takes its course without their solves."""

from collections import deque
from typing import Any

import numpy as np

from merton_gpu.dispatch.outcomes import Round
from merton_gpu.planning.inputs import Inputs
from merton_gpu.planning.job import Jobs
from merton_gpu.planning.runs import Run
from merton_gpu.support import records
from merton_gpu.support.records import Table


def keys_of(jobs: Jobs, runs: Table[Run]) -> list[tuple[Any, ...]]:
    """They tell random contracts' runs apart, in any process and whatever else the round holds."""
    rows = records.taken(jobs.tables.jobs, runs["job"])
    columns = [
        *runs["nodes"].T,
        *(runs[name] for name in ("steps", "level", "projections", "by_exponentials", "is_adjoint")),
    ]
    inputs = map(records.struct_of(Inputs).unpack_from, records.array(rows).view(np.uint8).reshape(len(rows), -1))
    return list(zip(inputs, *(column.tolist() for column in (rows["zoom"], *columns)), strict=True))


class Answers(dict[tuple[Any, ...], deque[tuple[int, np.ndarray, Any]]]):
    """The outcome, the readings and any moments of each run. Those with one key, such as a note's under other tables,
    are given back in their order."""

    def record(self, solved: Round) -> Round:
        for index, key in enumerate(keys_of(solved.jobs, solved.runs)):
            answer = solved.runs["outcome"][index], solved.readings[index].copy(), solved.moments.get(index)
            self.setdefault(key, deque()).append(answer)
        return solved

    def replay(self, round_: Round) -> Round:
        for index, key in enumerate(keys_of(round_.jobs, round_.runs)):
            self[key].rotate(-1)
            round_.runs["outcome"][index], round_.readings[index], round_.moments[index] = self[key][-1]
        return round_
