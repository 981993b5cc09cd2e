"""What a claim pays at maturity, averaged against the cubic cardinal function.

Given the first price it is linear in the second between a few breaks, which `cuts` take exactly. The average over
the first price is by Gauss, on pieces that end at its own breaks.
"""

import numpy as np

from ...contracts.claims import Payment, at_maturity
from ...support.checks import Pair
from ..default.interpolant import GAUSS_POINTS, GAUSS_WEIGHTS
from . import cuts
from .frame import Frame

_NO_LENGTH = 1e-9


def averaged_payments(payments: tuple[Payment, ...], frame: Frame, drops: Pair) -> np.ndarray:
    """On every node, in money. The prices first drop by `drops`."""
    values = np.zeros((frame.lines[0].count, frame.lines[1].count))
    for amount, box, _ in (own for own in payments if own.amount and not own.payout):  # A product of two steps.
        before, sides = box.before(drops), []
        for asset, unit in enumerate(frame.units(frame.maturity)):
            low, high = (
                cuts.step(frame.position(asset, level, unit), frame.lines[asset].count)
                for level in (before.low[asset], before.high[asset])
            )
            sides.append(low - high if unit else np.full_like(low, box.holds_along(asset, 0.0)))
        values += amount * np.outer(*sides)
    payments = tuple(own for own in payments if own.payout)
    return values + _averaged_payouts(payments, frame, drops) if payments else values


def _averaged_payouts(payments: tuple[Payment, ...], frame: Frame, drops: Pair) -> np.ndarray:
    (line1, line2), (unit1, unit2), shear = frame.lines, frame.units(frame.maturity), frame.shear
    payouts, z2 = {own.payout for own in payments if own.payout}, np.exp(line2.with_ghosts)
    levels1, levels2 = ({level for own in payments for level in own.box.levels(asset)} for asset in (0, 1))

    breaks1 = drops[0] + np.array([0.0, *levels1, *(level for own in payouts for level in own.levels(0))])
    inside = line1.position(np.log(breaks1[breaks1 * unit1 > 0] / unit1))
    ends = np.union1d(np.arange(-2.0, line1.count + 2), inside.clip(-2, line1.count + 1))
    points = (ends[:-1, None] + np.diff(ends)[:, None] * GAUSS_POINTS).ravel()
    rows = np.floor(points).astype(int)[:, None] + cuts.STENCIL
    weights = cuts.cardinal(points[:, None] - rows) * np.outer(np.diff(ends), GAUSS_WEIGHTS).reshape(-1, 1)
    x1 = line1.coordinate(points)
    s1, per_z2 = np.maximum(unit1 * np.exp(x1) - drops[0], 0.0), unit2 * np.exp(shear * x1)

    breaks2 = [0.0, *levels2, *(level for own in payouts for level in own.breaks2(s1))]
    edges = np.column_stack([(level + drops[1]) / (per_z2 + 1e-300) for level in breaks2]).clip(z2[0], z2[-1])
    edges = np.column_stack([np.full_like(s1, z2[0]), np.sort(edges), np.full_like(s1, z2[-1])])
    starts, lengths = edges[:, :-1], np.minimum(np.diff(edges), 1 + edges[:, :-1])
    samples = per_z2[:, None] * (starts + np.multiply.outer((0.25, 0.75), lengths)) - drops[1]
    near, far = at_maturity(payments, s1[:, None], np.maximum(samples, 0.0))
    slopes = np.where(lengths > _NO_LENGTH * starts, far - near, 0.0) / (0.5 * lengths + 1e-300)
    heights, slopes = np.diff([near - slopes * (starts + 0.25 * lengths), slopes], prepend=0.0)

    def averaged(columns: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Sums what each point puts in these columns, which count from the first ghost."""
        width, shape = len(z2) + 1, (len(points), 1, -1)
        places = (rows[:, :, None] + 3) * width + columns.reshape(shape)
        amounts = weights[:, :, None] * amounts.reshape(shape)
        return np.bincount(places.ravel(), amounts.ravel(), (line1.count + 7) * width).reshape(-1, width)[3:-4, :-1]

    positions = line2.position(np.log(starts)) + 2
    cells = np.floor(positions).astype(int).clip(0, len(z2) - 1)
    values = averaged(cells + 1, heights).cumsum(axis=1) + averaged(cells + 1, slopes).cumsum(axis=1) * z2
    stencils = cells.clip(1, len(z2) - 3)[..., None] + cuts.STENCIL
    steps = (heights[..., None] + slopes[..., None] * z2[stencils]) * (stencils[..., 1] == cells)[..., None]
    values += averaged(stencils, cuts.excess((positions - cells).ravel()) @ steps.reshape(-1, 4, 1))
    values = values[:, 2:-2]

    # The average bends the plane that each node lies on. That is of fourth order too, but grows with the prices.
    means = [np.bincount(rows.ravel() + 3, (weights * own[:, None]).ravel())[3:] for own in (np.exp(x1), per_z2)]
    (node1, node2), (mean1, mean2) = frame.prices(frame.maturity), (own[: line1.count, None] for own in means)
    after = np.maximum(node1 - drops[0], 0.0), np.maximum(node2 - drops[1], 0.0)
    slope1, slope2 = np.sum([payment.delta(*after) for payment in payments], axis=0)
    values += slope1 * (after[0] > 0) * (node1 - unit1 * mean1)
    return values + slope2 * (after[1] > 0) * (node2 - z2[2:-2] * mean2)
