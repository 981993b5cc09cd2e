"""Answering rounds with what the same runs gave before, so that refinement takes its course without their solves."""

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
    columns = [*runs["nodes"].T, *(runs[name] for name in ("steps", "level", "projections", "by_exponentials"))]
    inputs = map(records.struct_of(Inputs).unpack_from, records.array(rows).view(np.uint8).reshape(len(rows), -1))
    return list(zip(inputs, *(column.tolist() for column in (rows["zoom"], *columns)), strict=True))


class Answers(dict[tuple[Any, ...], tuple[int, np.ndarray]]):
    """The outcome and the readings of runs at a spot."""

    def record(self, solved: Round) -> Round:
        answers = zip(solved.runs["outcome"].tolist(), solved.readings, strict=True)
        self.update(zip(keys_of(solved.jobs, solved.runs), answers, strict=True))
        return solved

    def replay(self, round_: Round) -> Round:
        answers = map(self.__getitem__, keys_of(round_.jobs, round_.runs))
        round_.runs["outcome"], round_.readings[:] = zip(*answers, strict=True)
        return round_
