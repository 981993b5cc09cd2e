"""The moves of a position's spots that its ladders show: each alone, and then all together."""

from dataclasses import replace

import numpy as np

from ..contracts.contract import Contract

SHIFTS = np.arange(-30, 31, 5) / 100
SLACK = 10.0
"""A ladder's tolerance, as a multiple of the price's."""


def rungs_of(contract: Contract) -> list[Contract]:
    """Ladder by ladder. If it has one asset, every ladder is that of all together."""
    axes = len(contract.spot)
    moved = np.vstack([np.eye(axes) if len(set(contract.assets)) > 1 else np.ones((axes, axes)), np.ones(axes)])
    spots = contract.spot * (1 + moved[:, None] * SHIFTS[:, None])
    return [replace(contract, spot=tuple(own)) for own in spots.reshape(-1, axes).tolist()]
