"""One claim on one grid, made ready for any back end.

The nodes on a wall are not solved for. What they and the prices beyond are worth enters as a source.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...contracts.claims import Claim
from ...contracts.contract import Contract
from ...contracts.payoffs import mix_of
from ...model import mean_jump_return
from ...option import payout_of
from ...support import records
from ..default.assemble import RIDGE_STIFFNESS, Orders, blank_assembly, fill_jumps
from ..default.records import Layout, Terms
from ..discretisation import BAND_ROWS, MIXED, OWN, SPLIT, Convolution, Discretisation, Obstacle, Transfer
from .frame import Frame
from .grid import Staging
from .payments import averaged_payments
from .script import Script, Writer

_BANDS = (OWN + 2, 2), (MIXED + 2, 2), (SPLIT + 1, 1)
"""The middle row of each, and its reach."""


class Staged(NamedTuple):
    contract: Contract
    claim: Claim
    frame: Frame
    problem: Discretisation
    script: Script
    rows: np.ndarray
    """The amount and the time of each row that the script's clock starts with."""
    rim: np.ndarray
    """A whole field that has the values on the walls."""

    def obstacle_amounts(self, times: np.ndarray) -> np.ndarray:
        """For the clock, at these years from today."""
        payout, (unit1, unit2) = payout_of(self.contract.option), self.frame.units(times)
        amounts = payout.a1 * unit1, payout.a2 * unit2, np.full_like(times, payout.sign * payout.strike)
        return np.stack(amounts, axis=-1) / self.contract.scale


def assemble_staged(contract: Contract, staging: Staging, orders: Orders, order: int) -> Staged:
    """`orders` has one row, and `order` is that of the differences."""
    assert contract.claim is not None
    (terms,), (layout,) = records.records_of(Terms, orders.terms), records.records_of(Layout, orders.layouts)
    frame = Frame(contract, terms, layout, staging, tuple(orders.nodes[0].tolist()), order)
    jumps, rebate = _jumps(orders, frame), contract.claim.rebate / contract.scale
    rim = np.full(orders.nodes[0], rebate)
    if terms.american:  # A holder who diffuses onto a wall exercises first. One who jumps over it cannot.
        rim = np.maximum(rim, payout_of(contract.option).value(*frame.prices(0.0)) / contract.scale)
    payments = [
        _inside_walls(averaged_payments(own, frame, staging.stops[0].drops), rim * contract.scale, frame)
        for own in contract.claim.payments
    ]
    sources = _sources(frame, jumps, terms.jumps, rim, rebate) if frame.has_walls and rim.any() else []
    writer = Writer(contract, staging, frame)
    script, (inner1, inner2) = writer.script(payments, sources), frame.inner
    problem = Discretisation(
        nodes=(frame.nodes[0][None, inner1], frame.nodes[1][None, inner2]),
        bands=(_inner_bands(frame.bands[0][..., inner1]), _inner_bands(frame.bands[1][..., inner2])),
        initial=np.ones((1, *payments[0].shape)),
        jumps=tuple(_inner_jumps(own, inner1, inner2) for own in jumps),
        jump_loss=np.array([terms.jumps]),
        obstacle=_obstacle(contract, frame, layout) if terms.early else None,
        remaps=tuple(writer.matrices),
    )
    return Staged(contract, contract.claim, frame, problem, script, np.array(list(writer.rows)).reshape(-1, 2), rim)


def _jumps(orders: Orders, frame: Frame) -> tuple[Transfer | Convolution, ...]:
    assembly = blank_assembly(orders, ridge=frame.lines[1].ridge)
    whole = assembly.batch(early=False)
    whole.nodes[0][0], whole.nodes[1][0] = frame.nodes
    fill_jumps(np.arange(1), orders, assembly)
    return whole.jumps


def _inner_jumps(part: Transfer | Convolution, inner1: slice, inner2: slice) -> Transfer | Convolution:
    def within(own: Transfer, outputs: bool, inputs: bool) -> Transfer:
        factors = zip((own.left, own.right), (inner1, inner2), strict=True)
        return Transfer(
            *(
                np.ascontiguousarray(m[..., k if outputs else slice(None), k if inputs else slice(None)])
                for m, k in factors
            )
        )

    if isinstance(part, Transfer):
        return within(part, True, True)
    return replace(part, to_mesh=within(part.to_mesh, False, True), to_grid=within(part.to_grid, True, False))


def _inner_bands(bands: np.ndarray) -> np.ndarray:
    bands = bands.copy()
    for middle, reach in _BANDS:
        for away in range(1, reach + 1):
            bands[:, middle - away, :away] = bands[:, middle + away, -away:] = 0.0
    return bands.reshape(1, len(bands) * BAND_ROWS, -1)


def _inside_walls(values: np.ndarray, rim: np.ndarray, frame: Frame) -> np.ndarray:
    """A step at a wall is summed as by the trapezoidal rule. This end correction lifts that above second order."""
    steps = values - rim
    for own, inner in zip((steps, steps.T), frame.inner, strict=True):
        own[1] += own[0] / 12 * inner.start
        own[-2] += own[-1] / 12 * (inner.stop < len(own))
    return (steps + rim)[frame.inner]


def _sources(
    frame: Frame, jumps: tuple[Transfer | Convolution, ...], loss: float, rim: np.ndarray, rebate: float
) -> list[np.ndarray]:
    """The value less the rebate is zero beyond the walls, so the operator applies to it as it stands."""
    known = rim - rebate
    known[frame.inner] = -rebate
    jumped = sum(_applied(part, known) for part in jumps) - loss * known
    sources = []
    for bands1, bands2, rate in zip(*frame.bands, frame.epochs["rate"], strict=True):
        own1, mixed1, own2, mixed2 = (
            _matrix(bands[row : row + 5]) for bands in (bands1, bands2) for row in (OWN, MIXED)
        )
        whole = own1 @ known + known @ own2.T + mixed1 @ known @ mixed2.T + jumped - rate * rebate
        sources.append(whole[frame.inner])
    return sources


def _matrix(band: np.ndarray) -> np.ndarray:
    return np.sum([row[:, None] * np.eye(len(row), k=away) for away, row in enumerate(band, start=-2)], axis=0)


def _applied(part: Transfer | Convolution, values: np.ndarray) -> np.ndarray:
    if isinstance(part, Transfer):
        return (part.left[0] @ values @ part.right[0].swapaxes(1, 2)).sum(axis=0)
    mesh = _applied(part.to_mesh, values)
    return _applied(part.to_grid, np.fft.irfft2(np.fft.rfft2(mesh) * part.multiplier[0], mesh.shape))


def _obstacle(contract: Contract, frame: Frame, layout: Layout) -> Obstacle:
    """Its carry only caps the multiplier, so the largest of any epoch serves for all."""
    payout, model, epochs = payout_of(contract.option), contract.model, frame.epochs
    (z1, z2), (inner1, inner2), ridge = frame.nodes, frame.inner, frame.lines[1].ridge
    stiffness = np.zeros(len(z2))
    if ridge >= 0:
        stiffness[ridge] = RIDGE_STIFFNESS * np.abs(frame.bands[1][:, SPLIT + 1, ridge]).max() + 1e-30
    elif payout.is_concave and not layout.has_ridge:  # The ridge crosses the nodes, and has no cap.
        stiffness += 1e-30
    carries = []
    for asset, coefficient in enumerate((payout.a1, payout.a2)):
        growth = model.jump_intensity * frame.maturity * mean_jump_return(model, asset)
        carries.append(growth + (max if payout.sign * coefficient > 0 else min)(epochs[f"yield{asset + 1}"]))
    total, lesser = mix_of(payout.combine, payout.sign)
    mix = np.array([total, lesser, *carries, (min if payout.sign * payout.strike > 0 else max)(epochs["rate"])])
    parts = z1[inner1], z1[inner1] ** layout.shear, z2[inner2], stiffness[inner2], mix, np.zeros(3), np.zeros(3)
    return Obstacle(*(part[None] for part in parts))
