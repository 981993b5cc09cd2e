"""The tuned CPU back end."""

import numpy as np

from ...space.assembly import Assembly
from ...space.discretisation import Discretisation
from ..base import Workspace
from ..program import Launch, ProgramBackend
from .workspace import NumbaWorkspace, run_launch


class NumbaBackend(ProgramBackend):
    name = "numba"

    def workspace(self, problem: Discretisation, clock: np.ndarray, fields: int, dtype: str, threads: int) -> Workspace:
        return NumbaWorkspace(problem, clock, fields, dtype, threads)

    def run(self, assembly: Assembly, launch: Launch, dtype: str, threads: int) -> np.ndarray:
        return run_launch(assembly, launch, dtype, threads)
