"""The discretisation of Boen and in 't Hout (arXiv:1901.03839, sections 3 and 5), for one contract."""

import math

import numpy as np

from ...contracts.payoffs import MAX, MIN, PAYOFFS, SUM
from ...errors import InputError
from ...model import Merton, mean_jump_return
from ...option import Option, coefficients
from ..discretisation import AMOUNTS_LENGTH, BAND_ROWS, MIXED, OWN, SPLIT, Discretisation, Obstacle
from .cell_average import averaged_payoff
from .jumps import jump_integral

THETA = 1 / 3
PUTS = ("put-on-min", "put-on-max", "put-on-average", "basket-put")


def discretise(option: Option, model: Merton, intervals: int, s_max: float, jump_mesh: str) -> Discretisation:
    _check(option, s_max)
    nodes = grid(option, 0, intervals, s_max), grid(option, 1, intervals, s_max)
    bands1, bands2 = (_bands(model, option.maturity, asset, nodes[asset]) for asset in (0, 1))
    bands1[MIXED:SPLIT] *= model.rho * model.sigma[0] * model.sigma[1] * option.maturity
    return Discretisation(
        nodes=(nodes[0][None], nodes[1][None]),
        bands=(bands1[None], bands2[None]),
        jumps=jump_integral(model, option.maturity, nodes, jump_mesh),
        initial=averaged_payoff(option, *nodes)[None],
        jump_loss=np.zeros(1),
        obstacle=None if option.exercise == "european" else _obstacle(option, model, nodes),
    )


def _check(option: Option, s_max: float) -> None:
    if option.payoff not in PUTS:
        allowed = f"Method.paper takes the price as zero beyond s_max, so it prices only {', '.join(PUTS)}"
        raise InputError("payoff", option.payoff, allowed)
    if option.exercise == "american" and option.payoff == "put-on-max":
        allowed = "Method.paper has no nodes along s1 = s2, where a put-on-max is exercised; use the default"
        raise InputError("exercise", option.exercise, allowed)
    if option.strike <= 0:
        raise InputError("strike", option.strike, "Method.paper builds its grid round a strike above 0")
    if min(option.weights) == 0:
        raise InputError("weights", option.weights, "Method.paper needs both weights above 0")
    last_kink = option.strike / min(coefficients(option))
    if s_max <= last_kink:
        raise InputError("s_max", s_max, f"must be above {last_kink:g}, where the payoff's kink ends")


def grid(option: Option, asset: int, intervals: int, s_max: float) -> np.ndarray:
    """From 0 to s_max: sinh-stretched round K for the min, uniform on [0, 2K] for the average."""
    kink = option.strike / coefficients(option)[asset]
    if PAYOFFS[option.payoff].combine == SUM:
        width = kink / 6
        xi = np.linspace(-kink / width, math.asinh((s_max - kink) / width), intervals + 1)
        nodes = kink + width * np.where(xi < 0, xi, np.sinh(xi))
    else:
        width = kink / 3
        nodes = kink + width * np.sinh(np.linspace(-math.asinh(3), math.asinh((s_max - kink) / width), intervals + 1))
    nodes[0], nodes[-1] = 0.0, s_max
    return nodes


def _bands(model: Merton, maturity: float, asset: int, s: np.ndarray) -> np.ndarray:
    """Three-point formulas; at s_max a backward difference and no second derivative; none at 0."""
    down, up = np.diff(s)[:-1], np.diff(s)[1:]
    slope, bend = np.zeros((2, 3, len(s)))
    slope[:, 1:-1] = -up / (down * (down + up)), (up - down) / (down * up), down / (up * (down + up))
    bend[:, 1:-1] = 2 / (down * (down + up)), -2 / (down * up), 2 / (up * (down + up))
    slope[:2, -1] = -1 / up[-1], 1 / up[-1]
    drift = model.rate - model.dividend[asset] - model.jump_intensity * mean_jump_return(model, asset)
    own = 0.5 * model.sigma[asset] ** 2 * s**2 * bend + drift * s * slope
    own[1] -= 0.5 * (model.rate + model.jump_intensity)
    bands = np.zeros((BAND_ROWS, len(s)))
    bands[OWN + 1 : OWN + 4] = bands[SPLIT:] = maturity * own
    bands[MIXED + 2 : MIXED + 5] = s * slope
    return bands


def _obstacle(option: Option, model: Merton, nodes: tuple[np.ndarray, np.ndarray]) -> Obstacle:
    total, lesser = {SUM: (-1, 0), MIN: (0, -1), MAX: (-1, 1)}[PAYOFFS[option.payoff].combine]
    rates = option.maturity * np.array([model.rate, *model.dividend, 0.0])
    return Obstacle(
        first=nodes[0][None],
        lean=np.ones((1, len(nodes[0]))),
        second=nodes[1][None],
        stiffness=np.zeros((1, len(nodes[1]))),
        mix=np.array([[total, lesser, -1, *rates]]),
        amounts=np.array([[-option.strike, *coefficients(option), 0.0]]),
        growth=np.zeros((1, 1, AMOUNTS_LENGTH)),
        third=np.ones((1, 1)),
    )
