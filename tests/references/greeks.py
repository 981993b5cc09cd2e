"""The Greeks of quotes beside a reference's, by the allowances of docs/accuracy.md on a strike of 100."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

import merton_gpu as mg
from merton_gpu.benchmark.books import Case
from merton_gpu.book.columns import GREEK_ERRORS, RESULTS, SENSITIVITIES
from merton_gpu.book.rows import price_rows, price_rows_with_sensitivities
from merton_gpu.contracts.contract import at_spot
from merton_gpu.driver.routes import Settings

NUMBERS = "price", "delta1", "delta2", "gamma11", "gamma12", "gamma22", "theta"
ON_THREE = "price", "delta1", "delta2", "delta3", *(f"gamma{own}" for own in (11, 12, 13, 22, 23, 33)), "theta"
_BY_COUNT = {len(own): own for own in (NUMBERS, ON_THREE)}

_SENSITIVITIES = tuple(dict.fromkeys(SENSITIVITIES[2] + SENSITIVITIES[3]))
_NEGLIGIBLE_GAMMA = 2e-6


class Verdict(NamedTuple):
    row: int
    greek: str
    miss: float
    """The error over its allowance."""
    is_owned_up: bool
    """Whether the message names it and, where there is an estimate, that covers the error."""


def columns_of(cases: Sequence[Case], method: mg.Method | None = None, sensitivities: bool = True) -> list[dict]:
    """At the default `tol`."""
    pricer = price_rows_with_sensitivities if sensitivities else price_rows
    axes = len(cases[0][2]) if cases and np.size(cases[0][2]) > 2 else 2
    rows = pricer(axes, [at_spot(*case) for case in cases], Settings.checked(method=method), None)
    return [dict(zip(RESULTS[axes] + GREEK_ERRORS + SENSITIVITIES[axes], row, strict=False)) for row in rows]


def row_of(quote: mg.Quote) -> dict:
    numbers = quote.price, *quote.delta, *np.array(quote.gamma)[np.triu_indices(len(quote.delta))], quote.theta
    return dict(zip(_BY_COUNT[len(numbers)], numbers, strict=True)) | {
        name: getattr(quote, name) for name in ("message", *GREEK_ERRORS)
    }


def judge(ours: Sequence[Mapping], theirs: Sequence[Mapping[str, float]]) -> list[Verdict]:
    """Every Greek that both have."""
    verdicts = []
    for row, (found, right) in enumerate(zip(ours, theirs, strict=True)):
        largest_gamma = max((abs(right[name]) for name in ON_THREE[4:-1] if name in right), default=0.0)
        for name in filter(found.__contains__, filter(right.__contains__, ON_THREE[1:] + _SENSITIVITIES)):
            kind, error = name if name in _SENSITIVITIES else name.rstrip("123"), abs(found[name] - right[name])
            allowances = {"delta": 2e-3, "gamma": max(0.05 * largest_gamma, _NEGLIGIBLE_GAMMA)}
            is_owned_up = f"{kind} by" in found["message"] and error <= found.get(f"{kind}_error", math.inf)
            verdicts.append(
                Verdict(row, name, error / allowances.get(kind, max(0.05 * abs(right[name]), 0.03)), is_owned_up)
            )
    return verdicts


def beyond_doubt(values: np.ndarray, doubts: np.ndarray) -> tuple[list[int], list[dict[str, float]]]:
    """The rows of a reference's `NUMBERS` that are sure to within half of each allowance; and what they give."""
    right, shaken = (
        [{name: own for name, own in zip(_BY_COUNT[len(row)], row, strict=True) if not np.isnan(own)} for row in rows]
        for rows in (values, values + doubts)
    )
    unsure = {one.row for one in judge([own | {"message": ""} for own in shaken], right) if not one.miss <= 0.5}
    kept = sorted(set(range(len(right))) - unsure)
    return kept, [right[row] for row in kept]
