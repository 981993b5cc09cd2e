"""The forward equation in the strike, which gives all of one asset's calls from one solve (Andersen and Andreasen).

With c = E(S − K)⁺ and μ = r − q − λκ,

    ∂c/∂t = ½σ²K² c″ + μ (c − K c′) + λ (E[eʸ c(K e⁻ʸ)] − c),

and a cash dividend turns c(K) into c(K + D). Prices are over the spot. Between dates the operator is constant, and
its exponential is the integral round Talbot's contour, with Weideman's parameters: a few solves, which damp the kink.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse
from scipy.linalg import lapack, lu_factor, lu_solve

from ..curve import Curve, forwards
from ..market_file import MarketFile

NODES = 151

_CONTOUR_POINTS, _JUMP_POINTS, _JUMP_RANGE = 12, 81, 7.0
_ANGLES = np.pi * (2 * np.arange(_CONTOUR_POINTS // 2) + 1) / _CONTOUR_POINTS
_POLES = _CONTOUR_POINTS * (-0.6122 + 0.5017 * _ANGLES / np.tan(0.6407 * _ANGLES) + 0.2645j * _ANGLES)
_RESIDUES = (
    -2j
    * np.exp(_POLES)
    * (0.5017 * (1 / np.tan(0.6407 * _ANGLES) - 0.6407 * _ANGLES / np.sin(0.6407 * _ANGLES) ** 2) + 0.2645j)
)
_ROWS = np.arange(NODES) + np.arange(-2, 3)[:, None]
_LARGEST_DRIFT = 0.08
"""In one step. More, or more than one jump, could carry an eigenvalue outside the contour."""


def _lagrange(nodes: np.ndarray, points: np.ndarray, size: int, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """For each point, so many nodes round it, and their weights for a derivative there."""
    first = np.clip(np.searchsorted(nodes, points, "right") - (size + 1) // 2, 0, len(nodes) - size)
    columns = first[:, None] + np.arange(size)
    span = nodes[columns[:, -1:]] - nodes[columns[:, :1]]
    powers = ((nodes[columns] - points[:, None]) / span)[:, None, :] ** np.arange(size)[:, None]
    return columns, np.linalg.solve(powers, np.eye(size)[:, derivative, None])[..., 0] * math.factorial(
        derivative
    ) / span**derivative


class ForwardEquation:
    def __init__(
        self, market: MarketFile, asset: str, spot: float, width: float, reach: float, intensity: float
    ) -> None:
        """The strikes are densest within `width` of the spot in their logarithm, and go as far as `reach`."""
        self.x = width * np.sinh(np.linspace(-1, 1, NODES) * math.asinh(reach / width))
        self._strikes = strikes = np.exp(self.x)
        self._curves = market.rate_of(asset), market.value("dividend", asset)
        self._dividends = [(time, own / spot) for time, own in market.value("cash_dividends", asset)]
        # Both ends have no bend. The rows beside them have three points.
        self._bend, slope = np.zeros((2, NODES, NODES))
        for size, rows in ((3, np.array([1, NODES - 2])), (5, np.arange(2, NODES - 2))):
            for matrix, derivative in ((slope, 1), (self._bend, 2)):
                columns, weights = _lagrange(strikes, strikes[rows], size, derivative)
                matrix[rows[:, None], columns] = weights * strikes[rows, None] ** derivative / derivative
        slope[0, :2] = np.array([-1, 1]) * strikes[0] / (strikes[1] - strikes[0])
        self._drift = np.eye(NODES) - slope
        self._bend_bands, self._drift_bands = _bands(self._bend), _bands(self._drift)
        self._sparse_bend = scipy.sparse.csr_array(self._bend.astype(complex))
        self._intensity, self._jumps = 0.0, None
        mean, vol = market.value("jump_mean", asset), market.value("jump_vol", asset)
        if intensity and (mean or vol):
            normal = np.linspace(-_JUMP_RANGE, _JUMP_RANGE, _JUMP_POINTS) if vol else np.zeros(1)
            factors, weights = np.exp(mean + vol * normal), np.exp(-0.5 * normal**2) / np.exp(-0.5 * normal**2).sum()
            summing = scipy.sparse.kron((weights * factors)[None], scipy.sparse.eye(NODES))
            jumped = (summing @ self.reader((strikes / factors[:, None]).ravel())).toarray()
            self._intensity = intensity
            self._jumps = intensity * (jumped - np.eye(NODES) - (weights @ factors - 1) * self._drift)

    def initial(self) -> np.ndarray:
        """The twelfth of a cell on the kink is the trapezoidal rule's correction, and keeps the order at four."""
        calls, middle = np.maximum(1 - self._strikes, 0.0), NODES // 2
        calls[middle] += (self.x[middle + 1] - self.x[middle - 1]) / 24
        return calls

    def reader(self, strikes: np.ndarray) -> scipy.sparse.csr_array:
        """Interpolates on six nodes, and is linear beyond the lower end and zero beyond the upper."""
        nodes = self._strikes
        columns, weights = _lagrange(nodes, strikes.clip(nodes[0], nodes[-1]), 6)
        below, share = strikes < nodes[1], (strikes - nodes[0]) / (nodes[1] - nodes[0])
        weights[below | (strikes > nodes[-2])] = 0.0
        weights[below, 0], weights[below, 1] = 1 - share[below], share[below]
        return scipy.sparse.csr_array(
            (weights.ravel(), columns.ravel(), 6 * np.arange(len(strikes) + 1)), (len(strikes), NODES)
        )

    def stepper(
        self, start: float, end: float
    ) -> Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Takes the calls at `start` and σ² on the nodes, each with its derivatives as columns. Gives the calls, and
        theirs."""
        pillars = [time for own in self._curves if isinstance(own, Curve) for time in own.times[:-1]]
        inner = [time for time in (*pillars, *(time for time, _ in self._dividends)) if start < time < end]
        times = sorted({start, *inner, end})
        growths, periods = forwards(self._curves[0], times) - forwards(self._curves[1], times), []
        for (earlier, later), growth in zip(pairwise(times), growths, strict=True):
            steps = math.ceil(max(self._intensity, abs(growth) / _LARGEST_DRIFT, 1e-9) * (later - earlier))
            paid = sum(amount for time, amount in self._dividends if time == later)
            periods.append(
                ((later - earlier) / steps, steps, growth, self.reader(self._strikes + paid) if paid else None)
            )

        def advance(
            calls: np.ndarray, tangents: np.ndarray, variance: np.ndarray, changes: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            for size, steps, growth, dividend in periods:
                resolvent = self._resolvent(size, variance, growth)
                for _ in range(steps):
                    solved = resolvent(np.broadcast_to(calls[:, None], (len(_POLES), NODES, 1)))
                    bends = size * (self._sparse_bend @ solved[..., 0].T).T
                    calls = (_RESIDUES @ solved[..., 0]).real
                    tangents = np.einsum("p,pij->ij", _RESIDUES, resolvent(tangents + bends[..., None] * changes)).real
                if dividend is not None:
                    calls, tangents = dividend @ calls, dividend @ tangents
            return calls, tangents

        return advance

    def _resolvent(self, size: float, variance: np.ndarray, growth: float) -> Callable[[np.ndarray], np.ndarray]:
        """(z − size · A)⁻¹ for each pole z, on an array of shape (poles, nodes, columns)."""
        if self._jumps is not None:
            operator = size * (variance[:, None] * self._bend + growth * self._drift + self._jumps)
            factors = [lu_factor(pole * np.eye(NODES) - operator, True, False) for pole in _POLES]
            return lambda sides: np.array(
                [lu_solve(*own, check_finite=False) for own in zip(factors, sides, strict=True)]
            )
        # In LAPACK's band storage, all poles' systems end to end. An entry's row is its column plus its diagonal.
        of_row = variance.take(_ROWS, mode="clip")
        bands = np.zeros((len(_POLES), NODES, 7), complex)
        bands[..., 2:] = -size * (of_row * self._bend_bands + growth * self._drift_bands).T
        bands[..., 4] += _POLES[:, None]
        packed, pivots, _ = lapack.zgbtrf(bands.reshape(-1, 7).T, 2, 2, overwrite_ab=True)
        return lambda sides: lapack.zgbtrs(packed, 2, 2, sides.reshape(len(pivots), -1), pivots)[0].reshape(sides.shape)


def _bands(matrix: np.ndarray) -> np.ndarray:
    return np.array([np.pad(np.diagonal(matrix, k), (max(k, 0), max(-k, 0))) for k in range(2, -3, -1)])
