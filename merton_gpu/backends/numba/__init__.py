"""The tuned CPU back end."""

import numpy as np

from ...space.discretisation import Discretisation
from ..base import Backend, Workspace
from .workspace import NumbaWorkspace


class NumbaBackend(Backend):
    name = "numba"

    def workspace(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> Workspace:
        return NumbaWorkspace(problem, clock, fields, dtype, threads)
