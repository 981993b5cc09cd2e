"""Planning a claim: its frame, its first guess of the nodes, and the steps between its dates."""

import math
from dataclasses import replace
from statistics import median

import numpy as np

from ..contracts.claims import Claim
from ..contracts.contract import Contract
from ..contracts.timeline import Stop, stops_of
from ..curve import forwards
from ..model import averaged, mean_jump_return
from ..option import Option, payout_of
from ..space.default.records import Layout, Terms
from ..space.staged.grid import Blur, Focus, Line, Staging, foci_of
from ..support import records
from . import tuning
from .axes import AxisPlanner
from .layout import TRUNCATION_SHARE, choose_layouts
from .terms import terms_of


def _claim(contract: Contract) -> Claim:
    assert contract.claim is not None
    return contract.claim


def staged_terms(contract: Contract) -> Terms:
    """Those of a plain option in a flat market that reaches as far as the claim does."""
    claim, option, scale = _claim(contract), contract.option, contract.scale
    if claim.has_levels:
        grows = any(max(own.sign * own.a1, own.sign * own.a2) > 0 and not own.is_digital for own in claim.payouts)
        weights = [float(matters and spot > 0) for matters, spot in zip(contract.matters, contract.spot, strict=True)]
        payoff = (("basket-put", "basket-call"), ("put-on-min", "call-on-max"))[all(weights)][grows]
        option = Option(payoff=payoff, strike=1.0, maturity=option.maturity, weights=(weights[0], weights[1]))
    plain = replace(contract, option=option, model=averaged(contract.model, option.maturity), claim=None)
    if option is not contract.option:
        region = contract.region and tuple(
            (low / spot, high / spot) for (low, high), spot in zip(contract.region, contract.spot, strict=True)
        )
        plain, scale = replace(plain, spot=(1.0, 1.0), region=region), 1.0  # type: ignore[arg-type]
    terms, exercise = terms_of(replace(plain, scale=scale), swapped=False), contract.option.exercise
    return replace(terms, parity=False, early=exercise != "european", american=exercise == "american")


def plan_stages(contract: Contract, tol: float, fixed: bool) -> tuple[Terms, Layout, Staging]:
    """Without levels or dividends the frame and the grid are those of the plain option."""
    claim, stops, terms = _claim(contract), stops_of(contract), staged_terms(contract)
    has_steps = claim.has_steps
    drops = [sum(stop.drops[asset] for stop in stops) / (contract.spot[asset] or math.inf) for asset in (0, 1)]
    is_concave = terms.american and payout_of(contract.option).is_concave
    spread = min(max(terms.deviation1, terms.deviation2, tuning.NARROWEST_STEP), 1.0)
    stake = max(claim.most_cash / contract.scale, 1.0)

    def layout_for(upright: bool) -> Layout:
        layouts = records.blank(Layout, 1)
        # A step in the value is worth a kink of unit slope over its blur.
        records.array(layouts)["tol"] = tol * (tuning.STEP_TOLERANCE * spread / stake if has_steps else 1.0)
        choose_layouts(records.table([replace(terms, upright=upright)]), layouts, fixed or upright)
        (layout,) = records.records_of(Layout, layouts)
        truncation = layout.truncation if math.isinf(layout.truncation) else TRUNCATION_SHARE * tol
        return replace(layout, tol=tol, truncation=truncation)

    is_upright = claim.has_levels or (any(drops) and not is_concave)
    layout = layout_for(is_upright)
    if any(drops) and not is_upright:
        is_upright = not max(drops) < math.exp(-tuning.RIDGE_DROPS * layout.low1)
        layout = layout_for(upright=True) if is_upright else _widened_for_drops(layout, max(drops))
    foci: list[tuple[Focus, ...]] = [(), ()]
    is_still = [False, False]
    blurs: tuple[tuple[Blur, ...], ...] = ()
    if is_upright:
        axes = [AxisPlanner(contract, terms, layout, stops, asset) for asset in (0, 1)]
        # An American's value on a wall must not change with time.
        is_still = [axis.has_levels or (terms.american and any(any(own.walls) for own in axes)) for axis in axes]
        foci = [axis.fit(layout, still) for axis, still in zip(axes, is_still, strict=True)]
        blurs = tuple(axis.blurs(still) for axis, still in zip(axes, is_still, strict=True))
    elif has_steps:
        layout.nodes1, layout.nodes2 = tuning.DIGITAL_NODES * layout.nodes1, tuning.DIGITAL_NODES * layout.nodes2
    order = tuning.EARLY_ORDER if terms.early else tuning.WALLED_ORDER if layout.has_walls else tuning.DATED_ORDER
    order = tuning.CROSSED_RIDGE_ORDER if is_concave and is_upright else order
    damped = _damped(stops) if has_steps else (False,) * (len(stops) - 1)
    staging = Staging(
        stops, (foci[0], foci[1]), (is_still[0], is_still[1]), _share_steps(stops), damped, order, blurs, tol
    )
    if is_upright:
        layout.nodes1, layout.nodes2 = (_guess_nodes(layout, staging, axis, tol) for axis in (0, 1))
    return replace(terms, upright=is_upright), layout, staging


def _widened_for_drops(layout: Layout, drops: float) -> Layout:
    more = -math.log1p(-0.9 * drops * math.exp(tuning.RIDGE_DROPS * layout.low1))
    return replace(layout, low1=layout.low1 + 2 * more, low2=layout.low2 + more, high2=layout.high2 + more)


def _guess_nodes(layout: Layout, staging: Staging, axis: int, tol: float) -> float:
    low, high, moves = (
        (layout.low2, layout.high2, layout.nodes2) if axis else (layout.low1, layout.high1, layout.nodes1)
    )
    foci = foci_of(layout, staging, axis)
    length = sum(math.asinh((high - middle) / core) + math.asinh((low + middle) / core) for middle, core in foci)
    return moves and tuning.STAGED_NODES * length / math.sqrt(len(foci)) * (tuning.USUAL_TOLERANCE / tol) ** 0.25


def _share_steps(stops: list[Stop]) -> tuple[int, ...]:
    """Each stretch starts from a step or a kink, whose error hardly depends on how long it is."""
    lengths = -np.diff([stop.time for stop in stops])
    typical = max(median(lengths.tolist()), lengths.mean() / 4)
    steps = np.maximum((lengths / typical) ** tuning.STRETCH_POWER, 1.0)
    steps[-1] *= tuning.LAST_STRETCH if len(steps) > 2 else 1
    return tuple(np.round(steps).astype(int).tolist())


def _damped(stops: list[Stop]) -> tuple[bool, ...]:
    """After the payments, after a drop, and wherever the cells were made for a much shorter stretch."""
    lengths = -np.diff([stop.time for stop in stops])
    is_long = lengths > tuning.DAMPED_STRETCH * min(lengths[-1], median(lengths.tolist()))
    return tuple(stop is stops[0] or any(stop.drops) or own for stop, own in zip(stops, is_long.tolist(), strict=False))


def stable_equal_steps(contract: Contract, layout: Layout, staging: Staging, nodes: tuple[int, int]) -> float:
    """Over the whole life, for the drift that a still axis leaves to its differences; and for the discounting."""
    model, maturity = contract.model, contract.option.maturity
    times = staging.pillars
    rates = forwards(model.rate, times)
    needed = 2 * maturity * np.abs(rates).max()
    for asset in (0, 1):
        if staging.is_still[asset] and contract.matters[asset]:
            drift = (
                rates - forwards(model.dividend[asset], times) - model.jump_intensity * mean_jump_return(model, asset)
            )
            speed = np.abs(drift) + 1e-300
            cell = Line(layout, staging, asset, nodes[asset]).finest
            needed = max(
                needed,
                (maturity * speed / np.maximum(cell, 0.5 * forwards(model.sigma[asset], times, 2) / speed)).max(),
            )
    return float(needed)
