"""Orders of convergence, and the paper's claims checked against the measurements."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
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


def _schemes_in(errors: list[Measured]) -> list[str]:
    return [scheme for (scheme,) in grouped(errors, "scheme") if scheme in SCHEME_NAMES]


def _verdict(claim: str, exceptions: list[str]) -> str:
    return f"NOT REPRODUCED: {claim}. Exceptions: {'; '.join(exceptions)}." if exceptions else f"Reproduced: {claim}."


def _order_table(title: str, claim: str, errors: list[Measured]) -> Summary:
    orders = _orders_in_time(errors)
    schemes = _schemes_in(errors)
    rows = [[*map(str, case), *(f"{own[scheme]:.2f}" for scheme in schemes)] for case, own in orders.items()]
    exceptions = [
        f"{scheme} has {own[scheme]:.2f} for {case[0]}, {case[1]}, m = {case[2]}"
        for case, own in orders.items()
        for scheme in schemes
        if abs(own[scheme] - SCHEMES[scheme].order) > _ORDER_SLACK
    ]
    return Summary(title, ["payoff", "set", "m", *schemes], rows, [_verdict(claim, exceptions)])


def temporal(errors: list[Measured]) -> Summary:
    claim = f"the temporal order is 1 for CNFE and 2 for the rest, within {_ORDER_SLACK}"
    summary = _order_table("Temporal orders (fast jump mesh)", claim, errors)
    rising = [
        f"{scheme} for {payoff}, {name}"
        for (payoff, name, scheme), own in grouped(errors, "payoff", "parameters", "scheme").items()
        if scheme != CNFI_3 and any(later.error >= earlier.error for earlier, later in pairwise(own))
    ]
    summary.findings.append(_verdict("every temporal error falls steadily as N grows", rising))
    cases = {
        f"{payoff}, {name}": {error.scheme: error.error for error in group if error.n == group[-1].n}
        for (payoff, name), group in grouped(_fitted(errors), "payoff", "parameters").items()
    }
    summary.findings.extend(_rankings(cases, _schemes_in(errors)))
    return summary


def _rankings(cases: dict[str, dict[str, float]], schemes: list[str]) -> Iterator[str]:
    """Of the paper's claims on which scheme is best, those that these errors can test."""
    among = "" if len(schemes) == len(SCHEME_NAMES) else f", among {', '.join(map(str.upper, schemes))},"
    if "mcs2" in schemes and (others := [scheme for scheme in schemes if scheme != "mcs2"]):
        rivals = {case: min(others, key=own.__getitem__) for case, own in cases.items()}
        leads = {case: own[rivals[case]] / own["mcs2"] for case, own in cases.items()}
        lead = f"the next best has {min(leads.values()):.2f} to {max(leads.values()):.2f} times its error"
        yield _verdict(
            f"MCS2 has{among} the smallest error constant in all {len(cases)} cases ({lead})",
            [f"{rivals[case]} has {own:.2f} of its error for {case}" for case, own in leads.items() if own < 1],
        )
    two_step, one_step = ([scheme for scheme in kind if scheme in schemes] for kind in (_TWO_STEP, _ONE_STEP))
    if two_step and one_step and (third := {case: own for case, own in cases.items() if case.endswith("Set 3")}):
        yield _verdict(
            f"on Set 3{among} every two-step scheme beats every one-step scheme",
            [case for case, own in third.items() if max(own[s] for s in two_step) > min(own[s] for s in one_step)],
        )
    if shares := {case: own[CNFI_3] / own["mcs2"] for case, own in cases.items() if CNFI_3 in own}:
        yield _verdict(
            "CNFI with three iterations, at equal work, does not displace MCS2",
            [f"it has {own:.2f} of the error of MCS2 for {case}" for case, own in shares.items() if own < 1],
        )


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
        ["payoff", "set", *_schemes_in(errors)],
        rows,
        [_verdict(claim, exceptions)] * (_schemes_in(errors) != ["cnfe"]),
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
