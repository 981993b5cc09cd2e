"""The price of a payoff on two lognormal prices, with its derivatives by their means."""

import math
from typing import NamedTuple

import numpy as np

from ..contracts.payoffs import MIN
from ..support.compiled import leaf

# The entries of a result. With mₖ the means, slopes are mₖ ∂/∂mₖ and bends mₖ mₗ ∂²/∂mₖ∂mₗ.
PRICE, SLOPE1, SLOPE2, BEND11, BEND12, BEND22, ENTRIES = range(7)

_ANGLES, _ANGLE_WEIGHTS = (
    0.5 * (own + shift) for own, shift in zip(np.polynomial.legendre.leggauss(12), (1, 0), strict=True)
)
_STRONG_CORRELATION = 0.7
"""Up to here those twelve points give a bivariate normal probability to rounding."""
_CERTAIN = 38.0
"""In deviations."""
_TAIL = 7.5
_FIRST_SPACING, _FINEST_SPACING = 1.0, 1 / 64
_SHARE_OF_CONE = 0.8
GREEKS_SETTLED = 1e-4


class Law(NamedTuple):
    """The two weighted prices, whose means may be negative, and the strike. All three are scaled alike."""

    mean1: float
    mean2: float
    strike: float
    deviation1: float
    deviation2: float
    correlation: float


@leaf
def _density(z: float) -> float:
    return math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


@leaf
def _below(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@leaf
def _weakly_both_below(h: float, k: float, correlation: float) -> float:
    """Plackett's identity, integrated over the arcsine of the correlation."""
    total, angle = 0.0, math.asin(correlation)
    for point in range(len(_ANGLES)):
        sine = math.sin(angle * _ANGLES[point])
        total += _ANGLE_WEIGHTS[point] * math.exp((sine * h * k - 0.5 * (h * h + k * k)) / (1 - sine * sine))
    return _below(h) * _below(k) + total * angle / (2 * math.pi)


@leaf
def both_below(h: float, k: float, correlation: float) -> float:
    """P(X < h, Y < k) for standard normals. A strong correlation is made weak by splitting on X − Y."""
    h, k = min(max(h, -_CERTAIN), _CERTAIN), min(max(k, -_CERTAIN), _CERTAIN)
    if abs(correlation) <= _STRONG_CORRELATION:
        return _weakly_both_below(h, k, correlation)
    side, weak = math.copysign(1.0, correlation), math.sqrt(0.5 * max(1 - abs(correlation), 1e-300))
    split = min(max((h - side * k) / (2 * weak), -_CERTAIN), _CERTAIN)
    joint = _weakly_both_below(split, side * k, -weak) + _weakly_both_below(-split, h, -weak)
    return joint if side > 0 else _below(h) - joint


@leaf
def on_extreme(law: Law, combine: int, sign: float, out: np.ndarray) -> float:
    """In closed form, for the minimum or the maximum. Returns 0, or infinity if the law is degenerate."""
    dev1, dev2, rho = law.deviation1, law.deviation2, law.correlation
    apart = math.sqrt((dev1 - dev2) ** 2 + 2 * (1 - rho) * dev1 * dev2)
    across = math.sqrt(max(1 - rho * rho, 0.0))
    if not (law.mean1 > 0 and law.mean2 > 0 and dev1 * dev2 * across > 1e-7 * apart * apart > 0):
        return math.inf
    lesser = 1.0 if combine == MIN else -1.0
    out[PRICE] = ridge = 0.0
    for asset in range(2):
        mean, other, own, theirs = (law.mean2, law.mean1, dev2, dev1) if asset else (law.mean1, law.mean2, dev1, dev2)
        # In deviations, with this asset as numéraire: how far it is above the strike, and the other above it.
        above = math.log(mean / law.strike) / own + 0.5 * own if law.strike > 0 else 2 * _CERTAIN + own
        behind, tie = math.log(other / mean) / apart - 0.5 * apart, (rho * theirs - own) / apart
        free = theirs * across / apart
        out[SLOPE1 + asset] = sign * mean * both_below(sign * above, lesser * behind, sign * lesser * tie)
        paid = law.strike * both_below(sign * (above - own), lesser * (behind - tie * own), sign * lesser * tie)
        out[PRICE] += out[SLOPE1 + asset] - sign * paid
        # The bends are the densities on the kinks: at the strike, and where the two prices meet.
        out[BEND11 + 2 * asset] = mean * _density(above) / own * _below(lesser * (behind - tie * above) / free)
        ridge = -sign * lesser * mean * _density(behind) / apart * _below(sign * (above - tie * behind) / free)
    out[BEND11], out[BEND12], out[BEND22] = out[BEND11] + ridge, -ridge, out[BEND22] + ridge
    return 0.0


@leaf
def on_sum(law: Law, sign: float, tol: float, out: np.ndarray, scratch: np.ndarray) -> float:
    """For a basket or a spread. Returns a bound on the error, or infinity if `tol` is out of reach.

    Along a direction in which both terms rise, the payoff has one kink and a closed form (Choi, J. Futures
    Markets 38, 2018). Across it the integrand is smooth, and the trapezoidal rule is halved until it settles.
    """
    side1, side2 = math.copysign(1.0, law.mean1), math.copysign(1.0, law.mean2)
    risk1, risk2 = abs(law.mean1) * law.deviation1, abs(law.mean2) * law.deviation2
    half = 0.5 * math.acos(min(max(side1 * side2 * law.correlation, -1.0), 1.0)) if risk1 * risk2 > 0 else 0.0
    cone = _SHARE_OF_CONE * (0.5 * math.pi - half)
    if not (risk1 + risk2 > 0 and cone > 1e-3):
        return math.inf
    steepest = min(max(math.atan(math.tan(half) * (risk1 - risk2) / (risk1 + risk2)), -cone), cone)
    along1, along2 = (
        side1 * law.deviation1 * math.cos(half - steepest),
        side2 * law.deviation2 * math.cos(half + steepest),
    )
    across1, across2 = (
        side1 * law.deviation1 * math.sin(half - steepest),
        -side2 * law.deviation2 * math.sin(half + steepest),
    )
    low, high = min(across1, across2, 0.0) - _TAIL, max(across1, across2, 0.0) + _TAIL
    spacing, root, stride = _FIRST_SPACING, 0.0, 1
    for entry in range(ENTRIES):
        out[entry] = 0.0
    while spacing >= _FINEST_SPACING:
        for entry in range(ENTRIES):
            scratch[entry] = 0.0
        for point in range(stride - 1, int((high - low) / spacing) + 1, stride):
            z = low + point * spacing
            first, second = law.mean1 * _density(z - across1), law.mean2 * _density(z - across2)
            root = _add_line(first, second, law.strike * _density(z), along1, along2, sign, root, scratch)
        is_settled, change = stride == 2, abs(spacing * scratch[PRICE] - 0.5 * out[PRICE])
        for entry in range(ENTRIES):
            finer = spacing * scratch[entry] + 0.5 * out[entry]
            is_settled &= abs(finer - out[entry]) <= tol + (GREEKS_SETTLED * abs(finer) if entry else 0.0)
            out[entry] = finer
        if is_settled:
            return change
        spacing, stride = 0.5 * spacing, 2
    return math.inf


@leaf
def _add_line(
    first: float, second: float, strike: float, along1: float, along2: float, sign: float, root: float, out: np.ndarray
) -> float:
    """Add the mean over a standard normal z of the payoff on first · e^(along₁z − along₁²/2) and its fellow.

    Returns the z of the kink, which is found by Newton's method from `root`, kept within a bracket.
    """
    low, high = -_CERTAIN + min(along1, along2, 0.0), _CERTAIN + max(along1, along2, 0.0)
    a = b = slope = 0.0
    for _ in range(100):
        a, b = first * math.exp(along1 * (root - 0.5 * along1)), second * math.exp(along2 * (root - 0.5 * along2))
        received, paid = max(a, 0.0) + max(b, 0.0) + max(-strike, 0.0), max(-a, 0.0) + max(-b, 0.0) + max(strike, 0.0)
        slope = along1 * a + along2 * b
        low, high = (low, root) if received > paid else (root, high)
        step = math.inf
        if received > 0 and paid > 0 and slope > 0:  # In logarithms the two sides are nearly straight.
            rate = along1 * a / (received if a > 0 else paid) + along2 * b / (received if b > 0 else paid)
            step = math.log(paid / received) / rate
        if abs(step) < 1e-9 or high - low < 1e-9:
            break
        root = root + step if low < root + step < high else 0.5 * (low + high)
    slope1, slope2 = sign * first * _below(sign * (along1 - root)), sign * second * _below(sign * (along2 - root))
    out[PRICE] += slope1 + slope2 - sign * strike * _below(-sign * root)
    out[SLOPE1], out[SLOPE2] = out[SLOPE1] + slope1, out[SLOPE2] + slope2
    if slope > 0:
        on_kink = _density(root) / slope
        out[BEND11] += on_kink * a * a
        out[BEND12] += on_kink * a * b
        out[BEND22] += on_kink * b * b
    return root
