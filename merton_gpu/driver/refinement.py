"""Meeting a tolerance: solve on three levels, and refine until the price and then the Greeks are good enough.

Each round is `requests`, the solves and `judging`, on tables with a row for each job or run. Resolutions depend on the
product alone, so a price does not depend on its neighbours.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from .. import backends
from ..contracts.contract import Contract, Tolerance, wholes_of
from ..dispatch.outcomes import Fields, Round
from ..dispatch.rounds import Dispatcher, Solver
from ..planning.job import prepare
from ..planning.ladder import LEVELS
from ..planning.local import roughness_at_spot, unresolved_at_levels, unresolved_table
from ..planning.runs import Outcome, Run
from ..planning.solves import plan_runs
from ..quote import ErrorBudget
from ..space.default.readout import CELL, PROBES
from ..space.sampling import GAMMA, PRICE
from ..support import limits, records
from ..support.axes import PAIRS
from ..support.records import Table
from . import estimate, greeks
from .estimate import ROUNDING, Level
from .judging import MOST_LEVELS, Exercise, History, Next, Refinement, StopReason, judge
from .requests import GreekEffort, Limits, accept, request
from .richardson import in_time
from .solved import Solved, solved_by, units_of_jobs

_FEWEST_TO_OVERLAP = 64
"""With a card, so many parts are refined in halves: the host plans and judges one while the card solves the other."""
_UNKNOWN = ErrorBudget(space=math.inf)
_IS_EXERCISED = {Exercise.NOT_ASKED: None, Exercise.NOT_CLEARLY: False, Exercise.CLEARLY: True}
STOP_REASONS = {
    StopReason.NO_MEMORY: "there is not enough memory for {nodes} nodes",
    StopReason.OVERFLOW: "the prices on the grid overflow",
    StopReason.OUT_OF_REACH: "the prices can move further than the grid can reach",
    StopReason.SINGULAR_JUMPS: "the jumps lie too nearly on a line, with too little diffusion across it",
    StopReason.ROUNDING: "rounding errors are larger than that",
    StopReason.TOO_MANY_LEVELS: f"the error is still too large after {MOST_LEVELS} levels",
    StopReason.TOO_MANY_NODES: "it needs more than {limits.REFINED_NODES} nodes on an axis",
    StopReason.TOO_MANY_STEPS: "it needs more than {limits.STEPS} steps",
    StopReason.TOO_MUCH_WORK: "it needs more nodes and steps than the limit on work allows",
}


class Refinements:
    """Of some parts."""

    def __init__(
        self, contracts: Sequence[Contract], tol: Tolerance, solver: Solver, effort: GreekEffort = GreekEffort.FIRST
    ) -> None:
        self._solver, self._dtype, self._limits = solver, solver.stepping.dtype, Limits.now(effort)
        tolerances = [contract.tolerance(tol) / contract.scale for contract in contracts]
        self.jobs = prepare(contracts, tolerances, None, solver.by_exponentials, 2 * ROUNDING[self._dtype])
        self.states = records.blank(Refinement, len(contracts))
        self.states["estimate"]["errors"][:, PRICE] = math.inf
        self.states["tol"] = tolerances
        if given := {index: own.allowances for index, own in enumerate(contracts) if own.allowances is not None}:
            self.states["allowances"][list(given)], self.states["are_given"][list(given)] = list(given.values()), True
        for whole in wholes_of(contracts):
            self.states["later_parts"][whole.start] = len(whole) - 1
            self.states["weight"][whole.start : whole.stop] = [contracts[part].weight for part in whole]
        self.history = History(records.blank(Run, 0), records.blank(Level, 0), np.zeros(0))
        self._fields: dict[int, Fields] = {}

    def next_runs(self) -> Table[Run]:
        """There are none once every job has converged or has a reason to stop."""
        tables, rounds = self.jobs.tables, [records.blank(Run, 0)]
        while asking := int((self.states["next"] < Next.JUDGING.value).sum()):
            runs, accepted = records.blank(Run, LEVELS * asking), records.blank(Run, (LEVELS + 1) * asking)
            runs = plan_runs(
                tables, runs[: request(tables, self.states, self.history.runs, self._limits, runs)], self._dtype
            )
            rounds.append(accepted[: accept(tables, self.states, runs, self._limits, accepted)])
        return rounds[-1] if len(rounds) <= 2 else records.concatenated(rounds)

    def judge(self, solved: Round) -> None:
        (runs, levels, readings), (jobs, specification, *_) = self.history, self.jobs.tables
        new = History(solved.runs, self._levels_of(solved), solved.readings)
        if self.jobs.points is not None:  # The errors of early exercise oscillate, and do not cancel.
            cancel = ~specification.parameters["early"][solved.runs["job"]]
            new.readings[cancel, :, PROBES:] -= new.readings[cancel, :, PROBES : PROBES + 1]
        if first := len(runs):
            new = History(
                records.concatenated([runs, new.runs]),
                records.concatenated([levels, new.levels]),
                np.concatenate([readings, new.readings]),
            )
        self.history = new
        self._fields |= {first + index: fields for index, fields in solved.fields.items()}
        judge(
            self.states,
            jobs,
            specification.parameters,
            specification.layouts,
            new,
            first,
            estimate.FACTORS,
            ROUNDING[self._dtype],
        )

    def _levels_of(self, solved: Round) -> Table[Level]:
        """With what a local volatility adds to the errors of those that may be judged."""
        runs, levels = solved.runs, records.blank(Level, len(solved.runs))
        is_local = self.jobs.tables.jobs["inputs"]["claim"]["has_local_vol"][runs["job"]]
        is_judged = (runs["level"] >= LEVELS - 1) & (runs["outcome"] == Outcome.FINITE)
        for index in (is_local & is_judged).nonzero()[0].tolist():
            job, nodes, reading = runs["job"][index], runs["nodes"][index].tolist(), solved.readings[index, -1]
            contract, layout = self.jobs.contracts[job], self.jobs.tables.specification.layouts[job : job + 1]
            axes = range(len(contract.spot))
            error = sum(unresolved_at_levels(contract, k, layout, nodes[k]) for k in axes)
            if not contract.region:
                gammas = (reading[GAMMA + PAIRS.index((k, k))] for k in axes)
                at_spot = sum(unresolved_table(contract, k, reading[CELL], gamma) for k, gamma in enumerate(gammas))
                error = max(error, at_spot)
                levels["roughness"][index, axes] = [roughness_at_spot(contract, k, reading[CELL]) for k in axes]
            levels["unresolved_volatility"][index] = error
        return levels

    def solved(self) -> list[Solved]:
        states, found, units = self.states, self.states["estimate"], units_of_jobs(self.jobs)
        with np.errstate(all="ignore"):
            values, errors = found["values"] * units, found["errors"] * units
            budgets = found["budget"].copy().view((float, len(ErrorBudget._fields))) * units[:, :1]
        runs = self.history.runs if len(self.history.runs) else records.blank(Run, 1)
        solved = solved_by(self.jobs, runs, found["levels"], values, self._fields, self._solver.stepping.scheme)
        for one, row, budget, exercise in zip(
            solved, errors.tolist(), budgets.tolist(), states["exercise"].tolist(), strict=True
        ):
            one.error, one.greek_errors, one.budget = sum(budget), row, ErrorBudget(*budget)
            one.is_exercised = _IS_EXERCISED[exercise]
        if self.jobs.points is not None and len(self.history.runs):
            for one, contract, finest in zip(solved, self.jobs.contracts, found["levels"][:, -1], strict=True):
                one.values = contract.scale * in_time(self.history.readings[finest])[PROBES:][: len(contract.points)]
        is_met = found["errors"][:, PRICE] <= states["tol"]
        for job in (~(is_met & (states["excesses"] <= 1).all(axis=1))).nonzero()[0].tolist():
            solved[job] = self._in_doubt(solved[job], records.record_at(states, job), is_met[job])
        return solved

    def _in_doubt(self, solved: Solved, state: Refinement, is_met: bool) -> Solved:
        if not state.judged_levels:
            solved = Solved(None, backends.choose(self._solver.backend).name, method="")
        elif state.judged_levels < LEVELS and solved.levels:
            solved.greek_errors, solved.levels = Solved.greek_errors, (*solved.levels[:2], solved.levels[2][-1:])
        if not (math.isfinite(state.estimate.errors[PRICE]) or state.stop_reason == StopReason.OUT_OF_REACH):
            solved.error, solved.budget = math.inf, _UNKNOWN
        if not is_met:
            failed = self.history.runs["nodes"][state.failed_run] if state.stop_reason == StopReason.NO_MEMORY else ()
            solved.stop_reason = STOP_REASONS[state.stop_reason].format(
                nodes=" × ".join(str(count) for count in failed if count > 1), limits=limits
            )
        solved.doubts = greeks.in_doubt(state.excesses)
        return solved


def refine(
    contracts: Sequence[Contract],
    tol: Tolerance,
    solver: Solver,
    effort: GreekEffort = GreekEffort.FIRST,
    on_progress: Callable[[float], None] | None = None,
) -> list[Refinements]:
    """Until each contract has converged or has a reason to stop. They come in one or two pieces, in order."""
    half, pieces, waiting = len(contracts) // 2, [], deque[tuple[Refinements, Round]]()
    overlaps = len(contracts) >= _FEWEST_TO_OVERLAP and backends.card_for(solver.backend, 0.0, is_spent=False)
    if overlaps:
        half = next((whole.stop for whole in wholes_of(contracts) if half in whole), half)
    with Dispatcher(solver) as dispatcher:

        def start(piece: Refinements, parts: int) -> None:
            """Later rounds report no progress, but let the caller interrupt."""
            if len(runs := piece.next_runs()):
                report = (lambda count: on_progress(count * parts / len(runs))) if on_progress else None
                waiting.append((piece, dispatcher.start(piece.jobs, runs, report)))

        for parts in (contracts[:half], contracts[half:]) if overlaps else (contracts,):
            pieces.append(Refinements(parts, tol, solver, effort))
            start(pieces[-1], len(parts))
        while waiting:
            piece, round_ = waiting.popleft()
            piece.judge(dispatcher.finish(round_))
            start(piece, 0)
    return pieces
