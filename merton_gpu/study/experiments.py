"""Which solves each experiment needs, and their errors on the region of interest."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from ..driver.routes import Progress, Settings
from ..errors import AccuracyWarning
from ..method import SCHEME_NAMES, Method
from ..pricing import solve
from ..reference.put_on_min import put_on_min_price
from ..stepping.schemes import SCHEMES
from .sets import PAYOFFS, SETS, ParameterSet

CNFI_3 = "cnfi (l = 3)"
WIDER = 4
"""The truncation experiment sets the paper's S_max beside one this many times as large."""


@dataclass(frozen=True)
class Sizes:
    temporal_m: int
    temporal_n: tuple[int, ...]
    reference_steps: int
    stiffness_m: tuple[int, ...]
    stiffness_n: tuple[int, ...]
    total_m: tuple[int, ...]
    algorithm_1_up_to: int
    """The total error uses Algorithm 1 up to this m, and the fast mesh beyond."""
    meshes_m: tuple[int, ...]
    truncation_m: tuple[int, ...] = (125, 250, 500)
    sets: tuple[ParameterSet, ...] = SETS
    schemes: tuple[str, ...] = SCHEME_NAMES
    """The experiments on truncation and on the meshes are of MCS2 alone, whatever these are."""


FULL = Sizes(
    150,
    (10, 20, 50, 100, 200, 500, 1000),
    3000,
    (75, 250),
    (50, 100, 200),
    (10, 20, 30, 50, 75, 100, 150, 250, 350, 500),
    50,
    (25, 50, 100),
)
QUICK = Sizes(40, (10, 20, 50, 100), 1500, (25, 50), (50, 100), (10, 20, 30, 50, 75, 100), 20, (20, 40))


@dataclass(frozen=True)
class Solve:
    parameters: ParameterSet
    payoff: str
    method: Method

    @property
    def cost(self) -> float:
        """Rough, for the progress bar and for starting the long solves first."""
        nodes, steps = self.method.nodes or 0, self.method.steps or 0
        per_node = 1000 if self.method.jump_mesh != "fast" else 10 if SCHEMES[self.method.scheme].is_imex else 1
        return steps * (per_node * nodes**2 + 50_000)


@dataclass(frozen=True)
class Trial:
    """A solve, against another on the same grid or else against Appendix B."""

    label: str
    n: int
    solve: Solve
    reference: Solve | None

    @property
    def cost(self) -> float:
        return self.solve.cost


@dataclass(frozen=True)
class Measured:
    payoff: str
    parameters: str
    scheme: str
    m: int
    n: int
    steps: int
    s_max: float
    jump_mesh: str
    against: str
    error: float


def _solve(parameters: ParameterSet, payoff: str, label: str, m: int, n: int, jump_mesh: str = "fast") -> Solve:
    """The paper's N′ gives every scheme 2N jump products."""
    scheme, iterations = ("cnfi", 3) if label == CNFI_3 else (label, 2)
    steps = math.ceil(2 * n / (3 if label == CNFI_3 else SCHEMES[scheme].jump_products))
    s_max = parameters.s_max(payoff)
    method = Method.paper(scheme=scheme, nodes=m, steps=steps, s_max=s_max, iterations=iterations, jump_mesh=jump_mesh)
    return Solve(parameters, payoff, method)


def _in_time(sizes: Sizes, ms: tuple[int, ...], ns: tuple[int, ...], labels: tuple[str, ...]) -> list[Trial]:
    return [
        Trial(
            label,
            n,
            _solve(parameters, payoff, label, m, n),
            _solve(parameters, payoff, "mcs2", m, sizes.reference_steps // 2),
        )
        for payoff in PAYOFFS
        for parameters in sizes.sets
        for m in ms
        for label in labels
        for n in ns
    ]


def _total(sizes: Sizes) -> list[Trial]:
    trials = []
    for parameters in sizes.sets:
        for label in sizes.schemes:
            for m in sizes.total_m:
                n, mesh = math.ceil(m / 3), "algorithm-1" if m <= sizes.algorithm_1_up_to else "fast"
                trials.append(Trial(label, n, _solve(parameters, "put-on-min", label, m, n, mesh), None))
    return trials


def _truncation(sizes: Sizes) -> list[Trial]:
    trials = []
    for parameters in sizes.sets:
        for factor in (1, WIDER):
            wider = replace(parameters, reach=(factor * parameters.reach[0], factor * parameters.reach[1]))
            for m in sizes.truncation_m:
                n = math.ceil(m / 3)
                trials.append(Trial("mcs2", n, _solve(wider, "put-on-min", "mcs2", m, n), None))
    return trials


def _meshes(sizes: Sizes) -> list[Trial]:
    trials = []
    for parameters in sizes.sets:
        for m in sizes.meshes_m:
            n = math.ceil(m / 3)
            fast, fine = (_solve(parameters, "put-on-min", "mcs2", m, n, mesh) for mesh in ("fast", "algorithm-1"))
            trials += [Trial("mcs2", n, fine, None), Trial("mcs2", n, fast, None), Trial("mcs2", n, fast, fine)]
    return trials


PLANS: dict[str, Callable[[Sizes], list[Trial]]] = {
    "temporal": lambda sizes: _in_time(
        sizes,
        (sizes.temporal_m,),
        sizes.temporal_n,
        (*sizes.schemes, *[CNFI_3] * ({"cnfi", "mcs2"} <= set(sizes.schemes))),
    ),
    "stiffness": lambda sizes: _in_time(sizes, sizes.stiffness_m, sizes.stiffness_n, sizes.schemes),
    "total": _total,
    "truncation": _truncation,
    "meshes": _meshes,
}


def _region_of_interest(one: Solve, settings: Settings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    parameters = one.parameters
    surface = solve(
        parameters.option(one.payoff), parameters.model, method=one.method, backend=settings.backend, workers=1
    )
    low, high = parameters.region[0]
    rows, columns = ((low < s) & (s < high) for s in (surface.s1, surface.s2))
    return surface.s1[rows, None], surface.s2[columns], surface.values[np.ix_(rows, columns)]


def measure(trials: list[Trial], settings: Settings, progress: Progress | None = None) -> list[Measured]:
    costs = {trial.reference: 0.0 for trial in trials if trial.reference}
    for trial in trials:
        costs[trial.solve] = costs.get(trial.solve, 0.0) + trial.cost

    def run(one: Solve) -> tuple[Solve, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        result = _region_of_interest(one, settings)
        if progress:
            progress(costs[one])
        return one, result

    pool = ThreadPoolExecutor(settings.solver.workers)
    try:
        # The coarsest grids undersample the jump density, and their errors are what is measured.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            solved = dict(pool.map(run, sorted(costs, key=lambda one: -one.cost)))
    finally:
        pool.shutdown(cancel_futures=True)

    measured = []
    for trial in trials:
        parameters, method, (s1, s2, values) = trial.solve.parameters, trial.solve.method, solved[trial.solve]
        if trial.reference:
            other = trial.reference.method
            against, exact = f"{other.scheme}, {other.steps} steps, {other.jump_mesh}", solved[trial.reference][2]
        else:
            against = "formula"
            exact = put_on_min_price(parameters.model, parameters.strike, parameters.maturity, s1, s2)
        case = trial.solve.payoff, parameters.name, trial.label
        error = float(np.abs(values - exact).max())
        m, steps, s_max = method.nodes or 0, method.steps or 0, method.s_max or 0.0
        measured.append(Measured(*case, m, trial.n, steps, s_max, method.jump_mesh, against, error))
    return measured
