"""The paper's initial vector for a put: exact cell averages where a kink crosses the cell."""

from itertools import pairwise

import numpy as np

from ...contracts.payoffs import MIN, PAYOFFS, SUM
from ...option import Option, coefficients, payoff_value

Point = tuple[float, float]
Plane = tuple[float, float, float]
"""(a, b, c) stands for a s₁ + b s₂ + c."""


def averaged_payoff(option: Option, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
    values = payoff_value(option, s1[:, None], s2)
    edges1, edges2 = (np.concatenate([s[:1], 0.5 * (s[:-1] + s[1:]), s[-1:]]) for s in (s1, s2))
    pieces = _pieces(option)
    labels = sum(
        number * np.logical_and.reduce([a * edges1[:, None] + b * edges2 + c >= 0 for a, b, c in planes])
        for number, planes in enumerate(pieces, start=1)
    )
    corners = np.lib.stride_tricks.sliding_window_view(labels, (2, 2))
    for i, j in np.argwhere(corners.min(axis=(2, 3)) != corners.max(axis=(2, 3))):
        (left, right), (bottom, top) = edges1[i : i + 2].tolist(), edges2[j : j + 2].tolist()
        total = 0.0
        for planes in pieces:
            polygon = [(left, bottom), (right, bottom), (right, top), (left, top)]
            for plane in planes:
                polygon = _clip(polygon, plane)
            total += _integral(polygon, planes[0])
        values[i, j] = total / ((right - left) * (top - bottom))
    return values


def _pieces(option: Option) -> list[list[Plane]]:
    """The payoff equals the first plane of a list wherever all the planes of that list are positive."""
    (a1, a2), strike, combine = coefficients(option), option.strike, PAYOFFS[option.payoff].combine
    if combine == SUM:
        return [[(-a1, -a2, strike)]]
    side = 1 if combine == MIN else -1
    return [[(-a1, 0, strike), (-side * a1, side * a2, 0)], [(0, -a2, strike), (side * a1, -side * a2, 0)]]


def _height(plane: Plane, point: Point) -> float:
    return plane[0] * point[0] + plane[1] * point[1] + plane[2]


def _clip(polygon: list[Point], plane: Plane) -> list[Point]:
    kept = []
    for start, end in zip(polygon, polygon[1:] + polygon[:1], strict=True):
        before, after = _height(plane, start), _height(plane, end)
        if before >= 0:
            kept.append(start)
        if before * after < 0:
            share = before / (before - after)
            kept.append((start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])))
    return kept


def _integral(polygon: list[Point], plane: Plane) -> float:
    total = 0.0
    for b, c in pairwise(polygon[1:]):
        a = polygon[0]
        area = 0.5 * abs((b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1]))
        total += area * (_height(plane, a) + _height(plane, b) + _height(plane, c)) / 3
    return total
