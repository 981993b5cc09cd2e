"""Setting up a run that has a claim, and reading its outcome. Each has a shape of its own, and is a batch of one."""

import numpy as np

from ..planning.jobs import Run, orders_for
from ..space import sampling
from ..space.gridded import Gridded, probe_points
from ..space.staged import readout
from ..space.staged.assemble import Staged, assemble_staged
from .outcomes import EXERCISE_MARGIN, Outcome


def set_up_claim(run: Run, order: int) -> Staged:
    assert run.job.staging is not None
    return assemble_staged(run.job.contract, run.job.staging, orders_for([run]), order)


def read_claim(run: Run, staged: Staged, fields: np.ndarray, backend: str, dtype: str) -> Outcome:
    """`fields` is as for `read`."""
    contract, layout, frame = run.job.contract, run.job.layout, staged.frame
    whole = readout.with_walls(staged, fields.reshape(len(run.passes), 2, *staged.problem.initial.shape[1:]))
    if contract.region is None:
        readings = readout.read_spot(staged, layout, whole, EXERCISE_MARGIN[dtype])
        return Outcome(readings, backend, bool(np.isfinite(readings).all()))
    stencil = sampling.AMERICAN_STENCIL if run.job.terms.american else sampling.SMOOTH_STENCIL
    grid = Gridded(frame.nodes, contract.spot, layout.shear, frame.lines[1].ridge, stencil)
    points, walls = probe_points(contract, layout.probe1, layout.probe2, layout.shear), staged.claim.walls
    s1, s2 = (own.clip(low, high) for own, low, high in zip(points, walls.low, walls.high, strict=True))
    readings = np.array([grid.sample(values, s1, s2)[:, sampling.PRICE] for values in whole[:, 0]])
    return Outcome(readings, backend, bool(np.isfinite(whole[:, 0]).all()), whole[:, 0], grid)
