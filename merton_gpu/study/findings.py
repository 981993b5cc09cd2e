"""Orders of convergence, and the paper's claims checked against the measurements."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..method import SCHEME_NAMES
from ..stepping.schemes import SCHEMES
from .experiments import CNFI_3, WIDER, Measured

# Below, the errors are not yet asymptotic; above, the reference's own error bends the line.
_FITTED_N = (50, 200)
_FITTED_FROM_M = 50
_ORDER_SLACK = 0.2
_TWO_STEP, _ONE_STEP = ("cnab", "mcs2", "sc2a"), ("cnfe", "cnfi", "ietr", "mcs")


class Summary(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    findings: list[str]


def grouped(errors: Iterable[Measured], *fields: str) -> dict[tuple[Any, ...], list[Measured]]:
    groups = defaultdict(list)
    for error in errors:
        groups[tuple(getattr(error, field) for field in fields)].append(error)
    return dict(groups)


def _slope(sizes: list[int], errors: list[float]) -> float:
    return -float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def _fitted(errors: list[Measured]) -> list[Measured]:
    return [error for error in errors if _FITTED_N[0] <= error.n <= _FITTED_N[1]]


def _orders_in_time(errors: list[Measured]) -> dict[tuple[Any, ...], dict[str, float]]:
    return {
        case: {
            scheme: _slope([e.n for e in own], [e.error for e in own])
            for (scheme,), own in grouped(group, "scheme").items()
        }
        for case, group in grouped(_fitted(errors), "payoff", "parameters", "m").items()
    }


def _verdict(claim: str, exceptions: list[str]) -> str:
    return f"NOT REPRODUCED: {claim}. Exceptions: {'; '.join(exceptions)}." if exceptions else f"Reproduced: {claim}."


def _order_table(title: str, claim: str, errors: list[Measured]) -> Summary:
    orders = _orders_in_time(errors)
    rows = [[*map(str, case), *(f"{own[scheme]:.2f}" for scheme in SCHEME_NAMES)] for case, own in orders.items()]
    exceptions = [
        f"{scheme} has {own[scheme]:.2f} for {case[0]}, {case[1]}, m = {case[2]}"
        for case, own in orders.items()
        for scheme in SCHEME_NAMES
        if abs(own[scheme] - SCHEMES[scheme].order) > _ORDER_SLACK
    ]
    return Summary(title, ["payoff", "set", "m", *SCHEME_NAMES], rows, [_verdict(claim, exceptions)])


def temporal(errors: list[Measured]) -> Summary:
    claim = f"the temporal order is 1 for CNFE and 2 for the rest, within {_ORDER_SLACK}"
    summary = _order_table("Temporal orders (fast jump mesh)", claim, errors)
    rising = [
        f"{scheme} for {payoff}, {name}"
        for (payoff, name, scheme), own in grouped(errors, "payoff", "parameters", "scheme").items()
        if scheme != CNFI_3 and any(later.error >= earlier.error for earlier, later in pairwise(own))
    ]
    not_best, not_ahead, better_with_3, leads = [], [], [], []
    for (payoff, name), group in grouped(_fitted(errors), "payoff", "parameters").items():
        last = {error.scheme: error.error for error in group if error.n == group[-1].n}
        three_iterations = last.pop(CNFI_3)
        rival = min((scheme for scheme in last if scheme != "mcs2"), key=last.__getitem__)
        leads.append(last[rival] / last["mcs2"])
        if last[rival] < last["mcs2"]:
            not_best.append(f"{rival} has {last[rival] / last['mcs2']:.2f} of its error for {payoff}, {name}")
        if name == "Set 3" and max(last[s] for s in _TWO_STEP) > min(last[s] for s in _ONE_STEP):
            not_ahead.append(payoff)
        if three_iterations < last["mcs2"]:
            better_with_3.append(
                f"it has {three_iterations / last['mcs2']:.2f} of the error of MCS2 for {payoff}, {name}"
            )
    lead = f"the next best has {min(leads):.2f} to {max(leads):.2f} times its error"
    summary.findings.extend([
        _verdict("every temporal error falls steadily as N grows", rising),
        _verdict(f"MCS2 has the smallest error constant in all six cases ({lead})", not_best),
        _verdict("on Set 3 every two-step scheme beats every one-step scheme", not_ahead),
        _verdict("CNFI with three iterations, at equal work, does not displace MCS2", better_with_3),
    ])  # fmt: skip
    return summary


def stiffness(errors: list[Measured]) -> Summary:
    sizes = " and ".join(str(m) for (m,) in grouped(errors, "m"))
    return _order_table(
        "Temporal orders on other grids (fast jump mesh)", f"those orders hold for m = {sizes} too", errors
    )


def total(errors: list[Measured]) -> Summary:
    rows, exceptions = [], []
    fitted = [error for error in errors if error.m >= _FITTED_FROM_M and error.jump_mesh == "fast"]
    for (payoff, name), group in grouped(fitted, "payoff", "parameters").items():
        orders = {
            scheme: _slope([e.m for e in own], [e.error for e in own])
            for (scheme,), own in grouped(group, "scheme").items()
        }
        rows.append([payoff, name, *(f"{order:.2f}" for order in orders.values())])
        exceptions += [
            f"{scheme} has {order:.2f} for {name}"
            for scheme, order in orders.items()
            if scheme != "cnfe" and abs(order - 2) > _ORDER_SLACK
        ]
    span = f"from m = {min(error.m for error in fitted)} to {max(error.m for error in fitted)}"
    claim = f"{span} the total error is of second order, within {_ORDER_SLACK}, for all schemes but CNFE"
    return Summary(
        "Orders of the total error (fast jump mesh)",
        ["payoff", "set", *SCHEME_NAMES],
        rows,
        [_verdict(claim, exceptions)],
    )


def truncation(errors: list[Measured]) -> Summary:
    """Tells a floor in the total error that is due to S_max from a loss of order."""
    rows, widest = [], {}
    for (payoff, name, s_max), own in grouped(errors, "payoff", "parameters", "s_max").items():
        order = widest[name] = _slope([e.m for e in own], [e.error for e in own])
        rows.append([payoff, name, f"{s_max:g}", *(f"{e.error:.2e}" for e in own), f"{order:.2f}"])
    header = ["payoff", "set", "S_max", *(f"m = {m}" for (m,) in grouped(errors, "m")), "order"]
    exceptions = [f"{name} has {order:.2f}" for name, order in widest.items() if abs(order - 2) > _ORDER_SLACK]
    claim = f"on fine grids with {WIDER} times the paper's S_max, the total error of MCS2 is of second order"
    return Summary("Total error and S_max (MCS2, fast jump mesh)", header, rows, [_verdict(claim, exceptions)])


def meshes(errors: list[Measured]) -> Summary:
    groups = grouped(errors, "payoff", "parameters", "m")
    rows = [[*map(str, case), *(f"{error.error:.2e}" for error in own)] for case, own in groups.items()]
    share = max(apart.error / fine.error for fine, _, apart in groups.values())
    header = ["payoff", "set", "m", "error, Algorithm 1", "error, fast mesh", "their difference"]
    finding = f"Measured: the fast mesh differs from Algorithm 1 by at most {share:.0%} of the latter's total error."
    return Summary("The two jump meshes (MCS2)", header, rows, [finding])


SUMMARIES: dict[str, Callable[[list[Measured]], Summary]] = {
    "temporal": temporal,
    "stiffness": stiffness,
    "total": total,
    "truncation": truncation,
    "meshes": meshes,
}
