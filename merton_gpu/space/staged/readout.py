"""From the fields that a claim's solve leaves to the readings that the default discretisation gives."""

import numpy as np

from ...option import payoff_value
from .. import sampling
from ..default.exercise import FAR, ON_RIDGE
from ..default.readout import CELL, CLEARANCE, COLUMNS, NEARBY_BEND, PROBES
from ..default.records import Layout
from ..sampling import AMERICAN_STENCIL, BEND11, PRICE, SLOPE1, SLOPE2, SMOOTH_STENCIL, THETA
from .assemble import Staged

_ANGLES = 0.25 * np.pi * np.arange(8)


def with_walls(staged: Staged, fields: np.ndarray) -> np.ndarray:
    """Of shape (passes, 2, n1, n2): the values and their time derivative, on every node."""
    whole = np.zeros((len(fields), 2, *staged.rim.shape))
    whole[:, 0] = staged.rim
    whole[:, :, *staged.frame.inner] = fields
    return whole


def read_spot(staged: Staged, layout: Layout, fields: np.ndarray, margin: float) -> np.ndarray:
    """A row for each pass. A value within `margin` of the payoff is exercised."""
    frame, readings = staged.frame, np.zeros((len(fields), COLUMNS))
    centres = [float(line.position(0.0)) for line in frame.lines]
    readings[:, CLEARANCE] = FAR
    x = np.column_stack([(0.0, 0.0), [layout.probe1 * np.cos(_ANGLES), layout.probe2 * np.sin(_ANGLES)]])
    if staged.contract.option.exercise == "american":
        readings[:, CLEARANCE] = [_clearance(staged, centres, values, margin) for values in fields[:, 0]]
    if is_near := bool((np.abs(readings[:, CLEARANCE]) < FAR).any()):
        away = (FAR + 1) * np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])
        x = np.hstack(
            [x, [line.coordinate(at + own) for line, at, own in zip(frame.lines, centres, away, strict=True)]]
        )
    x1, x2 = (own.clip(line.x[0], line.x[-1]) for own, line in zip(x, frame.lines, strict=True))
    points, stencil = np.exp([x1, x2 + frame.shear * x1]), AMERICAN_STENCIL if is_near else SMOOTH_STENCIL
    for reading, own in zip(readings, fields, strict=True):
        values, rates = (
            sampling.sample(*frame.nodes, grid, frame.shear, frame.lines[1].ridge, stencil, points) for grid in own
        )
        reading[:THETA], reading[PROBES:] = values[0], values[: COLUMNS - PROBES, PRICE]
        reading[THETA] = -rates[0, PRICE] - frame.velocities[0] @ values[0, [SLOPE1, SLOPE2]]
        reading[NEARBY_BEND] = np.abs(values[COLUMNS - PROBES :, BEND11:]).max(initial=0.0)
    moving = zip(frame.lines, (layout.nodes1, layout.nodes2), strict=True)
    readings[:, CELL] = max(line.spacing(0.0) * (nodes > 0) for line, nodes in moving)
    return readings


def _clearance(staged: Staged, centres: list[float], values: np.ndarray, margin: float) -> float:
    """As on the default grid. A wall is no exercise boundary, whatever is done on it."""
    frame, ridge = staged.frame, staged.frame.lines[1].ridge
    rows, columns = (np.arange(line.count)[inner] for line, inner in zip(frame.lines, frame.inner, strict=True))
    if ridge >= 0:
        side = np.sign(centres[1] - ridge) * (abs(centres[1] - ridge) > ON_RIDGE)
        columns = columns[np.sign(columns - ridge) == side]
    near = np.ix_(rows[np.abs(rows - centres[0]) < FAR], columns[np.abs(columns - centres[1]) < FAR])
    prices = (np.broadcast_to(own, values.shape)[near] for own in frame.prices(0.0))
    payoff = payoff_value(staged.contract.option, *prices) / staged.contract.scale
    exercised = (payoff > 0) & (values[near] <= payoff + margin)
    cells = np.maximum(np.abs(near[0] - centres[0]), np.abs(near[1] - centres[1]))
    to_exercised, to_held = cells[exercised].min(initial=FAR), cells[~exercised].min(initial=FAR)
    return to_exercised if to_held <= to_exercised else -to_held
